"""Choose the surrogates that suit a study, and say when none can."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from xkausal._checks import warn
from xkausal._constants import FEWEST_MEMBERS
from xkausal._runtime.memory import require_memory
from xkausal._sampling import Sampling
from xkausal.analysis.roles import CAUSE, EFFECT
from xkausal.analysis.study import Study
from xkausal.koopman.surrogates import MOST_OTHERS, Surrogates, count_years, default_roll_count

# A single transient, less its line, makes up to three.
_FEWEST_SWINGS = 4
#: With fewer, no p-value reaches 0.05.
_FEWEST_SURROGATES = 19


def _keeps_a_cycle(values: np.ndarray, sampling: Sampling) -> bool:
    """Whether the seasonal cycle is still a large part of a (time, member, EOF) series."""
    if sampling.slots is None or sampling.n_times < 3 * len(np.unique(sampling.slots)):
        return False
    seasons = sampling.seasons()
    cycle = np.stack([values[seasons == season].mean((0, 1)) for season in range(seasons.max() + 1)])
    return bool(cycle.var(0).sum() > 0.15 * values.var((0, 1)).sum())


def _members_differ(values: np.ndarray) -> bool:
    """Members of a reanalysis are near copies, and swapping them would change nothing."""
    return values.shape[1] >= FEWEST_MEMBERS and values.var(1).mean() > 0.1 * values.var((0, 1)).mean()


def _drifts(values: np.ndarray, sampling: Sampling) -> bool:
    """Whether a series is mostly one slow curve, or swings past its mean too seldom to have a distribution.

    A line does not count, since every design holds one.
    """
    line, cubic = (np.linalg.qr(np.vander(sampling.steps / sampling.steps.max(), count))[0] for count in (2, 4))
    values = values - (line @ (line.T @ values.mean(1)))[:, None]
    # Noise around the mean makes no swing.
    far = (own[abs(own) > own.std() / 3] for own in values[..., 0].T)
    if sum(np.count_nonzero(np.diff(own > 0)) for own in far) < _FEWEST_SWINGS * values.shape[1]:
        return True
    return bool(np.square(cubic.T @ values.mean(1)).sum() > 0.75 * np.square(values).mean(1).sum())


def _choose_kind(series: Mapping[int, np.ndarray], pairs: Sequence[tuple[int, int]], sampling: Sampling) -> str:
    """For these (cause, effect) pairs of (time, member, EOF) series.

    A shared seasonal cycle needs rolls by whole years. Seasonal variance does not, since the statistic is studentised.
    """
    if all(map(_members_differ, series.values())):
        return "member"
    cyclic = {key for key, values in series.items() if _keeps_a_cycle(values, sampling)}
    return "year" if any(map(cyclic.issuperset, pairs)) and count_years(sampling) > _FEWEST_SURROGATES else "shift"


def plan_surrogates(
    study: Study, pairs: Sequence[tuple[int, int]] = ((CAUSE, EFFECT),), *, many: bool = False
) -> Surrogates:
    """The surrogates for these (cause, effect) pairs of variables.

    With `many` tests, as in a map, the surrogates stay in memory, so check that they fit.
    """
    options, sampling = study.options, study.sampling
    kind = options.surrogate
    names = [group.fields[0].name for group in study.variables]
    if options.is_paper:
        kind = "shuffle" if kind == "auto" else kind
    else:
        series = {index: study.series(index) for index in np.unique(pairs)}
        if kind == "auto":
            kind = _choose_kind(series, pairs, sampling)
        adrift = {index for index, values in series.items() if kind != "member" and _drifts(values, sampling)}
        if pair := next(filter(adrift.issuperset, pairs), None):
            problem = (
                f"{' and '.join(names[index] for index in pair)} both drift over the whole record, like a curved trend "
                "or a single transient. No surrogate resembles that, and unrelated series can then pass every time."
            )
            if options.surrogate == "auto":
                raise ValueError(
                    f"{problem} Remove the drift, leave out the spin-up, or pool six or more runs with member_dim. If "
                    "you know that it is only their own long memory, pass surrogate='shift'."
                )
            warn(problem)
    # No kind that "auto" chooses follows the seed, except in the paper's protocol.
    asked, is_spaced = options.n_permutations, not options.is_paper
    seed = 0 if is_spaced and kind == "member" else int(options.seed)
    for cause, _ in pairs:
        if kind == "member" and all(field.selection.member_dim is None for field in study.variables[cause].fields):
            raise ValueError(f"surrogate='member' swaps the cause's members, and {names[cause]} has none. Use 'shift'.")
    # A slow cause would be swapped to a member whose errors are not slow, and gain too little there.
    keeps_mean = kind == "member" and sampling.have_own_memories
    kind = "shift" if keeps_mean else kind
    surrogates = Surrogates(kind, sampling, seed, options.block_length, is_spaced=is_spaced, keeps_mean=keeps_mean)
    default = default_roll_count(sampling.n_times) if surrogates.is_look_up else MOST_OTHERS
    count = int(min(asked or default, surrogates.n_distinct))
    if many and not surrogates.is_look_up:
        require_memory(
            24 * count * len(sampling.steps) * sampling.n_members, f"{count:,} surrogates", "Lower n_permutations."
        )
    if count < (asked or _FEWEST_SURROGATES):
        fewer = "" if asked is None else f", fewer than n_permutations={asked}"
        warn(
            f"This record has only {count} distinct surrogates of kind {kind!r}{fewer}. All {count} are used, so no "
            f"p-value is below {1 / (count + 1):.3g}."
        )
    return replace(surrogates, count=count)
