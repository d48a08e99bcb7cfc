"""Ways to estimate the Koopman operator K in ``targets ≈ design @ K``."""

import math
from abc import ABC, abstractmethod
from dataclasses import KW_ONLY, dataclass
from numbers import Real

import torch
from torch import Tensor

from xkausal._checks import whole_number

__all__ = ["DMD", "PINV", "Regressor", "Ridge"]

# Eigenvalues of a Gram matrix below this share of the largest are rounding error.
_GRAM_RESOLUTION = 1e-13


class Regressor(ABC):
    """Base class of the regressors. A subclass defines `solve`, and may override the others for speed."""

    @abstractmethod
    def solve(self, design: Tensor, targets: Tensor) -> Tensor:
        """Coefficients (feature, target) for a design (sample, feature) and targets (sample, target).

        Both may lie on a GPU, so make any new tensor on ``design.device``.
        """

    def solve_moments(self, gram: Tensor, cross: Tensor, penalties: Tensor) -> Tensor:
        """Coefficients (..., candidate, feature, target) from XᵀX and XᵀY, for held-out error to choose among.

        `penalties` (..., candidate, feature) is a grid on offer, which only `Ridge()` takes up. The default
        calls `solve` on a square design with the same normal equations.
        """
        values, vectors = torch.linalg.eigh(gram)
        roots = torch.where(values > _GRAM_RESOLUTION * values[..., -1:], values, 0).sqrt()[..., None]
        designs, targets = (roots * vectors.mT)[None], torch.where(roots > 0, vectors.mT @ cross / roots, 0)[None]
        solutions = list(map(self.solve, designs.flatten(0, -3), targets.flatten(0, -3)))
        return torch.stack(solutions).view_as(cross).unsqueeze(-3)

    def residuals(self, design: Tensor, targets: Tensor) -> Tensor:
        """In-sample residuals, whose sum of squares has the right gradient."""
        # At a least-squares optimum the error does not change with the coefficients, so they can be
        # held fixed. That spares differentiating a rank-deficient factorisation.
        return targets - design @ self.solve(design.detach(), targets.detach())


@dataclass(frozen=True)
class PINV(Regressor):
    """Least squares by the pseudo-inverse: the paper's estimator, and the default under ``"paper"``.

    Parameters
    ----------
    rcond : float, optional
        Singular values below this share of the largest count as zero. The default is rounding error.
    """

    _: KW_ONLY
    rcond: float | None = None

    def __post_init__(self) -> None:
        if self.rcond is not None and not (isinstance(self.rcond, Real) and 0 <= self.rcond < 1):
            raise ValueError(f"rcond must lie in [0, 1), not {self.rcond!r}.")

    def solve(self, design: Tensor, targets: Tensor) -> Tensor:
        return torch.linalg.pinv(design, rtol=self.rcond) @ targets


@dataclass(frozen=True)
class DMD(Regressor):
    """Least squares on the leading singular vectors of the design (dynamic mode decomposition).

    Parameters
    ----------
    svd_rank : int, optional
        How many singular vectors to keep. The default keeps all that are above rounding error.
    """

    svd_rank: int | None = None

    def __post_init__(self) -> None:
        if self.svd_rank is not None:
            whole_number("svd_rank", self.svd_rank)

    def _decompose(self, design: Tensor) -> tuple[Tensor, Tensor, Tensor, int]:
        left, values, right = torch.linalg.svd(design, full_matrices=False)
        rank = int((values > values[0] * torch.finfo(design.dtype).eps * max(design.shape)).sum())
        return left, values, right.mT, min(rank, self.svd_rank or rank)

    def solve(self, design: Tensor, targets: Tensor) -> Tensor:
        left, values, right, rank = self._decompose(design)
        return (right[:, :rank] / values[:rank]) @ (left[:, :rank].mT @ targets)

    def residuals(self, design: Tensor, targets: Tensor) -> Tensor:
        left, values, right, rank = self._decompose(design.detach())
        kept, rest = right[:, :rank], right[:, rank:]
        if design.requires_grad:
            # First-order rotation of the kept vectors. torch's own SVD gradient is NaN as soon as two
            # discarded singular values tie, which they do in any rank-deficient design.
            change = design.mT @ (design @ kept)
            change = change - change.detach()
            separation = (values[:rank] ** 2 - values[rank:, None] ** 2).clamp_min(1e-300)
            outside = change - right @ (right.mT @ change)
            kept = kept + rest @ (rest.mT @ change / separation) + outside / values[:rank] ** 2
        return targets - design @ kept @ (left[:, :rank].mT @ targets.detach() / values[:rank, None])


@dataclass(frozen=True)
class Ridge(Regressor):
    """Penalised least squares, ``‖targets − design @ K‖² + alpha ‖K‖²``: the default of held-out forecasts.

    Parameters
    ----------
    alpha : float, optional
        The penalty. By default it is chosen from the data: by held-out error under ``"heldout"``,
        and by generalised cross-validation under ``"paper"``.
    """

    alpha: float | None = None

    def __post_init__(self) -> None:
        if self.alpha is not None and not (isinstance(self.alpha, Real) and 0 < self.alpha < math.inf):
            raise ValueError(f"alpha must be a positive number, not {self.alpha!r}. For none, use PINV().")

    def solve(self, design: Tensor, targets: Tensor) -> Tensor:
        alpha = self.alpha or _generalised_cross_validation(design.detach(), targets.detach())
        n_samples, n_features = design.shape
        identity = torch.eye(min(n_samples, n_features), dtype=design.dtype, device=design.device)
        if n_features > n_samples:
            return design.mT @ torch.linalg.solve(design @ design.mT + alpha * identity, targets)
        return torch.linalg.solve(design.mT @ design + alpha * identity, design.mT @ targets)

    def solve_moments(self, gram: Tensor, cross: Tensor, penalties: Tensor) -> Tensor:
        if self.alpha is not None:
            penalties = torch.full_like(penalties[..., :1, :], self.alpha)
        systems = gram.unsqueeze(-3).repeat_interleave(penalties.shape[-2], dim=-3)
        systems.diagonal(dim1=-2, dim2=-1).add_(penalties)
        # A failure becomes NaN, which the caller finds at the end of the batch, so nothing waits for the device here.
        factor, failure = torch.linalg.cholesky_ex(systems.mT)
        half = torch.linalg.solve_triangular(factor, cross.unsqueeze(-3), upper=False)
        return torch.linalg.solve_triangular(factor.mT, half, upper=True).masked_fill_(
            (failure > 0)[..., None, None], torch.nan
        )

    def residuals(self, design: Tensor, targets: Tensor) -> Tensor:
        return targets - design @ self.solve(design, targets)


def _generalised_cross_validation(design: Tensor, targets: Tensor) -> float:
    left, values, _ = torch.linalg.svd(design, full_matrices=False)
    projected = left.mT @ targets
    unexplained = (targets - left @ projected).square().sum()
    grid = values[0].square().clamp_min(1e-200) * torch.logspace(-12, 2, 29).to(design)
    left_over = grid[:, None] / (values.square() + grid[:, None])
    errors = unexplained + left_over.square() @ projected.square().sum(-1)
    dof = len(design) - len(values) + left_over.sum(-1)
    return float(grid[(errors / dof.square()).argmin()])


def check_regressor(regressor: object) -> None:
    if regressor is not None and not isinstance(regressor, Regressor):
        raise TypeError(
            f"regressor must be PINV(), DMD(svd_rank=...), Ridge() or a Regressor of your own, not {regressor!r}."
        )
