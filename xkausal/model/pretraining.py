"""Train a model's dictionary, and reuse it in another fit or in a test.

Data that a model has learned from is refused. Dates could not tell, since simulations carry the observed ones.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from scipy import fft
from torch import Tensor

from xkausal._checks import warn
from xkausal._runtime.devices import derive, resolve_device, to_device
from xkausal._runtime.progress import progress_bar
from xkausal.analysis.cells import image_of, map_reader
from xkausal.koopman.operator import Operator, Snapshots, Trajectories, fit_operator, plain_pairs
from xkausal.model.codes import learn_encoder, parts_of
from xkausal.model.dictionary import CoefficientPrior, ensemble_prior, learn_dictionary, refitted, taught
from xkausal.model.fitted import Fitted, Pretraining, eof_columns, harmonics
from xkausal.model.matching import grid_places, require_level
from xkausal.model.variable import ModelVariable
from xkausal.observables.base import Observable
from xkausal.observables.encoders import CNNFeatures, Learned
from xkausal.observables.networks import Stencil
from xkausal.options import Options
from xkausal.prepare.field import Field, FieldGroup
from xkausal.prepare.selection import Selection
from xkausal.prepare.time.axis import TimeAxis

#: Two records are one where their innovations have at least this correlation,
_SAME = 0.5
#: at this many standard errors,
_SURE = 7.0
#: over more than this many steps.
_FEWEST_STEPS = 20
#: The memory that smoothing leaves in the innovations is counted up to this lag.
_MOST_LAGS = 60
#: The data must cover this share of a variable's area.
_LEAST_COVER = 0.75
Reduced = tuple[ModelVariable, np.ndarray]


def _innovations(record: Trajectories, column: int) -> np.ndarray:
    """(member, step): what the season and the last two values miss, bounded so that no one event decides."""
    series = record.states[..., column].cpu().numpy()
    times = np.flatnonzero(record.later(-2) >= 0)
    lags = np.stack([series[times - lag] for lag in range(3)], -1)
    # A short record would lose too much to the harmonics.
    waves = harmonics(record.phases[times]) * (len(times) > 3 * _FEWEST_STEPS)
    calendar = np.column_stack([np.ones(len(times)), waves])
    lags -= np.tensordot(calendar, np.tensordot(np.linalg.pinv(calendar, 1e-6), lags, 1), 1)
    flat = lags.reshape(-1, 3)
    errors = lags[..., 0] - lags[..., 1:] @ np.linalg.lstsq(flat[:, 1:], flat[:, 0], rcond=None)[0]
    places = np.append(0, np.cumsum(np.diff(record.steps).clip(max=len(series))))
    regular = np.zeros((series.shape[1], places[-1] + 1))
    if len(times):
        regular[:, places[times]] = np.tanh(errors / errors.std(0).clip(1e-300)).T
    return regular


def _autocorrelation(series: np.ndarray) -> np.ndarray:
    sums = fft.irfft(np.square(np.abs(fft.rfft(series, 2 * series.shape[1] + _MOST_LAGS))).sum(0))[:_MOST_LAGS]
    return sums / max(sums[0], 1e-300)


def _any_match(first: np.ndarray, second: np.ndarray) -> bool:
    """Between any two members, at any offset."""
    # Bartlett's factor on the variance of a correlation.
    inflation = max(1.0, 2 * _autocorrelation(first) @ _autocorrelation(second) - 1)
    length = fft.next_fast_len(first.shape[1] + second.shape[1], real=True)
    own, others = (fft.rfft(np.stack([x, x**2, x != 0]), length) for x in (first, second))
    for member in others.conj().swapaxes(0, 1):
        products, *squares, count = (fft.irfft(own[i] * member[j], length) for i, j in ((0, 0), (1, 2), (2, 1), (2, 2)))
        correlations = np.abs(products) / np.sqrt((squares[0] * squares[1]).clip(1e-6))
        least = np.tanh(_SURE / np.sqrt((count / inflation - 3).clip(1))).clip(_SAME)
        if ((correlations > least) & (count > _FEWEST_STEPS)).any():
            return True
    return False


def has_seen(fitted: Fitted, index: int, record: Trajectories) -> bool:
    """Judged by the leading series of the variable at `index`. Short members show only when laid end to end."""
    assert fitted.training is not None
    column = fitted.columns[index].start
    new, olds = _innovations(record, column), (fitted.record, *fitted.training.records)
    return any(
        _any_match(old, new) or (min(len(old), len(new)) > 1 and _any_match(old.reshape(1, -1), new.reshape(1, -1)))
        for old in (_innovations(item, column) for item in olds)
    )


def require_unseen(fitted: Fitted, index: int, record: Trajectories) -> None:
    if has_seen(fitted, index, record):
        raise ValueError(
            f"The model learned its features on this record of {fitted.names[index]!r}, or on a close copy of part of "
            "it, so any gain or skill would be overstated. Fit the model to other data, or leave out the times that it "
            "saw. Or pass observable='mlp' or 'cnn', which hold dates out."
        )


@dataclass(frozen=True)
class Matched:
    """A field, and the variable of a model that it stands for."""

    variable: ModelVariable
    field: Field
    #: Each usable cell's flat place on the model's grid, or −1 where the model has no such cell.
    cells: np.ndarray

    @classmethod
    def of(cls, variable: ModelVariable, field: Field) -> Matched:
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


class PretrainedReader:
    """Puts an analysis' variables into the model's state, by their names."""

    def __init__(self, fitted: Fitted, groups: Sequence[Sequence[Selection]], causes: Sequence[int]) -> None:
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

    def _is_cause(self, selection: Selection) -> bool:
        return any(selection is cause for cause in self._causes)

    def _namesakes(self, selection: Selection) -> list[int]:
        """A model may hold several regions of one variable. A `Lagged` cause can stand for the variable itself."""
        abouts = {i: variable.about for i, variable in enumerate(self.fitted.variables)}
        named = {
            i: about.lag for i, about in abouts.items() if str(selection.variable.name) in (about.source, about.name)
        }
        wanted = selection.lag if selection.lag in named.values() or not self._is_cause(selection) else 0
        return [index for index, lag in named.items() if lag == wanted]

    def __call__(self, group: FieldGroup, times: TimeAxis, has_cycle: bool) -> torch.Tensor:
        """See `Inputs.pretrained`. `has_cycle` says that the seasonal cycle was left in the data."""
        if id(group) not in self._found:
            phases, n_members = times.time_of_year, group.fields[0].n_members
            states = torch.zeros(len(phases), n_members, self.fitted.operator.n_series, dtype=torch.float64)
            for field in group.fields:
                for index, matched in self._matches(field).items():
                    states[..., self.fitted.spans[index]] = self._series(index, matched, phases, has_cycle)
                    require_unseen(self.fitted, index, Trajectories(states, times.steps, phases))
            self._found[id(group)] = torch.as_tensor(np.column_stack([states.flatten(0, 1), phases.repeat(n_members)]))
        return self._found[id(group)]

    def _matches(self, field: Field) -> dict[int, Matched]:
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


def _seed(template: Learned, options: Options) -> int:
    return int(options.seed) if template.seed is None else template.seed


def _on_grid(stencil: Stencil, pixels: np.ndarray, field: Field) -> Stencil:
    """With a pixel for every place of the field's grid, from those of its usable cells."""
    whole = np.full(field.selection.grid.size, -1)
    whole[field.cells] = pixels
    return replace(stencil, pixels=torch.as_tensor(whole))


