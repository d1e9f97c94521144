"""``sae-ssm fit`` and ``sae-ssm compare``"""

from __future__ import annotations

import argparse
from pathlib import Path
from typing import Any

import sae_ssm
from sae_ssm.cli import checks, common, models
from sae_ssm.cli.extras import Extras
from sae_ssm.data.future import FILLS
from sae_ssm.estimation.fitting import METHODS, default_method
from sae_ssm.files.write import replacing, table_paths
from sae_ssm.reporting import release
from sae_ssm.reporting.canvas import layout
from sae_ssm.results.solution import MSE_METHODS

_FIT_EXAMPLES = """examples:
  sae-ssm fit panel.csv --formula "estimate ~ register" --se se --out estimates.xlsx
  sae-ssm fit panel.csv --formula "estimate ~ register" --se se --model rao-yu --error-acf 0.6 0.3
  sae-ssm fit panel.csv --formula "estimate ~ register" --se se --forecast 2 --future future.csv
  sae-ssm fit panel.csv --formula "estimate ~ register" --se se --benchmark totals.csv
  sae-ssm fit panel.csv --formula "estimate ~ register" --se se --model auto --region region"""
_COMPARE_EXAMPLES = """examples:
  sae-ssm compare panel.csv --formula "estimate ~ register" --se se --method moments reml ml
  sae-ssm compare panel.csv --formula "estimate ~ 1" --se se --model eblup2 rao-yu --backtest 3"""


def add_commands(commands: Any) -> None:
    names = {"type": models.model_name, "choices": [*models.MODELS, models.AUTO]}
    summary = "fit a model to a file of direct estimates"
    parser = commands.add_parser("fit", help=summary, description=summary, epilog=_FIT_EXAMPLES)
    parser.set_defaults(run=run_fit)
    parser.add_argument("--model", default="eblup3", help="default: eblup3; auto chooses", **names)
    parser.add_argument("--method", help="moments, reml or ml (default: the model's own)")
    models.add_options(parser)
    add = parser.add_argument_group("the results").add_argument
    add("--out", metavar="FILE", help=".csv, or .xlsx with parameters and diagnostics too")
    add("--details", action="store_true", help="those too with .csv, as files beside it")
    add("--cv-threshold", type=common.finite, default=0.2, metavar="CV", help="flag any higher")
    add("--report", metavar="FILE", help=".html, for whoever approves the release")
    add("--previous", metavar="FILE", help="a saved fit, for the report's revisions")
    add("--boundaries", metavar="FILE", help="GeoJSON, for the report's map")
    add("--save", metavar="FILE", help="keep the fitted model, for sae_ssm.load")
    add("--plot", metavar="FILE", help="a chart: .png, .pdf or .svg")
    add(
        "--plot-areas",
        nargs="+",
        action="extend",
        metavar="AREA",
        help="its areas, by label or name",
    )
    add("--information-set", choices=["smoothed", "filtered"], default="smoothed")
    add("--mse", choices=MSE_METHODS, default="second_order")
    add("--alpha", type=float, default=0.05, help="intervals have the level 1 - alpha")
    add("--forecast", type=int, metavar="STEPS", help="periods to forecast")
    add("--future", metavar="FILE", help="their covariates by area and period; or last or forecast")
    add("--fill", choices=FILLS, help="how to complete a --future file that has gaps")
    add(
        "--future-coef",
        type=common.finite,
        nargs="+",
        metavar="B",
        help="their beta, for eblup2-case2",
    )
    add("--change", type=int, metavar="LAG", help="each area's change over this many periods")
    add("--aggregate", action="store_true", help="sums over areas; see --by, --weights, --mean")
    add("--benchmark", metavar="FILE", help="totals: the time (and --by) column and one more")
    add("--benchmark-method", choices=["ratio", "mse"], default="ratio")
    add("--totals-variance", type=common.finite, metavar="V", help="for totals from another source")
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


