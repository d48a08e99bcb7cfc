"""Intervals for the eigenvalues of a fitted operator, from a block bootstrap that moves them to first order."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from scipy.sparse.linalg import LinearOperator, cg
from scipy.special import ndtri, stdtrit
from torch import Tensor

from xkausal._runtime.devices import one_thread, stream, to_device
from xkausal._runtime.progress import Advance
from xkausal.koopman.linalg import whitener
from xkausal.koopman.operator import Operator, Snapshots, principal_axes
from xkausal.model.spectrum import Modes
from xkausal.model.state_space import AVERAGING_SPREAD, LEAK_SPREAD, Recursion, filtered, ridge_of, summed_products

#: The prior standard deviation of the share of an innovation that is noise.
_NOISE_SPREAD = 0.5


@dataclass(frozen=True)
class Bootstrap:
    """Of circular blocks of pairs."""

    n_times: int
    shift: int
    n_draws: int
    confidence: float
    seed: int
    #: The share of the degrees of freedom that went with the climatology and trend.
    share_removed: float

    @property
    def length(self) -> int:
        return max(1, min(max(round(self.n_times**0.5), 3 * self.shift), self.n_times // 4))

    def weights(self) -> Iterator[np.ndarray]:
        """How often each draw holds each pair."""
        n_times, length, rng = self.n_times, self.length, stream(self.seed, "spectrum")
        for _ in range(self.n_draws):
            times = (rng.integers(n_times, size=(-(-n_times // length), 1)) + np.arange(length)).ravel()[:n_times]
            yield np.bincount(times % n_times, minlength=n_times)

    @property
    def factor(self) -> float:
        """From the draws' standard deviation to half an interval."""
        # Overlapping blocks give the variance 1.5 degrees of freedom for each block, and lose one block to the mean.
        factor = float(stdtrit(1.5 * self.n_times / self.length - 1, (1 + self.confidence) / 2))
        return factor / math.sqrt((1 - self.length / self.n_times) * (1 - min(self.share_removed, 0.5)))