def with_new_cnn(reduced: Reduced, field: Field, pairs: Snapshots, template: Learned, options: Options) -> Reduced:
    """Series that lie on no grid get none."""
    (variable, series), image = reduced, image_of(field)
    if image.shape[1:] == (1, 1):
        return reduced
    stencil = Stencil.of(image)
    pixels, seed = stencil.pixels.numpy(), derive(_seed(template, options), variable.about.name)
    read = map_reader(field, pixels, stencil.n_pixels, field.variance**0.5)
    with progress_bar(options.progress, f"Filters of {variable.about.name}") as advance:
        encoder, codes = learn_encoder(
            read, _on_grid(stencil, pixels, field), series, pairs, seed, resolve_device(options.device), advance
        )
    return replace(variable, encoder=encoder), np.hstack([series, codes])


def with_borrowed_cnn(reduced: Reduced, matched: Matched) -> Reduced:
    (variable, series), encoder = reduced, matched.variable.encoder
    if encoder is None:
        return reduced
    # The codes get a mean of zero on this record, as every series has.
    codes, readout = matched.codes(series), encoder.readout.clone()
    readout[-1] -= torch.as_tensor(codes.mean(0))
    encoder = replace(encoder, stencil=_on_grid(encoder.stencil, matched.pixels, matched.field), readout=readout)
    return replace(variable, encoder=encoder), np.hstack([series, codes - codes.mean(0)])


