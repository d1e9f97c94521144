"""One self-contained page, for the person who must approve a release."""

from __future__ import annotations

import base64
import io
import os
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy.stats import chi2

from sae_ssm.data import columns
from sae_ssm.data.names import as_text
from sae_ssm.exceptions import DataError, SpecificationError, UnsupportedError
from sae_ssm.files.write import decimals, replacing
from sae_ssm.reporting.plot_maps import plot_map
from sae_ssm.reporting.release import facts, flagged
from sae_ssm.reporting.summary import gain, notes

#: A check fails below this p-value, which is strict because there are several.
_LEVEL = 0.001
_FAMILY = "family= ('binomial' for rates, 'poisson' for totals of people, 'gamma' for amounts)"
#: By the start of a check's name: what its failure means, and what to try.
_ADVICE = {
    "normality": (
        "Some estimates are further from the model than it expects.",
        "Look at the outlying cells.",
    ),
    "serial": (
        "Areas move over time in a way that the model misses.",
        "Try select, trend= or seasonal=.",
    ),
    "unequal variance over": (
        "The model fits some periods better than others.",
        "Look for a change in the survey.",
    ),
    "unequal variance by": (
        "The model fits small and large samples unequally.",
        "Try size=, or give the sample sizes as n=.",
    ),
    "goodness": (
        "The estimates are further from the direct ones than the errors allow.",
        "Check the standard errors.",
    ),
    "bias": (
        "The estimates differ from the direct ones in a systematic way.",
        "Try more covariates.",
    ),
    "correlation within": (
        "Areas of a region move together, so totals are less sure than stated.",
        "Try region=.",
    ),
    "correlation between": (
        "Neighbours move together, so totals are less sure than stated.",
        "Try neighbours=.",
    ),
}


def write_report(
    results: Any,
    path: str | os.PathLike[str],
    title: str | None,
    previous: Any,
    boundaries: Any,
    by: Any,
    weights: str | None,
    alpha: float,
    cv_threshold: float,
) -> None:
    """See `EBLUPResults.report`."""
    import jinja2

    if Path(path).suffix.lower() not in (".html", ".htm"):
        raise SpecificationError(f"The report {path} must end in .html.")
    panel = results._solution.panel
    if panel.series is not None:
        raise UnsupportedError(
            "The report is of one series, so it does not work with series=. Use to_excel, which "
            "has the same facts, warnings and checks."
        )
    table = flagged(results, results.estimates(alpha=alpha), cv_threshold)
    found = results.diagnostics(cv_threshold, by=by)
    places, warned = (
        decimals(table["estimate"], table["se"]),
        [*results.warnings, *results._advice],
    )
    if "censored" in table and (count := table["censored"].notna().sum()):
        warned.append(
            f"{count:,} direct estimate(s) were published only as a bound, which the model does "
            "not know of. Leave out the figures that are flagged as censored."
        )
    revisions = None if previous is None else _revisions(table, previous)
    page = {
        "title": title or "Small area estimates",
        "facts": facts(results, alpha, cv_threshold, {}),
        "warnings": warned,
        "doubts": _doubts(found.tests, panel) + _surprises(table, found.residuals, revisions),
        "notes": [
            n
            for n in notes(results, results._solution)
            if n.removeprefix("Warning: ") not in warned
        ],
        "gain": gain(table),
        "precision": found.precision,
        "tests": found.tests.dropna(subset="pvalue").assign(failed=lambda t: t["pvalue"] < _LEVEL),
        "outliers": _labelled(found.outliers.head(10)),
        "totals": _totals(results, table, weights, alpha),
        "weights": weights,
        "revisions": revisions,
        "map": None if boundaries is None else _map(results, boundaries),
        "data": _by_area(table, places),
        "level": f"{100 * (1 - alpha):g}%",
    }
    loader = jinja2.FileSystemLoader(Path(__file__).parent)
    templates = jinja2.Environment(loader=loader, autoescape=True, undefined=jinja2.StrictUndefined)
    templates.filters["value"] = lambda x, more=0: "" if pd.isna(x) else f"{x:,.{places + more}f}"
    text = templates.get_template("report.html").render(page)
    with replacing(path) as scratch:
        scratch.write_text(text, encoding="utf-8")


def _doubts(tests: pd.DataFrame, panel: Any) -> list[str]:
    plain = panel.spec.scale is None and np.nanmin(panel.direct) >= 0
    return [
        f"{meaning} {advice}" + f" Try {_FAMILY}." * bool(plain and start == "bias")
        for start, (meaning, advice) in _ADVICE.items()
        if np.any(tests.index.str.startswith(start) & (tests["pvalue"] < _LEVEL))
    ]


