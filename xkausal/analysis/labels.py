"""Coordinates and attributes for results. Only strings and numbers, which every file format takes."""

import re
from collections.abc import Hashable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from xkausal._runtime.devices import solving_device
from xkausal._version import __version__
from xkausal.analysis.roles import CAUSE, EFFECT, months_apart
from xkausal.analysis.study import Study
from xkausal.koopman.surrogates import Surrogates
from xkausal.prepare.field import Field
from xkausal.prepare.grid.geography import with_marked_axes
from xkausal.prepare.metadata import on_own_grid
from xkausal.prepare.selection import Selection
from xkausal.prepare.variables import Labelled

_MAX_GAPS_LISTED = 20
_SAME_STEP = "assumed from the naming of cause and effect: at time shift 0 the data cannot tell the direction"
P_VALUE_ATTRS = {"long_name": "p-value", "units": "1"}
ADJUSTED_ATTRS = {"long_name": "p-value over all shifts", "units": "1"}
SMALL_P_ATTRS = {"small_p_values": "at the floor, ranked among the standardised nulls of all the tests that q is over"}
Q_VALUE_ATTRS = {"long_name": "false discovery rate", "units": "1"}


def shift_coordinate(study: Study, shifts: Sequence[int] | np.ndarray, dim: Any = "time_shift") -> xr.Variable:
    # Not in "units": xarray would read "days" back as a timedelta.
    count, unit = study.times.frequency
    size = 1.0 if unit == "step" else count
    return xr.Variable(
        dim, np.asarray(shifts, dtype=np.int64), {"long_name": "time shift", "step_size": size, "step_unit": unit}
    )


def shift_coordinates(study: Study, shifts: Sequence[int]) -> dict[Any, xr.Variable]:
    """For one cause and one effect. With one value a year, the shift alone does not say how far apart they are."""
    coords: dict[Any, xr.Variable] = {"time_shift": shift_coordinate(study, shifts)}
    offset = months_apart(study.cause.fields[0].selection, study.effect.fields[0].selection)
    if offset is not None:
        leads = offset + int(study.times.step) * np.array(shifts)
        coords["lead_months"] = xr.Variable("time_shift", leads, {"long_name": "months from the cause to the effect"})
    return coords


def over_time(study: Study, values: np.ndarray, dims: Sequence[str], attrs: Mapping[str, Any]) -> xr.DataArray:
    """(*dims, row) values on `dims`, time and any members. They are NaN where the study lacks data."""
    times, members, dim = study.times, study.aligner.with_members, study.options.member_dim
    values = np.where(study.is_usable, values.reshape(*values.shape[:-1], *study.is_usable.shape), np.nan)
    coords = {times.dim: times.coordinate(), **times.centres()}
    if members is None:
        return xr.DataArray(values[..., 0], coords, (*dims, times.dim), attrs=attrs)
    coords |= {dim: members[dim].variable} if dim in members.indexes else {}
    return xr.DataArray(values, coords, (*dims, times.dim, dim), attrs=attrs)


def over_grid(
    field: Field, values: np.ndarray, dims: Sequence[str], taken: dict[Hashable, Any], suffix: str, **attrs: str
) -> xr.DataArray:
    """(*dims, usable cell) values, as `on_own_grid` labels them."""
    array, grid = field.to_grid(values, dims), with_marked_axes(field.selection.grid, field.selection.geography)
    return on_own_grid(array.values, dims, grid, taken, suffix, **array.attrs, **attrs)


def error_units(study: Study) -> dict[str, str]:
    if len(fields := study.effect.fields) > 1 and not study.options.is_paper:
        return {"units": "1"}
    found = {str(field.selection.variable.attrs.get("units", "")).strip() for field in fields}
    if len(found) > 1 or not (units := found.pop()):
        return {}
    return {"units": units if units == "1" else f"{units}^2" if re.fullmatch(r"[^\W\d]+", units) else f"({units})^2"}


