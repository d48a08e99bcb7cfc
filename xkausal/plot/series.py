"""Δ by shift, Δ by date, and forecasts."""

from typing import Any

import numpy as np
import xarray as xr

from xkausal.plot import style as st
from xkausal.prepare.grid.axes import find_geography, require_time_dim
from xkausal.prepare.grid.weights import cell_weights


def _line_with_spread(ax: Any, x: np.ndarray, values: xr.DataArray, **style: Any) -> Any:
    if "ensemble" not in values.dims:
        return ax.plot(x, values.values, **style)[0]
    (line,) = ax.plot(x, values.mean("ensemble").values, **style)
    low, high = values.min("ensemble").values, values.max("ensemble").values
    ax.fill_between(x, low, high, color=line.get_color(), alpha=0.25, linewidth=0, label="ensemble range")
    return line


def _is_published(result: xr.Dataset | xr.DataArray) -> bool:
    """The paper's Δ is fitted and scored on the same samples: its chance level is far from zero, and its error near."""
    return result.attrs.get("protocol") == "paper"


def _draw_measure(ax: Any, result: xr.Dataset | xr.DataArray, alpha: float, relative: bool, **style: Any) -> None:
    result = result if "time_shift" in result.dims else result.expand_dims("time_shift")
    result = result.sortby("time_shift").compute()
    measure = result["causal_measure"] if isinstance(result, xr.Dataset) else result
    scale = result["marginal_error"] if relative and not st.is_relative(measure) else 1
    x, size = st.shift_axis(ax, result)
    line = _line_with_spread(
        ax, x, measure / scale, **{"marker": "o" if len(x) <= 40 else None, "markersize": 4, **style}
    )
    colour, edges = line.get_color(), x if len(x) > 1 else x + np.array([-0.25, 0.25]) * size
    band = {"color": colour, "alpha": 0.2, "linewidth": 0}
    names, is_published = {*result.coords, *getattr(result, "data_vars", ())}, _is_published(result)
    if is_published and "null_distribution" in names:
        null = result["null_distribution"] / scale
        pooled = [dim for dim in null.dims if dim != "time_shift"]
        low, high = null.quantile([alpha, 1 - alpha], pooled, method="weibull").values
        ax.fill_between(edges, low, high, label=f"surrogates, {100 * alpha:g}–{1 - alpha:.0%}", **band)
    elif not is_published and {"ci_lower", "ci_upper"} <= names:
        members = [dim for dim in measure.dims if dim == "ensemble"]
        low, high = (result["ci_lower"] / scale).min(members), (result["ci_upper"] / scale).max(members)
        label = f"{100 * result['ci_lower'].attrs['confidence']:g}% interval"
        ax.fill_between(edges, low.values, high.values, label=label, **band)
    if isinstance(result, xr.Dataset) and "p_value" in result:
        line.set_markerfacecolor("white")
        members = [dim for dim in measure.dims if dim == "ensemble"]
        p, height = result["p_value"].max(members), (measure / scale).mean(members)
        passed = p.values <= alpha
        label = f"p ≤ {alpha:g} in every member" if members else f"p ≤ {alpha:g}"
        marker = line.get_marker() if len(x) <= 40 else "."
        ax.plot(x[passed], height.values[passed], linestyle="none", marker=marker, color=colour, label=label)


def plot_measure(
    result: xr.Dataset | xr.DataArray, *, ax: Any = None, alpha: float = 0.05, relative: bool = True, **style: Any
) -> Any:
    """Δ by shift with its interval, as a share of the marginal error unless `relative` is false.

    A test fills the significant shifts, and an ensemble adds its range. The paper's protocol keeps its units, and its
    test has the band of the surrogates.
    """
    ax = st.axes(ax, (6, 3.8))
    relative = relative and "marginal_error" in result.coords and not _is_published(result)
    _draw_measure(ax, result, alpha, relative, **{"color": st.BLUE, "label": "Δ", **style})
    st.zero_line(ax)
    measure = result["causal_measure"] if isinstance(result, xr.Dataset) else result
    st.set_texts(ax, title=st.link_text(result), y="Δ / marginal error" if relative else st.measure_label(measure))
    st.legend_below(ax)
    return ax


