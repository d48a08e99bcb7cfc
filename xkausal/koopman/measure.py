"""Δ and its null distribution, for a batch of tests. The steps and the symbols are those of docs/method.md.

Tensors are (..., feature, sample), and their leading dimensions broadcast. Samples run through time, and through the
members within each time. No branch here depends on the values, so nothing waits for the GPU.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from xkausal import _constants as constants
from xkausal._sampling import Pairs, chance_rolls
from xkausal._tensors import join
from xkausal.koopman.chance import Design, Null, fit_null, without_dependence
from xkausal.koopman.drift import Drift, without_drift
from xkausal.koopman.linalg import ROUNDING, TINY, normalised, residualise, sum_of_squares, whitener
from xkausal.koopman.marginal import fit_marginal, weighted_design
from xkausal.koopman.shrinkage import Shrinkage, fit_shrinkage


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
    #: (..., group, 1): how far each group's gain counts.
    shares: Tensor
    null: Null
    shrinkage: Shrinkage


def measure(
    linear: Sequence[Tensor],
    nonlinear: Sequence[Tensor],
    targets: Tensor,
    conditions: Tensor,
    penalties: Tensor,
    drift: Drift | None,
    pairs: Pairs,
    n_learned: int = 0,
) -> Measure:
    """How much of the error in predicting `targets` from `conditions` the cause removes, beyond chance.

    `linear` and `nonlinear` are the groups of the cause's terms, and the last `n_learned` were cross-fitted.
    `conditions` must hold a constant, and `penalties` are their ridge penalties, as shares of their sums of squares.
    """
    design, errors, marginal_error = fit_marginal(targets, conditions, penalties, pairs)
    weights, sizes = design.weights, [group.shape[-2] for group in (*linear, *nonlinear)]
    groups, n_linear = targets.new_tensor(np.repeat(np.eye(len(sizes)), sizes, axis=1)), sum(sizes[: len(linear)])

    # Step 4: the gain of each group of terms, beyond the design and the earlier groups.
    terms, residuals = _beside(design, (*linear, *nonlinear), drift)
    whitening = whitener(residuals @ terms.mT, _penalty(terms, n_linear))
    directions, scores = whitening @ residuals, whitening @ (terms @ errors.mT)
    parts = zip(scores.split(sizes, dim=-2), directions.split(sizes, dim=-2), strict=True)
    corrections = torch.stack([coefficients.mT @ rows for coefficients, rows in parts], dim=-3)
    inflation = _inflation(errors, design, corrections, groups @ directions.square())
    observed = groups @ sum_of_squares(scores)[..., None] / inflation

    # Step 5: the same for rolls of the cause.
    source = design
    if pairs.mask is not None:
        # A roll brings in the cause from dates that a member's mask leaves out.
        source = weighted_design(conditions, penalties, replace(pairs, mask=None))
        terms, residuals = _beside(source, (*linear, *nonlinear), drift)
    independent = without_dependence(terms[..., :n_linear, :], residuals[..., :n_linear, :], source)
    terms = join([independent, terms[..., n_linear:, :]])
    null, kept = fit_null(terms, _penalty(terms, n_linear), groups, errors, design)
    if n_learned:
        factors = np.repeat([1, constants.CROSS_FIT_CHANCE], [len(sizes) - n_learned, n_learned])
        null = replace(null, groups=null.groups * groups.new_tensor(factors)[:, None])
    (rolled, apart), by_chance = null.of_rolls(pairs.n_members), chance_rolls(len(pairs.times))
    mean = apart[..., by_chance].mean(-1, keepdim=True).clamp_min(TINY)

    # Step 6: shrink each group's excess over chance, and add them up.
    kurtosis = sum_of_squares(null.leverages)[..., None] * weights.sum() ** 2 / (weights @ weights)
    kept = kept.maximum(_least_kept(directions[..., : sizes[0], :], design))
    unit = inflation / (kept * weights.sum())
    shrinkage = fit_shrinkage(sizes, len(linear), mean, unit, kurtosis, errors, marginal_error)
    share = shrinkage.shares(observed)
    joint_errors = errors - (share[..., None] * corrections).sum(-3)
    remaining = sum_of_squares(joint_errors).sum(-1) / sum_of_squares(errors).sum(-1).clamp_min(TINY)
    shrinkage, limit = shrinkage.limited(observed, remaining, marginal_error)
    shrinkage = replace(shrinkage, misfit=_misfit(joint_errors, errors, design))
    delta = shrinkage.shrunk(observed)[..., 0]

    # Each sample's part in Δ, without the taper.
    counted = targets.new_tensor(pairs.counted.ravel() / pairs.counted.mean())
    scales, squares = share * limit * counted / (kept * weights).clamp_min(TINY), corrections.square().sum(-2)
    gain = (scales * (2 * (corrections * errors.unsqueeze(-3)).sum(-2) - squares)).sum(-2)
    return Measure(
        delta=delta,
        marginal_error=marginal_error.expand_as(delta),
        rolled=shrinkage.of_surrogates(rolled),
        unshrunk=shrinkage.unshrunk(observed)[..., 0],
        unshrunk_spread=shrinkage.unshrunk(rolled[..., by_chance]).std(-1),
        gain=gain + (delta - gain.mean(-1))[..., None] * counted,
        correction=(scales * share * squares).sum(-2),
        shares=share,
        null=null,
        shrinkage=shrinkage,
    )


def _beside(design: Design, groups: Sequence[Tensor], drift: Drift | None) -> tuple[Tensor, Tensor]:
    """The cause's terms under the design's weights, and what the design leaves of them."""
    terms = join([_centred(x, design.weights) for x in groups])
    if drift is not None:
        terms = without_drift(terms, _centred(drift.cosines, design.weights), drift.penalty, design.basis)
    return terms, residualise(terms, design.basis)


def _least_kept(residuals: Tensor, design: Design) -> Tensor:
    """A floor for k, (..., 1, 1), from what the design leaves of the cause.

    Rolls of the cause also lose any cycle or slow swing that lies wholly in the design. That was never part of the
    gain, and making up for it would inflate Δ. The square allows for the slow part that the residuals lack.
    """
    whole, kept = (size.sum(-1) for size in design.sizes(residuals))
    return (kept / whole).square()[..., None, None]


def _misfit(joint_errors: Tensor, errors: Tensor, design: Design) -> Tensor:
    """ω, (..., 1, 1): it raises a roll's T for what the ridge penalty leaves of the design's terms in the errors.

    That is a function of the effect's past, so a mere responder fits some of it and its rolls do not. It is large only
    in nearly noise-free records. It is taken from the joint errors, so that a strong link does not count as misfit.
    """
    share = sum_of_squares(joint_errors @ design.basis.mT).sum(-1) / sum_of_squares(errors).sum(-1).clamp_min(TINY)
    return 1 / (1 - share).clamp_min(ROUNDING)[..., None, None]


def _centred(rows: Tensor, weights: Tensor) -> Tensor:
    return (rows - (rows @ weights / weights.sum())[..., None]) * weights.sqrt()


def _penalty(terms: Tensor, n_linear: int) -> Tensor:
    shares = np.where(np.arange(terms.shape[-2]) < n_linear, constants.PENALTY, constants.NONLINEAR_PENALTY)
    return terms.new_tensor(shares) * sum_of_squares(terms) + ROUNDING * terms.shape[-1]


def _inflation(errors: Tensor, design: Design, corrections: Tensor, leverages: Tensor) -> Tensor:
    """κ, (..., group, 1): how much larger the errors are where a group's terms are large.

    The errors are the leave-one-out ones of the fit up to that group, so that a strong link does not count as noise.
    Each square is divided by ρ = 1 − H(i, i), as in HC2, since the design overfits the extremes of a skewed effect.
    """
    weights, rho = design.weights, (1 - design.basis.square().sum(-2, keepdim=True)).clamp_min(ROUNDING)
    errors = errors.unsqueeze(-3) - corrections.cumsum(-3)
    variances = errors.square().sum(-2) / (1 - leverages.cumsum(-2)).clamp_min(ROUNDING).square()
    # Both sums are taken against the weights, so that the taper does not count as a changing variance.
    products = leverages * normalised(variances, (rho @ weights.square())[..., None]) / rho
    return (products.sum(-1) / (leverages @ weights).clamp_min(TINY)).clamp_min(ROUNDING)[..., None]
