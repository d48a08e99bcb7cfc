"""Warnings for results that may be significant with no link behind them."""

from collections.abc import Iterable, Mapping, Sequence

import numpy as np

from xkausal._checks import warn
from xkausal.analysis.study import Study
from xkausal.analysis.targets import warn_if_lead_differs
from xkausal.significance.pitfalls import same_step_share, smoothing

# A same-step link counts as dominant from this share of the error, and this many times the lagged share.
_LEAST_SHARE, _DOMINANCE = 0.2, 3.0
_MAX_NAMED = 3


def warn_about_the_pair(study: Study) -> None:
    """For one cause and one effect."""
    warn_if_smoothed(study, (1, 0))
    effect, cause = (group.fields[0].selection for group in study.variables[:2])
    warn_if_lead_differs(cause, effect, study.options.shifts)


def warn_if_smoothed(study: Study, indices: Iterable[int]) -> None:
    for index in indices:
        fields = study.variables[index].fields
        declared = (field.selection.variable.attrs.get("time_smoothing") for field in fields)
        how = next(filter(None, declared), None)
        if how is None and study.protocol.standardises:
            how = smoothing(study.series(index), study.sampling)
            how = how and f"by its spectrum, {how}"
        if how:
            warn(
                f"{fields[0].name} is smoothed in time ({how}). A centred mean holds the future, and a smoothed "
                "effect hides its own present. Either gives false links that no lagged test can remove. Pass the "
                "series before smoothing, such as .kausal.index('nino34') in place of .kausal.oni(). Only a "
                "trailing mean as the cause is harmless."
            )


def warn_if_same_step(
    study: Study, links: Sequence[tuple[int, int, float]], given: Sequence[int], names: Mapping[int, str] | None = None
) -> None:
    """`links` are the significant (cause, effect, largest relative Δ). A pair leaves itself out of `given`."""
    found = []
    for cause, effect, lagged in links if study.protocol.standardises else ():
        others = [study.series(index) for index in given if index not in (cause, effect)]
        same = same_step_share(study.series(cause), study.series(effect), others, study.sampling)
        if same > max(_LEAST_SHARE, _DOMINANCE * lagged):
            link = " → ".join(
                (names or {}).get(index, study.variables[index].fields[0].name) for index in (cause, effect)
            )
            found.append(f"{link} ({same:.0%} of the error in the same step, {lagged:.1%} at a lag)")
    if found:
        warn(
            f"The link within one time step is far stronger than the lagged one: {'; '.join(found[:_MAX_NAMED])}. "
            "Time means of a link that is faster than the step pass the test in both directions, and no lagged test "
            "can tell which is true. Use data with a shorter step, or test time_shifts=0 and report no direction."
        )


def largest_significant(relative: np.ndarray, significant: np.ndarray, shifts: Sequence[int]) -> float | None:
    """The largest lagged Δ of (..., shift) values, if any lagged one is significant."""
    lagged = np.array(shifts) > 0
    return float(relative[..., lagged].max()) if significant[..., lagged].any() else None


def warn_if_significant_in_the_same_step(study: Study, relative: np.ndarray, significant: np.ndarray) -> None:
    """For one cause and one effect."""
    if (lagged := largest_significant(relative, significant, study.options.shifts)) is not None:
        warn_if_same_step(study, [(1, 0, lagged)], range(2, len(study.variables)))
