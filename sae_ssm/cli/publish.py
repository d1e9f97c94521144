"""From a fit to the files of its release, and to the terminal."""

from __future__ import annotations

import argparse
import hashlib
import shlex
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import sae_ssm
from sae_ssm.cli import common, preflight, recipe
from sae_ssm.cli.extras import Extras
from sae_ssm.cli.messages import in_flags
from sae_ssm.data.names import chosen
from sae_ssm.exceptions import SAEError
from sae_ssm.files.write import replacing
from sae_ssm.findings import SERIOUS
from sae_ssm.reporting.canvas import layout
from sae_ssm.reporting.release import Release
from sae_ssm.reporting.report import Report
from sae_ssm.reporting.summary import summarise
from sae_ssm.reporting.workbook import write_workbook


def publish(
    results: Any, extras: Extras, previous: Any, boundaries: Any, args: argparse.Namespace
) -> None:
    if args.mse in ("second_order", "averaged"):  # the report and the saved file follow it
        results = results._with_default_mse(args.mse)
    errors = {
        "mse": args.mse,
        "replicates": args.replicates or 200,
        "rng": args.seed,
        "n_jobs": args.jobs,
    }
    tables = {"estimates": results.estimates(args.information_set, alpha=args.alpha, **errors)}
    more, forecast = extras.make(results, errors)
    tables |= more
    if "benchmarked" in extras.names:
        tables["benchmarked"] = tables["estimates"].drop(columns=["direct", "direct_se"])
    errors["information_set"] = args.information_set
    release = Release(
        results, tables, args.alpha, args.cv_threshold, errors, previous, args.by, _origin(args)
    )
    release.spelling = partial(in_flags, options=vars(args))
    # Pictures come first, so that every file has what they warn of.
    report = Report(release, None, boundaries, args.weights) if args.report else None
    if args.plot:
        _plot(results, forecast, args)
    release.add(args.found)

    written: list[Any] = []
    if args.out and Path(args.out).suffix.lower() == ".xlsx":
        write_workbook(release, args.out)
        written = [args.out]
    elif args.out:
        written = sae_ssm.write_tables(
            args.out, tables | (release.details() if args.details else {})
        )
    if report is not None:
        report.write(args.report)
    if args.save:
        results._noted += args.found
        results._release = recipe.of(args, boundaries, results._solution.panel)
        results.save(args.save)
    written += filter(None, [args.save, args.plot, args.report])

    _show(release, args)
    print(
        f"Wrote {', '.join(map(str, written))}" if written else "Add --out FILE to keep the tables."
    )
    if args.strict and release.verdict == "red":
        serious = [finding.message for finding in release.findings if finding.severity == SERIOUS]
        raise SAEError(f"The verdict is red, and --strict is set. {' '.join(serious)}")


def _origin(args: argparse.Namespace) -> dict[str, str]:
    """The command, and a fingerprint of each file that it read."""
    rows = {"Command": shlex.join(["sae-ssm", *args.words])}
    if args.repeated:
        rows["Repeated from the last release"] = shlex.join(args.repeated)
    for path in (Path(name) for name in preflight.inputs(args)):
        if path.is_file():
            with path.open("rb") as file:
                rows[f"SHA-256 of {path}"] = hashlib.file_digest(file, "sha256").hexdigest()
    return rows


def _show(release: Release, args: argparse.Namespace) -> None:
    # The files have every warning; the reader of the summary may have just seen some.
    results, unseen = (
        release.results,
        [f for f in release.findings if f.text not in args.already_shown],
    )
    spelt = [replace(f, warning=f.warning and release.spelling(f.warning)) for f in unseen]
    print(summarise(results, args.alpha, None, spelt))
    if results.selection is not None:
        common.show("The models tried", results.selection, rows=len(results.selection))
    for name, table in release.tables.items():
        if name != "benchmarked":  # it repeats the estimates
            common.show(name.replace("_", " ").capitalize(), table, rows=5 if args.out else 12)
    print(f"\nVerdict: {release.verdict}. {release.headline}")


def _plot(results: Any, forecast: Any, args: argparse.Namespace) -> None:
    from matplotlib.figure import Figure  # slow to import, and needs no screen

    has_time = common.has_time(results.model)
    areas = chosen(results.model._panel.layout, args.plot_areas) if args.plot_areas else range(6)
    size = layout(len(areas), "areas")[2]
    figure = Figure(figsize=size if has_time else (6.4, 4.6), layout="constrained")
    if has_time:
        sae_ssm.plots.plot_areas(results, args.plot_areas, forecast, args.alpha, figure)
    else:
        sae_ssm.plots.plot_shrinkage(results, figure.add_subplot())
    with replacing(args.plot) as scratch:
        figure.savefig(scratch, dpi=130)
