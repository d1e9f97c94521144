"""Find the highest peak of the restricted or the full likelihood."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from sae_ssm.core import moments
from sae_ssm.core.blocks import BlockEngine, Posterior
from sae_ssm.core.linalg import Array, apply, inverse_root, transpose
from sae_ssm.core.mse import Uncertainty, bounded_bias
from sae_ssm.core.newton import TOLERANCE, Peak, climb
from sae_ssm.core.scores import Derivatives, coefficient_derivatives, derivatives
from sae_ssm.core.system import System
from sae_ssm.exceptions import SAEError

#: A start is followed up unless it stays this far below the best peak so far.
_HOPELESS = 25.0
_FEW_CELLS = 1000
_PILOT_CELLS, _PILOT_AREAS, _PILOT_PERIODS = 30_000, 3000, 80


def starting_points(system: System, fixed: Array) -> list[tuple[Array, Array]]:
    """Parameters to climb from, each with a mask of those that are held at first.

    Holding gives the peak of a nested model, so that the fit cannot end below it.
    """
    stand_in = replace(system, effects=system.effects.stand_in)
    n_rough, n_effect = stand_in.n_effect_params, system.n_effect_params
    rough = moments.solve(stand_in, np.full(stand_in.n_params, np.nan), rough=True)
    rough = np.maximum(rough, 0.01 * stand_in.param_scale)
    named = dict(zip(stand_in.effects.names, rough.T, strict=False))
    few = system.response[0].size <= _FEW_CELLS
    starts = [start for start in system.effects.starts(named) if few or not start.remote]
    walks = np.arange(system.n_params) >= n_effect

    points = []
    for nested in [False, True] if walks.any() else [False]:
        for start in starts:
            params, held = np.zeros((len(system), system.n_params)), walks & nested
            params[:, walks] = 0 if nested else rough[:, n_rough:]
            for i, name in enumerate(system.effects.names):
                params[:, i], held[i] = start.values[name], name in start.held
            params = np.where(np.isnan(fixed), np.clip(params, *system.bounds), fixed)
            points.append((params, held & np.isnan(fixed)))
    return points


def maximise(
    system: System, restricted: bool, fixed: Array, start: Array | None = None, maxiter: int = 200
) -> Peak:
    """Climb from several starts and keep the highest peak. NaN in `fixed` marks a free one."""
    search = _Search(system, restricted, fixed, maxiter)
    if start is not None:
        search.follow(np.arange(len(system)), np.clip(start, *search.bounds))
    if peaks := _pilot_peaks(system, restricted, fixed, maxiter):
        for params in peaks:
            search.follow(np.arange(1), params, hurry=True)
    else:
        search.explore()
    if search.free[system.n_effect_params :].sum() > 1:
        for rows, params in _other_walks(system, restricted, search.best, search.free, maxiter):
            search.follow(rows, params)
    return search.best


def refine(system: System, restricted: bool, fixed: Array, start: Array, steps: int) -> Peak:
    """A few steps towards the peak nearest to `start`."""
    return _Search(system, restricted, fixed, steps - 1).climb(
        np.arange(len(system)), start, np.isnan(fixed), 1e-12
    )


class _Search:
    """Climbs of one likelihood, and the best that they have reached."""

    def __init__(self, system: System, restricted: bool, fixed: Array, maxiter: int) -> None:
        self.system, self.restricted, self.fixed, self.maxiter = system, restricted, fixed, maxiter
        self.free, (lower, upper) = np.isnan(fixed), system.bounds
        self.bounds = np.fmin(lower, fixed), np.fmax(upper, fixed)
        self.best = Peak.at(np.zeros((len(system), len(fixed))))

    def climb(
        self,
        rows: Array,
        params: Array,
        free: Array,
        tolerance: float = TOLERANCE,
        exact: bool = True,
        **options: Any,
    ) -> Peak:
        def objective(rows: Array, params: Array) -> tuple[Array, Callable[[], Derivatives]]:
            engine = BlockEngine(self.system.take(rows), params)
            return engine.loglike(self.restricted), partial(
                derivatives, engine, self.restricted, exact
            )

        options = {"maxiter": self.maxiter, "rival": self.best.value[rows] - _HOPELESS, **options}
        return climb(objective, rows, params, free, self.bounds, tolerance=tolerance, **options)

    def follow(self, rows: Array, params: Array, hurry: bool = False) -> Peak:
        """Climb from `params`; with `hurry`, on the average information while it serves."""
        peak = (
            self.climb(rows, params, self.free, exact=False, maxiter=min(self.maxiter, 6))
            if hurry
            else None
        )
        if peak is None or not peak.converged.all():
            peak = self.climb(rows, params if peak is None else peak.params, self.free)
        self.best.improve(rows, peak)
        return peak

    def explore(self) -> list[Peak]:
        """Climb from every starting point that is not hopeless."""
        system, points, peaks = self.system, starting_points(self.system, self.fixed), []
        if system.exact.any():
            # With exact values, no effect variance is a pole of the likelihood and not a peak.
            n_variances = len(system.effects.variances)
            points = points[:1] + [p for p in points[1:] if np.all(p[0][:, :n_variances] > 0)]
        for params, held in points:
            rows = np.arange(len(system))
            if held.any():
                nested = self.climb(rows, params, self.free & ~held, tolerance=1e-2)
                rows = np.flatnonzero(nested.value > self.best.value - _HOPELESS)
                params = nested.params[rows]
            peaks.append(self.follow(rows, params))
        return peaks


def _pilot(system: System) -> System | None:
    """A cut of one large panel, big enough to show the shape of its likelihood."""
    count, areas, periods = system.response.shape
    enough = min(_PILOT_AREAS, _PILOT_CELLS // min(periods, _PILOT_PERIODS))
    if count > 1 or (areas < 2 * enough and periods < 2 * _PILOT_PERIODS):
        return None
    try:
        pilot = system.part(slice(None, None, max(areas // enough, 1)), _PILOT_PERIODS)
    except SAEError:  # such as a category that the cut has lost
        return None
    return pilot if pilot.observed.sum() > _FEW_CELLS else None


def _pilot_peaks(system: System, restricted: bool, fixed: Array, maxiter: int) -> list[Array]:
    """The distinct peaks of the pilot, best first. Only they need climbing on the whole panel."""
    if (pilot := _pilot(system)) is None or _unidentified(pilot, fixed).any():
        return []
    search = _Search(pilot, restricted, fixed, maxiter)
    found = [
        peak for peak in search.explore() if np.any(peak.value > search.best.value - _HOPELESS)
    ]
    found.sort(key=lambda peak: -peak.value[0])
    distinct = np.diff([np.inf] + [peak.value[0] for peak in found]) < -1e-3
    return [
        np.where(np.isnan(fixed), np.clip(p.params, *system.bounds), fixed)
        for p, new in zip(found, distinct, strict=True)
        if new
    ]


def _climb_walks(
    engine: BlockEngine, restricted: bool, start: Array, free: Array, maxiter: int, tolerance: float
) -> Peak:
    """Climb in the coefficients' variances alone. It is cheap: the areas stay factored."""
    path, sums = engine.system.path, engine.posterior.sums

    def objective(rows: Array, params: Array) -> tuple[Array, Callable[[], Derivatives]]:
        posterior = Posterior(sums.take(rows), params @ path.step_variance, path.n_diffuse)
        slopes = partial(coefficient_derivatives, posterior, path.step_variance, restricted)
        return posterior.loglike(restricted), slopes

    bounds = np.zeros(len(free)), np.full(len(free), np.inf)
    return climb(objective, np.arange(len(start)), start, free, bounds, maxiter, tolerance)


