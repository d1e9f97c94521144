"""Plots of fits and of Monte Carlo studies. Each takes and returns a figure or axes."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from sae_ssm.exceptions import DataError, SpecificationError, check_choice, suggestion
from sae_ssm.linalg import Array

_MODEL, _DIRECT, _FORECAST = "#1f5fa8", "#555555", "#d9730d"
_MARKERS = "os^Dv<>PX*hp"
_MOST_PANELS = 24


def _figure(fig: Any, size: tuple[float, float]) -> Any:
    import matplotlib.pyplot as plt  # slow to import, and most runs draw nothing

    return plt.figure(figsize=size, layout="constrained") if fig is None else fig


def _axes(ax: Any) -> Any:
    return _figure(None, (6.4, 4.6)).add_subplot() if ax is None else ax


def _panels(fig: Any, count: int, what: str) -> tuple[Any, list[Any]]:
    if not 0 < count <= _MOST_PANELS:
        raise SpecificationError(f"Choose 1 to {_MOST_PANELS} {what} to plot, not {count}.")
    across = count if count <= 3 else 2 if count == 4 else 3
    down = math.ceil(count / across)
    fig = _figure(fig, (max(3.9 * across, 6.4), 2.9 * down + 0.7))
    return fig, [fig.add_subplot(down, across, i + 1) for i in range(count)]


def _literal(label: Any) -> str:
    """A user's label, kept from being typeset as mathematics."""
    return str(label).replace("$", r"\$")


def _label_periods(ax: Any, times: Sequence[Any]) -> None:
    texts = [_literal(time).removesuffix(" 00:00:00") for time in times]
    ticks = range(0, len(times), math.ceil(len(times) / (6 if len(texts[0]) <= 4 else 4)))
    ax.set_xticks(ticks, [texts[i] for i in ticks])


def _dots(count: int) -> dict[str, Any]:
    """Marker settings under which many points stay legible."""
    size, alpha = np.clip(4000 / count, 2, 18), np.clip(30 / np.sqrt(count), 0.12, 0.8)
    return {"s": size, "alpha": alpha, "color": _MODEL, "linewidths": 0, "rasterized": count > 2000}


def plot_areas(
    results: Any, areas: Any = None, forecast: Any = None, alpha: float = 0.05, fig: Any = None
) -> Any:
    """Chosen areas over time: direct and model estimates with intervals, and a forecast fan.

    Parameters
    ----------
    results : EBLUPResults
    areas : label or list, optional
        By default six, from the most precisely measured to the least.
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
    if table.index.nlevels == 1:
        raise SpecificationError("A cross-section has no time axis. Use plot_shrinkage.")
    noise = table["direct_se"].groupby(level=0).median().sort_values()
    if areas is None:
        sampled = noise.dropna().index
        areas = sampled[np.unique(np.linspace(0, len(sampled) - 1, 6).round().astype(int))]
    areas = list(areas) if pd.api.types.is_list_like(areas) else [areas]
    for area in (area for area in areas if area not in noise.index):
        raise DataError(f"There is no area {area!r}. {suggestion(area, noise.index)}")
    past = list(results.model._index)
    times, fans = past, []
    if forecast is not None:
        times = past + [time for time in forecast.predicted_mean.index if time not in past]
        starts = {alpha: table, 0.5: results.estimates(alpha=0.5)}
        fans = [(start, forecast.summary_frame(level)) for level, start in starts.items()]
    place = {time: i for i, time in enumerate(times)}

    def rows_of(frame: pd.DataFrame, area: Any) -> pd.DataFrame:
        rows = frame[frame.index.get_level_values(0) == area].droplevel(0)
        return rows.set_axis([place[time] for time in rows.index])

    fig, axes = _panels(fig, len(areas), "areas")
    level = f"{100 * (1 - alpha):g}%"
    for ax, area in zip(axes, areas, strict=True):
        rows = rows_of(table, area)
        margin = stats.norm.isf(alpha / 2) * rows["direct_se"]
        low, high = results._solution.panel.transform.limits
        margin = np.minimum(margin, rows["direct"] - low), np.minimum(margin, high - rows["direct"])
        style = {"fmt": "o", "ms": 3, "lw": 0.7, "color": _DIRECT, "label": f"Direct, {level}"}
        ax.errorbar(rows.index, rows["direct"], margin, **style)
        ax.fill_between(rows.index, rows["lower"], rows["upper"], color=_MODEL, alpha=0.2, lw=0)
        ax.plot(rows["estimate"], color=_MODEL, marker=".", label=f"Model, {level}")
        for start, fan in fans:
            ahead = pd.concat([rows_of(start, area).tail(1), rows_of(fan, area)]).sort_index()
            ax.fill_between(
                ahead.index, ahead["lower"], ahead["upper"], color=_FORECAST, alpha=0.2, lw=0
            )
        if fans:
            ax.plot(ahead["estimate"], "--", color=_FORECAST, label=f"Forecast, 50% and {level}")
        ax.set_title(_literal(area), fontsize="medium")
        _label_periods(ax, times)
    fig.legend(
        *axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=3, frameon=False
    )
    return fig


def _against(ax: Any, x: pd.Series, y: pd.Series) -> None:
    ax.scatter(x, y, **_dots(max(len(x), 1)))
    ends = [min(x.min(), y.min()), max(x.max(), y.max())]
    ax.plot(ends, ends, color=_DIRECT, lw=0.8, label="Equal")
    ax.legend(frameon=False, loc="upper left")


def plot_shrinkage(results: Any, ax: Any = None) -> Any:
    """The direct estimates against the model's. Bias shows as a departure from the diagonal."""
    table, ax = results.estimates(mse="naive").dropna(subset="direct"), _axes(ax)
    _against(ax, table["estimate"], table["direct"])
    ax.set(xlabel="Model estimate", ylabel="Direct estimate")
    return ax


