"""Adjust estimates so that they add up to published totals."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from sae_ssm.choices import BENCHMARK_METHODS
from sae_ssm.data import columns
from sae_ssm.data.matching import index_of, match_labels
from sae_ssm.data.names import listed
from sae_ssm.data.panel import Panel
from sae_ssm.exceptions import (
    DataError,
    EstimationWarning,
    SpecificationError,
    check_choice,
    first_few,
    warn,
)
from sae_ssm.linalg import Array
from sae_ssm.results.cells import Cells, publishable
from sae_ssm.results.combine import Groups


def _per_group(panel: Panel, index: pd.Index, values: Any, argument: str) -> Array:
    """A number for each sum, matched by label."""
    if np.ndim(values) == 0 and not isinstance(values, Mapping):
        if len(index) > 1 and argument == "totals":
            raise DataError(f"totals must be a Series with a value for each of {first_few(index)}.")
        return np.full(len(index), float(values))
    if not isinstance(values, Mapping | pd.Series):
        raise DataError(f"{argument} is matched by label: give a Series indexed by {index.names}.")
    series = pd.Series(values)
    given = series.index
    if given.nlevels != index.nlevels:
        raise DataError(
            f"{argument} must be indexed by {list(index.names)}. Regional totals need by= and an "
            "index of (region, time)."
            + " Each series has totals of its own."
            * (panel.series is not None)
        )
    # Named levels may come in any order.
    last = {"series": 1, panel.spec.series: 1, "time": 2, panel.spec.time: 2, None: 0}
    levels = [given.get_level_values(i) for i in range(given.nlevels)]
    if None not in given.names or last.get(given.names[0]) == 2:
        levels.sort(key=lambda level: last.get(level.name, 0))
    if panel.spec.time is not None:
        levels[-1] = panel.own_spelling(levels[-1])
    positions = match_labels(index, index_of(levels), argument)
    return columns.numbers(series.to_frame(argument), argument, f"{argument}=")[positions]


def benchmark(
    cells: Cells,
    totals: Any,
    weights: Any,
    method: str,
    by: Any,
    mean: bool,
    totals_variance: Any,
    alpha: float,
) -> pd.DataFrame:
    """Share each discrepancy among its areas; see `EBLUPResults.benchmark`."""
    check_choice("method", method, BENCHMARK_METHODS)
    panel, shown = cells.panel, cells.shown
    groups = Groups.of(cells, by, weights, mean)
    estimate, mse = cells.estimate[shown], cells.mse[shown]
    target = _per_group(panel, groups.index, totals, "totals")
    adjusted, current = ~np.isnan(target), groups.sum(estimate)

    # An exact value, such as a controlled estimate, is not the source of a discrepancy.
    share = np.where(mse == 0, 0, estimate) if method == "ratio" else groups.weight * mse
    whole = groups.sum(share)
    fixed = current - whole
    faulty = adjusted & ~(whole * (target - fixed) > 0 if method == "ratio" else whole > 0)
    if faulty.any():
        reason = (
            "every estimate in the sum is exact, or one is undetermined; make the total NaN"
            if method == "mse" or not groups.sum(mse * groups.weight)[faulty].all()
            else "the total and the sum of the estimates are 0 or differ in sign; use method='mse'"
        )
        raise DataError(f"Cannot benchmark {first_few(groups.index[faulty])}: {reason}.")
    share = np.where(adjusted[groups.member], share, 0.0)
    result, share = _spread(cells, groups, share, np.where(adjusted, target, current))
    adjustment = np.where(np.isnan(estimate), 0, result - estimate)

    noise = _per_group(
        panel,
        groups.index,
        totals_variance if totals_variance is not None else 0,
        "totals_variance",
    )
    if not np.all(noise[adjusted] >= 0):
        raise SpecificationError("totals_variance must be 0 or more for every total.")
    _check_reach(cells, groups, target, noise, mean)
    if totals_variance is None:
        new_mse = mse + adjustment**2
    else:
        of_sum, with_sum = groups.error(cells)
        spread = np.where(adjusted, of_sum + noise, 0)[groups.member]
        new_mse = np.maximum(mse - 2 * share * with_sum + share**2 * spread, 0)

    interval = _interval(cells, result, new_mse, alpha)
    table = publishable(panel.index(shown), result, new_mse, alpha, interval)
    return cells.flagged(table.assign(unbenchmarked=estimate, adjustment=adjustment))


def _check_reach(cells: Cells, groups: Groups, target: Array, noise: Array, mean: bool) -> None:
    """Warn of totals that are off by over 5%, and by over five times any error that they have."""
    current = groups.sum(cells.estimate[cells.shown])
    gap, sampling = np.abs(target - current), np.fmax(cells.mse, cells.panel.direct_variance)
    far = gap > np.maximum(
        0.05 * np.abs(current),
        5 * np.sqrt(noise + groups.sum(groups.weight * sampling[cells.shown])),
    )
    if far.any() and (far := far & (gap > 5 * np.sqrt(noise + groups.error(cells)[0]))).any():
        warn(
            f"The totals for {first_few(groups.index[far], 3)} are far beyond what the errors "
            f"allow: {target[far][0]:.6g} against {current[far][0]:.6g} from the estimates. Check "
            f"their units, the weights, and whether mean={not mean} is meant.",
            EstimationWarning,
        )


def _spread(cells: Cells, groups: Groups, share: Array, target: Array) -> tuple[Array, Array]:
    """The estimates moved in proportion to `share`, and each one's part of its discrepancy.

    One that reaches the edge of the range stays there, and the others take up the rest.
    """
    result, (low, high) = cells.estimate[cells.shown], cells.panel.transform.limits
    stopped, parts = np.zeros(len(result), bool), None
    while True:
        whole, gap = groups.sum(share * ~stopped), np.nan_to_num(target - groups.sum(result))
        if (short := (whole == 0) & (np.abs(gap) > 1e-9 * np.abs(target))).any():
            raise DataError(
                f"No estimates between {low:g} and {high:g} reach the total of "
                f"{first_few(groups.index[short])}. Check its units, the weights and mean=."
            )
        part = share * ~stopped / np.where(np.abs(whole) > 0, whole, 1)[groups.member]
        parts, result = part if parts is None else parts, result + part * gap[groups.member]
        if not (outside := (result < low) | (result > high)).any():
            break
        result, stopped = np.clip(result, low, high), stopped | outside
    if stopped.any():
        which = listed(cells.panel, cells.panel.index(cells.shown)[stopped])
        warn(
            f"Benchmarking would take {which} outside {low:g} to {high:g}, so they stop at the "
            "edge. Check the totals and the weights.",
            EstimationWarning,
        )
    return result, parts


def _interval(cells: Cells, result: Array, mse: Array, alpha: float) -> tuple[Array, Array]:
    """Each cell's own interval, moved with its estimate and stretched to its new error."""
    shown, (low, high) = cells.shown, cells.panel.transform.limits
    before = cells.mse[shown]
    stretch = np.sqrt(
        np.divide(mse, before, np.ones(len(mse)), where=(before > 0) & (before < np.inf))
    )
    lower, upper = (
        np.clip(result + stretch * (limit - cells.estimate)[shown], low, high)
        for limit in cells.interval(alpha)
    )
    return lower, upper
