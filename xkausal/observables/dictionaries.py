"""The nonlinear features of the held-out protocol. Tensors are (..., feature, sample).

Both models always hold the linear terms, so a dictionary supplies only what goes beyond them.
"""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
import torch
from scipy.special import gammaincinv
from torch import Tensor

from xkausal._runtime.devices import stream
from xkausal._tensors import join
from xkausal.observables.base import Observable
from xkausal.observables.prescribed import (
    DefaultFeatures,
    IdentityFeatures,
    PolynomialFeatures,
    RandomFourierFeatures,
    RecordSizedFourierFeatures,
    TimeDelayFeatures,
    monomials,
)
from xkausal.observables.resolve import Pair
from xkausal.observables.terms import cause_terms

# Frequencies, for inputs with a total variance of 1. The marginal model's are finer: what it fails
# to learn of a deterministic effect, a cause can appear to supply.
_MARGINAL_FREQUENCY = 2.0
_GIVEN_FREQUENCY = 1.0
_CAUSE_FREQUENCY = 0.7
# Waves fit rare large excursions badly, and a synchronised response can then stand in for them. So a variable
# with this few EOFs gets its quadratic and cubic terms first.
_MAX_POLYNOMIAL_EOFS = 4
_N_CAUSE_FEATURES = 50


class Dictionary:
    """No nonlinear features: what the identity and delay observables use."""

    def extend(self, state: Tensor, cause: Tensor) -> tuple[Tensor, Tensor]:
        """Append to the (row, EOF) records any columns that only this dictionary reads."""
        return state, cause

    def encode(self, cause: Tensor) -> Tensor:
        """What `extend` makes of a cause with other (row, EOF) values. Gradients pass through."""
        return cause

    def marginal(self, history: Sequence[Tensor]) -> list[Tensor]:
        """Blocks of features of the recent states (newest first), to be tried one after another."""
        return []

    def joint(self, state: Tensor, causes: Tensor) -> Tensor | None:
        """Features of the newest state and each of a batch of causes."""
        return None

    def added(self, state: Tensor, cause: Tensor) -> Tensor | None:
        """ψ(state, cause) − ψ(state, 0), so that the cause gets no credit for functions of the state alone."""
        both, without = (self.joint(state, values) for values in (cause, torch.zeros_like(cause)))
        return None if both is None or without is None else both - without


class DefaultDictionary(Dictionary):
    def added(self, state: Tensor, cause: Tensor) -> Tensor:
        return join(cause_terms(cause, state))


def waves(angles: Tensor) -> Tensor:
    return torch.cat([angles.cos(), angles.sin()], dim=-2)


def with_state(state: Tensor, causes: Tensor) -> Tensor:
    """(..., sample, feature), as observables take it."""
    return join([state, causes]).mT


