"""The results of a fit."""

from __future__ import annotations

import os
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.iolib.summary import Summary

from sae_ssm import plots
from sae_ssm.core.prediction import INFORMATION_SETS
from sae_ssm.exceptions import (
    DataError,
    SpecificationError,
    UnsupportedError,
    check_choice,
    check_count,
)
from sae_ssm.parallel import Seed
from sae_ssm.results import backtest, benchmark, combine, diagnostics, saved
from sae_ssm.results.bootstrap import Bootstrap
from sae_ssm.results.cells import publishable
from sae_ssm.results.forecasting import ForecastingResults
from sae_ssm.results.summary import summarise


class EBLUPResults(ForecastingResults):
    """A fitted small area model. It does not change when its model is used again.

    Attributes
    ----------
    params, bse : Series
        The variance parameters and their standard errors.
    method : str
        "moments", "reml", "ml", or "given" for the result of ``smooth(params)``.
    converged : bool
    at_boundary : list of str
        Parameters estimated on the edge of their range, such as a variance of 0.
    llf, aic, aicc, bic, hqic : float
    nobs : int
        The number of direct estimates in the fit.
    """

    def summary(self, alpha: float = 0.05, title: str | None = None) -> Summary:
        """The coefficients, the variance components and the gain in precision."""
        return summarise(self, self._solution, alpha, title)

    def estimates(
        self,
        information_set: str = "smoothed",
        mse: str = "second_order",
        alpha: float = 0.05,
        *,
        replicates: int = 200,
        rng: Seed = None,
        n_jobs: int | None = None,
        progress: bool | None = None,
    ) -> pd.DataFrame:
        """The small area estimates with their errors.

        Parameters
        ----------
        information_set : {"smoothed", "filtered"}
            Use all the data, or for each period only the data up to it, as the papers do.
        mse : {"second_order", "naive", "bootstrap"}
            Allow for estimating the parameters by a Taylor expansion; treat them as known; or
            simulate from the fit and refit.
        alpha : float
            The intervals have the level 1 - alpha.
        replicates, rng, n_jobs, progress
            For the bootstrap: the number of refits, a seed or generator, joblib's number of
            workers, and whether to show a bar (by default, on a terminal).

        Returns
        -------
        DataFrame
            A row per (area, time) that has covariates, with ``direct, direct_se, estimate, mse,
            se, cv, lower, upper``. After a bootstrap, ``attrs["failed_refits"]`` is their count.
        """
        bootstrap = Bootstrap(replicates, rng, n_jobs, progress)
        table = self._solution.cells(information_set, mse, self._periods, bootstrap).frame(
            alpha, True
        )
        if mse == "bootstrap":
            table.attrs["failed_refits"] = self._solution.failed_refits
        return table

    def coefficients(self, information_set: str = "smoothed", alpha: float = 0.05) -> pd.DataFrame:
        """The regression coefficients, with the variance parameters treated as known.

        Returns
        -------
        DataFrame
            ``estimate, se, lower, upper``, by coefficient where one beta holds throughout, and
            otherwise by (time, coefficient).
        """
        check_choice("information_set", information_set, INFORMATION_SETS)
        solution, names = self._solution, pd.Index(self.model.exog_names, name="coefficient")
        beta = solution.predict_coefficients(information_set)
        mean = np.where(beta.known, beta.mean, np.nan)[0].T
        variance = np.where(beta.known, beta.error.variance, np.inf)[0].T
        constant = solution.system.coefficients.kind in ("common", "known")
        if (constant and information_set == "smoothed") or solution.panel.spec.time is None:
            table = publishable(names, mean[-1], variance[-1], alpha)
        else:
            periods = np.flatnonzero(solution.system.path.defined)
            periods = periods[periods >= self._periods.start]
            index = pd.MultiIndex.from_product([solution.panel.times[periods], names])
            table = publishable(index, mean[periods].ravel(), variance[periods].ravel(), alpha)
        return table.drop(columns=["mse", "cv"])

    def aggregate(
        self,
        by: Any = None,
        weights: Any = None,
        *,
        mean: bool = False,
        information_set: str = "smoothed",
        mse: str = "second_order",
        alpha: float = 0.05,
    ) -> pd.DataFrame:
        """Weighted sums of the estimates over areas, with their errors.

        Parameters
        ----------
        by, weights : str, Series or dict, optional
            Each area's region, and its weight: a column of the data, or values indexed by area or
            by (area, time). By default there is one region, and each weight is 1.
        mean : bool
            Divide by the sum of the weights, which gives weighted means.
        information_set, mse, alpha
            As in `estimates`, but without the bootstrap.

        Returns
        -------
        DataFrame
            Indexed by time or (region, time), with ``estimate, mse, se, cv, lower, upper`` and the
            number of ``areas`` in each sum.
        """
        check_choice("mse", mse, ("second_order", "naive"))
        cells = self._solution.cells(information_set, mse, self._periods)
        return combine.aggregate(cells, by, weights, mean, alpha)

    def change(
        self, lag: int = 1, *, mse: str = "second_order", alpha: float = 0.05
    ) -> pd.DataFrame:
        """How far each area moved over `lag` periods, from the smoothed estimates.

        Returns
        -------
        DataFrame
            By (area, the later time): ``estimate, mse, se, lower, upper, pvalue, significant``.
            The p-values are not adjusted for the number of areas.
        """
        check_count("lag", lag)
        check_choice("mse", mse, ("second_order", "naive"))
        solution = self._solution
        if lag >= len(solution.panel.times):
            raise SpecificationError(
                f"lag={lag} needs more than the {len(solution.panel.times)} period(s) of the data."
            )
        cells = solution.cells("smoothed", mse, self._periods)
        return combine.change(cells, solution.change_correlation(lag, mse), lag, alpha)

    def benchmark(
        self,
        totals: Any,
        weights: Any = None,
        method: str = "ratio",
        *,
        by: Any = None,
        mean: bool = False,
        totals_variance: Any = None,
        information_set: str = "smoothed",
        mse: str = "second_order",
        alpha: float = 0.05,
    ) -> pd.DataFrame:
        """Adjust the estimates so that their weighted sums equal published figures.

        Parameters
        ----------
        totals : Series
            Indexed by time, or by (region, time) with `by`. NaN leaves a sum as it is.
        weights, by, mean
            What is summed, as in `aggregate`.
        method : {"ratio", "mse"}
            Multiply a sum's estimates by one factor, or move each in proportion to its weight
            times its MSE.
        totals_variance : float or Series, optional
            By default the totals come from the same survey, and each MSE grows by its squared
            adjustment. Give their variance (0 for a register) if they are independent of it:
            they then add information, and the MSE may fall.
        information_set, mse, alpha
            As in `aggregate`.

        Returns
        -------
        DataFrame
            ``estimate, mse, se, cv, lower, upper, unbenchmarked, adjustment`` by (area, time).
        """
        check_choice("mse", mse, ("second_order", "naive"))
        cells = self._solution.cells(information_set, mse, self._periods)
        return benchmark.benchmark(cells, totals, weights, method, by, mean, totals_variance, alpha)

    def diagnostics(
        self,
        cv_threshold: float = 0.2,
        outlier_threshold: float = 3.0,
        lags: int = 2,
        *,
        rng: Seed = 0,
    ) -> diagnostics.Diagnostics:
        """Residuals, tests and outliers, pooled over areas.

        Parameters
        ----------
        cv_threshold : float
            Count the cells whose CV is at most this.
        outlier_threshold : float
            Name the cells whose standardised residual is larger than this.
        lags : int
            Test serial correlation up to this lag.
        rng : int or Generator
            Under a family, breaks the ties in the residuals of discrete estimates.
        """
        cells = self._solution.cells("smoothed", "second_order", self._periods)
        return diagnostics.diagnose(
            self._solution, cells, cv_threshold, outlier_threshold, lags, rng
        )

    def backtest(self, periods: int = 3, refit: bool = True, alpha: float = 0.05) -> pd.DataFrame:
        """Forecast each of the last periods from those before it, and score the forecasts.

        Parameters
        ----------
        periods : int
            How many of the last sampled periods to forecast.
        refit : bool
            Estimate the parameters again at each origin, by this fit's method.
        alpha : float
            The intervals have the level 1 - alpha.

        Returns
        -------
        DataFrame
            By time: ``cells``, ``bias``, ``mse`` (the mean squared distance from the direct
            estimates less their sampling variance, so it can be negative by chance),
            ``reported_mse``, and the ``coverage`` of intervals for the direct estimates. A free
            beta is carried forward from the last period.
        """
        return backtest.backtest(self._solution, periods, refit, alpha)

    def _reuse(
        self, model: Any, refit: bool, fit_kwargs: dict[str, Any] | None, first: int = 0
    ) -> Any:
        if not refit:
            if fit_kwargs:
                raise SpecificationError("fit_kwargs has no effect without refit=True.")
            return model._results(self._solution.carried_fit(), first)
        method = {} if self.method == "given" else {"method": self.method}
        with model.fix_params(self.params[self.fixed_params].to_dict()):
            return model.fit(**{**method, **(fit_kwargs or {})})

    def append(
        self,
        endog: Any,
        exog: Any = None,
        refit: bool = False,
        fit_kwargs: dict[str, Any] | None = None,
        **kwargs: Any,
    ) -> EBLUPResults:
        """Results for the old data and new rows together.

        Parameters
        ----------
        endog : DataFrame
            The new rows, as a long table with the same columns. A model made from arrays also
            takes a wide `endog`, with `exog` and its ``se=``, ``n=`` and so on, as for the fit.
        refit : bool
            Estimate the parameters again, by the same method. Otherwise they are kept, with their
            uncertainty.
        fit_kwargs : dict, optional
            Arguments for that fit.
        **kwargs
            ``error_cov=`` that covers the new periods too, if the model has one.
        """
        return self._reuse(
            self.model._with_data(endog, exog, kwargs, True, refit), refit, fit_kwargs
        )

    def extend(self, endog: Any, exog: Any = None, **kwargs: Any) -> EBLUPResults:
        """As `append` with the same parameters, but the results cover the new periods only."""
        model, periods = self.model._with_data(endog, exog, kwargs, True, False), self.model.nobs
        panel = model._panel
        if panel.row_time[len(self._solution.panel.table) :].min() < periods:
            raise DataError(f"extend takes periods after {panel.times[periods - 1]}. Use append.")
        return self._reuse(model, False, None, periods)

    def apply(
        self,
        endog: Any,
        exog: Any = None,
        refit: bool = False,
        fit_kwargs: dict[str, Any] | None = None,
        **kwargs: Any,
    ) -> EBLUPResults:
        """This model and its parameters on other data; the arguments are those of `append`."""
        return self._reuse(
            self.model._with_data(endog, exog, kwargs, False, refit), refit, fit_kwargs
        )

    def save(self, fname: str | os.PathLike[str]) -> None:
        """Write the specification, data and parameters to a file for `sae_ssm.load`."""
        # A user's subclass is code, so it is stored as the package's class that it extends.
        name = next(
            c.__name__ for c in type(self.model).__mro__ if c.__module__.startswith("sae_ssm.")
        )
        solution = self._solution
        saved.write(
            fname, saved.SavedModel(name, solution.panel, solution.fit, self._periods.start)
        )

    @classmethod
    def load(cls, fname: Any) -> Any:
        """Not available: use `sae_ssm.load`, which reads what `save` writes."""
        raise UnsupportedError("Use sae_ssm.load(path), which reads what save() writes.")

    def plot_diagnostics(self, lags: int = 6, fig: Any = None, figsize: Any = None) -> Any:
        """Residuals over time, their histogram, a Q-Q plot and a correlogram, pooled over areas."""
        residuals, times = self._residuals(), self._solution.panel.times
        correlations = diagnostics.autocorrelations(residuals, min(lags, len(times) - 1))
        return plots.residual_panels(residuals, times, correlations, fig, figsize)
