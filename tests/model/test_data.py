"""What a model takes as data, what it refuses, and its files."""

import shutil
import subprocess
import sys
import warnings

import matplotlib.pyplot as plt
import netCDF4
import numpy as np
import pandas as pd
import pytest
import torch
import xarray as xr

import xkausal
from benchmarks.oscillators import oscillation


@pytest.fixture(scope="module")
def model(simulated):
    return simulated.kausal.fit_koopman(n_modes=3)


@pytest.fixture(scope="module")
def recent(simulated):
    return simulated.isel(time=slice(-8, None))


def in_units(data, units):
    return data.assign(sosstsst=data.sosstsst.assign_attrs(units=units))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda d: d.isel(lon=slice(None, None, 2)), r"another grid.*entries along 'lon'"),
        (lambda d: d.assign_coords(lat=d.lat + 0.5), r"another grid.*'lat' has other values"),
        (lambda d: d.mean("lat"), r"another grid.*dimensions"),
        (lambda d: in_units(d, "K"), r"sosstsst.*units 'K'"),
        (lambda d: d.isel(time=slice(None, None, 3)), r"time step of 3 months.*1 month"),
        (lambda d: d.assign_coords(time=range(8)), r"time step of 1 \(no calendar\)"),
        (lambda d: d.drop_vars("sossheig"), r"needs the variable 'sossheig'"),
        (lambda d: d.isel(time=0, drop=True), r"has no time"),
        (lambda d: d * np.nan, r"At no time"),
    ],
)
def test_other_data_is_refused_with_the_reason(model, recent, change, message):
    with pytest.raises(ValueError, match=message):
        model.forecast(change(recent), 1)


@pytest.mark.parametrize(
    "change",
    [
        lambda d: d.isel(lat=slice(None, None, -1), time=slice(None, None, -1)).transpose("lon", "time", "lat"),
        lambda d: d.assign_coords(lon=(d.lon + 180) % 360 - 180).sortby("lon"),
        lambda d: in_units(d, "degrees_Celsius"),
        lambda d: d.convert_calendar("noleap"),
        lambda d: dict(d.data_vars),
    ],
)
def test_the_same_data_in_another_form_gives_the_same_forecast(model, recent, change):
    np.testing.assert_allclose(model.forecast(change(recent), 2).sosstsst, model.forecast(recent, 2).sosstsst)


def test_undeclared_units_and_codes_are_refused(model, recent):
    with pytest.raises(ValueError, match=r"'sosstsst' lies .* standard deviations"):
        model.forecast(recent.assign(sosstsst=recent.sosstsst.drop_attrs() + 273.15), 1)
    spoilt = recent.copy(deep=True)
    spoilt.sosstsst[0, 2, 9] = -999
    with pytest.raises(ValueError, match="codes such as -999"):
        model.forecast(spoilt, 1)
    spoilt.sosstsst[0, 2, 9] = 123
    with pytest.warns(xkausal.KausalWarning, match="'sosstsst' has 1 values over 30 standard deviations"):
        model.forecast(spoilt, 1)


def test_a_code_that_the_fit_masked_is_masked_again(simulated):
    series = simulated.sosstsst.kausal.index("nino3").rename("x")
    coded = series.where(series.time != series.time[-1], -999)
    forecast = coded.kausal.fit_koopman(missing_values=-999).forecast(coded, 1).x
    np.testing.assert_array_equal(forecast.isnull().squeeze(), coded == -999)


def test_regions_lags_and_other_grids_keep_their_own_cells(simulated, tmp_path):
    west = xkausal.Lagged(("sossheig", "nino4"), 2)
    model = simulated.kausal.fit_koopman({"east": ("sosstsst", "nino3"), "west": west}, n_modes=3)
    model.save(tmp_path / "model.nc")
    anomalies = xkausal.load_model(tmp_path / "model.nc").anomalies(simulated)
    expected = simulated.sossheig.kausal.select_region("nino4").isel(time=slice(-2)).kausal.anomalies(detrend=True)
    np.testing.assert_allclose(anomalies.west, expected, atol=1e-6)
    np.testing.assert_array_equal(anomalies.lon_west, expected.lon)
    np.testing.assert_array_equal(anomalies.time, simulated.time[2:])


