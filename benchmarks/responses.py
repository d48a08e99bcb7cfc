"""`causal_response` against responses that are known exactly."""

import itertools
from functools import partial

import numpy as np
import xarray as xr

import xkausal
from benchmarks import calibration, cases, climate_cases
from benchmarks.common import run_parts, silenced, write_table

NAMES = ("cause", "effect", "third", "fourth", "fifth")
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


def linear_states(matrix: list, rng: np.random.Generator, shape: tuple[int, ...], correlation: float) -> np.ndarray:
    """(time, ..., variable). `correlation` is that of the variables' noise."""
    size = len(matrix)
    states = rng.standard_normal((*shape, size)) @ np.linalg.cholesky(correlation + (1 - correlation) * np.eye(size)).T
    for t in range(1, len(states)):
        states[t] += states[t - 1] @ np.transpose(matrix)
    return states


def linear_system(matrix: list, rng: np.random.Generator, correlation: float = CORRELATION) -> xr.Dataset:
    states = linear_states(matrix, rng, (cases.LENGTH,), correlation)
    return cases.monthly(**dict(zip(NAMES, states.T[..., None], strict=False))).squeeze()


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


if __name__ == "__main__":
    run_parts(__doc__, unlinked=(unlinked, 200), drifts=(drifts, 200), mediation=(mediation, 300))
