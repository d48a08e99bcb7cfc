"""The paper's conditional rollout, and the two ridge regressions that the held-out protocol rolls out."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from xkausal._checks import require_finite
from xkausal._sampling import Fold, Pairs, Sampling
from xkausal.koopman.linalg import floored_qr, residualise
from xkausal.koopman.link import Inputs
from xkausal.koopman.predictors import Predictors
from xkausal.observables.resolve import ObservablePair
from xkausal.regressors import Regressor, Ridge

# Penalties per sample, on blocks of features scaled to a total variance of 1.
_LINEAR_PENALTIES = (1e-8, 1e-2, 0.1, 1.0, 10.0, 100.0)
_NONLINEAR_PENALTIES = (1e-8, 1e-6, 1e-4, 1e-2, 0.1, 1.0, 10.0, 100.0)
_NO_PENALTY = 1e-14


class Forecast(NamedTuple):
    """Rollouts of the effect, (time, member, cell)."""

    target_times: np.ndarray
    marginal: Tensor
    joint: Tensor


def conditional_roll_out(one_step: Tensor, observed: Tensor, feedback: Tensor, pairs: Pairs) -> Tensor:
    """The paper's conditional forecast, (time, member, feature).

    `one_step` (row, feature) holds predictions from observed states. The forecast takes the observed
    effect's place in the identity observables only, and those enter linearly, through `feedback`.
    """
    one_step = one_step.reshape(len(pairs.times), pairs.n_members, -1)
    observed = observed.reshape(-1, *one_step.shape[1:])
    forecasts: dict[int, Tensor] = {}
    for prediction, time in zip(one_step, pairs.times.tolist(), strict=True):
        if time in forecasts:
            prediction = prediction + (forecasts[time] - observed[time]) @ feedback
        forecasts[time + pairs.shift] = prediction
    return torch.stack(list(forecasts.values()))


def require_fixed_dictionary(observables: ObservablePair) -> None:
    if observables.learns:
        raise ValueError(
            "Under protocol='heldout', a conditional forecast trains no network. Pass protocol='paper', or train "
            "one on other data with fit_koopman(observable='mlp') and pass that model as the observable of "
            "conditional_forecast."
        )


@torch.no_grad()
def ridge_forecast(
    effect: Inputs,
    cause: Inputs,
    given: Sequence[Inputs],
    sampling: Sampling,
    n_train: int,
    shift: int,
    *,
    observables: ObservablePair,
    regressor: Regressor | None,
    seed: int,
) -> Forecast:
    """Fit on the first `n_train` times, as the EOFs were, and roll both models out over the rest."""
    # One state, as in the paper: an earlier one would come from the observations, and give the answer away.
    predictors = Predictors.of(effect, cause, given, sampling, observables, 1, seed, n_train)
    pairs, dictionary = sampling.pairs(shift, observables.n_states(1)), predictors.dictionary_for(shift)
    training, test = pairs.before(n_train), pairs.where(pairs.target_times >= n_train)
    history, record = predictors.history(pairs), dictionary.extend_records(predictors.state, predictors.cause)[1]
    causes = [record[pairs.rows(-lag)].T for lag in range(predictors.n_cause_lags)]
    linear, nonlinear = predictors.recent(shift, pairs, history), dictionary.marginal_terms(history)
    eofs, targets = predictors.effect, predictors.targets(pairs)

    def roll_out(linear: list[Tensor], nonlinear: list[Tensor], cause: Tensor) -> Tensor:
        one_step = predict_later(torch.cat(linear), nonlinear, targets, training.folds(), regressor or Ridge()).T
        require_finite(one_step.cpu().numpy())
        scores = conditional_roll_out(one_step, eofs.scores, _feedback(predictors, training, cause), test)
        return scores @ eofs.patterns + eofs.mean

    of_cause = [values[: predictors.cause.shape[1]] for values in causes]
    mixed = dictionary.joint_terms(history[0], causes[0])
    marginal = roll_out(linear, nonlinear, predictors.cause[:, :0])
    joint = roll_out([*linear, *of_cause], nonlinear if mixed is None else [*nonlinear, mixed], predictors.cause)
    return Forecast(test.target_times, marginal, joint)


def _feedback(predictors: Predictors, pairs: Pairs, cause: Tensor) -> Tensor:
    """The identity block of a one-lag linear model, scaled if need be so that it cannot blow up."""
    now, scores = pairs.rows(), predictors.effect.scores
    scale = scores[now].std(0)
    design = torch.cat([scores / scale, predictors.state[:, predictors.sizes[0] :], cause], dim=1)[now]
    operator = Ridge(1e-8 * len(now)).solve(design - design.mean(0), scores[pairs.rows(pairs.shift)])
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
