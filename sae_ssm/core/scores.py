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


def derivatives(engine: BlockEngine, restricted: bool) -> Derivatives:
    """Derivatives in all the parameters."""
    system, posterior, residual = engine.system, engine.posterior, engine.residual
    count, n_effect, size = len(residual), system.n_effect_params, system.n_params
    step_variance = system.path.step_variance
    score, (expected, observed) = np.zeros((count, size)), np.zeros((2, count, size, size))

    # P is the identity less hat @ hat' on the whitened cells.
    hat = times_shared(engine.design, posterior.root(restricted))
    if size > n_effect:
        projected = times_shared(engine.design, posterior.unexplained(restricted))
    scaled = transpose(engine.whitener) * system.effect_scale[:, None, None]
    gradient = system.effect_gradient(engine.params)
    terms: list[tuple[Array, Array, Array]] = []
    pushes = []
    for i in range(n_effect):
        change = times_shared(engine.whitener, gradient[:, i]) @ scaled
        changed_hat = change @ hat
        inner = cross_product(hat, changed_hat)
        pushes.append(apply(change, residual))
        trace = diagonal(change).sum(axis=(1, 2)) - diagonal(inner).sum(axis=1)
        score[:, i] = (total_dot(pushes[i], residual) - trace) / 2
        terms.append((change, changed_hat, inner))
        for j, other in enumerate(terms):
            whole, mixed, shared = map(total_dot, terms[i], other)
            expected[:, i, j] = expected[:, j, i] = (whole - 2 * mixed + shared) / 2
        if size > n_effect:
            cross = np.einsum("rktq,rktq->rq", projected, change @ projected) @ step_variance.T / 2
            expected[:, i, n_effect:] = expected[:, n_effect:, i] = cross

    pushed = np.stack(pushes, axis=-1)
    on_gamma = cross_product(pushed, engine.design)
    explained = on_gamma @ posterior.root()
    observed[:, :n_effect, :n_effect] = cross_product(pushed, pushed)
    observed[:, :n_effect, :n_effect] -= explained @ transpose(explained)
    if size > n_effect:
        pushed_steps = step_variance * _pull(posterior)[:, None]
        cross = on_gamma @ posterior.unexplained() @ transpose(pushed_steps)
        observed[:, :n_effect, n_effect:] = cross
        observed[:, n_effect:, :n_effect] = transpose(cross)
    observed -= expected
    if size > n_effect:
        steps = coefficient_derivatives(posterior, step_variance, restricted)
        score[:, n_effect:] = steps.score
        expected[:, n_effect:, n_effect:] = steps.expected
        observed[:, n_effect:, n_effect:] = steps.observed
    if system.effects.rho_limit is not None:
        bend = _rho_curvature(engine, hat)
        observed[:, n_effect - 1, :n_effect] -= bend
        observed[:, : n_effect - 1, n_effect - 1] -= bend[:, :-1]
    return Derivatives(score, expected, observed)


def _rho_curvature(engine: BlockEngine, hat: Array) -> Array:
    """The part of the Hessian that comes from the covariance not being linear in rho."""
    system = engine.system
    whitener = engine.whitener * np.sqrt(system.effect_scale)[:, None, None]
    fitted = transpose(np.concatenate([engine.residual[..., None], hat], axis=-1)) @ whitener
    slope = (cross_product(fitted, fitted) - cross_product(whitener, whitener)) / 2
    curvature = system.effects.rho_curvature(
        engine.params[:, : system.n_effect_params], system.steps
    )
    return np.einsum("rts,rjts->rj", slope, curvature)
