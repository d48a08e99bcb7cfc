"""
From a field to a graph
=======================

Four simulated modes lie hidden in noise, and each drives the next one to the east. ``regional_modes`` is told neither
their number nor their places.
"""

import numpy as np
import xarray as xr

import xkausal

rng = np.random.default_rng(0)
x = rng.standard_normal((480, 4))
for t in range(1, len(x)):
    x[t] += 0.4 * x[t - 1]
    x[t, 1:] += 0.4 * x[t - 1, :-1]
lat, lon = np.arange(-20.0, 21, 2), np.arange(120.0, 241, 3)
centres = [(10, 138), (-8, 165), (8, 195), (-10, 222)]
shapes = [np.exp(-(((lat[:, None] - y0) / 6) ** 2) - ((lon - x0) / 12) ** 2) for y0, x0 in centres]
values = np.tensordot(x, shapes, 1) + rng.standard_normal((len(x), len(lat), len(lon)))
field = xr.DataArray(values, {"lat": lat, "lon": lon}, ("time", "lat", "lon"), name="pressure")

modes = xkausal.regional_modes(field)
modes.kausal.plot()

# %%
# Their series know their places, so the graph stands over their outlines.

modes.series.kausal.causal_graph(node_dim="mode", time_shifts=[1, 2], paths="exact").kausal.plot()
