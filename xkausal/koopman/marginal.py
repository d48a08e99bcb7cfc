"""The marginal model, which never sees the cause: step 3 of docs/method.md. Tensors are (..., feature, sample)."""

import numpy as np
import torch
from torch import Tensor

from xkausal import _constants as constants
from xkausal._sampling import Pairs
from xkausal.koopman.chance import Design
from xkausal.koopman.linalg import TINY, orthonormalise, residualise, sum_of_squares


def fit_marginal(targets: Tensor, conditions: Tensor, penalties: Tensor, pairs: Pairs) -> tuple[Design, Tensor, Tensor]:
    """The design, the errors e, and the marginal error σ²."""
    design = weighted_design(conditions, penalties, pairs)
    weights, root = design.weights, design.weights.sqrt()
    residuals = residualise(targets * root, design.basis)
    whole, kept = (size.sum(-1) for size in design.sizes(residuals))
    errors = residuals
    if pairs.shift > 1:
        errors = errors + residualise(
            _overlap(residuals / root.clamp_min(TINY), design.basis, pairs) * root, design.basis
        )
    return design, errors, sum_of_squares(residuals).sum(-1) / weights.sum() * whole / kept


def weighted_design(conditions: Tensor, penalties: Tensor, pairs: Pairs) -> Design:
    weights = conditions.new_tensor(_taper(pairs) * pairs.counted.ravel())
    return Design(orthonormalise(conditions * weights.sqrt(), penalties), weights, pairs)


def _taper(pairs: Pairs) -> np.ndarray:
    """Each sample's weight: a Tukey window. A month that joins the record fades in, so Δ does not jump with it."""
    place = (np.arange(len(pairs.times)) + 0.5) / len(pairs.times)
    ramp = np.minimum(np.minimum(place, 1 - place) / (pairs.taper or constants.TAPER), 1)
    return np.square(np.sin(np.pi / 2 * ramp)).repeat(pairs.n_members)


def _overlap(residuals: Tensor, basis: Tensor, pairs: Pairs) -> Tensor:
    """The sum of c_j times the residual j times earlier, where c_j is the mean j-th diagonal of the hat matrix.

    The errors of neighbouring samples overlap. Slow terms fit that overlap, and so take some of the cause's effect
    with them (Herbst and Johannsen 2024).
    """
    total = torch.zeros_like(residuals)
    for lag in range(1, min(pairs.shift, constants.MOST_LAGS, len(pairs.times))):
        gap = lag * pairs.n_members
        overlaps = residuals.new_tensor((pairs.times[lag:] - pairs.times[:-lag] < pairs.shift).repeat(pairs.n_members))
        size = torch.linalg.vecdot(basis[..., gap:], basis[..., :-gap]).sum(-1) / int(pairs.counted.sum())
        total[..., gap:] += size[..., None, None] * overlaps * residuals[..., :-gap]
    return total
