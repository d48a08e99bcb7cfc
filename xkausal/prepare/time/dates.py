"""Dates of any calendar as plain numbers: from stamps, from text and from numbers.

Whatever could be read in two ways is refused. pandas cannot read the text: it guesses between day and month, and knows
no 30 February, hour 24 or season.
"""

from __future__ import annotations

import datetime
import re
from dataclasses import dataclass, replace
from typing import Any

import cftime
import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from xkausal._checks import warn

DAY = 86400
_GREGORIAN = ("standard", "gregorian", "proleptic_gregorian")
#: In days, for the calendars that are not Gregorian.
YEAR_LENGTHS = {"360_day": 360, "noleap": 365, "all_leap": 366, "julian": 365.25}
_ALIASES = {
    **dict.fromkeys(("365", "365_day", "no_leap", "gregorian_noleap"), "noleap"),
    **dict.fromkeys(("366", "366_day"), "all_leap"),
    **dict.fromkeys(("360", "360day"), "360_day"),
}
# What datetime64[ns] can hold, which is all that older xarray takes.
_FIRST_NS_YEAR, _LAST_NS_YEAR = 1678, 2261
_PARTS = ("year", "month", "day", "hour", "minute", "second")
_MONTHS = (
    *("january", "february", "march", "april", "may", "june"),
    *("july", "august", "september", "october", "november", "december"),
)
#: Three-month seasons, each at its middle month.
SEASONS = {"djfmamjjasondj"[month : month + 3]: month + 1 for month in range(12)}
_CLOCK = re.compile(
    r"(?:(?:t|[_ ]+)(?P<hour>\d\d?)(?::|_(?=\d\d_\d\d$))(?P<minute>\d\d)(?:[:_](?P<second>\d\d)(?:\.\d*)?)?"
    r"|(?<=\d\d-\d\d)[t_ ](?P<hour_alone>\d\d)|(?<=\d{8})[t_ ](?P<packed>\d\d(?:\d\d){0,2}))"
    r" ?(?P<half>[ap]m)? ?(?:z|utc|gmt|(?P<sign>[+-])(?P<zone>\d\d):?(?P<zone_minute>\d\d)?)?$"
)
_DATE_LIKE = re.compile(
    r"(?<!\d)(1[5-9]|2[0-4])\d\d|\d[-/.]\d\d?[-/.]\d|^\d{4}[-/]\d|^\d\d?/\d\d$"
    rf"|(?<![a-z])({'|'.join([*_MONTHS, *(name[:3] for name in _MONTHS), *SEASONS])})(?![a-z])"
)
#: The words that UDUNITS allows between a unit and its origin.
SINCE = re.compile(r" (since|(after|from|ref)(?= +-?\d)) ", re.IGNORECASE)
YEARS = re.compile(r"((calendar|decimal|model|dec|frac)[ _]?)?(years?|yrs?)([ _(]*(ad|ce|a\.d\.|c\.e\.)\)?)?|ad|ce")
# Where bare numbers pass for calendar years.
_FIRST_YEAR, _LAST_YEAR = 1500, 2500
_DIGIT_LAYOUTS = ("yyyymm", "yyyymmdd", "yyyyddd", "yyyymmddhh", "yyyymmddhhmm", "yyyymmddhhmmss")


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


def _calendar_name(text: str) -> str:
    return _ALIASES.get(text.strip().lower(), text.strip().lower() or "standard")


def month_lengths(year: np.ndarray, month: np.ndarray, calendar: str) -> np.ndarray:
    """cftime knows these too, but one date at a time."""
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
    names = [_calendar_name(calendar)] if calendar else ["standard", "360_day"]
    absent = {name: (day < 1) | (day > month_lengths(year, month.clip(1, 12), name)) for name in names}
    name = min(names, key=lambda name: absent[name].sum())
    if (wrong := absent[name] | (month < 1) | (month > 12)).any():
        first = wrong.argmax()
        raise ValueError(f"there is no day {day[first]} in month {month[first]} of {year[first]}")
    if name in _GREGORIAN and year.min() >= _FIRST_NS_YEAR and year.max() <= _LAST_NS_YEAR:
        days = ((year - 1970) * 12 + month - 1).astype("M8[M]").astype("M8[D]") + (day - 1)
        return (days + second.astype("m8[s]")).astype("M8[ns]")
    # Only the calendar's own class of date makes an index in xarray, and num2date gives that.
    kind = type(cftime.num2date(0, "days since 2000-01-01", "proleptic_gregorian" if name in _GREGORIAN else name))
    parts = zip(year.tolist(), month.tolist(), day.tolist(), second.tolist(), strict=True)
    return np.array([kind(*date) + datetime.timedelta(seconds=seconds) for *date, seconds in parts])


