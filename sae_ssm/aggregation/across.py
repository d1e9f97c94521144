"""Sums and differences across the series of one model, and the series' correlations."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from sae_ssm.aggregation import combine
from sae_ssm.data.panel import Panel
from sae_ssm.engines.pattern import sum_by
from sae_ssm.engines.series_covariance import correlation_matrices
from sae_ssm.estimation.totals import Totals
from sae_ssm.exceptions import (
    DataError,
    EstimationWarning,
    MissingDataWarning,
    SpecificationError,
    first_few,
    warn,
)
from sae_ssm.linalg import Array
from sae_ssm.solving.cells import Cells, publishable
from sae_ssm.solving.mixture import Summed
from sae_ssm.solving.solution import Solution


def _labels(panel: Panel) -> pd.Index:
    if panel.layout.series is None:
        raise SpecificationError("This model has one series. Fit several with series=.")
    return panel.layout.series


def _multipliers(panel: Panel, contrast: Any) -> Array:
    values = np.full(len(_labels(panel)), float(contrast is None))
    try:
        for label, value in {} if contrast is None else contrast.items():
            values[panel.layout.series_position(label, "contrast")] = float(value)
    except DataError:
        raise
    except (AttributeError, TypeError, ValueError):
        values[:] = np.nan
    if not (np.isfinite(values).all() and values.any()):
        first, second = _labels(panel)[:2].tolist()
        raise SpecificationError(
            f"contrast must give numbers by series, as in {{{first!r}: 1, {second!r}: -1}}."
        )
    return values


def combination(
    cells: Cells,
    contrast: Any,
    by: Any,
    weights: Any,
    mean: bool,
    lag: int,
    alpha: float,
) -> pd.DataFrame:
    """See `EBLUPResults.across_series`. Arrays by sum are (regions, series, periods)."""
    panel, first = cells.panel, cells.periods.start or 0
    pooled = contrast is None or isinstance(contrast, list | tuple)
    if isinstance(contrast, list | tuple):
        contrast = dict.fromkeys(contrast, 1)
    multiplier, periods = _multipliers(panel, contrast), len(panel.times)
    count, by_area = len(multiplier), by is None and weights is None and not mean
    by = panel.spec.area if by_area else by
    if isinstance(by, str) and by == panel.spec.series:
        raise SpecificationError(f"by={by!r} keeps the series apart, as aggregate does. Use that.")
    # Only areas that have every series that takes part are in a sum.
    cells = replace(cells, periods=slice(max(first - lag, 0), cells.periods.stop))
    present = cells.shown.reshape(-1, count, periods)[:, multiplier != 0]
    whole = np.asarray(present.all(axis=1))
    if not whole.any():
        raise DataError("No area has a row for each of these series in one period. Add the rows.")
    if (partly := present.any(axis=1) & ~whole).any():
        lacking = panel.layout.index(partly.repeat(count, axis=0)).droplevel("series").unique()
        warn(
            f"{partly.sum():,} cell(s) lack a row or covariates for a series, and are left out: "
            f"{panel.layout.listed(lacking)}. Add rows with no estimate to have them predicted.",
            MissingDataWarning,
            "totals",
        )
    used = (whole[:, None] & (multiplier != 0)[:, None]).reshape(-1, periods)
    cells = replace(cells, among=used)
    weights = 1 if mean and weights is None else weights
    groups = combine.Groups.of(cells, by, weights, False, quiet=by_area or bool(partly.any()))
    groups.check_independent(cells)
    if panel.moving and not panel.rows.sampled[:, used.any(axis=0)].any():
        _check_national_steps(panel, multiplier)
    region = groups.of_areas(cells, count)

    def summed(values: Array) -> Array:
        return sum_by(region, len(groups.regions), values.reshape(1, len(region), -1, periods))[0]

    weight = groups.on_grid(cells)[1].reshape(-1, count, periods)
    if mean:
        bases = summed(weight).sum(axis=1, keepdims=True) if pooled else summed(weight)
        if (empty := (bases[region] == 0) & used.reshape(weight.shape)).any():
            where = first_few(groups.regions[np.unique(region[empty.any(axis=(1, 2))])])
            raise DataError(f"The weights of {where} add up to 0.")
        weight = weight / np.where(bases == 0, 1, bases)[region]
    weight = weight * multiplier[:, None]
    estimate = summed(weight * np.where(used, cells.estimate, 0).reshape(weight.shape)).sum(axis=1)
    with_sum, mixture = _with_sum(cells, region, weight, lag)
    mse = summed(with_sum[::count])[:, 0]
    kept = summed(1.0 * whole)[:, 0] > 0
    if lag:
        combine.check_gaps(panel, kept, np.arange(periods) >= first, lag)
        estimate, kept = estimate - np.roll(estimate, lag, 1), kept & np.roll(kept, lag, 1)
    kept[:, : max(lag, first)] = False

    of_region, time = np.nonzero(kept)
    regions = groups.regions.rename("area") if by_area else groups.regions
    index = combine.sums_index(panel, by, regions[of_region], [], time)
    estimate, mse = estimate[kept], np.where(np.isnan(estimate), np.inf, np.maximum(mse, 0))[kept]
    mixture = mixture and mixture[of_region, time]
    limits: tuple[Any, Any] = -np.inf, np.inf
    if lag or np.any(multiplier < 0):
        table = combine.tested(index, estimate, mse, alpha, np.inf, mixture)
    else:
        table = publishable(index, estimate, mse, alpha, mixture)
        if panel.obs.transform.name is not None and weight.min() >= 0:
            total = summed(weight).sum(axis=1)[kept]
            top = np.where(total > 0, panel.obs.transform.limits[1], 0) * total
            table = combine.within(table, *(limits := (0, top)))
    group = np.broadcast_to(region.repeat(count)[:, None], used.shape)
    sums = group, weight.reshape(used.shape), np.flatnonzero(kept)
    table = cells.restated(table, sums, lag, alpha, limits)
    if (marks := panel.obs.censored) is not None:
        table["censored_cells"] = summed(1.0 * (pd.notna(marks) & used)).sum(1)[kept].astype(int)
    return panel.layout.named(table) if by_area else table


def _check_national_steps(panel: Panel, multiplier: Array) -> None:
    """A forecast takes the steps of different series' coefficients as independent."""
    rises = np.diff(panel.rows.slots[panel.main_slot].y - panel.offset).reshape(
        len(panel.areas), len(multiplier), -1
    )
    counts = np.isfinite(rises).sum(axis=0)[multiplier != 0]
    means = (np.nansum(rises, axis=0) * multiplier[:, None])[multiplier != 0] / counts.clip(1)
    means = means[:, counts.all(axis=0)]
    if means.shape[1] < 3 or np.sum(means.sum(axis=0) ** 2) < 1.5 * np.sum(means**2):
        return
    warn(
        "The series rise and fall together nationally, but their coefficients move independently "
        "in this model, so these intervals are too short. Fit a TimeSeriesEBLUP with common "
        "coefficients, and RandomWalk(shared=True) added to its effects=.",
        EstimationWarning,
        "forecast",
    )


