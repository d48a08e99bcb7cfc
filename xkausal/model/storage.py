"""A model as one Dataset of numbers and text. docs/models.md describes the format.

Every key of the file is spelt out here. To change one, raise `FORMAT` and go on reading the old.
"""

import hashlib
import itertools
import json
from collections.abc import Callable, Hashable
from typing import Any

import numpy as np
import torch
import xarray as xr

from xkausal.koopman.operator import Measurement, Operator, Trajectories
from xkausal.model.codes import FieldEncoder
from xkausal.model.dictionary import CoefficientPrior
from xkausal.model.fitted import Fitted, Pretraining
from xkausal.model.remainder import Remainder
from xkausal.model.variable import Clock, Description, ModelVariable
from xkausal.observables.base import Observable
from xkausal.observables.networks import LearnedUnits, Stencil
from xkausal.observables.resolve import NAMED
from xkausal.prepare.cleaning import Baseline
from xkausal.prepare.metadata import for_json

FORMAT = 3
ATTRS = _FORMAT, _DESCRIPTION, _CHECKSUM = "xkausal_model_format", "xkausal_model", "xkausal_checksum"
DAMAGED = "{} is damaged, or is not a saved model: {}. Copy it again, or delete it and save the model anew."
_MAPS = {
    "climatology": ["slot", "member"],
    "slope": ["member"],
    "later_slope": ["member"],
    "eofs": ["series"],
    "mean": [],
    "left_out": [],
    "weight": [],
}
_ABOUT = (
    *("name", "source", "lag", "units", "region", "grid_mapping", "levels", "whole_sizes", "places", "missing"),
    *("valid", "is_diurnal", "span", "spread", "largest_spread", "explained_variance", "borrows_eofs"),
)
_CLOCK = ("unit", "step", "step_text", "size", "size_unit", "calendar", "year", "parts", "spacing")
#: The file has no key for `Pretraining.has_gain`. These values of the attribute "learned" stand for False.
_NO_GAIN = ("nothing", "elsewhere: nothing")
_CNN = {"pixels": ["cell"], "taps": ["tap", "pixel"], "filters": ["filter", "entry"], "readout": ["input", "code"]}


