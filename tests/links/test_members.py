"""Many short members, and a mask for each."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import xkausal
from benchmarks import cases, responses
from benchmarks.common import silenced
from tests.links.test_rates import keeps_its_level
from tests.simulated import POOLED, ensemble

NAMES, BY_MEMBER = responses.NAMES[:2], {"member_dim": "member"}


def pooled(shape: tuple[int, int, int], n_lags: int | str, trial: int) -> np.ndarray:
    record = ensemble(POOLED, np.random.default_rng(trial), *shape)
    if shape[1] in (36, 120):
        record["time"] = pd.date_range("1980", periods=shape[1], freq="MS")
    with silenced():
        result = xkausal.causal_response(record, *NAMES, member_dim="member", time_shifts=[1, 3, 6], n_lags=n_lags)
    return result[["response", "ci_lower", "ci_upper"]].to_dataarray().values


@pytest.mark.rates
@pytest.mark.parametrize(("shape", "n_lags"), [((40, 12, 1), "auto"), ((40, 12, 1), 1), ((20, 24, 5), "auto")])
def test_short_members_pool(shape, n_lags):
    _, low, high = np.stack([pooled(shape, n_lags, trial) for trial in range(5000, 5080)], axis=1)
    truth = responses.true_response(POOLED, [1, 3, 6])
    assert 0.9 < ((low <= truth) & (truth <= high)).mean() < 0.99
    # At shift 1 the standard error is 1 / √(n (1 − 0.3²)), for the 360 or 420 samples in use.
    assert np.median(high - low, axis=0)[0] == pytest.approx(2 * 1.96 / np.sqrt(390 * 0.91), rel=0.15)


@pytest.fixture
def switched(rng):
    """The link is on only where each member's own mask is."""
    cause, noise, state = rng.standard_normal((3, 4, 600))
    mask = np.roll(state, 1, axis=1) + state > 0.3
    variables = {"cause": cause, "effect": mask * np.roll(cause, 1, axis=1) + noise, "on": mask}
    return xr.Dataset({name: (("member", "time"), x) for name, x in variables.items()}, {"member": list("abcd")})


def test_a_response_takes_each_members_own_dates(switched):
    when = switched.on.isel(member=[2, 0, 3, 1]).T
    result = switched.kausal.causal_response(*NAMES, when=when, time_shifts=1, n_lags=0, **BY_MEMBER)
    on = switched.on.values[:, 1:]
    slope = np.polyfit(switched.cause.values[:, :-1][on], switched.effect.values[:, 1:][on], 1)[0]
    assert (result.response.item(), result.n_samples.item()) == (pytest.approx(slope), on.sum())


def test_a_test_takes_each_members_own_dates(switched):
    on, off = (
        switched.kausal.permutation_test(*NAMES, when=when, time_shifts=1, n_permutations=99, **BY_MEMBER).squeeze()
        for when in (switched.on, ~switched.on)
    )
    assert on.ci_lower < 1 < on.ci_upper
    assert (on.marginal_error, off.marginal_error) == (pytest.approx(2, rel=0.1), pytest.approx(1, rel=0.1))
    assert on.p_value < 0.02 < off.p_value
    assert abs(off.causal_measure) < 0.01
    assert on.n_samples == switched.on[:, 2:].sum()
    timeline = switched.kausal.causal_timeline(*NAMES, when=switched.on, time_shifts=1, **BY_MEMBER).squeeze()
    assert timeline.fillna(0).weighted(switched.on.sum("member")).mean() == pytest.approx(
        on.causal_measure.item(), rel=0.01
    )


