"""Other tests for a link. Each takes (time, series) anomalies by name, and gives a p-value for each shift."""

from collections.abc import Mapping, Sequence

import numpy as np
import torch

Matrices = Mapping[str, np.ndarray]
_N_LAGS = 6


def _leading(values: np.ndarray, count: int) -> np.ndarray:
    """A field enters as its leading EOFs, and a few series as they are."""
    return values if values.shape[1] <= count else np.linalg.svd(values, full_matrices=False)[0][:, :count]


def granger(series: Matrices, shifts: Sequence[int], seed: int) -> np.ndarray:
    """Wilks' Λ with six lags of the effect, against 99 rolls of the cause. A χ² fails on overlapping errors."""
    series = {name: _leading(values, 10) for name, values in series.items()}
    cause, effect = series.pop("cause"), series["effect"]
    state, n_times = np.hstack(list(series.values())), len(effect)
    offsets = np.random.default_rng(seed).permutation(np.arange(n_times // 20, n_times - n_times // 20))[:99]
    causes = np.stack([np.roll(cause, offset, axis=0) for offset in (0, *offsets)])
    p_values = []
    for shift in shifts:
        past = [state[_N_LAGS - 1 - lag : n_times - shift - lag] for lag in range(_N_LAGS)]
        own = np.linalg.qr(np.hstack([np.ones((len(past[0]), 1)), *past]))[0]
        later, now = effect[_N_LAGS - 1 + shift :], causes[:, _N_LAGS - 1 : -shift]
        errors, added = (np.linalg.qr(x - own @ (own.T @ x))[0] for x in (later, now))
        wilks = np.prod(1 - np.linalg.svd(errors.T @ added, compute_uv=False) ** 2, axis=1)
        p_values.append(np.mean(wilks <= wilks[0]))
    return np.array(p_values)


def _independence_test(name: str, seed: int) -> object:
    from tigramite.independence_tests.parcorr import ParCorr
    from tigramite.independence_tests.robust_parcorr import RobustParCorr

    if name == "CMIknn":
        from tigramite.independence_tests.cmiknn import CMIknn

        return CMIknn(sig_samples=99, sig_blocklength=1, workers=1, seed=seed)
    return {"ParCorr": ParCorr, "RobustParCorr": RobustParCorr}[name]()


def pcmci(series: Matrices, shifts: Sequence[int], seed: int, test: str = "ParCorr") -> np.ndarray:
    """With six lags. Variables of several series take the smallest p, with Bonferroni's correction."""
    from tigramite.data_processing import DataFrame
    from tigramite.pcmci import PCMCI

    series = {name: _leading(values, 3) for name, values in series.items()}
    owners = np.repeat(list(series), [values.shape[1] for values in series.values()])
    search = PCMCI(DataFrame(np.hstack(list(series.values()))), _independence_test(test, seed))
    # The nearest-neighbour test is slow, so it is told the true lag. That favours it.
    result = search.run_pcmci(tau_min=1, tau_max=1 if test == "CMIknn" else _N_LAGS, pc_alpha=0.2)
    links = result["p_matrix"][owners == "cause"][:, owners == "effect"][..., list(shifts)].reshape(-1, len(shifts))
    return np.minimum(links.min(0) * len(links), 1)


def kausal(series: Matrices, shifts: Sequence[int], seed: int) -> np.ndarray:
    """The bootstrap p-value of ``evaluate`` in kausal 1.0.1, with its defaults. It cannot take a third variable."""
    from kausal.koopman import Kausal

    cause, effect = (torch.tensor(series[name].T, dtype=torch.float32) for name in ("cause", "effect"))
    with torch.random.fork_rng(), torch.no_grad():
        torch.manual_seed(seed)
        model = Kausal(cause=cause, effect=effect)
        return np.array([float(model.evaluate(time_shift=shift)[1]) for shift in shifts])
