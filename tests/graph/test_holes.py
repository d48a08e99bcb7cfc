"""Nodes and members that lack different dates."""

import numpy as np
import pytest
import xarray as xr

import xkausal
from benchmarks import cases, responses
from tests.simulated import POOLED, ensemble


def with_holes(nodes, rng, share=0.05):
    return nodes.map(lambda series: series.where(rng.random(series.shape) > share))


def row_of_stations(rng, count):
    series = [cases.unit_red(rng)]
    for _ in range(count - 1):
        series.append(cases.driven(rng, 0.5, 0.4 * series[-1]))
    return cases.monthly(**{f"s{i}": values for i, values in enumerate(series)}).squeeze()


def test_scattered_holes_leave_the_links_and_their_sizes(rng):
    whole = row_of_stations(rng, 12)
    full, holed = (x.kausal.causal_graph(time_shifts=1).squeeze() for x in (whole, with_holes(whole, rng)))
    is_link = np.eye(12, k=1, dtype=bool)
    assert holed.oriented.values[is_link].all() and holed.oriented.values[~is_link].sum() <= 1
    for name in ("causal_measure", "response", "coefficient"):
        assert holed[name].values[is_link].mean() == pytest.approx(full[name].values[is_link].mean(), rel=0.06)
    assert (full.n_samples.values[is_link] == 478).all() and holed.n_samples.values[is_link].min() > 330


@pytest.mark.parametrize("paths", ["direct", "exact", "all"])
def test_n_samples_counts_the_dates_of_each_test(rng, paths):
    nodes = xr.Dataset({name: ("time", rng.standard_normal(400)) for name in "abc"})
    nodes["a"][[50, 200]], nodes["b"][[120, 300, 301]], nodes["c"][350] = np.nan, np.nan, np.nan
    graph = nodes.kausal.causal_graph(time_shifts=1, paths=paths).sel(cause="a", effect="b")
    # "exact" holds another node fixed only where it helps.
    needed = [nodes.a.shift(time=1), *(nodes.b.shift(time=lag) for lag in range(3))]
    needed += [nodes.c.shift(time=lag) for lag in (1, 2) if paths != "exact"]
    assert graph.n_samples.item() == sum(needed).count()


def test_a_common_driver_does_not_leak_through_its_holes(rng):
    driver = cases.noise(rng, 1)
    pair = {"x": cases.driven(rng, 0.2, 4 * driver), "y": cases.driven(rng, 0.2, 4 * np.roll(driver, 1, 0))}
    nodes = row_of_stations(rng, 3).merge(cases.monthly(**pair, driver=driver).squeeze())
    nodes["driver"] = nodes.driver.where(rng.random(480) > 0.2)
    graph = nodes.kausal.causal_graph(time_shifts=[1, 2], paths="exact")
    assert graph.oriented.sel(cause="driver", effect=["x", "y"]).any("time_shift").all()
    assert graph.p_value.sel(cause="x", effect="y").min() > 0.02


def test_a_station_that_starts_late_costs_only_its_own_tests(rng):
    whole = row_of_stations(rng, 6)
    late = whole.assign(
        s5=whole.s5.where(whole.time >= whole.time[300]), s0=whole.s0.where(whole.time < whole.time[250])
    )
    # The third is s5 → s1, which would have to hold s0 fixed.
    with pytest.warns(xkausal.KausalWarning, match="too few dates for 3 pairs"):
        graph = late.kausal.causal_graph(time_shifts=1).squeeze()
    assert graph.p_value.sel(cause="s0", effect="s5").isnull() and graph.n_samples.sel(cause="s0", effect="s5") == 0
    assert np.diag(graph.n_samples, 1).tolist()[2:] == [478, 478, 178]
    assert np.diag(graph.oriented, 1).all()
    for first, years in ((0, slice(250)), (2, slice(None)), (4, slice(300, None))):
        own = whole.isel(time=years).kausal.causal_graph(time_shifts=1).squeeze()
        assert graph.response[first, first + 1] == pytest.approx(own.response[first, first + 1].item(), abs=0.04)


@pytest.mark.parametrize("missing", [slice(100, None), slice(200)])
def test_members_of_unequal_length_count_in_full(rng, missing):
    whole = ensemble(POOLED, rng, 4, 300)
    ragged, options = whole.copy(deep=True), {"member_dim": "member", "time_shifts": [1, 4]}
    ragged["cause"][0, missing] = ragged["effect"][0, missing] = np.nan
    test, full = (x.kausal.permutation_test("cause", "effect", **options) for x in (ragged, whole))
    assert test.attrs["n_samples"] == 1000 and test.n_samples.values.tolist() == [1000 - 4 * 2, 1000 - 4 * 5]
    np.testing.assert_allclose(test.marginal_error, full.marginal_error, rtol=0.06)
    np.testing.assert_allclose(test.causal_measure, full.causal_measure, rtol=0.2)
    response = ragged.kausal.causal_response("cause", "effect", **options)
    assert response.n_samples.values.tolist() == [1000 - 4 * 3, 1000 - 4 * 6]
    np.testing.assert_allclose(response.response, responses.true_response(POOLED, [1, 4]), atol=0.1)


def test_a_member_too_short_for_its_climatology_is_refused(rng):
    runs = ensemble(POOLED, rng, 2, 300).assign_coords(time=xr.date_range("1980", periods=300, freq="MS"))
    runs["cause"][0, 20:] = np.nan
    with pytest.raises(ValueError, match="too short for a climatology"):
        runs.kausal.causal_measure("cause", "effect", member_dim="member")
