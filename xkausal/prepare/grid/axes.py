"""Find time, latitude, longitude and the other axes: by CF attributes first, then by name."""

import functools
import re
from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from typing import TypeVar

import cf_xarray  # noqa: F401
import cftime
import numpy as np
import pandas as pd
import xarray as xr

from xkausal._checks import warn
from xkausal.prepare.time.ages import is_age_column
from xkausal.prepare.time.numbers import SINCE
from xkausal.prepare.time.text import as_numbers, as_text, looks_like_date

Labelled = TypeVar("Labelled", xr.DataArray, xr.Dataset)
Gridded = TypeVar("Gridded", xr.DataArray, xr.Dataset, xr.Variable)
#: The coordinates that cf-xarray finds for each kind of axis.
Marks = dict[str, list[Hashable]]

_PREFIX, _SUFFIX = r"(nav_|geo|[tuvc]|grid_|station_|g\d_)?", r"(_rho|_[tuv]|cell|_\d)?"
_NAMES = {
    "latitude": _PREFIX + "lat(itude)?s?" + _SUFFIX + "|xlat|yt_ocean|gphit",
    "longitude": _PREFIX + "lon(g|gitude)?s?" + _SUFFIX + "|xlong|xt_ocean|glamt",
    "time": r"t|tstep|.*time.*|dates?|years?|yr|months?|days?",
    "depth": r"z|.*depth.*",
    "lead": r"leads?|lead_?(time|month|year|day)s?|forecast_?(period|month|hour)s?",
    "start": r"s|init(ial)?(ization)?(_?(time|date)\d?(_hours)?)?|(forecast_)?ref(erence)?_?time|start_?date",
    "valid": r"(valid(ity)?|verif(ication)?|target)_?(time|date)",
    "end": r".*(end|stop|_t2).*",
    "clock": r"hour|time|time_?of_?day",
    "stamp": r"x?times?|dates?|datesec|datetime|timestamp|yyyymm(dd)?|year_?month|dec(imal)?_?(year|date)",
    "year": r"years?|yr|yyyy",
    "area": r"areacell[oa]?|[tu]area|(cell_?|grid_?)?area|area_t",
    "helper": (
        r"(.*_)?(bnds|bounds?|vertices)(_.*)?|date(sec|_written)?|time(plot|_written|_centered|_instant)|crs|e?tflag"
    ),
}
# The columns that a date may be split into, and the names of each, best first.
_DATE_PARTS = {
    "year": ("year", "years", "yr", "yyyy"),
    "month": ("month", "months", "mon", "mo", "mm", "season", "seas"),
    "day": ("day", "dy", "dd"),
    "dayofyear": ("dayofyear", "day_of_year", "doy", "yday"),
    "hour": ("hour", "hr", "hh"),
    "minute": ("minute",),
}
# These are in degrees, but on a rotated or projected grid.
_NOT_GEOGRAPHIC = re.compile(r"grid_(lat|long)itude|projection_._coordinate")


def _plain(name: Hashable) -> str:
    """A heading read from a text file keeps its padding and its comment sign."""
    return str(name).lower().strip("# \t").replace(" ", "_")


def is_named(name: Hashable, kind: str) -> bool:
    return re.fullmatch(_NAMES[kind], _plain(name)) is not None


def declared(variable: xr.DataArray | xr.Variable, key: str) -> str:
    """An attribute, wherever xarray's decoding left it."""
    return str(variable.attrs.get(key, variable.encoding.get(key, "")))


def label(variable: xr.DataArray) -> str:
    return "the unnamed DataArray" if variable.name is None else repr(variable.name)


def counted(count: float, unit: str) -> str:
    return f"{count:g} {unit}" if count == 1 else f"{count:g} {unit}s"


def by_attributes(coords: Mapping[Hashable, xr.DataArray]) -> Marks:
    """What cf-xarray makes of each coordinate's attributes."""
    wanted = ("standard_name", "units", "axis", "positive", "_CoordinateAxisType")
    described = (
        (name, tuple((key, coord.attrs[key]) for key in wanted if isinstance(coord.attrs.get(key), str)))
        for name, coord in coords.items()
    )
    return _marks(tuple(item for item in described if item[1]))


@functools.lru_cache(256)
def _marks(described: tuple[tuple[Hashable, tuple], ...]) -> Marks:
    """Cached, since it takes milliseconds and every variable asks several times."""
    stand_in = xr.Dataset(coords={name: ((), 0, dict(attrs)) for name, attrs in described})
    return {**stand_in.cf.axes, **stand_in.cf.coordinates}


def bounds_name(coord: xr.DataArray | xr.Variable) -> str:
    """The bounds that a coordinate declares, or did before a result left them behind."""
    return declared(coord, "bounds") or declared(coord, "absent_bounds")


