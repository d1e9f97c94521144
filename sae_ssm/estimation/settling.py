"""From a system and its parameters to the Gaussian system that stands for it."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from sae_ssm import plan
from sae_ssm.engines.blocks import BlockEngine
from sae_ssm.engines.inexact import StandIn
from sae_ssm.engines.prediction import Predictor
from sae_ssm.engines.system import System
from sae_ssm.estimation import robust, shocks, stand_ins, working
from sae_ssm.estimation.robust import Account, History
from sae_ssm.linalg import Array


class Settled(NamedTuple):
    system: System
    converged: Array  # (R,)
    #: For a model that watches for events, which has one replicate.
    account: Account | None = None
    #: A solution with the system's covariance, if one is at hand and costly.
    engine: BlockEngine | None = None


def settle(
    system: System,
    params: Array,
    tolerance: float = 0.0,
    start: Array | None = None,
    history: History | None = None,
) -> Settled:
    """The working data and the events at given parameters. A `history` must be of the same data.

    It starts afresh, so that equal data and parameters give equal results. Only where each sweep is
    costly, as with events in a large panel, does it begin from `start`. `tolerance` may be looser
    than the plan's.
    """
    if system.is_gaussian:
        return Settled(system, np.ones(len(system), bool))
    if system.inexact is not None:
        return _settle_inexact(system, params, tolerance, history)
    tolerance = max(tolerance, system.plan.tolerances[1])
    if system.watch is None:
        start = start if system.plan.costly_sweeps else None
        swept = working.sweep(system, working.held_at(params), tolerance, start)
        return Settled(swept.system, swept.converged, None, swept.engine)
    start = start if system.plan.cells > plan.FEW_CELLS else None
    found = True
    if history is None:
        sought = robust.sweep(system, params, max(tolerance, robust.SOUGHT), start)
        history, found, start = sought.history, sought.converged, sought.point
    tolerance = max(tolerance, robust.SETTLED)
    outcome = robust.sweep(system, params, tolerance, start, history, holds=True)
    account = outcome.account
    engine = outcome.detector.engine if system.plan.reuses_solutions else None
    return Settled(account.system, np.array([found and outcome.converged]), account, engine)


def _settle_inexact(
    system: System, params: Array, tolerance: float, history: History | None
) -> Settled:
    stand_in, tolerance = StandIn(), max(tolerance, 1e-7 if system.watch is None else 1e-4)
    moved = 1.0
    for _ in range(stand_ins.MOST_ROUNDS):
        inner = min(moved / 100, 1e-3) if moved > 100 * tolerance else 0
        found = settle(system.with_stand_in(stand_in), params, inner, history=history)
        stand_in, moved = stand_ins.renewed(system, BlockEngine(found.system, params))
        if moved < tolerance:
            break
    last = replace(found.system.stand_in, evidence=stand_in.evidence)
    return Settled(
        replace(found.system, stand_in=last), found.converged & (moved < tolerance), found.account
    )


def cuts(system: System, params: Array, delay: int) -> Iterator[Settled]:
    """For each t, `settle` on the data up to t - delay, so that no later estimate leaks in."""
    history = None
    for t in range(system.n_periods):
        cut = system.before(t + 1 - delay)
        if cut.watch is None or cut.inexact is not None:
            yield settle(cut, params)
            continue
        if history is not None:  # a shock that is declared for the new period starts as such
            first = shocks.calm(cut.watch, system.n_periods).shock
            shock = np.where(history.timeline.shock == 0, first, history.timeline.shock)
            history = replace(history, timeline=replace(history.timeline, shock=shock))
        outcome = robust.sweep(cut, params, robust.SOUGHT, history=history)
        account = Account.of(outcome, level_is_free=True)
        history = account.history
        yield Settled(account.system, np.array([outcome.converged]), account)


def measured(smoothed: Predictor) -> Predictor:
    """Of what the direct estimates measure, outliers' errors included."""
    engine = smoothed.engine
    return (
        smoothed if engine.system.events is None else Predictor(engine.on(engine.system.measured))
    )


def beyond_gaussian(smoothed: Predictor, account: Account | None) -> float:
    """What a family, events and bounds add to the likelihood of the system that stands for them."""
    added = smoothed.engine.system.stand_in.evidence + (account.evidence if account else 0.0)
    if smoothed.engine.system.responses is not None:
        added += float(working.loglike_correction(measured(smoothed))[0])
    return added
