"""Estimate the correlation of the sampling errors over time, by its profile likelihood.

An overlap looks like a passing effect, but is large where the sample is small. So samples of
unequal sizes tell the two apart.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.optimize import minimize_scalar

from sae_ssm.engines.blocks import BlockEngine
from sae_ssm.engines.inexact import apart
from sae_ssm.engines.sampling import SamplingErrors
from sae_ssm.engines.system import System
from sae_ssm.estimation import likelihood
from sae_ssm.linalg import Array

#: From correlations by lag to the matrix of an area's errors.
Structure = Callable[[list[float]], Array | None]


def _with(system: System, correlation: Array | None) -> System:
    if correlation is not None and (bounded := system.is_bounded).any():
        correlation = apart(correlation, bounded)
    return replace(system, errors=SamplingErrors(system.errors.variance, correlation))


def fading(first: float) -> list[float]:
    """As from a panel whose members are replaced at a steady rate."""
    return [float(first**lag) for lag in range(1, 200) if lag == 1 or first**lag > 1e-5]


def estimate(
    system: System, params: Array, fixed: Array, matrix: Structure
) -> tuple[list[float], Array]:
    """For a Gaussian system: the correlations by lag, and the parameters that go with them.

    They either fade, or end after one lag, as when half of a sample returns once.
    """
    best: list[Any] = [-np.inf, [0.0], params]

    def loss(acf: list[float]) -> float:
        peak = likelihood.refine(_with(system, matrix(acf)), "reml", fixed, best[2], 25, 0.01)
        if peak.value[0] > best[0]:
            best[:] = float(peak.value[0]), acf, peak.params
        return -float(peak.value[0])

    loss([0.0])
    settings = {"method": "bounded", "options": {"xatol": 0.01}}
    first = minimize_scalar(lambda x: loss(fading(round(x, 3))), bounds=(0, 0.95), **settings).x
    if 0.03 < first < 0.7:
        minimize_scalar(lambda x: loss([float(round(x, 3))]), bounds=(0, 0.5), **settings)
    return best[1], best[2]


def score(engine: BlockEngine, matrix: Structure) -> float:
    """The likelihood's slope in the first lag's correlation at 0, over the root of the estimates'
    number. Chance seldom takes it over 1."""
    system = engine.system.gaussian
    moved = BlockEngine(_with(system, matrix([0.01])), engine.params)
    return float((moved.loglike() - engine.loglike())[0] / 0.01 / np.sqrt(system.observed.sum()))
