"""Many samples without replacement at once."""

from __future__ import annotations

import numpy as np

from sae_ssm.linalg import Array


def distinct(first: Array, size: Array, rng: np.random.Generator) -> Array:
    """Entry j of each row is uniform on first[j] + range(size[j]), and no row repeats a value.

    Along a row, entries with the same range are adjacent and the ranges ascend; they come back
    sorted. Redrawing the duplicates treats all values alike, so every subset is equally likely.
    """
    drawn = first + (rng.random(first.shape) * size).astype(first.dtype)
    rows = np.arange(len(drawn))
    while len(rows):
        drawn[rows] = part = np.sort(drawn[rows], axis=1)
        row, column = np.nonzero(part[:, 1:] == part[:, :-1])
        at = rows[row], column
        drawn[at] = first[at] + (rng.random(len(row)) * size[at]).astype(first.dtype)
        rows = np.unique(at[0])
    return drawn


def with_same_cells(
    cell: Array, size: int, sets: int, repeats: int, rng: np.random.Generator
) -> Array:
    """Simple random samples from units in ascending `cell`, (sets, repeats, size), each sorted.

    The samples of a set have the same number of units in every cell, and are otherwise independent.
    """
    units = len(cell)
    if size == units:
        return np.broadcast_to(np.arange(units), (sets, repeats, size))
    start, stop = np.searchsorted(cell, cell), np.searchsorted(cell, cell, "right")
    if size > 0.3 * units:  # duplicates would take too many rounds to clear, so shuffle instead
        lead = np.sort(np.argpartition(rng.random((sets, units)), size, axis=1)[:, :size], axis=1)
        shuffles = (
            np.argsort(cell + rng.random((sets, units)), axis=1) for _ in range(repeats - 1)
        )
        others = [np.sort(np.take_along_axis(order, lead, axis=1), axis=1) for order in shuffles]
    else:
        lead = distinct(np.zeros((sets, size), int), np.full((sets, size), units), rng)
        others = [distinct(start[lead], (stop - start)[lead], rng) for _ in range(repeats - 1)]
    return np.stack([lead, *others], axis=1)


def two_by_size(share: Array, count: int, rng: np.random.Generator) -> Array:
    """Brewer's method: `count` pairs, in which a unit's probability is twice its share."""
    lead = share * (1 - share) / (1 - 2 * share)
    first = rng.choice(len(share), count, p=lead / lead.sum())
    # The largest of share / exponential falls on a unit in proportion to its share.
    keys = share / rng.exponential(size=(count, len(share)))
    keys[np.arange(count), first] = 0
    return np.column_stack([first, keys.argmax(axis=1)])
