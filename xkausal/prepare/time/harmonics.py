"""The seasonal cycle as a few harmonics of the year, each with a few harmonics of the day. Least squares, with gaps."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from xkausal.prepare.time.axis import TimeAxis
from xkausal.prepare.time.calendars import DAY

# Sunrise is sharp: with fewer of the day, what two hourly series still share passes for a link.
_OF_THE_YEAR, _OF_THE_DAY = 4, 6
_YEAR_LENGTHS = {"360_day": 360, "noleap": 365, "all_leap": 366, "julian": 365.25}


def _waves(phase: np.ndarray, count: int) -> np.ndarray:
    """A constant and `count` harmonics. `phase` counts cycles."""
    angles = 2 * np.pi * np.outer(phase % 1, np.arange(1, count + 1))
    return np.column_stack([np.ones(len(phase)), np.cos(angles), np.sin(angles)])


def _same_holes(present: np.ndarray) -> Iterator[tuple[np.ndarray, list[int]]]:
    """Each pattern of times with data, and the cells that have it."""
    groups: dict[bytes, list[int]] = {}
    for cell, bits in enumerate(np.packbits(present.T, axis=1)):
        groups.setdefault(bits.tobytes(), []).append(cell)
    return ((present[:, cells[0]], cells) for cells in groups.values() if present[:, cells[0]].any())


@dataclass(frozen=True)
class Harmonics:
    #: (time, term), and (slot, term) for the places in a climatology.
    at_times: np.ndarray
    at_slots: np.ndarray
    #: Time in years.
    years: np.ndarray
    step_in_years: float

    @classmethod
    def of(cls, axis: TimeAxis, indices: np.ndarray | slice, slots: np.ndarray, shape: list[int]) -> Harmonics:
        """`slots` are the places of the times at `indices` in a climatology of this `shape`."""
        assert axis.dates is not None
        length = _YEAR_LENGTHS.get(axis.dates.calendar, 365.2425)
        if axis.unit == "month" or axis.parts is not None:
            per_year = 12 / axis.step if axis.parts is None else axis.parts.count
        else:
            per_year = length * (DAY if axis.unit == "second" else 1) / axis.step
        # Counting steps, and not dates, leaves no jump at a leap day.
        years = axis.elapsed[indices] / per_year
        cycles = [(years, min(_OF_THE_YEAR, round(per_year) // 2), math.prod(shape))]
        if axis.unit == "second":
            per_day = DAY / axis.step
            cycles.append((axis.elapsed[indices] / per_day, min(_OF_THE_DAY, round(per_day) // 2), shape[1]))
        terms = np.ones((len(years) + math.prod(shape), 1))
        for phase, count, n_slots in cycles:
            offset = np.angle(np.exp(2j * np.pi * (phase - slots / n_slots)).sum()) / (2 * np.pi)
            waves = _waves(np.concatenate([phase, np.arange(math.prod(shape)) / n_slots + offset]), count)
            # Products let the daily cycle change with the season.
            terms = (terms[:, :, None] * waves[:, None]).reshape(len(terms), -1)
        return cls(terms[: len(years)], terms[len(years) :], years, 1 / per_year)

    @property
    def n_terms(self) -> int:
        """With a trend."""
        return self.at_times.shape[1] + 1

    def covers_a_year(self, used: np.ndarray) -> bool:
        """Whether these times span a year, give or take a week, and fix the cycle at all the others."""
        if np.ptp(self.years[used]) + self.step_in_years < 0.98:
            return False
        return bool(used.sum() > self.n_terms and np.isfinite(self.fit(np.zeros((len(used), 1)), used)).all())

    def fit(self, values: np.ndarray, used: np.ndarray, *, by_slot: bool = False) -> np.ndarray:
        """Each cell's cycle, fitted to its values at the `used` times. NaN in seasons that those say nothing of."""
        terms = self.at_slots if by_slot else self.at_times
        fitted = np.full((len(terms), values.shape[1]), np.nan)
        for rows, cells in _same_holes(np.isfinite(values) & used[:, None]):
            design, data = self.at_times[rows], values[:, cells][rows]
            squares, directions = np.linalg.eigh(design.T @ design)
            least = 1e-13 * squares[-1]
            inverse = np.where(squares > least, 1 / squares.clip(min=least), 0)
            # Taking out the first value leaves a constant cell exactly constant.
            weights = directions @ (inverse[:, None] * (directions.T @ (design.T @ (data - data[0]))))
            cycle = terms @ weights + data[0]
            # With a leverage well above 1, the cycle is less certain than one value would be.
            others = np.arange(len(terms)) if by_slot else np.flatnonzero(~rows)
            leverage = np.square(terms[others] @ directions) @ (1 / squares.clip(min=least))
            cycle[others[leverage > 4]] = np.nan
            fitted[:, cells] = cycle
        return fitted
