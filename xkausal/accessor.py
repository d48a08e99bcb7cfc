"""``.kausal`` on Dataset and DataArray. Each method is a plain function with the object as its first argument."""

from __future__ import annotations

import functools
import inspect
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, Concatenate, Generic, ParamSpec, TypeVar

import xarray as xr

import xkausal

__all__ = ["KausalAccessor"]

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")


class _Method(Generic[Arguments, Result]):
    """The function that `find` gives, as a method. It is imported only when the method is first looked up."""

    def __init__(self, find: Callable[[], Callable[Concatenate[Any, Arguments], Result]]) -> None:
        self._find = find

    def __get__(self, accessor: KausalAccessor | None, owner: type | None = None) -> Callable[Arguments, Result]:
        function = self._find()

        @functools.wraps(function)
        def method(self: KausalAccessor, /, *args: Arguments.args, **keywords: Arguments.kwargs) -> Result:
            return function(self._data, *args, **keywords)

        signature = inspect.signature(function)
        first, *rest = signature.parameters.values()
        own = first.replace(name="self", annotation=first.empty)
        method.__signature__ = signature.replace(parameters=[own, *rest])  # type: ignore[attr-defined]
        setattr(KausalAccessor, function.__name__, method)
        return getattr(accessor or owner, function.__name__)


@xr.register_dataset_accessor("kausal")
@xr.register_dataarray_accessor("kausal")
class KausalAccessor:
    """Koopman causal analysis, and the steps that prepare for it. On a DataArray, that array is the effect."""

    def __init__(self, data: xr.Dataset | xr.DataArray) -> None:
        self._data = data

    causal_measure = _Method(lambda: xkausal.causal_measure)
    permutation_test = _Method(lambda: xkausal.permutation_test)
    causal_response = _Method(lambda: xkausal.causal_response)
    robustness = _Method(lambda: xkausal.robustness)
    causal_timeline = _Method(lambda: xkausal.causal_timeline)
    conditional_forecast = _Method(lambda: xkausal.conditional_forecast)
    causal_map = _Method(lambda: xkausal.causal_map)
    causal_patterns = _Method(lambda: xkausal.causal_patterns)
    find_precursors = _Method(lambda: xkausal.find_precursors)
    regional_modes = _Method(lambda: xkausal.regional_modes)
    causal_graph = _Method(lambda: xkausal.causal_graph)
    fit_koopman = _Method(lambda: xkausal.fit_koopman)
    hindcast = _Method(lambda: xkausal.hindcast)

    select_region = _Method(lambda: xkausal.select_region)
    climatology = _Method(lambda: xkausal.climatology)
    anomalies = _Method(lambda: xkausal.anomalies)
    flatten = _Method(lambda: xkausal.flatten)
    unflatten = _Method(lambda: xkausal.unflatten)

    index = _Method(lambda: xkausal.index)
    oni = _Method(lambda: xkausal.oni)
    roni = _Method(lambda: xkausal.roni)
    enso_events = _Method(lambda: xkausal.enso_events)
    event_labels = _Method(lambda: xkausal.event_labels)
    auroc = _Method(lambda: xkausal.auroc)

    plot = _Method(lambda: xkausal.plot.plot)
    to_networkx = _Method(lambda: xkausal.to_networkx)

    if not TYPE_CHECKING:

        def __getattr__(self, name: str) -> Any:
            """Any other public function of `data`. Editors and type checkers see only those above."""
            function = getattr(xkausal, name) if name in xkausal.__all__ else None
            if not inspect.isfunction(function) or next(iter(inspect.signature(function).parameters)) != "data":
                raise AttributeError(f"'KausalAccessor' object has no attribute {name!r}", name=name, obj=self)
            return _Method(lambda: function).__get__(self)
