"""The regression at one shift, and its null distribution, for a batch of tests: steps 2 to 4 of docs/method.md.

Tensors are (..., feature, sample), and their leading dimensions broadcast. Samples run through time, and through the
members within each time. No branch here depends on the values, so nothing waits for the GPU.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from xkausal import _constants as constants
from xkausal._sampling import Pairs, chance_rolls
from xkausal._tensors import join
from xkausal.koopman.chance import Design, Null, fit_null, without_dependence
from xkausal.koopman.drift import Drift, without_drift
from xkausal.koopman.linalg import ROUNDING, TINY, normalised, residualise, sum_of_squares, whitener
from xkausal.koopman.shrinkage import Shrinkage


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
    #: (..., sample): the fall in squared error, and the squared correction that brings it.
    gain: Tensor
    correction: Tensor
    null: Null
    shrinkage: Shrinkage


def regress(
    linear: Tensor,
    nonlinear: Sequence[Tensor],
    targets: Tensor,
    conditions: Tensor,
    penalties: Tensor,
    drift: Drift | None,
    pairs: Pairs,
    n_learned: int = 0,
) -> Regression:
    """How much of the error in predicting `targets` from `conditions` the cause removes, beyond chance.

    The last `n_learned` of the cause's `nonlinear` groups of terms were cross-fitted. `conditions` must hold a
    constant, and `penalties` are their ridge penalties, as shares of their sums of squares.
    """
    design, n_linear = Design.of(conditions, penalties, pairs), linear.shape[-2]
    # A roll brings in the dates that a mask leaves out.
    source = design if pairs.mask is None else Design.of(conditions, penalties, replace(pairs, mask=None))
    errors = residualise(design.counted(targets), design.basis)
    total = sum_of_squares(errors).sum(-1, True).clamp_min(TINY)
    # The design fits part of any series by chance, and more of a slow one. Rolled errors show how much.
    whole, kept = (x.sum(-1) for x in design.sizes(errors if source is design else residualise(targets, source.basis)))

    # The gain of each group of terms, beyond the design and the earlier groups.
    sizes = [*filter(None, (min(n_linear, constants.N_LEADING), max(n_linear - constants.N_LEADING, 0)))]
    n_linear_groups, sizes = len(sizes), sizes + [group.shape[-2] for group in nonlinear]
    groups, plain = targets.new_tensor(np.repeat(np.eye(len(sizes)), sizes, axis=1)), join([linear, *nonlinear])
    terms, residuals = _beside(design, plain, drift)
    whitening = whitener(residuals @ terms.mT, _penalty(terms, n_linear))
    directions, scores = whitening @ residuals, whitening @ (terms @ errors.mT)
    parts = zip(scores.split(sizes, dim=-2), directions.split(sizes, dim=-2), strict=True)
    corrections = torch.stack([coefficients.mT @ rows for coefficients, rows in parts], dim=-3)
    inflation = _inflation(errors, design, corrections, groups @ directions.square())
    observed = groups @ sum_of_squares(scores)[..., None] / inflation

    absorbed = torch.ones_like(kept)
    if pairs.shift == 1:
        of_cause, kept_of_cause = (x.sum(-1) for x in design.sizes(directions[..., : sizes[0], :]))
        absorbed = (kept / whole * of_cause / kept_of_cause).clamp(1, constants.MOST_ABSORBED)

    # The same for rolls of the cause.
    terms, residuals = (terms, residuals) if source is design else _beside(source, plain, drift)
    independent = without_dependence(terms[..., :n_linear, :], residuals[..., :n_linear, :], source)
    terms = join([independent, terms[..., n_linear:, :]])
    null = fit_null(terms, _penalty(terms, n_linear), groups, errors, design)
    if n_learned:
        factors = np.repeat([1, constants.CROSS_FIT_CHANCE], [len(sizes) - n_learned, n_learned])
        null = replace(null, groups=null.groups * groups.new_tensor(factors)[:, None])
    rolled = null.of_rolls(pairs.n_members)

    kurtosis = sum_of_squares(null.leverages)[..., None] * design.n_samples
    by_chance = rolled[..., chance_rolls(len(pairs.times))]
    shrinkage = Shrinkage.of(by_chance, sizes, n_linear_groups, errors, inflation, kurtosis)
    correction = (shrinkage.weights(observed)[..., None] * corrections).sum(-3)
    # What the ridge penalty leaves of the design in the errors, a mere responder fits and its rolls do not.
    misfit = sum_of_squares((errors - correction) @ design.basis.mT).sum(-1, True) / total
    shrinkage = replace(shrinkage, misfit=1 / (1 - misfit[..., None]).square().clamp_min(ROUNDING))
    both = torch.cat([observed, shrinkage.widened(rolled[..., 1:])], dim=-1)
    error = total[..., 0] / design.n_samples * whole / kept
    overfit = pairs.shift * conditions.shape[-2] / design.n_samples
    kinds, statistic = _by_kind(shrinkage, both, n_linear_groups), shrinkage.statistic(both)
    gain = (correction * (2 * errors - correction)).sum(-2) / total
    squared_correction = correction.square().sum(-2) / total
    return Regression(pairs, error, overfit, absorbed, *kinds, statistic, gain, squared_correction, null, shrinkage)


def _by_kind(shrinkage: Shrinkage, gains: Tensor, n_linear: int) -> tuple[Linear, Nonlinear]:
    """From the T of the cause and then of its rolls, for groups of which the first `n_linear` are linear."""
    excess, observed = shrinkage.excess(gains), gains[..., :1]
    chance, spread = ((shrinkage.unit * x)[..., :n_linear, 0] for x in (shrinkage.chance, shrinkage.spread))
    pooled, spread = excess[..., :n_linear, :].sum(-2), spread.norm(dim=-1).clamp_min(TINY)
    others = excess, shrinkage.scores(observed), shrinkage.weights(observed), shrinkage.offset
    linear = Linear(pooled[..., 0], chance.sum(-1).clamp_min(TINY), spread, pooled / spread[..., None])
    return linear, Nonlinear(*(x[..., n_linear:, 0] for x in others))


def _beside(design: Design, terms: Tensor, drift: Drift | None) -> tuple[Tensor, Tensor]:
    """The cause's terms, and what the design leaves of them."""
    terms = design.centred(terms)
    if drift is not None:
        terms = without_drift(terms, design.centred(drift.cosines), drift.penalty, design.basis)
    return terms, residualise(terms, design.basis)


def _penalty(terms: Tensor, n_linear: int) -> Tensor:
    shares = np.where(np.arange(terms.shape[-2]) < n_linear, constants.PENALTY, constants.NONLINEAR_PENALTY)
    return terms.new_tensor(shares) * sum_of_squares(terms) + ROUNDING * terms.shape[-1]


def _inflation(errors: Tensor, design: Design, corrections: Tensor, leverages: Tensor) -> Tensor:
    """κ, (..., group, 1): how much larger the errors are where a group's terms are large.

    The errors are the leave-one-out ones of the fit up to that group, so that a strong link does not count as noise.
    Each square is divided by ρ = 1 − H(i, i), as in HC2, since the design overfits the extremes of a skewed effect.
    """
    rho = (1 - design.basis.square().sum(-2, keepdim=True)).clamp_min(ROUNDING)
    errors = errors.unsqueeze(-3) - corrections.cumsum(-3)
    variances = errors.square().sum(-2) / (1 - leverages.cumsum(-2)).clamp_min(ROUNDING).square()
    products = normalised(leverages, 1) * normalised(variances, (rho @ design.weights)[..., None]) / rho
    return products.sum(-1, keepdim=True).clamp_min(ROUNDING)
