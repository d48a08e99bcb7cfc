"""The direction of same-step links, from colliders and the rules that follow from them (Runge 2020).

If x → y, the other parents of y tell about x only once y is held fixed: y is a collider. Those of x tell about y only
until x is held fixed. If both are colliders, the two share their noise and neither acts on the other. Arrays are
(cause, effect).
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from xkausal.discovery.order import best_order, descendants, members
from xkausal.discovery.search import Search

# In deviance: by how much one direction must beat the other, and from where a variable counts as a collider.
_MARGIN, _COLLIDER = 3.0, 4.0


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
