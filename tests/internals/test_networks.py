"""The parts of the networks, each against a plain computation."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from scipy import ndimage
from tests.koopman.test_device import META, SAMPLING, NoMixedDevices
from tests.koopman.test_heldout import CPU, eofs_of, model_of

from benchmarks import cases
from xkausal._sampling import Sampling
from xkausal.koopman import trainers
from xkausal.koopman.link import Cells
from xkausal.koopman.operator import Snapshots, Trajectories, fit_operator, plain_pairs
from xkausal.koopman.trainers import SizedTrainer, TrainingSet
from xkausal.model import dictionary
from xkausal.observables import CNNFeatures, IdentityFeatures, Image, MLPFeatures, networks


def codes(maps, image, filters):
    stencil = networks.Stencil.of(image)
    cells = torch.as_tensor(maps.reshape(len(maps), -1)[:, image.cells])
    return networks.codes_of(filters[None, None], stencil.coarsened(cells), stencil.taps)[0, 0].numpy()


def test_a_convolution_wraps_in_longitude_and_reads_the_centre_in_place_of_land(rng):
    maps, filters = rng.standard_normal((5, 6, 9)), rng.standard_normal((3, 10))
    ocean = rng.random((6, 9)) > 0.2
    image = Image((1, 6, 9), torch.as_tensor(np.flatnonzero(ocean)), is_periodic=True)

    def around(values, kernel):
        padded = np.pad(np.pad(values, ((0, 0), (1, 1)), mode="wrap"), ((1, 1), (0, 0)))
        return ndimage.correlate(padded, kernel)[1:-1, 1:-1]

    def response(field, weights):
        kernel = weights[:9].reshape(3, 3)
        return (around(field * ocean, kernel) + field * (kernel.sum() - around(1.0 * ocean, kernel)))[ocean] + weights[
            9
        ]

    responses = np.array([[response(field, weights) for field in maps] for weights in filters])
    expected = np.vstack([responses.max(-1), responses.clip(0).mean(-1)])
    np.testing.assert_allclose(codes(maps, image, torch.as_tensor(filters)), expected, atol=1e-12)
    assert not np.allclose(codes(maps, replace(image, is_periodic=False), torch.as_tensor(filters)), expected)


def test_a_large_grid_is_averaged_in_blocks(rng, monkeypatch):
    maps, filters = rng.standard_normal((3, 8, 12)), networks.first_filters().double()
    expected = codes(maps.reshape(3, 4, 2, 6, 2).mean((2, 4)), Image.of([1, 4, 6]), filters)
    monkeypatch.setattr(networks, "MOST_PIXELS", 30)
    np.testing.assert_allclose(codes(maps, Image.of([1, 8, 12]), filters), expected, atol=1e-12)


def trainer_of(kind, sampling, device=CPU):
    if kind == "sized":
        return SizedTrainer(MLPFeatures(hidden_channels=[4], epochs=5), device, True, None)
    cells = Cells(torch.tensor(np.random.default_rng(0).standard_normal((sampling.n_times, 12))), [Image.of([1, 3, 4])])
    fields = trainers.FieldMaps.all_of(cells, device) if kind == "cnn" else ()
    return trainers.SmallTrainer(CNNFeatures(epochs=5), sampling, device, True, fields)


@pytest.mark.parametrize("kind", ["mlp", "cnn", "sized"])
@torch.no_grad()
def test_a_network_never_sees_the_targets_of_its_own_fold(rng, kind):
    sampling = Sampling(np.arange(200))
    pairs, train = sampling.pairs(3, 2), trainer_of(kind, sampling)
    inputs = list(torch.tensor(rng.standard_normal((2, 2, len(pairs)))))
    job = TrainingSet(inputs, torch.as_tensor(pairs.rows()), inputs[1][:1] ** 2 - 1, pairs, 0)
    (before,) = train([job])
    targets, fold = job.targets.clone(), before.folds[1]
    targets[:, fold.gap_start : fold.gap_stop] *= -1
    (after,) = train([replace(job, targets=targets)])
    assert torch.equal(after.values[1], before.values[1])
    assert not torch.equal(after.values[0], before.values[0])


def test_a_learned_link_has_its_true_size(rng):
    cause = rng.standard_normal((2000, 4))
    effect = cases.driven(rng, 0.5, np.abs(cause @ np.full((4, 1), 0.5)))
    model = model_of(eofs_of(effect), eofs_of(cause), Sampling(np.arange(2000)), [1], "mlp")
    assert model.measure().item() == pytest.approx(1 - 2 / np.pi, rel=0.2)


@pytest.mark.parametrize("kind", ["mlp", "cnn"])
@torch.no_grad()
def test_training_for_a_test_stays_on_the_device(kind, monkeypatch):
    monkeypatch.setattr(trainers, "_curves", lambda sums: [sums])
    pairs, series = SAMPLING.pairs(1, 2), torch.empty(2, 478, dtype=torch.float64, device=META)
    train = replace(trainer_of(kind, SAMPLING, META), template=CNNFeatures(epochs=1))
    with NoMixedDevices():
        (prediction,) = train([TrainingSet([series, series], torch.as_tensor(pairs.rows()), series, pairs, 0)])
    assert (prediction.values.device, prediction.values.shape) == (META, (5, 2, 478))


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
