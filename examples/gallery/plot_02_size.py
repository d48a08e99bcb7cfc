"""
How large is it?
================

The response of western sea level to an unexpected warming of one degree in the east, with its 95% interval.
"""

import xkausal

ds = xkausal.datasets.simulated_enso()
west = ds.sossheig.kausal.index("nino4")

response = ds.kausal.causal_response(("sosstsst", "nino3"), west, time_shifts=range(1, 25))
response.kausal.plot()

# %%
# Sea level falls for about ten months, and then recovers. The simulated link acts over one month only: the rest
# follows from the memory of both variables, and from their feedback.
