"""Tests of whether the standardised residuals, (K, T), of different areas move together.

Each looks at the periods one by one and at each area's sum over them, and doubles the smaller
p-value. Only positive correlation counts, since that is what makes a total's interval too short.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from scipy import stats

from sae_ssm.components import AR1, Independent
from sae_ssm.data.panel import Panel
from sae_ssm.engines.pattern import sum_by
from sae_ssm.findings import CAUTION, SERIOUS, Finding
from sae_ssm.linalg import Array


class Test(NamedTuple):
    statistic: float
    df: float
    pvalue: float


def _views(residuals: Array, panel: Panel) -> list[tuple[Array, Array]]:
    """Values of mean square 1, with 0 where there are none, and where there are some.

    If the model lets all areas move as one, each period's mean is left out: it says only how well
    that variance was estimated.
    """
    seen, views = ~np.isnan(residuals), []
    values, counts = np.nan_to_num(residuals), seen.sum(axis=1, keepdims=True)
    if panel.spec.coefficients != "common" or any(part.shared for part in panel.components):
        values = values - seen * values.sum(axis=0) / np.maximum(seen.sum(axis=0), 1)
    summed = values.sum(axis=1, keepdims=True) / np.sqrt(np.maximum(counts, 1))
    for part, where in [(values, seen), (summed, counts > 0)][: 1 + (residuals.shape[1] > 1)]:
        if part.any():
            views.append((part / np.sqrt(np.mean(part[where] ** 2)), 1.0 * where))
    return views


def _stronger(tests: list[Test]) -> Test:
    if not tests:
        return Test(np.nan, 0, np.nan)
    best = min(tests, key=lambda test: test.pvalue)
    return best._replace(pvalue=min(len(tests) * best.pvalue, 1.0))


def within_regions(residuals: Array, codes: Array, panel: Panel) -> Test:
    """The sum over regions of (their residuals' sum) ** 2 / their number, which is chi-squared.

    The statistic over its degrees of freedom is about how many times too small a total's MSE is.
    """
    tests = []
    for values, seen in _views(residuals, panel):
        sums, counts = (sum_by(codes, codes.max() + 1, part[None])[0] for part in (values, seen))
        if df := int(np.sum(several := counts > 1)):
            statistic = float(np.sum(sums[several] ** 2 / counts[several]))
            tests.append(Test(statistic, df, float(stats.chi2.sf(statistic, df))))
    return _stronger(tests)


def coverage_at(ratio: float) -> float:
    """That of 95% intervals, if the real MSE is `ratio` times the reported one."""
    return float(2 * stats.norm.cdf(1.96 / np.sqrt(ratio)) - 1)


def of_regions(test: Test, name: Any, panel: Panel, published: bool) -> Finding | None:
    """The finding, if regions' totals are clearly less sure than they are said to be."""
    if not (test.pvalue < 1e-3 and (ratio := test.statistic / test.df) > 1.3):
        return None
    coverage = coverage_at(ratio)
    given = repr(name) if name in panel.table.columns else ""
    remedy = f"Fit again with an effect for each of these regions. Give them as region={given}."
    if name in panel.grouping.regions:
        remedy = f"Give the regions an effect that passes, too. Add AR1(by={name!r}) to effects=."
    if any(isinstance(p, AR1 | Independent) and p.by == name for p in panel.components):
        remedy = "If a region's areas share a sample, their errors may be correlated."
    return Finding.of(
        f"The areas of each {name!r} move together more than the model allows for (their "
        f"residuals' sums vary {ratio:.1f} times too much), so the intervals of such totals are "
        f"too short: about {100 * coverage:.0f}% would cover, and not 95%. {remedy}",
        "regions",
        SERIOUS if published and coverage < 0.85 else CAUTION,
    )


def between_neighbours(residuals: Array, adjacency: Any, panel: Panel) -> Test:
    """Moran's statistic r' A r over its standard deviation, which is normal."""
    linked, tests = 1.0 * (adjacency > 0), []
    for values, seen in _views(residuals, panel):
        if pairs := np.sum(seen * (linked @ seen)):
            z = float(np.sum(values * (linked @ values)) / np.sqrt(2 * pairs))
            tests.append(Test(z, np.nan, float(stats.norm.sf(z))))
    return _stronger(tests)
