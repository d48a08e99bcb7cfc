"""Named regions and boxes, and their cells. Those are found from the coordinates, so nothing outside is read."""

import math
import re
import unicodedata
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import xarray as xr

from xkausal._checks import warn
from xkausal.prepare.grid.geography import (
    EDGE_TOLERANCE,
    Geography,
    find_geography,
    is_rotated,
    unwrapped,
    with_context,
)
from xkausal.prepare.grid.matching import onto_grid
from xkausal.prepare.inputs import as_labelled, fields_of, require_dims_exist
from xkausal.prepare.metadata import portable
from xkausal.prepare.time.detect import find_time_dim
from xkausal.prepare.variables import Gridded, Labelled, label, unpacked


def _edge(name: str, value: object, letters: str) -> float:
    number = math.nan
    if isinstance(value, str):
        match = re.fullmatch(rf"\s*([+-]?\d*\.?\d+)\s*[°º]?\s*([{letters}]?)\s*", value.upper().replace("−", "-"))
        if match and not (match[2] and match[1][0] == "-"):
            number = float(match[1]) * (-1 if match[2] == letters[1] else 1)
    elif isinstance(value, int | float | np.number):
        number = float(value)
    if not abs(number) <= (90 if letters == "NS" else 720):
        example = "-5 or '5S'" if letters == "NS" else "210, -150 or '150W'"
        raise ValueError(f"Cannot read {name}={value!r} as an edge of a Region. Write it like {example}.")
    return number


@dataclass(frozen=True, init=False)
class Region:
    """A box that runs eastward from its west edge, and includes its edges.

    Give the four edges, or the pairs `lat` and `lon`. An edge is a number in either longitude
    convention, or text such as ``"5S"`` and ``"150W"``. Without longitudes the box circles the globe.

    Examples
    --------
    >>> Region(south=-5, north=5, west=210, east=270) == Region(lat=("5S", "5N"), lon=("150W", "90W"))
    True
    """

    south: float
    north: float
    west: float
    east: float

    def __init__(
        self,
        south: float | str | None = None,
        north: float | str | None = None,
        west: float | str | None = None,
        east: float | str | None = None,
        *,
        lat: Sequence[float | str] | None = None,
        lon: Sequence[float | str] | None = None,
    ) -> None:
        edges: list[object] = []
        for name, pair, ends, whole in (("lat", lat, (south, north), (-90, 90)), ("lon", lon, (west, east), (0, 360))):
            if pair is not None and (ends != (None, None) or np.shape(pair) != (2,)):
                raise ValueError(f"Give a Region's {name} as one pair of edges, not {pair!r} and {ends!r}.")
            edges += list(pair) if pair is not None else list(whole if ends == (None, None) else ends)
        low, high = _edge("south", edges[0], "NS"), _edge("north", edges[1], "NS")
        if low > high and lat is None:
            raise ValueError(f"A Region's south edge ({low:g}) lies north of its north edge ({high:g}). Swap them.")
        start, end = _edge("west", edges[2], "EW"), _edge("east", edges[3], "EW")
        extent = 360.0 if end - start >= 360 else (end - start) % 360
        values = (min(low, high), max(low, high), start % 360, start % 360 + extent)
        for name, value in zip(("south", "north", "west", "east"), values, strict=True):
            object.__setattr__(self, name, value)

    def eastward(self, lon: np.ndarray) -> np.ndarray:
        """Degrees east of the west edge."""
        return (lon - self.west + EDGE_TOLERANCE) % 360 - EDGE_TOLERANCE

    def spans_lat(self, lat: np.ndarray) -> np.ndarray:
        return (lat >= self.south - EDGE_TOLERANCE) & (lat <= self.north + EDGE_TOLERANCE)

    def spans_lon(self, lon: np.ndarray) -> np.ndarray:
        return self.eastward(lon) <= self.east - self.west + EDGE_TOLERANCE

    def __str__(self) -> str:
        south, north = (f"{abs(edge):.5g}°{'S' if edge < 0 else 'N'}" for edge in (self.south, self.north))
        return f"{south}–{north}, {self.west:.5g}–{self.east - 360 * (self.east > 360):.5g}°E"


RegionLike = str | Region | xr.DataArray
#: The named regions.
REGIONS = {
    "nino12": Region("10S", 0, "90W", "80W"),
    "nino3": Region("5S", "5N", "150W", "90W"),
    "nino34": Region("5S", "5N", "170W", "120W"),
    "nino4": Region("5S", "5N", "160E", "150W"),
    "iod_west": Region("10S", "10N", "50E", "70E"),
    "iod_east": Region("10S", 0, "90E", "110E"),
    "atl3": Region("3S", "3N", "20W", 0),
    "wwv": Region("5S", "5N", "120E", "80W"),
}
_ALIASES = {
    **{name.replace("_", ""): name for name in REGIONS},
    **dict.fromkeys(("iodw", "wiod", "westiod", "wtio", "dmiwest"), "iod_west"),
    **dict.fromkeys(("iode", "eiod", "eastiod", "setio", "dmieast"), "iod_east"),
    "warmwatervolume": "wwv",
}


