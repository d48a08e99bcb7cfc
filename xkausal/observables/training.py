"""The training loop of every learned observable."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Sequence

import numpy as np
import torch
from torch import Tensor

# The class torch.optim.AdamW imports the compiler on first use, which takes longer than training a small network.
from torch.optim.adamw import adamw

Rows = Tensor | slice


class Adam:
    """AdamW for weights that share a learning rate."""

    def __init__(self, weights: Iterable[Tensor], lr: float, weight_decay: float = 0.0, memory: float = 0.99) -> None:
        self.weights, self.lr = [weight.requires_grad_() for weight in weights], lr
        device = self.weights[0].device
        fused = device.type in ("cpu", "cuda")
        self.means, self.squares = ([torch.zeros_like(weight) for weight in self.weights] for _ in range(2))
        self.counts = [torch.zeros((), dtype=torch.float32, device=device if fused else "cpu") for _ in self.weights]
        self.fixed: dict = {"beta1": 0.9, "beta2": memory, "eps": 1e-8, "weight_decay": weight_decay, "fused": fused}

    @staticmethod
    def step(optimisers: Sequence[Adam], loss: Tensor, factor: float = 1.0) -> None:
        """One step down `loss`, with each learning rate times `factor`."""
        weights = [weight for optimiser in optimisers for weight in optimiser.weights]
        found = torch.autograd.grad(loss, weights, materialize_grads=True)
        # The fused kernel walks memory, so a gradient must be laid out as its weight is.
        gradients = (
            gradient if gradient.stride() == weight.stride() else torch.empty_like(weight).copy_(gradient)
            for gradient, weight in zip(found, weights, strict=True)
        )
        with torch.no_grad():
            for own in optimisers:
                state: tuple = ([next(gradients) for _ in own.weights], own.means, own.squares, [], own.counts)
                adamw(own.weights, *state, lr=own.lr * factor, amsgrad=False, maximize=False, **own.fixed)


def annealed(step: int, n_steps: int) -> float:
    """A factor on the learning rate: 1 for half of the steps, and then a straight line to 0."""
    return min(1.0, 2 * (1 - step / n_steps))


def shuffled_batches(n_samples: int, n_steps: int, size: int, rng: np.random.Generator) -> np.ndarray:
    """(step, size) samples. Each is drawn once before any is drawn again."""
    epochs = [rng.permutation(n_samples) for _ in range(1 + n_steps * size // n_samples)]
    return np.concatenate(epochs)[: n_steps * size].reshape(n_steps, size)


def descend(
    weights: Iterable[Tensor],
    loss_of: Callable[[Rows], Tensor],
    epochs: Iterable[Sequence[Rows]],
    lr: float,
    weight_decay: float = 1e-2,
) -> Iterator[Tensor]:
    """AdamW on each epoch's batches of rows. Yields the mean loss after each epoch, so the caller may stop early."""
    optimiser = Adam((weight for weight in weights if weight.requires_grad), lr, weight_decay, 0.999)
    for batches in epochs:
        losses = []
        for rows in batches:
            with torch.enable_grad():
                loss = loss_of(rows)
                Adam.step([optimiser], loss.sum())
            losses.append(loss.detach())
        yield losses[0] if len(losses) == 1 else torch.stack(losses).mean(0)
