"""The steps of a fit that only a learned dictionary has: train it, or take it from another model."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from xkausal._checks import warn
from xkausal._runtime.devices import derive, resolve_device, to_device
from xkausal._runtime.progress import progress_bar
from xkausal.analysis.cells import image_of, map_reader
from xkausal.koopman.operator import Operator, Snapshots, Trajectories, fit_operator, plain_pairs
from xkausal.model.borrowing import Matched, require_unseen
from xkausal.model.codes import learn_encoder
from xkausal.model.dictionary import CoefficientPrior, ensemble_prior, learn_dictionary, refitted, taught
from xkausal.model.fitted import Fitted, Pretraining, eof_columns
from xkausal.model.variable import ModelVariable
from xkausal.observables.base import Observable
from xkausal.observables.encoders import CNNFeatures, Learned
from xkausal.observables.networks import Stencil
from xkausal.options import Options
from xkausal.prepare.field import Field

Reduced = tuple[ModelVariable, np.ndarray]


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


def name_of(template: Observable) -> str | None:
    """An instance would show sizes that a model's network does not have."""
    return None if not isinstance(template, Learned) else "cnn" if isinstance(template, CNNFeatures) else "mlp"


def trained(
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


def borrowed(record: Trajectories, lender: Fitted) -> tuple[Operator, Tensor, Pretraining, str]:
    """As `trained`, with the dictionary of another model."""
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
