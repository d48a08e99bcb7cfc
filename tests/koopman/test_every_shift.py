"""Δ and the marginal error at every shift, against the Kalman filter of the system that made the record."""

import numpy as np
import pytest
import xarray as xr

from benchmarks import cases, estimates, linear_systems
from benchmarks.linear_systems import lagged
from tests.simulated import driven_patch

pytestmark = pytest.mark.filterwarnings("ignore::xkausal.KausalWarning")
NAMES = ("cause", "effect")


def test_the_kalman_filter_gives_the_closed_form_of_a_white_cause():
    shifts = np.arange(1, 6)
    delta, error = lagged({1: 0.6}, {1: 0.0}, {1: 0.5}).truth(shifts)
    np.testing.assert_allclose(delta, 0.25 * 0.36 ** (shifts - 1))
    np.testing.assert_allclose(error, 1.25 * (1 - 0.36**shifts) / 0.64)


@pytest.mark.rates
@pytest.mark.parametrize(
    "title", [linear_systems.SLOW, linear_systems.DELAYED, linear_systems.BRIEF, linear_systems.SEASONAL]
)
def test_forty_years_give_the_truth_on_average(title):
    shifts = [1, 2, 5, 12]
    true, error = estimates.system(title).truth(range(1, 13))
    delta, lower, upper, errors, p = np.stack([estimates.by_shift(title, shifts, trial) for trial in range(40)], 1)
    peak, true, error = true.max(), true[np.subtract(shifts, 1)], error[np.subtract(shifts, 1)]
    # 15% of the peak, and the sampling error of 40 records.
    np.testing.assert_allclose(delta.mean(0), true, atol=0.2 * peak)
    np.testing.assert_allclose(errors.mean(0), error, rtol=0.15)
    assert ((lower <= true) & (true <= upper)).mean() >= 0.9
    assert (p[:, true < 1e-9] <= 0.05).sum() <= 0.12 * p[:, true < 1e-9].size
    assert ((lower < delta) & (delta < upper)).all()
    np.testing.assert_array_equal(lower > 0, p <= 0.05)


@pytest.mark.rates
def test_a_link_between_fields_keeps_its_size_at_long_shifts(rng):
    system, shifts = linear_systems.random_fields(3, 10, 10, 3, 0.35), [3, 6, 12]
    results = [system.record(rng).kausal.causal_measure(*NAMES, time_shifts=shifts, relative=True) for _ in range(6)]
    np.testing.assert_allclose(np.mean(results, 0), np.divide(*system.truth(shifts)), rtol=0.25)


@pytest.mark.rates
def test_a_long_record_gives_a_link_that_the_operator_cannot_hold(rng):
    """A delay beyond its lags, and a square."""
    cause = cases.noise(rng, 1, 20_000)
    effect = cases.driven(rng, 0.6, 0.5 * np.roll(cause, 29, axis=0) + 0.35 * (cause**2 - 1))
    ds = xr.Dataset({"cause": ("time", cause[:, 0]), "effect": ("time", effect[:, 0])})
    delta = ds.kausal.causal_measure(*NAMES, time_shifts=[2, 15, 30, 31])
    np.testing.assert_allclose(delta, [0.36 * 2 * 0.35**2, 0, 0.25, 0.09], atol=0.03)


@pytest.mark.rates
@pytest.mark.parametrize("form", ["gaps", "members", "when"])
def test_other_records_keep_a_slow_link_at_a_long_shift(rng, form):
    system, options = lagged({1: 0.9}, {1: 0.9}, {1: 0.25}), {"time_shifts": 12, "relative": True}

    def measure():
        ds = system.record(rng, 960)
        if form == "gaps":
            return ds.drop_isel(time=rng.choice(960, 12, replace=False)).kausal.causal_measure(*NAMES, **options)
        if form == "when":
            return ds.kausal.causal_measure(*NAMES, when=ds.time.dt.year >= 2020, **options)
        members = xr.concat([system.record(rng, 240) for _ in range(4)], "member")
        return members.kausal.causal_measure(*NAMES, member_dim="member", **options)

    assert np.mean([measure() for _ in range(8)]) == pytest.approx(np.divide(*system.truth([12])).item(), rel=0.25)


def test_a_shared_warming_that_is_curved_does_not_add_to_a_link():
    errors = [estimates.warmed(next(iter(estimates.WARMED)), 24, trial) for trial in range(4)]
    # The true Δ has faded by then. The cause would otherwise go on telling how far the warming has come.
    assert np.abs(np.mean(errors, 0)[7:]).max() < 0.1


