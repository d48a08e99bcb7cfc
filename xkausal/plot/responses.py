"""A response by shift, or against the cause's amplitude."""

import itertools
from typing import Any

import numpy as np
import xarray as xr

from xkausal._checks import optional_import
from xkausal.plot import style as st

_COLOURS = (st.BLUE, st.VERMILION, st.GREEN, st.ORANGE, st.SKY, "black")
# More amplitudes than this are points on a curve, and not cases to compare.
_MOST_AMPLITUDE_LINES = 4


def plot_response(result: xr.Dataset, *, ax: Any = None, time_shift: int | None = None, **style: Any) -> Any:
    """The response with its interval: a line for each component and amplitude, and for the direct and mediated parts.

    With more amplitudes than shifts, or more than four, it is a curve against the amplitude for each shift.
    """
    ax = st.axes(ax, (6.5, 4.2))
    if time_shift is not None and "time_shift" in result.dims:
        result = result.sel(time_shift=[st.at(result, "time_shift", time_shift)["time_shift"].item()])
    result = (result if "time_shift" in result.dims else result.expand_dims("time_shift")).sortby("time_shift")
    title = st.link_text(result)
    if result.sizes.get("amplitude", 0) > min(result.sizes["time_shift"], _MOST_AMPLITUDE_LINES):
        result, along = result.sortby("amplitude"), "amplitude"
        x, size = result["amplitude"].values, 1.0
        name = f"Anomaly of {result.attrs.get('cause', 'the cause')}"
        st.set_texts(ax, x=f"{name} (σ)" if result.attrs.get("standardized") else st.with_units(name, result[along]))
        ax.axvline(0, color="0.4", linewidth=0.6, zorder=0)
    else:
        along, (x, size) = "time_shift", st.shift_axis(ax, result)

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
        look = {"color": colour, "marker": marker if len(x) <= 40 else None, "markersize": 4, "label": labels[-1]}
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
