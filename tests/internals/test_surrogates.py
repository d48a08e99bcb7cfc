"""The surrogates of any sampling, in more examples than whole tests have time for."""

import numpy as np
import pandas as pd
import pytest
import torch
from hypothesis import example, given, strategies as st

from tests.test_properties import kept_times, seeded
from xkausal._sampling import Sampling
from xkausal.koopman.surrogates import KINDS, Surrogates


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


@pytest.mark.parametrize("kind", KINDS)
def test_the_inverse_on_one_series_gives_the_sums_of_the_surrogate_of_the_other(kind, rng):
    surrogates = Surrogates(kind, Sampling(np.arange(60), 3, slots=np.arange(60) % 12), 0)
    (x, y), drawn = torch.as_tensor(rng.standard_normal((2, 180))), surrogates.draw(range(4), torch.device("cpu"))
    np.testing.assert_allclose(surrogates.invert(y, drawn) @ x, surrogates.apply(x[:, None], drawn)[..., 0] @ y)
