"""Localised factors of a field, and whether they are more than noise: see docs/patterns.md.

Values are (row, patch) and patterns (factor, patch), in the field's units. `areas` sum to 1.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import linalg, optimize

#: A pattern fades to zero between these shares of its peak.
_FADE = (0.125, 0.375)
#: A factor is found again if its pattern has this congruence with one of half the record.
_ALIKE = 0.7
#: It stands out if its variance exceeds the background's by this share, and by this many standard errors of its log.
_LEAST_EXCESS, _SURE = 0.3, 2.8
#: The search makes factors of noise up to this many times its variance. A flank shares this much with larger ones.
_ABOVE_NOISE, _FLANK = 3.0, 0.2
_N_SPLITS, _N_LAGS, _MOST_TURNS, _SHARPENINGS = 10, 12, 200, 2


def _loadings(values: np.ndarray, count: int) -> np.ndarray:
    """The leading EOFs, each times its standard deviation over the first one's. None is at the level of rounding."""
    is_wide = len(values) < values.shape[1]
    variances, axes = np.linalg.eigh(values @ values.T if is_wide else values.T @ values)
    kept = np.flatnonzero(variances > 1e-9 * variances[-1])[-count:]
    loadings = axes[:, kept].T @ values if is_wide else (axes[:, kept] * np.sqrt(variances[kept])).T
    return loadings / np.sqrt(variances[-1])


def varimax(loadings: np.ndarray, areas: np.ndarray) -> np.ndarray:
    """Of (factor, patch) loadings, without Kaiser's normalisation, so that the factors go where the variance is."""
    loadings, areas = loadings.astype(np.float32), areas.astype(np.float32)
    rotated, criterion = loadings, 0.0
    for _ in range(_MOST_TURNS):
        squares = np.square(rotated)
        left, values, right = np.linalg.svd((rotated * (squares - (squares @ areas)[:, None]) * areas) @ loadings.T)
        rotated = left @ right @ loadings
        if values.sum() <= criterion * (1 + 1e-5):
            break
        criterion = values.sum()
    return rotated.astype(float)


def localised(patterns: np.ndarray) -> np.ndarray:
    """With a peak of +1, and without the weak loadings that are noise, or the trace of a correlated factor."""
    peaks = np.take_along_axis(patterns, np.abs(patterns).argmax(1)[:, None], 1)
    patterns = patterns / np.where(peaks == 0, 1, peaks)
    return patterns * np.interp(np.abs(patterns), _FADE, (0, 1))


def unmixing(patterns: np.ndarray, areas: np.ndarray) -> np.ndarray:
    """(cell, factor): from values to their least-squares amplitudes, which are free to correlate."""
    weighted = patterns * areas
    return weighted.T @ np.linalg.pinv(weighted @ patterns.T, 1e-6, hermitian=True)


def _unit(patterns: np.ndarray, areas: np.ndarray) -> np.ndarray:
    return patterns / np.sqrt(np.square(patterns) @ areas).clip(1e-300)[:, None]


class Variances(NamedTuple):
    """What each factor holds: in all, beyond the larger factors, and from the noise of single patches."""

    whole: np.ndarray
    own: np.ndarray
    noise: np.ndarray

    @property
    def exceed_noise(self) -> np.ndarray:
        return self.own > _ABOVE_NOISE * self.noise

    @property
    def are_flanks(self) -> np.ndarray:
        """Such a factor holds only noise and the edge of a larger one, which `localised` has cut off."""
        return ~self.exceed_noise & (self.own < (1 - _FLANK) * self.whole)


