"""What a fitted model keeps of a time axis, to place any later date in its climatology and trend."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import xarray as xr

from xkausal._checks import collected_warnings
from xkausal.prepare.time.axis import TimeAxis
from xkausal.prepare.time.dates import DAY
from xkausal.prepare.time.reading import read_time_axis


def stamp(axis: TimeAxis) -> float | None:
    """The month of annual data, or the first hour of the day for steps of several hours. Otherwise None."""
    if axis.dates is not None and axis.is_annual:
        return float(np.bincount(axis.dates.month).argmax())
    if axis.dates is None or axis.unit != "second" or DAY % axis.step or axis.step <= 3600:
        return None
    hours = np.round(axis.dates.second / 3600) % (axis.step / 3600)
    return float(np.sort(hours)[len(hours) // 2])


def _spacing(axis: TimeAxis) -> float:
    if axis.dates is None or axis.labels is None or axis.labels.dtype.kind != "f" or axis.labels.size < 2:
        return 0.0
    spacing = np.ptp(axis.labels.values) / np.ptp(axis.elapsed)
    is_even = np.ptp(axis.labels.values / spacing - axis.elapsed) < 0.5
    return float(spacing) if is_even else 0.0


def _as_first_of_many(axis: TimeAxis, spacing: float) -> TimeAxis:
    """By itself, 1983.25 could be a whole year. In a run of months it is April."""
    assert axis.labels is not None
    name = axis.sources[0] if axis.sources else axis.dim
    labels = (name, axis.labels.values[0] + spacing * np.arange(48), axis.labels.attrs)
    with collected_warnings():
        dates = read_time_axis(xr.DataArray(np.zeros(48), {name: labels}, [name]), None, name).dates
    return axis if dates is None else replace(axis, dates=dates.take(slice(1)))


@dataclass(frozen=True)
class Clock:
    unit: str
    step: float
    step_text: str
    #: The step as people say it.
    size: float
    size_unit: str
    #: Empty where time is no calendar.
    calendar: str
    #: Time steps in a year, or 0 where there are no seasons.
    year: float
    #: For pentads and the like, the time of year of each.
    parts: Sequence[float]
    #: Between labels that are evenly spaced numbers, such as decimal years. Otherwise 0.
    spacing: float

    @classmethod
    def of(cls, axis: TimeAxis) -> Clock:
        calendar, parts, (size, unit) = "" if axis.dates is None else axis.dates.calendar, [], axis.frequency
        if axis.n_parts:
            slots, first = np.unique(axis.seasons()[0], return_index=True)
            parts = np.interp(range(axis.n_parts), slots, axis.positions[first] % 1, left=np.nan, right=np.nan).tolist()
        size = 1.0 if unit == "step" else size
        year, spacing = axis.steps_per_year(365.25) if axis.has_seasons else 0.0, _spacing(axis)
        return cls(axis.unit, axis.step, axis.step_text, size, unit, calendar, year, parts, spacing)

    def matched(self, axis: TimeAxis) -> TimeAxis:
        """New data's axis, which must have this step. A single time has no step of its own."""
        is_single = len(axis) == 1 and (axis.dates is None) == (not self.calendar)
        # A few dekads do not show that they restart with each month.
        is_same = axis.unit == self.unit and abs(axis.step / self.step - 1) < (0.21 if self.parts else 1e-4)
        if not (is_single or is_same):
            raise ValueError(
                f"{axis.owner} has a time step of {axis.step_text}, and the model was fitted with a step of "
                f"{self.step_text}. Pass data with that step, or fit a model to this one. For a few starts, pass each "
                "alone, or select them from the forecast's init."
            )
        if is_single and self.spacing and axis.labels is not None and axis.labels.dtype.kind in "iuf":
            axis = _as_first_of_many(axis, self.spacing)
        if axis.dates is None:
            return axis
        keys = axis.dates.second + self.step // 100 if is_single and self.unit == "second" else axis.keys
        return replace(axis, unit=self.unit, step=self.step, keys=keys, n_parts=0)

    def slots(self, axis: TimeAxis, diurnal: bool) -> np.ndarray:
        """Each time's row in a climatology of this calendar, for a `matched` axis."""
        if self.parts:
            return np.nanargmin(np.abs((axis.positions[:, None] - np.array(self.parts) + 0.5) % 1 - 0.5), axis=1)
        return axis.seasons(diurnal, self.calendar)[0]
