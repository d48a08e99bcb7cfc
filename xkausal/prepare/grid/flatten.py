"""Grid cells as features, and back."""

import json
import math
from collections.abc import Hashable, Sequence

import numpy as np
import xarray as xr

from xkausal.prepare.grid.geography import find_geography, settle_extra_dims, with_context
from xkausal.prepare.grid.weights import cell_weights
from xkausal.prepare.inputs import as_labelled, fields_of, require_dims_exist
from xkausal.prepare.metadata import for_json, physical_attrs, portable
from xkausal.prepare.series import along_time
from xkausal.prepare.time.coordinate import with_time_variables
from xkausal.prepare.time.detect import find_time_dim
from xkausal.prepare.values import Decoder, MissingValues, require_names_exist
from xkausal.prepare.variables import Labelled, label, without_multi_indexes

# The grid travels as text on the feature coordinate, where arithmetic, netCDF and zarr all leave it be.
_GRID = "kausal_grid"


def _has_data(
    variable: xr.DataArray, time_dim: Hashable | None, space: Sequence[Hashable], decoder: Decoder
) -> xr.Variable:
    if time_dim is None:
        values = decoder.decode(variable.values.reshape(1, -1)).reshape(variable.shape)
        present = xr.Variable(variable.dims, np.isfinite(values))
    else:
        present = (
            along_time(variable, time_dim, lambda block: np.isfinite(block).any(0)[None], {}, decoder).variable > 0
        )
    return present.any([dim for dim in present.dims if dim not in space]).compute()


def _described_like(result: xr.DataArray, source: xr.DataArray) -> xr.DataArray:
    result.attrs = physical_attrs(source)
    result.encoding = {key: source.encoding[key] for key in ("grid_mapping", "cell_measures") if key in source.encoding}
    return result


def flatten(
    data: Labelled,
    *,
    time_dim: Hashable | None = None,
    member_dim: Hashable | None = None,
    feature_dims: Sequence[Hashable] = (),
    missing_values: MissingValues = None,
) -> Labelled:
    """Make each grid cell a feature, and drop the cells that never hold data.

    Parameters
    ----------
    time_dim : str, optional
        The time dimension, where it cannot be detected.
    member_dim : str, optional
        A dimension of ensemble members, which is kept.
    feature_dims : list of str
        Depth, member or other dimensions to flatten too.
    missing_values : float, list of float, or a dict of them by variable name, optional
        Values that mark missing data, beside those that the file declares. They replace any guess, and ``[]`` turns
        guessing off. They decide which cells are dropped, and stay as they are in the others.

    Returns
    -------
    Dataset or DataArray
        On (time, ``feature``). Each feature has its cell's coordinates and an area ``weight``, and the
        weights sum to 1. Values are unchanged. `unflatten` restores the grid, also after arithmetic.
    """
    data, feature_dims = as_labelled(data), [feature_dims] if isinstance(feature_dims, str) else feature_dims
    dated = [with_time_variables(variable, data, time_dim) for variable in fields_of(data)]
    require_dims_exist(dated, time_dim, feature_dims)
    require_names_exist(fields_of(data), missing_values)
    gridded: list[xr.DataArray] = []
    present = xr.Variable((), False)
    for original, with_dates in zip(fields_of(data), dated, strict=True):
        variable = without_multi_indexes(with_context(original, data))
        time = find_time_dim(with_dates, time_dim)
        geography = find_geography(variable, time)
        variable = settle_extra_dims(variable, geography, (time, member_dim, *feature_dims))
        space = [dim for dim in variable.dims if dim not in (time, member_dim)]
        if not space:
            continue
        if not gridded:
            sizes = {dim: variable.sizes[dim] for dim in space}
            weights = cell_weights(variable, geography, time)[0].set_dims(sizes)
        elif set(space) != set(sizes):
            raise ValueError(
                f"{label(gridded[0])} lies on {list(sizes)} and {label(variable)} on {space}. Flatten each on its own."
            )
        gridded.append(variable)
        present = present | _has_data(variable, time, space, Decoder.of(variable, missing_values))
    if not gridded:
        raise ValueError("There is nothing to flatten: no variable has a dimension besides time.")
    cells = np.flatnonzero(present.set_dims(sizes).values)
    if not len(cells):
        raise ValueError(f"All values of {label(gridded[0])} are missing, so no cell is left. Choose another region.")

    grid_coords = {name: c for name, c in gridded[0].coords.items() if c.dims and set(c.dims) <= set(sizes)}
    grid = {
        "sizes": list(sizes.items()),
        "dims": {str(variable.name): variable.dims for variable in gridded},
        "coords": {str(name): (c.dims, c.values, c.attrs, c.dtype.str) for name, c in grid_coords.items()},
    }
    places = np.unravel_index(cells, tuple(sizes.values()))
    points = {dim: xr.Variable("feature", index) for dim, index in zip(sizes, places, strict=True)}
    kept = weights.values.ravel()[cells]
    coords = {
        **{name: c.variable.to_base_variable().isel(points, missing_dims="ignore") for name, c in grid_coords.items()},
        "feature": ("feature", cells, {_GRID: json.dumps(grid, default=for_json)}),
        "weight": ("feature", kept / kept.sum(), {"long_name": "share of the area"}),
    }

    def flat(variable: xr.DataArray) -> xr.DataArray:
        others: list[Hashable] = [dim for dim in variable.dims if dim not in sizes]
        values = variable.transpose(*others, *sizes).data.reshape(*(variable.sizes[dim] for dim in others), -1)
        own = {name: c.variable for name, c in variable.coords.items() if not set(c.dims) & set(sizes)}
        result = xr.DataArray(values[..., cells], own | coords, (*others, "feature"), variable.name)
        return _described_like(result, variable)

    if isinstance(data, xr.DataArray):
        return portable(flat(gridded[0]))
    return portable(data.drop_dims(sizes).assign({variable.name: flat(variable) for variable in gridded}))


def unflatten(data: Labelled) -> Labelled:
    """Put the features that `flatten` made back on their grid, with NaN in the dropped cells."""
    data = as_labelled(data)
    if "feature" not in data.dims or _GRID not in data["feature"].attrs:
        raise ValueError(
            "unflatten needs the 'feature' coordinate that flatten made, which remembers the grid. Restore it "
            "with .assign_coords(feature=flat.feature)."
        )
    grid = json.loads(data["feature"].attrs[_GRID])
    sizes: dict[Hashable, int] = dict(grid["sizes"])
    coords = {
        name: (dims, np.array(values, dtype), attrs) for name, (dims, values, attrs, dtype) in grid["coords"].items()
    }

    def restore(variable: xr.DataArray) -> xr.DataArray:
        variable = variable.drop_vars(
            [name for name, c in variable.coords.items() if "feature" in c.dims and name != "feature"]
        )
        full: xr.DataArray = variable.reindex(feature=np.arange(math.prod(sizes.values()))).transpose(..., "feature")
        values = full.data.reshape(*full.shape[:-1], *sizes.values())
        own = {name: coord.variable for name, coord in full.coords.items() if name != "feature"}
        result = xr.DataArray(values, own | coords, (*full.dims[:-1], *sizes), variable.name)
        result = _described_like(result, variable)
        order = grid["dims"].get(str(variable.name)) or next(iter(grid["dims"].values()))
        return result.transpose(*order) if set(order) == set(result.dims) else result

    if isinstance(data, xr.DataArray):
        return portable(restore(data))
    flat = {name: restore(variable) for name, variable in data.data_vars.items() if "feature" in variable.dims}
    return portable(data.drop_dims("feature").assign(flat))
