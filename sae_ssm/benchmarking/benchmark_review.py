"""What is amiss in a set of benchmarks as a whole, though each can be met."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd

from sae_ssm.benchmarking.benchmark import Benchmark
from sae_ssm.data.panel import Panel
from sae_ssm.exceptions import first_few
from sae_ssm.findings import CAUTION, NOTE, Finding
from sae_ssm.solving.cells import Cells
from sae_ssm.tables.labels import place


def review(cells: Cells, benchmarks: Sequence[Benchmark]) -> list[Finding]:
    """For the benchmarked `cells`."""
    panel = cells.panel
    return [*_coverage(cells, benchmarks), *_changes(panel, benchmarks), *_cost(cells)]


def totals_in(panel: Panel, benchmarks: Sequence[Benchmark], period: int) -> dict[str, float]:
    """The totals that a period has, under the names of their sums."""
    found = {}
    for benchmark in benchmarks:
        for label, total in benchmark.totals[benchmark.periods(panel) == period].dropna().items():
            own = label[:-1] if isinstance(label, tuple) else ()
            found[" ".join(map(str, (benchmark.grouping, *own)))] = total
    return found


def _coverage(cells: Cells, benchmarks: Sequence[Benchmark]) -> Iterator[Finding]:
    """Which periods have no total, and which totals have no period."""
    panel, shown = cells.panel, np.flatnonzero(cells.shown.any(axis=0))
    periods = np.concatenate([b.periods_met(panel, b.totals.notna()) for b in benchmarks])
    if len(lacking := np.setdiff1d(shown, periods)):
        latest, times = shown[-1] in lacking, panel.times[lacking]
        message = (
            f"The estimates for {first_few(times)} have no total, and are not benchmarked. A "
            "change between one of those periods and a benchmarked one includes the adjustment."
        )
        remedy = "Give a total for the latest period too." * latest
        yield Finding(CAUTION if latest else NOTE, "benchmark", message, remedy, *place(times))
    if count := int(np.sum(~np.isin(periods, shown))):
        message = (
            f"{count:,} total(s) are for periods with no estimates, and serve only a forecast."
        )
        yield Finding(NOTE, "benchmark", message)
    if len(shown) < 2 or shown[-1] in lacking:
        return
    (was, now), (before, time) = (
        (totals_in(panel, benchmarks, t) for t in shown[-2:]),
        panel.times[shown[-2:]],
    )
    if lapsed := [name for name in was if name not in now]:
        message = f"In {time} there is no total for {first_few(lapsed)}, as there was in {before}."
        yield Finding(CAUTION, "benchmark", message, "Give those totals too.", time=time)
    same = {name: total for name, total in now.items() if total == was.get(name)}
    digits = sum(len(f"{abs(x):.15g}".replace(".", "").strip("0")) for x in same.values())
    if digits >= 6 and len(same) >= len(now) / 2:
        message = f"The totals in {time} for {first_few(same)} are those of {before} again."
        yield Finding(CAUTION, "benchmark", message, "Check that they are the new ones.", time=time)


def _changes(panel: Panel, benchmarks: Sequence[Benchmark]) -> Iterator[Finding]:
    """Later totals of the same regions are likely to be of the same kind as the earlier ones."""
    last: dict[str, Benchmark] = {}
    for new in benchmarks:
        old, last[new.grouping] = last.get(new.grouping), new
        if old is None:
            continue
        outlives = not np.isin(old.periods(panel), new.periods(panel)).all()
        if (old.mean, _named(old.weights)) != (new.mean, _named(new.weights)) or (
            outlives and (old.variance is None) != (new.variance is None)
        ):
            message = (
                "The benchmarks are not all of one kind. For the earlier totals, "
                f"{old.description}. For the later ones, {new.description}."
            )
            remedy = (
                "Give the same weights=, mean= and totals_variance=, unless the source changed."
            )
            yield Finding(CAUTION, "benchmark", message, remedy)


def _named(weights: Any) -> Any:
    return "given" if isinstance(weights, pd.Series) else weights


def _cost(cells: Cells) -> Iterator[Finding]:
    """An imprecise total passes its error on to the areas."""
    assert cells.adjustment is not None
    before, after = cells.adjustment.mse, cells.mse
    known = cells.shown & (before > 0) & np.isfinite(before)
    ratio = pd.DataFrame(np.where(known, after / np.where(known, before, 1), np.nan)).median()
    harmed = ratio > 1.5
    if (
        not cells.adjustment.stages
    ):  # a survey's own total must be met, unless that undoes the model
        worse = pd.DataFrame(
            np.where(
                known & cells.panel.obs.observed, after > cells.panel.obs.direct_variance, np.nan
            )
        )
        harmed &= worse.mean() > 0.5
    if harmed.any():
        times = cells.panel.times[harmed.to_numpy()]
        message = (
            f"Benchmarking makes the areas' standard errors in {first_few(times)} up to "
            f"{np.sqrt(ratio[harmed].max()):.1f} times as large."
        )
        remedy = "Unless those totals must be met, leave them out: the model's sums are surer."
        yield Finding(CAUTION, "benchmark", message, remedy, *place(times))