@dataclass(frozen=True)
class PatchRecord:
    values: np.ndarray
    smoothed: np.ndarray
    areas: np.ndarray
    #: (patch, patch): one number for all the pairs that lie alike to each other, and 0 for a patch with itself.
    offsets: np.ndarray
    n_members: int
    n_independent: int

    def _detrended(self, values: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """At these rows, less each member's mean and trend over them.

        The whole record is already detrended, so one half's mean mirrors the other's, and would pass for a mode.
        """
        values, members = values[rows], rows % self.n_members
        for own in (members == member for member in np.unique(members)):
            basis = linalg.orth(np.vander(rows[own] / rows[-1], 2)).astype(values.dtype)
            values[own] -= basis @ (basis.T @ values[own])
        return values

    def factors(self, rows: np.ndarray, count: int) -> np.ndarray:
        """Their `localised` patterns, from these rows alone."""
        loadings = _loadings(self._detrended(self.smoothed, rows) * np.sqrt(self.areas), count) / np.sqrt(self.areas)
        patterns = varimax(loadings, self.areas)
        # Varimax keeps its factors uncorrelated, and so spreads each over those that it correlates with.
        for _ in range(_SHARPENINGS):
            series = unmixing(localised(patterns), self.areas).T @ loadings.T
            patterns = np.linalg.lstsq(series.T, loadings, rcond=1e-6)[0]
        return localised(patterns)

    def variances(self, patterns: np.ndarray, rows: np.ndarray) -> Variances:
        values, filters = self.values[rows], unmixing(patterns, self.areas)
        series, sizes = values @ filters, np.square(patterns) @ self.areas
        order = np.argsort(-series.var(0) * sizes)
        basis, triangle = np.linalg.qr(series[:, order])
        left = np.square(values).sum(0, dtype=float) - np.square(basis.T @ values).sum(0)
        noise = np.median(left) / len(rows) / max(1 - len(patterns) / len(self.areas), 0.5)
        own = np.square(triangle.diagonal())[order.argsort()] / len(rows)
        return Variances(series.var(0) * sizes, own * sizes, noise * np.square(filters).sum(0) * sizes)

    def _by_offset(self, products: np.ndarray, patches: np.ndarray | None = None) -> np.ndarray:
        offsets = self.offsets if patches is None else self.offsets[np.ix_(patches, patches)]
        return np.bincount(offsets.ravel(), products.ravel(), self.n_offsets)[1:]

    @cached_property
    def n_offsets(self) -> int:
        return 1 + int(self.offsets.max())

    @cached_property
    def _pair_areas(self) -> np.ndarray:
        return self._by_offset(np.outer(self.areas, self.areas)).clip(1e-300)

    def stand_out(self, patterns: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """Whether each holds more variance where it lies than it would anywhere else.

        The covariance between patches is fitted as a function of their offset alone, plus a term for each pattern.
        """
        patterns = _unit(patterns, self.areas)
        values = self._detrended(self.values, rows) * self.areas.astype(np.float32)
        weighted, series = patterns * self.areas, values @ patterns.T
        supports = map(np.flatnonzero, weighted)
        own = np.array([self._by_offset(np.outer(w[at], w[at]), at) for w, at in zip(weighted, supports, strict=True)])
        background = self._by_offset(values.T @ values) / len(values) / self._pair_areas
        # A patch's own variance is left out, since noise in one place is no mode.
        squares, totals = patterns * weighted, np.square(series).mean(0)
        excess = totals - np.square(patterns) @ np.square(values).mean(0) - own @ background
        gram = np.square(weighted @ patterns.T) - squares @ squares.T - own / self._pair_areas @ own.T
        root = linalg.cholesky(gram + 1e-6 * np.eye(len(gram)))
        excess = optimize.nnls(root, linalg.solve_triangular(root, excess, trans="T"), maxiter=100 * len(root))[0]
        lags = range(self.n_members, min(1 + _N_LAGS * self.n_members, len(series) // 4), self.n_members)
        memory = sum(np.square((series[lag:] * series[:-lag]).mean(0) / totals.clip(1e-300)) for lag in lags)
        error = np.sqrt(2 * (1 + 2 * memory) / len(series) * self.n_members / self.n_independent)
        return excess > (totals - excess) * np.maximum(_LEAST_EXCESS, np.expm1(_SURE * error))

    def stability(self, patterns: np.ndarray, blocks: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """The share of random halves of the `blocks` that give each pattern again, and in whose rest it stands out.

        `blocks` numbers each row's, or is −1 for a row that is not in use.
        """
        patterns, found, numbers = _unit(patterns, self.areas), [], np.unique(blocks[blocks >= 0])
        for _ in range(_N_SPLITS):
            order = rng.permutation(numbers)
            halves = [np.flatnonzero(np.isin(blocks, order[start::2])) for start in (0, 1)]
            for rows, others in (halves, halves[::-1]):
                own = _unit(self.factors(rows, len(patterns)), self.areas)
                alike = np.abs(patterns * self.areas @ own.T) >= _ALIKE
                found.append((alike & self.stand_out(own, others)).any(1))
        return np.mean(found, axis=0)
