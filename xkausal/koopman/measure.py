"""Δ and its null distribution, for a batch of tests. The steps and the symbols are those of docs/method.md.

Tensors are (..., feature, sample), and their leading dimensions broadcast. Samples run through time, and through the
members within each time. No branch here depends on the values, so nothing waits for the GPU.
"""

import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import torch
from scipy.fft import next_fast_len
from torch import Tensor

from xkausal import _constants as constants
from xkausal._runtime.devices import batch_size
from xkausal._sampling import Pairs, chance_rolls
from xkausal._tensors import join
from xkausal.koopman.linalg import diagonal, orthonormalise, residualise, sum_of_squares, whitener

_TINY = 1e-300
# Terms are of order 1, so a mean square below this is rounding.
_ROUNDING = 1e-12


class Group(NamedTuple):
    """Terms of the cause that are judged together."""

    terms: Tensor
    is_linear: bool


class _Marginal(NamedTuple):
    """The marginal model. `basis` and `errors` carry the roots of the weights."""

    weights: Tensor
    #: The rolls that are refitted exactly, in samples.
    references: list[int]
    basis: Tensor
    errors: Tensor
    #: The mean squared error, corrected for what the design fits by chance.
    error: Tensor


@dataclass(frozen=True)
class _Scoring:
    """From the statistic T of each group, (..., group, surrogate), to Δ. Each field is (..., group, 1)."""

    #: μ, the mean of T over the rolls.
    chance: Tensor
    #: The squared relative excess over chance at which half of a gain counts.
    halfway: Tensor
    #: The mean squared error that one unit of T stands for.
    unit: Tensor

    def shares(self, statistics: Tensor) -> Tensor:
        excess = (statistics / self.chance - 1).square() + _TINY
        return excess / (excess + self.halfway)

    def unshrunk(self, statistics: Tensor) -> Tensor:
        return self.unit * (statistics - self.chance)

    def shrunk(self, statistics: Tensor) -> Tensor:
        return (self.shares(statistics) * self.unshrunk(statistics)).sum(-2)


@dataclass(frozen=True)
class _Chance:
    """What gives T for a surrogate without a new fit. `errors` and `variances` carry the weights of the samples."""

    whitened: Tensor
    #: (..., group, sample): each sample's share in a group's sum of squares.
    leverages: Tensor
    errors: Tensor
    variances: Tensor
    #: (group, feature) indicators, times each group's ratio of exact gains to these.
    groups: Tensor

    def statistics(self, squared_scores: Tensor, inflation: Tensor) -> Tensor:
        return self.groups @ squared_scores / inflation.clamp_min(_ROUNDING)

    def of_rolls(self, n_members: int) -> tuple[Tensor, Tensor]:
        """T for a roll by 0, 1, ... times; and the same with the two pieces of each roll squared apart.

        Both have the same expectation. The second does not depend on where the record wraps, so its mean is steadier.
        """
        ((ahead, wrapped),) = _correlations(self.leverages, self.variances, n_members)
        inflation = (ahead + wrapped).squeeze(-2)
        together = apart = inflation.new_zeros(())
        for ahead, wrapped in _correlations(self.whitened, self.errors, n_members):
            together = together + (ahead + wrapped).square().sum(-2)
            apart = apart + (ahead * ahead).addcmul_(wrapped, wrapped).sum(-2)
        return self.statistics(together, inflation), self.statistics(apart, inflation)


@dataclass(frozen=True)
class Measure:
    delta: Tensor
    marginal_error: Tensor
    #: (..., offset): Δ with the cause rolled by 0, 1, ... times. Only `chance_rolls` among them are chance.
    rolled: Tensor
    #: Δ before shrinkage, and its standard deviation over the rolls.
    unshrunk: Tensor
    unshrunk_spread: Tensor
    #: (..., sample): the fall in squared error, whose mean is Δ, and the squared correction that brings it.
    gain: Tensor
    correction: Tensor
    chance: _Chance
    scoring: _Scoring

    def null(self, errors: Tensor, variances: Tensor) -> Tensor:
        """Δ, (..., surrogate), from `chance.errors` and `chance.variances` as (..., series, surrogate, sample).

        They come under the inverse of each surrogate, which gives the same sums as the surrogate of the cause.
        """
        scores = (self.chance.whitened @ errors.flatten(-3, -2).mT).unflatten(-1, errors.shape[-3:-1])
        inflation = self.chance.leverages @ variances.squeeze(-3).mT
        return self.scoring.shrunk(self.chance.statistics(scores.square().sum(-2), inflation))


