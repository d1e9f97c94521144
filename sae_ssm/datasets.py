"""Small generated data sets for examples. They describe no real place."""

from __future__ import annotations

import numpy as np
import pandas as pd

from sae_ssm.exceptions import check_count
from sae_ssm.parallel import Seed

_FUTURE_YEARS = 2


def make_panel(areas: int = 40, periods: int = 10, rng: Seed = 0) -> pd.DataFrame:
    """Generate survey estimates of a district total, from 2015 on.

    The true values follow `EBLUP3`, with a register count as the covariate.

    Parameters
    ----------
    areas, periods : int
    rng : int or Generator

    Returns
    -------
    DataFrame
        ``area, region, time, estimate, se, n, register, truth``, a row per area and year.
    """
    check_count("areas", areas)
    check_count("periods", periods)
    generator, shape = np.random.default_rng(rng), (areas, periods)

    def walk(first: float, step: float, rows: int) -> np.ndarray:
        noise = generator.standard_normal((rows, periods))
        return np.cumsum(noise * np.r_[first, np.full(periods - 1, step)], axis=1)

    register = np.round(generator.uniform(600, 2400, (areas, 1)) * np.exp(walk(0, 0.02, areas)))
    truth = 300 + walk(0, 25, 1) + (1.2 + walk(0, 0.02, 1)) * register + walk(130, 35, areas)
    n = generator.poisson(generator.uniform(4, 50, (areas, 1)), shape) + 2
    se = np.round(750 / np.sqrt(n), 1)
    codes = np.repeat([f"{k + 1:0{max(3, len(str(areas)))}d}" for k in range(areas)], periods)
    regions = np.array(["East", "North", "South", "West"])[np.arange(areas) * 4 // areas]
    return pd.DataFrame(
        {
            "area": codes,
            "region": np.repeat(regions, periods),
            "time": np.tile(2015 + np.arange(periods), areas),
            "estimate": np.round(truth + se * generator.standard_normal(shape), 1).ravel(),
            "se": se.ravel(),
            "n": n.ravel(),
            "register": register.ravel(),
            "truth": np.round(truth, 1).ravel(),
        }
    )


def load_panel() -> pd.DataFrame:
    """A generated panel of 40 districts from 2015 to 2024; see `make_panel`."""
    return make_panel(periods=10 + _FUTURE_YEARS).query("time < 2025").reset_index(drop=True)


def load_future() -> pd.DataFrame:
    """The generated covariate of `load_panel`'s districts in 2025 and 2026, for forecasts."""
    future = make_panel(periods=10 + _FUTURE_YEARS).query("time >= 2025")
    return future[["area", "region", "time", "register"]].reset_index(drop=True)
