"""Signs that a series was interpolated, or is a running total. NumPy only.

Values are raw and (step, member), with NaN where one is missing. Removing a seasonal cycle would hide both signs.
"""

import numpy as np

# An interpolated stretch ends in a kink, and climbs, by this many times the rounding error.
_CLEAR = 3
# Such stretches must fill this share of the record, and be this many times as frequent as chance makes them.
_LEAST_SHARE, _ABOVE_CHANCE = 0.03, 3
# They are sure if a difference of zero is this many times as frequent as any other.
_SURE = 5
# Fewer stretches, rises or resets than this can be a coincidence.
_ENOUGH = 10
# A series that lies at its least or greatest value for this share of the time has a state of rest.
_AT_REST = 0.1
# The share of a total's fall that its resets make up. A declared one may sum a flux that changes sign.
_AT_RESETS, _AT_DECLARED_RESETS = 0.99, 0.9
# With no resets, a total's rises vary by this much of their mean; by the second if its start is not in the record.
_UNSTEADY, _INTERMITTENT = 0.4, 2
# Packing into 16 bits lets a total fall by this share of its range.
_ROUNDING = 1e-4

HELD, HELD_UNEVENLY = "it repeats each value", "it repeats values"


def interpolation(values: np.ndarray, *, sure: bool = False) -> str | None:
    """How the series seems to have been interpolated, if it has. With `sure`, only if nothing else explains it.

    Between two samples an interpolant is a polynomial, so its differences of some order vanish to within rounding,
    and at the samples they do not. A series that is smooth by nature has no such kinks.
    """
    if np.isfinite(values).sum() < 3 * _ENOUGH:
        return None
    # Over longer steps a gentle slope stands clear of coarse rounding.
    strided = [_joined(values[::stride]) for stride in (1, 3, 9)]
    if (held := _held(strided[0])) and not (sure and held == HELD_UNEVENLY):
        return held
    # Whole °F stored in tenths of a °C are rounded more coarsely than their digits show.
    # The median gap between values would hide sparse filling, and one stray value would set the least.
    levels, counts = np.unique(values[np.isfinite(values)].astype(float), return_counts=True)
    spacing = float(np.quantile(np.diff(levels), 0.1)) if len(levels) > 1 and np.median(counts) > 1 else 0.0
    for order, shape in ((2, "straight lines"), (4, "cubic pieces")):
        if any(_has_pieces(series, order, spacing, sure) for series in strided):
            return f"it runs in {shape}"
    return None


def _joined(values: np.ndarray) -> np.ndarray:
    """The members end to end, with NaN between them."""
    return np.pad(values.astype(float), ((0, 1), (0, 0)), constant_values=np.nan).T.ravel()


