"""Checks of a fit, pooled over areas."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse, stats
from statsmodels.stats.stattools import jarque_bera

from sae_ssm.aggregation import dependence
from sae_ssm.aggregation.combine import Groups
from sae_ssm.exceptions import SAEWarning, check_count, warn
from sae_ssm.geography.neighbours import as_edges, graph_of
from sae_ssm.linalg import Array, inverse_root
from sae_ssm.parallel import Seed
from sae_ssm.solving.cells import Cells, relative
from sae_ssm.solving.solution import Solution


@dataclass(frozen=True)
class Diagnostics:
    """What `EBLUPResults.diagnostics` returns. Printing it gives a report.

    Attributes
    ----------
    residuals : Series
        Standardised one-step residuals by (area, time).
    tests : DataFrame
        ``statistic``, ``df`` and ``pvalue`` of each check. NaN means too few data for it.
    outliers : DataFrame
        The cells with the most extreme residuals, worst first.
    bias : Series
        Intercept and slope of the direct estimates regressed on the model's. Shrinkage alone puts
        the slope above 1.
    precision : DataFrame
        How many cells meet the CV threshold, for the direct and the model's estimates.
    """

    residuals: pd.Series
    tests: pd.DataFrame
    outliers: pd.DataFrame
    bias: pd.Series
    precision: pd.DataFrame

    def __repr__(self) -> str:
        def text(table: pd.DataFrame) -> str:
            return str(table.to_string(float_format="{:.4g}".format)) if len(table) else "none"

        line = ", ".join(f"{name} {value:.4g}" for name, value in self.bias.items())
        return (
            f"Checks on {len(self.residuals):,} standardised residuals\n{text(self.tests)}\n\n"
            f"Direct on model estimates: {line}\n\n"
            f"Outlying cells ({len(self.outliers):,}; the worst ten)\n"
            f"{text(self.outliers.head(10))}\n\nCells by CV\n{text(self.precision)}"
        )


def standardised_residuals(solution: Solution, shown: Array, rng: Seed = 0) -> Array:
    """`Solution.residuals`, with NaN outside the cells `shown`."""
    return np.where(shown, solution.residuals(np.random.default_rng(rng)), np.nan)


def normality(residuals: Array) -> tuple[float, float, float, float]:
    """Jarque and Bera's statistic, its p-value, the skewness and the kurtosis."""
    values = residuals[~np.isnan(residuals)]
    if len(values) < 4 or np.ptp(values) == 0:
        return np.nan, np.nan, np.nan, np.nan
    statistic, pvalue, skewness, kurtosis = map(float, jarque_bera(values))
    return statistic, pvalue, skewness, kurtosis


def autocorrelations(residuals: Array, lags: int) -> tuple[Array, Array]:
    """Within-area autocorrelations from lag 1, and the number of pairs behind each."""
    power = np.nansum(residuals**2) / max(np.sum(~np.isnan(residuals)), 1) or 1.0
    products = [residuals[:, lag:] * residuals[:, :-lag] for lag in range(1, lags + 1)]
    pairs = np.array([np.sum(~np.isnan(product)) for product in products])
    return np.array([np.nansum(product) for product in products]) / np.maximum(
        pairs, 1
    ) / power, pairs


def serial_correlation(residuals: Array, lags: int) -> tuple[Array, Array]:
    """The pooled portmanteau statistic up to each lag, and its degrees of freedom."""
    check_count("lags", lags)
    correlation, pairs = autocorrelations(residuals, lags)
    degrees = np.cumsum(pairs > 0)
    return np.where(degrees > 0, np.cumsum(pairs * correlation**2), np.nan), degrees


def unequal_variance(residuals: Array, against: Array) -> float:
    """Koenker's statistic for a trend of the squared residuals in the ranks of `against`."""
    kept = ~np.isnan(residuals)
    squares, ranks = (
        residuals[kept] ** 2,
        stats.rankdata(np.broadcast_to(against, kept.shape)[kept]),
    )
    if len(ranks) < 4 or np.ptp(ranks) == 0 or np.ptp(squares) == 0:
        return np.nan
    return float(len(ranks) * np.corrcoef(squares, ranks)[0, 1] ** 2)


def gaps(solution: Solution, weights: Array) -> tuple[Array, Array, Array]:
    """Sums of weights * (estimate - direct estimate), their covariance, and the naive SEs.

    To first order a sum is w' R P y, with w the weights times the slopes of the inverse link, R the
    sampling covariance and P the projection of the restricted likelihood. What that expansion
    misses in each cell is added as independent noise. `weights` is (n, K, T).
    """
    panel, system = solution.panel, solution.system
    theta, seen = solution.rough_theta(), system.by_series(system.observed[0] & ~system.is_bounded)
    centre, variance = theta.mean[0] * seen, theta.variance[0] * seen
    if system.events is not None:  # what is put down to outliers is no bias
        centre = centre + system.by_series(system.events.false) * seen
    estimate, mse = panel.obs.transform.moments(centre, variance)
    slope, own = panel.obs.transform.inverse_slope(centre) * seen, weights[:, seen]
    gap = (estimate - panel.obs.direct)[seen]
    missed = own * (
        gap - (slope * (centre - system.by_series(system.baseline[0] + system.response[0])))[seen]
    )
    covariance = solution.residual_sum_covariance(weights * slope)
    missed -= missed.mean(axis=1, keepdims=True)
    return own @ gap, covariance + missed @ missed.T, np.sqrt(mse)


