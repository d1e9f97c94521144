"""A model's likelihood and its derivatives, which are exact wherever they can be."""

from __future__ import annotations

import copy
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from sae_ssm import differences
from sae_ssm.estimation import scores
from sae_ssm.linalg import Array
from sae_ssm.models import fit_methods
from sae_ssm.models.matrices import MatrixModel
from sae_ssm.models.optimisers import telling_step
from sae_ssm.results.unsupported import refused
from sae_ssm.solving.fitted import Fit
from sae_ssm.solving.own_matrices import MatrixSolution
from sae_ssm.solving.solution import Solution
from sae_ssm.solving.stepwise import solve

_FEW_SCORES = "it rests on one score per period, which is too few. Use information()."


class ScoredModel(MatrixModel):
    def _solution(self, fit: Fit) -> Solution:
        """This model at a fit's parameters."""
        self._set_params(fit.params)
        if not self._has_own_matrices():
            if fit.free.any() and self._overrides("loglike", "transform_params"):
                fit = replace(fit, own_search=partial(fit_methods.own_search, copy.copy(self)))
            return solve(self._panel, self._system, fit)
        return MatrixSolution(self._panel, self._system, fit, copy.copy(self))

    def _solve(
        self, params: Any, transformed: bool = True, includes_fixed: bool = False
    ) -> Solution:
        values = self.handle_params(params, transformed, includes_fixed)
        return self._solution(Fit(values, "given", np.zeros(len(values), bool)))

    def loglike(self, params: Any, transformed: bool = True, includes_fixed: bool = False) -> float:
        """The restricted log-likelihood, which is that of the exact diffuse filter.

        Under a family it is the variational approximation to it.
        """
        return self._solve(params, transformed, includes_fixed).loglike(True)

    def _loglike_of_all(self, values: Array) -> float:
        """`loglike`, which may be the user's, with all the parameters as they are."""
        fixed, self._fixed_params = self._fixed_params, None
        try:
            return float(self.loglike(values.copy()))
        finally:
            self._fixed_params = fixed

    def loglikeobs(
        self, params: Any, transformed: bool = True, includes_fixed: bool = False
    ) -> Array:
        """Each period's share of `loglike`."""
        return self._solve(params, transformed, includes_fixed).loglike_by_period()

    def _has_exact_score(self) -> bool:
        own = self._has_own_likelihood() or self._has_own_matrices()
        return self._panel.rows.has_exact_score and not own

    def _wanted(self, includes_fixed: bool) -> Array:
        return np.flatnonzero(np.isnan(self._fixed_values()) | includes_fixed)

    def _exact_derivatives(self, values: Array) -> scores.Derivatives:
        return scores.derivatives(self._solve(values, True, True).blocks, True)

    def _exact_score(self, values: Array) -> Array:
        return np.asarray(self._exact_derivatives(values).score[0])

    def _difference_steps(self, values: Array) -> Array:
        """For each parameter a step of its own order, towards the inside of its range."""
        (lower, upper), _, scale = self._ranges()
        steps = np.where(scale > 0, values + 0.01 * scale, (upper - lower) / 20)
        steps = np.where(np.isfinite(upper) & (values + steps > upper), -steps, steps)
        for i in np.flatnonzero(np.isinf(steps)):  # a subclass's own
            start, along = np.array(self.start_params, float)[i], np.eye(len(values))[i]
            guess = 0.1 * (abs(values[i]) or abs(start) or 1) * (-1 if values[i] > start else 1)
            steps[i] = guess * telling_step(self._loglike_of_all, values, guess * along)
        return steps

    def _by_differences(
        self, rule: Callable[..., Array], function: Callable[..., Any], values: Array, share: float
    ) -> Array:
        """One of the rules of `differences`, with that share of the steps."""
        found = rule(function, values, share * self._difference_steps(values))
        self._set_params(values)
        return found

    def _second_differences(self, function: Callable[[Array], float], values: Array) -> Array:
        return self._by_differences(differences.hessian, function, values, 2e-3)

    def score(self, params: Any, transformed: bool = True, includes_fixed: bool = False) -> Array:
        """The gradient of `loglike`."""
        values, wanted = (
            self.handle_params(params, transformed, includes_fixed),
            self._wanted(includes_fixed),
        )
        if self._has_exact_score():
            slope = self._exact_score(values)
        else:
            slope = self._by_differences(differences.jacobian, self._loglike_of_all, values, 1e-4)
        if transformed:
            return np.asarray(slope[wanted])
        raw = np.zeros(len(values))
        raw[wanted if np.size(params) < len(raw) else slice(None)] = params
        return np.asarray((slope @ self.transform_jacobian(raw, approx_centered=True))[wanted])

    def hessian(self, params: Any, *, includes_fixed: bool = False) -> Array:
        """The Hessian of `loglike`. Unlike `MLEModel`'s, it is not divided by the periods."""
        values, wanted = (
            self.handle_params(params, True, includes_fixed),
            self._wanted(includes_fixed),
        )
        if not self._has_exact_score():
            whole = self._second_differences(self._loglike_of_all, values)
        elif not self._system.has_exact_hessian:
            whole = self._by_differences(differences.hessian_from, self._exact_score, values, 1e-3)
        else:
            whole = -self._exact_derivatives(values).observed[0]
        return np.asarray(whole[np.ix_(wanted, wanted)])

    def information(self, params: Any, *, includes_fixed: bool = False) -> Array:
        """The expected information of the model's restricted likelihood."""
        values, wanted = (
            self.handle_params(params, True, includes_fixed),
            self._wanted(includes_fixed),
        )
        solution = self._solution(Fit(values, "reml", np.ones(len(values), bool)))
        return np.asarray(solution.information()[np.ix_(wanted, wanted)])

    def observed_information_matrix(self, params: Any, *, includes_fixed: bool = False) -> Array:
        """Minus `hessian`."""
        return -self.hessian(params, includes_fixed=includes_fixed)

    score_obs = refused("score_obs", _FEW_SCORES)
    opg_information_matrix = refused("opg_information_matrix", _FEW_SCORES)
