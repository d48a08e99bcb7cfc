"""Area-mean indices, NOAA's ENSO indices, and El Niño and La Niña episodes."""

import re
from collections.abc import Hashable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from xkausal._checks import listed
from xkausal._docstrings import with_shared_entries
from xkausal.prepare.anomalies import as_differences, plan_cycle
from xkausal.prepare.grid.geography import find_geography, settle_extra_dims, with_context
from xkausal.prepare.grid.means import region_mean, weighted_mean
from xkausal.prepare.grid.regions import Region, RegionLike, bounding_box
from xkausal.prepare.inputs import as_labelled, field_names, look_up, require_dims_exist
from xkausal.prepare.metadata import portable
from xkausal.prepare.selection import Selection
from xkausal.prepare.series import along_time, settle
from xkausal.prepare.time.axis import TimeAxis
from xkausal.prepare.time.coordinate import with_time_variables
from xkausal.prepare.time.cycle import BasePeriod, Cycle
from xkausal.prepare.time.detect import require_time_dim
from xkausal.prepare.time.reading import read_time_axis
from xkausal.prepare.values import Decoder, MissingValues, require_names_exist, varies
from xkausal.prepare.variables import label

__all__ = ["enso_events", "index", "oni", "roni"]

_SST_NAMES = {"sst", "tos", "sosstsst", "sst_anom", "ssta", "analysed_sst"}
_BASE_YEARS = 30
_SMOOTHING = "centred 3-month mean"
_TROPICS = Region(-20, 20)
_KEPT_ATTRS = ("units", "units_metadata", "time_smoothing", "fill_method")


def _choose_field(data: xr.Dataset | xr.DataArray, variable: Hashable | None) -> xr.DataArray:
    if isinstance(data, xr.DataArray):
        return data
    if variable is not None:
        return look_up(data, variable, "variable")
    names = field_names(data)
    if len(names) > 1:
        names = [
            name
            for name in names
            if str(name).lower() in _SST_NAMES or data[name].attrs.get("standard_name") == "sea_surface_temperature"
        ] or names
    if len(names) != 1:
        raise ValueError(f"Name the field to use with variable=. The Dataset has {', '.join(map(repr, names))}.")
    return data[names[0]]


class _Source:
    """A field, the Dataset that it came with, and what the user has said of it."""

    def __init__(
        self,
        data: xr.Dataset | xr.DataArray,
        variable: Hashable | None,
        time_dim: Hashable | None,
        member_dim: Hashable | None,
        feature_dims: Sequence[Hashable],
        missing_values: MissingValues,
    ) -> None:
        data, feature_dims = as_labelled(data), listed("feature_dims", feature_dims)
        self.field = with_time_variables(_choose_field(data, variable), data, time_dim)
        require_dims_exist([self.field], time_dim, feature_dims)
        require_names_exist([self.field], missing_values)
        self.dataset = data if isinstance(data, xr.Dataset) else None
        self.dims: dict[str, Any] = {"time_dim": time_dim, "member_dim": member_dim, "feature_dims": feature_dims}
        self.missing_values = missing_values

    def select(self, region: RegionLike | None) -> Selection:
        return Selection.of(
            self.field, self.dataset, region, averaged=True, missing_values=self.missing_values, **self.dims
        )

    def select_sst(self, region: RegionLike) -> Selection:
        if (units := self.field.attrs.get("units")) in ("m", "cm", "mm"):
            raise ValueError(
                f"{label(self.field)} is in {units}, and ENSO indices are of sea surface temperature. Pass that."
            )
        selection = self.select(region)
        _require_monthly(selection.time)
        return selection


def _standing_alone(series: xr.DataArray, axis: TimeAxis) -> xr.DataArray:
    series = portable(series)
    series.encoding = {}
    for coord in series.coords.variables.values():
        coord.encoding.pop("absent_bounds", None)
    if axis.dim not in series.coords and axis.labels is not None and axis.labels.dtype.kind in "MO":
        series = series.assign_coords({axis.dim: axis.labels.values})
    return series.assign_coords(axis.centres())


