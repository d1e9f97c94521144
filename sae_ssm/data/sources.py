"""The two ways in which data reach a model: a formula on a long table, or wide tables."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any

import pandas as pd

from sae_ssm import refusals
from sae_ssm.data.panel import Panel
from sae_ssm.data.row_kinds import with_last_years
from sae_ssm.data.specification import Learned, Specification
from sae_ssm.exceptions import DataError
from sae_ssm.formulas.formula import Formula, PlainColumns, response_column
from sae_ssm.options import CONSTANT, PER_ROW
from sae_ssm.tables import columns, row_labels, wide

#: The options that name a column, or give its values.
_COLUMNS = (*PER_ROW, "names")


@dataclass(frozen=True)
class LongTable:
    """What ``from_formula`` hands to a model's constructor as its `endog`."""

    formula: str
    data: Any
    area: Any
    time: Any
    scope: Mapping[str, Any]

    def panel(self, options: dict[str, Any], cross_section: bool) -> Panel:
        table, area, time = columns.own_copy(self.data), self.area, self.time
        index = pd.DataFrame(self.data).index
        given = [name for name in _COLUMNS if pd.api.types.is_list_like(options.get(name))]
        named = [area or "area", time or "time", *(options.get(name) for name in _COLUMNS)]
        columns.adopt_spelling(table, [*named, options.get("series"), options.get("source")])
        if cross_section:
            _check_one_period(table, time)
            area, time = "area" if area is None and "area" in table.columns else area, None
            row_labels.check_one_period(table, index, area)
            if area is None:
                table[area := "area"] = index
        else:
            area, time = row_labels.area_and_time(table, index, area, time)
            area, time = "area" if area is None else area, "time" if time is None else time
        if options.get("span") is not None and (years := with_last_years(table, time)) is not None:
            options["span"] = _add_column(table, pd.Series(years, table.index), "span")
            given = [name for name in given if name != "span"]
        constants = {}
        for name in (n for n in CONSTANT if _is_number(options.get(n), table)):
            values = pd.Series(float(options[name]), table.index)
            options[name] = _add_column(table, values, f"{values[0]:.15g}")
            constants[options[name]] = values[0].item()
        if isinstance(region := options.get("region"), Mapping | pd.Series):
            values = columns.along_rows(region, columns.rows_of(table, index, area, time), "region")
            options["region"] = _add_column(table, values, "region")
        for name in given + ["error_corr"] * isinstance(options.get("error_corr"), pd.Series):
            values = columns.along_rows(
                options[name], columns.rows_of(table, index, area, time), name
            )
            options[name] = _add_column(table, values, name)
        spec = Specification.of(response_column(self.formula, table), area, time, options)
        columns.name_rows_by(table, [name for name in spec.keys if name in table.columns])
        covariates = Formula.learn(self.formula, table, self.scope, spec.keys)
        panel = Panel.read(table, spec, Learned(covariates, constants or None))
        return replace(panel, user_rows=(index, panel.layout.row))


def wide_panel(endog: Any, exog: Any, options: dict[str, Any], cross_section: bool) -> Panel:
    refusals.check(
        "wide", *(name for name in ("series", "source", "exog_se") if options.get(name) is not None)
    )
    times, areas = wide.axes_of(endog, cross_section)
    if isinstance(options.get("names"), str):
        raise DataError("Wide tables have no column of names. Give names= as a Series by area.")
    values = {name: options.pop(name) for name in _COLUMNS if options.get(name) is not None}
    covariates, regions = (
        wide.split_exog(exog, cross_section),
        dict(options.pop("regions", None) or {}),
    )
    if isinstance(options.get("region"), Mapping | pd.Series):
        regions["region"], options["region"] = options["region"], "region"
    for name in (values.keys() | regions.keys()) & covariates.keys():
        raise DataError(f"With {name}=, a covariate cannot be named {name!r}. Rename it.")
    table = wide.long_table(times, areas, {"estimate": endog, **values, **covariates, **regions})
    options |= {name: name for name in values}
    spec = Specification.of("estimate", "area", None if cross_section else "time", options)
    return Panel.read(table, spec, Learned(PlainColumns(list(covariates))))


def _is_number(value: Any, table: pd.DataFrame) -> bool:
    """Whether an option is one number for every row. A column may be headed by a number too."""
    return isinstance(value, Real) and not isinstance(value, bool) and value not in table.columns


def _add_column(table: pd.DataFrame, values: pd.Series, argument: str) -> str:
    """Store a value for each row, and return the column's name."""
    # A Series computed from a column keeps that column's name, and must not pass for it.
    name = str(values.name or argument)
    while name in table.columns and not table[name].equals(values):
        name = f"{name}_" if name.startswith("given_") else f"given_{argument}"
    table[name] = values
    return name


def _check_one_period(table: pd.DataFrame, time: Any) -> None:
    if time is not None and (count := columns.column(table, time, "time=").nunique()) > 1:
        raise DataError(
            f"FayHerriot is for one period, and {time!r} has {count}. Choose one period's rows, or "
            "use a time series model such as EBLUP2."
        )
