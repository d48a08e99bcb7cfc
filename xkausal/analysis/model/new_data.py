"""Check data against a fitted model, and read it as the fit's data was read."""

from __future__ import annotations

import re
from collections.abc import Hashable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr

from xkausal._checks import warn
from xkausal.analysis.model.fitted import Fitted
from xkausal.analysis.model.variable import ModelVariable, Reading
from xkausal.koopman.operator import Record
from xkausal.prepare.convert import as_labelled, as_xarray
from xkausal.prepare.grid.axes import field_names, find_time_dim, holds_dates, is_named, is_numbering, label
from xkausal.prepare.grid.matching import places_by_label
from xkausal.prepare.grid.region_cells import as_indexers
from xkausal.prepare.read.record import Aligner, SharedTimes
from xkausal.prepare.read.selection import SelectedField
from xkausal.prepare.time.axis import TimeAxis
from xkausal.prepare.time.clock import positions

_SAME_UNITS = {r"(deg(rees?)?|°)?c(elsius)?": "c", r"(deg(rees?)?)?k(elvins?)?": "k", r"m(et(er|re)s?)?": "m"}


def time_of_year(axis: TimeAxis) -> np.ndarray:
    """In radians."""
    return 2 * np.pi * (positions(axis) % 1) * (axis.dates is not None)


def member_names(aligner: Aligner) -> list[str]:
    """Numbers from 0, or names that repeat, tell members apart only within an ensemble of that size."""
    labels = aligner.member_labels
    if labels is None:
        return []
    names = list(map(str, labels))
    if is_numbering(xr.Variable("member", labels)) or len(set(names)) < len(names):
        return [f"{name} ({place + 1} of {len(names)})" for place, name in enumerate(names)]
    return names


