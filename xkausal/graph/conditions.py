"""What a graph's test holds fixed: the few terms that help to predict the effect.

Holding every lag of thirty nodes fixed would leave no power. The choice for a test is made again without the terms
under test, or a proxy could push out the parent that it stands in for.
"""

import itertools
from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from scipy.special import chdtrc, chdtri
from torch import Tensor

from xkausal._constants import SAMPLES_PER_TERM
from xkausal._sampling import Pairs, Sampling
from xkausal._tensors import batches, join
from xkausal.graph.search import NO_VARIABLE, Kind, Pool, Search, Stepwise
from xkausal.koopman.link import Inputs
from xkausal.links.null import LinkTest
from xkausal.observables.terms import Past, make_terms, plan_terms

#: Up to this many nodes, the others are held fixed as given variables are.
FEW_NODES = 5
# That is, while their recent states number less than this share of the samples.
_CROWDED = 1 / 8
_PRODUCT_ROUNDS = 4
# A cause is tested with its products, and would pass with one that chance had picked. So this level holds over all
# products of all effects, and takes little of the graph's 5%.
_PRODUCT_LEVEL = 0.002
# There are about 20 nonlinear terms of a cause at a lag, and together they get a fifth of a graph's rate.
_CHOICES = 100
_SHORTLIST = 12
# One factor is a term of the regression, or among about this many of the most recent.
_RECENT_FACTORS = 64
_TINY = 1e-300


@dataclass(frozen=True)
class Graph:
    test: LinkTest
    #: The nodes, and then the given variables.
    variables: list[Inputs]
    #: Each variable's area mean in standard deviations, (variable, row).
    means: np.ndarray
    n_nodes: int
    paths: str
    #: The recent states that a test holds, and how many it reads with its delays.
    n_lags: int
    n_states: int
    #: (cause, effect, shift): the links to measure, and those that are known to exist.
    is_measured: np.ndarray
    required: np.ndarray
    #: (variable, time, member): what was measured, if not all was.
    present: np.ndarray | None = None

    def pairs(self, shift: int, sampling: Sampling | None = None) -> Pairs:
        return (sampling or self.test.sampling).link_pairs(shift, self.n_states, self.paths != "all")

    @cached_property
    def targets(self) -> dict[int, np.ndarray]:
        """For each shift, (time, member): what a test predicts, if its variables have no holes."""
        sampling, masks = self.test.sampling, {}
        for shift in self.test.shifts:
            pairs = self.pairs(shift)
            masks[shift] = np.zeros((sampling.n_times, sampling.n_members), dtype=bool)
            masks[shift][pairs.target_times] = pairs.counted
        return masks

    def has_default_design(self, shift: int) -> bool:
        """Whether the tests at this shift have the default design, with the other nodes as given variables."""
        return shift in self._default_shifts

    @cached_property
    def _default_shifts(self) -> set[int]:
        return set(filter(self._has_room, self.test.shifts))

    def _has_room(self, shift: int) -> bool:
        if shift == 0 or self.paths == "exact":
            return self.paths != "exact" and self.n_nodes == 2
        if self.paths == "all" or self.n_nodes == 2:
            return True
        pairs = self.pairs(shift)
        n_eofs = sum(node.n_eofs for node in self.variables[: self.n_nodes])
        return self.n_nodes <= FEW_NODES and n_eofs * pairs.n_lags <= _CROWDED * self.test.sampling.effective_size(
            pairs
        )

    def chooses(self, shift: int) -> bool:
        """Whether they hold chosen terms fixed, beside that design or in its place."""
        if shift == 0 or self.paths != "direct":
            return shift == 0 or self.paths == "exact"
        return 0 in self.test.shifts or self.n_nodes > 2

    def given(self, cause: int, effect: int, shift: int) -> list[int]:
        first = 0 if self.has_default_design(shift) else self.n_nodes
        return [index for index in range(first, len(self.variables)) if index not in (cause, effect)]

    @cached_property
    def _states(self) -> list[Tensor]:
        return [item.eofs.inputs.T for item in self.variables if item.eofs]

    def own_pasts(self, effects: Iterable[int]) -> dict[int, np.ndarray]:
        """For each effect: the default estimator's (term, row) values of it and of what is given."""
        sampling, given, pasts = self.test.sampling, self._states[self.n_nodes :], dict[int, np.ndarray]()
        for alike in batches(effects, lambda effect: [len(self._states[effect])], lambda shape: self.n_nodes):
            states = [torch.stack([self._states[effect] for effect in alike]), *given]
            plan = plan_terms([state.shape[-2] for state in states], sampling, self.n_lags)
            terms = make_terms([block for block in plan if not block.is_calendar], states, sampling)
            pasts.update(zip(alike, Past(join([states[0][:, :0], *terms]), sampling).lagged(1).numpy(), strict=True))
        return pasts

    def search(self) -> Search | None:
        """It sees one lag more than is tested, so that a link just beyond does not show at the last."""
        if not any(map(self.chooses, self.test.shifts)):
            return None
        pool = Pool.of(
            self._states, max(self.test.shifts[-1], 1) + 1, self.test.sampling, has_same_step=0 in self.test.shifts
        )
        return Search(pool, self.n_nodes, len(self.variables))


