"""Find the true time, wherever a file keeps it."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd
import xarray as xr

from xkausal._checks import warn
from xkausal.prepare.grid.axes import (
    belongs_to,
    date_parts,
    declared,
    field_names,
    find_time_dim,
    first_copy,
    holds_dates,
    is_lead,
    is_named,
    is_numbering,
    is_static,
    label,
    unpacked,
)
from xkausal.prepare.time.ages import is_age, is_age_column, years_after_present
from xkausal.prepare.time.calendars import DAY, from_stamps, has_mixed_calendars, in_one_calendar, later_by, make_stamps
from xkausal.prepare.time.dates import read_dates, reading_dates
from xkausal.prepare.time.forecasts import is_start, valid_times
from xkausal.prepare.time.numbers import SINCE
from xkausal.prepare.time.text import SEASONS, as_numbers, as_text, month_number, parse_dates, zone_of

Coords = Mapping[Hashable, xr.DataArray]
#: The encoding of a column of a pandas table: the argument of groupby that selects its index.
TABLE_ROWS = "table_rows"
#: Encodings of a table's index: that it has no name, and the time zone that its stamps were in.
IS_UNNAMED, TIME_ZONE = "is_unnamed", "time_zone"
#: Where CMAQ and other I/O API files keep YYYYDDD and HHMMSS, once for each variable.
TFLAG = "TFLAG"
# Best first. WRF's Times is exact, where its XTIME is rounded or has no origin.
_USUAL_NAMES = ("times", "xtime", "time", "ocean_time", "datetime", "timestamp", "date", "dates")
_UNUSUAL = 5 + len(_USUAL_NAMES)


@dataclass(frozen=True)
class TimeCoordinate:
    values: xr.DataArray
    #: The variables of the file that it was read from.
    sources: tuple[Hashable, ...]
    #: The time zone that it states, if any.
    zone: str = ""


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


def _from_tflag(flags: xr.DataArray) -> xr.DataArray | None:
    if flags.ndim not in (2, 3) or flags.shape[-1] != 2 or flags.dtype.kind not in "iuf" or not flags.size:
        return None
    # A variable that was not written at a step has 0 or -9999 there.
    day, clock = np.moveaxis(np.nan_to_num(flags.values).astype(np.int64).reshape(len(flags), -1, 2), -1, 0)
    digits = (day * 10**6 + clock).max(1)
    year, day = np.divmod(digits // 10**6, 1000)
    if year.min() < 1000:
        return None
    seconds = (day - 1) * DAY + digits // 10**4 % 100 * 3600 + digits // 100 % 100 * 60 + digits % 100
    return xr.DataArray(later_by(make_stamps(year, 1), seconds), dims=flags.dims[:1], name=TFLAG)


def _warn_if_borrowed(variable: xr.DataArray, dataset: xr.Dataset, dim: Hashable, names: list[Hashable]) -> None:
    """An array that has no labels of its own may be of another period than the Dataset."""
    labels = (coord.variable for coord in variable.coords.values() if coord.dims == (dim,))
    if not all(map(is_numbering, labels)) or belongs_to(variable, dataset):
        return
    way_out = "give it its own dates as a coordinate, or in a table as the index"
    if TFLAG in names:
        dates = "pandas.to_datetime([f'{d}{t:06}' for d, t in file.TFLAG[:, 0].values], format='%Y%j%H%M%S')"
        way_out = f"give it its own file's dates with .assign_coords({dim}={dates})"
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
        other = _from_tflag(dataset[name]) if name == TFLAG and dataset[name].ndim > 1 else dataset[name]
        if other is None or name in variable.coords or name == variable.name or str(name).endswith("_written"):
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


def timed_fields(dataset: xr.Dataset, time_dim: Hashable | None = None) -> list[Hashable]:
    """The fields that have a time dimension."""
    return [
        name
        for name in field_names(dataset)
        if name != time_dim
        and find_time_dim(with_time_variables(dataset[name], dataset, time_dim), time_dim) is not None
    ]


def _rank(coord: xr.DataArray) -> int:
    """Among coordinates that hold dates, the lowest is the true time."""
    name = str(coord.name).lower()
    if name == "time_centered" or is_named(name, "valid"):
        return int(name != "time_centered")
    if coord.dims == (coord.name,):
        return 4 if is_start(coord) else 2
    if coord.attrs.get("standard_name") == "time":
        return 3
    if name in _USUAL_NAMES and not is_start(coord):
        return 5 + _USUAL_NAMES.index(name)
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


def plain_stamps(index: pd.Index) -> np.ndarray | None:
    """Periods, intervals, time zones and mixed calendars as stamps that a file can hold. None for all else."""
    if isinstance(index, pd.PeriodIndex):
        if index.year.min() > 1677 and index.year.max() < 2262:
            return index.to_timestamp().values.astype("M8[ns]")
        starts = index.asfreq("D", "start")
        return None if index.hasnans else make_stamps(starts.year, starts.month, starts.day)
    if isinstance(index, pd.IntervalIndex):
        return index.mid.values
    if isinstance(index, pd.DatetimeIndex) and index.tz is not None:
        # Days and months are local. Shorter steps go to UTC, which has no summer time.
        sub_daily = len(index) > 1 and np.median(np.abs(index[1:] - index[:-1])) < pd.Timedelta(hours=23)
        return (index.tz_convert(None) if sub_daily else index.tz_localize(None)).values.astype("M8[ns]")
    return in_one_calendar(index.values) if index.dtype == object and has_mixed_calendars(index.values) else None


def _zone(coord: xr.DataArray) -> str:
    """CF's times are in UTC."""
    if SINCE.search(declared(coord, "units")) or coord.name == TFLAG:
        return "UTC"
    if coord.dtype.kind != "M" and (texts := as_text(np.asarray(coord.values[:1]))):
        return zone_of(texts[0])
    return str(coord.encoding.get(TIME_ZONE) or getattr(coord.to_index(), "tz", None) or "")


