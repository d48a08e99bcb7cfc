"""Time that is no calendar, and numbers that may have been mistaken for it."""

import re

import numpy as np
import xarray as xr

from xkausal._checks import warn
from xkausal.prepare.grid.axes import is_named, label
from xkausal.prepare.time.ages import is_age, years_after_present
from xkausal.prepare.time.coordinate import IS_UNNAMED
from xkausal.prepare.time.numbers import (
    SINCE,
    YEARS,
    are_calendar_years,
    resembles_calendar,
    warn_if_months_count_from_one,
)
from xkausal.prepare.time.periods import Periods
from xkausal.prepare.time.text import as_text

AGE = "years before present"
# Bare numbers beyond these may as well be ages, or the steps of a simulation.
_FIRST_USUAL_YEAR, _LAST_USUAL_YEAR = 1700, 2110
_SAYS_DATES = re.compile(r"\b(dates?|julian|datenum|time_origin)\b", re.IGNORECASE)


def plain_steps(coord: xr.DataArray | None, size: int) -> tuple[Periods, str]:
    """For a time that is no calendar: its steps, and what it counts."""
    distance, counts = np.arange(size, dtype=float), ""
    if coord is not None and is_age(coord):
        distance, counts = years_after_present(coord), AGE
    elif coord is not None and coord.dtype.kind == "m":
        distance, counts = coord.values / np.timedelta64(1, "s"), "seconds"
    elif coord is not None and coord.dtype.kind in "iuf":
        distance, counts = coord.values.astype(float), str(coord.attrs.get("units", "")).strip().lower()
    spacings = np.diff(np.unique(distance))
    # A mean over the typical spacings, since one of them carries the rounding of two labels.
    typical = spacings[np.abs(spacings / np.median(spacings) - 1) < 0.1] if len(spacings) else spacings
    step = float(f"{typical.mean() if len(typical) else spacings.min(initial=1):.7g}")
    keys = np.floor(distance / step + 0.25).astype(np.int64)
    if len(np.unique(keys)) < len(np.unique(distance)):
        keys = np.floor(distance / step + 0.75).astype(np.int64)
    return Periods("step", step, keys, distance / step), counts


def warn_if_order_is_doubtful(variable: xr.DataArray, coord: xr.DataArray) -> None:
    """For times that are no dates, where the labels and the stored order disagree and either could be meant."""
    if coord.encoding.get(IS_UNNAMED) and (np.diff(coord.values.astype(float)) < 0).any():
        warn(
            f"The rows of {label(variable)} are taken in the order of the table's index, which is not the order they "
            "stand in. If they stand oldest first, use .reset_index(drop=True). If the index is the time, use "
            ".sort_index()."
        )
    numbers = [tuple(map(int, re.findall(r"\d+", text))) for text in as_text(np.asarray(coord.values)) or ()]
    if all(numbers) and numbers != sorted(numbers):
        warn(
            f"The time labels of {label(variable)} ({', '.join(map(str, coord.values[:3]))}, ...) are not dates, so "
            "its steps are taken as they are stored, though the numbers in the labels run in another order. Assign "
            f"dates or numbers to {coord.name!r}."
        )


def warn_if_doubtful(variable: xr.DataArray, coord: xr.DataArray, has_dates: bool) -> None:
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
    elif not has_dates and (resembles_calendar(values) or _SAYS_DATES.search(f"{coord.name} {coord.attrs}")):
        warn(
            f"{subject} looks like dates but cannot be read as such, so the seasonal cycle is left in. Assign dates "
            "to it, or units such as 'days since 1970-01-01'. If it is no calendar, number the steps from 0."
        )
