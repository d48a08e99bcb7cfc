"""The paper's training: each encoder–decoder reconstructs the effect at the same time step."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass

import torch
from torch import Tensor, nn

from xkausal._checks import warn
from xkausal._runtime.devices import seeded
from xkausal._runtime.progress import Advance, silent
from xkausal.observables.encoders import Learned, MLPFeatures, is_trainable
from xkausal.observables.resolve import ObservablePair
from xkausal.observables.training import Rows, descend, layer_weights

# Networks train side by side, as far as their weights and activations fit in this.
_STACK_BYTES = 2**28
# A loss that is still the effect's variance after this many epochs is stuck, not merely early.
_SETTLED_EPOCHS = 200

#: The weights to train, and each network's loss on a batch of rows.
Objective = tuple[Iterable[Tensor], Callable[[Rows], Tensor]]


@dataclass(frozen=True)
class Schedule:
    """Settings left as None come from the observable, and then from the paper."""

    epochs: int | None = None
    lr: float | None = None
    batch_size: int | None = None
    weight_decay: float = 1e-2

    def of(self, network: Learned) -> tuple[int, float]:
        epochs, lr = network.paper_schedule
        return self.epochs or network.epochs or epochs, self.lr or network.lr or lr


def train_pairs(
    pairs: Sequence[ObservablePair],
    state: Tensor,
    cause: Tensor,
    n_effect: int,
    schedule: Schedule,
    seed: int,
    device: torch.device,
    advance: Advance = silent,
) -> list[list[float]]:
    """Train whichever observables learn. Returns the losses of each, empty for those that do not."""
    inputs = (state, torch.cat([state, cause], dim=1))
    everything = [(observable, inputs[side]) for pair in pairs for side, observable in enumerate(pair.both)]
    learners = [(item, values) for item, values in everything if isinstance(item, Learned) and is_trainable(item)]
    if not learners:
        return [[] for _ in everything]
    networks, values = zip(*learners, strict=True)
    losses = iter(_train(networks, values, state[:, :n_effect], schedule, seed, device, advance))
    return [next(losses) if is_trainable(item) else [] for item, _ in everything]


def _train(
    networks: Sequence[Learned],
    inputs: Sequence[Tensor],
    effect: Tensor,
    schedule: Schedule,
    seed: int,
    device: torch.device,
    advance: Advance = silent,
) -> list[list[float]]:
    """Train in place, on (sample, feature) inputs. Returns each network's loss by epoch."""
    inputs = [values.detach().float().to(device) for values in inputs]
    effect = effect.detach().float().to(device)
    for network in networks:
        network.to(device).train()
    alike = len({(tuple(network.hidden_channels), schedule.of(network)) for network in networks}) == 1
    stackable, size = alike and all(type(network) is MLPFeatures for network in networks), 1
    if stackable:
        n_weights = sum(weight.numel() for weight in networks[-1].parameters())
        n_activations = len(effect) * (inputs[-1].shape[1] + 4 * sum(networks[-1].hidden_channels))
        size = max(1, _STACK_BYTES // (16 * n_weights + 4 * n_activations))
    losses: list[list[float]] = []
    with seeded(seed, device):
        for start in range(0, len(networks), size):
            group, values = networks[start : start + size], inputs[start : start + size]
            n_epochs, lr = schedule.of(group[0])
            epochs, history = _batches(len(effect), schedule.batch_size, n_epochs, seed, device), []
            with (side_by_side if stackable else _alone)(group, values, effect) as (weights, loss_of):
                for of_batches in descend([layer_weights(weights, lr, schedule.weight_decay)], loss_of, epochs):
                    history.append(torch.stack(of_batches).mean(0))
                    advance(len(group) / len(networks) / n_epochs)
            losses += torch.stack(history).T.tolist()
    for network in networks:
        network.eval()
        network.trained = True
    variance = float(effect.var(0, correction=0).mean())
    if any(len(history) >= _SETTLED_EPOCHS and not history[-1] < 0.99 * variance for history in losses):
        warn(
            "An encoder–decoder ended its training no better than the effect's mean, so its observables have "
            "learned nothing. Lower lr, or scale the data to unit variance."
        )
    return losses


def _batches(n_samples: int, size: int | None, n_epochs: int, seed: int, device: torch.device) -> Iterator[Sequence]:
    order = torch.Generator().manual_seed(seed)
    for _ in range(n_epochs):
        whole = size is None or size >= n_samples
        yield [slice(None)] if whole else torch.randperm(n_samples, generator=order).to(device).split(size)


@contextmanager
def _alone(networks: Sequence[Learned], inputs: Sequence[Tensor], effect: Tensor) -> Iterator[Objective]:
    (network,), (values,) = networks, inputs
    yield (
        network.parameters(),
        lambda rows: nn.functional.mse_loss(network.reconstruct(values[rows]), effect[rows])[None],
    )


@contextmanager
def side_by_side(networks: Sequence[Learned], inputs: Sequence[Tensor], effect: Tensor) -> Iterator[Objective]:
    """One batched matmul a layer for all the MLPs, which get their weights back at the end. Inputs are zero-padded."""
    layers = [[layer for layer in network.modules() if isinstance(layer, nn.Linear)] for network in networks]

    def padded(tensors: Sequence[Tensor]) -> Tensor:
        widest = max(tensor.shape[-1] for tensor in tensors)
        return torch.stack([nn.functional.pad(t.detach(), (0, widest - t.shape[-1])) for t in tensors])

    levels = list(zip(*layers, strict=True))
    weights = [padded([layer.weight for layer in level]).requires_grad_() for level in levels]
    biases = [padded([layer.bias[:, None] for layer in level]).requires_grad_() for level in levels]
    stacked, wanted = padded(inputs).mT.contiguous(), effect.T.contiguous()

    def loss_of(rows: Rows) -> Tensor:
        values = stacked[..., rows]
        for depth, (weight, bias) in enumerate(zip(weights, biases, strict=True)):
            values = torch.baddbmm(bias, weight, values.sigmoid_() if depth else values)
        return (values - wanted[..., rows]).square().mean((1, 2))

    yield [*weights, *biases], loss_of
    with torch.no_grad():
        for level, weight, bias in zip(levels, weights, biases, strict=True):
            for i, layer in enumerate(level):
                layer.weight.copy_(weight[i, :, : layer.in_features])
                layer.bias.copy_(bias[i, :, 0])
