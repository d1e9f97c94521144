"""One entry to the three fitting methods, for one data set or a batch of replicates."""

from __future__ import annotations

import numpy as np

from sae_ssm.core import likelihood, moments
from sae_ssm.core.blocks import BlockEngine
from sae_ssm.core.effects import Effects
from sae_ssm.core.linalg import Array
from sae_ssm.core.mse import Uncertainty
from sae_ssm.core.system import System

METHODS = ("moments", "reml", "ml")


def estimate(system: System, method: str, fixed: Array) -> tuple[Array, Array]:
    """The parameters, (R, n), and whether each replicate's fit converged."""
    if method == "moments":
        params = moments.solve(system, fixed)
        return params, np.all(np.isfinite(params), axis=1)
    peak = likelihood.maximise(system, method == "reml", fixed)
    return peak.params, peak.converged


def uncertainty(engine: BlockEngine, method: str, free: Array) -> Uncertainty:
    """The asymptotic covariance and bias of a method's estimates."""
    if not free.any():
        return Uncertainty.none(len(free))
    if method == "moments":
        return moments.uncertainty(engine.system, engine.params, free)
    return likelihood.uncertainty(engine, method == "reml", free, biased=method == "ml")


def uncertainty_for_mse(
    engine: BlockEngine, method: str, free: Array, asymptotic: Uncertainty | None = None
) -> Uncertainty:
    """`uncertainty` as the second-order MSE uses it.

    A cross-section follows the published Fay-Herriot formulas, in which REML's variance comes from
    the ML information. In a time series, the estimates that are often cut off at 0 (the moment
    estimates, and the coefficients' variances) are treated as censored there.

    The moment equations can miss most of the coefficients' movement, with no sign of it in their
    own estimates. A moment fit's error is therefore worked out at those variances' REML values.
    """
    system = engine.system
    cross_section = system.observed.any(axis=(0, 1)).sum() == 1
    if cross_section and method == "reml":
        return likelihood.uncertainty(engine, False, free, biased=False)
    asymptotic = asymptotic or uncertainty(engine, method, free)
    if cross_section:
        return asymptotic
    walks = np.arange(len(free)) >= system.n_effect_params
    if method == "moments" and free[walks].any():
        own = slice(system.n_effect_params, None)
        better = likelihood.walks_by_likelihood(engine, free)
        asymptotic = Uncertainty(asymptotic.covariance.copy(), asymptotic.bias.copy())
        asymptotic.covariance[:, own, own], asymptotic.bias[:, own] = better.covariance, better.bias
    return asymptotic.censored(engine.params, walks | (method == "moments"))


def default_method(effects: Effects) -> str:
    return "moments" if effects.rho_limit is None else "reml"
