"""Files as their providers write them."""

import numpy as np
import pytest
import xarray as xr

from tests.prepare.dates import step_and_span
from xkausal import KausalWarning, Region

BOX = Region(-30, 90, 80, 275)
POLE = Region(88.5, 90, 0, 2)

#: A file's variable, its true latitude and longitude, its dates and their step.
FILES = {
    "FOSI.*": ("SST", "TLAT", "TLONG", "1948 to 2015", "1 year"),
    "cfsv2_hcst.nc": ("prec", "Y", "X", "1982 to 2019", "1 year"),
    **{
        f"ersst.v5.{y}{m}.nc": ("sst", "lat", "lon", f"{y}-{m} to {y}-{m}", "1 month")
        for y, m in ((2007, 11), (2007, 12), (2008, "01"), (2008, "02"))
    },
    "oisst_one_day.nc": ("sst", "lat", "lon", "1981-12 to 1981-12", "1 month"),
    "sshg.1997.nc": ("sshg", "lat", "lon", "1997-01 to 1997-12", "1 month"),
    "sst.mnmean.nc": ("sst", "lat", "lon", "2010-01 to 2020-08", "1 month"),
    "ta_day_CESM2*": ("ta", "lat", "lon", "1999-12-31 12:00 to 2009-12-30 12:00", "1 day"),
    "ta_day_KACE*": ("ta", "lat", "lon", "2000-01-01 12:00 to 2014-12-30 12:00", "1 day"),
    "tos_*BCC*": ("tos", "latitude", "longitude", "1980-01 to 1980-01", "1 month"),
    "tos_*CESM2-FV2*": ("tos", "lat", "lon", "2000-01 to 2000-01", "1 month"),
    "tos_*IITM*": ("tos", "latitude", "longitude", "1930-01 to 1934-12", "1 month"),
    "tos_*MPI*": ("tos", "latitude", "longitude", "1850-01 to 1869-12", "1 month"),
    "zos_*": ("zos", "lat", "lon", "2006-01 to 2006-01", "1 month"),
}


def load(data, pattern, **options):
    (path,) = (data / "conventions").glob(pattern)
    return xr.load_dataset(path, decode_times="cfsv2" not in pattern, **options)


def test_every_file_is_listed(data):
    assert {path for pattern in FILES for path in (data / "conventions").glob(pattern)} == set(
        (data / "conventions").glob("*.nc")
    )


@pytest.mark.parametrize("pattern", FILES)
def test_cells_and_dates(data, pattern):
    name, lat, lon, span, step = FILES[pattern]
    ds, box = load(data, pattern), POLE if pattern.startswith("ta_") else BOX
    inside = (ds[lat] >= box.south) & (ds[lat] <= box.north) & (ds[lon] % 360 >= box.west) & (ds[lon] % 360 <= box.east)
    expected, found = ds[name].where(inside).values, ds.kausal.select_region(box)[name].values
    assert np.isfinite(expected).any()
    np.testing.assert_array_equal(np.sort(found[np.isfinite(found)]), np.sort(expected[np.isfinite(expected)]))
    assert step_and_span(ds.isel(plev=0, missing_dims="ignore"), name) == (step, span)


@pytest.mark.parametrize("pattern", FILES)
def test_anomalies_or_the_true_reason_for_none(data, pattern):
    ds, name = load(data, pattern), FILES[pattern][0]
    values = ds[name].values.astype(float)
    if len(values) <= 12:
        with pytest.raises(ValueError, match="too short for a climatology"):
            ds.kausal.anomalies()
        return
    period = {"1 year": 1, "1 month": 12, "1 day": 360 if "KACE" in pattern else 365}[FILES[pattern][4]]
    values = np.ma.masked_invalid(np.where(values < 1e30, values, np.nan))
    for slot in range(period):
        values[slot::period] -= values[slot::period].mean(0)
    np.testing.assert_allclose(ds.kausal.anomalies()[name], values.filled(np.nan), atol=1e-4)


def test_packed_integers_left_undecoded(data):
    raw, decoded = (load(data, "oisst_one_day.nc", mask_and_scale=flag).sst for flag in (False, True))
    assert raw.kausal.flatten().sizes["feature"] == decoded.count()


def test_a_calendar_that_changes_along_the_record(data):
    months = [
        xr.load_dataset(path, decode_times=xr.coders.CFDatetimeCoder(use_cftime=True))
        for path in sorted((data / "conventions").glob("ersst.v5*"))
    ]
    joined = xr.DataArray(np.arange(4.0), {"time": ("time", [ds.time.item() for ds in months])}, "time")
    assert step_and_span(joined)[1] == "2007-11 to 2008-02"


def test_levels_must_be_chosen_and_fill_values_are_counted(data):
    ds = load(data, "ta_day_CESM2*")
    with pytest.raises(ValueError, match="2 depths along 'plev'"):
        ds.kausal.causal_measure("ta", "ta")
    with pytest.warns(KausalWarning, match="gaps in time"):
        result = ds.kausal.causal_measure(ds.ta.isel(plev=1), ds.ta.isel(plev=0), time_shifts=1)
    assert result.attrs["n_gaps"] > 100
    assert result.marginal_error < 30


def test_pop_uses_its_own_cell_area(data):
    ds = load(data, "FOSI.*")
    expected = (ds.SST - ds.SST.mean("time")).weighted(ds.TAREA).mean(["nlat", "nlon"])
    np.testing.assert_allclose(ds.kausal.index(), expected, atol=1e-5)
