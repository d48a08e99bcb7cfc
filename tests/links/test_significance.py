import dask
import numpy as np
import pytest
import xarray as xr
from dask.callbacks import Callback

import xkausal
from benchmarks import cases, climate_cases
from tests.spies import TorchCalls


def run(ds, **options):
    return ds.kausal.permutation_test("cause", "effect", **{"time_shifts": [2, 1], "n_permutations": 19, **options})


def test_p_values_follow_from_the_null(linked):
    test = run(linked.assign(cause=linked.cause.roll(time=200)))
    np.testing.assert_array_equal(
        test.causal_measure, linked.effect.kausal.causal_measure(linked.cause.roll(time=200), time_shifts=[2, 1])
    )
    np.testing.assert_array_equal(
        test.p_value, (1 + (test.null_distribution >= test.statistic).sum("permutation")) / 20
    )
    assert test.null_distribution.dims == ("permutation", "time_shift")
    assert (test.p_value_adjusted >= test.p_value).all()
    assert ((test.ci_lower < test.causal_measure) & (test.causal_measure < test.ci_upper)).all()


@pytest.mark.parametrize("options", [{}, {"ensemble": 2}, {"protocol": "paper", "observable": "polynomial"}])
@pytest.mark.parametrize(("chunks", "scheduler"), [(1, "threads"), (7, "synchronous"), (50, "threads")])
def test_chunks_and_scheduler_change_nothing(linked, chunks, scheduler, options):
    with dask.config.set(scheduler=scheduler):
        xr.testing.assert_allclose(
            run(linked, chunks=chunks, **options).compute(), run(linked, **options), rtol=1e-7, atol=1e-14
        )


def test_a_drawn_surrogate_does_not_depend_on_how_many_there_are(linked):
    few, many = (run(linked, surrogate="block", n_permutations=count).null_distribution for count in (5, 19))
    np.testing.assert_allclose(few, many[:5])


def test_a_number_of_rolls_is_evenly_spaced_among_all_of_them(linked):
    every, some = (run(linked, time_shifts=1, n_permutations=n).null_distribution.values[:, 0] for n in (None, 19))
    assert len(every) == 480 - 2 * 24 + 1
    places = np.array([np.abs(every - value).argmin() for value in some])
    np.testing.assert_allclose(places, np.linspace(0, len(every) - 1, 19), atol=1)


def test_the_default_number_of_surrogates_and_their_seed(linked, rng):
    members = xr.concat([cases.pair(cases.linear, 0.3)(rng).isel(time=slice(240)) for _ in range(6)], "member")
    long = xr.concat([members.isel(member=i).drop_vars("time") for i in range(6)], "time")
    for ds, options, count, is_seeded in (
        (linked, {}, 433, False),
        (long, {}, 999, False),
        (linked, {"surrogate": "year"}, 39, False),
        (members, {"member_dim": "member"}, 199, False),
        (members, {"member_dim": "member", "surrogate": "shift"}, 199, False),
        (linked, {"surrogate": "phase"}, 199, True),
        (linked, {"surrogate": "shift", "protocol": "paper", "observable": "identity"}, 199, True),
    ):
        first, second = (run(ds, time_shifts=1, n_permutations=None, seed=seed, **options) for seed in (0, 1))
        assert first.sizes["permutation"] == first.attrs["n_permutations"] == count
        assert first.equals(second) != is_seeded


def test_every_analysis_allows_for_the_neighbouring_rolls(rng):
    ds = cases.monthly(cause=cases.red(cases.noise(rng, 1), 0.9), effect=cases.red(cases.noise(rng, 2), 0.9))
    test = run(ds, time_shifts=6, n_permutations=None).squeeze()
    null = test.null_distribution.values - test.null_distribution.values.mean()
    allowance = np.correlate(null, null, "full")[len(null) : len(null) + 23].sum() / (null @ null)
    assert allowance > 1
    expected = pytest.approx(((1 + (test.null_distribution >= test.statistic).sum() + allowance) / 434).item())
    lazy = run(ds.chunk(), time_shifts=6, n_permutations=None).squeeze()
    assert lazy.p_value.chunks is not None and lazy.null_distribution.data.npartitions == 4
    for p in (
        test.p_value,
        test.p_value_adjusted,
        lazy.p_value.compute(),
        ds.kausal.robustness("cause", "effect", time_shifts=6).p_value[0],
        ds.kausal.causal_graph(time_shifts=6, paths="all").p_value.sel(cause="cause", effect="effect"),
    ):
        assert p.item() == expected


