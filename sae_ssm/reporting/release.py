"""A release's tables, findings and verdict. Each of its files is a view of these."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from sae_ssm import findings
from sae_ssm.aggregation.overall import overall
from sae_ssm.benchmarking import adjusting
from sae_ssm.checks import event_findings, review
from sae_ssm.exceptions import SpecificationError
from sae_ssm.findings import CAUTION, SERIOUS, Finding
from sae_ssm.reporting import facts, revisions
from sae_ssm.reporting.description import Fitted
from sae_ssm.solving.event_list import DECLARED

#: The key in `attrs` for the mark of the results that made a table.
SOURCE = "made_by"

EVENTS = "shift", "pulse", "shock"
_HEADLINES = {
    "red": "Do not release these figures until the serious points are settled.",
    "amber": "Weigh the cautions before you release these figures.",
    "green": "The checks found nothing wrong with the model.",
}


class Release:
    """`tables` hold the ``estimates``, made with the options `errors`, and any others.

    `by` gives regions whose totals are published, and `origin` more facts of how it was made.
    """

    def __init__(
        self,
        results: Fitted,
        tables: Mapping[str, pd.DataFrame],
        alpha: float,
        cv_threshold: float,
        errors: Mapping[str, Any],
        previous: Fitted | None = None,
        by: Any = None,
        origin: Mapping[str, str] | None = None,
    ) -> None:
        if not cv_threshold > 0:
            raise SpecificationError(
                f"cv_threshold={cv_threshold!r} must be a fraction, such as 0.2."
            )
        self.results, self.tables = results, dict(tables)
        self.alpha, self.cv_threshold, self.errors = alpha, cv_threshold, errors
        self.origin, self.panel = origin or {}, results.description.panel
        #: How a remedy is put for this user, who may have flags in place of arguments.
        self.spelling: Callable[[str], str] = str
        self.revisions = None
        self._own = list(self._foreign_tables())
        if previous is not None:
            self.revisions = revisions.table(tables["estimates"], previous, errors)
            self._own += revisions.findings(results, previous, self.revisions)
        with findings.collecting() as found:
            self.checks = results.diagnostics(cv_threshold, by=by)
        self._own += found + review.of_published_regions(self.checks, self.panel) * (by is not None)

    def _foreign_tables(self) -> Iterator[Finding]:
        fit, _, totals = self.results.description.source.partition(" ")
        remedy = "Make it again from these results. If it is meant for comparison, clear its attrs."
        for name, table in self.tables.items():
            other, _, its_totals = str(getattr(table, "attrs", {}).get(SOURCE, "")).partition(" ")
            if other and other != fit:
                message = f"The table {name!r} is from another fit than the estimates."
                yield Finding(CAUTION, "table", message, remedy)
            elif other and its_totals != totals:
                message = (
                    f"The table {name!r} is not benchmarked as the estimates are, so the two do "
                    "not agree."
                )
                yield Finding(SERIOUS, "table", message, remedy)

    def add(self, more: Iterable[Finding]) -> None:
        self._own += more

    @property
    def findings(self) -> list[Finding]:
        of_tables = (f for table in self.tables.values() for f in findings.carried_by(table))
        found = findings.distinct([*self.results.description.findings(), *self._own, *of_tables])
        return [replace(finding, remedy=self.spelling(finding.remedy)) for finding in found]

    @property
    def verdict(self) -> str:
        return findings.verdict(self.findings)

    @property
    def headline(self) -> str:
        return _HEADLINES[self.verdict]

    @property
    def tests(self) -> pd.DataFrame:
        return review.judged(self.checks.tests, self.findings)

    def overall(self, weights: str | None) -> pd.DataFrame:
        with findings.collecting(quiet=True):  # the areas differ between periods by design
            return overall(
                self.results.description.cells("smoothed", self.results.description.mse),
                weights,
                self.alpha,
            )

    @cached_property
    def facts(self) -> pd.Series:
        """What was fitted, on what, and how the tables were made."""
        rows = facts.of_model(self.results) | {
            "Estimates": self.errors.get("information_set", "smoothed"),
            "Mean squared errors": (self.errors.get("mse") or self.results.description.mse).replace(
                "_", " "
            ),
            "Interval level": f"{100 * (1 - self.alpha):g}%",
            "Flags": "predicted only: no direct estimate was used. censored: it was only a bound. "
            "set aside: it was declared wrong. outlier: it is far from the model, and may be a "
            "slip. shift, pulse, shock: an event then. high CV: the standard error is over "
            f"{100 * self.cv_threshold:g}% of the estimate.",
        }
        if self.errors.get("mse") == "bootstrap":
            seed, count = self.errors.get("rng"), self.errors.get("replicates", 200)
            rows["Mean squared errors"] += f", {count} replicates, seed {seed!r}"
        rows |= facts.to_repeat(self.results) | dict(self.origin)
        return pd.Series(rows, name="value").rename_axis("item")

    @property
    def notes(self) -> list[str]:
        return self.results.description.notes()

    @cached_property
    def estimates(self) -> pd.DataFrame:
        """With a column that says which need care."""
        panel, table, residuals = self.panel, self.tables["estimates"], self.checks.residuals
        far = table.index.isin(residuals.index[review.outlying(residuals)])
        kinds = {kind: np.zeros(len(table), bool) for kind in ("set aside", "outlier", *EVENTS)}
        for event in self.results.description.events():
            kind = "outlier" if event_findings.may_be_slip(panel, event) else event.kind
            kind = "set aside" if (kind, event.origin) == ("outlier", DECLARED) else kind
            kinds[kind] |= table.index.isin(panel.layout.index(event.cells(panel)))
        kinds["outlier"] |= far & ~np.any([*kinds.values()], axis=0)
        marks = {
            "predicted only": ~table.index.isin(
                panel.layout.index(panel.rows.sampled | panel.obs.is_census)
            ),
            "censored": pd.notna(table.get("censored", np.full(len(table), None))),
            **kinds,
            "high CV": table["cv"] > self.cv_threshold,
            "no estimate": table["estimate"].isna(),
        }
        words, on = np.array(list(marks)), np.column_stack(list(marks.values()))
        return table.assign(flag=[", ".join(words[row]) for row in on])

    @cached_property
    def benchmarks(self) -> pd.DataFrame | None:
        """Each total, beside the figure before and after benchmarking."""
        if not self.results.description.benchmarks:
            return None
        with findings.collecting(quiet=True):
            cells = self.results.description.cells(
                self.errors.get("information_set", "smoothed"), "naive"
            )
        return adjusting.account(cells, self.results.description.benchmarks)

    def details(self) -> dict[str, pd.DataFrame]:
        """The tables that describe the fit, under the names in `DETAILS`."""
        results, limits = self.results, self.results.conf_int(self.alpha)
        params = {
            "estimate": results.params,
            "se": results.bse,
            "lower": limits[0],
            "upper": limits[1],
        }
        information_set = self.errors.get("information_set", "smoothed")
        tables = {
            "benchmarks": self.benchmarks,
            "revisions": self.revisions,
            "parameters": pd.DataFrame(params).rename_axis("parameter"),
            "coefficients": results.coefficients(information_set, self.alpha),
            "diagnostics": self.checks.tests.rename_axis("check"),
            "outliers": self.checks.outliers,
            "selection": results.selection,
            "biases": results.biases() if self.panel.spec.breaks or self.panel.spec.bias else None,
            "events": results.events.set_index("kind") if len(results.events) else None,
            "findings": findings.table(self.findings).set_index("severity"),
        }
        return {name: table for name, table in tables.items() if table is not None}
