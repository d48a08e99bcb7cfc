"""Every analysis on a GPU beside the CPU of the same machine: do they agree, and which is faster?"""

import argparse
import os
import sys
import traceback
from collections.abc import Callable
from functools import partial

import numpy as np
import pandas as pd
import torch
import xarray as xr

import xkausal
from benchmarks.common import enso_fields, indices, median_seconds, red_noise, silenced, write_table
from xkausal.observables import MLPFeatures

Work = Callable[..., xr.Dataset | xr.DataArray]
BOXES = ("sst", "nino3"), ("ssh", "nino4")


def model_results(data: xr.Dataset, **options: object) -> xr.Dataset:
    model = xkausal.fit_koopman(data, **options)
    forecast = model.forecast(data.isel(time=slice(-24, None)), [1, 6], n_members=3)
    slowest = model.spectrum(n_bootstrap=20).isel(mode=0, drop=True)
    return forecast.assign(slowest[["decay_time", "decay_time_upper"]])


def ensemble() -> xr.Dataset:
    """Enough simulated members for a model to learn a dictionary from."""
    members = [xkausal.datasets.simulated_enso(n_years=30, seed=seed) for seed in range(6)]
    return xr.concat(members, "run").isel(lat=slice(1, None, 2), lon=slice(None, None, 3))


def analyses() -> dict[str, Work]:
    fields, nodes, runs = enso_fields(), indices(), ensemble()
    nino34 = xkausal.index(fields["sst"], "nino34")
    test = partial(xkausal.permutation_test, fields, *BOXES)
    paper = partial(test, protocol="paper", time_shifts=[1, 3], n_permutations=19)
    rossler = partial(xkausal.permutation_test, xkausal.systems.rossler(), "oscillator2", "oscillator1")
    learned = partial(model_results, runs, member_dim="run")
    return {
        "`causal_measure`": partial(xkausal.causal_measure, fields, "sst", "ssh"),
        "`permutation_test`": test,
        "`causal_patterns`": partial(xkausal.causal_patterns, fields, "ssh", "sst", time_shifts=[1, 3]),
        "`find_precursors`": partial(xkausal.find_precursors, fields, "sst", nino34, time_shift=6),
        'the same, `months="DJF"` and `given=`': partial(test, months="DJF", given=("sst", "nino12")),
        'the same, `surrogate="phase"`': partial(test, surrogate="phase"),
        'the same, `observable="rff"`': partial(test, observable="rff", time_shifts=[1, 6]),
        'the same, `observable="mlp"`': partial(test, observable="mlp", time_shifts=[1, 6]),
        'the same, `observable="cnn"`': partial(test, observable="cnn", time_shifts=[1, 6]),
        'the same, `protocol="paper"`, on the Rössler run': partial(rossler, **paper.keywords),
        "the same, with an MLP": partial(rossler, **paper.keywords, observable="mlp"),
        "`causal_map`": partial(xkausal.causal_map, fields, nino34, ("ssh", "nino4"), time_shifts=[0, 1, 6]),
        'the same, `over="cause"`': partial(xkausal.causal_map, fields, *BOXES, over="cause", time_shifts=[1, 6]),
        "`causal_graph`": partial(xkausal.causal_graph, nodes, time_shifts=[0, 1, 3]),
        "`causal_response`": partial(xkausal.causal_response, fields, nino34, "ssh"),
        "`robustness`": partial(xkausal.robustness, fields, *BOXES, time_shifts=3),
        "`causal_timeline`": partial(xkausal.causal_timeline, fields, *BOXES, time_shifts=3),
        "`conditional_forecast`": partial(xkausal.conditional_forecast, fields, *BOXES, time_shifts=3),
        "`fit_koopman`, its forecasts and slowest mode": partial(model_results, fields),
        'the same, `observable="mlp"`, six simulated members': partial(learned, observable="mlp"),
        'the same, `observable="cnn"`, six simulated members': partial(learned, observable="cnn"),
        'the same, `observable="rff"`, ten indices': partial(model_results, nodes, observable="rff"),
        "`hindcast`": partial(xkausal.hindcast, nodes, leads=[1, 6]),
    }


