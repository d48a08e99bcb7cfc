"""Find the true time, wherever a file keeps it, and read it as dates."""

import re
from collections.abc import Hashable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace

import numpy as np
import pandas as pd
import xarray as xr

from xkausal._checks import warn
from xkausal.prepare import providers
from xkausal.prepare.time.dates import (
    DAY,
    SEASONS,
    SINCE,
    Dates,
    as_numbers,
    dates_from_numbers,
    from_stamps,
    later_by,
    lower_case,
    make_stamps,
    month_number,
    parse_dates,
    plain_stamps,
    zone_of,
)
from xkausal.prepare.time.detect import (
    date_parts,
    find_time_dim,
    holds_dates,
    is_age,
    is_age_column,
    is_lead,
    is_start,
    years_after_present,
)
from xkausal.prepare.variables import (
    belongs_to,
    bounds_name,
    declared,
    first_copy,
    is_named,
    is_numbering,
    is_static,
    label,
    unpacked,
)

Coords = Mapping[Hashable, xr.DataArray]
#: The variables of the file that the times were read from.
Sources = tuple[Hashable, ...]
#: The encoding of a column of a pandas table: the column that became its index, or "" if it kept its own.
TIME_COLUMN = "time_column"
#: Encodings of a table's index: that it has no name, and the time zone that its stamps were in.
IS_UNNAMED, TIME_ZONE = "is_unnamed", "time_zone"
_UNUSUAL = 5 + len(providers.TIME_NAMES)
_SECONDS = {"s": 1, "sec": 1, "second": 1, "min": 60, "minute": 60, "h": 3600, "hr": 3600, "hour": 3600}


def _as_series(values: xr.Variable, variable: xr.DataArray) -> xr.Variable | None:
    """On one dimension, once letters are joined into words and what is merely repeated is dropped."""
    if values.dtype == "S1" and values.ndim > 1 and values.dims[-1] not in variable.dims:
        letters = np.ascontiguousarray(values.values)
        values = xr.Variable(values.dims[:-1], letters.view(f"S{letters.shape[-1]}")[..., 0], values.attrs)
    for dim in values.dims if values.ndim <= 3 and set(values.dims) <= set(variable.dims) else ():
        # The two ends rule out a field before all of it is read.
        if values.ndim > 1 and is_static(values, dim) and values.broadcast_equals(first_copy(values, dim)):
            values = first_copy(values, dim)
    return values if values.ndim == 1 and values.dims[0] in variable.dims else None


def _shares_steps(variable: xr.DataArray, dataset: xr.Dataset, dim: Hashable) -> bool:
    """An array from another file must not take this one's dates."""
    return variable.sizes[dim] == dataset.sizes[dim] and all(
        name in dataset.variables and coord.variable.equals(dataset.variables[name])
        for name, coord in variable.coords.items()
        if coord.dims == (dim,)
    )


def _warn_if_borrowed(variable: xr.DataArray, dataset: xr.Dataset, dim: Hashable, names: list[Hashable]) -> None:
    """An array that has no labels of its own may be of another period than the Dataset."""
    labels = (coord.variable for coord in variable.coords.values() if coord.dims == (dim,))
    if not all(map(is_numbering, labels)) or belongs_to(variable, dataset):
        return
    way_out = "give it its own dates as a coordinate, or in a table as the index"
    if providers.TIME_FLAGS in names:
        way_out = f"give it its own file's dates with .assign_coords({dim}={providers.DATES_FROM_FLAGS})"
    warn(
        f"{label(variable)} has no dates of its own, so it is matched by position with the Dataset's {names}. If it "
        f"covers the same steps, put it in the Dataset and pass its name. If not, {way_out}."
    )


