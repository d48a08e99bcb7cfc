"""The marginal model, which never sees the cause: step 3 of docs/method.md. Tensors are (..., feature, sample)."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from xkausal import _constants as constants
from xkausal._sampling import Pairs
from xkausal.koopman.chance import Design
from xkausal.koopman.linalg import orthonormalise, residualise, sum_of_squares


class Marginal(NamedTuple):
    design: Design
    #: e, with the roots of the weights.
    errors: Tensor
    #: σ².
    error: Tensor
    #: ψ, which σ² already carries. Δ needs it too.
    scale: Tensor


def fit_marginal(targets: Tensor, conditions: Tensor, penalties: Tensor, pairs: Pairs) -> Marginal:
    weights = targets.new_tensor(_taper(pairs))
    root = weights.sqrt()
    design = Design(orthonormalise(conditions * root, penalties), weights, pairs)
    residuals = residualise(targets * root, design.basis)
    whole, kept = (size.sum(-1) for size in design.sizes(residuals))
    errors, scale = residuals, torch.ones_like(kept)
    if pairs.shift > 1:
        overlap, diagonals = _overlap(residuals / root, design.basis, pairs)
        errors = errors + residualise(overlap * root, design.basis)
        scale = _scale(whole / kept - 1, diagonals, weights)
    return Marginal(design, errors, scale * sum_of_squares(residuals).sum(-1) / weights.sum() * whole / kept, scale)


def _scale(loss: Tensor, diagonals: Tensor, weights: Tensor) -> Tensor:
    """ψ. The `loss`, 1/k − 1, is measured on residuals, from which slow terms have taken a part of the overlap."""
    return 1 + 2 * loss * diagonals.clamp_min(0) * weights.square().mean() / weights.mean().square()


def _taper(pairs: Pairs) -> np.ndarray:
    """Each sample's weight: a Tukey window. A month that joins the record fades in, so Δ does not jump with it."""
    place = (np.arange(len(pairs.times)) + 0.5) / len(pairs.times)
    ramp = np.minimum(np.minimum(place, 1 - place) / constants.TAPER, 1)
    return np.square(np.sin(np.pi / 2 * ramp)).repeat(pairs.n_members)


def _overlap(residuals: Tensor, basis: Tensor, pairs: Pairs) -> tuple[Tensor, Tensor]:
    """Σ c_j times the residual j times earlier, and Σ c_j, where c_j is the mean j-th diagonal of the hat matrix.

    The errors of neighbouring samples overlap. Slow terms fit that overlap, and so take some of the error and of the
    cause's effect with them (Herbst and Johannsen 2024).
    """
    total, diagonals = torch.zeros_like(residuals), basis.new_zeros(basis.shape[:-2])
    for lag in range(1, min(pairs.shift, constants.MOST_LAGS, len(pairs.times))):
        gap = lag * pairs.n_members
        overlaps = residuals.new_tensor((pairs.times[lag:] - pairs.times[:-lag] < pairs.shift).repeat(pairs.n_members))
        size = torch.linalg.vecdot(basis[..., gap:], basis[..., :-gap]).sum(-1) / len(pairs)
        total[..., gap:] += size[..., None, None] * overlaps * residuals[..., :-gap]
        diagonals += size * overlaps.mean()
    return total, diagonals