def known_name(name: str) -> str | None:
    """The key in `REGIONS` for any usual spelling."""
    return _ALIASES.get(re.sub(r"[^a-z0-9]", "", unicodedata.normalize("NFKD", name).lower()))


def named_region(name: str) -> tuple[str, Region]:
    key = known_name(name)
    if key is None:
        raise ValueError(
            f"Unknown region {name!r}. Choose from {', '.join(map(repr, REGIONS))}, or pass an xkausal.Region "
            "or a boolean DataArray. For one station or level, select it first with .sel."
        )
    return key, REGIONS[key]


def bounding_box(lat: np.ndarray, lon: np.ndarray) -> Region:
    lon = unwrapped(lon)
    return Region(max(np.nanmin(lat), -90), min(np.nanmax(lat), 90), np.nanmin(lon), np.nanmax(lon))


@dataclass(frozen=True)
class RegionCells:
    """The rows and columns that hold a region, and which of their cells lie in it."""

    indices: dict[Hashable, np.ndarray]
    inside: xr.Variable
    description: str

    def take(self, values: Gridded) -> Gridded:
        """These rows and columns of anything on the whole grid."""
        return values.isel(as_indexers(self.indices), missing_dims="ignore")


def as_indexers(indices: Mapping[Hashable, np.ndarray]) -> dict[Hashable, slice | np.ndarray]:
    """Slices where possible: every storage back end reads them best."""
    return {
        dim: slice(int(index[0]), int(index[-1]) + 1) if (np.diff(index) == 1).all() else index
        for dim, index in indices.items()
    }


def _in_box(box: Region, geography: Geography) -> xr.Variable:
    lat, lon = geography.lat, geography.lon
    return xr.Variable(lat.dims, box.spans_lat(lat.values)) & xr.Variable(lon.dims, box.spans_lon(lon.values))


def _warn_if_cells_move(variable: xr.DataArray, box: Region, geography: Geography, time_dim: Hashable | None) -> None:
    """As those of a moving nest or of drifting buoys do."""
    if time_dim not in (*variable[geography.lat_name].dims, *variable[geography.lon_name].dims):
        return
    last = find_geography(variable.isel({time_dim: [-1]}), time_dim)
    if last is not None and ((_in_box(box, last) != _in_box(box, geography)) & last.lat.notnull()).any():
        warn(
            f"The cells of {label(variable)} move into or out of {box}, and are chosen by their first positions. Pass "
            "a boolean mask of the cells that you mean."
        )


def find_region_cells(
    variable: xr.DataArray, region: RegionLike | None, geography: Geography | None, time_dim: Hashable | None
) -> RegionCells:
    box, description = None, "whole field"
    inside = xr.Variable((), True) if geography is None else geography.lat.notnull() & geography.lon.notnull()
    if isinstance(region, xr.DataArray):
        if region.dtype != bool:
            raise ValueError(f"A region mask must be boolean, not {region.dtype}. Pass a comparison: mask == 1.")
        inside, description = inside & onto_grid(region, variable, geography, time_dim, "region mask"), "mask"
    elif region is not None:
        if isinstance(region, str):
            name, box = named_region(region)
            description = f"{name} ({box})"
        elif isinstance(region, Region):
            box, description = region, str(region)
        else:
            raise TypeError(f"A region is a name, an xkausal.Region or a boolean DataArray, not {region!r}.")
        if geography is None and is_rotated(variable):
            raise ValueError(
                f"Cannot select region {description}: the coordinates of {label(variable)} are rotated or projected. "
                "Assign the true positions as the coordinates 'latitude' and 'longitude', or pass a boolean mask."
            )
        if geography is None:
            raise ValueError(
                f"Cannot select region {description}: {label(variable)} has no latitude and longitude among "
                f"its coordinates {list(variable.coords)}. Name them 'lat' and 'lon', call .kausal on the Dataset that "
                "holds them, or pass a boolean mask."
            )
        inside = _in_box(box, geography)
        _warn_if_cells_move(variable, box, geography, time_dim)
    if not inside.any():
        if box is None or geography is None or not (geography.lat.notnull() & geography.lon.notnull()).any():
            raise ValueError(f"The region ({description}) holds no cell of {label(variable)}: it is empty.")
        extent = bounding_box(geography.lat.values, geography.lon.values)
        raise ValueError(
            f"Region {description} holds no cell of {label(variable)}, which covers {extent}. Pass a Region "
            "inside that range, and wider than the grid's spacing."
        )

    indices = {dim: np.flatnonzero(inside.any([d for d in inside.dims if d != dim])) for dim in inside.dims}
    if geography is not None and geography.is_regular and geography.lon.ndim:
        (dim,) = geography.lon.dims
        eastward = (box or Region()).eastward(geography.lon.values[indices[dim]])
        # Some global grids repeat their first meridian at the end.
        _, first = np.unique(eastward.round(4), return_index=True)
        if len(np.unique(geography.lon.values[indices[dim]])) < len(eastward):
            warn(
                f"{label(variable)} has the same {geography.lon_name!r} more than once, and only the first of each is "
                f"used. If the others are copies, drop them. If not, correct {geography.lon_name!r} or drop it."
            )
        indices[dim] = indices[dim][first if box else np.sort(first)]
    return RegionCells(indices, inside.isel(as_indexers(indices)), description)


