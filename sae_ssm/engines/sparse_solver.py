"""C = L (J + L' gram L)^-1 L' by a sparse factor, where xi has many regions or a map.

Write V for that inverse. Its entries on the factor's pattern give every area's block of C, and the
scores too: Z'PZ L = gram L V J, and the log determinant's slope in a part of J is a trace with V.
"""

from __future__ import annotations

from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.linalg import solve_triangular

from sae_ssm.engines.assembly import Assembly
from sae_ssm.engines.covariances import Covariance
from sae_ssm.engines.dense_solver import Roots
from sae_ssm.engines.factor import Factor
from sae_ssm.engines.kronecker import Kronecker
from sae_ssm.engines.pattern import Patterned, Sums
from sae_ssm.engines.space import Simultaneous
from sae_ssm.engines.structure import Structure
from sae_ssm.engines.terms import SharedTerm
from sae_ssm.exceptions import NumericalError
from sae_ssm.linalg import (
    SINGULAR,
    Array,
    cross_product,
    diagonal,
    diagonal_matrix,
    row_dot,
    stack_areas,
    times_shared,
    transpose,
)
from sae_ssm.parallel import one_thread

#: A tail's covariance gains this share of itself and of the data's, so that its root is regular.
_FLOOR = 1e-11


def _regular_root(term: SharedTerm, params: Array, information: Array) -> Array:
    """(R, length, width): triangular in the periods that can vary, and 0 in the others."""
    varies, most = term.varies, information.max(axis=1, keepdims=True)
    covariance = term.covariance(params)[:, varies][..., varies]
    vague = 1 / np.where(information > 0, information, np.where(most > 0, most, 1e100))[:, varies]
    covariance = covariance + diagonal_matrix(_FLOOR * (diagonal(covariance) + vague))
    root = np.zeros((len(covariance), len(varies), covariance.shape[1]))
    try:
        root[:, varies] = np.linalg.cholesky(covariance)
    except np.linalg.LinAlgError:
        raise NumericalError(SINGULAR) from None
    return root