def test_a_curvilinear_grid_is_checked_by_its_positions(data, tmp_path):
    tos = xr.load_dataset(next((data / "conventions").glob("tos_*MPI*")))
    with warnings.catch_warnings(action="ignore"):
        tos.kausal.fit_koopman("tos", n_modes=3).save(tmp_path / "model.nc")
    model = xkausal.load_model(tmp_path / "model.nc")
    xr.testing.assert_equal(model.forecast(tos, 1).latitude.variable, tos.latitude.variable)
    with pytest.raises(ValueError, match="another grid"):
        model.forecast(tos.assign_coords(latitude=tos.latitude / 2), 1)


@pytest.mark.parametrize("names", [["a", "b"], [1, 2]])
def test_a_member_keeps_its_own_climatology(simulated, names):
    index = simulated.sosstsst.kausal.index("nino3").rename("x")
    runs = xr.concat([index, index[::-1].assign_coords(time=index.time) + 5], "model").assign_coords(model=names)
    model = runs.kausal.fit_koopman(member_dim="model")
    expected = model.forecast(runs, 2).x
    xr.testing.assert_allclose(model.forecast(runs[::-1], 2).x, expected.sel(model=names[::-1]))
    np.testing.assert_allclose(model.forecast(runs[1], 2).x, expected.sel(model=names[1]))
    with pytest.raises(ValueError, match="not one of the members"):
        model.forecast(index, 2)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda d, m: d.kausal.fit_koopman(observable=torch.nn.Tanh()), "cannot take observable=Tanh"),
        (lambda d, m: d.kausal.fit_koopman(time_shift=0), "time_shift must be"),
        (lambda d, m: d.kausal.fit_koopman([["sosstsst", "sossheig"]]), "List them singly"),
        (lambda d, m: d.isel(time=slice(40)).kausal.fit_koopman(n_modes=15), "pairs of states"),
        (lambda d, m: d.drop_vars("time").kausal.fit_koopman(seasonal=True), "seasonal=True needs"),
        (lambda d, m: d.kausal.fit_koopman(time_shift=3, n_modes=2).forecast(d, [3, 4]), "cannot reach a lead of 4"),
        (lambda d, m: m.forecast(d, [-1]), "Each lead must be"),
        (lambda d, m: m.decouple("sst", "sossheig"), "must name variables"),
        (lambda d, m: m.decouple("sossheig", "sossheig"), "two different"),
        (lambda d, m: m.modes(month=13), "at most 12"),
        (lambda d, m: d.kausal.hindcast(leads=290, n_modes=2), "More n_blocks or shorter leads"),
        (lambda d, m: d.kausal.hindcast(leads=2, n_modes=2, base_period=("1980", "1982")), "longer than a block"),
    ],
)
def test_bad_arguments_get_the_way_out(simulated, model, call, message):
    with pytest.raises(ValueError, match=message):
        call(simulated, model)


def test_a_model_forecasts_the_same_in_a_new_process(model, recent, tmp_path):
    cut = model.decouple("sossheig", "sosstsst")
    cut.save(tmp_path / "model.nc")
    cut.save(tmp_path / "model.zarr")
    recent.to_netcdf(tmp_path / "data.nc")
    script = (
        "import xarray, xkausal\n"
        "for kind in ('nc', 'zarr'):\n"
        "    model = xkausal.load_model(f'model.{kind}')\n"
        "    model.forecast(xarray.open_dataset('data.nc'), [1, 5], n_members=2).to_netcdf(f'{kind}.nc')"
    )
    subprocess.run([sys.executable, "-c", script], cwd=tmp_path, check=True)
    for kind in ("nc", "zarr"):
        expected = cut.forecast(recent, [1, 5], n_members=2)
        xr.testing.assert_allclose(xr.load_dataset(tmp_path / f"{kind}.nc"), expected, rtol=0, atol=1e-12)


