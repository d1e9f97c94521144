"""From command-line options to a fitted model."""

from __future__ import annotations

import argparse
from contextlib import suppress
from pathlib import Path
from typing import Any

import pandas as pd

import sae_ssm
from sae_ssm.cli import map_files
from sae_ssm.cli.common import read
from sae_ssm.exceptions import FileFormatError, SAEError, SpecificationError
from sae_ssm.files.locating import NO_ROWS
from sae_ssm.options import CONSTANT, OPTIONS
from sae_ssm.tables import columns

MODELS: dict[str, tuple[type[sae_ssm.TimeSeriesEBLUP], dict[str, Any]]] = {
    "fay-herriot": (sae_ssm.FayHerriot, {}),
    "eblup1": (sae_ssm.EBLUP1, {}),
    "eblup2": (sae_ssm.EBLUP2, {}),
    "eblup2-case2": (sae_ssm.EBLUP2, {"case": 2}),
    "eblup3": (sae_ssm.EBLUP3, {}),
    "rao-yu": (sae_ssm.RaoYu, {}),
    "dynamic": (sae_ssm.RaoYu, {"dynamic": True}),
    "general": (sae_ssm.TimeSeriesEBLUP, {}),
}
PASSED_ON = ("area", "time", *OPTIONS)


def read_by_label(path: str, args: argparse.Namespace, keys: list[Any]) -> pd.DataFrame:
    """A second file, indexed by its `keys`; the area is read as text."""
    table = read(path, args, [args.area, args.series], main=False)
    columns.adopt_spelling(table, keys)
    for key in keys:
        columns.labels(table, key, path)
    wanted = {str(key).lower() for key in keys}
    others = [name for name in table.columns if name.lower() not in wanted]
    return table.set_index(keys)[others] if keys else table


def error_cov(args: argparse.Namespace) -> pd.DataFrame:
    keys = [args.area, *filter(None, [args.series]), args.time or "time"]
    return read_by_label(args.error_cov, args, keys)


def events(args: argparse.Namespace) -> pd.DataFrame:
    """A table of them, or the sheet of a workbook that a release wrote. Either may have none."""
    labels = ["kind", "area", "region", "by", "series", "source"]
    for sheet in ("events", "about") * (Path(args.events).suffix.lower() == ".xlsx"):
        with suppress(SAEError):
            table = sae_ssm.read_table(args.events, sheet=sheet, text=labels * (sheet == "events"))
            return table if sheet == "events" else pd.DataFrame()
    try:
        table = read(args.events, args, [*labels, args.area, args.series], main=False)
    except FileFormatError as error:
        if NO_ROWS in str(error):
            return pd.DataFrame()
        raise
    return table.rename(columns={args.area: "area", args.time: "time", args.series: "series"})


def build(name: str, data: pd.DataFrame, args: argparse.Namespace) -> sae_ssm.TimeSeriesEBLUP:
    cls, own = MODELS[name]
    return cls.from_formula(args.formula, data, eval_env={}, **own, **_options(data, args))


def fit(model: Any, method: str | None, args: argparse.Namespace) -> sae_ssm.EBLUPResults:
    with model.fix_params(dict(args.fix)):
        return model.fit(method=method, maxiter=args.maxiter)


def choose(data: pd.DataFrame, args: argparse.Namespace) -> sae_ssm.EBLUPResults:
    return sae_ssm.select(args.formula, data, eval_env={}, **_options(data, args))


def smoothed_variances(data: pd.DataFrame, args: argparse.Namespace) -> pd.Series:
    kind = "se" if args.se is not None else "variance"
    formula, parts = f"Q({getattr(args, kind)!r}) ~ {args.smooth_variances}", [data]
    if args.series is not None:  # each has a variance function of its own
        parts = [rows for _, rows in data.groupby(columns.labels(data, args.series, "--series"))]
    smooth = [sae_ssm.smooth_variances(formula, rows, kind=kind) for rows in parts]
    return pd.concat(smooth).loc[data.index]


def _options(data: pd.DataFrame, args: argparse.Namespace) -> dict[str, Any]:
    options = {key: value for key in PASSED_ON if (value := getattr(args, key)) is not None}
    for name in (name for name in CONSTANT if name in options and options[name] not in data):
        with suppress(ValueError):  # a misspelt column, which the model will name
            options[name] = float(options[name])
    for name in ("error_acf", "bias"):  # one word may be "estimate", or a formula
        if len(words := options.get(name, ())) == 1 and isinstance(words[0], str):
            options[name] = words[0]
    if args.exog_se:
        options["exog_se"] = dict(pair.partition("=")[::2] for pair in args.exog_se)
    if args.error_cov is not None:
        options["error_cov"] = error_cov(args)
    if args.events is not None:
        options["events"] = events(args)
    if args.smooth_variances is not None:
        kind = "se" if "se" in options else "variance"
        if options.get("family", "gaussian") != "gaussian":
            raise SpecificationError(
                "A family needs the standard errors as published. To smooth them, give --n in "
                "place of --smooth-variances."
            )
        if kind not in options:
            raise SpecificationError("--smooth-variances needs --se or --variance.")
        del options[kind]
        options["variance"] = smoothed_variances(data, args)
    if (neighbours := map_files.neighbours(data, args)) is not None:
        options["neighbours"] = neighbours
    return options