class SparseSolver(Covariance):
    """The first `known` values count as known."""

    def __init__(
        self,
        gram: Patterned,
        structure: Structure,
        params: Array,
        undetermined: Array | None,
        known: int = 0,
    ) -> None:
        self.pattern = pattern = gram.pattern
        self._gram, self._given = gram, (structure, params, undetermined)
        first = len(structure.shared) - len(pattern.tails)
        self.terms = structure.shared[first:]
        constants = Kronecker(
            slice(structure.n_fixed), structure.n_fixed, np.full((1, 1, 1), 1.0 * (not known))
        )
        head = Roots([constants, *(term.root(params) for term in structure.shared[:first])])
        self._head = head.after(np.eye(pattern.head)[None])
        self._roots = [
            _regular_root(term, params, diagonal(gram.blocks[i, i]).mean(axis=1))
            for i, term in enumerate(self.terms)
        ]
        self._rhos = [term.rho(params) for term in self.terms]
        widths, spaces = [root.shape[2] for root in self._roots], [t.space for t in self.terms]
        self._assembly = Assembly.of(pattern, self._head.shape[2], widths, spaces)
        self._top, of_prior = head.precision(
            gram.columns[:, : pattern.head], np.eye(known) if known else undetermined
        )
        of_prior = of_prior + np.zeros(len(params))
        for space, rhos, width in zip(spaces, self._rhos, widths, strict=True):
            of_prior += [width * space.log_determinant(rho) for rho in rhos] if space else 0
        #: That of J + L' gram L, less that of J.
        self.log_determinant = np.array([f.log_determinant for f in self._factors]) - of_prior

    def given_constants(self, count: int) -> SparseSolver:
        return SparseSolver(self._gram, *self._given, count) if count else self

    def _halves(self) -> tuple[list[Array], dict[tuple[int, int], Array]]:
        """gram L: each tail's rows in the head's columns, and the tails' blocks."""
        columns = self._gram.columns @ self._head
        blocks = {
            (i, j): times_shared(b, self._roots[j]) for (i, j), b in self._gram.blocks.items()
        }
        return [tail.split(columns) for tail in self.pattern.tails], blocks

    @cached_property
    def _factors(self) -> list[Factor]:
        assembly, (columns, blocks) = self._assembly, self._halves()
        backs = [transpose(root)[:, None] for root in self._roots]
        panels = np.zeros((len(self._rhos[0]), assembly.tree.entries))
        panels[:, assembly.head] = self._top
        for (i, j), places in assembly.blocks.items():
            panels[:, places] = backs[i] @ blocks[i, j]
        for i, (stretch, term) in enumerate(zip(assembly.tails, self.terms, strict=True)):
            panels[:, stretch.with_head], panels[:, stretch.constraints] = backs[i] @ columns[i], 1
            for entries, rho in zip(panels, self._rhos[i], strict=True):
                entries[stretch.prior] += term.space.entries(rho)[:, None] if term.space else 1
        with one_thread(assembly.has_small_fronts):
            return [Factor(assembly.tree, entries) for entries in panels]

    def release(self) -> None:
        self.selected  # noqa: B018 - it needs the factors
        vars(self).pop("_factors", None)

    def solve(self, moment: Array) -> tuple[Array, Array]:
        """C moment, and moment' C moment."""
        mean = self.times(moment[:, None])[:, 0]
        return mean, row_dot(mean, moment)

    def _columns(self, rows: Array) -> Iterator[tuple[Factor, Array]]:
        """Each replicate's factor, with (rows @ L)' as its right-hand side."""
        pattern, vectors = self.pattern, transpose(rows)
        x = np.zeros((len(self._factors), self._assembly.tree.size, rows.shape[1]))
        x[:, : self._head.shape[2]] = transpose(self._head) @ vectors[:, : pattern.head]
        for tail, stretch, root in zip(
            pattern.tails, self._assembly.tails, self._roots, strict=True
        ):
            x[:, stretch.unknowns] = transpose(root)[:, None] @ tail.split(vectors)
        return zip(self._factors, x, strict=True)

    def between(self, rows: Array) -> Array:
        return np.array([factor.between(x) for factor, x in self._columns(rows)])

    def times(self, rows: Array) -> Array:
        pattern, x = self.pattern, np.array([factor.solve(x) for factor, x in self._columns(rows)])
        found = np.empty((len(x), pattern.size, rows.shape[1]))
        found[:, : pattern.head] = self._head @ x[:, : self._head.shape[2]]
        for tail, stretch, root in zip(
            pattern.tails, self._assembly.tails, self._roots, strict=True
        ):
            tail.split(found)[...] = root[:, None] @ x[:, stretch.unknowns]
        return transpose(found)

    def within(self, sums: Sums, values: Array) -> Array:
        roots, top = [self._head, *self._roots], np.arange(self._head.shape[2])[None]
        own = [top, *(stretch.unknowns for stretch in self._assembly.tails)]
        parts = [
            transpose(root)[:, None] @ x for root, x in zip(roots, sums.split(values), strict=True)
        ]
        unknowns = np.concatenate(
            [u[p.right].ravel() for u, p in zip(own, sums.pairs, strict=True)]
        )
        groups = np.concatenate(
            [p.left.repeat(u.shape[1]) for u, p in zip(own, sums.pairs, strict=True)]
        )
        joined = _joined(parts, len(self._factors))
        for factor, x in zip(self._factors, joined, strict=True):
            x[...] = factor.solve_within(unknowns, groups, x)
        ends = np.cumsum([part.shape[1] * part.shape[2] for part in parts])[:-1]
        solved = zip(roots, np.split(joined, ends, axis=1), parts, strict=True)
        found = [root[:, None] @ x.reshape(len(x), *part.shape[1:]) for root, x, part in solved]
        return _joined(found, len(joined))

    @cached_property
    def _inverse(self) -> _Inverse:
        """All that is kept of V."""
        assembly, pattern, roots = self._assembly, self.pattern, self._roots
        with one_thread(assembly.has_small_fronts):
            inverse = [factor.selected_inverse() for factor in self._factors]

        def at(places: Array) -> Array:
            return np.array([entries[places] for entries in inverse])

        halves, blocks = self._halves()
        columns, selected, slopes = [self._head @ at(assembly.head)], {}, []
        for stretch, root, half in zip(assembly.tails, roots, halves, strict=True):
            part = at(stretch.with_head)
            columns.append(stack_areas(root[:, None] @ part))
            slopes.append(_summed(half, part))
        for (i, j), places in assembly.blocks.items():
            part = at(places)
            selected[i, j] = times_shared(rooted := roots[i][:, None] @ part, transpose(roots[j]))
            slopes[i] = slopes[i] + _summed(blocks[i, j], part)
            if i != j:
                slopes[j] = slopes[j] + cross_product(self._gram.blocks[i, j], rooted)
        whole = np.concatenate(columns, axis=1) @ transpose(self._head)
        traces = [at(stretch.prior).sum(axis=2) for stretch in assembly.tails]
        return _Inverse(Patterned(pattern, whole, selected), slopes, traces)

    @cached_property
    def selected(self) -> Patterned:
        return self._inverse.selected

    def tail_at(self, at: slice) -> int | None:
        """The number of the tail that is this stretch of xi, if it is not in the head."""
        return next((i for i, term in enumerate(self.terms) if term.at == at), None)

    def over_channels(self, tail: int) -> Array:
        """The sum of a tail's blocks of Z'PZ, weighted by the channels' covariance, (R, m, m)."""
        varies, slope = self.terms[tail].varies, self._inverse.slopes[tail]
        found = np.zeros((len(slope), len(varies), len(varies)))
        for whole, root, rows in zip(found, self._roots[tail], slope, strict=True):
            part = solve_triangular(root[varies], rows[varies].T, trans="T", lower=True)
            whole[np.ix_(varies, varies)] = (part + part.T) / 2
        return found

    def slope_in_sar(self, tail: int) -> Array:
        """That of `log_determinant`, (R,)."""
        space, width = self.terms[tail].space, self._roots[tail].shape[2]
        assert isinstance(space, Simultaneous)
        return np.array(
            [
                space.slope_of_trace(rho, traces) - width * space.slope_of_log_determinant(rho)
                for rho, traces in zip(self._rhos[tail], self._inverse.traces[tail], strict=True)
            ]
        )


class _Inverse(NamedTuple):
    selected: Patterned
    #: For each tail: the sum over its channels of gram L V; and V's traces where J has blocks.
    slopes: list[Array]
    traces: list[Array]


def _summed(left: Array, right: Array) -> Array:
    """The sum over the channels of left right'."""
    return cross_product(transpose(left), transpose(right))


def _joined(parts: list[Array], count: int) -> Array:
    return np.concatenate(
        [stack_areas(np.broadcast_to(part, (count, *part.shape[1:]))) for part in parts], axis=1
    )
