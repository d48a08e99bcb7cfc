import numpy as np
import pytest
import xarray as xr
from scipy.integrate import solve_ivp
from scipy.stats import false_discovery_control

import xkausal
from benchmarks import cases, graph_cases


def network(rng: np.random.Generator, n_nodes: int) -> tuple[xr.Dataset, np.ndarray]:
    """1.5 links a node at lags of 1 to 3, with seasonal memory, and their (cause, effect, lag) weights."""
    pairs, n_links = np.argwhere(~np.eye(n_nodes, dtype=bool)), round(1.5 * n_nodes)
    while True:
        (causes, effects), lags = rng.permutation(pairs)[:n_links].T, rng.integers(1, 4, n_links)
        weights = rng.uniform(0.15, 0.4, n_links) * rng.choice([-1, 1], n_links)
        memory, phases = rng.uniform(0.2, 0.7, n_nodes), rng.uniform(0, 2 * np.pi, n_nodes)
        states = cases.noise(rng, n_nodes)
        for t in range(3, cases.LENGTH):
            forcing = np.bincount(effects, weights * states[t - lags, causes], n_nodes)
            states[t] += (memory + 0.2 * np.cos(np.pi * t / 6 + phases)) * states[t - 1] + forcing
        if states.std(0).max() < 5:
            break
    truth = np.zeros((n_nodes, n_nodes, 3))
    truth[causes, effects, lags - 1] = weights
    return cases.monthly(**{f"x{i}": states[:, [i]] for i in range(n_nodes)}).squeeze(), truth


def lorenz96(seed: int, n_nodes: int) -> tuple[xr.Dataset, np.ndarray]:
    """500 samples with a forcing of 10 and noise of 0.1, and the true links on (cause, effect)."""
    rng, times = np.random.default_rng(seed), 20 + 0.1 * np.arange(500)

    def tendency(time: float, x: np.ndarray) -> np.ndarray:
        return (np.roll(x, -1) - np.roll(x, 2)) * np.roll(x, 1) - x + 10

    values = solve_ivp(tendency, (0, times[-1]), rng.normal(size=n_nodes), "DOP853", times, rtol=1e-6).y.T
    truth = sum(np.roll(np.eye(n_nodes), offset, axis=0) for offset in (1, -1, -2)) > 0
    return graph_cases.as_nodes(values + 0.1 * rng.standard_normal(values.shape)), truth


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


@pytest.mark.parametrize("paths", ["exact", "direct"])
def test_many_nodes_are_tested_given_a_choice_of_the_rest(paths):
    nodes, weights = network(np.random.default_rng(7), 18)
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
    xr.testing.assert_allclose(together, apart, rtol=1e-4, atol=1e-5)


def test_all_paths_is_the_test_given_the_rest(chain):
    options = {"time_shifts": [1, 2], "n_permutations": 99}
    link = chain.kausal.causal_graph(["x", "y", "z"], paths="all", **options).sel(cause="x", effect="z")
    test = chain.kausal.permutation_test("x", "z", given="y", **options)
    np.testing.assert_allclose(link.causal_measure, test.causal_measure)
    np.testing.assert_allclose(link.p_value.clip(0.01), test.p_value)
    assert link.p_value[0] > 0.05 >= link.p_value[1]


def test_a_node_is_an_index_a_region_or_a_field(simulated):
    nodes = {"index": simulated.sosstsst.kausal.index("nino12"), "region": ("sosstsst", "nino3"), "field": "sossheig"}
    graph = simulated.kausal.causal_graph(nodes, time_shifts=1)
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


def test_a_cause_that_acts_only_through_a_product_is_found(rng):
    x, y, z = (cases.unit_red(rng) for _ in range(3))
    graph = (
        cases.monthly(x=x, y=y, z=z, w=cases.driven(rng, 0.3, 0.5 * x * y)).squeeze().kausal.causal_graph(time_shifts=1)
    )
    assert set(graph.kausal.to_networkx(alpha=0.02).edges) == {("x", "w"), ("y", "w")}


def test_lorenz96_ranks_the_terms_of_its_equations_first():
    nodes, truth = lorenz96(3, n_nodes=10)
    p = nodes.kausal.causal_graph(time_shifts=1).p_value.values[..., 0]
    assert (p[truth][:, None] < p[~truth & np.isfinite(p)]).mean() > 0.98


