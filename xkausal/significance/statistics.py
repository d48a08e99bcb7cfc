"""From a null distribution to p-values and q-values. NumPy only."""

import numpy as np
from scipy.stats import false_discovery_control, median_abs_deviation, rankdata

from xkausal._checks import warn

_USUAL_RATE = 0.05
# The variance of the log of a null's scale, times the number of its values.
_SCALE_NOISE = 5.0
#: Neighbouring rolls are alike, so a null's large values come in runs. This many hold a whole run.
TAIL_LENGTH = 8


def p_values(observed: np.ndarray, null: np.ndarray) -> np.ndarray:
    """One-sided, from (..., shift) and (..., permutation, shift)."""
    # A surrogate that ties with the observation, but for rounding, counts against it.
    count = (null >= observed[..., None, :] - 1e-9 * np.abs(observed[..., None, :])).sum(-2)
    return np.where(np.isfinite(observed), (1 + count) / (1 + null.shape[-2]), np.nan)


def adjusted_p_values(observed: np.ndarray, null: np.ndarray) -> np.ndarray:
    """Against the null of the largest Δ over all shifts, each shift standardised so that none dominates."""
    pooled = np.concatenate([observed[..., None, :], null], axis=-2)
    # The observation is standardised with the surrogates, which keeps them exchangeable.
    scaled = (pooled - pooled.mean(-2, keepdims=True)) / np.maximum(pooled.std(-2, keepdims=True), 1e-300)
    adjusted = p_values(scaled[..., 0, :], scaled[..., 1:, :].max(-1, keepdims=True))
    return np.maximum(adjusted, p_values(observed, null))


def false_discovery_rates(p: np.ndarray) -> np.ndarray:
    """Benjamini–Hochberg over the first axis. A missing p stays missing, and does not count."""
    q = np.full(p.shape, np.nan)
    for column in np.ndindex(p.shape[1:]):
        valid = np.flatnonzero(np.isfinite(p[:, *column]))
        q[valid, *column] = false_discovery_control(p[valid, *column])
    return q


def upper_tail(observed: np.ndarray, null: np.ndarray, unit: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """What `pooled_p_values` needs of a test: the null's scale, and its largest values as (..., rank, shift).

    The observed value is treated as one more of the null's, so that nothing here tells which it is.
    """
    values = np.sort(np.concatenate([observed[..., None, :], null], axis=-2), axis=-2)[..., ::-1, :]
    values = (values - np.median(values, axis=-2, keepdims=True)) / unit[..., None, :].clip(1e-300)
    scale = values[..., 1 : 2 + values.shape[-2] // 4, :].mean(-2)
    return scale.clip(1e-12), values[..., :TAIL_LENGTH, :]


def share_alike(rolls: np.ndarray, margin: int) -> np.ndarray:
    """The share of the n (..., roll) values that merely repeat any one of them.

    It is 2 Σρ(j) / n, where ρ is their autocorrelation and 0 < j < `margin`.
    """
    centred = rolls - rolls.mean(-1, keepdims=True)
    sums = centred.cumsum(-1)
    following = sums[..., np.minimum(np.arange(sums.shape[-1]) + margin - 1, sums.shape[-1] - 1)] - sums
    return (2 * (centred * following).mean(-1) / np.square(centred).sum(-1).clip(1e-300)).clip(0)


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
        own, logs, shares = p[is_tested, column], np.log(null_scales[is_tested, column]), alike[is_tested, column]
        # Each scale is noisy, so it is drawn towards the others as far as noise explains their differences.
        spread = median_abs_deviation(logs, scale="normal") ** 2
        scales = np.exp(logs * max(1 - _SCALE_NOISE * (1 / n_values + shares.mean()) / max(spread, 1e-12), 0))
        largest = tails[is_tested, :, column] / scales[:, None]
        ranks = rankdata(-largest, "max").reshape(largest.shape)[:, 0]
        ranked = np.where(own * n_values < 1.5, (ranks / n_values + shares / 2) / len(own), 1)
        pooled[is_tested, column] = np.minimum(ranked, own + shares / 2)
    return pooled
