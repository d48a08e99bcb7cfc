"""What is to be read of each variable, and at which shared times and members. This touches coordinates only."""

from __future__ import annotations

import copy
from collections.abc import Collection, Hashable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from xkausal._checks import whole_number
from xkausal.prepare.grid.geography import (
    Geography,
    find_geography,
    horizontal_dims,
    settle_extra_dims,
    unwrapped,
    with_context,
)
from xkausal.prepare.grid.matching import member_order
from xkausal.prepare.grid.regions import (
    RegionCells,
    RegionLike,
    find_region_cells,
    warn_if_partly_covered,
)
from xkausal.prepare.grid.weights import cell_weights
from xkausal.prepare.metadata import grid_mappings
from xkausal.prepare.time.axis import TimeAxis, earlier, regular_steps, shared_times
from xkausal.prepare.time.coordinate import with_time_variables
from xkausal.prepare.time.reading import read_time_axis
from xkausal.prepare.values import Decoder, MissingValues
from xkausal.prepare.variables import declared, first_copy, is_static, label, without_multi_indexes

_DESCRIPTIVE_ATTRS = ("standard_name", "long_name", "units", "axis", "positive")


@dataclass(frozen=True, eq=False)
class Lagged:
    """A variable as it was `steps` earlier: a cause, an effect, a `given` variable, a mediator, a node or `when`.

    It loses the climatology of its own dates, and never reaches into another member. A date is left out where the
    earlier one is missing.

    Parameters
    ----------
    variable : str, DataArray, (variable, region), or a list of them
    steps : int
        Time steps, from 0 up.

    Examples
    --------
    >>> import xkausal
    >>> ds = xkausal.datasets.simulated_enso()
    >>> earlier = xkausal.Lagged(("sossheig", "nino3"), 3)
    >>> ds.kausal.causal_measure(("sosstsst", "nino3"), ("sossheig", "nino4"), given=earlier, time_shifts=1).given
    'sossheig(t-3)'
    """

    variable: Any
    steps: int

    def __post_init__(self) -> None:
        object.__setattr__(self, "steps", whole_number("The steps of Lagged, which count backwards,", self.steps, 0))


def without_lag(subject: Any) -> tuple[Any, int]:
    """What is inside any `Lagged`, and the steps in all."""
    if not isinstance(subject, Lagged):
        return subject, 0
    variable, steps = without_lag(subject.variable)
    return variable, steps + subject.steps


def lagged_name(name: object, steps: int) -> str:
    return f"{name}(t-{steps})" if steps else str(name)


@dataclass(frozen=True)
class Selection:
    variable: xr.DataArray
    time: TimeAxis
    member_dim: Hashable | None
    geography: Geography | None
    cut: RegionCells
    decoder: Decoder
    #: Area weights on the cut grid, with its coordinates. Zero outside the region.
    grid: xr.DataArray
    weighting: str
    #: The CF link to the projection, whose variables are among the grid's coordinates.
    grid_mapping: str = ""
    #: Each time takes the value of this many steps before.
    lag: int = 0

    @classmethod
    def of(
        cls,
        variable: xr.DataArray,
        dataset: xr.Dataset | None,
        region: RegionLike | None,
        *,
        time_dim: Hashable | None = None,
        member_dim: Hashable | None = None,
        feature_dims: Collection[Hashable] = (),
        cell_area: xr.DataArray | None = None,
        missing_values: MissingValues = None,
        averaged: bool = False,
    ) -> Selection:
        """`averaged` says that the cells go into one mean, which changes what is said of other dimensions."""
        mappings = grid_mappings(variable, dataset)
        variable = without_multi_indexes(with_context(with_time_variables(variable, dataset, time_dim), dataset))
        repeated = {
            name: first_copy(coord.variable, member_dim)
            for name, coord in variable.coords.items()
            if coord.ndim > 1 and member_dim in coord.dims and is_static(coord.variable, member_dim)
        }
        variable = variable.assign_coords(repeated)
        time = read_time_axis(variable, dataset, time_dim)
        if variable.size == 0:
            raise ValueError(f"{label(variable)} is empty: its sizes are {dict(variable.sizes)}. Check the selection.")
        geography = find_geography(variable, time.dim)
        if member_dim == time.dim:
            raise ValueError(
                f"member_dim={member_dim!r} is the time dimension of {label(variable)}. Name the members'."
            )
        variable = settle_extra_dims(variable, geography, (time.dim, member_dim, *feature_dims), averaged=averaged)
        decoder = Decoder.of(variable, missing_values)
        cut = find_region_cells(variable, region, geography, time.dim)
        if isinstance(region, str) and geography is not None:
            warn_if_partly_covered(variable, region, geography, cut)
        space = [dim for dim in variable.dims if dim not in (time.dim, member_dim)]
        weights, weighting = cell_weights(variable, geography, time.dim, cell_area if space else None)
        if not set(weights.dims) | set(cut.inside.dims) <= set(space):
            raise ValueError(
                f"The grid, region or cell area of {label(variable)} changes along {member_dim!r}. All members "
                "must share one."
            )
        sizes = {dim: len(cut.indices[dim]) if dim in cut.indices else variable.sizes[dim] for dim in space}
        weights = (cut.take(weights) * cut.inside).set_dims(sizes)
        if not weights.any():
            raise ValueError(
                f"The cell area {weighting!r} is zero or missing in every selected cell of {label(variable)}."
            )
        beyond = [name for name, coord in variable.coords.items() if not coord.dims or set(coord.dims) - set(space)]
        coords = cut.take(variable.coords.to_dataset().drop_vars(beyond))
        if geography is not None:
            for name, values in ((geography.lat_name, geography.lat), (geography.lon_name, geography.lon)):
                if name not in coords.coords:
                    coords.coords[name] = cut.take(values)
        coords = coords.compute().drop_encoding()
        for coord in coords.variables.values():
            coord.attrs = {key: value for key, value in coord.attrs.items() if key in _DESCRIPTIVE_ATTRS}
        grid = xr.DataArray(weights, coords=coords.coords).assign_coords(mappings if space else {})
        mapping = declared(variable, "grid_mapping") if mappings and space else ""
        member_dim = member_dim if member_dim in variable.dims else None
        return cls(variable, time, member_dim, geography, cut, decoder, grid, weighting, mapping)

    @property
    def name(self) -> str:
        """As a result records it."""
        return lagged_name("unnamed" if self.variable.name is None else self.variable.name, self.lag)

    @property
    def has_components(self) -> bool:
        """Whether it is several series, such as principal components, and not a field with an area mean."""
        return self.grid.size > 1 and not horizontal_dims(self.variable, self.geography) & set(self.grid.dims)

    @property
    def cells(self) -> np.ndarray:
        """The flat places on the cut grid that lie in the region."""
        return np.flatnonzero(self.cut.inside.set_dims(self.grid.sizes).values)

    def on_grid(self, values: xr.Variable) -> np.ndarray:
        """A variable of the uncut grid, for every place of the cut one."""
        return self.cut.take(values).set_dims(self.grid.sizes).values


