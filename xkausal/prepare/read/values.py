"""Turn stored numbers into physical values, with NaN for everything that marks a missing one."""

from __future__ import annotations

import re
from collections.abc import Collection, Hashable, Mapping
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
import xarray as xr

from xkausal._checks import warn
from xkausal.prepare.grid.axes import label
from xkausal.prepare.read.codes import mask_codes
from xkausal.prepare.read.packing import ALWAYS_FILL, Packing, declared_fills, numbers_in, valid_range

MissingValues: TypeAlias = float | Collection[float] | Mapping[Hashable, float | Collection[float]] | None
_NO_VALUE = re.compile(r"miss|fill|no_?(data|obs|value)|invalid|unknown|undefined|not_(avail|proc|obs)", re.IGNORECASE)


@dataclass(frozen=True)
class Storage:
    """What a variable's attributes say about its numbers. Fills, flags and limits are physical values."""

    owner: str
    packing: Packing
    fills: tuple[float, ...]
    #: Flags that may instead be the variable's categories.
    flags: tuple[float, ...]
    valid: tuple[float, float]
    #: Arithmetic drops the encoding, and can leave the valid range of other numbers behind.
    is_as_read: bool
    #: The relative rounding error of the stored numbers.
    precision: float

    @classmethod
    def of(cls, variable: xr.DataArray, missing_values: MissingValues = None) -> Storage:
        if variable.dtype.kind not in "iufb":
            way_out = {
                "m": ", as by dividing it by numpy.timedelta64(1, 'D')",
                "O": ". If words such as 'M' mark what is missing, give them to pandas.read_csv as na_values=",
            }.get(variable.dtype.kind, "")
            raise ValueError(
                f"{label(variable)} holds {variable.dtype} values. Pass a variable of real numbers{way_out}."
            )
        packing = Packing.of(variable)
        flags = packing.attribute(numbers_in(variable.attrs.get("flag_values", []))).tolist()
        meanings = " ".join(map(str, np.ravel(variable.attrs.get("flag_meanings", [])))).split()
        missing = [flag for flag, meaning in zip(flags, meanings, strict=False) if _NO_VALUE.search(meaning)]
        return cls(
            label(variable),
            packing,
            (*declared_fills(variable, packing), *missing),
            tuple(flag for flag in flags if flag != 0 and flag not in missing),
            valid_range(variable, packing),
            "dtype" in variable.encoding or not packing.is_applied or variable.dtype.kind in "iu",
            float(np.finfo(variable.dtype if variable.dtype.kind == "f" else float).eps),
        )

    def decode(self, stored: np.ndarray) -> np.ndarray:
        """`clean`, with its notes given as warnings."""
        values, notes = self.clean(stored)
        for note in notes:
            warn(note)
        return values

    def clean(self, stored: np.ndarray) -> tuple[np.ndarray, list[str]]:
        """A float64 copy of a (time, cell) block, and what the user should hear about it."""
        values = np.array(stored, dtype=np.float64)
        if not values.size:
            return values, []
        values[np.abs(values) >= ALWAYS_FILL] = np.nan
        if not self.packing.is_applied:
            values = self.packing.physical(values)
        for fill in self.fills:
            values[self._equals(values, fill)] = np.nan
        if self.flags:
            self._mask_flags(values)
        notes = self._mask_invalid(values) if np.isfinite(self.valid).any() else []
        notes += mask_codes(values, self.valid)
        return values, [f"{self.owner} {note}" for note in notes]

    def _equals(self, values: np.ndarray, mark: float) -> np.ndarray:
        return np.abs(values - mark) <= self.packing.tolerance(mark)

    def _mask_flags(self, values: np.ndarray) -> None:
        """Beside measurements, a flag marks a value that is none. A series of flags alone is one of categories."""
        flagged = np.logical_or.reduce([self._equals(values, flag) for flag in self.flags])
        measured = np.where(flagged, np.nan, values)
        low, high = np.fmin.reduce(measured, axis=0), np.fmax.reduce(measured, axis=0)
        is_quantity = (low < 0) | (high > 0) | self.packing.is_scaled
        values[flagged & is_quantity & ~((values >= low) & (values <= high))] = np.nan

    def _mask_invalid(self, values: np.ndarray) -> list[str]:
        """Obey the valid range, except in series that show it to be left over from other numbers."""
        low, high = (end + sign * self.packing.tolerance(end) for end, sign in zip(self.valid, (-1, 1), strict=True))
        cells = np.flatnonzero((np.fmin.reduce(values, axis=0) < low) | (np.fmax.reduce(values, axis=0) > high))
        series = values[:, cells]
        outside = (series < low) | (series > high)
        valid, invalid = np.where(outside, np.nan, series), np.where(outside, series, np.nan)
        (first, last), (least, most) = ([f.reduce(x, axis=0) for f in (np.fmin, np.fmax)] for x in (valid, invalid))
        n_valid, n_invalid = np.isfinite(valid).sum(0), outside.sum(0)
        # Flags take a few values, and a series in other units takes many.
        repeats = np.zeros(len(cells), dtype=int)
        remaining = invalid
        for _ in range(6):
            is_largest = remaining == np.fmax.reduce(remaining, axis=0)
            repeats += np.where(is_largest.sum(0) > 1, is_largest.sum(0), 0)
            remaining = np.where(is_largest, np.nan, remaining)
        are_flags = (repeats > 0.9 * n_invalid) | ((least == most) & (n_valid == 0))
        gap = np.fmin.reduce(np.maximum(first - invalid, invalid - last), axis=0)
        stand_apart = (gap > (last - first) / 6) & (n_invalid < n_valid)
        is_certain = (
            are_flags | stand_apart | ((n_invalid < n_valid) & self.is_as_read & (self.packing.dtype.kind in "iu"))
        )
        obeyed = is_certain | ((n_invalid < n_valid) & self.is_as_read)
        values[:, cells] = np.where(outside & obeyed, np.nan, series)
        subject = f"has values outside its valid range, {self.valid[0]:g} to {self.valid[1]:g}"
        remove = "remove its valid_range, valid_min and valid_max attributes"
        notes = []
        if (obeyed & ~is_certain).any():
            notes.append(f"{subject}, which are taken as missing. If they are real, {remove}.")
        if (~obeyed & ((n_valid > 0) | self.is_as_read)).any():
            notes.append(
                f"{subject}. They are kept, since the range looks left over from before a change of units or of mean. "
                f"If it is, {remove}. If not, set those values to NaN with .where."
            )
        return notes


def varies(values: np.ndarray) -> np.ndarray:
    """Which cells of a (time, cell) block hold two different values. Land stored as 0 does not."""
    return np.fmax.reduce(values, axis=0) > np.fmin.reduce(values, axis=0)
