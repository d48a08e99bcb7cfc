"""The causal measure Δ by time shift."""

from collections.abc import Sequence
from typing import Any, Unpack

import numpy as np
import xarray as xr

from xkausal._checks import confidence_level
from xkausal._runtime.progress import progress_bar
from xkausal.analysis.cautions import warn_about_the_pair
from xkausal.analysis.labels import as_share, error_units, provenance, settle_ensemble, shift_coordinates
from xkausal.analysis.roles import select_roles
from xkausal.analysis.study import Study
from xkausal.koopman.model import Model, Scores
from xkausal.koopman.statistics import confidence_interval, regression_interval
from xkausal.options import Data, MeasureOptions, Options, with_options
from xkausal.prepare.metadata import labelled_loss

BOUNDS = {"ci_lower": "lower confidence bound", "ci_upper": "upper confidence bound"}


def score(study: Study, models: Sequence[Model], shifts: Sequence[int]) -> list[list[Scores]]:
    """Each model's scores, in the order of `shifts`."""
    results = []
    with progress_bar(study.options.progress, "Fitting") as advance:
        for model in models:
            by_shift = {}
            for shift, scores in zip(model.shifts, model.scores(), strict=True):
                by_shift[shift] = scores
                advance(1 / len(models) / len(shifts))
            results.append([by_shift[shift] for shift in shifts])
    return results


def _bounds(scores: Scores, shift: int, level: float) -> np.ndarray:
    if scores.chance is None:
        return confidence_interval(scores.gain, scores.correction, shift, level)
    bounds = regression_interval(scores.gain, scores.correction, shift, level, *scores.chance)
    return bounds.clip(max=scores.marginal.mean())


def labelled_measure(study: Study, scores: Sequence[Sequence[Scores]], confidence: float) -> xr.DataArray:
    """Δ on (ensemble, time_shift)."""
    dims = ("ensemble", "time_shift")
    gain = np.array([[item.gain.mean() for item in row] for row in scores])
    marginal = np.array([[item.marginal.mean() for item in row] for row in scores])
    units = error_units(study.effect.fields, study.protocol)
    counts = [int(item.n_samples.sum()) for item in scores[0]]
    coords = {
        **shift_coordinates(study, study.options.shifts),
        "marginal_error": (dims, marginal, {"long_name": "mean squared error without the cause", **units}),
        "joint_error": (dims, marginal - gain, {"long_name": "mean squared error with the cause", **units}),
        "n_samples": ("time_shift", counts, {"long_name": "samples scored"}),
    }
    bounds = [[_bounds(*pair, confidence) for pair in zip(row, study.options.shifts, strict=True)] for row in scores]
    for (name, text), values in zip(BOUNDS.items(), np.transpose(bounds, (2, 0, 1)), strict=True):
        coords[name] = (dims, values, {"long_name": text, "confidence": confidence, **units})
    return xr.DataArray(gain, coords, dims, "causal_measure", {"long_name": "causal measure", **units})


def loss_of_tests(scores: Sequence[Sequence[Scores]]) -> dict[str, xr.DataArray]:
    """The variable that a test with networks adds. `scores` are on (ensemble, time_shift)."""
    losses = [[item.training.losses for item in row if item.training] for row in scores]
    if not losses[0]:
        return {}
    values = np.array([[list(item.values()) for item in row] for row in losses])
    loss = labelled_loss(values, ("ensemble", "time_shift", "network"), "share of the error with no network")
    return {"loss": loss.assign_coords(network=list(losses[0][0]))}


def what_was_learned(scores: Sequence[Sequence[Scores]], shifts: Sequence[int]) -> dict[str, str]:
    """The attribute that a result with networks adds. Of an ensemble, most members must have learned."""
    verdicts = [[item.training.has_learned for item in row if item.training] for row in scores]
    if not verdicts[0]:
        return {}
    found = [str(shift) for shift, share in zip(shifts, np.mean(verdicts, 0), strict=True) if share > 0.5]
    where = f"at time shift {', '.join(found)}"
    return {"learned": f"a link beyond the default's terms, {where}" if found else "nothing beyond the default's terms"}


@with_options
def causal_measure(
    data: Data,
    cause: Any,
    effect: Any = None,
    *,
    relative: bool = False,
    confidence: float = 0.95,
    **keywords: Unpack[MeasureOptions],
) -> xr.DataArray:
    """How much better the effect is predicted with the cause than without it, at each lead time.

    Δ = marginal error − joint error. The marginal model predicts the effect from its own past, and the
    joint model also sees the cause. Error is the mean square over samples and area, so Δ has the effect's
    units squared. What an unrelated cause would gain by chance is taken off, so Δ near or below zero means that
    the cause did not help. `permutation_test` says whether a positive Δ is more than chance.

    Parameters
    ----------
    {subjects}
    relative : bool
        Divide Δ by the marginal error: the share of the error that the cause removes.
    confidence : float
        The level of the confidence interval.
    {options}

    Returns
    -------
    DataArray
        ``causal_measure(time_shift)``, with coordinates ``ci_lower`` and ``ci_upper`` in its own units,
        ``marginal_error``, ``joint_error`` and ``n_samples``. Its attributes say how it was made.

    Examples
    --------
    >>> import xkausal
    >>> ds = xkausal.datasets.simulated_enso()
    >>> delta = ds.kausal.causal_measure("sosstsst", "sossheig", cause_region="nino3", effect_region="nino4")
    >>> bool(delta.sel(time_shift=3) > 0)
    True
    """
    options, confidence = Options(**keywords), confidence_level(confidence)
    study = Study(select_roles(data, cause, effect, options), options, options.shifts)
    warn_about_the_pair(study)
    scores = score(study, study.models(options.shifts), options.shifts)
    measure = labelled_measure(study, scores, confidence)
    measure = as_share(measure, BOUNDS) if relative else measure
    attrs = provenance(study, "causal_measure") | what_was_learned(scores, options.shifts)
    return settle_ensemble(measure, study).assign_attrs(attrs)
