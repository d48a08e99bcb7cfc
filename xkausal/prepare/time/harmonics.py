"""The seasonal cycle as a few harmonics of the year, each with a few harmonics of the day. Least squares, with gaps."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy.special import fdtri

from xkausal.prepare.time.axis import TimeAxis
from xkausal.prepare.time.calendars import DAY

# Sunrise is sharp: with fewer of the day, what two hourly series still share passes for a link.
_OF_THE_YEAR, _OF_THE_DAY = 4, 6
# Each year of data pays for as many harmonics again. More than these cost too much in cells with holes.
_MOST = 48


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
    #: The number of harmonics of the year.
    count: int

    @classmethod
    def of(cls, axis: TimeAxis, slots: np.ndarray, shape: list[int], n_years: int) -> Harmonics:
        """`slots` are the places of the times in a climatology of this `shape`, made from `n_years`."""
        years, per_year = axis.counted_years, axis.steps_per_year()
        # Like the means of three years, the further harmonics take no more than a third of the degrees of freedom.
        count = max(_OF_THE_YEAR, min(_OF_THE_YEAR * n_years, round(per_year) * n_years // 6, _MOST))
        count = min(count, round(per_year) // 2)

        def with_slots(phase: np.ndarray, n_slots: int) -> np.ndarray:
            offset = np.angle(np.exp(2j * np.pi * (phase - slots / n_slots)).sum()) / (2 * np.pi)
            return np.concatenate([phase, np.arange(math.prod(shape)) / n_slots + offset])

        season = with_slots(years, math.prod(shape))
        terms = _waves(season, count)
        if axis.unit == "second":
            per_day = DAY / axis.step
            day = _waves(with_slots(axis.elapsed / per_day, shape[1]), min(_OF_THE_DAY, round(per_day) // 2))
            # Products let the daily cycle change with the season.
            products = _waves(season, _OF_THE_YEAR)[:, :, None] * day[:, None, 1:]
            terms = np.column_stack([terms, products.reshape(len(terms), -1)])
        return cls(terms[: len(years)], terms[len(years) :], years, 1 / per_year, count)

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

    def leaves_a_cycle(self, anomalies: np.ndarray, climatology: np.ndarray) -> np.ndarray:
        """In which cells the cycle goes on into the harmonics beyond those that were fitted."""
        lines, filled = np.arange(self.count + 1, 3 * self.count + 1), np.nan_to_num(anomalies)
        lines = lines[2 * lines * self.step_in_years < 1]
        is_one_year = np.ptp(self.years) < 1.9
        if len(lines) < (2 * self.count if is_one_year else 1):
            return np.zeros(anomalies.shape[1], dtype=bool)

        def variances(frequencies: np.ndarray) -> np.ndarray:
            return 2 * np.abs([np.exp(2j * np.pi * f * self.years) @ filled / len(filled) for f in frequencies]) ** 2

        if is_one_year:
            # One year cannot tell a cycle from slow weather, but weather seldom falls off so steeply with frequency.
            last = np.fft.rfft(climatology, axis=0)[self.count - 1 : self.count + 1] / len(climatology)
            return np.minimum(2 * variances(lines).sum(0), 2 * (np.abs(last) ** 2).sum(0)) > filled.var(0)
        # In a record of winters, neighbouring harmonics are much the same.
        share = min(1, len(np.unique((self.years % 1 / self.step_in_years).round())) * self.step_in_years)
        least = max(2, fdtri(2 * share * len(lines), 2 * share * len(lines), 0.999))
        # Between the harmonics lies noise alone. The weights keep the slowest of it from deciding.
        return lines @ variances(lines) > least * (lines @ variances(lines - 0.5))
