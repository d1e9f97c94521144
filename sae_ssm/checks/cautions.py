"""What is plainly wrong with a fit. These checks are quick, and `fit` warns of what they find."""

from __future__ import annotations

from contextlib import suppress

import numpy as np

from sae_ssm.checks import (
    event_findings,
    lookout,
    measured,
    residual_tests,
    rivals,
    trend_and_season,
)
from sae_ssm.data.panel import Panel
from sae_ssm.estimation import adjusted_likelihood
from sae_ssm.exceptions import SAEError
from sae_ssm.families.responses import RUNAWAY
from sae_ssm.findings import SERIOUS, Finding, collecting
from sae_ssm.linalg import Array
from sae_ssm.solving.solution import Solution
from sae_ssm.tables.labels import place


def about(solution: Solution) -> list[Finding]:
    fit, system, found = solution.fit, solution.system, []
    if not fit.retvals.get("converged", True) or not solution.settled:
        advice = "Raise maxiter."
        lost = system.by_series(system.observed[0]) & (solution.rough_theta().variance[0] > RUNAWAY)
        if system.responses is not None and lost.any():
            advice = (
                "A coefficient runs away if all its estimates are 0 (or all 1), as at "
                f"{solution.panel.layout.listed(lost, 3)}: merge that category or "
                "period with another."
            )
        elif system.responses is not None:
            advice = "Check the units of the standard errors, n= and offset=, or raise maxiter."
        what = "working data" if fit.method == "given" else f"{fit.method} fit"
        found.append(Finding.of(f"The {what} did not converge. {advice}", "convergence", SERIOUS))
    if fit.method == "ml" and solution.degenerate:
        text = (
            "With exact values the ML likelihood has no bound as a variance goes to 0, and the fit "
            "ended there. Use method='reml'."
        )
        found.append(Finding.of(text, "fit", SERIOUS))
    if not found and solution.has_blocks and (pinned := _pinned(solution)):
        found.append(Finding.of(pinned, "fit", SERIOUS))
    of_rows = measured.about(solution)
    disagree = any(finding.kind == "sources" for finding in of_rows)
    if not (found or disagree) and system.coefficients.kind != "known":
        biases = filter(
            None, (_bias(solution.of_slot(), *one) for one in solution.panel.layout.named_series)
        )
        found += [Finding.of(text, "bias", SERIOUS) for text in biases]
    if solution.settled and solution.has_blocks:
        found += trend_and_season.left_out(solution)
    if lookout.is_urgent(solution):
        found += event_findings.about(solution, warns=True)
    said = found or any(finding.warning for finding in solution.panel.findings)
    if not said and solution.has_blocks and fit.method != "moments":  # those are to stay quick
        with suppress(SAEError), collecting(quiet=True):
            if (passing := rivals.passing(solution)) and passing.warning:
                found.append(passing)
    found += of_rows
    panel = solution.panel
    if (unused := measured.unused_marks(solution)).any():
        index = panel.layout.index(unused)
        message = (
            f"{len(index):,} direct estimate(s) were published only as a bound, which the model "
            f"does not know of: {panel.layout.listed(index, 3)}."
        )
        remedy = "Leave out the figures that the tables mark as censored."
        found.append(Finding(SERIOUS, "censored", message, remedy, *place(index)))
    return found


def _pinned(solution: Solution) -> str | None:
    """With no area variance, a value with next to no error fixes the regression for everyone."""
    system, panel = solution.system, solution.panel
    if not system.is_in_order or not (solution.fit.free & system.structure.is_own).any():
        return None
    params, variance, seen = (
        solution.fit.params[None],
        system.errors.variance[0],
        system.observed[0],
    )
    scale = system.structure.own_scale(params)[0, :, None]
    whole = (variance + scale * np.diag(system.structure.own_covariance(params)[0]))[seen]
    if whole.min() >= 1e-3 * whole.max():
        return None
    typical = np.median(whole)
    tiny = whole < 1e-3 * typical
    # Without such a value, the regression alone would have about this share of the variances.
    usual = system.fixed.size / len(whole) * typical
    if not tiny.any() or np.median(solution.rough_theta().variance[0, seen]) >= usual / 20:
        return None
    return (
        "The areas' variance is about 0, and "
        f"{panel.layout.listed(panel.layout.index(seen)[tiny], 3)} has next to no sampling error. "
        "That fixes the other areas too, whose standard errors are then far too small."
        + (adjusted_likelihood.advice(system) or " Check that error, or leave the value out.")
    )


def _bias(solution: Solution, rows: slice, which: str) -> str | None:
    """The plain sum of the direct estimates is design-unbiased, which makes it a check."""
    panel = solution.panel
    seen = np.zeros(panel.layout.shape, bool)
    seen[rows] = panel.obs.observed[rows]
    if not seen.any() or panel.obs.is_selected:
        return None
    sums, covariance, errors = residual_tests.gaps(solution, 1.0 * seen[None])
    direct, typical = panel.obs.direct[seen], errors[seen].mean()
    gap, se = sums[0] / len(direct), np.sqrt(max(covariance[0, 0], 0)) / len(direct)
    level = np.abs(direct).mean()
    top = 1 if direct.max() <= 1 else 100
    rarer = min(level, top - level) if direct.max() <= top else level  # if these are rates
    matters = abs(gap) > min(0.02 * rarer, typical) + 1e-9 * level
    edge = (direct == 0) | (direct == top)
    exact = int(np.sum(edge & (panel.obs.variance[seen] == 0)))
    many = exact >= max(3, 0.02 * len(direct)) and direct.min() >= 0 and level > 0
    if not many and not (matters and abs(gap) > 3 * se):
        return None
    size = f"{abs(gap):.3g}" if direct.min() < 0 else f"{100 * abs(gap) / level:.1f}%"
    message = (
        f"The estimates{which} are {size} {'above' if gap > 0 else 'below'} the direct ones on "
        f"average ({direct.mean() + gap:.4g} against {direct.mean():.4g})"
    )
    if many:
        values = " or ".join(f"{value:g}" for value in np.unique(direct[edge]))
        message += (
            f", and {exact:,} direct estimates of {values} count as exact, which they are not if "
            "they come from a sample."
        )
    else:
        message += ", more than chance explains, so they and their totals may be biased."
    return f"{message} {remedy_for_bias(panel, direct)}"


def remedy_for_bias(panel: Panel, direct: Array) -> str:
    spec = panel.spec
    informative = (
        "If the areas with the smallest samples differ from the rest, add a covariate that tells "
        "them apart, such as the logarithm of their size."
    )
    if (
        panel.spec.scale == "logit"
        and panel.obs.family
        and not panel.learned.percent
        and np.median(direct) > 0.1
    ):
        informative = f"If these are percentages under 1, pass percent=True. {informative}"
    if spec.census_time is not None:
        informative = f"Check that census_coef is right. {informative}"
    if panel.obs.family is not None and spec.n is None and spec.precision is not None:
        return (
            "If the standard errors are noisy or were smoothed, give the sample sizes as n= too. "
            + informative
        )
    if panel.obs.family is not None or direct.min() < 0:
        return informative
    if spec.transform in ("logit", "arcsin") or direct.max() <= 1:
        option = "family='binomial'"
    else:
        option = "family='binomial' for percentages, " * bool(direct.max() <= 100)
        option += "family='poisson' for totals of people or family='gamma' for amounts"
    return (
        f"When a variance follows its estimate, use {option}"
        f"{' in place of transform=' * bool(spec.transform)}, with the standard errors as "
        f"published or n=. {informative}"
    )
