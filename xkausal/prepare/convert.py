"""pandas tables and DataTree nodes as the Datasets and DataArrays that everything else takes."""

from collections.abc import Hashable
from typing import Any, TypeVar, cast

import numpy as np
import pandas as pd
import xarray as xr

from xkausal.prepare.grid.axes import date_parts, declared
from xkausal.prepare.time.coordinate import IS_UNNAMED, TABLE_ROWS, TIME_ZONE, plain_stamps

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


def _zone(column: pd.Series | pd.Index) -> dict[str, str]:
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
    encoding = {IS_UNNAMED: index.name is None and index.dtype.kind in "iuf", **_zone(index)}
    return dim, {dim: (dim, values, {"axis": "T"}, encoding)}


def _is_split_date(index: pd.MultiIndex) -> bool:
    return len(date_parts({name: xr.Variable("row", [0, 0]) for name in index.names})) == index.nlevels


def _from_table(table: pd.DataFrame) -> xr.Dataset:
    if isinstance(table.columns, pd.MultiIndex) or not table.columns.is_unique:
        raise ValueError(
            f"The columns of the DataFrame need one distinct name each, not {list(table.columns)[:6]}. Rename them."
        )
    grouper = "level=0"
    if table.index.name is None and table.index.dtype.kind in "iu":
        named = [name for name in table.columns if str(name).lower() == "time"]
        # Beside a date, "time" is the time of day.
        is_whole = named and not any(str(name).lower() == "date" for name in table.columns)
        if is_whole:
            table, grouper = table.set_index(named[0]), repr(named[0])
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
        name: xr.Variable(dim, values, encoding={TABLE_ROWS: grouper, **_zone(table[name])})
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
