"""Step a fitted operator forward, with or without its noise."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from xkausal._runtime.devices import batch_size, stream
from xkausal._runtime.memory import require_memory
from xkausal.koopman.operator import RANK_TOLERANCE, Operator
from xkausal.model.baseline import level_errors, offset_matrix
from xkausal.model.fitted import Fitted

#: A member takes consecutive residuals for this many steps on average, which keeps their memory.
_RUN_LENGTH = 6
#: Residuals are drawn from this near the time of year, in degrees: the same month and its two neighbours.
_SAME_SEASON = 31


def name_of(position: float) -> int:
    """A date names its start's noise, so the rest of the data has no say in it."""
    return round(position * 1e7) % 2**62


@dataclass(frozen=True)
class Noise:
    """The held-out residuals of a fit, to be drawn in their own season."""

    fitted: Fitted

    @cached_property
    def _following(self) -> np.ndarray:
        """The residual one shift after each, or −1."""
        times, shift = self.fitted.pairs.times, self.fitted.operator.shift
        places = np.searchsorted(times, times + shift).clip(max=len(times) - 1)
        return np.where(times[places] == times + shift, places, -1)

    @cached_property
    def _pools(self) -> list[np.ndarray]:
        """The residuals to draw from, at each degree of the year."""
        if not self.fitted.operator.year:
            return [np.arange(len(self.fitted.residuals))] * 360
        degrees = np.degrees(self.fitted.record.phases[self.fitted.pairs.times])
        distances = (np.abs((degrees - degree + 180) % 360 - 180) for degree in range(360))
        return [np.flatnonzero(distance <= distance.min() + _SAME_SEASON) for distance in distances]

    @cached_property
    def _offsets(self) -> tuple[Tensor, Tensor]:
        """From an innovation that comes at every step to the offset that it makes, and back."""
        return (offsets := offset_matrix(self.fitted)), torch.linalg.inv(offsets)

    def _levels(self, residuals: Tensor, position: float, n_steps: int) -> Tensor:
        """The innovations at each step that give a member its error in the baseline's level and trend."""
        fitted, (offsets, innovations) = self.fitted, self._offsets
        errors = level_errors(fitted, np.array([position]), fitted.operator.shift * np.arange(1, 1 + n_steps))[0]
        by_series = np.repeat(errors, [variable.n_series for variable in fitted.variables], axis=-1)
        sizes = residuals.new_tensor(np.tile(np.sqrt(by_series), 1 + fitted.operator.dictionary.n_delays))
        return (residuals @ offsets * sizes[:, None]) @ innovations

    def draw(self, phase: float, position: float, shape: tuple[int, int], seed: int) -> Tensor:
        """(step, sample, series), for forecasts from one start. More steps do not change the first ones."""
        residuals, rng = self.fitted.residuals, stream(seed, "members", name_of(position))
        turn, following, n_members = self.fitted.operator.turn, self._following, residuals.shape[1]
        levels = residuals.flatten(0, 1)[(rng.random(shape[1]) * len(residuals) * n_members).astype(int)]
        drawn, members = np.full((2, 1 + shape[0], shape[1]), -1)
        for step, (renewal, place, member) in enumerate(rng.random((shape[0], 3, shape[1])), 1):
            pool = self._pools[round(math.degrees(phase + (step - 1) * turn)) % 360]
            goes_on = (drawn[step - 1] >= 0) & (following[drawn[step - 1]] >= 0) & (renewal * _RUN_LENGTH > 1)
            drawn[step] = np.where(goes_on, following[drawn[step - 1]], pool[(place * len(pool)).astype(int)])
            members[step] = np.where(goes_on, members[step - 1], (member * n_members).astype(int))
        return residuals[drawn[1:], members[1:]] + self._levels(levels, position, shape[0])


