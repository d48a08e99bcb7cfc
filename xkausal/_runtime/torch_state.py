"""Set torch's threads and modes for our own work, and give the caller's back afterwards."""

import multiprocessing
import threading
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager, nullcontext

import torch

from xkausal._runtime.locks import Lock, Process
from xkausal._runtime.tasks import cancelling_on_failure, in_worker_task


@contextmanager
def own_state() -> Iterator[None]:
    """For the whole of a call: torch's plain modes, and nothing left on a cluster if the call fails."""
    # OpenMP's threads do not survive a fork, and torch would wait for them.
    threads = one_thread_in_workers() if in_worker_task() or Process.is_forked else nullcontext()
    with cancelling_on_failure(), plain_modes(), threads:
        yield


@contextmanager
def task_state() -> Iterator[None]:
    """For one dask task, which runs in a thread or a process of its own."""
    with one_thread_in_workers(), plain_modes():
        yield


@contextmanager
def plain_modes() -> Iterator[None]:
    """No inference mode, autocast or default device. Each of them belongs to one thread."""
    with ExitStack() as stack:
        if torch.is_inference_mode_enabled():
            stack.enter_context(torch.inference_mode(False))
            stack.enter_context(torch.no_grad())
        for kind in ("cpu", "cuda", "mps"):
            if torch.amp.is_autocast_available(kind) and torch.is_autocast_enabled(kind):
                stack.enter_context(torch.autocast(kind, enabled=False))
        # Only where needed: a device context slows every call.
        if not torch.empty(0).is_cpu:
            stack.enter_context(torch.device("cpu"))
        if torch.cuda.is_available():
            stack.enter_context(_exact_cuda())
        yield


class _CudaFlags:
    lock = Lock()
    n_holders = 0
    original: Sequence[tuple[object, str, object]] = ()


def _exact_flags() -> list[tuple[object, str, object]]:
    """Convolutions that repeat from run to run, and no TF32, which keeps three digits of a float32."""
    cudnn, matmul = torch.backends.cudnn, torch.backends.cuda.matmul
    flags: list[tuple[object, str, object]] = [(cudnn, "deterministic", True), (cudnn, "benchmark", False)]
    # From version 2.9, torch refuses to read the older flags once the newer ones are set.
    if hasattr(cudnn, "conv"):
        return flags + [(owner, "fp32_precision", "ieee") for owner in (cudnn.conv, matmul)]
    return flags + [(owner, "allow_tf32", False) for owner in (cudnn, matmul)]


@contextmanager
def _exact_cuda() -> Iterator[None]:
    """These flags belong to the whole process."""
    with _CudaFlags.lock:
        if _CudaFlags.n_holders == 0:
            _CudaFlags.original = [(owner, name, getattr(owner, name)) for owner, name, _ in _exact_flags()]
            for flag in _exact_flags():
                setattr(*flag)
        _CudaFlags.n_holders += 1
    try:
        yield
    finally:
        with _CudaFlags.lock:
            _CudaFlags.n_holders -= 1
            if _CudaFlags.n_holders == 0:
                for flag in _CudaFlags.original:
                    setattr(*flag)


class _ThreadLimit:
    lock = Lock()
    n_holders = 0
    original = 1
    local = threading.local()


@contextmanager
def one_thread_in_workers() -> Iterator[None]:
    """Keep torch to one thread inside a dask worker, whose siblings use the other cores."""
    is_child = Process.is_forked or multiprocessing.parent_process() is not None
    if threading.current_thread() is threading.main_thread() and not is_child:
        yield
        return
    with _ThreadLimit.lock:
        if _ThreadLimit.n_holders == 0:
            # Setting the count also sets the default for new threads, which only a new thread can read.
            with ThreadPoolExecutor(1) as fresh:
                _ThreadLimit.original = fresh.submit(torch.get_num_threads).result()
        # A thread takes that default on its first call, and must not do so after the limit is set.
        own = torch.get_num_threads()
        _ThreadLimit.n_holders += 1
        is_nested, _ThreadLimit.local.is_limited = getattr(_ThreadLimit.local, "is_limited", False), True
        torch.set_num_threads(1)
    try:
        yield
    finally:
        with _ThreadLimit.lock:
            _ThreadLimit.n_holders -= 1
            # A task that runs inside a limited call leaves the limit to that call.
            torch.set_num_threads(own if is_nested else _ThreadLimit.original)
            _ThreadLimit.local.is_limited = is_nested
