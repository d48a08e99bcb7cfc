"""What a cause gains when it is rolled in time: step 3 of docs/method.md. Tensors are (..., feature, sample)."""

import math
from collections.abc import Iterator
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
from xkausal._tensors import in_parts, place, take
from xkausal.koopman.design import Design
from xkausal.koopman.linalg import ROUNDING, TINY, dot, normalised, sum_of_squares, whiten, whitener


def rarity(shares: Tensor) -> Tensor:
    """From (..., 1, sample) shares in a sum of squares: 1 if a few events make up the sum, and 0 if many do."""
    few, many = constants.FEW_EVENTS
    return ((many - 1 / sum_of_squares(shares).clamp_min(TINY)) / (many - few)).clamp(0, 1)[..., None]


def _pass_on(series: Tensor, pairs: Pairs, places: int = 1) -> Tensor:
    """Give each member's series to the next. A slow cause rolled within a short member still resembles itself."""
    if not pairs.are_interchangeable:
        return series
    return series.unflatten(-1, (-1, pairs.n_members)).roll(places, -1).flatten(-2)


def _references(series: Tensor, pairs: Pairs, samples: np.ndarray, sign: int = 1) -> Tensor:
    """The reference rolls at these samples, (..., reference, series, sample). A `sign` of −1 undoes them."""
    length, count = series.shape[-1], constants.N_REFERENCES
    rolls = chance_rolls(length // pairs.n_members)
    offsets = rolls.start + (2 * np.arange(count) + 1) * (rolls.stop - 1 - rolls.start) // (2 * count)
    twice = torch.cat([_pass_on(series, pairs, sign)] * 2, dim=-1)
    return torch.stack([take(twice, samples + start) for start in -sign * pairs.n_members * offsets % length], dim=-3)


def _bytes_of_references(series: Tensor) -> int:
    return 8 * constants.N_REFERENCES * math.prod(series.shape[-2:])


def kept_sizes(series: Tensor, design: Design, pairs: Pairs, samples: np.ndarray) -> tuple[Tensor, Tensor]:
    """Each series' sum of squares over the references: the whole, and what the design of these samples leaves."""

    def of_part(series: Tensor, terms: Tensor, whitening: Tensor) -> list[Tensor]:
        rolls = _references(series, pairs, samples).flatten(-3, -2)
        fitted = sum_of_squares(dot(rolls, terms) @ whitening.mT)
        both = sum_of_squares(rolls).expand_as(fitted), fitted
        return [x.unflatten(-1, (-1, series.shape[-2])).sum(-2) for x in both]

    whole, fitted = in_parts(of_part, _bytes_of_references(series), series, design.terms, design.whitening)
    return whole + TINY, (whole - fitted).clamp_min(0) + TINY


def without_dependence(terms: Tensor, loadings: Tensor, design: Design, pairs: Pairs) -> Tensor:
    """The terms, less what the design explains of them beyond chance.

    The design removes that part of the cause as observed, but not of a roll, where it would fit too much by chance.
    """
    residuals = design.residuals(terms, loadings)
    in_place = sum_of_squares(residuals) / sum_of_squares(terms).clamp_min(TINY)
    whole, kept = kept_sizes(terms, design, pairs, design.samples)
    return terms.lerp(residuals, (1 - in_place * whole / kept).clamp_min(-1)[..., None])


def _products(terms: Tensor, pairs: Pairs, samples: np.ndarray, conditions: Tensor) -> Tensor:
    """Of each reference roll with itself, and then with the conditions: (..., reference, term, column)."""

    def of_part(terms: Tensor, conditions: Tensor) -> list[Tensor]:
        rolls = _references(terms, pairs, samples)
        crossed = dot(rolls.flatten(-3, -2), conditions).unflatten(-2, rolls.shape[-3:-1])
        return [torch.cat([rolls @ rolls.mT, crossed], dim=-1)]

    return in_parts(of_part, _bytes_of_references(terms), terms, conditions)[0]


@dataclass(frozen=True)
class Rolls:
    """What the nulls of all shifts share. The cause rolls through every sample, also those that a shift leaves out."""

    terms: Tensor
    penalty: Tensor
    #: (group, term): 0 outside a group, and inside it the factor on its chance level.
    groups: Tensor
    pairs: Pairs
    #: The `_products` over all samples.
    products: Tensor
    whitened: Tensor
    #: (..., group, sample): each sample's share in a group's sum of squares.
    leverages: Tensor
    #: Of those two.
    spectra: list[Tensor]
    #: The cause's `rarity` w. Each of the n leverages ℓ has become (1 − w)ℓ + w/n.
    rare: Tensor

    @classmethod
    def of(cls, terms: Tensor, penalty: Tensor, groups: Tensor, design: Design, pairs: Pairs) -> Self:
        products = _products(terms, pairs, design.samples, design.terms)
        whitened = whitener(terms @ terms.mT, penalty) @ terms
        leverages = normalised(groups @ whitened.square(), 1)
        rare = rarity(leverages[..., :1, :])
        leverages = leverages.lerp(leverages.mean(-1, keepdim=True), rare)
        spectra = [torch.fft.rfft(x, _fft_length(x)).conj_physical_() for x in (whitened, leverages)]
        return cls(terms, penalty, groups, pairs, products, whitened, leverages, spectra, rare)

    def null(self, errors: Tensor, design: Design) -> "Null":
        """For the `errors` of a `design`, beside which the reference rolls are refitted."""
        n_terms, count = self.terms.shape[-2:]
        errors, share = place(errors, design.samples, count), len(design.samples) / count
        products = design.sums(partial(_products, self.terms, self.pairs), self.products)
        grams, crossed = products.tensor_split([n_terms], dim=-1)
        loadings = (crossed.flatten(-3, -2) @ design.whitening.mT).unflatten(-2, crossed.shape[-3:-1])
        undone = _references(errors, self.pairs, np.arange(count), -1)
        scores = dot(undone.flatten(-3, -2), self.terms).unflatten(-2, undone.shape[-3:-1]).mT
        alone, refitted = (
            self.groups @ sum_of_squares(whiten(gram, share * self.penalty.unsqueeze(-2), scores)).sum(-2)[..., None]
            for gram in (grams, grams - loadings @ loadings.mT)
        )
        variances = normalised(errors.square().sum(-2, keepdim=True), count)
        return Null(self, errors, variances, self.groups * refitted / (share * alone).clamp_min(TINY))


@dataclass(frozen=True)
class Null:
    """What gives the statistic T of each group for any surrogate, without a new fit."""

    rolls: Rolls
    errors: Tensor
    variances: Tensor
    #: `Rolls.groups`, times the factor f that makes up for not refitting.
    groups: Tensor

    def of_rolls(self) -> Tensor:
        """T for a roll by 0, 1, ... times."""
        errors, variances = (_pass_on(x, self.rolls.pairs, -1) for x in (self.errors, self.variances))
        size, step = 16 * math.prod(self.rolls.terms.shape[-2:]) * errors.shape[-2], self.rolls.pairs.n_members
        return in_parts(partial(_rolled, step=step), size, *self.rolls.spectra, errors, variances, self.groups)[0]

    def of_surrogates(self, errors: Tensor, variances: Tensor) -> Tensor:
        """T, from `errors` and `variances` as (..., series, surrogate, sample).

        They come under the inverse of each surrogate, which gives the same sums as the surrogate of the cause.
        """
        scores = (self.rolls.whitened @ errors.flatten(-3, -2).mT).unflatten(-1, errors.shape[-3:-1])
        inflation = self.rolls.leverages @ variances.squeeze(-3).mT
        return self.groups @ scores.square().sum(-2) / inflation.clamp_min(ROUNDING)


def _rolled(
    whitened: Tensor, leverages: Tensor, errors: Tensor, variances: Tensor, groups: Tensor, step: int
) -> list[Tensor]:
    (inflation,) = _correlations(leverages, variances, step)
    squares = sum(part.square_().sum(-2) for part in _correlations(whitened, errors, step))
    return [groups @ squares / inflation.squeeze(-2).clamp_min_(ROUNDING)]


def _fft_length(series: Tensor) -> int:
    """An FFT of the record's own length is slow where that has a large prime factor."""
    return next_fast_len(2 * series.shape[-1], real=True)


def _correlations(spectra: Tensor, others: Tensor, step: int) -> Iterator[Tensor]:
    """Σ_t series(t − r) other(t) for r = 0, step, ..., as (..., series, other, roll), a few of `others` at a time."""
    n_samples, length = others.shape[-1], _fft_length(others)
    first, second = spectra.unsqueeze(-2), torch.fft.rfft(others, length, norm="forward").unsqueeze(-3)
    n_values = math.prod(np.broadcast_shapes(first.shape, second[..., :1, :].shape))
    for part in second.split(batch_size(16 * n_values, others.device), dim=-2):
        lagged = torch.fft.irfft(first * part, length, norm="forward")
        yield lagged[..., :n_samples:step] + lagged[..., -n_samples::step]
