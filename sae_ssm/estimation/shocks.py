"""Estimate a timeline: each period's shock h, and the spread c.

They maximise the restricted likelihood times a prior. A shock's has the density
(1 + 2 h ** 2) ** -2, narrow about 0 with a heavy upper tail. The spread is a random walk.

With D the derivative of the covariance in one of them, its score is (y'P D P y - tr P D) / 2. The
steps are Newton's, on the average information, which needs only the vectors D P y.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from sae_ssm.engines.blocks import BlockEngine
from sae_ssm.engines.events import Watch
from sae_ssm.engines.terms import SharedTerm, Term, sum_of
from sae_ssm.engines.timeline import USUAL_DRIFT, Timeline
from sae_ssm.estimation import traces
from sae_ssm.linalg import Array, transpose
from sae_ssm.memory import require_memory

#: The curvature of a shock's log prior at 0.
_CALM = 8.0
#: The mean and the standard deviation of a declared shock: a factor of 7, within 1 to 400.
DECLARED, _DECLARED_SD = 2.0, 2.0
#: The largest logarithms, beyond which the blocks would lose their digits.
_HIGHEST_SHOCK, _WIDEST = 14.0, 3.0
#: The standard deviation of the spread's mean: 0 in a fit, whose variances give the level, and
#: otherwise free enough for parameters that were fitted to other periods.
_FITTED_LEVEL, _FREE_LEVEL = 1e-3, 0.5


def penalty(shock: Array) -> Array:
    """Minus the log prior of an undeclared shock, less that of 0."""
    return np.where(shock > 0, 2 * np.log1p(2 * shock**2), _CALM / 2 * shock**2)


def calm(watch: Watch, periods: int) -> Timeline:
    """Where a search begins."""
    shock = DECLARED * np.isin(np.arange(periods), watch.shocks)
    return Timeline(shock, np.zeros(periods) if watch.spread else None)


class _Group(NamedTuple):
    """Terms whose channels have one covariance over time: the areas' own, or a stretch of xi."""

    terms: list[Term]
    #: P y summed for each channel; and that times the covariance across them.
    weighted: Array
    across: Array
    #: The likelihood's slope in the covariance over time.
    slope: Array
    shared: SharedTerm | None


