"""The tests of a graph's edges: what each holds fixed, and how they run many at a time."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor, nn

from xkausal._constants import N_LEADING
from xkausal._tensors import batches, join
from xkausal.discovery.conditions import Pool, chooser
from xkausal.discovery.whole_test import WholeTest
from xkausal.koopman.heldout import pairs_at
from xkausal.koopman.model import Inputs
from xkausal.koopman.response import link_coefficient
from xkausal.observables.terms import Past

# The other nodes are all held fixed while their recent states number less than this share of the samples.
_CROWDED = 1 / 8
_VALUES_PER_BATCH = 2**21


@dataclass(frozen=True)
class Network:
    test: WholeTest
    #: The nodes, and then the given variables.
    variables: list[Inputs]
    #: Each variable's area mean, (variable, row).
    means: np.ndarray
    n_nodes: int
    paths: str

    def chooses(self, shift: int) -> bool:
        """Whether the tests at this shift hold a choice of terms fixed, and not all the other nodes."""
        settings, sampling = self.test.settings, self.test.sampling
        if self.paths != "direct" or not settings.distributed_lags or self.n_nodes < 3:
            return self.paths == "exact"
        pairs = pairs_at(settings, sampling, shift)
        n_eofs = sum(node.n_eofs for node in self.variables[: self.n_nodes])
        return n_eofs * pairs.n_lags > _CROWDED * sampling.effective_size(pairs)


def run_edges(network: Network, effect: int, causes: Sequence[int]) -> np.ndarray:
    """(cause, value, shift): the link coefficient and its t statistic, then what `WholeTest.run` gives."""
    columns, choosers = [], {}
    for shift in network.test.shifts:
        lags = range(1, 2 + (network.test.shifts[-1] if network.paths == "exact" else max(shift, 1)))
        if network.chooses(shift) and lags not in choosers:
            choosers[lags] = _conditions(network, effect, lags)
        conditions = [choosers[lags](cause, shift) for cause in causes] if network.chooses(shift) else None
        columns.append(_at_shift(network, effect, causes, shift, conditions, sees_nodes=conditions is None))
        if shift == 0 and network.n_nodes > 2:
            columns[-1] = _same_step(network, effect, causes, lags, columns[-1], conditions)
    return np.stack(columns, axis=-1)


def _same_step(
    network: Network,
    effect: int,
    causes: Sequence[int],
    lags: range,
    first: np.ndarray,
    conditions: list[np.ndarray] | None,
) -> np.ndarray:
    """A link must pass with the other nodes' present held fixed, and without.

    The former rules out a common driver within the step. The latter rules out a common effect. `first` holds the
    results for one of the two.
    """
    choose = _conditions(network, effect, lags if conditions is None else range(0, lags.stop))
    second = _at_shift(network, effect, causes, 0, [choose(cause, 0) for cause in causes], sees_nodes=False)
    is_weaker = (second[:, 3] > first[:, 3]) | ((second[:, 3] == first[:, 3]) & (second[:, 2] < first[:, 2]))
    return np.where(is_weaker[:, None], second, first)


def _conditions(network: Network, effect: int, lags: range) -> Callable[[int, int], np.ndarray]:
    """A function from a cause and a shift to the (term, row) values that its test holds fixed."""
    sampling = network.test.sampling
    eofs = [item.eofs.inputs.T for item in network.variables if item.eofs]
    own = join([Past(eofs[effect][:N_LEADING], sampling).lagged(lag) for lag in lags if lag])
    given = [Past(values, sampling).lagged(lag) for values in eofs[network.n_nodes :] for lag in (1, 2)]
    pool, pairs = Pool.of(eofs[: network.n_nodes], effect, lags, sampling), sampling.pairs(1, 2)
    choose = chooser(pool, eofs[effect], join([own, *given]), pairs.rows(1), sampling.effective_size(pairs))

    def of_test(cause: int, shift: int) -> np.ndarray:
        of_cause = pool.nodes == cause
        if network.paths != "exact" and shift:
            return pool.terms[choose(of_cause)]
        barred = of_cause & (pool.lags == shift)
        return np.vstack([own.numpy(), pool.terms[choose(barred)]])

    return of_test


def _at_shift(
    network: Network,
    effect: int,
    causes: Sequence[int],
    shift: int,
    conditions: list[np.ndarray] | None,
    *,
    sees_nodes: bool,
) -> np.ndarray:
    test, variables = replace(network.test, shifts=[shift]), network.variables
    seen = range(0 if sees_nodes else network.n_nodes, len(variables))
    givens = [[index for index in seen if index not in (cause, effect)] for cause in causes]
    terms = None
    if conditions is not None:
        most = max(map(len, conditions))
        terms = torch.stack([nn.functional.pad(torch.as_tensor(x), (0, 0, 0, most - len(x))) for x in conditions])

    def sizes(place: int) -> list[int]:
        return [variables[index].n_eofs for index in (causes[place], effect, *givens[place])]

    def most_tests(shape: list[int]) -> int:
        return _VALUES_PER_BATCH // network.means.shape[1] // (60 + 15 * sum(shape[2:])) if test.takes_batches else 1

    results: dict[int, np.ndarray] = {}
    for part in batches(range(len(causes)), sizes, most_tests):
        roles = zip(*([variables[index] for index in (causes[place], *givens[place])] for place in part), strict=True)
        cause, *given = (Inputs.batch(items) if test.takes_batches else items[0] for items in roles)
        own_terms = None if terms is None else terms[part if test.takes_batches else part[0]]
        values = test.run(variables[effect], cause, given, own_terms)[..., 0]
        results.update(zip(part, np.atleast_2d(values), strict=True))
    coefficients = _coefficients(network, effect, causes, givens, shift, terms)
    return np.hstack([coefficients, [results[place] for place in range(len(causes))]])


def _coefficients(
    network: Network, effect: int, causes: Sequence[int], givens: list[list[int]], shift: int, conditions: Tensor | None
) -> np.ndarray:
    """Between area means, in standard deviations, given what the test holds fixed and the cause's past; and its t."""
    sampling = network.test.sampling
    means = (network.means - network.means.mean(1, keepdims=True)) / network.means.std(1, keepdims=True).clip(1e-300)
    lags = range(shift if network.paths == "all" else min(shift, 1), shift + 2)
    samples, past = sampling.pairs(0, 2), Past(torch.as_tensor(means), sampling)
    rows = samples.rows()
    lagged = {lag: past.lagged(lag)[:, rows] for lag in (0, *lags)}
    others, sources = torch.tensor(givens, dtype=torch.long), list(causes)
    blocks = [lagged[lag][others] for lag in lags] + [lagged[shift + 1][sources, None]]
    blocks += [torch.ones(1, len(rows)).double(), *(lagged[lag][effect, None] for lag in lags if lag)]
    design = join([*blocks, *([] if conditions is None else [conditions[..., rows]])])
    return np.column_stack(link_coefficient(lagged[shift][sources, None], lagged[0][effect, None], design, samples))
