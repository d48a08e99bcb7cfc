"""Choose the surrogates that suit a record, and say when none can."""

from collections.abc import Mapping, Sequence

import numpy as np

from xkausal._constants import FEWEST_MEMBERS
from xkausal._sampling import Sampling

_MIN_CROSSINGS = 6
#: With fewer, no p-value reaches 0.05.
FEWEST_SURROGATES = 19


def _keeps_a_cycle(values: np.ndarray, sampling: Sampling) -> bool:
    """Whether the seasonal cycle is still a large part of a (time, member, EOF) series."""
    if sampling.slots is None or sampling.n_times < 3 * len(np.unique(sampling.slots)):
        return False
    seasons = sampling.seasons()
    cycle = np.stack([values[seasons == season].mean((0, 1)) for season in range(seasons.max() + 1)])
    return bool(cycle.var(0).sum() > 0.15 * values.var((0, 1)).sum())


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
    series: Mapping[int, np.ndarray], pairs: Sequence[tuple[int, int]], sampling: Sampling, n_years: int
) -> str:
    """The kind for these (cause, effect) pairs of (time, member, EOF) series.

    `n_years` is how many yearly rolls are of use. Too few can never give p ≤ 0.05. Seasonal variance needs none, since
    the statistic is studentised.
    """
    if all(map(_members_differ, series.values())):
        return "member"
    cyclic = {key for key, values in series.items() if _keeps_a_cycle(values, sampling)}
    return "year" if n_years >= FEWEST_SURROGATES and any(map(cyclic.issuperset, pairs)) else "shift"
