"""Pairs of patterns, regional modes and precursors: what they recover, their false alarms, and their cost."""

import time
from collections.abc import Callable
from concurrent.futures import Executor
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy.ndimage import gaussian_filter
from scipy.optimize import linear_sum_assignment

import xkausal
from benchmarks import field_cases as cases
from benchmarks.common import in_fresh_process, memory, red_noise, run_parts, silenced, write_table
from xkausal.graph.factors import varimax

RATE = 0.05
LAGS = list(range(1, cases.MAX_LAG + 1))
LEVELS = (0.0001, 0.001, 0.005, 0.02)
#: A mode that was found stands for a true one from this correlation.
MATCH = 0.5


def drawn(make: Callable, name: str, seed: int) -> Any:
    """Each case has seeds of its own, so that the rows of a table are independent."""
    return make(np.random.default_rng([seed, *name.encode()]))


def percent(values: np.ndarray) -> str:
    return f"{100 * np.mean(values):.1f}".removesuffix(".0")


def correlations(found: np.ndarray, truth: np.ndarray) -> np.ndarray:
    """(true, found), whatever the sign."""
    rows = np.vstack([truth.reshape(len(truth), -1), found.reshape(len(found), truth[0].size)])
    return np.abs(np.atleast_2d(np.corrcoef(rows))[: len(truth), len(truth) :])


def pair_trial(name: str, seed: int) -> list[float]:
    data, truth = drawn(cases.PAIRS[name], name, seed)
    with silenced():
        found = data.kausal.causal_patterns("cause", "effect", time_shifts=1).squeeze("time_shift")
    matches = [correlations(found[f"{role}_pattern"].values, own).diagonal() for role, own in truth.items()]
    p, count = found["p_value"].values, len(truth["cause"])
    return [p[count - 1] <= RATE, np.min(matches), p[count] <= RATE]


def pairs(pool: Executor, n_trials: int) -> None:
    rows = []
    for name in cases.PAIRS:
        passes, worst, next_passes = np.transpose(list(pool.map(partial(pair_trial, name), range(n_trials))))
        rows.append([name, percent(passes), f"{np.median(worst):.2f}", percent(worst >= 0.85), percent(next_passes)])
    header = [
        "planted",
        "% that pass",
        "median of the worst correlation",
        "% with all from 0.85",
        "% where the next passes",
    ]
    write_table("pattern_pairs", header, rows)


def unlinked_trial(name: str, seed: int) -> list[bool]:
    make, options = cases.UNLINKED[name]
    data, shift = drawn(make, name, seed), (1, 6)[seed % 2]
    with silenced():
        found = data.kausal.causal_patterns("cause", "effect", time_shifts=shift, n_patterns=1, **options)
        regions = data.kausal.find_precursors("cause", "index", time_shift=shift, **options)
    return [found["p_value"].item() <= RATE, regions.sizes["precursor"] > 0]


def unlinked(pool: Executor, n_trials: int) -> None:
    found = {name: np.array(list(pool.map(partial(unlinked_trial, name), range(n_trials)))) for name in cases.UNLINKED}
    found["all"] = np.vstack(list(found.values()))
    rows = [[name, *map(percent, own.T)] for name, own in found.items()]
    write_table("pattern_false_alarms", ["no link", "% with a pair", "% with a region"], rows)


def any_shift_trial(name: str, seed: int) -> list[bool]:
    make, options = cases.UNLINKED[name]
    with silenced():
        found = drawn(make, name, seed).kausal.causal_patterns("cause", "effect", **options)
    return [found[p].min().item() <= RATE for p in ("p_value", "p_value_adjusted")]


def any_shift(pool: Executor, n_trials: int) -> None:
    """The cases of `unlinked` take turns."""
    names = [list(cases.UNLINKED)[seed % len(cases.UNLINKED)] for seed in range(n_trials)]
    found = np.transpose(list(pool.map(any_shift_trial, names, range(n_trials))))
    rows = [[name, percent(own)] for name, own in zip(("`p_value`", "`p_value_adjusted`"), found, strict=True)]
    write_table("pattern_any_shift", ["judged by", "% with a pair at any of twelve shifts"], rows)


