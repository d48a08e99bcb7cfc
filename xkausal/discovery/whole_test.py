"""One whole test, or a batch of them, inside a dask task."""

from dataclasses import dataclass

import numpy as np
from torch import Tensor

from xkausal._checks import require_finite
from xkausal._sampling import Sampling, chance_rolls
from xkausal.koopman.fixed_design import FixedDesignModel
from xkausal.koopman.model import Inputs, Question
from xkausal.koopman.protocol import Protocol
from xkausal.koopman.settings import Settings
from xkausal.significance.statistics import TAIL_LENGTH, p_values, share_alike, upper_tail
from xkausal.significance.surrogates import Surrogates


@dataclass(frozen=True)
class WholeTest:
    protocol: Protocol
    settings: Settings
    sampling: Sampling
    shifts: list[int]
    surrogates: Surrogates
    count: int

    @property
    def takes_batches(self) -> bool:
        """Whether `run` takes EOFs with a leading dimension of tests. The options decide that, never the data."""
        return self.protocol.has_fixed_design(self.settings) and not self.settings.learns

    @property
    def n_values(self) -> int:
        """How many `run` gives for each shift."""
        return 5 + min(TAIL_LENGTH, 1 + self.count)

    def run(
        self,
        effect: Inputs,
        cause: Inputs,
        given: list[Inputs],
        conditions: Tensor | None = None,
        products: Tensor | None = None,
    ) -> np.ndarray:
        """Δ, p, the marginal error, the `share_alike` and then the `upper_tail`, (..., value, shift)."""
        question = Question(effect, cause, given, self.sampling, self.shifts, conditions=conditions, products=products)
        (model,) = self.protocol.build(self.settings, question)
        measure, error = np.moveaxis(model.summary().cpu().numpy(), -2, 0)
        null = model.null(self.surrogates, range(self.count)).cpu().numpy()
        require_finite(measure, null)
        alike = np.zeros_like(measure)
        # Any other test keeps the p of `permutation_test`.
        if self.settings.is_chosen and self.surrogates.kind == "shift" and isinstance(model, FixedDesignModel):
            for column, rolled in enumerate(map(model.rolled, self.shifts)):
                null_rolls = chance_rolls(rolled.shape[-1])
                alike[..., column] = share_alike(rolled[..., null_rolls].cpu().numpy(), null_rolls.start)
        results = np.stack([measure, p_values(measure, null), error, alike], axis=-2)
        return np.concatenate([results, upper_tail(measure, null, error)], axis=-2)
