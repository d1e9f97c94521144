"""The Kalman engine: theta and beta from a run of statsmodels' filter on a model's matrices."""

from __future__ import annotations

import copy
from typing import Any

import numpy as np

from sae_ssm import plan
from sae_ssm.engines import statespace
from sae_ssm.engines.conditioned import Conditioned
from sae_ssm.engines.prediction import Prediction, Subset
from sae_ssm.engines.system import System
from sae_ssm.linalg import Array, row_dot, transpose


def is_cheaper(system: System) -> bool:
    if (
        not system.is_in_order
        or system.has_noise
        or not plan.filter_is_cheaper(0, system.n_periods)
    ):
        return False
    states = statespace.count_states(system) + system.path.n_diffuse - system.exog.shape[3]
    return plan.filter_is_cheaper(states + len(system.path.moving), system.n_periods)


class KalmanEngine:
    """`ssm` is the representation of `system`, or a user's change of it."""

    def __init__(self, system: System, ssm: Any) -> None:
        self.system, self.ssm, self.run = system, ssm, Conditioned(ssm)
        periods, areas = system.n_periods, system.exog.shape[1]
        design = self.run.matrices["design"][:, :areas]  # the truth's slot
        states = design.shape[2]
        signal = np.arange(states) < states - statespace.count_shocks(system)
        #: theta_t = intercept_t + to_theta[t] @ the state
        self.to_theta = np.broadcast_to(design * signal, (periods, areas, states))
        self.intercept = self.run.matrices["obs_intercept"][:, :areas]
        width = system.exog.shape[3]
        self.to_beta = np.eye(width, states) * ~system.path.given[:periods, None, None]

    def of_part(self, part: Subset, params: Array) -> KalmanEngine:
        """This run, with theta standing for a part of it."""
        other = copy.copy(self)
        keep = statespace.part_of_state(self.system, params, part.names, part.regression)
        other.to_theta, other.intercept = self.to_theta @ keep, self.intercept * part.regression
        return other

    def loglike(self, restricted: bool = True) -> Array:
        return np.array([self.run.loglike(restricted)])

    def loglike_by_period(self) -> Array:
        return self.run.loglike_by_period()[None]

    def _predict(self, rows: Array, offset: Array, information_set: str) -> Prediction:
        mean, known, left, right = self.run.predict(rows, information_set)
        variance = np.maximum(row_dot(left, right), 0)
        return Prediction(*(array.T[None] for array in (offset + mean, variance, known)))

    def theta(self, information_set: str) -> Prediction:
        return self._predict(self.to_theta, self.intercept, information_set)

    def beta(self, information_set: str) -> Prediction:
        path, true = self.system.path, slice(self.system.n_periods)
        given = (path.offset[0] * path.given[:, None])[true]
        beta = self._predict(self.to_beta, given, information_set)
        return Prediction(beta.mean, beta.variance, beta.known & path.defined[true])

    def state_covariance(self, information_set: str) -> Array:
        """That of beta and each area's whole effect, (T, p + K, p + K)."""
        exog = self.system.exog[0].swapaxes(0, 1)[: self.system.n_periods]
        rows = np.concatenate([self.to_beta, self.to_theta - exog @ self.to_beta], axis=1)
        return self.covariance(rows, information_set)

    def covariance(self, rows: Array, information_set: str) -> Array:
        """That of rows (T, n, m) of the state, (T, n, n)."""
        _, _, left, right = self.run.predict(rows, information_set)
        return left @ transpose(right)

    def lagged_covariance(self, lag: int) -> Array:
        """The smoothed covariance of theta_t with theta_(t - lag), (T, K, K)."""
        run = Conditioned(self.ssm, self.to_theta, lag)
        right = run.predict(self.to_theta, "smoothed")[3]
        return np.asarray(run.sd * right[..., -self.to_theta.shape[1] :])
