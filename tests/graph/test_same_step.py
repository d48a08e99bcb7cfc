"""Same-step links: which are found, which way they run, and what they do to the lagged ones."""

import numpy as np
import pytest
import xarray as xr

import xkausal

pytestmark = pytest.mark.filterwarnings("ignore:The link within one time step")


def system(seed, memory, links, shared=(), noise="standard_normal"):
    """Nodes a, b, ... with this memory and these same-step links. The pairs in `shared` have correlated noise."""
    rng, names = np.random.default_rng(seed), list("abcde"[: len(memory)])
    values, weights = getattr(rng, noise)(size=(1000, len(names))), np.zeros((len(names), len(names)))
    for cause, effect in links:
        weights[names.index(effect), names.index(cause)] = 0.6
    for pair in shared:
        values[:, list(map(names.index, pair))] += rng.standard_normal((len(values), 1))
    mixing = np.linalg.inv(np.eye(len(names)) - weights)
    for step in range(len(values)):
        values[step] = mixing @ (values[step] + np.multiply(memory, values[step - 1]))
    return xr.Dataset({name: ("time", series) for name, series in zip(names, values.T, strict=True)})


def found(nodes, **options):
    """The arrows at shift 0, the links there with no direction, and the lagged links."""
    graph = nodes.kausal.causal_graph(time_shifts=[0, 1], **{"paths": "exact", **options})
    for name in ("p_value", "q_value", "sign"):
        np.testing.assert_array_equal(graph[name][..., 0], graph[name][..., 0].T)
    edges = graph.kausal.to_networkx(alpha=0.015).edges(data=True)
    kinds = {
        a + b: (0 in edge["directed_shifts"], 0 in edge["time_shifts"], 1 in edge["time_shifts"])
        for a, b, edge in edges
    }
    assert all(graph.oriented.sel(cause=a, effect=b, time_shift=0) == kind[0] for (a, b), kind in kinds.items())
    return (
        {pair for pair, kind in kinds.items() if kind[0]},
        {pair for pair, kind in kinds.items() if kind[1] and not kind[0] and pair[0] < pair[1]},
        {pair for pair, kind in kinds.items() if kind[2]},
    )


@pytest.mark.parametrize("options", [{}, {"paths": "direct"}])
@pytest.mark.parametrize("noise", ["standard_normal", "exponential"])
def test_memory_orients_a_chain_and_no_link_is_repeated_at_a_lag(noise, options):
    assert found(system(0, [0.7, 0.6, 0.5], ["cb", "ba"], noise=noise), **options) == ({"cb", "ba"}, set(), set())


@pytest.mark.parametrize("noise", ["standard_normal", "exponential"])
def test_a_chain_without_memory_has_no_direction(noise):
    assert found(system(1, [0, 0, 0], ["ab", "bc"], noise=noise)) == (set(), {"ab", "bc"}, set())


@pytest.mark.parametrize("noise", ["standard_normal", "exponential"])
def test_a_collider_orients_itself_and_what_follows(noise):
    assert found(system(2, [0] * 5, ["ac", "bc", "cd", "de"], noise=noise)) == ({"ac", "bc", "cd", "de"}, set(), set())


def test_shared_noise_gives_no_arrow_and_no_lagged_link():
    assert found(system(3, [0.7, 0.7, 0.3], [], shared=["ab"])) == (set(), {"ab"}, set())


@pytest.mark.parametrize("names", ["ab", "ba"])
def test_a_link_with_no_linear_part_is_found(names):
    nodes = system(6, [0, 0, 0], [])
    arrows, undirected, lagged = found(nodes.assign({names[1]: nodes[names[1]] + 0.5 * nodes[names[0]] ** 2}))
    assert (arrows, undirected) in (({names}, set()), (set(), {"ab"})) and not lagged


def test_a_given_driver_leaves_no_link():
    assert found(system(0, [0.6, 0.5, 0.5], ["ab", "ac"]), given="a") == (set(), set(), set())


@pytest.mark.parametrize("known", [{"forbid": [("b", "a", 0)]}, {"require": [("a", "b", 0)]}])
def test_knowledge_orients_a_link_and_those_that_follow(known):
    assert found(system(1, [0, 0, 0], ["ab", "bc"]), **known) == ({"ab", "bc"}, set(), set())


def test_a_link_forbidden_both_ways_is_not_tested():
    nodes, forbid = system(1, [0, 0, 0], ["ab", "bc"]), [("a", "b"), ("b", "a")]
    graph = nodes.kausal.causal_graph(time_shifts=0, forbid=forbid, n_permutations=39)
    assert graph.p_value.sel(cause=["a", "b"], effect=["a", "b"]).isnull().all()


def test_the_order_of_the_variables_changes_nothing():
    nodes = system(5, [0.5, 0, 0.2, 0, 0.8], ["ab", "ac", "bd", "cd"], shared=["de"]).isel(time=slice(200))
    first, second = (
        xkausal.causal_graph(nodes, list(order), time_shifts=[0, 1, 2], paths="exact") for order in ("abcde", "dbeac")
    )
    xr.testing.assert_allclose(first, second.sel(cause=first.cause, effect=first.effect), rtol=1e-4)
