"""The test for every ordered pair of a set of variables."""

import itertools
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, Unpack

import numpy as np
import torch
import xarray as xr

from xkausal._checks import one_of, warn
from xkausal._runtime import tasks
from xkausal.analysis.cautions import largest_significant, warn_if_processed, warn_if_same_step
from xkausal.analysis.graph_responses import has_mean, pair_responses
from xkausal.analysis.keywords import GraphOptions, with_options
from xkausal.analysis.labels import P_VALUE_ATTRS, Q_VALUE_ATTRS, SMALL_P_ATTRS, provenance, shift_coordinate
from xkausal.analysis.options import Data, Options
from xkausal.analysis.roles import named_variables, require_options_match, select, select_given
from xkausal.analysis.study import Study
from xkausal.analysis.surrogate_plan import plan_surrogates
from xkausal.discovery.edges import Network, run_edges
from xkausal.discovery.whole_test import WholeTest
from xkausal.koopman.model import move
from xkausal.prepare.convert import as_xarray
from xkausal.significance import statistics

_CLEAR_SIGN = 2
_RESPONSE = "by every path; holds every node fixed up to the time of the cause"
_COEFFICIENT = "in standard deviations; holds fixed what the test does, and the cause a step earlier"


def _without_direction(values: np.ndarray, pairs: Sequence[tuple[int, int]]) -> np.ndarray:
    """A same-step link gets the (pair, quantity) values of the direction with the larger p-value, which comes first."""
    places = {pair: place for place, pair in enumerate(pairs)}
    opposite = values[[places[effect, cause] for cause, effect in pairs]]
    is_weaker = (opposite[:, 0] > values[:, 0]) | ((opposite[:, 0] == values[:, 0]) & np.less(*np.transpose(pairs)))
    return np.where(is_weaker[:, None], opposite, values)