def bounds(modes: Modes, changes: np.ndarray, margins: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The least and greatest modulus of each eigenvalue, and of its angle, as (2, mode) arrays.

    They span some estimates. Each adds (estimate, mode) `changes` to the logarithm, with `margins` for its two parts.
    """
    logarithms = modes.exponents.numpy() * modes.operator.shift
    modulus = np.exp(logarithms.real)
    moduli, widths, angles = modulus * (1 + changes.real), modulus * margins.real, logarithms.imag + changes.imag
    # The variance of a modulus is proportional to its distance d from 1, so its interval is symmetric in √d.
    distances = np.abs(1 - moduli)
    moduli -= np.sign(1 - moduli) * np.minimum(widths**2 / (4 * distances + 1e-300), distances)
    moduli = _spanning(moduli, widths)
    # An eigenvalue that may be 0 may have any angle.
    angles = _spanning(angles, np.where(moduli[0] > 0, margins.imag, np.inf))
    return moduli, angles.clip(max=np.maximum(np.pi, logarithms.imag))


def _spanning(centres: np.ndarray, widths: np.ndarray) -> np.ndarray:
    return np.stack([(centres - widths).min(0), (centres + widths).max(0)]).clip(0)


def _left_vectors(modes: Modes, n_shifts: int) -> Tensor:
    """(place, mode, observable): w / λⁿ. For a K that spans n shifts, w K v / λⁿ is the change of log λ."""
    overlaps = (modes.functions * modes.patterns.mT).sum(-1)
    growth = math.prod((modes.multipliers.roll(-step, 0) for step in range(n_shifts)), start=overlaps)
    return modes.functions.roll(-n_shifts, 0) / growth[..., None]


class StateSpaceErrors:
    """One Gauss–Newton step of the likelihood, in the coefficients, each series' noise and the averaging."""

    def __init__(self, modes: Modes, pairs: Snapshots, spans: Sequence[slice]) -> None:
        """`spans` are the series of each variable."""
        pairs = to_device(pairs, torch.device("cpu"))
        self.modes, self.operator, self.recursion = modes, pairs.operator, Recursion(pairs)
        (hidden, innovations), measurement = filtered(self.operator, pairs.record), self.operator.measurement
        assert measurement is not None
        axes, sizes = principal_axes(innovations[self.recursion.later].flatten(0, 1))
        whiten, self.colour = axes / sizes, (axes * sizes).T
        self.before, self.after = innovations[pairs.times] @ whiten, innovations[self.recursion.later] @ whiten
        design = self.operator.design(hidden.states[pairs.times], pairs.phases)
        ridge = ridge_of(pairs, gram := summed_products(design, design))
        self.basis = whitener(gram, ridge).T
        self.terms, self.ridge = design @ self.basis, self.basis.T * ridge @ self.basis
        self.shrinkage = self.basis.T * ridge @ self.operator.coefficients @ whiten

        parts = self.operator.coefficients[1 : 1 + len(axes)], measurement.noise, measurement.carry
        linear, noise, carry = (self.colour @ part @ whiten for part in parts)
        self.feedback, gain = carry - noise @ linear, torch.eye(len(sizes)).to(noise) - noise
        own = torch.nn.functional.normalize(whiten, dim=1)
        own = own[:, :, None] * own[:, None]
        shares = torch.stack([self.colour[:, span] @ whiten[span] for span in spans])
        #: Θ falls by a change of N times this, roughly.
        self.noise, self.passed = noise, linear + 2 * carry
        unit, spreads = (
            self.after[..., 0].numel() ** -0.5,
            [_NOISE_SPREAD] * len(axes) + [AVERAGING_SPREAD] * len(spans),
        )
        #: What each series' noise and each variable's averaging do to Θ.
        self.changes = unit * torch.cat([-own @ self.passed, gain @ gain @ shares])
        leak_spread = LEAK_SPREAD / math.sqrt(max(1, int(torch.linalg.matrix_rank(carry + noise, atol=1e-8))))
        self.leak_unit = (unit**-2 / 20 + leak_spread**-2) ** -0.5
        #: The precision of their priors, and then that of the noise's leaks.
        self.priors = (
            torch.cat([unit / noise.new_tensor(spreads), 0 * noise.flatten() + self.leak_unit / leak_spread]) ** 2
        )

    def _split(self, step: np.ndarray) -> tuple[Tensor, Tensor]:
        change, rest = torch.as_tensor(step).tensor_split([-len(self.priors)])
        return change.view(len(self.basis), -1), rest

    def _forecast_changes(self, change: Tensor, rest: Tensor) -> Tensor:
        sizes, leaks = rest.tensor_split([len(self.changes)])
        leaked = self.leak_unit * self.noise @ leaks.view_as(self.noise)
        feedback = torch.tensordot(sizes, self.changes, 1) - (leaked + leaked.T) @ self.passed
        return self.recursion.solve(self.terms @ change + self.before @ feedback, self.feedback)[self.recursion.later]

    def _curvature(self, step: np.ndarray) -> np.ndarray:
        change, rest = self._split(step)
        adjoint = self.recursion.solve(self._forecast_changes(change, rest), self.feedback, adjoint=True)
        adjoint = adjoint[self.recursion.later]
        d_change = summed_products(self.terms, adjoint) + self.ridge @ change
        d_feedback = summed_products(self.before, adjoint)
        d_leaks = -self.leak_unit * self.noise.T @ (d_feedback @ self.passed.T + self.passed @ d_feedback.T)
        d_rest = torch.cat([(self.changes * d_feedback).sum((1, 2)), d_leaks.flatten()]) + self.priors * rest
        return torch.cat([d_change.flatten(), d_rest]).numpy()

    def _gradients(self) -> Iterator[Tensor]:
        """Of each mode's log λ, for the white changes of the coefficients."""
        phases = self.modes.orbit.phases(self.basis)[:, None]
        nudges = torch.eye(self.operator.n_series).to(phases).expand(len(phases), -1, -1)
        # The quadratic terms are even, and drop out.
        linear = (self.operator.design(nudges, phases) - self.operator.design(-nudges, phases)).flatten(0, 1) / 2
        for left, right in zip(_left_vectors(self.modes, 1).unbind(1), self.modes.patterns.unbind(2), strict=True):
            products = (right[:, :, None] * left[:, None] * self.operator.links.T).flatten(0, 1) / len(phases)
            yield from (self.basis.T @ (linear.T @ part) @ self.colour.T for part in (products.real, products.imag))

    @one_thread()
    def estimates(self, bootstrap: Bootstrap, advance: Advance) -> tuple[np.ndarray, np.ndarray]:
        """See `bounds`. It takes turns with SciPy, as the search does."""
        influences, priors, expected, shrunk = [], [], [], []
        for gradient in self._gradients():
            wanted = np.append(gradient.flatten().numpy(), np.zeros(len(self.priors)))
            curvature = LinearOperator((len(wanted),) * 2, self._curvature, dtype=float)
            change, rest = self._split(step := cg(curvature, wanted, rtol=1e-2, maxiter=300)[0])
            influences.append((self._forecast_changes(change, rest) * self.after).sum((1, 2)).numpy())
            # What the priors decide is as uncertain as they are.
            priors.append(float((change * (self.ridge @ change)).sum() + self.priors @ rest**2))
            expected.append(wanted @ step)
            shrunk.append(float((change * self.shrinkage).sum()))
            advance(0.5 / len(self.modes.exponents))
        by_pair = np.array(influences)
        drawn = np.var([by_pair @ weights for weights in bootstrap.weights()], 0, ddof=1) + priors
        # The bootstrap allows for noise that is not white or Gaussian, but with few blocks may be small by chance.
        margins = np.maximum(
            bootstrap.factor * np.sqrt(drawn), ndtri((1 + bootstrap.confidence) / 2) * np.sqrt(expected)
        )
        # The penalty flattens a strong seasonal cycle, so a second estimate is without it.
        changes, margins = (np.reshape(x, (-1, 2)) @ [1, 1j] for x in (shrunk, margins))
        return np.outer([0, 1], changes), margins


@dataclass(frozen=True)
class LeastSquaresErrors:
    """Noise in the measurements and time averaging correlate a state with its own error, which biases least squares.

    The last state that shares no time with it is free of both, and as an instrument gives a second estimate.
    """

    modes: Modes
    pairs: Snapshots
    #: The share of the degrees of freedom that went with the mean and trend.
    slow_share: float
    #: How many shifts before a state its instrument is.
    instrument_lag: int

    def estimates(self, bootstrap: Bootstrap, advance: Advance) -> tuple[np.ndarray, np.ndarray]:
        """See `bounds`."""
        draws = []
        for weights in map(self.pairs.now.new_tensor, bootstrap.weights()):
            draws.append(
                torch.stack([self._projected(self.pairs.refitted(weights)[0], 1), self._instrumented(weights)])
            )
            advance(1 / bootstrap.n_draws)
        margins = bootstrap.factor * torch.view_as_complex(torch.view_as_real(torch.stack(draws)).std(0)).numpy()
        correction = self._instrumented(None).numpy() - self.small_sample_bias()
        return np.stack([np.zeros_like(correction), correction]), margins

    def _projected(self, operator: Operator, n_shifts: int) -> Tensor:
        """To first order, so that no modes need to be matched."""
        left, matrices = _left_vectors(self.modes, n_shifts), operator.matrices(self.modes.orbit.phases(self.pairs.now))
        return (left @ matrices.to(left) * self.modes.patterns.mT).sum(-1).mean(0)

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
