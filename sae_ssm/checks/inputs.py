"""What can be wrong with a panel as a whole, once its columns have been read."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from sae_ssm.checks import mergers, readings
from sae_ssm.data.panel import Panel
from sae_ssm.exceptions import (
    DataError,
    MissingDataWarning,
    SAEWarning,
    first_few,
    tell,
)
from sae_ssm.findings import CAUTION, NOTE, SERIOUS, Finding, sentences, verdict
from sae_ssm.linalg import Array
from sae_ssm.tables import columns
from sae_ssm.tables.labels import place
from sae_ssm.tables.matching import spelt_alike

_WENT = "Give each that still exists a row, with no estimate if it has none, and it is predicted."
_CAME = "Check that they are not old areas under new codes."


def checked(panel: Panel, first_new: int = 0) -> Panel:
    """The panel with its findings, which are warned of.

    Rows before `first_new` have been seen before, and are not warned of again.
    """
    count, found = len(panel.table), list(_overlapping_periods(panel))
    left_out = np.any(
        [panel.layout.of_slot(i).to_rows(obs.left_out) for i, obs in enumerate(panel.rows.slots)],
        axis=0,
    )
    if (new := left_out & (np.arange(count) >= first_new)).any():
        _warn_or_refuse(_lacking(panel, new), panel.spec.missing)
    for slot, obs in enumerate(panel.rows.slots):
        if not all(obs.observed[rows].any() for rows in panel.layout.each_series):
            continue
        own = panel.of_slot(slot)
        some = [*_units_of_sizes(own), *_repeats(own), *_zeros(own)]
        # Each of those would upset the scatter too, as would a range of values that is withheld.
        if verdict(found + some) != "red" and not obs.is_selected:
            some += readings.contradictions(own, panel.spec.percent is None and not first_new)
        which = panel.layout.kinds.label(slot) if panel.layout.kinds else ""
        found += [_in_rows(finding, which) for finding in some]
    found += mergers.noticed(panel)
    for message in panel.grouping.graph.cautions if panel.grouping.graph else []:
        found.append(Finding.of(message, "neighbours", CAUTION))
    found += _spellings(panel)
    if 0 < first_new < count:
        found += _comings_and_goings(panel)
    for finding in found * (first_new < count):
        tell(finding, SAEWarning)
    return panel.noting([_lacking(panel, left_out), *found] if left_out.any() else found)


def _in_rows(finding: Finding, which: str) -> Finding:
    start = f"In the rows{which}: " * bool(which)
    return replace(finding, message=start + finding.message, warning=start + finding.text)


def _warn_or_refuse(finding: Finding, missing: str) -> None:
    if missing == "raise":
        problem = sentences(finding.text)[:-1]
        raise DataError(f"{' '.join(problem)} Fill them in, or pass missing='drop'.")
    tell(finding, MissingDataWarning)


def _lacking(panel: Panel, rows: Array) -> Finding:
    cells = np.zeros(panel.layout.shape, bool)
    cells[panel.layout.row_domain[rows], panel.layout.row_time[rows]] = True
    names = [*panel.covariates.columns, *panel.spec.offset_columns]
    empty = [n for n in names if panel.table[n][rows].isna().any()] or names[-1:]
    kind = "an exposure above 0" if empty == [panel.spec.exposure] else "a covariate"
    reasons = [f"{kind} ({first_few(empty)})"] * int((cells & ~panel.has_covariates).any())
    precision = "a sampling variance" + " or size" * (panel.spec.n is not None)
    reasons += [precision] * int((cells & panel.has_covariates).any())
    return Finding.of(
        f"{rows.sum():,} row(s) have an estimate but lack {' or '.join(reasons)}: "
        f"{columns.describe_rows(panel.table, rows)}. They are left out of the fit.",
        "left out",
        CAUTION if rows.sum() > 0.05 * panel.rows.of("observed").sum() else NOTE,
        *place(panel.layout.index(cells)),
    )


def _repeats(panel: Panel) -> Iterator[Finding]:
    """No two samples give the same estimates and errors, so such a period is a copy of another."""
    sampled, last = panel.obs.observed & (panel.obs.variance > 0), len(panel.times) - 1
    telling = (panel.obs.direct_variance > 0) & (panel.obs.direct != 0)  # zeros agree by chance
    for own, which in panel.layout.named_series:
        seen, y, variance = sampled[own], panel.obs.direct[own], panel.obs.direct_variance[own]
        pairs = {(t - 1, t) for t in range(1, last + 1)} | {(t, last) for t in range(last)}
        old, new = np.array(sorted(pairs), int).reshape(-1, 2).T
        both = seen[:, old] & seen[:, new] & (telling[own][:, old] | telling[own][:, new])
        same = both & (y[:, old] == y[:, new]) & (variance[:, old] == variance[:, new])
        copies = (same.sum(axis=0) >= 5) & (same.sum(axis=0) > 0.9 * both.sum(axis=0))
        for i in np.flatnonzero(copies)[-1:]:
            yield Finding.of(
                f"The estimates{which} and their errors in {panel.times[new[i]]} are those of "
                f"{panel.times[old[i]]} again, in {same[:, i].sum():,} of {both[:, i].sum():,} "
                "areas. It is likely that an earlier file was sent again. Check the file, and take "
                "out the copies.",
                "repeated",
                SERIOUS,
                None,
                panel.times[new[i]],
            )


def _zeros(panel: Panel) -> Iterator[Finding]:
    """An amount that is otherwise known to within a fifth does not come out as 0 by chance."""
    obs, family = panel.obs, panel.obs.family
    if family is None or obs.sizes is None or family.counts or family.of_rates or family.has_units:
        return
    zero, positive = obs.observed & (obs.y == 0), obs.observed & (obs.y > 0)
    least = np.min(obs.sizes.n, axis=1, initial=np.inf, where=positive, keepdims=True)
    if (odd := zero & (least > 25) & (positive.sum(axis=1, keepdims=True) > 1)).any():
        yield Finding.of(
            f"The estimate is 0 at {panel.layout.listed(odd)}, where the others are too precise "
            "for that to be chance. A model of positive amounts cannot reach 0, so its figures "
            "there are wrong. If 0 is a code for no value, make it missing. If the true value is "
            "0, drop those rows and publish 0.",
            "zeros",
            SERIOUS,
            *place(panel.layout.index(odd)),
        )


def _comings_and_goings(panel: Panel) -> Iterator[Finding]:
    """Areas that the latest period lacks, and those that are new in it."""
    present = np.asarray(panel.layout.by_series(panel.layout.row >= 0).any(axis=1))
    if len(periods := np.flatnonzero(present.any(axis=0))) < 2:
        return
    (was, now), (before, latest) = present[:, periods[-2:]].T, panel.times[periods[-2:]]
    known = present[:, periods[:-1]].any(axis=1)
    for which, what, remedy in (
        (was & ~now, f"of {before} have no row in {latest}", _WENT),
        (now & ~known, f"are new in {latest}", _CAME),
    ):
        if which.any():
            yield Finding.of(
                f"{which.sum():,} area(s) {what}: {panel.layout.listed(panel.areas[which])}. "
                f"Totals of the two periods are then over different areas. {remedy}",
                "areas",
                CAUTION,
                place(panel.areas[which])[0],
                latest,
            )


def _overlapping_periods(panel: Panel) -> Iterator[Finding]:
    """The labels say that the samples overlap, and the options do not."""
    spec, seen = panel.spec, panel.obs.observed
    sampled, years = (
        panel.layout.grid.step * np.flatnonzero(seen.any(axis=0)),
        panel.layout.grid.span,
    )
    if spec.error_acf is spec.error_cov is None and np.any(
        np.diff(sampled) < years - (panel.layout.grid.kind != "window")
    ):
        step = f", {panel.layout.grid.step}" * (panel.layout.grid.step > 1)
        yield Finding.of(
            f"The periods {first_few(panel.times, 3)} overlap, so their samples do too, and "
            f"the intervals will be too short. Pass error_acf=multiyear_acf({years}{step}), "
            "or error_acf=[0] if the samples are independent."
            + f" For estimates of single years, give span={years} in its place."
            * (panel.layout.grid.kind == "span"),
            "overlap",
            SERIOUS,
        )


def _spellings(panel: Panel) -> Iterator[Finding]:
    """Labels that look alike and never share a period are likely to be one."""
    present = panel.layout.by_area(panel.layout.row >= 0)
    gapped = present.sum(axis=1) < present.any(axis=0).sum()
    partial = panel.areas[gapped] if gapped.any() else []
    twins = [
        g for g in spelt_alike(partial) if present[panel.areas.get_indexer(g)].sum(0).max() < 2
    ]
    twins += [
        group for _, labels in panel.grouping.regions.values() for group in spelt_alike(labels)
    ]
    if twins:
        yield Finding.of(
            f"{first_few((' and '.join(map(repr, group)) for group in twins), 3)} count as "
            "different places, but look like one spelt in two ways. If so, spell it one way.",
            "areas",
            CAUTION,
        )


def _units_of_sizes(panel: Panel) -> Iterator[Finding]:
    """Signs that the estimates, their errors and the sample sizes are in different units."""
    spec, obs, family = panel.spec, panel.obs, panel.obs.family
    if family is None or obs.sizes is None:
        return
    alone = spec.n is not None and spec.precision is spec.error_cov is None
    for (rows, which), effect in zip(
        panel.layout.named_series, obs.sizes.design_effects, strict=True
    ):
        y, n, found = obs.y[rows][obs.observed[rows]], obs.sizes.n[rows][obs.observed[rows]], []
        if effect is not None and not family.has_units and not 0.02 < effect < 100:
            found.append(
                f"The standard errors and n= imply a design effect of {effect:.2g}. Check that the "
                "errors are in the units of the estimates, and that n= counts the sample."
            )
        if alone and family.of_totals and np.median(y) > np.median(n) > 1:
            found.append(
                "Under family='poisson', n= alone says that the variance is the total over n, so "
                "for a survey it is 1 over the weight. If it is the sample size, give se= too."
            )
        events = (n * y / 100)[(y > 0) & (y < 1)]
        whole = np.abs(events - np.round(events)) < np.minimum(0.02 * events, 0.1)
        guessed = alone and family.of_rates and not panel.learned.percent
        if guessed and len(events) > 9 and whole.all():
            found.append("These rates look like percentages of n=. If they are, pass percent=True.")
        for text in found:
            yield Finding.of(f"In the rows{which}: " * bool(which) + text, "units", SERIOUS)


def _revised_cells(panel: Panel, longer: Panel) -> Array:
    """The panel's cells whose estimate or error is another in a later panel."""
    cells = np.ix_(
        longer.layout.domains.get_indexer(panel.layout.domains),
        longer.times.get_indexer(panel.times),
    )
    pairs = (
        (panel.rows.published, longer.rows.published),
        (panel.rows.published_variance, longer.rows.published_variance),
    )
    same = [np.isclose(old, new[cells], 1e-12, 0, equal_nan=True) for old, new in pairs]
    aside = np.isnan(pairs[1][0]) | np.isnan(pairs[1][1][cells])
    revised = ~(same[0] & (same[1] | aside | (panel.spec.precision is None)))
    return np.asarray(revised & (panel.rows.sampled | (panel.layout.kinds is None)))


def inherited(panel: Panel, longer: Panel) -> list[Finding]:
    """What a later panel cannot notice for itself: how its old rows were read, and any revised."""
    found = [f for f in panel.findings if f.kind in ("file", "survey", "guess", "neighbours")]
    if panel.times.isin(longer.times).all() and (cells := _revised_cells(panel, longer)).any():
        index = panel.layout.index(cells)
        message = f"{len(index):,} earlier direct estimate(s) or their errors were "
        message += f"revised: {panel.layout.listed(index)}."
        found.append(Finding(NOTE, "revised", message, "", *place(index)))
    return found
