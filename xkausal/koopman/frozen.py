"""A fitted model's dictionary in a test. Nothing is trained, so it is a fixed function like any other."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from xkausal._tensors import join
from xkausal.koopman.linalg import slopes_on
from xkausal.koopman.model import Question
from xkausal.koopman.operator import Operator
from xkausal.observables.dictionaries import Dictionary
from xkausal.observables.resolve import PretrainedFeatures

# Beyond this many steps, a forecast differs little from the next.
_MOST_STEPS = 24


def _is_filled(states: Tensor) -> Tensor:
    return (states != 0).any(-2, keepdim=True)


@dataclass(frozen=True)
class Frozen(Dictionary):
    """The model's forecast of the effect, and its units. A variable that the test lacks stays at its mean."""

    operator: Operator
    #: (..., row, series): the model's state as the effect and the given variables fill it, and then the time of year.
    state: Tensor
    #: The same for the cause, without the time of year, and its (..., EOF, series) slopes on the cause's EOFs.
    cause: Tensor
    slopes: Tensor
    #: (..., 1, series): 1 for the effect's series, or for all if the model does not have the effect.
    predicted: Tensor
    n_steps: int = 1

    @classmethod
    def of(cls, operator: Operator, question: Question) -> Frozen:
        roles = [item.pretrained for item in (question.effect, *question.given, question.cause)]
        if (some := next((states for states in roles if states is not None), None)) is None:
            raise PretrainedFeatures.misused()
        assert question.cause.eofs is not None
        phases, eofs = some[..., -1:], question.cause.eofs.inputs
        effect, *given, cause = (0 * some[..., :-1] if states is None else states[..., :-1] for states in roles)
        # Where regions overlap, two variables can fill the same series. The first keeps it.
        state, is_own = effect, _is_filled(effect)
        for other in given:
            state = state + other * ~_is_filled(state)
        cause = cause * ~_is_filled(state)
        slopes, predicted = slopes_on(cause.mT, eofs.mT).mT, is_own | ~is_own.any(-1, keepdim=True)
        return cls(operator, join([state.mT, phases.mT]).mT, cause, slopes, predicted.to(effect))

    def at(self, shift: int) -> Frozen:
        return replace(self, n_steps=min(max(1, round(shift / self.operator.shift)), _MOST_STEPS))

    def extend(self, state: Tensor, cause: Tensor) -> tuple[Tensor, Tensor]:
        return join([state.mT, self.state.mT]).mT, join([cause.mT, self.cause.mT]).mT

    def encode(self, cause: Tensor) -> Tensor:
        return torch.cat([cause, cause @ self.slopes], -1)

    def features(self, state: Tensor, cause: Tensor | None) -> tuple[Tensor, Tensor]:
        """The forecast, and the terms [x, ψ(x)], each scaled by the norm of its coefficients on the effect."""
        operator, n = self.operator, self.operator.n_series
        now, phases = state[..., -n - 1 : -1, :].mT, state[..., -1, :]
        forecast = now = now if cause is None else now + cause[..., -n:, :].mT
        for step in range(self.n_steps):
            forecast = operator.whole_step(forecast, phases + step * operator.turn)
        terms = torch.cat([now, operator.lift(now)], -1)
        sizes = (operator.coefficients[1 : 1 + terms.shape[-1]] * self.predicted).norm(dim=-1)
        return (forecast * self.predicted).mT, (terms * sizes[..., None, :]).mT

    def marginal(self, history: Sequence[Tensor]) -> list[Tensor]:
        return [join(self.features(history[0], None))]

    def joint(self, state: Tensor, causes: Tensor) -> Tensor:
        return join(self.features(state, causes))
