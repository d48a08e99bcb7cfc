"""The response of an effect to a cause: what each regression holds fixed, and on which samples."""

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import torch
from scipy.special import chdtri
from torch import Tensor

from xkausal._sampling import Pairs
from xkausal._tensors import join, take
from xkausal.koopman.contrasts import Cause, Contrasts, contrasts
from xkausal.koopman.heldout import HeldOutModel
from xkausal.koopman.linalg import orthonormalise, residualise, sum_of_squares
from xkausal.koopman.projection import Estimate, project
from xkausal.observables.terms import drift, make_terms, plan_controls

_SHIFTS_AT_ONCE = 12
_EOFS_WITH_A_PAST = 10
# The share of the samples that the cause's and the state's distributed lags may number.
_CAUSE_SHARE, _STATE_SHARE = 0.03, 0.15
_FEWEST_SPARE_SAMPLES = 8
# The drift terms of a line, and the lag-1 correlation from which a cause gets no others.
_LINE, _PERSISTENT = 2, 0.8
_DRIFT_LEVEL = 0.05


@dataclass(frozen=True)
class Fitted:
    shifts: list[int]
    total: Estimate
    direct: Estimate | None
    changes: Tensor
    #: For each shift: the times in use, and how many are left once the coefficients are paid for.
    n_times: np.ndarray
    n_spare: np.ndarray


@torch.no_grad()
def fit_responses(
    model: HeldOutModel, effect: Tensor, cause: Cause, mediator: Tensor | None, amplitudes: Sequence[float] | None
) -> Iterator[Fitted]:
    """`effect` is (..., row) and `mediator` (EOF, row). Shifts that can share their controls come together."""
    sampling, n_lags, shifts = model.sampling, model.settings.n_lags, list(model.shifts)
    size = _SHIFTS_AT_ONCE if mediator is None and not model.settings.learns else 1
    lagged = [shift for shift in shifts if shift]
    for group in [*([[0]] if 0 in shifts else []), *(lagged[i : i + size] for i in range(0, len(lagged), size))]:
        starts = replace(sampling, is_target=None).pairs(0, n_lags + 1)
        used = np.stack([np.isin(starts.times, sampling.pairs(shift, n_lags + 1).times) for shift in group])
        fewest = starts.where(used[used.sum(1).argmin()])
        found = contrasts(model, cause, group[0], amplitudes)
        controls, optional = _controls(model, found, len(cause.series), starts, fewest, is_same_step=group == [0])
        n_terms = (
            controls.shape[-2] - len(_slow_terms(model, starts)[_LINE:]) + min(len(found.features), _EOFS_WITH_A_PAST)
        )
        ahead = torch.stack([model.rows(starts, shift) for shift in group]).clamp_max(effect.shape[-1] - 1)
        regress = partial(
            project,
            optional=optional,
            features=found.features[:, model.rows(starts, 0)],
            targets=effect[..., ahead],
            starts=starts,
            shifts=group,
            used=used,
            debias=n_lags > 0,
            shrink=len(cause.series) > 1,
        )

        path = None
        if mediator is not None:
            offsets = range(-n_lags, max(group[0], 1))
            rows = [model.rows(starts, offset).clamp_max(mediator.shape[-1] - 1) for offset in offsets]
            path = join([mediator[:, index] for index in rows])
            n_terms += len(path)
        n_spare = (used.sum(1) * sampling.n_independent).astype(int) - n_terms
        if n_spare.min() < _FEWEST_SPARE_SAMPLES:
            raise ValueError(
                f"Time shift {group[n_spare.argmin()]} leaves {used.sum(1).min()} times for {n_terms} coefficients. "
                "Use shorter time_shifts, fewer n_modes, n_lags=1 or 0, or a longer record."
            )
        direct = None if path is None else regress(join([controls, path]))
        yield Fitted(group, regress(controls), direct, found.changes, used.sum(1), n_spare)


