"""Decode stored numbers, and guess which of them mark a missing value where the file does not say.

A warning names each guess. Three things are judged: a conventional code far outside the data, a valid range that is
left over from other numbers, and a chunk that was never written.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Collection, Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from numbers import Real
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import xarray as xr

from xkausal._checks import counted, listed, warn
from xkausal.prepare.packing import ANY, Packing, declared_marks, valid_range
from xkausal.prepare.variables import label

MissingValues: TypeAlias = float | Collection[float] | Mapping[Hashable, float | Collection[float]] | None
_MASKED = "taken as missing"

_NINES = [float(f"{'9' * whole}.{'9' * decimals}") for whole in range(2, 10) for decimals in range(4)]
_LARGE = [*_NINES, 777, 888, 888.8, 6999, 7777, 8888, 88888, 9.99e8, 1e10, 1e20, 2**15 - 1, 2**15, 2**31 - 1, 2**31]
CODES = np.array([*_LARGE, *np.negative(_LARGE), -9, -9.9, -9.99, -9.999, 2**16 - 1, 2**32 - 1])
# A value is far from data if the gap is this many times their range. A heavy tail can throw a single one further.
_FAR, _FAR_IF_SINGLE = 2, 10
# A code this short may be a real amount, if it occurs only once.
_SHORT_CODE = 99.95
# Two neighbours tie by chance, and then in every member that is a copy.
_FEWEST_CELLS, _FEWEST_VALUES = 4, 24
# Within this share of the range from its end, a value is a physical limit: no rain, or water that freezes.
_AT_LIMIT = 0.02


def require_names_exist(variables: Iterable[xr.DataArray], missing_values: MissingValues) -> None:
    """Each key of `missing_values` must name one of a call's variables."""
    names = list(dict.fromkeys(variable.name for variable in variables))
    if isinstance(missing_values, Mapping) and (unknown := [key for key in missing_values if key not in names]):
        raise ValueError(f"missing_values names {unknown}, and the variables in use are {names}. Name only those.")


def varies(values: np.ndarray) -> np.ndarray:
    """Which cells of a (time, cell) block hold two different values. Land stored as 0 does not."""
    return np.fmax.reduce(values, axis=0) > np.fmin.reduce(values, axis=0)


def _named(variable: xr.DataArray, missing_values: MissingValues) -> list[float] | None:
    given = missing_values.get(variable.name) if isinstance(missing_values, Mapping) else missing_values
    numbers = listed("missing_values", given)
    if given is not None and not all(isinstance(n, Real) and not isinstance(n, bool) for n in numbers):
        raise ValueError(
            f"missing_values gives {given!r} for {label(variable)}. Pass a number, a list of numbers, or a dict of "
            "those by variable name. [] says that no value is missing beside those that the file declares."
        )
    return None if given is None else numbers


