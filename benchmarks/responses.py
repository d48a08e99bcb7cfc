"""`causal_response` against responses that are known exactly. The tests share these cases, and have more here."""

import itertools
from functools import partial

import numpy as np
import pandas as pd
import xarray as xr
from scipy.ndimage import gaussian_filter

import xkausal
from benchmarks import calibration, cases, climate_cases
from benchmarks.common import DATA, run_parts, silenced, write_table

NAMES = ("cause", "effect", "third", "fourth", "fifth")
#: x' = Ax + noise, with the cause first, then the effect, then any given variable.
MATRICES = {
    "short memories: c' = 0.5c; e' = 0.5e + 0.4c": [[0.5, 0], [0.4, 0.5]],
    "long memories: c' = 0.95c; e' = 0.95e + 0.3c": [[0.95, 0], [0.3, 0.95]],
    "a very slow cause: c' = 0.98c; e' = 0.7e − 0.3c": [[0.98, 0], [-0.3, 0.7]],
    "an oscillator: c' = 0.93c − 0.15e; e' = 0.93e + 0.15c": [[0.93, -0.15], [0.15, 0.93]],
    "a given common driver g: c' = 0.8c + 0.4g; e' = 0.8e + 0.3c + 0.5g; g' = 0.9g": [
        [0.8, 0, 0.4],
        [0.3, 0.8, 0.5],
        [0, 0, 0.9],
    ],
}
PARTS, N_SYSTEMS, CORRELATION = ("response", "direct", "mediated"), 12, 0.3
#: What is added to both series, in standard deviations, from the share of the record that has passed.
DRIFTS = {
    "none": lambda share, rng: 0 * share,
    "a warming of 4σ in the second half": lambda share, rng: 8 * np.maximum(share - 0.5, 0),
    "a step of 1.5σ": lambda share, rng: 1.5 * (share > rng.uniform(0.2, 0.8)),
    "a 20-year wave of 1σ": lambda share, rng: np.sin(4 * np.pi * share + rng.uniform(0, 2 * np.pi)),
}
#: The lag-1 correlations of the cause and the effect.
MEMORIES = [(0.5, 0.5), (0.5, 0.9), (0.9, 0.5)]
POOLED = [[0.7, 0], [0.4, 0.6]]
_MONTHLY = (36, 120)
#: The cause, the effect, what is held fixed, and the coefficient of Kretschmer et al. (2021).
PUBLISHED = [
    ("enso_djf", "cali_precip_mean", None, 0.34),
    ("enso_djf", "cali_jet_mean", None, 0.37),
    ("cali_jet_mean", "cali_precip_mean", None, 0.81),
    ("enso_djf", "cali_precip_mean", "cali_jet_mean", 0.05),
    ("enso_full_ond_no2002", "sh_jet_ond_no2002", None, -0.14),
    ("enso_full_ond_no2002", "vortex_breakdown_no2002", None, -0.26),
    ("vortex_breakdown_no2002", "sh_jet_ond_no2002", "enso_full_ond_no2002", 0.39),
    ("enso_full_ond_no2002", "sh_jet_ond_no2002", "vortex_breakdown_no2002", -0.04),
]


def _states(matrix: list, rng: np.random.Generator, shape: tuple[int, ...], correlation: float) -> np.ndarray:
    """(time, ..., variable). `correlation` is that of the variables' noise."""
    size = len(matrix)
    states = rng.standard_normal((*shape, size)) @ np.linalg.cholesky(correlation + (1 - correlation) * np.eye(size)).T
    for t in range(1, len(states)):
        states[t] += states[t - 1] @ np.transpose(matrix)
    return states


def linear_system(matrix: list, rng: np.random.Generator, correlation: float = CORRELATION) -> xr.Dataset:
    states = _states(matrix, rng, (cases.LENGTH,), correlation)
    return cases.monthly(**dict(zip(NAMES, states.T[..., None], strict=False))).squeeze()


def ensemble(matrix: list, rng: np.random.Generator, n_runs: int, n_steps: int, n_copies: int = 1) -> xr.Dataset:
    """Independent runs with no calendar. Each is there `n_copies` times, with a little noise."""
    states = _states(matrix, rng, (cases.SPIN_UP + n_steps, n_runs), CORRELATION)[cases.SPIN_UP :].repeat(
        n_copies, axis=1
    )
    states += 0.02 * (n_copies > 1) * rng.standard_normal(states.shape)
    return xr.Dataset({name: (("member", "time"), values) for name, values in zip(NAMES, states.T, strict=False)})


def true_response(matrix: list, shifts: range = range(1, 13)) -> np.ndarray:
    return np.array([np.linalg.matrix_power(matrix, shift)[1, 0] for shift in shifts])


