"""What each release offered and returned. Only its own commit, a7f5162 for 0.3, may write its files:

git worktree add ../released a7f5162 && PYTHONPATH=../released python tests/released/record.py
"""

import inspect
import json
import warnings
from pathlib import Path

import xarray as xr

import xkausal
from xkausal.observables import MLPFeatures, RandomFourierFeatures

FOLDER = Path(__file__).parent
MODULES = ("", ".plot", ".datasets", ".systems", ".koopman", ".observables", ".regressors")

EAST, WEST, COAST = ("sosstsst", "nino3"), ("sossheig", "nino4"), ("sosstsst", "nino12")
PAPER = {"protocol": "paper", "observable": RandomFourierFeatures(20, gamma=0.05)}


def simulated():
    return xkausal.datasets.simulated_enso(n_years=20).isel(lat=slice(1, None, 2), lon=slice(None, None, 4))


def _members(ds):
    runs = [ds.isel(time=slice(start, start + 40)).drop_vars("time") for start in range(0, 240, 40)]
    return xr.concat(runs, "member")


def _default(name, *variables, **options):
    return lambda ds: getattr(xkausal, name)(ds, *(variables or (EAST, WEST)), **{"time_shifts": [1, 3], **options})


def _indices(ds):
    boxes = {"east": EAST, "west": WEST, "coast": COAST}
    return xr.Dataset({f"{name}_{key}": xkausal.index(ds[name], box) for key, (name, box) in boxes.items()})


def _of_indices(name, **options):
    return lambda ds: _default(name, "sosstsst_east", "sossheig_west", **options)(_indices(ds))


def _forecast(**options):
    return lambda ds: xkausal.conditional_forecast(ds, EAST, WEST, n_train=228, **options)


def _model(ds):
    return _indices(ds).kausal.fit_koopman()


#: The analyses that keep their numbers, by the format that first stored each.
PINNED = {
    1: {
        "measure_paper_mlp": _default(
            "causal_measure", protocol="paper", observable=MLPFeatures(epochs=20), regressor=xkausal.Ridge(1.0)
        ),
        "test_paper": _default("permutation_test", n_permutations=19, **PAPER),
        "forecast": _forecast(n_modes=10),
        "forecast_paper": _forecast(**PAPER),
    },
    3: {
        "test_paper": _default("permutation_test", **PAPER),
        "forecast": _forecast(),
        "forecast_rff": _forecast(observable="rff", seed=3, time_shifts=[1, 2]),
        "forecast_polynomial": _forecast(observable="polynomial", given=COAST),
        "forecast_delay": _forecast(observable="delay"),
        "forecast_regressor": _forecast(regressor=xkausal.DMD(6)),
        "forecast_paper": _forecast(**PAPER),
    },
}
ANALYSES = {
    **PINNED[3],
    "measure": _default("causal_measure", time_shifts=[0, 1], given=COAST, relative=True, ensemble=2),
    "test": _default("permutation_test", n_permutations=19),
    "test_mlp": _of_indices("permutation_test", observable=MLPFeatures(epochs=20), n_permutations=19),
    "test_member": lambda ds: _default("permutation_test", member_dim="member", n_permutations=19)(_members(ds)),
    "timeline": _default("causal_timeline", window=3),
    "map": _default("causal_map"),
    "graph": _default("causal_graph", [EAST, WEST, COAST], time_shifts=[0, 1, 2], paths="exact"),
    "robustness": _default("robustness", n_permutations=19),
    "response": _default("causal_response"),
    "response_through": _of_indices("causal_response", through="sosstsst_coast", n_lags=2),
    "model_forecast": lambda ds: _model(ds).forecast(_indices(ds)[{"time": slice(-3, None)}], [1, 3], n_members=5),
    "model_spectrum": lambda ds: _model(ds).spectrum(n_bootstrap=20),
    "hindcast": lambda ds: xkausal.hindcast(_indices(ds), leads=[1, 3]),
}
INTERFACES = {1: FOLDER / "interface.json", 2: FOLDER / "interface2.json", 3: FOLDER / "interface3.json"}


def run(analysis, ds):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", xkausal.KausalWarning)
        return analysis(ds)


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
    release = {"0.3.0": 3}[xkausal.__version__]
    assert FOLDER.resolve().parents[1] not in Path(xkausal.__file__).resolve().parents, "put the release on PYTHONPATH"
    lines = [f"{json.dumps(name)}: {json.dumps(parameters)}" for name, parameters in interface().items()]
    INTERFACES[release].write_text("{\n" + ",\n".join(lines) + "\n}\n", encoding="utf-8")
    dataset = simulated()
    for name, analysis in ANALYSES.items():
        run(analysis, dataset).to_netcdf(FOLDER / f"format{release}" / f"{name}.nc")
