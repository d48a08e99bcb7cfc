"""What a model takes as data, what it refuses, and its files."""

import shutil
import subprocess
import sys
import warnings

import matplotlib.pyplot as plt
import netCDF4
import numpy as np
import pytest
import xarray as xr

import xkausal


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


def test_undeclared_units_and_codes_get_a_warning(model, recent):
    with pytest.warns(xkausal.KausalWarning, match="'sosstsst' has .* standard deviations"):
        model.forecast(recent.assign(sosstsst=recent.sosstsst.drop_attrs() + 273.15), 1)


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


def test_a_member_keeps_its_own_climatology(simulated):
    index = simulated.sosstsst.kausal.index("nino3").rename("x")
    runs = xr.concat([index, index[::-1].assign_coords(time=index.time) + 5], "model").assign_coords(model=["a", "b"])
    model = runs.kausal.fit_koopman(member_dim="model")
    expected = model.forecast(runs, 2).x
    xr.testing.assert_allclose(model.forecast(runs.sel(model=["b", "a"]), 2).x, expected.sel(model=["b", "a"]))
    np.testing.assert_allclose(model.forecast(runs.sel(model="b"), 2).x, expected.sel(model="b"))
    with pytest.warns(xkausal.KausalWarning, match="not one of the members"):
        model.forecast(index, 2)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda d, m: d.kausal.fit_koopman(observable="mlp"), "cannot take observable=mlp"),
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
