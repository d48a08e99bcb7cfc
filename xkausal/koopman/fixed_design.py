"""The default estimator: which terms go into `measure`, for one test or for a batch of them."""

import copy
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
import torch
from torch import Tensor

from xkausal import _constants as constants
from xkausal._checks import require_finite
from xkausal._runtime.devices import batch_size
from xkausal._sampling import Pairs, chance_rolls
from xkausal._tensors import join, take
from xkausal.koopman.conditional import roll_both_out
from xkausal.koopman.drift import Drift, drift_penalty
from xkausal.koopman.heldout import HeldOutModel
from xkausal.koopman.learning.frozen import Frozen
from xkausal.koopman.linalg import orthonormalise, principal_components, residualise, sum_of_squares
from xkausal.koopman.measure import Measure, measure
from xkausal.koopman.model import Chance, Forecast, Scores, Summary, Surrogates, Training
from xkausal.observables.dictionaries import DefaultDictionary
from xkausal.observables.terms import bounded, cause_terms, cycles, leading, products

# A model keeps its fits at this many shifts, and redoes the others when they are needed.
_MAX_CACHED_SHIFTS = 64
# Any other dictionary enters by its principal components: one for this many samples, up to a limit.
_SAMPLES_PER_DESIGN_COMPONENT, _SAMPLES_PER_CAUSE_COMPONENT, _MOST_COMPONENTS = 72, 24, 30
# A chosen term is known to act. Under the usual penalty, a node that is nearly the same series would take part of it.
_CONDITION_PENALTY = 1e-8


def _n_drift_terms(planned: Sequence[Tensor]) -> int:
    """`plan_terms` starts with the drift: a line, and then the cosines."""
    return planned[0].shape[-2] if planned else 0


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


