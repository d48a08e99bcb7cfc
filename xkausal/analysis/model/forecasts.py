"""A model's forecasts, and the anomalies that verify them."""

import math
from collections.abc import Hashable
from typing import Any

import numpy as np
import xarray as xr

from xkausal._checks import warn
from xkausal._runtime.memory import require_memory
from xkausal._runtime.seeds import derive
from xkausal.analysis.model.fitted import RESERVED
from xkausal.analysis.model.new_data import NewData
from xkausal.koopman.forecast import Noise, ensemble, roll_out

_IS_LATER = {"long_name": "whether the fit used nothing later than this start"}


def forecast(new: NewData, leads: xr.Variable, n_members: int, seed: int) -> xr.Dataset:
    fitted, operator = new.fitted, new.fitted.operator
    if new.member_dim in ("init", "lead") or (n_members and new.member_dim == "member"):
        raise ValueError(f"A forecast adds a dimension {new.member_dim!r}, and the data has one. Rename the data's.")
    record, counts = new.record(), (leads.values // operator.shift).tolist()
    states, size = record.states, max(1, n_members)
    n_values = len(counts) * size * states.numel()
    require_memory(24 * n_values, f"A forecast of {n_values:,} values", "Use fewer starts, leads or members.")
    # A date names its start's noise, so the rest of the data has no say in it.
    names = np.round(new.positions * 1e7).astype(np.int64) % 2**62
    if n_members:
        noise = Noise(fitted.pairs, fitted.residuals, fitted.reading["level_error"])
        rolled = ensemble(noise, states, record.phases, names, counts, size, seed)
    else:
        rolled = roll_out(operator, states, record.phases, counts)[..., None, :]
    if (rolled.abs() >= operator.limits.to(rolled)).any():
        warn(
            "Some forecasts run far beyond the states that the model was fitted to, and a polynomial's are held at "
            "three times the largest of those. Use shorter leads, or observable='auto', whose terms are bounded."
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
    taken, arrays = dict.fromkeys([*coords, *RESERVED]), {}
    for variable, columns in zip(fitted.variables, fitted.columns, strict=True):
        own_draws = None if draws is None else draws[kept]
        values = variable.maps(series[(*kept, columns)], with_mean=True, draws=own_draws, is_lazy=new.is_lazy)
        name = variable.about.name
        attrs = {"long_name": f"forecast of {name}", "removed": fitted.attrs["removed"]}
        arrays[name] = variable.labelled(values, [dim for dim in dims if dim], taken, **attrs)
    return fitted.result("forecast", arrays, coords)


def anomalies(new: NewData, dim: Hashable) -> xr.Dataset:
    coords = new.labels(dim)
    taken, arrays = dict.fromkeys([*coords, *RESERVED]), {}
    for variable, reading in zip(new.fitted.variables, new.readings, strict=True):
        values, has_members = variable.anomalies(reading), new.member_dim in reading.values.dims
        dims = [dim, new.member_dim] if has_members else [dim]
        arrays[variable.about.name] = variable.labelled(values if has_members else values[:, 0], dims, taken)
    return new.fitted.result("anomalies", arrays, coords)