def unpacked(variable: xr.DataArray) -> xr.DataArray:
    """As xarray would have given it, had the file not been opened with mask_and_scale=False."""
    packing = {"scale_factor", "add_offset", "_FillValue", "missing_value", "_Unsigned"}
    if variable.dtype.kind not in "iuf" or not packing & set(variable.attrs):
        return variable
    alone = xr.Dataset({"values": variable.variable.to_base_variable()})
    decoded = xr.decode_cf(alone, decode_times=False, decode_timedelta=False, decode_coords=False)["values"]
    result = variable.copy(deep=False, data=decoded.data)
    result.attrs, result.encoding = decoded.attrs, decoded.encoding
    return result


def holds_dates(coord: xr.DataArray) -> bool:
    """Stamps, offsets from a date, or text that looks like dates. Bare numbers are judged later."""
    if coord.dtype.kind == "M" or SINCE.search(str(coord.attrs.get("units", ""))):
        return True
    if coord.dtype.kind in "iufbm" or coord.size == 0:
        return False
    # Older xarray turns dates with a time zone into integers, and only the index still knows.
    if coord.ndim == 1 and isinstance(coord.to_index(), pd.DatetimeIndex | pd.PeriodIndex):
        return True
    ends = np.asarray(coord.values).ravel()[[0, -1]]
    if (texts := as_text(ends)) is not None:
        named_part = any(_plain(coord.name) in names for names in _DATE_PARTS.values())
        is_part = named_part and coord.dims != (coord.name,) and texts[0].isalpha()
        return as_numbers(texts) is None and any(map(looks_like_date, texts)) and not is_part
    return isinstance(ends[0], cftime.datetime | pd.Period) or hasattr(ends[0], "isoformat")


def date_parts(variables: Mapping[Hashable, xr.DataArray] | Mapping[Hashable, xr.Variable]) -> dict[str, Hashable]:
    """The names of the year column and of any finer ones beside it."""
    # Capitals win: beside "MM", "mm" is the minute.
    names = {_plain(name): name for name in sorted(variables, key=str, reverse=True) if variables[name].ndim == 1}
    found: dict[str, Hashable] = {}
    for part, choices in _DATE_PARTS.items():
        for name in (names[choice] for choice in choices if choice in names):
            if part == "year" or ("year" in found and variables[name].dims == variables[found["year"]].dims):
                found.setdefault(part, name)
    # Beside years that never repeat, "doy" and "mm" are more likely the date of an onset and the rain.
    if "year" in found and len(np.unique(variables[found["year"]].values)) == variables[found["year"]].size > 1:
        found = {part: name for part, name in found.items() if part == "year" or _plain(name) == "month"}
    # Seasons with numbers do not say their months, and "dd" without a month is more likely a wind direction.
    if "month" in found and _plain(found["month"]).startswith("seas") and variables[found["month"]].dtype.kind in "iuf":
        del found["month"]
    if "month" not in found:
        found.pop("day", None)
    if not {"day", "dayofyear"} & set(found):
        found = {part: name for part, name in found.items() if part in ("year", "month")}
    return found


def is_lead(coord: xr.DataArray) -> bool:
    is_step = coord.name == "step" and (coord.dtype.kind == "m" or "units" in coord.attrs)
    named = is_named(coord.name, "lead") or coord.name == "L"
    return named or is_step or coord.attrs.get("standard_name") == "forecast_period"


def find_time_dim(variable: xr.DataArray, time_dim: Hashable | None = None) -> Hashable | None:
    """`time_dim` names the dimension, or a coordinate along it."""
    along = {name: coord for name, coord in variable.coords.items() if coord.ndim == 1}
    if time_dim is not None and (time_dim in variable.dims or time_dim in along):
        return time_dim if time_dim in variable.dims else along[time_dim].dims[0]
    marked = by_attributes(along)
    dated = {name: coord for name, coord in along.items() if holds_dates(coord)}
    # Text may only look like dates, as the names of runs and stations do.
    sure = {name: coord for name, coord in dated.items() if as_text(np.asarray(coord.variable[:1].values)) is None}
    for found in (
        {name for name in sure if name in variable.dims},
        {along[name].dims[0] for name in (*marked.get("T", ()), *marked.get("time", ()))},
        {dim for dim in variable.dims if str(dim).lower() == "time"},
        {coord.dims[0] for coord in sure.values()},
        {dim for dim in variable.dims if is_named(dim, "time") and not is_named(dim, "lead")},
        {coord.dims[0] for coord in dated.values()},
        {
            c.dims[0]
            for name, c in along.items()
            if is_named(name, "stamp") or is_named(name, "year") or is_age_column(c)
        },
    ):
        found = {dim for dim in found if variable.sizes[dim] > 1} or found
        if len(found) > 1:
            dims = sorted(found, key=lambda dim: (not is_named(dim, "year"), str(dim)))
            way_out = f"Join them with .stack(time={dims}), or name" if is_named(dims[0], "year") else "Name"
            raise ValueError(
                f"{label(variable)} has several dimensions that could be time: {dims}. {way_out} one with time_dim=."
            )
        if found:
            return found.pop()
    return None


