"""A sparse Cholesky factor, by dense fronts, and the entries of the inverse on its pattern.

A front [[A, B'], [B, D]] keeps W, with W' W = A^-1, and Y = B W', and passes D - Y Y' up the tree.
Takahashi's recursion then runs down it, with X = Y W and V the inverse among the rows of B:

    below = -V X                own = W' W - X' below

Symmetric matrices are held by their lower triangles. The transpose of a panel is in Fortran's
order, so LAPACK works on it in place.
"""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy.linalg import blas, lapack

from sae_ssm.engines.elimination import Elimination, Front
from sae_ssm.exceptions import NumericalError
from sae_ssm.linalg import SINGULAR, Array

_BAND = 96


def _panel(entries: Array, front: Front) -> tuple[Array, int]:
    width = front.own.stop - front.own.start
    return entries[front.stored].reshape(-1, width), width


def _bands(front: Front, panel: Array, rest: Array) -> Iterator[tuple[Any, Array, Array]]:
    """The lower triangle of a front's remainder, in parts that stay in the cache. Each comes with
    its parent's `panel` or `rest`, flat, and its places there."""
    at, width = front.in_parent, panel.shape[1]
    split, later = int(at.searchsorted(width)), at - width
    for start in range(0, split, _BAND):
        stop = min(start + _BAND, split)
        yield np.s_[start:, start:stop], panel.ravel(), width * at[start:, None] + at[start:stop]
    for start in range(split, len(at), _BAND):
        rows, columns = slice(start, start + _BAND), slice(split, start + _BAND)
        yield (rows, columns), rest.ravel(), len(rest) * later[rows, None] + later[columns]