def measure(cause: Sequence[Group], targets: Tensor, conditions: Tensor, pairs: Pairs) -> Measure:
    """How much of the error in predicting `targets` from `conditions` the cause's terms remove, beyond chance.

    `conditions` must hold a constant, and the linear groups come first.
    """
    marginal = _fit_marginal(targets, conditions, pairs)
    errors, weights = marginal.errors, marginal.weights
    sizes = [group.terms.shape[-2] for group in cause]
    groups = targets.new_tensor(np.repeat(np.eye(len(sizes)), sizes, axis=1))
    shares = [constants.PENALTY if group.is_linear else constants.NONLINEAR_PENALTY for group in cause]
    penalties = targets.new_tensor(np.repeat(shares, sizes))

    # The gain of each group of terms, beyond the design and the earlier groups.
    centred = [(x - (x @ weights / weights.sum())[..., None]) * weights.sqrt() for x, _ in cause]
    terms, n_linear = join(centred), sum(group.is_linear for group in cause)
    residuals = residualise(terms, marginal.basis)
    whitening = whitener(residuals @ residuals.mT, _penalty(terms, penalties))
    directions, scores = whitening @ residuals, whitening @ (terms @ errors.mT)
    gains = groups @ sum_of_squares(scores)[..., None]
    parts = zip(scores.split(sizes, dim=-2), directions.split(sizes, dim=-2), strict=True)
    corrections = torch.stack([coefficients.mT @ rows for coefficients, rows in parts], dim=-3)
    inflation = _inflation(marginal, corrections, groups @ directions.square())
    observed = gains / inflation

    # The same for rolls of the cause.
    linear = _less_dependence(join(centred[:n_linear]), residuals[..., : sum(sizes[:n_linear]), :], marginal)
    chance, kept = _calibrate(join([linear, *centred[n_linear:]]), marginal, groups, penalties)
    (rolled, apart), by_chance = chance.of_rolls(pairs.n_members), chance_rolls(len(pairs.times))
    mean = apart[..., by_chance].mean(-1, keepdim=True).clamp_min(_TINY)

    # Shrink each group's excess over chance, and add them up.
    size = sum_of_squares(errors).sum(-1).clamp_min(_TINY)
    concentration = (errors @ errors.mT / size[..., None, None]).square().sum((-2, -1), keepdim=True)
    unit = inflation / (kept * weights.sum())
    caution = 1 + (mean * unit / marginal.error.clamp_min(_TINY)[..., None, None] / constants.LARGE_CHANCE).square()
    scoring = _Scoring(mean, targets.new_tensor(list(map(_halfway, cause)))[:, None] * concentration * caution, unit)
    share = scoring.shares(observed)
    limit = _limit(scoring.shrunk(observed)[..., 0], (share * gains).sum((-2, -1)) / size, marginal.error)
    scoring = replace(scoring, unit=scoring.unit * limit)
    delta = scoring.shrunk(observed)[..., 0]

    # Each sample's part in Δ, without the taper.
    factors, squares = share * limit / (kept * weights), corrections.square().sum(-2)
    gain = (factors * (2 * (corrections * errors.unsqueeze(-3)).sum(-2) - squares)).sum(-2)
    return Measure(
        delta=delta,
        marginal_error=marginal.error.expand_as(delta),
        rolled=scoring.shrunk(rolled),
        unshrunk=scoring.unshrunk(observed).sum((-2, -1)),
        unshrunk_spread=scoring.unshrunk(rolled[..., by_chance]).sum(-2).std(-1),
        gain=gain + (delta - gain.mean(-1))[..., None],
        correction=(factors * share * squares).sum(-2),
        chance=chance,
        scoring=scoring,
    )


