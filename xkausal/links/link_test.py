"""The test of one link, or of a batch of them, inside a dask task. Maps and graphs both run it."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from torch import Tensor

from xkausal._checks import require_finite
from xkausal._sampling import Sampling
from xkausal.koopman.model import Inputs, Question
from xkausal.koopman.protocol import Protocol
from xkausal.koopman.settings import Settings
from xkausal.koopman.statistics import TAIL_LENGTH, count_alike, p_values, pooled_p_values, upper_tail
from xkausal.koopman.surrogates import Surrogates


class Outcome(NamedTuple):
    """Each is (..., shift), and `tail` is (..., rank, shift)."""

    measure: np.ndarray
    p: np.ndarray
    marginal_error: np.ndarray
    #: See `count_alike`.
    alike: np.ndarray
    #: See `upper_tail`.
    null_scale: np.ndarray
    tail: np.ndarray

    def pooled_p(self, n_permutations: int, what: str) -> np.ndarray:
        """For one leading dimension of tests."""
        return pooled_p_values(self.p, self.null_scale, self.tail, n_permutations, what, self.alike)

    def as_one_shift(self) -> "Outcome":
        """With each (test, shift) as a test of its own."""
        return Outcome(*(np.moveaxis(x, -1, 1).reshape(self.p.size, *x.shape[1:-1], 1) for x in self))


@dataclass(frozen=True)
class LinkTest:
    protocol: Protocol
    settings: Settings
    sampling: Sampling
    shifts: list[int]
    surrogates: Surrogates

    @property
    def takes_batches(self) -> bool:
        """Whether `run` takes EOFs with a leading dimension of tests. The options decide that, never the data."""
        return self.protocol.uses_eofs and not self.settings.observable.learns

    def unmeasured(self, n_tests: int) -> Outcome:
        """All NaN, for `run` to fill in part."""
        measure, p, error, alike, scale = np.full((5, n_tests, len(self.shifts)), np.nan)
        tail = np.full((n_tests, min(TAIL_LENGTH, 1 + self.surrogates.count), len(self.shifts)), np.nan)
        return Outcome(measure, p, error, alike, scale, tail)

    def run(
        self,
        effect: Inputs,
        cause: Inputs,
        given: list[Inputs],
        conditions: Tensor | None = None,
        products: Tensor | None = None,
    ) -> Outcome:
        question = Question(effect, cause, given, self.sampling, self.shifts, conditions=conditions, products=products)
        (model,) = self.protocol.build(self.settings, question)
        measure, error, statistic = (values.cpu().numpy() for values in model.summary())
        null = model.null(self.surrogates, range(self.surrogates.count)).cpu().numpy()
        require_finite(measure, statistic, null)
        are_rolls = self.surrogates.are_rolls
        p, alike = p_values(statistic, null, are_rolls), count_alike(null, are_rolls)
        return Outcome(measure, p, error, alike, *upper_tail(statistic, null, error))
