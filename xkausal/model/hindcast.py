"""Forecasts from models that never saw their own block of the record, and their skill."""

import math
from collections.abc import Callable, Iterator
from typing import Any, Unpack

import numpy as np
import xarray as xr

from xkausal._checks import collected_warnings, warn, whole_number
from xkausal._runtime.progress import progress_bar
from xkausal.model import forecasts
from xkausal.model.fit import checked_steps, fit_model, select_variables
from xkausal.model.fitted import Fitted
from xkausal.model.interface import MOST_MEMBERS
from xkausal.model.matching import MARK
from xkausal.model.new_data import NewData
from xkausal.options import Data, Integers, ModelOptions, Options, with_options
from xkausal.prepare.selection import Aligner
from xkausal.prepare.time.axis import TimeAxis

_LONG_NAMES = {"correlation": "anomaly correlation", "rmse": "root-mean-square error, in each variable's units"}
#: The values of the data that are read at once, and of a forecast.
_READ, _SCORED = 2**23, 2**21


class _Moments:
    """Of one variable's forecasts f and observations o, for each month of the start and each lead."""

    def __init__(self, n_months: int, n_leads: int, weights: np.ndarray) -> None:
        self.weights = weights
        #: 1, f and o in each member's cell, which loses its own mean. ff, oo and fo are pooled at once.
        self.first, self.second = np.zeros((3, n_months, n_leads, len(weights))), np.zeros((3, n_months, n_leads))

    def add(self, months: np.ndarray, predicted: np.ndarray, observed: np.ndarray) -> None:
        """(start, lead, cell), with NaN in `observed` wherever it is not to be scored."""
        is_scored = ~(np.isnan(predicted) | np.isnan(observed))
        f, o = (np.where(is_scored, values, np.zeros(1)) for values in (predicted, observed))
        for month in np.unique(months):
            for total, values in zip(self.first[:, month], (is_scored, f, o), strict=True):
                total += values[months == month].sum(0)
        for total, (a, b) in zip(self.second, ((f, f), (o, o), (f, o)), strict=True):
            np.add.at(total, months, a * b @ self.weights)

    def scores(self, by_month: bool) -> dict[str, np.ndarray]:
        (n, f, o), (ff, oo, fo) = (sums if by_month else sums.sum(1) for sums in (self.first, self.second))
        count, means = n @ self.weights, [a * b / n.clip(1) @ self.weights for a, b in ((f, f), (o, o), (f, o))]
        variances = (ff - means[0]) * (oo - means[1])
        return {
            "correlation": (fo - means[2]) / np.where((variances > 0) & (count > 2), variances, np.nan) ** 0.5,
            "rmse": ((ff - 2 * fo + oo).clip(0) / np.where(count > 0, count, np.nan)) ** 0.5,
        }


def _batches(rows: np.ndarray, size: int) -> Iterator[np.ndarray]:
    return (rows[start : start + max(1, size)] for start in range(0, len(rows), max(1, size)))


