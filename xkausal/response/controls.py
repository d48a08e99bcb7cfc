"""The response of an effect to a cause: what each regression holds fixed, and on which samples."""

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from xkausal._constants import N_LEADING
from xkausal._sampling import Pairs, Sampling
from xkausal._tensors import join, place, take
from xkausal.koopman.linalg import orthonormalise, residualise
from xkausal.koopman.predictors import Predictors
from xkausal.observables.terms import make_terms, plan_controls
from xkausal.response.contrasts import Cause, contrasts
from xkausal.response.drift import Controls, SlowControls, both_drift, may_drift
from xkausal.response.mediation import MediatorPath
from xkausal.response.projection import Estimate, Projection, control_basis

SHIFTS_AT_ONCE = 12
_EOFS_WITH_A_PAST, _SAMPLES_PER_PAST = 10, 24
# The share of the samples that the cause's and the state's distributed lags may number.
_CAUSE_SHARE, STATE_SHARE = 0.03, 0.15
_FEWEST_TIMES, FEWEST_SAMPLES, FEWEST_SPARE_SAMPLES = 2, 20, 8


class TooFewSamplesError(ValueError):
    """The record cannot pay for what is to be held fixed."""


@dataclass(frozen=True)
class ResponseFit:
    shifts: list[int]
    #: The total, and with a mediator the direct and the mediated part.
    parts: Sequence[Estimate]
    changes: Tensor
    #: For each shift: the samples in use, and how many independent ones are left once the coefficients are paid for.
    n_samples: np.ndarray
    n_spare: np.ndarray
    #: Whether slow cosines are held fixed, for each test of a batch.
    holds_drift: Tensor
    #: From 0 to 1: how likely a drift is where they are not held.
    doubt: Tensor


def has_enough_for_a_response(sampling: Sampling, shift: int, n_lags: int) -> bool:
    pairs = sampling.pairs(shift, n_lags + 1)
    return len(pairs.times) >= _FEWEST_TIMES and pairs.counted.sum() >= FEWEST_SAMPLES


@dataclass(frozen=True)
class Samples:
    """The starts that all shifts share, and which of them each shift has."""

    sampling: Sampling
    n_lags: int

    @cached_property
    def starts(self) -> Pairs:
        return self.sampling.unmasked.pairs(0, self.n_lags + 1)

    def used(self, shifts: Sequence[int]) -> np.ndarray:
        """(shift, time, member)."""
        used = np.zeros((len(shifts), self.sampling.n_times, self.sampling.n_members), dtype=bool)
        for row, pairs in zip(used, (self.sampling.pairs(shift, self.n_lags + 1) for shift in shifts), strict=True):
            row[pairs.times] = pairs.counted
        return used[:, self.starts.times]

    def sizes(self, shifts: Sequence[int]) -> np.ndarray:
        return np.array([self.sampling.effective_size(self.sampling.pairs(h, self.n_lags + 1)) for h in shifts])

    def targets(self, effect: Tensor, shifts: Sequence[int]) -> Tensor:
        ahead = np.stack([self.starts.rows(shift) for shift in shifts]).clip(max=effect.shape[-1] - 1)
        return effect[..., torch.as_tensor(ahead, device=effect.device)]

    def projection(
        self, basis: Tensor, features: Tensor, shifts: Sequence[int], shrink_for: Tensor | None = None
    ) -> Projection:
        """`features` are (..., feature, row)."""
        at_starts = take(features, self.starts.rows())
        return Projection(
            basis,
            at_starts,
            self.starts,
            shifts,
            self.used(shifts),
            debias=self.n_lags > 0,
            share_removed=self.sampling.share_removed,
            shrink_for=shrink_for,
        )


