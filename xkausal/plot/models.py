"""A Koopman model's operator, spectrum, modes and optimal precursor."""

import calendar
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from xkausal._checks import counted, listed, optional_import
from xkausal.plot import style as st
from xkausal.plot.maps import draw_field
from xkausal.prepare.grid.means import is_target
from xkausal.prepare.grid.regions import select_region
from xkausal.prepare.metadata import as_text, in_steps
from xkausal.prepare.variables import Labelled

_MOST_NUMBERED = 12


def whole(result: xr.Dataset | xr.DataArray, *needed: str) -> xr.Dataset:
    if not isinstance(result, xr.Dataset) or not set(needed) <= set(result.variables):
        raise ValueError("This plot needs the whole result. Pass that, or draw one part with xarray's .plot().")
    return result


def chosen(names: Sequence[Any], variable: object) -> list[str]:
    wanted = list(names) if variable is None else listed("variable", variable)
    if not wanted or any(name not in names for name in wanted):
        raise ValueError(f"The result has no variable={variable!r}. Choose from {list(names)}.")
    return wanted


def leads_in_steps(result: Labelled) -> Labelled:
    if (lead := result["lead"]).dtype.kind != "m":
        return result
    return result.assign_coords(lead=(lead.dims, in_steps(lead.values, *st.shift_scale(lead)), lead.attrs))


