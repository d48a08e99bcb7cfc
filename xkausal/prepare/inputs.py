"""What a call is given: tables and DataTree nodes as xarray objects, and which variables are fields."""

import difflib
from collections.abc import Hashable, Iterable
from typing import Any, TypeVar, cast

import numpy as np
import pandas as pd
import xarray as xr

from xkausal.prepare.time.coordinate import IS_UNNAMED, TIME_COLUMN, TIME_ZONE, with_time_variables
from xkausal.prepare.time.dates import plain_stamps
from xkausal.prepare.time.detect import date_parts, find_time_dim, holds_dates, is_age_column
from xkausal.prepare.variables import declared, is_named, is_static, label

Data = TypeVar("Data")


def _plain_values(column: pd.Series | pd.Index) -> np.ndarray:
    """A NumPy array, with NaN for what nullable and object columns hold as missing."""
    if isinstance(column.dtype, np.dtype) and column.dtype.kind != "O":
        return column.to_numpy()
    if isinstance(column.dtype, pd.CategoricalDtype):
        return _plain_values(pd.Index(np.asarray(column)))
    index = pd.Index(column)
    if index.inferred_type != "interval" and (stamps := plain_stamps(index)) is not None:
        return stamps
    values = column.to_numpy(dtype=object, na_value=np.nan) if column.dtype.kind != "M" else column.to_numpy()
    kind = pd.api.types.infer_dtype(values)
    if kind in ("integer", "floating", "mixed-integer-float", "integer-na", "decimal", "boolean", "empty"):
        return values.astype(float)
    return values


def _zone_encoding(column: pd.Series | pd.Index) -> dict[str, str]:
    return {TIME_ZONE: str(column.dtype.tz)} if isinstance(column.dtype, pd.DatetimeTZDtype) else {}


def _time_coords(index: pd.Index, taken: pd.Index) -> tuple[Hashable, dict[Hashable, Any]]:
    """A table's rows are its time steps, whatever their index is called."""
    dim = next(name for name in (index.name, "time", "time_step") if name is not None and name not in taken)
    if isinstance(index, pd.MultiIndex):
        return dim, {name: (dim, _plain_values(index.get_level_values(name))) for name in index.names}
    stamps = plain_stamps(index)
    values = _plain_values(index) if stamps is None else stamps
    if values.dtype.kind == "f" and index.dtype.kind in "iu" and not index.hasnans:
        values = values.astype(int)
    encoding = {IS_UNNAMED: index.name is None and index.dtype.kind in "iuf", **_zone_encoding(index)}
    return dim, {dim: (dim, values, {"axis": "T"}, encoding)}


def _is_split_date(index: pd.MultiIndex) -> bool:
    return len(date_parts({name: xr.Variable("row", [0, 0]) for name in index.names})) == index.nlevels


def _from_table(table: pd.DataFrame) -> xr.Dataset:
    if isinstance(table.columns, pd.MultiIndex) or not table.columns.is_unique:
        raise ValueError(
            f"The columns of the DataFrame need one distinct name each, not {list(table.columns)[:6]}. Rename them."
        )
    time_column = ""
    if table.index.name is None and table.index.dtype.kind in "iu":
        named = [name for name in table.columns if str(name).lower() == "time"]
        # Beside a date, "time" is the time of day.
        is_whole = named and not any(str(name).lower() == "date" for name in table.columns)
        if is_whole:
            table, time_column = table.set_index(named[0]), str(named[0])
    columns = {name: _plain_values(table[name]) for name in table.columns}
    if isinstance(table.index, pd.MultiIndex) and not _is_split_date(table.index):
        if None in table.index.names or not table.index.is_unique:
            raise ValueError(
                "The levels of the table's index become dimensions, so each needs a name and each row its own labels. "
                "Name them with .rename_axis(['year', 'month']) or the like, and drop repeated rows."
            )
        levels = [_plain_values(table.index.get_level_values(name)) for name in table.index.names]
        return pd.DataFrame(columns, pd.MultiIndex.from_arrays(levels, names=table.index.names)).to_xarray()
    dim, coords = _time_coords(table.index, table.columns)
    # Advice about a table has to be in pandas' terms.
    variables = {
        name: xr.Variable(dim, values, encoding={TIME_COLUMN: time_column, **_zone_encoding(table[name])})
        for name, values in columns.items()
    }
    return xr.Dataset(variables, coords, dict(table.attrs))


def _without_extension_arrays(data: xr.Dataset | xr.DataArray) -> xr.Dataset | xr.DataArray:
    """DataFrame.to_xarray keeps nullable dtypes, which NumPy cannot compute on."""
    if isinstance(data, xr.Dataset):
        nullable = {name: item for name, item in data.data_vars.items() if not isinstance(item.dtype, np.dtype)}
        return (
            data.assign({name: _without_extension_arrays(item) for name, item in nullable.items()})
            if nullable
            else data
        )
    if isinstance(data.dtype, np.dtype) or data.ndim != 1:
        return data
    return data.copy(deep=False, data=_plain_values(pd.Series(getattr(data.data, "array", data.data))))


def _from_node(node: xr.DataTree) -> xr.Dataset:
    """xarray hands down only indexes, where CF also looks in the groups above for bounds, positions and areas."""
    data = node.to_dataset()
    for parent in node.parents:
        links = ("bounds", "coordinates", "cell_measures", "grid_mapping")
        linked = {word for item in data.variables.values() for key in links for word in declared(item, key).split()}
        above = parent.to_dataset(inherit=False)
        for name, item in above.variables.items():
            is_coord = name in above.coords and bool(item.dims) and set(item.dims) <= set(data.dims)
            if name not in data.variables and (is_coord or name in linked):
                data = data.assign_coords({name: item})
    return data


