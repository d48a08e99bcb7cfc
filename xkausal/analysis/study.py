"""The variables of one call, from their selections to their EOFs."""

from __future__ import annotations

import bisect
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import torch

from xkausal._runtime.devices import solving_device
from xkausal._runtime.progress import progress_bar
from xkausal._sampling import LONG_MEMBER, Sampling
from xkausal.analysis.cells import cells_of
from xkausal.analysis.roles import CAUSE, EFFECT, FIRST_GIVEN, target_times
from xkausal.koopman.eof import EOFs, reduce_to_eofs, single_series
from xkausal.koopman.link import Cells, Inputs
from xkausal.options import Options
from xkausal.prepare.field import FieldGroup
from xkausal.prepare.members import independent_members
from xkausal.prepare.preprocessor import Preprocessor, usable_samples
from xkausal.prepare.selection import Aligner
from xkausal.prepare.time.axis import TimeAxis

#: Gives `Inputs.pretrained` of a variable, from its times and from whether the seasonal cycle was left in.
Reader = Callable[[FieldGroup, TimeAxis, bool], torch.Tensor]


@dataclass(frozen=True)
class Study:
    """Variables over their shared times, as the first one labels them. Until `read`, only coordinates are touched."""

    options: Options
    aligner: Aligner
    preprocessor: Preprocessor
    times: TimeAxis
    sampling: Sampling
    reader: Reader | None = None
    variables: Sequence[FieldGroup] = ()
    #: In a graph whose nodes may lack different dates: how many of the variables are nodes.
    n_nodes: int = 0
    #: The times that were read, and which of their rows are in use.
    all_times: TimeAxis | None = None
    rows: tuple[int | None, int | None] = (None, None)
    #: Shared with every study that is made from this one.
    known_eofs: dict[tuple, EOFs] = field(default_factory=dict)

    @classmethod
    def of(cls, aligner: Aligner, options: Options, reader: Reader | None = None) -> Study:
        times, detrend = aligner.times(), False if options.is_paper and options.detrend == "auto" else options.detrend
        sampling = _sampling(times, aligner, options)
        preprocessor = Preprocessor.of(times, options.anomalies, detrend, options.base_period, options.max_missing)
        return cls(options, aligner, preprocessor, times, sampling, reader)

    def with_options(self, **changes: Any) -> Study:
        return replace(self, options=replace(self.options, **changes))

    def with_preprocessing(self, **changes: Any) -> Study:
        return replace(self, preprocessor=replace(self.preprocessor, **changes))

    def read(self, n_effects: int | None = None) -> Study:
        """Drop the steps that hold no data.

        Tests and responses give `n_effects`, and keep a step that some members lack, or some of three or more nodes.
        """
        n_nodes = None if n_effects is None or self.options.is_paper else n_effects if n_effects > 2 else 0
        with progress_bar(self.options.progress, "Reading") as advance:
            fitted, variables, times = self.preprocessor.fit(self.aligner, advance, n_nodes)
        study = replace(
            self, preprocessor=fitted, variables=variables, times=times, all_times=times, n_nodes=n_nodes or 0
        )
        is_present, share = None if study.is_usable.all() else study.is_usable, fitted.share_removed(times)
        sampling = replace(_sampling(times, self.aligner, self.options), is_present=is_present, share_removed=share)
        return replace(study, sampling=sampling)

    def read_if_enough(self, require: Callable[[Study], None], n_effects: int | None = None) -> Study:
        """A record that is too short, for its climatology or by `require`, is refused before it is read and after."""
        self.preprocessor.share_removed(self.times)
        require(self)
        require(study := self.read(n_effects))
        return study

    def require_samples(
        self, shifts: Sequence[int], has_enough: Callable[[int, int], bool], n_lags: int, n_train: int | None = None
    ) -> None:
        """`has_enough` takes a shift and a number of lags."""
        shift = next((shift for shift in sorted(shifts) if not has_enough(shift, n_lags)), None)
        if shift is None:
            return
        n_times = len(self.times)
        limits = [f"{n_times} time steps" if n_train is None else f"the first {n_train} of {n_times} time steps"]
        if self.times.gaps:
            limits.append(f"{len(self.times.gaps)} gaps")
        if self.options.months is not None:
            limits.append(f"months={self.options.months!r}")
        if self.options.when is not None:
            limits.append("when=")
        longest = longest_shift(lambda shorter: has_enough(shorter, n_lags), shift)
        way_out = f"Use time_shifts up to {longest}" if longest else "No shift works: use a longer record"
        if not longest and has_enough(min(shift, 1), 1):
            way_out = f"The runs of steps are too short for {n_lags} past states: use n_lags=1"
        raise ValueError(f"Time shift {shift} leaves too few samples, with {' and '.join(limits)}. {way_out}.")

    def require_one_mask(self) -> None:
        if self.sampling.has_member_masks:
            raise ValueError(
                "when differs between the members, which forecasts and protocol='paper' cannot take. Pass one mask "
                f"for all, such as when.all({self.options.member_dim!r})."
            )

    @property
    def n_members(self) -> int:
        return self.aligner.n_members

    @property
    def has_short_members(self) -> bool:
        return self.n_members > 1 and len(self.times) < LONG_MEMBER

    @property
    def effect(self) -> FieldGroup:
        return self.variables[EFFECT]

    @property
    def cause(self) -> FieldGroup:
        return self.variables[CAUSE]

    @property
    def given(self) -> range:
        """The places of the other variables."""
        return range(FIRST_GIVEN, len(self.variables))

    @property
    def present(self) -> np.ndarray:
        """(variable, time, member): what was measured."""
        rows = np.array([group.present.ravel()[slice(*self.rows)] for group in self.variables])
        return rows.reshape(len(rows), -1, self.n_members)

    @property
    def is_usable(self) -> np.ndarray:
        return usable_samples(self.present, self.n_nodes)

    def with_members_counted(self, n_effects: int) -> Study:
        """By how alike they are in the first `n_effects` variables."""
        if self.n_members == 1 or self.options.is_paper:
            return self
        count = min(independent_members(self.series(index)) for index in range(n_effects))
        share = self.sampling.share_removed / (count if self.preprocessor.shares_baseline else 1)
        return replace(self, sampling=replace(self.sampling, n_independent=count, share_removed=share))

    def predicting(self, allowed: np.ndarray) -> Study:
        """With these times alone as targets."""
        is_target = allowed[:, None] & (True if self.sampling.is_target is None else self.sampling.is_target)
        return replace(self, sampling=replace(self.sampling, is_target=is_target))

    def within(self, start: int, stop: int) -> Study:
        """These times of the whole record. The anomalies stay those of the whole."""
        span, rows = slice(start, stop), (start * self.n_members, stop * self.n_members)
        return replace(self, times=self.times.take(span), sampling=self.sampling.only(span), rows=rows)

    def _key(self, index: int, n_eofs: int | None = None) -> tuple:
        return id(self.variables[index]), n_eofs or self.options.n_eofs, self.rows

    def eofs(self, index: int, n_eofs: int | None = None, *, with_patterns: bool = False) -> EOFs:
        """As many as `n_modes` says, by default. Their patterns take memory that grows with the field."""
        known, group = self.known_eofs.get(key := self._key(index, n_eofs)), self.variables[index]
        if known is None or (with_patterns and not known.patterns.numel()):
            n_train = self.preprocessor.n_fit(len(self.times))
            self.known_eofs[key] = reduce_to_eofs(
                group.weighted(slice(*self.rows)),
                (len(self.times) * self.n_members, group.n_cells),
                n_eofs or self.options.n_eofs,
                self.options.pinned_device,
                n_train and n_train * self.n_members,
                self.n_members,
                with_patterns=with_patterns,
            )
        return self.known_eofs[key]

    def with_area_mean(self, index: int) -> Study:
        """With this variable's mean in place of its EOFs."""
        mean = torch.as_tensor(self.area_mean(index)[:, None], device=solving_device(self.options.pinned_device))
        return replace(self, known_eofs=self.known_eofs | {self._key(index): single_series(mean)})

    def eofs_in_use(self, index: int) -> EOFs | None:
        return self.known_eofs.get(self._key(index))

    def area_mean(self, index: int) -> np.ndarray:
        """A variable's mean over its cells, for each row."""
        return self.variables[index].area_mean()[slice(*self.rows)]

    def series(self, index: int) -> np.ndarray:
        """A variable's EOFs, (time, member, EOF)."""
        return self.eofs(index).inputs.cpu().numpy().reshape(len(self.times), self.n_members, -1)

    def inputs(self, index: int) -> Inputs:
        """No more of a variable than the models read."""
        fields, rows, observables = self.variables[index].fields, slice(*self.rows), self.options.observables
        if self.options.is_paper:
            return Inputs(None, Cells.joined([cells_of(item, rows, may_coarsen=False) for item in fields]))
        maps = (cells_of(item, rows, may_coarsen=observables.coarsens).standardised() for item in fields)
        return Inputs(
            self.eofs(index), Cells.joined(list(maps)) if observables.convolves else None, self.pretrained(index)
        )

    def pretrained(self, index: int) -> torch.Tensor | None:
        """See `Inputs.pretrained`."""
        if self.reader is None or self.all_times is None or not self.options.observables.is_pretrained:
            return None
        return self.reader(self.variables[index], self.all_times, self.preprocessor.leaves_seasons)[slice(*self.rows)]


def _sampling(times: TimeAxis, aligner: Aligner, options: Options) -> Sampling:
    is_target = target_times(options, times, aligner.with_members)
    return Sampling(times.steps, aligner.n_members, is_target, times.slots, times.phases)


def longest_shift(works: Callable[[int], bool], failing: int) -> int:
    """The longest shift below `failing` that works, or 0."""
    return bisect.bisect(range(1, failing), False, key=lambda shift: not works(shift))
