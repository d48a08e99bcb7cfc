"""Figures for results. They need matplotlib: install the extra ``xkausal[plot]``."""

from collections.abc import Callable
from typing import Any

import xarray as xr

from xkausal.plot.forecasts import plot_plume, plot_skill, plot_skill_difference
from xkausal.plot.graphs import plot_comparison, plot_graph
from xkausal.plot.maps import plot_map
from xkausal.plot.models import plot_amplitudes, plot_mode, plot_operator, plot_precursor, plot_spectrum
from xkausal.plot.patterns import plot_patterns, plot_precursor_regions, plot_regional_modes
from xkausal.plot.series import (
    plot_directions,
    plot_forecast,
    plot_loss,
    plot_measure,
    plot_response,
    plot_robustness,
    plot_timeline,
)
from xkausal.plot.style import part

__all__ = [
    "plot",
    "plot_amplitudes",
    "plot_comparison",
    "plot_directions",
    "plot_forecast",
    "plot_graph",
    "plot_loss",
    "plot_map",
    "plot_measure",
    "plot_mode",
    "plot_operator",
    "plot_patterns",
    "plot_plume",
    "plot_precursor",
    "plot_precursor_regions",
    "plot_regional_modes",
    "plot_response",
    "plot_robustness",
    "plot_skill",
    "plot_skill_difference",
    "plot_spectrum",
    "plot_timeline",
]
_WITHOUT_SHIFTS: dict[object, Callable[..., Any]] = {
    "spectrum": plot_spectrum,
    "modes": plot_mode,
    "transform": plot_amplitudes,
    "optimal_precursor": plot_precursor,
    "forecast": plot_plume,
    "hindcast": plot_skill,
    "compare_hindcasts": plot_skill_difference,
    "operator": plot_operator,
    "regions": plot_precursor_regions,
    "find_precursors": plot_precursor_regions,
    "regional_modes": plot_regional_modes,
}


def plot(
    result: xr.Dataset | xr.DataArray,
    *,
    ax: Any = None,
    reverse: xr.Dataset | xr.DataArray | None = None,
    events: xr.DataArray | None = None,
    time_shift: int | None = None,
    alpha: float = 0.05,
    **style: Any,
) -> Any:
    """Draw whichever figure suits a result, and return the axes.

    Parameters
    ----------
    ax : matplotlib axes, optional
        Where to draw. Maps and graphs also take cartopy axes.
    reverse : result, optional
        For Δ by shift: the opposite direction, to draw beside it.
    events : DataArray, optional
        For a timeline: labels from `enso_events`, to shade.
    time_shift : int, optional
        Which shift to draw. The default is the first for a timeline, a forecast or a map, and otherwise all.
    alpha : float
        The level at which to mark significance.
    **style
        For matplotlib: ``color`` for lines, say, or ``cmap`` and ``vmax`` for maps. Graphs and a Koopman model's
        results also take the options of their own functions below, such as ``layout`` and ``mode``.
    """
    if result.attrs.get("analysis") == "loss" and reverse is None and events is None:
        return plot_loss(result, ax=ax, time_shift=time_shift, **style)
    if result.attrs.get("analysis") == "compare_graphs" and isinstance(result, xr.Dataset):
        return plot_comparison(result, ax=ax, **style)
    analysis = result.attrs.get("analysis")
    kind = str(analysis) if analysis in (*_WITHOUT_SHIFTS, "causal_patterns") else _kind(result)
    for name, value, only in (("reverse", reverse, "measure"), ("events", events, "timeline")):
        if value is not None and kind != only:
            raise ValueError(f"{name}= is for a {only}, and this result is a {kind}. Leave it out.")
    if kind == "causal_patterns":
        return plot_patterns(result, ax=ax, time_shift=time_shift, alpha=alpha, **style)
    if analysis in _WITHOUT_SHIFTS:
        if time_shift is not None:
            raise ValueError(f"The result of {kind} has no time_shift to choose. Leave it out.")
        return _WITHOUT_SHIFTS[kind](result, ax=ax, **style)
    if kind == "measure":
        if reverse is not None:
            return plot_directions(result, reverse, ax=ax, alpha=alpha, **style)
        return plot_measure(result, ax=ax, alpha=alpha, **style)
    if kind == "timeline":
        return plot_timeline(part(result, "causal_measure"), ax=ax, events=events, time_shift=time_shift, **style)
    dataset = result.to_dataset().assign_attrs(result.attrs) if isinstance(result, xr.DataArray) else result
    if kind == "response":
        return plot_response(dataset, ax=ax, time_shift=time_shift, **style)
    if kind == "set of checks":
        return plot_robustness(dataset, ax=ax, alpha=alpha, **style)
    if kind == "forecast":
        return plot_forecast(dataset, ax=ax, time_shift=time_shift, **style)
    return (plot_graph if kind == "graph" else plot_map)(dataset, ax=ax, time_shift=time_shift, alpha=alpha, **style)


def _kind(result: xr.Dataset | xr.DataArray) -> str:
    names = set(result.data_vars) if isinstance(result, xr.Dataset) else {result.name}
    if {"observed", "marginal", "joint"} <= names:
        return "forecast"
    main = next((name for name in ("causal_measure", "response") if name in names), None)
    if main is None and result.attrs.get("analysis") not in ("causal_measure", "causal_timeline"):
        raise ValueError(
            "kausal.plot() draws the result of causal_measure, permutation_test, causal_response, robustness, "
            "causal_timeline, conditional_forecast, causal_map, causal_patterns, find_precursors, regional_modes, "
            "causal_graph, compare_graphs, hindcast or a Koopman model. For anything else, use xarray's .plot()."
        )
    values = result[main] if isinstance(result, xr.Dataset) and main else result
    others = set(values.dims) - {
        "time_shift",
        "ensemble",
        "permutation",
        "amplitude",
        result.attrs.get("component_dim"),
    }
    if "pattern" in others:
        raise ValueError("The plot of patterns needs the whole result. Pass that, or draw one part with .plot().")
    if {"cause", "effect"} <= others:
        return "graph"
    if "check" in others and "p_value" in names:
        return "set of checks"
    if not others:
        return "response" if main == "response" else "measure"
    return "timeline" if result.attrs.get("analysis") == "causal_timeline" else "map"
