"""Fit a model by the method that suits it."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from sae_ssm.choices import ADJUSTED, BAYES, METHODS
from sae_ssm.data.panel import Panel
from sae_ssm.engines.system import System
from sae_ssm.estimation import adjusted_likelihood, fitting, likelihood
from sae_ssm.estimation.newton import Peak
from sae_ssm.exceptions import SpecificationError, UnsupportedError, check_choice
from sae_ssm.linalg import Array
from sae_ssm.models.optimisers import OPTIMISERS, Criterion
from sae_ssm.options import OPTIONS
from sae_ssm.refusals import refusal
from sae_ssm.solving.fitted import Fit


def checked_cov_type(cov_type: str | None) -> str | None:
    if cov_type in ("opg", "robust", "robust_approx", "robust_oim"):
        raise UnsupportedError(
            f"cov_type={cov_type!r} is not available: it rests on one score per period, which is "
            "too few. Use 'oim', or leave it out."
        )
    check_choice("cov_type", cov_type, (None, "oim", "approx", "none"))
    return cov_type


def fit(
    model: Any,
    method: str | None,
    start: Array | None,
    maxiter: int | None,
    cov_type: str | None,
    disp: Any,
    settings: dict[str, Any],
) -> Fit:
    """See `TimeSeriesEBLUP.fit`."""
    system, fixed = model._system, model._fixed_values()
    adapted = model._has_own_matrices() or model._overrides("loglike", "transform_params")
    method = (method or ("reml" if adapted else fitting.default_method(system))).lower()
    check_choice("method", method, (*METHODS, BAYES, *ADJUSTED, *OPTIMISERS))
    if method == BAYES:
        return _bayes(model, fit(model, "reml", start, maxiter, cov_type, disp, settings))
    if method not in OPTIMISERS and settings:
        raise SpecificationError(
            f"fit(method={method!r}) does not take {', '.join(settings)}."
            + " Give a model's options where it is made." * bool(settings.keys() & OPTIONS.keys())
        )
    is_peak = method not in ("moments", *ADJUSTED)
    if (adapted and not is_peak) or (method == "ml" and model._has_own_likelihood()):
        raise refusal("own matrices", "moments")
    if not is_peak and cov_type in ("oim", "approx"):
        raise SpecificationError(f"cov_type={cov_type!r} is for a peak: use method='reml'.")
    if method in ADJUSTED:
        adjusted_likelihood.check(system, method)
    if method == "moments":
        if start is not None:
            raise SpecificationError("The method of moments needs no start_params.")
        peak = fitting.estimate(system, method, fixed, maxiter=maxiter or 200)
        retvals, taken = {"converged": bool(peak.converged[0])}, fitting.shortcuts(system, method)
        found = Fit(
            peak.params[0], method, np.isnan(fixed), retvals, history=peak.history, shortcuts=taken
        )
    else:
        found = _maximise(model, method, adapted, start, maxiter, {"disp": disp, **settings})
    if cov_type is None and model._has_own_likelihood():
        cov_type = "approx"
    return replace(found, cov_type=cov_type)


def _bayes(model: Any, peak: Fit) -> Fit:
    """The posterior is found about REML's peak."""
    if not peak.free.any():
        return replace(peak, method=BAYES)
    medians = model._solution(peak).params_quantiles(np.array([0.5]))[:, 0]
    return replace(peak, params=np.where(peak.free, medians, peak.params), method=BAYES)


def own_search(model: Any, first: Fit, panel: Panel, system: System) -> Peak:
    """`fit` for each replicate, on a model made anew, since its likelihood may read the data."""
    held = {model.param_names[i]: first.params[i] for i in np.flatnonzero(~first.free)}
    estimates = system.y if system.responses is None else system.responses.y
    peak = Peak.at(np.tile(first.params, (len(system), 1)))
    for i, y in enumerate(
        system.by_slot(np.where(system.observed, estimates, np.nan)).swapaxes(0, 1)
    ):
        other = model._on(panel.with_estimates(y))
        with other.fix_params(held):
            found = fit(other, first.method, None, None, None, False, {})
        peak.params[i], peak.converged[i] = found.params, found.retvals["converged"]
    return peak


def _start(model: Any) -> Array:
    start, names = np.array(model.start_params, float, ndmin=1), list(model.param_names)
    if len(start) != len(names):
        raise SpecificationError(
            f"start_params has {len(start)} values for the parameters {names}. A subclass that "
            "changes param_names must give start_params to match."
        )
    return model.handle_params(start)


def _maximise(
    model: Any,
    method: str,
    adapted: bool,
    start: Array | None,
    maxiter: int | None,
    settings: dict[str, Any],
) -> Fit:
    system, fixed = model._system, model._fixed_values()
    retvals, optimiser = dict[str, Any](), method in OPTIMISERS
    if not model._has_own_matrices():
        idle = likelihood.idle_walks(system.gaussian, fixed)
        if idle.any():
            fixed, retvals["idle"] = np.where(idle, 0.0, fixed), np.flatnonzero(idle).tolist()
    if not adapted:
        likelihood.check_identified(system.gaussian, fixed, model.param_names)
    free = np.isnan(fixed)
    if start is None and (adapted or optimiser or model._overrides("start_params")):
        start = _start(model)
    if not free.any():
        retvals |= {"converged": True, "iterations": 0}
        return Fit(fixed, "reml" if optimiser else method, free, retvals)
    if adapted or optimiser:
        assert start is not None
        loglike = model._loglike_of_all if method != "ml" else partial(_full_loglike, model)
        score = None if adapted or retvals else partial(model.score, transformed=False)
        objective = Criterion(model, loglike, start, fixed, score)
        end = objective.start
    if optimiser:
        end, converged = objective.run(method, maxiter or 500, settings)
        start = objective.params(end)
        retvals |= {"optimizer": method, "converged": converged}
        if maxiter is not None and not converged:
            return Fit(start, "reml", free, retvals)
        method, maxiter = "reml", None
    maxiter = 200 if maxiter is None else maxiter
    if adapted:
        # A variance is a square here, so a start with larger ones guards against a stop at 0.
        scale = model._ranges()[2]
        wider = np.where((scale > 0)[free], 3 * np.abs(objective.start) + 0.1, objective.start)
        end, found = objective.polish([end, wider], maxiter)
        params = objective.params(end)
        at_zero = np.where(free & (params < 1e-7 * scale), 0.0, params)
        params = at_zero if loglike(at_zero) > loglike(params) - 1e-7 else params
        return Fit(params, method, free, {**retvals, **found})
    peak = fitting.estimate(system, method, fixed, None if start is None else start[None], maxiter)
    found = {"converged": bool(peak.converged[0]), "iterations": int(peak.iterations[0])}
    taken = fitting.shortcuts(system, method)
    return Fit(
        peak.params[0],
        method,
        free,
        retvals | found,
        point=peak.point,
        history=peak.history,
        shortcuts=taken,
    )


def _full_loglike(model: Any, values: Array) -> float:
    return float(model._solve(values, True, True).loglike(False))
