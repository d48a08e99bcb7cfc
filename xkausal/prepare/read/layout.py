"""Where a field's usable cells lie on an image, which a convolution reads."""

from collections.abc import Sequence

import numpy as np

from xkausal.prepare.grid.regions import unwrapped
from xkausal.prepare.read.selection import SelectedField


def circles_the_globe(selection: SelectedField, cells: np.ndarray) -> bool:
    """Whether the last column of the `image_layout` lies next to the first."""
    geography = selection.geography
    if geography is None or not geography.dims:
        return False
    around = np.unique(selection.on_grid(geography.lon).ravel()[cells].round(4) % 360)
    holes = np.diff(around, prepend=around[-1] - 360)
    # On a curvilinear grid the cells' longitudes differ from row to row, so the columns set the spacing.
    return len(around) > 2 and bool(holes.max() < 1.5 * 360 / image_layout(selection, cells)[0][2])


def image_layout(selection: SelectedField, cells: np.ndarray) -> tuple[tuple[int, int, int], np.ndarray]:
    """A (channel, row, column) shape and each cell's flat place in it, the same however the file is ordered."""
    grid, geography = selection.grid, selection.geography
    places = dict(zip(grid.dims, np.unravel_index(cells, grid.shape) if grid.ndim else (), strict=True))
    ranks = {
        dim: np.argsort(grid.indexes[dim].argsort())[index] if dim in grid.indexes else index
        for dim, index in places.items()
    }
    others = sorted(grid.dims, key=str)
    if geography is not None and geography.dims:
        lat, lon = (selection.on_grid(values).ravel()[cells] for values in (geography.lat, geography.lon))
        lat, lon = lat.round(4), unwrapped(lon).round(4)
        others = [dim for dim in others if dim not in geography.dims]
        plane = _map_axes(lat, lon, [places[dim] for dim in geography.dims], geography.is_regular)
    else:
        n_plane = 2 if len(others) >= 2 else 0
        plane = [ranks[dim] for dim in others[len(others) - n_plane :]] or [np.zeros_like(cells)] * 2
        others = others[: len(others) - n_plane]
    channel = np.zeros_like(cells)
    for dim in others:
        channel = channel * grid.sizes[dim] + ranks[dim]
    axes = [np.unique(index, return_inverse=True)[1] for index in (channel, *plane)]
    channels, rows, columns = (int(index.max()) + 1 for index in axes)
    return (channels, rows, columns), np.ravel_multi_index(axes, (channels, rows, columns))


def _map_axes(lat: np.ndarray, lon: np.ndarray, places: Sequence[np.ndarray], regular: bool) -> list[np.ndarray]:
    """Values that order the cells into rows, south to north, and columns, west to east."""
    fills_a_grid = len(np.unique(lat)) * len(np.unique(lon)) <= 4 * len(lat)
    n_sites = len(np.unique(np.column_stack(places), axis=0))
    if regular or (fills_a_grid and len(np.unique(lat + 1j * lon)) == n_sites):
        return [lat, lon]
    if len(places) == 2:
        slopes = np.linalg.lstsq(
            np.column_stack([*places, np.ones(len(lat))]), np.column_stack([lat, lon]), rcond=None
        )[0]
        row = int(np.abs(slopes[1, 0] * slopes[0, 1]) > np.abs(slopes[0, 0] * slopes[1, 1]))
        return [places[row] * (np.sign(slopes[row, 0]) or 1), places[1 - row] * (np.sign(slopes[1 - row, 1]) or 1)]
    # Stations have no neighbours to convolve, so they form one row, west to east.
    return [np.zeros(len(lat)), np.unique(np.column_stack([lon, lat, *places]), axis=0, return_inverse=True)[1].ravel()]
