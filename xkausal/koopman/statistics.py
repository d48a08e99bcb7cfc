"""p-values, q-values, confidence intervals and standard errors. NumPy only."""

import math

import numpy as np
from scipy.fft import dct
from scipy.special import stdtrit
from scipy.stats import false_discovery_control, median_abs_deviation

from xkausal._checks import warn
from xkausal._constants import MARGIN

_USUAL_RATE = 0.05
# The variance of the log of a null's scale, times the number of its values.
_SCALE_NOISE = 5.0
#: Neighbouring rolls are alike, so a null's large values come in runs. This many hold a whole run.
TAIL_LENGTH = 8
# The gains take the marginal model and the cause's terms as given. This allows for their uncertainty.
_FIT_ALLOWANCE = 1.1
_FEWEST_COSINES = 5


def rolls_in_margin(n_rolls: int) -> int:
    """How many of these evenly spaced rolls would fit into the margin on each side of the record's own timing."""
    return round((n_rolls - 1) / (MARGIN - 2))


def count_alike(null: np.ndarray, are_rolls: bool) -> np.ndarray:
    """How many of the rolls that a (..., roll, shift) null leaves out would exceed the observed value by chance.

    The rolls next to the observed value are left out, since they would carry a true link. With no link, Σρ(j) of them
    on each side merely repeat it, and half of those would be larger. ρ is the null's autocorrelation, and j runs over
    the grid steps within the margin. Without this, p is too small if neighbouring rolls correlate by more than 0.7.
    """
    margin = rolls_in_margin(null.shape[-2])
    if not are_rolls or margin < 2:
        return np.zeros_like(null[..., 0, :])
    rolls = np.ascontiguousarray(null.swapaxes(-1, -2))
    rolls = rolls - rolls.mean(-1, keepdims=True)
    sums = rolls.cumsum(-1)

    def dot(first: np.ndarray, second: np.ndarray) -> np.ndarray:
        return np.einsum("...i,...i->...", first, second)

    # Each roll times the sum of those that follow it within the margin. The last of the `sums` is zero.
    products = dot(rolls[..., : 1 - margin], sums[..., margin - 1 :]) - dot(rolls, sums)
    # Equal values leave rounding error, which is no correlation.
    return (products / (dot(rolls, rolls) + 1e-18 * np.square(null[..., 0, :]) + 1e-300)).clip(0, margin - 1)


def p_values(observed: np.ndarray, null: np.ndarray, are_rolls: bool = False) -> np.ndarray:
    """One-sided, from (..., shift) and (..., permutation, shift). Rolls in order of offset add their `count_alike`."""
    # A surrogate that ties with the observation, but for rounding, counts against it.
    count = (null >= observed[..., None, :] - 1e-9 * np.abs(observed[..., None, :])).sum(-2)
    p = (1 + count + count_alike(null, are_rolls)) / (1 + null.shape[-2])
    return np.where(np.isfinite(observed), p.clip(max=1), np.nan)


def critical_value(rolls: np.ndarray, level: float) -> float:
    """What a statistic must exceed for p ≤ `level`, or for the smallest p that these rolls can give."""
    n_larger = level * (1 + len(rolls)) - 1 - count_alike(rolls[:, None], True).item()
    return float(np.sort(rolls)[-1 - max(int(n_larger + 1e-9), 0)])


def adjusted_p_values(observed: np.ndarray, null: np.ndarray, are_rolls: bool = False) -> np.ndarray:
    """Against the null of the largest statistic over all shifts, each shift standardised so that none dominates."""
    pooled = np.concatenate([observed[..., None, :], null], axis=-2)
    # The observation is standardised with the surrogates, which keeps them exchangeable.
    scaled = (pooled - pooled.mean(-2, keepdims=True)) / np.maximum(pooled.std(-2, keepdims=True), 1e-300)
    adjusted = p_values(scaled[..., 0, :], scaled[..., 1:, :].max(-1, keepdims=True), are_rolls)
    return np.maximum(adjusted, p_values(observed, null, are_rolls))


