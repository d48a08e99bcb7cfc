import numpy as np
import pytest
import torch
from torch import nn

import xkausal
from tests import reference
from xkausal.koopman import Kausal
from xkausal.observables import (
    CNNFeatures,
    IdentityFeatures,
    MLPFeatures,
    Observable,
    PolynomialFeatures,
    RandomFourierFeatures,
    TimeDelayFeatures,
)


@pytest.fixture
def series(rng):
    return torch.tensor(rng.standard_normal((3, 40)))


def test_prescribed_observables(series):
    torch.testing.assert_close(IdentityFeatures()(series), series)
    np.testing.assert_allclose(PolynomialFeatures(3)(series).T, reference.monomials(series.T.numpy(), 3))
    torch.testing.assert_close(
        TimeDelayFeatures(2)(series)[:, 2:], torch.cat([series[:, 2:], series[:, 1:-1], series[:, :-2]])
    )


def test_random_features_approximate_the_gaussian_kernel(series):
    lift = RandomFourierFeatures(20_000, gamma=0.3)
    features = lift(series)
    np.testing.assert_allclose(features.T @ features, (-0.3 * torch.cdist(series.T, series.T) ** 2).exp(), atol=0.04)
    torch.testing.assert_close(lift(series.flip(1)), features.flip(1))


def test_networks_have_the_papers_sizes(rng):
    assert MLPFeatures(155, [512, 1024], 155)(torch.zeros(155, 9)).shape == (1024, 9)
    features = CNNFeatures(1, [16, 32, 64, 128], 1)(torch.tensor(rng.standard_normal((1, 16, 16, 9))))
    assert features.shape == (128, 9)
    assert ((features > 0) & (features < 1)).all()


class SamplesFirst(nn.Module):
    def forward(self, x):
        return torch.cat([x, x**2], dim=1)


class TimeLast(nn.Module):
    def forward(self, x):
        return torch.cat([x, x**2], dim=0)


@pytest.mark.parametrize("module", [SamplesFirst, TimeLast])
def test_a_users_module_in_either_layout(linked, module):
    effect, cause = linked.effect.values, linked.cause.values
    expected = reference.paper_measure(effect, cause, lambda x: np.hstack([x, x**2]), 1)
    assert Kausal(cause.T, effect.T, module(), module()).evaluate().item() == pytest.approx(expected)
    found = linked.kausal.causal_measure(
        "cause", "effect", observable=module(), time_shifts=1, protocol="paper", anomalies=False
    )
    assert found.item() == pytest.approx(expected)


def network(n_inputs):
    return nn.Sequential(nn.Linear(n_inputs, 8), nn.Tanh())


@pytest.mark.parametrize("protocol", ["heldout", "paper"])
@pytest.mark.parametrize(
    "make",
    [
        lambda: network,
        lambda: network(6),
        lambda: (network(3), network(6)),
        lambda: nn.Sequential(nn.LazyLinear(8), nn.Tanh(), nn.Dropout(0.1)),
    ],
    ids=["function", "joint size", "pair", "lazy"],
)
def test_a_users_trainable_module(linked, protocol, make):
    observable = make()
    first, second = (
        linked.kausal.causal_measure("cause", "effect", observable=observable, protocol=protocol, time_shifts=1).item()
        for _ in range(2)
    )
    assert first == second != 0
    assert first > {"heldout": 0.1, "paper": 0.01}[protocol]


def test_the_accessor_leaves_the_users_network_alone(linked):
    observable = MLPFeatures(3, [4], 3, epochs=5)
    before = [weight.clone() for weight in observable.parameters()]
    linked.kausal.causal_measure("cause", "effect", observable=observable, protocol="paper", time_shifts=1)
    assert all(torch.equal(old, new) for old, new in zip(before, observable.parameters(), strict=True))


def test_a_module_of_the_wrong_size_is_explained(linked):
    with pytest.raises(ValueError, match=r"cannot map \(sample, 3\).*LazyLinear"):
        linked.kausal.causal_measure("cause", "effect", observable=network(2))


@pytest.mark.parametrize("protocol", ["heldout", "paper"])
@pytest.mark.parametrize("kind", [MLPFeatures, CNNFeatures])
def test_a_networks_own_seed_chooses_its_weights(linked, protocol, kind):
    def measure(own, of_analysis):
        options = {"observable": kind(epochs=3, seed=own), "seed": of_analysis, "protocol": protocol}
        return linked.kausal.causal_measure("cause", "effect", time_shifts=1, **options).item()

    assert measure(1, 0) == measure(1, 5) != measure(2, 0)


class Projections(Observable):
    def bind(self, inputs, effect, seed):
        self.register_buffer("directions", torch.eye(sum(map(len, inputs)), dtype=torch.float64).cumsum(0))

    def count_features(self, n_inputs):
        return n_inputs

    def lift(self, states):
        return (states @ self.directions).tanh()


def test_a_subclass_through_the_documented_methods(linked):
    def lift(x):
        return np.tanh(x @ np.tri(x.shape[1]))

    options = {"observable": Projections(), "time_shifts": 1, "anomalies": False}
    expected = reference.paper_measure(linked.effect.values, linked.cause.values, lift, 1)
    assert linked.kausal.causal_measure("cause", "effect", protocol="paper", **options) == pytest.approx(expected)
    assert linked.kausal.causal_measure("cause", "effect", **options) > 0.1


def test_a_subclass_of_a_built_in_observable_is_read_through_its_own_lift(linked):
    class Redefined(Projections, PolynomialFeatures):
        pass

    found, expected = (
        linked.kausal.causal_measure("cause", "effect", observable=kind, time_shifts=1)
        for kind in (Redefined, Projections)
    )
    assert found.item() == expected.item()
    with pytest.raises(ValueError, match="cannot take observable=Redefined"):
        xkausal.fit_koopman(linked, observable=Redefined)


def test_training_leaves_the_users_gradients(series):
    marginal, joint = network(1), network(3)
    marginal[0].bias.grad = torch.ones(8)
    Kausal(series[1:], series[:1], marginal, joint).fit(epochs=2)
    assert marginal[0].bias.grad.tolist() == [1] * 8 and joint[0].bias.grad is None