class Factor:
    """Of the matrix whose panels are `entries`, which it overwrites."""

    def __init__(self, tree: Elimination, entries: Array) -> None:
        self.tree, self._entries = tree, entries
        #: For a front with multipliers: A^-1 is W' diag(signs) W.
        self._signs: dict[int, Array] = {}
        waiting: dict[int, list[tuple[Front, Array]]] = defaultdict(list)
        pivots = np.empty(tree.size)
        for i, front in enumerate(tree.fronts):
            panel, width = _panel(entries, front)
            rest = np.zeros((len(front.below), len(front.below)))
            for child, remainder in waiting.pop(i, ()):
                for part, target, places in _bands(child, panel, rest):
                    np.add.at(target, places.ravel(), remainder[part].ravel())
            own, below = panel[:width], panel[width:]
            if front.is_definite:
                if lapack.dpotrf(own.T, overwrite_a=True)[1]:
                    raise NumericalError(SINGULAR)
                pivots[front.own] = own.diagonal() ** 2
                lapack.dtrtri(own.T, overwrite_c=True)
                if len(below):
                    blas.dtrmm(1, own.T, below.T, trans_a=True, overwrite_b=True)
                    blas.dsyrk(-1, below.T, 1, rest.T, trans=True, overwrite_c=True)
            else:
                pivots[front.own], self._signs[i] = _invert_indefinite(own)
                below[...] = below @ own.T
                rest -= below * self._signs[i] @ below.T
            waiting[front.parent].append((front, rest))
        if not np.all(np.isfinite(pivots) & (pivots > 0)):
            raise NumericalError(SINGULAR)
        #: That of the determinant's size.
        self.log_determinant = float(np.log(pivots).sum())

    def solve(self, columns: Array) -> Array:
        """For columns (size, n)."""
        return self._back(self._forward(columns))

    def between(self, columns: Array) -> Array:
        """columns' times their solutions, at half the cost."""
        x = self._forward(columns)
        signed = x.copy()
        for i in self._signs:
            own = self.tree.fronts[i].own
            signed[own] = self._signed(i, x[own])
        return x.T @ signed

    def _forward(self, columns: Array) -> Array:
        x = columns[self.tree.order]
        for i, front in enumerate(self.tree.fronts):
            panel, width = _panel(self._entries, front)
            x[front.own] = own = self._signed(i, panel[:width] @ x[front.own])
            x[front.below] -= panel[width:] @ own
        return x

    def colour(self, noise: Array) -> Array:
        """From independent columns, to ones whose precision is the matrix, if that is definite."""
        return self._back(noise[self.tree.order])

    def _back(self, x: Array) -> Array:
        for i, front in reversed(list(enumerate(self.tree.fronts))):
            panel, width = _panel(self._entries, front)
            rest = self._signed(i, panel[width:].T @ x[front.below])
            x[front.own] = panel[:width].T @ (x[front.own] - rest)
        return x[self.tree.position]

    def _signed(self, i: int, rows: Array) -> Array:
        return rows * self._signs[i][:, None] if i in self._signs else rows

    def selected_inverse(self) -> Array:
        """The inverse's entries, where `Elimination.places` says."""
        fronts, inverse = self.tree.fronts, np.empty_like(self._entries)
        needed, rests = Counter(front.parent for front in fronts), dict[int, Array]()
        for i, front in reversed(list(enumerate(fronts))):
            (panel, width), found = _panel(self._entries, front), _panel(inverse, front)[0]
            own, below = found[:width], found[width:]
            rest = np.zeros((len(below), len(below)))
            if front.is_definite:
                own[...] = panel[:width]
                lapack.dlauum(own.T, overwrite_c=True)
            else:
                own[...] = panel[:width].T @ self._signed(i, panel[:width])
            if (parent := front.parent) >= 0:
                above = _panel(inverse, fronts[parent])[0]
                for part, source, places in _bands(front, above, rests[parent]):
                    rest[part] = source.take(places)
                needed[parent] -= 1
                if not needed[parent]:
                    del rests[parent]
                if front.is_definite:
                    x = blas.dtrmm(1, panel[:width].T, panel[width:].T)
                else:
                    x = panel[:width].T @ self._signed(i, panel[width:].T)
                blas.dsymm(-1, rest.T, x, 0, below.T, side=1, overwrite_c=True)
                blas.dgemm(-1, x, below.T, 1, own.T, trans_b=True, overwrite_c=True)
            if needed[i]:
                rests[i] = rest
        return inverse

    def solve_within(self, unknowns: Array, groups: Array, values: Array) -> Array:
        """Each group's columns are 0 but for its `values`, (n, m), at its `unknowns`. Returns the
        solutions at those same places, which takes only the fronts between them and the root."""
        tree, count = self.tree, values.shape[1]
        at = tree.position[unknowns]
        order = np.argsort(tree.front_of[at], kind="stable")
        ends = np.searchsorted(tree.front_of[at][order], np.arange(len(tree.fronts) + 1))
        waiting: dict[int, list[tuple[Front, Array, Array]]] = defaultdict(list)
        visited = {}
        for i, front in enumerate(tree.fronts):
            given, children = order[ends[i] : ends[i + 1]], waiting.pop(i, [])
            active = np.unique(np.concatenate([groups[given], *(c[1] for c in children)]))
            if not len(active):
                continue
            panel, width = _panel(self._entries, front)
            x = np.zeros((len(panel), len(active), count))
            cells = at[given] - front.own.start, active.searchsorted(groups[given])
            x[cells] = values[given]
            for child, theirs, remainder in children:
                x[child.in_parent[:, None], active.searchsorted(theirs)] += remainder
            own = self._signed(i, panel[:width] @ x[:width].reshape(width, -1))
            rest = x[width:] - (panel[width:] @ own).reshape(x[width:].shape)
            waiting[front.parent].append((front, active, rest))
            visited[i] = active, given, cells, own
        result, solved = np.empty(values.shape), dict[int, Array]()
        needed = Counter(tree.fronts[i].parent for i in visited)
        for i, (active, given, cells, own) in reversed(visited.items()):
            panel, width = _panel(self._entries, front := tree.fronts[i])
            x = np.empty((len(panel), len(active), count))
            if (parent := front.parent) >= 0:
                columns = visited[parent][0].searchsorted(active)
                x[width:] = solved[parent][front.in_parent[:, None], columns]
                own = own - self._signed(i, panel[width:].T @ x[width:].reshape(-1, own.shape[1]))
                needed[parent] -= 1
                if not needed[parent]:
                    del solved[parent]
            x[:width] = (panel[:width].T @ own).reshape(x[:width].shape)
            result[given] = x[cells]
            if needed[i]:
                solved[i] = x
        return result


def _invert_indefinite(own: Array) -> tuple[Array, Array]:
    """Turn a pivot block into its W. Returns its pivots' sizes and signs."""
    whole = np.tril(own) + np.tril(own, -1).T
    if not np.isfinite(whole).all():
        raise NumericalError(SINGULAR)
    scale = np.ones(len(own))
    for _ in range(8):  # multipliers have other units than the values that they constrain
        scale /= np.sqrt(np.abs(whole * scale * scale[:, None]).max(axis=1))
    values, vectors = np.linalg.eigh(whole * scale * scale[:, None])
    own[...] = vectors.T * scale / np.sqrt(np.abs(values))[:, None]
    return np.abs(values) / scale**2, np.sign(values)
