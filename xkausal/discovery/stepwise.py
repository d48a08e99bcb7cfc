"""Stepwise regression of one variable on the terms of a `Pool`.

Fit is the deviance, n log det of the residuals' covariance. A term is worth having if it lowers that by more than its
penalty, which is a quantile of χ².
"""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import chdtri

from xkausal.discovery.pool import Kind, Pool

# There are many more nonlinear terms, so each must stand out further. A node that merely responds to the effect gets
# the credit for whatever of the effect's own past is left out, so those terms need less.
_LINEAR, _NONLINEAR, _OWN = 0.001, 0.0001, 0.05
_SAMPLES_PER_TERM = 10
# A term of which the others leave less than this share repeats them.
_LEAST_RESIDUAL = 1e-8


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
