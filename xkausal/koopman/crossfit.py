"""Learned terms for the default estimator. Each date's value comes from a network that did not train on it."""

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from xkausal import _constants as constants
from xkausal._runtime.devices import derive, resolve_device
from xkausal._runtime.progress import Advance
from xkausal._tensors import join, take
from xkausal.koopman.fit import FixedDesignModel, LearnedTerms
from xkausal.koopman.linalg import TINY, orthonormalise, principal_components, residualise, sum_of_squares
from xkausal.koopman.model import Cells
from xkausal.koopman.trainers import Field, Job, Prediction, SizedTrainer, Trainer
from xkausal.observables.base import Learned, Observable
from xkausal.observables.cnn import CNNFeatures

#: The designs of this many bytes of shifts are held at once.
_MOST_BYTES = 2**28
#: A prediction of less than this share of the errors is what the penalty leaves of a network that it switched off.
_SMALLEST = 1e-2


class _Learner(NamedTuple):
    name: str
    train: Callable[[Sequence[Job]], Iterator[Prediction]]
    #: What it reads, from each variable's recent states (newest first) and the cause.
    inputs: Callable[[list[list[Tensor]], Tensor], list[Tensor]]


class _Shift:
    """The default's terms at one shift."""

    def __init__(self, model: FixedDesignModel, shift: int) -> None:
        self.shift, self.pairs = shift, (pairs := model.pairs(shift))
        history = model.history(shift, pairs)
        self.states = [list(state.split(model.sizes)) for state in history]
        self.design = model.design(shift, pairs, history, model.distributed_lags(pairs))[0]
        groups = model.cause_terms(shift, pairs, history[0])
        self.cause, self.cause_terms = groups[0], join(groups)
        self.targets = take(model.effect.scores.mT, pairs.rows(pairs.shift))
        self.rows = model.rows(pairs, 0), model.rows(pairs, pairs.shift - shift)
        self.counted = self.design.new_tensor(pairs.counted.ravel())

    def beyond(self, series: Tensor, terms: Sequence[Tensor]) -> Tensor:
        basis = orthonormalise(join([self.design, *terms]) * self.counted, constants.PENALTY)
        return residualise(series * self.counted, basis)

    def errors(self, learned: Sequence[Tensor]) -> Tensor:
        """The cause's linear part stays in, since it points a network to the direction of a nonlinear link."""
        errors = self.beyond(self.targets, learned)
        errors = principal_components(errors, constants.USUAL_EOFS) @ errors
        # A component's sign is arbitrary, and would change what is learned.
        errors = errors * errors.gather(-1, errors.abs().argmax(-1, keepdim=True)).sign()
        return errors / (sum_of_squares(errors).sum() / self.counted.sum()).sqrt().clamp_min(TINY)

    def terms(self, prediction: Prediction, known: Sequence[Tensor]) -> Tensor:
        """The leading components of the held-out predictions, with a mean square of 1 or none at all.

        Each network first loses its fit to the `known` terms. Otherwise its slopes on them would differ between the
        folds, by just what each fold's own errors take away, and that would pass for a link.
        """
        values = self.beyond(prediction.values, known)
        held_out = torch.cat([own[:, f.start : f.stop] for own, f in zip(values, prediction.folds, strict=True)], -1)
        components = principal_components(held_out, constants.N_LEADING) @ held_out
        sizes = components.square().mean(-1, keepdim=True).sqrt()
        return components * (sizes > _SMALLEST) / sizes.clamp_min(TINY)


def _leading(states: Sequence[Tensor]) -> list[Tensor]:
    return [state[: constants.N_LEADING] for state in states]


def _learners(model: FixedDesignModel, template: Observable, cells: Cells | None, of_cause: bool) -> list[_Learner]:
    device, cells = resolve_device(model.settings.device), cells if isinstance(template, CNNFeatures) else None
    if not model.settings.chooses_networks:
        # A user's module takes one state, as the paper's observables do.
        own = SizedTrainer(template, device, of_cause, cells)
        return [_Learner("own", own, lambda states, cause: [*states[0], cause] if of_cause else states[0])]
    assert isinstance(template, Learned)

    def inputs(states: list[list[Tensor]], cause: Tensor) -> list[Tensor]:
        return [*_leading(states[0]), cause] if of_cause else [*states[0], *_leading(states[:2][-1])]

    learners = [_Learner("mlp", Trainer(template, model.sampling, device, of_cause), inputs)]
    if fields := Field.all_of(cells, device) if cells else []:
        trainer = Trainer(template, model.sampling, device, of_cause, fields)
        learners.append(_Learner("cnn", trainer, lambda states, _: _leading(states[0])))
    return learners


@torch.no_grad()
def learn_terms(
    model: FixedDesignModel, cells: tuple[Cells, Cells] | None, seeds: Sequence[int], advance: Advance
) -> list[dict[int, LearnedTerms]]:
    """For each seed and shift. The effect's own past gets networks first, or a responder could stand in for them."""
    templates, results = model.settings.templates, [dict[int, LearnedTerms]() for _ in seeds]
    sides = [_learners(model, templates[side], cells and cells[side], bool(side)) for side in (0, 1)]
    share = 1 / (len(seeds) * len(model.shifts) * sum(map(len, sides)))
    size = max(1, _MOST_BYTES // (2000 * len(model.cause)))
    for start in range(0, len(model.shifts), size):
        shifts = [_Shift(model, shift) for shift in model.shifts[start : start + size]]
        cases = [(at, seed, LearnedTerms([], [], {})) for seed in seeds for at in shifts]
        for side, learners in enumerate(sides):
            own_seed = getattr(templates[side], "seed", None)
            errors = [at.errors(found.of_state) for at, _, found in cases]
            for name, train, inputs in learners:
                jobs = [
                    Job(
                        inputs(at.states, at.cause),
                        at.rows[side],
                        targets,
                        at.pairs,
                        derive(seed if own_seed is None else own_seed, at.shift, side, name),
                    )
                    for (at, seed, _), targets in zip(cases, errors, strict=True)
                ]
                for (at, _, found), prediction in zip(cases, train(jobs), strict=True):
                    terms = at.terms(prediction, [*found.of_state, at.cause_terms] if side else found.of_state)
                    (found.of_cause if side else found.of_state).append(terms)
                    found.losses[f"{name} of the {'cause' if side else 'state'}"] = np.asarray(prediction.losses, float)
                    advance(share)
        for place, (at, _, found) in enumerate(cases):
            results[place // len(shifts)][at.shift] = found
    return results