def false_discovery_rates(p: np.ndarray) -> np.ndarray:
    """Benjamini–Hochberg over the first axis. A missing p stays missing, and does not count."""
    q = np.full(p.shape, np.nan)
    for column in np.ndindex(p.shape[1:]):
        valid = np.flatnonzero(np.isfinite(p[:, *column]))
        q[valid, *column] = false_discovery_control(p[valid, *column])
    return q


def nested_discovery_rates(p: np.ndarray, families: np.ndarray) -> np.ndarray:
    """q that holds over the tests, and also over their `families`, of which each is found with any of its tests.

    A true link passes at many shifts. Over the tests alone, each of those would pay for a false link elsewhere.
    """
    q, valid = np.full(len(p), np.nan), np.flatnonzero(np.isfinite(p))
    order = valid[np.lexsort((p[valid], families[valid]))]
    _, starts, places, sizes = np.unique(families[order], return_index=True, return_inverse=True, return_counts=True)
    if len(order):
        simes = np.minimum.reduceat(p[order] * sizes[places] / (1 + np.arange(len(order)) - starts[places]), starts)
        q[order] = np.maximum(false_discovery_control(p[order]), false_discovery_control(simes)[places])
    return q


def upper_tail(observed: np.ndarray, null: np.ndarray, unit: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """What `pooled_p_values` needs of a test: the null's scale, and its largest values as (..., rank, shift).

    The observed value is treated as one more of the null's, so that nothing here tells which it is.
    """
    values = np.sort(np.concatenate([observed[..., None, :], null], axis=-2), axis=-2)[..., ::-1, :]
    n_values = values.shape[-2]
    median = values[..., [(n_values - 1) // 2, n_values // 2], :].mean(-2, keepdims=True)
    values = (values[..., : max(TAIL_LENGTH, 2 + n_values // 4), :] - median) / unit[..., None, :].clip(1e-300)
    scale = values[..., 1 : 2 + n_values // 4, :].mean(-2)
    return scale.clip(1e-12), values[..., :TAIL_LENGTH, :]


def pooled_p_values(
    p: np.ndarray,
    null_scales: np.ndarray,
    tails: np.ndarray,
    n_permutations: int,
    what: str,
    alike: np.ndarray | float = 0,
) -> np.ndarray:
    """Rank the (test, shift) p-values that lie at their floor again, among the standardised `upper_tail` of every test.

    With no link, an observed value has the distribution of a surrogate's. So over the tests these p-values hold,
    however the tests are correlated and whatever the shape of the tail.

    `alike` is each test's `count_alike`, which its p already holds. It raises the floor, and the new rank too.
    """
    n_values = 1 + n_permutations
    if 1 / n_values >= _USUAL_RATE:
        warn(
            f"With {n_permutations} permutations no q-value is below {1 / n_values:.3g}: too few permutations for "
            f"{len(p):,} {what}. Raise n_permutations."
        )
    pooled, alike = p.copy(), np.broadcast_to(alike, p.shape)
    for column, is_tested in enumerate(np.isfinite(p).T):
        if not is_tested.any():
            continue
        own, logs, extra = p[is_tested, column], np.log(null_scales[is_tested, column]), alike[is_tested, column]
        # Each scale is noisy, so it is drawn towards the others as far as noise explains their differences.
        spread = median_abs_deviation(logs, scale="normal") ** 2
        scales = np.exp(logs * max(1 - _SCALE_NOISE * (1 + 2 * extra.mean()) / n_values / max(spread, 1e-12), 0))
        largest = tails[is_tested, :, column] / scales[:, None]
        ranks = largest.size - np.searchsorted(np.sort(largest, axis=None), largest[:, 0])
        ranked = np.where(own * n_values - extra < 1.5, (ranks + extra) / n_values / len(own), 1)
        pooled[is_tested, column] = np.minimum(ranked, own)
    return pooled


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
