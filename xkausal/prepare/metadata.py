"""Attributes and encodings of results: they write to any format, and name only variables that are there."""

import re
from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xkausal._checks import counted
from xkausal.prepare.packing import FILL_ATTR, RANGE_ATTRS, Packing, numbers_in, valid_range
from xkausal.prepare.time.dates import has_mixed_calendars, in_one_calendar
from xkausal.prepare.time.detect import holds_dates
from xkausal.prepare.variables import Labelled, declared, first_copy

#: Attributes that name other variables. xarray moves them to the encoding under decode_coords="all".
LINKS = (
    "bounds",
    "climatology",
    "coordinates",
    "grid_mapping",
    "ancillary_variables",
    "formula_terms",
    "cell_measures",
)
_MEANINGFUL_ENCODING = (*LINKS, "units", "calendar", "source", "absent_bounds")
_OTHER_STORAGE_ATTRS = ("scale_factor", "add_offset", "_Unsigned", "actual_range", "flag_values", "flag_meanings")


def for_json(value: Any) -> Any:
    """What ``json.dumps`` writes for a value that it does not know."""
    return value.tolist() if isinstance(value, np.ndarray | np.generic) else str(value)


def in_steps(leads: np.ndarray, size: float, unit: str) -> np.ndarray:
    """xarray may read a lead in days or hours from a file as a duration."""
    if unit in ("step", "month", "year") or ((steps := leads / pd.Timedelta(size, unit).to_timedelta64()) % 1).any():
        raise ValueError(f"The leads are durations, and no whole steps of {counted(size, unit)}. Count them in steps.")
    return steps.astype(np.int64)


def as_text(labels: np.ndarray) -> np.ndarray:
    """xarray reads the names in a netCDF character array as bytes."""
    if not labels.size or not isinstance(labels.flat[0], bytes):
        return labels
    return np.char.decode(labels.astype(bytes), "utf-8", "backslashreplace")


def is_storage_attr(key: Any) -> bool:
    """Whether an attribute describes stored numbers, and is wrong for anything computed from them."""
    return key in RANGE_ATTRS or key in _OTHER_STORAGE_ATTRS or FILL_ATTR.fullmatch(str(key)) is not None


def physical_attrs(variable: xr.DataArray | xr.Variable) -> dict[Any, Any]:
    """The attributes as they must read once a decoded variable has lost the encoding that says how it was packed."""
    attrs = dict(variable.attrs)
    if variable.dtype.kind not in "iuf" or not {"flag_values", *RANGE_ATTRS} & set(attrs):
        return attrs
    packing = Packing.of(variable)
    if not packing.is_applied or not (packing.is_scaled or packing.unsigned):
        return attrs
    if set(RANGE_ATTRS) & set(attrs):
        low, high = valid_range(variable, packing)
        ends = {"valid_min": low - packing.tolerance(low) / 10, "valid_max": high + packing.tolerance(high) / 10}
        attrs = {key: value for key, value in attrs.items() if key not in RANGE_ATTRS}
        attrs |= {key: end for key, end in ends.items() if np.isfinite(end)}
    if "flag_values" in attrs:
        attrs["flag_values"] = packing.attribute(numbers_in(attrs["flag_values"]))
    return attrs


def _linked_names(key: str, text: str) -> list[str]:
    """In "crs: x y", every word is a variable. In "a: ap b: b", only those without a colon are."""
    return re.findall(r"[^\s:]+", text if key == "grid_mapping" else re.sub(r"\S+:", "", text))


def _drop_dangling_links(variable: xr.Variable, present: set[Hashable]) -> None:
    for place in (variable.attrs, variable.encoding):
        # CF lets a cell area lie in another file.
        for key in (key for key in LINKS if isinstance(place.get(key), str) and key != "cell_measures"):
            names = _linked_names(key, place[key])
            if set(names) <= present or (key == "climatology" and len(names) != 1):
                continue
            if key == "bounds" and holds_dates(xr.DataArray(variable.to_base_variable())):
                # No file takes this key, and an analysis can still tell that the stamps had bounds.
                variable.encoding["absent_bounds"] = place[key]
            del place[key]
            if key in ("coordinates", "ancillary_variables") and (left := [n for n in names if n in present]):
                place[key] = " ".join(left)


