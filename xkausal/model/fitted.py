"""Everything that a fitted model holds."""

from __future__ import annotations

import itertools
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr
from torch import Tensor

from xkausal._checks import counted, listed, warn, whole_number
from xkausal.koopman.operator import Operator, Snapshots, Trajectories
from xkausal.model.dictionary import CoefficientPrior
from xkausal.model.spectrum import Modes, find_modes, growth_rate
from xkausal.model.variable import ModelVariable
from xkausal.prepare.metadata import in_steps, portable

#: The dimensions of forecasts and their skill, which no grid may share.
RESERVED = ("init", "lead", "member", "month", "target_month", "sum", "variable")
#: Rounding lifts an undamped oscillation to about this growth rate.
_NEUTRAL = 1e-6
_LONGEST_LEAD = 10**6
#: climpred's names for a step.
_LEAD_UNITS = {(3, "month"): "seasons", (7, "day"): "weeks", (5, "day"): "pentads"}


def harmonics(phases: np.ndarray) -> np.ndarray:
    """Six, which hold any cycle of monthly means."""
    angles = np.multiply.outer(phases, np.arange(1, 7))
    return np.concatenate([np.cos(angles), np.sin(angles)], axis=-1)


def eof_columns(variables: Sequence[ModelVariable]) -> list[slice]:
    starts = itertools.accumulate((variable.n_series for variable in variables), initial=0)
    return [slice(start, start + len(variable.eofs)) for start, variable in zip(starts, variables, strict=False)]


@dataclass(frozen=True)
class Pretraining:
    """What a model with a learned dictionary keeps, and passes on to a new fit."""

    #: (2, stage): see `TrainedNetwork`.
    losses: np.ndarray
    prior: CoefficientPrior
    #: What it learned from before its own record.
    records: Sequence[Trajectories]
    #: Whether the network clearly beat a linear model.
    has_gain: bool


