import inspect
import random
import re

import numpy as np
import pytest
import torch
import xarray as xr

import xkausal
from benchmarks import cases

NINO = {"cause_region": "nino3", "effect_region": "nino4"}


def test_a_linear_link_has_its_closed_form():
    rng = np.random.default_rng(0)
    cause = cases.noise(rng, 1, 6200)
    ds = xr.Dataset(
        {"cause": ("time", cause[200:, 0]), "effect": ("time", cases.driven(rng, 0.6, 0.5 * cause)[200:, 0])}
    )
    result = ds.kausal.causal_measure("cause", "effect", time_shifts=[1, 2], observable="identity")
    np.testing.assert_allclose(result, [0.25, 0.25 * 0.36], atol=0.05)
    np.testing.assert_allclose(result.joint_error, [1, 1.25 + 0.36], rtol=0.05)
    relative = ds.kausal.causal_measure("cause", "effect", time_shifts=[1, 2], observable="identity", relative=True)
    np.testing.assert_allclose(relative, result / result.marginal_error)


def test_a_useless_cause_gives_about_zero_and_is_not_clipped(rng):
    records = [cases.pair(cases.independent)(rng) for _ in range(10)]
    results = [ds.kausal.causal_measure("cause", "effect", time_shifts=1, relative=True).item() for ds in records]
    assert -0.005 < min(results) < 0
    assert max(results) < 0.02


@pytest.mark.parametrize("observable", ["auto", "rff", "delay", "mlp"])
def test_a_shift_does_not_depend_on_the_others(linked, observable):
    alone, among = (
        linked.kausal.causal_measure("cause", "effect", time_shifts=s, observable=observable, device="cpu")
        for s in (3, [9, 3, 1])
    )
    assert among.time_shift.values.tolist() == [9, 3, 1]
    assert alone.item() == among.sel(time_shift=3).item()


def test_every_way_to_name_the_variables(simulated):
    options = {"time_shifts": 2, **NINO}
    expected = simulated.kausal.causal_measure(cause="sosstsst", effect="sossheig", **options)
    for result in (
        simulated.sossheig.kausal.causal_measure(cause=simulated.sosstsst, **options),
        simulated.kausal.causal_measure([simulated.sosstsst], ["sossheig"], **options),
        simulated.kausal.causal_measure(("sosstsst", "nino3"), ("sossheig", "nino4"), time_shifts=2),
        xkausal.causal_measure(simulated.chunk(time=12), "sosstsst", "sossheig", **options),
    ):
        xr.testing.assert_identical(result, expected)
    assert expected.attrs["units"] == "m^2"
    assert expected.attrs["removed"] == "seasonal cycle, linear trend"
    assert expected.attrs["cause_region"] == "nino3 (5°S–5°N, 210–270°E)"
    assert expected.attrs["cause_cells"] == simulated.sosstsst.kausal.select_region("nino3")[0].count()


@pytest.mark.parametrize(
    "options", [{"observable": "rff"}, {"observable": "mlp"}, {"observable": "mlp", "protocol": "paper"}]
)
def test_an_ensemble_starts_with_the_plain_result(linked, options):
    plain, members = (
        linked.kausal.causal_measure("cause", "effect", time_shifts=1, ensemble=n, **options) for n in (None, 3)
    )
    assert members.sizes == {"ensemble": 3, "time_shift": 1}
    assert members[0].item() == pytest.approx(plain.item(), rel=1e-2)
    assert len(np.unique(members)) == 3


def test_an_ensemble_of_the_default_says_that_its_members_are_equal(linked):
    members = linked.kausal.causal_measure("cause", "effect", time_shifts=1, ensemble=3)
    assert (members.size, len(np.unique(members))) == (3, 1)
    assert "nothing random" in members.attrs["ensemble_note"]


def test_months_find_a_link_that_acts_in_one_season(rng):
    cause = cases.noise(rng, 1)
    acts = np.isin((np.arange(len(cause)) - 200 + 1) % 12, [11, 0, 1])[:, None]
    ds = cases.monthly(cause=cause, effect=cases.driven(rng, 0.5, cause * acts))
    winter, summer = (
        ds.kausal.causal_measure("cause", "effect", time_shifts=1, months=m, relative=True) for m in ("DJF", [6, 7, 8])
    )
    assert winter > 0.3 > 0.05 > summer
    assert summer.n_samples == 120


