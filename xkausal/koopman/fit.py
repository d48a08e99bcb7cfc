"""The default estimator: which terms go into `regress`, for one test or for a batch of them."""

import copy
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple, Self

import numpy as np
import torch
from torch import Tensor

from xkausal import _constants as constants
from xkausal._runtime.devices import batch_size
from xkausal._sampling import Pairs
from xkausal._tensors import join, place, take
from xkausal.koopman.autoregression import Autoregression
from xkausal.koopman.carry import Carried, Operators, Prior, share_alone
from xkausal.koopman.crossfit import FixedTerms, LearnedTerms
from xkausal.koopman.design import Design, Drift, drift_of_operator, drift_penalty
from xkausal.koopman.heldout import HeldOutModel, pairs_at
from xkausal.koopman.linalg import orthonormalise, principal_components, residualise, slopes_on, sum_of_squares
from xkausal.koopman.model import Chance, Forecast, Scores, Summary, Training
from xkausal.koopman.regression import Regression, Terms, regress
from xkausal.koopman.surrogates import Surrogates, default_roll_count, spaced_rolls
from xkausal.observables.terms import bounded, cause_terms, cycles, leading, products
from xkausal.paper.conditional import roll_both_out

# A model keeps its fits at this many shifts, and redoes the others when they are needed.
_MAX_CACHED_SHIFTS = 64
# Any other dictionary enters by its principal components: one for this many samples, up to a limit.
_SAMPLES_PER_DESIGN_COMPONENT, _SAMPLES_PER_CAUSE_COMPONENT, _MOST_COMPONENTS = 72, 24, 30
# A chosen term is known to act. Under the usual penalty, a node that is nearly the same series would take part of it.
_CONDITION_PENALTY = 1e-8


def _n_drift_terms(planned: Sequence[Tensor]) -> int:
    """`plan_terms` starts with the drift: a line, and then the cosines."""
    return planned[0].shape[-2] if planned else 0


class Fit(NamedTuple):
    regression: Regression
    #: Δ as a share of the error, and that error, within the effect's EOFs.
    share: Tensor
    error: Tensor