def random_system(rng: np.random.Generator, n_mediators: int) -> np.ndarray:
    """A stable A for the cause, the effect and the mediators, with memory, a chain through each and feedback."""
    size = 2 + n_mediators
    while True:
        links = rng.random((size, size)) < 0.4
        links[2:, 0] = links[1, 2:] = True
        matrix = links * rng.uniform(0.15, 0.6, links.shape) * rng.choice([-1, 1], links.shape)
        np.fill_diagonal(matrix, rng.uniform(0.2, 0.95, size))
        is_stable = max(np.abs(np.linalg.eigvals(part)).max() for part in (matrix, matrix[:2, :2])) < 0.97
        # Beside a smaller peak, the trials could not tell bias from chance.
        if is_stable and np.abs(true_response(matrix)).max() > 0.4:
            return matrix


def true_parts(matrix: np.ndarray, shifts: range = range(1, 13)) -> np.ndarray:
    """The total, direct and mediated response, (part, shift)."""
    total, direct = true_response(matrix, shifts), true_response(np.asarray(matrix)[:2, :2], shifts)
    return np.array([total, direct, total - direct])


def planted_pattern(
    rng: np.random.Generator, strength: float = 0.6, memory: float = 0.5
) -> tuple[xr.Dataset, np.ndarray]:
    """A smooth dipole in a 12 × 24 field of weather drives an index. With no `strength`, it gives the shape."""
    weather = cases.red(gaussian_filter(rng.standard_normal((cases.LENGTH, 12, 24)), (0, 1.5, 1.5)), memory)
    rows, columns = np.ogrid[:12, :24]
    pattern = sum(sign * np.exp(-((rows - 6) ** 2 + (columns - at) ** 2) / 14) for sign, at in ((1, 6), (-1, 17)))
    pattern /= np.tensordot(weather, pattern).std()
    effect = cases.driven(rng, 0.6, strength * np.tensordot(weather, pattern)[:, None])
    return cases.monthly(cause=weather, effect=effect), (strength or 1) * pattern


def estimate(matrix: list, trial: int) -> np.ndarray:
    given = "third" if len(matrix) > 2 else None
    with silenced():
        result = linear_system(matrix, np.random.default_rng(trial)).kausal.causal_response(
            "cause", "effect", given=given
        )
    return result[["response", "ci_lower", "ci_upper"]].to_dataarray().values


def split(matrix: np.ndarray, trial: int, shifts: range = range(1, 13)) -> np.ndarray:
    """(value or bound, part, shift)."""
    record = linear_system(matrix, np.random.default_rng(trial))
    with silenced():
        result = xkausal.causal_response(record, *NAMES[:2], through=list(NAMES[2 : len(matrix)]), time_shifts=shifts)
    names = [["response", "direct", "mediated"]]
    names += [[f"{part}ci_{side}" for part in ("", "direct_", "mediated_")] for side in ("lower", "upper")]
    return np.array([[result[name].values for name in row] for row in names])


def luck(matrix: np.ndarray, record: xr.Dataset, n_shifts: int = 12) -> np.ndarray:
    """The error that this record's noise gives each (part, shift), to first order.

    It sums products of noise at different times, so its mean is exactly zero. Taken from the estimates as a control
    variate, it leaves their bias and removes most of their scatter.
    """
    states = record.to_dataarray().values
    noise, size = states[:, 1:] - matrix @ states[:, :-1], len(matrix)
    whitened = np.linalg.solve(CORRELATION + (1 - CORRELATION) * np.eye(size), noise)
    chance = [noise[:, lag:] @ whitened[:, :-lag].T / (noise.shape[1] - lag) for lag in range(1, n_shifts + 1)]
    full, held = ([np.linalg.matrix_power(x, h) for h in range(n_shifts)] for x in (matrix, matrix[:2, :2]))
    total, direct = np.zeros((2, n_shifts, size))
    for h in range(n_shifts):
        total[h] = sum(full[h - j][1] @ chance[j] for j in range(h + 1))
        direct[h] = sum(held[h - j][1] @ chance[j][:2] for j in range(h + 1))
        # The errors in the mediators' own direct responses pass on to every earlier step.
        direct[h] -= sum(direct[j, 2:] @ full[h - j][2:] for j in range(h))
    return np.array([total, direct, total - direct])[..., 0]


def mediation(pool, n_trials: int, first: int = 0) -> None:
    rows = []
    for n_mediators in (1, 2, 3):
        biases, covered = [], []
        for system in range(first, first + N_SYSTEMS):
            matrix = random_system(np.random.default_rng([system, n_mediators]), n_mediators)
            trials = range(system * n_trials, (system + 1) * n_trials)
            value, low, high = np.stack(list(pool.map(partial(split, matrix), trials, chunksize=10)), axis=1)
            truth = true_parts(matrix)
            errors = value - truth - [luck(matrix, linear_system(matrix, np.random.default_rng(i))) for i in trials]
            biases.append(np.abs(errors.mean(0)).max(1) / np.abs(truth).max())
            # Nothing is mediated at shift 1.
            covered.append(((low <= truth) & (truth <= high))[..., 1:].mean((0, 2)))
        for name, bias, cover in zip(PARTS, np.transpose(biases), np.transpose(covered), strict=True):
            figures = f"{bias.mean():.1%}", f"{bias.max():.1%}", f"{cover.mean():.1%}"
            rows.append([n_mediators, f"`{name}`", *figures, f"{cover.min():.1%} to {cover.max():.1%}"])
    header = ["mediators", "part", "largest bias / peak", "in the worst system", "95% intervals that cover"]
    write_table("response_mediation", [*header, "range over systems"], rows)


