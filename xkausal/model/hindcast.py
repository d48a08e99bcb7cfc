"""Forecasts from models that never saw their own block of the record."""

from collections import Counter
from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import Any, NamedTuple, Unpack

import numpy as np
import xarray as xr

from xkausal._checks import collected_warnings, confidence_level, listed, warn, whole_number
from xkausal._runtime.progress import progress_bar
from xkausal.model import forecasts
from xkausal.model.fit import checked_steps, fit_model, lender_of
from xkausal.model.fitted import RESERVED, Fitted
from xkausal.model.interface import MOST_MEMBERS
from xkausal.model.new_data import NewData
from xkausal.model.plan import select_variables
from xkausal.model.precursors import choose_regions
from xkausal.model.skill import Skill, score_region
from xkausal.options import Data, Integers, ModelOptions, Options, with_options
from xkausal.prepare.grid.geography import with_marked_axes
from xkausal.prepare.grid.means import is_target, region_weights, target_name
from xkausal.prepare.grid.regions import RegionLike
from xkausal.prepare.metadata import on_own_grid
from xkausal.prepare.selection import Aligner, Selection
from xkausal.prepare.time.axis import TimeAxis


class _BlockFit(NamedTuple):
    fitted: Fitted
    times: TimeAxis
    regions: dict[str, np.ndarray]


def _decoupled(fitted: Fitted, decouple: Any, absent: set[str]) -> Fitted:
    """The `absent` Precursors found no region, and have no links to cut."""
    if decouple is None:
        return fitted
    sides = [[name for name in listed("decouple", side) if name not in absent] for side in decouple]
    return fitted if absent and not all(sides) else fitted.decoupled(*(sides if absent else decouple))


