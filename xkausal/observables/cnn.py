"""The convolutional encoder–decoder."""

import itertools
import math
from collections.abc import Sequence

import torch
from torch import Tensor, nn

from xkausal._runtime.devices import seeded
from xkausal.observables.base import Image, Learned, Unsized, require_room
from xkausal.observables.mlp import Dense

# The last feature map is averaged down to at most this many rows and columns.
_POOLED_SIZE = 4
_SIZES = Unsized((8, 16))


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
        require_room(n_weights=9 * sum(map(math.prod, itertools.pairwise(channels))))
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
            require_room(n_values=maps[:, 0].numel() * len(next(layer.parameters())) // 4)
            maps = torch.sigmoid(layer(maps))
        pooled = (self.row_pooling.T @ maps @ self.column_pooling).flatten(1)
        return pooled if self.summary is None else torch.sigmoid(self.summary(pooled))


class Encoder(nn.Module):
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


class Decoder(nn.Module):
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

    paper_schedule = (50, 1e-4)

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
                self.encoder = Encoder(inputs, self.hidden_channels)
            if effect is not None and not self.trained:
                self.decoders = nn.ModuleList(Decoder(image, self.hidden_channels) for image in effect)

    def lift(self, states: Tensor) -> Tensor:
        flat = states.reshape(-1, states.shape[-1]).to(torch.float32)
        device = next(self.encoder.parameters()).device
        codes = torch.cat([self.encoder(part.to(device)) for part in flat.split(1024)])
        return codes.to(states.device).to(states.dtype).view(*states.shape[:-1], -1)

    def reconstruct(self, states: Tensor) -> Tensor:
        codes = self.encoder(states)
        return torch.cat([decoder(codes) for decoder in self.decoders], dim=1)
