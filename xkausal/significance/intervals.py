"""Confidence intervals for Δ, and standard errors for a response. NumPy only."""

import math

import numpy as np
from scipy.fft import dct
from scipy.special import stdtrit

from xkausal.significance.statistics import critical_value

# The gains take the marginal model and the cause's terms as given. This allows for their uncertainty.
_FIT_ALLOWANCE = 1.1
_FEWEST_COSINES = 5


def _variance_per_gain(gain: np.ndarray, correction: np.ndarray, shift: int, level: float) -> tuple[float, float]:
    """b, such that a true gain D is estimated with a variance of b D; and the t quantile for this level."""
    n_times = len(gain)
    # The variance of a mean, from its slowest cosines. Errors at a shift overlap for that long.
    n_cosines = int(np.clip(min(0.8 * n_times ** (2 / 3), n_times / (3 * max(shift, 1))), min(4, n_times - 1), None))
    variance = np.square(dct(gain, norm="ortho")[1 : 1 + n_cosines]).mean() / n_times
    return variance / max(correction.mean(), 1e-300), stdtrit(n_cosines, (1 + level) / 2)


def regression_interval(
    gain: np.ndarray,
    correction: np.ndarray,
    shift: int,
    level: float,
    statistic: float,
    rolls: np.ndarray,
    unshrunk: float,
    spread: float,
) -> np.ndarray:
    """The values D that the regression's `statistic` S does not rule out: (S − D)² ≤ chance² + t² b D.

    For the lower bound, chance is the test's critical value, so that the bound is above zero just when Δ is and
    p ≤ 1 − level. For the upper one, S is `unshrunk` and chance goes with its `spread`. Each widens to take in Δ.
    """
    slope, quantile = _variance_per_gain(gain, correction, shift, level)
    measure, half = gain.mean(), (_FIT_ALLOWANCE * quantile) ** 2 * slope / 2

    def reach(centre: float, chance: float, side: int) -> float:
        return centre + half + side * math.sqrt(half**2 + 2 * half * centre + chance**2)

    critical, least = max(critical_value(rolls, 1 - level), 0), min(statistic, measure)
    low = (
        reach(statistic, critical, -1) * least / statistic
        if statistic > critical and least > 0
        else min(measure - spread, 0)
    )
    return np.array([low, reach(max(unshrunk, measure, 0), quantile * spread, 1)])


def confidence_interval(gain: np.ndarray, correction: np.ndarray, shift: int, level: float) -> np.ndarray:
    """Bounds for the paper's Δ, from each time's gain 2 c e − c² and squared correction c².

    Δ is the square of a regression coefficient, so its root is close to normal and Δ is not. The root's standard
    error is the gain's over 2 rms(c), which holds however far c was shrunk.
    """
    slope, quantile = _variance_per_gain(gain, correction, shift, level)
    error = _FIT_ALLOWANCE * math.sqrt(slope / 4)
    margin, measure = quantile * error, gain.mean()
    low = math.sqrt(max(measure, 0)) - margin
    # The upper bound also allows for a gain that noise in the coefficient has hidden.
    high = math.sqrt(max(measure, 0) + 2 * error**2) + margin
    return np.array([low * abs(low) + min(measure, 0), high**2])


def robust_covariance(
    scores: np.ndarray, shifts: np.ndarray | None, n_spare: np.ndarray, n_independent: int
) -> tuple[np.ndarray, np.ndarray]:
    """The covariance of sums of (..., shift, feature, member, time) scores, and its degrees of freedom, (..., shift).

    With `shifts` the scores may be correlated in time, and only the cosines over which their spectrum is flat count.
    """
    n_times, dof, scale = scores.shape[-1], np.broadcast_to(n_spare, scores.shape[:-3]), np.ones(())
    if shifts is not None:
        axes = (-3, -2, -1)
        memory = np.abs((scores[..., 1:] * scores[..., :-1]).sum(axes)) / np.square(scores).sum(axes).clip(1e-300)
        # An AR(1) spectrum falls by a tenth, on average, over this many cosines.
        flat = 0.55 / np.pi * n_times * (1 - memory) / np.sqrt(memory.clip(1e-3))
        highest = np.nan_to_num(np.minimum(flat, n_spare / n_independent / np.maximum(shifts, 2)))
        highest = highest.clip(math.ceil(_FEWEST_COSINES / n_independent) - 1, n_times - 1).astype(int)
        # Each member's mean counts too, less the one degree of freedom of their common mean.
        dof = (highest + 1) * n_independent - 1
        kept = (np.arange(n_times) <= highest[..., None])[..., None, None, :]
        scores = dct(scores - scores.mean((-2, -1), keepdims=True), norm="ortho") * kept
        scale = n_times * n_independent / dof
    rows = scores.reshape(*scores.shape[:-2], -1)
    return rows @ rows.swapaxes(-1, -2) * scale[..., None, None], dof
