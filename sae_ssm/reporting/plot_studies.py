"""Plots of Monte Carlo studies."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import pandas as pd

from sae_ssm.exceptions import SpecificationError, check_choice
from sae_ssm.reporting.canvas import (
    DIRECT,
    literal,
    new_axes,
)
from sae_ssm.reporting.ticks import separate_thousands

_MARKERS = "os^Dv<>PX*hp"


def _lines(ax: Any, table: pd.DataFrame, x: Any) -> None:
    for i, (name, values) in enumerate(table.items()):
        ax.plot(x, values, marker=_MARKERS[i % len(_MARKERS)], ms=5, lw=1, label=literal(name))
    ax.legend(frameon=False, loc="upper left", bbox_to_anchor=(1, 1))


def _by_estimator(ax: Any, table: pd.DataFrame) -> None:
    _lines(ax, table, range(len(table)))
    names = [literal(name) for name in table.index]
    ax.set_xticks(range(len(table)), names, rotation=90 if len("".join(names)) > 36 else 0)
    ax.set_xlabel("Estimator")


def plot_relative_measures(study: Any, reference: str | None = None, ax: Any = None) -> Any:
    """A study's average measures over those of one estimator: Figure 1 of the 1994 paper.

    `reference` is by default the Fay-Herriot estimator (g4 or M4), or failing that the first.
    """
    table, ax = study.table(), new_axes(ax)
    reference = reference or next((n for n in ("g4", "M4") if n in table), table.columns[0])
    check_choice("reference", reference, table.columns)
    ratios = table.div(table[reference], axis=0).T
    _by_estimator(ax, ratios.where(ratios > 0))
    ax.axhline(1, color=DIRECT, lw=0.6)
    ax.set(yscale="log", ylabel=f"Relative to {literal(reference)}")
    return ax


def plot_size_groups(study: Any, measure: str = "RRMSE", ax: Any = None) -> Any:
    """A measure averaged within size groups: Figure 2 of 1994, or Figure 3 with "ARB"."""
    ax = new_axes(ax)
    _by_estimator(ax, study.by_size_group(measure).T)
    ax.set(ylabel=f"Average {measure}", ylim=(0, None))
    separate_thousands(ax.yaxis)
    return ax


def plot_conditional_bias(
    study: Any, area: Any, estimators: Sequence[str] | None = None, ax: Any = None
) -> Any:
    """One area's relative bias by its realised sample size, over sizes drawn ten times or more."""
    table, ax = study.conditional(area), new_axes(ax)
    bias = table.loc[table["replicates"] >= 10, "relative_bias"].unstack("estimator")
    if bias.empty:
        raise SpecificationError("No sample size was drawn ten times. Run more replicates.")
    for name in estimators or ():
        check_choice("estimators", name, bias.columns)
    bias = bias[list(estimators or table.index.unique("estimator").intersection(bias.columns))]
    _lines(ax, bias, bias.index)
    ax.axhline(0, color=DIRECT, lw=0.6)
    ax.set(xlabel=f"Sample size in area {literal(area)}", ylabel="Conditional relative bias")
    return ax
