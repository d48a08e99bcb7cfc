"""Where a graph's nodes are drawn: on a circle, or on a map."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from xkausal._checks import optional_import
from xkausal.plot import style as st
from xkausal.prepare.grid.regions import unwrapped

_MANY = 15
_DOT = {"color": "0.95", "edgecolors": "0.2", "zorder": 4}
# A map is at least this share of its width high, and the other way round.
_LEAST_ASPECT = 0.2


def on_a_circle(ax: Any, nodes: list[Any]) -> tuple[Any, np.ndarray]:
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


def on_a_map(
    ax: Any, nodes: list[Any], places: Mapping[Any, tuple[float, float]], edges: list[tuple[int, int]]
) -> tuple[Any, np.ndarray]:
    """The same, with each node at its (latitude, longitude). Cartopy axes keep an extent that has been set."""
    if missing := [node for node in nodes if node not in places]:
        raise ValueError(
            f"The nodes {missing} have no place on a map. Pass places={{{missing[0]!r}: (latitude, longitude), ...}}, "
            "or layout='circle' on plain axes."
        )
    lat, lon = np.array([places[node] for node in nodes], dtype=float).T
    if is_projected := hasattr(ax, "projection"):
        positions = ax.projection.transform_points(optional_import("cartopy.crs", "plot").PlateCarree(), lon, lat)[
            :, :2
        ]
        if hidden := [node for node, position in zip(nodes, positions, strict=True) if not np.isfinite(position).all()]:
            raise ValueError(f"The nodes {hidden} lie outside this projection. Choose one that shows them all.")
    else:
        positions = np.column_stack([unwrapped(lon), lat])
    span = np.ptp(positions, axis=0).max() or (np.ptp(ax.projection.x_limits) / 12 if is_projected else 30)
    # Nodes that share a place, such as two variables of one region, stand one above the other.
    positions[:, 1] += 0.12 * span * np.tril((positions[:, None] == positions).all(-1), -1).sum(1)
    reach = np.maximum(np.ptp(positions, axis=0), _LEAST_ASPECT * span) / 2 + 0.09 * span
    centre = (positions.min(0) + positions.max(0)) / 2
    ax = st.axes(ax, (10, float(np.clip(9 * reach[1] / reach[0], 3, 7.5)) + 1.3))
    fits_nodes = ax.get_autoscale_on() and not ax.has_data()
    ax.scatter(*positions.T, s=80 if len(nodes) <= _MANY else 40, **_DOT)
    halo = [optional_import("matplotlib.patheffects", "plot").withStroke(linewidth=2.5, foreground="white")]
    look = {
        "ha": "center",
        "fontsize": "medium" if len(nodes) <= _MANY else "x-small",
        "path_effects": halo,
        "zorder": 5,
    }
    offset = optional_import("matplotlib.transforms", "plot").offset_copy
    for place, (node, position) in enumerate(zip(nodes, positions, strict=True)):
        # A name goes to the side that the node's edges do not come from.
        steps = positions[[sum(edge) - place for edge in edges if place in edge]] - position
        is_below = (steps[:, 1] / np.linalg.norm(steps, axis=1)).sum() > 0.3
        moved = offset(ax.transData, ax.figure, y=-7 if is_below else 6, units="points")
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
