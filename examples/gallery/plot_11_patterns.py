"""
Which pattern drives which?
===========================

The link between two fields, split into pairs. In this simulated ocean, high sea level in the west leads a warm east.
"""

import xkausal

ds = xkausal.datasets.simulated_enso().isel(lat=slice(1, None, 2), lon=slice(None, None, 2))
west = ("sossheig", xkausal.Region(lat=(-20, 20), lon=(120, 210)))

pairs = ds.kausal.causal_patterns(west, "sosstsst", time_shifts=6)
pairs.kausal.plot()

# %%
# The plot shows only the pairs that pass. The others are noise.

print(pairs[["causal_measure", "p_value"]].squeeze().to_dataframe()[["causal_measure", "p_value"]])
