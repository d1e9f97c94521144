"""``sae-ssm fit`` and ``sae-ssm compare``"""

from __future__ import annotations

import argparse
from pathlib import Path
from typing import Any

import pandas as pd

import sae_ssm
from sae_ssm.cli import common, models
from sae_ssm.estimation.fitting import METHODS
from sae_ssm.exceptions import DataError, SpecificationError, check_choice, first_few
from sae_ssm.files.write import check_outputs, replacing, table_paths
from sae_ssm.results.solution import MSE_METHODS

_FIT_EXAMPLES = """examples:
  sae-ssm fit panel.csv --formula "estimate ~ register" --se se --out estimates.xlsx
  sae-ssm fit panel.csv --formula "estimate ~ register" --se se --model rao-yu --error-acf 0.6 0.3
  sae-ssm fit panel.csv --formula "estimate ~ register" --se se --forecast 2 --future future.csv
  sae-ssm fit panel.csv --formula "estimate ~ register" --se se --benchmark totals.csv"""
_COMPARE_EXAMPLES = """examples:
  sae-ssm compare panel.csv --formula "estimate ~ register" --se se --method moments reml ml
  sae-ssm compare panel.csv --formula "estimate ~ 1" --se se --model eblup2 rao-yu --backtest 3"""


def add_commands(commands: Any) -> None:
    names = {"type": models.model_name, "choices": list(models.MODELS)}
    summary = "fit a model to a file of direct estimates"
    parser = commands.add_parser("fit", help=summary, description=summary, epilog=_FIT_EXAMPLES)
    parser.set_defaults(run=run_fit)
    parser.add_argument("--model", default="eblup3", help="default: eblup3", **names)
    parser.add_argument("--method", help="moments, reml or ml (default: the model's own)")
    models.add_options(parser)
    add = parser.add_argument_group("the results").add_argument
    add("--out", metavar="FILE", help=".csv, or .xlsx with parameters and diagnostics too")
    add("--save", metavar="FILE", help="keep the fitted model, for sae_ssm.load")
    add("--plot", metavar="FILE", help="a chart: .png, .pdf or .svg")
    add("--information-set", choices=["smoothed", "filtered"], default="smoothed")
    add("--mse", choices=MSE_METHODS, default="second_order")
    add("--alpha", type=float, default=0.05, help="intervals have the level 1 - alpha")
    add("--forecast", type=int, metavar="STEPS", help="periods to forecast")
    add("--future", metavar="FILE", help="their covariates, a row per area and period")
    add("--future-coef", type=float, nargs="+", metavar="B", help="their beta, for eblup2-case2")
    add("--change", type=int, metavar="LAG", help="each area's change over this many periods")
    add("--aggregate", action="store_true", help="sums over areas; see --by, --weights, --mean")
    add("--benchmark", metavar="FILE", help="totals: the time (and --by) column and one more")
    add("--benchmark-method", choices=["ratio", "mse"], default="ratio")
    add("--totals-variance", type=float, metavar="V", help="for totals from another source")
    add("--by", metavar="COLUMN", help="each area's region")
    add("--weights", metavar="COLUMN", help="each area's weight in the sums")
    add("--mean", action="store_true", help="weighted means in place of sums")
    common.add_run_options(parser.add_argument_group("with --mse bootstrap").add_argument)
    common.add_file_options(parser)

    summary = "fit several models or methods, and compare them"
    parser = commands.add_parser(
        "compare", help=summary, description=summary, epilog=_COMPARE_EXAMPLES
    )
    parser.set_defaults(run=run_compare)
    parser.add_argument(
        "--model", "--models", nargs="+", action="extend", help="default: eblup3", **names
    )
    parser.add_argument(
        "--method",
        "--methods",
        nargs="+",
        action="extend",
        choices=METHODS,
        help="default: all that apply to one model, and reml for several",
    )
    parser.add_argument("--backtest", type=int, metavar="N", help="score forecasts of N periods")
    parser.add_argument("--out", metavar="FILE", help=".csv or .xlsx")
    models.add_options(parser)
    common.add_file_options(parser)


def _fit(model: Any, method: str | None, args: argparse.Namespace) -> sae_ssm.EBLUPResults:
    with model.fix_params(dict(args.fix)):
        return model.fit(method=method, maxiter=args.maxiter)


def _check_requests(args: argparse.Namespace) -> list[str]:
    """Refuse what cannot be done before the fit begins, and name the tables that will be made."""
    sums = args.aggregate or args.benchmark
    for faulty, message in [
        ((args.future or args.future_coef) and args.forecast is None, "Add --forecast STEPS."),
        ((args.by or args.weights or args.mean) and not sums, "Add --aggregate or --benchmark."),
        (args.replicates and args.mse != "bootstrap", "--replicates needs --mse bootstrap."),
        (args.totals_variance is not None and not args.benchmark, "Add --benchmark FILE."),
    ]:
        if faulty:
            raise SpecificationError(f"An option would have no effect. {message}")
    if args.plot:
        check_choice(
            "The ending of --plot", Path(args.plot).suffix.lower(), (".png", ".pdf", ".svg")
        )
    wanted = {
        "forecast": args.forecast is not None,
        "change": args.change is not None,
        "totals": args.aggregate,
        "forecast_totals": args.aggregate and args.forecast is not None,
        "benchmarked": args.benchmark,
    }
    names = ["estimates", *(name for name, asked in wanted.items() if asked)]
    outputs = table_paths(args.out, names) if args.out else []
    outputs += [Path(path) for path in (args.save, args.plot) if path]
    check_outputs(outputs, [args.file, args.future, args.benchmark, args.error_cov])
    return names


