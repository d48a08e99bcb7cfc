"""Each baseline on a system whose answer is known."""

import numpy as np
import pytest
import xarray as xr
from scipy.integrate import solve_ivp

from benchmarks.baselines import clstm, pcmci_plus, sliding_strengths, tsci, varlingam

pytestmark = pytest.mark.peers
WRAPPERS = pytest.mark.parametrize(("method", "package"), [(pcmci_plus, "tigramite"), (varlingam, "lingam")])


def driven_pair(link=lambda x: 0.8 * x, n_times=600):
    """x drives y one step later. The noise is uniform, since LiNGAM needs it to be non-Gaussian."""
    x, y = np.random.default_rng(0).uniform(-1, 1, (2, n_times))
    y *= 0.3
    for t in range(1, n_times):
        x[t] += 0.3 * x[t - 1]
        y[t] += 0.3 * y[t - 1] + link(x[t - 1])
    return x, y


@WRAPPERS
def test_wrappers_take_the_cause_first(method, package):
    pytest.importorskip(package)
    x, y = driven_pair()
    forward, reverse = method(x, y), method(y, x)
    assert forward.p_value < 1e-10 and forward.strength > 0.5
    assert reverse.p_value > 0.01 and reverse.strength < 0.15


@WRAPPERS
def test_wrappers_find_one_link_among_several_variables(method, package):
    pytest.importorskip(package)
    x, y = driven_pair()
    cause = np.column_stack([np.random.default_rng(1).uniform(size=(len(x), 2)), x])
    assert method(cause, y).p_value < 1e-10
    assert method(y, cause).p_value > 0.01


@pytest.mark.parametrize("link", [lambda x: 0.8 * x, np.square], ids=["linear", "uncorrelated"])
def test_clstm_keeps_the_driver_and_drops_the_response(link):
    x, y = driven_pair(link)
    forward, reverse = clstm([x, y], [y, x])
    assert forward > 0.3
    assert reverse < 0.05


def test_clstm_records_do_not_affect_each_other():
    x, y = driven_pair(n_times=50)
    assert clstm([y, x], [x, y], n_steps=20)[1] == pytest.approx(clstm(x, y, n_steps=20), rel=1e-4)


def test_tsci_finds_that_rossler_drives_lorenz():
    """A coupling of 2 is strong enough to detect, and too weak to synchronise the two, as 3 does."""

    def tendency(_, state):
        a, b, c, x, y, z = state
        rossler = [-6 * (b + c), 6 * (a + 0.2 * b), 6 * (0.2 + c * (a - 5.7))]
        return [*rossler, 10 * (y - x), 28 * x - y - x * z + 2 * b**2, x * y - 8 / 3 * z]

    states = solve_ivp(tendency, (0, 90), np.ones(6), t_eval=np.arange(10, 90, 0.02), rtol=1e-6).y
    driver, response = states[1], states[4]
    options = {"dimension": 8, "delay": 5, "exclusion": 30}
    assert tsci(driver, response, **options) > 0.7
    assert abs(tsci(response, driver, **options)) < 0.4


def test_tsci_is_one_for_a_linear_map_and_near_zero_for_independent_noise():
    x, y = np.random.default_rng(0).standard_normal((2, 1000))
    assert tsci(x, 3 - 2 * x) == pytest.approx(1)
    assert abs(tsci(x, y, exclusion=5)) < 0.1


def test_bad_series_are_refused():
    with pytest.raises(ValueError, match="longer series"):
        tsci(np.arange(5), np.arange(5))
    with pytest.raises(ValueError, match="missing"):
        clstm([0, 1, np.nan], [0, 1, 2])


def test_a_window_is_dated_by_its_last_step():
    pytest.importorskip("tigramite")
    pytest.importorskip("lingam")
    x, y = (xr.DataArray(values, {"time": np.arange(30)}) for values in driven_pair(n_times=30))
    strengths = sliding_strengths(x, y, stride=10)
    assert strengths.time.values.tolist() == [9, 19, 29]
    assert strengths["TSCI"].sel(time=19) == tsci(x[10:20], y[10:20])
