"""Δ itself: its bias and intervals where it is known."""

import functools
import zlib
from collections.abc import Sequence
from concurrent.futures import Executor
from functools import partial

import numpy as np
import xarray as xr

import xkausal
from benchmarks import cases, linear_systems
from benchmarks.common import run_parts, silenced, write_table


def tested(record: xr.Dataset, shifts: Sequence[int], **options: object) -> xr.Dataset:
    with silenced():
        return xkausal.permutation_test(record, "cause", "effect", time_shifts=shifts, n_permutations=1, **options)


WHITE = "e' = 0.6e + 0.5c, white c"
RED = "e' = 0.6e + 0.5c, φ = 0.8"
PERSISTENT = "e' = 0.6e + 0.5c, φ = 0.9"
SLOW = "e' = 0.6e + 0.8c, φ = 0.97"
MEMBERS = "e' = 0.6e + 0.6c, φ = 0.95, in 20 members of 24 months, `anomalies=False`"
CYCLE = "e' = 0.6e + 0.5c, φ = 0.5, plus a seasonal cycle in c, `anomalies=False`"
#: The cause's memory, its coefficient, and the number of channels.
KNOWN = {
    WHITE: (0.0, 0.5, 1),
    "e' = 0.6e + 0.2c, white c": (0.0, 0.2, 1),
    RED: (0.8, 0.5, 1),
    "e' = 0.6e + 2c, φ = 0.5": (0.5, 2.0, 1),
    "e' = 0.6e + 0.4c, φ = 0.7, three channels": (0.7, 0.4, 3),
    PERSISTENT: (0.9, 0.5, 1),
    SLOW: (0.97, 0.8, 1),
    MEMBERS: (0.95, 0.6, 1),
    CYCLE: (0.5, 0.5, 1),
}
QUADRATIC = "e' = 0.6e + 0.35(c² − 1), white c"
# Removing a climatology from a cause and then squaring it is not the same as squaring it.
RAW_QUADRATIC = "the same, with `anomalies=False`"


#: The equations seed the trials. This is what the tables call them.
_WORDS = {
    WHITE: "a cause without memory",
    "e' = 0.6e + 0.2c, white c": "a weak cause without memory",
    RED: "a red cause",
    "e' = 0.6e + 2c, φ = 0.5": "a strong cause",
    "e' = 0.6e + 0.4c, φ = 0.7, three channels": "a cause of several series",
    PERSISTENT: "a persistent cause",
    SLOW: "a very slow cause",
    MEMBERS: "short members",
    CYCLE: "a cause that keeps its seasons",
    QUADRATIC: "a cause that acts by its square",
}


def in_words(title: str) -> str:
    return f"{_WORDS[title]}: {title}" if title in _WORDS else title


def truth(title: str, shift: int) -> float:
    """The squared response to c, times the variance that a Kalman filter on the effect's past leaves of c."""
    if title not in KNOWN:
        return 2 * 0.35**2 * 0.36 ** (shift - 1)
    memory, strength, _ = KNOWN[title]
    unknown = 1.0
    for _ in range(500):
        unknown = memory**2 * unknown / (strength**2 * unknown + 1) + 1 - memory**2
    return np.linalg.matrix_power([[0.6, strength], [0, memory]], shift)[0, 1] ** 2 * unknown


def short_members(rng: cases.Rng, memory: float, strength: float) -> xr.Dataset:
    """The last 24 months of 20 independent records."""
    cause = cases.red(cases.noise(rng, 20), memory) * np.sqrt(1 - memory**2)
    series = {"cause": cause, "effect": cases.driven(rng, 0.6, strength * cause)}
    return xr.Dataset({name: (("time", "member"), x[-24:]) for name, x in series.items()}, {"time": np.arange(24.0)})


def known_test(title: str, shifts: Sequence[int], trial: int) -> xr.Dataset:
    rng = np.random.default_rng([zlib.crc32(title.encode()), trial])
    memory, strength, channels = KNOWN.get(title, (0.0, 0.35, 1))
    if title == MEMBERS:
        return tested(short_members(rng, memory, strength), shifts, anomalies=False, member_dim="member")
    cause = cases.red(cases.noise(rng, channels), memory) * np.sqrt(1 - memory**2)
    effect = cases.driven(rng, 0.6, strength * (cause if title in KNOWN else cause**2 - 1))
    if title == CYCLE:
        cause = cause + 3 * np.sin(np.pi / 6 * np.arange(len(cause)))[:, None]
    options = {"anomalies": False} if title in (RAW_QUADRATIC, CYCLE) else {}
    return tested(cases.monthly(cause=cause, effect=effect), shifts, **options)


