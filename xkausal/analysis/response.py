"""The signed response of the effect to a change in the cause."""

import math
import re
from typing import Any, Unpack

import numpy as np
import torch
import xarray as xr
from scipy.special import stdtr, stdtrit

from xkausal._checks import confidence_level, listed, one_of, warn
from xkausal.analysis.cautions import warn_about_the_pair
from xkausal.analysis.cells import over_cells
from xkausal.analysis.keywords import ResponseOptions, with_options
from xkausal.analysis.labels import P_VALUE_ATTRS, Q_VALUE_ATTRS, provenance, shift_coordinates
from xkausal.analysis.options import Data, Options
from xkausal.analysis.regression import Regression, as_pattern, as_series, mediator_eofs, require_distinct, respond
from xkausal.analysis.roles import select, select_roles
from xkausal.analysis.study import Study
from xkausal.koopman.model import move
from xkausal.observables.resolve import describe
from xkausal.prepare.read.field import CleanedField
from xkausal.significance import statistics

_BATCHED_VALUES_PER_TASK = 2**14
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


def _units(effect: str, cause: str) -> dict[str, str]:
    """`cause` is "1" where the response is to a stated amplitude."""
    if not effect or not cause:
        return {}
    if cause == "1":
        return {"units": effect}
    return {"units": f"{effect}/" + (cause if re.fullmatch(r"[^\W\d]+", cause) else f"({cause})")}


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
    holds no past fixed, which is the plain regression that studies of seasonal means publish.

    Parameters
    ----------
    cause, effect : str, DataArray or (variable, region)
        On a DataArray, that array is the effect.
    over : {"effect", "cause"}
        Which variable to map, if it is a field. The other acts through its area mean. ``"cause"`` gives the
        gradient of the fitted model: the response to a unit change in one cell, with all the others held fixed.
    through : str, DataArray, (variable, region), or a list of them, optional
        A mediator. ``direct`` also holds it fixed up to the step before the target, and at shift 0 in that step.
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
        with its own ``_ci_lower``, ``_ci_upper`` and ``_p_value``.

    Examples
    --------
    >>> import xkausal
    >>> ds = xkausal.datasets.simulated_enso()
    >>> result = ds.kausal.causal_response("sosstsst", "sossheig", cause_region="nino3", time_shifts=[1, 3])
    >>> result.response.dims
    ('time_shift', 'lat', 'lon')
    """
    options = Options(**keywords, named=keywords.keys(), fewest_lags=0)
    one_of("over", over, ("effect", "cause"))
    one_of("standardize", standardize, (False, True, np.False_, np.True_))
    confidence, levels = confidence_level(confidence), _amplitudes(amplitudes, over)
    groups, mapped = select_roles(data, cause, effect, options), int(over == "cause")
    for role, group in zip(("effect", "cause"), groups, strict=False):
        if len(group) > 1:
            raise ValueError(
                f"A response is of one variable to one other, and the {role} is a list. Take each in turn."
            )
    if mapped and not groups[1][0].grid.ndim:
        raise ValueError("over='cause' needs the cause to be a field with cells to map. Pass a field, or leave it out.")
    n_given = len(groups) - 2
    groups += [] if through is None else [select(data, through, None, "through", options)]
    study = Study(groups, options, options.shifts, whole_fields=False, maps_back=bool(mapped))
    warn_about_the_pair(study)
    require_distinct(study, n_given)

    inputs, series = as_pattern(study) if mapped else as_series(study)
    (field,), leading = study.variables[mapped].fields, series.series[0].cpu().numpy()
    # With months or when, the spread and the range that count are those of the dates in use.
    restricted = study.sampling.is_target is not None
    pairs = [study.sampling.pairs(shift, 1) for shift in options.shifts]
    cause_rows, effect_rows = ([p.rows(end * p.shift) if restricted else slice(None) for p in pairs] for end in (0, 1))
    unit = float(np.concatenate([leading[rows] for rows in cause_rows]).std()) if standardize else 1.0
    if levels:
        _warn_if_outside(levels, [leading[rows] / unit for rows in cause_rows], study.variables[1].fields[0].name)
    given = [study.inputs(2 + index) for index in range(n_given)]
    mediator = None if through is None else mediator_eofs(study)
    regression = Regression(
        study.protocol,
        study.settings,
        study.sampling,
        sorted(options.shifts),
        inputs,
        series,
        given,
        mediator,
        levels and [level * unit for level in levels],
    )
    regression = move(regression, torch.device("cpu"))
    if mapped:
        mean = study.area_mean(0)
        results = np.moveaxis(regression.run(torch.as_tensor(mean)), -2, 0)[..., None, :]
    else:
        size = (
            math.ceil(_BATCHED_VALUES_PER_TASK / series.series.shape[1]) if study.settings.is_plain else _FITS_PER_TASK
        )
        results = over_cells(field, respond, regression, options.chunks or size, options.progress)
    order = [regression.shifts.index(shift) for shift in options.shifts]
    results = results[:, order].transpose(4, 2, 3, 1, 0).copy()
    _require_innovation(results[0], study, through is not None)
    if standardize:
        own, others = (cause_rows, effect_rows) if mapped else (effect_rows, cause_rows)
        of_cells = np.array([field.spreads(rows) for rows in (own if restricted else own[:1])])
        of_mean = np.array([[(mean if mapped else leading)[rows].std()] for rows in others])
        results[:2] *= of_cells / of_mean if mapped else (1 if levels else of_mean) / of_cells
    roles = {"cause": [1], "effect": [0], "given": range(2, 2 + n_given), "through": range(2 + n_given, len(groups))}
    attrs = provenance(study, "causal_response", roles) | {"over": over, "standardized": int(standardize)}
    attrs["estimator"], attrs["observable"] = "local projection", describe(options.observable)
    for name in ("regressor", "cause_terms"):
        attrs.pop(name, None)
    if study.settings.distributed_lags:
        attrs["marginal_design"] = "the last 2 states, a line, and the distributed lags that predict the cause"
    return _labelled(study, field, results, levels, confidence, standardize).assign_attrs(attrs)


def _labelled(
    study: Study,
    field: CleanedField,
    results: np.ndarray,
    levels: list[float] | None,
    confidence: float,
    standardize: bool,
) -> xr.Dataset:
    """`results` holds four arrays of (part, amplitude, shift, cell)."""
    value, error, dof, n_times = results
    with np.errstate(divide="ignore", invalid="ignore"):
        p = np.where(value == 0, 1, 2 * stdtr(dof, -np.abs(value) / error))
    margin = stdtrit(dof, (1 + confidence) / 2) * error

    def labelled(values: np.ndarray, **attrs: Any) -> xr.DataArray:
        array = field.to_grid(values, ["amplitude", "time_shift"]).assign_attrs(attrs)
        return array.transpose("time_shift", ...) if levels else array.isel(amplitude=0)

    effect_units, cause_units = (
        "1" if standardize else str(group.fields[0].selection.variable.attrs.get("units", "")).strip()
        for group in study.variables[:2]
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
        variables["q_value"] = labelled(statistics.false_discovery_rates(p[0].T).T, **Q_VALUE_ATTRS)
    coords: dict[str, Any] = {
        **shift_coordinates(study, study.options.shifts),
        "n_samples": ("time_shift", n_times[0, 0, :, 0].astype(int) * study.n_members, {"long_name": "samples used"}),
    }
    if levels:
        coords["amplitude"] = ("amplitude", levels, {"long_name": "anomaly of the cause", **_units(cause_units, "1")})
    return xr.Dataset(variables).assign_coords(coords)


def _require_innovation(value: np.ndarray, study: Study, has_mediator: bool) -> None:
    """A single cell that is the cause itself stays NaN."""
    for part, missing in enumerate(np.isnan(value).all((1, 3))[: 1 + has_mediator]):
        if missing.any():
            held = "the mediator" if part else "its own past, the effect and given"
            raise ValueError(
                f"The cause {study.variables[1].fields[0].name} is determined by what is held fixed ({held}), so it "
                "cannot change on its own. Leave out the variable that repeats it. If it is a smooth or purely "
                "periodic series, pass n_lags=0."
            )
