"""Weighted means of a direct and a synthetic estimator."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from sae_ssm.data import columns
from sae_ssm.data.matching import match_labels
from sae_ssm.exceptions import SpecificationError, check_choice
from sae_ssm.linalg import Array
from sae_ssm.survey.grouped import add_up, pooled_rate, poststratified_total
from sae_ssm.survey.records import divide
from sae_ssm.survey.source import Source


def blend(weight: Array, direct: Array, synthetic: Array) -> Array:
    """A side with no weight may be undefined."""
    own = np.where(weight == 0, 0.0, weight * direct)
    return np.asarray(own + np.where(weight == 1, 0.0, (1 - weight) * synthetic))


def sample_size_dependent(
    sample: Source, threshold: float = 1.0, *, synthetic: Any = None, pool: str = "all"
) -> pd.DataFrame:
    """Lean on the synthetic estimator only as far as the sample falls short of its expected size.

    The direct estimator has the weight min(1, sum of weights / (threshold * N)).

    Parameters
    ----------
    sample : Sample
        With `population`.
    threshold : float
        The papers' lambda, F or k0. A larger one gives the synthetic part more weight.
    synthetic : DataFrame, optional
        Area totals from `synthetic`. Each area then has one weight, between them and
        `poststratified`. By default each group has its own, between its cell's and its pooled mean.
    pool : {"all", "strata"}
        How the groups' means are pooled, as in `synthetic`.

    Returns
    -------
    DataFrame
        ``estimate, direct_weight, n``. With a weight per group, that is their mean over the units.
    """
    if not threshold > 0:
        raise SpecificationError(f"threshold must be positive, such as 1; got {threshold!r}.")
    size, records = sample.frame.size, sample.records
    if synthetic is not None:
        check_choice("With synthetic=, pool", pool, ("all",))
        weight = np.minimum(divide(records.areas.w, threshold * size.sum(axis=2), 1), 1)
        estimate = blend(
            weight, poststratified_total(sample), sample.values(synthetic, "synthetic")
        )
        return sample.table(estimate=estimate, direct_weight=weight)
    weight = np.minimum(divide(records.cells.w, threshold * size, 0), 1)
    rate = blend(weight, records.cells.mean, pooled_rate(sample, "w", pool))
    mean_weight = divide((weight * size).sum(axis=2), size.sum(axis=2))
    return sample.table(estimate=add_up(sample, size, rate), direct_weight=mean_weight)


def mixture(
    sample: Source, form: str = "mean", *, weights: str = "count", predictive: bool = False
) -> pd.DataFrame:
    """The mixture estimators of Srinath and Hidiroglou.

    With r a cell's share of the sample over its share of the population, its own records have the
    weight r^3 / (r^3 + (1 - r)^2): all of it when the sample is as expected, and none when empty.

    Parameters
    ----------
    sample : Sample
        With `population`, and `x` for anything but the defaults.
    form : {"mean", "ratio_of_means", "mean_of_ratios"}
        Mix the means of y and multiply by N; mix the means of y and of x and multiply their ratio
        by X; or mix the ratios.
    weights : {"count", "x"}
        Measure r by the number of units or by the total of x.
    predictive : bool
        Take the sampled units as they are, and estimate only the rest.

    Returns
    -------
    DataFrame
        ``estimate, n``.
    """
    check_choice("form", form, ("mean", "ratio_of_means", "mean_of_ratios"))
    check_choice("weights", weights, ("count", "x"))
    cells, groups = sample.records.cells, sample.records.groups
    drawn, whole = (cells.w, sample.frame.size) if weights == "count" else (cells.wx, sample.totals)
    if np.any(drawn < 0) or np.any(whole < 0):
        raise SpecificationError("weights='x' needs totals of x that are not negative.")
    drawn, whole = (divide(a, a.sum(axis=(1, 2), keepdims=True), 0) for a in (drawn, whole))
    r = divide(drawn, whole, 0)
    weight = r**3 / (r**3 + (1 - r) ** 2)

    if form == "mean_of_ratios":
        pooled = pooled_rate(sample, "wx")
        rate = blend(weight, divide(cells.wy, cells.wx, pooled), pooled)
    else:
        rate = blend(weight, cells.mean, groups.mean)
    if form == "ratio_of_means":
        rate = divide(rate, blend(weight, divide(cells.wx, cells.w), divide(groups.wx, groups.w)))
    amount = sample.frame.size if form == "mean" else sample.totals
    if not predictive:
        return sample.table(estimate=add_up(sample, amount, rate))
    rest = amount - (cells.n if form == "mean" else cells.x)
    return sample.table(estimate=cells.y.sum(axis=2) + add_up(sample, rest, rate))


def optimal_weight(direct_mse: Any, synthetic_mse: Any, cross_product: Any = 0.0) -> Any:
    """The direct estimator's weight that minimises a composite's MSE, kept within 0 and 1.

    Parameters
    ----------
    direct_mse, synthetic_mse : float or Series
    cross_product : float or Series
        The mean product of the two errors: (4) of Falorsi, Falorsi and Russo. At 0 it is their (5).
    """
    gap = direct_mse + synthetic_mse - 2 * cross_product
    return np.clip((synthetic_mse - cross_product) / (gap + (gap == 0)), 0, 1)


def estimated_weight(direct: Array, variance: Array, synthetic: Array, usable: Array) -> Array:
    """One weight per sample, (B, K): the squared gap between the two, less the direct variance,
    estimates the synthetic MSE. It is far too noisy area by area, so it is summed over them."""
    usable = usable & ~np.isnan(direct + variance + synthetic)
    noise = np.sum(variance, axis=-1, where=usable, keepdims=True)
    gap = np.sum((direct - synthetic) ** 2, axis=-1, where=usable, keepdims=True)
    return np.asarray(optimal_weight(noise, np.maximum(gap - noise, 0)) * usable)


def composite(
    direct: pd.DataFrame, synthetic: pd.DataFrame, weight: Any = "estimated"
) -> pd.DataFrame:
    """A weighted mean of a direct and a synthetic estimator.

    Parameters
    ----------
    direct, synthetic : DataFrame
        The results of two estimators of the same quantity, matched by label.
    weight : float, Series or "estimated"
        The direct estimator's weight; see `optimal_weight`. "estimated" takes one weight per period
        from the direct variances, and gives an area with no sample the synthetic estimate.

    Returns
    -------
    DataFrame
        ``estimate, direct_weight, n``. An undefined direct estimate has the weight 0.
    """
    index = direct.index
    own = columns.numbers(direct, "estimate", "direct")
    other = columns.numbers(synthetic, "estimate", "synthetic")
    other = other[match_labels(index, synthetic.index, "synthetic")]
    if isinstance(weight, str):
        check_choice("weight", weight, ("estimated",))
        variance = columns.numbers(direct, "variance", "weight='estimated', which needs one")
        sampled = direct["n"].to_numpy() > 0 if "n" in direct else np.ones(len(own), bool)
        period = index.codes[-1] if index.nlevels == 2 else np.zeros(len(own))
        shares = np.zeros(len(own))
        for rows in (period == t for t in np.unique(period)):
            shares[rows] = estimated_weight(own[rows], variance[rows], other[rows], sampled[rows])
    else:
        shares = columns.along_index(weight, index, "weight")
        outside = ~((shares >= 0) & (shares <= 1))
        columns.refuse_labels(index, outside, "The weight is not between 0 and 1", "Correct it.")
    shares = np.where(np.isnan(own), 0.0, shares)
    table = pd.DataFrame({"estimate": blend(shares, own, other), "direct_weight": shares}, index)
    return table.join(direct.filter(["n", "N", "X"]))
