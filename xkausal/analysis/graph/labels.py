"""A graph's arrays as a Dataset."""

from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from xkausal.analysis.graph.knowledge import Knowledge
from xkausal.analysis.graph.nodes import place_coordinates
from xkausal.analysis.labels import P_VALUE_ATTRS, Q_VALUE_ATTRS, SMALL_P_ATTRS, provenance, shift_coordinate
from xkausal.analysis.study import Study
from xkausal.discovery.graph import Graph

_RESPONSE = "by every path; holds every node fixed up to the time of the cause"
_COEFFICIENT = "in standard deviations; holds fixed what the test does, and the cause a step earlier"
_ORIENTED = "q <= 0.05, and at time shift 0 the direction is known"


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
    attrs = provenance(study, "causal_graph", roles, test.surrogates) | SMALL_P_ATTRS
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
