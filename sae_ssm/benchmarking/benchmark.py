"""The totals of a benchmark and how they are to be met, in a form that outlives a table's rows."""

from __future__ import annotations

import re
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from sae_ssm.aggregation.combine import Groups, by_cell
from sae_ssm.choices import BENCHMARK_METHODS, SUMMABLE
from sae_ssm.data.panel import Panel
from sae_ssm.exceptions import DataError, SpecificationError, check_choice, first_few
from sae_ssm.findings import collecting
from sae_ssm.linalg import Array
from sae_ssm.solving.cells import Cells
from sae_ssm.tables import columns
from sae_ssm.tables.matching import index_of, match_labels


@dataclass(frozen=True)
class Benchmark:
    """See `EBLUPResults.benchmark`. The levels of `totals` are region, series and time."""

    totals: pd.Series
    variance: pd.Series | None
    weights: Any
    by: Any
    mean: bool
    method: str
    #: The kind of MSE by which ``method="mse"`` shares a discrepancy.
    mse: str

    def __post_init__(self) -> None:
        check_choice("method", self.method, BENCHMARK_METHODS)
        check_choice("mse", self.mse, SUMMABLE)
        if self.variance is not None and not np.all((self.variance >= 0) | self.totals.isna()):
            raise SpecificationError("totals_variance must be 0 or more for every total.")

    @classmethod
    def of(
        cls,
        cells: Cells,
        totals: Any,
        weights: Any,
        method: str,
        by: Any,
        mean: bool,
        variance: Any,
        mse: str = "second_order",
    ) -> Benchmark:
        panel = cells.panel
        by = None if isinstance(by, str) and by == panel.spec.series else by
        if np.ndim(totals) == 0 and not isinstance(totals, Mapping):
            with collecting(quiet=True):
                index = Groups.of(cells, by, 1, False).index
            if len(index) > 1:
                raise DataError(f"totals must be a Series with a value for {first_few(index)}.")
            totals = pd.Series(float(totals), index)
        totals = _labelled(panel, totals, by, "totals")
        if isinstance(variance, Mapping) or np.ndim(variance):
            variance = _labelled(panel, variance, by, "totals_variance")
            at = match_labels(totals.index, variance.index, "totals_variance", True)
            variance = variance.iloc[at].set_axis(totals.index)
        elif variance is not None:
            variance = pd.Series(float(variance), totals.index)
        found = cls(totals, variance, weights, by, bool(mean), method, mse)
        covered = found.covered(cells)
        if not covered.shown.any():
            covered = cells
        weights, by = _portable(covered, weights, "weights"), _portable(covered, by, "by")
        return replace(found, weights=weights, by=by)

    def periods(self, panel: Panel) -> Array:
        """Each total's position in time, which may be outside the panel. A year's is its last."""
        if panel.spec.time is None:
            return np.zeros(len(self.totals), int)
        times = self.totals.index.get_level_values(-1)
        if not are_years(panel, times):
            return panel.layout.grid.positions(times, "totals")
        grid, years = panel.layout.grid, panel.times.year
        first = np.sum(years == years[0]) - 1  # the last period of the first year
        return np.asarray(first + (grid.per_year or 1) * (times.to_numpy(int) - years[0]))

    def periods_met(self, panel: Panel, chosen: Any = slice(None)) -> Array:
        """The periods of some of the totals. A year's count only if the panel has them all."""
        last = self.periods(panel)[chosen]
        if panel.spec.time is None or not are_years(panel, self.totals.index.get_level_values(-1)):
            return last
        count = panel.layout.grid.per_year or 1
        whole = (last >= count - 1) & (last < len(panel.times))
        return np.r_[(last[whole, None] - np.arange(count)).ravel(), last[last >= len(panel.times)]]

    def covered(self, cells: Cells) -> Cells:
        """The cells of the periods that have totals. Only they need a weight and a region."""
        listed = np.isin(np.arange(len(cells.panel.times)), self.periods_met(cells.panel))
        return replace(cells, among=listed & cells.among)

    def match(self, cells: Cells, strict: bool) -> tuple[Cells, Groups, Array, Array]:
        """The `covered` cells, their sums, and each sum's total and its variance.

        If `strict`, a total for another period is an error.
        """
        panel, covered = cells.panel, self.covered(cells)
        covered = replace(covered, panel=_without_rows(panel))
        inside = np.isin(self.periods(panel), np.flatnonzero(covered.shown.any(axis=0))) | strict
        groups = Groups.of(covered, self.by, self.weights, self.mean)
        index = self.totals.index[inside]
        if panel.spec.time is not None and are_years(panel, index.get_level_values(-1)):
            groups = _by_year(groups, panel, self.mean)
        elif panel.spec.time is not None:
            levels = [index.get_level_values(i) for i in range(index.nlevels)]
            index = index_of([*levels[:-1], panel.layout.own_spelling(levels[-1])])
        advice = " A total of NaN, or an empty one, leaves its sum alone."
        at = np.flatnonzero(inside)[match_labels(groups.index, index, "totals", advice=advice)]
        noise = 0 * at if self.variance is None else self.variance.to_numpy()[at]
        return covered, groups, self.totals.to_numpy()[at], np.nan_to_num(noise)

    @property
    def common_variance(self) -> float | None:
        """That of every total, if they have one and the same."""
        if self.variance is None or self.variance.nunique() != 1:
            return None
        return float(self.variance.max())

    @property
    def grouping(self) -> str:
        return (
            "all areas" if self.by is None else str(getattr(self.by, "name", self.by) or "region")
        )

    @property
    def description(self) -> str:
        """What was benchmarked to what, in words."""
        what = "means" if self.mean else "sums"
        name = getattr(self.weights, "name", self.weights) or "weights"
        weighted = "" if self.weights is None else f", weighted by {name},"
        where = "over all areas" if self.by is None else f"by {self.grouping}"
        how = "by one factor for each" if self.method == "ratio" else "the least precise areas most"
        source = "from the same survey" if self.variance is None else "independent of the survey"
        return f"{what} {where}{weighted} meet totals that are {source}; adjusted {how}"


