"""
When does it act?
=================

Here the wind drives the ocean only from December to February. ``months=`` asks about one season at a time.
"""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import xarray as xr
from scipy.signal import lfilter

import xkausal

time = pd.date_range("1965", periods=720, freq="MS")
wind, weather = np.random.default_rng(0).standard_normal((2, time.size))
ocean = lfilter([1], [1, -0.6], np.roll(wind, 1) * time.month.isin([12, 1, 2]) + weather)
ds = xr.Dataset({"wind": ("time", wind), "ocean": ("time", ocean)}, {"time": time})

seasons = ["DJF", "MAM", "JJA", "SON"]
shares = [xkausal.causal_measure(ds, "wind", "ocean", time_shifts=1, months=name, relative=True) for name in seasons]
plt.bar(seasons, [100 * share.item() for share in shares])
plt.ylabel("error removed by the wind (%)")

# %%
# A timeline splits Δ by date. One date is one sample, so average over a window and read it with care.

ds.kausal.causal_timeline("wind", "ocean", time_shifts=1, window=3).sel(time=slice("1990", "2005")).kausal.plot()
