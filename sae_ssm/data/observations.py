"""What the survey published for each cell, with its errors, and how the engines take it."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from sae_ssm.data.bounds import Bounds
from sae_ssm.data.sizes import Sizes
from sae_ssm.families.family import Family
from sae_ssm.families.standard import Binomial
from sae_ssm.families.transforms import Transform
from sae_ssm.linalg import Array

#: The members that have a value for each estimate.
VALUES = ("y", "variance", "direct", "direct_variance")


@dataclass(frozen=True, eq=False)
class Observations:
    """Arrays are cells, with NaN where there is no value.

    `y` and `variance` are what a `System` takes: on the transform's scale or, under a family, the
    estimates (rates as proportions) and 1 / n. Here alone are those two cases told apart.
    """

    direct: Array
    direct_variance: Array
    y: Array
    variance: Array
    #: The cells whose estimates are used, and those that lack a variance or a covariate for it.
    observed: Array
    left_out: Array
    #: (T,) True for a first period that is known exactly, and so is no estimate.
    is_census: Array
    transform: Transform
    family: Family | None
    sizes: Sizes | None
    #: That of the sampling errors over time, within a series.
    correlation: Array | None
    #: What was published in place of each censored estimate, as `read_table` keeps it.
    censored: Array | None
    #: Whether the estimates are per head, so that their plain sum means nothing.
    is_rate: bool
    #: Whether `direct_variance` was published, and does not just follow from the sizes.
    is_stated: bool
    #: The estimates that the user has declared outliers. `direct` has none there.
    set_aside: Array | None
    #: The cells that have only bounds. They are not `observed`, and have no `direct` or `y`.
    bounds: Bounds | None

    @property
    def _sizes_family(self) -> Family:
        return self.family or Binomial()  # the arcsine's

    @property
    def unbiased_variance(self) -> Array:
        """The direct estimates' variances, as stated or else unbiased given the sizes."""
        if self.sizes is None or self.is_stated:
            return self.direct_variance
        n, square = self.sizes.n, self._sizes_family.square
        return np.asarray(self.direct_variance * n / np.maximum(n + square, 1))

    def variance_at(self, truth: Array) -> Array:
        """The direct estimates' variances, if these are the true values."""
        if self.sizes is None:
            return self.direct_variance
        whole = self.transform.whole
        return whole**2 * self._sizes_family.variance(truth / whole) / self.sizes.n

    @property
    def published(self) -> Array:
        """The direct estimates, with those that were set aside."""
        if self.set_aside is None:
            return self.direct
        return np.where(np.isnan(self.set_aside), self.direct, self.set_aside)

    @property
    def endog(self) -> Array:
        """`y` as statsmodels shows it, with percentages as they were."""
        return self.y if self.family is None else self.y * self.transform.whole

    def as_direct(self, y: Array) -> Array:
        """Values like `y`, on the user's scale."""
        return self.transform.inverse(y) if self.family is None else y * self.transform.whole

    def with_estimates(self, y: Array) -> Observations:
        return replace(self, y=y, direct=self.as_direct(y))

    def keeping(self, cells: Array) -> Observations:
        """With only the estimates in `cells`."""
        observed = self.observed & cells
        kept: dict[str, Any] = {n: np.where(observed, getattr(self, n), np.nan) for n in VALUES}
        bounds = None if self.bounds is None else self.bounds.keeping(cells)
        return replace(self, observed=observed, bounds=bounds, **kept)

    @property
    def informs(self) -> Array:
        """The cells that have an estimate or bounds."""
        return self.observed if self.bounds is None else self.observed | self.bounds.cells

    @property
    def is_selected(self) -> bool:
        """Whether so many are only bounds that the rest are no fair sample to check a model by."""
        return self.bounds is not None and self.bounds.cells.sum() > 0.01 * self.informs.sum()

    def for_system(self, name: str) -> Array:
        """`y` or `variance`, with the bounded cells' stand-ins."""
        values = getattr(self, name)
        return (
            values
            if self.bounds is None
            else np.where(self.bounds.cells, getattr(self.bounds, name), values)
        )

    def surprise(
        self, cells: Any, centre: Array, variance: Array, forecast: Array, echo: Array
    ) -> tuple[Array, Array]:
        """Some cells' standardised errors about a prediction, and their log densities.

        `centre` and `variance` are the prediction's on the model's scale, and `forecast` is it on
        the user's. `echo` is its covariance with the standardised sampling error.
        """
        scale, own, direct = self.transform, self.variance[cells], self.direct[cells]
        if self.family is None:
            error, spread = self.y[cells] - centre, variance + own - 2 * echo * np.sqrt(own)
            jacobian = scale.slope(np.where(np.isin(direct, scale.limits), forecast, direct))
        else:
            (mean, mse), whole = scale.moments(centre, variance), scale.whole
            own = own * whole**2 * self.family.mean_variance(mean / whole, mse / whole**2)
            error, jacobian = direct - forecast, np.ones(len(own))
            spread = mse + own - 2 * echo * scale.inverse_slope(centre) * np.sqrt(own)
        spread = np.maximum(spread, 1e-300)
        return error / np.sqrt(spread), np.log(jacobian) - (np.log(spread) + error**2 / spread) / 2
