"""statsmodels' exact diffuse filter, made exact at any scale for any matrices.

That filter compares variances with a fixed 1e-10. It is therefore run on an equivalent model:

    alpha_t = mean_t + sd (Phi_t R delta + x_t)

delta holds every diffuse value as a constant state, Phi_t carries those through the transitions, R
makes their covariates orthonormal, sd gives y a set size, and x_t is the rest of the state. Each
period's best conditioned rows come first. An infinite variance in Q starts a new diffuse value.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property
from types import SimpleNamespace
from typing import Any

import numpy as np
from scipy.linalg import qr
from statsmodels.tsa.statespace.initialization import Initialization
from statsmodels.tsa.statespace.kalman_smoother import (
    SMOOTHER_STATE,
    SMOOTHER_STATE_COV,
    KalmanSmoother,
)
from statsmodels.tsa.statespace.simulation_smoother import SimulationSmoother

from sae_ssm.exceptions import IdentificationError, NumericalError, UnsupportedError
from sae_ssm.linalg import (
    Array,
    apply,
    diagonal,
    orthonormaliser,
    row_dot,
    semidefinite_factor,
    transpose,
)
from sae_ssm.memory import require_memory

#: The typical sampling variance inside the filter: it leaves 14 orders above the threshold.
_TYPICAL_VARIANCE = 1e4
MATRICES = (
    *("design", "obs_intercept", "obs_cov"),
    *("transition", "state_intercept", "selection", "state_cov"),
)


def check_size(states: int, periods: int) -> None:
    require_memory(
        40 * states**2 * (periods + 1),
        f"The Kalman engine's {states:,} x {states:,} state covariances",
        "Use engine='blocks', which gives the same results unless the matrices are your own.",
    )


def initial_state(ssm: Any) -> tuple[Array, Array, Array]:
    """The first state's mean, diffuse covariance and finite covariance."""
    with np.errstate(invalid="ignore"):  # statsmodels multiplies out Q, which may be infinite
        return ssm.initialization(model=ssm)


def _periods_last(stack: Array) -> Array:
    return np.asfortranarray(np.moveaxis(stack, 0, -1))


