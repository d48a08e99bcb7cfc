"""Sigmoid networks that are trained to predict. Ridge and responses train them on times that are never scored."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor, nn

from xkausal._runtime.seeds import derive, seeded
from xkausal.koopman.linalg import orthonormalise_by_qr, residualise
from xkausal.koopman.model import Cells
from xkausal.koopman.training import Rows, descend
from xkausal.observables.base import Image, Observable
from xkausal.observables.cnn import CNNFeatures, Encoder
from xkausal.observables.dictionaries import Dictionary, with_state
from xkausal.observables.mlp import Dense, MLPFeatures, sigmoid_layers
from xkausal.observables.resolve import Pair

#: The share of the record that trains the encoders.
TRAINING_SHARE = 0.4
MIN_TRAINING_SAMPLES = 20
_VALIDATION_SHARE = 0.25
_MAX_EPOCHS = 300
_LEARNING_RATE = 2e-2
# Training stops when this many epochs bring no new best. The device is asked only this often.
_PATIENCE = 50
_BATCH_SIZE = 1024
_MIXING_WIDTH = 32


class Predictor(nn.Module):
    """An encoder with a linear head. A CNN reads the grid, and its code joins the EOFs."""

    head_scale: Tensor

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
        self.register_buffer("head_scale", torch.ones((), dtype=torch.float32))

    def code(self, cells: Tensor) -> Tensor:
        assert self.front is not None
        return torch.cat([self.front(part) for part in cells.split(_BATCH_SIZE)]) - 0.5

    def hidden(self, inputs: Tensor) -> Tensor:
        return self.encoder.lift(inputs) if isinstance(self.encoder, Observable) else self.encoder(inputs)

    def forward(self, inputs: Tensor, cells: Tensor | None) -> Tensor:
        return self.head(self.hidden(inputs if cells is None else torch.cat([inputs, self.code(cells)], -1)))

    def features(self, inputs: Tensor) -> Tensor:
        """The hidden layer and, at equal weight, the prediction, which ridge might otherwise shrink away."""
        hidden = self.hidden(inputs)
        return torch.cat([hidden, self.head(hidden) * self.head_scale.to(hidden)], dim=-1).mT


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
class Trained(Dictionary):
    """Frozen encoders. To the test they are fixed functions, the same for the cause and its surrogates."""

    of_history: Predictor
    of_both: Predictor
    state_code: Tensor
    cause_code: Tensor
    #: How many of the recent states the marginal encoder reads.
    depth: int
    first_time: int

    def extend(self, state: Tensor, cause: Tensor) -> tuple[Tensor, Tensor]:
        return torch.cat([state, self.state_code], dim=1), torch.cat([cause, self.cause_code], dim=1)

    def encode(self, cause: Tensor, cells: Tensor | None) -> Tensor:
        if cells is None or self.of_both.front is None:
            return cause
        return torch.cat([cause, self.of_both.code(cells).double()], dim=1)

    def marginal(self, history: Sequence[Tensor]) -> list[Tensor]:
        n_eofs = history[0].shape[-2] - self.state_code.shape[1]
        inputs = torch.cat([*(state[:n_eofs] for state in history[: self.depth]), history[0][n_eofs:]])
        return [self.of_history.features(inputs.mT)]

    def joint(self, state: Tensor, causes: Tensor) -> Tensor:
        return self.of_both.features(with_state(state, causes))


@torch.no_grad()
def train_encoders(
    templates: Pair,
    state: Tensor,
    cause: Tensor,
    targets: Tensor,
    history_rows: Sequence[Tensor],
    cause_rows: Tensor,
    cells: tuple[Cells, Cells] | None,
    first_time: int,
    seeds: Sequence[int],
    device: torch.device,
) -> Trained:
    """Train the marginal encoder on what a linear model misses, then the joint one on what is still left.

    `state` and `cause` are whole (row, EOF) records. `targets` and the rows are the training samples.
    """

    def unexplained(values: Tensor, design: Tensor) -> Tensor:
        design = torch.cat([torch.ones_like(design[:, :1]), design], dim=1)
        residuals = residualise(values.mT, orthonormalise_by_qr(design.mT, 1e-6, len(design))).mT
        return residuals / residuals.square().sum(1).mean().sqrt().clamp_min(1e-300)

    def fit(side: int, inputs: Tensor, rows: Tensor, wanted: Tensor) -> tuple[Predictor, Tensor, Tensor]:
        grid = cells[side] if cells and isinstance(templates[side], CNNFeatures) else None
        with seeded(derive(seeds[side], "encoder", side), device):
            network = Predictor(templates[side], inputs.shape[1], wanted.shape[1], grid, seeds[side]).to(device)
            pixels = None if grid is None else grid.values.to(device)
            seen = None if pixels is None else pixels[rows.to(device)]
            train_predictor(network, templates[side], inputs.float().to(device), seen, wanted.float().to(device))
        code = state[:, :0] if pixels is None else network.code(pixels).to(state.device).double()
        hidden = network.to(state.device).hidden(torch.cat([inputs, code[rows]], dim=1))
        prediction = network.head(hidden)
        network.head_scale.copy_((hidden.var(0).sum() / (prediction.var(0).sum() + 1e-20)).sqrt())
        return network, code, wanted - prediction

    history = torch.cat([state[rows] for rows in history_rows], dim=1)
    now = history_rows[0]
    # A user's module was sized for one state, as the paper's observables are.
    depth = len(history_rows) if isinstance(templates[0], MLPFeatures | CNNFeatures) else 1
    of_history, state_code, residuals = fit(0, history[:, : depth * state.shape[1]], now, unexplained(targets, history))
    both = torch.cat([state[now], state_code[now], cause[cause_rows]], dim=1)
    residuals = unexplained(residuals, torch.cat([history, cause[cause_rows]], dim=1))
    of_both, cause_code, _ = fit(1, both, cause_rows, residuals)
    return Trained(of_history, of_both, state_code, cause_code, depth, first_time)
