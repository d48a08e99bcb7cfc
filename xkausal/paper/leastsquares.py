"""In-sample least squares on many subsets of one design's rows, from one factorisation."""

import itertools
from collections.abc import Callable, Iterator, Sequence

import numpy as np
import torch
from torch import Tensor

from xkausal.koopman.linalg import floored_qr

#: Gives the (sample, target) matrix that goes with the i-th set of rows.
Targets = Callable[[int], Tensor]

# With columns of unit length, directions weaker than this are rounding error.
_CUTOFF = 1e-12
# Leaving out more rows than this (or than there are features) costs more than factorising again.
_MAX_LEFT_OUT = 600
_MAX_COLUMNS_AT_ONCE = 512
# Below these, the normal equations have lost too many digits.
_MIN_PIVOT = 1e-4
_MIN_RELATIVE_ERROR = 1e-6


def _leaving_order(row_sets: Sequence[np.ndarray], n_rows: int) -> np.ndarray:
    """The rows in the order in which nested sets lose them."""
    return np.argsort(np.bincount(np.concatenate(row_sets), minlength=n_rows), kind="stable")


class Projector:
    """An orthonormal basis for a design's columns.

    Leaving a row out of a regression is the same as adding a column that is 1 in that row alone. So
    nested sets of rows, such as growing shifts give, only extend the basis.
    """

    def __init__(self, design: Tensor) -> None:
        self.n_rows = len(design)
        design = design / design.norm(dim=0).clamp_min(1e-300)
        if design.shape[1] > self.n_rows:
            # The dual: only the span matters, and a triangle of samples by samples has the same one.
            design = torch.linalg.qr(design.T, mode="r").R.T
        self.basis = floored_qr(design, _CUTOFF)[0]
        # A repeated column, as E is in [E, ψ(E)], still fits a trace of rounding error. Δ can be small
        # enough for that to show, so factorise again without it.
        is_new = self.basis[: self.n_rows].norm(dim=0) > 0.01
        if not (design.is_meta or is_new.all()):
            self.basis = floored_qr(design[:, is_new], _CUTOFF)[0]

    def _extension(self, left_out: Tensor) -> Tensor:
        columns = self.basis @ -self.basis[left_out].T
        columns[left_out, torch.arange(len(left_out), device=left_out.device)] += 1
        # A row that the design nearly fits alone leaves little of its column, so orthogonalise twice more.
        for _ in range(2):
            columns = torch.linalg.qr(columns - self.basis @ (self.basis.T @ columns)).Q
        return columns[: self.n_rows]

    def residuals(self, row_sets: Sequence[np.ndarray], targets: Targets) -> Iterator[Tensor]:
        """Each set of rows must lie within the one before."""
        device, basis = self.basis.device, self.basis[: self.n_rows]
        order = _leaving_order(row_sets, self.n_rows)
        extension = self._extension(torch.as_tensor(order[: self.n_rows - len(row_sets[-1])], device=device))
        n_targets = targets(0).shape[1]
        if len(row_sets) * n_targets > 4 * self.n_rows and 2 * (basis.shape[1] + extension.shape[1]) > self.n_rows:
            yield from self._by_hat_matrix(order, extension, row_sets, targets)
            return
        size = max(1, _MAX_COLUMNS_AT_ONCE // n_targets)
        for start in range(0, len(row_sets), size):
            batch = [torch.as_tensor(rows, device=device) for rows in row_sets[start : start + size]]
            stacked = basis.new_zeros(self.n_rows, len(batch), n_targets)
            for i, rows in enumerate(batch):
                stacked[rows, i] = targets(start + i)
            flat = stacked.view(self.n_rows, -1)
            in_use = extension[:, : self.n_rows - len(batch[-1])]
            weights = (in_use.T @ flat).view(-1, len(batch), n_targets)
            for i, rows in enumerate(batch):
                weights[self.n_rows - len(rows) :, i] = 0
            flat.addmm_(basis, basis.T @ flat, alpha=-1).addmm_(in_use, weights.flatten(1), alpha=-1)
            yield from (stacked[rows, i] for i, rows in enumerate(batch))

    def _by_hat_matrix(
        self, order: np.ndarray, extension: Tensor, row_sets: Sequence[np.ndarray], targets: Targets
    ) -> Iterator[Tensor]:
        """For many targets and few samples: one samples × samples matrix, which shrinks from set to set."""
        device, place = extension.device, np.argsort(order)
        reordered = torch.as_tensor(order, device=device)
        basis, extension = self.basis[reordered], extension[reordered]
        hat, n_dropped = basis @ basis.T, 0
        for i, rows in enumerate(row_sets):
            drop = self.n_rows - len(rows)
            new = extension[drop:, n_dropped:drop]
            hat, n_dropped = torch.addmm(hat[drop - n_dropped :, drop - n_dropped :], new, new.T), drop
            places, wanted = torch.as_tensor(place[rows] - drop, device=device), targets(i)
            values = torch.empty_like(wanted).index_copy_(0, places, wanted)
            yield torch.addmm(values, hat, values, alpha=-1)[places]


def is_cheap_chain(row_sets: Sequence[np.ndarray], n_rows: int, n_features: int) -> bool:
    """Whether a `Projector` on `n_rows` rows can serve all these sets."""
    return n_rows - len(row_sets[-1]) <= max(_MAX_LEFT_OUT, n_features) and all(
        np.isin(later, earlier, kind="table").all() for earlier, later in itertools.pairwise(row_sets)
    )


def residuals(design: Tensor, row_sets: Sequence[np.ndarray], targets: Targets) -> Iterator[Tensor]:
    """The residuals for each sorted set of rows, factorising once for each run of nested sets."""
    start = 0
    while start < len(row_sets):
        base, stop = row_sets[start], start + 1
        while stop < len(row_sets) and is_cheap_chain(row_sets[stop - 1 : stop + 1], len(base), design.shape[1]):
            stop += 1
        projector = Projector(design[torch.as_tensor(base, device=design.device)])
        within = [np.searchsorted(base, rows) for rows in row_sets[start:stop]]
        yield from projector.residuals(within, lambda i, first=start: targets(first + i))  # type: ignore[misc]
        start = stop


def errors_by_triangle(design: Tensor, row_sets: Sequence[np.ndarray], targets: Sequence[Tensor]) -> Tensor:
    """Mean squared errors for nested sets of rows, read from R alone, at a third of a `Projector`'s cost."""
    (n_rows, n_features), n_targets = design.shape, targets[0].shape[1]
    left_out = _leaving_order(row_sets, n_rows)[: n_rows - len(row_sets[-1])]
    first_target = n_features + len(left_out)
    # Built transposed, which is the layout that LAPACK works in.
    columns = design.new_zeros(first_target + n_targets * len(targets), n_rows + n_features)
    torch.div(design.T, design.norm(dim=0).clamp_min(1e-300)[:, None], out=columns[:n_features, :n_rows])
    columns[:n_features, n_rows:].diagonal().fill_(_CUTOFF)
    columns[n_features + np.arange(len(left_out)), left_out] = 1
    spans = [slice(first_target + i * n_targets, first_target + (i + 1) * n_targets) for i in range(len(targets))]
    for span, rows, values in zip(spans, row_sets, targets, strict=True):
        columns[span, rows] = values.T
    triangle = torch.geqrf(columns.T)[0][n_features:, first_target:].triu(-len(left_out))
    return torch.stack(
        [
            triangle[n_rows - len(rows) :, i * n_targets : (i + 1) * n_targets].square().sum() / (len(rows) * n_targets)
            for i, rows in enumerate(row_sets)
        ]
    )


def lower_gram(designs: Tensor, n_blocks: int = 4) -> Tensor:
    """``designs.mT @ designs``, skipping the blocks above the diagonal, which Cholesky never reads."""
    size = designs.shape[-1]
    gram = designs.new_zeros(*designs.shape[:-2], size, size)
    edges = np.linspace(0, size, (n_blocks if size > 128 else 1) + 1).astype(int).tolist()
    for start, stop in itertools.pairwise(edges):
        gram[..., start:, start:stop] = designs[..., start:].mT @ designs[..., start:stop]
    return gram


def errors_by_cholesky(
    designs: Tensor, rows: Sequence[Tensor], left_out: Sequence[Tensor], targets: Sequence[Tensor]
) -> tuple[Tensor, Tensor]:
    """Mean squared errors (batch, set) for a batch of designs, and for which designs they can be trusted."""
    total = lower_gram(designs)
    errors, trusted = [], torch.ones(len(designs), dtype=torch.bool, device=designs.device)
    for kept, dropped, wanted in zip(rows, left_out, targets, strict=True):
        tail = designs[:, dropped]
        gram = torch.baddbmm(total, tail.mT, tail, alpha=-1)
        padded = designs.new_zeros(*designs.shape[:2], wanted.shape[-1])
        padded[:, kept] = wanted
        factor, failure = torch.linalg.cholesky_ex(gram)
        explained = torch.linalg.solve_triangular(factor, (padded.mT @ designs).mT, upper=False)
        size = padded.square().sum((1, 2))
        error = size - explained.square().sum((1, 2))
        pivots = factor.diagonal(dim1=1, dim2=2) / total.diagonal(dim1=1, dim2=2).sqrt()
        trusted &= (failure == 0) & (pivots.amin(1) > _MIN_PIVOT) & (error > _MIN_RELATIVE_ERROR * size)
        errors.append(error / (len(kept) * wanted.shape[-1]))
    return torch.stack(errors, dim=1), trusted
