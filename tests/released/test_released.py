"""Calls written for earlier releases still bind, and the results that they stored still open."""

import json
import re

import matplotlib.pyplot as plt
import numpy as np
import pytest
import xarray as xr

import xkausal
from tests.released import record

INTERFACES = {release: json.loads(path.read_text(encoding="utf-8")) for release, path in record.INTERFACES.items()}
RESULTS = [(int(path.parent.name[-1]), path.stem) for path in sorted(record.FOLDER.glob("format*/*.nc"))]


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
        [
            re.sub(r"^(n_lags|n_modes|n_permutations|observable) (\w+) .*", r"\1 \2 changed default", p)
            for p in side[name]
        ]
        for side in (INTERFACES[release], interface)
    )
    assert set(then) <= set(now)
    positional = [parameter for parameter in then if "POSITIONAL" in parameter]
    assert now[: len(positional)] == positional
    assert all("KEYWORD_ONLY" in added and "required" not in added for added in set(now) - set(then))


def as_dataset(result):
    return result if isinstance(result, xr.Dataset) else result.to_dataset(name="values")


@pytest.mark.parametrize(("release", "name"), [(key, name) for key, names in record.PINNED.items() for name in names])
def test_the_papers_protocol_and_conditional_forecasts_keep_their_numbers(dataset, release, name, monkeypatch):
    def of_whole_anomalies(data, *names, forecast=xkausal.conditional_forecast, **options):
        """Those releases took the climatology and the trend from the whole record."""
        anomalies = data.astype(float).kausal.anomalies(detrend=options.get("protocol") != "paper")
        return forecast(anomalies, *names, anomalies=False, detrend=False, **options)

    monkeypatch.setattr(xkausal, "conditional_forecast", of_whole_anomalies)
    then, now = map(as_dataset, (stored(name, release), record.run(record.PINNED[release][name], dataset)))
    # Networks train in float32, whose rounding differs between processors.
    tolerance = 1e-2 if name.endswith("mlp") else 1e-5
    # The intervals of 0.1 were too narrow.
    for key, expected in then.drop_vars(["ci_lower", "ci_upper"] * (release == 1), errors="ignore").variables.items():
        assert now[key].dims == expected.dims
        if expected.dtype.kind == "f":
            np.testing.assert_allclose(now[key], expected, rtol=0, atol=tolerance * float(abs(expected).max()))
        else:
            np.testing.assert_array_equal(now[key], expected)


@pytest.mark.parametrize("name", record.ANALYSES)
def test_a_program_for_0_3_gets_every_variable_and_attribute(dataset, name):
    then, now = stored(name, 3), record.run(record.ANALYSES[name], dataset)
    assert set(then.attrs) <= set(now.attrs)
    then, now = map(as_dataset, (then, now))
    for key, expected in then.variables.items():
        assert now[key].sizes == expected.sizes
        assert now[key].attrs.get("units") == expected.attrs.get("units")


@pytest.mark.parametrize(("release", "name"), [item for item in RESULTS if item[1] not in ("flat", "tensors")])
def test_a_stored_result_plots(release, name):
    ax = stored(name, release).kausal.plot()
    ax.figure.canvas.draw()
    expected = {"model_spectrum": "Modes", "model_forecast": "orecast"}.get(name, "sosstsst")
    assert expected in ax.get_title() + "".join(text.get_text() for text in ax.texts)
    plt.close(ax.figure)


@pytest.mark.parametrize(("release", "name"), [(1, "graph"), (2, "graph_exact")])
def test_a_stored_graph_exports(release, name):
    graph = stored(name, release)
    passing = (graph.q_value <= 0.05).any("time_shift").to_series()
    assert set(xkausal.to_networkx(graph).edges) == set(passing[passing].index) != set()


def test_a_stored_graph_exports_its_oriented_links():
    graph = stored("graph", 3)
    oriented = graph.oriented.any("time_shift").to_series()
    directed = {(cause, effect) for cause, effect, known in xkausal.to_networkx(graph).edges(data="directed") if known}
    assert directed == set(oriented[oriented].index) != set()


def test_stored_features_unflatten(dataset):
    xr.testing.assert_equal(stored("flat").kausal.unflatten(), xkausal.select_region(dataset.sosstsst[:2], "nino12"))
