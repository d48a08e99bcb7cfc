"""Whether new data has a model's units, level and grid."""

import re
from collections.abc import Hashable
from typing import Any

import numpy as np
import xarray as xr

from xkausal.analysis.model.variable import ModelVariable
from xkausal.prepare.grid.axes import label
from xkausal.prepare.grid.extra_dims import kind_of
from xkausal.prepare.grid.matching import places_by_label
from xkausal.prepare.read.selection import SelectedField

_SAME_UNITS = {r"(deg(rees?)?|°)?c(elsius)?": "c", r"(deg(rees?)?)?k(elvins?)?": "k", r"m(et(er|re)s?)?": "m"}

_REGRID = "Put it on the grid of the fit, for example with .interp_like, or fit a model to this one."


def levels(variable: xr.DataArray) -> dict[str, float]:
    """The depth or pressure that was selected."""
    return {
        str(name): float(coord)
        for name, coord in variable.coords.items()
        if not coord.ndim and coord.dtype.kind in "iuf" and kind_of(coord.expand_dims(name), name) == "depth"
    }


def require_level(variable: ModelVariable, array: xr.DataArray) -> None:
    for name, level in levels(array).items():
        if not np.isclose(level, own := variable.about.levels.get(name, level), rtol=1e-3):
            raise ValueError(f"{label(array)} lies at {name}={level:g}, and the model at {own:g}. Select that level.")


def require_units(variable: ModelVariable, array: xr.DataArray) -> None:
    def plain(units: str) -> str:
        text = re.sub(r"[\s_^*]", "", units)
        return next((same for pattern, same in _SAME_UNITS.items() if re.fullmatch(pattern, text.lower())), text)

    own, theirs = variable.about.units, str(array.attrs.get("units", "")).strip()
    if own and theirs and plain(own) != plain(theirs):
        raise ValueError(
            f"{label(array)} has the units {theirs!r}, and the model was fitted in {own!r}. Convert it, or if these "
            f"are the same, set its attribute units to {own!r}."
        )


def _as_text(array: xr.DataArray, dim: Hashable, places: Any) -> object:
    """Labels as a file holds them, which makes text of intervals. Without labels, nothing is equal."""
    if dim not in array.indexes:
        return object()
    labels = np.asarray(array.indexes[dim])[places]
    return labels.tolist() if labels.dtype.kind != "O" else list(map(str, labels))


def grid_places(variable: ModelVariable, selection: SelectedField) -> dict[Hashable, np.ndarray]:
    """Where new data holds the model's grid. It may be the fit's whole grid or its region, in any order."""
    grid, array, about = variable.grid, selection.variable, variable.about

    def refusal(reason: str, way_out: str = _REGRID) -> ValueError:
        return ValueError(f"{label(array)} lies on another grid than the model's: {reason}. {way_out}")

    if set(grid.dims) < set(selection.grid.dims):
        extra = [dim for dim in selection.grid.dims if dim not in grid.dims]
        way_out = "Select or average along them as you did for the fit, and pass a Dataset of the results."
        raise refusal(f"it also has the dimensions {extra}", way_out)
    if set(grid.dims) != set(selection.grid.dims):
        raise refusal(f"it has the dimensions {list(selection.grid.dims)}, and the model has {list(grid.dims)}")
    geography, places = selection.geography, {}
    for dim, whole_size, own in zip(grid.dims, about.whole_sizes, about.places, strict=True):
        if array.sizes[dim] not in (whole_size, grid.sizes[dim]):
            raise refusal(f"it has {array.sizes[dim]} entries along {dim!r}, and the fit had {whole_size}")
        found = np.array(own, dtype=int) if array.sizes[dim] == whole_size and own else np.arange(grid.sizes[dim])
        if _as_text(grid, dim, slice(None)) != _as_text(array, dim, found):
            by_label = places_by_label(grid, array, dim, geography and geography.lon_name)
            found = found if by_label is None else by_label
        if (found < 0).any():
            raise refusal(f"its coordinate {dim!r} has other values")
        places[dim] = found
    for name in () if geography is None else (geography.lat_name, geography.lon_name):
        if name in grid.coords and name in array.coords and set(array[name].dims) == set(grid[name].dims):
            theirs = array[name].variable.to_base_variable().isel(places, missing_dims="ignore")
            if ((abs((theirs - grid[name].variable + 180) % 360 - 180) > 1e-3) & (grid.variable > 0)).any():
                raise refusal(f"its coordinate {name!r} has other values")
    return places
