"""Line several variables up in time and across members."""

from __future__ import annotations

import copy
from collections.abc import Hashable, Sequence

import numpy as np
import xarray as xr

from xkausal.prepare.grid.matching import member_order
from xkausal.prepare.selection import Selection
from xkausal.prepare.time.axis import TimeAxis, earlier, regular_steps, shared_times
from xkausal.prepare.variables import label


class Aligner:
    """The times and members that a set of selections share. This touches coordinates only."""

    def __init__(self, groups: Sequence[Sequence[Selection]], member_dim: Hashable | None) -> None:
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
        self.is_whole = True

    @property
    def is_lazy(self) -> bool:
        return any(selection.variable.chunks is not None for selection in self.selections)

    def only(self, kept: np.ndarray) -> Aligner:
        """These of the shared times. The gaps that they leave get no warning."""
        twin = copy.copy(self)
        twin.dates, twin.indices, twin.is_whole = self.dates[kept], [index[kept] for index in self.indices], False
        return twin

    def times(self, usable: np.ndarray | slice = slice(None)) -> TimeAxis:
        dates, *indices = (index[usable] for index in (self.dates, *self.indices))
        return self.axes[0].take(dates, regular_steps([self.axes[0], *self.axes], [dates, *indices]))


def _shared_places(selections: Sequence[Selection]) -> tuple[np.ndarray, list[np.ndarray]]:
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


def _with_members(selections: Sequence[Selection], member_dim: Hashable | None) -> xr.DataArray | None:
    having = [selection.variable for selection in selections if selection.member_dim is not None]
    if member_dim is not None and not having:
        dims = "; ".join(f"{label(item.variable)} has {list(item.variable.dims)}" for item in selections)
        raise ValueError(f"member_dim={member_dim!r} is not a dimension of any variable: {dims}.")
    return having[0] if having else None
