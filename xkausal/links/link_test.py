"""The test of one link, or of a batch of them, inside a dask task. Maps and graphs both run it."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from xkausal._checks import require_finite
from xkausal._sampling import Sampling
from xkausal.analysis.study import Study
from xkausal.koopman.link import Inputs, LinkFit
from xkausal.koopman.statistics import TAIL_LENGTH, count_alike, p_values, pooled_p_values, upper_tail
from xkausal.koopman.surrogates import Surrogates
from xkausal.links.fit import estimator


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
    #: What `estimator` gives.
    fit: Callable[..., Sequence[LinkFit]]
    sampling: Sampling
    shifts: list[int]
    surrogates: Surrogates
    #: Whether `run` takes EOFs with a leading dimension of tests. The options decide that, never the data.
    takes_batches: bool

    @classmethod
    def of(cls, study: Study, surrogates: Surrogates, *, direct: bool = False) -> "LinkTest":
        options = study.options
        takes_batches = not (options.is_paper or options.observables.learns)
        return cls(estimator(options, direct=direct), study.sampling, sorted(options.shifts), surrogates, takes_batches)

    def unmeasured(self, n_tests: int) -> Outcome:
        """All NaN, for `run` to fill in part."""
        measure, p, error, alike, scale = np.full((5, n_tests, len(self.shifts)), np.nan)
        tail = np.full((n_tests, min(TAIL_LENGTH, 1 + self.surrogates.count), len(self.shifts)), np.nan)
        return Outcome(measure, p, error, alike, scale, tail)

    def run(self, effect: Inputs, cause: Inputs, given: list[Inputs], **more: Any) -> Outcome:
        (fit,) = self.fit(effect, cause, given, self.sampling, self.shifts, **more)
        measure, error, statistic = (values.cpu().numpy() for values in fit.summary())
        null = fit.null(self.surrogates, range(self.surrogates.count)).cpu().numpy()
        require_finite(measure, statistic, null)
        are_rolls = self.surrogates.are_rolls
        p, alike = p_values(statistic, null, are_rolls), count_alike(null, are_rolls)
        return Outcome(measure, p, error, alike, *upper_tail(statistic, null, error))
