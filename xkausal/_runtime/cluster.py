"""Hand work to a dask cluster, and take it back if the call fails."""

import functools
import traceback
import weakref
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

from dask.base import get_scheduler
from dask.delayed import Delayed

from xkausal._runtime.locks import import_whole
from xkausal._runtime.progress import Advance, silent

#: The futures of the current call, held weakly so that a finished stage still frees its blocks.
_submitted: ContextVar[list[weakref.ref]] = ContextVar("submitted")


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
