"""From selections to models: check what is cheap, and only then read."""

from __future__ import annotations

import bisect
import copy
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np
import torch

from xkausal._checks import warn
from xkausal._constants import FEWEST_MEMBERS
from xkausal._runtime.devices import solving_device
from xkausal._runtime.progress import progress_bar
from xkausal._sampling import LONG_MEMBER, Sampling
from xkausal.analysis.cells import cells_of
from xkausal.analysis.roles import CAUSE, EFFECT, FIRST_GIVEN, target_times
from xkausal.koopman.eof import EOFs, reduce_to_eofs
from xkausal.koopman.heldout import pairs_at
from xkausal.koopman.model import Inputs, Model, Question
from xkausal.koopman.settings import Settings
from xkausal.model.borrowing import FrozenReader
from xkausal.model.interface import fitted_of
from xkausal.model.members import share_baselines
from xkausal.options import Options
from xkausal.prepare.members import differ_in_level, differ_in_memory, independent_members
from xkausal.prepare.preprocessor import Aligner, CycleRemoval, FieldGroup, usable_samples
from xkausal.prepare.selection import SelectedField
from xkausal.prepare.time.axis import TimeAxis
from xkausal.response.controls import has_enough_for_a_response


class Study:
    """Variables read over their shared times. The first one's time coordinate labels the results."""

    def __init__(
        self,
        groups: Sequence[Sequence[SelectedField]],
        options: Options,
        shifts: Sequence[int],
        settings: Settings | None = None,
        *,
        whole_fields: bool = True,
        maps_back: bool = False,
        n_effects: int = 1,
        is_regression: bool = False,
        n_train: float | None = None,
    ) -> None:
        """`maps_back` keeps what it takes to get from EOFs to cells, which grows with the field.

        The first `n_effects` variables are predicted. A regression, unlike a test, holds no samples out. A forecast
        takes its climatology, trend and scale from the `n_train` first times.
        """
        self._maps_back, self._is_regression = maps_back, is_regression
        self.options, self.protocol, self.settings = options, options.method, settings or options.settings()
        self._frozen = None
        if self.settings.observable.is_pretrained:
            # In a graph every node is a cause.
            causes = range(n_effects) if n_effects > 1 else [CAUSE]
            self._frozen = FrozenReader(fitted_of(options.observable), groups, causes)
        self.device = solving_device(options.device)
        self._eofs: dict[tuple[int, int | None, int | None], EOFs] = {}
        self._n_independent, self._share_removed, self._rows = 1, 0.0, slice(None)
        self._is_present: np.ndarray | None = None
        self._have_own_memories, self._n_nodes = False, n_effects * (n_effects > 2)
        aligner = Aligner(groups, options.member_dim)
        self.n_members, self.member_labels = aligner.n_members, aligner.member_labels
        self.is_lazy = any(selection.variable.chunks is not None for selection in aligner.selections)

        self.times = aligner.times()
        self._is_target = target_times(options, self.times, aligner.with_members)
        if self.sampling.has_member_masks and not self._has_design:
            raise ValueError(
                "when differs between the members, which forecasts and protocol='paper' cannot take. Pass one mask "
                f"for all, such as when.all({options.member_dim!r})."
            )
        self.removal = replace(plan_removal(options, self.times), n_train=n_train)
        # Removing a short member's own trend would bias a response.
        if is_regression and self.has_short_members and options.detrend == "auto" and self.removal.detrend:
            self.removal, self.settings = replace(self.removal, detrend=False), replace(self.settings, holds_line=True)
        cycle = replace(self.removal, base_period=None)
        may_share = is_regression and self.has_short_members and bool(self.removal.seasonal)
        self.removal = replace(self.removal, is_kept=may_share)
        # A record too short for its climatology is refused before it is read.
        cycle.plan(self.times)
        self.require_samples(shifts)
        if whole_fields:
            sizes = [sum(len(selection.cells) for selection in group) for group in groups]
            n_rows = len(self.times) * self.n_members
            self.protocol.check_size(self.settings, n_rows, sum(sizes) - sizes[CAUSE], sizes[CAUSE], ocean_share=0.5)
        with progress_bar(options.progress, "Reading") as advance:
            n_nodes = self._n_nodes if self._has_design else None
            self.variables, self.times = aligner.read(
                self.removal, options.max_missing, advance, marks_holes=maps_back, n_nodes=n_nodes
            )
        self._is_present = None if self.is_usable.all() else self.is_usable
        # Reading drops the steps that hold no data.
        self._share_removed = cycle.plan(self.times).share_removed
        self._is_target = target_times(options, self.times, aligner.with_members)
        self.require_samples(shifts)
        fields = [field for group in self.variables for field in group.fields]
        #: Whether the members have one climatology and trend.
        self.shares_baseline = may_share and share_baselines(fields, self.times, self.removal)
        wants_anomalies = self.times.dates is not None and options.anomalies is not False
        if self.n_members > 1 and (is_regression or (wants_anomalies and self._has_design)):
            self._remove_member_means()
        for field in fields:
            field.fill_absent()
        self._count_members(n_effects)
        self._share_removed /= self._n_independent if self.shares_baseline else 1
        self._all_times = self.times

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
        rows = np.array([group.present.ravel()[self._rows] for group in self.variables])
        return rows.reshape(len(rows), -1, self.n_members)

    @property
    def is_usable(self) -> np.ndarray:
        return usable_samples(self.present, self._n_nodes)

    @property
    def _has_design(self) -> bool:
        """Whether the default estimator, or a response, runs."""
        return self.protocol.uses_eofs and not self.settings.is_forecast

    @property
    def has_short_members(self) -> bool:
        return self.n_members > 1 and len(self.times) < LONG_MEMBER

    def _remove_member_means(self) -> None:
        """Members that differ in their means or trends would make a link between any two variables."""
        has_trend, has_means = self.settings.holds_line, not self.removal.seasonal
        if not has_trend and not has_means:
            return
        means = np.column_stack([self.area_mean(index) for index in range(len(self.variables))])
        series = means.reshape(len(self.times), self.n_members, -1)
        if not differ_in_level(
            series, replace(self.sampling, is_target=None), or_trend=has_trend or self.removal.detrend
        ):
            return
        terms = np.vander(self.times.steps.astype(float), 1 + has_trend)
        for group in self.variables:
            for field in group.fields:
                field.remove_from_each_member(terms)
        self.removal = replace(self.removal, detrend=self.removal.detrend or has_trend, own_means=True)
        self.settings = replace(self.settings, holds_line=False)

    def _count_members(self, n_effects: int) -> None:
        if self.n_members > 1 and self._has_design:
            self._n_independent = min(independent_members(self.series(index)) for index in range(n_effects))
        if self.n_members >= FEWEST_MEMBERS and self._has_design and not self._is_regression:
            # Members can be swapped as long as either the cause or the effect is alike in all.
            present = self.present[: max(n_effects, 2)]
            self._have_own_memories = sum(differ_in_memory(self.series(i), x) for i, x in enumerate(present)) > 1

    @property
    def sampling(self) -> Sampling:
        times = self.times
        return Sampling(
            times.steps,
            self.n_members,
            self._is_target,
            times.slots,
            times.phases,
            self._n_independent,
            self._share_removed,
            self._is_present,
            self._have_own_memories,
        )

    def with_settings(self, settings: Settings) -> Study:
        """The same data, for other models."""
        twin = copy.copy(self)
        twin.settings = settings
        return twin

    def reversed(self) -> Study:
        """The same data, with the cause as the effect."""
        twin, swap = copy.copy(self), {EFFECT: CAUSE, CAUSE: EFFECT}
        twin.variables = [self.cause, self.effect, *self.variables[FIRST_GIVEN:]]
        twin._eofs = {(swap.get(key[0], key[0]), *key[1:]): eofs for key, eofs in self._eofs.items()}
        twin._count_members(1)
        return twin

    def predicting(self, allowed: np.ndarray) -> Study:
        """The same data, with these times alone as targets."""
        twin = copy.copy(self)
        twin._is_target = allowed[:, None] & (True if self._is_target is None else self._is_target)
        return twin

    def within(self, start: int, stop: int) -> Study:
        """These times of the whole record. The anomalies stay those of the whole."""
        twin, span = copy.copy(self), slice(start, stop)
        twin.times = self.times.take(span)
        twin._is_target = None if self._is_target is None else self._is_target[span]
        twin._is_present = None if self._is_present is None else self._is_present[span]
        twin._rows, twin._eofs = slice(start * self.n_members, stop * self.n_members), {}
        return twin

    def has_enough(self, shift: int, n_train: int | None = None) -> bool:
        if self._is_regression:
            return has_enough_for_a_response(self.sampling, shift, self.settings.n_lags)
        return self.protocol.has_enough(self.settings, self.sampling, shift, n_train)

    def require_samples(self, shifts: Sequence[int], n_train: int | None = None) -> None:
        shift = next((shift for shift in sorted(shifts) if not self.has_enough(shift, n_train)), None)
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
        longest = longest_shift(lambda shorter: self.has_enough(shorter, n_train), shift)
        way_out = f"Use time_shifts up to {longest}" if longest else "No shift works: use a longer record"
        if not longest and self.with_settings(replace(self.settings, n_lags=1)).has_enough(min(shift, 1), n_train):
            way_out = f"The runs of steps are too short for {self.settings.n_lags} past states: use n_lags=1"
        raise ValueError(f"Time shift {shift} leaves too few samples, with {' and '.join(limits)}. {way_out}.")

    def eofs(self, index: int, n_train: int | None = None) -> EOFs:
        if (key := (index, self.settings.n_modes, n_train)) not in self._eofs:
            group = self.variables[index]
            self._eofs[key] = reduce_to_eofs(
                group.weighted(self._rows),
                (len(self.times) * self.n_members, group.n_cells),
                self.settings.n_modes,
                self.settings.device,
                n_train and n_train * self.n_members,
                self.n_members,
                with_patterns=self._maps_back,
            )
        return self._eofs[key]

    def eofs_in_use(self, index: int) -> EOFs | None:
        return next((eofs for key, eofs in self._eofs.items() if key[:2] == (index, self.settings.n_modes)), None)

    def area_mean(self, index: int) -> np.ndarray:
        """A variable's mean over its cells, for each row."""
        return self.variables[index].area_mean()[self._rows]

    def series(self, index: int) -> np.ndarray:
        """A variable's EOFs, (time, member, EOF)."""
        eofs = self.eofs_in_use(index) or self.eofs(index)
        return eofs.inputs.cpu().numpy().reshape(len(self.times), self.n_members, -1)

    def inputs(self, index: int, n_train: int | None = None) -> Inputs:
        fields = self.variables[index].fields
        inputs = self.protocol.inputs(
            self.settings,
            lambda: self.eofs(index, n_train),
            lambda coarsens: [cells_of(field, self._rows, may_coarsen=coarsens) for field in fields],
        )
        return replace(inputs, pretrained=self.pretrained(index))

    def pretrained(self, index: int) -> torch.Tensor | None:
        """See `Inputs.pretrained`."""
        if self._frozen is None or not self.settings.observable.is_pretrained:
            return None
        return self._frozen.read(self.variables[index], self._all_times, self.removal.leaves_seasons)[self._rows]

    def require_room(self, variables: Sequence[Inputs], shifts: Sequence[int]) -> None:
        """For the present state of the effect and of `given`, in the design."""
        if not self._has_design:
            return
        n_series = sum(item.n_eofs for item in variables)
        pairs = pairs_at(self.settings, self.sampling, max(shifts))
        n_samples, n_terms = self.sampling.effective_size(pairs), self.sampling.most_terms(pairs)
        if n_series >= n_terms:
            raise ValueError(
                f"The effect and given have {n_series} series, and {n_samples} samples can hold only "
                f"{n_terms - 1} of them fixed, so the others would give false links. Use fewer n_modes or "
                "variables, or a longer record."
            )

    def models(self, shifts: Sequence[int], n_train: int | None = None) -> list[Model]:
        """For the roles that `select_roles` gives."""
        effect, cause, *given = (self.inputs(index, n_train) for index in range(len(self.variables)))
        for role, other in (("effect", effect), *(("given variable", variable) for variable in given)):
            if cause.repeats(other):
                warn(f"The cause is the same series as the {role}, so it adds nothing. Check the names and regions.")
        self.require_room([effect, *given], shifts)
        question = Question(effect, cause, given, self.sampling, sorted(shifts), n_train)
        with progress_bar(self.options.progress if self.settings.observable.learns else False, "Training") as advance:
            return self.protocol.build(self.settings, question, self.options.ensemble or 1, advance)


