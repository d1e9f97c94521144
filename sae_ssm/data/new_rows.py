"""Join later rows to a panel's table."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from sae_ssm import refusals
from sae_ssm.data import overlap
from sae_ssm.data.declared import Declared, placed
from sae_ssm.data.event_rows import as_rows
from sae_ssm.data.panel import Panel
from sae_ssm.data.row_kinds import bias_columns, spans, with_last_years
from sae_ssm.data.specification import Specification, as_labels
from sae_ssm.exceptions import (
    DataError,
    SpecificationError,
    first_few,
)
from sae_ssm.formulas.formula import PlainColumns
from sae_ssm.linalg import Array
from sae_ssm.options import OPTIONS, PER_AREA, PER_ROW
from sae_ssm.periods import time_text
from sae_ssm.periods.time_spelling import written_like
from sae_ssm.tables import columns, wide


def is_long(panel: Panel, data: Any) -> bool:
    if not isinstance(panel.covariates, PlainColumns):
        return True
    return isinstance(data, pd.DataFrame) and "area" in [*data.columns, *data.index.names[1:]]


def as_table(
    panel: Panel, data: Any, exog: Any, given: dict[str, Any], later: bool
) -> pd.DataFrame:
    """New estimates as a long table with the panel's columns."""
    spec = panel.spec
    if is_long(panel, data):
        for name in given.keys() & OPTIONS.keys() - {*PER_ROW, "names"}:
            raise SpecificationError(f"{name}= belongs to the model. To change it, make a new one.")
        if exog is not None or given:
            raise SpecificationError(
                "Give one long table that holds the new estimates, their sampling errors and "
                f"their covariates; {first_few(given) or 'exog'} is not taken apart from it."
            )
        table = columns.own_copy(data, "The new data")
        columns.adopt_spelling(table, panel.columns_in_use)
        if spec.time is None and spec.area not in table.columns:
            table[spec.area] = data.index
    else:
        if given.keys() - {
            *spec.row_columns,
            "effect_scale",
            *["names"] * (spec.names is not None),
        }:
            wanted = ", ".join(f"{name}=" for name in spec.row_columns)
            raise SpecificationError(f"Give {wanted} as for the fit, not {list(given)}.")
        times, areas = wide.axes_of(data, spec.time is None)
        if not isinstance(data, pd.DataFrame | pd.Series) and len(areas) == len(
            panel.layout.domains
        ):
            areas = pd.Index(panel.table["area"].unique())
            if later:
                times = panel.layout.grid.labels(len(panel.times) + len(times))[len(panel.times) :]
        covariates = wide.split_exog(exog, spec.time is None, panel.covariates.names)
        table = wide.long_table(times, areas, {"estimate": data, **given, **covariates})
    if panel.layout.names is not None and spec.names not in table.columns:
        areas = columns.column(table, spec.area, "the new rows")
        table[spec.names] = panel.layout.names.reindex(areas).array
    if spec.span is not None and (years := with_last_years(table, spec.time)) is not None:
        table[spec.span] = years
    for name in (name for name in spec.bound_columns if name not in table.columns):
        table[name] = np.nan
    for name, value in (panel.learned.constants or {}).items():
        table[name] = table[name].fillna(value) if name in table.columns else value
    needed = [*spec.keys, spec.estimate, *spec.error_corr_columns, *filter(None, [spec.source])]
    needed += [*bias_columns(spec, panel.table), *(spec.exog_se or {}).values()]
    needed += [column for name, column in spec.row_columns.items() if name not in PER_AREA]
    for name in needed + panel.covariates.columns:
        columns.column(table, name, "the new rows")
    return table


