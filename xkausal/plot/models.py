"""A Koopman model's spectrum, modes, optimal precursor, forecasts and skill."""

import calendar
from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr

from xkausal._checks import counted, listed, one_of, optional_import
from xkausal.plot import style as st
from xkausal.plot.maps import draw_field
from xkausal.prepare.grid.geography import find_geography
from xkausal.prepare.grid.weights import cell_weights
from xkausal.prepare.metadata import as_text, in_steps
from xkausal.prepare.variables import Labelled

_MOST_NUMBERED = 12


def _whole(result: xr.Dataset | xr.DataArray, *needed: str) -> xr.Dataset:
    if not isinstance(result, xr.Dataset) or not set(needed) <= set(result.variables):
        raise ValueError("This plot needs the whole result. Pass that, or draw one part with xarray's .plot().")
    return result


def _chosen(names: Sequence[Any], variable: object) -> list[str]:
    wanted = list(names) if variable is None else listed("variable", variable)
    if not wanted or any(name not in names for name in wanted):
        raise ValueError(f"The result has no variable={variable!r}. Choose from {list(names)}.")
    return wanted


def _leads_in_steps(result: Labelled) -> Labelled:
    if (lead := result["lead"]).dtype.kind != "m":
        return result
    return result.assign_coords(lead=(lead.dims, in_steps(lead.values, *st.shift_scale(lead)), lead.attrs))


# Modes


def plot_spectrum(result: xr.Dataset, *, ax: Any = None, **style: Any) -> Any:
    """Each mode's decay time against its period, with their intervals. The colour is its residual.

    Modes that do not oscillate stand at the right, and those that do not decay at the top.
    """
    result = st.with_dims(_whole(result, "period_lower", "decay_time_lower", "residual"), "mode")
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
    result = st.at(_whole(result, "amplitude", "phase"), "mode", mode)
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
    result = st.at(_whole(result, "period"), "mode", mode)
    names = _chosen(_names(result, "_amplitude"), variable)
    angles = {"a quarter period before": -np.pi / 2} if np.isfinite(result["period"].item()) else {}
    stages = {
        stage: {
            name: (size := result[f"{name}_amplitude"]).copy(data=size * np.cos(angle - result[f"{name}_phase"]))
            for name in names
        }
        for stage, angle in (angles | {"at the peak": 0.0}).items()
    }
    return _stages(stages, _mode_text(result), ax, style, one_scale=True)


def plot_precursor(
    result: xr.Dataset, *, ax: Any = None, lead: int | None = None, variable: object = None, **style: Any
) -> Any:
    """The precursor and what it becomes, by default at the lead of the largest growth. Returns an array of axes."""
    result = _leads_in_steps(_whole(result, "growth"))
    result = st.at(result, "lead", lead, result["lead"].values.flat[int(result["growth"].values.argmax())])
    names, later = _chosen(_names(result, "_initial"), variable), f"{st.shift_text(result['lead'])} later"
    start = f"in {calendar.month_name[result['month'].item()]}" if "month" in result.coords else "at the start"
    stages = {
        text: {name: result[f"{name}_{stage}"] for name in names}
        for text, stage in ((start, "initial"), (later, "final"))
    }
    return _stages(stages, f"Optimal precursor: variance × {result['growth'].item():.3g}", ax, style, one_scale=False)


def _mode_text(result: xr.Dataset) -> str:
    size, unit = st.shift_scale(result["period"])
    period, decay = (float(f"{size * result[name].item():.3g}") for name in ("period", "decay_time"))
    oscillation = f"period {counted(period, unit)}" if np.isfinite(period) else "no oscillation"
    change = f"{'decay' if decay > 0 else 'growth'} time {counted(abs(decay), unit)}"
    return f"Mode {result['mode'].item()}: {oscillation}, {change}"


def _names(result: xr.Dataset, suffix: str) -> list[str]:
    return [str(name).removesuffix(suffix) for name in result.data_vars if str(name).endswith(suffix)]


