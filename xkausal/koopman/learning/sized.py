"""Train a network that the user sized, or wrote, for a test. It keeps its layers, and stops early."""

import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor, nn

from xkausal._runtime.seeds import derive, seeded
from xkausal._tensors import join
from xkausal.koopman.learning.jobs import N_STAGES, Job, Prediction
from xkausal.koopman.model import Cells
from xkausal.koopman.training import Rows, descend
from xkausal.observables.base import Image, Observable
from xkausal.observables.cnn import CNNFeatures, Encoder
from xkausal.observables.mlp import Dense, MLPFeatures, sigmoid_layers

_VALIDATION_SHARE = 0.25
_MAX_EPOCHS = 300
_LEARNING_RATE = 2e-2
# Training stops when this many epochs bring no new best. The device is asked only this often.
_PATIENCE = 50
_BATCH_SIZE = 1024
_MIXING_WIDTH = 32
# Such networks train one at a time, so there are no more than it takes to predict every date.
_N_FOLDS = 2


class Predictor(nn.Module):
    """An encoder with a linear head. A CNN reads the grid, and its code joins the EOFs."""

    def __init__(self, template: Observable, n_inputs: int, n_targets: int, cells: Cells | None, seed: int):
        super().__init__()
        self.front: Encoder | None = None
        self.encoder: nn.Module
        if isinstance(template, MLPFeatures | CNNFeatures):
            sizes = [n_inputs, *template.hidden_channels]
            if isinstance(template, CNNFeatures) and cells is not None:
                self.front = Encoder(cells.images, template.hidden_channels)
                sizes = [n_inputs + sizes[-1], _MIXING_WIDTH]
            self.encoder, n_features = sigmoid_layers(sizes), sizes[-1]
            _start_nonlinear(self)
        else:
            self.encoder = template.untrained_copy()
            self.encoder.bind([Image.of([n_inputs])], None, seed)
            n_features = self.encoder.lift(torch.zeros(2, n_inputs, dtype=torch.float32)).shape[-1]
        self.head = Dense(n_features, n_targets)
        nn.init.zeros_(self.head.weight)
        nn.init.zeros_(self.head.bias)

    def code(self, cells: Tensor) -> Tensor:
        assert self.front is not None
        return torch.cat([self.front(part) for part in cells.split(_BATCH_SIZE)]) - 0.5

    def hidden(self, inputs: Tensor) -> Tensor:
        return self.encoder.lift(inputs) if isinstance(self.encoder, Observable) else self.encoder(inputs)

    def forward(self, inputs: Tensor, cells: Tensor | None) -> Tensor:
        return self.head(self.hidden(inputs if cells is None else torch.cat([inputs, self.code(cells)], -1)))


def _start_nonlinear(network: nn.Module) -> None:
    """With torch's default weights a sigmoid network starts linear, and early stopping would keep it so."""
    first_layers = [part[0] for part in network.modules() if isinstance(part, nn.Sequential | nn.ModuleList)]
    for layer in network.modules():
        if isinstance(layer, nn.Linear | nn.Conv2d) and layer.bias is not None:
            with torch.no_grad():
                if layer in first_layers:
                    fan_in = layer.weight[0].numel() if isinstance(layer, nn.Conv2d) else 1
                    layer.weight.normal_(0, 1 / math.sqrt(fan_in))
                    layer.bias.normal_(0, 1)
                else:
                    layer.weight.normal_(0, 4 / math.sqrt(layer.weight[0].numel()))
                    layer.bias.copy_(-0.5 * layer.weight.flatten(1).sum(1))


def train_predictor(
    network: Predictor, template: Observable, inputs: Tensor, cells: Tensor | None, targets: Tensor
) -> Tensor:
    """AdamW, keeping the weights that did best on the last quarter of the samples.

    Gives the errors on the rest and on that quarter, (2, epoch), as shares of those with no network.
    """
    n_fit = int(len(inputs) * (1 - _VALIDATION_SHARE))

    def loss(rows: Rows) -> Tensor:
        prediction = network(inputs[rows], None if cells is None else cells[rows])
        return (prediction - targets[rows]).square().sum(-1).mean()

    batches = [slice(start, min(start + _BATCH_SIZE, n_fit)) for start in range(0, n_fit, _BATCH_SIZE)]
    epochs = itertools.repeat(batches, getattr(template, "epochs", None) or _MAX_EPOCHS)
    weights = [weight for weight in network.parameters() if weight.requires_grad]
    best_weights = torch.cat([weight.detach().flatten() for weight in weights])
    best = checked = torch.full((), math.inf, device=inputs.device)
    network.train()
    curves = []
    for epoch, fitted in enumerate(descend(weights, loss, epochs, getattr(template, "lr", None) or _LEARNING_RATE)):
        network.eval()
        error = loss(slice(n_fit, None))
        network.train()
        curves.append(torch.stack([fitted, error]))
        best_weights = torch.where(error < best, torch.cat([w.flatten() for w in weights]), best_weights)
        best = torch.fmin(best, error)
        if (epoch + 1) % _PATIENCE == 0:
            if not bool(best < checked):
                break
            checked = best
    network.eval()
    for weight, values in zip(weights, best_weights.split([w.numel() for w in weights]), strict=True):
        weight.copy_(values.view_as(weight))
    squares = targets.square().sum(-1)
    return torch.stack(curves, 1) / torch.stack([squares[:n_fit].mean(), squares[n_fit:].mean()])[:, None]


@dataclass(frozen=True)
class SizedTrainer:
    template: Observable
    device: torch.device
    #: Whether the last input, and the cells, are the cause.
    of_cause: bool
    cells: Cells | None

    def __call__(self, jobs: Sequence[Job]) -> Iterator[Prediction]:
        return map(self._cross_fit, jobs)

    def _cross_fit(self, job: Job) -> Prediction:
        inputs, targets = (series.T.float().to(self.device) for series in (join(job.inputs), job.targets))
        pixels = None if self.cells is None else self.cells.values[job.rows].to(self.device)
        folds, values, losses = job.pairs.folds(_N_FOLDS), [], []
        for fold, mask in enumerate(job.masks(folds)[0]):
            rows, seed = torch.as_tensor(np.flatnonzero(mask), device=self.device), derive(job.seed, fold)
            with seeded(seed, self.device):
                network = Predictor(self.template, inputs.shape[1], targets.shape[1], self.cells, seed).to(self.device)
                seen = None if pixels is None else pixels[rows]
                curves = (
                    train_predictor(network, self.template, inputs[rows], seen, targets[rows])
                    if len(rows) > 3
                    else None
                )
            whole = inputs if pixels is None else torch.cat([inputs, network.code(pixels)], 1)
            prediction = network.eval().head(network.hidden(whole))
            if self.of_cause:
                of_state = torch.arange(whole.shape[1], device=self.device) < inputs.shape[1] - len(job.inputs[-1])
                prediction = prediction - network.head(network.hidden(whole * of_state))
            values.append(prediction.T)
            if curves is not None:
                losses.append(curves.cpu().numpy()[:, np.linspace(0, curves.shape[1] - 1, N_STAGES).astype(int)])
        mean = np.mean(losses, 0) if losses else np.ones((2, N_STAGES))
        return Prediction(torch.stack(values).to(job.targets.device).double(), folds, mean)
