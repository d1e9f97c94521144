"""From command-line options to a fitted model."""

from __future__ import annotations

import argparse
import re
from typing import Any

import pandas as pd

import sae_ssm
from sae_ssm.cli.common import finite, read
from sae_ssm.components.sums import EFFECTS
from sae_ssm.data import columns
from sae_ssm.data.transforms import TRANSFORMS
from sae_ssm.engines.coefficients import COEFFICIENTS
from sae_ssm.exceptions import SpecificationError
from sae_ssm.families import FAMILIES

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
#: The name that leaves the choice to `sae_ssm.select`.
AUTO = "auto"
_PASSED_ON = (
    "area time variance se cv moe lower upper moe_level n offset family coefficients effects "
    "census_time census_coef known_coef effect_scale error_acf transform percent freq missing "
    "engine moving region size neighbours trend seasonal names"
).split()


def model_name(text: str) -> str:
    """A key of `MODELS`; the names of the classes will do too."""
    plain = {key.replace("-", ""): key for key in MODELS} | {"timeserieseblup": "general"}
    return plain.get(re.sub(r"[-_ ]", "", text.lower()), text)


def _assignment(text: str) -> tuple[str, float]:
    name, _, value = text.rpartition("=")
    if not name:
        raise argparse.ArgumentTypeError("write NAME=VALUE, as in sigma2.effect=0.5")
    return name, finite(value)


def _frequency(text: str) -> int | str:
    return int(text) if text.isdigit() else text


def add_options(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("file", metavar="FILE", help="a table with a row per area and period")
    add = parser.add_argument_group("the data").add_argument
    add("--formula", required=True, help="such as 'estimate ~ x + C(kind)'")
    add("--area", default="area", metavar="COLUMN", help="default: area")
    add("--names", metavar="COLUMN", help="the areas' names, for tables, plots and messages")
    add("--time", metavar="COLUMN", help="default: time")
    add("--se", metavar="COLUMN", help="standard errors; or give one of the next four")
    add("--variance", metavar="COLUMN", help="sampling variances")
    add("--cv", metavar="COLUMN", help="coefficients of variation, as fractions")
    add("--moe", metavar="COLUMN", help="margins of error")
    add("--lower", metavar="COLUMN", help="lower confidence limits, with --upper")
    add("--upper", metavar="COLUMN", help="upper confidence limits")
    add("--moe-level", type=finite, metavar="LEVEL", help="of margins or limits, such as 0.90")
    add("--n", metavar="COLUMN", help="sample sizes, for --family; alone, the effective sizes")
    add("--smooth-variances", metavar="TERMS", help="smooth --se or --variance on, say, 'log(n)'")
    add("--freq", type=_frequency, help="the step between periods, or Y, H, Q, M, W or D")
    add(
        "--missing", choices=["drop", "raise"], help="for an estimate with no variance or covariate"
    )
    add = parser.add_argument_group("the model").add_argument
    add("--family", choices=list(FAMILIES), help="binomial: rates; poisson: totals; gamma: amounts")
    add("--offset", metavar="COLUMN", help="a known term, such as the log of a population")
    add("--coefficients", choices=COEFFICIENTS, help="with --model general")
    add(
        "--moving",
        nargs="+",
        action="extend",
        metavar="TERM",
        help="the coefficients that move over time (default: all)",
    )
    add("--effects", choices=list(EFFECTS), help="with --model general")
    add("--region", nargs="+", action="extend", metavar="COLUMN", help="regions; levels may nest")
    add("--neighbours", "--neighbors", metavar="FILE", help="an edge list, or GeoJSON boundaries")
    add("--size", metavar="COLUMN", help="the areas' variances go as an estimated power of it")
    add("--trend", action="store_const", const=True, help="a slope, shared and each area's own")
    add(
        "--seasonal",
        type=int,
        metavar="N",
        help="a season of N periods, shared and each area's own",
    )
    add("--census-time", metavar="PERIOD", help="the period of a known start")
    add("--census-coef", type=finite, nargs="+", metavar="B", help="the coefficients then")
    add("--known-coef", type=finite, nargs="+", metavar="B", help="coefficients, not estimated")
    add("--effect-scale", metavar="COLUMN", help="multiplies the variances of an area's effects")
    add("--error-acf", type=finite, nargs="+", metavar="R", help="error correlations from lag 1")
    add("--error-cov", metavar="FILE", help="area and time columns, then a column per period")
    add("--transform", choices=TRANSFORMS[1:], help="the scale to model on")
    add("--percent", action=argparse.BooleanOptionalAction, help="rates are percentages")
    add(
        "--fix",
        type=_assignment,
        nargs="+",
        action="extend",
        default=[],
        metavar="NAME=VALUE",
        help="parameters",
    )
    add("--maxiter", type=int, metavar="N", help="the most iterations of each climb (default: 200)")
    add("--engine", choices=["auto", "blocks", "kalman"], help="default: auto")


def read_by_label(path: str, args: argparse.Namespace, keys: list[Any]) -> pd.DataFrame:
    """A second file, indexed by its `keys`; the area and region are read as text."""
    table = read(path, args, [args.area, getattr(args, "by", None)], main=False)
    columns.adopt_spelling(table, keys)
    for key in keys:
        columns.labels(table, key, path)
    wanted = {str(key).lower() for key in keys}
    others = [name for name in table.columns if name.lower() not in wanted]
    return table.set_index(keys)[others] if keys else table


def build(name: str, data: pd.DataFrame, args: argparse.Namespace) -> sae_ssm.TimeSeriesEBLUP:
    cls, own = MODELS[name]
    return cls.from_formula(args.formula, data, eval_env={}, **own, **_options(data, args))


def choose(data: pd.DataFrame, args: argparse.Namespace) -> sae_ssm.EBLUPResults:
    return sae_ssm.select(args.formula, data, eval_env={}, **_options(data, args))


def _options(data: pd.DataFrame, args: argparse.Namespace) -> dict[str, Any]:
    options = {key: value for key in _PASSED_ON if (value := getattr(args, key)) is not None}
    if args.error_cov is not None:
        options["error_cov"] = read_by_label(args.error_cov, args, [args.area, args.time or "time"])
    if args.smooth_variances is not None:
        kind = "se" if "se" in options else "variance"
        if options.get("family", "gaussian") != "gaussian":
            raise SpecificationError(
                "A family needs the standard errors as published. To smooth them, give --n in "
                "place of --smooth-variances."
            )
        if kind not in options:
            raise SpecificationError("--smooth-variances needs --se or --variance.")
        formula = f"Q({options.pop(kind)!r}) ~ {args.smooth_variances}"
        options["variance"] = sae_ssm.smooth_variances(formula, data, kind=kind)
    return options
