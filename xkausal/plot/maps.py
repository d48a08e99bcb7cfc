"""Maps of Δ with significance stippling."""

from typing import Any

import numpy as np
import xarray as xr
from scipy.ndimage import distance_transform_edt

from xkausal._checks import optional_import
from xkausal.plot import style as st
from xkausal.prepare.grid.geography import find_geography, unwrapped

_MAX_STIPPLES = 4000
_LEGEND = {"loc": "upper right", "bbox_to_anchor": (1, 0), "markerscale": 2.5, "borderaxespad": 0, "handletextpad": 0}


def positions_of(measure: xr.DataArray) -> tuple[np.ndarray, np.ndarray, bool]:
    """x and y for every cell, and whether they are longitude and latitude."""
    geography = find_geography(measure)
    if geography is None or set(geography.dims) != set(measure.dims):
        if measure.ndim != 2 or geography is not None:
            raise ValueError(
                f"A map needs two dimensions or located cells, and this has {list(measure.dims)}. Select among "
                "them first."
            )
        rows, columns = (
            measure[dim].values if measure[dim].dtype.kind in "iuf" else np.arange(measure.sizes[dim])
            for dim in measure.dims
        )
        x, y = np.meshgrid(columns, rows)
        return x, y, False
    lon, lat = (values.set_dims(measure.sizes).values for values in (geography.lon, geography.lat))
    return unwrapped(lon), lat, True


def _mesh(x: np.ndarray, y: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray] | None:
    """The grid in an order that pcolormesh can draw, or None if it tears or folds."""
    lost = np.isnan(x) | np.isnan(y)
    nearest = tuple(distance_transform_edt(lost, return_distances=False, return_indices=True))
    grids = [x[nearest], y[nearest], values]
    if np.abs(np.diff(grids[0], axis=0)).mean() > np.abs(np.diff(grids[0], axis=1)).mean():
        grids = [grid.T for grid in grids]
    rows, columns = np.argsort(np.median(grids[1], 1)), np.argsort(grids[0][len(grids[0]) // 2])
    x, y, values = (grid[np.ix_(rows, columns)] for grid in grids)
    widest_step = max(np.abs(np.diff(x, axis=axis)).max() for axis in (0, 1))
    return (x, y, values) if widest_step < 0.5 * max(np.ptp(x), 180) + 1e-9 else None


def draw_field(
    field: xr.DataArray, ax: Any, label: str | None, style: dict[str, Any]
) -> tuple[Any, np.ndarray, np.ndarray, dict[str, Any]]:
    """Gives the axes, each cell's x and y, and the options that put more marks there. `label` is a colour bar's."""
    x, y, geographic = positions_of(field)
    aspect = (np.nanmax(y) - np.nanmin(y)) / max(np.nanmax(x) - np.nanmin(x), 1e-9)
    ax = st.axes(ax, (9, 3.4) if aspect < 0.4 else (7, 4.8))
    projected = hasattr(ax, "projection")
    where = {"transform": optional_import("cartopy.crs", "plot").PlateCarree()} if projected else {}
    limit = style.pop("vmax", None) or float(np.nanmax(np.abs(field.values)))
    scale = {} if "norm" in style else {"vmin": -limit, "vmax": limit}
    look = {"cmap": "RdBu_r", **scale, **where, **style}

    mesh = _mesh(x, y, field.values) if field.ndim == 2 and min(field.shape) > 1 else None
    if mesh is None:
        size = float(np.clip(6e4 / field.size, 2, 80))
        artist = ax.scatter(x.ravel(), y.ravel(), c=field.values.ravel(), s=size, marker="s", linewidths=0, **look)
    else:
        artist = ax.pcolormesh(*mesh, shading="nearest", **look)
    ax.set_facecolor("0.8")
    if label is not None:
        st.colorbar(ax, artist, label, shrink=0.85)
    if geographic and not projected:
        st.degree_axes(ax)
    elif not projected:
        st.set_texts(ax, x=str(field.dims[1]), y=str(field.dims[0]))
    return ax, x, y, where


def draw_outline(ax: Any, is_inside: xr.DataArray, where: dict[str, Any]) -> None:
    """Around these cells, or where they form no mesh, a ring on each."""
    x, y, _ = positions_of(is_inside)
    if is_inside.ndim == 2 and min(is_inside.shape) > 1 and (mesh := _mesh(x, y, is_inside.values)) is not None:
        # A rim of empty cells closes the line at the edge of the map.
        grids = [np.pad(grid, 1, "reflect", reflect_type="odd") for grid in mesh[:2]]
        limits = {"xlim": ax.get_xlim(), "ylim": ax.get_ylim()}
        ax.contour(*grids, np.pad(1.0 * mesh[2], 1), [0.5], colors="black", linewidths=1.1, **where)
        ax.set(**limits)
    else:
        ax.scatter(x[is_inside], y[is_inside], s=30, facecolors="none", edgecolors="black", linewidths=0.8, **where)


def plot_map(
    result: xr.Dataset, *, ax: Any = None, time_shift: int | None = None, alpha: float = 0.05, **style: Any
) -> Any:
    """Δ or a response on its grid. Land is grey, and a dot marks each cell where q ≤ `alpha`."""
    result = st.at(result, "time_shift", time_shift).squeeze()
    for dim in {"amplitude", st.component_dim(result)} & set(result.dims):
        raise ValueError(f"A map shows one {dim}. Choose from {result[dim].values.tolist()} with .sel({dim}=...).")
    is_response = "response" in result
    measure = result["response" if is_response else "causal_measure"]
    label = st.response_label(result) if is_response else st.measure_label(measure)
    ax, x, y, where = draw_field(measure, ax, label, style)
    title = f"{st.link_text(result)}, {st.lead_text(result)}"
    if "amplitude" in result.coords:
        title += f", amplitude {result['amplitude'].item():+g}"
    if "q_value" in result:
        stride = int(np.ceil((measure.size / _MAX_STIPPLES) ** (1 / measure.ndim)))
        thinned = (slice(None, None, stride),) * measure.ndim
        q = result["q_value"].transpose(*measure.dims).values[thinned]
        label = f"significant: q ≤ {alpha:g}" + ("" if (result["q_value"] <= alpha).any() else ", in no cell")
        dots = {"s": 4, "color": "black", "edgecolors": "white", "linewidths": 0.3, "label": label}
        ax.scatter(x[thinned][q <= alpha], y[thinned][q <= alpha], **dots, **where)
        ax.legend(**st.below(ax, 18) | _LEGEND)
    st.set_texts(ax, title=title)
    return ax
