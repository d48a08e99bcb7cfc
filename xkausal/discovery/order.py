"""Which variables act on which within one step: the order whose regressions score best.

Each variable is regressed on the past of all, and on the present of those before it. One variable at a time moves to
its best place. Arrays are (cause, effect).
"""

from collections.abc import Callable, Iterable, Sequence
from graphlib import TopologicalSorter

import numpy as np

from xkausal.discovery.search import Search
from xkausal.discovery.stepwise import Choice

_MOST_NEIGHBOURS = 8
# A neighbour must lower the deviance by this share of its penalty. It may gain more beside other parents.
_LEAST_GAIN = 0.6


def members(is_in: np.ndarray) -> set[int]:
    return set(np.flatnonzero(is_in).tolist())


def descendants(links: np.ndarray, variable: int) -> set[int]:
    found, latest = set[int](), {variable}
    while latest:
        latest = set(np.nonzero(links[list(latest)])[1].tolist()) - found
        found |= latest
    return found


def best_order(search: Search, allowed: np.ndarray, required: np.ndarray) -> tuple[list[int], np.ndarray]:
    """The order, and the links that its regressions choose."""
    neighbours = list(map(members, _may_be_linked(search, allowed) | required | required.T))
    needed, needs = list(map(members, required.T)), np.argwhere(required)

    def choice(variable: int, before: Iterable[int], *, has_curves: bool = False) -> Choice:
        """With skewed noise the wrong order fits curves best, so the order is scored without them."""
        offered = [i for i in before if allowed[i, variable] and i not in needed[variable]]
        return search.choose(variable, offered, needed[variable], has_curves=has_curves)

    def parents(variable: int, before: set[int], *, has_curves: bool = False) -> set[int]:
        terms = choice(variable, before, has_curves=has_curves).terms
        return needed[variable] | search.in_the_same_step(terms)

    def score(order: Sequence[int], variables: set[int]) -> float:
        places = np.argsort(order)
        if (places[needs[:, 0]] > places[needs[:, 1]]).any():
            return np.inf
        return sum(choice(v, (i for i in neighbours[v] if places[i] < places[v])).score for v in variables)

    # The start and each move depend on the data alone, so the order of the input changes nothing. The last place goes
    # to the variable that needs the fewest others: single moves cannot turn a chain round if nothing orients it.
    order, rest = list[int](), set(range(len(allowed)))
    # Two causes of one effect need each other once it is held fixed.
    nearby = [near.union(*(neighbours[i] for i in near)) for near in neighbours]
    while rest:
        order.insert(0, min(rest, key=lambda v: (len(parents(v, rest & nearby[v])), -choice(v, ()).score)))
        rest.remove(order[0])
    order = _improved(with_causes_first(order, required), neighbours, score)

    links = np.zeros_like(required)
    for place, variable in enumerate(order):
        links[list(parents(variable, neighbours[variable] & set(order[:place]))), variable] = True
    # A link with no linear part has had no say in the order, so it may come from any variable that is no descendant.
    for variable in order:
        found = parents(variable, neighbours[variable] - descendants(links, variable), has_curves=True)
        links[:, variable] = np.isin(range(len(order)), [*found])
    return with_causes_first(order, links), links


def _improved(order: list[int], neighbours: list[set[int]], score: Callable[[list[int], set[int]], float]) -> list[int]:
    """Move each variable to its best place, until none moves. `score` sums the regressions of some variables."""
    before = None
    while order != before:
        before = order
        for variable in before:
            rest, affected = [i for i in order if i != variable], {variable, *neighbours[variable]}
            cuts = [0, *(place + 1 for place, i in enumerate(rest) if i in affected)]
            moves = [order, *([*rest[:cut], variable, *rest[cut:]] for cut in cuts)]
            scores = np.array([score(move, affected) for move in moves])
            order = moves[int(np.argmax(scores <= scores.min() + 1e-6))]
    return order


def _may_be_linked(search: Search, allowed: np.ndarray) -> np.ndarray:
    """The pairs in which one's present helps most to predict the other, given the past."""
    count, strengths = len(allowed), np.zeros(allowed.shape)
    terms = np.flatnonzero(search.pool.offered(range(count)) & ~search.pool.offered(()))
    for effect in range(count):
        gains = search.regression(effect).relative_gains(search.choose(effect).terms)
        np.maximum.at(strengths[:, effect], search.pool.variables[terms, 0], gains[terms])
    strengths = np.maximum(strengths, strengths.T) * (allowed | allowed.T)
    is_near = strengths >= np.sort(strengths)[:, -min(_MOST_NEIGHBOURS, count), None].clip(_LEAST_GAIN)
    return is_near | is_near.T


def with_causes_first(order: Sequence[int], links: np.ndarray) -> list[int]:
    """`order` breaks the ties. Links that form a loop raise `graphlib.CycleError`."""
    sorter: TopologicalSorter[int] = TopologicalSorter(dict.fromkeys(order, ()))
    for effect in order:
        sorter.add(effect, *(cause for cause in order if links[cause, effect]))
    return list(sorter.static_order())
