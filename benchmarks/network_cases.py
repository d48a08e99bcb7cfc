"""Simulated links that no small fixed dictionary holds: e' = 0.6e + a f + noise, where f has unit variance."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
import xarray as xr
from scipy.ndimage import gaussian_filter, uniform_filter

from benchmarks.cases import SPIN_UP, Case, Rng, driven, monthly, red, unit_red

N_MONTHS = 1200


def _effect(rng: Rng, forcing: np.ndarray, size: float) -> np.ndarray:
    return driven(rng, 0.6, size * ((forcing - forcing.mean()) / forcing.std())[:, None])


def of_directions(law: Callable[..., np.ndarray], n_channels: int, size: float) -> Callable[[Rng], xr.Dataset]:
    """`law` takes three orthogonal combinations of the cause's channels."""

    def make(rng: Rng) -> xr.Dataset:
        cause = unit_red(rng, n_channels, N_MONTHS + SPIN_UP)
        directions = np.linalg.qr(rng.standard_normal((n_channels, 3)))[0]
        return monthly(cause=cause, effect=_effect(rng, law(*(cause @ directions).T), size))

    return make


def weather(rng: Rng, shape: tuple[int, int], smoothing: float, n_months: int = N_MONTHS) -> np.ndarray:
    field = gaussian_filter(rng.standard_normal((n_months + SPIN_UP, *shape)), (0, smoothing, smoothing), mode="wrap")
    field = red(field, 0.5)
    return field / field.std()


def of_weather(
    law: Callable[[np.ndarray], np.ndarray], shape: tuple[int, int], smoothing: float, size: float
) -> Callable[[Rng], xr.Dataset]:
    def make(rng: Rng) -> xr.Dataset:
        field = weather(rng, shape, smoothing)
        return monthly(cause=field, effect=_effect(rng, law(field), size))

    return make


def steepest(field: np.ndarray) -> np.ndarray:
    return np.hypot(*np.gradient(field, axis=(1, 2))).max((1, 2))


def two_places(field: np.ndarray) -> np.ndarray:
    boxes, (_, rows, columns) = uniform_filter(field, (1, 3, 3)), field.shape
    return boxes[:, rows // 4, columns // 5] * boxes[:, 2 * rows // 3, 3 * columns // 4]


def moving_front(rng: Rng) -> xr.Dataset:
    """A step of either sign, at a new longitude each month, in weather. The effect feels its height."""
    field = weather(rng, (10, 20), 1)
    height, place = unit_red(rng, 1, len(field))[..., None], rng.uniform(3, 17, (len(field), 1, 1))
    field = field + 1.5 * height * np.tanh(2 * (np.arange(20) - place)) * rng.choice([-1, 1], place.shape)
    return monthly(cause=field, effect=_effect(rng, np.abs(height).ravel(), 0.4))


def storm_at_sea(rng: Rng) -> xr.Dataset:
    """The deepest low of a band around the globe with two continents, seen through noise."""
    field = weather(rng, (10, 36), 1.2)
    field[:, 2:, 6:10] = field[:, :6, 22:27] = np.nan
    effect = _effect(rng, np.nanmin(field, (1, 2)), 0.4)
    record = monthly(cause=field + 0.5 * rng.standard_normal(field.shape), effect=effect)
    return record.assign_coords(lon=np.arange(0, 360, 10))


def gated(rng: Rng) -> xr.Dataset:
    cause, driver = (unit_red(rng, count, N_MONTHS + SPIN_UP) for count in (5, 1))
    forcing = cause @ rng.standard_normal(5) * np.sign(driver[:, 0])
    return monthly(cause=cause, effect=_effect(rng, forcing, 0.4), driver=driver)


#: The networks were designed on these.
DESIGN_CASES = {
    "wave": Case(
        "an odd wave along one direction among 8 channels: sin(2.5x)",
        True,
        of_directions(lambda x, *_: np.sin(2.5 * x), 8, 0.55),
    ),
    "even_wave": Case(
        "an even wave along one direction among 8 channels: cos(2x)",
        True,
        of_directions(lambda x, *_: np.cos(2 * x), 8, 0.4),
    ),
    "product": Case(
        "the product of two directions among 10 channels: xy", True, of_directions(lambda x, y, _: x * y, 10, 0.35)
    ),
    "spot": Case("a field's strongest spot", True, of_weather(lambda x: x.max((1, 2)), (12, 16), 1, 0.35)),
    "gradient": Case("a field's steepest gradient", True, of_weather(steepest, (12, 16), 1.5, 0.4)),
    "two_places": Case("the product of two distant places", True, of_weather(two_places, (12, 16), 1.5, 0.45)),
}

#: And only then run on these.
OTHER_CASES = {
    "band": Case(
        "a band along one direction among 12 channels: 1 if abs(x) < 0.5",
        True,
        of_directions(lambda x, *_: 1.0 * (abs(x) < 0.5), 12, 0.45),
    ),
    "exclusive": Case(
        "whether two directions among 6 channels agree: the sign of xy",
        True,
        of_directions(lambda x, y, _: np.sign(x * y), 6, 0.4),
    ),
    "gated": Case("one direction, with the sign of a `given` series", True, gated, {"given": "driver"}),
    "front": Case("the height of a front that moves", True, moving_front),
    "storm": Case("the deepest low, around the globe with land", True, storm_at_sea),
    "hot_area": Case(
        "the area beyond ±1.5σ", True, of_weather(lambda x: (abs(x) > 1.5).mean((1, 2)), (16, 16), 0.7, 0.35)
    ),
}
