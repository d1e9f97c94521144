"""The scoreboard's rows for tables whose rows are not plain measures. The truths are real."""

import sys
import time
import warnings

import numpy as np
import pandas as pd
from common import read
from scipy.special import expit, logit

import sae_ssm

CELL = ["area", "time"]
OPTIONS = {"family": "binomial", "size": "size", "progress": False}


def counties():
    cells = read("pop_us_county_unemployment").rename(
        columns={"state": "region", "labour_force": "weight"}
    )
    cells["truth"] = cells["unemployed"] / cells["weight"]
    cells["size"] = cells.groupby("area")["weight"].transform("mean")
    cells["n"] = np.clip(0.6 * np.sqrt(cells["size"]), 20, 1500).round().astype(int)
    cells["x"] = np.log(cells["poverty_2010"].clip(lower=1))
    return cells.assign(x=cells["x"] - cells["x"].mean())


def sample_rates(cells, rng, of="truth"):
    y = rng.binomial(cells["n"], cells[of]) / cells["n"]
    return cells.assign(y=y, se=np.sqrt(y * (1 - y) / cells["n"]))


def scored(table, truth):
    """Errors are in percentage points."""
    table = table.loc[truth.index]
    error = 100 * (table["estimate"] - truth)
    return pd.DataFrame({"error": error, "inside": truth.between(table["lower"], table["upper"])})


def five_years(seed):
    """Small counties publish only the mean of five years' estimates."""
    cells = counties()
    cells = cells[cells["region"].isin(np.unique(cells["region"])[::3])].assign(
        n=lambda d: 2 * d["n"]
    )
    data = sample_rates(cells.sort_values(CELL), np.random.default_rng(seed)).assign(span=1)
    small, by_area = data["size"] < 32_000, data.assign(v=data["se"] ** 2).groupby("area")
    means = {name: by_area[name].transform(lambda x: x.rolling(5).mean()) for name in ("y", "v")}
    pooled = data.assign(y=means["y"], se=np.sqrt(means["v"] / 5), span=5)
    data = pd.concat([data[~small], pooled[small].dropna(subset="y")])
    latest = pooled[small & (pooled["time"] == pooled["time"].max())].set_index(CELL)["truth"]
    setup = {"formula": "y ~ x", "se": "se", "region": "region", **OPTIONS}
    fits = {
        "`span=`": sae_ssm.select(data=data, span="span", **setup),
        "windows taken as years": sae_ssm.select(
            data=pooled.dropna(subset="y"), error_acf=sae_ssm.multiyear_acf(5), **setup
        ),
    }
    for name, results in fits.items():
        yield (
            "Five-year averages",
            "small counties' latest year",
            name,
            scored(results.estimates(), latest),
        )


def redesign(seed):
    """Before some year the odds were measured a fifth too low, give or take a tenth.

    All areas share the jump's error, so the samples take each year in turn for it.
    """
    cells, rng = counties(), np.random.default_rng(seed)
    cells = cells[cells["region"].isin(np.unique(cells["region"])[::3])]
    truth, area = cells.set_index(CELL)["truth"].sort_index(), pd.factorize(cells["area"])[0]
    for year in range(2008 + seed, 2018, 3):
        lower = rng.normal(0.22, 0.1, area.max() + 1)[area]
        old = sample_rates(cells.assign(low=expit(logit(cells["truth"]) - lower)), rng, "low")
        old, new = old.assign(method="old"), sample_rates(cells, rng).assign(method="new")
        data = pd.concat([old[old["time"] < year], new[new["time"] >= year]])
        both = pd.concat([data, old[(old["time"] == year) & (area % 5 == 0)]])
        for name, (rows, options) in {
            "`breaks=`": (data, {"breaks": [year]}),
            "`breaks=`, a fifth measured both ways": (both, {"breaks": [year], "source": "method"}),
            "neither": (data, {}),
        }.items():
            results = sae_ssm.select("y ~ x", rows, se="se", region="region", **options, **OPTIONS)
            before, across = (
                truth.loc[:, : year - 1],
                truth.groupby("area").diff().loc[:, year:year],
            )
            yield "A redesign", "levels before it", name, scored(results.estimates(), before)
            yield "A redesign", "changes across it", name, scored(results.change(), across)


