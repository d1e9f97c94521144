"""What is wrong with a fit. `fit` warns of each, and the summary repeats it."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.stats import chi2
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from sae_ssm.data.names import listed
from sae_ssm.data.panel import Panel
from sae_ssm.estimation import adjusted, fitting
from sae_ssm.exceptions import EstimationWarning, SAEError
from sae_ssm.families import RUNAWAY
from sae_ssm.linalg import Array
from sae_ssm.results import diagnostics, patterns
from sae_ssm.results.solution import Fit, Solution, solve


class Caution(NamedTuple):
    message: str
    category: type[Warning] = EstimationWarning


def about(solution: Solution) -> list[Caution]:
    fit, system, found = solution.fit, solution.system, []
    if not fit.retvals.get("converged", True) or not solution.settled:
        advice = "Raise maxiter."
        lost = system.by_series(system.observed[0]) & (solution.rough_theta().variance[0] > RUNAWAY)
        if system.responses is not None and lost.any():
            advice = (
                "A coefficient runs away if all its estimates are 0 (or all 1), as at "
                f"{listed(solution.panel, solution.panel.index(lost), 3)}: merge that category or "
                "period with another."
            )
        elif system.responses is not None:
            advice = "Check the units of the standard errors, n= and offset=, or raise maxiter."
        what = "working data" if fit.method == "given" else f"{fit.method} fit"
        found.append(Caution(f"The {what} did not converge. {advice}", ConvergenceWarning))
    if fit.method == "ml" and solution.degenerate:
        found.append(
            Caution(
                "With exact values the ML likelihood has no bound as a variance goes to 0, and the "
                "fit ended there. Use method='reml'."
            )
        )
    if not found and solution.has_blocks and (pinned := _pinned(solution)):
        found.append(Caution(pinned))
    if not found and system.coefficients.kind != "known":
        series = solution.panel.named_series
        found += [Caution(bias) for one in series if (bias := _bias(solution, *one))]
    if solution.settled and solution.has_blocks:
        found += map(Caution, patterns.left_out(solution))
    return found


def _pinned(solution: Solution) -> str | None:
    """With no area variance, a value with next to no error fixes the regression for everyone."""
    system, panel = solution.system, solution.panel
    if system.n_series > 1 or not (solution.fit.free & system.structure.is_own).any():
        return None
    params, variance, seen = (
        solution.fit.params[None],
        system.errors.variance[0],
        system.observed[0],
    )
    scale = system.structure.own_scale(params)[0, :, None]
    whole = (variance + scale * np.diag(system.structure.own_covariance(params)[0]))[seen]
    typical = np.median(whole)
    tiny = whole < 1e-3 * typical
    # Without such a value, the regression alone would have about this share of the variances.
    usual = system.fixed.size / len(whole) * typical
    if not tiny.any() or np.median(solution.rough_theta().variance[0, seen]) >= usual / 20:
        return None
    return (
        f"The areas' variance is about 0, and {listed(panel, panel.index(seen)[tiny], 3)} has next "
        "to no sampling error. That fixes the other areas too, whose standard errors are then far "
        "too small." + (adjusted.advice(system) or " Check that error, or leave the value out.")
    )


def _bias(solution: Solution, rows: slice, which: str) -> str | None:
    """The plain sum of the direct estimates is design-unbiased, which makes it a check."""
    panel = solution.panel
    seen = np.zeros(panel.y.shape, bool)
    seen[rows] = panel.observed[rows]
    sums, covariance, errors = diagnostics.gaps(solution, 1.0 * seen[None])
    direct, typical = panel.direct[seen], errors[seen].mean()
    gap, se = sums[0] / len(direct), np.sqrt(max(covariance[0, 0], 0)) / len(direct)
    level = np.abs(direct).mean()
    top = 1 if direct.max() <= 1 else 100
    rarer = min(level, top - level) if direct.max() <= top else level  # if these are rates
    matters = abs(gap) > min(0.02 * rarer, typical) + 1e-9 * level
    edge = (direct == 0) | (direct == top)
    exact = int(np.sum(edge & (panel.variance[seen] == 0)))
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
    return f"{message} {_remedy(panel, direct)}"


def _remedy(panel: Panel, direct: Array) -> str:
    spec = panel.spec
    informative = (
        "If the areas with the smallest samples differ from the rest, add a covariate that tells "
        "them apart, such as the logarithm of their size."
    )
    if spec.family == "binomial" and not spec.percent and np.median(direct) > 0.1:
        informative = f"If these are percentages under 1, pass percent=True. {informative}"
    if spec.census_time is not None:
        informative = f"Check that census_coef is right. {informative}"
    if panel.family is not None and spec.n is None and spec.precision is not None:
        return (
            "If the standard errors are noisy or were smoothed, give the sample sizes as n= too. "
            + informative
        )
    if panel.family is not None or direct.min() < 0:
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


def moments_shortfall(solution: Solution) -> str | None:
    """A note if REML is decisively better than this moment fit. It costs a REML fit."""
    fit = solution.fit
    if fit.method != "moments" or fit.carried is not None or not fit.free.any():
        return None
    try:
        peak = fitting.estimate(solution.unsettled, "reml", fit.fixed)
        better = solve(solution.panel, solution.unsettled, Fit(peak.params[0], "reml", fit.free))
        gain = better.loglike(True) - solution.loglike(True)
    except SAEError:
        return None
    if better.degenerate or not peak.converged[0] or 2 * gain < chi2.isf(1e-4, fit.free.sum()):
        return None
    spread = np.sqrt(np.diag(better.params_covariance))
    worst = np.argmax(np.abs(fit.params - peak.params[0]) / np.where(spread > 0, spread, np.inf))
    return (
        f"REML is decisively better: its log-likelihood is {gain:,.1f} higher, and it puts "
        f"{solution.panel.param_names[worst]} at {peak.params[0, worst]:.3g}, not "
        f"{fit.params[worst]:.3g}. Use fit(method='reml')."
    )