def _fit_marginal(targets: Tensor, conditions: Tensor, pairs: Pairs) -> _Marginal:
    """Step 3: regress the targets on the design, which never sees the cause."""
    weights, references = targets.new_tensor(_taper(pairs)), _reference_rolls(pairs)
    root = weights.sqrt()
    basis = orthonormalise(conditions * root, constants.PENALTY)
    residuals = residualise(targets * root, basis)
    kept, whole = (part.sum(-1) for part in _kept_by_chance(residuals, basis, weights, references))
    error = sum_of_squares(residuals).sum(-1) / weights.sum() * whole / kept.clamp_min(_TINY)
    errors = residualise(_correct_overlap(residuals / root, basis, pairs) * root, basis)
    return _Marginal(weights, references, basis, errors, error)


def _taper(pairs: Pairs) -> np.ndarray:
    """Each sample's weight: a Tukey window. A month that joins the record fades in, so Δ does not jump with it."""
    place = (np.arange(len(pairs.times)) + 0.5) / len(pairs.times)
    ramp = np.minimum(np.minimum(place, 1 - place) / constants.TAPER, 1)
    return np.square(np.sin(np.pi / 2 * ramp)).repeat(pairs.n_members)


def _reference_rolls(pairs: Pairs) -> list[int]:
    rolls, count = chance_rolls(len(pairs.times)), constants.N_REFERENCES
    span = rolls.stop - 1 - rolls.start
    return [pairs.n_members * (rolls.start + (2 * i + 1) * span // (2 * count)) for i in range(count)]


def _correct_overlap(residuals: Tensor, basis: Tensor, pairs: Pairs) -> Tensor:
    """Add c_j times the residual j times earlier, where c_j is the mean j-th diagonal of the hat matrix.

    The errors of neighbouring samples overlap. Slow terms fit that overlap, and so take some of the cause's effect
    with them (Herbst and Johannsen 2024).
    """
    corrected = residuals.clone()
    for lag in range(1, min(pairs.shift, constants.MOST_LAGS, len(pairs.times))):
        gap = lag * pairs.n_members
        overlaps = residuals.new_tensor((pairs.times[lag:] - pairs.times[:-lag] < pairs.shift).repeat(pairs.n_members))
        size = torch.linalg.vecdot(basis[..., gap:], basis[..., :-gap]).sum(-1) / len(pairs)
        corrected[..., gap:] += size[..., None, None] * overlaps * residuals[..., :-gap]
    return corrected


def _reference_products(series: Tensor, rows: Tensor, weights: Tensor, references: Sequence[int]) -> Tensor:
    """For each reference roll X of the series, weighted: [X Xᵀ, X rowsᵀ], as (..., reference, series, column)."""
    size = batch_size(16 * len(references) * math.prod(series.shape[-2:]), series.device)
    if series.ndim > 2 and len(series) > size:
        # A few tests at a time, so that the rolls stay in cache.
        parts = zip(series.split(size), rows.split(size) if rows.ndim > 2 else itertools.repeat(rows), strict=False)
        return torch.cat([_reference_products(*part, weights, references) for part in parts])
    twice, length = torch.cat([series, series], dim=-1), series.shape[-1]
    rolls = torch.stack([twice[..., length - offset : 2 * length - offset] for offset in references], dim=-3)
    rolls *= weights.sqrt()
    products = (rows @ rolls.flatten(-3, -2).mT).mT.unflatten(-2, rolls.shape[-3:-1])
    return torch.cat([(rolls @ rolls.mT).expand(*products.shape[:-1], -1), products], dim=-1)


def _kept_by_chance(series: Tensor, basis: Tensor, weights: Tensor, references: Sequence[int]) -> tuple[Tensor, Tensor]:
    """The sum of squares of each series over the reference rolls: what the design leaves of it, and the whole."""
    grams, loadings = _reference_products(series, basis, weights, references).tensor_split([series.shape[-2]], dim=-1)
    whole = diagonal(grams).sum(-2)
    return whole - sum_of_squares(loadings).sum(-2), whole


def _penalty(terms: Tensor, shares: Tensor) -> Tensor:
    return shares * sum_of_squares(terms) + _ROUNDING * terms.shape[-1]


def _inflation(marginal: _Marginal, corrections: Tensor, leverages: Tensor) -> Tensor:
    """κ, (..., group, 1): how much larger the errors are where a group's terms are large.

    The errors are the leave-one-out ones of the fit up to that group, so that a strong link does not count as noise.
    """
    errors = marginal.errors.unsqueeze(-3) - corrections.cumsum(-3)
    variances = errors.square().sum(-2) / (1 - leverages.cumsum(-2)).clamp_min(_ROUNDING).square()
    products = _normalised(leverages, 1) * _normalised(variances, marginal.weights.sum())
    return products.sum(-1, keepdim=True).clamp_min(_ROUNDING)


def _less_dependence(terms: Tensor, residuals: Tensor, marginal: _Marginal) -> Tensor:
    """The terms, less what the design explains of them beyond chance.

    That part is not under test. It is slow, so in a roll it would fit too much by chance.
    """
    kept, whole = _kept_by_chance(terms, marginal.basis, marginal.weights, marginal.references)
    in_place = sum_of_squares(residuals) / sum_of_squares(terms).clamp_min(_TINY)
    dependence = (1 - in_place * whole / kept.clamp_min(_TINY)).clamp_min(0)
    return terms + dependence[..., None].square() * (residuals - terms)


def _calibrate(terms: Tensor, marginal: _Marginal, groups: Tensor, penalties: Tensor) -> tuple[_Chance, Tensor]:
    """Refit the reference rolls. Also gives the share of each group, (..., group, 1), that the design leaves."""
    weights, errors, penalty = marginal.weights, marginal.errors, _penalty(terms, penalties)
    products = _reference_products(terms, join([errors, marginal.basis]), weights, marginal.references)
    grams, scores, loadings = products.split([terms.shape[-2], errors.shape[-2], marginal.basis.shape[-2]], dim=-1)
    residual_grams, whitening = grams - loadings @ loadings.mT, whitener(terms @ terms.mT, penalty)
    exact, quick = (
        groups @ sum_of_squares(matrix @ scores).sum(-2)[..., None]
        for matrix in (whitener(residual_grams, penalty.unsqueeze(-2)), whitening.unsqueeze(-3))
    )
    whitened = whitening @ terms
    chance = _Chance(
        whitened=whitened,
        leverages=_normalised(groups @ whitened.square(), 1),
        errors=errors * weights.sqrt(),
        variances=_normalised(errors.square().sum(-2, keepdim=True), len(weights)) * weights,
        groups=groups * exact / quick.clamp_min(_TINY),
    )
    kept = (diagonal(residual_grams).sum(-2) + _TINY) / (diagonal(grams).sum(-2) + _TINY)
    return chance, groups @ kept[..., None] / groups.sum(-1, keepdim=True)


def _halfway(group: Group) -> float:
    """For one target, T / μ has a variance of about 2 / q."""
    q = group.terms.shape[-2]
    return 2 / q * constants.SHRINKAGE * (min(q - 1, constants.MOST_SHRUNK_TERMS) if group.is_linear else q - 1)


def _limit(delta: Tensor, explained: Tensor, error: Tensor) -> Tensor:
    """The factor, (..., 1, 1), that keeps Δ and the error that remains from adding up to more than `error`."""
    return (error / (delta + error * (1 - explained)).clamp_min(_TINY)).clamp_max(1)[..., None, None]


def _normalised(rows: Tensor, total: Tensor | float) -> Tensor:
    return rows / rows.sum(-1, keepdim=True).clamp_min(_TINY) * total


def _correlations(series: Tensor, others: Tensor, step: int) -> Iterator[tuple[Tensor, Tensor]]:
    """Σ_t series(t − r) other(t) for r = 0, step, ..., as (..., series, other, roll), a few of `others` at a time.

    Each comes in two pieces: the sum over t ≥ r, and that over the samples which the roll wraps around.
    """
    n_samples = series.shape[-1]
    length = next_fast_len(2 * n_samples, real=True)
    first, second = torch.fft.rfft(series, length).conj().unsqueeze(-2), torch.fft.rfft(others, length).unsqueeze(-3)
    n_values = math.prod(np.broadcast_shapes(first.shape, second[..., :1, :].shape))
    for part in second.split(batch_size(16 * n_values, series.device), dim=-2):
        lagged = torch.fft.irfft(first * part, length)
        yield lagged[..., :n_samples:step], lagged[..., -n_samples::step]
