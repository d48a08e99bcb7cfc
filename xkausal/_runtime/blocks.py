"""Blocks of cells, wherever they are held. A function goes to the blocks, and only its results come back."""

import functools
import operator
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, Self

from dask.delayed import Delayed

from xkausal._runtime.tasks import gather, persist, share, task

# Arguments go to the scheduler for this many blocks at a time, which keeps each graph small.
_BLOCKS_AT_ONCE = 32
# One task adds up this many results.
_FAN_IN = 8


@dataclass(frozen=True)
class _Part:
    #: A function that reads the block in this process, or the task that holds it on a cluster.
    source: Callable[[], Any] | Delayed
    #: What is still to be done to it. Each step is a function, and the arguments that follow the block.
    steps: tuple[list[Any], ...] = ()


def _apply(block: Any, *steps: list[Any]) -> Any:
    for function, *arguments in steps:
        block = function(block, *arguments)
    return block


def _sum(parts: Iterable[Any]) -> Any:
    return functools.reduce(operator.add, parts)


@dataclass(frozen=True)
class Blocks:
    """Nothing is computed until it is iterated over, or by `total` or `together`."""

    parts: Sequence[_Part]
    #: The client of the cluster that holds any of the blocks, or None.
    client: Any = None

    @classmethod
    def of(cls, sources: Iterable[Callable[[], Any] | Delayed], client: Any = None) -> Self:
        return cls(list(map(_Part, sources)), client)

    def __add__(self, other: Self) -> Self:
        return type(self)([*self.parts, *other.parts], self.client or other.client)

    def map(self, function: Callable[..., Any], *shared: Any, own: Sequence[Any] | None = None) -> Self:
        """``function(block, *shared)`` for each block, or with `own`, ``function(block, own[i], *shared)``."""
        leading = [()] * len(self.parts) if own is None else [(item,) for item in own]
        steps = ([function, *first, *shared] for first in leading)
        parts = [_Part(part.source, (*part.steps, step)) for part, step in zip(self.parts, steps, strict=True)]
        return type(self)(parts, self.client)

    def place(self, own: list[Any]) -> list[Any]:
        """Arguments for `map` that will be used again and again, kept where the blocks are."""
        if self.client is None:
            return own
        groups = (own[start : start + _BLOCKS_AT_ONCE] for start in range(0, len(own), _BLOCKS_AT_ONCE))
        return [item for group in groups for item in persist(self.client, list(map(share, group)))]

    def tasks(self) -> list[Delayed]:
        """A task for each block of a cluster. A block of this process is computed here, and sent."""
        arguments = {id(item): item for part in self.parts for step in part.steps for item in step}
        shared = {key: share(item) for key, item in arguments.items()}
        return [
            task(_apply, part.source, *([shared[id(item)] for item in step] for step in part.steps))
            if isinstance(part.source, Delayed)
            else share(_apply(part.source(), *part.steps))
            for part in self.parts
        ]

    def _remote(self) -> list[Delayed]:
        return type(self)([part for part in self.parts if isinstance(part.source, Delayed)]).tasks()

    def __iter__(self) -> Iterator[Any]:
        """Blocks of this process are read one at a time."""
        fetched = iter(gather(self.client, self._remote()) if self.client else ())
        for part in self.parts:
            yield next(fetched) if isinstance(part.source, Delayed) else _apply(part.source(), *part.steps)

    def total(self) -> Any:
        if self.client is None:
            return _sum(self)
        sums = self._remote()
        while len(sums) > 1:
            sums = [task(_sum, sums[start : start + _FAN_IN]) for start in range(0, len(sums), _FAN_IN)]
        local = [part for part in self.parts if not isinstance(part.source, Delayed)]
        return _sum(type(self)([*local, _Part(sums[0])], self.client))

    def together(self, function: Callable[..., Any], *arguments: Any) -> Any:
        """``function(blocks, *arguments)``, in one place."""
        if self.client is None:
            return function(list(self), *arguments)
        return gather(self.client, [task(operator.call, share(function), self.tasks(), *map(share, arguments))])[0]
