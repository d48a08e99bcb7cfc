"""What the figures share: axes and legends, the choice of what to draw, and wording."""

import re
import textwrap
from collections.abc import Collection
from typing import Any

import numpy as np
import xarray as xr

from xkausal._checks import counted, optional_import
from xkausal.prepare.time.coordinate import read_dates
from xkausal.prepare.variables import Labelled

# From Okabe and Ito's palette, which colour-blind readers can tell apart.
BLUE, VERMILION, ORANGE, SKY, GREEN = "#0072B2", "#D55E00", "#E69F00", "#56B4E9", "#009E73"
#: A line to compare with, such as zero.
GUIDE = {"color": "0.4", "linewidth": 0.6, "zorder": 0}
_LEGEND = {"frameon": False, "fontsize": "small"}
_LETTERS_PER_INCH = 12
REGIONS = {"nino12": "Niño-1+2", "nino3": "Niño-3", "nino34": "Niño-3.4", "nino4": "Niño-4"}


# Axes and legends


def axes(ax: Any, size: tuple[float, float]) -> Any:
    if ax is not None:
        return ax
    return optional_import("matplotlib.pyplot", "plot").subplots(figsize=size, layout="constrained")[1]


def panels(ax: Any, n_rows: int, n_columns: int, size: tuple[float, float]) -> np.ndarray:
    """(row, column) axes: the user's, or a new figure with this `size` for each."""
    if ax is None:
        figsize = (size[0] * n_columns, size[1] * n_rows + 0.4)
        pyplot = optional_import("matplotlib.pyplot", "plot")
        return pyplot.subplots(n_rows, n_columns, figsize=figsize, layout="constrained", squeeze=False)[1]
    if np.size(ax) != n_rows * n_columns:
        raise ValueError(
            f"This plot has {n_rows} × {n_columns} panels, and ax holds {np.size(ax)}. Pass that many axes, or choose "
            "a variable=."
        )
    return np.reshape(np.array(ax, dtype=object), (n_rows, n_columns))


def set_texts(ax: Any, *, title: str | None = None, x: str | None = None, y: str | None = None) -> None:
    """Names and units are the user's, so a dollar sign in them starts no formula."""
    for setter, text in ((ax.set_title, title and _wrapped(ax, title)), (ax.set_xlabel, x), (ax.set_ylabel, y)):
        if text is not None:
            setter(text, parse_math=False)


def _wrapped(ax: Any, title: str) -> str:
    n_letters = max(40, int(_LETTERS_PER_INCH * ax.get_position().width * ax.figure.bbox.width / ax.figure.dpi))
    lines = title.splitlines()
    return "\n".join(textwrap.fill(line, n_letters, break_long_words=False, break_on_hyphens=False) for line in lines)


def colorbar(ax: Any, artist: Any, label: str, **placing: Any) -> None:
    ax.figure.colorbar(artist, ax=ax, pad=0.02, **placing).set_label(label, parse_math=False)


def zero_line(ax: Any) -> None:
    ax.axhline(0, **GUIDE)


def degree_axes(ax: Any) -> None:
    ax.xaxis.set_major_formatter(lambda value, _: _hemisphere((value + 180) % 360 - 180, "EW"))
    ax.yaxis.set_major_formatter(lambda value, _: _hemisphere(value, "NS"))
    ax.locator_params(axis="x", steps=[1, 2, 3, 6, 10])
    ax.set(xlabel="Longitude", ylabel="Latitude")


def _hemisphere(degrees: float, letters: str) -> str:
    return f"{abs(degrees):g}°" + ("" if degrees % 180 == 0 else letters[int(degrees < 0)])


def legend(ax: Any, names: Collection[str] = (), **placing: Any) -> None:
    """`names` are the labels that hold the user's names, and stay text. One of them is enough for a legend."""
    entries: dict[str, Any] = {}
    for artist in (*ax.lines, *ax.collections):
        # matplotlib would leave out a name that starts with an underscore.
        if (label := artist.get_label()) in names or (isinstance(label, str) and label and label[0] != "_"):
            entries.setdefault(label, artist)
    if len(entries) > 1 or names:
        look = {**_LEGEND, **placing}
        texts = ax.legend(list(entries.values()), ["-"] * len(entries), **look).get_texts()
        for text, label in zip(texts, entries, strict=True):
            text.set(text=label, parse_math=label not in names)


def legend_below(ax: Any, n_columns: int = 3, names: Collection[str] = ()) -> None:
    """Outside the axes, where it can cover no curve."""
    legend(ax, names, ncols=n_columns, **below(ax, 32))


def below(ax: Any, points: float) -> dict[str, Any]:
    """The options of a legend that hangs this far under the axes."""
    under = raised(ax, ax.transAxes, -points)
    return {**_LEGEND, "loc": "upper center", "bbox_to_anchor": (0.5, 0), "bbox_transform": under}