def with_time_variables(variable: xr.DataArray, dataset: object, time_dim: Hashable | None = None) -> xr.DataArray:
    """Attach the times that a Dataset keeps in variables beside the dimension."""
    if not isinstance(dataset, xr.Dataset):
        return variable
    parts, beside = date_parts(dataset.variables).values(), {}
    for name in dataset.variables:
        are_flags = name == providers.TIME_FLAGS and dataset[name].ndim > 1
        other = providers.from_time_flags(dataset[name]) if are_flags else dataset[name]
        if other is None or name in variable.coords or name == variable.name or str(name).endswith(providers.WRITTEN):
            continue
        named = name in parts or name == time_dim or is_named(name, "stamp") or is_named(name, "clock")
        could_be_time = named or other.dtype.kind in "MOSUT" or holds_dates(other) or is_age_column(other)
        if could_be_time and (series := _as_series(other.variable, variable)) is not None:
            found = xr.DataArray(series, name=name)
            usable = named or ((holds_dates(found) or is_age_column(found)) and bool(found.notnull().all()))
            if usable and _shares_steps(variable, dataset, found.dims[0]):
                beside[name] = series.copy(deep=False)
    if not beside:
        return variable
    dim = None if time_dim in beside else find_time_dim(variable, time_dim)
    if dim in variable.coords and (holds_dates(variable[dim]) or is_age(variable[dim])):
        beside = {name: v for name, v in beside.items() if _rank(xr.DataArray(v, name=name)) < _rank(variable[dim])}
    calendar = dataset.attrs.get("calendar") or dataset.attrs.get("config_calendar_type")
    for series in beside.values():
        if calendar and series.dtype.kind in "SU" and "calendar" not in series.attrs:
            series.attrs["calendar"] = calendar
    beside = {name: series for name, series in beside.items() if dim in (None, *series.dims)}
    for along in {series.dims[0] for series in beside.values()}:
        _warn_if_borrowed(variable, dataset, along, list(beside))
    return variable.assign_coords(beside)


_SECONDS |= {"d": DAY, "day": DAY, "pentad": 5 * DAY, "week": 7 * DAY}
_MONTHS = {"month": 1, "season": 3, "year": 12}


@contextmanager
def _reading_dates(variable: xr.DataArray, name: Hashable, is_text: bool = True) -> Iterator[None]:
    """Adds the variable and the way out to a decoder's error."""
    try:
        yield
    except (ValueError, OverflowError) as error:
        way_out = (
            "Assign dates to it, for example from pandas.to_datetime with its format=."
            if is_text
            else "Correct its units and calendar attributes, or assign dates to it."
        )
        raise ValueError(
            f"Cannot read the time coordinate {name!r} of {label(variable)} as dates: {error}. {way_out}"
        ) from error


def _decode(values: np.ndarray, like: xr.DataArray) -> Dates | None:
    texts = lower_case(values)
    if texts is not None and (numbers := as_numbers(texts)) is not None:
        values = numbers
    if values.dtype.kind in "iuf":
        units, calendar, long_name = (str(like.attrs.get(key, "")) for key in ("units", "calendar", "long_name"))
        return None if is_age(like) else dates_from_numbers(values, str(like.name), units, calendar, long_name)
    if not holds_dates(like):
        return None
    return from_stamps(values if texts is None else parse_dates(texts, declared(like, "calendar")))


def _find_bounds(variable: xr.DataArray, coord: xr.DataArray, dataset: xr.Dataset | None) -> xr.DataArray | None:
    """The Dataset's (time, 2) bounds, if this time coordinate comes from it and not from another file."""
    if dataset is None or coord.name not in dataset.variables or dataset.variables[coord.name].ndim != 1:
        return None
    own = dataset.variables[coord.name]
    if bounds_name(coord) != bounds_name(own) or any(
        declared(coord, k) != declared(own, k) for k in ("units", "source")
    ):
        return None
    names = [bounds_name(coord)]
    if variable.name in dataset.data_vars and variable.shape == dataset[variable.name].shape:
        names += [f"{coord.name}_{end}" for end in ("bnds", "bounds", "bound")]
    bounds = next((dataset[name] for name in names if name in dataset.variables), None)
    if bounds is None or own.dims[0] not in bounds.dims:
        return None
    # Concatenating members repeats the bounds for each.
    bounds = bounds.transpose(own.dims[0], ...)
    bounds = bounds.isel(dict.fromkeys(bounds.dims[1:-1], 0))
    return bounds if bounds.shape[1:] == (2,) else None


def _midpoints(coord: xr.DataArray, bounds: xr.DataArray, own: xr.Variable) -> np.ndarray | None:
    """The middle of each step's bounds, provided that they still describe these stamps."""
    edges, stamps = bounds.values, coord.values
    try:
        if not np.array_equal(own.values, stamps):
            places = pd.Index(own.values).get_indexer(pd.Index(stamps))
            if (places < 0).any():
                return None
            edges = edges[places]
        low, high = edges.min(1), edges.max(1)
        return low + (high - low) / 2 if np.all((low <= stamps) & (stamps <= high)) else None
    except (TypeError, ValueError, pd.errors.InvalidIndexError):
        return None