def _controls(
    model: HeldOutModel, cause: Contrasts, n_linear: int, starts: Pairs, fewest: Pairs, *, is_same_step: bool
) -> tuple[Tensor, list[Tensor]]:
    """The test's linear design and the cause's past: what is always held fixed, and blocks to hold where needed."""
    settings, sampling, state = model.settings, model.sampling, model.state.mT

    def at(record: Tensor, lag: int) -> Tensor:
        return take(record, starts.rows(-lag))

    leading = cause.features[: min(n_linear, _EOFS_WITH_A_PAST, max(1, sampling.effective_size(fewest) // 24))]
    holds_effect = settings.n_lags > 0 and not is_same_step
    slow, drifts = _drift(model, starts, at(state[..., :1, :], 0), at(leading[:1], 0))
    blocks = [slow, at(state if holds_effect else state[..., model.sizes[0] :, :], 0)]
    blocks += [at(record, lag) for lag in range(1, settings.n_lags + 1) for record in (state, leading)]
    if settings.n_lags:
        blocks.append(at(cause.features[n_linear:], 1))
    optional: list[Tensor] = []
    if settings.distributed_lags:
        for variables, share in (([leading], _CAUSE_SHARE), (state.split(model.sizes, dim=-2), _STATE_SHARE)):
            sizes, budget = [eofs.shape[-2] for eofs in variables], int(share * sampling.effective_size(fewest))
            plan = plan_controls(sizes, sampling, settings.n_lags, budget)
            # The cause at t can have answered to the state at t − 1 at the latest.
            terms = [at(values, 1) for values in make_terms(plan, variables, sampling)]
            for _, kind in itertools.groupby(zip(plan, terms, strict=True), lambda item: item[0].name):
                optional.append(join([x * ~drifts if block.is_average else x for block, x in kind]))
    return join(blocks), optional


def _slow_terms(model: HeldOutModel, starts: Pairs) -> Tensor:
    """A constant, and with distributed lags a line and slow cosines."""
    n_times = len(starts.times)
    terms = drift(model.sampling.steps[starts.times], max(min(n_times // 14, 3), min(n_times // 24, 14)))
    terms = np.vstack([np.ones(n_times), terms])[: None if model.settings.distributed_lags else 1]
    return torch.as_tensor(terms.repeat(starts.n_members, axis=1), device=model.device)


def _autocorrelation(rows: Tensor, lag: int) -> Tensor:
    """For rows with a mean of zero."""
    return (rows[..., lag:] * rows[..., :-lag]).sum(-1) / sum_of_squares(rows).clamp_min(1e-300)


def _drift(model: HeldOutModel, starts: Pairs, effect: Tensor, cause: Tensor) -> tuple[Tensor, Tensor]:
    """A line, with slow cosines where both series drift, and whether they do.

    Cosines look ahead. Beside an average of the past, or a cause that is itself persistent, they let the future in
    and would halve the response. So they replace the averages, and a persistent cause gets none.
    """
    slow, lag = _slow_terms(model, starts), model.sampling.n_members
    if len(slow) <= _LINE:
        return slow, torch.zeros((), dtype=torch.bool, device=slow.device)
    basis, series = orthonormalise(slow), join([effect, cause])

    # Each cosine's sum of squares against the spectrum of the red noise that fits the series.
    detrended, n_times = residualise(series, basis[:_LINE]), len(starts.times)
    decay = (_autocorrelation(detrended, lag) + 4 / n_times).clamp_max(1 - 1 / n_times)[..., None]
    angles = torch.arange(_LINE, len(slow), device=slow.device) * (np.pi / n_times)
    spectrum = detrended.square().mean(-1, keepdim=True) * (1 - decay**2) / (1 + decay**2 - 2 * decay * angles.cos())
    excess = ((series @ basis[_LINE:].mT).square() / spectrum).sum(-1) * model.sampling.n_independent / lag
    is_brief = _autocorrelation(residualise(cause, basis), lag)[..., 0] < _PERSISTENT
    drifts = (excess > chdtri(len(angles), _DRIFT_LEVEL)).all(-1) & is_brief
    return join([slow[:_LINE], slow[_LINE:] * drifts[..., None, None]]), drifts[..., None, None]


def linear_response(cause: Tensor, effect: Tensor, conditions: Tensor, n_samples: float) -> Tensor:
    """The slope of (..., 1, sample) series given `conditions`, and its t statistic for `n_samples`: (..., 2)."""
    basis = orthonormalise(conditions)
    innovations, residuals = (residualise(series, basis)[..., 0, :] for series in (cause, effect))
    size = sum_of_squares(innovations)
    # A cause that the conditions determine has no response.
    slope = torch.where(size > 1e-7 * cause.shape[-1], torch.linalg.vecdot(innovations, residuals) / size, 0)
    variance = sum_of_squares(residuals - slope[..., None] * innovations) / max(n_samples - basis.shape[-2], 1)
    return torch.stack([slope, slope / (variance / size.clamp_min(1e-300)).sqrt().clamp_min(1e-300)], dim=-1)
