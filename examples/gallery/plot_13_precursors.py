"""
Where are the precursors?
=========================

Which regions of simulated sea level tell of Niño-3.4 six months ahead, beyond what its own past tells?
"""

import xkausal

ds = xkausal.datasets.simulated_enso().isel(lat=slice(1, None, 2), lon=slice(None, None, 2))
ds["nino34"] = ds.sosstsst.kausal.index("nino34")

ds.kausal.find_precursors("sossheig", "nino34", time_shift=6).kausal.plot()

# %%
# For an honest skill, each model of a hindcast must choose its regions without the years that it forecasts.

variables = {"nino34": "nino34", "sea level": xkausal.Precursors("sossheig", of="nino34", time_shift=6)}
skill = ds.kausal.hindcast(variables, leads=[3, 6, 9, 12])
skill.kausal.plot()

# %%

skill.kausal.plot(variable="sea level")
