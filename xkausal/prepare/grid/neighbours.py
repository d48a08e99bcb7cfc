"""Which cells lie next to each other, on any grid, and smoothing between them."""

from collections.abc import Hashable

import numpy as np
from scipy import sparse
from scipy.spatial import KDTree

from xkausal.prepare.grid.geography import horizontal_dims, unwrapped
from xkausal.prepare.selection import Selection

#: A step along an axis that is this many times those beside it crosses a hole in the grid, or the rest of the globe.
_JUMP = 1.5
#: Scattered points look among their nearest, and never this many times as far as the third nearest.
_NEAREST, _FAR, _NTH_NEAREST = 16, 3.0, 3
#: Smoothing stops when neighbours correlate this well, or after this many passes.
_SMOOTH, _MOST_PASSES = 0.8, 6
_MAPS_AT_ONCE = 32


def degrees(selection: Selection) -> np.ndarray | None:
    """The (2, place) latitudes and longitudes of the flat grid, if it has them."""
    if (geography := selection.geography) is None or not geography.dims:
        return None
    return np.array([selection.on_grid(axis).ravel() for axis in (geography.lat, geography.lon)])


def on_sphere(lat_lon: np.ndarray) -> np.ndarray:
    """(place, 3) unit vectors."""
    lat, lon = np.deg2rad(lat_lon)
    return np.column_stack([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)])


def _along(selection: Selection, dim: Hashable, points: np.ndarray | None) -> np.ndarray:
    """The (2, pair) places that follow each other along a dimension. Where they have `points`, it may be a circle."""
    grid, geography = selection.grid, selection.geography
    places = np.moveaxis(np.arange(grid.size).reshape(grid.shape), grid.get_axis_num(dim), 0)
    if geography is not None and geography.is_regular and dim in geography.dims:
        is_lon = geography.lon.dims == (dim,)
        values = selection.cut.take(geography.lon if is_lon else geography.lat).values
        places = places[np.argsort(unwrapped(values) if is_lon else values)]
    elif dim in grid.indexes and grid[dim].dtype.kind in "iuf":
        places = places[np.argsort(grid[dim].values)]
    if points is None or len(places) < 3:
        return np.array([places[:-1].ravel(), places[1:].ravel()])
    following = np.roll(places, -1, 0)
    steps = np.linalg.norm(points[following] - points[places], axis=-1)
    limits = _JUMP * np.fmax(np.roll(steps, 1, 0), np.roll(steps, -1, 0)) + 1e-9
    is_near = ~(steps > limits)
    is_near[-1] = steps[-1] <= limits[-1]
    return np.array([places[is_near], following[is_near]])


def _scattered(points: np.ndarray) -> np.ndarray:
    """Gabriel's (2, pair) graph: two points are neighbours if the ball between them holds no other."""
    known = np.flatnonzero(np.isfinite(points).all(1))
    if len(known) < 2:
        return np.zeros((2, 0), int)
    points = points[known]
    near = KDTree(points).query(points, range(1, 1 + min(1 + _NEAREST, len(points))))[1]
    steps, pairs = points[near] - points[:, None], []
    squares = np.square(steps).sum(-1)
    spacings = squares[:, min(_NTH_NEAREST, near.shape[1] - 1)]
    for column in range(near.shape[1]):
        # The margin takes in a rectangle's other corners, so that a flattened grid keeps its four neighbours.
        is_inside = squares * 0.98 < np.einsum("pnx,px->pn", steps, steps[:, column])
        is_clear = ~(is_inside & (squares < 0.999 * squares[:, [column]])).any(1)
        is_clear &= squares[:, column] <= _FAR**2 * np.maximum(spacings, spacings[near[:, column]])
        pairs.append([known[is_clear], known[near[is_clear, column]]])
    return np.hstack(pairs)


def neighbours(selection: Selection, cells: np.ndarray) -> sparse.csr_array:
    """1 for each pair of these `cells` that touch. Land and holes part them, and unlocated stations touch nothing."""
    grid, geography, lat_lon = selection.grid, selection.geography, degrees(selection)
    points, pairs = None if lat_lon is None else on_sphere(lat_lon), [np.zeros((2, 0), int)]
    for axis, dim in enumerate(grid.dims):
        if points is None or geography is None or dim not in geography.dims:
            is_axis = dim in horizontal_dims(selection.variable, geography) and dim in grid.indexes
            if grid.ndim > 1 or (is_axis and grid[dim].dtype.kind in "iuf"):
                pairs.append(_along(selection, dim, None))
        elif geography.is_regular or len(geography.dims) > 1:
            pairs.append(_along(selection, dim, points))
        else:
            places = np.moveaxis(np.arange(grid.size).reshape(grid.shape), axis, 0).reshape(grid.sizes[dim], -1)
            pairs.append(places[_scattered(points[places[:, 0]])].reshape(2, -1))
    first, second = np.hstack(pairs)
    first, second = first[first != second], second[first != second]
    links = sparse.csr_array((np.ones(len(first)), (first, second)), (grid.size, grid.size))
    return sparse.csr_array(((links + links.T) > 0)[cells][:, cells], dtype=np.float32)


def smooth(maps: np.ndarray, links: sparse.csr_array) -> None:
    """Take the noise of single cells out of (map, cell) values, in place. Maps that are smooth stay as they are."""
    counts = links.sum(0)
    # Beyond a coast it sees zeros, since a mean of fewer cells would leave more noise there.
    step = (2 * sparse.eye_array(len(counts), dtype=links.dtype) + links).tocsr() / (2 + float(counts.max()))
    batches = np.array_split(maps, 1 + len(maps) // _MAPS_AT_ONCE)
    for _ in range(_MOST_PASSES):
        if sum(np.sum(own * (own @ links - _SMOOTH * own * counts), dtype=float) for own in batches) >= 0:
            return
        for own in batches:
            own[:] = own @ step
