"""A model as one Dataset of numbers and text. docs/models.md describes the format.

The fields of `Description` and `Clock` are part of it: a change needs a new `FORMAT`, and a way to read the old.
"""

import hashlib
import itertools
import json
import os
import shutil
import tempfile
from collections.abc import Callable, Hashable
from dataclasses import asdict
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np
import torch
import xarray as xr

from xkausal.analysis.model.fitted import Fitted, Pretraining
from xkausal.analysis.model.variable import Description, ModelVariable
from xkausal.koopman.learning.codes import FieldEncoder
from xkausal.koopman.learning.transfer import Prior
from xkausal.koopman.operator import Operator, Record
from xkausal.observables.lifts import Lift
from xkausal.observables.networks import Stencil
from xkausal.prepare.metadata import for_json
from xkausal.prepare.read.baseline import Baseline
from xkausal.prepare.time.clock import Clock

FORMAT = 2
_FORMAT, _DESCRIPTION, _CHECKSUM = "xkausal_model_format", "xkausal_model", "xkausal_checksum"
_MAPS = {
    "climatology": ["slot", "member"],
    "slope": ["member"],
    "later_slope": ["member"],
    "eofs": ["series"],
    "mean": [],
    "left_out": [],
    "weight": [],
}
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


def _read_training(arrays: dict[str, np.ndarray], tensor: Callable[[str], torch.Tensor]) -> Pretraining | None:
    if "losses" not in arrays:
        return None
    prefixes = itertools.takewhile(lambda x: x + "states" in arrays, (f"earlier{i}_" for i in itertools.count()))
    records = [Record(tensor(x + "states"), arrays[x + "steps"], arrays[x + "phases"]) for x in prefixes]
    return Pretraining(arrays["losses"], Prior(tensor("prior_mean"), tensor("prior_penalties")), records)


def _read_encoder(arrays: dict[str, np.ndarray], prefix: str) -> FieldEncoder | None:
    if prefix + "readout" not in arrays:
        return None
    pixels, taps, filters, readout = (torch.tensor(arrays[prefix + name]) for name in _CNN)
    return FieldEncoder(Stencil(pixels, taps), filters, readout)


def _as_dataset(fitted: Fitted) -> xr.Dataset:
    operator, lift, record = fitted.operator, fitted.operator.lift, fitted.record
    tensors = {
        "coefficients": (["term", "observable"], operator.coefficients),
        "components": (["state", "component"], operator.components),
        "links": (["state", "earlier_state"], operator.links.to(torch.int8)),
        "limits": (["state"], operator.limits),
        "directions": (["direction_entry", "direction"], lift.directions),
        "term_mean": (["nonlinear_term"], lift.mean),
        "term_scale": (["nonlinear_term"], lift.scale),
        "input_scale": (["state"], lift.input_scale),
        "slopes": (["state", "nonlinear_term"], lift.slopes),
        "ridge": (["term"], operator.ridge),
        "pull": (["term", "observable"], operator.pull),
        "states": (["time", "member", "series"], record.states),
        "residuals": (["pair", "member", "state"], fitted.residuals),
    }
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
        coords = []
        for number, (key, coord) in enumerate(grid.coords.items()):
            values = coord.values.astype(object) if coord.values.dtype.kind == "T" else coord.values
            entry = {"name": key, "dims": coord.dims, "attrs": coord.attrs, "dtype": values.dtype.str}
            if values.dtype.kind in "iuf":
                arrays[f"{prefix}coord{number}"] = ([dims[dim] for dim in coord.dims], values)
            else:
                kind = {"m": np.int64, "M": np.int64, "S": str}.get(values.dtype.kind, values.dtype)
                entry["values"] = values.astype(kind).tolist()
            coords.append(entry)
        variables.append(
            {"about": asdict(variable.about), "clock": asdict(variable.clock), "dims": grid.dims, "coords": coords}
        )
    description = {
        "variables": variables,
        "lift": [lift.kind, lift.order],
        "operator": [operator.shift, operator.year, operator.penalties],
        **{name: getattr(fitted, name) for name in ("reading", "cuts", "attrs")},
    }
    text = json.dumps(description, default=for_json)
    checksum = _checksum(text, {name: values for name, (_, values) in arrays.items()})
    return xr.Dataset(arrays, attrs={_FORMAT: FORMAT, _DESCRIPTION: text, _CHECKSUM: checksum})


