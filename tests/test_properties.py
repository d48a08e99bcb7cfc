"""What must hold for any record. The examples are the same on every run."""

import re
import warnings

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import HealthCheck, given, settings, strategies as st

import xkausal
from tests import reference

LAT, LON = np.array([-20.0, 0, 20]), np.arange(0.0, 360, 60)
# The cause's box crosses Greenwich and the effect's the dateline. `months` shows any slip in the dates.
OPTIONS = {
    "cause_region": xkausal.Region(-5, 25, 290, 70),
    "effect_region": xkausal.Region(-25, 25, 110, 250),
    "time_shifts": [1, 3],
    "months": range(1, 11),
}


def seeded(n_examples):
    return settings(
        max_examples=n_examples,
        derandomize=True,
        deadline=None,
        database=None,
        suppress_health_check=[HealthCheck.too_slow],
    )


@st.composite
def kept_times(draw, lengths, longest_gap):
    """Which steps of a record are left by up to three gaps. Its two ends always are."""
    kept = np.ones(draw(lengths), dtype=bool)
    for start, length in draw(st.lists(st.tuples(st.integers(0, len(kept)), st.integers(1, longest_gap)), max_size=3)):
        kept[start : start + length] = False
    kept[[0, -1]] = True
    return np.flatnonzero(kept)


@st.composite
def records(draw, lengths, longest_gap=15):
    """Monthly fields in plain form, with a seasonal cycle and some land. `sst` drives `ssh`."""
    kept, rng = draw(kept_times(lengths, longest_gap)), np.random.default_rng(draw(st.integers(0, 99)))
    time = pd.date_range(f"1990-{draw(st.integers(1, 12))}", periods=kept[-1] + 1, freq="MS")
    sst, ssh = rng.standard_normal((2, len(time), len(LAT), len(LON))) + np.sin(time.month.values)[:, None, None]
    ssh[1:] += sst[:-1, 1:2, :1]
    for field in (sst, ssh):
        field[:, rng.integers(len(LAT), size=2), rng.integers(len(LON), size=2)] = np.nan
    dims = ("time", "lat", "lon")
    return xr.Dataset({"sst": (dims, sst), "ssh": (dims, ssh)}, {"time": time, "lat": LAT, "lon": LON}).isel(time=kept)


@st.composite
def rewritten(draw, ds):
    """The same record with another longitude origin, order of cells and dimensions, and chunking."""
    origin = draw(st.integers(-360, 0))
    ds = ds.assign_coords(lon=(ds.lon - origin) % 360 + origin)
    ds = ds.isel({dim: draw(st.permutations(range(ds.sizes[dim]))) for dim in ("lat", "lon")})
    if draw(st.booleans()):
        ds = ds.stack(cell=["lat", "lon"]).reset_index("cell")
        ds = ds.isel(cell=draw(st.permutations(range(ds.sizes["cell"]))))
    ds = ds.transpose(*draw(st.permutations(sorted(ds.dims))))
    if draw(st.booleans()):
        ds = ds.chunk({dim: draw(st.integers(1 + size // 5, size + 1)) for dim, size in sorted(ds.sizes.items())})
    return ds


def measure(ds, **options):
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The record has .* in time", xkausal.KausalWarning)
        return ds.kausal.causal_measure("sst", "ssh", **OPTIONS | options)


def month_numbers(ds):
    return (12 * ds.time.dt.year + ds.time.dt.month - 1).values


def starts(months, shift, n_lags):
    """The times whose lags, target and all between are in the record, and whose target is in season."""
    present = set(months)
    return np.flatnonzero(
        [present >= set(range(m - n_lags + 1, m + shift + 1)) and (m + shift) % 12 < 10 for m in months]
    )


def numpy_anomalies(values, months, detrend=False):
    design = np.column_stack([np.eye(12)[months % 12], (months - months.mean()) * detrend])
    return values - np.tensordot(design @ np.linalg.pinv(design), values, 1)


@seeded(30)
@given(records(st.integers(100, 200)), st.data())
def test_the_measure_ignores_the_form_of_a_record(plain, data):
    expected, found = measure(plain), measure(data.draw(rewritten(plain)))
    np.testing.assert_allclose(found, expected, rtol=1e-6, atol=1e-10)
    assert found.n_samples.values.tolist() == [len(starts(month_numbers(plain), shift, 2)) for shift in (1, 3)]


@seeded(20)
@given(records(st.integers(100, 200)), st.data())
def test_the_papers_measure_of_any_record_is_least_squares(plain, data):
    months = month_numbers(plain)
    cause, effect = (
        numpy_anomalies(box.values.reshape(len(months), -1)[:, box[0].notnull().values.ravel()], months)
        for box in (plain.sst.sel(lat=[0, 20], lon=[300, 0, 60]), plain.ssh.sel(lon=[120, 180, 240]))
    )
    expected = [reference.paper_measure(effect, cause, np.asarray, s, starts(months, s, 1)) for s in (1, 3)]
    found = measure(data.draw(rewritten(plain)), protocol="paper", observable="identity")
    np.testing.assert_allclose(found, expected, rtol=1e-6)


@seeded(40)
@given(records(st.integers(1, 60)), st.data())
def test_a_short_record_gives_the_same_measure_or_the_same_reason_for_none(plain, data):
    other = data.draw(rewritten(plain))
    try:
        expected = measure(plain)
    except ValueError as error:
        assert re.search(
            "too short for a climatology|too few samples|mixed frequencies|months= needs|cuts through the steps",
            str(error),
        )
        with pytest.raises(ValueError, match=re.escape(str(error))):
            measure(other)
    else:
        assert np.isfinite(expected).all()
        np.testing.assert_allclose(measure(other), expected, rtol=1e-6, atol=1e-10)


@seeded(30)
@given(records(st.integers(72, 150)), st.booleans(), st.data())
def test_anomalies_equal_numpy(plain, detrend, data):
    field = data.draw(rewritten(plain)).sst
    found = field.kausal.anomalies(detrend=detrend)
    assert (found.dims, found.chunks is None) == (field.dims, field.chunks is None)
    expected = numpy_anomalies(field.transpose("time", ...).values, month_numbers(plain), detrend)
    np.testing.assert_allclose(found.transpose("time", ...), expected, atol=1e-9)


@seeded(30)
@given(records(st.integers(1, 30)), st.data())
def test_flatten_drops_only_land_and_unflatten_undoes_it(plain, data):
    ds = data.draw(rewritten(plain))
    xr.testing.assert_identical(ds.kausal.flatten().kausal.unflatten(), ds)
    flat = ds.sst.kausal.flatten().compute()
    xr.testing.assert_identical(flat.kausal.unflatten(), ds.sst)
    assert flat.sizes == {"time": plain.sizes["time"], "feature": plain.sst[0].count()}
    np.testing.assert_array_equal(flat, plain.sst.sel(lat=flat.lat.variable, lon=flat.lon.variable % 360))
    area = np.cos(np.deg2rad(flat.lat.values))
    np.testing.assert_allclose(flat.weight, area / area.sum())
