"""A causal graph as a networkx object."""

import itertools
from typing import Any

import numpy as np
import xarray as xr

from xkausal._checks import optional_import

_EDGE_VALUES = ("time_shift", "causal_measure", "p_value", "q_value", "response", "coefficient", "sign")


def to_networkx(graph: xr.Dataset, *, alpha: float = 0.05) -> Any:
    """The result of `causal_graph` as a ``networkx.DiGraph``, with an edge wherever q ≤ `alpha`.

    An edge carries ``time_shifts``, all the shifts at which it passes, and the ``time_shift``,
    ``causal_measure``, ``p_value``, ``q_value``, ``response``, ``coefficient`` and ``sign`` of the strongest. Its
    ``weight`` is the relative Δ there. A pair that passes at shift 0 alone has an edge each way, with
    ``directed=False``. q holds for one shift at a time, so select the shifts that you mean to report first.
    """
    if not isinstance(graph, xr.Dataset) or "q_value" not in graph or not {"cause", "effect"} <= set(graph.dims):
        raise ValueError("to_networkx takes the Dataset that causal_graph returns.")
    network = optional_import("networkx", "graph").DiGraph()
    graph = graph if "time_shift" in graph.dims else graph.expand_dims("time_shift")
    network.add_nodes_from(dict.fromkeys([*graph["cause"].values.tolist(), *graph["effect"].values.tolist()]))
    for cause, effect in itertools.product(graph["cause"].values.tolist(), graph["effect"].values.tolist()):
        link = graph.sel(cause=cause, effect=effect)
        passing = (link["q_value"] <= alpha).values
        if passing.any():
            relative = (link["causal_measure"] / link["marginal_error"]).values
            lagged = passing & (link["time_shift"].values > 0)
            best = int(np.where(lagged if lagged.any() else passing, relative, -np.inf).argmax())
            numbers = {name: link[name].values[best].item() for name in _EDGE_VALUES if name in link.variables}
            shifts = link["time_shift"].values[passing].tolist()
            network.add_edge(
                cause, effect, weight=float(relative[best]), time_shifts=shifts, directed=bool(lagged.any()), **numbers
            )
    return network