class Skill:
    """Of a model and of persistence, both on the starts that the model could forecast from."""

    def __init__(self, fitted: Fitted, leads: xr.Variable, months: np.ndarray | None) -> None:
        """`months` are those of the whole record's times."""
        self.fitted, self.leads, self.months = fitted, leads, months
        self.labels = np.unique([0] if months is None else months)
        self.sums: dict[str, list[_Moments]] = {}

    def add(
        self, means: xr.Dataset, anomalies: xr.Dataset, times: np.ndarray, starts: np.ndarray, places: np.ndarray
    ) -> None:
        """Forecasts from `times` of the record. `anomalies` hold their `starts`, and their ends at `places` or −1."""
        months = np.searchsorted(self.labels, 0 * times if self.months is None else self.months[times])
        for name, variable in zip(self.fitted.names, self.fitted.variables, strict=True):
            forecast, known, n_cells = means[name].variable, anomalies[name].variable, variable.grid.size
            size, n_leads = math.prod(forecast.shape[2:]), len(self.leads)
            if name not in self.sums:
                weights = np.tile(variable.grid.values.ravel(), size // n_cells)
                self.sums[name] = [_Moments(len(self.labels), n_leads, weights) for _ in range(2)]
            for window in _batches(np.arange(len(starts)), _READ // size):
                needed = np.union1d(starts[window], places[window].clip(0))
                maps = known[needed].values.reshape(len(needed), -1, n_cells)
                # A variable without members serves them all.
                values = np.broadcast_to(maps, (len(needed), size // n_cells, n_cells)).reshape(len(needed), -1)
                for rows in _batches(window, _SCORED // (size * n_leads)):
                    predicted = forecast[rows[0] : rows[-1] + 1].values.reshape(len(rows), n_leads, -1)
                    observed = values[np.searchsorted(needed, places[rows])]
                    observed[np.isnan(predicted) | (places[rows, :, None] < 0)] = np.nan
                    persisted = values[np.searchsorted(needed, starts[rows]), None]
                    for sums, guess in zip(self.sums[name], (predicted, persisted), strict=True):
                        sums.add(months[rows], guess, observed)

    def scores(self) -> dict[str, xr.DataArray]:
        found = {}
        for index, prefix in enumerate(("", "persistence_")):
            for by_month in (False,) if self.months is None else (False, True):
                months = {"month": self.labels} if by_month else {}
                coords = {"variable": self.fitted.names, **months, "lead": self.leads}
                each = [sums[index].scores(by_month) for sums in self.sums.values()]
                for kind, text in _LONG_NAMES.items():
                    values, attrs = (
                        np.stack([own[kind] for own in each]),
                        {"long_name": text + " of persistence" * index},
                    )
                    found[prefix + kind + "_by_month" * by_month] = xr.DataArray(
                        values, coords, list(coords), attrs=attrs
                    )
        return found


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
    seasonal, shift = checked_steps(observable, seasonal, time_shift, options)
    aligner, sources, _ = select_variables(data, variables, observable, options)
    size = whole_number("n_members", n_members, 0, maximum=MOST_MEMBERS)
    if decouple is not None and (not isinstance(decouple, tuple | list) or len(decouple) != 2):
        raise ValueError(f"decouple must be a pair (cause, effect), each a name or a list, not {decouple!r}.")

    def fit(aligner: Aligner) -> tuple[Fitted, TimeAxis]:
        fitted, times = fit_model(aligner, sources, observable, seasonal, shift, options)
        return fitted if decouple is None else fitted.decoupled(*decouple), times

    # The whole record says which times hold data, and gives each warning about them once.
    whole, times = fit(aligner)
    aligner, steps = aligner.only(np.isin(aligner.dates, times.indices)), times.steps
    count, lead = whole_number("n_blocks", n_blocks, 2, maximum=len(steps)), whole.lead_coordinate(leads)
    longest, lag = int(lead.max()), max(item.lag for item in aligner.selections)

    n_maps = len(steps) * len(lead) * aligner.n_members * max(1, size)
    forecasts.require_room(whole, n_maps)
    is_large = any(variable.is_large(n_maps) for variable in whole.variables)
    blocks, n_unstable, skill = [], 0, Skill(whole, lead, times.months)
    with progress_bar(options.progress, "Blocks") as advance:
        for block in np.array_split(np.arange(len(steps)), count):
            first, last = steps[block[0]], steps[block[-1]] + longest
            what = f"{times.text(block[0])} to {times.text(block[-1])} and the {longest} steps after"
            fitted = _refit(fit, aligner.only((steps < first - lag) | (steps > last + lag)), options, what)
            n_unstable += not fitted.is_stable
            inside = (steps >= first - fitted.operator.dictionary.n_delays * shift) & (steps <= last)
            new = forecasts.with_free_members(NewData.aligned(fitted, aligner.only(inside)), size)
            starts = np.flatnonzero(np.isin(steps[inside], steps[block]))
            predicted = forecasts.forecast(new, lead, size, options.seed, is_large).isel(init=starts)
            anomalies, wanted = forecasts.anomalies(new, "init"), steps[block, None] + lead.values
            places = np.where(np.isin(wanted, steps[inside]), np.searchsorted(steps[inside], wanted), -1)
            means = predicted.mean("member", skipna=False) if size else predicted
            skill.add(means, anomalies, block, starts, places)
            observed = _observed(anomalies, places, predicted)
            blocks.append((predicted.drop_vars("out_of_sample"), observed))
            advance(1 / count)
    if n_unstable and whole.is_stable:
        warn(f"{n_unstable} of the {count} models are unstable. Use more n_blocks, or fewer variables or n_modes.")

    joined: dict[str, Any] = {"data_vars": "all", "coords": "minimal", "compat": "override", "join": "exact"}
    predicted, observed = (xr.concat(parts, "init", **joined) for parts in zip(*blocks, strict=True))
    others = {f"{name}_observed": observed[name] for name in whole.names} | skill.scores()
    if shared := sorted(set(whole.names) & set(others)):
        raise ValueError(f"A hindcast has a result {shared[0]!r} of its own. Rename that variable.")
    result = whole.result("hindcast", {name: predicted[name] for name in whole.names} | others, {}, n_blocks=count)
    del result.attrs["penalty"]
    return result


def _refit(
    fit: Callable[[Aligner], tuple[Fitted, TimeAxis]], aligner: Aligner, options: Options, left_out: str
) -> Fitted:
    try:
        if not len(aligner.dates):
            raise ValueError("No time is left.")
        with collected_warnings():
            return fit(aligner)[0]
    except ValueError as error:
        way_out = "More n_blocks or shorter leads leave more to fit."
        if options.base_period is not None:
            way_out += " The base_period loses those times too, so it must be longer than a block."
        raise ValueError(f"The fit without {left_out} failed. {error} {way_out}") from error


def _observed(anomalies: xr.Dataset, places: np.ndarray, predicted: xr.Dataset) -> xr.Dataset:
    """The anomalies at (init, lead) `places`, or NaN at −1. Where the forecast is lazy, a field is held only once."""
    bare = anomalies.drop_vars("init").drop_encoding()
    for name, forecast in predicted.data_vars.items():
        del bare[name].attrs[MARK]
        if forecast.chunks and not bare[name].chunks:
            chunks = dict.fromkeys(bare[name].dims, -1) | {"init": "16MiB"}
            bare[name] = bare[name].variable.astype(forecast.dtype).chunk(chunks)
    later = [bare.isel(init=place.clip(0)).where(xr.Variable("init", place >= 0)) for place in places.T]
    observed = xr.concat(later, "lead", coords="minimal", compat="override", data_vars="all", join="exact")
    return observed.transpose("init", "lead", ...).assign_coords(init=predicted["init"], lead=predicted["lead"])