class EdgeTerms(NamedTuple):
    """Of one test, as places in the pool."""

    pool: Pool | None = None
    conditions: tuple[int, ...] = ()
    #: The cause's products with other parents, and whether any nonlinear or seasonal term of it has been chosen.
    products: tuple[int, ...] = ()
    is_nonlinear: bool = False
    #: Such a test has had a second chance, which the nulls of the others have not. Ranking among them stops here.
    least_p: float = 0.0


class Conditions:
    """For one effect.

    The present of its same-step `parents` and the (cause, lag) pairs that are `known` to act are always held. The
    present of its `possible_parents` may stand in for a term under test. `own_past` holds more (term, row) values to
    choose from.
    """

    def __init__(
        self,
        search: Search,
        effect: int,
        own_past: np.ndarray,
        *,
        parents: Collection[int],
        possible_parents: Collection[int],
        known: Iterable[tuple[int, int]],
    ) -> None:
        self._search, self._effect = search, effect
        self._required = [*search.present(parents), *(term for link in known for term in search.pool.state(*link))]
        # The tests hold the calendar, and its slow terms change which of the effect's past is needed.
        self._calendar = np.flatnonzero(search.pool.variables[:, 0] == NO_VARIABLE).tolist()
        self._offer(search.pool.with_own_past(effect, own_past), parents)
        self._chosen = self._regression.choose(self._offered, self._required).terms
        self._add_products(parents)
        self._usual, self._stand_ins = [*self._required, *self._chosen], self.pool.offered(possible_parents)
        self._conditions: dict[tuple, tuple[int, ...]] = {(): self._whole(self._usual)}

    def _offer(self, pool: Pool, parents: Collection[int]) -> None:
        self.pool, self._offered = pool, pool.offered(parents)
        self._regression = Stepwise(pool, self._effect, [*self._calendar, *self._search.known(self._effect)])

    def _add_products(self, parents: Collection[int]) -> None:
        # In a smooth system older states and curves stand in for a product. It shows best in the change over one step.
        of_change = Stepwise(self._search.pool, self._effect, self.pool.state(self._effect, 1))
        found, added = likely_products(of_change, self._required, self._search.pool.offered(parents)), set()
        for _ in range(_PRODUCT_ROUNDS):
            found += likely_products(self._regression, [*self._required, *self._chosen], self._offered)
            if not (new := [pair for pair in dict.fromkeys(found) if pair not in added]):
                return
            added |= set(new)
            self._offer(self.pool.with_products(np.array(new)), parents)
            starts = self._chosen, np.flatnonzero(self.pool.kinds == Kind.PRODUCT).tolist()
            choices = (self._regression.choose(self._offered, self._required, start) for start in starts)
            self._chosen = min(choices, key=lambda choice: choice.score).terms

    def of_test(self, cause: int, shift: int, *, is_exact: bool) -> EdgeTerms:
        """Unless it `is_exact`, a lagged test is of all the cause's past at once."""
        lag = shift if is_exact or shift == 0 else None
        of_cause = np.array(self._usual, dtype=int)[self.pool.involves(cause, lag, self._usual)]
        if not len(of_cause):
            return EdgeTerms(self.pool, self._conditions[()])
        if (cause, lag) not in self._conditions:
            barred = self.pool.involves(cause, lag)
            required = [term for term in self._required if not barred[term]]
            chosen = self._regression.choose((self._offered | self._stand_ins) & ~barred, required, self._chosen).terms
            self._conditions[cause, lag] = self._whole([*required, *chosen])
        kinds = self.pool.kinds[of_cause]
        products = of_cause[(kinds == Kind.PRODUCT) & self.pool.involves(cause, shift, of_cause.tolist())]
        is_nonlinear = bool(np.isin(kinds, [Kind.CURVE, Kind.SEASONAL, Kind.PRODUCT]).any())
        least_p = self._least_p(of_cause.tolist()) if is_nonlinear else 0.0
        return EdgeTerms(self.pool, self._conditions[cause, lag], tuple(products.tolist()), is_nonlinear, least_p)

    def _least_p(self, of_cause: list[int]) -> float:
        """The search's own p for a cause's chosen terms, with Bonferroni's factor for the choice."""
        deviance, others = self._regression.deviance, [term for term in self._usual if term not in of_cause]
        gain = max(deviance(others) - deviance(self._usual), 0)
        return _CHOICES * chdtrc(len(of_cause) * len(self._regression.targets), gain)

    def _whole(self, terms: list[int]) -> tuple[int, ...]:
        """With the whole curve of a parent that acts nonlinearly, or a proxy would be credited with the rest of it."""
        pool = self.pool
        whole = {*pool.state(self._effect, 1, 2), *terms}
        for term in itertools.compress(terms, pool.kinds[terms] == Kind.CURVE):
            more = whole | set(pool.curve(term))
            whole = more if len(more) * SAMPLES_PER_TERM <= pool.n_samples else whole
        return tuple(sorted(whole))


