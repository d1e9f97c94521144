"""The attributes and methods of `MLEModel`, each made right for a panel or refused."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import numpy as np
from statsmodels.tsa.statespace.mlemodel import MLEModel
from statsmodels.tsa.statespace.simulation_smoother import SimulationSmoother

from sae_ssm.core import kalman, likelihood, scores, statespace, working
from sae_ssm.core.linalg import Array
from sae_ssm.core.memory import require_memory
from sae_ssm.data.panel import Panel
from sae_ssm.data.specification import named_vector
from sae_ssm.exceptions import SpecificationError, UnsupportedError, suggestion
from sae_ssm.refusals import refused, refused_attribute
from sae_ssm.results.solution import Fit, Solution, choose_engine

_OWN_FILTER = "the engines set up their own filter. Use engine=, census_time= or known_coef=."
_FEW_SCORES = "it rests on one score per period, which is too few. Use information()."


class InheritedModel(MLEModel):
    """An `MLEModel` over a panel, which builds its K x K matrices only when they are asked for."""

    def _bind(self, panel: Panel) -> None:
        self._panel, self._system = panel, panel.system()
        system, names = self._system, panel.covariates.names
        self.engine = choose_engine(panel.spec.engine, system)
        if self.engine == "kalman":
            kalman.check_size(system)
        self._param_names = panel.param_names
        self._current = np.zeros(system.n_params)
        endog = panel.y * (panel.transform.whole if panel.family else 1)
        MLEModel.__init__(
            self, panel.wide(endog), len(names) + statespace.count_area_states(system)
        )
        self.exog, self.k_exog = panel.exog.swapaxes(0, 1).copy(), len(names)
        self.data.param_names = self.param_names

    def _init_dates(self, dates: Any = None, freq: Any = None) -> None:
        """The panel owns the time labels, of which statsmodels accepts fewer kinds."""
        self._index = self._panel.times

    def initialize_statespace(self, **kwargs: Any) -> None:
        """Put off the representation until `ssm` is used."""
        self.k_endog, self._ssm = len(self._panel.areas), None

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_ssm": None}

    @property
    def ssm(self) -> Any:
        """The papers' matrices in the user's units, at the parameters last used.

        They are for reading: the engines work on conditioned equivalents.
        """
        if self._ssm is None:
            require_memory(
                (self.k_endog * self.nobs * 5 + self.k_states * 6) * self.k_states,
                f"The state-space matrices of {self.k_endog:,} areas",
                "Fitting and estimates() do not need them; to see their form, use fewer areas.",
            )
            ssm = SimulationSmoother(self.k_endog, self.k_states, nobs=self.nobs)
            system = working.settle(self._system, self._current[None])[0]
            statespace.fill_as_in_papers(ssm, system, self._current)
            y = np.where(system.observed, system.response + system.baseline, np.nan)[0]
            ssm.bind(np.ascontiguousarray(y.T))
            self._ssm = ssm
        return self._ssm

    @property
    def param_names(self) -> list[str]:
        return list(self._param_names)

    @property
    def exog_names(self) -> list[str]:
        return list(self._panel.covariates.names)

    @property
    def state_names(self) -> list[str]:
        lags = range(statespace.error_memory(self._system))
        kinds = [*self._system.effects.states, *(f"shock.L{lag}" for lag in lags)]
        return self.exog_names + [f"{kind}.{area}" for kind in kinds for area in self._panel.areas]

    @property
    def start_params(self) -> Array:
        """Rough moment estimates, kept away from 0."""
        return likelihood.starting_points(self._system.gaussian, self._fixed_values())[0][0][0]

    def _fixed_values(self) -> Array:
        """The values under `fix_params`, and NaN for the free parameters."""
        fixed = self._fixed_params or {}
        values = np.array([fixed.get(name, np.nan) for name in self._param_names], float)
        self._check_range(np.where([name in fixed for name in self._param_names], values, 0.0))
        return values

    def _validate_can_fix_params(self, param_names: Any) -> None:
        for name in set(param_names) - set(self._param_names):
            raise SpecificationError(
                f"There is no parameter {name!r}. {suggestion(name, self._param_names)}"
            )

    def _check_range(self, params: Array) -> None:
        system = self._system
        valid = np.where(
            system.is_variance, params >= 0, abs(params) < (system.effects.rho_limit or 0)
        )
        for i in np.flatnonzero(~(valid & np.isfinite(params))):
            rule = "0 or more" if system.is_variance[i] else "inside -1 to 1 (or use dynamic=True)"
            raise SpecificationError(
                f"{self._param_names[i]} is {params[i]:g}, but must be {rule}."
            )

    def transform_params(self, unconstrained: Any) -> Array:
        """Variances are squares on the data's own scale; rho is squashed into its range."""
        system, values = self._system, np.array(unconstrained, dtype=float, ndmin=1)
        bound = system.effects.rho_bound(system.steps)
        return np.where(
            system.is_variance, system.param_scale[0] * values**2, bound * np.tanh(values)
        )

    def untransform_params(self, constrained: Any) -> Array:
        system, values = self._system, np.array(constrained, dtype=float, ndmin=1)
        self._check_range(values)
        share = np.clip(values / system.effects.rho_bound(system.steps), -1 + 1e-15, 1 - 1e-15)
        return np.where(
            system.is_variance, np.sqrt(abs(values) / system.param_scale[0]), np.arctanh(share)
        )

    def handle_params(
        self, params: Any, transformed: bool = True, includes_fixed: bool = False
    ) -> Array:
        """All the parameters in the user's units, checked. A Series or dict is matched by name."""
        fixed = self._fixed_values()
        wanted = np.isnan(fixed)
        if includes_fixed or np.size(
            list(params) if isinstance(params, Mapping) else params
        ) == len(fixed):
            wanted = np.ones(len(fixed), bool)
        values = np.zeros(len(fixed))
        values[wanted] = named_vector(
            params, list(np.array(self._param_names, object)[wanted]), "params"
        )
        if not transformed:
            values = self.transform_params(values)
        if not includes_fixed:
            values = np.where(np.isnan(fixed), values, fixed)
        self._check_range(values)
        return values

    def update(
        self,
        params: Any,
        transformed: bool = True,
        includes_fixed: bool = False,
        complex_step: bool = False,
    ) -> Array:
        """Set the parameters that ``model["state_cov"]`` and the other matrices show."""
        if complex_step:
            raise UnsupportedError("There is no complex step: score() and hessian() are exact.")
        self._current, self._ssm = self.handle_params(params, transformed, includes_fixed), None
        return self._current.copy()

    def _solve(self, params: Any, transformed: bool, includes_fixed: bool) -> Solution:
        values = self.update(params, transformed, includes_fixed)
        return Solution(
            self._panel, self._system, Fit(values, "given", np.zeros(len(values), bool))
        )

    def loglike(self, params: Any, transformed: bool = True, includes_fixed: bool = False) -> float:
        """The restricted log-likelihood, which is that of the exact diffuse filter.

        Under a family it is the variational approximation to it.
        """
        return self._solve(params, transformed, includes_fixed).loglike(True)

    def loglikeobs(
        self, params: Any, transformed: bool = True, includes_fixed: bool = False
    ) -> Array:
        """Each period's share of `loglike`."""
        return self._solve(params, transformed, includes_fixed).loglike_by_period()

    def _derivatives(self, params: Any, includes_fixed: bool) -> tuple[scores.Derivatives, Array]:
        slopes = scores.derivatives(self._solve(params, True, includes_fixed).blocks, True)
        return slopes, np.flatnonzero(np.isnan(self._fixed_values()) | includes_fixed)

    def score(self, params: Any, transformed: bool = True, includes_fixed: bool = False) -> Array:
        """The gradient of `loglike`."""
        values = self.handle_params(params, transformed, includes_fixed)
        slopes, wanted = self._derivatives(values, includes_fixed)
        panel = self._panel
        if panel.family and (panel.family.name == "gamma" or panel.correlation is not None):
            loglike = partial(self.loglike, includes_fixed=True)
            slopes.score[0] = self._differences(loglike, values, 1e-4)
        if transformed:
            return slopes.score[0, wanted]
        system, raw = self._system, np.zeros(len(values))
        raw[wanted] = params
        rho = system.effects.rho_bound(system.steps) * (1 - np.tanh(raw) ** 2)
        chain = np.where(system.is_variance, 2 * system.param_scale[0] * raw, rho)
        return (slopes.score[0] * chain)[wanted]

    def hessian(self, params: Any, *, includes_fixed: bool = False) -> Array:
        """The Hessian of `loglike`. Unlike `MLEModel`'s, it is not divided by the periods."""
        slopes, wanted = self._derivatives(params, includes_fixed)
        if self._panel.family is None:
            return -slopes.observed[0][np.ix_(wanted, wanted)]
        # The working data move with the parameters.
        values = self._current.copy()
        slope = self._differences(lambda at: self.score(at, includes_fixed=True), values, 1e-3)
        return np.asarray((slope + slope.T) / 2)[np.ix_(wanted, wanted)]

    def _differences(self, function: Callable[[Array], Any], values: Array, size: float) -> Array:
        """The derivative in each parameter, by three points that stay in range."""
        system, rows = self._system, []
        steps = size * np.where(system.is_variance, values + 0.01 * system.param_scale[0], 0.1)
        for step, shift in zip(steps, np.diag(steps), strict=True):
            if np.all((values - shift)[system.is_variance] >= 0):
                rise = function(values + shift) - function(values - shift)
            else:
                rise = 4 * function(values + shift) - function(values + 2 * shift)
                rise = rise - 3 * function(values)
            rows.append(rise / (2 * step))
        self.update(values, includes_fixed=True)
        return np.array(rows)

    def information(self, params: Any, *, includes_fixed: bool = False) -> Array:
        """The expected information of `loglike`."""
        slopes, wanted = self._derivatives(params, includes_fixed)
        return slopes.expected[0][np.ix_(wanted, wanted)]

    def observed_information_matrix(self, params: Any, *, includes_fixed: bool = False) -> Array:
        """Minus `hessian`."""
        return -self.hessian(params, includes_fixed=includes_fixed)

    __setitem__ = refused("Setting a matrix", "the matrices follow from the model's parts.")
    score_obs = refused("score_obs", _FEW_SCORES)
    opg_information_matrix = refused("opg_information_matrix", _FEW_SCORES)
    impulse_responses = refused("impulse_responses", "the design differs by area. Use simulate().")
    simulation_smoother = refused("simulation_smoother", "use the results' simulate().")
    predict = refused("predict", "use smooth(params).predict().")
    initialize_known = refused("initialize_known", _OWN_FILTER)
    initialize_approximate_diffuse = refused("initialize_approximate_diffuse", _OWN_FILTER)
    initialize_stationary = refused("initialize_stationary", _OWN_FILTER)
    set_filter_method = refused("set_filter_method", _OWN_FILTER)
    set_inversion_method = refused("set_inversion_method", _OWN_FILTER)
    set_stability_method = refused("set_stability_method", _OWN_FILTER)
    set_conserve_memory = refused("set_conserve_memory", _OWN_FILTER)
    set_smoother_output = refused("set_smoother_output", _OWN_FILTER)
    initialization = refused_attribute("initialization", _OWN_FILTER)
    initial_variance = refused_attribute("initial_variance", _OWN_FILTER)
    tolerance = refused_attribute("tolerance", _OWN_FILTER)
    loglikelihood_burn = property(lambda self: 0, refused("loglikelihood_burn", _OWN_FILTER))
