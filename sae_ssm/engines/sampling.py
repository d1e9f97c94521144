"""The sampling-error part of a model."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from sae_ssm.linalg import Array, apply, semidefinite_factor, take_replicates


@dataclass(frozen=True)
class SamplingErrors:
    """Known variances, and optionally their correlation over time within an area."""

    variance: Array  # (R, K, T), 0 where nothing is observed
    correlation: Array | None = None  # (K or 1, T, T)
    #: Its least eigenvalues, which are kept when the variances are replaced.
    least: Array | None = None

    def __post_init__(self) -> None:
        if self.correlation is not None and self.least is None:
            object.__setattr__(self, "least", np.linalg.eigvalsh(self.correlation)[:, :1])

    def take(self, rows: Array) -> SamplingErrors:
        if len(self.variance) == 1:
            return self
        return replace(self, variance=take_replicates(self.variance, rows))

    def covariance(self, areas: slice = slice(None)) -> Array:
        """The blocks of correlated errors, (R, K, T, T)."""
        assert self.correlation is not None
        se = np.sqrt(self.variance[:, areas])
        correlation = self.correlation[areas if len(self.correlation) > 1 else slice(1)]
        return se[..., None] * se[..., None, :] * correlation

    def times(self, vectors: Array) -> Array:
        """The covariance times a vector per area."""
        if self.correlation is None:
            return self.variance * vectors
        se = np.sqrt(self.variance)
        return se * apply(self.correlation, se * vectors)

    @cached_property
    def factor(self) -> Array:
        return semidefinite_factor(self.covariance())

    def colour(self, noise: Array) -> Array:
        """Errors from standard normal noise."""
        if self.correlation is None:
            return np.sqrt(self.variance) * noise
        return apply(self.factor, noise)

    @cached_property
    def memory(self) -> int:
        """How many periods' shocks an error is made of; 0 if the errors are independent."""
        if self.correlation is None:
            return 0
        rows, columns = np.nonzero(np.any(self.correlation != 0, axis=0))
        return int(np.max(rows - columns)) + 1

    def shock_weights(self) -> Array:
        """e_t as a sum over the shocks of t, t - 1, ...: Cholesky rows, (K, T, memory)."""
        weights = np.zeros((*self.variance.shape[1:], self.memory))
        if self.correlation is None:
            return weights
        factor = semidefinite_factor(self.correlation)
        for lag in range(self.memory):
            weights[:, lag:, lag] = np.diagonal(factor, -lag, axis1=1, axis2=2)
        return weights * np.sqrt(self.variance[0, ..., None])

    @cached_property
    def independent_variance(self) -> Array:
        """The part of each variance that no other period's error can reveal, at least."""
        return self.variance if self.least is None else self.variance * np.maximum(self.least, 0)
