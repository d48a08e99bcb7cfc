"""The terms from which a graph's search chooses. Arrays are (term, row), and a term at a row helps to predict that row.

The search depends on the data at every step, so it runs on the CPU, in NumPy.
"""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, field, replace
from enum import IntEnum
from typing import Self

import numpy as np
import torch
from scipy.stats import rankdata
from torch import Tensor

from xkausal import _constants as constants
from xkausal._runtime.memory import require_memory
from xkausal._sampling import Pairs, Sampling
from xkausal._tensors import join
from xkausal.observables.terms import Past, cycles, make_terms, plan_terms, products

N_CURVE_TERMS = 14
#: The lag of a term that lies beyond all tested lags, and the variable of a term of the calendar.
DISTANT, NO_VARIABLE = 10**9, -1
# The search leaves out the start of a record, whose lags are unknown, as long as it keeps this share of the samples.
_LEAST_KEPT = 0.9


class Kind(IntEnum):
    #: The first EOF, the other leading ones, and the rest.
    FIRST, LEADING, TRAILING = 0, 1, 2
    #: Averages of the past, and the calendar.
    SLOW = 3
    CURVE, SEASONAL, PRODUCT = 4, 5, 6
    #: The default estimator's terms of the effect and of what is given.
    OWN_PAST = 7


