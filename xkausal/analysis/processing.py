"""Signs of the false links that no lagged test can remove: smoothing, interpolation and running totals. NumPy only.

Series are (time, member, EOF). The last two signs take raw (step, member) values, with NaN where one is missing, since
removing a seasonal cycle would hide them.
"""

import numpy as np
from scipy.signal import get_window, periodogram

from xkausal._sampling import Sampling

_FEWEST_TIMES = 48
_WIDTHS = (*range(2, 26), 30, 31, 36, 60, 61, 90, 91, 120, 121)
# A running mean is reported when its notches raise the log likelihood of the spectrum by this much.
_NOTCH_EVIDENCE, _EVIDENCE_PER_FREQUENCY = 4.5, 0.04
# Rounding and leakage fill the bottom of a notch.
_NOTCH_FLOORS = (0.003, 0.03, 0.1)
# The notches must have this share of the depth that the mean gives them.
_LEAST_DEPTH = 0.7
# How much more than noise the periodogram may scatter about a running mean's spectrum, and about any filter's.
_SCATTER, _LINES = 0.12, 1.3
# After two differences the spectrum of a natural series rises with frequency. A filtered one falls by this much.
_LOW_PASS_FALL = 25
# A series is smooth by nature if its differences of this order are this much burstier than its first.
_HIGH_ORDER, _BURSTIER = 10, 1.25
# Rounding may leave this share of a mean's changes unexplained by its source.
_EXACT, _MOST_COMPARED, _FEWEST_CHANGES = 0.005, 200, 5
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


