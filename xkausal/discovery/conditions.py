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
from scipy.special import chdtri
from torch import Tensor

from xkausal._constants import N_LEADING, SPANS, USUAL_EOFS
from xkausal._sampling import Sampling
from xkausal._tensors import join
from xkausal.koopman.linalg import orthonormalise, residualise
from xkausal.observables.terms import Past, cause_terms, cycles

# There are several times as many nonlinear terms, so each must stand out further.
_LINEAR_LEVEL, _NONLINEAR_LEVEL = 0.001, 0.0002
_SAMPLES_PER_TERM = 10


@dataclass(frozen=True)
class Pool:
    """Every term on offer, with its node and its lag. An average of the further past has a lag of −1."""

    terms: np.ndarray
    nodes: np.ndarray
    lags: np.ndarray
    is_linear: np.ndarray

    @classmethod
    def of(cls, eofs: Sequence[Tensor], effect: int, lags: range, sampling: Sampling) -> Self:
        """`eofs` holds each node's (EOF, row) series. `lags` ascend."""
        context, season = Past(eofs[effect], sampling).lagged(max(lags[0], 1)), torch.as_tensor(cycles(sampling))
        blocks = []
        for node in (node for node in range(len(eofs)) if node != effect):
            past = Past(eofs[node][:USUAL_EOFS], sampling)
            for lag in lags:
                linear = past.lagged(lag)
                nonlinear = join([*cause_terms(linear[:1], context), season * linear[:1]])
                blocks += [(linear, node, lag, True), (nonlinear, node, lag, False)]
            averages = Past(join([past.average(span)[:1] for span in SPANS]), sampling)
            blocks.append((averages.lagged(lags[-1] + 1), node, -1, True))
        terms, *labels = zip(*blocks, strict=True)
        return cls(join(terms).numpy(), *(np.repeat(label, list(map(len, terms))) for label in labels))


def chooser(
    pool: Pool, effect: Tensor, known: Tensor, rows: np.ndarray, n_samples: int
) -> Callable[[np.ndarray], list[int]]:
    """A function from the terms that are barred to those chosen, one at a time, while any helps more than by chance.

    `effect` is (EOF, row), and `known` is what every test holds fixed. `rows` are the rows to predict, and
    `n_samples` is their effective sample size.
    """
    design = orthonormalise(join([torch.ones_like(effect[:1]), known])[:, rows])
    targets, terms = (
        residualise(x[:, rows], design).numpy() for x in (effect[:N_LEADING], torch.as_tensor(pool.terms))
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
