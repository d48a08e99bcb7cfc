"""The time axis: its frequency, its gaps, and how the axes of several variables line up."""

import functools
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace

import numpy as np
import xarray as xr

from xkausal._checks import warn
from xkausal.prepare.grid.axes import belongs_to, counted, holds_dates, is_named, is_numbering, label, require_time_dim
from xkausal.prepare.time.calendars import Dates
from xkausal.prepare.time.coordinate import TABLE_ROWS, TFLAG, time_coordinate, with_time_variables
from xkausal.prepare.time.dates import read_dates
from xkausal.prepare.time.numbers import runs_like_dates
from xkausal.prepare.time.periods import YearParts, find_periods
from xkausal.prepare.time.steps import AGE, plain_steps, warn_if_doubtful, warn_if_order_is_doubtful

# This many long steps of one length in a row are another frequency, not gaps.
_RUN_OF_OTHER_FREQUENCY = 6


@dataclass(frozen=True)
class TimeAxis:
    """One variable's times, in the order they are stored."""

    owner: str
    dim: Hashable
    #: "month", "day", "second", or "step" where time is no calendar.
    unit: str
    step: float
    #: Equal for the same period, whatever the stamp and the calendar.
    keys: np.ndarray
    #: In steps, counted in the variable's own calendar.
    elapsed: np.ndarray
    dates: Dates | None
    labels: xr.Variable | None
    parts: YearParts | None = None
    #: The variables of the file that the times were read from.
    sources: tuple[Hashable, ...] = ()
    #: What is counted, where time is no calendar and says so.
    counts: str = ""
    #: For a pandas table, the argument of groupby that selects its index.
    table_rows: str = ""
    #: The file that the variable came from, where that is known.
    file: str = ""
    #: For one with no labels: whether it is a variable of the Dataset of the call.
    is_in_dataset: bool = False
    #: The time zone that the dates state, if any.
    zone: str = ""

    @property
    def is_annual(self) -> bool:
        return self.unit == "month" and self.step % 12 == 0

    @property
    def has_seasons(self) -> bool:
        # A CMAQ run of days or months is analysed without a climatology, as it is when TFLAG is left behind.
        is_episode = self.sources == (TFLAG,) and self.dates is not None and np.ptp(self.dates.ordinal) < 3 * 365 - 31
        return self.dates is not None and not self.is_annual and not is_episode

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

    @property
    def decoding_attrs(self) -> dict[str, str]:
        """What undecoded labels need in order to be read as dates again."""
        attrs = {} if self.labels is None else self.labels.attrs
        return {key: value for key, value in attrs.items() if key in ("units", "calendar")}

    def text(self, index: int) -> str:
        if self.dates is None:
            return str(index if self.labels is None else self.labels.values[index])
        return self.dates.text(index)[: 4 if self.is_annual else 7 if self.unit == "month" else None]

    def between(self, first: int, last: int) -> np.ndarray:
        """Which dates lie from one YYYYMMDD to another. A month or a year counts whole, wherever it is stamped."""
        assert self.dates is not None
        scale = 10000 if self.is_annual else 100 if self.unit == "month" else 1
        numbers = (self.dates.year * 10000 + self.dates.month * 100 + self.dates.day) // scale
        return (numbers >= first // scale) & (numbers <= last // scale)

    def span(self) -> str:
        return f"{self.text(int(self.elapsed.argmin()))} to {self.text(int(self.elapsed.argmax()))}"


def read_time_axis(
    variable: xr.DataArray, dataset: xr.Dataset | None = None, time_dim: Hashable | None = None
) -> TimeAxis:
    variable = with_time_variables(variable, dataset, time_dim)
    dim = require_time_dim(variable, time_dim)
    if variable.sizes[dim] == 0:
        raise ValueError(f"{label(variable)} has no time steps. Check the period that was selected.")
    found = time_coordinate(variable, dim, time_dim)
    coord = None if found is None else found.values
    dates = None if coord is None else read_dates(variable, coord, dataset)
    periods, counts = plain_steps(coord, variable.sizes[dim]) if dates is None else (find_periods(dates), "")
    axis = TimeAxis(
        label(variable),
        dim,
        periods.unit,
        periods.step,
        periods.keys,
        periods.elapsed.astype(float),
        dates,
        None if coord is None else coord.variable.to_base_variable().compute(),
        periods.parts,
        () if found is None else found.sources,
        counts,
        variable.encoding.get(TABLE_ROWS, ""),
        str(variable.encoding.get("source", "")),
        coord is None and belongs_to(variable, dataset),
        "" if found is None else found.zone,
    )
    _check_regular(axis)
    if coord is not None:
        warn_if_doubtful(variable, coord, dates is not None)
        if dates is None:
            warn_if_order_is_doubtful(variable, coord)
    if dates is None and counts != AGE and time_dim not in axis.sources:
        _warn_of_unread_dates(variable, dataset, axis)
    return axis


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
    if (is_named(name, "time") or name == "step") and n_distinct == column.size > 12:
        is_even = np.ptp(spacings := np.diff(np.unique(column.values))) < 1e-3 * spacings.mean()
        if is_even and (np.diff(column.values.astype(float)) < 0).any():
            return f"name it with time_dim={name!r}"
    if not runs_like_dates(column.values):
        is_date = is_named(name, "stamp") and "date" in str(name).lower() and n_distinct == column.size
        return "make dates of it, with pandas.to_datetime and its format=" if is_date else ""
    if n_distinct == column.size:
        return f"name it with time_dim={name!r}"
    return "rename it and the columns that go with it to 'year', 'month' and 'day', or 'date' and 'hour'"


def _way_to_pair(axis: TimeAxis) -> str:
    """Interpolation and bin means give the cause values from after the effect's, and so a link that is not there."""
    times = "effect.index" if axis.table_rows else f"{axis.dim}=effect[{axis.dim!r}]"
    return f"sort each oldest first, drop its missing values, and take cause.reindex({times}, method='ffill')"


def _way_to_one_frequency(axis: TimeAxis) -> str:
    argument = "" if axis.table_rows else f"{axis.dim}="
    apart = ", as a Series that you keep and pass by itself, since a DataFrame forgets it" if axis.table_rows else ""
    samples = (
        f"{_way_to_pair(axis)}. Then give both even times, about as far apart as the sparser one's, with "
        f".reindex({argument}even, method='ffill', tolerance=0.99 * step), and leave the gaps. Mark the cause with "
        f".attrs.update(fill_method='ffill'){apart}. Interpolating or averaging samples can make an effect seem to "
        "drive its cause."
    )
    first = ""
    if axis.sources != (axis.dim,) or (axis.dates and axis.labels is not None and axis.labels.dtype.kind != "M"):
        times = "decoded dates" if axis.dates else repr(axis.sources[0])
        first = f"Make {times} the table's index. " if axis.table_rows else f"Assign {times} to {axis.dim!r}. "
    if axis.dates is None:
        return f"If the steps are in fact even, number them, oldest first. {first}To pair uneven samples, {samples}"
    return (
        f"{first}Resample means over periods to the longest period, as with .resample({argument}'MS').mean(). To pair "
        f"uneven samples, {samples}"
    )


def _way_without_duplicates(axis: TimeAxis, n_repeated: int) -> str:
    assert axis.labels is not None
    if len(axis.keys) - len(set(axis.labels.values.tolist())) < n_repeated:
        return f"These are duplicate dates with other stamps, or mixed frequencies. {_way_to_one_frequency(axis)}"
    if axis.table_rows:
        rows = axis.table_rows if axis.sources == (axis.dim,) else list(axis.sources)
        return (
            "If the rows are of several stations, give each its own column with .pivot. If they are duplicates, drop "
            f"them with .groupby({rows}).first()."
        )
    # drop_duplicates looks at the dimension's own labels only.
    if axis.sources == (axis.dim,):
        return f"These are duplicates. Drop them with .drop_duplicates({axis.dim!r})."
    names = axis.sources[0] if len(axis.sources) == 1 else list(axis.sources)
    return f"These are duplicates. Drop them with .set_index({axis.dim}={names!r}).drop_duplicates(dim={axis.dim!r})."


def _check_regular(axis: TimeAxis) -> None:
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


def _require_comparable(first: TimeAxis, axis: TimeAxis) -> None:
    """Times that are no calendar are matched by their numbers, so those must mean the same."""
    if first.labels is None or axis.labels is None or first.dates is not None or axis.dates is not None:
        return
    short, long = sorted((item.counts.rstrip("s") for item in (first, axis)), key=len)
    if not long.startswith(short) or (first.counts == AGE) != (axis.counts == AGE):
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
                f"coordinate. If not, {_way_to_pair(first)}."
            )


def _warn_if_position_is_a_guess(axis: TimeAxis, other: TimeAxis) -> None:
    """`axis` has no labels. Two bare arrays can mean nothing else, unless something says that they have times."""
    is_one_source = (axis.is_in_dataset and other.is_in_dataset) or axis.file == other.file != ""
    has_labels = other.labels is not None and not is_numbering(other.labels)
    left_times_behind = axis.dim == "TSTEP" or bool(axis.file and other.file)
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
        # A mask made of a CMAQ variable has left TFLAG behind.
        is_bare = first.sources == (TFLAG,) and axis.labels is None and axis.dim == first.dim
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
        if (first.labels is None or axis.labels is None) and len(axis.keys) != len(first.keys):
            raise ValueError(
                f"{first.owner} has {len(first.keys)} time steps and {axis.owner} has {len(axis.keys)}, with no "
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