def _has_pieces(series: np.ndarray, order: int, least_unit: float, sure: bool) -> bool:
    slopes = np.diff(series, order - 1)
    differences, sizes = np.abs(np.diff(slopes)), np.abs(series[order:])
    if (differences > 0).sum() < _ENOUGH:
        return False
    trend = np.nanmean(slopes) if order == 2 else 0
    # Significant digits round the largest values most. Single precision may lie behind a double, as in an area mean.
    of_largest = differences[sizes >= np.quantile(sizes[np.isfinite(sizes)], 0.75)]
    for unit in {
        max(least_unit, precision, *(_rounding_unit(part, 2**order * precision) for part in (differences, of_largest)))
        for precision in np.nanmax(np.abs(series)) * np.array([1e-14, 2e-7])
    }:
        error = (2 ** (order - 1) - 0.5) * unit
        steep = np.abs(slopes[1:]) > _CLEAR * error
        # However a series was rounded, a difference of one unit is about as common as none.
        bins, counts = np.unique(differences[steep & np.isfinite(differences)] // error, return_counts=True)
        if counts[bins == 0].sum() < max(_ENOUGH, sure * _SURE * counts[bins > 0].max(initial=0)):
            continue
        # Chance gives as many differences just above the rounding error as within it.
        pieces, by_chance = (
            _stretches(steep & (differences >= low) & (differences < low + error), differences, error, order - 1)
            for low in (0, error)
        )
        if _beats_chance(pieces, by_chance, slopes - trend, np.round(slopes / error)):
            return True
    return False


def _rounding_unit(differences: np.ndarray, noise: float) -> float:
    """The least difference if it recurs, or 0."""
    sizes = differences[differences > noise]
    return float(sizes.min()) if len(sizes) and (sizes < sizes.min() + noise).sum() > 1 else 0.0


def _held(series: np.ndarray) -> str | None:
    # In ranks the rounding unit is 1, however the values were rounded.
    present = np.isfinite(series)
    ranks = np.full_like(series, np.nan)
    ranks[present] = np.unique(series[present], return_inverse=True)[1]
    changes = np.diff(ranks)
    sizes, inside = np.abs(changes), ((ranks > 0) & (ranks < np.nanmax(ranks)))[1:]
    jumps, lengths = np.abs(np.diff(series))[sizes > 0], 1 + np.diff(np.cumsum(sizes == 0)[sizes > 0])
    # A slow series that is rounded repeats values too, but moves by one unit at a time.
    if np.nanmax(ranks) < _ENOUGH or len(jumps) < _ENOUGH or jumps.max() < 1.5 * jumps.min():
        return None
    # To a finer step: nearly every value is repeated about equally often, or for a multiple of that.
    usual = np.median(lengths)
    if usual >= 2 and np.mean(np.abs(lengths - usual * np.round(lengths / usual).clip(min=1)) <= usual / 10) > 0.9:
        return HELD
    # Rain rests at zero and ice at one, and snow lies unchanged between falls.
    if (present[1:] & ~inside).sum() > _AT_REST * present.sum():
        return None
    holds, by_chance = (_stretches(inside & (changes == change), sizes, 1, 1) for change in (0, 1))
    return HELD_UNEVENLY if _beats_chance(holds, by_chance, np.append(changes, 0), ranks) else None


def _stretches(flat: np.ndarray, differences: np.ndarray, error: float, reach: int) -> np.ndarray:
    """(start, stop) of the runs of `flat` that have a kink within `reach` of each end."""
    runs = np.flatnonzero(np.diff(flat, prepend=False, append=False)).reshape(-1, 2)
    kinks, near = np.pad(differences > 2 * _CLEAR * error, reach), np.arange(reach)
    return runs[kinks[runs[:, :1] + near].any(1) & kinks[runs[:, 1:] + reach + near].any(1)]


def _beats_chance(runs: np.ndarray, by_chance: np.ndarray, slopes: np.ndarray, levels: np.ndarray) -> bool:
    """Melting and draining are straight too, but they go one way, and often at one rate."""
    if len(runs) == 0:
        return False
    lengths, rising = runs[:, 1] - runs[:, 0], slopes[runs[:, 1]] > 0
    level = np.unique(levels[runs[:, 0] + 1], return_inverse=True)[1]
    lengths[level == np.bincount(level).argmax()] = 0
    both_ways = min(lengths.sum(), 4 * lengths[rising].sum(), 4 * lengths[~rising].sum())
    least = max(_LEAST_SHARE * np.isfinite(slopes).sum(), _ENOUGH + _ABOVE_CHANCE * np.diff(by_chance).sum())
    return bool(both_ways >= least)


def resets(values: np.ndarray, *, declared: bool, sure: bool = False) -> np.ndarray | None:
    """If the series is a running total, the steps at which it is seen to start again.

    A total moves away from zero by irregular amounts, and comes back only at once, when it is reset. An undeclared
    one is `sure` if it falls at no other time, and its cycle is too long to be the day's own.
    """
    present = values[np.isfinite(values)]
    if len(np.unique(present)) < _ENOUGH:
        return None
    # ECMWF counts evaporation as negative.
    values = np.abs(values.astype(float)) if declared else values.astype(float) * np.sign(present.sum())
    changes = np.diff(values, axis=0)
    rises = changes[changes > 0]
    if len(rises) < _ENOUGH or np.nanmin(values) < -0.01 * np.nanmax(values):
        return None
    falls = np.where(changes < 0, -changes, 0)
    if falls.sum() < (1 - _AT_RESETS) * rises.sum():
        # A smooth transient also never falls, but it seldom turns from speeding up to slowing down.
        turns = np.diff(np.sign(np.diff(rises))).nonzero()[0]
        is_exact = not falls.any() and len(turns) > max(2 * _ENOUGH, len(rises) / 2)
        # Nor does a walk with a strong drift, but its steps keep clear of zero.
        is_exact &= bool(np.nanstd(changes) > np.nanmean(changes) / 2)
        is_total = declared or (_grows_like_a_total(values, changes) and (is_exact or not sure))
        return np.array([], int) if is_total else None

    sizes = np.sort(falls[falls > 0])[::-1]
    share = _AT_DECLARED_RESETS if declared else _AT_RESETS
    is_reset = falls >= sizes[np.searchsorted(sizes.cumsum(), share * sizes.sum())]
    steps, n_resets = np.flatnonzero(is_reset.any(1)) + 1, is_reset.sum()
    period = int(np.gcd.reduce(np.diff(steps)))
    if period >= 2 and n_resets >= _ENOUGH:
        is_total = _restarts_each_cycle(values, steps[0], period)
    else:
        # Months and years are uneven, but long.
        is_total = bool((np.diff(steps) >= _ENOUGH).all() and len(rises) >= 3 * n_resets)
        is_total &= values[1:][is_reset].sum() < values[:-1][is_reset].sum() / 4
    if sure and not declared:
        others = (falls > _ROUNDING * np.nanmax(values)).any(1).nonzero()[0] + 1
        is_total &= period > 4 and not ((others - steps[0]) % period).any() if period > 1 else _to_zero(values, falls)
    # A clock also rises and starts again, but evenly.
    return steps if is_total and np.ptp(rises) > 0.05 * rises.mean() else None


def _to_zero(values: np.ndarray, falls: np.ndarray) -> bool:
    """Whether each fall leaves no more than one step can bring."""
    return bool((values[1:][falls > _ROUNDING * np.nanmax(values)] <= np.nanmax(np.diff(values, axis=0))).all())


def _restarts_each_cycle(values: np.ndarray, start: int, period: int) -> bool:
    last, first = values[(start - 1) % period : -1 : period], values[(start - 1) % period + 1 :: period]
    n_falls, ratio = (first < last).sum(), np.nanmean(first) / np.nanmean(last)
    # A lone spike falls back at once, where a total stays up.
    if ratio > 0.75 or (values > 0).sum() < 1.25 * n_falls:
        return False
    # A short cycle may be the day's own. Sunshine falls to nothing, warmth varies alike at all hours, and every night
    # is colder than its day.
    is_sum = ratio > 0.5 / period and np.nanvar(last) > 1.5 * np.nanvar(first)
    return bool(period > 4 or (is_sum and (period > 2 or n_falls < 0.9 * np.isfinite(first).sum())))


def _grows_like_a_total(values: np.ndarray, changes: np.ndarray) -> bool:
    """CO₂ never falls either, but it starts far from zero and rises steadily."""
    # Rounding to a unit u adds up to u² to the variance of the second differences.
    second = np.diff(changes, axis=0)
    variance = np.nansum(second**2) / max(1, np.isfinite(second).sum()) - changes[changes > 0].min() ** 2
    least = _UNSTEADY if np.nanmin(values) <= np.nanmax(changes) else _INTERMITTENT
    return bool(variance > (least * np.nanmean(changes)) ** 2)
