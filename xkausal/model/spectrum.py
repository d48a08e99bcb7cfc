"""The modes of a fitted operator: eigenvalues, patterns, eigenfunctions and residuals."""

from __future__ import annotations

import itertools
import math
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from xkausal.koopman.operator import Operator, Snapshots, principal_axes

#: Modes are solved together if their growth over a cycle differs by less than exp of this.
_WIDEST_GROUP = 16.0
_MOST_CYCLES = 100


@dataclass(frozen=True)
class Orbit:
    """The times of year that the operator passes through, until it is back at the first."""

    first: float
    n_places: int
    stride: int

    @classmethod
    def of(cls, operator: Operator, first: float) -> Orbit:
        year, shift = max(1, round(operator.year)), operator.shift
        if math.gcd(year, shift) == 1:
            return cls(first, year, shift)
        # Steps of 3 months would visit only four months. Stretching the year by under 1% makes them visit all.
        parts = shift * math.ceil(100 / (shift * year))
        return cls(first, parts * year + 1, parts * shift)

    def phases(self, like: Tensor) -> Tensor:
        return like.new_tensor(self.first + 2 * np.pi * np.arange(self.n_places) * self.stride / self.n_places)

    def places(self, phases: np.ndarray) -> np.ndarray:
        """The nearest to each time of year."""
        nearest = np.round((phases - self.first) / (2 * np.pi) * self.n_places).astype(np.int64)
        return nearest % self.n_places * pow(self.stride, -1, self.n_places) % self.n_places


def growth_rate(operator: Operator, first_phase: float) -> float:
    """That of the slowest mode, for each time step. Above 0 the operator is unstable."""
    matrices = operator.matrices(Orbit.of(operator, first_phase).phases(operator.limits))
    product, logarithm = _scaled_product(matrices)
    radius = float(torch.linalg.eigvals(product.cpu()).abs().max())
    return (logarithm + math.log(max(radius, 1e-300))) / (len(matrices) * operator.shift)


@dataclass(frozen=True)
class Modes:
    """Slowest first, each conjugate pair once. About their fixed point, observables = Σ Re(pattern amplitude)."""

    operator: Operator
    orbit: Orbit
    #: −1 / decay time + 2πi / period, for each time step.
    exponents: Tensor
    #: (place, observable, mode), and (place, mode, observable) with (mode,) offsets.
    patterns: Tensor
    functions: Tensor
    offsets: Tensor
    #: (place, mode): what one shift multiplies each amplitude by.
    multipliers: Tensor
    residuals: Tensor
    explained: Tensor

    def amplitudes(self, states: Tensor, places: np.ndarray) -> Tensor:
        """(time, member, series) → (time, member, mode), complex, with a mean square of 1 on the fitted record."""
        observables = self.operator.observables(states).to(self.functions)
        amplitudes = observables.new_empty(*states.shape[:-1], len(self.exponents))
        for place in np.unique(places):
            amplitudes[places == place] = observables[places == place] @ self.functions[place].T
        return amplitudes + self.offsets


def find_modes(pairs: Snapshots) -> Modes:
    operator, later = pairs.refitted()
    orbit, now = Orbit.of(operator, float(pairs.record.phases[0])), pairs.now
    # Directions that the record never enters, as where two variables repeat each other, hold no mode.
    axes = principal_axes(operator.observables(now).flatten(0, 1))[0].cpu()
    matrices = axes.T @ operator.matrices(orbit.phases(now)).cpu() @ axes
    vectors, directions = floquet_vectors(matrices)
    vectors = _aligned(vectors)
    multipliers = (vectors.roll(-1, 0).conj() * (matrices.to(vectors) @ vectors)).sum(1)

    is_real = directions.imag == 0
    # The product over a year knows a frequency only up to whole turns. The steps within the year count the turns.
    usual = multipliers.sum(0).sgn()
    angles = usual.angle() + (multipliers * usual.conj()).angle().mean(0)
    angles = torch.where(is_real, math.pi * (multipliers.real < 0).double().mean(0), angles)
    rates = multipliers.abs().clamp_min(1e-300).log().mean(0)
    kept = torch.nonzero(directions.imag >= 0)[:, 0]
    kept = kept[rates[kept].argsort(descending=True, stable=True)]

    def listed(values: Tensor) -> Tensor:
        return torch.where(angles < 0, values.conj(), values)[..., kept].resolve_conj()

    patterns = listed(axes.to(vectors) @ vectors) * torch.where(is_real, 1, 2)[kept]
    functions = listed(axes.to(vectors) @ torch.linalg.pinv(vectors).mT).mT
    exponents, nothing = torch.complex(rates, angles.abs())[kept] / operator.shift, torch.zeros(len(kept))
    modes = Modes(operator, orbit, exponents, patterns, functions, nothing, listed(multipliers), nothing, nothing)
    return _scored(modes, now, later, orbit.places(pairs.record.phases[pairs.times]))


