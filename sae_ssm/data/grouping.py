"""What the areas share, from a panel's columns: their regions, their neighbours and their sizes."""

from __future__ import annotations

from dataclasses import dataclass
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd

from sae_ssm.data.layout import Layout
from sae_ssm.data.specification import Specification
from sae_ssm.exceptions import DataError
from sae_ssm.geography import neighbours
from sae_ssm.linalg import Array
from sae_ssm.tables import columns


@dataclass(frozen=True, eq=False)
class Grouping:
    #: For each column that a component may be shared by: each area's code, and the labels.
    regions: dict[Any, tuple[Array, pd.Index]]
    graph: neighbours.Graph | None
    #: Each area's ``effect_scale=``, and the logarithm of its ``size=``.
    scale: Array
    log_size: Array | None

    @classmethod
    def of(cls, layout: Layout, spec: Specification) -> Grouping:
        names, told = spec.event_regions, [row for row in spec.events or () if "region" in row]
        names += [row["by"] for row in told if "by" in row]
        names += ["region"] * bool(told and not names and "region" in layout.table.columns)
        names += [x.removeprefix("region.") for x in spec.doubtful or () if x.startswith("region.")]
        regions = {name: _regions(layout, name) for name in dict.fromkeys(names)}
        for one, other in combinations(spec.region or (), 2):
            pairs = len(set(zip(regions[one][0], regions[other][0], strict=True)))
            if pairs > max(len(regions[one][1]), len(regions[other][1])):
                raise DataError(
                    f"The regions {one!r} and {other!r} do not nest. If the smaller ones are "
                    "numbered anew in each larger one, join the two codes; for regions that cross, "
                    "add a component with by= for each."
                )
        edges = spec.neighbours
        graph = None if edges is None else neighbours.graph_of(edges, layout.areas)
        log_size = None if spec.size is None else _log_sizes(layout, spec.size)
        return cls(regions, graph, _effect_scale(layout, spec.effect_scale), log_size)


def _regions(layout: Layout, name: Any) -> tuple[Array, pd.Index]:
    values = columns.column(layout.table, name, "the regions")
    given = values.notna().to_numpy()
    codes, labels = columns.sorted_codes(values[given])
    low, high = np.full(len(layout.areas), len(labels)), np.full(len(layout.areas), -1)
    area = layout.row_domain[given] // layout.n_series
    np.minimum.at(low, area, codes)
    np.maximum.at(high, area, codes)
    changes = "changes over time" + " or between series" * (layout.series is not None)
    for faulty, problem in ((high < 0, "is empty"), (low != high, changes)):
        if faulty.any():
            raise DataError(
                f"{name!r} {problem} for area {layout.listed(layout.areas[faulty])}. Give each "
                "area one region for all its periods."
            )
    return low, labels


def _log_sizes(layout: Layout, name: Any) -> Array:
    """The log of each area's first size, which later rows then cannot change."""
    cells = layout.by_area(layout.numbers(name, "size="))
    first = cells[np.arange(len(cells)), np.argmax(cells > 0, axis=1)]
    if (faulty := ~(first > 0)).any():
        raise DataError(
            f"size={name!r} has no positive value for area {layout.listed(layout.areas[faulty])}. "
            "Fill it in."
        )
    return np.log(first)


def _effect_scale(layout: Layout, name: Any) -> Array:
    if name is None:
        return np.ones(len(layout.areas))
    cells = layout.by_area(layout.numbers(name, "effect_scale="))
    low, high = np.fmin.reduce(cells, axis=1), np.fmax.reduce(cells, axis=1)
    if (faulty := ~((low > 0) & (high - low <= 1e-12 * high))).any():
        raise DataError(
            f"effect_scale={name!r} must be one positive number for each area, the same in "
            f"every period. It is not for area {layout.listed(layout.areas[faulty])}. Use one "
            "period's value, or the area's mean."
        )
    return np.asarray(low)