def test_given_removes_a_common_driver(rng):
    ds = cases.common_driver(rng)
    alone, given = (
        ds.kausal.causal_measure("cause", "effect", time_shifts=1, given=g, relative=True) for g in (None, "driver")
    )
    assert alone > 0.01 > given


def test_given_takes_a_region(simulated):
    results = [
        simulated.kausal.causal_measure("sosstsst", "sossheig", time_shifts=1, **NINO, **given)
        for given in ({"given": ("sosstsst", "nino12")}, {"given": ["sosstsst"], "given_region": "nino12"})
    ]
    xr.testing.assert_identical(*results)
    with pytest.warns(xkausal.KausalWarning, match="same series as the given"):
        simulated.kausal.causal_measure("sosstsst", "sossheig", time_shifts=1, given=("sosstsst", "nino3"), **NINO)


@pytest.mark.parametrize("observable", ["auto", "rff", "mlp", "cnn"])
def test_nothing_of_the_users_changes(simulated, observable):
    def state():
        numpy_state = np.random.get_state()[1].tobytes()  # noqa: NPY002
        return (
            torch.get_rng_state().numpy().tobytes(),
            numpy_state,
            random.getstate(),
            torch.get_num_threads(),
            torch.get_default_dtype(),
        )

    ds = simulated.astype(float)
    before, copy = state(), ds.copy(deep=True)
    first, second, other = (
        ds.kausal.permutation_test(
            "sosstsst", "sossheig", observable=observable, time_shifts=1, n_permutations=4, seed=seed, **NINO
        )
        for seed in (0, 0, 1)
    )
    assert state() == before
    xr.testing.assert_identical(ds, copy)
    xr.testing.assert_identical(first, second)
    assert first.null_distribution.equals(other.null_distribution) == (observable == "auto")


def test_the_users_torch_settings_change_nothing(linked):
    def measure():
        return linked.kausal.causal_measure("cause", "effect", observable="mlp", time_shifts=1).item()

    expected = measure()
    torch.set_default_dtype(torch.float64)
    try:
        with torch.no_grad():
            assert measure() == expected
    finally:
        torch.set_default_dtype(torch.float32)


def test_methods_show_their_options():
    for name in (
        "causal_measure",
        "permutation_test",
        "causal_timeline",
        "conditional_forecast",
        "causal_map",
        "causal_graph",
    ):
        method = getattr(xr.Dataset().kausal, name)
        parameters = inspect.signature(method).parameters
        assert parameters["seed"].kind is inspect.Parameter.KEYWORD_ONLY
        documented = re.findall(r"^([\w, ]+) : ", method.__doc__, flags=re.MULTILINE)
        assert set(parameters) == set(", ".join(documented).split(", "))
        assert "options" not in parameters


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"cause": "sosst"}, "Unknown variable 'sosst'.*'sossheig'.*Did you mean 'sosstsst'"),
        ({"cause": ("sosstsst", (-5, 5, 210, 270))}, r"For a box, pass xkausal.Region\(lat="),
        ({"cause_region": "nino9"}, r"Unknown region.*with \.sel"),
        ({"cause_region": "atl3"}, "holds no cell of 'sosstsst'"),
        *(({"time_shifts": bad}, "positive integer") for bad in (-1, 1.5, [1, "2"], True)),
        ({"time_shifts": []}, "at least one"),
        ({"time_shifts": 290}, r"too few samples.*up to \d+"),
        ({"device": "cuda:99"}, "not available"),
        ({"device": "gpu"}, "not a torch device"),
        ({"observable": "svm"}, "Choose from 'identity'"),
        ({"protocol": "Paper"}, "Choose from 'heldout'"),
        ({"regressor": "ridge"}, r"Ridge\(\)"),
        ({"months": [0]}, "1 to 12"),
        ({"member_dim": "run"}, "not a dimension of any variable"),
        ({"time_shift": 1}, "Did you mean 'time_shifts'"),
        ({"n_permutations": 9}, "no option 'n_permutations'"),
    ],
)
def test_bad_options_fail_before_anything_is_read(simulated, options, message):
    unreadable = simulated.chunk().map_blocks(lambda block: 1 / 0, template=simulated.chunk())
    with pytest.raises((ValueError, TypeError), match=message):
        unreadable.kausal.causal_measure(**{"cause": "sosstsst", "effect": "sossheig", **options})
