"""Nested ridge models, refitted for each surrogate: for an integer `n_lags`, a chosen regressor, and forecasts."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from xkausal._checks import require_finite
from xkausal._runtime.devices import batch_size
from xkausal._sampling import Pairs
from xkausal.koopman.heldout import MAX_CACHED_SHIFTS, HeldOutModel
from xkausal.koopman.model import Forecast, Scores, Surrogates, conditional_roll_out
from xkausal.koopman.ridge.stages import CauseFit, Marginal, fit_marginal
from xkausal.observables.terms import cycles
from xkausal.regressors import Regressor, Ridge


class _Stage(NamedTuple):
    """All that is fixed at one shift while the cause varies."""

    pairs: Pairs
    marginal: Marginal
    state: Tensor
    cause_rows: Tensor


class RidgeModel(HeldOutModel):
    @property
    def regressor(self) -> Regressor:
        return self.settings.regressor or Ridge()

    def _fit_marginal(self, shift: int, order: Tensor | None = None) -> _Stage:
        pairs, shuffle = self.pairs(shift), slice(None) if order is None else order
        history = self.history(shift, pairs, shuffle)
        linear = self.recent(shift, pairs, history)
        if blocks := self.distributed_lags(pairs, order):
            extra = torch.cat(blocks)
            linear.append(extra * (len(extra) * extra.square().mean(1, keepdim=True)).clamp_min(1e-300).rsqrt())
        targets = self.effect.scores[shuffle][self.rows(pairs, pairs.shift)].T
        folds = pairs.where(pairs.target_times < self.n_fit_times).folds()
        nonlinear = self.dictionaries[shift].marginal(history)
        marginal = fit_marginal(torch.cat(linear), nonlinear, targets, folds, self.regressor)
        lags = range(self.n_cause_lags)
        cause_rows = torch.stack([self.rows(pairs, pairs.shift - shift - lag) for lag in lags])
        return _Stage(pairs, marginal, history[0], cause_rows)

    def _stage(self, shift: int) -> _Stage:
        if shift not in self.shifts[:MAX_CACHED_SHIFTS]:
            return self._fit_marginal(shift)
        if shift not in self.cache:
            self.cache[shift] = self._fit_marginal(shift)
        return self.cache[shift]

    def _cause_record(self, shift: int) -> Tensor:
        return self.dictionaries[shift].extend(self.state, self.cause)[1]

    def _fit_cause(self, shift: int, stage: _Stage, causes: Tensor) -> CauseFit:
        lagged = [causes[:, rows].mT.contiguous() for rows in stage.cause_rows]
        linear = torch.cat([values[:, : self.cause.shape[1]] for values in lagged], dim=1)
        nonlinear = self.dictionaries[shift].joint(stage.state, lagged[0])
        if self.settings.distributed_lags and self.sampling.phases is not None:
            season = linear.new_tensor(cycles(self.sampling))[:, None, stage.cause_rows[0]]
            seasonal = (season * linear[:, None, :3]).flatten(1, 2)
            nonlinear = seasonal if nonlinear is None else torch.cat([seasonal, 0.5 * nonlinear], dim=1)
        return CauseFit(stage.marginal, linear, nonlinear, self.regressor)

    @torch.no_grad()
    def scores(self) -> Iterator[Scores]:
        for shift in self.shifts:
            stage = self._stage(shift)
            pairs, errors = stage.pairs, stage.marginal.residuals
            correction = self._fit_cause(shift, stage, self._cause_record(shift)[None]).prediction()[0]
            marginal = errors.square().sum(0) + self.effect.left_out[self.rows(pairs, pairs.shift)]
            yield Scores.of(
                pairs, marginal, (correction * (2 * errors - correction)).sum(0), correction.square().sum(0)
            )

    @torch.no_grad()
    def null(self, surrogates: Surrogates, indices: Sequence[int]) -> Tensor:
        drawn = surrogates.draw(indices, self.device)
        shuffled = surrogates.rows(indices, self.device, "effect") if surrogates.kind == "shuffle" else None
        bytes_each = 8 * self.n_features * (2 * len(self.cause) + 25 * self.n_features)
        size = batch_size(bytes_each, self.device) if shuffled is None else 1
        columns = []
        for shift in self.shifts:
            record, measures = self._cause_record(shift), []
            stage = self._stage(shift)
            for start in range(0, len(indices), size):
                if shuffled is not None:
                    stage = self._fit_marginal(shift, shuffled[start])
                causes = surrogates.apply(record, drawn[start : start + size])
                measures.append(self._fit_cause(shift, stage, causes).measure())
            columns.append(torch.cat(measures))
        return torch.stack(columns, dim=1)

    @torch.no_grad()
    def forecast(self, n_train: int, shift: int) -> Forecast:
        assert n_train == self.n_fit_times, "the EOFs and encoders must be fitted on the same times"
        stage, dictionary, scores = self._stage(shift), self.dictionaries[shift], self.effect.scores
        pairs, causes = stage.pairs, self._cause_record(shift)
        # Nesting keeps Δ fair, but ties the joint model to the marginal one's extrapolation. A forecast is
        # better served by a joint model that is fitted afresh.
        lagged = [causes[rows].T for rows in stage.cause_rows]
        history = self.history(shift, pairs)
        mixed = dictionary.joint(stage.state, lagged[0][None])
        targets = scores[self.rows(pairs, shift)]
        refitted = fit_marginal(
            torch.cat([*self.recent(shift, pairs, history), *(values[: self.cause.shape[1]] for values in lagged)]),
            [*dictionary.marginal(history), *([] if mixed is None else [mixed[0]])],
            targets.T,
            stage.marginal.folds,
            self.regressor,
        )
        later = pairs.target_times >= n_train
        training, test = pairs.where(~later), pairs.where(later)
        marginal, joint = ((targets - fit.residuals.T)[len(training) :] for fit in (stage.marginal, refitted))
        rollouts = [
            conditional_roll_out(one_step, scores, self._feedback(training, others), test) @ self.effect.patterns
            + self.effect.mean
            for one_step, others in ((marginal, self.cause[:, :0]), (joint, self.cause))
        ]
        require_finite(marginal.cpu().numpy(), joint.cpu().numpy())
        return Forecast(test.target_times, *rollouts)

    def _feedback(self, pairs: Pairs, cause: Tensor) -> Tensor:
        """The identity block of a one-lag linear model, scaled if need be so that it cannot blow up."""
        now, scores = self.rows(pairs, 0), self.effect.scores
        scale = scores[now].std(0)
        design = torch.cat([scores / scale, self.state[:, self.effect.inputs.shape[1] :], cause], dim=1)[now]
        operator = Ridge(1e-8 * len(now)).solve(design - design.mean(0), scores[self.rows(pairs, pairs.shift)])
        block = operator[: len(scale)] / scale[:, None]
        radius = float(np.abs(np.linalg.eigvals(block.cpu().numpy())).max())
        return block / max(1.0, radius)
