"""The causal graph, on a map, on a circle or as a matrix, and the scores of several."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from xkausal._checks import one_of, optional_import
from xkausal.graph.comparison import as_graph, found_links, node_labels, node_outlines, node_places
from xkausal.plot import style as st
from xkausal.prepare.grid.geography import unwrapped
from xkausal.prepare.grid.outlines import outline_corners

_MANY = 15
_DOT = {"color": "0.95", "edgecolors": "0.2", "zorder": 4}
# A map is at least this share of its width high, and the other way round.
_LEAST_ASPECT = 0.2
_COLOURS = {1: st.VERMILION, -1: st.BLUE, 0: "0.45"}
_MEANINGS = {1: "raises", -1: "lowers", 0: "no clear sign"}
_MOST_LAGS_LISTED = 3
_MOST_ON_A_CIRCLE, _MOST_ON_A_MAP = 20, 40
# Where along its arrow a label may stand, best first, and the share of the picture's width that it needs.
_LABEL_PLACES, _LABEL_ROOM = np.array([0.6, 0.5, 0.4, 0.7, 0.3]), 0.1


class _Edge(NamedTuple):
    """The links of one pair that are directed, or its same-step link that is not. Nodes are places in a list."""

    cause: int
    effect: int
    is_directed: bool
    #: Of the strongest link: its relative Δ, and its sign.
    strength: float
    sign: int
    leads: str


def plot_graph(
    graph: xr.Dataset,
    *,
    ax: Any = None,
    time_shift: int | None = None,
    alpha: float = 0.05,
    layout: str = "auto",
    places: Mapping[Any, tuple[float, float]] | None = None,
    **style: Any,
) -> Any:
    """An arrow where q ≤ `alpha`, and a dashed line for a same-step link with no direction.

    An arrow's width is its relative Δ, its colour its sign, and its label its lead.

    Parameters
    ----------
    layout : {"auto", "map", "circle", "matrix"}
        ``"auto"`` takes a map on cartopy axes, or for up to forty nodes that each have a place of their own. Otherwise
        it takes a circle for up to twenty nodes, and a matrix for more.
    places : dict, optional
        The (latitude, longitude) of nodes, for a map. Regions, stations and modes have theirs already, and modes
        are drawn in outline.
    """
    one_of("layout", layout, ("auto", "map", "circle", "matrix"))
    graph = as_graph(graph, "graph").sortby("time_shift")
    graph = graph if time_shift is None else as_graph(st.at(graph, "time_shift", time_shift), "graph")
    nodes, known = node_labels(graph), {**node_places(graph), **(places or {})}
    layout = _layout(ax, nodes, known, places is not None) if layout == "auto" else layout
    edges = _edges(graph, nodes, alpha)
    if layout == "matrix":
        ax = _draw_matrix(ax, edges, nodes)
    else:
        pairs = [(edge.cause, edge.effect) for edge in edges]
        ax, positions = (
            _on_a_map(ax, nodes, known, node_outlines(graph), pairs) if layout == "map" else _on_a_circle(ax, nodes)
        )
        if edges:
            _draw_arrows(ax, edges, positions, layout == "circle", style)
    title = f"Links with q ≤ {alpha:g}"
    if edges:
        title += f"; numbers: lead in {st.shift_scale(graph['time_shift'])[1]}s" * any(e.is_directed for e in edges)
        title += f"\n{'darkest cell' if layout == 'matrix' else 'widest line'}: "
        title += f"{max(edge.strength for edge in edges):.0%} of the error"
        _legend(ax, edges if "sign" in graph else [], any(not edge.is_directed for edge in edges), layout)
    else:
        text = {"ha": "center", "va": "center", "color": "0.3", "transform": ax.transAxes}
        ax.text(0.5, 0.5 + 0.25 * (len(nodes) == 2 or layout == "map"), _why_empty(graph, alpha), **text)
    ax.set_title(title)
    return ax


def _edges(graph: xr.Dataset, nodes: list[Any], alpha: float) -> list[_Edge]:
    passing, directed = (marks.values for marks in found_links(graph, alpha))
    relative, shifts = (graph["causal_measure"] / graph["marginal_error"]).fillna(0).values, graph["time_shift"].values
    # Graphs stored by release 0.1 have no sign.
    signs = graph["sign"].fillna(0).values.astype(int) if "sign" in graph else np.zeros(relative.shape, dtype=int)
    causes, effects = ([nodes.index(node) for node in graph[role].values.tolist()] for role in ("cause", "effect"))
    size, edges = st.shift_scale(graph["time_shift"])[0], []
    for is_directed, of_kind in ((False, passing & ~directed), (True, directed)):
        for i, j in np.argwhere(of_kind.any(-1)):
            best, own = np.where(of_kind[i, j], relative[i, j], -np.inf).argmax(), shifts[of_kind[i, j]]
            leads = ", ".join(f"{size * lead:g}" for lead in (own if len(own) <= _MOST_LAGS_LISTED else shifts[[best]]))
            edges.append(
                _Edge(causes[i], effects[j], is_directed, max(relative[i, j, best], 0), signs[i, j, best], leads)
            )
    return edges


def _layout(ax: Any, nodes: list[Any], places: Mapping[Any, tuple[float, float]], is_asked: bool) -> str:
    n_places = len({tuple(places[node]) for node in nodes if node in places})
    if is_asked or hasattr(ax, "projection") or n_places == len(nodes) <= _MOST_ON_A_MAP:
        return "map"
    return "circle" if len(nodes) <= _MOST_ON_A_CIRCLE else "matrix"


def _on_a_circle(ax: Any, nodes: list[Any]) -> tuple[Any, np.ndarray]:
    """Dots with their names outside, so that no edge passes behind one. Gives the axes and the (node, 2) positions."""
    ax = st.axes(ax, (6.6, 6.6) if len(nodes) <= _MANY else (8.5, 8.5))
    angles = np.pi / 2 * (1 + (len(nodes) == 2)) - 2 * np.pi * np.arange(len(nodes)) / len(nodes)
    positions = np.column_stack([np.cos(angles), np.sin(angles)])
    ax.scatter(*positions.T, s=110 if len(nodes) <= _MANY else 50, **_DOT)
    for node, (x, y) in zip(nodes, positions, strict=True):
        across = "center" if abs(x) < 0.1 else "left" if x > 0 else "right"
        upward = "center" if abs(y) < 0.6 else "bottom" if y > 0 else "top"
        size = "medium" if len(nodes) <= _MANY else "small"
        ax.text(1.07 * x, 1.07 * y, str(node), ha=across, va=upward, fontsize=size, parse_math=False)
    ax.set(xlim=(-1.4, 1.4), ylim=(-1.25, 1.25), aspect="equal")
    ax.set_axis_off()
    return ax, positions


def _on_a_map(
    ax: Any,
    nodes: list[Any],
    places: Mapping[Any, tuple[float, float]],
    outlines: Mapping[Any, str],
    edges: list[tuple[int, int]],
) -> tuple[Any, np.ndarray]:
    """The same, with each node at its (latitude, longitude). Cartopy axes keep an extent that has been set."""
    if missing := [node for node in nodes if node not in places]:
        raise ValueError(
            f"The nodes {missing} have no place on a map. Pass places={{{missing[0]!r}: (latitude, longitude), ...}}, "
            "or layout='circle' on plain axes."
        )
    lat, lon = np.array([places[node] for node in nodes], dtype=float).T
    shapes = {nodes.index(node): outline_corners(text) for node, text in outlines.items()}
    lon = unwrapped(lon)
    for place, (x, _) in shapes.items():
        x += 360 * np.round((lon[place] - x.mean()) / 360)
    corners, where = np.hstack([np.zeros((2, 0)), *shapes.values()]).T, {}
    if is_projected := hasattr(ax, "projection"):
        degrees = optional_import("cartopy.crs", "plot").PlateCarree()
        positions, corners = (ax.projection.transform_points(degrees, *x)[:, :2] for x in ((lon, lat), corners.T))
        where = {"transform": degrees}
        if hidden := [node for node, position in zip(nodes, positions, strict=True) if not np.isfinite(position).all()]:
            raise ValueError(f"The nodes {hidden} lie outside this projection. Choose one that shows them all.")
    else:
        positions = np.column_stack([lon, lat])
    span = np.ptp(positions, axis=0).max() or (np.ptp(ax.projection.x_limits) / 12 if is_projected else 30)
    # Nodes that share a place, such as two variables of one region, stand one above the other.
    positions[:, 1] += 0.12 * span * np.tril((positions[:, None] == positions).all(-1), -1).sum(1)
    shown = np.vstack([positions, corners[np.isfinite(corners).all(1)]])
    reach = np.maximum(np.ptp(shown, axis=0), _LEAST_ASPECT * span) / 2 + (0.04 if shapes else 0.09) * span
    centre = (shown.min(0) + shown.max(0)) / 2
    ax = st.axes(ax, (10, float(np.clip(9 * reach[1] / reach[0], 3, 7.5)) + 1.3))
    fits_nodes = ax.get_autoscale_on() and not ax.has_data()
    for shape in shapes.values():
        ax.fill(*shape, facecolor=(0.5, 0.5, 0.5, 0.15), edgecolor="0.55", linewidth=0.8, zorder=1, **where)
    ax.scatter(*positions.T, s=80 if len(nodes) <= _MANY else 40, **_DOT)
    halo = [optional_import("matplotlib.patheffects", "plot").withStroke(linewidth=2.5, foreground="white")]
    look = {
        "ha": "center",
        "fontsize": "medium" if len(nodes) <= _MANY else "x-small",
        "path_effects": halo,
        "zorder": 5,
    }
    for place, (node, position) in enumerate(zip(nodes, positions, strict=True)):
        # A name goes to the side that the node's edges do not come from.
        steps = positions[[sum(edge) - place for edge in edges if place in edge]] - position
        is_below = (steps[:, 1] / np.linalg.norm(steps, axis=1)).sum() > 0.3
        moved = st.raised(ax, ax.transData, -7 if is_below else 6)
        ax.text(*position, str(node), transform=moved, va="top" if is_below else "bottom", parse_math=False, **look)
    if fits_nodes:
        low, high = centre - reach, centre + reach
        if is_projected:
            lowest, highest = np.transpose([ax.projection.x_limits, ax.projection.y_limits])
            low, high = np.maximum(low, lowest), np.minimum(high, highest)
        ax.set(xlim=(low[0], high[0]), ylim=(low[1], high[1]))
    if not is_projected:
        ax.set_aspect("equal")
        st.degree_axes(ax)
    return ax, positions


def _draw_arrows(ax: Any, edges: list[_Edge], positions: np.ndarray, is_circle: bool, style: dict[str, Any]) -> None:
    """A directed edge bends to one side, so that a pair's two directions stay apart. On a circle, all bend inwards."""
    strongest, drawn = max(max(edge.strength for edge in edges), 1e-12), set()
    taken, room = positions, _LABEL_ROOM * np.ptp(positions, axis=0).max()
    for edge in edges:
        if not edge.is_directed and (edge.effect, edge.cause) in drawn:
            continue
        drawn.add((edge.cause, edge.effect))
        start, end = positions[[edge.cause, edge.effect]]
        middle, normal = (start + end) / 2, np.array([end[1] - start[1], start[0] - end[0]])
        bend, length = 0.2 * edge.is_directed, float(np.linalg.norm(normal))
        if is_circle:
            bend = min(length, 1) * (-0.3 * middle @ normal / length + 0.13 * edge.is_directed) / length
        look = {
            "arrowstyle": "-|>" if edge.is_directed else "-",
            "linestyle": "-" if edge.is_directed else "--",
            "color": _COLOURS[edge.sign],
            "linewidth": 0.8 + 3 * edge.strength / strongest,
            **style,
        }
        arrow = {"connectionstyle": f"arc3,rad={bend:.4f}", "mutation_scale": 15, "shrinkA": 7, "shrinkB": 7, **look}
        ax.annotate("", end, start, arrowprops=arrow, zorder=2)
        if edge.is_directed:
            along = _LABEL_PLACES[:, None]
            curve = (1 - along) ** 2 * start + 2 * along * (1 - along) * (middle + bend * normal) + along**2 * end
            # The first place that is clear of the nodes and the other labels, or else the clearest.
            place = curve[np.linalg.norm(curve[:, None] - taken, axis=-1).min(1).clip(max=room).argmax()]
            taken = np.vstack([taken, place])
            tag = {"boxstyle": "round,pad=0.12", "facecolor": "white", "edgecolor": "none", "alpha": 0.9}
            text = {"ha": "center", "va": "center", "fontsize": "small", "color": look["color"], "bbox": tag}
            ax.text(*place, edge.leads, zorder=3, **text)


