"""The encoder–decoders of the paper, an MLP and a CNN, and a user's own module in their place."""

from __future__ import annotations

import copy
import itertools
import math
from collections.abc import Sequence
from numbers import Real

import torch
from torch import Tensor, nn

from xkausal._checks import whole_number
from xkausal._runtime.devices import seeded
from xkausal._runtime.memory import require_memory
from xkausal.observables.base import Image, Observable, width

# A CNN's last feature map is averaged down to at most this many rows and columns.
_POOLED_SIZE = 4


class Unsized(tuple[int, ...]):
    """Marks the default of ``hidden_channels``, which leaves the default estimator free to choose the network."""


_MLP_SIZES, _CNN_SIZES = Unsized((16, 32)), Unsized((8, 16))


class Learned(Observable):
    """An encoder that is trained before its features are used."""

    #: Epochs and learning rate in the paper.
    paper_schedule = (500, 1e-2)

    def __init__(
        self,
        in_channels: int | None,
        hidden_channels: Sequence[int],
        out_channels: int | None,
        epochs: int | None,
        lr: float | None,
        seed: int | None,
    ) -> None:
        super().__init__()
        if not isinstance(hidden_channels, Sequence) or not hidden_channels:
            raise ValueError(f"hidden_channels must list sizes, as in [16, 32], not {hidden_channels!r}.")
        self.hidden_channels = [whole_number("Each of hidden_channels", size) for size in hidden_channels]
        self.is_sized = not isinstance(hidden_channels, Unsized)
        self.in_channels = None if in_channels is None else whole_number("in_channels", in_channels)
        self.out_channels = None if out_channels is None else whole_number("out_channels", out_channels)
        self.epochs = None if epochs is None else whole_number("epochs", epochs)
        self.lr = None if lr is None else learning_rate(lr)
        self.seed = None if seed is None else whole_number("seed", seed, 0)
        self.built_for: object = None
        self.trained = False

    def reconstruct(self, states: Tensor) -> Tensor:
        """The decoder's estimate of the effect, (sample, feature)."""
        raise NotImplementedError

    def count_features(self, n_inputs: int) -> int:
        return self.hidden_channels[-1]

    def check_channels(self, n_inputs: int, n_outputs: int | None) -> None:
        for name, declared, found in (
            ("in_channels", self.in_channels, n_inputs),
            ("out_channels", self.out_channels, n_outputs),
        ):
            if None not in (declared, found) and declared != found:
                raise ValueError(
                    f"{type(self).__name__} has {name}={declared}, but the data has {found}. The marginal "
                    "observable takes the effect's channels, the joint one the effect's and the cause's, "
                    f"and both put out the effect's. Leave {name} out to have it inferred."
                )

    def needs_building(self, layout: object) -> bool:
        """Whether the layers must be built anew, for an input of this layout."""
        if self.built_for != layout and self.trained:
            raise ValueError(
                f"This {type(self).__name__} was trained on data of another shape ({self.built_for}, now "
                f"{layout}). Make a new one for the new data."
            )
        return self.built_for != layout

    def untrained_copy(self) -> Learned:
        kind: type = type(self)
        sizes = self.hidden_channels if self.is_sized else Unsized(self.hidden_channels)
        return kind(hidden_channels=sizes, epochs=self.epochs, lr=self.lr, seed=self.seed)

    def extra_repr(self) -> str:
        return f"hidden_channels={self.hidden_channels}"


def _require_room(*, n_weights: int = 0, n_values: int = 0) -> None:
    """Training holds each weight about eight times, and each value of a layer four times."""
    what = f"A network with {n_weights:,} weights" if n_weights else f"A layer with {n_values:,} values"
    require_memory(32 * n_weights + 16 * n_values, what, "Use smaller hidden_channels, or fewer cells.")


def learning_rate(value: object) -> float:
    if not isinstance(value, Real) or not 0 < float(value) < math.inf:
        raise ValueError(f"lr must be a positive number, not {value!r}.")
    return float(value)


