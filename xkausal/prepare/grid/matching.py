"""Match a mask, a cell area or ensemble members with a variable's, by whatever labels the two share."""

from collections import Counter
from collections.abc import Hashable
from contextlib import suppress

import numpy as np
import pandas as pd
import xarray as xr

from xkausal._checks import warn
from xkausal.prepare.grid.geography import EDGE_TOLERANCE, Geography, find_geography
from xkausal.prepare.variables import first_copy, has_labels, is_numbering, label

# Two files of one grid agree to this many degrees.
_SAME_POSITION = 1e-3


def _places(own: pd.Index, theirs: pd.Index, cyclic: bool) -> np.ndarray:
    """For each of the `own` labels, its place in `theirs`, or -1."""
    if own.equals(theirs):
        return np.arange(len(own))
    if own.dtype.kind not in "iuf" or theirs.dtype.kind not in "iuf":
        return theirs.get_indexer(own)
    wanted, offered = (np.asarray(index, dtype=float) + EDGE_TOLERANCE for index in (own, theirs))
    if cyclic:
        wanted, offered = wanted % 360, offered % 360
    order = np.argsort(offered)
    nearest = order[np.searchsorted(offered[order], wanted - EDGE_TOLERANCE).clip(max=len(order) - 1)]
    return np.where(np.abs(offered[nearest] - wanted) <= EDGE_TOLERANCE, nearest, -1)


def _shared_labels(one: xr.DataArray, other: xr.DataArray, dim: Hashable) -> list[Hashable]:
    """The coordinates that both have along `dim`, and that say more than the position in at least one."""
    return [
        name
        for name, coord in one.coords.items()
        if name in other.coords
        and coord.dims == other[name].dims == (dim,)
        and not (is_numbering(coord.variable) and is_numbering(other[name].variable))
    ]


def places_by_label(
    variable: xr.DataArray, other: xr.DataArray, dim: Hashable, lon_name: Hashable | None = None
) -> np.ndarray | None:
    """Where `other` holds each of the variable's entries, or -1. None if no label says."""
    if not (has_labels(variable, dim) and has_labels(other, dim)):
        # A station's name or a row's latitude need not be the index.
        for name in sorted(
            _shared_labels(variable, other, dim), key=lambda name: is_numbering(variable[name].variable)
        ):
            own, theirs = variable[name].to_index(), other[name].to_index()
            if name != dim and own.is_unique and theirs.is_unique:
                places = _places(own, theirs, name == lon_name)
                if len(np.unique(places[places >= 0])) == min(len(own), len(theirs)):
                    return places
    if dim in variable.indexes and dim in other.indexes:
        return _places(variable.indexes[dim], other.indexes[dim], dim == lon_name)
    return None


def _distances(
    other: xr.DataArray,
    variable: xr.DataArray,
    places: dict[Hashable, np.ndarray],
    geography: Geography,
    time_dim: Hashable | None,
) -> dict[Hashable, xr.Variable]:
    """Between the cells that were paired, for each coordinate of the grid that `other` has too, under any name."""
    own, theirs = {geography.lat_name: geography.lat, geography.lon_name: geography.lon}, {}
    if names := own.keys() & other.coords.keys():
        for name in names:
            own[name] = first_copy(variable[name].variable, time_dim).where(own[name].notnull())
            theirs[name] = first_copy(other[name].variable, time_dim)
    else:
        with suppress(ValueError):
            if (found := find_geography(other, time_dim)) is not None:
                theirs = {geography.lat_name: found.lat, geography.lon_name: found.lon}
    distances = {}
    for name, position in own.items():
        if name in theirs and position.ndim and set(theirs[name].dims) == set(position.dims):
            paired = theirs[name].to_base_variable().isel(places, missing_dims="ignore")
            for dim in position.dims:
                paired = paired.where(xr.Variable(dim, places[dim] >= 0))
            distances[name] = abs((position - paired + 180) % 360 - 180)
    return distances


