"""What the benchmarks share: the real data, timing, parallel trials, and tables."""

from __future__ import annotations

import argparse
import contextlib
import io
import multiprocessing
import os
import re
import statistics
import time
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Executor, ProcessPoolExecutor
from pathlib import Path
from typing import Any

import dask
import numpy as np
import pandas as pd
import torch
import xarray as xr
from scipy.signal import lfilter

import xkausal

ROOT = Path(__file__).resolve().parents[1]
DATA = Path(os.environ.get("XKAUSAL_DATA", ROOT.parent / "shared" / "data"))


def enso_fields() -> xr.Dataset:
    """ERSSTv5 `sst` and GODAS `ssh`, or where that file is absent, simulated fields of about the same size."""
    if (DATA / "enso_sst_ssh_2deg.nc").exists():
        return xr.load_dataset(DATA / "enso_sst_ssh_2deg.nc")
    print("The real data is absent, so the ENSO fields are simulated.")
    fields = xkausal.datasets.simulated_enso(n_years=41)
    return fields.isel(lon=slice(None, None, 2)).rename(sosstsst="sst", sossheig="ssh")


def red_noise(*shape: int) -> np.ndarray:
    return lfilter(
        np.float32([1]), np.float32([1, -0.7]), np.random.default_rng(shape).standard_normal(shape, np.float32), 0
    )


def indices() -> xr.Dataset:
    """Ten ORAS5 indices, or where that file is absent, simulated ones."""
    if (DATA / "oras5_indices.nc").exists():
        return xr.load_dataset(DATA / "oras5_indices.nc")
    dates = pd.date_range("1979", periods=552, freq="MS")
    return xr.Dataset({f"x{i}": ("time", series) for i, series in enumerate(red_noise(552, 10).T)}, {"time": dates})


def median_seconds(work: Callable[[], object], repeats: int = 3) -> float:
    def once() -> float:
        start = time.perf_counter()
        work()
        if torch.cuda.is_available():
            torch.cuda.synchronize()
        return time.perf_counter() - start

    return statistics.median(once() for _ in range(repeats))


@contextlib.contextmanager
def silenced() -> Iterator[None]:
    """For other packages' progress bars, and warnings that a study provokes on purpose."""
    with (
        warnings.catch_warnings(),
        contextlib.redirect_stderr(io.StringIO()),
        contextlib.redirect_stdout(io.StringIO()),
    ):
        warnings.simplefilter("ignore")
        yield


def _one_core() -> None:
    from threadpoolctl import threadpool_limits

    threadpool_limits(1)
    torch.set_num_threads(1)
    dask.config.set(scheduler="synchronous")


def trial_pool() -> ProcessPoolExecutor:
    """One trial to a core, which is faster than sharing the cores within a trial."""
    return ProcessPoolExecutor(mp_context=multiprocessing.get_context("spawn"), initializer=_one_core)


def markdown(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> str:
    """A table that says which version of the package made it."""
    lines = [f"| {' | '.join(map(str, line))} |\n" for line in (header, ["---"] * len(header), *rows)]
    return f"{''.join(lines)}\n<small>Made by xkausal {xkausal.__version__}.</small>\n"


def write_table(name: str, header: Sequence[str], rows: Iterable[Sequence[Any]], *, save: bool = True) -> None:
    """Print a Markdown table, and save it where the docs include it from."""
    text = markdown(header, rows)
    print(text, flush=True)
    if save:
        (ROOT / "docs" / "tables").mkdir(exist_ok=True)
        (ROOT / "docs" / "tables" / f"{name}.md").write_text(text, encoding="utf-8")


def run_parts(description: str | None, **parts: tuple[Callable[[Executor, int], None], int]) -> None:
    """The command line of a study whose parts each take a pool and a number of trials."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("only", nargs="*", help=f"any of {', '.join(parts)}; the default is all")
    parser.add_argument("--trials", type=int)
    arguments = parser.parse_args()
    with trial_pool() as pool:
        for name in arguments.only or parts:
            study, n_trials = parts[name]
            study(pool, arguments.trials or n_trials)


def in_fresh_process(function: Callable, *arguments: object) -> Any:
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def memory(field: str) -> float:
    """GiB, from Linux's account of this process: "VmRSS" now, or "VmHWM" at the peak."""
    return int(re.findall(rf"{field}:\s*(\d+)", Path("/proc/self/status").read_text())[0]) / 2**20