def _aligned(vectors: Tensor) -> Tensor:
    """Give each mode's vector the phase, at every place, that is nearest its usual one. A real mode stays real."""
    by_mode = vectors.permute(2, 1, 0)
    largest = by_mode.gather(1, by_mode.abs().argmax(1, keepdim=True))
    by_mode = by_mode * largest.sgn().conj()
    usual = torch.linalg.svd(by_mode, full_matrices=False).U[..., :1]
    usual = usual * usual.gather(1, usual.abs().argmax(1, keepdim=True)).sgn().conj()
    overlaps = usual.mH @ by_mode
    return (by_mode * torch.where(overlaps == 0, 1, overlaps.sgn().conj())).permute(2, 1, 0)


def _scored(modes: Modes, now: Tensor, later: Tensor, places: np.ndarray) -> Modes:
    """With each eigenfunction's origin, scale, phase and residual."""
    first = modes.amplitudes(now, places)
    second = modes.amplitudes(later, (places + 1) % modes.orbit.n_places)
    multipliers = modes.multipliers[places, None]
    # An eigenfunction is zero at the fixed point, which is not the mean of a record that decays towards it.
    errors, gaps = second - multipliers * first, multipliers.mean((0, 1)) - 1
    offsets = torch.where(gaps.abs() > 1e-9, errors.mean((0, 1)) / gaps, 0)
    errors, first = (errors - errors.mean((0, 1))).flatten(0, 1), (first + offsets).flatten(0, 1)
    sizes = first.abs().square().mean(0).sqrt().clamp_min(1e-150)
    # Phase 0 is the peak of the first series.
    leading = modes.patterns[:, 0].mean(0)
    factors = sizes * torch.where(leading.abs() > 1e-12, leading.sgn().conj(), 1)

    state = (now - now.mean((0, 1))).flatten(0, 1).cpu()
    parts = torch.view_as_real((first - first.mean(0)) / factors).permute(1, 0, 2)
    fitted = torch.linalg.pinv(parts.mT @ parts, rtol=1e-10) @ (cross := parts.mT @ state)
    return replace(
        modes,
        patterns=modes.patterns * factors,
        functions=modes.functions / factors[:, None],
        offsets=offsets / factors,
        residuals=errors.abs().square().mean(0).sqrt() / sizes,
        explained=(fitted * cross).sum((1, 2)) / state.square().sum(),
    )


def floquet_vectors(matrices: Tensor) -> tuple[Tensor, Tensor]:
    """For (place, n, n) matrices: (place, n, mode) vectors of unit length, and each mode's multiplier's direction.

    Each matrix takes the vectors at its place to multiples of those at the next. The direction is +1, −1, or complex.
    Over a year of days a fast mode falls below the rounding error of a slow one, so the product is never formed whole.
    Orthogonal iteration splits it into groups of modes that decay alike, and a backward pass gives the vectors (Ginelli
    et al. 2007).
    """
    if len(matrices) == 1:
        values, vectors = torch.linalg.eig(matrices[0])
        return vectors[None], values.sgn()
    bases, triangles, turn, groups, n_cycles = _periodic_schur(matrices)
    solved = [torch.linalg.eig(turn[group, group] @ _scaled_product(triangles[:, group, group])[0]) for group in groups]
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


def _scaled_product(matrices: Tensor) -> tuple[Tensor, float]:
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
