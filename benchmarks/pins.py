"""Whether a change moved any result: run `make pins ARGS=record` before it, and `make pins` after.

Values must agree to 1e-10 of each array's largest, and labels, attributes, warnings and errors exactly. The record is
not committed, since another processor rounds differently.
"""

import argparse
import functools
import pickle
import re
import tempfile
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import dask
import numpy as np
import torch
import xarray as xr

import xkausal as xk
from xkausal.koopman import Kausal
from xkausal.observables import CNNFeatures, MLPFeatures, RandomFourierFeatures

TOLERANCE = 1e-10
EAST, WEST, COAST = ("sosstsst", "nino3"), ("sossheig", "nino4"), ("sosstsst", "nino12")
PAPER = {"protocol": "paper", "observable": RandomFourierFeatures(20, gamma=0.05)}
Calls = dict[str, Callable[[], Any]]


@functools.cache
def fields(seed: int = 0) -> xr.Dataset:
    return xk.datasets.simulated_enso(n_years=20, seed=seed).isel(lat=slice(1, None, 2), lon=slice(None, None, 4))


@functools.cache
def indices(seed: int = 0) -> xr.Dataset:
    boxes = {"x": EAST, "y": WEST, "z": COAST}
    return xr.Dataset({key: xk.index(fields(seed)[name], box) for key, (name, box) in boxes.items()})


def members(count: int, n_times: int = 240) -> xr.Dataset:
    return xr.concat([indices(seed).isel(time=slice(n_times)) for seed in range(1, 1 + count)], "member")


def with_holes(data: xr.Dataset) -> xr.Dataset:
    rng = np.random.default_rng(0)
    return data.map(lambda variable: variable.where(rng.random(variable.shape) > 0.04), keep_attrs=True)


def on_disk(call: Callable[[], Any]) -> Any:
    with dask.config.set({"xkausal.field-memory": "32KiB"}):
        return call()


def link_calls() -> Calls:
    def of_fields(analysis: Callable, data: Callable = fields, **options: Any) -> Callable:
        return lambda: analysis(data(), EAST, WEST, **{"time_shifts": [3, 1], **options})

    def of_indices(analysis: Callable, data: Callable = indices, **options: Any) -> Callable:
        return lambda: analysis(data(), "x", "y", **{"time_shifts": [3, 1], **options})

    def pooled(analysis: Callable, data: Callable, **options: Any) -> Callable:
        return of_indices(analysis, data, member_dim="member", **options)

    test, response, forecast = xk.permutation_test, xk.causal_response, xk.conditional_forecast
    few, levels = {"n_permutations": 19}, xr.DataArray(np.arange(6.0), dims="member")
    small = {"epochs": 5, "hidden_channels": [4, 4]}
    return {
        "measure": of_fields(xk.causal_measure, time_shifts=[0, 1, 6], given=COAST, relative=True, ensemble=2),
        "measure on disk": lambda: on_disk(lambda: xk.causal_measure(fields(), "sosstsst", "sossheig", time_shifts=2)),
        "measure of a list": lambda: xk.causal_measure(fields(), [EAST, COAST], xk.Lagged(WEST, 1), time_shifts=2),
        "measure too long": of_indices(xk.causal_measure, time_shifts=235),
        "test": of_fields(test),
        "test lazy": of_fields(test, lambda: fields().chunk(time=60), surrogate="phase", **few),
        "test with holes": of_fields(test, lambda: with_holes(fields()), anomalies="harmonic", n_lags=3),
        "test in winter": of_indices(test, months="DJF", surrogate="year"),
        "test undated": of_indices(test, lambda: indices().drop_vars("time"), time_dim="time", surrogate="block"),
        "test of members": pooled(test, lambda: with_holes(members(6, 80)), **few),
        "test of unlike members": pooled(test, lambda: members(6, 30).drop_vars("time") + levels, time_dim="time"),
        **{
            f"test {name}": of_indices(test, observable=name, ensemble=2, **few)
            for name in ("identity", "polynomial", "delay", "rff")
        },
        "test mlp": of_indices(test, observable=MLPFeatures(epochs=10), ensemble=2, **few),
        "test sized mlp": of_indices(test, observable=MLPFeatures(**small), **few),
        "test cnn": of_fields(test, observable=CNNFeatures(epochs=4), time_shifts=1, **few),
        "test sized cnn": of_fields(test, observable=CNNFeatures(**small), time_shifts=1, **few),
        "test module": of_indices(test, observable=lambda size: torch.nn.Linear(size, 3), time_shifts=1, **few),
        "test pretrained": lambda: of_indices(test, observable=learned_model(), time_shifts=[0, 2], **few)(),
        "test paper": of_fields(test, given=COAST, ensemble=2, **few, **PAPER),
        "measure paper mlp": of_fields(
            xk.causal_measure, protocol="paper", observable=MLPFeatures(epochs=5), ensemble=2
        ),
        "measure paper cnn": of_fields(xk.causal_measure, protocol="paper", observable=CNNFeatures(**small)),
        "timeline": of_fields(xk.causal_timeline, window=3),
        "timeline from origin": lambda: of_indices(xk.causal_timeline, origin=indices().time[0], **PAPER)(),
        "timeline from the start": lambda: of_indices(xk.causal_timeline, origin=indices().time[0])(),
        "map": of_fields(xk.causal_map, given=COAST),
        "map of the cause": of_fields(xk.causal_map, over="cause", observable="rff", time_shifts=1, **few),
        "map paper": of_fields(xk.causal_map, time_shifts=1, **few, **PAPER),
        "robustness": of_fields(xk.robustness, **few),
        "robustness paper": of_indices(xk.robustness, **few, **PAPER),
        "response": of_fields(response, time_shifts=[0, 3, 1], standardize=True),
        "response to cells": of_fields(response, over="cause", months="JJASON"),
        "response through": of_indices(response, through="z", n_lags=2),
        "response by amplitude": of_indices(response, amplitudes=[-1, 1], given="z"),
        "response rff": of_indices(response, observable="rff", n_lags=0),
        "response pretrained": lambda: of_indices(response, observable=learned_model())(),
        "response of members": pooled(response, lambda: members(6, 60)),
        "response of unlike members": pooled(response, lambda: members(6, 60) + levels, anomalies=False),
        "forecast": of_fields(forecast, n_train=200, given=COAST, ensemble=2),
        "forecast delay": of_indices(forecast, observable="delay", regressor=xk.DMD(3)),
        "forecast pretrained": lambda: of_indices(forecast, observable=learned_model())(),
        "forecast paper": of_fields(forecast, n_train=228, **PAPER),
    }


