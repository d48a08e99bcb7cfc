import copy

import numpy as np
import pytest
import torch

import xkausal
from tests import reference
from xkausal.koopman import Kausal
from xkausal.observables import CNNFeatures, MLPFeatures, PolynomialFeatures, RandomFourierFeatures
from xkausal.regressors import DMD, PINV, Ridge


@pytest.fixture
def tensors(linked):
    return {name: torch.tensor(linked[name].values.T) for name in ("cause", "effect")}


def test_the_appendix_snippets_run():
    system = xkausal.systems.rossler()
    cause, effect = (
        torch.tensor(system[name].values.T, dtype=torch.float32) for name in ("oscillator2", "oscillator1")
    )
    model = Kausal(cause=cause, effect=effect)
    with pytest.warns(xkausal.KausalWarning, match="already interpolates"):
        assert abs(model.evaluate(time_shift=1)) < 1e-10

    model = Kausal(
        marginal_observable=MLPFeatures(in_channels=3, hidden_channels=[16, 32], out_channels=3),
        joint_observable=MLPFeatures(in_channels=6, hidden_channels=[16, 32], out_channels=3),
        cause=cause,
        effect=effect,
    )
    marginal_loss, joint_loss = model.fit(n_train=800, epochs=100, lr=1e-2, batch_size=800)
    assert len(marginal_loss) == 100
    assert marginal_loss[-1] < marginal_loss[0] / 2
    assert joint_loss[-1] < joint_loss[0] / 2

    assert abs(Kausal(regressor=DMD(svd_rank=4), cause=cause, effect=effect).evaluate()) > 1e-8


def test_evaluate_equals_numpy(linked, tensors):
    model = Kausal(**tensors, marginal_observable=PolynomialFeatures(2), joint_observable=PolynomialFeatures(2))
    expected = [
        reference.paper_measure(linked.effect.values, linked.cause.values, lambda x: reference.monomials(x, 2), s)
        for s in (5, 2)
    ]
    np.testing.assert_allclose(model.evaluate([5, 2]), expected, rtol=1e-9)


@pytest.mark.parametrize("regressor", [PINV(), DMD(svd_rank=3), Ridge(0.5)], ids=repr)
@pytest.mark.parametrize("observable", ["polynomial", RandomFourierFeatures(6, gamma=0.2)], ids=str)
def test_gradient_matches_finite_differences(rng, regressor, observable):
    inputs = [torch.tensor(rng.standard_normal((n, 25)), requires_grad=True) for n in (1, 2)]
    assert torch.autograd.gradcheck(
        lambda c, e: Kausal(c, e, observable, observable, regressor).evaluate(2), inputs, atol=1e-6
    )


def test_gradient_reaches_the_observables(tensors):
    joint = MLPFeatures(6, [4], 3)
    weight = joint.encoder[0].weight
    model = Kausal(**tensors, marginal_observable="identity", joint_observable=joint)
    before = model.evaluate()
    before.backward()
    step = 1e-3 / weight.grad.norm()
    with torch.no_grad():
        weight += step * weight.grad
    assert (model.evaluate() - before).item() == pytest.approx(1e-3 * weight.grad.norm().item(), rel=0.05)


def test_stacked_training_equals_torchs_own_loop(tensors):
    model = Kausal(**tensors, marginal_observable="mlp", joint_observable="mlp")
    twins = copy.deepcopy([model.marginal_observable, model.joint_observable])
    losses = model.fit(300, 30, 1e-2)
    effect, cause = tensors["effect"].T[:300].float(), tensors["cause"].T[:300].float()
    for twin, inputs, found in zip(twins, (effect, torch.cat([effect, cause], 1)), losses, strict=True):
        optimiser, expected = torch.optim.AdamW(twin.parameters(), lr=1e-2), []
        for _ in range(30):
            optimiser.zero_grad()
            loss = torch.nn.functional.mse_loss(twin.decoder(twin.encoder(inputs)), effect)
            loss.backward()
            optimiser.step()
            expected.append(loss.item())
        np.testing.assert_allclose(found, expected, rtol=1e-4)
    torch.testing.assert_close(model.joint_observable.encoder[0].weight, twins[1].encoder[0].weight, atol=1e-4, rtol=0)


