"""Tests for a trend or a season that a model leaves out, which would spoil its forecasts."""

from __future__ import annotations

import numpy as np
from scipy import special, stats

from sae_ssm import plan
from sae_ssm.components import Seasonal, Trend
from sae_ssm.findings import CAUTION, SERIOUS, Finding
from sae_ssm.linalg import Array
from sae_ssm.solving.solution import Solution

#: These run on every fit, so they must seldom speak by chance.
_LEVEL = 2e-4


def left_out(solution: Solution) -> list[Finding]:
    """A finding for each evident pattern, with the option that allows for it."""
    panel = solution.panel
    if len(panel.times) < 8 or panel.spec.census_time is not None:
        return []
    return [message for one in panel.layout.named_series for message in _in_series(solution, *one)]


def _in_series(solution: Solution, rows: slice, which: str) -> list[Finding]:
    panel, found = solution.panel, []
    spec, period = panel.spec, panel.layout.grid.per_year or 0
    kinds = {(type(part), part.shared) for part in panel.components}
    plain = {kind for kind in (Trend, Seasonal) if not kinds & {(kind, True), (kind, False)}}
    steps, rises = _national_rises(solution, rows)
    seasonal = 1 < period <= 52 and len(panel.times) >= 2 * period + 2
    if spec.coefficients != "free" and len(rises) >= 7 and np.ptp(rises) > 0:
        groups = [rises[steps % period == s] for s in set(steps % period)] if seasonal else []
        if Seasonal in plain and 1 < len(groups) < len(rises) - 2:
            if stats.f_oneway(*groups).pvalue < _LEVEL:
                found.append(_season(solution, f"The areas{which} share a season", period))
        means = (
            {s: np.mean(rises[steps % period == s]) for s in set(steps % period)} if groups else {}
        )
        centre = np.mean(list(means.values()) or rises)
        spread = rises - ([means[s] for s in steps % period] if means else centre)
        df = len(rises) - max(len(means), 1)
        if Trend in plain and df > 2 and not solution.tried("trend"):
            se = np.sqrt(np.sum(spread**2) / df / len(rises))
            if abs(centre) > -special.stdtrit(df, _LEVEL / 2) * se:
                text = (
                    f"The estimates{which} {'rise' if centre > 0 else 'fall'} steadily, beyond "
                    "what the covariates explain, and this model forecasts no trend. Add "
                    "trend=True."
                )
                found.append(Finding.of(text, "trend", CAUTION))
    affordable = plan.affords_residuals(panel.offset.size, len(panel.times))
    if seasonal and affordable and (Seasonal, False) not in kinds and not found:
        residuals = solution.plain_residuals()[rows]
        pairs = (residuals[:, period:] * residuals[:, :-period]).ravel()
        if len(pairs := pairs[~np.isnan(pairs)]):
            bound = max(0.15, stats.norm.isf(_LEVEL) / np.sqrt(len(pairs)))
            if pairs.mean() > bound * np.nanmean(residuals**2):
                found.append(
                    _season(
                        solution, f"The areas' residuals{which} repeat from year to year", period
                    )
                )
    return found


def _season(solution: Solution, finding: str, period: int) -> Finding:
    remedies = [f"Add seasonal={period}."] * (not solution.tried("seasonal"))
    if not solution.tried("error_acf"):
        remedies.append("If it is the sample that returns after a year, give error_acf=.")
    text = " ".join([f"{finding}, which this model does not forecast.", *remedies])
    return Finding.of(text, "season", SERIOUS)


def rises_by_area(solution: Solution, rows: slice) -> Array:
    """Into each period after the first, less what the covariates and any events explain."""
    system = solution.of_slot().system
    beta = solution.predictor("smoothed").beta if solution.has_blocks else solution.beta("smoothed")
    left = system.by_series(
        system.y[0] - system.offset[0] - system.exog[0] @ beta.mean[0].mean(axis=1)
    )
    rises = np.diff(left[rows], axis=1)
    if (measured := system.measurement) is not None:  # a step across a break is no rise
        biases = system.by_series(np.moveaxis(measured.columns, 2, 0))[:, rows]
        rises[np.diff(biases, axis=2).any(axis=0)] = np.nan
    return rises


def _national_rises(solution: Solution, rows: slice) -> tuple[Array, Array]:
    """The areas' mean rise into each period, and its step."""
    rises, steps = rises_by_area(solution, rows), solution.system.steps[: solution.system.n_periods]
    count = np.sum(~np.isnan(rises), axis=0)
    kept = (count > 0) & (np.diff(steps) == 1)
    return steps[1:][kept], np.nansum(rises, axis=0)[kept] / count[kept]
