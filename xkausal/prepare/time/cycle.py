"""Fit and remove the seasonal cycle, as means or as harmonics, and a linear trend, on (time, cell) arrays with gaps."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse
from scipy.special import fdtri

from xkausal._checks import warn
from xkausal.prepare.time.axis import TimeAxis
from xkausal.prepare.time.dates import DAY, date_number

BasePeriod = Sequence[int | str] | slice

# Sunrise is sharp: with fewer of the day, what two hourly series still share passes for a link.
_OF_THE_YEAR, _OF_THE_DAY = 4, 6
# Each year of data pays for as many harmonics again. More than these cost too much in cells with holes.
_MOST_HARMONICS = 48
_LEAP_DAY = 59
# No analysis runs on a shorter record, whatever is removed from it.
_FEWEST_STEPS = 24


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
    """A few harmonics of the year, each with a few harmonics of the day, fitted by least squares."""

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
        count = max(_OF_THE_YEAR, min(_OF_THE_YEAR * n_years, round(per_year) * n_years // 6, _MOST_HARMONICS))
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


@dataclass(frozen=True)
class Cycle:
    """What to remove from each cell, for one set of times."""

    slots: np.ndarray
    coords: dict[str, np.ndarray]
    in_base: np.ndarray
    #: Time from any origin, or None to leave the trend in.
    elapsed: np.ndarray | None
    has_leap_day: bool
    #: None where the cycle is the mean of each slot.
    harmonics: Harmonics | None = None
    #: Whether what is removed is wanted afterwards. See `baseline`.
    is_kept: bool = False
    #: The trend is fitted to this many times from the start. None is all.
    n_fit: int | None = None

    @classmethod
    def plan(
        cls,
        axis: TimeAxis,
        *,
        seasonal: bool | str = True,
        detrend: bool = False,
        base_period: BasePeriod | None = None,
        min_cycles: int = 2,
        is_optional: bool = False,
        has_method: bool = False,
        n_fit: int | None = None,
    ) -> Cycle:
        """An error can offer ``anomalies=`` if the cycle `is_optional`, and ``method=`` if the caller `has_method`."""
        option = "anomalies" if is_optional else "method"
        if seasonal == "harmonic" and not axis.has_seasons:
            raise ValueError(
                f"{option}='harmonic' needs dates within the year, and {axis.owner} has a step of {axis.step_text}. "
                "Leave it out."
            )
        if seasonal == "diurnal" and axis.unit != "second":
            raise ValueError(
                f"anomalies='diurnal' needs sub-daily data, and {axis.owner} has a step of {axis.step_text}."
            )
        slots, coords = axis.seasons(seasonal == "diurnal")
        if not seasonal:
            slots, coords = np.zeros_like(slots), {}
        in_base = _in_base(axis, base_period)
        in_base[n_fit if n_fit and base_period is None else len(slots) :] = False
        elapsed = axis.elapsed if detrend else None
        counts = np.bincount(slots[in_base], minlength=slots.max() + 1)[np.unique(slots)]
        has_means = np.median(counts) >= (min_cycles if coords else 1) and (counts == 0).mean() <= 0.01
        if has_means and seasonal != "harmonic":
            has_leap_years = axis.dates is not None and axis.dates.calendar not in ("360_day", "noleap", "all_leap")
            return cls(slots, coords, in_base, elapsed, has_leap_years and "dayofyear" in coords, n_fit=n_fit)

        needed, ways = f"{min_cycles} full years are", ["Use a longer period"]
        if coords and seasonal != "diurnal":
            shape = [len(values) for values in coords.values()]
            harmonics = Harmonics.of(axis, slots, shape, int(np.median(counts)))
            if seasonal == "harmonic":
                if harmonics.covers_a_year(in_base):
                    return cls(slots, coords, in_base, elapsed, False, harmonics, n_fit=n_fit)
                needed = f"one full year, with more than {harmonics.n_terms} steps, is"
            elif (has_method or (is_optional and len(slots) >= _FEWEST_STEPS)) and harmonics.covers_a_year(in_base):
                ways.append(f"pass {option}='harmonic' to fit a few harmonics, for which one year is enough")
        if is_optional:
            instead = "" if base_period is None else " in place of base_period"
            ways.append(f"pass anomalies=False{instead} if these are anomalies already")
            ways += ["anomalies='diurnal' to remove the daily cycle alone"] if axis.unit == "second" else []
        period = "the record" if base_period is None else f"base_period={base_period!r}"
        period = "n_train" if n_fit and base_period is None else period
        raise ValueError(
            f"The record is too short for a climatology: {axis.owner} covers {axis.span()}, and {period} leaves "
            f"{in_base.sum()} usable steps of {axis.step_text}, where {needed} needed. {', or '.join(ways)}."
        )

    @property
    def n_slots(self) -> int:
        return math.prod(map(len, self.coords.values()))

    @property
    def share_removed(self) -> float:
        """Of a series' degrees of freedom, by the cycle."""
        if self.harmonics is not None:
            return self.harmonics.n_terms / len(self.slots)
        return len(np.unique(self.slots)) / len(self.slots) if self.coords else 0.0

    def _slot_means(self, values: np.ndarray, used: np.ndarray) -> np.ndarray:
        times = np.arange(len(self.slots))
        members = sparse.csr_array((used.astype(float), (self.slots, times)), (self.n_slots, len(times)))
        present = np.isfinite(values)
        if present.all():
            sums, counts = members @ values, members.sum(1).reshape(-1, 1)
        else:
            sums, counts = members @ np.where(present, values, 0), members @ present.astype(float)
        return sums / np.where(counts > 0, counts, np.nan)

    def _fitted(self, values: np.ndarray, used: np.ndarray) -> np.ndarray:
        return (
            self._slot_means(values, used)[self.slots] if self.harmonics is None else self.harmonics.fit(values, used)
        )

    def climatology(self, values: np.ndarray) -> np.ndarray:
        if self.harmonics is not None:
            return self.harmonics.fit(values, self.in_base, by_slot=True)
        means = self._slot_means(values, self.in_base)
        if self.has_leap_day:
            # 29 February has a quarter of the samples, and in a short record only itself.
            by_day = means.reshape(366, -1)
            by_day[_LEAP_DAY] = (by_day[_LEAP_DAY - 1] + by_day[_LEAP_DAY + 1]) / 2
        return means

    @property
    def from_centre(self) -> np.ndarray:
        assert self.elapsed is not None
        return self.elapsed - self.elapsed[self.in_base].mean()

    def trend(self, values: np.ndarray) -> np.ndarray:
        return np.outer(self.from_centre, self.slopes(values))

    def slopes(self, values: np.ndarray) -> np.ndarray:
        """Fitted together with the cycle, so that neither leaks into the other."""
        time = self.from_centre[:, None]
        present = np.isfinite(values)
        present[self.n_fit or len(values) :] = False
        # Land has no values at all, and needs no time axis of its own.
        complete = (present == present[0]).all()
        own_time = time if complete else np.where(present, time, np.nan)
        beside_cycle = np.nan_to_num(own_time - self._fitted(own_time, np.ones_like(self.in_base)))
        first = np.take_along_axis(values, present.argmax(0)[None], axis=0)
        changes = values - first
        changes[~present] = 0
        covariance = np.einsum("tc,tc->c", np.broadcast_to(beside_cycle, changes.shape), changes)
        return covariance / np.maximum(np.square(beside_cycle).sum(0), 1e-12)

    def anomalies(self, values: np.ndarray) -> np.ndarray:
        if self.elapsed is not None:
            values = values - self.trend(values)
        if self.harmonics is not None:
            return values - self.harmonics.fit(values, self.in_base)
        return values - self.climatology(values)[self.slots]

    def caution(self, values: np.ndarray, owner: str, option: str) -> str | None:
        """A warning, if harmonics leave part of the cycle in a third of these cells."""
        if self.harmonics is None or not len(cells := np.flatnonzero(np.isfinite(values).any(0))):
            return None
        values = values[:, cells[:: math.ceil(len(cells) / 12)]]
        whole = replace(self, elapsed=self.harmonics.years, in_base=np.ones_like(self.in_base))
        level = values - whole.trend(values)
        residuals = level - self.harmonics.fit(level, whole.in_base)
        # All that a pure cycle leaves is rounding error, which repeats every year too.
        varies = np.nanmax(np.abs(residuals), axis=0) > 1e-3 * np.nanstd(values, axis=0)
        is_sharp = self.harmonics.leaves_a_cycle(residuals, whole.climatology(level)) & varies
        if 3 * is_sharp.sum() < max(1, varies.sum()):
            return None
        return (
            f"The seasonal cycle of {owner} looks too sharp for {self.harmonics.count} harmonics, and what is left of "
            f"it can pass for a link. With three years or more, leave out {option}='harmonic'. With fewer, subtract a "
            "cycle that you know from theory or a longer record, and analyse the rest."
        )


