"""Extended DMD with a seasonal cycle (Williams, Kevrekidis and Rowley 2015).

    x(t + τ) = c + K(θ) [x(t), ψ(x(t))] + noise,    K(θ) = K₀ + harmonics of the time of year θ

The linear inverse model, c and the state's part of K₀, has no penalty. All other terms share one ridge penalty. With a
learned dictionary, `model/dictionary.py` sets the penalties, and what they pull towards.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np
import torch
from torch import Tensor

from xkausal._runtime.memory import require_memory
from xkausal._sampling import N_FOLDS
from xkausal.koopman.linalg import log_determinant, solve_ridge
from xkausal.observables.base import Observable
from xkausal.observables.prescribed import IdentityFeatures

_PENALTIES = (1e-8, 1e-2, 1.0, 10.0, 30.0, 100.0, 300.0, 1e3, 1e4, 1e6)
#: The penalty is judged by forecasts of up to this many steps, and predictability by up to the second number.
_JUDGED_STEPS, _PREDICTED_STEPS = 6, 24
#: A nonlinear term has twice the penalty of a seasonal one.
_NONLINEAR_SIZE = 0.5**0.5
#: A direction with less than this share of the largest standard deviation is rounding error.
RANK_TOLERANCE = 1e-5
#: A polynomial has no bound of its own, so its forecasts stop at this many times the largest state it was fitted to.
_REACH = 3.0


@dataclass(frozen=True)
class Trajectories:
    """Trajectories of the state, (time, member, series), which may be NaN."""

    states: Tensor
    #: Each time's place on the regular axis, and its time of year in radians.
    steps: np.ndarray
    phases: np.ndarray

    def later(self, shift: int) -> np.ndarray:
        """For each time, where the record holds the time `shift` steps on with no gap between, or −1."""
        places = np.arange(len(self.steps)) + shift
        inside = places.clip(0, len(places) - 1)
        return np.where((places == inside) & (self.steps[inside] - self.steps == shift), places, -1)

    def shifted(self, shift: int) -> Tensor:
        return torch.cat([self.states, torch.full_like(self.states[:1], math.nan)])[self.later(shift)]

    def embedded(self, n_delays: int, shift: int) -> Trajectories:
        """With the earlier states as more series."""
        return replace(self, states=torch.cat([self.shifted(-lag * shift) for lag in range(1 + n_delays)], -1))

    def starts(self, shift: int) -> np.ndarray:
        """The times that begin a pair."""
        return np.flatnonzero((self.states + self.shifted(shift)).isfinite().flatten(1).all(1).cpu().numpy())


@dataclass(frozen=True)
class Measurement:
    """How the state is seen through noise and time averaging, as the steady Kalman filter that undoes them.

    An innovation is what the forecast of one shift missed. Each matrix is (innovation, series).
    """

    #: The part of an innovation that is noise in the measurement, and so no part of the state.
    noise: Tensor
    #: A time mean holds only part of what happened within it. This is the rest, which the next mean holds.
    carry: Tensor
    #: The innovation to expect from the values alone, where there is no past. It has a first row for the constant.
    first: Tensor
    #: The shifts after which the filter has forgotten where it began.
    memory: int


@dataclass(frozen=True)
class Operator:
    dictionary: Observable
    #: Give its terms a mean of 0 and a typical size of 1 on the fitted record.
    term_mean: Tensor
    term_scale: Tensor
    shift: int
    #: Time steps in a year, or 0 for a model without seasons.
    year: float
    #: (series, component): what the seasons act on.
    components: Tensor
    #: (term, series + ψ) or, while the penalty is being chosen, a batch of them.
    coefficients: Tensor
    #: That of the state's equations, and that of ψ's.
    penalties: tuple[float, float]
    #: (effect, cause) series: false where a link was cut.
    links: Tensor
    #: Forecasts stay within ± this, series by series.
    limits: Tensor
    #: In place of `penalties`, the normal equations gain (term,) on the diagonal, and (term, series) on the right.
    ridge: Tensor | None = None
    pull: Tensor | None = None
    #: Without one, the state is taken as it was measured.
    measurement: Measurement | None = None

    @property
    def n_series(self) -> int:
        return len(self.links)

    @property
    def memory(self) -> int:
        """How many shifts of the past a forecast reads."""
        return self.dictionary.n_delays + (0 if self.measurement is None else self.measurement.memory)

    @property
    def turn(self) -> float:
        """How far one shift moves the time of year."""
        return 2 * math.pi * self.shift / self.year if self.year else 0.0

    def lift(self, states: Tensor) -> Tensor:
        """ψ(x): (..., series) → (..., term)."""
        return (self.dictionary.operator_terms(states) - self.term_mean) / self.term_scale

    def seasons(self, phases: Tensor) -> Tensor:
        """(..., harmonic). The second harmonic has half the size, and so four times the penalty."""
        waves = [wave(k * phases) * math.sqrt(2) / k for k in (1, 2) for wave in (torch.cos, torch.sin)]
        return torch.stack(waves, -1)[..., : 4 if self.year else 0]

    @property
    def block_sizes(self) -> list[int]:
        """Of the `design`: the constant, the state, ψ, the seasons of the state, and those of ψ."""
        n_terms, n_waves = self.lift(self.components.T).shape[-1], 4 if self.year else 0
        return [1, self.n_series, n_terms, n_waves * self.components.shape[1], min(n_waves, 2) * n_terms]

    def design(self, states: Tensor, phases: Tensor) -> Tensor:
        """(..., series) → (..., term). `phases` broadcast against the leading dimensions."""
        terms, seasons = _NONLINEAR_SIZE * self.lift(states), self.seasons(phases)[..., None]
        modulated = [seasons * (states @ self.components)[..., None, :], seasons[..., :2, :] * terms[..., None, :]]
        return torch.cat([torch.ones_like(states[..., :1]), states, terms, *(m.flatten(-2) for m in modulated)], -1)

    def observables(self, states: Tensor) -> Tensor:
        """What the operator advances."""
        return torch.cat([states, self.lift(states)], -1) if self.dictionary.has_equations else states

    def whole_step(self, states: Tensor, phases: Tensor, innovations: Tensor | None = None) -> Tensor:
        """The expected values one shift on, with no link cut."""
        if self.measurement is None or innovations is None:
            return self.design(states, phases) @ self.coefficients[..., : self.n_series]
        hidden = states - innovations @ self.measurement.noise
        return self.whole_step(hidden, phases) + innovations @ self.measurement.carry

    def by_effect(self, predict: Callable[[Tensor], Tensor]) -> Tensor:
        """Each series as `predict` gives it from the causes that it sees. Those that were cut are at their mean."""
        later = predict(torch.ones_like(self.links[0]))
        for seen in self.links[~self.links.all(1)].unique(dim=0) if not self.links.all() else ():
            later = torch.where((self.links == seen).all(1), predict(seen), later)
        return later

    def step(self, states: Tensor, phases: Tensor, innovations: Tensor | None = None) -> Tensor:
        """The expected values one shift on."""
        return self.by_effect(
            lambda seen: self.whole_step(states * seen, phases, None if innovations is None else innovations * seen)
        )

    def innovations(self, record: Trajectories, seen: Tensor | float = 1.0) -> Tensor:
        """The Kalman filter, at all times at once: each sweep reaches one shift further into the past."""
        assert self.measurement is not None
        states, earlier, first = record.states * seen, record.later(-self.shift), self.measurement.first
        phases = states.new_tensor(record.phases[earlier, None])
        before, found = record.shifted(-self.shift) * seen, (first[0] + states @ first[1:]) * seen
        has_past = before.isfinite()
        for _ in range(min(self.measurement.memory, (len(states) - 1) // self.shift)):
            found = torch.where(has_past, (states - self.whole_step(before, phases, found[earlier])) * seen, found)
        return found

    def first_step(self, record: Trajectories) -> Tensor:
        """The expected values one shift after each time, given the record up to it."""
        states, phases = record.states, record.states.new_tensor(record.phases[:, None])
        if self.measurement is None:
            return self.step(states, phases)
        return self.by_effect(lambda seen: self.whole_step(states * seen, phases, self.innovations(record, seen)))

    def matrices(self, phases: Tensor) -> Tensor:
        """K(θ) on the `observables`, (phase, later, earlier)."""
        seasons = self.seasons(phases)
        n_waves = seasons.shape[-1]
        _, linear, nonlinear, linear_waves, nonlinear_waves = self.coefficients.split(self.block_sizes)

        def in_season(mean: Tensor, waves: Tensor) -> Tensor:
            return mean + torch.tensordot(seasons[:, : len(waves)], waves, 1)

        waves = self.components @ linear_waves.view(n_waves, self.components.shape[1], linear.shape[1])
        on_state = in_season(linear, waves).mT
        if not self.dictionary.has_equations:
            return on_state * self.links
        on_terms = in_season(nonlinear, nonlinear_waves.view(min(n_waves, 2), *nonlinear.shape)).mT
        return torch.cat([on_state, _NONLINEAR_SIZE * on_terms], -1)


@dataclass(frozen=True)
class Snapshots:
    """The pairs that an operator is fitted to, each (time, member, ...)."""

    operator: Operator
    record: Trajectories

    @cached_property
    def times(self) -> np.ndarray:
        return self.record.starts(self.operator.shift)

    @cached_property
    def now(self) -> Tensor:
        return self.record.states[self.times]

    @cached_property
    def later(self) -> Tensor:
        return self.record.states[self.times + self.operator.shift]

    @cached_property
    def phases(self) -> Tensor:
        return self.now.new_tensor(self.record.phases[self.times, None])

    @cached_property
    def design(self) -> Tensor:
        return self.operator.design(self.now, self.phases)

    @cached_property
    def targets(self) -> Tensor:
        return self.operator.observables(self.later)

    def moments(
        self, targets: Tensor, weights: Tensor | None = None, rows: slice = slice(None)
    ) -> tuple[Tensor, Tensor]:
        """The normal equations, with a weight for each time."""
        design = self.design[rows]
        weighted = (design if weights is None else design * weights[:, None, None]).flatten(0, 1).T
        return weighted @ design.flatten(0, 1), weighted @ targets[rows].flatten(0, 1)

    def folds(self, targets: Tensor) -> Iterator[tuple[slice, tuple[Tensor, Tensor]]]:
        """Each held-out block of times, and the `moments` to leave out: its own and those of pairs that overlap it."""
        edges, shift = np.linspace(0, len(self.times), N_FOLDS + 1).round().astype(int), self.operator.shift
        for start, stop in itertools.pairwise(edges):
            yield slice(start, stop), self.moments(targets, rows=slice(max(0, start - shift + 1), stop + shift - 1))

    def ridge(self, gram: Tensor, penalty: float) -> Tensor:
        """Each term's penalty. The floor lets two variables repeat each other."""
        is_penalised = torch.arange(len(gram), device=gram.device) > self.operator.n_series
        return is_penalised * gram.new_tensor(penalty) + 1e-12 * gram.diagonal().clamp_min(gram[0, 0])

    def solve(self, gram: Tensor, cross: Tensor, penalties: tuple[float, float]) -> Tensor:
        n, own = self.operator.n_series, self.operator.ridge

        def ridge(penalty: float) -> Tensor:
            return solve_ridge(gram, cross, self.ridge(gram, penalty) if own is None else own)

        first = ridge(penalties[0])
        return first if penalties[0] == penalties[1] else torch.cat([first[:, :n], ridge(penalties[1])[:, n:]], 1)

    def fitted(self, targets: Tensor, weights: Tensor | None, pull: Tensor | None = None) -> Operator:
        gram, cross = self.moments(targets, weights)
        coefficients = self.solve(gram, cross if pull is None else cross + pull, self.operator.penalties)
        return replace(self.operator, coefficients=coefficients)

    def refitted(self, weights: Tensor | None = None) -> tuple[Operator, Tensor]:
        """An operator whose `matrices` hold the cuts, and the later states as they would have been with the cuts."""
        operator, later = self.operator, self.later
        # A state-space model is no regression on these pairs.
        operator = operator if operator.measurement else self.fitted(self.targets, weights, operator.pull)
        if not operator.links.all():
            uncut = replace(operator, links=torch.ones_like(operator.links))
            later = later + operator.step(self.now, self.phases) - uncut.step(self.now, self.phases)
            if operator.dictionary.has_equations:
                operator = self.fitted(operator.observables(later), weights)
        return operator, later


