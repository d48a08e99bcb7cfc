"""The causal measure Δ by time shift."""

from collections.abc import Sequence
from typing import Any, Unpack

import numpy as np
import xarray as xr

from xkausal._checks import confidence_level
from xkausal.analysis.labels import as_share, error_units, shift_coordinates
from xkausal.analysis.study import Study
from xkausal.koopman.fit import CausalFit
from xkausal.koopman.link import LinkFit, Scores
from xkausal.koopman.statistics import confidence_interval, regression_interval
from xkausal.links.fit import fit_pair, over_ensemble, pair_provenance, read_pair, score
from xkausal.options import Data, MeasureOptions, Options, with_options

BOUNDS = {"ci_lower": "lower confidence bound", "ci_upper": "upper confidence bound"}


def _bounds(scores: Scores, shift: int, level: float) -> np.ndarray:
    if scores.chance is None:
        return confidence_interval(scores.gain, scores.correction, shift, level)
    bounds = regression_interval(scores.gain, scores.correction, shift, level, *scores.chance)
    return bounds.clip(max=scores.marginal.mean())


def labelled_measure(study: Study, scores: Sequence[Scores], confidence: float) -> xr.DataArray:
    dim, units, shifts = "time_shift", error_units(study), study.options.shifts
    gain, marginal = np.transpose([(item.gain.mean(), item.marginal.mean()) for item in scores])
    coords = {
        **shift_coordinates(study, shifts),
        "marginal_error": (dim, marginal, {"long_name": "mean squared error without the cause", **units}),
        "joint_error": (dim, marginal - gain, {"long_name": "mean squared error with the cause", **units}),
        "n_samples": (dim, [int(item.n_samples.sum()) for item in scores], {"long_name": "samples scored"}),
    }
    bounds = np.transpose([_bounds(*pair, confidence) for pair in zip(scores, shifts, strict=True)])
    for (name, text), values in zip(BOUNDS.items(), bounds, strict=True):
        coords[name] = (dim, values, {"long_name": text, "confidence": confidence, **units})
    return xr.DataArray(gain, coords, [dim], "causal_measure", {"long_name": "causal measure", **units})


def what_was_learned(fits: Sequence[LinkFit], shifts: Sequence[int]) -> dict[str, str]:
    """The attribute that a result with networks adds. Of an ensemble, most members must have learned."""
    if not (trained := [fit for fit in fits if isinstance(fit, CausalFit) and fit.learned]):
        return {}
    found = [str(shift) for shift in shifts if np.mean([fit.has_learned(shift) for fit in trained]) > 0.5]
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
    study = read_pair(data, cause, effect, options, shifts := options.shifts)
    fits = fit_pair(study, shifts)
    measure = over_ensemble(
        study, fits, lambda study, fit: labelled_measure(study, score(study, fit, shifts), confidence)
    )
    measure = as_share(measure, BOUNDS) if relative else measure
    return measure.assign_attrs(pair_provenance(study, "causal_measure") | what_was_learned(fits, shifts))
