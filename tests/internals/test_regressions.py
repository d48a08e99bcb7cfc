import numpy as np
import pytest
import torch
from xkausal.koopman.model import Question
from xkausal.koopman.protocol import HeldOut
from xkausal.koopman.settings import Settings

from benchmarks import cases
from tests import reference
from xkausal._runtime.blocks import Blocks
from xkausal._sampling import Sampling
from xkausal.koopman import eof
from xkausal.koopman.eof import reduce_to_eofs
from xkausal.koopman.link import Inputs
from xkausal.observables.resolve import ObservablePair
from xkausal.paper.conditional import predict_later
from xkausal.regressors import Ridge

CPU = torch.device("cpu")


def model_of(effect, cause, sampling, shifts, observable, cells=(None, None), **settings):
    question = Question(Inputs(effect, cells[0]), Inputs(cause, cells[1]), [], sampling, shifts)
    return HeldOut().build(Settings(observable=ObservablePair.of(observable), **settings), question)[0]


def eofs_of(values, n_modes=10):
    return reduce_to_eofs(
        Blocks(np.array_split(values, min(3, values.shape[1]), axis=1)),
        values.shape,
        n_modes,
        CPU,
    )


@pytest.mark.parametrize("n_blocks", [0, 2])
@pytest.mark.parametrize("system", [cases.linear, cases.quadratic, cases.henon])
def test_a_forecasts_ridge_regression_equals_the_plain_recipe(rng, system, n_blocks):
    state = torch.cat([eofs_of(values[-251:]).inputs for values in system(rng)], 1)
    now, later, folds = state[:-1].T, state[1:].T, Sampling(np.arange(201)).pairs(1, 1).folds()
    blocks = [now.square(), (3 * now).sin()][:n_blocks]
    expected = reference.ridge_forecast(now.T.numpy(), [x.T.numpy() for x in blocks], later.T.numpy(), 200, reach=1)
    np.testing.assert_allclose(predict_later(now, blocks, later, folds, Ridge()).T, expected, atol=1e-5)


@pytest.mark.parametrize(("shape", "exact_limit"), [((60, 200), 1500), ((200, 60), 1500), ((150, 120), 20)])
def test_modes_equal_the_svd(rng, monkeypatch, shape, exact_limit):
    monkeypatch.setattr(eof, "_EXACT_LIMIT", exact_limit)
    field = (rng.standard_normal((shape[0], 50)) * 0.8 ** np.arange(50)) @ rng.standard_normal((50, shape[1])) + 5
    modes = eofs_of(field, 4)
    left, values, right = np.linalg.svd(field - field.mean(0), full_matrices=False)
    truncated = (left[:, :4] * values[:4]) @ right[:4] + field.mean(0)
    np.testing.assert_allclose(modes.scores @ modes.patterns + modes.mean, truncated, atol=1e-6)
    np.testing.assert_allclose(modes.left_out, ((field - truncated) ** 2).sum(1), rtol=1e-6)
    np.testing.assert_allclose(eofs_of(-field[:, rng.permutation(shape[1])], 4).inputs, modes.inputs, atol=1e-6)


def test_no_training_pair_shares_a_step_with_a_test_pair():
    pairs = Sampling(np.delete(np.arange(200), [50, 51, 120]), n_members=2).pairs(5, 2)
    steps_used = [set(range(time - 1, time + 6)) for time in np.repeat(pairs.times, 2)]
    for fold in pairs.folds():
        training = set().union(*steps_used[: fold.gap_start], *steps_used[fold.gap_stop :])
        assert not training & set().union(*steps_used[fold.start : fold.stop])
    assert sum(fold.stop - fold.start for fold in pairs.folds()) == len(pairs) == 2 * (197 - 3 * 6)
