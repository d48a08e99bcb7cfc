"""The conditional forecast of the held-out protocol: two ridge regressions, fitted separately and rolled out."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from xkausal._checks import require_finite
from xkausal._sampling import Fold, Pairs
from xkausal.koopman.heldout import HeldOutModel
from xkausal.koopman.linalg import floored_qr, residualise
from xkausal.koopman.model import Forecast, conditional_roll_out
from xkausal.regressors import Regressor, Ridge

# Penalties per sample, on blocks of features scaled to a total variance of 1.
_LINEAR_PENALTIES = (1e-8, 1e-2, 0.1, 1.0, 10.0, 100.0)
_NONLINEAR_PENALTIES = (1e-8, 1e-6, 1e-4, 1e-2, 0.1, 1.0, 10.0, 100.0)
_NO_PENALTY = 1e-14


@torch.no_grad()
def roll_both_out(model: HeldOutModel, n_train: int, shift: int) -> Forecast:
    assert model.settings.is_forecast and n_train == model.n_fit_times, "the EOFs must be fitted on the same times"
    pairs, dictionary, effect = model.pairs(shift), model.dictionaries[shift], model.effect
    training, test = pairs.where(pairs.target_times < n_train), pairs.where(pairs.target_times >= n_train)
    history, record = model.history(shift, pairs), dictionary.extend_records(model.state, model.cause)[1]
    causes = [record[model.rows(pairs, -lag)].T for lag in range(model.n_cause_lags)]
    linear, nonlinear = model.recent(shift, pairs, history), dictionary.marginal_terms(history)
    targets, regressor = effect.scores[model.rows(pairs, shift)].T, model.settings.regressor or Ridge()

    def roll_out(linear: list[Tensor], nonlinear: list[Tensor], cause: Tensor) -> Tensor:
        one_step = predict_later(torch.cat(linear), nonlinear, targets, training.folds(), regressor).T
        require_finite(one_step.cpu().numpy())
        scores = conditional_roll_out(one_step, effect.scores, _feedback(model, training, cause), test)
        return scores @ effect.patterns + effect.mean

    of_cause = [values[: model.cause.shape[1]] for values in causes]
    mixed = dictionary.joint_terms(history[0], causes[0])
    marginal = roll_out(linear, nonlinear, model.cause[:, :0])
    joint = roll_out([*linear, *of_cause], nonlinear if mixed is None else [*nonlinear, mixed], model.cause)
    return Forecast(test.target_times, marginal, joint)


def _feedback(model: HeldOutModel, pairs: Pairs, cause: Tensor) -> Tensor:
    """The identity block of a one-lag linear model, scaled if need be so that it cannot blow up."""
    now, scores = model.rows(pairs, 0), model.effect.scores
    scale = scores[now].std(0)
    design = torch.cat([scores / scale, model.state[:, model.effect.inputs.shape[1] :], cause], dim=1)[now]
    operator = Ridge(1e-8 * len(now)).solve(design - design.mean(0), scores[model.rows(pairs, pairs.shift)])
    block = operator[: len(scale)] / scale[:, None]
    radius = float(np.abs(np.linalg.eigvals(block.cpu().numpy())).max())
    return block / max(1.0, radius)


class _Choice(NamedTuple):
    #: The fall in held-out squared error.
    gain: float
    #: One for each feature in use, but for the constant.
    penalties: Tensor


def predict_later(
    linear: Tensor, nonlinear: Sequence[Tensor], targets: Tensor, folds: Sequence[Fold], regressor: Regressor
) -> Tensor:
    """The targets after the last fold, from a fit on all the folds.

    Tensors are (feature, sample). Held-out error chooses the penalties, and how many nonlinear blocks join.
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
    """Over the first `n_fit` samples."""
    triangle = floored_qr(rows[:, :n_fit].T, (_NO_PENALTY * n_fit) ** 0.5, mode="r")[1]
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
