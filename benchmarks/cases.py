"""Simulated records with a known answer. Each gives a Dataset with `cause` and `effect`."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy.signal import lfilter

N_MONTHS = 480
SPIN_UP = 200
LENGTH = N_MONTHS + SPIN_UP
Rng = np.random.Generator


@dataclass(frozen=True)
class Case:
    title: str
    linked: bool
    make: Callable[[Rng], xr.Dataset]
    options: dict[str, Any] = field(default_factory=dict)


def monthly(**series: np.ndarray) -> xr.Dataset:
    """Drops the spin-up. Arrays are (time, channel) or (time, lat, lon)."""
    variables = {
        name: (("time", f"{name}_channel") if values.ndim == 2 else ("time", "lat", "lon"), values[SPIN_UP:])
        for name, values in series.items()
    }
    dataset = xr.Dataset(variables)
    dataset["time"] = pd.date_range("1980-01-01", periods=dataset.sizes["time"], freq="MS")
    if "lat" in dataset.dims:
        dataset = dataset.assign_coords(
            lat=np.linspace(-14, 14, dataset.sizes["lat"]), lon=np.linspace(180, 218, dataset.sizes["lon"])
        )
    return dataset


def noise(rng: Rng, channels: int = 3, length: int = LENGTH) -> np.ndarray:
    return rng.standard_normal((length, channels))


def red(innovations: np.ndarray, phi: float) -> np.ndarray:
    return lfilter([1], [1, -phi], innovations, axis=0)


def unit_red(rng: Rng, channels: int = 1, length: int = LENGTH) -> np.ndarray:
    return red(noise(rng, channels, length), 0.7) * np.sqrt(1 - 0.7**2)


def driven(rng: Rng, phi: float, forcing: np.ndarray) -> np.ndarray:
    """e' = φe + forcing + noise."""
    return red(np.roll(forcing, 1, axis=0) + rng.standard_normal(forcing.shape), phi)


def as_field(rng: Rng, series: np.ndarray) -> np.ndarray:
    """300 cells: each channel has a smooth pattern, and each cell white noise of half the signal's size."""
    y, x = np.meshgrid(np.linspace(0, 1, 15), np.linspace(0, 1, 20), indexing="ij")
    waves = rng.uniform(-6, 6, (series.shape[1], 3, 1, 1))
    signal = np.tensordot(series, np.cos(waves[:, 0] * x + waves[:, 1] * y + waves[:, 2]), 1)
    return signal + 0.5 * signal.std() * rng.standard_normal(signal.shape)


def independent(rng: Rng) -> tuple[np.ndarray, np.ndarray]:
    return red(noise(rng), 0.9), red(noise(rng), 0.9)


def linear(rng: Rng, strength: float = 0.1) -> tuple[np.ndarray, np.ndarray]:
    cause = red(noise(rng), 0.8)
    return cause, driven(rng, 0.8, strength * cause)


def quadratic(rng: Rng) -> tuple[np.ndarray, np.ndarray]:
    cause = unit_red(rng)
    return cause, driven(rng, 0.6, 0.35 * (cause**2 - 1))


def interaction(rng: Rng) -> tuple[np.ndarray, np.ndarray]:
    cause, effect = unit_red(rng), noise(rng, 1)
    for t in range(1, LENGTH):
        effect[t] += 0.4 * effect[t - 1] + 0.45 * np.tanh(effect[t - 1]) * cause[t - 1]
    return cause, effect