def _draw_matrix(ax: Any, edges: list[_Edge], nodes: list[Any]) -> Any:
    """A row for each cause, and a column for each effect."""
    side = float(np.clip(2.5 + 0.24 * len(nodes), 5, 14))
    ax, to_rgba = st.axes(ax, (side, side + 0.6)), optional_import("matplotlib.colors", "plot").to_rgba
    points = 0.75 * 72 * min(ax.figure.bbox.size * ax.get_position().size) / ax.figure.dpi / len(nodes)
    cells, texts = np.zeros((len(nodes), len(nodes), 4)), dict[tuple[int, int], list[str]]()
    cells[np.diag_indices(len(nodes))] = to_rgba("0.9")
    strongest = max([1e-12, *(edge.strength for edge in edges)])
    for edge in edges:
        cells[edge.cause, edge.effect] = to_rgba(_COLOURS[edge.sign], 0.3 + 0.6 * (edge.strength / strongest) ** 0.5)
        texts.setdefault((edge.effect, edge.cause), []).append(
            edge.leads.replace(" ", "") + "?" * (not edge.is_directed)
        )
    ax.imshow(cells)
    ax.xaxis.set(ticks_position="top", label_position="top")
    for place, parts in texts.items():
        size = min(points / max(1, 0.45 * max(map(len, parts)), 0.8 * len(parts)), 10)
        ax.text(*place, "\n".join(parts), ha="center", va="center", fontsize=size, linespacing=0.85)
    for axis, turn in ((ax.xaxis, 90), (ax.yaxis, 0)):
        axis.set_ticks(range(len(nodes)), map(str, nodes), fontsize=min(points, 10), rotation=turn, parse_math=False)
        axis.set_ticks(np.arange(len(nodes)) - 0.5, minor=True)
    ax.grid(which="minor", color="0.88", linewidth=0.5)
    ax.tick_params(which="minor", length=0)
    ax.set(xlabel="Effect", ylabel="Cause")
    return ax


