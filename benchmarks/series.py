"""What a second series adds: on the BRFSS's smoking rates, and on a real population.

Run ``python benchmarks/series.py [samples]``. It prints the two tables of docs/series.md.
"""

import sys
import warnings

import numpy as np
import pandas as pd
from common import markdown
from scoreboard import read, sample_rates

from sae_ssm import EBLUP3, FayHerriot, TimeSeriesEBLUP
from sae_ssm.components import Independent, RandomWalk

#: The share of US adults who are aged 18 to 24.
SHARE = 0.13


def smoking(cls, years):
    """The young's mean MSE, by itself and beside the adults under several shares."""
    wide = read("brfss_state_smoking").query(years)
    adults = wide.assign(estimate=wide["adult_estimate"], se=wide["adult_se"])
    data = pd.concat({"young": wide, "adult": adults}, names=["age"]).reset_index("age")
    options = {"formula": "estimate ~ 1", "se": "se", "family": "binomial"}
    alone = cls.from_formula(data=wide, **options).fit(method="reml").estimates()
    rows = {"direct": wide["se"] ** 2, "ages 18 to 24 alone": alone["mse"]}
    for share in (0.16, SHARE, 0.1, 0):
        data["r"] = np.tile(share * wide["se"] / wide["adult_se"], 2)
        table = (
            cls.from_formula(data=data, series="age", error_corr="r", **options).fit().estimates()
        )
        rows[f"with the adults, W = {share:g}"] = table.xs("young", level="series")["mse"]
    return pd.Series({name: f"{mse.mean():.2f}" for name, mse in rows.items()})


def counties(samples):
    """Two surveys of every tenth county's unemployment rate."""
    cells = read("pop_us_county_unemployment").eval("truth = unemployed / labour_force")
    cells = cells[cells["area"].isin(np.sort(cells["area"].unique())[::10])]
    cells = cells.assign(n=100, x=np.log(cells["poverty_2010"].clip(lower=1)) - 2.6)
    # The second measures last year's rate, so the two are related but not the same.
    other = cells.assign(truth=cells.groupby("area")["truth"].shift(), n=300).dropna(subset="truth")
    return _scores("US counties", cells, other, samples)


def britain(samples):
    """The claimant rate, beside the employment rate, with which it is negatively correlated."""
    survey = read("gb_aps_employment_rate").query("time >= 2014")
    survey = survey.dropna(subset=["estimate", "claimant_rate"]).assign(x=0.0)
    claimants = survey.assign(truth=survey["claimant_rate"] / 100, n=100)
    employed = survey.assign(truth=survey["estimate"] / 100, n=1000)
    return _scores("Britain", claimants, employed, samples)


def _scores(name, first, second, samples):
    rng, rows = np.random.default_rng(0), []
    formula = "y ~ x" if first["x"].any() else "y ~ 1"
    options = {"formula": formula, "n": "n", "family": "binomial"}
    for _ in range(samples):
        parts = {"a": sample_rates(first, rng), "b": sample_rates(second, rng)}
        data = pd.concat(parts, names=["kind"]).reset_index("kind")
        truth = data.set_index(["area", "kind", "time"])["truth"]
        alone = EBLUP3.from_formula(data=parts["a"], **options).fit(method="reml")
        both = EBLUP3.from_formula(data=data, series="kind", **options).fit()
        wider = TimeSeriesEBLUP.from_formula(
            data=data,
            series="kind",
            coefficients="random_walk",
            effects=RandomWalk() + Independent(),
            **options,
        ).fit()
        own, gap = truth.xs("a", level="kind"), truth.unstack("kind").eval("b - a").dropna()
        for label, table, true in [
            ("first series alone", alone.estimates(), own),
            ("first series, with the second", both.estimates().xs("a", level="series"), own),
            ("second less first", both.across_series({"b": 1, "a": -1}), gap),
            ("the same with `Independent()`", wider.across_series({"b": 1, "a": -1}), gap),
        ]:
            true = true.loc[table.index]
            error, inside = table["estimate"] - true, true.between(table["lower"], table["upper"])
            rows.append((name, label, error.mean(), (error**2).mean(), inside.mean()))
    table = pd.DataFrame(rows, columns=["population", "estimate", "bias", "RMSE", "coverage"])
    table = table.groupby(["population", "estimate"], sort=False).mean()
    return (100 * table.assign(RMSE=np.sqrt(table["RMSE"]))).round(
        {"bias": 2, "RMSE": 2, "coverage": 1}
    )


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    young = {
        "`FayHerriot`, 2015": smoking(FayHerriot, "time == 2015"),
        "`EBLUP3`, 2011 to 2015": smoking(EBLUP3, "time > 0"),
    }
    print(markdown(pd.DataFrame(young).rename_axis("estimate")))
    samples = int(sys.argv[1]) if len(sys.argv) > 1 else 5
    print(f"\n{markdown(pd.concat([counties(samples), britain(samples)]))}")
