"""Adjust estimates so that they add up to published totals."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from sae_ssm.core.linalg import Array
from sae_ssm.data import columns
from sae_ssm.data.panel import Panel
from sae_ssm.exceptions import (
    DataError,
    EstimationWarning,
    SpecificationError,
    check_choice,
    first_few,
    warn,
)
from sae_ssm.results.cells import Cells, critical_value, publishable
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
        )
    if panel.spec.time is not None:
        # Spellings of one period, such as "2021Q3" and a Period, count as the same label.
        times = given.get_level_values(-1)
        positions = panel.grid.positions(times, argument)
        inside = (positions >= 0) & (positions < len(panel.times))
        times = pd.Index(np.where(inside, panel.times[positions * inside].astype(object), times))
        levels = [given.get_level_values(0), times]
        given = pd.MultiIndex.from_arrays(levels) if given.nlevels == 2 else times
    positions = columns.match_labels(index, given, argument)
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
    check_choice("method", method, ("ratio", "mse"))
    panel, shown = cells.panel, cells.shown
    groups = Groups.of(cells, by, weights, mean)
    estimate, mse = cells.estimate[shown], cells.mse[shown]
    target = _per_group(panel, groups.index, totals, "totals")
    adjusted, current = ~np.isnan(target), groups.sum(estimate)

    share = estimate if method == "ratio" else groups.weight * mse
    whole = groups.sum(share)
    faulty = adjusted & ~(whole * target > 0 if method == "ratio" else whole > 0)
    if faulty.any():
        reason = (
            "the total and the sum of the estimates are 0 or differ in sign; use method='mse'"
            if method == "ratio"
            else "every estimate in the sum is exact, or one is undetermined; make the total NaN"
        )
        raise DataError(f"Cannot benchmark {first_few(groups.index[faulty])}: {reason}.")
    moved = adjusted[groups.member]
    share = np.where(moved, share / np.where(adjusted, whole, 1)[groups.member], 0.0)
    adjustment = share * np.where(adjusted, target - current, 0)[groups.member]

    if totals_variance is None:
        new_mse = mse + adjustment**2
    else:
        noise = _per_group(panel, groups.index, totals_variance, "totals_variance")
        if not np.all(noise[adjusted] >= 0):
            raise SpecificationError("totals_variance must be 0 or more for every total.")
        of_sum, with_sum = groups.error(cells)
        spread = np.where(adjusted, of_sum + noise, 0)[groups.member]
        new_mse = np.maximum(mse - 2 * share * with_sum + share**2 * spread, 0)

    result, (low, high) = estimate + adjustment, panel.transform.limits
    if (outside := (result < low) | (result > high)).any():
        warn(
            f"Benchmarking takes {first_few(panel.index(shown)[outside])} outside {low:g} to "
            f"{high:g}. Check the totals and the weights.",
            EstimationWarning,
        )
    margin = critical_value(alpha) * np.sqrt(new_mse)
    lower, upper = (
        np.where(moved, np.clip(result + side * margin, low, high), limit[shown])
        for side, limit in zip((-1, 1), cells.interval(alpha), strict=True)
    )
    table = publishable(panel.index(shown), result, new_mse, alpha, (lower, upper))
    return table.assign(unbenchmarked=estimate, adjustment=adjustment)
