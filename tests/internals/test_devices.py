"""The meta device holds no values, so work on it fails on any stray CPU tensor or wait for a result."""

from dataclasses import replace

import numpy as np
import pytest
import torch

from tests.internals.test_regressions import CPU, eofs_of
from xkausal._sampling import Sampling
from xkausal.koopman.eof import single_series
from xkausal.koopman.fit import fit_default
from xkausal.koopman.link import Inputs
from xkausal.koopman.surrogates import Surrogates
from xkausal.observables import MLPFeatures, RandomFourierFeatures
from xkausal.observables.resolve import ObservablePair
from xkausal.observables.training import WeightGroup, descend, layer_weights
from xkausal.paper import autoencoders
from xkausal.paper.fit import PaperFit

META = torch.device("meta")
SAMPLING = Sampling(np.arange(480), slots=np.arange(480) % 12, phases=np.arange(480)[None] * np.pi / 6)


class NoMixedDevices(torch.overrides.TorchFunctionMode):
    """Some meta kernels accept a CPU operand that CUDA would refuse."""

    def __torch_function__(self, function, types, args=(), kwargs=None):
        flat = [item for arg in args for item in (arg if isinstance(arg, list | tuple) else [arg])]
        devices = {item.device.type for item in flat if isinstance(item, torch.Tensor) and item.ndim}
        assert len(devices) <= 1 or function.__name__ == "to", f"{function.__name__} mixes {devices}"
        return function(*args, **(kwargs or {}))


def fit_of(effect, cause, sampling, shifts, observable, device=CPU):
    options = {"observables": ObservablePair.of(observable), "seeds": [0], "device": device}
    return fit_default(Inputs(effect, None), Inputs(cause, None), [], sampling, shifts, **options)[0]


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
    model = fit_of(effect, cause, SAMPLING, [2], observable).to(META)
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
        model = fit_of(cells, index, sampling, [1, 3], "auto", device=META)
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
