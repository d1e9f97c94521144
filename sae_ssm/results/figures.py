"""The tables to publish: estimates, totals, changes and benchmarks."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, Self

import numpy as np
import pandas as pd
from scipy import stats
from scipy.stats import norm

from sae_ssm import findings, refusals
from sae_ssm.aggregation import across, combine, windows
from sae_ssm.benchmarking import adjusting, published
from sae_ssm.benchmarking.benchmark import Benchmark
from sae_ssm.choices import SUMMABLE
from sae_ssm.data.specification import ESTIMATE
from sae_ssm.engines.prediction import INFORMATION_SETS, Subset
from sae_ssm.exceptions import SpecificationError, check_choice, check_count
from sae_ssm.parallel import Seed
from sae_ssm.progress import expecting
from sae_ssm.results.core import Core
from sae_ssm.results.noting import noting
from sae_ssm.solving import biases
from sae_ssm.solving.bootstrap import Bootstrap
from sae_ssm.solving.cells import Cells, critical_value, publishable


class Figures(Core):
    @noting
    def estimates(
        self,
        information_set: str = "smoothed",
        mse: str | None = None,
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
        mse : {"second_order", "averaged", "naive", "bootstrap"}, optional
            Allow for estimating the parameters by a Taylor expansion, or by averaging over their
            posterior; treat them as known; or simulate from the fit and refit. By default it is
            `default_mse`.
        alpha : float
            The intervals have the level 1 - alpha.
        replicates, rng, n_jobs
            For the bootstrap: the number of refits, a seed or generator, and joblib's workers.
        progress : bool, optional
            Show a bar; by default, on a terminal or in a notebook after two seconds.

        Returns
        -------
        DataFrame
            A row per (area, time) that has covariates, with ``direct, direct_se, estimate, mse,
            se, cv, lower, upper``, and if `benchmarked` also ``unbenchmarked`` and ``adjustment``.
            After a bootstrap, ``attrs["failed_refits"]`` is their count.
        """
        bootstrap = Bootstrap(replicates, rng, n_jobs, progress)
        system = self._solution.system
        work = (system.n_params + 4) * system.plan.cost
        if information_set != "smoothed" and not self._solution.unsettled.is_gaussian:
            work *= 3 * system.n_periods // 2  # each period is solved anew
        with expecting(work, "Errors", mse != "bootstrap" and progress):
            table = self._cells(information_set, mse, bootstrap).frame(alpha, True)
        if mse == "bootstrap":
            table.attrs["failed_refits"] = self._solution.failed_refits
        return table

    def coefficients(self, information_set: str = "smoothed", alpha: float = 0.05) -> pd.DataFrame:
        """The regression coefficients, with the variance parameters treated as known.

        Returns
        -------
        DataFrame
            ``estimate, se, lower, upper, z, pvalue``, by coefficient where one beta holds
            throughout, and otherwise by (time, coefficient).
        """
        check_choice("information_set", information_set, INFORMATION_SETS)
        solution, names = self._solution, pd.Index(self.model.exog_names, name="coefficient")
        beta = solution.beta(information_set)
        mean = np.where(beta.known, beta.mean, np.nan)[0].T
        variance = np.where(beta.known, beta.variance, np.inf)[0].T
        constant = solution.system.coefficients.kind in ("common", "known")
        constant &= solution.has_blocks or np.allclose(mean, mean[-1], 1e-8, 0)
        if (constant and information_set == "smoothed") or solution.panel.spec.time is None:
            table = publishable(names, mean[-1], variance[-1], alpha)
        else:
            periods = np.flatnonzero(solution.system.path.defined[: len(mean)])
            periods = periods[periods >= self._periods.start]
            index = pd.MultiIndex.from_product([solution.panel.times[periods], names])
            table = publishable(index, mean[periods].ravel(), variance[periods].ravel(), alpha)
        z = table["estimate"] / table["se"].where(table["se"] > 0)
        return table.drop(columns=["mse", "cv"]).assign(z=z, pvalue=2 * stats.norm.sf(z.abs()))

    def components(self, alpha: float = 0.05) -> pd.DataFrame:
        """What the regression and each component add to the smoothed estimates.

        They are on the model's scale, where they sum to its prediction. As in `coefficients`, the
        errors treat the parameters as known.

        Returns
        -------
        DataFrame
            ``estimate, mse, se, lower, upper`` by (component, area, time).
        """
        solution, panel = self._solution, self._solution.panel
        shown = panel.has_covariates & (np.arange(len(panel.times)) >= self._periods.start)
        parts = {"regression": Subset((), regression=True)}
        parts |= {str(c.name): Subset((str(c.name),)) for c in panel.components}
        if solution.system.events is not None:
            parts.setdefault("events", Subset((), events=True))
        tables = {}
        for name, part in parts.items():
            theta = solution.part(part)
            tables[name] = publishable(
                panel.layout.index(shown), theta.mean[0, shown], theta.variance[0, shown], alpha
            )
        return panel.layout.named(pd.concat(tables, names=["component"]).drop(columns="cv"))

    @noting
    def seasonally_adjusted(self, *, mse: str | None = None, alpha: float = 0.05) -> pd.DataFrame:
        """The smoothed estimates with their seasonal components taken out on the model's scale.

        A season that comes in through a covariate or an offset stays. `aggregate` and `change` take
        ``seasonally_adjusted=True``.

        Returns
        -------
        DataFrame
            As from `estimates`; the direct estimates are not adjusted.
        """
        return self._summable(True, "smoothed", mse).frame(alpha, True)

    @noting
    def aggregate(
        self,
        by: Any = None,
        weights: Any = None,
        *,
        mean: bool = False,
        seasonally_adjusted: bool = False,
        information_set: str = "smoothed",
        mse: str | None = None,
        alpha: float = 0.05,
    ) -> pd.DataFrame:
        """Weighted sums of the estimates over areas, with their errors.

        Parameters
        ----------
        by, weights : str, Series or dict, optional
            Each area's region, and its weight: a column of the data, or values indexed by area,
            by (area, time) or as the data are. By default there is one region, and each weight is
            1.
        mean : bool
            Divide by the sum of the weights, which gives weighted means.
        seasonally_adjusted : bool
            Sum the values of `seasonally_adjusted`.
        information_set, mse, alpha
            As in `estimates`, but without the bootstrap.

        Returns
        -------
        DataFrame
            Indexed by time or (region, time), with ``estimate, mse, se, cv, lower, upper`` and the
            number of ``areas`` in each sum. With ``series=``, each series is summed by itself.
        """
        cells = self._summable(seasonally_adjusted, information_set, mse)
        return combine.aggregate(cells, by, weights, mean, alpha)

    @noting
    def change(
        self,
        lag: int = 1,
        *,
        by: Any = None,
        weights: Any = None,
        mean: bool = False,
        seasonally_adjusted: bool = False,
        mse: str | None = None,
        alpha: float = 0.05,
    ) -> pd.DataFrame:
        """How far each area moved over `lag` periods, from the smoothed estimates.

        With `by`, `weights` or `mean`, it is how far each sum of `aggregate` moved; ``weights=1``
        gives the plain total of all areas. With `seasonally_adjusted`, the season is left out.

        Returns
        -------
        DataFrame
            By (area or region, the later time): ``estimate, mse, se, lower, upper, pvalue,
            significant``. The p-values are not adjusted for the number of areas.
        """
        self._check_lag(lag)
        cells = self._summable(seasonally_adjusted, "smoothed", mse)
        if by is not None or weights is not None or mean:
            return combine.change_of_sums(cells, by, weights, mean, lag, alpha)
        solution = self._solution.without_season if seasonally_adjusted else self._solution
        return combine.change(cells, *solution.changes(lag, mse), lag, alpha)

    @noting
    def averages(
        self,
        span: int,
        *,
        by: Any = None,
        weights: Any = None,
        mean: bool = False,
        mse: str | None = None,
        alpha: float = 0.05,
    ) -> pd.DataFrame:
        """Each area's mean over every run of `span` periods, from the smoothed estimates.

        With `by`, `weights` or `mean`, it is that of each sum of `aggregate`.

        Returns
        -------
        DataFrame
            By (area or region, the last period): ``estimate, mse, se, cv, lower, upper``.
        """
        check_count("span", span)
        if span > (periods := len(self._solution.panel.times)):
            raise SpecificationError(
                f"span={span} needs more than the {periods} period(s) of the data."
            )
        return windows.averages(
            self._summable(False, "smoothed", mse), span, by, weights, mean, alpha
        )

    @noting
    def biases(self, alpha: float = 0.05) -> pd.DataFrame:
        """The jump at each break and the bias of each source, on the model's scale.

        A jump is the new method's level less the old one's, and a bias the source's less the truth.
        Each is that of a typical area; `params` has the variance of the areas' own about it.

        Returns
        -------
        DataFrame
            ``estimate, se, lower, upper, pvalue`` by ``kind`` and ``name``; and by ``series`` if
            there are several, and ``time`` if the biases drift.
        """
        panel, parts = self._solution.panel, []
        if panel.spec.breaks is panel.spec.bias is None:
            raise SpecificationError("This model has no bias. Give it breaks= or bias=.")
        for bias, periods, size, variance in biases.estimated(self._solution):
            labels: dict[str, Any] = {"kind": bias.kind, "name": bias.label}
            if panel.layout.series is not None:
                labels["series"] = panel.layout.series[bias.series]
            if panel.spec.bias_drift:
                labels["time"] = None if periods is None else panel.times[periods]
            parts.append(
                pd.DataFrame({**labels, "estimate": size, "se": np.sqrt(variance)}).set_index(
                    [*labels]
                )
            )
        table = pd.concat(parts) if parts else pd.DataFrame(columns=["estimate", "se"], dtype=float)
        margin = critical_value(alpha) * table["se"]
        table = table.assign(lower=table["estimate"] - margin, upper=table["estimate"] + margin)
        return table.assign(pvalue=2 * norm.sf(np.abs(table["estimate"] / table["se"])))

    @property
    def error_acf(self) -> pd.Series | None:
        """The correlations of the sampling errors by lag, as given or as estimated, if any."""
        panel = self._solution.panel
        acf = (
            panel.learned.estimated_acf
            if panel.spec.error_acf == ESTIMATE
            else panel.spec.error_acf
        )
        if not acf:
            return None
        acf = acf[: max(len(panel.times) - 1, 1)]
        return pd.Series(acf, pd.RangeIndex(1, len(acf) + 1, name="lag"), name="error_acf")

    @noting
    def across_series(
        self,
        contrast: Mapping[Any, float] | list[Any] | None = None,
        *,
        by: Any = None,
        weights: Any = None,
        mean: bool = False,
        lag: int = 0,
        seasonally_adjusted: bool = False,
        information_set: str = "smoothed",
        mse: str | None = None,
        alpha: float = 0.05,
    ) -> pd.DataFrame:
        """Sums or differences of the series of a model with ``series=``, with their errors.

        Parameters
        ----------
        contrast : dict or list, optional
            A multiplier for each series that takes part, as in ``{"women": 1, "men": -1}``; with
            `mean` it multiplies that series' own mean. Or a list of series to add up, or with
            `mean` to pool into one weighted mean. By default, the list of them all.
        by, weights, mean
            With none of them, there is a row for each area. Otherwise the areas are first summed as
            in `aggregate`; ``weights=1`` gives their plain total. To weight the series within each
            area, give the column of areas as `by`.
        lag : int
            Give the change over this many periods.
        seasonally_adjusted, information_set, mse, alpha
            As in `aggregate`.

        Returns
        -------
        DataFrame
            By area or region, and time: ``estimate, mse, se, lower, upper``. A difference or a
            change also has ``pvalue`` and ``significant``, and any other sum its ``cv``.
        """
        if lag:
            self._check_lag(lag)
            check_choice("With lag=, information_set", information_set, ["smoothed"])
        cells = self._summable(seasonally_adjusted, information_set, mse)
        return across.combination(cells, contrast, by, weights, mean, lag, alpha)

    def _summable(self, seasonally_adjusted: bool, information_set: str, mse: str | None) -> Cells:
        mse = self.default_mse if mse is None else mse
        refusals.check(mse, "sums")
        check_choice("mse", mse, SUMMABLE)
        if not seasonally_adjusted:
            return self._cells(information_set, mse)
        check_choice(
            "With seasonally_adjusted=True, information_set", information_set, ["smoothed"]
        )
        return published.seasonally_adjusted(self._solution, self._benchmarks, mse, self._periods)

    def _check_lag(self, lag: int) -> None:
        check_count("lag", lag)
        if lag >= (periods := len(self._solution.panel.times)):
            raise SpecificationError(
                f"lag={lag} needs more than the {periods} period(s) of the data."
            )

    def series_correlations(self) -> pd.DataFrame:
        """The estimated correlations between the series of a model with ``series=``.

        Returns
        -------
        DataFrame
            A matrix for each correlation in `params`, indexed by (its name, series). With three
            series or more, `params` has some of these only as partial correlations.
        """
        return across.correlations(self._solution)

    @noting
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
        mse: str | None = None,
        alpha: float = 0.05,
    ) -> pd.DataFrame:
        """A table of the estimates, adjusted so that their weighted sums equal published figures.

        For totals, changes, forecasts and a release that follow from them, use `benchmarked`.

        Parameters
        ----------
        totals : Series
            Indexed by time, or by (region, time) with `by`. A period that is left out stays as it
            is, and so does a sum whose total is NaN. For months or quarters, the times may be
            calendar years: each sum or mean is then over the year's periods too.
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
        cells = self._summable(False, information_set, mse)
        mse = mse or self.default_mse
        new = Benchmark.of(cells, totals, weights, method, by, mean, totals_variance, mse)
        if not self._benchmarks or information_set == "predicted":
            return adjusting.table(adjusting.benchmarked(cells, [new], strict=True), alpha)
        every = (*self._benchmarks, new)
        cells = published.cells(
            self._solution, every, information_set, mse, self._periods, strict=True
        )
        return adjusting.table(cells, alpha)

    def benchmarked(
        self,
        totals: Any,
        weights: Any = None,
        method: str = "ratio",
        *,
        by: Any = None,
        mean: bool = False,
        totals_variance: Any = None,
        information_set: str = "smoothed",
        mse: str | None = None,
        alpha: float = 0.05,
    ) -> Self:
        """These results, with every figure adjusted to published totals.

        Estimates, totals, changes, seasonal adjustment, draws, forecasts, plots, the workbook, the
        report and the saved file all follow from the adjusted figures, with errors that allow for
        the adjustment. The parameters, components, diagnostics and backtests stay the model's.

        Parameters
        ----------
        totals, weights, method, by, mean, totals_variance
            As in `benchmark`. A total for a later period serves a forecast of it; a forecast with
            no total keeps the adjustment of the period before.
        mse : {"second_order", "averaged", "naive"}, optional
            The MSEs by which ``method="mse"`` shares out a discrepancy.
        information_set, alpha
            These belong to each table, and must be left as they are.

        Returns
        -------
        EBLUPResults
            Call `benchmarked` on them again for another level. Whatever the order of the calls,
            regions' totals are then benchmarked to the nation's, and the areas to the regions'.
        """
        if (information_set, alpha) != ("smoothed", 0.05):
            raise SpecificationError(
                "Benchmarked results give any level and information set. Pass alpha= and "
                "information_set= to each table, as in benchmarked(...).estimates(alpha=0.1)."
            )
        cells, mse = self._solution.cells("smoothed", "naive", slice(None)), mse or self.default_mse
        with findings.collecting() as found:
            new = Benchmark.of(cells, totals, weights, method, by, mean, totals_variance, mse)
        if new.periods(cells.panel).max() < 0:
            raise adjusting.no_period(cells, new)
        other = self._with_benchmarks((*self._benchmarks, new))
        other._noted += found
        return other
