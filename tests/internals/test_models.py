"""The parts of a Koopman model."""

from types import SimpleNamespace

import numpy as np
import pytest
import scipy.linalg
import torch
import xarray as xr
from scipy import optimize, signal

from benchmarks import cases
from benchmarks.oscillators import oscillation
from tests.internals.test_devices import META, NoMixedDevices
from tests.model.test_pretrained import one_step_error, scrambled_spot, spot, spot_without_land, spots
from xkausal.koopman.operator import Snapshots, Trajectories, fit_operator, plain_pairs
from xkausal.model import codes, dictionary
from xkausal.model.modes import fitted_errors
from xkausal.model.new_data import NewData
from xkausal.model.pretraining import has_seen
from xkausal.model.spectrum import floquet_vectors
from xkausal.model.state_space import Assumptions, Likelihood
from xkausal.observables import (
    CNNFeatures,
    IdentityFeatures,
)


@pytest.mark.parametrize(("detrend", "bias"), [(False, 1 + 3 * 0.9), (True, 2 + 4 * 0.9)])
def test_the_interval_allows_for_the_known_bias_of_a_short_autoregression(rng, detrend, bias):
    """Marriott and Pope (1954): (1 + 3λ) / n with a mean, and (2 + 4λ) / n with a trend."""
    series = xr.DataArray(oscillation(rng, np.inf, -1 / np.log(0.9), [3000]).real, {"time": np.arange(3000)})
    intervals = fitted_errors(series.kausal.fit_koopman(detrend=detrend, observable="identity", seasonal=False)._fitted)
    eigenvalues = np.exp(intervals.modes.exponents.numpy())
    assert -3000 * eigenvalues * intervals.small_sample_bias() == pytest.approx([bias], rel=0.03)


def test_the_likelihoods_gradient_is_that_of_finite_differences(rng):
    z = oscillation(rng, 20, 10, [150, 2])
    states = torch.as_tensor(np.stack([z.real, z.imag, 0 * z.real], -1) + 0.4 * rng.standard_normal((150, 2, 3)))
    steps = np.r_[:60, 70:160]
    record = Trajectories(states, steps, steps % 12 * np.pi / 6)
    pairs = Snapshots(fit_operator(record, IdentityFeatures(), 2, 12, 0)[0], record)
    likelihood = Likelihood(
        pairs,
        0.9 * states,
        torch.as_tensor(rng.standard_normal((3, 2))),
        Assumptions([slice(1), slice(1, 3)], [True, None], 2),
    )
    point = rng.uniform(0, 2, len(likelihood.scales))
    expected = optimize.approx_fprime(point, lambda x: likelihood.misfit(x)[0], 1e-6)
    np.testing.assert_allclose(likelihood.misfit(point)[1], expected, atol=1e-4)


def test_floquet_vectors_follow_the_matrices_far_below_rounding(rng):
    blocks = scipy.linalg.block_diag([[0.9, -0.3], [0.3, 0.9]], 0.94, 0.5, -0.1, [[0.01, -0.02], [0.02, 0.01]])
    bases = np.eye(7) + 0.2 * rng.standard_normal((40, 7, 7))
    matrices = np.roll(bases, -1, 0) @ blocks @ np.linalg.inv(bases)
    vectors = floquet_vectors(torch.as_tensor(matrices))[0].numpy()
    steps = np.linalg.inv(np.roll(vectors, -1, 0)) @ matrices @ vectors
    multipliers = np.diagonal(steps, axis1=1, axis2=2)
    np.testing.assert_allclose(steps, multipliers[..., None] * np.eye(7), atol=1e-7)
    expected = np.sort(np.abs(np.linalg.eigvals(blocks)))
    np.testing.assert_allclose(np.sort(np.exp(np.log(np.abs(multipliers)).mean(0))), expected, rtol=1e-7)


def record_of(states):
    steps = np.arange(len(states))
    return Trajectories(torch.as_tensor(states), steps, steps % 12 * np.pi / 6)


def test_a_dictionary_trains_on_the_device_while_the_record_stays(rng):
    pairs = plain_pairs(record_of(rng.standard_normal((100, 2, 3))), 1, 12)
    twins = dictionary._Twins.start(pairs, [slice(3)], 0).copy(META, torch.float32)
    with NoMixedDevices():
        errors = dictionary._Paths(pairs.operator, pairs.record, 4, META).errors(twins, np.arange(7), 4)
    assert (errors.device, errors.shape) == (META, (2, 4, 3, 7))


