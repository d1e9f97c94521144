"""``sae-ssm direct``"""

from __future__ import annotations

import argparse
import re
from typing import Any

import numpy as np
import pandas as pd

import sae_ssm
from sae_ssm import survey
from sae_ssm.cli import checks, common
from sae_ssm.exceptions import DataError, SpecificationError
from sae_ssm.files.write import table_paths
from sae_ssm.survey.direct import DIRECT
from sae_ssm.survey.linearisation import SINGLE_PSU
from sae_ssm.survey.replicates import CENTRES, TYPES

_EXAMPLES = """examples:
  sae-ssm direct records.csv --y income --weight w --stratum stratum --psu psu --out direct.csv
  sae-ssm direct records.csv --y unemployed --x active --estimator ratio --family binomial \\
      --area PUMA --weight PWGTP --replicate-weights "PWGTP#" --replicate-type sdr --out direct.csv
then:
  sae-ssm fit direct.csv --formula "estimate ~ 1" --se se --model fay-herriot"""
_FOR_SAMPLE = (
    *("y", "x", "area", "time", "weight", "stratum", "psu", "fpc", "single_psu"),
    *("replicate_type", "replicate_scale", "replicate_rho", "replicate_centre"),
)


def add_commands(commands: Any) -> None:
    summary = "turn a file of survey records into direct estimates"
    parser = commands.add_parser("direct", help=summary, description=summary, epilog=_EXAMPLES)
    parser.set_defaults(run=run)
    add, column = parser.add_argument, {"metavar": "COLUMN"}
    add("file", help="a row per sampled unit (and period)")
    add("--y", required=True, help="the study variable", **column)
    add("--weight", required=True, help="the sampling weight", **column)
    add("--area", default="area", help="default: area", **column)
    add("--time", help="default: time, if there is such a column", **column)
    add("--estimator", choices=list(DIRECT), default="hajek", help="a mean, a ratio or a total")
    add("--x", help="the denominator of a ratio", **column)
    add("--family", choices=["binomial", "poisson", "gamma"], help="add n_effective, for fit's --n")
    add("--out", metavar="FILE", help=".csv or .xlsx")
    add = parser.add_argument_group("a design of strata and PSUs").add_argument
    add("--stratum", **column)
    add("--psu", **column)
    add("--fpc", help="the stratum's PSUs in the population, or its sampling fraction", **column)
    add("--single-psu", choices=SINGLE_PSU, default="raise", help="for a stratum with one PSU")
    add = parser.add_argument_group("or replicate weights").add_argument
    add(
        "--replicate-weights", nargs="+", help="in a name, # is any number and * any text", **column
    )
    add("--replicate-type", choices=TYPES)
    add("--replicate-scale", nargs="+", type=common.finite, metavar="C", help="one, or one each")
    add("--replicate-rho", type=common.finite, metavar="RHO", help="Fay's coefficient")
    add("--replicate-centre", choices=CENTRES, default="full", help="default: full")
    common.add_file_options(parser)


def _matching(patterns: list[str], data: pd.DataFrame, weight: str) -> list[str]:
    """The columns that the patterns name, in the file's order. A pattern skips the full weight."""
    names = []
    for pattern in patterns:
        if pattern in data or not {"#", "*"} & set(pattern):
            names.append(pattern)
            continue
        rule = re.escape(pattern).replace(r"\#", r"\d+").replace(r"\*", ".*")
        others = (c for c in data.columns if str(c).lower() != weight.lower())
        if not (found := [c for c in others if re.fullmatch(rule, str(c), re.IGNORECASE)]):
            raise DataError(f"No column matches {pattern!r}. Correct --replicate-weights.")
        names += found
    return names


def run(args: argparse.Namespace) -> None:
    if (args.estimator == "ratio") != (args.x is not None):
        raise SpecificationError("--estimator ratio and --x go together. Give both, or neither.")
    if args.out:
        checks.outputs(table_paths(args.out, ["direct"]), [args.file])
    data = common.read(args.file, args, [args.area, args.stratum, args.psu])
    options = {name: getattr(args, name) for name in _FOR_SAMPLE}
    if args.time is None and any(str(c).strip().lower() == "time" for c in data.columns):
        options["time"] = "time"
    if args.replicate_weights:
        options["replicate_weights"] = _matching(args.replicate_weights, data, args.weight)
    sample = survey.Sample(data, **options)
    table = DIRECT[args.estimator](sample)
    table.insert(1, "se", np.sqrt(table.pop("variance")))
    if args.family:
        table["n_effective"] = survey.effective_size(sample, args.estimator, args.family)
    written = sae_ssm.write_tables(args.out, {"direct": table}) if args.out else []
    if args.replicate_weights:
        print(f"Variances are from {len(options['replicate_weights'])} replicate weights.")
    common.show("Direct estimates", table, rows=5 if args.out else 12)
    print(f"\nWrote {written[0]}" if written else "\nAdd --out FILE to keep the table.")
