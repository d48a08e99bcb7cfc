"""Which dates each test of a graph has, where the nodes lack different ones. Masks are (time, member).

A test predicts the dates at which all that it holds fixed was measured. A common driver that is only filled in
would leak. A cause that is filled in only weakens its link, so its few holes stay, and tests can share one design.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from xkausal._sampling import without_short_holes
from xkausal.discovery.conditions import Terms
from xkausal.discovery.graph import Graph
from xkausal.discovery.link_test import LinkTest
from xkausal.discovery.pool import DISTANT
from xkausal.koopman.heldout import pairs_at

_MOST_FILLED = 0.1


class Dates(NamedTuple):
    #: What may be predicted, or None for all.
    allowed: np.ndarray | None
    #: The times that the cause is rolled over. Rolling its long holes over the samples would make the null too low.
    times: np.ndarray | slice
    #: How many samples the test has, and what share those are of the ones that it fits.
    n_samples: int
    share: float

    @property
    def key(self) -> bytes:
        return b"".join(part.tobytes() for part in self[:2] if isinstance(part, np.ndarray))

    def restricted(self, test: LinkTest) -> LinkTest:
        if self.allowed is None:
            return test
        return replace(test, sampling=replace(test.sampling, is_target=self.allowed).only(self.times))


def _earlier(present: np.ndarray, lag: int) -> np.ndarray:
    return np.concatenate([np.ones_like(present[:lag]), present[: max(len(present) - lag, 0)]])


def dates_of(graph: Graph, cause: int, effect: int, shift: int, terms: Terms) -> Dates:
    present, possible = graph.present, graph.targets[shift]
    if present is None:
        return Dates(None, slice(None), int(possible.sum()), 1.0)
    given, newest = graph.given(cause, effect, shift), max(shift, 1) if graph.paths == "all" else 1
    held = {(variable, newest + lag) for variable in (effect, *given) for lag in range(graph.test.settings.n_lags)}
    held |= {(effect, 0), *((variable, 0) for variable in given if shift == 0)}
    if terms.pool is not None:
        chosen = list(terms.conditions)
        held |= set(zip(terms.pool.variables[chosen].flat, terms.pool.lags[chosen].flat, strict=True))
    allowed = np.all([possible, *(_earlier(present[variable], lag) for variable, lag in held if lag < DISTANT)], axis=0)
    with_cause = allowed & _earlier(present[cause], shift)
    if (share := with_cause.sum() / max(allowed.sum(), 1)) >= 1 - _MOST_FILLED:
        return Dates(allowed, slice(None), int(with_cause.sum()), share)
    near = np.any([without_short_holes(present[cause]), with_cause], axis=(0, 2))
    dates = Dates(with_cause, np.flatnonzero(near), 0, 1.0)
    test = dates.restricted(graph.test)
    return dates._replace(n_samples=int(pairs_at(test.settings, test.sampling, shift).counted.sum()))
