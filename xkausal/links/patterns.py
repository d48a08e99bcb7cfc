"""Which pattern of the cause is followed by which pattern of the effect."""

from collections.abc import Hashable
from typing import Any, Unpack

import numpy as np
import xarray as xr

from xkausal._checks import require_finite, whole_number
from xkausal._runtime.progress import progress_bar
from xkausal.analysis.cautions import warn_about_the_pair, warn_if_significant_in_the_same_step
from xkausal.analysis.labels import ADJUSTED_ATTRS, P_VALUE_ATTRS, error_units, over_grid, over_time, shift_coordinates
from xkausal.analysis.roles import CAUSE, EFFECT, require_one_field, select_roles
from xkausal.koopman.fit import CausalFit
from xkausal.koopman.linalg import slopes_on
from xkausal.koopman.linear import LinearLink
from xkausal.koopman.patterns import amplitudes, split_link
from xkausal.koopman.statistics import adjusted_p_values
from xkausal.links.fit import fit_pair, pair_provenance, plan_link, read_link
from xkausal.links.null import plan_surrogates
from xkausal.options import Data, Options, PatternOptions, with_options
from xkausal.prepare.metadata import portable

_DIMS = ("pattern", "time_shift")


@with_options
def causal_patterns(
    data: Data, cause: Any, effect: Any = None, *, n_patterns: int = 3, **keywords: Unpack[PatternOptions]
) -> xr.Dataset:
    """Split a link into pairs: a pattern of the cause, and the pattern of the effect that follows it.

    The pairs share out the linear part of Δ. Each is tested with the stronger ones taken out.

    Parameters
    ----------
    cause, effect : str, DataArray or (variable, region)
        One field or index each. On a DataArray, that array is the effect.
    n_patterns : int
        How many pairs to give. There are no more than either variable has EOFs, so an index has one.
    {options}

    Returns
    -------
    Dataset
        On ``(pattern, time_shift)``, with the patterns numbered from 1 and the largest Δ first:

        - ``causal_measure`` and ``p_value``. **A pair that does not pass is noise, however smooth it looks.**
          ``p_value_adjusted`` holds over all the shifts: use it when you pick a shift after looking.
        - ``cause_pattern``, one standard deviation of the cause beyond what the effect's past and `given` tell, and
          ``effect_pattern``, what follows that. Each is in its own units and on its own grid. Where the grids differ,
          the effect's coordinates end in ``_effect``.
        - ``series`` and ``effect_series`` over time: the amplitude of each pattern in its field's anomalies.

    Examples
    --------
    >>> import xkausal
    >>> ds = xkausal.datasets.simulated_enso()
    >>> pairs = ds.kausal.causal_patterns(("sosstsst", "nino3"), ("sossheig", "nino4"), time_shifts=3)
    >>> (pairs.p_value <= 0.05).values.ravel().tolist()
    [True, False, False]
    """
    options, n_patterns = Options(**keywords), whole_number("n_patterns", n_patterns)
    selections, shifts = select_roles(data, cause, effect, options), options.shifts
    for role, index in (("cause", CAUSE), ("effect", EFFECT)):
        require_one_field(selections[index], role, may_be_an_index=True)
    warn_about_the_pair(study := read_link(plan_link(selections, options), shifts))
    eofs = [study.eofs(index, with_patterns=True) for index in (CAUSE, EFFECT)]
    surrogates, (fit,) = plan_surrogates(study), fit_pair(study, shifts)
    assert isinstance(fit, CausalFit)
    record, found = fit.predictors.cause.mT, []
    to_scores = slopes_on(eofs[0].scores.mT, record)
    with progress_bar(options.progress, "Patterns") as advance:
        for shift in shifts:
            link = LinearLink.of(fit.predictors, shift, eofs[1].scores.mT)
            own = surrogates.among(study.sampling.steps[link.starts.times])
            found.append(split_link(link, record, to_scores, own, n_patterns))
            advance(1 / len(shifts))
    share, p, statistic, null, *parts = (np.stack(values, axis=1) for values in zip(*found, strict=True))
    adjusted = adjusted_p_values(statistic, null.swapaxes(1, 2), surrogates.are_rolls)
    # As at one shift, no pair passes unless the ones before it do.
    adjusted = np.maximum.accumulate(np.maximum(p, adjusted))
    measure, units = share * [float(fit.error(shift)) for shift in shifts], error_units(study)
    marginal = fit.summary().marginal_error.cpu().numpy()[[fit.shifts.index(shift) for shift in shifts]]
    require_finite(measure, p, *parts)
    warn_if_significant_in_the_same_step(study, measure.sum(0) / marginal, p[0] <= 0.05)

    arrays = {
        "causal_measure": xr.DataArray(measure, dims=_DIMS, attrs={"long_name": "causal measure", **units}),
        "p_value": xr.DataArray(p, dims=_DIMS, attrs=P_VALUE_ATTRS),
        "p_value_adjusted": xr.DataArray(adjusted, dims=_DIMS, attrs=ADJUSTED_ATTRS),
    }
    groups, taken = (study.cause, study.effect), dict[Hashable, Any]()
    taken |= dict.fromkeys([*_DIMS, *arrays, "series"])
    maps = [part @ own.patterns.cpu().numpy() / x.scales()[0] for part, own, x in zip(parts, eofs, groups, strict=True)]
    signs = np.where(maps[1] ** 3 @ study.effect.fields[0].weights < 0, -1, 1)[..., None]
    for side, (role, name) in enumerate([("cause", "series"), ("effect", "effect_series")]):
        (field,), series = groups[side].fields, amplitudes(signs * parts[side], eofs[side].scores.mT.cpu().numpy())
        attrs = {"long_name": f"pattern of the {role}", **field.units}
        arrays[f"{role}_pattern"] = over_grid(field, signs * maps[side], _DIMS, taken, role, **attrs)
        arrays[name] = over_time(
            study, series, _DIMS, {"long_name": f"amplitude of the {role}'s pattern", "units": "1"}
        )
    coords = {
        "pattern": np.arange(1, 1 + len(p)),
        **shift_coordinates(study, shifts),
        "marginal_error": ("time_shift", marginal, {"long_name": "mean squared error without the cause", **units}),
    }
    about = pair_provenance(study, "causal_patterns", surrogates) | {"cause_terms": "linear"}
    return portable(xr.Dataset(arrays, coords, about))
