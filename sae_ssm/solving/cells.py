"""Predictions by area and period, on the user's scale and under the user's labels."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtri

from sae_ssm import refusals
from sae_ssm.data.panel import Panel
from sae_ssm.engines.prediction import Prediction
from sae_ssm.estimation.totals import Totals
from sae_ssm.exceptions import SpecificationError
from sae_ssm.linalg import Array
from sae_ssm.solving.adjustment import Adjustment, figures
from sae_ssm.solving.error_covariance import ErrorCovariance
from sae_ssm.solving.mixture import Mixture, Summed


def critical_value(alpha: float) -> float:
    if not 0 < alpha < 1:
        raise SpecificationError(f"alpha must be between 0 and 1, such as 0.05; got {alpha!r}.")
    return -float(ndtri(alpha / 2))


def publishable(
    index: pd.Index,
    estimate: Array,
    mse: Array,
    alpha: float,
    interval: tuple[Array, Array] | Mixture | None = None,
    **lead: Array,
) -> pd.DataFrame:
    """The columns that every table has, after any `lead`. The interval is normal unless it, or the
    shape of the errors, is given."""
    se = np.sqrt(mse)
    margin = critical_value(alpha) * se
    if isinstance(interval, Mixture):
        low, high = interval.limits(alpha)
        interval = estimate + low.clip(None, -1e-300) * se, estimate + high.clip(1e-300) * se
    lower, upper = interval or (estimate - margin, estimate + margin)
    table = {**lead, "estimate": estimate, "mse": mse, "se": se, "cv": relative(se, estimate)}
    table |= {"lower": lower, "upper": upper}
    return pd.DataFrame(np.array([*table.values()]).T, index, _header(*table).view(), copy=False)


@cache
def _header(*names: str) -> pd.Index:
    """pandas takes as long over a table's column names as over all the rest."""
    return pd.Index(names)


def relative(se: Array, estimate: Array) -> Array:
    """The coefficient of variation; an exact 0 has none."""
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.where(se == 0, 0.0, se / np.abs(estimate))


