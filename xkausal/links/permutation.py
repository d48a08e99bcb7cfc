"""The permutation test."""

import math
from collections.abc import Sequence
from functools import partial
from typing import Any, Unpack

import dask.array
import numpy as np
import torch
import xarray as xr

from xkausal._checks import confidence_level, require_finite
from xkausal._runtime import tasks
from xkausal._runtime.devices import DeviceChoice, solving_device
from xkausal._runtime.locks import Lock
from xkausal._runtime.progress import progress_bar
from xkausal.analysis.cautions import warn_about_the_pair, warn_if_significant_in_the_same_step
from xkausal.analysis.labels import P_VALUE_ATTRS, as_share, provenance, settle_ensemble
from xkausal.analysis.roles import select_roles
from xkausal.analysis.study import Study
from xkausal.koopman import statistics
from xkausal.koopman.model import Model
from xkausal.koopman.surrogates import MOST_ROLLS, Surrogates
from xkausal.links.measure import BOUNDS, labelled_measure, loss_of_tests, score, what_was_learned
from xkausal.links.surrogate_plan import plan_surrogates
from xkausal.options import Data, Options, PermutationOptions, with_options

# A task should outlast dask's overhead, yet end soon after an interrupt.
_PERMUTATIONS_PER_TASK = 50
_MIN_TASKS = 4
_MAX_TASKS = 500
_MOST_CHUNKS, _MOST_NULL_VALUES = 10**5, 10**9

_placing = Lock()


class _Shipment:
    """A model on its way to a worker, which moves it to its own device once."""

    def __init__(self, model: Model, device: DeviceChoice) -> None:
        self.model, self.device = model, device

    def __getstate__(self) -> dict[str, Any]:
        return {"model": self.model.to(torch.device("cpu")), "device": self.device}

    def unpack(self) -> Model:
        with _placing:
            self.model = self.model.to(solving_device(self.device))
        return self.model


def _permutations(shipment: _Shipment, surrogates: Surrogates, start: int, stop: int) -> np.ndarray:
    null = shipment.unpack().null(surrogates, range(start, stop)).cpu().numpy()
    require_finite(null)
    return null


def require_manageable(options: Options) -> None:
    """Before any data is read."""
    n_nulls = int(options.n_permutations or MOST_ROLLS) * int(options.ensemble or 1)
    if options.chunks is not None and n_nulls > _MOST_CHUNKS * int(options.chunks):
        raise ValueError(
            f"chunks={options.chunks} would make {n_nulls // options.chunks:,} dask tasks, and the limit is "
            f"{_MOST_CHUNKS:,}. Use larger chunks, or fewer n_permutations."
        )
    if (n_values := n_nulls * len(options.shifts)) > _MOST_NULL_VALUES:
        raise ValueError(
            f"n_permutations × ensemble × time_shifts is {n_values:,}, and the limit is {_MOST_NULL_VALUES:,}. "
            "Ask for fewer."
        )


