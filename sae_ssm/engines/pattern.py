"""Which values of xi each area reaches, and matrices over xi that are held only there.

Every area reaches xi's *head*: the constants, and all else that loads through covariates. Of each
later stretch it reaches one channel. An area's *local* row has just those values, side by side.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations_with_replacement
from typing import NamedTuple

import numpy as np
from scipy import sparse

from sae_ssm import plan
from sae_ssm.linalg import Array, apply, row_dot, stack_areas, take_replicates, transpose


def sum_by(codes: Array, count: int, values: Array) -> Array:
    """Add up axis 1 of `values` within each code."""
    indicator = sparse.csc_array(
        (np.ones(len(codes)), codes, np.arange(len(codes) + 1)), (count, len(codes))
    )
    moved = values.swapaxes(0, 1)
    sums = indicator @ moved.reshape(len(codes), math.prod(moved.shape[1:]))
    return np.asarray(sums.reshape(count, *moved.shape[1:]).swapaxes(0, 1))


def add_by(total: Array, codes: Array, values: Array) -> None:
    """Add axis 1 of `values` to that of `total`, at each one's code."""
    if total.shape[1] < 100:
        total += sum_by(codes, total.shape[1], values)
    else:  # a run of areas has few of the codes
        present, codes = np.unique(codes, return_inverse=True)
        total[:, present] += sum_by(codes, len(present), values)


class Tail(NamedTuple):
    """A stretch after the head."""

    codes: Array  # (K,) each area's channel
    channels: int
    length: int
    at: slice  # in xi
    local: slice

    def values(self, channels: Array) -> Array:
        """Where these channels' values are in xi, (n, length)."""
        return self.at.start + self.length * channels[:, None] + np.arange(self.length)

    def split(self, array: Array) -> Array:
        """From (R, q, ...), its own part as (R, channels, length, ...)."""
        return array[:, self.at].reshape(len(array), self.channels, self.length, *array.shape[2:])


