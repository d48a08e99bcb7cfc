"""Which terms the default estimator regresses on at each shift: step 1 of docs/method.md.

Records are (row, EOF), or a batch of them, (test, row, EOF). Terms are (..., term, sample).
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from torch import Tensor

from xkausal import _constants as constants
from xkausal._sampling import Pairs, Sampling
from xkausal._tensors import join, take
from xkausal.koopman.crossfit import FixedTerms, LearnedTerms
from xkausal.koopman.design import Design, Drift, drift_penalty
from xkausal.koopman.eof import EOFs
from xkausal.koopman.linalg import orthonormalise, principal_components, residualise, sum_of_squares
from xkausal.koopman.link import Inputs
from xkausal.koopman.pretrained import PretrainedFeatures
from xkausal.koopman.regression import Terms
from xkausal.observables.base import Observable
from xkausal.observables.resolve import ObservablePair
from xkausal.observables.terms import bounded, cause_terms, cycles, leading, make_terms, plan_terms, products

# Any other dictionary enters by its principal components: one for this many samples, up to a limit.
_SAMPLES_PER_DESIGN_COMPONENT, _SAMPLES_PER_CAUSE_COMPONENT, _MOST_COMPONENTS = 72, 24, 30
# A chosen term is known to act. Under the usual penalty, a node that is nearly the same series would take part of it.
_CONDITION_PENALTY = 1e-8


class ChosenTerms(NamedTuple):
    """What a graph's search adds to a test. Tensors are (..., term, row), each at the row that it helps to predict."""

    #: More terms for the marginal model, and whether they take the place of the distributed lags.
    conditions: Tensor | None = None
    replaces_lags: bool = False
    #: The cause's products with other variables.
    products: Tensor | None = None
    #: Whether the cause has the default's nonlinear and seasonal terms. They cost power where a search finds none.
    has_curves: bool = True


