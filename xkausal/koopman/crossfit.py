"""Learned terms for the default estimator. Each date's value comes from a network that did not train on it."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from xkausal import _constants as constants
from xkausal._runtime.devices import derive
from xkausal._runtime.progress import Advance
from xkausal._sampling import Pairs, Sampling
from xkausal._tensors import join
from xkausal.koopman.linalg import TINY, orthonormalise, peak_signs, principal_components, residualise, sum_of_squares
from xkausal.koopman.link import Cells
from xkausal.koopman.trainers import FieldMaps, FoldPredictions, SizedTrainer, SmallTrainer, TrainingSet
from xkausal.observables.base import Observable
from xkausal.observables.encoders import CNNFeatures, Learned
from xkausal.observables.resolve import ObservablePair

#: The designs of this many bytes of shifts are held at once.
_MOST_BYTES = 2**28
#: A prediction of less than this share of the errors is what the penalty leaves of a network that it switched off.
_SMALLEST = 1e-2


@dataclass(frozen=True)
class LearnedTerms:
    """What the networks add at one shift: (term, sample) for each network."""

    of_state: list[Tensor]
    of_cause: list[Tensor]
    losses: dict[str, np.ndarray]

    @property
    def groups(self) -> list[Tensor]:
        """A link seldom has more than one pattern, so each network's first term has a group to itself."""
        return [group for terms in self.of_cause for group in terms.tensor_split([1]) if len(group)]


@dataclass(frozen=True)
class FixedTerms:
    """The default's terms at one shift. Tensors are (term, sample)."""

    shift: int
    pairs: Pairs
    #: The recent states, newest first: the EOFs of the effect, and then of each given variable.
    states: list[list[Tensor]]
    #: The terms of the marginal model.
    design: Tensor
    #: Those of the cause, with the linear ones first.
    cause_groups: list[Tensor]
    targets: Tensor

    @cached_property
    def counted(self) -> Tensor:
        return self.design.new_tensor(self.pairs.counted.ravel())

    def rows(self, of_cause: bool) -> Tensor:
        """Each sample's row in the record of the state, or in that of the cause."""
        offset = self.pairs.shift - self.shift if of_cause else 0
        return torch.as_tensor(self.pairs.rows(offset), device=self.design.device)

    def beyond(self, series: Tensor, terms: Sequence[Tensor]) -> Tensor:
        basis = orthonormalise(join([self.design, *terms]) * self.counted, constants.PENALTY)
        return residualise(series * self.counted, basis)

    def errors(self, learned: Sequence[Tensor]) -> Tensor:
        """The cause's linear part stays in, since it points a network to the direction of a nonlinear link."""
        errors = self.beyond(self.targets, learned)
        errors = principal_components(errors, constants.USUAL_EOFS) @ errors
        # A component's sign is arbitrary, and would change what is learned.
        errors = errors * peak_signs(errors.mT)[..., None]
        return errors / (sum_of_squares(errors).sum() / self.counted.sum()).sqrt().clamp_min(TINY)

    def terms(self, prediction: FoldPredictions, known: Sequence[Tensor]) -> Tensor:
        """The leading components of the held-out predictions, with a mean square of 1 or none at all.

        Each network first loses its fit to the `known` terms. Otherwise its slopes on them would differ between the
        folds, by just what each fold's own errors take away, and that would pass for a link.
        """
        values = self.beyond(prediction.values, known)
        held_out = torch.cat([own[:, f.start : f.stop] for own, f in zip(values, prediction.folds, strict=True)], -1)
        components = principal_components(held_out, constants.N_LEADING) @ held_out
        sizes = components.square().mean(-1, keepdim=True).sqrt()
        return components * (sizes > _SMALLEST) / sizes.clamp_min(TINY)


class _Learner(NamedTuple):
    name: str
    train: Callable[[Sequence[TrainingSet]], Iterator[FoldPredictions]]
    #: What it reads, from each variable's recent states (newest first) and the cause.
    inputs: Callable[[list[list[Tensor]], Tensor], list[Tensor]]


def _leading(states: Sequence[Tensor]) -> list[Tensor]:
    return [state[: constants.N_LEADING] for state in states]


def _learners(
    template: Observable, is_small: bool, of_cause: bool, cells: Cells | None, sampling: Sampling, device: torch.device
) -> list[_Learner]:
    cells = cells if isinstance(template, CNNFeatures) else None
    if not is_small:
        # A user's module takes one state, as the paper's observables do.
        own = SizedTrainer(template, device, of_cause, cells)
        return [_Learner("own", own, lambda states, cause: [*states[0], cause] if of_cause else states[0])]
    assert isinstance(template, Learned)

    def inputs(states: list[list[Tensor]], cause: Tensor) -> list[Tensor]:
        return [*_leading(states[0]), cause] if of_cause else [*states[0], *_leading(states[:2][-1])]

    learners = [_Learner("mlp", SmallTrainer(template, sampling, device, of_cause), inputs)]
    if fields := FieldMaps.all_of(cells, device) if cells else []:
        trainer = SmallTrainer(template, sampling, device, of_cause, fields)
        learners.append(_Learner("cnn", trainer, lambda states, _: _leading(states[0])))
    return learners


@torch.no_grad()
def learn_terms(
    observable: ObservablePair,
    fixed_terms: Callable[[int], FixedTerms],
    shifts: Sequence[int],
    sampling: Sampling,
    cells: tuple[Cells, Cells] | None,
    seeds: Sequence[int],
    device: torch.device,
    advance: Advance,
) -> list[dict[int, LearnedTerms]]:
    """For each seed and shift. The effect's own past gets networks first, or a responder could stand in for them.

    `cells` are those of the state and of the cause, for a CNN.
    """
    sides = [
        _learners(template, observable.chooses_networks, bool(side), cells and cells[side], sampling, device)
        for side, template in enumerate(observable.both)
    ]
    results = [dict[int, LearnedTerms]() for _ in seeds]
    share = 1 / (len(seeds) * len(shifts) * sum(map(len, sides)))
    size = max(1, _MOST_BYTES // (2000 * sampling.n_times * sampling.n_members))
    for start in range(0, len(shifts), size):
        fixed = [fixed_terms(shift) for shift in shifts[start : start + size]]
        cases = [(at, seed, LearnedTerms([], [], {})) for seed in seeds for at in fixed]
        for side, learners in enumerate(sides):
            own_seed = getattr(observable.both[side], "seed", None)
            errors = [at.errors(found.of_state) for at, _, found in cases]
            for name, train, inputs in learners:
                jobs = [
                    TrainingSet(
                        inputs(at.states, at.cause_groups[0]),
                        at.rows(of_cause=bool(side)),
                        targets,
                        at.pairs,
                        derive(seed if own_seed is None else own_seed, at.shift, side, name),
                    )
                    for (at, seed, _), targets in zip(cases, errors, strict=True)
                ]
                for (at, _, found), prediction in zip(cases, train(jobs), strict=True):
                    terms = at.terms(prediction, [*found.of_state, *at.cause_groups] if side else found.of_state)
                    (found.of_cause if side else found.of_state).append(terms)
                    found.losses[f"{name} of the {'cause' if side else 'state'}"] = np.asarray(prediction.losses, float)
                    advance(share)
        for place, (at, _, found) in enumerate(cases):
            results[place // len(fixed)][at.shift] = found
    return results
