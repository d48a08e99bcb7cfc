"""The links that a graph has found, and how well graphs agree, as Nowack et al. (2020) score climate models."""

import itertools
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import xarray as xr

from xkausal._checks import optional_import, whole_number
from xkausal._version import __version__
from xkausal.prepare.metadata import as_text

DIMS = ("cause", "effect", "time_shift")
_EDGE_VALUES = ("time_shift", "causal_measure", "p_value", "q_value", "response", "coefficient", "sign", "oriented")
_MEANINGS = {
    "precision": "share of the graph's links that the reference has",
    "recall": "share of the reference's links that the graph has",
    "f1": "harmonic mean of precision and recall",
    "n_links": "number of links",
}


def as_graph(graph: object, name: str, *, may_be_several: bool = False) -> xr.Dataset:
    """On `DIMS`, which come last. A selection of one node or one shift gets its dimension back."""
    if not isinstance(graph, xr.Dataset) or "q_value" not in graph or not {"cause", "effect"} <= set(graph.coords):
        raise ValueError(f"{name} must be a result of causal_graph: the whole Dataset, with q_value.")
    if "time_shift" not in graph.coords:
        raise ValueError(f"{name} has lost its coordinate time_shift. Select a shift without drop=True.")
    for dim in (dim for dim in DIMS if dim not in graph.dims):
        along = [
            key
            for key in graph.coords
            if key in (f"{dim}_lat", f"{dim}_lon", f"{dim}_outline", "marginal_error", "n_samples")
        ]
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


def node_outlines(graph: xr.Dataset) -> dict[Any, str]:
    """Of the nodes that are modes or precursors, as well-known text."""
    roles = [role for role in ("cause", "effect") if f"{role}_outline" in graph.coords]
    pairs = (zip(graph[role].values.tolist(), as_text(graph[f"{role}_outline"].values), strict=True) for role in roles)
    return {node: str(text) for node, text in itertools.chain(*pairs) if str(text).startswith("POLYGON")}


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


def compare_graphs(
    graphs: xr.Dataset | Mapping[Any, xr.Dataset] | Iterable[xr.Dataset],
    reference: xr.Dataset,
    *,
    alpha: float = 0.05,
    shift_tolerance: int = 0,
) -> xr.Dataset:
    """Score each graph's signed links against those of a reference.

    Two links match if they have the same cause, effect, shift and ``sign``. A same-step link counts once, and matches
    unless the two graphs orient it in opposite ways. A longer record finds more links, so use records of one length.

    Parameters
    ----------
    graphs : Dataset, or a list or dict of them
        Results of `causal_graph`, with the nodes and the shifts of `reference`. One Dataset may hold many, along
        more dimensions.
    reference : Dataset
        One result of `causal_graph`, such as that of a reanalysis.
    alpha : float
        A link counts where q ≤ `alpha`.
    shift_tolerance : int
        Lagged links also match if their shifts differ by up to this many steps.

    Returns
    -------
    Dataset
        ``precision``, ``recall``, ``f1`` and ``n_links``. A list or a dict gives the dimension ``graph``. Precision is
        NaN for a graph with no link, and recall if the reference has none.
    """
    whole_number("shift_tolerance", shift_tolerance, 0)
    reference = _signed(as_graph(reference, "reference"), "reference")
    if isinstance(graphs, xr.Dataset) or not isinstance(graphs, Iterable):
        scores = _scores(graphs, "graphs", reference, alpha, shift_tolerance)
    else:
        named = dict(graphs) if isinstance(graphs, Mapping) else dict(enumerate(graphs))
        if not named:
            raise ValueError("graphs is empty. Pass at least one result of causal_graph.")
        each = [_scores(graph, f"graphs[{key!r}]", reference, alpha, shift_tolerance) for key, graph in named.items()]
        labels = list(named) if all(isinstance(key, int) for key in named) else list(map(str, named))
        scores = xr.concat(each, "graph", coords="minimal", compat="override", join="outer").assign_coords(graph=labels)
    for name, meaning in _MEANINGS.items():
        scores[name].attrs = {"long_name": meaning, "units": "1"}
    return scores.assign_attrs(
        analysis="compare_graphs",
        alpha=float(alpha),
        shift_tolerance=int(shift_tolerance),
        n_reference_links=int(_count(_links(reference, alpha)[0])),
        xkausal_version=__version__,
    )


def _signed(graph: xr.Dataset, name: str) -> xr.Dataset:
    if "sign" not in graph:
        raise ValueError(f"{name} has no variable sign, as in release 0.1. Run causal_graph again.")
    return graph


def _aligned(graph: xr.Dataset, name: str, reference: xr.Dataset) -> xr.Dataset:
    for dim in DIMS:
        own, wanted = (item[dim].values.tolist() for item in (graph, reference))
        if set(own) != set(wanted):
            raise ValueError(
                f"{name} has the {dim} labels {own}, and reference has {wanted}. Make both from the same nodes and "
                "time_shifts, or keep those that they share with .sel()."
            )
    steps = [[item["time_shift"].attrs.get(key) for key in ("step_size", "step_unit")] for item in (graph, reference)]
    if steps[0] != steps[1] and not {None, "step"} & {steps[0][1], steps[1][1]}:
        own, wanted = (f"{size:g} {unit}" for size, unit in steps)
        raise ValueError(f"{name} has steps of {own}, and reference of {wanted}. Resample the data to one step.")
    return graph.sel({dim: reference[dim].values for dim in DIMS})


def _links(graph: xr.Dataset, alpha: float) -> tuple[xr.DataArray, xr.DataArray]:
    """Each link's weight, which is a half for each way of one with no direction, and its sign."""
    passing, directed = found_links(graph, alpha)
    return (passing / 2 + directed / 2).reset_coords(drop=True), graph["sign"].reset_coords(drop=True)


def _count(weights: xr.DataArray) -> xr.DataArray:
    return weights.sum(list(DIMS))


def _matched(links: tuple[xr.DataArray, ...], others: tuple[xr.DataArray, ...], tolerance: int) -> xr.DataArray:
    """How many of `links` are among the `others`."""
    (weights, signs), shifts = links, links[0]["time_shift"]
    other_weights, other_signs = (item.rename(time_shift="other_shift") for item in others)
    other_shifts = other_weights["other_shift"]
    is_near = (abs(shifts - other_shifts) <= tolerance) & ((shifts > 0) == (other_shifts > 0))
    # An arrow matches only one half of a link with no direction, and stands for the whole.
    matches = np.maximum(weights, other_weights * (weights > 0)) * (other_weights > 0)
    return _count((matches * (is_near & (signs == other_signs))).max("other_shift"))


def _scores(graph: Any, name: str, reference: xr.Dataset, alpha: float, tolerance: int) -> xr.Dataset:
    found, true = (
        _links(_aligned(_signed(as_graph(graph, name, may_be_several=True), name), name, reference), alpha),
        _links(reference, alpha),
    )
    n_found, n_true = _count(found[0]), _count(true[0])
    precision = _matched(found, true, tolerance) / n_found.where(n_found > 0)
    recall = _matched(true, found, tolerance) / n_true.where(n_true > 0)
    total = precision + recall
    f1 = (2 * precision * recall / total.where(total > 0)).fillna(0).where(n_found + n_true > 0)
    return xr.Dataset({"precision": precision, "recall": recall, "f1": f1, "n_links": np.ceil(n_found).astype(int)})
