"""Which polygons lie far from the mainland, and where on its map there is room for them."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import ndimage, sparse
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

from sae_ssm.linalg import Array
from sae_ssm.reporting import globe

#: Polygons are one land if nearer than this share of the side of a square as large as them all.
_STRAIT = 0.2
#: A land is far if it lies off the mainland, or lengthens its map, by this share of its length.
_FAR = 0.2
#: Without a land that holds this share of the areas, or with more insets, all stay in place.
_MAINLAND, _MOST = 0.6, 8
#: The least and the greatest length of an inset, as shares of the mainland's.
_SMALLEST, _LARGEST = 0.08, 0.22
#: Room is sought on a grid with so many cells along the mainland.
_CELLS = 120


@dataclass(frozen=True)
class Inset:
    """A frame's lower left corner and size, and the scale inside it relative to the mainland's."""

    corner: Array
    size: Array
    scale: float


def points_of(paths: Any) -> Array:
    return np.concatenate([path.vertices for path in paths])


def lands(polygons: list[Any], owners: Array, wanted: Array) -> list[Array]:
    """The positions of the mainland's polygons, then those of each inset's.

    `polygons` are in degrees, and `owners` numbers their areas. A far land is left out if none of
    its polygons is `wanted`.
    """
    everything = [np.arange(len(polygons))]
    strait = _STRAIT * np.sqrt(sum(map(_surface, polygons)))
    if not strait > 1e-9:
        return everything
    # Outlines are thinned to the cells of a grid, which bounds the number of near pairs.
    cell = strait / 6
    cells, cell_of = np.unique(
        np.round(globe.on_sphere(points_of(polygons)) / cell), axis=0, return_inverse=True
    )
    polygon_of = np.repeat(everything[0], [len(polygon.vertices) for polygon in polygons])
    near = KDTree(cells).query_pairs(strait / cell, output_type="ndarray")
    links = np.vstack([near, np.column_stack([cell_of.ravel(), len(cells) + polygon_of])])
    labels = _joined(links, len(cells) + len(polygons))
    spots, of_spot, of_polygon = cell * cells, labels[: len(cells)], labels[len(cells) :]

    counts = np.bincount(np.unique(np.column_stack([of_polygon, owners])[wanted], axis=0)[:, 0])
    if counts.max() < _MAINLAND * len(np.unique(owners[wanted])):
        return everything
    main = spots[of_spot == counts.argmax()]
    length, shore = _length(main), KDTree(main)
    far = {
        label: land
        for label in np.unique(of_polygon)
        if shore.query(land := spots[of_spot == label])[0].min() > _FAR * length
        or _length(np.vstack([main, land])) > (1 + _FAR) * length
    }
    # Islands that are much nearer to each other than to the mainland share an inset.
    trees = [KDTree(land) for land in far.values()]
    reach = [min(shore.query(land)[0].min() / 5, length / 2) for land in far.values()]
    pairs = [
        (i, j)
        for i, tree in enumerate(trees)
        for j in range(i)
        if tree.count_neighbors(trees[j], min(reach[i], reach[j]))
    ]
    group = _joined(np.array(pairs, int).reshape(-1, 2), len(far))
    members = [np.isin(of_polygon, np.array([*far])[group == g]) for g in np.unique(group)]
    kept = [np.flatnonzero(member) for member in members if wanted[member].any()]
    if len(kept) > _MOST:
        return everything
    return [np.flatnonzero(~np.isin(of_polygon, [*far])), *kept]


def _surface(polygon: Any) -> float:
    """Roughly, on the unit sphere."""
    lon, lat = np.radians(polygon.vertices).T
    strips = np.diff(lon) * np.sin((lat[1:] + lat[:-1]) / 2)
    return abs(strips[polygon.codes[1:] != polygon.MOVETO].sum())


def _length(spots: Array) -> float:
    return float(np.linalg.norm(np.ptp(spots, axis=0)))


def _joined(links: Array, count: int) -> Array:
    graph = sparse.coo_matrix((np.ones(len(links)), tuple(links.T)), (count, count))
    return connected_components(graph, directed=False)[1]


def place(mainland: list[Any], others: list[list[Any]], bearings: list[Array]) -> list[Inset]:
    """Scale and move projected lands to where they enlarge the mainland's map least.

    Among places that are nearly as good, each takes the one furthest along its unit bearing.
    """
    points = points_of(mainland)
    length = np.ptp(points, axis=0).max()
    cell, origin = length / _CELLS, points.min(axis=0) - length
    taken = ndimage.binary_dilation(_covered(mainland, origin, cell), iterations=2)
    low, high = (points.min(axis=0) - origin) / cell, (points.max(axis=0) - origin) / cell
    corners = np.moveaxis(np.indices(taken.shape), 0, -1)
    spans = [np.ptp(points_of(land), axis=0) for land in others]
    insets = []
    for i in np.argsort([-span.prod() for span in spans]):
        scale = _scale(spans[i].max() / length)
        size = np.ceil(scale * spans[i] / cell).astype(int) + (2, 2 if scale == 1 else 5)
        size[0] = max(size[0], 0 if scale == 1 else 14)  # the scale is written along the foot
        blocked = ndimage.maximum_filter(taken, size, mode="constant", cval=1, origin=-(size // 2))
        frame = np.maximum(high, corners + size) - np.minimum(low, corners)
        along = (corners + size / 2 - (low + high) / 2) @ bearings[i]
        cost = np.where(blocked, np.inf, frame.prod(axis=-1) - (high - low).min() / 6 * along)
        corner = corners.reshape(-1, 2)[cost.argmin()]
        taken[tuple(map(slice, np.maximum(corner - 1, 0), corner + size + 1))] = True
        low, high = np.minimum(low, corner), np.maximum(high, corner + size)
        inset = Inset(origin + cell * corner, cell * size, scale)
        middle = inset.corner + inset.size / 2 + (0, 0 if scale == 1 else 1.5 * cell)
        shift = middle - scale * (points_of(others[i]).min(axis=0) + spans[i] / 2)
        for polygon in others[i]:
            polygon.vertices = scale * polygon.vertices + shift
        insets.append(inset)
    return insets


def _scale(share: float) -> float:
    """A round factor that brings a land of this share of the mainland's length within bounds."""
    if share > _LARGEST:
        return float(f"{_LARGEST / share:.1g}")
    return float(f"{np.ceil(_SMALLEST / max(share, 1e-6)):.1g}")


def _covered(polygons: list[Any], origin: Array, cell: float) -> Array:
    """The cells that polygons reach into, on a grid with room all round them."""
    covered = np.zeros((3 * _CELLS, 3 * _CELLS), bool)
    for polygon in polygons:
        cells = ((polygon.vertices - origin) // cell).astype(int)
        covered[tuple(cells.T)] = True
        if (size := np.ptp(cells, axis=0)).max() > 2:
            box = np.indices(size + 1).reshape(2, -1).T + cells.min(axis=0)
            covered[tuple(box[polygon.contains_points(origin + cell * (box + 0.5))].T)] = True
    return ndimage.binary_fill_holes(covered)
