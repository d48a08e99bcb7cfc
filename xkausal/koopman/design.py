"""Ridge regression on the marginal model's terms, and how much its slow cosines count: see docs/design.md.

Tensors are (..., feature, sample).
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np
from torch import Tensor

from xkausal import _constants as constants
from xkausal._sampling import Sampling
from xkausal._tensors import in_parts, join, take
from xkausal.koopman.linalg import (
    ROUNDING,
    diagonal,
    dot,
    minus_fit,
    orthonormalise,
    residualise,
    sum_of_squares,
    whitener,
)
from xkausal.observables.terms import LeadingEOFs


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


class Drift(NamedTuple):
    """The cosines to take out of the cause's terms, and their ridge penalty as a share of their sums of squares."""

    cosines: Tensor
    penalty: Tensor


def drift_penalty(state: Tensor, sampling: Sampling, count: int, threshold: float) -> Tensor:
    """Small where a variable drifts more than its own memory explains. `count` terms are a line and cosines.

    The cosines absorb the slow part of a true link too, so they should count only as far as they are needed.
    """
    source = LeadingEOFs(state.detach(), state.detach(), sampling)
    drift, start = source.drift(count), 2 * sampling.n_members
    terms = join([drift.new_ones(1, drift.shape[-1]), source.past.lagged(1), source.past.lagged(2), drift])
    series, basis = source.few[..., start:], orthonormalise(terms[..., start:])
    explained = (series @ basis[..., 1 - count :, :].mT).square().mean((-2, -1))
    noise = residualise(series, basis).square().mean((-2, -1))
    return (threshold * noise / (explained + ROUNDING)) ** 4


def drift_of_operator(state: Tensor, sampling: Sampling, count: int) -> Drift:
    """What the joint operator's series lose, by the cause's `state`. Any drift that they share would pass for a link.

    A slow cause drifts by chance, and acts through just that part. So its power in the two slowest cosines, which hold
    most of a curved trend, is measured against that in faster ones, and against the memory which those show.
    """
    source = LeadingEOFs(state.detach(), state.detach(), sampling)
    drift = source.drift(4 * count - 3)
    power = (source.few @ orthonormalise(join([drift.new_ones(1, drift.shape[-1]), drift])).mT).square().sum(-2)
    slow, faster = power[..., : 1 + count], power[..., 1 + count :].mean(-1)
    memory = sampling.n_independent * faster / (sum_of_squares(source.few).sum(-1) - slow.sum(-1)).clamp_min(ROUNDING)
    chance = constants.OPERATOR_DRIFT_THRESHOLD * faster * (1 + (memory / constants.LONG_MEMORY) ** 2)
    return Drift(drift[1:count], (chance / (slow[..., 2:4].mean(-1) + ROUNDING)) ** 4)


def without_drift(terms: Tensor, products: Tensor, drift: Drift, design: Design) -> tuple[Tensor, Tensor]:
    """The cause's terms less their ridge fit on the cosines, and likewise their `products` with the design's terms.

    The fit is made beside the design. Alone, it would also take the slow part of what the cause copies from the
    effect, and the design could then no longer remove that copy.
    """
    cosines = drift.cosines - drift.cosines.mean(-1, keepdim=True)
    crossed = (design.terms @ cosines.mT).mT
    loadings = crossed @ design.whitening.mT
    gram = cosines @ cosines.mT - loadings @ loadings.mT
    whitening = whitener(gram, drift.penalty[..., None] * sum_of_squares(cosines))
    slopes = (terms @ cosines.mT - products @ (loadings @ design.whitening).mT) @ whitening.mT @ whitening
    return minus_fit(terms, slopes, cosines), products - slopes @ crossed
