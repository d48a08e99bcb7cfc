"""Linear systems, whose Δ and marginal error the Kalman filter gives at every shift."""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import xarray as xr
from scipy.linalg import expm, solve_discrete_lyapunov

import xkausal
from benchmarks import cases
from benchmarks.common import enso_fields

_YEARS_OF_FILTERING = 25


@dataclass(frozen=True)
class System:
    """x′ = A x + noise of covariance Q. The cause and the effect are some of x."""

    #: (month, later, earlier), or one A for all months.
    step: np.ndarray
    noise: np.ndarray
    cause: Sequence[int]
    effect: Sequence[int]
    options: dict[str, Any] = field(default_factory=dict)
    #: For fields: the (series, cell) patterns of the cause and of the effect, whose rows are orthonormal.
    patterns: tuple[np.ndarray, np.ndarray] | None = None
    given: Sequence[int] = ()

    def at(self, month: int) -> np.ndarray:
        return self.step if self.step.ndim == 2 else self.step[month % 12]

    def reversed(self) -> System:
        return replace(self, cause=self.effect, effect=self.cause, patterns=self.patterns and self.patterns[::-1])

    def record(self, rng: cases.Rng, n_months: int = cases.N_MONTHS) -> xr.Dataset:
        values, vectors = np.linalg.eigh(self.noise)
        x = rng.standard_normal((cases.SPIN_UP + n_months, len(values))) * np.sqrt(values.clip(0)) @ vectors.T
        for t in range(1, len(x)):
            x[t] += self.at(t - 1 - cases.SPIN_UP) @ x[t - 1]
        cause, effect = x[:, self.cause], x[:, self.effect]
        if self.patterns:
            cause, effect = cause @ self.patterns[0], effect @ self.patterns[1]
        return cases.monthly(cause=cause, effect=effect, **({"given": x[:, self.given]} if self.given else {}))

    def truth(self, shifts: Sequence[int]) -> np.ndarray:
        """(Δ or the marginal error, shift), as means over cells and over the months that are predicted."""

        def knowing(covariance: np.ndarray, known: Sequence[int]) -> np.ndarray:
            gain = covariance[:, known] @ np.linalg.pinv(covariance[np.ix_(known, known)], 1e-12, hermitian=True)
            rest = np.eye(len(gain)) - gain @ np.eye(len(gain))[known]
            return rest @ covariance @ rest.T

        unknown, errors = self.noise, np.zeros((12, 2, max(shifts) + 1))
        for month in range(12 * _YEARS_OF_FILTERING):
            unknown = knowing(
                self.at(month - 1) @ unknown @ self.at(month - 1).T + self.noise, [*self.effect, *self.given]
            )
            if month >= 12 * (_YEARS_OF_FILTERING - 1):
                both = np.stack([unknown - knowing(unknown, self.cause), unknown])
                for shift in range(1, max(shifts) + 1):
                    both = self.at(month + shift - 1) @ both @ self.at(month + shift - 1).T
                    both[1] += self.noise
                    errors[(month + shift) % 12, :, shift] = both[:, self.effect, self.effect].sum(-1)
        months = np.array(self.options.get("months", range(1, 13))) - 1
        return errors[months].mean(0)[:, list(shifts)] / (
            self.patterns[1].shape[1] if self.patterns else len(self.effect)
        )


def lagged(effect: dict[int, float], cause: dict[int, float], link: dict[int, float], back: float = 0.0) -> System:
    """Two indices. Each dict maps lags to coefficients, and `back` is that of the effect in the cause's next value."""
    depth = max([*effect, *cause, *link])
    step = np.eye(2 * depth, k=-2)
    for row, column, coefficients in ((0, 0, effect), (1, 1, cause), (0, 1, link), (1, 0, {1: back})):
        for lag, coefficient in coefficients.items():
            step[row, column + 2 * (lag - 1)] = coefficient
    return System(step, np.diag(np.arange(2 * depth) < 2).astype(float), [1], [0])