def test_permutations_stay_lazy_and_the_input_is_read_once(linked):
    reads, starts, work = [], [], []
    counted = linked.cause.chunk(time=120).data.map_blocks(
        lambda block: reads.append(1) or block, meta=np.empty((0, 0))
    )
    with (
        dask.config.set(scheduler="synchronous"),
        TorchCalls() as calls,
        Callback(
            pretask=lambda *_: starts.append(calls.count), posttask=lambda *_: work.append(calls.count - starts[-1])
        ),
    ):
        test = run(linked.assign(cause=linked.cause.copy(data=counted)), chunks=5)
        assert (len(reads), np.count_nonzero(work)) == (4, 0)
        assert test.null_distribution.chunks[0] == (5, 5, 5, 4)
        assert (test.compute().p_value == 0.05).all()
        assert (len(reads), np.count_nonzero(work)) == (4, 4)


@pytest.mark.parametrize("surrogate", ["shift", "year", "block", "phase", "shuffle"])
def test_every_surrogate_finds_a_link(linked, surrogate):
    test = run(linked, surrogate=surrogate, time_shifts=1)
    assert (test.p_value.item(), test.attrs["surrogate"]) == (0.05, surrogate)


def test_auto_chooses_from_the_record(linked, rng):
    members = xr.concat([cases.pair(cases.linear, 0.3)(rng).isel(time=slice(96)) for _ in range(6)], "member")
    for ds, options, expected in (
        (linked, {}, "shift"),
        (linked, {"protocol": "paper", "observable": "identity"}, "shuffle"),
        (cases.pair(cases.seasonal)(rng), {"anomalies": False}, "year"),
        (cases.pair(cases.seasonal_variance, 1.0)(rng), {}, "shift"),
        (members, {"member_dim": "member"}, "member"),
        (linked.expand_dims(member=6), {"member_dim": "member"}, "shift"),
    ):
        assert run(ds, time_shifts=1, **options).attrs["surrogate"] == expected
    assert run(members, member_dim="member", time_shifts=1).p_value == 0.05


def test_too_few_years_limit_the_p_value(linked):
    with pytest.warns(xkausal.KausalWarning, match="only 9 distinct.*below 0.1"):
        test = run(linked.isel(time=slice(120)), surrogate="year", time_shifts=1)
    assert (test.sizes["permutation"], test.p_value.item()) == (9, 0.1)


def test_a_shared_curve_is_refused_and_a_line_is_not(linked):
    plain, line = linked.drop_vars("time"), xr.DataArray(np.linspace(0, 30, 480), dims="time")
    with pytest.raises(ValueError, match="both drift"):
        run(plain + line**2, time_shifts=1)
    with pytest.warns(xkausal.KausalWarning, match="both drift"):
        run(plain + line**2, time_shifts=1, surrogate="shift")
    assert run(plain + line, time_shifts=1).p_value <= 0.05


def test_an_interval_without_a_link_still_bounds_what_could_hide(linked):
    test = run(linked.assign(cause=linked.cause.roll(time=200)), time_shifts=1)
    assert test.ci_lower < 0 < 1 / 480 < test.ci_upper / test.marginal_error < 0.1


def test_auto_never_picks_surrogates_that_cannot_reject(rng):
    ds = cases.pair(cases.seasonal)(rng)
    assert [run(ds.isel(time=slice(n)), time_shifts=1, anomalies=False).attrs["surrogate"] for n in (180, 480)] == [
        "shift",
        "year",
    ]


def test_a_short_record_warns_only_if_more_permutations_were_asked_for(rng):
    annual = climate_cases.annual_responder(rng)
    assert 55 < annual.kausal.permutation_test("cause", "effect").attrs["n_permutations"] < 70
    with pytest.warns(xkausal.KausalWarning, match="distinct surrogates"):
        annual.kausal.permutation_test("cause", "effect", n_permutations=199)


def test_attributes_say_what_the_marginal_model_saw(linked):
    longer = run(linked, n_lags=3).attrs
    assert longer["n_lags"] == 3 and longer["marginal_design"].startswith("the last 3 states, drift")
    attrs = run(linked).attrs
    assert (attrs["n_lags"], attrs["n_modes"], attrs["effect_modes"]) == ("auto", "auto", 3)
    assert all(part in attrs["marginal_design"] for part in ("averages", "season", "drift"))
