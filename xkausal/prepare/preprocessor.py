"""Line several variables up in time and across members, and read them."""

from __future__ import annotations

import copy
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace

import numpy as np
import xarray as xr

from xkausal._checks import counted, warn
from xkausal._runtime.blocks import Blocks
from xkausal._runtime.progress import Advance, part_of
from xkausal.prepare.field import CleanedField
from xkausal.prepare.grid.matching import member_order
from xkausal.prepare.selection import SelectedField
from xkausal.prepare.time.axis import TimeAxis, earlier, regular_steps, shared_times
from xkausal.prepare.time.cycle import BasePeriod, Cycle
from xkausal.prepare.variables import label

# With two years, each year's anomalies are the other's with the sign changed, and no fold is held out.
_MIN_YEARS = 3


@dataclass(frozen=True)
class CycleRemoval:
    """What to take out of every cell."""

    seasonal: bool | str
    detrend: bool
    base_period: BasePeriod | None
    #: Whether each member was found to need its own mean taken out.
    own_means: bool = False
    #: For a fitted model: keep what was removed, and remove the mean even where there is no cycle.
    is_kept: bool = False
    takes_mean: bool = False
    #: For a forecast: the times from the start that it is fitted to, as a count or a share.
    n_train: float | None = None

    def n_fit(self, n_times: int) -> int:
        assert self.n_train is not None
        return int(self.n_train * n_times if self.n_train < 1 else self.n_train)

    @property
    def leaves_seasons(self) -> bool:
        """Whether the annual cycle stays in the data."""
        return self.seasonal in (False, "diurnal")

    def plan(self, times: TimeAxis) -> Cycle:
        cycle = Cycle.plan(
            times,
            seasonal=self.seasonal,
            detrend=self.detrend,
            base_period=self.base_period,
            min_cycles=_MIN_YEARS,
            is_optional=True,
            n_fit=None if self.n_train is None else self.n_fit(len(times)),
        )
        if not self.is_kept:
            return cycle
        return replace(cycle, is_kept=True, elapsed=times.positions if self.detrend else None)

    def __str__(self) -> str:
        cycle = {True: "seasonal cycle", "diurnal": "daily cycle", "harmonic": "harmonics"}.get(self.seasonal)
        cycle = cycle or ("each member's mean" if self.own_means else "mean" if self.takes_mean else None)
        return ", ".join(filter(None, [cycle, "linear trend" if self.detrend else None])) or "nothing"


@dataclass(frozen=True)
class FieldGroup:
    """One or more fields that act as one cause, effect or given variable."""

    fields: Sequence[CleanedField]

    @property
    def n_cells(self) -> int:
        return sum(len(field.cells) for field in self.fields)

    @property
    def present(self) -> np.ndarray:
        """(time, member): where all the fields hold data."""
        shape = len(self.fields[0].present), self.fields[0].n_members
        return np.all([np.broadcast_to(field.present, shape) for field in self.fields], axis=0)

    def factors(self) -> list[float]:
        """Several fields are each scaled by their variance, since units may differ."""
        return [1.0 if len(self.fields) == 1 else (field.variance * len(self.fields)) ** -0.5 for field in self.fields]

    def weighted(self, rows: slice) -> Blocks:
        """These rows of all the fields, scaled so that a row's sum of squares is its mean square over the area."""
        pairs = zip(self.fields, self.factors(), strict=True)
        return sum((field.weighted(rows, factor) for field, factor in pairs), Blocks([]))

    def scales(self) -> list[np.ndarray]:
        """Each cell's factor, area included."""
        return [factor * np.sqrt(field.weights) for field, factor in zip(self.fields, self.factors(), strict=True)]

    def area_mean(self) -> np.ndarray:
        return np.sum(
            [factor * field.area_mean for field, factor in zip(self.fields, self.factors(), strict=True)], axis=0
        )


