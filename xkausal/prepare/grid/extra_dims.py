"""Dimensions besides time and the horizontal grid: depths, models, members, leads, and those not recognised."""

import re
from collections.abc import Collection, Hashable, Iterable

import xarray as xr

from xkausal._checks import warn
from xkausal.prepare.grid.axes import Geography, by_attributes, first_copy, is_lead, is_named, label, unpacked

_NAMES = {
    "model": r"(.*_)?(models?|gcms?|rcms?)(_(id|name))?|source(_id)?|institution(_id)?",
    "member": (
        r".*member.*|reali[sz]ations?|ens(emble)?s?(_?(id|num|number))?|mem|number|(run|sim|simulation)s?(_?id)?"
        r"|trajector(y|ies)|variant(_label)?|ripf?"
    ),
    "depth": (
        r"n?z\d?|nz_?\d|z_?[tuwlic](_.*)?|.*depth.*|[a-z]?lev(el)?s?(_?\d+)?|.*_lev(el)?s?(_.*)?|.*(vert|soil)_?levels.*"
        r"|.*layers?(_.*)?|s[tw]_ocean|s_(rho|w)|nav_lev|height.*|alt(itude)?|pres(s|sure)?|isobaric.*|p(full|half)"
        r"|bottom_top.*|sig(ma|lay|lev)\d?|hybrid.*|lv_.*|zaxis.*|[nk]_?(lev|z)"
    ),
}
_PRESSURE_UNITS = ("pa", "hpa", "mb", "mbar", "millibar", "millibars", "dbar")
_HORIZONTAL = (
    r"n?[xyij]([cgthq_]\w?|_index)?|n[ij]|[rn]?l(at|on)\w*|(south_north|west_east).*|(xi|eta)_\w+|(north|east)ing"
    r"|n?_?(cell|col|row|node?|face|point|station|site|pixel|gauge|location)s?(2d?|_?id)?|feature|values|rgrid"
)
# ERA5 files keep the final and the preliminary months apart along this dimension.
_VERSIONS = "expver"


def _kind_by_name(dim: Hashable) -> str | None:
    return next((kind for kind, names in _NAMES.items() if re.fullmatch(names, str(dim).lower())), None)


def _along(variable: xr.DataArray, dim: Hashable) -> dict[Hashable, xr.DataArray]:
    return {name: coord for name, coord in variable.coords.items() if coord.dims == (dim,)}


def kind_of(variable: xr.DataArray, dim: Hashable) -> str | None:
    """Whether a dimension is "depth", "model", "member" or "lead", which are never flattened unasked."""
    along = _along(variable, dim)
    if {"Z", "vertical"} & set(by_attributes(along)):
        return "depth"
    if dim == "M" or any(coord.attrs.get("standard_name") == "realization" for coord in along.values()):
        return "member"
    if dim == "L" or is_named(dim, "lead") or any(map(is_lead, along.values())):
        return "lead"
    if dim in along and str(along[dim].attrs.get("units")).lower() in _PRESSURE_UNITS:
        return "depth"
    return _kind_by_name(dim)


def horizontal_dims(variable: xr.DataArray, geography: Geography | None) -> set[Hashable]:
    if geography is None or not geography.dims:
        return {
            dim
            for dim in variable.dims
            if re.fullmatch(_HORIZONTAL, str(dim).lower())
            or {"X", "Y", "latitude", "longitude"} & set(by_attributes(_along(variable, dim)))
        }

    def is_repeat(dim: Hashable) -> bool:
        # Concatenation can repeat a grid's coordinates for each model or level.
        return len(geography.dims) > 1 and all(
            axis.broadcast_equals(first_copy(axis, dim)) for axis in (geography.lat, geography.lon)
        )

    return {dim for dim in geography.dims if variable.sizes[dim] == 1 or not (_kind_by_name(dim) or is_repeat(dim))}


def _join_versions(variable: xr.DataArray) -> xr.DataArray:
    warn(
        f"{label(variable)} keeps its final and its preliminary steps apart along {_VERSIONS!r}. They are joined into "
        f"one record, the first taking precedence. To settle it, join them with .max({_VERSIONS!r}), or select one."
    )
    variable = unpacked(variable)
    joined = variable.isel({_VERSIONS: 0}, drop=True)
    values = joined.variable
    for index in range(1, variable.sizes[_VERSIONS]):
        values = values.fillna(variable.variable.isel({_VERSIONS: index}))
    return joined.copy(deep=False, data=values.data)


def settle_extra_dims(
    variable: xr.DataArray, geography: Geography | None, kept: Collection[Hashable], *, averaged: bool = False
) -> xr.DataArray:
    """Drop a single depth, member or lead, and refuse several unless the user has said what they are."""
    horizontal = horizontal_dims(variable, geography)
    is_gridded = bool(horizontal - set(kept))
    for dim in [dim for dim in variable.dims if dim not in kept]:
        size = variable.sizes[dim]
        if geography is not None and dim in geography.dims and dim in horizontal:
            continue
        ways_out = (
            f"Select one with .isel({dim}=0), pass member_dim={dim!r} to keep them as separate trajectories, or pass "
            f"feature_dims=[{dim!r}] to {'average over them' if averaged else 'treat them as more cells'}."
        )
        if size == 1:
            variable = variable.squeeze(dim)
        elif dim == _VERSIONS:
            variable = _join_versions(variable)
        elif (kind := kind_of(variable, dim)) is not None:
            raise ValueError(f"{label(variable)} has {size} {kind}s along {dim!r}. {ways_out}")
        elif dim not in horizontal and (is_gridded or averaged):
            warn(
                f"{label(variable)} has a dimension {dim!r} that is neither time nor a horizontal grid, and its {size} "
                f"entries {'are averaged' if averaged else 'count as more cells'}. {ways_out} If they hold different "
                f"times, join them with .mean({dim!r})."
            )
    return variable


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
