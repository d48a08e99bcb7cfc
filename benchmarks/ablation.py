"""What fails without each device of the default estimator. A device for which nothing does should be deleted."""

from collections.abc import Callable
from concurrent.futures import Executor
from contextlib import AbstractContextManager, nullcontext
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple
from unittest import mock

import numpy as np
import torch
import xarray as xr

import xkausal
from benchmarks import calibration, cases, climate_cases, estimates, linear_systems
from benchmarks.common import run_parts, silenced, write_table
from xkausal import _constants
from xkausal._tensors import join
from xkausal.koopman import autoregression, chance, regression
from xkausal.koopman.autoregression import Autoregression
from xkausal.observables import terms

Patch = Callable[[], AbstractContextManager]


def constant(name: str, value: float) -> Patch:
    return lambda: mock.patch.object(_constants, name, value)


def altered(owner: Any, name: str, change: Callable[..., Any]) -> Patch:
    """`change` takes the original function, and then its arguments."""
    original = getattr(owner, name)
    return lambda: mock.patch.object(owner, name, lambda *arguments: change(original, *arguments))


def without_terms(name: str) -> Patch:
    blocks = "_calendar_blocks" if name == "seasonal cycle" else "_state_blocks"
    return altered(terms, blocks, lambda plan, *arguments: [item for item in plan(*arguments) if item.name != name])


def _not_refitted(fit: Callable, *arguments: Any) -> chance.Null:
    null, design = fit(*arguments), arguments[-1]
    return replace(null, groups=null.groups.sign() / design.rho.mean())


def _in_one_group(of: Callable, pairs: Any, design: Any, groups: list[torch.Tensor], *rest: Any) -> Any:
    return of(pairs, design, [groups[0], join(groups[1:])], *rest)


def _uncorrected(fit: Callable, *arguments: Any) -> Any:
    operator = fit(*arguments)
    return replace(operator, coefficients=operator.uncorrected)


class Check(NamedTuple):
    title: str
    trial: Callable[[int], float]
    summary: Callable[[np.ndarray], float] = np.mean
    #: None takes the command line's.
    n_trials: int | None = None


def found(title: str, name: str) -> Check:
    return Check(title, lambda trial: calibration.ours(name, trial, [1])[0] <= calibration.LEVEL)


def found_later(title: str, n_trials: int) -> Check:
    def trial(index: int) -> float:
        return estimates.by_shift(title, [6], index)[-1, 0] <= calibration.LEVEL

    return Check(f"{title}: found at shift 6", trial, n_trials=n_trials)


def rossler(title: str, kind: str, *, reverse: bool) -> Check:
    passes = lambda trial: calibration.rossler(kind, trial, reverse) <= calibration.LEVEL  # noqa: E731
    return Check(f"Rössler, {calibration.ROSSLER[kind][0]}: {title}", passes, n_trials=calibration.N_STARTS)


def bias(title: str, shift: int) -> Check:
    """As a share of the true Δ's peak."""

    def trial(index: int) -> float:
        true = estimates.system(title).truth(estimates.EVERY_SHIFT)[0]
        return (estimates.by_shift(title, [shift], index)[0, 0] - true[shift - 1]) / true.max()

    return Check(f"{title}; bias at shift {shift}, as a share of the peak", trial, n_trials=60)


def relative(make: Callable[[cases.Rng], xr.Dataset], shift: int, **options: object) -> Callable[[int], float]:
    def trial(index: int) -> float:
        record = make(np.random.default_rng([2, index]))
        return xkausal.causal_measure(record, "cause", "effect", time_shifts=shift, relative=True, **options).item()

    return trial


def passes(make: Callable[[cases.Rng], xr.Dataset], shift: int, **options: object) -> Callable[[int], float]:
    def trial(index: int) -> float:
        record = make(np.random.default_rng([2, index]))
        test = xkausal.permutation_test(record, "cause", "effect", time_shifts=shift, n_permutations=99, **options)
        return test["p_value"].item() <= calibration.LEVEL

    return trial


def small_p(title: str, level: float, make: Callable[[cases.Rng], xr.Dataset]) -> Check:
    def trial(index: int) -> float:
        cells = xkausal.causal_map(make(np.random.default_rng([2, index])), "cause", "effect", time_shifts=1)
        return (cells["p_value"] <= level).mean().item()

    return Check(f"{title}: cells with p ≤ {level}", trial, n_trials=30)


