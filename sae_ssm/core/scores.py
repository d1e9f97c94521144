"""Analytic derivatives of the restricted and the full log-likelihood.

With P the projection of the restricted likelihood (or the inverse covariance of the full one) and
S_i the derivative of the covariance, the score is (y'P S_i P y - tr P S_i) / 2 and the expected
information tr(P S_i P S_j) / 2. All of it is taken in whitened form, one area at a time.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from sae_ssm.core.blocks import BlockEngine, Posterior
from sae_ssm.core.linalg import (
    Array,
    apply,
    cross_product,
    diagonal,
    times_shared,
    total_dot,
    transpose,
)


class Derivatives(NamedTuple):
    score: Array  # (R, n)
    expected: Array  # (R, n, n) information
    observed: Array  # (R, n, n) minus the Hessian


def _pull(posterior: Posterior) -> Array:
    """design' P y: how the residuals pull on each latent coefficient."""
    return posterior.sums.moment - apply(posterior.sums.gram, posterior.mean)


def coefficient_derivatives(
    posterior: Posterior, step_variance: Array, restricted: bool
) -> Derivatives:
    """Derivatives in the variances of the coefficients' steps. The areas are not needed."""
    pull = _pull(posterior)
    full = posterior.sums.gram @ posterior.unexplained()
    projected = full if restricted else posterior.sums.gram @ posterior.unexplained(False)
    expected = step_variance @ projected**2 @ step_variance.T / 2
    pushed = step_variance * pull[:, None]
    return Derivatives(
        (pull**2 - diagonal(projected)) @ step_variance.T / 2,
        expected,
        pushed @ full @ transpose(pushed) - expected,
    )


def derivatives(engine: BlockEngine, restricted: bool, exact: bool = True) -> Derivatives:
    """Derivatives in all the parameters.

    Without `exact`, both informations of the effects' parameters are the average information, the
    mean of the two, which needs no product of T x T blocks. The score is always exact.
    """
    system, posterior = engine.system, engine.posterior
    n_effect, step_variance = system.n_effect_params, system.path.step_variance
    gradient = system.effect_gradient(engine.params)
    # P is the identity less hat @ hat' on the whitened cells.
    hat = times_shared(engine.design, posterior.root(restricted))
    average = _average_information(engine, gradient)
    curved = exact and system.effects.rho_limit is not None
    slope = _covariance_slope(engine, hat) if curved or not exact else np.zeros(0)
    score, expected = np.zeros(average.shape[:2]), average.copy()
    if exact:
        score[:, :n_effect], expected[:, :n_effect] = _traces(engine, gradient, hat, restricted)
        expected[:, :, :n_effect] = transpose(expected[:, :n_effect])
    else:
        score[:, :n_effect] = np.einsum("rts,rjts->rj", slope, gradient)
    observed = 2 * average - expected
    if len(step_variance):
        steps, own = (
            coefficient_derivatives(posterior, step_variance, restricted),
            slice(n_effect, None),
        )
        score[:, own], expected[:, own, own], observed[:, own, own] = steps
    if curved:
        curvature = system.effects.rho_curvature(engine.params[:, :n_effect], system.steps)
        bend = np.einsum("rts,rjts->rj", slope, curvature)
        observed[:, n_effect - 1, :n_effect] -= bend
        observed[:, : n_effect - 1, n_effect - 1] -= bend[:, :-1]
    return Derivatives(score, expected, observed)


def _average_information(engine: BlockEngine, gradient: Array) -> Array:
    """y'P S_i P S_j P y / 2, wherever i or j is a parameter of the effects."""
    system, posterior, n_effect = engine.system, engine.posterior, gradient.shape[1]
    pulled = apply(transpose(engine.whitener), engine.residual) * system.effect_scale[:, None]
    pushed = engine.whitener @ np.moveaxis(pulled[:, None] @ gradient, 1, -1)
    on_gamma = cross_product(pushed, engine.design)
    left = on_gamma - (on_gamma @ posterior.covariance) @ posterior.sums.gram
    explained = on_gamma @ posterior.root()
    average = np.zeros((len(pushed), system.n_params, system.n_params))
    average[:, :n_effect, :n_effect] = cross_product(pushed, pushed) - explained @ transpose(
        explained
    )
    average[:, :n_effect, n_effect:] = left @ transpose(
        system.path.step_variance * _pull(posterior)[:, None]
    )
    average[:, n_effect:, :n_effect] = transpose(average[:, :n_effect, n_effect:])
    return average / 2


def _traces(
    engine: BlockEngine, gradient: Array, hat: Array, restricted: bool
) -> tuple[Array, Array]:
    """The scores of the effects' parameters, and their rows of the expected information."""
    system, steps = engine.system, engine.system.path.step_variance
    count, n_effect, width = len(hat), gradient.shape[1], hat.shape[-1]
    score, rows = np.zeros((count, n_effect)), np.zeros((count, n_effect, system.n_params))
    inner = np.zeros((count, n_effect, width, width))
    unexplained = engine.posterior.unexplained(restricted) if len(steps) else None
    for areas in system.area_chunks():
        whitener, residual, part = (
            engine.whitener[:, areas],
            engine.residual[:, areas],
            hat[:, areas],
        )
        scaled = transpose(whitener) * system.effect_scale[areas, None, None]
        projected = (
            None if unexplained is None else times_shared(engine.design[:, areas], unexplained)
        )
        terms: list[tuple[Array, Array]] = []
        for i in range(n_effect):
            change = times_shared(whitener, gradient[:, i]) @ scaled
            terms.append((change, change @ part))
            inner[:, i] += cross_product(part, terms[i][1])
            score[:, i] += total_dot(apply(change, residual), residual) - diagonal(change).sum(
                axis=(1, 2)
            )
            for j, other in enumerate(terms):
                whole, mixed = map(total_dot, terms[i], other)
                rows[:, j, i] = rows[:, i, j] = rows[:, i, j] + whole - 2 * mixed
            if projected is not None:
                moved = np.einsum("rktq,rktq->rq", projected, change @ projected)
                rows[:, i, n_effect:] += moved @ steps.T
    flat = inner.reshape(count, n_effect, width * width)
    rows[..., :n_effect] += flat @ transpose(flat)
    return (score + diagonal(inner).sum(axis=-1)) / 2, rows / 2


def _covariance_slope(engine: BlockEngine, hat: Array) -> Array:
    """The derivative of the likelihood in each entry of the effects' T x T covariance."""
    system, slope = engine.system, np.zeros((len(hat), *engine.whitener.shape[2:]))
    for areas in system.area_chunks():
        whitener = engine.whitener[:, areas] * np.sqrt(system.effect_scale[areas, None, None])
        parts = np.concatenate([engine.residual[:, areas, :, None], hat[:, areas]], axis=-1)
        fitted = transpose(parts) @ whitener
        slope += cross_product(fitted, fitted) - cross_product(whitener, whitener)
    return slope / 2
