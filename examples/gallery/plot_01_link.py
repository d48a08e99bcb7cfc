"""
Is there a link?
================

Does the eastern Pacific's surface temperature help to predict western sea level, and does it work the other way
too? In these simulated fields each drives the other.
"""

import xkausal

ds = xkausal.datasets.simulated_enso()
east, west = ("sosstsst", "nino3"), ("sossheig", "nino4")

forward = ds.kausal.permutation_test(east, west)
reverse = ds.kausal.permutation_test(west, east)
forward.kausal.plot(reverse=reverse)

# %%
# Each line is the share of the prediction error that the cause removes, and its band is the 95% interval.
# If you pick a shift after looking at the figure, quote ``p_value_adjusted``.

print(forward.p_value_adjusted.sel(time_shift=[1, 6, 12]).to_series())
