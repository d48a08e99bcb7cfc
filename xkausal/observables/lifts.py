"""The dictionary of a fitted Koopman model. It is a few numbers, so that a saved model needs no code."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor, nn

from xkausal._runtime.devices import stream
from xkausal.observables import prescribed
from xkausal.observables.cnn import CNNFeatures
from xkausal.observables.mlp import MLPFeatures
from xkausal.observables.resolve import PretrainedFeatures, as_observable, describe
from xkausal.observables.terms import bounded

_KINDS: dict[type, str] = {
    prescribed.DefaultFeatures: "auto",
    prescribed.IdentityFeatures: "identity",
    prescribed.PolynomialFeatures: "polynomial",
    prescribed.TimeDelayFeatures: "delay",
    prescribed.RecordSizedFourierFeatures: "rff",
    prescribed.RandomFourierFeatures: "rff",
    # A CNN adds series to the state, and has the same dictionary.
    MLPFeatures: "mlp",
    CNNFeatures: "mlp",
    PretrainedFeatures: "mlp",
}
#: The default's quadratic terms are those of two components, which can hold one oscillation.
_N_QUADRATIC = 2
_SAMPLES_PER_WAVE, _MOST_WAVES = 10, 100


@dataclass(frozen=True)
class Lift:
    """ψ(x): the observables beside the state itself, (..., series) → (..., term)."""

    kind: str
    #: The polynomial's degree, or the number of delays.
    order: int = 0
    #: (series, term) directions of the default's components. For waves and units, with a phase or a bias below.
    directions: Tensor | None = None
    #: Give the terms a mean of 0 and a typical size of 1 on the fitted record.
    mean: Tensor | None = None
    scale: Tensor | None = None
    #: For a network: what scales each series, and each unit's (series, term) linear fit.
    input_scale: Tensor | None = None
    slopes: Tensor | None = None

    @classmethod
    def named(cls, observable: object) -> Lift:
        """Not yet `fitted`."""
        choice = None if isinstance(observable, tuple | list) else as_observable(observable)
        if (kind := _KINDS.get(type(choice))) is None:
            raise ValueError(
                f"A Koopman model cannot take observable={describe(observable)}. Choose from 'auto', 'identity', "
                "'polynomial', 'delay', 'rff', 'mlp' and 'cnn', an instance of one from xkausal.observables, or a "
                "model that has learned a dictionary."
            )
        if getattr(choice, "is_sized", False):
            raise ValueError(
                f"A Koopman model sizes its own network, and cannot take {describe(observable)}. Leave out "
                "hidden_channels."
            )
        return cls(kind, getattr(choice, "degree", 0) or getattr(choice, "n_delays", 0))

    @property
    def n_delays(self) -> int:
        return self.order if self.kind == "delay" else 0

    @property
    def has_equations(self) -> bool:
        """Whether the operator advances the terms too. The default's only act on the state."""
        return self.kind in ("polynomial", "rff")

    def fitted(self, observable: object, states: Tensor, components: Tensor, seed: int) -> Lift:
        """For (sample, series) states, whose most predictable `components` come first."""
        directions, slopes = self.directions, None
        if self.kind == "mlp":
            # Without their linear part, the units leave the spectrum to the state's own coefficients.
            inputs = self._inputs(states)
            inputs, units = inputs - inputs.mean(0), replace(self, slopes=None)._raw(states)
            slopes = torch.linalg.pinv(inputs.T @ inputs, rtol=1e-10, hermitian=True) @ inputs.T @ units
        elif self.kind == "auto":
            directions = components[:, :_N_QUADRATIC].contiguous()
        elif self.kind == "rff":
            directions = _waves(observable, states, seed)
        lift = replace(self, directions=directions, slopes=slopes)
        terms = lift._raw(states)
        # The waves keep their sizes, which are those of their kernel.
        scale = terms.new_ones(terms.shape[1]) if self.kind == "rff" or not terms.numel() else terms.std(0)
        return replace(lift, mean=terms.mean(0), scale=scale.clamp_min(1e-8))

    def _inputs(self, states: Tensor) -> Tensor:
        assert self.input_scale is not None
        return bounded(states * self.input_scale)

    def _raw(self, states: Tensor) -> Tensor:
        if self.kind == "polynomial":
            return prescribed.PolynomialFeatures(self.order).lift(states)[..., states.shape[-1] :]
        if self.directions is None:
            return states[..., :0]
        if self.kind == "rff":
            return (states @ self.directions[:-1] + self.directions[-1]).cos()
        if self.kind == "mlp":
            inputs = self._inputs(states)
            units = nn.functional.silu(inputs @ self.directions[:-1] + self.directions[-1])
            return units if self.slopes is None else units - inputs @ self.slopes
        return prescribed.monomials(bounded(states @ self.directions), [2])

    def __call__(self, states: Tensor) -> Tensor:
        assert self.mean is not None and self.scale is not None
        return (self._raw(states) - self.mean) / self.scale


def _waves(observable: object, states: Tensor, seed: int) -> Tensor:
    """As in the tests, the kernel's width applies to a state with a total variance of 1."""
    own = as_observable(observable)
    assert isinstance(own, prescribed.RandomFourierFeatures)
    is_sized = isinstance(own, prescribed.RecordSizedFourierFeatures)
    count = min(_MOST_WAVES, max(1, len(states) // _SAMPLES_PER_WAVE)) if is_sized else own.M
    rng = stream(seed if own.seed is None else own.seed, "fourier")
    width = math.sqrt(2 * (own.gamma or 1.0) / float(states.var(0).sum()))
    waves = np.vstack([rng.normal(0, width, (states.shape[1], count)), rng.uniform(0, 2 * math.pi, count)])
    return torch.as_tensor(waves).to(states)
