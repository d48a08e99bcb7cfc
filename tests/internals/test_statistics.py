"""p-values, intervals and counts, on numbers whose distribution is known."""

import numpy as np
import pytest
from scipy.signal import lfilter

from benchmarks import cases
from xkausal.koopman import statistics
from xkausal.prepare.members import independent_members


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


def test_the_count_alike_is_that_of_an_autoregression(rng):
    rolls = lfilter([1], [1, -0.8], rng.standard_normal((400, 20_000, 1)), axis=1)[:, 100:]
    # Taking out the mean lowers each of the autocorrelations by (1 + 2 Σρ) / N.
    assert statistics.count_alike(rolls, True).mean() == pytest.approx(4 - 9 / 18, rel=0.1)


@pytest.mark.parametrize(("n_rolls", "n_lags"), [(1, 0), (19, 0), (39, 1), (433, 23)])
def test_the_allowance_is_the_sum_of_the_autocorrelations_within_the_margin(rng, n_rolls, n_lags):
    null = lfilter([1], [1, -0.6], rng.standard_normal((n_rolls, 30)), axis=0)
    null[:, 0] = 0.1
    sums = [0.0]
    for x in (null - null.mean(0)).T[1:]:
        sums.append(max(0, sum(x[lag:] @ x[:-lag] / (x @ x) for lag in range(1, n_lags + 1))))
    largest, smallest = np.full((2, 30), [[99.0], [-99.0]])
    np.testing.assert_allclose(statistics.p_values(largest, null, True), np.add(1, sums) / (1 + n_rolls))
    np.testing.assert_array_equal(statistics.p_values(largest, null), 1 / (1 + n_rolls))
    np.testing.assert_array_equal(statistics.p_values(smallest, null, True), 1)


def test_p_values_hold_when_the_rolls_next_to_the_observed_one_are_left_out(rng):
    values = lfilter([1], [1, -0.95], rng.standard_normal((1000, 20, 600)))[..., 200:] ** 2
    observed, rolls = values[..., 0], values[..., 20:]
    null = rolls.swapaxes(1, 2)
    own = statistics.p_values(observed, null, True)
    tails = statistics.upper_tail(observed, null, np.ones_like(observed))
    assert (statistics.p_values(observed, null) <= 0.01).mean() > 0.02
    for p in (own, statistics.pooled_p_values(own, *tails, 380, "tests", statistics.count_alike(null, True))):
        assert (p <= 0.01).mean() < 0.013
        assert (p <= 0.05).mean() == pytest.approx(0.05, rel=0.2)
    plain, allowing = (statistics.adjusted_p_values(observed, null, are_rolls) for are_rolls in (False, True))
    assert (allowing >= plain).all() and (allowing <= 0.05).sum() < (plain <= 0.05).sum()


def test_one_strong_link_among_persistent_nulls_is_still_found(rng):
    values = lfilter([1], [1, -0.9], rng.standard_normal((500, 600, 1)), axis=1)[:, 166:] ** 2
    observed, null = values[:, 0], values[:, 1:]
    observed[0] = 1000
    own, alike = statistics.p_values(observed, null, True), statistics.count_alike(null, True)
    p = statistics.pooled_p_values(own, *statistics.upper_tail(observed, null, np.ones((500, 1))), 433, "tests", alike)
    assert own[0] > 2 / 434
    assert statistics.false_discovery_rates(p)[0] <= 0.05


def test_pooling_leaves_larger_p_values_alone_and_finds_one_link_in_thousands(rng):
    values = rng.chisquare(1, (3000, 200, 1))
    values[0, 0] = 60
    p, own = pooled(values), statistics.p_values(values[:, 0], values[:, 1:])
    np.testing.assert_array_equal(p[own > 0.02], own[own > 0.02])
    assert (p[own <= 0.02] <= 0.02).all()
    assert statistics.false_discovery_rates(p)[0, 0] == pytest.approx(0.005)


def test_the_variance_of_a_sum_of_red_noise(rng):
    scores = lfilter([1], [1, -0.7], rng.standard_normal((400, 1, 1, 1, 600)))
    covariance, _ = statistics.robust_covariance(scores, np.array([0]), np.array([600]), 1)
    assert covariance.mean() == pytest.approx(600 / 0.3**2, rel=0.15)


def test_adjusted_p_values_hold_the_family_wise_rate(rng):
    draws = rng.chisquare(2, (4000, 40, 8)) * np.logspace(-3, 3, 8)
    observed, null = draws[:, 0], draws[:, 1:]
    assert (statistics.p_values(observed, null) <= 0.05).any(1).mean() > 0.3
    assert 0.025 < (statistics.adjusted_p_values(observed, null) <= 0.05).any(1).mean() < 0.06


def test_the_interval_allows_for_memory(rng):
    """A correction c against errors c + noise, both red: Δ is var(c), with a known standard error."""
    correction, noise = cases.red(cases.noise(rng, 2, 20_000), 0.5).T * np.sqrt(0.75) * [[0.1], [1]]
    low, high = statistics.confidence_interval(correction * (correction + 2 * noise), correction**2, 1, 0.95)
    assert (high - low) / 2 == pytest.approx(1.1 * 1.96 * 0.2 * np.sqrt(1.25 / 0.75 / 20_000), rel=0.2)


@pytest.mark.parametrize(("shared", "expected"), [(0, 20), (0.25, 20 / (1 + 19 * 0.25**2)), (1, 1)])
def test_members_count_by_what_they_share_however_short_they_are(rng, shared, expected):
    own, common = rng.standard_normal((50, 6, 20, 4)), rng.standard_normal((50, 6, 1, 4))
    counts = [independent_members(x) for x in np.sqrt(1 - shared) * own + np.sqrt(shared) * common]
    assert np.median(counts) == pytest.approx(expected, rel=0.2)
