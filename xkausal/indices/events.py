"""The paper's labels for extremes, and its score for how well a timeline picks them out."""

from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike
from scipy.stats import rankdata

from xkausal.prepare.inputs import as_xarray, require_dims_exist
from xkausal.prepare.metadata import portable
from xkausal.prepare.series import along_time
from xkausal.prepare.time.axis import shared_times
from xkausal.prepare.time.dates import are_calendar_years
from xkausal.prepare.time.detect import require_time_dim
from xkausal.prepare.time.reading import read_time_axis
from xkausal.prepare.values import Decoder, MissingValues, require_names_exist

__all__ = ["auroc", "event_labels"]


def event_labels(
    series: xr.DataArray, *, gamma: float = 1.0, time_dim: Hashable | None = None, missing_values: MissingValues = None
) -> xr.DataArray:
    """1 where a series is more than `gamma` standard deviations above its mean, −1 below, and 0 between.

    A missing value stays NaN. The labels of a complete series in memory are integers. `time_dim` names the time
    dimension, where it cannot be detected. `missing_values` are as in `anomalies`.
    """
    if not gamma >= 0:
        raise ValueError(f"gamma must be a number of standard deviations, at least 0, not {gamma!r}.")
    series = as_xarray(series)
    if not isinstance(series, xr.DataArray):
        raise TypeError(f"event_labels takes one variable, not a {type(series).__name__}. Select one by its name.")
    require_dims_exist([series], time_dim)
    require_names_exist([series], missing_values)
    dim = require_time_dim(series, time_dim)

    def kernel(block: np.ndarray) -> np.ndarray:
        count = np.isfinite(block).sum(0).clip(min=1)
        departure = block - np.nansum(block, 0) / count
        limit = gamma * np.sqrt(np.nansum(departure**2, 0) / count)
        return np.where(np.isnan(block), np.nan, (departure > limit).astype(int) - (departure < -limit))

    labels = along_time(series, dim, kernel, {dim: series.sizes[dim]}, Decoder.of(series, missing_values)).rename(
        "event"
    )
    if labels.chunks is None and labels.notnull().all():
        labels = labels.copy(data=labels.values.astype(np.int8))
    labels.attrs = {"long_name": f"beyond ±{gamma:g} standard deviations"}
    return portable(labels)


def _matched(score: xr.DataArray, labels: xr.DataArray) -> tuple[xr.DataArray, xr.DataArray]:
    """By label where the two share labels, and otherwise by calendar period."""
    if score.ndim != 1 or labels.ndim != 1:
        return score, labels
    if score.dims == labels.dims and (aligned := xr.align(score, labels, join="inner"))[0].size:
        return aligned
    first, second = shared_times([read_time_axis(item, None, item.dims[0]) for item in (score, labels)])
    return score[first], labels[second]


def _labelled_if_dated(item: Any) -> Any:
    """A Series whose rows are merely numbered goes by position, as an array does."""
    if isinstance(item, pd.DataFrame):
        item = item.squeeze("columns")
    is_numbered = isinstance(item, pd.Series) and item.index.dtype.kind in "iu" and not are_calendar_years(item.index)
    return as_xarray(item).values if is_numbered else as_xarray(item)


def auroc(score: xr.DataArray | ArrayLike, labels: xr.DataArray | ArrayLike, *, unsigned: bool = False) -> float:
    """The chance that a random event has a higher score than a random non-event. 0.5 is no skill.

    Any label but 0 is an event. DataArrays and Series are matched by their coordinates, and anything else by
    position. Missing values are left out. With `unsigned`, as in the paper, the score's absolute value is used.

    Examples
    --------
    >>> auroc([0.1, 0.4, 0.35, 0.8], [0, 0, 1, -1])
    0.75
    """
    score, labels = _labelled_if_dated(score), _labelled_if_dated(labels)
    if isinstance(score, xr.DataArray) and isinstance(labels, xr.DataArray):
        score, labels = _matched(score.squeeze(), labels.squeeze())
    values, marks = (np.asarray(item, dtype=float).squeeze() for item in (score, labels))
    if values.ndim != 1 or values.shape != marks.shape:
        raise ValueError(
            f"auroc takes one series and its labels, not shapes {values.shape} and {marks.shape}. Select one "
            "time_shift."
        )
    usable = np.isfinite(values) & np.isfinite(marks)
    is_event = marks[usable] != 0
    n_events, n_others = int(is_event.sum()), int((~is_event).sum())
    if not n_events or not n_others:
        raise ValueError(
            f"auroc needs both kinds of label at the dates scored, and has {n_events} events and {n_others} non-events."
        )
    ranks = rankdata(np.abs(values[usable]) if unsigned else values[usable])
    return float((ranks[is_event].sum() - n_events * (n_events + 1) / 2) / (n_events * n_others))
