"""The one interface of every dictionary."""

from __future__ import annotations

import copy
import math
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, field
from typing import ClassVar

import torch
from torch import Tensor, nn

from xkausal import _constants as constants
from xkausal._tensors import join

#: Gives the leading principal components of what some terms leave of a dictionary's features.
Reducer = Callable[[Tensor, Sequence[Tensor]], Tensor]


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
    #: The name under which a Koopman model saves it. Without one, an analysis uses only the methods from `lift` to
    #: `untrained_copy`, and a model refuses it.
    saved_as: ClassVar[str | None] = None

    def __init_subclass__(cls, **keywords: object) -> None:
        super().__init_subclass__(**keywords)
        # Not inherited: a subclass may redefine `lift`, which its parent's own terms would pass over.
        cls.saved_as = vars(cls).get("saved_as")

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

    # Under protocol="heldout", the joint model is the marginal one plus terms of the cause. Both hold the linear
    # terms, so a dictionary supplies only what goes beyond them. Tensors are (..., feature, sample).

    #: Whether the cause keeps the default's nonlinear terms.
    keeps_default_terms = False
    #: Whether it is a fitted model's dictionary, which reads that model's own variables.
    is_fitted_model = False

    def nesting_key(self) -> Hashable | None:
        """Where the marginal and the joint observable have the same key, `nested` serves for both."""
        return None

    def nested(self, sizes: Sequence[int], n_cause: int, n_lags: int, n_rows: int, seed: int) -> Observable:
        """The dictionary of both models. `sizes` counts the EOFs of the effect and then of each given variable."""
        return self

    def extend_records(self, state: Tensor, cause: Tensor) -> tuple[Tensor, Tensor]:
        """Append to the (row, EOF) records any columns that only this dictionary reads."""
        return state, cause

    def extend_cause(self, cause: Tensor) -> Tensor:
        """What `extend_records` makes of a cause with other (row, EOF) values. Gradients pass through."""
        return cause

    def marginal_terms(self, history: Sequence[Tensor]) -> list[Tensor]:
        """Blocks of features of the recent states (newest first), to be tried one after another."""
        return [self.lift(history[0].mT).mT]

    def joint_terms(self, state: Tensor, cause: Tensor) -> Tensor | None:
        """Features of the newest state and the cause."""
        return self.lift(join([state, cause]).mT).mT

    def added_terms(self, state: Tensor, cause: Tensor) -> Tensor | None:
        """ψ(state, cause) − ψ(state, 0), so that the cause gets no credit for functions of the state alone."""
        both, without = (self.joint_terms(state, values) for values in (cause, torch.zeros_like(cause)))
        return None if both is None or without is None else both - without

    def tested_terms(
        self, state: Tensor, cause: Tensor, linear: Tensor, fixed: list[Tensor], beyond: Reducer
    ) -> list[Tensor]:
        """A test's groups of nonlinear terms of the cause, in order: the `fixed` ones, and this dictionary's."""
        if (features := self.added_terms(state, cause)) is None:
            return fixed
        return [*fixed, *beyond(features, [linear]).tensor_split([1, constants.N_LEADING], dim=-2)]

    # A Koopman model holds the state too, and saves a dictionary as its name and its buffers.

    #: Whether the operator advances the terms too, or they only act on the state.
    has_equations = False
    #: Whether a forecast can run away with the terms.
    is_unbounded = False
    #: Whether the terms keep their sizes, or are each scaled to a variance of 1.
    keeps_sizes = False

    def fitted_to(self, states: Tensor, components: Tensor, seed: int) -> Observable:
        """A copy for these (sample, series) states, whose most predictable `components` come first."""
        return self.untrained_copy()

    def operator_terms(self, states: Tensor) -> Tensor:
        """ψ(x), beside the state itself: (..., series) → (..., term)."""
        return self.lift(states)
