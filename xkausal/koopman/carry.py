"""The errors and Δ that an autoregression gives at any shift: step 5 of docs/method.md."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from xkausal import _constants as constants
from xkausal._tensors import place, take
from xkausal.koopman.autoregression import Autoregression, Steps, advance, older_terms
from xkausal.koopman.linalg import diagonal, inverse_of, orthonormaliser


class Carried(NamedTuple):
    """Mean squares in the effect's units, (..., shift), for the shifts 0, 1, ..."""

    #: The errors of the operator without the cause, and with it.
    marginal: Tensor
    joint: Tensor
    #: What the cause explains, and how much of that is the error of the coefficients.
    explained: Tensor
    chance: Tensor


@dataclass(frozen=True)
class Operators:
    """That of the effect and what is given, and that of those and then the cause."""

    marginal: Autoregression
    joint: Autoregression
    #: (..., target, series): from the effect's series to its own units.
    to_targets: Tensor
    n_cause_lags: int
    #: `Carried.chance` is worked out at these alone.
    shifts: Sequence[int]

    def carry(self, allowed: np.ndarray | None = None) -> Carried:
        """With `allowed` (time, member) targets, each step before them has an operator of its own."""
        joint, n_shifts = self.joint, max(self.shifts)
        alone, steps = (x.steps(n_shifts + 1 + constants.OWN_FILTER_STEPS, allowed) for x in (self.marginal, joint))
        unknown = self._unknown
        if allowed is not None:
            for ahead in reversed(range(constants.OWN_FILTER_STEPS)):
                before = slice(ahead, ahead + 1 + n_shifts)
                coefficients = take(steps.coefficients[..., before, :, :], self._hidden)
                unknown = self._filtered(unknown, coefficients, steps.noise[..., before, :, :])
        responses = self._responses(joint, steps.coefficients)
        marginal = _errors(self._responses(self.marginal, alone.coefficients), alone)
        explained = (take(responses, self._hidden) @ self._revealed(unknown)).square().sum((-2, -1))
        return Carried(marginal, _errors(responses, steps), explained, self._chance(steps.doubt))

    def _responses(self, operator: Autoregression, coefficients: Tensor) -> Tensor:
        """Of the targets to the terms 0, 1, ... steps earlier, (..., step, target, term)."""
        n_series, n_terms = coefficients.shape[-2:]
        first = nn.functional.pad(self.to_targets, (0, n_terms - self.to_targets.shape[-1]))
        responses = [first.expand(*coefficients.shape[:-3], -1, -1)]
        for step in coefficients.unbind(-3)[: max(self.shifts)]:
            present, older = responses[-1].tensor_split([n_series], dim=-1)
            responses.append((present @ step).index_add_(-1, operator.older, older))
        return torch.stack(responses, dim=-3)

    @cached_property
    def _hidden(self) -> np.ndarray:
        """The cause's terms. A Kalman filter that sees all the others needs the covariance of these alone."""
        return np.flatnonzero(self.joint.layout[:, 1] >= self.marginal.noise.shape[-1])

    @cached_property
    def _older(self) -> Tensor:
        return older_terms(self.joint.layout[self._hidden], self.to_targets.device)

    def _filtered(self, unknown: Tensor, coefficients: Tensor, noise: Tensor) -> Tensor:
        """One step of that covariance. Each is (..., step, ·, ·), and `coefficients` are those of the hidden terms."""
        n_series, n_seen = noise.shape[-1], self.marginal.noise.shape[-1]
        unknown = advance(coefficients, self._older, advance(coefficients, self._older, unknown).mT)
        unknown[..., :n_series, :n_series] += noise
        return _given_the_first(n_seen, unknown)

    @cached_property
    def _unknown(self) -> Tensor:
        """What the past of the effect and of what is given leaves unknown about the cause's terms."""
        (coefficients, noise, _), hidden = self.joint.steps(1), self._hidden
        # The filter starts from what the samples show, which is a little too small.
        order = np.append(seen := np.delete(np.arange(len(self.joint.layout)), hidden), hidden)
        unknown = _given_the_first(len(seen), take(take(self.joint.covariance, order).mT, order)).unsqueeze(-3)
        coefficients = take(coefficients, hidden)
        for _ in range(constants.FILTER_STEPS):
            unknown = self._filtered(unknown, coefficients, noise)
        return unknown

    def _revealed(self, unknown: Tensor) -> Tensor:
        """The root of the part of that which the cause reveals, (..., step, hidden term, series of the cause)."""
        seen = self._hidden[self.joint.layout[self._hidden, 0] < self.n_cause_lags]
        floor = constants.PENALTY * torch.diag_embed(take(diagonal(self.joint.covariance), seen).unsqueeze(-2))
        return (orthonormaliser(unknown[..., : len(seen), : len(seen)] + floor) @ unknown[..., : len(seen), :]).mT

    @cached_property
    def _paths(self) -> tuple[Tensor, Tensor]:
        """What is revealed after 0, 1, ... steps, and the overlaps of the responses to noise.

        Noise in the coefficients lengthens both. The uncorrected operator's bias offsets that, so the second has it.
        """
        joint, revealed = self.joint, self._revealed(self._unknown).squeeze(-3)
        path = [place(revealed.mT, self._hidden, len(joint.layout)).mT]
        for _ in range(max(self.shifts) - 1):
            path.append(advance(joint.coefficients, joint.older, path[-1]))
        uncorrected = joint.uncorrected.unsqueeze(-3).expand_as(joint.steps(len(path)).coefficients)
        responses = self._responses(joint, uncorrected)[..., :-1, :, : joint.noise.shape[-1]]
        return torch.stack(path, dim=-3), _overlaps(responses.mT, joint.noise)

    def _chance(self, doubt: Tensor | None) -> Tensor:
        """The delta method: an error in one step's coefficients acts on what was revealed, and is then carried on."""
        (path, of_noise), n = self._paths, self.joint.noise.shape[-1]
        factors = [(_overlaps(path, self.joint.uncertainty), of_noise)]
        if doubt is not None:
            of_present = _overlaps(path[..., :n, :], inverse_of(self.joint.covariance[..., :n, :n]))
            factors.append((of_present, of_noise * doubt[: path.shape[-3], : path.shape[-3]]))
        chance = path.new_zeros(*path.shape[:-3], 1 + path.shape[-3])
        for h in self.shifts:
            chance[..., h] = sum((x[..., :h, :h] * y[..., :h, :h].flip(-2, -1)).sum((-2, -1)) for x, y in factors)
        return chance


def _given_the_first(count: int, covariance: Tensor) -> Tensor:
    known = orthonormaliser(covariance[..., :count, :count]) @ covariance[..., :count, count:]
    return covariance[..., count:, count:] - known.mT @ known


def _errors(responses: Tensor, steps: Steps) -> Tensor:
    present = responses[..., :-1, :, : steps.noise.shape[-1]]
    variances = (present @ steps.noise[..., : present.shape[-3], :, :] * present).sum((-2, -1))
    return nn.functional.pad(variances.cumsum(-1), (1, 0))


def _overlaps(paths: Tensor, metric: Tensor) -> Tensor:
    """tr(Pⱼᵀ metric Pₖ) for (..., step, row, column) paths P and a symmetric metric."""
    columns = paths.mT.flatten(-3, -2)
    return (columns @ metric).unflatten(-2, (paths.shape[-3], -1)).flatten(-2) @ paths.mT.flatten(-2).mT
