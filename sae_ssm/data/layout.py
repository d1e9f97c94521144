"""Which area, series and period each row of a table is of, and every reshape between them.

Arrays of cells are (domains, periods). A *domain* is an area or, with several series, one series of
an area; an area's domains are then next to each other.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from sae_ssm.data.row_kinds import RowKinds, measuring, spans
from sae_ssm.data.specification import Learned, Specification
from sae_ssm.exceptions import DataError, SpecificationError, first_few, suggestion
from sae_ssm.linalg import Array
from sae_ssm.memory import require_memory, working_size
from sae_ssm.periods.timegrid import TimeGrid
from sae_ssm.tables import columns
from sae_ssm.tables.labels import as_text
from sae_ssm.tables.matching import Matcher

#: More series are likely to be the wrong column, and have too many correlations to estimate.
_MOST_SERIES = 12


@dataclass(frozen=True, eq=False)
class Layout:
    table: pd.DataFrame
    #: The columns of the areas, the series and the periods. A model may lack the last two.
    area_column: Any
    series_column: Any
    time_column: Any
    names_column: Any
    areas: pd.Index
    series: pd.Index | None
    times: pd.Index
    grid: TimeGrid
    #: Each row's position among the domains, and among the periods.
    row_domain: Array
    row_time: Array
    #: What the rows measure, if not each just its own cell; and the slot whose rows alone count.
    kinds: RowKinds | None = None
    slot: int | None = None

    @classmethod
    def of(cls, table: pd.DataFrame, spec: Specification, learned: Learned) -> Layout:
        columns.name_rows_by(table, [])
        row_domain, areas = columns.sorted_codes(columns.labels(table, spec.area, "area="))
        series, count = None, 1
        if spec.series is not None:
            codes, series = _series_codes(table, spec.series, learned.series_terms)
            row_domain = row_domain * (count := len(series)) + codes
        grid, row_time = _periods(table, spec, learned.step)
        kinds = None
        if spec.measures:
            earlier = int(np.max(measuring(table, spec) * (spans(table, spec) - 1) - row_time))
            grid = replace(grid, origin=grid.origin - earlier * grid.step)
            kinds = RowKinds.of(table, spec, grid, row_time := row_time + earlier)
            count *= len(kinds.slots)
        periods = int(row_time.max()) + 1
        require_memory(
            working_size(len(areas), count * periods, 0)
            + 3 * len(areas) * periods * count**2 * len(learned.covariates.names),
            f"A panel of {len(areas):,} areas by {periods:,} periods",
            "If that is more periods than you meant, check the time labels or set freq=.",
        )
        times = grid.labels(periods).rename("time")
        names = None if spec.names is None else columns.column(table, spec.names, "names=").name
        columns.name_rows_by(table, spec.keys, names)
        cell = row_domain * periods + row_time
        if kinds is not None:
            apart = np.column_stack([cell, kinds.source, kinds.span])
            cell = np.unique(apart, axis=0, return_inverse=True)[1].ravel()
        if np.bincount(cell).max() > 1:
            columns.refuse(
                table,
                pd.Index(cell).duplicated(),
                "There is a duplicate row",
                f"Keep one row per area{', series' * (series is not None)}"
                f"{', source' * (spec.source is not None)} and period."
                + " FayHerriot takes one period; for more, use a model such as EBLUP2."
                * (spec.time is None)
                + " If the rows are of different measures, name their column as series=."
                * (series is None)
                + " If they are from different surveys or waves, name their column as source=."
                * (spec.source is None),
            )
        if spec.census_time is not None and grid.positions([spec.census_time], "census_time"):
            raise DataError(
                f"census_time={spec.census_time!r} must be the first period, but the data begin "
                f"in {times[0]}. Drop the earlier rows."
            )
        labelled_by = spec.area, spec.series, spec.time, names
        areas = areas.rename("area")
        return cls(table, *labelled_by, areas, series, times, grid, row_domain, row_time, kinds)

    def of_slot(self, slot: int) -> Layout:
        return replace(self, slot=slot)

    @cached_property
    def domains(self) -> pd.Index:
        """The areas, or the pairs (area, series)."""
        if self.series is None:
            return self.areas
        return pd.MultiIndex.from_product([self.areas, self.series])

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.areas) * self.n_series, len(self.times)

    @property
    def areas_as_given(self) -> pd.Index:
        """In the order of their first rows."""
        return self.areas[pd.unique(self.row_domain // self.n_series)]

    # The series. A model without any has one, with no label.

    @property
    def n_series(self) -> int:
        return 1 if self.series is None else len(self.series)

    @property
    def series_labels(self) -> list[Any]:
        return [None] if self.series is None else self.series.tolist()

    @property
    def each_series(self) -> list[slice]:
        """The domains of each."""
        return [slice(i, None, self.n_series) for i in range(self.n_series)]

    @property
    def named_series(self) -> list[tuple[slice, str]]:
        """Those, and what a message adds to say which series it is about."""
        phrases = ["" if s is None else f" of the series {s!r}" for s in self.series_labels]
        return list(zip(self.each_series, phrases, strict=True))

    @property
    def suffixes(self) -> list[str]:
        """What each series adds to the name of a coefficient or a state."""
        return ["" if label is None else f".{label}" for label in self.series_labels]

    def series_level(self, codes: Array) -> list[pd.Index]:
        """The level that these series add to an index, if the model has any."""
        return [] if self.series is None else [self.series[codes]]

    def series_position(self, label: Any, argument: str) -> int:
        if self.series is None:
            raise SpecificationError(f"{argument} is for a model that was fitted with series=.")
        if label not in self.series:
            hint = suggestion(label, self.series)
            raise DataError(f"{argument} names no series: {label!r}. {hint}")
        return int(self.series.get_loc(label))

    def in_series(self, table: pd.DataFrame, label: Any) -> pd.DataFrame:
        """One series' rows of a table by area; with no label, the whole table."""
        if label is None:
            return table
        self.series_position(label, "series=")
        return table[table.index.get_level_values("series") == label].droplevel("series")

    # Between rows, cells and labels

    def to_cells(self, values: Array, fill: Any = np.nan) -> Array:
        """Spread a value per row over the grid."""
        cells = np.full((*self.shape, *values.shape[1:]), fill)
        if self.kinds is None:
            cells[self.row_domain, self.row_time] = values
        else:
            cells[self.row >= 0] = values[self.row[self.row >= 0]]
        return cells

    def to_rows(self, cells: Array) -> Array:
        rows = cells[self.row_domain, self.row_time]
        return (
            rows
            if self.kinds is None or self.slot is None
            else rows * (self.kinds.slot == self.slot)
        )

    def numbers(self, column: Any, role: str) -> Array:
        """A column's, as cells."""
        return self.to_cells(columns.numbers(self.table, column, role))

    @cached_property
    def row(self) -> Array:
        """Each cell's position in the table, or -1.

        A cell with several rows has the plainest. One that is only in longer rows' windows has the
        first of those, and so its covariates and weights.
        """
        rows, kinds = np.arange(len(self.table)), self.kinds
        if kinds is None:
            return self.to_cells(rows, -1)
        cells = np.full(self.shape, -1)
        order = np.lexsort([kinds.slot % (len(kinds.slots) + 1), kinds.span])[::-1]
        order = order if self.slot is None else rows[kinds.slot == self.slot]
        for back in reversed(range(kinds.reach.max() if self.slot is None else 1)):
            within = order[kinds.reach[order] > back]
            cells[self.row_domain[within], self.row_time[within] - back] = within
        return cells

    def by_area(self, cells: Array) -> Array:
        """With each area's series side by side, as the engines have them."""
        return cells.reshape(len(self.areas), -1, *cells.shape[2:])

    def by_series(self, cells: Array) -> Array:
        """As (areas, series, periods)."""
        return cells.reshape(len(self.areas), self.n_series, -1)

    def domains_in(self, table: pd.DataFrame) -> pd.Index:
        """The domain of each row of another table."""
        if self.series is None:
            return pd.Index(table[self.area_column])
        return pd.MultiIndex.from_frame(table[[self.area_column, self.series_column]])

    def rows_for(self, domain: Array, times: pd.Index) -> pd.DataFrame:
        """A table with just the labels of some domains, each in one period."""
        area, series = np.divmod(domain, self.n_series)
        names = (self.area_column, self.series_column, self.time_column)
        levels = self.areas[area], *self.series_level(series), times
        return pd.DataFrame(dict(zip((n for n in names if n is not None), levels, strict=True)))

    def index(self, cells: Array) -> pd.Index:
        """The labels of some cells: (area, time), or the area alone in a cross-section."""
        domain, time = np.nonzero(cells)
        if self.time_column is None:
            return self.domains.copy() if cells.all() else self.domains[domain]
        levels, codes = [self.areas, self.times], [domain, time]
        if self.series is not None:
            levels[1:1], codes[:1] = [self.series], np.divmod(domain, self.n_series)
        names = [level.name for level in levels]
        index = pd.MultiIndex(levels, codes, names=names, verify_integrity=False)
        whole = cells.any(axis=0).all() and cells.any(axis=1).all()
        return index if whole else index.remove_unused_levels()

    def wide(self, values: Array, periods: slice = slice(None)) -> pd.DataFrame:
        return pd.DataFrame(values.T[periods], self.times[periods], self.domains, copy=True)

    def matcher(self, cells: Array, user_rows: tuple[pd.Index, Array] | None) -> Matcher:
        """For matching a user's values to some cells; see `Panel.user_rows`."""
        (domain, time), rows = np.nonzero(cells), None
        if user_rows is not None and np.all(user_rows[1][cells] >= 0):
            rows = user_rows[0], user_rows[1][cells]
        times = None if self.time_column is None else self.times.astype(object)[time]
        names, data = (self.area_column, self.time_column), (self.table, self.row[cells])
        area, which = np.divmod(domain, self.n_series)
        series = [labels.rename(self.series_column) for labels in self.series_level(which)]
        return Matcher(self.areas[area], times, rows, names, self.own_spelling, data, *series)

    def own_spelling(self, labels: pd.Index) -> pd.Index:
        """Time labels as `times` has them, so that "2021Q3" and a Period count as the same."""
        positions = self.grid.positions(labels, "time")
        inside = (positions >= 0) & (positions < len(self.times))
        own = self.times[positions * inside].astype(object)
        return pd.Index(np.where(inside, own, labels.astype(object)), dtype=object)

    def position(self, label: Any, argument: str) -> int:
        """A period's, from its label; an integer below the labels is a position."""
        is_label = self.grid.kind == "integer" and isinstance(label, int | np.integer)
        if isinstance(label, int | np.integer) and not (is_label and label >= self.grid.origin):
            position = int(label) + (len(self.times) if label < 0 else 0)
        else:
            position = int(self.grid.positions([label], argument)[0])
        if position < 0:
            raise SpecificationError(
                f"{argument}={label!r} is before the data, in {self.times[0]}."
            )
        return position

    # Naming areas to the user

    @cached_property
    def names(self) -> pd.Series | None:
        """With ``names=``, each area's latest name as text. One that has none goes by its label."""
        if self.names_column is None:
            return None
        codes, distinct = pd.factorize(self.table[self.names_column])
        texts = [as_text(name).strip() for name in distinct]
        cells = np.array([*texts, ""], object)[self.by_area(self.to_cells(codes, -1))]
        latest = cells[np.arange(len(cells)), -1 - np.argmax(cells[:, ::-1] != "", axis=1)]
        names = [name or str(area) for name, area in zip(latest, self.areas, strict=True)]
        return pd.Series(names, self.areas, name="name")

    def named(self, table: pd.DataFrame) -> pd.DataFrame:
        """A table by area, led by a column ``name`` if the areas have names."""
        if self.names is None:
            return table
        names = self.names.reindex(table.index.get_level_values("area"))
        return table.assign(name=names.array)[["name", *table.columns]]

    def listed(self, which: pd.Index | Array, limit: int = 5) -> str:
        """The first few of some labels, or of the cells that are True, for a message."""
        index = self.index(which) if isinstance(which, np.ndarray) else which
        if self.names is None:
            return first_few(index, limit)
        areas = index.get_level_values(0)
        pairs = zip(areas, self.names.reindex(areas), strict=True)
        texts = [name if name == str(area) else f"{area} {name!r}" for area, name in pairs]
        if index.nlevels == 1:
            return first_few(texts, limit)
        return first_few(
            zip(texts, *map(index.get_level_values, range(1, index.nlevels)), strict=True), limit
        )

    def refuse(self, cells: Array, problem: str, way_out: str) -> None:
        """Raise an error that names the rows of these cells, if there are any."""
        if cells.any():
            columns.refuse(self.table, self.to_rows(cells), problem, way_out)


