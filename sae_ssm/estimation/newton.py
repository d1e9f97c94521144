"""Climb to a peak inside a box, for many replicates at once."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from sae_ssm.engines.blocks import BlockEngine
from sae_ssm.engines.system import System
from sae_ssm.estimation.scores import Derivatives
from sae_ssm.exceptions import NumericalError
from sae_ssm.linalg import Array, apply, diagonal, eigh, inverse_root, row_dot, transpose

#: Given replicate numbers and their parameters: the values, and a call for the derivatives.
Objective = Callable[[Array, Array], tuple[Array, Callable[[], Derivatives]]]

#: A climb ends once a step promises less log-likelihood: about 1e-4 standard errors from the peak.
TOLERANCE = 1e-8
#: A step that promises less than this, and fails, has failed by rounding.
_NEGLIGIBLE = 1e-9
#: A climb is followed up unless it stays this far below the best peak so far.
HOPELESS = 25.0
#: What rounding can take from a log-likelihood, as a share of it and at the least.
_ROUNDING, _LEAST_ROUNDING = 1e-14, 1e-11
#: A converged peak beats one that is not, unless it is lower by more than this.
_TIE = 1e-6
#: After twenty halvings a step is lost in rounding. The climb is then at a peak if the step
#: promised no more than 0.015 standard errors would give.
_SHORTEST, _SMALL_PROMISE = 1e-6, 1e-4
#: A climb is heading for a known peak if it aims within 0.1 standard errors of it, at no greater
#: a height than this allows, and has so little left to gain that the quadratic holds.
_SAME, _NEARLY_THERE = 0.01, 0.3
#: Far from a peak, the quadratic can promise this many times too little.
_OPTIMISM = 20
#: The observed curvature counts as at least this share of the expected, which bounds a step.
_FLATTEST = 0.02
#: Over a step that promises less, the curvature is about constant.
_QUADRATIC = 2.0


@dataclass
class Peak:
    params: Array  # (R, n)
    value: Array  # (R,)
    converged: Array  # (R,)
    iterations: Array  # (R,)
    #: Under a family, what the working data there are made about.
    point: Array | None = None
    #: For one replicate of a model that watches for events, what it found.
    history: Any = None
    #: For one with estimated covariates or with bounds, what stands in for them.
    stand_in: Any = None
    #: For one replicate with a sparse xi, the last solution of the climb, which is costly.
    engine: BlockEngine | None = None

    def solved(self, system: System) -> BlockEngine:
        """At the peak, for a system with the covariance of the one that was climbed."""
        if self.engine is None or system.has_noise or np.any(self.engine.params != self.params):
            return BlockEngine(system, self.params)
        return self.engine.on(system)

    @classmethod
    def at(cls, params: Array) -> Peak:
        """A climb that has not begun."""
        count = len(params)
        return cls(
            params.copy(), np.full(count, -np.inf), np.zeros(count, bool), np.zeros(count, int)
        )

    def of(self, row: int) -> Peak:
        at = slice(row, row + 1)
        return Peak(self.params[at], self.value[at], self.converged[at], self.iterations[at])

    def improve(self, rows: Array, other: Peak) -> None:
        """Keep `other`, found for the replicates `rows`, wherever it is higher."""
        margin = np.where(other.converged & ~self.converged[rows], -_TIE, TOLERANCE)
        higher = other.value > self.value[rows] + margin
        for name in ("params", "value", "converged", "iterations"):
            getattr(self, name)[rows[higher]] = getattr(other, name)[higher]


class _Secants:
    """Broyden's, Fletcher's, Goldfarb's and Shanno's update, of what a curvature misses."""

    def __init__(self, start: Array) -> None:
        self._params, self._score = start.copy(), np.zeros(start.shape)
        self._missed = np.zeros((*start.shape, start.shape[1]))

    def corrected(
        self, rows: Array, params: Array, slopes: Derivatives, gain: Array
    ) -> Derivatives:
        """`gain` is what the step to `params` promised. A long one says little of the peak."""
        step, fall = params - self._params[rows], self._score[rows] - slopes.score
        expected = apply(slopes.observed + self._missed[rows], step)
        bends = row_dot(step, fall), row_dot(step, expected)
        usable = (gain < _QUADRATIC) & (bends[0] > bends[1] / 10) & (bends[1] > 0)
        found, lost = (
            x[..., None] * x[:, None] / np.where(usable, bend, 1)[:, None, None]
            for x, bend in zip((fall, expected), bends, strict=True)
        )
        self._missed[rows] = usable[:, None, None] * (self._missed[rows] + found - lost)
        self._params[rows], self._score[rows] = params, slopes.score
        return slopes._replace(observed=slopes.observed + self._missed[rows])


def climb(
    objective: Objective,
    rows: Array,
    start: Array,
    free: Array,
    bounds: tuple[Array, Array],
    maxiter: int,
    tolerance: float = TOLERANCE,
    rival: Peak | None = None,
    learns: bool = False,
    rounding: float = 0.0,
) -> Peak:
    """Fisher scoring far from the peak and Newton's method near it, halving steps that fail.

    `free` is one mask, or one for each climb. A parameter with no upper bound is a variance. A
    climb is given up once it plainly cannot come near the peak `rival`, and ends on that peak once
    it is plainly heading there. One that `learns` corrects a rough curvature as it goes, and
    shortens its reach after a step that fails. The values may be out by `rounding`, beyond what
    their size explains.
    """
    count = len(rows)
    peak = Peak.at(start)
    if count and not free.any():
        peak.value = objective(rows, start)[0]
        peak.converged = np.isfinite(peak.value)
        peak.value[~peak.converged] = -np.inf
        return peak
    target, length, gain = start.copy(), np.ones(count), np.full(count, np.inf)
    active, masks = np.arange(count), np.broadcast_to(free, start.shape)
    share = np.ones(count)  # of the usual reach, for a climb that learns
    secants = _Secants(start) if learns else None
    tolerance = max(tolerance, rounding)
    while len(active):
        trial = target[active] + (1 - length[active, None]) * (peak.params - target)[active]
        try:
            value, differentiate = objective(rows[active], trial)
        except NumericalError:
            if count > 1 or np.isinf(peak.value[0]):
                raise
            value = np.array([-np.inf])
        # A whole step that promises little is the last, if it holds. It needs no derivatives.
        last = (gain[active] < tolerance) & (length[active] == 1)
        risen = np.isfinite(value) & (
            value >= peak.value[active] - _ROUNDING * np.abs(value) - _LEAST_ROUNDING - rounding
        )
        done = last & (risen | (gain[active] < _NEGLIGIBLE + rounding))
        peak.params[active[risen]], peak.value[active[risen]] = trial[risen], value[risen]
        share[active] = np.clip(share[active] * np.where(risen, 1.5, 1 / 3), 0.03, 1)
        length[active] = np.where(risen, 1, length[active] / 2)
        if (going := risen & ~done).any():
            moved = active[going]
            peak.iterations[moved] += 1
            slopes = Derivatives(*(array[going] for array in differentiate()))
            care = None
            if secants is not None:
                slopes = secants.corrected(moved, trial[going], slopes, gain[moved])
                care = share[moved]
            target[moved], gain[moved] = propose(trial[going], slopes, masks[moved], bounds, care)
            if rival is not None:
                gap, which = target[moved] - rival.params[rows[moved]], rows[moved]
                same = rival.converged[which] & (row_dot(gap, apply(slopes.expected, gap)) < _SAME)
                same &= (gain[moved] < _NEARLY_THERE) & (
                    peak.value[moved] + gain[moved] < rival.value[which] + _SAME
                )
                same &= peak.value[moved] < rival.value[which]
                same &= np.all(masks[moved] | (gap == 0), axis=1)
                peak.params[moved[same]] = rival.params[which[same]]
                peak.value[moved[same]], done[going] = rival.value[which[same]], same
        differentiate = None  # type: ignore[assignment]  # frees the factors before the next are made
        stuck = length[active] < _SHORTEST
        peak.converged[active] = done | (stuck & (gain[active] < _SMALL_PROMISE))
        ending = (gain[active] < tolerance) & (length[active] == 1)
        done |= stuck | (risen & ~ending & (peak.iterations[active] > maxiter))
        if rival is not None:
            reach = peak.value[active] + _OPTIMISM * gain[active]
            hopeless = reach < rival.value[rows[active]] - HOPELESS
            done |= (peak.iterations[active] > 1) & hopeless
        active = active[~done]
    return peak


def propose(
    params: Array,
    slopes: Derivatives,
    free: Array,
    bounds: tuple[Array, Array],
    share: Array | None = None,
) -> tuple[Array, Array]:
    """The next point, and the rise that the quadratic model promises for it.

    With a `share` of the usual reach, steps also shorten near the end of a range, where an
    autoregression's likelihood bends sharply.
    """
    lower, upper = bounds
    score, expected, observed = slopes
    blocked = ((params <= lower) & (score <= 0)) | ((params >= upper) & (score >= 0))
    moving = free & ~blocked & (diagonal(expected) > 0)
    # A variance may go anywhere in one step, and another parameter a part of its range.
    trust = np.minimum(np.maximum(0.3, 0.05 * (upper - lower)), 0.16 * (upper - lower))
    if share is not None:
        room = np.minimum(params - lower, upper - params)
        trust = np.where(
            np.isinf(upper),
            trust,
            share[:, None] * np.minimum(trust, np.maximum(0.6 * room, trust / 30)),
        )
    box = np.maximum(lower, params - trust), np.minimum(upper, params + trust)
    expected = expected * moving[:, None] * moving[..., None]
    root = inverse_root(expected)
    scoring = apply(root, apply(transpose(root), score))
    spread = np.sqrt(row_dot(root, root))
    near = np.asarray((np.abs(scoring) <= np.abs(params) / 2 + spread).all(axis=1))

    # Measured against the expected information, the observed one is made positive definite.
    values, vectors = eigh(transpose(root) @ observed @ root)
    values = np.where(near[:, None], np.maximum(np.abs(values), _FLATTEST), 1.0)
    back = expected @ root @ vectors
    curvature = (back * values[:, None]) @ transpose(back)
    target = _maximise_in_box(params, score, curvature, moving, box)
    # A parameter that stays on its bound must not distort the curvature of the others.
    stays = moving & (target == params) & ((params <= lower) | (params >= upper))
    if stays.any():
        return propose(params, slopes, free & ~stays, bounds, share)
    step = target - params
    return target, row_dot(step, score - apply(curvature, step) / 2)


def _maximise_in_box(
    params: Array, score: Array, curvature: Array, moving: Array, box: tuple[Array, Array]
) -> Array:
    """Head for the quadratic's peak; pin each parameter that meets a bound, and go on."""
    point, moving = params.copy(), moving.copy()
    for _ in range(params.shape[1]):
        root = inverse_root(curvature * moving[:, None] * moving[..., None])
        slope = score - apply(curvature, point - params)
        step = moving * apply(root, apply(transpose(root), slope))
        bound = np.where(step < 0, *box)
        room = np.divide(bound - point, step, out=np.full(step.shape, np.inf), where=step != 0)
        fraction = np.minimum(room.min(axis=1, keepdims=True), 1)
        pinned = room <= fraction
        point = np.where(pinned, bound, point + fraction * step).clip(*box)
        moving &= ~pinned
        if not pinned.any():
            break
    return point
