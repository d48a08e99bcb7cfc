"""Simulated systems whose Koopman eigenvalues are known."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pandas as pd
import xarray as xr
from scipy.signal import lfilter

SPIN_UP = 300


def oscillation(rng: np.random.Generator, period: float, decay_time: float, shape: Sequence[int]) -> np.ndarray:
    """A complex amplitude driven by noise, along the first axis. Each of its parts has a variance of 1."""
    multiplier = np.exp(-1 / decay_time + 2j * np.pi / period)
    noise = rng.standard_normal((SPIN_UP + shape[0], *shape[1:], 2)) @ [1, 1j]
    return lfilter([np.sqrt(1 - abs(multiplier) ** 2)], [1, -multiplier], noise, axis=0)[SPIN_UP:]


def monthly_wave(
    rng: np.random.Generator, period: float, decay_time: float, n_times: int, means: bool, swing: float
) -> np.ndarray:
    """An `oscillation`, or its means over ten steps a month. Its speed and its forcing `swing` over the year."""
    if not (means or swing):
        return oscillation(rng, period, decay_time, [n_times])
    each = 10 if means else 1
    year = 2 * np.pi * np.arange((SPIN_UP + n_times) * each) / (12 * each)
    rate = (-1 / decay_time + 2j * np.pi / period) / each
    # In a frame that turns and swells with the seasons, the multiplier is constant.
    frame = np.exp(rate * swing * np.cumsum(np.cos(year)))
    noise = rng.standard_normal((len(year), 2)) @ [1, 1j] * (1 + swing * np.sin(year))
    values = frame * lfilter([np.sqrt(1 - np.exp(2 * rate.real))], [1, -np.exp(rate)], noise / frame)
    return values.reshape(-1, each).mean(1)[SPIN_UP:]


def wave_fields(
    rng: np.random.Generator,
    modes: Sequence[tuple[float, float]],
    n_times: int,
    *,
    noise: float = 0.3,
    frequency: str = "MS",
    means: bool = False,
    swing: float = 0.0,
) -> xr.Dataset:
    """Two fields that share travelling waves with these periods and decay times. Each cell has noise of its own too."""
    lat, lon = np.linspace(-20, 20, 9), np.arange(120, 280, 8.0)
    envelope, angle = np.exp(-((lat[:, None] / 15) ** 2)), 2 * np.pi * (lon - lon[0]) / 160
    amplitudes = [monthly_wave(rng, *mode, n_times, means, swing) for mode in modes]
    fields = {}
    for name, offset in (("sst", 0.0), ("ssh", 1.0)):
        waves = (
            np.multiply.outer(z, envelope * np.exp(-1j * (k * angle + offset))) for k, z in enumerate(amplitudes, 1)
        )
        values = sum(waves).real + noise * rng.standard_normal((n_times, len(lat), len(lon)))
        fields[name] = (("time", "lat", "lon"), values)
    return xr.Dataset(fields, {"time": pd.date_range("1800", periods=n_times, freq=frequency), "lat": lat, "lon": lon})


def wave_indices(
    rng: np.random.Generator,
    modes: Sequence[tuple[float, float]],
    n_times: int,
    *,
    noise: float = 0.0,
    means: bool = False,
    swing: float = 0.0,
) -> xr.Dataset:
    """Two indices for each wave, each with noise of its own, which no EOF can average away."""
    amplitudes = [monthly_wave(rng, *mode, n_times, means, swing) for mode in modes]
    parts = [part for z in amplitudes for part in (z.real, z.imag)]
    indices = {f"x{i}": ("time", part + noise * rng.standard_normal(n_times)) for i, part in enumerate(parts)}
    return xr.Dataset(indices, {"time": pd.date_range("1800", periods=n_times, freq="MS")})
