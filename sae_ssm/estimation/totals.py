"""The errors of weighted sums over areas, at a cost linear in their number.

For the sum of w_k theta_k over a group, with L = sum w_k Z_k' remainder_k,

    naive MSE = sum w_k^2 g1_k + L' C L.

The areas' own g3 do not simply add, since what they have in common is absorbed by xi. The sum's
is sum w_k^2 |u_k|^2 - A' C A, with u_k = W D remainder_k and A = sum w_k Z_k' W' u_k.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from sae_ssm.engines.blocks import EVERY
from sae_ssm.engines.loadings import sum_by
from sae_ssm.engines.prediction import Predictor
from sae_ssm.engines.system import System
from sae_ssm.estimation.mse import EstimationError
from sae_ssm.linalg import Array, row_dot


@dataclass(frozen=True)
class Totals:
    """Evidence by period of weight * theta_t. Arrays are (K, T)."""

    group: Array  # codes from 0
    weight: Array  # 0 for a cell that is in no sum
    #: The sums are instead of weight * (terms[j] theta_(t - j), added over j), where t counts the
    #: cells of an area's block.
    terms: dict[int, Array] | None = None
    is_difference: bool = False

    @property
    def members(self) -> Array:
        """For each cell, how many are in its sum."""
        sums = self.group * self.group.shape[1] + np.arange(self.group.shape[1])
        return np.bincount(sums.ravel(), (self.weight != 0).ravel())[sums]

    def by_area(self, system: System) -> Totals:
        """With a row for each area's block, from a row for each of its series."""
        terms = self.terms and {j: system.by_area(values) for j, values in self.terms.items()}
        return Totals(
            system.by_area(self.group), system.by_area(self.weight), terms, self.is_difference
        )

    def add(self, values: Array, t: int) -> Array:
        """Weighted sums of values (R, K, ...) by group."""
        weight = self.weight[:, t].reshape(-1, *[1] * (values.ndim - 2))
        return sum_by(self.group[:, t], self.group.max() + 1, weight * values)

    def combined(self, cells: Array, t: int) -> Array:
        """What each area brings to period t's sums, before its weight: (..., K, T) to (..., K)."""
        if self.terms is None:
            return cells[..., t]
        parts = (a[:, t] * cells[..., (t - j) % cells.shape[-1]] for j, a in self.terms.items())
        return np.asarray(sum(parts))

    def brought(self, cells: Array) -> Array:
        """`combined` for every period."""
        return np.stack([self.combined(cells, t) for t in range(cells.shape[-1])], axis=-1)

    def rows(self, targets: Array) -> Callable[[Array], Array] | None:
        if (terms := self.terms) is None:
            return None
        return lambda t: np.sum(
            [a[None, :, t, None] * targets[(t - j) % len(targets)] for j, a in terms.items()], 0
        )


def covariances_with_total(
    predictor: Predictor, error: EstimationError | None, totals: Totals
) -> Array:
    """Each cell's error covariance with its own sum, (R, K, T). Weighted, they add up to that sum's
    MSE."""
    engine = predictor.engine
    result = np.zeros((len(engine.params), *totals.weight.shape))
    for t, posterior, shrinkage, loading in predictor.steps(totals.rows(predictor.targets)):
        group, weight = totals.group[:, t], totals.weight[:, t]
        if not weight.any():
            continue
        covariance, local = posterior.covariance, shrinkage.g1[..., 0]
        summed = totals.add(loading, t)
        pulled = covariance.times(summed)
        if error is not None:
            if (shared := error.shared(posterior)) is not None:
                pulled += shared.times(summed)
            seen = None if predictor.seen is None else predictor.seen[t]
            alone, absorbed = np.zeros((2, *summed.shape[:2]))
            for moved in error.moved(shrinkage, seen, EVERY):
                alone += totals.add(weight * row_dot(moved, moved)[..., 0], t)
                rows = engine.system.loadings.rows(engine.whitener.unwhiten(moved, EVERY))
                common = totals.add(rows[:, :, 0], t)
                absorbed += row_dot(covariance.times(common), common)
            # A sum of one area is that area, with the MSE that it is published with.
            absorbed *= np.bincount(group, weight != 0, summed.shape[1]) > 1
            kept = np.clip(1 - absorbed / np.where(alone > 0, alone, np.inf), 0, 1)
            local = local + kept[:, group] * error.own(shrinkage, seen, EVERY)[..., 0]
        result[..., t] = weight * local + row_dot(loading, pulled[:, group])
        if predictor.moves is not None:
            moves = totals.combined(predictor.moves, t)
            result[..., t] += np.sum(moves * totals.add(moves, t)[:, group], axis=0)
    return result
