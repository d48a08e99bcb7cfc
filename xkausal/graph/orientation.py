"""Which variables act on which within one step. Arrays are (cause, effect).

Links come from the order whose regressions score best: each variable is regressed on the past of all, and on the
present of those before it, and one variable at a time moves to its best place.

Arrows come from colliders and the rules that follow from them (Runge 2020). If x → y, the other parents of y tell about
x only once y is held fixed: y is a collider. Those of x tell about y only until x is held fixed. If both are colliders,
the two share their noise and neither acts on the other.
"""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from graphlib import TopologicalSorter
from typing import Self

import numpy as np

from xkausal.graph.search import Choice, Search

_MOST_NEIGHBOURS = 8
# A neighbour must lower the deviance by this share of its penalty. It may gain more beside other parents.
_LEAST_GAIN = 0.6
# In deviance: by how much one direction must beat the other, and from where a variable counts as a collider.
_MARGIN, _COLLIDER = 3.0, 4.0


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


@dataclass(frozen=True)
class SameStep:
    #: Whether the first variable comes before the second. Of a pair's two tests, that one holds no child fixed.
    precedes: np.ndarray
    #: Every link, in the direction that fits best.
    links: np.ndarray
    #: Those in which the cause may be a parent, and those in which colliders or the user say so.
    parents: np.ndarray
    arrows: np.ndarray

    @classmethod
    def of(cls, search: Search, forbidden: np.ndarray, required: np.ndarray) -> Self:
        """The two arrays are of the nodes. The result has the given variables too."""
        forbidden, required = (np.pad(x, (0, search.n_variables - len(x))) for x in (forbidden, required))
        allowed = ~(forbidden | required.T | np.eye(len(required), dtype=bool))
        order, links = best_order(search, allowed, required)
        is_known = required | ~allowed.T
        parents, arrows = links.copy(), is_known.copy()
        for x, y in np.argwhere(links & ~is_known).tolist():
            at_x, at_y = _colliders(search, links, x, y)
            parents[x, y] = at_x < min(_COLLIDER, at_y + _MARGIN)
            arrows[x, y] = parents[x, y] and at_y - at_x > _MARGIN
        places = np.argsort(order)
        return cls(places[:, None] < places, links, parents, arrows)

    def parents_of(self, effect: int, *, is_lagged: bool) -> frozenset[int]:
        """For a test to hold fixed. To a lagged test, a variable that shares the effect's noise is a collider."""
        return frozenset(members((self.parents if is_lagged else self.links)[:, effect]))

    def possible_parents(self, effect: int) -> set[int]:
        """The variables that have no link to it, and do not descend from it."""
        return members(~self.links[:, effect]) - {effect} - descendants(self.links, effect)

    def undirected(self, values: np.ndarray) -> np.ndarray:
        """The value of the test that holds no child fixed, for both directions of each pair of nodes."""
        return np.where(self.precedes[: len(values), : len(values)], values, values.T)

    def oriented(self, is_found: np.ndarray) -> np.ndarray:
        """The arrows among the nodes' significant links, with those that follow from them."""
        nodes = np.ix_(*[range(len(is_found))] * 2)
        arrows, may_run = self.arrows[nodes] & is_found, self.parents[nodes] & is_found
        apart = ~(is_found | self.links[nodes] | self.links[nodes].T | np.eye(len(is_found), dtype=bool))
        while True:
            # Otherwise there would be a collider that the data does not show, or a loop.
            follows = (arrows.T @ apart & may_run) | (arrows @ arrows & may_run)
            for x, y in np.argwhere(may_run & ~arrows):
                between = is_found[x] & ~arrows[:, x] & arrows[:, y]
                follows[x, y] |= apart[np.ix_(between, between)].any()
            if not (follows & ~arrows).any():
                return arrows
            arrows = arrows | follows


def _colliders(search: Search, links: np.ndarray, x: int, y: int) -> tuple[float, float]:
    """For the link x → y: the evidence that x is a collider, and that y is.

    Both regressions hold the same-step parents of x fixed, since their own direction may be in doubt, and any path
    from x to y through another variable.
    """
    of_y = members(links[:, y]) - {x}
    common = members(links[:, x]) | (of_y & descendants(links, x))
    pool, fixed = search.pool, {x: common, y: of_y | common}

    def source(term: int) -> tuple[int, int]:
        return pool.variables[term, 0], pool.lags[term, 0]

    def needs(variable: int, present: set[int]) -> set[int]:
        terms = [*search.present(present), *search.choose(variable, fixed=present).terms]
        return search.regression(variable).needed(terms)

    # What each variable needs without the other's present, and with it. Its parents are in both.
    alone = {v: needs(v, fixed[v]) for v in (x, y)}
    beside = {x: needs(x, fixed[x] | {y}), y: needs(y, fixed[y] | {x})}
    parents = {v: alone[v] & beside[v] for v in (x, y)}
    of_common = {term for v in (x, y) for term in alone[v] | beside[v] if source(term) in {(i, 0) for i in common}}

    def evidence(collider: int, variable: int) -> float:
        """How much more the collider's parents tell about the variable once its present is held fixed."""
        present = {*search.present([collider]), *(t for t in beside[variable] if source(t) == (collider, 0))}
        sources = set(map(source, parents[collider]))
        tested = parents[collider] | {term for term in alone[variable] ^ beside[variable] if source(term) in sources}
        base = [*search.present(fixed[variable]), *of_common, *parents[variable]]
        deviance = search.regression(variable).deviance
        without, given = (deviance([*base, *more]) - deviance([*base, *more, *tested]) for more in ((), present))
        return given - without

    return evidence(x, y), evidence(y, x)
