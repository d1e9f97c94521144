"""The general time series EBLUP."""

from __future__ import annotations

import sys
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd
from statsmodels.base.optimizer import Optimizer
from statsmodels.tools.numdiff import approx_fprime

from sae_ssm.core import fitting, likelihood
from sae_ssm.core.linalg import Array
from sae_ssm.data import columns, later, overlap, wide
from sae_ssm.data.formula import Formula, PlainColumns, response_column
from sae_ssm.data.panel import Panel
from sae_ssm.data.specification import PER_ROW, Specification
from sae_ssm.exceptions import (
    DataError,
    SpecificationError,
    UnsupportedError,
    check_choice,
    warn,
)
from sae_ssm.models.inherited import InheritedModel
from sae_ssm.results import cautions
from sae_ssm.results.results import EBLUPResults
from sae_ssm.results.solution import Fit, Solution

_OPTIMISERS = ("lbfgs", "bfgs", "nm", "powell", "cg", "ncg", "newton", "basinhopping", "minimize")


class TimeSeriesEBLUP(InheritedModel):
    """A small area model over time, with any pairing of coefficients and effects.

    Most users start from a long table, with `from_formula`.

    Parameters
    ----------
    endog : DataFrame or array
        Direct estimates, periods by areas. NaN marks a cell that is to be predicted.
    exog : array or dict, optional
        Covariates: a T x K x p array, or a dict of T x K tables, Series by area and scalars. As in
        statsmodels no constant is added, but with no `exog` there is an intercept.
    variance, se, cv, moe : DataFrame or array
        One of them gives the sampling errors. With no family, a variance of 0 makes a value exact.
    lower, upper : DataFrame or array
        Or published confidence limits give them.
    moe_level : float
        The confidence level of `moe` or of the limits, such as 0.90.
    family : {"gaussian", "binomial", "poisson", "gamma"}
        For rates, totals of people or events, and positive amounts, whose sampling variance
        follows the true value: mu (1 - mu) / n, mu / n or mu ** 2 / n. The model is then for the
        logit or the logarithm of mu, and an estimate of 0 is data.
    n : DataFrame or array, optional
        Sample sizes, for a family or transform="arcsin". Alone they are the effective sizes; beside
        the sampling errors they give a smoothed design effect. Without them each row's effective
        size comes from its own standard error.
    offset : DataFrame or array, optional
        A known term on the model's scale, such as the logarithm of a population.
    coefficients : {"common", "random_walk", "free"}
        One beta throughout, a random walk, or an unrelated beta in each period.
    effects : {"random_walk", "independent", "rao_yu", "dynamic"}
        How an area's effect moves through time.
    census_time, census_coef : optional
        A known start: in that first period beta is `census_coef` and every effect is 0.
    known_coef : sequence or dict, optional
        beta is given for every period, and not estimated.
    effect_scale : optional
        A positive number per area, which multiplies the variances of its effects.
    error_acf : sequence, optional
        Correlations of the sampling errors at lags 1, 2, ...; see `rotation_acf`.
    error_cov : dict or DataFrame, optional
        Each area's sampling covariance over time, labelled by period.
    transform : {"log", "logit", "arcsin"}, optional
        Model on this scale, and report on the original one.
    percent : bool, optional
        Whether rates are percentages. By default they are if the median positive one is above 1.
    freq : int or str, optional
        The step between periods, if it is not the largest that fits the labels.
    missing : {"drop", "raise"}
        What to do with an estimate that has no variance or no covariate.
    engine : {"auto", "blocks", "kalman"}
        Both give the same results. The cost of "blocks" is linear in the number of areas.

    Notes
    -----
    For area k and period t, with a direct estimate y of known sampling variance,

    .. math:: y_{kt} = \\theta_{kt} + e_{kt}, \\qquad \\theta_{kt} = F_{kt}'\\beta_t + a_{kt}.

    The state is (beta_t, a_t), and the first beta is diffuse.
    """

    _cross_section: ClassVar[bool] = False

    def __init__(self, endog: Any, exog: Any = None, **options: Any) -> None:
        times, areas = wide.axes_of(endog, self._cross_section)
        values = {name: options.pop(name) for name in PER_ROW if options.get(name) is not None}
        covariates = wide.split_exog(exog, self._cross_section)
        for name in values.keys() & covariates.keys():
            raise DataError(f"With {name}=, a covariate cannot be named {name!r}. Rename it.")
        table = wide.long_table(times, areas, {"estimate": endog, **values, **covariates})
        names = {name: name for name in ("estimate", "area", *values)}
        time = None if self._cross_section else "time"
        spec = Specification.from_options(**self._parts({**options, **names, "time": time}))
        self._bind(Panel(table, spec, PlainColumns(list(covariates))))

    @classmethod
    def _parts(cls, options: dict[str, Any]) -> dict[str, Any]:
        """The options with the coefficients and effects that a named model stands for."""
        return options

    @classmethod
    def _from_panel(cls, panel: Panel) -> Self:
        model = cls.__new__(cls)
        model._bind(panel)
        return model

    @classmethod
    def from_formula(
        cls,
        formula: str,
        data: Any,
        subset: Any = None,
        *,
        area: Any = None,
        time: Any = None,
        eval_env: Mapping[str, Any] | None = None,
        **options: Any,
    ) -> Self:
        """Make a model from a long table, with a row per area and period.

        Parameters
        ----------
        formula : str
            The column of direct estimates and its covariates, as in ``"estimate ~ x + C(kind)"``.
        data : DataFrame
            Rows may come in any order. A row with covariates and no estimate is predicted.
        subset : optional
            The rows to use, as ``data.loc`` takes them.
        area, time : str
            The columns or index levels that label the rows; by default "area" and "time".
        eval_env : dict, optional
            Where the formula finds names that are not columns; by default, the caller's scope.
        **options
            Those of the constructor. The sampling errors, ``n``, ``offset`` and ``effect_scale``
            name a column, or are a Series on the index of `data` (or, the last, by area).
        """
        if subset is not None:
            data = data.loc[subset]
        table = columns.own_copy(data)
        scale = options.get("effect_scale")
        if isinstance(scale, pd.Series) and len(scale) != len(table):  # by area, not by row
            areas = pd.Index(columns.labels(table, area or "area", "area="))
            options["effect_scale"] = columns.along_index(scale, areas, "effect_scale")
        for name in PER_ROW:
            if np.ndim(values := options.get(name, "")) == 1:
                options[name] = _add_column(table, values, data, name)
        named = [area or "area", time or "time", *(options.get(name) for name in PER_ROW)]
        columns.adopt_spelling(table, named)
        if cls._cross_section:
            _check_one_period(table, time)
            time = None
            if area is None and "area" not in table.columns:
                table["area"] = pd.DataFrame(data).index
        elif time is None:
            time = "time"
        area = "area" if area is None else area
        estimate = response_column(formula, table)
        labels = {"estimate": estimate, "area": area, "time": time}
        spec = Specification.from_options(**cls._parts({**options, **labels}))
        if eval_env is None:
            caller = sys._getframe(1)
            eval_env = {**caller.f_globals, **caller.f_locals}
        columns.name_rows_by(table, [name for name in (area, time) if name in table.columns])
        return cls._from_panel(
            Panel(table, spec, Formula.learn(formula, table, eval_env, [area, time]))
        )

    @property
    def formula(self) -> str | None:
        """The formula, if the model was made from one."""
        return getattr(self._panel.covariates, "text", None)

    def _with_data(
        self, endog: Any, exog: Any, given: dict[str, Any], joined: bool, refit: bool
    ) -> Self:
        """This specification on new rows, or on its own rows and new ones."""
        panel, spec, covariates = self._panel, self._panel.spec, self._panel.covariates
        if (error_cov := given.pop("error_cov", None)) is not None:
            spec = replace(spec, error_cov=overlap.as_matrices(error_cov))
        if joined and spec.time is None:
            raise UnsupportedError("A cross-section has no next period. Use apply for other data.")
        table = later.new_rows(panel, endog, exog, given, joined)
        if joined:
            table = later.joined(panel, table)
        # Kept parameters and given coefficients belong to the old centring, levels and time step.
        if refit and spec.census_coef is None and spec.known_coef is None:
            covariates = covariates.relearned(table)
        step = None if refit and not spec.error_acf else panel.grid.step
        new = Panel(table, spec, covariates, step, len(panel.table) * joined)
        if joined and not refit:
            if new.times[0] != panel.times[0]:
                raise DataError(
                    f"The new rows begin in {new.times[0]}, before the fit did, which changes what "
                    "the parameters mean. Pass refit=True."
                )
            later.check_old_rows_unchanged(panel, new)
        return self._from_panel(new)

    def clone(self, endog: Any, exog: Any = None, **kwargs: Any) -> Self:
        """The same specification on other data, given as to `EBLUPResults.apply`."""
        return self._with_data(endog, exog, kwargs, False, False)

    def _results(self, fit: Fit, first: int = 0) -> EBLUPResults:
        self.update(fit.params, includes_fixed=True)
        results = EBLUPResults(self, Solution(self._panel, self._system, fit), first)
        # Parameters that the user gave are their own affair, unless nothing converged.
        if fit.method != "given" or not results.converged:
            for caution in cautions.about(results._solution):
                warn(*caution)
        return results

    def smooth(
        self,
        params: Any,
        transformed: bool = True,
        includes_fixed: bool = False,
        *,
        cov_type: str | None = None,
    ) -> EBLUPResults:
        """Results at given parameters, in the order of `param_names` or by name.

        Such results have no estimation error to add to the MSE.
        """
        check_choice("cov_type", cov_type, (None, "none"))
        return self._results(self._solve(params, transformed, includes_fixed).fit)

    def filter(self, params: Any, *args: Any, **kwargs: Any) -> EBLUPResults:
        """The same as `smooth`: results compute filtered or smoothed values when asked."""
        return self.smooth(params, *args, **kwargs)

    def simulate(self, params: Any, nsimulations: int | None = None, **kwargs: Any) -> pd.DataFrame:
        """Draw from the model at given parameters; see `EBLUPResults.simulate`."""
        return self.smooth(params).simulate(nsimulations, **kwargs)

    def fit(
        self,
        start_params: Any = None,
        *,
        method: str | None = None,
        maxiter: int | None = None,
        disp: Any = False,
        return_params: bool = False,
        transformed: bool = True,
        includes_fixed: bool = False,
        full_output: Any = True,
        **kwargs: Any,
    ) -> Any:
        """Estimate the variance parameters.

        Parameters
        ----------
        start_params : array_like, optional
            A start for the likelihood methods, beside their own.
        method : {"moments", "reml", "ml"} or the name of a statsmodels optimiser
            The default is "moments", or "reml" for a model with an autoregression. "reml" and
            "ml" climb from several starts and keep the highest peak. An optimiser, such as
            "lbfgs", maximises `loglike`, which is REML; unless `maxiter` stopped it, its answer is
            then checked against the other peaks.
        maxiter : int, optional
            The most iterations of each climb.
        disp, **kwargs
            Passed to a statsmodels optimiser.
        return_params : bool
            Return only the parameters.
        transformed, includes_fixed, full_output
            As in statsmodels. The output is always full.

        Returns
        -------
        EBLUPResults
        """
        system, fixed = self._system, self._fixed_values()
        if isinstance(start_params, str):
            raise SpecificationError(f"Name the method: fit(method={start_params!r}).")
        if start_params is not None:
            start_params = self.handle_params(start_params, transformed, includes_fixed)
        method = (method or fitting.default_method(system.effects)).lower()
        check_choice("method", method, fitting.METHODS + _OPTIMISERS)
        if kwargs.keys() & {"cov_type", "cov_kwds"}:
            raise UnsupportedError(
                "cov_type is not a choice here: statsmodels' default rests on one score per "
                "period, which is too few. See the results' cov_params() and cov_params_oim."
            )
        if method in fitting.METHODS and kwargs:
            raise SpecificationError(f"fit(method={method!r}) does not take {', '.join(kwargs)}.")
        if method == "moments":
            if start_params is not None:
                raise SpecificationError("The method of moments needs no start_params.")
            peak = fitting.estimate(system, method, fixed, maxiter=maxiter or 200)
            fit = Fit(
                peak.params[0], method, np.isnan(fixed), {"converged": bool(peak.converged[0])}
            )
        else:
            fit = self._maximise(method, fixed, start_params, maxiter, {"disp": disp, **kwargs})
        results = self._results(fit)
        return fit.params if return_params else results

    def _maximise(
        self,
        method: str,
        fixed: Array,
        start: Array | None,
        maxiter: int | None,
        settings: dict[str, Any],
    ) -> Fit:
        free, retvals = np.isnan(fixed), dict[str, Any]()
        likelihood.check_identified(self._system.gaussian, fixed, self.param_names)
        if method in _OPTIMISERS:
            if free.any():
                start, retvals = self._run_optimiser(method, free, start, maxiter or 500, settings)
                if maxiter is not None and not retvals["converged"]:
                    return Fit(start, "reml", free, retvals)
            method, maxiter = "reml", None
        first = None if start is None else start[None]
        peak = fitting.estimate(
            self._system, method, fixed, first, 200 if maxiter is None else maxiter
        )
        found = {"converged": bool(peak.converged[0]), "iterations": int(peak.iterations[0])}
        return Fit(peak.params[0], method, free, {**retvals, **found})

    def _run_optimiser(
        self, method: str, free: Array, start: Array | None, maxiter: int, settings: dict[str, Any]
    ) -> tuple[Array, dict[str, Any]]:
        cells = self._system.observed.sum()
        first = self.untransform_params(self.start_params if start is None else start)[free]
        level = self.loglike(first, transformed=False)  # the units of y then cannot sway a test

        def gradient(values: Array) -> Array:
            return -self.score(values, transformed=False) / cells

        callback: Callable[..., Any] | None = settings.pop("callback", None)
        end, retvals, _ = Optimizer()._fit(
            lambda values: (level - self.loglike(values, transformed=False)) / cells,
            gradient,
            first,
            (),
            settings,
            hessian=lambda values: np.atleast_2d(approx_fprime(values, gradient, centered=True)),
            method=method,
            maxiter=maxiter,
            disp=settings.pop("disp"),
            callback=callback,
        )
        kept = {"optimizer": method, "converged": bool(retvals["converged"])}
        return self.handle_params(np.ravel(end), transformed=False), kept


def _add_column(table: pd.DataFrame, values: Any, data: Any, argument: str) -> str:
    """Store a value for each row of `data` (a Series by label), and return the column's name."""
    # A Series computed from a column keeps that column's name, and must not pass for it.
    name = str(getattr(values, "name", None) or argument)
    values = pd.Series(columns.along_rows(values, pd.DataFrame(data).index, argument))
    while name in table.columns and not table[name].equals(values):
        name = f"{name}_" if name.startswith("given_") else f"given_{argument}"
    table[name] = values
    return name


def _check_one_period(table: pd.DataFrame, time: Any) -> None:
    if time is not None and (count := columns.column(table, time, "time=").nunique()) > 1:
        raise DataError(
            f"FayHerriot is for one period, and {time!r} has {count}. Choose one period's rows, or "
            "use a time series model such as EBLUP2."
        )
