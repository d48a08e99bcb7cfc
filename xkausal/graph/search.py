"""Stepwise regression of each variable on the past of all, and on the present of some.

Fit is the deviance, n log det of the residuals' covariance. A term is worth having if it lowers that by more than its
penalty, which is a quantile of χ². Arrays are (term, row), and a term at a row helps to predict that row. The search
depends on the data at every step, so it runs on the CPU, in NumPy.
"""

import itertools
from collections.abc import Collection, Sequence
from dataclasses import dataclass, field, replace
from enum import IntEnum
from typing import NamedTuple, Self

import numpy as np
import torch
from scipy.special import chdtri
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
# There are many more nonlinear terms, so each must stand out further. A node that merely responds to the effect gets
# the credit for whatever of the effect's own past is left out, so those terms need less.
_LINEAR, _NONLINEAR, _OWN = 0.001, 0.0001, 0.05
_SAMPLES_PER_TERM = 10
# A term of which the others leave less than this share repeats them.
_LEAST_RESIDUAL = 1e-8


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


class Choice(NamedTuple):
    terms: list[int]
    #: The deviance plus the penalties.
    score: float


class Stepwise:
    """Regressions of one variable's leading EOFs, which always hold the `known` terms."""

    def __init__(self, pool: Pool, variable: int, known: Sequence[int]) -> None:
        self.pool, self.targets = pool, pool.state(variable, 0)
        levels = np.select(
            [np.array([*Kind]) <= Kind.SLOW, np.array([*Kind]) == Kind.OWN_PAST], [_LINEAR, _OWN], _NONLINEAR
        )
        self.penalties = chdtri(len(self.targets), levels)[pool.kinds]
        self._start = _Fit.of(pool, self.targets).plus(known)

    def deviance(self, terms: Sequence[int]) -> float:
        return self._start.plus(terms).deviance

    def needed(self, terms: Sequence[int]) -> set[int]:
        """Those of these terms and the known ones that earn their penalty."""
        fit = self._start.plus(terms)
        return set(itertools.compress(fit.terms, fit.losses() > self.penalties[fit.terms])) if fit.terms else set()

    def relative_gains(self, terms: Sequence[int]) -> np.ndarray:
        """What each term of the pool would add to these, in units of its penalty."""
        return self._start.plus(terms).gains() / self.penalties

    def basis(self, terms: Sequence[int]) -> np.ndarray:
        """Orthonormal (direction, row) values that span the regression. They are zero where a row is not used."""
        fit = self._start.plus(terms)
        return np.linalg.inv(fit.loadings[:, fit.terms].T) @ self.pool.values(fit.terms) * self.pool.is_used

    def choose(self, offered: np.ndarray, fixed: Sequence[int] = (), start: Sequence[int] = ()) -> Choice:
        """The best of the `offered` terms. `fixed` ones are free."""
        base = self._start.plus(fixed)
        best, gains = self._descend(base, offered, start)
        # A proxy can stand in for a parent's curve, so that no single term of that curve earns its place.
        curves = filter(None, map(self.pool.curve, [*fixed, *best.terms]))
        needed = (curve for curve in curves if gains[curve].sum() > chdtri(len(curve) * len(self.targets), _LINEAR))
        if more := [term for curve in needed for term in curve]:
            return min(best, self._descend(base, offered, [*best.terms, *more])[0], key=lambda choice: choice.score)
        return best

    def _descend(self, base: "_Fit", offered: np.ndarray, start: Sequence[int]) -> tuple[Choice, np.ndarray]:
        """Drop the worst term or add the best, while that lowers the score. Also gives what each other would gain."""
        fit, first = base.plus([term for term in start if offered[term]]), len(base.terms)
        most = first + self.pool.n_samples // _SAMPLES_PER_TERM
        # A term comes in once. Among terms that nearly repeat each other, rounding could otherwise go round in circles.
        may_enter = offered.copy()
        while True:
            chosen = fit.terms[first:]
            if chosen and (excess := fit.losses()[first:] - self.penalties[chosen]).min() < 0:
                del chosen[excess.argmin()]
                fit = base.plus(chosen)
                continue
            gains = fit.gains() * offered
            best = int(np.argmax(excess := gains * may_enter - self.penalties))
            if not excess[best] > 0 or len(fit.terms) >= most:
                return Choice(chosen, fit.deviance + self.penalties[chosen].sum()), gains
            fit, may_enter[best] = fit.plus([best]), False


