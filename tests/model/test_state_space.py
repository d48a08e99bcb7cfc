"""The default model on time means and noisy measurements, against the true system and an exact Kalman filter."""

import numpy as np
import pytest
import xarray as xr
from scipy.signal import lfilter

import xkausal
from benchmarks.oscillators import oscillation, wave_fields, wave_indices

LINEAR = {"observable": "identity", "seasonal": False}


def first_mode(data, **options):
    mode = data.kausal.fit_koopman(**options).spectrum(n_bootstrap=0).isel(mode=0)
    return mode.period.item(), mode.decay_time.item()


@pytest.mark.parametrize(
    ("simulate", "options"),
    [
        (wave_indices, {"noise": 1}),
        (wave_indices, {"means": True, "noise": 0.4, "swing": 0.6}),
        (wave_fields, {"means": True, "noise": 3}),
    ],
)
def test_averaging_and_noise_leave_the_period_and_decay_time(rng, simulate, options):
    data = simulate(rng, [(14, 8)], 3600, **options)
    assert first_mode(data) == (pytest.approx(14, rel=0.04), pytest.approx(8, rel=0.15))
    assert first_mode(data, **LINEAR)[1] < 6


def test_monthly_means_pass_the_tau_test(rng):
    data = wave_indices(rng, [(30, 10)], 4800, means=True)
    found = np.array([first_mode(data, time_shift=shift, seasonal=False) for shift in (1, 3, 6)])
    np.testing.assert_allclose(found, [[30, 10]] * 3, rtol=0.12)
    assert first_mode(data, **LINEAR)[1] > 13


def test_noise_and_averaging_hardly_widen_the_closed_form_interval(rng):
    """For exact values of a complex AR(1), log λ has the variance (1 − |λ|²) / (2 n |λ|²) in each part."""
    data = wave_indices(rng, [(20, 10)], 4800, means=True, noise=0.3)
    mode = data.kausal.fit_koopman(seasonal=False).spectrum().isel(mode=0)
    expected = 2 * 1.96 * np.sqrt((np.exp(2 / 10) - 1) / (2 * 4800))
    assert expected < 1 / mode.decay_time_lower - 1 / mode.decay_time_upper < 1.4 * expected
    assert expected < 2 * np.pi * (1 / mode.period_lower - 1 / mode.period_upper) < 1.4 * expected


def test_noise_that_two_series_share_is_noise_too(rng):
    data, shared = wave_indices(rng, [(14, 8)], 3600, noise=0.3), 0.5 * rng.standard_normal(3600)
    assert first_mode(data + xr.DataArray(shared, dims="time")) == (
        pytest.approx(14, rel=0.04),
        pytest.approx(8, rel=0.15),
    )


def test_a_smooth_variable_leaves_the_modes_of_the_others(rng):
    data = wave_indices(rng, [(9, 4)], 1200)
    both = data.assign(sun=("time", np.sin(np.arange(1200) / 21))).kausal.fit_koopman().spectrum(n_bootstrap=0)
    assert (both.period[1], both.decay_time[1]) == pytest.approx(first_mode(data), rel=0.03)


@pytest.mark.filterwarnings("ignore:.*gaps")
def test_winters_alone_give_no_slow_or_growing_mode(rng):
    for _ in range(5):
        data = wave_indices(rng, [(np.inf, 4.5)], 480)[["x0"]]
        assert 1 < first_mode(data.sel(time=data.time.dt.season == "DJF"))[1] < 20


def test_many_series_in_a_short_record_keep_a_stable_filter(enso):
    result = enso.isel(time=slice(-200, None), lon=slice(None, None, 3)).kausal.hindcast(leads=3, n_blocks=3)
    assert (result.rmse < result.persistence_rmse).all()


def test_prescribing_a_noisy_cause_helps_its_effect(rng):
    cause = oscillation(rng, np.inf, 5, [2000]).real
    effect = lfilter([0, 0.5], [1, -0.6], cause) + 0.2 * rng.standard_normal(2000)
    data = xr.Dataset({"x": ("time", cause + 1.2 * rng.standard_normal(2000)), "y": ("time", effect)})
    model = data.kausal.fit_koopman()
    free, paced = ((model.forecast(data, 3, prescribed=x).y[:-3, 0] - effect[3:]).std() for x in (None, "x"))
    assert paced < 0.93 * free


