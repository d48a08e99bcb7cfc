"""Maps and tiles that were never written, and so read as one number in every cell."""

from collections import Counter
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

# Two neighbours tie by chance, and then in every member that is a copy.
_FEWEST_CELLS, _FEWEST_VALUES = 4, 24
# Within this share of the range from its end, a value is a physical limit: no rain, or water that freezes.
_AT_LIMIT = 0.02
_NINES = [float(f"{'9' * whole}.{'9' * decimals}") for whole in range(2, 10) for decimals in range(4)]
_LARGE = [*_NINES, 777, 888, 888.8, 6999, 7777, 8888, 88888, 9.99e8, 1e10, 1e20, 2**15 - 1, 2**15, 2**31 - 1, 2**31]
CODES = np.array([*_LARGE, *np.negative(_LARGE), -9, -9.9, -9.99, -9.999, 2**16 - 1, 2**32 - 1])
# A value is far from data if the gap is this many times their range. A heavy tail can throw a single one further.
_FAR, _FAR_IF_SINGLE = 2, 10


class Patches(NamedTuple):
    """Counts of cells at each time. Those of any blocks of cells add up."""

    #: The cells that hold each suspect value, and all that hold any.
    holding: dict[float, np.ndarray]
    n_cells: np.ndarray
    #: The pairs of neighbours that hold other values, and those of them that are equal.
    n_pairs: np.ndarray
    n_ties: np.ndarray


def patches(values: np.ndarray, blank: float) -> Patches:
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


def unwritten(blocks: Sequence[Patches], blank: float, low: float, high: float) -> dict[float, np.ndarray]:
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


class Tally(NamedTuple):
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
        may_be_a_storm = self.low == 0 and 0 < code < 99.95 and self.counts[code] == 1
        is_far = code in self.far or _is_far(code, self.low, self.high, self.low if code > self.high else self.high)
        return is_far and self.gap(code) > abs(code) / 10 and not may_be_a_storm

    def is_suspicious(self, value: float) -> bool:
        least = max(1, abs(value) / 10) if self.counts[value] > 1 else _FAR_IF_SINGLE * abs(self.high - self.low)
        return value in self.far or self.gap(value) > least


def total(tallies: Sequence[Tally]) -> Tally:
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
    distinct, cells, dry_share = values.T.copy(), np.arange(values.shape[1]), (values == 0).mean(0)
    distinct.sort()
    distinct[:, 1:][distinct[:, 1:] == distinct[:, :-1]] = np.nan
    distinct.sort()
    count = np.isfinite(distinct).sum(1)
    # A few showers in a desert, or a few categories, show nothing of how far a series can go, except towards zero.
    is_varied, depth, up_to_zero = count >= 20, np.minimum(count // 4, 8), (distinct[:, :20] <= 0).sum(1)
    has_categories = (count >= up_to_zero + 5) & (np.isfinite(values).sum(0) >= 2 * count)
    first, last = np.where(is_varied, depth, up_to_zero * has_categories), count - 1 - depth * is_varied
    is_rain = is_varied & (dry_share > 0.1) & (up_to_zero <= 3)

    def is_near(value: np.ndarray, edge: np.ndarray, leads_on: np.ndarray) -> np.ndarray:
        near = (gap := np.abs(value - edge)) <= _FAR * (high - low)
        tail = ~near & leads_on & (gap <= _FAR_IF_SINGLE * (high - low)) & (value * edge > 0)
        near[tail] = (values[:, tail] == value[tail]).sum(0) == 1
        # The ends of a fraction are real, and so is a zero that fills most of a record.
        top = np.maximum(high, value)
        return near | (np.isin(value, (0, 1, 100)) & (low >= 0) & ((top <= 1) | (top == 100) | (dry_share > 0.5)))

    before = None
    for _ in range(17):
        places = np.clip([first - 1, first, last, last + 1], 0, count - 1)
        if before is not None and (places == before).all():
            break
        (below, low, high, above), before = distinct[cells, places], places
        is_below_dry = is_rain & (below < -1e-3 * high)  # Differences of totals round to just below zero.
        first = first - ((is_near(below, low, first > 1) | (~is_varied & (low < 0))) & ~is_below_dry)
        last = last + is_near(above, high, last < count - 2)
    return low, high


@np.errstate(all="ignore")
def tally(values: np.ndarray, is_code: Callable[[np.ndarray], np.ndarray]) -> tuple[Tally, np.ndarray]:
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
