"""Run batches of work as dask tasks, on whichever scheduler is active, with a progress bar."""

import sys
import uuid
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, nullcontext
from typing import Any

import dask
import dask.array
import numpy as np
from dask.callbacks import Callback
from dask.delayed import Delayed
from tqdm import tqdm

from xkausal._runtime.cluster import Process, active_client, cancelling_on_failure, gather, in_worker_task
from xkausal._runtime.locks import Lock, import_whole
from xkausal._runtime.torch_state import one_thread_in_workers, plain_modes

Advance = Callable[[float], object]

_QUIET_SECONDS = 2.0


class _Bar(tqdm):
    """Without tqdm's monitor thread and shared lock, which outlive a call and do not survive a fork."""

    monitor_interval = 0


_Bar.set_lock(Lock())


@contextmanager
def own_state() -> Iterator[None]:
    """For the whole of a call: torch's plain modes, and nothing left on a cluster if the call fails."""
    # OpenMP's threads do not survive a fork, and torch would wait for them.
    threads = one_thread_in_workers() if in_worker_task() or Process.is_forked else nullcontext()
    with cancelling_on_failure(), plain_modes(), threads:
        yield


@contextmanager
def progress_bar(choice: bool | str, description: str) -> Iterator[Advance]:
    """Yields a function that takes the share of the work just done."""
    in_notebook = "ipykernel" in sys.modules and "IPython" in sys.modules and import_whole("IPython").get_ipython()
    # A text bar, which Jupyter draws with or without ipywidgets.
    with _Bar(
        total=1.0,
        miniters=0,
        desc=description,
        bar_format="{desc}: {percentage:3.0f}%|{bar}| {elapsed}<{remaining}",
        file=sys.stdout if in_notebook else sys.stderr,
        delay=_QUIET_SECONDS if choice == "auto" else 0,
        disable=not choice if choice != "auto" else False if in_notebook else None,
        leave=bool(in_notebook),
    ) as bar:
        yield lambda share: bar.update(min(share, 1 - bar.n))


class _Sealed:
    """Keeps dask from searching an object for collections, or hashing its contents."""

    def __init__(self, content: Any) -> None:
        self.content = content


def share(content: Any) -> Delayed:
    """Put an object in the graph once. Unlike scattered data, it survives the loss of a worker."""
    return dask.delayed(_Sealed(content), name=f"xkausal-data-{uuid.uuid4().hex}", traverse=False)


def run(function: Callable[..., Any], *arguments: Any) -> Any:
    with one_thread_in_workers(), plain_modes():
        return function(*(item.content if isinstance(item, _Sealed) else item for item in arguments))


def task(function: Callable[..., Any], *arguments: Any) -> Delayed:
    name = f"xkausal{function.__name__.replace('_', '-')}-{uuid.uuid4().hex}"
    return dask.delayed(run, pure=False)(function, *arguments, dask_key_name=name)


def _block(function: _Sealed, *blocks: np.ndarray, block_info: Any = None) -> np.ndarray:
    return function.content(tuple(slice(*ends) for ends in block_info[None]["array-location"]), *blocks)


def lazy_array(function: Callable[..., np.ndarray], chunks: Any, dtype: Any, *sources: Any) -> Any:
    """A dask array whose blocks are ``function(slices, *blocks)``. What the function holds enters the graph once."""
    meta = np.empty((0,) * len(chunks), dtype)
    return dask.array.map_blocks(_block, share(function), *sources, chunks=chunks, dtype=dtype, meta=meta)


def compute(tasks: Sequence[Delayed], advance: Advance) -> list[Any]:
    if (client := active_client()) is not None:
        return gather(client, tasks, advance)
    if in_worker_task():
        return list(dask.compute(*tasks, scheduler="synchronous"))
    keys = {item.key for item in tasks}
    own = (None, None, None, lambda key, *_: advance(1 / len(keys)) if key in keys else None, None)
    # Passed and not registered, since dask keeps one set of callbacks for all threads.
    return list(dask.compute(*tasks, callbacks=[*Callback.active, own]))