def run_fit(args: argparse.Namespace) -> None:
    names = checks.requests(args)
    previous = sae_ssm.load(args.previous) if args.previous else None
    data = common.read(args.file, args, [args.area, args.names, args.by, *(args.region or ())])
    if args.model == models.AUTO:
        checks.choosing([args.method], args)
        results = models.choose(data, args)
        checks.plotted(results.model, args)
        has_time = results.model._panel.spec.time is not None
        extras = Extras(names, args, has_time)
    else:
        model = models.build(args.model, data, args)
        checks.fitting([(model, args.method)], args)
        checks.plotted(model, args)
        has_time = model._panel.spec.time is not None
        extras = Extras(names, args, has_time)
        extras.rehearse(model)
        results = _fit(model, args.method, args)
    alpha = args.alpha
    errors = {
        "mse": args.mse,
        "replicates": args.replicates or 200,
        "rng": args.seed,
        "n_jobs": args.jobs,
    }
    tables = {"estimates": results.estimates(args.information_set, alpha=alpha, **errors)}
    more, forecast = extras.make(results, errors)
    tables |= more

    written: list[Any] = []
    if args.out and Path(args.out).suffix.lower() == ".xlsx":
        how = {**errors, "information_set": args.information_set}
        release.write_workbook(results, args.out, tables, alpha, args.cv_threshold, how)
        written = [args.out]
    elif args.out:
        details = release.details(results, args.information_set, alpha) if args.details else {}
        written = sae_ssm.write_tables(args.out, tables | details)
    if args.report:
        options = {
            name: getattr(args, name) for name in ("boundaries", "by", "weights", "cv_threshold")
        }
        results.report(args.report, previous=previous, alpha=alpha, **options)
    if args.save:
        results.save(args.save)
    if args.plot:
        _plot(results, forecast, has_time, args)
    print(results.summary(alpha))
    if results.selection is not None:
        common.show("The models tried", results.selection, rows=len(results.selection))
    for name in names:
        common.show(name.replace("_", " ").capitalize(), tables[name], rows=5 if args.out else 12)
    written += filter(None, [args.save, args.plot, args.report])
    print(
        f"\nWrote {', '.join(map(str, written))}"
        if written
        else "\nAdd --out FILE to keep the tables."
    )


def _plot(results: Any, forecast: Any, has_time: bool, args: argparse.Namespace) -> None:
    from matplotlib.figure import Figure  # slow to import, and needs no screen

    size = layout(len(args.plot_areas or range(6)), "areas")[2]
    figure = Figure(figsize=size if has_time else (6.4, 4.6), layout="constrained")
    if has_time:
        sae_ssm.plots.plot_areas(results, args.plot_areas, forecast, args.alpha, figure)
    else:
        sae_ssm.plots.plot_shrinkage(results, figure.add_subplot())
    with replacing(args.plot) as scratch:
        figure.savefig(scratch, dpi=130)


def run_compare(args: argparse.Namespace) -> None:
    if args.out:
        checks.outputs(
            table_paths(args.out, ["comparison"]), [args.file, args.error_cov, args.neighbours]
        )
    data = common.read(args.file, args, [args.area, args.names, *(args.region or ())])
    names, planned = args.model or ["eblup3"], {}
    if models.AUTO in names:
        checks.choosing(args.method or [], args)
    for name in (name for name in names if name != models.AUTO):
        model = models.build(name, data, args)
        if args.backtest is not None:
            checks.backtest(model, args.backtest)
        applicable = METHODS if default_method(model._system) == "moments" else METHODS[1:]
        for method in args.method or (applicable if len(names) == 1 else ["reml"]):
            planned[f"{name} {method}"] = model, method
    checks.fitting(list(planned.values()), args)
    # Moments come first: they are quick, and a model may refuse them.
    order = sorted(planned, key=lambda label: planned[label][1] != "moments")
    fits = {label: _fit(*planned[label], args) for label in order}
    fits = {label: fits[label] for label in planned}
    if models.AUTO in names:
        fits["auto reml"] = models.choose(data, args)
    table = sae_ssm.compare(fits, args.backtest)
    if args.out:
        sae_ssm.write_tables(args.out, {"comparison": table})
    common.show_comparison(table)