def workloads() -> dict[str, Work]:
    fields, nodes, runs = enso_fields(), indices(), ensemble()
    coords = {"time": pd.date_range("1980", periods=480, freq="MS"), "lat": range(-75, 75), "lon": range(300)}
    ocean = xr.Dataset({"index": ("time", red_noise(480)), "field": (tuple(coords), red_noise(480, 150, 300))}, coords)
    test = partial(xkausal.permutation_test, fields, *BOXES)
    index_map = partial(xkausal.causal_map, fields, xkausal.index(fields["sst"], "nino34"), "ssh")
    rossler = partial(xkausal.permutation_test, xkausal.systems.rossler(), "oscillator2", "oscillator1")
    wide = {"observable": MLPFeatures(hidden_channels=[512, 1024]), "time_shifts": range(1, 491), "protocol": "paper"}
    return {
        "`causal_measure`, Pacific SST → SSH, twelve shifts": partial(xkausal.causal_measure, fields, "sst", "ssh"),
        "`permutation_test`, Niño-3 → Niño-4, twelve shifts": test,
        'the same, `observable="mlp"`': partial(test, observable="mlp"),
        'the same, `observable="cnn"`': partial(test, observable="cnn"),
        "`causal_map`, the Niño-3.4 index → Pacific SSH, twelve shifts": index_map,
        "`causal_map`, 45,000 simulated cells, one shift": partial(
            xkausal.causal_map, ocean, "index", "field", time_shifts=1
        ),
        "`causal_response`, Niño-3.4 → Pacific SSH, twelve shifts": partial(xkausal.causal_response, *index_map.args),
        "`causal_graph` of ten indices": partial(xkausal.causal_graph, nodes),
        '`fit_koopman`, `observable="cnn"`, six simulated members': partial(
            xkausal.fit_koopman, runs, member_dim="run", observable="cnn"
        ),
        '`protocol="paper"`, 99 permutations of the Rössler run': partial(
            rossler, protocol="paper", time_shifts=1, n_permutations=99
        ),
        '`protocol="paper"`, MLP [512, 1024], 490 shifts': partial(xkausal.causal_measure, fields, *BOXES, **wide),
    }


def differences(cpu: xr.Dataset | xr.DataArray, other: xr.Dataset | xr.DataArray) -> list[str]:
    """The largest of any value, as a share of its variable's largest, and the largest of a p- or q-value."""
    ours, theirs = (x if isinstance(x, xr.Dataset) else x.to_dataset(name="values") for x in (cpu, other))
    values, p_values = [0.0], []
    for name, own in ours.variables.items():
        if own.dtype.kind == "f" and (is_finite := np.isfinite(own.values)).any():
            gap = np.nan_to_num(abs(own.values - theirs[name].values)[is_finite], nan=np.inf).max()
            if name in ("p_value", "q_value"):
                p_values.append(gap)
            else:
                values.append(gap / max(abs(own.values[is_finite]).max(), 1e-300))
    return [f"{max(values):.0e}", f"{max(p_values):.1g}" if p_values else "–"]


def compared(work: Work, device: str) -> list[str]:
    return differences(*(work(device=own).compute() for own in ("cpu", device)))


def timed(work: Work, device: str) -> list[str]:
    def seconds(own: str) -> float:
        def run() -> None:
            result = work(device=own)
            getattr(result, "compute", dict)()

        # A first call loads its kernels, which only matters beside a short one.
        first = median_seconds(run, 1)
        return first if first > 10 else median_seconds(run, 3 if first < 3 else 1)

    cpu, other = seconds("cpu"), seconds(device)
    return [f"{cpu:.2f} s", f"{other:.2f} s", f"{cpu / other:.1f}×"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("only", nargs="*", help="agreement or speed; the default is both")
    parser.add_argument("--device", default="cuda")
    arguments = parser.parse_args()
    device, has_failed = arguments.device, False
    name = torch.cuda.get_device_name(device) if device.startswith("cuda") else device
    parts = {
        "agreement": (analyses, compared, ["analysis", "largest relative difference", "of a p- or q-value"]),
        "speed": (workloads, timed, ["work", f"{os.cpu_count()} CPU cores", name, "ratio"]),
    }
    for part in arguments.only or parts:
        (cases, measure, header), rows = parts[part], []
        for title, work in cases().items():
            try:
                with silenced():
                    rows.append([title, *measure(work, device)])
                print(*rows[-1], flush=True)
            except Exception:
                # Time on a GPU is dear, so one run shows every failure.
                has_failed = True
                print(title, traceback.format_exc(), flush=True)
        write_table(f"gpu_{part}", header, rows, save=device != "cpu" and not has_failed)
    sys.exit(has_failed)


if __name__ == "__main__":
    main()
