"""The responses among many series, from one regression of each on the present of all.

By Frisch and Waugh's theorem, a slope there is that of `fit_responses` with the other series given. The optional
controls differ: here all pairs share them, and none is of one variable alone. Tensors are (series, row).
"""

from collections.abc import Sequence

import torch
from torch import Tensor

from xkausal._sampling import Sampling
from xkausal._tensors import join, take
from xkausal.koopman.linalg import diagonal, sum_of_squares, whitener
from xkausal.koopman.projection import LEAST_INNOVATION, control_basis
from xkausal.koopman.response import FEWEST_SPARE_SAMPLES, SHIFTS_AT_ONCE, STATE_SHARE, Samples
from xkausal.koopman.settings import Settings
from xkausal.koopman.slow_controls import SlowControls, both_drift
from xkausal.observables.terms import make_terms, plan_controls


@torch.no_grad()
def joint_responses(
    settings: Settings, sampling: Sampling, shifts: Sequence[int], series: Tensor, given: list[Tensor]
) -> Tensor:
    """(cause, effect, shift): 0 for a cause that the others determine, and NaN where the record cannot hold them."""
    samples, states = Samples(sampling, settings.n_lags), join([series, *given])
    starts, variables = samples.starts, [*series.split(1), *given]
    slow, n_samples = SlowControls.of(settings, sampling, starts, series.device), samples.sizes(shifts).min()
    responses = series.new_full((len(series), len(series), len(shifts)), torch.nan)
    if n_samples - len(slow.line) - len(states) * (settings.n_lags + 1) < FEWEST_SPARE_SAMPLES:
        return responses
    controls = [slow.line, *(take(values, starts.rows()) for values in given)]
    controls += [take(states, starts.rows(-lag)) for lag in range(1, settings.n_lags + 1)]
    sizes, budget = list(map(len, variables)), int(STATE_SHARE * n_samples) * settings.distributed_lags
    plan = [
        block for block in plan_controls(sizes, sampling, settings.n_lags, budget) if len(block.variables) == len(sizes)
    ]
    terms = [take(values, starts.rows(-1)) for values in make_terms(plan, variables, sampling)]

    drifts = slow.may_serve(series)[:, None].expand(-1, len(series))
    if drifts.any():
        drifts = drifts & both_drift(slow.drift_scores(series, states)).fill_diagonal_(False)
    for has_cosines in drifts.unique().tolist():
        optional = [x for block, x in zip(plan, terms, strict=True) if not (has_cosines and block.is_average)]
        basis = control_basis(join([*controls, *[slow.cosines] * has_cosines]), optional, take(series, starts.rows()))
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
