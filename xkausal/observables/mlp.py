"""The multilayer perceptron encoder–decoder."""

import itertools
import math
from collections.abc import Sequence

import torch
from torch import Tensor, nn

from xkausal._runtime.devices import seeded
from xkausal.observables.base import Image, Learned, Unsized, require_room, width

_SIZES = Unsized((16, 32))


class Dense(nn.Linear):
    """A linear layer that computes in its input's precision, so float32 weights give float64 features."""

    def __init__(self, n_inputs: int, n_outputs: int) -> None:
        require_room(n_weights=n_inputs * n_outputs)
        super().__init__(n_inputs, n_outputs, dtype=torch.float32, device="cpu")

    def forward(self, states: Tensor) -> Tensor:
        require_room(n_values=math.prod(states.shape[:-1]) * self.out_features)
        # In two steps: from MPS, a copy that also turns into float64 fails or gives zeros.
        weight, bias = (values.to(states.device).to(states.dtype) for values in (self.weight, self.bias))
        return nn.functional.linear(states, weight, bias)


def sigmoid_layers(sizes: Sequence[int]) -> nn.Sequential:
    require_room(n_weights=sum(map(math.prod, itertools.pairwise(sizes))))
    steps = [(Dense(n_in, n_out), nn.Sigmoid()) for n_in, n_out in itertools.pairwise(sizes)]
    return nn.Sequential(*itertools.chain.from_iterable(steps))


class MLPFeatures(Learned):
    """Observables learned by a multilayer perceptron with sigmoid activations.

    The features are the last hidden layer. The decoder mirrors the encoder. If `hidden_channels` is left out, the
    default estimator and `fit_koopman` take a small SiLU network of their own, as for ``"mlp"``.

    Parameters
    ----------
    in_channels, out_channels : int, optional
        The size of the flattened input and of the effect. Inferred when left out, and always
        inferred by the accessor.
    hidden_channels : sequence of int
        The encoder's layers. The paper uses [16, 32], and [512, 1024] for observed ENSO.
    epochs, lr : optional
        The AdamW schedule: by default 500 epochs at 0.01 under ``"paper"``, and at most 300 at 0.02
        under ``"heldout"``, which stops early. The small network has its own.
    seed : int, optional
        Fixes the initial weights. By default they follow the seed of the analysis.
    """

    def __init__(
        self,
        in_channels: int | None = None,
        hidden_channels: Sequence[int] = _SIZES,
        out_channels: int | None = None,
        *,
        epochs: int | None = None,
        lr: float | None = None,
        seed: int | None = None,
    ) -> None:
        super().__init__(in_channels, hidden_channels, out_channels, epochs, lr, seed)
        self._initial_sum = 0.0
        if in_channels is not None:
            self.bind([Image.of([in_channels])], None, None)

    def bind(self, inputs: Sequence[Image], effect: Sequence[Image] | None, seed: int | None) -> None:
        n_inputs = width(inputs)
        self.check_channels(n_inputs, None if effect is None else width(effect))
        draw = self.seed if self.seed is not None else seed
        if self.needs_building(n_inputs):
            self.built_for = n_inputs
            self._initialise(n_inputs, width(effect) if effect else self.out_channels or n_inputs, draw)
        elif effect is not None and self._untouched():
            self._initialise(n_inputs, width(effect), draw)

    def _initialise(self, n_inputs: int, n_outputs: int, seed: int | None) -> None:
        with seeded(seed or 0):
            encoder = sigmoid_layers([n_inputs, *self.hidden_channels])
            decoder = sigmoid_layers([*self.hidden_channels[::-1], n_outputs])[:-1]
        if hasattr(self, "encoder") and self.encoder[0].in_features == n_inputs:
            # In place, so that an optimiser which already holds these parameters keeps working.
            self.encoder.load_state_dict(encoder.state_dict())
        else:
            self.encoder: nn.Sequential = encoder
        self.decoder = decoder
        self._initial_sum = self._weight_sum()

    def _weight_sum(self) -> float:
        return sum(float(weight.detach().cpu().double().abs().sum()) for weight in self.encoder.parameters())

    def _untouched(self) -> bool:
        """Whether the weights are still the initial draw, and not trained or loaded by the user."""
        return not self.trained and self._weight_sum() == self._initial_sum

    def lift(self, states: Tensor) -> Tensor:
        return self.encoder(states)

    def reconstruct(self, states: Tensor) -> Tensor:
        return self.decoder(self.encoder(states))
