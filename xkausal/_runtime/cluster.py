"""Where this code is running: beside a dask cluster, inside one of its tasks, or in a forked process."""

import functools
import sys
import traceback
import weakref
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

import dask.config
import dask.threaded
from dask.base import get_scheduler
from dask.delayed import Delayed

from xkausal._runtime.locks import at_fork, import_whole

#: The futures of the current call, held weakly so that a finished stage still frees its blocks.
_submitted: ContextVar[list[weakref.ref]] = ContextVar("submitted")


class Process:
    is_forked = False


@functools.cache
def _distributed() -> Any:
    """None if it is not installed. dask imports it too, as soon as it looks for a scheduler."""
    try:
        return import_whole("distributed")
    except ImportError:
        return None


def _found(look_up: Callable[[], Any]) -> Any:
    try:
        return look_up()
    except ValueError:
        return None


def _after_fork() -> None:
    """The child has dask's locks, pools and clients but not their threads, and would wait for them for ever."""
    Process.is_forked = True
    for lock in (dask.threaded.pools_lock, dask.config.config_lock):
        if lock.locked():
            lock.release()
    dask.threaded.default_pool = None
    dask.threaded.pools.clear()
    scheduler = dask.config.get("scheduler", None)
    if scheduler in ("distributed", "dask.distributed") or hasattr(getattr(scheduler, "__self__", scheduler), "submit"):
        dask.config.set(scheduler=None)
    if dask.config.get("pool", None) is not None:
        dask.config.set(pool=None)
    # Looked up and not imported: a program that has not finished importing it has no client.
    distributed: Any = sys.modules.get("distributed")
    if hasattr(distributed, "default_client") and hasattr(distributed, "get_worker"):
        # dask passes over a closed client. This marks the child's copy alone, and sends nothing.
        while (client := _found(distributed.default_client)) is not None and client.status != "closed":
            client.status = "closed"
        if (client or _found(distributed.get_worker)) and not dask.config.get("scheduler", None):
            dask.config.set(scheduler="threads")


at_fork(after_in_child=_after_fork)


def in_worker_task() -> bool:
    return _distributed() is not None and _found(_distributed().get_worker) is not None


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


def fetch(
    client: Any, started: Sequence[Delayed], advance: Callable[[float], object] = lambda share: None
) -> list[Any]:
    """The results of persisted tasks. The first error ends the wait."""
    futures = [future for task in started for future in _distributed().futures_of(task)]
    for future in _distributed().as_completed(futures, loop=client.loop):
        if future.status == "error":
            future.result()
        advance(1 / len(futures))
    return client.gather(futures)


def gather(client: Any, tasks: Sequence[Delayed], advance: Callable[[float], object] = lambda share: None) -> list[Any]:
    with cancelling_on_failure():
        return fetch(client, persist(client, tasks), advance)
