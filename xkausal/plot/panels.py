"""Choosing among a model's variables, and laying out a panel for each."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr

from xkausal._checks import listed, optional_import


def whole(result: xr.Dataset | xr.DataArray, *needed: str) -> xr.Dataset:
    if not isinstance(result, xr.Dataset) or not set(needed) <= set(result.variables):
        raise ValueError("This plot needs the whole result. Pass that, or draw one part with xarray's .plot().")
    return result


def chosen(names: Sequence[Any], variable: object) -> list[str]:
    wanted = list(names) if variable is None else listed("variable", variable)
    if not wanted or any(name not in names for name in wanted):
        raise ValueError(f"The result has no variable={variable!r}. Choose from {list(names)}.")
    return wanted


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
