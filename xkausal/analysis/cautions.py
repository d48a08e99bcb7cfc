"""Warnings for results that may be significant with no link behind them."""

from collections.abc import Iterable, Mapping, Sequence

import numpy as np

from xkausal._checks import warn
from xkausal.analysis.leaks import Role, Subject, check_processing
from xkausal.analysis.roles import CAUSE, EFFECT
from xkausal.analysis.study import Study
from xkausal.analysis.targets import warn_if_lead_differs
from xkausal.significance.pitfalls import same_step_share

# A same-step link counts as dominant from this share of the error, and this many times the lagged share.
_LEAST_SHARE, _DOMINANCE = 0.2, 3.0
_MAX_NAMED = 3


def warn_about_the_pair(study: Study) -> None:
    """For one cause and one effect."""
    warn_if_processed(study, (CAUSE, EFFECT), only_cause=CAUSE)
    warn_if_lead_differs(study.cause.fields[0].selection, study.effect.fields[0].selection, study.options.shifts)


def warn_if_processed(study: Study, indices: Iterable[int], *, only_cause: int | None = None) -> None:
    """Or refuse, as `check_processing` does. `indices` are the causes and effects, and the others are held fixed."""
    roles: dict[int, Role] = {
        index: "node" if only_cause is None else "cause" if index == only_cause else "effect" for index in indices
    }
    has_eofs, shape = study.protocol.uses_eofs, (len(study.times.steps), study.n_members, 1)
    subjects = [
        Subject(
            study.variables[index].fields,
            roles.get(index, "given"),
            study.series(index) if has_eofs else study.area_mean(index).reshape(shape),
        )
        for index in dict.fromkeys([*roles, *range(len(study.variables))])
    ]
    # The paper's protocol is for noise-free runs, which look smoothed.
    check_processing(subjects, study.times, study.sampling, suspects=has_eofs)


def warn_if_same_step(
    study: Study, links: Sequence[tuple[int, int, float, Iterable[int]]], names: Mapping[int, str] | None = None
) -> None:
    """`links` are the significant (cause, effect, largest relative Δ, variables to hold fixed)."""
    found = []
    for cause, effect, lagged, given in links if study.protocol.uses_eofs else ():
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
        warn_if_same_step(study, [(CAUSE, EFFECT, lagged, study.given)])