def warn_if_partly_covered(variable: xr.DataArray, name: str, geography: Geography, cut: RegionCells) -> None:
    """A result labelled with a region's name should be of that region."""
    box, inside = named_region(name)[1], cut.inside
    lat, lon = (cut.take(axis).set_dims(inside.sizes).values[inside.values] for axis in (geography.lat, geography.lon))
    for whole, found, low, high in (
        (geography.lat, lat, box.south, box.north),
        (geography.lon, box.eastward(lon), 0, box.east - box.west),
    ):
        if len(geography.dims) == 2 and min(whole.shape) > 1:
            spacing = max(np.nanmedian(np.abs(np.diff(whole.values, axis=axis))) for axis in range(whole.ndim))
            if max(found.min() - low, high - found.max()) > max(1.5 * spacing, 0.2 * (high - low)):
                warn(
                    f"{label(variable)} covers only {bounding_box(lat, lon)} of {cut.description}, so the result is "
                    "of that part. Pass data that covers the region, or a Region of your own."
                )
                return


def _masked(variable: xr.DataArray, inside: xr.Variable) -> xr.DataArray:
    # NaN turns integers into floats, whose sign could no longer be put right.
    variable = unpacked(variable) if "_Unsigned" in variable.attrs else variable
    return variable.copy(deep=False, data=variable.variable.where(inside).transpose(*variable.dims).data)


def select_region(data: Labelled, region: RegionLike, *, time_dim: Hashable | None = None) -> Labelled:
    """Cut out a region. Nothing is read, and coordinates keep their values.

    Parameters
    ----------
    region : str, Region or DataArray
        A name such as ``"nino34"`` or ``"Niño 3.4"``, a box, or a boolean mask on the same grid.
    time_dim : str, optional
        The time dimension, where it cannot be detected.

    Returns
    -------
    Dataset or DataArray
        The rows and columns that hold the region, west to east. Any of their cells outside it are NaN.
    """
    data, located = as_labelled(data), []
    for variable in fields_of(data):
        variable = with_context(variable, data)
        time = find_time_dim(variable, time_dim)
        geography = find_geography(variable, time)
        on_grid = geography is not None and bool(geography.dims)
        if isinstance(region, xr.DataArray):
            on_grid = bool(set(region.dims) & set(variable.dims))
        located.append((on_grid, variable, geography, time))
    if not located:
        raise ValueError("The Dataset holds no field to select a region from.")
    require_dims_exist((item[1] for item in located), time_dim)
    gridded = [item[1:] for item in located if item[0]] or [located[0][1:]]
    cuts = {variable.name: find_region_cells(variable, region, *axes) for variable, *axes in gridded}  # type: ignore[arg-type]

    # Staggered grids share their dimensions but not their cells.
    indices: dict[Hashable, np.ndarray] = {}
    for cut in cuts.values():
        for dim, index in cut.indices.items():
            known = indices.setdefault(dim, index)
            indices[dim] = known if np.array_equal(known, index) else np.union1d(known, index)
    selected = data.isel(as_indexers(indices))
    for name, cut in cuts.items():
        inside = cut.inside
        for dim, index in cut.indices.items():
            if len(index) != len(indices[dim]):
                inside = inside.isel({dim: np.searchsorted(index, indices[dim]).clip(max=len(index) - 1)})
                inside = inside & xr.Variable(dim, np.isin(indices[dim], index))
        if not inside.all():
            if isinstance(selected, xr.DataArray):
                return portable(_masked(selected, inside))
            selected = selected.assign({name: _masked(selected[name], inside)})
    return portable(selected)
