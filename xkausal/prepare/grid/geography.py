"""Where the cells lie, and which dimensions are not the horizontal grid: depths, models, members and leads."""

import re
from collections.abc import Collection, Hashable
from dataclasses import dataclass

import numpy as np
import xarray as xr

from xkausal._checks import warn
from xkausal.prepare import providers
from xkausal.prepare.time.detect import is_lead
from xkausal.prepare.variables import (
    Marks,
    belongs_to,
    by_attributes,
    declared,
    first_copy,
    is_named,
    is_numbering,
    label,
    names_of,
    same_axes,
    unpacked,
)

# Coordinates stored in float32 miss a box's edge by less than this, in degrees.
EDGE_TOLERANCE = 1e-4
# These are in degrees, but on a rotated or projected grid.
_NOT_GEOGRAPHIC = re.compile(r"grid_(lat|long)itude|projection_._coordinate")
_PRESSURE_UNITS = ("pa", "hpa", "mb", "mbar", "millibar", "millibars", "dbar")


@dataclass(frozen=True)
class Geography:
    """Where each cell lies, in degrees. NaN marks a missing or fill coordinate."""

    lat: xr.Variable
    lon: xr.Variable
    lat_name: Hashable
    lon_name: Hashable

    @property
    def dims(self) -> tuple[Hashable, ...]:
        return tuple(dict.fromkeys((*self.lat.dims, *self.lon.dims)))

    @property
    def is_regular(self) -> bool:
        return self.lat.ndim <= 1 and self.lon.ndim <= 1 and not set(self.lat.dims) & set(self.lon.dims)


def _find_position(variable: xr.DataArray, kind: str, marks: Marks) -> Hashable | None:
    marked = marks.get(kind, ())
    listed = declared(variable, "coordinates").split()
    ranks = {
        name: (coord.ndim, name in listed, name in marked)
        for name, coord in variable.coords.items()
        if (name in marked or is_named(name, kind))
        and coord.dtype.kind in "iuf"
        and not _NOT_GEOGRAPHIC.fullmatch(str(coord.attrs.get("standard_name")))
    }
    best = [name for name, rank in ranks.items() if rank == max(ranks.values())]
    if any(not variable[name].variable.equals(variable[best[0]].variable) for name in best[1:]):
        raise ValueError(
            f"{label(variable)} has several {kind} coordinates that disagree: {best}. Keep the one that "
            "its cells lie on, and remove the others with drop_vars."
        )
    return best[0] if best else None


def is_rotated(variable: xr.DataArray) -> bool:
    return any(_NOT_GEOGRAPHIC.fullmatch(str(coord.attrs.get("standard_name"))) for coord in variable.coords.values())


def _degrees(coord: xr.DataArray, time_dim: Hashable | None, limit: float) -> xr.Variable:
    static = first_copy(unpacked(coord).variable, time_dim)
    values = np.asarray(static.values, dtype=float)
    units = str(coord.attrs.get("units", "radian" if providers.is_in_radians(coord.name) else ""))
    if units.lower().startswith("rad") and np.nanmedian(np.abs(values)) < 2 * np.pi:
        values = np.rad2deg(values)
    if re.fullmatch(r"deg(rees?)?[_ ]?(w|west|s|south)", units.lower()):
        if not (values < 0).any():
            values = -values
        else:
            # Files give these units to ordinary positions that happen to lie in the west or the south.
            warn(
                f"{coord.name!r} is in {units} but has negative values, which are taken as west or south. Give it the "
                "units degrees_east or degrees_north, and change its sign if need be."
            )
    return xr.Variable(static.dims, np.where(np.abs(values) <= limit, values, np.nan))


def find_latitude(
    variable: xr.DataArray, time_dim: Hashable | None, marks: Marks | None = None
) -> tuple[Hashable, xr.Variable] | None:
    name = _find_position(variable, "latitude", by_attributes(variable.coords) if marks is None else marks)
    if name is None:
        return None
    lat = _degrees(variable[name], time_dim, 90.001)
    if lat.dims == (name,) and lat.isnull().mean() > 0.25:
        raise ValueError(
            f"The latitude {name!r} of {label(variable)} runs from {float(variable[name].min()):g} to "
            f"{float(variable[name].max()):g}, beyond ±90. Assign the true latitudes, or drop it."
        )
    return name, lat


def _span_the_globe_in_radians(lat: np.ndarray, lon: np.ndarray) -> bool:
    lat, lon = lat[np.isfinite(lat)], lon[np.isfinite(lon)]
    return bool(lat.size and lon.size and 1.2 < np.abs(lat).max() < 1.571 and 5.8 < np.ptp(lon) < 6.284)


