"""The effect part of a model: how one area's effect moves through time."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import numpy as np

from sae_ssm.core.linalg import Array

INITIAL, STEP, AREA, RHO = "sigma2.initial", "sigma2.effect", "sigma2.area", "ar.effect"


class Start(NamedTuple):
    """Where a climb of the likelihood begins. `held` parameters are released afterwards."""

    values: dict[str, Array | float]
    held: tuple[str, ...] = ()
    #: Such a start leads to another peak only when the data are few.
    remote: bool = False


@dataclass(frozen=True)
class Effects(ABC):
    """A covariance over time: a sum of variances times patterns, which may depend on rho.

    With `census`, the effect is exactly 0 at step 0. Parameters have the shape (R, len(names)).
    """

    census: bool = False

    #: The largest valid |rho|, or None for a structure that has no rho.
    rho_limit: ClassVar[float | None] = None
    #: Names of an area's states. The first is the effect itself.
    states: ClassVar[tuple[str, ...]] = ("effect",)

    @property
    @abstractmethod
    def variances(self) -> list[str]:
        """Names of the variance parameters."""

    @abstractmethod
    def patterns(self, rho: Array, steps: Array) -> Array:
        """What each variance multiplies, (R, variances, T, T). `rho` may be complex."""

    @abstractmethod
    def recursion(self, params: dict[str, float]) -> tuple[Array, Array, Array]:
        """One area's transition matrix, step covariance and initial covariance."""

    @abstractmethod
    def starts(self, rough: dict[str, Array]) -> list[Start]:
        """Starting points, made from the moment estimates of `stand_in`."""

    @property
    def stand_in(self) -> Effects:
        """The nearest structure that the method of moments can fit."""
        return self if self.rho_limit is None else RandomWalk(self.census)

    @property
    def names(self) -> list[str]:
        return self.variances + ([] if self.rho_limit is None else [RHO])

    def rho_bound(self, steps: Array) -> float:
        """The largest |rho| that a fit considers."""
        return 0.999

    def covariance(self, params: Array, steps: Array) -> Array:
        return self._combine(params, self.patterns(params[:, -1], steps))

    def gradient(self, params: Array, steps: Array) -> Array:
        """Derivatives of the covariance, (R, parameters, T, T)."""
        patterns = self.patterns(params[:, -1], steps)
        if self.rho_limit is None:
            return patterns
        slope = self._combine(params, self._slopes(params[:, -1], steps))
        return np.concatenate([patterns, slope[:, None]], axis=1)

    def rho_curvature(self, params: Array, steps: Array) -> Array:
        """Derivatives of `gradient` with respect to rho."""
        rho, shift = params[:, -1], 1e-6
        bend = (self._slopes(rho + shift, steps) - self._slopes(rho - shift, steps)) / (2 * shift)
        return np.concatenate([self._slopes(rho, steps), self._combine(params, bend)[:, None]], 1)

    def _slopes(self, rho: Array, steps: Array) -> Array:
        return self.patterns(rho + 1e-30j, steps).imag * 1e30  # a complex step is exact

    def _combine(self, params: Array, patterns: Array) -> Array:
        return np.einsum("...j,...jts->...ts", params[:, : len(self.variances)], patterns)


def _powers(base: Array, highest: int) -> Array:
    """base ** 0 to base ** highest, by products, which keep a complex step exact."""
    factors = np.repeat(base[:, None], highest + 1, axis=1)
    factors[:, 0] = 1
    return np.cumprod(factors, axis=1)


class Independent(Effects):
    """A new effect in every period."""

    @property
    def variances(self) -> list[str]:
        return [STEP]

    def patterns(self, rho: Array, steps: Array) -> Array:
        return np.diag(1.0 - self.census * (steps == 0))[None, None]

    def recursion(self, params: dict[str, float]) -> tuple[Array, Array, Array]:
        step = np.array([[params[STEP]]])
        return np.zeros((1, 1)), step, step * (not self.census)

    def starts(self, rough: dict[str, Array]) -> list[Start]:
        return [
            Start({**rough}),
            Start({STEP: 0.0}, held=(STEP,)),
            Start({STEP: 30 * rough[STEP]}, remote=True),
        ]


