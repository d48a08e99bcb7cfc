"""Check data against a fitted model, and read it as the fit's data was read."""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr

from xkausal._checks import warn
from xkausal.koopman.operator import Trajectories
from xkausal.model import matching
from xkausal.model.fitted import Fitted
from xkausal.model.matching import grid_places, require_level, require_units
from xkausal.model.variable import ModelVariable, Reading, stamp
from xkausal.prepare.grid.regions import as_indexers
from xkausal.prepare.inputs import as_labelled, as_xarray, field_names
from xkausal.prepare.selection import Aligner, Selection
from xkausal.prepare.time.axis import TimeAxis
from xkausal.prepare.time.detect import holds_dates
from xkausal.prepare.variables import bounds_name, is_named, label


def member_names(aligner: Aligner) -> list[str]:
    """Members without labels of their own are known only by their place in an ensemble of that size."""
    if aligner.with_members is None:
        return []
    dim = next(item.member_dim for item in aligner.selections if item.member_dim is not None)
    index = aligner.with_members.get_index(dim)
    if dim in aligner.with_members.indexes and index.is_unique:
        return list(map(str, index))
    return [f"{name} ({place + 1} of {len(index)})" for place, name in enumerate(index)]


@dataclass(frozen=True)
class NewData:
    fitted: Fitted
    times: TimeAxis
    readings: list[Reading]
    member_dim: Hashable | None
    member_labels: np.ndarray | None
    #: The variables that have times after the last one that all share.
    outlasting: list[str]

    @classmethod
    def of(cls, fitted: Fitted, data: Any, member_dim: Hashable | None) -> NewData:
        data = data if isinstance(data, Mapping) and not isinstance(data, xr.DataTree) else as_labelled(data)
        dim = fitted.reading["member_dim"] if member_dim is None else member_dim
        selections = [_select(fitted, variable, data, dim) for variable in fitted.variables]
        has_members = member_dim is not None or any(item.member_dim is not None for item in selections)
        new = cls.aligned(fitted, Aligner([[item] for item in selections], dim if has_members else None))
        readings = []
        for index, (reading, selection) in enumerate(zip(new.readings, selections, strict=True)):
            readings.append(matching.checked_level(fitted, index, reading, selection.variable))
            if selection.time.labels is None and any(fitted.variables[index].about.span):
                _require_same_start(fitted, index, readings[-1])
        return replace(new, readings=readings)

    @classmethod
    def aligned(cls, fitted: Fitted, aligner: Aligner) -> NewData:
        readings, dim, outlasting = [], None, []
        parts = zip(fitted.variables, aligner.selections, aligner.indices, aligner.members, strict=True)
        for index, (variable, selection, times, members) in enumerate(parts):
            axis, values = variable.clock.matched(selection.time), selection.variable.variable
            indices = {axis.dim: times, **grid_places(variable, selection)}
            indices |= {} if members is None else {selection.member_dim: members}
            values = values.isel(as_indexers(indices))
            if members is None:
                values = _with_one_member(values)
            dim = selection.member_dim or dim
            values = values.transpose(axis.dim, selection.member_dim or "_member", *variable.grid.dims)
            about, decoder = variable.about, selection.decoder
            decoder = replace(decoder, fills=(*decoder.fills, *about.missing), valid=(about.valid[0], about.valid[1]))
            slots = variable.clock.slots(axis, about.is_diurnal)[times]
            climatology = variable.baseline.climatology
            if all(np.isnan(climatology[min(slot, len(climatology) - 1)]).all() for slot in np.unique(slots)):
                raise ValueError(
                    f"{axis.owner} covers {axis.span()}, and the model has no climatology at those times of year. Pass "
                    "dates in the seasons of the fit, stamped as its data was."
                )
            own = _own_members(fitted, index, selection, aligner)
            readings.append(Reading(values, decoder, slots, axis.positions[times], own))
            if not about.lag and axis.positions[times].max() < axis.positions.max():
                outlasting.append(about.name)
        return cls(fitted, aligner.times(), readings, dim, aligner.member_labels, outlasting)

    @property
    def is_lazy(self) -> bool:
        return any(reading.values.chunks is not None for reading in self.readings)

    @property
    def positions(self) -> np.ndarray:
        return self.times.positions

    @cached_property
    def series(self) -> Trajectories:
        """Each variable's, less the mean cycle. NaN where that variable is not known."""
        fitted, phases = self.fitted, self.times.time_of_year
        series = [variable.series(reading) for variable, reading in zip(fitted.variables, self.readings, strict=True)]
        n_members = max(part.shape[1] for part in series)
        states = np.dstack([part.repeat(n_members // part.shape[1], axis=1) for part in series])
        anomalies = fitted.record.states.new_tensor(states - fitted.mean_cycle(phases)[:, None])
        return Trajectories(anomalies, self.times.steps, phases)

    def record(self) -> Trajectories:
        """The state at each time, with its delays. NaN where it is not known."""
        fitted, times, states = self.fitted, self.times, self.series.states
        known = states.masked_fill(states.isnan().any(-1, keepdim=True), np.nan)
        record = fitted.embedded(replace(self.series, states=known))
        if record.states.isnan().any(-1).all():
            n_past = fitted.operator.dictionary.n_delays * fitted.operator.shift
            raise ValueError(
                f"At no time do {', '.join(fitted.names)} all hold data"
                + (f", with the {n_past} steps before that its delays need" if n_past else "")
                + f". {times.owner} covers {times.span()}. Pass more times, with values in most cells."
            )
        return record

    def labels(self, dim: Hashable) -> dict[Hashable, Any]:
        """The times along `dim`, and the members."""
        times = self.times.coordinate()
        members = {} if self.member_dim is None else {self.member_dim: self.member_labels}
        return {dim: xr.Variable(dim, times.values, times.attrs), **members}


def _with_one_member(values: xr.Variable) -> xr.Variable:
    """A new dimension would load a large array from its file, so that is chunked first."""
    if values.chunks is None and values.nbytes > 2**25:
        values = values.chunk({dim: "16MiB" if dim == values.dims[0] else -1 for dim in values.dims})
    return values.set_dims(("_member", *values.dims))


def _look_up(fitted: Fitted, variable: ModelVariable, data: Any) -> xr.DataArray:
    source = variable.about.source
    if isinstance(data, xr.DataArray):
        is_only = {item.about.source for item in fitted.variables} == {source}
        data = {source if is_only and (data.name is None or source == "unnamed") else data.name: data}
    names = {str(name): name for name in data}
    if source not in names:
        found = field_names(data) if isinstance(data, xr.Dataset) else list(data)
        raise ValueError(f"The model needs the variable {source!r}, and the data has {found}. Add it, or rename one.")
    return as_xarray(data[names[source]])


def _with_time_dim(
    array: xr.DataArray, dataset: xr.Dataset | None, time_dim: Hashable | None
) -> tuple[xr.DataArray, xr.Dataset | None]:
    """One time, as .isel(time=-1) leaves it, is the usual start of a forecast. Its bounds may move its date."""
    scalars = [name for name, coord in array.coords.items() if not coord.ndim]
    dated = [name for name in scalars if name == time_dim or is_named(name, "time")]
    dated = dated or [name for name in scalars if holds_dates(array[name].expand_dims("_"))]
    if not dated:
        raise ValueError(f"{label(array)} has no time. Select its times with a list or a slice.")
    array = array.expand_dims(dim := dated[0])
    if dataset is not None and (bounds := bounds_name(array[dim])) in dataset.variables:
        ends = dataset[bounds].variable.set_dims((dim, *dataset[bounds].dims))
        dataset = dataset.drop_vars([dim, bounds]).assign({dim: array[dim].variable, bounds: ends})
    return array, dataset


def _select(fitted: Fitted, variable: ModelVariable, data: Any, member_dim: Hashable | None) -> Selection:
    array, time_dim = _look_up(fitted, variable, data), fitted.reading["time_dim"]
    dataset = data if isinstance(data, xr.Dataset) else None
    if set(array.dims) <= {member_dim, *variable.grid.dims}:
        array, dataset = _with_time_dim(array, dataset, time_dim)
    require_units(variable, array)
    selection = Selection.of(
        array,
        dataset,
        None,
        time_dim=time_dim if time_dim in (*array.dims, *array.coords, *(dataset or ())) else None,
        member_dim=member_dim,
        feature_dims=[*fitted.reading["feature_dims"], *variable.grid.dims],
        missing_values=[],
    )
    require_level(variable, selection.variable)
    axis = variable.clock.matched(selection.time)
    # Not every file of format 1 has stamps.
    if (own := fitted.reading.get("stamps", {}).get(variable.about.name)) is not None and own != stamp(axis):
        start = "year is stamped in month" if axis.is_annual else "day is first stamped at hour"
        warn(
            f"In {label(array)} each {start} {stamp(axis):g}, and the fit's data had {own:g}, so the model's "
            "climatology may not suit it. If both are means of the same periods, stamp it as the fit's data was. If "
            "not, fit a model to it."
        )
    return replace(selection, time=axis, lag=variable.about.lag)


def _require_same_start(fitted: Fitted, index: int, reading: Reading) -> None:
    """Without times, only the fit's own values can show where the data lies on its trend."""
    variable, record = fitted.variables[index], fitted.record
    known = np.round(fitted.reading["last"] - record.steps[-1] + record.steps)
    _, old, new = np.intersect1d(known, np.round(reading.positions), return_indices=True)
    own = record.states[..., fitted.columns[index].start].cpu().numpy()
    is_same = np.abs(own[old] - variable.series(reading)[new, :1, 0]) < 0.02
    if not reading.is_anomaly and not (is_same.sum(0) > max(5, len(old) / 2)).any():
        raise ValueError(
            f"{variable.about.source!r} has no time coordinate, so the trend to remove is unknown. Give the fit's data "
            "and this a time coordinate, or pass a record that begins as the fit's did."
        )


def _own_members(fitted: Fitted, index: int, selection: Selection, aligner: Aligner) -> np.ndarray:
    """Which of the fit's members each one is. Any other gets the mean of their climatologies."""
    dim, known, array = fitted.reading["member_dim"], fitted.reading["members"], selection.variable
    alone = [str(array[dim].values)] if dim in array.coords and not array[dim].ndim else [""]
    names = alone if selection.member_dim is None else member_names(aligner)
    places = np.array([known.index(name) if name in known else -1 for name in names])
    variable = fitted.variables[index]
    if (places < 0).any() and (climatology := variable.baseline.climatology).shape[1] > 1:
        variance = np.nansum(climatology.var(1) * variable.grid.values) / len(climatology)
        if variance > matching.Uncertainty.of(fitted, index, 1).floor ** 2:
            raise ValueError(
                f"{label(array)} is not one of the members that the model was fitted to, {known[:8]}, and their "
                f"climatologies differ. Label it along {dim!r} as the fit's data was, or fit the model to anomalies "
                "and pass anomalies."
            )
    return places
