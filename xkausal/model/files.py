"""Write a model to a file or a zarr store without losing what is there, and read it back."""

import json
import os
import re
import shutil
import tempfile
import uuid
from pathlib import Path
from typing import Any

import xarray as xr
import zarr

from xkausal.model.storage import ATTRS, DAMAGED, own_arrays, require_whole

#: A store cannot rename. So each model gets a new group there, and this attribute of the root names the current one.
_CURRENT, _GROUP = "xkausal_model_group", "xkausal-model-"
_METADATA = r"zarr\.json|\.z(group|array|attrs|metadata)"


def _checked(place: Any) -> Any:
    if place is None:
        raise TypeError("path must be a file's name, a URL or a zarr store, not None.")
    if not isinstance(place, str | os.PathLike):
        return place
    if "://" not in (name := os.fsdecode(place)):
        return Path(name).expanduser()
    if not name.rstrip("/").endswith(".zarr"):
        raise ValueError(f"{name} is remote, where a model can only be zarr. End the name in .zarr, or use a file.")
    return name


def _is_zarr(place: Any) -> bool:
    return not isinstance(place, Path) or place.name.endswith(".zarr") or place.is_dir()


def _current_group(place: Any) -> str | None:
    """This is the first to touch a store, so a missing package or credential raises its own error."""
    if not _is_zarr(place):
        return None
    if isinstance(place, Path) and (place / "zarr.json").exists() and zarr.__version__.startswith("2."):
        raise ValueError(
            f"{place} is in zarr's format 3, which the installed zarr {zarr.__version__} cannot read. Upgrade zarr, or "
            "save the model under a name that ends in .nc."
        )
    try:
        return str(zarr.open_group(place, mode="r").attrs.get(_CURRENT, "")) or None
    except json.JSONDecodeError as error:
        raise ValueError(DAMAGED.format(place, f"it cannot be read ({error})")) from error


def _options(place: Any) -> dict[str, Any]:
    engine = {"engine": "zarr", "consolidated": False} if _is_zarr(place) else {"engine": "netcdf4"}
    return {**engine, "decode_cf": False, "group": _current_group(place)}


def read(source: object) -> xr.Dataset:
    """What `storage.as_dataset` gave, once it has passed its checksum."""
    place = _checked(source)
    options = _options(place)
    try:
        with xr.open_dataset(place, **options) as stored:
            model = stored.drop_vars(set(stored.variables) - set(own_arrays(stored))).load()
    except (OSError, RuntimeError, ValueError, KeyError, TypeError) as error:
        # netCDF numbers its own errors below zero. The system's say nothing about the contents.
        if isinstance(error, OSError) and (error.errno or 0) >= 0:
            raise
        raise ValueError(DAMAGED.format(place, f"it cannot be read ({error})")) from error
    return require_whole(model, place)


def _replaceable(place: Any) -> list[str]:
    """The arrays of the model that is there. Anything else that would go with it is an error."""
    try:
        names, groups = list(map(str, read(place).variables)), xr.open_groups(place, **_options(place))
    except (ValueError, KeyError, FileNotFoundError) as error:
        raise FileExistsError(
            f"{place} exists and is not a saved model, or not only one. Choose another name, or delete it first."
        ) from error
    for group in groups.values():
        group.close()
    (_, own), *others = groups.items()
    added = [*(name for name, _ in others), *(set(own.variables) - set(names)), *(set(own.attrs) - set(ATTRS))]
    added += [f"{name}.{key}" for name in names for key in own[name].attrs if key != "_FillValue"]
    if isinstance(place, Path) and not _current_group(place):
        pattern = rf"{_METADATA}|({'|'.join(names)})(/({_METADATA}|c(/\d+)*|\d+(\.\d+)*))?"
        files = (item.relative_to(place).as_posix() for item in place.rglob("*"))
        added += [name for name in files if not re.fullmatch(pattern, name)]
    if added:
        raise FileExistsError(
            f"{place} holds a saved model and also {added[:3]}, which saving would delete. Choose another name, or "
            "move those first."
        )
    return names


def _write_to_store(model: xr.Dataset, store: Any) -> None:
    root, group = zarr.open_group(store, mode="a"), _GROUP + uuid.uuid4().hex
    old = _replaceable(store) if root.attrs or any(not name.startswith(_GROUP) for name in root) else []
    old = [str(root.attrs[_CURRENT])] if _CURRENT in root.attrs else old
    model.to_zarr(store, group=group, mode="w-", consolidated=False)
    root.attrs[_CURRENT] = group
    for name in old:
        del root[name]
    for key in set(ATTRS) & set(root.attrs):
        del root.attrs[key]


def _copy_access(old: Path, new: Path) -> None:
    """The group, mode and access list. A part that is new takes those of another file, or of the folder."""
    any_file = next((item for item in old.rglob("*") if item.is_file()), None)
    for item in (*new.rglob("*"), new):
        twin = old / item.relative_to(new)
        if (like := twin if twin.exists() else old if item.is_dir() else any_file) is not None:
            if like.stat().st_gid != item.stat().st_gid:
                os.chown(item, -1, like.stat().st_gid)
            shutil.copystat(like, item)
            os.utime(item)


def write(model: xr.Dataset, destination: object) -> None:
    place = _checked(destination)
    if not isinstance(place, Path):
        return _write_to_store(model, place)
    path = place.resolve()
    if not path.parent.is_dir():
        raise FileNotFoundError(f"The folder {path.parent} does not exist. Create it first.")
    if path.exists() and not os.access(path, os.W_OK):
        raise PermissionError(f"{place} is write-protected. Choose another name, or make it writable.")
    if path.exists() and (any(path.iterdir()) if path.is_dir() else path.stat().st_size):
        _replaceable(path)
        if _current_group(path):
            return _write_to_store(model, path)
    # Only its owner can enter this folder.
    folder = Path(tempfile.mkdtemp(prefix=".xkausal-", dir=path.parent))
    new, old = folder / "new", folder / "old"
    try:
        if _is_zarr(place):
            model.to_zarr(new, consolidated=False)
        else:
            model.to_netcdf(new, engine="netcdf4")
        if path.exists():
            _copy_access(path, new)
            if _is_zarr(place):
                path.rename(old)
        os.replace(new, path)
    finally:
        # If even this fails, the folder stays, and the error names it.
        if old.exists() and not path.exists():
            old.rename(path)
        shutil.rmtree(folder, ignore_errors=True)
    return None
