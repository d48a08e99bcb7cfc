"""Koopman causal analysis of climate fields. Importing this registers the ``.kausal`` accessor.

Every other name is imported at its first use, since torch takes seconds to load and only the analyses need it.
"""

from typing import TYPE_CHECKING

from xkausal._checks import KausalWarning
from xkausal._runtime import forks as _forks  # noqa: F401
from xkausal._runtime.locks import import_whole as _import_whole
from xkausal._version import __version__
from xkausal.accessor import KausalAccessor

if TYPE_CHECKING:
    from xkausal import datasets, koopman, observables, plot, regressors, systems
    from xkausal.analysis.forecast import conditional_forecast
    from xkausal.analysis.graph.comparison import compare_graphs
    from xkausal.analysis.graph.discover import causal_graph
    from xkausal.analysis.graph.links import to_networkx
    from xkausal.analysis.maps import causal_map
    from xkausal.analysis.measure import causal_measure
    from xkausal.analysis.model.fit import fit_koopman
    from xkausal.analysis.model.hindcast import hindcast
    from xkausal.analysis.model.interface import KoopmanModel, load_model
    from xkausal.analysis.permutation import permutation_test
    from xkausal.analysis.response import causal_response
    from xkausal.analysis.robustness import robustness
    from xkausal.analysis.timeline import causal_timeline
    from xkausal.enso import enso_events, index, oni, roni
    from xkausal.events import auroc, event_labels
    from xkausal.prepare.anomalies import anomalies, climatology
    from xkausal.prepare.grid.flatten import flatten, unflatten
    from xkausal.prepare.grid.region_cells import select_region
    from xkausal.prepare.grid.regions import REGIONS, Region
    from xkausal.prepare.tables.open_index import open_index
    from xkausal.prepare.time.lags import Lagged
    from xkausal.regressors import DMD, PINV, Ridge

__all__ = [
    "DMD",
    "PINV",
    "REGIONS",
    "KausalAccessor",
    "KausalWarning",
    "KoopmanModel",
    "Lagged",
    "Region",
    "Ridge",
    "__version__",
    "anomalies",
    "auroc",
    "causal_graph",
    "causal_map",
    "causal_measure",
    "causal_response",
    "causal_timeline",
    "climatology",
    "compare_graphs",
    "conditional_forecast",
    "datasets",
    "enso_events",
    "event_labels",
    "fit_koopman",
    "flatten",
    "hindcast",
    "index",
    "koopman",
    "load_model",
    "observables",
    "oni",
    "open_index",
    "permutation_test",
    "plot",
    "regressors",
    "robustness",
    "roni",
    "select_region",
    "systems",
    "to_networkx",
    "unflatten",
]

_MODULES = ("datasets", "koopman", "observables", "plot", "regressors", "systems")
_HOMES = {
    "conditional_forecast": "analysis.forecast",
    "compare_graphs": "analysis.graph.comparison",
    "causal_graph": "analysis.graph.discover",
    "to_networkx": "analysis.graph.links",
    "causal_map": "analysis.maps",
    "causal_measure": "analysis.measure",
    "fit_koopman": "analysis.model.fit",
    "hindcast": "analysis.model.hindcast",
    "KoopmanModel": "analysis.model.interface",
    "load_model": "analysis.model.interface",
    "permutation_test": "analysis.permutation",
    "causal_response": "analysis.response",
    "robustness": "analysis.robustness",
    "causal_timeline": "analysis.timeline",
    "enso_events": "enso",
    "index": "enso",
    "oni": "enso",
    "roni": "enso",
    "auroc": "events",
    "event_labels": "events",
    "anomalies": "prepare.anomalies",
    "climatology": "prepare.anomalies",
    "flatten": "prepare.grid.flatten",
    "unflatten": "prepare.grid.flatten",
    "select_region": "prepare.grid.region_cells",
    "REGIONS": "prepare.grid.regions",
    "Region": "prepare.grid.regions",
    "open_index": "prepare.tables.open_index",
    "Lagged": "prepare.time.lags",
    "DMD": "regressors",
    "PINV": "regressors",
    "Ridge": "regressors",
}

# Hidden from type checkers, which would otherwise accept any name.
if not TYPE_CHECKING:

    def __getattr__(name: str) -> object:
        if name in _MODULES:
            return _import_whole(f"xkausal.{name}")
        if name not in _HOMES:
            raise AttributeError(f"module 'xkausal' has no attribute {name!r}")
        return globals().setdefault(name, getattr(_import_whole(f"xkausal.{_HOMES[name]}"), name))


def __dir__() -> list[str]:
    return __all__
