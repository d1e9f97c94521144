"""A backtest's scores by horizon, for areas or their sums, beside those of the direct estimates."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from sae_ssm.aggregation.combine import Groups
from sae_ssm.estimation.totals import Totals
from sae_ssm.exceptions import DataError, SpecificationError, check_count
from sae_ssm.forecasting.backtest import Origin, Trial, rolling, scored_panel
from sae_ssm.linalg import Array
from sae_ssm.solving.cells import critical_value
from sae_ssm.solving.solution import Solution
from sae_ssm.tables.matching import index_of


def table(
    solution: Solution,
    periods: int,
    refit: bool,
    alpha: float,
    horizon: Any,
    sums: tuple[Any, Any, bool] | None,
    progress: bool | None,
) -> pd.DataFrame:
    """See `EBLUPResults.backtest`. `sums` are its by, weights and mean."""
    panel, rows = scored_panel(solution.panel), {}
    seasons = {"mse_last": 1, "mse_seasonal": panel.layout.grid.per_year}
    for origin, whole in rolling(solution, periods, refit, _horizons(horizon), progress):
        for series, own in enumerate(panel.layout.each_series):
            if not len((trial := whole.of(own)).forecast):
                continue
            if sums is None:
                member, weight = np.arange(len(trial.forecast)), np.ones(len(trial.forecast))
                scores = trial.scores(alpha)
            else:
                member, weight = _members(solution.of_slot(panel.slot), trial, *sums)
                scores = _scores_of_sums(origin, trial, member, weight, alpha)
            for name, season in seasons.items():
                if season is not None:
                    scores[name] = _mse_of_direct(trial, origin.hidden, season, member, weight)
            rows[series, trial.t + 1 - origin.hidden, trial.t] = scores
    keys = sorted(rows)
    of_series, steps, times = np.transpose(keys)
    levels = panel.layout.series_level(of_series)
    levels += [pd.Index(steps, name="horizon")] * (horizon is not None) + [panel.times[times]]
    return pd.DataFrame([rows[key] for key in keys], index_of(levels))


def _horizons(horizon: Any) -> list[int]:
    if horizon is None:
        return [1]
    listed = list(horizon) if np.ndim(horizon) else [horizon]
    if not listed:
        raise SpecificationError("horizon is empty. Give a number of steps, or a list of them.")
    for steps in listed:
        check_count("horizon", steps)
    return listed if np.ndim(horizon) else list(range(1, horizon + 1))


def _members(
    solution: Solution, trial: Trial, by: Any, weights: Any, mean: bool
) -> tuple[Array, Array]:
    """The sum and the weight of each area that has a direct estimate in the trial."""
    t = trial.t
    cells = solution.cells("smoothed", "naive", slice(t, t + 1))
    weights = 1 if mean and weights is None else weights
    region, weight = (a[trial.seen, t] for a in Groups.of(cells, by, weights, False).on_grid(cells))
    member = np.unique(region, return_inverse=True)[1]
    if not mean:
        return member, weight
    if np.any((whole := np.bincount(member, weight)) == 0):
        raise DataError(
            f"In {solution.panel.times[t]} the weights of a sum's sampled areas add up to 0. "
            "Correct the weights, or merge regions."
        )
    return member, weight / whole[member]


def _mse_of_direct(trial: Trial, hidden: int, season: int, member: Array, weight: Array) -> float:
    """That of the last direct estimate before `hidden`, a multiple of `season` periods back."""
    panel, time = trial.panel, np.arange(len(trial.panel.times))
    seen = trial.seen
    usable = panel.obs.observed[seen] & (time < hidden) & ((trial.t - time) % season == 0)
    source = np.where(usable, time, -1).max(axis=1)
    if not (has := source >= 0).any():
        return np.nan
    rival = replace(
        trial,
        forecast=np.where(has, panel.obs.direct[np.flatnonzero(seen), source], trial.forecast),
        gain=np.where(has[:, None], time == source[:, None], trial.gain),
    )
    noise = np.bincount(member, weight**2 * rival.noise(panel))
    return float(np.mean(np.bincount(member, weight * rival.error) ** 2 - noise))


def _scores_of_sums(
    origin: Origin, trial: Trial, member: Array, weight: Array, alpha: float
) -> dict[str, float]:
    panel, t, seen, scaled = trial.panel, trial.t, trial.seen, weight * trial.slope
    totals = Totals(np.zeros(panel.layout.shape, int), np.zeros(panel.layout.shape))
    totals.group[seen], totals.weight[seen, t] = member[:, None], scaled
    with_sum = origin.solution.summed("smoothed", None, totals).covariance
    reported = np.maximum(np.bincount(member, scaled * with_sum[seen, t]), 0)

    error = np.bincount(member, weight * trial.error)
    sd = weight * np.sqrt(np.nan_to_num(panel.obs.unbiased_variance[seen, t]))
    noise = np.bincount(member, sd**2) - 2 * _echo(origin, trial, member, scaled, sd)
    margin = critical_value(alpha) * np.sqrt(np.maximum(reported + noise, 0))
    return {
        "cells": len(error),
        "bias": error.mean(),
        "mse": np.mean(error**2 - noise),
        "reported_mse": reported.mean(),
        "coverage": np.mean(np.abs(error) <= margin),
    }


def _echo(origin: Origin, trial: Trial, member: Array, scaled: Array, sd: Array) -> Array:
    """Each sum's forecast's covariance with its new sampling error, where samples overlap.

    In a sum, the part that comes through what the areas share is as large as their own.
    """
    panel, echo = trial.panel, np.zeros(member.max() + 1)
    if panel.obs.correlation is None:
        return echo
    system, areas = origin.solution.system, np.flatnonzero(trial.seen)
    earlier_sd = system.by_series(
        np.sqrt(np.where(system.observed[0], system.errors.variance[0], 0))
    )
    correlation = np.broadcast_to(panel.obs.correlation[:, trial.t], panel.layout.shape)
    overlap = (earlier_sd * correlation)[areas] * sd[:, None]
    for group in range(len(echo)):
        inside, impulse = member == group, np.zeros((1, *earlier_sd.shape))
        impulse[0, areas[inside]] = overlap[inside]
        response = origin.solution.response_to(impulse)
        echo[group] = scaled[inside] @ response[0, areas[inside], trial.t]
    return echo
