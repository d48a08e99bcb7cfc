"""The default estimator, against what is known of Δ."""

import dask
import numpy as np
import pytest
import xarray as xr

import xkausal
from benchmarks import calibration, cases, climate_cases, estimates
from tests.spies import TorchCalls

NAMES = ("cause", "effect")


def test_the_seed_does_not_move_the_measure_nor_the_cause_the_marginal_error(rng):
    ds = cases.pair(climate_cases.delayed_oscillator)(rng).assign(other=cases.slow_fields(rng).cause)
    first, second = (ds.kausal.causal_measure(*NAMES, time_shifts=[1, 6], seed=seed) for seed in (0, 1))
    xr.testing.assert_equal(first, second)
    np.testing.assert_array_equal(
        ds.kausal.causal_measure("other", "effect", time_shifts=[1, 6]).marginal_error, first.marginal_error
    )


def test_the_measure_is_continuous_from_no_link_to_a_strong_one(rng):
    cause, noise = cases.unit_red(rng), cases.red(cases.noise(rng, 1), 0.6)
    forced = cases.red(np.roll(cause**2 + cause, 1, axis=0), 0.6)
    cells = (noise + np.linspace(0, 0.4, 201) * forced)[:, None]
    result = cases.monthly(cause=cause, effect=cells.reshape(-1, 3, 67)).kausal.causal_map(*NAMES, time_shifts=1)
    curve = result.causal_measure.values.ravel()
    assert curve[-1] > 0.2 and np.abs(np.diff(curve, 2)).max() < 5e-4 * curve[-1]


@pytest.mark.rates
def test_slow_fields_with_no_link_give_zero_on_average():
    records = (cases.slow_fields(np.random.default_rng([1, trial])) for trial in range(48))
    results = xr.concat([estimates.tested(ds, [1, 6, 12]) for ds in records], "trial", coords="all")
    relative = results.causal_measure / results.marginal_error
    assert abs(relative.mean("trial")).max() < 0.007
    assert relative.std("trial").max() < 0.02
    assert (results.ci_lower > 0).mean() <= 0.1


@pytest.mark.rates
@pytest.mark.parametrize("title", [*list(estimates.KNOWN)[:5:2], estimates.SLOW, estimates.MEMBERS, estimates.CYCLE])
def test_a_known_measure_is_unbiased_and_covered(title):
    ratios, covered = np.mean([estimates.against_truth(title, [1], trial) for trial in range(40)], axis=0)
    assert ratios.item() == pytest.approx(1, abs=0.15)
    assert covered.item() >= 0.85


@pytest.mark.rates
@pytest.mark.filterwarnings("ignore::xkausal.KausalWarning")
def test_the_marginal_error_of_white_noise_is_its_variance_in_a_short_record(rng):
    records = [xr.Dataset({name: ("time", rng.standard_normal(60)) for name in NAMES}) for _ in range(100)]
    errors = [ds.kausal.causal_measure(*NAMES, time_shifts=[5, 10]).marginal_error for ds in records]
    np.testing.assert_allclose(np.mean(errors, axis=0), 1, atol=0.15)


@pytest.mark.rates
def test_a_responder_in_short_members_gives_zero(rng):
    records = [estimates.short_members(rng, 0.95, 0.6) for _ in range(20)]
    options = {"time_shifts": 1, "relative": True, "member_dim": "member"}
    assert abs(np.mean([ds.kausal.causal_measure("effect", "cause", **options) for ds in records])) < 0.005


@pytest.mark.rates
@pytest.mark.filterwarnings("ignore::xkausal.KausalWarning")
@pytest.mark.parametrize("n_members", [4, 8])
def test_rolls_keep_their_level_for_members_of_unlike_memory(rng, n_members):
    def series():
        members = [cases.red(cases.noise(rng, 1, 120), phi) * np.sqrt(1 - phi**2) for phi in (0.1, 0.9) * 4]
        return ("time", "member"), np.hstack(members[:n_members])

    records = [xr.Dataset({name: series() for name in NAMES}, {"time": np.arange(120.0)}) for _ in range(60)]
    options = {"time_shifts": 1, "member_dim": "member", "surrogate": "shift", "n_permutations": 99}
    assert sum(ds.kausal.permutation_test(*NAMES, **options).p_value.item() <= 0.05 for ds in records) <= 8


@pytest.mark.rates
@pytest.mark.filterwarnings("ignore::xkausal.KausalWarning")
def test_many_short_runs_of_chaos_show_the_driver():
    runs, names = xkausal.systems.rossler(dt=0.1, n_trajectories=20, seed=1000), ("oscillator2", "oscillator1")
    true, reverse = (runs.kausal.permutation_test(*names[::way], time_shifts=1, member_dim="member") for way in (1, -1))
    assert true.p_value.item() <= 0.05
    assert true.causal_measure / true.marginal_error > 10 * abs(reverse.causal_measure / reverse.marginal_error)


