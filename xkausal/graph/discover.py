"""The test for every ordered pair of a set of variables, as a Dataset."""

import itertools
from collections.abc import Hashable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple, Unpack

import numpy as np
import torch
import xarray as xr

from xkausal._checks import counted, one_of, warn
from xkausal._runtime import tasks
from xkausal._runtime.devices import to_device
from xkausal._runtime.progress import progress_bar
from xkausal._runtime.tasks import joined
from xkausal.analysis.cautions import check_processing, largest_significant, warn_if_same_step
from xkausal.analysis.labels import P_VALUE_ATTRS, Q_VALUE_ATTRS, SMALL_P_ATTRS, provenance, shift_coordinate
from xkausal.analysis.roles import require_options_match, select, select_given
from xkausal.analysis.study import Study
from xkausal.graph.conditions import Graph
from xkausal.graph.edges import Edges, run_edges
from xkausal.graph.nodes import Knowledge, LinkList, graph_nodes, place_coordinates, read_knowledge
from xkausal.graph.orientation import SameStep
from xkausal.graph.responses import has_mean, pair_responses, standard_means
from xkausal.koopman import statistics
from xkausal.koopman.link import Inputs
from xkausal.links.fit import describe_estimator, plan_link, read_link, require_room_for_cells, require_room_in_design
from xkausal.links.null import LinkTest, plan_surrogates
from xkausal.options import Data, GraphOptions, Options, with_options
from xkausal.prepare.inputs import as_xarray

_RESPONSE = "by every path; holds every node fixed up to the time of the cause"
_COEFFICIENT = "in standard deviations; holds fixed what the test does, and the cause a step earlier"
_ORIENTED = "q <= 0.05, and at time shift 0 the direction is known"
# A coefficient has a sign from this t statistic, and a link counts as found up to this q-value.
_CLEAR_SIGN, _RATE = 2, 0.05
# Small tests are mostly Python, which threads cannot share. So a task has up to this many rows of tests.
_ROWS_PER_TASK = 60_000


class Links(NamedTuple):
    """Each is (cause, effect, ascending shift)."""

    measure: np.ndarray
    error: np.ndarray
    p: np.ndarray
    q: np.ndarray
    coefficient: np.ndarray
    sign: np.ndarray
    oriented: np.ndarray
    n_samples: np.ndarray


def label_graph(
    study: Study, graph: Graph, nodes: list[Any], links: Links, responses: np.ndarray, knowledge: Knowledge
) -> xr.Dataset:
    test, shifts = graph.test, study.options.shifts

    def square(values: np.ndarray, **attrs: str) -> xr.Variable:
        return xr.Variable(("cause", "effect", "time_shift"), values[..., list(map(test.shifts.index, shifts))], attrs)

    roles = {"variables": range(len(nodes)), "given": range(len(nodes), len(study.variables))}
    attrs = provenance(study, "causal_graph", describe_estimator(study), roles, test.surrogates) | SMALL_P_ATTRS
    # scipy's netCDF files keep their own variables under this name.
    attrs |= {"paths": graph.paths, "batched": int(test.takes_batches), "node_variables": attrs.pop("variables")}
    if chosen := [str(shift) for shift in test.shifts if graph.chooses(shift)]:
        attrs["conditioning"] = f"at time shifts {', '.join(chosen)}, on the other nodes' terms that predict the effect"
    if 0 in shifts:
        attrs["same_step_direction"] = "see the variable oriented: from colliders, and none where the data cannot tell"
    assumed = knowledge.required.astype(np.int8) - knowledge.forbidden
    places = place_coordinates([[field.selection for field in group.fields] for group in study.variables[: len(nodes)]])
    return xr.Dataset(
        {
            "causal_measure": square(links.measure, long_name="causal measure"),
            "p_value": square(links.p, **P_VALUE_ATTRS),
            "q_value": square(links.q, **Q_VALUE_ATTRS),
            "oriented": square(links.oriented, long_name="link from the cause to the effect", comment=_ORIENTED),
            "response": square(responses, long_name="response in standard deviations", units="1", comment=_RESPONSE),
            "coefficient": square(links.coefficient, long_name="link coefficient", units="1", comment=_COEFFICIENT),
            "sign": square(links.sign, long_name="sign of the link coefficient", units="1"),
            "assumed": square(assumed, long_name="prior knowledge", comment="1 is required, and -1 is forbidden"),
        },
        {
            "cause": nodes,
            "effect": nodes,
            "time_shift": shift_coordinate(study, shifts),
            "marginal_error": square(links.error, long_name="mean squared error without the cause"),
            "n_samples": square(np.nan_to_num(links.n_samples).astype(np.int32), long_name="samples scored"),
            **places,
        },
        attrs,
    )