def principal_axes(values: Tensor) -> tuple[Tensor, Tensor]:
    """The directions in which (sample, series) values vary, and their standard deviations."""
    variances, axes = torch.linalg.eigh(values.T @ values / len(values))
    kept = variances > RANK_TOLERANCE**2 * variances[-1]
    return axes[:, kept], variances[kept].sqrt()


def predictable_components(now: Tensor, later: Tensor) -> tuple[Tensor, Tensor]:
    """Uncorrelated components of unit variance, and the variance of the linear forecasts that each one starts.

    That variance is summed over leads, and is given as a share of the first component's.
    """
    axes, sizes = principal_axes(now)
    whitening = axes / sizes
    step = (now @ whitening).T @ later / len(now)
    forecast, total = step, step @ step.T
    for _ in range(_PREDICTED_STEPS - 1):
        forecast = forecast @ whitening @ step
        total = total + forecast @ forecast.T
    variances, rotation = torch.linalg.eigh(total)
    return (whitening @ rotation.flip(1)).contiguous(), (variances.flip(0) / variances[-1].clamp_min(1e-300)).clamp_min(
        0
    )


def plain_pairs(record: Trajectories, shift: int, year: float) -> Snapshots:
    """With an operator that has yet to be fitted, and no dictionary."""
    nothing, links = record.states.new_zeros(0), record.states.new_ones(2 * record.states.shape[-1:]) > 0
    components = nothing.view(len(links), 0)
    operator = Operator(IdentityFeatures(), nothing, nothing, shift, year, components, nothing, (0, 0), links, nothing)
    return Snapshots(operator, record)


