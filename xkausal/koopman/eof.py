"""Reduce a field to its leading EOFs, one block of cells at a time."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from xkausal import _constants as constants
from xkausal._runtime.blocks import Blocks
from xkausal._runtime.devices import DeviceChoice, solving_device
from xkausal.koopman.linalg import peak_signs

Block = np.ndarray | Tensor

# Up to this many samples or cells, the smaller Gram matrix is decomposed exactly.
_EXACT_LIMIT = 1500
_MAX_ITERATIONS = 12
_OVERSAMPLING = 30


@dataclass(frozen=True)
class EOFs:
    """A field as ``mean + scores @ patterns``, plus what the truncation left out."""

    #: What the models see, (sample, EOF), with a total variance of 1.
    inputs: Tensor
    #: What the models predict, (sample, EOF), in the field's units.
    scores: Tensor
    #: These two hold no cells unless they were asked for.
    patterns: Tensor
    mean: Tensor
    #: Each sample's squared size outside the EOFs. Neither model predicts it.
    left_out: Tensor

    @property
    def explained_variance(self) -> float:
        kept = self.scores.square().sum()
        return float(kept / (kept + self.left_out.sum()))


@dataclass(frozen=True)
class _BlockSums:
    """The sums over cells that a block contributes. They travel on the CPU, since a client may have no GPU."""

    n_fit: int
    device: DeviceChoice

    def centred(self, block: Block) -> Tensor:
        values = torch.as_tensor(block).to(solving_device(self.device)).double()
        return values - values[: self.n_fit].mean(0)

    def series(self, block: Block) -> Tensor:
        return self.centred(block).cpu()

    def gram(self, block: Block) -> Tensor:
        values = self.centred(block)[: self.n_fit]
        return (values @ values.T).cpu()

    def image(self, block: Block, basis: Tensor) -> Tensor:
        """XXᵀ basis."""
        values = self.centred(block)[: self.n_fit]
        return (values @ (values.T @ basis.to(values.device))).cpu()

    def projection(self, block: Block, basis: Tensor) -> Tensor:
        """(sample, EOF + 1): the block on its patterns, not yet of unit length, and each sample's squared size."""
        values = self.centred(block)
        scores = values @ (values[: self.n_fit].T @ basis.to(values.device))
        return torch.cat([scores, torch.linalg.vector_norm(values, dim=1, keepdim=True).square()], dim=1).cpu()

    def patterns(self, block: Block, basis: Tensor) -> Tensor:
        """(EOF + 1, cell): the patterns, and the mean."""
        values, mean = self.centred(block), torch.as_tensor(block)[: self.n_fit].double().mean(0, keepdim=True)
        return torch.cat([(basis.to(values.device).T @ values[: self.n_fit]).cpu(), mean.cpu()])

    def by_cells(self, blocks: Sequence[Block], n_eofs: int) -> tuple[Tensor, Tensor]:
        """The leading eigenvalues and time series of a field with few cells."""
        field = torch.cat([self.centred(block)[: self.n_fit] for block in blocks], dim=1)
        values, vectors = torch.linalg.eigh(field.T @ field)
        return values.cpu(), (field @ vectors[:, -n_eofs:]).cpu()


