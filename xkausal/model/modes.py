"""A model's operator, spectrum, modes and optimal precursor, with their labels."""

from collections.abc import Hashable
from typing import Any

import numpy as np
import torch
import xarray as xr

from xkausal._checks import listed, whole_number
from xkausal._runtime.progress import progress_bar
from xkausal.koopman.operator import principal_axes
from xkausal.model.fitted import Fitted
from xkausal.model.intervals import Bootstrap, LeastSquaresErrors, StateSpaceErrors, bounds
from xkausal.model.new_data import NewData
from xkausal.model.rollout import propagators
from xkausal.model.variable import ModelVariable
from xkausal.prepare.grid.means import is_target, region_weights
from xkausal.prepare.selection import lagged_name


def _inverse(values: np.ndarray) -> np.ndarray:
    return np.divide(1, values, out=np.full_like(values, np.inf), where=values != 0)


def _in_steps(fitted: Fitted, values: np.ndarray, name: str) -> xr.Variable:
    clock = fitted.variables[0].clock
    attrs = {"long_name": f"{name} in time steps", "step_size": clock.size, "step_unit": clock.size_unit}
    return xr.Variable("mode", values, attrs)


def _mode_coordinates(fitted: Fitted) -> dict[Hashable, Any]:
    exponents = fitted.modes.exponents.numpy()
    return {
        "mode": np.arange(len(exponents)),
        "period": _in_steps(fitted, 2 * np.pi * _inverse(exponents.imag), "period"),
        "decay_time": _in_steps(fitted, _inverse(-exponents.real), "e-folding time"),
    }


def _instrument_lag(fitted: Fitted) -> int:
    """The fewest shifts between two states that share no measurement, through delays or `Lagged` copies."""
    abouts = [variable.about for variable in fitted.variables]
    span = max(a.lag - b.lag for a in abouts for b in abouts if a.source == b.source)
    return 1 + fitted.operator.dictionary.n_delays + span // fitted.operator.shift


def fitted_errors(fitted: Fitted) -> StateSpaceErrors | LeastSquaresErrors:
    if fitted.operator.measurement is not None:
        return StateSpaceErrors(fitted.modes, fitted.pairs, fitted.spans)
    # The level's error is 1 / n for a mean alone, and 4 / n for the two degrees of freedom of a trend.
    slow_share = fitted.reading["level_error"] / (1 + any(fitted.variables[0].about.span))
    return LeastSquaresErrors(fitted.modes, fitted.pairs, slow_share, _instrument_lag(fitted))


def _bounds(fitted: Fitted, confidence: float, n_bootstrap: int, seed: int) -> dict[str, np.ndarray]:
    """The lower and upper ends, each (2, mode)."""
    exponents, shift = fitted.modes.exponents.numpy(), fitted.operator.shift
    if not n_bootstrap:
        return dict.fromkeys(("period", "decay_time"), np.full((2, len(exponents)), np.nan))
    bootstrap = Bootstrap(
        len(fitted.pairs.times), shift, n_bootstrap, confidence, seed, fitted.reading["share_removed"]
    )
    with progress_bar("auto", "Bootstrap") as advance:
        moduli, angles = bounds(fitted.modes, *fitted_errors(fitted).estimates(bootstrap, advance))
    with np.errstate(divide="ignore"):
        rates = -np.log(moduli) / shift
    # For a mode that grows, the interval is of its growth, and reaches −∞ where that may be none.
    decay_times = np.where(exponents.real <= 0, _inverse(rates.clip(0)), -_inverse((-rates).clip(0)))
    periods = 2 * np.pi * shift * _inverse(angles[::-1] * (exponents.imag > 0))
    return {"period": periods, "decay_time": decay_times}


def spectrum(fitted: Fitted, confidence: float, n_bootstrap: int, seed: int) -> xr.Dataset:
    modes, coords = fitted.modes, _mode_coordinates(fitted)
    arrays = {name: coords.pop(name) for name in ("period", "decay_time")}
    for name, ends in _bounds(fitted, confidence, n_bootstrap, seed).items():
        for side, values in zip(("lower", "upper"), ends, strict=True):
            arrays[f"{name}_{side}"] = _in_steps(fitted, values, f"{side} bound of the {name.replace('_', ' ')}")
    for name, values, text in (
        ("residual", modes.residuals, "ResDMD residual"),
        ("explained_variance", modes.explained, "share of the state's variance that the mode's amplitude explains"),
    ):
        arrays[name] = xr.Variable("mode", values.numpy(), {"long_name": text, "units": "1"})
    return fitted.result("spectrum", arrays, coords, confidence=confidence, n_bootstrap=n_bootstrap)


