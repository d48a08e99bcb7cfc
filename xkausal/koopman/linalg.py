"""Linear algebra on rows. Tensors are (..., feature, sample), and their leading dimensions broadcast."""

import torch
from torch import Tensor

TINY = 1e-300
#: Terms are of order 1, so a mean square below this is rounding.
ROUNDING = 1e-12
# Below this, a Gram matrix loses its digits.
_LEAST_PENALTY = 1e-11


def sum_of_squares(rows: Tensor) -> Tensor:
    return torch.linalg.vector_norm(rows, dim=-1).square()


def normalised(rows: Tensor, total: Tensor | float) -> Tensor:
    return rows / rows.sum(-1, keepdim=True).clamp_min(TINY) * total


def diagonal(matrix: Tensor) -> Tensor:
    return matrix.diagonal(dim1=-2, dim2=-1)


def dot(rows: Tensor, others: Tensor) -> Tensor:
    """rows @ othersᵀ. A product with a single row is faster with that row first."""
    return rows @ others.mT if others.shape[-2] > 1 else (others @ rows.mT).mT


def whiten(gram: Tensor, penalty: Tensor, columns: Tensor) -> Tensor:
    """L⁻¹ @ columns, where LLᵀ = gram + diag(penalty). This is Gram–Schmidt in order: a repeated row gives zeros.

    A failed factorisation gives NaN, which the caller finds at the end, so that nothing waits for the device here.
    """
    factor, failure = torch.linalg.cholesky_ex(gram + torch.diag_embed(penalty + TINY))
    whitened = torch.linalg.solve_triangular(factor, columns, upper=False)
    return whitened.masked_fill((failure > 0)[..., None, None], torch.nan)


def whitener(gram: Tensor, penalty: Tensor) -> Tensor:
    """L⁻¹ itself. For long rows, a product with it is faster than a solve."""
    return whiten(gram, penalty, torch.eye(gram.shape[-1], dtype=gram.dtype, device=gram.device))


def inverse_of(gram: Tensor) -> Tensor:
    """For positive definite matrices. Not by LU: with several threads, MKL's fails on a batch of large ones."""
    root = whitener(gram, torch.zeros_like(diagonal(gram)))
    return root.mT @ root


def log_determinant(gram: Tensor) -> Tensor:
    """Without LU, as `inverse_of`."""
    return -2 * diagonal(whitener(gram, torch.zeros_like(diagonal(gram)))).log().sum(-1)


def orthonormaliser(gram: Tensor, penalty: Tensor | float = _LEAST_PENALTY) -> Tensor:
    """What `orthonormalise` multiplies the rows by, from their Gram matrix."""
    return whitener(gram, penalty * diagonal(gram))


def orthonormalise(rows: Tensor, penalty: Tensor | float = _LEAST_PENALTY) -> Tensor:
    """Q, such that QᵀQ is the hat matrix of a ridge regression. A row's penalty is a share of its sum of squares."""
    return orthonormaliser(rows @ rows.mT, penalty) @ rows


def slopes_on(series: Tensor, rows: Tensor) -> Tensor:
    """The (series, row) coefficients of least squares."""
    whitening = orthonormaliser(rows @ rows.mT)
    return series @ rows.mT @ whitening.mT @ whitening


def solve_ridge(gram: Tensor, cross: Tensor, penalties: Tensor) -> Tensor:
    """(term, target) coefficients from the normal equations, with a penalty for each term. A failure raises."""
    return torch.cholesky_solve(cross, torch.linalg.cholesky(gram + torch.diag(penalties)))


def floored_qr(design: Tensor, floor: float, mode: str = "reduced") -> tuple[Tensor, Tensor]:
    """QR of a (sample, feature) design above `floor` times the identity, which lets it handle any rank.

    It keeps the digits that a Gram matrix loses, which a record without noise needs.
    """
    identity = torch.eye(design.shape[1], dtype=design.dtype, device=design.device)
    return torch.linalg.qr(torch.cat([design, floor * identity]), mode=mode)


def minus_fit(series: Tensor, coefficients: Tensor, rows: Tensor) -> Tensor:
    """series − coefficients @ rows, without a temporary of that size."""
    return (-coefficients @ rows).add_(series)


def residualise(series: Tensor, basis: Tensor, n_fit: int | None = None) -> Tensor:
    """series (I − QᵀQ), with the coefficients from the first `n_fit` samples."""
    return minus_fit(series, series[..., :n_fit] @ basis[..., :n_fit].mT, basis)


def peak_signs(columns: Tensor) -> Tensor:
    """The sign of each column's largest excursion."""
    return columns.gather(-2, columns.abs().argmax(-2, keepdim=True))[..., 0, :].sign()


def principal_components(rows: Tensor, count: int) -> Tensor:
    """The (count, feature) weights of the leading ones. Each one's largest is positive, whichever solver found it."""
    if rows.shape[-2] > rows.shape[-1]:
        weights = torch.linalg.svd(rows, full_matrices=False).U.mT[..., :count, :]
    else:
        weights = torch.linalg.eigh(rows @ rows.mT).eigenvectors.mT.flip(-2)[..., :count, :]
    return weights * peak_signs(weights.mT)[..., None]
