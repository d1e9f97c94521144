"""Where each block of J + L' gram L goes in its sparse factor.

The unknowns are the head's, then each tail's by channel, and then the multipliers that hold a
conditional autoregression to its sums. A node of the graph is the head, a region, or an area with
all its spatial values. Multipliers join the first area of their piece.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from sae_ssm import plan
from sae_ssm.engines.elimination import Elimination
from sae_ssm.engines.pattern import Pattern
from sae_ssm.engines.space import Space
from sae_ssm.linalg import Array
from sae_ssm.memory import require_memory

_KEPT: dict[object, Assembly] = {}


class Stretch(NamedTuple):
    """A tail's unknowns, (channels, width), and the places of its part of J."""

    unknowns: Array
    with_head: Array  # (channels, width, head)
    prior: Array  # (edges or channels, width)
    constraints: Array


class Assembly:
    """`head` and `widths` count the columns of the roots."""

    def __init__(
        self, pattern: Pattern, head: int, widths: list[int], spaces: list[Space | None]
    ) -> None:
        areas = max((space.channels for space in spaces if space), default=0)
        channels, count = [], areas  # each tail's nodes, and how many there are in all
        for tail, space in zip(pattern.tails, spaces, strict=True):
            channels.append(np.arange(tail.channels) + (0 if space else count))
            count += 0 if space else tail.channels
        edges = [[channels[i][a], channels[j][b]] for (i, j), (a, b, _) in pattern.pairs.items()]
        edges += [[np.arange(count), np.full(count, count)]] * (head > 0)
        edges += [list(space.edges) for space in dict.fromkeys(spaces) if space]
        nodes = [np.full(head, count)]

        def new_unknowns(owners: Array, width: int) -> Array:
            start = sum(map(len, nodes))
            nodes.append(owners.repeat(width))
            return start + np.arange(len(owners) * width).reshape(-1, width)

        unknowns = [*map(new_unknowns, channels, widths)]
        multipliers, holders = [], [np.zeros(0, int)]
        for own, space in zip(unknowns, spaces, strict=True):
            if space is None or space.pieces is None:
                multipliers.append((own[:0], own[:0]))
                continue
            holders.append(first := space.pieces.indices[space.pieces.indptr[:-1]])
            piece, area = space.pieces.nonzero()
            edges.append([first[piece], area])
            multipliers.append((new_unknowns(first, own.shape[1])[piece], own[area]))

        self.tree = tree = Elimination(
            np.concatenate(nodes), np.hstack(edges), np.concatenate(holders)
        )
        require_memory(
            3 * tree.entries,
            f"A model whose areas share {pattern.size:,} values",
            "Fit groups of areas apart, use fewer periods, or give a spatial effect that moves a "
            "spatial_rank=.",
        )
        self.has_small_fronts = tree.entries < plan.THREADED_FRONT * len(tree.fronts)
        top = np.arange(head)
        self.head = tree.places(top[:, None], top)
        self.blocks = {
            (i, j): tree.places(unknowns[i][left, :, None], unknowns[j][right, None])
            for (i, j), (left, right, _) in pattern.pairs.items()
        }
        self.tails = [
            Stretch(
                own,
                tree.places(own[..., None], top),
                tree.places(*own[space.edges]) if space else tree.places(own, own),
                tree.places(*constraints),
            )
            for own, space, constraints in zip(unknowns, spaces, multipliers, strict=True)
        ]

    @classmethod
    def of(
        cls, pattern: Pattern, head: int, widths: list[int], spaces: list[Space | None]
    ) -> Assembly:
        """The last few are kept, since all the steps of a fit have the same one."""
        key = head, *widths, *spaces, *(tail.codes.tobytes() for tail in pattern.tails)
        found = _KEPT.pop(key, None) or cls(pattern, head, widths, spaces)
        _KEPT[key] = found
        for old in list(_KEPT)[:-3]:
            _KEPT.pop(old, None)
        return found
