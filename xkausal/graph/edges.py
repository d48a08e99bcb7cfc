"""The tests of a graph's edges, many at a time, and the (time, member) dates that each has where nodes have holes.

A test predicts the dates at which all that it holds fixed was measured. A common driver that is only filled in
would leak. A cause that is filled in only weakens its link, so its few holes stay, and tests can share one design.
"""

from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cache
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from xkausal._runtime.tasks import joined
from xkausal._sampling import without_short_holes
from xkausal._tensors import batches
from xkausal.graph.conditions import Conditions, EdgeTerms, Graph
from xkausal.graph.orientation import SameStep
from xkausal.graph.search import DISTANT, Search
from xkausal.graph.slopes import Coefficients, link_coefficients
from xkausal.koopman.link import Inputs
from xkausal.koopman.predictors import ChosenTerms
from xkausal.links.null import LinkTest, Outcome

_MOST_FILLED = 0.1
Edge = tuple[int, int]

_VALUES_PER_BATCH = 2**21
# Tests with the same conditions share one design if they have this many rows together. Fewer are not worth a call.
_FEWEST_SHARED_ROWS = 10_000


class EdgeDates(NamedTuple):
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


def dates_of(graph: Graph, cause: int, effect: int, shift: int, terms: EdgeTerms) -> EdgeDates:
    present, possible = graph.present, graph.targets[shift]
    if present is None:
        return EdgeDates(None, slice(None), int(possible.sum()), 1.0)
    given, newest = graph.given(cause, effect, shift), max(shift, 1) if graph.paths == "all" else 1
    held = {(variable, newest + lag) for variable in (effect, *given) for lag in range(graph.n_lags)}
    held |= {(effect, 0), *((variable, 0) for variable in given if shift == 0)}
    if terms.pool is not None:
        chosen = list(terms.conditions)
        held |= set(zip(terms.pool.variables[chosen].flat, terms.pool.lags[chosen].flat, strict=True))
    allowed = np.all([possible, *(_earlier(present[variable], lag) for variable, lag in held if lag < DISTANT)], axis=0)
    with_cause = allowed & _earlier(present[cause], shift)
    if (share := with_cause.sum() / max(allowed.sum(), 1)) >= 1 - _MOST_FILLED:
        return EdgeDates(allowed, slice(None), int(with_cause.sum()), share)
    near = np.any([without_short_holes(present[cause]), with_cause], axis=(0, 2))
    dates = EdgeDates(with_cause, np.flatnonzero(near), 0, 1.0)
    return dates._replace(n_samples=int(graph.pairs(shift, dates.restricted(graph.test).sampling).counted.sum()))


class Edges(NamedTuple):
    """Each array is (pair, ..., shift), and NaN where a link is not measured."""

    outcome: Outcome
    coefficients: Coefficients
    n_samples: np.ndarray
    #: See `EdgeTerms`.
    least_p: np.ndarray

    @property
    def arrays(self) -> list[np.ndarray]:
        return [*self.outcome, *self.coefficients, self.n_samples, self.least_p]


class _EdgeKind(NamedTuple):
    """What the tests of one batch have in common."""

    #: The effect whose design they share, or −1.
    shared_effect: int
    has_curves: bool
    n_products: int
    #: The EOFs of the cause, of the effect, and of each given variable.
    n_cause: int
    n_effect: int
    n_given: tuple[int, ...]
    dates: bytes


def run_edges(graph: Graph, search: Search | None, same_step: SameStep | None, pairs: Sequence[Edge]) -> Edges:
    shifts = graph.test.shifts
    own_pasts = {} if all(map(graph.has_default_design, shifts)) else graph.own_pasts({effect for _, effect in pairs})

    @cache
    def conditions(effect: int, parents: frozenset[int], has_default_design: bool) -> Conditions:
        assert search is not None
        return Conditions(
            search,
            effect,
            graph.means[:0] if has_default_design else own_pasts[effect],
            parents=parents,
            possible_parents=same_step.possible_parents(effect) if same_step else (),
            known=[(cause, shifts[i]) for cause, i in np.argwhere(graph.required[:, effect]) if shifts[i]],
        )

    def terms(cause: int, effect: int, shift: int) -> EdgeTerms:
        if not graph.chooses(shift):
            return EdgeTerms()
        parents = same_step.parents_of(effect, is_lagged=shift > 0) if same_step else frozenset()
        chosen = conditions(effect, parents, graph.has_default_design(shift))
        return chosen.of_test(cause, shift, is_exact=graph.paths == "exact")

    slopes, t, *others = np.full((4, len(pairs), len(shifts)), np.nan)
    edges = Edges(graph.test.unmeasured(len(pairs)), Coefficients(slopes, t), *others)
    # Shifts with one design and the same links are tested together, since they share most of the work.
    is_shared = graph.paths == "all" and graph.test.takes_batches and graph.present is None
    alike = defaultdict(list)
    for column, shift in enumerate(shifts):
        alike[graph.is_measured[..., column].tobytes() if is_shared and shift else column].append(column)
    for columns in alike.values():
        shift, measured = shifts[columns[0]], graph.is_measured[..., columns[0]]
        tests = {i: (pair, terms(*pair, shift)) for i, pair in enumerate(pairs) if measured[pair]}
        for places, part in _at_shifts(graph, [shifts[column] for column in columns], tests):
            for whole, values in zip(edges.arrays, part.arrays, strict=True):
                for index, column in enumerate(columns):
                    whole[places, ..., column] = values[..., index]
    return edges