@pytest.mark.parametrize("observable", ["identity", "polynomial", "delay", "rff"])
def test_every_observable_is_saved_whole(simulated, tmp_path, observable):
    stations = simulated.sosstsst.isel(lat=2, lon=[8, 14], drop=True).drop_vars("lon").rename(lon="station")
    stations = stations.assign_coords(station=["Ñ", "b"])
    model = stations.kausal.fit_koopman(observable=observable)
    for name in ("model.nc", "model.zarr"):
        model.save(tmp_path / name)
        loaded = xkausal.load_model(tmp_path / name)
        xr.testing.assert_identical(loaded.forecast(stations, 4), model.forecast(stations, 4))
        assert repr(loaded) == repr(model)


def test_a_damaged_or_newer_file_is_refused(model, simulated, tmp_path):
    model.save(path := tmp_path / "model.nc")

    def refused(damage, message):
        shutil.copy(path, copy := tmp_path / "copy.nc")
        with netCDF4.Dataset(copy, "a") as file:
            damage(file)
        with pytest.raises(ValueError, match=message):
            xkausal.load_model(copy)

    refused(lambda file: file["coefficients"].__setitem__((3, 0), 0.5), "damaged")
    refused(lambda file: file.renameVariable("residuals", "other"), "damaged")
    refused(lambda file: file.setncattr("xkausal_model_format", 99), "newer model format 99.*Upgrade")
    refused(lambda file: file.delncattr("xkausal_model_format"), "not a saved xkausal model")
    path.write_bytes(path.read_bytes()[:5000])
    with pytest.raises(ValueError, match="damaged"):
        xkausal.load_model(path)
    model.save(store := tmp_path / "model.zarr")
    next(item for item in (store / "variable0_eofs").rglob("0*") if item.is_file()).unlink()
    with pytest.raises(ValueError, match="damaged"):
        xkausal.load_model(store)


def test_saving_replaces_a_model_and_nothing_else(model, recent, tmp_path):
    recent.to_netcdf(tmp_path / "data.nc")
    for path in (tmp_path / "data.nc", tmp_path):
        with pytest.raises(FileExistsError, match="not a saved model"):
            model.save(path)
    for name in ("model.nc", "model.zarr"):
        model.save(tmp_path / name)
        model.decouple("sossheig", "sosstsst").save(tmp_path / name)
        assert "sossheig → sosstsst" in repr(xkausal.load_model(tmp_path / name))
    assert {path.name for path in tmp_path.iterdir()} == {"data.nc", "model.nc", "model.zarr"}


def test_the_html_holds_names_as_text(simulated):
    html = simulated.kausal.fit_koopman({"<b>": "sosstsst"}, n_modes=2)._repr_html_()
    assert "&lt;b&gt;" in html and "period (months)" in html


@pytest.mark.parametrize(
    ("call", "options", "text"),
    [
        (lambda m, d: m.spectrum(n_bootstrap=20), {}, "95% intervals"),
        (lambda m, d: m.modes(), {"mode": 1, "variable": "sossheig"}, "sossheig, at the peak"),
        (lambda m, d: m.transform(d), {"mode": 1}, "Mode 1"),
        (lambda m, d: m.optimal_precursor([3, 6]), {"lead": 3}, "sossheig, 3 months later"),
        (lambda m, d: m.forecast(d.isel(time=-1), [1, 2], n_members=4), {"variable": "sossheig"}, "Forecast from"),
        (lambda m, d: d.kausal.hindcast(leads=[1, 2], n_modes=2, n_blocks=2), {"by_month": True}, "skill for sosstsst"),
    ],
)
def test_each_result_is_stored_and_still_plots(model, simulated, tmp_path, call, options, text):
    result = call(model, simulated)
    result.to_netcdf(tmp_path / "result.nc")
    result.to_zarr(tmp_path / "result.zarr", zarr_format=2)
    xr.testing.assert_equal(xr.open_zarr(tmp_path / "result.zarr"), result)
    ax = np.ravel(xr.load_dataset(tmp_path / "result.nc").kausal.plot(**options))[-1]
    ax.figure.canvas.draw()
    assert text in ax.get_title()
    plt.close(ax.figure)


