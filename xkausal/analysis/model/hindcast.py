"""Forecasts from models that never saw their own block of the record, and their skill."""

from collections.abc import Hashable
from typing import Any, Unpack

import numpy as np
import xarray as xr

from xkausal._checks import collected_warnings, warn, whole_number
from xkausal._runtime.progress import progress_bar
from xkausal.analysis.keywords import ModelOptions, with_options
from xkausal.analysis.model import forecasts
from xkausal.analysis.model.fit import Plan
from xkausal.analysis.model.fitted import RESERVED, Fitted
from xkausal.analysis.model.interface import MOST_MEMBERS
from xkausal.analysis.model.new_data import NewData
from xkausal.analysis.options import Data, Integers, Options
from xkausal.prepare.read.record import Aligner

_LONG_NAMES = {"correlation": "anomaly correlation", "rmse": "root-mean-square error, in each variable's units"}


@with_options
def hindcast(
    data: Data,
    variables: Any = None,
    *,
    leads: Integers,
    n_blocks: int = 5,
    n_members: int = 0,
    decouple: Any = None,
    observable: Any = "auto",
    seasonal: bool | str = "auto",
    time_shift: int = 1,
    **keywords: Unpack[ModelOptions],
) -> xr.Dataset:
    """Forecast each block of the record with a model fitted to the rest, and score the forecasts.

    Each model's climatology, trend and EOFs also leave out the block, and every date that is forecast from it. It is
    cross-validation: an early block's model has seen later years.

    Parameters
    ----------
    variables, observable, seasonal, time_shift
        As in `fit_koopman`.
    leads : int or sequence of int
        In time steps.
    n_blocks : int
        The number of contiguous blocks.
    n_members : int
        As in `KoopmanModel.forecast`. The ensemble mean is scored.
    decouple : (cause, effect), optional
        Cut these links in each model, as `KoopmanModel.decouple` does.
    {options}

    Returns
    -------
    Dataset
        Each variable's forecast, and ``<variable>_observed``, on ``(init, lead)`` and its grid. ``correlation`` and
        ``rmse`` on ``(variable, lead)``, with a field's cells pooled by area. ``persistence_correlation`` and
        ``persistence_rmse`` score the anomaly at the start. Where time has seasons, each of the four also comes with
        ``_by_month``, on the ``month`` of the start.
    """
    options = Options(**keywords)
    plan = Plan.of(data, variables, observable, seasonal, time_shift, options)
    size = whole_number("n_members", n_members, 0, maximum=MOST_MEMBERS)
    if decouple is not None and (not isinstance(decouple, tuple | list) or len(decouple) != 2):
        raise ValueError(f"decouple must be a pair (cause, effect), each a name or a list, not {decouple!r}.")
    # The whole record says which times hold data, and gives each warning about them once.
    whole, times = plan.fit(plan.aligner)
    whole = whole if decouple is None else whole.decoupled(*decouple)
    aligner, steps = plan.aligner.only(np.isin(plan.aligner.dates, times.indices)), times.steps
    count, lead = whole_number("n_blocks", n_blocks, 2, maximum=len(steps)), whole.lead_coordinate(leads)
    longest, lag = int(lead.max()), max(item.lag for item in aligner.selections)

    blocks, n_unstable = [], 0
    with progress_bar(options.progress, "Blocks") as advance:
        for block in np.array_split(np.arange(len(steps)), count):
            first, last = steps[block[0]], steps[block[-1]] + longest
            what = f"{times.text(block[0])} to {times.text(block[-1])} and the {longest} steps after"
            fitted = _refit(plan, aligner.only((steps < first - lag) | (steps > last + lag)), decouple, what)
            n_unstable += not fitted.is_stable
            inside = (steps >= first - fitted.operator.lift.n_delays * plan.shift) & (steps <= last)
            new = NewData.aligned(fitted, aligner.only(inside))
            blocks.append(_block(new, steps[inside], np.isin(steps[inside], steps[block]), lead, size, options.seed))
            advance(1 / count)
    if n_unstable and whole.is_stable:
        warn(f"{n_unstable} of the {count} models are unstable. Use more n_blocks, or fewer variables or n_modes.")

    joined: dict[str, Any] = {"data_vars": "all", "coords": "minimal", "compat": "override", "join": "exact"}
    predicted, observed, persisted = (xr.concat(parts, "init", **joined) for parts in zip(*blocks, strict=True))
    means = predicted.mean("member", skipna=False) if size else predicted
    skill = _skill(whole, means, observed, persisted, times.months, options.member_dim)
    arrays = {**predicted.data_vars, **{f"{name}_observed": observed[name] for name in whole.names}}
    if shared := sorted(set(whole.names) & {*skill, *(f"{name}_observed" for name in whole.names)}):
        raise ValueError(f"A hindcast has a result {shared[0]!r} of its own. Rename that variable.")
    result = whole.result("hindcast", arrays | skill, {}, n_blocks=count)
    del result.attrs["penalty"]
    return result


