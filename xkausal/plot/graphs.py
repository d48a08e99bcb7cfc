"""The causal graph."""

from typing import Any

import numpy as np
import xarray as xr

from xkausal._checks import optional_import
from xkausal.plot import style as st

_COLOURS = {1: st.VERMILION, -1: st.BLUE, 0: "0.45"}
_MEANINGS = {1: "raises", -1: "lowers", 0: "no clear sign"}
_MOST_LAGS_LISTED = 3


def _draw_nodes(ax: Any, names: list[str]) -> dict[str, np.ndarray]:
    """Dots on a circle with their names outside it, so that no edge inside can pass behind one."""
    angles = np.pi / 2 * (1 + (len(names) == 2)) - 2 * np.pi * np.arange(len(names)) / len(names)
    places = np.column_stack([np.cos(angles), np.sin(angles)])
    ax.scatter(*places.T, s=110 if len(names) <= 15 else 50, color="0.95", edgecolors="0.2", zorder=4)
    for name, (x, y) in zip(names, places, strict=True):
        across = "center" if abs(x) < 0.1 else "left" if x > 0 else "right"
        upward = "center" if abs(y) < 0.6 else "bottom" if y > 0 else "top"
        size = "medium" if len(names) <= 15 else "small"
        ax.text(1.07 * x, 1.07 * y, name, ha=across, va=upward, fontsize=size, parse_math=False)
    return dict(zip(names, places, strict=True))


def _draw_edge(ax: Any, start: np.ndarray, end: np.ndarray, side: int, label: str, **look: Any) -> None:
    """Bent towards the centre, and to one `side`, so that the two directions of a pair stay apart."""
    middle, normal = (start + end) / 2, np.array([end[1] - start[1], start[0] - end[0]])
    length = float(np.linalg.norm(normal))
    bend = (-0.3 * min(length, 1) * middle @ normal / length + 0.13 * side * min(length, 1)) / length
    arrow = {"connectionstyle": f"arc3,rad={bend:.4f}", "mutation_scale": 15, "shrinkA": 7, "shrinkB": 7, **look}
    ax.annotate("", end, start, arrowprops=arrow, zorder=2)
    if label:
        # Off the middle, where the edges that cross the centre would all put theirs.
        place = 0.16 * start + 0.48 * (middle + bend * normal) + 0.36 * end
        tag = {"boxstyle": "round,pad=0.12", "facecolor": "white", "edgecolor": "none", "alpha": 0.9}
        ax.text(*place, label, ha="center", va="center", fontsize="small", color=look["color"], bbox=tag, zorder=3)


def _why_empty(graph: xr.Dataset, alpha: float) -> str:
    floor = 1 / (1 + int(graph.attrs.get("n_permutations", 10**9)))
    if floor > alpha:
        count = graph.attrs["n_permutations"]
        return f"No link can reach q ≤ {alpha:g}\nwith {count} permutations.\nRaise n_permutations."
    return f"No link reaches q ≤ {alpha:g}.\nThe smallest q is {float(graph['q_value'].min()):.2g}."


def plot_graph(
    graph: xr.Dataset, *, ax: Any = None, time_shift: int | None = None, alpha: float = 0.05, **style: Any
) -> Any:
    """Nodes on a circle, and an arrow where q ≤ `alpha`.

    An arrow's width is its relative Δ, its colour its sign, and its label its lead. A same-step link is a dashed line.
    """
    if "q_value" not in graph:
        raise ValueError("The graph's plot needs q_value. Call it on the whole result of causal_graph.")
    graph = graph if time_shift is None else st.at_shift(graph, time_shift)
    graph = graph if "time_shift" in graph.dims else graph.expand_dims("time_shift")
    graph = graph.sortby("time_shift").transpose("cause", "effect", "time_shift")
    causes, effects = (graph[role].values.tolist() for role in ("cause", "effect"))
    ax = st.axes(ax, (6.6, 6.6) if len(causes) <= 15 else (8.5, 8.5))
    places = _draw_nodes(ax, list(dict.fromkeys([*causes, *effects])))

    relative = (graph["causal_measure"] / graph["marginal_error"]).where(graph["q_value"] <= alpha)
    strength, shifts = relative.fillna(-np.inf).values, graph["time_shift"].values
    # Graphs stored by release 0.1 have no sign.
    signs = graph["sign"].fillna(0).values.astype(int) if "sign" in graph else np.zeros(strength.shape, dtype=int)
    (size, unit), entries, drawn = st.shift_scale(graph["time_shift"]), {}, set()
    for is_lagged in (False, True):
        of_kind = np.where((shifts > 0) == is_lagged, strength, -np.inf)
        for i, j in np.argwhere(of_kind.max(-1) > -np.inf):
            if not is_lagged and (effects[j], causes[i]) in drawn:
                continue
            drawn.add((causes[i], effects[j]))
            best, passing = of_kind[i, j].argmax(), shifts[of_kind[i, j] > -np.inf]
            leads = passing if len(passing) <= _MOST_LAGS_LISTED else shifts[[best]]
            look = {
                "arrowstyle": "-|>" if is_lagged else "-",
                "linestyle": "-" if is_lagged else "--",
                "color": _COLOURS[signs[i, j, best]],
                "linewidth": 0.8 + 3 * max(of_kind[i, j, best], 0) / max(strength.max(), 1e-12),
            }
            label = ", ".join(f"{size * lead:g}" for lead in leads) if is_lagged else ""
            _draw_edge(ax, places[causes[i]], places[effects[j]], int(is_lagged), label, **(look | style))
            if "sign" in graph:
                entries[_MEANINGS[signs[i, j, best]]] = {"color": look["color"]}
            if not is_lagged:
                entries["same step, no direction"] = {"color": "0.2", "linestyle": "--"}
    title = f"Links with q ≤ {alpha:g}"
    if drawn:
        title += f"; numbers: lead in {unit}s" if (strength[..., shifts > 0] > -np.inf).any() else ""
        title += f"\nwidest line: {strength.max():.0%} of the error"
    else:
        ax.text(0, 0.25 * (len(places) == 2), _why_empty(graph, alpha), ha="center", va="center", color="0.3")
    if entries:
        line = optional_import("matplotlib.lines", "plot").Line2D
        handles = [line([], [], label=label, **look) for label, look in sorted(entries.items())]
        ax.legend(
            handles=handles, loc="upper center", bbox_to_anchor=(0.5, 0.02), ncols=4, frameon=False, fontsize="small"
        )
    ax.set(xlim=(-1.4, 1.4), ylim=(-1.25, 1.25), aspect="equal", title=title)
    ax.set_axis_off()
    return ax
