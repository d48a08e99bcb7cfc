"""Step a fitted operator forward, with or without its noise."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from xkausal._runtime.devices import batch_size, stream
from xkausal._runtime.memory import require_memory
from xkausal.koopman.operator import Operator, Snapshots

#: A member takes consecutive residuals for this many steps on average, which keeps their memory.
_RUN_LENGTH = 6
#: Residuals are drawn from this near the time of year, in degrees: the same month and its two neighbours.
_SAME_SEASON = 31


@dataclass(frozen=True)
class Noise:
    """The held-out residuals of a fit, to be drawn in their own season."""

    pairs: Snapshots
    #: (pair, member, series).
    residuals: Tensor
    #: The variance of the fit's error in the level, as a share of a residual's. Each member keeps one draw of it.
    level_error: float

    @cached_property
    def _following(self) -> np.ndarray:
        """The residual one shift after each, or −1."""
        times, shift = self.pairs.times, self.pairs.operator.shift
        places = np.searchsorted(times, times + shift).clip(max=len(times) - 1)
        return np.where(times[places] == times + shift, places, -1)

    @cached_property
    def _pools(self) -> list[np.ndarray]:
        """The residuals to draw from, at each degree of the year."""
        if not self.pairs.operator.year:
            return [np.arange(len(self.residuals))] * 360
        degrees = np.degrees(self.pairs.record.phases[self.pairs.times])
        distances = (np.abs((degrees - degree + 180) % 360 - 180) for degree in range(360))
        return [np.flatnonzero(distance <= distance.min() + _SAME_SEASON) for distance in distances]

    def draw(self, phase: float, shape: tuple[int, int], rng: np.random.Generator) -> Tensor:
        """(step, sample, series), for forecasts from one time of year. More steps do not change the first ones."""
        turn, following, n_members = self.pairs.operator.turn, self._following, self.residuals.shape[1]
        levels = self.residuals.flatten(0, 1)[(rng.random(shape[1]) * len(self.residuals) * n_members).astype(int)]
        drawn, members = np.full((2, 1 + shape[0], shape[1]), -1)
        for step, (renewal, place, member) in enumerate(rng.random((shape[0], 3, shape[1])), 1):
            pool = self._pools[round(math.degrees(phase + (step - 1) * turn)) % 360]
            goes_on = (drawn[step - 1] >= 0) & (following[drawn[step - 1]] >= 0) & (renewal * _RUN_LENGTH > 1)
            drawn[step] = np.where(goes_on, following[drawn[step - 1]], pool[(place * len(pool)).astype(int)])
            members[step] = np.where(goes_on, members[step - 1], (member * n_members).astype(int))
        return self.residuals[drawn[1:], members[1:]] + math.sqrt(self.level_error) * levels


def roll_out(
    operator: Operator, states: Tensor, phases: np.ndarray, counts: Sequence[int], noise: Tensor | None = None
) -> Tensor:
    """(start, sample, series) states after each of `counts` steps. `noise` has such an array for each step."""
    kept, wanted, starts = {0: states}, set(counts), states.new_tensor(phases[:, None])
    for step in range(max(counts)):
        states = operator.step(states, starts + step * operator.turn) + (0 if noise is None else noise[step])
        states = states.clamp(-operator.limits, operator.limits)
        if step + 1 in wanted:
            kept[step + 1] = states
    return torch.stack([kept[count] for count in counts])


def ensemble(
    noise: Noise, states: Tensor, phases: np.ndarray, names: np.ndarray, counts: Sequence[int], size: int, seed: int
) -> Tensor:
    """(start, member, series) → (count, start, member, size, series). A start's noise depends on its name alone."""
    operator, shape = noise.pairs.operator, (max(counts), states.shape[1] * size)
    require_memory(
        8 * shape[1] * (3 * len(operator.coefficients) + shape[0] * (5 + 3 * operator.n_series)),
        f"The noise of {shape[1]:,} members over {shape[0]:,} steps",
        "Use fewer members or shorter leads.",
    )
    batch = batch_size(8 * shape[1] * (len(operator.coefficients) + shape[0] * operator.n_series), states.device)
    result = torch.empty(len(counts), len(states), shape[1], operator.n_series, dtype=states.dtype)
    for start in range(0, len(states), batch):
        rows = slice(start, start + batch)
        streams = (stream(seed, "members", int(name)) for name in names[rows])
        draws = [noise.draw(phase, shape, rng) for phase, rng in zip(phases[rows], streams, strict=True)]
        starts = states[rows].repeat_interleave(size, 1)
        result[:, rows] = roll_out(operator, starts, phases[rows], counts, torch.stack(draws, 1))
    return result.unflatten(2, (-1, size))


def propagators(operator: Operator, phases: np.ndarray, counts: Sequence[int]) -> Tensor:
    """How a small anomaly evolves, (count, phase, later, earlier). A model with delays sees it as having persisted."""
    n, size = operator.n_series // (1 + operator.dictionary.n_delays), 1e-4
    nudges = size * torch.eye(n).to(operator.limits).repeat(1, 1 + operator.dictionary.n_delays).expand(
        len(phases), -1, -1
    )
    up, down = (roll_out(operator, s * nudges, phases, counts) for s in (1, -1))
    return ((up - down)[..., :n] / (2 * size)).mT
