"""``.kausal`` on Dataset and DataArray. Each method is a plain function with the object as its first argument."""

from __future__ import annotations

import functools
import inspect
from collections.abc import Callable
from typing import Any, Concatenate

import xarray as xr

from xkausal import analysis, enso, events, plot
from xkausal.analysis.keywords import Arguments, Result
from xkausal.prepare.anomalies import anomalies, climatology
from xkausal.prepare.grid.flatten import flatten, unflatten
from xkausal.prepare.grid.region_cells import select_region

__all__ = ["KausalAccessor"]


def _method(function: Callable[Concatenate[Any, Arguments], Result]) -> Callable[Concatenate[Any, Arguments], Result]:
    @functools.wraps(function)
    def method(self: KausalAccessor, /, *args: Arguments.args, **keywords: Arguments.kwargs) -> Result:
        return function(self._data, *args, **keywords)

    signature = inspect.signature(function)
    first, *rest = signature.parameters.values()
    own = first.replace(name="self", annotation=first.empty)
    method.__signature__ = signature.replace(parameters=[own, *rest])  # type: ignore[attr-defined]
    return method


@xr.register_dataset_accessor("kausal")
@xr.register_dataarray_accessor("kausal")
class KausalAccessor:
    """Koopman causal analysis, and the steps that prepare for it. On a DataArray, that array is the effect."""

    def __init__(self, data: xr.Dataset | xr.DataArray) -> None:
        self._data = data

    causal_measure = _method(analysis.causal_measure)
    permutation_test = _method(analysis.permutation_test)
    causal_response = _method(analysis.causal_response)
    robustness = _method(analysis.robustness)
    causal_timeline = _method(analysis.causal_timeline)
    conditional_forecast = _method(analysis.conditional_forecast)
    causal_map = _method(analysis.causal_map)
    causal_graph = _method(analysis.causal_graph)
    fit_koopman = _method(analysis.fit_koopman)
    hindcast = _method(analysis.hindcast)

    select_region = _method(select_region)
    climatology = _method(climatology)
    anomalies = _method(anomalies)
    flatten = _method(flatten)
    unflatten = _method(unflatten)

    index = _method(enso.index)
    oni = _method(enso.oni)
    roni = _method(enso.roni)
    enso_events = _method(enso.enso_events)
    event_labels = _method(events.event_labels)
    auroc = _method(events.auroc)

    plot = _method(plot.plot)
    to_networkx = _method(analysis.to_networkx)
