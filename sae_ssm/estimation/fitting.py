"""One entry to the fitting methods, for one data set or a batch of replicates."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from sae_ssm.engines.blocks import BlockEngine
from sae_ssm.engines.inexact import StandIn
from sae_ssm.engines.system import System
from sae_ssm.estimation import likelihood, moments, robust, settling, stand_ins, working
from sae_ssm.estimation.mse import Uncertainty
from sae_ssm.estimation.newton import Peak
from sae_ssm.estimation.starts import starting_points
from sae_ssm.linalg import Array
from sae_ssm.refusals import refusal


def estimate(
    system: System,
    method: str,
    fixed: Array,
    start: Array | None = None,
    maxiter: int = 200,
    point: Array | None = None,
    explore: bool = True,
    history: robust.History | None = None,
    rough: bool = False,
    is_repeat: bool = False,
) -> Peak:
    """The parameters, (R, n), and whether each replicate's fit converged.

    NaN in `fixed` marks a parameter to estimate, and `start` is tried beside the usual ones.
    Without `explore` a large model climbs from `start` alone, and a family's from `point`.
    A search for events goes on from `history`. With `rough` a family's working data need only
    come close, which is enough for a start. A fit that `is_repeat` of one on nearly the same data
    never explores.
    """
    explore = explore or not (system.plan.trusts_selection or is_repeat)
    if (system.watch or system.inexact) is not None and len(system) > 1:
        peaks = [
            estimate(system.take(np.array([i])), method, fixed, None, maxiter)
            for i in range(len(system))
        ]
        params, value, converged, iterations = (
            np.concatenate([getattr(p, n) for p in peaks]) for n in list(vars(peaks[0]))[:4]
        )
        return Peak(params, value, converged, iterations)
    if system.inexact is not None:
        return _estimate_inexact(system, method, fixed, start, maxiter, explore, history, rough)
    if system.watch is not None:
        return _estimate_with_events(system, method, fixed, start, maxiter, point, explore, history)
    if system.responses is not None:
        return _estimate_under_family(
            system, method, fixed, start, maxiter, None if explore else point, rough
        )
    if not explore and start is not None and method != "moments":
        return likelihood.refine(system, method, fixed, start, maxiter, 1e-6)
    if method != "moments":
        return likelihood.maximise(system, method, fixed, start, maxiter)
    peak = Peak.at(moments.solve(system, fixed))
    peak.converged = np.all(np.isfinite(peak.params), axis=1)
    return peak


def _estimate_inexact(
    system: System,
    method: str,
    fixed: Array,
    start: Array | None,
    maxiter: int,
    explore: bool,
    history: robust.History | None,
    rough: bool,
) -> Peak:
    """The parameters that the method returns, given the stand-ins that they lead to."""
    if method == "moments" and system.has_noise and not moments.has_equations(system):
        raise refusal("moments", "no equations")
    stand_in, tolerance = StandIn(), 0.03 if rough else 1e-7 if system.watch is None else 1e-3
    by_formula, point = method == "moments" and system.has_noise, None
    for count in range(max(maxiter, 2)):
        current = system.with_stand_in(stand_in)
        # The search for the highest peak is made again once the stand-ins are near their own.
        given = maxiter, point, explore and count in (0, 4), history
        peak = estimate(current, method, fixed, start, *given, is_repeat=count > 0)
        if by_formula and start is not None:
            peak.params = start
        settled = settling.settle(current, peak.params, 1e-8, peak.point, peak.history).system
        engine = BlockEngine(settled, peak.params)
        stand_in, moved = stand_ins.renewed(system, engine)
        if by_formula:
            peak.params = moments.of_ybarra_and_lohr(engine, fixed)
            moved += float(np.max(np.abs(peak.params - engine.params) / system.param_scale))
        start, point, history = peak.params, peak.point, peak.history
        if moved < tolerance:
            break
    peak.stand_in, peak.iterations = stand_in, np.array([count + 1])
    peak.converged &= moved < tolerance
    return peak


def _estimate_under_family(
    system: System,
    method: str,
    fixed: Array,
    start: Array | None,
    maxiter: int,
    point: Array | None,
    rough: bool,
) -> Peak:
    """The parameters that the Gaussian method returns for their own working data."""
    peak = Peak.at(
        start
        if point is not None and start is not None
        else starting_points(system.gaussian, fixed)[0][0]
    )

    follow = _follower(method, fixed)

    def refit(rows: Array, current: System) -> BlockEngine:
        found = follow(current.gaussian, peak.params[rows])
        peak.params[rows], peak.converged[rows] = found.params, found.converged
        peak.iterations[rows] += 1
        return found.solved(current)

    if point is None:
        # The search for the highest peak is costly, so it waits until the working data are close.
        point = _first_point(system, peak.params)
        system = working.about(system, point)
        explores = not system.plan.costly_sweeps or start is not None
        if method != "moments" and (explores or rough):
            system, point = working.sweep(system, refit, 0.05, point, most=min(maxiter, 10))[:2]
            if explores:
                peak.params = estimate(system.gaussian, method, fixed, start, maxiter).params
    if rough:
        peak.point = point
        return peak
    swept = working.sweep(system, refit, system.plan.tolerances[0], point, most=maxiter)
    peak.point, peak.converged = swept.point, peak.converged & swept.converged
    return peak


def _first_point(system: System, params: Array) -> Array:
    """For the working data. The areas' own components alone come near enough to a sparse xi's."""
    effects = system.structure.effects
    own = [part for part in effects.components if part.sharing is None or part.shared]
    if system.plan.reuses_solutions and system.structure.own:
        system = system.with_effects(replace(effects, components=own, spaces={}))
        params = starting_points(system.gaussian, np.full(system.n_params, np.nan))[0][0]
    return working.sweep(system, working.held_at(params), 0.05, most=10).point


def _follower(method: str, fixed: Array) -> Callable[[System, Array], Peak]:
    if method == "moments":
        return lambda system, _: estimate(system, method, fixed)
    return likelihood.Follower(method, fixed)


def _estimate_with_events(
    system: System,
    method: str,
    fixed: Array,
    start: Array | None,
    maxiter: int,
    point: Array | None,
    explore: bool,
    history: robust.History | None,
) -> Peak:
    """The parameters that the Gaussian method returns, given the events that they lead to."""
    peak = Peak.at(starting_points(system.gaussian, fixed)[0][0] if start is None else start)

    follow = _follower(method, fixed)

    def refit(current: System, params: Array) -> BlockEngine:
        found = follow(current.gaussian, params)
        peak.params, peak.converged = found.params, found.converged
        peak.iterations += 1
        return found.solved(current)

    def sweep(tolerance: float, most: int) -> robust.Outcome:
        return robust.sweep(
            system, peak.params, tolerance, point, history, np.isnan(fixed), refit, most=most
        )

    assert system.watch is not None
    has_timeline = system.watch.has_timeline and system.n_periods > 1
    if method == "moments" and has_timeline:
        # A shock's factor trades off against the variances, so one method must weigh the two.
        reml = estimate(system, "reml", fixed, None, max(maxiter, 200), history=history)
        free, most = np.isnan(fixed), max(maxiter, 1)
        tolerance = max(system.plan.tolerances[0], robust.SETTLED)
        outcome = robust.sweep(
            system, reml.params, tolerance, reml.point, reml.history, free, refit, True, most
        )
        peak.point, peak.history = outcome.point, outcome.history
        peak.converged &= outcome.converged & reml.converged
        return peak
    fresh = history is None
    if fresh:  # the events' evidence is judged at the peak of the model without them
        plain = replace(system.with_events(None), watch=None)
        first = estimate(plain, method, fixed, start, maxiter, point, explore, rough=True)
        peak.params, point = first.params, first.point
    if explore and method != "moments":
        outcome = sweep(robust.ROUGH, min(maxiter, 30))
        point, history = outcome.point, outcome.history
        if not fresh or history.seeds or np.abs(history.timeline.shock).max() > 1:
            peak.params = estimate(
                outcome.system.gaussian, method, fixed, peak.params, maxiter
            ).params
    outcome = sweep(max(system.plan.tolerances[0], robust.SOUGHT * has_timeline), maxiter)
    peak.point, peak.history = outcome.point, outcome.history
    peak.converged &= outcome.converged
    return peak


def shortcuts(system: System, method: str, explore: bool = True) -> tuple[str, ...]:
    """What `estimate` leaves out at this size, in words."""
    family = system.responses is not None
    return tuple(system.plan.shortcuts(method != "moments", family, not explore))


def uncertainty(engine: BlockEngine, method: str, free: Array) -> Uncertainty:
    """The asymptotic covariance and bias of a method's estimates."""
    if not free.any():
        return Uncertainty.none(len(free))
    if method == "moments":
        return moments.uncertainty(engine.system, engine.params, free)
    return likelihood.uncertainty(engine, method, free, likelihood.is_restricted(method))


