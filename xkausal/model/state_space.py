"""Fit the operator of a hidden state that is seen through time averaging and noise, by maximum likelihood.

    x(t + τ) = f(x(t), θ) + w(t + τ) + m w(t),    y(t) = x(t) + v(t)

f is the operator, with the linear part A. Each variable has its m, which is 0.27 for time means. With R the
covariance of v, and Σ that of the innovations ε, the steady Kalman filter is, for rows,

    y(t + τ) = f(y(t) − ε(t) N, θ) + ε(t) M + ε(t + τ),    N = Σ⁻¹ R,    M ≈ (1 − N)² m

With f's seasonal and quadratic terms taken at the last round's states, ε follows a linear recursion whose matrix
Θ = M − N A is constant. The search takes many small steps, so it runs on the CPU.
"""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
import torch
from scipy.optimize import Bounds, minimize
from torch import Tensor

from xkausal._runtime.devices import one_thread, to_device
from xkausal.koopman.linalg import solve_ridge, whitener
from xkausal.koopman.operator import (
    RANK_TOLERANCE,
    Measurement,
    Operator,
    Snapshots,
    Trajectories,
    fit_operator,
    plain_pairs,
    principal_axes,
)
from xkausal.observables.base import Observable

#: m stays below 1, where the filter would never forget.
_MOST_AVERAGING = 0.9
#: The standard deviation of m's prior, and that where the data declares whether it holds means.
AVERAGING_SPREAD, _DECLARED_SPREAD = 0.3, 0.05
#: Each series has a source of noise, which may leak into all the others together by about this share.
LEAK_SPREAD = 0.4
#: The filter forgets what has fallen to this share, and anything older than this many shifts.
_FORGOTTEN, _LONGEST_MEMORY = 1e-5, 511
#: The search ends with each parameter about this many standard errors from its best value.
_TOLERANCE, _MOST_ITERATIONS = 0.05, 200
#: The noise is fitted again until it moves by less than this many standard errors, or this many times.
_SETTLED, _MOST_ROUNDS = 1.0, 2
#: The penalty is chosen by least squares. The quadratic terms, the seasons of the linear terms and those of the
#: quadratic ones get these shares of it: a filter of means weakens slow terms, and the last kind is mostly noise.
_PENALTY_SHARES = (2 / 3, 1 / 3, 3)
#: Removing a mean or a trend takes the frequencies below about this many radians in an unbroken run.
_SLOWEST = 4


class Assumptions(NamedTuple):
    """What is known of a record beforehand."""

    #: The series of each variable.
    spans: Sequence[slice]
    #: Whether its values are time means, or None where it does not say.
    holds_means: Sequence[bool | None]
    #: How many means and trends were taken from each series.
    n_removed: float

    def averaging(self, shift: int) -> Tensor:
        """The mean and standard deviation of each m's prior. Working (1960) gives the correlation that means leave."""
        correlation = 1 / (6 * shift - 2)
        of_means = (1 - math.sqrt(1 - 4 * correlation**2)) / (2 * correlation)
        priors = {True: (of_means, _DECLARED_SPREAD), False: (0, _DECLARED_SPREAD), None: (0, AVERAGING_SPREAD)}
        return torch.tensor([priors[answer] for answer in self.holds_means], dtype=torch.float64).T


class Recursion:
    """ε(t + τ) = forcing(t) − ε(t) Θ within each unbroken run of a record. Doubling solves it for all times at once."""

    def __init__(self, pairs: Snapshots) -> None:
        self.shift, self.earlier, self.later = pairs.operator.shift, pairs.times, pairs.times + pairs.operator.shift
        places = np.arange(len(pairs.record.steps))
        #: How many shifts of unbroken past each time has.
        self.ages = (places - np.maximum.accumulate(places * (pairs.record.later(-1) < 0))) // self.shift
        self.memory, self.run_length = min(int(self.ages.max()), _LONGEST_MEMORY), 1 + 2 * float(self.ages.mean())

    def solve(self, forcing: Tensor, feedback: Tensor, firsts: Tensor | float = 0, *, adjoint: bool = False) -> Tensor:
        """At every time, from a `forcing` for each pair. The `adjoint` takes gradients back in time."""
        found = forcing.new_empty(len(self.ages), *forcing.shape[1:])
        found[self.ages == 0], found[self.later] = firsts, forcing
        power, span = -feedback.T if adjoint else -feedback, 1
        while span <= self.memory and power.abs().max() > _FORGOTTEN:
            early, late = found[: -span * self.shift], found[span * self.shift :]
            passed = (late if adjoint else early) @ power
            passed[np.flatnonzero(self.ages[span * self.shift :] < span)] = 0
            (early if adjoint else late).add_(passed)
            power, span = power @ power, 2 * span
        return found


