"""The small p-values of causal maps where there is no link."""

from concurrent.futures import Executor

import numpy as np
from scipy.ndimage import gaussian_filter

import xkausal  # noqa: F401
from benchmarks import cases
from benchmarks.common import run_parts, silenced, write_table

RATE = 0.05
LEVELS = (0.05, 1e-2, 1e-3, 1e-4)


def weather(rng: np.random.Generator, shape: tuple[int, int], memory: float = 0.6) -> np.ndarray:
    """Red noise of unit variance, correlated over a few cells."""
    field = cases.red(gaussian_filter(rng.standard_normal((cases.LENGTH, *shape)), (0, 1, 1), mode="wrap"), memory)
    return field / field.std()


def null_map(trial: int) -> np.ndarray:
    """Every other field is skewed like rain."""
    rng = np.random.default_rng([1, trial])
    field = weather(rng, (40, 100))
    ds = cases.monthly(cause=cases.unit_red(rng), effect=np.exp(0.7 * field) if trial % 2 else field).squeeze()
    with silenced():
        result = ds.kausal.causal_map("cause", "effect", time_shifts=[1, 6], seed=trial).stack(cell=["lat", "lon"])
    shares = [(result["p_value"] <= level).mean("cell") for level in LEVELS]
    return np.array([*shares, (result["q_value"] <= RATE).any("cell")])


def tails(pool: Executor, n_trials: int) -> None:
    shares = np.mean(list(pool.map(null_map, range(n_trials))), axis=0)
    header = ["shift", *(f"share with p ≤ {level:g}" for level in LEVELS), f"maps with any q ≤ {RATE}"]
    write_table(
        "map_tails", header, [[shift, *(f"{x:.2g}" for x in row)] for shift, row in zip((1, 6), shares.T, strict=True)]
    )


if __name__ == "__main__":
    run_parts(__doc__, tails=(tails, 30))