def plot_directions(
    forward: xr.Dataset | xr.DataArray,
    reverse: xr.Dataset | xr.DataArray,
    *,
    ax: Any = None,
    alpha: float = 0.05,
    **style: Any,
) -> Any:
    """Both directions on one axis, each as a share of its marginal error, since their units differ."""
    ax = st.axes(ax, (6.5, 4))
    for result, colour, marker in ((forward, st.BLUE, "o"), (reverse, st.VERMILION, "s")):
        shape = {"marker": marker} if result["time_shift"].size <= 40 else {}
        _draw_measure(ax, result, alpha, True, **{**shape, **style, "color": colour, "label": st.link_text(result)})
    st.zero_line(ax)
    ax.set_ylabel("Δ / marginal error")
    st.legend_below(ax, 2, [st.link_text(forward), st.link_text(reverse)])
    return ax


def plot_timeline(
    timeline: xr.DataArray,
    *,
    ax: Any = None,
    events: xr.DataArray | None = None,
    time_shift: int | None = None,
    **style: Any,
) -> Any:
    """Δ by date, over shading for the El Niño and La Niña episodes in `events`."""
    ax = st.axes(ax, (9, 3.4))
    series = st.at(timeline, "time_shift", time_shift)
    (dim,) = (name for name in series.dims if name != "ensemble")
    as_years = events is not None and st.time_values(events, require_time_dim(events))[1] == "Year"
    x, x_label = st.time_values(series, dim, as_years)
    _line_with_spread(ax, x, series, **{"color": "black", "linewidth": 1, "label": "Δ", **style})
    if events is not None:
        when, events_label = st.time_values(events, require_time_dim(events), x_label == "Year")
        if events.ndim != 1 or events_label != x_label:
            raise ValueError(
                "events must be one series with the same kind of time as the timeline, as enso_events() gives."
            )
        names = ("El Niño", "La Niña") if events.name != "event" else ("high extreme", "low extreme")
        for sign, colour, name in zip((1, -1), (st.ORANGE, st.SKY), names, strict=True):
            shading = {"color": colour, "alpha": 0.35, "linewidth": 0, "label": name, "zorder": 0}
            ax.fill_between(
                when, 0, 1, where=events.values * sign > 0, step="mid", transform=ax.get_xaxis_transform(), **shading
            )
    st.zero_line(ax)
    ax.margins(y=0.16)
    if len(x) > 1:
        ax.set_xlim(x.min(), x.max())
    lead = f"from {series.attrs['origin']}" if "origin" in series.attrs else st.lead_text(series)
    st.set_texts(ax, x=x_label, y=st.measure_label(timeline), title=f"{st.link_text(timeline)}, {lead}")
    st.legend(ax, ncols=4, loc="upper left", frameon=True)
    return ax


def plot_forecast(forecast: xr.Dataset, *, ax: Any = None, time_shift: int | None = None, **style: Any) -> Any:
    """The observed effect and both rollouts, as a mean over whatever cells are left in `forecast`."""
    ax = st.axes(ax, (8, 3.6))
    forecast = st.at(forecast, "time_shift", time_shift)
    observed = forecast["observed"]
    dim = require_time_dim(observed)
    x, x_label = st.time_values(observed, dim)
    weights = xr.DataArray(cell_weights(observed, find_geography(observed, dim), dim)[0])
    cells = [name for name in observed.dims if name != dim]
    if "variable" in cells:
        raise ValueError(
            f"This forecast holds {observed['variable'].values.tolist()}. Choose one with .sel(variable=...)."
        )
    for name, look in (
        ("observed", {"color": "black", "label": "observed"}),
        ("marginal", {"color": st.VERMILION, "linestyle": "--", "label": "without the cause"}),
        ("joint", {"color": st.BLUE, "label": "with the cause"}),
    ):
        mean = forecast[name].weighted(weights).mean(cells) if cells else forecast[name]
        _line_with_spread(ax, x, mean, **{"linewidth": 1.2, **look, **style})
    what = st.as_prepared(str(forecast.attrs.get("effect", "effect")), forecast)
    title = st.link_text(forecast) + (f", mean over {', '.join(map(str, cells))}" if cells else "")
    st.set_texts(ax, x=x_label, y=st.with_units(what, observed), title=title)
    ax.margins(y=0.14)
    st.legend(ax, ncols=3, loc="upper left")
    return ax
