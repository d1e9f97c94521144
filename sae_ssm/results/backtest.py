"""Score forecasts from rolling origins against the direct estimates.

With f a forecast and e the sampling errors, of which f holds g' e through its weights g,

    (f - direct) ** 2 - Var(e_t) + 2 g' Cov(e, e_t)

is unbiased for the squared error of f against the true value.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from sae_ssm.data.panel import Panel
from sae_ssm.engines.blocks import EVERY, BlockEngine
from sae_ssm.engines.prediction import Predictor
from sae_ssm.engines.system import System
from sae_ssm.estimation import fitting, working
from sae_ssm.estimation.mse import EstimationError, Uncertainty
from sae_ssm.exceptions import (
    EstimationWarning,
    IdentificationError,
    NumericalError,
    SpecificationError,
    UnsupportedError,
    check_count,
    warn,
)
from sae_ssm.linalg import Array, row_dot
from sae_ssm.progress import bar
from sae_ssm.results.cells import critical_value
from sae_ssm.results.solution import Solution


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
        return np.asarray(self.forecast - self.panel.direct[self.seen, self.t])

    def mse(self, yardstick: Panel) -> float:
        """Against the true values, if the sampling errors are as `yardstick` says."""
        return float(np.mean(self.error**2 - self.noise(yardstick)))

    def noise(self, yardstick: Panel) -> Array:
        """What the sampling errors add to each squared `error`."""
        areas = yardstick.areas.get_indexer(self.panel.areas[self.seen])
        times = yardstick.times.get_indexer(self.panel.times)
        sd = np.sqrt(np.nan_to_num(yardstick.unbiased_variance))[np.ix_(areas, times)] * (
            times >= 0
        )
        noise = sd[:, self.t] ** 2
        if yardstick.correlation is not None:
            correlation = np.broadcast_to(
                yardstick.correlation[:, times[self.t]], yardstick.y.shape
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
    predictor: Predictor
    uncertainty: Uncertainty


def trials(solution: Solution, periods: int, refit: bool) -> list[Trial]:
    """One step ahead."""
    return [trial for _, trial in rolling(solution, periods, refit, [1], None)]


def rolling(
    solution: Solution, periods: int, refit: bool, horizons: Sequence[int], progress: bool | None
) -> Iterator[tuple[Origin, Trial]]:
    """Each of the last periods at each horizon, from one fit for each origin."""
    check_count("periods", periods)
    panel, _ = solution.panel, solution.blocks  # which own matrices refuse
    if panel.correlation is not None and panel.spec.error_corr is not None:
        raise UnsupportedError(
            "A backtest cannot allow for error_acf= and error_corr= together. Leave one out."
        )
    sampled = np.flatnonzero(panel.observed.any(axis=0)).tolist()
    if periods >= len(sampled):
        raise SpecificationError(
            f"A backtest of {periods} period(s) needs earlier ones to fit, and the data have "
            f"{len(sampled)} in all. Ask for fewer."
        )
    scored = sampled[-periods:]
    if scored[0] - max(horizons) < sampled[0]:
        raise SpecificationError(
            f"There are no data {max(horizons)} step(s) before {panel.times[scored[0]]}. Ask for "
            "a shorter horizon, or for fewer periods."
        )
    cuts = sorted({t + 1 - horizon for t in scored for horizon in horizons})
    for rows, which in panel.named_series:
        if which and (count := panel.observed[rows, : cuts[0]].any(axis=0).sum()) < 1 + refit:
            raise IdentificationError(
                f"The estimates{which} have {count} period(s) before {panel.times[cuts[0]]}, which "
                "is too few to fit. Ask for fewer periods."
            )
    with bar(len(cuts), "origins", progress) as shown:
        for hidden in cuts:
            targets = [t for t in scored if t + 1 - hidden in horizons]
            try:
                origin = _from_origin(solution, hidden, targets[-1], refit)
            except (IdentificationError, NumericalError) as failure:
                raise IdentificationError(
                    f"The backtest cannot fit the data before {panel.times[hidden]}. Ask for "
                    f"fewer periods, or pass refit=False. {failure}"
                ) from None
            predictor = origin.predictor
            extra = EstimationError(predictor.engine, origin.uncertainty).of(predictor)[0]
            extra = predictor.engine.system.by_series(extra)
            for t in targets:
                yield origin, _trial(panel, predictor, extra, t)
            shown.update()


def _history(solution: Solution, hidden: int, last: int, beta: Array | None = None) -> System:
    """The system up to period `last`, with no estimates from period `hidden` on."""
    y, system = solution.panel.y[:, : last + 1].copy(), solution.system
    y[:, hidden:] = np.nan
    y = solution.panel.by_place(y)[None]
    return system.part(EVERY, last + 1, y=y, coefficients=replace(system.coefficients, future=beta))


def _from_origin(solution: Solution, hidden: int, last: int, refit: bool) -> Origin:
    fit, system = solution.fit, _history(solution, hidden, last)
    params, refit, converged = fit.params[None], refit and bool(fit.free.any()), True
    if refit:
        peak = fitting.estimate(system, fit.method, fit.fixed)
        params, converged = peak.params, bool(peak.converged.all())
    system, settled = working.settle(system, params)
    if not (settled.all() and converged):
        when = solution.panel.times[hidden]
        warn(f"The backtest's fit before {when} did not converge.", EstimationWarning)
    engine = BlockEngine(system, params)
    uncertainty = (
        fitting.uncertainty_for_mse(engine, fit.method, fit.free) if refit else solution.uncertainty
    )
    if system.coefficients.kind == "free":
        beta = Predictor(engine).beta.mean[0].T[system.path.defined][-1:]
        system = _history(solution, hidden, last, beta.repeat(last + 1 - hidden, axis=0))
        engine = BlockEngine(working.settle(system, params)[0], params)
    return Origin(hidden, Predictor(engine), uncertainty)


def _trial(panel: Panel, predictor: Predictor, extra: Array, t: int) -> Trial:
    seen, scale, system = panel.observed[:, t], panel.transform, predictor.engine.system
    theta = predictor.theta.each(system.by_series)
    centre, naive = theta.mean[0, seen, t], theta.variance[0, seen, t]
    variance, direct = np.maximum(naive + extra[seen, t], 0), panel.direct[seen, t]
    forecast, (mean, reported) = scale.moments(centre, naive)[0], scale.moments(centre, variance)

    # Overlapping samples make the new sampling error covary with the forecast.
    gain = predictor.shrinkage(predictor.targets[None, None, system.period == t], EVERY).gain[0]
    gain = np.einsum("kiit->kit", gain.reshape(*gain.shape[:2], system.n_series, -1))
    gain = gain.reshape(len(seen), -1)[seen]
    earlier_sd, own, echo = (
        np.sqrt(system.by_series(system.errors.variance)[0, seen]),
        panel.variance[seen, t],
        0 * centre,
    )
    if panel.correlation is not None:
        correlation = np.broadcast_to(panel.correlation[:, t], panel.y.shape)[seen, : gain.shape[1]]
        echo = row_dot(gain * earlier_sd, correlation)
    slope = scale.inverse_slope(centre)
    if panel.family is None:
        error, spread = panel.y[seen, t] - centre, variance + own - 2 * echo * np.sqrt(own)
        jacobian = scale.slope(np.where(np.isin(direct, scale.limits), forecast, direct))
    else:
        own = (
            own
            * scale.whole**2
            * panel.family.mean_variance(mean / scale.whole, reported / scale.whole**2)
        )
        error, spread, jacobian = (
            direct - forecast,
            reported + own - 2 * echo * slope * np.sqrt(own),
            np.ones(len(own)),
        )
    spread = np.maximum(spread, 1e-300)
    density = np.log(jacobian) - (np.log(spread) + error**2 / spread) / 2

    direct_sd = np.sqrt(np.nan_to_num(panel.unbiased_variance))[seen, : gain.shape[1]]
    gain = slope[:, None] * gain * earlier_sd / np.where(direct_sd > 0, direct_sd, np.inf)
    gain = np.pad(gain, [(0, 0), (0, len(panel.times) - gain.shape[1])])
    ratio = np.sqrt(reported / np.where(variance > 0, variance, np.inf))
    return Trial(panel, t, seen, forecast, reported, gain, error / np.sqrt(spread), density, ratio)
