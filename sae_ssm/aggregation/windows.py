"""Means over several periods, of areas or of their sums."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from sae_ssm.aggregation.combine import Groups, within
from sae_ssm.engines.pattern import sum_by
from sae_ssm.estimation.totals import Totals
from sae_ssm.solving.adjustment import figures
from sae_ssm.solving.cells import Cells, publishable


def averages(
    cells: Cells, span: int, by: Any, weights: Any, mean: bool, alpha: float
) -> pd.DataFrame:
    first, cells = cells.periods.start or 0, replace(cells, periods=slice(None))
    panel, shown, summed = cells.panel, cells.shown, by is not None or weights is not None or mean
    if summed:
        groups = Groups.of(cells, by, weights, mean)
        groups.check_independent(cells)
        index, weight, own = groups.index, groups.on_grid(cells)[1], groups.of_areas(cells)
        limits = (-np.inf, np.inf) if not mean else panel.obs.transform.limits
    else:
        index, weight, own = panel.layout.index(shown), 1.0 * shown, np.arange(len(shown))
        limits = panel.obs.transform.limits
    group, ones = own[:, None].repeat(shown.shape[1], axis=1), np.ones(shown.shape)
    terms = {lag: np.roll(weight * cells.slope, lag, axis=1) / span for lag in range(span)}
    with_sum, mixture = cells.covariances_with(Totals(group, ones, terms))
    parts = (
        with_sum,
        weight * np.nan_to_num(cells.estimate),
        1.0 * shown,
    )
    mse, level, count = (sum_by(own, own.max() + 1, part[None])[0] for part in parts)
    row, t = np.nonzero(count)  # in the order of the index
    back = t[:, None] - np.arange(span)
    kept = (t >= max(span - 1, first)) & (count[row[:, None], back] > 0).all(axis=1)
    row, t, back = row[kept], t[kept], back[kept]
    table = publishable(
        index[kept],
        level[row[:, None], back].mean(axis=1),
        np.maximum(mse[row, t], 0),
        alpha,
        mixture and mixture[row, t],
    )
    table = within(table, *limits)
    if cells.adjustment is not None and len(table):
        matrix = (
            sum(figures(group, weight, row * count.shape[1] + t - lag) for lag in range(span))
            / span
        )
        table = cells.adjustment.restated(table, matrix, span - 1, alpha, *limits)
    return table if summed else panel.layout.named(table)
