"""How alike the members of an ensemble are. NumPy only."""

import numpy as np
from scipy.special import chdtri, fdtri

from xkausal._sampling import Sampling

# The members' own terms must pass this level, and explain this many times what chance does.
_LEVEL, _OVER_CHANCE = 0.001, 2.0
# Removing a mean, or a line, lowers the persistence of T steps by up to this much over T (Levin, Lin and Chu 2002).
_LOST_PERSISTENCE = (3.0, 7.5)
_MEMORY_LEVEL, _MEMORY_BLOCKS, _CYCLE_LEVEL = 0.05, 6, 0.01


def independent_members(values: np.ndarray) -> int:
    """How many unrelated members hold as much as these J do: J / (1 + (J − 1) r²).

    r is the mean correlation between members' changes from step to step. It is averaged before it is squared,
    since any two short members correlate by chance.
    """
    changes, n_members = np.diff(values, axis=0), values.shape[1]
    if n_members == 1 or not changes.any():
        return 1
    # (J − 1) r, since the variance of a sum of J members is 1 + (J − 1) r times the sum of their variances.
    shared = np.square(changes.sum(1)).sum() / np.square(changes).sum() - 1
    return round(n_members / (1 + shared**2 / (n_members - 1)))


def differ_in_memory(values: np.ndarray, present: np.ndarray) -> bool:
    """Whether the members of (time, member, EOF) values differ in that, by more than the parts of each member do.

    Memory shows in how the changes grow with their span. Unlike a slow series itself, they soon forget each other.
    """
    series = [own[kept] for own, kept in zip(values.swapaxes(0, 1), present.T, strict=True)]
    parts = [np.array_split(own, _MEMORY_BLOCKS) for own in series]
    for spans in ((1, 3), (3, 9)):
        if min(map(len, series)) < 2 * spans[1] * _MEMORY_BLOCKS:
            break
        sizes = [[[np.square(part[n:] - part[:-n]).mean() for n in spans] for part in own] for own in parts]
        logs = np.log(np.clip(sizes, 1e-300, None)) @ [1, -1]
        logs -= logs.mean(0)
        critical = fdtri(len(logs) - 1, (len(logs) - 1) * (_MEMORY_BLOCKS - 1), 1 - _MEMORY_LEVEL / 2)
        if _MEMORY_BLOCKS * logs.mean(1).var() > critical * logs.var(1, ddof=1).mean():
            return True
    return False


def differ_in_cycle(series: np.ndarray, phases: np.ndarray) -> bool:
    """Whether the members of any (time, member, series) differ more at a harmonic of `phases` than beside it."""
    apart, n_free = series - series.mean(1, keepdims=True), 2 * (series.shape[1] - 1)
    sides = np.outer([0, -1, 1], np.arange(len(series)) * 2 * np.pi / len(series))
    waves = np.exp(1j * (np.vstack([phases, 2 * phases])[:, None] + sides))
    own, lower, higher = np.square(abs(np.tensordot(waves, apart - apart.mean(0), 1))).sum(2).swapaxes(0, 1)
    return bool((own > fdtri(n_free, 2 * n_free, 1 - _CYCLE_LEVEL) * (lower + higher) / 2).any())


def differ_in_level(series: np.ndarray, sampling: Sampling, *, or_trend: bool) -> bool:
    """Whether the members of any of the (time, member, series) have means of their own, or also trends.

    A short member's mean is mostly internal variability. So they must differ by more than an autoregression within the
    members explains, both of the series alone and of all together.
    """
    alone = [_beyond_memory(one, sampling, or_trend) for one in np.split(series, series.shape[-1], axis=-1)]
    return bool((np.concatenate(alone) & _beyond_memory(series, sampling, or_trend)).any())


def _beyond_memory(series: np.ndarray, sampling: Sampling, or_trend: bool) -> np.ndarray:
    pairs, (_, n_members, n_series) = sampling.pairs(0, 3), series.shape
    if len(pairs.times) < 4 or len(pairs) < 8 * n_series:
        return np.zeros(n_series, dtype=bool)
    slow = np.linalg.qr(np.vander(sampling.steps[pairs.times].astype(float), 1 + or_trend, increasing=True))[0]
    critical = max(_OVER_CHANCE, chdtri(n_members - 1, _LEVEL) / (n_members - 1))
    apart = series - series.mean(1, keepdims=True)
    lagged = np.concatenate([apart[pairs.times - lag] for lag in range(3)], axis=-1)
    own = np.tensordot(slow.T, lagged, 1)
    present, past = np.split((lagged - np.tensordot(slow, own, 1)).reshape(len(pairs), -1), [n_series], axis=1)
    slopes = np.linalg.lstsq(past, present, rcond=None)[0]
    noise = np.square(present - past @ slopes).sum(0) / (len(slow) - slow.shape[1])
    # Each mode of the autoregression is taken to be as persistent as so short a record allows.
    roots, modes = np.linalg.eig(slopes[:n_series] + slopes[n_series:])
    decay = (1 - roots) * (1 - _LOST_PERSISTENCE[or_trend] / len(slow) / np.abs(1 - roots).clip(1e-9)).clip(0)
    innovations = (own[..., :n_series] @ (modes * decay) @ np.linalg.pinv(modes)).real
    return (np.square(innovations).sum(1).max(0) > critical * noise) & (noise > 0)