@with_options
def hindcast(
    data: Data,
    variables: Any = None,
    *,
    leads: Integers,
    n_blocks: int = 5,
    n_members: int = 0,
    decouple: Any = None,
    target: Any = None,
    confidence: float = 0.95,
    observable: Any = "auto",
    seasonal: bool | str = "auto",
    time_shift: int = 1,
    **keywords: Unpack[ModelOptions],
) -> xr.Dataset:
    """Forecast each block of the record with a model fitted to the rest, and score the forecasts.

    Each model's climatology, trend, EOFs and `Precursors` also leave out the block, and every date that is forecast
    from it. It is cross-validation: an early block's model has seen later years.

    Parameters
    ----------
    variables, observable, seasonal, time_shift
        As in `fit_koopman`.
    leads : int or sequence of int
        In time steps.
    n_blocks : int
        The number of contiguous blocks.
    n_members : int
        As in `KoopmanModel.forecast`. The ensemble mean is scored, and the members by their CRPS.
    decouple : (cause, effect), optional
        Cut these links in each model, as `KoopmanModel.decouple` does.
    target : (variable, region), or a list or dict of them, optional
        Also score a field's mean over a region, as one more variable. ``("sst", "nino34")`` gets the name
        ``sst_nino34``, and a box one with its edges, unless a dict gives another.
    confidence : float
        The level of the intervals, from a jackknife over ten blocks of the starts.
    {options}

    Returns
    -------
    Dataset
        - Each variable's forecast and ``<variable>_observed`` on ``(init, lead)`` and its grid, ``<variable>_start``,
          and each cell's ``<variable>_correlation``.
        - On ``(variable, lead)``, with a field's cells pooled by area: ``correlation`` between ``correlation_ci_lower``
          and ``correlation_ci_upper``, ``rmse``, and with members ``crps``.
        - ``persistence_correlation`` and ``persistence_rmse``, which score the anomaly at the start.
        - Where time has seasons, the correlation and RMSE of both ``_by_month`` of the start, and ``_by_target_month``.
        - For each `Precursors`, which is not scored: ``<name>_chosen``, the share of the blocks that chose each cell.
        - ``sums``, ``start_month`` and ``valid_month``, for `compare_hindcasts` and the plots.
    """
    options = Options(**keywords)
    seasonal, shift = checked_steps(observable, seasonal, time_shift, options)
    aligner, sources, _, searches = select_variables(data, variables, lender_of(observable), options)
    names = [name for name in sources if name not in searches]
    size = whole_number("n_members", n_members, 0, maximum=MOST_MEMBERS)
    level, targets = confidence_level(confidence), _targets(target, names)
    if decouple is not None and (not isinstance(decouple, tuple | list) or len(decouple) != 2):
        raise ValueError(f"decouple must be a pair (cause, effect), each a name or a list, not {decouple!r}.")

    def fit(aligner: Aligner) -> _BlockFit:
        regions = choose_regions(aligner, list(sources), searches, options)
        fitted, times = fit_model(aligner, sources, regions, observable, seasonal, shift, options)
        return _BlockFit(_decoupled(fitted, decouple, set(searches) - set(fitted.names)), times, regions)

    # The whole record says which times hold data, and gives each warning about them once.
    whole, times, _ = fit(aligner)
    aligner, steps = aligner.only(np.isin(aligner.dates, times.indices)), times.steps
    count, lead = whole_number("n_blocks", n_blocks, 2, maximum=len(steps)), whole.lead_coordinate(leads)
    longest, lag = int(lead.max()), max(item.lag for item in aligner.selections)

    n_maps = len(steps) * len(lead) * aligner.n_members * max(1, size)
    forecasts.require_room(whole, n_maps)
    scored = [variable for variable in whole.variables if variable.about.name in names]
    is_large = any(variable.is_large(n_maps) for variable in scored)
    for name, region in targets.values():
        if name in searches:
            raise ValueError(
                f"The regions of {name!r} differ between the blocks, so it can be no target. Name another."
            )
        region_weights(whole.variables[whole.find("target", name)[0]].grid.rename(name), region)
    wanted = steps[:, None] + lead.values
    places = np.where(np.isin(wanted, steps), np.searchsorted(steps, wanted), -1)
    months = np.zeros(len(steps), np.int64) if times.months is None else times.months
    months = np.stack(np.broadcast_arrays(months[:, None], np.where(places >= 0, months[places], 0)))
    skills = {x.about.name: Skill(months, x.grid, x.mean) for x in scored}
    blocks, choices, n_unstable = [], [], 0
    with progress_bar(options.progress, "Blocks") as advance:
        for block in np.array_split(np.arange(len(steps)), count):
            first, last = steps[block[0]], steps[block[-1]] + longest
            what = f"{times.text(block[0])} to {times.text(block[-1])} and the {longest} steps after"
            fitted, _, regions = _refit(fit, aligner.only((steps < first - lag) | (steps > last + lag)), options, what)
            choices.append(regions)
            n_unstable += not fitted.is_stable
            inside = (steps >= first - fitted.operator.memory * shift) & (steps <= last)
            own_variables = aligner.only(inside).keeping([*map(list(sources).index, fitted.names)])
            new = forecasts.with_free_members(NewData.aligned(fitted, own_variables), size)
            skipped = int(inside.argmax())
            predicted = forecasts.forecast(new, lead, size, options.seed, is_large).isel(init=block - skipped)
            own = _with_observations(predicted, new, np.column_stack([block, places[block]]) - skipped, size > 0)
            for name, skill in skills.items():
                skill.add(block, own[name], own[f"{name}_observed"], own[f"{name}_start"], size > 0)
            blocks.append(own)
            advance(1 / count)
    if n_unstable and whole.is_stable:
        warn(f"{n_unstable} of the {count} models are unstable. Use more n_blocks, or fewer variables or n_modes.")

    joined: dict[str, Any] = {"data_vars": "all", "coords": "minimal", "compat": "override", "join": "exact"}
    found = xr.concat(blocks, "init", **joined).assign_attrs(n_members=size, confidence=level)
    found["start_month"] = ("init", months[0, :, 0], {"long_name": "month of the start, or 0"})
    found["valid_month"] = (("init", "lead"), months[1], {"long_name": "month of the observation, or 0"})
    arrays, scores = list(found.data_vars.items()), {name: skill.scores(level) for name, skill in skills.items()}
    arrays += [(f"{name}_correlation", _skill_map(found[name], skill)) for name, skill in skills.items()]
    taken = dict.fromkeys(RESERVED) | {name: found[name].variable for name in (*found.dims, *found.coords)}
    for name in searches:
        selection = aligner.selections[list(sources).index(name)]
        arrays.append((f"{name}_chosen", _how_often([own[name] for own in choices], selection, taken, name)))
    for name, pair in targets.items():
        with collected_warnings():
            series, scores[name] = score_region(found, *pair)
        arrays += zip((name, f"{name}_observed", f"{name}_start"), series, strict=True)
    arrays += xr.concat(scores.values(), xr.Variable("variable", list(scores)), **joined).data_vars.items()
    _require_own_names([name for name, _ in arrays])
    named = {str(name): values for name, values in arrays}
    result = whole.result("hindcast", named, {}, n_blocks=count, n_members=size, confidence=level)
    del result.attrs["penalty"]
    return result


