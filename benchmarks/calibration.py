"""False alarms and power of the permutation test, beside other tests. Try a design on trials from 1,000 up."""

import functools
import warnings
import zlib
from collections.abc import Callable, Sequence
from concurrent.futures import Executor
from functools import partial

import numpy as np
import xarray as xr

import xkausal
from benchmarks import cases, climate_cases, network_cases, peers
from benchmarks.common import DATA, run_parts, silenced, write_table

SHIFTS = (1, 6)
LEVEL = 0.05
ALL_CASES = {
    **cases.CASES,
    **cases.STRESS_CASES,
    **cases.FOREIGN_CASES,
    **climate_cases.REAL_CASES,
    **climate_cases.RESPONDER_CASES,
    **climate_cases.LINKED_CASES,
    **climate_cases.UNDECIDABLE_CASES,
    **climate_cases.HIDDEN_CASES,
    "thirty_years": cases.Case("a strong link in 30 annual values: e' = 0.5e + 5c", True, cases.thirty_years),
    "hidden_direction": cases.Case(
        "square of one direction among ten channels, 2,400 months", True, cases.hidden_direction
    ),
    **network_cases.DESIGN_CASES,
    **network_cases.OTHER_CASES,
}
# Without the real data, the rows that need it are left out.
REAL = list(climate_cases.REAL_CASES) if (DATA / "cmip6_enso_indices.nc").exists() else []
PLAIN_NULLS = [name for name, case in cases.CASES.items() if not case.linked]
LINKED = [*(name for name, case in cases.CASES.items() if case.linked), *climate_cases.LINKED_CASES]
RESPONDERS = [*REAL[-1:], "delayed_oscillator"]


def record(name: str, trial: int) -> xr.Dataset:
    return ALL_CASES[name].make(np.random.default_rng([zlib.crc32(name.encode()), trial]))


