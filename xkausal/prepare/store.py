"""Read a selection once: into memory, into a temporary file if it is large, or onto the workers of a dask cluster."""

import itertools
import math
import tempfile
import weakref
from collections.abc import Hashable, Iterator, Sequence
from typing import Any

import dask
import numpy as np
import xarray as xr
from dask.utils import parse_bytes

from xkausal._runtime.blocks import Blocks, DiskArray
from xkausal._runtime.progress import Advance
from xkausal._runtime.tasks import active_client, share, task
from xkausal.prepare.grid.regions import as_indexers
from xkausal.prepare.selection import Selection

_MAX_RUNS = 8
# This many series are no larger than the EOFs of a field, so they come to the client as they are.
_FEW_CELLS = 10
#: Work on a block takes several copies of it, and a field is on disk because memory is short.
_MOST_CELLS_ON_DISK = 2048
_CLUSTER_BLOCK_VALUES = 2**22


def memory_budget() -> int:
    """The most bytes of one field to hold in memory."""
    return parse_bytes(dask.config.get("xkausal.field-memory", "256MiB"))


def read_blocks(
    selection: Selection, times: np.ndarray, members: np.ndarray | None, advance: Advance
) -> tuple[Blocks, list[slice], np.dtype]:
    """(time, member, cell) blocks, the cells of each, and the precision to keep them in. `times` must ascend."""
    grid = {dim: selection.cut.indices.get(dim, np.arange(size)) for dim, size in selection.grid.sizes.items()}
    indices = {selection.time.dim: times, **({} if members is None else {selection.member_dim: members}), **grid}
    shape = len(times), 1 if members is None else len(members), len(selection.cells)
    # A field too large for memory keeps the precision of its source.
    fits = 8 * math.prod(shape) <= memory_budget()
    dtype = np.dtype(float) if fits else np.result_type(selection.variable.dtype, np.float32)
    if selection.variable.chunks and shape[2] > _FEW_CELLS and (client := active_client()) is not None:
        parts, spans = _as_tasks(selection, indices, shape)
        return Blocks(parts, client), spans, dtype
    arrays, spans = _empty_blocks(shape, dtype, on_disk=not fits)
    for period, cells, values in _pieces(selection, indices, shape[1], advance):
        for array, span in zip(arrays, spans, strict=True):
            if (start := max(span.start, cells.start)) < (stop := min(span.stop, cells.stop)):
                part = values[..., start - cells.start : stop - cells.start]
                array[period, :, start - span.start : stop - span.start] = part
    return Blocks(arrays), spans, dtype


def _empty_blocks(shape: tuple[int, int, int], dtype: np.dtype, *, on_disk: bool) -> tuple[list[Any], list[slice]]:
    n_rows, n_cells = shape[0] * shape[1], shape[2]
    size = max(1, min(memory_budget() // 8, 2**24) // (8 * n_rows))
    size = min(size, _MOST_CELLS_ON_DISK) if on_disk else size
    spans = [slice(start, min(start + size, n_cells)) for start in range(0, n_cells, size)]
    shapes = {span.start: (*shape[:2], span.stop - span.start) for span in spans}
    if not on_disk:
        return [np.empty(own) for own in shapes.values()], spans
    file = tempfile.TemporaryFile(prefix="xkausal-")  # noqa: SIM115
    arrays = [DiskArray(file, n_rows * start * dtype.itemsize, own, dtype) for start, own in shapes.items()]
    # They are all dropped together.
    weakref.finalize(arrays[0], file.close)
    return arrays, spans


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


def _pieces(
    selection: Selection, indices: dict[Hashable, np.ndarray], n_members: int, advance: Advance
) -> Iterator[tuple[slice, slice, np.ndarray]]:
    """Times, cells and their values, such that each chunk of the source is read once."""
    variable, grid, cells, time_dim = selection.variable.variable, selection.grid, selection.cells, selection.time.dim
    lazy = None if variable.chunks is None else variable.isel(as_indexers(indices))
    limit = memory_budget() // 4 // variable.dtype.itemsize // n_members
    time_chunks = (1,) * len(indices[time_dim]) if lazy is None else lazy.chunksizes[time_dim]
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
        yield period, slice(first, last), values
        advance(1 / len(pieces))


def _inside(values: np.ndarray, is_inside: np.ndarray) -> np.ndarray:
    return values if is_inside.all() else values.compress(is_inside, axis=-1)


def _as_tasks(
    selection: Selection, indices: dict[Hashable, np.ndarray], shape: tuple[int, int, int]
) -> tuple[list[Any], list[slice]]:
    lazy, cells = selection.variable.variable.isel(as_indexers(indices)).transpose(*indices).data, selection.cells
    lazy = lazy if selection.member_dim in indices else lazy[:, None]
    size = max(1, _CLUSTER_BLOCK_VALUES // (shape[0] * shape[1]))
    lazy = lazy.reshape(*shape[:2], -1).rechunk((-1, -1, size))
    is_inside, parts, spans = np.zeros(lazy.shape[2], dtype=bool), [], []
    is_inside[cells] = True
    for start, part in zip(range(0, lazy.shape[2], size), lazy.to_delayed().ravel(), strict=True):
        first, last = np.searchsorted(cells, [start, start + size]).tolist()
        if first < last:
            spans.append(slice(first, last))
            parts.append(task(_inside, part, share(is_inside[start : start + size])))
    return parts, spans
