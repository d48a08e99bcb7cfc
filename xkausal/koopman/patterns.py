"""A link's pairs of patterns, by regularised canonical correlation: see docs/patterns.md.

Series are (series, sample). A pair's weights act on the whitened series, and have a length of 1.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import normalize

from xkausal._runtime.devices import batch_size
from xkausal._tensors import take
from xkausal.koopman.linalg import ROUNDING, TINY, diagonal, orthonormaliser, sum_of_squares
from xkausal.koopman.linear import LinearLink
from xkausal.koopman.regression import weight
from xkausal.koopman.statistics import p_values
from xkausal.koopman.surrogates import Surrogates

#: All the EOFs at the level of the noise count as much as this many large ones.
_NOISE_WEIGHT = 3.0
#: The pairs that pass at this level are put in order of their Δ.
_LEVEL = 0.05
#: Half of a pattern's small part along one EOF counts at this z-score.
_CLEAR = 2.0
_SQUARINGS = 7


class PatternPairs(NamedTuple):
    #: Δ as a share of the error within the effect's EOFs.
    share: np.ndarray
    p: np.ndarray
    #: The (pair,) test statistic, and its (pair, surrogate) null distribution.
    statistic: np.ndarray
    null: np.ndarray
    #: (pair, EOF), for one standard deviation of what is new in the cause.
    cause: np.ndarray
    effect: np.ndarray


def _covariance(series: Tensor, others: Tensor | None = None) -> Tensor:
    return series @ (series if others is None else others).mT / series.shape[-1]


def _weights(covariance: Tensor) -> Tensor:
    """Of its EOFs, smallest first. Those above the noise count alike, however large they are."""
    variances = diagonal(covariance)
    noise = variances.median() + ROUNDING * variances.sum() + TINY
    return weight(torch.linalg.eigvalsh(covariance), noise * (len(variances) / _NOISE_WEIGHT) ** 0.5, power=2)


def _whitening(covariance: Tensor, weights: Tensor) -> Tensor:
    """To EOFs whose variances are these `weights`. It is symmetric, so that a surrogate's axes are the record's."""
    values, axes = torch.linalg.eigh(covariance)
    return (axes * (weights / values.maximum(ROUNDING * values[..., -1:] + TINY)).sqrt().unsqueeze(-2)) @ axes.mT


def _leading(grams: Tensor) -> Tensor:
    """The first eigenvector of each, by repeated squaring, which is many times faster than `eigh`."""
    for _ in range(_SQUARINGS):
        grams = grams / (diagonal(grams).sum(-1)[..., None, None] + TINY)
        grams = grams @ grams
    rows = torch.arange(len(grams), device=grams.device)
    return normalize(grams[rows, diagonal(grams).argmax(-1)], dim=-1, eps=TINY)


def _statistic(cause: Tensor, errors: Tensor, link: LinearLink) -> Tensor:
    """Each pair's squared covariance over κ, which is how much larger the errors are where the cause is large."""
    products = cause * errors
    sizes = cause.square().mean(-1) * errors.square().mean(-1)
    return products.mean(-1).square() * sizes / (link.leave_one_out(products).square().mean(-1) + TINY)


def amplitudes(patterns: np.ndarray, series: np.ndarray) -> np.ndarray:
    """Of each pattern in the `series`, by generalised least squares, which keeps out what else overlaps it."""
    gram = series @ series.T
    filters = patterns @ np.linalg.inv(gram + gram.diagonal().min() * np.eye(len(gram)))
    return filters @ series / (filters * patterns).sum(-1, keepdims=True).clip(TINY)