def summed_products(first: Tensor, second: Tensor) -> Tensor:
    """Over the times and members."""
    return first.flatten(0, 1).T @ second.flatten(0, 1)


def ridge_of(pairs: Snapshots, gram: Tensor) -> Tensor:
    """Each term's penalty."""
    sizes = pairs.operator.block_sizes
    shares = gram.new_tensor([1, 1, *_PENALTY_SHARES]).repeat_interleave(torch.tensor(sizes))
    return shares * pairs.ridge(gram, pairs.operator.penalties[0])


class _Parameters(NamedTuple):
    #: Of the coefficients, where the terms and the errors are white.
    change: Tensor
    #: Of Σ − R.
    root: Tensor
    #: How far the source of each series' noise leaks into each direction, and its variance.
    leaks: Tensor
    variances: Tensor
    #: Each variable's m.
    averaging: Tensor


class _Filter(NamedTuple):
    #: In the directions of a `Likelihood`, where its first errors are white.
    coefficients: Tensor
    #: A, Σ − R, Σ, 1 − N and Θ.
    linear: Tensor
    process: Tensor
    covariance: Tensor
    gain: Tensor
    feedback: Tensor
    #: (series, direction): what each source of noise adds to.
    sources: Tensor


class _Round(NamedTuple):
    operator: Operator
    #: With the series as their directions.
    noises: _Parameters
    #: The most standard errors by which a noise or an averaging moved.
    move: float
    #: Whether the filter is stable.
    forgets: bool


def _flat(parts: Iterable[Tensor]) -> np.ndarray:
    return torch.cat([part.flatten() for part in parts]).numpy()