def graph_calls() -> Calls:
    def graph(data: Callable = indices, variables: Any = None, **options: Any) -> Callable:
        return lambda: xk.causal_graph(data(), variables, **{"time_shifts": [0, 1, 2], **options})

    return {
        "graph": graph(),
        "graph of fields": graph(fields, [EAST, WEST, COAST], paths="exact"),
        "graph with holes": graph(lambda: with_holes(indices()), time_shifts=[1, 2]),
        "graph of a pair": graph(variables=["x", "y"], given="z", observable="rff", n_permutations=19),
        "graph of members": graph(lambda: members(6, 60), member_dim="member", n_permutations=19),
        "graph paper": graph(time_shifts=1, n_permutations=19, **PAPER),
    }


@functools.cache
def learned_model() -> xk.KoopmanModel:
    return xk.fit_koopman(members(4), ["x", "y"], member_dim="member", observable=MLPFeatures(epochs=3))


def used(model: xk.KoopmanModel, data: xr.Dataset) -> list[Any]:
    """After a round trip through a file, whose contents count too."""
    with tempfile.TemporaryDirectory() as folder:
        model.save(path := Path(folder) / "model.nc")
        model, stored = xk.load_model(path), xr.load_dataset(path, decode_cf=False)
    starts = data.isel(time=slice(-8, None))
    results = model.forecast(starts, [0, 2], n_members=3), model.transform(starts), model.anomalies(starts)
    return [stored, repr(model), *results, model.spectrum(n_bootstrap=20), model.modes(), model.optimal_precursor(2)]


def model_calls() -> Calls:
    def model(data: Callable = indices, **options: Any) -> Callable:
        return lambda: used(xk.fit_koopman(data(), **options), data())

    return {
        "model": model(lambda: with_holes(fields())),
        **{f"model {name}": model(observable=name) for name in ("identity", "polynomial", "delay", "rff")},
        "model of members": model(lambda: members(6, 60), member_dim="member", time_shift=2),
        "model with its cycle": model(anomalies=False),
        "model mlp": lambda: [*used(learned_model(), members(4)), learned_model().loss],
        "model cnn": model(fields, observable=CNNFeatures(epochs=2)),
        "model borrowed": lambda: model(observable=learned_model())(),
        "model decoupled": lambda: used(xk.fit_koopman(indices()).decouple("x", "y"), indices()),
        "hindcast": lambda: xk.hindcast(fields(), [EAST, WEST], leads=[1, 3], n_blocks=3, n_members=2),
    }


