"""Forecasts of fields and of their regions, the operator, and prescribed variables."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy.ndimage import gaussian_filter1d

import xkausal
from benchmarks.oscillators import oscillation, wave_indices

LINEAR = {"observable": "identity", "seasonal": False}
BOX = xkausal.Region(-5, 5, 200, 250)


@pytest.fixture(scope="module")
def field():
    """One large pattern, and smooth weather with a memory of 0.8 that one EOF leaves out."""
    rng, lon = np.random.default_rng(0), np.arange(0, 360, 10.0)
    weather = gaussian_filter1d(oscillation(rng, np.inf, -1 / np.log(0.8), [900, 2, 36]).real, 2, mode="wrap")
    values = weather + oscillation(rng, np.inf, 3, [900, 1, 1]).real * (lon < 120) * 2
    coords = {"time": pd.date_range("1900", periods=900, freq="MS"), "lat": [-2.0, 2.0], "lon": lon}
    return xr.DataArray(values, coords, name="x", attrs={"units": "K"})


@pytest.fixture(scope="module")
def model(field):
    return field[:700].kausal.fit_koopman(n_modes=1)


def test_what_the_eofs_leave_out_fades_at_its_own_rate(field, model):
    forecast, start = model.forecast(field[700:], [1, 4]).x, model.anomalies(field[700:]).x.rename(time="init")
    slopes = (forecast * start).sel(lon=slice(180, 300)).sum(["init", "lat", "lon"]) / (start**2).sel(
        lon=slice(180, 300)
    ).sum()
    np.testing.assert_allclose(slopes, [0.8, 0.8**4], atol=0.04)


def test_members_give_a_regions_mean_its_variance_and_its_memory(field, model):
    index = model.forecast(field[700:703], [1, 2, 30], n_members=400).kausal.index(BOX)
    assert index.dims == ("init", "lead", "member") and index.attrs["units"] == "K"
    variance = model.anomalies(field[:700]).kausal.index(BOX).var().item()
    np.testing.assert_allclose(index.var("member").mean("init") / variance, 1 - 0.8 ** (2 * index.lead), rtol=0.25)
    memory = xr.corr(index.sel(lead=1), index.sel(lead=2), "member").mean()
    assert memory == pytest.approx(0.8 / np.sqrt(1 + 0.8**2), abs=0.08)


def test_an_index_of_a_forecast_or_of_its_anomalies_takes_no_second_climatology(field, model):
    forecast, anomalies = model.forecast(field[700:724] + 1, [1, 2], n_members=2), model.anomalies(field[700:724] + 1)
    for values in (
        forecast.x,
        forecast.x.mean("member").isel(init=0, lead=0),
        forecast.x.mean("lead", keep_attrs=False),
        anomalies.x.astype(float),
    ):
        np.testing.assert_allclose(values.kausal.index(BOX), values.sel(lon=slice(200, 250)).mean(["lat", "lon"]))
    with pytest.raises(ValueError, match="is a forecast"):
        forecast.kausal.index(BOX, detrend=True)


def test_members_far_beyond_the_fit_hold_the_error_of_its_trend(rng):
    """With a memory of a, a forecast keeps 1 − aᴸ of the error in a line through n values."""
    times = {"time": pd.date_range("1800", periods=2400, freq="MS")}
    data = xr.DataArray(oscillation(rng, np.inf, 2, [2400]).real + np.arange(2400) / 50, times, name="x")
    model, memory = data[:200].kausal.fit_koopman(**LINEAR), np.exp(-1 / 2)
    spread = [model.forecast(data[time], 20, n_members=2000).x.var().item() for time in (179, 2079)]
    long_run = (1 + memory) / (1 - memory)
    np.testing.assert_allclose(spread, [1 + long_run * (1 + 3 * u**2) / 200 for u in (1, 20)], rtol=0.35)


def test_the_operator_is_in_the_datas_units(rng):
    data = wave_indices(rng, [(30, 10)], 300).pipe(lambda ds: ds.assign(x1=-50 * ds.x1))
    model = data.kausal.fit_koopman(**LINEAR)
    values = model.anomalies(data).to_dataarray().values.T
    expected = np.linalg.lstsq(np.column_stack([values[:-1], np.ones(299)]), values[1:])[0][:2].T
    np.testing.assert_allclose(model.operator, expected)
    assert model.operator.sel(effect="x1", cause="x0") == pytest.approx(expected[1, 0])
    assert model.decouple("x0", "x1").operator.sel(effect="x1", cause="x0") == 0


def test_the_operator_moves_a_fields_eofs_in_each_month(simulated):
    model = simulated.kausal.fit_koopman(observable="identity", n_modes=2)
    operator, march = model.operator.sel(month=3), simulated.isel(time=slice(15))
    assert operator.effect_variable.values.tolist() == ["sosstsst"] * 2 + ["sossheig"] * 2
    assert operator.cause_eof.values.tolist() == [1, 2, 1, 2]
    weighted = (model.forecast(march, [0, 1]).isel(init=[2, 14]).diff("init").squeeze() * model.eofs).weighted(
        np.cos(np.radians(march.lat))
    )
    start, later = weighted.mean(["lat", "lon"]).to_dataarray().transpose("lead", ...).values.reshape(2, 4)
    np.testing.assert_allclose(operator.values @ start, later, atol=0.03 * abs(later).max())


def test_the_operator_has_the_spectrums_eigenvalues(rng):
    model = wave_indices(rng, [(30, 10)], 300, means=True, noise=0.3).kausal.fit_koopman(seasonal=False)
    mode = model.spectrum(n_bootstrap=0).isel(mode=0)
    expected = np.exp(-1 / mode.decay_time + 2j * np.pi / mode.period).item()
    assert max(np.linalg.eigvals(model.operator), key=np.imag) == pytest.approx(expected)
    assert "variance" in repr(model).splitlines()[-2] and "100%" in repr(model).splitlines()[-1]


def test_the_precursor_of_a_region_gives_its_mean_the_most(simulated):
    model = simulated.kausal.fit_koopman(n_modes=3, **LINEAR)
    found, other = (model.optimal_precursor(6, target=("sosstsst", name)) for name in ("nino4", "nino12"))
    means = [
        x.sosstsst_final.kausal.select_region("nino4").mean() / x.sosstsst_final.standard_deviation
        for x in (found, other)
    ]
    assert means[0] == pytest.approx(found.growth.item() ** 0.5, rel=0.01) and means[0] > abs(means[1])


def test_the_others_respond_to_a_prescribed_variable(rng):
    data = wave_indices(rng, [(30, 10)], 300)
    model = data.kausal.fit_koopman(**LINEAR)
    scenario = data.isel(time=slice(100, 106)).assign(x0=lambda ds: ds.x0.where(ds.time == ds.time[0]))
    forecast = model.forecast(scenario, range(8), prescribed="x1").isel(init=0)
    values = model.anomalies(data).to_dataarray().values.T
    fit, expected = np.linalg.lstsq(np.column_stack([values[:-1], np.ones(299)]), values[1:, 0])[0], [values[100, 0]]
    for forcing in values[100:106, 1]:
        expected.append(fit @ [expected[-1], forcing, 1])
    np.testing.assert_allclose(forecast.x0, [*expected, np.nan], atol=1e-9)
    np.testing.assert_allclose(forecast.x1, [*values[100:106, 1], np.nan, np.nan], atol=1e-9)
    with pytest.raises(ValueError, match="no values of"):
        model.forecast(data.isel(time=-1), 3, prescribed="x1")
    with pytest.raises(ValueError, match="go beyond those of the other"):
        model.forecast({"x0": data.x0[:-6], "x1": data.x1}, 3, prescribed="x1")
    with pytest.raises(ValueError, match="leaves no variable"):
        model.forecast(data, 3, prescribed=["x0", "x1"])


def test_a_prescribed_field_is_the_data_in_every_member_and_narrows_the_others(simulated):
    model, data = simulated.kausal.fit_koopman(n_modes=3), simulated.isel(time=slice(100, 116))
    free, paced = (
        model.forecast(data, 9, n_members=30, prescribed=x).isel(init=slice(7), lead=0) for x in (None, "sosstsst")
    )
    np.testing.assert_allclose(paced.sosstsst.isel(member=5), model.anomalies(data).sosstsst[9:], atol=1e-9)
    spreads = [x.sossheig.kausal.index("nino3").std("member").mean() for x in (free, paced)]
    assert spreads[1] < 0.8 * spreads[0]
