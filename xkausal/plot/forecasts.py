"""A Koopman model's forecasts, and their skill."""

import calendar
from typing import Any

import numpy as np
import xarray as xr

from xkausal._checks import one_of
from xkausal.model.skill import score_region
from xkausal.plot import style as st
from xkausal.plot.maps import draw_field
from xkausal.plot.models import chosen, leads_in_steps, whole
from xkausal.prepare.grid.geography import find_geography
from xkausal.prepare.grid.means import is_target, region_mean, target_name
from xkausal.prepare.grid.regions import select_region
from xkausal.prepare.metadata import as_text

_SCORES = {"correlation": "Correlation", "rmse": "RMSE", "crps": "CRPS"}


def _name_and_region(names: list[Any], variable: Any) -> tuple[str, Any]:
    name, region = variable if is_target(variable, names) else (variable, None)
    return chosen(names, name)[0], region


def plot_plume(
    result: xr.Dataset | xr.DataArray,
    *,
    ax: Any = None,
    variable: Any = None,
    init: object = None,
    observed: xr.Dataset | xr.DataArray | None = None,
    **style: Any,
) -> Any:
    """One start's forecast, with the members' 50% and 90% ranges. A field is shown by its area mean.

    Of the data's own members, or of stations without positions, it shows the first. Select another with ``.sel``.

    Parameters
    ----------
    variable : str or (variable, region), optional
        The default is the first. A pair such as ``("sst", "nino34")`` shows that region's mean.
    init : date, optional
        The default is the last start that has a forecast.
    observed : Dataset or DataArray, optional
        What `KoopmanModel.anomalies` gives for the same data, to draw beside it.
    """
    name, region = _name_and_region(
        list(result.data_vars) if isinstance(result, xr.Dataset) else [result.name], variable
    )
    values = st.part(result, name)
    values = values.assign_coords({dim: values[dim] for dim in values.dims})
    values, others = _latest(_starts(leads_in_steps(values), init))
    series = _area_mean(values, ("lead", "member"), region).sortby("lead")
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
        picked = {dim: values[dim].values for dim in observed.dims[1:] if dim in values.coords and not values[dim].ndim}
        _draw_observed(ax, observed.sel(picked), values, size, region)
    st.zero_line(ax)
    ax.locator_params(axis="x", integer=True)
    title = "Forecast from " + str(values["init"].values[()])[: {"year": 4, "month": 7, "day": 10}.get(unit, 16)]
    title += "".join(f", {dim} {as_text(values[dim].values)}" for dim in others)
    title += f", {values.attrs['prescribed']} prescribed" if "prescribed" in values.attrs else ""
    title += "" if values.coords.get("out_of_sample", True) else ", within the fitted period"
    where = ", area mean" * (values.ndim > 1 + has_members) if region is None and "region" not in values.attrs else None
    label = st.with_units(
        st.as_prepared(name, values) + (f", {_region_text(series)}" if where is None else where), values
    )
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


def _area_mean(values: xr.DataArray, kept: tuple[Any, ...], region: Any) -> xr.DataArray:
    if not (one := _one_map(values, kept)).ndim and region is None:
        return values.compute()
    if one.ndim and ((geography := find_geography(one)) is None or set(geography.dims) != set(one.dims)):
        raise ValueError(f"The plot shows one series, or a map's area mean. Select along {list(one.dims)} first.")
    return region_mean(values.compute(), region)


def _region_text(mean: xr.DataArray) -> str:
    return st.REGIONS.get(name := mean.attrs["region"].partition(" (")[0], name)


def _draw_observed(ax: Any, observed: xr.DataArray, forecast: xr.DataArray, size: float, region: Any) -> None:
    """From as long before the start as the forecast runs after it."""
    dim, longest = observed.dims[0], int(forecast["lead"].max())
    if observed.ndim > 1 and "region" in forecast.attrs:
        raise ValueError(
            "The forecast is of one region's mean, and observed is a field. Pass its index of that region."
        )
    if not len(found := np.flatnonzero(observed[dim].values == forecast["init"].values)):
        raise ValueError("observed does not hold the forecast's start. Pass model.anomalies(data) for the same data.")
    places = np.arange(max(0, found[0] - longest), min(observed.sizes[dim], found[0] + longest + 1))
    # Only as far as the first gap on each side, beyond which places are no longer leads.
    spacings = np.diff(st.time_values(observed.isel({dim: places}), dim)[0].astype(float))
    runs = np.append(0, np.cumsum(spacings > 1.5 * spacings.min(initial=np.inf)))
    places = places[runs == runs[found[0] - places[0]]]
    series = _area_mean(observed.isel({dim: places}), (dim,), region)
    ax.plot(size * (places - found[0]), series.values, color="black", linewidth=1.2, label="observed")


