"""
Does it hold up?
================

``robustness`` repeats the test on each half of the record, without its most influential years, under other models,
and in reverse.
"""

import xkausal

ds = xkausal.datasets.simulated_enso()

checks = ds.kausal.robustness(("sosstsst", "nino3"), ("sossheig", "nino4"), time_shifts=[1, 6])
checks.kausal.plot()