@torch.no_grad()
def fit_responses(
    predictors: Predictors,
    controls: Controls,
    shifts: Sequence[int],
    effect: Tensor,
    cause: Cause,
    amplitudes: Sequence[float] | None,
    *,
    has_mediator: bool,
) -> Iterator[ResponseFit]:
    """`effect` is (..., row). A mediator is the last given variable. Shifts that share controls come together."""
    samples = Samples(predictors.sampling, controls.n_lags)
    state = list(predictors.state.mT.split(predictors.sizes, dim=-2))
    lagged, size = [shift for shift in shifts if shift], SHIFTS_AT_ONCE
    paths: list[MediatorPath] = []
    for group in [*([[0]] if 0 in shifts else []), *(lagged[i : i + size] for i in range(0, len(lagged), size))]:
        found, n_linear = contrasts(predictors, cause, group[0], amplitudes), len(cause.series)
        # Without a step or a past to order them by, the effect and the mediator at t count as following the cause.
        is_ordered = controls.n_lags > 0 and group != [0]
        present = state if is_ordered else state[1 : len(state) - has_mediator]
        basis, n_spare, drifts, doubt = _basis(controls, samples, group, found.features, n_linear, state, present)
        features = _unexpected(
            samples, found.features, n_linear, len(_leading(cause.series, samples.sizes(group).min()))
        )
        if has_mediator and group != [0] and not paths:
            paths = _mediator_paths(controls, samples, max(shifts), effect, found.features, n_linear, state)
        for run in [[shift] for shift in group] if has_mediator else [group]:
            targets = samples.targets(effect, run)
            projection = samples.projection(basis, features, run, targets if n_linear > 1 else None)
            if has_mediator:
                path = paths[run[0] - 1] if run[0] else MediatorPath.empty(_shared(state[-1]), len(samples.starts))
                if not is_ordered:
                    path = path.extended(_same_step(samples, basis, found.features, path.mediator, run), targets)
                parts = path.split(projection, targets)
            else:
                parts = [projection.fit(targets)]
            spare = n_spare[np.isin(group, run)]
            yield ResponseFit(run, parts, found.changes, projection.used.sum((1, 2)), spare, drifts, doubt)


def _unexpected(samples: Samples, features: Tensor, n_linear: int, n_held: int) -> Tensor:
    """The EOFs whose past is not held fixed, less what their own past predicts.

    Many persistent series fit any slow error by chance, and leave residuals that hide how uncertain that fit is.
    """
    if n_linear == n_held or not samples.n_lags:
        return features
    later, rows = features[n_held:n_linear, None], samples.starts.rows()
    past = join([take(later, samples.starts.rows(-lag)) for lag in range(1, samples.n_lags + 1)])
    innovations = place(residualise(take(later, rows), orthonormalise(past))[:, 0], rows, features.shape[-1])
    return join([features[:n_held], innovations, features[n_linear:]])


def _shared(series: Tensor) -> Tensor:
    """(series, row) of a variable that every test of a batch has."""
    return series.reshape(-1, *series.shape[-2:])[0]


def _same_step(samples: Samples, basis: Tensor, cause: Tensor, mediator: Tensor, shifts: list[int]) -> Projection:
    """On the mediator at the time of the cause, given the cause."""
    controls = join([basis, take(cause[:_EOFS_WITH_A_PAST], samples.starts.rows())])
    return samples.projection(orthonormalise(controls), mediator, shifts)


def _mediator_paths(
    controls: Controls,
    samples: Samples,
    longest: int,
    effect: Tensor,
    cause: Tensor,
    n_linear: int,
    state: list[Tensor],
) -> list[MediatorPath]:
    """For shifts 1, 2, ...: the mediator's steps after the cause. Each is a cause in its turn, given the true one."""
    mediator = _shared(state[-1])
    others = [*state[:-1], _leading(cause[:n_linear], samples.sizes([longest])[0])]
    others += [cause[n_linear:]] if len(cause) > n_linear else []
    paths = [MediatorPath.empty(mediator, len(samples.starts))]
    for first in range(1, longest, SHIFTS_AT_ONCE):
        lags = list(range(first, min(first + SHIFTS_AT_ONCE, longest)))
        basis, *_ = _basis(controls, samples, lags, mediator, len(mediator), others, others, is_whole=True)
        for lag in lags:
            paths.append(paths[-1].extended(samples.projection(basis, mediator, [lag]), samples.targets(effect, [lag])))
    return paths


