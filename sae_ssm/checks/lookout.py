"""Every fit looks for events. Those that its model does not allow for must be evident to count."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from functools import partial

import numpy as np
from scipy import stats

from sae_ssm import plan
from sae_ssm.checks import rivals
from sae_ssm.checks.trend_and_season import rises_by_area
from sae_ssm.estimation import robust, screening
from sae_ssm.estimation.detection import Detector, Places, State
from sae_ssm.exceptions import SAEError
from sae_ssm.findings import collecting
from sae_ssm.linalg import Array
from sae_ssm.solving import event_list
from sae_ssm.solving.binding import watch_of
from sae_ssm.solving.event_list import DECLARED, IGNORED, Event
from sae_ssm.solving.solution import Solution

EVIDENT = 0.99
#: From so many standard errors, the look is made at once and `fit` warns of what it finds.
_GLARING = 5.5
#: Beyond so many cells that limit rises, so that chance passes it no more often.
_MANY_CELLS = 50_000
#: From so many, it has warped the fit and makes others suspect, so the whole search is run.
_GROSS = 10.0
#: A period's residuals must spread this many times too widely, at this level, to be a shock's.
_ROUGH, _LEVEL = 1.5, 0.001
#: The level of the test for a jump of all areas, whose yardstick is a handful of other steps.
_JUMP_LEVEL = 0.004
#: The rise in chi-square at another date that questions a declared shift's; and how many to try.
_MISDATED, _MOST_DATED = 9.0, 30


def events(solution: Solution) -> list[Event]:
    """All of them, in the order of time."""

    def find() -> list[Event]:
        found = event_list.modelled(solution)
        if not solution.panel.spec.robust and _affordable(solution):
            better = None
            with suppress(SAEError), collecting(quiet=True):
                better = rivals.reml(solution)  # to a poor moment fit, much looks like an event
            found += _ignored(better[1] if better else solution, found)
        found += _jumps(solution, found)
        return sorted(found, key=lambda event: (event.period, event.is_own, event.areas[0]))

    return list(solution.remember("events", None, find))


def is_urgent(solution: Solution) -> bool:
    """Whether a quick look calls for the full one."""
    if solution.panel.spec.robust or solution.panel.declared:
        return solution.settled
    urgent = partial(screening.largest, solution.blocks) if _affordable(solution) else float
    by_chance = 2 * np.log(max(solution.panel.offset.size / _MANY_CELLS, 1))
    return bool(solution.remember("largest", None, urgent) ** 2 > _GLARING**2 + by_chance)


def _affordable(solution: Solution) -> bool:
    panel = solution.panel
    usable = solution.has_blocks and solution.settled and not solution.degenerate
    return usable and plan.affords_residuals(panel.offset.size, len(solution.system.steps))


def _ignored(solution: Solution, known: list[Event]) -> list[Event]:
    """One round of the search of ``robust=True``, at the fit's own parameters."""
    panel, system, account = solution.panel, solution.system, solution.account
    places = Places(
        replace(watch_of(panel), robust=True), system.response.shape[1:], system.n_periods
    )
    least = robust.INFLATED if solution.fit.free.any() and solution.fit.carried is None else 1.0
    state = Detector(solution.blocks, places).update(account.state if account else State(), least)
    found = event_list.of_layers(panel, state, places.sites, EVIDENT, IGNORED)
    if len(found) > 1 and least < 1 and max(abs(e.size) / e.se for e in found) > _GROSS:
        watched, free = replace(solution.unsettled, watch=places.watch), solution.fit.free
        outcome = robust.sweep(watched, solution.blocks.params, robust.ROUGH, fitted=free, most=15)
        found = event_list.of_layers(panel, outcome.state, places.sites, EVIDENT, IGNORED)
    # What all areas do is left to `_jumps`: to a model that holds them still, any drift is a shift.
    found = [event for event in found if event.is_own or event.by]
    # The residuals of an area that has an event, from then on, are no sign of a shock.
    residuals = solution.plain_residuals().copy()
    for event in (event for event in found if len(event.areas) < len(panel.areas) / 4):
        residuals[np.maximum.accumulate(event.cells(panel), axis=1)] = np.nan
    ratio, chance = roughness(residuals, beside_others=True)
    told = {event.period for event in known if event.kind == "shock"}
    everyone, nothing = np.arange(len(panel.areas)), (None, None, False, np.nan, np.nan)
    rough = np.flatnonzero((chance < _LEVEL) & (ratio > _ROUGH)).tolist()
    shocks = [Event("shock", t, 0, everyone, *nothing, 1 - chance[t], IGNORED) for t in rough]
    return found + [event for event in shocks if event.period not in {0, *told}]


