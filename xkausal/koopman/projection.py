"""Local projections: a regression for each shift of the later effect on features of the cause, given controls.

With the cause's past among the controls, its residual is an innovation, whose products with the errors are
uncorrelated in time (Montiel Olea and Plagborg-Møller 2021). Tensors are (..., feature, sample).
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from scipy.special import chdtri
from torch import Tensor, nn

from xkausal._constants import N_LEADING
from xkausal._sampling import Pairs
from xkausal._tensors import join
from xkausal.koopman.linalg import diagonal, orthonormalise, orthonormaliser, sum_of_squares

# Controls that leave less than this share of the cause determine it.
_LEAST_INNOVATION = 1e-7
_BLOCK_LEVEL = 0.01
# Each penalty, with each power of a feature's variance that its coefficient's variance may go with.
_PENALTIES, _POWERS = (grid.ravel() for grid in np.meshgrid(np.logspace(-8, 2, 41), [0, 0.5, 1, 2]))


class Estimate(NamedTuple):
    #: (..., shift, feature). NaN where the controls determine the cause.
    coefficients: Tensor
    #: (..., shift, feature, time): each time's share in the error of the coefficients.
    scores: Tensor
    #: (..., shift, feature, feature): the expected square of the bias that shrinkage brings.
    shrinkage: Tensor

    def less(self, other: "Estimate") -> "Estimate":
        return Estimate(
            self.coefficients - other.coefficients, self.scores - other.scores, self.shrinkage + other.shrinkage
        )


def project(
    controls: Tensor,
    optional: Sequence[Tensor],
    features: Tensor,
    targets: Tensor,
    starts: Pairs,
    shifts: Sequence[int],
    used: np.ndarray,
    *,
    debias: bool,
    shrink: bool,
) -> Estimate:
    """`targets` are (..., shift, sample), and `used` (shift, time) says which of `starts` each shift has."""
    in_sample = np.repeat(used, starts.n_members, axis=1)
    mask, n_samples = targets.new_tensor(in_sample[:, None]), targets.new_tensor(in_sample.sum(1)[:, None, None])
    basis = _with_needed(controls, optional, features[..., : N_LEADING if shrink else 1, :])

    # The shifts share one basis Q. Without its unused samples d, a shift's Gram matrix is I − Q_d Q_dᵀ.
    unused = torch.as_tensor(np.flatnonzero(~in_sample.all(0)), device=basis.device)
    lost = basis[..., unused].unsqueeze(-3) * (1 - mask[..., unused])
    identity = torch.eye(basis.shape[-2], dtype=basis.dtype, device=basis.device)
    factor, failure = torch.linalg.cholesky_ex((1 + 1e-9) * identity - lost @ lost.mT)
    series = join([features.unsqueeze(-3), targets.unsqueeze(-2)]) * mask
    loadings = (series.flatten(-3, -2) @ basis.mT).unflatten(-2, series.shape[-3:-1])
    fitted = torch.cholesky_solve(loadings.mT, factor).mT.flatten(-3, -2) @ basis
    innovations, residuals = (series - fitted.view_as(series) * mask).split(features.shape[-2], dim=-2)

    size = sum_of_squares(features - features.mean(-1, keepdim=True)).unsqueeze(-2)
    gram = innovations @ innovations.mT + torch.diag_embed(1e-10 * size + 1e-300)
    n_free = (n_samples - sum_of_squares(basis).sum(-1)[..., None, None, None]).clamp_min(2)
    # Errors at a shift overlap, so the samples say less than their number.
    overlap = targets.new_tensor((1 + np.maximum(shifts, 1)) / 2)[:, None, None]
    penalty = _penalty(gram, innovations, residuals, n_free / overlap) if shrink else torch.zeros_like(gram)
    inverse = torch.linalg.inv_ex(gram + penalty).inverse
    weights = inverse @ innovations
    coefficients = weights @ residuals.mT
    errors = residuals - coefficients.mT @ innovations
    n_fitted = (weights * innovations).sum((-2, -1), keepdim=True)
    if debias:
        correction, n_absorbed = _bias_weights(weights, basis, starts, shifts)
        coefficients = coefficients + correction @ errors.mT / n_samples
        weights, n_fitted = weights + correction / n_samples, n_fitted + n_absorbed
    scores = weights * errors * (n_samples / torch.maximum(n_free - n_fitted, n_free / 3)).sqrt()
    leading = slice(None if shrink else 1)
    determined = sum_of_squares(innovations)[..., leading].sum(-1) <= _LEAST_INNOVATION * size[..., leading].sum(-1)
    # Members may be near copies, so a time counts once.
    return Estimate(
        coefficients[..., 0].masked_fill((determined | (failure > 0))[..., None], torch.nan),
        scores.unflatten(-1, (-1, starts.n_members)).sum(-1),
        inverse @ penalty @ inverse * sum_of_squares(errors)[..., None] * overlap / n_free,
    )


def _with_needed(controls: Tensor, optional: Sequence[Tensor], cause: Tensor) -> Tensor:
    """An orthonormal basis of the controls and the blocks, with zeros for the blocks that do not predict the cause.

    Such a block cannot confound, and every slow control adds to the bias at long shifts.
    """
    if not optional:
        return orthonormalise(controls)
    rows, sizes = join([controls, *optional]), [block.shape[-2] for block in optional]
    n_required, n_rows = controls.shape[-2], rows.shape[-2]
    members = cause.new_tensor(np.repeat(np.eye(len(sizes)), sizes, axis=1))
    gram = rows @ rows.mT
    fitted = (cause @ rows.mT @ orthonormaliser(gram).mT).square()
    noise = (sum_of_squares(cause) - fitted.sum(-1)).clamp_min(1e-300) / max(cause.shape[-1] - n_rows, 1)
    evidence = (fitted[..., n_required:] @ members.T / noise[..., None]).amax(-2)
    needed = evidence > cause.new_tensor(chdtri(sizes, _BLOCK_LEVEL / cause.shape[-2]))
    used = nn.functional.pad(needed.to(members) @ members, (n_required, 0), value=1)
    gram = gram * used[..., None] * used[..., None, :]
    weights = orthonormaliser(gram) * used[..., None, :]
    # Rows of zeros cost time, and on a CPU it costs nothing to look for them.
    return (weights[..., diagonal(gram).reshape(-1, n_rows).any(0), :] if rows.is_cpu else weights) @ rows


def _bias_weights(weights: Tensor, basis: Tensor, starts: Pairs, shifts: Sequence[int]) -> tuple[Tensor, Tensor]:
    """Σ c_j w(t + j) and Σ c_j over j up to the shift, where c_j sums the j-th diagonal of the controls' hat matrix.

    An error holds the innovations of the next j steps, and slow controls spread them back to its start. On persistent
    series this pulls long shifts towards zero (Herbst and Johannsen 2024). For the same reason they take more
    of the errors than their number.
    """
    total, n_absorbed = torch.zeros_like(weights), torch.zeros_like(weights[..., :1, :1])
    for ahead in range(1, min(max(shifts), len(starts.times) - 1) + 1):
        gap = ahead * starts.n_members
        size = torch.linalg.vecdot(basis[..., gap:], basis[..., :-gap]).sum(-1)[..., None, None, None]
        size = size * weights.new_tensor(np.array(shifts) >= ahead)[:, None, None]
        total[..., :-gap].addcmul_(size, weights[..., gap:])
        n_absorbed += size
    return total, n_absorbed


def _penalty(gram: Tensor, innovations: Tensor, residuals: Tensor, n_free: Tensor) -> Tensor:
    """The likeliest ridge penalty, if coefficients are normal. A smooth pattern favours the leading EOFs."""
    sizes, rotation = torch.linalg.eigh(gram)
    sizes = torch.maximum(sizes, 1e-12 * sizes[..., -1:] + 1e-300).unsqueeze(-2)
    fitted, largest = (residuals @ innovations.mT @ rotation).square() / sizes, sizes[..., -1:]
    penalties, powers = (sizes.new_tensor(grid)[:, None] for grid in (_PENALTIES, _POWERS))
    candidates = penalties * largest * (largest / sizes) ** powers
    kept = candidates / (candidates + sizes)
    unexplained = (sum_of_squares(residuals) - (fitted * (1 - kept)).sum(-1)).clamp_min(1e-300)
    misfit = n_free[..., 0] * unexplained.log() - kept.log().sum(-1)
    best = candidates.take_along_dim(misfit.argmin(-1)[..., None, None], -2).clamp_max(1e6 * largest)
    return (rotation * best) @ rotation.mT
