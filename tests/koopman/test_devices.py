"""The choice of a device, and a GPU against the CPU."""

import io
import pickle

import numpy as np
import pytest
import torch
import xarray as xr

from xkausal.observables import RandomFourierFeatures

needs_cuda = pytest.mark.skipif(not torch.cuda.is_available(), reason="no CUDA device")


def solved_on(ds):
    return ds.kausal.causal_measure("cause", "effect", time_shifts=1).attrs["device"]


def test_mps_solves_on_the_cpu(linked, monkeypatch):
    monkeypatch.setattr(torch.cuda, "is_available", lambda: False)
    monkeypatch.setattr(torch.backends.mps, "is_available", lambda: True)
    assert solved_on(linked) == "cpu"


def test_a_child_that_cannot_start_cuda_takes_the_cpu(linked, monkeypatch):
    for name in ("is_available", "_is_in_bad_fork"):
        monkeypatch.setattr(torch.cuda, name, lambda: True)
    assert solved_on(linked) == "cpu"


@pytest.mark.parametrize("months", [None, "JFM"])
def test_a_fit_that_has_travelled_gives_the_same_null(linked, months):
    options = {"time_shifts": [1, 3], "n_permutations": 5, "months": months}
    # Another name for the same device, so that each task's fit is copied as it is for a GPU.
    stayed, travelled = (
        linked.kausal.permutation_test("cause", "effect", device=device, **options) for device in ("cpu", "cpu:0")
    )
    np.testing.assert_allclose(travelled.null_distribution, stayed.null_distribution, rtol=1e-9)


@needs_cuda
@pytest.mark.parametrize("protocol", ["heldout", "paper"])
@pytest.mark.parametrize("observable", ["auto", "identity", "polynomial", RandomFourierFeatures(40)])
def test_cuda_agrees_with_the_cpu(linked, protocol, observable):
    if protocol == "paper":
        # Its 500 features need more than 480 samples.
        linked = xr.concat([linked, linked.roll(time=7) / 2], "time").drop_vars("time")
    options = {"protocol": protocol, "observable": observable, "time_shifts": [1, 3], "n_permutations": 9}
    cpu, cuda = (
        linked.kausal.permutation_test("cause", "effect", device=device, **options) for device in ("cpu", "cuda")
    )
    np.testing.assert_allclose(cuda.causal_measure, cpu.causal_measure, rtol=1e-6)
    np.testing.assert_allclose(cuda.null_distribution, cpu.null_distribution, atol=1e-8)


@needs_cuda
@pytest.mark.parametrize("observable", ["mlp", "cnn"])
def test_cuda_trains_and_maps(simulated, observable):
    options = {"cause_region": "nino3", "effect_region": "nino4", "time_shifts": 3, "device": "cuda"}
    assert simulated.kausal.causal_measure("sosstsst", "sossheig", observable=observable, **options) > 0
    assert simulated.kausal.causal_map("sosstsst", "sossheig", **options).q_value.min() <= 0.05


@needs_cuda
@pytest.mark.parametrize("observable", ["auto", "mlp"])
@pytest.mark.filterwarnings("ignore:The network learned nothing")
def test_a_pickled_model_needs_no_gpu(linked, observable):
    class OnlyCPU(pickle.Pickler):
        def persistent_id(self, item):
            assert not (isinstance(item, torch.Tensor) and item.is_cuda)

    model, file = linked.kausal.fit_koopman(observable=observable, device="cuda"), io.BytesIO()
    OnlyCPU(file).dump(model)
    xr.testing.assert_allclose(pickle.loads(file.getvalue()).forecast(linked, 3), model.forecast(linked, 3))


@needs_cuda
def test_the_callers_tf32_changes_nothing(simulated):
    options = {"observable": "cnn", "time_shifts": 3, "device": "cuda"}
    expected = simulated.kausal.causal_measure("sosstsst", "sossheig", **options)
    torch.set_float32_matmul_precision("high")
    try:
        xr.testing.assert_identical(simulated.kausal.causal_measure("sosstsst", "sossheig", **options), expected)
        assert torch.get_float32_matmul_precision() == "high"
    finally:
        torch.set_float32_matmul_precision("highest")
