"""Small networks for short records. Many run at once: weights are (job, copy, ...), and inputs (job, ..., sample).

The copies of a job read the same inputs.
"""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
import torch
from torch import Tensor, nn

from xkausal._runtime.devices import batch_size
from xkausal.observables.base import Image, Observable
from xkausal.observables.terms import bounded

#: A larger grid is averaged over square blocks of cells.
MOST_PIXELS = 2048
#: Weights start at this many times 1 / √inputs. With less, the units are nearly linear and miss a wave.
_START = 1.5


@dataclass(frozen=True)
class Perceptron:
    """One layer of SiLU units, and a linear readout."""

    #: (job, copy, unit, input + 1), with the bias last.
    inner: Tensor
    #: (job, copy, output, unit).
    outer: Tensor

    @classmethod
    def draw(cls, seeds: Sequence[int], n_copies: int, sizes: tuple[int, int, int], device: torch.device) -> Self:
        """One job for each seed. `sizes` counts the inputs, units and outputs."""
        n_inputs, n_units, n_outputs = sizes
        shape = (n_copies, n_units, n_inputs + 1)
        inner = _START * np.stack([np.random.default_rng(seed).standard_normal(shape, np.float32) for seed in seeds])
        inner[..., :-1] /= math.sqrt(n_inputs)
        weights = torch.as_tensor(inner, device=device)
        return cls(weights, weights.new_zeros(len(seeds), n_copies, n_outputs, n_units))

    def __call__(self, inputs: Tensor, codes: Tensor | None = None) -> Tensor:
        """(job, input, sample) → (job, copy, output, sample). Each copy may have `codes` as further inputs."""
        n_inputs, weights = inputs.shape[-2], self.inner.flatten(1, 2)
        sums = torch.baddbmm(weights[..., -1:], weights[..., :n_inputs], inputs).unflatten(1, self.inner.shape[1:3])
        return self.outer @ nn.functional.silu(sums if codes is None else sums + self.inner[..., n_inputs:-1] @ codes)

    def penalty(self) -> Tensor:
        """A group lasso, (job, copy), which switches off whole units and whole inputs."""
        squares = self.inner[..., :-1].square()
        groups = torch.cat([squares.sum(-1) + self.outer.square().sum(-2), squares.sum(-2)], -1)
        return (groups + 1e-8).sqrt().sum(-1)


class LearnedUnits(Observable):
    """The dictionary that a Koopman model learns: SiLU units of the bounded state, less their linear fit."""

    saved_as = "mlp"
    #: (series + 1, unit), with the bias last.
    directions: Tensor
    #: What scales each series, and the (series, unit) linear fit.
    input_scale: Tensor
    slopes: Tensor

    def __init__(self, directions: Tensor, input_scale: Tensor, slopes: Tensor) -> None:
        super().__init__()
        self.register_buffer("directions", directions)
        self.register_buffer("input_scale", input_scale)
        self.register_buffer("slopes", slopes)

    def _units(self, states: Tensor) -> tuple[Tensor, Tensor]:
        inputs = bounded(states * self.input_scale)
        return inputs, nn.functional.silu(inputs @ self.directions[:-1] + self.directions[-1])

    def lift(self, states: Tensor) -> Tensor:
        inputs, units = self._units(states)
        return units - inputs @ self.slopes

    def fitted_to(self, states: Tensor, components: Tensor, seed: int) -> Observable:
        # Without their linear part, the units leave the spectrum to the state's own coefficients.
        inputs, units = self._units(states)
        inputs = inputs - inputs.mean(0)
        slopes = torch.linalg.pinv(inputs.T @ inputs, rtol=1e-10, hermitian=True) @ inputs.T @ units
        return LearnedUnits(self.directions, self.input_scale, slopes)


