"""One variable of a fitted model: from data on its grid and its clock to a few series, and back."""

from __future__ import annotations

import itertools
import math
import operator
import zlib
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, NamedTuple

import dask.array
import numpy as np
import torch
import xarray as xr

from xkausal._checks import collected_warnings, warn
from xkausal._runtime import tasks
from xkausal._runtime.tasks import each_field
from xkausal.model.codes import FieldEncoder
from xkausal.model.remainder import Remainder
from xkausal.prepare.cleaning import Baseline
from xkausal.prepare.metadata import on_own_grid
from xkausal.prepare.time.axis import TimeAxis
from xkausal.prepare.time.dates import DAY
from xkausal.prepare.time.reading import read_time_axis
from xkausal.prepare.values import CODES, Decoder

#: A larger field is lazy, in chunks of the second size.
_MOST_BYTES, _CHUNK_BYTES = 2**26, 2**24
#: An anomaly of this many standard deviations of the most variable cell is a code, or in other units.
FAR = 30
#: A missing cell counts as average, with a small weight. That decides only the EOFs that the other cells cannot see.
_MISSING_WEIGHT = 0.05
#: A map that lacks this share of the area gets a warning.
_SPARSE = 0.25


def stamp(axis: TimeAxis) -> float | None:
    """The month of annual data, or the first hour of the day for steps of several hours. Otherwise None."""
    if axis.dates is not None and axis.is_annual:
        return float(np.bincount(axis.dates.month).argmax())
    if axis.dates is None or axis.unit != "second" or DAY % axis.step or axis.step <= 3600:
        return None
    hours = np.round(axis.dates.second / 3600) % (axis.step / 3600)
    return float(np.sort(hours)[len(hours) // 2])


def _spacing(axis: TimeAxis) -> float:
    if axis.dates is None or axis.labels is None or axis.labels.dtype.kind != "f" or axis.labels.size < 2:
        return 0.0
    spacing = np.ptp(axis.labels.values) / np.ptp(axis.elapsed)
    is_even = np.ptp(axis.labels.values / spacing - axis.elapsed) < 0.5
    return float(spacing) if is_even else 0.0


def _as_first_of_many(axis: TimeAxis, spacing: float) -> TimeAxis:
    """By itself, 1983.25 could be a whole year. In a run of months it is April."""
    assert axis.labels is not None
    name = axis.sources[0] if axis.sources else axis.dim
    labels = (name, axis.labels.values[0] + spacing * np.arange(48), axis.labels.attrs)
    with collected_warnings():
        dates = read_time_axis(xr.DataArray(np.zeros(48), {name: labels}, [name]), None, name).dates
    return axis if dates is None else replace(axis, dates=dates.take(slice(1)))


@dataclass(frozen=True)
class Clock:
    unit: str
    step: float
    step_text: str
    #: The step as people say it.
    size: float
    size_unit: str
    #: Empty where time is no calendar.
    calendar: str
    #: Time steps in a year, or 0 where there are no seasons.
    year: float
    #: For pentads and the like, the time of year of each.
    parts: Sequence[float]
    #: Between labels that are evenly spaced numbers, such as decimal years. Otherwise 0.
    spacing: float

    @classmethod
    def of(cls, axis: TimeAxis) -> Clock:
        calendar, parts, (size, unit) = "" if axis.dates is None else axis.dates.calendar, [], axis.frequency
        if axis.n_parts:
            slots, first = np.unique(axis.seasons()[0], return_index=True)
            parts = np.interp(range(axis.n_parts), slots, axis.positions[first] % 1, left=np.nan, right=np.nan).tolist()
        size = 1.0 if unit == "step" else size
        year, spacing = axis.steps_per_year(365.25) if axis.has_seasons else 0.0, _spacing(axis)
        return cls(axis.unit, axis.step, axis.step_text, size, unit, calendar, year, parts, spacing)

    def matched(self, axis: TimeAxis) -> TimeAxis:
        """New data's axis, which must have this step. A single time has no step of its own."""
        is_single = len(axis) == 1 and (axis.dates is None) == (not self.calendar)
        # A few dekads do not show that they restart with each month.
        is_same = axis.unit == self.unit and abs(axis.step / self.step - 1) < (0.21 if self.parts else 1e-4)
        if not (is_single or is_same):
            raise ValueError(
                f"{axis.owner} has a time step of {axis.step_text}, and the model was fitted with a step of "
                f"{self.step_text}. Pass data with that step, or fit a model to this one. For a few starts, pass each "
                "alone, or select them from the forecast's init."
            )
        if is_single and self.spacing and axis.labels is not None and axis.labels.dtype.kind in "iuf":
            axis = _as_first_of_many(axis, self.spacing)
        if axis.dates is None:
            return axis
        keys = axis.dates.second + self.step // 100 if is_single and self.unit == "second" else axis.keys
        return replace(axis, unit=self.unit, step=self.step, keys=keys, n_parts=0)

    def slots(self, axis: TimeAxis, diurnal: bool) -> np.ndarray:
        """Each time's row in a climatology of this calendar, for a `matched` axis."""
        if self.parts:
            return np.nanargmin(np.abs((axis.positions[:, None] - np.array(self.parts) + 0.5) % 1 - 0.5), axis=1)
        return axis.seasons(diurnal, self.calendar)[0]


@dataclass(frozen=True)
class Description:
    """Plain values, as a file holds them."""

    name: str
    #: What to look for in new data, and how many steps earlier.
    source: str
    lag: int
    units: str
    region: str
    grid_mapping: str
    levels: dict[str, float]
    #: For each dimension of the grid: its size before the region was cut, and the places that the region has.
    whole_sizes: Sequence[int]
    places: Sequence[Sequence[int]]
    #: What the fit took as missing, beside what the file declared.
    missing: Sequence[float]
    valid: Sequence[float]
    is_diurnal: bool
    #: The first, middle and last `positions` of the trend.
    span: Sequence[float]
    #: Standard deviations: the root mean square over the area, and that of the most variable cell.
    spread: float
    largest_spread: float
    explained_variance: float
    #: Whether the EOFs are another model's. They are then not quite orthogonal on these cells.
    borrows_eofs: bool = False


@dataclass(frozen=True)
class Reading:
    """New data on a model's grid: values as stored, (time, member, *grid), and where they lie in its baseline."""

    values: xr.Variable
    decoder: Decoder
    slots: np.ndarray
    positions: np.ndarray
    #: Which of the fit's members each one is, or −1.
    members: np.ndarray
    #: Whether the baseline is already taken out.
    is_anomaly: bool = False

    def at(self, times: slice) -> Reading:
        return replace(self, values=self.values[times], slots=self.slots[times], positions=self.positions[times])


class _Sums(NamedTuple):
    """Over some cells, for each (time, member) map."""

    #: The area-weighted products with the EOFs, and the EOFs' Gram matrix over the missing cells.
    projections: np.ndarray
    missing_gram: np.ndarray
    missing_area: np.ndarray
    #: The number of values beyond `FAR`, and of those that are conventional codes.
    n_far: np.ndarray
    n_codes: np.ndarray


@dataclass(frozen=True)
class ModelVariable:
    """anomaly = mean + series @ eofs + what the EOFs leave out. The mean is NaN in cells that are not used."""

    about: Description
    clock: Clock
    #: Each cell's share of the area, with the grid's coordinates.
    grid: xr.DataArray
    baseline: Baseline
    #: (series, *grid), in the variable's units.
    eofs: np.ndarray
    mean: np.ndarray
    left_out: np.ndarray
    #: A CNN, whose codes follow the EOFs' series in the state.
    encoder: FieldEncoder | None = None
    #: The data's attribute, or else its name. Files of earlier releases lack it.
    long_name: str | None = None
    #: None where the EOFs hold everything, and in the files of earlier releases.
    remainder: Remainder | None = None

    @property
    def n_series(self) -> int:
        return len(self.eofs) + (0 if self.encoder is None else self.encoder.n_codes)

    @property
    def eof_sizes(self) -> np.ndarray:
        """The root mean square of each over the area."""
        return np.sqrt([np.sum(np.square(eof, dtype=float) * self.grid.values) for eof in self.eofs])

    @cached_property
    def fingerprint(self) -> str:
        """Of the baseline."""
        digest = 0
        for part in (*self.baseline.climatology, self.baseline.slope):
            digest = zlib.crc32(np.nan_to_num(part).astype("<f8").tobytes(), digest)
        return f"{digest:08x}"

    def _anomalies(self, reading: Reading, where: tuple[slice, ...], stored: np.ndarray) -> np.ndarray:
        """Of one block. Each value depends on itself alone, so nothing later can reach a forecast."""
        times, members, cells = where[0], reading.members[where[1]], _cells(where)
        values = np.where(np.isnan(self.mean[cells]), np.nan, reading.decoder.mask(reading.decoder.unpack(stored)))
        if reading.is_anomaly:
            return values
        first, middle, last = self.about.span
        within = reading.positions[times].clip(first, last)
        slots = reading.slots[times].clip(max=len(self.baseline.climatology) - 1)
        own = Baseline(*(part[cells] for part in self.baseline))
        taken = own.at(slots, within - middle, reading.positions[times] - within)
        if taken.shape[1] > 1:
            taken = np.concatenate([taken, taken.mean(1, keepdims=True)], axis=1)[:, members]
        return values - taken

    def is_large(self, n_maps: int) -> bool:
        return self.grid.ndim > 0 and 8 * n_maps * self.grid.size > _MOST_BYTES

    def chunks(self, leading: Sequence[int]) -> tuple:
        """Whole maps, split along the first dimensions first."""
        n_maps, sizes = max(1, _CHUNK_BYTES // (8 * self.grid.size)), []
        for size in leading[::-1]:
            sizes.append(min(size, n_maps))
            n_maps //= sizes[-1]
        return dask.array.core.normalize_chunks((*sizes[::-1], *self.grid.shape), (*leading, *self.grid.shape))

    def _blocks(self, reading: Reading) -> Any:
        """A dask array in blocks of a modest size, or a small array as it is."""
        values = reading.values
        if values.chunks is None and not self.is_large(values.shape[0] * values.shape[1]):
            return values.values
        if values.chunks is None:
            return values.chunk(dict(zip(values.dims, self.chunks(values.shape[:2]), strict=True))).data
        most = max(1, _CHUNK_BYTES // (8 * math.prod(map(max, values.chunks[1:]))))
        parts = (min(most, size - start) for size in values.chunks[0] for start in range(0, size, most))
        return values.data.rechunk({0: tuple(parts)})

    def anomalies(self, reading: Reading) -> Any:
        """(time, member, *grid). Lazy if the data is lazy or large."""
        blocks, reading = self._blocks(reading), replace(reading, values=xr.Variable((), 0))
        if isinstance(blocks, np.ndarray):
            return self._anomalies(reading, (slice(None),) * blocks.ndim, blocks)
        return tasks.lazy_array(partial(self._rounded_anomalies, reading), blocks.chunks, self.eofs.dtype, blocks)

    def _rounded_anomalies(self, reading: Reading, where: tuple[slice, ...], block: np.ndarray) -> np.ndarray:
        return self._anomalies(reading, where, block).astype(self.eofs.dtype)

    def _sums(self, reading: Reading, where: tuple[slice, ...], block: np.ndarray) -> _Sums:
        cells, n_eofs = _cells(where), len(self.eofs)
        anomalies = (self._anomalies(reading, where, block) - self.mean[cells]).reshape(math.prod(block.shape[:2]), -1)
        area, eofs = self.grid.values[cells].ravel(), self.eofs[cells].reshape(n_eofs, -1)
        is_missing, grams = np.isnan(anomalies) & (area > 0), np.zeros((len(anomalies), n_eofs, n_eofs))
        for row in np.flatnonzero(is_missing.any(1)):
            lost = eofs[:, is_missing[row]]
            grams[row] = lost * area[is_missing[row]] @ lost.T
        is_far = np.abs(anomalies) > FAR * self.about.largest_spread
        is_code = is_far.copy()
        is_code[is_far] = np.isin(block[is_far.reshape(block.shape)].astype("f4"), CODES.astype("f4"))
        anomalies[np.isnan(anomalies)] = 0
        projections = (anomalies * area).astype(eofs.dtype, copy=False) @ eofs.T
        sums = _Sums(projections.astype(float), grams, is_missing @ area, is_far.sum(1), is_code.sum(1))
        return each_field(sums, lambda values: values.reshape(block.shape[:2] + values.shape[1:]))

    def series(self, reading: Reading) -> np.ndarray:
        """(time, member, series). A CNN reads the maps in batches of dates."""
        series = self._of_eofs(reading)
        if self.encoder is None:
            return series
        anomalies, codes = self.anomalies(reading), []
        size = max(1, _MOST_BYTES // (8 * math.prod(anomalies.shape[1:])))
        for times in (slice(start, start + size) for start in range(0, len(series), size)):
            cells = ((np.asarray(anomalies[times]) - self.mean) / self.about.spread).reshape(-1, self.grid.size)
            maps = self.encoder.stencil.coarsened(torch.as_tensor(cells, dtype=torch.float64))
            codes.append(self.encoder(maps.numpy(), series[times].reshape(len(maps), -1)))
        return np.dstack([series, np.vstack(codes).reshape(*series.shape[:2], -1)])

    def _of_eofs(self, reading: Reading) -> np.ndarray:
        """(time, member, series): the EOFs fitted to the cells that hold data. A map that mostly lacks it gives NaN."""
        blocks, reading, n_eofs = self._blocks(reading), replace(reading, values=xr.Variable((), 0)), len(self.eofs)
        if isinstance(blocks, np.ndarray):
            total = self._sums(reading, (slice(None),) * blocks.ndim, blocks)
        else:
            edges = (itertools.pairwise([0, *itertools.accumulate(sizes)]) for sizes in blocks.chunks)
            places = [tuple(slice(*ends) for ends in place) for place in itertools.product(*edges)]
            shared, parts = tasks.share(partial(self._sums, reading)), blocks.to_delayed().ravel()
            work = [tasks.task(operator.call, shared, tasks.share(at), p) for at, p in zip(places, parts, strict=True)]
            found = tasks.compute(work)
            total = each_field(found[0], lambda values: np.zeros(blocks.shape[:2] + values.shape[2:]))
            for place, sums in zip(places, found, strict=True):
                for values, part in zip(total, sums, strict=True):
                    values[place[:2]] += part
        lost, name = total.missing_area, repr(self.about.source)
        if n_far := int(total.n_far.sum()):
            far = f"{name} has {n_far} values over {FAR} standard deviations from the model's climatology"
            if total.n_codes.any():
                raise ValueError(f"{far}, with codes such as -999 among them. Set what is missing to NaN.")
            warn(f"{far}. If they are missing or in other units, set them to NaN or convert them.")
        if n_sparse := int(((lost > _SPARSE) & (lost <= 0.5)).sum()):
            warn(
                f"{name} lacks over {_SPARSE:.0%} of the model's area in {n_sparse} of its maps. Their state is "
                "inferred from the rest, and may be too weak. Fill them in, or leave those times out."
            )
        whole = np.diag(self.eof_sizes**2)
        if self.about.borrows_eofs:
            eofs = self.eofs.reshape(n_eofs, -1)
            whole = eofs * self.grid.values.ravel() @ eofs.T
        grams = whole - (1 - _MISSING_WEIGHT) * total.missing_gram
        return np.where(lost[..., None] <= 0.5, np.linalg.solve(grams, total.projections[..., None])[..., 0], np.nan)

    def maps(self, series: np.ndarray) -> Any:
        """(..., series) → (..., *grid), without the mean, and NaN where that is. Lazy if it is large."""
        if self.is_large(math.prod(leading := series.shape[:-1])):
            return tasks.lazy_array(partial(self.some_maps, series), self.chunks(leading), self.eofs.dtype)
        return self.some_maps(series, ())

    def some_maps(self, series: np.ndarray, where: tuple[slice, ...]) -> np.ndarray:
        values = np.tensordot(series[where[: series.ndim - 1]].astype(self.eofs.dtype), self.eofs, 1)
        values += 0 * self.mean
        return values

    def labelled(self, values: Any, dims: Sequence[Hashable], taken: dict[Hashable, Any], **attrs: Any) -> xr.DataArray:
        """On the grid. A coordinate that differs from one already `taken` gets this variable's name too."""
        attrs = {"units": self.about.units, **attrs, "grid_mapping": self.about.grid_mapping}
        return on_own_grid(values, dims, self.grid, taken, self.about.name.replace(" ", "_"), **attrs)


def _cells(where: tuple[slice, ...]) -> Any:
    return (..., *where[2:])
