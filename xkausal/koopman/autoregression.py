"""The linear Koopman operator of one step, as a vector autoregression, and the Δ that it gives at any shift.

These are steps 5 and 6 of docs/method.md. Series are (..., series, row). The operator's terms are their recent values,
with the present ones first.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
import torch
from scipy.fft import next_fast_len
from torch import Tensor, nn

from xkausal import _constants as constants
from xkausal._sampling import Pairs, Sampling, chance_rolls
from xkausal._tensors import join, place, take
from xkausal.koopman.design import Drift
from xkausal.koopman.linalg import ROUNDING, TINY, diagonal, inverse_of, orthonormalise, orthonormaliser, residualise
from xkausal.koopman.regression import Regression, weight
from xkausal.observables.terms import Past, cycles, drift

_PENALTIES = np.logspace(-5, 2, 29)
_LEAST_KEPT = 0.7


class Steps(NamedTuple):
    """The operator of the step into a target, of the step before that, and so on."""

    #: (..., step, series, term) and (..., step, series, series).
    coefficients: Tensor
    noise: Tensor
    #: (step, step): the covariance of their departures from the common operator, per unit of noise and of Γ⁻¹.
    doubt: Tensor | None


def older_terms(layout: np.ndarray, device: torch.device) -> Tensor:
    """For each (lag, series) term but the present ones: which term it was a step before."""
    places = {(lag, series): term for term, (lag, series) in enumerate(layout.tolist())}
    return torch.as_tensor([places[lag - 1, series] for lag, series in places if lag], device=device)


def advance(coefficients: Tensor, older: Tensor, states: Tensor) -> Tensor:
    """(..., term, column) states, one step later."""
    return join([coefficients @ states, states.index_select(-2, older)])


@dataclass(frozen=True)
class Autoregression:
    """With a Minnesota prior, and corrected for the bias of a short record."""

    #: (..., series, term), with that correction and without.
    coefficients: Tensor
    uncorrected: Tensor
    #: The covariances of the noise, of the terms, and of the effect's coefficients per unit of noise.
    noise: Tensor
    covariance: Tensor
    uncertainty: Tensor
    #: The lag and the series of each term, and its `older_terms`.
    layout: np.ndarray
    older: Tensor
    #: The rows that were fitted, and at those the (..., series, sample) next values and then the terms.
    rows: np.ndarray
    samples: Tensor

    @classmethod
    def fit(
        cls,
        variables: Sequence[Tensor],
        sampling: Sampling,
        pairs: Pairs,
        samples_per_lag: int,
        slow: Drift | None = None,
    ) -> Self:
        """On these `pairs` of one step. The effect comes first."""
        series, sizes, n_members = join(variables), [x.shape[-2] for x in variables], sampling.n_members
        n_series, n_samples, copies = sum(sizes), sampling.effective_size(pairs), n_members / sampling.n_independent
        layout = _layout(sizes, sampling, n_samples, samples_per_lag)
        older, (series, cosines) = older_terms(layout, series.device), _without_calendar(series, sampling, slow)
        rows, samples = _samples(series, layout, sampling, pairs)

        moments = samples @ samples.mT
        (squares, cross), (_, gram) = (x.tensor_split([n_series], -1) for x in moments.tensor_split([n_series], -2))
        rotation, strengths = _principal_axes(gram, layout[n_series:, 0])
        scores = cross @ rotation.mT
        shares = _shares(scores, diagonal(squares), strengths, sizes, n_samples)
        uncorrected, lost = (shares * scores) @ rotation, (1 - shares) * scores
        n_free = len(rows) - copies * (shares * (2 - shares)).sum(-1, keepdim=True)
        scale = n_free.clamp_min(len(rows) / 4).rsqrt()
        noise = scale * (squares - scores @ scores.mT + lost @ lost.mT) * scale.mT

        # Noise comes back in later terms, and the hat matrix of the present ones spreads it to its own date. So do a
        # mean and a line: those of the record, or with a climatology each member's own.
        present = rotation[..., :n_series, :n_series] @ samples[..., n_series : 2 * n_series, :]
        n_slow = 2 * (n_members if sampling.share_removed else copies)
        hat = copies * sum(_autocovariances(x, rows, sampling) for x in (present, take(cosines, rows)) if x.shape[-2])
        hat = hat + n_slow / len(rows) * _autocovariances(series.new_ones(1, len(rows)), rows, sampling)
        noise_alone, bias = nn.functional.pad(noise, (0, 0, 0, len(older))), torch.zeros_like(uncorrected.mT)
        for along_diagonal in hat[..., None, None, :].flip(-1).unbind(-1):
            bias = advance(uncorrected, older, bias).addcmul_(noise_alone, along_diagonal)
        coefficients = uncorrected + (shares * (rotation @ bias).mT) @ rotation

        spread = shares[..., :1, :].mT * rotation
        covariances = noise, gram / len(rows), copies * spread.mT @ spread
        return cls(coefficients, uncorrected, *covariances, layout, older, rows, samples)

    @cached_property
    def _present_and_residuals(self) -> Tensor:
        later, terms = self.samples.tensor_split([n_series := self.noise.shape[-1]], -2)
        return join([terms[..., :n_series, :], later - self.uncorrected @ terms])

    def steps(self, count: int, allowed: np.ndarray | None = None) -> Steps:
        """Before `allowed` (time, member) targets, each step is refitted on its own dates, and shrunk towards all."""
        coefficients, noise = (x.unsqueeze(-3) for x in (self.coefficients, self.noise))
        if allowed is None:
            coefficients, noise = (x.expand(*x.shape[:-3], count, -1, -1) for x in (coefficients, noise))
            return Steps(coefficients, noise, None)
        n_series, n_rows, both = noise.shape[-1], len(self.rows), self._present_and_residuals
        ahead = self.rows + allowed.shape[1] * np.arange(1, 1 + count)[:, None]
        masks = np.pad(allowed, ((0, count), (0, 0))).ravel()[ahead]
        # The prior is worth this many samples, spread over all dates. Few series depart freely, and fields hardly.
        n_prior = (1 + (n_series - 1) ** 2) / 2
        totals = masks.sum(1, keepdims=True) + n_prior
        weights, overall = (masks + n_prior / n_rows) / totals, (both @ both.mT / n_rows).unsqueeze(-3)
        own = torch.stack([x @ x.mT for x in (take(both, np.flatnonzero(mask)) for mask in masks)], dim=-3)
        moments = (own + n_prior * overall) / both.new_tensor(totals[..., None])
        (gram, cross), (_, squares) = (half.chunk(2, dim=-1) for half in moments.chunk(2, dim=-2))
        departures = cross.mT @ inverse_of(gram + ROUNDING * torch.diag_embed(diagonal(gram)))
        n_free = gram.new_tensor(1 - n_series * np.square(weights).sum(1, keepdims=True)).clamp_min(0.5)
        sizes = (diagonal(squares - departures @ cross) / n_free / diagonal(overall)[..., n_series:]).sqrt()
        return Steps(
            coefficients + nn.functional.pad(departures, (0, len(self.older))),
            noise * sizes.unsqueeze(-1) * sizes.unsqueeze(-2),
            noise.new_tensor((n_rows * weights @ weights.T - 1) / n_rows),
        )


def _layout(sizes: Sequence[int], sampling: Sampling, n_samples: int, samples_per_lag: int) -> np.ndarray:
    """The (lag, series) of each term: all series twice, and the leading ones further back, as room allows."""
    leading = np.concatenate([np.arange(size) < constants.N_LEADING for size in sizes])
    room = 2 + (n_samples // constants.SAMPLES_PER_SERIES - 2 * len(leading)) // leading.sum()
    n_lags = min(constants.MOST_LAGS, math.ceil(n_samples / samples_per_lag), sampling.n_times // 8, room)
    return np.argwhere(leading | (np.arange(max(n_lags, 2)) < 2)[:, None])


def _without_calendar(series: Tensor, sampling: Sampling, slow: Drift | None) -> tuple[Tensor, Tensor]:
    """The series less their means, trends, seasons and any drift. Also gives the basis of that drift."""
    line = drift(sampling.steps, 1).repeat(sampling.n_members, axis=1)
    fixed = orthonormalise(series.new_tensor(np.vstack([np.ones_like(line), line, cycles(sampling, (1, 2))])))
    cosines = fixed[:0] if slow is None else orthonormalise(residualise(slow.cosines, fixed), slow.penalty[..., None])
    return residualise(series, join([fixed, cosines])), cosines


def _samples(series: Tensor, layout: np.ndarray, sampling: Sampling, pairs: Pairs) -> tuple[np.ndarray, Tensor]:
    """`Autoregression.rows` and `samples`, less their means."""
    # Lags before the record or in a gap are made up, and would damp a smooth oscillation.
    steps, longest, whole = sampling.steps, layout[-1, 0], pairs
    for kept in (pairs.times >= longest, steps[pairs.times] - steps[pairs.times - longest] == longest):
        if pairs.counted[kept].sum() >= _LEAST_KEPT * pairs.counted.sum():
            whole = pairs.where(kept)
    rows = whole.rows()[whole.counted.ravel()]
    # The next values are the present terms at lag −1.
    samples = Past(series, sampling).at(np.vstack([layout[: series.shape[-2]] - [1, 0], layout]), rows)
    return rows, samples.sub_(samples.mean(-1, keepdim=True))


def _principal_axes(gram: Tensor, lags: np.ndarray) -> tuple[Tensor, Tensor]:
    """Orthonormal combinations of the terms: of the present ones, and then the axes of the older ones' prior.

    Also gives the prior variance along each axis, but for a common factor.
    """
    n_series = gram.shape[-1] - len(lags)
    present = nn.functional.pad(orthonormaliser(gram[..., :n_series, :n_series]), (0, len(lags)))
    older = torch.eye(gram.shape[-1]).to(gram)[n_series:] - (present @ gram[..., n_series:]).mT @ present
    older = older / (gram.new_tensor(lags) * diagonal(gram)[..., n_series:].clamp_min(TINY)).sqrt()[..., None]
    strengths, axes = torch.linalg.eigh((older @ gram @ older.mT).nan_to_num())
    strengths = strengths.clamp_min(ROUNDING)
    return join([present, (axes / strengths.sqrt().unsqueeze(-2)).mT @ older]), strengths


def _shares(scores: Tensor, squares: Tensor, strengths: Tensor, sizes: Sequence[int], n_samples: int) -> Tensor:
    """How much of each least-squares coefficient counts, (..., series, term).

    For each variable, the penalties are weighted by their marginal likelihood. Its residuals are then fitted once
    more, which squares the share that is lost.
    """
    lost = 1 / (1 + strengths.unsqueeze(-1) / strengths.new_tensor(_PENALTIES))
    present, older = scores.square().tensor_split([sum(sizes)], dim=-1)
    remaining = ((squares - present.sum(-1))[..., None] - older @ (1 - lost)).clamp_min(TINY)
    misfit = n_samples * remaining.log() - lost.log().sum(-2, keepdim=True)
    variables = np.repeat(np.arange(len(sizes)), sizes)
    posterior = (scores.new_tensor(variables[:, None] == variables) @ misfit / -2).softmax(-1)
    return torch.cat([torch.ones_like(present), 1 - (posterior @ lost.mT).square()], dim=-1)


def _autocovariances(series: Tensor, rows: np.ndarray, sampling: Sampling) -> Tensor:
    """Σ x(t) x(t + k) over the series and the members, for k = 1, 2, ... They are zero but at these `rows`."""
    n_lags = min(constants.MOST_BIAS_LAGS, sampling.n_times // 4)
    length = next_fast_len(sampling.n_times + n_lags, real=True)
    spectrum = torch.fft.rfft(place(series, rows, length * sampling.n_members).unflatten(-1, (length, -1)).mT)
    power = (spectrum.real.square() + spectrum.imag.square()).sum((-3, -2))
    return torch.fft.irfft(power, length)[..., 1 : 1 + n_lags]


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