def _skewed_field(rng: cases.Rng) -> xr.Dataset:
    field = np.exp(0.8 * cases.red(rng.standard_normal((cases.LENGTH, 10, 30)), 0.6))
    return cases.monthly(cause=cases.unit_red(rng), effect=field)


def _late_link(index: int) -> float:
    system = linear_systems.lagged({1: 0.6}, {1: 0.0}, {18: 0.5})
    delta = xkausal.causal_measure(system.record(np.random.default_rng([2, index])), "cause", "effect", time_shifts=18)
    return delta.item() / system.truth([18])[0, 0] - 1


def _error_of_chaos(index: int) -> float:
    record = calibration.record("reverse_henon", index)
    error = xkausal.causal_measure(record, "cause", "effect", time_shifts=8)["marginal_error"]
    return error.item() / record["effect"].var("time").mean().item()


def _leading_source(rng: cases.Rng) -> xr.Dataset:
    """The first of 40 patterns drives an index."""
    patterns = cases.unit_red(rng, 40)
    cells = patterns * 0.98 ** np.arange(40) * np.r_[2, np.ones(39)] @ np.linalg.qr(rng.normal(size=(60, 40)))[0].T
    return cases.monthly(cause=cells, effect=cases.driven(rng, 0.6, 0.2 * patterns[:, :1]))


def _short_responder(rng: cases.Rng) -> xr.Dataset:
    return estimates.short_members(rng, 0.95, 0.6).rename(cause="effect", effect="cause")


def _modulated(rng: cases.Rng) -> xr.Dataset:
    """The given driver acts through its product with the effect, and the cause is a noisy copy of that product."""
    driver, effect = cases.unit_red(rng), cases.noise(rng, 1)
    for t in range(1, cases.LENGTH):
        effect[t] += (0.3 + 0.3 * driver[t - 1]) * effect[t - 1]
    return cases.monthly(cause=driver * effect + cases.noise(rng, 1), effect=effect, driver=driver)


def _rising_driver(rng: cases.Rng) -> xr.Dataset:
    """Both follow the square of a driver that has a trend, which the preparation removes."""
    driver = cases.unit_red(rng) + np.linspace(-3, 2, cases.LENGTH)[:, None]
    cause, effect = (cases.driven(rng, 0.5, 0.5 * driver**2) for _ in range(2))
    return cases.monthly(cause=cause, effect=effect, driver=driver)


