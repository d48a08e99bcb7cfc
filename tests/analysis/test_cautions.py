import numpy as np
import pytest
import xarray as xr
from scipy.signal import butter, filtfilt

import xkausal
from benchmarks import cases, climate_cases


@pytest.fixture
def copies(rng):
    effect = cases.red(cases.noise(rng, 1), 0.9)
    return cases.monthly(cause=effect + cases.noise(rng, 1), effect=effect).squeeze()


@pytest.mark.parametrize("role", ["cause", "effect"])
@pytest.mark.parametrize("width", [3, 5, 12])
def test_a_running_mean_is_recognised(copies, role, width):
    smoothed = copies.assign({role: copies[role].rolling(time=width, center=True).mean()})
    with pytest.warns(xkausal.KausalWarning, match=f"'{role}' is smoothed.*mean of {width} steps"):
        smoothed.kausal.causal_measure("cause", "effect", time_shifts=1)


def test_a_low_pass_filter_is_recognised(copies):
    filtered = copies.cause.copy(data=filtfilt(*butter(4, 1 / 5), copies.cause))
    with pytest.warns(xkausal.KausalWarning, match="smoothed in time"):
        copies.kausal.causal_measure(filtered, "effect", time_shifts=1)


def test_oni_says_what_it_is_and_the_way_out_works(simulated):
    short = simulated.isel(time=slice(60))
    with pytest.warns(xkausal.KausalWarning, match="centred 3-month mean"):
        short.kausal.causal_measure(short.kausal.oni(), ("sossheig", "nino4"), time_shifts=1)
    assert np.isfinite(short.kausal.causal_measure(short.kausal.index("nino34"), ("sossheig", "nino4"), time_shifts=1))


@pytest.mark.parametrize("chunks", [None, 10])
def test_means_of_a_fast_link_pass_backwards_but_with_a_warning(chunks):
    means = xr.concat([climate_cases.fast_link(np.random.default_rng(seed)) for seed in range(4)], "member")
    with pytest.warns(xkausal.KausalWarning, match="within one time step is far stronger"):
        test = means.kausal.permutation_test(
            "cause", "effect", member_dim="member", time_shifts=1, n_permutations=39, chunks=chunks
        )
    assert test.p_value <= 0.05
