"""Iterate a model's events and timeline to their fixed point, with any family's working data.

The engines, and every method of fitting, see only Gaussian systems in which all three are given.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from sae_ssm.engines.blocks import BlockEngine
from sae_ssm.engines.system import System
from sae_ssm.engines.timeline import Timeline
from sae_ssm.estimation import shocks, working
from sae_ssm.estimation.detection import Detector, Places, Seed, State
from sae_ssm.linalg import Array

#: How far the working data may still move, and the events as a share of a typical one: for a
#: comparison, in a search for the timeline, and when that is given.
ROUGH, SOUGHT, SETTLED = 0.1, 2e-3, 1e-6
#: A search ends once the timeline's step is under so many of its standard errors. The posterior
#: of a shock can be all but flat between calm and storm, and is then slow to climb for no gain.
_NEAR = 0.1
#: Until it is under so many, a period's surprises may be a shock's.
_UNSETTLED = 1.0
#: In a fit's first round, events may have inflated the variances up to tenfold.
INFLATED = 0.1


@dataclass(frozen=True)
class History:
    """What a search found, from which the same solution can be had again."""

    timeline: Timeline
    seeds: tuple[Seed, ...] = ()


@dataclass(frozen=True)
class Outcome:
    #: With the working data and the timeline; and the events as a fit should take them off.
    system: System
    params: Array
    state: State
    point: Array | None
    converged: bool
    detector: Detector

    @cached_property
    def account(self) -> Account:
        return Account.of(self)

    @property
    def history(self) -> History:
        timeline = self.system.structure.effects.timeline
        assert timeline is not None
        return History(timeline, self.state.seeds(self.system.n_periods))


def sweep(
    system: System,
    params: Array,
    tolerance: float,
    point: Array | None = None,
    history: History | None = None,
    fitted: Array | None = None,
    refit: Callable[[System, Array], BlockEngine] | None = None,
    holds: bool = False,
    most: int = working.MOST_SWEEPS,
) -> Outcome:
    """For one replicate. It begins from `history`, and if it `holds` keeps that one's timeline.

    The parameters that are `fitted` come from `refit`. With none they join the timeline's steps
    towards REML, which is quick but only rough.
    """
    watch, periods, family = system.watch, system.n_periods, system.responses is not None
    assert watch is not None
    system, places = system.with_events(None), Places(watch, system.response.shape[1:], periods)
    timeline = shocks.calm(watch, periods) if history is None else history.timeline.over(periods)
    if watch.spread and timeline.spread is None:
        timeline = replace(timeline, spread=np.zeros(periods))
    state = places.sown(history.seeds if history else ())
    if family and point is None:
        start = system.with_timeline(timeline).with_events(places.means(state).as_measured())
        point = working.sweep(start, working.held_at(params), 0.1, most=10).point
    climbs = refit is None and fitted is not None
    seeks = not holds and (climbs or (periods > 1 and watch.has_timeline))
    least = None if holds else INFLATED if history is None and fitted is not None else 1.0
    mixer, converged, near = working.Mixer(1), False, _NEAR if tolerance < ROUGH else 3 * _NEAR
    afresh = False
    for _ in range(most):
        current = system.with_timeline(timeline)
        current = working.about(current, point) if point is not None else current
        current = current.with_events(places.means(state, for_fit=True))
        engine = (refit or BlockEngine)(current, params)
        params = engine.params
        detector, before = Detector(engine, places), places.means(state)
        state = detector.update(state, least, afresh)
        events = places.events(state, regional=False).as_measured()
        moved = np.abs(events.true - before.true - before.false) * current.observed[0]
        size, distance, ahead = np.max(moved / detector.widths), 0.0, params
        if seeks:
            partly = engine.on(current.with_events(places.means(state, for_fit=True)))
            quadratic = shocks.Quadratic(partly, detector.blocks[0], watch, fitted)
            timeline, ahead, distance = quadratic.step(with_parameters=refit is None)
        if point is not None:
            step = working.as_point(current, *detector.measured(events)[:, None]) - point
            # Extrapolation needs steps of one map, and a new timeline or new events make another.
            if (distance > near or size > 0.05) and np.abs(step).max() < 0.5:
                mixer = working.Mixer(1)
            point = mixer.next(point, step)
            size = max(size, np.abs(step).max())
        if converged := bool(size < tolerance and distance < near and least is None):
            break
        afresh = least == 1 and distance <= _UNSETTLED
        least = None if least is None or afresh else 1.0
        if distance < near:  # it stays, so that all else can settle
            timeline, ahead = current.structure.effects.timeline or timeline, params
        params = ahead
    return Outcome(current, engine.params, state, point, converged, detector)


@dataclass(frozen=True)
class Account:
    """A finished search: the system to predict from, and what else is known of its events."""

    system: System
    state: State
    history: History
    #: What the events and the timeline add to the system's likelihood.
    evidence: float
    #: The standard error of each period's shock.
    shock_se: Array

    @classmethod
    def of(cls, outcome: Outcome, level_is_free: bool = False) -> Account:
        system, state, detector = outcome.system, outcome.state, outcome.detector
        places, watch, evidence = detector.places, detector.places.watch, state.evidence
        events = replace(places.events(state), most_leaks=system.plan.most_leaks)
        shock_se = np.zeros(system.n_periods)
        if system.n_periods > 1 and watch.has_timeline:
            engine = detector.engine.on(system.with_events(places.means(state, for_fit=True)))
            held = None if level_is_free else np.zeros(system.n_params, bool)
            quadratic = shocks.Quadratic(engine, detector.blocks[0], watch, held)
            added, root = quadratic.posterior()
            shock_se[quadratic.shocked] = np.linalg.norm(root[: quadratic.n_shocks], axis=1)
            drifts = np.tensordot(root.T, quadratic.pushed, 1)
            events = replace(events, drifts=drifts if len(drifts) else None)
            evidence += added
        return cls(system.with_events(events), state, outcome.history, evidence, shock_se)
