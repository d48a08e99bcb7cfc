"""Held-out regression from second moments. Tensors are (..., feature, sample), batched in front."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from xkausal._sampling import Fold
from xkausal.regressors import Regressor


@dataclass(frozen=True)
class Moments:
    """Sums of products of [features, targets] over each fold's test and training samples."""

    test: Tensor
    train: Tensor
    n_features: int
    n_samples: int

    @classmethod
    def of(cls, stacked: Tensor, n_features: int, folds: Sequence[Fold]) -> Moments:
        tests, gaps = [], []
        for fold in folds:
            inside = stacked[..., fold.start : fold.stop]
            beside = torch.cat([stacked[..., fold.gap_start : fold.start], stacked[..., fold.stop : fold.gap_stop]], -1)
            tests.append(inside @ inside.mT)
            gaps.append(beside @ beside.mT)
        test = torch.stack(tests, dim=-3)
        # All samples, less the fold's own and those beside it.
        train = torch.stack(gaps, dim=-3).add_(test).neg_().add_(test.sum(-3, keepdim=True))
        return cls(test, train, n_features, folds[-1].stop)

    def fit(
        self, regressor: Regressor, penalties: Tensor, n_used: int, *, intercept: bool = False
    ) -> tuple[Tensor, Tensor]:
        """Regress on the first `n_used` features, for every fold and every candidate penalty.

        With G = XᵀX and c = XᵀY of a test fold, coefficients B lower its squared error by tr Bᵀ(2c − GB).
        Returns that fall, summed over folds (..., candidate), and the coefficients
        (..., fold, candidate, feature, target). With `intercept`, feature 0 is a constant.
        """
        coefficients = _solve(
            self.train, regressor, penalties.unsqueeze(-3) * self.n_samples, n_used, self.n_features, intercept
        )
        gram = self.test[..., :n_used, :n_used]
        cross = self.test[..., :n_used, self.n_features :]
        side_by_side = coefficients.transpose(-3, -2)
        fitted = (gram @ side_by_side.flatten(-2)).view_as(side_by_side)
        gains = (side_by_side * (2 * cross.unsqueeze(-2) - fitted)).sum((-4, -3, -1))
        # A candidate that could not be solved loses to any that could.
        return gains.masked_fill_(gains.isnan(), -torch.inf), coefficients

    def fit_all(self, regressor: Regressor, penalties: Tensor, n_used: int, *, intercept: bool = False) -> Tensor:
        """Coefficients (..., candidate, feature, target) from all the folds together."""
        total = self.test.sum(-3)
        return _solve(total, regressor, penalties * self.n_samples, n_used, self.n_features, intercept)


def _solve(
    moments: Tensor, regressor: Regressor, penalties: Tensor, n_used: int, n_features: int, intercept: bool
) -> Tensor:
    gram, cross = moments[..., :n_used, :n_used], moments[..., :n_used, n_features:]
    if not intercept:
        return regressor.solve_moments(gram, cross, penalties)
    # Centre the moments, XᵀX − n x̄x̄ᵀ, so that the intercept ȳ − x̄ᵀB is not penalised.
    count = gram[..., :1, :1]
    feature_means, target_means = gram[..., :1, 1:] / count, cross[..., :1, :] / count
    slopes = regressor.solve_moments(
        gram[..., 1:, 1:] - count * feature_means.mT @ feature_means,
        cross[..., 1:, :] - count * feature_means.mT @ target_means,
        penalties,
    )
    return torch.cat([target_means.unsqueeze(-3) - feature_means.unsqueeze(-3) @ slopes, slopes], dim=-2)


def pick(options: Tensor, index: Tensor, dim: int) -> Tensor:
    """Index `dim` with a batch of indices, without waiting for the device."""
    return options.take_along_dim(index.view(*index.shape, *[1] * (options.ndim - index.ndim)), dim).squeeze(dim)


def predict(features: Tensor, by_fold: Tensor, folds: Sequence[Fold]) -> Tensor:
    """Each fold, (..., target, sample), from the coefficients (..., fold, feature, target) that did not see it."""
    return torch.cat([by_fold[..., i, :, :].mT @ features[..., f.start : f.stop] for i, f in enumerate(folds)], dim=-1)


def total_variance(features: Tensor, n_fit: int) -> Tensor:
    return torch.linalg.vector_norm(features[..., :n_fit], dim=(-2, -1), keepdim=True).square() / n_fit


def unit_scale(residuals: Tensor, original: Tensor, n_fit: int) -> Tensor:
    """The factor that gives a block a total variance of 1, unless only rounding error is left of it."""
    floor = 1e-9 * total_variance(original, n_fit) + 1e-300
    return torch.maximum(total_variance(residuals, n_fit), floor).rsqrt()