def null_distribution(
    study: Study, models: list[Model], shifts: Sequence[int], surrogates: Surrogates, *, may_be_lazy: bool = True
) -> Any:
    """(ensemble, permutation, shift), as a dask array if it is to stay lazy."""
    options, count, n_shifts = study.options, surrogates.count, len(models[0].shifts)
    is_lazy = may_be_lazy and (study.is_lazy or options.chunks is not None)
    n_tasks = np.clip(count // _PERMUTATIONS_PER_TASK, _MIN_TASKS, _MAX_TASKS)
    if surrogates.is_look_up:
        n_tasks = _MIN_TASKS if is_lazy else 1
    size = options.chunks or math.ceil(count / n_tasks)
    spans = [(start, min(start + size, count)) for start in range(0, count, size)]
    recipe = tasks.share(surrogates)
    shipments = [tasks.share(_Shipment(model, study.settings.device)) for model in models]
    batches = [tasks.task(_permutations, shipment, recipe, *span) for shipment in shipments for span in spans]
    if is_lazy:
        shapes = [(stop - start, n_shifts) for start, stop in spans] * len(models)
        parts = [dask.array.from_delayed(batch, shape, float) for batch, shape in zip(batches, shapes, strict=True)]
        by_model = [parts[i : i + len(spans)] for i in range(0, len(parts), len(spans))]
        null = dask.array.stack([dask.array.concatenate(own) for own in by_model])
    else:
        with progress_bar(options.progress, "Permutations") as advance:
            null = np.concatenate(tasks.compute(batches, advance)).reshape(len(models), count, n_shifts)
    order = [models[0].shifts.index(shift) for shift in shifts]
    return null if order == sorted(order) else null[..., order]


@with_options
def permutation_test(
    data: Data,
    cause: Any,
    effect: Any = None,
    *,
    relative: bool = False,
    confidence: float = 0.95,
    **keywords: Unpack[PermutationOptions],
) -> xr.Dataset:
    """Whether Δ is larger than a cause with no link to the effect would give.

    Each surrogate keeps the cause's own memory and spatial structure and breaks its timing with the
    effect. The statistic is the Δ of the regression at that shift alone, which assumes no operator.
    p = (1 + the number of surrogates whose statistic is at least as large) / (1 + the number of surrogates). With
    rolls, the count also allows for those next to the observed record, which the null leaves out.
    The permutations stay lazy when the input is dask-backed or `chunks` is given.

    Parameters
    ----------
    {subjects}
    relative : bool
        Divide Δ, its bounds, the statistic and the null by the marginal error.
    confidence : float
        The level of the confidence interval.
    {options}

    Returns
    -------
    Dataset
        ``causal_measure``, ``p_value``, ``statistic`` and its ``null_distribution(permutation, time_shift)``.
        ``p_value_adjusted`` controls the chance of any false alarm over all the shifts: use it when
        you pick a shift after looking. ``ci_lower`` and ``ci_upper`` bound Δ. With a network, ``loss`` holds its
        training curves, and the attribute ``learned`` says whether it found anything.

    Examples
    --------
    >>> import xkausal
    >>> ds = xkausal.datasets.simulated_enso()
    >>> test = ds.kausal.permutation_test(
    ...     "sosstsst", "sossheig", cause_region="nino3", effect_region="nino4", time_shifts=3
    ... )
    >>> test.p_value.item() < 0.01
    True
    """
    options = Options(**keywords)
    confidence = confidence_level(confidence)
    require_manageable(options)
    study = Study(select_roles(data, cause, effect, options), options, options.shifts)
    warn_about_the_pair(study)
    surrogates = plan_surrogates(study)
    models = study.models(options.shifts)
    scores = score(study, models, options.shifts)
    measure = labelled_measure(study, scores, confidence)
    units = {key: value for key, value in measure.attrs.items() if key == "units"}
    observed = [[item.statistic for item in row] for row in scores]
    long_name = "causal measure of the regression at this shift alone"
    statistic = xr.Variable(measure.dims, observed, {"long_name": long_name, **units})
    values = null_distribution(study, models, options.shifts, surrogates)
    dims = ("ensemble", "permutation", "time_shift")
    null = xr.Variable(dims, values, {"long_name": "statistic of the surrogates", **units})

    def against_null(function: Any, attrs: dict[str, str]) -> xr.Variable:
        function = partial(function, are_rolls=surrogates.are_rolls)
        if null.chunks is None:
            return xr.Variable(measure.dims, function(statistic.values, null.values), attrs)
        own, others = dask.array.from_array(statistic.values, -1), null.data.rechunk(-1)
        whole = dask.array.blockwise(function, "es", own, "es", others, "eps", concatenate=True, meta=np.empty((0, 0)))
        return xr.Variable(measure.dims, whole, attrs)

    attrs = provenance(study, "permutation_test", surrogates=surrogates) | what_was_learned(scores, options.shifts)
    adjusted_attrs = {"long_name": "p-value over all shifts", "units": "1"}
    variables = {
        "causal_measure": measure.drop_vars(BOUNDS).assign_attrs(attrs),
        "p_value": against_null(statistics.p_values, P_VALUE_ATTRS),
        "p_value_adjusted": against_null(statistics.adjusted_p_values, adjusted_attrs),
        **{name: measure[name].variable for name in BOUNDS},
        "statistic": statistic,
        "null_distribution": null,
    }
    result = xr.Dataset(variables | loss_of_tests(scores), {"permutation": np.arange(surrogates.count)}, attrs)
    shares = (measure / measure["marginal_error"]).values
    # While the p-values are lazy, any Δ above what one useless feature would fit might be significant.
    significant = shares * measure["n_samples"].values > 1 if null.chunks else result["p_value"].values <= 0.05
    warn_if_significant_in_the_same_step(study, shares, significant)
    result = as_share(result, [*BOUNDS, "statistic", "null_distribution"]) if relative else result
    return settle_ensemble(result, study)
