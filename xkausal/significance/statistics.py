"""From a null distribution to p-values, q-values and confidence intervals. NumPy only."""

import math

import numpy as np
from scipy.fft import dct
from scipy.special import stdtrit
from scipy.stats import false_discovery_control, median_abs_deviation, rankdata

from xkausal._checks import warn

_USUAL_RATE = 0.05
# The variance of the log of a null's scale, times the number of its values.
_SCALE_NOISE = 5.0
#: Neighbouring rolls are alike, so a null's large values come in runs. This many hold a whole run.
TAIL_LENGTH = 8
# The gains take the marginal model and the cause's terms as given. This allows for their uncertainty.
_FIT_ALLOWANCE = 1.1
# The same for the default estimator, whose taper alone raises a standard error by a factor of 1.11.
_TAPERED_ALLOWANCE = 1.15
_FEWEST_COSINES = 5


def _share_at_least(null: np.ndarray, observed: np.ndarray) -> np.ndarray:
    # A surrogate that ties with the observation, but for rounding, counts against it.
    count = (null >= observed[..., None, :] - 1e-9 * np.abs(observed[..., None, :])).sum(-2)
    return np.where(np.isfinite(observed), (1 + count) / (1 + null.shape[-2]), np.nan)


def p_values(observed: np.ndarray, null: np.ndarray) -> np.ndarray:
    """One-sided, from (..., shift) and (..., permutation, shift)."""
    return _share_at_least(null, observed)


def adjusted_p_values(observed: np.ndarray, null: np.ndarray) -> np.ndarray:
    """Against the null of the largest Δ over all shifts, each shift standardised so that none dominates."""
    pooled = np.concatenate([observed[..., None, :], null], axis=-2)
    # The observation is standardised with the surrogates, which keeps them exchangeable.
    scaled = (pooled - pooled.mean(-2, keepdims=True)) / np.maximum(pooled.std(-2, keepdims=True), 1e-300)
    adjusted = _share_at_least(scaled[..., 1:, :].max(-1, keepdims=True), scaled[..., 0, :])
    return np.maximum(adjusted, p_values(observed, null))


def false_discovery_rates(p: np.ndarray) -> np.ndarray:
    """Benjamini–Hochberg over the first axis. A missing p stays missing, and does not count."""
    q = np.full(p.shape, np.nan)
    for column in np.ndindex(p.shape[1:]):
        valid = np.flatnonzero(np.isfinite(p[:, *column]))
        q[valid, *column] = false_discovery_control(p[valid, *column])
    return q


