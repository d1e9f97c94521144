"""Input and output that the commands share."""

from __future__ import annotations

import argparse
from typing import Any

import pandas as pd

from sae_ssm.files.read import read_table


def read(path: str, args: argparse.Namespace, labels: list[Any], main: bool = True) -> pd.DataFrame:
    """Read a table with its `labels` as text. Only the main file is cut by sheet and rows."""
    names = ["encoding", "delimiter", "decimal", "dayfirst", "censored"]
    names += ["sheet", "header", "last_row"] * main
    options = {name: getattr(args, name) for name in names}
    table = read_table(path, text=list(filter(None, labels)), missing=args.missing_marks, **options)
    table.attrs["file_rows"] = table.attrs.get("rows", "")
    return table


def has_time(model: Any) -> bool:
    return model._panel.spec.time is not None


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
