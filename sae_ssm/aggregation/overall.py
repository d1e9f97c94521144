"""The mean of all areas, beside that of their direct estimates."""

from __future__ import annotations

import numpy as np
import pandas as pd

from sae_ssm.aggregation import combine
from sae_ssm.exceptions import DataError
from sae_ssm.linalg import Array
from sae_ssm.solving.cells import Cells
from sae_ssm.tables import columns


def overall(cells: Cells, weights: str | None, alpha: float) -> pd.DataFrame:
    """Each period's weighted mean over the areas that have a direct estimate, series by series."""
    panel = cells.panel
    share = np.ones(panel.layout.shape)
    if weights is not None:
        share = panel.layout.to_cells(columns.numbers(panel.table, weights, "weights="))
        known = pd.DataFrame(share)
        share = known.ffill(axis=1).to_numpy() if (known.nunique(axis=1) <= 1).all() else share
    share = np.where(panel.rows.of("observed").any(axis=0), share, 0)
    if np.isnan(share).any():
        raise DataError(
            f"weights={weights!r} is empty at {panel.layout.index(np.isnan(share))[0]}. Fill it in."
        )

    def summed(values: Array) -> Array:
        return np.asarray(np.nansum(panel.layout.by_series(values), axis=0))

    sums = summed(share)
    share = share / np.tile(np.where(sums != 0, sums, np.inf), (len(panel.areas), 1))
    by_cell = pd.Series(share[panel.has_covariates], panel.layout.index(panel.has_covariates))
    table = combine.aggregate(cells, None, by_cell, False, alpha)
    shown = (summed(panel.has_covariates) > 0) & (np.arange(sums.shape[1]) >= cells.periods.start)
    table["direct"] = summed(share * panel.rows.published)[shown]
    table["direct_se"] = np.sqrt(summed(share**2 * panel.rows.published_variance))[shown]
    return table[sums[shown] != 0]
