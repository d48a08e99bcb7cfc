"""The conditional forecast of the held-out protocol: two ridge regressions, fitted separately and rolled out."""

import numpy as np
import torch
from torch import Tensor

from xkausal._checks import require_finite
from xkausal._sampling import Pairs
from xkausal.koopman.heldout import HeldOutModel
from xkausal.koopman.model import Forecast, conditional_roll_out
from xkausal.koopman.ridge import predict_later
from xkausal.regressors import Ridge


@torch.no_grad()
def roll_both_out(model: HeldOutModel, n_train: int, shift: int) -> Forecast:
    assert model.settings.is_forecast and n_train == model.n_fit_times, "the EOFs must be fitted on the same times"
    pairs, dictionary, effect = model.pairs(shift), model.dictionaries[shift], model.effect
    training, test = pairs.where(pairs.target_times < n_train), pairs.where(pairs.target_times >= n_train)
    history, record = model.history(shift, pairs), dictionary.extend(model.state, model.cause)[1]
    causes = [record[model.rows(pairs, -lag)].T for lag in range(model.n_cause_lags)]
    linear, nonlinear = model.recent(shift, pairs, history), dictionary.marginal(history)
    targets, regressor = effect.scores[model.rows(pairs, shift)].T, model.settings.regressor or Ridge()

    def roll_out(linear: list[Tensor], nonlinear: list[Tensor], cause: Tensor) -> Tensor:
        one_step = predict_later(torch.cat(linear), nonlinear, targets, training.folds(), regressor).T
        require_finite(one_step.cpu().numpy())
        scores = conditional_roll_out(one_step, effect.scores, _feedback(model, training, cause), test)
        return scores @ effect.patterns + effect.mean

    of_cause, mixed = [values[: model.cause.shape[1]] for values in causes], dictionary.joint(history[0], causes[0])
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
