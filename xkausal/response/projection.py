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

from xkausal._sampling import Pairs
from xkausal._tensors import join
from xkausal.koopman.linalg import diagonal, inverse_of, orthonormalise, orthonormaliser, sum_of_squares

#: Controls that leave less than this share of the cause determine it.
LEAST_INNOVATION = 1e-7
_BLOCK_LEVEL = 0.01
# Members with fewer dates than this are also compared across dates.
_FEWEST_PRODUCTS = 100
# Each penalty, with each power of a feature's variance that its coefficient's variance may go with.
_PENALTIES, _POWERS = (grid.ravel() for grid in np.meshgrid(np.logspace(-8, 2, 41), [0, 0.5, 1, 2]))


class Inflation(NamedTuple):
    """By how much the likeness of the members raises a variance, and the degrees of freedom of that: (..., shift)."""

    factor: Tensor
    dof: Tensor


class Estimate(NamedTuple):
    #: (..., shift, feature). NaN where the controls determine the cause.
    coefficients: Tensor
    #: (..., shift, feature, sample): each sample's share in the error of the coefficients.
    scores: Tensor
    #: (..., shift, feature, feature): the expected square of the bias that shrinkage brings.
    shrinkage: Tensor
    inflation: Inflation


class Projection:
    """The regressions on `features` at several shifts, for any targets, which are (..., shift, sample).

    `basis` spans the controls, and `used` (shift, time, member) says which of `starts` each shift has. With
    `shrink_for`, the coefficients get the ridge penalty that suits those targets. `debias` also allows for the
    `share_removed` of the degrees of freedom that went with the climatology.
    """

    def __init__(
        self,
        basis: Tensor,
        features: Tensor,
        starts: Pairs,
        shifts: Sequence[int],
        used: np.ndarray,
        *,
        debias: bool,
        share_removed: float = 0.0,
        shrink_for: Tensor | None = None,
    ) -> None:
        self.basis, self.starts, self.shifts, self.used, self.debias = basis, starts, shifts, used, debias
        self.share_removed = share_removed if debias else 0.0
        in_sample = used.reshape(len(shifts), 1, -1)
        self.mask = basis.new_tensor(in_sample)
        self.n_samples, n_controls = self.mask.sum(-1, True), sum_of_squares(basis).sum(-1)[..., None, None, None]

        # The shifts share one basis Q. Without its unused samples d, a shift's Gram matrix is I − Q_d Q_dᵀ.
        unused = torch.as_tensor(np.flatnonzero(~in_sample.all(0)), device=basis.device)
        lost = basis[..., unused].unsqueeze(-3) * (1 - self.mask[..., unused])
        identity = torch.eye(basis.shape[-2], dtype=basis.dtype, device=basis.device)
        self.factor, failure = torch.linalg.cholesky_ex((1 + 1e-9) * identity - lost @ lost.mT)
        self.innovations = innovations = self._residualise(features.unsqueeze(-3))
        size = sum_of_squares(features - features.mean(-1, keepdim=True)).unsqueeze(-2)
        gram = innovations @ innovations.mT + torch.diag_embed(1e-10 * size + 1e-300)
        # Without a penalty it is the first feature that must be free to change.
        leading = slice(1 if shrink_for is None else None)
        residual, whole = (x[..., leading].sum(-1) for x in (diagonal(gram), size))
        self.is_determined = (residual <= LEAST_INNOVATION * whole) | (failure > 0)

        # Errors at a shift overlap, so the samples say less than their number.
        overlap = basis.new_tensor((1 + np.maximum(shifts, 1)) / 2)[:, None, None]
        n_effective, penalty = (self.n_samples - n_controls).clamp_min(2) / overlap, torch.zeros_like(gram)
        if shrink_for is not None:
            penalty = _penalty(gram, innovations, self._residualise(shrink_for.unsqueeze(-2)), n_effective)
        inverse = inverse_of(gram + penalty)
        #: (..., shift, feature, sample): their product with a target gives its coefficients, before debiasing.
        self.weights = inverse @ innovations
        self.shrinkage = inverse @ penalty @ inverse / n_effective
        self.correction, n_absorbed = _bias_weights(self.weights, basis, starts, shifts if debias else [0])
        self.n_controls, self.n_fitted = n_controls, (self.weights * innovations).sum((-2, -1), True) + n_absorbed

    def _residualise(self, series: Tensor) -> Tensor:
        series = series * self.mask
        loadings = (series.flatten(-3, -2) @ self.basis.mT).unflatten(-2, series.shape[-3:-1])
        fitted = torch.cholesky_solve(loadings.mT, self.factor).mT.flatten(-3, -2) @ self.basis
        return series - fitted.unflatten(-2, series.shape[-3:-1]) * self.mask

    def _residual_dof(self, n_distinct: Tensor) -> Tensor:
        """The variance and the bias are both estimated from the residuals."""
        n_free = (n_distinct * (1 - self.share_removed) - self.n_controls).clamp_min(2)
        return torch.maximum(n_free - self.n_fitted, n_free / 3)

    def slopes(self, targets: Tensor, n_independent: int) -> Tensor:
        """The coefficients alone, (shift, feature, target), for many (shift, target, sample) series at once."""
        residuals = self._residualise(targets)
        coefficients = self.weights @ residuals.mT
        residual_dof = self._residual_dof(self.n_samples * n_independent / self.starts.n_members)
        return coefficients + self.correction / residual_dof @ (residuals - coefficients.mT @ self.innovations).mT

    def fit(self, targets: Tensor, inflation: Inflation | None = None) -> Estimate:
        """Parts of one target add up to the whole if they are fitted with its `inflation`."""
        residuals = self._residualise(targets.unsqueeze(-2))
        coefficients = self.weights @ residuals.mT
        errors = residuals - coefficients.mT @ self.innovations
        inflation = inflation or _member_inflation(self.innovations[..., 0, :], errors[..., 0, :], self.used)
        residual_dof = self._residual_dof(self.n_samples / inflation.factor[..., None, None])
        correction = self.correction / residual_dof
        coefficients = coefficients + correction @ errors.mT
        return Estimate(
            coefficients[..., 0].masked_fill(self.is_determined[..., None], torch.nan),
            (self.weights + correction) * (errors * (self.n_samples / residual_dof).sqrt()),
            self.shrinkage * sum_of_squares(errors)[..., None],
            inflation,
        )