class FixedDesignModel(HeldOutModel):
    learned: Mapping[int, LearnedTerms] = {}

    def with_learned(self, terms: dict[int, LearnedTerms]) -> Self:
        twin = copy.copy(self)
        twin.learned, twin.cache = terms, dict(self.cache)
        return twin

    def pairs(self, shift: int) -> Pairs:
        """Dates that are not predicted stay, under a mask. Rolls among the others would misalign their runs."""
        if not self.sampling.is_masked or self.settings.is_forecast:
            return super().pairs(shift)
        pairs = pairs_at(self.settings, self.sampling.unmasked, shift)
        return replace(pairs, mask=self.sampling.mask(pairs))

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
        if features := self.dictionaries[shift].marginal_terms(history):
            blocks.append(self._components(join(features), join(blocks), _SAMPLES_PER_DESIGN_COMPONENT))
        blocks += self.learned[shift].of_state if shift in self.learned else []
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

    def cause_terms(self, shift: int, pairs: Pairs, state: Tensor) -> list[Tensor]:
        """The groups of terms: the linear terms, then those with the season, and then the other nonlinear ones."""
        dictionary, n_eofs = self.dictionaries[shift], self.cause.shape[-1]
        record = dictionary.extend_records(self.state, self.cause)[1].mT
        lagged = [take(record, pairs.rows(pairs.shift - shift - lag).clip(0)) for lag in range(self.n_cause_lags)]
        linear = join([values[..., :n_eofs, :] for values in lagged])
        # The products come first, since the other nonlinear terms would each take a part of the gain.
        fixed = [] if self.products is None else [take(self.products, pairs.rows(pairs.shift))]
        if dictionary.keeps_default_terms and self.settings.has_curves:
            fixed += cause_terms(linear, state)
        nonlinear = dictionary.tested_terms(state, lagged[0], linear, fixed, self._beyond)
        if self.settings.has_curves:
            season = linear.new_tensor(cycles(self.sampling)[:, pairs.rows()])
            nonlinear.insert(0, products(bounded(leading(linear[..., :n_eofs, :])), season))
        return [linear, *(group for group in nonlinear if group.shape[-2])]

    def fixed_terms(self, shift: int) -> FixedTerms:
        """What the networks of `learn_terms` add to."""
        pairs = self.pairs(shift)
        history = self.history(shift, pairs)
        return FixedTerms(
            shift=shift,
            pairs=pairs,
            states=[list(state.split(self.sizes)) for state in history],
            design=self.design(shift, pairs, history, self.distributed_lags(pairs))[0],
            cause_groups=self.cause_terms(shift, pairs, history[0]),
            targets=take(self.effect.scores.mT, pairs.rows(pairs.shift)),
        )

    def _terms(self, shift: int) -> Terms:
        pairs = self.pairs(shift)
        history, planned = self.history(shift, pairs), self.distributed_lags(pairs)
        design = Design.of(*self.design(shift, pairs, history, planned))
        learned = self.learned[shift].groups if shift in self.learned else []
        groups = [*self.cause_terms(shift, pairs, history[0]), *learned]
        return Terms.of(pairs, design, groups, self._drift_of_cause(planned), len(learned))

    def _regress(self, shift: int) -> Regression:
        pairs, settings = self.pairs(shift), self.settings
        # These have terms that depend on the shift.
        if shift == 0 or settings.direct or settings.observable.is_pretrained or self.learned:
            terms = self._terms(shift)
        else:
            terms = self.cache["every shift"] = self.cache.get("every shift") or self._terms(1)
        targets = take(self.effect.scores.mT, pairs.rows(pairs.shift))
        return regress(terms, targets, pairs, self.sampling.most_terms(pairs))

    def _first_step(self) -> Regression:
        """On the dates that the operator is fitted to. Networks are trained only at the shifts that were asked for."""
        if "first step" not in self.cache:
            twin = self.with_learned({})
            twin.sampling = self.sampling.filled
            twin.cache = self.cache if twin.sampling is self.sampling else {}
            self.cache["first step"] = twin._regress(1)
        return self.cache["first step"]

    def _prior(self) -> Prior:
        if "prior" not in self.cache:
            first, known, sampling = self._first_step(), self.state.mT.split(self.sizes, dim=-2), self.sampling
            to_targets = slopes_on(self.effect.scores.mT, known[0])
            count, cause = _n_drift_terms(self.distributed_lags(first.pairs)), self.cause.mT
            drift = drift_of_operator(cause, sampling, count) if count > 1 else None
            marginal = Autoregression.fit(known, sampling, first.pairs, constants.SAMPLES_PER_MARGINAL_LAG)
            joint = Autoregression.fit([*known, cause], sampling, first.pairs, constants.SAMPLES_PER_LAG, drift)
            shifts = [1, *filter(self._is_carried, self.shifts)]
            operators = Operators(marginal, joint, to_targets, self.n_cause_lags, shifts)
            own = common = operators.carry()
            if self.sampling.filled is not self.sampling:
                # A link may differ between the months of a season, so each month has its own steps.
                masks = self.sampling.targets_by_season()
                weights, parts = first.error.new_tensor([mask.sum() for mask in masks]), map(operators.carry, masks)
                own = Carried(*(torch.stack(x, -1) @ weights / weights.sum() for x in zip(*parts, strict=True)))
            self.cache["prior"] = Prior(first, common, own, own is not common and self.sampling.phases is not None)
        return self.cache["prior"]

    def _is_carried(self, shift: int) -> bool:
        """Whether the operator has a part in Δ at this shift."""
        filled, n_series = self.sampling.filled, sum(self.sizes) + self.cause.shape[-1]
        has_room = filled.n_targets * filled.n_independent >= constants.SAMPLES_PER_SERIES * n_series
        first = 2 if filled is self.sampling else 1
        return has_room and not self.settings.direct and first <= shift <= constants.MOST_STEPS

    @torch.no_grad()
    def fit(self, shift: int) -> Fit:
        if shift in self.cache:
            return self.cache[shift]
        is_first = shift == 1 and self.sampling.filled is self.sampling and not self.learned
        regression = self._first_step() if is_first else self._regress(shift)
        if self._is_carried(shift):
            share, error = self._prior().share(regression), self._prior().error(regression)
        else:
            share, error = share_alone(regression), regression.error
        fit = Fit(regression, share, error / (1 - self.sampling.share_removed))
        # The rolls are small, and are all that the usual surrogates need.
        self.cache["rolled", shift] = regression.rolled * fit.error[..., None]
        if shift in self.shifts[:_MAX_CACHED_SHIFTS]:
            self.cache[shift] = fit
        return fit

    def _summary(self, fit: Fit) -> Summary:
        pairs, delta = fit.regression.pairs, fit.share * fit.error
        left_out = take(self.effect.left_out, pairs.rows(pairs.shift)[pairs.counted.ravel()]).mean(-1)
        error = fit.error + left_out / (1 - self.sampling.share_removed)
        return Summary(delta, error.expand_as(delta), fit.regression.rolled[..., 0] * fit.error)

    def scores(self) -> Iterator[Scores]:
        return map(self._scores, self.shifts)

    def _scores(self, shift: int) -> Scores:
        regression, _, error = fit = self.fit(shift)
        delta, marginal, _ = self._summary(fit)
        pairs = regression.pairs.where(regression.pairs.counted.sum(1) > 0)
        gain, correction = error * regression.gain, error * regression.correction
        gain, counted = gain + (delta - gain.sum()) / len(gain), np.flatnonzero(pairs.counted)
        gain, correction = (place(x * len(pairs), counted, len(pairs)) for x in (gain, correction))
        # The design takes a part of a slow cause, up to twice its share of the degrees of freedom.
        unshrunk = regression.linear.excess + regression.nonlinear.excess.sum()
        unshrunk = unshrunk * (1 + 2 * regression.overfit / pairs.shift)
        spread = (regression.shrinkage.unit * regression.shrinkage.spread).norm()
        rolled = self.rolled(shift).cpu().numpy()
        rolls = rolled[spaced_rolls(default_roll_count(self.sampling.n_times), len(rolled))]
        chance = Chance(rolled[0], rolls, float(error * unshrunk), float(error * spread))
        scores = Scores.of(pairs, marginal.expand(len(pairs)), gain, correction)._replace(chance=chance)
        if not self.learned:
            return scores
        has_learned = bool(regression.nonlinear.weights[-len(self.learned[shift].groups) :].max() > 0.5)
        return scores._replace(training=Training(self.learned[shift].losses, has_learned))

    def summary(self) -> Summary:
        by_shift = [self._summary(self.fit(shift)) for shift in self.shifts]
        return Summary(*(torch.stack(values, dim=-1) for values in zip(*by_shift, strict=True)))

    def forecast(self, n_train: int, shift: int) -> Forecast:
        return roll_both_out(self, n_train, shift)

    def rolled(self, shift: int) -> Tensor:
        """The statistic with the cause rolled by 0, 1, ... times."""
        if ("rolled", shift) not in self.cache:
            self.fit(shift)
        return self.cache["rolled", shift]

    def null(self, surrogates: Surrogates, indices: Sequence[int]) -> Tensor:
        return torch.stack([self._null(shift, surrogates, indices) for shift in self.shifts], dim=-1)

    def _null(self, shift: int, surrogates: Surrogates, indices: Sequence[int]) -> Tensor:
        if surrogates.is_look_up:
            rolled = self.rolled(shift)
            return take(rolled, spaced_rolls(surrogates.count, rolled.shape[-1])[np.asarray(indices)])
        result, _, error = self.fit(shift)
        surrogates = surrogates.among(self.sampling.steps[result.starts])
        errors, variances = result.null.errors, result.null.variances
        if surrogates.kind == "phase":
            # Random phases make the cause Gaussian, with the same variance at all times.
            variances = variances.mean(-1, keepdim=True).expand_as(variances)
        size = batch_size(8 * (errors.numel() + variances.numel()), self.device)
        parts = [
            result.null.of_surrogates(surrogates.invert_errors(errors, drawn), surrogates.invert(variances, drawn))
            for drawn in surrogates.draw(indices, self.device).split(size)
        ]
        return result.shrinkage.statistic(result.shrinkage.widened(torch.cat(parts, dim=-1))) * error[..., None]
