"""Z, which takes the latent vector xi to the cells, held by its structure and never as an array.

xi is a run of stretches. Each has G channels, each with one value or with one per period, in the
order (channel, period). A cell loads on a channel through a covariate, or by belonging to it.
A stretch with a `reach` loads on the true cells, which that matrix takes to those of the block.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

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
        count, size, n, _ = weights.shape
        rows = np.zeros((size, self.channels, count, n, self.length))
        rows[np.arange(size), self.codes[areas]] = self.collapse(weights, 3).swapaxes(0, 1)
        return rows.transpose(2, 0, 3, 1, 4).reshape(count, size, n, self.size)


def sum_by(codes: Array, count: int, values: Array) -> Array:
    """Add up axis 1 of `values` within each code."""
    indicator = sparse.csc_array(
        (np.ones(len(codes)), codes, np.arange(len(codes) + 1)), (count, len(codes))
    )
    moved = values.swapaxes(0, 1)
    return (
        (indicator @ moved.reshape(len(codes), -1)).reshape(count, *moved.shape[1:]).swapaxes(0, 1)
    )


class Loadings:
    """All the stretches. Those with covariates come first."""

    def __init__(self, stretches: list[Covariates | Members]) -> None:
        ends = np.cumsum([0] + [stretch.size for stretch in stretches]).tolist()
        self.stretches, self.size = stretches, ends[-1]
        self.slices = [slice(a, b) for a, b in zip(ends, ends[1:], strict=False)]
        self._placed = [pair for pair in zip(stretches, self.slices, strict=True) if pair[0].size]
        #: The widest working array of an area is T by this.
        self.width = sum(stretch.size for stretch in stretches if isinstance(stretch, Covariates))

    def take(self, rows: Array) -> Loadings:
        return Loadings(
            [
                replace(stretch, x=take_replicates(stretch.x, rows))
                if isinstance(stretch, Covariates)
                else stretch
                for stretch in self.stretches
            ]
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
        """Each area's weights times its Z: (R, K, n, T) to (R, K, n, q). Keep n small."""
        parts = [stretch.rows(weights, areas) for stretch in self.stretches]
        shape = np.broadcast_shapes(*(part.shape[:3] for part in parts))
        return np.concatenate([np.broadcast_to(p, (*shape, p.shape[3])) for p in parts], axis=3)

    def add_gram(self, lower: Array, blocks: Array, areas: slice) -> None:
        """Add the sum of Z_k' blocks_k Z_k to `lower`, (R, q, q), in its lower block triangle."""
        for j, (right, columns) in enumerate(self._placed):
            if isinstance(right, Covariates):
                product = right.rows(blocks, areas)
                for left, rows in self._placed[j:]:
                    lower[:, rows, columns] += left.gather(product, areas)
                continue
            for left, rows in self._placed[j:]:
                assert isinstance(left, Members)
                _add_pairs(lower, left, rows, right, columns, blocks, areas)

    def cross_gram(self, left: Members, blocks: Array, areas: slice) -> Array:
        """The sum of L_k' blocks_k Z_k, (R, left.size, q), for an L that is no stretch of Z."""
        total, rows = np.zeros((len(blocks), left.size, self.size)), slice(0, left.size)
        for right, columns in self._placed:
            if isinstance(right, Covariates):
                total[..., columns] = left.gather(right.rows(blocks, areas), areas)
            else:
                _add_pairs(total, left, rows, right, columns, blocks, areas)
        return total

    def mirrored(self, lower: Array) -> Array:
        """Complete what `add_gram` has summed."""
        for _, columns in self._placed:
            lower[:, columns, columns.stop :] = transpose(lower[:, columns.stop :, columns])
        return lower

    def spread(self, covariance: Array, areas: slice) -> Array:
        """For each area, a T x T matrix whose symmetric part is Z_k covariance Z_k'."""
        total = None
        for j, (right, columns) in enumerate(self._placed):
            parts = []
            for left, rows in self._placed[j:]:
                twice = 1 if left is right else 2
                if isinstance(right, Covariates):
                    parts.append(left.load(twice * covariance[:, rows, columns], areas))
                else:
                    assert isinstance(left, Members)
                    codes = left.codes[areas], right.codes[areas]
                    cells = _pair_cells(left, rows, right, columns, *codes)
                    part = twice * covariance[:, cells[0], cells[1]]
                    parts.append(transpose(right.expand(transpose(left.expand(part)))))
            part = sum(parts[1:], parts[0])
            part = right.columns(part, areas) if isinstance(right, Covariates) else part
            total = part if total is None else total + part
        return np.zeros((len(covariance), 1, 1, 1)) if total is None else total


def _add_pairs(
    total: Array,
    left: Members,
    rows: slice,
    right: Members,
    columns: slice,
    blocks: Array,
    areas: slice,
) -> None:
    """Add each area's block to that of its pair of channels."""
    codes = left.codes[areas] * right.channels + right.codes[areas]
    pairs, codes = np.unique(codes, return_inverse=True)
    sums = sum_by(codes, len(pairs), left.collapse(right.collapse(blocks, 3), 2))
    cells = _pair_cells(left, rows, right, columns, *np.divmod(pairs, right.channels))
    total[:, cells[0], cells[1]] += sums


def _pair_cells(
    left: Members, rows: slice, right: Members, columns: slice, first: Array, second: Array
) -> tuple[Array, Array]:
    """Where the block of each pair of channels lies in a q x q matrix."""
    down = rows.start + left.length * first[:, None, None] + np.arange(left.length)[:, None]
    return down, columns.start + right.length * second[:, None, None] + np.arange(right.length)
