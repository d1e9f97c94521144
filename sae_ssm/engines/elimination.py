"""The order in which to eliminate a sparse symmetric system, and where its factor has entries.

The unknowns come in *nodes*, such as a region's values over time, and only the nodes' graph is
ordered. Nodes that are eliminated together make a *front*: a dense panel of their own columns, with
a row for each of them and for each later unknown that they reach.
"""

from __future__ import annotations

from collections import defaultdict
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import spilu

from sae_ssm.linalg import Array

#: What a front's copies cost for each entry, and its calls, in arithmetical operations.
_COPIES, _CALLS = 300, 2e6


class Front(NamedTuple):
    """Positions are in the order of elimination."""

    own: slice
    below: Array
    #: The front that takes its remainder, or -1; and where `below` is among that one's rows.
    parent: int
    in_parent: Array
    #: Where its panel is, in one array of them all.
    stored: slice
    is_definite: bool


def _minimum_degree(graph: Any) -> Array:
    """SuperLU's order. Nodes that touch a large part of the graph would slow it, and come last."""
    degree = np.diff(graph.indptr)
    is_hub = degree > max(10 * np.sqrt(len(degree)), 50)
    rest, hubs = np.flatnonzero(~is_hub), np.flatnonzero(is_hub)
    if len(rest) > 1:
        matrix = sparse.csc_matrix(graph[rest][:, rest] + sparse.diags(degree[rest] + 1.0))
        options = {"permc_spec": "MMD_AT_PLUS_A", "options": {"SymmetricMode": True}}
        rest = rest[np.argsort(spilu(matrix, 1, 1, diag_pivot_thresh=0, **options).perm_c)]
    return np.concatenate([rest, hubs[np.argsort(degree[hubs], kind="stable")]])


def _cost(own: int, below: int) -> float:
    """Of a front's factor and inverse, in arithmetical operations."""
    return (
        own * (1.3 * own**2 + 4 * own * below + 3 * below**2)
        + _COPIES * (own + below) ** 2
        + _CALLS
    )


def _merged(later: Any, widths: list[int], alone: list[bool]) -> Array:
    """For each node the last one of its front. `later` has each node's later neighbours."""
    ends, indices = later.indptr.tolist(), later.indices.tolist()
    own, below, joins = widths.copy(), [0] * len(widths), list(range(len(widths)))
    reached: dict[int, set[int]] = {}
    children: dict[int, list[int]] = defaultdict(list)

    def merges(one: int, other: int, rows: int) -> bool:
        apart = _cost(own[one], below[one]) + _cost(own[other], below[other])
        if alone[one] or alone[other] or _cost(own[one] + own[other], rows) > apart:
            return False
        joins[one], own[other], below[other] = other, own[one] + own[other], rows
        return True

    def join_siblings(nodes: list[int], most: int) -> None:
        for one, other in pairwise(nodes):
            merges(one, other, min(below[one] + below[other], most))

    for node in range(len(widths)):
        reach = reached.pop(node, set())
        reach.update(indices[ends[node] : ends[node + 1]])
        reach.discard(node)
        below[node] = sum(map(widths.__getitem__, reach))
        nearest = sorted(children.pop(node, ()), key=below.__getitem__, reverse=True)
        left = sorted(child for child in nearest if not merges(child, node, below[node]))
        join_siblings(left, widths[node] + below[node])
        children[parent := min(reach, default=-1)].append(node)
        if len(known := reached.get(parent, set())) > len(reach):
            reach, known = known, reach
        reach |= known
        reached[parent] = reach
    join_siblings(children[-1], 0)
    for node in reversed(range(len(joins))):
        joins[node] = joins[joins[node]]
    return np.array(joins)


def _ranges(starts: Array, lengths: Array) -> Array:
    """Runs of integers, end to end."""
    return np.arange(lengths.sum()) + np.repeat(starts - lengths.cumsum() + lengths, lengths)


class Elimination:
    """For unknowns with these `nodes`, linked by `edges`, (2, n).

    The `constrained` nodes hold Lagrange multipliers, so their pivots are not positive.
    """

    def __init__(self, nodes: Array, edges: Array, constrained: Array | None = None) -> None:
        widths = np.bincount(nodes)
        count, self.size = len(widths), len(nodes)
        alone = np.zeros(count, bool)
        alone[[] if constrained is None else constrained] = True
        one, other = edges[:, edges[0] != edges[1]]
        graph = sparse.csr_array((np.ones(len(one)), (one, other)), (count, count))
        graph = sparse.csr_array((graph + graph.T) > 0).astype(float)

        order = _minimum_degree(graph)
        later = sparse.triu(graph[order][:, order], format="csr")
        last = _merged(later, widths[order].tolist(), alone[order].tolist())
        order = order[np.argsort(last, kind="stable")]
        #: The unknowns in the order of elimination, and each one's position in it.
        self.order = np.argsort(np.argsort(order)[nodes], kind="stable")
        self.position = np.argsort(self.order)
        counts = np.unique(last, return_counts=True)[1]
        self.fronts = self._fronts(graph[order][:, order], counts, widths[order], alone[order])
        self.entries = self.fronts[-1].stored.stop

        self._starts, self._widths, self._offsets = np.array(
            [(f.own.start, f.own.stop - f.own.start, f.stored.start) for f in self.fronts]
        ).T
        self.front_of = np.repeat(np.arange(len(self.fronts)), self._widths)
        rows = [np.r_[f.own, f.below] + i * self.size for i, f in enumerate(self.fronts)]
        self._rows, self._first_rows = np.concatenate(rows), np.cumsum([0, *map(len, rows)])

    @staticmethod
    def _fronts(graph: Any, counts: Array, widths: Array, alone: Array) -> list[Front]:
        ends, starts = np.r_[0, counts.cumsum()].tolist(), np.r_[0, widths.cumsum()]
        front_of = np.repeat(np.arange(len(counts)), counts)
        waiting: dict[int, list[tuple[int, Array]]] = defaultdict(list)
        fronts, stored = list[Front](), 0
        for i, (first, end) in enumerate(pairwise(ends)):
            children = waiting.pop(i, [])
            linked = graph.indices[graph.indptr[first] : graph.indptr[end]]
            reach = np.unique(np.concatenate([linked, *(nodes for _, nodes in children)]))
            reach = reach[reach >= end]
            own = slice(int(starts[first]), int(starts[end]))
            below = _ranges(starts[reach], widths[reach])
            rows = np.r_[own, below]
            for child, _ in children:
                fronts[child] = fronts[child]._replace(
                    parent=i, in_parent=rows.searchsorted(fronts[child].below)
                )
            if len(reach):
                waiting[int(front_of[reach[0]])].append((i, reach))
            panel = slice(stored, stored := stored + len(rows) * (own.stop - own.start))
            fronts.append(Front(own, below, -1, below, panel, not alone[first]))
        return fronts

    def places(self, rows: Array, columns: Array) -> Array:
        """Where the panels hold these entries, whose nodes must be linked or the same."""
        one, other = self.position[rows], self.position[columns]
        column = np.minimum(one, other)
        front = self.front_of[column]
        row = self._rows.searchsorted(np.maximum(one, other) + front * self.size)
        row -= self._first_rows[front]
        return self._offsets[front] + row * self._widths[front] + column - self._starts[front]
