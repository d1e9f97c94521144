"""A covariance of xi, and all that may be asked of one however it is held."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cached_property
from typing import Any, cast

import numpy as np

from sae_ssm import plan
from sae_ssm.engines.loadings import Loadings
from sae_ssm.engines.pattern import Pattern, Patterned, Sums
from sae_ssm.linalg import Array, row_dot, stack_areas, transpose


class Covariance(ABC):
    """C, or what the parameters' error adds to it."""

    pattern: Pattern

    @abstractmethod
    def times(self, rows: Array) -> Array:
        """rows @ this, for rows (R, n, q)."""

    @cached_property
    def whole(self) -> Array:
        """(R, q, q)"""
        return self.times(np.eye(self.pattern.size)[None])

    @cached_property
    def selected(self) -> Patterned:
        return self.pattern.select(self.whole)

    def between(self, rows: Array) -> Array:
        """rows @ this @ rows'"""
        return self.times(rows) @ transpose(rows)

    def of_areas(self, loadings: Loadings, areas: slice) -> Array:
        """For each area, a T x T matrix whose symmetric part is Z_k this Z_k'."""
        return loadings.spread(self.selected, areas)

    def variances(self, rows: Array) -> Array:
        """Those of the areas' local rows, (R, K, width)."""
        if self.pattern.is_sparse:
            return self.selected.squares(rows)
        return self._variances(self.pattern.expand(rows))

    def _variances(self, rows: Array) -> Array:
        return row_dot(self.times(rows), rows)

    def within(self, sums: Sums, values: Array) -> Array:
        """Each group's rows times this, at the values of xi that the group reaches."""
        found, size = [], plan.panels_at_once(len(values) * sums.count * self.pattern.size + 1)
        for part in np.split(values, range(size, values.shape[2], size), axis=2):
            rows = np.zeros((len(values), sums.count, part.shape[2], self.pattern.size))
            transpose(rows)[:, sums.groups, sums.unknowns] = part
            pulled = self.times(stack_areas(rows))
            pulled = pulled.reshape(len(pulled), *rows.shape[1:])
            found.append(transpose(pulled)[:, sums.groups, sums.unknowns])
        return np.concatenate(found, axis=2)

    def release(self) -> None:  # noqa: B027
        """Free whatever is large and can be made again."""


class Whole(Covariance):
    def __init__(self, pattern: Pattern, whole: Array) -> None:
        self.pattern, self.whole = pattern, whole

    def times(self, rows: Array) -> Array:
        return rows @ self.whole


class Rooted(Covariance):
    """root @ root', for a `root` of (R, q, r)."""

    root: Array

    def times(self, rows: Array) -> Array:
        if rows.shape[1] > self.root.shape[2] / 2 and not self.pattern.is_sparse:
            return rows @ self.whole
        return rows @ self.root @ transpose(self.root)

    @cached_property
    def whole(self) -> Array:
        return self.root @ transpose(self.root)

    def between(self, rows: Array) -> Array:
        return (half := rows @ self.root) @ transpose(half)

    def _variances(self, rows: Array) -> Array:
        return row_dot(half := rows @ self.root, half)


class Thin(Rooted):
    """With a root of few columns, of a xi too large for a whole matrix."""

    def __init__(self, pattern: Pattern, root: Array) -> None:
        self.pattern, self.root = pattern, root

    @cached_property
    def selected(self) -> Patterned:
        pattern, blocks = self.pattern, {}
        for (i, j), (left, right, _) in pattern.pairs.items():
            one, other = (pattern.tails[n].split(self.root) for n in (i, j))
            blocks[i, j] = one[:, left] @ transpose(other[:, right])
        return Patterned(pattern, self.root @ transpose(self.root[:, : pattern.head]), blocks)

    def within(self, sums: Sums, values: Array) -> Array:
        rows = self.root[:, sums.unknowns]
        return np.einsum("...nr,...nrm->...nm", rows, sums.products(rows, values)[:, sums.groups])


class Combined(Covariance):
    """The sum of some, less another."""

    def __init__(self, added: list[Covariance], less: Covariance) -> None:
        self.pattern, self._added, self._less = less.pattern, added, less

    def _of(self, take: Callable[[Covariance], Any]) -> Any:
        return sum(map(take, self._added), -take(self._less))

    def times(self, rows: Array) -> Array:
        return np.asarray(self._of(lambda part: part.times(rows)))

    @cached_property
    def selected(self) -> Patterned:
        return cast(Patterned, self._of(lambda part: part.selected))

    def within(self, sums: Sums, values: Array) -> Array:
        return np.asarray(self._of(lambda part: part.within(sums, values)))


def root_of(covariance: Covariance, added: Covariance | None = None) -> Array:
    """A root of one replicate's, plus `added`, less any negative part, whatever xi's units."""
    whole = covariance.whole[0] if added is None else covariance.whole[0] + added.whole[0]
    sd = np.sqrt(np.maximum(np.diag(whole), 0))
    units = np.where(sd > 0, sd, np.inf)
    values, vectors = np.linalg.eigh(whole / units / units[:, None])
    return np.asarray(sd[:, None] * vectors * np.sqrt(np.maximum(values, 0)))
