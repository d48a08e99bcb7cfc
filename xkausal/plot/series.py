"""Results against the time shift or the date: Δ, responses, robustness, forecasts and a network's training."""

import itertools
import textwrap
from typing import Any

import numpy as np
import xarray as xr

from xkausal._checks import optional_import
from xkausal.plot import style as st
from xkausal.prepare.grid.geography import find_geography
from xkausal.prepare.grid.weights import cell_weights
from xkausal.prepare.time.detect import require_time_dim

_COLOURS = (st.BLUE, st.VERMILION, st.GREEN, st.ORANGE, st.SKY, "black")
# More amplitudes than this are points on a curve, and not cases to compare.
_MOST_AMPLITUDE_LINES = 4
_MOST_NUMBERED_SHIFTS = 16
_MOST_MARKERS = 40


# Against the time shift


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
    measure = st.part(result, "causal_measure")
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
        shape = {"marker": marker} if result["time_shift"].size <= _MOST_MARKERS else {}
        _draw_measure(ax, result, alpha, True, **{**shape, **style, "color": colour, "label": st.link_text(result)})
    st.zero_line(ax)
    ax.set_ylabel("Δ / marginal error")
    st.legend_below(ax, 2, [st.link_text(forward), st.link_text(reverse)])
    return ax


def _draw_measure(ax: Any, result: xr.Dataset | xr.DataArray, alpha: float, relative: bool, **style: Any) -> None:
    result = st.with_dims(result, "time_shift").sortby("time_shift").compute()
    measure = st.part(result, "causal_measure")
    members = [dim for dim in measure.dims if dim == "ensemble"]
    scale = result["marginal_error"] if relative and not st.is_relative(measure) else 1
    x, size = _shift_axis(ax, result)
    line = _line_with_spread(
        ax, x, measure / scale, **{"marker": "o" if len(x) <= _MOST_MARKERS else None, "markersize": 4, **style}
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
        low, high = (result["ci_lower"] / scale).min(members), (result["ci_upper"] / scale).max(members)
        label = f"{100 * result['ci_lower'].attrs['confidence']:g}% interval"
        ax.fill_between(edges, low.values, high.values, label=label, **band)
    if isinstance(result, xr.Dataset) and "p_value" in result:
        line.set_markerfacecolor("white")
        p, height = result["p_value"].max(members), (measure / scale).mean(members)
        passed = p.values <= alpha
        label = f"p ≤ {alpha:g} in every member" if members else f"p ≤ {alpha:g}"
        marker = line.get_marker() if len(x) <= _MOST_MARKERS else "."
        ax.plot(x[passed], height.values[passed], linestyle="none", marker=marker, color=colour, label=label)


def _is_published(result: xr.Dataset | xr.DataArray) -> bool:
    """The paper's Δ is fitted and scored on the same samples: its chance level is far from zero, and its error near."""
    return result.attrs.get("protocol") == "paper"


def plot_response(result: xr.Dataset, *, ax: Any = None, time_shift: int | None = None, **style: Any) -> Any:
    """The response with its interval: a line for each component and amplitude, and for the direct and mediated parts.

    With more amplitudes than shifts, or more than four, it is a curve against the amplitude for each shift.
    """
    ax = st.axes(ax, (6.5, 4.2))
    if time_shift is not None and "time_shift" in result.dims:
        result = result.sel(time_shift=[st.at(result, "time_shift", time_shift)["time_shift"].item()])
    result = st.with_dims(result, "time_shift").sortby("time_shift")
    title = st.link_text(result)
    if result.sizes.get("amplitude", 0) > min(result.sizes["time_shift"], _MOST_AMPLITUDE_LINES):
        result, along = result.sortby("amplitude"), "amplitude"
        x, size = result["amplitude"].values, 1.0
        name = f"Anomaly of {result.attrs.get('cause', 'the cause')}"
        st.set_texts(ax, x=f"{name} (σ)" if result.attrs.get("standardized") else st.with_units(name, result[along]))
        ax.axvline(0, **st.GUIDE)
    else:
        along, (x, size) = "time_shift", _shift_axis(ax, result)

    dims = [dim for dim in result["response"].dims if dim != along]
    places = np.ndindex(*(result.sizes[dim] for dim in dims))
    parts = [name for name in ("response", "direct", "mediated") if name in result]
    lines = list(itertools.product((result.isel(dict(zip(dims, place, strict=True))) for place in places), parts))
    is_crowded, labels = len(lines) > len(_COLOURS), []
    colours: Any = _COLOURS
    if is_crowded:
        colours = optional_import("matplotlib", "plot").colormaps["viridis"](np.linspace(0, 0.9, len(lines)))
    for index, ((case, part), colour, marker) in enumerate(zip(lines, colours, itertools.cycle("os^Dv<"))):
        words = [part.replace("response", "total")] if len(parts) > 1 else []
        labels.append(", ".join([*words, *_case_words(case, along, dims)]))
        look = {
            "color": colour,
            "marker": marker if len(x) <= _MOST_MARKERS else None,
            "markersize": 4,
            "label": labels[-1],
        }
        # At one shift the intervals would hide each other.
        at = x if len(x) > 1 else x + min(0.1, 0.8 / len(lines)) * size * (index - (len(lines) - 1) / 2)
        (line,) = ax.plot(at, case[part].values, **{**look, **style})
        prefix = "" if part == "response" else f"{part}_"
        if f"{prefix}ci_lower" in case:
            bounds = (case[f"{prefix}ci_{side}"].values for side in ("lower", "upper"))
            if len(x) > 1:
                ax.fill_between(x, *bounds, color=line.get_color(), alpha=0.05 if is_crowded else 0.2, linewidth=0)
            else:
                ax.vlines(at, *bounds, color=line.get_color())
    if len(x) == 1:
        ax.set(xlim=(x[0] - size / 2, x[0] + size / 2), xticks=x)
    st.zero_line(ax)
    level = result["ci_lower"].attrs.get("confidence") if "ci_lower" in result else None
    st.set_texts(ax, title=title + (f", with {level:.0%} intervals" if level else ""), y=st.response_label(result))
    st.legend_below(ax, 3, [] if "label" in style else list(filter(None, labels)))
    return ax


def _case_words(case: xr.Dataset, along: str, dims: list[Any]) -> list[str]:
    words = [st.component_text(case)] if st.component_dim(case) in dims else []
    if along == "amplitude":
        return [*words, st.lead_text(case)]
    return words + ([f"amplitude {case['amplitude'].item():+g}"] if "amplitude" in case.coords else [])


def plot_robustness(result: xr.Dataset, *, ax: Any = None, alpha: float = 0.05, **style: Any) -> Any:
    """A row for each check and a column for each shift: the relative Δ, outlined where p ≤ `alpha`."""
    result = st.with_dims(result, "check", "time_shift").sortby("time_shift")
    measure, p = (result[name].transpose("check", "time_shift").values for name in ("causal_measure", "p_value"))
    n_checks, n_shifts = measure.shape
    ax = st.axes(ax, (np.clip(4 + 0.45 * n_shifts, 7, 11), 1.4 + 0.36 * n_checks))
    limit = max(100 * np.nanmax(measure, initial=0), 1)
    image = ax.imshow(100 * measure, aspect="auto", **{"cmap": "Blues", "vmin": 0, "vmax": limit, **style})
    for row, column in np.argwhere(np.isfinite(measure)):
        passed = p[row, column] <= alpha
        if passed:
            edges = np.array([[-1, 1, 1, -1, -1], [-1, -1, 1, 1, -1]]) * [[0.47], [0.43]]
            ax.plot(column + edges[0], row + edges[1], color="black", linewidth=1.2)
        if n_shifts <= _MOST_NUMBERED_SHIFTS:
            value = 100 * measure[row, column]
            look = {"color": "white" if value > 0.6 * limit else "black", "weight": "bold" if passed else "normal"}
            ax.text(column, row, f"{round(value, 1) + 0:.1f}", ha="center", va="center", fontsize="small", **look)
    for row in np.flatnonzero(np.isnan(measure).all(1)):
        reason = str(np.atleast_1d(result["note"].values)[row]) if "note" in result.coords else "not run"
        shown = textwrap.shorten(reason, 55 + 2 * min(n_shifts, 12), placeholder=" …")
        look = {"fontsize": "x-small", "color": "0.35"}
        ax.text((n_shifts - 1) / 2, row, shown, ha="center", va="center", parse_math=False, **look)
    x, _ = _shift_axis(ax, result)
    stride = 1 + n_shifts // 20
    ax.set_xticks(range(0, n_shifts, stride), [f"{place:g}" for place in x[::stride]])
    ax.set_yticks(range(n_checks), result["check"].values.tolist())
    st.colorbar(ax, image, "Δ / marginal error (%)")
    st.set_texts(ax, title=f"{st.link_text(result)}\noutlined: p ≤ {alpha:g}")
    return ax


def _shift_axis(ax: Any, result: xr.DataArray | xr.Dataset) -> tuple[np.ndarray, float]:
    """Label the x axis, and give each shift's place on it and the length of a step."""
    size, unit = st.shift_scale(result["time_shift"])
    ax.set_xlabel("Lead (months)" if "lead_months" in result.coords else f"Time shift ({unit}s)")
    if ax.get_xscale() == "linear":
        ax.locator_params(axis="x", integer=True, min_n_ticks=1)
    if "lead_months" in result.coords:
        return result["lead_months"].values, 12 * size
    return result["time_shift"].values * size, size


# Against the date, or the stage of training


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


def plot_loss(result: xr.Dataset | xr.DataArray, *, ax: Any = None, time_shift: int | None = None, **style: Any) -> Any:
    """The training and held-out error of each network, at one shift. A held-out curve below 1 has learned something."""
    loss = st.at(st.part(result, "loss"), "time_shift", time_shift)
    loss = loss.mean("ensemble", keep_attrs=True) if "ensemble" in loss.dims else loss
    ax = st.axes(ax, (7, 4.2))
    loss = st.with_dims(loss, "network", "samples").transpose("network", "samples", ...)
    for network, colour in zip(loss, itertools.cycle(_COLOURS[:4])):
        for curve in network:
            names = [str(curve[name].item()) for name in ("network", "samples") if name in curve.coords]
            look = {"color": colour, "linestyle": "--" if "training" in names else "-", "label": ", ".join(names)}
            ax.plot(curve["stage"], curve, **(look | style))
    ax.axhline(1, **st.GUIDE)
    ax.locator_params(axis="x", integer=True)
    when = f", {st.lead_text(loss)}" if "time_shift" in loss.coords else ""
    st.set_texts(
        ax, title=f"Loss{when}", x="Stage of the training", y=str(loss.attrs.get("long_name", "")).capitalize()
    )
    st.legend_below(ax, 2)
    return ax


def _line_with_spread(ax: Any, x: np.ndarray, values: xr.DataArray, **style: Any) -> Any:
    if "ensemble" not in values.dims:
        return ax.plot(x, values.values, **style)[0]
    (line,) = ax.plot(x, values.mean("ensemble").values, **style)
    low, high = values.min("ensemble").values, values.max("ensemble").values
    ax.fill_between(x, low, high, color=line.get_color(), alpha=0.25, linewidth=0, label="ensemble range")
    return line
