"""
Where does it act?
==================

With a field as the effect, each cell gets its own answer. Dots mark the significant cells, at a false discovery rate
of 5%.
"""

import xkausal

ds = xkausal.datasets.simulated_enso().isel(lat=slice(1, None, 2), lon=slice(None, None, 2))
east = ("sosstsst", "nino3")

ds.kausal.causal_response(east, "sossheig", time_shifts=3).kausal.plot()

# %%
# The response is linear, and has a sign. ``causal_map`` has none, and also finds nonlinear links.

ds.kausal.causal_map(east, "sossheig", time_shifts=3).kausal.plot()
