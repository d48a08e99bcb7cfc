"""The one training loop of every network."""

import itertools
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import NamedTuple, TypeVar

import numpy as np
import torch
from torch import Tensor

from xkausal._runtime.locks import import_whole

Batch = TypeVar("Batch")
Rows = Tensor | slice
#: A loss curve has this many points.
N_STAGES = 20


class WeightGroup(NamedTuple):
    """Weights that share a learning rate."""

    weights: Sequence[Tensor]
    lr: float
    weight_decay: float = 0.0
    betas: tuple[float, float] = (0.9, 0.99)
    #: They stay as they are until this step.
    first_step: int = 0


def layer_weights(weights: Iterable[Tensor], lr: float, weight_decay: float = 1e-2) -> WeightGroup:
    """Those of an encoder that are not frozen, with torch's own settings, as in the paper."""
    return WeightGroup([weight for weight in weights if weight.requires_grad], lr, weight_decay, (0.9, 0.999))


class _AdamW(torch.optim.AdamW):
    """Without the check for CUDA graphs, which calls CUDA even for weights on the CPU. A forked child cannot."""

    def _accelerator_graph_capture_health_check(self) -> None:
        pass

    # Its name in older versions of torch.
    _cuda_graph_capture_health_check = _accelerator_graph_capture_health_check


def descend(
    groups: Sequence[WeightGroup],
    loss_of: Callable[[Batch], Tensor],
    epochs: Iterable[Iterable[Batch]],
    factors: Iterable[float] | None = None,
) -> Iterator[list[Tensor]]:
    """One step of AdamW down the sum of each batch's loss, with the learning rates times that step's factor.

    Yields each epoch's losses as it ends, so the caller may score the network, or stop. Nothing waits for the device.
    """
    # torch.optim imports this at its first use, which another thread or a fork must not find half done.
    import_whole("torch._dynamo")
    weights = [weight.requires_grad_() for group in groups for weight in group.weights]
    optimiser = _AdamW(
        [{"params": group.weights, "weight_decay": group.weight_decay, "betas": group.betas} for group in groups],
        fused=weights[0].device.type in ("cpu", "cuda"),
    )
    steps = enumerate(itertools.repeat(1.0) if factors is None else factors)
    users_gradients = [weight.grad for weight in weights]
    try:
        for batches in epochs:
            losses = []
            for batch, (step, factor) in zip(batches, steps, strict=False):
                for group, settings in zip(groups, optimiser.param_groups, strict=True):
                    settings["lr"] = group.lr * factor
                    for weight in group.weights:
                        # AdamW passes over None. With zeros, a weight that a batch does not use still decays.
                        weight.grad = torch.zeros_like(weight) if step >= group.first_step else None
                with torch.enable_grad():
                    loss = loss_of(batch)
                    loss.sum().backward(inputs=weights)
                optimiser.step()
                losses.append(loss.detach())
            yield losses
    finally:
        for weight, gradient in zip(weights, users_gradients, strict=True):
            weight.grad = gradient


def annealing(n_steps: int) -> list[float]:
    """Factors on the learning rate: 1 for half of the steps, and then a straight line to 0."""
    return [min(1.0, 2 * (1 - step / n_steps)) for step in range(n_steps)]


def shuffled_batches(n_samples: int, n_steps: int, size: int, rng: np.random.Generator) -> np.ndarray:
    """(step, size) samples. Each is drawn once before any is drawn again."""
    epochs = [rng.permutation(n_samples) for _ in range(1 + n_steps * size // n_samples)]
    return np.concatenate(epochs)[: n_steps * size].reshape(n_steps, size)
