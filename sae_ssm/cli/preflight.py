"""Refuse what a command cannot do, before it spends time on a fit."""

from __future__ import annotations

import argparse
import os
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from sae_ssm.choices import ADJUSTED, BAYES, DETAILS, METHODS
from sae_ssm.cli.common import has_time
from sae_ssm.data.names import chosen
from sae_ssm.estimation.fitting import default_method
from sae_ssm.exceptions import (
    SAEWarning,
    SpecificationError,
    check_choice,
    check_count,
    first_few,
    warn,
)
from sae_ssm.files.write import check_outputs, table_paths
from sae_ssm.findings import NOTE
from sae_ssm.models.optimisers import OPTIMISERS
from sae_ssm.reporting.canvas import layout


def outputs(paths: list[Path], inputs: Iterable[Any]) -> None:
    check_outputs(paths, inputs)
    for folder in (path.resolve().parent for path in paths):
        if not os.access(folder, os.W_OK | os.X_OK):
            raise SpecificationError(f"The folder {folder} cannot be written to. Choose another.")


def requests(args: argparse.Namespace) -> list[str]:
    """Check the options of ``fit`` that need no data, and name the tables that will be made."""
    sums = args.aggregate or args.benchmark
    totals = args.totals_variance is not None or args.totals_column is not None
    revisions = args.report or args.details or str(args.out).lower().endswith(".xlsx")
    _check_effect(
        (args.previous and not revisions, "Add --report FILE."),
        (
            (args.mean or ((args.by or args.weights) and not args.report)) and not sums,
            "Add --aggregate or --benchmark.",
        ),
        (
            (totals or args.benchmark_method != "ratio") and not args.benchmark,
            "Add --benchmark FILE.",
        ),
        (
            args.replicates is not None and args.mse != "bootstrap",
            "--replicates needs --mse bootstrap.",
        ),
    )
    if args.method is not None:
        check_choice("method", args.method.lower(), (*METHODS, BAYES, *ADJUSTED, *OPTIMISERS))
    return release(args)


def _check_effect(*cases: tuple[Any, str]) -> None:
    for faulty, message in cases:
        if faulty:
            raise SpecificationError(f"An option would have no effect. {message}")


def release(args: argparse.Namespace) -> list[str]:
    """As `requests`, for the options that ``update`` must check too."""
    _check_effect(
        ((args.future or args.future_coef) and args.forecast is None, "Add --forecast STEPS."),
        (args.plot_areas and not args.plot, "--plot-areas needs --plot FILE."),
        (args.fill and not args.future, "--fill needs --future FILE."),
        (args.boundaries and not args.report, "Add --report FILE."),
        (args.contrast and not args.series, "--contrast needs --series COLUMN."),
        (args.details and not args.out, "Add --out FILE."),
    )
    summed = args.aggregate or args.contrast or args.change is not None or args.averages is not None
    if args.mse == "bootstrap" and (summed or args.benchmark or args.seasonally_adjusted):
        raise SpecificationError(
            "--mse bootstrap gives no covariances, which --change, --contrast, --aggregate, "
            "--seasonally-adjusted and --benchmark need. Ask for those in a run with --mse "
            "second_order."
        )
    _check_once("--contrast", args.contrast or [])
    for name, least in [("forecast", 1), ("change", 1), ("averages", 1), ("replicates", 2)]:
        if (count := getattr(args, name)) is not None:
            check_count(f"--{name}", count, least)
    if not 0 < args.alpha < 1:
        raise SpecificationError(
            f"--alpha must be between 0 and 1, such as 0.05, not {args.alpha:g}."
        )
    if isinstance(args.totals_variance, float) and args.totals_variance < 0:
        raise SpecificationError("--totals-variance must be 0 or more.")
    if args.plot and Path(args.plot).suffix.lower() not in (".png", ".pdf", ".svg"):
        raise SpecificationError(f"--plot {args.plot} must end in .png, .pdf or .svg.")
    if args.report and Path(args.report).suffix.lower() not in (".html", ".htm"):
        raise SpecificationError(f"--report {args.report} must end in .html.")
    if args.report and (args.information_set != "smoothed" or args.mse in ("naive", "bootstrap")):
        raise SpecificationError(
            "--report describes the smoothed estimates with second-order MSEs. Ask for it in a run "
            "without --information-set and --mse."
        )
    if args.cv_threshold <= 0:
        raise SpecificationError("--cv-threshold must be a fraction above 0, such as 0.2.")
    smoothed = args.change is not None or args.plot or args.seasonally_adjusted
    if args.information_set == "filtered" and smoothed:
        warn(
            "--seasonally-adjusted, --change and --plot use the smoothed estimates, whatever "
            "--information-set.",
            SAEWarning,
            "options",
            NOTE,
        )
    names = tables(args)
    paths = table_paths(args.out, [*names, *DETAILS * args.details]) if args.out else []
    paths += [Path(path) for path in (args.save, args.plot, args.report) if path]
    outputs(paths, inputs(args))
    return names