@pytest.mark.filterwarnings("ignore:.*both drift")
def test_nodes_that_are_nearly_one_slow_series_get_no_false_lags(rng):
    x = cases.red(cases.red(cases.noise(rng, 1), 0.97), 0.7)
    ds = cases.monthly(x=x, y=cases.driven(rng, 0.9, 0.5 * np.roll(x, 1, axis=0))).squeeze()
    p = ds.kausal.causal_graph(time_shifts=[1, 2, 3], paths="exact", surrogate="shift").p_value
    assert (p.sel(cause="x", effect="y") <= 0.01).values.tolist() == [False, True, False]


@pytest.mark.parametrize("members", [False, True])
def test_a_large_graph_has_nearly_the_responses_of_its_pairs(members):
    nodes, options = network(np.random.default_rng(1), 7)[0], {"time_shifts": [2, 0, 1], "given": "x6"}
    if members:
        nodes, options["member_dim"] = (
            xr.concat([nodes, network(np.random.default_rng(2), 7)[0]], "run"),
            "run",
        )
    graph = nodes.kausal.causal_graph(n_permutations=39, **options)
    for cause, effect in (("x0", "x1"), ("x4", "x2"), ("x3", "x5")):
        options["given"] = [name for name in nodes if name not in (cause, effect)]
        own = nodes.kausal.causal_response(cause, effect, standardize=True, **options)
        # That is 0.8 standard errors.
        assert (
            abs(graph.response.sel(cause=cause, effect=effect) - own.response) < (own.ci_upper - own.ci_lower) / 5
        ).all()


def test_a_large_graph_reports_the_nodes_that_determine_each_other():
    nodes = network(np.random.default_rng(1), 6)[0]
    with (
        pytest.warns(xkausal.KausalWarning, match="The link within one time step"),
        pytest.warns(xkausal.KausalWarning, match=r"\['x0', 'x1', 'sum'\] are determined"),
    ):
        graph = nodes.assign(sum=nodes.x0 + nodes.x1).kausal.causal_graph(time_shifts=1, n_permutations=39)
    assert abs(graph.response.sel(cause="x2").dropna("effect")).min() > 0


def test_known_links_are_not_tested(chain):
    graph = chain.kausal.causal_graph(time_shifts=[2, 1], forbid=[("x", "y"), ("y", "z", 2)], require=[("z", "w", 1)])
    forbidden, required = graph.sel(cause="x", effect="y"), graph.sel(cause="z", effect="w", time_shift=1)
    assert forbidden.q_value.isnull().all() and forbidden.causal_measure.isnull().all() and not forbidden.oriented.any()
    assert (required.p_value.isnull(), required.q_value, required.oriented, required.assumed) == (True, 0, True, 1)
    assert graph.assumed.sel(cause="y", effect="z").values.tolist() == [-1, 0]
    assert set(graph.kausal.to_networkx(alpha=0.01).edges) == {("y", "z"), ("x", "w"), ("z", "w")}
    p = graph.p_value.to_series().dropna()
    simes = p.groupby(["cause", "effect"]).agg(lambda own: false_discovery_control(own).min())
    simes[:] = false_discovery_control(simes)
    expected = np.maximum(false_discovery_control(p), simes[p.index.droplevel("time_shift")])
    np.testing.assert_allclose(graph.q_value.to_series()[p.index], expected)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"forbid": [("x", "y")], "require": [("x", "y", 1)]}, "'x' → 'y' at time shift 1 is in both"),
        ({"require": [("x", "y"), ("y", "z", 0), ("z", "x", 0)]}, "loop within one step"),
        ({"forbid": [("x", "q")]}, "'q', which is no node"),
        ({"forbid": ("x", "y")}, "must be a list of"),
        ({"require": [("x", "x")]}, "to itself"),
        ({"require": [("x", "y", 5)]}, "time_shifts lacks 5"),
        ({"forbid": [("x", "y", -1)]}, "positive integer or 0"),
        ({"node_dim": "station"}, "has the dimension node_dim='station'"),
    ],
)
def test_what_cannot_be_is_refused(chain, options, message):
    with pytest.raises(ValueError, match=message):
        chain.kausal.causal_graph(time_shifts=[0, 1], **options)


@pytest.mark.parametrize("labels", [list("xyzw"), [4, 3, 2, 1]])
def test_a_dimension_gives_the_graph_of_its_entries(chain, labels):
    places = {"lat": ("station", [0, 10, 20, 30]), "lon": ("station", [-10, 0, 10, 20])}
    stations = (
        chain.drop_vars(["lat", "lon"], errors="ignore").to_dataarray("station").assign_coords(station=labels, **places)
    )
    options = {"time_shifts": 1, "n_permutations": 39}
    graph = stations.chunk(time=100).kausal.causal_graph(node_dim="station", forbid=[labels[2:]], **options)
    assert graph.cause.values.tolist() == labels
    np.testing.assert_allclose(graph.p_value, chain.kausal.causal_graph(forbid=[("z", "w")], **options).p_value)
    assert graph.kausal.to_networkx().nodes[labels[0]] == {"lat": 0, "lon": 350}