@with_options
def causal_graph(
    data: Data,
    variables: Any = None,
    *,
    paths: str = "direct",
    node_dim: Hashable | None = None,
    forbid: LinkList | None = None,
    require: LinkList | None = None,
    **keywords: Unpack[GraphOptions],
) -> xr.Dataset:
    """Test every ordered pair of variables, each given all the rest.

    The default `time_shifts` are 0 to 12, since a link within the step would otherwise show as a lagged one.

    Parameters
    ----------
    variables : list or dict, optional
        The nodes, or a dict from their names to them. A node is a variable name, a DataArray, a
        ``(variable, region)`` pair, or a list of these. The default is every variable in the Dataset
        that is not `given`.
    paths : {"direct", "exact", "all"}
        With ``"direct"``, the models see the effect and the other nodes right up to the step before the
        target, so a chain X → Y → Z leaves no edge X → Z at any shift. ``"exact"`` also tests each lag of the cause
        given those of its others that help, so that a link shows at its own lag alone. With ``"all"`` the models see
        the rest only up to the time of the cause, as in ``permutation_test(given=...)``, so influence that passes
        through another node counts from shift 2 on. ``protocol="paper"`` always counts all paths.
    node_dim : str, optional
        Make a node of each entry along this dimension, such as stations or `regional_modes`.
    forbid : list of (cause, effect) or (cause, effect, shift), optional
        Links that cannot exist. They are not tested. Without a shift, a link stands for every shift. A same-step link
        that is forbidden one way is still tested, and can only run the other way.
    require : list of (cause, effect) or (cause, effect, shift), optional
        Links that are known to exist. They are held fixed in the other tests, and have no p and a q of 0.
        Without a shift, a link stands for every shift that you name, or by default for 1 to 12.
    {options}

    Returns
    -------
    Dataset
        ``causal_measure``, ``p_value`` and ``q_value`` on ``(cause, effect, time_shift)``, NaN on the
        diagonal. Δ is in each effect's units squared: divide by the coordinate ``marginal_error`` to compare
        edges. q is the false discovery rate over all pairs and shifts, and also over the pairs alone. The coordinate
        ``n_samples`` counts the samples of each test, which differ where the nodes have holes. ``response`` is what
        ``causal_response(standardize=True)`` gives for the two area means, with the other nodes as `given`: it counts
        every path, whatever `paths` is. ``coefficient`` is the slope of the link alone, given what its test holds
        fixed, and ``sign`` the sign of that, or 0 where it is not clear. ``oriented`` is true where
        q ≤ 0.05 and the link runs from the cause to the effect. At shift 0 both directions hold the same p, q and
        sign, and ``oriented`` is false both ways if the data cannot tell. ``assumed`` is 1 for a link in `require`
        and −1 for one in `forbid`.
    """
    options, data = Options(**keywords), as_xarray(data)
    one_of("paths", paths, ("direct", "exact", "all"))
    if paths == "exact" and options.is_paper:
        raise ValueError(f"protocol={options.protocol!r} always counts all paths. Leave it out, or leave out paths.")
    paths = "all" if options.is_paper else paths
    adds_same_step = options.time_shifts is None and not options.is_paper
    options = replace(options, time_shifts=[0, *options.shifts]) if adds_same_step else options
    nodes = graph_nodes(data, variables, node_dim, options)
    names, shifts = list(map(str, nodes)), sorted(options.shifts)
    if len(nodes) < 2:
        raise ValueError(f"A graph needs at least two variables, not {names}.")
    knowledge = read_knowledge(forbid, require, names, shifts, shifts[1:] if adds_same_step else shifts)
    groups = [select(data, node, None, "variables", options) for node in nodes.values()] + select_given(data, options)
    require_options_match(data, groups, options)
    study, direct = plan_link(groups, options, range(len(nodes))), paths != "all"
    require_room_for_cells(study)
    study = read_link(study, shifts, len(nodes), direct=direct)
    check_processing(study, dict.fromkeys(range(len(nodes)), "node"))
    surrogates = plan_surrogates(study, list(itertools.permutations(range(len(nodes)), 2)), many=direct)
    test, n_lags = LinkTest.of(study, surrogates, direct=direct), 1 if options.is_paper else options.recent_states()
    series = to_device([study.inputs(index) for index in range(len(groups))], torch.device("cpu"))
    # Every pair is tested given the other nodes anyway, and a node must not be given itself.
    kept = [i for i, item in enumerate(series) if i < len(nodes) or not any(map(item.repeats, series[: len(nodes)]))]
    present, means, inputs = study.present[kept], standard_means(study, kept), [series[i] for i in kept]
    holes = None if (present == study.is_usable).all() else present
    graph = Graph(
        test,
        inputs,
        means,
        len(nodes),
        paths,
        n_lags,
        options.observables.n_states(n_lags),
        knowledge.is_measured,
        knowledge.required,
        holes,
    )
    if any(map(graph.has_default_design, shifts)):
        # The marginal model lacks only the cause, so it is largest when the cause is the smallest node.
        smallest = np.argmin([node.n_eofs for node in series[: len(nodes)]])
        require_room_in_design(study, [series[i] for i in kept if i != smallest], shifts, direct)

    has_means = np.array([has_mean(study, node) for node in range(len(nodes))])
    links = _links(graph, *_run(graph, knowledge, options), knowledge, np.outer(has_means, has_means)[..., None])
    _warn_if_untested(names, knowledge.is_measured & np.isnan(links.measure))
    responses = pair_responses(study, kept, links.oriented.sum(-1) > 0)
    _warn_about_nodes(names, series, responses)
    _warn_about_links(study, names, links, shifts)
    return label_graph(study, graph, list(nodes), links, responses, knowledge)


