"""Analytic derivatives of the restricted and the full log-likelihood.

With P the projection of the restricted likelihood (or the inverse covariance of the full one) and
D_i the derivative of the covariance of y in parameter i:

    score_i = (y' P D_i P y - tr P D_i) / 2
    expected information = tr(P D_i P D_j) / 2
    average information = y' P D_i P D_j P y / 2

P = M - M Z C Z' M, where M holds the areas' inverse blocks and C is gamma's posterior covariance,
so each trace is a sum over the areas plus a trace over gamma.
"""

from __future__ import annotations

from itertools import combinations_with_replacement
from typing import NamedTuple

import numpy as np

from sae_ssm.engines.blocks import EVERY, BlockEngine, Posterior
from sae_ssm.engines.structure import Change, Kronecker, Structure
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


def _pushed(posterior: Posterior, gradient: dict[int, Kronecker]) -> Array:
    """D_i P y in terms of gamma, for each shared parameter: (R, n, q)."""
    pull = posterior.pull[:, None]
    pushed = np.zeros((len(pull), len(gradient), pull.shape[2]))
    for row, change in enumerate(gradient.values()):
        pushed[:, row, change.at] = change.after(pull[..., change.at])[:, 0]
    return pushed


def shared_derivatives(
    posterior: Posterior, structure: Structure, params: Array, restricted: bool
) -> Derivatives:
    """Derivatives in the parameters of gamma's prior, with 0 for the rest. They need no area."""
    count, size = params.shape
    score, (expected, observed) = np.zeros((count, size)), np.zeros((2, count, size, size))
    if not (gradient := structure.shared_gradient(params)):
        return Derivatives(score, expected, observed)
    if restricted:
        projected, products = posterior.projected, posterior.projected_times(gradient)
    else:
        projected = posterior.projected_by(posterior.root(False))
        products = {i: change.after(projected[..., change.at]) for i, change in gradient.items()}
    for i, j in combinations_with_replacement(gradient, 2):
        one, other = products[i][:, gradient[j].at], transpose(products[j][:, gradient[i].at])
        expected[:, i, j] = expected[:, j, i] = np.einsum("rab,rab->r", one, other) / 2
    pushed, index = _pushed(posterior, gradient), np.array(list(gradient))
    traces = np.stack([np.einsum("raa->r", products[i][:, c.at]) for i, c in gradient.items()], 1)
    score[:, index] = (row_dot(pushed, posterior.pull[:, None]) - traces) / 2
    observed[:, index[:, None], index] = pushed @ posterior.projected @ transpose(pushed)
    observed -= expected
    for pool in (pool for pool in structure.pools if pool.space is None):
        for course, at, _ in (part for part in pool.parts if part.course.ranges):
            pull = posterior.pull[:, pool.at].reshape(count, pool.channels, pool.length)
            slope = transpose(pull) @ pull - gradient[at.start].trace(
                projected[:, pool.at, pool.at]
            )
            observed[:, at, at] -= course.bend(params[:, at], slope / 2)
    return Derivatives(score, expected, observed)


def derivatives(engine: BlockEngine, restricted: bool, exact: bool = True) -> Derivatives:
    """Derivatives in all the parameters.

    Without `exact`, both informations of the areas' own parameters are the average information,
    which is the mean of the two and needs far fewer products of blocks. The score stays the same.
    """
    structure, posterior, params = engine.system.structure, engine.posterior, engine.params
    score, expected, observed = shared_derivatives(posterior, structure, params, restricted)
    if not (changes := structure.own_gradient(params)):
        return Derivatives(score, expected, observed)
    own, shared = np.flatnonzero(structure.is_own), structure.shared_gradient(params)
    order = np.array([*own, *shared])
    average = _average_information(engine, changes, shared)
    if engine.needs_no_blocks and not exact:
        score[0, own], traces = (
            [_slope_by_differences(engine, i, restricted) for i in own.tolist()],
            None,
        )
    else:
        slope, traces = _sums_over_areas(engine, changes, shared, restricted, exact)
        for i, change, weighted in zip(own, changes, slope, strict=True):
            score[:, i] = total_dot(weighted, change.matrix)
    information = average if traces is None else traces
    for whole, rows in ((expected, information), (observed, 2 * average - information)):
        whole[:, own[:, None], order] = rows
        whole[:, order[:, None], own] = transpose(rows)
    if exact:
        for part in (part for part in structure.own if part.course.ranges):
            at = part.positions
            observed[:, at[:, None], at] -= part.course.bend(params[:, at], slope[0])
    return Derivatives(score, expected, observed)


