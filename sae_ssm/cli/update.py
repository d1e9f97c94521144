"""``sae-ssm update``"""

from __future__ import annotations

import argparse
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import sae_ssm
from sae_ssm.benchmarking.benchmark_review import totals_in
from sae_ssm.choices import FILLS
from sae_ssm.cli import common, map_files, modelling, preflight, recipe
from sae_ssm.cli.extras import Extras
from sae_ssm.cli.publish import publish
from sae_ssm.data import new_rows
from sae_ssm.data.panel import Panel
from sae_ssm.exceptions import DataError, SAEWarning, SpecificationError, first_few, warn
from sae_ssm.findings import SERIOUS, collecting
from sae_ssm.tables import columns
from sae_ssm.tables.labels import as_text


def run(args: argparse.Namespace) -> None:
    with collecting(quiet=True):  # what was wrong with the last release is judged anew
        previous = sae_ssm.load(args.saved)
    panel = previous._solution.panel
    if panel.spec.time is None:
        raise SpecificationError(
            f"{args.saved} is a cross-section, which has no next period. Run sae-ssm fit on the "
            "new file."
        )
    repeated, boundaries = recipe.repeat(previous, args)
    for name in (*modelling.PASSED_ON, "method"):  # so that a remedy comes in the flags of ``fit``
        vars(args).setdefault(name)
    args.area, args.time, args.series = panel.spec.area, panel.spec.time, panel.spec.series
    if args.boundaries:
        boundaries = map_files.boundaries(args.boundaries, args)
    _stand_in_for_future(args, repeated)
    rows, given = _new_rows(panel, args), dict[str, Any]()
    if args.error_cov is not None:
        given["error_cov"] = modelling.error_cov(args)
    given |= {"robust": args.robust, "spread": args.spread, "breaks": args.breaks}
    if args.events is not None:
        given["events"] = modelling.events(args)
    with collecting(quiet=True):
        model = previous._origin._with_data(rows, None, dict(given), True, True, True)
    latest = _check_new(panel, model._panel, args)

    if not args.save:
        args.save, repeated = args.saved, repeated | {"save"}
    periods = as_text(_latest(panel)), as_text(latest)
    folder, tables = Path(args.saved).parent, preflight.tables(args)
    for name in repeated.intersection(recipe.OUTPUTS):
        setattr(args, name, recipe.new_name(getattr(args, name), folder, *periods, tables))
    names = preflight.release(args)
    preflight.plotted(model, args)
    extras = Extras(names, args, model, previous._benchmarks)

    options = {} if args.maxiter is None else {"maxiter": args.maxiter}
    plain = previous._with_benchmarks(())  # the old totals are judged once the new ones are in
    results = plain.append(rows, refit=True, fit_kwargs=options, revise=True, **given)
    results = extras.benchmarked(results._with_benchmarks(previous._benchmarks, quiet=True))
    _check_benchmarked(previous, results, latest)
    publish(results, extras, previous, boundaries if args.report else None, args)


def _stand_in_for_future(args: argparse.Namespace, repeated: set[str]) -> None:
    """What was known of the last release's future says nothing of this one's."""
    if "future" in repeated and args.future not in FILLS:
        name, args.future = args.future, args.fill or ("last" if args.series else "forecast")
        how = "carried forward" if args.future == "last" else "projected"
        warn(
            f"The last forecast had its covariates from {name}; this one's are {how}. Give the new "
            "ones with --future FILE.",
            SAEWarning,
            "forecast",
        )
    elif "fill" in repeated and args.future in FILLS:
        args.fill = None
    if "future_coef" in repeated:
        warn(
            "The forecast has the coefficients that were given for the last one. Give its own with "
            "--future-coef.",
            SAEWarning,
            "forecast",
        )


def _new_rows(panel: Panel, args: argparse.Namespace) -> pd.DataFrame:
    rows = common.read_like(panel, args.file, args, main=True)
    for key in panel.spec.keys:
        columns.labels(rows, key, args.file)
    if args.smooth_variances is not None:  # on all periods, as a new fit would
        columns.column(rows, args.se or args.variance, args.file)
        attrs, rows = rows.attrs, new_rows.with_revisions(panel, rows, True)[0]
        rows[panel.spec.variance], rows.attrs = modelling.smoothed_variances(rows, args), attrs
    return rows


def _latest(panel: Panel) -> Any:
    return panel.times[panel.rows.sampled.any(axis=0)][-1]


def _check_new(panel: Panel, longer: Panel, args: argparse.Namespace) -> Any:
    """The period being released, unless the file has nothing that the fit lacks."""
    if (latest := _latest(longer)) != _latest(panel):
        _warn_of_gap(
            longer.times.delete(np.unique(longer.layout.row_time)).drop(
                panel.times, errors="ignore"
            ),
            args,
        )
        return latest
    if len(longer.times) > len(panel.times):  # a nowcast
        return longer.times[-1]
    pairs = zip(
        *((p.rows.of("direct"), p.rows.of("variance"), p.exog) for p in (panel, longer)),
        strict=True,
    )
    if (
        all(a.shape == b.shape and np.allclose(a, b, 1e-9, 0, True) for a, b in pairs)
        and not (args.benchmark or args.events)
        and args.robust is args.spread is args.breaks is None
    ):
        raise DataError(
            f"{args.file} has nothing that {args.saved} lacks: its estimates end in "
            f"{as_text(latest)}, and none is revised. Check that it is not the last release's file "
            "sent again."
        )
    warn(
        f"The new file has no period after {as_text(latest)}, so this release only revises the "
        "last. Check that it is not an old file sent again.",
        SAEWarning,
        "repeated",
        time=latest,
    )
    return latest


def _warn_of_gap(times: pd.Index, args: argparse.Namespace) -> None:
    if len(times):
        warn(
            f"Neither {args.saved} nor {args.file} has {first_few(times)}. Check that the saved "
            "model is the last release's.",
            SAEWarning,
            "gap",
            time=times[0],
        )


def _check_benchmarked(previous: Any, results: Any, latest: Any) -> None:
    """Each sum that had a total in the last release needs one in this."""
    had, has = (
        totals_in(fit._solution.panel, fit._benchmarks, fit._solution.panel.times.get_loc(time))
        for fit, time in ((previous, _latest(previous._solution.panel)), (results, latest))
    )
    if lapsed := [name for name in had if name not in has]:
        warn(
            f"The last release was benchmarked, and {as_text(latest)} has no total for "
            f"{first_few(lapsed)}. Give the new totals with --benchmark FILE.",
            SAEWarning,
            "benchmark",
            SERIOUS,
            time=latest,
        )