def _mean_and_scale(dictionary: Observable, states: Tensor) -> tuple[Tensor, Tensor]:
    terms = dictionary.operator_terms(states)
    scale = terms.new_ones(terms.shape[1]) if dictionary.keeps_sizes or not terms.numel() else terms.std(0)
    return terms.mean(0), scale.clamp_min(1e-8)


def fit_operator(
    record: Trajectories, observable: Observable, shift: int, year: float, seed: int, judged: Tensor | None = None
) -> tuple[Operator, Tensor]:
    """For a record that is already `embedded`. Also gives the held-out residuals, (pair, member, series).

    With (series, direction) combinations to be `judged`, only their forecasts choose the penalty.
    """
    times = record.starts(shift)
    now, later = (record.states[times + offset].flatten(0, 1) for offset in (0, shift))
    components, shares = predictable_components(now, later)
    dictionary, n = observable.fitted_to(now, components, seed), now.shape[1]
    mean, scale = _mean_and_scale(dictionary, now)
    n_terms = 5 * n + 3 * len(mean)
    what = f"{n_terms:,} terms at {len(now):,} samples"
    require_memory(80 * n_terms * (n_terms + len(now)), what, "Use fewer n_modes, or a smaller dictionary.")
    limits = (_REACH if dictionary.is_unbounded else math.inf) * torch.cat([now, later]).abs().amax(0)
    # The seasons of a component that predicts little are mostly noise, so its terms get a larger penalty.
    components, links = components * shares**0.25, now.new_ones(n, n) > 0
    operator = Operator(dictionary, mean, scale, shift, year, components, now[:0], (0, 0), links, limits)
    pairs = Snapshots(operator, record)
    gram, cross = pairs.moments(pairs.targets)
    choices = _PENALTIES if len(gram) > 1 + n else (0.0,)

    folds = []
    for rows, own in pairs.folds(pairs.targets):
        fits = [pairs.solve(gram - own[0], cross - own[1], (penalty, penalty)) for penalty in choices]
        folds.append((rows, torch.stack(fits)))

    def best(score: Callable[[Snapshots, list[tuple[slice, Tensor]]], Tensor]) -> int:
        return int(score(pairs, folds).nan_to_num(math.inf).argmin()) if len(choices) > 1 else 0

    first = best(partial(_forecast_error, judged=judged))
    penalties = (choices[first], choices[best(_observable_error) if dictionary.has_equations else first])
    residuals = torch.cat([pairs.later[rows] - pairs.design[rows] @ fits[first, :, :n] for rows, fits in folds])
    # Laid out as a file gives them back, so that a loaded model rounds the same way.
    coefficients = pairs.solve(gram, cross, penalties).contiguous()
    return replace(operator, coefficients=coefficients, penalties=penalties), residuals


