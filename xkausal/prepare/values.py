"""Turn stored numbers into physical values, with NaN for everything that marks a missing one."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Collection, Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from numbers import Real
from typing import Any, TypeAlias

import numpy as np
import xarray as xr

from xkausal._checks import counted, listed, warn
from xkausal.prepare.codes import CODES, Tally, patches, tally, total, unwritten
from xkausal.prepare.packing import ANY, Packing, declared_marks, valid_range
from xkausal.prepare.variables import label

MissingValues: TypeAlias = float | Collection[float] | Mapping[Hashable, float | Collection[float]] | None
_MASKED = "taken as missing"


def require_names_exist(variables: Iterable[xr.DataArray], missing_values: MissingValues) -> None:
    """Each key of `missing_values` must name one of a call's variables."""
    names = list(dict.fromkeys(variable.name for variable in variables))
    if isinstance(missing_values, Mapping) and (unknown := [key for key in missing_values if key not in names]):
        raise ValueError(f"missing_values names {unknown}, and the variables in use are {names}. Name only those.")


def _named(variable: xr.DataArray, missing_values: MissingValues) -> list[float] | None:
    given = missing_values.get(variable.name) if isinstance(missing_values, Mapping) else missing_values
    numbers = listed("missing_values", given)
    if given is not None and not all(isinstance(n, Real) and not isinstance(n, bool) for n in numbers):
        raise ValueError(
            f"missing_values gives {given!r} for {label(variable)}. Pass a number, a list of numbers, or a dict of "
            "those by variable name. [] says that no value is missing beside those that the file declares."
        )
    return None if given is None else numbers


