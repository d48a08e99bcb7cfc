"""Look for codes that a file does not declare. The tallies of any blocks of cells add up to the same."""

from collections import Counter
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

_NINES = [float(f"{'9' * whole}.{'9' * decimals}") for whole in range(2, 10) for decimals in range(4)]
_LARGE = [*_NINES, 777, 888, 888.8, 6999, 7777, 8888, 88888, 9.99e8, 1e10, 1e20, 2**15 - 1, 2**15, 2**31 - 1, 2**31]
CODES = np.array([*_LARGE, *np.negative(_LARGE), -9, -9.9, -9.99, -9.999, 2**16 - 1, 2**32 - 1])


class Tally(NamedTuple):
    #: Counts by value: the codes that lie beyond the rest of a series, and any value that lies far beyond it.
    codes: Counter[float]
    far: Counter[float]
    #: The range of the values that are no codes.
    low: float = np.inf
    high: float = -np.inf
    #: How many of those lie inside and outside the valid range, and the nine least distances outside it.
    n_inside: int = 0
    n_outside: int = 0
    excess: Sequence[float] = ()

    def gap(self, value: float) -> float:
        return max(self.low - value, value - self.high)

    def is_missing(self, code: float) -> bool:
        """A code must lie clear of every cell's data, and far outside either its own series or all of them."""
        if self.low > self.high:
            return not -99 < code < 2000  # With nothing to compare it with, 999 may be a pressure.
        may_be_a_storm = self.low == 0 and 0 < code < 99.95 and self.codes[code] == 1
        is_far = code in self.far or _is_far(code, self.low, self.high, self.low if code > self.high else self.high)
        return is_far and self.gap(code) > abs(code) / 10 and not may_be_a_storm


def total(tallies: Sequence[Tally]) -> Tally:
    codes, far, low, high, inside, outside, excess = zip(*tallies, strict=True)
    counts = sum(codes, Counter[float]()), sum(far, Counter[float]())
    return Tally(*counts, min(low), max(high), sum(inside), sum(outside), sorted(set().union(*excess))[:9])


def _is_far(code: Any, low: Any, high: Any, mean: Any) -> Any:
    """2.5 times as far from the mean as the rest reaches on that side, or ten times as large as any of its sign."""
    edge, gap = np.where(code < low, low, high), np.maximum(low - code, code - high)
    # However steady a pressure of 1005 hPa is, 999 is not far from it.
    return (gap > np.abs(code) / 2) & ((gap > 1.5 * np.abs(edge - mean)) | (edge / code < 0.1))


def _counts(values: np.ndarray, counts: np.ndarray) -> Counter[float]:
    distinct, places = np.unique(values, return_inverse=True)
    return Counter(dict(zip(distinct.tolist(), np.bincount(places, counts).astype(int).tolist(), strict=True)))


def _strays(values: np.ndarray, extreme: np.ufunc, end: np.ndarray, opposite: np.ndarray) -> Counter[float]:
    """The extremes on one side that are no conventional code, and yet look like one."""
    count, edge = (values == end).sum(0), extreme.reduce(np.where(values == end, np.nan, values), axis=0)
    gap, width = np.abs(end - edge), np.abs(edge - opposite)
    below_dry = (end < 0) & (edge == 0) & (width > 10 * gap) & (10 * (values == 0).sum(0) > len(values))
    low, high = np.fmin(end, opposite), np.fmax(end, opposite)
    is_bound = (low >= 0) & ((high <= 1) | (high == 100) | (2 * count > len(values))) & np.isin(end, (0, 1, 100))
    cells = np.flatnonzero(((gap > np.where(count > 1, 2, 100) * width) | below_dry) & ~is_bound)
    # A few showers in a desert, or a few categories, show nothing of how far a series can go.
    cells = cells[(np.diff(np.sort(values[:, cells], axis=0), axis=0) > 0).sum(0) >= 20]
    return _counts(end[cells], count[cells])


def tally(values: np.ndarray, is_code: Callable[[np.ndarray], np.ndarray]) -> tuple[Tally, np.ndarray]:
    """What a (time, cell) block holds, and the block without the codes at either end of each series."""
    rest, found = values.copy(), []
    for extreme in (np.fmin, np.fmax):
        cells, ends = np.arange(rest.shape[1]), extreme.reduce(rest, axis=0)
        while (hit := is_code(ends) | (np.abs(ends) >= 1e30)).any():
            cells, ends = cells[hit], ends[hit]
            found.append((cells, ends, (rest[:, cells] == ends).sum(0)))
            rest[:, cells] = np.where(rest[:, cells] == ends, np.nan, rest[:, cells])
            ends = extreme.reduce(rest[:, cells], axis=0)
    low, high = np.fmin.reduce(rest, axis=0), np.fmax.reduce(rest, axis=0)
    codes, far = Counter[float](), _strays(rest, np.fmin, low, high) + _strays(rest, np.fmax, high, low)
    for cells, ends, counts in found:
        mean = np.nansum(rest[:, cells], 0) / np.isfinite(rest[:, cells]).sum(0).clip(min=1)
        is_far = _is_far(ends, low[cells], high[cells], mean)
        codes, far = codes + _counts(ends, counts), far + _counts(ends[is_far], counts[is_far])
    return Tally(codes, far, np.fmin.reduce(low, initial=np.inf), np.fmax.reduce(high, initial=-np.inf)), rest