def test_a_dimension_mixes_with_other_nodes(chain):
    pairs = {
        name: chain[list(names)].to_dataarray("mode").assign_coords(mode=[1, 2])
        for name, names in (("a", "xy"), ("b", "zw"))
    }
    ds, options = chain.assign(pairs), {"node_dim": "mode", "time_shifts": 1, "n_permutations": 39}
    assert ds.kausal.causal_graph(["a", "b"], **options).cause.values.tolist() == ["a 1", "a 2", "b 1", "b 2"]
    assert ds.kausal.causal_graph(["a", "z"], **options).cause.values.tolist() == ["1", "2", "z"]
    with pytest.raises(ValueError, match="distinct labels"):
        ds.assign_coords(mode=[1, 1]).kausal.causal_graph("a", **options)


def test_regions_and_their_indices_have_places(simulated):
    nodes = {"index": simulated.sosstsst.kausal.index("nino12"), "region": ("sossheig", "nino4")}
    graph = simulated.kausal.causal_graph(
        nodes, time_shifts=6, n_permutations=39, forbid=[("index", "region"), ("region", "index")]
    )
    np.testing.assert_allclose([graph.cause_lat, graph.effect_lon], [[-5, 0], [275, 185]], atol=2)


def test_a_station_with_no_data_is_named(chain):
    stations = chain.to_dataarray("station")
    with pytest.raises(ValueError, match="needs node_dim="):
        stations.kausal.causal_graph()
    with pytest.raises(ValueError, match="All values of 'station z'"):
        stations.where(stations.station != "z").kausal.causal_graph(node_dim="station")


def test_a_selection_keeps_its_links_or_is_refused(chain):
    graph = chain.kausal.causal_graph(time_shifts=[1, 2], n_permutations=39)
    assert list(xkausal.to_networkx(graph.sel(effect="y", time_shift=1)).edges(data="time_shifts")) == [("x", "y", [1])]
    for changed, message in (
        (graph.sel(time_shift=1, drop=True), "lost its"),
        (xr.concat([graph] * 2, "run"), "several"),
    ):
        with pytest.raises(ValueError, match=message):
            xkausal.to_networkx(changed)


def test_the_search_ends_on_series_that_are_mostly_zero():
    for seed in range(3):
        values = np.random.default_rng(seed).standard_normal((500, 6))
        values[1:, 1] += 3 * values[:-1, 0]
        rain = xr.DataArray((values / values.std(0) - 1).clip(0), dims=("time", "gauge"))
        assert rain.kausal.causal_graph(node_dim="gauge", time_shifts=1).p_value.sel(cause=0, effect=1) < 0.01


def test_the_default_graph_keeps_a_link_within_the_step_out_of_the_lags(rng):
    x = cases.red(cases.noise(rng, 1), 0.7)
    ds = cases.monthly(x=x, y=cases.red(0.6 * x + cases.noise(rng, 1), 0.5)).squeeze()
    graph = ds.kausal.causal_graph()
    assert graph.time_shift.values.tolist() == list(range(13))
    assert graph.oriented.sel(cause="x", effect="y", time_shift=[0, 1, 2]).values.tolist() == [True, False, False]
    xr.testing.assert_equal(graph, ds.kausal.causal_graph(seed=5))
    both_ways = ds.assign(y=ds.y.roll(time=200)).kausal.causal_graph(require=[("x", "y"), ("y", "x")])
    assert both_ways.assumed.sel(cause="y", effect="x").values.tolist() == [0] + [1] * 12


def test_fields_with_different_numbers_of_eofs_are_nodes(simulated):
    nodes = [("sosstsst", "nino3"), ("sossheig", "nino4"), ("sossheig", "nino3")]
    graph = simulated.isel(time=slice(180), lon=slice(None, None, 2)).kausal.causal_graph(nodes, time_shifts=1)
    assert graph.response.count() == graph.p_value.count() == 6


def test_stations_keep_their_accents_and_too_many_are_refused(rng):
    names = ["Tromsø", "Malmö"]
    rain = xr.DataArray(rng.standard_normal((99, 2)), {"station": [x.encode() for x in names]}, ("time", "station"))
    assert rain.kausal.causal_graph(node_dim="station", time_shifts=1).cause.values.tolist() == names
    with pytest.raises(ValueError, match="A graph of 200,000 nodes would need"):
        rain.isel(time=slice(30), station=np.zeros(200_000, int)).kausal.causal_graph(node_dim="station")
