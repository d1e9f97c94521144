"""Totals over areas and changes over time, with MSEs that carry the covariances."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.stats import norm

from sae_ssm.data import columns
from sae_ssm.data.matching import spelt_alike
from sae_ssm.data.panel import Panel
from sae_ssm.exceptions import DataError, MissingDataWarning, SAEWarning, first_few, warn
from sae_ssm.linalg import Array
from sae_ssm.results.cells import Cells, publishable


def _by_cell(panel: Panel, values: Any, argument: str, shown: Array) -> pd.Series:
    """A value for each shown cell, from a column's name, or a Series or dict by label."""
    area = np.nonzero(shown)[0]
    if isinstance(values, Mapping | pd.Series):
        result = panel.targets(shown).match(values, argument)
    else:
        if not isinstance(values, str):
            raise DataError(
                f"{argument} is matched by label: give a column's name, or a Series indexed by "
                "area."
            )
        column = columns.column(panel.table, values, f"{argument}=")
        result = column.iloc[panel.to_cells(np.arange(len(column)), -1)[shown]]
        if result.isna().any():
            # Such as a region in a forecast's rows: one value in all others stands for the area.
            by_area = column.groupby(panel.row_area)
            constant = by_area.first().where(by_area.nunique() == 1)
            result = result.astype(object).where(result.notna(), constant.iloc[area].to_numpy())
    if (empty := result.isna().to_numpy()).any():
        raise DataError(
            f"{argument} has no value for {first_few(panel.index(shown)[empty])}. Fill it in."
        )
    return result


@dataclass(frozen=True)
class Groups:
    """Weighted sums over areas, one for each region and period."""

    index: pd.Index
    member: Array  # for each shown cell, its sum
    weight: Array  # for each shown cell
    region: Array  # for each shown cell

    @classmethod
    def of(cls, cells: Cells, by: Any, weights: Any, mean: bool) -> Groups:
        panel, shown = cells.panel, cells.shown
        area, time = np.nonzero(shown)
        region, regions = np.zeros(len(area), int), pd.Index(["all"])
        if by is not None:
            region, regions = columns.sorted_codes(_by_cell(panel, by, "by", shown).infer_objects())
            for group in spelt_alike(regions)[:1]:
                warn(
                    f"by has both {' and '.join(map(repr, group))}, which count as different "
                    "regions. If they are one, spell it one way.",
                    SAEWarning,
                )
        keys, member = np.unique(region * len(panel.times) + time, return_inverse=True)
        of_region, of_time = np.divmod(keys, len(panel.times))
        names = regions[of_region].rename(by if isinstance(by, str) else regions.name or "region")
        if panel.spec.time is None:
            index = names
        elif by is None:
            index = panel.times[of_time]
        else:
            index = pd.MultiIndex.from_arrays([names, panel.times[of_time]])

        weight = np.ones(len(area))
        if weights is not None:
            given = _by_cell(panel, weights, "weights", shown).to_frame("weights")
            columns.name_rows_by(given, [])
            weight = columns.numbers(given, "weights", "weights=")
        if mean:
            sums = np.bincount(member, weight)
            if np.any(sums == 0):
                raise DataError(f"The weights of {first_few(index[sums == 0])} add up to 0.")
            weight = weight / sums[member]
        if (absent := ~shown & shown.any(axis=0)).any():
            warn(
                f"{absent.sum():,} cell(s) have no row or no covariates, and are not in the sums: "
                f"{first_few(panel.index(absent))}. Sums over different areas are not comparable.",
                MissingDataWarning,
            )
        return cls(index, member, weight, region)

    def sum(self, values: Array) -> Array:
        cells = np.arange(len(self.member))
        return np.asarray(sparse.csr_array((self.weight, (self.member, cells))) @ values)

    def limits(self, low: float, high: float) -> tuple[Array, Array]:
        """The range of each sum, if every cell lies between `low` and `high`."""
        weight = self.weight
        ends = [np.where(weight > 0, a, b) for a, b in ((low, high), (high, low))]
        least, most = (self.sum(np.where(weight == 0, 0, end)) for end in ends)
        return least, most

    def error(self, cells: Cells) -> tuple[Array, Array]:
        """Each sum's MSE, and each cell's error covariance with its own sum."""
        shown = cells.shown
        region, weight = np.zeros(shown.shape, int), np.zeros(shown.shape)
        region[shown], weight[shown] = self.region, self.weight
        with_sum = cells.with_total(region, weight)[shown]
        return np.maximum(self.sum(with_sum), 0), with_sum


def aggregate(cells: Cells, by: Any, weights: Any, mean: bool, alpha: float) -> pd.DataFrame:
    groups = Groups.of(cells, by, weights, mean)
    estimate = groups.sum(cells.estimate[cells.shown])
    mse = np.where(np.isnan(estimate), np.inf, groups.error(cells)[0])
    table = publishable(groups.index, estimate, mse, alpha)
    low, high = groups.limits(*cells.panel.transform.limits)
    table = _within(table, low, high).assign(areas=np.bincount(groups.member))
    if (marks := cells.panel.censored) is not None:
        table["censored_areas"] = np.bincount(groups.member, pd.notna(marks[cells.shown])).astype(
            int
        )
    return table


def _within(table: pd.DataFrame, low: Any, high: Any) -> pd.DataFrame:
    limits = {name: np.clip(table[name].to_numpy(), low, high) for name in ("lower", "upper")}
    return table.assign(**limits)


def change(cells: Cells, variance: Array, lag: int, alpha: float) -> pd.DataFrame:
    """`variance` is that of each change on the model's scale."""

    def earlier(values: Array) -> Array:
        return np.roll(values, lag, axis=1)

    both = cells.shown & earlier(cells.panel.has_covariates)
    both[:, :lag] = False
    twice_covariance = cells.spread**2 + earlier(cells.spread) ** 2 - variance
    shared = cells.slope * earlier(cells.slope) * twice_covariance
    mse = np.maximum(cells.mse + earlier(cells.mse) - shared, 0)[both]
    estimate = (cells.estimate - earlier(cells.estimate))[both]
    low, high = cells.panel.transform.limits
    table = publishable(cells.panel.index(both), estimate, mse, alpha)
    table = _within(table, low - high, high - low)
    table["pvalue"] = np.where(estimate == 0, 1.0, 2 * norm.sf((1 / table["cv"]).to_numpy()))
    table = table.drop(columns="cv").assign(significant=table["pvalue"] < alpha)
    if (marks := cells.panel.censored) is not None:
        table["censored"] = np.where(pd.isna(marks), earlier(marks), marks)[both]
    return table
