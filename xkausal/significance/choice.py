"""Choose the surrogates that suit a record, and say when none can."""

import math
from collections.abc import Mapping, Sequence

import numpy as np
from scipy.linalg import circulant

from xkausal._constants import FEWEST_MEMBERS
from xkausal._sampling import Sampling

# By what factor plain shifts may understate the null's variance: up to the first they stand as they are,
# up to the second they are rescaled by season, and beyond it only whole years will do.
_MILD_INFLATION, _STRONG_INFLATION = 1.08, 1.5
_MIN_CROSSINGS = 6
#: With fewer, no p-value reaches 0.05.
FEWEST_SURROGATES = 19


def _seasonal_inflation(
    series: Mapping[int, np.ndarray], pairs: Sequence[tuple[int, int]], sampling: Sampling
) -> float:
    """How far, at most, a seasonal cycle that a pair of (time, member, EOF) series shares widens the null."""
    if sampling.slots is None or sampling.n_times < 3 * len(np.unique(sampling.slots)):
        return 1.0
    seasons = sampling.seasons()

    def by_season(values: np.ndarray) -> np.ndarray:
        return np.stack([values[seasons == season].mean((0, 1)) for season in range(seasons.max() + 1)])

    def variance_cycle(values: np.ndarray) -> np.ndarray:
        variance = by_season(values**2).sum(-1)
        return variance / variance.mean()

    cyclic = {key for key, values in series.items() if by_season(values).var(0).sum() > 0.15 * values.var((0, 1)).sum()}
    if any(map(cyclic.issuperset, pairs)):
        return math.inf
    # The null variance of a lagged product goes with the product of the two variances, at any lag.
    own = {key: variance_cycle(values) for key, values in series.items()}
    of_changes = {key: variance_cycle(np.diff(values, axis=0, prepend=values[:1])) for key, values in series.items()}
    at_any_lag = {key: circulant(cycle).T / len(cycle) for key, cycle in own.items()}
    return max(
        float((at_any_lag[cause] @ other[effect]).max()) for cause, effect in pairs for other in (own, of_changes)
    )


def _members_differ(values: np.ndarray) -> bool:
    """Members of a reanalysis are near copies, and swapping them would change nothing."""
    return values.shape[1] >= FEWEST_MEMBERS and values.var(1).mean() > 0.1 * values.var((0, 1)).mean()


def drifts(values: np.ndarray, sampling: Sampling) -> bool:
    """Whether a series is mostly one slow curve, or swings past its mean too seldom to have a distribution."""
    if np.count_nonzero(np.diff(values[..., 0] > 0, axis=0)) < _MIN_CROSSINGS * values.shape[1]:
        return True
    cubic = np.linalg.qr(np.vander(sampling.steps / sampling.steps.max(), 4))[0]
    return bool(np.square(cubic.T @ values.mean(1)).sum() > 0.75 * np.square(values).mean(1).sum())


def choose_surrogates(
    kind: str,
    series: Mapping[int, np.ndarray],
    pairs: Sequence[tuple[int, int]],
    sampling: Sampling,
    n_years: float,
    is_studentised: bool,
) -> tuple[str, bool]:
    """The kind for these (cause, effect) pairs of (time, member, EOF) series, and whether seasons stay in place.

    `n_years` is how many yearly rolls are of use. Too few can never give p ≤ 0.05. A studentised statistic
    allows for seasonal variance by itself.
    """
    inflation = _seasonal_inflation(series, pairs, sampling)
    if kind == "auto" and all(map(_members_differ, series.values())):
        kind = "member"
    elif kind == "auto":
        needs_years = inflation == math.inf if is_studentised else inflation > _STRONG_INFLATION
        kind = "year" if needs_years and n_years >= FEWEST_SURROGATES else "shift"
    return kind, kind == "shift" and not is_studentised and inflation > _MILD_INFLATION
