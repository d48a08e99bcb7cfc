"""A Koopman model's CNN: a few more series for a field's state, which hold what its EOFs miss of the future.

The maps are read in parts of at most `PART_BYTES`.
"""

import functools
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor, nn

from xkausal._runtime.devices import stream
from xkausal._runtime.progress import Advance
from xkausal.koopman.linalg import orthonormalise, principal_components, residualise
from xkausal.koopman.operator import Snapshots
from xkausal.model.dictionary import samples_at, split_times
from xkausal.observables.networks import Stencil, codes_of, convolve, first_filters, standardised
from xkausal.observables.training import WeightGroup, annealing, descend, shuffled_batches

#: The most bytes of a field's maps that are held at once.
PART_BYTES = 2**27
N_CODES = 3
_N_LEADS, _N_STEPS, _BATCH, _RATE, _FILTER_RATE = 3, 300, 64, 0.02, 0.005
#: A code has about the variance of an EOF's series.
_CODE_VARIANCE = 0.1


@dataclass(frozen=True)
class FieldEncoder:
    """It stays on the CPU, and works in the precision of the maps."""

    stencil: Stencil
    #: (filter, tap + 1).
    filters: Tensor
    #: (pooled response + EOF + 1, code).
    readout: Tensor

    @property
    def n_codes(self) -> int:
        return self.readout.shape[1]

    def __call__(self, maps: np.ndarray, series: np.ndarray) -> np.ndarray:
        """(sample, pixel) maps in standard deviations, and the (sample, EOF) series, give (sample, code)."""
        values = torch.as_tensor(maps)
        pooled = codes_of(self.filters.to(values)[None, None], values, self.stencil.taps)[0, 0].T.double()
        return (
            nn.functional.pad(torch.cat([pooled, torch.as_tensor(series)], 1), (0, 1), value=1.0) @ self.readout
        ).numpy()


def parts_of(rows: np.ndarray, stencil: Stencil) -> list[np.ndarray]:
    return np.array_split(rows, math.ceil(4 * len(rows) * stencil.n_pixels / PART_BYTES))


def _errors(pairs: Snapshots, times: np.ndarray, n_leads: int) -> Tensor:
    """(lead × series, sample): what a linear model misses, each in units of its own size, and less for a long lead."""
    record, parts = pairs.record, []
    basis = orthonormalise(nn.functional.pad(record.states[times].flatten(0, 1), (1, 0), value=1.0).T, 1e-9)
    for lead in range(1, 1 + n_leads):
        later = record.shifted(lead * pairs.operator.shift)[times].flatten(0, 1).T
        errors = residualise(later.nan_to_num(), basis) * later.isfinite()
        parts.append(errors / errors.std(1, keepdim=True).clamp_min(1e-8) / math.sqrt(lead))
    return torch.cat(parts).cpu()


@torch.no_grad()
def learn_encoder(
    read: Callable[[np.ndarray], np.ndarray],
    stencil: Stencil,
    series: np.ndarray,
    pairs: Snapshots,
    seed: int,
    device: torch.device,
    advance: Advance,
) -> tuple[FieldEncoder, np.ndarray]:
    """`read` gives the float32 maps of some rows, and `series` are the field's own. Also gives every row's codes."""
    times, _, n_leads = split_times(pairs)
    rows, errors = samples_at(times, pairs.now.shape[1]), _errors(pairs, times, min(n_leads, _N_LEADS))
    filters, taps, rng = first_filters().to(device)[None, None], stencil.taps.to(device), stream(seed, "filters")
    head = filters.new_zeros(len(errors), 2 * filters.shape[2])
    groups = [WeightGroup([head], _RATE), WeightGroup([filters], _FILTER_RATE)]
    parts = parts_of(rng.permutation(len(rows)), stencil)
    n_steps = math.ceil(_N_STEPS / len(parts))

    def batches(part: np.ndarray) -> Iterator[tuple[Tensor, Tensor]]:
        maps, targets = torch.as_tensor(read(rows[part])), errors[:, part].float()
        for batch in shuffled_batches(len(part), n_steps, _BATCH, rng):
            yield maps[None, batch].to(device), targets[:, batch].to(device)

    def loss_of(batch: tuple[Tensor, Tensor]) -> Tensor:
        maps, targets = batch
        return (head @ standardised(convolve(filters, maps, taps))[0, 0] - targets).square().sum(0).mean()

    for _ in descend(groups, loss_of, (batches(np.sort(part)) for part in parts), annealing(n_steps * len(parts))):
        advance(0.7 / len(parts))

    pooled, parts = [], parts_of(np.arange(len(series)), stencil)
    for part in parts:
        pooled.append(codes_of(filters, torch.as_tensor(read(part)), taps)[0, 0].cpu().double())
        advance(0.3 / len(parts))
    inputs = nn.functional.pad(torch.cat([torch.cat(pooled, 1), torch.as_tensor(series).T]), (0, 0, 0, 1), value=1.0)
    readout = _readout(inputs, head.shape[1], rows, errors)
    return FieldEncoder(stencil, filters[0, 0].detach().cpu().double(), readout), (inputs.T @ readout).numpy()


def _readout(inputs: Tensor, n_pooled: int, rows: np.ndarray, errors: Tensor) -> Tensor:
    """Reduced-rank regression of the errors on what the EOFs leave of the pooled responses."""
    pseudo_inverse = functools.partial(torch.linalg.pinv, rtol=1e-8, hermitian=True)
    pooled, known = inputs[:n_pooled], inputs[n_pooled:]
    beyond = torch.cat([torch.eye(n_pooled).to(inputs), -pooled @ known.T @ pseudo_inverse(known @ known.T)], 1)
    values = beyond @ inputs[:, rows]
    slopes = errors @ values.T @ pseudo_inverse(values @ values.T)
    weights = principal_components(slopes @ values, N_CODES) @ slopes @ beyond
    sizes = (weights @ inputs).std(1, keepdim=True)
    return (weights * math.sqrt(_CODE_VARIANCE) / sizes)[sizes[:, 0] > 1e-6 * sizes.max() + 1e-12].T.contiguous()
