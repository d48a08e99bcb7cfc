"""Tell which dimension is time, and which variables hold dates, parts of dates, ages, starts or leads."""

import functools
import re
from collections.abc import Hashable, Mapping

import cftime
import numpy as np
import pandas as pd
import xarray as xr

from xkausal.prepare import providers
from xkausal.prepare.time.dates import SINCE, as_numbers, looks_like_date, lower_case
from xkausal.prepare.variables import by_attributes, is_named, label, plain_name

# The columns that a date may be split into, and the names of each, best first.
_DATE_PARTS = {
    "year": ("year", "years", "yr", "yyyy"),
    "month": ("month", "months", "mon", "mo", "mm", "season", "seas"),
    "day": ("day", "dy", "dd"),
    "dayofyear": ("dayofyear", "day_of_year", "doy", "yday"),
    "hour": ("hour", "hr", "hh"),
    "minute": ("minute",),
}
_BACKWARDS = re.compile(
    r"\b(ages?|ago|before (the )?(present|today|now|ad|ce|\d+)"
    r"|(cal|[kmg]?(a|y|yrs?|years?))?b ?p|b2k|bce?|[kmg]ya|(ice|gas)age)\b"
)
_YEARS_PER_UNIT = (
    (re.compile(r"\b(k(a|ya?|yrs?|years?)(bp)?|thousands?|kiloyears?|millenni\w+|1000)\b"), 1e3),
    (re.compile(r"\b(m(a|ya?|yrs?|years?)(bp)?|millions?)\b"), 1e6),
)
# No sample is younger than this, in years before 1950.
_YOUNGEST = -150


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
    if (texts := lower_case(ends)) is not None:
        named_part = any(plain_name(coord.name) in names for names in _DATE_PARTS.values())
        is_part = named_part and coord.dims != (coord.name,) and texts[0].isalpha()
        return as_numbers(texts) is None and any(map(looks_like_date, texts)) and not is_part
    return isinstance(ends[0], cftime.datetime | pd.Period) or hasattr(ends[0], "isoformat")


def date_parts(variables: Mapping[Hashable, xr.DataArray] | Mapping[Hashable, xr.Variable]) -> dict[str, Hashable]:
    """The names of the year column and of any finer ones beside it."""
    # Capitals win: beside "MM", "mm" is the minute.
    names = {plain_name(name): name for name in sorted(variables, key=str, reverse=True) if variables[name].ndim == 1}
    found: dict[str, Hashable] = {}
    for part, choices in _DATE_PARTS.items():
        for name in (names[choice] for choice in choices if choice in names):
            if part == "year" or ("year" in found and variables[name].dims == variables[found["year"]].dims):
                found.setdefault(part, name)
    # Beside years that never repeat, "doy" and "mm" are more likely the date of an onset and the rain.
    if "year" in found and len(np.unique(variables[found["year"]].values)) == variables[found["year"]].size > 1:
        found = {part: name for part, name in found.items() if part == "year" or plain_name(name) == "month"}
    # Seasons with numbers do not say their months, and "dd" without a month is more likely a wind direction.
    if (
        "month" in found
        and plain_name(found["month"]).startswith("seas")
        and variables[found["month"]].dtype.kind in "iuf"
    ):
        del found["month"]
    if "month" not in found:
        found.pop("day", None)
    if not {"day", "dayofyear"} & set(found):
        found = {part: name for part, name in found.items() if part in ("year", "month")}
    return found


def is_lead(coord: xr.DataArray) -> bool:
    is_step = coord.name == providers.STEP and (coord.dtype.kind == "m" or "units" in coord.attrs)
    named = is_named(coord.name, "lead") or coord.name == providers.LEAD_DIM
    return named or is_step or coord.attrs.get("standard_name") == "forecast_period"


def is_start(coord: xr.DataArray) -> bool:
    stated = coord.attrs.get("standard_name")
    return stated == "forecast_reference_time" or (stated != "time" and is_named(coord.name, "start"))


def _words(coord: xr.DataArray, *keys: str) -> str:
    return _in_words(" ".join(str(coord.name if key == "name" else coord.attrs.get(key, "")) for key in keys))


@functools.lru_cache(maxsize=4096)
def _in_words(text: str) -> str:
    return " ".join(re.findall(r"[a-z0-9]+", re.sub(r"(?<=[a-z])(?=[A-Z][a-z])", " ", text).lower()))


def is_age(coord: xr.DataArray) -> bool:
    """Whether it counts backwards from the present."""
    if coord.dtype.kind not in "iuf":
        return False
    units = _words(coord, "units")
    # Some archives call any date an age, as in "age (yr AD)".
    if re.search(r"\b(ad|ce|a d|c e|since)\b", _words(coord, "name", "units", "long_name")):
        return re.search(r"\b(before|b ?p|b2k)\b", _words(coord, "name", "units", "long_name")) is not None
    return bool(
        _BACKWARDS.search(_words(coord, "name", "units", "long_name", "standard_name"))
        or re.search(r"\b(ka|ma)\b", f"{units} {_words(coord, 'name')}")
        or (coord.attrs.get("positive") == "down" and re.fullmatch(r"[km]?(yrs?|years?)", units))
    )


def is_age_column(variable: xr.DataArray) -> bool:
    """Beside the dimension, an age must also be in order, as the age of sea ice or of a water mass is not."""
    if variable.ndim != 1 or not is_age(variable):
        return False
    changes = np.diff(variable.values.astype(float))
    return bool((changes >= 0).all() or (changes <= 0).all())


def years_after_present(coord: xr.DataArray) -> np.ndarray:
    """Ages as a time that runs forwards, in years from 1950."""
    words = _words(coord, "units", "name", "long_name")
    unit = _words(coord, "units") or words
    years = coord.values.astype(float) * next((size for name, size in _YEARS_PER_UNIT if name.search(unit)), 1)
    if years.min() < _YOUNGEST and -years.min() > years.max():
        # The past is already negative, as in TraCE's "ka BP".
        return years
    origin = 2000 if re.search(r"b2k|before 2000", words) else 1 if re.search(r"\bbce?\b", words) else 1950
    return origin - 1950 - years


def find_time_dim(variable: xr.DataArray, time_dim: Hashable | None = None) -> Hashable | None:
    """`time_dim` names the dimension, or a coordinate along it."""
    along = {name: coord for name, coord in variable.coords.items() if coord.ndim == 1}
    if time_dim is not None and (time_dim in variable.dims or time_dim in along):
        return time_dim if time_dim in variable.dims else along[time_dim].dims[0]
    marked = by_attributes(along)
    dated = {name: coord for name, coord in along.items() if holds_dates(coord)}
    # Text may only look like dates, as the names of runs and stations do.
    sure = {name: coord for name, coord in dated.items() if lower_case(np.asarray(coord.variable[:1].values)) is None}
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
