"""From the slopes of a response to its Dataset."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr
from scipy.special import stdtr, stdtrit

from xkausal.analysis.labels import P_VALUE_ATTRS, Q_VALUE_ATTRS, shift_coordinates
from xkausal.analysis.regression import Slopes
from xkausal.analysis.study import Study
from xkausal.prepare.read.field import CleanedField
from xkausal.significance import statistics

_PARTS = {"response": "response", "direct": "direct response", "mediated": "mediated response"}


def _units(effect: str, cause: str) -> dict[str, str]:
    """`cause` is "1" where the response is to a stated amplitude."""
    if not effect or not cause:
        return {}
    if cause == "1":
        return {"units": effect}
    return {"units": f"{effect}/" + (cause if re.fullmatch(r"[^\W\d]+", cause) else f"({cause})")}


def labelled_response(
    study: Study,
    field: CleanedField,
    slopes: Slopes,
    levels: list[float] | None,
    confidence: float,
    standardize: bool,
) -> xr.Dataset:
    """Each field of `slopes` is (part, amplitude, shift, cell)."""
    value, dof = slopes.value, slopes.dof
    with np.errstate(divide="ignore", invalid="ignore"):
        p = np.where(value == 0, 1, 2 * stdtr(dof, -np.abs(value) / slopes.noise))
    margin = stdtrit(dof, (1 + confidence) / 2) * slopes.error

    def labelled(values: np.ndarray, **attrs: Any) -> xr.DataArray:
        array = field.to_grid(values, ["amplitude", "time_shift"]).assign_attrs(attrs)
        return array.transpose("time_shift", ...) if levels else array.isel(amplitude=0)

    effect_units, cause_units = (
        "1" if standardize else str(group.fields[0].selection.variable.attrs.get("units", "")).strip()
        for group in (study.effect, study.cause)
    )
    units, variables = _units(effect_units, "1" if levels else cause_units), {}
    for index, (name, long_name) in enumerate(list(_PARTS.items())[: len(value)]):
        prefix, interval = f"{name}_" if index else "", {"confidence": confidence, **units}
        variables[name] = labelled(value[index], long_name=long_name, **units)
        variables[f"{prefix}ci_lower"] = labelled(
            value[index] - margin[index], long_name="lower confidence bound", **interval
        )
        variables[f"{prefix}ci_upper"] = labelled(
            value[index] + margin[index], long_name="upper confidence bound", **interval
        )
        variables[f"{prefix}p_value"] = labelled(p[index], **P_VALUE_ATTRS)
        if field.selection.grid.ndim:
            variables[f"{prefix}q_value"] = labelled(statistics.false_discovery_rates(p[index].T).T, **Q_VALUE_ATTRS)
    coords: dict[str, Any] = {
        **shift_coordinates(study, study.options.shifts),
        "n_samples": ("time_shift", slopes.n_samples[0, 0, :, 0].astype(int), {"long_name": "samples used"}),
    }
    if levels:
        coords["amplitude"] = ("amplitude", levels, {"long_name": "anomaly of the cause", **_units(cause_units, "1")})
    return xr.Dataset(variables).assign_coords(coords)


def by_component(results: Sequence[xr.Dataset], cause: CleanedField) -> xr.Dataset:
    """One result for each usable entry of the cause's one dimension, which is renamed if the effect has it too."""
    (dim,), grid = cause.selection.grid.dims, cause.selection.grid
    name = f"cause_{dim}" if dim in results[0].dims or dim in results[0].coords else dim
    labels = xr.Variable(name, np.asarray(grid.get_index(dim))[cause.cells], grid[dim].attrs)
    joined = xr.concat(results, name, data_vars="all", coords="minimal", compat="override", join="override")
    return joined.assign_coords({name: labels}).transpose("time_shift", name, ...).assign_attrs(component_dim=str(name))
