"""False alarms and power of the permutation test, on simulated records."""

import functools
import math

import numpy as np
import pytest

from benchmarks import calibration, cases, field_cases

pytestmark = pytest.mark.rates
RESPONDERS = ["delayed_oscillator", "two_time_scales", "seasonal_memory", "re_emergence", "warming", "gaps"]


@functools.cache
def rejects(name, trial, **options):
    """Whether p ≤ 0.05, at each shift."""
    return calibration.ours(name, trial, n_permutations=19, **options) <= 0.05


def keeps_its_level(trial_rejects):
    """Wald's sequential test of a 5% rate against 20%, which takes only as many trials as it needs.

    A rate of 5% fails once in a thousand times. One of 20% passes once in twenty, and one of 25% once in a hundred.
    """
    evidence, trial = 0.0, 0
    while math.log(0.05) < evidence < math.log(1000):
        evidence += math.log(0.20 / 0.05 if trial_rejects(trial) else 0.80 / 0.95)
        trial += 1
    return evidence < 0


@pytest.mark.parametrize(("rate", "lowest", "highest"), [(0.05, 0.997, 1), (0.2, 0.03, 0.06), (0.25, 0, 0.015)])
def test_the_sequential_test_has_the_errors_that_it_states(rng, rate, lowest, highest):
    assert lowest <= np.mean([keeps_its_level(lambda _: rng.random() < rate) for _ in range(4000)]) <= highest


@pytest.mark.parametrize("name", [*calibration.PLAIN_NULLS, *RESPONDERS])
def test_false_alarms_of_each_case(name):
    for position, shift in enumerate(calibration.SHIFTS):
        assert keeps_its_level(lambda trial, at=position: rejects(name, trial)[at]), f"at shift {shift}"


@pytest.mark.parametrize(("names", "n_trials"), [(calibration.PLAIN_NULLS, 20), (RESPONDERS, 30)])
def test_false_alarms_over_all_cases(names, n_trials):
    """For a small excess in all cases. Of 180 trials, a rate of 5% passes 99.8% of the time, and one of 15% seldom."""
    assert np.mean([rejects(name, trial) for name in names for trial in range(n_trials)], axis=0).max() <= 0.1


def test_one_recent_state_keeps_the_responders_out_too():
    assert np.mean([rejects(name, trial, shifts=(1,), n_lags=1) for name in RESPONDERS for trial in range(10)]) <= 0.15


def test_large_fields_are_not_favoured_over_their_rolls():
    """With 40 EOFs a side, a chance level that is 3% too low would pull the mean p-value to 0.3."""
    records = (cases.slow_fields(np.random.default_rng(trial), 0.7, count=40, fall=0.98) for trial in range(24))
    p = [ds.kausal.permutation_test("cause", "effect", time_shifts=1, n_permutations=49).p_value for ds in records]
    assert np.mean(p) == pytest.approx(0.5, abs=0.15)


@pytest.mark.parametrize(
    ("name", "observable"),
    [
        *((name, "auto") for name in (*calibration.LINKED, "sine", "river")),
        ("quadratic", "rff"),
        ("quadratic", "mlp"),
        ("linear_fields", "cnn"),
    ],
)
def test_power(name, observable):
    found = sum(calibration.ours(name, trial, [1], observable=observable)[0] <= 0.05 for trial in range(8))
    assert found >= (5 if observable == "cnn" else 6)


@pytest.mark.parametrize("n_events", [1, 3])
def test_a_cause_of_a_few_events_keeps_the_level_and_shows_a_large_effect(rng, n_events):
    events = np.zeros((cases.LENGTH, 1))
    events[rng.choice(np.arange(cases.SPIN_UP + 20, cases.LENGTH - 20), n_events)] = 1
    forcing = 6 * events * (np.arange(600) < 100)
    ds = cases.monthly(cause=events, effect=cases.driven(rng, 0.6, forcing))
    passes = ds.kausal.causal_map("cause", "effect", time_shifts=1).p_value.values.ravel() <= 0.05
    assert passes[:100].mean() > 0.9 and passes[100:].mean() < 0.08


@pytest.mark.parametrize("name", ["the same, 0.95", "a cause that only responds"])
def test_false_pairs_and_regions(name):
    make, _ = field_cases.UNLINKED[name]
    record = functools.cache(lambda trial: make(np.random.default_rng(trial)).isel(lat=slice(6), lon=slice(10)).kausal)
    options = {"n_permutations": 39, "n_modes": 6}

    def has_a_pair(trial):
        return record(trial).causal_patterns("cause", "effect", time_shifts=3, n_patterns=1, **options).p_value <= 0.05

    assert keeps_its_level(has_a_pair)
    assert keeps_its_level(
        lambda trial: record(trial).find_precursors("cause", "index", time_shift=3, **options).region.any()
    )


def test_a_shared_season_of_large_variance_makes_no_pair():
    """With no link p averages a half. The design overfits that season, which uncorrected errors take for a link."""
    records = (field_cases.unrelated(np.random.default_rng(trial), 2, 0.5, swing=0.95, n=180) for trial in range(20))
    options = {"time_shifts": [1, 6], "n_patterns": 1, "n_permutations": 19}
    assert np.mean([x.kausal.causal_patterns("cause", "effect", **options).p_value for x in records]) > 0.45


def test_the_pair_after_the_last_true_one():
    def second_passes(trial):
        data = field_cases.pairs(np.random.default_rng(trial), (0.9,), large=5).data
        options = {"time_shifts": 1, "n_patterns": 2, "n_permutations": 39, "n_modes": 6}
        return data.kausal.causal_patterns("cause", "effect", **options).p_value[1] <= 0.05

    assert keeps_its_level(second_passes)
