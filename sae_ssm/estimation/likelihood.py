"""Find the highest peak of the restricted or the full likelihood."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import replace
from functools import cache, cached_property, partial
from itertools import product
from typing import Any

import numpy as np

from sae_ssm.choices import ADJUSTED
from sae_ssm.engines.blocks import BlockEngine
from sae_ssm.engines.posterior import Posterior
from sae_ssm.engines.system import System
from sae_ssm.estimation import adjusted_likelihood, moments
from sae_ssm.estimation.mse import Uncertainty, bounded_bias
from sae_ssm.estimation.newton import HOPELESS, TOLERANCE, Peak, climb, propose
from sae_ssm.estimation.scores import Derivatives, derivatives, shared_derivatives
from sae_ssm.estimation.starts import starting_points
from sae_ssm.exceptions import NumericalError, SAEError
from sae_ssm.linalg import Array, apply, inverse_root, transpose
from sae_ssm.plan import FEW_CELLS

#: A step that promises less is safe to take unseen.
_WAITS = 1.0


def is_restricted(method: str) -> bool:
    """Whether a method goes with the restricted likelihood, and not the full one."""
    return method not in ("ml", "ampl", "ampl_yl")


def maximise(
    system: System, method: str, fixed: Array, start: Array | None = None, maxiter: int = 200
) -> Peak:
    """Climb from several starts and keep the highest peak. NaN in `fixed` marks a free one."""
    search, restricted = _Search(system, method, fixed, maxiter), is_restricted(method)
    system = search.system
    if start is not None:
        search.follow(np.arange(len(system)), start)
    if peaks := _pilot_peaks(system, method, fixed, maxiter):
        for params in peaks:
            search.follow(np.arange(1), params, hurry=True)
    else:
        search.explore()
    if not system.plan.restarts:
        return search.best
    if search.free[system.structure.walks].sum() > 1:
        for rows, params in _other_walks(system, restricted, search.best, search.free, maxiter):
            search.follow(rows, params)
    structure = system.structure
    shared = search.free & structure.is_variance & ~structure.is_own & ~structure.walks
    for i in np.flatnonzero(shared & np.any(search.best.params == 0, axis=0)).tolist():
        search.follow(*_away_from_zero(system, restricted, search.best, search.free, i, maxiter))
    for rows, params in _other_correlations(system, search.best, search.free):
        search.follow(rows, params)
    return search.best


def refine(
    system: System,
    method: str,
    fixed: Array,
    start: Array,
    steps: int,
    tolerance: float = 1e-12,
) -> Peak:
    """Steps towards the peak nearest to `start`, until one promises less than `tolerance`."""
    return _Search(system, method, fixed, steps - 1).climb(
        np.arange(len(system)), start, np.isnan(fixed), tolerance, system.plan.refines_exactly
    )


class Follower:
    """The parameters of working data that are still moving, for which a step or two will do.

    Where solutions are costly, a short step waits for the next working data, so that one solution
    serves both. Nothing then checks it, so steps are halved each time that one overshoots.
    """

    def __init__(self, method: str, fixed: Array) -> None:
        self._method, self._fixed, self._length = method, fixed, 1.0
        #: The parameters that it last returned, and the step that waits.
        self._last, self._step = np.full((1, len(fixed)), np.nan), np.zeros((1, len(fixed)))

    def __call__(self, system: System, params: Array) -> Peak:
        if not system.plan.reuses_solutions:
            return refine(system, self._method, self._fixed, params, 2, 0.3)
        search, rows = _Search(system, self._method, self._fixed, 1), np.arange(1)
        follows = np.array_equal(self._last, params)
        params = np.clip(params + follows * self._step, *search.bounds)
        slopes = search.objective(rows, params, False)[1]()
        target, (gain,) = propose(params, slopes, search.free, search.bounds, np.ones(1))
        if np.sum((target - params) @ slopes.expected[0] * self._step) < -gain / 2:
            self._length /= 2
        is_there = gain < 2 * system.plan.tolerances[0]
        waits = is_there or (follows and gain < _WAITS)
        peak = search.climb(rows, params, search.free & (not waits), 0.3, False)
        self._last = peak.params.copy()
        self._step = (waits and not is_there) * self._length * (target - params)
        return peak


class _Search:
    """Climbs of one likelihood, and the best that they have reached."""

    def __init__(self, system: System, method: str, fixed: Array, maxiter: int) -> None:
        system = system.for_likelihood
        self.system, self.fixed, self.maxiter = system, fixed, maxiter
        self.restricted = is_restricted(method)
        self.free, (lower, upper) = np.isnan(fixed), system.structure.bounds
        self.bounds = np.fmin(lower, fixed), np.fmax(upper, fixed)
        self.adjustment = None
        if method in ADJUSTED and self.free[i := adjusted_likelihood.position(system)]:
            self.adjustment, self.bounds[0][i] = method, 1e-10 * system.param_scale[:, i].min()
        self.is_exact = system.plan.steps_exactly
        self.best = Peak.at(np.zeros((len(system), len(fixed))))
        self.last: tuple[BlockEngine, tuple[Array, Callable[[], Derivatives]]] | None = None

    def objective(
        self, rows: Array, params: Array, exact: bool
    ) -> tuple[Array, Callable[[], Derivatives]]:
        """With a sparse xi the last solution is kept, for whoever goes on from there."""
        if self.last is not None and np.array_equal(self.last[0].params, params):
            return self.last[1]
        self.last, sizes = None, self.system.plan
        engine = BlockEngine(self.system.take(rows), params)
        slopes = cache(partial(derivatives, engine, self.restricted, exact and self.is_exact))
        found: tuple[Array, Callable[[], Derivatives]] = engine.loglike(self.restricted), slopes
        if self.adjustment is not None:
            found = adjusted_likelihood.adjust(engine.system, self.adjustment, params, *found)
        if sizes.reuses_solutions:
            self.last = engine, found
        return found

    def climb(
        self,
        rows: Array,
        params: Array,
        free: Array,
        tolerance: float = TOLERANCE,
        exact: bool = True,
        **options: Any,
    ) -> Peak:
        sizes, objective = self.system.plan, partial(self.objective, exact=exact)
        options = {"maxiter": self.maxiter, "rival": self.best, **options}
        options |= {"tolerance": max(tolerance, sizes.least_gain), "rounding": self._rounding}
        params = np.clip(params, *self.bounds)
        peak = climb(
            objective, rows, params, free, self.bounds, learns=not self.is_exact, **options
        )
        peak.engine = self.last and self.last[0]
        return peak

    @cached_property
    def _rounding(self) -> float:
        """An exact cell that only xi explains has a huge square, which xi's estimate takes back."""
        system = self.system
        if not system.plan.is_sparse:
            return 0.0
        return float(
            1e-7 * np.sum(system.exact * system.response**2 / system.units[:, None, system.series])
        )

    def follow(self, rows: Array, params: Array, hurry: bool = False) -> Peak:
        """Climb from `params`: with `hurry` or a sparse xi, on the average information while it
        serves."""
        peak, sizes = None, self.system.plan
        if (hurry or not self.is_exact) and sizes.affords_whole:
            most = min(self.maxiter, 10 if self.is_exact else 30)
            peak = self.climb(rows, params, self.free, 1e-7, False, maxiter=most)
        if peak is None or not peak.converged.all():
            self.is_exact, self.last = sizes.affords_whole, None
            peak = self.climb(rows, params if peak is None else peak.params, self.free)
        self.best.improve(rows, peak)
        return peak

    def explore(self) -> list[Peak]:
        """Climb from every starting point that is not hopeless."""
        system, peaks = self.system, list[Peak]()
        points = starting_points(system, self.fixed)
        if system.exact.any() or self.adjustment:
            # An effect variance of 0 is then a pole of the log-likelihood, and not a peak.
            own = system.structure.is_own & system.structure.is_variance
            points = points[:1] + [p for p in points[1:] if np.all(p[0][:, own] > 0)]
        for i, (params, held) in enumerate(points):
            if i == 1 and len(points) > 2 and system.plan.climbs_together and not self.adjustment:
                with suppress(NumericalError):  # one by one, a failed step is only shortened
                    return peaks + self._together(points[1:])
            rows = np.arange(len(system))
            if held.any():
                nested = self.climb(rows, params, self.free & ~held, 1e-2, not system.plan.hurries)
                rows = np.flatnonzero(nested.value > self.best.value - HOPELESS)
                params = nested.params[rows]
            peaks.append(self.follow(rows, params, system.plan.hurries))
        return peaks

    def _together(self, points: list[tuple[Array, Array]]) -> list[Peak]:
        """The rest of `explore` for one small panel, with its starts in the place of replicates."""
        params, held = np.concatenate([p for p, _ in points]), np.array([h for _, h in points])
        rows, kept = np.zeros(len(points), int), np.ones(len(points), bool)
        if (first := held.any(axis=1)).any():
            nested = self.climb(rows[first], params[first], self.free & ~held[first], 1e-2)
            params[first], kept[first] = nested.params, nested.value > self.best.value - HOPELESS
        found = self.climb(rows[kept], params[kept], self.free)
        peaks = [found.of(i) for i in range(kept.sum())]
        for peak in peaks:
            self.best.improve(rows[:1], peak)
        return peaks