class RandomWalk(Effects):
    """a_t = a_(t-1) + noise."""

    @property
    def variances(self) -> list[str]:
        return [STEP] if self.census else [INITIAL, STEP]

    def patterns(self, rho: Array, steps: Array) -> Array:
        walk = np.minimum.outer(steps, steps).astype(float)
        return np.stack([walk] if self.census else [np.ones_like(walk), walk])[None]

    def recursion(self, params: dict[str, float]) -> tuple[Array, Array, Array]:
        values = params.get(RHO, 1.0), params[STEP], params.get(INITIAL, 0.0)
        transition, step, initial = np.reshape(values, (3, 1, 1))
        return transition, step, initial

    def starts(self, rough: dict[str, Array]) -> list[Start]:
        level = rough.get(INITIAL, 0.0) + rough[STEP]
        return [
            Start({**rough}),
            Start({**rough, STEP: 0.0}, held=(STEP,)),
            Start({INITIAL: 0.0, STEP: 3 * level}, held=(INITIAL,), remote=True),
            Start({INITIAL: 30 * level, STEP: 3 * level}, remote=True),
        ]


class Dynamic(RandomWalk):
    """a_t = rho a_(t-1) + noise, with no demand that it be stationary."""

    rho_limit = np.inf

    def rho_bound(self, steps: Array) -> float:
        # Growth beyond 10,000-fold over the panel would leave no digits for the sampling errors.
        return min(3.0, 1e4 ** (1 / max(steps[-1], 1)))

    def patterns(self, rho: Array, steps: Array) -> Array:
        powers = _powers(rho, 2 * steps[-1])
        built_up = np.cumsum(powers[:, ::2], axis=1) - powers[:, ::2]
        lags = np.abs(np.subtract.outer(steps, steps))
        noise = powers[:, lags] * built_up[:, np.minimum.outer(steps, steps)]
        initial = powers[:, np.add.outer(steps, steps)]
        return np.stack([noise] if self.census else [initial, noise], axis=1)

    def starts(self, rough: dict[str, Array]) -> list[Start]:
        level = rough.get(INITIAL, 0.0) + rough[STEP]
        return [
            Start({**rough, RHO: 1.0}, held=(RHO,)),
            Start({INITIAL: level, STEP: level, RHO: 0.0}, held=(RHO,)),
            Start({**rough, RHO: -0.8}, held=(RHO,)),
            *(Start({**rough, RHO: rho}, (RHO,), True) for rho in (0.5, -0.4, 1.6, -1.6)),
        ]


class RaoYu(Effects):
    """A constant effect plus a stationary AR(1)."""

    rho_limit = 1.0
    states = ("effect", "constant")

    @property
    def variances(self) -> list[str]:
        return [AREA, STEP]

    def patterns(self, rho: Array, steps: Array) -> Array:
        lags = np.abs(np.subtract.outer(steps, steps))
        stationary = _powers(rho, steps[-1])[:, lags] / (1 - rho**2)[:, None, None]
        return np.stack([np.ones_like(stationary), stationary], axis=1)

    def recursion(self, params: dict[str, float]) -> tuple[Array, Array, Array]:
        rho, step = params[RHO], np.diag([params[STEP], 0.0])
        return np.array([[rho, 1 - rho], [0, 1]]), step, params[AREA] + step / (1 - rho**2)

    def starts(self, rough: dict[str, Array]) -> list[Start]:
        def at(rho: float, remote: bool = False) -> Start:
            return Start({AREA: rough[INITIAL], STEP: rough[STEP], RHO: rho}, (RHO,), remote)

        return [at(0.8), at(0.0), at(-0.9), at(0.4, remote=True), at(-0.45, remote=True)]


EFFECTS: dict[str, type[Effects]] = {
    "independent": Independent,
    "random_walk": RandomWalk,
    "rao_yu": RaoYu,
    "dynamic": Dynamic,
}
