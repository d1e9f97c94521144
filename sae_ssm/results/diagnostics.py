"""A fit's residuals, tests and backtests."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from sae_ssm import refusals
from sae_ssm.checks import residual_tests
from sae_ssm.checks.residual_tests import Diagnostics
from sae_ssm.exceptions import UnsupportedError, check_choice
from sae_ssm.forecasting import backtest_table
from sae_ssm.linalg import Array
from sae_ssm.parallel import Seed
from sae_ssm.reporting.plot_residuals import residual_panels
from sae_ssm.results.core import Core
from sae_ssm.results.noting import noting


class Diagnosing(Core):
    @noting
    def diagnostics(
        self,
        cv_threshold: float = 0.2,
        outlier_threshold: float = 3.0,
        lags: int = 2,
        *,
        by: Any = None,
        neighbours: Any = None,
        rng: Seed = 0,
    ) -> Diagnostics:
        """Residuals, tests and outliers, pooled over areas.

        Parameters
        ----------
        cv_threshold : float
            Count the cells whose CV is at most this.
        outlier_threshold : float
            Name the cells whose standardised residual is larger than this.
        lags : int
            Test serial correlation up to this lag.
        by, neighbours : optional
            Regions as for `aggregate`, and a graph as for the model, within which to test for
            correlation. By default, the model's own.
        rng : int or Generator
            Under a family, breaks the ties in the residuals of discrete estimates.
        """
        solution = self._solution.of_slot()
        cells = solution.cells("smoothed", None, self._periods)
        return residual_tests.diagnose(
            solution, cells, cv_threshold, outlier_threshold, lags, rng, by, neighbours
        )

    @noting
    def backtest(
        self,
        periods: int = 3,
        refit: bool = True,
        alpha: float = 0.05,
        *,
        horizon: Any = None,
        by: Any = None,
        weights: Any = None,
        mean: bool = False,
        progress: bool | None = None,
    ) -> pd.DataFrame:
        """Forecast each of the last periods from those before it, and score the forecasts.

        The covariates are taken as known, and a free beta is carried forward from the origin, with
        its mean season and trend if the model has those.

        Parameters
        ----------
        periods : int
            How many of the last sampled periods to forecast.
        refit : bool
            Estimate the parameters again at each origin, by this fit's method.
        alpha : float
            The intervals have the level 1 - alpha.
        horizon : int or list of int, optional
            Forecast each period from 1 to this many steps before it, or from the listed numbers
            of steps. The index is then (horizon, time). By default, from one step before.
        by, weights, mean
            Score the sums of `aggregate`, over the areas that have a direct estimate, in place of
            the areas; ``weights=1`` gives the plain total.
        progress : bool, optional
            Show a bar; by default, on a terminal or in a notebook once the work is slow.

        Returns
        -------
        DataFrame
            By time: ``cells`` (the areas or sums scored), ``bias``, ``mse`` (the mean squared
            distance from the direct estimates less their sampling variance, so it can be negative
            by chance), ``reported_mse``, and the ``coverage`` of intervals for the direct
            estimates. ``mse_last`` is the ``mse`` of the last direct estimate at the origin and,
            if a year has several periods, ``mse_seasonal`` that of the last in the same season.
            For an area that has no such estimate, the model's forecast stands in.
        """
        summed = by is not None or weights is not None or mean
        sums = (by, weights, mean) if summed else None
        return backtest_table.table(self._solution, periods, refit, alpha, horizon, sums, progress)

    def plot_diagnostics(self, lags: int = 6, fig: Any = None, figsize: Any = None) -> Any:
        """Residuals over time, their histogram, a Q-Q plot and a correlogram, pooled over areas."""
        residuals, times = self._residuals(), self._solution.panel.times
        correlations = residual_tests.autocorrelations(residuals, min(lags, len(times) - 1))
        return residual_panels(residuals, times, correlations, fig, figsize)

    @property
    def fittedvalues(self) -> pd.DataFrame:
        """One-step predictions, periods by areas; for a single period, the EBLUPs."""
        solution = self._solution
        information_set = "smoothed" if len(solution.panel.times) == 1 else "predicted"
        if information_set == "predicted":
            refusals.check(solution.system.coefficients.kind, "fitted values")
        cells = solution.cells(information_set, "naive", self._periods, quiet=True)
        return cells.wide(cells.estimate)

    @property
    def resid(self) -> pd.DataFrame:
        """The direct estimates less `fittedvalues`."""
        panel = self._solution.panel
        return panel.layout.wide(panel.obs.direct, self._periods) - self.fittedvalues

    @property
    def sse(self) -> float:
        """The sum of the squares of `resid`."""
        return float(np.nansum(self.resid.to_numpy() ** 2))

    @property
    def mse(self) -> float:
        """The mean square of `resid`. It is not the estimates' MSE, which is in `estimates`."""
        return float(np.nanmean(self.resid.to_numpy() ** 2))

    @property
    def mae(self) -> float:
        """The mean absolute value of `resid`."""
        return float(np.nanmean(np.abs(self.resid.to_numpy())))

    def _residuals(self) -> Array:
        panel = self._solution.panel
        shown = np.arange(len(panel.times)) >= self._periods.start
        return residual_tests.standardised_residuals(self._solution, shown)

    def test_normality(self, method: str | None = None) -> Array:
        """Jarque-Bera, pooled over areas: one row of statistic, p-value, skewness, kurtosis."""
        check_choice("method", method, (None, "jarquebera"))
        return np.array([residual_tests.normality(self._residuals())])

    def test_serial_correlation(self, method: str | None = None, lags: int = 2) -> Array:
        """A portmanteau test pooled over areas: statistics and p-values, shaped (1, 2, lags)."""
        check_choice("method", method, (None, "ljungbox", "boxpierce"))
        statistic, degrees = residual_tests.serial_correlation(self._residuals(), lags)
        return np.array([[statistic, stats.chi2.sf(statistic, degrees)]])

    def test_heteroskedasticity(self, method: str | None = None) -> Array:
        """Koenker's test for a variance that moves with time: one row of statistic, p-value."""
        if method is not None:
            raise UnsupportedError(
                f"method={method!r} compares the ends of one long series. Leave it out for "
                "the test that is pooled over areas."
            )
        statistic = residual_tests.unequal_variance(self._residuals(), np.arange(self.model.nobs))
        return np.array([[statistic, stats.chi2.sf(statistic, 1)]])
