"""What a variable's name, attributes and labels say about it."""

import functools
import re
from collections.abc import Hashable, Mapping
from typing import TypeVar

import cf_xarray  # noqa: F401
import numpy as np
import pandas as pd
import xarray as xr

from xkausal.prepare import providers

Labelled = TypeVar("Labelled", xr.DataArray, xr.Dataset)
Gridded = TypeVar("Gridded", xr.DataArray, xr.Dataset, xr.Variable)
#: The coordinates that cf-xarray finds for each kind of axis.
Marks = dict[str, list[Hashable]]

# Lower-case patterns by what they name. Those of a single provider are in `providers.NAMES`.
_NAMES = {
    "latitude": "lat(itude)?s?",
    "longitude": "lon(g|gitude)?s?",
    "position_prefix": "[vc]|grid_|station_",
    "position_suffix": "_t",
    "time": r"t|.*time.*|dates?|years?|yr|months?|days?",
    "depth": r"z|.*depth.*",
    "lead": r"leads?|lead_?(time|month|year|day)s?|forecast_?(period|month|hour)s?",
    "start": r"init(ial)?(ization)?(_?(time|date)\d?(_hours)?)?|(forecast_)?ref(erence)?_?time|start_?date",
    "valid": r"(valid(ity)?|verif(ication)?|target)_?(time|date)",
    "end": r".*(end|stop|_t2).*",
    "clock": r"hour|time|time_?of_?day",
    "stamp": r"time|dates?|datetime|timestamp|yyyymm(dd)?|year_?month|dec(imal)?_?(year|date)",
    "year": r"years?|yr|yyyy",
    "area": r"areacell|(cell_?|grid_?)?area",
    "helper": r"(.*_)?(bnds|bounds?|vertices)(_.*)?|date|crs",
    "model_dim": r"(.*_)?(models?|gcms?|rcms?)(_(id|name))?",
    "member_dim": (
        r".*member.*|reali[sz]ations?|ens(emble)?s?(_?(id|num|number))?|mem|(run|sim|simulation)s?(_?id)?"
        r"|trajector(y|ies)"
    ),
    "depth_dim": (
        r"n?z\d?|nz_?\d|.*depth.*|[a-z]?lev(el)?s?(_?\d+)?|.*_lev(el)?s?(_.*)?|.*(vert|soil)_?levels.*|.*layers?(_.*)?"
        r"|height.*|alt(itude)?|pres(s|sure)?|sigma\d?|hybrid.*|zaxis.*|[nk]_?(lev|z)"
    ),
    "horizontal_dim": (
        r"n?[xyij]([cgthq_]\w?|_index)?|n[ij]|[rn]?l(at|on)\w*|(north|east)ing"
        r"|n?_?(cell|col|row|node?|face|point|station|site|pixel|gauge|location)s?(2d?|_?id)?|feature"
    ),
}


@functools.cache
def names_of(kind: str) -> re.Pattern[str]:
    """The common names of a kind, and those of every provider."""
    common = _NAMES[kind]
    if kind in ("latitude", "longitude"):
        prefix, suffix = (names_of(f"position_{end}").pattern for end in ("prefix", "suffix"))
        common = f"({prefix})?({common})({suffix})?"
    return re.compile("|".join([common, *(names[kind] for names in providers.NAMES.values() if kind in names)]))


def plain_name(name: Hashable) -> str:
    """A heading read from a text file keeps its padding and its comment sign."""
    return str(name).lower().strip("# \t").replace(" ", "_")


def is_named(name: Hashable, kind: str) -> bool:
    return names_of(kind).fullmatch(plain_name(name)) is not None


def label(variable: xr.DataArray) -> str:
    """The variable, as a message calls it."""
    return "the unnamed DataArray" if variable.name is None else repr(variable.name)


def declared(variable: xr.DataArray | xr.Variable, key: str) -> str:
    """An attribute, wherever xarray's decoding left it."""
    return str(variable.attrs.get(key, variable.encoding.get(key, "")))


def bounds_name(coord: xr.DataArray | xr.Variable) -> str:
    """The bounds that a coordinate declares, or did before a result left them behind."""
    return declared(coord, "bounds") or declared(coord, "absent_bounds")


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


def is_static(values: xr.Variable, dim: Hashable | None) -> bool:
    """Whether a variable only repeats along `dim`, judged from its two ends so as not to read it all."""
    return dim not in values.dims or values.isel({dim: 0}).equals(values.isel({dim: -1}))


def first_copy(values: Gridded, dim: Hashable | None) -> Gridded:
    """Concatenating files or members repeats what is static along that dimension."""
    return values.isel({dim: 0}, missing_dims="ignore")


def without_multi_indexes(variable: xr.DataArray) -> xr.DataArray:
    """No file format holds a pandas MultiIndex. Its levels stay as coordinates."""
    stacked = [dim for dim in variable.dims if isinstance(variable.indexes.get(dim), pd.MultiIndex)]
    return variable.reset_index(stacked) if stacked else variable


def is_numbering(labels: xr.Variable) -> bool:
    """0, 1, 2, ... or 1, 2, 3, ... say no more than the position does."""
    return labels.dtype.kind in "iuf" and any(
        np.array_equal(labels, start + np.arange(labels.size)) for start in (0, 1)
    )


def has_labels(array: xr.DataArray, dim: Hashable) -> bool:
    return dim in array.indexes and not is_numbering(array[dim].variable)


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
