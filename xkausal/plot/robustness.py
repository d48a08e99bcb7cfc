"""The robustness checks."""

import textwrap
from typing import Any

import numpy as np
import xarray as xr

from xkausal.plot import style as st

_MOST_NUMBERED_SHIFTS = 16


def plot_robustness(result: xr.Dataset, *, ax: Any = None, alpha: float = 0.05, **style: Any) -> Any:
    """A row for each check and a column for each shift: the relative Δ, outlined where p ≤ `alpha`."""
    result = result.expand_dims([dim for dim in ("check", "time_shift") if dim not in result.dims]).sortby("time_shift")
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
    x, _ = st.shift_axis(ax, result)
    stride = 1 + n_shifts // 20
    ax.set_xticks(range(0, n_shifts, stride), [f"{place:g}" for place in x[::stride]])
    ax.set_yticks(range(n_checks), result["check"].values.tolist())
    st.colorbar(ax, image, "Δ / marginal error (%)")
    st.set_texts(ax, title=f"{st.link_text(result)}\noutlined: p ≤ {alpha:g}")
    return ax