def _attrs(variable: ModelVariable, what: str) -> dict[str, Any]:
    return {"long_name": f"{what} {variable.about.name}", "standard_deviation": variable.about.spread}


def _month_phase(fitted: Fitted, month: object) -> float:
    """The middle of a month, or for monthly data its place in the year."""
    if not fitted.operator.year:
        raise ValueError("month= needs a model with seasons, and this one is the same all year. Leave it out.")
    within = 0 if fitted.variables[0].clock.unit == "month" else 0.5
    return 2 * np.pi * (whole_number("month", month, maximum=12) - 1 + within) / 12


def eofs(fitted: Fitted) -> xr.Dataset:
    coords: dict[Hashable, Any] = {"eof": 1 + np.arange(max(len(variable.eofs) for variable in fitted.variables))}
    taken, arrays = dict.fromkeys([*coords, *fitted.names]), {}
    for name, variable in zip(fitted.names, fitted.variables, strict=True):
        series = np.full((len(coords["eof"]), len(variable.eofs)), np.nan)
        series[: len(variable.eofs)] = np.diag(1 / variable.eof_sizes)
        values = variable.maps(series)
        arrays[name] = variable.labelled(values, ["eof"], taken, long_name=f"EOF of {name}", units="1")
    return fitted.result("eofs", arrays, coords)


def regions(fitted: Fitted) -> xr.Dataset:
    taken: dict[Hashable, Any] = dict.fromkeys(fitted.names)
    arrays = {}
    # Files of formats 1 and 2 have none.
    for name in fitted.reading.get("precursors", ()):
        variable = fitted.variables[fitted.names.index(name)]
        labels = np.where(variable.grid > 0, 1 + variable.eofs.argmax(0), 0).astype(np.int32)
        arrays[name] = variable.labelled(labels, [], taken, long_name="number of the precursor, or 0", units="")
    return fitted.result("regions", arrays, {})


def operator(fitted: Fitted) -> xr.DataArray:
    months, own = _start_months(fitted, None), fitted.cut_operator
    phases = own.limits.new_tensor([_month_phase(fitted, month) for month in months] or [0.0])
    # Each row has its label, variable, EOF and size.
    matrices, rows = own.matrices(phases).cpu().numpy(), list[tuple[str, str, int, float]]()
    for delay in range(1 + own.dictionary.n_delays):
        for variable in fitted.variables:
            name, sizes = lagged_name(variable.about.name, delay * own.shift), variable.eof_sizes
            rows += [(f"{name} EOF {k}" if variable.grid.ndim else name, name, k, x) for k, x in enumerate(sizes, 1)]
            rows += [(f"{name} code {k + 1}", name, 0, 1) for k in range(variable.n_series - len(sizes))]
    rows += [(f"term {k + 1}", "", 0, 1) for k in range(matrices.shape[1] - len(rows))]
    labels, names, numbers, sizes = map(np.array, zip(*rows, strict=True))
    coords: dict[Hashable, Any] = {"month": ("month", months, {"long_name": "month of the start"})} if months else {}
    for dim in ("effect", "cause"):
        coords |= {dim: labels, f"{dim}_variable": (dim, names), f"{dim}_eof": (dim, numbers)}
    values = xr.Variable(("month", "effect", "cause"), matrices * sizes[:, None] / sizes)
    result = fitted.result("operator", {"operator": values if months else values[0]}, coords)
    # The plot puts every series on one scale.
    spreads = sizes * own.observables(fitted.pairs.now).std((0, 1)).cpu().numpy()
    attrs = {**result.attrs, "long_name": "effect one shift later, for each unit of the cause"}
    return (
        result["operator"]
        .assign_attrs(attrs)
        .assign_coords(effect_std=("effect", spreads), cause_std=("cause", spreads))
    )


def patterns(fitted: Fitted, month: int | None) -> xr.Dataset:
    modes, coords = fitted.modes, _mode_coordinates(fitted)
    places = slice(None) if month is None else modes.orbit.places(np.array([_month_phase(fitted, month)]))
    series = modes.patterns[places].mean(0).T.numpy()
    coords |= {} if month is None else {"month": month}
    taken, arrays = dict.fromkeys(coords), {}
    for variable, columns in zip(fitted.variables, fitted.columns, strict=True):
        name = variable.about.name
        real, imaginary = (variable.maps(part[:, columns]) for part in (series.real, series.imag))
        # 0 − x is never −0, so a mode that does not oscillate has the phase 0 or +π.
        amplitude, phase = np.hypot(real, imaginary), np.arctan2(0 - imaginary, real)
        arrays[f"{name}_amplitude"] = variable.labelled(amplitude, ["mode"], taken, **_attrs(variable, "amplitude of"))
        arrays[f"{name}_phase"] = variable.labelled(phase, ["mode"], taken, long_name=f"phase of {name}", units="rad")
    return fitted.result("modes", arrays, coords)


