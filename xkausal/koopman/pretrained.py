"""A fitted model's dictionary in a test. Nothing is trained, so it is a fixed function like any other."""

import copy
from collections.abc import Sequence
from typing import Self

import torch
from torch import Tensor

from xkausal import _constants as constants
from xkausal._runtime.devices import to_device
from xkausal._tensors import join
from xkausal.koopman.linalg import slopes_on
from xkausal.koopman.operator import Operator
from xkausal.observables.base import Observable, Reducer
from xkausal.observables.resolve import MISUSED_MODEL

# Beyond this many steps, a forecast differs little from the next.
_MOST_STEPS = 24


def _is_filled(states: Tensor) -> Tensor:
    return (states != 0).any(-2, keepdim=True)


class PretrainedFeatures(Observable):
    """What ``observable=model`` stands for: the model's forecast of the effect, and its units.

    A variable that the test lacks stays at its mean.
    """

    saved_as = "mlp"
    is_fitted_model = keeps_default_terms = True
    #: (..., row, series): the model's state as the effect and the given variables fill it, and then the time of year.
    state: Tensor
    #: The same for the cause, without the time of year, and its (..., EOF, series) slopes on the cause's EOFs.
    cause: Tensor
    slopes: Tensor
    #: (..., 1, series): 1 for the effect's series, or for all if the model does not have the effect.
    predicted: Tensor

    def __init__(self, operator: Operator, description: str) -> None:
        super().__init__()
        self.operator, self.description, self.n_steps = operator, description, 1

    def lift(self, states: Tensor) -> Tensor:
        # It reads the model's own variables, which only labelled data can name.
        raise ValueError(MISUSED_MODEL)

    def untrained_copy(self) -> Self:
        return self

    def extra_repr(self) -> str:
        return self.description

    def to(self, device: torch.device) -> Self:  # type: ignore[override]
        self.operator = to_device(self.operator, device)
        return super().to(device)

    def reading(self, roles: Sequence[Tensor | None], cause_eofs: Tensor) -> Self:
        """A copy for one test. `roles` are `Inputs.pretrained` of the effect, the given variables and the cause."""
        if (some := next((states for states in roles if states is not None), None)) is None:
            raise ValueError(MISUSED_MODEL)
        effect, *given, cause = (0 * some[..., :-1] if states is None else states[..., :-1] for states in roles)
        # Where regions overlap, two variables can fill the same series. The first keeps it.
        state, is_own = effect, _is_filled(effect)
        for other in given:
            state = state + other * ~_is_filled(state)
        cause = cause * ~_is_filled(state)
        features = type(self)(to_device(self.operator, cause_eofs.device), self.description)
        features.register_buffer("state", join([state.mT, some[..., -1:].mT]).mT)
        features.register_buffer("cause", cause)
        features.register_buffer("slopes", slopes_on(cause.mT, cause_eofs.mT).mT)
        features.register_buffer("predicted", (is_own | ~is_own.any(-1, keepdim=True)).to(effect))
        return features

    def at(self, shift: int) -> Self:
        twin = copy.copy(self)
        twin.n_steps = min(max(1, round(shift / self.operator.shift)), _MOST_STEPS)
        return twin

    def extend_records(self, state: Tensor, cause: Tensor) -> tuple[Tensor, Tensor]:
        return join([state.mT, self.state.mT]).mT, join([cause.mT, self.cause.mT]).mT

    def extend_cause(self, cause: Tensor) -> Tensor:
        return torch.cat([cause, cause @ self.slopes], -1)

    def _features(self, state: Tensor, cause: Tensor | None) -> tuple[Tensor, Tensor]:
        """The forecast, and the terms [x, ψ(x)], each scaled by the norm of its coefficients on the effect."""
        operator, n = self.operator, self.operator.n_series
        now, phases = state[..., -n - 1 : -1, :].mT, state[..., -1, :]
        forecast = now = now if cause is None else now + cause[..., -n:, :].mT
        for step in range(self.n_steps):
            forecast = operator.whole_step(forecast, phases + step * operator.turn)
        terms = torch.cat([now, operator.lift(now)], -1)
        sizes = (operator.coefficients[1 : 1 + terms.shape[-1]] * self.predicted).norm(dim=-1)
        return (forecast * self.predicted).mT, (terms * sizes[..., None, :]).mT

    def marginal_terms(self, history: Sequence[Tensor]) -> list[Tensor]:
        return [join(self._features(history[0], None))]

    def joint_terms(self, state: Tensor, cause: Tensor) -> Tensor:
        return join(self._features(state, cause))

    def tested_terms(
        self, state: Tensor, cause: Tensor, linear: Tensor, fixed: list[Tensor], beyond: Reducer
    ) -> list[Tensor]:
        # The model's forecast is a guess at the link, and comes first so that the fixed terms do not split it. Its
        # units allow for other links along the same directions.
        forecast, units = map(torch.sub, self._features(state, cause), self._features(state, None))
        groups = [beyond(forecast, [linear])[..., :1, :], *fixed]
        return [*groups, beyond(units, [linear, *groups])[..., : constants.N_LEADING, :]]