def _run(graph: Graph, knowledge: Knowledge, options: Options) -> tuple[Edges, SameStep | None]:
    """The same-step links come first, since every test may hold them fixed."""
    nodes, search, same_step = range(graph.n_nodes), graph.search(), None
    if search is not None and graph.test.shifts[0] == 0:
        same_step = tasks.run(SameStep.of, search, knowledge.forbidden[..., 0], knowledge.required[..., 0])
    shared = tuple(map(tasks.share, (graph, search, same_step)))
    pairs = [(cause, effect) for effect in nodes for cause in nodes]
    n_effects = max(1, _ROWS_PER_TASK // len(nodes) // graph.means.shape[1])
    size = options.chunks or (n_effects * len(nodes) if graph.test.takes_batches else 1)
    calls = [tasks.task(run_edges, *shared, pairs[start : start + size]) for start in range(0, len(pairs), size)]
    with progress_bar(options.progress, "Pairs") as advance:
        outcomes, coefficients, *others = zip(*tasks.compute(calls, advance), strict=True)
    return Edges(joined(outcomes), joined(coefficients), *map(np.concatenate, others)), same_step


def _links(
    graph: Graph, edges: Edges, same_step: SameStep | None, knowledge: Knowledge, has_means: np.ndarray
) -> Links:
    """The `edges` are in order of their effects."""

    def by_cause(values: np.ndarray) -> np.ndarray:
        return values.reshape(graph.n_nodes, graph.n_nodes, -1).swapaxes(0, 1)

    outcome, (slope, t) = edges.outcome, map(by_cause, edges.coefficients)
    is_tested = np.concatenate(list(knowledge.is_tested.swapaxes(0, 1)))
    tested = outcome._replace(p=np.where(is_tested, outcome.p, np.nan))
    p = by_cause(tested.as_one_shift().pooled_p(graph.test.surrogates.count, "links"))
    p = p.clip(min=by_cause(np.minimum(edges.least_p, outcome.p)))
    sign = np.sign(t * (np.abs(t) >= _CLEAR_SIGN) * has_means)
    if same_step:
        p[..., 0], sign[..., 0] = same_step.undirected(p[..., 0]), same_step.undirected(sign[..., 0])
    # An arrow stands for all the lags of a pair. Its same-step link is drawn apart.
    arrows = 2 * np.arange(graph.n_nodes**2)[:, None] + (np.array(graph.test.shifts) > 0)
    q = statistics.nested_discovery_rates(p.ravel(), arrows.ravel()).reshape(p.shape)
    q[knowledge.is_measured & ~knowledge.is_tested] = 0
    oriented = q <= _RATE
    if same_step:
        oriented[..., 0] = same_step.oriented(oriented[..., 0])
    measure, error, n_samples = map(by_cause, (outcome.measure, outcome.marginal_error, edges.n_samples))
    return Links(measure, error, p, q, np.where(has_means, slope, np.nan), sign, oriented, n_samples)


def _warn_if_untested(names: list[str], is_untested: np.ndarray) -> None:
    if pairs := [f"{names[cause]!r} → {names[effect]!r}" for cause, effect in np.argwhere(is_untested.any(-1))]:
        warn(
            f"The holes in the nodes leave too few dates for {counted(len(pairs), 'pair')}, such as {pairs[0]}, at one "
            "shift or more. Those tests are NaN: see the coordinate n_samples. Drop the nodes with the most holes."
        )


def _warn_about_nodes(names: list[str], series: Sequence[Inputs], responses: np.ndarray) -> None:
    pairs = itertools.combinations(zip(names, series, strict=False), 2)
    repeats = [(first, second) for (first, one), (second, other) in pairs if one.repeats(other)]
    for first, second in repeats:
        warn(f"The nodes {first!r} and {second!r} are the same series, so each hides the other's links. Drop one.")
    determined = [name for name, row in zip(names, responses, strict=True) if (row == 0).any()]
    if determined and not repeats:
        warn(f"The nodes {determined} are determined by the others or their past, which hides their links. Drop one.")


def _warn_about_links(study: Study, names: list[str], links: Links, shifts: Sequence[int]) -> None:
    is_found, given, found = links.q <= _RATE, range(len(names), len(study.variables)), []
    is_linked = np.any(is_found | is_found.swapaxes(0, 1), axis=-1)
    # An oriented same-step link was held fixed, and says which way the pair runs.
    for cause, effect in np.argwhere(is_found.any(-1) & ~(links.oriented[..., 0] & (shifts[0] == 0))).tolist():
        relative = np.nan_to_num(links.measure[cause, effect] / links.error[cause, effect])
        if (largest := largest_significant(relative, is_found[cause, effect], shifts)) is not None:
            found.append((cause, effect, largest, [*np.flatnonzero(is_linked[[cause, effect]].any(0)), *given]))
    warn_if_same_step(study, found, dict(enumerate(map(repr, names))))