def _pilot(system: System) -> System | None:
    """A cut of one large panel, big enough to show the shape of its likelihood."""
    if (cut := system.plan.pilot) is None:
        return None
    try:
        pilot = system.part(slice(None, None, cut[0]), cut[1])
    except SAEError:  # such as a category that the cut has lost
        return None
    return pilot if pilot.observed.sum() > FEW_CELLS else None


def _pilot_peaks(system: System, method: str, fixed: Array, maxiter: int) -> list[Array]:
    """The distinct peaks of the pilot, best first. Only they need climbing on the whole panel."""
    if (pilot := _pilot(system)) is None or _unidentified(pilot, fixed).any():
        return []
    search = _Search(pilot, method, fixed, maxiter)
    found = [peak for peak in search.explore() if np.any(peak.value > search.best.value - HOPELESS)]
    found.sort(key=lambda peak: -peak.value[0])
    distinct = np.diff([np.inf] + [peak.value[0] for peak in found]) < -1e-3
    return [
        np.where(np.isnan(fixed), np.clip(p.params, *system.structure.bounds), fixed)
        for p, new in zip(found, distinct, strict=True)
        if new
    ]


def _climb_shared(
    engine: BlockEngine, restricted: bool, start: Array, free: Array, maxiter: int, tolerance: float
) -> Peak:
    """Climb in shared parameters alone. It is cheap: the areas stay factored."""
    structure, known = engine.system.structure, engine.posterior

    def objective(rows: Array, params: Array) -> tuple[Array, Callable[[], Derivatives]]:
        posterior = Posterior(known.sums.take(rows), structure, params, known.undetermined)
        slopes = partial(
            shared_derivatives, posterior, restricted, engine.system.plan.steps_exactly
        )
        return posterior.loglike(restricted), slopes

    bounds = np.fmin(structure.bounds[0], start.min(0)), np.fmax(structure.bounds[1], start.max(0))
    return climb(objective, np.arange(len(start)), start, free, bounds, maxiter, tolerance)


