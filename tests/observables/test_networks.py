"""Networks that are trained on the record that they test."""

import numpy as np
import pytest
import xarray as xr

import xkausal
from benchmarks import calibration, cases
from xkausal.observables import CNNFeatures, MLPFeatures, Observable

NAMES = ("cause", "effect")


@pytest.mark.parametrize(("name", "observable"), [("wave", "mlp"), ("exclusive", "mlp"), ("hot_area", "cnn")])
def test_a_network_finds_what_the_default_cannot(name, observable):
    data = calibration.record(name, 0)
    default = data.kausal.causal_measure(*NAMES, time_shifts=1)
    test = data.kausal.permutation_test(*NAMES, time_shifts=1, observable=observable)
    assert test.p_value.item() < 0.005
    assert test.causal_measure > max(0.04, 3 * default)
    assert test.attrs["learned"] == "a link beyond the default's terms, at time shift 1"
    assert test.loss.sel(network=f"{observable} of the cause", samples="held out")[0, -5:].mean() < 0.98


@pytest.mark.parametrize("observable", ["mlp", MLPFeatures(hidden_channels=[8], epochs=20)], ids=["small", "sized"])
def test_a_plain_link_keeps_every_date_and_its_size(linked, observable):
    default, learned = (
        linked.kausal.causal_measure(*NAMES, time_shifts=[1, 4], observable=choice) for choice in ("auto", observable)
    )
    np.testing.assert_array_equal(learned.n_samples, default.n_samples)
    np.testing.assert_allclose(learned, default, rtol=0.05)
    assert learned.attrs["learned"] == "nothing beyond the default's terms"
    assert "learned" not in default.attrs


def test_a_learned_link_has_its_true_size(rng):
    cause = rng.standard_normal((2000, 4))
    effect = cases.driven(rng, 0.5, np.abs(cause @ np.full((4, 1), 0.5)))
    ds = xr.Dataset({"cause": (("time", "channel"), cause), "effect": ("time", effect[:, 0])})
    delta = ds.kausal.causal_measure(*NAMES, time_shifts=1, observable="mlp")
    assert delta.item() == pytest.approx(1 - 2 / np.pi, rel=0.2)


def test_the_marginal_error_does_not_depend_on_the_cause(linked, rng):
    other = linked.assign(cause=linked.cause.copy(data=rng.standard_normal(linked.cause.shape)))
    first, second = (ds.kausal.causal_measure(*NAMES, time_shifts=1, observable="mlp") for ds in (linked, other))
    assert first.marginal_error.item() == second.marginal_error.item()


def test_only_a_network_that_was_sized_keeps_its_layers(linked):
    def networks(observable):
        test = linked.kausal.permutation_test(*NAMES, time_shifts=1, observable=observable, n_permutations=4)
        return test.network.values.tolist()

    assert networks(CNNFeatures(epochs=2)) == ["mlp of the state", "mlp of the cause"]
    assert networks(MLPFeatures(hidden_channels=(16, 32), epochs=2)) == ["own of the state", "own of the cause"]


def test_masks_same_steps_and_members_run_with_the_default_samples(rng):
    data = xr.concat([cases.pair(cases.quadratic)(rng).head(time=200) for _ in range(3)], "member")
    when = data.effect.squeeze(drop=True).copy(data=rng.random((3, 200)) > 0.4)
    options = {"time_shifts": [0, 1], "member_dim": "member", "when": when}
    default, learned = (data.kausal.causal_measure(*NAMES, observable=x, **options) for x in ("auto", "mlp"))
    np.testing.assert_array_equal(learned.n_samples, default.n_samples)
    np.testing.assert_allclose(learned, default, atol=0.15 * default.max().item())


@pytest.mark.parametrize(
    ("lon", "expected"),
    [
        (np.arange(0, 360, 30), True),
        (np.arange(165, -180, -30), True),
        (np.arange(0, 330, 30), False),
        ([10, 20], False),
    ],
)
def test_only_a_whole_circle_of_longitudes_is_periodic(rng, lon, expected):
    images = []

    class Looking(Observable):
        def bind(self, inputs, effect, seed):
            images.extend(inputs[1:])

        def lift(self, states):
            return states

    data = cases.monthly(cause=rng.standard_normal((260, 3, len(lon))), effect=cases.noise(rng, 1, 260))
    data.assign_coords(lon=lon).kausal.causal_measure(*NAMES, time_shifts=1, protocol="paper", observable=Looking())
    assert {image.is_periodic for image in images} == {expected}


def test_the_losses_are_stored_and_drawn(linked, tmp_path):
    test = linked.kausal.permutation_test(*NAMES, time_shifts=[1, 2], observable=MLPFeatures(epochs=3), ensemble=2)
    test.to_netcdf(tmp_path / "test.nc")
    stored = xr.load_dataset(tmp_path / "test.nc")
    lines = xkausal.plot.plot(stored.loss, time_shift=2).lines
    expected = test.loss.sel(time_shift=2).mean("ensemble").values.reshape(4, -1)
    np.testing.assert_allclose([line.get_ydata() for line in lines[:4]], expected)
    assert "cause → effect" in stored.kausal.plot().get_title()
