"""Simulated fields with known pairs of patterns, networks of modes, or precursors."""

from collections.abc import Callable
from functools import cache, partial
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from scipy.ndimage import gaussian_filter

import xkausal
from benchmarks.cases import N_MONTHS, Rng, red
from benchmarks.common import DATA

SMALL, LARGE = (12, 20), (24, 48)
MAX_LAG = 3
_SPIN_UP, _RIM = 120, 12


class Planted(NamedTuple):
    data: xr.Dataset
    #: (pair or mode, lat, lon) patterns by variable, and for a network its (cause, effect) links.
    truth: dict[str, np.ndarray]


def on_grid(**variables: np.ndarray) -> xr.Dataset:
    """Monthly, from (time,) and (time, lat, lon) arrays on cells of 2°."""
    data = xr.Dataset({name: (("time", "lat", "lon")[: x.ndim], x) for name, x in variables.items()})
    lat, lon = (2.0 * np.arange(data.sizes[dim]) for dim in ("lat", "lon"))
    return data.assign_coords(
        time=pd.date_range("1980", periods=len(data.time), freq="MS"), lat=lat - lat.mean(), lon=140 + lon
    )


def series(rng: Rng, memory: float, *shape: int, n: int = N_MONTHS) -> np.ndarray:
    """AR(1), with a variance of 1."""
    return red(rng.standard_normal((_SPIN_UP + n, *shape)), memory)[_SPIN_UP:] * np.sqrt(1 - memory**2)


def weather(rng: Rng, shape: tuple[int, int], scale: float, memory: float = 0.0, n: int = N_MONTHS) -> np.ndarray:
    """Smooth over `scale` cells, and alike everywhere, with a variance of 1."""
    if not scale:
        return series(rng, memory, *shape, n=n)
    wide = gaussian_filter(series(rng, memory, *np.add(shape, 2 * _RIM), n=n), (0, scale, scale))
    return (inner := wide[:, _RIM:-_RIM, _RIM:-_RIM]) / inner.std()


def blobs(rng: Rng, shape: tuple[int, int], count: int, widths: tuple[float, float], gap: float) -> np.ndarray:
    """Gaussians with a peak of 1, whose centres lie `gap` cells apart."""
    centres: list[np.ndarray] = []
    while len(centres) < count:
        centre = rng.uniform(widths[1], np.subtract(shape, 1 + widths[1]))
        if all(np.hypot(*(centre - other)) > gap for other in centres):
            centres.append(centre)
        elif rng.random() < 0.01:
            centres = []
    cells = np.moveaxis(np.indices(shape), 0, -1)
    return np.array([np.exp(-np.square((cells - x) / rng.uniform(*widths, 2)).sum(-1) / 2) for x in centres])


def pairs(
    rng: Rng,
    slopes: tuple[float, ...],
    large: float = 0,
    scale: float = 0,
    is_shared: bool = False,
    n: int = N_MONTHS,
    noise: float = 1,
) -> Planted:
    """Each of `slopes` links a blob of the cause to one of the effect, a month later.

    Both fields also hold a `large` mode that takes no part, which may be one series that they share.
    """
    of_cause, of_effect = (blobs(rng, SMALL, 4, (1.2, 2), 5) for _ in "ce")
    causes, idle = series(rng, 0.6, 3, n=n), series(rng, 0.8, 2, n=n)
    forcing = np.roll(causes, 1, 0) * np.pad(slopes, (0, 3 - len(slopes)))
    effects = red(forcing + rng.standard_normal(causes.shape), 0.4)
    fields = {
        name: np.tensordot(np.column_stack([own, large * idle[:, column * (not is_shared)]]), patterns, 1)
        + 0.3 * noise * weather(rng, SMALL, 0, n=n)
        + 0.4 * noise * weather(rng, SMALL, scale, 0.3 * (scale > 0), n)
        for column, (name, own, patterns) in enumerate([("cause", causes, of_cause), ("effect", effects, of_effect)])
    }
    return Planted(on_grid(**fields), {"cause": of_cause[: len(slopes)], "effect": of_effect[: len(slopes)]})