def _on_period_edges(dates: Dates) -> bool:
    if len(dates.day) < 2 or dates.second.any():
        return False
    return bool((dates.day == 1).all() or abs(dates.ordinal[1] - dates.ordinal[0]) == 1)


def read_dates(variable: xr.DataArray, coord: xr.DataArray, dataset: xr.Dataset | None) -> Dates | None:
    """None when time is no calendar."""
    values = np.asarray(coord.values)
    if pd.isna(values).any():
        raise ValueError(
            f"The time coordinate {coord.name!r} of {label(variable)} is missing at positions "
            f"{np.flatnonzero(pd.isna(values))[:5].tolist()}. Drop those steps or give them dates."
        )
    bounds = _find_bounds(variable, coord, dataset) if holds_dates(coord) else None
    middles = None if bounds is None or dataset is None else _midpoints(coord, bounds, dataset.variables[coord.name])
    with _reading_dates(variable, coord.name, is_text=values.dtype.kind not in "iuf"):
        stamps, dates = _decode(values, coord), None if middles is None else _decode(middles, coord)
    if stamps is not None and dates is not None:
        return replace(dates, centres=None if np.array_equal(dates.month, stamps.month) else middles, is_centred=True)
    if stamps is not None and coord.name == providers.CENTRED_TIME:
        stamps = replace(stamps, is_centred=True)
    if stamps is not None and bounds is None and bounds_name(coord) and _on_period_edges(stamps):
        warn(
            f"{label(variable)} is stamped on the edges of its periods ({stamps.text(0)}, {stamps.text(1)}, ...), "
            "and some models stamp a mean at its end: January's on the first day of the next month. The time "
            f"bounds would settle that, but {bounds_name(coord)!r} is not here, so each stamp is taken as a "
            "start. Call .kausal on the Dataset that holds the bounds, or move the stamps to mid-period."
        )
    return stamps


def _rank(coord: xr.DataArray) -> int:
    """Among coordinates that hold dates, the lowest is the true time."""
    name = str(coord.name).lower()
    if name == providers.CENTRED_TIME or is_named(name, "valid"):
        return int(name != providers.CENTRED_TIME)
    if coord.dims == (coord.name,):
        return 4 if is_start(coord) else 2
    if coord.attrs.get("standard_name") == "time":
        return 3
    if name in providers.TIME_NAMES and not is_start(coord):
        return 5 + providers.TIME_NAMES.index(name)
    return _UNUSUAL + is_named(name, "end")


def _best(variable: xr.DataArray, dated: Coords) -> xr.DataArray:
    lowest = min(map(_rank, dated.values()))
    best, *others = (coord for coord in dated.values() if _rank(coord) == lowest)
    if any(not other.variable.equals(best.variable) for other in others):
        raise ValueError(
            f"{label(variable)} has several sets of dates that disagree: {[c.name for c in (best, *others)]}. Name "
            "the true one with time_dim=."
        )
    return best


def _find_sources(variable: xr.DataArray, dim: Hashable, along: Coords) -> Sources:
    """The coordinate that is the time, or the several that make it up."""
    dated = {name: c for name, c in along.items() if holds_dates(c) and not str(name).endswith(providers.WRITTEN)}
    if any(_rank(coord) < _UNUSUAL for coord in dated.values()):
        return (_best(variable, dated).name,)
    if set(providers.DATE_AND_SECONDS) <= set(along):
        return providers.DATE_AND_SECONDS
    if {"month", "dayofyear"} & set(parts := date_parts(along)):
        return tuple(parts.values())
    if dim in along and (is_age(along[dim]) or is_named(dim, "year")):
        return (dim,)
    if dated:
        return (_best(variable, dated).name,)
    stamps = [coord for name, coord in along.items() if name != dim and is_named(name, "stamp")]
    stamps = [coord for coord in stamps if pd.Index(coord.values).nunique() > 1]
    years = [coord for name, coord in along.items() if name != dim and is_named(name, "year")]
    own = [along[dim]] if dim in along else []
    ages = list(filter(is_age_column, along.values()))
    # A depth or a row number may run from 1500 to 2500 too.
    numbered = (*stamps, *(own if is_named(dim, "time") or not ages else ()))
    for coord in (*numbered, *(coord for coord in years if pd.Index(coord.values).is_unique)):
        if read_dates(variable, _tidy(variable, coord), None) is not None:
            return (coord.name,)
    if ages:
        if any(not np.allclose(years_after_present(age), years_after_present(ages[0])) for age in ages[1:]):
            warn(
                f"{label(variable)} has several ages that disagree, {[age.name for age in ages]}, and is dated by the "
                "first. Name the true one with time_dim=."
            )
        return (ages[0].name,)
    if years:
        warn(
            f"{label(variable)} has several steps in each {years[0].name!r}, and nothing says where in the year they "
            "lie. They are taken as plain steps, in their order, with the seasonal cycle left in. Assign dates to them."
        )
    labels = [*own, *stamps] if is_named(dim, "time") else [*stamps, *own]
    return (labels[0].name,) if labels else ()