@with_options
def causal_graph(
    data: Data, variables: Any = None, *, paths: str = "direct", **keywords: Unpack[GraphOptions]
) -> xr.Dataset:
    """Test every ordered pair of variables, each given all the rest.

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
    {options}

    Returns
    -------
    Dataset
        ``causal_measure``, ``p_value`` and ``q_value`` on ``(cause, effect, time_shift)``, NaN on the
        diagonal. Δ is in each effect's units squared: divide by the coordinate ``marginal_error`` to compare
        edges. q is the Benjamini–Hochberg false discovery rate over the pairs, at each shift. ``response`` is what
        ``causal_response(standardize=True)`` gives for the two area means, with the other nodes as `given`: it counts
        every path, whatever `paths` is. ``coefficient`` is the slope of the link alone, given what its test holds
        fixed, and ``sign`` the sign of that, or 0 within two standard errors of zero. At shift 0 a link has no
        direction, and both directions hold the same p, q and sign.
    """
    options, data = Options(**keywords, named=keywords.keys()), as_xarray(data)
    one_of("paths", paths, ("direct", "exact", "all"))
    if paths == "exact" and not options.method.standardises:
        raise ValueError(f"protocol={options.protocol!r} always counts all paths. Leave it out, or leave out paths.")
    paths = paths if options.method.standardises else "all"
    nodes = named_variables(data, variables, options)
    if len(nodes) < 2:
        raise ValueError(f"A graph needs at least two variables, not {list(nodes)}.")
    groups = [select(data, node, None, "variables", options) for node in nodes.values()] + select_given(data, options)
    require_options_match(data, groups, options)
    settings = replace(options.settings(), direct=paths != "all")
    study = Study(groups, options, options.shifts, settings, n_effects=len(nodes))
    pairs = [(cause, effect) for effect, cause in itertools.permutations(range(len(nodes)), 2)]
    warn_if_processed(study, range(len(nodes)))
    plan = plan_surrogates(study, pairs, many=paths != "all")
    test = WholeTest(study.protocol, study.settings, study.sampling, sorted(options.shifts), *plan)
    series = move([study.inputs(index) for index in range(len(groups))], torch.device("cpu"))
    named = itertools.combinations(zip(nodes, series, strict=False), 2)
    repeats = [(first, second) for (first, one), (second, other) in named if one.repeats(other)]
    for first, second in repeats:
        warn(f"The nodes {first!r} and {second!r} are the same series, so each hides the other's links. Drop one.")
    # Every pair is tested given the other nodes anyway, and a node must not be given itself.
    kept = [i for i, item in enumerate(series) if i < len(nodes) or not any(map(item.repeats, series[: len(nodes)]))]
    network = Network(test, [series[i] for i in kept], np.stack(list(map(study.area_mean, kept))), len(nodes), paths)
    if not all(map(network.chooses, test.shifts)):
        # The marginal model lacks only the cause, so it is largest when the cause is the smallest node.
        smallest = np.argmin([node.n_eofs for node in series[: len(nodes)]])
        study.warn_if_crowded([series[i] for i in kept if i != smallest], test.shifts)

    shared, batches = tasks.share(network), []
    for effect in range(len(nodes)):
        causes = [cause for cause in range(len(nodes)) if cause != effect]
        size = options.chunks or (len(causes) if test.takes_batches else 1)
        batches += [tasks.task(run_edges, shared, effect, causes[i : i + size]) for i in range(0, len(causes), size)]
    with tasks.progress_bar(options.progress, "Pairs") as advance:
        results = np.concatenate(tasks.compute(batches, advance))
    order = [test.shifts.index(shift) for shift in options.shifts]
    coefficient, t, measure, p, error = results[:, :5, order].transpose(1, 0, 2)
    p = statistics.pooled_p_values(p, results[:, 5:, order], test.count, "pairs")
    responses = pair_responses(study, kept, len(nodes))
    response = responses[tuple(np.transpose(pairs))]
    determined = [name for name, row in zip(nodes, responses, strict=True) if (row == 0).any()]
    if determined and not repeats:
        warn(f"The nodes {determined} are determined by the others or their past, which hides their links. Drop one.")
    has_means = np.array([has_mean(study, node) for node in range(len(nodes))])[np.array(pairs)].all(1, keepdims=True)
    coefficient, sign = np.where(has_means, coefficient, np.nan), np.sign(t) * (np.abs(t) >= _CLEAR_SIGN) * has_means
    if 0 in options.shifts:
        column = options.shifts.index(0)
        p[:, column], sign[:, column] = _without_direction(np.column_stack([p[:, column], sign[:, column]]), pairs).T
    q = statistics.false_discovery_rates(p)

    lagged = map(largest_significant, measure / error, q <= 0.05, itertools.repeat(options.shifts))
    links = [(*pair, largest) for pair, largest in zip(pairs, lagged, strict=True) if largest is not None]
    warn_if_same_step(study, links, range(len(groups)), dict(enumerate(map(repr, nodes))))

    def square(values: np.ndarray, **attrs: str) -> xr.Variable:
        full = np.full((len(nodes), len(nodes), len(options.shifts)), np.nan)
        full[tuple(np.transpose(pairs))] = values
        return xr.Variable(("cause", "effect", "time_shift"), full, attrs)

    roles = {"variables": range(len(nodes)), "given": range(len(nodes), len(groups))}
    attrs = (
        provenance(study, "causal_graph", roles, plan)
        | SMALL_P_ATTRS
        | {"paths": paths, "batched": int(test.takes_batches)}
    )
    # scipy's netCDF files keep their own variables under this name.
    attrs["node_variables"] = attrs.pop("variables")
    if chosen := [str(shift) for shift in test.shifts if network.chooses(shift)]:
        attrs["conditioning"] = f"at time shifts {', '.join(chosen)}, on the other nodes' terms that predict the effect"
    if 0 in options.shifts:
        attrs["same_step_direction"] = "none: at time shift 0 the data cannot tell the direction"
    return xr.Dataset(
        {
            "causal_measure": square(measure, long_name="causal measure"),
            "p_value": square(p, **P_VALUE_ATTRS),
            "q_value": square(q, **Q_VALUE_ATTRS),
            "response": square(response, long_name="response in standard deviations", units="1", comment=_RESPONSE),
            "coefficient": square(coefficient, long_name="link coefficient", units="1", comment=_COEFFICIENT),
            "sign": square(sign, long_name="sign of the link coefficient", units="1"),
        },
        {
            "cause": list(nodes),
            "effect": list(nodes),
            "time_shift": shift_coordinate(study, options.shifts),
            "marginal_error": square(error, long_name="mean squared error without the cause"),
        },
        attrs,
    )