def as_share(result: Labelled, others: Iterable[str] = ()) -> Labelled:
    """With Δ, and the `others` that are in its units, divided by the marginal error."""

    def divided(values: xr.DataArray) -> xr.DataArray:
        share = (values.variable / result["marginal_error"].variable).transpose(*values.dims)
        return values.copy(data=share.data).assign_attrs(long_name=f"relative {values.attrs['long_name']}", units="1")

    if isinstance(result, xr.DataArray):
        return divided(result).assign_coords({name: divided(result[name]).variable for name in others})
    return result.assign({name: divided(result[name]).variable for name in ("causal_measure", *others)})


def _region(selection: Selection) -> str:
    """An index keeps the region that it is the mean of."""
    own = None if selection.grid.ndim else selection.variable.attrs.get("region")
    return own if isinstance(own, str) else selection.cut.description


def _describe_role(study: Study, role: str, indices: Sequence[int], has_eofs: bool) -> dict[str, Any]:
    fields = [field for index in indices for field in study.variables[index].fields]
    attrs: dict[str, Any] = {
        role: ", ".join(field.selection.name for field in fields),
        f"{role}_region": "; ".join(dict.fromkeys(_region(field.selection) for field in fields)),
        f"{role}_weights": "; ".join(dict.fromkeys(field.selection.weighting for field in fields)),
        f"{role}_cells": sum(len(field.cells) for field in fields),
        f"{role}_cells_dropped_constant": sum(field.n_constant for field in fields),
        f"{role}_cells_dropped_missing": sum(field.n_sparse for field in fields),
        f"{role}_values_filled": sum(field.n_filled for field in fields),
    }
    if len(indices) == 1 and has_eofs and (eofs := study.eofs_in_use(indices[0])):
        attrs[f"{role}_modes"] = eofs.inputs.shape[1]
        attrs[f"{role}_variance_in_modes"] = round(eofs.explained_variance, 6)
    return attrs


def _described(is_target: np.ndarray) -> str:
    fewest, most = is_target.sum(0).min(), is_target.sum(0).max()
    if is_target.shape[1] == 1:
        return f"{most} of {len(is_target)} dates"
    return f"{fewest} to {most} of {len(is_target)} dates, by member"


def describe_states(n_lags: int) -> str:
    return {0: "no past", 1: "the last state"}.get(n_lags, f"the last {n_lags} states")


def provenance(
    study: Study,
    analysis: str,
    estimator: Mapping[str, Any],
    roles: Mapping[str, Sequence[int]] | None = None,
    surrogates: Surrogates | None = None,
) -> dict[str, Any]:
    """How a result was made. `estimator` describes what ran, and `roles` says which variables played which part."""
    options, times = study.options, study.times
    attrs: dict[str, Any] = {"analysis": analysis}
    for role, indices in (roles or {"cause": [CAUSE], "effect": [EFFECT], "given": study.given}).items():
        attrs |= (
            _describe_role(study, role, indices, analysis != "causal_response" or role in ("given", "through"))
            if indices
            else {}
        )
    gaps, targets = times.gaps, study.sampling.is_target
    attrs |= {
        "period": f"{times.text(0)} to {times.text(-1)}",
        "time_step": times.step_text,
        "n_times": len(times),
        "n_members": study.n_members,
        "n_samples": int(study.is_usable.sum()),
        "n_gaps": len(gaps),
        "gaps": "; ".join(gaps if len(gaps) <= _MAX_GAPS_LISTED else [*gaps[:_MAX_GAPS_LISTED], "..."]) or None,
        "removed": str(study.preprocessor),
        "base_period": None if options.base_period is None else str(options.base_period),
        "months": options.target_months and ", ".join(map(str, options.target_months)),
        "when": None if options.when is None or targets is None else _described(targets),
        "same_step_direction": _SAME_STEP if 0 in options.shifts else None,
        "max_missing": float(options.max_missing),
        "missing_values": None if options.missing_values is None else str(options.missing_values),
        "protocol": options.protocol,
        **estimator,
        "surrogate": surrogates and surrogates.kind,
        "block_length": options.block_length,
        "n_permutations": surrogates and surrogates.count,
        "n_permutations_requested": surrogates and int(options.n_permutations or surrogates.count),
        # Classic netCDF has 32-bit integers.
        "seed": int(options.seed) if options.seed < 2**31 else str(options.seed),
        "device": str(solving_device(options.pinned_device)),
        "xkausal_version": __version__,
    }
    return {key: value for key, value in attrs.items() if value is not None}
