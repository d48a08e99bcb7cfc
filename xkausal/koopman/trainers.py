"""Train the networks of a test, one for each fold. Tensors are (..., series, sample).

The small networks train side by side for a fixed number of steps. One that the user has sized or built trains alone,
and stops early.
"""

import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np
import torch
from torch import Tensor, nn

from xkausal._runtime.devices import batch_size, derive, seeded, stream
from xkausal._sampling import N_FOLDS, Fold, Pairs, Sampling
from xkausal._tensors import join
from xkausal.koopman.link import Cells
from xkausal.observables.base import Image, Observable
from xkausal.observables.encoders import CNNFeatures, Dense, GridEncoder, Learned, MLPFeatures, sigmoid_layers
from xkausal.observables.networks import Perceptron, Stencil, codes_of, convolve, first_filters, standardised
from xkausal.observables.training import (
    N_STAGES,
    Rows,
    WeightGroup,
    annealing,
    descend,
    layer_weights,
    shuffled_batches,
)

#: The units of an MLP of the cause, of one of the state alone, and of a CNN.
N_UNITS, N_STATE_UNITS, N_CODE_UNITS = 32, 16, 8
_EPOCHS, _BATCH, _FEWEST_STEPS, _MOST_STEPS = 30, 128, 100, 1000
#: The readout and the filters learn more slowly than the units, by these factors.
_RATE, _READOUT_RATE, _FILTER_RATE = 0.1, 0.3, 0.1
#: The group lasso ends at this many times √(inputs / samples), the size of a gradient that is all noise.
_PENALTY = 0.15
#: A CNN has few weights, and needs this share of the steps. Its filters learn in the last few, on small batches.
_CNN_STEPS, _FILTER_STEPS, _FILTER_BATCH = 0.5, 0.3, 64
#: Inputs and targets are cut off at this size, so that no single sample decides the fit.
_LARGEST = 5.0

# For networks that the user has sized or built.
_VALIDATION_SHARE = 0.25
_MAX_EPOCHS = 300
_LEARNING_RATE = 2e-2
# Training stops when this many epochs bring no new best. The device is asked only this often.
_PATIENCE = 50
_BATCH_SIZE = 1024
_MIXING_WIDTH = 32
# Such networks train one at a time, so there are no more than it takes to predict every date.
_N_FOLDS = 2


@dataclass(frozen=True)
class TrainingSet:
    """One network's samples, at one shift, for one member of an ensemble."""

    #: Each variable that the network reads. For the cause's network, the cause comes last.
    inputs: Sequence[Tensor]
    #: Each sample's row in the record of the fields that a CNN reads.
    rows: Tensor
    #: What the design leaves of the effect, with a total variance of 1.
    targets: Tensor
    pairs: Pairs
    seed: int

    def masks(self, folds: Sequence[Fold]) -> np.ndarray:
        """(2, fold, sample): the samples that train each fold's network, and those that it predicts."""
        places, (gap_start, start, stop, gap_stop) = np.arange(len(self.pairs)), np.transpose(folds)[..., None]
        masks = (places < gap_start) | (places >= gap_stop), (places >= start) & (places < stop)
        return np.array(masks) & self.pairs.counted.ravel()


class FoldPredictions(NamedTuple):
    #: (fold, target, sample): each fold's network on all the samples, less what it gives with the cause at its mean.
    values: Tensor
    folds: Sequence[Fold]
    #: (2, stage): the error on the training samples and on the held-out ones, as a share of that with no network.
    losses: np.ndarray


@dataclass(frozen=True)
class FieldMaps:
    """A field as a CNN reads it."""

    #: (row, pixel), with a mean square of 1. It stays on the CPU, and batches go to the device.
    maps: Tensor
    taps: Tensor
    #: (code, row), from the `first_filters`.
    codes: Tensor

    @classmethod
    def all_of(cls, cells: Cells, device: torch.device) -> list[Self]:
        """Series that lie on no grid are left out."""
        fields = []
        for image, values in zip(cells.images, cells.values.split([*map(len, cells.images)], 1), strict=True):
            if image.shape[1:] != (1, 1):
                stencil = Stencil.of(image)
                maps, taps = stencil.coarsened(values.float()), stencil.taps.to(device)
                maps = maps / maps.square().mean().sqrt().clamp_min(1e-20)
                codes = standardised(codes_of(first_filters().to(device)[None, None], maps, taps))
                fields.append(cls(maps, taps, codes[0, 0]))
        return fields


def _scaled(series: Tensor) -> Tensor:
    """Halfway to equal variances, since a weak EOF is less likely to matter, and then to a mean square of 1."""
    series = series - series.mean(-1, keepdim=True)
    series = series / series.square().mean(-1, keepdim=True).clamp_min(1e-30) ** 0.25
    return (series / series.square().mean().sqrt().clamp_min(1e-30)).clamp(-_LARGEST, _LARGEST)