def _in_base(axis: TimeAxis, base_period: BasePeriod | None) -> np.ndarray:
    if base_period is None:
        return np.ones(len(axis), dtype=bool)
    ends = (base_period.start, base_period.stop) if isinstance(base_period, slice) else base_period
    if isinstance(ends, str) or np.shape(ends) != (2,):
        raise ValueError(
            f"base_period must be a first and a last year or date, like (1991, 2020), not {base_period!r}."
        )
    if axis.dates is None:
        raise ValueError(f"base_period needs dates, and the time of {axis.owner} is no calendar. Leave it out.")
    first_year, last_year = axis.dates.year.min(), axis.dates.year.max()
    first = first_year * 10000 if ends[0] is None else date_number(ends[0], "base_period")
    last = last_year * 10000 + 1231 if ends[1] is None else date_number(ends[1], "base_period", end=True)
    inside = axis.between(first, last)
    if not inside.any():
        raise ValueError(
            f"base_period={base_period!r} lies outside the times in use: {axis.owner} covers {axis.span()}. "
            "Choose years that all the variables cover."
        )
    if first // 10000 < first_year or last // 10000 > last_year:
        warn(
            f"base_period={base_period!r} reaches beyond the years in use for {axis.owner}, "
            f"{first_year} to {last_year}. The climatology is of the part inside them."
        )
    return inside
