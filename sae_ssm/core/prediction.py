"""What an engine returns: predictions, and the covariance of their errors."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from sae_ssm.core.linalg import Array, diagonal_matrix, row_dot, transpose

INFORMATION_SETS = ("smoothed", "filtered", "predicted")


@dataclass(frozen=True)
class ErrorCovariance:
    """Covariances between rows within each period, held without a K x K matrix.

    Rows k and l covary by ``left[k, t] @ right[l, t]``, plus ``local[k, t]`` if k is l.
    """

    local: Array  # (R, K, T)
    left: Array  # (R, K, T, q)
    right: Array  # (R, K, T, q)

    @property
    def variance(self) -> Array:
        return np.maximum(self.local + row_dot(self.left, self.right), 0)

    def __add__(self, other: ErrorCovariance) -> ErrorCovariance:
        local = self.local + other.local
        if self.left is other.left:
            return ErrorCovariance(local, self.left, self.right + other.right)
        return ErrorCovariance(
            local,
            np.concatenate([self.left, other.left], axis=-1),
            np.concatenate([self.right, other.right], axis=-1),
        )

    def scaled(self, factor: Array) -> ErrorCovariance:
        """The covariance after each cell is multiplied by its factor."""
        each = factor[..., None]
        return ErrorCovariance(self.local * factor**2, self.left * each, self.right * each)

    def dense(self) -> Array:
        """The full matrices, (R, T, K, K)."""
        shared = self.left.swapaxes(1, 2) @ transpose(self.right.swapaxes(1, 2))
        return shared + diagonal_matrix(transpose(self.local))


@dataclass(frozen=True)
class Prediction:
    """Predictions of rows (areas, or coefficients) by period."""

    mean: Array  # (R, K, T)
    error: ErrorCovariance
    known: Array  # (R, K, T): False where the data seen so far do not determine the value

    def period(self, t: int) -> Prediction:
        """A copy of one period, which lets the rest be freed."""
        mean, known, *error = (
            array[:, :, [t]] for array in (self.mean, self.known, *vars(self.error).values())
        )
        return Prediction(mean, ErrorCovariance(*error), known)

    @classmethod
    def join(cls, periods: list[Prediction]) -> Prediction:
        arrays = zip(*((p.mean, p.known, *vars(p.error).values()) for p in periods), strict=True)
        mean, known, *error = (np.concatenate(parts, axis=2) for parts in arrays)
        return cls(mean, ErrorCovariance(*error), known)
