"""New data that a model could misread, and results that could lose or share something."""

import pickle

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from matplotlib.figure import Figure
from scipy import signal

import xkausal

MONTHS = pd.date_range("1980", periods=240, freq="MS")
CYCLE = xr.DataArray(np.cos(np.arange(240) * np.pi / 6), {"time": MONTHS})


def red(times=MONTHS, seed=0, **coords):
    """With a variance of 1."""
    noise = np.random.default_rng(seed).standard_normal((len(times), *map(len, coords.values())))
    return xr.DataArray(signal.lfilter([0.8], [1, -0.6], noise, 0), {"time": times, **coords}, name="x")


def bare(array):
    return array.drop_attrs().drop_encoding().rename("x")


def axes():
    return Figure().gca()


FIELD = red(lat=[0.0, 10.0], lon=[0.0, 10.0, 20.0])
RAW = {
    "level": red() + 280,
    "cycle": red() + 3 * CYCLE,
    "level and cycle": red() + 3 + 3 * CYCLE,
    "pattern": FIELD + FIELD.lon / 2 - 5,
}


@pytest.mark.parametrize("kind", RAW)
def test_raw_data_and_anomalies_are_told_apart(kind, tmp_path):
    raw = bare(RAW[kind])
    model, anomalies = raw.kausal.fit_koopman(), raw.kausal.anomalies()
    own, expected = model.anomalies(raw), model.forecast(raw, 1)
    own.to_netcdf(tmp_path / "own.nc")
    for same in (own, xr.load_dataset(tmp_path / "own.nc"), 1 * own, own + (raw - own.x).rename("x")):
        xr.testing.assert_allclose(model.forecast(same, 1), expected)
    xr.testing.assert_allclose(model.forecast(own.isel(time=[7]), 1), model.forecast(raw.isel(time=[7]), 1))
    for other in (bare(own.x), anomalies, anomalies[-1]):
        with pytest.raises(ValueError, match="looks like anomalies"):
            model.forecast(other, 1)
    of_anomalies = bare(anomalies).kausal.fit_koopman()
    with pytest.raises(ValueError, match="as anomalies if it was"):
        of_anomalies.forecast(raw, 1)
    for fitted, data in ((model, raw), (of_anomalies, bare(anomalies))):
        for shift, times in ((-3, slice(None)), (4, slice(None)), (-3, [int(abs(anomalies).argmin(...)["time"])])):
            np.testing.assert_allclose(fitted.anomalies(data[times] + shift).x - fitted.anomalies(data[times]).x, shift)


def test_names_settle_one_time_and_the_user_has_the_last_word():
    raw = (red() + 2).assign_attrs(long_name="wind")
    model = raw.kausal.anomalies().kausal.fit_koopman(detrend=False)
    with pytest.raises(ValueError, match="xkausal_baseline to 'as fitted'"):
        model.forecast(raw[-1], 0)
    start = model.forecast(raw[-1].assign_attrs(xkausal_baseline="as fitted"), 0).x
    assert start.item() == pytest.approx(raw[-1].item())


def test_a_sea_without_ice_is_no_anomaly():
    ice = bare(red() + 20 + 5 * CYCLE)
    np.testing.assert_allclose(ice.kausal.fit_koopman().forecast(0 * ice, 0).x[:, 0], -20 - 5 * CYCLE, atol=1)


def test_cells_are_matched_by_labels_or_not_at_all():
    named, names = red(station=list("abc")), ("station", list("abc"))
    plain = named.drop_vars("station")
    beside = plain.assign_coords(station=[0, 1, 2], name=names)
    located = FIELD.rename(lat="y", lon="i").drop_vars(["y", "i"])
    located = located.assign_coords(lat=(("y", "i"), np.arange(6.0).reshape(2, 3)), lon=(("y", "i"), [[0, 5, 9]] * 2))
    for fitted, new in ((named, plain), (plain, named), (located, located.reset_coords(drop=True))):
        with pytest.raises(ValueError, match="nothing shows that their order is the same"):
            fitted.kausal.fit_koopman().forecast(new, 1)
    model = beside.kausal.fit_koopman()
    xr.testing.assert_allclose(
        model.forecast(beside[:, ::-1].assign_coords(station=[0, 1, 2]), 1), model.forecast(beside, 1)
    )
    with pytest.raises(ValueError, match="'name' has other values"):
        model.forecast(beside.assign_coords(name=("station", list("abd"))), 1)


def test_members_without_names_cannot_swap():
    runs = (red(run=[0, 1]) + xr.DataArray([0, 6], dims="run")).drop_vars("run").rename("x")
    model = runs.kausal.fit_koopman(member_dim="run")
    assert model.anomalies(runs + 3).x.mean() == pytest.approx(3)
    with pytest.raises(ValueError, match="each other's climatologies"):
        model.forecast(runs[:, ::-1], 1)


RESULTS = {
    "spectrum": lambda model, data: model.spectrum(n_bootstrap=0),
    "modes": lambda model, data: model.modes(),
    "transform": lambda model, data: model.transform(data),
    "precursor": lambda model, data: model.optimal_precursor([1, 2]),
    "forecast": lambda model, data: model.forecast(data, [0, 1]),
    "anomalies": lambda model, data: model.anomalies(data),
}


