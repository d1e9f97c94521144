"""Every command's options and help.

Nothing here may import a numerical library: those take seconds, and help should come at once. The
command NAME is carried out by ``run`` in the module NAME, which is imported only then.
"""

from __future__ import annotations

import argparse
import math
import re
from functools import partial
from typing import Any, NoReturn

import sae_ssm
from sae_ssm import choices, cli
from sae_ssm.options import OPTIONS, Option

_DEMO_EXAMPLES = "example:\n  sae-ssm demo"
_DIRECT_EXAMPLES = """examples:
  sae-ssm direct records.csv --y income --weight w --stratum stratum --psu psu --out direct.csv
  sae-ssm direct records.csv --y unemployed --x active --estimator ratio --family binomial \\
      --area PUMA --weight PWGTP --replicate-weights "PWGTP#" --replicate-type sdr --out direct.csv
and after that one:
  sae-ssm fit direct.csv --formula "estimate ~ 1" --area PUMA --family binomial --n n_effective \\
      --model auto"""
_FIT_EXAMPLES = """examples:
  sae-ssm fit panel.csv --formula "estimate ~ register" --se se --out estimates.xlsx
  sae-ssm fit panel.csv --formula "estimate ~ register" --se se --model rao-yu --error-acf 0.6 0.3
  sae-ssm fit panel.csv --formula "estimate ~ register" --se se --forecast 2 --future future.csv
  sae-ssm fit panel.csv --formula "estimate ~ register" --se se --benchmark totals.csv
  sae-ssm fit panel.csv --formula "estimate ~ register" --se se --model auto --region region"""
_UPDATE_EXAMPLES = """\
An option that is not given is the last release's. Files that are not named go beside MODEL, under
the last release's names with the new period in them, and replace nothing. To change the model,
run fit with --previous.

examples:
  sae-ssm fit panel.csv --formula "estimate ~ register" --se se --out out.xlsx --save model.sae
  sae-ssm update model.sae new.csv"""
_COMPARE_EXAMPLES = """examples:
  sae-ssm compare panel.csv --formula "estimate ~ register" --se se --method moments reml ml
  sae-ssm compare panel.csv --formula "estimate ~ 1" --se se --model eblup2 rao-yu --backtest 3"""
_STUDY_EXAMPLES = """examples:
  sae-ssm study --replicates 200 --out table2.csv
  sae-ssm study --paper srinath
  sae-ssm study --population farms.csv --y cattle --unit farm --sample-size 200 --replicates 100"""
#: The headings of a model's flags, by the first option under each.
_GROUPS = {
    "se": "the sampling errors",
    "family": "the scale",
    "offset": "the regression (--coefficients needs --model general)",
    "effects": "the effects (--effects needs --model general)",
    "robust": "events",
    "breaks": "what the rows measure",
    "series": "several series at once",
    "names": "the rows",
    "engine": "the fit",
}


class _Parser(argparse.ArgumentParser):
    def __init__(self, **settings: Any) -> None:
        super().__init__(
            formatter_class=argparse.RawDescriptionHelpFormatter, allow_abbrev=False, **settings
        )

    def error(self, message: str) -> NoReturn:
        self.exit(2, f"sae-ssm: error: {message}. See '{self.prog} --help'.\n")


def build_parser() -> argparse.ArgumentParser:
    parser = _Parser(
        prog="sae-ssm",
        description="Small area estimation over time.",
        epilog="examples:\n  sae-ssm demo\n  sae-ssm fit --help",
    )
    parser.add_argument("--version", action="version", version=f"sae-ssm {sae_ssm.__version__}")
    commands = parser.add_subparsers(required=True, metavar="COMMAND")
    _add_command(commands, "demo", "fit, forecast and compare on a generated panel", _DEMO_EXAMPLES)
    _add_direct(commands)
    _add_fit(commands)
    _add_update(commands)
    _add_compare(commands)
    _add_study(commands)
    return parser


def _add_command(commands: Any, name: str, summary: str, examples: str) -> argparse.ArgumentParser:
    parser = commands.add_parser(name, help=summary, description=summary, epilog=examples)
    parser.set_defaults(run=partial(_run, name), already_shown=(), repeated=(), inherited=())
    return parser


def _run(name: str, args: argparse.Namespace) -> None:
    getattr(cli, name).run(args)  # the first use of a module imports it