@dataclass(frozen=True)
class Fourier(Dictionary):
    """Sines and cosines of random projections.

    `RandomFourierFeatures` is the paper's single draw over all inputs. Nested models need a block for each.
    """

    of_state: Tensor
    of_history: Tensor | None
    of_both: Tensor
    #: The variables of the state that get polynomial terms in the marginal model.
    polynomial_spans: tuple[slice, ...]

    @classmethod
    def draw(
        cls,
        state_sizes: Sequence[int],
        n_cause: int,
        n_lags: int,
        n_rows: int,
        seed: int,
        device: torch.device,
        n_features: int | None = None,
        gamma: float | None = None,
    ) -> Self:
        """`state_sizes` counts the EOFs of the effect and then of each given variable."""
        rng = stream(seed, "fourier")
        n_state, n_given = sum(state_sizes), len(state_sizes) - 1
        n_waves = math.ceil((n_features or min(max(n_rows // 10, 8), 200)) / 2)
        fixed = None if gamma is None else math.sqrt(2 * gamma)
        fine, broad = fixed or _MARGINAL_FREQUENCY, fixed or _CAUSE_FREQUENCY

        def frequencies(count: int, size: int, scale: float) -> np.ndarray:
            # Gaussian, with lengths at evenly spaced quantiles, so that no seed draws only short ones.
            directions = rng.standard_normal((count, size))
            lengths = np.sqrt(2 * gammaincinv(size / 2, (np.arange(count) + 0.5) / count))
            return scale * directions * (lengths / np.linalg.norm(directions, axis=1))[:, None]

        # One variable at a time first: joint features of many variables resolve none of them.
        blocks = [frequencies(math.ceil(n_waves / 2) if n_given else n_waves, state_sizes[0], fine)]
        for size in state_sizes[1:]:
            blocks.append(frequencies(max(3, n_waves // (2 * n_given)), size, fixed or _GIVEN_FREQUENCY))
        of_state = torch.block_diag(*map(torch.as_tensor, blocks)).to(device)

        of_history, depth = None, min(n_lags, 2)
        if depth > 1 or n_given:
            scale = fine / math.sqrt(depth * (1 + n_given))
            of_history = torch.as_tensor(frequencies(math.ceil(n_waves / 2), depth * n_state, scale)).to(device)

        n_waves = max(2, (n_features or _N_CAUSE_FEATURES) // 2)
        n_alone = max(1, n_waves * 2 // 5)
        alone = np.pad(frequencies(n_alone, n_cause, broad), ((0, 0), (n_state, 0)))
        n_mixed = n_waves - n_alone
        mixed = frequencies(n_mixed, state_sizes[0] + n_cause, broad / math.sqrt(2))
        context = rng.normal(0, broad / math.sqrt(8 * max(n_given, 1)), (n_mixed, n_state - state_sizes[0]))
        mixed = np.hstack([mixed[:, : state_sizes[0]], context, mixed[:, state_sizes[0] :]])
        edges = itertools.pairwise(itertools.accumulate(state_sizes, initial=0))
        spans = tuple(slice(*ends) for ends in edges if not n_features and ends[1] - ends[0] <= _MAX_POLYNOMIAL_EOFS)
        return cls(of_state, of_history, torch.as_tensor(np.vstack([alone, mixed])).to(device), spans)

    def marginal(self, history: Sequence[Tensor]) -> list[Tensor]:
        powers = [monomials(history[0][..., span, :].mT, (2, 3)).mT for span in self.polynomial_spans]
        blocks = [torch.cat(powers, dim=-2)] if powers else []
        blocks.append(waves(self.of_state @ history[0]))
        if self.of_history is not None:
            depth = self.of_history.shape[-1] // history[0].shape[-2]
            blocks.append(waves(self.of_history @ torch.cat(list(history[:depth]), dim=-2)))
        return blocks

    def joint(self, state: Tensor, causes: Tensor) -> Tensor:
        n_state = state.shape[-2]
        return waves(self.of_both[:, :n_state] @ state + self.of_both[:, n_state:] @ causes)


@dataclass(frozen=True)
class Polynomial(Dictionary):
    degree: int

    def marginal(self, history: Sequence[Tensor]) -> list[Tensor]:
        return [monomials(history[0].mT, range(2, self.degree + 1)).mT]

    def joint(self, state: Tensor, causes: Tensor) -> Tensor:
        return monomials(with_state(state, causes), range(2, self.degree + 1), state.shape[-2]).mT


@dataclass(frozen=True)
class Prescribed(Dictionary):
    """A user's fixed observables."""

    of_state: Observable
    of_both: Observable

    def marginal(self, history: Sequence[Tensor]) -> list[Tensor]:
        return [self.of_state.lift(history[0].mT).mT]

    def joint(self, state: Tensor, causes: Tensor) -> Tensor:
        return self.of_both.lift(with_state(state, causes)).mT


def prescribe(
    observables: Pair,
    sizes: Sequence[int],
    n_cause: int,
    n_lags: int,
    n_rows: int,
    seed: int,
    device: torch.device,
    has_default: bool,
) -> Dictionary:
    """The dictionary for observables with nothing to learn. The built-in ones leave out their linear terms."""
    if all(type(item) in (IdentityFeatures, TimeDelayFeatures) for item in observables):
        return Dictionary()
    if has_default and all(type(item) is DefaultFeatures for item in observables):
        return DefaultDictionary()
    marginal, joint = observables
    if type(marginal) is PolynomialFeatures and type(joint) is PolynomialFeatures and marginal.degree == joint.degree:
        return Polynomial(joint.degree) if joint.degree > 1 else Dictionary()
    kinds = (RandomFourierFeatures, RecordSizedFourierFeatures, DefaultFeatures)
    fourier = [item for item in observables if type(item) in kinds]
    if len(fourier) == 2 and (marginal.M, marginal.gamma) == (joint.M, joint.gamma):
        assert isinstance(joint, RandomFourierFeatures)
        n_features = None if isinstance(joint, RecordSizedFourierFeatures) else joint.M
        seed = seed if joint.seed is None else joint.seed
        return Fourier.draw(sizes, n_cause, n_lags, n_rows, seed, device, n_features, joint.gamma)
    if marginal.n_delays or joint.n_delays:
        raise ValueError("Under protocol='heldout', time delays cannot pair with another observable.")
    return Prescribed(marginal.to(device), joint.to(device))
