"""Causal graphs beside PCMCI+ and a linear VAR, and their false alarms."""

import itertools
from collections.abc import Callable
from concurrent.futures import Executor
from functools import partial

import numpy as np
import xarray as xr
from statsmodels.tsa.api import VAR

import xkausal
from benchmarks import calibration, cases, climate_cases
from benchmarks.common import DATA, run_parts, silenced, write_table
from benchmarks.graph_cases import GENERATED, MAX_LAG

RATE = 0.05
LEVELS = (0.005, 0.01, 0.02, 0.05)
LAGS = list(range(1, MAX_LAG + 1))
RATES = ["% with p ≤ 0.05", "% with p ≤ 0.01", "% of graphs that show a link"]
INDICES = ["Nino3", "Nino34", "Hm", "Hw"]


def values_of(nodes: xr.Dataset) -> np.ndarray:
    """(time, node), prepared as xkausal prepares them."""
    has_dates = "time" in nodes.coords
    return (xkausal.anomalies(nodes, detrend=True) if has_dates else nodes).to_dataarray().values.T


def pcmci(nodes: xr.Dataset, **settings: float) -> dict:
    from tigramite.data_processing import DataFrame
    from tigramite.independence_tests.parcorr import ParCorr
    from tigramite.pcmci import PCMCI

    return PCMCI(DataFrame(values_of(nodes)), ParCorr()).run_pcmciplus(**settings)


def var_p_values(nodes: xr.Dataset, order: int) -> np.ndarray:
    """(cause, effect, lag), from the t statistics of a least-squares fit."""
    return VAR(values_of(nodes)).fit(order).pvalues[1:].reshape(order, len(nodes), -1).transpose(1, 2, 0)


# Each method gives, for each of its settings, the (cause, effect, lag) links that it finds and the arrows among them.


def our_links(nodes: xr.Dataset, seed: int) -> list[tuple[np.ndarray, np.ndarray]]:
    graph = nodes.kausal.causal_graph(time_shifts=[0, *LAGS], paths="exact", seed=seed)
    return [(graph["q_value"].values <= RATE, graph["oriented"].values)]


def pcmci_links(nodes: xr.Dataset, seed: int) -> list[tuple[np.ndarray, np.ndarray]]:
    graphs = [pcmci(nodes, tau_max=MAX_LAG, pc_alpha=level)["graph"] for level in LEVELS]
    return [(graph != "", graph == "-->") for graph in graphs]


def var_links(nodes: xr.Dataset, seed: int) -> list[tuple[np.ndarray, np.ndarray]]:
    p = np.pad(var_p_values(nodes, MAX_LAG), ((0, 0), (0, 0), (1, 0)), constant_values=1)
    return [(p <= level, p <= level) for level in (0.0001, 0.001, *LEVELS)]


METHODS = {"xkausal": our_links, "PCMCI+": pcmci_links, "VAR": var_links}


def counts(name: str, seed: int) -> list[np.ndarray]:
    """For each method, (setting, kind, count): the right, found and true ones among lagged links, arrows and pairs."""
    nodes, truth = GENERATED[name](seed)
    between, same = ~np.eye(len(nodes), dtype=bool), truth[..., 0]

    def count(links: np.ndarray, arrows: np.ndarray) -> list[list[int]]:
        kinds = [(links[..., 1:], truth[..., 1:]), (arrows[..., 0], same), (arrows[..., 0], same.T)]
        kinds.append((np.triu(links[..., 0]), np.triu(same | same.T)))
        return [[(found & true)[between].sum(), found[between].sum(), true.sum()] for found, true in kinds]

    with silenced():
        return [np.array([count(*found) for found in method(nodes, seed)]) for method in METHODS.values()]


def generated(pool: Executor, n_trials: int) -> None:
    """Counts are summed over the networks. A peer gets its best setting for lagged links, and its best for arrows."""
    rows = []
    for name in GENERATED:
        for method, each in zip(
            METHODS, zip(*pool.map(partial(counts, name), range(n_trials)), strict=True), strict=True
        ):
            right, found, true = np.sum(each, axis=0).T
            f1, share = 2 * right / (found + true), right / found.clip(1)
            lagged, oriented = f1[0].argmax(), f1[1].argmax()
            same_step = [f1[1, oriented], 1 - share[3, oriented], share[2, oriented]]
            cells = [f"{x:.2f}" for x in (f1[0, lagged], 1 - share[0, lagged], *same_step)]
            rows.append([name * (method == "xkausal"), method, *(cells if found[3].any() else [*cells[:2], *"–––"])])
            print(rows[-1], flush=True)
    header = ["networks", "method", "lagged: F1", "lagged: false", "arrows: F1", "same step: false", "arrows: reversed"]
    write_table("graphs_generated", header, rows)


def p_and_q(graph: xr.Dataset, pairs: np.ndarray) -> np.ndarray:
    return graph[["p_value", "q_value"]].to_dataarray().values[:, pairs]


