"""Dimensions besides time and the grid, cell areas, and options that match nothing."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import xkausal
from tests.prepare.forms import FORMS

TIME = pd.date_range("1980", periods=96, freq="MS")


@pytest.fixture
def field(rng):
    coords = {"time": TIME, "lat": [-5.0, 0, 5], "lon": [190.0, 215, 240]}
    return xr.DataArray(rng.standard_normal((96, 3, 3)), coords, name="sst")


def measure(effect, cause, **options):
    return effect.kausal.causal_measure(cause, time_shifts=1, **options)


@pytest.mark.parametrize(
    "dim", ["nz1", "nVertLevels", "bottom_top", "pfull", "plev19", "z_l", "model", "source_id", "variant_label"]
)
def test_depths_models_and_members_are_refused_and_each_way_out_works(field, dim):
    layered = xr.concat([field, 3 * field], dim)
    for call in (layered.kausal.oni, layered.kausal.flatten, lambda: measure(layered.isel(lat=0, lon=0), field)):
        with pytest.raises(ValueError, match=rf"isel\({dim}=0\).*member_dim='{dim}'.*feature_dims=\['{dim}'\]"):
            call()
    expected = field.kausal.oni()
    np.testing.assert_allclose(layered.isel({dim: 0}).kausal.oni(), expected)
    np.testing.assert_allclose(layered.kausal.oni(member_dim=dim).isel({dim: 1}), 3 * expected)
    np.testing.assert_allclose(layered.kausal.oni(feature_dims=[dim]), 2 * expected)


def test_any_other_dimension_beside_a_grid_is_reported(field):
    both = xr.concat([field, 3 * field], "scenario")
    with pytest.warns(xkausal.KausalWarning, match="'scenario'.*2 entries are averaged"):
        np.testing.assert_allclose(both.kausal.index(), 2 * field.kausal.index())
    with pytest.warns(xkausal.KausalWarning, match="count as more cells"):
        assert both.drop_vars(["lat", "lon"]).rename(lat="y", lon="x").kausal.flatten().sizes["feature"] == 18
    assert measure(both, field**2, feature_dims=["scenario"]).attrs["effect_cells"] == 18


def test_repeated_coordinates_do_not_hide_a_dimension(field):
    curved = FORMS["ORAS5"](field.to_dataset(), None).sst
    with pytest.raises(ValueError, match="2 models"):
        xr.concat([curved, curved], "model", coords=["nav_lat", "nav_lon"]).kausal.index()
    with pytest.warns(xkausal.KausalWarning, match="'case'"):
        xr.concat([curved, curved], "case", coords=["nav_lat", "nav_lon"]).kausal.index()


def test_the_components_of_a_series_are_features_but_are_not_averaged_in_silence(field):
    parts = field.isel(lat=0).drop_vars(["lat", "lon"]).rename(lon="component")
    assert measure(parts, field**2).attrs["effect_cells"] == 3
    with pytest.warns(xkausal.KausalWarning, match="are averaged"):
        parts.kausal.index()
    mean = parts.kausal.index(feature_dims=["component"])
    np.testing.assert_allclose(mean, parts.kausal.anomalies().mean("component"))


def split_at(record, step, dim):
    early = xr.DataArray(np.arange(96) < step, dims="time")
    return xr.concat([record.where(early), record.where(~early)], dim)


def test_era5s_two_versions_are_joined(field):
    versions = split_at(field, 93, "expver")
    with pytest.warns(xkausal.KausalWarning, match=r"joined.*max\('expver'\)"):
        np.testing.assert_allclose(versions.kausal.index(), field.kausal.index())
    np.testing.assert_allclose(versions.max("expver").kausal.index(), field.kausal.index())


def test_entries_that_hold_different_times_are_reported(field):
    series = field.mean(["lat", "lon"])
    parts = split_at(series, 84, "experiment")
    with pytest.warns(xkausal.KausalWarning, match=r"hold different times.*mean\(\['experiment'\]\)"):
        measure(parts, field**2)
    assert measure(parts.mean(["experiment"]), field**2).attrs["n_times"] == 96


def test_a_name_alone_makes_no_cell_area(field, rng):
    cosine = np.cos(np.deg2rad(field.lat)) * xr.ones_like(field.lon)
    patchy = cosine.copy(data=rng.random((3, 3)))

    def weighting(field, area):
        return measure(field.assign_coords(area=area), field**2).attrs["effect_weights"]

    assert weighting(field, 5e10 * cosine) == "area"
    assert weighting(field, patchy.assign_attrs(standard_name="cell_area")) == "area"
    assert weighting(field, patchy.assign_attrs(units="km2")) == "cos(latitude)"
    assert weighting(field, ("lon", ["west", "middle", "east"])) == "cos(latitude)"
    mesh = field.stack(ncol=["lat", "lon"]).reset_index("ncol")
    assert weighting(mesh, ("ncol", patchy.values.ravel(), {"units": "radians^2"})) == "area"
    assert weighting(mesh, ("ncol", np.arange(9))) == "cos(latitude)"
    assert weighting(mesh.rename(ncol="station"), ("station", patchy.values.ravel(), {"units": "km2"})) != "area"
    with pytest.warns(xkausal.KausalWarning, match="Nothing but its name.*standard_name"):
        assert weighting(mesh, ("ncol", patchy.values.ravel())) == "cos(latitude)"
    numbered = field.isel(lat=0).drop_vars(["lat", "lon"]).rename(lon="area").assign_coords(area=[1, 2, 3])
    assert measure(numbered, field**2).attrs["effect_weights"] == "equal"


def test_an_area_that_changes_in_time_is_a_field(field):
    ds = xr.Dataset({"area": 10 + field.mean(["lat", "lon"])})
    assert abs(ds.kausal.anomalies().area.mean()) < 1e-12


@pytest.mark.parametrize(
    "option", [{"time_dim": "tyme"}, {"feature_dims": ["lev"]}, {"cell_area": xr.DataArray([1.0, 2], dims="cell")}]
)
def test_an_option_that_matches_nothing_is_refused(field, option):
    (name,) = option
    functions = {"time_dim": ["anomalies", "flatten", "oni", "event_labels"], "feature_dims": ["flatten", "index"]}
    with pytest.raises(ValueError, match=f"{name}.*'sst'.*leave it out"):
        measure(field, field**2, **option)
    for function in functions.get(name, []):
        with pytest.raises(ValueError, match=f"{name}.*leave it out"):
            getattr(field.kausal, function)(**option)


def test_an_option_may_match_one_variable_only(field):
    cause = (field**2).expand_dims(lev=[1, 2]).rename(time="tt")
    result = measure(field.mean(["lat", "lon"]), cause, time_dim="tt", feature_dims=["lev"], cell_area=field.lon)
    assert (result.attrs["cause_cells"], result.attrs["cause_weights"]) == (18, "lon")


def test_the_advice_on_a_rotated_grid_works(field):
    rotated = field.assign_coords(
        lat=field.lat.assign_attrs(standard_name="grid_latitude"),
        lon=field.lon.assign_attrs(standard_name="grid_longitude"),
    )
    with pytest.raises(ValueError, match=r"rotated.*'latitude' and 'longitude'"):
        rotated.kausal.select_region("nino4")
    lat, lon = (axis.values for axis in xr.broadcast(field.lat, field.lon))
    located = rotated.assign_coords(latitude=(("lat", "lon"), lat), longitude=(("lat", "lon"), lon))
    np.testing.assert_array_equal(located.kausal.select_region("nino4"), field[:, :, :1])
