"""Independent random streams from one seed, without disturbing the user's generators."""

import zlib
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
import torch

from xkausal._runtime.locks import Lock

_global_generator_lock = Lock()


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