PAIRS: dict[str, Callable[[Rng], Planted]] = {
    "one pair": partial(pairs, slopes=(0.5,)),
    "one weak pair": partial(pairs, slopes=(0.3,)),
    "two pairs": partial(pairs, slopes=(0.9, 0.5)),
    "two pairs in smooth weather": partial(pairs, slopes=(0.9, 0.5), scale=2),
    "one pair beside modes of 25 times its variance": partial(pairs, slopes=(0.5,), large=5),
    "the same, 400 times": partial(pairs, slopes=(0.5,), large=20),
    "a faint pair beside large modes": partial(pairs, slopes=(0.7,), large=10, noise=2.5),
    "two pairs beside a large mode that both fields share": partial(pairs, slopes=(0.9, 0.5), large=5, is_shared=True),
}


def network(rng: Rng, cell_noise: float, weather_noise: float = 0, scale: float = 2.5, memory: float = 0) -> Planted:
    """In the manner of SAVAR: five to ten blobs, whose series follow a vector autoregression with as many links."""
    count = int(rng.integers(5, 11))
    is_other = ~np.eye(count, dtype=bool)
    while True:
        matrices = np.zeros((MAX_LAG, count, count))
        matrices[0][~is_other] = rng.uniform(0.2, 0.8, count)
        causes, effects = rng.permutation(np.argwhere(is_other))[:count].T
        matrices[rng.integers(MAX_LAG, size=count), effects, causes] = rng.choice([-1, 1], count) * rng.uniform(
            0.25, 0.45, count
        )
        companion = np.vstack([np.hstack(matrices), np.eye((MAX_LAG - 1) * count, MAX_LAG * count)])
        if np.abs(np.linalg.eigvals(companion)).max() < 0.93:
            break
    modes = rng.standard_normal((_SPIN_UP + N_MONTHS, count))
    for time in range(MAX_LAG, len(modes)):
        modes[time] += np.hstack(matrices) @ modes[time - MAX_LAG : time][::-1].ravel()
    patterns = blobs(rng, LARGE, count, (1.5, 2.8), 8)
    field = np.tensordot(modes[_SPIN_UP:], patterns, 1) + cell_noise * weather(rng, LARGE, 0)
    field += weather_noise * weather(rng, LARGE, scale, memory)
    return Planted(on_grid(field=field), {"field": patterns, "links": matrices.any(0).T & is_other})


NETWORKS: dict[str, Callable[[Rng], Planted]] = {
    "noise in each cell": partial(network, cell_noise=0.7),
    "weak modes": partial(network, cell_noise=2.6),
    "smooth weather": partial(network, cell_noise=0.3, weather_noise=0.6),
    "broad weather with a memory": partial(network, cell_noise=0.3, weather_noise=0.6, scale=4, memory=0.5),
}
#: The scale and the memory of fields that hold nothing else.
NOISES = {
    "white": (0, 0.0),
    "persistent": (0, 0.9),
    "smooth": (2.5, 0.0),
    "smooth and persistent": (2.5, 0.9),
    "broad": (5, 0.5),
    "very persistent": (0, 0.97),
    "smooth and very persistent": (2.5, 0.97),
}


def source(
    rng: Rng, size: float = 0.08, scale: float = 0, half_width: int = 8, lag: int = 3, n: int = N_MONTHS
) -> Planted:
    """A box of cells shares a faint series, under noise of variance 1. The effect follows it `lag` months later."""
    centre = rng.integers(half_width, np.subtract(LARGE, half_width - 1))
    box = (np.abs(np.moveaxis(np.indices(LARGE), 0, -1) + 0.5 - centre) < half_width).all(-1)
    driver = series(rng, 0.7, n=n)
    effect = red(0.5 * np.roll(driver, lag) + rng.standard_normal(n), 0.3)
    field = size * np.multiply.outer(driver, box) + weather(rng, LARGE, scale, 0.3, n)
    return Planted(on_grid(cause=field, effect=effect), {"cause": box[None]})