def _labelled(panel: Panel, values: Any, by: Any, argument: str) -> pd.Series:
    """Numbers by (region, series, time), with whichever of those the sums have."""
    names = ["region"] * (by is not None) + ["series"] * (panel.layout.series is not None)
    names += ["time"] * (panel.spec.time is not None)
    if not isinstance(values, Mapping | pd.Series):
        raise DataError(f"{argument} is matched by label: give a Series indexed by {names}.")
    series = pd.Series(values)
    given = series.index
    if given.nlevels != max(len(names), 1):
        raise DataError(
            f"{argument} must be indexed by {names}. Regional totals need by= and an index of "
            "(region, time)."
            + " Each series has totals of its own."
            * (panel.layout.series is not None)
        )
    # Named levels may come in any order.
    last = {"series": 1, panel.spec.series: 1, "time": 2, panel.spec.time: 2, None: 0}
    levels = [given.get_level_values(i) for i in range(given.nlevels)]
    if None not in given.names or last.get(given.names[0]) == 2:
        levels.sort(key=lambda level: last.get(level.name, 0))
    if panel.spec.time is not None and are_years(panel, levels[-1]):
        levels[-1] = pd.Index([int(str(year)) for year in levels[-1]], name=levels[-1].name)
    elif panel.spec.time is not None:
        levels[-1] = panel.layout.own_spelling(levels[-1])
    numbers = columns.numbers(series.to_frame(argument), argument, f"{argument}=")
    return pd.Series(numbers, index_of(levels), name=argument)


def are_years(panel: Panel, labels: pd.Index) -> bool:
    """Whether these are calendar years, of a panel of months, quarters or half-years."""
    grid = panel.layout.grid
    short = grid.kind in ("period", "month") and grid.per_year in (2, 4, 12)
    return (
        short and len(labels) > 0 and all(re.fullmatch(r"\d{4}", str(x)) for x in labels.unique())
    )


def _by_year(groups: Groups, panel: Panel, mean: bool) -> Groups:
    """With each year's sums joined in one; a mean is that of the periods' means."""
    levels = [groups.index.get_level_values(i) for i in range(groups.index.nlevels)]
    member, index = index_of([*levels[:-1], levels[-1].year.astype(int)]).factorize()
    weight = groups.weight / ((panel.layout.grid.per_year or 1) if mean else 1)
    index = index.set_names(groups.index.names)
    return replace(groups, index=index, member=member[groups.member], weight=weight)


def _without_rows(panel: Panel) -> Panel:
    return replace(panel, user_rows=None)


def _portable(cells: Cells, values: Any, argument: str) -> Any:
    """Values by label. Those on the index of the user's table are relabelled by cell."""
    if not isinstance(values, Mapping | pd.Series):
        return values
    found, series = by_cell(cells.panel, values, argument, cells.shown), pd.Series(values).copy()
    with collecting(quiet=True) as doubts, suppress(DataError):
        again = by_cell(_without_rows(cells.panel), series, argument, cells.shown)
        if not doubts and np.array_equal(again, found):
            return series
    return found.set_axis(cells.panel.layout.index(cells.shown))