def plot_operator(result: xr.DataArray, *, ax: Any = None, month: int | None = None, **style: Any) -> Any:
    """The matrix less the identity, in standard deviations: what each series adds to each other in one shift.

    With seasons it is the mean over the year, unless you give a `month`.
    """
    if month is not None and "month" not in result.coords:
        raise ValueError("month= needs a model with seasons, and this one is the same all year. Leave it out.")
    own = result.mean("month") if month is None and "month" in result.dims else st.at(result, "month", month)
    own = st.with_dims(own, "effect", "cause").transpose("effect", "cause")
    values = ((own - (own["effect"] == own["cause"])) * own["cause_std"] / own["effect_std"]).values
    ax, limit = st.axes(ax, (6.4, 5.2)), style.pop("vmax", None) or np.abs(values).max()
    artist = ax.imshow(values, **{"cmap": "RdBu_r", "vmin": -limit, "vmax": limit, **style})
    for axis, dim, tilt in ((ax.xaxis, "cause", {"rotation": 45, "ha": "right"}), (ax.yaxis, "effect", {})):
        shown = range(0, own.sizes[dim], 1 + own.sizes[dim] // 25)
        axis.set_ticks(shown, own[dim].values[shown], parse_math=False, fontsize="small", **tilt)
    st.colorbar(ax, artist, "Change in one shift (σ per σ)")
    when = f" in {calendar.month_name[own['month'].item()]}" if "month" in own.coords else ""
    st.set_texts(
        ax, title="Operator" + (when or ", mean of the year" * ("month" in result.dims)), x="Cause", y="Effect"
    )
    return ax


def plot_spectrum(result: xr.Dataset, *, ax: Any = None, **style: Any) -> Any:
    """Each mode's decay time against its period, with their intervals. The colour is its residual.

    Modes that do not oscillate stand at the right, and those that do not decay at the top.
    """
    result = st.with_dims(whole(result, "period_lower", "decay_time_lower", "residual"), "mode")
    ax, (size, unit) = st.axes(ax, (6.8, 4.4)), st.shift_scale(result["period"])
    points, bars, edges = [], [], []
    for name, text in (("period", "∞"), ("decay_time", "no decay")):
        values = size * np.array([result[name + part].values for part in ("", "_lower", "_upper")])
        values = np.where(values < 0, np.inf, values)
        finite = values[0][np.isfinite(values[0])]
        edge = float(f"{5 * (finite.max() if len(finite) else 10 * size):.1g}")
        edges.append((edge, text if np.isinf(values[0]).any() else f"≥ {edge:g}" * bool((values > edge).any())))
        points.append(np.minimum(values[0], edge))
        bars.append(np.abs(values[1:].clip(points[-1].min() / 3, edge) - points[-1]))
    ax.errorbar(*points, xerr=bars[0], yerr=bars[1], fmt="none", ecolor="0.7", linewidth=0.9, zorder=1)
    colour = {} if "color" in style else {"c": result["residual"].values, "cmap": "viridis", "vmin": 0, "vmax": 1}
    look = {"s": 25 + 250 * result["explained_variance"].values, "edgecolors": "black", "linewidths": 0.5}
    artist = ax.scatter(*points, **{**look, **colour, **style}, zorder=2)
    for mode, x, y in list(zip(result["mode"].values, *points, strict=True))[:_MOST_NUMBERED]:
        ax.annotate(str(mode), (x, y), (7, 6), textcoords="offset points", fontsize="small")
    ax.set(xscale="log", yscale="log")
    ax.margins(0.08)
    for axis, (edge, text) in zip((ax.xaxis, ax.yaxis), edges, strict=True):
        _plain_log_axis(axis)
        if text:
            ticks = [tick for tick in axis.get_majorticklocs() if axis.get_view_interval()[0] < tick < edge / 1.5]
            axis.set_ticks([*ticks, edge], [*(f"{tick:g}" for tick in ticks), text])
    if colour and len(ax.collections) <= 3:
        st.colorbar(ax, artist, "Residual")
    title = f"Modes, with {result.attrs.get('confidence', 0.95):.0%} intervals, sized by their variance"
    st.set_texts(ax, title=title, x=f"Period ({unit}s)", y=f"Decay time ({unit}s)")
    return ax


def _plain_log_axis(axis: Any) -> None:
    ticker = optional_import("matplotlib.ticker", "plot")
    low, high = axis.get_view_interval()
    axis.set_major_locator(ticker.LogLocator(subs=(1, 2, 5) if high < 1e3 * low else (1,)))
    axis.set_major_formatter(lambda value, _: f"{value:g}")
    axis.set_minor_formatter(ticker.NullFormatter())


def plot_amplitudes(result: xr.Dataset, *, ax: Any = None, mode: int | None = None, **style: Any) -> Any:
    """One mode over time, by default the first, inside its amplitude."""
    result = st.at(whole(result, "amplitude", "phase"), "mode", mode)
    if result["amplitude"].ndim != 1:
        raise ValueError(f"This plot shows one member. Select it along {result['amplitude'].dims[-1]!r} first.")
    ax, amplitude = st.axes(ax, (8, 3.2)), result["amplitude"]
    times, label = st.time_values(amplitude, amplitude.dims[0])
    ax.fill_between(times, -amplitude, amplitude, color="0.85", linewidth=0, label="amplitude")
    ax.plot(times, amplitude * np.cos(result["phase"]), **{"color": st.BLUE, "label": "× cos(phase)", **style})
    st.zero_line(ax)
    st.set_texts(ax, title=_mode_text(result), x=label, y="Amplitude")
    st.legend_below(ax)
    return ax


def plot_mode(
    result: xr.Dataset, *, ax: Any = None, mode: int | None = None, variable: object = None, **style: Any
) -> Any:
    """One mode, by default the first: a quarter period before its peak, and at its peak. Returns an array of axes."""
    result = st.at(whole(result, "period"), "mode", mode)
    names = _parts(result, "_amplitude", variable)
    angles = {"a quarter period before": -np.pi / 2} if np.isfinite(result["period"].item()) else {}
    stages = {
        stage: {
            name: cut((size := result[f"{name}_amplitude"]).copy(data=size * np.cos(angle - result[f"{name}_phase"])))
            for name, cut in names.items()
        }
        for stage, angle in (angles | {"at the peak": 0.0}).items()
    }
    return _stages(stages, _mode_text(result), ax, style, one_scale=True)


def plot_precursor(
    result: xr.Dataset, *, ax: Any = None, lead: int | None = None, variable: object = None, **style: Any
) -> Any:
    """The precursor and what it becomes, by default at the lead of the largest growth. Returns an array of axes."""
    result = leads_in_steps(whole(result, "growth"))
    result = st.at(result, "lead", lead, result["lead"].values.flat[int(result["growth"].values.argmax())])
    names, later = _parts(result, "_initial", variable), f"{st.shift_text(result['lead'])} later"
    start = f"in {calendar.month_name[result['month'].item()]}" if "month" in result.coords else "at the start"
    stages = {
        text: {name: cut(result[f"{name}_{stage}"]) for name, cut in names.items()}
        for text, stage in ((start, "initial"), (later, "final"))
    }
    return _stages(stages, f"Optimal precursor: variance × {result['growth'].item():.3g}", ax, style, one_scale=False)


def _mode_text(result: xr.Dataset) -> str:
    size, unit = st.shift_scale(result["period"])
    period, decay = (float(f"{size * result[name].item():.3g}") for name in ("period", "decay_time"))
    oscillation = f"period {counted(period, unit)}" if np.isfinite(period) else "no oscillation"
    change = f"{'decay' if decay > 0 else 'growth'} time {counted(abs(decay), unit)}"
    return f"Mode {result['mode'].item()}: {oscillation}, {change}"


def _parts(result: xr.Dataset, suffix: str, variable: Any) -> dict[str, Callable[[xr.DataArray], xr.DataArray]]:
    """The variables to draw, and what cuts out the region of a (variable, region) pair."""
    names = [str(name).removesuffix(suffix) for name in result.data_vars if str(name).endswith(suffix)]
    entries: Any = (
        names if variable is None else [variable] if is_target(variable, names) else listed("variable", variable)
    )
    regions: dict[str, Any] = dict(entry if is_target(entry, names) else (entry, None) for entry in entries)
    return {
        name: (lambda values: values) if regions[name] is None else partial(select_region, region=regions[name])
        for name in chosen(names, list(regions))
    }


def _stages(
    stages: dict[str, dict[str, xr.DataArray]], title: str, ax: Any, style: dict[str, Any], *, one_scale: bool
) -> np.ndarray:
    """A column for each stage: a map of each field, and below them one row of bars for all the indices."""
    first = next(iter(stages.values()))
    fields, indices = ([name for name, values in first.items() if bool(values.ndim) == has] for has in (True, False))
    axes = st.panels(ax, len(fields) + bool(indices), len(stages), (6.0, 2.5))
    for column, (stage, arrays) in enumerate(stages.items()):
        for name, own in zip(fields, axes[:, column], strict=False):
            limit = max(float(abs(other[name]).max()) for other in (stages.values() if one_scale else [arrays]))
            draw_pattern(arrays[name].compute(), own, name, limit, style)
            st.set_texts(own, title=f"{name}, {stage}")
        if indices:
            heights = np.array(
                [float(arrays[name]) / arrays[name].attrs.get("standard_deviation", 1) for name in indices]
            )
            _bars(axes[-1, column], indices, heights, "Standard deviations", style)
            st.set_texts(axes[-1, column], title=stage.capitalize())
    if indices and one_scale:
        limit = max(abs(end) for own in axes[-1] for end in own.get_ylim())
        for own in axes[-1]:
            own.set_ylim(-limit, limit)
    if ax is None:
        axes[0, 0].figure.suptitle(title, parse_math=False)
    return axes


def draw_pattern(values: xr.DataArray, ax: Any, name: str, limit: float, style: dict[str, Any]) -> None:
    """One panel: a map, or bars where the entries have no places."""
    if values.ndim < 2 and sum(coord.ndim == 1 for coord in values.coords.values()) < 3:
        labels = as_text(values[values.dims[0]].values).tolist() if values.ndim else [name]
        _bars(ax, labels, np.atleast_1d(values), st.with_units(name, values), style)
    else:
        draw_field(values, ax, st.with_units(name, values), {"vmax": limit or 1, **style})
        ax.set(xlabel="", ylabel="")
        ax.locator_params(axis="x", nbins=6)


def _bars(ax: Any, names: Sequence[Any], heights: np.ndarray, label: str, style: dict[str, Any]) -> None:
    ax.bar(range(len(names)), heights, color=style.get("color") or np.where(heights > 0, st.VERMILION, st.BLUE))
    shown = range(0, len(names), 1 + len(names) // 25)
    tilt = {"rotation": 45, "ha": "right"} if len(names) > 5 else {}
    ax.set_xticks(shown, [str(names[i]) for i in shown], parse_math=False, **tilt)
    st.zero_line(ax)
    st.set_texts(ax, y=label)