def joined(panel: Panel, rows: pd.DataFrame) -> pd.DataFrame:
    """The panel's table with rows added, under one kind of time label."""
    old, time = panel.table.copy(), panel.spec.time
    rows = rows.copy()
    if panel.layout.grid.kind == "ordered":
        known, ordered = panel.layout.grid.detail, getattr(rows[time].dtype, "ordered", False)
        labels = rows[time].cat.categories if ordered else rows[time].dropna().unique()
        added = [label for label in labels if label not in known]
        if len(added) > 1 and not ordered:
            raise DataError(
                f"The new periods {first_few(added)} have no order. Make {time!r} an ordered "
                "categorical that has them, and any gap before them."
            )
        kind = pd.CategoricalDtype([*known, *added], ordered=True)
        old[time], rows[time] = (part[time].astype(object).astype(kind) for part in (old, rows))
    else:
        new = columns.labels(rows, time, "time=")
        if panel.layout.grid.kind == "period" and panel.spec.freq is None:
            _refuse_doubt(old[time], new)
        differs = new.dtype != old[time].dtype or old[time].dtype == object
        respell = time in panel.covariates.columns
        # Labels of the same type stay as they are, so that a refit may find a finer step.
        if differs or (respell and pd.api.types.is_string_dtype(old[time])):
            positions = panel.layout.grid.positions(new, time)
            if positions.min() >= 0 and respell:
                rows[time] = written_like(old[time], panel.layout.grid, positions).array
            elif positions.min() >= 0:
                labels = panel.layout.grid.labels(max(len(panel.times), positions.max() + 1))
                old[time], rows[time] = labels[panel.layout.row_time], labels[positions]
    return pd.concat([old, rows.dropna(axis=1, how="all")], ignore_index=True)


def _refuse_doubt(old: pd.Series, new: pd.Series) -> None:
    """2020-01 after 2019-01 to 2019-04 suggests that those were not months after all."""
    labels = [*old.unique(), *new.unique()]
    if all(isinstance(label, str) for label in labels):
        time_text.numbering(sorted(set(labels)), None, old.name)


def superseded(panel: Panel, rows: pd.DataFrame) -> Array:
    """For each of some new rows, the position of the panel's row of that cell, or -1."""
    spec, labels = panel.spec, columns.labels(rows, panel.spec.time, "time=")
    area, time = (
        panel.layout.domains.get_indexer(panel.layout.domains_in(rows)),
        np.full(len(rows), -1),
    )
    for label in labels.unique():
        with suppress(DataError):  # a period that the grid lacks is a new one
            time[(labels == label).to_numpy()] = panel.layout.grid.positions([label], spec.time)[0]
    known = (area >= 0) & (time >= 0) & (time < len(panel.times))
    if (kinds := panel.layout.kinds) is None:
        return np.where(known, panel.layout.row[area, time * known], -1)
    source = (
        np.zeros(len(rows), int)
        if spec.source is None
        else kinds.sources.get_indexer(rows[spec.source].astype(object))
    )
    ours = pd.MultiIndex.from_arrays(
        [panel.layout.row_domain, panel.layout.row_time, kinds.source, kinds.span]
    )
    found = ours.get_indexer(pd.MultiIndex.from_arrays([area, time, source, spans(rows, spec)]))
    is_new_source = (source < 0) & (
        spec.source is not None and rows[spec.source].notna().to_numpy()
    )
    return np.where(known & ~is_new_source, found, -1)


def with_revisions(panel: Panel, rows: pd.DataFrame, revise: bool) -> tuple[pd.DataFrame, Array]:
    """The joined table, less the old rows that new ones replace; and which old rows are in it.

    A row that replaces another keeps that one's values in the columns that it lacks.
    """
    old, size = superseded(panel, rows), len(panel.table)
    if (old >= 0).any() and not revise:
        columns.name_rows_by(rows, panel.spec.keys)
        raise DataError(
            f"{np.sum(old >= 0):,} of the new rows duplicate cells that the fit has already: "
            f"{columns.describe_rows(rows, old >= 0)}. Pass revise=True to take them in place of "
            "the old ones, or drop them. For a whole new table, use apply."
        )
    kept = ~np.isin(np.arange(size), old)
    source = np.r_[np.arange(size), np.where(old >= 0, old, size + np.arange(len(rows)))]
    table = joined(panel, rows)
    for name in panel.table.columns.difference(rows.columns, sort=False) if revise else ():
        if not str(name).lower().endswith("_censored"):
            table[name] = table[name].iloc[source].set_axis(table.index)
    return table[np.r_[kept, np.ones(len(rows), bool)]].reset_index(drop=True), kept


def check_old_rows_unchanged(
    panel: Panel, longer: Panel, kept: Array | slice = slice(None)
) -> None:
    """Parameters that are kept must meet the covariates that they were fitted to."""
    before = panel.exog[panel.layout.row_domain[kept], panel.layout.row_time[kept]]
    after = longer.exog[
        longer.layout.row_domain[: len(before)], longer.layout.row_time[: len(before)]
    ]
    moved = np.abs(after - before).max(0, initial=0) > 1e-12 * np.abs(before).max(0, initial=0)
    if moved.any():
        raise SpecificationError(
            f"The covariate {panel.coef_names[np.argmax(moved)]} changes in the old rows "
            "when new ones are added. Use center() or standardize(), which remember the fit's "
            "data, or compute it as a column."
        )


