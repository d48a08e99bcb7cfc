"""A graph's nodes, with their labels and places, and what the user knows of their links beforehand."""

import re
from collections.abc import Hashable, Iterable, Mapping, Sequence
from graphlib import CycleError
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from xkausal._checks import whole_number
from xkausal._runtime.memory import require_memory
from xkausal.analysis.roles import entries, named_variables, read_entry
from xkausal.graph.orientation import with_causes_first
from xkausal.observables.resolve import pretrained
from xkausal.options import Data, Options
from xkausal.prepare.grid.geography import with_context
from xkausal.prepare.grid.outlines import CENTRE, OUTLINE
from xkausal.prepare.grid.regions import Region, bounding_box
from xkausal.prepare.metadata import as_text
from xkausal.prepare.selection import Lagged, Selection
from xkausal.prepare.time.coordinate import with_time_variables
from xkausal.prepare.variables import label

# Up to this many bytes, a lazy variable is read once, and not once for each of its nodes.
_READ_AT_ONCE = 2**28
# A test's results, and their copies while p and q are found.
_BYTES_PER_PAIR = 600
_BOX = re.compile(r"([\d.]+°[NS])–([\d.]+°[NS]), ([\d.]+)–([\d.]+)°E")
LinkList = Iterable[tuple[Any, Any] | tuple[Any, Any, int]]


def graph_nodes(data: Data, variables: Any, node_dim: Hashable | None, options: Options) -> dict[Any, Any]:
    """The nodes by their labels, which are text unless all come from one variable and its coordinate holds integers."""
    if variables is None and isinstance(data, xr.DataArray):
        if node_dim is None:
            raise ValueError(
                f"A graph of one DataArray needs node_dim=, to say which of {list(data.dims)} holds the nodes."
            )
        variables = {data.name or node_dim: data}
    nodes = named_variables(data, variables, options)
    if node_dim is None:
        return nodes
    for option in ("member_dim", "time_dim"):
        if node_dim == getattr(options, option):
            raise ValueError(f"node_dim and {option} are both {node_dim!r}. Name the dimension of stations or modes.")
    dataset = data if isinstance(data, xr.Dataset) else None
    split = {name: _along(node, node_dim, dataset, options) for name, node in nodes.items()}
    n_split = sum(parts is not None for parts in split.values())
    if not n_split:
        raise ValueError(
            f"None of the variables {list(nodes)} has the dimension node_dim={node_dim!r}. Check its name."
        )
    labelled: list[tuple[Any, Any]] = []
    for name, parts in split.items():
        if parts is None:
            labelled.append((name, nodes[name]))
        else:
            labelled += [(f"{name} {key}" if n_split > 1 else key, part) for key, part in parts]
    keeps_type = all(isinstance(key, int) for key, _ in labelled)
    keys = [key if keeps_type else str(key) for key, _ in labelled]
    if len(set(keys)) < len(keys):
        repeated = sorted({key for key in keys if keys.count(key) > 1})
        raise ValueError(f"Several nodes are called {repeated}. Give {node_dim!r} a coordinate with distinct labels.")
    return dict(zip(keys, (node for _, node in labelled), strict=True))


def _along(node: Any, dim: Hashable, dataset: xr.Dataset | None, options: Options) -> list[tuple[Any, Any]] | None:
    """One (label, node) for each entry of the dimension, or None if the node lacks it."""
    parts = [_split(entry, dim, dataset, options) for entry in entries(node, dataset)]
    labels = next((list(part) for part in parts if part is not None), None)
    if labels is None:
        return None
    if any(part is None or list(part) != labels for part in parts):
        raise ValueError(f"The variables of one node must all have the same entries along node_dim={dim!r}.")
    return [(key, [part[place, key] for part in parts if part]) for place, key in labels]


def _split(entry: Any, dim: Hashable, dataset: xr.Dataset | None, options: Options) -> dict[tuple, Any] | None:
    variable, region, lag = read_entry(entry, dataset, "variables")
    if dim not in variable.dims:
        return None
    require_memory(
        _BYTES_PER_PAIR * variable.sizes[dim] ** 2 * len(options.shifts),
        f"A graph of {variable.sizes[dim]:,} nodes",
        "Use fewer nodes, such as regions or regional_modes, or causal_map for a test of each cell.",
    )
    if region is not None and variable.ndim <= 2 + (options.member_dim in variable.dims):
        raise ValueError(
            f"node_dim={dim!r} leaves no cells of {label(variable)} to take a region of. Select the entries first."
        )
    variable = with_context(with_time_variables(variable, dataset, options.time_dim), dataset)
    variable = variable.compute() if variable.nbytes <= _READ_AT_ONCE else variable
    if variable[dim].dtype.kind == "S":
        variable = variable.assign_coords({dim: as_text(variable[dim].values)})
    parts = {}
    for place, key in enumerate(variable.get_index(dim)):
        # An error then names the station. A learned dictionary knows the variable by its own name.
        name = variable.name if pretrained(options.observable) else f"{variable.name or dim} {key}"
        series = variable.isel({dim: place}).rename(name)
        part = series if region is None else (series, region)
        parts[place, key] = Lagged(part, lag) if lag else part
    return parts


