"""One self-contained page, for the person who must approve a release."""

from __future__ import annotations

import base64
import io
import os
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from sae_ssm.exceptions import SpecificationError
from sae_ssm.files.write import decimals, replacing
from sae_ssm.findings import collecting
from sae_ssm.reporting.plot_maps import plot_map
from sae_ssm.reporting.plot_overall import plot_overall
from sae_ssm.reporting.release import Release
from sae_ssm.reporting.summary import gain
from sae_ssm.tables.labels import as_text


class Report:
    """Making one draws its pictures, and adds what they warn of to the release's findings."""

    def __init__(
        self, release: Release, title: str | None, boundaries: Any, weights: str | None
    ) -> None:
        self.release, self.title = release, title or "Small area estimates"
        results, panel = release.results, release.panel
        named = [b.weights for b in results.description.benchmarks if isinstance(b.weights, str)]
        self.weights = weights if weights is not None else next(iter(named), None)
        overall = release.overall(self.weights)
        with collecting() as found:
            self.parts = [
                self._part(overall, label, boundaries) for label in panel.layout.series_labels
            ]
        release.add(found)

    def _part(self, overall: pd.DataFrame, series: Any, boundaries: Any) -> dict[str, Any]:
        """What the page shows of one series."""
        release, panel = self.release, self.release.panel
        table, chart, drawn = panel.layout.in_series(release.estimates, series), None, None
        if series is not None:
            overall = (
                overall.xs(series, level="series")
                if overall.index.nlevels > 1
                else overall.loc[[series]]
            )
        if len(overall) > 1:
            number = panel.layout.series_labels.index(series)
            events = [
                e
                for e in release.results.description.events()
                if len(e.areas) == len(panel.areas) and (e.kind == "shock" or e.series == number)
            ]
            chart = _picture(
                (5.6, 3.3), lambda ax: plot_overall(ax, overall, panel, release.alpha, events)
            )
        if boundaries is not None:
            drawn = _picture(
                (8, 6.4), lambda ax: plot_map(release.results, boundaries, series=series, ax=ax)
            )
        return {
            "series": series,
            "places": decimals(table["estimate"], table["se"]),
            "gain": gain(table),
            "meeting": int(np.sum(table["cv"] <= release.cv_threshold)),
            "cells": len(table),
            "direct": _direct_meeting(table, release.cv_threshold),
            "overall": _labelled(overall.iloc[::-1]),
            "chart": chart,
            "map": drawn,
        }

    def write(self, path: str | os.PathLike[str]) -> None:
        import jinja2

        if Path(path).suffix.lower() not in (".html", ".htm"):
            raise SpecificationError(f"The report {path} must end in .html.")
        release, benchmarks, revisions = (
            self.release,
            self.release.benchmarks,
            self.release.revisions,
        )
        places = {part["series"]: part["places"] for part in self.parts}
        if benchmarks is not None and "time" in benchmarks.index.names:
            latest = release.panel.times.get_indexer(benchmarks.index.get_level_values("time"))
            benchmarks = benchmarks.iloc[np.argsort(-latest, kind="stable")]
        page = {
            "title": self.title,
            "verdict": release.verdict,
            "headline": release.headline,
            "findings": release.findings,
            "facts": release.facts,
            "notes": release.notes,
            "parts": self.parts,
            "weights": self.weights,
            "threshold": f"{100 * release.cv_threshold:g}%",
            "tests": release.tests,
            "outliers": _labelled(release.checks.outliers.head(10), places),
            "benchmarks": None if benchmarks is None else _labelled(benchmarks, places),
            "events": _events(release.results.events),
            "measures": release.panel.spec.measures,
            "scale": release.panel.spec.scale,
            "revisions": revisions,
            "largest": None
            if revisions is None
            else _labelled(revisions.nlargest(10, "size"), places),
            "data": _by_area(release.estimates, places),
            "level": f"{100 * (1 - release.alpha):g}%",
        }
        loader = jinja2.FileSystemLoader(Path(__file__).parent)
        templates = jinja2.Environment(
            loader=loader, autoescape=True, undefined=jinja2.StrictUndefined
        )
        templates.filters["value"] = lambda x, digits: "" if pd.isna(x) else f"{x:,.{digits}f}"
        templates.filters["digits"] = lambda x: (
            f"{x:,.{0 if abs(x) >= 100 else 2}f}"
            if np.isfinite(x) and abs(x) >= 0.1
            else f"{x:.2g}".replace("nan", "")
        )
        text = templates.get_template("report.html").render(page)
        with replacing(path) as scratch:
            scratch.write_text(text, encoding="utf-8")