def amplitudes(new: NewData) -> xr.Dataset:
    fitted, record, time_dim = new.fitted, new.record(), new.times.dim
    values = fitted.modes.amplitudes(record.states, fitted.modes.orbit.places(record.phases)).numpy()
    dims = [time_dim, "mode"] if new.member_dim is None else [time_dim, new.member_dim, "mode"]
    values = values[:, 0] if new.member_dim is None else values
    arrays = {
        "amplitude": xr.Variable(dims, np.abs(values), {"long_name": "amplitude", "units": "1"}),
        "phase": xr.Variable(dims, np.angle(values), {"long_name": "phase", "units": "rad"}),
    }
    return fitted.result("transform", arrays, new.labels(time_dim) | _mode_coordinates(fitted))


def _start_months(fitted: Fitted, month: int | None) -> list[int]:
    if month is not None or not fitted.operator.year:
        return [] if month is None else [month]
    return np.unique((fitted.record.phases * 6 / np.pi + 1e-6).astype(int) + 1).tolist()


def _measure(fitted: Fitted, target: Any) -> tuple[np.ndarray, str]:
    """The (combination, series) matrix whose squares sum to a target's variance, and its name."""
    name, region = target if is_target(target, fitted.names) else (target, None)
    (index,) = fitted.find("target", [name])
    variable, own = fitted.variables[index], np.eye(fitted.record.states.shape[-1])[fitted.columns[index]]
    if region is None:
        # A variable's series have a total variance of 1 and orthogonal EOFs, so their squares sum to its mean square.
        return own, name
    inside, description = region_weights(variable.grid.rename(name), region)
    weights = (variable.grid.variable * (inside > 0)).values
    if not weights.any():
        raise ValueError(f"The model has no cell of {name!r} in {description}. Choose another region.")
    means = np.tensordot(variable.eofs, weights / weights.sum(), weights.ndim) / variable.about.spread
    return means[None] @ own, f"{name} in {description}"


def precursor(fitted: Fitted, leads: xr.Variable, month: int | None, target: Any) -> xr.Dataset:
    targets = [target] if is_target(target, fitted.names) else listed("target", target)
    if not targets:
        raise ValueError(f"target must name variables of the model, which has {fitted.names}.")
    measures, names = zip(*(_measure(fitted, item) for item in targets), strict=True)
    operator, states = fitted.operator, fitted.record.states.flatten(0, 1)
    measure = states.new_tensor(np.vstack(measures))
    months = _start_months(fitted, month)
    coords: dict[Hashable, Any] = {"lead": leads}
    phases = np.array([_month_phase(fitted, start) for start in months] or [0.0])
    # A CNN's codes have no pattern, so they start at zero.
    axes = principal_axes(states * states.new_tensor(np.isin(range(states.shape[1]), np.r_[*fitted.columns])))[0]
    matrices = propagators(operator, phases, (leads.values // operator.shift).tolist()) @ axes
    _, gains, directions = torch.linalg.svd(measure @ matrices, full_matrices=False)
    rows, best = torch.arange(len(gains)), gains[..., 0].argmax(1)
    first = directions[rows, best, 0, :, None]
    initial, final = (axes @ first)[..., 0], (matrices[rows, best] @ first)[..., 0]
    # The sign that ends with the first target's mean, or else its leading EOF, positive.
    signs = torch.where(final @ measure[:1].T < 0, -1, 1)

    if months:
        coords["month"] = ("lead", np.array(months)[best.cpu().numpy()], {"long_name": "month of the start"})
    attrs = {"long_name": "growth of variance", "units": "1"}
    taken = dict.fromkeys(coords)
    arrays: dict[str, Any] = {"growth": xr.Variable("lead", gains[rows, best, 0].square().cpu().numpy(), attrs)}
    for variable, columns in zip(fitted.variables, fitted.columns, strict=True):
        for stage, series in (("initial", initial), ("final", final)):
            name, values = variable.about.name, variable.maps((signs * series)[:, columns].cpu().numpy())
            arrays[f"{name}_{stage}"] = variable.labelled(values, ["lead"], taken, **_attrs(variable, stage))
    return fitted.result("optimal_precursor", arrays, coords, target=", ".join(names))
