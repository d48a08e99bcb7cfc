"""The caller's torch state, devices, limits and failed solves."""

import itertools
import pickle

import numpy as np
import pytest
import torch
import xarray as xr

import xkausal
from xkausal.koopman import Kausal
from xkausal.observables import CNNFeatures, MLPFeatures, Observable, RandomFourierFeatures

NAMES = ("cause", "effect")
MODES = {
    "inference": torch.inference_mode,
    "autocast": lambda: torch.autocast("cpu"),
    "device": lambda: torch.device("meta"),
}


@pytest.mark.parametrize("mode", MODES)
def test_the_callers_modes_change_nothing_and_are_kept(linked, mode):
    series, network = [torch.tensor(linked[name].values.T) for name in NAMES], CNNFeatures(epochs=3)

    def results():
        model = Kausal(*series, "mlp", "mlp", device="cpu")
        return [
            model.fit(epochs=3)[1][-1],
            model.evaluate().item(),
            xkausal.causal_measure(linked, *NAMES, time_shifts=1, protocol="paper", observable=network).item(),
            *xkausal.permutation_test(linked, *NAMES, time_shifts=1, observable=network).null_distribution.values[
                :3, 0
            ],
        ]

    def state():
        return torch.is_inference_mode_enabled(), torch.is_autocast_enabled("cpu"), torch.empty(0).device

    expected = results()
    with MODES[mode]():
        before = state()
        np.testing.assert_allclose(results(), expected, rtol=1e-6)
        assert state() == before


def test_convolutions_repeat_on_cuda_and_the_flags_come_back(linked, monkeypatch):
    monkeypatch.setattr(torch.cuda, "is_available", lambda: True)
    monkeypatch.setattr(cudnn := torch.backends.cudnn, "benchmark", True)
    flags = set()

    class Nested(Observable):
        """Another analysis starts and ends within this one."""

        def lift(self, states):
            if not flags:
                xkausal.causal_measure(linked, *NAMES, time_shifts=1, device="cpu")
            flags.add((cudnn.deterministic, cudnn.benchmark))
            return states.tanh()

    xkausal.causal_measure(linked, *NAMES, time_shifts=1, observable=Nested(), device="cpu")
    assert flags == {(True, False)}
    assert cudnn.benchmark and not cudnn.deterministic


def test_weights_never_change_device_and_precision_in_one_copy():
    moves = []

    class Recorder(torch.overrides.TorchFunctionMode):
        def __torch_function__(self, function, types, args=(), kwargs=None):
            result = function(*args, **(kwargs or {}))
            if function.__name__ == "to":
                moves.append((result.device != args[0].device, result.dtype != args[0].dtype))
            return result

    network = MLPFeatures(3, [4], 3)
    with Recorder():
        network.lift(torch.empty(5, 3, dtype=torch.float64, device="meta"))
    assert (True, False) in moves and (True, True) not in moves


def test_a_copy_of_random_features_holds_no_tensor_and_draws_the_same():
    features, states = RandomFourierFeatures(500), torch.ones(2, 30)
    expected = features.lift(states)
    assert len(shipped := pickle.dumps(features)) < 2000
    assert pickle.loads(shipped).lift(states).equal(expected)


def test_a_failed_factorisation_is_an_error_and_not_a_number(linked):
    gram, cross = torch.tensor([[1.0, 2], [2, 1]]), torch.ones(2, 1)
    assert xkausal.Ridge(1e-15).solve_moments(gram, cross, torch.ones(1, 2)).isnan().all()

    class Failing(xkausal.Ridge):
        def solve_moments(self, gram, cross, penalties):
            return super().solve_moments(-gram, cross, penalties)

    with pytest.raises(ValueError, match="could not be solved"):
        xkausal.conditional_forecast(linked, *NAMES, regressor=Failing(1e-15))


@pytest.mark.parametrize(
    "options",
    [
        {"n_permutations": 10**10},
        {"ensemble": 10**7},
        {"time_shifts": range(1, 10**9)},
        {"time_shifts": itertools.count(1)},
        {"time_shifts": 10**30},
        {"n_permutations": 10**7, "chunks": 1, "surrogate": "phase"},
        {"n_permutations": 10**7, "ensemble": 1000},
    ],
)
def test_absurd_sizes_are_refused_before_anything_is_read(options):
    with pytest.raises(ValueError, match=r"at most|the limit is"):
        xkausal.permutation_test(xr.Dataset(), *NAMES, **options)


def test_wide_regressions_work_with_several_threads(rng):
    """A batched LU factorisation of more than about 150 columns fails, or never ends, in MKL."""
    values, n_threads = rng.standard_normal((900, 170)), torch.get_num_threads()
    values[1:, 0] += 3 * values[:-1, 1]
    ds = xr.Dataset({"cause": (("time", "station"), values[:, 1:]), "effect": ("time", values[:, 0])})
    torch.set_num_threads(2)
    try:
        result = xkausal.causal_response(ds, *NAMES, over="cause", n_modes=169, time_shifts=[1, 2])
        model = xkausal.fit_koopman(ds, n_modes=169)
    finally:
        torch.set_num_threads(n_threads)
    assert result.response[0, 0] == pytest.approx(3, abs=0.2)
    assert model.is_stable
