"""All of a table's direct estimates, by the kind of row."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import reduce

import numpy as np
import pandas as pd

from sae_ssm.data import overlap, reading, slots
from sae_ssm.data.declared import Declared
from sae_ssm.data.layout import Layout
from sae_ssm.data.observations import Observations
from sae_ssm.data.regression import Regression
from sae_ssm.data.row_kinds import RowKinds
from sae_ssm.data.series_errors import block_correlation
from sae_ssm.data.specification import Specification
from sae_ssm.exceptions import DataError
from sae_ssm.linalg import Array


@dataclass(frozen=True, eq=False)
class Rows:
    """Most tables have one slot, whose rows are plain measures of their cells."""

    slots: list[Observations]
    #: That of all an area's sampling errors, (K or 1, cells, cells).
    correlation: Array | None
    #: The first estimate that was published for each cell, used or not, and its variance.
    published: Array
    published_variance: Array

    @classmethod
    def read(
        cls,
        layout: Layout,
        spec: Specification,
        regression: Regression,
        percent: bool | None,
        declared: list[Declared],
        acf: list[float] | None,
    ) -> Rows:
        if (kinds := layout.kinds) is None:
            obs = reading.observations(layout, spec, regression, percent, declared, acf)
            correlation = block_correlation(layout, spec, obs.observed, obs.correlation)
            return cls([obs], correlation, obs.published, obs.direct_variance)
        percent = reading.percent_of(layout, spec, declared) if percent is None else percent
        found = []
        for number, kind in enumerate(kinds.slots):
            whole = regression._replace(
                has_covariates=slots.covers(regression.has_covariates, kind.span)
            )
            found.append(
                reading.observations(layout.of_slot(number), spec, whole, percent, declared, acf)
            )
        _check_any(found, layout, spec, declared)
        found[0] = replace(
            found[0], is_rate=any(obs.is_rate for obs in found), censored=_marks(found)
        )
        published = np.array([[obs.published, obs.direct_variance] for obs in found])
        first = np.take_along_axis(published, np.isnan(published[:, :1]).argmin(axis=0)[None], 0)[0]
        return cls(
            *slots.correlated(slots.without_redundant(found, kinds), layout, spec, acf), *first
        )

    def with_acf(self, layout: Layout, spec: Specification, acf: list[float]) -> Rows:
        if layout.kinds is not None:
            found, whole = slots.correlated(self.slots, layout, spec, acf)
            return replace(self, slots=found, correlation=whole)
        (obs,), periods = self.slots, len(layout.times)
        own = overlap.correlation_from_acf(np.array(acf), periods, np.any(obs.observed, axis=0))
        whole = block_correlation(layout, spec, obs.observed, own)
        return replace(self, slots=[replace(obs, correlation=own)], correlation=whole)

    def keeping(self, cells: Array) -> Rows:
        return replace(self, slots=[obs.keeping(cells) for obs in self.slots])

    def of(self, name: str) -> Array:
        """One of the slots' arrays of cells, for all of them."""
        return np.array([getattr(obs, name) for obs in self.slots])

    def published_span(self, kinds: RowKinds) -> Array:
        """How many periods each `published` estimate is the mean of."""
        spans = np.array([kind.span for kind in kinds.slots], float)
        first = np.isnan(self.of("published")).argmin(axis=0)
        return np.where(np.isnan(self.published), np.nan, spans[first])

    @property
    def sampled(self) -> Array:
        """The cells that have an estimate of any kind."""
        return np.asarray(self.of("informs").any(axis=0))

    def _used(self, name: str) -> Array:
        return np.asarray(self.of(name)[self.of("observed")])

    def has_errors_of(self, other: Rows) -> bool:
        ours, theirs = self._used("variance"), other._used("variance")
        same = np.array_equal(self.correlation, other.correlation)  # type: ignore[arg-type]
        return same and ours.shape == theirs.shape and np.allclose(ours, theirs, 1e-9, 0)

    def has_likelihood_like(self, other: Rows) -> bool:
        """Whether the two are densities of the same things."""
        if (family := self.slots[0].family) != other.slots[0].family:
            return False
        same = np.array_equal(np.sort(self._used("y")), np.sort(other._used("y")))
        # A family's is of n y events, and is approximate in the errors' correlation.
        return same and (family is None or self.has_errors_of(other))

    @property
    def has_exact_score(self) -> bool:
        """Whether the score of the working data is that of the likelihood."""
        family = self.slots[0].family
        return family is None or (family.canonical and self.correlation is None)


def _marks(found: list[Observations]) -> Array | None:
    """The tables mark a cell if any of its rows is censored."""
    marks = [obs.censored for obs in found if obs.censored is not None]
    return reduce(lambda a, b: np.where(pd.isna(a), b, a), marks) if marks else None


def _check_any(
    found: list[Observations], layout: Layout, spec: Specification, declared: list[Declared]
) -> None:
    for own, which in layout.named_series:
        if not any(obs.observed[own].any() for obs in found):
            raise DataError(
                f"No row{which} has an estimate in {spec.estimate!r}, a sampling variance and "
                "covariates for all its periods, so there is nothing to fit."
            )
    for event in (event for event in declared if event.kind == "outlier"):
        cell = event.areas[0] * layout.n_series + event.series, event.period
        if all(obs.set_aside is None or np.isnan(obs.set_aside[cell]) for obs in found):
            raise DataError(
                f"There is no estimate to set aside as an outlier for area "
                f"{layout.listed(layout.areas[event.areas])} in {layout.times[event.period]}. "
                "Correct the event's area, time, source or span, or leave it out."
            )
