"""Other data as a model's learned dictionary reads it, and whether the model has seen that data."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import torch
from scipy import fft

from xkausal._checks import warn
from xkausal.analysis.cells import map_reader
from xkausal.analysis.model.fitted import Fitted
from xkausal.analysis.model.matching import grid_places
from xkausal.analysis.model.variable import ModelVariable
from xkausal.koopman.learning.codes import parts_of
from xkausal.koopman.operator import Record
from xkausal.prepare.read.field import CleanedField
from xkausal.prepare.read.record import FieldGroup, SharedTimes
from xkausal.prepare.read.selection import SelectedField
from xkausal.prepare.time.clock import time_of_year

#: The data must cover this share of a variable's area.
_LEAST_COVER = 0.75
#: Two records are one where their innovations have this correlation, at this many standard errors, over as many steps.
_SAME, _SURE, _FEWEST_STEPS = 0.5, 7.0, 20


def is_named_like(selection: SelectedField, variable: ModelVariable) -> bool:
    about = variable.about
    return str(selection.variable.name) in (about.source, about.name) and selection.lag == about.lag


def model_cells(variable: ModelVariable, field: CleanedField) -> np.ndarray:
    """Each usable cell's flat place on the model's grid, or −1 where the model has no such cell."""
    selection, grid = field.selection, variable.grid
    places = grid_places(variable, selection)
    own = dict(zip(selection.grid.dims, np.unravel_index(field.cells, selection.grid.shape or (1,)), strict=False))
    flat, is_inside = np.zeros_like(field.cells), np.ones(len(field.cells), bool)
    for dim in grid.dims:
        ranks = np.full(selection.variable.sizes[dim], -1)
        ranks[places[dim]] = np.arange(grid.sizes[dim])
        found = ranks[selection.cut.indices[dim][own[dim]] if dim in selection.cut.indices else own[dim]]
        flat, is_inside = flat * grid.sizes[dim] + found, is_inside & (found >= 0)
    return np.where(is_inside & (grid.values.ravel()[flat * is_inside] > 0), flat, -1)


def _cover(variable: ModelVariable, cells: np.ndarray) -> float:
    return float(variable.grid.values.ravel()[cells[cells >= 0]].sum())


def patterns_on(variable: ModelVariable, field: CleanedField) -> np.ndarray:
    """The model's EOFs on the field's usable cells, (EOF, cell), in standard deviations."""
    if (cover := _cover(variable, cells := model_cells(variable, field))) < _LEAST_COVER:
        raise ValueError(
            f"{field.name} in {field.selection.cut.description} covers {cover:.0%} of the area on which the model "
            f"learned it: {variable.about.region}. Select that region, or fit a model to this one."
        )
    return variable.eofs.reshape(len(variable.eofs), -1)[:, cells] * (cells >= 0) / variable.about.spread


def projected(patterns: np.ndarray, field: CleanedField) -> np.ndarray:
    """The (row, EOF) series that fit the field best, in its units."""
    weighted = patterns * field.weights
    return field.combined((np.linalg.pinv(weighted @ patterns.T, hermitian=True) @ weighted).T)


def with_codes(variable: ModelVariable, field: CleanedField, series: np.ndarray, pixels: np.ndarray) -> np.ndarray:
    """The `series`, and after them what the variable's CNN makes of the field."""
    if (encoder := variable.encoder) is None:
        return series
    read, parts = map_reader(field, pixels, encoder.stencil.n_pixels), parts_of(np.arange(len(series)), encoder.stencil)
    return np.hstack([series, np.vstack([encoder(read(rows), series[rows]) for rows in parts])])


def pixels_of(variable: ModelVariable, field: CleanedField) -> np.ndarray:
    """The CNN's pixel for each usable cell, or −1."""
    cells = model_cells(variable, field)
    return (
        cells if variable.encoder is None else np.where(cells >= 0, variable.encoder.stencil.pixels.numpy()[cells], -1)
    )


def _innovations(series: np.ndarray, steps: np.ndarray) -> np.ndarray:
    """(member, step) from (time, member): what the last two values miss, bounded so that no one event decides."""
    places = np.append(0, np.cumsum(np.diff(steps).clip(max=len(steps))))
    regular = np.full((series.shape[1], places[-1] + 3), np.nan)
    regular[:, places + 2] = (series - series.mean(0)).T
    lags = np.lib.stride_tricks.sliding_window_view(regular, 3, axis=1)
    whole = lags[np.isfinite(lags).all(-1)]
    errors = lags[..., 2] - lags[..., :2] @ np.linalg.lstsq(whole[:, :2], whole[:, 2], rcond=None)[0]
    known = np.nan_to_num(errors)
    return np.tanh(known / known.std(1, keepdims=True).clip(1e-300))


