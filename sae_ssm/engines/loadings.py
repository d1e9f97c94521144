"""Z, which takes the latent vector xi to the cells, held by its structure and never as an array.

xi is a run of stretches. Each has G channels, each with one value or with one per period, in the
order (channel, period). A cell loads on a channel through a covariate, or by belonging to it.
A stretch with a `reach` loads on the true cells, which that matrix takes to those of the block.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from sae_ssm.engines.pattern import Pattern, Patterned, add_by, sum_by
from sae_ssm.linalg import Array, cross_product, take_replicates, times_shared, transpose


def _onward(reach: Array | None, cells: Array) -> Array:
    return cells if reach is None else reach @ cells


def _back(reach: Array | None, cells: Array, axis: int) -> Array:
    """From weights on the block's cells, on axis 2 or 3, to weights on the true ones."""
    if reach is None:
        return cells
    return np.asarray(reach.T @ cells if axis == 2 else cells @ reach)


@dataclass(frozen=True)
class Covariates:
    """Cell (k, t) gets x[k, t, g] times channel g."""

    x: Array  # (R, K, T, G)
    per_period: bool
    reach: Array | None = None

    @property
    def size(self) -> int:
        return int(self.x.shape[3] * (self.x.shape[2] if self.per_period else 1))

    def _by_channel(self, areas: slice) -> Array:
        return np.ascontiguousarray(transpose(self.x[:, areas]))

    def load(self, values: Array, areas: slice) -> Array:
        """Z values: (R, size, n) to (R, K, T, n)."""
        x = self.x[:, areas]
        if not self.per_period:
            return _onward(self.reach, times_shared(x, values))
        values = values.reshape(len(values), x.shape[3], x.shape[2], -1)
        return _onward(self.reach, (x.swapaxes(1, 2) @ values.swapaxes(1, 2)).swapaxes(1, 2))

    def gather(self, cells: Array, areas: slice) -> Array:
        """Z' cells: (R, K, T, n) to (R, size, n)."""
        x, cells = self.x[:, areas], _back(self.reach, cells, 2)
        if not self.per_period:
            return cross_product(x, cells)
        sums = (x.transpose(0, 2, 3, 1) @ cells.swapaxes(1, 2)).swapaxes(1, 2)
        return sums.reshape(len(sums), self.size, -1)

    def rows(self, weights: Array, areas: slice) -> Array:
        """Each area's weights over time times its Z: (R, K, n, T) to (R, K, n, size)."""
        weights = _back(self.reach, weights, 3)
        if not self.per_period:
            return weights @ self.x[:, areas]
        rows = np.einsum("...nt,...gt->...ngt", weights, self._by_channel(areas), order="C")
        return rows.reshape(*rows.shape[:3], self.size)

    def columns(self, rows: Array, areas: slice) -> Array:
        """Each area's rows times its Z': (R, K, n, size) to (R, K, n, T)."""
        x = self._by_channel(areas)
        if not self.per_period:
            cells = rows @ x
        else:
            cells = np.einsum("...ngt,...gt->...nt", rows.reshape(*rows.shape[:3], *x.shape[2:]), x)
        return np.asarray(cells if self.reach is None else cells @ self.reach.T)


@dataclass(frozen=True)
class Members:
    """Area k gets channel codes[k]. The methods are those of `Covariates`."""

    codes: Array  # (K,)
    channels: int
    periods: int  # of the block, or with a `reach` the true cells
    per_period: bool
    reach: Array | None = None

    @property
    def length(self) -> int:
        return self.periods if self.per_period else 1

    @property
    def size(self) -> int:
        return self.channels * self.length

    def load(self, values: Array, areas: slice) -> Array:
        cells = values.reshape(len(values), self.channels, self.length, -1)[:, self.codes[areas]]
        return self.expand(cells)

    def expand(self, values: Array) -> Array:
        """From a channel's values to the block's cells, on axis 2."""
        cells = np.broadcast_to(values, (*values.shape[:2], self.periods, values.shape[3]))
        return _onward(self.reach, cells)

    def collapse(self, cells: Array, axis: int) -> Array:
        """Sum an axis of periods, if a channel has one value for them all."""
        cells = _back(self.reach, cells, axis)
        return cells if self.per_period else cells.sum(axis=axis, keepdims=True)

    def gather(self, cells: Array, areas: slice) -> Array:
        sums = sum_by(self.codes[areas], self.channels, self.collapse(cells, 2))
        return sums.reshape(len(sums), self.size, -1)

    def rows(self, weights: Array, areas: slice) -> Array:
        """On the area's own channel alone."""
        return self.collapse(weights, 3)


