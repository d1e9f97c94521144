"""Weighted least squares within each period, which the moment equations start from."""

from __future__ import annotations

from collections.abc import Callable, Iterator

import numpy as np

from sae_ssm.engines.system import System
from sae_ssm.linalg import (
    Array,
    apply,
    diagonal,
    diagonal_matrix,
    orthonormaliser,
    row_dot,
    stack_areas,
    times_shared,
    transpose,
)

#: The covariance over time of the direct estimates, for a run of areas.
Blocks = Callable[[slice], Array]


class CrossSections:
    """One regression per period. Weights and results are (R, K, T); inside, periods lead.

    A period whose covariates are collinear is regressed on as many directions as it has. With
    known coefficients there is nothing to regress on.
    """

    def __init__(self, system: System) -> None:
        self._chunks = system.area_chunks()
        self._y = np.ascontiguousarray(transpose(system.response))
        rows = system.exog * system.observed[..., None]
        if system.coefficients.kind == "known":
            rows = rows[..., :0]
        pooled = orthonormaliser(stack_areas(rows), np.ones(1))
        x = times_shared(rows, pooled).swapaxes(1, 2)
        values, vectors = np.linalg.eigh(transpose(x) @ x)
        kept = values > 1e-13 * values[..., -1:]
        rotation = vectors * (kept / np.sqrt(np.where(kept, values, 1.0)))[..., None, :]
        self._x = x @ rotation
        self._to_beta = pooled[:, None] @ rotation
        self._padding = diagonal_matrix(~kept)
        self.rank = kept.sum(axis=-1)

    def _normal_equations(self, weights: Array) -> tuple[Array, Array]:
        weighted = transpose(self._x) * transpose(weights)[:, :, None]
        gram = weighted @ self._x
        largest = diagonal(gram).max(axis=-1, initial=0)[..., None, None]
        return gram + self._padding * np.where(largest > 0, largest, 1), weighted

    def _influence(self, weights: Array) -> Array:
        """What each direct estimate adds to its period's coefficients, (R, T, p, K)."""
        gram, weighted = self._normal_equations(weights)
        return np.linalg.inv(gram) @ weighted

    def residual(self, weights: Array) -> Array:
        gram, weighted = self._normal_equations(weights)
        fitted = self._x @ np.linalg.solve(gram, weighted @ self._y[..., None])
        return transpose(self._y - fitted[..., 0])

    def _spread(self, influence: Array, blocks: Blocks) -> Array:
        """The covariance of all periods' coefficients, (R, T, p, T, p)."""
        count, (_, periods, width, _) = len(self._y), influence.shape
        spread = np.zeros((count, periods, width, width * periods))
        for areas in self._chunks:
            covariance, part = blocks(areas), influence[..., areas]
            by_area = np.ascontiguousarray(part.transpose(0, 3, 2, 1))
            for t in range(periods):
                shared = covariance[:, :, t, None] * by_area
                spread[:, t] += part[:, t] @ shared.reshape(*shared.shape[:2], width * periods)
        return transpose(spread.reshape(count, periods, width, width, periods))

    def coefficients(self, weights: Array, blocks: Blocks) -> tuple[Array, Array]:
        """All periods' betas less the baseline's, (R, T * p), and their covariance."""
        influence = self._to_beta @ self._influence(weights)
        beta = apply(influence, self._y).reshape(len(self._y), -1)
        return beta, self._spread(influence, blocks).reshape(*beta.shape, beta.shape[1])

    def residual_covariance(self, weights: Array, blocks: Blocks) -> Iterator[Array]:
        """The covariance over time of the areas' residuals, a chunk of areas at a time."""
        influence = self._influence(weights)
        share = 0.5 - transpose(row_dot(self._x, transpose(influence)))  # a half less the leverage
        spread = self._spread(influence, blocks)
        for areas in self._chunks:
            x = self._x[:, :, areas]
            result = blocks(areas) * (share[:, areas, :, None] + share[:, areas, None])
            for j in range(x.shape[-1]):
                result += (x @ spread[..., j]).swapaxes(1, 2) * transpose(x[..., j])[:, :, None]
            yield result