def _share_times(first: np.ndarray, second: np.ndarray) -> bool:
    """Whether any two members match, at any offset. Dates could not tell: simulations carry the observed ones."""
    length = fft.next_fast_len(first.shape[1] + second.shape[1], real=True)
    own, others = (fft.rfft(np.stack([x, x**2, x != 0]), length) for x in (first, second))
    for member in others.conj().swapaxes(0, 1):
        products, *squares, count = (fft.irfft(own[i] * member[j], length) for i, j in ((0, 0), (1, 2), (2, 1), (2, 2)))
        correlations = np.abs(products) / np.sqrt((squares[0] * squares[1]).clip(1e-6))
        least = np.tanh(_SURE / np.sqrt((count - 3).clip(1))).clip(_SAME)
        if ((correlations > least) & (count > _FEWEST_STEPS)).any():
            return True
    return False


def has_seen(fitted: Fitted, index: int, series: np.ndarray, steps: np.ndarray) -> bool:
    """Whether the model learned from this (time, member) leading series of its variable at `index`."""
    assert fitted.training is not None
    records: Sequence[Record] = [fitted.record, *fitted.training.records]
    column, new = fitted.columns[index].start, _innovations(series, steps)
    return any(_share_times(_innovations(x.states[..., column].cpu().numpy(), x.steps), new) for x in records)


def warn_of_seen(name: str, consequence: str) -> None:
    warn(
        f"The model learned its features on this record of {name}, or on a close copy of part of it, so {consequence} "
        "Fit the model to other data, or pass observable='mlp' or 'cnn', which hold dates out."
    )


class FrozenReader:
    """Puts an analysis' variables into the model's state, by their names. Each is scaled to a variance of 1."""

    def __init__(self, fitted: Fitted, groups: Sequence[Sequence[SelectedField]], causes: range) -> None:
        self.fitted, self._found, self._has_warned = fitted, dict[int, torch.Tensor](), False
        is_known = [any(is_named_like(x, variable) for x in group for variable in fitted.variables) for group in groups]
        names = [", ".join(selection.name for selection in group) for group in groups]
        way_out = "Rename the data's variables to the model's, as in ds.rename(WWV='Hm')."
        if not any(is_known):
            raise ValueError(f"The model has learned features of {fitted.names}, and none of {names}. {way_out}")
        if unknown := [names[index] for index in causes if not is_known[index]]:
            warn(f"The model has learned features of {fitted.names}, so {unknown} gets only the default's. {way_out}")
        fitted.variables[0].clock.matched(groups[0][0].time)

    def read(self, group: FieldGroup, times: SharedTimes) -> torch.Tensor:
        """(row, series + 1): zero in the series of other variables, and then the time of year."""
        if id(group) not in self._found:
            phases = time_of_year(times.axis)[times.indices].repeat(group.fields[0].n_members)
            known = np.column_stack([np.zeros((len(phases), self.fitted.operator.n_series)), phases])
            for field in group.fields:
                for index in self._served(field):
                    known[:, self.fitted.spans[index]] = self._series(index, field, times)
            self._found[id(group)] = torch.as_tensor(known)
        return self._found[id(group)]

    def _served(self, field: CleanedField) -> list[int]:
        """A model may hold several regions of one variable. If the field covers none, the first gives the error."""
        named = {i: x for i, x in enumerate(self.fitted.variables) if is_named_like(field.selection, x)}
        return [i for i, x in named.items() if _cover(x, model_cells(x, field)) >= _LEAST_COVER] or [*named][:1]

    def _series(self, index: int, field: CleanedField, times: SharedTimes) -> np.ndarray:
        variable = self.fitted.variables[index]
        series = projected(patterns_on(variable, field), field)
        series /= np.sqrt(series.var(0).sum())
        if not self._has_warned and has_seen(
            self.fitted, index, series[:, 0].reshape(len(times.steps), -1), times.steps
        ):
            self._has_warned = True
            warn_of_seen(field.name, "Δ is too large, and p-values and intervals do not hold.")
        series = with_codes(variable, field, series, pixels_of(variable, field))
        return series - series.mean(0)