def _with_sum(cells: Cells, region: Array, weight: Array, lag: int) -> Summed:
    """The error covariance of each area's part of a sum with the whole.

    The area's first series stands for them all: its cell of a period reaches the others' by shifts.
    """
    (_, count, periods), shape = weight.shape, cells.estimate.shape
    first = np.zeros(shape)
    first[::count] = 1
    terms = {}
    for i, scaled in enumerate((weight * cells.slope.reshape(weight.shape)).swapaxes(0, 1)):
        terms[-i * periods] = scaled.repeat(count, axis=0)
        if lag:
            terms[lag - i * periods] = -np.roll(terms[-i * periods], lag, axis=1)
    first[:, : cells.periods.start] = 0
    group = region.repeat(count)[:, None] * np.ones(shape, int)
    return cells.covariances_with(
        Totals(group, first, terms, bool(lag or weight.min() < 0 < weight.max()))
    )


def correlations(solution: Solution) -> pd.DataFrame:
    """See `EBLUPResults.series_correlations`."""
    labels, structure, tables = _labels(solution.panel), solution.system.structure, {}
    joint = structure.effects.series
    assert joint is not None
    for _, at in structure.correlated():
        matrix = correlation_matrices(solution.fit.params[at], len(labels))
        name = structure.names[at[0]].removesuffix(joint.pairs[0])
        tables[name] = pd.DataFrame(matrix, labels, labels.rename(None))
    if not tables:
        raise SpecificationError("With series_corr='none' the model has no correlations.")
    return pd.concat(tables, names=["parameter"])
