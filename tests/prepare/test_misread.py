"""Grid mappings, chunks that were never written, and origins of time that are not in digits."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import xkausal
from tests.prepare.dates import step_and_span

TIME = pd.date_range("1980", periods=120, freq="MS")
WGS84 = 'GEOGCS["WGS 84",DATUM["WGS_1984"]]'


@pytest.fixture
def field(rng):
    coords = {"time": TIME, "lat": np.arange(85.0, 0, -15), "lon": np.arange(5.0, 80, 10)}
    return xr.DataArray(20 + 3 * rng.standard_normal((120, 6, 8)), coords, name="t")


def mapped(field, mapping, where):
    field = field.rename(lat="y", lon="x").assign_coords(crs=((), 0, mapping))
    if where != "nowhere":
        (field.encoding if where == "encoding" else field.attrs)["grid_mapping"] = "crs"
    return field.reset_coords("crs") if where == "variable" else field


@pytest.mark.parametrize("where", ["encoding", "attrs", "variable", "nowhere"])
@pytest.mark.parametrize("mapping", [{"grid_mapping_name": "latitude_longitude"}, {"spatial_ref": WGS84}])
def test_a_geographic_mapping_makes_y_and_x_degrees(field, mapping, where):
    anomalies = (field.groupby("time.month") - field.groupby("time.month").mean()).sel(lat=slice(90, 30))
    expected = anomalies.weighted(np.cos(np.deg2rad(anomalies.lat))).mean(["lat", "lon"])
    data, box = mapped(field, mapping, where), xkausal.Region(lat=(30, 90), lon=(0, 90))
    np.testing.assert_allclose(data.kausal.index(box), expected, atol=1e-10)
    assert data.kausal.select_region(box).y.values.tolist() == [85, 70, 55, 40]


@pytest.mark.parametrize(
    ("mapping", "attrs"),
    [
        ({"grid_mapping_name": "transverse_mercator", "crs_wkt": f'PROJCS["UTM",{WGS84}]'}, {}),
        ({"spatial_ref": f'PROJCS["UTM",{WGS84}]'}, {}),
        ({"grid_mapping_name": "rotated_latitude_longitude"}, {}),
        ({"grid_mapping_name": "latitude_longitude"}, {"units": "km"}),
    ],
)
def test_projected_axes_are_no_degrees(field, mapping, attrs):
    data = mapped(field.assign_coords(lat=field.lat.assign_attrs(attrs)), mapping, "attrs")
    np.testing.assert_allclose(data.kausal.index(), field.kausal.anomalies().mean(["lat", "lon"]), atol=1e-10)


@pytest.mark.parametrize("chunks", [None, {"time": 50, "lat": 4}])
@pytest.mark.parametrize(("value", "mean"), [(21.5, 20), (0, 0), (0, 290)])
@pytest.mark.parametrize("part", [np.s_[24:36], np.s_[24:36, 3:, :4], np.s_[108:]], ids=["maps", "tile", "end"])
def test_what_was_never_written_is_missing(field, part, value, mean, chunks):
    stored, expected = field + (mean - 20), field + (mean - 20)
    stored[part], expected[part] = value, np.nan
    with pytest.warns(xkausal.KausalWarning, match="never written"):
        found = (stored.chunk(chunks) if chunks else stored).kausal.anomalies().compute()
    np.testing.assert_allclose(found, expected.kausal.anomalies())


def test_the_value_stays_where_it_was_written(field):
    stored = field.round(1)
    stored[24:36] = 20
    with pytest.warns(xkausal.KausalWarning, match="holds 20 .* at 12 times"):
        assert stored.kausal.anomalies().isnull().sum() == 12 * 48 < (stored == 20).sum()
    assert stored.kausal.anomalies(missing_values=[]).notnull().all()


def test_an_unwritten_chunk_of_packed_zarr(field, tmp_path):
    ds = xr.Dataset({"t": field, "u": field.roll(time=1).mean("lon") + field[::-1, :, 0].values})
    packing = {"dtype": "int16", "scale_factor": 0.01, "add_offset": 25.0, "chunks": (12, 6, 8)}
    ds.to_zarr(tmp_path, encoding={"t": packing}, zarr_format=2)
    (tmp_path / "t" / "9.0.0").unlink()
    stored = xr.open_zarr(tmp_path)
    with pytest.warns(xkausal.KausalWarning, match="holds 25 .* never written"):
        found = stored.kausal.causal_measure("t", "u", time_shifts=1)
    np.testing.assert_allclose(found, stored.isel(time=slice(108)).kausal.causal_measure("t", "u", time_shifts=1))


REAL = {
    "dry days": lambda x, rng: rng.gamma(1, 3, x.shape) * (rng.random((120, 1, 1)) < 0.7),
    "frozen": lambda x, rng: (x - 18 + 8 * np.sin(np.arange(120) * np.pi / 6)[:, None, None]).clip(min=-1.8),
    "drift where there is ice": lambda x, rng: (x - 20) * (x / 3 + rng.normal(0, 2, (120, 1, 1)) > 6),
    "one series in every cell": lambda x, rng: 0 * x + x[:, :1, :1].round(),
    "regridded": lambda x, rng: (x[:, ::3, ::4] - 20).round().repeat(3, 1).repeat(4, 2),
    "a pole": lambda x, rng: np.concatenate([0 * x[:, :1] + x[:, :1, :1], x[:, 1:]], 1).round(2),
    "members that start alike": lambda x, rng: np.concatenate([0 * x[:1] + 20.3, x[1:]]),
}


@pytest.mark.parametrize("name", REAL)
def test_real_maps_of_one_value_stay(field, rng, name):
    assert field.copy(data=REAL[name](field.values, rng)).kausal.anomalies().notnull().all()


@pytest.mark.parametrize("unit", ["months", "years", "days"])
@pytest.mark.parametrize(
    "origin",
    ["mar 1899", "March 1899", "1-MAR-1899", "01-Mar-1899 00:00:00", "March 1, 1899", "1899-mar", "1899/03/01"],
)
def test_an_origin_may_name_its_month(unit, origin):
    series = xr.DataArray(np.zeros(48), {"time": ("time", np.arange(48.0), {"units": f"{unit} since {origin}"})})
    spans = {"months": "1899-03 to 1903-02", "years": "1899 to 1946", "days": "1899-03-01 to 1899-04-17"}
    assert step_and_span(series) == (f"1 {unit[:-1]}", spans[unit])


def test_an_origin_that_could_be_read_in_two_ways_is_refused():
    series = xr.DataArray(np.zeros(48), {"time": ("time", np.arange(48.0), {"units": "months since 01-03-1899"})})
    with pytest.raises(ValueError, match="could be swapped"):
        series.kausal.anomalies()
