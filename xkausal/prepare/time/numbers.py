"""Dates written as numbers: offsets from an origin, decimal years, and digits such as YYYYMMDD."""

import re
from dataclasses import replace

import cftime
import numpy as np

from xkausal._checks import warn
from xkausal.prepare.time.calendars import DAY, Dates, calendar_name, from_months, from_stamps, later_by, make_stamps
from xkausal.prepare.time.text import parse_dates

#: The words that UDUNITS allows between a unit and its origin.
SINCE = re.compile(r" (since|(after|from|ref)(?= +-?\d)) ", re.IGNORECASE)
YEARS = re.compile(r"((calendar|decimal|model|dec|frac)[ _]?)?(years?|yrs?)([ _(]*(ad|ce|a\.d\.|c\.e\.)\)?)?|ad|ce")
# Where bare numbers pass for calendar years.
_FIRST_YEAR, _LAST_YEAR = 1500, 2500
_DIGIT_LAYOUTS = ("yyyymm", "yyyymmdd", "yyyyddd", "yyyymmddhh", "yyyymmddhhmm", "yyyymmddhhmmss")


def are_calendar_years(values: np.ndarray) -> bool:
    return bool(values.min() >= _FIRST_YEAR and values.max() <= _LAST_YEAR)


def _from_offsets(values: np.ndarray, units: str, calendar: str) -> Dates:
    unit, _, origin = units.lower().partition(" since ")
    # cftime reads only an origin that is in digits and starts with its year.
    if re.search(r"^\W*(\d+(st|nd|rd|th)?\W*)?(?!utc|gmt)[a-z]{3}|^\s*(\d\d?[-/.]){1,2}\d{4}|^\s*\d{4}/", origin):
        units = f"{unit} since {from_stamps(parse_dates([origin.strip()], calendar)).text(0)}"
    match = re.match(r"\s*(?:calendar[ _])?(month|(?:common_)?year|yr)s?\s+since\s+(-?\d+)(?:-(\d+))?", units.lower())
    if match is None:
        return from_stamps(np.asarray(cftime.num2date(values, units, calendar_name(calendar))))
    # No calendar but 360_day has months of one length, so these count calendar months.
    months, allowance = (values, 1e-3) if match[1] == "month" else (values * 12.0, 0.2)
    return from_months(int(match[2]) * 12 + int(match[3] or 1) - 1 + np.floor(months + allowance))


def _from_years(values: np.ndarray, says_years: bool) -> Dates | None:
    step = float(np.median(np.diff(np.unique(values)))) if np.ptp(values) else 1.0
    if step == 1 or (says_years and step > 0.99):
        return from_months(np.floor(values) * 12 + 6)
    if min(abs(step * 12 - months) for months in ((1, 2, 3, 4, 6) if says_years else (1, 3))) < 0.1:
        # Decimal years stand at the start or the middle of the month, rounded to a few digits.
        return from_months(np.floor(values * 12 + 0.2))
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
        return from_months(whole * 12 + 6)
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


def runs_like_dates(values: np.ndarray) -> bool:
    """Whether a column, whatever its name, steps through years or through digits such as YYYYMMDD."""
    jumps = np.diff(values.astype(float))
    if len(jumps) < 12 or not np.isfinite(jumps).all() or not jumps.any():
        return False
    if jumps.min() < 0 < jumps.max():
        # Out of order, as in a melted table, dates still come equally often where measurements do not.
        distinct, counts = np.unique(values, return_counts=True)
        if len(distinct) < 5 or (distinct % 1).any() or np.ptp(counts[1:-1]) > 0.1 * counts.max():
            return False
    elif resembles_calendar(values):
        return True
    try:
        return dates_from_numbers(values, "", "", "") is not None
    except ValueError:
        return False


def resembles_calendar(values: np.ndarray) -> bool:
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