def _add_direct(commands: Any) -> None:
    summary = "turn a file of survey records into direct estimates"
    parser = _add_command(commands, "direct", summary, _DIRECT_EXAMPLES)
    add = parser.add_argument
    add("file", help="a row per sampled unit (and period)")
    add("--y", required=True, help="the study variable", metavar="COLUMN")
    add("--weight", required=True, help="the sampling weight", metavar="COLUMN")
    add("--area", default="area", help="default: area", metavar="COLUMN")
    add("--time", help="default: time, if there is such a column", metavar="COLUMN")
    add(
        "--estimator",
        choices=choices.DIRECT_NAMES,
        default="hajek",
        help="a mean, a ratio or a total",
    )
    add("--x", help="the denominator of a ratio", metavar="COLUMN")
    add("--family", choices=OPTIONS["family"].choices[1:], help="add n_effective, for fit's --n")
    add("--out", metavar="FILE", help=".csv or .xlsx")
    add = parser.add_argument_group("a design of strata and PSUs").add_argument
    add("--stratum", metavar="COLUMN")
    add("--psu", metavar="COLUMN")
    add(
        "--fpc",
        help="the stratum's PSUs in the population, or its sampling fraction",
        metavar="COLUMN",
    )
    add(
        "--single-psu",
        choices=choices.SINGLE_PSU,
        default="raise",
        help="for a stratum with one PSU",
    )
    add = parser.add_argument_group("or replicate weights").add_argument
    add(
        "--replicate-weights",
        nargs="+",
        help="in a name, # is any number and * any text",
        metavar="COLUMN",
    )
    add("--replicate-type", choices=choices.REPLICATE_TYPES)
    add("--replicate-scale", nargs="+", type=_finite, metavar="C", help="one, or one each")
    add("--replicate-factors", action="store_true", help="the columns multiply --weight")
    add("--replicate-rho", type=_finite, metavar="RHO", help="Fay's coefficient")
    add(
        "--replicate-centre",
        choices=choices.REPLICATE_CENTRES,
        default="full",
        help="default: full",
    )
    _add_file_options(parser)


def _add_fit(commands: Any) -> None:
    summary = "fit a model to a file of direct estimates"
    parser = _add_command(commands, "fit", summary, _FIT_EXAMPLES)
    _add_model(parser, default="eblup3", help="default: eblup3; auto chooses")
    parser.add_argument(
        "--method",
        help="moments, reml, ml or bayes (default: the model's own); for fay-herriot also "
        + ", ".join(choices.ADJUSTED),
    )
    _add_model_options(parser)
    add = _add_results(parser)
    add("--previous", metavar="FILE", help="a saved fit, for the revisions since")
    _add_file_options(parser)


def _add_update(commands: Any) -> None:
    summary = "add the next period to a saved fit, and repeat its release"
    parser = _add_command(commands, "update", summary, _UPDATE_EXAMPLES)
    parser.add_argument("saved", metavar="MODEL", help="from --save, of fit or of update")
    parser.add_argument("file", metavar="FILE", help="the new rows, and any revised ones")
    for action in update_options(parser)._actions:
        if action.option_strings:  # what is not given comes from the last release
            action.default = argparse.SUPPRESS


def update_options(parser: argparse.ArgumentParser | None = None) -> argparse.ArgumentParser:
    parser = parser or _Parser(prog="sae-ssm update", add_help=False)
    add = parser.add_argument_group("the refit").add_argument
    add("--error-cov", metavar="FILE", help="for all periods, if the model has one")
    add("--events", metavar="FILE", help="more events to declare, as for fit")
    for name in ("robust", "spread", "breaks"):
        add(f"--{name}", help=_help(OPTIONS[name]).partition(" (")[0], **_settings(OPTIONS[name]))
    add("--maxiter", type=int, metavar="N", help="the most iterations of each climb")
    _add_boundary_options(_add_results(parser))
    _add_file_options(parser)
    return parser


def _add_boundary_options(add: Any) -> None:
    add("--boundary-key", metavar="PROPERTY", help="the one that holds the areas' codes")
    add("--boundary-layer", metavar="NAME", help="in a file of several")