def link_counts(links: np.ndarray, patterns: np.ndarray, truth: dict[str, np.ndarray]) -> list[int]:
    """The right, found and true (cause, effect) pairs. Every link of a mode that matches no true one is false."""
    alike = correlations(patterns, truth["field"])
    true, found = (own[alike[pairs] >= MATCH] for pairs in [linear_sum_assignment(-alike)] for own in pairs)
    links = links & ~np.eye(len(links), dtype=bool)
    return [(links[np.ix_(found, found)] & truth["links"][np.ix_(true, true)]).sum(), links.sum(), truth["links"].sum()]


def our_links(series: xr.DataArray) -> np.ndarray:
    return series.kausal.causal_graph(node_dim="mode", time_shifts=LAGS)["oriented"].any("time_shift").values


def varimax_with_pcmci(field: xr.DataArray, truth: dict[str, np.ndarray], smoothing: float) -> list[list[int]]:
    """For each of the `LEVELS`. It is told the number of modes."""
    from tigramite.data_processing import DataFrame
    from tigramite.independence_tests.parcorr import ParCorr
    from tigramite.pcmci import PCMCI

    values = gaussian_filter(field.values - field.values.mean(0), (0, smoothing, smoothing)).reshape(len(field), -1)
    eofs = np.linalg.svd(values, full_matrices=False)[2][: len(truth["field"])]
    weights = varimax(eofs, np.full(eofs.shape[1], 1 / eofs.shape[1]))
    p = PCMCI(DataFrame(values @ weights.T), ParCorr()).run_pcmci(tau_min=1, tau_max=cases.MAX_LAG, pc_alpha=0.2)
    return [link_counts((p["p_matrix"][..., 1:] <= level).any(-1), weights, truth) for level in LEVELS]


def network_trial(name: str, seed: int, with_peer: bool = True) -> list[list[int]]:
    """Counts: of the modes, of the graph from the true patterns, of ours, and of the peer at each setting."""
    data, truth = drawn(cases.NETWORKS[name], name, seed)
    with silenced():
        modes = data.kausal.regional_modes("field")
        patterns, known = modes["pattern"].values, truth["field"].reshape(len(truth["field"]), -1)
        series = data["field"].values.reshape(data.sizes["time"], -1) @ np.linalg.pinv(known)
        n_matched = (correlations(patterns, truth["field"]).max(1, initial=0) >= 0.85).sum()
        counts = [
            [n_matched, len(patterns), len(known)],
            link_counts(our_links(xr.DataArray(series, {"time": data.time}, ("time", "mode"))), known, truth),
            link_counts(our_links(modes["series"]), patterns, truth),
        ]
        return counts + [
            x for width in (0, 1, 2)[: 3 * with_peer] for x in varimax_with_pcmci(data["field"], truth, width)
        ]


def networks(pool: Executor, n_trials: int) -> None:
    """Counts are summed over the networks. The peer gets its best level, and then its best smoothing too."""
    rows = []
    for name in cases.NETWORKS:
        right, found, true = np.sum(list(pool.map(partial(network_trial, name), range(n_trials))), axis=0).T
        f1 = 2 * right / (found + true)
        scores = f1[1], f1[2], f1[3 : 3 + len(LEVELS)].max(), f1[3:].max()
        rows.append([name, f"{right[0]} of {true[0]}", found[0] - right[0], *(f"{x:.2f}" for x in scores)])
    header = ["noise", "modes recovered", "other modes", "F1: true patterns", "F1: xkausal", "F1: varimax, PCMCI"]
    write_table("mode_graphs", [*header, "F1: the same, smoothed"], rows)


def noise_trial(name: str, seed: int) -> tuple[int, float]:
    """The number of modes, and the highest stability of the fifteen that it gives when told to."""
    scale, persistence = cases.NOISES[name]
    field = drawn(partial(cases.weather, shape=cases.LARGE, scale=scale, memory=persistence), name, seed)
    with silenced():
        found, forced = (cases.on_grid(field=field).kausal.regional_modes("field", n_modes=n) for n in ("auto", 15))
    return found.sizes["mode"], float(forced["stability"].max())


def noise(pool: Executor, n_trials: int) -> None:
    found = {name: np.array(list(pool.map(partial(noise_trial, name), range(n_trials)))) for name in cases.NOISES}
    rows = [[name, f"{(own[:, 0] > 0).sum()} of {n_trials}", f"{own[:, 1].max():.2f}"] for name, own in found.items()]
    write_table("mode_noise", ["pure noise", "fields with a stable mode", "highest stability, `n_modes=15`"], rows)


