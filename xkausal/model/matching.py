"""Whether new data has a model's units, depth, grid and baseline. docs/model-method.md gives the rules.

Attributes get lost, and outlive arithmetic. So the values of the latest times say first whether it is raw or anomalies.
"""

import math
import re
from collections.abc import Collection, Hashable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import xarray as xr

from xkausal.model.fitted import Fitted, harmonics
from xkausal.model.variable import FAR, ModelVariable, Reading
from xkausal.prepare.grid.geography import kind_of
from xkausal.prepare.grid.matching import places_by_label
from xkausal.prepare.metadata import as_text
from xkausal.prepare.packing import ANY
from xkausal.prepare.selection import Selection
from xkausal.prepare.variables import has_labels, is_numbering, label

_SAME_UNITS = {r"(deg(rees?)?|°)?c(elsius)?": "c", r"(deg(rees?)?)?k(elvins?)?": "k", r"m(et(er|re)s?)?": "m"}

_REGRID = "Put it on the grid of the fit, for example with .interp_like, or fit a model to this one."
#: An attribute. It holds the `fingerprint` of what a model has subtracted, or the user's word that all is well.
MARK, _AS_FITTED = "xkausal_baseline", "as fitted"
_SAMPLE_BYTES = 2**21
#: In standard errors.
_SURE = 5
#: In standard deviations: how far a change of climate may shift anomalies, and the spatial pattern of that shift.
_MOST_SHIFT, _MOST_PATTERN = 6.5, 1.5


def selected_levels(variable: xr.DataArray) -> dict[str, float]:
    """The depth or pressure that was selected."""
    return {
        str(name): float(coord)
        for name, coord in variable.coords.items()
        if not coord.ndim and coord.dtype.kind in "iuf" and kind_of(coord.expand_dims(name), name) == "depth"
    }


def require_level(variable: ModelVariable, array: xr.DataArray) -> None:
    for name, level in selected_levels(array).items():
        if not np.isclose(level, own := variable.about.levels.get(name, level), rtol=1e-3):
            raise ValueError(f"{label(array)} lies at {name}={level:g}, and the model at {own:g}. Select that level.")


def require_units(variable: ModelVariable, array: xr.DataArray) -> None:
    def plain(units: str) -> str:
        text = re.sub(r"[\s_^*]", "", units)
        return next((same for pattern, same in _SAME_UNITS.items() if re.fullmatch(pattern, text.lower())), text)

    own, theirs = variable.about.units, str(array.attrs.get("units", "")).strip()
    if own and theirs and plain(own) != plain(theirs):
        raise ValueError(
            f"{label(array)} has the units {theirs!r}, and the model was fitted in {own!r}. Convert it, or if these "
            f"are the same, set its attribute units to {own!r}."
        )


def _labels(array: xr.DataArray, dims: Collection[Hashable]) -> xr.DataArray:
    """The coordinates along these dimensions as a file holds them, which makes text of intervals."""
    coords = {}
    for name, coord in array.coords.items():
        if coord.ndim and set(coord.dims) <= set(dims):
            values = as_text(coord.values)
            coords[name] = (coord.dims, values.astype(object).astype(str) if values.dtype.kind in "OT" else values)
    return xr.DataArray(np.broadcast_to(0, [array.sizes[dim] for dim in dims]), coords, list(dims))


def _names_along(array: xr.DataArray, dim: Hashable) -> set[Hashable]:
    return {name for name, coord in array.coords.items() if dim in coord.dims and not is_numbering(coord.variable)}


def _agree(own: xr.Variable, theirs: xr.Variable) -> bool:
    return set(own.dims) == set(theirs.dims) and own.equals(theirs.transpose(*own.dims))


