"""Records with the memory, seasons and trends of real ones. In the equations, x' is the next value of x."""

from __future__ import annotations

import functools
from collections.abc import Callable

import numpy as np
import pandas as pd
import xarray as xr
from scipy.ndimage import gaussian_filter
from scipy.signal import lfilter

import xkausal
from benchmarks.cases import LENGTH, SPIN_UP, Case, Rng, common_driver, driven, monthly, noise, pair, red, unit_red
from benchmarks.common import DATA

YEAR_ANGLE = 2 * np.pi * (np.arange(LENGTH)[:, None] - SPIN_UP) / 12


@functools.cache
def _observed(name: str) -> xr.DataArray:
    if name == "ORAS5":
        return xr.load_dataset(DATA / "oras5_indices.nc")["Nino34"]
    if name == "CMIP6":
        return xr.load_dataset(DATA / "cmip6_enso_indices.nc")["Nino34"][:, -720:].drop_vars("model")
    field = xr.load_dataset(DATA / "ersstv5_tropical_pacific.nc")["sst"]
    return xkausal.select_region(field, "nino34") if name == "ERSSTv5 field" else xkausal.index(field, "nino34")


def slab_of(name: str, swing: float = 0.0) -> Callable[[Rng], xr.Dataset]:
    """c' = 0.85c + 0.5 (1 + swing cos(time of year)) e, for a real Niño-3.4 index e of unit variance."""

    def make(rng: Rng) -> xr.Dataset:
        effect = _observed(name)
        if name == "CMIP6":
            # The last word of a trial's seed is its number, so the models take turns.
            effect = effect[rng.bit_generator.seed_seq.entropy[-1] % len(effect)]
        index = _observed("ERSSTv5") if effect.ndim > 1 else effect.astype(float)
        gain = 0.5 * (1 + swing * np.cos(2 * np.pi * np.arange(len(index)) / 12))
        forcing = gain * np.r_[0, (index / index.std()).values[:-1]]
        return xr.Dataset(
            {"effect": effect, "cause": index.copy(data=red(forcing + rng.standard_normal(len(index)), 0.85))}
        )

    return make


def _with_lags(rng: Rng, coefficients: dict[int, float], length: int = LENGTH) -> np.ndarray:
    """x(t) = Σ coefficient x(t − lag) + noise."""
    return lfilter(
        [1], [1, *(-coefficients.get(lag + 1, 0) for lag in range(max(coefficients)))], noise(rng, 1, length), 0
    )


def _varying(rng: Rng, coefficient: np.ndarray, forcing: np.ndarray | float = 0.0) -> np.ndarray:
    series = noise(rng, 1) + np.roll(forcing + np.zeros((LENGTH, 1)), 1, axis=0)
    for t in range(1, LENGTH):
        series[t] += coefficient[t - 1] * series[t - 1]
    return series


def delayed_oscillator(rng: Rng) -> tuple[np.ndarray, np.ndarray]:
    effect = _with_lags(rng, {1: 0.9, 6: -0.2})
    return driven(rng, 0.85, 0.3 * effect), effect


def two_time_scales(rng: Rng) -> tuple[np.ndarray, np.ndarray]:
    effect = sum(red(noise(rng, 1), phi) * np.sqrt(1 - phi**2) for phi in (0.97, 0.3))
    return driven(rng, 0.9, 0.3 * effect), effect


def seasonal_memory(rng: Rng) -> tuple[np.ndarray, np.ndarray]:
    effect = _varying(rng, 0.88 + 0.25 * np.cos(YEAR_ANGLE))
    return driven(rng, 0.6, 0.4 * (1 + np.sin(YEAR_ANGLE)) * effect), effect


def re_emergence(rng: Rng) -> tuple[np.ndarray, np.ndarray]:
    effect = _with_lags(rng, {1: 0.6, 12: 0.3})
    return driven(rng, 0.9, 0.4 * effect), effect


def warming(rng: Rng) -> tuple[np.ndarray, np.ndarray]:
    share = (np.arange(LENGTH)[:, None] - SPIN_UP) / (LENGTH - SPIN_UP)
    cause, effect = (red(noise(rng, 1), 0.6) + 6 * 1.25 * np.maximum(share - 0.4, 0) / 0.6 for _ in range(2))
    return cause, effect


def hiatus(rng: Rng) -> tuple[np.ndarray, np.ndarray]:
    """Warming that comes in two steps, as observed, with two cold spells that fade."""
    time = np.arange(LENGTH)[:, None] - SPIN_UP
    forced = 2 * sum(np.tanh((time - start) / 40) for start in (130, 380))
    forced = forced - 2 * sum((time > start) * np.exp(-np.abs(time - start) / 20) for start in (60, 250))
    return forced + red(noise(rng, 1), 0.6), forced + red(noise(rng, 1), 0.6)


