"""GeoJSON geometries as outlines that matplotlib can fill."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from sae_ssm.exceptions import DataError
from sae_ssm.linalg import Array


def _rings(geometry: Mapping[str, Any]) -> Iterator[Array]:
    """Closed rings, the outer ones anticlockwise and the holes clockwise, whatever was given."""
    for part in geometry.get("geometries", ()):
        yield from _rings(part)
    points = geometry.get("coordinates", ())
    for polygon in {"Polygon": [points], "MultiPolygon": points}.get(geometry["type"], ()):
        for i, given in enumerate(polygon):
            if len(given) >= 3:
                ring = np.array([point[:2] for point in (*given, given[0])], float)
                x, y = (ring - ring[0]).T
                anticlockwise = x[:-1] @ y[1:] > x[1:] @ y[:-1]
                yield ring if anticlockwise == (i == 0) else ring[::-1]


def outline(geometry: Mapping[str, Any], area: Any) -> Any:
    """One path for all of a geometry's polygons and their holes."""
    from matplotlib.path import Path  # slow to import

    paths = [Path(ring, closed=True) for ring in _rings(geometry)]
    if not paths:
        raise DataError(
            f"The boundary of {area!r} is a {geometry['type']} that encloses nothing. Give it "
            "polygons, or drop it."
        )
    return Path.make_compound_path(*paths)


def aspect(paths: list[Any]) -> float:
    """The aspect that keeps shapes true. Degrees are first joined up across the date line."""
    x, y = np.concatenate([path.vertices for path in paths]).T
    if np.abs(x).max() > 360 or np.abs(y).max() > 90:
        return 1.0
    if np.ptp(x) > 180 and np.ptp(x % 360) < 180:
        for path in paths:
            path.vertices[:, 0] %= 360
    return float(1 / max(np.cos(np.radians((y.min() + y.max()) / 2)), 0.1))