class FixedDesignModel(HeldOutModel):
    learned: dict[int, LearnedTerms] | None = None

    def with_learned(self, terms: dict[int, LearnedTerms]) -> Self:
        twin = copy.copy(self)
        twin.learned, twin.cache = terms, dict(self.cache)
        return twin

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

    def _drift_penalty(self, role: str, state: Tensor, count: int, threshold: float) -> Tensor:
        if ("drift", role) not in self.cache:
            self.cache["drift", role] = drift_penalty(state.mT, self.sampling, count, threshold)
        return constants.PENALTY + self.cache["drift", role]

    def design(
        self, shift: int, pairs: Pairs, history: Sequence[Tensor], planned: Sequence[Tensor]
    ) -> tuple[Tensor, Tensor]:
        """The terms of the marginal model in order of need, and their penalties."""
        recent = [history[0].new_ones(1, len(pairs)), *self.recent(shift, pairs, history)]
        blocks = [*recent, *planned]
        if features := self.dictionaries[shift].marginal(history):
            blocks.append(self._components(join(features), join(blocks), _SAMPLES_PER_DESIGN_COMPONENT))
        blocks += self.learned[shift].of_state if self.learned else []
        terms = join(blocks)[..., : self.sampling.most_terms(pairs), :]
        penalties = terms.new_full(terms.shape[:-1], constants.PENALTY)
        if self.conditions is not None:
            penalties[..., 1 : 1 + self.conditions.shape[-2]] = _CONDITION_PENALTY
        if (count := _n_drift_terms(planned)) > 1:
            line = sum(block.shape[-2] for block in recent)
            penalty = self._drift_penalty("effect", self.effect.inputs, count, constants.DRIFT_THRESHOLD)
            penalties[..., line + 1 : line + count] = penalty[..., None]
        return terms, penalties

    def _drift_of_cause(self, planned: Sequence[Tensor]) -> Drift | None:
        if (count := _n_drift_terms(planned)) <= 1:
            return None
        return Drift(planned[0][1:], self._drift_penalty("cause", self.cause, count, constants.CAUSE_DRIFT_THRESHOLD))

    def cause_terms(self, shift: int, pairs: Pairs, state: Tensor) -> list[list[Tensor]]:
        """The linear groups of terms, and the nonlinear ones."""
        dictionary, n_eofs, few = self.dictionaries[shift], self.cause.shape[-1], constants.N_LEADING
        record = dictionary.extend(self.state, self.cause)[1].mT
        lagged = [take(record, pairs.rows(pairs.shift - shift - lag).clip(0)) for lag in range(self.n_cause_lags)]
        linear = join([values[..., :n_eofs, :] for values in lagged])
        nonlinear = []
        if isinstance(dictionary, DefaultDictionary | Frozen):
            nonlinear = cause_terms(linear, state) if self.settings.has_curves else []
        elif (features := dictionary.added(state, lagged[0])) is not None:
            nonlinear = list(self._beyond(features, [linear]).tensor_split([1, few], dim=-2))
        if self.products is not None:
            # First, since the other nonlinear terms would each take a part of the gain.
            nonlinear.insert(0, take(self.products, pairs.rows(pairs.shift)))
        if self.settings.has_curves:
            season = linear.new_tensor(cycles(self.sampling)[:, pairs.rows()])
            nonlinear.append(products(bounded(leading(linear[..., :n_eofs, :])), season))
        if isinstance(dictionary, Frozen):
            # The model's forecast is a guess at the link, and comes first so that the fixed terms do not split it. Its
            # units allow for other links along the same directions.
            forecast, units = map(torch.sub, dictionary.features(state, lagged[0]), dictionary.features(state, None))
            nonlinear.insert(0, self._beyond(forecast, [linear])[..., :1, :])
            nonlinear.append(self._beyond(units, [linear, *nonlinear])[..., :few, :])
        return [[x for x in groups if x.shape[-2]] for groups in (linear.tensor_split([few], dim=-2), nonlinear)]

    @torch.no_grad()
    def fit(self, shift: int) -> tuple[Pairs, Measure]:
        if shift in self.cache:
            return self.cache[shift]
        pairs = self.pairs(shift)
        history, targets = self.history(shift, pairs), take(self.effect.scores.mT, pairs.rows(pairs.shift))
        linear, nonlinear = self.cause_terms(shift, pairs, history[0])
        planned = self.distributed_lags(pairs)
        conditions, penalties = self.design(shift, pairs, history, planned)
        learned, drift = self.learned[shift].groups if self.learned else [], self._drift_of_cause(planned)
        result = measure(linear, [*nonlinear, *learned], targets, conditions, penalties, drift, pairs, len(learned))
        # The rolls are small, and are all that the usual surrogates need.
        self.cache["rolled", shift] = result.rolled
        if shift in self.shifts[:_MAX_CACHED_SHIFTS]:
            self.cache[shift] = pairs, result
        return pairs, result

    def _marginal_error(self, pairs: Pairs, result: Measure) -> Tensor:
        return result.marginal_error + take(self.effect.left_out, pairs.rows(pairs.shift)).mean(-1)

    def scores(self) -> Iterator[Scores]:
        for shift in self.shifts:
            pairs, result = self.fit(shift)
            marginal = self._marginal_error(pairs, result).expand(len(pairs))
            rolls = result.rolled[chance_rolls(len(pairs.times))].cpu().numpy()
            chance = Chance(rolls, float(result.unshrunk), float(result.unshrunk_spread))
            scores = Scores.of(pairs, marginal, result.gain, result.correction)._replace(chance=chance)
            if self.learned:
                own = slice(-len(self.learned[shift].groups), None)
                has_learned = bool(result.shares[own].max() > 0.5)
                scores = scores._replace(training=Training(self.learned[shift].losses, has_learned))
            yield scores

    def summary(self) -> Summary:
        by_shift = [(result.delta, self._marginal_error(pairs, result)) for pairs, result in map(self.fit, self.shifts)]
        return Summary(*(torch.stack(values, dim=-1) for values in zip(*by_shift, strict=True)))

    def measure(self) -> Tensor:
        delta = super().measure()
        require_finite(delta.cpu().numpy())
        return delta

    def forecast(self, n_train: int, shift: int) -> Forecast:
        return roll_both_out(self, n_train, shift)

    def rolled(self, shift: int) -> Tensor:
        """Δ with the cause rolled by 0, 1, ... times."""
        return self.cache["rolled", shift] if ("rolled", shift) in self.cache else self.fit(shift)[1].rolled

    def null(self, surrogates: Surrogates, indices: Sequence[int]) -> Tensor:
        return torch.stack([self._null(shift, surrogates, indices) for shift in self.shifts], dim=-1)

    def _null(self, shift: int, surrogates: Surrogates, indices: Sequence[int]) -> Tensor:
        if surrogates.is_look_up:
            rolled = self.rolled(shift)
            return take(rolled, surrogates.offsets(indices, rolled.shape[-1]))
        pairs, result = self.fit(shift)
        surrogates = surrogates.among(self.sampling.steps[pairs.target_times])
        errors, variances = result.null.errors, result.null.variances
        if surrogates.kind == "phase":
            # Random phases make the cause Gaussian, with the same variance at all times.
            variances = variances.mean(-1, keepdim=True).expand_as(variances)
        size = batch_size(8 * (errors.numel() + variances.numel()), self.device)
        parts = [
            result.null.of_surrogates(surrogates.invert(errors, drawn), surrogates.invert(variances, drawn))
            for drawn in surrogates.draw(indices, self.device).split(size)
        ]
        return result.shrinkage.of_surrogates(torch.cat(parts, dim=-1))
