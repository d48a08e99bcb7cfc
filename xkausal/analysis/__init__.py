"""Labelled results: prepare the fields, run the torch core, and put the labels back."""

from xkausal.analysis.checks import robustness
from xkausal.analysis.comparison import compare_graphs
from xkausal.analysis.forecast import conditional_forecast
from xkausal.analysis.graph import causal_graph
from xkausal.analysis.maps import causal_map
from xkausal.analysis.measure import causal_measure
from xkausal.analysis.model.fit import fit_koopman
from xkausal.analysis.model.hindcast import hindcast
from xkausal.analysis.model.interface import KoopmanModel, load_model
from xkausal.analysis.network import to_networkx
from xkausal.analysis.permutation import permutation_test
from xkausal.analysis.response import causal_response
from xkausal.analysis.timeline import causal_timeline

__all__ = [
    "KoopmanModel",
    "causal_graph",
    "causal_map",
    "causal_measure",
    "causal_response",
    "causal_timeline",
    "compare_graphs",
    "conditional_forecast",
    "fit_koopman",
    "hindcast",
    "load_model",
    "permutation_test",
    "robustness",
    "to_networkx",
]