@dataclass(frozen=True)
class Fitted:
    variables: Sequence[ModelVariable]
    operator: Operator
    #: The fitted record's series, without their delays, and its held-out residuals.
    record: Trajectories
    residuals: Tensor
    #: (harmonic, series): a seasonal cycle that was left in the data. Seasons act on the departures from it.
    cycle: np.ndarray
    #: Plain values: how the data was read, what was cut, and the attributes of every result.
    reading: dict[str, Any]
    cuts: Sequence[Sequence[str]]
    attrs: dict[str, Any]
    training: Pretraining | None = None

    @property
    def names(self) -> list[str]:
        return [variable.about.name for variable in self.variables]

    @property
    def columns(self) -> list[slice]:
        """The series of each variable's EOFs in the state."""
        return eof_columns(self.variables)

    @property
    def spans(self) -> list[slice]:
        """All the series of each variable in the state: its EOFs', and then the codes of any CNN."""
        return [slice(own.start, own.start + x.n_series) for own, x in zip(self.columns, self.variables, strict=True)]

    def mean_cycle(self, phases: np.ndarray) -> np.ndarray:
        return harmonics(phases) @ self.cycle

    def embedded(self, record: Trajectories) -> Trajectories:
        return record.embedded(self.operator.dictionary.n_delays, self.operator.shift)

    @cached_property
    def pairs(self) -> Snapshots:
        return Snapshots(self.operator, self.embedded(self.record))

    @cached_property
    def modes(self) -> Modes:
        return find_modes(self.pairs)

    @cached_property
    def cut_operator(self) -> Operator:
        """One whose `matrices` hold the cuts."""
        return self.pairs.refitted()[0] if self.cuts and self.operator.dictionary.has_equations else self.operator

    @cached_property
    def growth_rate(self) -> float:
        return growth_rate(self.cut_operator, float(self.record.phases[0]))

    @property
    def is_stable(self) -> bool:
        return self.growth_rate <= _NEUTRAL

    def warn_if_unstable(self, way_out: str) -> None:
        if not self.is_stable:
            steps = counted(float(f"{1 / self.growth_rate:.3g}"), "time step")
            warn(f"The model is unstable: a mode grows e-fold in {steps}, so long forecasts diverge. {way_out}")

    def find(self, role: str, names: object) -> list[int]:
        """The places of one variable or several."""
        wanted = listed(role, names)
        if not wanted or any(name not in self.names for name in wanted):
            raise ValueError(f"{role}={names!r} must name variables of the model, which has {self.names}.")
        return [self.names.index(name) for name in wanted]

    def with_lags(self, index: int) -> list[int]:
        """A variable, and any `Lagged` copy of it, through which it would go on acting."""
        own = self.variables[index].about
        others = enumerate(variable.about for variable in self.variables)
        return [index, *(i for i, v in others if (v.source, v.region) == (own.source, own.region) and v.lag > own.lag)]

    def decoupled(self, cause: object, effect: object) -> Fitted:
        links = self.operator.links.clone()
        causes = [i for named in self.find("cause", cause) for i in self.with_lags(named)]
        pairs = [(i, j) for i in causes for j in self.find("effect", effect) if i != j]
        if not pairs:
            raise ValueError(f"The cause and the effect are both {cause!r}. Name two different variables.")
        # The cause's delayed states are cut with it.
        by_delay = links.view(len(links), 1 + self.operator.dictionary.n_delays, -1)
        for i, j in pairs:
            by_delay[self.spans[j], :, self.spans[i]] = False
        cuts = [*map(tuple, self.cuts), *((self.names[i], self.names[j]) for i, j in pairs)]
        result = replace(self, operator=replace(self.operator, links=links), cuts=[*dict.fromkeys(cuts)])
        result.warn_if_unstable("The link that was cut may be what damps it. Read only short leads.")
        return result

    def lead_coordinate(self, leads: object) -> xr.Variable:
        """Checked, and with the units that climpred reads."""
        clock = self.variables[0].clock
        if getattr(getattr(leads, "dtype", None), "kind", "") == "m":
            leads = in_steps(np.asarray(leads), clock.size, clock.size_unit)
        steps = [whole_number("Each lead", lead, 0, maximum=_LONGEST_LEAD) for lead in listed("leads", leads)]
        if not steps or len(set(steps)) < len(steps):
            raise ValueError(f"leads must hold at least one lead, and none twice, not {steps[:20]}.")
        if uneven := [step for step in steps if step % self.operator.shift]:
            raise ValueError(
                f"The model advances {self.operator.shift} steps at a time, so it cannot reach a lead of {uneven[0]}. "
                "Use multiples of that, or fit with time_shift=1."
            )
        attrs: dict[str, Any] = {"long_name": "lead", "step_size": clock.size, "step_unit": clock.size_unit}
        if clock.calendar and (clock.size == 1 or (clock.size, clock.size_unit) in _LEAD_UNITS):
            attrs["units"] = _LEAD_UNITS.get((int(clock.size), clock.size_unit), f"{clock.size_unit}s")
        return xr.Variable("lead", np.array(steps, dtype=np.int64), attrs)

    def result(self, analysis: str, arrays: dict[str, Any], coords: dict[Hashable, Any], **attrs: Any) -> xr.Dataset:
        """Every result passes here. It shares no memory with the model or the data."""
        labels = {*coords, *(key for array in arrays.values() for key in (*array.dims, *getattr(array, "coords", ())))}
        if shared := sorted(arrays.keys() & labels):
            raise ValueError(f"The result has a coordinate {shared[0]!r}, and so cannot have that variable. Rename it.")
        cuts = {"decoupled": "; ".join(map(" -> ".join, self.cuts))} if self.cuts else {}
        result = xr.Dataset(arrays, coords, {"analysis": analysis, **self.attrs, **cuts, **attrs}).copy(deep=True)
        for array in result.data_vars.values():
            array.attrs.setdefault("analysis", analysis)
        return portable(result)