def _tidy(variable: xr.DataArray, coord: xr.DataArray) -> xr.DataArray:
    """As numbers or stamps. Only a dimension's own ISO dates stay text, for results to carry."""
    if isinstance(coord.dtype, np.dtype) and coord.dtype.kind in "iufmM":
        return unpacked(coord)
    values = plain_stamps(coord.to_index())
    texts = None if values is not None or coord.isnull().any() else as_text(np.asarray(coord.values))
    if texts is not None and (values := as_numbers(texts)) is None and holds_dates(coord):
        if coord.dims == (coord.name,) and isinstance(coord.values[0], str) and texts[0][4:5] == "-":
            return coord
        with reading_dates(variable, coord.name):
            values = parse_dates(texts, declared(coord, "calendar"))
    if values is None:
        return unpacked(coord)
    stale = () if values.dtype.kind == "f" else ("units", "calendar")
    attrs = {key: value for key, value in coord.attrs.items() if key not in stale}
    return xr.DataArray(values, dims=coord.dims, name=coord.name, attrs=attrs)


def _part_numbers(coord: xr.DataArray) -> np.ndarray:
    texts = as_text(np.asarray(coord.values))
    values = np.array(coord.values if texts is None else [month_number(text) or text for text in texts], dtype=float)
    values = np.floor(values) if is_named(coord.name, "year") else values
    if not np.all(values == np.round(values)):
        raise ValueError(f"{coord.name!r} is missing, or not a whole number, at some steps")
    return values.astype(int)


def _from_parts(variable: xr.DataArray, along: Coords) -> TimeCoordinate | None:
    """From columns of year and month, or of year and day of the year, and any finer ones."""
    names = date_parts(along)
    if not {"month", "dayofyear"} & set(names):
        return None
    calendar = next(filter(None, (declared(coord, "calendar") for coord in along.values())), "")
    with reading_dates(variable, tuple(names.values())):
        parts = {part: _part_numbers(along[name]) for part, name in names.items()}
        clock = 3600 * parts.get("hour", 0) + 60 * parts.get("minute", 0)
        if "dayofyear" in parts and not {"month", "day"} <= set(parts):
            # Only a count that starts from 0 has a day 0.
            days = parts["dayofyear"] - (parts["dayofyear"].min() > 0)
            stamps = later_by(make_stamps(parts["year"], 1, 1, clock, calendar), days * DAY)
        else:
            in_seasons = set(as_text(np.asarray(along[names["month"]].values)) or ()) & set(SEASONS)
            day = parts.get("day", 15 if in_seasons else 1)
            stamps = make_stamps(parts["year"], parts["month"], day, clock, calendar)
    return TimeCoordinate(xr.DataArray(stamps, dims=along[names["year"]].dims), tuple(names.values()))


def _from_cam_date(variable: xr.DataArray, date: xr.DataArray, seconds: xr.DataArray) -> TimeCoordinate:
    digits = date.values.astype(np.int64)
    year, month, day = digits // 10000, digits // 100 % 100, digits % 100
    with reading_dates(variable, date.name):
        stamps = make_stamps(year, month, day, seconds.values, declared(date, "calendar"))
    if (day == 1).all() and (month[0], month[-1]) == (2, 1):
        warn(
            f"The {date.name!r} of {label(variable)} runs from 1 February to 1 January, as when CAM stamps each "
            "monthly mean at its end. Each stamp is taken as a start. Keep the file's time and its bounds, or assign "
            "mid-month dates."
        )
    return TimeCoordinate(xr.DataArray(stamps, dims=date.dims), (date.name, seconds.name))