def longest_shift(works: Callable[[int], bool], failing: int) -> int:
    """The longest shift below `failing` that works, or 0."""
    return bisect.bisect(range(1, failing), False, key=lambda shift: not works(shift))


def plan_removal(options: Options, axis: TimeAxis) -> CycleRemoval:
    if options.anomalies in (True, "harmonic") and axis.dates is None:
        raise ValueError(
            f"anomalies={options.anomalies!r} needs dates, and the time of {axis.owner} is no calendar. Assign dates "
            "to it."
        )
    seasonal = options.anomalies if options.anomalies in (False, "diurnal", "harmonic") else axis.has_seasons
    if axis.dates is not None and not axis.is_annual and not axis.has_seasons:
        seasonal = True if options.anomalies is True else seasonal
        if options.anomalies == "auto" and axis.unit == "second":
            warn(
                f"{axis.owner} is too short for a climatology, so its daily cycle is left in and can give a false "
                "link. Pass anomalies='diurnal' to remove it, or anomalies=False if there is none."
            )
    if options.base_period is not None and not seasonal and not axis.is_annual:
        raise ValueError("base_period is for the climatology, and none is removed here. Leave it out.")
    automatic = axis.dates is not None and options.method.detrends
    return CycleRemoval(
        seasonal, automatic if options.detrend == "auto" else bool(options.detrend), options.base_period
    )