def _without_noise(maps: Tensor, by_chance: Tensor, series: Tensor) -> Tensor:
    """(pair, series) maps, shrunk along each EOF of the `series` by its spread in the (surrogate, pair, series) maps.

    That spread grows with the EOF, so a large mode that takes no part would otherwise show in every pattern.
    """
    axes = torch.linalg.eigh(_covariance(series)).eigenvectors
    parts, noise = maps @ axes, (by_chance @ axes).square().mean(0) + TINY
    z, squares = parts / noise.sqrt(), parts.square()
    surest = (squares * (z.square() / 2).softmax(-1)).sum(-1, keepdim=True) + TINY
    # A part that would outweigh the surest ones needs more evidence. Any part counts as far as its error is small.
    clear = weight(z, _CLEAR * (1 + 1.5 * (squares / surest).log1p()).sqrt(), power=6)
    return (parts * clear.maximum(surest / (surest + parts.shape[-1] * noise))) @ axes.mT


def _batches(surrogates: Surrogates, values_each: int, device: torch.device) -> Iterator[tuple[slice, Tensor]]:
    """The places of a few surrogates at a time, and their draws."""
    size = batch_size(8 * values_each, device)
    for start in range(0, surrogates.count, size):
        batch = range(start, min(start + size, surrogates.count))
        yield slice(start, batch.stop), surrogates.draw(batch, device)


@dataclass(frozen=True)
class _Whitened:
    link: LinearLink
    surrogates: Surrogates
    #: What the design leaves of the cause, and what is rolled. Both are as they came.
    residuals: Tensor
    rolled: Tensor
    #: The residuals and the errors, whitened; and their covariance.
    cause: Tensor
    errors: Tensor
    observed: Tensor
    #: Each surrogate is refitted: its whitening, and its covariance with the errors as they came, and whitened.
    whitenings: Tensor
    slopes: Tensor
    by_chance: Tensor

    @classmethod
    def of(cls, link: LinearLink, record: Tensor, surrogates: Surrogates) -> Self:
        residuals, rolled = link.cause(record)
        own, of_errors = _covariance(residuals), _covariance(link.errors)
        weights, of_errors = _weights(own), _whitening(of_errors, _weights(of_errors))
        cause, errors = _whitening(own, weights) @ residuals, of_errors @ link.errors
        # One product gives a surrogate's fit on the design, and the covariance of its residuals with the errors.
        others = torch.cat([link.twice.whitening @ link.design.terms, link.design.residuals(link.errors)])
        fixed, n_samples = surrogates.fixed_part(rolled), others.shape[-1]
        moving, sizes = (rolled - fixed).mT.contiguous(), [len(others) - len(errors), len(errors)]
        whitenings, slopes = (own.new_empty(surrogates.count, len(own), size) for size in (len(own), len(errors)))
        for batch, drawn in _batches(surrogates, rolled.numel(), rolled.device):
            moved = take(surrogates.apply(moving, drawn).mT.add_(fixed), link.design.samples)
            loadings, products = (moved @ others.mT).split(sizes, dim=-1)
            whitenings[batch] = _whitening((moved @ moved.mT - loadings @ loadings.mT) / n_samples, weights)
            slopes[batch] = whitenings[batch] @ products / n_samples
        observed = cause, errors, _covariance(cause, errors)
        return cls(link, surrogates, residuals, rolled, *observed, whitenings, slopes, slopes @ of_errors)

    def partners(self, weights: Tensor) -> Tensor:
        """The weights of the errors that go best with these of the cause."""
        return normalize(weights @ self.observed, dim=-1, eps=TINY)

    def statistics(self, weights: Tensor) -> Tensor:
        return _statistic(weights @ self.cause, self.partners(weights) @ self.errors, self.link)

    def null(self, of_cause: Tensor, of_errors: Tensor) -> Tensor:
        """The statistic of each surrogate's strongest pair, among the combinations that these rows span."""
        scores = of_cause @ self.by_chance @ of_errors.mT
        weights = _leading(scores @ scores.mT)[:, None]
        partners = normalize((weights @ scores)[:, 0], dim=-1, eps=TINY) @ of_errors
        weights, null = (weights @ of_cause @ self.whitenings)[:, 0], scores.new_empty(len(scores))
        for batch, drawn in _batches(self.surrogates, self.rolled.shape[-1], self.rolled.device):
            fixed = self.surrogates.fixed_part(cause := weights[batch] @ self.rolled)
            cause = take(self.surrogates.apply_each(cause - fixed, drawn) + fixed, self.link.design.samples)
            null[batch] = _statistic(self.link.design.residuals(cause), partners[batch] @ self.errors, self.link)
        return null

    def p(self, statistics: Tensor, nulls: list[Tensor]) -> np.ndarray:
        """No pair passes unless the ones before it do."""
        observed, null = (x.cpu().numpy() for x in (statistics, torch.stack(nulls, dim=-1)))
        return np.maximum.accumulate(p_values(observed, null, self.surrogates.are_rolls))

    def standardised(self, weights: Tensor) -> Tensor:
        return weights / (weights @ self.cause).square().mean(-1, keepdim=True).sqrt().clamp_min(TINY)

    def effect_maps(self, weights: Tensor) -> Tensor:
        weights, errors = self.standardised(weights), self.link.errors
        return _without_noise(_covariance(weights @ self.cause, errors), weights @ self.slopes, errors)

    def cause_maps(self, weights: Tensor, to_scores: Tensor) -> Tensor:
        """The weights are the cause's covariance with their partner, scaled. So they err as that does."""
        residuals, sizes = to_scores @ self.residuals, (weights @ self.observed).norm(dim=-1, keepdim=True)
        noise = self.partners(weights) @ self.by_chance.mT / sizes.clamp_min(TINY)
        scales, maps = self.standardised(weights).norm(dim=-1, keepdim=True), _covariance(self.cause, residuals)
        return scales * _without_noise(weights @ maps, noise @ maps, residuals)