class Pairs(NamedTuple):
    """The pairs of two codes that some area has, and each area's pair."""

    left: Array
    right: Array
    of_area: Array

    @classmethod
    def of(cls, left: Array, right: Array) -> Pairs:
        count = int(right.max()) + 1
        pairs, of_area = np.unique(left * count + right, return_inverse=True)
        return cls(pairs // count, pairs % count, of_area)


class Pattern:
    """`members` are each later stretch's codes, channels and length."""

    def __init__(self, head: int, members: list[tuple[Array, int, int]]) -> None:
        self.head, self.size, self.width, self.tails = head, head, head, list[Tail]()
        for codes, channels, length in members:
            at = slice(self.size, self.size + channels * length)
            local = slice(self.width, self.width + length)
            self.tails.append(Tail(codes, channels, length, at, local))
            self.size, self.width = at.stop, local.stop
        channels = sum(tail.channels for tail in self.tails)
        self.is_sparse = plan.is_sparse(head, self.size - head, channels)
        #: How much of each row of a matrix over xi is held.
        self.row_length = self.width if self.is_sparse else self.size

    @cached_property
    def pairs(self) -> dict[tuple[int, int], Pairs]:
        """For each tail with itself and with the earlier ones."""
        numbers = combinations_with_replacement(range(len(self.tails)), 2)
        return {(i, j): Pairs.of(self.tails[i].codes, self.tails[j].codes) for j, i in numbers}

    def cells(self, i: int, j: int) -> tuple[Array, Array]:
        """The rows and columns of those pairs' blocks in a q x q matrix."""
        left, right, _ = self.pairs[i, j]
        return self.tails[i].values(left)[..., None], self.tails[j].values(right)[:, None]

    def zeros(self, count: int) -> Patterned:
        blocks = {
            (i, j): np.zeros((count, len(pairs.left), self.tails[i].length, self.tails[j].length))
            for (i, j), pairs in self.pairs.items()
        }
        return Patterned(self, np.zeros((count, self.size, self.head)), blocks)

    def select(self, whole: Array) -> Patterned:
        blocks = {key: whole[:, *self.cells(*key)] for key in self.pairs}
        return Patterned(self, whole[..., : self.head], blocks)

    def index(self, areas: int) -> Array:
        """Where each area's local values are in xi, (K, width)."""
        head = np.broadcast_to(np.arange(self.head), (areas, self.head))
        return np.hstack([head, *(tail.values(tail.codes) for tail in self.tails)])

    def local(self, vectors: Array) -> Array:
        """What each area reaches of vectors (R, q): (R, K or 1, width)."""
        return vectors[:, self.index(len(self.tails[0].codes))] if self.tails else vectors[:, None]

    def expand(self, rows: Array) -> Array:
        """From local rows, (R, K, width), to whole ones."""
        if not self.tails:
            return rows
        whole, areas = np.zeros((*rows.shape[:2], self.size)), rows.shape[1]
        whole[:, np.arange(areas)[:, None], self.index(areas)] = rows
        return whole

    def matrix(self, rows: Array) -> sparse.csr_array:
        """The same for one replicate's rows, (K, n, width), as a sparse (K * n, q)."""
        index = np.broadcast_to(self.index(len(rows))[:, None], rows.shape)
        ends = self.width * np.arange(len(rows) * rows.shape[1] + 1)
        return sparse.csr_array((rows.ravel(), index.ravel(), ends), (len(ends) - 1, self.size))


@dataclass(frozen=True)
class Patterned:
    """The entries of a symmetric matrix over xi that some area reaches together."""

    pattern: Pattern
    columns: Array  # (R, q, head)
    blocks: dict[tuple[int, int], Array]  # as `Pattern.pairs`: (R, pairs, length, length)

    def __add__(self, other: Patterned) -> Patterned:
        blocks = {key: block + other.blocks[key] for key, block in self.blocks.items()}
        return Patterned(self.pattern, self.columns + other.columns, blocks)

    def __neg__(self) -> Patterned:
        return Patterned(self.pattern, -self.columns, {k: -b for k, b in self.blocks.items()})

    def take(self, rows: Array) -> Patterned:
        blocks = {key: take_replicates(block, rows) for key, block in self.blocks.items()}
        return Patterned(self.pattern, take_replicates(self.columns, rows), blocks)

    @cached_property
    def whole(self) -> Array:
        """With 0 off the pattern."""
        pattern, head = self.pattern, self.pattern.head
        if not pattern.tails:
            return self.columns
        whole = np.zeros((len(self.columns), pattern.size, pattern.size))
        whole[:, :head], whole[..., :head] = transpose(self.columns), self.columns
        for key, block in self.blocks.items():
            rows, columns = pattern.cells(*key)
            whole[:, columns, rows] = whole[:, rows, columns] = block
        return whole

    def times(self, rows: Array) -> Array:
        """rows @ `whole`, for rows (R, n, q)."""
        pattern, head, vectors = self.pattern, self.pattern.head, transpose(rows)
        if not pattern.is_sparse:
            return rows @ self.whole
        product = self.columns @ vectors[:, :head]
        product[:, :head] += transpose(self.columns[:, head:]) @ vectors[:, head:]
        for (i, j), block in self.blocks.items():
            left, right, _ = pattern.pairs[i, j]
            sides = (i, left, j, right, block), (j, right, i, left, transpose(block))
            for to, into, of, at, matrix in sides[: 1 + (i != j)]:
                tail, moved = pattern.tails[to], matrix @ pattern.tails[of].split(vectors)[:, at]
                sums = sum_by(into, tail.channels, moved)
                product[:, tail.at] += sums.reshape(len(sums), -1, sums.shape[3])
        return transpose(product)

    def squares(self, rows: Array, areas: Array | slice = slice(None)) -> Array:
        """row' this row, for a local row of each of these areas, (R, n, width)."""
        pattern, head = self.pattern, self.pattern.head
        pulled, total = rows[..., :head] @ self.columns[:, :head], 0.0
        for tail in pattern.tails:
            own = tail.split(self.columns)[:, tail.codes[areas]]
            pulled += 2 * np.einsum("...t,...th->...h", rows[..., tail.local], own)
        for (i, j), block in self.blocks.items():
            left, right = (rows[..., pattern.tails[n].local] for n in (i, j))
            moved = apply(block[:, pattern.pairs[i, j].of_area[areas]], right)
            total += (1 + (i != j)) * row_dot(left, moved)
        return np.asarray(total + row_dot(pulled, rows[..., :head]))


class Sums:
    """Local rows added up by group. A group's m rows are held as (R, entries, m), where each entry
    is one of the `unknowns` of xi that one of the `groups` reaches."""

    def __init__(self, pattern: Pattern, group: Array, count: int) -> None:
        head = Tail(0 * group, 1, pattern.head, slice(0, pattern.head), slice(0, pattern.head))
        self.count, self._tails = count, [head, *pattern.tails]
        #: For the head and each tail, the pairs of a group and a channel.
        self.pairs = [Pairs.of(group, tail.codes) for tail in self._tails]
        self._parts = parts = list(zip(self._tails, self.pairs, strict=True))
        self.unknowns = np.concatenate([tail.values(pairs.right).ravel() for tail, pairs in parts])
        self.groups = np.concatenate([pairs.left.repeat(tail.length) for tail, pairs in parts])

    def split(self, values: Array) -> Iterator[Array]:
        """For the head and each tail, (R, pairs, length, m)."""
        start = 0
        for tail, pairs in self._parts:
            part = values[:, start : (start := start + len(pairs.left) * tail.length)]
            yield part.reshape(len(values), len(pairs.left), tail.length, values.shape[2])

    def add(self, rows: Array, areas: slice = slice(None)) -> Array:
        """From local rows, (R, K, m, width)."""
        sums = (
            sum_by(pairs.of_area[areas], len(pairs.left), rows[..., tail.local])
            for tail, pairs in self._parts
        )
        return np.concatenate([stack_areas(transpose(part)) for part in sums], axis=1)

    def of_areas(self, values: Array) -> Array:
        """What each area reaches of its own group's rows, (R, K, m, width)."""
        parts = zip(self.split(values), self.pairs, strict=True)
        return np.concatenate([transpose(part)[:, pairs.of_area] for part, pairs in parts], axis=3)

    def products(self, left: Array, right: Array) -> Array:
        """Each group's inner products of two sets of rows, (R, groups, m, m)."""
        parts = zip(self.split(left), self.split(right), self.pairs, strict=True)
        return np.sum([sum_by(p.left, self.count, transpose(a) @ b) for a, b, p in parts], axis=0)
