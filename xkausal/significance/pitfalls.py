"""Signs of the false links that no lagged test can remove. Series are (time, member, EOF). NumPy only."""

import numpy as np
from scipy.signal import periodogram
from scipy.special import logsumexp

from xkausal._sampling import Sampling

_FEWEST_TIMES = 48
_WIDTHS = (*range(2, 26), 30, 31, 36, 60, 61, 90, 91, 120, 121)
# A running mean is reported when its notches raise the log likelihood of the spectrum by this much.
_NOTCH_EVIDENCE, _EVIDENCE_PER_FREQUENCY = 4.5, 0.04
# Rounding and leakage fill the bottom of a notch.
_NOTCH_FLOORS = (0.003, 0.03, 0.1)
# After two differences the spectrum of a natural series rises with frequency. A filtered one falls by this much.
_LOW_PASS_FALL = 25


def smoothing(series: np.ndarray, sampling: Sampling) -> str | None:
    """How the leading EOF seems to have been smoothed in time, if it has.

    A model's output without a calendar may well be smooth by nature, so only running means are sought in it.
    """
    run = max(np.split(np.arange(sampling.n_times), np.flatnonzero(np.diff(sampling.steps) > 1) + 1), key=len)
    if len(run) < _FEWEST_TIMES:
        return None
    changes, period = np.diff(series[run, :, 0], axis=0), 1
    if sampling.slots is not None and len(run) >= 3 * len(np.unique(sampling.slots)):
        # A seasonal cycle would leak into its neighbours. Removing it cuts notches at the harmonics of the year.
        distinct, slots = np.unique(sampling.slots[run[1:]], return_inverse=True)
        means = np.column_stack([np.bincount(slots, member) / np.bincount(slots) for member in changes.T])
        changes, period = changes - means[slots], len(distinct)
    frequencies, power = periodogram(changes, window=("tukey", 0.4), axis=0)
    harmonics = frequencies * period
    kept = np.abs(harmonics - np.round(harmonics)) > 0.7 * harmonics[1]
    kept[:2] = kept[-1] = False
    frequencies, power = frequencies[kept], np.log(power[kept].mean(1).clip(min=1e-300))
    # Wide means have many narrow notches. Only many cosines tell those from the ripples that a long lag makes.
    for widths, n_cosines in ((_WIDTHS[:2], 3 + len(power) // 300), (_WIDTHS[2:], 4 + min(len(power) // 40, 12))):
        options = [(width, floor) for width in widths if width <= len(run) / 12 for floor in _NOTCH_FLOORS]
        gains = [
            np.log((np.sin(np.pi * w * frequencies) ** 2 + floor) / np.sin(np.pi * frequencies) ** 2)
            for w, floor in options
        ]
        # Whittle's likelihood, for a smooth spectrum alone and times each running mean's gain.
        misfit = len(power) * logsumexp(_detail(power - np.array([0 * power, *gains]), frequencies, n_cosines), axis=1)
        if misfit[0] - misfit.min() > _NOTCH_EVIDENCE + _EVIDENCE_PER_FREQUENCY * len(power):
            return f"a running mean of {options[misfit.argmin() - 1][0]} steps"
    if sampling.slots is None:
        return None
    flattened = power + 2 * np.log(np.sin(np.pi * frequencies))
    bands = [band.mean() for band in np.array_split(flattened, min(24, len(power) // 6))]
    return "low-pass filtered" if (np.maximum.accumulate(bands) - bands).max() > np.log(_LOW_PASS_FALL) + 1 else None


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
