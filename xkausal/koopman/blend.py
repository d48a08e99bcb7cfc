"""Δ and the marginal error: the regression at a shift, shrunk towards the operator. Step 6 of docs/method.md."""

from dataclasses import dataclass

import torch
from torch import Tensor, nn

from xkausal import _constants as constants
from xkausal._sampling import chance_rolls
from xkausal.koopman.carry import Carried
from xkausal.koopman.linalg import TINY
from xkausal.koopman.measure import Regression
from xkausal.koopman.shrinkage import weight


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
