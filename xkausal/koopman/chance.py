"""What a cause gains when it is rolled in time: step 3 of docs/method.md. Tensors are (..., feature, sample)."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Self

import numpy as np
import torch
from scipy.fft import next_fast_len
from torch import Tensor

from xkausal import _constants as constants
from xkausal._runtime.devices import batch_size
from xkausal._sampling import Pairs, chance_rolls
from xkausal._tensors import in_parts
from xkausal.koopman.linalg import ROUNDING, TINY, normalised, orthonormalise, sum_of_squares, whiten, whitener


def _pass_on(series: Tensor, n_members: int, places: int = 1) -> Tensor:
    """Give each member's series to the next. A slow cause rolled within a short member still resembles itself."""
    if n_members < constants.FEWEST_MEMBERS:
        return series
    return series.unflatten(-1, (-1, n_members)).roll(places, -1).flatten(-2)


@dataclass(frozen=True)
class Design:
    """The marginal model's terms, as an orthonormal basis."""

    basis: Tensor
    #: 1 for each sample that counts, and 0 for one that its member's mask leaves out.
    weights: Tensor
    pairs: Pairs

    @classmethod
    def of(cls, terms: Tensor, penalties: Tensor, pairs: Pairs) -> Self:
        weights = terms.new_tensor(pairs.counted.ravel())
        return cls(orthonormalise(terms if pairs.mask is None else terms * weights, penalties), weights, pairs)

    @property
    def n_samples(self) -> int:
        return int(self.pairs.counted.sum())

    def counted(self, rows: Tensor) -> Tensor:
        return rows if self.pairs.mask is None else rows * self.weights

    def centred(self, rows: Tensor) -> Tensor:
        return self.counted(rows - (rows @ self.weights / self.n_samples)[..., None])

    @property
    def references(self) -> list[int]:
        """The offsets of the reference rolls, in samples."""
        rolls, count = chance_rolls(len(self.pairs.times)), constants.N_REFERENCES
        span = rolls.stop - 1 - rolls.start
        return [self.pairs.n_members * (rolls.start + (2 * i + 1) * span // (2 * count)) for i in range(count)]

    def _rolls(self, series: Tensor) -> Tensor:
        """The reference rolls, (..., reference, series, sample)."""
        series = _pass_on(series, self.pairs.n_members)
        twice, length = torch.cat([series, series], dim=-1), series.shape[-1]
        return self.counted(torch.stack([twice[..., length - r : 2 * length - r] for r in self.references], dim=-3))

    def products(self, series: Tensor, errors: Tensor) -> Sequence[Tensor]:
        """For each reference roll X of the series: XᵀX, XᵀMX and Xᵀe, as (..., reference, series, column)."""

        def of_part(series: Tensor, basis: Tensor, errors: Tensor) -> list[Tensor]:
            rolls = self._rolls(series)
            loadings, grams = _dot(rolls, basis), rolls @ rolls.mT
            kept = grams - loadings @ loadings.mT
            return [grams.expand_as(kept), kept, _dot(rolls, errors)]

        return in_parts(of_part, _bytes_of_rolls(series), series, self.basis, errors)

    def sizes(self, series: Tensor) -> tuple[Tensor, Tensor]:
        """The sum of squares of each series over the references: the whole, and what the design leaves."""

        def of_part(series: Tensor, basis: Tensor) -> list[Tensor]:
            return [sum_of_squares(_dot(self._rolls(series), basis)).sum(-2)]

        (fitted,) = in_parts(of_part, _bytes_of_rolls(series), series, self.basis)
        whole = series.square() @ torch.stack([self.weights.roll(-offset) for offset in self.references]).sum(0)
        return whole + TINY, (whole - fitted).clamp_min(0) + TINY


def _bytes_of_rolls(series: Tensor) -> int:
    return 8 * constants.N_REFERENCES * math.prod(series.shape[-2:])


def _dot(rolls: Tensor, rows: Tensor) -> Tensor:
    """(..., reference, series, row). A product with a single row is faster with that row first."""
    flat = rolls.flatten(-3, -2)
    return (flat @ rows.mT if rows.shape[-2] > 1 else (rows @ flat.mT).mT).unflatten(-2, rolls.shape[-3:-1])


@dataclass(frozen=True)
class Null:
    """What gives the statistic T of each group for a surrogate, without a new fit."""

    whitened: Tensor
    #: (..., group, sample): each sample's share in a group's sum of squares.
    leverages: Tensor
    errors: Tensor
    variances: Tensor
    #: (..., group, term) indicators, times the factor f that makes up for not refitting.
    groups: Tensor

    def of_rolls(self, n_members: int) -> Tensor:
        """T for a roll by 0, 1, ... times."""
        errors, variances = (_pass_on(x, n_members, -1) for x in (self.errors, self.variances))
        tensors = self.whitened, errors, self.leverages, variances, self.groups
        size = 16 * math.prod(self.whitened.shape[-2:]) * self.errors.shape[-2]
        return in_parts(partial(_rolled_statistics, step=n_members), size, *tensors)[0]

    def of_surrogates(self, errors: Tensor, variances: Tensor) -> Tensor:
        """T, from `errors` and `variances` as (..., series, surrogate, sample).

        They come under the inverse of each surrogate, which gives the same sums as the surrogate of the cause.
        """
        scores = (self.whitened @ errors.flatten(-3, -2).mT).unflatten(-1, errors.shape[-3:-1])
        return self.groups @ scores.square().sum(-2) / (self.leverages @ variances.squeeze(-3).mT).clamp_min(ROUNDING)


def without_dependence(terms: Tensor, residuals: Tensor, design: Design) -> Tensor:
    """The terms, less what the design explains of them beyond chance.

    The design removes that part of the cause as observed, but not of a roll, where it would fit too much by chance.
    """
    in_place = sum_of_squares(residuals) / sum_of_squares(terms).clamp_min(TINY)
    whole, kept = design.sizes(terms)
    dependence = (1 - in_place * whole / kept).clamp_min(-1)
    return terms.lerp(residuals, dependence[..., None])


def fit_null(terms: Tensor, penalty: Tensor, groups: Tensor, errors: Tensor, design: Design) -> Null:
    """The reference rolls are refitted beside the design, and calibrate all the others."""
    *grams, scores = design.products(terms, errors)
    alone, refitted = (
        groups @ sum_of_squares(whiten(gram, penalty.unsqueeze(-2), scores)).sum(-2)[..., None] for gram in grams
    )
    whitened = whitener(terms @ terms.mT, penalty) @ terms
    leverages = normalised(groups @ whitened.square(), 1)
    variances = normalised(errors.square().sum(-2, keepdim=True), len(design.weights))
    groups = groups * refitted / (alone * design.weights.mean()).clamp_min(TINY)
    return Null(whitened=whitened, leverages=leverages, errors=errors, variances=variances, groups=groups)


def _rolled_statistics(
    whitened: Tensor, errors: Tensor, leverages: Tensor, variances: Tensor, groups: Tensor, step: int
) -> list[Tensor]:
    (inflation,) = _correlations(leverages, variances, step)
    squares = sum(part.square_().sum(-2) for part in _correlations(whitened, errors, step))
    return [groups @ squares / inflation.squeeze(-2).clamp_min_(ROUNDING)]


def _correlations(series: Tensor, others: Tensor, step: int) -> Iterator[Tensor]:
    """Σ_t series(t − r) other(t) for r = 0, step, ..., as (..., series, other, roll), a few of `others` at a time."""
    n_samples = series.shape[-1]
    # An FFT of the record's own length is slow where that has a large prime factor.
    length = next_fast_len(2 * n_samples, real=True)
    first = torch.fft.rfft(series, length).conj_physical_().unsqueeze(-2)
    second = torch.fft.rfft(others, length, norm="forward").unsqueeze(-3)
    n_values = math.prod(np.broadcast_shapes(first.shape, second[..., :1, :].shape))
    for part in second.split(batch_size(16 * n_values, series.device), dim=-2):
        lagged = torch.fft.irfft(first * part, length, norm="forward")
        yield lagged[..., :n_samples:step] + lagged[..., -n_samples::step]