def _from_arrays(description: dict[str, Any], arrays: dict[str, np.ndarray], device: torch.device) -> Fitted:
    def tensor(name: str) -> torch.Tensor:
        return torch.tensor(arrays.get(name, np.zeros(0)), device=device)

    variables = []
    for index, entry in enumerate(description["variables"]):
        prefix, coords = f"variable{index}_", dict[Hashable, Any]()
        for number, coord in enumerate(entry["coords"]):
            values = coord["values"] if "values" in coord else arrays[f"{prefix}coord{number}"]
            coords[coord["name"]] = (coord["dims"], np.array(values, coord["dtype"]), coord["attrs"])
        climatology, slope, later_slope, eofs, mean, left_out, weight = (arrays[prefix + name] for name in _MAPS)
        about, clock, grid = Description(**entry["about"]), Clock(**entry["clock"]), (weight, coords, entry["dims"])
        baseline = Baseline(climatology, slope, later_slope)
        encoder = _read_encoder(arrays, prefix)
        variables.append(ModelVariable(about, clock, xr.DataArray(*grid), baseline, eofs, mean, left_out, encoder))
    (kind, order), (shift, year, penalties) = description["lift"], description["operator"]
    optional = ("directions", "input_scale", "slopes", "ridge", "pull")
    directions, input_scale, slopes, ridge, pull = (tensor(name) if name in arrays else None for name in optional)
    lift = Lift(kind, order, directions, tensor("term_mean"), tensor("term_scale"), input_scale, slopes)
    components, coefficients, links, limits = map(tensor, ("components", "coefficients", "links", "limits"))
    operator = Operator(lift, shift, year, components, coefficients, tuple(penalties), links > 0, limits, ridge, pull)
    record = Record(tensor("states"), arrays["steps"], arrays["phases"])
    rest = {name: description[name] for name in ("reading", "cuts", "attrs")}
    return Fitted(
        variables,
        operator,
        record,
        tensor("residuals"),
        arrays["cycle"],
        training=_read_training(arrays, tensor),
        **rest,
    )


def _is_zarr(path: str) -> bool:
    return path.rstrip("/").endswith(".zarr") or os.path.isdir(path)


def _open(path: str) -> xr.Dataset:
    if _is_zarr(path):
        return xr.open_dataset(path, engine="zarr", decode_cf=False, consolidated=False)
    return xr.open_dataset(path, engine="netcdf4", decode_cf=False)


def _checked(path: object) -> str:
    if not isinstance(path, str | os.PathLike):
        raise TypeError(f"path must name a file or a zarr store, not {type(path).__name__}.")
    return os.path.expanduser(os.fsdecode(path))


def _may_replace(path: Path) -> bool:
    if not (any(path.iterdir()) if path.is_dir() else path.stat().st_size):
        return True
    try:
        with _open(str(path)) as stored:
            return _FORMAT in stored.attrs
    except Exception:
        return False


def save(fitted: Fitted, destination: object) -> None:
    name, dataset = _checked(destination), _as_dataset(fitted)
    if "://" in name:
        if not _is_zarr(name):
            raise ValueError(f"{name} is remote, where only zarr can be written. End the name in .zarr.")
        dataset.to_zarr(name, mode="w-", consolidated=False)
        return
    path = Path(name).resolve()
    if not path.parent.is_dir():
        raise FileNotFoundError(f"The folder {path.parent} does not exist. Create it first.")
    if path.exists() and not _may_replace(path):
        raise FileExistsError(f"{name} exists and is not a saved model. Choose another name, or delete it first.")
    # Written beside its place, so that a failure leaves the earlier model whole.
    folder = Path(tempfile.mkdtemp(prefix=".xkausal-", dir=path.parent))
    try:
        if _is_zarr(name):
            dataset.to_zarr(folder / "new", consolidated=False)
            if path.exists():
                path.rename(folder / "old")
        else:
            dataset.to_netcdf(folder / "new", engine="netcdf4")
        os.replace(folder / "new", path)
    finally:
        shutil.rmtree(folder, ignore_errors=True)


def load(source: object, device: torch.device) -> Fitted:
    name = _checked(source)
    if "://" not in name and not os.path.exists(name):
        raise FileNotFoundError(f"There is no saved model at {name}. Check the path.")
    if os.path.exists(os.path.join(name, "zarr.json")) and version("zarr").startswith("2."):
        raise ValueError(
            f"{name} is in zarr's format 3, which the installed zarr {version('zarr')} cannot read. Upgrade zarr, or "
            "save the model under a name that ends in .nc."
        )
    damaged = f"{name} is damaged, or is not a saved model: {{}}. Copy it again, or fit and save the model anew."
    try:
        with _open(name) as stored:
            attrs = dict(stored.attrs)
            is_known = _FORMAT in attrs and int(attrs[_FORMAT]) <= FORMAT
            arrays = {str(key): item.values for key, item in stored.variables.items()} if is_known else {}
    # Each library under xarray has its own errors for a file that is cut short.
    except Exception as error:
        raise ValueError(damaged.format(f"it cannot be read ({error})")) from error
    if _FORMAT not in attrs:
        raise ValueError(f"{name} is not a saved xkausal model. If it is data or a result, open it with xarray.")
    if not is_known:
        raise ValueError(
            f"{name} has the newer model format {attrs[_FORMAT]}, and this version reads up to format {FORMAT}. "
            "Upgrade xkausal."
        )
    text = str(attrs.get(_DESCRIPTION))
    if any(item.dtype.kind not in "iuf" for item in arrays.values()) or _checksum(text, arrays) != attrs.get(_CHECKSUM):
        raise ValueError(damaged.format("its contents do not match its checksum"))
    return _from_arrays(json.loads(text), arrays, device)
