"""Whether a response holds slow cosines fixed, against a drift that the cause and the effect share.

Cosines look ahead. Beside an average of the past, or a cause that is itself persistent, they let the future in and
would halve the response. So they replace the averages, and a persistent cause gets none.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np
import torch
from torch import Tensor

from xkausal._sampling import Pairs, Sampling
from xkausal._tensors import join, take
from xkausal.koopman.linalg import TINY, orthonormalise, residualise, sum_of_squares
from xkausal.observables.terms import Past, drift

# A cause is persistent unless its memory, 1 / (1 − its lag-1 correlation), fits this often into the drift's span.
_MEMORIES_PER_SPAN = 3
# Two recent states would hide a drift whose span is below this many steps.
_SHORT_SPAN = 8
# The critical value at 2.5% for the product of two z-scores that are both positive.
_DRIFT_PRODUCT = 1.6
# The z-scores between which a drift goes from no concern to likely.
_DOUBT = (0.5, 2.0)


@dataclass(frozen=True)
class Controls:
    """What a response holds fixed of the past."""

    n_lags: int
    #: Whether distributed lags, a line and any drift are held too.
    distributed_lags: bool = True
    #: A line even without those, for a trend that the members share.
    line: bool = False
    #: The slow cosines, whatever the data shows.
    drift: bool = False


@dataclass(frozen=True)
class SlowControls:
    """Series are (..., series, row), and terms are (term, start)."""

    #: A constant and, as the controls ask, a line.
    line: Tensor
    cosines: Tensor
    sampling: Sampling
    starts: Pairs

    @classmethod
    def of(cls, controls: Controls, sampling: Sampling, starts: Pairs, device: torch.device) -> Self:
        n_times = len(starts.times)
        terms = drift(sampling.steps[starts.times], max(min(n_times // 14, 3), min(n_times // 24, 14)))
        count = None if controls.distributed_lags else 1 + controls.line
        slow = torch.as_tensor(np.vstack([np.ones(n_times), terms])[:count].repeat(starts.n_members, 1), device=device)
        return cls(slow[:2], slow[2:], sampling, starts)

    @property
    def _span(self) -> float:
        """The e-folding time of a running average that passes the same frequencies as the cosines."""
        return len(self.starts.times) / (np.pi * (len(self.line) + len(self.cosines)))

    def may_serve(self, causes: Tensor) -> Tensor:
        """For each cause: whether there are cosines, and it is not persistent."""
        if not len(self.cosines):
            return causes.new_zeros(len(causes), dtype=torch.bool)
        # The cosines are fitted to all members at once, so the bias falls with their number.
        longest_memory, lag = self._span * self.sampling.n_independent / _MEMORIES_PER_SPAN, self.sampling.n_members
        fast = residualise(take(causes, self.starts.rows()), orthonormalise(join([self.line, self.cosines])))
        return torch.linalg.vecdot(fast[:, lag:], fast[:, :-lag]) < (1 - 1 / longest_memory) * sum_of_squares(fast)

    def drift_scores(self, series: Tensor, states: Tensor) -> Tensor:
        """z-scores: how well its own past average predicts each series, given the recent `states`.

        A slow swing that the variables make themselves scores zero, however large it is. A test of the cosines would
        take it for drift, since they fit any persistent series.
        """
        sampling, starts, span = self.sampling, self.starts, self._span
        past, rows = Past(states, sampling), starts.rows()
        recent = join([self.line, *(take(past.lagged(lag), rows) for lag in ((1, 2) if span > _SHORT_SPAN else (1,)))])
        by_member = Past(series, sampling).average(span).unflatten(-1, (sampling.n_times, -1))
        shared = by_member.mean(-1, keepdim=True).expand_as(by_member).flatten(-2)
        both = join([take(series, rows), take(shared, starts.rows(-1))])
        errors, averages = residualise(both, orthonormalise(recent)).chunk(2, dim=-2)
        n_spare = max(len(starts.times) * sampling.n_independent - recent.shape[-2], 0)
        scores = torch.cosine_similarity(errors, averages, dim=-1, eps=TINY) * n_spare**0.5
        # Removing the mean and the trend each biases a z-score by −√(2 span / n).
        return scores + len(self.line) * (2 * span / len(starts.times)) ** 0.5


def both_drift(scores: Tensor) -> Tensor:
    """For each two series' `drift_scores`, (..., series, series). Drift in one alone makes no false link."""
    scores = scores.clamp_min(0)
    return scores[..., None] * scores[..., None, :] > _DRIFT_PRODUCT


def may_drift(scores: Tensor) -> Tensor:
    """From 0 to 1: how likely it is that any of the series drifts. A persistent one can hide its own drift."""
    low, high = _DOUBT
    return ((scores.amax(-1) - low) / (high - low)).clamp(0, 1)
