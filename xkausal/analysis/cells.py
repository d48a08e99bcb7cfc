"""Work on a field's cells where they are held: in this process, on disk, or on a cluster."""

import functools
import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from scipy import sparse

from xkausal._runtime import tasks
from xkausal._runtime.devices import DeviceChoice, batch_size, solving_device
from xkausal._runtime.progress import part_of, progress_bar
from xkausal._runtime.tasks import Arrays, joined
from xkausal.koopman.link import Cells
from xkausal.observables.base import Image
from xkausal.observables.networks import MOST_PIXELS, coarse_image
from xkausal.prepare.field import Field
from xkausal.prepare.selection import circles_the_globe, image_layout

_VALUES_PER_TASK = 50_000
# What a cell's regressions at twelve shifts hold for each of its values.
_BYTES_PER_VALUE = 4000


def cells_per_task(n_rows: int, device: DeviceChoice, cpu_values: int = _VALUES_PER_TASK) -> int:
    """On a CPU, `cpu_values` values' worth. On a GPU as many as its memory allows, which keeps it busy."""
    return max(math.ceil(cpu_values / n_rows), batch_size(_BYTES_PER_VALUE * n_rows, solving_device(device)))


def _of_columns(function: Callable[[Any, np.ndarray], Any], context: Any, values: np.ndarray, columns: slice) -> Any:
    return function(context, values[:, columns])


def over_cells(
    field: Field, function: Callable[[Any, np.ndarray], Arrays], context: Any, size: int, progress: bool | str
) -> Arrays:
    """`function` takes `context` and the (row, cell) values of `size` cells, and gives fields of (cell, ...)."""
    shared, blocks, parts = tasks.share(context), field.blocks, []
    batches = [[slice(i, i + size) for i in range(0, span.stop - span.start, size)] for span in field.spans]
    with progress_bar(progress, "Cells") as advance:
        if blocks.client is not None:
            pairs = zip(blocks.tasks(), batches, strict=True)
            calls = [tasks.task(_of_columns, function, shared, block, batch) for block, own in pairs for batch in own]
            return joined(tasks.compute(calls, advance))
        # One block at a time, so that a field held on disk never enters the graph whole.
        for values, own in zip(blocks, batches, strict=True):
            calls = [tasks.task(function, shared, tasks.share(values[:, batch].copy())) for batch in own]
            parts += tasks.compute(calls, part_of(advance, values.shape[1] / len(field.cells)))
    return joined(parts)


def region_means(field: Field, labels: np.ndarray) -> np.ndarray:
    """(row, region), by area, for the regions 1, 2, ... that `labels` gives each usable cell."""
    cells = np.flatnonzero(labels)
    shares = field.weights[cells] / np.bincount(labels, field.weights)[labels[cells]]
    return field.combined(sparse.csr_array((shares, (cells, labels[cells] - 1)), (len(labels), labels.max())))


def image_of(field: Field) -> Image:
    shape, places = image_layout(field.selection, field.cells)
    return Image(shape, torch.as_tensor(places), is_periodic=circles_the_globe(field.selection, field.cells))


def image_ranks(field: Field) -> np.ndarray:
    """Where `cells_of` puts each usable cell."""
    return np.argsort(np.argsort(image_layout(field.selection, field.cells)[1]))


def map_reader(field: Field, pixels: np.ndarray, n_pixels: int, spread: float) -> Callable[[Any], np.ndarray]:
    """From rows to their (row, pixel) maps in units of `spread`. Each usable cell has a pixel, or −1."""
    cells = np.flatnonzero(pixels >= 0)
    shares = 1 / spread / np.bincount(pixels[cells])[pixels[cells]]
    matrix = sparse.csr_array((shares.astype(np.float32), (cells, pixels[cells])), (len(pixels), n_pixels))
    return functools.partial(field.combined, matrix)


def cells_of(field: Field, rows: slice, *, may_coarsen: bool) -> Cells:
    """Random features and weights attach to columns, so cells go in an order that the file's cannot change."""
    image = image_of(field)
    if may_coarsen and len(image) > MOST_PIXELS:
        image, pixels = coarse_image(image)
        return Cells(torch.as_tensor(map_reader(field, pixels, len(image), field.variance**0.5)(rows)), [image])
    places, order = image.cells.sort()
    return Cells(torch.as_tensor(field.matrix()[rows].take(order.numpy(), axis=1)), [replace(image, cells=places)])
