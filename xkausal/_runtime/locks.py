"""Locks, imports and dask's state, kept usable in threads and in a forked child.

The package imports this at once, since a fork may come before the first analysis. So dask is looked up, not imported.
"""

import importlib
import os
import sys
import threading
from collections.abc import Callable
from contextlib import suppress
from types import ModuleType
from typing import Any


def at_fork(**handlers: Callable[[], object]) -> None:
    if hasattr(os, "register_at_fork"):
        os.register_at_fork(**handlers)


class Lock:
    """A module's lock. A forked child gets a new one, since the thread that held the old one is not there."""

    def __init__(self) -> None:
        self._renew()
        at_fork(after_in_child=self._renew)

    def _renew(self) -> None:
        self._lock = threading.RLock()

    def acquire(self) -> None:
        self._lock.acquire()

    def release(self) -> None:
        self._lock.release()

    __enter__ = acquire

    def __exit__(self, *error: object) -> None:
        self.release()


#: Two threads that enter a package by different modules can each see the other's half built.
importing = Lock()
# A child could never finish an import that another thread had begun, so a fork waits for it.
at_fork(before=importing.acquire, after_in_parent=importing.release)


def import_whole(name: str) -> ModuleType:
    with importing:
        return importlib.import_module(name)


class Process:
    is_forked = False


def _after_fork() -> None:
    """The child has dask's locks, pools and clients but not their threads, and would wait for them for ever."""
    Process.is_forked = True
    config, threaded, distributed = map(sys.modules.get, ("dask.config", "dask.threaded", "distributed"))
    if hasattr(threaded, "pools_lock"):
        _leave_pools(threaded)
    if hasattr(config, "set"):
        _leave_scheduler(config)
    # A program that has not finished importing distributed has no client.
    if hasattr(distributed, "default_client") and hasattr(distributed, "get_worker"):
        _leave_cluster(distributed, config)


def _leave_pools(threaded: Any) -> None:
    if threaded.pools_lock.locked():
        threaded.pools_lock.release()
    threaded.default_pool = None
    threaded.pools.clear()


def _leave_scheduler(config: Any) -> None:
    if config.config_lock.locked():
        config.config_lock.release()
    scheduler = config.get("scheduler", None)
    if scheduler in ("distributed", "dask.distributed") or hasattr(getattr(scheduler, "__self__", scheduler), "submit"):
        config.set(scheduler=None)
    if config.get("pool", None) is not None:
        config.set(pool=None)


def _leave_cluster(distributed: Any, config: Any) -> None:
    """Both look-ups raise ValueError where they find nothing."""
    with suppress(ValueError):
        # dask passes over a closed client. This marks the child's copy alone, and sends nothing.
        while (client := distributed.default_client()).status != "closed":
            client.status = "closed"
    for look_up in (distributed.default_client, distributed.get_worker):
        with suppress(ValueError):
            if look_up() and not config.get("scheduler", None):
                config.set(scheduler="threads")


at_fork(after_in_child=_after_fork)
