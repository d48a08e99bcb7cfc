"""From what the user passed as an observable to the dictionaries of a call."""

import functools
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

from torch import Tensor, nn

from xkausal._checks import one_of
from xkausal._runtime.devices import derive
from xkausal._runtime.memory import require_memory
from xkausal.observables import prescribed
from xkausal.observables.base import Image, Observable
from xkausal.observables.encoders import (
    CNNFeatures,
    FactoryFeatures,
    Learned,
    MLPFeatures,
    ModuleFeatures,
    is_trainable,
)

#: What each name stands for. A new observable needs only its class, and a line here.
NAMED: dict[str, type[Observable]] = {
    "identity": prescribed.IdentityFeatures,
    "polynomial": prescribed.PolynomialFeatures,
    "delay": prescribed.TimeDelayFeatures,
    "rff": prescribed.RecordSizedFourierFeatures,
    "mlp": MLPFeatures,
    "cnn": CNNFeatures,
    "auto": prescribed.DefaultFeatures,
}
MISUSED_MODEL = (
    "A fitted model is an observable only by itself, for labelled data, and not under protocol='paper'. Pass "
    "observable=model to an analysis of a Dataset that holds the model's variables."
)


@functools.singledispatch
def pretrained(choice: object) -> Observable | None:
    """A fitted model's dictionary. `KoopmanModel` lies above this layer, and registers itself."""
    return choice if isinstance(choice, Observable) and choice.is_fitted_model else None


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


def describe(choice: object) -> str:
    if isinstance(choice, str):
        return choice
    if isinstance(choice, tuple | list):
        return ", ".join(map(describe, choice))
    if features := pretrained(choice):
        return features.extra_repr()
    if isinstance(choice, Observable):
        return f"{type(choice).__name__}({choice.extra_repr()})"
    return getattr(choice, "__name__", type(choice).__name__)


def model_observable(choice: object) -> Observable:
    """For a Koopman model, which takes only what it can save without code."""
    observable = None if isinstance(choice, tuple | list) else as_observable(choice)
    if observable is None or observable.saved_as is None:
        raise ValueError(
            f"A Koopman model cannot take observable={describe(choice)}. Choose from 'auto', 'identity', "
            "'polynomial', 'delay', 'rff', 'mlp' and 'cnn', an instance of one from xkausal.observables, or a "
            "model that has learned a dictionary."
        )
    if isinstance(observable, Learned) and observable.is_sized:
        raise ValueError(
            f"A Koopman model sizes its own network, and cannot take {describe(choice)}. Leave out hidden_channels."
        )
    return observable


class _TwoLifts(Observable):
    """Any two fixed observables as the one dictionary of nested models. It reads them through `lift` alone."""

    def __init__(self, marginal: Observable, joint: Observable) -> None:
        super().__init__()
        self.marginal, self.joint = marginal, joint

    def lift(self, states: Tensor) -> Tensor:
        return self.joint.lift(states)

    def marginal_terms(self, history: Sequence[Tensor]) -> list[Tensor]:
        return [self.marginal.lift(history[0].mT).mT]


@dataclass(frozen=True)
class ObservablePair:
    """The observables of a call: ψ(effect) for the marginal model, and ψ(effect, cause) for the joint one."""

    marginal: Observable
    joint: Observable
    #: What a result's attributes call them.
    description: str = ""
    #: Whether a network keeps its sigmoid layers even if the user gave no sizes, as in `Kausal`.
    keeps_layers: bool = False

    @classmethod
    def of(cls, choice: object, *, keeps_layers: bool = False) -> Self:
        """Copies of what the user passed: one observable for both models, or one for each."""
        choices = choice if isinstance(choice, tuple | list) and len(choice) == 2 else (choice, choice)
        marginal, joint = map(as_observable, choices)
        if (marginal.is_fitted_model or joint.is_fitted_model) and choices[0] is not choices[1]:
            raise ValueError(MISUSED_MODEL)
        return cls(marginal, joint, describe(choice), keeps_layers).untrained_copy()

    def untrained_copy(self) -> Self:
        """A pair that one fit may bind and train."""
        return replace(self, marginal=self.marginal.untrained_copy(), joint=self.joint.untrained_copy())

    @property
    def both(self) -> tuple[Observable, Observable]:
        return self.marginal, self.joint

    @property
    def n_delays(self) -> int:
        return max(item.n_delays for item in self.both)

    @property
    def drawn_description(self) -> str:
        """For forecasts and the paper's protocol, which take ``"auto"`` as ``"rff"``."""
        return "rff" if self.description == "auto" else self.description

    def n_states(self, n_lags: int) -> int:
        """How many recent states a model with `n_lags` of them reads, with its delays."""
        return max(n_lags, 1 + self.n_delays)

    @property
    def is_default(self) -> bool:
        return all(item.saved_as == "auto" for item in self.both)

    @property
    def is_plain(self) -> bool:
        """Whether the observable is ``"auto"`` or ``"identity"``, which have few features and draw none."""
        return self.is_default or all(item.saved_as == "identity" for item in self.both)

    @property
    def is_pretrained(self) -> bool:
        return self.joint.is_fitted_model

    @property
    def is_fixed(self) -> bool:
        """Whether the default estimator draws nothing for it."""
        return self.is_plain or self.is_pretrained

    @property
    def learns(self) -> bool:
        return any(map(is_trainable, self.both))

    @property
    def chooses_networks(self) -> bool:
        """Whether cross-fitting takes the small networks of `observables.networks`."""
        return not self.keeps_layers and all(isinstance(item, Learned) and not item.is_sized for item in self.both)

    @property
    def convolves(self) -> bool:
        return any(isinstance(item, CNNFeatures) for item in self.both)

    @property
    def coarsens(self) -> bool:
        """Whether a CNN reads a large grid in blocks of cells."""
        return self.learns and self.chooses_networks

    def bind(self, state: Sequence[Image], effect: Sequence[Image], cause: Sequence[Image], seed: int) -> None:
        """For the paper's protocol, in place."""
        self.marginal.bind(state, effect, derive(seed, "marginal"))
        self.joint.bind([*state, *cause], effect, derive(seed, "joint"))

    def dictionary(
        self, sizes: Sequence[int], n_cause: int, n_lags: int, n_rows: int, seed: int, *, n_train: int | None = None
    ) -> Observable:
        """The one dictionary of the held-out protocol's two models: see `Observable.nested`.

        A conditional forecast gives `n_train`, the rows that it is fitted to.
        """
        marginal, joint = self.untrained_copy().both
        n_state, n_both = sum(sizes), sum(sizes) + n_cause
        marginal.bind([Image.of([n_state])], None, seed)
        joint.bind([Image.of([n_both])], None, seed)
        n_features = 64 if isinstance(joint, prescribed.RecordSizedFourierFeatures) else joint.count_features(n_both)
        require_memory(
            8 * n_features * (100 * n_features + 4 * n_rows),
            f"A dictionary of {n_features:,} features",
            "Lower the degree or the number of features, or n_modes.",
        )
        # Networks add their terms to the default's.
        if self.learns or (self.is_default and n_train is None):
            return prescribed.DefaultFeatures()
        if self.is_pretrained:
            return joint
        keys = [item.nesting_key() if item.saved_as else None for item in (marginal, joint)]
        if keys[0] is not None and keys[0] == keys[1]:
            return joint.nested(sizes, n_cause, n_lags, n_train or n_rows, seed)
        if marginal.n_delays or joint.n_delays:
            raise ValueError("Under protocol='heldout', time delays cannot pair with another observable.")
        return _TwoLifts(marginal, joint)