def tables(args: argparse.Namespace) -> list[str]:
    change, adjusted = args.change is not None, args.seasonally_adjusted
    wanted = {
        "forecast": args.forecast is not None,
        "change": change,
        "averages": args.averages is not None,
        "averages_of_totals": args.aggregate and args.averages is not None,
        "totals": args.aggregate,
        "change_of_totals": args.aggregate and change,
        "forecast_totals": args.aggregate and args.forecast is not None,
        "contrast": args.contrast,
        "contrast_of_totals": args.aggregate and args.contrast,
        "seasonally_adjusted": adjusted,
        "adjusted_change": adjusted and change,
        "adjusted_totals": adjusted and args.aggregate,
        "adjusted_change_of_totals": adjusted and args.aggregate and change,
        "benchmarked": args.benchmark,
    }
    return ["estimates", *(name for name, asked in wanted.items() if asked)]


def inputs(args: argparse.Namespace) -> list[str]:
    names = "file saved previous boundaries future error_cov events neighbours graph_ids".split()
    single = filter(None, (getattr(args, name, None) for name in names))
    return [*single, *(getattr(args, "benchmark", None) or ())]


def _check_once(flag: str, assignments: list[tuple[str, float]]) -> None:
    names = [name for name, _ in assignments]
    if twice := {name for name in names if names.count(name) > 1}:
        raise SpecificationError(f"{flag} repeats {first_few(sorted(twice))}. Give each one value.")


def fitting(fits: list[tuple[Any, str | None]], args: argparse.Namespace) -> None:
    """Check --fix and --maxiter against every (model, method) that will be fitted."""
    _check_once("--fix", args.fix)
    iterates = False
    for model, method in fits:
        with model.fix_params(dict(args.fix)):
            model._fixed_values()  # refuses a value out of range
        moments = (method or default_method(model._system)).lower() == "moments"
        iterates |= not moments or not model._system.is_gaussian
        if args.maxiter is not None:
            check_count("--maxiter", args.maxiter, int(moments))
    if args.maxiter is not None and not iterates:
        raise SpecificationError(
            "--maxiter would have no effect: the method of moments does not iterate. Leave it out, "
            "or use --method reml."
        )


def choosing(methods: list[Any], args: argparse.Namespace) -> None:
    if args.fix or args.maxiter is not None or not set(methods) <= {None, "reml", "REML"}:
        raise SpecificationError(
            "--model auto chooses the parameters and fits them by REML. Leave out --method, --fix "
            "and --maxiter, or name a model."
        )


def plotted(model: Any, args: argparse.Namespace) -> None:
    if not args.plot_areas:
        return
    if not has_time(model):
        raise SpecificationError(
            "--plot-areas draws areas over time, and a cross-section has one period. Leave it out."
        )
    layout(len(chosen(model._panel.layout, args.plot_areas)), "areas")


def backtest(model: Any, periods: int) -> None:
    check_count("--backtest", periods)
    sampled = int(model._panel.rows.sampled.any(axis=0).sum())
    if periods >= sampled:
        raise SpecificationError(
            f"--backtest {periods} needs earlier periods to fit, and the data have {sampled} in "
            "all. Ask for fewer, or leave it out."
        )
