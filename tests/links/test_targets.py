"""Links within one step, leads between seasons, and `when`."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import xkausal
from benchmarks import cases, climate_cases

NAMES = ("cause", "effect")


@pytest.mark.parametrize("options", [{}, {"n_lags": 3}, {"observable": "mlp"}])
def test_the_same_step_measure_is_the_variance_of_the_causes_news(rng, options):
    cause = cases.red(cases.noise(rng, 1, 3200), 0.8)
    ds = cases.monthly(cause=cause, effect=cases.red(0.5 * cause + cases.noise(rng, 1, 3200), 0.5))
    test = ds.kausal.permutation_test(*NAMES, time_shifts=0, n_permutations=19, **options)
    assert test.causal_measure.item() == pytest.approx(0.25, rel=0.25)
    assert test.p_value.item() == 0.05
    assert "naming" in test.attrs["same_step_direction"]


@pytest.mark.rates
def test_a_lagged_link_or_a_given_driver_is_no_same_step_link():
    p = []
    for seed in range(25):
        rng = np.random.default_rng(seed)
        responder = cases.pair(climate_cases.delayed_oscillator)(rng)
        p.append(responder.kausal.permutation_test(*NAMES, time_shifts=0).p_value.item())
        driver = cases.unit_red(rng)
        ds = cases.monthly(driver=driver, **{name: driver + cases.unit_red(rng) for name in NAMES})
        p.append(ds.kausal.permutation_test(*NAMES, given="driver", time_shifts=0).p_value.item())
    assert np.mean(np.array(p) <= 0.05) <= 0.12


def test_what_has_no_same_step_refuses_it(linked):
    with pytest.raises(ValueError, match="no same-step link"):
        linked.kausal.causal_measure(*NAMES, time_shifts=0, protocol="paper")
    with pytest.raises(ValueError, match="0 steps"):
        linked.kausal.conditional_forecast(*NAMES, time_shifts=0)
    with pytest.raises(ValueError, match="n_lags"):
        linked.kausal.causal_measure(*NAMES, n_lags=0)


def test_seasons_report_their_real_lead(rng):
    x = rng.standard_normal(100)
    autumn = xr.DataArray(x, {"time": pd.date_range("1900-09", periods=100, freq="12MS")}, name="son")
    winter = xr.DataArray(x + rng.standard_normal(100), {"time": pd.date_range("1900-12", periods=100, freq="12MS")})
    with pytest.warns(xkausal.KausalWarning, match="lead of 15 months"):
        winter.kausal.causal_measure(autumn, time_shifts=1)
    result = winter.kausal.causal_response(autumn, time_shifts=[0, 1])
    assert result.lead_months.values.tolist() == [3, 15]
    assert result.p_value[0] < 1e-4 and result.p_value[1] > 0.01
    with pytest.warns(xkausal.KausalWarning, match="effect precedes the cause"):
        autumn.kausal.causal_measure(winter, time_shifts=0)


def test_when_selects_targets_after_the_pairs_are_formed(linked):
    winter = linked.time.dt.month.isin([12, 1, 2])
    by_months = linked.kausal.permutation_test(*NAMES, time_shifts=6, months="DJF")
    mid_month = winter.assign_coords(time=linked.time + np.timedelta64(14, "D"))[::-1]
    xr.testing.assert_equal(linked.kausal.permutation_test(*NAMES, time_shifts=6, when=mid_month), by_months)
    timeline = linked.kausal.causal_timeline(*NAMES, time_shifts=6, when=winter[240:], months=[1, 2, 3])
    scored = timeline.dropna("time").time
    assert len(scored) == 40 and scored.dt.month.isin([1, 2]).all() and scored.dt.year.min() == 2000
