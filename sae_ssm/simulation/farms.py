"""A generated population of farms with the facts that Singh, Mantel and Thomas (1994) publish.

It is matched to their strata, true totals, declines, expected sample sizes and the relative error
of the post-stratified estimator, and to no other estimator's results.
"""

from __future__ import annotations

import numpy as np
import pandas as pd
from scipy.optimize import brentq
from scipy.stats import hypergeom

from sae_ssm.linalg import Array
from sae_ssm.simulation.population import apportion

STRATUM_SIZES = np.array([5001, 3188, 1850, 312, 11])
ALLOCATION_1994 = np.array([51, 62, 48, 35, 11])
ALLOCATION_1991 = np.array([268, 325, 249, 183, 11])
TRUE_TOTALS = np.array(
    [27595, 35592, 40582, 42396, 35996, 29012, 23600, 23627, 8502, 18990, 18776, 19819]
)
DIRECT_RRMSE = np.array([206, 171, 151, 160, 176, 241, 121, 250, 277, 196, 122, 237]) / 1000
DECLINE, AREA_DECLINES = 0.16, {5: 0.33, 7: 0.01}  # by position: areas 6 and 8
EXPECTED_SAMPLES = {8: 4.6, 5: 27.5}  # areas 9 and 6
#: The census is at 1, and the six surveys at 5 to 10.
TIMES = np.array([1, 5, 6, 7, 8, 9, 10])


def _census_totals(rng: np.random.Generator) -> Array:
    """The other ten areas' declines are not published: they lie between those of areas 6 and 8."""
    totals = TRUE_TOTALS / (1 - np.clip(rng.normal(DECLINE, 0.07, 12), 0.05, 0.28))
    named = list(AREA_DECLINES)
    totals[named] = TRUE_TOTALS[named] / (1 - np.array(list(AREA_DECLINES.values())))
    others = ~np.isin(np.arange(12), named)
    totals[others] *= (TRUE_TOTALS.sum() / (1 - DECLINE) - totals[named].sum()) / totals[
        others
    ].sum()
    return totals


def _cell_sizes(census: Array) -> Array:
    """Farms by stratum and area. Those without cattle make up the expected sample sizes."""
    sizes = np.array([apportion(census, total) for total in STRATUM_SIZES])
    rate, named = ALLOCATION_1994 / STRATUM_SIZES, list(EXPECTED_SAMPLES)
    wanted = np.array(list(EXPECTED_SAMPLES.values()))
    sizes[0, named] = np.maximum(np.round((wanted - rate[1:] @ sizes[1:, named]) / rate[0]), 10)
    others = ~np.isin(np.arange(12), named)
    sizes[0, others] = apportion(census[others], STRATUM_SIZES[0] - sizes[0, named].sum())
    return sizes


def _census_herds(stratum: Array, rng: np.random.Generator) -> Array:
    """Ranges whose spreads make the published allocation about the Neyman one."""
    low, high = np.array([[1, 22, 64, 128, 700], [22, 64, 128, 520, 1500]])[:, stratum]
    herd = low + (high - low) * rng.beta(1, np.array([1, 1, 1.6, 4.5, 1])[stratum])
    return herd * ((stratum > 0) | (rng.random(len(stratum)) < 0.27))


def _direct_variance(y: Array, stratum: Array, inverse_sizes: Array) -> float:
    cells = [y[stratum == h] for h in range(4)]
    return sum(
        len(c) ** 2 * (i - 1 / len(c)) * c.var(ddof=1)
        for c, i in zip(cells, inverse_sizes, strict=True)
    )


def _later_herds(
    k: int, herd: Array, stratum: Array, inverse_sizes: Array, rng: np.random.Generator
) -> Array:
    """One area's herds at the surveys, before scaling: each drifts, and may close or start."""
    walk = np.cumsum(rng.standard_normal((9, len(herd))), axis=0)[TIMES[1:] - 2] / 3
    starter = (herd == 0) * (rng.random(len(herd)) < 0.1) * 15.0

    def herds(spread: float) -> Array:
        return np.asarray(np.maximum(herd + (herd + starter) * spread * walk, 0))

    def excess(spread: float) -> float:
        last = herds(spread)[-1]
        return float(
            np.sqrt(_direct_variance(last, stratum, inverse_sizes)) / last.sum() - DIRECT_RRMSE[k]
        )

    return herds(0.05 if excess(0.05) > 0 else 5 if excess(5) < 0 else brentq(excess, 0.05, 5))


def generate(rng: np.random.Generator) -> pd.DataFrame:
    """``farm, area, stratum, time, cattle``: 10,362 generated farms at seven dates."""
    census, parts = _census_totals(rng), []
    sizes = _cell_sizes(census)
    for k in range(12):
        stratum = np.repeat(np.arange(5), sizes[:, k])
        herd = _census_herds(stratum, rng)
        n = np.arange(1, ALLOCATION_1994.max() + 1)[:, None]
        chance = hypergeom.pmf(n, STRATUM_SIZES[:4], sizes[:4, k], ALLOCATION_1994[:4])
        inverse_sizes = (chance / n).sum(axis=0) + (1 - chance.sum(axis=0)) / sizes[:4, k]
        later = _later_herds(k, herd, stratum, inverse_sizes, rng)
        # The area's total goes from the census to its published value along a Brownian bridge.
        progress, noise = (TIMES - 1) / 9, np.r_[0, np.cumsum(rng.normal(0, 0.015, 9))][TIMES - 1]
        path = (
            census[k]
            * (TRUE_TOTALS[k] / census[k]) ** progress
            * np.exp(noise - progress * noise[-1])
        )
        first = sizes[:, :k].sum()
        for time, values, total in zip(TIMES, [herd, *later], path, strict=True):
            rows = {"farm": first + np.arange(len(herd)), "area": k + 1, "stratum": stratum + 1}
            parts.append(
                pd.DataFrame({**rows, "time": time, "cattle": apportion(values, round(total))})
            )
    return pd.concat(parts, ignore_index=True)
