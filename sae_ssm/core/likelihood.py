"""Find the highest peak of the restricted or the full likelihood."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from sae_ssm.core import moments
from sae_ssm.core.blocks import BlockEngine, Posterior
from sae_ssm.core.linalg import Array, apply, diagonal, inverse_root, transpose
from sae_ssm.core.mse import Uncertainty
from sae_ssm.core.newton import Peak, climb
from sae_ssm.core.scores import Derivatives, coefficient_derivatives, derivatives
from sae_ssm.core.system import System

#: A start is followed up unless it stays this far below the best peak so far.
_HOPELESS = 25.0
_FEW_CELLS = 1000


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
    free, everyone = np.isnan(fixed), np.arange(len(system))
    lower, upper = system.bounds
    bounds = np.fmin(lower, fixed), np.fmax(upper, fixed)

    def objective(rows: Array, params: Array) -> tuple[Array, Callable[[], Derivatives]]:
        engine = BlockEngine(system.take(rows), params)
        return engine.loglike(restricted), partial(derivatives, engine, restricted)

    points = starting_points(system, fixed)
    if start is not None:
        points.insert(0, (np.clip(start, *bounds), np.zeros_like(free)))
    if system.exact.any():
        # With exact values, no effect variance is a pole of the likelihood and not a peak.
        n_variances = len(system.effects.variances)
        points = points[:1] + [p for p in points[1:] if np.all(p[0][:, :n_variances] > 0)]
    count = len(system)
    best = Peak(
        points[0][0].copy(), np.full(count, -np.inf), np.zeros(count, bool), np.zeros(count, int)
    )

    def follow(rows: Array, params: Array) -> None:
        if len(rows):
            rival = best.value[rows] - _HOPELESS
            best.improve(rows, climb(objective, rows, params, free, bounds, maxiter, rival=rival))

    for params, held in points:
        rows = everyone
        if held.any():
            rival = best.value - _HOPELESS
            nested = climb(objective, rows, params, free & ~held, bounds, maxiter, 1e-2, rival)
            rows = np.flatnonzero(nested.value > rival)
            params = nested.params[rows]
        follow(rows, params)
    if free[system.n_effect_params :].sum() > 1:
        for rows, params in _other_walks(system, restricted, best, free, maxiter):
            follow(rows, params)
    return best


def _other_walks(
    system: System, restricted: bool, best: Peak, free: Array, maxiter: int
) -> list[tuple[Array, Array]]:
    """Peaks at which another coefficient does the moving, with the effects held at `best`.

    The areas then need factoring only once, so these climbs are cheap.
    """
    n_effect, path = system.n_effect_params, system.path
    sums = BlockEngine(system, best.params).posterior.sums

    def objective(rows: Array, params: Array) -> tuple[Array, Callable[[], Derivatives]]:
        posterior = Posterior(sums.take(rows), params @ path.step_variance, path.n_diffuse)
        slopes = partial(coefficient_derivatives, posterior, path.step_variance, restricted)
        return posterior.loglike(restricted), slopes

    walks, scale = best.params[:, n_effect:], system.param_scale[:, n_effect:]
    free, (lower, upper) = free[n_effect:], system.bounds
    bounds, everyone = (lower[n_effect:], upper[n_effect:]), np.arange(len(system))
    movement = np.maximum((walks / scale).sum(axis=1, keepdims=True), 0.1) * scale
    found = []
    for mover in np.flatnonzero(free)[:8]:
        alone = np.arange(len(free)) == mover
        start = np.where(free, movement * alone, walks)
        start = climb(objective, everyone, start, alone, bounds, maxiter, 1e-2).params
        peak = climb(objective, everyone, start, free, bounds, maxiter, 1e-4)
        distinct = np.any(np.abs(peak.params - walks) > 0.2 * (peak.params + walks), axis=1)
        rows = np.flatnonzero(distinct & (peak.value > best.value - _HOPELESS))
        found.append((rows, np.hstack([best.params[:, :n_effect], peak.params])[rows]))
    return found


def check_identified(system: System, fixed: Array, names: list[str]) -> None:
    """Refuse free parameters of which the restricted likelihood can tell nothing."""
    free = np.flatnonzero(np.isnan(fixed))
    scale = system.param_scale
    generic = np.where(system.is_variance, scale, np.where(np.isnan(fixed), 0.6, fixed))
    expected = derivatives(BlockEngine(system, generic), True).expected[0]
    expected = (expected * np.outer(scale, scale))[np.ix_(free, free)]
    lost = np.diag(expected) < 1e-9
    if len(free) and not lost.any():
        spread = np.sqrt(np.diag(expected))
        values, vectors = np.linalg.eigh(expected / np.outer(spread, spread))
        lost = np.abs(vectors[:, values < 1e-11]).sum(axis=1) > 1e-3
    if lost.any():
        raise moments.unidentified([names[i] for i in free[lost]], system)


def uncertainty(engine: BlockEngine, restricted: bool, free: Array) -> Uncertainty:
    """The inverse information, and the first-order bias that ML has and REML has not."""
    slopes = derivatives(engine, restricted)
    root = inverse_root(slopes.expected * free * free[:, None])
    covariance = root @ transpose(root)
    system = engine.system
    if system.effects.rho_limit is not None:
        # An autoregression that the data barely determine still cannot vary by more than 1.
        rho = covariance[:, system.n_effect_params - 1]
        spread = np.maximum(diagonal(covariance)[:, system.n_effect_params - 1], 1)
        excess = (spread - 1) / spread**2
        covariance = covariance - excess[:, None, None] * rho[:, None] * rho[..., None]
    bias = np.zeros_like(slopes.score)
    if not restricted:
        bias = apply(covariance, slopes.score - derivatives(engine, True).score)
    return Uncertainty(covariance, bias)
