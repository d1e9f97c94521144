"""Longitudes and latitudes, in degrees, on a sphere of radius 1 and on equal-area maps of it."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

import numpy as np

from sae_ssm.linalg import Array

#: Further than this from its centre, in degrees, an azimuthal map bends shapes too much.
_AZIMUTHAL_REACH = 70
#: A narrower band of empty longitudes is no reason to cut a map of the world elsewhere.
_OCEAN = 30


def are_degrees(points: Array) -> bool:
    return bool((np.abs(points).max(axis=0) <= (360.001, 90.001)).all())


def western_edge(longitudes: Array) -> float:
    """Where to cut the globe so that no land is parted, or -inf to leave the longitudes alone."""
    ordered = np.unique(longitudes % 360)
    gaps = np.diff(ordered, append=ordered[0] + 360)
    if np.ptp(longitudes) <= 180 or gaps.max() < _OCEAN:
        return -np.inf
    return float(ordered[gaps.argmax()] + gaps.max() / 2 - 360)


def on_sphere(points: Array) -> Array:
    lon, lat = np.radians(points).T
    return np.column_stack([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)])


def equal_area(points: Array) -> Callable[[Array], Array]:
    """The projection that suits these points, with north up at their middle."""
    centre = (points.min(axis=0) + points.max(axis=0)) / 2
    if (on_sphere(points) @ on_sphere(centre)[0]).min() < np.cos(np.radians(_AZIMUTHAL_REACH)):
        return partial(equal_earth, meridian=centre[0])
    return partial(azimuthal, centre=centre)


def azimuthal(points: Array, centre: Array) -> Array:
    """Lambert's azimuthal equal-area projection."""
    towards, east, north = on_sphere(points - (centre[0], 0)).T
    sin, cos = np.sin(np.radians(centre[1])), np.cos(np.radians(centre[1]))
    stretch = np.sqrt(2 / (1 + sin * north + cos * towards))
    return stretch[:, None] * np.column_stack([east, cos * north - sin * towards])


def equal_earth(points: Array, meridian: float) -> Array:
    """The Equal Earth projection of Savric, Patterson and Jenny."""
    lon, lat = np.radians(points - (meridian, 0)).T
    angle = np.arcsin(np.sqrt(3) / 2 * np.sin(lat))
    height = np.array([0.003796, 0, 0.000893, 0, 0, 0, -0.081106, 0, 1.340264, 0])
    x = 2 / np.sqrt(3) * lon * np.cos(angle) / np.polyval(np.polyder(height), angle)
    return np.column_stack([x, np.polyval(height, angle)])