def _choose(variable: xr.DataArray, dim: Hashable, along: Coords) -> xr.DataArray | TimeCoordinate | None:
    dated = {name: c for name, c in along.items() if holds_dates(c) and not str(name).endswith("_written")}
    if any(_rank(coord) < _UNUSUAL for coord in dated.values()):
        return _best(variable, dated)
    if "date" in along and "datesec" in along:
        return _from_cam_date(variable, along["date"], along["datesec"])
    if (composed := _from_parts(variable, along)) is not None:
        return composed
    if dim in along and (is_age(along[dim]) or is_named(dim, "year")):
        return along[dim]
    if dated:
        return _best(variable, dated)
    stamps = [coord for name, coord in along.items() if name != dim and is_named(name, "stamp")]
    stamps = [coord for coord in stamps if pd.Index(coord.values).nunique() > 1]
    years = [coord for name, coord in along.items() if name != dim and is_named(name, "year")]
    own = [along[dim]] if dim in along else []
    ages = list(filter(is_age_column, along.values()))
    # A depth or a row number may run from 1500 to 2500 too.
    numbered = (*stamps, *(own if is_named(dim, "time") or not ages else ()))
    for coord in (*numbered, *(coord for coord in years if pd.Index(coord.values).is_unique)):
        if read_dates(variable, _tidy(variable, coord), None) is not None:
            return coord
    if ages:
        if any(not np.allclose(years_after_present(age), years_after_present(ages[0])) for age in ages[1:]):
            warn(
                f"{label(variable)} has several ages that disagree, {[age.name for age in ages]}, and is dated by the "
                "first. Name the true one with time_dim=."
            )
        return ages[0]
    if years:
        warn(
            f"{label(variable)} has several steps in each {years[0].name!r}, and nothing says where in the year they "
            "lie. They are taken as plain steps, in their order, with the seasonal cycle left in. Assign dates to them."
        )
    return next(iter([*own, *stamps] if is_named(dim, "time") else [*stamps, *own]), None)


def _with_clock(variable: xr.DataArray, days: xr.DataArray, along: Coords) -> TimeCoordinate | None:
    """Dates that repeat, because the time of day has a column of its own."""
    beside = (coord for name, coord in along.items() if name not in (days.name, *days.dims))
    clock = next((coord for coord in beside if is_named(coord.name, "clock")), None)
    if clock is None or pd.Index(days.values).is_unique or (dates := read_dates(variable, days, None)) is None:
        return None
    if dates.second.any():
        return None
    with reading_dates(variable, clock.name):
        if clock.dtype.kind in "iuf":
            if not 0 <= clock.values.min() <= clock.values.max() <= 24:
                raise ValueError("it is not an hour of the day")
            seconds = 3600.0 * clock.values
        elif clock.dtype.kind == "m":
            seconds = clock.values / np.timedelta64(1, "s")
        else:
            texts = as_text(clock.values) or map(str, clock.values)
            seconds = from_stamps(parse_dates([f"2000-01-01 {text}" for text in texts])).second
    stamps = later_by(make_stamps(dates.year, dates.month, dates.day, 0, dates.calendar), seconds)
    return TimeCoordinate(xr.DataArray(stamps, dims=days.dims), (days.name, clock.name))


def time_coordinate(variable: xr.DataArray, dim: Hashable, named: Hashable | None = None) -> TimeCoordinate | None:
    """What holds the real dates along `dim`, or failing that any labels. `named` is the user's choice."""
    along = {}
    for name, coord in variable.coords.items():
        if coord.dims == (dim,) and not (name == dim and isinstance(variable.indexes.get(dim), pd.MultiIndex)):
            along[name] = coord
        elif dim in coord.dims and coord.ndim > 1 and holds_dates(coord):
            series = _as_series(coord.variable, variable)
            along |= {name: xr.DataArray(series, name=name)} if series is not None and series.dims == (dim,) else {}
    chosen = along[named] if named in along and named != dim else _choose(variable, dim, along)
    if not isinstance(chosen, xr.DataArray):
        return chosen
    coord = _tidy(variable, chosen)
    if (with_clock := _with_clock(variable, coord, along)) is not None:
        return with_clock
    if not is_lead(coord) and (valid := valid_times(variable, coord)) is not None:
        coord = xr.DataArray(valid, dims=coord.dims)
    return TimeCoordinate(coord, (chosen.name,), _zone(chosen))
