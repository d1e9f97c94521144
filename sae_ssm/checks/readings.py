"""Do the data contradict what they were taken for? If so, say what they are likely to be.

The estimates' scatter is set against their stated errors. Too little is impossible. Too much may
be real, and is spoken of only if another reading of the columns explains it far better.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.stats import linregress

from sae_ssm import plan
from sae_ssm.checks import collapse
from sae_ssm.checks.scatter import Scatter
from sae_ssm.data.panel import Panel
from sae_ssm.data.specification import ESTIMATE
from sae_ssm.exceptions import first_few
from sae_ssm.findings import SERIOUS, Finding
from sae_ssm.linalg import Array

#: Every model is checked, so chance alone must next to never speak.
_CHANCE = 1e-5
#: Scatter of under this share of the sampling variance makes intervals 1.4 times too wide or more.
_TOO_LITTLE = 0.5
_OVERLAP = (
    "If the same units stay in the sample, or the estimates are moving averages, give error_acf=."
)
_GENERAL = "Check the errors' units, and that the estimates have not been modelled already."


class Reading(NamedTuple):
    """Something else that the columns could be."""

    cause: str
    scatter: Scatter
    #: Whether something besides the scatter points to it.
    has_sign: bool = False


def contradictions(panel: Panel, guessed: bool) -> Iterator[Finding]:
    """At most one for each series. `guessed` says that the user left ``percent=`` out."""
    for one in panel.layout.named_series:
        if jump := _jump_in_units(panel, *one):
            yield jump
        elif text := _not_counts(panel, *one) or _scatter(panel, *one):
            yield Finding.of(text, "scatter", SERIOUS)
        elif fall := collapse.of_errors(panel, *one):
            yield fall
        elif guessed and (text := _may_be_counts(panel, *one)):
            yield Finding.of(text, "guess", SERIOUS)
    yield from columns_in_other_units(panel)


def _not_counts(panel: Panel, rows: slice, which: str) -> str | None:
    spec, y = panel.spec, panel.obs.direct[rows][panel.obs.observed[rows]]
    if spec.precision or spec.n is not None or spec.error_cov is not None:
        return None
    if spec.trials is not None:
        y = (
            panel.obs.y[rows]
            if panel.obs.family
            else panel.obs.direct[rows] / panel.obs.transform.whole
        )
        y = (y / panel.obs.variance[rows] * (1 if panel.obs.family else 0.25))[
            panel.obs.observed[rows]
        ]
    if np.mean(np.abs(y - y.round())[y > 0] > 1e-6 if y.any() else False) < 0.3:
        return None
    option, family = ("exposure", "poisson") if spec.trials is None else ("trials", "binomial")
    return (
        f"Many values{which} in {spec.estimate!r} are not whole numbers, and {option}= takes them "
        f"for counts of events. If they are rates, pass family={family!r} and n= in its place; if "
        "they are a survey's totals, give se= too."
    )


def _may_be_counts(panel: Panel, rows: slice, which: str) -> str | None:
    """Whole numbers out of like sample sizes could be counts as well as percentages."""
    spec, seen = panel.spec, panel.obs.observed[rows]
    if spec.precision or spec.n is None or not panel.learned.percent or panel.obs.sizes is None:
        return None
    y, n = panel.obs.direct[rows], panel.obs.sizes.n[rows]
    if np.any(y[seen] % 1 != 0) or np.any(y[seen] > n[seen]) or np.all(n[seen] == 100):
        return None
    slope, error = _power_of_size(y, n, seen)
    return (
        None
        if slope + 3 * error < 1
        else f"The values{which} in {spec.estimate!r} are all whole numbers, and are taken as "
        "percentages. If they count events, give trials= in place of n=; if not, say so with "
        "percent=True."
    )


def _scatter(panel: Panel, rows: slice, which: str) -> str | None:
    areas = np.arange(len(panel.layout.domains))[rows]
    areas = areas[panel.obs.observed[areas].any(axis=1)]
    areas = areas[:: 1 + panel.obs.observed[areas].sum() // plan.SCATTER_CELLS]
    correlation = panel.obs.correlation
    stated = Scatter(
        panel.obs.y[areas],
        panel.obs.variance[areas],
        panel.exog[areas][..., panel.exog[areas].any(axis=(0, 1))],
        panel.offset[areas],
        panel.obs.family,
        correlation if correlation is None or len(correlation) == 1 else correlation[areas],
        panel.obs.transform.whole if panel.obs.family else 1.0,
    )
    if stated.count < 2:
        return None
    for reading in _periods_in_other_units(panel, stated):
        if _gain(reading, stated) > (0 if reading.has_sign else 8):
            return f"The errors{which} do not match the estimates' scatter. {reading.cause}"
    may_overlap = panel.spec.error_acf == ESTIMATE and stated.over_time and stated.ratio > 0.03
    too_little = _is_too_little(stated) and not may_overlap
    readings = [*_of_counts(panel, areas, stated), *_of_errors(panel, areas, stated, too_little)]
    likely = [r for r in readings if not _is_too_little(r.scatter) and r.scatter.count]
    if not too_little:
        likely = [reading for reading in likely if _explains(reading, stated)]
    if not (likely or too_little):
        return None
    # Among readings that do about as well, the one that leaves least to the true values leads.
    merits = {
        r.cause: _gain(r, stated) + 20 * r.has_sign - abs(np.log(r.scatter.ratio + 1e-9))
        for r in likely
    }
    causes = sorted(merits, key=lambda cause: -merits[cause])[:2]
    causes[1:] = [
        cause.replace("It is likely that", "Or else")
        for cause in causes[1:]
        if merits[cause] > merits[causes[0]] - 3
    ]
    if too_little and stated.ratio > 0.03 or not causes:
        if (
            stated.over_time
            and panel.obs.correlation is None
            and (panel.spec.precision or not causes)
        ):
            causes = [
                _OVERLAP,
                *(cause.replace("It is likely that", "Or else") for cause in causes),
            ]
        causes.append(_GENERAL)
    return " ".join([_finding(panel, stated, which), *causes])


def _is_too_little(scatter: Scatter) -> bool:
    return scatter.ratio < _TOO_LITTLE and scatter.chance_of_less < _CHANCE


def _gain(reading: Reading, stated: Scatter) -> float:
    """How much higher the log-likelihood is under a reading."""
    return stated.count * (reading.scatter.loglike - stated.loglike)


def _bar(stated: Scatter) -> float:
    """A decisive gain. A large panel tells any two imperfect accounts apart, so it needs more."""
    return 10 + 0.04 * stated.count


def _explains(reading: Reading, stated: Scatter) -> bool:
    if reading.has_sign:
        return True
    # No survey is this precise, so a reading that makes the scatter right need only do no worse.
    telling = stated.over_time and stated.ratio > 1000 and reading.scatter.ratio < 4
    bar = -2 if telling else _bar(stated)
    return stated.ratio > 3 * reading.scatter.ratio and _gain(reading, stated) > bar


def _finding(panel: Panel, stated: Scatter, which: str) -> str:
    subject, factor = f"The estimates{which} in {panel.spec.estimate!r}", np.sqrt(stated.ratio)
    how = "from period to period" if stated.over_time else "about the regression"
    if _is_too_little(stated):
        return (
            f"{subject} vary only {factor:.2g} times as much {how} as their stated sampling errors "
            "alone would make them."
        )
    if stated.ratio < 2:
        return f"{subject} do not vary as their stated sampling errors say."
    times = f"{factor:,.0f}" if factor > 10 else f"{factor:.1f}"
    return f"{subject} vary {times} times as much {how} as their stated sampling errors would."


def _scaled(stated: Scatter, factor: Array | float) -> Scatter:
    return replace(stated, variance=stated.variance * factor)


def _is_steady(values: Array) -> bool:
    return not len(values) or bool(np.std(values) < 0.05 * np.mean(values))


def _of_errors(panel: Panel, areas: Array, stated: Scatter, too_little: bool) -> Iterator[Reading]:
    """Other things that the column of errors, or of sizes, could hold."""
    spec, y, variance = panel.spec, panel.obs.direct[areas], panel.obs.direct_variance[areas]
    kind, stating = spec.precision, panel.obs.observed[areas] & (variance > 0) & (y != 0)
    name = repr(getattr(spec, kind or "n"))
    if not too_little:
        errors = variance[stating], variance[stating] / y[stating] ** 2
        if stated.ratio < 3 or not (kind or spec.n) or (kind and any(map(_is_steady, errors))):
            return  # a register's errors are tiny by convention
    if not stating.any():
        return
    # With one period, errors that follow the estimates can account for any scatter.
    relative = too_little or stated.over_time
    for cause, factor in _error_factors(kind, y[stating], variance[stating], relative):
        factors = np.full(y.shape, typical := np.median(factor))
        factors[stating] = factor
        if 0.1 < stated.ratio / typical < (np.inf if too_little else 10):
            yield Reading(f"It is likely that {name} {cause}.", _scaled(stated, factors))
    if stated.ratio > 25 and spec.size is spec.effect_scale is None:
        cause = f"Check the units of {name}." if kind else f"Check that n={name} counts the sample."
        reading = Reading(
            f"The errors seem too small. {cause}", _scaled(stated, stated.ratio / 1.5)
        )
        if _gain(reading, stated) > _bar(stated):
            yield reading
    if not kind and stated.ratio > 10 and stated.is_noise:
        cause = (
            f"They go up and down as sampling errors do, so it is likely that n={name} is far "
            "larger than the sample. Give the sample's size, and not the population's."
        )
        yield Reading(cause, _scaled(stated, stated.ratio), True)


def _error_factors(
    kind: str | None, y: Array, variance: Array, relative: bool
) -> Iterator[tuple[str, Array | float]]:
    """Each mistake in a column of errors, and what its correction multiplies the variances by."""
    if kind == "cv":
        yield "is in per cent: divide it by 100, since cv= takes fractions", 1e-4
    if kind in ("se", "moe", "variance"):
        by = "10,000" if kind == "variance" else "100"
        if np.abs(y).max() <= 1:
            yield f"is for percentages, and the estimates are proportions: divide it by {by}", 1e-4
        elif np.abs(y).max() <= 100:
            yield f"is for proportions, and the estimates are percentages: multiply it by {by}", 1e4
    if kind == "variance":
        yield "holds standard errors: give it as se=", variance
    if kind == "se":
        yield "holds variances: give it as variance=", variance**-0.5
        yield "holds margins of error: give it as moe=, with moe_level=", 1.96**-2
    if kind == "se" and relative:
        yield "holds coefficients of variation: give it as cv=", y**2
        yield "holds relative errors in per cent: divide it by 100, and give it as cv=", y**2 / 1e4


def _of_counts(panel: Panel, areas: Array, stated: Scatter) -> Iterator[Reading]:
    """Other things that estimates could be, whose errors come from n= alone."""
    spec, family, seen = panel.spec, panel.obs.family, panel.obs.observed[areas]
    if family is None or not family.counts or spec.precision or spec.n is None:
        return
    y, n = np.where(seen, panel.obs.direct[areas], np.nan), 1 / stated.variance
    is_rate, most = family.of_rates, np.nanmax(y)
    if is_rate and not panel.learned.percent:
        cause = "It is likely that they are percentages under 1: pass percent=True."
        yield Reading(cause, replace(stated, y=y / 100, unit=100.0))
    elif is_rate and most <= 1:
        cause = "It is likely that they are proportions, and not percentages: pass percent=False."
        yield Reading(cause, replace(stated, y=y, unit=1.0))
    if most > 1 and np.all(y[seen] % 1 == 0) and np.all(y[seen] <= n[seen]):
        name = repr(spec.n)
        way_out = f"exposure= in place of n={' and offset=' * (spec.offset is not None)}"
        cause = (
            f"It is likely that they are counts of events: give {name} as "
            f"{'trials= in place of n=' if is_rate else way_out}."
        )
        counts = replace(stated, y=y / n, offset=0 * stated.offset, unit=n)
        slope, error = _power_of_size(y, n, seen)
        yield Reading(cause, counts, slope > max(0.7, 4 * error))


def _power_of_size(y: Array, n: Array, seen: Array) -> tuple[float, float]:
    """The power of n that y goes as, and its standard error. It is 1 for counts and 0 for rates."""
    sampled = seen.any(axis=1)
    size, total = (np.mean(a[sampled], axis=1, where=seen[sampled]) for a in (n, y))
    if len(size) < 8 or np.ptp(size) == 0:
        return 0.0, np.inf
    # Few events are mostly zeros, which have no logarithm until like areas are pooled.
    groups = np.array_split(np.argsort(size), min(len(size), max(int(y[seen].sum()) // 10, 4)))
    line = linregress(*(np.log([a[g].mean() + 1e-3 for g in groups]) for a in (size, total)))
    return line.slope, line.stderr


def _power_of_ten(factor: Array, least: float) -> Array:
    """The power of ten that a factor is near, if it is at least `least` either way; else 0."""
    power = np.log10(factor)
    return np.where(np.abs(power) >= np.log10(least), np.round(power), 0)


def _times(power: float) -> str:
    return f"about {10 ** abs(power):,.0f} times {'larger' if power > 0 else 'smaller'}"


def columns_in_other_units(panel: Panel, first: int = 1) -> Iterator[Finding]:
    """Covariates and exposures that nearly all areas multiply by one power of ten, in one period.

    Only the periods from `first` on are looked at.
    """
    names = [*panel.covariates.columns, *panel.spec.offset_columns] * (len(panel.times) > first)
    for name in (name for name in dict.fromkeys(names) if name not in panel.spec.keys):
        if panel.table[name].dtype.kind not in "iuf":
            continue
        cells = panel.layout.to_cells(panel.table[name].to_numpy(float, na_value=np.nan))[
            :, first - 1 :
        ]
        with np.errstate(all="ignore"):
            logs = cells / np.log(10) if name == panel.spec.offset else np.log10(np.abs(cells))
            steps = np.diff(logs, axis=1)
        known = np.isfinite(steps)
        powers = np.where(known, steps, 0).sum(axis=0) / np.maximum(known.sum(axis=0), 1)
        agree = (np.abs(steps - powers.round()) < 0.12).sum(axis=0) > 0.8 * known.sum(axis=0)
        is_unit = np.isin(np.abs(powers.round()), (2, 3, 4, 5, 6, 9))
        for t in np.flatnonzero(agree & is_unit & (known.sum(axis=0) > 2))[:1]:
            yield Finding.of(
                f"{name!r}{' makes the means' if name == panel.spec.offset else ' is'} "
                f"{_times(powers[t].round())} in {panel.times[first + t]} than in "
                f"{panel.times[first + t - 1]}, in nearly every area. It is likely that its units "
                "changed. Put all the periods in one unit.",
                "units",
                SERIOUS,
                time=panel.times[first + t],
            )


def _periods_in_other_units(panel: Panel, stated: Scatter) -> Iterator[Reading]:
    """Some periods' errors are far from the others'. So are a census's, as the scatter tells."""
    stating = stated.variance > 0
    if not stated.over_time or len(periods := np.flatnonzero(stating.any(axis=0))) < 2:
        return
    if (values := stated.variance[stating]).max() < 30**2 * values.min():
        return
    typical = np.nanmedian(np.where(stating, stated.variance, np.nan)[:, periods], axis=0)
    powers = np.zeros(len(panel.times))
    usual = typical[
        np.argsort(np.abs(np.log(typical / np.median(typical))).round(6), kind="stable")[0]
    ]
    powers[periods] = _power_of_ten(np.sqrt(typical / usual), 30)
    if powers.any():
        power, column = powers[powers != 0][0], getattr(panel.spec, panel.spec.precision or "n")
        cause = (
            f"In {first_few(panel.times[powers != 0])} they are {_times(power)} than in the other "
            f"periods, so it is likely that {column!r} is in other units there. Put all the "
            "periods in one unit."
        )
        exact = np.abs(np.log10(typical / usual) / 2 - powers[periods])[powers[periods] != 0] < 0.15
        yield Reading(cause, _scaled(stated, 100.0**-powers), bool(exact.all()))


