"""Which dates are predicted, and how far they really lie from the cause."""

import functools
from collections.abc import Hashable

import numpy as np
import xarray as xr

from xkausal._checks import warn
from xkausal.analysis.options import Options
from xkausal.prepare.convert import as_xarray
from xkausal.prepare.grid.matching import member_order
from xkausal.prepare.read.record import SharedTimes
from xkausal.prepare.read.selection import SelectedField
from xkausal.prepare.time.axis import TimeAxis, read_time_axis
from xkausal.prepare.time.lags import earlier, without_lag

# Stamps of one season differ by a month between files, so smaller offsets are not worth a warning.
_LATER_SEASON, _EARLIER_SEASON = 2, -3


def target_times(options: Options, times: SharedTimes, members: xr.DataArray | None) -> np.ndarray | None:
    """What `months` and `when` allow, as `Sampling.is_target` holds it. `members` has the members in order."""
    masks = []
    if options.target_months is not None:
        masks.append(times.in_months(options.target_months)[:, None])
    if options.when is not None:
        masks.append(_matched(options.when, times, options.member_dim, members))
    if not masks:
        return None
    allowed = functools.reduce(np.logical_and, masks)
    return allowed[:, :1] if (allowed == allowed[:, :1]).all() else allowed


def _matched(when: object, times: SharedTimes, member_dim: Hashable | None, members: xr.DataArray | None) -> np.ndarray:
    """Dates that the mask does not cover are not predicted."""
    when, lag = without_lag(when)
    when = as_xarray(when)
    if not isinstance(when, xr.DataArray) or when.dtype != bool or not when.ndim:
        found = f"{when.dtype} on {list(when.dims)}" if isinstance(when, xr.DataArray) else type(when).__name__
        raise ValueError(
            f"when must be a boolean DataArray over time, not {found}. Pass a comparison, such as "
            "when=ds.kausal.enso_events() != 1."
        )
    when = when.squeeze().rename("when")
    dims = [dim for dim in when.dims if dim != member_dim]
    if len(dims) != 1:
        raise ValueError(
            f"when must lie on time, and on member_dim if there is one, not on {list(when.dims)}. Select among the "
            "other dimensions, or name the members' with member_dim=."
        )
    values = when.transpose(dims[0], ...).values.reshape(when.sizes[dims[0]], -1)
    if members is not None and member_dim in when.dims:
        values = values[:, member_order(members, when, member_dim)]
    places = earlier(times.axis, read_time_axis(when, None, dims[0]), lag)[times.indices]
    if (places < 0).all():
        raise ValueError(
            f"when shares no date with the record, {times.text(0)} to {times.text(-1)}. Pass a mask of that period."
        )
    allowed = values[places] & (places >= 0)[:, None]
    if not allowed.any():
        raise ValueError(f"when is false at every date from {times.text(0)} to {times.text(-1)}. Widen it.")
    return allowed


def _month_of_year(axis: TimeAxis) -> float | None:
    """Where in the year annual values are stamped. None if they are labelled by the year alone."""
    if axis.dates is None or axis.labels is None or not axis.is_annual:
        return None
    if axis.labels.dtype.kind in "iuf" and not axis.decoding_attrs and axis.labels.values.max() < 10_000:
        return None
    # pandas stamps the mean of a calendar year on its first day or on its last.
    return float(np.median(np.where((axis.dates.month == 12) & (axis.dates.day == 31), 1, axis.dates.month)))


def months_apart(cause: SelectedField, effect: SelectedField) -> int | None:
    """For one value a year: how many months after the cause the effect of the same calendar year lies."""
    first, second = _month_of_year(cause.time), _month_of_year(effect.time)
    if first is None or second is None:
        return None
    return round(second - first + (cause.lag - effect.lag) * effect.time.step)


def warn_if_lead_differs(first: SelectedField, second: SelectedField, shifts: list[int]) -> None:
    """For a cause and its effect. One who lags either has chosen the lead."""
    cause, effect = first.time, second.time
    offset = 0 if first.lag or second.lag else months_apart(first, second) or 0
    if offset >= _LATER_SEASON and min(shifts) == 1:
        warn(
            f"By their stamps, {effect.owner} comes {offset} months after {cause.owner} in the same year, so time "
            f"shift 1 is a lead of {offset + effect.step:.0f} months. Add time_shifts=0 for the {offset} months. The "
            "coordinate lead_months gives each lead."
        )
    elif offset <= _EARLIER_SEASON and 0 in shifts:
        warn(
            f"By their stamps, {effect.owner} comes {-offset} months before {cause.owner} in the same year, so at "
            "time shift 0 the effect precedes the cause. Use time_shifts from 1, or swap the two."
        )