class Quadratic:
    """The log posterior about an engine's timeline. `blocks` holds P within each area.

    `fitted` marks the parameters that will follow a step, or is None if they are given.
    """

    def __init__(
        self, engine: BlockEngine, blocks: Array, watch: Watch, fitted: Array | None
    ) -> None:
        system = engine.system
        assert (timeline := system.structure.effects.timeline) is not None
        self.engine, self.timeline, self.watch, self._blocks = engine, timeline, watch, blocks
        sampled = np.flatnonzero(system.by_slot(system.observed[0]).any(axis=(0, 1)))
        period = np.arange(periods := system.n_periods)
        first = 0 if system.structure.effects.census else sampled.min(initial=periods)
        inside = (period > first) & (period <= sampled.max(initial=0))
        self.declared = np.isin(period, watch.shocks)
        #: The periods whose shocks are estimated.
        self.shocked = np.flatnonzero(self.declared | (inside & watch.robust))
        self.n_shocks, self.n_spreads = len(self.shocked), periods * watch.spread
        self.values = np.concatenate(
            [timeline.shock[self.shocked], *[timeline.spread] * watch.spread]
        )
        self._known = period <= sampled.max(initial=0)
        self._period = system.period[: len(system.structure.steps)]  # of the true cells
        self._level = _FREE_LEVEL if fitted is None else _FITTED_LEVEL

        self.score, self.pushed = self._derivatives()
        self._moving, self._pull, others = self._of_parameters(fitted)
        pushed = np.concatenate([self.pushed, others])
        flat = len(pushed), system.response.size
        products = pushed.reshape(flat) @ engine.project(pushed).reshape(flat).T
        #: The likelihood's, for these values and then for the parameters that move.
        self.information = (products + products.T) / 4

    def _groups(self) -> Iterator[_Group]:
        engine, structure = self.engine, self.engine.system.structure
        if own := [replace(term, reach=None) for term in structure.own if term.is_true]:
            weighted, scale = engine.weighted_residual[0], structure.own_scale(engine.params)[0]
            across = scale[:, None] * weighted
            slope = across.T @ weighted - np.tensordot(scale, self._blocks, 1)
            if (reach := structure.reach) is not None:
                weighted, across, slope = weighted @ reach, across @ reach, reach.T @ slope @ reach
            yield _Group(own, weighted, across, slope / 2, None)
        gradient = structure.shared_gradient(engine.params)
        for shared in (s for s in structure.shared if s.length > 1 and s.terms[0].is_true):
            change = gradient[shared.terms[0].positions[0]]._replace(
                time=np.eye(shared.length)[None]
            )
            weighted = engine.posterior.weighted_residual[:, None, shared.at]
            across = change.after(weighted).reshape(shared.channels, -1)
            weighted = weighted.reshape(across.shape)
            slope = across.T @ weighted - traces.over_channels(engine.posterior, change, True)[0]
            yield _Group(shared.terms, weighted, across, (slope + slope.T) / 4, shared)

    def _derivatives(self) -> tuple[Array, Array]:
        """The scores, and D P y for each value, (n, K, T)."""
        system, params, count = self.engine.system, self.engine.params, len(self.values)
        require_memory(
            5 * count * system.response.size,
            f"Shocks or a spread in {system.n_periods:,} periods",
            "Fit groups of areas apart, or use fewer periods.",
        )
        score, pushed = np.zeros(count), np.zeros((count, *system.response.shape[1:]))
        on_xi = np.zeros((count, system.loadings.size))
        for group in self._groups():
            rows = np.zeros((count, *group.across.shape))
            self._of_shocks(group, score[: self.n_shocks], rows[: self.n_shocks])
            if group.terms[0].over_time.scale is not None:
                covariance, at = sum_of(group.terms, params)[0], slice(self.n_shocks, None)
                now = np.arange(system.n_periods)[:, None] == self._period
                score[at] += 2 * now @ (group.slope * covariance).sum(axis=1)
                rows[at] = now[:, None] * (group.across @ covariance)
                for t, cells in enumerate(now, self.n_shocks):
                    rows[t] += group.across[:, cells] @ covariance[cells]
            if group.shared is not None:
                on_xi[:, group.shared.at] = rows.reshape(count, group.across.size)
            else:
                pushed = rows if (reach := system.structure.reach) is None else rows @ reach.T
        return score, pushed + np.moveaxis(system.loadings.load(on_xi.T[None])[0], 2, 0)

    def _of_shocks(self, group: _Group, score: Array, rows: Array) -> None:
        """Every step's covariance is the first one's, moved on in time."""
        system, params = self.engine.system, self.engine.params
        terms = [term for term in group.terms if term.over_time.factors is not None]
        if not terms or not self.n_shocks:
            return
        each = [term.over_time.first_step().covariance(params[:, term.positions]) for term in terms]
        first = np.sum(each, axis=(0, 1))
        scale, periods = terms[0].over_time.scale, system.n_periods
        scale = np.ones(len(self._period)) if scale is None else scale[self._period]
        slope, across = group.slope * np.outer(scale, scale), group.across * scale
        for i, t in enumerate(self.shocked.tolist()):
            cells = np.flatnonzero(self._period >= t)
            late: Array | slice = cells if system.n_series > 1 else slice(t, None)  # for speed
            early = cells - t + 1 if system.n_series > 1 else slice(1, periods - t + 1)
            change = np.exp(self.timeline.shock[t]) * first[early][:, early]
            score[i] += np.sum(slope[late][:, late] * change)
            rows[i][:, late] = across[:, late] @ change * scale[late]

    def _of_parameters(self, fitted: Array | None) -> tuple[Array, Array, Array]:
        """Those that can move, with their scores and their D P y."""
        engine, system, structure = self.engine, self.engine.system, self.engine.system.structure
        pushed, trace = (
            np.zeros((system.n_params, *system.response.shape[1:])),
            np.zeros(system.n_params),
        )
        if fitted is None or not fitted.any():
            return np.zeros(0, int), trace[:0], pushed[:0]
        changes, params = structure.own_gradient(engine.params), engine.params[0]
        sums = {id(w): np.tensordot(w[0], self._blocks, 1) for w, _ in changes}
        for i, (weight, matrix) in zip(np.flatnonzero(structure.is_own), changes, strict=True):
            pushed[i] = (weight[..., None] * (engine.weighted_residual @ matrix))[0]
            trace[i] = np.sum(sums[id(weight)] * matrix)
        on_xi, posterior = np.zeros((1, system.n_params, system.loadings.size)), engine.posterior
        for j, change in structure.shared_gradient(engine.params).items():
            on_xi[:, j, change.at] = change.after(posterior.weighted_residual[:, None, change.at])
            trace[j] = traces.first(posterior, j, change, True)[0]
        pushed += np.moveaxis(system.loadings.load(transpose(on_xi))[0], 2, 0)
        score = (np.tensordot(pushed, engine.weighted_residual[0], 2) - trace) / 2
        lower, upper = structure.bounds
        moving = fitted & ((params > lower) | (score > 0)) & ((params < upper) | (score < 0))
        return np.flatnonzero(moving), score[moving], pushed[moving]

    def _prior(self) -> tuple[float, Array, Array]:
        """The log prior with its constant, its slope, and a curvature that bounds it."""
        shock, declared = self.values[: self.n_shocks], self.declared[self.shocked]
        weight = np.where(declared, _DECLARED_SD**-2, _CALM / (1 + 2 * np.maximum(shock, 0) ** 2))
        gap = shock - DECLARED * declared
        value = np.where(
            declared,
            -weight * gap**2 / 2 - np.log(_DECLARED_SD),
            np.log(_CALM) / 2 - penalty(shock),
        ).sum()
        curvature = np.diag(np.r_[weight, np.zeros(self.n_spreads)])
        if self.timeline.spread is not None:
            steps, mean = (
                np.diff(np.eye(self.n_spreads), axis=0),
                self._known / max(self._known.sum(), 1),
            )
            precision = (
                steps.T @ steps / self.timeline.drift**2 + np.outer(mean, mean) / self._level**2
            )
            curvature[self.n_shocks :, self.n_shocks :] = precision
            value += (
                np.linalg.slogdet(precision)[1]
                - self.timeline.spread @ precision @ self.timeline.spread
            ) / 2
            gap = np.r_[gap, self.timeline.spread]
        return float(value), -curvature @ gap, curvature

    def step(self, with_parameters: bool) -> tuple[Timeline, Array, float]:
        """The next timeline and parameters, and the longest part of the step in standard errors.

        Without the parameters, their step is only a start for another method, and is not counted.
        """
        (_, slope, curvature), size = self._prior(), len(self.values)
        whole = self.information + block_diag(curvature, np.diag(self._reins()))
        sd = np.sqrt(np.diag(whole))
        covariance = np.linalg.inv(whole / sd / sd[:, None]) / sd / sd[:, None]
        change = self._within_reach(covariance @ np.r_[self.score + slope, self._pull], covariance)
        params = self.engine.params.copy()
        params[0, self._moving] += change[size:]
        lengths = np.abs(change) / np.sqrt(np.diag(covariance))
        distance = float(np.max(lengths if with_parameters else lengths[:size], initial=0))
        change = change[:size]
        # The covariance is linear in a shock's factor, so a long step up is one of the factor.
        rises = np.minimum(np.log1p(np.maximum(change, 0)), 2.5)
        change = np.where(
            (change > 0) & (np.arange(len(change)) < self.n_shocks), rises, np.clip(change, -1, 1)
        )
        values = self.values + change
        shock, at = np.zeros(len(self.timeline.shock)), slice(self.n_shocks, size)
        shock[self.shocked] = np.clip(values[: self.n_shocks], -_HIGHEST_SHOCK, _HIGHEST_SHOCK)
        if self.timeline.spread is None:
            return Timeline(shock), params, distance
        # The squares of the steps, over as many of them as the data determine, and one usual step.
        spread = np.clip(values[at], -_WIDEST, _WIDEST)
        left = (
            np.trace(np.diff(np.diff(covariance[at, at], axis=0), axis=1)) / self.timeline.drift**2
        )
        drift = np.sqrt((np.sum(np.diff(spread) ** 2) + USUAL_DRIFT**2) / (self.n_spreads - left))
        distance = max(distance, abs(np.log(drift / self.timeline.drift)))
        return Timeline(shock, spread, float(drift)), params, distance

    def _reach(self) -> Array:
        """How far each moving parameter may go in a step, which no line search checks."""
        system, params = self.engine.system, self.engine.params[0]
        (lower, upper), is_variance = system.structure.bounds, system.structure.is_variance
        room = np.minimum(np.minimum(params - lower, upper - params), 1)
        reach = np.where(is_variance, params + 0.003 * system.param_scale[0], 0.01 + room / 2)
        return np.asarray(reach[self._moving])

    def _reins(self) -> Array:
        """A curvature that keeps a step within reach where the data say little."""
        return 0.1 / self._reach() ** 2

    def _within_reach(self, change: Array, covariance: Array) -> Array:
        """With the parameters that would go too far held at their limits, and the rest to suit."""
        here, reach, size = self.engine.params[0, self._moving], self._reach(), len(self.values)
        lower, upper = self.engine.system.structure.bounds[:, self._moving] - here
        lower = np.r_[np.full(size, -np.inf), np.maximum(lower, -0.8 * reach)]
        upper = np.r_[np.full(size, np.inf), np.minimum(upper, 2 * reach)]
        moved, held = change, np.zeros(len(change), bool)
        while (beyond := ~held & ((moved < lower) | (moved > upper))).any():
            held |= beyond
            gap, sd = (
                (np.clip(moved, lower, upper) - change)[held],
                np.sqrt(np.diag(covariance))[held],
            )
            weights = np.linalg.solve(covariance[np.ix_(held, held)] / sd / sd[:, None], gap / sd)
            moved = change + covariance[:, held] @ (weights / sd)
        return np.clip(moved, lower, upper)

    def posterior(self) -> tuple[float, Array]:
        """By Laplace: what integrating it out adds to the likelihood, and its covariance's root."""
        value, _, curvature = self._prior()
        factor = np.linalg.cholesky(
            self.information[: len(curvature), : len(curvature)] + curvature
        )
        return value - float(np.log(np.diag(factor)).sum()), np.linalg.inv(factor).T
