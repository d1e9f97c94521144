"""Plots over time: areas, their components, and the coefficients."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from sae_ssm.data.names import chosen, title
from sae_ssm.data.panel import Panel
from sae_ssm.exceptions import DataError, SpecificationError, check_choice
from sae_ssm.reporting.canvas import (
    DIRECT,
    EVENT,
    FORECAST,
    MODEL,
    heading,
    literal,
    panels,
)
from sae_ssm.reporting.description import Fitted
from sae_ssm.reporting.plot_events import legend_of, mark
from sae_ssm.reporting.ticks import label_periods, separate_thousands


def plot_areas(
    results: Fitted, areas: Any = None, forecast: Any = None, alpha: float = 0.05, fig: Any = None
) -> Any:
    """Chosen areas over time: direct and model estimates with intervals, and a forecast fan.

    Parameters
    ----------
    results : EBLUPResults
    areas : label, name or list, optional
        By default six: some that had events, and others from the most precisely measured to the
        least. With ``series=`` an area has a panel for each series, and a pair (area, series)
        chooses one.
    forecast : PredictionResults, optional
        From ``results.get_forecast``.
    alpha : float
        The intervals have the level 1 - alpha. The fan also shows 50%.
    fig : Figure, optional

    Returns
    -------
    Figure
    """
    table = results.estimates(alpha=alpha)
    panel, events = results.description.panel, results.description.events()
    if panel.spec.time is None:
        raise SpecificationError("A cross-section has no time axis. Use plot_shrinkage.")
    drawable = panel.layout.domains[
        panel.has_covariates[:, results.description.periods].any(axis=1)
    ]
    if areas is None:
        sampled = table["direct_se"].groupby(level=0).median().sort_values().dropna().index
        spaced = np.linspace(0, len(sampled) - 1, max(6 // panel.layout.n_series, 1))
        struck = panel.areas[[event.areas[0] for event in events if event.is_own]]
        chosen_ones = [*struck.unique()[: len(spaced) // 2], *sampled[spaced.round().astype(int)]]
        areas = list(dict.fromkeys(chosen_ones))[: len(spaced)]
    asked = chosen(panel.layout, areas)
    if not (areas := [area for area in asked if area in drawable]) or panel.layout.series is None:
        areas = asked  # otherwise only an area's missing series are passed over
    for area in (area for area in areas if area not in drawable):
        raise DataError(f"Area {area!r} has no covariates, and so no estimates. Choose another.")
    past = list(results.description.panel.times)
    times, fans = past, []
    if forecast is not None:
        times = past + [time for time in forecast.predicted_mean.index if time not in past]
        starts = {alpha: table, 0.5: results.estimates(alpha=0.5)}
        fans = [(start, forecast.summary_frame(level)) for level, start in starts.items()]
    place = {time: i for i, time in enumerate(times)}

    def rows_of(frame: pd.DataFrame, area: Any) -> pd.DataFrame:
        rows = _rows_of(frame, panel, area)
        return rows.set_axis([place[time] for time in rows.index])

    fig, axes = panels(fig, len(areas), "areas")
    level = f"{100 * (1 - alpha):g}%"
    for ax, area in zip(axes, areas, strict=True):
        rows = rows_of(table, area)
        margin = stats.norm.isf(alpha / 2) * rows["direct_se"]
        low, high = panel.obs.transform.limits
        margin = np.minimum(margin, rows["direct"] - low), np.minimum(margin, high - rows["direct"])
        style = {"fmt": "o", "ms": 3, "lw": 0.7, "color": DIRECT, "label": f"Direct, {level}"}
        ax.errorbar(rows.index, rows["direct"], np.maximum(margin, 0), **style)
        if "direct_span" in rows and len(long := rows[rows["direct_span"] > 1]):
            starts, style = long.index + 1 - long["direct_span"], {"color": DIRECT, "lw": 0.7}
            ax.hlines(long["direct"], starts, long.index, **style, label="Its window")
        for period in panel.layout.kinds.breaks if panel.layout.kinds else ():
            ax.axvline(period - 0.5, color=DIRECT, lw=1, ls="-.", label="New method")
        ax.fill_between(rows.index, rows["lower"], rows["upper"], color=MODEL, alpha=0.2, lw=0)
        ax.plot(rows["estimate"], color=MODEL, marker=".", label=f"Model, {level}")
        for start, fan in fans:
            ahead = pd.concat([rows_of(start, area).tail(1), rows_of(fan, area)]).sort_index()
            ax.fill_between(
                ahead.index, ahead["lower"], ahead["upper"], color=FORECAST, alpha=0.2, lw=0
            )
        if fans:
            ax.plot(ahead["estimate"], "--", color=FORECAST, label=f"Forecast, 50% and {level}")
        row = panel.layout.domains.get_loc(area)
        mark(ax, (event for event in events if event.cells(panel)[row].any()))
        aside = rows["direct"][rows["direct_se"].isna()]
        if panel.obs.set_aside is not None and len(aside):
            ax.plot(aside, "x", color=EVENT, label="Set aside")
        heading(ax, title(panel.layout, area))
        _label(ax, panel, times, panel.spec.estimate)
    fig.legend(*legend_of(axes), loc="outside lower center", ncols=3, frameon=False)
    return fig


def plot_coefficients(
    results: Fitted, names: Sequence[str] | None = None, alpha: float = 0.05, fig: Any = None
) -> Any:
    """The smoothed path of each coefficient, or of those in `names`, with its interval."""
    table, times = results.coefficients(alpha=alpha), results.description.panel.times
    names = results.description.panel.coef_names if names is None else list(names)
    fig, axes = panels(fig, len(names), "coefficients")
    for ax, name in zip(axes, names, strict=True):
        check_choice("names", name, results.description.panel.coef_names)
        if table.index.nlevels == 2:
            path = table.xs(name, level=1).reindex(times)
        else:
            path = table.loc[[name] * len(times)]
        _path(ax, path, name)
        _label(ax, results.description.panel, times, "Coefficient")
    return fig


def plot_components(results: Fitted, area: Any, alpha: float = 0.05, fig: Any = None) -> Any:
    """What the regression and each component add to one area's estimates, with intervals.

    The values are those of ``results.components``, on the model's scale.

    Parameters
    ----------
    results : EBLUPResults
    area : label or name
    alpha : float
        The intervals have the level 1 - alpha.
    fig : Figure, optional

    Returns
    -------
    Figure
    """
    panel = results.description.panel
    if panel.spec.time is None:
        raise SpecificationError("A cross-section has no time axis. Use results.components().")
    if len(areas := chosen(panel.layout, area)) != 1:
        what = "one area" if panel.layout.series is None else "one pair (area, series)"
        raise SpecificationError(f"plot_components draws {what}, not {len(areas)}. Choose one.")
    table = results.components(alpha)
    names = table.index.unique("component")
    table = _rows_of(table, panel, areas[0])
    if table.empty:
        raise DataError(f"Area {area!r} has no covariates, and so no estimates. Choose another.")
    fig, axes = panels(fig, len(names), "components")
    scale = f" ({panel.spec.scale} scale)" if panel.spec.scale else ""
    for ax, name in zip(axes, names, strict=True):
        _path(ax, table.loc[name].reindex(panel.times), name)
        if name != "regression":
            ax.axhline(0, color=DIRECT, lw=0.6)
        _label(ax, panel, panel.times, f"{panel.spec.estimate}{scale}")
    fig.suptitle(
        literal(f"{title(panel.layout, areas[0])}: components, {100 * (1 - alpha):g}% intervals")
    )
    return fig


def _rows_of(table: pd.DataFrame, panel: Panel, area: Any) -> pd.DataFrame:
    """The rows of one of the panel's `areas`, without those labels."""
    names = list(panel.layout.domains.names)
    labels = table.index.droplevel([name for name in table.index.names if name not in names])
    return table[labels.isin([area])].droplevel(names)


def _path(ax: Any, path: pd.DataFrame, name: Any) -> None:
    steps = np.arange(len(path))
    ax.fill_between(steps, path["lower"], path["upper"], color=MODEL, alpha=0.2, lw=0)
    ax.plot(steps, path["estimate"], color=MODEL, marker=".")
    heading(ax, name)


def _label(ax: Any, panel: Panel, times: Sequence[Any], quantity: Any) -> None:
    """Ticks for every panel, and the quantity's name for those on the left."""
    label_periods(ax, times)
    separate_thousands(ax.yaxis)
    if panel.spec.time is not None:
        ax.set_xlabel(literal(panel.spec.time))
    if ax.get_subplotspec().is_first_col():
        ax.set_ylabel(literal(quantity))
