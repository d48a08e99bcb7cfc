"""Time of the default analyses, and time and peak memory on large simulated input.

Each row is measured in a fresh process. Needs 7 GB of disk.
"""

from __future__ import annotations

import os
import signal
import sys
import tempfile
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path

import dask.array
import numpy as np
import pandas as pd
import xarray as xr

import xkausal
from benchmarks import cases
from benchmarks.common import (
    enso_fields,
    in_fresh_process,
    indices,
    median_seconds,
    memory,
    red_noise,
    silenced,
    write_table,
)

QUICK = {"time_shifts": 1, "n_permutations": 99}


def analyses() -> list[tuple[str, Callable[[], object]]]:
    from tigramite.data_processing import DataFrame
    from tigramite.independence_tests.parcorr import ParCorr
    from tigramite.pcmci import PCMCI

    fields, nodes = enso_fields(), indices()
    days = xr.DataArray(red_noise(4600, 11), {"time": pd.date_range("2000", periods=4600), "node": list("abcdefghijk")})
    test = partial(xkausal.permutation_test, fields, ("sst", "nino3"), ("ssh", "nino4"))
    index_map = partial(xkausal.causal_map, fields, xkausal.index(fields["sst"], "nino34"), "ssh")
    one_map = partial(xkausal.causal_map, fields, "sst", time_shifts=1)

    def pcmci() -> None:
        PCMCI(DataFrame(nodes.to_dataarray().values.T), ParCorr()).run_pcmciplus(tau_min=1, tau_max=1)

    return [
        ("`causal_measure`, Pacific SST → SSH, twelve shifts", partial(xkausal.causal_measure, fields, "sst", "ssh")),
        ("`permutation_test`, Niño-3 → Niño-4, twelve shifts", test),
        ("the same, shift 6 alone", partial(test, time_shifts=6)),
        ('the same, twelve shifts, `months="DJF"`', partial(test, months="DJF")),
        ("`causal_map`, Niño-3.4 SST field → Pacific SSH, one shift", partial(one_map, "ssh", cause_region="nino34")),
        ("`causal_map`, the Niño-3.4 index → Pacific SSH, one shift", partial(index_map, time_shifts=1)),
        ("the same, shift 6 alone", partial(index_map, time_shifts=6)),
        ("the same, twelve shifts", index_map),
        ('the same, twelve shifts, `months="DJF"`', partial(index_map, months="DJF")),
        ("`causal_map`, each cell of SST → Niño-4 SSH, one shift", partial(one_map, ("ssh", "nino4"), over="cause")),
        ("`causal_graph` of ten indices, one shift", partial(xkausal.causal_graph, nodes, time_shifts=1)),
        ("the same, twelve shifts", partial(xkausal.causal_graph, nodes, time_shifts=range(1, 13))),
        (
            "`causal_graph` of eleven simulated series of 4,600 days, one shift",
            partial(xkausal.causal_graph, days.to_dataset("node"), time_shifts=1),
        ),
        (
            "`causal_response`, Niño-3.4 → Pacific SSH, twelve shifts",
            partial(xkausal.causal_response, fields, "sst", "ssh", cause_region="nino34"),
        ),
        ("PCMCI+ with ParCorr on the ten indices, one lag", pcmci),
    ]


def time_analysis(row: int) -> list[str]:
    title, work = analyses()[row]
    with silenced():
        return [title, f"{median_seconds(work, 5):.2f} s"]


def defaults() -> None:
    rows = [in_fresh_process(time_analysis, row) for row in range(len(analyses()))]
    write_table("default_speed", ["work", "time"], rows)


