"""The default estimator: a regression at each shift, shrunk towards the operator, and its null."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from xkausal import _constants as constants
from xkausal._runtime.devices import DeviceChoice, batch_size, resolve_device, solving_device, to_device
from xkausal._runtime.progress import Advance, silent
from xkausal._sampling import Sampling
from xkausal._tensors import place, take
from xkausal.koopman.autoregression import Autoregression, Carried, Operators, Prior, share_alone
from xkausal.koopman.crossfit import LearnedTerms, learn_terms
from xkausal.koopman.design import drift_of_operator
from xkausal.koopman.linalg import slopes_on
from xkausal.koopman.link import Chance, Inputs, LinkFit, Scores, Summary, known_cells
from xkausal.koopman.predictors import ChosenTerms, Predictors
from xkausal.koopman.regression import Regression, regress
from xkausal.koopman.surrogates import Surrogates, default_roll_count, spaced_rolls
from xkausal.observables.resolve import ObservablePair

# A fit keeps its regressions at this many shifts, and redoes the others when they are needed.
_MAX_CACHED_SHIFTS = 64


class _Shrunk(NamedTuple):
    regression: Regression
    #: Δ as a share of the error, and that error, within the effect's EOFs.
    share: Tensor
    error: Tensor


class CausalFit(LinkFit):
    """Δ, the errors and the null, of one test or of a batch of them."""

    def __init__(
        self, predictors: Predictors, shifts: Sequence[int], learned: Mapping[int, LearnedTerms] | None = None
    ) -> None:
        super().__init__()
        self.predictors, self.shifts, self.learned = predictors, shifts, learned or {}
        self.sampling, self.device = predictors.sampling, predictors.cause.device

    def _first_step(self) -> Regression:
        """On the dates that the operator is fitted to. Networks are trained only at the shifts that were asked for."""
        if "first step" not in self.cache:
            filled = self.sampling.filled
            predictors = self.predictors if filled is self.sampling else replace(self.predictors, sampling=filled)
            self.cache["first step"] = _regress(predictors, 1)
        return self.cache["first step"]

    def _prior(self) -> Prior:
        if "prior" not in self.cache:
            first, predictors, sampling = self._first_step(), self.predictors, self.sampling
            known, cause = predictors.state.mT.split(predictors.sizes, dim=-2), predictors.cause.mT
            drift = drift_of_operator(cause, sampling, count) if (count := predictors.n_drift_terms) > 1 else None
            marginal = Autoregression.fit(known, sampling, first.pairs, constants.SAMPLES_PER_MARGINAL_LAG)
            joint = Autoregression.fit([*known, cause], sampling, first.pairs, constants.SAMPLES_PER_LAG, drift)
            to_targets, shifts = slopes_on(predictors.effect.scores.mT, known[0]), filter(self._is_carried, self.shifts)
            operators = Operators(marginal, joint, to_targets, predictors.n_cause_lags, [1, *shifts])
            own = common = operators.carry()
            if sampling.filled is not sampling:
                # A link may differ between the months of a season, so each month has its own steps.
                masks = sampling.targets_by_season()
                weights, parts = first.error.new_tensor([mask.sum() for mask in masks]), map(operators.carry, masks)
                own = Carried(*(torch.stack(x, -1) @ weights / weights.sum() for x in zip(*parts, strict=True)))
            self.cache["prior"] = Prior(first, common, own, own is not common and self.sampling.phases is not None)
        return self.cache["prior"]

    def _is_carried(self, shift: int) -> bool:
        """Whether the operator has a part in Δ at this shift."""
        filled, n_series = self.sampling.filled, sum(self.predictors.sizes) + self.predictors.cause.shape[-1]
        has_room = filled.n_targets * filled.n_independent >= constants.SAMPLES_PER_SERIES * n_series
        first = 2 if filled is self.sampling else 1
        return has_room and not self.predictors.direct and first <= shift <= constants.MOST_STEPS

    @torch.no_grad()
    def _at(self, shift: int) -> _Shrunk:
        if shift in self.cache:
            return self.cache[shift]
        is_first = shift == 1 and self.sampling.filled is self.sampling and not self.learned
        regression = self._first_step() if is_first else _regress(self.predictors, shift, self.learned.get(shift))
        if self._is_carried(shift):
            share, error = self._prior().share(regression), self._prior().error(regression)
        else:
            share, error = share_alone(regression), regression.error
        fit = _Shrunk(regression, share, error / (1 - self.sampling.share_removed))
        # The rolls are small, and are all that the usual surrogates need.
        self.cache["rolled", shift] = regression.rolled * fit.error[..., None]
        if shift in self.shifts[:_MAX_CACHED_SHIFTS]:
            self.cache[shift] = fit
        return fit

    def _summary(self, fit: _Shrunk) -> Summary:
        pairs, delta = fit.regression.pairs, fit.share * fit.error
        left_out = take(self.predictors.effect.left_out, pairs.rows(pairs.shift)[pairs.counted.ravel()]).mean(-1)
        error = fit.error + left_out / (1 - self.sampling.share_removed)
        return Summary(delta, error.expand_as(delta), fit.regression.rolled[..., 0] * fit.error)

    def scores(self) -> Iterator[Scores]:
        return map(self._scores, self.shifts)

    def _scores(self, shift: int) -> Scores:
        regression, _, error = fit = self._at(shift)
        delta, marginal, _ = self._summary(fit)
        pairs = regression.pairs.where(regression.pairs.counted.sum(1) > 0)
        gain, correction = error * regression.gain, error * regression.correction
        gain, counted = gain + (delta - gain.sum()) / len(gain), np.flatnonzero(pairs.counted)
        gain, correction = (place(x * len(pairs), counted, len(pairs)) for x in (gain, correction))
        # The design takes a part of a slow cause, up to twice its share of the degrees of freedom.
        unshrunk = regression.linear.excess + regression.nonlinear.excess.sum()
        unshrunk = unshrunk * (1 + 2 * regression.overfit / pairs.shift)
        spread = (regression.shrinkage.unit * regression.shrinkage.spread).norm()
        rolled = self._rolled(shift).cpu().numpy()
        rolls = rolled[spaced_rolls(default_roll_count(self.sampling.n_times), len(rolled))]
        chance = Chance(rolled[0], rolls, float(error * unshrunk), float(error * spread))
        return Scores.of(pairs, marginal.expand(len(pairs)), gain, correction)._replace(chance=chance)

    def error(self, shift: int) -> Tensor:
        """The marginal error within the effect's EOFs."""
        return self._at(shift).error

    def has_learned(self, shift: int) -> bool:
        """Whether a network of the cause gains clearly more than chance."""
        return bool(self._at(shift).regression.nonlinear.weights[-len(self.learned[shift].groups) :].max() > 0.5)

    def summary(self) -> Summary:
        by_shift = [self._summary(self._at(shift)) for shift in self.shifts]
        return Summary(*(torch.stack(values, dim=-1) for values in zip(*by_shift, strict=True)))

    def _rolled(self, shift: int) -> Tensor:
        """The statistic with the cause rolled by 0, 1, ... times."""
        if ("rolled", shift) not in self.cache:
            self._at(shift)
        return self.cache["rolled", shift]

    def null(self, surrogates: Surrogates, indices: Sequence[int]) -> Tensor:
        return torch.stack([self._null(shift, surrogates, indices) for shift in self.shifts], dim=-1)

    def _null(self, shift: int, surrogates: Surrogates, indices: Sequence[int]) -> Tensor:
        if surrogates.is_look_up:
            rolled = self._rolled(shift)
            return take(rolled, spaced_rolls(surrogates.count, rolled.shape[-1])[np.asarray(indices)])
        result, _, error = self._at(shift)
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