def other_calls() -> Calls:
    def tensors(*observables: Any, **options: Any) -> list[Any]:
        cause, effect = (torch.as_tensor(indices()[list(names)].to_dataarray().values) for names in ("xz", "y"))
        model = Kausal(cause, effect, *observables, **options)
        losses = model.fit(200, epochs=4, batch_size=64) if model.protocol == "paper" else ()
        learns = model.protocol != "paper" and observables
        return [*map(np.array, losses), model.evaluate([2, 1]), *(() if learns else model.forecast(200))]

    return {
        "tensors": lambda: tensors(MLPFeatures(), MLPFeatures()),
        "tensors held out": lambda: tensors(protocol="heldout"),
        "tensors held out mlp": lambda: tensors(MLPFeatures(epochs=5), MLPFeatures(epochs=5), protocol="heldout"),
        "anomalies": lambda: [xk.anomalies(with_holes(fields()), detrend=True), xk.climatology(fields().chunk(lon=5))],
        "indices": lambda: [indices(), xk.oni(fields().sosstsst), xk.flatten(fields().sossheig)],
    }


def parts(result: Any, name: str = "") -> Iterator[tuple[str, Any]]:
    """Each array and each text of a result."""
    if isinstance(result, list):
        for index, item in enumerate(result):
            yield from parts(item, f"{name}{index} ")
    elif isinstance(result, xr.DataArray):
        yield from parts(result.to_dataset(name=f"array {result.name}"), name)
    elif isinstance(result, xr.Dataset):
        yield from ((f"{name}.{key}", np.asarray(value)) for key, value in result.attrs.items())
        for key, variable in result.variables.items():
            yield f"{name}{key}", variable.values
            yield f"{name}{key} labels", np.asarray(repr((variable.dims, sorted(variable.attrs.items()))))
    else:
        yield name, np.asarray(result.detach() if isinstance(result, torch.Tensor) else result)


def outcome(call: Callable[[], Any]) -> dict[str, np.ndarray]:
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            found = dict(parts(call()))
        except ValueError as error:
            found = {"error": np.asarray(str(error))}
    found["warnings"] = np.array(sorted(str(item.message) for item in caught if item.category is xk.KausalWarning))
    # A function's text holds its address.
    return {key: np.asarray(re.sub("0x\\w+", "", str(x))) if x.dtype.kind == "U" else x for key, x in found.items()}


def agree(old: np.ndarray | None, new: np.ndarray | None) -> bool:
    if old is None or new is None or (old.shape, old.dtype.kind) != (new.shape, new.dtype.kind):
        return False
    if old.dtype.kind != "f":
        return bool(np.array_equal(old, new))
    return np.allclose(old, new, 0, TOLERANCE * np.abs(old[np.isfinite(old)]).max(initial=0), equal_nan=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("action", nargs="?", choices=["record", "check"], default="check")
    parser.add_argument("--only", default="", help="a pattern in the names of the calls to check")
    parser.add_argument("--file", type=Path, default=Path(".pins"))
    arguments, calls = parser.parse_args(), link_calls() | graph_calls() | model_calls() | other_calls()
    torch.set_num_threads(1)
    with warnings.catch_warnings(action="ignore", category=xk.KausalWarning):
        learned_model()
    if arguments.action == "record":
        arguments.file.write_bytes(pickle.dumps({name: outcome(call) for name, call in calls.items()}))
        return
    pins, names = pickle.loads(arguments.file.read_bytes()), [name for name in calls if re.search(arguments.only, name)]
    moved = []
    for name in names:
        old, new = pins[name], outcome(calls[name])
        if keys := [key for key in {**old, **new} if not agree(old.get(key), new.get(key))]:
            moved.append(name)
            print(f"{name}: {keys}\n  was {old.get(keys[0])}\n  is  {new.get(keys[0])}"[:1000])
    print(f"{len(names) - len(moved)} of {len(names)} calls hold.")
    raise SystemExit(bool(moved))


if __name__ == "__main__":
    main()
