"""What goes into the fit of one link, and what comes out, under either protocol."""

from __future__ import annotations

import copy
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self, cast

import numpy as np
import torch
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

from xkausal._checks import require_finite
from xkausal._runtime.devices import to_device
from xkausal._sampling import Pairs
from xkausal.koopman.eof import EOFs, single_series
from xkausal.koopman.surrogates import Surrogates
from xkausal.observables.base import Image
from xkausal.observables.resolve import ObservablePair

PROTOCOLS = ("heldout", "paper")


@dataclass(frozen=True)
class Cells:
    """A variable cell by cell: (row, cell) values, and where the cells lie."""

    values: Tensor
    images: Sequence[Image]

    @staticmethod
    def joined(parts: Sequence[Cells]) -> Cells:
        return Cells(torch.cat([part.values for part in parts], 1), [image for part in parts for image in part.images])

    def standardised(self) -> Cells:
        """As a test's CNN reads one field."""
        values = self.values.detach()
        return replace(self, values=((values - values.mean(0)) / values.var(0, correction=0).mean().sqrt()).float())


@dataclass(frozen=True)
class Inputs:
    """A cause, effect or given variable as the models read it: by its EOFs, its cells, or both."""

    eofs: EOFs | None
    cells: Cells | None
    #: For a pretrained model, (..., row, series + 1): its state as far as this variable fills it, and the time of year.
    pretrained: Tensor | None = None

    @property
    def n_eofs(self) -> int:
        return self.eofs.inputs.shape[-1] if self.eofs else 0

    @staticmethod
    def of_series(values: Tensor, observables: ObservablePair) -> Inputs:
        """The default estimator's, of one (row, 1) series, or without networks of a batch of them."""
        cells = Cells(values, [Image.of([1])]).standardised() if observables.convolves else None
        return Inputs(single_series(values), cells)

    @staticmethod
    def batch(items: Sequence[Inputs]) -> Inputs:
        """Inputs with equal numbers of EOFs, as one batch. The patterns, which may differ in size, stay behind."""
        if all(item is items[0] for item in items) and len(items) > 1:
            return items[0]
        eofs = [item.eofs for item in items if item.eofs]
        inputs, left_out = map(torch.stack, zip(*((m.inputs, m.left_out) for m in eofs), strict=True))
        # They may predict more EOFs than they see. A target of zeros changes nothing.
        scores = pad_sequence([item.scores.T for item in eofs], batch_first=True).mT
        states = [item.pretrained for item in items if item.pretrained is not None]
        batch = EOFs(inputs, scores, scores[:, :0], scores[:, :0], left_out)
        return Inputs(batch, None, torch.stack(states) if states else None)

    def at(self, rows: np.ndarray) -> Inputs:
        eofs, cells, state = self.eofs, self.cells, self.pretrained
        if eofs is not None:
            inputs, scores = eofs.inputs[..., rows, :], eofs.scores[..., rows, :]
            eofs = replace(eofs, inputs=inputs, scores=scores, left_out=eofs.left_out[..., rows])
        cells = cells and replace(cells, values=cells.values[rows])
        return Inputs(eofs, cells, None if state is None else state[..., rows, :])

    def repeats(self, other: Inputs) -> bool:
        """Whether the two are the same series."""
        own, others = (item.eofs.inputs if item.eofs else cast(Cells, item.cells).values for item in (self, other))
        return own.shape == others.shape and torch.allclose(own, others, atol=1e-5 * float(own.abs().max()))


def known_cells(effect: Inputs, cause: Inputs, given: Sequence[Inputs]) -> tuple[Cells, Cells]:
    """What the marginal model sees, effect first, and the cause."""
    *own, last = (item.cells for item in (effect, *given, cause) if item.cells is not None)
    return Cells.joined(own), last


class Chance(NamedTuple):
    """What the regression at a shift gives for an interval."""

    statistic: float
    #: The null of the default test, whatever the surrogates.
    rolls: np.ndarray
    #: The statistic before shrinkage, and its standard deviation over those rolls.
    unshrunk: float
    spread: float


class Scores(NamedTuple):
    """Squared errors at one shift, for each time that was scored, averaged over the members."""

    target_times: np.ndarray
    marginal: np.ndarray
    #: Marginal minus joint error. Kept apart, since it may be far smaller than either.
    gain: np.ndarray
    #: The squared difference between the two models' predictions.
    correction: np.ndarray
    #: The members that count.
    n_samples: np.ndarray
    chance: Chance | None = None

    @property
    def statistic(self) -> float:
        return self.chance.statistic if self.chance else self.gain.mean()

    @classmethod
    def of(cls, pairs: Pairs, marginal: Tensor, gain: Tensor, correction: Tensor) -> Scores:
        by_time = torch.stack([marginal, gain, correction]).view(3, -1, pairs.n_members).mean(-1).cpu().numpy()
        require_finite(by_time)
        return cls(pairs.target_times, by_time[0], by_time[1], by_time[2], pairs.counted.sum(1))


class Summary(NamedTuple):
    """Each is (..., shift)."""

    delta: Tensor
    marginal_error: Tensor
    #: What a test ranks among its surrogates.
    statistic: Tensor


class LinkFit(ABC):
    """The marginal and joint models of one effect, at a set of shifts in ascending order."""

    shifts: Sequence[int]
    device: torch.device

    def __init__(self) -> None:
        self.cache: dict[Any, Any] = {}

    @abstractmethod
    def scores(self) -> Iterator[Scores]:
        """The errors at each shift."""

    def summary(self) -> Summary:
        means = [[scores.gain.mean(), scores.marginal.mean(), scores.statistic] for scores in self.scores()]
        return Summary(*torch.as_tensor(np.transpose(means), device=self.device))

    def measure(self) -> Tensor:
        """Δ at each shift."""
        delta = self.summary().delta
        require_finite(delta.cpu().numpy())
        return delta

    @abstractmethod
    def null(self, surrogates: Surrogates, indices: Sequence[int]) -> Tensor:
        """The statistic of these surrogates, (..., surrogate, shift)."""

    def __getstate__(self) -> dict[str, Any]:
        # Workers redo the factorisations, which are far larger than the data behind them.
        return {**self.__dict__, "cache": {}}

    def to(self, device: torch.device) -> Self:
        if device == self.device:
            return self
        twin = copy.copy(self)
        twin.__dict__.update(to_device(twin.__dict__, device), device=device)
        return twin