def noisy_means(rates: Sequence[Sequence[float]], share: float) -> System:
    """Monthly means of dx/dt = rates @ x + noise, measured with noise of this share of their standard deviation."""
    day = expm(np.array(rates) / 30)
    step, noise = (
        np.block([[day, 0 * day], [day / 30, np.eye(2)]]),
        np.kron(np.outer(*2 * [[1, 1 / 30]]), np.eye(2) / 30),
    )
    powers = [np.linalg.matrix_power(step, days) for days in range(31)]
    step, noise = powers[30] * [1, 1, 0, 0], sum(power @ noise @ power.T for power in powers[:30])
    variances = np.diag(solve_discrete_lyapunov(step, noise))
    return System(step, noise + np.diag(share**2 * variances * [0, 0, 1, 1]), [3], [2])


def seasonal(memory: float, of_cause: float, mean: float, swing: float, months: list[int]) -> System:
    links = mean + swing * np.cos(2 * np.pi * np.arange(12) / 12)
    return System(
        np.array([[[memory, link], [0, of_cause]] for link in links]), np.eye(2), [1], [0], {"months": months}
    )


@functools.cache
def pacific(n_eofs: int = 15, years: tuple[int, int] = (1980, 2020)) -> System:
    """Fitted by least squares to the EOFs of the observed SST, the cause, and of sea level."""
    series = []
    for values in xkausal.anomalies(
        enso_fields()[["sst", "ssh"]].sel(time=slice(*map(str, years))), detrend=True
    ).values():
        cells = values.stack(cell=["lat", "lon"]).dropna("cell").values.astype(float)
        left, sizes, _ = np.linalg.svd(cells / cells.std(), full_matrices=False)
        series.append(left[:, :n_eofs] * sizes[:n_eofs] / np.sqrt(cells.shape[1]))
    x = np.hstack(series)
    step = np.linalg.lstsq(x[:-1], x[1:], rcond=None)[0].T
    patterns = np.linalg.qr(np.random.default_rng(0).standard_normal((2, 48, n_eofs)))[0].swapaxes(1, 2)
    noise = np.cov(x[1:] - x[:-1] @ step.T, rowvar=False)
    return System(step, noise, range(n_eofs), range(n_eofs, 2 * n_eofs), patterns=tuple(patterns))


def random_fields(seed: int, n_effect: int, n_cause: int, rank: int, strength: float) -> System:
    """Patterns with memories from 0.95 down to 0.5, and a link of this rank between random mixtures of them."""
    rng, sizes = np.random.default_rng(seed), (n_effect, n_cause)
    memories = np.concatenate([np.linspace(0.95, 0.5, size) for size in sizes])
    step = np.diag(memories)
    into, out_of = (
        np.linalg.qr(rng.standard_normal((size, rank)) * 0.8 ** np.arange(size)[:, None])[0] for size in sizes
    )
    step[:n_effect, n_effect:] = strength * into @ out_of.T
    patterns = tuple(np.linalg.qr(rng.standard_normal((48, size)))[0].T for size in sizes[::-1])
    return System(step, np.eye(len(step)), range(n_effect, len(step)), range(n_effect), patterns=patterns)


def wave(period: float, damping: float) -> dict[int, float]:
    return {1: 2 * damping * np.cos(2 * np.pi / period), 2: -(damping**2)}


def _seasonal_oscillator(months: list[int]) -> System:
    growth = 0.86 + 0.18 * np.cos(2 * np.pi * (np.arange(12) - 8) / 12)
    return System(np.array([[[rate, 0.16], [-0.12, 0.95]] for rate in growth]), np.eye(2), [1], [0], {"months": months})


def _with_a_given_driver() -> System:
    step = np.array([[0.75, 0.25, 0.3], [0, 0.9, 0.2], [0, 0, 0.85]])
    return System(step, np.eye(3), [1], [0], {"given": "given"}, given=[2])