def _stages(
    stages: dict[str, dict[str, xr.DataArray]], title: str, ax: Any, style: dict[str, Any], *, one_scale: bool
) -> np.ndarray:
    """A column for each stage: a map of each field, and below them one row of bars for all the indices."""
    first = next(iter(stages.values()))
    fields, indices = ([name for name, values in first.items() if bool(values.ndim) == has] for has in (True, False))
    axes = st.panels(ax, len(fields) + bool(indices), len(stages), (6.0, 2.5))
    for column, (stage, arrays) in enumerate(stages.items()):
        for name, own in zip(fields, axes[:, column], strict=False):
            values = arrays[name].compute()
            if values.ndim == 1 and sum(coord.ndim == 1 for coord in values.coords.values()) < 3:
                labels = as_text(values[values.dims[0]].values).tolist()
                _bars(own, labels, values.values, st.with_units(name, values), style)
            else:
                limit = max(float(abs(other[name]).max()) for other in (stages.values() if one_scale else [arrays]))
                draw_field(values, own, st.with_units(name, values), {"vmax": limit or 1, **style})
                own.set(xlabel="", ylabel="")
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


def _bars(ax: Any, names: Sequence[Any], heights: np.ndarray, label: str, style: dict[str, Any]) -> None:
    ax.bar(range(len(names)), heights, color=style.get("color") or np.where(heights > 0, st.VERMILION, st.BLUE))
    shown = range(0, len(names), 1 + len(names) // 25)
    tilt = {"rotation": 45, "ha": "right"} if len(names) > 5 else {}
    ax.set_xticks(shown, [str(names[i]) for i in shown], parse_math=False, **tilt)
    st.zero_line(ax)
    st.set_texts(ax, y=label)


# Forecasts


def plot_plume(
    result: xr.Dataset | xr.DataArray,
    *,
    ax: Any = None,
    variable: str | None = None,
    init: object = None,
    observed: xr.Dataset | xr.DataArray | None = None,
    **style: Any,
) -> Any:
    """One start's forecast, with the members' 50% and 90% ranges. A field is shown by its area mean.

    Of the data's own members, or of stations without positions, it shows the first. Select another with ``.sel``.

    Parameters
    ----------
    variable : str, optional
        The default is the first.
    init : date, optional
        The default is the last start that has a forecast.
    observed : Dataset or DataArray, optional
        What `KoopmanModel.anomalies` gives for the same data, to draw beside it.
    """
    values = result[_chosen(list(result.data_vars), variable)[0]] if isinstance(result, xr.Dataset) else result
    values = values.assign_coords({dim: values[dim] for dim in values.dims})
    (values, others), name = _latest(_starts(_leads_in_steps(values), init)), str(values.name)
    series = _area_mean(values, ("lead", "member")).sortby("lead")
    ax, (size, unit) = st.axes(ax, (7, 3.8)), st.shift_scale(values["lead"])
    leads, colour = size * series["lead"].values, style.get("color", st.BLUE)
    if has_members := "member" in series.dims:
        for share, alpha in ((0.9, 0.15), (0.5, 0.25)):
            ends = series.quantile([(1 - share) / 2, (1 + share) / 2], "member", skipna=False).values
            ax.fill_between(leads, *ends, color=colour, alpha=alpha, linewidth=0, label=f"{share:.0%} of members")
        series = series.mean("member")
    look = {"color": colour, "marker": ".", "label": "ensemble mean" if has_members else "forecast"}
    ax.plot(leads, series.values, **{**look, **style})
    if observed is not None:
        observed = st.part(observed, name)
        observed = observed.rename(member="init_member") if "member" in observed.dims and has_members else observed
        chosen = {dim: values[dim].values for dim in observed.dims[1:] if dim in values.coords and not values[dim].ndim}
        _draw_observed(ax, observed.sel(chosen), values, size)
    st.zero_line(ax)
    ax.locator_params(axis="x", integer=True)
    title = "Forecast from " + str(values["init"].values[()])[: {"year": 4, "month": 7, "day": 10}.get(unit, 16)]
    title += "".join(f", {dim} {as_text(values[dim].values)}" for dim in others)
    title += "" if values.coords.get("out_of_sample", True) else ", within the fitted period"
    label = st.with_units(st.as_prepared(name, values) + ", area mean" * (values.ndim > 1 + has_members), values)
    st.set_texts(ax, title=title, x=f"Lead ({unit}s)", y=label)
    st.legend_below(ax, 4)
    return ax


def _starts(values: xr.DataArray, init: object) -> xr.DataArray:
    if init is not None and "init" in values.dims:
        try:
            values = values.sel(init=init)
        except KeyError:
            values = values.isel(init=[])
        if (count := values["init"].size) != 1:
            raise ValueError(f"init={init!r} must be one of the forecast's starts, and matches {count}.")
    return st.with_dims(values, "init", "lead")


def _latest(values: xr.DataArray) -> tuple[xr.DataArray, list[Any]]:
    """The last start that has a forecast. Along dimensions that have no area, also given, it is the first that has."""
    geography = find_geography(one := _one_map(values, ("init", "lead", "member")))
    others = [dim for dim in one.dims if geography is None or dim not in geography.dims]
    for place in reversed(range(values.sizes["init"])):
        is_known = _one_map(values.isel(init=place), ("lead", "member")).notnull()
        if len(found := np.argwhere(is_known.any(set(is_known.dims) - set(others)).values)):
            return values.isel({"init": place, **dict(zip(others, found[0], strict=True))}), others
    raise ValueError(f"{values.name!r} has no forecast from this start, where data is missing. Choose another init=.")


def _one_map(values: xr.DataArray, kept: tuple[Any, ...]) -> xr.DataArray:
    return values.isel(dict.fromkeys(set(kept) & set(values.dims), 0), drop=True)


def _area_mean(values: xr.DataArray, kept: tuple[Any, ...]) -> xr.DataArray:
    if not (one := _one_map(values, kept)).ndim:
        return values.compute()
    if (geography := find_geography(one)) is None or set(geography.dims) != set(one.dims):
        raise ValueError(f"The plot shows one series, or a map's area mean. Select along {list(one.dims)} first.")
    weights = xr.DataArray(cell_weights(one, geography, None)[0]).fillna(0)
    return values.weighted(weights).mean(one.dims, keep_attrs=True).compute()


def _draw_observed(ax: Any, observed: xr.DataArray, forecast: xr.DataArray, size: float) -> None:
    """From as long before the start as the forecast runs after it."""
    dim, longest = observed.dims[0], int(forecast["lead"].max())
    if not len(found := np.flatnonzero(observed[dim].values == forecast["init"].values)):
        raise ValueError("observed does not hold the forecast's start. Pass model.anomalies(data) for the same data.")
    places = np.arange(max(0, found[0] - longest), min(observed.sizes[dim], found[0] + longest + 1))
    # Only as far as the first gap on each side, beyond which places are no longer leads.
    spacings = np.diff(st.time_values(observed.isel({dim: places}), dim)[0].astype(float))
    runs = np.append(0, np.cumsum(spacings > 1.5 * spacings.min(initial=np.inf)))
    places = places[runs == runs[found[0] - places[0]]]
    series = _area_mean(observed.isel({dim: places}), (dim,))
    ax.plot(size * (places - found[0]), series.values, color="black", linewidth=1.2, label="observed")


def plot_skill(
    result: xr.Dataset,
    *,
    ax: Any = None,
    variable: str | None = None,
    score: str = "correlation",
    by_month: bool = False,
    **style: Any,
) -> Any:
    """A hindcast's skill by lead, beside persistence.

    Parameters
    ----------
    variable : str, optional
        The default is the first.
    score : {"correlation", "rmse"}
    by_month : bool
        Show it by lead and month of the start.
    """
    one_of("score", score, ("correlation", "rmse"))
    result = _leads_in_steps(_whole(result, score, f"persistence_{score}")).sortby("lead")
    name = _chosen(np.atleast_1d(result["variable"].values).tolist(), variable)[0]
    own = result.sel(variable=name) if "variable" in result.dims else result
    ax, (size, unit) = st.axes(ax, (6.5, 3.8)), st.shift_scale(result["lead"])
    leads = size * result["lead"].values
    label = "Correlation" if score == "correlation" else st.with_units("RMSE", result.get(name, own[score]))
    if by_month:
        if "month" not in result.dims:
            raise ValueError("by_month needs dates within the year, and this hindcast has none. Leave it out.")
        look = {"cmap": "RdBu_r", "vmin": -1, "vmax": 1} if score == "correlation" else {"cmap": "viridis", "vmin": 0}
        months, values = result["month"].values, own[f"{score}_by_month"].transpose("month", "lead").values
        st.colorbar(ax, ax.pcolormesh(leads, months, values, shading="nearest", **{**look, **style}), label)
        ax.set_yticks(months, [calendar.month_abbr[month] for month in months])
        label = "Month of the start"
    else:
        ax.plot(leads, own[score].values, **{"color": st.BLUE, "marker": ".", "label": "model", **style})
        if not any(line.get_label() == "persistence" for line in ax.lines):
            ax.plot(leads, own[f"persistence_{score}"].values, color="0.4", linestyle="--", label="persistence")
            st.zero_line(ax)
        st.legend_below(ax)
    ax.locator_params(axis="x", integer=True)
    st.set_texts(ax, title=f"Cross-validated skill for {name}", x=f"Lead ({unit}s)", y=label)
    return ax
