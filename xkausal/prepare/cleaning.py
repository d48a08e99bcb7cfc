"""What is done to one (time, member, cell) block, wherever it is held. Each returns little besides the block."""

from typing import Any, NamedTuple

import numpy as np

from xkausal.prepare.time.cycle import Cycle
from xkausal.prepare.values import Decoder, Tally, varies

#: Beyond the record, a trend of fewer standard errors than this is held at its last value. The usual 2 is too few,
#: since decadal swings make the standard error of an autoregression too small.
_CLEAR_TREND = 4.0


class Baseline(NamedTuple):
    """Each part ends in (member, cell), or in a grid's dimensions in place of the cells."""

    #: With a row for each slot of the cycle.
    climatology: np.ndarray
    #: For each year, within the record and beyond it.
    slope: np.ndarray
    later_slope: np.ndarray

    def at(self, slots: np.ndarray, within: np.ndarray, beyond: np.ndarray) -> np.ndarray:
        """A time is `within` years from the middle of the record, and `beyond` years further, past its end."""
        values = self.climatology[slots].astype(float)
        for years, slope in ((within, self.slope), (beyond, self.later_slope)):
            if years.any() and slope.any():
                values += np.multiply.outer(years, slope)
        return values


def fit_baseline(values: np.ndarray, cycle: Cycle, keep_mean: bool) -> tuple[Baseline, np.ndarray]:
    """For (time, cell) values. Also gives their anomalies, without the mean even if the baseline keeps that in."""
    slope = later_slope = np.zeros(values.shape[1])
    if cycle.elapsed is not None:
        slope = cycle.slopes(values)
        values = values - np.outer(cycle.from_centre, slope)
    climatology = cycle.climatology(values)
    anomalies = values - climatology[cycle.slots]
    if cycle.elapsed is not None:
        later_slope = slope * _clear_share(slope, np.where(np.isnan(anomalies), 0, anomalies), cycle.elapsed)
    return Baseline(np.zeros_like(climatology) if keep_mean else climatology, slope, later_slope), anomalies


def _clear_share(slope: np.ndarray, anomalies: np.ndarray, years: np.ndarray) -> np.ndarray:
    """The share of a trend to extrapolate: 1 − (4 / t)⁴ or 0, where t is the slope over its AR(1) standard error."""
    squares = np.einsum("tc,tc->c", anomalies, anomalies)
    memory = (np.einsum("tc,tc->c", anomalies[1:], anomalies[:-1]) / np.maximum(squares, 1e-300)).clip(0, 0.999)
    variance = squares / len(years) * (1 + memory) / (1 - memory) / (len(years) * years.var())
    return (1 - (_CLEAR_TREND**2 * variance / np.maximum(slope**2, variance + 1e-300)) ** 2).clip(0)


class Survey(NamedTuple):
    #: (member, cell), (cell,) and (time, member).
    n_present: np.ndarray
    changing: np.ndarray
    has_data: np.ndarray


class Removal(NamedTuple):
    variance: np.ndarray
    alive: np.ndarray
    n_filled: int
    #: Bits along time, if they were asked for.
    holes: np.ndarray | None
    baseline: Baseline | None


def survey(stored: np.ndarray, decoder: Decoder) -> tuple[np.ndarray, tuple[Survey, Tally]]:
    """Unpack the values, and see where there are any and which may be codes."""
    values = decoder.unpack(stored)
    return values, (_survey(values), decoder.inspect(values.reshape(len(values), -1)))


def mask(values: np.ndarray, settled: Decoder) -> tuple[np.ndarray, Survey]:
    values = settled.mask(values.astype(float))
    return values, _survey(values)


def _survey(values: np.ndarray) -> Survey:
    present, changing = np.isfinite(values), np.asarray(varies(values).any(0))
    return Survey(present.sum(0, dtype=np.int32), changing, (present & changing).any(-1))


def count_present(values: np.ndarray, keep: np.ndarray) -> np.ndarray:
    return (np.isfinite(values) & keep).sum(-1)


