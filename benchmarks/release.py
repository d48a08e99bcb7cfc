"""Speed beside release 0.3, which is taken from the repository's history. The argument `networks` times only those."""

import io
import multiprocessing
import subprocess
import sys
import tarfile
import tempfile
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from contextlib import ExitStack, contextmanager
from functools import partial

import numpy as np
import pandas as pd
import xarray as xr
from scipy.signal import lfilter

from benchmarks.common import DATA, ROOT, enso_fields, in_fresh_process, median_seconds, memory, silenced, write_table

RELEASE = "a7f5162"
N_TURNS = 5
TITLES = {
    "fields": "`causal_measure`, Pacific SST → SSH, twelve shifts",
    "test": "`permutation_test`, Niño-3 → Niño-4, twelve shifts",
    "later_test": "the same, shift 6 alone",
    "winter_test": 'the same, twelve shifts, `months="DJF"`',
    "map": "`causal_map`, Niño-3.4 SST field → Pacific SSH, one shift",
    "index_map": "`causal_map`, the Niño-3.4 index → Pacific SSH, one shift",
    "later_map": "the same, shift 6 alone",
    "twelve_maps": "the same, twelve shifts",
    "winter_map": 'the same, twelve shifts, `months="DJF"`',
    "cause_map": "`causal_map`, each cell of SST → Niño-4 SSH, one shift",
    "graph": "`causal_graph` of ten indices, one shift",
    "default_graph": "the same, twelve shifts",
    "long_graph": "`causal_graph` of eleven simulated series of 4,600 days, one shift",
    "response": "`causal_response`, Niño-3.4 → Pacific SSH, twelve shifts",
    "pcmci": "PCMCI+ with ParCorr on the ten indices, one lag",
}


def red_noise(*shape: int) -> np.ndarray:
    return lfilter(
        np.float32([1]), np.float32([1, -0.7]), np.random.default_rng(shape).standard_normal(shape, np.float32), 0
    )


def indices() -> xr.Dataset:
    if (DATA / "oras5_indices.nc").exists():
        return xr.load_dataset(DATA / "oras5_indices.nc")
    time = pd.date_range("1979", periods=552, freq="MS")
    return xr.Dataset({f"x{i}": ("time", series) for i, series in enumerate(red_noise(552, 10).T)}, {"time": time})


def seconds(name: str, package: str) -> float:
    sys.path.insert(0, package)
    from tigramite.data_processing import DataFrame
    from tigramite.independence_tests.parcorr import ParCorr
    from tigramite.pcmci import PCMCI

    import xkausal

    assert xkausal.__file__.startswith(package)
    fields, nodes, boxes = enso_fields(), indices(), (("sst", "nino3"), ("ssh", "nino4"))
    days = xr.DataArray(red_noise(4600, 11), {"time": pd.date_range("2000", periods=4600), "node": list("abcdefghijk")})
    test = partial(xkausal.permutation_test, fields, *boxes)
    index_map = partial(xkausal.causal_map, fields, xkausal.index(fields["sst"], "nino34"), "ssh")
    work = {
        "fields": partial(xkausal.causal_measure, fields, "sst", "ssh"),
        "test": test,
        "later_test": partial(test, time_shifts=6),
        "winter_test": partial(test, months="DJF"),
        **{kind: partial(test, observable=kind) for kind in ("mlp", "cnn")},
        "map": lambda: xkausal.causal_map(fields, "sst", "ssh", cause_region="nino34", time_shifts=1),
        "index_map": partial(index_map, time_shifts=1),
        "later_map": partial(index_map, time_shifts=6),
        "twelve_maps": index_map,
        "winter_map": partial(index_map, months="DJF"),
        "cause_map": lambda: xkausal.causal_map(fields, "sst", ("ssh", "nino4"), over="cause", time_shifts=1),
        "graph": lambda: xkausal.causal_graph(nodes, time_shifts=1),
        "default_graph": lambda: xkausal.causal_graph(nodes, time_shifts=range(1, 13)),
        "long_graph": lambda: xkausal.causal_graph(days.to_dataset("node"), time_shifts=1),
        "response": lambda: xkausal.causal_response(fields, "sst", "ssh", cause_region="nino34"),
        "pcmci": lambda: PCMCI(DataFrame(nodes.to_dataarray().values.T), ParCorr()).run_pcmciplus(tau_min=1, tau_max=1),
    }
    with silenced():
        return median_seconds(work[name], 1)


def in_turns(name: str, packages: list[str]) -> list[float]:
    """Median seconds, each package in a fresh process. They take turns, since a machine's speed wanders."""
    with ExitStack() as stack:
        pools = [stack.enter_context(ProcessPoolExecutor(1, multiprocessing.get_context("spawn"))) for _ in packages]
        turns = [
            [pool.submit(seconds, name, package).result() for pool, package in zip(pools, packages, strict=True)]
            for _ in range(N_TURNS)
        ]
    return list(np.median(turns, axis=0))


def global_map(n_rows: int) -> tuple[float, float]:
    """Seconds and peak GiB for 300 cells a row, 480 months, and an index as the cause."""
    import xkausal

    coords = {
        "time": pd.date_range("1980", periods=480, freq="MS"),
        "lat": np.linspace(-75, 75, n_rows),
        "lon": range(300),
    }
    ds = xr.Dataset({"index": ("time", red_noise(480)), "field": (tuple(coords), red_noise(480, n_rows, 300))}, coords)
    with silenced():
        return median_seconds(lambda: xkausal.causal_map(ds, "index", "field", time_shifts=1), 1), memory("VmHWM")


@contextmanager
def released_package() -> Iterator[str]:
    archive = subprocess.run(["git", "archive", RELEASE, "xkausal"], cwd=ROOT, capture_output=True, check=True).stdout
    with tempfile.TemporaryDirectory() as folder, tarfile.open(fileobj=io.BytesIO(archive)) as files:
        files.extractall(folder, filter="data")
        yield folder


def networks() -> None:
    with released_package() as folder:
        times = {name: in_turns(name, [str(ROOT), folder]) for name in ("mlp", "cnn")}
    rows = [[key.upper(), f"{then:.2f} s", f"{now:.2f} s", f"{then / now:.1f}×"] for key, (now, then) in times.items()]
    write_table("network_speed", ["network", "0.3", "now", "ratio"], rows)


def main() -> None:
    rows = []
    with released_package() as folder:
        for name, title in TITLES.items():
            now, *then = in_turns(name, [str(ROOT)] if name == "pcmci" else [str(ROOT), folder])
            before, ratio = (f"{then[0]:.2f} s", f"{then[0] / now:.1f}×") if then else ("–", "–")
            rows.append([title, before, f"{now:.2f} s", ratio])
    write_table("release_speed", ["work", "0.3", "now", "ratio"], rows)
    sizes = {300 * n_rows: in_fresh_process(global_map, n_rows) for n_rows in (15, 150)}
    rows = [[f"{n_cells:,}", f"{time:.1f} s", f"{peak:.2f} GiB"] for n_cells, (time, peak) in sizes.items()]
    write_table("map_speed", ["cells", "time", "peak memory of the process"], rows)


if __name__ == "__main__":
    if sys.argv[1:] != ["networks"]:
        main()
    networks()
