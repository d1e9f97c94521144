"""Estimators that use the population's counts and totals by area and group."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from sae_ssm.data.specification import named_vector
from sae_ssm.engines.blocks import BlockEngine
from sae_ssm.engines.coefficients import Coefficients
from sae_ssm.engines.prediction import Predictor
from sae_ssm.engines.structure import Effects
from sae_ssm.engines.system import System
from sae_ssm.exceptions import SpecificationError, check_choice
from sae_ssm.linalg import Array
from sae_ssm.survey import cautions
from sae_ssm.survey.records import divide
from sae_ssm.survey.source import Source


def pooled_rate(sample: Source, per: str, pool: str = "all") -> Array:
    """Each group's y per unit (`per` is "w") or per x ("wx") over many areas, (B, K or 1, G)."""
    check_choice("pool", pool, ("all", "strata"))
    if pool == "all":
        return divide(sample.records.groups.wy, getattr(sample.records.groups, per))
    touches, strata = sample.frame.touches, sample.records.strata
    if touches is None:
        raise SpecificationError(
            "pool='strata' needs to know which strata each area touches. Give Sample stratum=, and "
            "split the population table by that column too."
        )
    return divide(touches @ strata.wy, touches @ getattr(strata, per))


def add_up(sample: Source, amount: Array, rate: Array) -> Array:
    """The sum over groups of a population amount times an estimated rate, (B, K)."""
    terms = np.where(amount == 0, 0.0, amount * rate)
    sample.require_groups(np.isnan(terms), "no sample (or its x adds up to 0)")
    return np.asarray(terms.sum(axis=2))


def _relative_size(sample: Source) -> Array:
    """The cell's mean of X over its group's, or 1 where there is no X to go by."""
    size, total = sample.frame.size, sample.frame.total
    if total is None:
        return np.ones(size.shape)
    of_group = divide(total.sum(axis=1, keepdims=True), size.sum(axis=1, keepdims=True), 0)
    return divide(divide(total, size, 0), of_group, 1.0)


def _linearised_variance(sample: Source) -> Array:
    """Of the sampled cells' part of the post-stratified total."""
    records, design = sample.records, sample.linearisation
    cells = records.cells
    raised = records.weight * cells.spread(
        divide(sample.frame.size, cells.w, 0) * (cells.squares > 0)
    )
    influence = raised * (records.y - cells.spread(np.nan_to_num(cells.mean)))
    return design.variance(influence) * (design.pieces_with_data() > 1)


def _poststratified_variance(sample: Source, fill: str, advice: str = cautions.ADVICE) -> Array:
    """Appendix A.1 of the 1994 paper; with unequal weights, 1 / n is the cell's concentration."""
    cells, groups, size = sample.records.cells, sample.records.groups, sample.frame.size
    overall = divide(groups.squares, np.maximum(groups.n - 1, 0))
    degrees = np.maximum(cells.n - 1, 0)
    pooled = divide(cells.squares.sum(1, keepdims=True), degrees.sum(1, keepdims=True), overall)
    correction = cells.concentration - divide(1, size)
    sampled = np.where(correction > 1e-12, correction * divide(cells.squares, degrees, pooled), 0.0)
    unclustered, clusters = size**2 * sampled, np.zeros(1)
    if sample.records.is_clustered:
        sampled, clusters = np.zeros(1), _linearised_variance(sample)

    relative = _relative_size(sample)
    synthetic_mean = relative * groups.mean
    misses = np.where(cells.n > 0, synthetic_mean - cells.mean, 0.0) ** 2
    bias = divide(misses.sum(axis=1, keepdims=True), (cells.n > 0).sum(axis=1, keepdims=True))
    correction = groups.concentration - divide(1, size.sum(axis=1, keepdims=True))
    empty = relative**2 * correction * overall + bias + (fill == "zero") * synthetic_mean**2
    terms = np.where(size > 0, size**2 * np.where(cells.n > 0, sampled, empty), 0.0)
    variance: Array = terms.sum(axis=2) + clusters
    cautions.of_cells(sample, variance, unclustered, advice)
    return variance


def poststratified_total(sample: Source, fill: str = "synthetic") -> Array:
    cells = sample.records.cells
    filler = _relative_size(sample) * sample.records.groups.mean if fill == "synthetic" else 0.0
    return add_up(sample, sample.frame.size, np.where(cells.n > 0, cells.mean, filler))