class Likelihood:
    """Of some combinations of the series, about an operator. The others keep their equations.

    The search sees each of the `_Parameters` in standard errors, roughly.
    """

    def __init__(self, pairs: Snapshots, hidden: Tensor, directions: Tensor, assumptions: Assumptions) -> None:
        """`hidden` is the state at each time, as far as it is known, and `directions` are (series, direction)."""
        self.operator, self.recursion, self.assumptions = pairs.operator, Recursion(pairs), assumptions
        n, self.rank, self.n_pairs = *directions.shape, pairs.now[..., 0].numel()
        self.one, self.linear_rows = torch.eye(self.rank).to(directions), slice(1, 1 + n)

        design = self.operator.design(hidden[pairs.times], pairs.phases)
        gram = summed_products(design, design)
        self.ridge = ridge_of(pairs, gram)
        #: (term, term): from changes of the coefficients that are white to those as they are.
        self.basis = whitener(gram, self.ridge).T
        n_further = float((gram @ self.basis * self.basis)[:, 1 + n :].sum())
        #: As N nears 1, the coefficients can be anything. A prior like Jeffreys' keeps away from there, with this many
        #: samples' weight. It grows with the linear terms and with the degrees of freedom of the further ones.
        self.n_prior = 2 * self.rank + n_further / 2
        # Θ takes the noise out of the linear terms.
        design[..., self.linear_rows] = pairs.now
        self.terms, errors = design @ self.basis, pairs.later - design @ self.operator.coefficients
        covariance = summed_products(errors, errors) / self.n_pairs
        #: (series, direction), to where the errors are white, and back.
        self.whiten = directions @ whitener(directions.T @ covariance @ directions, 0 * directions[0]).T
        self.colour, self.errors = self.whiten.T @ covariance, errors @ self.whiten

        self.mean, variances = pairs.record.states.mean((0, 1)), pairs.record.states.var((0, 1))
        axes, sizes = principal_axes((pairs.record.states - self.mean).flatten(0, 1))
        #: Times Σ, this is the regression of an innovation on its own values.
        self.regression = axes / sizes**2 @ axes.T @ self.colour.T
        self.firsts = (pairs.record.states[self.recursion.ages == 0] - self.mean) @ self.regression

        #: (variable, direction, direction): what each m multiplies.
        self.shares = torch.stack([self.colour[:, span] @ self.whiten[span] for span in assumptions.spans])
        self.prior = assumptions.averaging(self.operator.shift)

        self.lengths = torch.linalg.vector_norm(self.whiten, dim=1, keepdim=True).clamp_min(1e-6)
        self.units = _Parameters(
            torch.ones_like(self.basis[:, :1]).expand(-1, self.rank),
            torch.full_like(self.one, (8 * self.n_pairs) ** -0.5),
            torch.full_like(self.whiten, (self.n_pairs / 20 + self.rank / LEAK_SPREAD**2) ** -0.5),
            self.n_pairs**-0.5 / self.lengths[:, 0] ** 2,
            (self.n_pairs * self.shares.square().sum((1, 2)) + self.prior[1] ** -2) ** -0.5,
        )
        self.scales = _flat(self.units)
        most = _flat([variances, torch.full_like(self.prior[0], _MOST_AVERAGING)])
        free = np.full(len(self.scales) - len(most), np.inf)
        self.bounds = Bounds(np.append(-free, 0 * most), np.append(free, most) / self.scales)

    def _split(self, point: np.ndarray) -> _Parameters:
        parts = torch.as_tensor(point * self.scales).split([unit.numel() for unit in self.units])
        found = _Parameters(*(part.view(unit.shape) for part, unit in zip(parts, self.units, strict=True)))
        # A symmetric root does not depend on the order of the series.
        return found._replace(root=self.one + found.root + found.root.T)

    def _point(self, noises: _Parameters | None) -> np.ndarray:
        if noises is None:
            return 0 * self.scales
        values, axes = torch.linalg.eigh(self.whiten.T @ noises.root.T @ noises.root @ self.whiten)
        root = (axes * values.clamp_min(1e-6).sqrt() @ axes.T - self.one) / 2
        start = noises._replace(change=0 * self.units.change, root=root, leaks=noises.leaks @ self.whiten)
        return (_flat(start) / self.scales).clip(self.bounds.lb, self.bounds.ub)

    def _filter(self, at: _Parameters) -> _Filter:
        coefficients = self.operator.coefficients @ self.whiten + self.basis @ at.change
        linear, process = self.colour @ coefficients[self.linear_rows], at.root @ at.root + 1e-9 * self.one
        sources = self.whiten + self.lengths * at.leaks
        covariance = process + sources.T * at.variances @ sources
        gain = torch.linalg.solve(covariance, process)
        feedback = gain @ gain @ torch.tensordot(at.averaging, self.shares, 1) - (self.one - gain) @ linear
        return _Filter(coefficients, linear, process, covariance, gain, feedback, sources)

    def misfit(self, point: np.ndarray) -> tuple[float, np.ndarray]:
        """−log of the posterior, and its gradient."""
        change, root, leaks, variances, m = at = self._split(point)
        coefficients, linear, process, covariance, gain, feedback, sources = self._filter(at)
        recursion, (precision, sharpness) = self.recursion, map(torch.linalg.inv, (covariance, process))
        found = recursion.solve(self.errors - self.terms @ change, feedback, self.firsts @ covariance)
        scored = found[recursion.later]
        weighted, shrinkage = scored @ precision, self.ridge[:, None] * coefficients
        surprises = (m - self.prior[0]) / self.prior[1]
        value = ((scored * weighted).sum() + (shrinkage * coefficients).sum() + surprises @ surprises) / 2
        value += self.rank * leaks.square().sum() / (2 * LEAK_SPREAD**2)
        value += ((self.n_pairs + self.n_prior) * covariance.logdet() - self.n_prior * process.logdet()) / 2
        # The restricted likelihood: a mean or a trend has taken the slowest variance, and is not a faster decay.
        # Its floor keeps it from pushing a mode past the unit circle.
        floor, n_removed = (_SLOWEST / recursion.run_length) ** 2, self.assumptions.n_removed * recursion.shift
        slow_parts = torch.stack([self.one - linear, self.one + feedback])
        slow_squares = slow_parts @ slow_parts.mT + floor * self.one
        value += n_removed / 2 * (slow_squares[0].logdet() - slow_squares[1].logdet())
        # A trial step may make the filter unstable. The line search needs a finite value to step back from.
        if not value < (most := 100.0 * self.n_pairs * self.rank):
            return most, np.zeros_like(point)

        d_linear, d_feedback = (-n_removed * torch.linalg.solve(*x) for x in zip(slow_squares, slow_parts, strict=True))
        adjoint = recursion.solve(weighted, feedback, adjoint=True)
        d_forcing = adjoint[recursion.later]
        d_feedback -= summed_products(found[recursion.earlier], d_forcing)
        d_square = d_feedback @ torch.tensordot(m, self.shares, 1).T
        d_gain = precision @ (d_square @ gain.T + gain.T @ d_square + d_feedback @ linear.T)
        d_covariance = ((self.n_pairs + self.n_prior) * precision - summed_products(weighted, weighted)) / 2
        d_covariance += summed_products(self.firsts, adjoint[recursion.ages == 0]) - d_gain @ gain.T
        d_process = d_covariance + d_gain - self.n_prior / 2 * sharpness
        d_root = (d_process + d_process.T) @ root
        shrinkage[self.linear_rows] += self.colour.T @ (d_linear - (self.one - gain).T @ d_feedback)
        d_sources = sources @ (d_covariance + d_covariance.T)
        gradient = _Parameters(
            self.basis.T @ shrinkage - summed_products(self.terms, d_forcing),
            d_root + d_root.T,
            self.lengths * variances[:, None] * d_sources + self.rank * leaks / LEAK_SPREAD**2,
            (d_sources * sources).sum(1) / 2,
            (d_feedback * (gain @ gain @ self.shares)).sum((1, 2)) + surprises / self.prior[1],
        )
        return float(value), _flat(gradient) * self.scales

    def maximised(self, noises: _Parameters | None, *, fits_noise: bool) -> _Round:
        """From the `noises` of the last round. It fits either the noise and the linear part, or all the coefficients.

        In a short record, a joint search takes the filter to the edge of stability, where seasons can fit anything.
        """
        start = self._point(noises)
        point, is_free = start.copy(), np.ones(len(start), bool)
        n_linear, n_coefficients = self.linear_rows.stop * self.rank, self.units.change.numel()
        is_free[slice(n_linear, n_coefficients) if fits_noise else slice(n_coefficients, None)] = False

        def misfit(free: np.ndarray) -> tuple[float, np.ndarray]:
            point[is_free] = free
            value, gradient = self.misfit(point)
            return value, gradient[is_free]

        bounds = Bounds(self.bounds.lb[is_free], self.bounds.ub[is_free]) if fits_noise else None
        options = {"gtol": _TOLERANCE, "ftol": 0, "maxiter": _MOST_ITERATIONS, "maxcor": 20}
        point[is_free] = minimize(misfit, start[is_free], (), "L-BFGS-B", True, bounds=bounds, options=options).x
        best, n_noises = self._split(point), len(self.lengths) + len(self.shares)
        *_, covariance, gain, feedback, _ = self._filter(best)
        coefficients = (self.operator.coefficients + self.basis @ best.change @ self.colour).contiguous()
        noise, first = self.whiten @ (self.one - gain) @ self.colour, self.regression @ covariance @ self.colour
        carry = self.whiten @ feedback @ self.colour + noise @ coefficients[self.linear_rows]
        radius = float(torch.linalg.eigvals(feedback).abs().max())
        memory = min(self.recursion.memory, math.ceil(math.log(_FORGOTTEN, np.clip(radius, 0.1, 0.999))))
        measurement = Measurement(noise, carry, torch.cat([-self.mean[None] @ first, first]), memory)
        operator = replace(self.operator, coefficients=coefficients, measurement=measurement)
        noises = best._replace(root=best.root @ self.colour, leaks=best.leaks @ self.colour)
        return _Round(operator, noises, float(np.abs(point - start)[-n_noises:].max()), radius < 1)


