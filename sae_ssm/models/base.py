"""The general time series EBLUP: an `MLEModel` over a panel."""

from __future__ import annotations

import inspect
import pickle
import sys
from collections.abc import Collection, Hashable, Mapping
from contextlib import nullcontext
from functools import wraps
from typing import TYPE_CHECKING, Any, ClassVar, Literal, Self, Unpack, overload

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from sae_ssm import refusals
from sae_ssm.checks import inputs
from sae_ssm.data import new_rows
from sae_ssm.data.panel import Panel
from sae_ssm.data.sources import LongTable, wide_panel
from sae_ssm.data.specification import ESTIMATE
from sae_ssm.engines import conditioned, statespace
from sae_ssm.exceptions import (
    EstimationWarning,
    SAEError,
    SpecificationError,
    UnsupportedError,
    tell,
)
from sae_ssm.findings import carried_by, collecting
from sae_ssm.linalg import Array
from sae_ssm.models import fit_methods
from sae_ssm.models.derivatives import ScoredModel
from sae_ssm.models.overrides import Overrides
from sae_ssm.options import (
    MODEL_OPTIONS,
    OPTIONS,
    SUBCLASSES_OWN,
    ModelOptions,
    spelt_out,
    with_entries,
)
from sae_ssm.progress import expecting
from sae_ssm.results.results import EBLUPResults
from sae_ssm.results.unsupported import refused
from sae_ssm.solving import overlapping
from sae_ssm.solving.binding import parameters_of, system_of
from sae_ssm.solving.fitted import Fit
from sae_ssm.solving.solution import Solution, choose_engine
from sae_ssm.solving.stepwise import solve
from sae_ssm.tables import columns


class _Areas(list[Any]):
    def __init__(self, areas: Any, response: str) -> None:
        super().__init__(areas)
        self._response = response

    def __str__(self) -> str:
        return self._response


def _own_arguments(kind: type[TimeSeriesEBLUP]) -> Collection[str]:
    """What the constructor of a user's subclass names."""
    return inspect.signature(kind.__init__).parameters if kind._overrides("__init__") else ()


def _same(one: Any, other: Any) -> bool:
    try:
        return pickle.dumps(one) == pickle.dumps(other)
    except (pickle.PicklingError, AttributeError, TypeError):
        return one is other


