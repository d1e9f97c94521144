"""A map of one period's estimates, CVs or changes."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from sae_ssm.data.boundaries import read_boundaries
from sae_ssm.data.names import listed
from sae_ssm.data.series import in_series
from sae_ssm.exceptions import (
    DataError,
    MissingDataWarning,
    SpecificationError,
    check_choice,
    first_few,
    warn,
)
from sae_ssm.reporting import shapes
from sae_ssm.reporting.canvas import literal, new_figure
from sae_ssm.reporting.ticks import separate_thousands

_COLOURS = {"estimate": "viridis", "cv": "YlOrBr", "change": "RdBu"}
_NO_VALUE: dict[str, Any] = {"facecolor": "#dddddd", "edgecolor": "#666666", "hatch": "//////"}


def plot_map(
    results: Any,
    boundaries: Any,
    what: str = "estimate",
    time: Any = None,
    *,
    lag: int = 1,
    series: Any = None,
    key: str | None = None,
    cmap: Any = None,
    ax: Any = None,
) -> Any:
    """A map of the areas in one period. Those with no value are hatched.

    Parameters
    ----------
    results : EBLUPResults
    boundaries : path, dict, GeoDataFrame or Boundaries
        Polygons, in any form that `sae_ssm.Boundaries` reads. They are matched by label, and an
        area that has none is warned of.
    what : {"estimate", "cv", "change"}
        The smoothed estimates, their CVs in per cent, or their change over `lag` periods.
    time : label, optional
        By default the last period.
    lag : int
        For ``what="change"``.
    series : label, optional
        Which series to draw, in a model that has several.
    key : str, optional
        The property that holds the areas' labels; by default, the one that matches most.
    cmap : str or Colormap, optional
    ax : Axes, optional

    Returns
    -------
    Axes
    """
    from matplotlib.collections import PatchCollection  # slow to import
    from matplotlib.patches import Patch, PathPatch

    panel = results._solution.panel
    values, title, unit = _values(results, what, time, lag)
    if series is None and panel.series is not None:
        raise SpecificationError(
            f"A map is of one series. Give series=: {first_few(panel.series)}."
        )
    if series is not None:
        values, title = in_series(panel, values, series), f"{title}, {series}"
    geometries = read_boundaries(boundaries, panel.places, key)
    if len(absent := values.index[~values.index.isin(geometries.index)]):
        warn(
            f"{len(absent):,} area(s) have no boundary, and are not on the map: "
            f"{listed(panel, absent)}. Give boundaries with the same codes as the data.",
            MissingDataWarning,
        )
    paths = [shapes.outline(geometry, area) for area, geometry in geometries.items()]
    aspect = shapes.aspect(paths)
    shown = values.reindex(geometries.index).to_numpy(float)
    known = np.isfinite(shown)
    if not known.any():
        raise DataError(f"No area on the map has a value for {title!r}. Choose another period.")
    if ax is None:
        width, height = np.ptp(np.concatenate([path.vertices for path in paths]), axis=0)
        tall = aspect * height / width
        size = np.clip(7.5 / tall + 1.6, 5, 10), np.clip(8.4 * tall + 1, 3.5, 8.5)
        ax = new_figure(None, size).add_subplot()

    def drawn(which: Any, **style: Any) -> Any:
        patches = [PathPatch(paths[i]) for i in np.flatnonzero(which)]
        return ax.add_collection(PatchCollection(patches, linewidth=0.15, **style))

    filled = drawn(known, cmap=_COLOURS[what] if cmap is None else cmap, edgecolor="#555555")
    filled.set_array(shown[known])
    if what == "change":
        reach = np.abs(shown[known]).max() or 1.0
        filled.set_clim(-reach, reach)
    # A few very high CVs would leave the rest of the map one colour.
    top = np.quantile(shown[known], 0.99, method="higher")
    if capped := what == "cv" and shown[known].min() < top < shown[known].max():
        filled.set_clim(shown[known].min(), top)
    if not known.all():
        drawn(~known, **_NO_VALUE)
        mark = Patch(label=f"No value ({geometries.index[~known].nunique():,})", **_NO_VALUE)
        ax.legend(handles=[mark], frameon=False, loc="upper left", bbox_to_anchor=(0, 0))
    ax.margins(0.01)
    ax.autoscale_view()
    ax.set(aspect=aspect, title=literal(title))
    ax.set_axis_off()
    bar = ax.figure.colorbar(
        filled, ax=ax, shrink=0.6, label=literal(unit), extend="max" if capped else "neither"
    )
    separate_thousands(bar.ax.yaxis)
    return ax


def _values(results: Any, what: str, time: Any, lag: int) -> tuple[pd.Series, str, str]:
    """A value for each area, the map's title and the label of its scale."""
    check_choice("what", what, _COLOURS)
    panel = results._solution.panel
    if lag != 1 and what != "change":
        raise SpecificationError("lag= is for what='change'. Add that, or leave lag= out.")
    if panel.spec.time is None and (time is not None or what == "change"):
        raise SpecificationError("A cross-section has one period: leave out time= and 'change'.")
    table = results.change(lag) if what == "change" else results.estimates()
    values = 100 * table["cv"] if what == "cv" else table["estimate"]
    title = {"estimate": "Estimates", "cv": "Coefficients of variation", "change": "Change"}[what]
    unit = {"cv": "CV (%)", "change": f"Change in {panel.spec.estimate}"}.get(what)
    if panel.spec.time is not None:
        steps = panel.times.get_indexer(table.index.get_level_values("time"))
        step = len(panel.times) - 1 if time is None else panel.grid.positions([time], "time")[0]
        if step not in steps:
            span = panel.times[[steps.min(), steps.max()]].astype(str) if len(steps) else []
            raise DataError(
                f"There is no {what} for {'the last period' if time is None else repr(time)}. "
                + (f"Give a time= from {span[0]} to {span[1]}." if len(span) else "Change lag=.")
            )
        values = values[steps == step].droplevel("time")
        ends = panel.times[[step - lag, step] if what == "change" else [step]]
        title += ", " + " to ".join(ends.astype(str))
    return values, title, unit or str(panel.spec.estimate)
