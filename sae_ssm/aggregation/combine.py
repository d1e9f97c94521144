"""Totals over areas and changes over time, with MSEs that carry the covariances."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.stats import norm

from sae_ssm.aggregation import dependence
from sae_ssm.data.panel import Panel
from sae_ssm.engines.pattern import sum_by
from sae_ssm.estimation.totals import Totals
from sae_ssm.exceptions import (
    DataError,
    MissingDataWarning,
    SAEWarning,
    first_few,
    tell,
    warn,
)
from sae_ssm.findings import CAUTION, NOTE, SERIOUS, Finding, record
from sae_ssm.linalg import Array
from sae_ssm.solving.cells import Cells, publishable
from sae_ssm.solving.mixture import Mixture
from sae_ssm.tables import columns
from sae_ssm.tables.labels import place
from sae_ssm.tables.matching import index_of, spelt_alike


def by_cell(panel: Panel, values: Any, argument: str, shown: Array) -> pd.Series:
    """A value for each shown cell, from a column's name, or a Series or dict by label."""
    area = np.nonzero(shown)[0]
    if isinstance(values, Mapping | pd.Series):
        result = panel.layout.matcher(shown, panel.user_rows).match(values, argument)
    else:
        if not isinstance(values, str):
            raise DataError(
                f"{argument} is matched by label: give a column's name, or a Series indexed by "
                "area."
            )
        column = columns.column(panel.table, values, f"{argument}=")
        result = column.iloc[panel.layout.row[shown]]
        if result.isna().any():
            # Such as a region in a forecast's rows: one value in all others stands for the area.
            by_area = column.groupby(panel.layout.row_domain)
            constant = by_area.first().where(by_area.nunique() == 1)
            result = result.astype(object).where(result.notna(), constant.iloc[area].to_numpy())
        if result.isna().any() and panel.steps_ahead:
            result = _carried_forward(panel, column, result, shown)
    if (empty := result.isna().to_numpy()).any():
        raise DataError(
            f"{argument} has no value for "
            f"{panel.layout.listed(panel.layout.index(shown)[empty])}. Fill it in."
        )
    return result


def _carried_forward(panel: Panel, column: pd.Series, values: pd.Series, shown: Array) -> pd.Series:
    """With each area's latest value for the forecast's cells that have none."""
    area, time = np.nonzero(shown)
    order, first = np.argsort(panel.layout.row_time), len(panel.times) - panel.steps_ahead
    latest = (
        column.iloc[order].groupby(panel.layout.row_domain[order]).ffill().iloc[np.argsort(order)]
    )
    rows = panel.layout.row[area, time]
    if not (lacking := values.isna().to_numpy() & (time >= first)).any():
        return values
    message = f"The forecast's sums keep each area's latest value of {column.name!r}."
    remedy = "Give its future values beside the future covariates, if it is expected to change."
    record(Finding(NOTE, "forecast", message, remedy))
    return values.where(~lacking, latest.iloc[rows].to_numpy())


def sums_index(
    panel: Panel, by: Any, regions: pd.Index, series: list[pd.Index], time: Array
) -> pd.Index:
    """The labels of some sums, with only the levels that tell them apart."""
    levels = [regions] * (by is not None) + series
    levels += [panel.times[time]] * (panel.spec.time is not None)
    return index_of(levels or [regions])