@dataclass(frozen=True)
class SmallTrainer:
    """Nothing here looks at a held-out error, or waits for the device: the record's size sets the steps."""

    template: Learned
    sampling: Sampling
    device: torch.device
    #: Whether the last input, or else the `fields`, are the cause.
    of_cause: bool
    #: With none, the network is an MLP.
    fields: Sequence[FieldMaps] = ()

    @property
    def n_steps(self) -> int:
        n_batches = self.sampling.n_targets * self.sampling.n_members / _BATCH
        if self.template.epochs:
            return math.ceil(self.template.epochs * n_batches)
        return round(np.clip(_EPOCHS * n_batches, _FEWEST_STEPS, _MOST_STEPS) * (_CNN_STEPS if self.fields else 1))

    def __call__(self, jobs: Sequence[TrainingSet]) -> Iterator[FoldPredictions]:
        n_values = N_CODE_UNITS * sum(field.maps.shape[1] for field in self.fields) + 6 * N_UNITS
        size = batch_size(4 * N_FOLDS * _BATCH * n_values, self.device) * (1 if self.fields else 2)
        for start in range(0, len(jobs), size):
            yield from self._side_by_side(jobs[start : start + size])

    def _table(self, job: TrainingSet) -> Tensor:
        """(sample, column): the inputs, the first codes, the targets and the masks."""
        inputs = [_scaled(series).float().to(self.device) for series in job.inputs]
        codes = [field.codes[:, job.rows.to(self.device)] for field in self.fields]
        targets = job.targets.clamp(-_LARGEST, _LARGEST).float().to(self.device)
        return torch.cat([*inputs, *codes, targets, targets.new_tensor(job.masks(job.pairs.folds())).flatten(0, 1)]).T

    def _side_by_side(self, jobs: Sequence[TrainingSet]) -> Iterator[FoldPredictions]:
        tables, n_steps = [self._table(job) for job in jobs], self.n_steps
        sizes = [sum(map(len, jobs[0].inputs)), sum(len(field.codes) for field in self.fields), len(jobs[0].targets)]
        n_inputs, n_units = sum(sizes[:2]), N_CODE_UNITS if self.fields else N_UNITS if self.of_cause else N_STATE_UNITS
        network = Perceptron.draw([job.seed for job in jobs], N_FOLDS, (n_inputs, n_units, sizes[2]), self.device)
        filters = [first_filters().to(self.device).repeat(len(jobs), N_FOLDS, 1, 1) for _ in self.fields]
        rate = self.template.lr or _RATE
        first_filter_step = n_steps - round(_FILTER_STEPS * n_steps) if filters else n_steps
        groups = [WeightGroup([network.inner], rate), WeightGroup([network.outer], rate * _READOUT_RATE)]
        if filters:
            groups.append(WeightGroup(filters, rate * _FILTER_RATE, first_step=first_filter_step))
        penalty = tables[0].new_tensor([[n_inputs / self.sampling.effective_size(job.pairs)] for job in jobs])
        penalty = _PENALTY * penalty.sqrt()

        table, rows = torch.cat(tables), torch.cat([job.rows for job in jobs]).cpu()
        orders = [shuffled_batches(len(job.pairs), n_steps, _BATCH, stream(job.seed, "order")) for job in jobs]
        batches = torch.as_tensor(np.stack(orders, 1) + np.cumsum([0, *map(len, tables[:-1])])[:, None])
        on_device, sums = batches.to(self.device), []

        def loss_of(step: int) -> Tensor:
            count = _BATCH if step < first_filter_step else _FILTER_BATCH
            samples = table.index_select(0, on_device[step, :, :count].flatten()).view(len(jobs), count, -1)
            inputs, codes, targets, masks = samples.mT.contiguous().split([*sizes, 2 * N_FOLDS], 1)
            masks = masks.unflatten(1, (2, N_FOLDS))
            if step < first_filter_step:
                predictions = network(torch.cat([inputs, codes], 1))
            else:
                own = rows[batches[step, :, :count]]
                maps = [(field.maps[own].to(self.device), field.taps) for field in self.fields]
                found = [convolve(weights, *field) for weights, field in zip(filters, maps, strict=True)]
                predictions = network(inputs, standardised(torch.cat(found, -2)))
            errors = (predictions - targets[:, None]).square().sum(-2)
            squares = torch.stack([errors.detach(), targets.square().sum(1, keepdim=True).expand_as(errors)], 1)
            sums.append(masks.flatten(2) @ squares.flatten(2).mT)
            error = (errors * masks[:, 0]).sum(-1) / masks[:, 0].sum(-1).clamp_min(1)
            # The penalty comes in late, since a unit that is pruned early never finds its direction.
            return error + penalty * ((step + 1) / n_steps) ** 2 * network.penalty()

        list(descend(groups, loss_of, [range(n_steps)], annealing(n_steps)))
        curves = _curves(torch.stack(sums))
        for index, (job, own) in enumerate(zip(jobs, tables, strict=True)):
            one = Perceptron(network.inner[index, None].detach(), network.outer[index, None].detach())
            values = self._predict(one, [weights[index, None].detach() for weights in filters], job, own[:, : sizes[0]])
            yield FoldPredictions(values.to(job.targets.device).double(), job.pairs.folds(), curves[index])

    def _predict(self, network: Perceptron, filters: Sequence[Tensor], job: TrainingSet, table: Tensor) -> Tensor:
        pairs = zip(filters, self.fields, strict=True)
        codes = [standardised(codes_of(weights, field.maps[job.rows.cpu()], field.taps)) for weights, field in pairs]
        inputs, joined = table.T[None], torch.cat(codes, -2) if codes else None
        values = network(inputs, joined)
        if self.of_cause:
            # Functions of the state alone are not the cause's.
            values = values - network(inputs[:, : len(table.T) - (0 if codes else len(job.inputs[-1]))])
        return values[0]


