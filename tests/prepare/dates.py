"""Which times an analysis gave to a record."""

import re

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import xkausal

PLAIN = {"protocol": "paper", "observable": "identity", "anomalies": False, "time_shifts": 1}


def timeline(data, cause, name="x", **options):
    """An analysis that labels each time. The effect is `data`, or its variable of this name."""
    arguments = (cause, name) if isinstance(data, xr.Dataset) else (cause,)
    return xkausal.causal_timeline(data, *arguments, **PLAIN, **options)


def paired(data, twin, name="x", **options):
    """Checks that each value of `twin` is matched with the same value in `data`, oldest first.

    Only then does the twin's next value remove all of the error of an autoregression, at every time.
    """
    result = timeline(data, twin.roll(time=-1), name, **options)
    now, later = twin.values[:-1], twin.values[1:]
    errors = np.square(later - now * (now @ later) / (now @ now))
    gains = result.values.ravel()[1:]
    np.testing.assert_allclose(gains / gains.mean(), errors / errors.mean(), atol=1e-9)
    return result


def assert_dates(data, dates, name="x", **options):
    """`data` is matched step for step with a series that has these dates, and any dates in the result are these."""
    values = (data[name] if isinstance(data, xr.Dataset) else data).values.reshape(len(dates), -1)[:, 0]
    result = paired(data, xr.DataArray(values, {"time": dates}), name, **options)
    assert list(map(pd.Timestamp, result.attrs["period"].split(" to "))) == [dates[0], dates[-1]]
    (labels,) = (result[dim] for dim in result.dims if dim != "time_shift")
    if labels.dtype.kind == "M":
        np.testing.assert_array_equal(labels, dates)
    return result


def step_and_span(data, name=None, **options):
    """Of a record of any length, as the refusal of a cause with another step states them."""
    other = xr.DataArray(np.arange(5.0), {"time": pd.date_range("1900", periods=5, freq="7min")})
    with pytest.raises(ValueError, match="Mixed frequencies") as refusal:
        xkausal.causal_measure(data, other, name, **options)
    return re.search(r"has a step of (.*?) \((.*?)\)", str(refusal.value)).groups()