def source_trial(name: str, seed: int) -> list[float]:
    data, truth = drawn(cases.SOURCES[name], name, seed)
    with silenced():
        regions = data.kausal.find_precursors("cause", "effect", time_shift=3)["region"] > 0
        cells = data.kausal.causal_map("cause", "effect", over="cause", time_shifts=3)["q_value"][0] <= RATE
    box = truth["cause"][0]
    return [
        x for own in (regions.values, cells.values) for x in ((own & box).any(), (own & box).sum() / (own | box).sum())
    ]


def sources(pool: Executor, n_trials: int) -> None:
    rows = []
    for name in cases.SOURCES:
        found = np.transpose(list(pool.map(partial(source_trial, name), range(n_trials))))
        rows.append([name, percent(found[0]), f"{found[1].mean():.2f}", percent(found[2]), f"{found[3].mean():.2f}"])
    write_table("precursor_sources", ["planted", "% found", "overlap", "`causal_map`: % found", "overlap"], rows)


def hindcast_trial(size: float, alpha: float, seed: int) -> list[float]:
    """The skill at lead 3 with regions from each fold, and from the whole record. An effect of noise has none."""
    rng = np.random.default_rng([seed, 43])
    data = cases.source(rng, size=size, scale=1.5, n=360).data
    data["effect"] = data["effect"] if size else ("time", rng.standard_normal(360))
    search, options = {"time_shift": 3, "alpha": alpha}, {"leads": 3, "time_shift": 3}
    with silenced():
        whole = data.kausal.find_precursors("cause", "effect", **search)["series"].reset_coords(drop=True).T
        plans = [xkausal.Precursors("cause", of="effect", **search)], [whole] * (whole.size > 0)
        return [data.kausal.hindcast(["effect", *own], **options)["correlation"][0].item() for own in plans]


def hindcasts(pool: Executor, n_trials: int) -> None:
    rows = []
    for title, case in {"noise": (0, 0.05), "noise, `alpha=0.9`": (0, 0.9), "a broad source": (0.5, 0.05)}.items():
        skill = np.array(list(pool.map(partial(hindcast_trial, *case), range(n_trials))))
        rows.append([title, *(f"{own.mean():.2f} ± {own.std(ddof=1) / n_trials**0.5:.2f}" for own in skill.T)])
    write_table("precursor_skill", ["effect", "regions from each fold", "regions from the whole record"], rows)


GLOBAL_CALLS: dict[str, Callable[[xr.Dataset], object]] = {
    "`causal_patterns`, two fields, twelve shifts": lambda data: data.kausal.causal_patterns("cause", "effect"),
    "`regional_modes`": lambda data: data.kausal.regional_modes("cause"),
    "`find_precursors`": lambda data: data.kausal.find_precursors("cause", "index", time_shift=1),
}


def global_cost(name: str) -> list[str]:
    """Two fields of 1° and 40 years in float32, without land. Six blobs in the cause reach the effect a month later."""
    shape, rng = (180, 360), np.random.default_rng(0)
    cause, effect, series = red_noise(480, *shape), red_noise(481, *shape)[1:], cases.series(rng, 0.7, 6)
    for own, blob in zip(series.T, cases.blobs(rng, shape, 6, (6, 12), 40), strict=True):
        for field, amplitude in ((cause, own), (effect, np.roll(own, 1))):
            field += np.multiply.outer(amplitude, blob, dtype=np.float32)
    dims = ("time", "lat", "lon")
    data = xr.Dataset(
        {
            "cause": (dims, cause),
            "effect": (dims, effect),
            "index": ("time", np.roll(series[:, 0], 1) + rng.standard_normal(480)),
        },
        {
            "time": pd.date_range("1980", periods=480, freq="MS"),
            "lat": np.arange(-89.5, 90),
            "lon": np.arange(0.5, 360),
        },
    )
    start = time.perf_counter()
    with silenced():
        GLOBAL_CALLS[name](data)
    return [name, f"{time.perf_counter() - start:.0f}", f"{memory('VmHWM'):.2f}"]


def cost(*_: object) -> None:
    rows = [in_fresh_process(global_cost, name) for name in GLOBAL_CALLS]
    write_table("pattern_cost", ["call", "seconds", "peak GiB of the process, with the data"], rows)


if __name__ == "__main__":
    run_parts(
        __doc__,
        pairs=(pairs, 400),
        unlinked=(unlinked, 200),
        any_shift=(any_shift, 360),
        networks=(networks, 30),
        noise=(noise, 20),
        sources=(sources, 30),
        hindcasts=(hindcasts, 20),
        cost=(cost, 1),
    )
