"""The events that a user declares, placed on a panel's cells."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from sae_ssm.data.grouping import Grouping
from sae_ssm.data.layout import Layout
from sae_ssm.exceptions import DataError, first_few, suggestion
from sae_ssm.linalg import Array
from sae_ssm.tables.labels import as_text


class Declared(NamedTuple):
    kind: str
    period: int
    series: int
    areas: Array  # their positions
    #: For a region's event: the column, and the region's code.
    by: Any = None
    region: int | None = None
    #: Whether it is of one area, and not of a region or of all.
    is_own: bool = False
    #: For an outlier among several rows of its cell: its source's code, and its span.
    source: int | None = None
    span: int | None = None

    def is_in(self, layout: Layout) -> bool:
        """Whether it is of the rows of the layout's slot."""
        if layout.kinds is None or layout.slot is None:
            return True
        kind = layout.kinds.slots[layout.slot]
        return self.source in (None, kind.source) and self.span in (None, kind.span)


def placed(row: Mapping[str, Any], layout: Layout, grouping: Grouping) -> list[Declared]:
    """A row that names no series stands for an event in each."""
    kind, period = row["kind"], _period(row, layout)
    areas, by, region = np.arange(len(layout.areas)), None, None
    if "area" in row:
        areas = areas[[_position(row, "area", layout.areas, layout.names)]]
    elif "region" in row:
        by, region = _region(row, grouping)
        areas = np.flatnonzero(grouping.regions[by][0] == region)
    series = list(range(1 if kind == "shock" else layout.n_series))
    if "series" in row:
        labels = pd.Index([]) if layout.series is None else layout.series
        series = [_position(row, "series", labels)]
    elif kind == "outlier" and len(series) > 1:
        raise DataError(f"The event {row} is one wrong estimate. Give its series.")
    source = None
    if "source" in row and kind == "outlier":
        source = _position(row, "source", layout.kinds.sources if layout.kinds else pd.Index([]))
    where = areas, by, region, "area" in row, source, row.get("span")
    return [Declared(kind, period, one, *where) for one in series]


def _period(row: Mapping[str, Any], layout: Layout) -> int:
    times, lasts = layout.times, row["kind"] in ("shock", "shift")
    if layout.time_column is None:
        if lasts:
            raise DataError(
                f"The event {row} needs a period before it, and this model has only one. An area "
                "that truly stands apart is a 'pulse'."
            )
        return 0
    if "time" not in row:
        raise DataError(f"The event {row} needs a time.")
    period = int(layout.grid.positions([row["time"]], "The time of an event")[0])
    if not 0 <= period < len(times):
        raise DataError(
            f"The event {row} is outside the data, which run from {as_text(times[0])} to "
            f"{as_text(times[-1])}. Correct its time, or give it to append with its period."
        )
    if lasts and period == 0:
        raise DataError(
            f"The event {row} is in the first period, which has no step into it. Its time is the "
            "first period at the new level."
        )
    return period


def _matches(label: Any, labels: pd.Index | pd.Series) -> Array:
    """A file's codes are text, or numbers, whatever the data's are."""
    texts = np.array([as_text(known) for known in labels], object)
    if (same := texts == as_text(label).strip()).any() or isinstance(label, str):
        return np.flatnonzero(same)
    return np.flatnonzero([text.lstrip("0") == str(label) for text in texts])


def _position(row: Mapping[str, Any], key: str, labels: pd.Index, names: Any = None) -> int:
    if row[key] in labels:
        return int(labels.get_loc(row[key]))
    found = _matches(row[key], labels)
    found = _matches(row[key], names) if names is not None and not len(found) else found
    if len(found) > 1:
        raise DataError(f"The event {row} fits {first_few(labels[found])}. Give one's label.")
    if not len(found):
        raise DataError(
            f"The event {row} names no {key} of the data. {suggestion(row[key], labels)}"
        )
    return int(found[0])


def _region(row: Mapping[str, Any], grouping: Grouping) -> tuple[Any, int]:
    columns = [row["by"]] if "by" in row else list(grouping.regions)
    if not columns:
        raise DataError(f"The event {row} is of a region. Name the regions' column as its 'by'.")
    having = [by for by in columns if len(_matches(row["region"], grouping.regions[by][1]))]
    if len(having) > 1:
        raise DataError(
            f"The event {row} fits the regions of {first_few(having)}. Name one as 'by'."
        )
    by = (having or columns)[0]
    return by, _position(row, "region", grouping.regions[by][1])