SLOW = relative(partial(cases.slow_fields, memory=0.95), 6)
UNLINKED = Check("slow fields, no link: mean Δ at shift 6", SLOW, n_trials=40)
WEAK_LINK = found_later(linear_systems.WEAK, 200)
DEVICES: dict[str, tuple[Patch, Check]] = {
    "the operator": (constant("MOST_STEPS", 0), bias(linear_systems.SLOW, 12)),
    "its bias correction": (altered(Autoregression, "fit", _uncorrected), bias(linear_systems.PACIFIC, 9)),
    "its chance level, F": (
        altered(autoregression.Operators, "_chance", lambda of, *arguments: 1e-9 * of(*arguments)),
        bias(linear_systems.PACIFIC, 9),
    ),
    "its steps for each month": (
        altered(autoregression.Operators, "carry", lambda run, operators, *_: run(operators)),
        bias(linear_systems.SEASONAL, 2),
    ),
    "the drift taken out of it": (
        constant("OPERATOR_DRIFT_THRESHOLD", 1e9),
        Check(
            "a link and a shared, curved warming: bias at shift 6",
            lambda i: estimates.warmed(next(iter(estimates.WARMED)), 12, i)[5],
            n_trials=60,
        ),
    ),
    "the evidence of a link, η": (constant("LINK_HALFWAY", 1e-9), UNLINKED),
    "the regression overrules the gain": (
        constant("GAIN_HALFWAY", 1e9),
        Check("a delay of 18 steps: bias of Δ there", _late_link),
    ),
    "it overrules the marginal error": (
        constant("ERROR_HALFWAY", 1e9),
        Check("Hénon maps: the marginal error at shift 8, as a share of the variance", _error_of_chaos, n_trials=20),
    ),
    "rolls that pass to the next member": (
        altered(chance, "_pass_on", lambda _, unchanged, *rest: unchanged),
        Check("a responder in 20 members of 24 months: mean Δ", relative(_short_responder, 1, member_dim="member")),
    ),
    "the refit, with n / (n − K) in place of f": (
        altered(chance.Rolls, "null", _not_refitted),
        Check(
            "slow fields, no link: false link at shift 1", passes(partial(cases.slow_fields, count=40, fall=0.98), 1)
        ),
    ),
    "a group for each kind of nonlinear term": (
        altered(regression.Terms, "of", _in_one_group),
        found("the effect's state sets the link: found", "interaction"),
    ),
    "their threshold": (constant("NONLINEAR_HALFWAY", 1e-9), found("a plain linear link: found", "linear")),
    "that of the trailing EOFs": (
        constant("TRAILING_HALFWAY", 1e-9),
        Check("the first of 40 patterns drives an index: found", passes(_leading_source, 1)),
    ),
    "the dependence taken out of the rolls": (
        altered(regression, "without_dependence", lambda _, linear, *rest: linear),
        found_later(linear_systems.PACIFIC, 60),
    ),
    "leave-one-out errors in κ": (
        altered(
            regression,
            "_inflation",
            lambda kappa, e, rho, scores, rows: kappa(e, rho, scores, [1e-9 * x for x in rows]),
        ),
        found("30 annual values: link found", "thirty_years"),
    ),
    "ρ in κ": (
        altered(regression, "_inflation", lambda kappa, e, rho, *rest: kappa(e, torch.ones_like(rho), *rest)),
        small_p("a skewed field, no link", 0.05, _skewed_field),
    ),
    "the far tail restored, T̃": (
        constant("FAR_TAIL", 1e9),
        small_p("shared stormy spells, no link", 0.01, climate_cases.stormy_field),
    ),
    "the misfit in the rolls, ω": (
        altered(
            regression.Shrinkage, "widened", lambda widened, rolls, gains: widened(replace(rolls, misfit=1), gains)
        ),
        Check(
            "Rössler, 20 short runs: false link",
            lambda i: calibration.rossler_ensemble(i, reverse=True) <= calibration.LEVEL,
            n_trials=60,
        ),
    ),
    "the penalty on the drift's cosines": (constant("DRIFT_THRESHOLD", 0), WEAK_LINK),
    "the drift taken out of the cause": (
        altered(regression, "without_drift", lambda _, *unchanged: unchanged[:2]),
        Check(
            "a wave that is faint in the effect: false link",
            passes(cases.pair(climate_cases.faint_wave), 6),
            n_trials=300,
        ),
    ),
    "the drift's cosines": (
        constant("MOST_DRIFT_TERMS", 1),
        found("a shared warming: false link", "warming"),
    ),
    "the penalty of 10⁻⁴": (constant("PENALTY", 1e-11), rossler("link found", "weak", reverse=False)),
    "the penalty of 0.02": (constant("NONLINEAR_PENALTY", 1e-4), rossler("false link", "strong", reverse=True)),
    "degrees 3 to 5": (constant("HIGHEST_DEGREE", 2), rossler("false link", "weak", reverse=True)),
    "the bound on powers": (constant("BOUND", 1e3), rossler("false link", "noisy", reverse=True)),
    "short averages only": (constant("TIMES_PER_SPAN", 8), WEAK_LINK),
    "the cause's saturation": (constant("STEEPNESS", 1e-9), found("a sine: link found", "sine")),
    "state × date": (
        without_terms("state × date"),
        Check("a rising given driver that acts by its square: false link", passes(_rising_driver, 1, given="driver")),
    ),
    "given × effect": (
        without_terms("given × effect"),
        Check("a given driver that modulates the effect: mean Δ", relative(_modulated, 1, given="driver")),
    ),
    "the seasonal cycle": (
        without_terms("seasonal cycle"),
        Check(
            "a shared cycle, `anomalies=False`: false link",
            passes(cases.pair(cases.seasonal), 3, anomalies=False, surrogate="shift"),
        ),
    ),
}


def trial(device: str, is_on: bool, index: int) -> float:
    patch, check = DEVICES[device]
    with silenced(), nullcontext() if is_on else patch():
        return check.trial(index)


def ablation(pool: Executor, n_trials: int) -> None:
    rows, results = [], {}
    for device, (_, check) in DEVICES.items():
        for key, is_on in (((check.trial, True), True), (device, False)):
            if key not in results:
                indices = range(check.n_trials or n_trials)
                results[key] = np.array(list(pool.map(partial(trial, device, is_on), indices, chunksize=5)))
        cells = (f"{100 * check.summary(results[key]):.1f}" for key in ((check.trial, True), device))
        rows.append([device, check.title, *cells])
        print(*rows[-1], sep=" | ", flush=True)
    write_table("ablation", ["device", "what is measured, in percent", "with", "without"], rows)


if __name__ == "__main__":
    run_parts(__doc__, ablation=(ablation, 100))
