"""What each release offered and returned. Only its own commit, 23dccdd (0.1) or e5dfa86 (0.2), may write its files:

git worktree add ../released e5dfa86 && PYTHONPATH=../released python tests/released/record.py
"""

import inspect
import json
import warnings
from pathlib import Path

import numpy as np
import torch
import xarray as xr

import xkausal
from xkausal.observables import CNNFeatures, MLPFeatures, RandomFourierFeatures

FOLDER = Path(__file__).parent
MODULES = ("", ".plot", ".datasets", ".systems", ".koopman", ".observables", ".regressors")

EAST, WEST, COAST = ("sosstsst", "nino3"), ("sossheig", "nino4"), ("sosstsst", "nino12")
RELEASED = {"n_lags": 2, "n_modes": 10, "time_shifts": [1, 3]}
TEST = {**RELEASED, "n_permutations": 19}
PAPER = {"protocol": "paper", "observable": RandomFourierFeatures(20, gamma=0.05)}


def simulated():
    return xkausal.datasets.simulated_enso(n_years=20).isel(lat=slice(1, None, 2), lon=slice(None, None, 4))


def _members(ds):
    runs = [ds.isel(time=slice(start, start + 40)).drop_vars("time") for start in range(0, 240, 40)]
    return xr.concat(runs, "member")


def _tensors(ds):
    indices = [[xkausal.index(ds[name], box) for box in ("nino3", "nino4")] for name in ("sosstsst", "sossheig")]
    cause, effect = (torch.tensor(np.array(pair)) for pair in indices)
    return xr.DataArray(xkausal.koopman.Kausal(cause, effect, "polynomial", "polynomial").evaluate([1, 3]).numpy())


def _measure(**options):
    return lambda ds: xkausal.causal_measure(ds, EAST, WEST, **RELEASED, **options)


def _test(**options):
    return lambda ds: xkausal.permutation_test(ds, EAST, WEST, **TEST, **options)


ANALYSES = {
    "measure": _measure(ensemble=2),
    "measure_given": _measure(given=COAST, months="DJFMAM", relative=True),
    "measure_delay": _measure(observable="delay", regressor=xkausal.DMD(6)),
    "measure_polynomial": _measure(observable="polynomial"),
    "measure_sized": _measure(observable=RandomFourierFeatures(30, gamma=0.5, seed=3)),
    "measure_mlp": _measure(observable=MLPFeatures(epochs=20)),
    "measure_cnn": _measure(observable=CNNFeatures(epochs=5)),
    "measure_paper_mlp": _measure(protocol="paper", observable=MLPFeatures(epochs=20), regressor=xkausal.Ridge(1.0)),
    "test": _test(),
    **{f"test_{kind}": _test(surrogate=kind) for kind in ("year", "block", "phase", "shuffle")},
    "test_member": lambda ds: xkausal.permutation_test(_members(ds), EAST, WEST, member_dim="member", **TEST),
    "test_indices": lambda ds: xkausal.permutation_test(
        ds, xkausal.index(ds.sosstsst, "nino3"), xkausal.index(ds.sossheig, "nino4"), **TEST
    ),
    "test_paper": _test(**PAPER),
    "timeline": lambda ds: xkausal.causal_timeline(ds, EAST, WEST, window=3, **RELEASED),
    "timeline_origin": lambda ds: xkausal.causal_timeline(ds, EAST, WEST, origin="1990-01", **RELEASED),
    "forecast": lambda ds: xkausal.conditional_forecast(ds, EAST, WEST, n_train=228, n_modes=10),
    "forecast_paper": lambda ds: xkausal.conditional_forecast(ds, EAST, WEST, n_train=228, **PAPER),
    "map": lambda ds: xkausal.causal_map(ds, EAST, WEST, **TEST),
    "graph": lambda ds: xkausal.causal_graph(ds, [EAST, WEST, COAST], **RELEASED, n_permutations=99),
    "flat": lambda ds: xkausal.flatten(xkausal.select_region(ds.sosstsst[:2], "nino12")),
    "tensors": _tensors,
}