@dataclass(frozen=True)
class Cells:
    """Arrays are (K, T). An estimate that the data do not determine is NaN, with infinite MSE."""

    panel: Panel
    periods: slice  # those that tables show
    estimate: Array
    mse: Array
    centre: Array  # the prediction on the model's scale
    spread: Array  # its standard error on the model's scale
    slope: Array  # the ratio of the two standard errors, which carries covariances across
    #: The errors of sums, on the model's scale. The bootstrap has none.
    covariances: Callable[[Totals], Summed] | None
    residuals: Callable[[], Array]  # the fit's, standardised
    #: The covariance of all the errors on the model's scale, for figures that span a given lag.
    errors: Callable[[int], ErrorCovariance]
    among: Array | bool = True  # a further limit on the cells that are shown
    #: With benchmarks, only `estimate` and `mse` are adjusted, and this has the rest.
    adjustment: Adjustment | None = None
    #: Under an averaged MSE, the shape of the errors on the model's scale.
    mixture: Mixture | None = None

    @classmethod
    def of(
        cls,
        panel: Panel,
        periods: slice,
        predicted: Prediction,
        naive: Array,
        variance: Array,
        exact: Array,
        covariances: Callable[[Totals], Summed] | None,
        residuals: Callable[[], Array],
        errors: Callable[[int], ErrorCovariance],
    ) -> Cells:
        """From the model's scale. The estimate rests on the `naive` variance, so that the choice of
        MSE does not move it, and an `exact` cell is its direct estimate."""
        scale, known = panel.obs.transform, predicted.known[0] | exact
        uncertain = known & ~exact & panel.has_covariates
        centre = np.where(uncertain, predicted.mean[0], np.where(exact, panel.obs.y, 0.0))
        variance = uncertain * variance
        estimate, mse = (
            scale.moments(centre, uncertain * naive)[0],
            scale.moments(centre, variance)[1],
        )
        slope = np.sqrt(np.divide(mse, variance, out=np.zeros_like(mse), where=variance > 0))
        return cls(
            panel,
            periods,
            np.where(known, np.where(exact, panel.obs.direct, estimate), np.nan),
            np.where(known, mse, np.inf),
            np.where(known, centre, np.nan),
            np.sqrt(variance),
            slope,
            covariances,
            residuals,
            errors,
        )

    @property
    def shown(self) -> Array:
        in_range = np.zeros(len(self.panel.times), bool)
        in_range[self.periods] = True
        return self.panel.has_covariates & in_range & self.among

    def with_total(self, group: Array, weight: Array) -> Summed:
        """For the weighted sum of each group, on the user's scale."""
        covariance, mixture = self.covariances_with(Totals(group, weight * self.slope))
        return Summed(self.slope * covariance, mixture)

    def covariances_with(self, totals: Totals) -> Summed:
        if self.covariances is None:
            raise refusals.refusal("bootstrap", "sums")
        return self.covariances(totals)

    def interval(self, alpha: float) -> tuple[Array, Array]:
        normal, inverse = critical_value(alpha), self.panel.obs.transform.inverse
        exact, limits = (
            self.spread == 0,
            np.array([-normal, normal])[:, None, None] + 0 * self.spread,
        )
        if self.mixture is not None:
            limits[:, self.shown] = self.mixture[self.shown].limits(alpha)
        model = self.adjustment or self
        ends = [
            np.where(exact, model.estimate, inverse(self.centre + z * self.spread)) for z in limits
        ]
        if self.adjustment is not None:  # it moves with its estimate, and stretches to its error
            finite = (model.mse > 0) & (model.mse < np.inf)
            stretch = np.sqrt(np.divide(self.mse, model.mse, np.ones(finite.shape), where=finite))
            ends = [self.estimate + stretch * (end - model.estimate) for end in ends]
            ends = [np.clip(end, *self.panel.obs.transform.limits) for end in ends]
        return ends[0], ends[1]

    def drawn(self, theta: Array, rng: np.random.Generator) -> Array:
        """Draws of the true values, (n, K, T), from the model's on its own scale."""
        model, scale = self.adjustment or self, self.panel.obs.transform
        values = np.where(model.mse == 0, model.estimate, scale.inverse(theta))
        if self.adjustment is None:
            return values
        errors = self.adjustment.moved(model.estimate - values, rng)
        return np.clip(self.estimate - errors, *scale.limits)

    def wide(self, values: Array) -> pd.DataFrame:
        return self.panel.layout.wide(np.where(self.shown, values, np.nan), self.periods)

    def frame(self, alpha: float, direct: bool) -> pd.DataFrame:
        shown, panel = self.shown, self.panel
        lower, upper = self.interval(alpha)
        lead = {
            "direct": panel.rows.published[shown],
            "direct_se": np.sqrt(panel.rows.published_variance[shown]),
            **(
                {"direct_span": panel.rows.published_span(kinds)[shown]}
                if (kinds := panel.layout.kinds) and panel.spec.span is not None
                else {}
            ),
        }
        table = publishable(
            panel.layout.index(shown),
            self.estimate[shown],
            self.mse[shown],
            alpha,
            (lower[shown], upper[shown]),
            **(lead if direct else {}),
        )
        if self.adjustment is not None:
            before = self.adjustment.estimate[shown]
            moved = np.nan_to_num(self.estimate[shown] - before)
            table = table.assign(unbenchmarked=before, adjustment=moved)
        return self.flagged(table)

    def restated(
        self,
        table: pd.DataFrame,
        sums: tuple[Array, Array, Array],
        lag: int,
        alpha: float,
        limits: tuple[Any, Any] = (-np.inf, np.inf),
    ) -> pd.DataFrame:
        """A table of sums or changes, with errors that allow for any benchmarks.

        `sums` are the group, the weight and the rows that `figures` takes.
        """
        if self.adjustment is None or table.empty:
            return table
        return self.adjustment.restated(table, figures(*sums, lag), lag, alpha, *limits)

    def flagged(self, table: pd.DataFrame) -> pd.DataFrame:
        """A table of the shown cells, with names, and a mark where the estimate was censored."""
        marks, table = self.panel.obs.censored, self.panel.layout.named(table)
        return table if marks is None else table.assign(censored=marks[self.shown])
