"""Learn a Koopman model's dictionary, by forecasts of one step and then of several, and take it to another record.

    x(t + τ) = A(θ) x + V(θ) SiLU(W b(x) + c),    with harmonics of the time of year θ in A and V

Each series has units of its own, or the noise of the others would drown its gradient. A linear twin trains beside
the model, and shows what the network adds.

Members differ, so each has coefficients of its own about the ensemble's. How far they spread gives each term its
ridge penalty in a new fit: a random-effects model, estimated by EM.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np
import torch
from torch import Tensor, nn

from xkausal._runtime.devices import derive, stream
from xkausal._runtime.progress import Advance
from xkausal._sampling import LONG_MEMBER
from xkausal.koopman.linalg import inverse_of, solve_ridge
from xkausal.koopman.operator import Operator, Snapshots, Trajectories
from xkausal.observables.encoders import Learned
from xkausal.observables.networks import LearnedUnits, Perceptron
from xkausal.observables.terms import bounded, products
from xkausal.observables.training import N_STAGES, WeightGroup, annealing, descend, shuffled_batches

_N_UNITS, _MOST_UNITS, _MOST_LEADS = 16, 64, 12
_EPOCHS, _BATCH, _FEWEST_STEPS, _MOST_STEPS = 40, 256, 100, 1000
#: The readout and the linear part learn more slowly than the units, by these factors.
_RATE, _READOUT_RATE, _LINEAR_RATE = 0.1, 0.3, 0.03
#: Forecasts of several steps get this share of the first phase's steps, and of its learning rate.
_FINE_TUNING = 0.2
#: The group lasso ends at this many times √(series / samples).
_PENALTY = 0.1
#: The ridge penalty of the seasonal terms that training starts from.
_SEASONAL_PENALTY = 30.0
#: The share of the times that is held out, and the most samples that a point of a loss curve takes.
_HELD_OUT, _MOST_SCORED = 0.15, 4096
#: A gain is clear at this many standard errors, over this many blocks of the held-out times.
_CLEAR, _N_BLOCKS = 3.0, 12
# States are of order 1. A forecast that runs away stops here, before it overflows.
_FAR = 30.0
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


class TrainedNetwork(NamedTuple):
    #: Not yet `fitted_to` the record.
    units: LearnedUnits
    #: From (sample, series) states and their times of year to the states one shift on.
    predict: Callable[[Tensor, Tensor], Tensor]
    #: (2, stage): the training and the held-out error, as shares of the linear twin's.
    losses: np.ndarray
    #: Whether the network clearly beats the twin on each variable, and on the whole state.
    improves: np.ndarray
    improves_all: bool


def split_times(pairs: Snapshots) -> tuple[np.ndarray, np.ndarray, int]:
    """The starts that train, the later ones that are held out, and how many steps their forecasts take."""
    times, shift = pairs.times, pairs.operator.shift
    n_leads, first = int(np.clip(len(times) // (10 * shift), 1, _MOST_LEADS)), times[-math.ceil(_HELD_OUT * len(times))]
    return times[times < max(times[1], first - n_leads * shift)], times[times >= first], n_leads


def samples_at(times: np.ndarray, n_members: int) -> np.ndarray:
    """Rows of the record, which run through the members within each time."""
    return (times[:, None] * n_members + np.arange(n_members)).ravel()


def _seasons(operator: Operator, phases: Tensor) -> Tensor:
    """(..., sample) → (..., 1 + harmonic, sample)."""
    return nn.functional.pad(operator.seasons(phases), (1, 0), value=1.0).mT


def _linear_terms(states: Tensor, seasons: Tensor) -> Tensor:
    return products(seasons, nn.functional.pad(states, (0, 0, 0, 1), value=1.0))


@dataclass(frozen=True)
class _Twins:
    """The model and its linear twin. States are (2, series, sample)."""

    #: (2, series, term), in units of `error_size`.
    linear: Tensor
    network: Perceptron
    #: (2, series, 1): 0 for the codes of a CNN in the twin.
    seen: Tensor
    #: (series, 1): what scales the state for the network, and the size of one step's error.
    input_scale: Tensor
    error_size: Tensor

    @classmethod
    def start(cls, pairs: Snapshots, variables: Sequence[slice], seed: int) -> Self:
        """From the least-squares seasonal model, with a network that adds nothing yet."""
        now, later, n = pairs.now.flatten(0, 1).T, pairs.later.flatten(0, 1).T, pairs.operator.n_series
        seasons = _seasons(pairs.operator, pairs.phases.expand(pairs.now.shape[:2]).flatten())
        seen = now.new_tensor(np.stack([np.ones(n), np.isin(range(n), np.r_[*variables])]))[..., None]
        terms = _linear_terms(now * seen, seasons)
        gram, is_seasonal = terms @ terms.mT, torch.arange(terms.shape[1], device=now.device) > n
        ridge = 1e-9 * len(now.T) + _SEASONAL_PENALTY * is_seasonal.to(gram)
        linear = solve_ridge(gram, terms @ later.T, ridge).mT
        error_size = (later - linear[0] @ terms[0]).std(1, keepdim=True).clamp_min(1e-4)
        # Halfway to equal variances, since a weak EOF is less likely to matter.
        spreads = now.std(1, keepdim=True).clamp_min(1e-12)
        network = Perceptron.draw([derive(seed, "dictionary")], n, (n, _N_UNITS, len(seasons[:3])), now.device)
        return cls(linear / error_size, network, seen, (spreads * spreads.mean()).rsqrt(), error_size)

    def step(self, states: Tensor, seasons: Tensor) -> Tensor:
        """The network's readout takes the year's first harmonic."""
        added = (self.network(bounded(states[:1] * self.input_scale)) * seasons[:3]).sum(2)
        linear = self.linear @ _linear_terms(states * self.seen, seasons)
        return (linear + nn.functional.pad(added, (0, 0, 0, 0, 0, 1))) * self.error_size

    def copy(self, device: torch.device, dtype: torch.dtype) -> Self:
        def copy(weight: Tensor) -> Tensor:
            # In this order, since MPS has no float64.
            return weight.detach().cpu().to(dtype, copy=True).to(device)

        network = Perceptron(copy(self.network.inner), copy(self.network.outer))
        return type(self)(copy(self.linear), network, *map(copy, (self.seen, self.input_scale, self.error_size)))


class _Paths:
    """Each start with the states that follow it. They stay where the record is, and batches go to the device."""

    def __init__(self, operator: Operator, record: Trajectories, n_leads: int, device: torch.device) -> None:
        self.operator, self.record, self.device = operator, record, device
        self.later = np.stack([record.later(lead * operator.shift) for lead in range(1 + n_leads)])

    def errors(self, twins: _Twins, samples: np.ndarray, n_leads: int) -> Tensor:
        """Squares, (2, lead, series, sample), and zero where the record ends."""
        times, members = np.divmod(samples, self.record.states.shape[1])
        places = self.later[: 1 + n_leads, times]
        states = self.record.states[places, members].mT.float().to(self.device)
        phases = self.record.phases[times] + self.operator.turn * np.arange(n_leads)[:, None]
        forecasts = [states[0].expand(2, -1, -1)]
        for seasons in _seasons(self.operator, states.new_tensor(phases)):
            forecasts.append(twins.step(forecasts[-1], seasons).clamp(-_FAR, _FAR))
        return (torch.stack(forecasts[1:], 1) - states[1:]).square() * states.new_tensor(places[1:, None] >= 0)


class _Batch(NamedTuple):
    samples: np.ndarray
    n_leads: int
    #: The share of the group lasso that is in force.
    ramp: float


def _schedule(n_samples: int, n_steps: int, n_leads: int, seed: int) -> tuple[list[list[_Batch]], list[float]]:
    """The batches of each stage, and each step's factor on the learning rate."""
    stages, factors = [], []
    for count, share in ((1, 1.0), (n_leads, _FINE_TUNING)):
        batches = shuffled_batches(n_samples, math.ceil(share * n_steps), _BATCH, stream(seed, "order", count))
        for steps in np.array_split(np.arange(len(batches)), N_STAGES // 2):
            # The penalty comes in late, since a unit that is pruned early never finds its direction.
            stages.append([_Batch(batches[i], count, ((i + 1) / n_steps) ** 2 if share == 1 else 1) for i in steps])
        factors += [share * factor for factor in annealing(len(batches))]
    return stages, factors


@torch.no_grad()
def learn_dictionary(
    pairs: Snapshots,
    variables: Sequence[slice],
    template: Learned,
    seed: int,
    device: torch.device,
    advance: Advance,
) -> TrainedNetwork:
    """`variables` are the series of each variable's EOFs, and any others are codes."""
    operator, (*times, n_leads) = pairs.operator, split_times(pairs)
    training, held_out = (samples_at(part, pairs.now.shape[1]) for part in times)
    scored = [x[np.linspace(0, len(x) - 1, min(len(x), _MOST_SCORED)).astype(int)] for x in (training, held_out)]
    paths = _Paths(operator, pairs.record, n_leads, device)
    twins = _Twins.start(pairs, variables, seed).copy(device, torch.float32)
    # Each series and lead counts by its first error, and a long lead less, since it repeats the short ones.
    weights = 1 / paths.errors(twins, scored[0], n_leads)[1].mean(-1, keepdim=True).clamp_min(1e-8)
    shares = weights.new_tensor(1 / np.arange(1, 1 + n_leads))[:, None, None]

    def losses(samples: np.ndarray, count: int) -> Tensor:
        return paths.errors(twins, samples, count) * (weights * shares)[:count] / shares[:count].sum()

    n_steps = math.ceil((template.epochs or _EPOCHS) * len(training) / _BATCH)
    n_steps = n_steps if template.epochs else int(np.clip(n_steps, _FEWEST_STEPS, _MOST_STEPS))
    rate, penalty = template.lr or _RATE, _PENALTY * math.sqrt(operator.n_series / len(training))
    parts = ((twins.network.inner, 1), (twins.network.outer, _READOUT_RATE), (twins.linear, _LINEAR_RATE))
    groups, stages, scores = [WeightGroup([weight], rate * factor) for weight, factor in parts], [], []

    def loss_of(batch: _Batch) -> Tensor:
        error = losses(training[batch.samples], batch.n_leads).mean(-1).sum()
        return error + penalty * batch.ramp * twins.network.penalty().sum()

    for _ in descend(groups, loss_of, *_schedule(len(training), n_steps, n_leads, seed)):
        stages.append(twins.copy(pairs.now.device, torch.float64))
        scores.append([_by_variable(losses(part, n_leads), variables) for part in scored])
        advance(1 / N_STAGES)

    # Each is (stage, model or twin, all leads or the first, variable, sample).
    trained, tested = (np.nan_to_num(part, nan=np.inf) for part in zip(*scores, strict=True))
    totals = np.stack([part[:, :, 0].sum(-2).mean(-1) for part in (trained, tested)])
    best, best_twin = totals[1].argmin(0)
    gains = tested[best_twin, 1] - tested[best, 0]
    curves = totals[..., 0] / totals[:, best_twin, 1:]

    def predict(states: Tensor, phases: Tensor) -> Tensor:
        return stages[best].step(states.T.expand(2, -1, -1), _seasons(operator, phases))[0].T

    return TrainedNetwork(
        _units(stages[best]), predict, curves, np.asarray(_is_clear(gains).any(0)), bool(_is_clear(gains.sum(1))[0])
    )


def _by_variable(losses: Tensor, variables: Sequence[slice]) -> np.ndarray:
    """From (twin, lead, series, sample) to (twin, all leads or the first, variable, sample). Codes do not count."""
    sums = torch.stack([losses[:, :, columns].sum(2) for columns in variables], 2)
    return torch.stack([sums.sum(1), sums[:, 0]], 1).cpu().numpy()


def _is_clear(gains: np.ndarray) -> np.ndarray:
    """For (..., sample) gains, which are in order of time."""
    means = np.array([part.mean(-1) for part in np.array_split(gains, min(_N_BLOCKS, gains.shape[-1]), -1)])
    return means.mean(0) * math.sqrt(len(means) - 1) > _CLEAR * means.std(0)


def _units(twins: _Twins) -> LearnedUnits:
    """The units that the penalty has left."""
    inner = twins.network.inner[0].flatten(0, 1)
    sizes, order = (twins.network.outer[0].norm(dim=1).flatten() * inner[:, :-1].norm(dim=1)).sort(descending=True)
    units = inner[order[sizes >= 1e-2 * sizes[0]][:_MOST_UNITS]]
    return LearnedUnits(units.T.contiguous(), twins.input_scale[:, 0], torch.zeros_like(units.T[:-1]))


class CoefficientPrior(NamedTuple):
    """What the coefficients of a new fit are pulled towards, and how hard."""

    #: (term, series) and (term,).
    mean: Tensor
    penalties: Tensor


def taught(operator: Operator, record: Trajectories, network: TrainedNetwork) -> Operator:
    """With the coefficients that give the network's forecasts. A refit moves them as least squares would move."""
    pairs = Snapshots(operator, record)
    forecasts = network.predict(pairs.now.flatten(0, 1), pairs.phases.expand(pairs.now.shape[:2]).flatten())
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


def ensemble_prior(operator: Operator, record: Trajectories, variables: Sequence[slice]) -> CoefficientPrior:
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
    return CoefficientPrior(mean.contiguous(), 1 / variances)


def refitted(operator: Operator, prior: CoefficientPrior, record: Trajectories) -> tuple[Operator, Tensor]:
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

    residuals = [
        errors[rows] - pairs.design[rows] @ solve_ridge(gram - own[0], cross - own[1], ridge)
        for rows, own in pairs.folds(errors)
    ]
    return replace(
        operator,
        coefficients=(prior.mean + solve_ridge(gram, cross, ridge)).contiguous(),
        penalties=(float(ridge.median()),) * 2,
        ridge=ridge,
        pull=ridge[:, None] * prior.mean,
    ), torch.cat(residuals)