def _checksum(description: str, arrays: dict[str, np.ndarray]) -> str:
    digest = hashlib.sha256(description.encode())
    for name, values in sorted(arrays.items()):
        digest.update(f"{name}{values.shape}".encode())
        # In pieces, and with one kind of NaN, whatever the file made of its bits.
        for piece in np.array_split(values.reshape(-1), 1 + values.size // 2**20):
            digest.update(np.nan_to_num(piece.astype("<f8"), nan=-1e300).tobytes())
    return digest.hexdigest()


def _learned_tensors(fitted: Fitted) -> dict[str, Any]:
    if (training := fitted.training) is None:
        return {}
    tensors = {
        "losses": (["samples", "stage"], torch.as_tensor(training.losses)),
        "prior_mean": (["term", "observable"], training.prior.mean),
        "prior_penalties": (["term"], training.prior.penalties),
    }
    for index, record in enumerate(training.records):
        prefix = f"earlier{index}_"
        tensors[prefix + "states"] = ([prefix + "time", prefix + "member", "series"], record.states)
        for name in ("steps", "phases"):
            tensors[prefix + name] = ([prefix + "time"], torch.as_tensor(getattr(record, name)))
    for index, variable in enumerate(fitted.variables):
        if (encoder := variable.encoder) is not None:
            parts = (encoder.stencil.pixels, encoder.stencil.taps, encoder.filters, encoder.readout)
            for (name, dims), part in zip(_CNN.items(), parts, strict=True):
                tensors[f"variable{index}_{name}"] = ([f"variable{index}_{dim}" for dim in dims], part)
    return tensors


def _read_training(
    arrays: dict[str, np.ndarray], tensor: Callable[[str], torch.Tensor], attrs: dict[str, Any]
) -> Pretraining | None:
    if "losses" not in arrays:
        return None
    prefixes = itertools.takewhile(lambda x: x + "states" in arrays, (f"earlier{i}_" for i in itertools.count()))
    records = [Trajectories(tensor(x + "states"), arrays[x + "steps"], arrays[x + "phases"]) for x in prefixes]
    prior = CoefficientPrior(tensor("prior_mean"), tensor("prior_penalties"))
    return Pretraining(arrays["losses"], prior, records, attrs["learned"] not in _NO_GAIN)


def _read_dictionary(kind: str, order: int, tensor: Callable[[str], torch.Tensor]) -> Observable:
    """`order` is a polynomial's degree, or the number of delays."""
    if kind == "mlp":
        n = len(input_scale := tensor("input_scale"))
        return LearnedUnits(tensor("directions").view(n + 1, -1), input_scale, tensor("slopes").view(n, -1))
    dictionary = NAMED[kind](order) if order else NAMED[kind]()
    if (directions := tensor("directions")).numel():
        dictionary.register_buffer("directions", directions)
    return dictionary


def _read_encoder(arrays: dict[str, np.ndarray], prefix: str) -> FieldEncoder | None:
    if prefix + "readout" not in arrays:
        return None
    pixels, taps, filters, readout = (torch.tensor(arrays[prefix + name]) for name in _CNN)
    return FieldEncoder(Stencil(pixels, taps), filters, readout)


def as_dataset(fitted: Fitted) -> xr.Dataset:
    operator, dictionary, record = fitted.operator, fitted.operator.dictionary, fitted.record
    buffers = dict(dictionary.named_buffers())
    tensors = {
        "coefficients": (["term", "observable"], operator.coefficients),
        "components": (["state", "component"], operator.components),
        "links": (["state", "earlier_state"], operator.links.to(torch.int8)),
        "limits": (["state"], operator.limits),
        "directions": (["direction_entry", "direction"], buffers.get("directions")),
        "term_mean": (["nonlinear_term"], operator.term_mean),
        "term_scale": (["nonlinear_term"], operator.term_scale),
        "input_scale": (["state"], buffers.get("input_scale")),
        "slopes": (["state", "nonlinear_term"], buffers.get("slopes")),
        "ridge": (["term"], operator.ridge),
        "pull": (["term", "observable"], operator.pull),
        "states": (["time", "member", "series"], record.states),
        "residuals": (["pair", "member", "state"], fitted.residuals),
    }
    if (measurement := operator.measurement) is not None:
        tensors["filter_noise"] = (["earlier_state", "state"], measurement.noise)
        tensors["filter_carry"] = (["earlier_state", "state"], measurement.carry)
        tensors["filter_first"] = (["constant_and_state", "state"], measurement.first)
    tensors |= _learned_tensors(fitted)
    arrays: dict[str, Any] = {
        name: (dims, item.cpu().numpy()) for name, (dims, item) in tensors.items() if item is not None and item.numel()
    }
    arrays |= {"steps": (["time"], record.steps), "phases": (["time"], record.phases)}
    arrays["cycle"] = (["harmonic", "series"], fitted.cycle)
    variables = []
    for index, variable in enumerate(fitted.variables):
        grid, prefix = variable.grid, f"variable{index}_"
        dims = {dim: f"{prefix}dim{axis}" for axis, dim in enumerate(grid.dims)}
        maps = (*variable.baseline, variable.eofs, variable.mean, variable.left_out, grid.values)
        for (name, leading), values in zip(_MAPS.items(), maps, strict=True):
            arrays[prefix + name] = ([*(prefix + dim for dim in leading), *dims.values()], values)
        if (remainder := variable.remainder) is not None:
            arrays[prefix + "persistence"] = (list(dims.values()), remainder.persistence)
            arrays[prefix + "waves"] = ([prefix + "wave", *dims.values()], remainder.waves)
            arrays[prefix + "edges"] = ([prefix + "edge"], remainder.edges)
        coords = []
        for number, (key, coord) in enumerate(grid.coords.items()):
            values = coord.values.astype(object) if coord.values.dtype.kind == "T" else coord.values
            values = values.astype(bytes) if isinstance(values.flat[0], bytes) else values
            entry = {"name": key, "dims": coord.dims, "attrs": coord.attrs, "dtype": values.dtype.str}
            if values.dtype.kind in "iuf":
                arrays[f"{prefix}coord{number}"] = ([dims[dim] for dim in coord.dims], values)
            elif values.dtype.kind == "S":
                # Latin-1 holds any bytes.
                entry["values"] = np.char.decode(values, "latin-1").tolist()
            else:
                entry["values"] = (values.astype(np.int64) if values.dtype.kind in "mM" else values).tolist()
            coords.append(entry)
        about = {key: getattr(variable.about, key) for key in _ABOUT}
        clock = {key: getattr(variable.clock, key) for key in _CLOCK}
        plain = {"about": about, "clock": clock, "long_name": variable.long_name}
        variables.append({**plain, "dims": grid.dims, "coords": coords})
    description = {
        "arrays": list(arrays),
        "variables": variables,
        "lift": [dictionary.saved_as, getattr(dictionary, "degree", dictionary.n_delays)],
        "operator": [operator.shift, operator.year, operator.penalties],
        "filter_memory": measurement and measurement.memory,
        **{name: getattr(fitted, name) for name in ("reading", "cuts", "attrs")},
    }
    text = json.dumps(description, default=for_json)
    checksum = _checksum(text, {name: values for name, (_, values) in arrays.items()})
    return xr.Dataset(arrays, attrs={_FORMAT: FORMAT, _DESCRIPTION: text, _CHECKSUM: checksum})


def from_dataset(stored: xr.Dataset, device: torch.device) -> Fitted:
    description, arrays = json.loads(stored.attrs[_DESCRIPTION]), _arrays(stored)

    def tensor(name: str) -> torch.Tensor:
        return torch.tensor(arrays.get(name, np.zeros(0)), device=device)

    variables = []
    for index, entry in enumerate(description["variables"]):
        prefix, coords = f"variable{index}_", dict[Hashable, Any]()
        for number, coord in enumerate(entry["coords"]):
            values = coord["values"] if "values" in coord else arrays[f"{prefix}coord{number}"]
            values = np.char.encode(values, "latin-1") if np.dtype(coord["dtype"]).kind == "S" else values
            coords[coord["name"]] = (coord["dims"], np.array(values, coord["dtype"]), coord["attrs"])
        climatology, slope, later_slope, eofs, mean, left_out, weight = (arrays[prefix + name] for name in _MAPS)
        about, clock, grid = Description(**entry["about"]), Clock(**entry["clock"]), (weight, coords, entry["dims"])
        baseline = Baseline(climatology, slope, later_slope)
        rest = (eofs, mean, left_out, _read_encoder(arrays, prefix), entry.get("long_name"))
        parts = [arrays[prefix + name] for name in ("persistence", "waves", "edges") if prefix + name in arrays]
        remainder = Remainder(*parts) if parts else None
        variables.append(ModelVariable(about, clock, xr.DataArray(*grid), baseline, *rest, remainder))
    (kind, order), (shift, year, penalties) = description["lift"], description["operator"]
    ridge, pull = (tensor(name) if name in arrays else None for name in ("ridge", "pull"))
    measurement = None
    if memory := description.get("filter_memory"):
        measurement = Measurement(tensor("filter_noise"), tensor("filter_carry"), tensor("filter_first"), memory)
    operator = Operator(
        dictionary=_read_dictionary(kind, order, tensor),
        term_mean=tensor("term_mean"),
        term_scale=tensor("term_scale"),
        shift=shift,
        year=year,
        components=tensor("components"),
        coefficients=tensor("coefficients"),
        penalties=tuple(penalties),
        links=tensor("links") > 0,
        limits=tensor("limits"),
        ridge=ridge,
        pull=pull,
        measurement=measurement,
    )
    record = Trajectories(tensor("states"), arrays["steps"], arrays["phases"])
    plain = {name: description[name] for name in ("reading", "cuts", "attrs")}
    return Fitted(
        variables,
        operator,
        record,
        tensor("residuals"),
        arrays["cycle"],
        training=_read_training(arrays, tensor, plain["attrs"]),
        **plain,
    )


def _arrays(stored: xr.Dataset) -> dict[str, np.ndarray]:
    return {str(name): item.values for name, item in stored.variables.items()}


def own_arrays(stored: xr.Dataset) -> list[Hashable]:
    """Without those that a user has added. Earlier releases did not list them."""
    if _FORMAT not in stored.attrs or int(stored.attrs[_FORMAT]) > FORMAT:
        return []
    return json.loads(stored.attrs[_DESCRIPTION]).get("arrays", list(stored.variables))


def require_whole(stored: xr.Dataset, name: object) -> xr.Dataset:
    attrs, arrays = stored.attrs, _arrays(stored)
    if _FORMAT not in attrs:
        raise ValueError(f"{name} is not a saved xkausal model. If it is data or a result, open it with xarray.")
    if int(attrs[_FORMAT]) > FORMAT:
        raise ValueError(
            f"{name} has the newer model format {attrs[_FORMAT]}, and this version reads up to format {FORMAT}. "
            "Upgrade xkausal."
        )
    is_numeric = all(item.dtype.kind in "iuf" for item in arrays.values())
    if not is_numeric or _checksum(attrs[_DESCRIPTION], arrays) != attrs.get(_CHECKSUM):
        raise ValueError(DAMAGED.format(name, "its contents do not match its checksum"))
    return stored
