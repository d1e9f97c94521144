"""What the data say of xi, the vector of all that the areas share.

With S_k an area's covariance given xi, and L L' the prior covariance of xi:

    gram = sum Z_k' S_k^-1 Z_k              moment = sum Z_k' S_k^-1 y_k
    C = L (J + L' gram L)^-1 L'             xi's estimate = C moment

J is the identity, with 0 for the unknown constants and a spatial precision for channels that have
one. C is the covariance of xi given the data. The gram is held on its `Pattern`, and is factored by
that pattern or, if it is small, as a whole. Callers ask for C's products and for each area's block;
only `sae_ssm.estimation.traces` reads a whole matrix.
"""

from __future__ import annotations

import copy
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from sae_ssm.engines.dense_solver import DenseSolver
from sae_ssm.engines.kronecker import Kronecker
from sae_ssm.engines.pattern import Patterned
from sae_ssm.engines.sparse_solver import SparseSolver
from sae_ssm.engines.structure import Structure
from sae_ssm.linalg import Array, take_replicates, transpose

Solver = DenseSolver | SparseSolver


@dataclass(frozen=True)
class Evidence:
    """All that the areas say about xi."""

    gram: Patterned
    moment: Array  # (R, q)
    deviance: Array  # (R,) -2 log-likelihood at xi = 0
    log_jacobian: Array  # (R,)

    def take(self, rows: Array) -> Evidence:
        _, *arrays = vars(self).values()
        return Evidence(self.gram.take(rows), *(take_replicates(x, rows) for x in arrays))


class Posterior:
    """The distribution of xi given the data. With `periods`, it holds for those first ones alone.

    `undetermined` projects onto the unknown constants that the data do not reach; they are given
    a unit prior, which moves nothing that is determined.
    """

    def __init__(
        self,
        sums: Evidence,
        structure: Structure,
        params: Array,
        undetermined: Array | None,
        periods: int | None = None,
    ) -> None:
        self.undetermined, self.n_fixed, self.pattern = (
            undetermined,
            structure.n_fixed,
            sums.gram.pattern,
        )
        self.structure, self.params = structure, params
        self._products: tuple[Any, dict[int, Array]] = None, {}
        self._projected: dict[object, Array] = {}
        self.covariance: Solver = (
            SparseSolver(sums.gram, structure, params, undetermined)
            if self.pattern.is_sparse
            else DenseSolver.of(sums.gram, structure.roots(params, periods), undetermined)
        )
        self._solvers = {True: self.covariance}
        self._solve(sums)

    def given(self, moment: Array, deviance: Array) -> Posterior:
        """For other estimates with the same covariance."""
        other = copy.copy(self)
        vars(other).pop("weighted_residual", None)
        other._solve(replace(self.sums, moment=moment, deviance=deviance))
        return other

    def _solve(self, sums: Evidence) -> None:
        self.sums, (self.mean, explained) = sums, self.covariance.solve(sums.moment)
        self._deviance = sums.deviance - explained

    def solver(self, restricted: bool) -> Solver:
        """C; or for the full likelihood, C with the unknown constants taken as known."""
        if restricted not in self._solvers:
            self._solvers[restricted] = self.covariance.given_constants(self.n_fixed)
        return self._solvers[restricted]

    def loglike(self, restricted: bool = True) -> Array:
        value = -(self.solver(restricted).log_determinant + self._deviance) / 2
        return np.asarray(value + self.sums.log_jacobian if restricted else value)

    @cached_property
    def weighted_residual(self) -> Array:
        """Z' P y, where P is the projection of the restricted likelihood."""
        return self.sums.moment - self.sums.gram.times(self.mean[:, None])[:, 0]

    def projected(self, rows: Array, restricted: bool = True) -> Array:
        """rows Z'PZ rows', where Z'PZ = gram - gram C gram."""
        moved = self.sums.gram.times(rows)
        return moved @ transpose(rows) - self.solver(restricted).between(moved)

    def projected_block(self, values: Array, restricted: bool) -> Array:
        """Z'PZ among some of xi's values."""
        if (key := (restricted, values.tobytes())) not in self._projected:
            rows = np.zeros((1, len(values), self.pattern.size))
            rows[0, np.arange(len(values)), values] = 1
            self._projected[key] = self.projected(rows, restricted)
        return self._projected[key]

    # Whole matrices

    def whole_projected(self, restricted: bool = True) -> Array:
        """Z' P Z."""
        if restricted not in self._projected:
            gram, solver = self.sums.gram, self.solver(restricted)
            if self.pattern.is_sparse:
                explained = gram.times(transpose(gram.times(solver.whole)))
            else:
                explained = solver.between(gram.whole)
            self._projected[restricted] = gram.whole - explained
        return self._projected[restricted]

    def whole_products(self, gradient: dict[int, Kronecker]) -> dict[int, Array]:
        """Z'PZ times each derivative of the prior, in that derivative's own columns."""
        if self._products[0] is not gradient:
            self._products = (
                gradient,
                {i: c.after(self.whole_projected()[..., c.at]) for i, c in gradient.items()},
            )
        return self._products[1]

    def whole_unexplained(self, restricted: bool = True) -> Array:
        """I - C gram."""
        gram, solver = self.sums.gram, self.solver(restricted)
        if isinstance(solver, SparseSolver):
            return np.eye(self.pattern.size) - gram.times(solver.whole)
        return np.eye(self.pattern.size) - solver.root @ (transpose(solver.root) @ gram.whole)
