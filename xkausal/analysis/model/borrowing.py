"""Other data as a model's learned dictionary reads it."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch

from xkausal._checks import warn
from xkausal.analysis.cells import map_reader
from xkausal.analysis.model.fitted import Fitted, harmonics
from xkausal.analysis.model.matching import grid_places, require_level
from xkausal.analysis.model.overlap import require_unseen
from xkausal.analysis.model.variable import ModelVariable
from xkausal.koopman.learning.codes import parts_of
from xkausal.koopman.operator import Record
from xkausal.prepare.read.field import CleanedField
from xkausal.prepare.read.record import FieldGroup, SharedTimes
from xkausal.prepare.read.selection import SelectedField
from xkausal.prepare.time.clock import time_of_year

#: The data must cover this share of a variable's area.
_LEAST_COVER = 0.75


@dataclass(frozen=True)
class Matched:
    """A field, and the variable of a model that it stands for."""

    variable: ModelVariable
    field: CleanedField
    #: Each usable cell's flat place on the model's grid, or −1 where the model has no such cell.
    cells: np.ndarray

    @classmethod
    def of(cls, variable: ModelVariable, field: CleanedField) -> Matched:
        selection, grid = field.selection, variable.grid
        require_level(variable, selection.variable)
        places, cut = grid_places(variable, selection), selection.cut
        own = dict(zip(selection.grid.dims, np.unravel_index(field.cells, selection.grid.shape or (1,)), strict=False))
        flat, is_inside = np.zeros_like(field.cells), np.ones(len(field.cells), bool)
        for dim in grid.dims:
            ranks = np.full(selection.variable.sizes[dim], -1)
            ranks[places[dim]] = np.arange(grid.sizes[dim])
            found = ranks[cut.indices[dim][own[dim]] if dim in cut.indices else own[dim]]
            flat, is_inside = flat * grid.sizes[dim] + found, is_inside & (found >= 0)
        areas = grid.values.ravel()[flat * is_inside] * is_inside
        if areas.sum() < _LEAST_COVER:
            raise ValueError(
                f"{field.name} in {cut.description} covers {areas.sum():.0%} of the area on which the model learned "
                f"it: {variable.about.region}. Select that region, or fit a model to this one."
            )
        return cls(variable, field, np.where(areas > 0, flat, -1))

    @property
    def weights(self) -> np.ndarray:
        """Each usable cell's share of the area that the model has too."""
        weights = self.field.weights * (self.cells >= 0)
        return weights / weights.sum()

    @property
    def patterns(self) -> np.ndarray:
        """The model's EOFs, (EOF, usable cell), in standard deviations."""
        eofs = self.variable.eofs
        return eofs.reshape(len(eofs), -1)[:, self.cells] * (self.cells >= 0) / self.variable.about.spread

    @property
    def pixels(self) -> np.ndarray:
        """The CNN's pixel for each usable cell, or −1."""
        assert self.variable.encoder is not None
        return np.where(self.cells >= 0, self.variable.encoder.stencil.pixels.numpy()[self.cells], -1)

    def scores(self) -> np.ndarray:
        """The (row, EOF) series of the `patterns` that fit the field best."""
        weighted = (patterns := self.patterns) * self.weights
        return self.field.combined((np.linalg.pinv(weighted @ patterns.T, hermitian=True) @ weighted).T)

    def codes(self, series: np.ndarray) -> np.ndarray:
        """What the variable's CNN makes of the field, (row, code). `series` are the scores, with a variance of 1."""
        if (encoder := self.variable.encoder) is None:
            return series[:, :0]
        spread = float(np.sqrt(self.weights @ np.square(self.field.spreads())))
        read = map_reader(self.field, self.pixels, encoder.stencil.n_pixels, spread)
        return np.vstack(
            [encoder(read(rows), series[rows]) for rows in parts_of(np.arange(len(series)), encoder.stencil)]
        )


class FrozenReader:
    """Puts an analysis' variables into the model's state, by their names."""

    def __init__(self, fitted: Fitted, groups: Sequence[Sequence[SelectedField]], causes: Sequence[int]) -> None:
        """`causes` are the places among the `groups` of the variables that are tested as causes."""
        self.fitted, self._causes = fitted, [selection for index in causes for selection in groups[index]]
        self._found: dict[int, torch.Tensor] = {}
        selections = [selection for group in groups for selection in group]
        start, way_out = f"The model has learned features of {fitted.names}", "Rename the data's variables to those."
        if not any(map(self._namesakes, selections)):
            raise ValueError(f"{start}, and none of {[selection.name for selection in selections]}. {way_out}")
        if unknown := [selection.name for selection in self._causes if not self._namesakes(selection)]:
            warn(f"{start}, so {unknown} gets only the default's. {way_out}")
        fitted.variables[0].clock.matched(groups[0][0].time)

    def _is_cause(self, selection: SelectedField) -> bool:
        return any(selection is cause for cause in self._causes)

    def _namesakes(self, selection: SelectedField) -> list[int]:
        """A model may hold several regions of one variable. A `Lagged` cause can stand for the variable itself."""
        abouts = {i: variable.about for i, variable in enumerate(self.fitted.variables)}
        named = {
            i: about.lag for i, about in abouts.items() if str(selection.variable.name) in (about.source, about.name)
        }
        wanted = selection.lag if selection.lag in named.values() or not self._is_cause(selection) else 0
        return [index for index, lag in named.items() if lag == wanted]

    def read(self, group: FieldGroup, times: SharedTimes, has_cycle: bool) -> torch.Tensor:
        """See `Inputs.pretrained`. `has_cycle` says that the seasonal cycle was left in the data."""
        if id(group) not in self._found:
            phases, n_members = time_of_year(times.axis)[times.indices], group.fields[0].n_members
            states = torch.zeros(len(phases), n_members, self.fitted.operator.n_series, dtype=torch.float64)
            for field in group.fields:
                for index, matched in self._matches(field).items():
                    states[..., self.fitted.spans[index]] = self._series(index, matched, phases, has_cycle)
                    require_unseen(self.fitted, index, Record(states, times.steps, phases))
            self._found[id(group)] = torch.as_tensor(np.column_stack([states.flatten(0, 1), phases.repeat(n_members)]))
        return self._found[id(group)]

    def _matches(self, field: CleanedField) -> dict[int, Matched]:
        matches, errors = {}, []
        for index in self._namesakes(field.selection):
            try:
                matches[index] = Matched.of(self.fitted.variables[index], field)
            except ValueError as error:
                errors.append(error)
        if errors and not matches:
            if self._is_cause(field.selection):
                raise errors[0]
            warn(f"The model's features leave {field.name} at its mean. {errors[0]}")
        return matches

    def _series(self, index: int, matched: Matched, phases: np.ndarray, has_cycle: bool) -> torch.Tensor:
        """(time, member, series), without a seasonal cycle if the model has none, and as large as the model's own."""
        scores = matched.scores()
        scores /= np.sqrt(scores.var(0).sum())
        series = np.hstack([scores, matched.codes(scores)])
        series = (series - series.mean(0)).reshape(len(phases), -1, series.shape[1])
        if has_cycle and self.fitted.operator.year:
            waves = harmonics(phases)
            series -= (waves @ np.linalg.lstsq(waves, series.mean(1), rcond=1e-6)[0])[:, None]
        own, eofs = self.fitted.record.states[..., self.fitted.columns[index]], series[..., : scores.shape[1]]
        eofs *= np.sqrt(float(own.var((0, 1), correction=0).sum()) / eofs.var((0, 1)).sum())
        return torch.as_tensor(series)
