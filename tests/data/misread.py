"""Generated surveys, and calls that read their columns rightly and wrongly."""

import warnings

import numpy as np
import pandas as pd
from scipy.special import expit

import sae_ssm
from sae_ssm.exceptions import DataError


def survey(rng, areas=None, periods=None):
    """Rates, counts, amounts and scores, over a wide range of sizes, rarities and movement."""
    areas = areas or int(np.exp(rng.uniform(np.log(6), np.log(400))))
    periods = periods or rng.choice([1, 1, 2, 3, 6, 12])
    shape = areas, periods

    def effect(level, step):
        steps = rng.normal(0, step * rng.uniform(), shape) + rng.normal(0, step, periods)
        return rng.normal(0, level * rng.uniform(), (areas, 1)) + steps.cumsum(axis=1)

    size = rng.lognormal(0, rng.uniform(0.3, 1.2), (areas, 1))
    n = rng.poisson(size * np.exp(rng.uniform(np.log(10), np.log(2000))), shape) + 3
    population = np.round(size * 5000 + 100) * np.ones(shape)
    rate = rng.binomial(n, expit(rng.uniform(-3, 0) + effect(0.5, 0.1))) / n
    risk = np.exp(rng.uniform(-8.5, -6) + effect(0.4, 0.1))
    cv = rng.uniform(0.3, 1) / np.sqrt(n)
    amount = 300 * np.exp(effect(0.3, 0.03)) * rng.gamma(cv**-2, cv**2)
    score_se = 10 / np.sqrt(n)
    columns = {
        "area": np.arange(areas)[:, None],
        "time": 2001 + np.arange(periods),
        "n": n,
        "population": population,
        "census": 200 * population,
        "log_population": np.log(population),
        "share": rate,
        "share_se": (se := np.sqrt(rate * (1 - rate) / n)),
        "rate": 100 * rate,
        "whole_rate": np.round(100 * rate),
        "rate_se": 100 * se,
        "people": rate * population,
        "people_se": se * population,
        "cases": (cases := rng.poisson(population * risk)),
        "per_head": cases / population,
        "amount": amount,
        "amount_se": amount * cv * np.sqrt(rng.chisquare(n) / n),
        "cv": cv,
        "cv_percent": 100 * cv,
        "score": 50 + effect(3, 0.5) + rng.normal(0, score_se),
        "score_se": score_se,
        "score_moe": 1.96 * score_se,
        "register_se": amount / 1e4,
    }
    data = pd.DataFrame({name: np.broadcast_to(v, shape).ravel() for name, v in columns.items()})
    last = np.where(data["time"] == 2000 + periods, 0.01, 1)
    data["mixed_population"] = data["population"] * last**1.5
    return data.assign(mixed=data["rate"] * last, mixed_se=data["rate_se"] * last)


def said(data, estimate, options):
    """The warnings, or the refusal, that making a model of these data brings."""
    kind = sae_ssm.FayHerriot if data["time"].nunique() == 1 else sae_ssm.EBLUP2
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            kind.from_formula(f"{estimate} ~ 1", data, **options)
        except DataError as error:
            return "" if "nothing to fit" in str(error) else str(error)
    return " ".join(str(warning.message) for warning in caught)


BINOMIAL, POISSON, GAMMA = ({"family": name} for name in ("binomial", "poisson", "gamma"))
SOUND = {
    "proportions, se": ("share", {"se": "share_se", **BINOMIAL}),
    "percentages, se and n": ("rate", {"se": "rate_se", "n": "n", "percent": True, **BINOMIAL}),
    "whole percentages, n": ("whole_rate", {"n": "n", "percent": True, **BINOMIAL}),
    "proportions, n": ("share", {"n": "n", **BINOMIAL}),
    "percentages, no family": ("rate", {"se": "rate_se"}),
    "totals, se": ("people", {"se": "people_se", "exposure": "population"}),
    "totals, no family": ("people", {"se": "people_se"}),
    "counts, exposure": ("cases", {"exposure": "population"}),
    "counts, trials": ("cases", {"trials": "population"}),
    "counts per head": ("per_head", {"n": "population", **POISSON}),
    "amounts, se": ("amount", {"se": "amount_se", **GAMMA}),
    "amounts, cv, log": ("amount", {"cv": "cv", "transform": "log"}),
    "a register": ("amount", {"se": "register_se", **GAMMA}),
    "scores": ("score", {"se": "score_se"}),
}
#: A part of the right advice, and the call.
MISTAKES = {
    "counts as percentages": ("trials=", "cases", {"n": "population", **BINOMIAL}),
    "a population as Poisson's n": (
        "exposure=",
        "cases",
        {"n": "population", "offset": "log_population", **POISSON},
    ),
    "CVs in per cent": ("cv= takes fractions", "amount", {"cv": "cv_percent", **GAMMA}),
    "a population as a rate's n": ("and not the population's", "rate", {"n": "census", **BINOMIAL}),
    "rates as counts": ("not whole numbers", "rate", {"trials": 100}),
    "a year's exposure in thousands": (
        "its units changed",
        "cases",
        {"exposure": "mixed_population"},
    ),
    "errors in per cent": ("divide it by 100", "share", {"se": "rate_se", **BINOMIAL}),
    "errors as fractions": ("multiply it by 100", "rate", {"se": "share_se", **BINOMIAL}),
    "CVs as errors": ("give it as cv=", "amount", {"se": "cv", **GAMMA}),
    "margins as errors": ("moe=", "score", {"se": "score_moe"}),
    "a year of proportions": ("units changed", "mixed", {"se": "mixed_se", **BINOMIAL}),
    "a year's errors as fractions": ("other units there", "rate", {"se": "mixed_se", **BINOMIAL}),
}
