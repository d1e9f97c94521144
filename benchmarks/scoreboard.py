"""Accuracy and coverage on real populations whose truth is known, sampled as a survey would.

Run ``python benchmarks/scoreboard.py [counties|britain|brazil|pandemic|planted|measured]``.
It prints the first tables of docs/validation.md, what `select` kept, and the warnings.
"""

import argparse
import re
import sys
import time
import warnings
from collections import Counter
from functools import partial

import measured
import numpy as np
import pandas as pd
import planted
from common import markdown, read
from measured import sample_rates

import sae_ssm

CELL, REGION = ["area", "time"], ["region", "time"]
#: The stretches of time that get rows of their own, for `select` with and without events.
WINDOWS = {"pandemic": {"April 2020": ("2020-04", "2020-04"), "calm": ("2018-01", "2019-12")}}


def sample_means(cells, units, rng):
    """A new simple random sample without replacement in each area and period."""
    shuffled = units.sample(frac=1, random_state=rng)
    drawn = shuffled[shuffled.groupby(CELL).cumcount() < shuffled["n"]]
    cells = cells.join(drawn.groupby(CELL)["cattle"].agg(y="mean", se="sem"), on=CELL)
    return cells.assign(se=cells["se"] * np.sqrt(1 - cells["n"] / cells["weight"]))


# A population gives its sampler, and for each estimator a function and a number of samples.


def counties():
    cells = measured.counties()
    rows = estimators("binomial", 3, size="size")
    rows["`select`, neighbours"] = with_more(rows, 1, neighbours=read("us_county_neighbours"))
    return partial(sample_rates, cells), rows


def britain():
    """The sample sizes are the effective ones of the survey's employment rate."""
    survey = read("gb_aps_employment_rate")
    survey["n"] = survey["estimate"] * (100 - survey["estimate"]) / survey["se"] ** 2
    areas = survey.groupby("area").agg(n=("n", "median"), x=("estimate", "mean")).dropna()
    cells = survey[CELL].assign(truth=survey["claimant_rate"] / 100).join(areas, "area", "inner")
    cells = cells.assign(region=cells["area"].str[:3], weight=1, n=cells["n"].round().astype(int))
    cells["x"] -= cells["x"].mean()
    rows = estimators("binomial", 3)
    rows["`select`, no events"] = with_more(rows, 3, robust=False, spread=False)
    rows["`select`, neighbours"] = with_more(rows, 1, neighbours=read("gb_district_neighbours"))
    return partial(sample_rates, cells), rows


def brazil():
    """The mean herd of a state's municipalities. The Federal District has only one."""
    units = read("pop_brazil_cattle").fillna(0).query("time > 2011 and area != '53'")
    count = units.groupby(CELL)["cattle"].transform("size")
    units = units.assign(n=np.maximum(count / 10, 5).round().astype(int))
    cells = units.groupby(CELL, as_index=False).agg(
        truth=("cattle", "mean"), x=("cattle_2011", "mean"), weight=("n", "size"), n=("n", "first")
    )
    cells = cells.assign(region=cells["area"].str[0], x=np.log(cells["x"]))
    cells["x"] -= cells["x"].mean()
    rows = estimators("gamma", 20, size="weight")
    rows["`select`, `n=`"] = with_more(rows, 20, n="n")
    return partial(sample_means, cells, units), rows


def pandemic():
    """The states' monthly unemployment, with no covariate. The one region is the nation."""
    cells = read("us_state_laus_monthly").query("'2018-01' <= time <= '2022-12'")
    cells = cells.rename(columns={"labour_force": "weight"}).assign(region="US")
    cells["time"] = pd.PeriodIndex(cells["time"], freq="M")
    cells["truth"] = cells["unemployed"] / cells["weight"]
    cells["size"] = cells.groupby("area")["weight"].transform("mean")
    cells["n"] = (0.6 * np.sqrt(cells["size"])).round().astype(int)
    options = {"formula": "y ~ 1", "family": "binomial", "se": None, "n": "n"}
    rows = {
        "direct": (direct, 3),
        "`EBLUP3`": (partial(eblup3, **options), 3),
        "`select`": (partial(select, region=None, size="size", **options), 3),
    }
    rows["`select`, no events"] = with_more(rows, 3, robust=False, spread=False)
    return partial(sample_rates, cells.sort_values(CELL)), rows


# An estimator gives tables of the cells, their changes and the regions' means, and its choices.


def normal(estimate, mse):
    half = 1.96 * np.sqrt(mse)
    return pd.DataFrame(
        {"estimate": estimate, "mse": mse, "lower": estimate - half, "upper": estimate + half}
    )


def changes(cells):
    """For estimates that are independent over time."""
    before = cells[["estimate", "mse"]].groupby("area").shift()
    return normal(cells["estimate"] - before["estimate"], cells["mse"] + before["mse"])


def regional(data, values, power=1):
    share = data["weight"] / data.groupby(REGION)["weight"].transform("sum")
    return (share**power * values).groupby([data[name] for name in REGION]).sum()