def coarse_image(image: Image) -> tuple[Image, np.ndarray]:
    """The finest grid of square blocks that has at most `MOST_PIXELS`, and each cell's block."""
    n_channels, n_rows, n_columns = image.shape
    channel, row, column = np.unravel_index(image.cells.cpu().numpy(), image.shape)
    for size in itertools.count(1):
        shape = (n_channels, math.ceil(n_rows / size), math.ceil(n_columns / size))
        blocks = np.ravel_multi_index((channel, row // size, column // size), shape)
        places, pixels = np.unique(blocks, return_inverse=True)
        if len(places) <= max(MOST_PIXELS, n_channels):
            break
    return Image(shape, torch.as_tensor(places), is_periodic=image.is_periodic), pixels


@dataclass(frozen=True)
class Stencil:
    """What a convolution reads around each pixel. A pixel is an ocean cell, or on a large grid a block of them."""

    #: Each cell's pixel. In a Koopman model it is −1 for the cells of the grid that are not used.
    pixels: Tensor
    #: (tap, pixel). In place of land, or beyond an edge, a tap reads the centre, so that a coast is no front.
    taps: Tensor

    @classmethod
    def of(cls, image: Image) -> Self:
        coarse, pixels = coarse_image(image)
        shape, places = coarse.shape, coarse.cells.numpy()
        own, numbers = np.arange(len(places)), np.full(np.add(shape, (0, 2, 2)), -1)
        channel, row, column = np.unravel_index(places, shape)
        numbers[channel, row + 1, column + 1] = own
        if image.is_periodic:
            numbers[..., [0, -1]] = numbers[..., [-2, 1]]
        taps = np.stack([numbers[channel, row + i, column + j] for i in range(3) for j in range(3)])
        return cls(torch.as_tensor(pixels), torch.as_tensor(np.where(taps < 0, own, taps)))

    @property
    def n_pixels(self) -> int:
        return self.taps.shape[1]

    def coarsened(self, values: Tensor) -> Tensor:
        """(sample, cell) → (sample, pixel) on the CPU: the mean of the cells that hold data, or else zero."""
        values = values.cpu()
        totals, counts = (
            values.new_zeros(len(values), 1 + self.n_pixels).index_add_(1, 1 + self.pixels, part)[:, 1:]
            for part in (values.nan_to_num(), values.isfinite().to(values))
        )
        return totals / counts.clamp_min(1)


def first_filters() -> Tensor:
    """(filter, tap + 1): the local mean, the two slopes and the curvature, with either sign, and then a bias."""
    y, x = np.mgrid[-1:2, -1:2].reshape(2, 9)
    shapes = np.array([0.5 ** (abs(x) + abs(y)), x, y, (x == 0) * (y == 0) - 1 / 9], np.float32)
    shapes /= np.linalg.norm(shapes, axis=1, keepdims=True)
    return nn.functional.pad(torch.as_tensor(np.vstack([shapes, -shapes])), (0, 1), value=-1.0)


def convolve(filters: Tensor, maps: Tensor, taps: Tensor) -> Tensor:
    """(job, copy, filter, tap + 1) and (job, sample, pixel) → (job, copy, code, sample).

    Each 3 × 3 filter gives two codes: its largest response on the map, and the mean of its rectified response.
    """
    weights = filters.flatten(1, 2)
    patches = maps.mT.contiguous().index_select(1, taps.flatten()).view(len(maps), len(taps), -1)
    responses = torch.baddbmm(weights[..., -1:], weights[..., :-1], patches)
    responses = responses.view(*filters.shape[:3], *maps.shape[:0:-1])
    return torch.cat([responses.amax(-2), responses.relu().mean(-2)], -2)


def codes_of(filters: Tensor, maps: Tensor, taps: Tensor) -> Tensor:
    """`convolve` for one job's (sample, pixel) maps, which go to the filters' device a few at a time."""
    parts = maps.split(max(32, batch_size(16 * filters[..., 0].numel() * maps.shape[1], filters.device)))
    return torch.cat([convolve(filters, part[None].to(filters.device), taps) for part in parts], -1)


def standardised(codes: Tensor) -> Tensor:
    centred = codes - codes.mean(-1, keepdim=True)
    return centred * (centred.square().mean(-1, keepdim=True) + 1e-6).rsqrt()
