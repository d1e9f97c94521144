"""The solution of a model whose matrices the user has set, from statsmodels' filter alone."""

from __future__ import annotations

import copy
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property, partial
from typing import Any, NoReturn

import numpy as np

from sae_ssm import refusals
from sae_ssm.data.panel import Panel
from sae_ssm.engines.kalman import KalmanEngine
from sae_ssm.engines.prediction import Prediction, Subset
from sae_ssm.engines.sampling import SamplingErrors
from sae_ssm.engines.system import System
from sae_ssm.estimation.mse import Uncertainty
from sae_ssm.estimation.points import Points
from sae_ssm.estimation.totals import Totals
from sae_ssm.exceptions import NumericalError
from sae_ssm.linalg import Array, apply, inverse_root, transpose
from sae_ssm.solving.averaging import own_points
from sae_ssm.solving.error_covariance import ErrorCovariance, scattered
from sae_ssm.solving.fitted import Fit
from sae_ssm.solving.solution import LOST_DIGITS, Solution


class MatrixSolution(Solution):
    """`model` is a private copy of the user's, and `hidden` the first period not to use.

    The parameters' covariance is the inverse of Harvey's information matrix, and they add twice
    J V J' to the MSE, where J is the slope of the predictions in them (Kass and Steffey).
    """

    has_blocks = False

    def __init__(
        self, panel: Panel, system: System, fit: Fit, model: Any, hidden: int | None = None
    ) -> None:
        super().__init__(panel, system, fit)
        self._model, self._hidden = model, hidden
        refusals.check(*self.features, "matrices")

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.panel, self.system, self.fit, self._model, self._hidden)

    def before(self, period: int) -> Solution:
        system, fit = self.system.before(period), self.carried_fit(same_points=True)
        return MatrixSolution(self.panel, system, fit, self._model, period)

    def _filter_at(self, params: Array) -> KalmanEngine:
        refusals.check("own matrices", *["measured"] * (self.system.measurement is not None))
        self._model._set_params(params)
        ssm = self._model.ssm
        if self._hidden is not None:
            ssm.endog[:, self._hidden :] = np.nan
        engine = KalmanEngine(self.system, ssm)
        return engine if self.target is None else engine.of_part(self.target, params)

    def _apart(self, names: tuple[str, ...]) -> Solution:
        fit = replace(self.fit, points=partial(getattr, self, "points"))
        return MatrixSolution(self.panel, self.system, fit, self._model, self._hidden)

    def at(self, params: Array) -> Solution:
        fit = Fit(params, "given", 0 * self.fit.free > 0)
        other = MatrixSolution(self.panel, self.system, fit, self._model, self._hidden)
        other.target = self.target
        return other

    def _find_points(self) -> Points:
        return own_points(self._model, self.system, self.fit, self.information())

    def _at_points(self, take: Callable[[Solution], Array]) -> Array:
        return np.array([take(self.at(params)) for params in self.points.params])

    def cells_at_points(self, information_set: str) -> tuple[Array, Array]:
        def take(solution: Solution) -> Array:
            theta = solution.theta(information_set)
            return np.array([theta.mean[0], theta.variance[0]])

        found = self.remember("at points", information_set, partial(self._at_points, take))
        return found[:, 0] - self.theta(information_set).mean, found[:, 1]

    def changes_at_points(self, lag: int) -> tuple[Array, Array]:
        shift = self.cells_at_points("smoothed")[0]
        variance = self._at_points(lambda solution: solution.change_variance(lag, "naive"))
        return shift - np.roll(shift, lag, axis=2), variance

    def totals_at_points(self, information_set: str, totals: Totals) -> tuple[Array, Array]:
        covariance = self._at_points(lambda s: s.with_total(information_set, "naive", totals))
        return totals.brought(self.cells_at_points(information_set)[0]), covariance

    def part(self, part: Subset) -> Prediction:
        return self.filter.of_part(part, self.fit.params).theta("smoothed")

    @cached_property
    def filter(self) -> KalmanEngine:
        return self._filter_at(self.fit.params)

    @property
    def engine(self) -> KalmanEngine:
        return self.filter

    @property
    def blocks(self) -> NoReturn:
        raise refusals.refusal("own matrices", "bootstrap")  # and so for all that needs them

    @property
    def features(self) -> list[str]:
        return [*super().features, "own matrices"]

    @property
    def degenerate(self) -> bool:
        return False

    @property
    def n_diffuse(self) -> int:
        return self.filter.run.n_diffuse

    def constants(self) -> tuple[Array, float]:
        run = self.filter.run
        x = run.sd * run.matrices["design"] @ run.to_state[:-1, :, : run.n_diffuse]
        return x.swapaxes(0, 1)[run.observed.T], float(run.log_jacobian.sum())

    @cached_property
    def _nearby(self) -> dict[int, tuple[float, KalmanEngine]]:
        """For each free parameter a small step, towards the inside of its range, and its filter."""
        params, found = self.fit.params, {}
        steps = 1e-6 * self._model._difference_steps(params)
        for i in np.flatnonzero(self.fit.free).tolist():
            found[i] = steps[i], self._filter_at(params + steps * (np.arange(len(params)) == i))
        return found

    def _slopes(self, of: Callable[[KalmanEngine], Array]) -> Array:
        here = of(self.filter)
        slopes = np.zeros((len(self.fit.params), *here.shape))
        for i, (step, engine) in self._nearby.items():
            slopes[i] = (of(engine) - here) / step
        return slopes

    def information(self) -> Array:
        variance = self.filter.run.innovations()[1]
        error, spread = self._slopes(lambda engine: np.array(engine.run.innovations())).swapaxes(
            0, 1
        )
        terms = np.nan_to_num([error / np.sqrt(variance), spread / variance / np.sqrt(2)])
        return np.asarray(np.einsum("aitk,ajtk->ij", terms, terms))

    @cached_property
    def _asymptotic(self) -> Uncertainty:
        root = inverse_root(self.information())
        return Uncertainty((root @ root.T)[None], np.zeros((1, len(root))))

    @property
    def uncertainty(self) -> Uncertainty:
        return self._asymptotic if self.fit.carried is None else self.fit.carried[1]

    def observed_information(self) -> Array:
        def loglike(params: Array) -> float:
            return float(self._filter_at(params).loglike(self.fit.restricted)[0])

        return np.asarray(-self._model._second_differences(loglike, self.fit.params))

    def _filter_is_sound(self, information_set: str) -> bool:
        run = self.filter.run
        if information_set == "smoothed" and run.smoothed and run.lost_digits:
            raise NumericalError(f"{LOST_DIGITS} Leave out the vaguest estimates of that period.")
        return True

    def rough_theta(self) -> Prediction:
        return self.filter.theta("smoothed")

    def _variance_given_beta(self, information_set: str) -> Array:
        return np.asarray(self.theta(information_set).variance[0])

    def _moves(self, information_set: str, mse: str = "second_order") -> Array:
        """Independent errors of the predictions that the parameters cause, (n, K, T).

        They are capped at the naive MSE, where a variance near 0 breaks the expansion.
        """
        if mse != "second_order" or not self.fit.free.any():
            return np.zeros((0, *self.panel.layout.shape))
        values, vectors = np.linalg.eigh(
            self.uncertainty.covariance[0] / self._units / self._units.T
        )
        root = self._units * vectors * np.sqrt(2 * np.maximum(values, 0))
        slopes = self._slopes(lambda engine: engine.theta(information_set).mean[0])
        moves = np.einsum("ij,ikt->jkt", root, slopes)
        total, naive = (moves**2).sum(axis=0), self.theta(information_set).variance[0]
        return np.asarray(
            moves * np.sqrt(np.minimum(naive / np.where(total > 0, total, np.inf), 1))
        )

    @property
    def _units(self) -> Array:
        sd = np.sqrt(np.diag(self.uncertainty.covariance[0]))
        return np.where(sd > 0, sd, 1)[:, None]

    def extra(self, information_set: str) -> Array:
        return np.asarray((self._moves(information_set) ** 2).sum(axis=0))

    def with_total(self, information_set: str, mse: str, totals: Totals) -> Array:
        covariance = self.filter.covariance(self.filter.to_theta, information_set)
        moves = self._moves(information_set, mse).T
        if totals.terms is not None:  # of a change
            now, earlier = (part.T[..., None] for part in totals.terms.values())
            lag = max(totals.terms)
            cross = now * self.filter.lagged_covariance(lag) * transpose(earlier)
            before = earlier * np.roll(covariance, lag, axis=0) * transpose(earlier)
            covariance = now * covariance * transpose(now) + cross + transpose(cross) + before
            moves = now * moves + earlier * np.roll(moves, lag, axis=0)
        together = totals.group.T[..., None] == totals.group.T[:, None]
        return apply((covariance + moves @ transpose(moves)) * together, totals.weight.T).T

    def errors(self, information_set: str, mse: str, lag: int) -> ErrorCovariance:
        if mse == "averaged":
            return self._averaged_errors(information_set, lag)
        engine, moves = copy.copy(self.filter), self._moves(information_set, mse)
        if self.target is not None:
            whole = KalmanEngine(self.system, engine.ssm).to_theta
            engine.to_theta, moves = np.concatenate([engine.to_theta, whole], axis=1), moves[:0]
        periods, rows = engine.to_theta.shape[:2]
        cells, size = np.arange(rows * periods).reshape(rows, periods).T, rows * periods
        local = scattered(engine.covariance(engine.to_theta, information_set), cells, cells, size)
        if lag:
            apart = scattered(engine.lagged_covariance(lag)[lag:], cells[lag:], cells[:-lag], size)
            local = local + apart + apart.T
        return ErrorCovariance(local, moves.reshape(len(moves), size).T)

    def change_variance(self, lag: int, mse: str) -> Array:
        ones = np.ones(self.panel.layout.shape)
        alone = (np.arange(len(ones))[:, None] * ones).astype(int)
        return self.with_total("smoothed", mse, Totals(alone, ones, {0: ones, lag: -ones}, True))

    def state_covariance(self, information_set: str) -> Array:
        return self.filter.state_covariance(information_set)

    def beta_covariance(self, t: int) -> Array:
        return np.asarray(self.filter.covariance(self.filter.to_beta, "smoothed")[t])

    def residuals(self, rng: np.random.Generator) -> Array:
        """The filter's own standardised errors, each given all the estimates before it."""
        error, variance = self.filter.run.innovations()
        return (error / np.sqrt(variance)).T

    def residual_sum_covariance(self, weights: Array) -> Array:
        """An upper bound: that of the sampling errors' sums."""
        return np.asarray(np.einsum("ikt,jkt->ij", weights, self.system.errors.times(weights)))

    def response_to(self, impulses: Array) -> Array:
        moves = [self.filter.run.smooth(impulse.T) for impulse in impulses]
        return transpose(apply(self.filter.to_theta, np.array(moves))) if moves else impulses

    def expected_estimates(self, errors: SamplingErrors) -> Array:
        if errors.correlation is not None:
            raise refusals.refusal("own matrices", "correlated news")
        return np.asarray(self.theta().mean[0])

    def _theta_of(self, states: Array) -> Array:
        return transpose(apply(self.filter.to_theta, states) + self.filter.intercept)

    def draw(self, count: int, rng: np.random.Generator) -> tuple[Array, Array]:
        states, y = self.filter.run.draw(rng, count)
        return self._theta_of(states), transpose(y)

    def draw_given_data(self, count: int, rng: np.random.Generator) -> Array:
        return self._theta_of(self.filter.run.draw_given_data(rng, count))
