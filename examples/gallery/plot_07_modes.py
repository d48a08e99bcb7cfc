"""
What oscillates?
================

A Koopman model splits the record into modes, each with a period and a decay time. These fields hold one
oscillation, with a period of 45 months.
"""

import xkausal

ds = xkausal.datasets.simulated_enso()
model = ds.kausal.fit_koopman(n_modes=2)  # two EOFs of each field

spectrum = model.spectrum()
spectrum.kausal.plot()
enso = int(spectrum.explained_variance.idxmax())
print(spectrum[["period", "decay_time", "explained_variance"]].sel(mode=[enso]).to_dataframe())

# %%
# The pattern of that mode:

model.modes().kausal.plot(mode=enso)
