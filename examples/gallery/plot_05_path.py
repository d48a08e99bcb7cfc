"""
By which path?
==============

A warm sea raises the sea level directly, and lowers it through the wind. ``through=`` separates the two paths.
"""

import numpy as np
import xarray as xr

import xkausal

# Each row gives a variable's next value from the present SST, wind and sea level.
step = np.array([[0.7, 0.0, 0.0], [0.6, 0.4, 0.0], [0.3, -0.5, 0.6]])
states = np.random.default_rng(0).standard_normal((1200, 3))
for t in range(1, len(states)):
    states[t] += step @ states[t - 1]
ds = xr.Dataset({name: ("time", states[:, i]) for i, name in enumerate(["sst", "wind", "sea_level"])})

xkausal.causal_response(ds, "sst", "sea_level", through="wind").kausal.plot()

# %%
# The mediated part is zero at the first step, since a path through the wind takes two.