def pooled(shape: tuple[int, int, int], n_lags: int | str, trial: int) -> np.ndarray:
    record = ensemble(POOLED, np.random.default_rng(trial), *shape)
    if shape[1] in _MONTHLY:
        record["time"] = pd.date_range("1980", periods=shape[1], freq="MS")
    with silenced():
        result = xkausal.causal_response(record, *NAMES[:2], member_dim="member", time_shifts=[1, 3, 6], n_lags=n_lags)
    return result[["response", "ci_lower", "ci_upper"]].to_dataarray().values


def source(strength: float, trial: int, memory: float = 0.5) -> np.ndarray:
    """Shares of cells with p ≤ 0.05 and with q ≤ 0.05, in the source and far from it; and the intervals' coverage."""
    field, pattern = planted_pattern(np.random.default_rng(trial), strength, memory)
    with silenced():
        result = xkausal.causal_response(field, *NAMES[:2], over="cause", time_shifts=1).squeeze()
    size = np.abs(pattern) / np.abs(pattern).max()
    truth = pattern * bool(strength)
    p, q = ((result[name] <= 0.05).values for name in ("p_value", "q_value"))
    covered = ((result["ci_lower"] <= truth) & (truth <= result["ci_upper"])).mean().item()
    far = size < (0.05 if strength else 2)
    return np.array([q.any(), q[size > 0.5].mean(), p[far].mean(), q[far].sum() / max(q.sum(), 1), covered])


def _false_alarms(name: str, trial: int) -> np.ndarray:
    options = {"time_shifts": calibration.SHIFTS, **calibration.ALL_CASES[name].options}
    with silenced():
        p = xkausal.causal_response(calibration.record(name, trial), "cause", "effect", **options)["p_value"]
    return (p <= 0.05).where(p.notnull()).mean([dim for dim in p.dims if dim != "time_shift"]).values


def unlinked(pool, n_trials: int) -> None:
    rows = []
    for name in (*calibration.REAL, *climate_cases.RESPONDER_CASES):
        rates = np.mean(list(pool.map(partial(_false_alarms, name), range(n_trials), chunksize=10)), axis=0)
        rows.append([calibration.ALL_CASES[name].title, *calibration.percent(rates)])
    write_table("response_unlinked", ["case", *calibration.by_shift("% with p ≤ 0.05")], rows)


def drifting(name: str, matrix: list, trial: int) -> np.ndarray:
    """The response and its bounds at shifts 1 to 12, and whether drift was held fixed."""
    rng = np.random.default_rng(trial)
    record = linear_system(matrix, rng)
    record += record.std() * xr.DataArray(DRIFTS[name](np.linspace(0, 1, record.sizes["time"]), rng), dims="time")
    with silenced():
        result = record.kausal.causal_response(*NAMES[:2])
    return (
        result.assign(held=result.drift_held_fixed)[["response", "ci_lower", "ci_upper", "held"]].to_dataarray().values
    )


def drifts(pool, n_trials: int) -> None:
    rows = []
    for name, (of_cause, of_effect) in itertools.product(DRIFTS, MEMORIES):
        rows.append([name, of_cause, of_effect])
        for link in (0, 0.3):
            matrix = [[of_cause, 0], [link, of_effect]]
            results = pool.map(partial(drifting, name, matrix), range(n_trials), chunksize=10)
            (value, low, high, held), truth = np.stack(list(results), axis=1), true_response(matrix)
            covered = ((low <= truth) & (truth <= high)).mean()
            bias = link and np.abs(value.mean(0) - truth).max() / truth.max()
            rows[-1] += [f"{x:.0%}" for x in ((bias, covered) if link else (held.mean(), 1 - covered))]
    header = ["drift", "a", "b", "no link: drift is held fixed", "p ≤ 0.05", "link: largest bias / peak"]
    write_table("response_drift", [*header, "intervals that cover"], rows)


def seasonal_series(name: str) -> xr.DataArray:
    """In units of its standard deviation before detrending, as the authors had it."""
    dataset = xr.load_dataset(DATA / "teleconnections" / f"{name}.nc")
    series = dataset[next(iter(dataset.data_vars))].astype(float)
    return (series / series.std()).rename(name)


def published_coefficient(cause: str, effect: str, given: str | None) -> float:
    options = {"time_shifts": 0, "n_lags": 0, "given": given and seasonal_series(given)}
    return xkausal.causal_response(seasonal_series(effect), seasonal_series(cause), **options)["response"].item()


if __name__ == "__main__":
    run_parts(__doc__, unlinked=(unlinked, 200), drifts=(drifts, 200), mediation=(mediation, 300))