def across_models(paths: str, seed: int) -> np.ndarray:
    """The (pair, shift) p- and q-values between different models, among two indices from each of five."""
    rng, models = np.random.default_rng(seed), xr.load_dataset(DATA / "cmip6_enso_indices.nc")
    start = 12 * rng.integers(72)
    chosen = models.isel(model=rng.choice(models.sizes["model"], 5, replace=False), time=slice(start, start + 480))
    with silenced():
        names, shifts = [rng.choice(INDICES[:2]), rng.choice(INDICES[2:])], [0] * (paths == "exact") + LAGS
        graph = chosen.kausal.causal_graph(names, node_dim="model", time_shifts=shifts, paths=paths, seed=seed)
    return p_and_q(graph, np.tile(~np.eye(5, dtype=bool), (2, 2)))


def ten_models(seed: int) -> np.ndarray:
    """The same for one index from each of ten models."""
    rng, models = np.random.default_rng([seed, 10]), xr.load_dataset(DATA / "cmip6_enso_indices.nc")
    start, chosen = 12 * rng.integers(72), rng.choice(models["model"], 10, replace=False)
    nodes = xr.Dataset({name: models[rng.choice(INDICES)].sel(model=name, drop=True) for name in map(str, chosen)})
    with silenced():
        graph = nodes.isel(time=slice(start, start + 480)).kausal.causal_graph(time_shifts=LAGS, seed=seed)
    return p_and_q(graph, ~np.eye(10, dtype=bool))


def unrelated(n_nodes: int, seed: int, holes: float = 0, **options: object) -> np.ndarray:
    """The same for AR(1) nodes with no link at all, which each lack a share of their dates."""
    rng = np.random.default_rng([seed, n_nodes])
    series = [cases.red(cases.noise(rng, 1), memory) for memory in rng.uniform(0.2, 0.9, n_nodes)]
    series = [np.where(rng.random(values.shape) < holes, np.nan, values) for values in series]
    nodes = cases.monthly(**{f"x{i}": values for i, values in enumerate(series)}).squeeze()
    with silenced():
        return p_and_q(nodes.kausal.causal_graph(**options), ~np.eye(n_nodes, dtype=bool))


def of_a_responder(name: str, seed: int) -> np.ndarray:
    """The cause only responds to the effect, or shares a drift with it. Four unrelated nodes make the graph search."""
    nodes, rng = calibration.record(name, seed).squeeze(drop=True), np.random.default_rng(seed)
    noise = cases.red(rng.standard_normal((nodes.sizes["time"], 4)), 0.6)
    nodes = nodes.assign({f"x{i}": ("time", series) for i, series in enumerate(noise.T)})
    others = [pair for pair in itertools.permutations(nodes, 2) if pair != ("cause", "effect")]
    with silenced():
        graph = nodes.kausal.causal_graph(time_shifts=[1, 3], forbid=others, seed=seed)
    return graph[["p_value", "q_value"]].sel(cause="cause", effect="effect").to_dataarray().values


def shares(pool: Executor, test: Callable[[int], np.ndarray], n_trials: int) -> np.ndarray:
    """Percentages of the tests, and of the graphs that show a link."""
    p, q = np.stack(list(pool.map(test, range(n_trials))), axis=1).reshape(2, n_trials, -1)
    return 100 * np.array([np.mean(p <= RATE), np.mean(p <= 0.01), (q <= RATE).any(1).mean()])


def unrelated_graphs(pool: Executor, n_trials: int) -> None:
    rows = []
    for title, test, count in (
        ("3 nodes", partial(unrelated, 3), 3 * n_trials),
        ("10 nodes", partial(unrelated, 10), 2 * n_trials),
        ("40 nodes", partial(unrelated, 40), n_trials // 2),
        ("40 nodes, shift 1 alone", partial(unrelated, 40, time_shifts=1), 2 * n_trials),
        (
            "20 nodes that each lack 5% of their dates, shift 1",
            partial(unrelated, 20, holes=0.05, time_shifts=1),
            n_trials,
        ),
    ):
        rows.append([title, count, *(f"{share:.1f}" for share in shares(pool, test, count))])
        print(rows[-1], flush=True)
    write_table("graph_unrelated", ["unrelated AR(1) nodes", "graphs", *RATES], rows)


def false_alarms(pool: Executor, n_trials: int) -> None:
    rows = []
    for title, test in {
        "two indices from each of five CMIP6 models; shifts 1 to 3": partial(across_models, "direct"),
        'the same; `"exact"`, shifts 0 to 3': partial(across_models, "exact"),
        "one index from each of ten CMIP6 models; shifts 1 to 3": ten_models,
    }.items():
        rows.append([title, *(f"{share:.1f}" for share in shares(pool, test, n_trials))])
    nulls = {**climate_cases.REAL_CASES, **climate_cases.RESPONDER_CASES}
    names = [
        name
        for name, case in nulls.items()
        if not case.options and len(calibration.record(name, 0).squeeze().sizes) == 1
    ]
    found = np.array([shares(pool, partial(of_a_responder, name), n_trials)[:2] for name in names])
    worst = int(found[:, 0].argmax())
    rows.append(
        [f"{len(names)} responders and shared drifts among six nodes: mean", *(f"{x:.1f}" for x in found.mean(0)), "–"]
    )
    rows.append([f"the worst of them: {nulls[names[worst]].title}", *(f"{x:.1f}" for x in found[worst]), "–"])
    write_table("graph_false_alarms", ["no link", *RATES], rows)


if __name__ == "__main__":
    run_parts(__doc__, generated=(generated, 40), unrelated=(unrelated_graphs, 100), nulls=(false_alarms, 100))
