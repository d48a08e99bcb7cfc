"""The meta device holds no values, so work on it fails on any stray CPU tensor or wait for a result."""

import io
import pickle
from dataclasses import replace

import numpy as np
import pytest
import torch
import xarray as xr
from tests.koopman.test_heldout import eofs_of, model_of

from xkausal._runtime.devices import solving_device
from xkausal._sampling import Sampling
from xkausal.koopman.eof import single_series
from xkausal.koopman.linalg import principal_components
from xkausal.koopman.surrogates import Surrogates
from xkausal.observables import MLPFeatures, RandomFourierFeatures
from xkausal.observables.training import WeightGroup, descend, layer_weights
from xkausal.paper import autoencoders
from xkausal.paper.fit import PaperFit

META = torch.device("meta")
SAMPLING = Sampling(np.arange(480), slots=np.arange(480) % 12, phases=np.arange(480)[None] * np.pi / 6)
needs_cuda = pytest.mark.skipif(not torch.cuda.is_available(), reason="no CUDA device")


class NoMixedDevices(torch.overrides.TorchFunctionMode):
    """Some meta kernels accept a CPU operand that CUDA would refuse."""

    def __torch_function__(self, function, types, args=(), kwargs=None):
        flat = [item for arg in args for item in (arg if isinstance(arg, list | tuple) else [arg])]
        devices = {item.device.type for item in flat if isinstance(item, torch.Tensor) and item.ndim}
        assert len(devices) <= 1 or function.__name__ == "to", f"{function.__name__} mixes {devices}"
        return function(*args, **(kwargs or {}))


@pytest.mark.parametrize(
    ("observable", "kind"),
    [
        ("auto", "shift"),
        ("auto", "year"),
        ("rff", "phase"),
        ("rff", "shuffle"),
        ("polynomial", "year"),
        ("delay", "block"),
        ("mlp", "shift"),
    ],
)
def test_heldout_null_stays_on_the_device(linked, observable, kind):
    effect, cause = eofs_of(linked.effect.values), eofs_of(linked.cause.values)
    model = model_of(effect, cause, SAMPLING, [2], observable).to(META)
    with NoMixedDevices():
        null = model.null(Surrogates(kind, SAMPLING, 0, count=2, is_spaced=True), range(2))
    assert (null.device, null.shape, null.dtype) == (META, (2, 1), torch.float64)


@pytest.mark.parametrize("kind", ["shift", "shuffle"])
def test_paper_null_stays_on_the_device(kind):
    series = torch.empty(480, 3, dtype=torch.float64, device=META)
    model = PaperFit(series, series, 3, SAMPLING, [1, 2], [RandomFourierFeatures(20)] * 2)
    with NoMixedDevices():
        assert model.null(Surrogates(kind, SAMPLING, 0), range(2)).device == META


@pytest.mark.parametrize("months", [None, [0, 1, 2]])
def test_a_batch_of_tests_stays_on_the_device(months):
    cells, index = (single_series(torch.empty(*shape, 480, 1, dtype=torch.float64, device=META)) for shape in ([4], []))
    sampling = replace(SAMPLING, is_target=months and np.isin(np.arange(480) % 12, months)[:, None])
    with NoMixedDevices():
        model = model_of(cells, index, sampling, [1, 3], "auto", device=META)
        summary, null = model.summary(), model.null(Surrogates("shift", sampling, 0, count=3, is_spaced=True), range(3))
    assert [(values.device, values.shape) for values in summary] == [(META, (4, 2))] * 3
    assert (null.device, null.shape) == (META, (4, 3, 2))


def test_training_loop_never_waits_for_the_device():
    networks = [MLPFeatures(n, [4], 3).to(META) for n in (3, 6)]
    inputs = [torch.empty(50, n, device=META) for n in (3, 6)]
    with autoencoders.side_by_side(networks, inputs, inputs[0]) as (weights, loss_of):
        history = torch.stack(
            [loss for (loss,) in descend([layer_weights(weights, 1e-2)], loss_of, [[slice(None)]] * 2)]
        )
    assert (history.device, history.shape) == (META, (2, 2))


def test_training_on_the_cpu_never_calls_cuda(monkeypatch):
    """A forked child could not. torch's optimisers ask CUDA at each step whether it is capturing a graph."""
    weight = torch.ones(1)
    steps = descend([WeightGroup([weight], 0.1)], lambda _: weight.square(), [[0], [0]])
    next(steps)
    for owner, name in (("cuda", "is_available"), ("accelerator", "current_accelerator")):
        if hasattr(torch, owner):
            monkeypatch.setattr(getattr(torch, owner), name, lambda **_: pytest.fail("asked for a GPU"))
    next(steps)
    assert weight.item() == pytest.approx(0.8, abs=0.01)


def test_mps_solves_on_the_cpu(monkeypatch):
    monkeypatch.setattr(torch.cuda, "is_available", lambda: False)
    monkeypatch.setattr(torch.backends.mps, "is_available", lambda: True)
    assert solving_device("auto") == torch.device("cpu")


@pytest.mark.parametrize("months", [None, [0, 1, 2]])
def test_a_model_that_has_travelled_gives_the_same_null(linked, months):
    sampling = replace(SAMPLING, is_target=months and np.isin(np.arange(480) % 12, months)[:, None])
    model = model_of(eofs_of(linked.effect.values), eofs_of(linked.cause.values), sampling, [1, 3], "auto")
    surrogates = Surrogates("shift", sampling, 0, count=5, is_spaced=True)
    expected = model.null(surrogates, range(5))
    # Another name for the same device, so that the model is copied as it is for a GPU.
    np.testing.assert_allclose(model.to(torch.device("cpu", 0)).null(surrogates, range(5)), expected, rtol=1e-9)


def test_principal_components_do_not_take_the_solvers_signs(rng):
    rows = torch.as_tensor(rng.standard_normal((5, 4)))
    # The first goes through the SVD, and the second through the Gram matrix.
    np.testing.assert_allclose(principal_components(rows, 3), principal_components(-rows.repeat(1, 2), 3), atol=1e-12)


def test_a_child_that_cannot_start_cuda_takes_the_cpu(monkeypatch):
    for name in ("is_available", "_is_in_bad_fork"):
        monkeypatch.setattr(torch.cuda, name, lambda: True)
    assert solving_device("auto") == torch.device("cpu")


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
