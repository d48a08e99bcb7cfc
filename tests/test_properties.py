"""What must hold for any record. The examples are the same on every run."""

import re
import warnings

import numpy as np
import pandas as pd
import pytest
import torch
import xarray as xr
from hypothesis import HealthCheck, example, given, settings, strategies as st

import xkausal
from tests import reference
from xkausal._sampling import Sampling
from xkausal.koopman.surrogates import Surrogates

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


def rearranged(kind, sampling, seed, **options):
    """The time and the member at each (surrogate, time, member), once checked to be permutations."""
    surrogates = Surrogates(kind, sampling, seed, **options)
    rows = surrogates.rows(range(min(surrogates.n_distinct, 12)), torch.device("cpu")).numpy()
    assert (np.sort(rows) == np.arange(sampling.n_times * sampling.n_members)).all()
    return np.divmod(rows.reshape(len(rows), sampling.n_times, sampling.n_members), sampling.n_members)


def rearranged_times(kind, sampling, seed, **options):
    """For the kinds that move all members together."""
    times, members = rearranged(kind, sampling, seed, **options)
    assert (members == np.arange(sampling.n_members)).all()
    assert (times == times[..., :1]).all()
    return times[..., 0]


def n_breaks(times):
    return (np.diff(times) != 1).sum(-1)


SEEDS = st.integers(0, 2**32)
SAMPLINGS = st.builds(Sampling, kept_times(st.integers(70, 300), 15), st.integers(1, 3))


@seeded(40)
@given(SAMPLINGS, SEEDS)
def test_a_shift_breaks_once_and_not_near_an_end(sampling, seed):
    times = rearranged_times("shift", sampling, seed)
    assert (n_breaks(times) == 1).all()
    assert (np.minimum(times[:, 0], sampling.n_times - times[:, 0]) >= sampling.n_times // 20).all()


@seeded(40)
@given(SAMPLINGS, st.none() | st.integers(1, 24), SEEDS)
def test_blocks_break_only_at_their_edges(sampling, block_length, seed):
    times = rearranged_times("block", sampling, seed, block_length=block_length)
    after_a_break = times[:, 1:][np.diff(times) != 1]
    assert after_a_break.size
    assert (after_a_break % (block_length or -(-sampling.n_times // 10)) == 0).all()


@seeded(40)
@given(st.builds(Sampling, kept_times(st.integers(2, 100), 15), st.integers(2, 12)), SEEDS)
def test_members_swap_whole_and_keep_their_dates(sampling, seed):
    times, members = rearranged("member", sampling, seed)
    assert (times == np.arange(sampling.n_times)[:, None]).all()
    assert (members == members[:, :1]).all()
    assert (members != np.arange(sampling.n_members)).any((1, 2)).all()


@seeded(20)
@given(SAMPLINGS, SEEDS)
def test_a_shuffle_keeps_no_order(sampling, seed):
    assert n_breaks(rearranged_times("shuffle", sampling, seed)).min() > sampling.n_times - 10


@st.composite
def calendars(draw):
    """Steps and slots, and how many times the slots' usual order is interrupted by a gap or a leap day."""
    freq, per_year = draw(st.sampled_from([("MS", 12), ("D", 365), ("QS", 4), ("YS", 1)]))
    steps = draw(kept_times(st.integers(12 * per_year, 40 * per_year), 2 * per_year))
    start = pd.Timestamp("1979-01-01") + pd.Timedelta(days=draw(st.integers(0, 1460)))
    dates = pd.date_range(start, periods=steps[-1] + 1, freq=freq)
    in_season = np.ones(len(dates), dtype=bool)
    if per_year >= 12:
        in_season = (dates.month - draw(st.integers(1, 12))) % 12 < draw(st.sampled_from([12, 7, 3]))
    n_gaps, steps = (np.diff(steps) > 1).sum(), steps[in_season[steps]]
    dates = dates[steps]
    slots = dates.day_of_year - 1 + (~dates.is_leap_year & (dates.month > 2)) if freq == "D" else dates.month - 1
    return steps - steps[0], np.asarray(slots), n_gaps + ((dates.month == 2) & (dates.day == 29)).sum()


@seeded(150)
@given(calendars(), st.integers(1, 2), SEEDS)
@example((np.arange(481), np.arange(481) % 12, 0), 1, 0)
def test_years_keep_their_slots_and_break_a_few_times_for_each_gap(calendar, n_members, seed):
    steps, slots, n_interruptions = calendar
    times = rearranged_times("year", Sampling(steps, n_members, slots=slots), seed)
    assert (slots[times] == slots).all()
    # One break where the roll wraps, and one before an incomplete last year.
    assert n_breaks(times).max() <= 2 + 4 * n_interruptions
    assert len(np.unique(times, axis=0)) == len(times)
    assert (times != np.arange(len(steps))).mean(1).min() > 0.3
