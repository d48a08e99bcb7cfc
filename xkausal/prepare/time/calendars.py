"""Dates of any calendar as plain numbers, and back."""

from __future__ import annotations

import datetime
from dataclasses import dataclass, replace
from typing import Any

import cftime
import numpy as np
from numpy.typing import ArrayLike

DAY = 86400
GREGORIAN = ("standard", "gregorian", "proleptic_gregorian")
#: In days, for the calendars that are not Gregorian.
YEAR_LENGTHS = {"360_day": 360, "noleap": 365, "all_leap": 366, "julian": 365.25}
_ALIASES = {
    **dict.fromkeys(("365", "365_day", "no_leap", "gregorian_noleap"), "noleap"),
    **dict.fromkeys(("366", "366_day"), "all_leap"),
    **dict.fromkeys(("360", "360day"), "360_day"),
}
# What datetime64[ns] can hold, which is all that older xarray takes.
_FIRST_YEAR, _LAST_YEAR = 1678, 2261


@dataclass(frozen=True)
class Dates:
    year: np.ndarray
    month: np.ndarray
    day: np.ndarray
    second: np.ndarray
    #: Days since some origin, counted in the dates' own calendar.
    ordinal: np.ndarray
    calendar: str
    #: The middle of each step, in the coordinate's own terms, where bounds put it in another period than its stamp.
    centres: np.ndarray | None = None
    #: Whether each date is known to be the middle of its step.
    is_centred: bool = False

    def take(self, times: np.ndarray | slice) -> Dates:
        taken: dict[str, Any] = {key: item[times] for key, item in vars(self).items() if isinstance(item, np.ndarray)}
        return replace(self, **taken)

    def text(self, index: int) -> str:
        date = f"{self.year[index]:04d}-{self.month[index]:02d}-{self.day[index]:02d}"
        hour, minute = divmod(int(self.second[index]) // 60, 60)
        return f"{date} {hour:02d}:{minute:02d}" if self.second[index] else date

    @property
    def month_count(self) -> np.ndarray:
        """Months since January of year 0."""
        return self.year * 12 + self.month - 1

    @property
    def day_of_year(self) -> np.ndarray:
        """From 0 on 1 January."""
        lengths = month_lengths(self.year[:, None], np.arange(1, 13), self.calendar)
        return (lengths * (np.arange(1, 13) < self.month[:, None])).sum(1) + self.day - 1

    def first_months(self, step: int) -> np.ndarray | None:
        """Where each step of several months begins, as a `month_count`. None if the stamps do not say."""
        months = self.month_count
        if self.is_centred:
            return np.floor(months + (self.day - 1) / 30 - step / 2 + 0.6).astype(int)
        if (self.day == 1).all():
            return months
        if (self.day == month_lengths(self.year, self.month, self.calendar)).all():
            return months - step + 1
        return months - step // 2 if step % 2 else None


def calendar_name(text: str) -> str:
    return _ALIASES.get(text.strip().lower(), text.strip().lower() or "standard")


def month_lengths(year: np.ndarray, month: np.ndarray, calendar: str) -> np.ndarray:
    leap = {"noleap": np.zeros_like(year), "all_leap": np.ones_like(year), "julian": year % 4 == 0}.get(
        calendar, (year % 4 == 0) & ((year % 100 != 0) | (year % 400 == 0))
    )
    lengths = np.array([31, 28, 31, 30, 31, 30, 31, 31, 30, 31, 30, 31])[month - 1] + (month == 2) * leap
    return np.full_like(lengths, 30) if calendar == "360_day" else lengths


def make_stamps(
    year: ArrayLike, month: ArrayLike, day: ArrayLike = 1, second: ArrayLike = 0, calendar: str = ""
) -> np.ndarray:
    """datetime64 where that can hold them, and otherwise cftime. With no `calendar`, 30 February means 360_day."""
    year, month, day, second = np.broadcast_arrays(*(np.asarray(x, dtype=np.int64) for x in (year, month, day, second)))
    names = [calendar_name(calendar)] if calendar else ["standard", "360_day"]
    absent = {name: (day < 1) | (day > month_lengths(year, month.clip(1, 12), name)) for name in names}
    name = min(names, key=lambda name: absent[name].sum())
    if (wrong := absent[name] | (month < 1) | (month > 12)).any():
        first = wrong.argmax()
        raise ValueError(f"there is no day {day[first]} in month {month[first]} of {year[first]}")
    if name in GREGORIAN and year.min() >= _FIRST_YEAR and year.max() <= _LAST_YEAR:
        days = ((year - 1970) * 12 + month - 1).astype("M8[M]").astype("M8[D]") + (day - 1)
        return (days + second.astype("m8[s]")).astype("M8[ns]")
    # Only the calendar's own class of date makes an index in xarray, and num2date gives that.
    kind = type(cftime.num2date(0, "days since 2000-01-01", "proleptic_gregorian" if name in GREGORIAN else name))
    parts = zip(year.tolist(), month.tolist(), day.tolist(), second.tolist(), strict=True)
    return np.array([kind(*date) + datetime.timedelta(seconds=seconds) for *date, seconds in parts])


def later_by(stamps: np.ndarray, seconds: ArrayLike) -> np.ndarray:
    change = np.round(np.asarray(seconds)).astype(np.int64).astype("m8[s]")
    return stamps + (change if stamps.dtype.kind == "M" else change.astype(object))


def _fields(values: np.ndarray) -> tuple[np.ndarray, ...]:
    parts = ("year", "month", "day", "hour", "minute", "second")
    table = np.array([[getattr(date, part, 0) for part in parts] for date in values])
    return *table[:, :3].T, table[:, 3:] @ [3600, 60, 1]


def has_mixed_calendars(values: np.ndarray) -> bool:
    if values.dtype != object or values.ndim != 1 or not all(hasattr(date, "toordinal") for date in values):
        return False
    return len({getattr(date, "calendar", None) for date in values}) > 1


def in_one_calendar(values: np.ndarray) -> np.ndarray:
    """Dates that change calendar along the way, as ERSST's do, in the Gregorian one."""
    year, month, day, second = _fields(values)
    return make_stamps(year, month, np.minimum(day, month_lengths(year, month, "standard")), second, "standard")


def from_stamps(values: np.ndarray) -> Dates:
    """From datetime64, or from date objects."""
    if has_mixed_calendars(values):
        values = in_one_calendar(values)
    if values.dtype.kind != "M":
        year, month, day, second = _fields(values)
        ordinal = np.array([date.toordinal() for date in values])
        return Dates(year, month, day, second, ordinal, getattr(values[0], "calendar", "standard"))
    values = (values.astype("M8[ms]") + np.timedelta64(500, "ms")).astype("M8[s]")
    months, days = values.astype("M8[M]"), values.astype("M8[D]")
    year, month = np.divmod(months.astype(int), 12)
    day = (days - months).astype(int) + 1
    return Dates(year + 1970, month + 1, day, (values - days).astype(int), days.astype(int), "standard")


def from_months(months: np.ndarray) -> Dates:
    """From months since January of year 0, each at its middle."""
    year, month = np.divmod(months.astype(int), 12)
    zeros = np.zeros_like(year)
    return Dates(year, month + 1, zeros + 15, zeros, months.astype(int) * 30 + 15, "360_day")