def smoothing(series: np.ndarray, sampling: Sampling, raw: np.ndarray | None = None) -> float | None:
    """The width of the running mean that the leading EOF seems to be, or infinity for another low-pass filter.

    A smoothed series is noise whose spectrum has been multiplied by a filter's gain. Chaos has troughs and steep
    tails too, but its troughs are shallow or lie between peaks, and its tail comes in bursts. Those show best in `raw`,
    some cells with their seasonal cycle. Without a calendar, only running means are sought.
    """
    run = max(np.split(np.arange(sampling.n_times), np.flatnonzero(np.diff(sampling.steps) > 1) + 1), key=len)
    if len(run) < _FEWEST_TIMES:
        return None
    frequencies, powers = _spectrum(series[run, :, 0], None if sampling.slots is None else sampling.slots[run])
    power = np.log(powers.mean(1))
    flattened = power + 2 * np.log(np.sin(np.pi * frequencies))
    bands = [band.mean() for band in np.array_split(flattened, min(24, len(power) // 6))]
    is_steep = (np.maximum.accumulate(bands) - bands).max() > np.log(_LOW_PASS_FALL) + 1
    if is_steep and _comes_in_bursts(series[run, :, :1] if raw is None else raw):
        return None
    # Wide means have many narrow notches. Only many cosines tell those from the ripples that a long lag makes.
    for widths, n_cosines in ((_WIDTHS[:2], 3 + len(power) // 300), (_WIDTHS[2:], 4 + min(len(power) // 40, 12))):
        options = [(width, floor) for width in widths if width <= len(run) / 12 for floor in _NOTCH_FLOORS]
        of_width, floors = np.reshape(options, (-1, 2)).T[..., None]
        gains = np.log((np.sin(np.pi * of_width * frequencies) ** 2 + floors) / np.sin(np.pi * frequencies) ** 2)
        # Whittle's likelihood, for a smooth spectrum alone and times each running mean's gain.
        residuals = _detail(power - np.array([0 * power, *gains]), frequencies, n_cosines)
        misfit = len(power) * _log_sum_exp(residuals, 1)
        best = misfit.argmin()
        notches, scatter = residuals[0] - residuals[best], _excess_scatter(residuals[best], powers)
        if (
            misfit[0] - misfit[best] > _NOTCH_EVIDENCE + _EVIDENCE_PER_FREQUENCY * len(power)
            and residuals[0] @ notches > _LEAST_DEPTH * notches @ notches
            and scatter < _SCATTER + 1.5 / np.sqrt(len(power))
        ):
            return options[best - 1][0]
    return np.inf if is_steep and sampling.slots is not None and scatter < _LINES else None


def centred_mean_of(series: np.ndarray, sources: list[np.ndarray]) -> tuple[int, int] | None:
    """The place of the source that `series` is a centred mean of, in any units, and the width. NaN marks a gap.

    Such a mean changes by the value that enters its window less the one that leaves.
    """
    widths = np.array([1, *(width for width in _WIDTHS if width <= len(series) / 4)])
    inner = np.arange(widths[-1] // 2 + 1, len(series) - widths[-1] // 2)
    times = inner[np.isfinite(series[inner] - series[inner - 1])]
    times = times[:: 1 + len(times) // _MOST_COMPARED, None]
    changes = (series[times] - series[times - 1])[:, 0]
    for place, source in enumerate(sources if len(times) >= _FEWEST_TIMES / 2 else []):
        swaps = source[times + (widths - 1) // 2] - source[times - widths // 2 - 1]
        sizes, swaps = np.square(changes) @ np.isfinite(swaps), np.nan_to_num(swaps)
        misfit = 1 - np.square(changes @ swaps) / (sizes * np.square(swaps).sum(0)).clip(min=1e-300)
        best, second = np.argsort(misfit)[:2]
        # A wave fits many widths, and a few events fit by chance.
        is_spread = np.square(changes).sum() ** 2 > _FEWEST_CHANGES * np.power(changes, 4).sum()
        if widths[best] > 2 and is_spread and misfit[best] < _EXACT and misfit[second] > 10 * misfit[best] + _EXACT:
            return place, int(widths[best])
    return None


def _spectrum(values: np.ndarray, slots: np.ndarray | None) -> tuple[np.ndarray, np.ndarray]:
    """The frequencies, and the (frequency, member) periodogram of the changes, without the seasonal cycle."""
    changes, period = np.diff(values, axis=0), 1
    taper = get_window(("tukey", 0.4), len(changes))
    if slots is not None and len(slots) >= 3 * len(np.unique(slots)):
        # A seasonal cycle would leak into its neighbours. Removing it cuts notches at the harmonics of the year.
        # Its means are tapered too, or their error would stand above a steep spectrum as a comb.
        distinct, slots = np.unique(slots[1:], return_inverse=True)
        weights = np.bincount(slots, taper).clip(min=1e-300)
        means = np.column_stack([np.bincount(slots, taper * member) / weights for member in changes.T])
        changes, period = changes - means[slots], len(distinct)
    frequencies, powers = periodogram(changes, window=taper, axis=0)
    harmonics = frequencies * period
    kept = np.abs(harmonics - np.round(harmonics)) > 0.7 * harmonics[1]
    kept[:2] = kept[-1] = False
    return frequencies[kept], powers[kept].astype(float).clip(min=1e-300)


def _log_sum_exp(values: np.ndarray, axis: int) -> np.ndarray:
    """On arrays this small SciPy's is mostly overhead, which a graph would pay for each node."""
    largest = values.max(axis, keepdims=True)
    return np.log(np.exp(values - largest).sum(axis)) + largest.squeeze(axis)


def _excess_scatter(residuals: np.ndarray, powers: np.ndarray) -> float:
    """Log mean less mean log of each member's periodogram over its fit. For noise that is Euler's constant."""
    logs = residuals[:, None] + np.log(powers / powers.mean(1, keepdims=True))
    return float(np.median(_log_sum_exp(logs, 0) - logs.mean(0)) - np.log(len(logs)) - np.euler_gamma)


def _comes_in_bursts(values: np.ndarray) -> bool:
    """A smooth flow has its high frequencies at its sharpest turns. Filtered noise has them all the time."""

    def burstiness(cell: np.ndarray, order: int) -> float:
        differences = np.diff(cell, order, axis=0)
        sizes = np.sort(np.abs(differences[np.isfinite(differences)]))
        # The very largest are left out, since a filter makes some at the ends of the record.
        _, small, _, large, _ = np.split(sizes, (len(sizes) * np.array([0.2, 0.6, 0.8, 0.95])).astype(int))
        return large.mean() / small.mean() if small.any() and large.any() else np.nan

    def is_flow(cell: np.ndarray) -> bool:
        # Rain comes in bursts before any filter, and stays skewed after it. A flow's bursts can be far greater.
        low, middle, high = np.nanquantile(cell, [0.02, 0.5, 0.98])
        least = _BURSTIER if high - middle < 1.8 * (middle - low) else 4 * _BURSTIER
        return burstiness(cell, _HIGH_ORDER) > least * burstiness(cell, 1)

    return bool(np.mean([is_flow(cell) for cell in np.moveaxis(values, -1, 0)]) > 0.5)


def _detail(curves: np.ndarray, frequencies: np.ndarray, n_cosines: int) -> np.ndarray:
    """What is left of (curve, frequency) once the log spectrum of any short autoregression is taken out."""
    smooth = [np.cos(2 * np.pi * order * frequencies) for order in range(n_cosines)]
    basis = np.linalg.qr(np.column_stack([*smooth, np.log(frequencies), np.log(frequencies + 0.05)]))[0]
    return curves - curves @ basis @ basis.T


def same_step_share(cause: np.ndarray, effect: np.ndarray, given: list[np.ndarray], sampling: Sampling) -> float:
    """The share of the effect's one-step error that the cause's error in the same step explains, less chance."""
    pairs = sampling.pairs(1, 2)
    cause, effect, *given = (
        series[..., :3].reshape(-1, min(3, series.shape[-1])) for series in (cause, effect, *given)
    )
    past = [series[pairs.rows(-lag)] for series in (cause, effect, *given) for lag in (0, 1)]
    known = np.column_stack([np.ones(len(pairs)), *past, *(series[pairs.rows(1)] for series in given)])
    if len(pairs) < 2 * known.shape[1]:
        return 0.0

    def error(design: np.ndarray) -> float:
        targets = effect[pairs.rows(1)]
        residuals = targets - design @ np.linalg.lstsq(design, targets, rcond=None)[0]
        return float(np.square(residuals).sum()) / (len(design) - design.shape[1])

    without = error(known)
    return 1 - error(np.column_stack([known, cause[pairs.rows(1)]])) / without if without > 1e-12 else 0.0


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
