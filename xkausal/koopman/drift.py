"""How much the design's slow cosines count: step 2 of docs/method.md. Tensors are (..., series, row)."""

from torch import Tensor

from xkausal import _constants as constants
from xkausal._sampling import Sampling
from xkausal._tensors import join
from xkausal.koopman.linalg import ROUNDING, orthonormalise, residualise
from xkausal.observables.terms import Source


def drift_penalty(effect: Tensor, sampling: Sampling, count: int) -> Tensor:
    """Small where the effect drifts more than its own memory explains. `count` terms are a line and cosines.

    The cosines absorb the slow part of a cause too, so they should count only as far as the effect needs them.
    """
    source = Source(effect.detach(), effect.detach(), sampling)
    drift, start = source.drift(count), 2 * sampling.n_members
    terms = join([drift.new_ones(1, drift.shape[-1]), source.past.lagged(1), source.past.lagged(2), drift])
    series, basis = source.few[..., start:], orthonormalise(terms[..., start:])
    explained = (series @ basis[..., 1 - count :, :].mT).square().mean((-2, -1))
    noise = residualise(series, basis).square().mean((-2, -1))
    return (constants.DRIFT_THRESHOLD * noise / (explained + ROUNDING)) ** 4
