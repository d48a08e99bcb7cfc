"""From a study to the regressions behind a response, in a form that a dask task can carry."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch

from xkausal._checks import warn
from xkausal._runtime.devices import DeviceChoice, solving_device, to_device
from xkausal._runtime.tasks import joined
from xkausal._sampling import Sampling
from xkausal.analysis.roles import CAUSE, EFFECT, FIRST_GIVEN
from xkausal.analysis.study import Study
from xkausal.koopman import statistics
from xkausal.koopman.eof import EOFs, single_series
from xkausal.koopman.linalg import orthonormalise, residualise
from xkausal.koopman.link import Inputs
from xkausal.koopman.predictors import Predictors
from xkausal.observables.resolve import ObservablePair
from xkausal.options import Options
from xkausal.prepare.field import Field
from xkausal.response.contrasts import Cause
from xkausal.response.controls import ResponseFit, fit_responses, has_enough_for_a_response
from xkausal.response.drift import Controls

# A pattern is shrunk, not truncated, so it can afford more EOFs than a test.
_PATTERN_EOFS, _PATTERN_VALUES = 120, 2**25
# The share of the samples that the terms of a mediator's path may number.
_MEDIATOR_SHARE = 0.5


class Slopes(NamedTuple):
    value: np.ndarray
    #: The standard error from sampling alone, which a p-value takes, and with the bias that shrinkage brings.
    noise: np.ndarray
    error: np.ndarray
    dof: np.ndarray
    n_samples: np.ndarray
    holds_drift: np.ndarray
    doubt: np.ndarray


@dataclass(frozen=True)
class ResponseRegression:
    """All but the effect."""

    controls: Controls
    observables: ObservablePair
    seed: int
    device: DeviceChoice
    sampling: Sampling
    shifts: list[int]
    inputs: Inputs
    cause: Cause
    #: A mediator comes last.
    given: Sequence[Inputs] = ()
    has_mediator: bool = False
    amplitudes: list[float] | None = None

    @classmethod
    def of(cls, study: Study, controls: Controls, inputs: Inputs, cause: Cause) -> "ResponseRegression":
        options = study.options
        choices = options.observables, int(options.seed), options.pinned_device
        return cls(controls, *choices, study.sampling, sorted(options.shifts), inputs, cause)

    def run(self, values: torch.Tensor) -> Slopes:
        """From (..., row) values to fields of (..., shift, part, output)."""
        record = [Inputs(single_series(values[..., None]), None), self.inputs, self.given, values, self.cause]
        effect, inputs, given, values, cause = to_device(record, solving_device(self.device))
        predictors = Predictors.of(
            effect, inputs, given, self.sampling, self.observables, self.controls.n_lags, self.seed
        )
        fits = fit_responses(
            predictors, self.controls, self.shifts, values, cause, self.amplitudes, has_mediator=self.has_mediator
        )
        return joined([self._read(fitted) for fitted in fits], axis=-3)

    def run_with_doubt(self, values: torch.Tensor) -> Slopes:
        """With errors that allow for a drift which is not clear enough to be held fixed.

        Such a drift raises a slope, and cosines lower it. So the truth lies between the two fits.
        """
        slopes = self.run(values)
        if not slopes.doubt.any():
            return slopes
        cells: Any = slopes.doubt.any((-3, -2, -1)) if values.ndim > 1 else ...
        held = replace(self, controls=replace(self.controls, drift=True)).run(values[cells])
        bias = np.zeros_like(slopes.value)
        bias[cells] = np.nan_to_num(slopes.doubt[cells] * (held.value - slopes.value[cells]) / 2)
        return slopes._replace(noise=np.hypot(slopes.noise, bias), error=np.hypot(slopes.error, bias))

    def _read(self, fitted: ResponseFit) -> Slopes:
        # The cause's residual is an innovation only with its whole past held fixed.
        overlap = None if self.controls.n_lags > 0 and len(self.cause.series) == 1 else np.array(fitted.shifts)
        changes, rows = fitted.changes.cpu().numpy(), []
        for part in fitted.parts:
            tensors = part.coefficients, part.scores, part.shrinkage, part.inflation.dof
            coefficients, scores, shrinkage, member_dof = (x.cpu().numpy() for x in tensors)
            scores = scores.reshape(*scores.shape[:-1], -1, self.sampling.n_members).swapaxes(-1, -2)
            covariance, dof = statistics.robust_covariance(scores, overlap, fitted.n_spare, self.sampling.n_independent)
            noise, error = (
                np.sqrt((x @ changes * changes).sum(-2).clip(0)) for x in (covariance, covariance + shrinkage)
            )
            dof = np.minimum(dof, member_dof)[..., None]
            drift = (x.cpu().numpy() for x in (fitted.holds_drift, fitted.doubt))
            slopes = Slopes(coefficients @ changes, noise, error, dof, fitted.n_samples[:, None], *drift)
            rows.append(Slopes(*np.broadcast_arrays(*slopes)))
        return joined(rows, np.stack, axis=-2)


def respond(regression: ResponseRegression, values: np.ndarray) -> Slopes:
    cells = torch.as_tensor(values.T.astype(float, order="C"))
    if regression.observables.is_plain:
        return regression.run_with_doubt(cells)
    return joined([regression.run_with_doubt(cell) for cell in cells], np.stack)


def read_for_responses(study: Study, shifts: Sequence[int], n_lags: int, n_effects: int = 1) -> Study:
    """A regression, unlike a test, holds no samples out, and lets short members share their baseline."""
    options, planned, is_short = study.options, study.preprocessor, study.has_short_members
    # Removing a short member's own trend would bias a response.
    keeps_shared_trend = is_short and options.detrend == "auto" and planned.detrend
    study = study.with_preprocessing(
        detrend=planned.detrend and not keeps_shared_trend,
        keeps_shared_trend=keeps_shared_trend,
        keeps_baseline=is_short and bool(planned.seasonal),
        removes_member_means=True,
    )

    def require(study: Study) -> None:
        study.require_samples(shifts, partial(has_enough_for_a_response, study.sampling), n_lags)

    return study.read_if_enough(require, n_effects).with_members_counted(n_effects)


def rows_in_use(study: Study) -> list[list[np.ndarray | slice]]:
    """The cause's and the effect's, for each shift. With months or when, only their spread and range count."""
    if not study.sampling.is_masked:
        return [[slice(None)] * len(study.options.shifts)] * 2
    pairs = [study.sampling.pairs(shift, 1) for shift in study.options.shifts]
    return [[item.rows(end * item.shift)[item.counted.ravel()] for item in pairs] for end in (0, 1)]


def has_components(field: Field, options: Options) -> bool:
    """Whether it has series off any horizontal grid, and their mean was not asked for."""
    return field.selection.has_components and not set(field.selection.grid.dims) <= set(options.feature_dims)


def cells_cancel(field: Field) -> bool:
    return bool(field.area_mean.var() < 1e-12 * field.variance)


def as_series(study: Study, series: np.ndarray) -> tuple[Inputs, Cause]:
    values = torch.as_tensor(series - series.mean())
    inputs = Inputs(single_series(values[:, None]), None)
    if (states := study.pretrained(CAUSE)) is not None:
        # The part of the cause that goes with this series.
        own = values[:, None] * (values @ states[:, :-1] / (values @ values))
        inputs = replace(inputs, pretrained=torch.cat([own, states[:, -1:]], 1))
    return inputs, Cause(values[None], torch.ones(1, 1).double())


def as_pattern(study: Study) -> tuple[Inputs, Cause]:
    (field,) = study.cause.fields
    most = min(_PATTERN_EOFS, len(study.times) // 4, max(10, _PATTERN_VALUES // len(field.cells)))
    eofs = study.eofs(CAUSE, study.options.n_eofs or most, with_patterns=True)
    by_cell = eofs.patterns * eofs.patterns.new_tensor(np.sqrt(field.weights))
    return Inputs(eofs, None, study.pretrained(CAUSE)), Cause(eofs.scores.T, by_cell)


def _holds(whole: EOFs, part: EOFs) -> bool:
    """Whether `part` is a linear function of `whole`, but for rounding."""
    residuals = residualise(part.inputs.T, orthonormalise(whole.inputs.T))
    return bool(residuals.square().sum() < 1e-9 * part.inputs.square().sum())


def require_distinct(study: Study, n_given: int) -> None:
    """The variables are the effect, the cause, `n_given` given ones, and then any mediator."""
    names = [", ".join(field.name for field in group.fields) for group in study.variables]
    for index in study.given:
        is_mediator = index == FIRST_GIVEN + n_given
        roles = [("effect", EFFECT)] if is_mediator or 0 in study.options.shifts else []
        roles += [("cause", CAUSE), *(("given variable", i) for i in range(FIRST_GIVEN, index))] if is_mediator else []
        for role, other in roles:
            if _holds(study.eofs(index), study.eofs(other)):
                raise ValueError(
                    f"{'through' if is_mediator else 'given'}={names[index]} holds the same series as the {role}, "
                    f"{names[other]}. Name another variable, or leave it out."
                )


def leading_eofs(inputs: Inputs, count: int) -> Inputs:
    assert inputs.eofs is not None
    return replace(inputs, eofs=replace(inputs.eofs, inputs=inputs.eofs.inputs[:, :count]))


def mediator_inputs(study: Study, n_lags: int) -> Inputs:
    """The last variable. A few series are held whole, and a field as far as the record allows."""
    group, inputs = study.variables[-1], study.inputs(len(study.variables) - 1)
    longest = max(study.options.shifts)
    n_samples = study.sampling.effective_size(study.sampling.pairs(longest, n_lags + 1))
    most = max(1, int(_MEDIATOR_SHARE * n_samples / (max(longest, 1) + n_lags)))
    if inputs.n_eofs <= most or all(len(field.cells) == 1 for field in group.fields):
        return inputs
    warn(
        f"Up to time shift {longest}, the record can hold only {most} of the {inputs.n_eofs} EOFs of "
        f"{group.fields[0].name} fixed, and what passes through the others counts as direct. Use shorter time_shifts, "
        "or an index of the mediator."
    )
    return leading_eofs(inputs, most)