def _other_walks(
    system: System, restricted: bool, best: Peak, free: Array, maxiter: int
) -> list[tuple[Array, Array]]:
    """Peaks at which another coefficient does the moving, with the effects held at `best`."""
    engine, params, scale = BlockEngine(system, best.params), best.params, system.param_scale
    walks = system.structure.walks
    free = free & walks
    movement = np.maximum((params / scale)[:, walks].sum(axis=1, keepdims=True), 0.1) * scale
    found = []
    for mover in np.flatnonzero(free)[:8]:
        alone = np.arange(len(free)) == mover
        start = np.where(free, movement * alone, params)
        start = _climb_shared(engine, restricted, start, alone, maxiter, 1e-2).params
        peak = _climb_shared(engine, restricted, start, free, maxiter, 1e-4)
        distinct = np.any(np.abs(peak.params - params) > 0.2 * np.abs(peak.params + params), axis=1)
        rows = np.flatnonzero(distinct & (peak.value > best.value - HOPELESS))
        found.append((rows, peak.params[rows]))
    return found


def _away_from_zero(
    system: System, restricted: bool, best: Peak, free: Array, i: int, maxiter: int
) -> tuple[Array, Array]:
    """A shared variance rests on few values, so beyond a peak at 0 it may have another."""
    engine, alone = BlockEngine(system, best.params), np.arange(len(free)) == i
    everyone, peak = np.arange(len(system)), Peak.at(best.params)
    for share in (0.03, 0.1, 0.3, 1):
        start = np.where(alone, share * system.param_scale, best.params)
        peak.improve(everyone, _climb_shared(engine, restricted, start, alone & False, 0, 0))
    peak = _climb_shared(engine, restricted, peak.params, alone, maxiter, 1e-2)
    rows = np.flatnonzero(
        (best.params[:, i] == 0) & (peak.params[:, i] > 0) & (peak.value > best.value - 2)
    )
    return rows, peak.params[rows]