def _area_mean(selection: Selection, cycle: Cycle, settled: xr.Variable | None = None) -> xr.DataArray:
    """Anomalies come first and the mean second, so that a cell which drops out causes no jump."""
    axis, field = selection.time, selection.variable

    def of_ocean(block: np.ndarray) -> np.ndarray:
        return np.where(varies(block), cycle.anomalies(block), np.nan)

    cells = along_time(
        selection.cut.take(field), axis.dim, of_ocean, {axis.dim: len(axis.keys)}, selection.decoder, settled
    )
    mean = weighted_mean(cells, selection.grid.variable)
    if mean.chunks is None and mean.isnull().all():
        raise ValueError(
            f"{label(field)} is all missing or constant in {selection.cut.description}. Choose another region."
        )
    attrs = as_differences({key: field.attrs[key] for key in _KEPT_ATTRS if key in field.attrs})
    attrs["region"] = selection.cut.description
    return _standing_alone(mean.rename(field.name).assign_attrs(attrs), axis)


def _is_a_forecast(field: xr.DataArray) -> bool:
    """Its coordinates are marked too, since a mean over the members or the leads may drop its attributes."""
    return any(item.attrs.get("analysis") in ("forecast", "hindcast") for item in (field, *field.coords.values()))


@with_shared_entries
def index(
    data: xr.Dataset | xr.DataArray,
    region: RegionLike | None = None,
    *,
    variable: Hashable | None = None,
    method: str = "mean",
    base_period: BasePeriod | None = None,
    detrend: bool = False,
    member_dim: Hashable | None = None,
    time_dim: Hashable | None = None,
    feature_dims: Sequence[Hashable] = (),
    missing_values: MissingValues = None,
) -> xr.DataArray:
    """The area-weighted mean anomaly over a region.

    A Koopman model's forecasts and `KoopmanModel.anomalies` are anomalies from the model's own climatology, and are
    only averaged. So the index of a forecast keeps its ``init``, ``lead`` and ``member``.

    Parameters
    ----------
    region : str, Region or boolean DataArray, optional
        Such as ``"nino34"``. The default is the whole field.
    variable : str, optional
        Which field of a Dataset. The default is its only one, or its sea surface temperature.
    {cycle}
    detrend : bool
        Also remove a linear trend.
    {averaged_dims}
    {reading}
    """
    field, is_plain = _choose_field(as_labelled(data), variable), method == "mean" and not (base_period or detrend)
    if _is_a_forecast(field):
        if not is_plain:
            raise ValueError(
                f"{label(field)} is a forecast, and has the climatology and trend of its model. Leave out method, "
                "base_period and detrend, or pass them to fit_koopman."
            )
        return portable(region_mean(field, region))
    source = _Source(data, variable, time_dim, member_dim, feature_dims, missing_values)
    selection = source.select(region)
    lacks_cycle = re.search("cycle|harmonics", str(field.attrs.get("removed")))
    if (
        is_plain
        and lacks_cycle
        and selection.grid.ndim
        and not selection.has_components
        and field.attrs.get("analysis") == "anomalies"
    ):
        return _standing_alone(region_mean(selection.variable, region), selection.time)
    mean = _area_mean(selection, plan_cycle(selection.time, method, base_period, detrend))
    return mean.assign_attrs(long_name=f"{mean.name or 'mean'} anomaly, {mean.attrs['region']}")


def _require_monthly(axis: TimeAxis) -> None:
    if (axis.step, axis.unit) == (1, "month"):
        return
    way_out = "Pass monthly data, with dates."
    if axis.unit in ("day", "second"):
        is_decoded = axis.sources == (axis.dim,) and axis.labels is not None and axis.labels.dtype.kind in "MO"
        first = "" if is_decoded else f"Assign decoded dates to {axis.dim!r}. "
        way_out = f"{first}Take monthly means with .resample({axis.dim}='MS').mean()."
    raise ValueError(f"ENSO indices are monthly, and {axis.owner} has a step of {axis.step_text}. {way_out}")


def _base_starts(axis: TimeAxis) -> np.ndarray:
    """The first year of each time's 30-year base period."""
    assert axis.dates is not None
    years = axis.dates.year
    distinct, counts = np.unique(years, return_counts=True)
    first = distinct[0] + (counts[0] < 12)
    last = distinct[-1] - (counts[-1] < 12) - _BASE_YEARS + 1
    # NOAA centres a base on each five years from 1951 (1950 goes with them), and updates every five.
    starts = (np.where(years == 1950, 1951, years) - 1) // 5 * 5 + 1 - _BASE_YEARS // 2
    aligned = (last - 1) // 5 * 5 + 1
    return starts.clip(first, max(first, aligned if aligned >= first else last))