def require_time_dim(variable: xr.DataArray, time_dim: Hashable | None = None) -> Hashable:
    found = find_time_dim(variable, time_dim)
    if found is None:
        raise ValueError(
            f"{label(variable)} has no time dimension: its dimensions are {list(variable.dims)}. "
            "If one of them is time, name it with time_dim=."
        )
    return found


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


def _choose(variable: xr.DataArray, kind: str, marks: Marks) -> Hashable | None:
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


def first_copy(values: Gridded, dim: Hashable | None) -> Gridded:
    """Concatenating files or members repeats what is static along that dimension."""
    return values.isel({dim: 0}, missing_dims="ignore")


def _degrees(coord: xr.DataArray, time_dim: Hashable | None, limit: float) -> xr.Variable:
    static = first_copy(unpacked(coord).variable, time_dim)
    values = np.asarray(static.values, dtype=float)
    units = str(coord.attrs.get("units", "radian" if str(coord.name).lower().endswith("cell") else ""))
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
    name = _choose(variable, "latitude", by_attributes(variable.coords) if marks is None else marks)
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
    name = _choose(variable, "longitude", marks)
    if name is None or (lat := find_latitude(variable, time_dim, marks)) is None:
        return None
    lon = _degrees(variable[name], time_dim, 721)
    if "units" not in variable[name].attrs and _span_the_globe_in_radians(lat[1].values, lon.values):
        warn(
            f"{lat[0]!r} and {name!r} of {label(variable)} have no units and are taken as degrees, though they span "
            "the globe in radians. Set their units to 'radian', or to 'degrees_north' and 'degrees_east'."
        )
    return Geography(lat[1], lon, lat[0], name)


def is_static(values: xr.Variable, dim: Hashable | None) -> bool:
    """Whether a variable only repeats along `dim`, judged from its two ends so as not to read it all."""
    return dim not in values.dims or values.isel({dim: 0}).equals(values.isel({dim: -1}))


def without_multi_indexes(variable: xr.DataArray) -> xr.DataArray:
    """No file format holds a pandas MultiIndex. Its levels stay as coordinates."""
    stacked = [dim for dim in variable.dims if isinstance(variable.indexes.get(dim), pd.MultiIndex)]
    return variable.reset_index(stacked) if stacked else variable


def _is_the_time(variable: xr.DataArray) -> bool:
    return is_named(variable.name, "time") and holds_dates(variable)


def _changes_in_time(variable: xr.DataArray) -> bool:
    """As the area of sea ice does."""
    dims = [dim for dim in variable.dims if is_named(dim, "time") or holds_dates(variable[dim])]
    return any(variable.ndim == 1 or not is_static(variable.variable, dim) for dim in dims)


def is_helper(dataset: xr.Dataset, name: Hashable) -> bool:
    """Bounds, cell areas, coordinates stored as variables and the like: not fields to analyse."""
    variable = dataset[name]
    bounds = {declared(other, "bounds") for other in dataset.variables.values()}
    return (
        name in bounds
        or variable.dtype.kind not in "iufb"
        or variable.ndim == 0
        or name in date_parts(dataset.variables).values()
        or (
            variable.ndim == 1
            and (
                is_named(name, "stamp") or is_named(name, "clock") or is_age_column(variable) or _is_the_time(variable)
            )
        )
        or any(is_named(name, kind) for kind in ("helper", "latitude", "longitude"))
        or (is_named(name, "area") and not _changes_in_time(variable))
        or variable.attrs.get("standard_name") in ("latitude", "longitude", "time", "cell_area")
    )


def field_names(dataset: xr.Dataset) -> list[Hashable]:
    return [name for name in dataset.data_vars if not is_helper(dataset, name)]


def fields_of(data: xr.Dataset | xr.DataArray) -> list[xr.DataArray]:
    return [data] if isinstance(data, xr.DataArray) else [data[name] for name in field_names(data)]


def same_axes(variable: xr.DataArray, other: xr.DataArray) -> bool:
    """Whether every dimension of `other` is one of `variable`'s, with the same size and labels."""
    return all(
        variable.sizes.get(dim) == size
        and (
            dim not in other.indexes or dim not in variable.indexes or other.indexes[dim].equals(variable.indexes[dim])
        )
        for dim, size in other.sizes.items()
    )


def belongs_to(variable: xr.DataArray, dataset: xr.Dataset | None) -> bool:
    """Whether an array is the Dataset's variable of that name, or some of that variable's cells."""
    if dataset is None or variable.name not in dataset.variables:
        return False
    own = dataset.variables[variable.name]
    source = variable.encoding.get("source")
    if source != own.encoding.get("source"):
        return False
    return variable.variable.equals(own) if variable.shape == own.shape else source is not None


def is_numbering(labels: xr.Variable) -> bool:
    """0, 1, 2, ... or 1, 2, 3, ... say no more than the position does."""
    return labels.dtype.kind in "iuf" and any(
        np.array_equal(labels, start + np.arange(labels.size)) for start in (0, 1)
    )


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
        if name is None or _choose(variable, kind, marks) is not None:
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
            or name in ("time_centered", "e1t", "e2t")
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
