"""Whether new data has a model's units, level and grid."""

import re
from collections.abc import Collection, Hashable

import numpy as np
import xarray as xr

from xkausal.model.variable import ModelVariable
from xkausal.prepare.grid.geography import kind_of
from xkausal.prepare.grid.matching import places_by_label
from xkausal.prepare.metadata import as_text
from xkausal.prepare.selection import Selection
from xkausal.prepare.variables import has_labels, is_numbering, label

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


def _labels(array: xr.DataArray, dims: Collection[Hashable]) -> xr.DataArray:
    """The coordinates along these dimensions as a file holds them, which makes text of intervals."""
    coords = {}
    for name, coord in array.coords.items():
        if coord.ndim and set(coord.dims) <= set(dims):
            values = as_text(coord.values)
            coords[name] = (coord.dims, values.astype(object).astype(str) if values.dtype.kind in "OT" else values)
    return xr.DataArray(np.broadcast_to(0, [array.sizes[dim] for dim in dims]), coords, list(dims))


def _names_along(array: xr.DataArray, dim: Hashable) -> set[Hashable]:
    return {name for name, coord in array.coords.items() if dim in coord.dims and not is_numbering(coord.variable)}


def _agree(own: xr.Variable, theirs: xr.Variable) -> bool:
    return set(own.dims) == set(theirs.dims) and own.equals(theirs.transpose(*own.dims))


def grid_places(variable: ModelVariable, selection: Selection) -> dict[Hashable, np.ndarray]:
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
    geography, places, unsettled = selection.geography, {}, []
    ours, theirs = (_labels(item, grid.dims) for item in (grid, array))
    for dim, whole_size, own in zip(grid.dims, about.whole_sizes, about.places, strict=True):
        if array.sizes[dim] not in (whole_size, grid.sizes[dim]):
            raise refusal(f"it has {array.sizes[dim]} entries along {dim!r}, and the fit had {whole_size}")
        found = np.array(own, dtype=int) if array.sizes[dim] == whole_size and own else np.arange(grid.sizes[dim])
        is_labelled = has_labels(ours, dim) and dim in theirs.indexes
        if not (is_labelled and _agree(ours[dim].variable, theirs[dim].variable[found])):
            by_label = places_by_label(ours, theirs, dim, geography and geography.lon_name)
            found = found if by_label is None else by_label
        if (found < 0).any():
            raise refusal(f"its coordinate {dim!r} has other values")
        places[dim] = found
        unsettled += [dim] * (not is_labelled and len(found) > 1)
    theirs, located = theirs.isel(places), set()
    for name in () if geography is None else (geography.lat_name, geography.lon_name):
        if name in ours.coords and name in theirs.coords and set(theirs[name].dims) == set(ours[name].dims):
            distance = (theirs[name].variable.to_base_variable() - ours[name].variable + 180) % 360 - 180
            if ((abs(distance) > 1e-3) & (grid.variable > 0)).any():
                raise refusal(f"its coordinate {name!r} has other values")
            located.add(name)
    for dim in unsettled:
        own_names, names = _names_along(ours, dim), _names_along(theirs, dim)
        if shared := own_names & names:
            if not any(name in located or _agree(ours[name].variable, theirs[name].variable) for name in shared):
                raise refusal(f"its coordinate {min(shared, key=str)!r} has other values")
        elif (own_names or names) and not (dim in ours.indexes and dim in theirs.indexes):
            raise ValueError(
                f"Along {dim!r}, {label(array)} has the labels {sorted(map(str, names))} and the model has "
                f"{sorted(map(str, own_names))}, so nothing shows that their order is the same. If it is, give the "
                "data the fit's labels and no others, with .assign_coords, .rename or .drop_vars."
            )
    return places
