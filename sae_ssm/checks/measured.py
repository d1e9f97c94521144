"""What to say of breaks, sources and bounds."""

from __future__ import annotations

import re
from collections.abc import Iterator

import numpy as np
import pandas as pd

from sae_ssm.checks import residual_tests
from sae_ssm.data.panel import Panel
from sae_ssm.engines.system import MOST_BEND
from sae_ssm.findings import CAUTION, NOTE, SERIOUS, Finding
from sae_ssm.linalg import Array
from sae_ssm.solving import biases
from sae_ssm.solving.solution import Solution
from sae_ssm.tables.labels import as_text, place

#: With fewer other steps of all areas than this, their usual size is all but unknown.
_FEW_STEPS = 6


def about(solution: Solution) -> list[Finding]:
    panel, found = solution.panel, []
    if panel.layout.kinds is not None and solution.settled:
        found += [*_of_breaks(solution), *_of_sources(solution), *_of_windows(solution)]
        found += _of_order(panel)
    if (acf := panel.learned.estimated_acf) and acf[0] > 0 and solution.fit.selection is not None:
        message = (
            f"Successive samples overlap: their errors have a correlation of about {acf[0]:.2f}. "
            "The figures allow for that."
        )
        remedy = "If you know the overlap from the survey's design, give it as error_acf=."
        found.append(Finding(NOTE, "correlation", message, remedy))
    if (bounded := _bounded(solution)).any():
        index = panel.layout.index(bounded)
        message = (
            f"{len(index):,} direct estimate(s) were published only as bounds, which the model "
            f"uses: {panel.layout.listed(index, 3)}. Those figures rest on the model more than "
            "most."
        )
        if panel.rows.slots[panel.main_slot].is_selected:
            message += " The residuals of the others are no fair sample, and are not checked."
        found.append(Finding(NOTE, "censored", message, "", *place(index)))
    return found


def _bounded(solution: Solution) -> Array:
    rows = solution.panel.rows
    return np.asarray((rows.of("informs") & ~rows.of("observed")).any(axis=0) & solution.has_blocks)


def unused_marks(solution: Solution) -> Array:
    """The cells that were published as a bound of which the model does not know."""
    panel = solution.panel
    marks = [pd.notna(obs.censored) for obs in panel.rows.slots if obs.censored is not None]
    known = np.arange(len(panel.times)) <= np.flatnonzero(panel.rows.sampled.any(axis=0))[-1]
    return np.asarray(np.any(marks, axis=0) & known & ~_bounded(solution))


def _of_breaks(solution: Solution) -> Iterator[Finding]:
    """Unless some cells were measured both ways, only the model tells a jump from a real move."""
    panel, system = solution.panel, solution.system
    steps = int(panel.rows.sampled.any(axis=0).sum()) - 2
    for bias, _, (size,), (variance,) in (
        b for b in biases.estimated(solution) if b.bias.kind == "break"
    ):
        seen = system.observed[0] & (system.series == bias.series)
        old, new = (system.by_slot(seen & (bias.column == x)).any(axis=0) for x in (-1, 0))
        which, se = panel.layout.named_series[bias.series][1], np.sqrt(variance)
        scale = f" on the {panel.spec.scale} scale" * (panel.spec.scale is not None)
        message = (
            f"The break in {bias.label}{which} is put at {size:+.3g}{scale}, with a standard "
            f"error of {se:.2g}."
        )
        time = panel.times[panel.layout.position(bias.label, "breaks")]
        if (old & new).any():
            yield Finding(
                NOTE, "break", f"{message} Some areas were measured both ways.", "", None, time
            )
            continue
        message += (
            " No area was measured both ways, so that rests on all areas' real move then being "
            "like their other ones."
        )
        if steps < _FEW_STEPS:
            message += (
                f" With only {max(steps, 0)} of those, the data cannot tell the jump from real "
                "movement, and its error may be too small."
            )
        elif abs(size) < 2 * se:
            message += " By those, the data cannot tell the jump from real movement."
        severity = CAUTION if "cannot tell" in message else NOTE
        remedy = "Add any estimates that were made by both methods. Tell them apart with source=."
        yield Finding(severity, "break", message, remedy * (severity == CAUTION), None, time)


def _of_sources(solution: Solution) -> Iterator[Finding]:
    """Each source's rows should be above what the model expects of them as often as below."""
    assert (kinds := solution.panel.layout.kinds) is not None
    worst = []
    for slot in range(len(kinds.slots) * (len(kinds.sources) > 1)):
        own = solution.of_slot(slot)
        for rows, which in own.panel.layout.named_series:
            seen = np.zeros(own.panel.layout.shape, bool)
            seen[rows] = own.panel.obs.observed[rows]
            if not seen.any() or own.panel.obs.is_selected:
                continue
            sums, covariance, errors = residual_tests.gaps(own, 1.0 * seen[None])
            gap, se = -sums[0] / seen.sum(), np.sqrt(max(covariance[0, 0], 1e-300)) / seen.sum()
            if abs(gap) > max(4 * se, 0.25 * errors[seen].mean()):
                worst.append(
                    (abs(gap), gap, abs(gap) / errors[seen].mean(), which + kinds.label(slot))
                )
    for _, gap, harm, which in sorted(worst)[-1:]:
        yield Finding.of(
            f"The sources disagree: the direct estimates{which} are {abs(gap):.3g} "
            f"{'above' if gap > 0 else 'below'} what the model expects of them, on average. The "
            "figures are then a mixture of the sources' levels. Name those that are biased in "
            "bias=.",
            "sources",
            SERIOUS if harm > 1 else CAUTION,
        )


def _of_windows(solution: Solution) -> Iterator[Finding]:
    system, layout = solution.system, solution.panel.layout
    if solution.panel.spec.sampling_family is None:
        return
    theta = solution.predictor("smoothed").theta
    reached = system.observed * np.abs(system.bend(theta.mean, theta.variance)) >= MOST_BEND
    if (cells := np.asarray(system.by_slot(reached[0]).any(axis=0))).any():
        index = layout.index(cells)
        yield Finding(
            CAUTION,
            "span",
            f"The rows imply periods that differ several times over within {len(index):,} "
            f"window(s), which end at {layout.listed(index, 3)}. Those windows' figures are too "
            "high.",
            "Check the rows' estimates and span=. If they are right, fit with no family=.",
            *place(index),
        )


def _of_order(panel: Panel) -> Iterator[Finding]:
    """Words have no order that can be trusted, and a wrong one cannot be seen in the data."""
    assert (kinds := panel.layout.kinds) is not None
    texts, spec = [as_text(label) for label in kinds.sources], panel.spec
    numbers = [re.findall(r"\d+", text) for text in texts]
    if all(numbers) and np.all(np.diff([int(found[-1]) for found in numbers]) > 0):
        return
    if spec.wave_lag:
        message = f"The waves are taken in the order {', '.join(texts)}."
        yield Finding(CAUTION, "order", message, "Label them 1, 2 and so on, by interview.")
    elif spec.bias is True:
        message = f"The figures are at the level of {texts[0]!r}, which is taken as unbiased."
        yield Finding(CAUTION, "order", message, "Name the biased sources themselves in bias=.")