def find_geography(variable: xr.DataArray, time_dim: Hashable | None = None) -> Geography | None:
    marks = by_attributes(variable.coords)
    name = _find_position(variable, "longitude", marks)
    if name is None or (lat := find_latitude(variable, time_dim, marks)) is None:
        return None
    lon = _degrees(variable[name], time_dim, 721)
    if "units" not in variable[name].attrs and _span_the_globe_in_radians(lat[1].values, lon.values):
        warn(
            f"{lat[0]!r} and {name!r} of {label(variable)} have no units and are taken as degrees, though they span "
            "the globe in radians. Set their units to 'radian', or to 'degrees_north' and 'degrees_east'."
        )
    return Geography(lat[1], lon, lat[0], name)


def with_marked_axes(array: xr.DataArray, geography: Geography | None) -> xr.DataArray:
    """With standard names on its latitude and longitude, which a result renames where it holds two grids."""
    names = {} if geography is None else {geography.lat_name: "latitude", geography.lon_name: "longitude"}
    marked = {
        name: array[name].assign_attrs({"standard_name": kind, **array[name].attrs}) for name, kind in names.items()
    }
    return array.assign_coords({name: coord.variable for name, coord in marked.items()})


def _may_lie_elsewhere(variable: xr.DataArray, dataset: xr.Dataset, other: xr.Variable) -> bool:
    """Whether an array's coordinates contradict the Dataset's, or it is from another file and has none to compare."""
    shared = [
        (coord.variable, dataset.variables[name])
        for name, coord in variable.coords.items()
        if name in dataset.variables and set(coord.dims) & set(other.dims) and coord.sizes == dataset[name].sizes
    ]
    for own, theirs in shared:
        are_floats = own.dtype.kind == theirs.dtype.kind == "f"
        if not own.equals(theirs) and ((abs((own - theirs + 180) % 360 - 180) > 1e-3).any() if are_floats else True):
            return True
    files = {item.encoding.get("source") for item in (variable, other)}
    is_unlabelled = all(is_numbering(own) for own, _ in shared)
    return is_unlabelled and len(files - {None}) == 2 and not belongs_to(variable, dataset)


def _is_geographic(mapping: xr.Variable) -> bool:
    name, text = (str(mapping.attrs.get(key, "")) for key in ("grid_mapping_name", "crs_wkt"))
    text = text or str(mapping.attrs.get("spatial_ref", ""))
    is_plain = re.match(r"\s*GEOGCR?S", text) and not re.search("DERIVINGCONVERSION|ob_tran", text)
    return name == "latitude_longitude" or (not name and bool(is_plain))


def _with_degrees(variable: xr.DataArray, dataset: xr.Dataset | None) -> xr.DataArray:
    """Mark y and x as latitude and longitude where the grid mapping says so, as a GeoTIFF's does."""
    coords = variable.coords.variables
    available = {**({} if dataset is None else dataset.variables), **coords}
    # Arithmetic drops the link to the mapping, and keeps the coordinate.
    names = re.findall(r"[^\s:]+", declared(variable, "grid_mapping"))[:1] or [
        name for name, coord in coords.items() if {"grid_mapping_name", "crs_wkt", "spatial_ref"} & set(coord.attrs)
    ]
    if not names or not all(name in available and _is_geographic(available[name]) for name in names):
        return variable
    marks, marked = by_attributes(variable.coords), {}
    for axis, kind, limit in (("y", "latitude", 90.001), ("x", "longitude", 721)):
        name = next((name for name in coords if str(name).lower() == axis or name in marks.get(axis.upper(), ())), None)
        if name is None or _find_position(variable, kind, marks) is not None:
            return variable
        attrs, values = coords[name].attrs, coords[name].values
        # Regridding can leave a mapping behind that no longer holds, and integers number the pixels.
        is_degrees = str(attrs.get("units", "deg")).lower().startswith("deg") and "standard_name" not in attrs
        if not is_degrees or values.dtype.kind not in "iuf" or np.abs(values).max(initial=0) > limit:
            return variable
        if values.dtype.kind != "f" and is_numbering(coords[name]):
            return variable
        marked[name] = (coords[name].dims, values, {**attrs, "standard_name": kind})
    return variable.assign_coords(marked)


def with_context(variable: xr.DataArray, dataset: xr.Dataset | xr.DataArray | None) -> xr.DataArray:
    """Attach coordinates and cell areas that the file stores as data variables, and obey the grid mapping."""
    if not isinstance(dataset, xr.Dataset):
        return _with_degrees(variable, None)
    listed = f"{declared(variable, 'coordinates')} {declared(variable, 'cell_measures')}".split()
    extra = {
        name: other.variable
        for name, other in dataset.data_vars.items()
        if name != variable.name
        and name not in variable.coords
        and (
            name in listed
            or name in (providers.CENTRED_TIME, *providers.CELL_WIDTHS)
            or any(is_named(name, kind) for kind in ("latitude", "longitude", "area"))
            or other.attrs.get("standard_name") in ("latitude", "longitude", "cell_area")
        )
        and same_axes(variable, other)
    }
    if names := [name for name, other in extra.items() if other.ndim and _may_lie_elsewhere(variable, dataset, other)]:
        warn(
            f"{label(variable)} takes the Dataset's {names} by position, though it may lie on another grid or in "
            "another order. Assign its own to it as coordinates of those names."
        )
    return _with_degrees(variable.assign_coords(extra) if extra else variable, dataset)