def _legend(ax: Any, signed: list[_Edge], has_undirected: bool, layout: str) -> None:
    entries: dict[str, dict[str, Any]] = {_MEANINGS[edge.sign]: {"color": _COLOURS[edge.sign]} for edge in signed}
    if has_undirected:
        is_matrix = layout == "matrix"
        entries["0?: " * is_matrix + "same step, no direction"] = {
            "color": "0.2",
            "linestyle": "" if is_matrix else "--",
        }
    line = optional_import("matplotlib.lines", "plot").Line2D
    handles = [line([], [], label=label, **look) for label, look in sorted(entries.items())]
    points = {"circle": -8, "matrix": 0, "map": 16 if hasattr(ax, "projection") else 32}[layout]
    if handles:
        ax.legend(handles=handles, ncols=4, **st.below(ax, points))


def _why_empty(graph: xr.Dataset, alpha: float) -> str:
    floor = 1 / (1 + int(graph.attrs.get("n_permutations", 10**9)))
    if floor > alpha:
        count = graph.attrs["n_permutations"]
        return f"No link can reach q ≤ {alpha:g}\nwith {count} permutations.\nRaise n_permutations."
    return f"No link reaches q ≤ {alpha:g}.\nThe smallest q is {float(graph['q_value'].min()):.2g}."


