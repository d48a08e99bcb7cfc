"""From a null distribution to p-values and q-values. NumPy only."""

import numpy as np
from scipy.stats import false_discovery_control, median_abs_deviation

from xkausal._checks import warn
from xkausal._constants import MARGIN

_USUAL_RATE = 0.05
# The variance of the log of a null's scale, times the number of its values.
_SCALE_NOISE = 5.0
#: Neighbouring rolls are alike, so a null's large values come in runs. This many hold a whole run.
TAIL_LENGTH = 8


def count_alike(null: np.ndarray, are_rolls: bool) -> np.ndarray:
    """How many of the rolls that a (..., roll, shift) null leaves out would exceed the observed value by chance.

    The rolls next to the observed value are left out, since they would carry a true link. With no link, Σρ(j) of them
    on each side merely repeat it, and half of those would be larger. ρ is the null's autocorrelation, and j runs over
    the grid steps within the margin. Without this, p is too small if neighbouring rolls correlate by more than 0.7.
    """
    margin = round((null.shape[-2] - 1) / (MARGIN - 2))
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
