"""Choose a model's components for the user, one step at a time."""

from __future__ import annotations

import sys
from collections.abc import Hashable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial
from itertools import chain, islice
from typing import Any, Unpack

import numpy as np
from scipy import stats

from sae_ssm import plan
from sae_ssm.checks import rivals
from sae_ssm.components import (
    AR1,
    Component,
    Constant,
    Independent,
    RandomWalk,
    Seasonal,
    Sum,
    Trend,
)
from sae_ssm.components.sums import as_sum
from sae_ssm.data.panel import Panel
from sae_ssm.data.sources import LongTable
from sae_ssm.data.specification import ESTIMATE, Specification
from sae_ssm.exceptions import EstimationWarning, warn
from sae_ssm.findings import collecting
from sae_ssm.models.base import TimeSeriesEBLUP
from sae_ssm.models.named import FayHerriot
from sae_ssm.models.stepping import EVENTS, Search, Step
from sae_ssm.options import OPTIONS, Options, spelt_out
from sae_ssm.progress import share_bar
from sae_ssm.results.results import EBLUPResults
from sae_ssm.solving.binding import system_of
from sae_ssm.solving.fitted import Fit
from sae_ssm.solving.measuring import biased_sources
from sae_ssm.solving.stepwise import solve
from sae_ssm.tables import columns, row_labels

_MOVING = "neighbours that move together"
_CHOSEN_IF_NONE = "effects", "coefficients", "robust", "spread", "bias_drift", "error_acf"


@spelt_out(OPTIONS)
def select(
    formula: str,
    data: Any,
    *,
    area: Hashable = None,
    time: Hashable = None,
    subset: Any = None,
    progress: bool | None = None,
    eval_env: Mapping[str, Any] | None = None,
    **options: Unpack[Options],
) -> EBLUPResults:
    """Choose the components that the data support, and fit them by REML.

    It starts from `EBLUP3`, or from `FayHerriot` for one period. Then it tries in turn a season, a
    trend, each level of regions, sizes, an autoregression, neighbours, events, a spread and fewer
    moving parts, and keeps each step that lowers the AIC by more than 1. If the residuals show that
    the samples overlap, it estimates that and chooses again.

    Parameters
    ----------
    formula, data, area, time, subset, eval_env
        As in `TimeSeriesEBLUP.from_formula`.
    progress : bool, optional
        Show a bar; by default, on a terminal and in a notebook.
    **options
        Those of `from_formula`. ``region``, ``neighbours`` and ``size`` are things that it may use.
        Any ``effects``, ``coefficients``, ``moving``, ``trend``, ``seasonal``, ``robust`` or
        ``spread`` are kept as given. The ``family`` is never guessed.

    Returns
    -------
    EBLUPResults
        Ordinary results, whose ``selection`` lists what was tried and why it lost. They can be
        saved, and ``append(refit=True)`` fits the same components to more data.
    """
    if eval_env is None:
        caller = sys._getframe(1)
        eval_env = {**caller.f_globals, **caller.f_locals}
    data = columns.as_pandas(data)
    table = columns.own_copy(data := data if subset is None else data.loc[subset])
    columns.adopt_spelling(table, [area or "area", time or "time"])
    _, found = row_labels.area_and_time(table, data.index, area, time)
    one_period = table[found].nunique() == 1 if found in table.columns else found is None
    # Even None says that a season, a trend or the moving coefficients are not to be chosen.
    given = {n for n, x in options.items() if x is not None or n not in _CHOSEN_IF_NONE}
    kind = FayHerriot if one_period and "effects" not in given else TimeSeriesEBLUP
    if kind is TimeSeriesEBLUP and "coefficients" not in given:
        options["coefficients"] = "random_walk"
    panel = kind._read(LongTable(formula, data, area, time, eval_env), None, dict(options))
    with collecting() as doubts:
        for rows, which in panel.layout.named_series:
            _check_family(panel.of_slot(panel.main_slot), rows, which)
    panel = offered = panel.noting(doubts)
    panel, fit, is_suspect = _search(panel, given, progress)
    if is_suspect and rivals.overlap(solve(panel, system_of(panel), fit)) is not None:
        # The components were chosen to explain what the overlap does, so they are chosen again.
        rest = [f for f in offered.findings if f.kind != "scatter" or "error_acf=" not in f.text]
        offered = replace(offered, findings=tuple(rest)).with_acf([0.0])
        panel, fit, _ = _search(offered, given, progress)
    if (acf := panel.learned.estimated_acf) is not None:
        why = f"the errors of successive samples have a correlation of {acf[0]:.2f}"
        fit.selection.loc["samples that overlap"] = {"kept": True, "why": why}
    simple = kind is FayHerriot and [*map(type, panel.components)] == [Independent]
    return (FayHerriot if simple else TimeSeriesEBLUP)._from_panel(panel)._results(fit)


