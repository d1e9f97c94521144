"""From what a panel's rows measure to the engines' `Measurement`."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd

from sae_ssm.data.panel import Panel
from sae_ssm.data.slots import windows
from sae_ssm.engines.inexact import Inexact, NoisyCovariate
from sae_ssm.engines.measurement import Departure, Measurement
from sae_ssm.exceptions import SpecificationError, suggestion
from sae_ssm.linalg import Array
from sae_ssm.tables.labels import as_text


class Bias(NamedTuple):
    """One of the unknown constants that are in the rows and not in the truth."""

    kind: str  # "break" or "bias"
    label: str
    series: int
    #: (K, cells): what a unit of it adds to each block.
    column: Array


def measurement_of(panel: Panel) -> Measurement | None:
    if (kinds := panel.layout.kinds) is None:
        return None
    each = np.eye(panel.layout.n_series)
    reach = np.vstack([np.kron(each, windows(kind.span, len(panel.times))) for kind in kinds.slots])
    columns = np.reshape(
        [bias.column for bias in biases_of(panel)], (-1, len(panel.areas), len(reach))
    )
    return Measurement(reach, np.moveaxis(columns, 0, 2), tuple(departures_of(panel)))


def _in_block(panel: Panel, series: int, by_slot: Array) -> Array:
    """From (slots, periods, n) in one series, to (cells, n)."""
    cells = np.zeros((len(by_slot), panel.layout.n_series, *by_slot.shape[1:]))
    cells[:, series] = by_slot
    return cells.reshape(-1, by_slot.shape[2])


def _of_sources(panel: Panel, values: Array) -> Array:
    """What the rows make of values by source and period: (sources, periods, n) to (slots, ...)."""
    assert (kinds := panel.layout.kinds) is not None
    periods = len(panel.times)
    return np.array(
        [k.is_biased * windows(k.span, periods) @ values[k.source] for k in kinds.slots]
    )


def _before_breaks(panel: Panel, series: int) -> Array:
    assert (kinds := panel.layout.kinds) is not None
    return _in_block(panel, series, _of_sources(panel, np.moveaxis(1.0 * kinds.is_old, 0, 2)))


def biases_of(panel: Panel) -> Iterator[Bias]:
    """A break's size is the new method's level less the old one's. Each series has its own."""
    if (kinds := (layout := panel.layout).kinds) is None:
        return
    slots = [layout.of_slot(number) for number in range(len(kinds.slots))]
    seen = np.hstack([layout.by_area(obs.informs) for obs in panel.rows.slots])
    for series, rows in enumerate(layout.each_series):
        for period, old in zip(
            kinds.breaks, _before_breaks(panel, series).T if kinds.breaks else (), strict=True
        ):
            if (seen * old).any():
                yield Bias(
                    "break", as_text(panel.times[period]), series, np.tile(-old, (len(seen), 1))
                )
        own = np.zeros((layout.shape[0], 1))
        own[rows] = 1
        for name, values in kinds.biases.items():
            cells = (own * slot.to_cells(values.to_numpy(), 0.0) for slot in slots)
            if (seen * (column := np.hstack([*map(layout.by_area, cells)]))).any():
                yield Bias("bias", str(name), series, column)


def biased_sources(panel: Panel) -> list[int]:
    """Those all of whose rows have a bias."""
    assert (kinds := panel.layout.kinds) is not None
    if panel.spec.source is None:
        return []
    sound = kinds.source[(kinds.slot >= 0) & ~kinds.biases.to_numpy().any(axis=1)]
    return [source for source in range(len(kinds.sources)) if source not in sound]


def departures_of(panel: Panel) -> Iterator[Departure]:
    """Each area's own from each break and from each source's bias; and those biases' walks."""
    if (kinds := panel.layout.kinds) is None:
        return
    periods, biased = len(panel.times), np.eye(len(kinds.sources))[:, biased_sources(panel)]
    steady = biased[:, None].repeat(periods, axis=1)
    walks = np.einsum("sb,tu->stbu", biased, np.tri(periods)[:, 1:]).reshape(*steady.shape[:2], -1)
    for series, suffix in enumerate(panel.layout.suffixes):
        if kinds.breaks:
            yield Departure(f"break{suffix}", series, _before_breaks(panel, series))
        if biased.size:
            yield Departure(
                f"bias{suffix}", series, _in_block(panel, series, _of_sources(panel, steady))
            )
        if biased.size and panel.spec.bias_drift:
            loads = _in_block(panel, series, _of_sources(panel, walks))
            yield Departure(f"bias.drift{suffix}", series, loads, True)


def inexact_of(panel: Panel) -> Inexact | None:
    layout, slots = panel.layout, panel.rows.slots
    bounds = None
    if any(obs.bounds is not None for obs in slots):
        none = np.full((2, *layout.shape), np.nan)
        each = (none if obs.bounds is None else np.array(obs.bounds[:2]) for obs in slots)
        bounds = np.concatenate([ends.reshape(2, len(layout.areas), -1) for ends in each], axis=2)
    covariates = tuple(_noisy_covariates(panel))
    return Inexact(covariates, bounds) if covariates or bounds is not None else None


def _noisy_covariates(panel: Panel) -> Iterator[NoisyCovariate]:
    layout = panel.layout
    for name, column in (panel.spec.exog_se or {}).items():
        if name not in panel.covariates.names:
            raise SpecificationError(
                f"exog_se= names {name!r}, which is no term of the formula. Give the errors of a "
                f"covariate as it stands there. {suggestion(name, panel.covariates.names)}"
            )
        se = layout.numbers(column, "exog_se=")
        layout.refuse(se < 0, f"Column {column!r} (exog_se=) is negative", "Correct it.")
        lacking = np.isnan(se) & panel.has_covariates
        layout.refuse(
            lacking & panel.rows.sampled,
            f"Column {column!r} (exog_se=) is empty",
            "Fill it in, with 0 for an exact value.",
        )
        se = pd.DataFrame(se).ffill(axis=1).bfill(axis=1).fillna(0).to_numpy()
        for position in (i for i, term in enumerate(panel.terms.values()) if term == name):
            x = panel.exog[..., position]
            own = np.any(x != 0, axis=1, keepdims=True) | (layout.series is None)
            pairs = np.column_stack([x.ravel(), se.ravel()])
            estimate = np.unique(pairs, axis=0, return_inverse=True)[1].reshape(x.shape)
            yield NoisyCovariate(
                position, *map(layout.by_area, (se * own * panel.has_covariates, estimate))
            )
