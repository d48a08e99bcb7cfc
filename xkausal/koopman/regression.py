"""The regression at one shift, and its null distribution, for a batch of tests: steps 2 to 4 of docs/method.md.

Tensors are (..., feature, sample), and their leading dimensions broadcast. Samples run through time, and through the
members within each time. No branch here depends on the values, so nothing waits for the GPU.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np
import torch
from torch import Tensor

from xkausal import _constants as constants
from xkausal._sampling import Pairs, chance_rolls
from xkausal._tensors import join, place, take
from xkausal.koopman.chance import Null, Rolls, kept_sizes, without_dependence
from xkausal.koopman.design import Design, Drift, without_drift
from xkausal.koopman.linalg import ROUNDING, TINY, diagonal, dot, minus_fit, normalised, sum_of_squares, whitener


def weight(z: Tensor, halfway: Tensor | float, power: int = 3) -> Tensor:
    """A smooth threshold: near 0 for a z-score well below `halfway`, and near 1 well above it."""
    return 1 - 1 / (1 + (z / halfway).abs() ** power)


@dataclass(frozen=True)
class Shrinkage:
    """Each field is (..., group, 1), and gains are (..., group, surrogate)."""

    #: The mean and the standard deviation of T over the rolls.
    chance: Tensor
    spread: Tensor
    #: The z-score at which half of a group's gain counts.
    halfway: Tensor
    #: The share of the error that one unit of T stands for.
    unit: Tensor
    #: The share by which one unit of a surrogate's T raises its own κ′.
    self_inflation: Tensor
    #: What a roll adds to the statistic on average, since large gains count and small ones do not.
    offset: Tensor
    #: ω, the factor on a surrogate's T for the misfit that the ridge penalty leaves.
    misfit: Tensor | float = 1.0

    @classmethod
    def of(
        cls, rolls: Tensor, sizes: Sequence[int], n_linear: int, errors: Tensor, inflation: Tensor, kurtosis: Tensor
    ) -> Self:
        """For groups of these `sizes`, whose κ is `inflation`. The first `n_linear` are linear."""
        covariance, counts = (errors @ errors.mT).unsqueeze(-3), rolls.new_tensor(sizes)[:, None]
        total, chance = diagonal(covariance).sum(-1, True).clamp_min(TINY), rolls.mean(-1, True).clamp_min(TINY)
        # That of a sum of χ², since the rolls of a slow cause are too few to show their own spread.
        concentration = (covariance / total[..., None]).square().sum((-2, -1))[..., None]
        spread = (chance * (2 * concentration / counts).sqrt()).clamp_min(TINY)
        nonlinear = constants.NONLINEAR_HALFWAY * np.minimum(sizes[n_linear:], constants.N_LEADING) ** 0.5
        halfway = rolls.new_tensor([*[TINY, constants.TRAILING_HALFWAY][:n_linear], *nonlinear])[:, None]
        plain = cls(chance, spread, halfway, inflation / total, (kurtosis - 1).clamp_min(0) / total, 0 * chance)
        return replace(plain, offset=(plain.weights(rolls) * plain.excess(rolls)).mean(-1, keepdim=True))

    def scores(self, gains: Tensor) -> Tensor:
        return (gains - self.chance) / self.spread

    def excess(self, gains: Tensor) -> Tensor:
        return self.unit * (gains - self.chance)

    def weights(self, gains: Tensor) -> Tensor:
        """The leading EOFs count in full, and any other group as far as it stands clear of chance."""
        # With a steeper threshold, a few months could move Δ far.
        return weight(self.scores(gains), self.halfway, power=2)

    def statistic(self, gains: Tensor) -> Tensor:
        return (self.weights(gains) * self.excess(gains) - self.offset).sum(-2)

    def widened(self, gains: Tensor) -> Tensor:
        """T̃ of surrogates. Their κ′ counts their own fit as noise, so their large values of T come out too low."""
        far = (gains - constants.FAR_TAIL * self.chance).clamp_min(0)
        return gains * self.misfit * (1 + self.self_inflation * far)


class Linear(NamedTuple):
    """The linear groups together, unshrunk."""

    #: Their partial R² less chance; and the mean and the standard deviation of chance.
    excess: Tensor
    chance: Tensor
    spread: Tensor
    #: (..., offset): the z-score of the cause, and of its rolls by 1, 2, ... times.
    scores: Tensor


class Nonlinear(NamedTuple):
    """Each is (..., group)."""

    excess: Tensor
    scores: Tensor
    #: How far each counts, and what that adds to a roll on average.
    weights: Tensor
    offset: Tensor


@dataclass(frozen=True)
class Regression:
    """Gains are shares of the error."""

    pairs: Pairs
    #: The starting times that the null runs through.
    starts: np.ndarray
    #: σ².
    error: Tensor
    #: shift × terms / samples. Overlapping errors bias σ² and the gains downward, by a share of this order.
    overfit: float
    #: At one step: by how much more the design absorbs of a slow cause than of the errors, as a factor.
    absorbed: Tensor
    linear: Linear
    nonlinear: Nonlinear
    #: (..., offset): the test's statistic for the cause, and for its rolls by 1, 2, ... times.
    rolled: Tensor
    #: (..., counted sample): the fall in squared error, and the squared correction that brings it.
    gain: Tensor
    correction: Tensor
    null: Null
    shrinkage: Shrinkage


@dataclass(frozen=True)
class Terms:
    """The design and the cause's terms at each of the `starts`. Every shift that pairs some of those shares them."""

    starts: np.ndarray
    design: Design
    cause: Tensor
    #: The cause's products with the design's terms, and its penalties.
    products: Tensor
    penalty: Tensor
    #: The number of terms in each group, of which the first `n_linear` are linear; and (group, term) indicators.
    sizes: list[int]
    n_linear: int
    groups: Tensor
    rolls: Rolls

    @classmethod
    def of(
        cls, pairs: Pairs, design: Design, groups: Sequence[Tensor], drift: Drift | None, n_learned: int = 0
    ) -> Self:
        """The first of the cause's `groups` is linear, and the last `n_learned` were cross-fitted."""
        cause, (n_terms, *others) = join(groups), (group.shape[-2] for group in groups)
        linear = [*filter(None, (min(n_terms, constants.N_LEADING), max(n_terms - constants.N_LEADING, 0)))]
        cause, sizes = cause - cause.mean(-1, keepdim=True), linear + others
        indicators, products = cause.new_tensor(np.repeat(np.eye(len(sizes)), sizes, axis=1)), dot(cause, design.terms)
        if drift is not None:
            cause, products = without_drift(cause, products, drift, design)
        loadings = products[..., :n_terms, :] @ design.whitening.mT
        rolled = without_dependence(cause[..., :n_terms, :], loadings, design, pairs)
        rolled = join([rolled, cause[..., n_terms:, :]])
        factors = np.repeat([1, constants.CROSS_FIT_CHANCE], [len(sizes) - n_learned, n_learned])
        by_chance = indicators * cause.new_tensor(factors)[:, None]
        rolls = Rolls.of(rolled, _penalty(rolled, n_terms), by_chance, design, pairs)
        return cls(
            pairs.times, design, cause, products, _penalty(cause, n_terms), sizes, len(linear), indicators, rolls
        )

    def places(self, pairs: Pairs) -> np.ndarray:
        """Where these `pairs` lie among the samples of the `starts`."""
        return replace(pairs, times=np.searchsorted(self.starts, pairs.times)).rows()


