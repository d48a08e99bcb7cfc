"""From aligned selections to anomalies, for every analysis and for the Koopman model."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from xkausal._checks import counted, warn
from xkausal._runtime.progress import Advance, part_of
from xkausal._sampling import LONG_MEMBER, Sampling
from xkausal.prepare.field import Field, FieldGroup
from xkausal.prepare.members import differ_in_cycle, differ_in_level
from xkausal.prepare.selection import Aligner
from xkausal.prepare.time.axis import TimeAxis
from xkausal.prepare.time.cycle import BasePeriod, Cycle

# With two years, each year's anomalies are the other's with the sign changed, and no fold is held out.
_MIN_YEARS = 3


@dataclass(frozen=True)
class Preprocessor:
    """Which cells to keep, and what to take out of each."""

    seasonal: bool | str
    detrend: bool
    base_period: BasePeriod | None
    max_missing: float
    #: Remove the mean even where there is no cycle.
    takes_mean: bool = False
    #: Keep what was removed, as each field's `baseline`. Short members then share one, unless they differ.
    keeps_baseline: bool = False
    #: Remove each member's own mean if they differ in that, which would make a link between any two variables.
    removes_member_means: bool = False
    #: A trend that the members share is left in, for a regression to hold fixed.
    keeps_shared_trend: bool = False
    #: For a forecast: the times from the start that it is fitted to, as a count or a share.
    n_train: float | None = None
    #: What `fit` found.
    own_means: bool = False
    shares_baseline: bool = False

    @classmethod
    def of(
        cls,
        axis: TimeAxis,
        anomalies: bool | str,
        detrend: bool | str,
        base_period: BasePeriod | None,
        max_missing: float,
    ) -> Preprocessor:
        """From the options of those names."""
        if anomalies in (True, "harmonic") and axis.dates is None:
            raise ValueError(
                f"anomalies={anomalies!r} needs dates, and the time of {axis.owner} is no calendar. Assign dates to it."
            )
        seasonal = anomalies if anomalies in (False, "diurnal", "harmonic") else axis.has_seasons
        if axis.dates is not None and not axis.is_annual and not axis.has_seasons:
            seasonal = True if anomalies is True else seasonal
            if anomalies == "auto" and axis.unit == "second":
                warn(
                    f"{axis.owner} is too short for a climatology, so its daily cycle is left in and can give a false "
                    "link. Pass anomalies='diurnal' to remove it, or anomalies=False if there is none."
                )
        if base_period is not None and not seasonal and not axis.is_annual:
            raise ValueError("base_period is for the climatology, and none is removed here. Leave it out.")
        detrend = axis.dates is not None if detrend == "auto" else bool(detrend)
        return cls(seasonal, detrend, base_period, max_missing)

    def n_fit(self, n_times: int) -> int | None:
        """`n_train` as a count."""
        return None if self.n_train is None else int(self.n_train * n_times if self.n_train < 1 else self.n_train)

    @property
    def leaves_seasons(self) -> bool:
        """Whether the annual cycle stays in the data."""
        return self.seasonal in (False, "diurnal")

    def cycle(self, times: TimeAxis) -> Cycle:
        cycle = Cycle.plan(
            times,
            seasonal=self.seasonal,
            detrend=self.detrend,
            base_period=self.base_period,
            min_cycles=_MIN_YEARS,
            is_optional=True,
            n_fit=self.n_fit(len(times)),
        )
        if not self.keeps_baseline:
            return cycle
        return replace(cycle, is_kept=True, elapsed=times.positions if self.detrend else None)

    def __str__(self) -> str:
        cycle = {True: "seasonal cycle", "diurnal": "daily cycle", "harmonic": "harmonics"}.get(self.seasonal)
        cycle = cycle or ("each member's mean" if self.own_means else "mean" if self.takes_mean else None)
        return ", ".join(filter(None, [cycle, "linear trend" if self.detrend else None])) or "nothing"

    def share_removed(self, times: TimeAxis) -> float:
        """Of a series' degrees of freedom, by the climatology. A record that is too short for one is refused."""
        return replace(self, base_period=None).cycle(times).share_removed

    def fit(
        self, aligner: Aligner, advance: Advance, n_nodes: int | None = None
    ) -> tuple[Preprocessor, list[FieldGroup], TimeAxis]:
        """A copy with `own_means` and `shares_baseline` set, the variables, and their times.

        Those are the times that every variable has in every member, or with `n_nodes` all `usable_samples`.
        """
        groups, times, is_usable = self._read(aligner, advance, n_nodes)
        fields, fitted = [field for group in groups for field in group.fields], self
        if (
            self.keeps_baseline
            and (self.seasonal or self.takes_mean or self.detrend)
            and self._share_one(fields, times)
        ):
            fitted = replace(fitted, shares_baseline=True)
            for field in fields:
                field.share_baseline()
        if self.removes_member_means and self._have_own_means(groups, times, is_usable):
            fitted = replace(
                fitted, detrend=self.detrend or self.keeps_shared_trend, keeps_shared_trend=False, own_means=True
            )
            for field in fields:
                field.remove_from_each_member(np.vander(times.steps.astype(float), 1 + self.keeps_shared_trend))
        for field in fields:
            field.fill_absent()
        return fitted, groups, times

    def _read(
        self, aligner: Aligner, advance: Advance, n_nodes: int | None
    ) -> tuple[list[FieldGroup], TimeAxis, np.ndarray]:
        of_one_field = part_of(advance, 1 / len(aligner.axes))
        fields = [
            Field(selection, times, members, aligner.n_members, self.max_missing, of_one_field)
            for selection, times, members in zip(aligner.selections, aligner.indices, aligner.members, strict=True)
        ]
        remaining = iter(fields)
        groups = [FieldGroup([next(remaining) for _ in group]) for group in aligner.groups]
        by_member = usable_samples(np.array([group.present for group in groups]), n_nodes or 0)
        usable = by_member.sum(1) >= (aligner.n_members if n_nodes is None else 1)
        if not usable.any():
            names = ", ".join(dict.fromkeys(field.name for field in fields))
            raise ValueError(
                f"There is no overlap in time: at no step do {names} all hold data. Pass records of a shared period."
            )
        if n_lost := int((by_member.any(1) & ~usable).sum()):
            short = np.flatnonzero(~by_member[by_member.any(1)].all(0)).tolist()
            warn(
                f"The members at positions {short} lack {n_lost} time steps that others have. A model, a forecast "
                "and protocol='paper' leave those steps out of every member. Drop the short members to keep them."
            )
        keep_mean = not (self.seasonal or self.takes_mean)
        for field, axis, indices in zip(fields, aligner.axes, aligner.indices, strict=True):
            # Each member has a climatology of its own, and needs the years for it.
            for own in np.unique(field.present[usable], axis=1).T:
                if own.any() and not own.all():
                    self.cycle(axis.take(indices[usable][own]))
            field.finish(
                usable,
                self.cycle(axis.take(indices[usable])),
                keep_mean=keep_mean,
                marks_holes=self.n_train is not None,
            )
        times = aligner.times(usable)
        if aligner.is_whole and (gaps := times.gaps):
            shown = "; ".join(gaps if len(gaps) <= 3 else [*gaps[:3], "..."])
            warn(f"The record has {counted(len(gaps), 'gap')} in time ({shown}). No lagged pair spans one.")
        return groups, times, by_member[usable]

    def _share_one(self, fields: Sequence[Field], times: TimeAxis) -> bool:
        """Whether short members can share a climatology. Their own are mostly noise, and shorten decay times."""
        n_members = fields[0].n_members
        if n_members == 1 or len(times) >= LONG_MEMBER:
            return False
        means = []
        for field in fields:
            taken = field.area_baseline()
            means.append(field.area_mean.reshape(len(times), -1) + taken - taken.mean(1, keepdims=True))
        series, phases = np.stack(means, -1), times.phases
        if differ_in_level(series, Sampling(times.steps, n_members), or_trend=self.detrend):
            return False
        return not (self.seasonal and phases is not None and differ_in_cycle(series, phases))

    def _have_own_means(self, groups: Sequence[FieldGroup], times: TimeAxis, is_usable: np.ndarray) -> bool:
        """Whether the members differ in their means or trends. A climatology has removed the means already."""
        if is_usable.shape[1] == 1 or (self.seasonal and not self.keeps_shared_trend):
            return False
        series = np.column_stack([group.area_mean() for group in groups]).reshape(*is_usable.shape, -1)
        sampling = Sampling(times.steps, is_usable.shape[1], is_present=None if is_usable.all() else is_usable)
        return differ_in_level(series, sampling, or_trend=self.keeps_shared_trend or self.detrend)


def usable_samples(present: np.ndarray, n_nodes: int) -> np.ndarray:
    """From (variable, time, member): where two of a graph's nodes, which come first, and all the rest hold data."""
    return present[n_nodes:].all(0) & (present[:n_nodes].sum(0) >= min(n_nodes, 2))
