"""The dictionaries that are fixed functions of the state."""

import itertools
import math
from collections.abc import Hashable, Sequence
from numbers import Real

import numpy as np
import torch
from scipy.linalg import block_diag
from scipy.special import gammaincinv
from torch import Tensor, nn

from xkausal._checks import whole_number
from xkausal._runtime.devices import derive, stream
from xkausal._runtime.memory import require_memory
from xkausal._tensors import join
from xkausal.observables.base import Image, Observable, Reducer
from xkausal.observables.terms import bounded, cause_terms, monomials

# Frequencies, for inputs with a total variance of 1. The marginal model's are finer: what it fails
# to learn of a deterministic effect, a cause can appear to supply.
_MARGINAL_FREQUENCY = 2.0
_GIVEN_FREQUENCY = 1.0
_CAUSE_FREQUENCY = 0.7
# Waves fit rare large excursions badly, and a synchronised response can then stand in for them. So a variable
# with this few EOFs gets its quadratic and cubic terms first.
_MAX_POLYNOMIAL_EOFS = 4
_N_CAUSE_FEATURES = 50
_SAMPLES_PER_WAVE, _MOST_MODEL_WAVES = 10, 100
#: In a Koopman model, the default's quadratic terms are those of two components, which can hold one oscillation.
_N_QUADRATIC = 2


class IdentityFeatures(Observable):
    """The state itself, which makes both models linear."""

    saved_as = "identity"

    def lift(self, states: Tensor) -> Tensor:
        return states

    def nesting_key(self) -> Hashable:
        return "linear"

    def marginal_terms(self, history: Sequence[Tensor]) -> list[Tensor]:
        return []

    def joint_terms(self, state: Tensor, cause: Tensor) -> None:
        return None

    def operator_terms(self, states: Tensor) -> Tensor:
        return states[..., :0]


class TimeDelayFeatures(IdentityFeatures):
    """The state and its last `n_delays` values, newest first.

    The first `n_delays` steps have no such past. Their features repeat the first state, and no model
    is fitted to them.
    """

    # Tests and models hold the earlier states as linear terms, so beyond those it has none.
    saved_as = "delay"

    def __init__(self, n_delays: int = 2) -> None:
        super().__init__()
        self.n_delays = whole_number("n_delays", n_delays)

    def lift(self, states: Tensor) -> Tensor:
        now = torch.arange(states.shape[-2], device=states.device)
        return torch.cat([states[..., (now - lag).clamp_min(0), :] for lag in range(self.n_delays + 1)], -1)

    def count_features(self, n_inputs: int) -> int:
        return n_inputs * (self.n_delays + 1)

    def extra_repr(self) -> str:
        return f"n_delays={self.n_delays}"


class PolynomialFeatures(Observable):
    """All monomials of degree 1 to `degree`, without a constant."""

    saved_as = "polynomial"
    has_equations = is_unbounded = True

    def __init__(self, degree: int = 2) -> None:
        super().__init__()
        self.degree = whole_number("degree", degree)

    def lift(self, states: Tensor) -> Tensor:
        n_features = self.count_features(states.shape[-1])
        what = f"{n_features:,} monomials of {states.shape[-1]:,} channels"
        require_memory(24 * math.prod(states.shape[:-1]) * n_features, what, "Lower the degree, or use fewer channels.")
        return monomials(states, range(1, self.degree + 1))

    def count_features(self, n_inputs: int) -> int:
        return math.comb(n_inputs + self.degree, self.degree) - 1

    def extra_repr(self) -> str:
        return f"degree={self.degree}"

    def nesting_key(self) -> Hashable:
        return "polynomial", self.degree

    def nested(self, sizes: Sequence[int], n_cause: int, n_lags: int, n_rows: int, seed: int) -> Observable:
        return self if self.degree > 1 else IdentityFeatures()

    def marginal_terms(self, history: Sequence[Tensor]) -> list[Tensor]:
        return [monomials(history[0].mT, range(2, self.degree + 1)).mT]

    def joint_terms(self, state: Tensor, cause: Tensor) -> Tensor:
        return monomials(join([state, cause]).mT, range(2, self.degree + 1), state.shape[-2]).mT

    def operator_terms(self, states: Tensor) -> Tensor:
        return self.lift(states)[..., states.shape[-1] :]


def _cosines(states: Tensor, waves: Tensor) -> Tensor:
    """(..., input) → (..., wave). The `waves` are (wave, input + 1): their frequencies, and then a phase."""
    return nn.functional.linear(states, waves[:, :-1], waves[:, -1]).cos_()


