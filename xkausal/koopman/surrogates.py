"""Stand-ins for the cause that keep its own structure and break its timing with the effect."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
import torch
from torch import Tensor

from xkausal._runtime.devices import stream
from xkausal._sampling import Sampling, chance_rolls

KINDS = ("shift", "year", "block", "phase", "member", "shuffle")

# Orderings of up to this many items are listed, so that none is drawn twice.
_MAX_LISTED = 8
_MAX_KEPT_ROWS = 2**22
#: By default. A look-up costs next to nothing, and any other surrogate a pass over the record.
MOST_ROLLS, MOST_OTHERS = 999, 199


def _year_numbers(steps: np.ndarray, slots: np.ndarray) -> np.ndarray:
    """Each time's year. Years start at the record's first slot, and those that hold no time are not counted."""
    by_slot = np.argsort(slots, kind="stable")
    returns = np.diff(steps[by_slot])[np.diff(slots[by_slot]) == 0]
    # A low quantile: gaps lengthen many returns to a slot, and a 53rd week shortens a few.
    steps_per_year = np.quantile(returns, 0.1) if len(returns) else math.inf
    elapsed, advance = np.diff(steps), np.diff(slots)
    steps_per_slot = np.median(elapsed[advance > 0] / advance[advance > 0]) if (advance > 0).any() else 1
    # What the change of slot leaves unexplained of a jump in time is whole years.
    new_years = np.maximum(np.round((elapsed - advance * steps_per_slot) / steps_per_year), advance < 0)
    return np.unique(np.append(0, np.cumsum(new_years)) - (slots < slots[0]), return_inverse=True)[1]


def _whole_years(steps: np.ndarray, slots: np.ndarray) -> np.ndarray:
    """The time in each (year, slot) cell, or -1. An incomplete last year and a slot's second time are left out."""
    years = _year_numbers(steps, slots)
    distinct, columns = np.unique((slots - slots[0]) % (slots.max() + 1), return_inverse=True)
    table = np.full((years[-1] + 1, len(distinct)), -1)
    cells, times = np.unique(np.ravel_multi_index((years, columns), table.shape), return_index=True)
    table.flat[cells] = times
    # Only a slot that most years hold is missed at the end, so 29 February is not.
    is_usual = 2 * (table[:-1] >= 0).sum(0) > len(table) - 1
    return table[:-1] if is_usual[columns[-1] + 1 :].any() else table


def count_years(sampling: Sampling) -> int:
    return 0 if sampling.slots is None else len(_whole_years(sampling.steps, sampling.slots))


def _evenly_spaced(count: int, period: int, margin: int) -> np.ndarray:
    """Ascending rolls, at least `margin` from no roll. If there are fewer than `count`, some repeat."""
    first = max(margin, period / (count + 1))
    return np.rint(np.linspace(first, period - first, count)).astype(int)


def default_roll_count(n_times: int) -> int:
    """A test and its interval take the same rolls, so that they agree."""
    return min(MOST_ROLLS, len(range(n_times)[chance_rolls(n_times)]))


def spaced_rolls(count: int, n_times: int) -> np.ndarray:
    return _evenly_spaced(count, n_times, chance_rolls(n_times).start)


