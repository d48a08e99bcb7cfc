"""The responses among many series, from one regression of each on the present of all.

By Frisch and Waugh's theorem, a slope there is that of `fit_responses` with the other series given. The optional
controls differ: here all pairs share them, and none is of one variable alone. Tensors are (series, row).
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from xkausal._sampling import Sampling
from xkausal._tensors import join, take
from xkausal.graph.conditions import Graph
from xkausal.koopman.linalg import diagonal, orthonormalise, residualise, sum_of_squares, whitener
from xkausal.observables.terms import Past, make_terms, plan_controls
from xkausal.response.controls import FEWEST_SPARE_SAMPLES, SHIFTS_AT_ONCE, STATE_SHARE, Samples
from xkausal.response.drift import Controls, SlowControls, both_drift
from xkausal.response.projection import LEAST_INNOVATION, Projection, control_basis


@torch.no_grad()
def joint_responses(
    controls: Controls, sampling: Sampling, shifts: Sequence[int], series: Tensor, given: list[Tensor]
) -> Tensor:
    """(cause, effect, shift): 0 for a cause that the others determine, and NaN where the record cannot hold them."""
    samples, states = Samples(sampling, controls.n_lags), join([series, *given])
    starts, variables = samples.starts, [*series.split(1), *given]
    slow, n_samples = SlowControls.of(controls, sampling, starts, series.device), samples.sizes(shifts).min()
    responses = series.new_full((len(series), len(series), len(shifts)), torch.nan)
    if n_samples - len(slow.line) - len(states) * (controls.n_lags + 1) < FEWEST_SPARE_SAMPLES:
        return responses
    held = [slow.line, *(take(values, starts.rows()) for values in given)]
    held += [take(states, starts.rows(-lag)) for lag in range(1, controls.n_lags + 1)]
    sizes, budget = list(map(len, variables)), int(STATE_SHARE * n_samples) * controls.distributed_lags
    plan = [
        block for block in plan_controls(sizes, sampling, controls.n_lags, budget) if len(block.variables) == len(sizes)
    ]
    terms = [take(values, starts.rows(-1)) for values in make_terms(plan, variables, sampling)]

    drifts = slow.may_serve(series)[:, None].expand(-1, len(series))
    if drifts.any():
        drifts = drifts & both_drift(slow.drift_scores(series, states)).fill_diagonal_(False)
    for has_cosines in drifts.unique().tolist():
        optional = [x for block, x in zip(plan, terms, strict=True) if not (has_cosines and block.is_average)]
        basis = control_basis(join([*held, *[slow.cosines] * has_cosines]), optional, take(series, starts.rows()))
        groups = (shifts[i : i + SHIFTS_AT_ONCE] for i in range(0, len(shifts), SHIFTS_AT_ONCE))
        slopes = torch.cat([_slopes(samples, basis, series, group) for group in groups]).permute(1, 2, 0)
        responses = slopes.where((drifts == has_cosines)[..., None], responses)
    return responses


def _slopes(samples: Samples, basis: Tensor, series: Tensor, shifts: Sequence[int]) -> Tensor:
    """(shift, cause, effect)."""
    projection = samples.projection(basis, series, shifts)
    slopes = projection.slopes(samples.targets(series, shifts).transpose(0, 1), samples.sampling.n_independent)
    sizes = sum_of_squares(series - series.mean(-1, keepdim=True))
    root = whitener(projection.innovations @ projection.innovations.mT, 1e-10 * sizes)
    precision = root.mT @ root
    if shifts[0] == 0:
        # The effect's own present is no control.
        slopes[0] = -precision[0] / diagonal(precision[0])
    return slopes * (diagonal(precision) * LEAST_INNOVATION * sizes < 1)[..., None]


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