def write_fields(path: Path, n_times: int, shape: tuple[int, int], frequency: str, times_per_chunk: int) -> None:
    """Two global fields, each three patterns and noise, of which `sst` drives `ssh`."""
    rng = np.random.default_rng(0)
    driver = cases.red(cases.noise(rng, 3, n_times), 0.8)
    fields = {}
    for name, series in (("sst", driver), ("ssh", cases.driven(rng, 0.8, 0.3 * driver))):
        patterns = dask.array.from_array(rng.standard_normal((3, shape[0] * shape[1]), dtype=np.float32), -1)
        signal = dask.array.from_array(series.astype(np.float32), (times_per_chunk, -1)) @ patterns
        noise = dask.array.random.default_rng(len(fields)).random(signal.shape, np.float32, chunks=signal.chunks)
        fields[name] = (("time", "lat", "lon"), (signal + noise).reshape(n_times, *shape))
    coords = {
        "time": pd.date_range("1980-01-01", periods=n_times, freq=frequency),
        "lat": (np.arange(shape[0]) + 0.5) * 180 / shape[0] - 90,
        "lon": np.arange(shape[1]) * 360 / shape[1] - 180,
    }
    encoding = {name: {"compressors": None} for name in fields}
    xr.Dataset(fields, coords).to_zarr(path, mode="w", encoding=encoding, consolidated=False)


def run_test(path: Path, options: dict) -> tuple[float, float, float]:
    """Seconds, and GiB at the peak and before the start."""
    ds = xr.open_zarr(path, consolidated=False)
    before, start = memory("VmRSS"), time.perf_counter()
    test = xkausal.permutation_test(ds, "sst", "ssh", progress=False, **options).compute()
    assert test["p_value"][0] <= 0.05
    return time.perf_counter() - start, memory("VmHWM"), before


def run_on_cluster(path: Path, loses_a_worker: bool) -> tuple[float, float, float]:
    """Seconds, the GiB added to the client's process at the peak, and Δ."""
    from distributed import Client, LocalCluster

    def kill_during_the_reduction() -> None:
        while not any("xkausal-sum" in str(key) for keys in client.has_what().values() for key in keys):
            time.sleep(0.05)
        os.kill(next(iter(client.run(os.getpid).values())), signal.SIGKILL)

    options = {"n_workers": 2, "threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    with LocalCluster(**options) as cluster, Client(cluster) as client, ThreadPoolExecutor(1) as killer:
        ds = xr.open_zarr(path, consolidated=False)
        before, start = memory("VmRSS"), time.perf_counter()
        killing = killer.submit(kill_during_the_reduction if loses_a_worker else list)
        test = xkausal.permutation_test(ds, "sst", "ssh", progress=False, **QUICK).compute()
        killing.result(timeout=1)
        return time.perf_counter() - start, memory("VmHWM") - before, test["causal_measure"].item()


def on_cluster() -> None:
    rows = []
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "fields.zarr"
        for shape, losses in (((228, 455), [False]), ((720, 1440), [False, True])):
            write_fields(path, 480, shape, "MS", 1)
            for loses in losses:
                seconds, added, measure = in_fresh_process(run_on_cluster, path, loses)
                size = f"{8 * 480 * shape[0] * shape[1] / 1e9:.1f} GB" + (", a worker killed" if loses else "")
                rows.append([size, f"{seconds:.0f} s", f"{added:.2f} GiB", f"{measure:.8f}"])
    write_table("cluster", ["pair", "time", "memory added to the client", "Δ"], rows)


def on_one_machine() -> None:
    curves: dict[str, list[tuple]] = {"cells": [], "daily samples": [], "permutations": []}
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "fields.zarr"
        for shape in ((24, 43), (72, 144), (228, 455), (720, 1440)):
            write_fields(path, 480, shape, "MS", 1)
            curves["cells"].append((shape[0] * shape[1], *in_fresh_process(run_test, path, QUICK)))
        for n_times in (3650, 11540, 36500):
            write_fields(path, n_times, (32, 64), "D", 365)
            curves["daily samples"].append((n_times, *in_fresh_process(run_test, path, QUICK)))
        write_fields(path, 480, (24, 43), "MS", 480)
        for count in (200, 2000, 20000):
            options = {"time_shifts": 1, "n_permutations": count, "surrogate": "phase"}
            curves["permutations"].append((count, *in_fresh_process(run_test, path, options)))

    rows = [
        [f"{size:,} {name}", f"{seconds:.1f} s", f"{peak - before:.2f} GiB"]
        for name, points in curves.items()
        for size, seconds, peak, before in points
    ]
    write_table("growth", ["size", "time", "memory added"], rows)


if __name__ == "__main__":
    for part in sys.argv[1:] or ["defaults", "machine", "cluster"]:
        {"defaults": defaults, "machine": on_one_machine, "cluster": on_cluster}[part]()