def _leading(series: Tensor, n_samples: int) -> Tensor:
    """The EOFs of a cause whose past the record can hold fixed."""
    return series[: min(_EOFS_WITH_A_PAST, max(1, n_samples // _SAMPLES_PER_PAST))]


def _basis(
    controls: Controls,
    samples: Samples,
    shifts: list[int],
    features: Tensor,
    n_linear: int,
    state: list[Tensor],
    present: list[Tensor],
    *,
    is_whole: bool = False,
) -> tuple[Tensor, np.ndarray, Tensor, Tensor]:
    """What is held fixed beside a cause's `features`, each shift's spare samples, `holds_drift` and `doubt`.

    That is the past of the cause and of `state`, whose first variable is the effect, and those of them in `present`.
    """
    sampling, starts, sizes = samples.sampling, samples.starts, samples.sizes(shifts)

    def at(record: Tensor, lag: int) -> Tensor:
        return take(record, starts.rows(-lag))

    leading = features if is_whole else _leading(features[:n_linear], sizes.min())
    slow, drifts = (
        SlowControls.of(controls, sampling, starts, features.device),
        features.new_zeros((), dtype=torch.bool),
    )
    blocks, doubt = [slow.line], features.new_zeros(())
    if len(slow.cosines):
        scores = slow.drift_scores(join([state[0][..., :1, :], leading[:1]]), join([*state, leading]))
        if controls.drift or slow.may_serve(leading[:1]):
            drifts = both_drift(scores)[..., :1, 1:] | controls.drift
            blocks.append(slow.cosines * drifts)
        doubt = may_drift(scores)[..., None, None] * ~drifts
    n_cosines = sum(block.shape[-2] for block in blocks[1:])
    blocks += [at(record, 0) for record in present]
    blocks += [at(record, lag) for lag in range(1, controls.n_lags + 1) for record in (*state, leading)]
    if controls.n_lags:
        blocks.append(at(features[n_linear:], 1))
    optional: list[Tensor] = []
    if controls.distributed_lags:
        for variables, share in (([leading], _CAUSE_SHARE), (state, STATE_SHARE)):
            counts = [eofs.shape[-2] for eofs in variables]
            plan = plan_controls(counts, sampling, controls.n_lags, int(share * sizes.min()))
            # The cause at t can have answered to the state at t − 1 at the latest.
            terms = [at(values, 1) for values in make_terms(plan, _broadcast(variables), sampling)]
            for _, kind in itertools.groupby(zip(plan, terms, strict=True), lambda item: item[0].name):
                optional.append(join([x * ~drifts if block.is_average else x for block, x in kind]))

    held = join(blocks)
    n_terms = held.shape[-2] - n_cosines + min(len(features), _EOFS_WITH_A_PAST)
    if sizes.min() - n_terms < FEWEST_SPARE_SAMPLES:
        fewer_lags = {0: "", 1: ", n_lags=0"}.get(controls.n_lags, ", n_lags=1 or 0")
        raise TooFewSamplesError(
            f"Time shift {shifts[sizes.argmin()]} leaves {sizes.min()} independent samples for {n_terms} coefficients. "
            f"Use shorter time_shifts, fewer variables or n_modes{fewer_lags}, or a longer record."
        )
    basis = control_basis(held, optional, at(features[: min(n_linear, N_LEADING)], 0))
    return basis, sizes - n_terms, drifts, doubt


def _broadcast(variables: list[Tensor]) -> Sequence[Tensor]:
    return join(variables).split([eofs.shape[-2] for eofs in variables], dim=-2)
