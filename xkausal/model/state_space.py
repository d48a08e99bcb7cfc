"""Fit the operator of a hidden state that is seen through time averaging and noise, by maximum likelihood.

    x(t + τ) = f(x(t), θ) + w(t + τ) + m w(t),    y(t) = x(t) + v(t)

f is the operator, with the linear part A. Each variable has its m, which is 0.27 for time means. With R the diagonal
covariance of v, and Σ that of the innovations ε, the steady Kalman filter is, for rows,

    y(t + τ) = f(y(t) − ε(t) N, θ) + ε(t) M + ε(t + τ),    N = Σ⁻¹ R,    M ≈ (1 − N)² m

With f's seasonal and quadratic terms taken at the last round's states, ε follows a linear recursion whose matrix
Θ = M − N A is constant. The search takes many small steps, so it runs on the CPU.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import torch
from scipy.optimize import Bounds, minimize
from torch import Tensor

from xkausal._runtime.devices import to_device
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
#: The filter forgets what has fallen to this share, and anything older than this many shifts.
_FORGOTTEN, _LONGEST_MEMORY = 1e-5, 511
#: The search ends with each parameter about this many standard errors from its best value.
_TOLERANCE, _MOST_ITERATIONS = 0.02, 200
#: The penalty is chosen by least squares. A filter of means weakens slow terms, which then need less of it.
_PENALTY_SHARE = 0.5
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


@dataclass(frozen=True)
class _Noises:
    """What one round passes to the next, beside the operator, in the units of the series."""

    #: Σ − R, the diagonal of R, and m.
    process: Tensor
    variances: Tensor
    averaging: Tensor


class Likelihood:
    """Of some combinations of the series, about an operator. The others keep their equations.

    The parameters change the coefficients and a root of Σ − R, and give R and m. Each is in standard errors, roughly.
    """

    def __init__(self, pairs: Snapshots, hidden: Tensor, directions: Tensor, assumptions: Assumptions) -> None:
        """`hidden` is the state at each time, as far as it is known, and `directions` are (series, direction)."""
        self.operator, self.recursion, self.assumptions = pairs.operator, Recursion(pairs), assumptions
        n, self.rank, self.n_pairs = *directions.shape, pairs.now[..., 0].numel()
        self.one, self.linear_rows = torch.eye(self.rank).to(directions), slice(1, 1 + n)

        design = self.operator.design(hidden[pairs.times], pairs.phases)
        gram = summed_products(design, design)
        self.ridge = pairs.ridge(gram, self.operator.penalties[0])
        #: (term, term): from changes of the coefficients that are white to those as they are.
        self.basis = whitener(gram, self.ridge).T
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

        #: The units of the root, of each series' noise and of each m.
        self.root_unit = (8 * self.n_pairs) ** -0.5
        self.noise_units = self.n_pairs**-0.5 / self.whiten.square().sum(1).clamp_min(1e-12)
        self.averaging_units = (self.n_pairs * self.shares.square().sum((1, 2)) + self.prior[1] ** -2) ** -0.5
        self.sizes = [len(gram) * self.rank, self.rank**2, n, len(self.shares)]
        free = np.full(sum(self.sizes[:2]), np.inf)
        most = torch.cat([variances / self.noise_units, _MOST_AVERAGING / self.averaging_units]).numpy()
        self.bounds = Bounds(np.append(-free, 0 * most), np.append(free, most))

    def _split(self, parameters: np.ndarray) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        change, root, noise, averaging = torch.as_tensor(parameters).split(self.sizes)
        # A symmetric root does not depend on the order of the series.
        root = self.one + self.root_unit * (root.view_as(self.one) + root.view_as(self.one).T)
        return change.view(-1, self.rank), root, self.noise_units * noise, self.averaging_units * averaging

    def _joined(self, noises: _Noises | None) -> np.ndarray:
        parameters = np.zeros(sum(self.sizes))
        if noises is not None:
            values, axes = torch.linalg.eigh(self.whiten.T @ noises.process @ self.whiten)
            root = (axes * values.clamp_min(1e-6).sqrt() @ axes.T - self.one) / (2 * self.root_unit)
            parts = root.flatten(), noises.variances / self.noise_units, noises.averaging / self.averaging_units
            parameters[self.sizes[0] :] = torch.cat(parts).numpy()
        return parameters.clip(self.bounds.lb, self.bounds.ub)

    def _filter(self, change: Tensor, root: Tensor, variances: Tensor, m: Tensor) -> tuple[Tensor, ...]:
        """The coefficients, A, Σ − R, Σ, 1 − N and Θ."""
        coefficients = self.operator.coefficients @ self.whiten + self.basis @ change
        linear, process = self.colour @ coefficients[self.linear_rows], root @ root + 1e-9 * self.one
        covariance = process + self.whiten.T * variances @ self.whiten
        gain = torch.linalg.solve(covariance, process)
        feedback = gain @ gain @ torch.tensordot(m, self.shares, 1) - (self.one - gain) @ linear
        return coefficients, linear, process, covariance, gain, feedback

    def misfit(self, parameters: np.ndarray) -> tuple[float, np.ndarray]:
        """−log of the posterior, and its gradient."""
        change, root, _, m = parts = self._split(parameters)
        coefficients, linear, process, covariance, gain, feedback = self._filter(*parts)
        recursion, (precision, sharpness) = self.recursion, map(torch.linalg.inv, (covariance, process))
        found = recursion.solve(self.errors - self.terms @ change, feedback, self.firsts @ covariance)
        scored = found[recursion.later]
        weighted, shrinkage = scored @ precision, self.ridge[:, None] * coefficients
        surprises = (m - self.prior[0]) / self.prior[1]
        value = ((scored * weighted).sum() + (shrinkage * coefficients).sum() + surprises @ surprises) / 2
        # As N nears 1, A can be anything. Jeffreys' prior keeps away from there.
        n_prior = 2 * self.rank
        value += ((self.n_pairs + n_prior) * covariance.logdet() - n_prior * process.logdet()) / 2
        # The restricted likelihood: a mean or a trend has taken the slowest variance, and is not a faster decay.
        # Its floor keeps it from pushing a mode past the unit circle.
        floor, n_removed = (_SLOWEST / recursion.run_length) ** 2, self.assumptions.n_removed * recursion.shift
        slow_parts = torch.stack([self.one - linear, self.one + feedback])
        slow_squares = slow_parts @ slow_parts.mT + floor * self.one
        value += n_removed / 2 * (slow_squares[0].logdet() - slow_squares[1].logdet())
        # A trial step may make the filter unstable. The line search needs a finite value to step back from.
        if not value < (most := 100.0 * self.n_pairs * self.rank):
            return most, np.zeros_like(parameters)

        d_linear, d_feedback = (-n_removed * torch.linalg.solve(*x) for x in zip(slow_squares, slow_parts, strict=True))
        adjoint = recursion.solve(weighted, feedback, adjoint=True)
        d_forcing = adjoint[recursion.later]
        d_feedback -= summed_products(found[recursion.earlier], d_forcing)
        d_square = d_feedback @ torch.tensordot(m, self.shares, 1).T
        d_gain = precision @ (d_square @ gain.T + gain.T @ d_square + d_feedback @ linear.T)
        d_covariance = ((self.n_pairs + n_prior) * precision - summed_products(weighted, weighted)) / 2
        d_covariance += summed_products(self.firsts, adjoint[recursion.ages == 0]) - d_gain @ gain.T
        d_process = d_covariance + d_gain - n_prior / 2 * sharpness
        d_root = (d_process + d_process.T) @ root
        shrinkage[self.linear_rows] += self.colour.T @ (d_linear - (self.one - gain).T @ d_feedback)
        gradients = (
            self.basis.T @ shrinkage - summed_products(self.terms, d_forcing),
            self.root_unit * (d_root + d_root.T),
            self.noise_units * (self.whiten @ d_covariance * self.whiten).sum(1),
            self.averaging_units * ((d_feedback * (gain @ gain @ self.shares)).sum((1, 2)) + surprises / self.prior[1]),
        )
        return float(value), torch.cat([part.flatten() for part in gradients]).numpy()

    def maximised(self, start: _Noises | None) -> tuple[Operator, _Noises]:
        options = {"gtol": _TOLERANCE, "ftol": 0, "maxiter": _MOST_ITERATIONS, "maxcor": 20}
        best = minimize(self.misfit, self._joined(start), (), "L-BFGS-B", True, bounds=self.bounds, options=options).x
        change, _, variances, m = parts = self._split(best)
        _, _, process, covariance, gain, feedback = self._filter(*parts)
        coefficients = (self.operator.coefficients + self.basis @ change @ self.colour).contiguous()
        noise, first = self.whiten @ (self.one - gain) @ self.colour, self.regression @ covariance @ self.colour
        carry = self.whiten @ feedback @ self.colour + noise @ coefficients[self.linear_rows]
        radius = float(torch.linalg.eigvals(feedback).abs().max().clamp(0.1, 0.999))
        memory = min(self.recursion.memory, math.ceil(math.log(_FORGOTTEN, radius)))
        measurement = Measurement(noise, carry, torch.cat([-self.mean[None] @ first, first]), memory)
        operator = replace(self.operator, coefficients=coefficients, measurement=measurement)
        return operator, _Noises(self.colour.T @ process @ self.colour, variances, m)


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
    """As `fit_operator`. A linear model comes first, and the dictionary and penalty are chosen on its states."""
    device, n, on_cpu = record.states.device, record.states.shape[-1], to_device(record, torch.device("cpu"))
    plain = plain_pairs(on_cpu, shift, 0)
    plain = replace(plain, operator=plain.fitted(plain.later, None))
    if not (directions := predictable_directions(plain)).numel():
        return fit_operator(record, observable, shift, year, seed)
    likelihood = Likelihood(plain, on_cpu.states, directions, assumptions)
    linear, noises = likelihood.maximised(None)

    hidden = filtered(linear, on_cpu)[0]
    judged = operator = fit_operator(hidden, observable, shift, year, seed)[0]
    if directions.shape[1] < n:
        judged = fit_operator(hidden, observable, shift, year, seed, directions)[0]
    # The other directions get least squares on the values as measured.
    pairs = Snapshots(operator, on_cpu)
    operator = pairs.fitted(pairs.later, None)
    change = torch.cat([linear.coefficients, 0 * operator.coefficients[1 + n :]]) - operator.coefficients
    coefficients = operator.coefficients + change @ likelihood.whiten @ likelihood.colour
    operator = replace(operator, coefficients=coefficients, penalties=(_PENALTY_SHARE * judged.penalties[0],) * 2)
    for _ in range(2):
        operator, noises = Likelihood(Snapshots(operator, on_cpu), hidden.states, directions, assumptions).maximised(
            noises
        )
        hidden, innovations = filtered(operator, on_cpu)
    residuals = _held_out(Snapshots(operator, hidden), innovations)
    return to_device((operator, residuals), device)


def _held_out(pairs: Snapshots, innovations: Tensor) -> Tensor:
    """Each block's innovations, as they would be to first order if the fit had not seen it."""
    innovations, gram = innovations[pairs.times + pairs.operator.shift], summed_products(pairs.design, pairs.design)
    ridge, parts = pairs.ridge(gram, pairs.operator.penalties[0]), []
    for rows, (own_gram, own_cross) in pairs.folds(innovations):
        parts.append(innovations[rows] + pairs.design[rows] @ solve_ridge(gram - own_gram, own_cross, ridge))
    return torch.cat(parts)