def network_name(template: Observable) -> str | None:
    """An instance would show sizes that a model's network does not have."""
    return None if not isinstance(template, Learned) else "cnn" if isinstance(template, CNNFeatures) else "mlp"


def trained_operator(
    record: Trajectories,
    variables: Sequence[ModelVariable],
    template: Learned,
    shift: int,
    year: float,
    options: Options,
) -> tuple[Operator, Tensor, Pretraining, str]:
    """The operator, its held-out residuals, what a new fit needs, and in words what was learned."""
    seed, pairs, columns = _seed(template, options), plain_pairs(record, shift, year), eof_columns(variables)
    with progress_bar(options.progress, "Training") as advance:
        network = learn_dictionary(pairs, columns, template, seed, resolve_device(options.device), advance)
    operator, residuals = fit_operator(record, network.units, shift, year, seed)
    # Otherwise the network's own coefficients are mostly noise, and the ridge fit serves better.
    if network.improves_all:
        operator = taught(operator, record, network)
    names = [x.about.name for x, is_better in zip(variables, network.improves, strict=True) if is_better]
    verdict = f"beats a linear model on {', '.join(names) or 'the whole state'}"
    has_gain = bool(names) or network.improves_all
    if not has_gain:
        verdict = "nothing"
        warn(
            "The network learned nothing: on held-out dates it forecasts no variable clearly better than a linear "
            "model. Use observable='auto', or pool more members with member_dim."
        )
    training = Pretraining(network.losses, ensemble_prior(operator, record, columns), [], has_gain)
    return operator, residuals, training, verdict


def borrowed_operator(record: Trajectories, lender: Fitted) -> tuple[Operator, Tensor, Pretraining, str]:
    """As `trained_operator`, with the dictionary of another model."""
    assert lender.training is not None
    for index in range(len(lender.names)):
        require_unseen(lender, index, record)
    device = record.states.device
    prior = CoefficientPrior(*(part.to(device) for part in lender.training.prior))
    operator, residuals = refitted(to_device(lender.operator, device), prior, record)
    training = replace(lender.training, prior=prior, records=[*lender.training.records, lender.record])
    return operator, residuals, training, f"elsewhere: {lender.attrs['learned'].removeprefix('elsewhere: ')}"


def in_order_of(lender: Fitted, named: Mapping[str, Any], is_chosen: bool) -> dict[str, Any]:
    """A new fit has the model's variables, since each term of its dictionary reads them all."""
    if not set(lender.names) <= set(named) or (is_chosen and len(named) > len(lender.names)):
        raise ValueError(
            f"The model's dictionary takes the variables {lender.names}, and this fit has {list(named)}. Pass those, "
            "or a dict from the model's names to yours."
        )
    return {name: named[name] for name in lender.names}


def require_same_steps(lender: Fitted, shift: int, seasonal: bool | str, options: Options) -> None:
    operator = lender.operator
    if options.n_modes != "auto":
        raise ValueError("A new fit keeps the EOFs of the model whose dictionary it takes. Leave out n_modes.")
    if shift != operator.shift:
        raise ValueError(f"The model learned with time_shift={operator.shift}, not {shift}. Pass that.")
    if seasonal != "auto" and seasonal != (operator.year > 0):
        raise ValueError(f"The model learned with seasonal={operator.year > 0}, which a new fit keeps. Leave it out.")
