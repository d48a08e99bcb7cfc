"""The advice on uneven samples, followed to the letter."""

import re

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy.signal import lfilter

import xkausal

pytestmark = pytest.mark.filterwarnings("ignore:The record has .* gaps", "ignore:The link within one time step")
STEPS = np.arange(3000)
#: The times, the unit of the step that follows, and the coordinate's attributes.
CLOCKS = {
    "ages": (10.0 * (3000 - STEPS), 10.0, {"units": "yr BP"}),
    "dates": (pd.date_range("1980", periods=3000).values, pd.Timedelta(days=1), {}),
}


def records(seed, clock, sparse):
    rng, (times, _, attrs) = np.random.default_rng(seed), CLOCKS[clock]
    driver = lfilter([1], [1, -0.8], rng.standard_normal(3000))
    values = {"driver": driver, "responder": lfilter([0, 0.8, 0], [1, -0.5], driver + 0.4 * rng.standard_normal(3000))}
    both = {name: xr.DataArray(x, {"time": ("time", times, attrs)}, "time", name) for name, x in values.items()}
    both[sparse] = both[sparse][np.sort(rng.choice(3000, 900, replace=False))]
    return both["driver"], both["responder"]


def p_value(cause, effect):
    test = xkausal.permutation_test(effect, cause, time_shifts=1, n_permutations=19, anomalies=False)
    return test.p_value.item()


@pytest.mark.rates
@pytest.mark.parametrize(("clock", "sparse", "as_table"), [("ages", "responder", False), ("dates", "driver", True)])
def test_the_advice_finds_the_link_and_not_its_reverse(clock, sparse, as_table):
    def given(record):
        return record.to_series() if as_table else record

    uneven = given(records(0, clock, "driver")[0])
    with pytest.raises(ValueError, match="irregular times") as error:
        p_value(uneven, uneven**2)
    pair, thin = re.findall(r"(?:cause)?\.reindex\(.*?\)", str(error.value))

    def followed(cause, effect):
        names = {"cause": given(cause), "effect": given(effect), "even": CLOCKS[clock][0][::4]}
        names |= {"paired": eval(pair, dict(names)), "step": 4 * CLOCKS[clock][1]}
        cause = eval(f"paired{thin}", names)
        eval("cause" + re.search(r"\.attrs\.update\(.*?\)", str(error.value))[0], {"cause": cause})
        return p_value(cause, eval(f"effect{thin}", names))

    trials = [records(seed, clock, sparse) for seed in range(20)]
    assert sum(followed(responder, driver) <= 0.05 for driver, responder in trials) <= 3
    assert sum(followed(*trial) <= 0.05 for trial in trials[:5]) >= 4


def test_the_advice_on_offset_times_pairs_no_cause_with_an_earlier_effect():
    effect, cause = (xr.DataArray(times, {"time": times}) for times in (np.arange(99.0), np.arange(99) + 0.5))
    with pytest.warns(xkausal.KausalWarning, match="0.5 of a step apart") as caught:
        p_value(np.sin(cause**2), np.sin(effect**2))
    paired = eval(re.search(r"cause\.reindex\(.*?\)", str(caught[0].message))[0])
    np.testing.assert_array_equal(paired[1:], effect[1:] - 0.5)