def grid_places(variable: ModelVariable, selection: Selection) -> dict[Hashable, np.ndarray]:
    """Where new data holds the model's grid. It may be the fit's whole grid or its region, in any order."""
    grid, array, about = variable.grid, selection.variable, variable.about

    def refusal(reason: str, way_out: str = _REGRID) -> ValueError:
        return ValueError(f"{label(array)} lies on another grid than the model's: {reason}. {way_out}")

    if set(grid.dims) < set(selection.grid.dims):
        extra = [dim for dim in selection.grid.dims if dim not in grid.dims]
        way_out = "Select or average along them as you did for the fit, and pass a Dataset of the results."
        raise refusal(f"it also has the dimensions {extra}", way_out)
    if set(grid.dims) != set(selection.grid.dims):
        raise refusal(f"it has the dimensions {list(selection.grid.dims)}, and the model has {list(grid.dims)}")
    geography, places, unsettled = selection.geography, {}, []
    ours, theirs = (_labels(item, grid.dims) for item in (grid, array))
    for dim, whole_size, own in zip(grid.dims, about.whole_sizes, about.places, strict=True):
        if array.sizes[dim] not in (whole_size, grid.sizes[dim]):
            raise refusal(f"it has {array.sizes[dim]} entries along {dim!r}, and the fit had {whole_size}")
        found = np.array(own, dtype=int) if array.sizes[dim] == whole_size and own else np.arange(grid.sizes[dim])
        is_labelled = has_labels(ours, dim) and dim in theirs.indexes
        if not (is_labelled and _agree(ours[dim].variable, theirs[dim].variable[found])):
            by_label = places_by_label(ours, theirs, dim, geography and geography.lon_name)
            found = found if by_label is None else by_label
        if (found < 0).any():
            raise refusal(f"its coordinate {dim!r} has other values")
        places[dim] = found
        unsettled += [dim] * (not is_labelled and len(found) > 1)
    theirs, located = theirs.isel(places), set()
    for name in () if geography is None else (geography.lat_name, geography.lon_name):
        if name in ours.coords and name in theirs.coords and set(theirs[name].dims) == set(ours[name].dims):
            distance = (theirs[name].variable.to_base_variable() - ours[name].variable + 180) % 360 - 180
            if ((abs(distance) > 1e-3) & (grid.variable > 0)).any():
                raise refusal(f"its coordinate {name!r} has other values")
            located.add(name)
    for dim in unsettled:
        own_names, names = _names_along(ours, dim), _names_along(theirs, dim)
        if shared := own_names & names:
            if not any(name in located or _agree(ours[name].variable, theirs[name].variable) for name in shared):
                raise refusal(f"its coordinate {min(shared, key=str)!r} has other values")
        elif (own_names or names) and not (dim in ours.indexes and dim in theirs.indexes):
            raise ValueError(
                f"Along {dim!r}, {label(array)} has the labels {sorted(map(str, names))} and the model has "
                f"{sorted(map(str, own_names))}, so nothing shows that their order is the same. If it is, give the "
                "data the fit's labels and no others, with .assign_coords, .rename or .drop_vars."
            )
    return places


class Uncertainty(NamedTuple):
    """How far chance takes a variable from the model's climatology, in its units."""

    #: The standard error of a mean over some times, along any one pattern.
    error: float
    #: A smaller pattern matters little, or may be the climatology's own sampling noise.
    floor: float
    #: What the fit's largest event would leave in such a mean, twice over.
    event: float

    @classmethod
    def of(cls, fitted: Fitted, index: int, n_times: int) -> "Uncertainty":
        spread, states = fitted.variables[index].about.spread, fitted.record.states[..., fitted.columns[index]]
        series, event = states[..., 0], 2 * float(states.norm(dim=-1).max()) / math.sqrt(n_times)
        share = float(series.square().mean())
        memory = np.clip(float((series[1:] * series[:-1]).mean()) / share, 0, 0.99)
        new, old = (min(1, (1 + memory) / (1 - memory) / n) for n in (n_times, len(series)))
        noise = fitted.reading["share_removed"] + 4 * old
        return cls(spread * math.sqrt(share * (new + old)), spread * math.sqrt(0.25 + 2 * noise), spread * event)