def test_eofs_of_noise_give_no_slow_mode(rng):
    spectrum = wave_fields(rng, [(48, 24)], 480, noise=2).kausal.fit_koopman().spectrum(n_bootstrap=0)
    assert spectrum.decay_time[0] > 10 and spectrum.decay_time[1] < 1.5


def test_short_members_and_gaps_start_the_filter_anew(rng):
    z = oscillation(rng, 20, 10, [14, 800]) + 0.5 * rng.standard_normal((14, 800, 2)) @ [1, 1j]
    data = xr.Dataset({"x": (("time", "run"), z.real), "y": (("time", "run"), z.imag)}, {"time": range(14)})
    with pytest.warns(xkausal.KausalWarning, match="gap"):
        found = first_mode(data.drop_isel(time=[6, 7]), member_dim="run", detrend=False)
    assert found == pytest.approx((20, 10), rel=0.15)


def test_forecasts_are_those_of_the_true_kalman_filter(rng):
    memory, noise = np.exp(-1 / 10), 0.8**2
    values = oscillation(rng, np.inf, 10, [8000]).real + 0.8 * rng.standard_normal(8000)
    state, variance, expected = 0.0, 1.0, []
    for value in values[:300]:
        gain = variance / (variance + noise)
        state, variance = memory * (state + gain * (value - state)), memory**2 * (variance * (1 - gain) - 1) + 1
        expected.append([state, memory**3 * state])
    series = xr.DataArray(values, dims="time", name="x")
    model = series.kausal.fit_koopman()
    assert (model.forecast(series[:300], [1, 4]).x - expected).std() < 0.05
    # Without a past, the values are shrunk by their share of signal.
    pair = model.forecast(xr.DataArray([[1.0, -1.0]], dims=("time", "run")), 1, member_dim="run").x.squeeze()
    assert (pair[0] - pair[1]) / 2 == pytest.approx(memory / (1 + noise), abs=0.03)
    members = model.forecast(series[:30], [1, 40], n_members=500).x.var("member").mean("init")
    np.testing.assert_allclose(members, [variance + noise, 1 + noise], rtol=0.1)


@pytest.mark.parametrize("methods", ["time: mean", "area: time: mean (interval: 1 day)", "area: mean time: sum"])
def test_cell_methods_decide_what_the_data_cannot(methods):
    """In means of a process that decays within a step, averaging and memory look alike."""
    fast = oscillation(np.random.default_rng(0), np.inf, 16, [20 * 300]).real.reshape(-1, 20).mean(1)
    series = xr.DataArray(fast, dims="time", name="x")
    mean, point = (first_mode(series.assign_attrs(cell_methods=x))[1] for x in (methods, "area: mean time: point"))
    assert mean == pytest.approx(0.8, rel=0.3) and point > 1.3 * mean


def test_the_order_and_units_of_the_variables_do_not_matter(rng):
    data = wave_indices(rng, [(48, 24), (9, 8)], 400, means=True, noise=0.4)
    other = data[["x3", "x0", "x2", "x1"]].assign(x0=-1000 * data.x0)
    assert first_mode(other) == pytest.approx(first_mode(data), rel=1e-4)


def test_copies_and_repeats_of_a_variable_keep_their_exact_equations(rng):
    data = wave_indices(rng, [(30, 10)], 2400, means=True)
    data["both"] = data.x0 - 2 * data.x1
    model = data.kausal.fit_koopman([*data, xkausal.Lagged("x0", 1)], detrend=False, anomalies=False, seasonal=False)
    forecast = model.forecast(data, [1, 2], n_members=2)
    np.testing.assert_allclose(forecast["both"], forecast.x0 - 2 * forecast.x1, atol=1e-5)
    np.testing.assert_allclose(forecast["x0(t-1)"].sel(lead=2), forecast.x0.sel(lead=1), atol=1e-5)
    assert model.spectrum(n_bootstrap=20).decay_time[0] == pytest.approx(10, rel=0.25)