def plot_cv(results: Any, threshold: float | None = None, ax: Any = None) -> Any:
    """The share of sampled cells within each CV, before and after; `threshold` draws a line."""
    table, ax = results.estimates(), _axes(ax)
    table = table[table["direct_se"] > 0]
    direct = table["direct_se"] / table["direct"].abs()
    for cv, name, colour in ((direct, "Direct", _DIRECT), (table["cv"], "Model", _MODEL)):
        shares = 100 * np.arange(1, len(cv) + 1) / len(cv)
        ax.step(100 * np.sort(cv), shares, where="post", color=colour, label=name)
    widest = direct[np.isfinite(direct)].quantile(0.99)
    if threshold is not None:
        ax.axvline(100 * threshold, color=_FORECAST, ls=":", label="Threshold")
    ax.set(xlabel="Coefficient of variation (%)", ylabel="Cells at or below (%)", ylim=(0, 102))
    ax.set_xlim(0, 105 * max(widest, threshold or 0))
    ax.legend(frameon=False, loc="lower right")
    return ax


def plot_coefficients(
    results: Any, names: Sequence[str] | None = None, alpha: float = 0.05, fig: Any = None
) -> Any:
    """The smoothed path of each coefficient, or of those in `names`, with its interval."""
    table, times = results.coefficients(alpha=alpha), results.model._index
    names = results.model.exog_names if names is None else list(names)
    fig, axes = _panels(fig, len(names), "coefficients")
    for ax, name in zip(axes, names, strict=True):
        check_choice("names", name, results.model.exog_names)
        if table.index.nlevels == 2:
            path = table.xs(name, level=1).reindex(times)
        else:
            path = table.loc[[name] * len(times)]
        steps = np.arange(len(times))
        ax.fill_between(steps, path["lower"], path["upper"], color=_MODEL, alpha=0.2, lw=0)
        ax.plot(steps, path["estimate"], color=_MODEL, marker=".")
        ax.set_title(_literal(name), fontsize="medium")
        _label_periods(ax, times)
    return fig