def _other_walks(
    system: System, restricted: bool, best: Peak, free: Array, maxiter: int
) -> list[tuple[Array, Array]]:
    """Peaks at which another coefficient does the moving, with the effects held at `best`."""
    n_effect, engine = system.n_effect_params, BlockEngine(system, best.params)
    walks, scale = best.params[:, n_effect:], system.param_scale[:, n_effect:]
    free = free[n_effect:]
    movement = np.maximum((walks / scale).sum(axis=1, keepdims=True), 0.1) * scale
    found = []
    for mover in np.flatnonzero(free)[:8]:
        alone = np.arange(len(free)) == mover
        start = np.where(free, movement * alone, walks)
        start = _climb_walks(engine, restricted, start, alone, maxiter, 1e-2).params
        peak = _climb_walks(engine, restricted, start, free, maxiter, 1e-4)
        distinct = np.any(np.abs(peak.params - walks) > 0.2 * (peak.params + walks), axis=1)
        rows = np.flatnonzero(distinct & (peak.value > best.value - _HOPELESS))
        found.append((rows, np.hstack([best.params[:, :n_effect], peak.params])[rows]))
    return found


def _unidentified(system: System, fixed: Array) -> Array:
    """True for the free parameters of which the restricted likelihood can tell nothing."""
    free, scale = np.isnan(fixed), system.param_scale
    generic = np.where(system.is_variance, scale, np.where(free, 0.6, fixed))
    expected = derivatives(BlockEngine(system, generic), True).expected[0] * np.outer(scale, scale)
    lost = free & (np.diag(expected) < 1e-9)
    if free.any() and not lost.any():
        spread = np.sqrt(np.diag(expected)[free])
        values, vectors = np.linalg.eigh(expected[np.ix_(free, free)] / np.outer(spread, spread))
        lost[free] = np.abs(vectors[:, values < 1e-11]).sum(axis=1) > 1e-3
    return lost