def raised(ax: Any, transform: Any, points: float) -> Any:
    return optional_import("matplotlib.transforms", "plot").offset_copy(transform, ax.figure, y=points, units="points")


# What to draw


def at(result: Labelled, dim: str, value: object, default: Any = None) -> Labelled:
    """One entry along `dim`, unless the user has selected it already. With no `default`, it is the first."""
    if dim not in result.dims:
        return result
    if value not in [None, *(labels := result[dim].values.tolist())]:
        raise ValueError(f"The result has no {dim}={value!r}. Choose from {labels}.")
    return result.sel({dim: next(item for item in (value, default, *labels) if item is not None)})


def with_dims(result: xr.Dataset | xr.DataArray, *dims: str) -> Any:
    """With the dimensions along which the user has selected one entry."""
    return result.expand_dims(absent) if (absent := [dim for dim in dims if dim not in result.dims]) else result


def part(result: xr.Dataset | xr.DataArray, name: str) -> xr.DataArray:
    """A variable of a result, unless the user has taken it out already."""
    return result[name] if isinstance(result, xr.Dataset) else result


def component_dim(result: xr.DataArray | xr.Dataset) -> str | None:
    """The coordinate that names the components of a response's cause."""
    return dim if (dim := result.attrs.get("component_dim")) in result.coords else None


def time_values(series: xr.DataArray, dim: Any, as_years: bool = False) -> tuple[np.ndarray, str]:
    """Dates as decimal years, unless matplotlib can draw them: in its calendar, and with margins inside 1 to 9999."""
    times = series[dim]
    dates = read_dates(series, times.drop_attrs().drop_encoding() if times.dtype.kind in "MO" else times, None)
    if dates is None:
        return (times.values / np.timedelta64(1, "D"), "Days") if times.dtype.kind == "m" else (times.values, "Time")
    if times.dtype.kind == "M" and not as_years and 1000 <= dates.year.min() <= dates.year.max() < 9000:
        return times.values, "Date"
    return dates.year + (dates.month - 1 + (dates.day - 1 + dates.second / 86400) / 31) / 12, "Year"


def shift_scale(shifts: xr.DataArray) -> tuple[float, str]:
    """The length of a step, and its unit."""
    return float(shifts.attrs.get("step_size", 1)), str(shifts.attrs.get("step_unit", "step"))


def is_relative(measure: xr.DataArray) -> bool:
    return str(measure.attrs.get("long_name")).startswith("relative")


# Wording


def with_units(text: str, array: xr.DataArray) -> str:
    units = str(array.attrs.get("units", "1"))
    units = re.sub(r"\bdeg(rees?)?[_ ]?C(elsius)?\b", "°C", units).replace("^2", "²")
    return text if units == "1" else f"{text} ({units})"


def as_prepared(name: str, result: xr.Dataset | xr.DataArray) -> str:
    """A variable's name, with "anomaly" if the result's values lack its cycle."""
    return f"{name} anomaly" if re.search("cycle|harmonics", result.attrs.get("removed", "")) else name


def measure_label(measure: xr.DataArray) -> str:
    return "Δ / marginal error" if is_relative(measure) else with_units("Δ", measure)


def response_label(result: xr.Dataset) -> str:
    if result.attrs.get("standardized"):
        return "Response (σ)" if "amplitude" in result.coords else "Response (σ per σ)"
    return with_units("Response", result["response"])


def link_text(result: xr.DataArray | xr.Dataset) -> str:
    def side(role: str) -> str:
        if role in result.coords:
            return str(result[role].item())
        regions = [item.split(" (")[0] for item in str(result.attrs.get(f"{role}_region", "whole field")).split("; ")]
        region = "; ".join(REGIONS.get(item, item) for item in regions)
        name = str(result.attrs.get(role, role))
        if role == "cause" and (dim := component_dim(result)) and not result[dim].ndim:
            return f"{name} ({component_text(result)})"
        name = f"{result.attrs[f'{role}_reduction']} of {name}" if f"{role}_reduction" in result.attrs else name
        return name if region in ("whole field", name) else f"{name} ({region})"

    others = [
        f" {word} {side(role)}" for role, word in (("through", "through"), ("given", "|")) if role in result.attrs
    ]
    return "".join([f"{side('cause')} → {side('effect')}", *others])


def component_text(result: xr.DataArray | xr.Dataset) -> str:
    dim = component_dim(result)
    return label if isinstance(label := result[dim].item(), str) else f"{dim} {label}"


def shift_text(shift: xr.DataArray) -> str:
    size, unit = shift_scale(shift)
    return counted(size * shift.item(), unit)


def lead_text(result: xr.DataArray | xr.Dataset) -> str:
    """For a result at one shift."""
    if "lead_months" in result.coords and result["lead_months"].item():
        return f"{counted(result['lead_months'].item(), 'month')} ahead"
    if result["time_shift"].item() == 0:
        return f"in the same {shift_scale(result['time_shift'])[1]}"
    return f"{shift_text(result['time_shift'])} ahead"
