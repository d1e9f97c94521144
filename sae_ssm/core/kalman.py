"""The Kalman engine: statsmodels' exact diffuse filter and smoother, on conditioned matrices.

That filter compares variances with a fixed 1e-10, so it is run on an equivalent model in which
y has a set size, the covariates of the diffuse states are orthonormal, and each period's best
conditioned rows come first. A free beta is a block of diffuse states for each period.
"""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np
from scipy.linalg import qr
from statsmodels.tsa.statespace.kalman_smoother import (
    SMOOTHER_STATE,
    SMOOTHER_STATE_COV,
    KalmanSmoother,
)

from sae_ssm.core import statespace
from sae_ssm.core.linalg import Array, row_dot, transpose
from sae_ssm.core.memory import require_memory
from sae_ssm.core.prediction import ErrorCovariance, Prediction
from sae_ssm.core.system import System

#: The typical sampling variance inside the filter: it leaves 14 orders above the threshold.
_TYPICAL_VARIANCE = 1e4


def count_states(system: System) -> int:
    path = system.path
    return path.n_diffuse + len(path.step_variance) + statespace.count_area_states(system)


def is_cheaper(system: System) -> bool:
    """The smoother costs about states ** 3 a cell, and the block engine periods ** 2."""
    return 10 * count_states(system) ** 3 < len(system.steps) ** 2


def check_size(system: System) -> None:
    states = count_states(system)
    require_memory(
        40 * states**2 * (len(system.steps) + 1),
        f"The Kalman engine's {states:,} x {states:,} state covariances",
        "Use engine='blocks', which gives the same results.",
    )


class KalmanEngine:
    """A system of one replicate, solved at given parameters."""

    def __init__(self, system: System, params: Array) -> None:
        check_size(system)
        self.system = system
        path, n_diffuse = system.path, system.path.n_diffuse
        _, areas, periods = system.response.shape
        unit = system.unit[0] / _TYPICAL_VARIANCE
        self._sd = np.sqrt(unit)

        # The coefficient states: the unknown constants, then the standardised random walks.
        walks = np.diag(np.sqrt(params[0, system.n_effect_params :]) / self._sd)
        to_beta = [path.basis[0, ..., :n_diffuse] / np.sqrt(system.unit[0])]
        if len(walks):
            to_beta.append(np.repeat(walks[None], periods, axis=0))
        self._to_beta = np.concatenate(to_beta, axis=-1)
        size = self._to_beta.shape[-1]
        coefficient_block = statespace.StateBlock(
            np.einsum("ktp,tpm->ktm", system.exog[0], self._to_beta),
            np.eye(size),
            np.diag((np.arange(size) >= n_diffuse).astype(float)),
            np.zeros((size, size)),
        )
        blocks = [coefficient_block, *statespace.area_blocks(system, params[0], unit)]
        design = np.concatenate([block.design for block in blocks], axis=-1)
        self._to_theta = design * (np.arange(design.shape[-1]) < size + areas)

        nugget = system.nugget(system.effect_covariance(params))[0]
        variance = (statespace.observation_variance(system) + nugget) / unit
        y = np.where(system.observed[0], system.response[0] / self._sd, np.nan)
        total = system.effect_scale[:, None] * np.diag(system.effect_covariance(params)[0])
        total = total + system.errors.variance[0] + 1e-4 * system.unit[0]
        order = self._best_rows_first(design[..., :n_diffuse], total), np.arange(periods)
        self.ssm = KalmanSmoother(areas, design.shape[-1], nobs=periods, tolerance=0)
        self.ssm.bind(np.asfortranarray(y[order]))
        self.ssm.filter_univariate = True
        statespace.fill(self.ssm, blocks, design[order], variance[order], n_diffuse)

    def _best_rows_first(self, design: Array, variance: Array) -> Array:
        """Each period's order of the areas, which ends the diffuse phase on precise rows."""
        areas, periods, size = design.shape
        order = np.repeat(np.arange(areas)[:, None], periods, axis=1)
        undetermined = np.eye(size)
        for t in range(periods):
            if undetermined.shape[1] == 0:
                break
            rows = (design[:, t] * self.system.observed[0, :, t, None]) @ undetermined
            weights = np.sqrt(variance[:, t].min() / variance[:, t])
            directions, _, order[:, t] = qr(rows.T * weights, pivoting=True)
            rank = np.sum(np.linalg.svd(rows, compute_uv=False) ** 2 > 1e-10)
            undetermined = undetermined @ directions[:, rank:]
        return order

    @cached_property
    def _filtered(self) -> Any:
        return self.ssm.filter()

    @cached_property
    def _smoothed(self) -> Any:
        return self.ssm.smooth(smoother_output=SMOOTHER_STATE | SMOOTHER_STATE_COV)

    def loglike_by_period(self) -> Array:
        system = self.system
        # Each diffuse state is sqrt(_TYPICAL_VARIANCE) times its entry of gamma.
        resolved = np.zeros(len(system.steps))
        if system.path.n_diffuse:
            resolved = -np.diff(np.round(np.trace(self._filtered.predicted_diffuse_state_cov)))
        units = -resolved * np.log(_TYPICAL_VARIANCE) / 2
        cells = system.observed.sum(axis=1)
        return self._filtered.llf_obs - cells * np.log(self._sd) + system.path.log_jacobian + units

    def loglike(self, restricted: bool = True) -> Array:
        value = self.loglike_by_period().sum(axis=1)
        if restricted:
            return value
        n_diffuse = self.system.path.n_diffuse
        covariance = self._filtered.filtered_state_cov[:n_diffuse, :n_diffuse, -1]
        log_det = np.linalg.slogdet(covariance / _TYPICAL_VARIANCE)[1]
        return value - self.system.path.log_jacobian.sum(axis=1) - log_det / 2

    def _predict(self, rows: Array, offset: Array, information_set: str) -> Prediction:
        """Predict linear functions (n, T, m) of the state."""
        periods, n_diffuse = rows.shape[1], self.system.path.n_diffuse
        output = self._smoothed if information_set == "smoothed" else self._filtered
        state = getattr(output, f"{information_set}_state")[:, :periods]
        covariance = getattr(output, f"{information_set}_state_cov")[..., :periods]
        left = rows * self._sd
        right = (left.swapaxes(0, 1) @ covariance.transpose(2, 0, 1)).swapaxes(0, 1)
        known = np.ones(rows.shape[:2], bool)
        if n_diffuse and information_set != "smoothed":
            first = int(information_set == "filtered")
            diffuse = output.predicted_diffuse_state_cov[:n_diffuse, :n_diffuse, first:]
            lead = rows[..., :n_diffuse]
            outside = np.einsum("kti,ijt,ktj->kt", lead, diffuse[..., :periods], lead)
            known = outside <= 1e-12 * row_dot(lead, lead)
        error = ErrorCovariance(np.zeros_like(offset), left[None], right[None])
        return Prediction(offset + row_dot(left, state.T), error, known[None])

    def predict(self, information_set: str) -> Prediction:
        return self._predict(self._to_theta, self.system.baseline, information_set)

    def predict_coefficients(self, information_set: str) -> Prediction:
        periods, width, size = self._to_beta.shape
        rows = np.zeros((width, periods, self.ssm.k_states))
        rows[..., :size] = self._to_beta.swapaxes(0, 1)
        path = self.system.path
        beta = self._predict(rows, transpose(path.offset), information_set)
        return Prediction(beta.mean, beta.error, beta.known & path.defined)