def _search(panel: Panel, given: set[str], progress: bool | None) -> tuple[Panel, Fit, bool]:
    """The chosen model and its fit; and whether the first one's residuals point to an overlap."""
    search, spec = Search(panel), panel.spec
    steps = list(_steps(panel, given))
    # From the first neighbours that move, each step costs about twenty of the others.
    weights = 1 + 19 * np.cumsum([name == _MOVING for name, _ in steps] + [False]).clip(0, 1)
    with share_bar(5 + weights.sum() + 2 * weights[-1], "the starting model", progress) as shown:
        search.begin()
        shown.update(5)
        may_overlap = len(panel.times) > 2 and spec.error_acf is spec.error_cov is None
        is_suspect = may_overlap and search.points_to_overlap()
        if spec.error_acf == ESTIMATE:
            search.estimate_overlap()
        for i, (name, step) in enumerate(steps):
            shown.set_description_str(name)
            comes_again = name in dict(steps[i + 1 :])
            if name != EVENTS or search.tries_events(comes_again):
                search.attempt(name, step)
            shown.update(weights[i])
        shown.set_description_str("the chosen model")
        if spec.error_acf == ESTIMATE and any(row["kept"] for row in search.rows[1:]):
            search.estimate_overlap()
        return *search.finish(), is_suspect


def _check_family(panel: Panel, rows: slice, which: str) -> None:
    """Errors that rise with noisy, positive estimates call for a family."""
    obs, seen = panel.obs, panel.obs.observed[rows]
    direct, se = obs.direct[rows][seen], np.sqrt(obs.direct_variance[rows][seen])
    if panel.spec.scale is not None or len(direct) < 20 or direct.min() < 0 or np.ptp(se) == 0:
        return
    if np.median(se) < 0.15 * np.median(direct):
        return
    if np.median(seen.sum(axis=1)) > 2:  # the areas' sizes then cancel
        area = np.nonzero(seen)[0]
        direct, se = (
            x / np.maximum(np.bincount(area, x) / np.maximum(np.bincount(area), 1), 1e-300)[area]
            for x in (direct, se)
        )
    if np.ptp(se) > 1e-9 and stats.spearmanr(direct, se)[0] > 0.5:
        warn(
            f"The standard errors{which} rise with the estimates, which biases a model with no "
            "family. Give family='binomial' for rates, 'poisson' for totals of people or 'gamma' "
            "for amounts.",
            EstimationWarning,
            "guess",
        )


def _adding(*parts: Component) -> Step:
    return lambda spec: {"effects": as_sum(spec.effects) + Sum(parts)}


