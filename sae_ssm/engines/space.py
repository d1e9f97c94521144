"""Correlation between areas, by a sparse precision Q.

The simultaneous autoregression is u = rho W u + noise. W holds each area's neighbours, with rows
that sum to 1 (or to 0, for an island), so Q = (I - rho W)' (I - rho W).

The conditional one has no parameter. Q is the graph's Laplacian, and u adds up to 0 over each
connected piece. Each piece is scaled so that its variances have a geometric mean of 1, and an
island has that variance.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cached_property, lru_cache, partial
from typing import Any

import numpy as np
from numpy.polynomial import polynomial
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import eigsh, splu

from sae_ssm import plan
from sae_ssm.engines.elimination import Elimination
from sae_ssm.engines.factor import Factor
from sae_ssm.linalg import Array, transpose

#: Multiplies rows, (R, n, channels), by each replicate's symmetric matrix.
Symmetric = Callable[[Array], Array]


class Space(ABC):
    """Channels that are the areas themselves or, with a `basis` (K, channels), smooth patterns.

    `terms` are the coefficients of Q as a polynomial in rho.
    """

    #: The sets of channels that add up to 0, as rows.
    pieces: Any = None

    def __init__(self, terms: list[Any], basis: Array | None = None) -> None:
        self.basis, self.channels = basis, int(terms[0].shape[0])
        self._terms = terms = [sparse.csr_array(term) for term in terms]
        lower = sparse.tril(sum(map(abs, terms), sparse.eye_array(self.channels)), format="coo")
        #: Where Q's lower triangle has entries, (2, n).
        self.edges = np.array([lower.row, lower.col], int)
        self._coefficients = np.array([np.ravel(term[lower.row, lower.col]) for term in terms])

    def entries(self, rho: float) -> Array:
        """Q at `edges`."""
        return np.asarray(polynomial.polyval(rho, self._coefficients))

    def slope_of_trace(self, rho: float, entries: Array) -> float:
        """That of tr(Q M) in rho, for a symmetric M with these `entries` at `edges`."""
        slopes = polynomial.polyval(rho, polynomial.polyder(self._coefficients))
        return float((2 - np.equal(*self.edges)) * slopes @ entries)

    def _dense(self, entries: Array) -> Array:
        whole = np.zeros((self.channels, self.channels))
        whole[tuple(self.edges)] = whole[tuple(self.edges[::-1])] = entries
        return whole

    def dense_precision(self, rho: float) -> Array:
        return self._dense(self.entries(rho))

    @cached_property
    def _tree(self) -> tuple[Elimination, Array]:
        tree = Elimination(np.arange(self.channels), self.edges)
        return tree, tree.places(*self.edges)

    def _factored(self, entries: Array) -> Factor:
        tree, places = self._tree
        panels = np.zeros(tree.entries)
        panels[places] = entries
        return Factor(tree, panels)

    @abstractmethod
    def log_determinant(self, rho: float) -> float:
        """Of Q, bordered by any constraints."""

    @abstractmethod
    def covariance(self, rhos: Array) -> tuple[Symmetric, Symmetric | None]:
        """That of u, and its derivative, at each replicate's rho."""

    @abstractmethod
    def colour(self, rho: float, noise: Array) -> Array:
        """u from independent noise, (..., channels, m)."""


def _by_columns(change: Callable[[Array], Array], rows: Array) -> Array:
    """For rows (..., channels), what `change` does to columns."""
    return change(rows.reshape(-1, rows.shape[-1]).T).T.reshape(rows.shape)


class Simultaneous(Space):
    def __init__(self, weights: Any, basis: Array | None = None) -> None:
        self.weights = w = sparse.csr_array(weights)
        super().__init__([sparse.eye_array(w.shape[0]), -(w + w.T), w.T @ w], basis)

    @classmethod
    def of(cls, adjacency: Any, rank: int | None = None) -> Space:
        """With `rank`, only that many of the smoothest eigenvectors of the graph's Laplacian.

        If W v = lambda v, that pattern's share of u has the variance 1 / (1 - rho lambda) ** 2.
        """
        degree = np.asarray(adjacency.sum(axis=1)).ravel()
        if rank is None or rank >= len(degree):
            return cls(_scaled(adjacency, 1 / np.where(degree > 0, degree, 1), 1))
        both = (adjacency + adjacency.T) / 2
        degree = np.asarray(both.sum(axis=1)).ravel()
        scale = np.where(degree > 0, degree, np.inf) ** -0.5
        values, vectors = _largest(_scaled(both, scale, scale), rank, 1.001)
        basis = scale[:, None] * vectors * np.sqrt(degree @ vectors**2)
        return cls(sparse.diags(np.minimum(values, 1)), basis)

    def log_determinant(self, rho: float) -> float:
        if self.channels < plan.SPARSE_AREAS:
            return float(np.linalg.slogdet(self.dense_precision(rho))[1])
        return _factor_at(self, rho).log_determinant

    def slope_of_log_determinant(self, rho: float) -> float:
        return self.slope_of_trace(rho, _factor_at(self, rho).selected_inverse()[self._tree[1]])

    def covariance(self, rhos: Array) -> tuple[Symmetric, Symmetric]:
        if self.channels < plan.SPARSE_AREAS:
            inverse = np.linalg.inv([self.dense_precision(rho) for rho in rhos])
            linear, square = map(self._dense, self._coefficients[1:])
            slope = -inverse @ (linear + 2 * rhos[:, None, None] * square) @ inverse
            return (lambda rows: rows @ inverse), (lambda rows: rows @ slope)

        def across(rows: Array, is_slope: bool = False) -> Array:
            rows, found = np.broadcast_to(rows, (len(rhos), *rows.shape[1:])), []
            for part, rho in zip(rows, rhos.tolist(), strict=True):
                solved = (solve := _factor_at(self, rho).solve)(part.T)
                if is_slope:
                    solved = -solve((self._terms[1] + 2 * rho * self._terms[2]) @ solved)
                found.append(solved.T)
            return np.array(found)

        return across, partial(across, is_slope=True)

    def colour(self, rho: float, noise: Array) -> Array:
        operator = sparse.csc_array(self._terms[0] - rho * self.weights)
        return transpose(_by_columns(splu(operator).solve, transpose(noise)))


