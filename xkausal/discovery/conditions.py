"""Choose what a graph's test holds fixed: the few terms of the other nodes that help to predict the effect.

Holding every lag of thirty nodes fixed would leave no power. The choice for a test is made without the terms under
test, or a proxy could push out the parent that it stands in for. It depends on the data at every step, so it runs
on the CPU, in NumPy. Arrays are (term, row), and a term at a row is what is known for predicting that row.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
import torch
from scipy.signal import lfilter
from scipy.special import chdtri

from xkausal._constants import N_LEADING
from xkausal._sampling import Sampling
from xkausal.koopman.linalg import orthonormalise, residualise
from xkausal.observables.terms import cycles

_MOST_EOFS = 10
# There are several times as many nonlinear terms, so each must stand out further.
_LINEAR_LEVEL, _NONLINEAR_LEVEL = 0.001, 0.0002
_SPANS = (3, 12)
_SAMPLES_PER_TERM = 10


def delayed(series: np.ndarray, lag: int, sampling: Sampling) -> np.ndarray:
    """(term, row) values `lag` steps before each row. Zero, their mean, where the record does not hold them."""
    places = np.searchsorted(sampling.steps, sampling.steps - lag)
    is_held = sampling.steps[places] == sampling.steps - lag
    by_time = series.reshape(len(series), sampling.n_times, -1)
    return (by_time[:, places] * is_held[:, None]).reshape(series.shape)


@dataclass(frozen=True)
class Pool:
    """Every term on offer, with its node and its lag. An average of the further past has a lag of −1."""

    terms: np.ndarray
    nodes: np.ndarray
    lags: np.ndarray
    is_linear: np.ndarray

    @classmethod
    def of(cls, eofs: Sequence[np.ndarray], effect: int, lags: range, sampling: Sampling) -> Self:
        """`eofs` holds each node's (row, EOF) series. `lags` ascend."""
        scaled = [(values / values.std(0))[:, :_MOST_EOFS].T for values in eofs]
        context, season = np.tanh(delayed(scaled[effect][:1], max(lags[0], 1), sampling)), cycles(sampling)
        blocks = []
        for node, series in enumerate(scaled):
            if node == effect:
                continue
            bent = np.vstack([np.sin(0.35 * series[:1]) ** 2, np.cos(1.5 * series[:1]), np.sin(1.5 * series[:1])])
            for lag in lags:
                linear = delayed(series, lag, sampling)
                others = [
                    delayed(bent - bent.mean(1, keepdims=True), lag, sampling),
                    context * linear[:1],
                    season * linear[:1],
                ]
                blocks += [(linear, node, lag, True), (np.vstack(others), node, lag, False)]
            by_time = series[0].reshape(sampling.n_times, -1)
            averages = np.stack([lfilter([1], [1, -np.exp(-1 / span)], by_time, axis=0).ravel() for span in _SPANS])
            blocks.append((delayed(averages, lags[-1] + 1, sampling), node, -1, True))
        terms, *labels = zip(*blocks, strict=True)
        return cls(np.vstack(terms), *(np.repeat(label, list(map(len, terms))) for label in labels))


def chooser(
    pool: Pool, effect: np.ndarray, known: np.ndarray, rows: np.ndarray, n_samples: int
) -> Callable[[np.ndarray], list[int]]:
    """A function from the terms that are barred to those chosen, one at a time, while any helps more than by chance.

    `effect` is (row, EOF), and `known` is what every test holds fixed. `rows` are the rows to predict, and
    `n_samples` is their effective sample size.
    """
    design = orthonormalise(torch.as_tensor(np.vstack([np.ones(len(effect)), known])[:, rows]))
    targets, terms = (
        residualise(torch.as_tensor(x), design).numpy() for x in (effect[rows, :N_LEADING].T, pool.terms[:, rows])
    )
    sizes = np.square(terms).sum(1)
    limits = np.where(pool.is_linear, *(chdtri(len(targets), level) for level in (_LINEAR_LEVEL, _NONLINEAR_LEVEL)))
    least = 1e-6 * np.square(pool.terms[:, rows]).sum(1)

    def forward(barred: np.ndarray) -> list[int]:
        chosen: list[int] = []
        residuals, remaining, products, directions = targets, sizes, targets @ terms.T, terms[:0]
        while len(chosen) < n_samples // _SAMPLES_PER_TERM:
            noise = np.square(residuals).sum(1, keepdims=True).clip(1e-300) / max(
                n_samples - len(design) - len(chosen), 1
            )
            evidence = (np.square(products) / noise).sum(0) / remaining.clip(1e-300) - limits
            evidence[barred | (remaining <= least)] = -1
            if evidence[best := int(evidence.argmax())] <= 0:
                break
            new = terms[best] - terms[best] @ directions.T @ directions
            new /= np.linalg.norm(new)
            loadings, overlaps = residuals @ new, terms @ new
            residuals, products = residuals - np.outer(loadings, new), products - np.outer(loadings, overlaps)
            remaining, directions = remaining - overlaps**2, np.vstack([directions, new])
            chosen.append(best)
        return chosen

    usual = forward(np.zeros(len(terms), dtype=bool))
    return lambda barred: forward(barred) if barred[usual].any() else usual