def _default(name, *variables, **options):
    return lambda ds: getattr(xkausal, name)(ds, *(variables or (EAST, WEST)), **{"time_shifts": [1, 3], **options})


def _indices(ds):
    boxes = {"east": EAST, "west": WEST, "coast": COAST}
    return xr.Dataset({f"{name}_{key}": xkausal.index(ds[name], box) for key, (name, box) in boxes.items()})


def _of_indices(name, **options):
    return lambda ds: _default(name, "sosstsst_east", "sossheig_west", **options)(_indices(ds))


ANALYSES_2 = {
    "measure": _default("causal_measure", ensemble=2),
    "measure_same_step": _default("causal_measure", time_shifts=[0, 1], given=COAST, relative=True),
    "measure_rff": _default("causal_measure", observable="rff"),
    "measure_mlp": _default("causal_measure", observable=MLPFeatures(epochs=20)),
    "measure_regressor": _default("causal_measure", regressor=xkausal.DMD(6)),
    "test": _default("permutation_test", n_permutations=19),
    "test_ridge": _test(),
    "test_when": lambda ds: _default("permutation_test", when=ds.time.dt.month > 4, n_permutations=19)(ds),
    "test_member": lambda ds: _default("permutation_test", member_dim="member", n_permutations=19)(_members(ds)),
    "timeline": _default("causal_timeline", window=3),
    "forecast": _default("conditional_forecast", n_train=228, n_modes=10),
    "map": _default("causal_map"),
    "map_cause": _default("causal_map", over="cause", n_lags=2),
    "graph": _default("causal_graph", [EAST, WEST, COAST]),
    "graph_exact": _default("causal_graph", [EAST, WEST, COAST], time_shifts=[0, 1, 2], paths="exact"),
    "robustness": _default("robustness", n_permutations=19),
    "response": _default("causal_response"),
    "response_cause": _default("causal_response", over="cause"),
    "response_amplitudes": _of_indices("causal_response", amplitudes=[-1, 1], standardize=True),
    "response_through": _of_indices("causal_response", through="sosstsst_coast"),
    "response_plain": _of_indices("causal_response", n_lags=0),
}
FORMATS = {1: ANALYSES, 2: ANALYSES_2}
INTERFACES = {1: FOLDER / "interface.json", 2: FOLDER / "interface2.json"}


def run(name, ds, release=1):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", xkausal.KausalWarning)
        return FORMATS[release][name](ds)


def _parameters(function):
    """Each as "name kind default"."""
    return [
        f"{p.name} {p.kind.name} {'required' if p.default is p.empty else repr(p.default)}"
        for p in inspect.signature(function).parameters.values()
    ]


def interface():
    """Every public name, with its parameters where it has any."""
    found = {}
    for suffix in MODULES:
        module = getattr(xkausal, suffix[1:]) if suffix else xkausal
        for name in module.__all__:
            item, path = getattr(module, name), f"xkausal{suffix}.{name}"
            is_class = inspect.isclass(item) and not issubclass(item, Warning)
            found[path] = _parameters(item) if is_class or inspect.isfunction(item) else []
            for member, method in inspect.getmembers(item, inspect.isfunction) if is_class else ():
                if not member.startswith("_") and method.__module__.startswith("xkausal"):
                    found[f"{path}.{member}"] = _parameters(method)
    return found


if __name__ == "__main__":
    release = {"0.1.0": 1, "0.2.0": 2}[xkausal.__version__]
    assert FOLDER.resolve().parents[1] not in Path(xkausal.__file__).resolve().parents, "put the release on PYTHONPATH"
    lines = [f"{json.dumps(name)}: {json.dumps(parameters)}" for name, parameters in interface().items()]
    INTERFACES[release].write_text("{\n" + ",\n".join(lines) + "\n}\n", encoding="utf-8")
    dataset = simulated()
    for name in FORMATS[release]:
        run(name, dataset, release).to_netcdf(FOLDER / f"format{release}" / f"{name}.nc")