SOURCES: dict[str, Callable[[Rng], Planted]] = {
    "a broad, weak source in cell noise": source,
    "a broad source in smooth weather": partial(source, size=0.25, scale=1.5),
    "a small, strong source in cell noise": partial(source, size=1.0, half_width=2),
    "a small, strong source in smooth weather": partial(source, size=1.0, scale=2.5, half_width=2),
}


def unrelated(rng: Rng, scale: float, memory: float, swing: float = 0, n: int = N_MONTHS) -> xr.Dataset:
    """Two fields, whose spread may `swing` with the season. The effect's mean is `index`."""
    spread = 1 + swing * np.cos(np.pi / 6 * np.arange(n))[:, None, None]
    cause, effect = (spread * weather(rng, SMALL, scale, memory, n) for _ in "ce")
    return on_grid(cause=cause, effect=effect, index=effect.mean((1, 2)))


def responder(rng: Rng) -> xr.Dataset:
    """The cause only follows the effect, with a long memory."""
    driver, (of_cause, of_effect) = red(series(rng, 0.5), 0.7), blobs(rng, SMALL, 2, (2, 3), 0)
    follower = red(0.4 * np.roll(driver, 1) + rng.standard_normal(N_MONTHS), 0.8)
    cause = np.multiply.outer(follower, of_cause) + weather(rng, SMALL, 2, 0.5)
    return on_grid(
        cause=cause, effect=np.multiply.outer(driver, of_effect) + 0.1 * weather(rng, SMALL, 0), index=driver
    )


def members(rng: Rng) -> xr.Dataset:
    return xr.concat([unrelated(rng, 2, 0.8, n=120) for _ in range(6)], "member")


@cache
def _observed() -> tuple[xr.Dataset, xr.DataArray, xr.DataArray]:
    recent = xr.load_dataset(DATA / "enso_sst_ssh_2deg.nc")
    early = xr.load_dataset(DATA / "ersstv5_tropical_pacific.nc")["sst"].sel(time=slice(None, "1979"))
    return recent, xkausal.anomalies(early), xr.load_dataset(DATA / "cmip6_enso_indices.nc")["Nino34"]


def observed(rng: Rng) -> xr.Dataset:
    """SST or SSH since 1980, as the cause of SST before 1980 and of a climate model's Niño-3.4."""
    (recent, early, models), n = _observed(), 360
    cause = recent[rng.choice(["sst", "ssh"])][12 * rng.integers(12) :][:n]
    effect = early[12 * rng.integers(15) :][:n].rename(lat="y", lon="x")
    index = models.isel(model=rng.integers(models.sizes["model"]), drop=True)[12 * rng.integers(80) :][:n]
    return xr.Dataset(
        {"cause": cause, "effect": effect.assign_coords(time=cause.time), "index": index.assign_coords(time=cause.time)}
    )


#: Each with its options.
UNLINKED: dict[str, tuple[Callable[[Rng], xr.Dataset], dict]] = {
    "white noise": (partial(unrelated, scale=0, memory=0), {}),
    "smooth noise with a memory of 0.7": (partial(unrelated, scale=2, memory=0.7), {}),
    "the same, 0.95": (partial(unrelated, scale=2, memory=0.95), {}),
    "a spread that swings with the season": (partial(unrelated, scale=2, memory=0.5, swing=0.8), {}),
    'the same, `months="DJF"`': (partial(unrelated, scale=3, memory=0.5, swing=0.8), {"months": "DJF"}),
    "15 years": (partial(unrelated, scale=2, memory=0.7, n=180), {}),
    "six members of ten years": (members, {"member_dim": "member"}),
    "a cause that only responds": (responder, {}),
    "observed fields, against other years or a model": (observed, {}),
}