def _at_shifts(
    graph: Graph, shifts: list[int], tests: dict[int, tuple[Edge, EdgeTerms]]
) -> Iterator[tuple[list[int], Edges]]:
    """Yields the keys and the results of each batch of tests."""
    variables, n_rows, shift = graph.variables, graph.means.shape[1], shifts[0]
    takes_batches, is_chosen = graph.test.takes_batches, not graph.has_default_design(shift)
    counts = Counter((effect, terms.conditions) for (_, effect), terms in tests.values())

    dates = {place: dates_of(graph, *pair, shift, terms) for place, (pair, terms) in tests.items()}

    @cache
    def batch_of(place: int) -> _EdgeKind:
        (cause, effect), terms = tests[place]
        # At shift 0 the design also holds the cause's past.
        is_shared = is_chosen and shift > 0 and counts[effect, terms.conditions] * n_rows >= _FEWEST_SHARED_ROWS
        n_cause, n_effect, *n_given = (variables[i].n_eofs for i in (cause, effect, *graph.given(cause, effect, shift)))
        # The search has no curves of a field's later EOFs, so a field always keeps its nonlinear terms.
        has_curves = not is_chosen or terms.is_nonlinear or max(n_cause, n_effect) > 1
        sizes = len(terms.products), n_cause, n_effect, tuple(n_given)
        return _EdgeKind(effect if is_shared else -1, has_curves, *sizes, dates[place].key)

    def most_tests(batch: _EdgeKind) -> int:
        n_terms = 16 if batch.shared_effect >= 0 else (40 if is_chosen else 60) + 15 * sum(batch.n_given)
        return _VALUES_PER_BATCH // n_rows // n_terms if takes_batches else 1

    for places in batches(tests, batch_of, most_tests):
        own, test = dates[places[0]], dates[places[0]].restricted(graph.test)
        if own.allowed is not None and not graph.pairs(shift, test.sampling).suffice(in_sample=False):
            continue
        pairs, terms = zip(*(tests[place] for place in places), strict=True)
        conditions = _values(terms, [item.conditions for item in terms])
        products = _values(terms, [item.products for item in terms])
        roles = zip(*([variables[i] for i in (c, e, *graph.given(c, e, shift))] for c, e in pairs), strict=True)
        inputs = [Inputs.batch(items) if takes_batches else items[0] for items in roles]
        by_shift = [link_coefficients(graph, pairs, shift, conditions, own.allowed) for shift in shifts]
        if isinstance(own.times, np.ndarray):
            rows = np.arange(n_rows).reshape(-1, test.sampling.n_members)[own.times].ravel()
            inputs = [item.at(rows) for item in inputs]
            conditions, products = (None if x is None else x[..., rows] for x in (conditions, products))
        cause, effect, *given = inputs
        chosen = ChosenTerms(conditions, is_chosen, products, batch_of(places[0]).has_curves)
        outcome = replace(test, shifts=shifts).run(
            effect, cause, given, **({"chosen": chosen} if graph.chooses(shift) else {})
        )
        outcome = outcome._replace(measure=outcome.measure / np.array([[dates[place].share] for place in places]))
        # Shifts that are tested together have no holes.
        later = np.array([graph.targets[shift].sum() for shift in shifts]) - graph.targets[shift].sum()
        n_samples = np.array([dates[place].n_samples + later for place in places])
        least_p = np.array([[item.least_p] * len(shifts) for item in terms])
        yield places, Edges(outcome, joined(by_shift, np.stack, -1), n_samples, least_p)


def _values(tests: Sequence[EdgeTerms], lists: Sequence[tuple[int, ...]]) -> Tensor | None:
    """(term, row) if all tests have the same terms, and otherwise (test, term, row), filled up with zeros."""
    pools = [test.pool for test in tests if test.pool]
    if not any(lists):
        return None
    if len(set(lists)) == 1 and all(pool is pools[0] for pool in pools):
        return torch.as_tensor(pools[0].values(lists[0]))
    values = np.zeros((len(lists), max(map(len, lists)), len(pools[0].is_used)))
    for rows, pool, terms in zip(values, pools, lists, strict=True):
        rows[: len(terms)] = pool.values(terms)
    return torch.as_tensor(values)
