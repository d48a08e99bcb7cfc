"""From what the user passed as an observable to `Observable` objects."""

import functools
from typing import Any, Self

from torch import Tensor, nn

from xkausal._checks import one_of
from xkausal.observables import prescribed
from xkausal.observables.base import Observable
from xkausal.observables.cnn import CNNFeatures
from xkausal.observables.custom import FactoryFeatures, ModuleFeatures
from xkausal.observables.mlp import MLPFeatures

#: The marginal model's observable, and the joint one's.
Pair = tuple[Observable, Observable]

NAMED = {
    "identity": prescribed.IdentityFeatures,
    "polynomial": prescribed.PolynomialFeatures,
    "delay": prescribed.TimeDelayFeatures,
    "rff": prescribed.RecordSizedFourierFeatures,
    "mlp": MLPFeatures,
    "cnn": CNNFeatures,
    "auto": prescribed.DefaultFeatures,
}


class PretrainedFeatures(Observable):
    """What ``observable=model`` stands for. It reads the model's own variables, which only labelled data can name."""

    def __init__(self, operator: Any, description: str) -> None:
        super().__init__()
        self.operator, self.description = operator, description

    def lift(self, states: Tensor) -> Tensor:
        raise self.misused()

    @staticmethod
    def misused() -> ValueError:
        return ValueError(
            "A fitted model is an observable only by itself, for labelled data, and not under protocol='paper'. Pass "
            "observable=model to an analysis of a Dataset that holds the model's variables."
        )

    def untrained_copy(self) -> Self:
        return self


@functools.singledispatch
def pretrained(choice: object) -> PretrainedFeatures | None:
    """A fitted model's dictionary. `KoopmanModel` lies above this layer, and registers itself."""
    return choice if isinstance(choice, PretrainedFeatures) else None


def as_observable(choice: object) -> Observable:
    """The user's own object wherever possible, so that training and gradients reach it."""
    if isinstance(choice, str):
        one_of("observable", choice, NAMED)
        return NAMED[choice]()
    if features := pretrained(choice):
        return features
    if isinstance(choice, type) and issubclass(choice, Observable):
        return choice()
    if isinstance(choice, Observable) and type(choice).lift is not Observable.lift:
        return choice
    if isinstance(choice, nn.Module):
        return ModuleFeatures(choice)
    if callable(choice):
        return FactoryFeatures(choice)
    raise TypeError(
        f"observable must be one of {', '.join(map(repr, NAMED))}, an instance from xkausal.observables, "
        f"a fitted KoopmanModel or an nn.Module, not {choice!r}."
    )


def fresh_pair(choice: object) -> Pair:
    """Marginal and joint observables that can be sized and trained without touching the user's."""
    choices = choice if isinstance(choice, tuple | list) and len(choice) == 2 else (choice, choice)
    marginal, joint = (as_observable(item).untrained_copy() for item in choices)
    if any(isinstance(item, PretrainedFeatures) for item in (marginal, joint)) and choices[0] is not choices[1]:
        raise PretrainedFeatures.misused()
    return marginal, joint


def describe(choice: object) -> str:
    if isinstance(choice, str):
        return choice
    if isinstance(choice, tuple | list):
        return ", ".join(map(describe, choice))
    if features := pretrained(choice):
        return features.description
    if isinstance(choice, Observable):
        return f"{type(choice).__name__}({choice.extra_repr()})"
    return getattr(choice, "__name__", type(choice).__name__)
