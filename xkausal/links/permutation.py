"""The permutation test."""

from functools import partial
from typing import Any, Unpack

import dask.array
import numpy as np
import xarray as xr

from xkausal._checks import confidence_level
from xkausal.analysis.cautions import warn_if_significant_in_the_same_step
from xkausal.analysis.labels import ADJUSTED_ATTRS, P_VALUE_ATTRS, as_share, error_units
from xkausal.analysis.study import Study
from xkausal.koopman.fit import CausalFit
from xkausal.koopman.link import LinkFit
from xkausal.koopman.statistics import adjusted_p_values, p_values
from xkausal.koopman.surrogates import Surrogates
from xkausal.links.fit import fit_pair, over_ensemble, pair_provenance, read_pair, score
from xkausal.links.measure import BOUNDS, labelled_measure, what_was_learned
from xkausal.links.null import null_distribution, plan_surrogates, require_manageable
from xkausal.options import Data, Options, PermutationOptions, with_options
from xkausal.prepare.metadata import labelled_loss


def _test(study: Study, fit: LinkFit, surrogates: Surrogates, confidence: float) -> xr.Dataset:
    shifts, units = study.options.shifts, error_units(study)
    measure = labelled_measure(study, scores := score(study, fit, shifts), confidence)
    statistic, null = np.array([item.statistic for item in scores]), null_distribution(study, fit, shifts, surrogates)

    def against_null(function: Any) -> Any:
        function = partial(function, are_rolls=surrogates.are_rolls)
        if isinstance(null, np.ndarray):
            return function(statistic, null)
        own, others = dask.array.from_array(statistic, -1), null.rechunk(-1)
        return dask.array.blockwise(function, "s", own, "s", others, "ps", concatenate=True, meta=np.empty(0))

    dim, long_name = "time_shift", "causal measure of the regression at this shift alone"
    variables = {
        "causal_measure": measure.drop_vars(BOUNDS),
        "p_value": (dim, against_null(p_values), P_VALUE_ATTRS),
        "p_value_adjusted": (dim, against_null(adjusted_p_values), ADJUSTED_ATTRS),
        **{name: measure[name].variable for name in BOUNDS},
        "statistic": (dim, statistic, {"long_name": long_name, **units}),
        "null_distribution": (("permutation", dim), null, {"long_name": "statistic of the surrogates", **units}),
    }
    if isinstance(fit, CausalFit) and fit.learned:
        losses = [fit.learned[shift].losses for shift in shifts]
        values = np.array([list(item.values()) for item in losses])
        loss = labelled_loss(values, (dim, "network"), "share of the error with no network")
        variables["loss"] = loss.assign_coords(network=list(losses[0]))
    return xr.Dataset(variables, {"permutation": np.arange(surrogates.count)})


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
    study = read_pair(data, cause, effect, options, options.shifts)
    surrogates, fits = plan_surrogates(study), fit_pair(study, options.shifts)
    result = over_ensemble(study, fits, partial(_test, surrogates=surrogates, confidence=confidence))
    result.attrs = pair_provenance(study, "permutation_test", surrogates) | what_was_learned(fits, options.shifts)
    result["causal_measure"].attrs |= result.attrs
    shares, p = (result["causal_measure"] / result["marginal_error"]).values, result["p_value"]
    # While the p-values are lazy, any Δ above what one useless feature would fit might be significant.
    significant = shares * result["n_samples"].values > 1 if p.chunks else p.values <= 0.05
    warn_if_significant_in_the_same_step(study, shares, significant)
    return as_share(result, [*BOUNDS, "statistic", "null_distribution"]) if relative else result
