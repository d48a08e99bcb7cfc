"""Direct and mediated responses by sequential g-estimation (Robins 1994; Acharya, Blackwell and Sen 2016).

Holding the mediator's later values fixed in one regression would let the cause's later innovations in. So each step
of the mediator gets a regression of its own, from the last to the first, and its part is taken out of the target:

    γ_d = the response of y(t) − Σ_{i < d} γ_i m(t − i) to m(t − d), given all else up to t − d.

The mediated response at shift h is that of Σ_{i < h} γ_i m(t − i) to the cause at t − h. The direct one is the rest.
"""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from xkausal._tensors import join
from xkausal.response.projection import Estimate, Projection


class MediatorPath(NamedTuple):
    """The steps of a mediator that lie between the cause and the target. Each projection here is at one shift."""

    #: (series, row).
    mediator: Tensor
    #: How far each step lies before the target.
    lags: tuple[int, ...]
    #: γ as (..., step × series, 1), and its scores, (..., step × series, sample).
    slopes: Tensor
    scores: Tensor

    @classmethod
    def empty(cls, mediator: Tensor, n_samples: int) -> MediatorPath:
        return cls(mediator, (), mediator.new_zeros(0, 1), mediator.new_zeros(0, n_samples))

    def _passed_on(self, projection: Projection) -> tuple[Tensor, Tensor]:
        """Σ γ m at each target, and the scores that its coefficients inherit from γ."""
        last = self.mediator.shape[-1] - 1
        rows = [projection.starts.rows(projection.shifts[0] - lag).clip(max=last) for lag in self.lags]
        values = join([self.mediator.new_zeros(0, len(projection.starts)), *(self.mediator[:, i] for i in rows)])
        passed_on = self.slopes.mT @ values
        if projection.debias:
            # Leave one out: the errors in γ and in the response of m correlate, which would bias their product.
            passed_on = passed_on - torch.linalg.vecdot(self.scores, values, dim=-2).unsqueeze(-2)
        return passed_on, projection.weights @ values.mT @ self.scores.unsqueeze(-3)

    def split(self, projection: Projection, targets: Tensor) -> list[Estimate]:
        """The total, the direct and the mediated response."""
        total, (passed_on, inherited) = projection.fit(targets), self._passed_on(projection)
        direct, mediated = (projection.fit(part, total.inflation) for part in (targets - passed_on, passed_on))
        return [
            total,
            direct._replace(scores=direct.scores - inherited),
            mediated._replace(scores=mediated.scores + inherited),
        ]

    def extended(self, projection: Projection, targets: Tensor) -> MediatorPath:
        """With one earlier step. `projection` has the mediator at that step as its features."""
        passed_on, inherited = self._passed_on(projection)
        step = projection.fit(targets - passed_on)
        return MediatorPath(
            self.mediator,
            (*self.lags, projection.shifts[0]),
            join([self.slopes, step.coefficients.mT]),
            join([self.scores, (step.scores - inherited)[..., 0, :, :]]),
        )
