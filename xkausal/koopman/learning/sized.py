"""Train a network that the user sized, or wrote, for a test. It keeps its layers, and stops early."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import torch

from xkausal._runtime.seeds import derive, seeded
from xkausal._tensors import join
from xkausal.koopman.learning.jobs import N_STAGES, Job, Prediction
from xkausal.koopman.learning.predictor import Predictor, train_predictor
from xkausal.koopman.model import Cells
from xkausal.observables.base import Observable

# Such networks train one at a time, so there are no more than it takes to predict every date.
_N_FOLDS = 2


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