def split_link(
    link: LinearLink, record: Tensor, to_scores: Tensor, surrogates: Surrogates, n_pairs: int
) -> PatternPairs:
    """`record` holds the cause's (series, row), and `to_scores` takes those to its EOFs in its own units."""
    both = _Whitened.of(link, record, surrogates)
    left, _, right = torch.linalg.svd(both.observed)
    weights, nulls = left.mT[: min(both.observed.shape)], list[Tensor]()
    statistics = both.statistics(weights)
    # Each pair is tested with the earlier ones taken out of both sides, as in Winkler et al. (2020).
    for count in range(len(weights)):
        nulls.append(both.null(left.mT[count:], right[count:]))
        if (p := both.p(statistics[: 1 + count], nulls))[-1] > _LEVEL and len(nulls) >= n_pairs:
            break
    weights, statistics, n_found = weights[: len(p)], statistics[: len(p)], int((p <= _LEVEL).sum())
    if n_found > 1:
        # Correlation found the pairs, and among those the effect's variance sorts them.
        found = orthonormaliser(_covariance(weights[:n_found] @ both.cause)) @ weights[:n_found]
        found = normalize(torch.linalg.svd(both.effect_maps(found), full_matrices=False).U.mT @ found, dim=-1)
        weights = torch.cat([found[both.statistics(found).argsort(descending=True)], weights[n_found:]])
        # A pair must pass both before and after the rotation.
        p = both.p(statistics := statistics.minimum(both.statistics(weights)), nulls)
    effect = both.effect_maps(weights)
    gains = (normalize(weights @ both.cause, dim=-1) * (normalize(effect, dim=-1, eps=TINY) @ link.errors)).sum(-1)
    # The strongest pair of a noisy matrix overstates its gain. The factor is that of Gavish and Donoho (2017).
    kept = (1 - torch.stack(nulls).mean(-1) / both.statistics(weights).clamp_min(TINY)).clamp_min(0).sqrt()
    share = (gains.square() * kept / sum_of_squares(link.errors).sum().clamp_min(TINY)).cpu().numpy()
    order = np.lexsort((np.where(p <= _LEVEL, -share, 0), p > _LEVEL))[:n_pairs]
    parts = statistics, torch.stack(nulls), both.cause_maps(weights, to_scores), effect
    return PatternPairs(np.minimum.accumulate(share[order]), p[order], *(own.cpu().numpy()[order] for own in parts))
