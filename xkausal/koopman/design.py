"""Ridge regression on the marginal model's terms, over any of the samples. Tensors are (..., feature, sample)."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Self

import numpy as np
from torch import Tensor

from xkausal._tensors import in_parts, take
from xkausal.koopman.linalg import ROUNDING, diagonal, dot, minus_fit, whitener


def sum_over(samples: np.ndarray, of: Callable[[np.ndarray], Tensor], whole: Tensor, count: int) -> Tensor:
    """`of(samples)`, for a sum that is `whole` over all `count`. A later shift lacks only a few of them."""
    others = np.delete(np.arange(count), samples)
    if len(others) > len(samples):
        return of(samples)
    return whole - of(others) if len(others) else whole


@dataclass(frozen=True)
class Design:
    terms: Tensor
    gram: Tensor
    penalty: Tensor
    #: Its product with the terms is Q, such that QᵀQ is the hat matrix H.
    whitening: Tensor
    #: (..., 1, sample): 1 − H(i, i).
    rho: Tensor

    @classmethod
    def of(cls, terms: Tensor, penalties: Tensor) -> Self:
        """A term's penalty is a share of its sum of squares."""
        gram = terms @ terms.mT
        whitening = whitener(gram, penalty := penalties * diagonal(gram))
        size = 32 * math.prod(terms.shape[-2:])
        (hat,) = in_parts(lambda left, right: [(left @ right).square_().sum(-2, True)], size, whitening, terms)
        return cls(terms, gram, penalty, whitening, (1 - hat).clamp_min(ROUNDING))

    @property
    def n_samples(self) -> int:
        return self.terms.shape[-1]

    def at(self, samples: np.ndarray, n_terms: int) -> "Design":
        """The first `n_terms`, on these samples alone."""
        if len(samples) == self.n_samples and n_terms >= self.terms.shape[-2]:
            return self
        share, kept = len(samples) / self.n_samples, slice(n_terms)
        gram = self.products_over(samples, self.terms, self.gram, n_terms)[..., kept, :]
        penalty, rho = share * self.penalty[..., kept], share * take(self.rho, samples)
        # The odds H/(1 − H) go with the inverse of the number of samples.
        rho = rho / (rho + 1 - rho / share)
        return Design(take(self.terms[..., kept, :], samples), gram, penalty, whitener(gram, penalty), rho)

    def products_over(self, samples: np.ndarray, rows: Tensor, whole: Tensor, n_terms: int) -> Tensor:
        """Those of `rows` with the first `n_terms`, from their products over all samples."""
        terms = self.terms[..., :n_terms, :]
        return sum_over(samples, lambda at: take(rows, at) @ take(terms, at).mT, whole[..., :n_terms], self.n_samples)

    def loadings(self, rows: Tensor) -> Tensor:
        return dot(rows, self.terms) @ self.whitening.mT

    def residuals(self, rows: Tensor, loadings: Tensor | None = None) -> Tensor:
        return minus_fit(rows, (self.loadings(rows) if loadings is None else loadings) @ self.whitening, self.terms)