def _seasonal_index(mean: xr.DataArray, axis: TimeAxis, sliding: bool) -> xr.DataArray:
    """Move to sliding base periods if asked, and take the centred 3-month mean."""
    assert axis.dates is not None
    years, starts, cycle = axis.dates.year, _base_starts(axis), Cycle.plan(axis)
    order = np.argsort(axis.keys)
    consecutive = axis.keys[order][2:] - axis.keys[order][:-2] == 2

    def kernel(block: np.ndarray) -> np.ndarray:
        monthly = block.copy()
        if sliding and len(years) >= 12 * _BASE_YEARS:
            for start in np.unique(starts):
                base = replace(cycle, in_base=(years >= start) & (years < start + _BASE_YEARS))
                monthly[starts == start] = base.anomalies(block)[starts == start]
        monthly, result = monthly[order], np.full_like(block, np.nan)
        result[order[1:-1][consecutive]] = ((monthly[:-2] + monthly[1:-1] + monthly[2:]) / 3)[consecutive]
        return result

    return along_time(mean, axis.dim, kernel, {axis.dim: len(years)}, Decoder.of(mean, [])).assign_attrs(
        time_smoothing=_SMOOTHING
    )


def _monthly_spread(series: xr.DataArray, axis: TimeAxis) -> xr.Variable:
    """At each time, the standard deviation of its calendar month over the whole record."""
    cycle = Cycle.plan(axis)

    def kernel(block: np.ndarray) -> np.ndarray:
        return np.sqrt(cycle.climatology(cycle.anomalies(block) ** 2))[cycle.slots]

    return along_time(series, axis.dim, kernel, {axis.dim: len(axis.keys)}, Decoder.of(series, [])).variable


def _oni(source: _Source, base_period: BasePeriod | str) -> xr.DataArray:
    selection = source.select_sst("nino34")
    sliding = isinstance(base_period, str) and base_period == "sliding"
    cycle = Cycle.plan(selection.time, base_period=None if sliding else base_period)
    result = _seasonal_index(_area_mean(selection, cycle), selection.time, sliding)
    short = sliding and len(selection.time.keys) < 12 * _BASE_YEARS
    return result.rename("oni").assign_attrs(
        long_name="Oceanic Niño Index", base_period="whole record" if short else str(base_period)
    )


@with_shared_entries
def oni(
    data: xr.Dataset | xr.DataArray,
    *,
    variable: Hashable | None = None,
    base_period: BasePeriod | str = "sliding",
    member_dim: Hashable | None = None,
    time_dim: Hashable | None = None,
    feature_dims: Sequence[Hashable] = (),
    missing_values: MissingValues = None,
) -> xr.DataArray:
    """NOAA's Oceanic Niño Index: the centred 3-month mean SST anomaly in Niño-3.4.

    Parameters
    ----------
    variable : str, optional
        The sea surface temperature in a Dataset, where its name does not say.
    base_period : "sliding" or (first, last)
        ``"sliding"`` is NOAA's rule: a 30-year base centred on each five years. A base that would reach
        outside the record moves to the nearest one inside it, and a record shorter than 30 years is its
        own base.
    {averaged_dims}
    {reading}
    """
    return _oni(_Source(data, variable, time_dim, member_dim, feature_dims, missing_values), base_period)