def onto_grid(
    other: xr.DataArray, variable: xr.DataArray, geography: Geography | None, time_dim: Hashable | None, what: str
) -> xr.Variable:
    """A mask or a cell area on the variable's own grid, matched by label. Zero where it does not reach."""
    other = other.squeeze([dim for dim in other.dims if other.sizes[dim] == 1 and dim not in variable.dims])
    if time_dim in other.dims or not set(other.dims) <= set(variable.dims):
        space = [dim for dim in variable.dims if dim != time_dim]
        raise ValueError(
            f"The {what} has dimensions {list(other.dims)}, but the grid of {label(variable)} has {space}. "
            "Give it that grid's dimensions only."
        )
    values, places, by_position = other.variable.compute(), {}, set()
    for dim, size in other.sizes.items():
        found = places_by_label(variable, other, dim, geography and geography.lon_name)
        if found is None:
            found = np.arange(size) if size == variable.sizes[dim] else np.array([-1])
            by_position.add(dim)
        if (found >= 0).sum() < min(variable.sizes[dim], size):
            raise ValueError(
                f"The {what} and {label(variable)} lie on different grids: their {dim!r} coordinates do not "
                f"match. Put the {what} on that variable's grid, for example with .reindex_like(x, method='nearest')."
            )
        values, places[dim] = values.isel({dim: found}) * xr.Variable(dim, found >= 0), found
    distances = {} if geography is None else _distances(other, variable, places, geography, time_dim)
    for name, distance in distances.items():
        if geography is not None and (distance > _SAME_POSITION).any():
            message = (
                f"The {what} and {label(variable)} lie on different grids, or in another order: their {name!r} "
                f"coordinates do not match. Build the {what} from that variable's own coordinates."
            )
            if name in other.coords and not geography.is_regular and not set(distance.dims) & set(other.indexes):
                raise ValueError(message)
            warn(f"{message} As it is, cells up to {float(distance.max()):.2g}° apart are paired.")
            break
    by_position -= {dim for distance in distances.values() for dim in distance.dims}
    if dims := [d for d in other.dims if d in by_position and (has_labels(variable, d) or has_labels(other, d))]:
        warn(
            f"Only one of the {what} and {label(variable)} has labels along {dims}, so they are matched by position. "
            "Give the other its own with .assign_coords."
        )
    return values


def _places_by_all_labels(first: xr.DataArray, other: xr.DataArray, dim: Hashable) -> np.ndarray | None:
    """A model and a run may name a member only together. Labels that differ, such as files' names, say nothing."""
    names = [
        name
        for name in _shared_labels(first, other, dim)
        if name != dim or has_labels(first, dim) == has_labels(other, dim)
    ]
    pairs = [(first[name].values.tolist(), other[name].values.tolist()) for name in names]
    pairs = [pair for pair in pairs if Counter(pair[0]) == Counter(pair[1])]
    own, theirs = (list(zip(*(pair[side] for pair in pairs), strict=True)) for side in (0, 1))
    is_named = len(set(own)) == first.sizes[dim] and set(own) == set(theirs)
    return np.array([theirs.index(key) for key in own]) if is_named else None


def member_order(first: xr.DataArray, other: xr.DataArray, dim: Hashable) -> np.ndarray:
    """Where `other` holds each of `first`'s members."""
    own, theirs = first.get_index(dim), other.get_index(dim)
    names = [
        {name: coord.values.tolist() for name, coord in item.coords.items() if coord.dims == (dim,) and name != dim}
        for item in (first, other)
    ]
    is_labelled = has_labels(first, dim) and has_labels(other, dim)
    if own.equals(theirs) and ((is_labelled and own.is_unique) or names[0] == names[1]):
        return np.arange(len(own))
    if (own.equals(theirs) or not is_labelled) and (places := _places_by_all_labels(first, other, dim)) is not None:
        return places
    is_comparable = own.equals(theirs) or (theirs.is_unique and len(own) == len(theirs))
    places = places_by_label(first, other, dim) if is_comparable else np.array([-1])
    if places is None:
        places = theirs.get_indexer(own)
    if (places < 0).any() or len(set(places)) < len(own):
        raise ValueError(
            f"{label(first)} and {label(other)} have different members along {dim!r}: {list(own)[:8]} and "
            f"{list(theirs)[:8]}. Select the same ones in both."
        )
    shared = [name for name in names[0] if name in names[1]]
    differing = [name for name in shared if not first[name].variable.equals(other[name].variable[places])]
    is_indexed = dim in first.indexes and dim in other.indexes
    if not is_labelled and differing == shared and (shared or not is_indexed):
        warn(
            f"The members of {label(first)} and {label(other)} have no names in common, so they are matched by their "
            f"number along {dim!r}. Give both the same coordinate of names, or drop the names."
        )
    elif differing and (differing == shared or not (is_labelled and own.is_unique)):
        warn(
            f"The members of {label(first)} and {label(other)} are paired though they differ in {differing}. Select "
            "the same members in the same order, or drop those coordinates if they do not name the members."
        )
    return places
