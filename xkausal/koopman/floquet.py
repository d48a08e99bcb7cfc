"""The eigenvectors of a product of matrices, at each place in the cycle.

Over a year of days a fast mode falls below the rounding error of a slow one, so the product is never formed whole.
Orthogonal iteration splits it into groups of modes that decay alike, and a backward pass gives the vectors (Ginelli et
al. 2007).
"""

import itertools
import math

import numpy as np
import torch
from torch import Tensor

#: Modes are solved together if their growth over a cycle differs by less than exp of this.
_WIDEST_GROUP = 16.0
_MOST_CYCLES = 100


def floquet_vectors(matrices: Tensor) -> tuple[Tensor, Tensor]:
    """For (place, n, n) matrices: (place, n, mode) vectors of unit length, and each mode's multiplier's direction.

    Each matrix takes the vectors at its place to multiples of those at the next. The direction is +1, −1, or complex.
    """
    if len(matrices) == 1:
        values, vectors = torch.linalg.eig(matrices[0])
        return vectors[None], values.sgn()
    bases, triangles, turn, groups, n_cycles = _periodic_schur(matrices)
    solved = [torch.linalg.eig(turn[group, group] @ scaled_product(triangles[:, group, group])[0]) for group in groups]
    own = torch.block_diag(*(vectors for _, vectors in solved))
    is_own = torch.block_diag(*(torch.ones_like(turn[group, group]) for group in groups))
    turn, triangles, vectors = (turn * is_own).to(own), triangles.to(own), own
    for _ in range(1 + n_cycles):
        # Backwards, each vector loses what it holds of slower groups. Within its group it is already known.
        vectors = turn.T @ (vectors / (own.conj() * vectors).sum(0) * (1 - is_own) + own)
        found = []
        for triangle in triangles.flip(0):
            vectors = torch.linalg.solve_triangular(triangle, vectors, upper=True)
            found.append(vectors := vectors / torch.linalg.vector_norm(vectors, dim=0))
    return bases.to(own) @ torch.stack(found[::-1]), torch.cat([values.sgn() for values, _ in solved])


def scaled_product(matrices: Tensor) -> tuple[Tensor, float]:
    """The product, the first matrix acting first, as a matrix of size 1 and the logarithm of its true size."""
    product, logarithm = torch.eye(matrices.shape[1]).to(matrices), 0.0
    for matrix in matrices:
        product = matrix @ product
        size = max(float(product.abs().max()), 1e-300)
        product, logarithm = product / size, logarithm + math.log(size)
    return product, logarithm


def _periodic_schur(matrices: Tensor) -> tuple[Tensor, Tensor, Tensor, list[slice], int]:
    """Kₖ Qₖ = Qₖ₊₁ Rₖ, where the last Q is the first times a block-diagonal `turn`."""
    n = matrices.shape[1]
    # A start along the axes could lie in a subspace that is not the slowest, and stay there.
    basis = torch.linalg.qr(torch.as_tensor(np.random.default_rng(0).standard_normal((n, n))).to(matrices)).Q
    for n_cycles in itertools.count(1):
        bases, triangles = torch.empty_like(matrices), torch.empty_like(matrices)
        for place, matrix in enumerate(matrices):
            bases[place] = basis
            basis, triangles[place] = torch.linalg.qr(matrix @ basis)
        diagonals = triangles.diagonal(dim1=1, dim2=2)
        diagonals[diagonals.abs() < 1e-30] = 1e-30
        turn, growth = bases[0].T @ basis, diagonals.abs().log().sum(0)
        edges = [0, *(edge for edge in range(1, n) if turn[edge:, :edge].abs().max() < 1e-10), n]
        groups = [slice(*ends) for ends in itertools.pairwise(edges)]
        widest = max(float(growth[group].max() - growth[group].min()) for group in groups)
        # The first cycle's growth is still that of the start.
        if (n_cycles > 1 and widest < _WIDEST_GROUP) or n_cycles == _MOST_CYCLES:
            break
    return bases, triangles, turn, groups, n_cycles