def waves(seed):
    """Five quarterly interviews. Three in five keep their answer, and later waves report less."""
    cells = read("us_state_laus_monthly").query("'2017-01' <= time <= '2018-12'")
    cells = cells[cells["area"].isin(np.unique(cells["area"])[::2])].sort_values(CELL)
    cells = cells.assign(
        time=pd.PeriodIndex(cells["time"], freq="M"),
        truth=cells["unemployed"] / cells["labour_force"],
    )
    cells["size"] = cells.groupby("area")["labour_force"].transform("mean")
    rng, rate = np.random.default_rng(seed), cells["truth"].to_numpy().reshape(-1, 24)
    n, rows, last = (
        (0.2 * np.sqrt(cells["size"])).round().to_numpy(int).reshape(rate.shape),
        [],
        None,
    )
    for wave, factor in enumerate([1, 0.94, 0.9, 0.88, 0.87], 1):
        p = factor * rate
        events = rng.binomial(n, p)
        if last is not None:
            (before, was), size = (x[:, :-3] for x in last), n[:, 3:]
            enters = np.clip((p[:, 3:] - 0.6 * was) / (1 - was), 0, 1)
            events[:, 3:] = rng.binomial(before, 0.6) + rng.binomial(size - before, enters)
        last = events, p
        rows.append(cells.assign(wave=wave, n=n.ravel(), y=(events / n).ravel()))
    data, truth = pd.concat(rows), cells.set_index(CELL)["truth"]
    mean = data.groupby(CELL, as_index=False).agg(
        y=("y", "mean"), n=("n", "sum"), size=("size", "first")
    )
    rotation = {"source": "wave", "bias": True, "wave_lag": 3, "error_acf": "estimate"}
    fits = {
        "`source=`, `bias=`, `wave_lag=`": sae_ssm.select(
            "y ~ 1", data, n="n", **rotation, **OPTIONS
        ),
        "the mean of the waves": sae_ssm.select("y ~ 1", mean, n="n", **OPTIONS),
    }
    for name, results in fits.items():
        yield "A rotating panel", "all months", name, scored(results.estimates(), truth)


def suppressed(seed):
    """The unemployed in each county's sample, with counts of 1 to 4 withheld."""
    cells = counties().query("time > 2012")
    cells = cells[cells["region"].isin(np.unique(cells["region"])[::3])]
    count = np.random.default_rng(seed).binomial(cells["n"], cells["truth"])
    hidden = (count > 0) & (count < 5)
    data = cells.assign(
        y=np.where(hidden, np.nan, count),
        least=np.where(hidden, 1, np.nan),
        most=np.where(hidden, 4, np.nan),
    )
    for name, bounds in {
        "`at_least=`, `at_most=`": {"at_least": "least", "at_most": "most"},
        "taken as missing": {},
    }.items():
        results = sae_ssm.select("y ~ x", data, trials="n", region="region", **bounds, **OPTIONS)
        yield (
            "Suppressed counts",
            "those cells",
            name,
            scored(results.estimates(), cells[hidden].set_index(CELL)["truth"]),
        )


def table(trials=(five_years, redesign, waves, suppressed), samples=3):
    found = {}
    with warnings.catch_warnings(action="ignore"):
        for trial in trials:
            for seed in range(samples):
                start = time.perf_counter()
                for *key, scores in trial(seed):
                    found.setdefault(tuple(key), []).append(scores)
                    print(*key, scores.mean().round(3).tolist(), file=sys.stderr)
                print(f"{time.perf_counter() - start:.0f} s", file=sys.stderr)
    rows = {}
    for key, parts in found.items():
        error, inside = (pd.concat(parts)[name] for name in ("error", "inside"))
        rows[key] = {
            "RMSE": f"{np.sqrt(np.mean(error**2)):.2f}",
            "bias": f"{error.mean():+.2f}",
            "coverage": f"{100 * inside.mean():.1f}",
        }
    return pd.DataFrame(rows).T.rename_axis(["table", "figures", "`select` with"])
