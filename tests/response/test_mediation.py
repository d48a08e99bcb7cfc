import numpy as np
import pytest
import xarray as xr

import xkausal
from benchmarks import responses
from tests.simulated import ensemble

NAMES, PARTS = responses.NAMES[:2], list(responses.PARTS)
SHIFTS = range(1, 7)


def long_record(matrix, rng, n_steps=12_000):
    return ensemble(matrix, rng, 1, n_steps).squeeze()


@pytest.mark.parametrize("n_mediators", [1, 2, 3])
def test_the_parts_are_the_matrix_powers(n_mediators, rng):
    matrix = responses.random_system(rng, n_mediators)
    through = list(responses.NAMES[2 : 2 + n_mediators])
    result = long_record(matrix, rng).kausal.causal_response(*NAMES, through=through, time_shifts=SHIFTS)
    held = matrix * (np.arange(len(matrix)) < 2)[:, None]
    total, direct = (np.array([np.linalg.matrix_power(x, h)[1, 0] for h in SHIFTS]) for x in (matrix, held))
    np.testing.assert_allclose(result[PARTS].to_dataarray(), [total, direct, total - direct], atol=0.06)


@pytest.mark.rates
def test_the_intervals_cover_with_a_persistent_cause_and_feedback():
    matrix, shifts = np.array([[0.85, 0, -0.1], [0.3, 0.5, 0.5], [0.6, -0.2, 0.5]]), range(2, 6)
    _, low, high = np.stack([responses.split(matrix, trial, shifts) for trial in range(5000, 5060)], axis=1)
    truth = responses.true_parts(matrix, shifts)
    np.testing.assert_allclose(((low <= truth) & (truth <= high)).mean((0, 2)), 0.94, atol=0.055)


def test_nothing_is_mediated_from_a_cause_that_acts_on_nothing(rng):
    record = long_record([[0.5, 0, 0.6], [0, 0.5, 0.6], [0, 0, 0.8]], rng, 5000)
    result = record.kausal.causal_response(*NAMES, through="third", time_shifts=[1, 2, 3])
    assert abs(result.mediated).max() < 0.04
    assert result.mediated_p_value.min() > 0.01


def test_in_the_same_step_it_is_two_plain_regressions(rng):
    record = long_record([[0.5, 0, 0], [0.3, 0.5, 0.6], [0.5, 0, 0.8]], rng, 300)
    result = record.kausal.causal_response(*NAMES, through="third", time_shifts=[0, 1], n_lags=0)
    for shift in (0, 1):
        design = np.column_stack([record.cause, np.ones(300), record.third])[: 300 - shift]
        total, direct = (np.linalg.lstsq(design[:, :n], record.effect[shift:], rcond=None)[0][0] for n in (2, 3))
        found = result[PARTS].sel(time_shift=shift).to_dataarray()
        np.testing.assert_allclose(found, [total, direct, total - direct], rtol=1e-5)


def test_an_even_link_through_a_mediator(rng):
    cause, noise = rng.standard_normal((2, 6000))
    mediator = 0.5 * np.roll(cause, 1) ** 2 + noise
    effect = 0.6 * np.roll(mediator, 1) + 0.3 * np.roll(cause, 2) + rng.standard_normal(6000)
    ds = xr.Dataset({"cause": ("time", cause), "effect": ("time", effect), "m": ("time", mediator)})
    result = ds.kausal.causal_response(*NAMES, through="m", time_shifts=2, amplitudes=[-1.5, 1.5]).squeeze()
    np.testing.assert_allclose([result.direct, result.mediated], [[-0.45, 0.45], [0.675, 0.675]], atol=0.13)


def test_a_map_is_split_cell_by_cell(simulated):
    cause, mediator = simulated.sosstsst.kausal.index("nino3"), simulated.sossheig.kausal.index("nino3")
    field = xkausal.select_region(simulated.sossheig, "nino4")[:, :2, :2]
    mapped, own = (
        x.kausal.causal_response(cause, through=mediator, time_shifts=[3, 0]) for x in (field, field[:, 1, 0])
    )
    for name in own:
        np.testing.assert_allclose(mapped[name][:, 1, 0], own[name], rtol=1e-4, atol=1e-9)
    assert (mapped.mediated_q_value >= mapped.mediated_p_value).all()


def test_an_inert_mediator_that_shares_a_nonlinear_link_passes_nothing_on(rng):
    cause, mediator, effect = rng.standard_normal((3, 2000))
    variables = {"cause": cause, "m": mediator + np.roll(cause, 1) ** 2, "effect": effect + np.roll(cause, 2) ** 2}
    ds, options = xr.Dataset({k: ("time", v) for k, v in variables.items()}), {"observable": "polynomial", "n_lags": 2}
    result = ds.kausal.causal_response(*NAMES, through="m", time_shifts=2, amplitudes=2, **options).squeeze()
    np.testing.assert_allclose([result.direct, result.mediated], [4, 0], atol=0.4)


@pytest.mark.rates
def test_a_slow_swing_through_the_mediators_is_not_taken_for_drift():
    matrix = responses.random_system(np.random.default_rng([1148, 2]), 2)
    records = [responses.linear_system(matrix, np.random.default_rng(seed)) for seed in range(20)]
    options = {"through": ["third", "fourth"], "time_shifts": 8}
    found = [ds.kausal.causal_response(*NAMES, **options) for ds in records]
    assert sum(item.drift_held_fixed for item in found) <= 2
    truth = pytest.approx(responses.true_response(matrix, [8])[0], rel=0.2)
    assert np.mean([item.response for item in found]) == truth
    assert np.mean([ds.kausal.causal_response(*NAMES, n_lags=2, **options).response for ds in records]) == truth


@pytest.mark.rates
@pytest.mark.filterwarnings("ignore:.*is smoothed")
def test_the_errors_of_the_steps_do_not_bias_the_direct_response(rng):
    matrix, errors = np.array([[0.74, 0, 0], [0.55, 0.78, -0.38], [0.45, 0.44, 0.39]]), []
    for _ in range(100):
        record = long_record(matrix, rng, 120)
        direct = record.kausal.causal_response(*NAMES, through="third", time_shifts=8, n_lags=1).direct.item()
        errors.append(direct - responses.true_parts(matrix, [8])[1, 0] - responses.luck(matrix, record, 8)[1, -1])
    assert abs(np.mean(errors)) < 0.1
