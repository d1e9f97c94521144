"""The rows of each kind as cells, and how they and their errors bear on the true ones."""

from __future__ import annotations

from dataclasses import replace
from itertools import product

import numpy as np

from sae_ssm.data import overlap
from sae_ssm.data.layout import Layout
from sae_ssm.data.observations import Observations
from sae_ssm.data.row_kinds import RowKinds
from sae_ssm.data.series_errors import block_correlation
from sae_ssm.data.specification import Specification
from sae_ssm.linalg import Array, diagonal


def windows(span: int, periods: int) -> Array:
    """H: each period's mean of so many periods, or at the start of those that there are."""
    inside = np.tri(periods) - np.tri(periods, k=-span)
    return np.asarray(inside / inside.sum(axis=1, keepdims=True))


def covers(has_covariates: Array, span: int) -> Array:
    """The cells whose whole window has covariates."""
    periods = has_covariates.shape[1]
    return np.asarray(has_covariates @ (windows(span, periods) > 0).T.astype(int) == span)


def without_redundant(slots: list[Observations], kinds: RowKinds) -> list[Observations]:
    """Less each row that earlier rows of its source determine, since it has no error of its own."""
    slots = list(slots)
    for source in range(len(kinds.sources)):
        own = [i for i, kind in enumerate(kinds.slots) if kind.source == source]
        if len({kinds.slots[i].span for i in own}) < 2:
            continue
        seen = np.stack([slots[i].observed for i in own], axis=2)  # by time, and then by span
        periods = seen.shape[1]
        rows = np.stack([windows(kinds.slots[i].span, periods) for i in own], 1).reshape(
            -1, periods
        )
        patterns, which = np.unique(seen.reshape(len(seen), -1), axis=0, return_inverse=True)
        kept = np.array([_independent(rows, pattern) for pattern in patterns])[which.ravel()]
        for i, cells in zip(own, np.moveaxis(kept.reshape(seen.shape), 2, 0), strict=True):
            slots[i] = slots[i].keeping(cells)
    return slots


def _independent(rows: Array, wanted: Array) -> Array:
    basis, kept = rows[:0], wanted.copy()
    for i in np.flatnonzero(wanted):
        rest = rows[i] - rows[i] @ basis.T @ basis
        kept[i] = (length := np.linalg.norm(rest)) > 1e-7
        basis = np.vstack([basis, rest / length]) if kept[i] else basis
    return kept


def correlated(
    slots: list[Observations], layout: Layout, spec: Specification, acf: list[float] | None
) -> tuple[list[Observations], Array | None]:
    """The slots with the correlation of their own errors, and that of all an area's.

    A source's errors of single periods have the correlations `acf`, and a longer row has
    their mean.
    """
    assert (kinds := layout.kinds) is not None
    periods, size = len(layout.times), len(layout.times) * layout.n_series
    observed = np.any([obs.observed for obs in slots], axis=0)
    blocks: dict[tuple[int, int], Array] = {}
    slots = list(slots)
    for (i, one), (j, other) in product(enumerate(kinds.slots), repeat=2):
        if spec.error_cov is not None:  # a break begins a new sample
            over_time = slots[i].correlation if i == j else None
        else:
            over_time = _over_time(one.source, other.source, spec, acf, periods, len(kinds.sources))
        if over_time is None:
            continue
        left, right = (windows(kind.span, periods) for kind in (one, other))
        over_time = left @ over_time @ right.T
        if i == j and (acf or one.span > 1):
            plain = spec.wave_lag is not None and one.span == 1
            slots[i] = replace(slots[i], correlation=None if plain else _scaled(over_time))
        found = block_correlation(layout, spec, observed, over_time)
        blocks[i, j] = np.asarray(found)
    whole = np.tile(np.eye(size * len(slots)), (max(map(len, blocks.values())), 1, 1))
    for (i, j), block in blocks.items():
        whole[:, i * size : (i + 1) * size, j * size : (j + 1) * size] = block
    whole = _scaled(whole)
    seen = np.hstack([layout.by_area(obs.observed) for obs in slots])
    if any(
        kind.span > 1 for kind in kinds.slots
    ):  # with the rows that are not there, it is singular
        whole = whole * seen[:, None] * seen[..., None]
    else:
        whole = whole * np.outer(*[np.asarray(seen.any(axis=0))] * 2)
    diagonal(whole)[...] = 1
    return slots, None if np.count_nonzero(whole) == diagonal(whole).size else whole


def _over_time(
    one: int, other: int, spec: Specification, acf: list[float] | None, periods: int, count: int
) -> Array | None:
    """The correlation of two sources' errors of single periods, or None if they are independent."""
    lags, is_waves = np.array(acf or [], float), spec.wave_lag is not None
    if is_waves and min(one, other) >= 0:
        by_wave = overlap.correlation_from_acf(lags, count, np.ones(count, bool))[0]
        return by_wave[one, other] * np.eye(periods, k=spec.wave_lag * (other - one))[None]
    if one != other:
        return None
    return overlap.correlation_from_acf(
        lags[: periods * (not is_waves)], periods, np.ones(periods, bool)
    )


def _scaled(covariance: Array) -> Array:
    sd = np.sqrt(diagonal(covariance))
    return np.asarray(covariance / sd[..., None] / sd[..., None, :])