def _in_even_chunks(variable: xr.Variable) -> Any:
    """zarr takes chunks of one size, and a cut leaves short ones."""
    uneven = {
        axis: max(sizes)
        for axis, sizes in enumerate(variable.chunks or ())
        if len(set(sizes[:-1])) > 1 or sizes[-1] > sizes[0]
    }
    return variable.data.rechunk(uneven) if uneven else None


def portable(data: Labelled) -> Labelled:
    """A shallow copy in one calendar, without the source's packing, compressors and chunks, or links to nothing."""
    mixed = {
        name: (coord.dims, in_one_calendar(coord.values), coord.attrs)
        for name, coord in data.coords.items()
        if coord.dtype == object and coord.ndim == 1 and has_mixed_calendars(coord.values)
    }
    data = data.assign_coords(mixed).copy(deep=False)
    present = set(data.variables if isinstance(data, xr.Dataset) else data.coords)
    variables = (
        [*data.variables.values()] if isinstance(data, xr.Dataset) else [data.variable, *data.coords.variables.values()]
    )
    for variable in variables:
        variable.attrs = physical_attrs(variable)
        variable.encoding = {key: value for key, value in variable.encoding.items() if key in _MEANINGFUL_ENCODING}
        _drop_dangling_links(variable, present)
        if (rechunked := _in_even_chunks(variable)) is not None:
            variable.data = rechunked
    if isinstance(data, xr.Dataset):
        data.encoding = {}
    return data


def on_own_grid(
    values: Any, dims: Sequence[Hashable], grid: xr.DataArray, taken: dict[Hashable, Any], suffix: str, **attrs: Any
) -> xr.DataArray:
    """For a result with several grids. A coordinate that differs from one already `taken` gets the `suffix`."""

    def differs(name: Hashable) -> bool:
        return name in taken and not (taken[name] is not None and taken[name].equals(grid[name].variable))

    clashes = {dim for dim in grid.dims if differs(dim)}
    clashes |= {dim for name in grid.coords if differs(name) for dim in grid[name].dims}
    clashes |= {name for name in grid.coords if differs(name) or clashes & set(grid[name].dims)}
    grid = grid.rename({name: f"{name}_{suffix}" for name in clashes})
    taken |= {name: grid[name].variable for name in (*grid.dims, *grid.coords)}
    attrs = {key: value for key, value in attrs.items() if value != "" and not (clashes and key == "grid_mapping")}
    return xr.DataArray(values, grid.coords, (*dims, *grid.dims), attrs=attrs)


def grid_mappings(variable: xr.DataArray, dataset: xr.Dataset | None) -> dict[Hashable, xr.Variable]:
    """The variables that describe a field's projection."""
    text = declared(variable, "grid_mapping")
    available = {**({} if dataset is None else dataset.variables), **variable.coords.variables}
    found: dict[Hashable, xr.Variable] = {}
    for name in re.findall(r"(\S+):", text) or text.split():
        if name in available:
            mapping = available[name]
            for dim in mapping.dims:
                mapping = first_copy(mapping, dim)
            found[name] = xr.Variable((), 0, mapping.attrs)
    return found


def labelled_loss(values: np.ndarray, dims: Sequence[str], long_name: str) -> xr.DataArray:
    """From (*dims, training or held out, stage) values."""
    stages = ("stage", np.arange(1, 1 + values.shape[-1]), {"long_name": "stage of the training"})
    coords = {"samples": ["training", "held out"], "stage": stages}
    attrs = {"analysis": "loss", "long_name": long_name, "units": "1"}
    return xr.DataArray(values, coords, (*dims, "samples", "stage"), "loss", attrs)
