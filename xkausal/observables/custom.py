"""A user's own ``nn.Module`` as an observable."""

import copy
import itertools
from collections.abc import Sequence

import torch
from torch import Tensor, nn

from xkausal._runtime.devices import seeded
from xkausal.observables.base import Image, Learned, Observable, width
from xkausal.observables.mlp import Dense


class ModuleFeatures(Learned):
    """Finds out how a module wants its input, and gives it a linear decoder if it has weights to train."""

    def __init__(self, module: nn.Module) -> None:
        super().__init__(None, [1], None, None, None, None)
        self.module = module
        self._shape: tuple[int, ...] = ()
        self._time_last = self._may_pad = False
        self._padding = 0

    def bind(self, inputs: Sequence[Image], effect: Sequence[Image] | None, seed: int | None) -> None:
        with seeded(seed or 0):
            self.hidden_channels = [self._probe(inputs)]
            if effect is not None and not self.trained:
                self.decoder = Dense(self.hidden_channels[0], width(effect))

    def _probe(self, inputs: Sequence[Image]) -> int:
        n_inputs = width(inputs)
        shapes: list[tuple[int, ...]] = [(n_inputs,)]
        dense = all(len(image) == torch.Size(image.shape).numel() for image in inputs)
        if dense and len({image.shape[1:] for image in inputs}) == 1 and inputs[0].shape[1:] != (1, 1):
            grid = [size for size in inputs[0].shape[1:] if size > 1]
            shapes.append((sum(image.shape[0] for image in inputs), *grid))
        # A module built for the joint input serves the marginal model too, with zeros for the cause.
        first = next((layer for layer in self.module.modules() if isinstance(layer, nn.Linear)), None)
        self._padding = max(0, first.in_features - n_inputs) if first and self._may_pad else 0
        if self._padding:
            shapes = [(n_inputs + self._padding,)]
        failure: Exception | None = None
        self.module.eval()
        for time_last, shape in itertools.product((False, True), shapes):
            self._time_last, self._shape = time_last, shape
            try:
                with torch.no_grad():
                    # Two lengths, so that a size which matches by chance is not taken for time.
                    sizes = {self.lift(torch.zeros(n, n_inputs).double()).shape[-1] for n in (7, 11)}
                if len(sizes) == 1:
                    return sizes.pop()
            except (RuntimeError, ValueError, IndexError) as error:
                failure = failure or error
        raise ValueError(
            f"The observable {type(self.module).__name__} cannot map (sample, {n_inputs}) to (sample, "
            f"feature): {failure}. Use lazy layers such as nn.LazyLinear, pass a function that builds the "
            "module from the input size, or pass a (marginal, joint) pair of modules."
        ) from failure

    def lift(self, states: Tensor) -> Tensor:
        flat = nn.functional.pad(states.reshape(-1, states.shape[-1]), (0, self._padding))
        tensors = [*self.module.parameters(), *self.module.buffers()]
        like = next((tensor for tensor in tensors if tensor.is_floating_point()), states)
        flat = flat.to(like.dtype).to(like.device).view(-1, *self._shape)
        features = self.module(flat.movedim(0, -1)).movedim(-1, 0) if self._time_last else self.module(flat)
        if features.shape[:1] != flat.shape[:1]:
            raise ValueError(f"it returned shape {tuple(features.shape)} for {len(flat)} samples")
        return features.to(states.device).to(states.dtype).reshape(*states.shape[:-1], -1)

    def reconstruct(self, states: Tensor) -> Tensor:
        return self.decoder(self.lift(states))

    def untrained_copy(self) -> Learned:
        twin = copy.deepcopy(self)
        twin._may_pad, twin.trained = True, False
        return twin


class FactoryFeatures(ModuleFeatures):
    """A module that a function builds once the input size is known."""

    def __init__(self, factory: object) -> None:
        super().__init__(nn.Identity())
        # In a list, so that a class is not mistaken for a submodule.
        self.unbuilt: list = [factory]

    def bind(self, inputs: Sequence[Image], effect: Sequence[Image] | None, seed: int | None) -> None:
        if self.unbuilt:
            with seeded(seed or 0):
                module = self.unbuilt.pop()(width(inputs))
            if not isinstance(module, nn.Module):
                raise TypeError(f"The observable function must return an nn.Module, not {module!r}.")
            self.module = module
        super().bind(inputs, effect, seed)


def is_trainable(observable: Observable) -> bool:
    """A module that has yet to be built is taken to have weights."""
    if isinstance(observable, FactoryFeatures) and observable.unbuilt:
        return True
    if isinstance(observable, ModuleFeatures):
        return any(weight.requires_grad for weight in observable.module.parameters())
    return isinstance(observable, Learned)