def _add_results(parser: argparse.ArgumentParser) -> Any:
    add = parser.add_argument_group("the results").add_argument
    add("--out", metavar="FILE", help=".csv, or .xlsx with parameters and diagnostics too")
    add("--details", action="store_true", help="those too with .csv, as files beside it")
    add("--cv-threshold", type=_finite, default=0.2, metavar="CV", help="flag any higher")
    add("--report", metavar="FILE", help=".html, for whoever approves the release")
    add("--strict", action="store_true", help="write the files, but fail if the verdict is red")
    add("--boundaries", metavar="FILE", help="for the report's map")
    add("--save", metavar="FILE", help="keep the fit, for sae-ssm update and sae_ssm.load")
    add("--plot", metavar="FILE", help="a chart: .png, .pdf or .svg")
    add(
        "--plot-areas",
        nargs="+",
        action="extend",
        metavar="AREA",
        help="its areas, by label or name",
    )
    add("--information-set", choices=["smoothed", "filtered"], default="smoothed")
    add("--mse", choices=choices.MSE_METHODS, help="default: the model's own")
    add("--alpha", type=float, default=0.05, help="intervals have the level 1 - alpha")
    add("--forecast", type=int, metavar="STEPS", help="periods to forecast")
    add("--future", metavar="FILE", help="their covariates by area and period; or last or forecast")
    add("--fill", choices=choices.FILLS, help="how to complete a --future file that has gaps")
    add(
        "--future-coef",
        type=_finite,
        nargs="+",
        metavar="B",
        help="their beta, for eblup2-case2",
    )
    add("--averages", type=int, metavar="SPAN", help="each area's means over so many periods")
    add("--change", type=int, metavar="LAG", help="each area's change over this many periods")
    add("--aggregate", action="store_true", help="sums over areas; see --by, --weights, --mean")
    add("--seasonally-adjusted", action="store_true", help="those tables without the season too")
    add(
        "--contrast",
        type=_assignment,
        nargs="+",
        action="extend",
        metavar="SERIES=NUMBER",
        help="a sum or difference of series, such as women=1 men=-1",
    )
    add(
        "--benchmark",
        metavar="FILE",
        action="append",
        help="totals by period, and by any region column of the data; once for each level",
    )
    add("--benchmark-method", choices=choices.BENCHMARK_METHODS, default="ratio")
    add("--totals-column", metavar="COLUMN", help="where that file has several of numbers")
    add(
        "--totals-variance",
        type=_number_or_column,
        metavar="V",
        help="for totals from another source: a number, or a column of their file",
    )
    add("--by", metavar="COLUMN", help="each area's region")
    add("--weights", metavar="COLUMN", help="each area's weight in the sums")
    add("--mean", action="store_true", help="weighted means in place of sums")
    _add_run_options(parser.add_argument_group("with --mse bootstrap").add_argument)
    return add


def _add_compare(commands: Any) -> None:
    summary = "fit several models or methods, and compare them"
    parser = _add_command(commands, "compare", summary, _COMPARE_EXAMPLES)
    _add_model(parser, "--models", nargs="+", action="extend", help="default: eblup3")
    parser.add_argument(
        "--method",
        "--methods",
        nargs="+",
        action="extend",
        choices=(*choices.METHODS, choices.BAYES, *choices.ADJUSTED),
        help="default: the first three where they apply to one model, and reml for several",
    )
    parser.add_argument("--backtest", type=int, metavar="N", help="score forecasts of N periods")
    parser.add_argument("--out", metavar="FILE", help=".csv or .xlsx")
    _add_model_options(parser)
    _add_file_options(parser)


def _add_study(commands: Any) -> None:
    summary = "run a paper's Monte Carlo study, or the 1994 one on your own population"
    parser = _add_command(commands, "study", summary, _STUDY_EXAMPLES)
    source = parser.add_mutually_exclusive_group()
    source.add_argument("--paper", choices=choices.PAPER_NAMES, help="default: 1994")
    source.add_argument("--population", metavar="FILE", help="a row per unit and period")
    _add_run_options(parser.add_argument)
    parser.add_argument("--out", metavar="FILE", help="the table, as .csv or .xlsx")
    add = parser.add_argument_group(
        "with --population, whose first period is the census"
    ).add_argument
    add("--y", metavar="COLUMN", help="the study variable")
    for role in ("unit", "area", "time"):
        add(f"--{role}", default=role, metavar="COLUMN", help=f"default: {role}")
    add("--sample-size", type=int, metavar="N", help="per period")
    add("--strata", type=int, metavar="H", help="take-some strata (default: 4)")
    add("--method", choices=choices.METHODS, help="default: moments")
    add(
        "--effect-scale-power",
        type=_finite,
        metavar="P",
        help="effect_scale is census total ** P",
    )
    add("--missing-as-zero", action="store_true", help="count an empty value as 0")
    _add_file_options(parser)


# Options that commands share


def _add_model(parser: argparse.ArgumentParser, *aliases: str, **settings: Any) -> None:
    names = [*choices.MODEL_NAMES, choices.AUTO]
    parser.add_argument("--model", *aliases, type=_model_name, choices=names, **settings)