def _skill_map(forecast: xr.DataArray, skill: Skill) -> xr.DataArray:
    others = set(forecast.dims[: forecast.ndim - skill.grid.ndim]) - {"lead"}
    like, attrs = forecast.isel(dict.fromkeys(others, 0), drop=True), {"long_name": "anomaly correlation", "units": "1"}
    return xr.DataArray(skill.correlations(), like.coords, like.dims, attrs=attrs)


def _how_often(
    regions: Sequence[np.ndarray], selection: Selection, taken: dict[Hashable, Any], name: str
) -> xr.DataArray:
    shares = np.where(np.max(regions, axis=0) < 0, np.nan, np.mean(np.greater(regions, 0), axis=0))
    grid = with_marked_axes(selection.grid, selection.geography)
    attrs = {"long_name": "share of the blocks whose model chose the cell", "units": "1"}
    return on_own_grid(
        shares.reshape(grid.shape),
        [],
        grid,
        taken,
        name.replace(" ", "_"),
        **attrs,
        grid_mapping=selection.grid_mapping,
    )


def _require_own_names(names: Sequence[Hashable]) -> None:
    if shared := [name for name, count in Counter(names).items() if count > 1]:
        raise ValueError(f"A hindcast has a result {shared[0]!r} of its own. Rename that variable or target.")


def _targets(target: Any, names: Sequence[str]) -> dict[str, tuple[str, RegionLike]]:
    if target is None:
        return {}
    pairs = [*target.values()] if isinstance(target, Mapping) else target if isinstance(target, list) else [target]
    if not all(is_target(pair, ()) for pair in pairs):
        raise ValueError(f"target must be a (variable, region) pair, or a list or dict of them, not {target!r}.")
    keys = list(map(str, target)) if isinstance(target, Mapping) else [target_name(*pair) for pair in pairs]
    if len({*keys, *names}) < len(keys) + len(names):
        raise ValueError(f"The targets {keys} and variables {names} need different names. Pass target as a dict.")
    return dict(zip(keys, pairs, strict=True))


def _refit(fit: Callable[[Aligner], _BlockFit], aligner: Aligner, options: Options, left_out: str) -> _BlockFit:
    try:
        if not len(aligner.dates):
            raise ValueError("No time is left.")
        with collected_warnings():
            return fit(aligner)
    except ValueError as error:
        way_out = "More n_blocks or shorter leads leave more to fit."
        if options.base_period is not None:
            way_out += " The base_period loses those times too, so it must be longer than a block."
        raise ValueError(f"The fit without {left_out} failed. {error} {way_out}") from error


def _with_observations(predicted: xr.Dataset, new: NewData, places: np.ndarray, is_ensemble: bool) -> xr.Dataset:
    """`places` are those of each start and then of its leads, or negative. Lazy forecasts get lazy observations."""
    arrays = []
    for name, variable, reading in zip(new.fitted.names, new.fitted.variables, new.readings, strict=True):
        if name in new.fitted.reading["precursors"]:
            continue
        forecast = predicted[name].drop_vars("out_of_sample")
        values = forecasts.later_values(variable, reading, places, forecast.chunks is not None)
        # The observations of a variable without members serve them all.
        has_members = "_member" not in reading.values.dims
        absent = ["member"] * is_ensemble + [new.member_dim] * (new.member_dim is not None and not has_members)
        like, values = forecast.isel(dict.fromkeys(absent, 0), drop=True), values if has_members else values[:, :, 0]
        observed = like.copy(data=values[:, 1:]).assign_attrs(long_name=f"observed {name}")
        start = like.isel(lead=0, drop=True).copy(data=values[:, 0]).assign_attrs(long_name=f"{name} at the start")
        arrays += [(name, forecast), (f"{name}_observed", observed), (f"{name}_start", start)]
    _require_own_names([name for name, _ in arrays] + ["start_month", "valid_month"])
    return xr.Dataset(dict(arrays))
