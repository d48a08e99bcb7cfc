"""From a study to the regressions behind a response, in a form that a dask task can carry."""

from dataclasses import dataclass, replace

import numpy as np
import torch

from xkausal._checks import warn
from xkausal._runtime.devices import resolve_device, solving_device
from xkausal._sampling import Sampling
from xkausal.analysis.study import Study
from xkausal.koopman.contrasts import Cause
from xkausal.koopman.eof import EOFs
from xkausal.koopman.fixed_design import FixedDesignModel
from xkausal.koopman.linalg import orthonormalise, residualise
from xkausal.koopman.model import Inputs, Question, move
from xkausal.koopman.protocol import Protocol
from xkausal.koopman.response import Fitted, fit_responses
from xkausal.koopman.settings import Settings
from xkausal.significance import statistics

# A pattern is shrunk, not truncated, so it can afford more EOFs than a test.
_PATTERN_EOFS, _PATTERN_VALUES = 120, 2**25
# The share of the samples that the terms of a mediator's path may number.
_MEDIATOR_SHARE = 0.5


@dataclass(frozen=True)
class Regression:
    """All but the effect."""

    protocol: Protocol
    settings: Settings
    sampling: Sampling
    shifts: list[int]
    inputs: Inputs
    cause: Cause
    given: list[Inputs]
    mediator: torch.Tensor | None
    amplitudes: list[float] | None

    def run(self, values: torch.Tensor) -> np.ndarray:
        """From (..., row) values to (..., shift, part, output, 4): value, error, degrees of freedom, and times used."""
        effect = self.protocol.series_inputs(self.settings, values[..., None])
        question = Question(effect, self.inputs, self.given, self.sampling, self.shifts)
        device = solving_device(resolve_device(self.settings.device))
        model = FixedDesignModel(self.settings, move(question, device))
        values, cause, mediator = move([values, self.cause, self.mediator], device)
        fits = fit_responses(model, values, cause, mediator, self.amplitudes)
        return np.concatenate([self._read(fitted) for fitted in fits], axis=-4)

    def _read(self, fitted: Fitted) -> np.ndarray:
        parts = [fitted.total]
        if fitted.direct is not None:
            parts += [fitted.direct, fitted.total.less(fitted.direct)]
        changes, rows = fitted.changes.cpu().numpy(), []
        for index, (coefficients, scores, shrinkage) in enumerate(parts):
            # The cause's residual is an innovation only with its whole past held fixed, and nothing of its future.
            is_innovation = index == 0 and self.settings.n_lags > 0 and len(self.cause.series) == 1
            overlap = None if is_innovation else np.array(fitted.shifts)
            covariance, dof = statistics.robust_covariance(scores.cpu().numpy(), overlap, fitted.n_spare)
            error = np.sqrt((((covariance + shrinkage.cpu().numpy()) @ changes) * changes).sum(-2).clip(0))
            columns = (coefficients.cpu().numpy() @ changes, error, dof[..., None], fitted.n_times[:, None])
            rows.append(np.stack(np.broadcast_arrays(*columns), axis=-1))
        return np.stack(rows, axis=-3)


def respond(regression: Regression, values: np.ndarray) -> np.ndarray:
    cells = torch.as_tensor(values.T.astype(float, order="C"))
    if regression.settings.is_plain:
        return regression.run(cells)
    return np.stack([regression.run(cell) for cell in cells])


def as_series(study: Study) -> tuple[Inputs, Cause]:
    values = torch.as_tensor(study.area_mean(1))
    values = values - values.mean()
    spread = float(values.square().mean().sqrt())
    if spread**2 < 1e-12 * study.variables[1].fields[0].variance:
        raise ValueError(
            f"The area mean of {study.variables[1].fields[0].name} is constant. Choose a smaller cause_region, or "
            "pass over='cause'."
        )
    inputs = study.protocol.series_inputs(study.settings, values[:, None])
    cells = None if inputs.cells is None else inputs.cells.values
    return inputs, Cause(values[None], torch.ones(1, 1).double(), cells, torch.zeros(1).long(), spread)


def as_pattern(study: Study) -> tuple[Inputs, Cause]:
    (field,) = study.variables[1].fields
    most = min(_PATTERN_EOFS, len(study.times.steps) // 4, max(10, _PATTERN_VALUES // len(field.cells)))
    inputs = study.with_settings(replace(study.settings, n_modes=study.settings.n_modes or most)).inputs(1)
    assert inputs.eofs is not None
    by_cell = inputs.eofs.patterns * inputs.eofs.patterns.new_tensor(np.sqrt(field.weights))
    cause = Cause(inputs.eofs.scores.T, by_cell)
    if inputs.cells is not None:
        places = torch.as_tensor(np.argsort(np.argsort(field.image()[1])))
        cause = replace(
            cause, cells=inputs.cells.values, places=places, cell_unit=float(np.square(field.spreads()).mean() ** 0.5)
        )
    return inputs, cause


def _holds(whole: EOFs, part: EOFs) -> bool:
    """Whether `part` is a linear function of `whole`, but for rounding."""
    residuals = residualise(part.inputs.T, orthonormalise(whole.inputs.T))
    return bool(residuals.square().sum() < 1e-9 * part.inputs.square().sum())


def require_distinct(study: Study, n_given: int) -> None:
    """The variables are the effect, the cause, `n_given` given ones, and then any mediator."""
    names = [", ".join(field.name for field in group.fields) for group in study.variables]
    for index in range(2, len(names)):
        is_mediator = index == 2 + n_given
        roles = [("effect", 0)] if is_mediator or 0 in study.options.shifts else []
        roles += [("cause", 1), *(("given variable", i) for i in range(2, index))] if is_mediator else []
        for role, other in roles:
            if _holds(study.eofs(index), study.eofs(other)):
                raise ValueError(
                    f"{'through' if is_mediator else 'given'}={names[index]} holds the same series as the {role}, "
                    f"{names[other]}. Name another variable, or leave it out."
                )


def mediator_eofs(study: Study) -> torch.Tensor:
    """(EOF, row) of the last variable. A few series are held whole, and a field as far as the record allows."""
    group, eofs = study.variables[-1], study.eofs(len(study.variables) - 1).inputs.T
    longest, n_lags = max(study.options.shifts), study.settings.n_lags
    n_samples = study.sampling.effective_size(study.sampling.pairs(longest, n_lags + 1))
    most = max(1, int(_MEDIATOR_SHARE * n_samples / (max(longest, 1) + n_lags)))
    if len(eofs) <= most or all(len(field.cells) == 1 for field in group.fields):
        return eofs
    warn(
        f"Up to time shift {longest}, the record can hold only {most} of the {len(eofs)} EOFs of "
        f"{group.fields[0].name} fixed, and what passes through the others counts as direct. Use shorter time_shifts, "
        "or an index of the mediator."
    )
    return eofs[:most]