@dataclass(frozen=True)
class Decoder:
    """From a variable's stored numbers to physical values, with NaN for the missing ones.

    Fills, flags and limits are physical values. Every block is `unpack`ed and `inspect`ed, the sum is `settle`d, and
    the settled Decoder `mask`s each block.
    """

    name: Hashable
    owner: str
    packing: Packing
    fills: tuple[float, ...]
    #: Flags that may instead be the variable's categories.
    flags: tuple[float, ...]
    valid: tuple[float, float]
    guesses: bool
    #: Arithmetic drops the encoding, and can leave the valid range of other numbers behind.
    is_as_read: bool
    #: The relative rounding error of the stored numbers.
    precision: float
    #: For fills that are real values at other times: the times at which they are not.
    only_at: Mapping[float, np.ndarray] = field(default_factory=dict)

    @classmethod
    def of(cls, variable: xr.DataArray, missing_values: MissingValues = None) -> Decoder:
        if variable.dtype.kind not in "iufb":
            way_out = {
                "m": ", as by dividing it by numpy.timedelta64(1, 'D')",
                "O": ". If words such as 'M' mark what is missing, give them to pandas.read_csv as na_values=",
            }.get(variable.dtype.kind, "")
            raise ValueError(
                f"{label(variable)} holds {variable.dtype} values. Pass a variable of real numbers{way_out}."
            )
        packing, named = Packing.of(variable), _named(variable, missing_values)
        fills, flags = declared_marks(variable, packing)
        return cls(
            variable.name,
            label(variable),
            packing,
            (*fills, *map(packing.meant_by, named or ())),
            tuple(flags),
            valid_range(variable, packing),
            named is None,
            "dtype" in variable.encoding or not packing.is_applied or variable.dtype.kind in "iu",
            float(np.finfo(variable.dtype if variable.dtype.kind == "f" else float).eps),
        )

    def decode(self, stored: np.ndarray) -> np.ndarray:
        """A float64 copy of all of a variable's (time, cell) values."""
        values = self.unpack(stored)
        return self.settle([self.inspect(values)]).mask(values)

    def unpack(self, stored: np.ndarray) -> np.ndarray:
        values = np.array(stored, dtype=np.float64)
        values[np.isinf(values)] = np.nan
        return replace(self, valid=ANY).mask(values if self.packing.is_applied else self.packing.physical(values))

    def mask(self, values: np.ndarray) -> np.ndarray:
        """In place."""
        for fill in self.fills:
            part, error = values[times := self.only_at.get(fill, slice(None))], self.packing.tolerance(fill)
            part[(part >= fill - error) & (part <= fill + error)] = np.nan
            values[times] = part
        if self.valid != ANY:
            values[self._excess(values) > 0] = np.nan
        return values

    def _excess(self, values: Any) -> Any:
        low, high = (end + sign * self.packing.tolerance(end) for end, sign in zip(self.valid, (-1, 1), strict=True))
        return np.maximum(low - values, values - high)

    def _is_among(self, values: Any, marks: Collection[float]) -> Any:
        ordered, error = np.sort([*marks, np.inf]), 3e-7 * (np.abs(values) + abs(self.packing.offset))
        return ordered[np.searchsorted(ordered, values - error).clip(max=len(marks))] <= values + error

    @cached_property
    def _codes(self) -> set[float]:
        return {*CODES, *self.packing.physical(CODES[CODES % 1 == 0]), *self.flags}

    def _is_code(self, values: Any) -> Any:
        return (self._is_among(values, self._codes) & (values != 0)) | (np.abs(values) >= 1e30)

    def inspect(self, values: np.ndarray) -> Tally:
        if not values.size or (not self.guesses and self.valid == ANY):
            return Tally(Counter(), set())
        found, rest = _tally(values, self._is_code)
        if self.guesses:
            found = found._replace(patches=[_patches(values[:, varies(values)], self.packing.offset)])
        if self.valid == ANY:
            return found
        excess = self._excess(rest[:, varies(rest) | (len(rest) == 1)])
        out = excess[excess > 0]
        return found._replace(n_inside=int((excess <= 0).sum()), n_outside=len(out), excess=[*np.unique(out)[:9]])

    def settle(self, tallies: Sequence[Tally], tell: Callable[[str], None] = warn) -> Decoder:
        found = _total(tallies)
        settled = replace(self, fills=(), valid=self._range_to_obey(found, tell))
        masked, kept = dict[float, int](), dict[float, int]()
        blanks = _unwritten(found.patches, self.packing.offset, found.low, found.high) if found.patches else {}
        blanks = {value: times for value, times in blanks.items() if not self._is_code(value)}
        for value, times in blanks.items():
            tell(
                f"{self.owner} holds {self.packing.text(value)} all over a map or a tile at "
                f"{counted(len(times), 'time')}, as a chunk does that was never written. It is {_MASKED} there. If it "
                "is real, pass missing_values=[]."
            )
        for value, count in found.counts.items() if self.guesses else ():
            is_flag, is_code = self._is_among(value, self.flags), self._is_code(value)
            if value in blanks or settled._excess(value) > 0 or (is_flag and not found.low < found.high):
                continue  # It is declared missing, or the flags are all there is, and so are categories.
            if is_code and (found.gap(value) > 0 if is_flag else found.is_missing(value)):
                masked[value] = count
            elif found.is_suspicious(value) and (is_code or not np.isfinite(settled.valid).all()):
                kept[value] = count
        if masked or kept:
            tell(self._describe(masked, kept))
        return replace(settled, fills=(*masked, *blanks), only_at=blanks)

    def _range_to_obey(self, found: Tally, tell: Callable[[str], None]) -> tuple[float, float]:
        """A range that most values miss, or that real numbers cross without a break, may be that of other numbers."""
        if len(found.excess) <= min(8, found.n_outside / 2):
            return self.valid  # No value lies outside, or only a few repeated flags.
        stand_apart = found.excess[0] > np.ptp(np.clip([found.low, found.high], *self.valid)) / 10
        if found.n_inside >= found.n_outside and (stand_apart or self.packing.dtype.kind != "f"):
            return self.valid
        is_stale = found.n_outside > found.n_inside or not self.is_as_read
        outcome = "kept, since the range looks left over from other units or another mean" if is_stale else _MASKED
        tell(
            f"{self.owner} has {found.n_outside} of its values outside its valid range, {self.valid[0]:g} to "
            f"{self.valid[1]:g}. They are {outcome}. To settle it, remove its valid_range, valid_min and valid_max "
            "attributes, and set any values that are missing to NaN with .where."
        )
        return ANY if is_stale else self.valid

    def _describe(self, masked: dict[float, int], kept: dict[float, int]) -> str:
        facts, text = [], self.packing.text
        for counts, outcome in ((masked, f"{_MASKED} though undeclared"), (kept, "kept though it looks like a code")):
            values = sorted(counts, key=lambda value: (-counts[value], value))
            facts += [
                f"{text(value)} ({counts[value]} time{'s' * (counts[value] > 1)}), {outcome}" for value in values[:8]
            ]
            facts += [f"{len(values) - 8} more such values"] * (len(values) > 8)
        option = "[{}]".format(", ".join(map(text, sorted([*masked, *values[:8]]))))
        return (
            f"{self.owner} holds {'; '.join(facts)}. To settle it, list what is missing, as in missing_values="
            f"{option if self.name is None else f'{{{self.name!r}: {option}}}'}. An empty list says that nothing is."
        )