def plot_skill(
    result: xr.Dataset,
    *,
    ax: Any = None,
    variable: Any = None,
    score: str = "correlation",
    by_month: bool | str = False,
    lead: int | None = None,
    **style: Any,
) -> Any:
    """A hindcast's skill by lead, with the correlation's interval, beside persistence.

    Parameters
    ----------
    variable : str or (variable, region), optional
        The default is the first. A pair such as ``("sst", "nino34")`` scores that region's mean. The name of a
        `Precursors` draws how often each cell was chosen.
    score : {"correlation", "rmse", "crps"}
    by_month : bool or "target"
        Show it by lead and month of the start, or with ``"target"`` of the forecast.
    lead : int, optional
        Draw a map of a field's correlation at this lead.
    """
    one_of("score", score, tuple(_SCORES))
    one_of("by_month", by_month, (False, True, "target"))
    result = leads_in_steps(st.with_dims(whole(result, "correlation", "persistence_correlation"), "lead")).sortby(
        "lead"
    )
    if isinstance(variable, str) and f"{variable}_chosen" in result:
        return _choices(result[f"{variable}_chosen"], variable, ax, style)
    name, region = _name_and_region(np.atleast_1d(result["variable"].values).tolist(), variable)
    if lead is not None:
        if score != "correlation" or by_month or result.get(f"{name}_correlation", result["lead"]).ndim < 2:
            raise ValueError("lead= draws a map of the correlation over all months, for a field. Leave it out.")
        return _skill_map(st.at(result[f"{name}_correlation"], "lead", lead), name, region, ax, style)
    own, text = result.sel(variable=name) if "variable" in result.dims else result, name
    if region is not None:
        (mean, *_), own = score_region(result, name, region)
        text = f"{name} in {_region_text(mean)}"
    dim = "target_month" if by_month == "target" else "month"
    if (key := score + f"_by_{dim}" * bool(by_month)) not in own:
        needs = "dates within the year, and score='correlation' or 'rmse'" if by_month else "a hindcast with n_members"
        raise ValueError(f"{'by_month' if by_month else repr(score)} needs {needs}. This hindcast has no {key!r}.")
    ax, (size, unit) = st.axes(ax, (6.5, 3.8)), st.shift_scale(result["lead"])
    leads = size * result["lead"].values
    label = "Correlation" if score == "correlation" else st.with_units(_SCORES[score], result.get(name, own[score]))
    if by_month:
        look = {"cmap": "RdBu_r", "vmin": -1, "vmax": 1} if score == "correlation" else {"cmap": "viridis", "vmin": 0}
        months, values = own[dim].values, own[key].transpose(dim, "lead").values
        st.colorbar(ax, ax.pcolormesh(leads, months, values, shading="nearest", **{**look, **style}), label)
        ax.set_yticks(months, [calendar.month_abbr[month] for month in months])
        label = "Month of the start" if dim == "month" else "Target month"
    else:
        _line_and_interval(ax, leads, own, score, {"label": "model", **style})
        if score != "crps" and not any(line.get_label() == "persistence" for line in ax.lines):
            ax.plot(leads, own[f"persistence_{score}"].values, color="0.4", linestyle="--", label="persistence")
            st.zero_line(ax)
        st.legend_below(ax)
    ax.locator_params(axis="x", integer=True)
    st.set_texts(ax, title=f"Cross-validated skill for {text}", x=f"Lead ({unit}s)", y=label)
    return ax


def _choices(shares: xr.DataArray, name: str, ax: Any, style: dict[str, Any]) -> Any:
    ax = draw_field(shares, ax, "Share of the blocks", {"cmap": "Purples", "vmin": 0, "vmax": 1, **style})[0]
    st.set_texts(ax, title=f"How often each cell was chosen for {name}")
    return ax


def _skill_map(correlation: xr.DataArray, name: str, region: Any, ax: Any, style: dict[str, Any]) -> Any:
    correlation = correlation if region is None else select_region(correlation, region)
    ax = draw_field(correlation, ax, "Correlation", {"vmax": 1, **style})[0]
    st.set_texts(ax, title=f"Cross-validated skill for {name}, {st.shift_text(correlation['lead'])} ahead")
    return ax


def _line_and_interval(ax: Any, leads: np.ndarray, result: xr.Dataset, name: str, style: dict[str, Any]) -> None:
    (line,) = ax.plot(leads, result[name].values, **{"color": st.BLUE, "marker": ".", **style})
    if f"{name}_ci_lower" in result:
        ends = (result[f"{name}_ci_{side}"].values for side in ("lower", "upper"))
        ax.fill_between(leads, *ends, color=line.get_color(), alpha=0.2, linewidth=0)


def plot_skill_difference(
    result: xr.Dataset, *, ax: Any = None, variable: Any = None, score: str = "correlation", **style: Any
) -> Any:
    """The result of `compare_hindcasts` for one variable, by default the first, with its interval."""
    result = leads_in_steps(st.with_dims(whole(result, "correlation_difference"), "variable", "lead")).sortby("lead")
    one_of("score", score, tuple(kind for kind in _SCORES if f"{kind}_difference" in result))
    names = result["variable"].values.tolist()
    name = chosen(names, target_name(*variable) if is_target(variable, names) else variable)[0]
    ax, (size, unit) = st.axes(ax, (6.5, 3.8)), st.shift_scale(result["lead"])
    _line_and_interval(ax, size * result["lead"].values, result.sel(variable=name), f"{score}_difference", style)
    st.zero_line(ax)
    ax.locator_params(axis="x", integer=True)
    title = f"First hindcast less the second for {name}, with {result.attrs.get('confidence', 0.95):.0%} interval"
    st.set_texts(ax, title=title, x=f"Lead ({unit}s)", y=f"{_SCORES[score]} difference")
    return ax