def _in_quadrature(frequencies: np.ndarray) -> Tensor:
    """The waves of the cosines at these frequencies, and then those of the sines."""
    phases = np.repeat([0, -math.pi / 2], len(frequencies))
    return torch.as_tensor(np.column_stack([np.vstack([frequencies, frequencies]), phases]))


def _frequencies(rng: np.random.Generator, count: int, size: int, scale: float) -> np.ndarray:
    """Gaussian, with lengths at evenly spaced quantiles, so that no seed draws only short ones."""
    directions = rng.standard_normal((count, size))
    lengths = np.sqrt(2 * gammaincinv(size / 2, (np.arange(count) + 0.5) / count))
    return scale * directions * (lengths / np.linalg.norm(directions, axis=1))[:, None]


class RandomFourierFeatures(Observable):
    """`M` random cosines whose inner product approximates the kernel ``exp(−gamma ‖x − y‖²)``.

    Parameters
    ----------
    M : int
        The number of features.
    gamma : float, optional
        The kernel's inverse squared width. Under ``"paper"`` it applies to the raw values and defaults
        to 1. Under ``"heldout"`` it applies to EOFs scaled to a total variance of 1, and defaults to
        2 in the marginal model and about 0.25 for the cause.
    seed : int, optional
        Fixes the frequencies. By default they follow the seed of the analysis.
    """

    saved_as = "rff"
    # The sizes of the waves are those of their kernel.
    has_equations = keeps_sizes = True
    is_record_sized = False
    # The waves that `nested` draws.
    of_state: Tensor
    of_history: Tensor | None
    of_both: Tensor
    # The variables of the state that get polynomial terms in the marginal model.
    polynomial_spans: list[slice]
    # The waves that `fitted_to` draws, transposed.
    directions: Tensor

    def __init__(self, M: int = 500, *, gamma: float | None = None, seed: int | None = None) -> None:
        super().__init__()
        if gamma is not None and not (isinstance(gamma, Real) and 0 < gamma < math.inf):
            raise ValueError(f"gamma must be a positive number, not {gamma!r}.")
        self.M = whole_number("M", M)
        self.gamma = gamma
        self.seed = None if seed is None else whole_number("seed", seed, 0)
        self._draw = self.seed or 0
        self._waves: dict[tuple[int, torch.device, torch.dtype], Tensor] = {}

    def bind(self, inputs: Sequence[Image], effect: Sequence[Image] | None, seed: int | None) -> None:
        if seed is not None and self.seed is None and seed != self._draw:
            self._draw, self._waves = seed, {}

    def __getstate__(self) -> dict:
        # The waves are cheap to draw again, and would tie a copy to the device that they were drawn on.
        return {**super().__getstate__(), "_waves": {}}

    def lift(self, states: Tensor) -> Tensor:
        key = (states.shape[-1], states.device, states.dtype)
        if key not in self._waves:
            rng = stream(derive(self._draw, "fourier"), key[0])
            frequencies = rng.normal(0, math.sqrt(2 * (self.gamma or 1.0)), (self.M, key[0]))
            phases = rng.uniform(0, 2 * math.pi, (self.M, 1))
            self._waves[key] = states.new_tensor(np.hstack([frequencies, phases]))
        return _cosines(states, self._waves[key]).mul_(math.sqrt(2 / self.M))

    def count_features(self, n_inputs: int) -> int:
        return self.M

    def extra_repr(self) -> str:
        return f"M={self.M}" + ("" if self.gamma is None else f", gamma={self.gamma}")

    def nesting_key(self) -> Hashable:
        return "rff", self.M, self.gamma

    def nested(self, sizes: Sequence[int], n_cause: int, n_lags: int, n_rows: int, seed: int) -> Observable:
        """The paper's single draw is over all the inputs. Nested models need a block of waves for each."""
        rng, n_features = self._stream(seed), None if self.is_record_sized else self.M
        n_state, n_given = sum(sizes), len(sizes) - 1
        n_waves = math.ceil((n_features or min(max(n_rows // _SAMPLES_PER_WAVE, 8), 200)) / 2)
        fixed = None if self.gamma is None else math.sqrt(2 * self.gamma)
        fine, broad = fixed or _MARGINAL_FREQUENCY, fixed or _CAUSE_FREQUENCY

        # One variable at a time first: joint features of many variables resolve none of them.
        blocks = [_frequencies(rng, math.ceil(n_waves / 2) if n_given else n_waves, sizes[0], fine)]
        for size in sizes[1:]:
            blocks.append(_frequencies(rng, max(3, n_waves // (2 * n_given)), size, fixed or _GIVEN_FREQUENCY))
        of_history, depth = None, min(n_lags, 2)
        if depth > 1 or n_given:
            scale = fine / math.sqrt(depth * (1 + n_given))
            of_history = _in_quadrature(_frequencies(rng, math.ceil(n_waves / 2), depth * n_state, scale))

        n_waves = max(2, (n_features or _N_CAUSE_FEATURES) // 2)
        n_alone = max(1, n_waves * 2 // 5)
        alone = np.pad(_frequencies(rng, n_alone, n_cause, broad), ((0, 0), (n_state, 0)))
        n_mixed = n_waves - n_alone
        mixed = _frequencies(rng, n_mixed, sizes[0] + n_cause, broad / math.sqrt(2))
        context = rng.normal(0, broad / math.sqrt(8 * max(n_given, 1)), (n_mixed, n_state - sizes[0]))
        mixed = np.hstack([mixed[:, : sizes[0]], context, mixed[:, sizes[0] :]])

        drawn = RandomFourierFeatures(self.M, gamma=self.gamma)
        drawn.register_buffer("of_state", _in_quadrature(block_diag(*blocks)))
        drawn.register_buffer("of_history", of_history)
        drawn.register_buffer("of_both", _in_quadrature(np.vstack([alone, mixed])))
        spans = itertools.pairwise(itertools.accumulate(sizes, initial=0))
        drawn.polynomial_spans = [slice(a, b) for a, b in spans if not n_features and b - a <= _MAX_POLYNOMIAL_EOFS]
        return drawn

    def marginal_terms(self, history: Sequence[Tensor]) -> list[Tensor]:
        powers = [monomials(history[0][..., span, :].mT, (2, 3)).mT for span in self.polynomial_spans]
        blocks = [torch.cat(powers, dim=-2)] if powers else []
        blocks.append(_cosines(history[0].mT, self.of_state).mT)
        if self.of_history is not None:
            depth = (self.of_history.shape[-1] - 1) // history[0].shape[-2]
            blocks.append(_cosines(join(history[:depth]).mT, self.of_history).mT)
        return blocks

    def joint_terms(self, state: Tensor, cause: Tensor) -> Tensor:
        return _cosines(join([state, cause]).mT, self.of_both).mT

    def fitted_to(self, states: Tensor, components: Tensor, seed: int) -> Observable:
        """As in the tests, the kernel's width applies to a state with a total variance of 1."""
        count = min(_MOST_MODEL_WAVES, max(1, len(states) // _SAMPLES_PER_WAVE)) if self.is_record_sized else self.M
        rng, width = self._stream(seed), math.sqrt(2 * (self.gamma or 1.0) / float(states.var(0).sum()))
        waves = np.vstack([rng.normal(0, width, (states.shape[1], count)), rng.uniform(0, 2 * math.pi, count)])
        drawn = RandomFourierFeatures(count, gamma=self.gamma)
        drawn.register_buffer("directions", states.new_tensor(waves))
        return drawn

    def operator_terms(self, states: Tensor) -> Tensor:
        # Not `_cosines`, whose fused sum rounds otherwise, and would change the bits of a saved model.
        return (states @ self.directions[:-1] + self.directions[-1]).cos()

    def _stream(self, seed: int) -> np.random.Generator:
        return stream(seed if self.seed is None else self.seed, "fourier")


class RecordSizedFourierFeatures(RandomFourierFeatures):
    """What ``"rff"`` names. Under ``"heldout"``, the length of the record sets the number of features."""

    saved_as = "rff"
    is_record_sized = True


class DefaultFeatures(RecordSizedFourierFeatures):
    """What ``"auto"`` names: the default estimator's fixed terms. Forecasts and ``"paper"`` take it as ``"rff"``."""

    saved_as = "auto"
    keeps_default_terms = True
    has_equations = keeps_sizes = False

    def marginal_terms(self, history: Sequence[Tensor]) -> list[Tensor]:
        return []

    def added_terms(self, state: Tensor, cause: Tensor) -> Tensor:
        return join(cause_terms(cause, state))

    def tested_terms(
        self, state: Tensor, cause: Tensor, linear: Tensor, fixed: list[Tensor], beyond: Reducer
    ) -> list[Tensor]:
        return fixed

    def fitted_to(self, states: Tensor, components: Tensor, seed: int) -> Observable:
        fitted = DefaultFeatures()
        fitted.register_buffer("directions", components[:, :_N_QUADRATIC].contiguous())
        return fitted

    def operator_terms(self, states: Tensor) -> Tensor:
        return monomials(bounded(states @ self.directions), [2])