def reduce_to_eofs(
    blocks: Blocks,
    shape: Sequence[int],
    n_eofs: int | None,
    device: DeviceChoice,
    n_fit: int | None = None,
    n_members: int = 1,
    *,
    with_patterns: bool = True,
) -> EOFs:
    """Fit on the first `n_fit` samples (all by default) and project every sample. `n_eofs=None` chooses them.

    The (sample, cell) `blocks` are weighted so that a row's sum of squares is its mean square over the area.
    """
    n_fit = n_fit or shape[0]
    # Members may be near copies, so they only pay for the usual number.
    affordable = max(
        n_fit // n_members // constants.TIMES_PER_EOF, min(n_fit // constants.TIMES_PER_EOF, constants.USUAL_EOFS)
    )
    most = n_eofs or int(np.clip(affordable, constants.N_LEADING, constants.MOST_EOFS))
    fit, is_whole = _BlockSums(n_fit, device), shape[1] <= (n_eofs or constants.USUAL_EOFS)
    basis = _leading_time_series(blocks, fit, shape[1], shape[1] if is_whole else most)
    projection = blocks.map(fit.projection, basis).total()
    scores, squares = projection[:, :-1], projection[:, -1]
    norms = (basis * scores[:n_fit]).sum(0).sqrt()
    if n_eofs is None and not is_whole:
        # A flat spectrum, as of weather, spreads a small source over many EOFs. A steep one leaves only noise.
        least = min(constants.LEAST_SHARE * squares[:n_fit].sum(), constants.LEAST_SHARE_OF_FIRST * norms[0] ** 2)
        large = norms.square() > least
        count = max(constants.USUAL_EOFS, int(large.sum()))
        scores, basis, norms = scores[:, :count], basis[:, :count], norms[:count]
    # A rule in time, so that cell order cannot change an EOF's sign.
    factors = peak_signs(scores[:n_fit]) / norms
    scores, cells = scores * factors, scores.new_zeros(len(norms) + 1, 0)
    if with_patterns:
        cells = torch.cat(list(blocks.map(fit.patterns, basis * factors)), dim=1)

    inputs, left_out = scores, (squares - scores.square().sum(1)).clamp_min(0)
    if is_whole:
        # A few series need no truncation, and each counts alike whatever its units.
        series = torch.cat(list(blocks.map(fit.series)), dim=1)
        series = series / series[:n_fit].std(0).clamp_min(1e-300)
        _, values, rotation = torch.linalg.svd(series[:n_fit], full_matrices=False)
        inputs = series @ rotation[values > 1e-6 * values[0]].T
        inputs, left_out = inputs * peak_signs(inputs[:n_fit]), torch.zeros_like(squares)
    inputs = inputs / inputs[:n_fit].square().mean(0).sum().sqrt()
    target = solving_device(device)
    return EOFs(*(part.to(target) for part in (inputs, scores, cells[:-1], cells[-1], left_out)))


def single_series(values: Tensor) -> EOFs:
    """What `reduce_to_eofs` makes of one cell, for each of a batch of them: (..., sample, 1)."""
    mean = values.mean(-2)
    signs = peak_signs(values - mean[..., None, :])[..., None, :]
    scores = (values - mean[..., None, :]) * signs
    inputs = scores / scores.square().mean(-2, keepdim=True).sqrt()
    return EOFs(inputs, scores, signs, mean, torch.zeros_like(values[..., 0]))


def _leading_time_series(blocks: Blocks, fit: _BlockSums, n_cells: int, n_eofs: int) -> Tensor:
    """The leading left singular vectors, (sample, EOF)."""
    if n_cells <= min(fit.n_fit, _EXACT_LIMIT):
        values, vectors = blocks.together(fit.by_cells, n_eofs)
    elif fit.n_fit <= _EXACT_LIMIT:
        values, vectors = torch.linalg.eigh(blocks.map(fit.gram).total())
    else:
        values, vectors = _subspace_iteration(blocks, fit, n_eofs)
    values, vectors = values[-n_eofs:].flip(0), vectors[:, -n_eofs:].flip(1)
    # EOFs at the level of float32 rounding would differ between two forms of the same field.
    return torch.nn.functional.normalize(vectors[:, values > 1e-12 * values[0]], dim=0, eps=0)


def _subspace_iteration(blocks: Blocks, fit: _BlockSums, n_eofs: int) -> tuple[Tensor, Tensor]:
    """Linear in samples and in cells. The start is drawn in time, so cell order does not matter."""
    start = np.random.default_rng(0).standard_normal((fit.n_fit, n_eofs + _OVERSAMPLING))
    image, previous = torch.as_tensor(start), None
    for _ in range(_MAX_ITERATIONS):
        basis = torch.linalg.qr(image).Q
        image = blocks.map(fit.image, basis).total()
        values, rotation = torch.linalg.eigh(basis.T @ image)
        leading = values[-n_eofs:]
        if previous is not None and bool(((leading - previous).abs() <= 1e-8 * leading).all()):
            break
        previous = leading
    return values, basis @ rotation