def test_a_graph_of_all_paths_tests_its_shifts_together_as_it_would_apart(rng):
    ds = cases.monthly(**{name: cases.unit_red(rng) for name in "abc"})
    together = ds.kausal.causal_graph(time_shifts=[1, 2, 5], paths="all", forbid=[("a", "b", 2)])
    for shift in (1, 5):
        alone = ds.kausal.permutation_test("a", "b", given="c", time_shifts=shift)
        link = together.sel(cause="a", effect="b", time_shift=shift)
        assert link.causal_measure.item() == pytest.approx(alone.causal_measure.item(), rel=1e-6)
    assert together.causal_measure.sel(cause="a", effect="b", time_shift=2).isnull()


def test_a_link_outside_the_chosen_years_does_not_leak_in(rng):
    cause, is_early = cases.unit_red(rng), np.arange(cases.LENGTH)[:, None] < cases.SPIN_UP + 200
    ds = cases.monthly(cause=cause, effect=cases.driven(rng, 0.7, cause * is_early))
    early, late = (
        ds.kausal.causal_measure(*NAMES, time_shifts=[2, 3], relative=True, when=when)
        for when in (ds.time.dt.year < 1996, ds.time.dt.year > 1997)
    )
    assert early.min() > 0.1 and abs(late).max() < 0.04


@pytest.mark.parametrize("months", [None, "DJF"])
def test_a_shift_does_not_depend_on_the_others_that_are_asked_for(linked, months):
    alone, among = (linked.kausal.permutation_test(*NAMES, time_shifts=x, months=months) for x in ([4], [1, 4, 30]))
    xr.testing.assert_allclose(*(x.sel(time_shift=4).drop_vars("p_value_adjusted") for x in (alone, among)))


def test_a_measure_and_its_test_have_the_same_interval_and_shares(linked):
    measure, test = linked.kausal.causal_measure(*NAMES), linked.kausal.permutation_test(*NAMES)
    shares = linked.kausal.permutation_test(*NAMES, relative=True)
    for name in ("ci_lower", "ci_upper"):
        np.testing.assert_array_equal(measure[name], test[name])
    for name in ("causal_measure", "ci_lower", "statistic", "null_distribution"):
        np.testing.assert_allclose(shares[name], test[name] / test.marginal_error)
        assert shares[name].units == "1"
    np.testing.assert_array_equal(shares.p_value, test.p_value)


def test_a_record_without_noise_leaves_no_negative_error():
    time = np.arange(480)
    ds = xr.Dataset(
        {"cause": ("time", np.sin(0.3 * time)), "effect": ("time", np.sin(0.3 * time + 1) + np.sin(time / 9))}
    )
    assert (ds.kausal.causal_measure(*NAMES).joint_error > 0).all()


def test_a_map_gives_shares_too(rng):
    ds = driven_patch(rng).isel(lat=slice(2, 5), lon=slice(2, 6))
    plain, shares = (ds.kausal.causal_map(*NAMES, time_shifts=2, relative=x) for x in (False, True))
    np.testing.assert_allclose(shares.causal_measure, plain.causal_measure / plain.marginal_error)


@pytest.mark.rates
def test_unrelated_slow_fields_do_not_pass_in_one_season():
    records = (cases.slow_fields(np.random.default_rng(trial)) for trial in range(20))
    p = [ds.kausal.permutation_test(*NAMES, time_shifts=[1, 6], months="DJF").p_value for ds in records]
    assert np.mean(np.less_equal(p, 0.05)) <= 0.1


@pytest.mark.rates
def test_a_link_counts_alike_wherever_it_lies_in_the_record(rng):
    def mean_measure(start):
        acts = (np.arange(cases.LENGTH)[:, None] - cases.SPIN_UP - start) // 80 == 0
        causes = (cases.noise(rng, 1) for _ in range(20))
        records = (cases.monthly(cause=x, effect=cases.driven(rng, 0.6, 1.5 * acts * x)) for x in causes)
        return np.mean([ds.kausal.causal_measure(*NAMES, time_shifts=1) for ds in records])

    # The coefficient of the whole record is 1.5 / 6.
    np.testing.assert_allclose(list(map(mean_measure, (0, 200, 400))), 0.25**2, rtol=0.4)
