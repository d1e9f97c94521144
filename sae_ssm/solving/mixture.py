"""The law of some figures' errors, averaged over the parameters: a mixture of normal laws."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy.special import ndtr, ndtri

from sae_ssm.linalg import Array


@dataclass(frozen=True)
class Mixture:
    """At each point, the true value less the published one has a mean and a variance, (J, ...)."""

    weights: Array
    shift: Array
    variance: Array

    @property
    def mse(self) -> Array:
        return np.tensordot(self.weights, self.variance + self.shift**2, 1)

    def __getitem__(self, index: Any) -> Mixture:
        index = (slice(None), *index) if isinstance(index, tuple) else (slice(None), index)
        return Mixture(self.weights, self.shift[index], self.variance[index])

    def widened(self, variance: Array) -> Mixture:
        """By an independent normal error."""
        return Mixture(self.weights, self.shift, self.variance + variance)

    def _standardised(self) -> tuple[Array, Array]:
        """Means and standard deviations in units of the root MSE. With none, a standard normal."""
        unit = np.sqrt(self.mse)
        usable = (unit > 0) & np.isfinite(unit)
        unit = np.where(usable, unit, 1)
        sd = np.sqrt(np.maximum(self.variance, 0)) / unit
        return np.where(usable, self.shift / unit, 0), np.where(usable, sd.clip(1e-9), 1)

    def limits(self, alpha: float) -> tuple[Array, Array]:
        """The equal-tailed interval of the error over its root MSE. It always holds 0."""
        mean, sd = (x.reshape(len(x), -1) for x in self._standardised())
        lower, upper = (
            s * _quantile(self.weights, s * mean, sd, alpha / 2).clip(None, 0) for s in (1, -1)
        )
        return lower.reshape(self.shift.shape[1:]), upper.reshape(self.shift.shape[1:])

    def pvalue(self, z: Array) -> Array:
        """Twice the chance that a figure, z times its root MSE, has the wrong sign."""
        mean, sd = self._standardised()
        with np.errstate(invalid="ignore"):
            wrong = ndtr(-(np.abs(z) + np.sign(z) * mean) / sd)
        return np.asarray(np.minimum(2 * np.tensordot(self.weights, wrong, 1), 1))


def _quantile(weights: Array, mean: Array, sd: Array, level: float) -> Array:
    """By Newton's method on the probit of the tail, within the parts' own quantiles."""
    goal = ndtri(level)
    low, high = (end(mean + goal * sd, axis=0) for end in (np.min, np.max))
    found = np.clip(weights @ mean + goal, low, high)
    going = np.arange(len(found))
    for _ in range(60):
        x, z = found[going], (found[going] - mean) / sd
        probit = ndtri(weights @ ndtr(z))
        low, high = np.where(probit < goal, x, low), np.where(probit < goal, high, x)
        with np.errstate(all="ignore"):
            step = (goal - probit) / (weights @ (np.exp((probit**2 - z**2) / 2) / sd))
        inside = (x + step >= low) & (x + step <= high)
        found[going] = np.where(inside, x + step, (low + high) / 2)
        if not (on := ~(inside & (np.abs(goal - probit) < 1e-3)) & (high - low > 1e-9)).any():
            break
        going, mean, sd, low, high = going[on], mean[:, on], sd[:, on], low[on], high[on]
    return np.asarray(found)


class Summed(NamedTuple):
    #: Each cell's error covariance with its own sum, (K, T). Weighted, they add up to its MSE.
    covariance: Array
    #: Under an averaged MSE, the law of the sums' errors, by group and period.
    mixture: Mixture | None
