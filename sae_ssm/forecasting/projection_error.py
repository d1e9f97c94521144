"""Add the error of projected covariates to a forecast's."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy import sparse

from sae_ssm.data.panel import Panel
from sae_ssm.data.regression import offset_of
from sae_ssm.engines.pattern import sum_by
from sae_ssm.estimation.totals import Totals
from sae_ssm.forecasting import projection
from sae_ssm.forecasting.filling import Projected
from sae_ssm.linalg import Array
from sae_ssm.solving.cells import Cells
from sae_ssm.solving.error_covariance import ErrorCovariance
from sae_ssm.solving.mixture import Summed
from sae_ssm.solving.solution import Solution
from sae_ssm.tables import columns


def widened(solution: Solution, cells: Cells) -> Cells:
    """The cells, with the projections' errors taken as independent of the model's."""
    panel, scale = solution.panel, solution.panel.obs.transform
    if not panel.projected:
        return cells
    shared, own = _errors(solution)
    ahead, extra = slice(-own.shape[1], None), np.zeros(panel.layout.shape)
    extra[:, ahead] = own + np.sum(shared**2, axis=-1)
    moved, variance = (extra > 0) & ~np.isnan(cells.estimate), cells.spread**2 + extra
    naive = solution.spread_of_mean(np.where(moved, solution.rough_theta().variance[0], 0))
    shift = scale.moments(cells.centre, naive + extra)[0] - scale.moments(cells.centre, naive)[0]
    mse = np.where(moved, scale.moments(cells.centre, variance)[1], cells.mse)

    def covariances(totals: Totals) -> Summed:
        assert cells.covariances is not None
        before, mixture = cells.covariances(totals)
        result = np.array(before)
        for step in range(-own.shape[1], 0):
            group, weight, loading = totals.group[:, step], totals.weight[:, step], shared[:, step]
            sums = sum_by(group, group.max() + 1, (weight[:, None] * loading)[None])[0]
            result[:, step] += weight * own[:, step] + np.sum(loading * sums[group], axis=-1)
        periods = range(result.shape[1])
        added = [totals.add((result - before)[None, :, t], t)[0] for t in periods]
        return Summed(result, mixture and mixture.widened(np.transpose(added)))

    def errors(lag: int) -> ErrorCovariance:
        alone, factors = np.zeros(extra.shape), np.zeros((*extra.shape, shared.shape[-1]))
        alone[:, ahead], factors[:, ahead] = own, shared
        found = cells.errors(lag).with_loadings(factors.reshape(extra.size, -1))
        return found._replace(local=found.local + sparse.diags_array(alone.ravel()))

    return replace(
        cells,
        errors=errors,
        mixture=cells.mixture and cells.mixture.widened(extra),
        estimate=np.where(moved, np.clip(cells.estimate + shift, *scale.limits), cells.estimate),
        mse=mse,
        spread=np.sqrt(variance),
        slope=np.where(moved, np.sqrt(mse / np.where(moved, variance, 1)), cells.slope),
        covariances=None if cells.covariances is None else covariances,
    )


def _errors(solution: Solution) -> tuple[Array, Array]:
    """On the model's scale: loadings on shared factors, (K, steps, F), and own variances."""
    panel, parts = solution.panel, solution.panel.projected
    ages, order = (
        np.stack([p.ages for p in parts], -1),
        parts[0].areas.get_indexer(panel.layout.domains),
    )
    steps = ages.shape[1]
    shared, own = (f[order] for f in projection.error_factors([p.walk for p in parts], ages))
    sd = np.sqrt(np.sum(shared**2, axis=-1) + np.sum(own**2, axis=-1))
    beta = solution.predictor("smoothed").beta.mean[0].T[-steps:]
    slopes = np.stack([_slope(panel, part, sd[..., j], beta) for j, part in enumerate(parts)], -1)
    shared, own = (np.einsum("ktj,ktjf->ktf", slopes, factors) for factors in (shared, own))
    return shared, np.sum(own**2, axis=-1)


def _slope(panel: Panel, part: Projected, sd: Array, beta: Array) -> Array:
    """How the regression and the offset follow a covariate, through whatever the formula does."""
    step = panel.layout.row_time - (len(panel.times) - len(beta))
    used = (step >= 0) & panel.has_covariates[panel.layout.row_domain, panel.layout.row_time]
    rows, area, step = panel.table[used], panel.layout.row_domain[used], step[used]
    values, reach, ends = columns.numbers(rows, part.name, "exog"), sd[area, step], []
    for sign in (1, -1):
        moved = rows.copy()
        moved[part.name] = part.walk.moved(values, sign * reach)
        regression = np.sum(panel.covariates.matrix(moved) * beta[step], axis=1)
        ends.append(regression + offset_of(moved, panel.spec))
    slope = np.zeros(sd.shape)
    slope[area, step] = (ends[0] - ends[1]) / np.where(reach > 0, 2 * reach, np.inf)
    return slope