# Codes and strays


class Tally(NamedTuple):
    """What a block of cells holds. Those of several blocks add up."""

    #: The counts of the values that are set aside, as codes or as strays, and those that are far from their own series.
    counts: Counter[float]
    far: set[float]
    #: The range of the other values.
    low: float = np.inf
    high: float = -np.inf
    #: How many of those lie inside and outside the valid range, and the nine least distances outside it.
    n_inside: int = 0
    n_outside: int = 0
    excess: Sequence[float] = ()
    patches: Sequence[Patches] = ()

    def gap(self, value: float) -> float:
        return max(self.low - value, value - self.high)

    def is_missing(self, code: float) -> bool:
        """A code must lie clear of every cell's data, and far outside either its own series or all of them."""
        if self.low > self.high:
            return not -99 < code < 2000  # With nothing to compare it with, 999 may be a pressure.
        if self.low == 0 and 0 < code < _SHORT_CODE and self.counts[code] == 1:
            return False
        is_far = code in self.far or _is_far(code, self.low, self.high, self.low if code > self.high else self.high)
        return is_far and self.gap(code) > abs(code) / 10

    def is_suspicious(self, value: float) -> bool:
        least = max(1, abs(value) / 10) if self.counts[value] > 1 else _FAR_IF_SINGLE * abs(self.high - self.low)
        return value in self.far or self.gap(value) > least


