"""Areas' boundaries, from GeoJSON or a GeoDataFrame, matched to the areas by label."""

from __future__ import annotations

import os
import unicodedata
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from sae_ssm.data.names import as_text
from sae_ssm.exceptions import DataError, first_few
from sae_ssm.files.bounded import parse_json
from sae_ssm.files.optional import require


def is_boundaries(source: Any) -> bool:
    if isinstance(source, str | os.PathLike):
        return Path(source).suffix.lower() in (".geojson", ".json")
    collection = isinstance(source, Mapping) and source.get("type") == "FeatureCollection"
    return collection or hasattr(source, "__geo_interface__")


def _text(label: Any) -> str:
    return unicodedata.normalize("NFC", as_text(label))


def read_boundaries(source: Any, areas: pd.Index, key: str | None = None) -> pd.Series:
    """Each feature's GeoJSON geometry, indexed by the property `key`.

    By default that is whichever property, or the features' id, names the most areas.
    """
    if isinstance(source, str | os.PathLike):
        source = parse_json(Path(source).read_bytes(), Path(source).name)
    source = getattr(source, "__geo_interface__", source)
    if not (isinstance(source, Mapping) and source.get("features")):
        raise DataError("The boundaries must be a GeoJSON FeatureCollection or a GeoDataFrame.")
    features = [feature for feature in source["features"] if feature.get("geometry")]
    table = pd.DataFrame([{"id": f.get("id"), **(f.get("properties") or {})} for f in features])
    own = {_text(area): area for area in areas}
    texts = table.map(_text)
    matches = pd.Series({name: len(own.keys() & set(column)) for name, column in texts.items()})
    if key is None:
        best = matches.index[matches == matches.max()]
        # A table's row numbers become ids, so a property that matches as well comes first.
        key, *rivals = [name for name in best if name != "id"] or ["id"]
        if matches.max() and (
            others := [name for name in rivals if not texts[name].equals(texts[key])]
        ):
            raise DataError(
                f"The boundaries' properties {key!r} and {others[0]!r} both match the areas. Drop "
                "the wrong one."
            )
    if key not in matches or not matches[key]:
        examples = first_few((f"{name} {column.iloc[0]!r}" for name, column in table.items()), 8)
        raise DataError(
            f"No property of the boundaries ({examples}) holds the areas' labels "
            f"({first_few(map(repr, areas), 3)}). Give the same codes on both sides, with their "
            "zeros."
        )
    labels = pd.Index([own.get(text, text) for text in texts[key]], dtype=object)
    return pd.Series([feature["geometry"] for feature in features], labels, dtype=object)


def contiguity(geometries: pd.Series) -> pd.DataFrame:
    """The pairs of areas that touch, allowing for slivers of a millionth of the map's width."""
    shapely = require("shapely", "Working out neighbours from boundaries")
    shapes = shapely.make_valid([shapely.geometry.shape(geometry) for geometry in geometries])
    width = np.ptp(shapely.total_bounds(shapes).reshape(2, 2), axis=0).max()
    one, other = shapely.STRtree(shapes).query(shapes, "dwithin", 1e-6 * width)
    labels = geometries.index
    return pd.DataFrame({"area": labels[one], "neighbour": labels[other], "weight": 1.0})
