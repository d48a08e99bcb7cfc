"""Observables that are fixed functions of the state."""

import itertools
import math
from collections.abc import Sequence
from numbers import Real

import numpy as np
import torch
from torch import Tensor

from xkausal._checks import whole_number
from xkausal._runtime.devices import derive, stream
from xkausal._runtime.memory import require_memory
from xkausal.observables.base import Image, Observable


class IdentityFeatures(Observable):
    """The state itself, which makes both models linear."""

    def lift(self, states: Tensor) -> Tensor:
        return states


class PolynomialFeatures(Observable):
    """All monomials of degree 1 to `degree`, without a constant."""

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


def monomials(states: Tensor, degrees: Sequence[int], involving_from: int = 0) -> Tensor:
    """Monomials (..., feature) that hold at least one channel at or after `involving_from`."""
    blocks = [states[..., :0]]
    for degree in degrees:
        terms = itertools.combinations_with_replacement(range(states.shape[-1]), degree)
        factors = torch.tensor([term for term in terms if term[-1] >= involving_from], device=states.device)
        block = states[..., factors[:, 0]]
        for column in range(1, degree):
            block = block * states[..., factors[:, column]]
        blocks.append(block)
    return torch.cat(blocks, dim=-1)


class TimeDelayFeatures(Observable):
    """The state and its last `n_delays` values, newest first.

    The first `n_delays` steps have no such past. Their features repeat the first state, and no model
    is fitted to them.
    """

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
        waves = self._waves[key]
        angles = torch.nn.functional.linear(states, waves[:, :-1], waves[:, -1])
        return angles.cos_().mul_(math.sqrt(2 / self.M))

    def count_features(self, n_inputs: int) -> int:
        return self.M

    def extra_repr(self) -> str:
        return f"M={self.M}" + ("" if self.gamma is None else f", gamma={self.gamma}")


class RecordSizedFourierFeatures(RandomFourierFeatures):
    """What ``"rff"`` names. Under ``"heldout"``, the length of the record sets the number of features."""


class DefaultFeatures(RecordSizedFourierFeatures):
    """What ``"auto"`` names: the default estimator's fixed terms. Forecasts and ``"paper"`` take it as ``"rff"``."""