class Dense(nn.Linear):
    """A linear layer that computes in its input's precision, so float32 weights give float64 features."""

    def __init__(self, n_inputs: int, n_outputs: int) -> None:
        _require_room(n_weights=n_inputs * n_outputs)
        super().__init__(n_inputs, n_outputs, dtype=torch.float32, device="cpu")

    def forward(self, states: Tensor) -> Tensor:
        _require_room(n_values=math.prod(states.shape[:-1]) * self.out_features)
        # In two steps: from MPS, a copy that also turns into float64 fails or gives zeros.
        weight, bias = (values.to(states.device).to(states.dtype) for values in (self.weight, self.bias))
        return nn.functional.linear(states, weight, bias)


def sigmoid_layers(sizes: Sequence[int]) -> nn.Sequential:
    _require_room(n_weights=sum(map(math.prod, itertools.pairwise(sizes))))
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

    saved_as = "mlp"

    def __init__(
        self,
        in_channels: int | None = None,
        hidden_channels: Sequence[int] = _MLP_SIZES,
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


def _halvings(grid: Sequence[int], n_layers: int) -> list[tuple[int, int]]:
    return [(math.ceil(grid[0] / 2**level), math.ceil(grid[1] / 2**level)) for level in range(n_layers + 1)]


def _pooling(size: int) -> Tensor:
    """A matrix that averages `size` cells into bands. Adaptive pooling is not deterministic on CUDA."""
    n_bands = min(size, _POOLED_SIZE)
    members = nn.functional.one_hot(torch.arange(size) * n_bands // size, n_bands).to(torch.float32)
    return members / members.sum(0)


class Tower(nn.Module):
    """Stride-2 convolutions that take fields on one grid, as flat ocean cells, to a feature vector."""

    row_pooling: Tensor
    column_pooling: Tensor

    def __init__(self, images: Sequence[Image], hidden: Sequence[int]) -> None:
        super().__init__()
        self.images = list(images)
        channels = [sum(image.shape[0] for image in images), *hidden]
        _require_room(n_weights=9 * sum(map(math.prod, itertools.pairwise(channels))))
        self.layers = nn.ModuleList(
            nn.Conv2d(n_in, n_out, 3, stride=2, padding=1, dtype=torch.float32)
            for n_in, n_out in itertools.pairwise(channels)
        )
        rows, columns = _halvings(images[0].shape[1:], len(hidden))[-1]
        self.register_buffer("row_pooling", _pooling(rows))
        self.register_buffer("column_pooling", _pooling(columns))
        n_places = min(rows, _POOLED_SIZE) * min(columns, _POOLED_SIZE)
        self.summary = Dense(hidden[-1] * n_places, hidden[-1]) if n_places > 1 else None

    def paint(self, states: Tensor) -> Tensor:
        parts = states.to(torch.float32).split([len(image) for image in self.images], dim=-1)
        return torch.cat([image.paint(part) for image, part in zip(self.images, parts, strict=True)], 1)

    def forward(self, maps: Tensor) -> Tensor:
        for layer in self.layers:
            _require_room(n_values=maps[:, 0].numel() * len(next(layer.parameters())) // 4)
            maps = torch.sigmoid(layer(maps))
        pooled = (self.row_pooling.T @ maps @ self.column_pooling).flatten(1)
        return pooled if self.summary is None else torch.sigmoid(self.summary(pooled))


class GridEncoder(nn.Module):
    """One tower when all the fields share a grid, otherwise one for each and a layer that mixes them."""

    def __init__(self, images: Sequence[Image], hidden: Sequence[int]) -> None:
        super().__init__()
        same_grid = len({image.shape[1:] for image in images}) == 1
        groups = [images] if same_grid else [[image] for image in images]
        self.sizes = [sum(map(len, group)) for group in groups]
        self.towers = nn.ModuleList(Tower(group, hidden) for group in groups)
        self.mixer = None if same_grid else Dense(len(groups) * hidden[-1], hidden[-1])

    def forward(self, states: Tensor) -> Tensor:
        parts = states.split(self.sizes, dim=-1)
        towers: list[Tower] = list(self.towers)  # type: ignore[arg-type]
        codes = torch.cat([tower(tower.paint(part)) for tower, part in zip(towers, parts, strict=True)], 1)
        return codes if self.mixer is None else torch.sigmoid(self.mixer(codes))


class GridDecoder(nn.Module):
    """The mirror image of a tower. It returns ocean cells only, so land never enters the loss."""

    def __init__(self, image: Image, hidden: Sequence[int]) -> None:
        super().__init__()
        self.image = image
        self.grids = _halvings(image.shape[1:], len(hidden))[::-1]
        n_places = math.prod(self.grids[0])
        self.spread = Dense(hidden[-1], hidden[-1] * n_places) if n_places > 1 else None
        self.layers = nn.ModuleList(
            nn.ConvTranspose2d(n_in, n_out, 3, stride=2, padding=1, dtype=torch.float32)
            for n_in, n_out in itertools.pairwise([*hidden[::-1], image.shape[0]])
        )

    def forward(self, codes: Tensor) -> Tensor:
        maps = codes if self.spread is None else torch.sigmoid(self.spread(codes))
        maps = maps.view(len(codes), -1, *self.grids[0])
        for depth, (layer, grid) in enumerate(zip(self.layers, self.grids[1:], strict=True)):
            maps = layer(torch.sigmoid(maps) if depth else maps, output_size=grid)
        return maps.flatten(1)[:, self.image.cells.to(maps.device)]


class CNNFeatures(Learned):
    """Observables learned by a convolutional network with sigmoid activations.

    It takes any grid size, and land. Fields on different grids are encoded separately. If `hidden_channels` is left
    out, the default estimator and `fit_koopman` take a small network of pooled filters, as for ``"cnn"``.

    Parameters
    ----------
    in_channels, out_channels : int, optional
        The channels of the input and of the effect. Inferred when left out, and always inferred by
        the accessor.
    hidden_channels : sequence of int
        The channels after each stride-2 convolution. The last is the number of features. The paper
        uses [16, 32, 64, 128].
    epochs, lr : optional
        The AdamW schedule: by default 50 epochs at 1e-4 under ``"paper"``, and at most 300 at 0.02
        under ``"heldout"``, which stops early. The small network has its own.
    seed : int, optional
        Fixes the initial weights. By default they follow the seed of the analysis.
    """

    # In a Koopman model a CNN adds series to the state, and has the same dictionary as an MLP.
    saved_as = "mlp"
    paper_schedule = (50, 1e-4)

    def __init__(
        self,
        in_channels: int | None = None,
        hidden_channels: Sequence[int] = _CNN_SIZES,
        out_channels: int | None = None,
        *,
        epochs: int | None = None,
        lr: float | None = None,
        seed: int | None = None,
    ) -> None:
        super().__init__(in_channels, hidden_channels, out_channels, epochs, lr, seed)

    def bind(self, inputs: Sequence[Image], effect: Sequence[Image] | None, seed: int | None) -> None:
        self.check_channels(
            sum(image.shape[0] for image in inputs),
            None if effect is None else sum(image.shape[0] for image in effect),
        )
        n_channels_by_grid = [
            (grid, sum(image.shape[0] for image in group))
            for grid, group in itertools.groupby(inputs, lambda image: image.shape[1:])
        ]
        draw = self.seed if self.seed is not None else seed or 0
        with seeded(draw):
            if self.needs_building(n_channels_by_grid):
                self.built_for = n_channels_by_grid
                self.encoder = GridEncoder(inputs, self.hidden_channels)
            if effect is not None and not self.trained:
                self.decoders = nn.ModuleList(GridDecoder(image, self.hidden_channels) for image in effect)

    def lift(self, states: Tensor) -> Tensor:
        flat = states.reshape(-1, states.shape[-1]).to(torch.float32)
        device = next(self.encoder.parameters()).device
        codes = torch.cat([self.encoder(part.to(device)) for part in flat.split(1024)])
        return codes.to(states.device).to(states.dtype).view(*states.shape[:-1], -1)

    def reconstruct(self, states: Tensor) -> Tensor:
        codes = self.encoder(states)
        return torch.cat([decoder(codes) for decoder in self.decoders], dim=1)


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