def uncertainty_for_mse(
    engine: BlockEngine, method: str, free: Array, known: Callable[[], Uncertainty] | None = None
) -> Uncertainty:
    """`uncertainty` as the second-order MSE uses it; `known` may give it without new work.

    A cross-section follows the published Fay-Herriot formulas, in which REML's variance comes from
    the ML information. In a time series, the estimates that are often cut off at 0 (the moment
    estimates, and the coefficients' variances) are treated as censored there.

    The moment equations can miss most of the coefficients' movement, with no sign of it in their
    own estimates. A moment fit's error is therefore worked out at those variances' REML values.
    Under a family, where few events leave every equation noisy, that goes for all the variances.

    An area's own variance and a spatial one can trade places with little effect on any estimate.
    The g3 of each is worked out apart, so each group's error is taken given the other's values.
    """
    system = engine.system
    if not free.any():
        return Uncertainty.none(len(free))
    cross_section = np.ptp(system.steps[system.observed.any(axis=(0, 1))]) == 0
    if cross_section and method != "moments" and system.structure.is_own.all():
        return likelihood.uncertainty(engine, method, free, restricted=False)
    if method == "moments" and system.responses is not None and not cross_section:
        return _at_reml_values(engine, free)
    asymptotic = known() if known else uncertainty(engine, method, free)
    if system.structure.effects.spaces:
        asymptotic = asymptotic.given_the_rest(system.structure.is_own)
    if cross_section:
        return asymptotic
    structure, walks = system.structure, system.structure.walks
    if method == "moments" and free[walks].any():
        better = likelihood.walks_by_likelihood(engine, free)
        asymptotic = Uncertainty(
            np.where(walks & walks[:, None], better.covariance, asymptotic.covariance),
            np.where(walks, better.bias, asymptotic.bias),
        )
    often_zero = structure.is_variance & (~structure.is_own | (method == "moments"))
    for variances, _ in structure.correlated():  # their errors offset their correlations'
        often_zero[variances] = False
    return asymptotic.censored(engine.params, often_zero)


def _at_reml_values(engine: BlockEngine, free: Array) -> Uncertainty:
    """REML's covariance on the working data, with the distance from its peak as the bias."""
    system, params = engine.system.gaussian, engine.params
    better = likelihood.refine(system, "reml", np.where(free, np.nan, params[0]), params, 50).params
    found = uncertainty_for_mse(BlockEngine(system, better), "reml", free)
    return Uncertainty(found.covariance, found.bias + params - better)


def default_method(system: System) -> str:
    """The moment equations pool all periods alike, which serves badly across a shock. They
    serve badly too where estimates are only bounds."""
    varies = system.watch is not None and system.watch.has_timeline and system.n_periods > 1
    return (
        "moments"
        if moments.has_equations(system) and not (varies or system.is_bounded.any())
        else "reml"
    )