def later_by(stamps: np.ndarray, seconds: ArrayLike) -> np.ndarray:
    change = np.round(np.asarray(seconds)).astype(np.int64).astype("m8[s]")
    return stamps + (change if stamps.dtype.kind == "M" else change.astype(object))


def _fields(values: np.ndarray) -> tuple[np.ndarray, ...]:
    table = np.array([[getattr(date, part, 0) for part in _PARTS] for date in values])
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
    stamps = pd.DatetimeIndex((values.astype("M8[ms]") + np.timedelta64(500, "ms")).astype("M8[s]"))
    year, month, day, *clock = (np.asarray(getattr(stamps, part), dtype=int) for part in _PARTS)
    ordinal = stamps.values.astype("M8[D]").astype(int)
    return Dates(year, month, day, np.dot([3600, 60, 1], clock), ordinal, "standard")


def _from_months(months: np.ndarray) -> Dates:
    """From months since January of year 0, each at its middle."""
    year, month = np.divmod(months.astype(int), 12)
    zeros = np.zeros_like(year)
    return Dates(year, month + 1, zeros + 15, zeros, months.astype(int) * 30 + 15, "360_day")


def plain_stamps(index: pd.Index) -> np.ndarray | None:
    """Periods, intervals, time zones and mixed calendars as stamps that a file can hold. None for all else."""
    if isinstance(index, pd.PeriodIndex):
        if index.year.min() >= _FIRST_NS_YEAR and index.year.max() <= _LAST_NS_YEAR:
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


def lower_case(values: np.ndarray) -> list[str] | None:
    """Labels in lower case and without their padding, or None if they are not text."""
    if values.dtype.kind not in "OSUT" or not values.size or not isinstance(values.flat[0], str | bytes):
        return None
    decoded = (item.decode("latin-1") if isinstance(item, bytes) else str(item) for item in values.flat)
    return [text.strip("\0 \t\r\n").lower() for text in decoded]


def as_numbers(texts: list[str]) -> np.ndarray | None:
    return np.array(texts, dtype=float) if all(re.fullmatch(r"-?\d+(\.\d*)?", text) for text in texts) else None


def looks_like_date(text: str) -> bool:
    return _DATE_LIKE.search(text) is not None


def month_number(text: str) -> int | None:
    """Of a month's English name, whole or cut short, or of a season's middle month."""
    text = text.lower().rstrip(".")
    named = (number for number, name in enumerate(_MONTHS, 1) if len(text) >= 3 and name.startswith(text))
    return next(named, SEASONS.get(text))


def _split_clock(text: str) -> tuple[str, int, int]:
    """The date, the second of the day, and the seconds that the time zone is ahead."""
    clock = _CLOCK.search(text)
    if clock is None:
        return text, 0, 0
    packed = clock["packed"] or ""
    hour = int(clock["hour"] or clock["hour_alone"] or packed[:2])
    hour = hour % 12 + 12 * (clock["half"] == "pm") if clock["half"] else hour
    second = hour * 3600 + int(clock["minute"] or packed[2:4] or 0) * 60 + int(clock["second"] or packed[4:] or 0)
    zone = int(clock["zone"] or 0) * 3600 + int(clock["zone_minute"] or 0) * 60
    return text[: clock.start()], second, -zone if clock["sign"] == "-" else zone


def zone_of(text: str) -> str:
    """Such as "UTC" or "+09". Empty if the text names none."""
    clock = _CLOCK.search(text)
    if clock and clock["sign"]:
        return clock["sign"] + clock["zone"] if _split_clock(text)[2] else "UTC"
    return "UTC" if clock and text.endswith(("z", "utc", "gmt")) else ""


