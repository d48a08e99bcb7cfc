"""
What comes next?
================

Fit the first 35 years, and forecast from a later date with 100 members.
"""

import xarray as xr

import xkausal

ds = xkausal.datasets.simulated_enso()
indices = xr.Dataset({"east": ds.sosstsst.kausal.index("nino3"), "west": ds.sossheig.kausal.index("nino4")})

model = indices.isel(time=slice(420)).kausal.fit_koopman()
forecast = model.forecast(indices, leads=range(1, 19), n_members=100)
forecast.kausal.plot(init=indices.time.values[480], observed=model.anomalies(indices))

# %%
# One forecast says little about skill. ``hindcast`` scores every start, with a model that has not seen it.

indices.kausal.hindcast(leads=range(1, 19)).kausal.plot()
