"""Fit and remove the seasonal cycle and a linear trend, on (time, cell) arrays with gaps."""

from __future__ import annotations

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from xkausal._checks import warn
from xkausal.prepare.time.axis import TimeAxis
from xkausal.prepare.time.harmonics import Harmonics

BasePeriod = Sequence[int | str] | slice

_LEAP_DAY = 59
# No analysis runs on a shorter record, whatever is removed from it.
_FEWEST_STEPS = 24


def date_number(value: object, name: str, *, end: bool = False) -> int:
    """A year, or a date in text or as an object, as YYYYMMDD. With `end`, a partial date runs to its end."""
    match = re.match(r"\s*(\d{1,4})(?:-(\d\d?))?(?:-(\d\d?))?($|[ T])", str(value))
    if match is None or not 1 <= int(match[2] or 1) <= 12:
        raise ValueError(f"Cannot read {value!r} in {name} as a date. Write a year or a date, like 1991 or '1991-01'.")
    return int(match[1]) * 10000 + int(match[2] or (12 if end else 1)) * 100 + int(match[3] or (31 if end else 1))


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