def poststratified(sample: Source, *, fill: str = "synthetic", ratio: bool = False) -> pd.DataFrame:
    """Each cell's sample mean times its population count, summed over the area's groups.

    Parameters
    ----------
    sample : Sample
        With `population`.
    fill : {"synthetic", "zero"}
        What a cell with no sample contributes. The synthetic value is its group's mean, times the
        cell's relative mean of `X` if the population table has that column.
    ratio : bool
        Use the cell's ratio of y to x, times its total `X`.

    Returns
    -------
    DataFrame
        ``estimate, variance, n``. The ratio form has no variance.

    Notes
    -----
    The variance is conditional on the cells' sample sizes. A cell of one unit borrows its group's
    pooled variance, and an empty cell adds the MSE of its fill. That formula treats records as
    drawn one by one, so for a sample with clusters the sampled cells' part is linearised instead.
    """
    check_choice("fill", fill, ("synthetic", "zero"))
    records = sample.records
    if ratio:
        filler = pooled_rate(sample, "wx") if fill == "synthetic" else 0.0
        rate = divide(records.cells.wy, records.cells.wx, filler)
        return sample.table(estimate=add_up(sample, sample.totals, rate))
    estimate = poststratified_total(sample, fill)
    variance = _poststratified_variance(sample, fill)
    return sample.table(estimate=estimate, variance=variance)


def ratio_adjusted(sample: Source) -> pd.Series:
    """Each area's census total `X`, scaled so that the areas add up to the survey's total.

    This is the covariate (4.6) of Singh, Mantel and Thomas. The survey's total is the sum of the
    post-stratified estimates.

    Parameters
    ----------
    sample : Sample
        With a `population` whose `X` is y at the census.

    Returns
    -------
    Series
    """
    census = sample.totals.sum(axis=2)
    growth = divide(poststratified_total(sample).sum(axis=1), census.sum(axis=1))
    return sample.column(growth[:, None] * census, "ratio_adjusted")


def synthetic(
    sample: Source,
    method: str = "count",
    *,
    pool: str = "all",
    covariate: Any = None,
    coef: Sequence[float] | None = None,
) -> pd.DataFrame:
    """Area totals on the assumption that the area is like the larger region.

    Parameters
    ----------
    sample : Sample
        With `population`.
    method : {"count", "ratio", "regression"}
        Each group's pooled mean times the area's count; its pooled ratio of y to x times the area's
        `X`; or a line through the post-stratified estimates, by weighted least squares.
    pool : {"all", "strata"}
        Pool over the whole sample, or over only the strata that the area touches.
    covariate : Series, optional
        For the regression; by default the area's `X`. See `ratio_adjusted`.
    coef : pair of float, optional
        For the regression: a known intercept and slope.

    Returns
    -------
    DataFrame
        ``estimate, n``. There is no variance, since the error is mostly bias.
    """
    check_choice("method", method, ("count", "ratio", "regression"))
    if method != "regression":
        if covariate is not None or coef is not None:
            raise SpecificationError("covariate= and coef= belong to method='regression'.")
        amount, per = (sample.frame.size, "w") if method == "count" else (sample.totals, "wx")
        return sample.table(estimate=add_up(sample, amount, pooled_rate(sample, per, pool)))
    check_choice("With method='regression', pool", pool, ("all",))
    x = sample.totals.sum(axis=2) if covariate is None else sample.values(covariate, "covariate")
    x = np.broadcast_to(x, sample.records.shape[:2])
    exog = np.stack([np.ones(x.shape), x], axis=-1)
    if coef is not None:
        return sample.table(estimate=exog @ named_vector(coef, ["intercept", "slope"], "coef"))
    # Weighted least squares is the Fay-Herriot model with no area effects.
    advice = (
        "The line is drawn through those direct estimates. Merge areas or groups, or give coef=."
    )
    variance = _poststratified_variance(sample, "synthetic", advice)[..., None]
    direct = np.where(np.isnan(variance), np.nan, poststratified_total(sample)[..., None])
    parts = Coefficients("common"), Effects([], {}, np.ones(direct.shape[1]))
    system = System.build(*parts, direct, variance, exog[:, :, None], np.arange(1))
    fitted = Predictor(BlockEngine(system, np.zeros((len(system), 0)))).mean
    return sample.table(estimate=fitted[..., 0])