def _add_model_options(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("file", metavar="FILE", help="a table with a row per area and period")
    add = parser.add_argument_group("the data").add_argument
    add("--formula", required=True, help="such as 'estimate ~ x + C(kind)'")
    add("--area", default="area", metavar="COLUMN", help="default: area")
    add("--time", metavar="COLUMN", help="default: time")
    add("--smooth-variances", metavar="TERMS", help="smooth --se or --variance on, say, 'log(n)'")
    for name, option in OPTIONS.items():
        if name in _GROUPS:
            add = parser.add_argument_group(_GROUPS[name]).add_argument
        flags = ["--" + name.replace("_", "-"), *["--neighbors"] * (name == "neighbours")]
        add(*flags, help=_help(option), **_settings(option))
    add("--maxiter", type=int, metavar="N", help="the most iterations of each climb (default: 200)")
    add(
        "--fix",
        type=_assignment,
        nargs="+",
        action="extend",
        default=[],
        metavar="NAME=VALUE",
        help="parameters to hold",
    )
    add = parser.add_argument_group("reading --neighbours").add_argument
    add("--graph-ids", metavar="FILE", help="a table or map with the areas in the graph's order")
    _add_boundary_options(add)
    add("--boundary-gap", type=_finite, metavar="DISTANCE", help="the widest between neighbours")


def _help(option: Option) -> str:
    text = option.help.partition(". ")[0].removesuffix(".")
    text = re.sub(r"(\w+)=", lambda found: "--" + found[1].replace("_", "-"), text)
    return text[0].lower() + text[1:] + f" (default: {option.default})" * bool(option.default)


def _settings(option: Option) -> dict[str, Any]:
    """How a flag of each kind is read."""
    kinds: dict[str | None, dict[str, Any]] = {
        "column": {"metavar": "COLUMN"},
        "names": {"nargs": "+", "action": "extend", "metavar": "NAME"},
        "number": {"type": _finite, "metavar": "NUMBER"},
        "numbers": {"type": _finite, "nargs": "+", "metavar": "NUMBER"},
        "number or column": {"type": _number_or_column, "metavar": "VALUE"},
        "numbers or estimate": {"type": _number_or_column, "nargs": "+", "metavar": "NUMBER"},
        "labels": {"nargs": "+", "action": "extend", "metavar": "LABEL"},
        "pairs": {"nargs": "+", "action": "extend", "metavar": "NAME=COLUMN"},
        "count": {"type": int, "metavar": "N"},
        "choice": {"choices": option.choices},
        "switch": {"action": "store_const", "const": True},
        "yes or no": {"action": argparse.BooleanOptionalAction},
        "period": {"metavar": "PERIOD"},
        "step": {"type": _frequency, "metavar": "STEP"},
        "file": {"metavar": "FILE"},
    }
    return kinds[option.flag]


def _add_file_options(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group(
        "reading the file (an error says when one is needed)"
    ).add_argument
    add("--sheet", help="the sheet of a workbook")
    add("--header", type=int, metavar="ROW", help="the row of column names, from 1")
    add("--last-row", type=int, metavar="ROW", help="the last row of data")
    add("--encoding", help="such as cp1252")
    add("--delimiter", help="one character, or 'tab'")
    add("--decimal", choices=choices.DECIMAL_MARKS, metavar="MARK", help="the decimal mark: . or ,")
    add(
        "--day-first", dest="dayfirst", action="store_const", const=True, help="01/02 is 1 February"
    )
    add("--month-first", dest="dayfirst", action="store_const", const=False, help="it is 2 January")
    add(
        "--missing-marks",
        nargs="+",
        action="extend",
        default=[],
        metavar="MARK",
        help="more marks for no value",
    )
    add("--censored", choices=choices.CENSORING, default="missing", help="for 250,000+")


def _add_run_options(add: Any) -> None:
    add("--replicates", type=int, metavar="N", help="the number of samples")
    add("--seed", type=_seed, default=0, help="default: 0")
    add("--jobs", type=_jobs, default=-1, metavar="J", help="workers (default: every core)")


# Types of values


def _seed(text: str) -> int:
    if not text.isdigit():
        raise argparse.ArgumentTypeError("a seed is a whole number, 0 or more")
    return int(text)


def _jobs(text: str) -> int:
    if not text.removeprefix("-").isdecimal() or int(text) == 0:
        raise argparse.ArgumentTypeError("give a number of workers, or -1 for every core")
    return int(text)


def _finite(text: str) -> float:
    """An option's number, which may not be nan or inf."""
    try:
        if math.isfinite(value := float(text)):
            return value
    except ValueError:
        pass
    raise argparse.ArgumentTypeError(f"{text!r} is not a number such as 0.5")


def _model_name(text: str) -> str:
    """One of `MODEL_NAMES`; the names of the classes will do too."""
    plain = {key.replace("-", ""): key for key in choices.MODEL_NAMES}
    plain["timeserieseblup"] = "general"
    return plain.get(re.sub(r"[-_ ]", "", text.lower()), text)


def _assignment(text: str) -> tuple[str, float]:
    name, _, value = text.rpartition("=")
    if not name:
        raise argparse.ArgumentTypeError("write NAME=VALUE, as in sigma2.effect=0.5")
    return name, _finite(value)


def _number_or_column(text: str) -> float | str:
    number = re.fullmatch(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?", text)
    return _finite(text) if number else text


def _frequency(text: str) -> int | str:
    return int(text) if text.isdigit() else text