class Conditioned:
    """One run of the filter on a representation's matrices as they are now. Periods lead.

    `lags` keeps that many earlier values of the rows `lagged`, (T, n, m), as further states.
    """

    lost_digits = False

    def __init__(self, ssm: Any, lagged: Array | None = None, lags: int = 0) -> None:
        periods, (areas, states) = ssm.nobs, ssm.design.shape[:2]
        check_size(states + areas * lags, periods)
        self.matrices = m = {
            name: np.moveaxis(getattr(ssm, name), -1, 0).copy() for name in MATRICES
        }
        self.y, self.sd = ssm.endog.T.copy(), np.sqrt(ssm.unit / _TYPICAL_VARIANCE)
        self.observed = seen = ~np.isnan(self.y)
        first, diffuse, self._initial = initial_state(ssm)
        renewed = np.isinf(diagonal(m["state_cov"]))
        finite = np.where(np.isinf(m["state_cov"]), 0, m["state_cov"])
        self._noise = m["selection"] @ finite @ transpose(m["selection"])
        if not all(np.isfinite(a).all() for a in (self._noise, m["transition"], m["design"])):
            raise NumericalError("A state-space matrix holds NaN or infinity at these parameters.")

        carried, mean = [np.eye(states)[:, np.diag(diffuse) > 0]], [first]
        for t in range(periods):
            new = self.at("selection", t)[:, renewed[min(t, len(renewed) - 1)]]
            carried.append(np.hstack([self.at("transition", t) @ carried[-1], new]))
            mean.append(self.at("transition", t) @ mean[-1] + self.at("state_intercept", t))
        phi = np.zeros((periods + 1, states, carried[-1].shape[1]))
        for t, columns in enumerate(carried):
            phi[t, :, : columns.shape[1]] = columns
        design = np.broadcast_to(m["design"], (periods, areas, states))
        x = design @ phi[:-1]
        used = x.any(axis=(0, 1))
        self._unused, phi, x = phi[..., ~used], phi[..., used], x[..., used]
        self.n_diffuse = size = x.shape[2]
        basis = self._orthonormaliser(x, seen)
        self.log_jacobian = np.bincount(
            np.argmax(np.any(x * seen[..., None], axis=1), axis=0),
            np.log(np.abs(np.diag(basis)) * self.sd),
            periods,
        )
        phi, x = phi @ basis, x @ basis
        rest = self.y - m["obs_intercept"] - apply(design, np.array(mean[:-1]))
        centre = np.linalg.lstsq(x[seen], rest[seen], rcond=None)[0]
        #: The state is mean + sd * to_state @ (the filter's state).
        self.mean = np.array(mean) + phi @ centre
        extra = 0 if lagged is None else lagged.shape[1] * lags
        identity = np.broadcast_to(
            np.eye(states, states + extra), (periods + 1, states, states + extra)
        )
        self.to_state = np.concatenate([phi, identity], axis=2)

        total, own = size + states + extra, slice(size, size + states)
        inner = design @ self.to_state[:-1]
        errors = np.broadcast_to(m["obs_cov"], (periods, areas, areas)) / self.sd**2
        prior = (self._initial + self._noise[0]) / self.sd**2
        rough = diagonal(errors) + row_dot(design @ prior, design) + 1e-4 * _TYPICAL_VARIANCE
        self._order = order = self._best_rows_first(x, np.abs(rough))
        when = np.arange(periods)[:, None]
        transition = np.zeros((periods if extra else len(m["transition"]), total, total))
        transition[:, :size, :size], transition[:, own, own] = np.eye(size), m["transition"]
        if lagged is not None and extra:
            count = lagged.shape[1]
            transition[:, own.stop : own.stop + count] = lagged @ self.to_state[:-1]
            transition[:, own.stop :, own.stop :] += np.eye(extra, k=-count)
        noise, initial = np.zeros((len(self._noise), total, total)), np.zeros((total, total))
        noise[:, own, own], initial[own, own] = self._noise / self.sd**2, self._initial / self.sd**2

        self.inner = ssm = KalmanSmoother(areas, total, nobs=periods, tolerance=0)
        ssm.bind(np.ascontiguousarray(((rest - x @ centre) / self.sd)[when, order]))
        ssm.filter_univariate = True
        ssm["design"] = _periods_last(inner[when, order])
        ssm["obs_cov"] = _periods_last(errors[when[..., None], order[..., None], order[:, None]])
        ssm["transition"], ssm["state_cov"] = _periods_last(transition), _periods_last(noise)
        ssm["selection"] = np.eye(total)
        start = Initialization(total)
        if size:
            start.set((0, size), "diffuse")
        start.set((size, total), "known", stationary_cov=initial[size:, size:])
        ssm.initialize(start)

    def at(self, name: str, t: int) -> Array:
        matrix = self.matrices[name]
        return np.asarray(matrix[min(t, len(matrix) - 1)])

    @staticmethod
    def _orthonormaliser(x: Array, observed: Array) -> Array:
        """Of the observed rows or, where later data are hidden, of them all."""
        if not x.shape[2]:
            return np.zeros((0, 0))
        for rows in (x[observed], x.reshape(-1, x.shape[2])):
            try:
                return orthonormaliser(rows, np.array(len(rows)))
            except NumericalError:
                continue
        raise IdentificationError(
            "Under these matrices the data cannot tell the diffuse states apart. Drop a covariate, "
            "or give a state a known start."
        )

    def _best_rows_first(self, design: Array, variance: Array) -> Array:
        """Each period's order of the areas, which ends the diffuse phase on precise rows."""
        periods, areas, size = design.shape
        order, undetermined = np.tile(np.arange(areas), (periods, 1)), np.eye(size)
        for t in range(periods):
            if undetermined.shape[1] == 0:
                break
            rows = (design[t] * self.observed[t, :, None]) @ undetermined
            weights = np.sqrt(variance[t].min() / variance[t])
            directions, _, order[t] = qr(rows.T * weights, pivoting=True)
            rank = np.sum(np.linalg.svd(rows, compute_uv=False) ** 2 > 1e-10)
            undetermined = undetermined @ directions[:, rank:]
        return order

    @cached_property
    def filtered(self) -> Any:
        return self.inner.filter()

    def _smoothed_from_a_proper_start(self) -> Any:
        """statsmodels' diffuse smoother takes a transition that varies from the wrong period.

        So delta is given a proper prior here, which is then taken out of the result again.
        """
        size, ssm, diffuse = self.n_diffuse, self.inner, self.inner.initialization
        width = 10 * np.trace(self.filtered.filtered_state_cov[:size, :size, -1])
        start = initial_state(ssm)[2] + np.diag(width * (np.arange(ssm.k_states) < size))
        ssm.initialize(Initialization(ssm.k_states, "known", stationary_cov=start))
        output = ssm.smooth(smoother_output=SMOOTHER_STATE | SMOOTHER_STATE_COV)
        ssm.initialize(diffuse)
        mean, covariance = output.smoothed_state.T, output.smoothed_state_cov.T
        learned = width * np.eye(size) - covariance[-1, :size, :size]
        gain = covariance[..., :size] @ np.linalg.pinv(learned, 1e-8, hermitian=True)
        return SimpleNamespace(
            smoothed_state=(mean + apply(gain, mean[:, :size])).T,
            smoothed_state_cov=(covariance + gain @ covariance[:, :size]).T,
            predicted_diffuse_state_cov=self.filtered.predicted_diffuse_state_cov,
        )

    @cached_property
    def smoothed(self) -> Any:
        if self.inner.transition.shape[2] > 1 and self.filtered.nobs_diffuse > 1:
            return self._smoothed_from_a_proper_start()
        output, size = (
            self.inner.smooth(smoother_output=SMOOTHER_STATE | SMOOTHER_STATE_COV),
            self.n_diffuse,
        )
        # delta is constant, so its smoothed variance must be its last filtered one throughout.
        last = np.diag(output.filtered_state_cov[:size, :size, -1])
        drift = np.abs(output.smoothed_state_cov[range(size), range(size)] - last[:, None])
        self.lost_digits = bool(np.any(drift > 1e-5 * last[:, None]))
        return output

    def loglike_by_period(self) -> Array:
        inner = self.filtered.llf_obs - self.observed.sum(axis=1) * np.log(self.sd)
        return np.asarray(inner + self.log_jacobian)

    def loglike(self, restricted: bool = True) -> float:
        value = float(self.loglike_by_period().sum())
        if restricted:
            return value
        covariance = self.filtered.filtered_state_cov[: self.n_diffuse, : self.n_diffuse, -1]
        return float(value - self.log_jacobian.sum() - np.linalg.slogdet(covariance)[1] / 2)

    def state(self, information_set: str) -> tuple[Array, Array, Array]:
        """The filter's own state, its covariance and its diffuse covariance."""
        output = self.smoothed if information_set == "smoothed" else self.filtered
        mean = getattr(output, f"{information_set}_state").T
        covariance = getattr(output, f"{information_set}_state_cov").transpose(2, 0, 1)
        size, diffuse = self.n_diffuse, np.zeros((len(mean), self.n_diffuse, self.n_diffuse))
        if size and output.predicted_diffuse_state_cov is not None:
            diffuse = output.predicted_diffuse_state_cov[:size, :size].transpose(2, 0, 1)
            diffuse = {"predicted": diffuse, "filtered": diffuse[1:]}.get(
                information_set, diffuse[-1:]
            )
        return mean, covariance, diffuse

    def predict(self, rows: Array, information_set: str) -> tuple[Array, Array, Array, Array]:
        """For rows (T, n, m) of the state: their means, where those are determined, and `left`
        and `right`, whose product left @ right' is their covariance."""
        periods = len(rows)
        mean, covariance, diffuse = (part[:periods] for part in self.state(information_set))
        left = self.sd * rows @ self.to_state[:periods]
        lead = left[..., : self.n_diffuse]
        known = row_dot(lead @ diffuse, lead) <= 1e-12 * row_dot(lead, lead)
        known &= ~np.any(rows @ self._unused[:periods], axis=2)
        return apply(rows, self.mean[:periods]) + apply(left, mean), known, left, left @ covariance

    def innovations(self) -> tuple[Array, Array]:
        """Each estimate's error given those before it, and its variance, (T, K).

        They are NaN where there is no estimate, and where one only fixes a diffuse value.
        """
        output, back = self.filtered, np.argsort(self._order, axis=1)
        variance = np.einsum("iit->ti", output.forecasts_error_cov).copy()
        if output.forecasts_error_diffuse_cov is not None:
            variance[np.einsum("iit->ti", output.forecasts_error_diffuse_cov) > 1e-10] = np.nan
        error, variance = (
            np.take_along_axis(a, back, 1) for a in (output.forecasts_error.T, variance)
        )
        usable = self.observed & (variance > 0)
        return np.where(usable, self.sd * error, np.nan), np.where(
            usable, self.sd**2 * variance, np.nan
        )

    def draw(self, rng: np.random.Generator, count: int) -> tuple[Array, Array]:
        """States (count, T, m) and estimates, with the diffuse values at their estimates."""
        periods, states = len(self.y), self.mean.shape[1]
        delta = self.filtered.filtered_state[: self.n_diffuse, -1]
        centre = self.mean + self.sd * self.to_state[..., : self.n_diffuse] @ delta
        noise, errors = (
            semidefinite_factor(self._noise),
            semidefinite_factor(self.matrices["obs_cov"]),
        )
        shocks = rng.standard_normal((periods, count, states))
        path = [shocks[0] @ semidefinite_factor(self._initial).T]
        for t in range(periods - 1):
            step = shocks[t + 1] @ noise[min(t, len(noise) - 1)].T
            path.append(path[-1] @ self.at("transition", t).T + step)
        state = np.stack(path, axis=1) + centre[:-1]
        y = apply(self.matrices["design"], state) + self.matrices["obs_intercept"]
        y += apply(errors, rng.standard_normal(y.shape))
        return state, np.where(self.observed, y, np.nan)

    def draw_given_data(self, rng: np.random.Generator, count: int) -> Array:
        """Durbin and Koopman's sampler: a draw's smoothing error has the real one's law."""
        states, draws = self.draw(rng, count)
        return states + np.array([self.smooth(self.y - y) for y in draws])

    def smooth(self, change: Array) -> Array:
        """What a change of the estimates, (T, K), adds to the smoothed states."""
        inner, change = self.inner, np.where(self.observed, change / self.sd, np.nan)
        data = np.ascontiguousarray(np.take_along_axis(change, self._order, axis=1))
        other = inner.clone(data, **{name: getattr(inner, name) for name in MATRICES})
        other.initialize(inner.initialization)
        moved = other.smooth(smoother_output=SMOOTHER_STATE).smoothed_state.T
        return np.asarray(self.sd * apply(self.to_state[:-1], moved))


