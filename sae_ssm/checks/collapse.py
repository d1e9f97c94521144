"""A period whose sampling errors are suddenly far smaller: a census, or a column misread."""

from __future__ import annotations

import numpy as np

from sae_ssm.data.panel import Panel
from sae_ssm.findings import CAUTION, SERIOUS, Finding
from sae_ssm.linalg import Array

_LEAST_AREAS, _FALL = 9, 16


def of_errors(panel: Panel, rows: slice, which: str) -> Finding | None:
    """A model would believe such errors and follow the estimates, so no residual could tell."""
    periods = np.flatnonzero(panel.obs.observed[rows].sum(axis=0) >= _LEAST_AREAS)
    seen = panel.obs.observed[rows][:, periods]
    y, v = (
        np.where(seen, a[rows][:, periods], 0)
        for a in (panel.obs.direct, panel.obs.direct_variance)
    )
    pairs = [(t - 1, t) for t in range(1, len(periods))]
    for old, new in pairs + [(1, 0)] * bool(pairs):
        both = seen[:, old] & seen[:, new]
        (was, now), (level, then) = (
            v[both][:, [old, new]].sum(0),
            (y[both][:, [new, old]] ** 2).sum(0),
        )
        # Errors may fall with their estimates.
        if both.sum() < _LEAST_AREAS or not _FALL * now * max(then, level) < was * level:
            continue
        count, fallen = both.sum(), np.sum(4 * v[both, new] <= v[both, old])
        if fallen < max(0.75 * count, count / 2 + 1.5 * np.sqrt(count)):  # or it may be chance
            continue
        typical = np.delete(v, new, 1).sum(1) / np.maximum(np.delete(seen, new, 1).sum(1), 1)
        others = [_scatter(y, v, seen, typical, pair) for pair in pairs if new not in pair]
        # In units of one period's variance, a difference has that of the true movement and two.
        moved = max(float(np.median(others)) - 2, 0) if others else 0
        honest, wrong = moved + 1 + now / was, moved + 2
        found = _scatter(y, v, seen, typical, (old, new), [old])
        evidence = count / 2 * (found / honest - found / wrong - np.log(wrong / honest))
        if evidence < -3:
            continue
        size = "0" if now == 0 else f"{np.sqrt(was / now):,.0f} times smaller than"
        time, before = panel.times[periods[[new, old]]]
        look = "do not look more precise" if evidence > 0 else "cannot confirm such precision"
        return Finding.of(
            f"The standard errors{which} in {time} are {size}{', unlike' * bool(now == 0)} those "
            f"in {before}, but the estimates {look}. If those errors are wrong, "
            "that period's figures are only its direct estimates, with intervals that are far too "
            "short. Check that the column has the same meaning and units in every period.",
            "units",
            SERIOUS if evidence > 1 or 0 < 50 * now < was else CAUTION,
            time=time,
        )
    return None


def _scatter(
    y: Array,
    v: Array,
    seen: Array,
    typical: Array,
    pair: tuple[int, int],
    by: list[int] | None = None,
) -> float:
    """The variance of two periods' differences, over the mean sampling variance in those `by`."""
    both = seen[:, pair[0]] & seen[:, pair[1]] & (typical > 0)
    unit = v[both][:, by or list(pair)].mean(axis=1).sum()
    if not unit > 0:
        return 2.0
    moves = y[both, pair[1]] - y[both, pair[0]]
    squares = (moves - np.median(moves)) ** 2 / (typical[both] * unit / typical[both].sum())
    return float(np.minimum(squares, 9 * np.mean(squares)).mean())