class _Fit(NamedTuple):
    """One regression, as a partial Cholesky factorisation of the pool's Gram matrix."""

    pool: Pool
    targets: list[int]
    terms: list[int]
    #: (direction, term of the pool): the products with the orthonormal directions that `terms` span.
    loadings: np.ndarray
    #: What the fit leaves of each term's sum of squares, and of its products with the targets.
    squares: np.ndarray
    products: np.ndarray

    @classmethod
    def of(cls, pool: Pool, targets: list[int]) -> "_Fit":
        products = np.array([pool.covariances(target) for target in targets])
        # A floor under the errors, for a variable that others determine.
        products[range(len(targets)), targets] += _LEAST_RESIDUAL * pool.sums_of_squares[targets] + 1e-150
        return cls(pool, targets, [], products[:0], pool.sums_of_squares, products)

    def plus(self, terms: Sequence[int]) -> "_Fit":
        """A term that repeats earlier ones is passed over."""
        pool, targets, entered, loadings, squares, products = self
        if not len(terms):
            return self
        entered, loadings = [*entered], np.concatenate([loadings, np.empty((len(terms), len(squares)))])
        for term in terms:
            earlier = loadings[: len(entered)]
            size = pool.sums_of_squares[term] - (own := earlier[:, term]) @ own
            if size > _LEAST_RESIDUAL * pool.sums_of_squares[term]:
                loadings[len(entered)] = (pool.covariances(term) - own @ earlier) / size**0.5
                entered.append(term)
        new = loadings[len(self.terms) : len(entered)]
        squares, products = squares - np.einsum("ij,ij->j", new, new), products - new[:, targets].T @ new
        return _Fit(pool, targets, entered, loadings[: len(entered)], squares, products)

    @property
    def deviance(self) -> float:
        return self.pool.n_samples * np.linalg.slogdet(self.products[:, self.targets])[1]

    def _in_errors(self, products: np.ndarray) -> np.ndarray:
        """pᵀ R⁻¹ p for each column p, where R holds the products of the errors."""
        return (np.linalg.inv(self.products[:, self.targets]) @ products * products).sum(0)

    def gains(self) -> np.ndarray:
        """The fall in deviance from adding each term of the pool."""
        is_new = self.squares > _LEAST_RESIDUAL * self.pool.sums_of_squares
        shares = self._in_errors(self.products) / np.where(is_new, self.squares, np.inf)
        return -self.pool.n_samples * np.log1p(-shares.clip(max=1 - _LEAST_RESIDUAL))

    def losses(self) -> np.ndarray:
        """The rise in deviance from dropping each of `terms`."""
        inverse = np.linalg.inv(self.loadings[:, self.terms])
        coefficients = inverse @ self.loadings[:, self.targets]
        return self.pool.n_samples * np.log1p(self._in_errors(coefficients.T) / np.square(inverse).sum(1))


class Search:
    """The variables are the nodes, and then the given ones. Regressions are kept, since most are asked for again."""

    def __init__(self, pool: Pool, n_nodes: int, n_variables: int) -> None:
        self.pool, self.n_nodes, self.n_variables = pool, n_nodes, n_variables
        self._regressions: dict[int, Stepwise] = {}
        self._choices: dict[tuple, Choice] = {}

    def __reduce__(self) -> tuple:
        return type(self), (self.pool, self.n_nodes, self.n_variables)

    def known(self, variable: int) -> list[int]:
        """The terms that every test holds fixed: the last two states of the effect and of what is given."""
        holders = dict.fromkeys([variable, *range(self.n_nodes, self.n_variables)])
        return [term for holder in holders for term in self.pool.state(holder, 1, 2)]

    def present(self, variables: Collection[int]) -> list[int]:
        return [term for variable in sorted(variables) for term in self.pool.state(variable, 0)]

    def in_the_same_step(self, terms: Sequence[int]) -> set[int]:
        """The variables whose present these terms hold."""
        return {int(self.pool.variables[term, 0]) for term in terms if self.pool.lags[term, 0] == 0}

    def regression(self, variable: int) -> Stepwise:
        if variable not in self._regressions:
            self._regressions[variable] = Stepwise(self.pool, variable, self.known(variable))
        return self._regressions[variable]

    def choose(
        self, variable: int, offered: Collection[int] = (), fixed: Collection[int] = (), *, has_curves: bool = True
    ) -> Choice:
        """Given the present of the variables `fixed`, and with that of those `offered` where it helps.

        `has_curves` says whether that present may act nonlinearly.
        """
        key = variable, frozenset(offered), frozenset(fixed), has_curves or not (offered or fixed)
        if key not in self._choices:
            terms = self.pool.offered({*offered, *fixed})
            terms &= has_curves | (self.pool.lags[:, 0] > 0) | (self.pool.kinds != Kind.CURVE)
            self._choices[key] = self.regression(variable).choose(terms, self.present(fixed))
        return self._choices[key]
