"""Maximise any function of a model's unconstrained parameters, as statsmodels does."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.optimize import minimize
from statsmodels.base.optimizer import Optimizer
from statsmodels.tools.numdiff import approx_fprime

from sae_ssm.exceptions import NumericalError, SpecificationError
from sae_ssm.linalg import Array

OPTIMISERS = ("lbfgs", "bfgs", "nm", "powell", "cg", "ncg", "newton", "basinhopping", "minimize")


class Objective:
    """Minus the log-likelihood per cell, over the free unconstrained parameters.

    `score` is its exact gradient in those, if there is one.
    """

    def __init__(
        self,
        model: Any,
        loglike: Callable[[Array], float],
        start: Array,
        fixed: Array,
        score: Callable[[Array], Array] | None = None,
    ) -> None:
        self._model, self._loglike, self._score = model, loglike, score
        self._fixed, self._free = fixed, np.isnan(fixed)
        self._cells = model._system.observed.sum()
        self._whole = np.array(model.untransform_params(start), float)
        self.start = self._whole[self._free]
        self._level = loglike(self.params(self.start))  # the units of y then cannot sway a test
        if not np.isfinite(self._level):
            raise NumericalError(
                f"The likelihood is not finite at {start.tolist()}. Give start_params."
            )

    def params(self, values: Array) -> Array:
        whole = self._whole.copy()
        whole[self._free] = np.ravel(values)
        return np.where(self._free, self._model.transform_params(whole), self._fixed)

    def __call__(self, values: Array) -> float:
        try:
            value = (self._level - self._loglike(self.params(values))) / self._cells
        except (NumericalError, SpecificationError):  # a trial point outside the model's range
            value = np.nan
        return float(value) if np.isfinite(value) else 1e10

    def gradient(self, values: Array) -> Array:
        if self._score is not None:
            return np.asarray(-self._score(values) / self._cells)
        return np.ravel(
            approx_fprime(values, self, 1e-5 * np.maximum(np.abs(values), 0.1), centered=True)
        )

    def run(self, method: str, maxiter: int, settings: dict[str, Any]) -> tuple[Array, bool]:
        """Where one of statsmodels' optimisers ends, and whether it converged."""
        end, retvals, _ = Optimizer()._fit(
            self,
            self.gradient,
            self.start,
            (),
            settings,
            hessian=lambda values: np.atleast_2d(
                approx_fprime(values, self.gradient, centered=True)
            ),
            method=method,
            maxiter=maxiter,
            disp=settings.pop("disp"),
            callback=settings.pop("callback", None),
        )
        return np.ravel(end), bool(retvals["converged"])

    def polish(self, starts: list[Array], maxiter: int) -> tuple[Array, dict[str, Any]]:
        """The best peak that BFGS reaches. It is restarted, since its curvature can go stale."""
        climbs = []
        for start in starts:
            options, iterations = {"gtol": 1e-8, "maxiter": maxiter}, 0
            for _ in range(3):
                found = minimize(self, start, jac=self.gradient, method="BFGS", options=options)
                start, iterations = found.x, iterations + found.nit
                promise = self._cells * found.jac @ found.hess_inv @ found.jac
                if promise < 1e-9 or iterations >= maxiter:
                    break
            converged = bool(abs(promise) < 1e-4 and (found.success or iterations < maxiter))
            climbs.append((found.fun, found.x, {"converged": converged, "iterations": iterations}))
        _, end, retvals = min(climbs, key=lambda climb: climb[0])
        return end, retvals