def _bias_test(solution: Solution, shown: Array) -> tuple[float, int]:
    """Whether the direct estimates less the model's have a level, a slope or a curve.

    Brown regresses them on the model's estimates, which share their sampling error, so that test
    rejects true models. This one takes the regression's own prediction, which is independent of
    the residuals, and the sums' exact covariance.
    """
    panel, seen = solution.panel, shown & solution.panel.obs.observed
    beta = np.nan_to_num(solution.beta("smoothed").mean[0])
    synthetic = np.einsum("ktp,pt->kt", panel.exog, beta)
    weights = np.zeros((panel.layout.n_series, 3, *seen.shape))
    for powers, rows in zip(weights, panel.layout.each_series, strict=True):
        if len(values := synthetic[rows][seen[rows]]):
            spread = values.std() if values.std() > 1e-9 * np.abs(synthetic[rows]).max() else np.inf
            x = (synthetic[rows] - values.mean()) / spread
            powers[:, rows] = np.stack([x**0, x, x**2]) * seen[rows]
    weights = weights.reshape(-1, *seen.shape)
    sums, covariance, _ = gaps(solution, weights)
    # A direction in which the fit itself balances the residuals tests nothing.
    slopes = weights * panel.obs.transform.inverse_slope(solution.rough_theta().mean[0] * seen)
    slopes = solution.system.by_area(slopes)
    root = inverse_root(np.einsum("ikt,jkt->ij", slopes, solution.system.errors.times(slopes)))
    values, vectors = np.linalg.eigh(root.T @ covariance @ root)
    kept = values > 1e-6
    return float(
        np.sum((sums @ root @ vectors)[kept] ** 2 / values[kept])
    ) if kept.any() else np.nan, int(kept.sum())


def _line(x: Array, y: Array) -> tuple[float, float]:
    if len(x) <= 3 or np.ptp(x) == 0:
        return np.nan, np.nan
    slope = np.cov(x, y)[0, 1] / np.var(x, ddof=1)
    return y.mean() - slope * x.mean(), slope


def diagnose(
    solution: Solution,
    cells: Cells,
    cv_threshold: float,
    outlier_threshold: float,
    lags: int,
    rng: Seed,
    by: Any,
    neighbours: Any,
) -> Diagnostics:
    panel, shown = cells.panel, cells.shown
    residuals = standardised_residuals(solution, shown, rng)
    sampling = panel.obs.variance_at(cells.estimate)
    direct_cv = relative(panel.obs.direct_variance**0.5, panel.obs.direct)
    if panel.obs.sizes is not None:
        direct_cv[panel.obs.observed & (panel.obs.direct_variance == 0)] = np.inf
    sampled = shown & panel.obs.observed & (sampling > 0)
    direct, model = panel.obs.direct[sampled], cells.estimate[sampled]
    brown = np.sum((direct - model) ** 2 / (sampling + cells.mse)[sampled])
    line, count = {}, panel.layout.n_series
    for end, own in zip(panel.layout.suffixes, panel.layout.each_series, strict=True):
        pairs = cells.estimate[own][sampled[own]], panel.obs.direct[own][sampled[own]]
        line[f"intercept{end}"], line[f"slope{end}"] = _line(*pairs)
    portmanteau, degrees = serial_correlation(residuals, lags)
    rows = {
        "normality": (normality(residuals)[0], 2),
        "serial correlation": (portmanteau[-1], degrees[-1]),
        "unequal variance over time": (unequal_variance(residuals, np.arange(len(panel.times))), 1),
        "unequal variance by precision": (unequal_variance(residuals, panel.obs.variance), 1),
        "goodness of fit (Brown)": (brown, len(direct)),
        "bias (Brown)": _bias_test(solution, shown),
    }
    tests = pd.DataFrame.from_dict(rows, orient="index", columns=["statistic", "df"])
    tests["pvalue"] = stats.chi2.sf(tests["statistic"], tests["df"])
    regions = {
        name: (count * codes[:, None] + np.arange(count)).ravel()
        for name, (codes, _) in panel.grouping.regions.items()
    }
    if by is not None:
        groups = Groups.of(cells, by, 1, False)
        regions = {groups.index.names[0]: groups.on_grid(cells)[0].max(axis=1)}
    for name, codes in regions.items():
        tests.loc[f"correlation within {name}"] = dependence.within_regions(residuals, codes, panel)
    graph = panel.grouping.graph
    if neighbours is not None:
        graph = graph_of(as_edges(neighbours, panel.layout.areas_as_given), panel.areas)
        for message in graph.cautions:
            warn(message, SAEWarning, "neighbours")
    if graph is not None:
        tests.loc["correlation between neighbours"] = dependence.between_neighbours(
            residuals, sparse.kron(graph.adjacency, np.eye(count), "csr"), panel
        )

    kept = ~np.isnan(residuals)
    table = pd.DataFrame(
        {
            "direct": panel.obs.direct[kept],
            "estimate": cells.estimate[kept],
            "residual": residuals[kept],
        },
        index=panel.layout.index(kept),
    )
    outliers = panel.layout.named(table[table["residual"].abs() > outlier_threshold])
    cvs = {
        "direct": direct_cv[shown],
        "model": relative(np.sqrt(cells.mse), cells.estimate)[shown],
    }
    precision = pd.DataFrame(
        [(np.sum(~np.isnan(cv)), np.sum(cv <= cv_threshold), cv_threshold) for cv in cvs.values()],
        index=list(cvs),
        columns=["cells", "meeting", "cv_threshold"],
    )
    return Diagnostics(
        table["residual"],
        tests,
        outliers.sort_values("residual", key=abs, ascending=False),
        pd.Series(line),
        precision,
    )
