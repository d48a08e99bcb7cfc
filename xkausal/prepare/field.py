"""One variable's usable cells, with missing values settled and the cycle removed."""

import itertools
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr

from xkausal._checks import warn
from xkausal._runtime.blocks import Blocks
from xkausal._runtime.progress import Advance
from xkausal.prepare import cleaning
from xkausal.prepare.cleaning import Baseline
from xkausal.prepare.packing import ANY
from xkausal.prepare.selection import Selection
from xkausal.prepare.store import read_blocks
from xkausal.prepare.time.cycle import Cycle
from xkausal.prepare.variables import label

_RAW_CELLS = 6


class Field:
    """Reading finds the usable cells and steps. `finish` then takes the steps that all fields share."""

    #: What `finish` removed, on the flat grid, if its cycle `is_kept`.
    baseline: Baseline

    def __init__(
        self,
        selection: Selection,
        times: np.ndarray,
        members: np.ndarray | None,
        n_members: int,
        max_missing: float,
        advance: Advance,
    ) -> None:
        self.selection, self.n_members = selection, n_members
        self.name = label(selection.variable)
        self._blocks, self._spans, self._dtype = read_blocks(selection, np.sort(times), members, advance)
        #: Where each shared time, oldest first, lies in the blocks.
        self._times = np.searchsorted(np.sort(times), times)
        self._survey(max_missing)
        advance(0 if self._blocks.client is None else 1)

    def _by_block(self, values: np.ndarray) -> list[np.ndarray]:
        return [values[..., span] for span in self._spans]

    def _update(self, function: Callable[..., Any], *shared: Any, own: Sequence[Any] | None = None) -> list[Any]:
        vars(self).pop("area_mean", None)
        return list(self._blocks.map(function, *shared, own=own).update(self._dtype))

    def _decode(self) -> Sequence[cleaning.Survey]:
        """What is missing is settled for all blocks together. Most fields need no second pass to mask it."""
        decoder = self.selection.decoder
        surveys, tallies = zip(*self._update(cleaning.survey, decoder), strict=True)
        self.settled = settled = decoder.settle(tallies)
        return self._update(cleaning.mask, settled) if settled.fills or settled.valid != ANY else surveys

    def _survey(self, max_missing: float) -> None:
        surveys = self._decode()
        n_present = np.hstack([item.n_present for item in surveys])
        changing = np.hstack([item.changing for item in surveys])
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
            counts = self._blocks.map(cleaning.count_present, own=self._by_block(self._keep)).total()
            has_data = 2 * counts >= self._keep.sum()
        #: (time, member): where most cells hold data. A variable without members has one.
        self.present = has_data[self._times]

    def finish(self, shared: np.ndarray, cycle: Cycle, *, keep_mean: bool, marks_holes: bool) -> None:
        """Keep the `shared` times, remove `cycle`, and fill what is missing. `observed` needs the holes marked."""
        self._times, self.present = self._times[shared], self.present[shared]
        kept, wanted = np.flatnonzero(self._keep), np.zeros_like(self._keep)
        wanted[kept[((np.arange(_RAW_CELLS) + 0.5) * len(kept) / _RAW_CELLS).astype(int)]] = True
        picked = self._blocks.map(cleaning.pick, own=self._by_block(wanted))
        #: A few cells from across the field, (time, member, cell), with their cycle and their holes.
        self.raw = np.concatenate(list(picked), axis=-1)[self._times]
        if caution := cycle.caution(self.raw.reshape(len(self.raw), -1), self.name, "anomalies"):
            warn(caution)
        settings = (self._times, cycle, self.selection.decoder.precision, keep_mean, marks_holes)
        reports = self._blocks.map(cleaning.remove_cycle, *settings, own=self._by_block(self._keep)).update(self._dtype)
        self.cycle, places = cycle, self._by_block(self.selection.cells)
        removals = [self._keep_baseline(*pair) for pair in zip(reports, places, strict=True)]
        variance, alive = np.hstack([item.variance for item in removals]), np.hstack([item.alive for item in removals])
        self._holes = [item.holes for item in removals if item.holes is not None]
        self.n_filled = sum(item.n_filled for item in removals)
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
        #: The usable cells of each block, as places among all the usable ones.
        counts = [int(keep.sum()) for keep in self._by_block(self._keep)]
        self.spans = [slice(*ends) for ends in itertools.pairwise(itertools.accumulate(counts, initial=0))]
        views = zip(self._by_block(self._keep), self.spans, strict=True)
        self._views = self._blocks.place([cleaning.View(k, self.weights[s], self.n_members) for k, s in views])

    @property
    def blocks(self) -> Blocks:
        """The usable (row, cell) values, after `finish`."""
        return self._blocks.map(cleaning.usable, own=self._views)

    def weighted(self, rows: slice, factor: float) -> Blocks:
        return self._blocks.map(cleaning.weighted, rows, factor, own=self._views)

    def combined(self, matrix: Any, rows: np.ndarray | slice = slice(None)) -> np.ndarray:
        """These rows, less each cell's mean, times a dense or sparse (usable cell, column) matrix."""
        own = self.blocks.place([matrix[span] for span in self.spans])
        return self.blocks.map(cleaning.combined, rows, own=own).total()

    def remove_from_each_member(self, terms: np.ndarray) -> None:
        """The fit of (time, term) values, after `finish`."""
        self._update(cleaning.remove_from_each_member, np.linalg.qr(terms)[0])

    def fill_absent(self) -> None:
        """The times and members that are not `present`, after `finish`."""
        if not self.present.all():
            self._update(cleaning.carry_forward, self.present)

    def _keep_baseline(self, removal: cleaning.Removal, places: np.ndarray) -> cleaning.Removal:
        """Each block's goes straight to its places, so that a large field's is never held twice."""
        if removal.baseline is None:
            return removal
        if not hasattr(self, "baseline"):
            size = self.selection.grid.size
            self.baseline = Baseline(*(np.full((*p.shape[:-1], size), np.nan, p.dtype) for p in removal.baseline))
        for whole, part in zip(self.baseline, removal.baseline, strict=True):
            whole[..., places] = part
        return removal._replace(baseline=None)

    def share_baseline(self) -> None:
        """Measure every member from the mean of their baselines, after `finish`."""
        places = self._by_block(self.selection.cells)
        own = [Baseline(*(part[..., cells] for part in self.baseline)) for cells in places]
        self._update(cleaning.share_baseline, self.cycle.slots, self.years, own=own)
        self.baseline = Baseline(*(part.mean(-2, keepdims=True) for part in self.baseline))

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
        return self._blocks.map(cleaning.area_sum, own=self._views).total()

    def spreads(self, rows: np.ndarray | slice = slice(None)) -> np.ndarray:
        """Each usable cell's standard deviation."""
        return np.concatenate(list(self.blocks.map(cleaning.spread, rows)))

    def matrix(self) -> np.ndarray:
        """Every usable (row, cell) value, in this process."""
        return np.concatenate(list(self.blocks), axis=1, dtype=float)

    def observed(self) -> np.ndarray:
        """`matrix`, with NaN again where a value was filled in."""
        holes = np.unpackbits(np.concatenate(self._holes, axis=-1), axis=0, count=len(self._times))
        return np.where(
            cleaning.usable(holes, cleaning.View(self._keep, self.weights, self.n_members)), np.nan, self.matrix()
        )

    @property
    def units(self) -> dict[str, str]:
        """As an attribute, if it has any."""
        units = str(self.selection.variable.attrs.get("units", "")).strip()
        return {"units": units} if units else {}

    def to_grid(self, values: np.ndarray, dims: Sequence[Hashable]) -> xr.DataArray:
        """Put (..., cell) values back on the grid, with NaN on land."""
        grid = self.selection.grid
        full = np.full((*values.shape[:-1], grid.size), np.nan)
        full[..., self.cells] = values
        attrs = {"grid_mapping": self.selection.grid_mapping} if self.selection.grid_mapping else {}
        full = full.reshape((*values.shape[:-1], *grid.shape))
        return xr.DataArray(full, grid.coords, (*dims, *grid.dims), attrs=attrs)


@dataclass(frozen=True)
class FieldGroup:
    """One or more fields that act as one cause, effect or given variable."""

    fields: Sequence[Field]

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