def _totals(args: argparse.Namespace, has_time: bool) -> Any:
    keys = [args.by] * bool(args.by) + [args.time or "time"] * has_time
    table = models.read_by_label(args.benchmark, args, keys)
    if not keys:
        table = table.select_dtypes("number")
    if table.shape[1] != 1 or (not keys and len(table) != 1):
        raise DataError(
            f"{args.benchmark} must have one column of totals beside {keys or 'a label'}; it has "
            f"{first_few(table.columns) or 'none'}."
        )
    return table.iloc[:, 0] if keys else table.iloc[0, 0]


def run_fit(args: argparse.Namespace) -> None:
    names = _check_requests(args)
    data = common.read(args.file, args, [args.area, args.by])
    results = _fit(models.build(args.model, data, args), args.method, args)
    alpha = args.alpha
    errors = {
        "mse": args.mse,
        "replicates": args.replicates or 200,
        "rng": args.seed,
        "n_jobs": args.jobs,
    }
    tables = {"estimates": results.estimates(args.information_set, alpha=alpha, **errors)}
    has_time, forecast = tables["estimates"].index.nlevels == 2, None
    sums = {"by": args.by, "weights": args.weights, "mean": args.mean, "alpha": alpha}
    source = {"information_set": args.information_set, "mse": args.mse}
    if "forecast" in names:
        future = (
            common.read(args.future, args, [args.area, args.by], False) if args.future else None
        )
        forecast = results.get_forecast(args.forecast, exog=future, coef=args.future_coef, **errors)
        tables["forecast"] = forecast.summary_frame(alpha)
    if "change" in names:
        tables["change"] = results.change(args.change, mse=args.mse, alpha=alpha)
    if "totals" in names:
        tables["totals"] = results.aggregate(**sums, **source)
        if forecast is not None:
            tables["forecast_totals"] = forecast.aggregate(**sums)
    if "benchmarked" in names:
        how = {"method": args.benchmark_method, "totals_variance": args.totals_variance}
        tables["benchmarked"] = results.benchmark(_totals(args, has_time), **how, **sums, **source)

    if args.out and Path(args.out).suffix.lower() == ".xlsx":
        tables |= _about_the_fit(results, args)
    written = sae_ssm.write_tables(args.out, tables) if args.out else []
    if args.save:
        results.save(args.save)
    if args.plot:
        _plot(results, forecast, has_time, args)
    print(results.summary(alpha))
    for name in names:
        common.show(name.replace("_", " ").capitalize(), tables[name], rows=5 if args.out else 12)
    written += filter(None, [args.save, args.plot])
    print(
        f"\nWrote {', '.join(map(str, written))}"
        if written
        else "\nAdd --out FILE to keep the tables."
    )


def _about_the_fit(results: sae_ssm.EBLUPResults, args: argparse.Namespace) -> dict[str, Any]:
    checks, limits = results.diagnostics(), results.conf_int(args.alpha)
    params = {"estimate": results.params, "se": results.bse, "lower": limits[0], "upper": limits[1]}
    return {
        "parameters": pd.DataFrame(params).rename_axis("parameter"),
        "coefficients": results.coefficients(args.information_set, args.alpha),
        "diagnostics": checks.tests.rename_axis("check"),
        "outliers": checks.outliers,
    }


def _plot(results: Any, forecast: Any, has_time: bool, args: argparse.Namespace) -> None:
    from matplotlib.figure import Figure  # slow to import, and needs no screen

    figure = Figure(figsize=(11.7, 6.5) if has_time else (6.4, 4.6), layout="constrained")
    if has_time:
        sae_ssm.plots.plot_areas(results, forecast=forecast, alpha=args.alpha, fig=figure)
    else:
        sae_ssm.plots.plot_shrinkage(results, figure.add_subplot())
    with replacing(args.plot) as scratch:
        figure.savefig(scratch, dpi=130)


def run_compare(args: argparse.Namespace) -> None:
    if args.out:
        check_outputs(table_paths(args.out, ["comparison"]), [args.file, args.error_cov])
    data, names, fits = common.read(args.file, args, [args.area]), args.model or ["eblup3"], {}
    for name in names:
        model = models.build(name, data, args)
        applicable = METHODS[1:] if "ar.effect" in model.param_names else METHODS
        for method in args.method or (applicable if len(names) == 1 else ["reml"]):
            fits[f"{name} {method}"] = _fit(model, method, args)
    table = sae_ssm.compare(fits, args.backtest)
    if args.out:
        sae_ssm.write_tables(args.out, {"comparison": table})
    common.show_comparison(table)
