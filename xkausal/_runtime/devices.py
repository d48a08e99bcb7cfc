"""Where torch's work runs, how much of it at a time, and with which random streams."""

import copy
import functools
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import fields, is_dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from xkausal._runtime.locks import Lock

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