class FilterOutput:
    """The filter's and the smoother's arrays in the user's units, under statsmodels' names.

    As there, periods are the last axis, and the predicted states have one period more. While a
    state is diffuse (the first `nobs_diffuse` periods) only its finite part is shown.
    """

    def __init__(self, run: Conditioned) -> None:
        self._run, self.endog = run, run.y.T
        self.nobs, self.k_endog, self.k_states = len(run.y), run.y.shape[1], run.mean.shape[1]
        self.missing, self.nmissing = (~run.observed.T).astype(int), (~run.observed).sum(axis=1)
        self.nobs_diffuse, self.llf_obs = run.filtered.nobs_diffuse, run.loglike_by_period()
        self.llf = float(self.llf_obs.sum())
        for name, matrix in run.matrices.items():
            setattr(self, name, np.moveaxis(matrix, 0, -1))

    def _states(self, information_set: str) -> Array:
        mean, run = self._run.state(information_set)[0], self._run
        return (run.mean[: len(mean)] + run.sd * apply(run.to_state[: len(mean)], mean)).T

    def _covariances(self, information_set: str, diffuse: bool = False) -> Array:
        run, covariance = self._run, self._run.state(information_set)[1 + diffuse]
        change = run.sd * run.to_state[: len(covariance), :, : covariance.shape[1]]
        return np.moveaxis(change @ covariance @ transpose(change), 0, -1)

    def _forecasts(self, information_set: str) -> tuple[Array, Array]:
        run = self._run
        design = np.broadcast_to(run.matrices["design"], (self.nobs, self.k_endog, self.k_states))
        mean, _, left, right = run.predict(design, information_set)
        covariance = left @ transpose(right) + run.matrices["obs_cov"]
        return (mean + run.matrices["obs_intercept"]).T, np.moveaxis(covariance, 0, -1)

    predicted_state = property(lambda self: self._states("predicted"))
    filtered_state = property(lambda self: self._states("filtered"))
    smoothed_state = property(lambda self: self._states("smoothed"))
    predicted_state_cov = property(lambda self: self._covariances("predicted"))
    predicted_diffuse_state_cov = property(lambda self: self._covariances("predicted", True))
    filtered_state_cov = property(lambda self: self._covariances("filtered"))
    smoothed_state_cov = property(lambda self: self._covariances("smoothed"))
    forecasts = property(lambda self: self._forecasts("predicted")[0])
    forecasts_error = property(lambda self: self.endog - self.forecasts)
    forecasts_error_cov = property(lambda self: self._forecasts("predicted")[1])
    filtered_forecasts = property(lambda self: self._forecasts("filtered")[0])
    smoothed_forecasts = property(lambda self: self._forecasts("smoothed")[0])
    smoothed_forecasts_error = property(lambda self: self.endog - self.smoothed_forecasts)
    smoothed_forecasts_error_cov = property(lambda self: self._forecasts("smoothed")[1])
    smoothed_measurement_disturbance = property(
        lambda self: np.nan_to_num(self.smoothed_forecasts_error)
    )

    @property
    def standardized_forecasts_error(self) -> Array:
        error, variance = self._run.innovations()
        return (error / np.sqrt(variance)).T

    @property
    def smoothed_state_disturbance(self) -> Array:
        """The last period's is 0: no data follow it."""
        state, run = self.smoothed_state, self._run
        steps = np.zeros((run.matrices["selection"].shape[2], self.nobs))
        for t in range(self.nobs - 1):
            step = (
                state[:, t + 1]
                - run.at("transition", t) @ state[:, t]
                - run.at("state_intercept", t)
            )
            steps[:, t] = np.linalg.lstsq(run.at("selection", t), step, rcond=None)[0]
        return steps

    @property
    def kalman_gain(self) -> Array:
        """G P H' F^-1 over the observed rows; NaN in the diffuse periods."""
        run, (state, error) = self._run, (self.predicted_state_cov, self.forecasts_error_cov)
        gain = np.zeros((self.k_states, self.k_endog, self.nobs))
        gain[..., : self.nobs_diffuse] = np.nan
        for t in range(self.nobs_diffuse, self.nobs):
            seen = run.observed[t]
            reach = run.at("design", t)[seen] @ state[..., t] @ run.at("transition", t).T
            gain[:, seen, t] = np.linalg.solve(error[..., t][np.ix_(seen, seen)], reach).T
        return gain