def _member_inflation(innovations: Tensor, errors: Tensor, used: np.ndarray) -> Inflation:
    """The variance of a date's scores summed over the members, over that of unrelated members.

    It is 1 for independent members and their number for copies. Short members have too few dates to show it, so the
    innovations are also paired with the errors of nearby dates, as in Beck and Katz (1995).
    """
    innovations, errors = (x.unflatten(-1, used.shape[1:]) for x in torch.broadcast_tensors(innovations, errors))
    inflation = errors.new_ones(errors.shape[:-2])
    dof = inflation * torch.inf
    for shift, in_use in enumerate(used if used.shape[-1] > 1 else ()):
        times = np.flatnonzero(in_use.any(-1))
        first, second = (x[..., shift, times, :] for x in (innovations, errors))
        n_times = len(times)
        reach = min(_FEWEST_PRODUCTS // n_times, n_times - 2)
        together = apart = torch.zeros_like(dof[..., 0])
        for lag in range(-reach, reach + 1):
            products = (first.roll(lag, -2) * second)[..., max(lag, 0) : n_times + min(lag, 0), :]
            products = products - products.mean(-2, keepdim=True)
            together, apart = together + sum_of_squares(products.sum(-1)), apart + sum_of_squares(products).sum(-1)
        inflation[..., shift] = (together / apart.clamp_min(1e-300)).clamp_min(1)
        # A cause that the members share gives the same products at every lag.
        n_distinct = used.shape[-1] * sum_of_squares(first).sum(-1) / sum_of_squares(first.sum(-1)).clamp_min(1e-300)
        n_products = sum(n_times - abs(lag) - 1 for lag in range(-reach, reach + 1))
        dof[..., shift] = ((n_times - 1) * n_distinct).clamp(1, n_products)
    return Inflation(inflation, dof)


def control_basis(controls: Tensor, optional: Sequence[Tensor], cause: Tensor) -> Tensor:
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
