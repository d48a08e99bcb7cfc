"""Joining and indexing (..., feature, sample) tensors, whose leading dimensions broadcast."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor


def join(blocks: Sequence[Tensor]) -> Tensor:
    """One block above the other."""
    if len(blocks) == 1:
        return blocks[0]
    batch = np.broadcast_shapes(*(block.shape[:-2] for block in blocks))
    return torch.cat([block.expand(*batch, -1, -1) for block in blocks], dim=-2)


def take(rows: Tensor, samples: np.ndarray) -> Tensor:
    """These samples, without a copy where they are a run."""
    if len(samples) and (np.diff(samples) == 1).all():
        return rows[..., int(samples[0]) : int(samples[-1]) + 1]
    return rows.index_select(-1, torch.as_tensor(samples, device=rows.device))
