"""The errors of weighted sums over areas, at a cost linear in their number.

For the sum of w_k theta_k over a group, with L = sum w_k Z_k' remainder_k,

    naive MSE = sum w_k^2 g1_k + L' C L.

The areas' own g3 do not simply add, since what they have in common is absorbed by xi. The sum's
is sum w_k^2 |u_k|^2 - A' C A, with u_k = W D remainder_k and A = sum w_k Z_k' W' u_k.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from itertools import groupby

import numpy as np

from sae_ssm import plan
from sae_ssm.engines.blocks import EVERY, BlockEngine
from sae_ssm.engines.pattern import Sums, sum_by
from sae_ssm.engines.posterior import Posterior
from sae_ssm.engines.prediction import Predictor, Shrinkage, Step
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
    steps = predictor.steps(totals.rows(predictor.targets))
    size = plan.panels_at_once(result[..., 0].size * engine.system.loadings.pattern.width // 4 + 1)

    def batch(step: Step) -> tuple[object, ...]:
        """Periods that one solve can serve."""
        return step.posterior, totals.group[:, step.t].tobytes(), step.t // size

    for _, run in groupby((step for step in steps if totals.weight[:, step.t].any()), batch):
        periods, (posterior, *_), shrinkages, loadings = map(list, zip(*run, strict=True))
        group, weight = totals.group[:, periods[0]], totals.weight[:, periods]
        sums = Sums(posterior.pattern, group, totals.group.max() + 1)
        rows = np.stack(loadings, axis=2)
        summed = sums.add(rows * weight[..., None])
        pulled = posterior.covariance.within(sums, summed)
        local = Shrinkage(*(np.concatenate(x, axis=2) for x in zip(*shrinkages, strict=True)))
        variance = local.g1
        if error is not None:
            if (shared := error.shared(posterior)) is not None:
                pulled += shared.within(sums, summed)
            seen = None if predictor.seen is None else predictor.seen[periods]
            moved = error.moved(local, seen, EVERY)
            kept = _share_kept(engine, posterior, moved, sums, group, weight)
            variance = variance + kept[:, group] * error.own(local, seen, EVERY)
        result[..., periods] = weight * variance + row_dot(rows, sums.of_areas(pulled))
        for t in periods if predictor.moves is not None else ():
            moves = totals.combined(np.asarray(predictor.moves), t)
            result[..., t] += np.sum(moves * totals.add(moves, t)[:, group], axis=0)
    return result


def _share_kept(
    engine: BlockEngine,
    posterior: Posterior,
    moved: list[Array],
    sums: Sums,
    group: Array,
    weight: Array,
) -> Array:
    """What xi leaves of the areas' own g3 in each sum, (R, groups, periods)."""
    alone, absorbed = np.zeros((2, len(engine.params), sums.count, weight.shape[1]))
    for u in (weight[..., None] * u for u in moved):
        alone += sum_by(group, sums.count, row_dot(u, u))
        common = sums.add(engine.system.loadings.rows(engine.whitener.unwhiten(u, EVERY)))
        absorbed += sum_by(
            sums.groups, sums.count, common * posterior.covariance.within(sums, common)
        )
    # A sum of one area is that area, with the MSE that it is published with.
    absorbed *= sum_by(group, sums.count, 1.0 * (weight != 0)[None]) > 1
    return np.clip(1 - absorbed / np.where(alone > 0, alone, np.inf), 0, 1)