def roughness(residuals: Array, beside_others: bool = False) -> tuple[Array, Array]:
    """Each period's mean squared residual, and the chance that some period has so high a one.

    A shock is rough about its own mean, and `beside_others`: if all are, the model is at fault.
    """
    counts = np.sum(~np.isnan(residuals), axis=0)
    if beside_others:
        residuals = residuals - np.nansum(residuals.clip(-4, 4), axis=0) / np.maximum(counts, 1)
    ratio = np.nansum(np.minimum(residuals**2, 16), axis=0) / np.maximum(counts, 1)
    if beside_others and counts.any():
        ratio /= max(np.median(ratio[counts > 0]), 1)
    chance = stats.chi2.sf(ratio * counts, np.maximum(counts, 1)) * np.count_nonzero(counts)
    return ratio, chance if np.count_nonzero(counts) > 1 else np.ones(len(counts))


def _jumps(solution: Solution, known: list[Event]) -> Iterator[Event]:
    """A step of all areas that is far beyond their other ones, which a moving intercept hides."""
    panel = solution.panel
    if len(panel.times) < 5 or len(panel.areas) < 3 or not solution.settled:
        return
    named = {event.period for event in known if len(event.areas) == len(panel.areas)}
    for series, rows in enumerate(panel.layout.each_series):
        rises = np.ma.masked_invalid(rises_by_area(solution, rows))
        middle = np.ma.median(rises, axis=0)
        reach = 5 * np.ma.median(np.abs(rises - middle), axis=0)  # no one area makes a jump
        steps = np.ma.clip(rises - middle, -reach, reach).mean(axis=0) + middle
        periods = np.flatnonzero(rises.count(axis=0) >= max(3, rises.count(axis=0).max() / 2))
        if len(periods) < 4:
            continue
        steps = np.asarray(steps[periods])
        gaps = steps - np.median(steps)
        top = int(np.abs(gaps).argmax())
        # In a pulse, the step before or after the largest undoes most of it.
        near = [i for i in (top - 1, top + 1) if 0 <= i < len(steps) and len(steps) > 4]
        pair = [top, *[i for i in near if gaps[i] * gaps[top] < -0.6 * gaps[top] ** 2][:1]]
        top, others = min(pair), np.delete(steps, pair)
        noise = rises[:, periods[top]].std() / np.sqrt(rises[:, periods[top]].count())
        size = steps[top] - others.mean()
        se = max(others.std(ddof=1), noise) * np.sqrt(1 + 1 / len(others))
        if abs(size) <= 4 * noise or periods[top] + 1 in named:
            continue
        chance = 2 * len(steps) * stats.t.sf(abs(size) / max(se, 1e-9 * abs(size)), len(others) - 1)
        if chance < _JUMP_LEVEL:
            place = int(periods[top]) + 1, series, np.arange(len(panel.areas)), None, None, False
            kind = "shift" if len(pair) == 1 else "pulse"
            yield Event(kind, *place, float(size), float(se), 1 - chance, IGNORED)


def misdated(solution: Solution) -> Iterator[tuple[Event, int]]:
    """The declared shifts that fit the data far better in another period, with that period."""
    panel, system, engine = solution.panel, solution.system, solution.blocks
    periods = len(panel.times)
    shifts = [e for e in events(solution) if (e.kind, e.origin) == ("shift", DECLARED)]
    for event in shifts[:_MOST_DATED] if _affordable(solution) else ():
        rows = event.cells(panel).any(axis=1, keepdims=True)
        near = np.arange(max(event.period - 3, 1), min(event.period + 4, periods))
        directions = system.by_area(1.0 * (rows & (np.arange(periods) >= near[:, None, None])))
        projected, own = engine.project(directions), int(np.flatnonzero(near == event.period)[0])
        score = np.tensordot(projected, system.response[0] + event.size * directions[own], 2)
        gain = score**2 / np.maximum(np.sum(projected * directions, axis=(1, 2)), 1e-300)
        others = [other.period for other in shifts if (other.cells(panel) & rows).any()]
        if gain.max() - gain[own] > _MISDATED and near[gain.argmax()] not in others:
            yield event, int(near[gain.argmax()])
