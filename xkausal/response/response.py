"""The signed response of the effect to a change in the cause."""

import re
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, Unpack

import numpy as np
import torch
import xarray as xr
from scipy.special import stdtr, stdtrit

from xkausal._checks import confidence_level, listed, one_of, warn
from xkausal._constants import MOST_EOFS
from xkausal._runtime.devices import to_device
from xkausal._runtime.tasks import each_field
from xkausal._sampling import LONG_MEMBER
from xkausal.analysis.cautions import warn_about_the_pair
from xkausal.analysis.cells import cells_per_task, over_cells
from xkausal.analysis.labels import P_VALUE_ATTRS, Q_VALUE_ATTRS, describe_states, provenance, shift_coordinates
from xkausal.analysis.roles import CAUSE, EFFECT, FIRST_GIVEN, select_roles
from xkausal.analysis.study import Study
from xkausal.koopman import statistics
from xkausal.links.fit import plan_link
from xkausal.options import Data, Options, ResponseOptions, with_options
from xkausal.prepare.field import Field
from xkausal.response.drift import Controls
from xkausal.response.regression import (
    ResponseRegression,
    Slopes,
    as_pattern,
    as_series,
    cells_cancel,
    has_components,
    mediator_inputs,
    read_for_responses,
    require_distinct,
    respond,
    rows_in_use,
)

_CPU_VALUES_PER_TASK = 2**14
_FITS_PER_TASK = 4
_PARTS = {"response": "response", "direct": "direct response", "mediated": "mediated response"}


def _amplitudes(amplitudes: Any, over: str) -> list[float] | None:
    if amplitudes is None:
        return None
    values = np.array(listed("amplitudes", amplitudes))
    if values.ndim != 1 or not values.size or values.dtype.kind not in "iuf" or not np.isfinite(values).all():
        raise ValueError(f"amplitudes must be finite numbers, such as [-2, 2], not {amplitudes!r}.")
    if over == "cause":
        raise ValueError("amplitudes sets the cause's area mean, and over='cause' maps its cells. Leave one out.")
    return values.astype(float).tolist()


def _warn_if_outside(levels: list[float], anomalies: list[np.ndarray], name: str) -> None:
    """`anomalies` are those of the cause that each shift uses."""
    low, high = max(map(np.min, anomalies)), min(map(np.max, anomalies))
    if outside := [level for level in levels if not low <= level <= high]:
        warn(
            f"amplitudes {outside} lie outside the anomalies of {name} in use, which run from {low:.3g} to {high:.3g}. "
            "The response there is an extrapolation."
        )


