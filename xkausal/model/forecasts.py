"""A model's forecasts, and the anomalies that verify them."""

import math
from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import dask.array
import numpy as np
import xarray as xr

from xkausal._runtime import tasks
from xkausal._runtime.devices import derive
from xkausal._runtime.memory import require_memory
from xkausal.model.baseline import level_errors
from xkausal.model.fitted import RESERVED, Fitted
from xkausal.model.matching import MARK
from xkausal.model.new_data import NewData
from xkausal.model.rollout import Noise, Pacemaker, Starts, ensemble, name_of, roll_out
from xkausal.model.variable import ModelVariable, Reading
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


@dataclass(frozen=True)
class _Maps:
    """One variable's forecasts, on (init, lead, the data's member, member) and the grid."""

    variable: ModelVariable
    series: np.ndarray
    #: The series at lead 0, with sizes of 1 for the lead and the member.
    starts: np.ndarray
    leads: np.ndarray
    shift: int
    #: For an ensemble: a seed for each start, and the (init, lead) `level_errors`.
    seeds: np.ndarray | None
    levels: np.ndarray

    def whole(self, reading: Reading, is_lazy: bool) -> Any:
        variable, leading = self.variable, self.series.shape[:-1]
        sources = [] if variable.remainder is None else [variable.anomalies(reading)[:, None, :, None]]
        if not (variable.is_large(math.prod(leading)) or (is_lazy and variable.grid.ndim)):
            return self._block(tuple(slice(0, size) for size in leading), *map(np.asarray, sources))
        chunks = variable.chunks(leading)
        for index, source in enumerate(sources):
            # One entry for each chunk of leads and of members.
            own = (chunks[0], (1,) * len(chunks[1]), chunks[2], (1,) * len(chunks[3]), *chunks[4:])
            source = dask.array.asarray(source).rechunk((own[0], 1, own[2], 1, *own[4:]))
            sources[index] = dask.array.broadcast_to(source, tuple(map(sum, own)), own)
        return tasks.lazy_array(self._block, chunks, variable.eofs.dtype, *sources)

    def _block(self, where: tuple[slice, ...], anomalies: np.ndarray | None = None) -> np.ndarray:
        variable, leads = self.variable, self.leads[where[1]].tolist()
        values = variable.some_maps(self.series, where)
        values += variable.mean
        if variable.remainder is not None:
            seen = variable.some_maps(self.starts, (where[0], slice(None), where[2])) + variable.mean
            left_out = np.nan_to_num(anomalies - seen)[:, 0]
            for place, lead in enumerate(leads):
                values[:, place] += variable.remainder.lasting(lead // self.shift) * left_out
        if self.seeds is not None and variable.about.explained_variance < 1:
            members = np.arange(math.prod(self.series.shape[2:4]), dtype=np.uint64).reshape(self.series.shape[2:4])
            draws = self.seeds[where[0], None, None] + members[where[2:4]]
            levels = self.levels[where[:2]].T.repeat(draws[0].size, 1)
            for place, noise in enumerate(self._noise(draws.ravel(), leads, levels)):
                values[:, place] += noise.reshape(values[:, place].shape) * variable.left_out
        return values

    def _noise(self, draws: np.ndarray, leads: Sequence[int], levels: np.ndarray) -> Iterator[np.ndarray]:
        """For each lead, in standard deviations. A map's noise follows from its start and member."""
        own, remainder = derive(0, self.variable.about.name), self.variable.remainder
        if remainder is not None:
            yield from remainder.errors(draws ^ np.uint64(own), leads, self.shift, levels)
            return
        # A file of format 1 or 2 knows only how much each cell's remainder varies.
        for lead in leads:
            streams = (np.random.default_rng([own, int(draw)]) for draw in draws + np.uint64(lead * 2**32))
            yield np.array([rng.standard_normal(self.variable.grid.shape, np.float32) for rng in streams])


def _starts(new: NewData, prescribed: Sequence[int], n_steps: int) -> Starts:
    fitted, record = new.fitted, new.record()
    starts = Starts(record.states, fitted.operator.first_step(record), record.phases)
    if not prescribed:
        return starts
    require_room(fitted, n_steps * math.prod(record.states.shape[:2]))
    columns = np.r_[*(fitted.spans[index] for index in prescribed)].tolist()
    own = replace(new.series, states=new.series.states[..., columns])
    future = [own.shifted(fitted.operator.shift * step) for step in range(1, 1 + n_steps)]
    names = [fitted.names[index] for index in prescribed]
    way_out = "Pass one Dataset in which they go on over the forecast. The other variables may be NaN there."
    if set(names) & set(new.outlasting):
        raise ValueError(f"The times of {names} go beyond those of the other variables. {way_out}")
    if future and not (record.states.sum(-1) + future[0].sum(-1)).isfinite().any():
        raise ValueError(f"The data holds no values of {names} after any start. {way_out}")
    return replace(starts, pacemaker=Pacemaker.of(fitted, columns), future=future)


def forecast(
    new: NewData, leads: xr.Variable, n_members: int, seed: int, is_lazy: bool = False, prescribed: Sequence[int] = ()
) -> xr.Dataset:
    """`prescribed` are the places of the variables that follow the data."""
    fitted, operator, new = new.fitted, new.fitted.operator, with_free_members(new, n_members)
    counts, size, is_lazy = (leads.values // operator.shift).tolist(), max(1, n_members), is_lazy or new.is_lazy
    require_room(fitted, len(counts) * size * math.prod(new.series.states.shape[:2]))
    starts = _starts(new, prescribed, max(counts))
    if n_members:
        rolled = ensemble(Noise(fitted), starts, new.positions, counts, size, seed)
    else:
        rolled = roll_out(operator, starts, counts)[..., None, :]
    if (rolled.abs() >= operator.limits.to(rolled)).any():
        raise ValueError(
            "Some forecasts run far beyond the states that the model was fitted to, where a polynomial does not hold. "
            "Use shorter leads or other starts, or observable='auto', whose terms are bounded."
        )
    # (init, lead, the data's member, member, series)
    series = rolled.transpose(0, 1).cpu().numpy()
    cycle = fitted.mean_cycle(starts.phases[:, None] + operator.turn * np.array([0, *counts]))[:, :, None, None]
    series[..., : cycle.shape[-1]] += cycle[:, 1:]
    firsts = new.series.states.cpu().numpy()[:, None, :, None] + cycle[:, :1]
    seeds = np.array([derive(seed, name_of(at)) for at in new.positions], dtype=np.uint64) if n_members else None
    levels = level_errors(fitted, new.positions, leads.values)
    dims: list[Hashable | None] = ["init", "lead", new.member_dim, "member" if n_members else None]

    coords: dict[Hashable, Any] = {**new.labels("init"), "lead": leads.copy()}
    for dim in ("init", "lead"):
        coords[dim].attrs = {**coords[dim].attrs, "analysis": "forecast"}
    coords["out_of_sample"] = xr.Variable("init", new.positions >= fitted.reading["last"] - 1e-9, _IS_LATER)
    coords |= {"member": np.arange(n_members)} if n_members else {}
    told = {"prescribed": ", ".join(fitted.names[index] for index in prescribed)} if prescribed else {}
    taken, arrays = dict.fromkeys([*coords, *RESERVED, *fitted.names]), {}
    for index, (variable, reading, own) in enumerate(zip(fitted.variables, new.readings, fitted.columns, strict=True)):
        if index in prescribed:
            places = np.column_stack([new.series.later(lead) for lead in leads.values])
            shape = (*series.shape[:-1], *variable.grid.shape)
            values = later_values(variable, reading, places, is_lazy or variable.is_large(series[..., 0].size))
            values = np.broadcast_to(values[:, :, :, None], shape)
        else:
            parts = series[..., own], firsts[..., own], leads.values, operator.shift, seeds, levels[..., index]
            values = _Maps(variable, *parts).whole(reading, is_lazy)
        values, name = values[tuple(slice(None) if dim else 0 for dim in dims)], variable.about.name
        attrs = {"long_name": f"forecast of {name}", "removed": fitted.attrs["removed"], **told}
        arrays[name] = variable.labelled(values, [dim for dim in dims if dim], taken, **attrs)
    return fitted.result("forecast", arrays, coords, **told)


def later_values(variable: ModelVariable, reading: Reading, places: np.ndarray, is_lazy: bool) -> Any:
    """The anomalies at (init, lead) `places`, or NaN at −1, on (init, lead, member) and the grid."""
    values, dtype = variable.anomalies(reading), variable.eofs.dtype
    if not isinstance(values, np.ndarray):
        # A lead at a time, so that each chunk reads few others.
        values = values.rechunk(variable.chunks(values.shape[:2]))
        return np.stack([_taken(values, column) for column in places.T], axis=1)
    if is_lazy and variable.grid.ndim:
        chunks = variable.chunks((*places.shape, values.shape[1]))
        return tasks.lazy_array(partial(_taken_block, values.astype(dtype), places), chunks, dtype)
    return _taken(values, places)


def _taken(values: Any, places: np.ndarray) -> Any:
    return np.where((places >= 0).reshape(places.shape + (1,) * (values.ndim - 1)), values[places.clip(0)], np.nan)


def _taken_block(values: np.ndarray, places: np.ndarray, where: tuple[slice, ...]) -> np.ndarray:
    return _taken(values[:, where[2]], places[where[:2]])


def anomalies(new: NewData, data: object) -> xr.Dataset:
    fitted, dim, coords = new.fitted, new.times.dim, new.labels(new.times.dim)
    # Without its bounds, a stamp at the end of a month would pass for the next.
    if isinstance(data, xr.Dataset) and dim in data.coords and (bounds := bounds_name(data[dim])) in data.variables:
        ends = data[bounds].variable
        coords[bounds] = ends.set_dims((dim, ends.dims[-1]))[new.times.indices].compute()
        coords[dim].attrs["bounds"] = bounds
    taken, arrays = dict.fromkeys([*coords, *RESERVED, *fitted.names]), {}
    for variable, reading in zip(fitted.variables, new.readings, strict=True):
        values, has_members = variable.anomalies(reading), "_member" not in reading.values.dims
        values, dims = (values, [dim, new.member_dim]) if has_members else (values[:, 0], [dim])
        attrs = {MARK: variable.fingerprint, "removed": fitted.attrs["removed"]}
        arrays[variable.about.name] = variable.labelled(values, dims, taken, **attrs)
    result = fitted.result("anomalies", arrays, coords)
    for array in result.data_vars.values():
        # As if read from a file, to show that no arithmetic has touched it.
        array.encoding["dtype"] = array.dtype
    return result
