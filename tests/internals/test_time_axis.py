"""A part of a time axis."""

import numpy as np
import pandas as pd
import xarray as xr

from xkausal.prepare.time.reading import read_time_axis


def test_times_that_are_taken_keep_what_the_whole_record_says():
    whole = read_time_axis(
        xr.DataArray(np.zeros(40), {"time": pd.date_range("1979-12", periods=40, freq="QS-DEC")[::-1]})
    )
    taken = whole.take(np.array([39, 38, 35])).take(slice(1, None))
    assert (len(taken), taken.indices.tolist(), taken.steps.tolist()) == (2, [38, 35], [1, 4])
    assert (taken.step_text, taken.span(), taken.gaps) == ("3 months", whole.span(), ["between 1980-03 and 1980-12"])
    assert taken.in_months([12, 1, 2]).tolist() == [False, True]