@dataclass(frozen=True)
class Groups:
    """Weighted sums over areas, one for each region, series and period."""

    index: pd.Index
    member: Array  # for each shown cell, its sum
    weight: Array  # for each shown cell
    region: Array  # for each shown cell: its region and series in one code
    regions: pd.Index

    @classmethod
    def of(cls, cells: Cells, by: Any, weights: Any, mean: bool, quiet: bool = False) -> Groups:
        panel, shown = cells.panel, cells.shown
        area, time = np.nonzero(shown)
        region, regions = np.zeros(len(area), int), pd.Index(["all"])
        by = None if isinstance(by, str) and by == panel.spec.series else by
        if by is not None:
            region, regions = columns.sorted_codes(by_cell(panel, by, "by", shown).infer_objects())
            for group in spelt_alike(regions)[:1]:
                warn(
                    f"by has both {' and '.join(map(repr, group))}, which count as different "
                    "regions. If they are one, spell it one way.",
                    SAEWarning,
                    "totals",
                )
        regions = regions.rename(by if isinstance(by, str) else regions.name or "region")
        count = panel.layout.n_series
        region = region * count + area % count
        keys, member = np.unique(region * len(panel.times) + time, return_inverse=True)
        of_region, of_time = np.divmod(keys, len(panel.times))
        of_series = panel.layout.series_level(of_region % count)
        index = sums_index(panel, by, regions[of_region // count], of_series, of_time)

        weight = np.ones(len(area))
        if isinstance(weights, int | float):
            weight *= weights
        elif weights is not None:
            given = by_cell(panel, weights, "weights", shown).to_frame("weights")
            columns.name_rows_by(given, [])
            weight = columns.numbers(given, "weights", "weights=")
        if mean:
            sums = np.bincount(member, weight)
            if np.any(sums == 0):
                raise DataError(f"The weights of {first_few(index[sums == 0])} add up to 0.")
            weight = weight / sums[member]
        if weights is None and not mean and len(index) < len(member) and panel.obs.is_rate:
            warn(
                f"These sums add up the areas' rates in {panel.spec.estimate!r}, which gives no "
                "rate. For that of a region or the nation, give the areas' populations as "
                "weights=, and mean=True.",
                SAEWarning,
                "totals",
                SERIOUS,
            )
        by_series = shown.reshape(-1, count, shown.shape[1])
        absent = (~by_series & by_series.any(axis=0)).reshape(shown.shape)
        if absent.any() and not quiet:
            warn(
                f"{absent.sum():,} cell(s) have no row or no covariates, and are not in the sums: "
                f"{panel.layout.listed(absent)}. Sums over different areas are not "
                "comparable.",
                MissingDataWarning,
                "absent",
                CAUTION,
                *place(panel.layout.index(absent)),
            )
        return cls(index, member, weight, region, regions)

    def sum(self, values: Array) -> Array:
        cells = np.arange(len(self.member))
        return np.asarray(sparse.csr_array((self.weight, (self.member, cells))) @ values)

    def limits(self, low: float, high: float) -> tuple[Array, Array]:
        """The range of each sum, if every cell lies between `low` and `high`."""
        weight = self.weight
        ends = [np.where(weight > 0, a, b) for a, b in ((low, high), (high, low))]
        least, most = (self.sum(np.where(weight == 0, 0, end)) for end in ends)
        return least, most

    def on_grid(self, cells: Cells) -> tuple[Array, Array]:
        """Each cell's region and weight, (K, T); the weight is 0 where it is not shown."""
        shown = cells.shown
        region, weight = np.zeros(shown.shape, int), np.zeros(shown.shape)
        region[shown], weight[shown] = self.region, self.weight
        return region, weight

    def of_areas(self, cells: Cells, count: int = 1) -> Array:
        """The one region of each run of `count` rows, which it must keep over time."""
        shown = cells.shown.reshape(len(cells.shown) // count, -1)
        region = self.on_grid(cells)[0].reshape(shown.shape) // count
        own = region.max(axis=1)
        if (moved := np.any(shown & (region != own[:, None]), axis=1)).any():
            areas = cells.panel.areas if count > 1 else cells.panel.layout.domains
            raise DataError(
                f"Area {cells.panel.layout.listed(areas[moved])} changes its region"
                + " over time or between series" * (count > 1)
                + ", so the regions' sums cannot be compared. Give each area one region."
            )
        return np.asarray(own)

    def check_independent(self, cells: Cells) -> None:
        """Warn if the areas of a region move together in a way that the model does not know of."""
        codes = np.full(len(cells.panel.layout.domains), -1)
        codes[np.nonzero(cells.shown)[0]] = self.region
        if len(self.regions) == 1 or len(np.unique(self.region)) == np.sum(codes >= 0):
            return
        test = dependence.within_regions(
            cells.residuals()[codes >= 0], codes[codes >= 0], cells.panel
        )
        if finding := dependence.of_regions(test, self.index.names[0], cells.panel, True):
            tell(finding)

    def error(self, cells: Cells) -> tuple[Array, Mixture | None]:
        """Each sum's MSE, and the shape of its errors."""
        with_sum, mixture = cells.with_total(*self.on_grid(cells))
        place = np.zeros((2, len(self.index)), int)
        place[:, self.member] = self.region, np.nonzero(cells.shown)[1]
        return np.maximum(self.sum(with_sum[cells.shown]), 0), mixture and mixture[tuple(place)]


def aggregate(cells: Cells, by: Any, weights: Any, mean: bool, alpha: float) -> pd.DataFrame:
    groups = Groups.of(cells, by, weights, mean)
    groups.check_independent(cells)
    estimate = groups.sum(cells.estimate[cells.shown])
    mse, mixture = groups.error(cells)
    mse = np.where(np.isnan(estimate), np.inf, mse)
    table = publishable(groups.index, estimate, mse, alpha, mixture)
    low, high = groups.limits(*cells.panel.obs.transform.limits)
    table = within(table, low, high).assign(areas=np.bincount(groups.member))
    rows = np.unique(groups.region * len(cells.panel.times) + np.nonzero(cells.shown)[1])
    table = cells.restated(table, (*groups.on_grid(cells), rows), 0, alpha, (low, high))
    if (marks := cells.panel.obs.censored) is not None:
        table["censored_areas"] = np.bincount(groups.member, pd.notna(marks[cells.shown])).astype(
            int
        )
    return table


def within(table: pd.DataFrame, low: Any, high: Any) -> pd.DataFrame:
    limits = {name: np.clip(table[name].to_numpy(), low, high) for name in ("lower", "upper")}
    return table.assign(**limits)


def check_gaps(panel: Panel, present: Array, wanted: Array, lag: int) -> None:
    """Warn of changes that are lost because the period `lag` before lies in a gap.

    `present` says, by period, where each area or sum has a value.
    """
    lost = present & wanted & np.roll(~present & np.maximum.accumulate(present, axis=1), lag, 1)
    if len(periods := np.flatnonzero(lost[:, lag:].any(axis=0)) + lag):
        row, t = lost[:, periods[-1]].argmax(), periods[-1]
        reach = t - np.flatnonzero(present[row, : t - lag])[-1]
        warn(
            f"{lost[:, lag:].sum():,} change(s) to {first_few(panel.times[periods])} are not in "
            f"the table, because there is no row, or no covariate, for "
            f"{first_few(panel.times[periods - lag])}. Use lag={reach} for the change from "
            f"{panel.times[t - reach]} to {panel.times[t]}, or add rows with no estimate, which "
            "are predicted.",
            MissingDataWarning,
            "changes",
            NOTE,
            *place(panel.times[periods]),
        )


def change(
    cells: Cells, variance: Array, mixture: Mixture | None, lag: int, alpha: float
) -> pd.DataFrame:
    """`variance` and `mixture` are those of each change on the model's scale."""

    def earlier(values: Array) -> Array:
        return np.roll(values, lag, axis=1)

    both = cells.shown & earlier(cells.panel.has_covariates)
    both[:, :lag] = False
    check_gaps(cells.panel, cells.panel.has_covariates, cells.shown, lag)
    twice_covariance = cells.spread**2 + earlier(cells.spread) ** 2 - variance
    shared = cells.slope * earlier(cells.slope) * twice_covariance
    levels = (cells.adjustment or cells).mse
    mse = np.maximum(levels + earlier(levels) - shared, 0)[both]
    estimate = (cells.estimate - earlier(cells.estimate))[both]
    low, high = cells.panel.obs.transform.limits
    table = tested(
        cells.panel.layout.index(both), estimate, mse, alpha, high - low, mixture and mixture[both]
    )
    alone = np.indices(both.shape)[0], np.ones(both.shape), np.flatnonzero(both)
    table = cells.restated(table, alone, lag, alpha, (low - high, high - low))
    if (marks := cells.panel.obs.censored) is not None:
        table["censored"] = np.where(pd.isna(marks), earlier(marks), marks)[both]
    return cells.panel.layout.named(table)


def tested(
    index: pd.Index, estimate: Array, mse: Array, alpha: float, reach: Any, mixture: Mixture | None
) -> pd.DataFrame:
    table = within(publishable(index, estimate, mse, alpha, mixture), -reach, reach)
    z = np.copysign((1 / table["cv"]).to_numpy(), estimate)
    pvalue = 2 * norm.sf(np.abs(z)) if mixture is None else mixture.pvalue(z)
    table["pvalue"] = np.where(estimate == 0, 1.0, pvalue)
    return table.drop(columns="cv").assign(significant=table["pvalue"] < alpha)


def change_of_sums(
    cells: Cells, by: Any, weights: Any, mean: bool, lag: int, alpha: float
) -> pd.DataFrame:
    """Each sum of `aggregate` less that `lag` periods before."""
    first, cells = cells.periods.start or 0, replace(cells, periods=slice(None))
    groups, shown = Groups.of(cells, by, weights, mean), cells.shown
    groups.check_independent(cells)
    weight, own = groups.on_grid(cells)[1], groups.of_areas(cells)[:, None]
    scaled, ones = weight * cells.slope, np.ones(weight.shape)
    terms = {0: scaled, lag: -np.roll(scaled, lag, axis=1)}
    totals = Totals(own * ones.astype(int), ones, terms, True)
    with_sum, mixture = cells.covariances_with(totals)
    parts = with_sum, weight * np.nan_to_num(cells.estimate), 1.0 * shown
    mse, level, count = (sum_by(own[:, 0], own.max() + 1, part[None])[0] for part in parts)
    check_gaps(cells.panel, count > 0, np.arange(count.shape[1]) >= first, lag)
    of_region, t = np.nonzero(count)  # in the order of the groups' index
    kept = (t >= max(lag, first)) & (count[of_region, t - lag] > 0)
    now, before = (of_region[kept], t[kept]), (of_region[kept], t[kept] - lag)
    table = tested(
        groups.index[kept],
        level[now] - level[before],
        np.maximum(mse[now], 0),
        alpha,
        np.inf,
        mixture and mixture[now],
    )
    rows = np.ravel_multi_index(now, count.shape)
    return cells.restated(table, (totals.group, weight, rows), lag, alpha)
