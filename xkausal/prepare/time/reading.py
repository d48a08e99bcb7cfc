"""Make a variable's `TimeAxis`: find its step, refuse irregular times, and warn of those that may be misread."""

import re
from collections.abc import Hashable
from dataclasses import replace

import numpy as np
import xarray as xr

from xkausal._checks import warn
from xkausal.prepare import providers
from xkausal.prepare.time.axis import TimeAxis, way_to_pair
from xkausal.prepare.time.coordinate import IS_UNNAMED, TIME_COLUMN, read_dates, time_coordinate, with_time_variables
from xkausal.prepare.time.dates import (
    DAY,
    SINCE,
    YEARS,
    Dates,
    are_calendar_years,
    dates_from_numbers,
    lower_case,
    warn_if_months_count_from_one,
)
from xkausal.prepare.time.detect import holds_dates, is_age, require_time_dim, years_after_present
from xkausal.prepare.variables import belongs_to, is_named, label

# This many long steps of one length in a row are another frequency, not gaps.
_RUN_OF_OTHER_FREQUENCY = 6
# Bare numbers beyond these may as well be ages, or the steps of a simulation.
_FIRST_USUAL_YEAR, _LAST_USUAL_YEAR = 1700, 2110
_SAYS_DATES = re.compile(r"\b(dates?|julian|datenum|time_origin)\b", re.IGNORECASE)


def read_time_axis(
    variable: xr.DataArray, dataset: xr.Dataset | None = None, time_dim: Hashable | None = None
) -> TimeAxis:
    variable = with_time_variables(variable, dataset, time_dim)
    dim = require_time_dim(variable, time_dim)
    if variable.sizes[dim] == 0:
        raise ValueError(f"{label(variable)} has no time steps. Check the period that was selected.")
    coord, sources, zone = time_coordinate(variable, dim, time_dim)
    dates = None if coord is None else read_dates(variable, coord, dataset)
    # Times go by their position, unless their labels say more.
    stored = np.arange(variable.sizes[dim])
    axis = TimeAxis(
        label(variable),
        dim,
        unit="step",
        step=1.0,
        keys=stored,
        elapsed=stored.astype(float),
        steps=stored,
        indices=stored,
        dates=dates,
        labels=None if coord is None else coord.variable.to_base_variable().compute(),
        is_episode=dates is not None and providers.is_episode(sources, dates),
        sources=sources,
        is_table=TIME_COLUMN in variable.encoding,
        time_column=variable.encoding.get(TIME_COLUMN, ""),
        file=str(variable.encoding.get("source", "")),
        is_in_dataset=coord is None and belongs_to(variable, dataset),
        zone=zone,
    )
    if coord is not None:
        axis = _as_regular(_by_numbers(axis, coord) if dates is None else _by_calendar(axis, dates))
        _warn_if_doubtful(variable, coord, dates is not None)
        if dates is None:
            _warn_if_order_is_doubtful(variable, coord)
    if dates is None and not axis.is_age and time_dim not in sources:
        _warn_of_unread_dates(variable, dataset, axis)
    return axis


