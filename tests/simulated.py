"""Simulated records that several test files share, and that no benchmark uses."""

import numpy as np
import xarray as xr

from benchmarks import cases, responses

POOLED = [[0.7, 0], [0.4, 0.6]]


def ensemble(matrix: list, rng: np.random.Generator, n_runs: int, n_steps: int, n_copies: int = 1) -> xr.Dataset:
    """Independent runs with no calendar. Each is there `n_copies` times, with a little noise."""
    states = responses.linear_states(matrix, rng, (cases.SPIN_UP + n_steps, n_runs), responses.CORRELATION)
    states = states[cases.SPIN_UP :].repeat(n_copies, axis=1)
    states += 0.02 * (n_copies > 1) * rng.standard_normal(states.shape)
    return xr.Dataset(
        {name: (("member", "time"), values) for name, values in zip(responses.NAMES, states.T, strict=False)}
    )


def driven_patch(rng: np.random.Generator, shape: tuple[int, int] = (15, 20)) -> xr.Dataset:
    """A field of red noise in which one patch follows the square of an index. A corner is land."""
    cause = cases.unit_red(rng)
    patch = np.zeros(shape, dtype=bool)
    patch[4:11, 5:14] = True
    field = cases.driven(rng, 0.6, 0.35 * (cause[..., None] ** 2 - 1) * patch)
    field[:, :3, :3] = np.nan
    return cases.monthly(cause=cause, effect=field).assign_coords(patch=(("lat", "lon"), patch))