class StateSampler:
    """Draws of the states given the data, as statsmodels' simulation smoother gives them.

    Each call of `simulate` uses the model's matrices as they are then, and sets
    ``simulated_state`` (states by periods) and ``simulated_measurement_disturbance``.
    """

    def __init__(self, current: Callable[[], ConditionedSmoother], rng: Any = None) -> None:
        self._current, self._rng = current, np.random.default_rng(rng)

    def simulate(self, *, rng: Any = None, random_state: Any = None) -> None:
        seed = random_state if rng is None else rng
        run = Conditioned(self._current())
        state = run.draw_given_data(self._rng if seed is None else np.random.default_rng(seed), 1)[
            0
        ]
        signal = apply(run.matrices["design"], state) + run.matrices["obs_intercept"]
        self.simulated_state = state.T
        self.simulated_measurement_disturbance = np.nan_to_num(run.y - signal).T


class ConditionedSmoother(SimulationSmoother):
    """A representation in the user's units, whose filter and smoother run conditioned."""

    #: A typical sampling variance.
    unit = 1.0
    #: Called with the name and the index of each matrix that is set.
    on_write: Callable[[str, tuple[Any, ...]], None] | None = None

    def __setitem__(self, key: Any, value: Any) -> None:
        super().__setitem__(key, value)
        if self.on_write is not None:
            name, *index = key if isinstance(key, tuple) else (key,)
            self.on_write(name, tuple(index))

    @property
    def loglikelihood_burn(self) -> int:
        return 0

    @loglikelihood_burn.setter
    def loglikelihood_burn(self, periods: int) -> None:
        if periods:
            raise UnsupportedError("loglikelihood_burn is not available: the start is exact.")

    def loglike(self, **kwargs: Any) -> float:
        return Conditioned(self).loglike()

    def loglikeobs(self, **kwargs: Any) -> Array:
        return Conditioned(self).loglike_by_period()

    def filter(self, *args: Any, **kwargs: Any) -> FilterOutput:
        return FilterOutput(Conditioned(self))

    smooth = filter

    def simulation_smoother(self, *, rng: Any = None, random_state: Any = None) -> StateSampler:
        return StateSampler(lambda: self, random_state if rng is None else rng)