def predictable_directions(pairs: Snapshots) -> Tensor:
    """The (series, direction) combinations that the last values predict better than chance, but not exactly.

    In the others, as in a field's EOFs of noise, a search would find slow modes that hide below the noise.
    """
    later = (pairs.later - pairs.later.mean((0, 1))).flatten(0, 1)
    axes, sizes = principal_axes(later)
    errors = (pairs.later - pairs.operator.whole_step(pairs.now, pairs.phases)) @ (axes / sizes)
    missed, rotation = torch.linalg.eigh(summed_products(errors, errors) / len(later))
    # The largest squared canonical correlation between two white noises is 4 s (1 − s) (Wachter 1980).
    share = min(0.5, len(sizes) / len(later))
    return (axes / sizes @ rotation)[:, (missed > RANK_TOLERANCE**2) & (1 - missed > 4 * share * (1 - share))]


def filtered(operator: Operator, record: Trajectories) -> tuple[Trajectories, Tensor]:
    """The hidden states, each from the record up to it, and the innovations."""
    assert operator.measurement is not None
    innovations = operator.innovations(record)
    return replace(record, states=record.states - innovations @ operator.measurement.noise), innovations


def fit_state_space(
    record: Trajectories, observable: Observable, shift: int, year: float, seed: int, assumptions: Assumptions
) -> tuple[Operator, Tensor]:
    """As `fit_operator`, which serves where there is no filter to find."""
    fit = partial(fit_operator, observable=observable, shift=shift, year=year, seed=seed)
    # SciPy's threads and torch's would spin while each waits for the other's cores.
    with one_thread():
        found = _search(to_device(record, torch.device("cpu")), shift, fit, assumptions)
    return fit(record) if found is None else to_device(found, record.states.device)


