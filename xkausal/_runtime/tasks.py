"""Run work as dask tasks, on whichever scheduler is active."""

import sys
import uuid
from collections.abc import Callable, Sequence
from contextlib import nullcontext
from typing import Any

import dask
import dask.array
import numpy as np
from dask.callbacks import Callback
from dask.delayed import Delayed

from xkausal._runtime.cluster import active_client, gather, in_worker_task
from xkausal._runtime.locks import import_whole
from xkausal._runtime.progress import Advance, silent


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
    with import_whole("xkausal._runtime.torch_state").task_state() if "torch" in sys.modules else nullcontext():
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
