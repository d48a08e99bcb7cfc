"""What a field's EOFs leave out: how long it lasts in each cell, and noise that is like it in space and time.

The noise is a surrogate with random phases. It needs the remainder's Fourier coefficients, which are summed in bands,
with random phases too. That keeps the variance of any region's mean, at any lead, in a few maps.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from scipy import fft
from scipy.special import ndtr

from xkausal._runtime.devices import stream
from xkausal.koopman.linalg import TINY

#: A large grid gets fewer bands, so that they hold about this many values.
_MOST_BANDS, _FEWEST_BANDS, _MOST_VALUES = 64, 16, 2**24
#: The lowest bands show how far a mean or a trend may be off.
_SLOW_BANDS = 10
_GROUP, _MOST_PERSISTENCE = 8, 0.999


class RegressionMaps(NamedTuple):
    """Each ends in the cells."""

    slopes: np.ndarray
    mean: np.ndarray
    #: The standard deviation of the residuals, and their correlation over one shift.
    left_out: np.ndarray
    persistence: np.ndarray
    #: The residuals' products with the `Bands`, scaled in each cell to fill a byte.
    waves: np.ndarray


@dataclass(frozen=True)
class Bands:
    """The rows of a record, (time, member), as `regression_maps` needs them."""

    n_times: int
    shift: int
    #: The first Fourier frequency of each, and one more.
    limits: np.ndarray
    #: (band and part, row): sums of waves with random phases.
    waves: np.ndarray

    @property
    def edges(self) -> np.ndarray:
        """In radians for each time step."""
        return 2 * np.pi * (self.limits - 0.5) / self.n_times

    @classmethod
    def of(cls, n_times: int, n_members: int, n_cells: int, shift: int, seed: int) -> "Bands":
        count = int(np.clip(_MOST_VALUES // (2 * n_cells), _FEWEST_BANDS, _MOST_BANDS))
        # Narrow where a red spectrum has its variance.
        limits = np.unique(1 + (n_times // 2 * np.linspace(0, 1, count + 1) ** 1.5).round().astype(int))
        phases = np.exp(2j * np.pi * stream(seed, "bands").random((n_times, n_members)))
        waves, frequencies = np.empty((len(limits) - 1, 2, phases.size), np.float32), np.arange(n_times)[:, None]
        for wave, low, high in zip(waves, limits, limits[1:], strict=False):
            values = fft.fft(phases * ((low <= frequencies) & (frequencies < high)), axis=0).ravel()
            wave[:] = values.real, values.imag
        return cls(n_times, shift, limits, waves.reshape(-1, phases.size))

    def summary(self, cells: torch.Tensor) -> tuple[torch.Tensor, torch.Tensor]:
        """The `persistence` and `waves` of (row, cell) residuals. A gap counts as one step, which matters little."""
        power = torch.as_tensor(np.abs(fft.rfft(cells.unflatten(0, (self.n_times, -1)).numpy(), axis=0)) ** 2).sum(1)
        turns = torch.cos(2 * math.pi * self.shift / self.n_times * torch.arange(len(power)).double())
        persistence = (turns @ power / power.sum(0).clamp_min(TINY)).clamp(0, _MOST_PERSISTENCE)
        waves = torch.tensor(self.waves).double() @ cells
        # The phases cancel by chance, so each group of bands gets the cell's true variance there.
        for first in range(0, len(self.limits) - 1, _GROUP):
            own, ends = waves[2 * first : 2 * (first + _GROUP)], self.limits[first : first + _GROUP + 1]
            own *= (power[ends[0] : ends[-1]].sum(0) / own.square().sum(0).clamp_min(TINY)).sqrt()
        return persistence, (127 * waves / waves.abs().amax(0).clamp_min(TINY)).round().to(torch.int8)


def regression_maps(block: np.ndarray, series: np.ndarray, bands: Bands, dtype: np.dtype) -> RegressionMaps:
    """Each cell's regression on uncorrelated (sample, EOF) series."""
    cells, predictors = torch.tensor(block, dtype=torch.float64), torch.tensor(series)
    cells -= (mean := cells.mean(0))
    slopes = predictors.T @ cells / predictors.square().sum(0)[:, None]
    cells.addmm_(predictors, slopes, alpha=-1)
    # In parts, since the transforms are larger than the block.
    summaries = [bands.summary(part) for part in cells.split(1 + 2**18 // len(cells), 1)]
    persistence, waves = (torch.cat(parts, -1) for parts in zip(*summaries, strict=True))
    left_out = torch.linalg.vector_norm(cells, dim=0) / len(cells) ** 0.5
    parts = [part.numpy().astype(dtype) for part in (slopes, mean, left_out, persistence)]
    return RegressionMaps(parts[0], parts[1], parts[2], parts[3], waves.numpy())


@dataclass(frozen=True)
class Remainder:
    """See `RegressionMaps` and `Bands`. The maps are on the grid."""

    persistence: np.ndarray
    waves: np.ndarray
    edges: np.ndarray

    def lasting(self, count: int) -> np.ndarray:
        """The share of each cell's remainder that a forecast of `count` shifts keeps. The start itself keeps none."""
        return self.persistence**count * (count > 0)

    @cached_property
    def _sizes(self) -> np.ndarray:
        return np.sqrt(np.einsum("k...,k...", self.waves, self.waves, dtype=np.float32).clip(1))

    def errors(self, seeds: np.ndarray, leads: Sequence[int], shift: int, levels: np.ndarray) -> Iterator[np.ndarray]:
        """For each lead (member, *grid), in standard deviations. A member's seed gives it one path through them all.

        `levels` are the baseline's (lead, member) `level_errors`.
        """
        widths, maps = np.diff(self.edges), self.waves.astype(self.persistence.dtype)
        draws = np.array([np.random.default_rng(seed).standard_normal((5, len(widths))) for seed in seeds])
        waves, frequencies = draws[:, 0] + 1j * draws[:, 1], self.edges[:-1] + widths * ndtr(draws[:, 2])
        # The variance in the slow bands, for each radian, is the long-run variance over π.
        offsets = (draws[:, 3] + 1j * draws[:, 4]) * math.sqrt(math.pi / widths[:_SLOW_BANDS].sum())
        offsets[:, _SLOW_BANDS:] = 0
        for lead, level in zip(leads, levels, strict=True):
            weights = np.stack([waves, waves * np.exp(-1j * lead * frequencies)]) + offsets * np.sqrt(level)[:, None]
            first, last = np.tensordot(weights.view(float).astype(maps.dtype), maps, 1)
            yield (last - self.lasting(lead // shift) * first) / self._sizes
