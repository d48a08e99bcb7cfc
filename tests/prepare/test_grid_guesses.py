"""Masks, areas and positions are matched by label, or the user hears that they are not."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import xkausal

LAT, LON = np.array([-40.0, -10, 20, 50]), np.array([100.0, 130, 160])
VALUES = np.random.default_rng(0).standard_normal((36, 4, 3))
FIELD = xr.DataArray(VALUES, {"time": pd.date_range("1980", periods=36, freq="MS"), "lat": LAT, "lon": LON}, name="x")
NORTH = (FIELD.lat > 30) & (FIELD.lon > 0)


def told(message):
    return pytest.warns(xkausal.KausalWarning, match=message)


def selected(data, region):
    values = xkausal.select_region(data, region).values
    return np.sort(values[np.isfinite(values)])


def assert_is_the_north(data, region):
    np.testing.assert_array_equal(selected(data, region), np.sort(VALUES[:, 3].ravel()))


def on_rows_and_columns(array):
    return array.swap_dims(lat="y", lon="x").drop_indexes(["lat", "lon"], errors="ignore")


def curvilinear(array):
    lat, lon = (coord.variable for coord in xr.broadcast(array.lat, array.lon))
    return array.assign_coords(nav_lat=lat, nav_lon=lon).drop_vars(["lat", "lon"]).rename(lat="j", lon="i")


def test_a_mask_is_matched_by_labels_that_are_not_the_index():
    assert_is_the_north(on_rows_and_columns(FIELD), on_rows_and_columns(NORTH)[::-1])
    names = {"name": ("site", list("abcd"))}
    sites, mask = xr.DataArray(VALUES, names, ("time", "site", "x")), xr.DataArray(LAT > 30, names, "site")
    assert_is_the_north(sites, mask[::-1])
    assert_is_the_north(sites.assign_coords(site=range(4)), mask[::-1].assign_coords(site=range(4)))


def test_a_bare_mask_or_area_on_a_labelled_grid():
    bare = xr.DataArray(NORTH.values[::-1], dims=NORTH.dims)
    with told(r"region mask .* \['lat', 'lon'\], so they are matched by position"):
        selected(FIELD, bare)
    with told("cell_area .* by position"):
        FIELD.kausal.causal_measure(FIELD**2, cell_area=bare + 1.0, time_shifts=1)
    assert_is_the_north(FIELD, bare.assign_coords(lat=LAT[::-1], lon=LON))
    assert_is_the_north(curvilinear(FIELD), xr.DataArray(NORTH.values, dims=("j", "i")))


def test_positions_are_compared_whatever_their_names_and_the_numbers_of_the_rows():
    field, flipped, numbers = curvilinear(FIELD), curvilinear(NORTH)[::-1], {"j": range(4), "i": range(3)}
    with told("up to 90° apart"):
        selected(field.assign_coords(numbers), flipped.assign_coords(numbers))
    with told("in another order"):
        selected(field, flipped.rename(nav_lat="latitude", nav_lon="longitude"))
    assert_is_the_north(field, field.nav_lat > 30)


def test_an_array_from_elsewhere_beside_the_datasets_areas():
    field = curvilinear(FIELD)
    ds = xr.Dataset({"x": field, "TAREA": np.cos(np.deg2rad(field.nav_lat))})
    ds.kausal.causal_measure(ds.x**2, "x", time_shifts=1)
    with told(r"takes the Dataset's \['TAREA'\] by position"):
        ds.kausal.causal_measure(field[:, ::-1] ** 2, "x", time_shifts=1)
    own = (ds.set_coords("TAREA").x ** 2)[:, ::-1]
    np.testing.assert_allclose(*(ds.kausal.causal_measure(c, "x", time_shifts=1) for c in (own, ds.x**2)), atol=1e-9)


def test_areas_that_change_or_compete():
    area = xr.ones_like(FIELD).cumsum("time")
    with told("changes in time"):
        FIELD.kausal.causal_measure(FIELD**2, cell_area=area, time_shifts=1)
    FIELD.kausal.causal_measure(FIELD**2, cell_area=area.mean("time"), time_shifts=1)
    both = FIELD.assign_coords(cell_area=NORTH + 1.0, grid_area=NORTH + 2.0)
    with told("several cell areas"):
        both.kausal.index()
    expected = FIELD.kausal.anomalies().weighted(NORTH + 2.0).mean(["lat", "lon"])
    np.testing.assert_allclose(both.drop_vars("cell_area").kausal.index(), expected)


def test_cells_that_move():
    field, box = curvilinear(FIELD), xkausal.Region(30, 90)
    drift = xr.Variable("time", np.linspace(0, 1, 36))
    assert_is_the_north(field.assign_coords(nav_lat=field.nav_lat.variable + drift), box)
    moving = field.assign_coords(nav_lat=field.nav_lat.variable + 20 * drift)
    with told("chosen by their first positions"):
        selected(moving, box)
    assert_is_the_north(moving, (moving.nav_lat > 30).all("time"))


def test_degrees_west():
    west = FIELD.assign_coords(lon=("lon", LON, {"units": "degrees_west"}))
    np.testing.assert_array_equal(selected(west, xkausal.Region(lon=("110W", "90W"))), np.sort(VALUES[..., 0].ravel()))
    with told("has negative values"):
        selected(west.assign_coords(lon=("lon", -LON, west.lon.attrs)), xkausal.Region(lon=("110W", "90W")))


def test_radians_without_units():
    radians = {"lat": np.deg2rad([-80, -10, 20, 50]), "lon": np.deg2rad([0, 170, 350])}
    with told("span the globe in radians"):
        FIELD.assign_coords(radians).kausal.index()
    stated = FIELD.assign_coords({name: (name, values, {"units": "radian"}) for name, values in radians.items()})
    assert_is_the_north(stated, xkausal.Region(30, 90))
    assert_is_the_north(stated, stated.lat > 0.5)


def test_a_longitude_that_repeats():
    with told("same 'lon' more than once"):
        FIELD.assign_coords(lon=[100, 100, 130]).kausal.index()
    np.testing.assert_allclose(FIELD.drop_vars("lon").kausal.index(), FIELD.kausal.index())


def test_members_are_matched_by_names_that_are_not_the_index():
    cause = xr.DataArray(np.random.default_rng(0).standard_normal((200, 4)), dims=("time", "run"))
    cause = cause.assign_coords(variant=("run", list("abcd")))
    effect = cause.roll(time=1) + 0.5 * cause.roll(time=77)

    def delta(effect, cause):
        return effect.kausal.causal_measure(cause, member_dim="run", time_shifts=1, relative=True).item()

    assert delta(effect, cause[:, ::-1]) == delta(effect, cause) == pytest.approx(0.8, abs=0.05)
    assert delta(effect.drop_vars("variant"), cause.drop_vars("variant")) == delta(effect, cause)
    for other in (cause.drop_vars("variant"), cause.assign_coords(variant=("run", list("efgh")))):
        with told("no names in common"):
            delta(effect, other)


def test_a_mask_is_matched_by_station_numbers():
    stations = FIELD.isel(lon=0, drop=True).drop_vars("lat").rename(lat="site").assign_coords(id=("site", [1, 2, 3, 4]))
    mask, order = stations.id == 4, [3, 0, 1, 2]
    for data, region in ((stations, mask[order]), (stations[:, order], mask)):
        np.testing.assert_array_equal(selected(data, region), np.sort(VALUES[:, 3, 0]))


@pytest.mark.parametrize(
    "labels",
    [
        {"model": list("aabb"), "run": [1, 2, 1, 2]},
        {"member": list("aabb"), "run": [1, 2, 1, 2]},
        {"realization": [1, 2, 3, 4]},
    ],
)
def test_members_are_matched_by_all_their_labels(labels):
    coords = {name: ("member", values) for name, values in labels.items()}
    cause = xr.DataArray(np.random.default_rng(0).standard_normal((200, 4)), coords, ("time", "member"))
    effect = cause.roll(time=1) + 0.5 * cause.roll(time=77)

    def delta(effect, cause):
        return effect.kausal.causal_measure(cause, member_dim="member", time_shifts=1, relative=True).item()

    for pair in ((effect, cause[:, [1, 0, 3, 2]]), (effect[:, [1, 0, 3, 2]], cause)):
        assert delta(*pair) == pytest.approx(0.8, abs=0.05)
    if "run" in labels:
        with told(r"differ in \['run'\]"):
            delta(effect, cause.assign_coords(run=("member", [1, 3, 1, 2])))
