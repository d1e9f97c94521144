"""What a release is made of: the facts of a fit, its flagged estimates, and the workbook."""

from __future__ import annotations

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import sae_ssm
from sae_ssm.data.names import as_text
from sae_ssm.exceptions import SpecificationError
from sae_ssm.files.write import write_tables
from sae_ssm.reporting.summary import METHOD_NAMES, notes

#: The tables that `details` may give.
DETAILS = ("parameters", "coefficients", "diagnostics", "outliers", "selection")


def facts(results: Any, alpha: float, cv_threshold: float, errors: Mapping[str, Any]) -> pd.Series:
    """What was fitted, on what, and how the tables were made."""
    panel = results._solution.panel
    spec, times = panel.spec, panel.times[results._periods]
    span = f"{len(times)}, from {as_text(times[0])} to {as_text(times[-1])}"
    effects = ", ".join(f"{part.name} ({type(part).__name__})" for part in spec.components)
    rows = {
        "Model": type(results.model).__name__,
        "Estimates of": str(spec.estimate),
        "Covariates": ", ".join(panel.covariates.names) or "none",
        "Coefficients": results._solution.system.coefficients.kind.replace("_", " "),
        "Effects": "the model's own matrices" if results._origin._has_own_matrices() else effects,
        "Sampling model": f"{spec.family}, on the {spec.scale or 'original'} scale",
        "Fitted by": METHOD_NAMES[results.method] + ", not converged" * (not results.converged),
        "Areas": f"{len(panel.places):,}",
        **({} if panel.series is None else {"Series": ", ".join(map(str, panel.series))}),
        "Periods": "1" if spec.time is None else span,
        "Direct estimates": f"{results.nobs:,}",
        "Estimates": errors.get("information_set", "smoothed"),
        "Mean squared errors": errors.get("mse", "second_order").replace("_", " "),
        "Interval level": f"{100 * (1 - alpha):g}%",
        "Flags": "predicted only: no direct estimate was used. censored: it was only a bound. "
        f"high CV: the standard error is over {100 * cv_threshold:g}% of the estimate.",
        "Software": f"sae_ssm {sae_ssm.__version__}",
    }
    return pd.Series(rows, name="value").rename_axis("item")


def flagged(results: Any, table: pd.DataFrame, cv_threshold: float) -> pd.DataFrame:
    """A table of `estimates`, with a column that says which need care."""
    if not cv_threshold > 0:
        raise SpecificationError(f"cv_threshold={cv_threshold!r} must be a fraction, such as 0.2.")
    panel = results._solution.panel
    marks = {
        "predicted only": ~table.index.isin(panel.index(panel.observed | panel.is_census)),
        "censored": table["censored"].notna()
        if "censored" in table
        else np.zeros(len(table), bool),
        "high CV": table["cv"] > cv_threshold,
        "no estimate": table["estimate"].isna(),
    }
    words, on = np.array(list(marks)), np.column_stack(list(marks.values()))
    return table.assign(flag=[", ".join(words[row]) for row in on])


def details(results: Any, information_set: str, alpha: float) -> dict[str, pd.DataFrame]:
    """The parameters and the diagnostics."""
    found, limits = results.diagnostics(), results.conf_int(alpha)
    params = {"estimate": results.params, "se": results.bse, "lower": limits[0], "upper": limits[1]}
    return {
        "parameters": pd.DataFrame(params).rename_axis("parameter"),
        "coefficients": results.coefficients(information_set, alpha),
        "diagnostics": found.tests.rename_axis("check"),
        "outliers": found.outliers,
        **({} if results.selection is None else {"selection": results.selection}),
    }


def write_workbook(
    results: Any,
    path: str | os.PathLike[str],
    tables: Mapping[str, pd.DataFrame],
    alpha: float,
    cv_threshold: float,
    errors: Mapping[str, Any],
) -> None:
    """`tables` hold the ``estimates``, made with `errors`, and any others."""
    if Path(path).suffix.lower() != ".xlsx":
        raise SpecificationError(f"{path} must end in .xlsx. For CSV, use write_tables.")
    said = notes(results, results._solution)
    said = ["Warning: none"] * (not results.warnings) + said
    remarks = pd.Series(
        [note.removeprefix("Warning: ") for note in said],
        ["Warning" if note.startswith("Warning: ") else "Note" for note in said],
    )
    about = pd.concat([facts(results, alpha, cv_threshold, errors), remarks])
    own = details(results, errors.get("information_set", "smoothed"), alpha)
    if clash := tables.keys() & {"about", *DETAILS}:
        raise SpecificationError(
            f"The workbook has a sheet {min(clash)!r}. Give yours another name."
        )
    sheets = {"about": about.rename_axis("item").to_frame("value"), **tables, **own}
    sheets["estimates"] = flagged(results, tables["estimates"], cv_threshold)
    write_tables(path, sheets)