def _forecast_errors(pairs: Snapshots, rows: slice, fits: Tensor) -> Iterator[Tensor]:
    """(penalty, sample, series), for each lead of the forecasts that start in one held-out block."""
    operator, times = replace(pairs.operator, coefficients=fits), pairs.times[rows]
    phases = pairs.phases[rows].expand(-1, pairs.now.shape[1]).flatten()
    states = pairs.now[rows].flatten(0, 1)
    for lead in range(1, 1 + _JUDGED_STEPS):
        states = operator.step(states, phases + (lead - 1) * operator.turn).clamp(-operator.limits, operator.limits)
        targets = pairs.record.later(lead * operator.shift)[times]
        is_scored = (targets >= 0) & (targets <= times[-1] + operator.shift)
        errors = states.unflatten(1, (len(times), -1))[:, is_scored] - pairs.record.states[targets[is_scored]]
        yield errors.flatten(1, 2)


def _forecast_error(pairs: Snapshots, folds: list[tuple[slice, Tensor]], judged: Tensor | None) -> Tensor:
    """The log determinant of the errors' covariance, so that neither units nor the noisiest series decide."""
    total = torch.stack([errors.mT @ errors for fold in folds for errors in _forecast_errors(pairs, *fold)]).sum(0)
    total = total if judged is None else judged.T @ total @ judged
    floor = 1e-12 * total.diagonal(dim1=1, dim2=2).mean(1).nan_to_num(math.inf).min()
    return log_determinant(total + floor * torch.eye(total.shape[1]).to(total))


def _observable_error(pairs: Snapshots, folds: list[tuple[slice, Tensor]]) -> Tensor:
    """ψ needs its own penalty: terms that tell nothing of the state still predict themselves."""
    n, targets = pairs.operator.n_series, pairs.operator.lift(pairs.later)
    errors = [
        (pairs.design[rows].flatten(0, 1) @ fits[..., n:] - targets[rows].flatten(0, 1)).square().sum(1)
        for rows, fits in folds
    ]
    return torch.stack(errors).sum(0).clamp_min(1e-300).log().sum(1)