class Pacemaker(NamedTuple):
    """The series that follow the data, and the filter for them alone. See `Measurement`."""

    columns: list[int]
    noise: Tensor
    carry: Tensor

    @classmethod
    def of(cls, fitted: Fitted, columns: list[int]) -> "Pacemaker":
        residuals, measurement = fitted.residuals.flatten(0, 1), fitted.operator.measurement
        if measurement is None:
            return cls(columns, *residuals.new_zeros(2, len(columns), len(columns)))
        # The innovations of all series that go with theirs.
        usual = torch.linalg.pinv(residuals[:, columns], rtol=RANK_TOLERANCE) @ residuals
        return cls(columns, usual @ measurement.noise[:, columns], usual @ measurement.carry[:, columns])


@dataclass(frozen=True)
class Starts:
    """Each tensor is (start, sample, series)."""

    states: Tensor
    #: The values to expect one shift on, given the past too.
    first: Tensor
    phases: np.ndarray
    pacemaker: Pacemaker | None = None
    #: The values of its series after each step.
    future: Sequence[Tensor] = ()

    def copies(self, rows: slice, size: int) -> "Starts":
        states, first, *future = (x[rows].repeat_interleave(size, 1) for x in (self.states, self.first, *self.future))
        return Starts(states, first, self.phases[rows], self.pacemaker, future)


def roll_out(operator: Operator, starts: Starts, counts: Sequence[int], noise: Tensor | None = None) -> Tensor:
    """(start, sample, series) values after each of `counts` steps. `noise` has such innovations for each step.

    A pacemaker's own series come out as the model expected them.
    """
    kept, wanted, states, pacemaker = {0: starts.states}, set(counts), starts.first, starts.pacemaker
    phases = states.new_tensor(starts.phases[:, None])
    for step in range(max(counts)):
        innovations = None if noise is None else noise[step]
        states = (states if innovations is None else states + innovations).clamp(-operator.limits, operator.limits)
        if step + 1 in wanted:
            kept[step + 1] = states.clone()
        if pacemaker is not None:
            # The data is a measurement, and its noise must not drive the others.
            surprise = starts.future[step] - states[..., pacemaker.columns]
            states[..., pacemaker.columns] = starts.future[step] - surprise @ pacemaker.noise
        if step + 1 < max(counts):
            states = operator.step(states, phases + (step + 1) * operator.turn, innovations)
            if pacemaker is not None:
                states[..., pacemaker.columns] += surprise @ pacemaker.carry
    return torch.stack([kept[count] for count in counts])


def ensemble(
    noise: Noise, starts: Starts, positions: np.ndarray, counts: Sequence[int], size: int, seed: int
) -> Tensor:
    """(start, member, series) → (count, start, member, size, series)."""
    operator, states = noise.fitted.operator, starts.states
    shape = max(counts), states.shape[1] * size
    require_memory(
        8 * shape[1] * (3 * len(operator.coefficients) + shape[0] * (5 + 4 * operator.n_series)),
        f"The noise of {shape[1]:,} members over {shape[0]:,} steps",
        "Use fewer members or shorter leads.",
    )
    batch = batch_size(8 * shape[1] * (len(operator.coefficients) + shape[0] * operator.n_series), states.device)
    result = torch.empty(len(counts), len(states), shape[1], operator.n_series, dtype=states.dtype)
    for start in range(0, len(states), batch):
        rows = slice(start, start + batch)
        draws = [noise.draw(*when, shape, seed) for when in zip(starts.phases[rows], positions[rows], strict=True)]
        result[:, rows] = roll_out(operator, starts.copies(rows, size), counts, torch.stack(draws, 1))
    return result.unflatten(2, (-1, size))


def propagators(operator: Operator, phases: np.ndarray, counts: Sequence[int]) -> Tensor:
    """How a small anomaly evolves, (count, phase, later, earlier). A model with delays sees it as having persisted."""
    n, size = operator.n_series // (1 + operator.dictionary.n_delays), 1e-4
    nudges = size * torch.eye(n).to(operator.limits).repeat(len(phases), 1, 1 + operator.dictionary.n_delays)
    starts = (Starts(x, operator.step(x, x.new_tensor(phases[:, None])), phases) for x in (nudges, -nudges))
    up, down = (roll_out(operator, start, counts) for start in starts)
    return ((up - down)[..., :n] / (2 * size)).mT
