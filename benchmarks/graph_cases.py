"""Simulated networks that others designed: those of tigramite's generator."""

from dataclasses import dataclass

import numpy as np
import xarray as xr

MAX_LAG = 3


def as_nodes(values: np.ndarray) -> xr.Dataset:
    return xr.Dataset({f"x{i}": ("time", series) for i, series in enumerate(values.T)})


@dataclass(frozen=True)
class Generated:
    """1.5 links a node, a third of them in the same step, with coefficients of 0.1 to 0.5."""

    n_nodes: int = 10
    n_steps: int = 500
    memory: tuple[float, float] = (0.3, 0.8)
    functions: tuple[str, ...] = ("linear",)
    noise: tuple[str, ...] = ("gaussian",)
    n_hidden: int = 0

    def __call__(self, seed: int) -> tuple[xr.Dataset, np.ndarray]:
        """The nodes, and the true links on (cause, effect, lag). Links of hidden nodes are left out."""
        from tigramite.toymodels import structural_causal_processes as processes

        rng, n_all, sizes = np.random.default_rng(seed), self.n_nodes + self.n_hidden, np.linspace(0.1, 0.5, 9)
        while True:
            links, noises = processes.generate_structural_causal_process(
                N=n_all,
                L=round(1.5 * n_all),
                dependency_funcs=list(self.functions),
                dependency_coeffs=[*sizes, *-sizes],
                auto_coeffs=list(np.linspace(*self.memory, 7)),
                contemp_fraction=0.34,
                max_lag=MAX_LAG,
                noise_dists=list(self.noise),
                seed=rng.integers(2**31),
                noise_seed=rng.integers(2**31),
            )
            values, _ = processes.structural_causal_process(links, self.n_steps, noises)
            if np.abs(values).max() < 300:
                break
        truth = np.zeros((n_all, n_all, MAX_LAG + 1), dtype=bool)
        for effect, parents in links.items():
            for (cause, lag), *_ in parents:
                truth[cause, effect, -lag] = cause != effect
        seen = rng.permutation(n_all)[: self.n_nodes]
        return as_nodes(values[:, seen]), truth[np.ix_(seen, seen)]


GENERATED = {
    "linear": Generated(),
    "linear, long memory": Generated(memory=(0.65, 0.95)),
    "linear, short memory": Generated(memory=(0.0, 0.6)),
    "linear, skewed noise": Generated(noise=("weibull",)),
    "linear, 200 steps": Generated(n_steps=200),
    "linear, 20 nodes": Generated(n_nodes=20),
    "half nonlinear": Generated(functions=("linear", "nonlinear")),
    "two hidden nodes": Generated(n_hidden=2),
}
