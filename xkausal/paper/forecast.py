"""The paper's conditional forecasts, on the effect's own grid."""

from numbers import Real
from typing import Any, Unpack

import numpy as np
import torch
import xarray as xr

from xkausal._checks import whole_number
from xkausal.analysis.cautions import warn_about_the_pair
from xkausal.analysis.cells import image_ranks
from xkausal.analysis.labels import provenance, settle_ensemble, shift_coordinate
from xkausal.analysis.roles import EFFECT, select_roles
from xkausal.analysis.study import Study
from xkausal.options import Data, ForecastOptions, Options, with_options
from xkausal.prepare.variables import same_axes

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
    options = Options(**keywords, is_forecast=True)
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
    study = Study(groups, options, shifts, maps_back=True, n_train=n_train)
    n_times = len(study.times)
    count = study.removal.n_fit(n_times)
    if not all((study.sampling.pairs(shift, 1).target_times >= count).any() for shift in shifts):
        raise ValueError(
            f"n_train={n_train} leaves none of the {n_times} time steps to forecast. Use fewer, or a share such as 0.7."
        )
    study.require_samples(shifts, count)
    models = study.models(shifts, count)
    warn_about_the_pair(study)

    group = study.effect
    shape = (n_times - count, study.n_members, group.n_cells)
    rollouts = np.full((2, len(models), len(shifts), *shape), np.nan)
    for member, model in enumerate(models):
        for column, shift in enumerate(shifts):
            with torch.no_grad():
                target_times, *pair = model.forecast(count, shift)
            rollouts[:, member, column, target_times - count] = torch.stack(pair).cpu().numpy()
    edges = np.cumsum([len(field.cells) for field in group.fields])[:-1]
    if study.protocol.uses_eofs:
        rollouts /= np.concatenate(group.scales())
    else:
        # The models read each field's cells in the order of its image.
        ranks = [image_ranks(field) for field in group.fields]
        rollouts = rollouts[..., np.concatenate([start + rank for start, rank in zip([0, *edges], ranks, strict=True)])]
    observed = np.concatenate([field.observed() for field in group.fields], axis=1)[count * study.n_members :]

    time_dim, member_dim = study.times.dim, "_member"
    source = group.fields[0].selection.variable
    units = {"units": source.attrs["units"]} if "units" in source.attrs and not len(edges) else {}

    def on_grid(name: str, values: np.ndarray) -> xr.DataArray:
        dims = ("ensemble", "time_shift", time_dim, member_dim)[-(values.ndim - 1) :]
        parts = [
            field.to_grid(part, dims) for field, part in zip(group.fields, np.split(values, edges, -1), strict=True)
        ]
        names = [field.selection.name for field in group.fields]
        joined = (
            parts[0] if len(parts) == 1 else xr.concat(parts, "variable", join="exact").assign_coords(variable=names)
        )
        joined = joined.transpose(..., *(dim for dim in source.dims if dim in joined.dims))
        return joined.assign_attrs(long_name=_LONG_NAMES[name], **units)

    arrays = zip(_LONG_NAMES, (observed.reshape(shape), *rollouts), strict=True)
    result = xr.Dataset({name: on_grid(name, values) for name, values in arrays})
    result = result.assign_coords(
        {time_dim: study.times.coordinate(np.arange(count, n_times)), "time_shift": shift_coordinate(study, shifts)}
    )
    result = settle_ensemble(result.squeeze("time_shift") if options.time_shifts is None else result, study)
    if study.member_labels is None:
        result = result.squeeze(member_dim)
    else:
        result = result.rename({member_dim: options.member_dim}).assign_coords(
            {options.member_dim: study.member_labels}
        )
    return result.assign_attrs(provenance(study, "conditional_forecast"), n_train=count)