def faint_wave(rng: Rng) -> tuple[np.ndarray, np.ndarray]:
    """A slow swing that is plain in the cause, and in the effect just faint enough to pass for its own memory."""
    wave = 1.25 * np.sin(2 * np.pi * np.arange(LENGTH) / 300)[:, None]
    return 1.5 * wave + red(noise(rng, 1), 0.6), 0.4 * wave + red(noise(rng, 1), 0.6)


def stormy_spells(rng: Rng) -> tuple[np.ndarray, np.ndarray]:
    size = np.exp(0.6 * np.sqrt(1 - 0.9**2) * red(noise(rng, 1), 0.9))
    return red(size * noise(rng, 1), 0.7), red(size * noise(rng, 1), 0.6)


def stormy_field(rng: Rng, shape: tuple[int, int] = (10, 30)) -> xr.Dataset:
    """An index and independent cells, which share only their stormy and calm spells."""
    size = np.exp(0.6 * unit_red(rng))
    field = red(size[..., None] * rng.standard_normal((LENGTH, *shape)), 0.6)
    return monthly(cause=red(size * noise(rng, 1), 0.7), effect=field)


def delayed_copy(rng: Rng) -> tuple[np.ndarray, np.ndarray]:
    effect = _with_lags(rng, {1: 0.9, 6: -0.2})
    return np.roll(effect, 5, axis=0) + noise(rng, 1), effect


def growing_variance(rng: Rng) -> tuple[np.ndarray, np.ndarray]:
    size = np.exp(np.linspace(-1, 1, LENGTH))[:, None]
    return size * red(noise(rng, 1), 0.7), size * red(noise(rng, 1), 0.7)


def dated(frequency: str, **series: np.ndarray) -> xr.Dataset:
    time = pd.date_range("1950-01-01", periods=len(series["effect"]) - SPIN_UP, freq=frequency)
    return xr.Dataset({name: ("time", values[SPIN_UP:, 0]) for name, values in series.items()}, {"time": time})


def daily_responder(rng: Rng) -> xr.Dataset:
    effect = sum(red(noise(rng, 1, 3850), phi) * np.sqrt(1 - phi**2) for phi in (0.99, 0.7))
    return dated("D", cause=driven(rng, 0.97, 0.3 * effect), effect=effect)


def annual_responder(rng: Rng) -> xr.Dataset:
    effect = sum(red(noise(rng, 1, 270), phi) * np.sqrt(1 - phi**2) for phi in (0.9, 0.0))
    return dated("YS", cause=driven(rng, 0.8, 0.6 * effect), effect=effect)


def short_responder(rng: Rng) -> xr.Dataset:
    return pair(delayed_oscillator)(rng).isel(time=slice(144))


def gappy_responder(rng: Rng) -> xr.Dataset:
    lost = rng.integers(480, size=(10, 1)) + np.arange(4)
    return pair(delayed_oscillator)(rng).drop_isel(time=np.unique(lost % 480))


def member_responder(rng: Rng) -> xr.Dataset:
    return xr.concat([short_responder(rng) for _ in range(8)], "member")


def slow_driver(rng: Rng) -> xr.Dataset:
    """Both variables integrate the driver, and the effect is measured with noise."""
    driver = _with_lags(rng, {1: 0.9, 6: -0.2})
    return monthly(
        cause=driven(rng, 0.9, 0.3 * driver), effect=driven(rng, 0.8, 0.3 * driver) + 2 * noise(rng, 1), driver=driver
    )


def seasonal_link(rng: Rng) -> tuple[np.ndarray, np.ndarray]:
    cause = red(noise(rng, 1), 0.7)
    return cause, driven(rng, 0.6, 0.3 * np.cos(YEAR_ANGLE) * cause)


def small_source(rng: Rng) -> xr.Dataset:
    """Weather on a 24 × 48 grid, of which a 3 × 4 box drives an index."""
    weather = red(gaussian_filter(rng.standard_normal((LENGTH, 24, 48)), (0, 2, 2), mode="wrap"), 0.5)
    source = weather[:, 10:13, 20:24].mean((1, 2))[:, None]
    return monthly(cause=weather, effect=driven(rng, 0.6, 0.4 * source / source.std()))


def fast_link(rng: Rng) -> xr.Dataset:
    """Monthly means of daily series, in which the effect drives the cause within days."""
    effect = red(noise(rng, 1, 30 * LENGTH), 0.9)
    cause = driven(rng, 0.9, 0.3 * effect)
    return monthly(cause=cause.reshape(-1, 30, 1).mean(1), effect=effect.reshape(-1, 30, 1).mean(1))


def noisy_responder(share: float, own: float = 0.2) -> Callable[[Rng], xr.Dataset]:
    """Monthly means of a slab with a memory of two months, which follows an effect with one of eight in daily steps.

    The slab's own weather is `own` times its response. Both means get noise of `share` of their standard deviation.
    """

    def make(rng: Rng) -> xr.Dataset:
        effect = red(noise(rng, 1, 30 * LENGTH), 1 - 1 / 240)
        response, weather = (red(forcing, 1 - 1 / 60) for forcing in (np.roll(effect, 1), noise(rng, 1, 30 * LENGTH)))
        days = {"cause": response / response.std() + own * weather / weather.std(), "effect": effect}
        means = {name: values.reshape(-1, 30, 1).mean(1) for name, values in days.items()}
        return monthly(**{name: x + share * x.std() * noise(rng, 1) for name, x in means.items()})

    return make