class Loadings:
    """All the stretches. Those with covariates come first."""

    def __init__(
        self, stretches: list[Covariates | Members], pattern: Pattern | None = None
    ) -> None:
        ends = np.cumsum([0] + [stretch.size for stretch in stretches]).tolist()
        self.stretches, self.size = stretches, ends[-1]
        self.slices = [slice(a, b) for a, b in zip(ends, ends[1:], strict=False)]
        self._placed = [pair for pair in zip(stretches, self.slices, strict=True) if pair[0].size]
        self._members = [stretch for stretch in stretches if isinstance(stretch, Members)]
        self._head = [(s, at) for s, at in self._placed if isinstance(s, Covariates)]
        self.pattern = pattern or Pattern(
            sum(stretch.size for stretch, _ in self._head),
            [(stretch.codes, stretch.channels, stretch.length) for stretch in self._members],
        )

    def take(self, rows: Array) -> Loadings:
        return Loadings(
            [
                replace(stretch, x=take_replicates(stretch.x, rows))
                if isinstance(stretch, Covariates)
                else stretch
                for stretch in self.stretches
            ],
            self.pattern,
        )

    def load(self, values: Array, areas: slice = slice(None)) -> Array:
        """Z values: (R, q, n) to (R, K, T, n)."""
        first, *rest = self._placed or [(self.stretches[0], self.slices[0])]
        return sum(
            (stretch.load(values[:, at], areas) for stretch, at in rest),
            first[0].load(values[:, first[1]], areas),
        )

    def gather(self, cells: Array, areas: slice = slice(None)) -> Array:
        """Z' cells: (R, K, T, n) to (R, q, n)."""
        return np.concatenate([stretch.gather(cells, areas) for stretch in self.stretches], axis=1)

    def rows(self, weights: Array, areas: slice = slice(None)) -> Array:
        """Each area's weights times its Z, as local rows: (R, K, n, T) to (R, K, n, width)."""
        parts = [stretch.rows(weights, areas) for stretch in self.stretches]
        shape = np.broadcast_shapes(*(part.shape[:3] for part in parts))
        return np.concatenate([np.broadcast_to(p, (*shape, p.shape[3])) for p in parts], axis=3)

    def add_gram(self, lower: Patterned, blocks: Array, areas: slice) -> None:
        """Add the sum of Z_k' blocks_k Z_k to `lower`, in its lower block triangle."""
        for j, (right, columns) in enumerate(self._head):
            product = right.rows(blocks, areas)
            for left, rows in self._head[j:]:
                lower.columns[:, rows, columns] += left.gather(product, areas)
            for members, tail in zip(self._members, self.pattern.tails, strict=True):
                total = tail.split(lower.columns)[..., columns]
                add_by(total, members.codes[areas], members.collapse(product, 2))
        for (i, j), pairs in self.pattern.pairs.items():
            own = self._members[i].collapse(self._members[j].collapse(blocks, 3), 2)
            add_by(lower.blocks[i, j], pairs.of_area[areas], own)

    def mirrored(self, lower: Patterned) -> Patterned:
        """Complete what `add_gram` has summed."""
        head = lower.columns[:, : self.pattern.head]
        for _, columns in self._head:
            head[:, columns, columns.stop :] = transpose(head[:, columns.stop :, columns])
        return lower

    def outer(self, weights: Array) -> Patterned:
        """The sum of Z_k' w_k w_k' Z_k, for weights (R, K, 1, T)."""
        pattern = self.pattern
        if not pattern.is_sparse:
            rows = pattern.expand(self.rows(weights)[:, :, 0])
            return pattern.select(transpose(rows) @ rows)
        lower = pattern.zeros(len(weights))
        self.add_gram(lower, transpose(weights) * weights, slice(None))
        return self.mirrored(lower)

    def spread(self, covariance: Patterned, areas: slice) -> Array:
        """For each area, a T x T matrix whose symmetric part is Z_k covariance Z_k'."""
        parts = []  # of half of it, so that only the diagonal needs a factor
        for j, (right, columns) in enumerate(self._head):
            rows = right.load(covariance.columns[:, columns, columns] / 2, areas)
            for left, at in self._placed[j + 1 :]:
                rows += left.load(covariance.columns[:, at, columns], areas)
            parts.append(right.columns(rows, areas))
        for (i, j), pairs in self.pattern.pairs.items():
            own = covariance.blocks[i, j][:, pairs.of_area[areas]] / (1 + (i == j))
            own = self._members[i].expand(own)
            parts.append(transpose(self._members[j].expand(transpose(own))))
        if not parts:
            return np.zeros((len(covariance.columns), 1, 1, 1))
        return np.asarray(2 * sum(parts[1:], parts[0]))