def _split_date(text: str) -> tuple[int, int, int, bool]:
    """The year, the month and the day, and whether the text leaves open which of the last two is which."""
    if match := re.fullmatch(r"(\d{4})(\d\d)(\d\d)", text):
        return int(match[1]), int(match[2]), int(match[3]), False
    if match := re.fullmatch(r"(?P<year>\d{4})\W?q([1-4])|q([1-4])\W?(\d{4})", text):
        return int(match[1] or match[4]), 3 * int(match[2] or match[3]) - 2, 1, False
    words = re.findall(r"[^\W\d_]+|\d+", re.sub(r"(?<=\d{4})m(?=\d)|(?<=\d)(st|nd|rd|th)\b", " ", text))
    years = [word for word in words if re.fullmatch(r"\d{4}", word)]
    numbers = [int(word) for word in words if re.fullmatch(r"\d\d?", word)]
    months = [month for word in words if (month := month_number(word))]
    if len(years) == 1 and len(words) == 1 + len(numbers) + len(months):
        year = int(years[0])
        if len(months) == 1 and len(numbers) <= 1:
            return year, months[0], numbers[0] if numbers else 15 if set(words) & set(SEASONS) else 1, False
        if not months and len(numbers) in (1, 2) and years[0] in (words[0], words[-1]):
            return year, numbers[0], [*numbers, 1][1], len(numbers) == 2 and words[0] != years[0]
    raise ValueError(f"{text!r} is not a date with a four-digit year and a month")


def parse_dates(texts: list[str], calendar: str = "") -> np.ndarray:
    """Stamps for lower-case labels."""
    days, seconds, zones = zip(*map(_split_clock, texts), strict=True)
    parsed = {day: _split_date(day) for day in dict.fromkeys(days)}
    year, month, day, is_open = np.array([parsed[day] for day in days]).T
    is_open = (is_open == 1) & (month != day)
    day_first, month_first = ((part[is_open] > 12).any() for part in (month, day))
    if is_open.any() and day_first == month_first:
        doubtful = is_open & (np.maximum(month, day) <= 12)
        example = texts[int((doubtful if doubtful.any() else is_open).argmax())]
        raise ValueError(f"the day and the month of {example!r} could be swapped")
    if day_first:
        month, day = np.where(is_open, day, month), np.where(is_open, month, day)
    stamps = make_stamps(year, month, day, seconds, calendar)
    if any(zones) and len(texts) > 1:
        # As for any time zone: days and months are local, and shorter steps go to UTC.
        dates = from_stamps(stamps)
        if np.median(np.abs(np.diff(dates.ordinal * DAY + dates.second))) < 23 * 3600:
            return later_by(stamps, -np.array(zones))
    return stamps


def date_number(value: object, name: str, *, end: bool = False) -> int:
    """A year, or a date in text or as an object, as YYYYMMDD. With `end`, a partial date runs to its end."""
    match = re.match(r"\s*(\d{1,4})(?:-(\d\d?))?(?:-(\d\d?))?($|[ T])", str(value))
    if match is None or not 1 <= int(match[2] or 1) <= 12:
        raise ValueError(f"Cannot read {value!r} in {name} as a date. Write a year or a date, like 1991 or '1991-01'.")
    return int(match[1]) * 10000 + int(match[2] or (12 if end else 1)) * 100 + int(match[3] or (31 if end else 1))


def are_calendar_years(values: np.ndarray) -> bool:
    return bool(values.min() >= _FIRST_YEAR and values.max() <= _LAST_YEAR)


def _from_offsets(values: np.ndarray, units: str, calendar: str) -> Dates:
    unit, _, origin = units.lower().partition(" since ")
    # cftime reads only an origin that is in digits and starts with its year.
    if re.search(r"^\W*(\d+(st|nd|rd|th)?\W*)?(?!utc|gmt)[a-z]{3}|^\s*(\d\d?[-/.]){1,2}\d{4}|^\s*\d{4}/", origin):
        units = f"{unit} since {from_stamps(parse_dates([origin.strip()], calendar)).text(0)}"
    match = re.match(r"\s*(?:calendar[ _])?(month|(?:common_)?year|yr)s?\s+since\s+(-?\d+)(?:-(\d+))?", units.lower())
    if match is None:
        return from_stamps(np.asarray(cftime.num2date(values, units, _calendar_name(calendar))))
    # No calendar but 360_day has months of one length, so these count calendar months.
    months, allowance = (values, 1e-3) if match[1] == "month" else (values * 12.0, 0.2)
    return _from_months(int(match[2]) * 12 + int(match[3] or 1) - 1 + np.floor(months + allowance))


