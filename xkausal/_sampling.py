"""Which rows of a record pair up as (now, later), and how the pairs split into folds.

A record is a matrix whose rows run through time, and through the ensemble members within each time.
"""

from __future__ import annotations

import itertools
import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.ndimage import binary_closing

from xkausal import _constants as constants

N_FOLDS = 5
#: In a member of fewer steps, the mean, trend and variance are mostly internal variability.
LONG_MEMBER = 240


def chance_rolls(n_times: int) -> slice:
    """The offsets that count as chance. A small roll leaves the cause nearly in place, and a true link with it."""
    margin = max(1, n_times // constants.MARGIN)
    return slice(margin, n_times - margin + 1)


def without_short_holes(mask: np.ndarray) -> np.ndarray:
    """For (time, member)."""
    size = constants.SHORTEST_KEPT_HOLE
    return binary_closing(np.pad(mask, ((size, size), (0, 0))), np.ones((size, 1)))[size:-size]


class Fold(NamedTuple):
    """Samples start:stop are scored by a model that saw none of gap_start:gap_stop."""

    gap_start: int
    start: int
    stop: int
    gap_stop: int


@dataclass(frozen=True)
class Pairs:
    """The usable starting times for one shift."""

    times: np.ndarray
    shift: int
    n_lags: int
    n_members: int
    #: (time, member): which samples count, if not all do.
    mask: np.ndarray | None = None
    #: See `Sampling.are_interchangeable`.
    are_interchangeable: bool = False

    def rows(self, offset: int = 0) -> np.ndarray:
        """The record's rows `offset` steps after each starting time."""
        return (((self.times + offset) * self.n_members)[:, None] + np.arange(self.n_members)).ravel()

    @property
    def target_times(self) -> np.ndarray:
        return self.times + self.shift

    @property
    def reach(self) -> int:
        """Two pairs that start further apart than this share no time step."""
        return self.shift + self.n_lags - 1

    def where(self, keep: np.ndarray | slice) -> Pairs:
        return replace(self, times=self.times[keep], mask=None if self.mask is None else self.mask[keep])

    def before(self, time: int | None) -> Pairs:
        """Those whose target lies before this time. None keeps all."""
        return self if time is None else self.where(self.target_times < time)

    @property
    def counted(self) -> np.ndarray:
        """(time, member): which samples count, with or without a `mask`."""
        return np.ones((len(self.times), self.n_members), dtype=bool) if self.mask is None else self.mask

    def __len__(self) -> int:
        return len(self.times) * self.n_members

    def folds(self, count: int = N_FOLDS) -> list[Fold]:
        """Contiguous blocks of time. All members share them, since members may be near copies."""
        edges = np.linspace(0, len(self.times), count + 1).round().astype(int)
        folds = []
        for start, stop in itertools.pairwise(edges):
            before = np.searchsorted(self.times, self.times[start] - self.reach)
            after = np.searchsorted(self.times, self.times[stop - 1] + self.reach, side="right")
            folds.append(Fold(*(int(edge) * self.n_members for edge in (before, start, stop, after))))
        return folds

    def suffice(self, *, in_sample: bool) -> bool:
        """To fit and to cross-validate, or for the paper's protocol only to fit."""
        if in_sample:
            return len(self.times) > 1
        if len(self.times) < N_FOLDS or self.counted.sum() < 20:
            return False
        return all(len(self) - (fold.gap_stop - fold.gap_start) >= 8 for fold in self.folds())


@dataclass(frozen=True)
class Sampling:
    """The time axis of a record, reduced to what the estimators need."""

    #: Each time's place on the regular axis. It jumps at a gap.
    steps: np.ndarray
    n_members: int = 1
    #: Which (time, member) may be predicted. One column serves every member, and None allows all.
    is_target: np.ndarray | None = None
    #: Each time's place in the year, where time is a calendar.
    slots: np.ndarray | None = None
    #: The time of year, and for sub-daily steps the time of day, in radians: (cycle, time).
    phases: np.ndarray | None = None
    #: The effective number of members. Those of a reanalysis are near copies, and count as one.
    n_independent: int = 1
    #: The share of each member's degrees of freedom that went with its climatology.
    share_removed: float = 0.0
    #: Which (time, member) hold data, where the members differ in that. The others are filled in, and pair with none.
    is_present: np.ndarray | None = None
    #: Whether the members differ in their memory, as models do.
    have_own_memories: bool = False

    @property
    def n_times(self) -> int:
        return len(self.steps)

    @property
    def n_targets(self) -> int:
        """For a member, on average."""
        return math.ceil(self._allowed.sum(0).mean())

    @property
    def _allowed(self) -> np.ndarray:
        allowed = np.ones((self.n_times, 1), dtype=bool) if self.is_target is None else self.is_target
        return allowed if self.is_present is None else allowed & self.is_present

    @property
    def is_masked(self) -> bool:
        return self.is_target is not None or self.is_present is not None

    @property
    def unmasked(self) -> Sampling:
        return replace(self, is_target=None, is_present=None)

    @property
    def has_member_masks(self) -> bool:
        return self._allowed.shape[1] > 1

    @property
    def are_interchangeable(self) -> bool:
        """Whether one member's cause can stand in for another's."""
        return self.n_members >= constants.FEWEST_MEMBERS and not self.have_own_memories

    def effective_size(self, pairs: Pairs) -> int:
        """The number of samples to size a model by."""
        return int(pairs.counted.sum()) * self.n_independent // self.n_members

    def most_terms(self, pairs: Pairs) -> int:
        """The default estimator's design is cut off at half as many terms as there are samples."""
        return self.effective_size(pairs) // 2

    @cached_property
    def filled(self) -> Sampling:
        """With the short holes between the allowed targets allowed too. Itself, if there are none."""
        if self.is_target is None:
            return self
        filled = without_short_holes(self.is_target)
        return self if (filled == self.is_target).all() else replace(self, is_target=filled)

    def targets_by_season(self) -> list[np.ndarray]:
        """`is_target` of every member, for each of the `seasons` that has any."""
        assert self.is_target is not None
        seasons = np.zeros(self.n_times) if self.slots is None else self.seasons()
        allowed = np.broadcast_to(self.is_target, (self.n_times, self.n_members))
        return [allowed & (seasons == season)[:, None] for season in np.unique(seasons[allowed.any(1)])]

    def only(self, times: np.ndarray | slice) -> Sampling:
        """These times alone, as a record with gaps."""
        by_time = {name: getattr(self, name) for name in ("steps", "is_target", "slots", "is_present")}
        kept = {name: values[times] for name, values in by_time.items() if values is not None}
        return replace(self, **kept, phases=None if self.phases is None else self.phases[:, times])

    def seasons(self) -> np.ndarray:
        """Slots pooled into at most twelve parts of the year, or the noise of single days would pass for a cycle."""
        assert self.slots is not None
        distinct, ranks = np.unique(self.slots, return_inverse=True)
        return ranks * min(12, len(distinct)) // len(distinct)

    def pairs(self, shift: int, n_lags: int) -> Pairs:
        """Every start with `n_lags` states up to it and a target `shift` later, and no gap between."""
        times = np.arange(n_lags - 1, max(n_lags - 1, self.n_times - shift))
        times = times[self.steps[times + shift] - self.steps[times - n_lags + 1] == shift + n_lags - 1]
        pairs = Pairs(times, shift, n_lags, self.n_members, None, self.are_interchangeable)
        if not self.is_masked:
            return pairs
        mask = self.mask(pairs)
        return replace(pairs, mask=mask.copy() if self.has_member_masks else None).where(mask.sum(1) > 0)

    def link_pairs(self, shift: int, n_states: int, direct: bool = False) -> Pairs:
        """A `direct` test, and any at shift 0, sees the effect up to the step before the target."""
        if direct or shift == 0:
            return self.pairs(1, n_states + max(shift - 1, 0))
        return self.pairs(shift, n_states)

    def mask(self, pairs: Pairs) -> np.ndarray:
        """(time, member): those of the pairs whose target is allowed, and whose states were measured."""
        mask = self._allowed[pairs.target_times]
        if self.is_present is not None:
            mask = mask & self.is_present[pairs.times - np.arange(pairs.n_lags)[:, None]].all(0)
        return np.broadcast_to(mask, (len(mask), self.n_members))