def direct(data):
    cells = normal(data["y"], data["se"] ** 2).set_axis(pd.MultiIndex.from_frame(data[CELL]))
    regions = normal(regional(data, data["y"]), regional(data, data["se"] ** 2, 2))
    return cells, changes(cells), regions, None


def regions_of(results):
    return results.aggregate(by="region", weights="weight", mean=True)


def fay_herriot(data, **options):
    fits = {
        period: sae_ssm.FayHerriot.from_formula("y ~ x", rows, se="se", **options).fit()
        for period, rows in data.set_index("time").groupby("time")
    }
    cells, regions = (
        pd.concat({period: table(fit) for period, fit in fits.items()}, names=["time"]).swaplevel()
        for table in (lambda fit: fit.estimates(), regions_of)
    )
    return cells, changes(cells), regions, None


def eblup3(data, formula="y ~ x", se="se", **options):
    results = sae_ssm.EBLUP3.from_formula(formula, data, se=se, **options).fit()
    return results.estimates(), results.change(), regions_of(results), None


def select(data, formula="y ~ x", se="se", region="region", **options):
    results = sae_ssm.select(formula, data, se=se, region=region, progress=False, **options)
    kept = "; ".join(results.selection.query("kept").index[1:]) or "the starting model"
    return results.estimates(), results.change(), regions_of(results), kept


def estimators(family, samples, **offered):
    return {
        "direct": (direct, samples),
        "Fay-Herriot": (partial(fay_herriot, family=family), samples),
        "`EBLUP3`, no family": (eblup3, samples),
        "`EBLUP3`": (partial(eblup3, family=family), samples),
        "`select`": (partial(select, family=family, **offered), samples),
    }


def with_more(rows, samples, **options):
    return partial(rows["`select`"][0], **options), samples


def covered(table, truth):
    table = table.loc[truth.index]
    return (table["lower"] <= truth) & (truth <= table["upper"])


def trial(estimator, data, notes):
    """One sample's figures for each cell. Choices and warnings are counted in `notes`."""
    start = time.perf_counter()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        cells, moves, regions, kept = estimator(data)
    seconds = time.perf_counter() - start
    notes.update({"warned: " + re.sub(r"\d[\d,.]*\d|\d", "#", str(w.message)) for w in caught})
    notes.update([f"kept: {kept}"] if kept else [])
    truth, y = (data.set_index(CELL)[name] for name in ("truth", "y"))
    error, inside = cells["estimate"].loc[truth.index] - truth, 1.0 * covered(cells, truth)
    by_period = covered(regions, regional(data, data["truth"])).groupby("time").mean()
    found = {
        "squared error": error**2,
        "direct": (y - truth) ** 2,
        "error": error,
        "truth": truth,
        "cells": inside,
        "top tenth": inside[truth >= truth.quantile(0.9)],
        "changes": 1.0 * covered(moves, truth.groupby("area").diff().dropna()),
    }
    assert error.notna().all()
    return pd.DataFrame(found).join(by_period.rename("regions")).assign(seconds=seconds)


def score(trials, window=(None, None)):
    found = pd.concat(trials).droplevel("area").sort_index().loc[slice(*window)]
    mean, worst = found.mean(), found.groupby("time").mean().min()
    mean["worst period"], mean["changes, worst period"] = worst["cells"], worst["changes"]
    columns = ["cells", "worst period", "top tenth", "changes", "changes, worst period", "regions"]
    return {
        "samples": len(trials),
        "MSE": f"{mean['squared error'] / mean['direct']:.3f}",
        "bias": f"{100 * mean['error'] / mean['truth']:+.1f}",
        **(100 * mean[columns]).map("{:.1f}".format).replace("nan", ""),
        "seconds": f"{mean['seconds']:.1f}" * (window[0] is None),
    }


def board(populations):
    table, notes = {}, {}
    for name, make in populations.items():
        draw, rows = make()
        for label, (estimator, count) in rows.items():
            key = name.title(), label
            samples = (draw(np.random.default_rng(seed)) for seed in range(count))
            trials = [trial(estimator, data, notes.setdefault(key, Counter())) for data in samples]
            table[key] = score(trials)
            for title, window in WINDOWS.get(name, {}).items() if "select" in label else ():
                table[f"{name.title()}, {title}", label] = score(trials, window)
            print(*key, *table[key].values(), file=sys.stderr)
    print(markdown(pd.DataFrame(table).T.rename_axis(["population", "estimator"])), end="\n\n")
    for key, counts in notes.items():
        for note, count in counts.most_common():
            print(f"{', '.join(key)}, {count} of {table[key]['samples']}, {note}")


if __name__ == "__main__":
    populations = {make.__name__: make for make in (counties, britain, brazil, pandemic)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("population", nargs="?", choices=[*populations, "planted", "measured"])
    only = parser.parse_args().population
    if only not in ("planted", "measured"):
        board({only: populations[only]} if only else populations)
    if only in (None, "planted"):
        print(markdown(planted.table()))
    if only in (None, "measured"):
        print(markdown(measured.table()))
