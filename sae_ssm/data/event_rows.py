"""``events=`` in its several forms, as one list of plain dicts."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from sae_ssm.exceptions import SpecificationError, suggestion
from sae_ssm.tables.columns import as_pandas

KINDS = "shock", "shift", "pulse", "outlier"
#: What says which event it is. `by` names the column of a region.
KEYS = "kind", "time", "area", "region", "by", "series", "source", "span"
#: The other columns of ``results.events``, which are estimated again.
_RESULTS = "name", "size", "se", "probability"
_FORM = (
    "events= takes a table, or a list of dicts such as "
    "[{'kind': 'shift', 'area': 'A03', 'time': 2022}]."
)


def as_rows(events: Any) -> list[dict[str, Any]] | None:
    """Each event once, with only the keys that it has. A table may have notes in other columns."""
    is_one = isinstance(events, Mapping) and not pd.api.types.is_list_like(events.get("kind"))
    events = events if is_one else as_pandas(events)
    is_table = isinstance(events, pd.DataFrame)
    if is_table:
        events = events.reset_index(drop=not any(events.index.names)).to_dict("records")
    events = [events] if isinstance(events, Mapping | pd.Series) else events
    if not isinstance(events, list | tuple):
        raise SpecificationError(_FORM)
    rows = [_row(event, is_table) for event in events]
    return list({repr(row): row for row in rows}.values()) or None


def _row(event: Any, is_table: bool) -> dict[str, Any]:
    if not isinstance(event, Mapping | pd.Series):
        raise SpecificationError(_FORM)
    given = {str(key).strip().lower(): value for key, value in event.items()}
    for key in given.keys() - {*KEYS, *_RESULTS}:
        # With no place an event is of all areas, so a column that may have meant one is no note.
        if not is_table or not given.keys() & {"area", "region"}:
            raise SpecificationError(f"An event has no key {key!r}. {suggestion(key, KEYS)}")
    row = {}
    for key in (key for key in KEYS if key in given):
        value = given[key].item() if isinstance(given[key], np.number) else given[key]
        if pd.api.types.is_list_like(value):
            raise SpecificationError(f"An event has one {key}, not {value!r}. Give a row for each.")
        if not (pd.isna(value) or (isinstance(value, str) and not value.strip())):
            row[key] = int(value) if isinstance(value, float) and value % 1 == 0 else value
    kind = row["kind"] = str(row.get("kind", "")).strip().lower()
    faults = {
        f"needs a kind. Choose from: {', '.join(map(repr, KINDS))}.": kind not in KINDS,
        "has both an area and a region. Give one.": "area" in row and "region" in row,
        "is one wrong estimate. Give its area.": kind == "outlier" and "area" not in row,
        "is of all areas and series. For one that moved, use 'shift' or 'pulse'.": (
            kind == "shock" and bool(row.keys() & {"area", "region", "series"})
        ),
    }
    for message in (message for message, applies in faults.items() if applies):
        raise SpecificationError(f"The event {row} {message}")
    return row
