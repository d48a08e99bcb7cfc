"""Which analysis takes which estimator's options."""

import dask.array
import numpy as np
import pytest
import xarray as xr
from torch import nn

import xkausal
from benchmarks import cases
from xkausal.koopman import Kausal
from xkausal.observables import MLPFeatures

NAMES = ("cause", "effect")
TESTS = ("causal_measure", "permutation_test", "causal_timeline", "causal_map", "causal_graph", "robustness")


def run(name, ds, **options):
    return getattr(xkausal, name)(ds, *(() if name == "causal_graph" else NAMES), time_shifts=1, **options)


@pytest.fixture
def unreadable(linked):
    def fail(block):
        raise AssertionError("The data was read.")

    return linked.map(lambda x: x.copy(data=dask.array.map_blocks(fail, x.chunk().data, meta=np.empty((0, 0)))))


@pytest.mark.parametrize("name", TESTS)
def test_two_recent_states_are_the_default(linked, rng, name):
    ds = linked.assign(third=("time", rng.standard_normal(480)))
    xr.testing.assert_identical(run(name, ds, n_lags=2), run(name, ds))


@pytest.mark.parametrize("name", TESTS)
def test_the_default_estimator_refuses_a_regressor(unreadable, name):
    with pytest.raises(ValueError, match="leave regressor out, or pass protocol='paper'"):
        run(name, unreadable, regressor=xkausal.Ridge())


def test_held_out_tensors_take_a_regressor_only_to_forecast(linked):
    series = [linked[name].values.T for name in NAMES]
    model = Kausal(*series, regressor=xkausal.Ridge(), protocol="heldout")
    assert model.forecast(400)[1].shape == (3, 80)
    with pytest.raises(ValueError, match="leave regressor out"):
        model.evaluate()
    with pytest.raises(ValueError, match="trains no network"):
        Kausal(*series, "mlp", "mlp", protocol="heldout").forecast(400)


@pytest.mark.parametrize("observable", ["mlp", "cnn", lambda n: nn.Linear(n, 4)])
@pytest.mark.parametrize("name", ["causal_response", "conditional_forecast"])
def test_responses_and_forecasts_refuse_an_untrained_network(unreadable, name, observable):
    with pytest.raises(ValueError, match=r"trains no network.*fit_koopman"):
        run(name, unreadable, observable=observable)


@pytest.mark.filterwarnings("ignore:The network learned nothing")  # The record is linear.
def test_the_ways_out_for_a_network_work(linked, rng):
    ds, network = linked.isel(cause_channel=0, effect_channel=0, drop=True), MLPFeatures(epochs=5)
    other = cases.pair(cases.linear, 0.3)(rng).isel(cause_channel=0, effect_channel=0, drop=True)
    model = other.kausal.fit_koopman(observable="mlp")
    response = run("causal_response", ds, observable=model)
    assert response.ci_lower < run("causal_response", ds).response < response.ci_upper
    for options in ({"observable": model}, {"observable": network, "protocol": "paper", "regressor": xkausal.Ridge()}):
        assert np.isfinite(run("conditional_forecast", ds, **options).joint).all()


def test_a_graphs_responses_do_not_depend_on_its_network(linked):
    ds = linked.isel(cause_channel=0, effect_channel=0, drop=True)
    learned, default = (run("causal_graph", ds, observable=x).response for x in (MLPFeatures(epochs=2), "auto"))
    assert default.count() == 2
    np.testing.assert_array_equal(learned, default)