def _search(
    record: Trajectories, shift: int, fit: Callable[..., tuple[Operator, Tensor]], assumptions: Assumptions
) -> tuple[Operator, Tensor] | None:
    """A linear model comes first, and the dictionary and penalty are chosen on its states."""
    n, plain = record.states.shape[-1], plain_pairs(record, shift, 0)
    plain = replace(plain, operator=plain.fitted(plain.later, None))
    if not (directions := predictable_directions(plain)).numel():
        return None
    likelihood = Likelihood(plain, record.states, directions, assumptions)
    if not (last := likelihood.maximised(None, fits_noise=True)).forgets:
        return None

    hidden = filtered(last.operator, record)[0]
    pairs = Snapshots(fit(hidden)[0], record)
    penalty = (pairs.operator if directions.shape[1] == n else fit(hidden, judged=directions)[0]).penalties[0]
    # The other directions keep this fit to the values as measured.
    operator = pairs.fitted(pairs.later, None)
    change = torch.cat([last.operator.coefficients, 0 * operator.coefficients[1 + n :]]) - operator.coefficients
    coefficients = operator.coefficients + change @ likelihood.whiten @ likelihood.colour
    last = last._replace(operator=replace(operator, coefficients=coefficients, penalties=(penalty, penalty)))

    for fits_noise in [False, *[True, False] * _MOST_ROUNDS]:
        likelihood = Likelihood(Snapshots(last.operator, record), hidden.states, directions, assumptions)
        if not (last := likelihood.maximised(last.noises, fits_noise=fits_noise)).forgets:
            return None
        hidden, innovations = filtered(last.operator, record)
        if fits_noise and last.move < _SETTLED:
            break
    return last.operator, _held_out(Snapshots(last.operator, hidden), innovations)


def _held_out(pairs: Snapshots, innovations: Tensor) -> Tensor:
    """Each block's innovations, as they would be to first order if the fit had not seen it."""
    innovations, gram = innovations[pairs.times + pairs.operator.shift], summed_products(pairs.design, pairs.design)
    ridge, parts = ridge_of(pairs, gram), []
    for rows, (own_gram, own_cross) in pairs.folds(innovations):
        parts.append(innovations[rows] + pairs.design[rows] @ solve_ridge(gram - own_gram, own_cross, ridge))
    return torch.cat(parts)
