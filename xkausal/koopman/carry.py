"""The errors and Δ that an autoregression gives at any shift, and the shrinkage of a regression towards them.

These are steps 5 and 6 of docs/method.md.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from xkausal import _constants as constants
from xkausal._sampling import chance_rolls
from xkausal._tensors import place, take
from xkausal.koopman.autoregression import Autoregression, Steps, advance, older_terms
from xkausal.koopman.linalg import TINY, diagonal, inverse_of, orthonormaliser
from xkausal.koopman.regression import Regression, weight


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


def _share(carried: Carried, shift: int) -> Tensor:
    """The operator's relative Δ."""
    marginal, joint, explained, chance = (values[..., shift] for values in carried)
    return ((explained - chance) / marginal).minimum(explained / (explained + joint))


def _overruled(regression: Regression, expected: Tensor) -> Tensor:
    """The `expected` linear gain, or the regression's as far as that contradicts it."""
    measured, chance, spread, _ = regression.linear
    # No gain is truly negative, so a regression far below chance says no more than one at chance.
    measured = measured.maximum(expected.clamp_max(0))
    # The variance of a noncentral χ², and the square of the regression's own bias.
    variance = spread.square() * (1 + 2 * expected.clamp_min(0) / chance)
    variance = variance + (constants.REGRESSION_BIAS * regression.overfit * expected).square()
    z = (measured - expected) / variance.sqrt().clamp_min(TINY)
    return expected.lerp(measured, weight(z, constants.GAIN_HALFWAY))


def _log_ratio(regression: Regression, expected: Tensor) -> Tensor:
    return (expected / regression.error).log().nan_to_num(0, 0, 0)


def _overruled_error(regression: Regression, expected: Tensor, halfway: float) -> Tensor:
    """The `expected` error, or the regression's as far as they differ by more than its bias."""
    gap = _log_ratio(regression, expected)
    return regression.error * (gap * (1 - weight(gap / regression.overfit, halfway))).exp()


def _bounded(share: Tensor, regression: Regression) -> Tensor:
    """A link that passes the test has a positive Δ, and none leaves less than half of the in-sample joint error."""
    null = regression.rolled[..., chance_rolls(len(regression.starts))]
    usual = null.topk(max(1, null.shape[-1] // 8)).values[..., -1].clamp_min(0)
    floor = (regression.rolled[..., 0].clamp_min(0).sqrt() - usual.sqrt()).clamp_min(0).square()
    return torch.where(floor > 0, share.maximum(floor), share).minimum((1 + regression.gain.sum(-1)) / 2)


def share_alone(regression: Regression) -> Tensor:
    """The relative Δ where there is no operator to shrink towards."""
    excess, _, weights, offset = regression.nonlinear
    return _bounded(regression.absorbed * regression.linear.excess + (weights * excess - offset).sum(-1), regression)


@dataclass(frozen=True)
class Prior:
    """What one step, carried forward by the operator, leads one to expect."""

    #: The regression at shift 1 and the operator, on the same dates.
    first: Regression
    common: Carried
    #: The operator of the steps that lead up to the targets. It is `common`, unless they are a part of those dates.
    own: Carried
    #: Whether that holds the gain of the cause times the season too.
    is_seasonal: bool

    def _linear(self, regression: Regression) -> Tensor:
        shift, first, common = regression.pairs.shift, self.first, self.common
        growth = torch.minimum(*(x[..., shift] / x[..., 1] for x in (common.explained, common.chance)))
        growth = growth * common.marginal[..., 1] / common.marginal[..., shift]
        # With no link the operator's Δ is noise, or that of a responder, since it lacks most of the design.
        # A roll by r tests the cause r steps earlier.
        tests = first.linear.scores[..., :shift], first.nonlinear.scores[..., :1], regression.linear.scores[..., :1]
        evidence = weight(torch.cat(tests, dim=-1).amax(-1).clamp_min(0), constants.LINK_HALFWAY).square()
        return (
            (first.absorbed * first.linear.excess * growth).lerp(_share(self.own, shift), evidence).nan_to_num(0, 0, 0)
        )

    def share(self, regression: Regression) -> Tensor:
        """The relative Δ."""
        excess, _, weights, offset = regression.nonlinear
        # A nonlinear link that is clear at shift 1 is real, and so counts at any shift.
        earlier = self.first.nonlinear.weights
        gains = weights.maximum(nn.functional.pad(earlier, (0, weights.shape[-1] - earlier.shape[-1]))) * excess
        linear = self._linear(regression) - (gains[..., 0] if self.is_seasonal else 0)
        # An operator that is far from the regression's error at one step misses the system, and so its Δ too.
        misfit = _log_ratio(self.first, self.common.marginal[..., 1]) / self.first.overfit
        linear = _overruled(regression, linear).lerp(regression.linear.excess, weight(misfit, constants.ERROR_HALFWAY))
        share = linear + (gains - offset).sum(-1)
        return _bounded(share, regression)

    def error(self, regression: Regression) -> Tensor:
        """The marginal error."""
        start = self.common.marginal[..., 1]
        scale = _overruled_error(self.first, start, constants.FIRST_ERROR_HALFWAY) / start
        expected = scale * self.own.marginal[..., regression.pairs.shift]
        return _overruled_error(regression, expected, constants.ERROR_HALFWAY)
