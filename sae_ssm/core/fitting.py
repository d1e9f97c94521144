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
        return params, np.isfinite(params).all(axis=1)
    peak = likelihood.maximise(system, method == "reml", fixed)
    return peak.params, peak.converged


def uncertainty(engine: BlockEngine, method: str, free: Array, for_mse: bool = True) -> Uncertainty:
    """The covariance and bias of a method's estimates.

    For the MSE of a single period REML's variance is taken from the ML information, as Datta and
    Lahiri's Fay-Herriot formula has it. The two agree to the order of the approximation.
    """
    if not free.any():
        return Uncertainty.none(len(free))
    if method == "moments":
        return moments.uncertainty(engine.system, engine.params, free)
    if method == "reml" and for_mse and is_cross_section(engine.system):
        covariance = likelihood.uncertainty(engine, False, free).covariance
        return Uncertainty(covariance, np.zeros(engine.params.shape))
    return likelihood.uncertainty(engine, method == "reml", free)


def is_cross_section(system: System) -> bool:
    return bool(system.observed.any(axis=(0, 1)).sum() == 1)


def default_method(effects: Effects) -> str:
    return "moments" if effects.rho_limit is None else "reml"
