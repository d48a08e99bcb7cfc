"""Signs of the false links that no lagged test can remove. Series are (time, member, EOF). NumPy only."""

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
