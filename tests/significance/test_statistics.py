import numpy as np
import pytest
from scipy.signal import lfilter

from xkausal.significance import intervals, statistics


def pooled(values):
    observed, null = values[:, 0], values[:, 1:]
    tails = statistics.upper_tail(observed, null, np.ones_like(observed))
    return statistics.pooled_p_values(statistics.p_values(observed, null), *tails, null.shape[1], "tests")


def test_pooled_p_values_are_uniform_for_heavy_tails_and_unequal_scales(rng):
    values = rng.pareto(2, (4000, 100, 25)) * rng.lognormal(size=(4000, 1, 1))
    p = pooled(values)
    for level in (1e-3, 1e-2, 0.05):
        assert (p <= level).mean() == pytest.approx(level, rel=0.25)
    assert (p <= 1e-4).sum() < 20


@pytest.mark.rates
def test_pooled_p_values_hold_when_neighbouring_surrogates_are_alike(rng):
    values = lfilter([0.6], [1, -0.8], rng.standard_normal((3000, 450, 20)), axis=1)[:, 50:] ** 2
    values[:, 0] = rng.chisquare(1, (3000, 20))
    assert (pooled(values) <= 2e-3).mean() == pytest.approx(2e-3, rel=0.3)


def test_the_share_alike_is_that_of_an_autoregression(rng):
    rolls = lfilter([1], [1, -0.8], rng.standard_normal((200, 5000)))
    assert statistics.share_alike(rolls, 40).mean() == pytest.approx(2 * 0.8 / (1 - 0.8) / 5000, rel=0.05)


def test_p_values_hold_when_the_rolls_next_to_the_observed_one_are_left_out(rng):
    values = lfilter([1], [1, -0.95], rng.standard_normal((1000, 20, 600)))[..., 200:] ** 2
    observed, rolls = values[..., 0], values[..., 20:]
    null = rolls.swapaxes(1, 2)
    own, tails = statistics.p_values(observed, null), statistics.upper_tail(observed, null, np.ones_like(observed))
    p = statistics.pooled_p_values(own, *tails, 380, "tests", statistics.share_alike(rolls, 20))
    assert (own <= 0.01).mean() > 0.02
    assert (p <= 0.01).mean() < 0.013
    assert (p <= 0.05).mean() == pytest.approx(0.05, rel=0.2)


def test_pooling_leaves_larger_p_values_alone_and_finds_one_link_in_thousands(rng):
    values = rng.chisquare(1, (3000, 200, 1))
    values[0, 0] = 60
    p, own = pooled(values), statistics.p_values(values[:, 0], values[:, 1:])
    np.testing.assert_array_equal(p[own > 0.02], own[own > 0.02])
    assert (p[own <= 0.02] <= 0.02).all()
    assert statistics.false_discovery_rates(p)[0, 0] == pytest.approx(0.005)


def test_the_variance_of_a_sum_of_red_noise(rng):
    scores = lfilter([1], [1, -0.7], rng.standard_normal((400, 1, 1, 1, 600)))
    covariance, _ = intervals.robust_covariance(scores, np.array([0]), np.array([600]), 1)
    assert covariance.mean() == pytest.approx(600 / 0.3**2, rel=0.15)