def _total(tallies: Sequence[Tally]) -> Tally:
    counts, far, low, high, inside, outside, excess, patches = zip(*tallies, strict=True)
    aside = sum(counts, Counter[float]()), set().union(*far)
    least, blocks = sorted(set().union(*excess))[:9], [block for part in patches for block in part]
    return Tally(*aside, min(low), max(high), sum(inside), sum(outside), least, blocks)


def _is_far(code: Any, low: Any, high: Any, mean: Any) -> Any:
    """2.5 times as far from the mean as the rest reaches on that side, or ten times as large as any of its sign."""
    edge, gap = np.where(code < low, low, high), np.maximum(low - code, code - high)
    # However steady a pressure of 1005 hPa is, 999 is not far from it.
    return (gap > np.abs(code) / 2) & ((gap > 1.5 * np.abs(edge - mean)) | (edge / code < 0.1))


def _reach(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """How far each series reaches from its middle without a far jump. Up to eight strays can lie beyond each end."""
    distinct, cells, zero_share = values.T.copy(), np.arange(values.shape[1]), (values == 0).mean(0)
    distinct.sort()
    distinct[:, 1:][distinct[:, 1:] == distinct[:, :-1]] = np.nan
    distinct.sort()
    count = np.isfinite(distinct).sum(1)
    # A few distinct values show nothing of how far a series can go, except towards zero.
    is_varied, depth, up_to_zero = count >= 20, np.minimum(count // 4, 8), (distinct[:, :20] <= 0).sum(1)
    has_categories = (count >= up_to_zero + 5) & (np.isfinite(values).sum(0) >= 2 * count)
    first, last = np.where(is_varied, depth, up_to_zero * has_categories), count - 1 - depth * is_varied
    has_floor = is_varied & (zero_share > 0.1) & (up_to_zero <= 3)

    def is_near(value: np.ndarray, edge: np.ndarray, leads_on: np.ndarray) -> np.ndarray:
        near = (gap := np.abs(value - edge)) <= _FAR * (high - low)
        tail = ~near & leads_on & (gap <= _FAR_IF_SINGLE * (high - low)) & (value * edge > 0)
        near[tail] = (values[:, tail] == value[tail]).sum(0) == 1
        # The ends of a fraction are real, and so is a zero that fills most of a record.
        top = np.maximum(high, value)
        return near | (np.isin(value, (0, 1, 100)) & (low >= 0) & ((top <= 1) | (top == 100) | (zero_share > 0.5)))

    before = None
    for _ in range(17):
        places = np.clip([first - 1, first, last, last + 1], 0, count - 1)
        if before is not None and (places == before).all():
            break
        (below, low, high, above), before = distinct[cells, places], places
        is_below_floor = has_floor & (below < -1e-3 * high)  # Differences of totals round to just below zero.
        first = first - ((is_near(below, low, first > 1) | (~is_varied & (low < 0))) & ~is_below_floor)
        last = last + is_near(above, high, last < count - 2)
    return low, high


@np.errstate(all="ignore")
def _tally(values: np.ndarray, is_code: Callable[[np.ndarray], np.ndarray]) -> tuple[Tally, np.ndarray]:
    """What a (time, cell) block holds, and the block without the codes and strays at either end of each series."""
    rest, found, (low, high) = values.copy(), [], _reach(values)
    for extreme in (np.fmin, np.fmax):
        cells, ends = np.arange(rest.shape[1]), extreme.reduce(rest, axis=0)
        while (hit := is_code(ends) | (ends < low[cells]) | (ends > high[cells])).any():
            cells, ends = cells[hit], ends[hit]
            found.append((cells, ends, (rest[:, cells] == ends).sum(0)))
            rest[:, cells] = np.where(rest[:, cells] == ends, np.nan, rest[:, cells])
            ends = extreme.reduce(rest[:, cells], axis=0)
    low, high = np.fmin.reduce(rest, axis=0), np.fmax.reduce(rest, axis=0)
    # A zero may be far from only some of the series that hold it, and is counted in all.
    counts, far = Counter({0.0: int(((rest == 0) & (low < high)).sum())}), set[float]()
    for cells, ends, times in found:
        mean = np.nansum(rest[:, cells], 0) / np.isfinite(rest[:, cells]).sum(0).clip(min=1)
        # A heavy tail neither repeats a value nor leads to zero and beyond.
        is_no_tail = (times > 1) | (ends * np.clip(ends, low[cells], high[cells]) <= 0)
        far.update(ends[np.where(is_code(ends), _is_far(ends, low[cells], high[cells], mean), is_no_tail)].tolist())
        distinct, places = np.unique(ends, return_inverse=True)
        counts.update(dict(zip(distinct.tolist(), np.bincount(places, times).astype(int).tolist(), strict=True)))
    return Tally(counts, far, np.fmin.reduce(low, initial=np.inf), np.fmax.reduce(high, initial=-np.inf)), rest


# Unwritten chunks


class Patches(NamedTuple):
    """Counts of cells at each time. Those of any blocks of cells add up."""

    #: The cells that hold each suspect value, and all that hold any.
    holding: dict[float, np.ndarray]
    n_cells: np.ndarray
    #: The pairs of neighbours that hold other values, and those of them that are equal.
    n_pairs: np.ndarray
    n_ties: np.ndarray


def _patches(values: np.ndarray, blank: float) -> Patches:
    """Of a (time, cell) block without land. The suspects are `blank`, and the value that neighbours share most."""
    is_tie, is_other = values[:, 1:] == values[:, :-1], np.isfinite(values)
    tied = values[:, 1:][is_tie]
    distinct, counts = np.unique(tied[:: 1 + len(tied) // 1000], return_counts=True)
    n_cells, holding = is_other.sum(1), {}
    for value in {blank, *distinct[np.argsort(counts)[-1:]].tolist()}:
        holding[value] = (is_held := values == value).sum(1)
        is_other &= ~is_held
    is_pair = is_other[:, 1:] & is_other[:, :-1]
    return Patches(holding, n_cells, is_pair.sum(1), (is_pair & is_tie).sum(1))


def _unwritten(blocks: Sequence[Patches], blank: float, low: float, high: float) -> dict[float, np.ndarray]:
    """Each value that stands for no data, and the times at which it does. `low` and `high` bound the field.

    A real state, such as a dry day, lies at a limit of the range, or comes with other days that are nearly in it.
    An unwritten chunk has no such neighbours.
    """
    n_cells, n_pairs, n_ties = np.sum([block[1:] for block in blocks], axis=0)
    if ((n_ties == n_pairs) & (n_pairs >= _FEWEST_CELLS - 1)).any():
        return {}  # Other values fill whole maps too.
    found, margin = {}, _AT_LIMIT * (high - low)
    for value in {value for block in blocks for value in block.holding}:
        is_apart = abs(value - blank) <= 2e-7 * abs(blank) and max(low - value, value - high) > high - low > 0
        counts = np.sum([block.holding.get(value, 0 * n_cells) for block in blocks], axis=0)
        sizes = np.unique(np.append(counts, 0))
        leaps = sizes[1:][sizes[1:] >= 2 * sizes[:-1] + _FEWEST_CELLS]
        if not len(leaps) or not (is_apart or low + margin < value < high - margin):
            continue
        # Rounding, regridding and the poles make patches of other values. A tile must be larger than those.
        tile = leaps[leaps >= 2 * n_ties.max() + _FEWEST_CELLS].min(initial=n_cells.max() + 1)
        times = np.flatnonzero((counts >= tile) | ((counts == n_cells) & (counts >= leaps[-1])))
        # Members may start alike, and one step far from the rest is named as a stray.
        if times.any() and is_apart < len(times) < len(counts) / 2 and counts[times].sum() >= _FEWEST_VALUES:
            found[value] = times
    return found