def _zone(coord: xr.DataArray) -> str:
    """CF's times are in UTC."""
    if SINCE.search(declared(coord, "units")) or coord.name == providers.TIME_FLAGS:
        return "UTC"
    if coord.dtype.kind != "M" and (texts := lower_case(np.asarray(coord.values[:1]))):
        return zone_of(texts[0])
    return str(coord.encoding.get(TIME_ZONE) or getattr(coord.to_index(), "tz", None) or "")


def _tidy(variable: xr.DataArray, coord: xr.DataArray) -> xr.DataArray:
    """As numbers or stamps. Only a dimension's own ISO dates stay text, for results to carry."""
    if isinstance(coord.dtype, np.dtype) and coord.dtype.kind in "iufmM":
        return unpacked(coord)
    values = plain_stamps(coord.to_index())
    texts = None if values is not None or coord.isnull().any() else lower_case(np.asarray(coord.values))
    if texts is not None and (values := as_numbers(texts)) is None and holds_dates(coord):
        if coord.dims == (coord.name,) and isinstance(coord.values[0], str) and texts[0][4:5] == "-":
            return coord
        with _reading_dates(variable, coord.name):
            values = parse_dates(texts, declared(coord, "calendar"))
    if values is None:
        return unpacked(coord)
    stale = () if values.dtype.kind == "f" else ("units", "calendar")
    attrs = {key: value for key, value in coord.attrs.items() if key not in stale}
    return xr.DataArray(values, dims=coord.dims, name=coord.name, attrs=attrs)


def _part_numbers(coord: xr.DataArray) -> np.ndarray:
    texts = lower_case(np.asarray(coord.values))
    values = np.array(coord.values if texts is None else [month_number(text) or text for text in texts], dtype=float)
    values = np.floor(values) if is_named(coord.name, "year") else values
    if not np.all(values == np.round(values)):
        raise ValueError(f"{coord.name!r} is missing, or not a whole number, at some steps")
    return values.astype(int)


def _from_parts(variable: xr.DataArray, along: Coords) -> np.ndarray:
    """From columns of year and month, or of year and day of the year, and any finer ones."""
    names = date_parts(along)
    calendar = next(filter(None, (declared(coord, "calendar") for coord in along.values())), "")
    with _reading_dates(variable, tuple(names.values())):
        parts = {part: _part_numbers(along[name]) for part, name in names.items()}
        clock = 3600 * parts.get("hour", 0) + 60 * parts.get("minute", 0)
        if "dayofyear" in parts and not {"month", "day"} <= set(parts):
            # Only a count that starts from 0 has a day 0.
            days = parts["dayofyear"] - (parts["dayofyear"].min() > 0)
            stamps = later_by(make_stamps(parts["year"], 1, 1, clock, calendar), days * DAY)
        else:
            in_seasons = set(lower_case(np.asarray(along[names["month"]].values)) or ()) & set(SEASONS)
            day = parts.get("day", 15 if in_seasons else 1)
            stamps = make_stamps(parts["year"], parts["month"], day, clock, calendar)
    return stamps


def _from_date_and_seconds(variable: xr.DataArray, date: xr.DataArray, seconds: xr.DataArray) -> np.ndarray:
    digits = date.values.astype(np.int64)
    year, month, day = digits // 10000, digits // 100 % 100, digits % 100
    with _reading_dates(variable, date.name):
        stamps = make_stamps(year, month, day, seconds.values, declared(date, "calendar"))
    if (day == 1).all() and (month[0], month[-1]) == (2, 1):
        warn(
            f"The {date.name!r} of {label(variable)} runs from 1 February to 1 January, as when CAM stamps each "
            "monthly mean at its end. Each stamp is taken as a start. Keep the file's time and its bounds, or assign "
            "mid-month dates."
        )
    return stamps