def _surprises(table: pd.DataFrame, residuals: pd.Series, revisions: Any) -> list[str]:
    """What no test covers."""
    found, squares = [], float((residuals**2).sum())
    if squares < min(0.7 * len(residuals), chi2.ppf(_LEVEL, max(len(residuals), 1))):
        found.append(
            "The direct estimates vary less than their standard errors say. Check that those are "
            "not margins of error, and give error_acf= if the samples overlap."
        )
    if gain(table).loc["Median standard error", "ratio"] > 0.95:
        found.append("The model is hardly more precise than the survey. Try better covariates.")
    if revisions and revisions["large"] > revisions["cells"] / 2:
        found.append(
            "Most figures moved by more than their standard error since the previous fit. Check "
            "that both are of the same quantity, in the same units."
        )
    return found


def _texts(labels: Any) -> list[str]:
    return [as_text(label) for label in labels]


def _labelled(table: pd.DataFrame) -> pd.DataFrame:
    """With one text for each cell as its index: the area, any name, and the period."""
    parts = [_texts(table.index.get_level_values(i)) for i in range(table.index.nlevels)]
    parts[1:1] = [_texts(table["name"].fillna(""))] if "name" in table else []
    return table.set_axis([", ".join(filter(None, cell)) for cell in zip(*parts, strict=True)])


def _totals(results: Any, table: pd.DataFrame, weights: str | None, alpha: float) -> pd.DataFrame:
    """Each period's weighted mean over the areas that have a direct estimate."""
    panel = results._solution.panel
    share = np.ones(panel.y.shape)
    if weights is not None:
        share = panel.to_cells(columns.numbers(panel.table, weights, "weights="))
    share = np.where(panel.observed, share, 0)
    if np.isnan(share).any():
        raise DataError(
            f"weights={weights!r} is empty at {panel.index(np.isnan(share))[0]}. Fill it in."
        )
    sums = share.sum(axis=0)
    share = share / np.where(sums != 0, sums, np.inf)
    by_cell = pd.Series(share[panel.has_covariates], panel.index(panel.has_covariates))
    totals = results.aggregate(weights=by_cell.loc[table.index], alpha=alpha)
    shown = panel.has_covariates.any(axis=0) & (np.arange(len(sums)) >= results._periods.start)
    totals["direct"] = np.nansum(share * panel.direct, axis=0)[shown]
    totals["direct_se"] = np.sqrt(np.nansum(share**2 * panel.direct_variance, axis=0))[shown]
    return _labelled(totals[sums[shown] != 0])


def _revisions(table: pd.DataFrame, previous: Any) -> dict[str, Any]:
    if not hasattr(previous, "estimates"):
        raise SpecificationError("previous= must be a fit. Open a saved one with sae_ssm.load.")
    before = previous.estimates()[["estimate", "se"]]
    shared = table.index.isin(before.index) if before.index.nlevels == table.index.nlevels else []
    if not np.any(shared):
        raise DataError(
            "previous= has no area and period in common with this fit. Check the labels, and use "
            "append in place of extend."
        )
    both = table[shared].join(before.add_prefix("old_"))
    both["revision"] = both["estimate"] - both["old_estimate"]
    both["size"] = both["revision"].abs() / both["old_se"].where(both["old_se"] > 0)
    return {
        "cells": len(both),
        "mean": both["revision"].mean(),
        "typical": both["revision"].abs().median(),
        "large": int((both["size"] > 1).sum()),
        "largest": _labelled(both.nlargest(10, "size")),
    }


def _map(results: Any, boundaries: Any) -> str:
    from matplotlib.figure import Figure

    figure, image = Figure(figsize=(9, 7), layout="constrained"), io.BytesIO()
    plot_map(results, boundaries, ax=figure.add_subplot())
    figure.savefig(image, format="png", dpi=110, bbox_inches="tight")
    return base64.b64encode(image.getvalue()).decode()


def _by_area(table: pd.DataFrame, places: int) -> dict[str, Any]:
    """For the page's script: each area's code, name, and rows of period, figures and flag."""
    over_time = table.index.nlevels > 1
    periods, labels = (
        pd.factorize(table.index.get_level_values(-1), sort=True) if over_time else (0, [""])
    )
    figures = table[["estimate", "lower", "upper", "direct"]].round(places + 4)
    figures = figures.assign(cv=table["cv"].round(6))
    figures = figures.astype(object).where(np.isfinite(figures), None).assign(flag=table["flag"])
    figures.insert(0, "period", np.broadcast_to(periods, len(table)).astype(object))
    codes, areas = pd.factorize(table.index.get_level_values(0))
    rows: list[list[Any]] = [[] for _ in areas]
    for code, row in zip(codes, figures.to_numpy().tolist(), strict=True):
        rows[code].append(row)
    first = np.unique(codes, return_index=True)[1]
    names = _texts(table["name"].fillna("").iloc[first]) if "name" in table else [""] * len(areas)
    return {
        "places": places,
        "periods": _texts(labels),
        "areas": list(zip(_texts(areas), names, rows, strict=True)),
    }