def against_truth(title: str, shifts: Sequence[int], trial: int) -> np.ndarray:
    """For each shift: Δ over its true value, and whether the interval holds that."""
    test, true = known_test(title, shifts, trial), [truth(title, shift) for shift in shifts]
    return np.array([test["causal_measure"] / true, (test["ci_lower"] <= true) & (test["ci_upper"] >= true)])


def known(pool: Executor, n_trials: int) -> None:
    rows = []
    for title in (*KNOWN, QUADRATIC, RAW_QUADRATIC):
        results = pool.map(partial(against_truth, title, (1, 2)), range(n_trials), chunksize=10)
        ratios, covered = np.mean(list(results), axis=0)
        rows.append([in_words(title), *(f"{x - 1:+.1%}" for x in ratios), *(f"{x:.1%}" for x in covered)])
    write_table("intervals", ["case", "bias, shift 1", "bias, shift 2", "covered, shift 1", "covered, shift 2"], rows)


EVERY_SHIFT = range(1, 13)


@functools.cache
def system(title: str) -> linear_systems.System:
    return linear_systems.SYSTEMS[title]()


def by_shift(title: str, shifts: Sequence[int], trial: int) -> np.ndarray:
    """(Δ, its bounds, the marginal error or p; shift) of one record of a linear system."""
    record = system(title).record(np.random.default_rng([zlib.crc32(title.encode()), trial]))
    with silenced():
        test = xkausal.permutation_test(record, "cause", "effect", time_shifts=shifts, **system(title).options)
    return np.array([test[name] for name in ("causal_measure", "ci_lower", "ci_upper", "marginal_error", "p_value")])


def every_shift(pool: Executor, n_trials: int) -> None:
    header = ["system", "peak of the relative Δ", "bias of Δ", "its rms error", "bias of the marginal error"]
    header += ["covered", "found at shift 6", "found where Δ is 0"]
    for name, titles in (("design", linear_systems.DESIGN_SYSTEMS), ("other", linear_systems.OTHER_SYSTEMS)):
        rows = []
        for title in titles:
            true, error = system(title).truth(EVERY_SHIFT)
            results = list(pool.map(partial(by_shift, title, EVERY_SHIFT), range(n_trials), chunksize=5))
            delta, lower, upper, errors, p = np.swapaxes(results, 0, 1)
            misses, found, is_zero = (delta - true) / true.max(), (p <= 0.05).mean(0), true < 1e-9
            sizes = [worst(misses.mean(0)), f"{np.sqrt(np.mean(misses**2)):.0%}", worst(errors.mean(0) / error - 1)]
            covered = ((lower <= true) & (upper >= true)).mean(0).min()
            rates = [f"{covered:.0%}", f"{found[5]:.0%}", f"{found[is_zero].mean():.1%}" if is_zero.any() else "–"]
            rows.append([title, f"{(true / error).max():.0%}", *sizes, *rates])
            print(*rows[-1], sep=" | ", flush=True)
        write_table(f"shifts_{name}", header, rows)


WARMED = {
    "e′ = 0.6e + 0.3c, φ = 0.6": linear_systems.lagged({1: 0.6}, {1: 0.6}, {1: 0.3}),
    "e′ = 0.7e + 0.25c, φ = 0.85": linear_systems.lagged({1: 0.7}, {1: 0.85}, {1: 0.25}),
    "e′ = 0.7e + 0.2c, φ = 0.95": linear_systems.lagged({1: 0.7}, {1: 0.95}, {1: 0.2}),
}
RISES = (0, 3, 6, 12, 24)


def warmed(title: str, rise: float, trial: int) -> np.ndarray:
    """Δ's error at every shift, as a share of its peak, where both series gain a parabola of `rise` deviations."""
    record, true = WARMED[title].record(np.random.default_rng([4, trial])), WARMED[title].truth(EVERY_SHIFT)[0]
    curve = xr.DataArray(np.linspace(0, 1, record.sizes["time"]) ** 2, dims="time")
    with silenced():
        delta = xkausal.causal_measure(record + rise * record.std("time") * curve, "cause", "effect")
    return (delta.values - true) / true.max()


def worst(values: np.ndarray) -> str:
    return f"{values[np.abs(values).argmax()]:+.0%}"


def warming(pool: Executor, n_trials: int) -> None:
    def bias(title: str, rise: float) -> str:
        return worst(np.mean(list(pool.map(partial(warmed, title, rise), range(n_trials), chunksize=5)), axis=0))

    rows = [[title, *(bias(title, rise) for rise in RISES)] for title in WARMED]
    write_table("warming", ["system", *(f"rise of {rise}" for rise in RISES)], rows)


if __name__ == "__main__":
    run_parts(__doc__, known=(known, 300), shifts=(every_shift, 100), warming=(warming, 50))
