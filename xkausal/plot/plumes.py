"""A Koopman model's forecasts and their skill."""

import calendar
from typing import Any

import numpy as np
import xarray as xr

from xkausal._checks import one_of
from xkausal.plot import style as st
from xkausal.prepare.grid.axes import find_geography
from xkausal.prepare.grid.weights import cell_weights
from xkausal.prepare.metadata import as_text


def _one_map(values: xr.DataArray, kept: tuple[Any, ...]) -> xr.DataArray:
    return values.isel(dict.fromkeys(set(kept) & set(values.dims), 0), drop=True)


def _area_mean(values: xr.DataArray, kept: tuple[Any, ...]) -> xr.DataArray:
    if not (one := _one_map(values, kept)).ndim:
        return values.compute()
    if (geography := find_geography(one)) is None or set(geography.dims) != set(one.dims):
        raise ValueError(f"The plot shows one series, or a map's area mean. Select along {list(one.dims)} first.")
    weights = xr.DataArray(cell_weights(one, geography, None)[0]).fillna(0)
    return values.weighted(weights).mean(one.dims, keep_attrs=True).compute()


def _latest(values: xr.DataArray) -> tuple[xr.DataArray, list[Any]]:
    """The last start that has a forecast. Along dimensions that have no area, also given, it is the first that has."""
    geography = find_geography(one := _one_map(values, ("init", "lead", "member")))
    others = [dim for dim in one.dims if geography is None or dim not in geography.dims]
    for place in reversed(range(values.sizes["init"])):
        is_known = _one_map(values.isel(init=place), ("lead", "member")).notnull()
        if len(found := np.argwhere(is_known.any(set(is_known.dims) - set(others)).values)):
            return values.isel({"init": place, **dict(zip(others, found[0], strict=True))}), others
    raise ValueError(f"{values.name!r} has no forecast from this start, where data is missing. Choose another init=.")


def _starts(values: xr.DataArray, init: object) -> xr.DataArray:
    if init is not None and "init" in values.dims:
        try:
            values = values.sel(init=init)
        except KeyError:
            values = values.isel(init=[])
        if (count := values["init"].size) != 1:
            raise ValueError(f"init={init!r} must be one of the forecast's starts, and matches {count}.")
    return values.expand_dims([dim for dim in ("init", "lead") if dim not in values.dims])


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
    values = result[st.chosen(list(result.data_vars), variable)[0]] if isinstance(result, xr.Dataset) else result
    values = values.assign_coords({dim: values[dim] for dim in values.dims})
    (values, others), name = _latest(_starts(st.leads_in_steps(values), init)), str(values.name)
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
        observed = observed[name] if isinstance(observed, xr.Dataset) else observed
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
    result = st.leads_in_steps(st.whole(result, score, f"persistence_{score}")).sortby("lead")
    name = st.chosen(np.atleast_1d(result["variable"].values).tolist(), variable)[0]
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