def test_a_plume_draws_the_area_mean_and_what_happened(model, simulated):
    forecast, observed = model.forecast(simulated, [1, 2, 3]), model.anomalies(simulated)
    ax = forecast.kausal.plot(init=simulated.time.values[100], observed=observed)
    weights = np.cos(np.deg2rad(simulated.lat))
    for line, values in zip(ax.lines, (forecast.sosstsst[100], observed.sosstsst[97:104]), strict=False):
        np.testing.assert_allclose(line.get_ydata(), values.weighted(weights).mean(["lat", "lon"]), atol=1e-6)
    plt.close(ax.figure)


@pytest.mark.parametrize(("anomalies", "label"), [(True, "a anomaly"), (False, "a")])
def test_a_plume_says_whether_the_cycle_was_removed(cyclic, anomalies, label):
    forecast = cyclic.kausal.fit_koopman(anomalies=anomalies).forecast(cyclic, [1, 2])
    for result in (forecast, forecast["a"]):
        ax = result.kausal.plot()
        assert ax.get_ylabel() == label
        plt.close(ax.figure)


@pytest.fixture
def cyclic(rng):
    z, cycle = oscillation(rng, 20, 15, [720]), 8 * np.cos(np.arange(720) * np.pi / 6) ** 3
    series = {"a": ("time", z.real + cycle), "b": ("time", z.imag - np.roll(cycle, 2))}
    return xr.Dataset(series, {"time": pd.date_range("1900", periods=720, freq="MS")})


@pytest.mark.parametrize("form", ["years", "middles", "ends", "ends as coordinates"])
def test_one_time_is_read_as_it_was_in_the_whole_record(cyclic, form):
    starts = cyclic.indexes["time"]
    if form.startswith("ends"):
        ends = starts + pd.DateOffset(months=1)
        data = cyclic.assign_coords(time=("time", ends, {"bounds": "edges"}))
        data = data.assign(edges=(("time", "side"), np.column_stack([starts, ends])))
        data = data if form == "ends" else data.set_coords("edges")
    else:
        data = cyclic.assign_coords(time=1900 + (np.arange(720) + 0.5 * (form == "middles")) / 12)
    # Without a filter, which would read the earlier times too.
    model = data.kausal.fit_koopman(observable="identity")
    whole = model.forecast(data, 2).a
    for time in (696, 699, [707], 719):
        np.testing.assert_allclose(model.forecast(data.isel(time=time), 2).a.squeeze(), whole[time].squeeze())


def test_a_cycle_that_is_left_in_is_forecast_and_is_no_mode(cyclic):
    model, usual = (cyclic.kausal.fit_koopman(anomalies=choice, detrend=False) for choice in (False, True))
    found, expected = (item.spectrum(n_bootstrap=0)[["period", "decay_time"]] for item in (model, usual))
    xr.testing.assert_allclose(found, expected, rtol=0.01)
    climatology = (cyclic.a - usual.anomalies(cyclic).a).values
    difference = model.forecast(cyclic, 5).a - usual.forecast(cyclic, 5).a
    np.testing.assert_allclose(difference[:-5, 0], climatology[5:], atol=0.1)


def test_missing_cells_do_not_weaken_the_start(model, simulated):
    start = simulated.isel(time=[int(model.anomalies(simulated).sosstsst.std(["lat", "lon"]).argmax("time"))])
    whole, column = model.forecast(start, 0).sosstsst, xr.DataArray(np.arange(start.sizes["lon"]), dims="lon")
    thinned = model.forecast(start.where(column % 5 > 0), 0).sosstsst
    assert (thinned * whole).sum() / (whole**2).sum() == pytest.approx(1, abs=0.04)
    with pytest.warns(xkausal.KausalWarning, match="lacks over 25%"):
        model.forecast(start.where(column % 3 > 0), 0)


