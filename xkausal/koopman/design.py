"""Ridge regression on the marginal model's terms, over any of the samples. Tensors are (..., feature, sample)."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from torch import Tensor

from xkausal._tensors import in_parts, take
from xkausal.koopman.linalg import ROUNDING, diagonal, dot, minus_fit, whitener


@dataclass(frozen=True)
class Design:
    terms: Tensor
    gram: Tensor
    penalty: Tensor
    #: Its product with the terms is Q, such that QᵀQ is the hat matrix H.
    whitening: Tensor
    #: (..., 1, sample): 1 − H(i, i).
    rho: Tensor
    #: Which of the whole design's samples it has. If it lacks fewer than that: those, and the terms at them.
    samples: np.ndarray
    lacking: tuple[np.ndarray, Tensor] | None = None

    @classmethod
    def of(cls, terms: Tensor, penalties: Tensor) -> Self:
        """A term's penalty is a share of its sum of squares."""
        gram = terms @ terms.mT
        whitening = whitener(gram, penalty := penalties * diagonal(gram))
        size = 32 * math.prod(terms.shape[-2:])
        (hat,) = in_parts(lambda left, right: [(left @ right).square_().sum(-2, True)], size, whitening, terms)
        return cls(terms, gram, penalty, whitening, (1 - hat).clamp_min(ROUNDING), np.arange(terms.shape[-1]))

    def at(self, samples: np.ndarray, n_terms: int) -> Self:
        """On these samples alone, and without any terms after the first `n_terms`."""
        others, share = np.delete(self.samples, samples), len(samples) / len(self.samples)
        lacking = (others, take(self.terms, others)) if share > 0.5 else None
        design = replace(self, terms=take(self.terms, samples), samples=samples, lacking=lacking)
        if len(others):
            gram, penalty = design.sums(lambda _, terms: terms @ terms.mT, self.gram), share * self.penalty
            # The odds H/(1 − H) go with the inverse of the number of samples.
            rho = 1 / (1 + (1 / take(self.rho, samples) - 1) / share)
            design = replace(design, gram=gram, penalty=penalty, whitening=whitener(gram, penalty), rho=rho)
        return replace(design, whitening=design.whitening[..., :n_terms, :])

    def sums(self, of: Callable[[np.ndarray, Tensor], Tensor], whole: Tensor) -> Tensor:
        """`of(samples, terms)`, for sums that come to `whole` in the whole design. A later shift lacks only a few."""
        if self.lacking is None:
            return of(self.samples, self.terms)
        return whole - of(*self.lacking) if len(self.lacking[0]) else whole

    def loadings(self, rows: Tensor) -> Tensor:
        return dot(rows, self.terms) @ self.whitening.mT

    def residuals(self, rows: Tensor, loadings: Tensor | None = None) -> Tensor:
        return minus_fit(rows, (self.loadings(rows) if loadings is None else loadings) @ self.whitening, self.terms)