@dataclass(frozen=True)
class Predictors:
    effect: EOFs
    cause: Tensor
    #: The EOFs of the effect and then of each given variable, and how many each has.
    state: Tensor
    sizes: list[int]
    sampling: Sampling
    observables: ObservablePair
    #: What the `observables` make for these records.
    dictionary: Observable
    n_lags: int
    #: See `Sampling.link_pairs`.
    direct: bool = False
    chosen: ChosenTerms = field(default_factory=ChosenTerms)

    @classmethod
    def of(
        cls,
        effect: Inputs,
        cause: Inputs,
        given: Sequence[Inputs],
        sampling: Sampling,
        observables: ObservablePair,
        n_lags: int,
        seed: int,
        n_train: int | None = None,
    ) -> Predictors:
        """A conditional forecast gives `n_train`, the times that it is fitted to."""
        *known, own = (item.eofs for item in (effect, *given, cause) if item.eofs)
        sizes, (n_rows, n_cause) = [eofs.inputs.shape[-1] for eofs in known], own.inputs.shape[-2:]
        n_states, n_fit = observables.n_states(n_lags), n_train and n_train * sampling.n_members
        dictionary = observables.dictionary(sizes, n_cause, n_states, n_rows, seed, n_train=n_fit)
        if isinstance(dictionary, PretrainedFeatures):
            dictionary = dictionary.reading([item.pretrained for item in (effect, *given, cause)], own.inputs)
        state = join([eofs.inputs.mT for eofs in known]).mT
        return cls(known[0], own.inputs, state, sizes, sampling, observables, dictionary.to(state.device), n_lags)

    def __getstate__(self) -> dict[str, Any]:
        # Workers redo the cached terms, which are far larger than the data behind them.
        return {item.name: getattr(self, item.name) for item in fields(self)}

    @property
    def n_cause_lags(self) -> int:
        return 1 + self.observables.joint.n_delays

    def dictionary_for(self, n_steps: int) -> Observable:
        """A fitted model's dictionary holds its forecast of that many steps."""
        return self.dictionary.at(n_steps) if isinstance(self.dictionary, PretrainedFeatures) else self.dictionary

    def pairs(self, shift: int) -> Pairs:
        """Dates that are not predicted stay, under a mask. Rolls among the others would misalign their runs."""
        pairs = self.sampling.unmasked.link_pairs(shift, self.observables.n_states(self.n_lags), self.direct)
        return replace(pairs, mask=self.sampling.mask(pairs)) if self.sampling.is_masked else pairs

    def targets(self, pairs: Pairs) -> Tensor:
        return take(self.effect.scores.mT, pairs.rows(pairs.shift))

    def history(self, pairs: Pairs) -> list[Tensor]:
        """The recent states, newest first."""
        state = self.dictionary.extend_records(self.state, self.cause)[0].mT
        return [take(state, pairs.rows(-lag)) for lag in range(pairs.n_lags)]

    def recent(self, shift: int, pairs: Pairs, history: Sequence[Tensor]) -> list[Tensor]:
        """The linear terms that the marginal model always holds."""
        blocks = [lagged[..., : sum(self.sizes), :] for lagged in history]
        if shift == 0:
            blocks.insert(0, take(self.state.mT[..., self.sizes[0] :, :], pairs.rows(1)))
            blocks += [take(self.cause.mT, pairs.rows(-lag)) for lag in range(pairs.n_lags)]
        if self.chosen.conditions is not None:
            blocks.insert(1, take(self.chosen.conditions, pairs.rows(pairs.shift)))
        return [block for block in blocks if block.shape[-2]]

    @cached_property
    def _distributed_lags(self) -> list[Tensor]:
        """At every row: the drift, which is a line and then cosines, and then the others in order of need."""
        plan = plan_terms(self.sizes, self.sampling, self.n_lags)
        plan = [block for block in plan if block.is_calendar or not self.chosen.replaces_lags]
        blocks = make_terms(plan, self.state.mT.split(self.sizes, dim=-2), self.sampling)
        return [*blocks[:1], join(blocks[1:])] if blocks[1:] else blocks

    @property
    def n_drift_terms(self) -> int:
        return self._distributed_lags[0].shape[-2] if self._distributed_lags else 0

    @cached_property
    def _drift_penalties(self) -> list[Tensor]:
        """On the cosines, for the effect and for the cause."""
        roles = (self.effect.inputs, constants.DRIFT_THRESHOLD), (self.cause, constants.CAUSE_DRIFT_THRESHOLD)
        return [constants.PENALTY + drift_penalty(x.mT, self.sampling, self.n_drift_terms, limit) for x, limit in roles]

    def _components(self, features: Tensor, known: Tensor, samples_each: int) -> Tensor:
        """The leading principal components of what `known` leaves of a dictionary's features."""
        n_samples = features.shape[-1] // self.sampling.n_members * self.sampling.n_independent
        count = np.clip(n_samples // samples_each, 1, _MOST_COMPONENTS)
        residuals = residualise(features, orthonormalise(known))
        components = principal_components(residuals, int(count)) @ residuals
        # A dictionary may repeat what is known, and leave only rounding error.
        return components * (sum_of_squares(components) > 1e-9 * sum_of_squares(features).sum(-1, True))[..., None]

    def _beyond(self, features: Tensor, terms: Sequence[Tensor]) -> Tensor:
        """The `_components` of the cause's features, of which the first has a variance of 1."""
        known = join([features.new_ones(1, features.shape[-1]), *terms])
        components = self._components(features, known, _SAMPLES_PER_CAUSE_COMPONENT)
        return components / components[..., :1, :].std(-1, keepdim=True).clamp_min(1e-150)

    def _design(
        self, shift: int, pairs: Pairs, history: Sequence[Tensor], learned: Sequence[Tensor] = ()
    ) -> tuple[Tensor, Tensor]:
        """The terms of the marginal model in order of need, and their penalties."""
        recent = [history[0].new_ones(1, len(pairs)), *self.recent(shift, pairs, history)]
        blocks = [*recent, *(take(block, pairs.rows()) for block in self._distributed_lags)]
        if features := self.dictionary_for(pairs.shift).marginal_terms(history):
            blocks.append(self._components(join(features), join(blocks), _SAMPLES_PER_DESIGN_COMPONENT))
        terms = join([*blocks, *learned])[..., : self.sampling.most_terms(pairs), :]
        penalties = terms.new_full(terms.shape[:-1], constants.PENALTY)
        if self.chosen.conditions is not None:
            penalties[..., 1 : 1 + self.chosen.conditions.shape[-2]] = _CONDITION_PENALTY
        if self.n_drift_terms > 1:
            line = sum(block.shape[-2] for block in recent)
            penalties[..., line + 1 : line + self.n_drift_terms] = self._drift_penalties[0][..., None]
        return terms, penalties

    def _cause_groups(self, shift: int, pairs: Pairs, state: Tensor) -> list[Tensor]:
        """The groups of terms: the linear terms, then those with the season, and then the other nonlinear ones."""
        dictionary, n_eofs = self.dictionary_for(pairs.shift), self.cause.shape[-1]
        record = dictionary.extend_records(self.state, self.cause)[1].mT
        lagged = [take(record, pairs.rows(pairs.shift - shift - lag).clip(0)) for lag in range(self.n_cause_lags)]
        linear = join([values[..., :n_eofs, :] for values in lagged])
        # The products come first, since the other nonlinear terms would each take a part of the gain.
        fixed = [] if self.chosen.products is None else [take(self.chosen.products, pairs.rows(pairs.shift))]
        if dictionary.keeps_default_terms and self.chosen.has_curves:
            fixed += cause_terms(linear, state)
        nonlinear = dictionary.tested_terms(state, lagged[0], linear, fixed, self._beyond)
        if self.chosen.has_curves:
            season = linear.new_tensor(cycles(self.sampling)[:, pairs.rows()])
            nonlinear.insert(0, products(bounded(leading(linear[..., :n_eofs, :])), season))
        return [linear, *(group for group in nonlinear if group.shape[-2])]

    def fixed_terms(self, shift: int) -> FixedTerms:
        """What the networks of `learn_terms` add to."""
        history = self.history(pairs := self.pairs(shift))
        return FixedTerms(
            shift=shift,
            pairs=pairs,
            states=[list(state.split(self.sizes)) for state in history],
            design=self._design(shift, pairs, history)[0],
            cause_groups=self._cause_groups(shift, pairs, history[0]),
            targets=self.targets(pairs),
        )

    def cause_drift(self, pairs: Pairs) -> Drift | None:
        if self.n_drift_terms <= 1:
            return None
        return Drift(take(self._distributed_lags[0], pairs.rows())[1:], self._drift_penalties[1])

    def _terms(self, shift: int, learned: LearnedTerms | None) -> Terms:
        history = self.history(pairs := self.pairs(shift))
        of_state, of_cause = (learned.of_state, learned.groups) if learned else ([], [])
        design, groups = (
            Design.of(*self._design(shift, pairs, history, of_state)),
            self._cause_groups(shift, pairs, history[0]),
        )
        return Terms.of(pairs, design, groups + of_cause, self.cause_drift(pairs), len(of_cause))

    @cached_property
    def _shared_terms(self) -> Terms:
        return self._terms(1, None)

    def terms(self, shift: int, learned: LearnedTerms | None = None) -> Terms:
        """Unless they depend on the shift, those of shift 1 serve for all."""
        if shift == 0 or self.direct or self.observables.is_pretrained or learned:
            return self._terms(shift, learned)
        return self._shared_terms
