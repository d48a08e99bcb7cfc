"""The time axis: its steps, gaps and times of year, and how the axes of several variables line up."""

from __future__ import annotations

import functools
import math
from collections.abc import Collection, Hashable, Sequence
from dataclasses import dataclass, replace

import numpy as np
import xarray as xr

from xkausal._checks import counted, warn
from xkausal.prepare import providers
from xkausal.prepare.providers import CENTRED_TIME
from xkausal.prepare.time.dates import DAY, YEAR_LENGTHS, Dates, month_lengths
from xkausal.prepare.variables import is_numbering

_LEAP_YEAR = 2000


@dataclass(frozen=True)
class TimeAxis:
    """One variable's times: all of them in the order they are stored, or those that `take` chose."""

    owner: str
    dim: Hashable
    #: "month", "day", "second", or "step" where time is no calendar.
    unit: str
    step: float
    #: Equal for the same period, whatever the stamp and the calendar.
    keys: np.ndarray
    #: In steps, counted in the variable's own calendar.
    elapsed: np.ndarray
    #: Each time's place on a regular axis. It jumps at a gap.
    steps: np.ndarray
    #: Where the variable stores each time.
    indices: np.ndarray
    dates: Dates | None
    labels: xr.Variable | None
    #: For steps that restart with each month or year, as pentads do: how many a year has. Otherwise 0.
    n_parts: int = 0
    #: Whether it is a run of days or months, which is analysed without a climatology.
    is_episode: bool = False
    #: The variables of the file that the times were read from.
    sources: tuple[Hashable, ...] = ()
    #: What is counted, where time is no calendar and says so.
    counts: str = ""
    is_age: bool = False
    #: Whether it came from a pandas table, and the column that became its index, if one did.
    is_table: bool = False
    time_column: str = ""
    #: The file that the variable came from, where that is known.
    file: str = ""
    #: For one with no labels: whether it is a variable of the Dataset of the call.
    is_in_dataset: bool = False
    #: The time zone that the dates state, if any.
    zone: str = ""
    taken_from: TimeAxis | None = None

    def __len__(self) -> int:
        return len(self.keys)

    def take(self, times: np.ndarray | slice, steps: np.ndarray | None = None) -> TimeAxis:
        """These times, with the step and the seasons of the whole. `steps` may add the gaps of other calendars."""
        return replace(
            self,
            keys=self.keys[times],
            elapsed=self.elapsed[times],
            steps=self.steps[times] if steps is None else steps,
            indices=self.indices[times],
            dates=None if self.dates is None else self.dates.take(times),
            labels=None if self.labels is None else self.labels[times],
            taken_from=self.whole,
        )

    @property
    def whole(self) -> TimeAxis:
        """All the variable's times, as they are stored."""
        return self if self.taken_from is None else self.taken_from

    @property
    def is_annual(self) -> bool:
        return self.unit == "month" and self.step % 12 == 0

    @property
    def has_seasons(self) -> bool:
        return self.dates is not None and not self.is_annual and not self.is_episode

    @property
    def frequency(self) -> tuple[float, str]:
        """The step as people say it: (3, "month"), (6, "hour")."""
        if self.is_annual:
            return self.step / 12, "year"
        if self.unit == "second":
            for size, name in ((3600, "hour"), (60, "minute")):
                if self.step % size == 0:
                    return self.step / size, name
        return self.step, self.unit

    @property
    def step_text(self) -> str:
        count, unit = self.frequency
        return f"{count:g} (no calendar)" if unit == "step" else counted(count, unit)

    def text(self, time: int) -> str:
        if self.dates is None:
            return str(self.indices[time] if self.labels is None else self.labels.values[time])
        return self.dates.text(time)[: 4 if self.is_annual else 7 if self.unit == "month" else None]

    def span(self) -> str:
        """What the whole variable covers."""
        whole = self.whole
        return f"{whole.text(int(whole.elapsed.argmin()))} to {whole.text(int(whole.elapsed.argmax()))}"

    @property
    def gaps(self) -> list[str]:
        """Of times that were taken oldest first."""
        starts = np.flatnonzero(np.diff(self.steps) > 1).tolist()
        return [f"between {self.text(i)} and {self.text(i + 1)}" for i in starts]

    @property
    def decoding_attrs(self) -> dict[str, str]:
        """What undecoded labels need in order to be read as dates again."""
        attrs = {} if self.labels is None else self.labels.attrs
        return {key: value for key, value in attrs.items() if key in ("units", "calendar")}

    def coordinate(self, times: np.ndarray | slice = slice(None)) -> xr.Variable:
        """These times, as a result labels them."""
        values = self.indices if self.labels is None else self.labels.values
        return xr.Variable(self.dim, values[times].copy(), self.decoding_attrs)

    def centres(self) -> dict[Hashable, xr.Variable]:
        """A series leaves the Dataset's bounds behind, so where they matter it carries the true dates itself."""
        if self.dates is None or self.dates.centres is None:
            return {}
        return {CENTRED_TIME: xr.Variable(self.dim, self.dates.centres.copy(), self.decoding_attrs)}

    def between(self, first: int, last: int) -> np.ndarray:
        """Which dates lie from one YYYYMMDD to another. A month or a year counts whole, wherever it is stamped."""
        assert self.dates is not None
        scale = 10000 if self.is_annual else 100 if self.unit == "month" else 1
        numbers = (self.dates.year * 10000 + self.dates.month * 100 + self.dates.day) // scale
        return (numbers >= first // scale) & (numbers <= last // scale)

    @property
    def months(self) -> np.ndarray | None:
        return self.dates.month if self.dates is not None and self.has_seasons else None

    def in_months(self, wanted: Collection[int]) -> np.ndarray:
        """Which times lie in these months. A step of several months must lie wholly inside them, or wholly outside."""
        if self.whole.dates is None or self.months is None:
            raise ValueError(
                f"months= needs dates within the year, and {self.owner} has a step of {self.step_text}. Leave it out."
            )
        covered = self.months[:, None]
        if self.unit == "month" and self.step > 1:
            first = self.whole.dates.first_months(int(self.step))
            if first is None:
                raise ValueError(
                    f"months= needs to know which months each step of {self.step_text} covers, and the stamps of "
                    f"{self.owner} do not say. Stamp each step on its first day."
                )
            covered = (first[self.indices, None] + np.arange(int(self.step))) % 12 + 1
        inside = np.isin(covered, list(wanted))
        if (inside.any(1) != inside.all(1)).any():
            steps = ", ".join(str(step.tolist()) for step in np.unique(covered, axis=0))
            raise ValueError(
                f"months={list(wanted)} cuts through the steps of {self.owner}, which by their stamps cover the months "
                f"{steps}. Name whole steps. If they cover other months, stamp each on its first day."
            )
        return inside[:, 0]

    # The time of year comes in four forms. They agree for months, and differ by up to three days for shorter steps.
    # `slots` number the rows of a climatology, so a date keeps its slot in a leap year.
    # `positions` are exact, and mean the same in every calendar, so a fitted model can place any later date.
    # `phases` give every month a twelfth of the year, so a date has one phase in all years and calendars.
    # `counted_years` go by steps and not by dates, so fitted harmonics make no jump at a leap day.

    def seasons(self, diurnal: bool = False, calendar: str = "") -> tuple[np.ndarray, dict[str, np.ndarray]]:
        """Each time's slot in a climatology, and that one's coordinates. Slots count through them in C order.

        `calendar` is the climatology's, where that is not the dates' own.
        """
        dates = self.dates
        if dates is None or self.is_annual:
            return np.zeros(len(self), dtype=int), {}
        if self.unit == "month":
            return dates.month - 1, {"month": np.arange(1, 13)}
        if self.n_parts:
            return self.elapsed.astype(int) % self.n_parts, {"period": np.arange(1, self.n_parts + 1)}
        lengths = month_lengths(np.array(_LEAP_YEAR), np.arange(1, 13), calendar or dates.calendar).tolist()
        day = np.cumsum([0, *lengths])[dates.month - 1] + dates.day - 1
        days = {"dayofyear": np.arange(1, sum(lengths) + 1)}
        if self.unit == "second":
            hours = {"hour": np.arange(math.ceil(DAY / self.step)) * self.step / 3600}
            within_day = (self.keys % DAY // self.step).astype(int)
            day = np.minimum(day + (self.keys % DAY < dates.second - DAY // 2), sum(lengths) - 1)
            return (within_day, hours) if diurnal else (day * len(hours["hour"]) + within_day, days | hours)
        if self.step == 1:
            return day, days
        count = round(sum(lengths) / self.step)
        return ((day + 0.5) * count / sum(lengths)).astype(int), {"period": np.arange(1, count + 1)}

    @property
    def slots(self) -> np.ndarray | None:
        return None if self.dates is None else self.seasons()[0]

    @property
    def positions(self) -> np.ndarray:
        """Decimal years. Where time is no calendar, its own numbers."""
        dates = self.dates
        if dates is None:
            return self.elapsed * self.step
        if self.unit == "month":
            return dates.year + (0 if self.is_annual else (dates.month - 1) / 12) + 0.0
        n_days = month_lengths(dates.year[:, None], np.arange(1, 13), dates.calendar).sum(1)
        return dates.year + (dates.day_of_year + dates.second / DAY) / n_days

    @property
    def time_of_year(self) -> np.ndarray:
        """The `positions` within the year, in radians. Zero where time is no calendar."""
        return 2 * np.pi * (self.positions % 1) * (self.dates is not None)

    @property
    def phases(self) -> np.ndarray | None:
        """The time of year, and for sub-daily steps the time of day, in radians: (cycle, time)."""
        dates = self.dates
        if dates is None or not self.has_seasons:
            return None
        day = 0 if self.unit == "month" else (dates.day - 1) / 30.5
        shares = [(dates.month - 1 + day) / 12, *([dates.second / DAY] if self.unit == "second" else [])]
        return 2 * np.pi * np.array(shares)

    def steps_per_year(self, gregorian_days: float = 365.2425) -> float:
        """For an axis with dates."""
        assert self.dates is not None
        if self.n_parts or self.unit == "month":
            return self.n_parts or 12 / self.step
        return YEAR_LENGTHS.get(self.dates.calendar, gregorian_days) * (DAY if self.unit == "second" else 1) / self.step

    @property
    def counted_years(self) -> np.ndarray:
        """From any origin."""
        return self.elapsed / self.steps_per_year()


def way_to_pair(axis: TimeAxis) -> str:
    """Interpolation and bin means give the cause values from after the effect's, and so a link that is not there."""
    times = "effect.index" if axis.is_table else f"{axis.dim}=effect[{axis.dim!r}]"
    return f"sort each oldest first, drop its missing values, and take cause.reindex({times}, method='ffill')"


def _require_comparable(first: TimeAxis, axis: TimeAxis) -> None:
    """Times that are no calendar are matched by their numbers, so those must mean the same."""
    if first.labels is None or axis.labels is None or first.dates is not None or axis.dates is not None:
        return
    short, long = sorted((item.counts.rstrip("s") for item in (first, axis)), key=len)
    if not long.startswith(short) or first.is_age != axis.is_age:
        raise ValueError(
            f"The time of {first.owner} counts {first.counts or 'plain steps'}, and that of {axis.owner} counts "
            f"{axis.counts or 'plain steps'}. Give them time coordinates in the same units."
        )
    are_numbers = first.labels.dtype.kind in "iufm" and axis.labels.dtype.kind in "iufm"
    if not are_numbers and not np.array_equal(first.labels.values, axis.labels.values):
        raise ValueError(
            f"The time labels of {first.owner} ({first.span()}) and {axis.owner} ({axis.span()}) differ, and are not "
            "dates or numbers to match them by. Assign dates to both, or select the same labels in both."
        )


def _check_in_step(first: TimeAxis, axis: TimeAxis) -> None:
    """Steps of the same length may still be laid out differently."""
    if first.unit == "day" and first.step > 1:
        low, high = max(first.keys.min(), axis.keys.min()), min(first.keys.max(), axis.keys.max())
        n_inside = min(((item.keys >= low) & (item.keys <= high)).sum() for item in (first, axis))
        if 2 * len(np.intersect1d(first.keys, axis.keys)) < n_inside:
            raise ValueError(
                f"The steps of {first.step_text} of {first.owner} and {axis.owner} divide the year differently, so few "
                "of them coincide. Take monthly means of both."
            )
    if first.unit == "second" and first.dates is not None and axis.dates is not None:
        stated, bare = sorted((first, axis), key=lambda item: not item.zone)
        if not bare.zone and stated.zone.upper() not in ("", "UTC", "GMT", "ETC/UTC"):
            warn(
                f"The times of {stated.owner} are in the zone {stated.zone}, and those of {bare.owner} name none, so "
                "they are taken as UTC. Give them their zone with pandas' .tz_localize."
            )
        _, own, other = np.intersect1d(first.keys, axis.keys, return_indices=True)
        # Half a step is usual, between a mean stamped at its middle and one stamped at its start.
        if len(own) and np.median(np.abs(first.dates.second[own] - axis.dates.second[other])) > 0.55 * first.step:
            warn(
                f"{first.owner} at {first.text(own[0])} is paired with {axis.owner} at {axis.text(other[0])}, which "
                "falls in the same period but is not its nearest time. Move the stamps to the starts of the periods "
                "that they stand for, with .dt.round or .dt.floor."
            )
    if first.unit == "step" and first.labels is not None and axis.labels is not None:
        _, own, other = np.intersect1d(first.keys, axis.keys, return_indices=True)
        if (offset := abs(float(first.elapsed[own[0]] - axis.elapsed[other[0]]))) > 0.2:
            warn(
                f"The times of {first.owner} and {axis.owner} are {offset:.1f} of a step apart: {first.text(own[0])} "
                f"is paired with {axis.text(other[0])}. If these are the same times, give one the other's time "
                f"coordinate. If not, {way_to_pair(first)}."
            )


def _warn_if_position_is_a_guess(axis: TimeAxis, other: TimeAxis) -> None:
    """`axis` has no labels. Two bare arrays can mean nothing else, unless something says that they have times."""
    is_one_source = (axis.is_in_dataset and other.is_in_dataset) or axis.file == other.file != ""
    has_labels = other.labels is not None and not is_numbering(other.labels)
    left_times_behind = axis.dim == providers.FLAGGED_DIM or bool(axis.file and other.file)
    if has_labels or axis.dim != other.dim or (left_times_behind and not is_one_source):
        warn(
            f"{axis.owner} has no time coordinate, so it is matched by position with {other.owner}. Give each its own "
            "times as a coordinate. If they cover the same steps, put both in one Dataset, on one dimension."
        )


def shared_times(axes: Sequence[TimeAxis]) -> list[np.ndarray]:
    """For each axis, where it holds the periods that all of them have, oldest first."""
    first = axes[0]
    for axis in axes[1:]:
        _require_comparable(first, axis)
        # A mask made of a variable has left the file's time flags behind.
        is_bare = first.sources == (providers.TIME_FLAGS,) and axis.labels is None and axis.dim == first.dim
        if not is_bare and (axis.unit != first.unit or abs(axis.step / first.step - 1) > 1e-4):
            way_out = (
                "Resample the finer to the coarser step: take means to go with means, and samples at the same times to "
                "go with samples. Interpolating the coarser can make an effect seem to drive its cause."
            )
            if (first.dates is None) != (axis.dates is None):
                undated = first if first.dates is None else axis
                way_out = f"Assign dates to {undated.owner}, or name the variable that holds them with time_dim=."
            raise ValueError(
                f"Mixed frequencies: {first.owner} has a step of {first.step_text} ({first.span()}) and "
                f"{axis.owner} has a step of {axis.step_text} ({axis.span()}). {way_out}"
            )
        if (first.labels is None or axis.labels is None) and len(axis) != len(first):
            raise ValueError(
                f"{first.owner} has {len(first)} time steps and {axis.owner} has {len(axis)}, with no "
                "time coordinate to match them by. Give both one, or cut them to the same period."
            )
    if any(axis.labels is None for axis in axes):
        # With no labels of its own, a variable goes by position with one that has them.
        guide = next((axis for axis in axes if axis.labels is not None), first)
        for axis in axes:
            if axis.labels is None and axis is not guide:
                _warn_if_position_is_a_guess(axis, guide)
        axes = [replace(axis, keys=guide.keys) if axis.labels is None else axis for axis in axes]
    shared = functools.reduce(np.intersect1d, (axis.keys for axis in axes), np.unique(first.keys))
    if not len(shared):
        spans = "; ".join(dict.fromkeys(f"{axis.owner} covers {axis.span()}" for axis in axes))
        if max(axis.keys.min() for axis in axes) < min(axis.keys.max() for axis in axes):
            raise ValueError(
                f"The variables share no time step, since their steps of {first.step_text} are offset: {spans}. If "
                "these are the same periods with other stamps, give one the other's time coordinate."
            )
        raise ValueError(f"The variables do not overlap in time: {spans}. Pass records of a shared period.")
    for axis in axes[1:]:
        _check_in_step(axes[0], axis)
    orders = [np.argsort(axis.keys) for axis in axes]
    return [order[np.searchsorted(axis.keys[order], shared)] for axis, order in zip(axes, orders, strict=True)]


def regular_steps(axes: Sequence[TimeAxis], indices: Sequence[np.ndarray]) -> np.ndarray:
    """Each time's place on a regular axis. It jumps wherever any variable's own calendar has a gap."""
    jumps = np.max([np.round(np.diff(axis.elapsed[i])) for axis, i in zip(axes, indices, strict=True)], axis=0)
    return np.concatenate([[0], np.cumsum(jumps)]).astype(np.int64)


def earlier(reference: TimeAxis, axis: TimeAxis, steps: int) -> np.ndarray:
    """For each time of `reference`, where `axis` holds the time `steps` before it, or −1."""
    reference, taken = reference.whole, reference.indices
    shared, own = shared_times([reference, axis])
    # Calendars may differ in their days, so the two counts of steps are tied together at every shared time.
    offsets = np.interp(reference.elapsed, reference.elapsed[shared], axis.elapsed[own] - reference.elapsed[shared])
    wanted, order = reference.elapsed + offsets - steps, np.argsort(axis.elapsed)
    places = order[np.searchsorted(axis.elapsed[order], wanted - 0.5).clip(max=len(order) - 1)]
    if not steps:
        places[~np.isin(np.arange(len(places)), shared)] = -1
    return np.where((places >= 0) & (np.abs(axis.elapsed[places] - wanted) < 0.5), places, -1)[taken]
