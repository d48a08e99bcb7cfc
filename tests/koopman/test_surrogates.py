import numpy as np
import pandas as pd
import pytest
import torch
import xarray as xr

from xkausal._sampling import Sampling
from xkausal.koopman.surrogates import KINDS, Surrogates
from xkausal.prepare.time.reading import read_time_axis

CPU = torch.device("cpu")
SAMPLING = Sampling(np.arange(120), n_members=4, slots=np.arange(120) % 12)


def draw(kind, series, indices=range(5), **options):
    surrogates = Surrogates(kind, SAMPLING, 0, **options)
    return surrogates.apply(series, surrogates.draw(indices, CPU)).numpy().reshape(len(indices), 120, 4, -1)


@pytest.fixture
def series(rng):
    return torch.tensor(rng.standard_normal((480, 3)).cumsum(0))


@pytest.mark.parametrize("kind", KINDS)
def test_a_surrogate_depends_only_on_the_seed_and_its_index(series, kind):
    np.testing.assert_allclose(draw(kind, series)[3], draw(kind, series, [3])[0])
    assert len({values.tobytes() for values in draw(kind, series)} - {series.numpy().tobytes()}) == 5


def test_what_each_kind_keeps():
    rows = torch.arange(480.0)[:, None]
    times, members = {}, {}
    for kind in ("shift", "year", "block", "member"):
        times[kind], members[kind] = np.divmod(draw(kind, rows)[..., 0], 4)
    assert (np.diff(times["shift"], axis=1) % 120 == 1).all()
    assert ((times["shift"][:, 0] >= 6) & (times["shift"][:, 0] <= 114)).all()
    assert (times["year"] % 12 == np.arange(120)[:, None] % 12).all()
    assert (np.diff(times["block"].reshape(5, 10, 12, 4), axis=2) == 1).all()
    assert (times["member"] == np.arange(120)[:, None]).all()
    assert (members["shift"] == np.arange(4)).all()


def test_phases_keep_the_cross_spectrum(series):
    original, rotated = (
        np.fft.rfft(series.numpy().reshape(120, -1), axis=0),
        np.fft.rfft(draw("phase", series)[0].reshape(120, -1), axis=0),
    )
    np.testing.assert_allclose(rotated[:, :1] * rotated.conj(), original[:, :1] * original.conj(), atol=1e-6)


@pytest.mark.parametrize(("kind", "count"), [("shift", 109), ("year", 9), ("member", 23)])
def test_number_of_distinct_surrogates(kind, count):
    surrogates = Surrogates(kind, SAMPLING, 0)
    assert surrogates.n_distinct == count == len(surrogates.rows(range(count), CPU).unique(dim=0))


def year_rolls(dates):
    """The slots of a record with these dates, and all of its year surrogates."""
    axis = read_time_axis(xr.DataArray(np.zeros(len(dates)), {"time": dates}))
    slots = axis.slots
    surrogates = Surrogates("year", Sampling(axis.steps, slots=slots), 0)
    return slots, surrogates.rows(range(surrogates.n_distinct), CPU).numpy()


@pytest.mark.parametrize("start", ["1980-01", "1980-08"])
@pytest.mark.parametrize("extra", [0, 1, 7, 11])
def test_whole_years_roll_as_one_piece_and_the_rest_stays(start, extra):
    _, rows = year_rolls(pd.date_range(start, periods=480 + extra, freq="MS"))
    assert sorted(rows.tolist()) == sorted(
        [*np.roll(range(480), 12 * k), *range(480, 480 + extra)] for k in range(1, 40)
    )


@pytest.mark.parametrize("freq", ["D", "6h", "MS", "QS-DEC", "YS"])
@pytest.mark.parametrize("month", [1, 3, 10])
def test_whole_years_without_gaps_roll_each_slot_alike(freq, month):
    slots, rows = year_rolls(pd.date_range(f"1990-{month}", f"2003-{month}", freq=freq, inclusive="left"))
    expected = np.empty((12, len(slots)), dtype=int)
    for slot in set(slots):
        expected[:, slots == slot] = [np.roll(np.flatnonzero(slots == slot), k) for k in range(1, 13)]
    # Leap days are too few to follow their years, and only stay leap days.
    is_yearly = np.bincount(slots)[slots] == 13
    assert sorted(rows[:, is_yearly].tolist()) == sorted(expected[:, is_yearly].tolist())
    assert (slots[rows] == slots).all() and (np.sort(rows) == np.arange(len(slots))).all()


def test_winters_roll_as_winters_and_missing_years_do_not_count():
    dates = pd.date_range("1980-12", "2000-02", freq="MS")
    _, rows = year_rolls(dates[dates.month.isin([12, 1, 2]) & ((dates < "1985-06") | (dates > "1990-06"))])
    assert sorted(rows.tolist()) == sorted(np.roll(range(45), 3 * k).tolist() for k in range(1, 15))


def test_a_53rd_week_adds_few_breaks():
    slots, rows = year_rolls(pd.date_range("1980-01-03", "2019-12-31", freq="7D"))
    assert len(rows) == 39
    assert (np.sort(rows) == np.arange(len(slots))).all()
    assert (slots[rows] == slots).all()
    assert (np.diff(rows) != 1).sum(1).max() <= 1 + 3 * (np.diff(slots) % 52 != 1).sum()


def test_one_whole_year_is_too_short():
    with pytest.raises(ValueError, match="23 steps is too short"):
        year_rolls(pd.date_range("1980-01", periods=23, freq="MS"))


@pytest.mark.parametrize("kind", KINDS)
def test_the_inverse_on_one_series_gives_the_sums_of_the_surrogate_of_the_other(kind, rng):
    surrogates = Surrogates(kind, Sampling(np.arange(60), 3, slots=np.arange(60) % 12), 0)
    (x, y), drawn = torch.as_tensor(rng.standard_normal((2, 180))), surrogates.draw(range(4), CPU)
    np.testing.assert_allclose(surrogates.invert(y, drawn) @ x, surrogates.apply(x[:, None], drawn)[..., 0] @ y)