def circles_the_globe(selection: Selection, cells: np.ndarray) -> bool:
    """Whether the last column of the `image_layout` lies next to the first."""
    geography = selection.geography
    if geography is None or not geography.dims:
        return False
    around = np.unique(selection.on_grid(geography.lon).ravel()[cells].round(4) % 360)
    holes = np.diff(around, prepend=around[-1] - 360)
    # On a curvilinear grid the cells' longitudes differ from row to row, so the columns set the spacing.
    return len(around) > 2 and bool(holes.max() < 1.5 * 360 / image_layout(selection, cells)[0][2])


def image_layout(selection: Selection, cells: np.ndarray) -> tuple[tuple[int, int, int], np.ndarray]:
    """A (channel, row, column) shape and each cell's flat place in it, the same however the file is ordered."""
    grid, geography = selection.grid, selection.geography
    places = dict(zip(grid.dims, np.unravel_index(cells, grid.shape) if grid.ndim else (), strict=True))
    ranks = {
        dim: np.argsort(grid.indexes[dim].argsort())[index] if dim in grid.indexes else index
        for dim, index in places.items()
    }
    others = sorted(grid.dims, key=str)
    if geography is not None and geography.dims:
        lat, lon = (selection.on_grid(values).ravel()[cells] for values in (geography.lat, geography.lon))
        lat, lon = lat.round(4), unwrapped(lon).round(4)
        others = [dim for dim in others if dim not in geography.dims]
        plane = _map_axes(lat, lon, [places[dim] for dim in geography.dims], geography.is_regular)
    else:
        n_plane = 2 if len(others) >= 2 else 0
        plane = [ranks[dim] for dim in others[len(others) - n_plane :]] or [np.zeros_like(cells)] * 2
        others = others[: len(others) - n_plane]
    channel = np.zeros_like(cells)
    for dim in others:
        channel = channel * grid.sizes[dim] + ranks[dim]
    axes = [np.unique(index, return_inverse=True)[1] for index in (channel, *plane)]
    channels, rows, columns = (int(index.max()) + 1 for index in axes)
    return (channels, rows, columns), np.ravel_multi_index(axes, (channels, rows, columns))


def _map_axes(lat: np.ndarray, lon: np.ndarray, places: Sequence[np.ndarray], regular: bool) -> list[np.ndarray]:
    """Values that order the cells into rows, south to north, and columns, west to east."""
    fills_a_grid = len(np.unique(lat)) * len(np.unique(lon)) <= 4 * len(lat)
    n_sites = len(np.unique(np.column_stack(places), axis=0))
    if regular or (fills_a_grid and len(np.unique(lat + 1j * lon)) == n_sites):
        return [lat, lon]
    if len(places) == 2:
        slopes = np.linalg.lstsq(
            np.column_stack([*places, np.ones(len(lat))]), np.column_stack([lat, lon]), rcond=None
        )[0]
        row = int(np.abs(slopes[1, 0] * slopes[0, 1]) > np.abs(slopes[0, 0] * slopes[1, 1]))
        return [places[row] * (np.sign(slopes[row, 0]) or 1), places[1 - row] * (np.sign(slopes[1 - row, 1]) or 1)]
    # Stations have no neighbours to convolve, so they form one row, west to east.
    return [np.zeros(len(lat)), np.unique(np.column_stack([lon, lat, *places]), axis=0, return_inverse=True)[1].ravel()]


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

    def keeping(self, places: Sequence[int]) -> Aligner:
        """These of its variables, which are one field each and start with the first, on the same times."""
        twin = copy.copy(self)
        for name in ("groups", "selections", "axes", "indices", "members"):
            setattr(twin, name, [getattr(self, name)[place] for place in places])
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
