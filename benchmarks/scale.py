"""Time and peak memory on large simulated input. Each measurement is a fresh process. Needs 7 GB of disk."""

from __future__ import annotations

import os
import signal
import sys
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import dask.array
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import xarray as xr

import xkausal
from benchmarks import cases
from benchmarks.common import ROOT, in_fresh_process, memory, write_table

NINO = {"cause_region": "nino3", "effect_region": "nino4"}
QUICK = {"time_shifts": 1, "n_permutations": 99}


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


def run_test(path: Path, curvilinear: bool, options: dict) -> tuple[float, float, float]:
    """Seconds, and GiB at the peak and before the start."""
    ds = xr.open_zarr(path, consolidated=False)
    if curvilinear:
        lon, lat = np.meshgrid(ds.lon, ds.lat)
        ds = ds.drop_vars(["lat", "lon"]).rename(lat="y", lon="x")
        ds = ds.assign_coords(nav_lat=(("y", "x"), lat + np.sin(np.deg2rad(2 * lon))), nav_lon=(("y", "x"), lon))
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
            curves["cells"].append((shape[0] * shape[1], *in_fresh_process(run_test, path, False, QUICK)))
        rows = []
        for grid in ("regular", "curvilinear"):
            seconds, peak, _ = in_fresh_process(run_test, path, grid == "curvilinear", NINO)
            rows.append([grid, f"{seconds:.0f} s", f"{peak:.2f} GiB"])
        write_table("region_memory", ["grid", "time", "peak memory of the process"], rows)
        for n_times in (3650, 11540, 36500):
            write_fields(path, n_times, (32, 64), "D", 365)
            curves["daily samples"].append((n_times, *in_fresh_process(run_test, path, False, QUICK)))
        write_fields(path, 480, (24, 43), "MS", 480)
        for count in (200, 2000, 20000):
            options = {"time_shifts": 1, "n_permutations": count, "surrogate": "phase"}
            curves["permutations"].append((count, *in_fresh_process(run_test, path, False, options)))

    rows = [
        [f"{size:,} {name}", f"{seconds:.1f} s", f"{peak - before:.2f} GiB"]
        for name, points in curves.items()
        for size, seconds, peak, before in points
    ]
    write_table("growth", ["size", "time", "memory added"], rows)
    draw_growth(curves)


def draw_growth(curves: dict[str, list[tuple]]) -> None:
    figure, axes = plt.subplots(1, 3, figsize=(9, 3), sharey=True, layout="constrained")
    for ax, (name, points) in zip(axes, curves.items(), strict=True):
        sizes, seconds = np.transpose(points)[:2]
        ax.loglog(sizes, seconds, "o-", color="#0072B2", label="measured")
        ax.loglog(sizes, seconds[-1] * sizes / sizes[-1], ":", color="0.4", label="linear")
        ax.set(xlabel=name, ylim=(0.2, None))
        ax.set_xticks(sizes, [f"{size:,.0f}" for size in sizes])
        ax.set_xticks([], minor=True)
    axes[0].set_ylabel("seconds")
    axes[0].legend(frameon=False)
    figure.savefig(ROOT / "docs" / "figures" / "growth.png", dpi=100)


if __name__ == "__main__":
    for part in sys.argv[1:] or ["machine", "cluster"]:
        {"machine": on_one_machine, "cluster": on_cluster}[part]()
