"""The links that a causal graph has found, as arrays and as a networkx object."""

from typing import Any

import numpy as np
import xarray as xr

from xkausal._checks import optional_import

DIMS = ("cause", "effect", "time_shift")
_EDGE_VALUES = ("time_shift", "causal_measure", "p_value", "q_value", "response", "coefficient", "sign", "oriented")


def as_graph(graph: object, name: str, *, may_be_several: bool = False) -> xr.Dataset:
    """On `DIMS`, which come last. A selection of one node or one shift gets its dimension back."""
    if not isinstance(graph, xr.Dataset) or "q_value" not in graph or not {"cause", "effect"} <= set(graph.coords):
        raise ValueError(f"{name} must be a result of causal_graph: the whole Dataset, with q_value.")
    if "time_shift" not in graph.coords:
        raise ValueError(f"{name} has lost its coordinate time_shift. Select a shift without drop=True.")
    for dim in (dim for dim in DIMS if dim not in graph.dims):
        along = [key for key in graph.coords if key in (f"{dim}_lat", f"{dim}_lon", "marginal_error", "n_samples")]
        graph = graph.reset_coords(along).expand_dims(dim).set_coords(along)
    if not may_be_several and (extra := set(graph["q_value"].dims) - set(DIMS)):
        raise ValueError(f"{name} holds several graphs, along {sorted(map(str, extra))}. Select one.")
    return graph.transpose(..., *DIMS)


def opposite(marks: xr.DataArray) -> xr.DataArray:
    """Each pair's mark for the other direction, or false where a selection has left that out."""
    swapped = marks.reset_coords(drop=True).rename(cause="effect", effect="cause")
    return swapped.reindex(cause=marks["cause"].values, effect=marks["effect"].values, fill_value=False)


def found_links(graph: xr.Dataset, alpha: float) -> tuple[xr.DataArray, xr.DataArray]:
    """Where a link may run from the cause to the effect, and where it is known to. Both are on `DIMS`.

    Graphs stored by releases 0.1 and 0.2 have no `oriented` or `assumed`.
    """
    passing = graph["q_value"].reset_coords(drop=True) <= alpha
    is_lagged = passing["time_shift"] > 0
    told = graph["oriented"] == 1 if "oriented" in graph else passing & is_lagged
    told = told | opposite(graph["assumed"] < 0) if "assumed" in graph else told
    passing = passing & (is_lagged | ~opposite(told))
    passing = passing & ~(graph["assumed"] < 0) if "assumed" in graph else passing
    return passing.transpose(..., *DIMS), (passing & (is_lagged | told)).transpose(..., *DIMS)


def node_places(graph: xr.Dataset) -> dict[Any, tuple[float, float]]:
    """The (latitude, longitude) of each node that has them."""
    places = {}
    for role in (role for role in ("cause", "effect") if f"{role}_lat" in graph.coords):
        for place, node in enumerate(graph[role].values.tolist()):
            lat, lon = (float(graph[f"{role}_{axis}"].isel({role: place}).max()) for axis in ("lat", "lon"))
            if np.isfinite(lat + lon):
                places[node] = lat, lon
    return places


def node_labels(graph: xr.Dataset) -> list[Any]:
    return list(dict.fromkeys([*graph["cause"].values.tolist(), *graph["effect"].values.tolist()]))


def to_networkx(graph: xr.Dataset, *, alpha: float = 0.05) -> Any:
    """The result of `causal_graph` as a ``networkx.DiGraph``, with an edge wherever q ≤ `alpha`.

    An edge carries ``time_shifts``, all the shifts at which it passes, and the ``time_shift``, ``causal_measure``,
    ``p_value``, ``q_value``, ``response``, ``coefficient``, ``sign`` and ``oriented`` of the strongest. Its ``weight``
    is the relative Δ there. A same-step link is one edge if it is oriented, and otherwise an edge each way.
    ``directed_shifts`` are the shifts at which the direction is known, and ``directed`` says whether there is any. A
    node with a place has ``lat`` and ``lon``.
    """
    graph, network = as_graph(graph, "graph"), optional_import("networkx", "graph").DiGraph()
    network.add_nodes_from(node_labels(graph))
    network.add_nodes_from((node, {"lat": lat, "lon": lon}) for node, (lat, lon) in node_places(graph).items())
    passing, directed = (marks.values for marks in found_links(graph, alpha))
    relative, shifts = (graph["causal_measure"] / graph["marginal_error"]).values, graph["time_shift"].values
    for i, j in np.argwhere(passing.any(-1)):
        link, is_directed = graph.isel(cause=i, effect=j), directed[i, j].any()
        best = int(np.where((directed if is_directed else passing)[i, j], relative[i, j], -np.inf).argmax())
        network.add_edge(
            link["cause"].item(),
            link["effect"].item(),
            weight=float(relative[i, j, best]),
            time_shifts=shifts[passing[i, j]].tolist(),
            directed_shifts=shifts[directed[i, j]].tolist(),
            directed=bool(is_directed),
            **{name: link[name].values[best].item() for name in _EDGE_VALUES if name in link.variables},
        )
    return network
