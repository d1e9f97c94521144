"""Analytic derivatives of the restricted and the full log-likelihood.

With P the projection of the restricted likelihood (or the inverse covariance of the full one) and
D_i the derivative of the covariance of y in parameter i:

    score_i = (y' P D_i P y - tr P D_i) / 2
    expected information = tr(P D_i P D_j) / 2
    average information = y' P D_i P D_j P y / 2

P = M - M Z C Z' M, where M holds the areas' inverse blocks and C is xi's posterior covariance,
so each trace is a sum over the areas plus a trace over xi.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from sae_ssm import differences
from sae_ssm.engines.blocks import EVERY, BlockEngine
from sae_ssm.engines.kronecker import Kronecker
from sae_ssm.engines.posterior import Posterior
from sae_ssm.engines.structure import Change
from sae_ssm.estimation import traces
from sae_ssm.linalg import (
    Array,
    SharedMatrix,
    cross_product,
    row_dot,
    times_shared,
    total_dot,
    transpose,
)


class Derivatives(NamedTuple):
    score: Array  # (R, n)
    expected: Array  # (R, n, n) information
    observed: Array  # (R, n, n) minus the Hessian


def pushed_on_xi(posterior: Posterior, gradient: dict[int, Kronecker]) -> Array:
    """D_i P y in terms of xi, for each shared parameter: (R, n, q)."""
    weighted = posterior.weighted_residual[:, None]
    pushed = np.zeros((len(weighted), len(gradient), weighted.shape[2]))
    for row, change in enumerate(gradient.values()):
        pushed[:, row, change.at] = change.after(weighted[..., change.at])[:, 0]
    return pushed


def shared_derivatives(posterior: Posterior, restricted: bool, exact: bool = True) -> Derivatives:
    """Derivatives in the parameters of xi's prior, with 0 for the rest. They need no area.

    Without `exact`, the large terms of a sparse xi have the average information.
    """
    structure, params = posterior.structure, posterior.params
    count, size = params.shape
    score, (expected, observed) = np.zeros((count, size)), np.zeros((2, count, size, size))
    if not (gradient := structure.shared_gradient(params)):
        return Derivatives(score, expected, observed)
    pushed, index = pushed_on_xi(posterior, gradient), np.array(list(gradient))
    products = posterior.projected(pushed)
    if exact or not posterior.pattern.is_sparse:
        first, second = traces.of_prior(posterior, gradient, restricted)
    else:
        first, second = traces.of_sparse_prior(posterior, gradient, restricted, products)
    score[:, index] = (row_dot(pushed, posterior.weighted_residual[:, None]) - first) / 2
    expected[:, index[:, None], index] = second / 2
    observed[:, index[:, None], index] = products
    observed -= expected
    for shared in (shared for shared in structure.shared if shared.space is None):
        for term in (term for term in shared.terms if term.ranges):
            at = term.positions
            weighted = posterior.weighted_residual[:, shared.at].reshape(count, -1, shared.length)
            slope = transpose(weighted) @ weighted - traces.over_channels(
                posterior, gradient[at[0]], restricted
            )
            observed[:, at[:, None], at] -= term.bend(params, slope / 2)
    return Derivatives(score, expected, observed)


def derivatives(engine: BlockEngine, restricted: bool, exact: bool = True) -> Derivatives:
    """Derivatives in all the parameters.

    Without `exact`, both informations of the areas' own parameters are the average information,
    which is the mean of the two and needs far fewer products of blocks. The score stays the same.
    A xi too large for whole matrices is never exact.
    """
    structure, posterior, params = engine.system.structure, engine.posterior, engine.params
    exact = exact and engine.system.plan.affords_whole
    score, expected, observed = shared_derivatives(posterior, restricted, exact)
    exact = exact and not _has_steep_cells(engine)
    if not (changes := structure.own_gradient(params)):
        return Derivatives(score, expected, observed)
    own, shared = np.flatnonzero(structure.is_own), structure.shared_gradient(params)
    order = np.array([*own, *shared])
    average = _average_information(engine, changes, shared)
    if engine.needs_no_blocks and not exact:
        score[0, own], exactly = (
            [_slope_by_differences(engine, i, restricted) for i in own.tolist()],
            None,
        )
    else:
        slope, exactly = _sums_over_areas(engine, changes, shared, restricted, exact)
        for i, change, weighted in zip(own, changes, slope, strict=True):
            score[:, i] = total_dot(weighted, change.matrix)
    information = average if exactly is None else exactly
    for whole, rows in ((expected, information), (observed, 2 * average - information)):
        whole[:, own[:, None], order] = rows
        whole[:, order[:, None], own] = transpose(rows)
    if exact:
        for term in (term for term in structure.own if term.ranges):
            at = term.positions
            observed[:, at[:, None], at] -= term.bend(params, slope[0])
    return Derivatives(score, expected, observed)


def _has_steep_cells(engine: BlockEngine) -> bool:
    """Whether regions or a map alone explain a nearly exact cell. The expected information takes
    differences of the square of its precision, and would be lost in rounding."""
    system = engine.system
    if not system.structure.loadings:
        return False
    precision = engine.whitener.pivots**2 * system.observed * system.units[:, None, system.series]
    return bool(precision.max() > 3e4)


def _slope_by_differences(engine: BlockEngine, i: int, restricted: bool) -> float:
    """By three points inside the range: on a long series they cost less than one block an area."""
    system, params = engine.system, engine.params
    (lower, upper), value = system.structure.valid[:, i], params[0, i]
    step = 1e-4 * (value + 0.01 * system.param_scale[0, i])
    if not system.structure.is_variance[i]:
        step = 1e-4 * min(value - lower, upper - value, 10 / len(system.steps))

    def loglike(at: Array) -> Array:
        return BlockEngine(system, at).loglike(restricted)

    return float(differences.slope(loglike, params, i, step, engine.loglike(restricted))[0])


def _average_information(
    engine: BlockEngine, changes: list[Change], shared: dict[int, Kronecker]
) -> Array:
    """The rows of the own parameters, against themselves and then the shared ones."""
    posterior, whitener = engine.posterior, engine.whitener
    pushed = np.stack(
        [weight[..., None] * (engine.weighted_residual @ matrix) for weight, matrix in changes], 2
    )
    solved = transpose(whitener.solve(pushed, EVERY))
    on_xi = transpose(engine.system.loadings.gather(solved))
    explained = posterior.covariance.times(on_xi)
    own = cross_product(transpose(pushed), solved) - explained @ transpose(on_xi)
    left = on_xi - posterior.sums.gram.times(explained)
    return np.concatenate([own, left @ transpose(pushed_on_xi(posterior, shared))], axis=2) / 2


def _sums_over_areas(
    engine: BlockEngine,
    changes: list[Change],
    shared: dict[int, Kronecker],
    restricted: bool,
    exact: bool,
) -> tuple[list[Array], Array | None]:
    """Each own parameter's weighted sum of (P y y' P - P) / 2 over the areas' blocks, and with
    `exact` their rows of the expected information."""
    system, whitener, posterior = engine.system, engine.whitener, engine.posterior
    loadings, narrow = system.loadings, engine.whitened_covariates
    covariance = posterior.solver(restricted)
    count, periods, n = len(engine.params), len(system.steps), len(changes)
    weights = {id(change.weight): change.weight for change in changes}
    matrices = [SharedMatrix(change.matrix) for change in changes * exact]
    slopes = {key: np.zeros((count, periods, periods)) for key in weights}
    within = np.zeros((count, n, n))
    grams = [loadings.pattern.zeros(count) for _ in matrices]  # Z' M D_i M Z
    for areas in system.area_chunks():
        inverse = whitener.inverse(areas)
        if narrow is None:
            rows = whitener.inverse_times(covariance.of_areas(loadings, areas), inverse, areas)
            rows = whitener.inverse_times(transpose(rows), inverse, areas)
        else:
            solved = whitener.unwhiten(narrow[:, areas], areas)  # (M Z)'
            rows = times_shared(transpose(solved), covariance.selected.columns) @ solved
        lessened = inverse - rows  # P's own block
        for key, weight in weights.items():
            weight, weighted = weight[:, areas], engine.weighted_residual[:, areas]
            slopes[key] += transpose(weighted * weight[..., None]) @ weighted
            slopes[key] -= np.einsum("...k,...kts->...ts", weight, lessened)
        if not exact:
            continue
        lessened -= transpose(rows)  # M - 2 M Z C Z' M
        products = []
        for i, (change, matrix) in enumerate(zip(changes, matrices, strict=True)):
            weight = change.weight[:, areas, None, None]
            product = matrix.after(inverse)
            product *= weight
            products.append(np.ascontiguousarray(transpose(product)))
            if narrow is None:
                loadings.add_gram(
                    grams[i], whitener.inverse_times(products[i], inverse, areas), areas
                )
            else:
                moved = weight * matrix.after(solved)
                grams[i].columns[...] += cross_product(transpose(moved), transpose(solved))
            other = matrix.after(lessened)
            other *= weight
            for j in range(i + 1):
                within[:, i, j] = within[:, j, i] = within[:, i, j] + total_dot(other, products[j])
    slope = [(s + transpose(s)) / 4 for s in (slopes[id(change.weight)] for change in changes)]
    if not exact:
        return slope, None

    rows = traces.through_xi(posterior, [*map(loadings.mirrored, grams)], shared, restricted)
    rows[..., :n] += within
    return slope, rows / 2