@pytest.mark.rates
def test_a_noise_free_responder_seldom_passes_where_its_driver_does():
    true, reverse = (
        sum(calibration.rossler_ensemble(trial, reverse=way) <= 0.05 for trial in range(10)) for way in (False, True)
    )
    assert true >= 9 and reverse <= 2


@pytest.mark.filterwarnings("ignore::xkausal.KausalWarning")
def test_a_few_months_move_observed_measures_little(data, enso):
    def movement(ds, pair, dropped, **regions):
        """The most that any shift moves without the last months, as a share of the peak."""
        whole, *shorter = (
            ds.isel(time=span).kausal.causal_measure(*pair, relative=True, **regions).values
            for span in (slice(None), *(slice(-count) for count in dropped))
        )
        return np.abs(shorter - whole).max() / whole.max()

    indices = xr.load_dataset(data / "oras5_indices.nc")
    for pair in (("WWV", "Nino34"), ("Nino34", "IOB")):
        assert movement(indices, pair, [1, 4]) < 0.25
    assert movement(enso, ("sst", "ssh"), [4], cause_region="nino3", effect_region="nino4") < 0.25


@pytest.mark.rates
def test_an_overwhelming_link_is_found_in_thirty_values_and_leaves_an_error(rng):
    assert sum(calibration.ours("thirty_years", trial, [1])[0] <= 0.05 for trial in range(30)) >= 27
    cause = cases.red(cases.noise(rng, 1), 0.9)
    result = cases.monthly(cause=cause, effect=cases.driven(rng, 0.3, 30 * cause)).kausal.causal_measure(*NAMES)
    assert (result.joint_error > 0).all() and result[0] > 0.9 * result.marginal_error[0]


def test_the_options_choose_the_estimator_and_the_attributes_name_it(rng):
    chaos = cases.pair(cases.henon)(rng)
    for options, expected in (
        ({}, ("fixed design", "auto", "least squares")),
        ({"observable": "rff"}, ("fixed design", "rff", "least squares")),
        ({"n_lags": 3}, ("fixed design", "auto", "least squares")),
        ({"protocol": "paper", "observable": "identity"}, ("paper", "identity", "PINV()")),
    ):
        attrs = chaos.kausal.causal_measure(*NAMES, time_shifts=1, **options).attrs
        assert (attrs["estimator"], attrs["observable"], attrs["regressor"]) == expected
        assert ("cause_terms" in attrs) == (expected[0] == "fixed design")


def torch_calls(analysis, ds, **options):
    with dask.config.set(scheduler="synchronous"), TorchCalls() as calls:
        result = analysis(ds, *NAMES, time_shifts=1, **options)
    return calls.count, result


def test_a_map_fits_its_cells_together_whatever_they_hold(rng):
    cause = cases.unit_red(rng) + 1.5 * np.sin(np.arange(cases.LENGTH)[:, None] / 21)
    cells = np.hstack([cases.henon(rng)[0], cases.noise(rng, 4)]).reshape(-1, 2, 3)
    ds = cases.monthly(cause=cause, effect=cells)
    (of_all, result), (of_one, _) = (torch_calls(xkausal.causal_map, x) for x in (ds, ds.isel(lat=[1], lon=[2])))
    assert result.attrs["batched"] == 1
    assert of_all == of_one > 0


def test_a_state_that_the_record_cannot_hold_is_refused(rng):
    ds = xr.Dataset(
        {"cause": ("time", rng.standard_normal(30)), "effect": (("time", "x"), rng.standard_normal((30, 20)))}
    )
    with pytest.raises(ValueError, match="20 series, and 28 samples can hold only 13"):
        ds.kausal.causal_measure(*NAMES, time_shifts=1, n_modes=20)
    assert "the first 14 terms" in ds.kausal.causal_measure(*NAMES, time_shifts=1, n_modes=10).marginal_design
    with pytest.raises(ValueError, match="20 series, and 28 samples can hold only 13"):
        ds.kausal.causal_graph(time_shifts=1, n_modes=20, n_permutations=20)


def test_an_ensemble_of_the_default_is_fitted_once(linked):
    (of_four, result), (of_one, _) = (torch_calls(xkausal.causal_measure, linked, ensemble=n) for n in (4, 1))
    assert of_four == of_one > 0 and result.sizes["ensemble"] == 4


@pytest.mark.parametrize(("decay", "n_samples", "expected"), [(0.5, 480, 10), (0.98, 480, 40), (0.98, 72, 6)])
def test_automatic_eofs_follow_the_spectrum_and_the_length(rng, decay, n_samples, expected):
    field = rng.standard_normal((n_samples, 200)) * decay ** np.arange(200)
    ds = xr.Dataset({"cause": (("time", "cell"), field), "effect": ("time", rng.standard_normal(n_samples))})
    assert ds.kausal.causal_measure(*NAMES, time_shifts=1, detrend=False).attrs["cause_modes"] == expected