def tested(name: str, trial: int, shifts: Sequence[int] = SHIFTS, n_permutations: int = 99, **options: object) -> tuple:
    """The p-values, and whether they came with a warning that no lagged test can decide."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        options = {"time_shifts": shifts, "n_permutations": n_permutations, **ALL_CASES[name].options, **options}
        test = xkausal.permutation_test(record(name, trial), "cause", "effect", seed=trial, **options)
    return test["p_value"].values, any("no lagged test" in str(warning.message) for warning in caught)


def ours(
    name: str, trial: int, shifts: Sequence[int] = SHIFTS, n_permutations: int = 99, **options: object
) -> np.ndarray:
    return tested(name, trial, shifts, n_permutations, **options)[0]


def theirs(peer: Callable, name: str, trial: int, shifts: Sequence[int] = SHIFTS) -> np.ndarray:
    """The other tests get the same detrended anomalies."""
    anomalies = xkausal.anomalies(record(name, trial), detrend=True)
    with silenced():
        return peer(
            {str(key): values.values.reshape(len(values), -1) for key, values in anomalies.items()}, shifts, trial
        )


ROSSLER = {
    "weak": ("weak coupling, c₁ = 0.05", {"c1": 0.05}),
    "strong": ("strong coupling, c₁ = 0.5", {"c1": 0.5}),
    "noisy": ("strong coupling, driven by noise", {"c1": 0.5, "noise": 0.3}),
}
N_STARTS = 40


@functools.cache
def _rossler_runs(kind: str) -> xr.Dataset:
    return xkausal.systems.rossler(dt=0.25, duration=500, spin_up=200, n_trajectories=N_STARTS, **ROSSLER[kind][1])


def rossler(kind: str, trial: int, reverse: bool = False) -> float:
    run, names = _rossler_runs(kind).isel(member=trial, drop=True), ("oscillator2", "oscillator1")
    with silenced():
        test = xkausal.permutation_test(run, *names[:: -1 if reverse else 1], time_shifts=4, n_permutations=99)
    return test["p_value"].item()


def rossler_ensemble(trial: int, reverse: bool = False) -> float:
    """Twenty short runs without noise."""
    runs, names = xkausal.systems.rossler(dt=0.1, n_trajectories=20, seed=trial), ("oscillator2", "oscillator1")
    with silenced():
        test = xkausal.permutation_test(
            runs, *names[:: -1 if reverse else 1], member_dim="member", time_shifts=1, n_permutations=199
        )
    return test["p_value"].item()


def rates(pool: Executor, test: Callable[[int], object], n_trials: int) -> np.ndarray:
    return (np.array(list(pool.map(test, range(n_trials), chunksize=2))) <= LEVEL).mean(0)


def percent(*shares: np.ndarray | float) -> list[str]:
    """A cell for each share."""
    return ["–" if np.isnan(share) else f"{100 * share:.1f}" for share in np.hstack(shares)]


def by_shift(*names: str) -> list[str]:
    """A heading for each name and shift."""
    return [f"{name}, shift {shift}" for name in names for shift in SHIFTS]


def default_test(pool: Executor, n_trials: int) -> None:
    """Granger gets half of the trials, and the slower tests 15%. PCMCI takes single series, without gaps or members."""
    fewer, missing = max(1, n_trials * 3 // 20), np.full(len(SHIFTS), np.nan)
    groups = {
        "responders": [*REAL, *climate_cases.RESPONDER_CASES],
        "false_alarms": [*PLAIN_NULLS, *cases.STRESS_CASES],
        "power": LINKED,
    }
    for table, names in groups.items():
        header, results = ["case", *by_shift("xkausal", "linear Granger", "PCMCI")], []
        for name in names:
            p, warned = map(np.array, zip(*pool.map(partial(tested, name), range(n_trials), chunksize=2), strict=True))
            row = [(p <= LEVEL).mean(0)]
            for peer, count in ((peers.granger, max(1, n_trials // 2)), (peers.pcmci, fewer)):
                is_single = all(x.size == len(x) for x in record(name, 0).values())
                skipped = name in ("gaps", "members") or (peer is peers.pcmci and not is_single)
                row.append(missing if skipped else rates(pool, partial(theirs, peer, name), count))
            results.append(np.hstack([*row, *([warned.mean()] if table == "power" else [])]))
            print(name, *percent(results[-1]), sep=" | ", flush=True)
        rows = [[ALL_CASES[name].title, *percent(row)] for name, row in zip(names, results, strict=True)]
        if table != "power":
            rows.append(["**average**", *percent(np.nanmean(results, axis=0))])
        write_table(table, header + ["xkausal warns"] * (table == "power"), rows)


def foreign(pool: Executor, n_trials: int) -> None:
    tests = (
        (partial(ours, shifts=[1]), n_trials),
        (partial(theirs, peers.granger, shifts=[1]), max(1, n_trials // 2)),
        (partial(theirs, partial(peers.pcmci, test="RobustParCorr"), shifts=[1]), max(1, n_trials // 10)),
        (partial(theirs, partial(peers.pcmci, test="CMIknn"), shifts=[1]), max(1, n_trials // 40)),
    )
    rows = [
        [case.title, *percent(*(rates(pool, partial(test, name), count) for test, count in tests))]
        for name, case in cases.FOREIGN_CASES.items()
    ]
    write_table("foreign", ["case", "xkausal", "linear Granger", "PCMCI, RobustParCorr", "PCMCI, CMIknn"], rows)


def undecidable(pool: Executor, n_trials: int) -> None:
    rows = []
    for name, case in (climate_cases.HIDDEN_CASES | climate_cases.UNDECIDABLE_CASES).items():
        p, warned = map(np.array, zip(*pool.map(partial(tested, name), range(n_trials)), strict=True))
        rows.append([case.title, *percent((p <= LEVEL).mean(0), ((p <= LEVEL) & ~warned[:, None]).mean(0))])
    write_table("undecidable", ["case", *by_shift("passes", "passes unwarned")], rows)


def published(pool: Executor, n_trials: int) -> None:
    rows = []
    for title, names in (("no link", PLAIN_NULLS), ("a link", LINKED[:5])):
        tests = (
            partial(ours, shifts=[1], n_permutations=19, protocol="paper"),
            partial(theirs, peers.kausal, shifts=[1]),
        )
        found = [np.mean([rates(pool, partial(test, name), n_trials) for name in names]) for test in tests]
        rows.append([title, len(names) * n_trials, *percent(*found)])
    write_table("published", ["records", "trials", '`protocol="paper"`', "kausal 1.0.1"], rows)


if __name__ == "__main__":
    run_parts(
        __doc__,
        default=(default_test, 200),
        undecidable=(undecidable, 200),
        foreign=(foreign, 200),
        published=(published, 10),
    )