def test_training_that_learns_nothing_warns(tensors):
    model = Kausal(**tensors, marginal_observable="mlp", joint_observable="identity")
    with pytest.warns(xkausal.KausalWarning, match="learned nothing"):
        assert model.fit(epochs=200, lr=1e-9)[1] == []


@pytest.mark.parametrize("cause_shape", [(1, 7, 10), (2, 5, 3), (3,)])
def test_cnn_takes_any_grids(rng, cause_shape):
    effect = torch.tensor(rng.standard_normal(120) + 0.1 * rng.standard_normal((1, 7, 10, 120)))
    observables = [CNNFeatures(hidden_channels=[4, 8]) for _ in range(2)]
    model = Kausal(torch.tensor(rng.standard_normal((*cause_shape, 120))), effect, *observables, Ridge(1.0))
    assert all(loss[-1] < 0.5 * loss[0] for loss in model.fit(epochs=120, lr=1e-2, batch_size=60))
    assert model.forecast(100)[1].shape == (1, 7, 10, 20)


@pytest.mark.parametrize("shift", [1, 3])
def test_forecast_feeds_back_only_the_identity(linked, tensors, shift):
    lift = RandomFourierFeatures(8, gamma=0.1, seed=0)
    _, joint = Kausal(**tensors, marginal_observable=lift, joint_observable=lift).forecast(400, shift)
    effect = linked.effect.values
    features = lift.lift(torch.tensor(np.hstack([effect, linked.cause.values]))).numpy()
    operator = np.linalg.lstsq(np.hstack([effect, features])[: 400 - shift], effect[shift:400], rcond=None)[0]
    expected = effect.copy()
    for t in range(400, 480):
        expected[t] = np.concatenate([expected[t - shift], features[t - shift]]) @ operator
    np.testing.assert_allclose(joint.T, expected[400:], atol=1e-9)


@pytest.mark.parametrize(
    "observable",
    [None, "rff", "delay", RandomFourierFeatures(40), MLPFeatures(hidden_channels=[16, 32], epochs=5)],
    ids=str,
)
def test_heldout_protocol_agrees_with_the_accessor(linked, tensors, observable):
    model = Kausal(*tensors.values(), observable, observable, protocol="heldout")
    plain, options = linked.drop_vars("time"), {"observable": observable or "auto"}
    expected = plain.kausal.causal_measure("cause", "effect", time_shifts=2, **options)
    assert model.evaluate(2).item() == pytest.approx(expected.item(), rel=1e-6)
    if not isinstance(observable, MLPFeatures):
        expected = plain.kausal.conditional_forecast("cause", "effect", n_train=400, **options)
        np.testing.assert_allclose(model.forecast(400), [expected.marginal.T, expected.joint.T], atol=1e-5)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda c, e: Kausal(c[:, 1:], e), "479 time steps"),
        (lambda c, e: Kausal(c * torch.nan, e), "cause holds NaN"),
        (lambda c, e: Kausal(c, e * 0), "effect is constant"),
        (lambda c, e: Kausal(c, e, MLPFeatures(3), MLPFeatures(3)), "in_channels=3, but the data has 6"),
        (lambda c, e: Kausal(c, e).evaluate(0), "positive integer"),
        (lambda c, e: Kausal(c, e).evaluate(479), "too few samples"),
        (lambda c, e: Kausal(c, e).forecast(480), "at most 479"),
    ],
)
def test_bad_input(tensors, call, message):
    with pytest.raises(ValueError, match=message):
        call(*tensors.values())


def test_an_unsized_network_keeps_its_sigmoid_layers(tensors):
    networks = [MLPFeatures(epochs=5), MLPFeatures(hidden_channels=[16, 32], epochs=5)]
    first, second = (Kausal(*tensors.values(), item, item, protocol="heldout").evaluate(1) for item in networks)
    assert first == second
