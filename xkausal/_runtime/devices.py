"""Where torch works and on how much at a time, and its threads, modes and seeds, which the caller gets back."""

import copy
import functools
import multiprocessing
import threading
import zlib
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext
from dataclasses import fields, is_dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from xkausal._runtime.locks import Lock, Process
from xkausal._runtime.tasks import cancelling_on_failure, in_worker_task

# Small enough to stay in cache, which matters more on a CPU than the overhead of a call.
_CPU_BATCH_BYTES = 8 * 2**20
_global_generator_lock = Lock()


class Pinned:
    """A choice of device that keeps the caller's GPU in dask's threads, each of which has its own current one.

    In another process it is the plain choice again, so that each worker finds its own GPU.
    """

    def __init__(self, choice: str | torch.device | None) -> None:
        self.choice, self.device = str(choice or "auto"), resolve_device(choice)

    def __reduce__(self) -> tuple[type, tuple[str]]:
        return str, (self.choice,)


DeviceChoice = str | torch.device | Pinned | None
_first_use = Lock()


@functools.cache
def _load_linear_algebra(gpu: torch.device) -> None:
    torch.linalg.cholesky_ex(torch.ones(1, 1, device=gpu))


def _gpu(index: int | None) -> torch.device:
    gpu = torch.device("cuda", torch.cuda.current_device() if index is None else index)
    # torch loads its CUDA solvers at the first call, which fails if two threads make it at once.
    with _first_use:
        _load_linear_algebra(gpu)
    return gpu


def resolve_device(choice: DeviceChoice) -> torch.device:
    if isinstance(choice, Pinned):
        return choice.device
    if choice is None or choice == "auto":
        # A child that was forked after its parent used CUDA cannot start it again.
        if torch.cuda.is_available() and not torch.cuda._is_in_bad_fork():
            return _gpu(None)
        return torch.device("mps" if torch.backends.mps.is_available() else "cpu")
    way_out = "Pass device='cpu', or device='auto' for the best one present."
    try:
        device = torch.device(choice)
    except (RuntimeError, TypeError) as error:
        raise ValueError(f"device={choice!r} is not a torch device. {way_out}") from error
    backend = getattr(torch, device.type, None)
    present = device.type in ("cpu", "meta") or (
        backend is not None
        and hasattr(backend, "device_count")
        and backend.is_available()
        and (device.index or 0) < backend.device_count()
    )
    if not present:
        raise ValueError(f"device={str(choice)!r} is not available to torch on this machine. {way_out}")
    return _gpu(device.index) if device.type == "cuda" else device


def solving_device(choice: DeviceChoice) -> torch.device:
    """Solves need float64, which Apple's MPS lacks. There, only the networks train on the GPU."""
    device = resolve_device(choice)
    return torch.device("cpu") if device.type == "mps" else device


def batch_size(bytes_each: int, device: torch.device) -> int:
    """How many items of this size to put through one torch call."""
    if device.type == "cuda":
        return max(1, torch.cuda.get_device_properties(device).total_memory // 32 // bytes_each)
    return max(1, _CPU_BATCH_BYTES // bytes_each)


def to_device(item: Any, device: torch.device) -> Any:
    """With every tensor inside it on the device. A module is copied first."""
    if isinstance(item, Tensor):
        return item.to(device)
    if isinstance(item, nn.Module):
        return copy.deepcopy(item).to(device)
    if isinstance(item, dict):
        return {key: to_device(value, device) for key, value in item.items()}
    if type(item) in (list, tuple):
        return type(item)(to_device(value, device) for value in item)
    if isinstance(item, tuple) and hasattr(item, "_fields"):
        return type(item)(*to_device(list(item), device))
    if is_dataclass(item) and not isinstance(item, type):
        return replace(item, **{f.name: to_device(getattr(item, f.name), device) for f in fields(item)})
    return item


def derive(seed: int, *labels: int | str) -> int:
    """A seed that depends only on `seed` and the labels."""
    key = [zlib.crc32(label.encode()) if isinstance(label, str) else int(label) for label in labels]
    return int(np.random.SeedSequence(seed, spawn_key=key).generate_state(1, np.uint64)[0] >> np.uint64(1))


def stream(seed: int, *labels: int | str) -> np.random.Generator:
    return np.random.default_rng(derive(seed, *labels))


@contextmanager
def seeded(seed: int, device: torch.device | None = None) -> Iterator[None]:
    """Seed torch's global generator, which layers draw from, and restore it afterwards."""
    gpus = [device] if device is not None and device.type == "cuda" else []
    with _global_generator_lock, torch.random.fork_rng(devices=gpus):
        torch.default_generator.manual_seed(seed)
        for gpu in gpus:
            with torch.cuda.device(gpu):
                torch.cuda.manual_seed(seed)
        yield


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


def one_thread_in_workers() -> AbstractContextManager[None]:
    """Keep torch to one thread inside a dask worker, whose siblings use the other cores."""
    is_child = Process.is_forked or multiprocessing.parent_process() is not None
    return nullcontext() if threading.current_thread() is threading.main_thread() and not is_child else one_thread()


@contextmanager
def one_thread() -> Iterator[None]:
    """For torch, and put back afterwards."""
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
