"""Score one-step forecasts from rolling origins against the direct estimates."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pandas as pd

from sae_ssm.engines.blocks import BlockEngine
from sae_ssm.engines.prediction import Predictor
from sae_ssm.engines.system import System
from sae_ssm.estimation import fitting, working
from sae_ssm.estimation.mse import EstimationError
from sae_ssm.exceptions import (
    EstimationWarning,
    IdentificationError,
    NumericalError,
    SpecificationError,
    check_count,
    warn,
)
from sae_ssm.linalg import Array, row_dot
from sae_ssm.results.cells import critical_value
from sae_ssm.results.solution import Solution


def backtest(solution: Solution, periods: int, refit: bool, alpha: float) -> pd.DataFrame:
    """See `EBLUPResults.backtest`."""
    check_count("periods", periods)
    panel, _ = solution.panel, solution.blocks  # which own matrices refuse
    sampled = np.flatnonzero(panel.observed.any(axis=0))
    if periods >= len(sampled):
        raise SpecificationError(
            f"A backtest of {periods} period(s) needs earlier ones to fit, and the data have "
            f"{len(sampled)} in all. Ask for fewer."
        )
    rows = []
    for t in sampled[-periods:]:
        try:
            rows.append(_score(solution, t, refit, critical_value(alpha)))
        except (IdentificationError, NumericalError) as error:
            raise IdentificationError(
                f"The backtest cannot fit the data before {panel.times[t]}. Ask for fewer periods, "
                f"or pass refit=False. {error}"
            ) from None
    return pd.DataFrame(rows, index=panel.times[sampled[-periods:]])


def _history(solution: Solution, t: int, last_beta: Array | None = None) -> System:
    """The system up to period t, with the estimates of t hidden."""
    y, system = solution.panel.y[None, :, : t + 1].copy(), solution.system
    y[..., t] = np.nan
    return system.part(
        slice(None), t + 1, y=y, coefficients=replace(system.coefficients, future=last_beta)
    )


def _score(solution: Solution, t: int, refit: bool, critical: float) -> dict[str, float]:
    panel, fit, system = solution.panel, solution.fit, _history(solution, t)
    params, refit = fit.params[None], refit and bool(fit.free.any())
    if refit:
        peak = fitting.estimate(system, fit.method, fit.fixed)
        params = peak.params
    system, settled = working.settle(system, params)
    if not settled.all() or (refit and not peak.converged.all()):
        warn(f"The backtest's fit before {panel.times[t]} did not converge.", EstimationWarning)
    engine = BlockEngine(system, params)
    uncertainty = (
        fitting.uncertainty_for_mse(engine, fit.method, fit.free) if refit else solution.uncertainty
    )
    if system.coefficients.kind == "free":
        beta = Predictor(engine).beta.mean[0].T[system.path.defined]
        engine = BlockEngine(working.settle(_history(solution, t, beta[-1:]), params)[0], params)
    predictor, seen = Predictor(engine, "smoothed"), panel.observed[:, t]
    naive = predictor.theta
    centre = predictor.theta.mean[0, seen, t]
    variance = (naive.variance + EstimationError(engine, uncertainty).of(predictor))[0, seen, t]

    direct, scale = panel.direct[seen, t], panel.transform
    forecast = scale.moments(centre, naive.variance[0, seen, t])[0]
    mean, reported = scale.moments(centre, variance)

    # Overlapping samples make the new sampling error covary with the forecast.
    echo = np.zeros(len(centre))  # their covariance, over that error's standard deviation
    if panel.correlation is not None:
        weights = (
            predictor.shrinkage(predictor.targets[None, None, [t]], slice(None)).gain[0, :, 0]
            * system.errors.variance[0] ** 0.5
        )
        echo = row_dot(weights, panel.correlation[:, t, : t + 1])[seen]
    own = panel.variance[seen, t]
    if panel.family is None:
        noise = own - 2 * echo * np.sqrt(own)
        covered = (panel.y[seen, t] - centre) ** 2 <= critical**2 * (variance + noise)
    else:
        own = (
            own
            * scale.whole**2
            * panel.family.mean_variance(mean / scale.whole, reported / scale.whole**2)
        )
        noise = own - 2 * echo * scale.inverse_slope(centre) * np.sqrt(own)
        covered = (direct - forecast) ** 2 <= critical**2 * (reported + noise)
    if panel.sizes is None:
        noise = noise / scale.slope(direct) ** 2
    else:
        own = panel.unbiased_variance[seen, t]
        noise = own - 2 * echo * scale.inverse_slope(centre) * np.sqrt(own)
    return {
        "cells": int(seen.sum()),
        "bias": np.mean(forecast - direct),
        "mse": np.mean((forecast - direct) ** 2 - noise),
        "reported_mse": reported.mean(),
        "coverage": covered.mean(),
    }
