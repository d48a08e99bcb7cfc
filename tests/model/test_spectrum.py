"""Periods, decay times and patterns, against closed forms, NumPy, xeofs and published values."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import xkausal
from benchmarks.oscillators import oscillation, wave_fields
from xkausal.observables import PolynomialFeatures, TimeDelayFeatures

LINEAR = {"observable": "identity", "seasonal": False}


def pair(z, frequency=None):
    coords = {} if frequency is None else {"time": pd.date_range("1800", periods=len(z), freq=frequency)}
    return xr.Dataset({"x": ("time", z.real), "y": ("time", z.imag)}, coords)


def first_mode(model):
    mode = model.spectrum(n_bootstrap=0).isel(mode=0)
    return mode.period.item(), mode.decay_time.item()


@pytest.mark.parametrize(("shift", "expected"), [(1, (40.1, 35.4)), (3, (41.1, 21.7)), (6, (41.9, 17.7))])
def test_the_recharge_oscillator_has_its_reference_values(data, shift, expected):
    indices = xr.load_dataset(data / "oras5_indices.nc")
    model = indices.kausal.fit_koopman(["Nino34", "WWV"], time_shift=shift, **LINEAR)
    assert first_mode(model) == pytest.approx(expected, abs=0.06)


@pytest.mark.peers
@pytest.mark.filterwarnings("ignore::FutureWarning")
def test_the_linear_setting_is_xeofs_pop(enso):
    xeofs = pytest.importorskip("xeofs")
    model = enso.sst.kausal.fit_koopman(n_modes=10, **LINEAR)
    pop = xeofs.single.POP(n_modes=10, n_pca_modes=10, use_coslat=True, random_state=0)
    pop.fit(enso.sst.kausal.anomalies(detrend=True), "time")
    spectrum, theirs = model.spectrum(n_bootstrap=0), np.unique(pop.damping_times().values.real.round(6))[::-1]
    np.testing.assert_allclose(spectrum.decay_time, theirs, rtol=0.01)
    assert (spectrum.period[1].item(), spectrum.decay_time[1].item()) == pytest.approx((42.1, 10.1), abs=0.06)
    # Penland and Sardeshmukh (1995).
    assert model.optimal_precursor(range(1, 13)).growth.idxmax() in (6, 7)


@pytest.mark.parametrize("options", [LINEAR, {}], ids=["linear", "default"])
def test_two_waves_are_found_with_their_patterns(rng, options):
    fields = wave_fields(rng, [(48, 24), (17, 10)], 4800)
    model = fields.kausal.fit_koopman(n_modes=5, **options)
    spectrum = model.spectrum(n_bootstrap=40)
    np.testing.assert_allclose(spectrum.period[:2], [48, 17], rtol=0.05)
    np.testing.assert_allclose(spectrum.decay_time[:2], [24, 10], rtol=0.2)
    assert spectrum.residual[:2].max() < 0.5 < 0.95 < spectrum.residual[2:].min()
    # The first wave goes once round in 160°, eastward, and reaches ssh one radian after sst.
    mode = model.modes().sel(mode=0, lat=0)
    np.testing.assert_allclose(np.diff(np.unwrap(mode.sst_phase)), 2 * np.pi * 8 / 160, atol=0.05)
    np.testing.assert_allclose((mode.ssh_phase - mode.sst_phase) % (2 * np.pi), 1, atol=0.1)


def test_the_interval_has_the_width_of_the_closed_form(rng):
    """For a complex AR(1) of n steps, log λ has the variance (1 − |λ|²) / (2 n |λ|²) in each part."""
    spectrum = pair(oscillation(rng, 20, 10, [6000])).kausal.fit_koopman(**LINEAR).spectrum().isel(mode=0)
    expected = 2 * 1.96 * np.sqrt((np.exp(2 / 10) - 1) / (2 * 6000))
    assert 1 / spectrum.decay_time_lower - 1 / spectrum.decay_time_upper == pytest.approx(expected, rel=0.25)
    assert 2 * np.pi * (1 / spectrum.period_lower - 1 / spectrum.period_upper) == pytest.approx(expected, rel=0.25)


@pytest.mark.parametrize("options", [LINEAR, {}], ids=["linear", "default"])
@pytest.mark.parametrize("kind", ["noise", "means"])
def test_the_interval_reaches_past_the_bias_from_noise_and_from_averaging(rng, kind, options):
    if kind == "noise":
        z = oscillation(rng, 30, 15, [5000]) + 0.25 * rng.standard_normal((5000, 2)) @ [1, 1j]
    else:
        z = oscillation(rng, 300, 150, [50000]).reshape(-1, 10).mean(1)
    data = pair(z, "D")
    mode = data.kausal.fit_koopman(**options).spectrum(confidence=0.999, n_bootstrap=40).isel(mode=0)
    assert abs(np.log(mode.decay_time / 15)) > 0.3 if options else mode.decay_time == pytest.approx(15, rel=0.12)
    assert 6 < mode.decay_time_lower < 15 < mode.decay_time_upper < 35
    delayed = data.kausal.fit_koopman(observable="delay", seasonal=False)
    assert first_mode(delayed) == pytest.approx((30, 15), rel=0.2)


@pytest.mark.parametrize("shift", [1, 2])
@pytest.mark.parametrize("kind", ["delays", "lagged copies"])
def test_the_interval_reaches_past_noise_that_a_state_holds_for_several_steps(rng, kind, shift):
    data = pair(oscillation(rng, 30, 15, [20000]) + rng.standard_normal((20000, 2)) @ [1, 1j], "D")
    copies = [xkausal.Lagged(name, lag * shift) for name in data for lag in (1, 2)]
    options = {"observable": "delay"} if kind == "delays" else {"variables": [*data, *copies], "observable": "identity"}
    spectrum = data.kausal.fit_koopman(seasonal=False, time_shift=shift, **options).spectrum(n_bootstrap=30)
    mode = spectrum.isel(mode=0)
    assert mode.decay_time < 10 and mode.decay_time_upper > 15


def test_intervals_hold_their_estimates_even_for_noise(rng):
    spectrum = wave_fields(rng, [(48, 24)], 300).kausal.fit_koopman().spectrum(n_bootstrap=20)
    for name in ("period", "decay_time"):
        assert (spectrum[f"{name}_lower"] <= spectrum[name] * (1 + 1e-9)).all()
        assert (spectrum[f"{name}_upper"] >= spectrum[name] * (1 - 1e-9)).all()
    assert spectrum.decay_time_lower.min() == 0 and spectrum.period_lower.min() > 1.9


@pytest.mark.parametrize("options", [LINEAR, {}], ids=["linear", "default"])
def test_a_mode_that_may_vanish_within_a_step_may_have_any_period(rng, options):
    spectrum = wave_fields(rng, [(48, 24)], 300).kausal.fit_koopman(**options).spectrum(n_bootstrap=20)
    unresolved = spectrum.where((spectrum.decay_time_lower == 0) & np.isfinite(spectrum.period), drop=True)
    assert unresolved.sizes["mode"] > 0
    assert (unresolved.period_lower <= 2 + 1e-9).all() and np.isinf(unresolved.period_upper).all()
    assert spectrum.period_upper[0] < 100


def slow_manifold(
    rng: np.random.Generator, slow: float, fast: float, n_runs: int = 30, n_steps: int = 40
) -> xr.Dataset:
    """ẋ = slow x, ẏ = fast (y − x²) of Brunton et al. (2016), solved exactly. Its rates are slow, 2 slow and fast."""
    (x, y), time = rng.uniform(-2, 2, (2, n_runs, 1)), np.arange(n_steps)
    manifold = fast / (fast - 2 * slow) * x**2
    y = (y - manifold) * np.exp(fast * time) + manifold * np.exp(2 * slow * time)
    return xr.Dataset({"x": (("run", "time"), x * np.exp(slow * time)), "y": (("run", "time"), y)})


def test_a_polynomial_finds_the_slow_manifolds_eigenvalues_and_flags_the_rest(rng):
    runs = slow_manifold(rng, -0.05, -0.4)
    model = runs.kausal.fit_koopman(observable="polynomial", member_dim="run")
    spectrum = model.spectrum(n_bootstrap=20)
    np.testing.assert_allclose(spectrum.decay_time[spectrum.residual < 1e-5], [20, 10, 2.5], rtol=1e-5)
    assert (spectrum.residual > 1e-3).sum() == spectrum.sizes["mode"] - 3 > 0
    forecast = model.forecast(runs.isel(time=[0]), 30).squeeze()
    np.testing.assert_allclose(forecast.y, runs.y[:, 30], atol=1e-5)
    # Without x, y decays at its own rate, and no longer feels x².
    alone = model.decouple("x", "y").forecast(runs.isel(time=[0]), [1, 2, 3]).y.diff("lead").squeeze()
    np.testing.assert_allclose(alone[1] / alone[0], np.exp(-0.4), rtol=1e-4)


def test_powers_of_a_noisy_series_decay_faster_by_their_degree(rng):
    series = xr.DataArray(oscillation(rng, np.inf, 6, [20000]).real, dims="time")
    spectrum = series.kausal.fit_koopman(observable=PolynomialFeatures(3)).spectrum(n_bootstrap=0)
    np.testing.assert_allclose(spectrum.decay_time, [6, 3, 2], rtol=0.2)


def test_delays_find_an_oscillation_in_one_series():
    series = xr.DataArray(np.exp(-np.arange(80) / 30) * np.cos(2 * np.pi * np.arange(80) / 11), dims="time")
    model = series.kausal.fit_koopman(observable=TimeDelayFeatures(1))
    assert first_mode(model) == pytest.approx((11, 30), rel=1e-6)
    forecast = model.forecast(series, 5).unnamed.squeeze()
    assert np.isnan(forecast[0])
    np.testing.assert_allclose(forecast[1:-5], series[6:], atol=1e-8)


@pytest.mark.parametrize(
    ("frequency", "year", "period", "decay_time", "shift"),
    [("MS", 12, 9, 12, 1), ("MS", 12, 40, 12, 3), ("D", 365.25, 45, 6, 1)],
)
def test_seasons_leave_the_mean_rate_and_frequency(rng, frequency, year, period, decay_time, shift):
    """A yearly product aliases a period under two years, and over a year of days it falls below rounding."""
    n_times = 9000
    swing = 1 + 0.6 * np.cos(2 * np.pi * np.arange(n_times) / year)
    multipliers, z = np.exp(swing * (-1 / decay_time + 2j * np.pi / period)), np.zeros(n_times, complex)
    for time, noise in enumerate(rng.standard_normal((n_times - 1, 2)) @ [1, 1j]):
        z[time + 1] = multipliers[time] * z[time] + noise
    times = xr.date_range("1000", periods=n_times, freq=frequency, use_cftime=True, calendar="julian")
    data = pair(z).assign(slow=("time", oscillation(rng, np.inf, 200, [n_times]).real)).assign_coords(time=times)
    model = data.kausal.fit_koopman(time_shift=shift)
    mode = model.spectrum(n_bootstrap=0).isel(mode=1)
    assert mode.period == pytest.approx(period, rel=0.08)
    assert mode.decay_time == pytest.approx(decay_time, rel=0.2)


@pytest.mark.parametrize("seasonal", [False, True])
def test_modes_and_amplitudes_add_up_to_the_state(simulated, seasonal):
    model = simulated.kausal.fit_koopman(n_modes=3, seasonal=seasonal)
    march = simulated.time[simulated.time.dt.month == 3]
    series, modes = model.transform(simulated).sel(time=march), model.modes(month=3 if seasonal else None)
    total = (modes.sossheig_amplitude * series.amplitude * np.cos(series.phase - modes.sossheig_phase)).sum("mode")
    state = model.forecast(simulated, 0).sossheig.squeeze(drop=True).rename(init="time").sel(time=march).fillna(0)
    # They differ by the fixed point, which is the same at every time.
    assert (total - state).std("time").max() < 1e-8 * state.std()


def test_the_phase_advances_by_the_period():
    z = np.exp(np.arange(60) * (-0.02 + 2j * np.pi / 16))
    series = pair(z + 3).kausal.fit_koopman(**LINEAR).transform(pair(z + 3)).isel(mode=0)
    np.testing.assert_allclose(np.unwrap(series.phase), 2 * np.pi * np.arange(60) / 16, atol=1e-8)
    np.testing.assert_allclose(series.amplitude / series.amplitude[0], np.abs(z), rtol=1e-8)


def test_the_precursor_is_the_leading_singular_vector(rng):
    x = oscillation(rng, np.inf, 5, [2000]).real
    y = np.convolve(x, 0.8 ** np.arange(50))[:2000] + 0.1 * rng.standard_normal(2000)
    values = np.column_stack([x, y])
    values = (values - values.mean(0)) / values.std(0)
    matrix = np.linalg.lstsq(np.column_stack([values[:-1], np.ones(1999)]), values[1:])[0][:2].T
    _, gains, directions = np.linalg.svd(power := np.linalg.matrix_power(matrix, 4))
    model = pair(x + 1j * y).kausal.fit_koopman(**LINEAR)
    found = model.optimal_precursor(4)
    initial = np.array([found.x_initial / x.std(), found.y_initial / y.std()])
    assert found.growth == pytest.approx(gains[0] ** 2)
    assert abs(initial @ directions[0]) == pytest.approx(1)
    np.testing.assert_allclose([found.x_final / x.std(), found.y_final / y.std()], power @ initial, atol=1e-8)
    assert model.optimal_precursor(4, target="y").growth == pytest.approx(np.square(power[1]).sum())


def test_variables_that_repeat_each_other_add_no_mode(rng):
    data = pair(oscillation(rng, 30, 15, [600]), "MS")
    spectrum = data.assign(z=data.x - 2 * data.y).kausal.fit_koopman(**LINEAR).spectrum(n_bootstrap=20)
    assert spectrum.sizes["mode"] == 1
    assert spectrum.period.item() == pytest.approx(first_mode(data.kausal.fit_koopman(**LINEAR))[0])


def test_no_pair_spans_a_gap():
    z = np.exp(np.arange(100) * (-0.01 + 0.3j))
    with pytest.warns(xkausal.KausalWarning, match="1 gap"):
        model = pair(z).assign_coords(time=range(100)).drop_isel(time=range(40, 47)).kausal.fit_koopman(**LINEAR)
    assert first_mode(model) == pytest.approx((2 * np.pi / 0.3, 100))


@pytest.mark.parametrize(("n_times", "offset"), [(36, 0), (300, 5)])
def test_members_neither_shorten_the_decay_nor_add_a_slow_mode(rng, n_times, offset):
    """Short members share a climatology, and those with means of their own keep them."""
    n_members = 7200 // n_times
    z = oscillation(rng, 30, 12, [n_times, n_members]) + offset * rng.standard_normal(n_members)
    times = pd.date_range("2000", periods=n_times, freq="MS")
    data = xr.Dataset({"x": (("time", "run"), z.real), "y": (("time", "run"), z.imag)}, {"time": times})
    model = data.kausal.fit_koopman(member_dim="run", **LINEAR)
    assert first_mode(model) == pytest.approx((30, 12), rel=0.15)
    assert abs(model.anomalies(data).x.mean()) < 1e-9
    np.testing.assert_allclose(model.forecast(data, 0).x.squeeze(), model.anomalies(data).x, atol=1e-9)


def test_an_unstable_fit_says_so():
    with pytest.warns(xkausal.KausalWarning, match="unstable: a mode grows e-fold in 50 time steps"):
        model = pair(np.exp(np.arange(100) * (0.02 + 0.3j))).kausal.fit_koopman(**LINEAR)
    assert not model.is_stable
    assert first_mode(model)[1] == pytest.approx(-50)
    assert "NO" in repr(model)
