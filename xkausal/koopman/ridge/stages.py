"""The two stages of the ridge estimator at one shift. Tensors are (..., feature, sample)."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache

import torch
from torch import Tensor

from xkausal._sampling import Fold
from xkausal.koopman.linalg import orthonormalise_by_qr, residualise, whitener
from xkausal.koopman.ridge.crossfit import Moments, pick, predict, unit_scale
from xkausal.regressors import Regressor

# Penalties per sample, on blocks of features scaled to a total variance of 1.
_MARGINAL_LINEAR = (1e-8, 1e-2, 0.1, 1.0, 10.0, 100.0)
_MARGINAL_NONLINEAR = (1e-8, 1e-6, 1e-4, 1e-2, 0.1, 1.0, 10.0, 100.0)
_CAUSE_LINEAR = (1e-3, 0.05, 0.5, 5.0, 50.0, 500.0)
_CAUSE_NONLINEAR = (0.01, 0.1, 3.0, 15.0, 75.0)
_NO_PENALTY = 1e-14
# The cause never gets credit for the effect's own smoothest features, even if they did not help.
_MAX_REMOVAL_PENALTY = 10.0


@cache
def _grid(penalties: tuple[float, ...], device: torch.device) -> Tensor:
    return torch.tensor(penalties, dtype=torch.float64, device=device)[:, None]


@dataclass(frozen=True)
class Marginal:
    """The fitted marginal model, as the joint model needs it."""

    #: Held-out errors, (..., target, sample).
    residuals: Tensor
    #: Orthonormal rows that span the design.
    design: Tensor
    folds: Sequence[Fold]


def fit_marginal(
    linear: Tensor, nonlinear: Sequence[Tensor], targets: Tensor, folds: Sequence[Fold], regressor: Regressor
) -> Marginal:
    """Choose, by held-out error, a penalty and how many of the nonlinear blocks to add to the linear one."""
    n_fit = folds[-1].stop
    linear = torch.cat([torch.ones_like(linear[..., :1, :]), linear], dim=-2)
    design = orthonormalise_by_qr(linear, _NO_PENALTY, n_fit)
    blocks = []
    for block in nonlinear:
        residuals = residualise(block, design, n_fit)
        blocks.append(residuals * unit_scale(residuals, block, n_fit))
    features = torch.cat([linear, *blocks], dim=-2)
    moments = Moments.of(torch.cat([features, targets], dim=-2), features.shape[-2], folds)

    def best_of(penalties: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        n_used = penalties.shape[-1] + 1
        gains, by_fold = moments.fit(regressor, penalties, n_used, intercept=True)
        gain, best = gains.max(-1)
        chosen = pick(penalties, best, -2).unsqueeze(-2)
        prediction = predict(features[..., :n_used, :], pick(by_fold, best, -3), folds)
        if features.shape[-1] > n_fit:
            # A forecast: later samples get the model of all the folds.
            overall = moments.fit_all(regressor, chosen, n_used, intercept=True).squeeze(-3)
            prediction = torch.cat([prediction, overall.mT @ features[..., :n_used, n_fit:]], dim=-1)
        return gain[..., None, None], prediction, chosen[..., -1:]

    batch, n_linear = linear.shape[:-2], linear.shape[-2] - 1
    grid = _grid(_MARGINAL_LINEAR, linear.device)
    gain, prediction, linear_penalty = best_of(grid.expand(*batch, -1, n_linear))
    if not blocks:
        return Marginal(targets - prediction, design, folds)

    grid = _grid(_MARGINAL_NONLINEAR, linear.device).expand(*batch, -1, 1)
    penalties = torch.minimum(grid, linear_penalty).expand(*batch, -1, n_linear)
    penalty, n_blocks = torch.full_like(gain, _MAX_REMOVAL_PENALTY), torch.ones_like(gain)
    for count, block in enumerate(blocks, start=1):
        penalties = torch.cat([penalties, grid.expand(*batch, -1, block.shape[-2])], dim=-1)
        new_gain, new_prediction, new_penalty = best_of(penalties)
        better = new_gain > gain
        gain = torch.where(better, new_gain, gain)
        prediction = torch.where(better, new_prediction, prediction)
        penalty = torch.where(better, new_penalty.clamp_max(_MAX_REMOVAL_PENALTY), penalty)
        n_blocks = torch.where(better, count, n_blocks)
    used = torch.cat([block * (n_blocks > i) for i, block in enumerate(blocks)], dim=-2)
    return Marginal(
        targets - prediction, torch.cat([design, orthonormalise_by_qr(used, penalty, n_fit)], dim=-2), folds
    )


class CauseFit:
    """Regress the marginal model's errors on what a cause adds, for a batch of causes at once."""

    def __init__(self, marginal: Marginal, linear: Tensor, nonlinear: Tensor | None, regressor: Regressor) -> None:
        self.folds = marginal.folds
        n_fit = self.folds[-1].stop
        residuals = residualise(linear, marginal.design, n_fit)
        parts = [residuals * unit_scale(residuals, linear, n_fit)]
        self.grids = [_grid(_CAUSE_LINEAR, linear.device).expand(-1, linear.shape[-2])]
        if nonlinear is not None:
            gram = parts[0][..., :n_fit] @ parts[0][..., :n_fit].mT
            basis = whitener(gram, gram.new_full(gram.shape[-1:], 1e-8 * n_fit)) @ parts[0]
            residuals = residualise(residualise(nonlinear, marginal.design, n_fit), basis, n_fit)
            parts.append(residuals.mul_(unit_scale(residuals, nonlinear, n_fit)))
            n_both = linear.shape[-2] + nonlinear.shape[-2]
            self.grids.append(_grid(_CAUSE_NONLINEAR, linear.device).expand(-1, n_both))
        self.stacked = torch.cat([*parts, marginal.residuals.expand(len(linear), -1, -1)], dim=-2)
        self.moments = Moments.of(self.stacked, self.grids[-1].shape[-1], self.folds)
        self.fits = [self.moments.fit(regressor, grid, grid.shape[-1]) for grid in self.grids]

    def measure(self) -> Tensor:
        """Δ for each cause in the batch."""
        return torch.cat([gains for gains, _ in self.fits], dim=-1).amax(-1) / self.moments.n_samples

    def prediction(self) -> Tensor:
        """The best candidate's estimate of the marginal errors, (batch, target, sample)."""
        predictions = [
            predict(self.stacked[:, : grid.shape[-1]], pick(by_fold, gains.argmax(-1), -3), self.folds)
            for grid, (gains, by_fold) in zip(self.grids, self.fits, strict=True)
        ]
        winner = torch.stack([gains.amax(-1) for gains, _ in self.fits], dim=-1).argmax(-1)
        return pick(torch.stack(predictions, dim=-3), winner, -3)
