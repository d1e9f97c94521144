"""A solution's events, one by one: those declared, those found, and those that a search finds."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import ndtr

from sae_ssm.data.declared import Declared
from sae_ssm.data.panel import Panel
from sae_ssm.engines.events import KINDS, Sites
from sae_ssm.estimation.detection import State
from sae_ssm.linalg import Array
from sae_ssm.solving.solution import Solution

#: How the model came by an event; or that it does not allow for it.
DECLARED, FOUND, IGNORED = "declared", "found", "ignored"


class Event(NamedTuple):
    kind: str
    period: int
    series: int
    areas: Array  # their positions
    #: For a region's event, the column and the region's code.
    by: Any
    region: int | None
    #: Whether it is of one area, and not of a region or of all.
    is_own: bool
    size: float
    se: float
    probability: float
    origin: str
    #: For an outlier, the kind of row that it is.
    slot: int = 0

    def cells(self, panel: Panel) -> Array:
        """The rows of its period that it bears on."""
        cells, count = np.zeros(panel.layout.shape, bool), panel.layout.n_series
        series = slice(None) if self.kind == "shock" else self.series
        cells.reshape(-1, count, cells.shape[1])[self.areas, series, self.period] = True
        return cells


def modelled(solution: Solution) -> list[Event]:
    """Those that the figures allow for, and that are likelier than not."""
    found = [*_declared(solution)]
    if (account := solution.account) is not None and solution.panel.spec.robust:
        told = {event.period for event in found if event.kind == "shock"}
        shocks = (_shock(solution, t, FOUND) for t in np.flatnonzero(account.shock_se).tolist())
        found += [event for event in shocks if event.probability > 0.5 and event.period not in told]
        assert account.system.events is not None
        found += of_layers(solution.panel, account.state, account.system.events.sites, 0.5, FOUND)
    return found


def _declared(solution: Solution) -> Iterator[Event]:
    panel, number = solution.panel, 0
    for event in panel.declared:
        if event.kind == "shock":
            yield _shock(solution, event.period, DECLARED)._replace(probability=1.0)
            continue
        if event.kind == "outlier":
            yield from _set_aside(solution, event)
            continue
        assert solution.account is not None
        state = solution.account.state
        assert state.sizes is not None and state.root is not None
        size, se, number = state.sizes[number], np.linalg.norm(state.root[number]), number + 1
        yield Event(*event[:7], float(size), float(se), 1.0, DECLARED)


def _set_aside(solution: Solution, event: Declared) -> Iterator[Event]:
    panel = solution.panel
    cell = event.areas[0] * panel.layout.n_series + event.series, event.period
    for slot, obs in enumerate(panel.rows.slots):
        if obs.set_aside is None or np.isnan(obs.set_aside[cell]):
            continue
        if event.is_in(panel.layout.of_slot(slot)):
            theta = solution.of_slot(slot).rough_theta()
            with np.errstate(all="ignore"):  # it may be out of the range
                size = obs.transform.forward(obs.set_aside[cell]) - theta.mean[0][cell]
            se = np.sqrt(theta.variance[0][cell])
            yield Event(*event[:7], float(size), float(se), 1.0, DECLARED, slot)


def _shock(solution: Solution, period: int, origin: str) -> Event:
    """Its probability is that of the steps' variance having at least doubled."""
    assert (account := solution.account) is not None
    log, se = account.history.timeline.shock[period], account.shock_se[period]
    chance = float(ndtr((log - np.log(2)) / se))
    everyone = np.arange(len(solution.panel.areas))
    size = float(np.exp(log))
    return Event("shock", period, 0, everyone, None, None, False, size, size * se, chance, origin)


def of_layers(panel: Panel, state: State, sites: Sites, least: float, origin: str) -> list[Event]:
    """The likeliest event of each area and region that has one with a chance over `least`."""
    everyone, columns = np.arange(len(panel.areas)), [None, None, *panel.spec.event_regions]
    found: dict[tuple[int, ...], Event] = {}
    shape = len(panel.rows.slots), panel.layout.n_series, len(panel.times)
    for level, (by, layers) in enumerate(zip(columns, state.levels, strict=False)):
        for layer, *_ in layers:
            chances = layer.probability.sum(axis=(1, 2))
            for unit in np.flatnonzero(chances > least).tolist():
                kind = int(layer.probability[unit].sum(axis=1).argmax())
                site = int(layer.probability[unit, kind].argmax())
                areas = everyone if level else everyone[[unit]]
                if by is not None:
                    areas = np.flatnonzero(panel.grouping.regions[by][0] == unit)
                size, se = layer.mean[unit, kind, site], np.sqrt(layer.variance[unit, kind, site])
                loads = {site: 1.0}
                if site >= sites.cells and sites.loads is not None:  # it is in every series
                    true = sites.loads[site, : shape[1] * shape[2]]
                    loads = {c: load for c, load in enumerate(true) if load}
                for cell, load in loads.items():
                    slot, series, period = map(int, np.unravel_index(cell, shape))
                    place = period, series, areas, by, None if by is None else unit, level == 0
                    numbers = (
                        float(load * size),
                        float(abs(load) * se),
                        min(float(chances[unit]), 1.0),
                    )
                    event, key = (
                        Event(KINDS[kind], *place, *numbers, origin, slot),
                        (level, unit, kind, cell),
                    )
                    if key in found:  # two layers hold parts of one event
                        event = found[key]._replace(size=found[key].size + event.size)
                    found[key] = event
    return list(found.values())


def table(panel: Panel, events: list[Event]) -> pd.DataFrame:
    """See `EBLUPResults.events`."""
    layout, regions = panel.layout, panel.grouping.regions
    labels = {
        "kind": [event.kind for event in events],
        "time": [None if layout.time_column is None else layout.times[e.period] for e in events],
        "area": [layout.areas[e.areas[0]] if e.is_own else None for e in events],
        "region": [None if e.by is None else regions[e.by][1][e.region] for e in events],
    }
    if any(event.by not in (None, "region") for event in events) or len(regions) > 1:
        labels["by"] = [event.by for event in events]
    if layout.series is not None:
        labels["series"] = [None if e.kind == "shock" else layout.series[e.series] for e in events]
    if (kinds := layout.kinds) is not None:
        rows = [kinds.slots[e.slot] if e.kind == "outlier" else None for e in events]
        if panel.spec.source is not None:
            labels["source"] = [row and kinds.sources[row.source] for row in rows]
        if panel.spec.span is not None:
            labels["span"] = [row and row.span for row in rows]
    if layout.names is not None:
        labels["name"] = [layout.names.iloc[e.areas[0]] if e.is_own else None for e in events]
    found = pd.DataFrame(labels, dtype=object)
    if events and layout.time_column is not None:
        found["time"] = layout.times[[event.period for event in events]]
    numbers = {
        n: np.array([getattr(e, n) for e in events], float) for n in ("size", "se", "probability")
    }
    return found.assign(**numbers)
