"""Simulated series that are interpolated, accumulated or smoothed, for the tests of the refusals and warnings.

A driver acts on a responder. A false alarm is a significant link from the responder to the driver.
"""

from __future__ import annotations

import warnings
from collections.abc import Callable
from functools import partial

import numpy as np
import pandas as pd
import xarray as xr
from scipy.interpolate import CubicSpline, interp1d
from scipy.signal import butter, filtfilt, lfilter

import xkausal
from benchmarks.cases import Rng, red

N_STEPS = 1000
#: A record as it was processed, and as the warning advises it.
Records = tuple[xr.Dataset, xr.Dataset]


def record(driver: np.ndarray, responder: np.ndarray, step: str | None = None) -> xr.Dataset:
    times = pd.date_range("1950", periods=len(driver), freq=step) if step else np.arange(len(driver))
    return xr.Dataset({"driver": ("time", driver), "responder": ("time", responder)}, {"time": times})


def respond(rng: Rng, driver: np.ndarray) -> np.ndarray:
    return lfilter([0, 0.8], [1, -0.5], driver) + driver.std() * 0.6 * red(rng.standard_normal(len(driver)), 0.5)


def pair(rng: Rng, step: str | None = None, memory: tuple[float, ...] = (1, -0.8)) -> xr.Dataset:
    driver = lfilter([1], memory, rng.standard_normal(N_STEPS))
    return record(driver, respond(rng, driver), step)


def interpolated(
    rng: Rng,
    name: str = "responder",
    kind: str = "linear",
    *,
    every: int | None = None,
    decimals: int = 15,
    filled_forward: bool = False,
    **keywords,
) -> Records:
    ds, steps = pair(rng, **keywords), np.arange(N_STEPS)
    kept = steps[::every] if every else np.sort(rng.choice(N_STEPS, int(0.3 * N_STEPS), replace=False))
    curve = (CubicSpline if kind == "spline" else partial(interp1d, kind=kind))(kept, ds[name].values[kept])
    ds = ds.isel(time=slice(kept[0], kept[-1] + 1)).assign(
        {name: ("time", curve(steps[kept[0] : kept[-1] + 1]).round(decimals))}
    )
    if filled_forward:
        held = interp1d(kept, ds[name].values[kept - kept[0]], "previous")(steps[kept[0] : kept[-1] + 1])
        return ds, ds.assign({name: ("time", held, {"fill_method": "ffill"})})
    measured = ds.time.values[kept - kept[0]]
    if every:
        return ds, ds.sel(time=measured)
    return ds, (ds.kausal.anomalies() if keywords.get("step") else ds).sel(time=measured).drop_vars("time")


def rain(rng: Rng, n: int = N_STEPS) -> np.ndarray:
    return rng.gamma(0.5, 1, n) * (red(rng.standard_normal(n), 0.8) > 1)


def accumulated(rng: Rng, period: float, n: int = 2 * N_STEPS) -> Records:
    amounts = rain(rng, n)
    soil = lfilter([0, 1], [1, -0.95], amounts) + 0.3 * red(rng.standard_normal(n), 0.9)
    cycle = np.arange(n) // period
    ds = record(pd.Series(amounts).groupby(cycle).cumsum().to_numpy(), soil)
    total, is_reset = ds.driver, ds.time.copy(data=np.diff(cycle, prepend=0) > 0)
    return ds, ds.assign(driver=(total - total.shift(time=1)).where(~is_reset, total))


def smoothed(rng: Rng, smooth: Callable[[np.ndarray], np.ndarray]) -> Records:
    ds = pair(rng, "MS")
    return ds.assign(responder=("time", smooth(ds.responder.values))), ds


def running_mean(values: np.ndarray) -> np.ndarray:
    return np.convolve(values, np.ones(5) / 5, "same")


def sea_ice(rng: Rng) -> np.ndarray:
    return np.clip(0.5 + 0.3 * red(rng.standard_normal(N_STEPS), 0.9), 0, 1).round(2)


def snow_depth(rng: Rng) -> np.ndarray:
    warmth = 2 * red(rng.standard_normal(N_STEPS), 0.8) - 10 * np.cos(np.arange(N_STEPS) * 2 * np.pi / 365)
    total = np.cumsum(np.where(warmth < 0, 10 * rain(rng), -0.7 * warmth))
    return total - np.minimum.accumulate(total.clip(max=0))


def counts(rng: Rng) -> np.ndarray:
    return rng.poisson(2, N_STEPS).astype(float)


def lorenz96(rng: Rng, every: int, forcing: float, n: int = 500) -> np.ndarray:
    """One of 20 variables, sampled after `every` steps of 0.05 time units."""

    def slope(x: np.ndarray) -> np.ndarray:
        return (x[index - 19] - x[index - 2]) * x[index - 1] - x + forcing

    index = np.arange(20)
    x, dt, path = forcing + rng.standard_normal(20), 0.05, []
    for _ in range(400 + n * every):
        a = slope(x)
        b = slope(x + dt / 2 * a)
        c = slope(x + dt / 2 * b)
        x = x + dt / 6 * (a + 2 * b + 2 * c + slope(x + dt * c))
        path.append(x[0])
    return np.array(path[400::every])


CASES: dict[str, Callable[[Rng], Records]] = {
    "responder linear between 30% of the steps": interpolated,
    "the same, monthly and rounded to 0.01": partial(interpolated, step="MS", decimals=2),
    "the same, advised to fill it forward": partial(interpolated, filled_forward=True, memory=(1, -1.3, 0.5)),
    "responder a spline through every 4th step": partial(interpolated, kind="spline", every=4),
    "driver filled forward from 30% of the steps": partial(interpolated, name="driver", kind="previous"),
    "rain totalled over 24 steps": partial(accumulated, period=24),
    "rain totalled over months of 30 or 31 steps": partial(accumulated, period=30.44),
    "responder a centred mean of 5 steps": partial(smoothed, smooth=running_mean),
    "responder low-pass filtered": partial(smoothed, smooth=partial(filtfilt, *butter(4, 0.3))),
}


def outcome(ds: xr.Dataset, cause: str, effect: str) -> tuple[bool, bool]:
    """Whether the link is significant, and whether there was a warning."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        test = xkausal.permutation_test(ds, cause, effect, time_shifts=1, n_permutations=39, progress=False)
    return test.p_value.item() <= 0.05, bool(caught)