def _from_years(values: np.ndarray, says_years: bool) -> Dates | None:
    step = float(np.median(np.diff(np.unique(values)))) if np.ptp(values) else 1.0
    if step == 1 or (says_years and step > 0.99):
        return _from_months(np.floor(values) * 12 + 6)
    if min(abs(step * 12 - months) for months in ((1, 2, 3, 4, 6) if says_years else (1, 3))) < 0.1:
        # Decimal years stand at the start or the middle of the month, rounded to a few digits.
        return _from_months(np.floor(values * 12 + 0.2))
    if abs(step * 365 - 1) < 0.1:
        year = np.floor(values + 1e-4)
        for calendar in ("standard", "noleap", "360_day"):
            starts, ends = (from_stamps(make_stamps(year + i, 1, calendar=calendar)).ordinal for i in (0, 1))
            days = (values - year) * (ends - starts)
            # In the right calendar, every value stands at the same time of day.
            if np.abs((days - days[0] + 0.5) % 1 - 0.5).max() < 0.15:
                return from_stamps(later_by(make_stamps(year, 1, calendar=calendar), np.floor(days + 0.25) * DAY))
    return None


def _from_digits(digits: np.ndarray, layout: str, calendar: str, any_year: bool) -> Dates | None:
    year, rest = np.divmod(digits, 10 ** (len(layout) - 4))
    if year.min() < 0 or not (any_year or are_calendar_years(year)):
        return None
    if layout == "yyyyddd":
        exists = rest.min() >= 1 and rest.max() <= 366
        return from_stamps(later_by(make_stamps(year, 1, calendar=calendar), (rest - 1) * DAY)) if exists else None
    padded = rest * 10 ** (14 - len(layout))
    month, day, hour, minute, second = (padded // 10**power % 100 for power in (8, 6, 4, 2, 0))
    day = day if "dd" in layout else day + 15
    if month.min() < 1 or month.max() > 12 or day.min() < 1 or day.max() > 31 or hour.max() > 24:
        return None
    return from_stamps(make_stamps(year, month, day, hour * 3600 + minute * 60 + second, calendar))


def _with_fraction(dates: Dates, values: np.ndarray) -> Dates:
    """CDO's absolute time, "day as %Y%m%d.%f", has the fraction of the day after the point."""
    return replace(dates, second=np.round(values % 1 * DAY).astype(int))


def dates_from_numbers(values: np.ndarray, name: str, units: str, calendar: str, long_name: str = "") -> Dates | None:
    """None where the numbers are no calendar."""
    if SINCE.search(units):
        return _from_offsets(values, SINCE.sub(" since ", units), calendar)
    values = values.astype(float)
    whole = np.floor(values).astype(np.int64)
    described = f"{name} {units} {long_name}".replace("%Y", "yyyy").replace("%m", "mm").replace("%d", "dd").lower()
    stated = next((layout for layout in reversed(_DIGIT_LAYOUTS) if layout in described), None)
    if stated is not None:
        dates = _from_digits(whole, stated, calendar, any_year=True)
        if dates is None:
            raise ValueError(f"its numbers, such as {whole[0]}, are not {stated.upper()}")
        return _with_fraction(dates, values) if stated == "yyyymmdd" else dates
    if units.startswith("year as %Y"):
        return _from_months(whole * 12 + 6)
    says_years = any(YEARS.fullmatch(text.strip().lower()) for text in (name, units))
    if says_years or are_calendar_years(values):
        return _from_years(values, says_years)
    for layout in _DIGIT_LAYOUTS if np.all(values == whole) else ["yyyymmdd"]:
        if (dates := _from_digits(whole, layout, calendar, any_year=False)) is not None:
            return _with_fraction(dates, values) if layout == "yyyymmdd" else dates
    return None


def warn_if_months_count_from_one(years: np.ndarray, subject: str) -> None:
    """year + month / 12 stands at the end of each month, and is known only by where the record starts and stops."""
    months = np.sort(years) * 12
    is_monthly = len(months) > 12 and abs(np.median(np.diff(months)) - 1) < 0.1
    if is_monthly and np.abs((months[[0, -1]] - [1, 0] + 6) % 12 - 6).max() < 0.1:
        warn(
            f"{subject} runs from February to January, as when it is computed as year + month / 12. If it was, "
            "subtract 1/24 from it. If not, add 1/24."
        )
