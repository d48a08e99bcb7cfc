"""The paper's conditional forecasts, on the effect's own grid."""

import itertools
from collections.abc import Callable, Sequence
from functools import partial
from numbers import Real
from typing import Any, Unpack

import numpy as np
import torch
import xarray as xr

from xkausal._checks import whole_number
from xkausal._runtime.devices import solving_device, to_device
from xkausal.analysis.cautions import warn_about_the_pair
from xkausal.analysis.cells import image_ranks
from xkausal.analysis.labels import describe_states, provenance, shift_coordinate
from xkausal.analysis.roles import EFFECT, select_roles
from xkausal.analysis.study import Study
from xkausal.links.fit import (
    describe_estimator,
    fit_pair,
    over_ensemble,
    pair_inputs,
    plan_link,
    require_room_for_cells,
)
from xkausal.options import Data, ForecastOptions, Options, with_options
from xkausal.paper.conditional import Forecast, require_fixed_dictionary, ridge_forecast
from xkausal.paper.fit import PaperFit
from xkausal.prepare.variables import same_axes

_MEMBER = "_member"
_LONG_NAMES = {"observed": "observed", "marginal": "forecast without the cause", "joint": "forecast with the cause"}


@with_options
def conditional_forecast(
    data: Data, cause: Any, effect: Any = None, *, n_train: int | float = 0.7, **keywords: Unpack[ForecastOptions]
) -> xr.Dataset:
    """Roll both models out over a part of the record that they were not fitted on.

    As in the paper, each forecast is fed back in place of the effect's identity observables, while the
    other observables go on seeing the observed data. So this shows what the cause contributes. It is
    not a forecast that could have been issued at the time. Under ``"heldout"`` both models are ridge regressions,
    and `observable` is a fixed dictionary or a model from `fit_koopman`: no network is trained.

    Parameters
    ----------
    {subjects}
    n_train : int or float
        The time steps to fit on, from the start: a count, or a share of the record. The climatology and the trend
        are fitted to them too, unless `base_period` names other years for the climatology.
    {options}

    Returns
    -------
    Dataset
        ``observed``, ``marginal`` and ``joint`` over the rest of the record, on the effect's grid, less
        whatever the attribute ``removed`` names. The rollout advances one step at a time. Given
        `time_shifts`, it advances by each of them, along a dimension ``time_shift``. An effect that is a
        list of variables has a dimension ``variable``.
    """
    options = Options(**keywords)
    shifts = [1] if options.time_shifts is None else options.shifts
    if 0 in shifts:
        raise ValueError("A forecast cannot advance by 0 steps. Use time_shifts from 1.")
    if options.ensemble is not None and options.member_dim == "ensemble":
        raise ValueError("ensemble= adds a dimension 'ensemble', and the members have that name too. Rename theirs.")
    groups = select_roles(data, cause, effect, options)
    first = groups[EFFECT][0].grid
    if any(set(item.grid.dims) != set(first.dims) or not same_axes(first, item.grid) for item in groups[EFFECT]):
        raise ValueError(
            "conditional_forecast returns one grid, and the effect's variables lie on several. Forecast each on "
            "its own."
        )
    n_train = n_train if isinstance(n_train, Real) and 0 < n_train < 1 else whole_number("n_train", n_train)
    study, count = _read(plan_link(groups, options).with_preprocessing(n_train=n_train), shifts)
    times, group = study.times, study.effect
    forecasters = _forecasters(study, shifts, count)
    warn_about_the_pair(study)
    shape = (len(times) - count, study.n_members, group.n_cells)

    def rolled_out(study: Study, forecaster: Callable[[int], Forecast]) -> xr.Dataset:
        rollouts = np.full((2, len(shifts), *shape), np.nan)
        for column, shift in enumerate(shifts):
            target_times, *pair = forecaster(shift)
            rollouts[:, column, target_times - count] = torch.stack(pair).cpu().numpy()
        marginal, joint = _by_cell(study, rollouts)
        return xr.Dataset({"marginal": _on_grid(study, marginal, "marginal"), "joint": _on_grid(study, joint, "joint")})

    observed = np.concatenate([field.observed() for field in group.fields], axis=1)[count * study.n_members :]
    forecasts = over_ensemble(study, forecasters, rolled_out).transpose("variable", ..., missing_dims="ignore")
    result = xr.Dataset({"observed": _on_grid(study, observed.reshape(shape), "observed"), **forecasts.data_vars})
    result = result.assign_coords(
        {times.dim: times.coordinate(np.arange(count, len(times))), "time_shift": shift_coordinate(study, shifts)}
    )
    result = result.squeeze("time_shift") if options.time_shifts is None else result
    if (labels := study.aligner.member_labels) is None:
        result = result.squeeze(_MEMBER)
    else:
        result = result.rename({_MEMBER: options.member_dim}).assign_coords({options.member_dim: labels})
    return result.assign_attrs(provenance(study, "conditional_forecast", _describe(study)), n_train=count)


