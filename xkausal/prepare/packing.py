"""What a file declares of its stored numbers, in physical units, whether or not xarray has decoded them.

xarray unpacks. It leaves valid ranges, flags, netCDF's default fill and marks of another type or name to its user.
"""

from __future__ import annotations

import re
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr
from netCDF4 import default_fillvals

FILL_ATTR = re.compile(r"_?fill_?value|f?missing(_?values?)?|no_?data(_?val(ue)?s?)?", re.IGNORECASE)
RANGE_ATTRS = ("valid_range", "valid_min", "valid_max", "unpacked_valid_range")
_NO_VALUE = re.compile(r"miss|fill|no_?(data|obs|value)|invalid|unknown|undefined|not_(avail|proc|obs)", re.IGNORECASE)
ANY = (-np.inf, np.inf)


def numbers_in(value: Any) -> np.ndarray:
    """An attribute's numbers, which some files write as text."""
    numbers = np.ravel(value)
    if numbers.dtype.kind in "iuf":
        return numbers
    words = re.findall(r"[-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?", " ".join(map(str, numbers.tolist())))
    return np.array(words, dtype=int if all(re.fullmatch(r"[-+]?\d{1,18}", word) for word in words) else float)


def _decoded(stored: np.ndarray, **attrs: float | str) -> np.ndarray:
    dims = [f"axis_{axis}" for axis in range(stored.ndim)]
    return xr.decode_cf(xr.Dataset({"values": (dims, stored, attrs)}))["values"].values


@dataclass(frozen=True)
class Packing:
    """From the numbers in the file to physical ones, whether or not xarray has already done that."""

    dtype: np.dtype
    scale: float
    offset: float
    #: "true" or "false" where integers are stored with the other signedness.
    unsigned: str
    is_applied: bool

    @classmethod
    def of(cls, variable: xr.DataArray | xr.Variable) -> Packing:
        is_applied = not {"scale_factor", "add_offset", "_Unsigned"} & set(variable.attrs)
        source = variable.encoding if is_applied else variable.attrs
        return cls(
            np.dtype(variable.encoding.get("dtype", variable.dtype) if is_applied else variable.dtype),
            float(numbers_in(source.get("scale_factor", 1.0))[0]),
            float(numbers_in(source.get("add_offset", 0.0))[0]),
            str(source.get("_Unsigned", "")).lower(),
            is_applied,
        )

    @property
    def is_scaled(self) -> bool:
        return (self.scale, self.offset) != (1, 0)

    def physical(self, stored: np.ndarray) -> np.ndarray:
        """In float64, where xarray would take float32 from the attributes' type. Codes need not fit the stored type."""
        values = np.asarray(stored, dtype=np.float64)
        if self.unsigned and self.dtype.kind in "iu":
            with np.errstate(invalid="ignore"):
                integers = values.astype(self.dtype)
            values = np.where(integers == values, _decoded(integers, _Unsigned=self.unsigned), values)
        return _decoded(values, scale_factor=self.scale, add_offset=self.offset) if self.is_scaled else values

    def attribute(self, numbers: np.ndarray) -> np.ndarray:
        """CF gives ranges and flags as stored numbers. Floats beside packed integers are physical already."""
        if numbers.dtype.kind == "f" and self.dtype.kind in "iu" and self.is_scaled:
            info = np.iinfo(self.dtype)
            limit = np.abs(self.physical(np.array([info.min, -1, info.max]))).max()
            if np.abs(numbers).max(initial=0) <= 2 * limit or (numbers % 1).any():
                return numbers.astype(float)
        return self.physical(numbers)

    def meant_by(self, number: float) -> float:
        """A user's number is as the array holds it. One that it cannot hold is on the other side of the packing."""
        is_stored = not self.is_applied
        if self.dtype.kind in "iu" and self.is_scaled:
            span = 2.0 ** (8 * self.dtype.itemsize) / (1 if self.unsigned or self.dtype.kind == "u" else 2)
            could_be_physical = self.is_applied and abs((number - self.offset) / self.scale) < span + 0.5
            is_stored = number % 1 == 0 and abs(number) <= span and not could_be_physical
        return float(self.physical(np.array(number)) if is_stored else number)

    def text(self, value: float) -> str:
        """A physical value as the array holds it, in digits that `meant_by` takes back to it."""
        value = value if self.is_applied else (value - self.offset) / self.scale
        return f"{value:.7g}" if abs(float(f"{value:.7g}") - value) <= 1e-7 * abs(value) else f"{value:.10g}"

    def tolerance(self, value: float) -> float:
        """How far rounding can have moved a physical value."""
        rounding = 2e-7 * max(abs(value), abs(self.offset))
        return 0.4 * abs(self.scale) if self.dtype.kind in "iu" and self.is_scaled else rounding


def declared_marks(variable: xr.DataArray, packing: Packing) -> tuple[list[float], list[float]]:
    """The values that are declared missing, and the flags that may instead be the variable's categories."""
    marks = [numbers_in(value) for key, value in variable.attrs.items() if FILL_ATTR.fullmatch(str(key))]
    # xarray misses a mark that has another type than the data. One of 0 may since have become a real value.
    for key in {"_FillValue", "missing_value"} & set(variable.encoding):
        mark = np.asarray(variable.encoding[key])
        if mark.dtype.kind not in "iu" and mark.dtype != packing.dtype:
            marks.append(numbers_in(mark)[numbers_in(mark) != 0])
    fills = [fill for numbers in marks for fill in (*packing.physical(numbers), *packing.attribute(numbers))]
    # netCDF writes its default wherever nothing was written, but for bytes that is a number like any other.
    has_default = packing.dtype.kind in "iu" and packing.dtype.itemsize > 1 and not packing.unsigned
    if has_default and "_FillValue" not in {**variable.attrs, **variable.encoding}:
        fills.append(packing.physical(np.array(default_fillvals[packing.dtype.str[1:]])))
    fills += [packing.physical(np.array(default_fillvals["f8"]))] if variable.dtype.kind == "f" else []
    flags = packing.attribute(numbers_in(variable.attrs.get("flag_values", []))).tolist()
    meanings = " ".join(map(str, np.ravel(variable.attrs.get("flag_meanings", [])))).split()
    fills += [flag for flag, meaning in zip(flags, meanings, strict=False) if _NO_VALUE.search(meaning)]
    # Only a quantity is scaled, so its flags are no categories.
    fills += [flag for flag in flags if flag != 0 and packing.is_scaled]
    return list(dict.fromkeys(map(float, fills))), flags


def valid_range(variable: xr.DataArray | xr.Variable, packing: Packing) -> tuple[float, float]:
    stated = {key: numbers_in(variable.attrs.get(key, [])) for key in RANGE_ATTRS}
    if len(stated["unpacked_valid_range"]) == 2:
        ends = sorted(stated["unpacked_valid_range"].astype(float))
    elif len(stated["valid_range"]) == 2:
        ends = sorted(packing.attribute(stated["valid_range"]))
    else:
        sign = np.sign(packing.scale)
        ends = sorted(
            packing.attribute(stated[key])[0] if len(stated[key]) else sign * unbounded
            for key, unbounded in (("valid_min", -np.inf), ("valid_max", np.inf))
        )
    return (float(ends[0]), float(ends[1])) if ends[0] < ends[1] else ANY
