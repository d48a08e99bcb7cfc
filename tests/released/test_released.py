"""Programs written for releases 0.1 and 0.2 still run, and the results that they stored still open."""

import json
import re

import matplotlib.pyplot as plt
import numpy as np
import pytest
import xarray as xr

import xkausal
from tests.released import record

INTERFACES = {release: json.loads(path.read_text(encoding="utf-8")) for release, path in record.INTERFACES.items()}
RESULTS = [(release, name) for release, names in record.FORMATS.items() for name in names]


def stored(name, release=1):
    path = record.FOLDER / f"format{release}" / f"{name}.nc"
    dataset = xr.load_dataset(path)
    return dataset if len(dataset.data_vars) > 1 else xr.load_dataarray(path)


@pytest.fixture(scope="module")
def dataset():
    return record.simulated()


@pytest.fixture(scope="module")
def interface():
    return record.interface()


@pytest.mark.parametrize(("release", "name"), [(key, name) for key, names in INTERFACES.items() for name in names])
def test_a_released_call_still_binds(interface, release, name):
    then, now = (
        [re.sub(r"^(n_lags|n_modes|observable) (\w+) .*", r"\1 \2 changed default", p) for p in side[name]]
        for side in (INTERFACES[release], interface)
    )
    assert set(then) <= set(now)
    positional = [parameter for parameter in then if "POSITIONAL" in parameter]
    assert now[: len(positional)] == positional
    assert all("KEYWORD_ONLY" in added and "required" not in added for added in set(now) - set(then))


@pytest.mark.parametrize("name", record.ANALYSES)
def test_released_settings_give_the_released_numbers(dataset, name):
    then, now = stored(name), record.run(name, dataset)
    # Networks train in float32, whose rounding differs between processors.
    tolerance = 1e-2 if name.endswith(("mlp", "cnn")) else 1e-5
    then, now = (item if isinstance(item, xr.Dataset) else item.to_dataset(name="values") for item in (then, now))
    # The intervals were too narrow, and a map now gives each cell the default estimator's test.
    changed = [
        "ci_lower",
        "ci_upper",
        *(["causal_measure", "marginal_error", "p_value", "q_value"] if name == "map" else []),
        # Graphs pool their nulls for the smallest p-values.
        *(["p_value", "q_value"] if name == "graph" else []),
    ]
    for key, expected in then.drop_vars(changed, errors="ignore").variables.items():
        assert now[key].dims == expected.dims
        if expected.dtype.kind == "f":
            np.testing.assert_allclose(now[key], expected, rtol=0, atol=tolerance * float(abs(expected).max()))
        else:
            np.testing.assert_array_equal(now[key], expected)


@pytest.mark.parametrize("name", record.ANALYSES_2)
def test_a_program_for_0_2_gets_every_variable_and_attribute(dataset, name):
    then, now = stored(name, 2), record.run(name, dataset, 2)
    assert set(then.attrs) - {"surrogate_note"} <= set(now.attrs)
    then, now = (item if isinstance(item, xr.Dataset) else item.to_dataset(name="values") for item in (then, now))
    for key, expected in then.variables.items():
        assert now[key].sizes == expected.sizes
        assert now[key].attrs.get("units") == expected.attrs.get("units")
        if name in ("test_ridge", "forecast", "response_plain") and expected.dtype.kind == "f" and "ci_" not in key:
            np.testing.assert_allclose(now[key], expected, rtol=0, atol=1e-5 * float(abs(expected).max()))


@pytest.mark.parametrize(("release", "name"), [item for item in RESULTS if item[1] not in ("flat", "tensors")])
def test_a_stored_result_plots(release, name):
    ax = stored(name, release).kausal.plot()
    ax.figure.canvas.draw()
    assert "sosstsst" in ax.get_title() + "".join(text.get_text() for text in ax.texts)
    plt.close(ax.figure)


@pytest.mark.parametrize(("release", "name"), [(1, "graph"), (2, "graph_exact")])
def test_a_stored_graph_exports(release, name):
    graph = stored(name, release)
    passing = (graph.q_value <= 0.05).any("time_shift").to_series()
    assert set(xkausal.to_networkx(graph).edges) == set(passing[passing].index) != set()


def test_stored_features_unflatten(dataset):
    xr.testing.assert_equal(stored("flat").kausal.unflatten(), xkausal.select_region(dataset.sosstsst[:2], "nino12"))
