"""Where a mode or a precursor lies, as coordinates that its series takes along into a graph."""

import re
from collections.abc import Hashable

import numpy as np
import xarray as xr
from scipy.sparse.csgraph import connected_components

from xkausal.prepare.field import Field
from xkausal.prepare.grid.geography import unwrapped
from xkausal.prepare.grid.neighbours import degrees, neighbours

#: No name or attribute marks them as a grid's latitude and longitude, which stand beside them in a result.
CENTRE, OUTLINE = ("centre_lat", "centre_lon"), "outline"
_N_BEARINGS = 32


def node_coordinates(dim: Hashable, field: Field, patterns: np.ndarray) -> dict[Hashable, xr.Variable]:
    """Of the core of each (node, usable cell) pattern: the cells around its peak that reach half of that."""
    if (lat_lon := degrees(field.selection)) is None or not np.isfinite(lat_lon := lat_lon[:, field.cells]).all():
        return {}
    links, centres, outlines = neighbours(field.selection, field.cells), [], []
    angles = np.linspace(0, 2 * np.pi, _N_BEARINGS + 1)
    for pattern in patterns:
        cells = np.flatnonzero(pattern >= pattern.max() / 2)
        numbers = connected_components(links[cells][:, cells], directed=False)[1]
        cells = cells[numbers == numbers[pattern[cells].argmax()]]
        # The outline runs halfway to the cells outside.
        inner, outer = links[cells].nonzero()
        steps = (lat_lon[:, outer] - lat_lon[:, cells[inner]] + 180) % 360 - 180
        core = np.array([lat_lon[0, cells], unwrapped(lat_lon[1, cells])])
        points, centre = (
            np.hstack([core, core[:, inner] + steps / 2]),
            np.average(core, 1, (pattern * field.weights)[cells]),
        )
        bearings = np.column_stack([np.sin(angles), np.cos(angles)]) / (np.ptp(points, axis=1) + 1e-6)
        # The mean of ties, so that the order of the cells plays no part.
        reach = bearings @ points
        is_furthest = reach >= reach.max(1, keepdims=True) - 1e-6
        corners = (is_furthest @ points.T / is_furthest.sum(1, keepdims=True)).round(2) + 0.0
        outlines.append(f"POLYGON (({', '.join(f'{lon:g} {lat:g}' for lat, lon in corners)}))")
        centres.append([centre[0], centre[1].round(6) % 360])
    coords: dict[Hashable, xr.Variable] = {
        name: xr.Variable(dim, values, {"long_name": f"{word} of the centre", "units": "degrees"})
        for name, word, values in zip(CENTRE, ("latitude", "longitude"), np.reshape(centres, (-1, 2)).T, strict=True)
    }
    attrs = {"long_name": "convex outline, as well-known text"}
    return coords | {OUTLINE: xr.Variable(dim, np.array(outlines, dtype=str), attrs)}


def outline_corners(text: str) -> np.ndarray:
    """(2, corner) longitudes and latitudes."""
    return np.array(re.findall(r"([-\d.]+) ([-\d.]+)", text), dtype=float).reshape(-1, 2).T