def unwrapped(lon: np.ndarray) -> np.ndarray:
    """Longitudes that rise from just east of their widest hole, or from 0 if they circle the globe."""
    around = np.unique(lon[np.isfinite(lon)] % 360)
    holes = np.diff(around, prepend=around[-1] - 360)
    west = around[holes.argmax()] if holes.max() > 1.5 * holes[0] else around[0]
    return west + (lon % 360 - west) % 360


def _kind_by_name(dim: Hashable) -> str | None:
    return next(
        (kind for kind in ("model", "member", "depth") if names_of(f"{kind}_dim").fullmatch(str(dim).lower())), None
    )


def _along(variable: xr.DataArray, dim: Hashable) -> dict[Hashable, xr.DataArray]:
    return {name: coord for name, coord in variable.coords.items() if coord.dims == (dim,)}


def kind_of(variable: xr.DataArray, dim: Hashable) -> str | None:
    """Whether a dimension is "depth", "model", "member" or "lead", which are never flattened unasked."""
    along = _along(variable, dim)
    if {"Z", "vertical"} & set(by_attributes(along)):
        return "depth"
    if dim == providers.MEMBER_DIM or any(
        coord.attrs.get("standard_name") == "realization" for coord in along.values()
    ):
        return "member"
    if dim == providers.LEAD_DIM or is_named(dim, "lead") or any(map(is_lead, along.values())):
        return "lead"
    if dim in along and str(along[dim].attrs.get("units")).lower() in _PRESSURE_UNITS:
        return "depth"
    return _kind_by_name(dim)


def horizontal_dims(variable: xr.DataArray, geography: Geography | None) -> set[Hashable]:
    if geography is None or not geography.dims:
        return {
            dim
            for dim in variable.dims
            if names_of("horizontal_dim").fullmatch(str(dim).lower())
            or {"X", "Y", "latitude", "longitude"} & set(by_attributes(_along(variable, dim)))
        }

    def is_repeat(dim: Hashable) -> bool:
        # Concatenation can repeat a grid's coordinates for each model or level.
        return len(geography.dims) > 1 and all(
            axis.broadcast_equals(first_copy(axis, dim)) for axis in (geography.lat, geography.lon)
        )

    return {dim for dim in geography.dims if variable.sizes[dim] == 1 or not (_kind_by_name(dim) or is_repeat(dim))}


def _join_versions(variable: xr.DataArray, dim: Hashable) -> xr.DataArray:
    warn(
        f"{label(variable)} keeps its final and its preliminary steps apart along {dim!r}. They are joined into "
        f"one record, the first taking precedence. To settle it, join them with .max({dim!r}), or select one."
    )
    variable = unpacked(variable)
    joined = variable.isel({dim: 0}, drop=True)
    values = joined.variable
    for index in range(1, variable.sizes[dim]):
        values = values.fillna(variable.variable.isel({dim: index}))
    return joined.copy(deep=False, data=values.data)


def settle_extra_dims(
    variable: xr.DataArray, geography: Geography | None, kept: Collection[Hashable], *, averaged: bool = False
) -> xr.DataArray:
    """Drop a single depth, member or lead, and refuse several unless the user has said what they are."""
    horizontal = horizontal_dims(variable, geography)
    is_gridded = bool(horizontal - set(kept))
    for dim in [dim for dim in variable.dims if dim not in kept]:
        size = variable.sizes[dim]
        if geography is not None and dim in geography.dims and dim in horizontal:
            continue
        ways_out = (
            f"Select one with .isel({dim}=0), pass member_dim={dim!r} to keep them as separate trajectories, or pass "
            f"feature_dims=[{dim!r}] to {'average over them' if averaged else 'treat them as more cells'}."
        )
        if size == 1:
            variable = variable.squeeze(dim)
        elif dim == providers.VERSION_DIM:
            variable = _join_versions(variable, dim)
        elif (kind := kind_of(variable, dim)) is not None:
            raise ValueError(f"{label(variable)} has {size} {kind}s along {dim!r}. {ways_out}")
        elif dim not in horizontal and (is_gridded or averaged):
            warn(
                f"{label(variable)} has a dimension {dim!r} that is neither time nor a horizontal grid, and its {size} "
                f"entries {'are averaged' if averaged else 'count as more cells'}. {ways_out} If they hold different "
                f"times, join them with .mean({dim!r})."
            )
    return variable
