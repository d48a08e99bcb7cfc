import dask
import numpy as np
import pytest
import xarray as xr

import xkausal
from benchmarks import cases, climate_cases
from xkausal.koopman.fixed_design import FixedDesignModel
from xkausal.significance import intervals, statistics


def run(ds, **options):
    return ds.kausal.permutation_test("cause", "effect", **{"time_shifts": [2, 1], "n_permutations": 19, **options})


def test_p_values_follow_from_the_null(linked):
    test = run(linked.assign(cause=linked.cause.roll(time=200)))
    np.testing.assert_array_equal(
        test.causal_measure, linked.effect.kausal.causal_measure(linked.cause.roll(time=200), time_shifts=[2, 1])
    )
    np.testing.assert_array_equal(
        test.p_value, (1 + (test.null_distribution >= test.causal_measure).sum("permutation")) / 20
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


def test_permutation_i_does_not_depend_on_how_many_there_are(linked):
    np.testing.assert_allclose(run(linked, n_permutations=5).null_distribution, run(linked).null_distribution[:5])


def test_permutations_stay_lazy_and_the_input_is_read_once(linked, monkeypatch):
    reads, batches, null = [], [], FixedDesignModel.null
    monkeypatch.setattr(FixedDesignModel, "null", lambda *arguments: batches.append(1) or null(*arguments))
    counted = linked.cause.chunk(time=120).data.map_blocks(
        lambda block: reads.append(1) or block, meta=np.empty((0, 0))
    )
    test = run(linked.assign(cause=linked.cause.copy(data=counted)), chunks=5)
    assert (len(reads), len(batches)) == (4, 0)
    assert test.null_distribution.chunks[0] == (5, 5, 5, 4)
    assert (test.compute().p_value == 0.05).all()
    assert (len(reads), len(batches)) == (4, 4)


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


def test_a_shared_drift_is_flagged(linked):
    drifting = (linked + xr.DataArray(np.linspace(0, 30, 480), dims="time")).drop_vars("time")
    with pytest.warns(xkausal.KausalWarning, match="both drift"):
        run(drifting, time_shifts=1)


def test_adjusted_p_values_hold_the_family_wise_rate(rng):
    draws = rng.chisquare(2, (4000, 40, 8)) * np.logspace(-3, 3, 8)
    observed, null = draws[:, 0], draws[:, 1:]
    assert (statistics.p_values(observed, null) <= 0.05).any(1).mean() > 0.3
    assert 0.025 < (statistics.adjusted_p_values(observed, null) <= 0.05).any(1).mean() < 0.06


def test_the_interval_allows_for_memory(rng):
    """A correction c against errors c + noise, both red: Δ is var(c), with a known standard error."""
    correction, noise = cases.red(cases.noise(rng, 2, 20_000), 0.5).T * np.sqrt(0.75) * [[0.1], [1]]
    low, high = intervals.confidence_interval(correction * (correction + 2 * noise), correction**2, 1, 0.95)
    assert (high - low) / 2 == pytest.approx(1.1 * 1.96 * 0.2 * np.sqrt(1.25 / 0.75 / 20_000), rel=0.2)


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