def regress(terms: Terms, targets: Tensor, pairs: Pairs, most_terms: int) -> Regression:
    """How much of the error in predicting the `targets` of these `pairs` the cause removes, beyond chance."""
    sizes, groups = terms.sizes, terms.groups
    paired = terms.places(pairs)
    samples = paired[counted := np.flatnonzero(pairs.counted)]
    design = terms.design.at(samples, most_terms)
    errors = design.residuals(take(targets, counted))
    total = sum_of_squares(errors).sum(-1, True).clamp_min(TINY)
    # The design fits part of any series by chance, and more of a slow one. Rolled errors show how much.
    unmasked = errors if pairs.mask is None else terms.design.at(paired, most_terms).residuals(targets)
    whole, kept = (x.sum(-1) for x in kept_sizes(unmasked, design, pairs, counted))

    # The gain of each group of terms, beyond the design and the earlier groups.
    cause = take(terms.cause, samples)
    products = design.sums(lambda at, conditions: dot(take(terms.cause, at), conditions), terms.products)
    residuals = design.residuals(cause, products @ design.whitening.mT)
    whitening = whitener(residuals @ cause.mT, terms.penalty * (len(samples) / len(terms.design.samples)))
    directions, scores = whitening @ residuals, whitening @ dot(cause, errors)
    inflation = _inflation(errors, design.rho, scores.split(sizes, -2), directions.split(sizes, -2))
    inflation = inflation.lerp(torch.ones_like(inflation), terms.rolls.rare)
    observed = groups @ sum_of_squares(scores)[..., None] / inflation

    absorbed = torch.ones_like(kept)
    if pairs.shift == 1:
        leading = place(directions[..., : sizes[0], :], counted, len(paired))
        of_cause, kept_of_cause = (x.sum(-1) for x in kept_sizes(leading, design, pairs, counted))
        absorbed = (kept / whole * of_cause / kept_of_cause).clamp(1, constants.MOST_ABSORBED)

    # The same for rolls of the cause.
    null = terms.rolls.null(errors, design)
    rolled = null.of_rolls()

    kurtosis = sum_of_squares(terms.rolls.leverages)[..., None] * len(terms.design.samples)
    by_chance = rolled[..., chance_rolls(len(terms.starts))]
    shrinkage = Shrinkage.of(by_chance, sizes, terms.n_linear, errors, inflation, kurtosis)
    correction = (groups.T @ shrinkage.weights(observed) * scores).mT @ directions
    # What the ridge penalty leaves of the design in the errors, a mere responder fits and its rolls do not.
    misfit = sum_of_squares(design.loadings(remaining := errors - correction)).sum(-1, True) / total
    shrinkage = replace(shrinkage, misfit=1 / (1 - misfit[..., None]).square().clamp_min(ROUNDING))
    both = torch.cat([observed, shrinkage.widened(rolled[..., 1:])], dim=-1)
    error = total[..., 0] / len(samples) * whole / kept
    overfit = pairs.shift * design.whitening.shape[-2] / len(samples)
    kinds, statistic = _by_kind(shrinkage, both, terms.n_linear), shrinkage.statistic(both)
    gain, squares = (x.sum(-2) / total for x in (remaining.add_(errors).mul_(correction), correction.square()))
    return Regression(pairs, terms.starts, error, overfit, absorbed, *kinds, statistic, gain, squares, null, shrinkage)