def _events(table: pd.DataFrame) -> pd.DataFrame:
    """With its place and its period as text."""
    places = table.filter(["area", "name", "region", "series"]).to_numpy().tolist()
    where = [", ".join(_texts(x for x in row if x is not None)) for row in places]
    everyone = table["area"].isna() & table["region"].isna()
    where = [
        ", ".join(filter(None, ["all areas" * x, w])) for x, w in zip(everyone, where, strict=True)
    ]
    return table.assign(
        place=where, period=["" if t is None else as_text(t) for t in table["time"]]
    )


def _direct_meeting(table: pd.DataFrame, threshold: float) -> tuple[int, int]:
    """How many direct estimates have a CV within the threshold, and how many there are."""
    known = table.dropna(subset=["direct", "direct_se"])
    exact = (known["direct_se"] == 0) & (known["se"] == 0)  # a family takes no 0 for exact
    within = (known["direct_se"] > 0) & (known["direct_se"] <= threshold * known["direct"].abs())
    return int(np.sum(within | exact)), len(known)


def _picture(size: tuple[float, float], draw: Callable[[Any], Any]) -> str:
    from matplotlib.figure import Figure  # slow to import, and needs no screen

    figure, image = Figure(figsize=size, layout="constrained"), io.BytesIO()
    draw(figure.add_subplot())
    figure.savefig(image, format="png", dpi=170, bbox_inches="tight")
    return base64.b64encode(image.getvalue()).decode()


def _texts(labels: Any) -> list[str]:
    return [as_text(label) for label in labels]


def _labelled(table: pd.DataFrame, places: dict[Any, int] | None = None) -> pd.DataFrame:
    """With one text for each cell as its index, and the decimal `places` of its series."""
    index = table.index
    parts = [_texts(index.get_level_values(i)) for i in range(index.nlevels)]
    parts[1:1] = [_texts(table["name"].fillna(""))] if "name" in table else []
    if places is not None:
        series = (
            index.get_level_values("series") if "series" in index.names else [None] * len(index)
        )
        table = table.assign(places=[places[label] for label in series])
    return table.set_axis([", ".join(filter(None, cell)) for cell in zip(*parts, strict=True)])


def _by_area(table: pd.DataFrame, places: dict[Any, int]) -> dict[str, Any]:
    """For the page's script: each area's code, name, decimal places, and rows of period, figures
    and flag. With several series, an area comes once for each."""
    index, over_time = table.index, "time" in table.index.names
    periods, labels = (
        pd.factorize(index.get_level_values("time"), sort=True) if over_time else (0, [""])
    )
    figures = table[["estimate", "lower", "upper", "direct"]].round(max(places.values()) + 4)
    figures = figures.assign(cv=table["cv"].round(6))
    figures = figures.astype(object).where(np.isfinite(figures), None).assign(flag=table["flag"])
    figures.insert(0, "period", np.broadcast_to(periods, len(table)).astype(object))
    codes = (index.droplevel("time") if over_time else index).factorize()[0]
    first = np.unique(codes, return_index=True)[1]
    rows: list[list[Any]] = [[] for _ in first]
    for code, row in zip(codes, figures.to_numpy().tolist(), strict=True):
        rows[code].append(row)
    areas = _texts(index.get_level_values(0)[first])
    names = _texts(table["name"].fillna("").iloc[first]) if "name" in table else [""] * len(first)
    series = (
        index.get_level_values("series")[first] if "series" in index.names else [None] * len(first)
    )
    return {
        "periods": _texts(labels),
        "areas": [
            [area, name, own, "" if label is None else as_text(label), places[label]]
            for area, name, own, label in zip(areas, names, rows, series, strict=True)
        ],
    }