class _Area:
    """Means over (time, member, cell), by area, of the places that hold data."""

    def __init__(self, variable: ModelVariable, is_known: np.ndarray) -> None:
        self.weights = is_known * variable.grid.values.ravel()

    def mean(self, values: np.ndarray, axis: int | None = None) -> np.ndarray:
        return (np.nan_to_num(values) * self.weights).sum(axis) / self.weights.sum(axis).clip(1e-300)

    def size(self, values: np.ndarray) -> float:
        return math.sqrt(self.mean(values**2))


def checked_level(fitted: Fitted, index: int, reading: Reading, array: xr.DataArray) -> Reading:
    """The reading, marked if it holds the model's own anomalies. Data on any other level is an error."""
    variable, mark = fitted.variables[index], array.attrs.get(MARK)
    if mark == _AS_FITTED:
        return reading
    # The fit's valid range is that of raw values.
    as_anomalies = replace(reading, decoder=replace(reading.decoder, valid=ANY), is_anomaly=True)
    times = slice(-max(1, _SAMPLE_BYTES // (8 * reading.values[0].size)), None)
    sample = replace(as_anomalies.at(times), values=reading.values[times].compute())
    values, departures, valid = (
        np.asarray(variable.anomalies(item), float).reshape(*sample.values.shape[:2], -1)
        for item in (sample, replace(sample, is_anomaly=False), replace(sample, decoder=reading.decoder))
    )
    phases = 2 * np.pi * (sample.positions % 1)
    cycle = fitted.mean_cycle(phases)[:, fitted.columns[index]]
    kept = np.asarray(variable.maps(cycle) + variable.mean, float).reshape(len(phases), 1, -1)
    departures -= kept
    is_own = mark is not None and mark == variable.fingerprint
    far = FAR * variable.about.largest_spread
    is_known = np.isfinite(departures) & (np.isfinite(valid) | (np.abs(values) < far))
    area, chance = _Area(variable, is_known), Uncertainty.of(fitted, index, len(phases))
    plain = values - kept if is_own else values
    is_anomaly, is_raw = _favoured(plain, departures, area, chance, variable.about.spread)
    if is_anomaly and mark is None and (trend := _doubtful_trend(fitted, index, sample.positions)) is not None:
        is_anomaly = _favoured(plain, departures + trend, area, chance, variable.about.spread)[0]
    # Rain and ice can fall to zero, but not below.
    is_anomaly &= not (np.min(values, where=is_known, initial=np.inf) == 0 and mark is None)
    # Arithmetic drops the encoding.
    if is_own and not is_raw and (is_anomaly or "dtype" in array.encoding):
        return as_anomalies

    way_out = f"If it is such data, in a state this far from the fit's, set its attribute {MARK} to {_AS_FITTED!r}."
    climatology = area.size(plain - departures)
    name, own_name = str(array.attrs.get("long_name", "")), variable.long_name
    is_declared = mark is not None or ("anomal" in name.lower() and "anomal" not in (own_name or "anomal").lower())
    is_in_doubt = is_declared and not is_raw and area.size(departures) > area.size(plain)
    if is_anomaly or (is_in_doubt and climatology > chance.floor):
        raise ValueError(
            f"{label(array)} looks like anomalies, and the model was fitted to data with a climatology of its own. "
            f"Pass data like the fit's, in its units, or model.anomalies of that, or fit to these anomalies. {way_out}"
        )
    is_mostly_far = area.mean(np.abs(departures) > far) > 0.5
    is_declared_raw = own_name == f"{name} anomaly" and area.size(departures) > chance.floor
    if (
        is_mostly_far
        or is_declared_raw
        or _own_climatology(variable, departures, phases, area, chance) > 3 * climatology
    ):
        raise ValueError(
            f"{label(array)} lies {area.size(departures) / variable.about.spread:.3g} standard deviations from the "
            "model's climatology. Pass data like the fit's: in its units, and as anomalies if it was. Or fit to this "
            f"data. {way_out}"
        )
    if _are_swapped(variable, reading.members, departures, area, chance):
        raise ValueError(
            f"The members of {label(array)} have each other's climatologies. Put them in the order of the fit, or name "
            f"them with a coordinate, here and in the fit. {way_out}"
        )
    return reading


def _doubtful_trend(fitted: Fitted, index: int, positions: np.ndarray) -> np.ndarray | None:
    """The baseline's trend at the times beyond the fit, (time, 1, cell), if a slow swing could have made it."""
    variable = fitted.variables[index]
    (first, middle, last), (_, slope, later) = variable.about.span, variable.baseline
    slope, later = (np.nan_to_num(part.mean(0)).ravel() for part in (slope, later))
    # Each end of a line errs by √3 times as much as the mean.
    rise, error = (
        np.sqrt(slope**2 @ variable.grid.values.ravel()) * (last - first) / 2,
        Uncertainty.of(fitted, index, 10**9).error,
    )
    if not 0 < rise < _SURE * math.sqrt(3) * error:
        return None
    beyond = positions - (within := positions.clip(first, last))
    return (np.outer((within - middle) * (beyond != 0), slope) + np.outer(beyond, later))[:, None]


def _favoured(
    plain: np.ndarray, departures: np.ndarray, area: _Area, chance: Uncertainty, spread: float
) -> tuple[bool, bool]:
    """Whether it is clearly anomalies, and clearly raw. Each reading leaves a misfit, `plain` or `departures`.

    A warm or cold state moves the level. It keeps the seasonal cycle and the spatial pattern, which so come first.
    """
    pattern = plain - departures - area.mean(plain - departures)
    for shape, floor in ((pattern / max(area.size(pattern), 1e-9 * spread), chance.floor), (1.0, spread)):
        if_anomalies, if_raw = (abs(float(area.mean(misfit * shape))) for misfit in (plain, departures))
        small, large = sorted((if_anomalies, if_raw))
        if large > max(_SURE * chance.error, floor, 3 * small):
            return if_anomalies < if_raw, if_raw < if_anomalies
    return False, False


def _own_climatology(
    variable: ModelVariable, departures: np.ndarray, phases: np.ndarray, area: _Area, chance: Uncertainty
) -> float:
    """The size of the departures, if they have a level, a fixed pattern or a seasonal cycle that no anomaly has."""
    spread, year, mean = variable.about.spread, variable.clock.year, area.mean(departures, 0)
    level = float(area.mean(departures))
    parts = [
        (area.size(mean), max(_MOST_SHIFT * spread + 3 * chance.error, chance.event)),
        (area.size(mean - level), _MOST_PATTERN * spread + max(_SURE * chance.error, chance.event)),
    ]
    if 1 < year <= len(phases):
        waves = harmonics(phases)[:, [0, 1, 6, 7]]
        rest = np.where(area.weights > 0, departures - mean, 0)
        cycle = np.tensordot(waves, np.tensordot(np.linalg.pinv(waves, 1e-6), rest, 1), 1)
        parts.append((area.size(cycle), max(spread, area.size(rest - cycle)) * (0.5 + 3 * (year / len(phases)) ** 0.5)))
    return area.size(departures) * any(size > limit for size, limit in parts)


def _are_swapped(
    variable: ModelVariable, members: np.ndarray, departures: np.ndarray, area: _Area, chance: Uncertainty
) -> bool:
    """Members without names are known by their place alone."""
    climatology, weights = variable.baseline.climatology, area.weights.mean((0, 1))
    if min(len(members), climatology.shape[1]) < 2 or (members < 0).any() or not weights.any():
        return False
    own, found = np.nansum(climatology, 0).reshape(-1, len(weights)) / len(climatology), area.mean(departures, 0)
    for member, mean in zip(members, found - found.mean(0), strict=True):
        misfits = np.sqrt(np.average(np.square(mean + own[member] - own), 1, weights))
        if misfits[member] > max(_SURE * chance.error, chance.floor, 3 * misfits.min()):
            return True
    return False
