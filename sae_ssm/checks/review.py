"""Judge a fit's checks by the harm to its published figures, and say what to try.

With thousands of estimates any test fails, so a p-value only says that a departure is real. Its
severity comes from how many of the 95% intervals it would leave covering.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from sae_ssm.aggregation import dependence
from sae_ssm.checks import cautions, event_findings, lookout, residual_tests, rivals, slips
from sae_ssm.data.panel import Panel
from sae_ssm.exceptions import SAEError, first_few
from sae_ssm.findings import CAUTION, NOTE, SERIOUS, Finding, collecting
from sae_ssm.linalg import Array
from sae_ssm.solving.averaging import poor_weights
from sae_ssm.solving.cells import Cells
from sae_ssm.solving.event_list import IGNORED, Event
from sae_ssm.solving.solution import Solution
from sae_ssm.tables.labels import place

#: A check fails below this p-value, which is strict because there are several.
LEVEL = 0.001
#: The kinds of finding that each check can lead to, by the start of its name.
_KINDS = {
    "normality": ("outlier", "shift", "shock", "normality"),
    "serial": ("movement", "passing", "overlap", "scatter", "method"),
    "unequal variance over": ("periods", "shock", "method"),
    "unequal variance by": ("sizes", "overlap", "scatter", "method"),
    "goodness": ("errors", "overlap", "scatter", "method"),
    "bias": ("bias",),
    "correlation within": ("regions",),
    "correlation between": ("correlation",),
}
_WITHIN, _MOST_OUTLIERS = "correlation within ", 5


def review(solution: Solution, periods: slice) -> list[Finding]:
    """The findings of all the checks that are too slow, or too strict, to run with every fit."""
    try:
        with collecting(quiet=True), np.errstate(all="ignore"):
            return _checked(solution, periods)
    except (SAEError, np.linalg.LinAlgError) as error:
        return [Finding(CAUTION, "unchecked", "The model could not be checked.", str(error))]


def _checked(solution: Solution, periods: slice) -> list[Finding]:
    found = [] if lookout.is_urgent(solution) else event_findings.about(solution, warns=False)
    found += slips.about(solution.of_slot())
    said, best = {finding.kind for finding in solution.panel.findings}, solution
    with suppress(SAEError):  # a rival that cannot be fitted is no evidence
        found += filter(None, [rivals.overlap(solution) if solution.has_blocks else None])
    with suppress(SAEError):
        if better := solution.has_blocks and rivals.reml(solution):
            found, best = [*found, better[0]], better[1]
    events = lookout.events(solution)
    calm = all(event.origin != IGNORED for event in events)  # an event would pass for one
    with suppress(SAEError):
        if calm and solution.has_blocks and (passing := rivals.passing(solution)):
            found.append(replace(passing, warning=None))
    solution, best = solution.of_slot(), best.of_slot()
    if solution.panel.obs.is_selected:
        return found
    cells = solution.cells("smoothed", None, periods)
    found += poor_weights(solution.points) if cells.mixture else []
    # A poor moment fit is one finding. Its residuals would make it several.
    own = cells if best is solution else best.cells("smoothed", "naive", cells.periods)
    checks = residual_tests.diagnose(best, own, 0.2, 3.0, 2, 0, None, None)
    said |= {finding.kind for finding in found}
    return found + list(_Review(solution, cells, checks, said, events).findings())


def _about(coverage: float) -> str:
    return f"about {100 * coverage:.0f}%"


class _Review:
    """`said` holds the kinds of finding so far, which may explain a check that fails."""

    def __init__(
        self,
        solution: Solution,
        cells: Cells,
        checks: residual_tests.Diagnostics,
        said: set[str],
        events: list[Event],
    ) -> None:
        self.solution, self.panel, self.cells, self.said = solution, solution.panel, cells, said
        self.tests, self.residuals = checks.tests, np.full(cells.mse.shape, np.nan)
        self.residuals[cells.shown] = checks.residuals.reindex(self.panel.layout.index(cells.shown))
        self.events = [event for event in events if event.origin == IGNORED]
        # An outlier is a finding of its own, and must not pass for any other.
        self.squares = np.minimum(self.residuals**2, 16)

    def findings(self) -> Iterator[Finding]:
        if np.isnan(self.residuals).all():
            return
        yield from self.outliers()
        yield from self.periods()
        explained = self.said & {"overlap", "scatter", "passing"}
        steps: dict[str, Callable[[Any], Iterator[Finding]]] = {
            "bias": self.bias,
            "correlation within": self.regions,
            "correlation between": self.neighbours,
        }
        if not explained:
            steps |= {"serial": self.movement, "unequal variance by": self.sizes}
            yield from self.errors()
        for start, step in steps.items():
            failed = self.tests.index.str.startswith(start) & (self.tests["pvalue"] < LEVEL)
            for test in self.tests[failed].itertuples():
                yield from step(test)
        yield from self.gain()

    def untried(self, *remedies: tuple[str, str]) -> str:
        """The remedies, each under its option, that are not in the model and were not weighed."""
        return " ".join(text for option, text in remedies if not self.solution.tried(option))

    def outliers(self) -> Iterator[Finding]:
        panel, cells, size = self.panel, self.cells, np.nan_to_num(np.abs(self.residuals))
        far = outlying(size)
        for event in self.events:  # each has its finding, and leaves a trail in the residuals
            trail = event.cells(panel)
            far &= ~(np.maximum.accumulate(trail, axis=1) if event.is_own else trail)
        # How far each direct estimate pulls its own figure, in that figure's standard errors.
        with np.errstate(divide="ignore", invalid="ignore"):
            weight = np.clip(cells.mse / panel.obs.variance_at(cells.estimate), 0, 0.9)
            influence = (
                np.abs(panel.obs.direct - cells.estimate)
                * weight
                / (1 - weight)
                / np.sqrt(cells.mse)
            )
        worst = np.argsort(-size, axis=None)[: min(far.sum(), _MOST_OUTLIERS)]
        for cell in zip(*np.unravel_index(worst, far.shape), strict=True):
            index = panel.layout.index(
                np.arange(far.size).reshape(far.shape) == np.ravel_multi_index(cell, far.shape)
            )
            moved = float(np.nan_to_num(influence[cell], posinf=0))
            yield Finding(
                SERIOUS
                if size[cell] > 8 and moved > 4
                else CAUTION
                if moved > 1 or size[cell] > 6
                else NOTE,
                "outlier",
                f"The direct estimate for {panel.layout.listed(index)}, "
                f"{panel.obs.direct[cell]:.4g}, is {size[cell]:.0f} standard errors from what the "
                "model expects. If it is wrong, it has moved that figure, "
                f"{cells.estimate[cell]:.4g}, by about {moved:.1f} of its standard errors; if it "
                "is right, the figure may not have followed it far enough.",
                "Check it against its source. If it is wrong, declare it an outlier in events=.",
                *place(index),
            )
        far.flat[worst] = False
        if far.any():
            index = panel.layout.index(far)
            message = f"{len(index):,} more direct estimate(s) are far from the model: "
            message += f"{panel.layout.listed(index)}."
            many = far.sum() > 0.005 * np.count_nonzero(size)
            yield Finding(CAUTION if many else NOTE, "outlier", message, "", *place(index))
        elif not (len(worst) or self.events) and self.tests.loc["normality", "pvalue"] < LEVEL:
            share = np.mean(size[size > 0] < 1.96)
            message = (
                f"The residuals are not quite normal, though none stands out: {100 * share:.0f}% "
                "lie within their 95% limits."
            )
            yield Finding(rivals.severity(share), "normality", message)

    def periods(self) -> Iterator[Finding]:
        """Periods in which the areas moved far more than in the rest."""
        ratio, chance = lookout.roughness(self.residuals)
        named = [event.period for event in self.events if event.kind == "shock"]
        chance[named] = 1
        if (rough := (chance < LEVEL) & (ratio > 1.15)).any():
            times, coverage = self.panel.times[rough], dependence.coverage_at(ratio[rough].max())
            yield Finding(
                rivals.severity(coverage if ratio[rough].max() > 2.5 else max(coverage, 0.85)),
                "periods",
                f"In {first_few(times)} the direct estimates stray from the model up to "
                f"{np.sqrt(ratio[rough].max()):.1f} times as far as it expects. If the areas "
                f"really moved so much, as few as {100 * coverage:.0f}% of the 95% intervals then "
                "cover.",
                "Look for a change in the survey then, or for an event. "
                + self.untried(("robust", "Pass robust=True."), ("spread", "Try spread=True.")),
                *place(times),
            )
        elif not named and self.tests.loc["unequal variance over time", "pvalue"] < LEVEL:
            message = "The model fits some periods a little better than others, but none badly."
            yield Finding(NOTE, "periods", message)

    def errors(self) -> Iterator[Finding]:
        count, total = np.sum(~np.isnan(self.squares)), np.nansum(self.residuals**2)
        if total < min(0.7 * count, stats.chi2.ppf(LEVEL, count)):
            yield Finding(
                CAUTION,
                "errors",
                "The direct estimates vary less than their standard errors say: "
                f"{np.sqrt(total / count):.2f} times as much.",
                "Check that those are not margins of error. "
                + self.untried(("error_acf", "If the samples overlap, give error_acf=.")),
            )
        elif self.tests.loc["goodness of fit (Brown)", "pvalue"] < LEVEL:
            message = "The estimates are further from the direct ones than the errors allow."
            severity = rivals.severity(dependence.coverage_at(total / count))
            yield Finding(severity, "errors", message, "Check the standard errors.")

    def movement(self, test: Any) -> Iterator[Finding]:
        correlations = residual_tests.autocorrelations(self.residuals, 2)[0]
        size = correlations[np.abs(correlations).argmax()]
        remedy = self.untried(
            ("select", "Let the package choose how areas move. Use select."),
            ("trend", "Add trend=True."),
            ("ar1", "Add AR1() to effects=."),
        )
        if self.solution.tried("error_acf"):
            remedy = (
                f"Check the overlap that was given against the survey's design. {remedy}".strip()
            )
        yield Finding(
            CAUTION if abs(size) > 0.1 else NOTE,
            "movement",
            "Areas move over time in a way that the model misses: its errors in nearby periods "
            f"have a correlation of {size:.2f}. That bears most on changes and forecasts.",
            remedy,
        )

    def sizes(self, test: Any) -> Iterator[Finding]:
        seen = ~np.isnan(self.squares)
        order = np.argsort(self.panel.obs.variance[seen], kind="stable")
        large, _, small = (part.mean() for part in np.array_split(self.squares[seen][order], 3))
        coverage, family = (
            dependence.coverage_at(max(large, small)),
            self.panel.obs.family is not None,
        )
        remedy = self.untried(
            *[("n", "Give the sample sizes too. Pass them as n=.")]
            * (family and self.panel.spec.precision is not None),
            ("size", "Let the areas' variances depend on their sizes. Pass those as size=."),
        )
        yield Finding(
            rivals.severity(max(coverage, 0.85)),
            "sizes",
            f"The model fits the areas with the {'largest' if large > small else 'smallest'} "
            f"samples less well than the rest: {_about(coverage)} of their 95% intervals would "
            "cover.",
            remedy,
        )

    def bias(self, test: Any) -> Iterator[Finding]:
        """The statistic is about the sum of the squared biases, each over its sampling variance."""
        panel, seen = self.panel, ~np.isnan(self.residuals) & (self.cells.mse > 0)
        gain = np.median(panel.obs.direct_variance[seen] / self.cells.mse[seen])
        size = np.sqrt(max(float(test.statistic - test.df), 0) / seen.sum() * gain)
        coverage = float(stats.norm.cdf(1.96 - size) - stats.norm.cdf(-1.96 - size))
        yield Finding(
            rivals.severity(coverage),
            "bias",
            "The estimates differ from the direct ones in a systematic way, by about "
            f"{size:.1f} of their standard errors: {_about(coverage)} of the 95% intervals would "
            "cover.",
            "Try more covariates, or a curve in one of them. "
            + cautions.remedy_for_bias(panel, panel.obs.direct[seen]) * (panel.spec.scale is None),
        )

    def regions(self, test: Any) -> Iterator[Finding]:
        name = test.Index.removeprefix(_WITHIN)
        small = f"The areas of each {name!r} move together a little more than the model allows for."
        yield dependence.of_regions(test, name, self.panel, False) or Finding(
            NOTE, "regions", small
        )

    def neighbours(self, test: Any) -> Iterator[Finding]:
        graph = self.panel.grouping.graph
        assert graph is not None
        periods = np.mean(np.sum(~np.isnan(self.residuals), axis=1))
        size = test.statistic / np.sqrt(graph.adjacency.nnz * periods / 2)
        yield Finding(
            CAUTION if size > 0.1 else NOTE,
            "correlation",
            f"Neighbours' errors have a correlation of {size:.2f} that the model misses, so totals "
            "over adjoining areas are less sure than stated.",
            self.untried(("select", "Let the package choose how neighbours move. Use select.")),
        )

    def gain(self) -> Iterator[Finding]:
        seen = ~np.isnan(self.residuals) & (self.panel.obs.direct_variance > 0)
        variances: tuple[Array, ...] = self.cells.mse[seen], self.panel.obs.direct_variance[seen]
        if seen.any() and np.median(variances[0]) > 0.9 * np.median(variances[1]):
            message = "The model is hardly more precise than the survey."
            yield Finding(NOTE, "gain", message, "Try better covariates.")


def outlying(residuals: Any) -> Array:
    """Which standardised residuals chance would give in under one fit of a thousand."""
    size = np.nan_to_num(np.abs(np.asarray(residuals)))
    return np.asarray(size > stats.norm.isf(LEVEL / 2 / max(int(np.count_nonzero(size)), 1)))


def of_published_regions(checks: residual_tests.Diagnostics, panel: Panel) -> list[Finding]:
    rows = checks.tests[checks.tests.index.str.startswith(_WITHIN)].itertuples()
    found = (dependence.of_regions(r, r.Index.removeprefix(_WITHIN), panel, True) for r in rows)
    return list(filter(None, found))


def judged(tests: pd.DataFrame, findings: list[Finding]) -> pd.DataFrame:
    """The checks that were made, each with the worst severity that its failure led to."""
    results = []
    for name, pvalue in (tests := tests.dropna(subset="pvalue"))["pvalue"].items():
        kinds = next(kinds for start, kinds in _KINDS.items() if str(name).startswith(start))
        worst = next((f.severity for f in findings if f.kind in kinds), NOTE)
        results.append("passes" if pvalue >= LEVEL else "little harm" if worst == NOTE else worst)
    return tests.assign(result=results)
