import numpy as np
import pytest
import xarray as xr

import xkausal
from benchmarks import cases, climate_cases, discovery
from tests.prepare.forms import FORMS


@pytest.fixture(scope="module")
def patch():
    return cases.driven_patch(np.random.default_rng(0))


def test_a_map_finds_a_nonlinearly_driven_patch(patch):
    result = patch.kausal.causal_map("cause", "effect", time_shifts=1).squeeze()
    found = result.q_value <= 0.05
    assert found.where(patch.patch).mean() >= 0.85
    assert (found & ~patch.patch).sum() / found.sum() < 0.15
    assert (result.causal_measure.isnull() == patch.effect[0].isnull()).all()
    p = result.p_value.values[result.p_value.notnull()]
    by_definition = [min(len(p) * larger / (p <= larger).sum() for larger in np.unique(p[p >= own])) for own in p]
    np.testing.assert_allclose(result.q_value.values[result.p_value.notnull()], by_definition)


def test_a_map_finds_a_patch_too_small_for_the_floor(rng):
    ds = discovery.small_patch(rng, (30, 40))
    result = ds.kausal.causal_map("cause", "effect", time_shifts=1).squeeze()
    found = result.q_value <= 0.05
    assert found.where(ds.patch).mean() > 0.85 and (found & ~ds.patch).sum() <= 3
    assert result.p_value.min() < 1e-4


def test_a_skewed_field_with_no_link_has_few_small_p_values(rng):
    """Exact p-values would give 10."""
    rain = np.exp(0.6 * cases.red(rng.standard_normal((cases.LENGTH, 40, 50)), 0.6))
    ds = cases.monthly(cause=cases.unit_red(rng), effect=rain)
    assert (ds.kausal.causal_map("cause", "effect", time_shifts=1).p_value <= 0.005).sum() < 20


def test_a_map_over_the_cause_finds_the_source(rng):
    field = cases.red(rng.standard_normal((680, 15, 20)), 0.6)
    field[:, 5:9, 3:9] += 2 * cases.unit_red(rng)[..., None]
    ds = cases.monthly(cause=field, effect=cases.driven(rng, 0.5, 0.3 * field[:, 5:9, 3:9].mean((1, 2))[:, None]))
    found = ds.kausal.causal_map("cause", "effect", over="cause", time_shifts=1, n_permutations=399).q_value[0] <= 0.05
    assert found[5:9, 3:9].all()
    assert found.sum() < 30


@pytest.mark.filterwarnings("ignore:.*too few permutations")
@pytest.mark.parametrize("over", ["effect", "cause"])
@pytest.mark.parametrize("options", [{}, {"surrogate": "block"}, {"observable": "polynomial"}, {"observable": "rff"}])
def test_a_maps_cell_equals_its_own_test(patch, over, options):
    row, names = patch.isel(lat=[5], lon=slice(3, 7)), ("cause", "effect")[:: 1 if over == "effect" else -1]
    options = {"time_shifts": [2, 1], "n_permutations": 19, "months": range(1, 10), **options}
    own = [row.isel(lon=i).kausal.permutation_test(*names, **options) for i in range(4)]
    mapped = row.kausal.causal_map(*names, over=over, chunks=3, **options).squeeze()
    for name in ("causal_measure", "marginal_error", "p_value"):
        floor = 0.05 if name == "p_value" else -np.inf
        np.testing.assert_allclose(mapped[name].T.clip(floor), [test[name] for test in own], rtol=1e-6, atol=1e-7)


@pytest.mark.filterwarnings("ignore:.*too few permutations")
def test_a_map_takes_given_members_and_any_grid(patch, rng):
    proxy = patch.cause + 0.3 * rng.standard_normal(patch.cause.shape)
    ds = xr.concat(
        [patch.assign(proxy=proxy).isel(time=slice(i, i + 240)).drop_vars("time") for i in (0, 240)], "member"
    )
    ds = FORMS["ORAS5"](ds, rng)
    alone, given = (
        ds.kausal.causal_map("proxy", "effect", given=g, member_dim="member", time_shifts=1, n_permutations=19)
        for g in (None, "cause")
    )
    assert (alone.p_value.dims, alone.nav_lat.dims) == (("time_shift", "y", "x"), ("y", "x"))
    assert (alone.p_value <= 0.05).where(ds.patch).mean() > 0.9
    assert (given.p_value <= 0.05).where(ds.patch).mean() < 0.2


def test_a_map_warns_when_no_cell_could_pass(patch):
    with pytest.warns(xkausal.KausalWarning, match="too few permutations"):
        patch.kausal.causal_map("cause", "effect", time_shifts=1, n_permutations=19)
    with pytest.raises(ValueError, match="over='effect'"):
        patch.kausal.causal_map("cause", "effect", over="cause")


@pytest.fixture(scope="module")
def chain():
    """x → y → z, and x → w through its square."""
    rng = np.random.default_rng(0)
    x = cases.unit_red(rng)
    y = cases.driven(rng, 0.3, 0.9 * x)
    return cases.monthly(x=x, y=y, z=cases.driven(rng, 0.3, 0.9 * y), w=cases.driven(rng, 0.3, 0.5 * x**2)).squeeze()


def test_chains_and_common_drivers_leave_no_edge(chain):
    graph = chain.kausal.causal_graph(["x", "y", "z", "w"], time_shifts=[1, 2])
    network = graph.kausal.to_networkx(alpha=0.01)
    assert set(network.edges) == {("x", "y"), ("y", "z"), ("x", "w")}
    assert network.edges["y", "z"]["time_shift"] == 1
    assert graph.q_value.dims == ("cause", "effect", "time_shift")
    assert graph.p_value.sel(cause="x", effect="x").isnull().all()


