"""The linear Koopman operator of one step, as a vector autoregression: step 5 of docs/method.md.

Series are (..., series, row). The operator's terms are their recent values, with the present ones first.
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
from xkausal._sampling import Pairs, Sampling
from xkausal._tensors import join, place, take
from xkausal.koopman.design import Drift
from xkausal.koopman.linalg import ROUNDING, TINY, diagonal, inverse_of, orthonormalise, orthonormaliser, residualise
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