class Aligner:
    """The times and members that a set of selections share. Nothing is read until `read`."""

    def __init__(self, groups: Sequence[Sequence[SelectedField]], member_dim: Hashable | None) -> None:
        self.groups = groups
        self.selections = [selection for group in groups for selection in group]
        self.axes = [selection.time for selection in self.selections]
        #: Where the first variable labels the shared times, and where each variable holds its values for them.
        self.dates, self.indices = _shared_places(self.selections)
        #: The variable whose members the others are matched with. One without members serves them all.
        self.with_members = first = _with_members(self.selections, member_dim)
        self.member_labels = None if first is None else np.asarray(first.get_index(member_dim))
        self.members = [
            None if first is None or item.member_dim is None else member_order(first, item.variable, member_dim)
            for item in self.selections
        ]
        self.n_members = 1 if self.member_labels is None else len(self.member_labels)
        self._is_whole = True

    def only(self, kept: np.ndarray) -> Aligner:
        """These of the shared times. The gaps that they leave get no warning."""
        twin = copy.copy(self)
        twin.dates, twin.indices, twin._is_whole = self.dates[kept], [index[kept] for index in self.indices], False
        return twin

    def times(self, usable: np.ndarray | slice = slice(None)) -> TimeAxis:
        dates, *indices = (index[usable] for index in (self.dates, *self.indices))
        return self.axes[0].take(dates, regular_steps([self.axes[0], *self.axes], [dates, *indices]))

    def read(
        self,
        removal: CycleRemoval,
        max_missing: float,
        advance: Advance,
        *,
        marks_holes: bool,
        n_nodes: int | None = None,
    ) -> tuple[list[FieldGroup], TimeAxis]:
        """At the times that every variable has in every member, or with `n_nodes` at all that are `usable` in any."""
        of_one_field = part_of(advance, 1 / len(self.axes))
        fields = [
            CleanedField(selection, times, members, self.n_members, max_missing, of_one_field)
            for selection, times, members in zip(self.selections, self.indices, self.members, strict=True)
        ]
        remaining = iter(fields)
        groups = [FieldGroup([next(remaining) for _ in group]) for group in self.groups]
        by_member = usable_samples(np.array([group.present for group in groups]), n_nodes or 0)
        usable = by_member.sum(1) >= (self.n_members if n_nodes is None else 1)
        if not usable.any():
            names = ", ".join(dict.fromkeys(field.name for field in fields))
            raise ValueError(
                f"There is no overlap in time: at no step do {names} all hold data. Pass records of a shared period."
            )
        if n_lost := int((by_member.any(1) & ~usable).sum()):
            short = np.flatnonzero(~by_member[by_member.any(1)].all(0)).tolist()
            warn(
                f"The members at positions {short} lack {n_lost} time steps that others have. A model, a forecast "
                "and protocol='paper' leave those steps out of every member. Drop the short members to keep them."
            )
        keep_mean = not (removal.seasonal or removal.takes_mean)
        for field, axis, indices in zip(fields, self.axes, self.indices, strict=True):
            # Each member has a climatology of its own, and needs the years for it.
            for own in np.unique(field.present[usable], axis=1).T:
                if own.any() and not own.all():
                    removal.plan(axis.take(indices[usable][own]))
            field.finish(usable, removal.plan(axis.take(indices[usable])), keep_mean=keep_mean, marks_holes=marks_holes)
        times = self.times(usable)
        if self._is_whole and (gaps := times.gaps):
            shown = "; ".join(gaps if len(gaps) <= 3 else [*gaps[:3], "..."])
            warn(f"The record has {counted(len(gaps), 'gap')} in time ({shown}). No lagged pair spans one.")
        return groups, times


def usable_samples(present: np.ndarray, n_nodes: int) -> np.ndarray:
    """From (variable, time, member): where two of a graph's nodes, which come first, and all the rest hold data."""
    return present[n_nodes:].all(0) & (present[:n_nodes].sum(0) >= min(n_nodes, 2))


def _shared_places(selections: Sequence[SelectedField]) -> tuple[np.ndarray, list[np.ndarray]]:
    first, current = selections[0].time, [item.time for item in selections[1:] if not item.lag]
    dates, *others = shared_times([first, *current])
    remaining = iter(others)
    places = [
        earlier(first, item.time, item.lag)[dates] if item.lag else next(remaining) if index else dates
        for index, item in enumerate(selections)
    ]
    if not (is_covered := np.min(places, axis=0) >= 0).any():
        longest = max(selections, key=lambda item: item.lag)
        raise ValueError(
            f"Lagged by {longest.lag} steps, {longest.time.owner} ({longest.time.span()}) shares no time with the "
            "other variables. Use fewer steps."
        )
    return dates[is_covered], [place[is_covered] for place in places]


def _with_members(selections: Sequence[SelectedField], member_dim: Hashable | None) -> xr.DataArray | None:
    having = [selection.variable for selection in selections if selection.member_dim is not None]
    if member_dim is not None and not having:
        dims = "; ".join(f"{label(item.variable)} has {list(item.variable.dims)}" for item in selections)
        raise ValueError(f"member_dim={member_dim!r} is not a dimension of any variable: {dims}.")
    return having[0] if having else None
