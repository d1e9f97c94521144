"""What to say of each event."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from sae_ssm.aggregation import dependence
from sae_ssm.checks import lookout, rivals
from sae_ssm.data.panel import Panel
from sae_ssm.exceptions import first_few
from sae_ssm.findings import CAUTION, NOTE, SERIOUS, Finding
from sae_ssm.solving.event_list import DECLARED, FOUND, IGNORED, Event
from sae_ssm.solving.solution import Solution
from sae_ssm.tables.labels import as_text, place

#: So many events of one sort get a finding each, and the rest one between them.
_MOST = 5
_ROBUST = "Let the model allow for such events. Pass robust=True, or declare it in events=."
_SETTLE = (
    "Check it against its source. Then declare it in events=, as an outlier if it is wrong, and "
    "otherwise as a pulse or a shift."
)


def about(solution: Solution, warns: bool) -> list[Finding]:
    """With `warns`, those that may make the figures wrong are warnings too."""
    panel, events = solution.panel, lookout.events(solution)
    found = list(_of_shocks(solution, [event for event in events if event.kind == "shock"]))
    events = sorted((e for e in events if e.kind != "shock"), key=lambda e: -_strength(e))
    slips = [event for event in events if may_be_slip(panel, event)]
    others = [event for event in events if not may_be_slip(panel, event)]
    found += _each(
        panel, slips, [_of_slip(solution, event) for event in slips[:_MOST]], "may be slips"
    )
    for origin, words in (
        (IGNORED, "are not allowed for"),
        (FOUND, "were found"),
        (DECLARED, "were declared"),
    ):
        some = [event for event in others if event.origin == origin]
        some.sort(key=lambda event: len(event.areas) < len(panel.areas))
        found += _each(panel, some, [_of_move(panel, event) for event in some[:_MOST]], words)
    for event, period in lookout.misdated(solution):
        message = (
            f"The shift that is declared for {_who(panel, event)}{_when(panel, event)} fits the "
            f"data far better in {as_text(panel.times[period])}. The figures between the two may "
            "be wrong."
        )
        remedy = "Check its time, which is the first period at the new level."
        found.append(Finding(CAUTION, "date", message, remedy, *_place(panel, event)))
    return [replace(f, warning=f.text) if warns and _is_fault(f) else f for f in found]


def _is_fault(finding: Finding) -> bool:
    """A fit that has found an event and allows for it is sound, though the user should know."""
    return finding.severity != NOTE and finding.kind != FOUND


def may_be_slip(panel: Panel, event: Event) -> bool:
    """An evident event that rests on one estimate, and that the user has not declared."""
    if event.origin == DECLARED or not event.is_own or event.probability <= lookout.EVIDENT:
        return False
    counts = panel.rows.of("observed").sum(axis=0)[event.cells(panel).any(axis=1)][0]
    rows = counts[event.period :].sum() if event.kind == "shift" else counts[event.period]
    return event.kind == "outlier" or bool(rows == 1)


def _strength(event: Event) -> float:
    return float(np.nan_to_num(abs(event.size) / max(event.se, 1e-300)))


def _each(panel: Panel, events: list[Event], first: list[Finding], words: str) -> list[Finding]:
    if not (rest := events[len(first) :]):
        return first
    where = first_few(f"{_who(panel, event)}{_when(panel, event)}" for event in rest)
    message = f"{len(rest):,} more event(s) {words}: {where}."
    index = panel.layout.index(np.any([event.cells(panel) for event in rest], axis=0))
    remedy = "The table of events lists them all." * (first[-1].severity != NOTE)
    return [*first, Finding(first[-1].severity, first[-1].kind, message, remedy, *place(index))]


def _who(panel: Panel, event: Event) -> str:
    which = panel.layout.named_series[event.series][1]
    if event.is_own:
        return f"area {panel.layout.listed(panel.areas[event.areas])}{which}"
    if event.by is None:
        return f"all areas{which}"
    return f"the {event.by} {as_text(panel.grouping.regions[event.by][1][event.region])}{which}"


def _when(panel: Panel, event: Event) -> str:
    return "" if panel.spec.time is None else f" in {as_text(panel.times[event.period])}"


def _place(panel: Panel, event: Event) -> tuple[object, object]:
    area, time = place(panel.layout.index(event.cells(panel)))
    if event.by is not None:
        return panel.grouping.regions[event.by][1][event.region], time
    return area if event.is_own else None, time


def _of_slip(solution: Solution, event: Event) -> Finding:
    panel = solution.panel
    cell, kinds = event.cells(panel), panel.layout.kinds
    direct = panel.rows.published[cell]
    which = kinds.label(event.slot) if kinds and event.kind == "outlier" else ""
    if event.kind == "outlier":
        direct = panel.rows.slots[event.slot].direct[cell]
    value = f", {direct[0]:.4g}," * bool(np.isfinite(direct[0]))
    if event.origin == IGNORED:
        effect = (
            "The model takes it for an ordinary value, and so its figures may be wrong either way."
        )
    elif event.kind == "outlier":
        effect = "The model takes it as more likely wrong than not."
    else:
        effect = "The model takes it as more likely real than not."
    message = (
        f"The direct estimate{which} for {_who(panel, event)}{_when(panel, event)}{value} is far "
        f"{'above' if event.size > 0 else 'below'} what the other data suggest. It may be a slip "
        f"or a real event, which they cannot tell apart. {effect}"
    )
    remedy = _SETTLE + " To have such values weighed at once, pass robust=True." * (
        event.origin == IGNORED
    )
    return Finding(SERIOUS, "outlier", message, remedy, *_place(panel, event))


def _size(panel: Panel, event: Event) -> str:
    """As a reader would think of it."""
    if panel.spec.scale in ("log", "logit"):
        odds = " in the odds" * (panel.spec.scale == "logit")
        return f"{100 * np.expm1(min(event.size, 50)):+,.0f}%{odds}"
    return f"{event.size:+.3g}" + " on the arcsine scale" * (panel.spec.scale is not None)


def _if_redesign(panel: Panel, event: Event) -> str:
    starts = panel.times[event.period : event.period + 1 + (event.kind == "pulse")]
    starts = [t if isinstance(t, int) else as_text(t) for t in starts.tolist()]
    return f"If it did, pass breaks={starts}."


def _of_move(panel: Panel, event: Event) -> Finding:
    who, when, where = _who(panel, event), _when(panel, event), _place(panel, event)
    what = f"a {event.kind} of {_size(panel, event)} for {who}{when}"
    if event.kind == "outlier":
        what = f"an outlier for {who}{when}"
    if event.origin == DECLARED:
        used = "sets aside" if event.kind == "outlier" else "allows for"
        return Finding(NOTE, "declared", f"As declared, the model {used} {what}.", "", *where)
    if not event.is_own and event.by is None:
        message = (
            f"There is a jump of {_size(panel, event)} for {who}{when}. It may be a real event, or "
            "a redesign of the survey, across which no change is real."
        )
        remedy = (
            f"Find out whether the survey changed then. {_if_redesign(panel, event)} If not, "
            f"declare the {event.kind} in events=, with no area."
        )
        return Finding(CAUTION, "jump", message, remedy, *where)
    if event.origin == FOUND:
        message = (
            f"The model allows for {what}, with a probability of {event.probability:.0%}. Its "
            "size and its date rest on few estimates, and so do the changes around then."
        )
        remedy = "Find out what happened, and when. Then declare it in events=."
        return Finding(CAUTION, FOUND, message, remedy, *where)
    message = (
        f"There is evidently {what}. The model smooths it away, so the figures and changes "
        "around then are wrong there, and their intervals too short."
    )
    return Finding(CAUTION, event.kind, message, _ROBUST, *where)


def _of_shocks(solution: Solution, shocks: list[Event]) -> Iterator[Finding]:
    panel = solution.panel
    if solution.fit.method == "moments" and any(event.origin != IGNORED for event in shocks):
        message = "The method of moments serves badly across a shock, and may leave false events."
        yield Finding(CAUTION, "method", message, "Fit by REML. Use fit(method='reml').")
    for origin in dict.fromkeys(event.origin for event in shocks):
        some = [event for event in shocks if event.origin == origin]
        periods = [event.period for event in some]
        times, where = first_few(map(as_text, panel.times[periods])), place(panel.times[periods])
        if origin == IGNORED:
            ratio = lookout.roughness(solution.plain_residuals())[0][periods].max()
            coverage = dependence.coverage_at(ratio)
            message = (
                f"In {times} the direct estimates stray from the model up to {np.sqrt(ratio):.1f} "
                "times as far as it expects. If the areas really moved so much, as few as "
                f"{100 * coverage:.0f}% of the 95% intervals then cover."
            )
            severity = rivals.severity(coverage if ratio > 2.5 else max(coverage, 0.85))
            remedy = f"Look for a change in the survey then, or for an event. {_ROBUST}"
            yield Finding(
                CAUTION if severity == NOTE else severity, "shock", message, remedy, *where
            )
            continue
        message = (
            f"The model allows for a shock in {times}, when the areas' steps were up to "
            f"{np.sqrt(max(event.size for event in some)):.1f} times their usual size."
        )
        if origin == DECLARED:
            yield Finding(NOTE, "declared", message, "", *where)
        else:
            message += " If the survey changed then, those moves are not real."
            remedy = (
                f"Find out whether the survey changed. {_if_redesign(panel, some[0])} If the "
                "shock is real, declare it in events=."
            )
            yield Finding(CAUTION, FOUND, message, remedy, *where)


def of_forecast(solution: Solution) -> list[Finding]:
    """After a shock the forecasts are those of calm times."""
    if solution.account is None:
        return []
    shocks = [e.period for e in lookout.events(solution) if e.kind == "shock"]
    times = first_few(map(as_text, solution.panel.times[shocks]))
    message = f"The forecasts' intervals assume that no new shock comes, such as that of {times}."
    return [Finding(NOTE, "forecast", message)] * bool(shocks)