@dataclass(frozen=True)
class Pool:
    """Each term has two factors, which are the same unless it is a product."""

    terms: np.ndarray
    #: (term, factor).
    variables: np.ndarray
    lags: np.ndarray
    kinds: np.ndarray
    #: Which rows are fitted, and their effective number.
    is_used: np.ndarray
    n_samples: int
    sums_of_squares: np.ndarray
    #: The terms of one effect alone, which come after the others in the labels, and their rows of the Gram matrix.
    added: np.ndarray
    added_covariances: np.ndarray
    #: The terms of each (variable, lag) that are leading EOFs.
    states: dict[tuple[int, int], list[int]]
    #: The rows of the Gram matrix that have been read so far.
    rows: dict[int, np.ndarray] = field(default_factory=dict)

    @classmethod
    def of(cls, states: Sequence[Tensor], max_lag: int, sampling: Sampling, *, has_same_step: bool) -> Self:
        """From each variable's (EOF, row) series, up to `max_lag`. Lag 0 has curves only if `has_same_step`."""
        season, n_rows = torch.as_tensor(cycles(sampling)), states[0].shape[-1]
        n_terms = sum(len(state[: constants.USUAL_EOFS]) + N_CURVE_TERMS + 1 + len(season) for state in states)
        require_memory(
            24 * n_terms * (max_lag + 1) * n_rows,
            f"A search among {len(states)} variables at {max_lag} lags",
            "Use shorter time_shifts, or fewer variables.",
        )
        plan = [block for block in plan_terms([1], sampling, 0) if block.is_calendar]
        calendar = join([states[0][:0], *make_terms(plan, states[:1], sampling)]).numpy()
        blocks = [(calendar, NO_VARIABLE, DISTANT, np.full(len(calendar), Kind.SLOW))]
        for variable, state in enumerate(states):
            linear = state[: constants.USUAL_EOFS]
            first = linear[:1] / linear[0].std().clamp_min(1e-150)
            parts = [linear, _curve(first), products(first, season)]
            kinds = np.repeat([Kind.TRAILING, Kind.CURVE, Kind.SEASONAL], list(map(len, parts)))
            kinds[: min(len(linear), constants.N_LEADING)], kinds[0] = Kind.LEADING, Kind.FIRST
            past = Past(join(parts), sampling)
            n_present = len(kinds) if has_same_step else len(linear)
            blocks.append((past.lagged(0)[:n_present].numpy(), variable, 0, kinds[:n_present]))
            blocks += [(past.lagged(lag).numpy(), variable, lag, kinds) for lag in range(1, max_lag + 1)]
            averages = Past(join(list(map(Past(first, sampling).average, constants.SPANS))), sampling)
            distant = averages.lagged(max_lag + 1).numpy()
            blocks.append((distant, variable, DISTANT, np.full(len(distant), Kind.SLOW)))
        return cls._of_blocks(blocks, _fitted_pairs(sampling, max_lag), sampling)

    @classmethod
    def _of_blocks(
        cls, blocks: list[tuple[np.ndarray, int, int, np.ndarray]], pairs: Pairs, sampling: Sampling
    ) -> Self:
        values, of_variable, at_lag, of_kind = zip(*blocks, strict=True)
        terms, kinds = np.vstack(values), np.concatenate(of_kind)
        variables, lags = (np.repeat(np.column_stack([x, x]), list(map(len, values)), 0) for x in (of_variable, at_lag))
        is_used = np.zeros(terms.shape[1], dtype=bool)
        is_used[pairs.rows(1)] = pairs.counted.ravel()
        terms -= (terms @ is_used / is_used.sum())[:, None]
        states: dict[tuple[int, int], list[int]] = {}
        for term in np.flatnonzero(kinds <= Kind.LEADING).tolist():
            states.setdefault((variables[term, 0], lags[term, 0]), []).append(term)
        sums, none = np.einsum("ij,ij,j->i", terms, terms, is_used * 1.0), np.empty((0, len(terms)))
        return cls(
            terms, variables, lags, kinds, is_used, sampling.effective_size(pairs), sums, terms[:0], none, states
        )

    def involves(self, variable: int, lag: int | None, terms: list[int] | slice = slice(None)) -> np.ndarray:
        """Which of these terms have the variable as a factor: at this lag, or with None at any but 0."""
        is_factor = (self.variables[terms] == variable) & (
            self.lags[terms] > 0 if lag is None else self.lags[terms] == lag
        )
        return is_factor[:, 0] | is_factor[:, 1]

    def offered(self, present: Collection[int]) -> np.ndarray:
        """All of the past, and these variables' present. A slope that follows the season would orient by chance."""
        return (
            (self.lags[:, 0] > 0)
            | (np.isin(self.variables[:, 0], [*present]) & (self.kinds != Kind.SEASONAL))
            | (self.kinds == Kind.PRODUCT)
        )

    def state(self, variable: int, *lags: int) -> list[int]:
        """The terms that are its leading EOFs."""
        return [term for lag in lags for term in self.states[variable, lag]]

    def curve(self, term: int) -> list[int]:
        """The terms that give any smooth function of this one's series, or none if it is no variable's first EOF."""
        if self.kinds[term] not in (Kind.FIRST, Kind.CURVE):
            return []
        first = self.state(self.variables[term, 0], self.lags[term, 0])[0]
        start = first + int(np.argmax(self.kinds[first : first + 1 + constants.USUAL_EOFS] == Kind.CURVE))
        return [first, *range(start, start + 1 + N_CURVE_TERMS)]

    def values(self, terms: Sequence[int]) -> np.ndarray:
        count = len(self.terms)
        rows = [self.terms[term] if term < count else self.added[term - count] for term in terms]
        return np.reshape(rows, (len(rows), self.terms.shape[1]))

    def covariances(self, term: int) -> np.ndarray:
        """A row of the Gram matrix. The whole would not fit a large graph, and the search reads few rows."""
        if term >= len(self.terms):
            return self.added_covariances[term - len(self.terms)]
        if term not in self.rows:
            self.rows[term] = self.terms @ (self.terms[term] * self.is_used)
        return np.append(self.rows[term], self.added_covariances[:, term]) if len(self.added) else self.rows[term]

    def with_products(self, factors: np.ndarray) -> Self:
        """With the products of these (product, factor) terms."""
        return self._with(self.terms[factors].prod(1), self.variables[factors, 0], self.lags[factors, 0], Kind.PRODUCT)

    def with_own_past(self, effect: int, values: np.ndarray) -> Self:
        return self._with(values, np.full((len(values), 2), effect), np.full((len(values), 2), DISTANT), Kind.OWN_PAST)

    def _with(self, values: np.ndarray, variables: np.ndarray, lags: np.ndarray, kind: Kind) -> Self:
        values = values - values[:, self.is_used].mean(1, keepdims=True)
        used, added = values * self.is_used, np.vstack([self.added, values])
        earlier = np.hstack([self.added_covariances, self.added @ used.T])
        return replace(
            self,
            variables=np.vstack([self.variables, variables]),
            lags=np.vstack([self.lags, lags]),
            kinds=np.append(self.kinds, np.full(len(values), kind)),
            sums_of_squares=np.append(self.sums_of_squares, np.square(used).sum(1)),
            added=added,
            added_covariances=np.vstack([earlier, np.hstack([used @ self.terms.T, used @ added.T])]),
        )

    def __getstate__(self) -> dict:
        return {**self.__dict__, "rows": {}}


def _fitted_pairs(sampling: Sampling, max_lag: int) -> Pairs:
    choices = [sampling.pairs(1, n_lags) for n_lags in range(1, max_lag + 1)]
    return [pairs for pairs in choices if len(pairs) >= _LEAST_KEPT * len(choices[0])][-1]


def _curve(series: Tensor) -> Tensor:
    """Terms that give any smooth function of a (1, row) series: its square, and cosines over its range.

    The range is measured half by value and half by rank, so that the cosines resolve both the bulk and the tails.
    """
    by_value = (series - series.min()) / (series.max() - series.min()).clamp_min(1e-150)
    place = (by_value + torch.as_tensor(rankdata(series[0]) / series.shape[-1])) / 2
    terms = join([series.square(), (torch.pi * torch.arange(1, 1 + N_CURVE_TERMS)[:, None] * place).cos()])
    return terms - terms.mean(-1, keepdim=True)
