"""Score forecasts from rolling origins against the direct estimates.

With f a forecast and e the sampling errors, of which f holds g' e through its weights g,

    (f - direct) ** 2 - Var(e_t) + 2 g' Cov(e, e_t)

is unbiased for the squared error of f against the true value.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from sae_ssm import refusals
from sae_ssm.components import Seasonal, Trend
from sae_ssm.data.panel import Panel
from sae_ssm.engines.blocks import EVERY
from sae_ssm.exceptions import (
    EstimationWarning,
    IdentificationError,
    NumericalError,
    SpecificationError,
    check_count,
    warn,
)
from sae_ssm.findings import NOTE
from sae_ssm.linalg import Array, row_dot
from sae_ssm.progress import bar
from sae_ssm.solving.binding import system_of
from sae_ssm.solving.cells import critical_value
from sae_ssm.solving.solution import Solution
from sae_ssm.solving.stepwise import solve


@dataclass(frozen=True)
class Trial:
    """The forecasts of period t, for the areas that have a direct estimate then."""

    panel: Panel
    t: int
    seen: Array  # (K,) True for those areas
    forecast: Array
    reported: Array  # their MSEs
    gain: Array  # (areas, T): their slopes in the area's own direct estimates
    surprise: Array  # the direct estimates' standardised errors under the model
    log_density: Array  # and their log densities, on the original scale
    slope: Array  # the forecasts' standard errors over those on the model's scale

    def of(self, series: slice) -> Trial:
        """The part in one series' rows."""
        seen = np.zeros_like(self.seen)
        seen[series] = self.seen[series]
        arrays = list(vars(self).values())[3:]
        return Trial(self.panel, self.t, seen, *(array[seen[self.seen]] for array in arrays))

    @property
    def error(self) -> Array:
        return np.asarray(self.forecast - self.panel.obs.direct[self.seen, self.t])

    def mse(self, yardstick: Panel) -> float:
        """Against the true values, if the sampling errors are as `yardstick` says."""
        return float(np.mean(self.error**2 - self.noise(yardstick)))

    def noise(self, yardstick: Panel) -> Array:
        """What the sampling errors add to each squared `error`."""
        areas = yardstick.layout.domains.get_indexer(self.panel.layout.domains[self.seen])
        times = yardstick.times.get_indexer(self.panel.times)
        sd = np.sqrt(np.nan_to_num(yardstick.obs.unbiased_variance))[np.ix_(areas, times)] * (
            times >= 0
        )
        noise = sd[:, self.t] ** 2
        if yardstick.obs.correlation is not None:
            correlation = np.broadcast_to(
                yardstick.obs.correlation[:, times[self.t]], yardstick.layout.shape
            )
            noise -= 2 * sd[:, self.t] * row_dot(self.gain, correlation[np.ix_(areas, times)] * sd)
        return np.asarray(noise)

    def scores(self, alpha: float, yardstick: Panel | None = None) -> dict[str, float]:
        return {
            "cells": len(self.forecast),
            "bias": self.error.mean(),
            "mse": self.mse(yardstick or self.panel),
            "reported_mse": self.reported.mean(),
            "coverage": np.mean(np.abs(self.surprise) <= critical_value(alpha)),
        }


@dataclass(frozen=True)
class Origin:
    """The model with no estimates from period `hidden` on."""

    hidden: int
    solution: Solution


def scored_panel(panel: Panel) -> Panel:
    """With the kind of row that the last period has most of."""
    counts = panel.rows.of("observed").sum(axis=1)
    return panel.of_slot(int(counts[:, np.flatnonzero(counts.any(axis=0))[-1]].argmax()))


def trials(solution: Solution, periods: int, refit: bool) -> list[Trial]:
    """One step ahead."""
    return [trial for _, trial in rolling(solution, periods, refit, [1], None)]


