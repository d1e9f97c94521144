"""Iterate a family's working data to their fixed point. The engines see only Gaussian systems."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from sae_ssm.engines.blocks import BlockEngine
from sae_ssm.engines.prediction import Predictor
from sae_ssm.engines.system import System
from sae_ssm.linalg import Array, transpose

#: Given replicate numbers and their working system, its solution at the parameters to be used.
Solve = Callable[[Array, System], BlockEngine]

MOST_SWEEPS = 200
_MEMORY = 5


def as_point(system: System, mean: Array, variance: Array) -> Array:
    """The m and s2 of the cells that the rows depend on, as one vector per replicate."""
    return (np.stack([mean, variance], axis=1) * system.reached[:, None]).reshape(len(mean), -1)


def mean_and_variance(system: System, point: Array) -> Array:
    """The reverse of `as_point`: (2, R, K, T)."""
    cells = point.reshape(len(point), 2, *system.response.shape[1:]).swapaxes(0, 1)
    return np.stack([cells[0], np.maximum(cells[1], 0)])


def about(system: System, point: Array) -> System:
    """With the working data made about a point that `sweep` returned."""
    return system.linearised(*mean_and_variance(system, point))


def first_point(system: System) -> Array:
    assert system.responses is not None
    return as_point(system, system.responses.start, np.zeros_like(system.responses.start))


class Mixer:
    """The steps of a search for a fixed point, for some replicates.

    They are cut to a length of 1, since a first one can diverge. Once they are short, Anderson's
    method extrapolates from the last few.
    """

    def __init__(self, count: int) -> None:
        self._damping, self._last = np.ones(count), np.full(count, np.inf)
        self._past: list[tuple[Array, Array]] = []

    def next(self, point: Array, step: Array) -> Array:
        size, damping = np.abs(step).max(axis=1), self._damping
        self._damping = np.where(
            size > self._last, np.maximum(damping / 2, 0.05), np.minimum(damping * 1.5, 1)
        )
        self._past = [*self._past[-_MEMORY:], (point + step, step)]
        if size.max() > 1 or np.any(size > 3 * self._last):
            self._past = self._past[-1:]
        self._last = size
        if len(self._past) == 1:
            return point + self._damping[:, None] * np.clip(step, -1, 1)
        return _extrapolated(self._past)

    def keep(self, going: Array) -> None:
        self._damping, self._last = self._damping[going], self._last[going]
        self._past = [(end[going], moved[going]) for end, moved in self._past]


def held_at(params: Array) -> Solve:
    return lambda rows, system: BlockEngine(system, params[rows])


class Swept(NamedTuple):
    system: System
    #: What its working data are made about, which can be the `start` of another sweep.
    point: Array
    converged: Array  # (R,)
    #: The system's solution, if that is at hand.
    engine: BlockEngine | None = None


def sweep(
    system: System,
    solve: Solve,
    tolerance: float,
    start: Array | None = None,
    most: int = MOST_SWEEPS,
) -> Swept:
    """Alternate between the working data and their solution until no m or s2 moves."""
    point = first_point(system) if start is None else start.copy()
    rows, converged, mixer = np.arange(len(system)), np.zeros(len(system), bool), Mixer(len(system))
    for _ in range(most):
        current = about(system.take(rows), point[rows])
        theta = Predictor(engine := solve(rows, current), "smoothed").theta
        step = as_point(current, theta.mean, theta.variance) - point[rows]
        size = np.abs(step).max(axis=1)
        converged[rows], going = size < tolerance, size >= tolerance
        if system.plan.reuses_solutions and not going.any():
            return Swept(current, point, converged, engine)
        del engine
        point[rows] = mixer.next(point[rows], step)
        if not going.any():
            break
        if not going.all():
            rows = rows[going]
            mixer.keep(going)
    return Swept(about(system, point), point, converged)


def _extrapolated(history: list[tuple[Array, Array]]) -> Array:
    """The mixture of past solutions whose steps come nearest to cancelling."""
    ends, steps = (np.diff(np.stack(part, axis=1), axis=1) for part in zip(*history, strict=True))
    end, step = history[-1]
    lengths = np.maximum(np.linalg.norm(steps, axis=2, keepdims=True), 1e-300)
    steps = steps / lengths
    weights = np.linalg.pinv(steps @ transpose(steps), 1e-10) @ (steps @ step[..., None])
    return np.asarray(end - np.clip((transpose(weights / lengths) @ ends)[:, 0], -1, 1))


def loglike_correction(smoothed: Predictor) -> Array:
    """What turns the working data's log-likelihood into the family's.

    It is the sum of E[log p(y | eta)] - E[log N(z | eta, v)]. With independent errors the total is
    the variational lower bound on the log-likelihood of the direct estimates.
    """
    system, theta = smoothed.engine.system, smoothed.theta
    responses, observed = system.responses, system.observed
    assert responses is not None
    mean, variance = theta.mean * observed, theta.variance * observed
    bent = mean + observed * system.bend(theta.mean, theta.variance)
    own = responses.family.expected_loglike(responses.y, responses.n, bent, variance)
    v = np.where(observed, system.errors.variance, 1)
    squares = (system.response + system.baseline - mean) ** 2 + variance
    return np.asarray(
        np.sum(
            (observed & ~system.is_bounded) * (own + (np.log(2 * np.pi * v) + squares / v) / 2),
            (1, 2),
        )
    )