@dataclass(frozen=True)
class NewData:
    fitted: Fitted
    times: SharedTimes
    readings: list[Reading]
    member_dim: Hashable | None
    member_labels: np.ndarray | None

    @classmethod
    def of(cls, fitted: Fitted, data: Any, member_dim: Hashable | None) -> NewData:
        data = data if isinstance(data, Mapping) and not isinstance(data, xr.DataTree) else as_labelled(data)
        dim = fitted.reading["member_dim"] if member_dim is None else member_dim
        selections = [_select(fitted, variable, data, dim) for variable in fitted.variables]
        has_members = member_dim is not None or any(item.member_dim is not None for item in selections)
        return cls.aligned(fitted, Aligner([[item] for item in selections], dim if has_members else None))

    @classmethod
    def aligned(cls, fitted: Fitted, aligner: Aligner) -> NewData:
        readings, dim = [], None
        parts = zip(fitted.variables, aligner.selections, aligner.indices, aligner.members, strict=True)
        for variable, selection, times, members in parts:
            axis, values = variable.clock.matched(selection.time), selection.variable.variable
            indices = {axis.dim: times, **_places(variable, selection)}
            indices |= {} if members is None else {selection.member_dim: members}
            values = values.isel(as_indexers(indices))
            if members is None:
                values = _with_one_member(values)
            dim = selection.member_dim or dim
            values = values.transpose(axis.dim, selection.member_dim or "_member", *variable.grid.dims)
            about, storage = variable.about, selection.storage
            storage = replace(storage, fills=(*storage.fills, *about.missing), valid=(about.valid[0], about.valid[1]))
            slots = variable.clock.slots(axis, about.is_diurnal)[times]
            own = _own_members(fitted, variable, selection, aligner)
            readings.append(Reading(values, storage, slots, positions(axis)[times], own))
        return cls(fitted, aligner.times(), readings, dim, aligner.member_labels)

    @property
    def is_lazy(self) -> bool:
        return any(reading.values.chunks is not None for reading in self.readings)

    @property
    def positions(self) -> np.ndarray:
        return positions(self.times.axis)[self.times.indices]

    def record(self) -> Record:
        """The state at each time, with its delays. NaN where it is not known."""
        fitted, times = self.fitted, self.times
        series = [variable.series(reading) for variable, reading in zip(fitted.variables, self.readings, strict=True)]
        n_members = max(part.shape[1] for part in series)
        states = np.dstack([part.repeat(n_members // part.shape[1], axis=1) for part in series])
        states[np.isnan(states).any(-1)] = np.nan
        phases = time_of_year(times.axis)[times.indices]
        record = fitted.embedded(Record(fitted.record.states.new_tensor(states), times.steps, phases))
        if record.states.isnan().any(-1).all():
            n_past = fitted.operator.lift.n_delays * fitted.operator.shift
            raise ValueError(
                f"At no time do {', '.join(fitted.names)} all hold data in a season of the model's climatology"
                + (f", with the {n_past} steps before that its delays need" if n_past else "")
                + f". {times.axis.owner} covers {times.axis.span()}. Pass more times, with values in most cells."
            )
        return record

    def labels(self, dim: Hashable) -> dict[Hashable, Any]:
        """The times along `dim`, and the members."""
        times = self.times.labels(np.arange(len(self.times.steps)))
        members = {} if self.member_dim is None else {self.member_dim: self.member_labels}
        return {dim: xr.Variable(dim, times.values, times.attrs), **members}


def _with_one_member(values: xr.Variable) -> xr.Variable:
    """An array that is still in its file stays there."""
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


def _select(fitted: Fitted, variable: ModelVariable, data: Any, member_dim: Hashable | None) -> SelectedField:
    array, time_dim = _look_up(fitted, variable, data), fitted.reading["time_dim"]
    dataset = data if isinstance(data, xr.Dataset) else None
    scalars = [name for name, coord in array.coords.items() if not coord.ndim]
    # One time, as .isel(time=-1) leaves it, is the usual start of a forecast.
    dated = [name for name in scalars if name == time_dim or is_named(name, "time")]
    dated = dated or [name for name in scalars if holds_dates(array[name].expand_dims("_"))]
    if dated and set(array.dims) <= {member_dim, *variable.grid.dims}:
        array = array.expand_dims(dated[0])
    elif find_time_dim(array) is None and set(array.dims) <= set(variable.grid.dims):
        raise ValueError(f"{label(array)} has no time. Select its times with a list or a slice.")
    _require_units(variable, array)
    selection = SelectedField.of(
        array,
        dataset,
        None,
        time_dim=time_dim if time_dim in (*array.dims, *array.coords, *(dataset or ())) else None,
        member_dim=member_dim,
        feature_dims=[*fitted.reading["feature_dims"], *variable.grid.dims],
        missing_values=[],
    )
    return replace(selection, time=variable.clock.matched(selection.time), lag=variable.about.lag)


def _require_units(variable: ModelVariable, array: xr.DataArray) -> None:
    def plain(units: str) -> str:
        text = re.sub(r"[\s_^*]", "", units)
        return next((same for pattern, same in _SAME_UNITS.items() if re.fullmatch(pattern, text.lower())), text)

    own, theirs = variable.about.units, str(array.attrs.get("units", "")).strip()
    if own and theirs and plain(own) != plain(theirs):
        raise ValueError(
            f"{label(array)} has the units {theirs!r}, and the model was fitted in {own!r}. Convert it, or if these "
            f"are the same, set its attribute units to {own!r}."
        )


def _places(variable: ModelVariable, selection: SelectedField) -> dict[Hashable, np.ndarray]:
    """Where new data holds the model's grid. It may be the fit's whole grid or its region, in any order."""
    grid, array, about = variable.grid, selection.variable, variable.about

    def refusal(reason: str) -> ValueError:
        return ValueError(
            f"{label(array)} lies on another grid than the model's: {reason}. Put it on the grid of the fit, for "
            "example with .interp_like, or fit a model to this one."
        )

    if set(grid.dims) != set(selection.grid.dims):
        raise refusal(f"it has the dimensions {list(selection.grid.dims)}, and the model has {list(grid.dims)}")
    geography, places = selection.geography, {}
    for dim, whole_size, own in zip(grid.dims, about.whole_sizes, about.places, strict=True):
        if array.sizes[dim] not in (whole_size, grid.sizes[dim]):
            raise refusal(f"it has {array.sizes[dim]} entries along {dim!r}, and the fit had {whole_size}")
        # Numbers and repeated labels do not say which entry is which.
        is_same = dim in grid.indexes and dim in array.indexes
        found = np.array(own, dtype=int) if array.sizes[dim] == whole_size and own else np.arange(grid.sizes[dim])
        if not (is_same and grid.indexes[dim].equals(array.indexes[dim][found])):
            by_label = places_by_label(grid, array, dim, geography and geography.lon_name)
            found = found if by_label is None else by_label
        if (found < 0).any():
            raise refusal(f"its coordinate {dim!r} has other values")
        places[dim] = found
    for name in () if geography is None else (geography.lat_name, geography.lon_name):
        if name in grid.coords and name in array.coords and set(array[name].dims) == set(grid[name].dims):
            theirs = array[name].variable.to_base_variable().isel(places, missing_dims="ignore")
            if ((abs((theirs - grid[name].variable + 180) % 360 - 180) > 1e-3) & (grid.variable > 0)).any():
                raise refusal(f"its coordinate {name!r} has other values")
    return places


def _own_members(fitted: Fitted, variable: ModelVariable, selection: SelectedField, aligner: Aligner) -> np.ndarray:
    """Which of the fit's members each one is. Any other gets the mean of their climatologies."""
    dim, known, array = fitted.reading["member_dim"], fitted.reading["members"], selection.variable
    alone = [str(array[dim].values)] if dim in array.coords and not array[dim].ndim else [""]
    names = alone if selection.member_dim is None else member_names(aligner)
    places = np.array([known.index(name) if name in known else -1 for name in names])
    climatology = variable.baseline.climatology
    if (places < 0).any() and climatology.shape[1] > 1:
        variance = np.nansum(climatology.var(1) * variable.grid.values) / len(climatology)
        if variance > (variable.about.spread / 2) ** 2:
            warn(
                f"{label(array)} is not one of the members that the model was fitted to, and their climatologies "
                "differ, so their mean may not suit it. Fit the model to anomalies, and pass anomalies."
            )
    return places
