"""Work on a field's cells where they are held: in this process, on disk, or on a cluster."""

import functools
import operator
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from scipy import sparse

from xkausal._runtime import tasks
from xkausal._runtime.progress import Advance, progress_bar
from xkausal.koopman.model import Cells
from xkausal.observables.base import Image
from xkausal.observables.networks import MOST_PIXELS, coarse_image
from xkausal.prepare.read import blocks
from xkausal.prepare.read.cluster_store import ClusterStore
from xkausal.prepare.read.field import CleanedField
from xkausal.prepare.read.record import FieldGroup
from xkausal.prepare.read.store import CellStore


def _of_columns(
    function: Callable[[Any, np.ndarray], np.ndarray], context: Any, values: np.ndarray, columns: slice
) -> Any:
    return function(context, values[:, columns])


def over_cells(
    field: CleanedField,
    function: Callable[[Any, np.ndarray], np.ndarray],
    context: Any,
    size: int,
    progress: bool | str,
) -> np.ndarray:
    """`function` takes `context` and the (row, cell) values of `size` cells, and gives (cell, ...)."""
    shared, parts = tasks.share(context), []

    def batches(block: Any, count: int) -> list[Any]:
        return [tasks.task(_of_columns, function, shared, block, slice(i, i + size)) for i in range(0, count, size)]

    with progress_bar(progress, "Cells") as advance:
        if isinstance(field.store, ClusterStore):
            held = zip(field.store.lazy(blocks.usable, field.views), field.counts, strict=True)
            return np.concatenate(tasks.compute([batch for block in held for batch in batches(*block)], advance))
        # One block at a time, so that a field held on disk never enters the graph whole.
        for values in field.store.each(blocks.usable, field.views):
            own = [
                tasks.task(function, shared, tasks.share(values[:, i : i + size].copy()))
                for i in range(0, values.shape[1], size)
            ]
            parts += tasks.compute(own, functools.partial(_part_of, advance, values.shape[1] / len(field.cells)))
    return np.concatenate(parts)


def _part_of(advance: Advance, weight: float, share: float) -> None:
    advance(weight * share)


def image_of(field: CleanedField) -> Image:
    shape, places = field.image()
    return Image(shape, torch.as_tensor(places), is_periodic=field.circles_the_globe)


def map_reader(field: CleanedField, pixels: np.ndarray, n_pixels: int, spread: float) -> Callable[[Any], np.ndarray]:
    """From rows to their (row, pixel) maps in units of `spread`. Each usable cell has a pixel, or −1."""
    cells = np.flatnonzero(pixels >= 0)
    shares = 1 / spread / np.bincount(pixels[cells])[pixels[cells]]
    matrix = sparse.csr_array((shares.astype(np.float32), (cells, pixels[cells])), (len(pixels), n_pixels))
    return functools.partial(field.combined, matrix)


def cells_of(field: CleanedField, rows: slice, *, may_coarsen: bool) -> Cells:
    """Random features and weights attach to columns, so cells go in an order that the file's cannot change."""
    image = image_of(field)
    if may_coarsen and len(image) > MOST_PIXELS:
        image, pixels = coarse_image(image)
        return Cells(torch.as_tensor(map_reader(field, pixels, len(image), field.variance**0.5)(rows)), [image])
    places, order = image.cells.sort()
    return Cells(torch.as_tensor(field.matrix()[rows].take(order.numpy(), axis=1)), [replace(image, cells=places)])


@dataclass(frozen=True)
class WeightedBlocks:
    """A variable as `reduce_to_eofs` reads it. See `eof.Blocks`."""

    group: FieldGroup
    rows: slice

    def _calls(
        self, function: Callable[..., Any], arguments: tuple
    ) -> Iterator[tuple[CellStore | ClusterStore, tuple]]:
        for field, factor in zip(self.group.fields, self.group.factors(), strict=True):
            work = functools.partial(tasks.run, function) if isinstance(field.store, ClusterStore) else function
            yield field.store, (blocks.weighted, field.views, self.rows, factor, work, *arguments)

    def each(self, function: Callable[..., Any], *arguments: Any) -> list[Any]:
        return [result for store, call in self._calls(function, arguments) for result in store.each(*call)]

    def total(self, function: Callable[..., Any], *arguments: Any) -> Any:
        return functools.reduce(operator.add, (store.total(*call) for store, call in self._calls(function, arguments)))

    def together(self, function: Callable[..., Any], *arguments: Any) -> Any:
        calls = list(self._calls(np.asarray, ()))
        remote = next((store for store, _ in calls if isinstance(store, ClusterStore)), None)
        parts = [
            part
            for store, call in calls
            for part in (store.lazy if isinstance(store, ClusterStore) else store.each)(*call)
        ]
        if remote is None:
            return function(parts, *arguments)
        return remote.together(functools.partial(tasks.run, function), parts, *arguments)
