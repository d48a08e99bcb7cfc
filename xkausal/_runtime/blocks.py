"""Blocks of cells, in memory, on disk or on a cluster. A function goes to the blocks, and its results come back."""

import functools
import math
import operator
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import IO, Any, Self

import numpy as np
from dask.delayed import Delayed

from xkausal._runtime.tasks import fetch, gather, persist, share, task

# Arguments go to the scheduler for this many blocks at a time, which keeps each graph small.
_BLOCKS_AT_ONCE = 32
# One task adds up this many results.
_FAN_IN = 8


@dataclass
class DiskArray:
    """A (time, member, cell) array at some bytes of a file. With a memory map, a full disk would kill the process."""

    file: IO[bytes]
    offset: int
    shape: tuple[int, ...]
    dtype: np.dtype

    def _seek(self, time: int) -> None:
        self.file.seek(self.offset + time * math.prod(self.shape[1:]) * self.dtype.itemsize)

    def __getitem__(self, times: slice) -> np.ndarray:
        start, stop, _ = times.indices(self.shape[0])
        values = np.zeros((stop - start, *self.shape[1:]), self.dtype)
        self._seek(start)
        self.file.readinto(values.data)  # type: ignore[attr-defined]
        return values

    def __setitem__(self, key: tuple[slice, slice, slice], values: np.ndarray) -> None:
        if values.shape[1:] != self.shape[1:]:
            whole = self[key[0]]
            whole[:, key[1], key[2]] = values
            values = whole
        self._seek(key[0].start or 0)
        self.file.write(np.ascontiguousarray(values, self.dtype).data)


def _apply(block: Any, *steps: list[Any]) -> Any:
    for function, *arguments in steps:
        block = function(block, *arguments)
    return block


def _sum(parts: Iterable[Any]) -> Any:
    return functools.reduce(operator.add, parts)


def _values(pair: tuple[np.ndarray, Any], dtype: str) -> np.ndarray:
    return pair[0].astype(dtype, copy=False)


@dataclass
class Blocks:
    """Nothing is computed until it is iterated over, or by `total`, `together` or `update`."""

    #: Each is an array of this process, or the task that holds it on a cluster.
    sources: list[Any]
    #: The client of that cluster.
    client: Any = None
    #: What is still to be done to each block. A step is a function, and the arguments that follow the block.
    steps: Sequence[Sequence[list[Any]]] = ()

    def __post_init__(self) -> None:
        self.steps = self.steps or [()] * len(self.sources)

    def __add__(self, other: Self) -> Self:
        return type(self)(self.sources + other.sources, self.client or other.client, [*self.steps, *other.steps])

    def map(self, function: Callable[..., Any], *shared: Any, own: Sequence[Any] | None = None) -> Self:
        """``function(block, *shared)`` for each block, or with `own`, ``function(block, own[i], *shared)``."""
        leading = [()] * len(self.sources) if own is None else [(item,) for item in own]
        steps = [(*done, [function, *first, *shared]) for done, first in zip(self.steps, leading, strict=True)]
        return type(self)(self.sources, self.client, steps)

    def update(self, dtype: np.dtype) -> Iterator[Any]:
        """For steps that give (values, report): put the values in each source's place, and yield the reports.

        On a cluster a block stays a node of a graph that starts at the user's data, so a lost worker's are made again.
        """
        if self.client is not None:
            pairs = self.tasks()
            values = [task(_values, pair, dtype.str) for pair in pairs]
            kept = persist(self.client, [*values, *(task(operator.getitem, pair, 1) for pair in pairs)])
            self.sources[:] = kept[: len(values)]
            yield from fetch(self.client, kept[len(values) :])
            return
        for index, (block, report) in enumerate(self):
            if isinstance(source := self.sources[index], DiskArray):
                source[:, :, :], source.shape = block, block.shape
            else:
                self.sources[index] = np.ascontiguousarray(block, dtype)
            yield report

    def place(self, own: list[Any]) -> list[Any]:
        """Arguments for `map` that will be used again and again, kept where the blocks are."""
        if self.client is None:
            return own
        groups = (own[start : start + _BLOCKS_AT_ONCE] for start in range(0, len(own), _BLOCKS_AT_ONCE))
        return [item for group in groups for item in persist(self.client, list(map(share, group)))]

    def tasks(self) -> list[Delayed]:
        """A task for each block of a cluster. A block of this process is computed here, and sent."""
        arguments = {id(item): item for steps in self.steps for step in steps for item in step}
        shared = {key: share(item) for key, item in arguments.items()}
        return [
            task(_apply, source, *([shared[id(item)] for item in step] for step in steps))
            if isinstance(source, Delayed)
            else share(_apply(source[:], *steps))
            for source, steps in zip(self.sources, self.steps, strict=True)
        ]

    def _held(self, *, on_cluster: bool) -> Self:
        places = [index for index, source in enumerate(self.sources) if isinstance(source, Delayed) == on_cluster]
        return type(self)([self.sources[i] for i in places], None, [self.steps[i] for i in places])

    def __iter__(self) -> Iterator[Any]:
        """Blocks of this process are read one at a time."""
        fetched = iter(gather(self.client, self._held(on_cluster=True).tasks()) if self.client else ())
        for source, steps in zip(self.sources, self.steps, strict=True):
            yield next(fetched) if isinstance(source, Delayed) else _apply(source[:], *steps)

    def total(self) -> Any:
        if self.client is None:
            return _sum(self)
        sums = self._held(on_cluster=True).tasks()
        while len(sums) > 1:
            sums = [task(_sum, sums[start : start + _FAN_IN]) for start in range(0, len(sums), _FAN_IN)]
        return _sum(self._held(on_cluster=False) + type(self)(sums, self.client))

    def together(self, function: Callable[..., Any], *arguments: Any) -> Any:
        """``function(blocks, *arguments)``, in one place."""
        if self.client is None:
            return function(list(self), *arguments)
        return gather(self.client, [task(operator.call, share(function), self.tasks(), *map(share, arguments))])[0]