def _jump_in_units(panel: Panel, rows: slice, which: str) -> Finding | None:
    """All the areas move at once by a power of ten, far beyond their errors."""
    seen = panel.obs.observed[rows]
    periods = np.flatnonzero(seen.any(axis=0))
    y, variance = (
        np.where(seen, a[rows], 0)[:, periods]
        for a in (panel.obs.direct, panel.obs.direct_variance)
    )
    if len(periods) < 2 or y.min() < 0:
        return None
    both = seen[:, periods[1:]] & seen[:, periods[:-1]]
    (new, old), (new_v, old_v) = (
        ((a[:, 1:] * both).sum(axis=0), (a[:, :-1] * both).sum(axis=0)) for a in (y, variance)
    )
    clear = (np.minimum(new, old) > 0) & (np.abs(new - old) > 5 * np.sqrt(new_v + old_v))
    factor = np.divide(new, old, out=np.ones(len(new)), where=clear)
    # Tenfold can be real. In other units the errors move as far, and real ones by its root.
    with np.errstate(all="ignore"):
        with_errors = np.abs(np.log(new_v / old_v / factor**2)) < np.log(2)
    powers = np.where(with_errors, _power_of_ten(factor, 7), _power_of_ten(factor, 30))
    for i in np.flatnonzero(powers)[:1]:
        count = both[:, i].sum()
        return Finding.of(
            f"The estimates{which} in {panel.spec.estimate!r} are {_times(powers[i])} in "
            f"{panel.times[periods[i + 1]]} than in {panel.times[periods[i]]} "
            f"({new[i] / count:.3g} against {old[i] / count:.3g} on average), far beyond their "
            "errors. It is likely that the units changed, as between percentages and proportions. "
            "Put all the periods, and their errors, in one unit.",
            "units",
            SERIOUS,
            time=panel.times[periods[i + 1]],
        )
    return None