@pytest.mark.rates
def test_masks_that_never_overlap_leave_the_test_its_level():
    when = xr.DataArray(np.arange(240) // 40 == np.arange(6)[:, None], dims=("member", "time"))
    records = (ensemble([[0.7, 0], [0, 0.7]], np.random.default_rng(i), 6, 240) for i in range(40))
    options = {"time_shifts": [1, 3], "n_permutations": 39, **BY_MEMBER}
    p = [ds.kausal.permutation_test(*NAMES, when=ds.cause.copy(data=when), **options).p_value for ds in records]
    assert np.mean(np.less_equal(p, 0.05)) < 0.12 < 0.35 < np.mean(p) < 0.65


def test_masks_that_cannot_be_used(switched):
    for options, message in (
        ({"when": switched.on, "protocol": "paper", **BY_MEMBER}, r"when.all\('member'\)"),
        ({"when": switched.on[:3], **BY_MEMBER}, "different members"),
    ):
        with pytest.raises(ValueError, match=message):
            switched.kausal.causal_measure(*NAMES, **options)
    with pytest.raises(ValueError, match="member_dim="):
        xkausal.causal_measure(switched.isel(member=0), *NAMES, when=switched.on)
    same = switched.on[0].drop_vars("member")
    results = (switched.kausal.causal_measure(*NAMES, when=x, **BY_MEMBER) for x in (same, same & (switched.on | True)))
    xr.testing.assert_equal(*results)


@pytest.mark.parametrize(("step", "n_times", "slope"), [("MS", 228, 1), ("YS", 130, 1), ("YS", 130, 0)])
def test_members_with_their_own_trends_or_means_make_no_link(rng, step, n_times, slope):
    own = rng.standard_normal((20, 1)) * (np.linspace(-1, 1, n_times) if slope else 3)
    ds = xr.Dataset({name: (("member", "time"), rng.standard_normal((20, n_times)) + own) for name in NAMES})
    ds["time"] = xr.date_range("1900", periods=n_times, freq=step)
    for n_lags in (0, "auto"):
        assert abs(ds.kausal.causal_response(*NAMES, time_shifts=3, n_lags=n_lags, **BY_MEMBER).response) < 0.06
    assert ds.kausal.causal_measure(*NAMES, time_shifts=3, relative=True, **BY_MEMBER) < 0.003


def test_short_members_share_a_trend_unless_they_differ():
    ds = ensemble(POOLED, np.random.default_rng(0), 400, 12) + xr.DataArray(range(12), dims="time")
    ds["time"] = xr.date_range("1900", periods=12, freq="MS")
    options, truth = {"time_shifts": 2, "anomalies": False, **BY_MEMBER}, responses.true_response(POOLED, [2])
    np.testing.assert_allclose(ds.kausal.causal_response(*NAMES, **options).response, truth, atol=0.06)
    own = ds.kausal.causal_response(*NAMES, standardize=True, **options).response
    graph = ds.kausal.causal_graph(paths="all", n_permutations=39, **options)
    np.testing.assert_allclose(graph.response.sel(cause="cause", effect="effect"), own, rtol=1e-5)
    with pytest.warns(xkausal.KausalWarning, match="With detrend=True"):
        ds.kausal.causal_response(*NAMES, detrend=True, **options)
    with pytest.warns(xkausal.KausalWarning, match="differ in their means or trends"):
        (ds + 0.05 * ds.member * ds.time.dt.month).kausal.causal_response(*NAMES, **options)


def of_unlike_memory(rng, memories, forced=0):
    """No link. `forced` is the size of a signal in both that all members share, and that reaches the effect later."""
    signal = forced * rng.standard_normal(241)
    series = np.array(
        [[cases.red(rng.standard_normal(340), a)[100:] * (1 - a**2) ** 0.5 for a in memories] for _ in NAMES]
    )
    return xr.Dataset(
        {"cause": (("member", "time"), series[0] + signal[1:]), "effect": (("member", "time"), series[1] + signal[:-1])}
    )


def test_members_are_swapped_only_if_they_are_alike_in_memory(rng):
    for memories, kind in (([0.7] * 6, "member"), ([0.0] * 5 + [0.95], "shift")):
        test = of_unlike_memory(rng, memories).kausal.permutation_test(*NAMES, time_shifts=1, **BY_MEMBER)
        assert test.attrs["surrogate"] == kind


@pytest.mark.rates
@pytest.mark.parametrize("forced", [0, 0.4])
def test_members_of_unlike_memory_keep_the_level(forced):
    def rejects(trial):
        runs = of_unlike_memory(np.random.default_rng(trial), [0.0] * 5 + [0.95], forced)
        return runs.kausal.permutation_test(*NAMES, time_shifts=1, n_permutations=99, **BY_MEMBER).p_value <= 0.05

    assert keeps_its_level(rejects)


def test_short_members_share_a_climatology_unless_they_differ(rng):
    ds = ensemble(POOLED, rng, 1500, 36).assign_coords(time=xr.date_range("1980", periods=36, freq="MS"))
    cycle, shifts = np.cos(ds.time.dt.month * np.pi / 6), [1, 3, 6]
    for seasons, tolerance in (
        (5 * cycle, 0.03),
        (5 * cycle * xr.DataArray(rng.standard_normal(1500), dims="member"), 0.12),
    ):
        response = (ds + seasons).kausal.causal_response(*NAMES, time_shifts=shifts, **BY_MEMBER).response
        np.testing.assert_allclose(response, responses.true_response(POOLED, shifts), atol=tolerance)