def _read(study: Study, shifts: Sequence[int]) -> tuple[Study, int]:
    """Also gives `n_train` as a count of the times that hold data."""
    options = study.options
    if not options.is_paper:
        require_fixed_dictionary(options.observables)
    study.require_one_mask()
    require_room_for_cells(study)
    study = study.read_if_enough(partial(_require_samples, shifts=shifts))
    n_times, count = len(study.times), study.preprocessor.n_fit(len(study.times)) or 0
    if not all((study.sampling.pairs(shift, 1).target_times >= count).any() for shift in shifts):
        raise ValueError(
            f"n_train={study.preprocessor.n_train} leaves none of the {n_times} time steps to forecast. Use fewer, or "
            "a share such as 0.7."
        )
    _require_samples(study, shifts, count)
    return study, count


def _require_samples(study: Study, shifts: Sequence[int], n_train: int | None = None) -> None:
    def has_enough(shift: int, n_lags: int) -> bool:
        pairs = study.sampling.pairs(shift, study.options.observables.n_states(n_lags))
        return pairs.before(n_train).suffice(in_sample=study.options.is_paper)

    study.require_samples(shifts, has_enough, 1, n_train)


def _forecasters(study: Study, shifts: Sequence[int], count: int) -> list[Callable[[int], Forecast]]:
    """For each member of the ensemble, its forecasts at a shift."""
    options = study.options
    if not options.is_paper:
        study.eofs(EFFECT, with_patterns=True)
        effect, cause, given = to_device(pair_inputs(study), solving_device(options.pinned_device))
        choices: dict[str, Any] = {"observables": options.observables, "regressor": options.regressor}
        forecast = partial(ridge_forecast, effect, cause, given, study.sampling, count, **choices)
        return [partial(forecast, seed=seed) for seed in options.seeds]
    fits = fit_pair(study, shifts, n_train=count)
    return [partial(fit.forecast, count) for fit in fits if isinstance(fit, PaperFit)]


def _by_cell(study: Study, values: np.ndarray) -> np.ndarray:
    """From what the models predict to each usable cell's anomaly."""
    fields = study.effect.fields
    if not study.options.is_paper:
        return values / np.concatenate(study.effect.scales())
    # The models read each field's cells in the order of its image.
    starts = itertools.accumulate((len(field.cells) for field in fields), initial=0)
    return values[
        ..., np.concatenate([start + image_ranks(field) for start, field in zip(starts, fields, strict=False)])
    ]


def _on_grid(study: Study, values: np.ndarray, name: str) -> xr.DataArray:
    """From (time, member, cell) values, which may have the shift before those."""
    fields, dims = study.effect.fields, ("time_shift", study.times.dim, _MEMBER)[1 - values.ndim :]
    edges, source = np.cumsum([len(field.cells) for field in fields])[:-1], fields[0].selection.variable
    parts = [field.to_grid(part, dims) for field, part in zip(fields, np.split(values, edges, -1), strict=True)]
    names = [field.selection.name for field in fields]
    joined = parts[0] if len(parts) == 1 else xr.concat(parts, "variable", join="exact").assign_coords(variable=names)
    units = {"units": source.attrs["units"]} if "units" in source.attrs and len(parts) == 1 else {}
    joined = joined.transpose(..., *(dim for dim in source.dims if dim in joined.dims))
    return joined.assign_attrs(long_name=_LONG_NAMES[name], **units)


def _describe(study: Study) -> dict[str, Any]:
    if (options := study.options).is_paper:
        return describe_estimator(study)
    return {
        "estimator": "ridge",
        "observable": options.observables.drawn_description,
        "regressor": repr(options.regressor) if options.regressor else "Ridge()",
        "n_modes": options.n_eofs or "auto",
        "n_lags": 1,
        "marginal_design": describe_states(1),
    }