def residual_panels(
    residuals: Array, times: pd.Index, correlations: tuple[Array, Array], fig: Any, size: Any
) -> Any:
    """The four panels of `EBLUPResults.plot_diagnostics`; `residuals` is areas by periods."""
    fig = _figure(fig, size or (9, 6.5))
    over_time, histogram, quantiles, correlogram = (fig.add_subplot(2, 2, i) for i in (1, 2, 3, 4))
    area, period = np.nonzero(~np.isnan(residuals))
    values = residuals[area, period]
    dots = _dots(max(len(values), 1))
    over_time.scatter(period + 0.6 * (area / len(residuals) - 0.5), values, **dots)
    over_time.axhline(0, color=_DIRECT, lw=0.8)
    over_time.set_title("Standardised residuals")
    _label_periods(over_time, times)

    line = np.linspace(-5, 5, 200)
    bins = np.linspace(-5, 5, int(np.clip(2 * np.sqrt(len(values)), 15, 61)))
    histogram.hist(np.clip(values, -5, 5), bins, density=True, color=_MODEL, alpha=0.5)
    histogram.plot(line, stats.norm.pdf(line), color=_DIRECT, label="N(0, 1)")
    histogram.set_title("Histogram, cut at ±5")
    histogram.legend(frameon=False)

    normal = stats.norm.ppf((np.arange(len(values)) + 0.5) / len(values))
    quantiles.scatter(normal, np.sort(values), **{**dots, "alpha": 0.8, "s": max(dots["s"], 6)})
    quantiles.axline((0, 0), slope=1, color=_DIRECT, lw=0.8)
    quantiles.set(title="Normal Q-Q", xlabel="Normal quantile", ylabel="Residual")

    correlation, pairs = correlations
    lags, margin = np.arange(1, len(pairs) + 1), 1.96 / np.sqrt(np.where(pairs > 0, pairs, np.nan))
    correlogram.bar(lags, 2 * margin, 1, -margin, color=_DIRECT, alpha=0.15, label="95% if none")
    correlogram.bar(lags, correlation, 0.3, color=_MODEL)
    correlogram.axhline(0, color=_DIRECT, lw=0.8)
    correlogram.use_sticky_edges = False
    correlogram.set(title="Correlation within areas", xlabel="Lag", xticks=lags)
    if len(lags):
        correlogram.legend(frameon=False)
    return fig


def _lines(ax: Any, table: pd.DataFrame, x: Any) -> None:
    for i, (name, values) in enumerate(table.items()):
        ax.plot(x, values, marker=_MARKERS[i % len(_MARKERS)], ms=5, lw=1, label=_literal(name))
    ax.legend(frameon=False, loc="upper left", bbox_to_anchor=(1, 1))


def _by_estimator(ax: Any, table: pd.DataFrame) -> None:
    _lines(ax, table, range(len(table)))
    names = [_literal(name) for name in table.index]
    ax.set_xticks(range(len(table)), names, rotation=90 if len("".join(names)) > 36 else 0)
    ax.set_xlabel("Estimator")


def plot_relative_measures(study: Any, reference: str | None = None, ax: Any = None) -> Any:
    """A study's average measures over those of one estimator: Figure 1 of the 1994 paper.

    `reference` is by default the Fay-Herriot estimator (g4 or M4), or failing that the first.
    """
    table, ax = study.table(), _axes(ax)
    reference = reference or next((n for n in ("g4", "M4") if n in table), table.columns[0])
    check_choice("reference", reference, table.columns)
    ratios = table.div(table[reference], axis=0).T
    _by_estimator(ax, ratios.where(ratios > 0))
    ax.axhline(1, color=_DIRECT, lw=0.6)
    ax.set(yscale="log", ylabel=f"Relative to {_literal(reference)}")
    return ax


def plot_size_groups(study: Any, measure: str = "RRMSE", ax: Any = None) -> Any:
    """A measure averaged within size groups: Figure 2 of 1994, or Figure 3 with "ARB"."""
    ax = _axes(ax)
    _by_estimator(ax, study.by_size_group(measure).T)
    ax.set(ylabel=f"Average {measure}", ylim=(0, None))
    return ax


def plot_conditional_bias(
    study: Any, area: Any, estimators: Sequence[str] | None = None, ax: Any = None
) -> Any:
    """One area's relative bias by its realised sample size, over sizes drawn ten times or more."""
    table, ax = study.conditional(area), _axes(ax)
    bias = table.loc[table["replicates"] >= 10, "relative_bias"].unstack("estimator")
    if bias.empty:
        raise SpecificationError("No sample size was drawn ten times. Run more replicates.")
    for name in estimators or ():
        check_choice("estimators", name, bias.columns)
    bias = bias[list(estimators or table.index.unique("estimator").intersection(bias.columns))]
    _lines(ax, bias, bias.index)
    ax.axhline(0, color=_DIRECT, lw=0.6)
    ax.set(xlabel=f"Sample size in area {_literal(area)}", ylabel="Conditional relative bias")
    return ax
