"""Read a selection once: into memory, into a temporary file if it is large, or onto the workers of a dask cluster.

A store is a (time, member, cell) array that is worked on one block of cells at a time. `spans` gives their cells.
"""

import functools
import itertools
import math
import operator
import tempfile
import weakref
from collections.abc import Hashable, Iterator, Sequence
from typing import Any

import dask
import numpy as np
import xarray as xr
from dask.utils import parse_bytes

from xkausal._runtime.blocks import Blocks
from xkausal._runtime.progress import Advance
from xkausal._runtime.tasks import fetch, persist, share, task
from xkausal.prepare.grid.regions import as_indexers
from xkausal.prepare.selection import SelectedField

_MAX_RUNS = 8
#: Work on a block takes several copies of it, and a field is on disk because memory is short.
_MOST_CELLS_ON_DISK = 2048
_CLUSTER_BLOCK_VALUES = 2**22


def memory_budget() -> int:
    """The most bytes of one field to hold in memory."""
    return parse_bytes(dask.config.get("xkausal.field-memory", "256MiB"))


def _working_dtype(shape: Sequence[int], source_dtype: np.dtype) -> np.dtype:
    """A field too large for memory keeps the precision of its source."""
    return np.result_type(source_dtype, np.float64 if 8 * math.prod(shape) <= memory_budget() else np.float32)


class LocalStore:
    """On disk, each block is one run of bytes."""

    def __init__(self, shape: tuple[int, int, int], source_dtype: np.dtype) -> None:
        self.shape = shape
        self._memory = np.empty(shape) if 8 * math.prod(shape) <= memory_budget() else None
        self._dtype = _working_dtype(shape, source_dtype)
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
        """Write each block's new values, which may have fewer times, and yield the report that is paired with them."""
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


def _wanted_indices(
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
    time_dim, indices = selection.time.dim, _wanted_indices(selection, times, members)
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


def _inside(values: np.ndarray, is_inside: np.ndarray) -> np.ndarray:
    return values if is_inside.all() else values.compress(is_inside, axis=-1)


def _values(pair: tuple[np.ndarray, Any], dtype: str) -> np.ndarray:
    return pair[0].astype(dtype, copy=False)


class ClusterStore:
    """Every block stays a node of a graph that starts at the source, so a lost worker's blocks are made again."""

    def __init__(self, client: Any, selection: SelectedField, times: np.ndarray, members: np.ndarray | None) -> None:
        indices, cells = _wanted_indices(selection, times, members), selection.cells
        lazy = selection.variable.variable.isel(as_indexers(indices)).transpose(*indices).data
        lazy = lazy if members is not None else lazy[:, None]
        size = max(1, _CLUSTER_BLOCK_VALUES // (lazy.shape[0] * lazy.shape[1]))
        lazy = lazy.reshape(*lazy.shape[:2], -1).rechunk((-1, -1, size))
        self._client, self._dtype = client, _working_dtype((*lazy.shape[:2], len(cells)), lazy.dtype).str
        is_inside, self.spans, self._parts = np.zeros(lazy.shape[2], dtype=bool), [], []
        is_inside[cells] = True
        for start, part in zip(range(0, lazy.shape[2], size), lazy.to_delayed().ravel(), strict=True):
            first, last = np.searchsorted(cells, [start, start + size]).tolist()
            if first < last:
                self.spans.append(slice(first, last))
                self._parts.append(task(_inside, part, share(is_inside[start : start + size])))

    @property
    def blocks(self) -> Blocks:
        return Blocks.of(self._parts, self._client)

    def update(self, pairs: Blocks) -> Iterator[Any]:
        started = pairs.tasks()
        values = [task(_values, pair, self._dtype) for pair in started]
        kept = persist(self._client, [*values, *(task(operator.getitem, pair, 1) for pair in started)])
        self._parts = kept[: len(values)]
        return iter(fetch(self._client, kept[len(values) :]))
