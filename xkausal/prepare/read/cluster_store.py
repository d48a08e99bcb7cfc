"""A selection's blocks of cells, held by the workers of a dask cluster. It mirrors `store.CellStore`.

Every block stays a node of a task graph that starts at the source, so a lost worker's blocks are made again.
"""

import operator
import uuid
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import dask
import numpy as np
from dask.delayed import Delayed

from xkausal._runtime.cluster import fetch, gather, persist
from xkausal.prepare.grid.region_cells import as_indexers
from xkausal.prepare.read.selection import SelectedField
from xkausal.prepare.read.store import wanted_indices, working_dtype

_BLOCK_VALUES = 2**22
# Arguments go to the scheduler for this many blocks at a time, which keeps each graph small.
_BLOCKS_AT_ONCE = 32
_FAN_IN = 8


def _literal(value: Any) -> Delayed:
    """In the graph once, and neither searched nor hashed."""
    if isinstance(value, Delayed):
        return value
    return dask.delayed(_Box(value), name=f"xkausal-argument-{uuid.uuid4().hex}", traverse=False)


class _Box:
    def __init__(self, content: Any) -> None:
        self.content = content


def _call(*parts: Any) -> Any:
    function, *arguments = (part.content if isinstance(part, _Box) else part for part in parts)
    return function(*arguments)


def _task(name: str, *parts: Any) -> Delayed:
    return dask.delayed(_call, pure=False)(*parts, dask_key_name=f"xkausal-{name}-{uuid.uuid4().hex}")


def _inside(values: np.ndarray, is_inside: np.ndarray) -> np.ndarray:
    return values if is_inside.all() else values.compress(is_inside, axis=-1)


def _sum(*parts: Any) -> Any:
    return sum(parts[1:], parts[0])


def _values_as(pair: tuple[np.ndarray, Any], dtype: str) -> np.ndarray:
    return pair[0].astype(dtype, copy=False)


class ClusterStore:
    def __init__(self, client: Any, selection: SelectedField, times: np.ndarray, members: np.ndarray | None) -> None:
        indices, cells = wanted_indices(selection, times, members), selection.cells
        lazy = selection.variable.variable.isel(as_indexers(indices)).transpose(*indices).data
        lazy = lazy if members is not None else lazy[:, None]
        size = max(1, _BLOCK_VALUES // (lazy.shape[0] * lazy.shape[1]))
        lazy = lazy.reshape(*lazy.shape[:2], -1).rechunk((-1, -1, size))
        self.shape = (lazy.shape[0], lazy.shape[1], len(cells))
        self._client, self._dtype = client, working_dtype(self.shape, lazy.dtype).str

        is_inside, self.blocks, self._parts = np.zeros(lazy.shape[2], dtype=bool), [], []
        is_inside[cells] = True
        for start, part in zip(range(0, lazy.shape[2], size), lazy.to_delayed().ravel(), strict=True):
            first, last = np.searchsorted(cells, [start, start + size]).tolist()
            if first < last:
                self.blocks.append(slice(first, last))
                self._parts.append(_task("read", _inside, part, _literal(is_inside[start : start + size])))

    def lazy(self, function: Callable[..., Any], own: Sequence[Any], *shared: Any) -> list[Delayed]:
        """`each`, not yet computed."""
        work, common = _literal(function), list(map(_literal, shared))
        return [
            _task("block", work, part, _literal(item), *common) for part, item in zip(self._parts, own, strict=True)
        ]

    def each(self, function: Callable[..., Any], own: Sequence[Any], *shared: Any) -> Iterator[Any]:
        return iter(gather(self._client, self.lazy(function, own, *shared)))

    def total(self, function: Callable[..., Any], own: Sequence[Any], *shared: Any) -> Any:
        parts = self.lazy(function, own, *shared)
        while len(parts) > 1:
            parts = [_task("sum", _sum, *parts[i : i + _FAN_IN]) for i in range(0, len(parts), _FAN_IN)]
        return gather(self._client, parts)[0]

    def transform(
        self,
        function: Callable[..., tuple[np.ndarray, Any]],
        own: Sequence[Any],
        *shared: Any,
        receive: Callable[[slice, Any], Any] = lambda block, report: report,
    ) -> list[Any]:
        pairs = self.lazy(function, own, *shared)
        values = [_task("values", _values_as, pair, self._dtype) for pair in pairs]
        reports = [_task("report", operator.getitem, pair, 1) for pair in pairs]
        kept = persist(self._client, [*values, *reports])
        self._parts = kept[: len(pairs)]
        return list(map(receive, self.blocks, fetch(self._client, kept[len(pairs) :])))

    def place(self, own: list[Any]) -> list[Any]:
        groups = (own[start : start + _BLOCKS_AT_ONCE] for start in range(0, len(own), _BLOCKS_AT_ONCE))
        return [item for group in groups for item in persist(self._client, list(map(_literal, group)))]

    def together(self, function: Callable[..., Any], parts: Sequence[Delayed], *shared: Any) -> Any:
        """``function(parts, *shared)`` on one worker."""
        return gather(self._client, [_task("whole", _literal(function), list(parts), *map(_literal, shared))])[0]
