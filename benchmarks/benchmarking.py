"""Coverage of the 95% intervals of benchmarked figures, on generated panels.

Run ``python benchmarks/benchmarking.py [panels]``. It prints a table of docs/validation.md.
"""

import sys
import warnings

import numpy as np
import pandas as pd
from common import markdown
from joblib import Parallel, delayed

import sae_ssm

AREAS, PERIODS, REGIONS = 60, 8, 6
SUMS = {"weights": "population", "mean": True}


def generate(rng, rates):
    """A panel from `EBLUP3`: of amounts, or of rates on the logit scale."""
    shape = AREAS, PERIODS
    x = rng.normal(size=(AREAS, 1)) + rng.normal(0, 0.2, shape)
    signal = x + rng.normal(0, 0.3, PERIODS).cumsum() + rng.normal(size=(AREAS, 1))
    signal += rng.normal(0, 0.35, shape).cumsum(axis=1)
    n = np.broadcast_to(rng.integers(50, 200, (AREAS, 1)), shape)
    truth = 1 / (1 + np.exp(1.5 - 0.2 * signal)) if rates else 20 + signal
    se = np.sqrt((truth * (1 - truth) if rates else 100) / n)
    y = rng.binomial(n, truth) / n if rates else rng.normal(truth, se)
    population = n * rng.uniform(50, 150, (AREAS, 1))
    area, time = np.indices(shape)
    table = {"area": area, "time": time, "region": area % REGIONS, "population": population}
    table |= {"x": x, "n": n, "y": y, "se": se, "truth": truth}
    return pd.DataFrame({name: values.ravel() for name, values in table.items()})


def mean(data, values, keys):
    groups = [data[key] for key in keys]
    return (values * data["population"]).groupby(groups).sum() / data.groupby(keys)[
        "population"
    ].sum()


def totals(data, keys, independent, rng):
    """The survey's own, or those of another source that has a quarter of its variance."""
    if not independent:
        return {"totals": mean(data, data["y"], keys)}
    share = data["population"] / data.groupby(keys)["population"].transform("sum")
    variance = mean(data, share * data["se"] ** 2, keys) / 4
    truth = mean(data, data["truth"], keys)
    return {"totals": truth + rng.normal(0, np.sqrt(variance)), "totals_variance": variance}


def covered(table, truth):
    truth = truth.reindex(table.index)
    return np.mean((table["lower"] <= truth) & (truth <= table["upper"]))


def one_panel(seed):
    warnings.simplefilter("ignore")
    rng, rows = np.random.default_rng(seed), {}
    for scale, errors in {
        "amounts": {"se": "se"},
        "rates": {"family": "binomial", "n": "n"},
    }.items():
        data = generate(rng, scale == "rates")
        fit = sae_ssm.EBLUP3.from_formula("y ~ x", data, **errors).fit(method="reml")
        areas, regions = (mean(data, data["truth"], [key, "time"]) for key in ("area", "region"))
        for source in ("same survey", "independent"):
            nation = totals(data, ["time"], source == "independent", rng)
            regional = totals(data, ["region", "time"], source == "independent", rng)
            latest = {name: values.tail(2) for name, values in nation.items()}
            national = fit.benchmarked(**nation, **SUMS)
            for level, results in {
                "nation": national,
                "nation, last two periods": fit.benchmarked(**latest, **SUMS),
                "regions, by MSE": fit.benchmarked(**regional, by="region", method="mse", **SUMS),
                "regions and nation": national.benchmarked(**regional, by="region", **SUMS),
            }.items():
                rows[scale, source, level] = {
                    "areas": covered(results.estimates(), areas),
                    "their changes": covered(results.change(), areas.groupby(level=0).diff()),
                    "regions": covered(results.aggregate("region", **SUMS), regions),
                    "regions' changes": covered(
                        results.change(by="region", **SUMS), regions.groupby(level=0).diff()
                    ),
                }
    return pd.DataFrame(rows).T


if __name__ == "__main__":
    count = int(sys.argv[1]) if len(sys.argv) > 1 else 200
    panels = Parallel(-1)(delayed(one_panel)(seed) for seed in range(count))
    table = (100 * sum(panels) / count).round(1)
    print(markdown(table.rename_axis(["estimates of", "totals from", "benchmarked to"])))