def _by_kind(shrinkage: Shrinkage, gains: Tensor, n_linear: int) -> tuple[Linear, Nonlinear]:
    """From the T of the cause and then of its rolls, for groups of which the first `n_linear` are linear."""
    excess, observed = shrinkage.excess(gains), gains[..., :1]
    chance, spread = ((shrinkage.unit * x)[..., :n_linear, 0] for x in (shrinkage.chance, shrinkage.spread))
    pooled, spread = excess[..., :n_linear, :].sum(-2), spread.norm(dim=-1).clamp_min(TINY)
    others = excess, shrinkage.scores(observed), shrinkage.weights(observed), shrinkage.offset
    linear = Linear(pooled[..., 0], chance.sum(-1).clamp_min(TINY), spread, pooled / spread[..., None])
    return linear, Nonlinear(*(x[..., n_linear:, 0] for x in others))


def _penalty(terms: Tensor, n_linear: int) -> Tensor:
    shares = np.where(np.arange(terms.shape[-2]) < n_linear, constants.PENALTY, constants.NONLINEAR_PENALTY)
    return terms.new_tensor(shares) * sum_of_squares(terms) + ROUNDING * terms.shape[-1]


def _inflation(errors: Tensor, rho: Tensor, scores: Sequence[Tensor], directions: Sequence[Tensor]) -> Tensor:
    """κ, (..., group, 1): how much larger the errors are where a group's terms are large.

    The errors are the leave-one-out ones of the fit up to that group, so that a strong link does not count as noise.
    Each square is divided by ρ = 1 − H(i, i), as in HC2, since the design overfits the extremes of a skewed effect.
    """
    squares = []
    for coefficients, rows in zip(scores, directions, strict=True):
        errors = minus_fit(errors, coefficients.mT, rows)
        squares.append(errors.square().sum(-2))
    leverages = torch.stack([rows.square().sum(-2) for rows in directions], dim=-2)
    variances = torch.stack(squares, dim=-2) / (1 - leverages.cumsum(-2)).clamp_min(ROUNDING).square()
    products = normalised(leverages, 1) * normalised(variances, rho.sum(-1, keepdim=True)) / rho
    return products.sum(-1, keepdim=True).clamp_min(ROUNDING)
