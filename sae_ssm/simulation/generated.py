"""Generated populations for the three cross-sectional papers, whose data are not public.

Capitalised constants are facts that the papers publish; the other numbers are assumptions.
"""

from __future__ import annotations

import numpy as np
import pandas as pd
from scipy.optimize import brentq

from sae_ssm.linalg import Array
from sae_ssm.simulation.population import apportion

# Falorsi, Falorsi and Russo: the Health Service Areas of Friuli
AREA_SHARES = np.array([3.8, 3.1, 3.6, 3.8, 20.2, 8.5, 6.9, 4.8, 21.2, 1.8, 3.2, 4.3, 12.6, 2.3])
MUNICIPALITIES, HOUSEHOLDS, SAMPLED_HOUSEHOLDS = 219, 465_000, 2290
# Srinath and Hidiroglou. Their counts add up to 20 less than their 1,678: "Others" takes those.
INDUSTRIES = {
    "Retail": (515, 0.42),
    "Construction": (496, 0.64),
    "Accommodation": (114, 0.78),
    "Others": (553, 0.61),
}
DIVISIONS, SAMPLED_FILERS = 18, 419
# Kott: women aged 19 to 34
DOMAINS = [f"{region}-{kind}" for region in ("N", "M", "So", "W") for kind in "CSR"]
DOMAIN_SAMPLES = np.array([68, 95, 12, 55, 107, 73, 66, 112, 81, 39, 74, 13])
VARIANCE_RATIO = 0.055


def _municipalities(rng: np.random.Generator) -> pd.DataFrame:
    """Nine towns that represent themselves, and 15 strata of two PSUs: 39 PSUs in a sample."""
    households = apportion(AREA_SHARES, HOUSEHOLDS)
    towns = {8: [0.9], 4: [0.4, 0.08], 12: [0.35, 0.14], 6: [0.35], 7: [0.55], 5: [0.15], 11: [0.3]}
    in_towns = [apportion(np.r_[s, 1 - sum(s)], households[k]) for k, s in towns.items()]
    rest = households.copy()
    rest[list(towns)] = [sizes[-1] for sizes in in_towns]
    counts = apportion(rest, MUNICIPALITIES - 9)
    sizes = [
        apportion(rng.lognormal(0, 0.5, n), total) for n, total in zip(counts, rest, strict=True)
    ]
    small = pd.DataFrame(
        {"area": np.repeat(np.arange(14), counts), "households": np.concatenate(sizes)}
    )
    # Within a province, municipalities are ranked by size and cut into strata of equal weight.
    ranked = small.sort_values("households", kind="stable")
    per_province, small["stratum"] = np.array([7, 2, 1, 5]), 0
    for p, rows in ranked.groupby(np.searchsorted([6, 8, 9], ranked["area"], "right")):
        share = (rows["households"].cumsum() - rows["households"] / 2) / rows["households"].sum()
        small.loc[rows.index, "stratum"] = (
            9 + per_province[:p].sum() + (share * per_province[p]).astype(int)
        )
    large = [(k, size) for k, sizes in zip(towns, in_towns, strict=True) for size in sizes[:-1]]
    return pd.concat(
        [pd.DataFrame(large, columns=["area", "households"]).assign(stratum=range(9)), small]
    )


def labour_force(rng: np.random.Generator) -> pd.DataFrame:
    """``area, stratum, municipality, household, age_sex, unemployed`` of generated persons."""
    places = _municipalities(rng)
    area = places["area"].to_numpy()
    municipality = np.repeat(np.arange(MUNICIPALITIES), places["households"])
    household = np.repeat(np.arange(HOUSEHOLDS), 1 + rng.poisson(1.25, HOUSEHOLDS))
    municipality = municipality[household]
    age = rng.choice(5, len(household), p=[0.10, 0.15, 0.48, 0.06, 0.21])
    sex = rng.integers(2, size=len(household))
    # About 3% in all, which the error of the post-stratified estimator in the largest area implies.
    risk = np.array([0.10, 0.08, 0.018, 0.004, 0.001])[age] * np.array([0.85, 1.15])[sex]
    local = rng.lognormal(0, 0.12, 14)[area] * rng.lognormal(0, 0.15, MUNICIPALITIES)
    return pd.DataFrame(
        {
            "area": area[municipality] + 1,
            "stratum": places["stratum"].to_numpy()[municipality],
            "municipality": municipality,
            "household": household,
            "age_sex": 2 * age + sex,
            "unemployed": (rng.random(len(household)) < risk * local[municipality]).astype(int),
        }
    )


def _wages(expected: Array, income: Array, correlation: float, rng: np.random.Generator) -> Array:
    """Positive wages, with as much noise as gives the published correlation with income."""
    noise = rng.standard_normal(len(income))

    def excess(spread: float) -> float:
        return float(np.corrcoef(expected * np.exp(spread * noise), income)[0, 1] - correlation)

    wages = expected * np.exp(brentq(excess, 0, 5) * noise)
    return np.asarray(wages * expected.sum() / wages.sum())


def tax_filers(rng: np.random.Generator) -> pd.DataFrame:
    """``area, industry, income, wages``: generated businesses. An area is a division's industry."""
    shares, parts = rng.lognormal(0, 0.7, DIVISIONS), []
    for industry, (count, correlation) in INDUSTRIES.items():
        division = np.repeat(np.arange(DIVISIONS), 1 + apportion(shares, count - DIVISIONS))
        income = rng.lognormal(4.3, 0.8, count)
        expected = 0.15 * income * rng.lognormal(0, 0.15, DIVISIONS)[division]
        rows = {"area": [f"{industry} {d + 1:02d}" for d in division], "industry": industry}
        parts.append(
            pd.DataFrame(
                {**rows, "income": income, "wages": _wages(expected, income, correlation, rng)}
            )
        )
    return pd.concat(parts, ignore_index=True)


def milk_intakes(rng: np.random.Generator) -> tuple[pd.DataFrame, dict[int, int]]:
    """``domain, stratum, psu, milk`` for generated women, and each stratum's sample size.

    A domain has two to seven strata, as its degrees of freedom imply. The mean and the spread
    within domains are about those that the published direct estimates and their variances imply.
    """
    mean, within = 225.0, 265.0
    effects = rng.standard_normal(12)
    means = (
        mean + (effects - effects.mean()) / effects.std(ddof=1) * np.sqrt(VARIANCE_RATIO) * within
    )
    parts, sizes = [], dict[int, int]()
    for domain, level, n in zip(DOMAINS, means, DOMAIN_SAMPLES, strict=True):
        for pairs in apportion(np.ones(int(np.clip(n // 16, 2, 7))), (n + 1) // 2):
            psu = np.repeat(
                np.arange(12),
                np.round(rng.uniform(0.6, 1.4, 12) * rng.uniform(100, 300)).astype(int),
            )
            local = level * rng.lognormal(-0.005, 0.1, 12)[psu]
            milk = rng.gamma((local / within) ** 2, within**2 / local)
            parts.append(
                pd.DataFrame({"domain": domain, "stratum": len(sizes), "psu": psu, "milk": milk})
            )
            sizes[len(sizes)] = 2 * int(pairs)
    return pd.concat(parts, ignore_index=True), sizes
