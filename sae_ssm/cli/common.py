"""Options and output that the commands share."""

from __future__ import annotations

import argparse
import math
from typing import Any

import pandas as pd

from sae_ssm.files.read import read_table


def add_file_options(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group(
        "reading the file (an error says when one is needed)"
    ).add_argument
    add("--sheet", help="the sheet of a workbook")
    add("--header", type=int, metavar="ROW", help="the row of column names, from 1")
    add("--last-row", type=int, metavar="ROW", help="the last row of data")
    add("--encoding", help="such as cp1252")
    add("--delimiter", help="one character, or 'tab'")
    add("--decimal", choices=[".", ","], metavar="MARK", help="the decimal mark: . or ,")
    add(
        "--day-first", dest="dayfirst", action="store_const", const=True, help="01/02 is 1 February"
    )
    add("--month-first", dest="dayfirst", action="store_const", const=False, help="it is 2 January")
    add("--missing-marks", nargs="+", default=[], metavar="MARK", help="more marks for no value")
    add("--censored", choices=["missing", "bound", "raise"], default="missing", help="for 250,000+")


def add_run_options(add: Any) -> None:
    add("--replicates", type=int, metavar="N", help="the number of samples")
    add("--seed", type=_seed, default=0, help="default: 0")
    add("--jobs", type=_jobs, default=-1, metavar="J", help="workers (default: every core)")


def _seed(text: str) -> int:
    if not text.isdigit():
        raise argparse.ArgumentTypeError("a seed is a whole number, 0 or more")
    return int(text)


def _jobs(text: str) -> int:
    if not text.removeprefix("-").isdecimal() or int(text) == 0:
        raise argparse.ArgumentTypeError("give a number of workers, or -1 for every core")
    return int(text)


def finite(text: str) -> float:
    """An option's number, which may not be nan or inf."""
    try:
        if math.isfinite(value := float(text)):
            return value
    except ValueError:
        pass
    raise argparse.ArgumentTypeError(f"{text!r} is not a number such as 0.5")


def read(path: str, args: argparse.Namespace, labels: list[Any], main: bool = True) -> pd.DataFrame:
    """Read a table with its `labels` as text. Only the main file is cut by sheet and rows."""
    names = ["encoding", "delimiter", "decimal", "dayfirst", "censored"]
    names += ["sheet", "header", "last_row"] * main
    options = {name: getattr(args, name) for name in names}
    table = read_table(path, text=list(filter(None, labels)), missing=args.missing_marks, **options)
    table.attrs["file_rows"] = table.attrs.get("rows", "")
    return table


def show(title: str, table: pd.DataFrame, rows: int = 12) -> None:
    def number(value: float) -> str:
        return f"{value:,.0f}" if 1e5 <= abs(value) < 1e15 else f"{value:.6g}"

    shown = table.head(rows).map(
        lambda v: "" if pd.isna(v) else number(v) if isinstance(v, float) else v
    )
    more = f" (the first {rows} of {len(table):,} rows)" if len(table) > rows else ""
    print(f"\n{title}{more}\n{shown.to_string()}")


def show_comparison(table: pd.DataFrame) -> None:
    show("Comparison of the fits", table.astype(object).T, rows=table.shape[1])
