"""Whether new data is raw or anomalies, and on the level of the fit's data. docs/model-method.md gives the rules.

Attributes get lost, and outlive arithmetic, so the values of the latest times come first.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import xarray as xr

from xkausal.model.fitted import Fitted, harmonics
from xkausal.model.variable import FAR, ModelVariable, Reading
from xkausal.prepare.packing import ANY
from xkausal.prepare.variables import label

#: An attribute. It holds the `fingerprint` of what a model has subtracted, or the user's word that all is well.
MARK, _AS_FITTED = "xkausal_baseline", "as fitted"
_SAMPLE_BYTES = 2**21
#: In standard errors.
_SURE = 5
#: In standard deviations: how far a change of climate may shift anomalies, and the spatial pattern of that shift.
_MOST_SHIFT, _MOST_PATTERN = 6.5, 1.5


class Scatter(NamedTuple):
    """How far chance takes a variable from the model's climatology, in its units."""

    #: The standard error of a mean over some times, along any one pattern.
    error: float
    #: A smaller pattern matters little, or may be the climatology's own sampling noise.
    floor: float
    #: What the fit's largest event would leave in such a mean, twice over.
    event: float

    @classmethod
    def of(cls, fitted: Fitted, index: int, n_times: int) -> "Scatter":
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


def checked(fitted: Fitted, index: int, reading: Reading, array: xr.DataArray) -> Reading:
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
    kept = np.asarray(variable.maps(cycle, with_mean=True), float).reshape(len(phases), 1, -1)
    departures -= kept
    is_own = mark is not None and mark == variable.fingerprint
    far = FAR * variable.about.largest_spread
    is_known = np.isfinite(departures) & (np.isfinite(valid) | (np.abs(values) < far))
    area, chance = _Area(variable, is_known), Scatter.of(fitted, index, len(phases))
    plain = values - kept if is_own else values
    is_anomaly, is_raw = _favoured(plain, departures, area, chance, variable.about.spread)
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


def _favoured(
    plain: np.ndarray, departures: np.ndarray, area: _Area, chance: Scatter, spread: float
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
    variable: ModelVariable, departures: np.ndarray, phases: np.ndarray, area: _Area, chance: Scatter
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
    variable: ModelVariable, members: np.ndarray, departures: np.ndarray, area: _Area, chance: Scatter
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