def _events(panel: Panel, rows: pd.DataFrame, joins: bool, new: list[Any]) -> list[Any]:
    """The declared events that still stand beside some rows, and then the `new` ones.

    A new one takes the place of any of the same areas and period. An outlier goes with the estimate
    that was wrong, and in other data an event needs its areas and its period.
    """
    layout, old = panel.layout, []
    if not panel.spec.events:
        return new
    values = columns.numbers(rows, panel.spec.estimate, "the direct estimates")
    positions = superseded(panel, rows) if panel.spec.time is not None else _by_area(panel, rows)
    before = columns.numbers(panel.table, panel.spec.estimate, "the direct estimates")[positions]
    given, same = (
        np.isin(np.arange(len(panel.table)), at) for at in (positions, positions[before == values])
    )
    for row in panel.spec.events:
        events = placed(row, layout, panel.grouping)
        domains = events[0].areas * layout.n_series + events[0].series
        cells = np.isin(layout.row_domain, domains) & (layout.row_time == events[0].period)
        if (kinds := layout.kinds) is not None and row["kind"] == "outlier":
            cells &= np.isin(
                kinds.slot,
                [i for i in range(len(kinds.slots)) if events[0].is_in(layout.of_slot(i))],
            )
        stands = joins or given[cells].any()
        if row["kind"] == "outlier" and given[cells].any():
            stands = same[cells].any()
        if stands and not any(_is_in_place_of(other, events[0], panel) for other in new):
            old.append(row)
    return old + new


def _by_area(panel: Panel, rows: pd.DataFrame) -> Array:
    """As `superseded`, for one period."""
    area = panel.layout.domains.get_indexer(panel.layout.domains_in(rows))
    return np.where(area >= 0, panel.layout.row[area, 0], -1)


def _is_in_place_of(row: Any, old: Declared, panel: Panel) -> bool:
    with suppress(DataError):  # it is of a new area or period
        return any(
            event[1:3] + event[7:] == old[1:3] + old[7:]
            and np.array_equal(event.areas, old.areas)
            and (event.kind == "shock") == (old.kind == "shock")
            for event in placed(row, panel.layout, panel.grouping)
        )
    return False


def on_other_rows(
    panel: Panel,
    data: Any,
    exog: Any,
    given: dict[str, Any],
    joins: bool,
    refit: bool,
    revise: bool,
) -> tuple[Panel, int]:
    """The model's panel for new rows, or if it `joins` them for its own too; and how many are old.

    With `refit`, what the parameters depend on is learned anew, as a fresh fit would.
    """
    spec, learned = panel.spec, panel.learned
    if (error_cov := given.pop("error_cov", None)) is not None:
        spec = spec.changed(error_cov=overlap.as_matrices(error_cov))
    watching = given.keys() & {"events", "robust", "spread", "breaks"}
    more: dict[str, Any] = {name: given.pop(name) for name in watching}
    refusals.check(*spec.features, *["append"] * joins)
    table = rows = as_table(panel, data, exog, given, joins)
    kept = np.zeros(0, bool)
    if joins:
        table, kept = with_revisions(panel, table, revise)
    if more or spec.events:
        more = {name: value for name, value in more.items() if value is not None}
        if "breaks" in more:
            more["breaks"] = [*(spec.breaks or ()) * joins, *as_labels(more["breaks"])]
        more["events"] = _events(panel, rows, joins, as_rows(more.get("events", [])) or [])
        spec = Specification.of(spec.estimate, spec.area, spec.time, {**spec.given, **more})
    # Given coefficients belong to the old centring and levels, and given lags to the old step.
    if refit and spec.census_coef is None and spec.known_coef is None:
        learned = replace(learned, covariates=panel.covariates.relearned(table), series_terms=None)
    if refit:
        learned = replace(
            learned, step=learned.step if spec.error_acf or spec.span else None, spatial_rank=None
        )
    new = Panel.read(table, spec, learned)
    if joins and not refit:
        if new.times[0] != panel.times[0]:
            raise DataError(
                f"The new rows begin in {new.times[0]}, before the fit did, which changes what "
                "the parameters mean. Pass refit=True."
            )
        check_old_rows_unchanged(panel, new, kept)
    return new, int(kept.sum())