def _other_correlations(system: System, best: Peak, free: Array) -> Iterator[tuple[Array, Array]]:
    """A variance of 0 hides its correlations from a climb, so it is tried again with others."""
    groups = system.structure.correlated()
    if groups and system.plan.slow_series:  # all at once
        groups = [(np.concatenate([v for v, _ in groups]), np.concatenate([c for _, c in groups]))]
    for (variances, correlations), value in product(groups, (0.0, 0.9, -0.9)):
        params = best.params.copy()
        lost = (params[:, variances] == 0) & free[variances]
        params[:, variances] += lost * 0.05 * system.param_scale[:, variances]
        params[:, correlations[free[correlations]]] = value
        rows = np.flatnonzero(lost.any(axis=1) & free[correlations].any())
        yield rows, params[rows]


def _unidentified(system: System, fixed: Array, exact: bool = False) -> Array:
    """True for the free parameters of which the restricted likelihood can tell nothing."""
    free, scale = np.isnan(fixed), system.param_scale
    lower, upper = system.structure.bounds
    inside = np.minimum(lower + 0.8 * (upper - lower), np.maximum(0.6, (lower + upper) / 2))
    generic = np.where(system.structure.is_variance, scale, np.where(free, inside, fixed))
    exact = exact or system.plan.steps_exactly
    slopes = derivatives(BlockEngine(system, generic), True, exact)
    expected = slopes.expected[0] * np.outer(scale, scale)
    lost = free & (np.diag(expected) < 1e-9)
    if free.any() and not lost.any():
        spread = np.sqrt(np.diag(expected)[free])
        values, vectors = np.linalg.eigh(expected[np.ix_(free, free)] / np.outer(spread, spread))
        lost[free] = np.abs(vectors[:, values < 1e-11]).sum(axis=1) > 1e-3
    if lost.any() and not exact and system.plan.affords_whole:  # the average one has a lower rank
        return _unidentified(system, fixed, True)
    return lost