def _regress(predictors: Predictors, shift: int, learned: LearnedTerms | None = None) -> Regression:
    pairs = predictors.pairs(shift)
    return regress(
        predictors.terms(shift, learned), predictors.targets(pairs), pairs, predictors.sampling.most_terms(pairs)
    )


def fit_default(
    effect: Inputs,
    cause: Inputs,
    given: Sequence[Inputs],
    sampling: Sampling,
    shifts: Sequence[int],
    *,
    observables: ObservablePair,
    seeds: Sequence[int],
    device: DeviceChoice,
    advance: Advance = silent,
    n_lags: int = constants.USUAL_LAGS,
    direct: bool = False,
    chosen: ChosenTerms | None = None,
) -> list[CausalFit]:
    """Whether `cause` helps to predict `effect` beyond `given`, at these ascending shifts. One fit for each seed."""
    effect, cause, given, terms = to_device([effect, cause, given, chosen or ChosenTerms()], solving_device(device))

    def drawn(seed: int) -> Predictors:
        return replace(
            Predictors.of(effect, cause, given, sampling, observables, n_lags, seed), direct=direct, chosen=terms
        )

    if observables.is_fixed:
        return [CausalFit(drawn(seeds[0]), shifts)] * len(seeds)
    if not observables.learns:
        return [CausalFit(drawn(seed), shifts) for seed in seeds]
    predictors, cells = drawn(seeds[0]), known_cells(effect, cause, given) if observables.convolves else None
    learned = learn_terms(
        observables, predictors.fixed_terms, shifts, sampling, cells, seeds, resolve_device(device), advance
    )
    return [CausalFit(predictors, shifts, own) for own in learned]


def require_no_regressor(regressor: object) -> None:
    if regressor is not None:
        raise ValueError(
            "regressor is for protocol='paper' and for conditional forecasts. The default estimator is least "
            "squares: leave regressor out, or pass protocol='paper'."
        )