def _slope_by_differences(engine: BlockEngine, i: int, restricted: bool) -> float:
    """By three points inside the range: on a long series they cost less than one block an area."""
    system, params = engine.system, engine.params
    (lower, upper), value = system.structure.valid[:, i], params[0, i]
    step = 1e-4 * (value + 0.01 * system.param_scale[0, i])
    if not system.structure.is_variance[i]:
        step = 1e-4 * min(value - lower, upper - value, 10 / len(system.steps))
    near, far = (
        BlockEngine(system, params + n * step * (np.arange(params.shape[1]) == i)).loglike(
            restricted
        )
        for n in (1, 2)
    )
    return float((4 * near - far - 3 * engine.loglike(restricted))[0] / (2 * step))


def _average_information(
    engine: BlockEngine, changes: list[Change], shared: dict[int, Kronecker]
) -> Array:
    """The rows of the own parameters, against themselves and then the shared ones."""
    posterior, whitener = engine.posterior, engine.whitener
    pushed = np.stack([weight[..., None] * (engine.pull @ matrix) for weight, matrix in changes], 2)
    solved = transpose(whitener.solve(pushed, EVERY))
    on_gamma = transpose(engine.system.loadings.gather(solved))
    explained = on_gamma @ posterior.root()
    own = cross_product(transpose(pushed), solved) - explained @ transpose(explained)
    left = on_gamma - (explained @ transpose(posterior.root())) @ posterior.sums.gram
    return np.concatenate([own, left @ transpose(_pushed(posterior, shared))], axis=2) / 2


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
    loadings, narrow, root = system.loadings, engine.whitened_covariates, posterior.root(restricted)
    covariance = posterior.covariance if restricted else root @ transpose(root)
    count, periods, n = len(engine.params), len(system.steps), len(changes)
    weights = {id(change.weight): change.weight for change in changes}
    slopes = {key: np.zeros((count, periods, periods)) for key in weights}
    matrices = [SharedMatrix(change.matrix) for change in changes * exact]
    within = np.zeros((count, n, n))
    grams = [engine.zero_gram() for _ in matrices]  # Z' M D_i M Z
    for areas in system.area_chunks():
        inverse = whitener.inverse(areas)
        if narrow is None:
            rows = whitener.inverse_times(loadings.spread(covariance, areas), inverse, areas)
            rows = whitener.inverse_times(transpose(rows), inverse, areas)
        else:
            solved = whitener.unwhiten(narrow[:, areas], areas)  # (M Z)'
            rows = times_shared(transpose(solved), covariance) @ solved
        lessened = inverse - rows  # P's own block
        for key, weight in weights.items():
            weight, pull = weight[:, areas], engine.pull[:, areas]
            slopes[key] += transpose(pull * weight[..., None]) @ pull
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
                grams[i] += cross_product(transpose(moved), transpose(solved))
            other = matrix.after(lessened)
            other *= weight
            for j in range(i + 1):
                within[:, i, j] = within[:, j, i] = within[:, i, j] + total_dot(other, products[j])
    slope = [(s + transpose(s)) / 4 for s in (slopes[id(change.weight)] for change in changes)]
    if not exact:
        return slope, None

    grams = [loadings.mirrored(gram) for gram in grams]
    inner = [covariance @ gram for gram in grams]
    rows = np.zeros((count, n, n + len(shared)))
    for i, j in combinations_with_replacement(range(n), 2):
        across = np.einsum("rab,rba->r", inner[i], inner[j])
        rows[:, i, j] = rows[:, j, i] = within[:, i, j] + across
    if shared:
        unexplained = posterior.unexplained(restricted)
        for i, gram in enumerate(grams):
            moved = gram @ unexplained
            for j, prior in enumerate(shared.values(), n):
                at = prior.at
                rows[:, i, j] = total_dot(prior.after(unexplained[..., at]), moved[..., at])
    return slope, rows / 2