def idle_walks(system: System, fixed: Array) -> Array:
    """True for the coefficients' walks that add nothing to the other parameters, and so stay at 0.

    A dummy of one period has no step to take, and one that starts in the second period takes the
    same steps as the intercept. Only a covariate that is the same in all of a period's areas, or
    is 0 in some period, can be like that.
    """
    idle, seen = np.zeros(system.n_params, bool), system.observed[0]
    doubtful = idle.copy()
    for i, column in zip(np.flatnonzero(system.structure.walks), system.path.moving, strict=True):
        x = np.where(seen, system.exog[0, ..., column], np.nan)
        own = system.coefficient_series[column] == system.series
        x = x[:, own & seen.any(axis=0)]
        low, high = np.nanmin(x, axis=0), np.nanmax(x, axis=0)
        steady = low == high
        doubtful[i] = low.min() < high.max() and (steady.all() or np.any(steady & (high == 0)))
    while (doubtful & ~idle & np.isnan(fixed)).any():
        if not (lost := doubtful & _lost(system, np.where(idle, 0.0, fixed))).any():
            break
        idle[np.flatnonzero(lost)[-1]] = True
    return idle


def _lost(system: System, fixed: Array) -> Array:
    """`_unidentified`, by the cheapest means that will tell."""
    lost, kept = np.zeros(len(fixed), bool), np.ones(len(fixed), bool)
    if system.structure.is_own.all() and len(system.steps) == system.n_params == 1:
        if system.observed[0].sum() > system.fixed.size:  # one residual determines one variance
            return lost
    if system.plan.trusts_graph:
        whole = system.structure
        plain = [part for part in whole.effects.components if not part.neighbours]
        system = system.with_effects(replace(whole.effects, components=plain, spaces={}))
        kept[: len(whole.names)] = np.isin(whole.names, system.structure.names)
        if not kept.any():
            return lost
    if (pilot := _pilot(system)) is None or _unidentified(pilot, fixed[kept]).any():
        lost[kept] = _unidentified(system, fixed[kept])
    return lost


def check_identified(system: System, fixed: Array, names: list[str]) -> None:
    if (lost := _lost(system, fixed)).any():
        raise moments.unidentified([names[i] for i in np.flatnonzero(lost)], system)


def uncertainty(engine: BlockEngine, method: str, free: Array, restricted: bool) -> Uncertainty:
    """The inverse of the `restricted` or the full information, and a method's first-order bias."""
    slopes = derivatives(engine, restricted)
    root = inverse_root(slopes.expected * free * free[:, None])
    structure = engine.system.structure
    # A correlation is left alone: its error and its variances' are together a covariance's.
    for i in np.flatnonzero(~structure.is_variance & ~structure.is_correlation):
        # A parameter that the data barely determine still cannot vary by more than its range
        # allows.
        reach = np.ptp(structure.valid[:, i]) / 2
        reach = reach if np.isfinite(reach) else 1.0
        row = root[:, i] / reach
        sd = np.maximum(np.linalg.norm(row, axis=1), 1)[:, None]
        root = root - apply(root, row)[..., None] * (row * (sd - 1) / sd**3)[:, None]
    covariance = root @ transpose(root)
    bias = adjusted_likelihood.added_bias(engine.system, method, engine.params, covariance)
    if not is_restricted(method):
        restricted_score = derivatives(engine, True, exact=False).score
        bias += apply(covariance, slopes.score - restricted_score)
    bias = bounded_bias(engine, bias) if bias.any() else bias
    return Uncertainty(covariance, bias)


def walks_by_likelihood(engine: BlockEngine, free: Array) -> Uncertainty:
    """For the coefficients' variances: how far they are from their REML values, as a bias.

    The effects' parameters are held. The covariance is that of REML.
    """
    system, params = engine.system, engine.params
    free = free & system.structure.walks
    start = np.where(free, np.maximum(params, 0.01 * system.param_scale), params)
    peak = _climb_shared(engine, True, start, free, 200, 1e-6)
    expected = shared_derivatives(engine.posterior, True, system.plan.steps_exactly).expected
    root = inverse_root(expected * free * free[:, None])
    return Uncertainty(root @ transpose(root), params - peak.params)