def _steps(panel: Panel, given: set[str]) -> Iterator[tuple[str, Step]]:
    spec, periods = panel.spec, int(panel.rows.sampled.any(axis=0).sum())
    census, free = spec.census_time is not None, spec.coefficients == "free"
    # With free coefficients, each period's own level already holds what all areas share.
    period, sharings = panel.layout.grid.per_year or 0, [True] * (not free) + [False]
    for shared in sharings * (not census and "seasonal" not in given):
        if 1 < period <= min(52, periods / 2):
            yield (
                ["each area's season", "a season"][shared],
                _adding(Seasonal(period, shared=shared)),
            )
    for shared in sharings * (not census and "trend" not in given and periods >= 8):
        yield ["each area's trend", "a trend"][shared], _adding(Trend(shared=shared, damped=shared))
    if "robust" not in given:  # what would mislead the other steps comes before them
        yield EVENTS, lambda _: {"robust": True}
    for name in spec.region or ():
        level = [] if census else [Constant(by=name)]
        yield f"regions by {name}", _adding(*level, *[RandomWalk(by=name)] * (periods > 1))
    if spec.size is not None:
        yield "sizes", lambda _: {"size": spec.size}
    if "bias_drift" not in given and periods > 3 and panel.layout.kinds and biased_sources(panel):
        yield "biases that drift", lambda _: {"bias_drift": True}
    if periods > 3 and "effects" not in given:
        yield "an autoregression in each area", _adding(AR1(name="ar1"))
    simpler = _simpler_steps(panel, given, periods)
    if spec.neighbours is not None:  # every step after neighbours that move is costly
        spatial = _spatial_steps(panel, periods)
        yield from chain(islice(spatial, int(not census)), simpler, spatial)
    if "robust" not in given:
        yield EVENTS, lambda _: {"robust": spec.region or True}
    if periods > 2 and "spread" not in given:
        yield "differences that widen and narrow", lambda _: {"spread": True}
    if spec.neighbours is None:
        yield from simpler


def _simpler_steps(panel: Panel, given: set[str], periods: int) -> Iterator[tuple[str, Step]]:
    spec, census = panel.spec, panel.spec.census_time is not None
    if periods > 3 and "effects" not in given and not census:
        yield "areas that return to a level", _without_walk
    if spec.coefficients == "random_walk" and not given & {"coefficients", "moving"}:
        if len(names := panel.covariates.names) > 1 and "Intercept" in names:
            yield "only the intercept moves", lambda _: {"moving": ["Intercept"]}
        yield "no coefficient moves", lambda _: {"coefficients": "common", "moving": None}
        if panel.layout.n_series > 1 and "Intercept" in names and "effects" not in given:
            yield "series that move together nationally", partial(_shared_walk, names)


def _spatial_steps(panel: Panel, periods: int) -> Iterator[tuple[str, Step]]:
    """By the conditional autoregression, unless ``spatial=`` says otherwise. The simultaneous one
    costs five times as much over time, and is then tried on a small map only."""
    spec, kind = panel.spec, panel.spec.spatial
    options: dict[str, Any] = {"neighbours": True, "conditional": kind != "sar"}
    level = [Constant(name="spatial", **options)] * (spec.census_time is None)
    if level:
        yield "neighbours", _adding(*level)
    if periods > 1:
        options["rank"] = panel.learned.spatial_rank or None
        walk = RandomWalk(initial=False, name="spatial.walk", **options)
        yield _MOVING, _adding(walk)
    if periods > 3:
        yield (
            "neighbours that return to a level",
            _instead("spatial.walk", AR1(name="spatial.ar1", **options)),
        )
    if kind is None and (
        spec.plan == "exact"
        or plan.tries_both_autoregressions(len(panel.areas), periods * panel.layout.n_series)
    ):
        yield "neighbours by a simultaneous autoregression", partial(_simultaneous, level or [walk])


def _instead(name: str, part: Component) -> Step:
    return lambda spec: {
        "effects": Sum([*(p for p in as_sum(spec.effects) if p.name != name), part])
    }


def _simultaneous(otherwise: Sequence[Component], spec: Specification) -> dict[str, Any]:
    parts = list(as_sum(spec.effects))
    parts += [] if any(part.conditional for part in parts) else otherwise
    return {
        "effects": Sum(
            [part.changed(conditional=False) if part.conditional else part for part in parts]
        )
    }


def _shared_walk(covariates: list[str], spec: Specification) -> dict[str, Any]:
    """Each series' intercept walks by itself, but the steps of a shared walk are correlated."""
    moving = (spec.moving or covariates) * (spec.coefficients == "random_walk")
    moving = [name for name in moving if name.split(".")[0] != "Intercept"]
    changes = {"coefficients": "random_walk" if moving else "common", "moving": moving or None}
    return changes | _adding(RandomWalk(shared=True))(spec)


def _without_walk(spec: Specification) -> dict[str, Any]:
    """A constant and an autoregression in place of each area's random walk."""
    others = [part for part in as_sum(spec.effects) if part.name not in ("effect", "ar1")]
    return {"effects": Sum([Constant(), AR1(name="ar1"), *others])}
