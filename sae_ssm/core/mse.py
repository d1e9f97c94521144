"""The second-order MSE: what estimating the parameters adds to a prediction's error."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from sae_ssm.core.blocks import Predictor
from sae_ssm.core.linalg import (
    Array,
    diagonal_matrix,
    nearest_semidefinite,
    row_dot,
    semidefinite_factor,
    times_shared,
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

    local = np.zeros(remainder.shape[:3])
    directions = semidefinite_factor(uncertainty.covariance[:, :n_effect, :n_effect])
    for j in range(n_effect):
        change = np.einsum("...i,...its->...ts", directions[..., j], gradient)
        moved = (times_shared(remainder, change) @ transpose(engine.whitener)) * predictor.seen
        local += 2 * scale**2 * row_dot(moved, moved)
    if uncertainty.bias[:, :n_effect].any():
        bias = np.einsum("...i,...its->...ts", uncertainty.bias[:, :n_effect], gradient)
        change = nearest_semidefinite(engine.effect_covariance - bias) - engine.effect_covariance
        local += scale * row_dot(times_shared(remainder, change), remainder)

    right = np.zeros(left.shape)
    if system.n_params > n_effect:
        steps = system.path.step_variance
        spread = steps.T @ uncertainty.covariance[:, n_effect:, n_effect:] @ steps
        correction = -np.minimum(uncertainty.bias, engine.params)[:, n_effect:] @ steps
        for periods, posterior in predictor.posteriors():
            size, unexplained = posterior.mean.shape[1], posterior.unexplained()
            prior = 2 * (posterior.sums.gram @ unexplained) * spread[:, :size, :size]
            prior += diagonal_matrix(correction[:, :size])
            shared = unexplained @ prior @ transpose(unexplained)
            right[:, :, periods, :size] = times_shared(left[:, :, periods, :size], shared)
    return ErrorCovariance(local, left, right)
