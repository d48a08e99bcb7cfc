"""What a field's EOFs leave out: how long it lasts in each cell, and noise that is like it in space and time.

The noise is a surrogate with random phases. It needs the remainder's Fourier coefficients, which are summed in bands,
with random phases too. That keeps the variance of any region's mean, at any lead, in a few maps.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from scipy import fft

from xkausal._runtime.devices import stream

#: A large grid gets fewer bands, so that they hold about this many values.
_MOST_BANDS, _FEWEST_BANDS, _MOST_VALUES = 64, 16, 2**24
#: The lowest bands show how far a mean or a trend may be off.
_SLOW_BANDS = 10
_MOST_PERSISTENCE = 0.999


class RegressionMaps(NamedTuple):
    """Each ends in the cells."""

    slopes: np.ndarray
    mean: np.ndarray
    #: The standard deviation of the residuals, and their correlation over one shift.
    left_out: np.ndarray
    persistence: np.ndarray
    #: The residuals' products with the `Bands`, scaled in each cell to fill a byte.
    waves: np.ndarray
    #: n times the variance of a cell's mean over n times, as of an AR(1).
    slow_variance: np.ndarray


@dataclass(frozen=True)
class Bands:
    """The rows of a record, (time, member), as `regression_maps` needs them."""

    #: In radians for each time step.
    edges: np.ndarray
    #: (band and part, row): sums of waves with random phases.
    waves: np.ndarray
    #: How many rows on the same member is one step later, and one shift later.
    step: int
    shift: int

    @classmethod
    def of(cls, n_times: int, n_members: int, n_cells: int, shift: int, seed: int) -> "Bands":
        count = int(np.clip(_MOST_VALUES // (2 * n_cells), _FEWEST_BANDS, _MOST_BANDS))
        # Narrow where a red spectrum has its variance.
        edges = np.unique(1 + (n_times // 2 * np.linspace(0, 1, count + 1) ** 1.5).round().astype(int))
        phases = np.exp(2j * np.pi * stream(seed, "bands").random((n_times, n_members)))
        waves, frequencies = np.empty((len(edges) - 1, 2, phases.size), np.float32), np.arange(n_times)[:, None]
        for wave, low, high in zip(waves, edges, edges[1:], strict=False):
            values = fft.fft(phases * ((low <= frequencies) & (frequencies < high)), axis=0).ravel()
            wave[:] = values.real, values.imag
        return cls(2 * np.pi * (edges - 0.5) / n_times, waves.reshape(-1, phases.size), n_members, shift * n_members)


def _autocorrelation(cells: torch.Tensor, offset: int) -> torch.Tensor:
    """A gap counts as one step, which matters little."""
    # In parts, since the products are as large as the block.
    parts = (part for part in cells.split(1 + 2**18 // len(cells), 1))
    found = [(x[offset:] * x[:-offset]).sum(0) / x.square().sum(0).clamp_min(1e-300) for x in parts]
    return torch.cat(found).clamp(0, _MOST_PERSISTENCE)


def regression_maps(block: np.ndarray, series: np.ndarray, bands: Bands, dtype: np.dtype) -> RegressionMaps:
    """Each cell's regression on uncorrelated (sample, EOF) series."""
    cells, predictors = torch.tensor(block, dtype=torch.float64), torch.tensor(series)
    cells -= (mean := cells.mean(0))
    memory = _autocorrelation(cells, bands.step)
    slow_variance = torch.linalg.vector_norm(cells, dim=0) ** 2 / len(cells) * (1 + memory) / (1 - memory)
    slopes = predictors.T @ cells / predictors.square().sum(0)[:, None]
    cells.addmm_(predictors, slopes, alpha=-1)
    left_out, waves = (
        torch.linalg.vector_norm(cells, dim=0) / len(cells) ** 0.5,
        torch.tensor(bands.waves).double() @ cells,
    )
    waves = (127 * waves / waves.abs().amax(0).clamp_min(1e-300)).round().to(torch.int8).numpy()
    parts = (part.numpy().astype(dtype) for part in (slopes, mean, left_out, _autocorrelation(cells, bands.shift)))
    return RegressionMaps(*parts, waves, slow_variance.numpy())  # type: ignore[call-arg]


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

    def errors(self, seeds: np.ndarray, lead: int, count: int, level_errors: np.ndarray) -> np.ndarray:
        """(member, *grid), in standard deviations. A seed gives one path through all leads, each of `count` shifts.

        `level_errors` are the variances of the baseline's level, as shares of the `slow_variance`.
        """
        n_bands, widths, slow = len(self.edges) - 1, np.diff(self.edges), slice(_SLOW_BANDS)
        weights = np.zeros((2, len(seeds), n_bands), np.complex64)
        for (first, last), seed, level in zip(weights.swapaxes(0, 1), seeds, level_errors, strict=True):
            rng = np.random.default_rng(seed)
            waves, offsets = rng.standard_normal((2, n_bands, 2)) @ [1, 1j]
            first[:], last[:] = waves, waves * np.exp(-1j * lead * (self.edges[:-1] + widths * rng.random(n_bands)))
            for own in (first, last):
                own[slow] += offsets[slow] * math.sqrt(level * math.pi / widths[slow].sum())
        found = np.tensordot(weights.view(np.float32), self.waves.astype(np.float32), 1)
        return (found[1] - self.lasting(count) * found[0]) / self._sizes