def _refit(plan: Plan, aligner: Aligner, decouple: Any, left_out: str) -> Fitted:
    try:
        if not len(aligner.dates):
            raise ValueError("No time is left.")
        with collected_warnings():
            fitted = plan.fit(aligner)[0]
            return fitted if decouple is None else fitted.decoupled(*decouple)
    except ValueError as error:
        way_out = "More n_blocks or shorter leads leave more to fit."
        if plan.options.base_period is not None:
            way_out += " The base_period loses those times too, so it must be longer than a block."
        raise ValueError(f"The fit without {left_out} failed. {error} {way_out}") from error


def _block(
    new: NewData, steps: np.ndarray, is_start: np.ndarray, leads: xr.Variable, n_members: int, seed: int
) -> tuple[xr.Dataset, xr.Dataset, xr.Dataset]:
    """The forecasts, what happened, and the anomalies at the starts. `steps` are those of the new data's times."""
    starts = np.flatnonzero(is_start)
    predicted = forecasts.forecast(new, leads, n_members, seed).isel(init=starts).drop_vars("out_of_sample")
    anomalies = forecasts.anomalies(new, "init")
    wanted = steps[starts, None] + leads.values
    places = np.searchsorted(steps, wanted).clip(max=len(steps) - 1)
    bare = anomalies.drop_vars("init")
    later = [
        bare.isel(init=place).where(xr.Variable("init", is_there))
        for place, is_there in zip(places.T, (steps[places] == wanted).T, strict=True)
    ]
    observed = xr.concat(later, "lead", coords="minimal", compat="override", data_vars="all", join="exact")
    observed = observed.transpose("init", "lead", ...).assign_coords(init=predicted["init"], lead=leads)
    return predicted, observed, anomalies.isel(init=starts)


def _sums(predicted: xr.DataArray, observed: xr.DataArray, months: xr.DataArray) -> xr.Dataset:
    """For each month of the start, lead, member and cell."""
    is_scored = predicted.notnull() & observed.notnull()
    f, o = (values.astype(float).where(is_scored, 0) for values in (predicted, observed))
    one = 1.0 * is_scored
    products = {"n": (one, one), "f": (f, one), "o": (o, one), "ff": (f, f), "oo": (o, o), "fo": (f, o)}
    return xr.Dataset({name: xr.dot(a * b, months, dim="init", optimize=True) for name, (a, b) in products.items()})


def _scores(sums: xr.Dataset, weights: xr.DataArray) -> dict[str, xr.DataArray]:
    def pooled(values: xr.DataArray) -> xr.DataArray:
        return (values * weights).sum(set(values.dims) - {"month", "lead"}).reset_coords(drop=True)

    def covariance(first: str, second: str) -> xr.DataArray:
        return pooled(sums[first + second] - sums[first] * sums[second] / sums["n"].clip(min=1))

    variances, count = covariance("f", "f") * covariance("o", "o"), pooled(sums["n"])
    squares = pooled(sums["ff"] - 2 * sums["fo"] + sums["oo"]).clip(min=0)
    return {
        "correlation": covariance("f", "o") / variances.where((variances > 0) & (count > 2)) ** 0.5,
        "rmse": (squares / count.where(count > 0)) ** 0.5,
    }


def _skill(
    fitted: Fitted,
    predicted: xr.Dataset,
    observed: xr.Dataset,
    persisted: xr.Dataset,
    months: np.ndarray | None,
    member_dim: Hashable | None,
) -> dict[str, xr.DataArray]:
    """Each member's cell loses its own mean, and they are then pooled by area."""
    each = np.zeros(predicted.sizes["init"], dtype=int) if months is None else months
    in_month = xr.DataArray(1.0 * (each[:, None] == np.unique(each)), {"month": np.unique(each)}, ("init", "month"))
    found: dict[str, list[xr.DataArray]] = {}
    taken = dict.fromkeys([*RESERVED, member_dim])
    for variable, name in zip(fitted.variables, fitted.names, strict=True):
        weights = variable.labelled(variable.grid.values, [], taken)
        # Both are scored on the starts that the model could forecast from.
        truth = observed[name].where(predicted[name].notnull())
        for prefix, forecast in (("", predicted), ("persistence_", persisted)):
            sums = _sums(forecast[name], truth, in_month)
            for suffix, part in (("", sums.sum("month")), *([] if months is None else [("_by_month", sums)])):
                for kind, values in _scores(part, weights).items():
                    values.attrs = {"long_name": _LONG_NAMES[kind] + " of persistence" * bool(prefix)}
                    found.setdefault(prefix + kind + suffix, []).append(values.transpose(..., "lead"))
    return {name: xr.concat(parts, "variable").assign_coords(variable=fitted.names) for name, parts in found.items()}
