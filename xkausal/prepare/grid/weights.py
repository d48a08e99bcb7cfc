"""The area of each cell, up to a constant."""

import itertools
import re
from collections.abc import Hashable

import numpy as np
import xarray as xr

from xkausal._checks import warn
from xkausal.prepare import providers
from xkausal.prepare.grid.geography import Geography, find_latitude, horizontal_dims, unwrapped
from xkausal.prepare.grid.matching import onto_grid
from xkausal.prepare.variables import declared, first_copy, is_named, is_static, label, unpacked

_AREA_UNITS = re.compile(r"[a-z]+ ?(\^|\*\*)?[2²]|(sq\.?|square)[ _]?[a-z]+|[a-z]+[ _]squared|sr|steradians?|ha")
_OTHER_AREAS = re.compile(r"catchment|basin|drain|watershed|upstream|burn|crop|station|gauge|site")


def _widths(centres: np.ndarray) -> np.ndarray:
    """Relative cell widths along one axis: all 1 unless the grid is stretched."""
    distinct, places = np.unique(centres.round(5), return_inverse=True)
    spacing = np.diff(distinct)
    if len(spacing) < 2 or not np.isfinite(spacing).all() or spacing.max() < 1.05 * spacing.min():
        return np.ones(len(centres))
    before, after = np.append(spacing[0], spacing), np.append(spacing, spacing[-1])
    # A jump in the coordinate is a hole in the selection, not a wide cell.
    narrower = np.minimum(before, after)
    return np.where(np.maximum(before, after) > 1.9 * narrower, narrower, (before + after) / 2)[places]


def _cosine_weights(lat: xr.Variable, geography: Geography | None) -> xr.Variable:
    weights = xr.Variable(lat.dims, np.nan_to_num(np.cos(np.deg2rad(lat.values)).clip(min=1e-12)))
    if lat.ndim == 1 and (geography is None or geography.is_regular):
        weights = weights * xr.Variable(lat.dims, _widths(lat.values))
    if geography is not None and geography.is_regular and (lon := geography.lon).ndim:
        weights = weights * xr.Variable(lon.dims, _widths(unwrapped(lon.values)))
    return weights


def _is_cell_area(
    variable: xr.DataArray, name: Hashable, geography: Geography | None, time_dim: Hashable | None
) -> bool:
    """For one that `cell_measures` does not name. "area" may as well be a label, a catchment or the burnt area."""
    coord = variable[name]
    stated = coord.attrs.get("standard_name") == "cell_area"
    if not (stated or is_named(name, "area")) or coord.dtype.kind not in "iuf" or name in variable.dims:
        return False
    dims, units = set(coord.dims) - {time_dim}, str(coord.attrs.get("units", "")).strip().lower()
    if not dims or not is_static(coord.variable, time_dim):
        return False
    if stated or (units and not _AREA_UNITS.fullmatch(units)):
        return stated
    if str(name).lower() != "area":
        return True
    if geography is not None and geography.is_regular and dims <= set(geography.dims):
        area = first_copy(unpacked(coord).variable, time_dim)
        ratios = (area / _cosine_weights(geography.lat, geography)).values
        ratios = ratios[ratios > 0]
        return bool(ratios.size and np.ptp(np.percentile(ratios, [5, 95])) < 0.1 * np.median(ratios))
    described = " ".join(map(str, [coord.attrs.get("long_name", ""), *dims])).lower()
    if _OTHER_AREAS.search(described) or not dims <= horizontal_dims(variable, geography):
        return False
    if not units and coord.dtype.kind == "f" and "cell" not in str(coord.attrs.get("long_name", "")).lower():
        warn(
            f"Nothing but its name says that {name!r} holds the cell areas of {label(variable)}, so it is not used. If "
            "it does, set its attribute standard_name to 'cell_area'. If not, rename it."
        )
        return False
    return bool(units) or coord.dtype.kind == "f"


def _supplied_area(
    variable: xr.DataArray, geography: Geography | None, time_dim: Hashable | None
) -> tuple[xr.Variable, str] | None:
    measures = dict(itertools.pairwise(declared(variable, "cell_measures").split()))
    names: list[Hashable] = [name for name in variable.coords if name == measures.get("area:")]
    names = names or [
        name
        for name in variable.coords
        if not ("area:" in measures and str(name).startswith(providers.MEASURED_AREA))
        and _is_cell_area(variable, name, geography, time_dim)
    ]
    if len(names) > 1 and geography is not None:
        names = providers.areas_of_grid(names, geography.lat_name)
    if any(not variable[name].variable.equals(variable[names[0]].variable) for name in names[1:]):
        warn(f"{label(variable)} has several cell areas, {names}, and the first is used. Drop those of other grids.")
    if names:
        return unpacked(variable[names[0]]).variable, str(names[0])
    if all(name in variable.coords for name in providers.CELL_WIDTHS):
        width, height = providers.CELL_WIDTHS
        return variable[width].variable * variable[height].variable, f"{width} × {height}"
    return None


def cell_weights(
    variable: xr.DataArray, geography: Geography | None, time_dim: Hashable | None, area: xr.DataArray | None = None
) -> tuple[xr.Variable, str]:
    """The weights and where they came from. A cell with no usable area has weight 0."""
    if area is None:
        found = _supplied_area(variable, geography, time_dim)
    elif area.dtype.kind not in "iufb":
        raise ValueError(f"cell_area must hold numbers, and {label(area)} holds {area.dtype}. Pass each cell's area.")
    else:
        matched = onto_grid(first_copy(unpacked(area), time_dim), variable, geography, time_dim, "cell_area")
        found = matched, str(area.name or "cell_area")
    if found is not None:
        if not is_static(found[0] if area is None else area.variable, time_dim):
            warn(
                f"The cell area {found[1]!r} of {label(variable)} changes in time, and its first step is used. Replace "
                f"it with one that does not, such as its .mean({time_dim!r})."
            )
        supplied = first_copy(found[0], time_dim)
        values = np.asarray(supplied.values, dtype=float)
        return xr.Variable(supplied.dims, np.where((values > 0) & (values < 1e19), values, 0)), found[1]
    if geography is not None:
        lat = geography.lat
    elif (zonal_mean := find_latitude(variable, time_dim)) is not None:
        _, lat = zonal_mean
    else:
        return xr.Variable((), 1.0), "equal"
    return _cosine_weights(lat, geography), "cos(latitude)"
