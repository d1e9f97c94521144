"""Bias and coverage of the families, on panels generated from each.

Run ``python benchmarks/families.py [panels]``. It prints the table of docs/validation.md.
"""

import sys
import warnings

import numpy as np
import pandas as pd
from common import markdown
from joblib import Parallel, delayed
from scipy import special

import sae_ssm

AREAS, PERIODS = 50, 10
#: The family, and the typical rate or the CV of one unit's amount.
CASES = {
    "binomial, 2%": ("binomial", 0.02),
    "binomial, 20%": ("binomial", 0.2),
    "poisson, 2% of people": ("poisson", 0.02),
    "gamma, unit CV 1.5": ("gamma", 1.5),
}


def draw(family, level, rng):
    """Samples of 15 to 150, with the standard error that a survey would estimate from each."""
    shape = AREAS, PERIODS

    def walk(first, step, rows):
        return rng.normal(0, [first] + [step] * (PERIODS - 1), (rows, PERIODS)).cumsum(axis=1)

    x, n = rng.normal(size=(AREAS, 1)), np.geomspace(15, 150, AREAS).round()[:, None]
    eta, people = 0.3 * x + walk(0.3, 0.1, AREAS) + walk(0, 0.07, 1), 100 * n
    if family == "binomial":
        truth = special.expit(special.logit(level) + eta)
        y = rng.binomial(n.astype(int), truth) / n
        se = np.sqrt(y * (1 - y) / n)
    elif family == "poisson":
        truth = people * level * np.exp(eta)
        y = 100 * rng.poisson(truth / 100)
        se = np.sqrt(100 * y)
    else:
        truth, size = 500 * np.exp(eta), np.broadcast_to(n, shape).astype(int)
        starts = np.cumsum(size) - size.ravel()
        units = rng.gamma(level**-2, np.repeat(truth, size.ravel()) * level**2)
        y, squares = (np.add.reduceat(units**k, starts).reshape(shape) / n for k in (1, 2))
        se = np.sqrt((squares - y**2) / (n - 1))
    cells = {"area": np.arange(AREAS)[:, None], "time": np.arange(PERIODS), "x": x, "n": n}
    cells |= {"y": y, "se": se, "truth": truth, "log_people": np.log(people)}
    return pd.DataFrame({name: np.broadcast_to(v, shape).ravel() for name, v in cells.items()})


def covered(table, truth):
    return np.mean((table["lower"].to_numpy() <= truth) & (truth <= table["upper"].to_numpy()))


def one_panel(family, level, method, seed):
    data = draw(family, level, np.random.default_rng(seed))
    extra = {"poisson": {"offset": "log_people"}}.get(family, {})
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        model = sae_ssm.EBLUP3.from_formula("y ~ x", data, se="se", family=family, **extra)
        results = model.fit(method=method)
    cells, truth = results.estimates(), data["truth"].to_numpy()
    return {
        "bias": cells["estimate"].sum() / truth.sum() - 1,
        "cells": covered(cells, truth),
        "totals": covered(results.aggregate(), truth.reshape(AREAS, PERIODS).sum(axis=0)),
        "zeros": np.mean(data["y"] == 0),
        "warned": bool(caught),
    }


if __name__ == "__main__":
    count, rows = int(sys.argv[1]) if len(sys.argv) > 1 else 300, {}
    for label, case in CASES.items():
        for method in ("moments", "reml"):
            tasks = (delayed(one_panel)(*case, method, seed) for seed in range(count))
            found = 100 * pd.DataFrame(Parallel(-1)(tasks)).astype(float)
            rows[label, method] = found.mean().map("{:.1f}".format)
            rows[label, method]["bias"] += f" ± {found['bias'].sem():.1f}"
    print(markdown(pd.DataFrame(rows).T.rename_axis(["family", "method"])))
