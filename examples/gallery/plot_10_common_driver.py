"""
A common driver?
================

ENSO warms one basin after a month and another after three. The first basin then predicts the second, though it does
nothing to it. Passing ENSO as ``given`` removes the false link.
"""

import matplotlib.pyplot as plt
import numpy as np
import xarray as xr
from scipy.signal import lfilter

import xkausal

noise = np.random.default_rng(0).standard_normal((3, 600))
enso = lfilter([1], [1, -0.8], noise[0])
series = {"enso": enso, "early": np.roll(enso, 1) + noise[1], "late": np.roll(enso, 3) + noise[2]}
ds = xr.Dataset({name: ("time", values) for name, values in series.items()})

_, axes = plt.subplots(1, 2, figsize=(9, 3.5), sharey=True, layout="constrained")
for ax, given, title in zip(axes, (None, "enso"), ("alone", "given ENSO"), strict=True):
    test = xkausal.permutation_test(ds, "early", "late", given=given, time_shifts=range(1, 7))
    test.kausal.plot(ax=ax).set_title(title)