def plot_comparison(scores: xr.Dataset, *, ax: Any = None, **style: Any) -> Any:
    """The result of `compare_graphs`: a bar for each graph's F1, best first, with its precision and recall."""
    scores = scores if scores["f1"].ndim else scores.expand_dims(graph=[""])
    if scores["f1"].ndim > 1:
        raise ValueError(
            f"The plot takes scores along one dimension, not {list(scores['f1'].dims)}. Select among them."
        )
    (dim,) = scores["f1"].dims
    scores = scores.assign_coords({dim: scores[dim]}).sortby(scores["f1"].fillna(-1))
    rows = np.arange(scores.sizes[dim])
    ax = st.axes(ax, (6.4, 1.8 + 0.17 * len(rows)))
    ax.barh(rows, scores["f1"].values, **{"color": st.SKY, "label": "F1", **style})
    for name, marker, colour in (("precision", "o", st.VERMILION), ("recall", "|", "black")):
        ax.plot(scores[name].values, rows, marker, color=colour, markersize=5, label=name, clip_on=False)
    ax.set_yticks(rows, map(str, scores[dim].values), fontsize="small", parse_math=False)
    ax.set(xlim=(0, 1.02), ylim=(-0.7, len(rows) - 0.3))
    ax.set_title(f"Signed links, against the reference's {scores.attrs.get('n_reference_links', '')}".strip())
    ax.legend(ncols=3, **st.below(ax, 18))
    return ax