def test_exact_paths_show_each_link_at_its_own_lag_with_its_sign(rng):
    x = cases.red(cases.noise(rng, 1), 0.85)
    y = cases.driven(rng, 0.5, -0.5 * np.roll(x, 1, axis=0))
    ds = cases.monthly(x=x, y=y, w=cases.driven(rng, 0.3, 0.3 * np.roll(x, 2, axis=0) ** 2)).squeeze()
    exact, direct = (ds.kausal.causal_graph(time_shifts=[1, 2, 3], paths=paths) for paths in ("exact", "direct"))
    edges = exact.kausal.to_networkx(alpha=0.02).edges
    assert {edge: edges[edge]["time_shifts"] for edge in edges} == {("x", "y"): [2], ("x", "w"): [3]}
    assert edges["x", "y"]["sign"] == -1
    anomalies = ds.kausal.anomalies(detrend=True)
    for name in ("response", "coefficient"):
        assert edges["x", "y"][name] == pytest.approx(-0.5 * float(anomalies.x.std() / anomalies.y.std()), rel=0.25)
    assert (direct.q_value.sel(cause="x", effect="y") <= 0.05).all()


def test_same_step_links_have_no_direction_and_skip_chains_and_colliders(rng):
    a, b = cases.unit_red(rng), cases.unit_red(rng)
    c = cases.red(a - b + cases.noise(rng, 1), 0.4)
    graph = cases.monthly(a=a, b=b, c=c, d=c + cases.unit_red(rng)).kausal.causal_graph(time_shifts=0).squeeze()
    np.testing.assert_array_equal(graph.p_value, graph.p_value.T)
    network = graph.kausal.to_networkx(alpha=0.02)
    assert {"".join(edge) for edge in network.edges} == {"ac", "ca", "bc", "cb", "cd", "dc"}
    assert not any(link["directed"] for *_, link in network.edges(data=True))
    assert (network.edges["a", "c"]["sign"], network.edges["c", "b"]["sign"]) == (1, -1)


@pytest.mark.parametrize("paths", ["exact", "direct"])
def test_many_nodes_are_tested_given_a_choice_of_the_rest(paths):
    nodes, weights = cases.network(np.random.default_rng(7), 18, 0)
    graph = nodes.kausal.causal_graph(time_shifts=[1, 2, 3] if paths == "exact" else 3, paths=paths)
    found, truth = graph.q_value.values <= 0.05, weights != 0
    if paths == "exact":
        assert 2 * (found & truth).sum() / (found.sum() + truth.sum()) > 0.8
        assert (graph.sign.values == np.sign(weights))[found & truth].all()
    else:
        assert found[..., 0][truth[..., 2]].mean() > 0.7
        assert found[~truth.any(-1)].sum() <= 3
    assert "predict the effect" in graph.attrs["conditioning"]


def test_a_batch_of_edges_is_the_same_as_one_at_a_time(chain):
    together, apart = (chain.kausal.causal_graph(time_shifts=[1, 2], paths="exact", chunks=n) for n in (None, 1))
    xr.testing.assert_allclose(together, apart, rtol=1e-4)


def test_all_paths_is_the_test_given_the_rest(chain):
    options = {"time_shifts": [1, 2], "n_permutations": 99}
    link = chain.kausal.causal_graph(["x", "y", "z"], paths="all", **options).sel(cause="x", effect="z")
    test = chain.kausal.permutation_test("x", "z", given="y", **options)
    np.testing.assert_allclose(link.causal_measure, test.causal_measure)
    np.testing.assert_allclose(link.p_value.clip(0.01), test.p_value)
    assert link.p_value[0] > 0.05 >= link.p_value[1]


def test_a_node_is_an_index_a_region_or_a_field(simulated):
    nodes = {"index": simulated.sosstsst.kausal.index("nino12"), "region": ("sosstsst", "nino3"), "field": "sossheig"}
    with pytest.warns(xkausal.KausalWarning, match="within one time step"):
        graph = simulated.kausal.causal_graph(nodes, time_shifts=1, n_lags=2)
    assert graph.cause.values.tolist() == list(nodes)
    assert graph.p_value.sel(cause="field", effect="region") <= 0.05


def test_a_given_variable_is_no_node_and_never_given_itself(chain):
    options = {"time_shifts": 1}
    assert chain.kausal.causal_graph(given="x", **options).cause.values.tolist() == ["y", "z", "w"]
    plain, twice = (chain.kausal.causal_graph(["x", "y", "z"], given=given, **options) for given in (None, "x"))
    xr.testing.assert_equal(twice, plain)


def test_a_repeated_node_is_reported(chain):
    with pytest.warns(xkausal.KausalWarning, match="'x' and 'twin' are the same series"):
        graph = chain.assign(twin=-2 * chain.x).kausal.causal_graph(["x", "twin", "y"], time_shifts=1)
    assert (graph.response.sel(cause=["x", "twin"], effect="y") == 0).all()


def test_small_p_values_hold_when_cause_and_effect_share_their_stormy_spells(rng):
    def share():
        ds = climate_cases.stormy_field(rng, (10, 15))
        return (ds.kausal.causal_map("cause", "effect", time_shifts=1).p_value <= 0.01).mean()

    assert np.mean([share() for _ in range(12)]) < 0.02
