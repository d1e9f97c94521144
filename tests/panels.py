"""Generated panels and the model settings that many tests share."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import sae_ssm
from tests.oracle import Oracle

SHARED = Path(__file__).resolve().parents[2] / "shared"
ENGINES = ["blocks", "kalman"]
PAIRINGS = [
    (coefficients, effects)
    for coefficients in ("common", "random_walk", "free")
    for effects in ("independent", "random_walk", "rao_yu", "dynamic")
]
VALUES = {
    "sigma2.initial": 1.3,
    "sigma2.area": 0.9,
    "sigma2.effect": 0.4,
    "ar.effect": 0.6,
    "sigma2.coef.Intercept": 0.3,
    "sigma2.coef.x": 0.05,
    "sigma2.coef.year": 1e-7,
}


def shared(name):
    """The path of a file of real data or reference figures; the test skips without it."""
    if not (SHARED / name).exists():
        pytest.skip(f"needs {name} in a folder 'shared' beside the checkout")
    return SHARED / name


def shared_csv(name):
    return pd.read_csv(shared(name), dtype={"area": str, "unit": str})


def panel(areas=10, periods=6, seed=0, holes=False):
    """Sorted by area and time. Holes are empty cells, lost rows, a gap and an unsampled area."""
    rng, shape = np.random.default_rng(seed), (areas, periods)
    x = rng.normal(3, 1, (areas, 1)) + rng.normal(0, 0.5, shape)
    effect = rng.normal(0, 1.2, (areas, 1)) + rng.normal(0, 0.6, shape).cumsum(axis=1)
    se = rng.uniform(0.5, 1.5, shape)
    y = 10 + rng.normal(0, 0.5, periods).cumsum() + 2 * x + effect + se * rng.normal(size=shape)
    data = pd.DataFrame(
        {
            "area": np.repeat(
                [f"{k:0{len(str(max(areas - 1, 100)))}d}" for k in range(areas)], periods
            ),
            "time": np.tile(2001 + np.arange(periods), areas),
            "estimate": y.ravel(),
            "se": se.ravel(),
            "x": x.ravel(),
            "size": np.repeat(rng.uniform(0.5, 3, areas), periods),
            "region": np.repeat(np.array(["a", "b", "c"])[np.arange(areas) % 3], periods),
        }
    ).assign(year=lambda d: d["time"].astype(float))
    if holes:
        data.loc[(data.index % 7 == 0) | (data["area"] == "002"), ["estimate", "se"]] = np.nan
        data = data[(data.index % 17 != 4) & (data["time"] != 2003)].reset_index(drop=True)
    return data


def model(data, coefficients="random_walk", effects="random_walk", covariates=("x",), **options):
    formula = f"estimate ~ {' + '.join(covariates) or 1}"
    return sae_ssm.TimeSeriesEBLUP.from_formula(
        formula, data, se="se", coefficients=coefficients, effects=effects, **options
    )


def values_for(mod, **changes):
    return {name: {**VALUES, **changes}[name] for name in mod.param_names}


def solved(data, coefficients, effects, covariates=("x",), engine="blocks", **options):
    """Results at given parameters, and the oracle's answer."""
    mod = model(data, coefficients, effects, covariates, engine=engine, **options)
    params = values_for(mod)
    return mod.smooth(params), Oracle(data, covariates, params, coefficients, effects, **options)


def assert_matches(table, mean, variance, tolerance=1e-6):
    """Estimates and standard errors agree to `tolerance` standard errors."""
    assert len(table) == len(mean) > 0
    se = np.sqrt(np.maximum(variance, 0))
    unit = np.where(se > 1e-6 * se.max(), se, se.max())
    assert np.max(np.abs(table["estimate"].to_numpy() - mean) / unit) < tolerance
    assert np.max(np.abs(table["mse"].to_numpy() - variance) / unit**2) < 2 * tolerance
