"""The parts of the networks, each against a plain computation, and the table of names."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from scipy import ndimage

import xkausal
from benchmarks import cases
from tests.internals.test_devices import META, SAMPLING, NoMixedDevices
from tests.internals.test_regressions import CPU
from tests.observables.test_observables import Projections
from xkausal._sampling import Sampling
from xkausal.analysis.roles import select_roles
from xkausal.koopman import trainers
from xkausal.koopman.link import Cells
from xkausal.koopman.trainers import SizedTrainer, TrainingSet
from xkausal.links.fit import plan_link
from xkausal.observables import (
    CNNFeatures,
    Image,
    MLPFeatures,
    networks,
)
from xkausal.observables.resolve import NAMED
from xkausal.options import Options
from xkausal.prepare.field import Field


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


@pytest.mark.parametrize("kind", ["mlp", "cnn"])
@torch.no_grad()
def test_training_for_a_test_stays_on_the_device(kind, monkeypatch):
    monkeypatch.setattr(trainers, "_curves", lambda sums: [sums])
    pairs, series = SAMPLING.pairs(1, 2), torch.empty(2, 478, dtype=torch.float64, device=META)
    train = replace(trainer_of(kind, SAMPLING, META), template=CNNFeatures(epochs=1))
    with NoMixedDevices():
        (prediction,) = train([TrainingSet([series, series], torch.as_tensor(pairs.rows()), series, pairs, 0)])
    assert (prediction.values.device, prediction.values.shape) == (META, (5, 2, 478))


def test_a_new_name_needs_only_its_class(linked, monkeypatch):
    monkeypatch.setitem(NAMED, "projections", Projections)
    short = {"time_shifts": 1}
    for analysis, options in [
        (xkausal.permutation_test, short),
        (xkausal.causal_map, short),
        (xkausal.causal_response, short),
        (xkausal.conditional_forecast, {}),
        (xkausal.causal_measure, {"protocol": "paper", **short}),
    ]:
        named, own = (
            analysis(linked, "cause", "effect", observable=x, **options) for x in ("projections", Projections)
        )
        assert named.equals(own) and named.attrs["observable"] == "projections"
    with pytest.raises(ValueError, match="cannot take observable=projections"):
        xkausal.fit_koopman(linked, observable="projections")


def test_a_large_grid_reaches_a_cnn_in_blocks_and_is_never_loaded_whole(rng, monkeypatch):
    data = cases.monthly(cause=rng.standard_normal((260, 48, 50)), effect=cases.noise(rng, 1, 260)).chunk(time=20)
    options = Options(observable="cnn", anomalies=False, detrend=False)
    study = plan_link(select_roles(data, "cause", "effect", options), options).read()
    monkeypatch.setattr(Field, "matrix", None)
    blocks = (data.cause - data.cause.mean("time")).coarsen(lat=2, lon=2).mean().values.reshape(60, -1)
    np.testing.assert_allclose(study.inputs(1).cells.values, blocks / blocks.std(), atol=1e-5)