@with_options
def causal_response(
    data: Data,
    cause: Any,
    effect: Any = None,
    *,
    over: str = "effect",
    through: Any = None,
    amplitudes: Any = None,
    standardize: bool = False,
    confidence: float = 0.95,
    **keywords: Unpack[ResponseOptions],
) -> xr.Dataset:
    """How much the effect changes, and in which direction, some steps after a unit change in the cause.

    It holds fixed the past of both, `given`, and from shift 1 on the effect at the time of the cause. ``n_lags=0``
    holds no past fixed, which is the plain regression that studies of seasonal means publish. It trains no network:
    `observable` is a fixed dictionary, or a model from `fit_koopman`.

    Parameters
    ----------
    cause, effect : str, DataArray or (variable, region)
        On a DataArray, that array is the effect. A cause made of components, on a dimension that is no horizontal
        grid, gets a response for each, with the others held fixed.
    over : {"effect", "cause"}
        Which variable to map, if it is a field. The other acts through its area mean. ``"cause"`` gives the
        gradient of the fitted model: the response to a unit change in one cell, with all the others held fixed.
        It is blurred, and its p-value says whether the cell and those that vary with it matter.
    through : str, DataArray, (variable, region), or a list of them, optional
        A mediator. Its past is held fixed like that of `given`. ``direct`` is the response if the mediator were held
        constant, and ``mediated`` the rest.
    amplitudes : sequence of float, optional
        Read a nonlinear model: the change when the cause's anomaly is each of these values instead of 0.
    standardize : bool
        Measure the cause, the effect and `amplitudes` in standard deviations of their anomalies. With `months` or
        `when`, these are over the dates in use.
    confidence : float
        The level of the confidence intervals.
    {options}

    Returns
    -------
    Dataset
        ``response``, ``ci_lower``, ``ci_upper`` and a two-sided ``p_value``, on ``time_shift`` and any grid. A grid
        adds ``q_value``, and `amplitudes` a dimension ``amplitude``. `through` adds ``direct`` and ``mediated``, each
        with its own ``_ci_lower``, ``_ci_upper``, ``_p_value`` and on a grid ``_q_value``.

    Examples
    --------
    >>> import xkausal
    >>> ds = xkausal.datasets.simulated_enso()
    >>> result = ds.kausal.causal_response("sosstsst", "sossheig", cause_region="nino3", time_shifts=[1, 3])
    >>> result.response.dims
    ('time_shift', 'lat', 'lon')
    """
    options = Options(**keywords)
    n_lags = options.recent_states(fewest=0)
    if options.observables.learns:
        raise ValueError(
            "A response trains no network. Pass observable='rff', or train one on other data with "
            "fit_koopman(observable='mlp') and pass that model as the observable."
        )
    one_of("over", over, ("effect", "cause"))
    one_of("standardize", standardize, (False, True, np.False_, np.True_))
    confidence, levels = confidence_level(confidence), _amplitudes(amplitudes, over)
    groups, mapped = select_roles(data, cause, effect, options, through), CAUSE if over == "cause" else EFFECT
    for role, group in zip(("effect", "cause"), groups, strict=False):
        if len(group) > 1:
            raise ValueError(
                f"A response is of one variable to one other, and the {role} is a list. Take each in turn."
            )
    if mapped == CAUSE and not groups[CAUSE][0].grid.ndim:
        raise ValueError("over='cause' needs the cause to be a field with cells to map. Pass a field, or leave it out.")
    n_given = len(groups) - FIRST_GIVEN - (through is not None)
    study = read_for_responses(plan_link(groups, options), options.shifts, n_lags)
    controls = Controls(n_lags, options.n_lags == "auto", study.preprocessor.keeps_shared_trend)
    warn_about_the_pair(study)
    _warn_if_short_members_are_detrended(study, n_lags)
    require_distinct(study, n_given)

    given = [study.inputs(index) for index in study.given[:n_given]]
    mediator = [] if through is None else [mediator_inputs(study, n_lags)]
    (field,), (other,) = study.variables[mapped].fields, (study.effect if mapped == CAUSE else study.cause).fields
    is_split = _is_split(other, options, can_split=not mapped)
    if mapped == CAUSE:
        causes = [as_pattern(study)]
    else:
        causes = [as_series(study, values) for values in (other.matrix().T if is_split else [_mean_of_cause(study)])]
    results, drifting = [], []
    for index, (inputs, series) in enumerate(causes):
        fixed = [*given, *(item[0] for place, item in enumerate(causes) if place != index), *mediator]
        regression = replace(
            ResponseRegression.of(study, controls, inputs, series), given=fixed, has_mediator=bool(mediator)
        )
        slopes = _slopes(study, regression, mapped, levels, standardize)
        drifting.append(slopes.holds_drift.mean())
        results.append(labelled_response(study, field, slopes, levels, confidence, standardize))

    roles = {"cause": [CAUSE], "effect": [EFFECT], "given": study.given[:n_given], "through": study.given[n_given:]}
    attrs = provenance(study, "causal_response", _describe(options, controls), roles)
    attrs |= {"over": over, "standardized": int(standardize)}
    if controls.line:
        attrs["member_trend"] = "one line for all members is held fixed"
    if mapped == CAUSE and field.selection.has_components and field.selection.grid.ndim == 1:
        attrs["component_dim"] = str(field.selection.grid.dims[0])
    if other.selection.grid.ndim and not is_split:
        role, kind = "effect" if mapped == CAUSE else "cause", "mean" if other.selection.has_components else "area mean"
        attrs[f"{role}_reduction"] = kind
        for result in results:
            for name in {"response", "direct", "mediated"} & set(result):
                result[name].attrs["long_name"] += (
                    f" {'of' if mapped == CAUSE else 'to'} the {kind} of {other.selection.name}"
                )
    attrs["drift_held_fixed"] = round(float(np.mean(drifting)), 3)
    if mediator:
        attrs["mediation"] = "sequential regressions"
    return (by_component(results, other) if is_split else results[0]).assign_attrs(attrs)


def _describe(options: Options, controls: Controls) -> dict[str, Any]:
    whole_past = "the last 2 states, a line, and the distributed lags that predict the cause"
    return {
        "estimator": "local projection",
        "observable": options.observables.description,
        "n_modes": options.n_eofs or "auto",
        "n_lags": "auto" if controls.distributed_lags else controls.n_lags,
        "marginal_design": whole_past if controls.distributed_lags else describe_states(controls.n_lags),
    }


def _warn_if_short_members_are_detrended(study: Study, n_lags: int) -> None:
    removal, n_times = study.preprocessor, len(study.times)
    is_biased = study.n_members > 1 and 2 * n_times < LONG_MEMBER and n_lags > 0
    if is_biased and (removal.own_means or (removal.detrend and not removal.shares_baseline)):
        why, way_out = "With detrend=True", "Leave it out"
        if removal.own_means:
            why = "Since they differ in their means or trends"
            way_out = "Subtract each member's mean and trend as a longer run gives them"
        warn(
            f"{why}, the members of {study.effect.fields[0].name} each lose their own line or mean. In {n_times} "
            f"steps that weakens the response at all but the first shifts. {way_out}, or rely on the first shifts."
        )


