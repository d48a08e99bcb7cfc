import numpy as np
import pytest
import torch

from benchmarks import cases
from tests import reference
from xkausal._runtime.blocks import Blocks
from xkausal._sampling import Sampling
from xkausal.koopman import eof
from xkausal.koopman.eof import reduce_to_eofs
from xkausal.koopman.model import Cells, Inputs, Question
from xkausal.koopman.protocol import HeldOut
from xkausal.koopman.settings import Settings
from xkausal.observables import Image
from xkausal.significance.surrogates import Surrogates

CPU = torch.device("cpu")


def model_of(effect, cause, sampling, shifts, observable, cells=(None, None), **settings):
    question = Question(Inputs(effect, cells[0]), Inputs(cause, cells[1]), [], sampling, shifts)
    return HeldOut().build(Settings(observable=observable, **settings), question)[0]


def eofs_of(values, n_modes=10):
    return reduce_to_eofs(
        Blocks.of(part.copy for part in np.array_split(values, min(3, values.shape[1]), axis=1)),
        values.shape,
        n_modes,
        CPU,
    )


@pytest.mark.parametrize("observable", ["rff", "identity", "polynomial"])
@pytest.mark.parametrize("system", [cases.linear, cases.quadratic, cases.henon])
def test_measure_and_null_equal_the_plain_recipe(rng, system, observable):
    cause, effect = (eofs_of(values[-200:]) for values in system(rng))
    sampling, shift = Sampling(np.arange(200)), 2
    model = model_of(effect, cause, sampling, [shift], observable, distributed_lags=False)
    dictionary, surrogates = model.dictionaries[shift], Surrogates("shift", sampling, 0)
    history = [effect.inputs[1:-shift].T, effect.inputs[: -shift - 1].T]

    def plain(series):
        now = series[1:-shift]
        block = dictionary.joint(history[0], now.T[None])
        return reference.heldout_measure(
            torch.cat(history).T.numpy(),
            [part.T.numpy() for part in dictionary.marginal(history)],
            now.numpy(),
            None if block is None else block[0].T.numpy(),
            effect.scores[1 + shift :].numpy(),
            reach=shift + 1,
        )

    (scores,) = model.scores()
    measure, errors = plain(cause.inputs)
    assert scores.gain.mean() == pytest.approx(measure, rel=1e-4)
    assert scores.marginal.mean() == pytest.approx((errors**2).sum(1).mean(), rel=1e-6)
    expected = [plain(cause.inputs[rows])[0] for rows in surrogates.rows(range(2), CPU)]
    np.testing.assert_allclose(model.null(surrogates, range(2))[:, 0], expected, rtol=1e-4)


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


@pytest.mark.parametrize("observable", ["mlp", "cnn"])
def test_encoders_never_see_a_scored_sample(linked, observable):
    effect, cause = eofs_of(linked.effect.values), eofs_of(linked.cause.values)

    def build(effect):
        cells = tuple(Cells(modes.inputs.float(), [Image.of([1, 1, 3])]) for modes in (effect, cause))
        return model_of(effect, cause, Sampling(np.arange(480)), [3], observable, cells, distributed_lags=False)

    model = build(effect)
    first = next(model.scores()).target_times.min()
    effect.scores[first:], effect.inputs[first:] = 0.0, 0.0
    weights = [model.dictionaries[3].of_both.state_dict() for model in (model, build(effect))]
    assert all(torch.equal(weights[0][name], weights[1][name]) for name in weights[0])
    effect.scores[:50] = 0.0
    assert not torch.equal(weights[0]["head.weight"], build(effect).dictionaries[3].of_both.head.weight)