@dataclass(frozen=True)
class Surrogates:
    """A test takes the first `count`. Surrogate i depends only on i, and on the seed or that count."""

    kind: str
    sampling: Sampling
    seed: int
    block_length: int | None = None
    count: int = MOST_OTHERS
    #: Whether "shift" and "year" take evenly spaced rolls, in order. The paper's protocol draws them.
    is_spaced: bool = False
    #: Whether only each member's departure from the ensemble mean moves, so that a forced signal stays in place.
    keeps_mean: bool = False

    def __post_init__(self) -> None:
        if self.kind == "year" and self.sampling.slots is None:
            raise ValueError("surrogate='year' needs dates, and time here is no calendar. Use 'shift'.")
        if self.kind == "member" and self.sampling.n_members < 2:
            raise ValueError("surrogate='member' needs at least two ensemble members. Pass member_dim.")
        if self.n_distinct < 1:
            raise ValueError(
                f"A record of {self.sampling.n_times} steps is too short for surrogate={self.kind!r}"
                + (f" with block_length={self.block_length}" if self.block_length else "")
                + ". Use 'shift'."
            )

    def among(self, steps: np.ndarray) -> Self:
        """The same kind, on these steps of the record alone. Where they have fewer surrogates, some repeat."""
        if (key := steps.tobytes()) not in self._kept:
            self._kept[key] = replace(self, sampling=self.sampling.only(np.searchsorted(self.sampling.steps, steps)))
        return self._kept[key]

    @cached_property
    def _kept(self) -> dict:
        return {}

    def __getstate__(self) -> dict:
        return {name: value for name, value in self.__dict__.items() if name != "_kept"}

    @cached_property
    def _blocks(self) -> list[np.ndarray]:
        n_times = self.sampling.n_times
        length = self.block_length or max(1, math.ceil(n_times / 10))
        return np.split(np.arange(n_times), range(length, n_times, length))

    @cached_property
    def _years(self) -> np.ndarray:
        assert self.sampling.slots is not None
        return _whole_years(self.sampling.steps, self.sampling.slots)

    @property
    def _n_items(self) -> int:
        return self.sampling.n_members if self.kind == "member" else len(self._blocks)

    @property
    def are_rolls(self) -> bool:
        """Whether they are shifts in order of offset, so that neighbours are alike."""
        return self.kind == "shift" and self.is_spaced

    @property
    def is_look_up(self) -> bool:
        """Whether the default estimator reads them off its fit, whose rolls may also cross between members."""
        return self.are_rolls and not (self.sampling.are_interchangeable or self.keeps_mean)

    @cached_property
    def _distinct(self) -> np.ndarray | None:
        """Every distinct surrogate, or None if there are too many to list."""
        if self.kind == "shift":
            return np.arange(self.sampling.n_times)[chance_rolls(self.sampling.n_times)]
        if self.kind == "year":
            return np.arange(1, len(self._years))
        if self.kind in ("member", "block") and self._n_items <= _MAX_LISTED:
            return np.array(list(itertools.permutations(range(self._n_items))))[1:]
        return None

    @cached_property
    def _listed(self) -> np.ndarray | None:
        """Those of `_distinct` in use, in their order."""
        if self._distinct is None:
            return None
        if not self.is_spaced or self.kind not in ("shift", "year"):
            return stream(self.seed, "surrogates").permutation(self._distinct)
        first, last = self._distinct[[0, -1]]
        return _evenly_spaced(self.count, first + last, first)

    @property
    def n_distinct(self) -> float:
        return math.inf if self._distinct is None else len(self._distinct)

    def _ordering(self, index: int) -> np.ndarray:
        if self._listed is not None:
            return self._listed[index % len(self._listed)]
        return stream(self.seed, "surrogate", index).permutation(self._n_items)

    def _roll_years(self, count: int) -> np.ndarray:
        """Each time takes its slot from `count` years before, wrapping around the whole years."""
        table, times = self._years, np.arange(self.sampling.n_times)
        is_present = table >= 0
        years, slots = np.nonzero(is_present)
        sources = (years - count) % len(table)
        # Stepping on past an absent cell keeps the map one to one, and moves no other time.
        while (absent := ~is_present[sources, slots]).any():
            sources[absent] = (sources[absent] - count) % len(table)
        times[table[years, slots]] = table[sources, slots]
        return times

    def _rows(self, index: int, side: str) -> np.ndarray:
        n_times, n_members = self.sampling.n_times, self.sampling.n_members
        times, members = np.arange(n_times), np.arange(n_members)
        if self.kind == "shift":
            times = np.roll(times, self._ordering(index))
        elif self.kind == "year":
            times = self._roll_years(int(self._ordering(index)))
        elif self.kind == "block":
            times = np.concatenate([self._blocks[block] for block in self._ordering(index)])
        elif self.kind == "member":
            members = self._ordering(index)
        else:
            times = stream(self.seed, "shuffle", side, index).permutation(n_times)
        return (times[:, None] * n_members + members).ravel()

    def rows(self, indices: Sequence[int], device: torch.device, side: str = "cause") -> Tensor:
        """Which of the record's rows stands at each row, (surrogate, row). Not for ``"phase"``."""
        return torch.as_tensor(np.stack([self._rows(index, side) for index in indices]), device=device)

    def draw(self, indices: Sequence[int], device: torch.device) -> Tensor:
        """All that is random about these surrogates, in one transfer to the device."""
        # Every block of a map and every pair of a graph asks for the same ones.
        key = (indices, device) if isinstance(indices, range) and indices.start == 0 else None
        if key is not None and len(indices) * self.sampling.n_times <= _MAX_KEPT_ROWS:
            if key not in self._kept:
                self._kept[key] = self._draw(indices, device)
            return self._kept[key]
        return self._draw(indices, device)

    def _draw(self, indices: Sequence[int], device: torch.device) -> Tensor:
        if self.kind != "phase":
            return self.rows(indices, device)
        n_times = self.sampling.n_times
        angles = np.stack(
            [stream(self.seed, "phase", index).uniform(0, 2 * math.pi, n_times // 2 + 1) for index in indices]
        )
        angles[:, 0] = 0
        if n_times % 2 == 0:
            angles[:, -1] = np.round(angles[:, -1] / math.pi) * math.pi
        return torch.as_tensor(np.exp(1j * angles), device=device)

    def _turn(self, series: Tensor, phases: Tensor) -> Tensor:
        """From (..., row) to (..., surrogate, row)."""
        spectrum = torch.fft.rfft(series.unflatten(-1, (self.sampling.n_times, -1)), dim=-2).unsqueeze(-3)
        return torch.fft.irfft(spectrum * phases[..., None], n=self.sampling.n_times, dim=-2).flatten(-2)

    def apply(self, series: Tensor, drawn: Tensor) -> Tensor:
        """The surrogates of a (row, feature) record, as (surrogate, row, feature)."""
        if self.kind == "phase":
            return self._turn(series.T, drawn).permute(1, 2, 0)
        return series[drawn]

    def apply_each(self, series: Tensor, drawn: Tensor) -> Tensor:
        """(surrogate, row) values, each under its own surrogate."""
        if self.kind != "phase":
            return series.gather(1, drawn)
        spectrum = torch.fft.rfft(series.unflatten(-1, (self.sampling.n_times, -1)), dim=-2)
        return torch.fft.irfft(spectrum * drawn[..., None], n=self.sampling.n_times, dim=-2).flatten(-2)

    def invert(self, series: Tensor, drawn: Tensor) -> Tensor:
        """(..., surrogate, row) from (..., row), such that Σ apply(x) y = Σ x invert(y) for each surrogate."""
        if self.kind == "phase":
            return self._turn(series, drawn.conj())
        rows = torch.arange(drawn.shape[1], device=drawn.device).expand_as(drawn)
        inverse = torch.empty_like(drawn).scatter_(1, drawn, rows)
        return series.index_select(-1, inverse.flatten()).unflatten(-1, drawn.shape)

    def fixed_part(self, series: Tensor) -> Tensor:
        """Of (..., row) values: their mean over the members if that stays in place, and otherwise zero."""
        if not self.keeps_mean:
            return torch.zeros_like(series)
        by_member = series.unflatten(-1, (self.sampling.n_times, -1))
        return by_member.mean(-1, keepdim=True).expand_as(by_member).flatten(-2)

    def invert_errors(self, errors: Tensor, drawn: Tensor) -> Tensor:
        """`invert`, around the `fixed_part`."""
        if not self.keeps_mean:
            return self.invert(errors, drawn)
        mean = self.fixed_part(errors)
        return self.invert(errors - mean, drawn) + mean.unsqueeze(-2)
