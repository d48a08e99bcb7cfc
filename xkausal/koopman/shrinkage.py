"""From the statistic T of each group of terms to Δ: step 6 of docs/method.md."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

from torch import Tensor

from xkausal import _constants as constants
from xkausal.koopman.linalg import TINY, sum_of_squares


@dataclass(frozen=True)
class Shrinkage:
    """Each field is (..., group, 1), and statistics are (..., group, surrogate)."""

    #: μ, the mean of T over the rolls.
    chance: Tensor
    #: The squared relative excess over chance at which half of a gain counts.
    halfway: Tensor
    #: The mean squared error that one unit of T stands for.
    unit: Tensor
    #: The share by which one unit of a surrogate's T raises its own κ′.
    self_inflation: Tensor
    #: ω, the factor on a surrogate's T for the misfit that the ridge penalty leaves.
    misfit: Tensor | float = 1.0

    def shares(self, statistics: Tensor) -> Tensor:
        excess = (statistics / self.chance - 1).square() + TINY
        return excess / (excess + self.halfway)

    def unshrunk(self, statistics: Tensor) -> Tensor:
        return (self.unit * (statistics - self.chance)).sum(-2)

    def shrunk(self, statistics: Tensor) -> Tensor:
        return (self.shares(statistics) * self.unit * (statistics - self.chance)).sum(-2)

    def of_surrogates(self, statistics: Tensor) -> Tensor:
        """Their Δ, from T̃. A surrogate's κ′ counts its own fit as noise, so its large values of T come out too low."""
        far = (statistics - constants.FAR_TAIL * self.chance).clamp_min(0)
        return self.shrunk(statistics * self.misfit * (1 + self.self_inflation * far))

    def limited(self, observed: Tensor, remaining: Tensor, marginal_error: Tensor) -> tuple[Self, Tensor]:
        """Scaled by F, so that Δ + `remaining` × `marginal_error` ≤ `marginal_error`. Also gives F."""
        total = self.shrunk(observed)[..., 0] + marginal_error * remaining
        limit = (marginal_error / total.clamp_min(TINY)).clamp_max(1)[..., None, None]
        return replace(self, unit=self.unit * limit), limit


def thresholds(linear: Sequence[int], nonlinear: Sequence[int]) -> list[float]:
    """θ for groups of these sizes: the z² at which half of a gain counts."""
    return [min(constants.LINEAR_THRESHOLD * (size - 1), constants.THRESHOLD) for size in linear] + [
        constants.THRESHOLD * min(size, constants.N_LEADING) for size in nonlinear
    ]


def fit_shrinkage(
    sizes: Sequence[int],
    n_linear: int,
    chance: Tensor,
    unit: Tensor,
    kurtosis: Tensor,
    errors: Tensor,
    marginal_error: Tensor,
) -> Shrinkage:
    """For groups of these `sizes`, of which the first `n_linear` are linear."""
    total = sum_of_squares(errors).sum(-1).clamp_min(TINY)[..., None, None]
    concentration = (errors @ errors.mT / total).square().sum((-2, -1), keepdim=True)
    caution = 1 + (chance * unit / marginal_error.clamp_min(TINY)[..., None, None] / constants.LARGE_CHANCE).square()
    # For q terms, T / μ has a variance of about 2 concentration / q. 1 / concentration counts independent targets.
    halfway = 2 * chance.new_tensor(thresholds(sizes[:n_linear], sizes[n_linear:])) / chance.new_tensor(sizes)
    return Shrinkage(chance, halfway[:, None] * concentration * caution, unit, (kurtosis - 1).clamp_min(0) / total)
