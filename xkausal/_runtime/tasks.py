"""Run work as dask tasks on whichever scheduler is active, and take it back from a cluster if the call fails."""

import functools
import sys
import traceback
import uuid
import weakref
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, nullcontext
from contextvars import ContextVar
from typing import Any, TypeVar

import dask
import dask.array
import numpy as np
from dask.base import get_scheduler
from dask.callbacks import Callback
from dask.delayed import Delayed

from xkausal._runtime.locks import import_whole
from xkausal._runtime.progress import Advance, silent

#: The futures of the current call, held weakly so that a finished stage still frees its blocks.
_submitted: ContextVar[list[weakref.ref]] = ContextVar("submitted")
Arrays = TypeVar("Arrays", bound=tuple)


@functools.cache
def _distributed() -> Any:
    """None if it is not installed. dask imports it too, as soon as it looks for a scheduler."""
    try:
        return import_whole("distributed")
    except ImportError:
        return None


def in_worker_task() -> bool:
    try:
        return _distributed() is not None and _distributed().get_worker() is not None
    except ValueError:
        return False


def active_client() -> Any:
    """The client to hand work to. None inside a task, where waiting for other tasks could take every thread."""
    client = None if in_worker_task() else getattr(get_scheduler(), "__self__", None)
    return client if hasattr(client, "gather") else None


@contextmanager
def cancelling_on_failure() -> Iterator[None]:
    """A kept traceback keeps every future in its frames, and with them the cluster's work and memory."""
    submitted = _submitted.get([])
    token, first = _submitted.set(submitted), len(submitted)
    try:
        yield
    except BaseException:
        # Not client.cancel: given a task that others depend on, the scheduler can drop the client and all it holds.
        for future in filter(None, (reference() for reference in submitted[first:])):
            future.release()
        raise
    finally:
        _submitted.reset(token)


def persist(client: Any, tasks: Sequence[Delayed]) -> list[Delayed]:
    """Start the tasks, and keep their results on the workers. All work goes to a cluster through here."""
    try:
        started = client.persist(list(tasks), optimize_graph=False)
    except BaseException as error:
        # An interrupt can come just as the graph has left, when only dask's own frames hold the futures.
        traceback.clear_frames(error.__traceback__)
        raise
    _submitted.get([]).extend(map(weakref.ref, _distributed().futures_of(started)))
    return started


def fetch(client: Any, started: Sequence[Delayed], advance: Advance = silent) -> list[Any]:
    """The results of persisted tasks. The first error ends the wait."""
    futures = [future for task in started for future in _distributed().futures_of(task)]
    for future in _distributed().as_completed(futures, loop=client.loop):
        if future.status == "error":
            future.result()
        advance(1 / len(futures))
    return client.gather(futures)


def gather(client: Any, tasks: Sequence[Delayed], advance: Advance = silent) -> list[Any]:
    with cancelling_on_failure():
        return fetch(client, persist(client, tasks), advance)


class _Sealed:
    """Keeps dask from searching an object for collections, or hashing its contents."""

    def __init__(self, content: Any) -> None:
        self.content = content


def share(content: Any) -> Delayed:
    """Put an object in the graph once. Unlike scattered data, it survives the loss of a worker."""
    if isinstance(content, Delayed):
        return content
    return dask.delayed(_Sealed(content), name=f"xkausal-data-{uuid.uuid4().hex}", traverse=False)


def _opened(item: Any) -> Any:
    if type(item) is list:
        return list(map(_opened, item))
    return item.content if isinstance(item, _Sealed) else item


def run(function: Callable[..., Any], *arguments: Any) -> Any:
    """Call a function as a task does. A worker that only reads blocks never loads torch, and has no state to set."""
    with import_whole("xkausal._runtime.devices").task_state() if "torch" in sys.modules else nullcontext():
        return function(*map(_opened, arguments))


def task(function: Callable[..., Any], *arguments: Any) -> Delayed:
    """An argument is a small value, what `share` or another task gives, or a list of these."""
    name = f"xkausal-{function.__name__.strip('_').replace('_', '-')}-{uuid.uuid4().hex}"
    return dask.delayed(run, pure=False)(function, *arguments, dask_key_name=name)


def _block(function: _Sealed, *blocks: np.ndarray, block_info: Any = None) -> np.ndarray:
    return function.content(tuple(slice(*ends) for ends in block_info[None]["array-location"]), *blocks)


def lazy_array(function: Callable[..., np.ndarray], chunks: Any, dtype: Any, *sources: Any) -> Any:
    """A dask array whose blocks are ``function(slices, *blocks)``. What the function holds enters the graph once."""
    meta = np.empty((0,) * len(chunks), dtype)
    return dask.array.map_blocks(_block, share(function), *sources, chunks=chunks, dtype=dtype, meta=meta)


def compute(tasks: Sequence[Delayed], advance: Advance = silent) -> list[Any]:
    if (client := active_client()) is not None:
        return gather(client, tasks, advance)
    if in_worker_task():
        return list(dask.compute(*tasks, scheduler="synchronous"))
    keys = {item.key for item in tasks}
    own = (None, None, None, lambda key, *_: advance(1 / len(keys)) if key in keys else None, None)
    # Passed and not registered, since dask keeps one set of callbacks for all threads.
    return list(dask.compute(*tasks, callbacks=[*Callback.active, own]))


def each_field(record: Arrays, change: Callable[[np.ndarray], Any]) -> Arrays:
    return type(record)(*map(change, record))


def joined(records: Sequence[Arrays], join: Callable[..., Any] = np.concatenate, axis: int = 0) -> Arrays:
    """`join` is ``np.concatenate`` or ``np.stack``."""
    return type(records[0])(*(join(values, axis) for values in zip(*records, strict=True)))