def rolling(
    solution: Solution, periods: int, refit: bool, horizons: Sequence[int], progress: bool | None
) -> Iterator[tuple[Origin, Trial]]:
    """Each of the last periods at each horizon, from one fit for each origin."""
    check_count("periods", periods)
    panel = scored_panel(solution.panel)
    refusals.check(*solution.features, "backtest")
    sampled = np.flatnonzero(panel.obs.observed.any(axis=0)).tolist()
    earlier = np.flatnonzero(panel.rows.sampled.any(axis=0))
    if periods > len(sampled) or periods >= len(earlier):
        raise SpecificationError(
            f"A backtest of {periods} period(s) needs earlier ones to fit, and the data have "
            f"{len(sampled)} in all. Ask for fewer."
        )
    scored = sampled[-periods:]
    if scored[0] - max(horizons) < earlier[0]:
        raise SpecificationError(
            f"There are no data {max(horizons)} step(s) before {panel.times[scored[0]]}. Ask for "
            "a shorter horizon, or for fewer periods."
        )
    cuts = sorted({t + 1 - horizon for t in scored for horizon in horizons})
    for rows, which in panel.layout.named_series:
        if which and (count := panel.rows.sampled[rows, : cuts[0]].any(axis=0).sum()) < 1 + refit:
            raise IdentificationError(
                f"The estimates{which} have {count} period(s) before {panel.times[cuts[0]]}, which "
                "is too few to fit. Ask for fewer periods."
            )
    with bar(len(cuts), "origins", progress) as shown:
        for hidden in cuts:
            targets = [t for t in scored if t + 1 - hidden in horizons]
            try:
                past = _from_origin(solution, hidden, refit)
            except (IdentificationError, NumericalError) as failure:
                raise IdentificationError(
                    f"The backtest cannot fit the data before {panel.times[hidden]}. {failure}"
                    + " Or ask for fewer periods." * (periods > 1)
                ) from None
            for t in targets:
                origin = Origin(hidden, past.of_slot(panel.slot))
                yield origin, _trial(panel, origin.solution, t)
            shown.update()


def _from_origin(solution: Solution, hidden: int, refit: bool) -> Solution:
    """A fit and a forecast as a user would have made them then."""
    panel, fit = solution.panel, solution.carried_fit()
    history, steps = panel.until(hidden), len(panel.times) - hidden
    if free := solution.system.coefficients.kind == "free":
        history = replace(history, future_coef=np.zeros((steps, len(panel.coef_names))))
    system, converged = system_of(history), True
    if refit and fit.free.any():
        peak = fit.search(history, system)
        fit = replace(
            fit, params=peak.params[0], carried=None, point=peak.point, history=peak.history
        )
        converged = bool(peak.converged.all())
    past = solve(history, system, fit)
    if not (past.settled and converged):
        warn(
            f"The backtest's fit before {panel.times[hidden]} did not converge.",
            EstimationWarning,
            "backtest",
            NOTE,
        )
    if free:
        ahead = replace(history, future_coef=_carried_beta(past, hidden))
        past = solve(ahead, system_of(ahead), past.carried_fit(same_points=True, same_events=True))
    return past


def _carried_beta(past: Solution, hidden: int) -> Array:
    """The last free beta, moved on by the mean season and trend of its steps if the model has any.

    A free beta holds all that the areas share, so no component can carry those.
    """
    time, components = np.arange(len(past.panel.times)), past.panel.components
    known = np.flatnonzero(past.system.path.defined[:hidden])
    beta = past.predictor("smoothed").beta.mean[0].T[known]
    columns = [np.eye(c.period)[time % c.period] for c in components if isinstance(c, Seasonal)]
    x = np.column_stack([*columns, time * any(isinstance(c, Trend) for c in components)])
    pattern = np.linalg.lstsq(np.diff(x[known], axis=0), np.diff(beta, axis=0), rcond=None)[0]
    return np.asarray(beta[-1] + (x[hidden:] - x[known[-1]]) @ pattern)


def _trial(panel: Panel, past: Solution, t: int) -> Trial:
    seen, scale, system = panel.obs.observed[:, t], panel.obs.transform, past.system
    predictor = past.predictor("smoothed")
    theta = predictor.theta.each(system.by_series)
    centre, naive = theta.mean[0, seen, t], theta.variance[0, seen, t]
    variance = past.variance("smoothed")[seen, t]
    forecast, reported = scale.moments(centre, naive)[0], scale.moments(centre, variance)[1]

    # Overlapping samples make the new sampling error covary with the forecast.
    own = system.by_series(np.arange(len(system.steps))[None])
    gain = predictor.shrinkage(predictor.targets[None, None, own[:, t]], EVERY).gain[0]
    gain = np.einsum("kiit->kit", gain[..., own])
    gain = gain.reshape(len(seen), -1)[seen]
    earlier_sd, echo = np.sqrt(system.by_series(system.errors.variance)[0, seen]), 0 * centre
    if panel.obs.correlation is not None:
        correlation = np.broadcast_to(panel.obs.correlation[:, t], panel.layout.shape)[seen]
        echo = row_dot(gain * earlier_sd, correlation)
    slope = scale.inverse_slope(centre)
    surprise, density = panel.obs.surprise((seen, t), centre, variance, forecast, echo)

    direct_sd = np.sqrt(np.nan_to_num(panel.obs.unbiased_variance))[seen]
    gain = slope[:, None] * gain * earlier_sd / np.where(direct_sd > 0, direct_sd, np.inf)
    ratio = np.sqrt(reported / np.where(variance > 0, variance, np.inf))
    return Trial(panel, t, seen, forecast, reported, gain, surprise, density, ratio)