def _curves(sums: Tensor) -> np.ndarray:
    """From (step, job, training or held-out, with or without the network) to (job, training or held-out, stage)."""
    values = sums.cpu().numpy().repeat(math.ceil(N_STAGES / len(sums)), 0)
    stages = np.stack([part.sum(0) for part in np.array_split(values, N_STAGES)], -1)
    return stages[..., 0, :] / stages[..., 1, :].clip(1e-30)


class SizedNetwork(nn.Module):
    """An encoder with a linear head. A CNN reads the grid, and its code joins the EOFs."""

    def __init__(self, template: Observable, n_inputs: int, n_targets: int, cells: Cells | None, seed: int):
        super().__init__()
        self.front: GridEncoder | None = None
        self.encoder: nn.Module
        if isinstance(template, MLPFeatures | CNNFeatures):
            sizes = [n_inputs, *template.hidden_channels]
            if isinstance(template, CNNFeatures) and cells is not None:
                self.front = GridEncoder(cells.images, template.hidden_channels)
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


def _train(
    network: SizedNetwork, template: Observable, inputs: Tensor, cells: Tensor | None, targets: Tensor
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
    group = layer_weights(network.parameters(), getattr(template, "lr", None) or _LEARNING_RATE)
    weights = group.weights
    best_weights = torch.cat([weight.detach().flatten() for weight in weights])
    best = checked = torch.full((), math.inf, device=inputs.device)
    network.train()
    curves = []
    for epoch, losses in enumerate(descend([group], loss, epochs)):
        network.eval()
        error = loss(slice(n_fit, None))
        network.train()
        curves.append(torch.stack([torch.stack(losses).mean(0), error]))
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

    def __call__(self, jobs: Sequence[TrainingSet]) -> Iterator[FoldPredictions]:
        return map(self._cross_fit, jobs)

    def _cross_fit(self, job: TrainingSet) -> FoldPredictions:
        inputs, targets = (series.T.float().to(self.device) for series in (join(job.inputs), job.targets))
        pixels = None if self.cells is None else self.cells.values[job.rows].to(self.device)
        folds, values, losses = job.pairs.folds(_N_FOLDS), [], []
        for fold, mask in enumerate(job.masks(folds)[0]):
            rows, seed = torch.as_tensor(np.flatnonzero(mask), device=self.device), derive(job.seed, fold)
            with seeded(seed, self.device):
                network = SizedNetwork(self.template, inputs.shape[1], targets.shape[1], self.cells, seed).to(
                    self.device
                )
                seen = None if pixels is None else pixels[rows]
                curves = _train(network, self.template, inputs[rows], seen, targets[rows]) if len(rows) > 3 else None
            whole = inputs if pixels is None else torch.cat([inputs, network.code(pixels)], 1)
            prediction = network.eval().head(network.hidden(whole))
            if self.of_cause:
                of_state = torch.arange(whole.shape[1], device=self.device) < inputs.shape[1] - len(job.inputs[-1])
                prediction = prediction - network.head(network.hidden(whole * of_state))
            values.append(prediction.T)
            if curves is not None:
                losses.append(curves.cpu().numpy()[:, np.linspace(0, curves.shape[1] - 1, N_STAGES).astype(int)])
        mean = np.mean(losses, 0) if losses else np.ones((2, N_STAGES))
        return FoldPredictions(torch.stack(values).to(job.targets.device).double(), folds, mean)
