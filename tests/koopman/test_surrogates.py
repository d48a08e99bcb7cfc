"""What each kind of surrogate makes of a record, as an observable of the user's sees it."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import xkausal
from tests.spies import with_surrogates

pytestmark = pytest.mark.filterwarnings("ignore:.*(gaps? in time|distinct surrogates)")
KINDS = ("shift", "year", "block", "phase", "member", "shuffle")


@pytest.fixture
def members(rng):
    """Four members of ten years. Rows go by time, and then by member."""
    cause, effect = rng.standard_normal((480, 3)).cumsum(0).reshape(120, 4, 3), rng.standard_normal((120, 4))
    return xr.Dataset(
        {"cause": (("time", "member", "channel"), cause), "effect": (("time", "member"), effect)},
        {"time": pd.date_range("1980", periods=120, freq="MS")},
    )


def draw(ds, kind, count=5, **options):
    """The cause, as (surrogate, time, member, channel)."""
    seen = with_surrogates(ds, surrogate=kind, n_permutations=count, member_dim="member", **options)[1]
    return seen[..., 1:].reshape(-1, 120, 4, 3)


def rows_of(moved, values):
    """Where each moved value came from."""
    order, values = np.argsort(values, axis=None), values.ravel()
    rows = order[np.searchsorted(values[order], moved - 1e-13)]
    assert np.abs(values[rows] - moved).max() < 1e-13
    return rows


@pytest.mark.parametrize("kind", KINDS)
def test_a_surrogate_depends_only_on_the_seed_and_its_index(members, kind):
    five, (alone,) = draw(members, kind), draw(members, kind, 4, chunks=1, permutation=3)
    np.testing.assert_allclose(five[3], alone)
    assert len({values.round(9).tobytes() for values in (*five, members.cause.values)}) == 6


def test_what_each_kind_keeps(members):
    times, sources = {}, {}
    for kind in ("shift", "year", "block", "member"):
        times[kind], sources[kind] = np.divmod(rows_of(draw(members, kind)[..., 0], members.cause.values[..., 0]), 4)
    assert (np.diff(times["shift"], axis=1) % 120 == 1).all()
    assert ((times["shift"][:, 0] >= 6) & (times["shift"][:, 0] <= 114)).all()
    assert (times["year"] % 12 == np.arange(120)[:, None] % 12).all()
    assert (np.diff(times["block"].reshape(5, 10, 12, 4), axis=2) == 1).all()
    assert (times["member"] == np.arange(120)[:, None]).all()
    assert (sources["shift"] == np.arange(4)).all()


def test_phases_keep_the_cross_spectrum(members):
    original, rotated = (
        np.fft.rfft(values.reshape(120, -1), axis=0) for values in (members.cause.values, draw(members, "phase")[0])
    )
    np.testing.assert_allclose(rotated[:, :1] * rotated.conj(), original[:, :1] * original.conj(), atol=1e-6)


@pytest.mark.parametrize(("kind", "count"), [("shift", 109), ("year", 9), ("member", 23)])
def test_number_of_distinct_surrogates(members, kind, count):
    with pytest.warns(xkausal.KausalWarning, match=f"only {count} distinct"):
        drawn = draw(members, kind, 999)
    assert len(drawn) == count == len({values.tobytes() for values in drawn})


def year_rolls(dates):
    """The rows of all the year surrogates of a record with these dates, sorted by their first row."""
    cause, effect = np.random.default_rng(0).standard_normal((2, len(dates)))
    ds = xr.Dataset({"cause": ("time", cause), "effect": ("time", effect)}, {"time": dates})
    rows = rows_of(with_surrogates(ds, surrogate="year", n_permutations=999)[1][..., 1], cause)
    return rows[rows[:, 0].argsort()]


@pytest.mark.parametrize("start", ["1980-01", "1980-08"])
@pytest.mark.parametrize("extra", [0, 1, 7, 11])
def test_whole_years_roll_as_one_piece_and_the_rest_stays(start, extra):
    rows = year_rolls(pd.date_range(start, periods=480 + extra, freq="MS"))
    assert rows.tolist() == [[*np.roll(range(480), -12 * k), *range(480, 480 + extra)] for k in range(1, 40)]


@pytest.mark.parametrize("freq", ["D", "6h", "MS", "QS-DEC", "YS"])
@pytest.mark.parametrize("month", [1, 3, 10])
def test_whole_years_without_gaps_roll_each_slot_alike(freq, month):
    dates = pd.date_range(f"1990-{month}", f"2003-{month}", freq=freq, inclusive="left")
    slots, rows = np.asarray((dates.month * 32 + dates.day) * 24 + dates.hour), year_rolls(dates)
    # Leap days are too few to follow their years, and only stay leap days.
    by_year = np.flatnonzero(np.bincount(slots)[slots] == 13).reshape(13, -1)
    np.testing.assert_array_equal(rows[:, by_year], [np.roll(by_year, -k, axis=0) for k in range(1, 13)])
    assert (slots[rows] == slots).all() and (np.sort(rows) == np.arange(len(slots))).all()


def test_winters_roll_as_winters_and_missing_years_do_not_count():
    dates = pd.date_range("1980-12", "2000-02", freq="MS")
    rows = year_rolls(dates[dates.month.isin([12, 1, 2]) & ((dates < "1985-06") | (dates > "1990-06"))])
    assert rows.tolist() == [np.roll(range(45), -3 * k).tolist() for k in range(1, 15)]


def test_a_53rd_week_adds_few_breaks():
    dates = pd.date_range("1980-01-03", "2019-12-31", freq="7D")
    days = np.asarray(dates.day_of_year - 1 + (~dates.is_leap_year & (dates.month > 2)))
    slots, rows = ((days + 0.5) * 52 / 366).astype(int), year_rolls(dates)
    assert len(rows) == 39
    assert (np.sort(rows) == np.arange(len(slots))).all()
    assert (slots[rows] == slots).all()
    assert (np.diff(rows) != 1).sum(1).max() <= 1 + 3 * (np.diff(slots) % 52 != 1).sum()


def test_one_whole_year_is_too_short():
    with pytest.raises(ValueError, match="23 steps is too short"):
        year_rolls(pd.date_range("1980-01", periods=23, freq="MS"))
