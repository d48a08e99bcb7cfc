"""Whether the members of a fit differ in their means."""

from collections.abc import Sequence

import numpy as np

from xkausal._sampling import LONG_MEMBER, Sampling
from xkausal.prepare.field import CleanedField
from xkausal.prepare.members import differ_in_cycle, differ_in_level
from xkausal.prepare.preprocessor import CycleRemoval
from xkausal.prepare.time.axis import TimeAxis


def share_baselines(fields: Sequence[CleanedField], times: TimeAxis, removal: CycleRemoval) -> bool:
    """Give short members one baseline, unless they differ. Their own are mostly noise, and shorten decay times."""
    n_times, n_members = len(times), fields[0].n_members
    if n_members == 1 or n_times >= LONG_MEMBER:
        return False
    means = []
    for field in fields:
        taken = field.area_baseline()
        means.append(field.area_mean.reshape(n_times, -1) + taken - taken.mean(1, keepdims=True))
    series, phases = np.stack(means, -1), times.phases
    if differ_in_level(series, Sampling(times.steps, n_members), or_trend=removal.detrend):
        return False
    if removal.seasonal and phases is not None and differ_in_cycle(series, phases):
        return False
    for field in fields:
        field.share_baseline()
    return True


def require_one_mean(states: np.ndarray, times: TimeAxis) -> None:
    """Runs from different starts differ in their means too, but not alike in both halves of the record."""
    if min(states.shape[:2]) < 2:
        return
    early, late = (half.mean(0) for half in np.array_split(states, 2))
    lasts = (early - late).var(0) < 0.1 * (early + late).var(0) / 4
    if lasts.any() and differ_in_level(states[..., lasts], Sampling(times.steps, states.shape[1]), or_trend=False):
        raise ValueError(
            "The members have means of their own, which the model would take for a mode that never decays. Subtract "
            "each member's mean, or give time dates and leave out anomalies=False."
        )