def through(rng: Rng, law: Callable[[np.ndarray], np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    cause = unit_red(rng)
    return cause, driven(rng, 0.6, law(cause))


def six_lags(cause: np.ndarray) -> np.ndarray:
    return 0.08 * sum(np.roll(cause, lag, axis=0) for lag in range(6))


def river(rng: Rng) -> tuple[np.ndarray, np.ndarray]:
    """Rain in spells, of which a varying share runs off, on top of a skewed base flow."""
    rain = rng.gamma(0.5, 1, (LENGTH, 1)) * (red(noise(rng, 1), 0.6) > 0.5)
    runoff = np.roll(rain, 1, axis=0) * rng.gamma(4, 0.3, rain.shape)
    return rain, red(np.exp(noise(rng, 1)), 0.8) + red(runoff, 0.7)


def floods(rng: Rng) -> tuple[np.ndarray, np.ndarray]:
    upstream, local = (red(rng.pareto(2.2, (LENGTH, 1)), 0.6) for _ in range(2))
    return upstream, local + 0.35 * np.roll(upstream, 1, axis=0)


def thirty_years(rng: Rng) -> xr.Dataset:
    cause = red(noise(rng, 1), 0.3)
    series = {"cause": cause, "effect": driven(rng, 0.5, 5 * cause)}
    return xr.Dataset({name: ("year", x[-30:, 0]) for name, x in series.items()}, {"year": np.arange(1991, 2021)})


def slow_fields(
    rng: Rng, memory: float = 0.9, coupling: float = 0.0, count: int = 20, fall: float = 0.93
) -> xr.Dataset:
    """Two fields of slow patterns, on 60 cells. With `coupling`, the cause responds to the effect."""
    effect = red(noise(rng, count), memory)

    def field(series: np.ndarray) -> np.ndarray:
        patterns = np.linalg.qr(rng.standard_normal((60, count)))[0].T
        return (series * fall ** np.arange(count) @ patterns + 0.1 * noise(rng, 60)).reshape(-1, 6, 10)

    return monthly(cause=field(driven(rng, memory, coupling * effect)), effect=field(effect))


def oscillator(rng: Rng) -> tuple[np.ndarray, np.ndarray]:
    cause = lfilter([1], [1, -2 * 0.93 * np.cos(2 * np.pi / 40), 0.93**2], noise(rng, 1), axis=0)
    return cause, driven(rng, 0.6, 0.5 * cause / cause.std())


def correlated(rng: Rng) -> tuple[np.ndarray, np.ndarray]:
    shared = noise(rng)
    return red(shared, 0.8), red(0.7 * shared + np.sqrt(0.51) * noise(rng), 0.6)


def seasonal(rng: Rng) -> tuple[np.ndarray, np.ndarray]:
    time = np.arange(LENGTH)[:, None]
    cause, effect = (red(noise(rng), 0.7) + 3 * np.sin(2 * np.pi * (time - lag) / 12) + time / 100 for lag in (0, 2))
    return cause, effect


def seasonal_variance(rng: Rng, amplitude: float) -> tuple[np.ndarray, np.ndarray]:
    size = np.exp(amplitude * np.cos(2 * np.pi * np.arange(LENGTH) / 12))[:, None]
    return size * red(noise(rng, 1), 0.5), size * red(noise(rng, 1), 0.5)


def henon(rng: Rng, coupling: float = 0.2) -> tuple[np.ndarray, np.ndarray]:
    x, y = rng.uniform(0, 0.1, (2, LENGTH + 1))
    for t in range(2, LENGTH + 1):
        x[t] = 1.4 - x[t - 1] ** 2 + 0.3 * x[t - 2]
        y[t] = 1.4 - (coupling * x[t - 1] + (1 - coupling) * y[t - 1]) * y[t - 1] + 0.3 * y[t - 2]
    return np.column_stack([x[1:], x[:-1]]), np.column_stack([y[1:], y[:-1]])


def common_driver(rng: Rng, shape: Callable[[np.ndarray], np.ndarray] = np.positive) -> xr.Dataset:
    driver = red(noise(rng, 1), 0.8) * 0.6
    return monthly(
        cause=driven(rng, 0.5, 0.8 * shape(driver)), effect=driven(rng, 0.7, 0.8 * shape(driver)), driver=driver
    )


def hidden_direction(rng: Rng, n_months: int = 2400) -> xr.Dataset:
    """A ten-channel cause that acts through the square of one combination of its channels."""
    cause = unit_red(rng, 10, n_months + SPIN_UP)
    direction = rng.standard_normal((10, 1))
    projection = cause @ direction / np.linalg.norm(direction)
    return monthly(cause=cause, effect=driven(rng, 0.6, 0.5 * (projection**2 - 1)))


def pair(
    system: Callable[..., tuple[np.ndarray, np.ndarray]], *settings: Any, reverse: bool = False, fields: bool = False
) -> Callable[[Rng], xr.Dataset]:
    def make(rng: Rng) -> xr.Dataset:
        series = [as_field(rng, values) if fields else values for values in system(rng, *settings)]
        return monthly(cause=series[reverse], effect=series[not reverse])

    return make


CASES = {
    "independent": Case("unrelated red noise, with a memory of 0.9", False, pair(independent)),
    "reverse_linear": Case("reverse of a linear link", False, pair(linear, 0.3, reverse=True)),
    "reverse_quadratic": Case("reverse of a quadratic link", False, pair(quadratic, reverse=True)),
    "reverse_oscillator": Case("reverse of a link from an oscillator", False, pair(oscillator, reverse=True)),
    "correlated": Case("noise that is shared within a step", False, pair(correlated)),
    "seasonal": Case("shared seasonal cycle and trend", False, pair(seasonal)),
    "common_driver": Case("common driver, passed as `given`", False, common_driver, {"given": "driver"}),
    "independent_fields": Case("unrelated red noise, as noisy fields", False, pair(independent, fields=True)),
    "reverse_fields": Case(
        "reverse of a linear link, noisy fields", False, pair(linear, 0.15, reverse=True, fields=True)
    ),
    "linear": Case("a weak linear link in three channels: e' = 0.8e + 0.1c", True, pair(linear)),
    "quadratic": Case("the cause acts by its square: e' = 0.6e + 0.35(c² − 1)", True, pair(quadratic)),
    "interaction": Case("the effect's state sets the link: e' = 0.4e + 0.45 tanh(e) c", True, pair(interaction)),
    "henon": Case("two chaotic Hénon maps, with a coupling of 0.2", True, pair(henon)),
    "linear_fields": Case(
        "a linear link between noisy fields: e' = 0.8e + 0.15c", True, pair(linear, 0.15, fields=True)
    ),
}

#: Harder cases without a link, reported apart from the average.
STRESS_CASES = {
    "mild_seasonal_variance": Case("shared seasonal variance, 4 to 1", False, pair(seasonal_variance, 0.35)),
    "strong_seasonal_variance": Case("shared seasonal variance, 25 to 1", False, pair(seasonal_variance, 0.8)),
    "quadratic_driver": Case(
        "quadratic common driver, as `given`", False, lambda rng: common_driver(rng, np.square), {"given": "driver"}
    ),
    "reverse_henon": Case("reverse of the Hénon link", False, pair(henon, reverse=True)),
    "reverse_river": Case("reverse of rain into a river", False, pair(river, reverse=True)),
    "reverse_floods": Case("reverse of floods that travel downstream", False, pair(floods, reverse=True)),
}

#: Links whose law is no term of the default dictionary.
FOREIGN_CASES = {
    "threshold": Case("a threshold: e' = 0.6e + 0.9 if c > 1", True, pair(through, lambda c: 0.9 * (c > 1))),
    "sine": Case("a link that turns back: e' = 0.6e + 0.5 sin(2c)", True, pair(through, lambda c: 0.5 * np.sin(2 * c))),
    "six_lags": Case(
        "a link spread over time: e' = 0.6e + 0.08 × the sum of the last six c", True, pair(through, six_lags)
    ),
    "river": Case("skewed rain into a river", True, pair(river)),
    "floods": Case("heavy-tailed floods that travel downstream", True, pair(floods)),
}