@dataclass(frozen=True)
class Storage:
    """What is known of a variable's numbers. Fills, flags and limits are physical values.

    Every block is `unpack`ed and `inspect`ed, the sum is `settle`d, and the settled Storage `mask`s each block.
    """

    name: Hashable
    owner: str
    packing: Packing
    fills: tuple[float, ...]
    #: Flags that may instead be the variable's categories.
    flags: tuple[float, ...]
    valid: tuple[float, float]
    guesses: bool
    #: Arithmetic drops the encoding, and can leave the valid range of other numbers behind.
    is_as_read: bool
    #: The relative rounding error of the stored numbers.
    precision: float
    #: For fills that are real values at other times: the times at which they are not.
    only_at: Mapping[float, np.ndarray] = field(default_factory=dict)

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
        packing, named = Packing.of(variable), _named(variable, missing_values)
        fills, flags = declared_marks(variable, packing)
        return cls(
            variable.name,
            label(variable),
            packing,
            (*fills, *map(packing.meant_by, named or ())),
            tuple(flags),
            valid_range(variable, packing),
            named is None,
            "dtype" in variable.encoding or not packing.is_applied or variable.dtype.kind in "iu",
            float(np.finfo(variable.dtype if variable.dtype.kind == "f" else float).eps),
        )

    def decode(self, stored: np.ndarray) -> np.ndarray:
        """A float64 copy of all of a variable's (time, cell) values."""
        values = self.unpack(stored)
        return self.settle([self.inspect(values)]).mask(values)

    def unpack(self, stored: np.ndarray) -> np.ndarray:
        values = np.array(stored, dtype=np.float64)
        values[np.isinf(values)] = np.nan
        return replace(self, valid=ANY).mask(values if self.packing.is_applied else self.packing.physical(values))

    def mask(self, values: np.ndarray) -> np.ndarray:
        """In place."""
        for fill in self.fills:
            part, error = values[times := self.only_at.get(fill, slice(None))], self.packing.tolerance(fill)
            part[(part >= fill - error) & (part <= fill + error)] = np.nan
            values[times] = part
        if self.valid != ANY:
            values[self._excess(values) > 0] = np.nan
        return values

    def _excess(self, values: Any) -> Any:
        low, high = (end + sign * self.packing.tolerance(end) for end, sign in zip(self.valid, (-1, 1), strict=True))
        return np.maximum(low - values, values - high)

    def _is_among(self, values: Any, marks: Collection[float]) -> Any:
        ordered, error = np.sort([*marks, np.inf]), 3e-7 * (np.abs(values) + abs(self.packing.offset))
        return ordered[np.searchsorted(ordered, values - error).clip(max=len(marks))] <= values + error

    def _is_code(self, values: Any) -> Any:
        marks = {*CODES, *self.packing.physical(CODES[CODES % 1 == 0]), *self.flags}
        return (self._is_among(values, marks) & (values != 0)) | (np.abs(values) >= 1e30)

    def inspect(self, values: np.ndarray) -> Tally:
        if not values.size or (not self.guesses and self.valid == ANY):
            return Tally(Counter(), set())
        found, rest = tally(values, self._is_code)
        if self.guesses:
            found = found._replace(patches=[patches(values[:, varies(values)], self.packing.offset)])
        if self.valid == ANY:
            return found
        excess = self._excess(rest[:, varies(rest) | (len(rest) == 1)])
        out = excess[excess > 0]
        return found._replace(n_inside=int((excess <= 0).sum()), n_outside=len(out), excess=[*np.unique(out)[:9]])

    def settle(self, tallies: Sequence[Tally], tell: Callable[[str], None] = warn) -> Storage:
        found = total(tallies)
        settled = replace(self, fills=(), valid=self._range_to_obey(found, tell))
        masked, kept = dict[float, int](), dict[float, int]()
        blanks = unwritten(found.patches, self.packing.offset, found.low, found.high) if found.patches else {}
        blanks = {value: times for value, times in blanks.items() if not self._is_code(value)}
        for value, times in blanks.items():
            tell(
                f"{self.owner} holds {self.packing.text(value)} all over a map or a tile at "
                f"{counted(len(times), 'time')}, as a chunk does that was never written. It is {_MASKED} there. If it "
                "is real, pass missing_values=[]."
            )
        for value, count in found.counts.items() if self.guesses else ():
            is_flag, is_code = self._is_among(value, self.flags), self._is_code(value)
            if value in blanks or settled._excess(value) > 0 or (is_flag and not found.low < found.high):
                continue  # It is declared missing, or the flags are all there is, and so are categories.
            if is_code and (found.gap(value) > 0 if is_flag else found.is_missing(value)):
                masked[value] = count
            elif found.is_suspicious(value) and (is_code or not np.isfinite(settled.valid).all()):
                kept[value] = count
        if masked or kept:
            tell(self._describe(masked, kept))
        return replace(settled, fills=(*masked, *blanks), only_at=blanks)

    def _range_to_obey(self, found: Tally, tell: Callable[[str], None]) -> tuple[float, float]:
        """A range that most values miss, or that real numbers cross without a break, may be that of other numbers."""
        if len(found.excess) <= min(8, found.n_outside / 2):
            return self.valid  # No value lies outside, or only a few repeated flags.
        stand_apart = found.excess[0] > np.ptp(np.clip([found.low, found.high], *self.valid)) / 10
        if found.n_inside >= found.n_outside and (stand_apart or self.packing.dtype.kind != "f"):
            return self.valid
        is_stale = found.n_outside > found.n_inside or not self.is_as_read
        outcome = "kept, since the range looks left over from other units or another mean" if is_stale else _MASKED
        tell(
            f"{self.owner} has {found.n_outside} of its values outside its valid range, {self.valid[0]:g} to "
            f"{self.valid[1]:g}. They are {outcome}. To settle it, remove its valid_range, valid_min and valid_max "
            "attributes, and set any values that are missing to NaN with .where."
        )
        return ANY if is_stale else self.valid

    def _describe(self, masked: dict[float, int], kept: dict[float, int]) -> str:
        facts, text = [], self.packing.text
        for counts, outcome in ((masked, f"{_MASKED} though undeclared"), (kept, "kept though it looks like a code")):
            values = sorted(counts, key=lambda value: (-counts[value], value))
            facts += [
                f"{text(value)} ({counts[value]} time{'s' * (counts[value] > 1)}), {outcome}" for value in values[:8]
            ]
            facts += [f"{len(values) - 8} more such values"] * (len(values) > 8)
        option = "[{}]".format(", ".join(map(text, sorted([*masked, *values[:8]]))))
        return (
            f"{self.owner} holds {'; '.join(facts)}. To settle it, list what is missing, as in missing_values="
            f"{option if self.name is None else f'{{{self.name!r}: {option}}}'}. An empty list says that nothing is."
        )


def varies(values: np.ndarray) -> np.ndarray:
    """Which cells of a (time, cell) block hold two different values. Land stored as 0 does not."""
    return np.fmax.reduce(values, axis=0) > np.fmin.reduce(values, axis=0)