PACIFIC = "15 EOFs each, fitted to the Pacific: SST → SSH"
SLOW = "a slow cause: e′ = 0.6e + 0.2c, φ = 0.97"
DELAYED = "a delay: e′ = 0.6e + 0.5c(t − 4), white c"
BRIEF = "a link of one step: e = AR(0.9) + 0.5c(t − 1), white c"
SEASONAL = "a link of 0.25 ± 0.25 over the year, DJF"
WEAK = "a weak, slow link: e′ = 0.95e + 0.05c, φ = 0.95"
#: Some of those that the estimator was designed on. In the equations, c is red noise with a memory of φ.
DESIGN_SYSTEMS: dict[str, Callable[[], System]] = {
    PACIFIC: pacific,
    "the same, SSH → SST": lambda: pacific().reversed(),
    SLOW: lambda: lagged({1: 0.6}, {1: 0.97}, {1: 0.2}),
    "an oscillator: e′ = 0.92e + 0.15c, c′ = 0.98c − 0.15e": lambda: lagged({1: 0.92}, {1: 0.98}, {1: 0.15}, -0.15),
    "monthly means, with 30% noise": lambda: noisy_means([[-0.25, 0.3], [0, -0.12]], 0.3),
    DELAYED: lambda: lagged({1: 0.6}, {1: 0.0}, {5: 0.5}),
    BRIEF: lambda: lagged({1: 0.9}, {1: 0.0}, {1: 0.5, 2: -0.45}),
    SEASONAL: lambda: seasonal(0.7, 0.7, 0.25, 0.25, [12, 1, 2]),
    WEAK: lambda: lagged({1: 0.95}, {1: 0.95}, {1: 0.05}),
    "two very slow indices: e′ = 0.97e + 0.1c, φ = 0.97": lambda: lagged({1: 0.97}, {1: 0.97}, {1: 0.1}),
}
#: These played no part in the design.
OTHER_SYSTEMS: dict[str, Callable[[], System]] = {
    "12 EOFs each, fitted to 1980–2012: SST → SSH": lambda: pacific(12, (1980, 2012)),
    "those, SSH → SST": lambda: pacific(12, (1980, 2012)).reversed(),
    "those, SST → SSH, MAM": lambda: replace(pacific(12, (1980, 2012)), options={"months": [3, 4, 5]}),
    "fields of 14 and 8 slow patterns, a link of rank 3": lambda: random_fields(11, 14, 8, 3, 0.35),
    "two slow indices: e′ = 0.93e + 0.2c, φ = 0.96": lambda: lagged({1: 0.93}, {1: 0.96}, {1: 0.2}),
    "a slow effect: e′ = 0.96e + 0.25c, φ = 0.8": lambda: lagged({1: 0.96}, {1: 0.8}, {1: 0.25}),
    "a cause with a period of 50 months": lambda: lagged({1: 0.7}, wave(50, 0.94), {1: 0.04}),
    "monthly means of an oscillator, with 25% noise": lambda: noisy_means([[-0.12, 0.2], [-0.11, -0.03]], 0.25),
    "a delay: e′ = 0.7e + 0.4c(t − 8), φ = 0.6": lambda: lagged({1: 0.7}, {1: 0.6}, {9: 0.4}),
    "a link of one step: e = AR(0.8) + 0.7c(t − 4), white c": lambda: lagged({1: 0.8}, {1: 0.0}, {4: 0.7, 5: -0.56}),
    "a link of 0.15 ± 0.35 over the year, ONDJ": lambda: seasonal(0.8, 0.6, 0.15, 0.35, [10, 11, 12, 1]),
    "an oscillator with a spring barrier, JFM": lambda: _seasonal_oscillator([1, 2, 3]),
    "a link beside a common driver, as `given`": _with_a_given_driver,
}
SYSTEMS = DESIGN_SYSTEMS | OTHER_SYSTEMS
