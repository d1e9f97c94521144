"""Keep a table's replicate estimates with it, for the estimators that combine tables."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from sae_ssm.exceptions import EstimationWarning, warn
from sae_ssm.linalg import Array
from sae_ssm.survey.replicates import Scheme

_KEY = "replicates"


class Draws(str):
    """An entry of ``attrs``. It is text because pandas compares those and writes them as JSON."""

    estimate: pd.Series
    values: Array  # (R, rows)
    scheme: Scheme

    def __deepcopy__(self, memo: Any) -> Draws:
        return self


def _estimates(table: Any) -> Any:
    return table["estimate"] if isinstance(table, pd.DataFrame) else table


def attach(table: Any, values: Array, scheme: Scheme) -> Any:
    """Mark a table or Series with its estimates in each replicate, (R, rows)."""
    draws = Draws(f"{len(values)} replicates")
    draws.estimate, draws.values, draws.scheme = _estimates(table).copy(), values, scheme
    table.attrs[_KEY] = draws
    return table


def scheme_of(table: Any) -> Scheme | None:
    draws = getattr(table, "attrs", {}).get(_KEY)
    return draws.scheme if isinstance(draws, Draws) else None


def recall(table: Any, index: pd.Index, scheme: Scheme, argument: str) -> Array | None:
    """(R, rows of `index`); or None, with a warning, unless the estimates are still as marked."""
    if scheme_of(table) == scheme:
        draws, now = table.attrs[_KEY], _estimates(table)
        if now.index.nlevels == index.nlevels == draws.estimate.index.nlevels:
            rows = draws.estimate.index.get_indexer(index)
            then = draws.estimate.to_numpy()[rows]
            if rows.min() >= 0 and np.array_equal(now.reindex(index), then, equal_nan=True):
                return np.asarray(draws.values[:, rows])
    warn(
        f"There is no variance, since {argument} does not carry estimates from the same replicate "
        "weights. Pass it unchanged from an estimator of the same Sample.",
        EstimationWarning,
        "survey",
    )
    return None
