import numpy as np
import pandas as pd
import pytest
import xarray as xr

import xkausal
from benchmarks import responses
from tests.simulated import POOLED, ensemble
from xkausal import Lagged

RAW = {"anomalies": False, "detrend": False, "time_shifts": [1, 2]}


@pytest.fixture
def system(rng):
    return responses.linear_system([[0.6, 0, 0.4], [0.3, 0.5, 0.5], [0, 0, 0.7]], rng)


@pytest.mark.parametrize("role", ["cause", "effect", "given", "through"])
def test_it_is_the_shifted_variable_in_any_role(system, role):
    roles = {"cause": "cause", "effect": "effect", "through" if role == "through" else "given": "third"}
    function = xkausal.causal_response if role == "through" else xkausal.causal_measure
    found = function(system, **roles | {role: Lagged(roles[role], 3)}, **RAW)
    shifted = system.assign({roles[role]: system[roles[role]].shift(time=3)}).isel(time=slice(3, None))
    xr.testing.assert_allclose(found, function(shifted, **roles, **RAW))
    assert (found.attrs[role], found.period) == (
        f"{roles[role]}(t-3)",
        shifted.kausal.causal_measure("cause", "effect").period,
    )


def test_regions_lists_and_nesting(simulated):
    def delta(given):
        return simulated.kausal.causal_measure(("sosstsst", "nino3"), ("sossheig", "nino4"), given=given, time_shifts=1)

    expected = delta(Lagged(("sossheig", "nino3"), 2))
    for given in ((Lagged("sossheig", 2), "nino3"), Lagged([(Lagged(simulated.sossheig, 1), "nino3")], 1)):
        xr.testing.assert_identical(delta(given), expected)
    assert delta(("sossheig", "nino3")) != expected


def test_it_goes_by_date_across_gaps_and_past_its_own_end(rng):
    dates = pd.date_range("1980", periods=200, freq="MS")
    cause = xr.DataArray(rng.standard_normal(200), {"time": dates}, name="cause")
    effect = (2 * cause.shift(time=5)).dropna("time").rename("effect")
    with pytest.warns(xkausal.KausalWarning, match="between 1988-09 and 1988-11"):
        result = effect.kausal.causal_response(
            Lagged(cause.drop_isel(time=100)[:-5][::-1], 5), **RAW | {"time_shifts": 0}, n_lags=0
        )
    assert (result.response.item(), result.n_samples.item()) == (pytest.approx(2), 194)


def test_members_keep_their_own_past(rng):
    ds = ensemble(POOLED, rng, 5, 60)
    options = {"member_dim": "member", "time_shifts": 0, "n_lags": 0}
    slope = np.polyfit(ds.cause.values[:, :-2].ravel(), ds.effect.values[:, 2:].ravel(), 1)[0]
    assert ds.kausal.causal_response(Lagged("cause", 2), "effect", **options).response.item() == pytest.approx(slope)


def test_a_mask_a_node_and_the_lead_in_months(system):
    warm = system.third > 0
    masks = Lagged(warm, 2), warm.shift(time=2, fill_value=False)
    xr.testing.assert_equal(*(system.kausal.causal_measure("cause", "effect", when=x, **RAW) for x in masks))
    graph = system.kausal.causal_graph(["effect", Lagged("third", 1)], time_shifts=1, n_permutations=39)
    assert graph.cause.values.tolist() == ["effect", "third(t-1)"]
    result = system.effect[2::12].kausal.causal_response(Lagged(system.cause[8::12], 1), time_shifts=0, n_lags=0)
    assert result.lead_months.item() == 6


def test_bad_steps(system):
    for steps in (-1, 1.5, True):
        with pytest.raises(ValueError, match="steps of Lagged"):
            Lagged("cause", steps)
    with pytest.raises(ValueError, match="Use fewer steps"):
        system.kausal.causal_measure(Lagged("cause", 999), "effect")
