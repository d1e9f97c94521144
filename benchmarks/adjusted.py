"""The adjusted likelihoods on a real population with few areas.

Run ``python benchmarks/adjusted.py [samples]``. It prints their table in docs/validation.md.
"""

import sys
import warnings

import numpy as np
import pandas as pd
from common import markdown
from scoreboard import read, sample_rates

from sae_ssm import FayHerriot
from sae_ssm.choices import ADJUSTED


def one_state(cells, rng):
    """A fifth of the counties have no sample."""
    data = sample_rates(cells, rng)
    sampled = rng.permutation(len(data)) >= len(data) // 5
    data["y"] = data["y"].where(sampled)
    model = FayHerriot.from_formula("y ~ x", data, n="n", family="binomial")
    for method in ("reml", *ADJUSTED):
        results = model.fit(method=method)
        table, truth = results.estimates().loc[data["area"]], data["truth"].to_numpy()
        inside = (table["lower"] <= truth) & (truth <= table["upper"])
        yield {
            "method": f"`{method}`",
            "fits with a variance of 0": 100 * (results.params.item() == 0),
            "RMSE": np.mean((100 * (table["estimate"] - truth))[sampled] ** 2),
            "coverage, sampled": 100 * inside[sampled].mean(),
            "coverage, unsampled": 100 * inside[~sampled].mean(),
        }


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    cells = read("pop_us_county_unemployment").query("time == 2010")
    cells = cells.eval("truth = unemployed / labour_force\nx = log(poverty_2010)").assign(n=200)
    states = [rows for _, rows in cells.groupby("state") if 10 <= len(rows) <= 30]
    rng, samples = np.random.default_rng(0), int(sys.argv[1]) if len(sys.argv) > 1 else 15
    rows = [row for state in states * samples for row in one_state(state, rng)]
    table = pd.DataFrame(rows).groupby("method", sort=False).mean()
    print(f"{len(states)} states\n")
    print(markdown(table.round(1).assign(RMSE=np.sqrt(table["RMSE"]).round(2))))
