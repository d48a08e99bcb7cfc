"""The slope of a link alone, between the nodes' area means."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from xkausal._tensors import join, take
from xkausal.discovery.graph import Graph
from xkausal.koopman.linalg import orthonormalise, residualise, sum_of_squares
from xkausal.koopman.projection import LEAST_INNOVATION, Projection
from xkausal.observables.terms import Past


class Coefficients(NamedTuple):
    #: In standard deviations, and 0 where the conditions determine the cause.
    slope: np.ndarray
    t: np.ndarray


def link_coefficients(
    graph: Graph, pairs: Sequence[tuple[int, int]], shift: int, conditions: Tensor | None, allowed: np.ndarray | None
) -> Coefficients:
    """Given the test's `conditions`, the recent states that it sees, and the cause a step earlier."""
    sampling = graph.test.sampling if allowed is None else replace(graph.test.sampling, is_target=allowed)
    samples, lags = sampling.pairs(0, 2), range(shift if graph.paths == "all" else min(shift, 1), shift + 2)
    rows, mask = samples.rows(), torch.as_tensor(samples.counted.ravel())

    def past(variables: list[list[int]]) -> Past:
        means = graph.means[variables[0] if all(item == variables[0] for item in variables) else variables]
        return Past(torch.as_tensor(means), sampling)

    causes, effects = (past([[pair[role]] for pair in pairs]) for role in (0, 1))
    blocks = [mask.new_ones(1, graph.means.shape[1], dtype=torch.double), *map(effects.lagged, filter(None, lags))]
    if (given := [graph.given(*pair, shift) for pair in pairs])[0]:
        blocks += map(past(given).lagged, lags)
    # Most tests of a large graph share these, so they are taken out first (Frisch and Waugh).
    basis = orthonormalise(take(join(blocks if conditions is None else [*blocks, conditions]), rows) * mask)
    series = take(join([causes.lagged(shift), causes.lagged(shift + 1), effects.lagged(0)]), rows) * mask
    cause, earlier, effect = residualise(series, basis).split(1, dim=-2)
    least = LEAST_INNOVATION * sum_of_squares(series[..., :1, :])
    earlier = earlier * (sum_of_squares(earlier) > least)[..., None]

    is_free = (sum_of_squares(cause) > least)[..., 0]
    spare = (1 - sum_of_squares(basis).sum(-1) / sampling.effective_size(samples)).clamp_min(1 / 3)

    def fit(controls: Tensor) -> tuple[Tensor, Tensor]:
        fitted = Projection(controls, cause, samples, [0], samples.counted[None], debias=False).fit(effect)
        slope = fitted.coefficients[..., 0, 0].nan_to_num() * is_free
        return slope, (slope / (sum_of_squares(fitted.scores)[..., 0, 0] / spare).sqrt()).nan_to_num()

    (slope, t), (_, t_alone) = fit(orthonormalise(earlier)), fit(0 * earlier)
    # Given its step before, a persistent cause has a noisy slope. So take the larger t if both agree in sign.
    return Coefficients(slope.numpy(), t.where(t * t_alone <= t * t, t_alone).numpy())
