"""What a network is asked to learn in a test, and what it gives back. Tensors are (..., series, sample)."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from torch import Tensor

from xkausal._sampling import Fold, Pairs

#: A loss curve has this many points.
N_STAGES = 20


@dataclass(frozen=True)
class Job:
    """One network's samples, at one shift, for one member of an ensemble."""

    #: Each variable that the network reads. For the cause's network, the cause comes last.
    inputs: Sequence[Tensor]
    #: Each sample's row in the record of the fields that a CNN reads.
    rows: Tensor
    #: What the design leaves of the effect, with a total variance of 1.
    targets: Tensor
    pairs: Pairs
    seed: int

    def masks(self, folds: Sequence[Fold]) -> np.ndarray:
        """(2, fold, sample): the samples that train each fold's network, and those that it predicts."""
        places, (gap_start, start, stop, gap_stop) = np.arange(len(self.pairs)), np.transpose(folds)[..., None]
        masks = (places < gap_start) | (places >= gap_stop), (places >= start) & (places < stop)
        return np.array(masks) & self.pairs.counted.ravel()


class Prediction(NamedTuple):
    #: (fold, target, sample): each fold's network on all the samples, less what it gives with the cause at its mean.
    values: Tensor
    folds: Sequence[Fold]
    #: (2, stage): the error on the training samples and on the held-out ones, as a share of that with no network.
    losses: np.ndarray