def noisy_driver(share: float) -> Callable[[Rng], xr.Dataset]:
    """The common driver is measured with noise of this share of its standard deviation."""

    def make(rng: Rng) -> xr.Dataset:
        record = common_driver(rng)
        driver = record["driver"]
        return record.assign(driver=driver + share * driver.std().item() * rng.standard_normal(driver.shape))

    return make


#: No link from c to e, with a real e.
REAL_CASES = {
    "oras5": Case("a slab that follows ORAS5 Niño-3.4: c' = 0.85c + 0.5e", False, slab_of("ORAS5")),
    "ersst": Case("a slab that follows ERSSTv5 Niño-3.4", False, slab_of("ERSSTv5")),
    "ersst_field": Case("a slab that follows the ERSSTv5 field in Niño-3.4", False, slab_of("ERSSTv5 field")),
    "cmip6": Case(
        "slabs that follow 48 CMIP6 models, with a gain that varies by ±70% over the year", False, slab_of("CMIP6", 0.7)
    ),
}

#: No link from c to e, simulated.
RESPONDER_CASES = {
    "delayed_oscillator": Case(
        "a slab that follows a delayed oscillator: e' = 0.9e − 0.2e(t − 5); c' = 0.85c + 0.3e",
        False,
        pair(delayed_oscillator),
    ),
    "two_time_scales": Case(
        "a slab that follows a slow and a fast part: e = AR(0.97) + AR(0.3); c' = 0.9c + 0.3e",
        False,
        pair(two_time_scales),
    ),
    "seasonal_memory": Case(
        "memory and gain change with the season: e' = (0.88 ± 0.25)e; c' = 0.6c + (0.4 ± 0.4)e",
        False,
        pair(seasonal_memory),
    ),
    "re_emergence": Case(
        "a slab that follows anomalies which re-emerge a year later: e' = 0.6e + 0.3e(t − 11); c' = 0.9c + 0.4e",
        False,
        pair(re_emergence),
    ),
    "warming": Case("red noise, both with a warming of 6σ from 40% into the record", False, pair(warming)),
    "hiatus": Case("red noise, both with a warming in two steps and two cold spells", False, pair(hiatus)),
    "faint_wave": Case("red noise, both with a 25-year wave, of 1.5σ in c and 0.4σ in e", False, pair(faint_wave)),
    "stormy_spells": Case("red noise, with the same stormy and calm spells in both", False, pair(stormy_spells)),
    "delayed_copy": Case(
        "a late, noisy copy of the delayed oscillator: c = e(t − 5) + noise", False, pair(delayed_copy)
    ),
    "growing_variance": Case("red noise, both with a variance that grows 17-fold", False, pair(growing_variance)),
    "short": Case("the delayed oscillator and its slab, 12 years", False, short_responder),
    "gaps": Case("the same, 40 years with ten gaps", False, gappy_responder),
    "members": Case("the same, eight members of 12 years", False, member_responder, {"member_dim": "member"}),
    "daily": Case("a slab in 10 years of days: e = AR(0.99) + AR(0.7); c' = 0.97c + 0.3e", False, daily_responder),
    "annual": Case("a slab in 70 annual values: e = AR(0.9) + noise; c' = 0.8c + 0.6e", False, annual_responder),
    "slow_driver": Case("two slabs of one oscillator, passed as `given`", False, slow_driver, {"given": "driver"}),
}

LINKED_CASES = {
    "seasonal_link": Case(
        "a link whose sign follows the season: e' = 0.6e + 0.3 cos(time of year) c", True, pair(seasonal_link)
    ),
    "small_source": Case("a 3 × 4 source in a 24 × 48 field of weather", True, small_source),
}

#: No lagged test can tell these from a link, so they must come with a warning.
UNDECIDABLE_CASES = {
    "fast_link": Case("monthly means, where the effect drives the cause within days", False, fast_link),
}
#: Nor these, and nothing in the data gives them away.
HIDDEN_CASES = {
    **{
        f"noisy_means_{percent}": Case(
            f"a close responder in monthly means, both with {percent}% measurement noise",
            False,
            noisy_responder(percent / 100),
        )
        for percent in (0, 10, 20, 30, 40)
    },
    "loose_responder": Case("a loose responder, with 40% measurement noise", False, noisy_responder(0.4, own=1)),
    "hidden_driver": Case("a common driver that is not `given`", False, common_driver),
    **{
        f"noisy_driver_{percent}": Case(
            f"the driver is `given`, with {percent}% measurement noise",
            False,
            noisy_driver(percent / 100),
            {"given": "driver"},
        )
        for percent in (20, 50, 100)
    },
}
