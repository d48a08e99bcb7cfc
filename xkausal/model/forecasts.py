"""A model's forecasts, and the anomalies that verify them."""

import math
from collections.abc import Hashable
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from xkausal._runtime.devices import derive
from xkausal._runtime.memory import require_memory
from xkausal.model.fitted import RESERVED, Fitted
from xkausal.model.matching import MARK
from xkausal.model.new_data import NewData
from xkausal.model.rollout import Noise, ensemble, roll_out
from xkausal.prepare.variables import bounds_name

_IS_LATER = {"long_name": "whether the fit used nothing later than this start"}


def require_room(fitted: Fitted, n_values: int) -> None:
    """For this many starts, leads and members."""
    n_values *= fitted.operator.n_series
    require_memory(32 * n_values, f"A forecast of {n_values:,} values", "Use fewer starts, leads or members.")


def with_free_members(new: NewData, n_members: int) -> NewData:
    """The data's members, under a name that a forecast does not use."""
    is_taken = new.member_dim in ("init", "lead") or (n_members and new.member_dim == "member")
    return replace(new, member_dim="init_member") if is_taken else new


def forecast(new: NewData, leads: xr.Variable, n_members: int, seed: int, is_lazy: bool = False) -> xr.Dataset:
    fitted, operator, new = new.fitted, new.fitted.operator, with_free_members(new, n_members)
    record, counts = new.record(), (leads.values // operator.shift).tolist()
    states, size, is_lazy = record.states, max(1, n_members), is_lazy or new.is_lazy
    require_room(fitted, len(counts) * size * math.prod(states.shape[:2]))
    # A date names its start's noise, so the rest of the data has no say in it.
    names = np.round(new.positions * 1e7).astype(np.int64) % 2**62
    if n_members:
        noise = Noise(fitted.pairs, fitted.residuals, fitted.reading["level_error"])
        rolled = ensemble(noise, states, record.phases, names, counts, size, seed)
    else:
        rolled = roll_out(operator, states, record.phases, counts)[..., None, :]
    if (rolled.abs() >= operator.limits.to(rolled)).any():
        raise ValueError(
            "Some forecasts run far beyond the states that the model was fitted to, where a polynomial does not hold. "
            "Use shorter leads or other starts, or observable='auto', whose terms are bounded."
        )
    # (init, lead, the data's member, member, series)
    series = rolled.transpose(0, 1).cpu().numpy()
    cycle = fitted.mean_cycle(record.phases[:, None] + operator.turn * np.array(counts))
    series[..., : cycle.shape[-1]] += cycle[:, :, None, None]
    draws = None
    if n_members:
        # Each map's noise follows from its start, lead and member.
        starts = np.array([derive(seed, int(name)) for name in names], dtype=np.uint64)
        within = leads.values[:, None] * 2**32 + np.arange(math.prod(series.shape[2:4]))
        draws = (starts[:, None, None] + within.astype(np.uint64)).reshape(series.shape[:-1])
    dims: list[Hashable | None] = ["init", "lead", new.member_dim, "member" if n_members else None]
    kept = tuple(slice(None) if dim else 0 for dim in dims)

    coords: dict[Hashable, Any] = {**new.labels("init"), "lead": leads}
    coords["out_of_sample"] = xr.Variable("init", new.positions >= fitted.reading["last"] - 1e-9, _IS_LATER)
    coords |= {"member": np.arange(n_members)} if n_members else {}
    taken, arrays = dict.fromkeys([*coords, *RESERVED, *fitted.names]), {}
    for variable, columns in zip(fitted.variables, fitted.columns, strict=True):
        own_draws = None if draws is None else draws[kept]
        values = variable.maps(series[(*kept, columns)], with_mean=True, draws=own_draws, is_lazy=is_lazy)
        name = variable.about.name
        attrs = {"long_name": f"forecast of {name}", "removed": fitted.attrs["removed"]}
        arrays[name] = variable.labelled(values, [dim for dim in dims if dim], taken, **attrs)
    return fitted.result("forecast", arrays, coords)


def anomalies(new: NewData, dim: Hashable, data: object = None) -> xr.Dataset:
    fitted, coords = new.fitted, new.labels(dim)
    # Without its bounds, a stamp at the end of a month would pass for the next.
    if isinstance(data, xr.Dataset) and dim in data.coords and (bounds := bounds_name(data[dim])) in data.variables:
        ends = data[bounds].variable
        coords[bounds] = ends.set_dims((dim, ends.dims[-1]))[new.times.indices].compute()
        coords[dim].attrs["bounds"] = bounds
    taken, arrays = dict.fromkeys([*coords, *RESERVED, *fitted.names]), {}
    for variable, reading in zip(fitted.variables, new.readings, strict=True):
        values, has_members = variable.anomalies(reading), "_member" not in reading.values.dims
        values, dims = (values, [dim, new.member_dim]) if has_members else (values[:, 0], [dim])
        arrays[variable.about.name] = variable.labelled(values, dims, taken, **{MARK: variable.fingerprint})
    result = fitted.result("anomalies", arrays, coords)
    for array in result.data_vars.values():
        # As if read from a file, to show that no arithmetic has touched it.
        array.encoding["dtype"] = array.dtype
    return result
