"""Read a selection once, into memory or, if it is large, into a temporary file."""

import functools
import itertools
import math
import tempfile
import weakref
from abc import ABC, abstractmethod
from collections.abc import Hashable, Iterator, Sequence
from typing import Any

import dask
import numpy as np
import xarray as xr
from dask.utils import parse_bytes

from xkausal._runtime.blocks import Blocks
from xkausal._runtime.progress import Advance
from xkausal.prepare.grid.region_cells import as_indexers
from xkausal.prepare.read.selection import SelectedField

_MAX_RUNS = 8
#: Work on a block takes several copies of it, and a field is on disk because memory is short.
_MOST_CELLS_ON_DISK = 2048


def memory_budget() -> int:
    """The most bytes of one field to hold in memory."""
    return parse_bytes(dask.config.get("xkausal.field-memory", "256MiB"))


def working_dtype(shape: Sequence[int], source_dtype: np.dtype) -> np.dtype:
    """A field too large for memory keeps the precision of its source."""
    return np.result_type(source_dtype, np.float64 if 8 * math.prod(shape) <= memory_budget() else np.float32)


class Store(ABC):
    """A (time, member, cell) array that is worked on one block of cells at a time."""

    #: The cells of each block.
    spans: list[slice]

    @property
    @abstractmethod
    def blocks(self) -> Blocks: ...

    @abstractmethod
    def update(self, pairs: Blocks) -> Iterator[Any]:
        """Each pair is a block's new values, which may have fewer times, and a report. Yields the reports.

        The update is complete once they have all been taken.
        """


class LocalStore(Store):
    """On disk, each block is one run of bytes."""

    def __init__(self, shape: tuple[int, int, int], source_dtype: np.dtype) -> None:
        self.shape = shape
        self._memory = np.empty(shape) if 8 * math.prod(shape) <= memory_budget() else None
        self._dtype = working_dtype(shape, source_dtype)
        if self._memory is None:
            self._file = tempfile.TemporaryFile(prefix="xkausal-")  # noqa: SIM115
            weakref.finalize(self, self._file.close)
        size = max(1, min(memory_budget() // 8, 2**24) // (8 * shape[0] * shape[1]))
        size = size if self._memory is not None else min(size, _MOST_CELLS_ON_DISK)
        self.spans = [slice(start, min(start + size, shape[2])) for start in range(0, shape[2], size)]
        self._n_times = shape[0]

    @property
    def blocks(self) -> Blocks:
        return Blocks.of(functools.partial(self.read, span, slice(self._n_times)) for span in self.spans)

    def update(self, pairs: Blocks) -> Iterator[Any]:
        for span, (values, report) in zip(self.spans, pairs, strict=True):
            self.write(values, span)
            self._n_times = len(values)
            yield report

    def _seek(self, block: slice, time: int = 0) -> None:
        n_times, n_members, _ = self.shape
        place = n_members * (n_times * block.start + time * (block.stop - block.start))
        self._file.seek(place * self._dtype.itemsize)

    def read(self, block: slice, times: slice = slice(None)) -> np.ndarray:
        if self._memory is not None:
            return self._memory[times, :, block]
        start, stop, _ = times.indices(self.shape[0])
        values = np.zeros((stop - start, self.shape[1], block.stop - block.start), self._dtype)
        self._seek(block, start)
        self._file.readinto(values.data)
        return values

    def write(self, values: np.ndarray, cells: slice, first_time: int = 0) -> None:
        times = slice(first_time, first_time + len(values))
        if self._memory is not None:
            self._memory[times, :, cells] = values
            return
        for block in self.spans:
            start, stop = max(block.start, cells.start), min(block.stop, cells.stop)
            if start < stop:
                part = values[..., start - cells.start : stop - cells.start]
                if stop - start < block.stop - block.start:
                    whole = self.read(block, times)
                    whole[..., start - block.start : stop - block.start] = part
                    part = whole
                self._seek(block, first_time)
                self._file.write(np.ascontiguousarray(part, self._dtype).data)


def _spans(chunks: Sequence[int], limit: int) -> Iterator[slice]:
    """Whole chunks, as many at a time as stay within `limit`."""
    start = stop = 0
    for size in chunks:
        if stop > start and stop + size - start > limit:
            yield slice(start, stop)
            start = stop
        stop += size
    yield slice(start, stop)


def _read_unchunked(variable: xr.Variable, indices: dict[Hashable, np.ndarray]) -> np.ndarray:
    """By slices only: given a list of indices, netCDF reads the file once for each."""
    for dim, index in indices.items():
        runs = np.split(index, np.flatnonzero(np.diff(index) != 1) + 1)
        axis = variable.get_axis_num(dim)
        if len(runs) > _MAX_RUNS:
            whole = _read_unchunked(variable, {**indices, dim: np.arange(index.min(), index.max() + 1)})
            return whole.take(index - index.min(), axis)
        if len(runs) > 1:
            return np.concatenate([_read_unchunked(variable, {**indices, dim: run}) for run in runs], axis)
    return variable.isel(as_indexers(indices)).values


def wanted_indices(
    selection: SelectedField, times: np.ndarray, members: np.ndarray | None
) -> dict[Hashable, np.ndarray]:
    """In the order of a store's axes: time, member, and then the grid's."""
    grid = {dim: selection.cut.indices.get(dim, np.arange(size)) for dim, size in selection.grid.sizes.items()}
    return {selection.time.dim: times, **({} if members is None else {selection.member_dim: members}), **grid}


def read_selection(
    selection: SelectedField, times: np.ndarray, members: np.ndarray | None, advance: Advance
) -> LocalStore:
    """`times` must ascend. Each chunk of the source is read once."""
    variable, grid, cells = selection.variable.variable, selection.grid, selection.cells
    time_dim, indices = selection.time.dim, wanted_indices(selection, times, members)
    n_members = 1 if members is None else len(members)
    store = LocalStore((len(times), n_members, len(cells)), variable.dtype)

    lazy = None if variable.chunks is None else variable.isel(as_indexers(indices))
    limit = memory_budget() // 4 // variable.dtype.itemsize // n_members
    time_chunks = (1,) * len(times) if lazy is None else lazy.chunksizes[time_dim]
    slabs, slab_size = [slice(None)], grid.size
    if grid.ndim:
        slab_size = grid.size // grid.shape[0]
        row_chunks = grid.shape[:1] if lazy is None else lazy.chunksizes[grid.dims[0]]
        slabs = list(_spans(row_chunks, limit // (max(time_chunks) * slab_size)))
    widest = max((slab.stop or 1) - (slab.start or 0) for slab in slabs) * slab_size
    pieces = list(itertools.product(slabs, _spans(time_chunks, limit // widest)))
    order = [variable.dims.index(dim) for dim in indices]
    for slab, period in pieces:
        window = {time_dim: period, **dict.fromkeys(grid.dims[:1], slab)}
        if lazy is None:
            values = _read_unchunked(variable, {dim: i[window.get(dim, slice(None))] for dim, i in indices.items()})
        else:
            values = lazy.isel(window).values
        values = values.transpose(order).reshape(period.stop - period.start, n_members, -1)
        offset = (slab.start or 0) * slab_size
        first, last = np.searchsorted(cells, [offset, offset + values.shape[-1]]).tolist()
        if last - first < values.shape[-1]:
            values = values[..., cells[first:last] - offset]
        store.write(values, slice(first, last), period.start)
        advance(1 / len(pieces))
    return store
