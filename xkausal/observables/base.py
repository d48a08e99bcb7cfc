"""What every observable has in common."""

from __future__ import annotations

import copy
import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from numbers import Real

import torch
from torch import Tensor, nn

from xkausal._checks import whole_number
from xkausal._runtime.memory import require_memory


@dataclass(frozen=True)
class Image:
    """Where a run of flat features lies on a (channel, row, column) grid. Land has no feature."""

    shape: tuple[int, int, int]
    #: Each feature's flat place on the grid. ``len(image)`` counts them.
    cells: Tensor
    #: Whether the columns circle the globe.
    is_periodic: bool = field(default=False, kw_only=True)

    @classmethod
    def of(cls, shape: Sequence[int]) -> Image:
        """The layout of a dense (channel, ...) array."""
        grid = (*shape[1:], 1, 1)[:2] if len(shape) < 4 else tuple(shape[-2:])
        size = math.prod(shape)
        return cls((size // math.prod(grid), grid[0], grid[1]), torch.arange(size))

    def paint(self, features: Tensor) -> Tensor:
        """(sample, feature) → (sample, channel, row, column), with zero on land."""
        canvas = features.new_zeros(len(features), math.prod(self.shape))
        # Not index_copy, which older versions of torch lack on MPS.
        canvas[:, self.cells.to(features.device)] = features
        return canvas.view(-1, *self.shape)

    def __len__(self) -> int:
        return len(self.cells)


def width(images: Sequence[Image]) -> int:
    return sum(map(len, images))


class Observable(nn.Module):
    """Base class of the observables.

    Calling one maps a (channel, ..., time) tensor to (feature, time). A subclass defines `lift`, and `bind` if
    it depends on the size of its input or on a seed. It is a fixed function: pass a plain module to be trained.
    Hold its tensors with ``register_buffer``, so that they follow the data to a GPU.
    """

    #: How many earlier steps the features of one step depend on.
    n_delays: int = 0

    def lift(self, states: Tensor) -> Tensor:
        """Map states (..., time, channel) to features (..., time, feature)."""
        raise NotImplementedError(f"{type(self).__name__} must define lift(states).")

    def forward(self, series: Tensor) -> Tensor:
        series = torch.as_tensor(series)
        series = series if series.is_floating_point() else series.double()
        self.bind([Image.of(series.shape[:-1] or (1,))], None, None)
        return self.lift(series.reshape(-1, series.shape[-1]).T).T

    def bind(self, inputs: Sequence[Image], effect: Sequence[Image] | None, seed: int | None) -> None:
        """Called before `lift`, with one `Image` for each field of its input. Draw what is random from `seed`.

        `effect` lays out what a decoder must reconstruct, and is None where none is needed.
        """

    def count_features(self, n_inputs: int) -> int:
        """How many features `lift` gives, so that work too large for memory is refused before it starts."""
        return n_inputs

    def untrained_copy(self) -> Observable:
        """A copy that an analysis may bind and train, without touching the user's."""
        return copy.deepcopy(self)


class Unsized(tuple[int, ...]):
    """Marks the default of ``hidden_channels``, which leaves the default estimator free to choose the network."""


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


def require_room(*, n_weights: int = 0, n_values: int = 0) -> None:
    """Training holds each weight about eight times, and each value of a layer four times."""
    what = f"A network with {n_weights:,} weights" if n_weights else f"A layer with {n_values:,} values"
    require_memory(32 * n_weights + 16 * n_values, what, "Use smaller hidden_channels, or fewer cells.")


def learning_rate(value: object) -> float:
    if not isinstance(value, Real) or not 0 < float(value) < math.inf:
        raise ValueError(f"lr must be a positive number, not {value!r}.")
    return float(value)
