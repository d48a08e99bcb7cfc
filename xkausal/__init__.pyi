from . import (
    datasets as datasets,
    koopman as koopman,
    observables as observables,
    plot as plot,
    regressors as regressors,
    systems as systems,
)
from ._checks import KausalWarning as KausalWarning
from ._version import __version__ as __version__
from .accessor import KausalAccessor as KausalAccessor
from .graph.comparison import compare_graphs as compare_graphs, to_networkx as to_networkx
from .graph.discover import causal_graph as causal_graph
from .graph.modes import regional_modes as regional_modes
from .indices.enso import enso_events as enso_events, index as index, oni as oni, roni as roni
from .indices.events import auroc as auroc, event_labels as event_labels
from .indices.open_index import open_index as open_index
from .links.maps import causal_map as causal_map
from .links.measure import causal_measure as causal_measure
from .links.patterns import causal_patterns as causal_patterns
from .links.permutation import permutation_test as permutation_test
from .links.precursors import find_precursors as find_precursors
from .links.robustness import robustness as robustness
from .links.timeline import causal_timeline as causal_timeline
from .model.fit import fit_koopman as fit_koopman
from .model.hindcast import hindcast as hindcast
from .model.interface import KoopmanModel as KoopmanModel, load_model as load_model
from .model.precursors import Precursors as Precursors
from .model.skill import compare_hindcasts as compare_hindcasts
from .paper.forecast import conditional_forecast as conditional_forecast
from .prepare.anomalies import anomalies as anomalies, climatology as climatology
from .prepare.grid.flatten import flatten as flatten, unflatten as unflatten
from .prepare.grid.regions import REGIONS as REGIONS, Region as Region, select_region as select_region
from .prepare.selection import Lagged as Lagged
from .regressors import DMD as DMD, PINV as PINV, Ridge as Ridge
from .response.response import causal_response as causal_response
