"""The sampling-error part of a model."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from sae_ssm.core.linalg import Array, apply, diagonal_matrix, semidefinite_factor, take_replicates


@dataclass(frozen=True)
class SamplingErrors:
    """Known variances, and optionally their correlation over time within an area."""

    variance: Array  # (R, K, T), 0 where nothing is observed
    correlation: Array | None = None  # (K or 1, T, T)

    def take(self, rows: Array) -> SamplingErrors:
        if len(self.variance) == 1:
            return self
        return SamplingErrors(take_replicates(self.variance, rows), self.correlation)

    @cached_property
    def covariance(self) -> Array:
        if self.correlation is None:
            return diagonal_matrix(self.variance)
        se = np.sqrt(self.variance)
        return se[..., None] * se[..., None, :] * self.correlation

    def times(self, vectors: Array) -> Array:
        """The covariance times a vector per area."""
        if self.correlation is None:
            return self.variance * vectors
        return apply(self.covariance, vectors)

    @cached_property
    def factor(self) -> Array:
        return semidefinite_factor(self.covariance)

    @cached_property
    def independent_variance(self) -> Array:
        """The part of each variance that no other period's error can reveal, at least."""
        if self.correlation is None:
            return self.variance
        return self.variance * np.maximum(np.linalg.eigvalsh(self.correlation)[:, :1], 0)
