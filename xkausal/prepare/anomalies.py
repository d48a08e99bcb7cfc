"""Climatologies and anomalies as labelled arrays. Dask-backed input stays lazy."""

import re
from collections.abc import Callable, Hashable, Mapping
from typing import Any

import numpy as np
import xarray as xr

from xkausal._checks import one_of
from xkausal._docstrings import with_shared_entries
from xkausal.prepare.inputs import as_labelled, fields_of, require_dims_exist
from xkausal.prepare.metadata import portable
from xkausal.prepare.series import along_time, warn_from_a_task
from xkausal.prepare.time.axis import TimeAxis
from xkausal.prepare.time.coordinate import with_time_variables
from xkausal.prepare.time.cycle import BasePeriod, Cycle
from xkausal.prepare.time.detect import find_time_dim
from xkausal.prepare.time.reading import read_time_axis
from xkausal.prepare.values import Decoder, MissingValues, require_names_exist
from xkausal.prepare.variables import Labelled


def plan_cycle(axis: TimeAxis, method: str, base_period: BasePeriod | None, detrend: bool) -> Cycle:
    one_of("method", method, ("mean", "harmonic"))
    return Cycle.plan(
        axis, seasonal=method == "mean" or method, detrend=detrend, base_period=base_period, has_method=True
    )


def as_differences(attrs: Mapping[Hashable, Any]) -> dict[Hashable, Any]:
    """An anomaly is not the quantity that a standard name states, and 1 K of it is 1 °C."""
    kept = {key: value for key, value in attrs.items() if key != "standard_name"}
    if "units_metadata" in kept:
        kept["units_metadata"] = re.sub(r"(temperature: *)\w+", r"\1difference", str(kept["units_metadata"]))
    return kept


def _each_field(
    data: xr.Dataset | xr.DataArray,
    time_dim: Hashable | None,
    missing_values: MissingValues,
    function: Callable[[xr.DataArray, TimeAxis], xr.DataArray],
) -> tuple[dict[Hashable, xr.DataArray], set[Hashable]]:
    """The results by name, and the time dimensions that were found."""
    dataset = data if isinstance(data, xr.Dataset) else None
    variables = fields_of(data)
    if not variables:
        raise ValueError("The Dataset holds no field to take a climatology of.")
    variables = [variable for variable in variables if variable.name != time_dim or time_dim is None] or variables
    dated = [with_time_variables(variable, dataset, time_dim) for variable in variables]
    require_dims_exist(dated, time_dim)
    timed = [v for v, other in zip(variables, dated, strict=True) if find_time_dim(other, time_dim) is not None]
    timed = timed or variables
    require_names_exist(timed, missing_values)
    axes = [read_time_axis(variable, dataset, time_dim) for variable in timed]
    for axis in axes:
        if axis.dates is None:
            raise ValueError(
                f"{axis.owner} has no climatology: its time dimension {axis.dim!r} holds no dates. Assign dates to it."
            )
    results = {variable.name: function(variable, axis) for variable, axis in zip(timed, axes, strict=True)}
    return results, {axis.dim for axis in axes}


def _like(data: xr.Dataset | xr.DataArray, results: Mapping[Hashable, xr.DataArray]) -> Any:
    return portable(results[data.name]) if isinstance(data, xr.DataArray) else portable(data.assign(results))


@with_shared_entries
def climatology(
    data: Labelled,
    *,
    method: str = "mean",
    base_period: BasePeriod | None = None,
    detrend: bool = False,
    time_dim: Hashable | None = None,
    missing_values: MissingValues = None,
) -> Labelled:
    """The mean seasonal cycle.

    Parameters
    ----------
    {cycle}
    detrend : bool
        Take out a linear trend first, about the middle of the base period.
    {reading}

    Returns
    -------
    Dataset or DataArray
        By ``month``, by ``dayofyear``, or by ``dayofyear`` and ``hour``. In a calendar with leap years,
        days are numbered as in a leap year, and 29 February (day 60) is the mean of its two neighbours.
        Steps of several days go by ``period``, and annual data gives its mean.
    """

    def of(variable: xr.DataArray, axis: TimeAxis) -> xr.DataArray:
        cycle = plan_cycle(axis, method, base_period, detrend)
        sizes: dict[Hashable, int] = {name: len(values) for name, values in cycle.coords.items()}
        variable = variable.drop_vars([name for name in cycle.coords if name in variable.coords])
        means = along_time(
            variable,
            axis.dim,
            lambda block: cycle.climatology(block - cycle.trend(block) if detrend else block),
            sizes,
            Decoder.of(variable, missing_values),
        )
        return means.assign_coords(cycle.coords)

    data = as_labelled(data)
    results, time_dims = _each_field(data, time_dim, missing_values, of)
    return _like(data if isinstance(data, xr.DataArray) else data.drop_dims(time_dims), results)


@with_shared_entries
def anomalies(
    data: Labelled,
    *,
    method: str = "mean",
    base_period: BasePeriod | None = None,
    detrend: bool = False,
    time_dim: Hashable | None = None,
    missing_values: MissingValues = None,
) -> Labelled:
    """Departures from the mean seasonal cycle. Missing and fill values come back as NaN.

    Parameters
    ----------
    {cycle}
    detrend : bool
        Also remove each cell's linear trend, fitted over the whole record together with the cycle.
    {reading}
    """

    def of(variable: xr.DataArray, axis: TimeAxis) -> xr.DataArray:
        cycle = plan_cycle(axis, method, base_period, detrend)
        decoder = Decoder.of(variable, missing_values)

        def departures(block: np.ndarray) -> np.ndarray:
            if caution := cycle.caution(block, decoder.owner, "method"):
                warn_from_a_task(caution)
            return cycle.anomalies(block)

        result = along_time(variable, axis.dim, departures, {axis.dim: len(axis.keys)}, decoder)
        result.attrs = as_differences(result.attrs)
        return result.assign_attrs(long_name=f"{variable.attrs.get('long_name', variable.name or '')} anomaly".strip())

    data = as_labelled(data)
    results, _ = _each_field(data, time_dim, missing_values, of)
    return _like(data, results)