def _series_codes(table: pd.DataFrame, name: str, known: Any) -> tuple[Array, pd.Index]:
    """Each row's series, and their labels. A fitted model keeps those `known`."""
    found, labels = columns.sorted_codes(columns.labels(table, name, "series="))
    if known is not None:
        known = pd.Index(list(known))
        found, labels = known.get_indexer(labels)[found], known
        columns.refuse(
            table,
            found < 0,
            f"{name!r} is not one of the model's series ({first_few(known)})",
            "Correct it; to add a series, pass refit=True or fit a new model.",
        )
    if not 2 <= len(labels) <= _MOST_SERIES:
        raise DataError(
            f"series={name!r} has {len(labels):,} value(s), {first_few(labels)}, and needs 2 to "
            f"{_MOST_SERIES}. It names the column that says which measure or indicator a row is of."
        )
    return found, labels.rename("series")


def _periods(table: pd.DataFrame, spec: Specification, step: int | None) -> tuple[TimeGrid, Array]:
    """The grid, with the `step` of any earlier model, and each row's position on it."""
    if spec.time is None:
        return TimeGrid("integer", None), np.zeros(len(table), int)
    labels = columns.labels(table, spec.time, "time=")
    grid = TimeGrid.infer(labels, spec.freq, spec.census_time)
    if spec.span is not None and spec.freq is None and grid.kind == "integer":
        step = step or 1  # windows that do not overlap are five years apart, and still of years
    if spec.span is not None and grid.kind in ("ordered", "window"):
        raise DataError(
            f"span= counts periods back from a row's own, which labels such as {labels.iloc[0]!r} "
            "do not allow. Label each row by its last period, as a number, a date or a Period."
        )
    grid = replace(grid, step=step or grid.step)
    positions = grid.positions(labels, spec.time)
    labelled = np.unique(positions)
    if spec.freq is None and (periods := int(labelled[-1]) + 1) > 10 * max(len(labelled), 5):
        widest = labelled[np.diff(labelled, prepend=0).argmax()]
        stray = table[spec.time].iloc[np.argmax(positions == widest)]
        raise DataError(
            f"The time labels in {spec.time!r} fill {len(labelled)} of {periods:,} periods; the "
            f"longest gap ends at {stray}. Correct a stray label, or give freq= if it is right."
        )
    return grid, positions