class TimeSeriesEBLUP(ScoredModel):
    """A small area model over time, with any pairing of coefficients and effects.

    Most users start from a long table, with `from_formula`, where an option of the type *column*
    names one. Here it gives the values: periods by areas, or a Series by area.

    Parameters
    ----------
    endog : DataFrame or array
        Direct estimates, periods by areas. NaN marks a cell that is to be predicted.
    exog : array or dict, optional
        Covariates: a T x K x p array, or a dict of T x K tables, Series by area and scalars. As in
        statsmodels no constant is added, but with no `exog` there is an intercept.

    Notes
    -----
    For area k and period t, with a direct estimate y of known sampling variance,

    .. math:: y_{kt} = \\theta_{kt} + e_{kt}, \\qquad \\theta_{kt} = F_{kt}'\\beta_t + a_{kt}.

    Here theta is the true value, e the sampling error, F the covariates and a the area's effect.
    The state holds beta and all the effects. Nothing is assumed of the first beta: it is diffuse.

    A subclass may set ``self["design"]``, ``self["transition"]``, ``self["state_cov"]`` or any
    other matrix in `update`, and add parameters through `param_names`, `start_params` and the two
    transforms, as in statsmodels. It then runs on statsmodels' filter, and is fitted by REML. Its
    constructor must pass `endog` and `exog` on unchanged.
    """

    __doc__ = with_entries(__doc__)

    _cross_section: ClassVar[bool] = False
    _arguments: tuple[tuple[Any, ...], dict[str, Any]]

    @spelt_out(MODEL_OPTIONS)
    def __init__(self, endog: Any, exog: Any = None, **options: Unpack[ModelOptions]) -> None:
        panel = endog if isinstance(endog, Panel) else self._read(endog, exog, dict(options))
        self._panel, self._system = panel, system_of(panel)
        self._engine = choose_engine(panel.spec.engine, self._system)
        states = statespace.count_states(self._system)
        if self._engine == "kalman":
            conditioned.check_size(states, len(panel.times))
        self._base_names = parameters_of(panel)
        self._param_names = list(self._base_names)
        self._current, self._standing = np.clip(0.0, *self._system.structure.bounds), Overrides()
        self._watched = None
        super().__init__(panel.layout.wide(panel.obs.endog), states)
        self.exog, self.k_exog = panel.exog.swapaxes(0, 1), len(panel.coef_names)
        self.exog.flags.writeable = False
        self._inherited = {*vars(self), "_inherited", "_probed", "_updating", "_own_matrices"}

    if not TYPE_CHECKING:  # an editor would show its arguments in place of the constructor's

        @wraps(__init__, ())
        def __new__(cls, *args: Any, **kwargs: Any) -> Self:
            """Keep a subclass's own arguments, to make it again on other data."""
            model = super().__new__(cls)
            ours = {*OPTIONS, "area", "time", "exog", "endog", "regions"}
            ours -= {name for name in SUBCLASSES_OWN if name in _own_arguments(cls)}
            model._arguments = args[2:], {k: v for k, v in kwargs.items() if k not in ours}
            return model

    @classmethod
    def _read(cls, endog: Any, exog: Any, options: dict[str, Any]) -> Panel:
        """The checked panel of a `LongTable`, or of wide tables."""
        parts, long = cls._parts(options), isinstance(endog, LongTable)
        with collecting() as found:
            if long:
                panel = endog.panel(parts, cls._cross_section)
            else:
                panel = wide_panel(endog, exog, parts, cls._cross_section)
        return inputs.checked(panel.noting([*carried_by(endog.data if long else endog), *found]))

    @classmethod
    def _parts(cls, options: dict[str, Any]) -> dict[str, Any]:
        """The options with the coefficients and effects that a named model stands for."""
        return options

    @classmethod
    def _from_panel(cls, panel: Panel, arguments: tuple[Any, dict[str, Any]] = ((), {})) -> Self:
        extra, named = arguments
        if extra:
            return cls(panel, None, *extra, **named)
        # The panel has the areas' names; a subclass's may be others.
        asked = (OPTIONS.keys() - SUBCLASSES_OWN) & {*_own_arguments(cls)}
        return cls(panel, exog=None, **{n: getattr(panel.spec, n) for n in asked}, **named)

    def _stored_as(self, params: Array) -> tuple[str, str | None, tuple[Any, dict[str, Any]]]:
        """For a file: the package's class, and any subclass that matters with its arguments."""
        kind = type(self)
        name = next(c.__name__ for c in kind.__mro__ if c.__module__.startswith("sae_ssm."))
        if self._has_own_matrices():
            remade = kind._from_panel(self._panel, self._arguments)
            ours, theirs = (model._loglike_of_all(params) for model in (self, remade))
            if not np.isclose(ours, theirs, rtol=1e-12):
                raise SpecificationError(
                    "A file stores no matrices, and these depend on something that was set after "
                    "the model was made. Set them in a subclass's update, from arguments of its "
                    "constructor, so that load can make them again."
                )
        elif not kind._overrides("loglike", "transform_params"):
            return name, None, ((), {})
        return name, kind.__name__, self._arguments

    def _on(self, panel: Panel) -> Self:
        """This model on another panel, with any matrices that were set outside `update`."""
        other, standing = self._from_panel(panel, self._arguments), self._standing | self._written()
        remade, same_areas = (
            other._written(),
            panel.layout.domains.equals(self._panel.layout.domains),
        )
        lasting = {
            name: entry
            for name, entry in standing.entries.items()
            if same_areas and entry[0].shape[-1] == 1
        }
        start = standing.initialization if same_areas and remade.initialization is None else None
        lost = standing.entries.keys() - lasting.keys() - remade.entries.keys()
        if lost or (standing.initialization and not (start or remade.initialization)):
            raise UnsupportedError(
                f"The {', '.join(lost) or 'initialization'} that was set on this model does not "
                "fit other periods or areas. Set it in a subclass's update, from self.nobs and "
                "self.exog."
            )
        other._standing, other._watched = remade | Overrides(lasting, start), None
        if type(self)._is_adapted():  # attributes that the constructor does not give it
            fresh = vars(self._from_panel(self._panel, self._arguments))
            for name in vars(self).keys() - self._inherited:
                if name not in fresh or not _same(fresh[name], vars(self)[name]):
                    setattr(other, name, getattr(self, name))
        return other

    @classmethod
    @spelt_out(MODEL_OPTIONS)
    def from_formula(
        cls,
        formula: str,
        data: Any,
        subset: Any = None,
        *,
        area: Hashable = None,
        time: Hashable = None,
        eval_env: Mapping[str, Any] | None = None,
        **options: Unpack[ModelOptions],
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
            The columns or index levels that label the rows; by default "area" and "time", or the
            two levels of an index such as (county, year).
        eval_env : dict, optional
            Where the formula finds names that are not columns; by default, the caller's scope.
        **options
            Those of the constructor. Each that has a value for every row names a column, or is a
            Series on the index of `data`, by area or by (area, time). ``n`` and ``trials`` may be
            one number.
        """
        data = columns.as_pandas(data)
        if subset is not None:
            data = data.loc[subset]
        if eval_env is None:
            caller = sys._getframe(1)
            eval_env = {**caller.f_globals, **caller.f_locals}
        return cls(LongTable(formula, data, area, time, eval_env), exog=None, **options)

    @property
    def formula(self) -> str | None:
        """The formula, if the model was made from one."""
        return getattr(self._panel.covariates, "text", None)

    def _with_data(
        self,
        endog: Any,
        exog: Any,
        given: dict[str, Any],
        joins: bool,
        refit: bool,
        revise: bool = False,
        holds: bool = False,
    ) -> Self:
        """This model on new rows, or on its own too. A refit that `holds` some parameters keeps
        the spatial patterns, on which their meaning depends."""
        old = self._panel
        old = old.with_options(spatial_rank=old.learned.spatial_rank) if holds else old
        new, seen = new_rows.on_other_rows(old, endog, exog, given, joins, refit, revise)
        new = inputs.checked(new, seen).noting(carried_by(endog))
        return self._on(new.noting(inputs.inherited(old, new)) if joins else new)

    def clone(self, endog: Any, exog: Any = None, **kwargs: Any) -> Self:
        """The same specification on other data, given as to `EBLUPResults.apply`."""
        return self._with_data(endog, exog, kwargs, False, False)

    def __repr__(self) -> str:
        panel, spec = self._panel, self._panel.spec
        about = [repr(self.formula)] * bool(self.formula) + [f"{len(panel.areas):,} areas"]
        about += [f"{panel.layout.n_series} series"] * (spec.series is not None)
        about += [f"{len(panel.times):,} periods"] * (spec.time is not None)
        about += [f"family={spec.family!r}"] * bool(panel.obs.family)
        return (
            f"<{type(self).__name__}: {', '.join(about)}; parameters {', '.join(self.param_names)}>"
        )

    @property
    def endog_names(self) -> list[Any]:
        """The areas. As text, which heads a column of ``summary_col``, it is the response."""
        return _Areas(self._panel.layout.domains, str(self._panel.spec.estimate))

    @property
    def exog_names(self) -> list[str]:
        """The coefficients' names."""
        return self._panel.coef_names

    def _solution_on(self, panel: Panel, fit: Fit) -> Solution:
        if not self._has_own_matrices():
            return solve(panel, system_of(panel), fit)
        refusals.check("own matrices", *["projection"] * bool(panel.projected))
        try:
            return self._on(panel)._solution(fit)
        except SAEError:
            raise
        except ValueError as error:
            raise SpecificationError(
                f"{type(self).__name__} cannot set its matrices for {len(panel.times)} periods and "
                f"{len(panel.layout.domains)} areas ({error}). Size them by self.nobs and "
                "self.k_endog."
            ) from error

    def _results(self, fit: Fit, first: int = 0, solution: Solution | None = None) -> EBLUPResults:
        results = EBLUPResults(self, solution or self._solution(fit), first)
        # Parameters that the user gave are their own affair, unless nothing converged.
        if fit.method != "given" or not results.converged:
            for finding in results._cautions:
                tell(
                    finding,
                    ConvergenceWarning if finding.kind == "convergence" else EstimationWarning,
                )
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

        Such results have no estimation error to add to the MSE. With ``cov_type="oim"`` or
        ``"approx"`` the parameters get the standard errors of the observed information there.
        """
        values = self.handle_params(params, transformed, includes_fixed)
        cov_type = fit_methods.checked_cov_type(cov_type)
        return self._results(Fit(values, "given", np.zeros(len(values), bool), cov_type=cov_type))

    def filter(self, params: Any, *args: Any, **kwargs: Any) -> EBLUPResults:
        """The same as `smooth`: results compute filtered or smoothed values when asked."""
        return self.smooth(params, *args, **kwargs)

    def simulate(self, params: Any, nsimulations: int | None = None, **kwargs: Any) -> pd.DataFrame:
        """Draw from the model at given parameters; see `EBLUPResults.simulate`."""
        return self.smooth(params).simulate(nsimulations, **kwargs)

    def impulse_responses(
        self, params: Any, steps: int = 1, impulse: Any = 0, **kwargs: Any
    ) -> pd.DataFrame:
        """See `EBLUPResults.impulse_responses`."""
        return self.smooth(params).impulse_responses(steps, impulse, **kwargs)

    @overload
    def fit(
        self,
        start_params: Any = None,
        *,
        method: str | None = None,
        maxiter: int | None = None,
        cov_type: str | None = None,
        progress: bool | None = None,
        return_params: Literal[False] = False,
        **kwargs: Any,
    ) -> EBLUPResults: ...

    @overload
    def fit(
        self, start_params: Any = None, *, return_params: Literal[True], **kwargs: Any
    ) -> Array: ...

    @overload
    def fit(self, start_params: Any = None, **kwargs: Any) -> EBLUPResults | Array: ...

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
        cov_type: str | None = None,
        progress: bool | None = None,
        **kwargs: Any,
    ) -> EBLUPResults | Array:
        """Estimate the variance parameters.

        Parameters
        ----------
        start_params : array_like, optional
            A start for the likelihood methods, beside their own.
        method : str, optional
            "moments" is the default, or "reml" where those have no equations. "reml" and "ml"
            keep the highest peak that they find; see `EBLUPResults.shortcuts`. For `FayHerriot`,
            "amrl" and "ampl" adjust those two so that the area variance is never 0, and "amrl_yl"
            and "ampl_yl" do so more mildly. "bayes" gives the parameters' posterior medians,
            and the true values' posterior means.
            One of statsmodels' optimisers, such as "lbfgs",
            maximises `loglike`, which is REML; unless `maxiter` stopped it, its answer is then
            checked against the other peaks.
        maxiter : int, optional
            The most iterations of each climb.
        disp, **kwargs
            Passed to a statsmodels optimiser.
        cov_type : {"oim", "approx", "none"}, optional
            Standard errors of the parameters from the observed information, or none. By default
            they come from the expected information, which the MSE uses in any case.
        progress : bool, optional
            Show a bar with the time left; by default, on a terminal or in a notebook once the fit
            has taken two seconds.
        return_params : bool
            Return only the parameters.
        transformed, includes_fixed, full_output
            As in statsmodels. The output is always full.

        Returns
        -------
        EBLUPResults
        """
        if isinstance(start_params, str):
            raise SpecificationError(f"Name the method: fit(method={start_params!r}).")
        if start_params is not None:
            start_params = self.handle_params(start_params, transformed, includes_fixed)
        if kwargs.pop("cov_kwds", None):
            raise UnsupportedError("No cov_type here takes cov_kwds.")
        cov_type = fit_methods.checked_cov_type(cov_type)
        system = self._system
        work = system.plan.work_of_fit(system.responses is not None, system.watch is not None)
        with expecting(work, "Fitting", progress):
            model = self._with_estimated_acf() if self._panel.spec.error_acf == ESTIMATE else self
            with model.fix_params(self._fixed_params or {}) if model is not self else nullcontext():
                method = method or ("reml" if model is not self else None)
                fit = fit_methods.fit(model, method, start_params, maxiter, cov_type, disp, kwargs)
            solution = model._solution(fit)
        results = model._results(fit, solution=solution)
        return fit.params if return_params else results

    def _with_estimated_acf(self) -> Self:
        refusals.check(*["own matrices"] * self._has_own_matrices(), "estimated acf")
        first = fit_methods.fit(self, "reml", None, None, None, False, {})
        return self._on(
            overlapping.estimated(self._panel, self._solution(first).blocks, first.fixed)[0]
        )

    predict = refused("predict", "use smooth(params).predict().")