def check_identified(system: System, fixed: Array, names: list[str]) -> None:
    if (pilot := _pilot(system)) is not None and not _unidentified(pilot, fixed).any():
        return
    if (lost := _unidentified(system, fixed)).any():
        raise moments.unidentified([names[i] for i in np.flatnonzero(lost)], system)


def uncertainty(engine: BlockEngine, restricted: bool, free: Array, biased: bool) -> Uncertainty:
    """The inverse information and, if `biased`, the first-order bias that ML has."""
    slopes = derivatives(engine, restricted)
    root = inverse_root(slopes.expected * free * free[:, None])
    if engine.system.effects.rho_limit is not None:
        # An autoregression that the data barely determine still cannot vary by more than 1.
        rho = root[:, engine.system.n_effect_params - 1]
        sd = np.maximum(np.linalg.norm(rho, axis=1), 1)[:, None]
        root = root - apply(root, rho)[..., None] * (rho * (sd - 1) / sd**3)[:, None]
    covariance = root @ transpose(root)
    bias = np.zeros_like(slopes.score)
    if biased:
        bias = apply(covariance, slopes.score - derivatives(engine, True).score)
        walks = slice(engine.system.n_effect_params, None)
        bias[:, walks] = bounded_bias(engine, bias[:, walks])
    return Uncertainty(covariance, bias)


def walks_by_likelihood(engine: BlockEngine, free: Array) -> Uncertainty:
    """For the coefficients' variances: how far they are from their REML values, as a bias.

    The effects' parameters are held. The covariance is that of REML.
    """
    n_effect, steps = engine.system.n_effect_params, engine.system.path.step_variance
    walks, free = engine.params[:, n_effect:], free[n_effect:]
    start = np.where(free, np.maximum(walks, 0.01 * engine.system.param_scale[:, n_effect:]), walks)
    peak = _climb_walks(engine, True, start, free, 200, 1e-6)
    expected = coefficient_derivatives(engine.posterior, steps, True).expected
    root = inverse_root(expected * free * free[:, None])
    return Uncertainty(root @ transpose(root), walks - peak.params)