def likely_products(regression: Stepwise, terms: Sequence[int], offered: np.ndarray) -> list[tuple[int, int]]:
    """The pairs of `offered` first EOFs whose products clearly correlate with the residuals of `terms`."""
    pool, basis = regression.pool, regression.basis(terms)

    def residuals(series: np.ndarray) -> np.ndarray:
        centred = (series - series @ pool.is_used[:, None] / pool.is_used.sum()) * pool.is_used
        return centred - centred @ basis.T @ basis

    errors = residuals(pool.values(regression.targets))
    factors = np.flatnonzero(offered & (pool.kinds == Kind.FIRST))
    lags, values = pool.lags[factors, 0], pool.terms[factors]
    is_first = np.isin(factors, terms) | (lags <= np.sort(lags)[:_RECENT_FACTORS][-1])
    # Each pair once, and no square: those are among the curves.
    is_pair = ~is_first | (factors > factors[is_first, None])
    scores = np.square(values[is_first] * errors[:, None] @ values.T).sum(0)
    variances = np.square(values[is_first]) * np.square(errors).sum(0) @ np.square(values).T
    ranked = np.argsort(-(scores / variances.clip(_TINY))[is_pair])[:_SHORTLIST]
    first, second = np.argwhere(is_pair)[ranked].T
    pairs = np.column_stack([factors[is_first][first], factors[second]])

    # Products have heavy tails, so their t² allows for changing variance, as in HC3. That estimate rests on a few
    # samples, and among thousands some come out far too small. So it may only raise the plain one.
    beyond = residuals(pool.terms[pairs].prod(1))
    directions = beyond / np.linalg.norm(beyond, axis=1, keepdims=True).clip(_TINY)
    loadings = errors @ directions.T
    left_out = (errors[:, None] - loadings[..., None] * directions) / (1 - directions**2).clip(1e-6)
    plain = np.square(left_out).sum(-1) / (pool.is_used.sum() - len(basis))
    squares = (loadings**2 / np.maximum(np.square(directions * left_out).sum(-1), plain).clip(_TINY)).sum(0)
    n_tried = is_pair.sum() * (pool.variables.max() + 1)
    is_clear = squares * pool.n_samples / pool.is_used.sum() > chdtri(len(errors), _PRODUCT_LEVEL / n_tried)
    return [(min(pair), max(pair)) for pair in pairs[is_clear].tolist()]
