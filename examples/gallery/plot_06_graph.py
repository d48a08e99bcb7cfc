"""
What drives what?
=================

A graph tests every pair, given the rest. The true links are A → B, B → C, A → D and D → E. A also predicts C and E,
but only through the others, so it gets no arrow to them.
"""

import numpy as np
import xarray as xr

import xkausal

x = np.random.default_rng(0).standard_normal((600, 5))
for t in range(2, len(x)):
    x[t] += 0.5 * x[t - 1]
    x[t, 1:] += [0.5 * x[t - 1, 0], -0.4 * x[t - 2, 1], 0.4 * x[t - 2, 0], 0.5 * x[t - 1, 3]]
ds = xr.Dataset({name: ("time", x[:, i]) for i, name in enumerate("ABCDE")})

graph = xkausal.causal_graph(ds, time_shifts=[1, 2, 3], paths="exact")
graph.kausal.plot()

# %%
# The thin arrow from C to D is false, and has the largest q. A level of q ≤ 0.05 lets a few such arrows through.

q = graph.q_value.to_series()
print(q[q <= 0.05].round(3))
