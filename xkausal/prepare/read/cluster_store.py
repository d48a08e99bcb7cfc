"""A selection's blocks of cells, held by the workers of a dask cluster.

Every block stays a node of a task graph that starts at the source, so a lost worker's blocks are made again.
"""

import operator
from collections.abc import Iterator
from typing import Any

import numpy as np

from xkausal._runtime.blocks import Blocks
from xkausal._runtime.cluster import fetch, persist
from xkausal._runtime.tasks import share, task
from xkausal.prepare.grid.region_cells import as_indexers
from xkausal.prepare.read.selection import SelectedField
from xkausal.prepare.read.store import Store, wanted_indices, working_dtype

_BLOCK_VALUES = 2**22


def _inside(values: np.ndarray, is_inside: np.ndarray) -> np.ndarray:
    return values if is_inside.all() else values.compress(is_inside, axis=-1)


def _values(pair: tuple[np.ndarray, Any], dtype: str) -> np.ndarray:
    return pair[0].astype(dtype, copy=False)


class ClusterStore(Store):
    def __init__(self, client: Any, selection: SelectedField, times: np.ndarray, members: np.ndarray | None) -> None:
        indices, cells = wanted_indices(selection, times, members), selection.cells
        lazy = selection.variable.variable.isel(as_indexers(indices)).transpose(*indices).data
        lazy = lazy if members is not None else lazy[:, None]
        size = max(1, _BLOCK_VALUES // (lazy.shape[0] * lazy.shape[1]))
        lazy = lazy.reshape(*lazy.shape[:2], -1).rechunk((-1, -1, size))
        self._client, self._dtype = client, working_dtype((*lazy.shape[:2], len(cells)), lazy.dtype).str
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
