"""Ridge regression with cross-validated penalties, for conditional forecasts. Tensors are (feature, sample)."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from xkausal._sampling import Fold
from xkausal.koopman.linalg import residualise
from xkausal.regressors import Regressor

# Penalties per sample, on blocks of features scaled to a total variance of 1.
_LINEAR_PENALTIES = (1e-8, 1e-2, 0.1, 1.0, 10.0, 100.0)
_NONLINEAR_PENALTIES = (1e-8, 1e-6, 1e-4, 1e-2, 0.1, 1.0, 10.0, 100.0)
_NO_PENALTY = 1e-14


class _Choice(NamedTuple):
    #: The fall in held-out squared error.
    gain: float
    #: One for each feature in use, but for the constant.
    penalties: Tensor


def predict_later(
    linear: Tensor, nonlinear: Sequence[Tensor], targets: Tensor, folds: Sequence[Fold], regressor: Regressor
) -> Tensor:
    """The targets after the last fold, from a fit on all the folds.

    Held-out error chooses the penalties, and how many of the nonlinear blocks join the linear one.
    """
    n_fit = folds[-1].stop
    linear = torch.cat([torch.ones_like(linear[:1]), linear])
    basis = _orthonormal(linear, n_fit)
    blocks = [_beyond(block, basis, n_fit) for block in nonlinear]
    features = torch.cat([linear, *blocks])
    test, train = _moments(torch.cat([features, targets]), folds)

    def solve(moments: Tensor, penalties: Tensor) -> Tensor:
        used = moments[..., : 1 + penalties.shape[-1], :]
        return _solve(used[..., : used.shape[-2]], used[..., len(features) :], penalties * n_fit, regressor)

    def best_of(penalties: Tensor) -> _Choice:
        # With G = XᵀX and c = XᵀY of a test fold, coefficients B lower its squared error by tr Bᵀ(2c − GB).
        by_fold, used = solve(train, penalties[None]), test[:, None, : 1 + penalties.shape[-1]]
        gram, cross = used[..., : used.shape[-2]], used[..., len(features) :]
        gains = (by_fold * (2 * cross - gram @ by_fold)).sum((0, 2, 3))
        # A candidate that could not be solved loses to any that could.
        gain, best = gains.masked_fill(gains.isnan(), -torch.inf).max(0)
        return _Choice(float(gain), penalties[best])

    choices = [best_of(linear.new_tensor(_LINEAR_PENALTIES)[:, None].expand(-1, len(linear) - 1))]
    grid = linear.new_tensor(_NONLINEAR_PENALTIES)[:, None]
    penalties = torch.minimum(grid, choices[0].penalties)
    for block in blocks:
        penalties = torch.cat([penalties, grid.expand(-1, len(block))], dim=1)
        choices.append(best_of(penalties))
    (coefficients,) = solve(test.sum(0), max(choices, key=lambda choice: choice.gain).penalties[None])
    return coefficients.T @ features[: len(coefficients), n_fit:]


def _orthonormal(rows: Tensor, n_fit: int) -> Tensor:
    """Over the first `n_fit` samples. QR keeps all digits, which a noise-free record needs."""
    floor = torch.eye(len(rows), dtype=rows.dtype, device=rows.device) * (_NO_PENALTY * n_fit) ** 0.5
    triangle = torch.linalg.qr(torch.cat([rows[:, :n_fit].T, floor]), mode="r").R
    return torch.linalg.solve_triangular(triangle.T, rows, upper=False)


def _beyond(block: Tensor, basis: Tensor, n_fit: int) -> Tensor:
    """What the basis leaves of a block, with a total variance of 1 unless it is only rounding error."""
    residuals = residualise(block, basis, n_fit)
    left, whole = (values[:, :n_fit].square().sum() / n_fit for values in (residuals, block))
    return residuals * torch.maximum(left, 1e-9 * whole + 1e-300).rsqrt()


def _moments(stacked: Tensor, folds: Sequence[Fold]) -> tuple[Tensor, Tensor]:
    """The sums of products over each fold's test samples, and over its training samples."""

    def products(start: int, stop: int) -> Tensor:
        return stacked[:, start:stop] @ stacked[:, start:stop].T

    test = torch.stack([products(fold.start, fold.stop) for fold in folds])
    gaps = torch.stack([products(fold.gap_start, fold.start) + products(fold.stop, fold.gap_stop) for fold in folds])
    return test, test.sum(0) - (gaps + test)


def _solve(gram: Tensor, cross: Tensor, penalties: Tensor, regressor: Regressor) -> Tensor:
    """(..., candidate, feature, target). Feature 0 is a constant, which centring the moments keeps unpenalised."""
    count = gram[..., :1, :1]
    feature_means, target_means = gram[..., :1, 1:] / count, cross[..., :1, :] / count
    centred_gram = gram[..., 1:, 1:] - count * feature_means.mT @ feature_means
    centred_cross = cross[..., 1:, :] - count * feature_means.mT @ target_means
    slopes = regressor.solve_moments(centred_gram, centred_cross, penalties)
    return torch.cat([target_means.unsqueeze(-3) - feature_means.unsqueeze(-3) @ slopes, slopes], dim=-2)