def upper_tail(observed: np.ndarray, null: np.ndarray, unit: np.ndarray) -> np.ndarray:
    """What `pooled_p_values` needs of a test, (..., value, shift): the null's scale, then its largest values.

    The observed value is treated as one more of the null's, so that nothing here tells which it is.
    """
    values = np.sort(np.concatenate([observed[..., None, :], null], axis=-2), axis=-2)[..., ::-1, :]
    values = (values - np.median(values, axis=-2, keepdims=True)) / unit[..., None, :].clip(1e-300)
    scale = values[..., 1 : 2 + values.shape[-2] // 4, :].mean(-2, keepdims=True)
    return np.concatenate([scale.clip(1e-12), values[..., :TAIL_LENGTH, :]], axis=-2)


def share_alike(rolls: np.ndarray, margin: int) -> np.ndarray:
    """The share of the n (..., roll) values that merely repeat any one of them.

    It is 2 Σρ(j) / n, where ρ is their autocorrelation and 0 < j < `margin`.
    """
    centred = rolls - rolls.mean(-1, keepdims=True)
    sums = centred.cumsum(-1)
    following = sums[..., np.minimum(np.arange(sums.shape[-1]) + margin - 1, sums.shape[-1] - 1)] - sums
    return (2 * (centred * following).mean(-1) / np.square(centred).sum(-1).clip(1e-300)).clip(0)


def pooled_p_values(
    p: np.ndarray, tails: np.ndarray, n_permutations: int, what: str, alike: np.ndarray | float = 0
) -> np.ndarray:
    """Rank the (test, shift) p-values that lie at their floor again, among the standardised `upper_tail` of every test.

    With no link, an observed value has the distribution of a surrogate's. So over the tests these p-values hold,
    however the tests are correlated and whatever the shape of the tail.

    `alike` is each test's `share_alike`. The null leaves out the rolls next to the observed value, which would carry a
    true link. With no link, about half of those that repeat it would be larger, so they count against it.
    Without it, p-values come out too small if neighbouring rolls correlate by more than about 0.7.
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
        own, logs, shares = p[is_tested, column], np.log(tails[is_tested, 0, column]), alike[is_tested, column]
        # Each scale is noisy, so it is drawn towards the others as far as noise explains their differences.
        spread = median_abs_deviation(logs, scale="normal") ** 2
        scales = np.exp(logs * max(1 - _SCALE_NOISE * (1 / n_values + shares.mean()) / max(spread, 1e-12), 0))
        largest = tails[is_tested, 1:, column] / scales[:, None]
        ranks = rankdata(-largest, "max").reshape(largest.shape)[:, 0]
        ranked = np.where(own * n_values < 1.5, (ranks / n_values + shares / 2) / len(own), 1)
        pooled[is_tested, column] = np.minimum(ranked, own + shares / 2)
    return pooled


def _variance_per_gain(gain: np.ndarray, correction: np.ndarray, shift: int, level: float) -> tuple[float, float]:
    """b, such that a true gain D is estimated with a variance of b D; and the t quantile for this level."""
    n_times = len(gain)
    # The variance of a mean, from its slowest cosines. Errors at a shift overlap for that long.
    n_cosines = int(np.clip(min(0.8 * n_times ** (2 / 3), n_times / (3 * max(shift, 1))), min(4, n_times - 1), None))
    variance = np.square(dct(gain, norm="ortho")[1 : 1 + n_cosines]).mean() / n_times
    return variance / max(correction.mean(), 1e-300), stdtrit(n_cosines, (1 + level) / 2)


def shrunk_interval(
    gain: np.ndarray,
    correction: np.ndarray,
    shift: int,
    level: float,
    rolls: np.ndarray,
    unshrunk: float,
    spread: float,
) -> np.ndarray:
    """The values D that the default estimator's Δ does not rule out: |Δ − D|² ≤ chance² + t² b D.

    For the lower bound, chance is the quantile of the `rolls`, so that the bound is above zero just when Δ is
    significant. For the upper one, Δ is `unshrunk` and chance goes with its `spread`: shrinkage may hide a link.
    """
    slope, quantile = _variance_per_gain(gain, correction, shift, level)
    measure, half = gain.mean(), (_TAPERED_ALLOWANCE * quantile) ** 2 * slope / 2

    def reach(centre: float, chance: float, side: int) -> float:
        return centre + half + side * math.sqrt(half**2 + 2 * half * max(centre, 0) + chance**2)

    chance = float(np.quantile(rolls, (1 + level) / 2))
    low = reach(measure, chance, -1) if measure > abs(chance) else measure - abs(chance)
    return np.array([low, reach(max(unshrunk, measure, 0), quantile * spread, 1)])


def confidence_interval(gain: np.ndarray, correction: np.ndarray, shift: int, level: float) -> np.ndarray:
    """Bounds for a held-out Δ, from each time's gain 2 c e − c² and squared correction c².

    Δ is the square of a regression coefficient, so its root is close to normal and Δ is not. The root's standard
    error is the gain's over 2 rms(c), which holds however far c was shrunk.
    """
    slope, quantile = _variance_per_gain(gain, correction, shift, level)
    error = _FIT_ALLOWANCE * math.sqrt(slope / 4)
    margin, measure = quantile * error, gain.mean()
    low = math.sqrt(max(measure, 0)) - margin
    # A held-out Δ has paid for the noise in the coefficient and in its shrinkage, which the true one has not.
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
