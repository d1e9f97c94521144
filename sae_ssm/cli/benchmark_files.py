"""The files of ``--benchmark``. Their own columns say which areas each total is of."""

from __future__ import annotations

import argparse
from collections.abc import Sequence
from itertools import combinations
from typing import Any

import pandas as pd

from sae_ssm.benchmarking.benchmark import Benchmark
from sae_ssm.cli import common
from sae_ssm.data.panel import Panel
from sae_ssm.exceptions import DataError, SAEWarning, first_few, warn
from sae_ssm.tables import columns
from sae_ssm.tables.labels import as_text

#: The argument of `benchmarked` that each flag gives.
_FLAGS = {"weights": "weights", "mean": "mean", "benchmark_method": "method"}


def read(
    args: argparse.Namespace, panel: Panel, earlier: Sequence[Benchmark] = ()
) -> list[dict[str, Any]]:
    """For each file, the arguments of `benchmarked`. `earlier` are the last release's."""
    found = [_benchmark(path, args, panel) for path in args.benchmark or ()]
    lacking = found and all(one["totals_variance"] is None for one in found)
    if (
        isinstance(args.totals_variance, str)
        and lacking
        and "totals_variance" not in args.inherited
    ):
        raise DataError(
            f"--totals-variance {args.totals_variance} is neither a number nor a column of "
            f"{first_few(args.benchmark)}. Give one of those."
        )
    for (path, one), (later, other) in combinations(
        zip(args.benchmark or (), found, strict=True), 2
    ):
        if (
            one["by"] == other["by"]
            and (pd.Series(one["totals"]) - other["totals"]).abs().max() > 0
        ):
            warn(
                f"{path} and {later} have different totals of the same sums, and those of {later} "
                "are met. Check that this is meant.",
                SAEWarning,
                "benchmark",
            )
    return [_like_earlier(one, earlier, args) for one in found]


def _like_earlier(
    new: dict[str, Any], earlier: Sequence[Benchmark], args: argparse.Namespace
) -> dict[str, Any]:
    """With the options of the last totals of the same regions, but for those just given."""
    for old in [b for b in earlier if b.grouping == (new["by"] or "all areas")][-1:]:
        new = new | {
            name: getattr(old, name) for flag, name in _FLAGS.items() if flag in args.inherited
        }
        if new["totals_variance"] is None:
            new["totals_variance"] = old.common_variance
    return new


def _benchmark(path: str, args: argparse.Namespace, panel: Panel) -> dict[str, Any]:
    spec, variance = panel.spec, args.totals_variance
    table = common.read_like(panel, path, args)
    named = [name for name in (args.totals_column, variance) if isinstance(name, str)]
    columns.adopt_spelling(table, named)
    twins = {str(name).lower() for name in table.columns if name in (*named, *panel.table)}
    table = table[[n for n in table if n in (*named, *panel.table) or str(n).lower() not in twins]]
    keys = [key for key in (spec.series, spec.time) if key is not None]
    for key in keys:
        columns.labels(table, key, path)
    regions = _regions(table.drop(columns=keys + named, errors="ignore"), panel)
    by = regions[0] if regions else None
    rest = table.drop(columns=[*keys, *regions, variance], errors="ignore")
    name = _column_of_totals(rest, args.totals_column, path)
    if by is not None:
        keys.insert(0, columns.labels(table, by, path).name)
    elif table.duplicated(keys).any() if keys else len(table) > 1:
        raise DataError(
            f"{path} has several totals{' for one period' * (spec.time is not None)}. If they are "
            "of regions, give it a column of those, with the name and the labels that it has in "
            "the data. Otherwise keep one."
        )

    def values(name: str, flag: str) -> Any:
        numbers = columns.numbers(table, name, flag)
        return pd.Series(numbers, table.set_index(keys).index) if keys else numbers[0]

    if table[name].isna().all():
        raise DataError(f"{path} has no totals. Fill in {name!r}.")
    if isinstance(variance, str):
        variance = values(variance, "--totals-variance") if variance in table else None
    how = {"weights": args.weights, "mean": args.mean, "method": args.benchmark_method}
    mse = None if args.mse == "bootstrap" else args.mse
    totals = values(name, "--benchmark")
    return {"totals": totals, "by": by, "totals_variance": variance, "mse": mse, **how}


def _regions(table: pd.DataFrame, panel: Panel) -> list[str]:
    """The columns that group the data's areas too, the finest first."""

    def groups_areas(name: str) -> bool:
        own = panel.table[name]
        if pd.api.types.is_numeric_dtype(own) and name != panel.spec.area:
            of_area = own.groupby(panel.layout.row_domain).nunique()
            if own.nunique() >= len(panel.areas) or of_area.max() > 1 or (own % 1 > 0).any():
                return False  # a measure, and no code
        ours, theirs = (set(map(as_text, part.dropna().unique())) for part in (own, table[name]))
        return not ours.isdisjoint(theirs)

    shared = (name for name in table.columns if name in panel.table and name != panel.spec.estimate)
    return sorted(filter(groups_areas, shared), key=lambda name: -table[name].nunique())


def _column_of_totals(table: pd.DataFrame, chosen: str | None, path: str) -> str:
    """Any column with no number in it is a remark."""
    if chosen is not None:
        return str(columns.column(table, chosen, f"--totals-column, in {path}").name)
    numeric = [name for name in table if pd.to_numeric(table[name], "coerce").notna().any()]
    if len(names := numeric or list(table.columns)) != 1:
        raise DataError(
            f"{path} must have one column of totals; it has {first_few(names) or 'none'}."
            + " Name the right one with --totals-column." * bool(numeric)
        )
    return str(names[0])