def place_coordinates(groups: Sequence[Sequence[Selection]]) -> Mapping[str, xr.Variable]:
    """The latitude and longitude of each node's centre, or NaN, and any outlines. None if no node has a place."""
    places = np.array([_centre(group[0]) for group in groups])
    if np.isnan(places).all():
        return {}
    texts = [
        str(own.values) if (own := group[0].variable.coords.get(OUTLINE)) is not None and not own.ndim else ""
        for group in groups
    ]
    outlines = {f"{role}_{OUTLINE}": xr.Variable(role, np.array(texts)) for role in ("cause", "effect") if any(texts)}
    return outlines | {
        f"{role}_{name}": xr.Variable(role, values, {"long_name": f"{word} of the {role}", "units": units})
        for role in ("cause", "effect")
        for name, word, units, values in zip(
            ("lat", "lon"), ("latitude", "longitude"), ("degrees_north", "degrees_east"), places.T, strict=True
        )
    }


def _centre(selection: Selection) -> tuple[float, float]:
    """An index keeps the region that it is the mean of."""
    box, coords = None, selection.variable.coords
    if all(name in coords and not coords[name].ndim for name in CENTRE):
        return float(coords[CENTRE[0]]), float(coords[CENTRE[1]])
    if (geography := selection.geography) is not None:
        lat, lon = (selection.on_grid(axis).ravel()[selection.cells] for axis in (geography.lat, geography.lon))
        box = bounding_box(lat, lon) if np.isfinite(lat + lon).any() else None
    elif match := _BOX.search(str(selection.variable.attrs.get("region"))):
        box = Region(*match.groups())
    return (np.nan, np.nan) if box is None else ((box.south + box.north) / 2, (box.west + box.east) / 2 % 360)


class Knowledge(NamedTuple):
    """Each is (cause, effect, shift)."""

    forbidden: np.ndarray
    required: np.ndarray
    #: The links whose Δ is wanted, and those of them that are in doubt. A same-step link counts both ways.
    is_measured: np.ndarray
    is_tested: np.ndarray


def read_knowledge(
    forbid: LinkList | None, require: LinkList | None, names: list[str], shifts: Sequence[int], usual: Sequence[int]
) -> Knowledge:
    """A required link without a shift stands for the `usual` ones."""
    forbidden = _marked("forbid", forbid, names, shifts, shifts)
    required = _marked("require", require, names, shifts, usual)
    for cause, effect, column in np.argwhere(forbidden & required):
        raise ValueError(
            f"The link {names[cause]!r} → {names[effect]!r} at time shift {shifts[column]} is in both forbid and "
            "require. Take it out of one. A link without a shift stands for every shift."
        )
    is_measured, is_known = ~forbidden & ~np.eye(len(names), dtype=bool)[..., None], required.copy()
    if 0 in shifts:
        column = shifts.index(0)
        try:
            with_causes_first(range(len(names)), required[..., column])
        except CycleError as error:
            raise ValueError(
                f"require has a loop within one step: {' → '.join(repr(names[i]) for i in error.args[1])}. Give one of "
                "these links a shift of 1 or more. A link without a shift stands for every shift, 0 too."
            ) from None
        for marks in (is_measured, is_known):
            marks[..., column] |= marks[..., column].T.copy()
    return Knowledge(forbidden, required, is_measured, is_measured & ~is_known)


def _marked(
    option: str, links: LinkList | None, names: list[str], shifts: Sequence[int], usual: Sequence[int]
) -> np.ndarray:
    marks, places = np.zeros((len(names), len(names), len(shifts)), dtype=bool), {n: i for i, n in enumerate(names)}
    is_list = isinstance(links, Iterable) and not isinstance(links, str | dict)
    for link in () if links is None else links if is_list else [None]:
        if not isinstance(link, tuple | list | np.ndarray) or len(link) not in (2, 3):
            raise ValueError(
                f"{option} must be a list of (cause, effect) or (cause, effect, shift), such as "
                f"[({names[0]!r}, {names[1]!r})], not {links!r}."
            )
        cause, effect, *own = link
        for node in (cause, effect):
            if str(node) not in places:
                raise ValueError(f"{option} names {node!r}, which is no node. Choose from {names}.")
        if str(cause) == str(effect):
            raise ValueError(
                f"{option} links {cause!r} to itself. A node's own past is always held fixed: leave it out."
            )
        wanted = [whole_number(f"The shift of {link!r} in {option}", shift, 0) for shift in own] or usual
        # A forbidden link that is not tested needs nothing more, but a required one would be missing from the result.
        if option == "require" and wanted[0] not in shifts:
            raise ValueError(f"require has {link!r}, and time_shifts lacks {wanted[0]}. Add it, or leave the link out.")
        marks[places[str(cause)], places[str(effect)]] |= np.isin(shifts, wanted)
    return marks
