"""The tests of a graph's edges, many at a time."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from functools import cache
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from xkausal._tensors import batches
from xkausal.discovery.coefficients import link_coefficients
from xkausal.discovery.conditions import Conditions, Terms
from xkausal.discovery.network import Network
from xkausal.discovery.orientation import SameStep
from xkausal.discovery.search import Search
from xkausal.koopman.model import Inputs

Pair = tuple[int, int]

_VALUES_PER_BATCH = 2**21
# Tests with the same conditions share one design if they have this many rows together. Fewer are not worth a call.
_ROWS_WORTH_SHARING = 10_000


class Edges(NamedTuple):
    """Each is (..., shift), and NaN where a link is not measured."""

    coefficient: np.ndarray
    t: np.ndarray
    measure: np.ndarray
    p: np.ndarray
    error: np.ndarray
    alike: np.ndarray
    #: (..., value, shift): the `upper_tail` of the null.
    tails: np.ndarray

    @classmethod
    def of(cls, values: np.ndarray) -> "Edges":
        """From what `run_edges` gives."""
        coefficient, t, measure, p, error, alike = np.moveaxis(values[..., :6, :], -2, 0)
        return cls(coefficient, t, measure, p, error, alike, values[..., 6:, :])


def run_edges(network: Network, search: Search | None, same_step: SameStep | None, pairs: Sequence[Pair]) -> np.ndarray:
    """(pair, value, shift): the link coefficient and its t statistic, then what `WholeTest.run` gives."""
    shifts = network.test.shifts
    own_pasts = (
        {} if all(map(network.has_default_design, shifts)) else network.own_pasts({effect for _, effect in pairs})
    )

    @cache
    def conditions(effect: int, parents: frozenset[int], has_default_design: bool) -> Conditions:
        assert search is not None
        return Conditions(
            search,
            effect,
            network.means[:0] if has_default_design else own_pasts[effect],
            parents=parents,
            possible_parents=same_step.possible_parents(effect) if same_step else (),
            known=[(cause, shifts[i]) for cause, i in np.argwhere(network.required[:, effect]) if shifts[i]],
        )

    def terms(cause: int, effect: int, shift: int) -> Terms:
        if not network.chooses(shift):
            return Terms()
        parents = same_step.parents_of(effect, is_lagged=shift > 0) if same_step else frozenset()
        chosen = conditions(effect, parents, network.has_default_design(shift))
        return chosen.of_test(cause, shift, is_exact=network.paths == "exact")

    results = np.full((len(pairs), 2 + network.test.n_values, len(shifts)), np.nan)
    for column, shift in enumerate(shifts):
        places = [place for place, pair in enumerate(pairs) if network.is_measured[*pair, column]]
        if tests := [(pairs[place], terms(*pairs[place], shift)) for place in places]:
            results[places, :, column] = _at_shift(network, shift, tests)
    return results


def _at_shift(network: Network, shift: int, tests: list[tuple[Pair, Terms]]) -> np.ndarray:
    """(test, value)."""
    variables, n_rows, is_chosen = network.variables, network.means.shape[1], not network.has_default_design(shift)
    takes_batches, counts = network.test.takes_batches, Counter((pair[1], terms.held) for pair, terms in tests)

    def shape(place: int) -> list[int]:
        (cause, effect), terms = tests[place]
        # At shift 0 the design also holds the cause's past.
        is_shared = is_chosen and shift > 0 and counts[effect, terms.held] * n_rows >= _ROWS_WORTH_SHARING
        sizes = [variables[index].n_eofs for index in (cause, effect, *network.given(cause, effect, shift))]
        # The search has no curves of a field's later EOFs, so a field always keeps its nonlinear terms.
        has_curves = not is_chosen or terms.is_nonlinear or max(sizes[:2]) > 1
        return [effect if is_shared else -1, has_curves, len(terms.products), *sizes]

    def most_tests(shape: list[int]) -> int:
        sharing, _, _, _, _, *of_given = shape
        n_terms = 16 if sharing >= 0 else (40 if is_chosen else 60) + 15 * sum(of_given)
        return _VALUES_PER_BATCH // n_rows // n_terms if takes_batches else 1

    results = np.empty((len(tests), 2 + network.test.n_values))
    for places in batches(range(len(tests)), shape, most_tests):
        pairs, terms = zip(*(tests[place] for place in places), strict=True)
        settings = replace(network.test.settings, is_chosen=is_chosen, has_curves=bool(shape(places[0])[1]))
        held, products = _values(terms, [x.held for x in terms]), _values(terms, [x.products for x in terms])
        roles = zip(
            *([variables[index] for index in (c, e, *network.given(c, e, shift))] for c, e in pairs), strict=True
        )
        cause, effect, *given = (Inputs.batch(items) if takes_batches else items[0] for items in roles)
        values = replace(network.test, shifts=[shift], settings=settings).run(effect, cause, given, held, products)
        results[places] = np.hstack([link_coefficients(network, pairs, shift, held), np.atleast_2d(values[..., 0])])
    return results


def _values(tests: Sequence[Terms], lists: Sequence[tuple[int, ...]]) -> Tensor | None:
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
