"""Plots of the standardised residuals."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from sae_ssm.linalg import Array
from sae_ssm.reporting.canvas import (
    DIRECT,
    MODEL,
    dot_style,
    new_figure,
)
from sae_ssm.reporting.ticks import label_periods


def residual_panels(
    residuals: Array, times: pd.Index, correlations: tuple[Array, Array], fig: Any, size: Any
) -> Any:
    """The four panels of `EBLUPResults.plot_diagnostics`; `residuals` is areas by periods."""
    fig = new_figure(fig, size or (9, 6.5))
    over_time, histogram, quantiles, correlogram = (fig.add_subplot(2, 2, i) for i in (1, 2, 3, 4))
    area, period = np.nonzero(~np.isnan(residuals))
    values = residuals[area, period]
    dots = dot_style(max(len(values), 1))
    over_time.scatter(period + 0.6 * (area / len(residuals) - 0.5), values, **dots)
    over_time.axhline(0, color=DIRECT, lw=0.8)
    over_time.set(title="Standardised residuals", xlabel="Period", ylabel="Residual")
    label_periods(over_time, times)

    line = np.linspace(-5, 5, 200)
    bins = np.linspace(-5, 5, int(np.clip(2 * np.sqrt(len(values)), 15, 61)))
    histogram.hist(np.clip(values, -5, 5), bins, density=True, color=MODEL, alpha=0.5)
    histogram.plot(line, stats.norm.pdf(line), color=DIRECT, label="N(0, 1)")
    histogram.set(title="Histogram, cut at ±5", xlabel="Residual", ylabel="Density")
    histogram.legend(frameon=False)

    normal = stats.norm.ppf((np.arange(len(values)) + 0.5) / len(values))
    quantiles.scatter(normal, np.sort(values), **{**dots, "alpha": 0.8, "s": max(dots["s"], 6)})
    quantiles.axline((0, 0), slope=1, color=DIRECT, lw=0.8)
    quantiles.set(title="Normal Q-Q", xlabel="Normal quantile", ylabel="Residual")

    correlation, pairs = correlations
    lags, margin = np.arange(1, len(pairs) + 1), 1.96 / np.sqrt(np.where(pairs > 0, pairs, np.nan))
    correlogram.bar(lags, 2 * margin, 1, -margin, color=DIRECT, alpha=0.15, label="95% if none")
    correlogram.bar(lags, correlation, 0.3, color=MODEL)
    correlogram.axhline(0, color=DIRECT, lw=0.8)
    correlogram.use_sticky_edges = False
    correlogram.set(
        title="Correlation within areas", xlabel="Lag", ylabel="Correlation", xticks=lags
    )
    if len(lags):
        correlogram.legend(frameon=False)
    return fig