def _is_split(field: Field, options: Options, *, can_split: bool) -> bool:
    """Whether the variable that is not mapped gets a response for each of its components, in place of their mean."""
    dims = list(field.selection.grid.dims)
    if not has_components(field, options):
        return False
    if can_split and len(dims) == 1 and len(field.cells) <= MOST_EOFS:
        return True
    warn(
        f"{field.name} has {len(field.cells)} series along {dims}, which is no horizontal grid, and they are averaged. "
        f"Select among them with .isel(), or pass feature_dims={dims} to ask for their mean."
    )
    return False


def _mean_of_cause(study: Study) -> np.ndarray:
    (field,) = study.cause.fields
    if cells_cancel(field):
        raise ValueError(
            f"The area mean of {field.name} is constant. Choose a smaller cause_region, or pass over='cause'."
        )
    return study.area_mean(CAUSE)


def _slopes(
    study: Study, regression: ResponseRegression, mapped: int, levels: list[float] | None, standardize: bool
) -> Slopes:
    """Each field is (part, amplitude, shift, cell). `mapped` is the variable that the cells are of."""
    options, (field,), leading = study.options, study.variables[mapped].fields, regression.cause.series[0].cpu().numpy()
    restricted, (cause_rows, effect_rows) = study.sampling.is_masked, rows_in_use(study)
    unit = float(np.concatenate([leading[rows] for rows in cause_rows]).std()) if standardize else 1.0
    if levels:
        _warn_if_outside(levels, [leading[rows] / unit for rows in cause_rows], study.cause.fields[0].name)
    amplitudes = levels and [level * unit for level in levels]
    regression = to_device(replace(regression, amplitudes=amplitudes), torch.device("cpu"))
    if mapped == CAUSE:
        mean = study.area_mean(EFFECT)
        slopes = each_field(
            regression.run_with_doubt(torch.as_tensor(mean)), lambda x: np.moveaxis(x, -1, 0)[..., None]
        )
    else:
        size = cells_per_task(len(leading), options.device, _CPU_VALUES_PER_TASK)
        size = size if options.observables.is_plain else _FITS_PER_TASK
        slopes = over_cells(field, respond, regression, options.chunks or size, options.progress)
    # So far each is (cell, ascending shift, part, amplitude).
    order = [regression.shifts.index(shift) for shift in options.shifts]
    slopes = each_field(slopes, lambda values: values[:, order].transpose(2, 3, 1, 0).astype(float, order="C"))
    _require_innovation(slopes.value, study)
    if standardize:
        own, others = (cause_rows, effect_rows) if mapped == CAUSE else (effect_rows, cause_rows)
        of_cells = np.array([field.spreads(rows) for rows in (own if restricted else own[:1])])
        of_mean = np.array([[(mean if mapped == CAUSE else leading)[rows].std()] for rows in others])
        for values in (slopes.value, slopes.noise, slopes.error):
            values *= of_cells / of_mean if mapped == CAUSE else (1 if levels else of_mean) / of_cells
    return slopes


def _require_innovation(value: np.ndarray, study: Study) -> None:
    """A single cell that is the cause itself stays NaN."""
    cause, mediator = (study.variables[index].fields[0].name for index in (CAUSE, -1))
    missing = np.isnan(value).all((1, 3)).any(-1)
    if missing.any():
        subject = f"cause {cause}" if missing[0] else f"mediator {mediator}"
        raise ValueError(
            f"The {subject} is determined by what is held fixed (its own past, and the other variables and "
            "components), so it cannot change on its own. Leave out the one that repeats it. If it is a smooth or "
            "purely periodic series, pass n_lags=0."
        )


def _units(effect: str, cause: str) -> dict[str, str]:
    """`cause` is "1" where the response is to a stated amplitude."""
    if not effect or not cause:
        return {}
    if cause == "1":
        return {"units": effect}
    return {"units": f"{effect}/" + (cause if re.fullmatch(r"[^\W\d]+", cause) else f"({cause})")}


def labelled_response(
    study: Study,
    field: Field,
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


def by_component(results: Sequence[xr.Dataset], cause: Field) -> xr.Dataset:
    """One result for each usable entry of the cause's one dimension, which is renamed if the effect has it too."""
    (dim,), grid = cause.selection.grid.dims, cause.selection.grid
    name = f"cause_{dim}" if dim in results[0].dims or dim in results[0].coords else dim
    labels = xr.Variable(name, np.asarray(grid.get_index(dim))[cause.cells], grid[dim].attrs)
    joined = xr.concat(results, name, data_vars="all", coords="minimal", compat="override", join="override")
    return joined.assign_coords({name: labels}).transpose("time_shift", name, ...).assign_attrs(component_dim=str(name))
