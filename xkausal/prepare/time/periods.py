"""The step of a set of dates, and the period that each date stands for."""

from dataclasses import dataclass

import numpy as np

from xkausal.prepare.time.calendars import DAY, Dates


@dataclass(frozen=True)
class YearParts:
    """For steps that restart with each month or year: how many a year has, and which one each date is."""

    count: int
    slots: np.ndarray


@dataclass(frozen=True)
class Periods:
    unit: str
    step: float
    keys: np.ndarray
    elapsed: np.ndarray
    parts: YearParts | None = None


def _commonest(values: np.ndarray) -> int:
    distinct, counts = np.unique(values, return_counts=True)
    return int(distinct[counts.argmax()])


def _parts_of_months(dates: Dates, spacing: float) -> Periods | None:
    """Pentads, dekads and half months fall on the same days of each month, but for the last, which stretches."""
    days = np.unique(dates.day)
    leading = days[days < days[-1] - 3]
    count = len(leading) + 1
    if not 2 <= count <= 6 or abs(30.4 / count / spacing - 1) > 0.12 or len(np.unique(dates.month)) < 3:
        return None
    part = np.searchsorted(leading, dates.day)
    keys = dates.month_count * 31 + part * 30 // count
    parts = YearParts(12 * count, (dates.month - 1) * count + part)
    return Periods("day", 30 / count, keys, dates.month_count * count + part, parts)


def _parts_of_years(dates: Dates, step: int) -> YearParts | None:
    """Composites that begin again each January fall on the same days of each year, give or take a leap day."""
    if not (np.diff(dates.ordinal) % step).any():
        return None
    day = dates.day_of_year
    from_first = day - _commonest(day % step)
    slots = np.round(from_first / step).astype(int)
    if slots.min() < 0 or (np.abs(from_first - slots * step)[day < 365 - step] > (step >= 5)).any():
        return None
    n_days = 360 if dates.calendar == "360_day" else 365
    return YearParts(max(round(n_days / step - 0.01), int(slots.max()) + 1), slots)


def find_periods(dates: Dates) -> Periods:
    days = np.unique(dates.ordinal + dates.second / DAY)
    spacing = float(np.median(np.diff(days))) if len(days) > 1 else 30.0
    months = dates.month_count
    # Steps of exactly 28 or 30 days drift through the months of a real calendar.
    drifting = len(days) > 12 and dates.calendar != "360_day" and spacing < 30.2 and np.ptp(np.diff(days)) < 1e-6
    if spacing > 27 and not drifting:
        step = _commonest(np.diff(np.unique(months))) if len(np.unique(months)) > 1 else 1
        if step >= 11 and spacing > 350:
            step = 12 * round(step / 12)
            return Periods("month", float(step), dates.year * 12, dates.year * 12 / step)
        # DJF stamped on 1 December is not OND stamped on the 31st.
        if step > 1 and (first := dates.first_months(step)) is not None:
            months = first
        return Periods("month", float(step), months, months / step)
    day_keys = months * 31 + dates.day - 1
    if spacing > 0.9:
        step = round(spacing)
        if step > 1 and (periods := _parts_of_months(dates, spacing)) is not None:
            return periods
        if step > 1 and (parts := _parts_of_years(dates, step)) is not None:
            return Periods("day", float(step), day_keys, dates.year * parts.count + parts.slots, parts)
        return Periods("day", float(step), day_keys, dates.ordinal / step)
    step = round(spacing * DAY / 60) * 60 or max(1, round(spacing * DAY))
    # The small allowance keeps a stamp that rounding left just short of a period out of the one before.
    start = np.minimum((dates.second + step // 100) // step * step, DAY) if DAY % step == 0 else dates.second
    return Periods("second", float(step), day_keys * DAY + start, (dates.ordinal * DAY + start) / step)
