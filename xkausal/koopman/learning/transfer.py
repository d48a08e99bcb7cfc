"""From a trained network to an operator, and from an ensemble's operator to that of another record.

Members differ, so each has coefficients of its own about the ensemble's. How far they spread gives each term its
ridge penalty in a new fit: a random-effects model, estimated by EM.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from xkausal._sampling import LONG_MEMBER
from xkausal.koopman.learning.dictionary import Learning
from xkausal.koopman.linalg import inverse_of
from xkausal.koopman.operator import Operator, Record, Snapshots

#: A network's forecasts have no noise, so a fit to them needs little penalty.
_TAUGHT_PENALTY = 0.1
#: The penalty of a later refit, as in a bootstrap.
_REFIT_PENALTY = 10.0
#: A spread needs several members, so a few are cut into at least this many pieces.
_FEWEST_PIECES = 6
#: Of a larger ensemble, this many members give the spread.
_MOST_MEMBERS = 200
_FIRST_PENALTY, _N_ITERATIONS = 300.0, 15
#: A record may differ from the ensemble by more than its members do. The penalties then fall by one of these.
_LOOSENINGS = (1.0, 0.3, 0.1, 0.03, 0.01, 1e-3, 1e-4)


class Prior(NamedTuple):
    #: (term, series) and (term,).
    mean: Tensor
    penalties: Tensor


def taught(operator: Operator, record: Record, learning: Learning) -> Operator:
    """With the coefficients that give the network's forecasts. A refit moves them as least squares would move."""
    pairs = Snapshots(operator, record)
    forecasts = learning.predict(pairs.now.flatten(0, 1), pairs.phases.expand(pairs.now.shape[:2]).flatten())
    coefficients = pairs.solve(*pairs.moments(forecasts.view_as(pairs.later)), (_TAUGHT_PENALTY,) * 2).contiguous()
    gram, cross = pairs.moments(pairs.later)
    ridge = pairs.ridge(gram, _REFIT_PENALTY)
    pull = (gram + torch.diag(ridge)) @ coefficients - cross
    return replace(operator, coefficients=coefficients, penalties=(_REFIT_PENALTY,) * 2, ridge=ridge, pull=pull)


def _standardised(states: Tensor, variables: Sequence[slice]) -> Tensor:
    """Each member as a new fit would see it: every variable with a total variance of 1."""
    states = states.clone()
    for columns in variables:
        states[..., columns] /= states[..., columns].var(0).sum(-1, keepdim=True).sqrt().clamp_min(1e-12)
    return states


def ensemble_prior(operator: Operator, record: Record, variables: Sequence[slice]) -> Prior:
    states = record.states[:, np.unique(np.linspace(0, record.states.shape[1] - 1, _MOST_MEMBERS).astype(int))]
    states = _standardised(states, variables) if len(states) >= LONG_MEMBER else states
    pairs, n_pieces = Snapshots(operator, replace(record, states=states)), -(-_FEWEST_PIECES // states.shape[1])
    designs, targets = (x.transpose(0, 1).tensor_split(n_pieces, 1) for x in (pairs.design, pairs.later))
    grams = torch.cat([design.mT @ design for design in designs])
    crosses = torch.cat([design.mT @ later for design, later in zip(designs, targets, strict=True)])
    noise = (pairs.later - pairs.design @ operator.coefficients).square().mean((0, 1)).clamp_min(1e-24)

    mean, variances = operator.coefficients, torch.full_like(grams[0, 0], 1 / _FIRST_PENALTY)
    for _ in range(_N_ITERATIONS):
        covariances = inverse_of(grams + torch.diag(1 / variances))
        own = covariances @ (crosses - grams @ mean)
        mean, own = mean + own.mean(0), own - own.mean(0)
        variances = ((own.square() / noise).mean(-1) + covariances.diagonal(dim1=1, dim2=2)).mean(0)
    return Prior(mean.contiguous(), 1 / variances)


def refitted(operator: Operator, prior: Prior, record: Record) -> tuple[Operator, Tensor]:
    """The same dictionary with coefficients for this record, and the held-out residuals, (pair, member, series)."""
    pairs = Snapshots(operator, record)
    errors = pairs.later - pairs.design @ prior.mean
    gram, cross = pairs.moments(errors)

    def misfit(ridge: Tensor) -> float:
        """−2 log of the marginal likelihood, for each series."""
        factor = torch.linalg.cholesky(gram + torch.diag(ridge))
        squares = errors.square().sum((0, 1)) - (cross * torch.cholesky_solve(cross, factor)).sum(0)
        size = 2 * factor.diagonal().log().sum() - ridge.log().sum()
        return float(size + errors[..., 0].numel() * squares.clamp_min(1e-300).log().mean())

    ridge = min((factor * prior.penalties + pairs.ridge(gram, 0) for factor in _LOOSENINGS), key=misfit)

    def change(gram: Tensor, cross: Tensor) -> Tensor:
        return torch.cholesky_solve(cross, torch.linalg.cholesky(gram + torch.diag(ridge)))

    residuals = [
        errors[rows] - pairs.design[rows] @ change(gram - own[0], cross - own[1]) for rows, own in pairs.folds(errors)
    ]
    return replace(
        operator,
        coefficients=(prior.mean + change(gram, cross)).contiguous(),
        penalties=(float(ridge.median()),) * 2,
        ridge=ridge,
        pull=ridge[:, None] * prior.mean,
    ), torch.cat(residuals)