def as_xarray(data: Any) -> Any:
    """A DataFrame or a DataTree node as a Dataset, and a Series as a DataArray. Anything else passes through."""
    if isinstance(data, pd.DataFrame):
        return _from_table(data)
    if isinstance(data, pd.Series):
        # A series may share its name with its index, or be called "time".
        series = _from_table(data.to_frame("_values"))["_values"]
        series.name, series.attrs = data.name, dict(data.attrs)
        return series
    if isinstance(data, xr.DataTree):
        if data.children and not data.data_vars:
            raise ValueError(
                f"The DataTree node {data.path!r} holds no variables. Pass one that does, such as "
                f"tree[{data.leaves[0].path!r}]."
            )
        data = _from_node(data)
    return _without_extension_arrays(data) if isinstance(data, xr.Dataset | xr.DataArray) else data


def as_labelled(data: Data) -> Data:
    """`as_xarray` for the first argument of a plain function, which can be nothing else."""
    converted = as_xarray(data)
    if not isinstance(converted, xr.Dataset | xr.DataArray):
        raise TypeError(
            f"data must be a Dataset, a DataArray, a DataTree node, a DataFrame or a Series, not {type(data).__name__}."
        )
    return cast(Data, converted)


def _is_the_time(variable: xr.DataArray) -> bool:
    return is_named(variable.name, "time") and holds_dates(variable)


def _changes_in_time(variable: xr.DataArray) -> bool:
    """As the area of sea ice does."""
    dims = [dim for dim in variable.dims if is_named(dim, "time") or holds_dates(variable[dim])]
    return any(variable.ndim == 1 or not is_static(variable.variable, dim) for dim in dims)


def _is_helper(dataset: xr.Dataset, name: Hashable) -> bool:
    """Bounds, cell areas, coordinates stored as variables and the like: not fields to analyse."""
    variable = dataset[name]
    bounds = {declared(other, "bounds") for other in dataset.variables.values()}
    return (
        name in bounds
        or variable.dtype.kind not in "iufb"
        or variable.ndim == 0
        or name in date_parts(dataset.variables).values()
        or (
            variable.ndim == 1
            and (
                is_named(name, "stamp") or is_named(name, "clock") or is_age_column(variable) or _is_the_time(variable)
            )
        )
        or any(is_named(name, kind) for kind in ("helper", "latitude", "longitude"))
        or (is_named(name, "area") and not _changes_in_time(variable))
        or variable.attrs.get("standard_name") in ("latitude", "longitude", "time", "cell_area")
    )


def field_names(dataset: xr.Dataset) -> list[Hashable]:
    return [name for name in dataset.data_vars if not _is_helper(dataset, name)]


def fields_of(data: xr.Dataset | xr.DataArray) -> list[xr.DataArray]:
    return [data] if isinstance(data, xr.DataArray) else [data[name] for name in field_names(data)]


def timed_fields(dataset: xr.Dataset, time_dim: Hashable | None = None) -> list[Hashable]:
    """The fields that have a time dimension."""
    return [
        name
        for name in field_names(dataset)
        if name != time_dim
        and find_time_dim(with_time_variables(dataset[name], dataset, time_dim), time_dim) is not None
    ]


def look_up(dataset: xr.Dataset | None, variable: object, role: str) -> xr.DataArray:
    variable = as_xarray(variable)
    if isinstance(variable, xr.DataArray):
        return variable
    if isinstance(variable, xr.Dataset):
        raise TypeError(f"{role} is a whole Dataset or table. Pass one of its variables, or a list of them.")
    if not isinstance(variable, Hashable) or variable is None:
        raise TypeError(
            f"{role} must be a variable name, a DataArray, a Series or a list of them, not {type(variable).__name__}."
        )
    if dataset is None:
        raise ValueError(
            f"{role}={variable!r} is a name, but there is no Dataset to find it in. Pass the DataArray itself."
        )
    if variable not in dataset.variables:
        choices = [str(name) for name in field_names(dataset)]
        near = difflib.get_close_matches(str(variable), choices, n=1)
        box_advice = " For a box, pass xkausal.Region(lat=(south, north), lon=(west, east))."
        raise ValueError(
            f"Unknown variable {variable!r} for {role}. The Dataset has {', '.join(map(repr, choices))}."
            + (f" Did you mean {near[0]!r}?" if near else "")
            + (box_advice if isinstance(variable, tuple) else "")
        )
    return dataset[variable]


def require_dims_exist(
    variables: Iterable[xr.DataArray], time_dim: Hashable | None = None, feature_dims: Iterable[Hashable] = ()
) -> None:
    """An option that matches none of a call's variables is a slip, and would otherwise do nothing."""
    variables = list(variables)
    dims = {dim for variable in variables for dim in variable.dims}
    coords = {name for variable in variables for name, coord in variable.coords.items() if coord.ndim == 1}
    absent = [f"feature_dims has {dim!r}, which" for dim in feature_dims if dim not in dims]
    if time_dim is not None and time_dim not in dims | coords:
        absent.insert(0, f"time_dim={time_dim!r}")
    if absent:
        found = "; ".join(dict.fromkeys(f"{label(variable)} has {list(variable.dims)}" for variable in variables))
        raise ValueError(
            f"{absent[0]} is not a dimension of any variable: {found}. Name one of these, or leave it out."
        )
