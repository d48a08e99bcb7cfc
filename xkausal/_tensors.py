"""Joining, splitting and indexing (..., feature, sample) tensors, whose leading dimensions broadcast."""

import itertools
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import TypeVar

import numpy as np
import torch
from torch import Tensor

from xkausal._runtime.devices import batch_size

Shape = TypeVar("Shape", bound=list | tuple)


def join(blocks: Sequence[Tensor]) -> Tensor:
    """One block above the other."""
    if len(blocks) == 1:
        return blocks[0]
    batch = np.broadcast_shapes(*(block.shape[:-2] for block in blocks))
    return torch.cat([block.expand(*batch, -1, -1) for block in blocks], dim=-2)


def in_parts(function: Callable[..., Sequence[Tensor]], bytes_each: int, *tensors: Tensor) -> Sequence[Tensor]:
    """`function` of a few tests at a time, so that what it makes on the way stays in cache.

    A tensor with no leading dimension is shared by all tests. Each result must have one.
    """
    count = max((len(x) for x in tensors if x.ndim > 2), default=1)
    if count <= (size := batch_size(bytes_each, tensors[0].device)):
        return function(*tensors)
    parts = (function(*(x[i : i + size] if x.ndim > 2 else x for x in tensors)) for i in range(0, count, size))
    return [torch.cat(results) for results in zip(*parts, strict=True)]


def batches(items: Iterable[int], shape: Callable[[int], Shape], size: Callable[[Shape], int]) -> Iterator[list[int]]:
    """Items of one shape, as many at a time as `size` allows for that shape."""
    for key, group in itertools.groupby(sorted(items, key=shape), key=shape):
        alike, count = list(group), max(1, size(key))
        yield from (alike[start : start + count] for start in range(0, len(alike), count))


def take(rows: Tensor, samples: np.ndarray) -> Tensor:
    """These samples, without a copy where they are a run."""
    if len(samples) and (np.diff(samples) == 1).all():
        return rows[..., int(samples[0]) : int(samples[-1]) + 1]
    # index_select is several times slower along the last axis of a batch.
    return rows.gather(-1, torch.as_tensor(samples, device=rows.device).expand(*rows.shape[:-1], -1))


def place(rows: Tensor, samples: np.ndarray, count: int) -> Tensor:
    """The inverse of `take`: `count` samples, which are zero but for these."""
    if len(samples) == count:
        return rows
    places = torch.as_tensor(samples, device=rows.device).expand_as(rows)
    return rows.new_zeros(*rows.shape[:-1], count).scatter_(-1, places, rows)
