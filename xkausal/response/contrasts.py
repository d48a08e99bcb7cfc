"""The features of a cause that a response is fitted on, and the combinations of them that are reported."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from xkausal._tensors import join
from xkausal.koopman.linalg import principal_components, slopes_on, sum_of_squares
from xkausal.koopman.predictors import Predictors

_MAX_COMPONENTS = 6
# Slopes on weaker EOFs are mostly noise, which no penalty would reach.
_EOFS_FITTED_OUT = 10
_KNOTS, _FEW_KNOTS, _SAMPLES_FOR_ALL_KNOTS = (0.03, 0.27, 0.5, 0.73, 0.97), (0.1, 0.5, 0.9), 150


@dataclass(frozen=True)
class Cause:
    """One series, or a field by its EOFs. An output is the series itself, or one cell of the field."""

    #: (EOF, row), with a mean of zero.
    series: Tensor
    #: How the series change with each output, (EOF, output).
    by_output: Tensor


class Contrasts(NamedTuple):
    #: (feature, row), the linear ones first.
    features: Tensor
    #: (feature, output): the change of the features, on average, for a unit change or for each amplitude.
    changes: Tensor


def contrasts(predictors: Predictors, cause: Cause, shift: int, amplitudes: Sequence[float] | None) -> Contrasts:
    series, observable, dictionary = cause.series, predictors.observables, predictors.dictionary_for(max(shift, 1))
    levels = None if amplitudes is None else series.new_tensor(amplitudes)[None]
    linear = Contrasts(series, cause.by_output if levels is None else levels)
    if observable.is_default and levels is not None:
        few = len(series[0]) < _SAMPLES_FOR_ALL_KNOTS
        knots = series[0].quantile(series.new_tensor(_FEW_KNOTS if few else _KNOTS))
        return Contrasts(_spline(series, knots), _spline(levels, knots) - _spline(0 * levels, knots))
    if observable.is_plain and (len(series) == 1 or not observable.is_default):
        return linear

    # In the same step the effect is not yet known.
    state = (
        dictionary.extend_records(predictors.state, predictors.cause)[0]
        .roll(predictors.sampling.n_members * (shift == 0), 0)
        .mT
    )
    to_inputs = torch.linalg.solve(series @ series.mT, series @ predictors.cause)

    def lift(values: Tensor) -> Tensor:
        encoded = dictionary.extend_cause(values.mT @ to_inputs).mT
        features = dictionary.added_terms(state, encoded)
        return encoded[:0] if features is None else features

    if not len(features := lift(series)):
        return linear
    slopes = slopes_on(features, design := join([torch.ones_like(series[:1]), series[:_EOFS_FITTED_OUT]]))
    beyond = features - slopes @ design
    weights = principal_components(beyond, _MAX_COMPONENTS)
    # Together as large as the leading EOF, so that one ridge penalty suits both kinds.
    weights = weights * (sum_of_squares(series[0]) / sum_of_squares(weights @ beyond).sum().clamp_min(1e-300)).sqrt()

    def mean(values: Tensor) -> Tensor:
        return weights @ lift(values).mean(-1)

    if levels is not None:
        changes = torch.stack([mean(level.expand_as(series)) - mean(0 * series) for level in levels[0]], dim=-1)
    else:
        jacobian = torch.autograd.functional.jacobian
        changes = jacobian(lambda step: mean(series + step[:, None]), 0 * series[:, 0]) @ cause.by_output
    changes = changes - weights @ slopes[:, 1:] @ linear.changes[:_EOFS_FITTED_OUT]
    return Contrasts(join([series, weights @ beyond]), join([linear.changes, changes]))


def _spline(values: Tensor, knots: Tensor) -> Tensor:
    """A basis of natural cubic splines, which go on as straight lines where the samples thin out."""
    cubes = (values - knots[:, None]).clamp_min(0) ** 3
    slopes = (cubes[:-1] - cubes[-1]) / (knots[-1] - knots[:-1, None]).clamp_min(1e-300)
    return join([values, slopes[:-1] - slopes[-1]])
