import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import stats

import xkausal


@pytest.fixture(scope="module")
def sst(data):
    return xr.load_dataset(data / "ersstv5_tropical_pacific.nc")


def box_mean(field, south, north, west, east):
    box = field.where((field.lat >= south) & (field.lat <= north) & (field.lon >= west) & (field.lon <= east))
    mean = box.astype(float).weighted(np.cos(np.deg2rad(field.lat))).mean(["lat", "lon"])
    return mean.groupby("time.month") - mean.groupby("time.month").mean()


def test_oni_matches_noaas_table(data, sst):
    published = pd.read_csv(data / "oni.ascii.txt", sep=r"\s+")["ANOM"].values
    found = sst.kausal.oni().sel(time=slice("1950-01", "2020-11"))
    assert np.abs(found - published[:851]).max() < 0.03
    assert np.abs(sst.kausal.oni(base_period=(1991, 2020)) - found).max() > 0.3


def test_oni_slides_its_base_period_in_any_order_of_time(rng):
    time = pd.date_range("1956", "2010-12", freq="MS")
    warming = xr.DataArray(rng.standard_normal(len(time)) + np.linspace(25, 28, len(time)), {"time": time})
    monthly = warming.values.reshape(-1, 12)
    # Each five years from 1956 have the 30 years around their start as a base, as far as the record allows.
    bases = [monthly[start : start + 30].mean(0) for start in np.clip(np.arange(55) // 5 * 5 - 15, 0, 25)]
    expected = pd.Series((monthly - bases).ravel()).rolling(3, center=True).mean()
    field = warming.expand_dims(lat=[-5.0, 5], lon=[190.0, 240])
    np.testing.assert_allclose(field.kausal.oni(), expected, atol=1e-9)
    backwards = field.chunk(time=100).isel(time=slice(None, None, -1))
    np.testing.assert_allclose(backwards.kausal.oni()[::-1], expected, atol=1e-9)


def test_the_great_el_ninos(sst):
    events = sst.kausal.enso_events()
    for start, end in (("1982-07", "1983-05"), ("1997-06", "1998-04"), ("2015-04", "2016-03")):
        assert (events.sel(time=slice(start, end)) == 1).all()
    assert (events.sel(time=slice("1998-08", "2000-12")) == -1).all()
    assert (events.sel(time="2013") == 0).all()


def test_an_episode_needs_five_months_in_a_row():
    values = [0.6] * 4 + [0.4] + [0.5] * 5 + [-0.7] * 6 + [np.nan] + [-0.7] * 3
    series = xr.DataArray(values, {"time": pd.date_range("2000", periods=20, freq="MS")})
    assert series.kausal.enso_events().values.tolist() == [0] * 5 + [1] * 5 + [-1] * 6 + [0] * 4
    assert not series.drop_isel(time=12).kausal.enso_events()[10:].any()


def test_index_and_a_short_records_oni(simulated):
    expected = box_mean(simulated.sosstsst, -10, 0, 270, 280)
    np.testing.assert_allclose(simulated.fillna(0).kausal.index("nino12"), expected, atol=1e-5)
    running = box_mean(simulated.sosstsst, -5, 5, 190, 240).rolling(time=3, center=True).mean()
    np.testing.assert_allclose(simulated.kausal.oni(), running, atol=1e-5)


def test_roni(simulated, rng):
    coords = {"time": simulated.time[:120], "lat": np.arange(30.0, -31, -5), "lon": np.arange(0.0, 360, 10)}
    field = xr.DataArray(27 + rng.standard_normal((120, 13, 36)) + rng.standard_normal((120, 1, 1)), coords)
    nino, tropics = (box_mean(field, *box).values.reshape(-1, 12) for box in ((-5, 5, 190, 240), (-20, 20, 0, 360)))
    monthly = (nino - tropics) * nino.std(0) / (nino - tropics).std(0)
    expected = pd.Series(monthly.ravel()).rolling(3, center=True).mean()
    np.testing.assert_allclose(field.kausal.roni(), expected, atol=1e-5)
    np.testing.assert_allclose(field.chunk(time=50).kausal.roni(), expected, atol=1e-5)
    with pytest.raises(ValueError, match="not NOAA's RONI"):
        simulated.kausal.roni()


def test_event_labels_and_auroc(rng):
    series = xr.DataArray(rng.standard_normal(20_000), {"time": np.arange(20_000)})
    labels = series.kausal.event_labels(gamma=1)
    assert (labels == 1).mean() == pytest.approx(stats.norm.sf(1), abs=0.01)
    assert series.kausal.auroc(labels, unsigned=True) > 0.999
    score = (abs(series) + rng.standard_normal(20_000)).round(1)[100:]
    is_event = labels.values[100:] != 0
    u = stats.mannwhitneyu(score.values[is_event], score.values[~is_event]).statistic
    assert xkausal.auroc(score, labels) == pytest.approx(u / is_event.sum() / (~is_event).sum())
    with pytest.raises(ValueError, match="both kinds"):
        xkausal.auroc([1, 2], [0, 0])


def test_auroc_matches_months_whatever_their_stamps(simulated):
    score, events = simulated.kausal.oni(), simulated.kausal.enso_events()
    moved = events.assign_coords(time=events.time + np.timedelta64(14, "D"))
    assert xkausal.auroc(score, moved, unsigned=True) == xkausal.auroc(score, events, unsigned=True) > 0.9


def test_an_index_of_a_file_with_bounds_stands_alone(simulated):
    starts = simulated.indexes["time"]
    ds = simulated.assign(time_bnds=(("time", "nb"), np.column_stack([starts, starts + pd.DateOffset(months=1)])))
    ds = ds.assign_coords(time=ds.time.assign_attrs(bounds="time_bnds"))
    np.testing.assert_array_equal(ds.kausal.oni().kausal.enso_events(), simulated.kausal.enso_events())
    assert ds.time.attrs == {"bounds": "time_bnds"}