def pick(values: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    return values[..., wanted]


def remove_cycle(
    values: np.ndarray,
    keep: np.ndarray,
    times: np.ndarray,
    cycle: Cycle,
    precision: float,
    keep_mean: bool,
    marks_holes: bool,
) -> tuple[np.ndarray, Removal]:
    """Keep these `times`, remove `cycle`, and fill what is missing with the climatology."""
    raw = values[times].astype(float, copy=False)
    flat = raw.reshape(len(raw), -1)
    baseline, departures = fit_baseline(flat, cycle, keep_mean) if cycle.is_kept else (None, cycle.anomalies(flat))
    if baseline is not None:
        baseline = Baseline(*(part.reshape(*part.shape[:-1], *raw.shape[1:]).astype(values.dtype) for part in baseline))
    missing = np.isnan(departures)
    departures[missing] = 0
    if keep_mean:
        departures += np.nan_to_num(cycle.climatology(flat))
    variance = departures[: cycle.n_fit].var(0).reshape(raw.shape[1:]).mean(0)
    # All that a pure cycle or trend leaves behind is rounding error.
    size = np.nan_to_num(np.fmax.reduce(np.abs(raw), axis=(0, 1)))
    alive = variance > (max(precision, 1e-13) * size) ** 2
    holes = missing.reshape(raw.shape) & keep & alive
    bits = np.packbits(holes, axis=0) if marks_holes else None
    return departures.reshape(raw.shape), Removal(variance, alive, int(holes.sum()), bits, baseline)


def carry_forward(values: np.ndarray, present: np.ndarray) -> tuple[np.ndarray, None]:
    """Fill the (time, member) that hold no data with an AR(1) forecast, which unlike a bridge holds no future."""
    mean = values[present].mean(0)
    values = (values - mean) * present[..., None]
    later, earlier = values[1:], values[:-1] * present[1:, :, None]
    memory = ((later * earlier).sum((0, 1)) / np.square(earlier).sum((0, 1)).clip(1e-300)).clip(-1, 1)
    for time in np.flatnonzero(~present[1:].all(1)):
        values[time + 1] += memory * values[time] * ~present[time + 1, :, None]
    return values + mean, None


def remove_from_each_member(values: np.ndarray, basis: np.ndarray) -> tuple[np.ndarray, None]:
    """`basis` is orthonormal, (time, term)."""
    return values - np.tensordot(basis, np.tensordot(basis.T, values, 1), 1), None


def share_baseline(values: np.ndarray, own: Baseline, slots: np.ndarray, years: np.ndarray) -> tuple[np.ndarray, None]:
    """Give back what each member's `own` baseline took beyond the mean of all."""
    taken = own.at(slots, years, 0 * years)
    return values + np.nan_to_num(taken - taken.mean(1, keepdims=True)), None


class View(NamedTuple):
    """Which of a block's cells are usable, and their share of the field's area."""

    keep: np.ndarray
    weights: np.ndarray
    n_members: int


def usable(values: np.ndarray, view: View) -> np.ndarray:
    """(row, cell). A variable without members serves them all."""
    values = values if view.keep.all() else values.compress(view.keep, axis=-1)
    values = np.broadcast_to(values, (len(values), view.n_members, values.shape[-1]))
    return values.reshape(len(values) * view.n_members, values.shape[-1])


def combined(cells: np.ndarray, matrix: Any, rows: np.ndarray | slice) -> np.ndarray:
    """These rows of the `usable` cells, less each cell's mean, times a (cell, column) matrix, in its precision."""
    return np.ascontiguousarray((cells[rows] - cells.mean(0, dtype=float)).astype(matrix.dtype, copy=False) @ matrix)


def weighted(values: np.ndarray, view: View, rows: slice, factor: float) -> np.ndarray:
    """These rows, scaled so that a row's sum of squares is its mean square over the area."""
    return usable(values, view)[rows] * (factor * np.sqrt(view.weights))


def area_sum(values: np.ndarray, view: View) -> np.ndarray:
    return usable(values, view) @ view.weights


def spread(cells: np.ndarray, rows: np.ndarray | slice) -> np.ndarray:
    return cells[rows].std(0, dtype=float)
