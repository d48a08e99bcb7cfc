"""Locks that a forked process can use, and imports that are safe in threads."""

import importlib
import os
import threading
from collections.abc import Callable
from types import ModuleType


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
