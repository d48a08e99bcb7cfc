"""The null of a link: which surrogates suit a study, and their statistics, in dask tasks."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import dask.array
import numpy as np
import torch

from xkausal._checks import require_finite, warn
from xkausal._constants import FEWEST_MEMBERS
from xkausal._runtime import tasks
from xkausal._runtime.devices import DeviceChoice, solving_device
from xkausal._runtime.locks import Lock
from xkausal._runtime.memory import require_memory
from xkausal._runtime.progress import progress_bar
from xkausal._sampling import Sampling
from xkausal.analysis.roles import CAUSE, EFFECT
from xkausal.analysis.study import Study
from xkausal.koopman.link import Inputs, LinkFit
from xkausal.koopman.statistics import TAIL_LENGTH, count_alike, p_values, pooled_p_values, upper_tail
from xkausal.koopman.surrogates import MOST_OTHERS, MOST_ROLLS, Surrogates, count_years, default_roll_count
from xkausal.links.fit import estimator
from xkausal.options import Options

# A single transient, less its line, makes up to three.
_FEWEST_SWINGS = 4
#: With fewer, no p-value reaches 0.05.
_FEWEST_SURROGATES = 19
# A task should outlast dask's overhead, yet end soon after an interrupt.
_PERMUTATIONS_PER_TASK = 50
_MIN_TASKS = 4
_MAX_TASKS = 500
_MOST_CHUNKS, _MOST_NULL_VALUES = 10**5, 10**9

_placing = Lock()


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


class _Shipment:
    """A fit on its way to a worker, which moves it to its own device once."""

    def __init__(self, fit: LinkFit, device: DeviceChoice) -> None:
        self.fit, self.device = fit, device

    def __getstate__(self) -> dict[str, Any]:
        return {"fit": self.fit.to(torch.device("cpu")), "device": self.device}

    def unpack(self) -> LinkFit:
        with _placing:
            self.fit = self.fit.to(solving_device(self.device))
        return self.fit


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
    study: Study, fit: LinkFit, shifts: Sequence[int], surrogates: Surrogates, *, may_be_lazy: bool = True
) -> Any:
    """(permutation, shift), as a dask array if it is to stay lazy."""
    options, count = study.options, surrogates.count
    is_lazy = may_be_lazy and (study.aligner.is_lazy or options.chunks is not None)
    n_tasks = np.clip(count // _PERMUTATIONS_PER_TASK, _MIN_TASKS, _MAX_TASKS)
    if surrogates.is_look_up:
        n_tasks = _MIN_TASKS if is_lazy else 1
    size = options.chunks or math.ceil(count / n_tasks)
    spans = [(start, min(start + size, count)) for start in range(0, count, size)]
    shipment, recipe = tasks.share(_Shipment(fit, options.pinned_device)), tasks.share(surrogates)
    batches = [tasks.task(_permutations, shipment, recipe, *span) for span in spans]
    if is_lazy:
        shapes = [(stop - start, len(shifts)) for start, stop in spans]
        null = dask.array.concatenate(
            [dask.array.from_delayed(*part, float) for part in zip(batches, shapes, strict=True)]
        )
    else:
        with progress_bar(options.progress, "Permutations") as advance:
            null = np.concatenate(tasks.compute(batches, advance))
    order = [fit.shifts.index(shift) for shift in shifts]
    return null if order == sorted(order) else null[..., order]


class Outcome(NamedTuple):
    """Each is (..., shift), and `tail` is (..., rank, shift)."""

    measure: np.ndarray
    p: np.ndarray
    marginal_error: np.ndarray
    #: See `count_alike`.
    alike: np.ndarray
    #: See `upper_tail`.
    null_scale: np.ndarray
    tail: np.ndarray

    def pooled_p(self, n_permutations: int, what: str) -> np.ndarray:
        """For one leading dimension of tests."""
        return pooled_p_values(self.p, self.null_scale, self.tail, n_permutations, what, self.alike)

    def as_one_shift(self) -> "Outcome":
        """With each (test, shift) as a test of its own."""
        return Outcome(*(np.moveaxis(x, -1, 1).reshape(self.p.size, *x.shape[1:-1], 1) for x in self))


@dataclass(frozen=True)
class LinkTest:
    #: What `estimator` gives.
    fit: Callable[..., Sequence[LinkFit]]
    sampling: Sampling
    shifts: list[int]
    surrogates: Surrogates
    #: Whether `run` takes EOFs with a leading dimension of tests. The options decide that, never the data.
    takes_batches: bool

    @classmethod
    def of(cls, study: Study, surrogates: Surrogates, *, direct: bool = False) -> "LinkTest":
        options = study.options
        takes_batches = not (options.is_paper or options.observables.learns)
        return cls(estimator(options, direct=direct), study.sampling, sorted(options.shifts), surrogates, takes_batches)

    def unmeasured(self, n_tests: int) -> Outcome:
        """All NaN, for `run` to fill in part."""
        measure, p, error, alike, scale = np.full((5, n_tests, len(self.shifts)), np.nan)
        tail = np.full((n_tests, min(TAIL_LENGTH, 1 + self.surrogates.count), len(self.shifts)), np.nan)
        return Outcome(measure, p, error, alike, scale, tail)

    def run(self, effect: Inputs, cause: Inputs, given: list[Inputs], **more: Any) -> Outcome:
        (fit,) = self.fit(effect, cause, given, self.sampling, self.shifts, **more)
        measure, error, statistic = (values.cpu().numpy() for values in fit.summary())
        null = fit.null(self.surrogates, range(self.surrogates.count)).cpu().numpy()
        require_finite(measure, statistic, null)
        are_rolls = self.surrogates.are_rolls
        p, alike = p_values(statistic, null, are_rolls), count_alike(null, are_rolls)
        return Outcome(measure, p, error, alike, *upper_tail(statistic, null, error))