def test_the_prior_recovers_how_far_the_members_differ(rng):
    """Members whose memory is 0.5 ± 0.15, and a new record that is pulled as Bayes' rule says."""
    memories = rng.normal(0.5, 0.15, 150)
    record = record_of(np.stack([cases.red(rng.standard_normal((200, 1)), phi) for phi in memories], 1))
    operator = fit_operator(record, IdentityFeatures(), 1, 0, 0)[0]
    prior = dictionary.ensemble_prior(operator, record, [slice(1)])
    assert prior.mean[1].item() == pytest.approx(memories.mean(), abs=0.02)
    assert prior.penalties[1].item() ** -0.5 == pytest.approx(memories.std(), rel=0.15)

    new = record_of(record.states[:40, :1].clone())
    refit = dictionary.refitted(operator, prior, new)[0]
    x = new.states.numpy().ravel()
    design, penalties = np.column_stack([np.ones(39), x[:-1]]), refit.ridge.numpy()
    expected = np.linalg.solve(
        design.T @ design + np.diag(penalties), design.T @ x[1:] + penalties * prior.mean.numpy()[:, 0]
    )
    np.testing.assert_allclose(refit.coefficients[:, 0], expected, atol=1e-8)
    np.testing.assert_allclose(Snapshots(refit, new).refitted()[0].coefficients, refit.coefficients, atol=1e-8)


def test_a_record_unlike_the_ensemble_is_set_free(rng):
    record = record_of(cases.red(rng.standard_normal((200, 100, 1)), 0.8))
    operator = fit_operator(record, IdentityFeatures(), 1, 0, 0)[0]
    prior = dictionary.ensemble_prior(operator, record, [slice(1)])
    new = record_of(cases.red(rng.standard_normal((500, 1, 1)), 0.2))
    assert dictionary.refitted(operator, prior, new)[0].coefficients[1].item() == pytest.approx(0.2, abs=0.12)


def test_smooth_or_seasonal_records_are_not_taken_for_one_another(rng):
    def record(series):
        steps = np.arange(len(series))
        return Trajectories(torch.as_tensor(series.copy())[..., None], steps, steps % 12 * np.pi / 6)

    cycle = np.tile(10 * rng.standard_normal(12), 50)[:, None]
    for spoil in (lambda x: signal.filtfilt(*signal.butter(4, 1 / 12), x, axis=0), lambda x: x + cycle):
        old, new = (spoil(rng.standard_normal((600, count))) for count in (20, 1))
        fitted = SimpleNamespace(record=record(old), training=SimpleNamespace(records=[]), columns=[slice(0, 1)])
        assert not has_seen(fitted, 0, record(new))
        assert has_seen(fitted, 0, record(old[120:, [7]]))


@pytest.fixture(scope="module")
def cnn():
    """From dask, and in several parts."""
    fields = spots()
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(codes, "PART_BYTES", 150_000)
        return fields.kausal.fit_koopman(observable=CNNFeatures(epochs=10), member_dim="model", n_modes=3), fields


def assert_read_as_fitted(model, data):
    states = NewData.of(model._fitted, data, None).record().states
    np.testing.assert_allclose(states.cpu(), model._fitted.record.states.cpu(), atol=1e-4)


def test_a_cnn_learns_from_parts(cnn, rng):
    (model, fields), new = cnn, spot(rng, 1000)
    default = fields.kausal.fit_koopman(member_dim="model", n_modes=3)
    assert one_step_error(model, new) < 0.75 * one_step_error(default, new)


def test_new_data_gets_the_states_of_the_fit_in_any_order_and_with_other_land(cnn, rng):
    assert_read_as_fitted(*cnn)
    new = scrambled_spot(rng)
    assert_read_as_fitted(new.kausal.fit_koopman(observable=cnn[0]), new)


def test_a_new_fit_knows_what_its_eofs_leave_out(cnn, rng):
    new = spot_without_land(rng)
    model = new.kausal.fit_koopman(observable=cnn[0])
    start, anomalies = model.forecast(new, 0).cause.squeeze().rename(init="time"), model.anomalies(new).cause
    np.testing.assert_allclose(model._fitted.variables[0].left_out[2:], (anomalies - start).std("time")[2:], rtol=0.1)
    assert_read_as_fitted(model, new)
