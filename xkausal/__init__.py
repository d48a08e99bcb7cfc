"""Koopman causal analysis of climate fields. Importing this registers the ``.kausal`` accessor."""

from xkausal import datasets, koopman, observables, plot, regressors, systems
from xkausal._checks import KausalWarning
from xkausal._version import __version__
from xkausal.accessor import KausalAccessor
from xkausal.analysis import (
    KoopmanModel,
    causal_graph,
    causal_map,
    causal_measure,
    causal_response,
    causal_timeline,
    compare_graphs,
    conditional_forecast,
    fit_koopman,
    hindcast,
    load_model,
    permutation_test,
    robustness,
    to_networkx,
)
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