def _with_clock(variable: xr.DataArray, days: xr.DataArray, along: Coords) -> tuple[xr.DataArray, Sources] | None:
    """Dates that repeat, because the time of day has a column of its own."""
    beside = (coord for name, coord in along.items() if name not in (days.name, *days.dims))
    clock = next((coord for coord in beside if is_named(coord.name, "clock")), None)
    if clock is None or pd.Index(days.values).is_unique or (dates := read_dates(variable, days, None)) is None:
        return None
    if dates.second.any():
        return None
    with _reading_dates(variable, clock.name):
        if clock.dtype.kind in "iuf":
            if not 0 <= clock.values.min() <= clock.values.max() <= 24:
                raise ValueError("it is not an hour of the day")
            seconds = 3600.0 * clock.values
        elif clock.dtype.kind == "m":
            seconds = clock.values / np.timedelta64(1, "s")
        else:
            texts = lower_case(clock.values) or map(str, clock.values)
            seconds = from_stamps(parse_dates([f"2000-01-01 {text}" for text in texts])).second
    stamps = later_by(make_stamps(dates.year, dates.month, dates.day, 0, dates.calendar), seconds)
    return xr.DataArray(stamps, dims=days.dims), (days.name, clock.name)


def _valid_times(variable: xr.DataArray, coord: xr.DataArray) -> np.ndarray | None:
    """A forecast belongs to its start plus its lead. None unless `coord` holds starts, and there is a single lead."""
    lead = next((other for other in variable.coords.values() if other.size == 1 and is_lead(other)), None)
    if lead is None or lead.dtype.kind not in "iufm" or lead.isnull().any() or not lead.values.astype(float).any():
        return None
    if coord.attrs.get("standard_name") == "time" or is_named(coord.name, "valid"):
        return None
    if lead.dtype.kind == "m":
        amount, unit = (lead.values / np.timedelta64(1, "s")).item(), "s"
    else:
        amount, unit = lead.item(), re.sub(r"(?<=.)s$", "", str(lead.attrs.get("units", "")).strip().lower())
    dates = read_dates(variable, coord, None)
    if dates is None:
        return None
    if is_start(coord) and unit in _SECONDS:
        starts = make_stamps(dates.year, dates.month, dates.day, dates.second, dates.calendar)
        return later_by(starts, amount * _SECONDS[unit])
    if is_start(coord) and unit in _MONTHS:
        year, month = np.divmod(dates.month_count + int(np.floor(amount * _MONTHS[unit])), 12)
        return make_stamps(year, month + 1, np.minimum(dates.day, 28), dates.second, dates.calendar)
    unknown = "in what units" if is_start(coord) else f"whether {coord.name!r} is the start or the valid time"
    warn(
        f"{label(variable)} is a forecast at the lead {lead.name!r}, and does not say {unknown}. Its values are dated "
        f"by {coord.name!r} as it stands. Assign the dates that they are valid for as a coordinate 'valid_time'."
    )
    return None


def time_coordinate(
    variable: xr.DataArray, dim: Hashable, named: Hashable | None = None
) -> tuple[xr.DataArray | None, Sources, str]:
    """The real dates along `dim` or failing that any labels, their sources, and the time zone that they state.

    `named` is the user's choice.
    """
    along = {}
    for name, coord in variable.coords.items():
        if coord.dims == (dim,) and not (name == dim and isinstance(variable.indexes.get(dim), pd.MultiIndex)):
            along[name] = coord
        elif dim in coord.dims and coord.ndim > 1 and holds_dates(coord):
            series = _as_series(coord.variable, variable)
            along |= {name: xr.DataArray(series, name=name)} if series is not None and series.dims == (dim,) else {}
    sources = (named,) if named in along and named != dim else _find_sources(variable, dim, along)
    if not sources:
        return None, sources, ""
    if sources == providers.DATE_AND_SECONDS:
        date, seconds = (along[name] for name in sources)
        return xr.DataArray(_from_date_and_seconds(variable, date, seconds), dims=[dim]), sources, ""
    if len(sources) > 1:
        return xr.DataArray(_from_parts(variable, along), dims=[dim]), sources, ""
    chosen = along[sources[0]]
    coord = _tidy(variable, chosen)
    if (with_clock := _with_clock(variable, coord, along)) is not None:
        return *with_clock, ""
    if not is_lead(coord) and (valid := _valid_times(variable, coord)) is not None:
        coord = xr.DataArray(valid, dims=coord.dims)
    return coord, sources, _zone(chosen)
