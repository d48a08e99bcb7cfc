"""One variable's usable cells, with missing values settled and the cycle removed."""

import itertools
from collections.abc import Hashable, Sequence
from functools import cached_property, partial
from typing import Any

import numpy as np
import xarray as xr

from xkausal._checks import warn
from xkausal._runtime.cluster import active_client
from xkausal._runtime.progress import Advance
from xkausal.prepare.grid.axes import label
from xkausal.prepare.grid.regions import western_edge
from xkausal.prepare.read import blocks
from xkausal.prepare.read.baseline import Baseline
from xkausal.prepare.read.cluster_store import ClusterStore
from xkausal.prepare.read.packing import ANY
from xkausal.prepare.read.selection import SelectedField
from xkausal.prepare.read.store import CellStore, read_selection
from xkausal.prepare.time.cycle import Cycle

# This many series are no larger than the EOFs of a field, so they come to the client as they are.
_FEW_CELLS = 10
_RAW_CELLS = 6


class CleanedField:
    """Reading finds the usable cells and steps. `finish` then takes the steps that all fields share."""

    #: What `finish` removed, on the flat grid, if its cycle `is_kept`.
    baseline: Baseline

    def __init__(
        self,
        selection: SelectedField,
        times: np.ndarray,
        members: np.ndarray | None,
        n_members: int,
        max_missing: float,
        advance: Advance,
    ) -> None:
        self.selection, self.n_members = selection, n_members
        self.name = label(selection.variable)
        client = active_client() if selection.variable.chunks and len(selection.cells) > _FEW_CELLS else None
        self.store: CellStore | ClusterStore = (
            read_selection(selection, np.sort(times), members, advance)
            if client is None
            else ClusterStore(client, selection, np.sort(times), members)
        )
        #: Where each shared time, oldest first, lies in the store.
        self._times = np.searchsorted(np.sort(times), times)
        self._survey(max_missing)
        advance(0 if client is None else 1)

    def _decode(self) -> Sequence[blocks.Survey]:
        """What is missing is settled for all blocks together. Most fields need no second pass to mask it."""
        storage, nothing = self.selection.storage, [None] * len(self.store.blocks)
        surveys, tallies = zip(*self.store.transform(blocks.survey, nothing, storage), strict=True)
        self.settled = settled = storage.settle(tallies)
        return self.store.transform(blocks.mask, nothing, settled) if settled.fills or settled.valid != ANY else surveys

    def _survey(self, max_missing: float) -> None:
        store, surveys = self.store, self._decode()
        n_present, changing = (np.concatenate([item[part] for item in surveys], axis=-1) for part in (0, 1))
        has_data = np.any([item.has_data for item in surveys], axis=0)

        where = f"{self.name} in the selected region ({self.selection.cut.description})"
        if not n_present.any():
            raise ValueError(f"All values of {where} are missing. Choose a region and a period that hold data.")
        if not has_data.any(0).all():
            if has_data.any():
                empty = np.flatnonzero(~has_data.any(0)).tolist()
                raise ValueError(f"{where} is all missing or constant in the members at positions {empty}. Drop them.")
            raise ValueError(
                f"{where} is constant in time, so it has nothing to analyse. Choose another variable or region."
            )
        if changing.sum() > 1 and n_present[:, changing].sum() <= 1.1 * has_data.sum():
            dims = list(self.selection.grid.dims)
            warn(
                f"The entries of {self.name} along {dims} hold different times, and a cell that is often missing is "
                f"dropped. If they are parts of one record, join them with .mean({dims}). Otherwise select one."
            )
        has_area = self.selection.grid.values.ravel()[self.selection.cells] > 0
        if n_lost := int((changing & ~has_area).sum()):
            warn(
                f"{n_lost} cells of {where} hold data but have no area in {self.selection.weighting!r}, and are left "
                "out. Pass the area of this variable's own grid as cell_area=."
            )
        missing_share = (1 - n_present / has_data.sum(0)[:, None]).max(0)
        self._keep = changing & has_area & (missing_share <= max_missing + 1e-12)
        self.n_constant = int((n_present.any(0) & ~changing).sum())
        self.n_sparse = int((changing & ~self._keep).sum())
        if not self._keep.any():
            raise ValueError(
                f"Every cell of {where} is missing in at least {missing_share[changing].min():.0%} of the time "
                f"steps, and max_missing={max_missing:g} drops them all. Raise max_missing."
            )
        if (missing_share[self._keep] > 0).any():
            counts = store.total(blocks.count_present, [self._keep[block] for block in store.blocks])
            has_data = 2 * counts >= self._keep.sum()
        self.usable_times = has_data[self._times].all(1)
        if n_partial := int((has_data.any(1) & ~has_data.all(1)).sum()):
            short = np.flatnonzero((has_data.any(1, keepdims=True) & ~has_data).any(0)).tolist()
            warn(
                f"The members of {self.name} at positions {short} lack {n_partial} time steps that others have. Those "
                "steps are left out of every member. Drop the short members to keep them."
            )

    def finish(self, shared: np.ndarray, cycle: Cycle, *, keep_mean: bool, marks_holes: bool) -> None:
        """Keep the `shared` times, remove `cycle`, and fill what is missing. `observed` needs the holes marked."""
        store, self._times = self.store, self._times[shared]
        kept, wanted = np.flatnonzero(self._keep), np.zeros_like(self._keep)
        wanted[kept[((np.arange(_RAW_CELLS) + 0.5) * len(kept) / _RAW_CELLS).astype(int)]] = True
        picked = store.each(blocks.pick, [wanted[block] for block in store.blocks])
        #: A few cells from across the field, (time, member, cell), with their cycle and their holes.
        self.raw = np.concatenate(list(picked), axis=-1)[self._times]
        if caution := cycle.caution(self.raw.reshape(len(self.raw), -1), self.name, "anomalies"):
            warn(caution)
        settings = (self._times, cycle, self.selection.storage.precision, keep_mean, marks_holes)
        self.cycle, receive = cycle, partial(self._keep_baseline, self.selection.cells)
        own = [self._keep[block] for block in store.blocks]
        removals = store.transform(blocks.remove_cycle, own, *settings, receive=receive)
        variance, alive = (np.concatenate([item[part] for item in removals]) for part in (0, 1))
        self._holes, self.n_filled = [item.holes for item in removals], sum(item.n_filled for item in removals)
        self.n_constant += int((self._keep & ~alive).sum())
        self._keep = self._keep & alive
        if not self._keep.any():
            raise ValueError(
                f"{self.name} is constant once its seasonal cycle and trend are removed, so it has nothing to "
                "analyse. Pass anomalies=False and detrend=False to keep them."
            )
        #: The flat places of the usable cells on the cut grid.
        self.cells = self.selection.cells[self._keep]
        weights = self.selection.grid.values.ravel()[self.cells]
        self.weights = weights / weights.sum()
        self.variance = float(self.weights @ variance[self._keep])
        #: How many usable cells each block of the store holds, and what a function of the block needs to find them.
        self.counts = [int(self._keep[block].sum()) for block in store.blocks]
        self.views = store.place(self._views())

    def _views(self) -> list[blocks.View]:
        shares = zip(self.store.blocks, np.split(self.weights, np.cumsum(self.counts)[:-1]), strict=True)
        return [blocks.View(self._keep[block], share, self.n_members) for block, share in shares]

    def combined(self, matrix: Any, rows: np.ndarray | slice = slice(None)) -> np.ndarray:
        """These rows, less each cell's mean, times a dense or sparse (usable cell, column) matrix."""
        edges = itertools.pairwise(itertools.accumulate(self.counts, initial=0))
        own = [(view, matrix[start:stop]) for view, (start, stop) in zip(self._views(), edges, strict=True)]
        return self.store.total(blocks.combined, self.store.place(own), rows)

    def remove_from_each_member(self, terms: np.ndarray) -> None:
        """The fit of (time, term) values, after `finish`."""
        self.store.transform(blocks.remove_from_each_member, [None] * len(self.store.blocks), np.linalg.qr(terms)[0])
        vars(self).pop("area_mean", None)

    def _keep_baseline(self, places: np.ndarray, block: slice, removal: blocks.Removal) -> blocks.Removal:
        """Each block's goes straight to its place, so that a large field's is never held twice."""
        if removal.baseline is None:
            return removal
        if not block.start:
            size = self.selection.grid.size
            self.baseline = Baseline(*(np.full((*p.shape[:-1], size), np.nan, p.dtype) for p in removal.baseline))
        for whole, part in zip(self.baseline, removal.baseline, strict=True):
            whole[..., places[block]] = part
        return removal._replace(baseline=None)

    def share_baseline(self) -> None:
        """Measure every member from the mean of their baselines, after `finish`."""
        places = self.selection.cells
        own = [Baseline(*(part[..., places[block]] for part in self.baseline)) for block in self.store.blocks]
        self.store.transform(blocks.share_baseline, own, self.cycle.slots, self.years)
        self.baseline = Baseline(*(part.mean(-2, keepdims=True) for part in self.baseline))
        vars(self).pop("area_mean", None)

    @property
    def years(self) -> np.ndarray:
        """Each time's distance from the middle of the base period, or 0 where no trend is removed."""
        return np.zeros(len(self._times)) if self.cycle.elapsed is None else self.cycle.from_centre

    def area_baseline(self) -> np.ndarray:
        """The area mean of the climatology and trend that were removed, (time, member)."""
        mean = Baseline(*(np.nan_to_num(part[..., self.cells]) @ self.weights for part in self.baseline))
        return mean.at(self.cycle.slots, self.years, 0 * self.years)

    @cached_property
    def area_mean(self) -> np.ndarray:
        return self.store.total(blocks.area_sum, self.views)

    def spreads(self, rows: np.ndarray | slice = slice(None)) -> np.ndarray:
        """Each usable cell's standard deviation."""
        return np.concatenate(list(self.store.each(blocks.spread, self.views, rows)))

    def matrix(self) -> np.ndarray:
        """Every usable (row, cell) value, in this process."""
        return np.concatenate(list(self.store.each(blocks.usable, self.views)), axis=1, dtype=float)

    def observed(self) -> np.ndarray:
        """`matrix`, with NaN again where a value was filled in."""
        holes = np.unpackbits(np.concatenate(self._holes, axis=-1), axis=0, count=len(self._times))
        return np.where(
            blocks.usable(holes, blocks.View(self._keep, self.weights, self.n_members)), np.nan, self.matrix()
        )

    def to_grid(self, values: np.ndarray, dims: Sequence[Hashable]) -> xr.DataArray:
        """Put (..., cell) values back on the grid, with NaN on land."""
        grid = self.selection.grid
        full = np.full((*values.shape[:-1], grid.size), np.nan)
        full[..., self.cells] = values
        attrs = {"grid_mapping": self.selection.grid_mapping} if self.selection.grid_mapping else {}
        full = full.reshape((*values.shape[:-1], *grid.shape))
        return xr.DataArray(full, grid.coords, (*dims, *grid.dims), attrs=attrs)

    @property
    def circles_the_globe(self) -> bool:
        """Whether the last column of the `image` lies next to the first."""
        geography = self.selection.geography
        if geography is None or not geography.dims:
            return False
        around = np.unique(self.selection.on_grid(geography.lon).ravel()[self.cells].round(4) % 360)
        holes = np.diff(around, prepend=around[-1] - 360)
        # On a curvilinear grid the cells' longitudes differ from row to row, so the columns set the spacing.
        return len(around) > 2 and bool(holes.max() < 1.5 * 360 / self.image()[0][2])

    def image(self) -> tuple[tuple[int, int, int], np.ndarray]:
        """A (channel, row, column) shape and each cell's flat place in it, the same however the file is ordered."""
        grid, geography = self.selection.grid, self.selection.geography
        places = dict(zip(grid.dims, np.unravel_index(self.cells, grid.shape) if grid.ndim else (), strict=True))
        ranks = {
            dim: np.argsort(grid.indexes[dim].argsort())[index] if dim in grid.indexes else index
            for dim, index in places.items()
        }
        others = sorted(grid.dims, key=str)
        if geography is not None and geography.dims:
            lat, lon = (self.selection.on_grid(values).ravel()[self.cells] for values in (geography.lat, geography.lon))
            lat, lon = lat.round(4), ((lon % 360 - western_edge(lon)) % 360).round(4)
            others = [dim for dim in others if dim not in geography.dims]
            plane = _map_axes(lat, lon, [places[dim] for dim in geography.dims], geography.is_regular)
        else:
            n_plane = 2 if len(others) >= 2 else 0
            plane = [ranks[dim] for dim in others[len(others) - n_plane :]] or [np.zeros_like(self.cells)] * 2
            others = others[: len(others) - n_plane]
        channel = np.zeros_like(self.cells)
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