def test_what_would_be_misread_later_is_said(cyclic):
    bare = cyclic.kausal.anomalies().drop_vars("time")
    trended = bare.isel(time=slice(360)).kausal.fit_koopman(detrend=True)
    assert trended.forecast(bare, 1).a.notnull().all()
    for count in (5, 360):
        with pytest.raises(ValueError, match="no time coordinate, so the trend"):
            trended.forecast(bare.tail(time=count), 1)
    with pytest.warns(xkausal.KausalWarning, match="'a' is not the Dataset's variable"):
        cyclic.kausal.fit_koopman([2 * cyclic.a, "b"])
    with pytest.raises(ValueError, match="means of their own"):
        xr.concat([bare, 5 - bare], "run").kausal.fit_koopman(member_dim="run")
    with pytest.raises(ValueError, match="plev=850, and the model at 500"):
        cyclic.assign_coords(plev=500).kausal.fit_koopman().forecast(cyclic.assign_coords(plev=850), 1)
    seasons = cyclic.isel(time=slice(None, None, 3)).kausal.fit_koopman()
    with pytest.raises(ValueError, match="no climatology at those times of year"):
        seasons.anomalies(cyclic.isel(time=slice(1, None, 3)))


@pytest.mark.parametrize(
    ("frequency", "offset", "message"),
    [("6h", "3h", "at hour 3, .* had 0"), ("YS", "185D", "in month 7, .* had 1")],
)
def test_other_stamps_within_the_step_get_a_warning(rng, frequency, offset, message):
    times = pd.date_range("1900", periods=200, freq=frequency)
    series = xr.DataArray(oscillation(rng, 9, 5, [200]).real, {"time": times}, name="x")
    model = series.kausal.fit_koopman(anomalies="diurnal" if frequency == "6h" else True)
    for chosen in (slice(-9, None), -1):
        starts = series.isel(time=chosen)
        assert model.forecast(starts, 1).x.notnull().all()
        with pytest.warns(xkausal.KausalWarning, match=message):
            model.forecast(starts.assign_coords(time=starts.time + pd.Timedelta(offset)), 1)


def test_labels_that_are_intervals_survive_a_file(simulated, tmp_path):
    bands = simulated.sosstsst.groupby_bins("lat", [-20, 0, 20]).mean().mean("lon")
    model = bands.kausal.fit_koopman(feature_dims=["lat_bins"])
    model.save(tmp_path / "model.nc")
    loaded = xkausal.load_model(tmp_path / "model.nc")
    np.testing.assert_array_equal(loaded.forecast(bands, 1).sosstsst, model.forecast(bands, 1).sosstsst)


def test_a_causes_lagged_copy_is_cut_with_it(cyclic):
    cut = cyclic.kausal.fit_koopman(["a", xkausal.Lagged("a", 1), "b"]).decouple("a", "b")
    xr.testing.assert_allclose(cut.forecast(cyclic.assign(a=cyclic.a + 1), 3).b, cut.forecast(cyclic, 3).b)


def test_members_means_are_no_skill(cyclic):
    noise = cyclic.a.copy(data=np.random.default_rng(0).standard_normal(720))
    with pytest.raises(ValueError, match="means of their own"):
        xr.concat([noise, 9 - noise], "run").kausal.hindcast(leads=2, member_dim="run", anomalies=False)
    cells = xr.concat([noise, 9 - noise[::-1].drop_vars("time")], "cell", coords="minimal", compat="override")
    result = cells.kausal.hindcast(leads=2, anomalies=False)
    assert abs(result.correlation) < 0.15


def test_a_model_of_one_station_says_how_to_forecast_from_many(linked):
    one = linked.isel(cause_channel=0, effect_channel=0, drop=True)
    model = one.kausal.fit_koopman()
    with pytest.raises(ValueError, match=r"also has the dimensions \['\w+_channel'\]. Select or average"):
        model.forecast(linked, 1)
    assert model.forecast(one, 1).effect.dims == ("init", "lead")
