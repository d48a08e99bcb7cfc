"""How well causal graphs agree with a reference, as Nowack et al. (2020) score climate models."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import xarray as xr

from xkausal._checks import whole_number
from xkausal._version import __version__
from xkausal.analysis.graph.links import DIMS, as_graph, found_links

_MEANINGS = {
    "precision": "share of the graph's links that the reference has",
    "recall": "share of the reference's links that the graph has",
    "f1": "harmonic mean of precision and recall",
    "n_links": "number of links",
}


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