def spoil(dataset):
    for item in dataset.variables.values():
        for values in (item.values, *item.attrs.values()):
            if isinstance(values, np.ndarray) and values.dtype.kind == "f" and values.flags.writeable:
                values += 1
        item.attrs.clear()


def test_editing_the_data_or_a_result_leaves_the_model():
    data = red(station=list("abc")).assign_coords(height=("station", [3.0, 5, 9]), crs=((), 0, {"axes": np.ones(2)}))
    data = data.assign_attrs(grid_mapping="crs").to_dataset()
    model = (given := data.copy(deep=True)).kausal.fit_koopman()
    expected = {name: call(model, data).copy(deep=True) for name, call in RESULTS.items()}
    spoil(given)
    for call in RESULTS.values():
        spoil(call(model, data))
    for name, call in RESULTS.items():
        xr.testing.assert_identical(call(model, data), expected[name])


@pytest.mark.parametrize("name", ["lead", "init", "out_of_sample", "month", "variable", "rmse", "x_observed"])
def test_a_variable_with_a_name_of_the_hindcasts_is_refused(name):
    with pytest.raises(ValueError, match=rf"{name!r}.*Rename"):
        xkausal.hindcast(None, {"x": red(), name: red(seed=1).rename("y")}, leads=1, n_blocks=2, observable="identity")


def test_a_variable_with_the_name_of_a_coordinate_is_kept():
    data = {"x": FIELD, "lon": red(seed=1), "growth": red(seed=2)}
    model = xkausal.fit_koopman(None, data)
    assert list(model.forecast(data, 1)) == list(model.anomalies(data)) == list(data)
    assert {"growth", "growth_final", "lon_final"} < set(model.optimal_precursor(1))


def test_lazy_results_pickle_and_write_to_zarr(tmp_path):
    lazy, options = FIELD.chunk(time=(50, 70, 120), lon=(1, 2)), {"leads": [1, 3], "n_members": 2}
    model = FIELD.kausal.fit_koopman()
    calls = (
        model.anomalies,
        lambda x: model.forecast(x, **options),
        lambda x: x.kausal.hindcast(n_blocks=2, **options),
    )
    for index, call in enumerate(calls):
        result = pickle.loads(pickle.dumps(call(lazy)))
        assert result.x.chunks
        result.to_zarr(tmp_path / str(index), consolidated=False)
        xr.testing.assert_allclose(xr.open_zarr(tmp_path / str(index), consolidated=False), call(FIELD))


def test_leads_that_a_file_made_durations_are_steps_again():
    data = red(pd.date_range("2000", periods=200, freq="D"))
    model = data.kausal.fit_koopman(anomalies=False)
    forecast, precursor, scores = (
        result.assign_coords(lead=("lead", np.array([1, 2], "m8[D]").astype("m8[ns]"), result.lead.attrs))
        for result in (
            model.forecast(data, [1, 2]),
            model.optimal_precursor([1, 2]),
            data.kausal.hindcast(leads=[1, 2], n_blocks=2, anomalies=False),
        )
    )
    for result in (forecast, scores):
        np.testing.assert_array_equal(result.kausal.plot(ax=axes()).lines[0].get_xdata(), [1, 2])
    assert precursor.kausal.plot(lead=2, ax=Figure().subplots(1, 2))[0, 1].get_title() == "2 days later"
    np.testing.assert_array_equal(model.forecast(data, forecast.lead).x, forecast.x)


@pytest.mark.parametrize("year", [1, 9980])
def test_dates_at_the_ends_of_matplotlibs_calendar_are_drawn_as_years(year):
    data = red((np.datetime64(f"{year:04}-01") + np.arange(240)).astype("M8[s]"))
    ax = data.kausal.fit_koopman().transform(data).kausal.plot(ax=axes())
    ax.figure.draw_without_rendering()
    np.testing.assert_allclose(ax.lines[0].get_xdata(), year + np.arange(240) / 12)


def test_a_plume_shows_the_latest_forecast_of_the_first_member():
    data = red(member=["r1", "r2"])
    data[-2:] = np.nan
    model = data.kausal.fit_koopman(member_dim="member")
    forecast, observed = model.forecast(data, [1, 2], n_members=3), model.anomalies(data)
    ax = forecast.kausal.plot(ax=axes(), observed=observed)
    assert "1999-10, init_member r1" in ax.get_title()
    np.testing.assert_allclose(ax.lines[0].get_ydata(), forecast.x[-3, :, 0].mean("member"))
    np.testing.assert_allclose(ax.lines[1].get_ydata(), observed.x[-5:, 0])
    with pytest.raises(ValueError, match="no forecast from this start"):
        forecast.kausal.plot(init=MONTHS[-1])


def test_data_that_leaves_a_trend_of_chance_is_not_taken_for_anomalies(data):
    """A decadal swing in this model's first 21 years passes for a trend, and is carried on for 90."""
    series = xr.load_dataset(data / "cmip6_enso_indices.nc").Hw.isel(model=35, drop=True)
    model = series[:252].kausal.fit_koopman()
    assert model.forecast(series, 1).Hw.notnull().all()