@with_shared_entries
def roni(
    data: xr.Dataset | xr.DataArray,
    *,
    variable: Hashable | None = None,
    base_period: BasePeriod | None = None,
    member_dim: Hashable | None = None,
    time_dim: Hashable | None = None,
    feature_dims: Sequence[Hashable] = (),
    missing_values: MissingValues = None,
) -> xr.DataArray:
    """The relative ONI: Niño-3.4 less the tropical mean (20°S–20°N), scaled to the variance of Niño-3.4.

    Each calendar month has its own factor, from the whole record, and the 3-month mean comes last. It needs SST
    all around the tropics.

    Parameters
    ----------
    variable : str, optional
        The sea surface temperature in a Dataset, where its name does not say.
    base_period : (first, last), optional
        The default is 1991–2020 if the record covers it, and otherwise the whole record.
    {averaged_dims}
    {reading}
    """
    source = _Source(data, variable, time_dim, member_dim, feature_dims, missing_values)
    selections = [source.select_sst(region) for region in ("nino34", _TROPICS)]
    axis, geography, field = selections[0].time, selections[0].geography, source.field
    if base_period is None:
        covered = np.isin([1991 * 12, 2020 * 12 + 11], axis.keys).all()
        base_period = (1991, 2020) if covered else slice(None, None)
    cycle = Cycle.plan(axis, base_period=base_period)
    # Niño-3.4 lies in the tropics, so one look at those serves both.
    settled = settle(selections[1].cut.take(selections[1].variable), axis.dim, selections[1].decoder)
    nino, tropics = (_area_mean(selection, cycle, settled) for selection in selections)
    assert geography is not None
    extent = bounding_box(geography.lat.values, geography.lon.values)
    if extent.east - extent.west < 340 or extent.south > -17 or extent.north < 17:
        raise ValueError(
            f"RONI subtracts the mean of the whole tropics, and {label(field)} covers only {extent}, so the result "
            "is not NOAA's RONI. Pass global SST. For Niño-3.4 relative to this area, take "
            "sst.kausal.index('nino34') - sst.kausal.index()."
        )
    relative = nino.copy(data=nino.data - tropics.data)
    factor = _monthly_spread(nino, axis) / _monthly_spread(relative, axis)
    result = _seasonal_index(relative.copy(data=relative.data * factor.data), axis, sliding=False).rename("roni")
    described = "whole record" if base_period == slice(None, None) else str(base_period)
    return result.assign_attrs(long_name="Relative Oceanic Niño Index", base_period=described)


def enso_events(
    data: xr.Dataset | xr.DataArray,
    *,
    variable: Hashable | None = None,
    base_period: BasePeriod | str = "sliding",
    threshold: float = 0.5,
    min_length: int = 5,
    member_dim: Hashable | None = None,
    time_dim: Hashable | None = None,
    feature_dims: Sequence[Hashable] = (),
    missing_values: MissingValues = None,
) -> xr.DataArray:
    """Label each month El Niño (1), La Niña (−1) or neutral (0).

    An episode is a run of at least `min_length` 3-month means at or beyond ±`threshold` K. Call it on
    SST, which goes through `oni` with the other options, or on an index. NOAA has classified
    episodes by RONI since February 2026: for those, call it on the result of `roni`. A missing month is in no episode.
    """
    source = _Source(data, variable, time_dim, member_dim, feature_dims, missing_values)
    series, dataset = source.field, source.dataset
    dim = require_time_dim(series, time_dim)
    geography = find_geography(with_context(series, dataset), dim)
    if (geography is not None and geography.dims) or feature_dims:
        series, dataset, time_dim = _oni(source, base_period), None, dim
    else:
        series = settle_extra_dims(series, geography, (dim, member_dim), averaged=True)
        if set(series.dims) - {dim, member_dim}:
            raise ValueError(
                f"{label(series)} is neither one index nor a field with latitude and longitude: its dimensions are "
                f"{list(series.dims)}. Select one series, or name the other dimension with member_dim=."
            )
        decoder = Decoder.of(series, missing_values)
        decoded = along_time(series, dim, np.asarray, {dim: series.sizes[dim]}, decoder).compute()
        series = decoded if series.chunks is None else decoded.chunk()
        if abs(mean := float(decoded.mean())) > 5:
            raise ValueError(
                f"{label(series)} has a mean of {mean:.3g}, so it is no anomaly index. Pass the SST field, or its "
                ".kausal.oni()."
            )
    axis = read_time_axis(series, dataset, time_dim)
    _require_monthly(axis)
    order = np.argsort(axis.keys)
    after_gap = np.diff(axis.keys[order], prepend=axis.keys.min()) > 1

    def kernel(block: np.ndarray) -> np.ndarray:
        labels = np.zeros_like(block)
        for column, values in enumerate(block[order].T):
            phase = (values >= threshold).astype(int) - (values <= -threshold)
            runs = np.cumsum(after_gap | (np.diff(phase, prepend=phase[0]) != 0))
            labels[order, column] = np.where(np.bincount(runs)[runs] >= min_length, phase, 0)
        return labels

    events = along_time(series, axis.dim, kernel, {axis.dim: len(order)}, Decoder.of(series, [])).rename("enso_event")
    events = _standing_alone(events.copy(data=events.data.astype(np.int8)), axis)
    events.attrs = {
        "long_name": "ENSO episode: 1 El Niño, -1 La Niña, 0 neutral",
        "threshold": float(threshold),
        "time_smoothing": f"runs of means, in a centred {2 * min_length + 1}-month window",
    }
    return events
