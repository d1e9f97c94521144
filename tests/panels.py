"""Generated panels and the model settings that many tests share."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import sae_ssm
from sae_ssm import plan
from sae_ssm.engines import assembly, elimination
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
    return pd.read_csv(shared(name), dtype={"area": str, "unit": str, "neighbour": str})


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


def grid(side, corners=False):
    """The edge list of a square of areas, numbered by rows."""
    steps = np.abs(np.subtract.outer(*[np.arange(side**2) // side] * 2))
    across = np.abs(np.subtract.outer(*[np.arange(side**2) % side] * 2))
    near = (np.maximum(steps, across) if corners else steps + across) == 1
    return pd.DataFrame(np.argwhere(near), columns=["area", "neighbour"])


def moving_together(side, periods, seed=0):
    """A generated panel on a grid, whose areas walk with their neighbours, and its edge list."""
    rng, edges, count = np.random.default_rng(seed), grid(side), side**2
    weights = pd.crosstab(edges["area"], edges["neighbour"], normalize="index").to_numpy()
    steps = np.linalg.solve(np.eye(count) - 0.85 * weights, rng.normal(0, 0.5, (count, periods)))
    area, x = np.repeat(np.arange(count), periods), rng.normal(size=count * periods)
    truth, se = 10 + x + steps.cumsum(axis=1).ravel(), rng.uniform(0.7, 1.4, len(x))
    data = pd.DataFrame({"area": area, "time": 2001 + np.tile(np.arange(periods), count), "x": x})
    return data.assign(
        truth=truth,
        estimate=rng.normal(truth, se),
        se=se,
        size=rng.lognormal(size=count)[area],
        region=area // side // 3 * 10 + area % side // 3,
        half=area // side < 3,
    ), edges


def quarterly(areas, periods, seed=0):
    """`panel` by quarter, with a rise and a season that all areas share and one of their own."""
    data, t = panel(areas, periods, seed), np.tile(np.arange(periods), areas)
    own = np.random.default_rng(seed).normal(size=(areas, 4))[np.arange(len(t)) // periods, t % 4]
    data["estimate"] += 0.8 * t + np.array([2, 0, -3, 1])[t % 4] + 1.5 * own
    return data.assign(time=pd.period_range("2001Q1", periods=periods, freq="Q")[t])


def boundaries(areas):
    """A row of triangles."""

    def triangle(x):
        return {"type": "Polygon", "coordinates": [[(x, 0), (x + 1, 0), (x, 1), (x, 0)]]}

    features = [{"properties": {"code": a}, "geometry": triangle(x)} for x, a in enumerate(areas)]
    return {"type": "FeatureCollection", "features": features}


def factor_by_pattern(monkeypatch):
    """However small the model, and in many small fronts."""
    monkeypatch.setattr(plan, "is_sparse", lambda head, tails, channels: tails > 0)
    monkeypatch.setattr(plan, "SPARSE_AREAS", 2)
    monkeypatch.setattr(plan, "SMALL_TERM", 6)
    monkeypatch.setattr(elimination, "_CALLS", 100)
    monkeypatch.setattr(elimination, "_COPIES", 1)
    monkeypatch.setattr(assembly, "_KEPT", {})