@lru_cache(maxsize=2)
def _factor_at(space: Simultaneous, rho: float) -> Factor:
    """A step of a climb asks for it several times."""
    return space._factored(space.entries(rho))


class Conditional(Space):
    """Q is singular. With one area of each piece tied to 0 it is not, and centring unties it."""

    def __init__(self, adjacency: Any) -> None:
        both = (adjacency + adjacency.T) / 2
        degree = np.asarray(both.sum(axis=1)).ravel()
        super().__init__([sparse.diags(degree + (degree == 0)) - both])
        linked = np.flatnonzero(degree > 0)
        labels = connected_components(both, directed=False)[1][linked]
        _, first, piece, self._sizes = np.unique(labels, True, True, True)
        self.pieces = sparse.csr_array(
            (np.ones(len(linked)), (piece, linked)), (len(first), len(degree))
        )
        on_diagonal = np.equal(*self.edges)
        self._tied = on_diagonal & np.isin(self.edges[0], linked[first])
        factor = self._tied_factor()  # before it is scaled
        alone = np.empty(self.channels)
        alone[self.edges[0, on_diagonal]] = factor.selected_inverse()[self._tree[1][on_diagonal]]
        shares = np.bincount(linked, 1 / self._sizes[piece], self.channels)
        with_mean = factor.solve(shares[:, None])
        variances = alone - (with_mean + self._centred(with_mean))[:, 0]
        logs = self.pieces.T @ (self.pieces @ np.log(variances) / self._sizes)
        self._coefficients *= np.exp(logs)[self.edges[0]]
        self._terms = [_scaled(self._terms[0], np.exp(logs), 1)]

    @classmethod
    def of(cls, adjacency: Any, rank: int | None = None) -> Space:
        """With `rank`, only that many of the covariance's main eigenvectors."""
        space = cls(adjacency)
        if rank is None or rank + (flat := space.pieces.shape[0]) >= space.channels:
            return space
        values, vectors = _largest(-space._terms[0], rank + flat, 1e-3)
        return Simultaneous(
            sparse.csr_array((rank, rank)), vectors[:, :rank] / np.sqrt(-values[:rank])
        )

    def _centred(self, columns: Array) -> Array:
        return np.asarray(columns - self.pieces.T @ (self.pieces @ columns / self._sizes[:, None]))

    def _tied_factor(self) -> Factor:
        return self._factored(self.entries(0) * (1 + self._tied))

    @cached_property
    def _factor(self) -> Factor:
        return self._tied_factor()

    def log_determinant(self, rho: float) -> float:
        ties = np.log(self.entries(0)[self._tied]).sum()
        return float(self._factor.log_determinant - ties + 2 * np.log(self._sizes).sum())

    def covariance(self, rhos: Array) -> tuple[Symmetric, None]:
        def times(columns: Array) -> Array:
            return self._centred(self._factor.solve(self._centred(columns)))

        return partial(_by_columns, times), None

    def colour(self, rho: float, noise: Array) -> Array:
        def coloured(columns: Array) -> Array:
            return self._centred(self._factor.colour(columns))

        return transpose(_by_columns(coloured, transpose(noise)))

    @cached_property
    def half(self) -> Array:
        """The symmetric root of the covariance."""
        values, vectors = np.linalg.eigh(self.dense_precision(0))
        values[: self.pieces.shape[0]] = np.inf
        return np.asarray(vectors / np.sqrt(values) @ vectors.T)


def _largest(matrix: Any, count: int, above: float) -> tuple[Array, Array]:
    """A symmetric matrix's largest eigenvalues, rising, and their vectors. None is `above`."""
    if (size := matrix.shape[0]) < max(3 * count, 600):
        values, vectors = np.linalg.eigh(matrix.toarray())
    else:
        start = np.cos(np.arange(size))
        values, vectors = eigsh(sparse.csc_array(matrix), count, sigma=above, v0=start)
    order = np.argsort(values)[-count:]
    return values[order], vectors[:, order]


def _scaled(matrix: Any, rows: Any, columns: Any) -> Any:
    size = matrix.shape[0]
    return sparse.diags(rows * np.ones(size)) @ matrix @ sparse.diags(columns * np.ones(size))
