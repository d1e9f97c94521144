"""A panel solved at fitted parameters: the one road from the engines to every table."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from sae_ssm.core import fitting, kalman, working
from sae_ssm.core.blocks import BlockEngine, Predictor
from sae_ssm.core.families import RUNAWAY
from sae_ssm.core.linalg import Array
from sae_ssm.core.mse import Uncertainty, estimation_error
from sae_ssm.core.prediction import INFORMATION_SETS, ErrorCovariance, Prediction
from sae_ssm.core.system import System
from sae_ssm.data.panel import Panel
from sae_ssm.exceptions import EstimationWarning, NumericalError, check_choice, first_few, warn
from sae_ssm.results.bootstrap import Bootstrap
from sae_ssm.results.cells import Cells

MSE_METHODS = ("second_order", "naive", "bootstrap")


@dataclass(frozen=True)
class Fit:
    """Parameters, and how they were arrived at."""

    params: Array  # (n,)
    method: str  # one of fitting.METHODS, or "given"
    free: Array  # (n,) False where a value was fixed or given
    retvals: dict[str, Any] = field(default_factory=dict)
    #: For parameters fitted to other data: their covariance, and the uncertainty for the MSE.
    carried: tuple[Array, Uncertainty] | None = None

    @property
    def fixed(self) -> Array:
        return np.where(self.free, np.nan, self.params)


def choose_engine(request: str, system: System) -> str:
    if request != "auto":
        return request
    return "kalman" if kalman.is_cheaper(system) else "blocks"


class Solution:
    """The chosen engine gives the likelihood, the predictions and their naive errors.

    The second-order terms and covariances over time are formulas in the areas' blocks, whichever
    engine is chosen. Under a family, `system` holds the working data at the fit's parameters.
    """

    def __init__(self, panel: Panel, system: System, fit: Fit) -> None:
        self.panel, self.unsettled, self.fit = panel, system, fit
        self.system, settled = working.settle(system, fit.params[None])
        self.settled = bool(settled[0])
        self._sequential: dict[str, tuple[Prediction, ...]] = {}
        self.failed_refits = 0
        self._predictors: dict[str, Predictor] = {}

    def __reduce__(self) -> tuple[Any, ...]:
        return Solution, (self.panel, self.unsettled, self.fit)

    @cached_property
    def blocks(self) -> BlockEngine:
        return BlockEngine(self.system, self.fit.params[None])

    @cached_property
    def engine(self) -> BlockEngine | kalman.KalmanEngine:
        if choose_engine(self.panel.spec.engine, self.system) == "blocks":
            return self.blocks
        return kalman.KalmanEngine(self.system, self.fit.params[None])

    def loglike(self, restricted: bool) -> float:
        return float(self.engine.loglike(restricted)[0] + self._correction)

    @cached_property
    def _correction(self) -> float:
        if self.system.responses is None:
            return 0.0
        return float(working.loglike_correction(self.blocks)[0])

    def loglike_by_period(self) -> Array:
        """Each period's share of the restricted likelihood, given the periods before it."""
        if self.system.responses is None:
            return np.asarray(self.engine.loglike_by_period()[0])
        params, running = self.fit.params[None], [0.0]
        for t, (system, _) in enumerate(working.cuts(self.unsettled, params, 0)):
            engine = BlockEngine(system, params)
            so_far = engine.loglike_by_period()[0, : t + 1].sum()
            running.append(so_far + working.loglike_correction(engine)[0])
        return np.diff(running)

    @property
    def smoothed(self) -> Prediction:
        """theta by the blocks."""
        return self._predictor("smoothed").theta

    @cached_property
    def _asymptotic(self) -> Uncertainty:
        return fitting.uncertainty(self.blocks, self.fit.method, self.fit.free)

    @cached_property
    def uncertainty(self) -> Uncertainty:
        fit = self.fit
        if fit.carried is not None:
            return fit.carried[1]
        known = vars(self).get("_asymptotic")  # only if it has been computed already
        return fitting.uncertainty_for_mse(self.blocks, fit.method, fit.free, known)

    @property
    def params_covariance(self) -> Array:
        return self._asymptotic.covariance[0] if self.fit.carried is None else self.fit.carried[0]

    def carried_fit(self) -> Fit:
        """The fit with its uncertainty, ready to be used on other data."""
        fit = self.fit
        carried = self.params_covariance, self.uncertainty
        return Fit(fit.params, fit.method, fit.free, fit.retvals, carried)

    def _predictor(self, information_set: str) -> Predictor:
        return self._predictors.setdefault(information_set, Predictor(self.blocks, information_set))

    def _sound_engine(self, information_set: str) -> BlockEngine | kalman.KalmanEngine:
        """The chosen engine, once a Kalman filter's output has been checked against the blocks."""
        if isinstance(self.engine, BlockEngine):
            return self.engine
        blocks = self._predictor(information_set).theta
        # The smoother subtracts large covariances, and loses digits after a vague start.
        predicted, variance = self.engine.predict(information_set), blocks.error.variance
        unit = np.maximum(variance, 1e-4 * self.system.unit[0])
        gap = np.maximum(
            np.abs(predicted.mean - blocks.mean) / np.sqrt(unit),
            np.abs(predicted.error.variance - variance) / unit,
        )
        if np.all((predicted.known == blocks.known) & (~blocks.known | (gap < 1e-5))):
            return self.engine
        if self.panel.spec.engine == "auto":
            return self.blocks
        raise NumericalError(
            "The Kalman filter loses too many digits on these data, as it can when the first "
            "period's variances differ by many orders of magnitude. Use engine='blocks'."
        )

    def predict(self, information_set: str) -> Prediction:
        """theta on the model's scale, with its naive error."""
        if self._is_sequential(information_set):
            return self._period_by_period(information_set)[0]
        if self._sound_engine(information_set) is self.blocks:
            return self._predictor(information_set).theta
        return self.engine.predict(information_set)

    def predict_coefficients(self, information_set: str) -> Prediction:
        if self._is_sequential(information_set):
            return self._period_by_period(information_set)[2]
        return self._sound_engine(information_set).predict_coefficients(information_set)

    def _full_error(self, information_set: str, naive: ErrorCovariance) -> ErrorCovariance:
        if self._is_sequential(information_set):
            return self._period_by_period(information_set)[1].error
        return self._error(naive, self._predictor(information_set), "second_order")

    def _is_sequential(self, information_set: str) -> bool:
        return self.system.responses is not None and information_set != "smoothed"

    def _period_by_period(self, information_set: str) -> tuple[Prediction, ...]:
        """theta with its naive and its full error, and beta, each from its own working data."""
        if information_set not in self._sequential:
            fit, periods, unsettled = self.carried_fit(), [], []
            cuts = working.cuts(self.unsettled, fit.params[None], information_set == "predicted")
            for t, (system, settled) in enumerate(cuts):
                cut = Solution(self.panel, system.gaussian, fit)
                # With the later data hidden the two are the same, and the blocks smooth faster.
                same = "smoothed" if self.engine is self.blocks else information_set
                theta = cut.predict(same)
                full = replace(theta, error=cut._full_error(same, theta.error))
                periods.append([p.period(t) for p in (theta, full, cut.predict_coefficients(same))])
                unsettled += [self.panel.times[t]] * (not settled[0])
            if unsettled:
                warn(
                    f"The {information_set} estimates of {first_few(unsettled)} did not converge: "
                    "up to then, all the estimates behind a coefficient are 0 (or all 1). Use the "
                    "smoothed estimates there.",
                    ConvergenceWarning,
                )
            joined = (Prediction.join(list(part)) for part in zip(*periods, strict=True))
            self._sequential[information_set] = tuple(joined)
        return self._sequential[information_set]

    def _error(self, naive: ErrorCovariance, predictor: Predictor, mse: str) -> ErrorCovariance:
        if mse != "second_order" or not self.fit.free.any():
            return naive
        return naive + estimation_error(predictor, self.uncertainty)

    def cells(
        self,
        information_set: str,
        mse: str,
        periods: slice,
        bootstrap: Bootstrap | None = None,
        quiet: bool = False,
    ) -> Cells:
        """Predict theta, and bring it back to the user's scale."""
        check_choice("information_set", information_set, INFORMATION_SETS)
        check_choice("mse", mse, MSE_METHODS)
        panel, scale = self.panel, self.panel.transform
        predicted = self.predict(information_set)
        error = predicted.error
        if mse == "second_order" and self.fit.free.any():
            error = self._full_error(information_set, error)
        exact = self.system.observed[0] & (panel.variance == 0) & (information_set != "predicted")
        known = predicted.known[0] | exact
        uncertain = known & ~exact & panel.has_covariates
        centre = np.where(uncertain, predicted.mean[0], np.where(exact, panel.y, 0.0))
        variance, covariance = error.variance[0], None if mse == "bootstrap" else error
        if mse == "bootstrap":
            variance, self.failed_refits = (bootstrap or Bootstrap()).mean_squares(
                self.blocks, self.fit.method, self.fit.fixed, information_set
            )
        variance = uncertain * variance

        # The estimate rests on the naive variance, so that the choice of MSE does not move it.
        estimate, original = centre, variance
        if scale.name is not None:
            naive = predicted.error.variance
            if scale.name == "arcsin" and panel.sizes is not None:  # with beta known, as in emdi
                naive = self._predictor(information_set).theta.error.local
            if panel.family is not None:  # the mean of so vague a law would be far from its data
                naive = np.where(naive > RUNAWAY, 0, naive)
            estimate = scale.moments(centre, uncertain * naive[0])[0]
            original = scale.moments(centre, variance)[1]
        if covariance is not None and (scale.name is not None or exact.any()):
            ratio = np.divide(original, variance, out=np.zeros_like(variance), where=variance > 0)
            covariance = covariance.scaled(np.sqrt(ratio)[None])

        cells = Cells(
            panel,
            periods,
            np.where(known, np.where(exact, panel.direct, estimate), np.nan),
            np.where(known, original, np.inf),
            np.where(known, centre, np.nan),
            np.sqrt(variance),
            covariance,
        )
        if not quiet and (lost := cells.shown & ~known).any():
            warn(
                f"The data up to {first_few(panel.times[lost.any(axis=0)])} do not determine the "
                f"coefficients, so {lost.sum():,} {information_set} estimate(s) are NaN. The "
                "smoothed estimates have a value there.",
                EstimationWarning,
            )
        return cells

    def change_correlation(self, lag: int, mse: str) -> Array:
        """The correlation of each smoothed error with that `lag` periods before, (K, T)."""
        periods = len(self.panel.times)
        levels = self._predictor("smoothed")
        changes = Predictor(self.blocks, "smoothed", np.eye(periods) - np.eye(periods, k=-lag))
        level, change = (self._error(p.theta.error, p, mse).variance[0] for p in (levels, changes))
        before = np.roll(level, lag, axis=1)
        product = 2 * np.sqrt(level * before)
        return np.divide(
            level + before - change, product, out=np.zeros_like(level), where=product > 0
        )