def _by_calendar(axis: TimeAxis, dates: Dates) -> TimeAxis:
    """The step of these dates, and the period that each stands for."""
    days = np.unique(dates.ordinal + dates.second / DAY)
    spacing = float(np.median(np.diff(days))) if len(days) > 1 else 30.0
    months = dates.month_count
    # Steps of exactly 28 or 30 days drift through the months of a real calendar.
    drifting = len(days) > 12 and dates.calendar != "360_day" and spacing < 30.2 and np.ptp(np.diff(days)) < 1e-6
    if spacing > 27 and not drifting:
        step = _commonest(np.diff(np.unique(months))) if len(np.unique(months)) > 1 else 1
        if step >= 11 and spacing > 350:
            step = 12 * round(step / 12)
            return replace(axis, unit="month", step=float(step), keys=dates.year * 12, elapsed=dates.year * 12 / step)
        # DJF stamped on 1 December is not OND stamped on the 31st.
        if step > 1 and (first := dates.first_months(step)) is not None:
            months = first
        return replace(axis, unit="month", step=float(step), keys=months, elapsed=months / step)
    day_keys = months * 31 + dates.day - 1
    if spacing > 0.9:
        step = round(spacing)
        axis = replace(axis, unit="day", step=float(step), keys=day_keys, elapsed=dates.ordinal / step)
        if step == 1:
            return axis
        return _parts_of_months(axis, dates, spacing) or _parts_of_years(axis, dates, step) or axis
    step = round(spacing * DAY / 60) * 60 or max(1, round(spacing * DAY))
    # The small allowance keeps a stamp that rounding left just short of a period out of the one before.
    start = np.minimum((dates.second + step // 100) // step * step, DAY) if DAY % step == 0 else dates.second
    elapsed = (dates.ordinal * DAY + start) / step
    return replace(axis, unit="second", step=float(step), keys=day_keys * DAY + start, elapsed=elapsed)


def _commonest(values: np.ndarray) -> int:
    distinct, counts = np.unique(values, return_counts=True)
    return int(distinct[counts.argmax()])


def _parts_of_months(axis: TimeAxis, dates: Dates, spacing: float) -> TimeAxis | None:
    """Pentads, dekads and half months fall on the same days of each month, but for the last, which stretches."""
    days = np.unique(dates.day)
    leading = days[days < days[-1] - 3]
    count = len(leading) + 1
    if not 2 <= count <= 6 or abs(30.4 / count / spacing - 1) > 0.12 or len(np.unique(dates.month)) < 3:
        return None
    part = np.searchsorted(leading, dates.day)
    keys = dates.month_count * 31 + part * 30 // count
    elapsed = dates.month_count * count + part
    return replace(axis, step=30 / count, keys=keys, elapsed=elapsed, n_parts=12 * count)


def _parts_of_years(axis: TimeAxis, dates: Dates, step: int) -> TimeAxis | None:
    """Composites that begin again each January fall on the same days of each year, give or take a leap day."""
    if not (np.diff(dates.ordinal) % step).any():
        return None
    day = dates.day_of_year
    from_first = day - _commonest(day % step)
    slots = np.round(from_first / step).astype(int)
    if slots.min() < 0 or (np.abs(from_first - slots * step)[day < 365 - step] > (step >= 5)).any():
        return None
    n_days = 360 if dates.calendar == "360_day" else 365
    count = max(round(n_days / step - 0.01), int(slots.max()) + 1)
    return replace(axis, elapsed=dates.year * count + slots, n_parts=count)


def _by_numbers(axis: TimeAxis, coord: xr.DataArray) -> TimeAxis:
    """For a time that is no calendar: its steps, and what it counts."""
    distance, counts = axis.elapsed, ""
    if is_age(coord):
        distance, counts = years_after_present(coord), "years before present"
    elif coord.dtype.kind == "m":
        distance, counts = coord.values / np.timedelta64(1, "s"), "seconds"
    elif coord.dtype.kind in "iuf":
        distance, counts = coord.values.astype(float), str(coord.attrs.get("units", "")).strip().lower()
    spacings = np.diff(np.unique(distance))
    # A mean over the typical spacings, since one of them carries the rounding of two labels.
    typical = spacings[np.abs(spacings / np.median(spacings) - 1) < 0.1] if len(spacings) else spacings
    step = float(f"{typical.mean() if len(typical) else spacings.min(initial=1):.7g}")
    keys = np.floor(distance / step + 0.25).astype(np.int64)
    if len(np.unique(keys)) < len(np.unique(distance)):
        keys = np.floor(distance / step + 0.75).astype(np.int64)
    return replace(axis, step=step, keys=keys, elapsed=distance / step, counts=counts, is_age=is_age(coord))


def _as_regular(axis: TimeAxis) -> TimeAxis:
    """With each time's place on a regular axis. Gaps are allowed, and repeated or uneven times are not."""
    order = np.argsort(axis.elapsed, kind="stable")
    jumps = np.diff(axis.elapsed[order])

    def examples(where: np.ndarray) -> str:
        text = axis.text if axis.dates is None else axis.dates.text
        return "; ".join(f"{text(int(order[i]))} and {text(int(order[i + 1]))}" for i in where[:3])

    repeated = np.flatnonzero(jumps == 0)
    if len(repeated):
        raise ValueError(
            f"{axis.owner} has a step of {axis.step_text}, but {len(repeated)} of its times fall in the same "
            f"period as another: {examples(repeated)}. {_way_without_duplicates(axis, len(repeated))}"
        )
    # The stamps of weeks and the like may wander by a day or so.
    uneven_days = axis.unit == "day" and axis.step >= 5
    uneven = np.abs(jumps - np.maximum(np.round(jumps), 1)) > (0.26 if uneven_days else 0.1)
    uneven &= ~(uneven_days & (jumps > 1.7))
    alike = (jumps[1:] > 1.5) & (np.abs(jumps[1:] / jumps[:-1] - 1) < 0.12)
    if len(alike) >= _RUN_OF_OTHER_FREQUENCY:
        runs = np.lib.stride_tricks.sliding_window_view(alike, _RUN_OF_OTHER_FREQUENCY - 1).all(1)
        uneven[np.flatnonzero(runs)] = True
    if uneven.any():
        raise ValueError(
            f"{axis.owner} has mixed frequencies or irregular times: its usual step is {axis.step_text}, but "
            f"not between {examples(np.flatnonzero(uneven))}. {_way_to_one_frequency(axis)}"
        )
    steps = np.append(0, np.cumsum(np.round(jumps))).astype(np.int64)
    return replace(axis, elapsed=axis.elapsed.astype(float), steps=steps[np.argsort(order)])


def _way_without_duplicates(axis: TimeAxis, n_repeated: int) -> str:
    assert axis.labels is not None
    if len(axis) - len(set(axis.labels.values.tolist())) < n_repeated:
        return f"These are duplicate dates with other stamps, or mixed frequencies. {_way_to_one_frequency(axis)}"
    if axis.is_table:
        index = repr(axis.time_column) if axis.time_column else "level=0"
        rows = index if axis.sources == (axis.dim,) else list(axis.sources)
        return (
            "If the rows are of several stations, give each its own column with .pivot. If they are duplicates, drop "
            f"them with .groupby({rows}).first()."
        )
    # drop_duplicates looks at the dimension's own labels only.
    if axis.sources == (axis.dim,):
        return f"These are duplicates. Drop them with .drop_duplicates({axis.dim!r})."
    names = axis.sources[0] if len(axis.sources) == 1 else list(axis.sources)
    return f"These are duplicates. Drop them with .set_index({axis.dim}={names!r}).drop_duplicates(dim={axis.dim!r})."


def _way_to_one_frequency(axis: TimeAxis) -> str:
    argument = "" if axis.is_table else f"{axis.dim}="
    apart = ", as a Series that you keep and pass by itself, since a DataFrame forgets it" if axis.is_table else ""
    samples = (
        f"{way_to_pair(axis)}. Then give both even times, about as far apart as the sparser one's, with "
        f".reindex({argument}even, method='ffill', tolerance=0.99 * step), and leave the gaps. Mark the cause with "
        f".attrs.update(fill_method='ffill'){apart}. Interpolating or averaging samples can make an effect seem to "
        "drive its cause."
    )
    first = ""
    if axis.sources != (axis.dim,) or (axis.dates and axis.labels is not None and axis.labels.dtype.kind != "M"):
        times = "decoded dates" if axis.dates else repr(axis.sources[0])
        first = f"Make {times} the table's index. " if axis.is_table else f"Assign {times} to {axis.dim!r}. "
    if axis.dates is None:
        return f"If the steps are in fact even, number them, oldest first. {first}To pair uneven samples, {samples}"
    return (
        f"{first}Resample means over periods to the longest period, as with .resample({argument}'MS').mean(). To pair "
        f"uneven samples, {samples}"
    )


def _warn_if_doubtful(variable: xr.DataArray, coord: xr.DataArray, has_dates: bool) -> None:
    """For bare numbers that may run backwards, or be dates after all."""
    if coord.dtype.kind not in "iuf":
        return
    values, units = coord.values.astype(float), str(coord.attrs.get("units", "")).strip().lower()
    if is_age(coord):
        if re.fullmatch(r"(hour|day|week|month)s?", units):
            warn(
                f"The age {coord.name!r} of {label(variable)} is in {units}, and larger ones are taken as earlier. If "
                "they are later, as for something that grows, rename it 'time'. If not, add 'ago' to its units."
            )
        return
    subject = f"The time {coord.name!r} of {label(variable)}, from {values[0]:.10g} to {values[-1]:.10g},"
    described = f"{coord.name} {units} {coord.attrs.get('long_name', '')}".lower()
    counts_down = bool((np.diff(values) <= -1).all()) and len(values) > 1
    in_years = any(YEARS.fullmatch(text) for text in (units, str(coord.name).lower()))
    if (
        (in_years and counts_down and not are_calendar_years(values) and values.min() >= 0)
        or (re.fullmatch(r"[km](yrs?|y|years?)", units) and values.min() >= 0)
        or (is_named(coord.name, "depth") and not has_dates)
    ):
        warn(
            f"{subject} could be an age. Larger numbers are taken as later. If they are earlier, give it units such "
            "as 'years BP' or 'ka BP'. Otherwise give it units such as 'years since 0001-01-01', or drop it."
        )
    elif has_dates and are_calendar_years(values):
        warn_if_months_count_from_one(values, subject)
        is_unusual = values.min() < _FIRST_USUAL_YEAR or values.max() > _LAST_USUAL_YEAR
        if (
            is_unusual
            and not SINCE.search(units)
            and not re.search(r"year|yr|yyyy|%y|date", described)
            and not in_years
        ):
            warn(
                f"{subject} is taken as calendar years, though nothing says so. If it is, name it 'year'. If it is an "
                "age, name it 'age'. If it is neither, number the steps from 0."
            )
    elif not has_dates and (_resembles_calendar(values) or _SAYS_DATES.search(f"{coord.name} {coord.attrs}")):
        warn(
            f"{subject} looks like dates but cannot be read as such, so the seasonal cycle is left in. Assign dates "
            "to it, or units such as 'days since 1970-01-01'. If it is no calendar, number the steps from 0."
        )


def _warn_if_order_is_doubtful(variable: xr.DataArray, coord: xr.DataArray) -> None:
    """For times that are no dates, where the labels and the stored order disagree and either could be meant."""
    if coord.encoding.get(IS_UNNAMED) and (np.diff(coord.values.astype(float)) < 0).any():
        warn(
            f"The rows of {label(variable)} are taken in the order of the table's index, which is not the order they "
            "stand in. If they stand oldest first, use .reset_index(drop=True). If the index is the time, use "
            ".sort_index()."
        )
    numbers = [tuple(map(int, re.findall(r"\d+", text))) for text in lower_case(np.asarray(coord.values)) or ()]
    if all(numbers) and numbers != sorted(numbers):
        warn(
            f"The time labels of {label(variable)} ({', '.join(map(str, coord.values[:3]))}, ...) are not dates, so "
            "its steps are taken as they are stored, though the numbers in the labels run in another order. Assign "
            f"dates or numbers to {coord.name!r}."
        )


def _warn_of_unread_dates(variable: xr.DataArray, dataset: xr.Dataset | None, axis: TimeAxis) -> None:
    """No list of names covers every provider and language, so the numbers themselves are looked at."""
    dim, sources, beside = axis.dim, axis.sources, dict(variable.coords.variables)
    if dataset is not None and variable.name in dataset.data_vars:
        beside |= dataset.variables
    for name, column in beside.items():
        is_unread = name not in (dim, variable.name, *sources) and not is_named(name, "year")
        if is_unread and dim in column.dims and (way_out := _way_to_dates(name, column, variable.dims)):
            warn(
                f"{label(variable)} is taken as plain steps, in their order and with the seasonal cycle left in, "
                f"though {name!r} beside it looks like dates. If it is the time, {way_out}. If not, drop it."
            )
            return


def _way_to_dates(name: Hashable, column: xr.Variable, dims: tuple[Hashable, ...]) -> str:
    """Empty for a column that does not look like dates."""
    if column.ndim > 1:
        are_dates = set(column.dims) <= set(dims) and column.dtype.kind == "M"
        return "select one member or station at a time, since their dates differ" if are_dates else ""
    if column.dtype.kind not in "iuf":
        present = column[column.notnull().values]
        has_holes = column.size / 2 < present.size < column.size
        return "drop the steps that lack it" if has_holes and holds_dates(xr.DataArray(present, name=name)) else ""
    n_distinct = len(np.unique(column.values))
    if (is_named(name, "time") or name == providers.STEP) and n_distinct == column.size > 12:
        is_even = np.ptp(spacings := np.diff(np.unique(column.values))) < 1e-3 * spacings.mean()
        if is_even and (np.diff(column.values.astype(float)) < 0).any():
            return f"name it with time_dim={name!r}"
    if not _runs_like_dates(column.values):
        is_date = is_named(name, "stamp") and "date" in str(name).lower() and n_distinct == column.size
        return "make dates of it, with pandas.to_datetime and its format=" if is_date else ""
    if n_distinct == column.size:
        return f"name it with time_dim={name!r}"
    return "rename it and the columns that go with it to 'year', 'month' and 'day', or 'date' and 'hour'"


def _runs_like_dates(values: np.ndarray) -> bool:
    """Whether a column, whatever its name, steps through years or through digits such as YYYYMMDD."""
    jumps = np.diff(values.astype(float))
    if len(jumps) < 12 or not np.isfinite(jumps).all() or not jumps.any():
        return False
    if jumps.min() < 0 < jumps.max():
        # Out of order, as in a melted table, dates still come equally often where measurements do not.
        distinct, counts = np.unique(values, return_counts=True)
        if len(distinct) < 5 or (distinct % 1).any() or np.ptp(counts[1:-1]) > 0.1 * counts.max():
            return False
    elif _resembles_calendar(values):
        return True
    try:
        return dates_from_numbers(values, "", "", "") is not None
    except ValueError:
        return False


def _resembles_calendar(values: np.ndarray) -> bool:
    """Whether numbers that give no dates are spaced like months, or look like years, digits or Unix time."""
    spacings = np.diff(np.unique(values))
    if len(spacings) < 12:
        return False
    step = float(np.median(spacings))
    in_days = (spacings / per_day for per_day in (1, 24, 1440, DAY))
    monthly = any(np.ptp(days) > 0.4 and np.mean(np.abs(days - 29.5) < 1.6) > 0.9 for days in in_days)
    decimal_years = step < 1 and values.min() >= 1800 and values.max() <= 2110
    # YYMMDD, or YYYYMM in a model's years, leaps at the end of each year.
    digits = np.isin(spacings, (89, 8870, 8871, 8900)).any() and np.isin(values % 100, range(1, 32)).all()
    return bool(monthly or decimal_years or digits or (step % 3600 == 0 and values.min() > 1e8))
