"""``sae-ssm fit``"""

from __future__ import annotations

import argparse
from pathlib import Path
from typing import Any

import sae_ssm
from sae_ssm.choices import AUTO
from sae_ssm.cli import checks, common, geography, models
from sae_ssm.cli.extras import Extras
from sae_ssm.data.names import chosen
from sae_ssm.files.write import replacing
from sae_ssm.reporting import release
from sae_ssm.reporting.canvas import layout


def run(args: argparse.Namespace) -> None:
    names = checks.requests(args)
    previous = sae_ssm.load(args.previous) if args.previous else None
    boundaries = geography.boundaries(args.boundaries, args) if args.boundaries else None
    labels = [args.area, args.names, args.series, args.by, *(args.region or ())]
    data = common.read(args.file, args, labels)
    if args.model == AUTO:
        checks.choosing([args.method], args)
        results = models.choose(data, args)
        checks.plotted(results.model, args)
        extras = Extras(names, args, results.model)
    else:
        model = models.build(args.model, data, args)
        checks.fitting([(model, args.method)], args)
        checks.plotted(model, args)
        extras = Extras(names, args, model)
        extras.rehearse(model)
        results = models.fit(model, args.method, args)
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
        options = {name: getattr(args, name) for name in ("by", "weights", "cv_threshold")}
        results.report(
            args.report, previous=previous, boundaries=boundaries, alpha=alpha, **options
        )
    if args.save:
        results.save(args.save)
    if args.plot:
        _plot(results, forecast, args)
    # The files above have every warning; the reader of the summary may have just seen some.
    results.warnings = [text for text in results.warnings if text not in args.already_shown]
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


def _plot(results: Any, forecast: Any, args: argparse.Namespace) -> None:
    from matplotlib.figure import Figure  # slow to import, and needs no screen

    has_time = common.has_time(results.model)
    areas = chosen(results.model._panel, args.plot_areas) if args.plot_areas else range(6)
    size = layout(len(areas), "areas")[2]
    figure = Figure(figsize=size if has_time else (6.4, 4.6), layout="constrained")
    if has_time:
        sae_ssm.plots.plot_areas(results, args.plot_areas, forecast, args.alpha, figure)
    else:
        sae_ssm.plots.plot_shrinkage(results, figure.add_subplot())
    with replacing(args.plot) as scratch:
        figure.savefig(scratch, dpi=130)
