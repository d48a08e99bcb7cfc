"""Pairs of patterns, regional modes and precursors."""

import math
from typing import Any

import numpy as np
import xarray as xr

from xkausal.plot import style as st
from xkausal.plot.maps import draw_field, draw_outline, positions_of
from xkausal.plot.models import draw_pattern, whole

_MODES_PER_COLUMN = 3
_TAG = {"boxstyle": "round,pad=0.2", "facecolor": "white", "edgecolor": "none", "alpha": 0.85}


def _panel_size(field: xr.DataArray) -> tuple[float, float]:
    """As high as the map needs, within limits."""
    if field.ndim != 2:
        return 5.6, 2.6
    x, y, _ = positions_of(field)
    return 5.6, float(np.clip(0.9 + 4.6 * (np.nanmax(y) - np.nanmin(y)) / max(np.nanmax(x) - np.nanmin(x), 1e-9), 2, 4))


def plot_patterns(
    result: xr.Dataset | xr.DataArray,
    *,
    ax: Any = None,
    time_shift: int | None = None,
    alpha: float = 0.05,
    **style: Any,
) -> np.ndarray:
    """A row for each pair with p ≤ `alpha`: the cause's pattern, and the effect's. Returns an array of axes.

    The default shift is the one at which those pairs hold the largest share of the error, and p is then the one that
    holds over all the shifts. If none passes, the first is drawn and marked so. ``alpha=1`` draws all.
    """
    result = st.with_dims(whole(result, "cause_pattern", "effect_pattern", "p_value").compute(), "pattern")
    p_name = "p"
    if time_shift is None and result["time_shift"].size > 1:
        result, p_name = result.assign(p_value=whole(result, "p_value_adjusted")["p_value_adjusted"]), "adjusted p"
    shares = result["causal_measure"] / result["marginal_error"]
    passing = shares.where(result["p_value"] <= alpha, 0).sum("pattern")
    result = st.at(result, "time_shift", time_shift, result["time_shift"].values.flat[int(passing.values.argmax())])
    shown = result.isel(pattern=np.flatnonzero(result["p_value"] <= alpha).tolist() or [0])
    size = max(_panel_size(shown[f"{role}_pattern"].isel(pattern=0)) for role in ("cause", "effect"))
    axes = st.panels(ax, shown.sizes["pattern"], 2, size)
    for row, own in enumerate(axes):
        pair = shown.isel(pattern=row)
        p, share = pair["p_value"].item(), (pair["causal_measure"] / pair["marginal_error"]).item()
        verdict = f"Δ: {share:.1%} of the error" if p <= alpha else "NOT SIGNIFICANT"
        titles = f"Pair {pair['pattern'].item()}\n{{}}", f"{verdict}, {p_name} = {p:.2g}\n{{}}"
        for role, panel, title in zip(("cause", "effect"), own, titles, strict=True):
            values, name = pair[f"{role}_pattern"], str(result.attrs.get(role, role))
            draw_pattern(values, panel, name, float(abs(values).max()), style)
            st.set_texts(panel, title=title.format(name if role == "cause" else f"{name}, {st.lead_text(pair)}"))
            panel.title.set_fontsize("medium")
    if ax is None:
        axes[0, 0].figure.suptitle(f"Patterns of {st.link_text(result)}", parse_math=False)
    return axes


def plot_regional_modes(result: xr.Dataset | xr.DataArray, *, ax: Any = None, **style: Any) -> np.ndarray:
    """Each mode's pattern, with its share of the variance and its stability. Returns an array of axes."""
    result = st.with_dims(whole(result, "pattern", "stability", "explained_variance").compute(), "mode")
    name, count = str(result.attrs.get("variable", "")), result.sizes["mode"]
    if not count:
        (axes := st.panels(ax, 1, 1, (5.6, 2)))[0, 0].set_axis_off()
        st.set_texts(axes[0, 0], title=f"No mode of {name} is stable")
        return axes
    n_columns = min(3, math.ceil(count / _MODES_PER_COLUMN)) if ax is None else 1
    n_rows = math.ceil(count / n_columns)
    axes = st.panels(ax, n_rows, n_columns, _panel_size(result["pattern"].isel(mode=0)))
    for index, panel in enumerate(axes.flat):
        if index >= count:
            panel.set_axis_off()
            continue
        mode = result.isel(mode=index)
        draw_pattern(mode["pattern"], panel, name, float(abs(mode["pattern"]).max()), style)
        share, stability = mode["explained_variance"].item(), mode["stability"].item()
        st.set_texts(panel, title=f"Mode {mode['mode'].item()}: {share:.1%} of the variance\nstability {stability:.2f}")
        panel.title.set_fontsize("medium")
    return axes


def plot_precursor_regions(result: xr.Dataset | xr.DataArray, *, ax: Any = None, **style: Any) -> Any:
    """The z-scores of `find_precursors`, with each region outlined and numbered. Also draws a model's ``regions``."""
    if result.attrs.get("analysis") == "regions":
        return _regions_of_a_model(result.compute(), ax, style)
    result = whole(result, "region", "z_score", "p_value").compute()
    z, numbers, p = result["z_score"], result["precursor"].values.ravel().tolist(), result["p_value"].values.ravel()
    ax, *places = draw_field(z, ax, "z-score of the slope", {"vmax": max(4, float(abs(z).max())), **style})
    texts = {number: f"{number}: p = {value:.2g}" for number, value in zip(numbers, p, strict=True)}
    _mark_regions(ax, result["region"].transpose(*z.dims), texts, *places)
    verdict = "" if texts else f": no region has p ≤ {result.attrs.get('alpha', 0.05):g}"
    st.set_texts(ax, title=f"Precursors of {st.link_text(result)}, {st.lead_text(result)}{verdict}")
    return ax


def _regions_of_a_model(result: xr.Dataset | xr.DataArray, ax: Any, style: dict[str, Any]) -> Any:
    if isinstance(result, xr.Dataset) and len(result) != 1:
        way_out = f"Select one of {list(result)}." if len(result) else "It has no Precursors, or they found no region."
        raise ValueError(f"A map shows the regions of one of a model's Precursors. {way_out}")
    labels = result if isinstance(result, xr.DataArray) else result[next(iter(result))]
    ax, *places = draw_field(1.0 * (labels > 0), ax, None, {"cmap": "Purples", "vmin": 0, "vmax": 2, **style})
    _mark_regions(ax, labels, {k: str(k) for k in range(1, 1 + int(labels.max()))}, *places)
    st.set_texts(ax, title=f"Regions of {labels.name}")
    return ax


def _mark_regions(ax: Any, labels: xr.DataArray, texts: dict[int, str], *places: Any) -> None:
    """`places` are what `draw_field` gives."""
    x, y, where = places
    for number, text in texts.items():
        if (is_inside := labels == number).any():
            draw_outline(ax, is_inside, where)
            cells = np.array([x[is_inside], y[is_inside]])
            middle = cells[:, np.square(cells - np.median(cells, axis=1)[:, None]).sum(0).argmin()]
            ax.text(*middle, text, ha="center", va="center", fontsize="small", bbox=_TAG, **where)
