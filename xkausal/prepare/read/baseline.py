"""A climatology and a trend that are kept, so that the same can be taken from other data."""

from typing import NamedTuple

import numpy as np

from xkausal.prepare.time.cycle import Cycle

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
