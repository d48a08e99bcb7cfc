"""Intervals for the eigenvalues of a fitted operator.

Noise in the measurements and time averaging correlate a state with its own error, which biases least squares. The last
state that shares no time with it is free of both, and as an instrument gives a second estimate. An interval spans both.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from scipy.special import stdtrit
from torch import Tensor

from xkausal._runtime.devices import stream
from xkausal._runtime.progress import Advance
from xkausal.koopman.operator import Operator, Snapshots
from xkausal.model.spectrum import Modes


@dataclass(frozen=True)
class Intervals:
    modes: Modes
    pairs: Snapshots
    #: The share of the degrees of freedom that went with all that was removed, and with the mean and trend alone.
    share_removed: float
    slow_share: float
    #: How many shifts before a state its instrument is.
    instrument_lag: int

    def bounds(self, n_draws: int, confidence: float, seed: int, advance: Advance) -> tuple[np.ndarray, np.ndarray]:
        """The least and greatest modulus of each eigenvalue, and of its angle, as (2, mode) arrays."""
        margins = self._margins(n_draws, confidence, seed, advance)
        logarithms = self.modes.exponents.numpy() * self.modes.operator.shift
        correction = self._instrumented(None).numpy() - self.small_sample_bias()
        changes, modulus = np.stack([np.zeros_like(correction), correction]), np.exp(logarithms.real)
        moduli, widths, angles = modulus * (1 + changes.real), modulus * margins.real, logarithms.imag + changes.imag
        # The variance of a modulus is proportional to its distance d from 1, so its interval is symmetric in √d.
        distances = np.abs(1 - moduli)
        moduli -= np.sign(1 - moduli) * np.minimum(widths**2 / (4 * distances + 1e-300), distances)
        moduli = _spanning(moduli, widths)
        # An eigenvalue that may be 0 may have any angle.
        angles = _spanning(angles, np.where(moduli[0] > 0, margins.imag, np.inf))
        return moduli, angles.clip(max=np.maximum(np.pi, logarithms.imag))

    def _margins(self, n_draws: int, confidence: float, seed: int, advance: Advance) -> np.ndarray:
        """(estimate, mode): half the width for the logarithm's two parts, from a circular block bootstrap."""
        n_times, rng = len(self.pairs.times), stream(seed, "spectrum")
        length = max(1, min(max(round(n_times**0.5), 3 * self.modes.operator.shift), n_times // 4))
        draws = []
        for _ in range(n_draws):
            times = (rng.integers(n_times, size=(-(-n_times // length), 1)) + np.arange(length)).ravel()[:n_times]
            weights = self.pairs.now.new_tensor(np.bincount(times % n_times, minlength=n_times))
            operator, _ = self.pairs.refitted(weights)
            draws.append(torch.stack([self._projected(operator, 1), self._instrumented(weights)]))
            advance(1 / n_draws)
        # Overlapping blocks give the variance 1.5 degrees of freedom for each block, and lose one block to the mean.
        factor = float(stdtrit(1.5 * n_times / length - 1, (1 + confidence) / 2))
        factor /= math.sqrt((1 - length / n_times) * (1 - min(self.share_removed, 0.5)))
        return factor * torch.view_as_complex(torch.view_as_real(torch.stack(draws)).std(0)).numpy()

    def _projected(self, operator: Operator, n_shifts: int) -> Tensor:
        """w K v / λⁿ for a K that spans n shifts: the first-order change of log λ, so no modes need to be matched."""
        modes = self.modes
        overlaps = (modes.functions * modes.patterns.mT).sum(-1)
        growth = math.prod((modes.multipliers.roll(-step, 0) for step in range(n_shifts)), start=overlaps)
        matrices = operator.matrices(modes.orbit.phases(self.pairs.now)).to(growth)
        return ((modes.functions.roll(-n_shifts, 0) @ matrices * modes.patterns.mT).sum(-1) / growth).mean(0)

    @cached_property
    def _later_errors(self) -> Tensor:
        """For each pair, the errors `instrument_lag` shifts later: 0 where unknown, and scaled up to make up for it."""
        pairs, operator = self.pairs, self.pairs.operator
        errors = pairs.targets - pairs.design @ operator.coefficients
        following = pairs.record.later(self.instrument_lag * operator.shift)[pairs.times]
        followed = np.flatnonzero(np.isin(following, pairs.times))
        later_errors = torch.zeros_like(errors)
        later_errors[followed] = errors[np.searchsorted(pairs.times, following[followed])]
        return later_errors * len(errors) / max(1, len(followed))

    def _instrumented(self, weights: Tensor | None) -> Tensor:
        """What the instrument adds to each eigenvalue, as a share of it."""
        return self._projected(self.pairs.fitted(self._later_errors, weights), self.instrument_lag + 1)

    def small_sample_bias(self) -> np.ndarray:
        """As a share of each eigenvalue: that of an autoregression, to order 1 / n (Pope 1990)."""
        shift, n_pairs = self.modes.operator.shift, self.pairs.now[..., 0].numel()
        eigenvalues = np.exp(self.modes.exponents.numpy() * shift)
        # The sums below are geometric series, which end with the record.
        own = eigenvalues * np.minimum(1, (1 - shift / len(self.pairs.times)) / np.abs(eigenvalues))
        from_level = self.slow_share / (1 - own.conj())
        from_operator = ((own / (1 - own**2)).conj() + own / (1 - np.abs(own) ** 2)) / n_pairs
        return -shift * self.modes.residuals.numpy() ** 2 * (from_level + from_operator) / eigenvalues


def _spanning(centres: np.ndarray, widths: np.ndarray) -> np.ndarray:
    return np.stack([(centres - widths).min(0), (centres + widths).max(0)]).clip(0)
