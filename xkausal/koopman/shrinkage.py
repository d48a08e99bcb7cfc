"""From the studentised gain T of each group of terms to the test's statistic: step 4 of docs/method.md."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from torch import Tensor

from xkausal import _constants as constants
from xkausal.koopman.linalg import TINY, diagonal


def weight(z: Tensor, halfway: Tensor | float, power: int = 3) -> Tensor:
    """A smooth threshold: near 0 for a z-score well below `halfway`, and near 1 well above it."""
    return 1 - 1 / (1 + (z / halfway).abs() ** power)


@dataclass(frozen=True)
class Shrinkage:
    """Each field is (..., group, 1), and gains are (..., group, surrogate)."""

    #: The mean and the standard deviation of T over the rolls.
    chance: Tensor
    spread: Tensor
    #: The z-score at which half of a group's gain counts.
    halfway: Tensor
    #: The share of the error that one unit of T stands for.
    unit: Tensor
    #: The share by which one unit of a surrogate's T raises its own κ′.
    self_inflation: Tensor
    #: What a roll adds to the statistic on average, since large gains count and small ones do not.
    offset: Tensor
    #: ω, the factor on a surrogate's T for the misfit that the ridge penalty leaves.
    misfit: Tensor | float = 1.0

    @classmethod
    def of(
        cls, rolls: Tensor, sizes: Sequence[int], n_linear: int, errors: Tensor, inflation: Tensor, kurtosis: Tensor
    ) -> Self:
        """For groups of these `sizes`, whose κ is `inflation`. The first `n_linear` are linear."""
        covariance, counts = (errors @ errors.mT).unsqueeze(-3), rolls.new_tensor(sizes)[:, None]
        total, chance = diagonal(covariance).sum(-1, True).clamp_min(TINY), rolls.mean(-1, True).clamp_min(TINY)
        # That of a sum of χ², since the rolls of a slow cause are too few to show their own spread.
        concentration = (covariance / total[..., None]).square().sum((-2, -1))[..., None]
        spread = (chance * (2 * concentration / counts).sqrt()).clamp_min(TINY)
        nonlinear = constants.NONLINEAR_HALFWAY * np.minimum(sizes[n_linear:], constants.N_LEADING) ** 0.5
        halfway = rolls.new_tensor([*[TINY, constants.TRAILING_HALFWAY][:n_linear], *nonlinear])[:, None]
        plain = cls(chance, spread, halfway, inflation / total, (kurtosis - 1).clamp_min(0) / total, 0 * chance)
        return replace(plain, offset=(plain.weights(rolls) * plain.excess(rolls)).mean(-1, keepdim=True))

    def scores(self, gains: Tensor) -> Tensor:
        return (gains - self.chance) / self.spread

    def excess(self, gains: Tensor) -> Tensor:
        return self.unit * (gains - self.chance)

    def weights(self, gains: Tensor) -> Tensor:
        """The leading EOFs count in full, and any other group as far as it stands clear of chance."""
        # With a steeper threshold, a few months could move Δ far.
        return weight(self.scores(gains), self.halfway, power=2)

    def statistic(self, gains: Tensor) -> Tensor:
        return (self.weights(gains) * self.excess(gains) - self.offset).sum(-2)

    def widened(self, gains: Tensor) -> Tensor:
        """T̃ of surrogates. Their κ′ counts their own fit as noise, so their large values of T come out too low."""
        far = (gains - constants.FAR_TAIL * self.chance).clamp_min(0)
        return gains * self.misfit * (1 + self.self_inflation * far)
