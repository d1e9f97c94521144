"""The second-order MSE: what estimating the parameters adds to a prediction's error."""

from __future__ import annotations

from dataclasses import dataclass
from itertools import product

import numpy as np
from scipy.stats import norm

from sae_ssm.core.blocks import BlockEngine, Predictor
from sae_ssm.core.linalg import (
    Array,
    apply,
    diagonal,
    diagonal_matrix,
    nearest_semidefinite,
    row_dot,
    semidefinite_factor,
    times_shared,
    total_dot,
    transpose,
)
from sae_ssm.core.prediction import ErrorCovariance


@dataclass(frozen=True)
class Uncertainty:
    """The sampling distribution of the estimated parameters; 0 for those that were given."""

    covariance: Array  # (R, n, n)
    bias: Array  # (R, n)

    @classmethod
    def none(cls, n_params: int) -> Uncertainty:
        return cls(np.zeros((1, n_params, n_params)), np.zeros((1, n_params)))

    def censored(self, params: Array, which: Array) -> Uncertainty:
        """Allow for the estimates `which` being cut off at 0, which narrows and lifts them.

        Each is taken as a normal variable censored at 0: the mean square error halves at 0, and is
        unchanged from about three standard errors on.
        """
        sd = np.sqrt(diagonal(self.covariance))
        z = np.minimum(np.abs(params) / np.where(sd > 0, sd, 1), 40)
        factor = np.where(which, np.sqrt(norm.cdf(z) - z * norm.pdf(z) + z**2 * norm.sf(z)), 1)
        lift = which * np.minimum(sd * (norm.pdf(z) - z * norm.sf(z)), np.abs(params))
        return Uncertainty(self.covariance * factor[:, None] * factor[..., None], self.bias + lift)


def estimation_error(predictor: Predictor, uncertainty: Uncertainty) -> ErrorCovariance:
    """2 g3 less the bias term, to be added to the naive error covariance.

    One g3 is the error that the estimated parameters cause, and the other is what the naive MSE
    loses on average by being evaluated at them. The effects' parameters act within an area, and
    the coefficients' through gamma, so the sum keeps the form that is linear in K. The bias is
    corrected only as far as leaves a valid covariance, which keeps every MSE non-negative.
    """
    engine, remainder = predictor.engine, predictor.remainder
    system, left = engine.system, predictor.theta.error.left
    n_effect, scale = system.n_effect_params, system.effect_scale[:, None]
    gradient = system.effect_gradient(engine.params)

    local, size_of_change = np.zeros(remainder.shape[:3]), np.zeros(remainder.shape[:2])
    directions = semidefinite_factor(uncertainty.covariance[:, :n_effect, :n_effect])
    changes = np.einsum("...ij,...its->...jts", directions, gradient)
    for areas, j in product(system.area_chunks(), range(n_effect)):
        whitener = engine.whitener[:, areas]
        change = transpose(times_shared(whitener, changes[:, j])) * scale[areas, None]
        moved, relative = (remainder[:, areas] @ change) * predictor.seen, whitener @ change
        local[:, areas] += 2 * row_dot(moved, moved)
        size_of_change[:, areas] += np.einsum("rkts,rkts->rk", relative, relative)
    # Over all areas together, an efficient estimator's size is 2 for each parameter.
    local *= _saturation(size_of_change, 4.0 * n_effect)[..., None]
    if uncertainty.bias[:, :n_effect].any():
        bias = np.einsum("...i,...its->...ts", uncertainty.bias[:, :n_effect], gradient)
        change = nearest_semidefinite(engine.effect_covariance - bias) - engine.effect_covariance
        for areas in system.area_chunks():
            part = remainder[:, areas]
            local[:, areas] += scale[areas] * row_dot(times_shared(part, change), part)

    right = np.zeros(left.shape)
    if system.n_params > n_effect:
        steps = system.path.step_variance
        spread = steps.T @ uncertainty.covariance[:, n_effect:, n_effect:] @ steps
        correction = -np.minimum(uncertainty.bias, engine.params)[:, n_effect:] @ steps
        for periods, posterior in predictor.posteriors():
            size, unexplained = posterior.mean.shape[1], posterior.unexplained()
            projected = posterior.sums.gram @ unexplained
            prior = 2 * projected * spread[:, :size, :size]
            # A weight between 0 and 1 has a variance of at most 1/4.
            limit = _directions(projected, steps[:, :size]) / 4
            prior *= _saturation(total_dot(prior, projected) / 2, limit)[:, None, None]
            prior += diagonal_matrix(correction[:, :size])
            shared = unexplained @ prior @ transpose(unexplained)
            right[:, :, periods, :size] = times_shared(left[:, :, periods, :size], shared)
    return ErrorCovariance(local, left, right)


def bounded_bias(engine: BlockEngine, bias: Array) -> Array:
    """A first-order bias of the coefficients' variances, cut to where the expansion can hold."""
    steps, posterior = engine.system.path.step_variance, engine.posterior
    bias = np.minimum(bias, engine.params[:, engine.system.n_effect_params :])
    projected, change = posterior.sums.gram @ posterior.unexplained(), bias @ steps
    size_of_change = row_dot(change, apply(projected**2, change))
    return bias * np.sqrt(_saturation(size_of_change, _directions(projected, steps)))[:, None]


def _saturation(size_of_change: Array, limit: Array | float) -> Array:
    """The factor that keeps g3 finite where the Taylor expansion has broken down.

    `size_of_change` is the expected squared error of the fitted covariance, relative to itself. An
    estimate near 0 can make it thousands, while the shrinkage weights stay between 0 and 1.
    """
    over = size_of_change > limit
    return np.where(over, limit / np.where(over, size_of_change, 1), 1.0)


def _directions(projected: Array, steps: Array) -> Array:
    """How many independent directions of gamma the coefficients' variances really act on."""
    squares = row_dot(steps @ projected**2, steps)
    return ((diagonal(projected) @ steps.T) ** 2 / np.where(squares > 0, squares, np.inf)).sum(
        axis=1
    )
