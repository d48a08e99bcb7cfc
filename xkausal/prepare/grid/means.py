"""The mean over a region, of maps that need no preparation, such as a model's results."""

import zlib
from collections.abc import Collection, Hashable

import numpy as np
import xarray as xr

from xkausal.prepare.grid.geography import find_geography
from xkausal.prepare.grid.regions import (
    Region,
    RegionLike,
    as_indexers,
    find_region_cells,
    known_name,
    named_region,
    warn_if_partly_covered,
)
from xkausal.prepare.grid.weights import cell_weights
from xkausal.prepare.variables import label


def region_weights(maps: xr.DataArray, region: RegionLike | None) -> tuple[xr.Variable, str]:
    """Each cell's area, or 0 outside the region, and the region in words."""
    geography, names = find_geography(maps), [*map(str, maps.dims), *map(str, maps.coords)]
    if isinstance(region, xr.DataArray):
        # A result calls the second of two grids "lat_<variable>".
        own = [str(name) for name in {*region.dims, *region.coords} if name not in names]
        region = region.rename({old: new for old in own for new in names if new.startswith(f"{old}_")})
    cut = find_region_cells(maps, region, geography, None)
    if not cut.inside.ndim:
        raise ValueError(f"{label(maps)} is no map, so it has no region to average over. Use it as it is.")
    if isinstance(region, str) and geography is not None:
        warn_if_partly_covered(maps, region, geography, cut)
    inside = xr.Variable(cut.inside.dims, np.zeros([maps.sizes[dim] for dim in cut.inside.dims]))
    inside[cut.indices] = cut.inside
    return inside * cell_weights(maps, geography, None)[0], cut.description


def weighted_mean(maps: xr.DataArray, weights: xr.Variable) -> xr.DataArray:
    """Of the cells that hold data. Lazy maps give a lazy mean."""
    # Not .weighted, in which pandas switches off every thread's UserWarnings for a moment, or in a race for good.
    values, dims = maps.variable, weights.dims
    area = (weights * values.notnull()).sum(dims)
    mean = ((values * weights).sum(dims) / area.where(area > 0)).transpose(*(d for d in values.dims if d not in dims))
    # Copied here, since whether arithmetic keeps their attributes depends on xarray's options.
    coords = {name: coord.variable for name, coord in maps.coords.items() if set(coord.dims) <= set(mean.dims)}
    return xr.DataArray(mean.data, coords, mean.dims, maps.name)


def region_mean(maps: xr.DataArray, region: RegionLike | None) -> xr.DataArray:
    weights, description = region_weights(maps, region)
    rows = {dim: np.flatnonzero((weights > 0).any(set(weights.dims) - {dim})) for dim in weights.dims}
    mean = weighted_mean(maps.isel(as_indexers(rows)), weights[as_indexers(rows)])
    if mean.chunks is None and mean.isnull().all():
        raise ValueError(f"{label(maps)} is all missing in {description}. Choose another region.")
    attrs = {key: maps.attrs[key] for key in ("units", "removed", "analysis", "prescribed") if key in maps.attrs}
    long_name = f"{maps.attrs.get('long_name', maps.name)}, mean of {description}"
    return mean.assign_attrs(attrs, region=description, long_name=long_name)


def is_target(entry: object, names: Collection[Hashable]) -> bool:
    """Whether it is a (variable, region) pair, and not two of the `names`."""
    if not isinstance(entry, tuple) or len(entry) != 2 or not isinstance(entry[0], str):
        return False
    return not isinstance(entry[1], str) or entry[1] not in names or known_name(entry[1]) is not None


def target_name(variable: str, region: RegionLike) -> str:
    """Another region has another name, so that two hindcasts never share one by mistake."""
    if isinstance(region, str):
        return f"{variable}_{named_region(region)[0]}"
    if isinstance(region, Region):
        return f"{variable}_{region.south:g}_{region.north:g}_{region.west:g}_{region.east:g}"
    return f"{variable}_mask_{zlib.crc32(np.asarray(region).tobytes()):08x}"
