"""From data to a fitted model."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Unpack

import numpy as np
import torch
import xarray as xr

from xkausal import _constants as constants
from xkausal._checks import one_of, whole_number
from xkausal._runtime import tasks
from xkausal._runtime.devices import Pinned, resolve_device, solving_device
from xkausal._sampling import Sampling
from xkausal._version import __version__
from xkausal.analysis.cells import WeightedBlocks
from xkausal.analysis.keywords import ModelOptions, with_options
from xkausal.analysis.model.fitted import Fitted
from xkausal.analysis.model.interface import KoopmanModel
from xkausal.analysis.model.new_data import member_names, time_of_year
from xkausal.analysis.model.variable import Description, ModelVariable
from xkausal.analysis.options import Data, Options
from xkausal.analysis.roles import named_variables, names_a_region, require_options_match, select
from xkausal.analysis.study import LONG_MEMBER, plan_removal
from xkausal.koopman.eof import reduce_to_eofs, regression_maps
from xkausal.koopman.operator import Record, fit_operator
from xkausal.observables.lifts import Lift
from xkausal.observables.resolve import describe
from xkausal.prepare.convert import as_labelled
from xkausal.prepare.read import blocks
from xkausal.prepare.read.baseline import Baseline
from xkausal.prepare.read.field import CleanedField
from xkausal.prepare.read.record import Aligner, CycleRemoval, FieldGroup, SharedTimes
from xkausal.prepare.time.clock import Clock, positions
from xkausal.prepare.time.lags import without_lag
from xkausal.significance.members import differ_in_level

_FEWEST_PAIRS, _FEWEST_YEARS = 20, 3


@with_options
def fit_koopman(
    data: Data,
    variables: Any = None,
    *,
    observable: Any = "auto",
    seasonal: bool | str = "auto",
    time_shift: int = 1,
    **keywords: Unpack[ModelOptions],
) -> KoopmanModel:
    """Fit a Koopman operator, to look inside, forecast with and save.

    Parameters
    ----------
    variables : list or dict, optional
        Each is a variable name, a DataArray or a ``(variable, region)`` pair. A dict gives them names. The default is
        every variable in the Dataset.
    observable : str or Observable
        ``"auto"`` adds three bounded quadratic terms to the state. ``"identity"`` adds none, and with
        ``seasonal=False`` is the linear inverse model. The others are ``"polynomial"``, ``"delay"`` and ``"rff"``, or
        their classes in `xkausal.observables`.
    seasonal : bool or "auto"
        Let the operator change with the time of year. ``"auto"`` does when the record has three years of every season.
    time_shift : int
        The time steps that the operator advances by. Periods and decay times should not depend on it.
    {options}

    Examples
    --------
    >>> import xkausal
    >>> model = xkausal.datasets.simulated_enso().kausal.fit_koopman()
    >>> model.variables
    ['sosstsst', 'sossheig']
    """
    plan = Plan.of(data, variables, observable, seasonal, time_shift, Options(**keywords))
    return KoopmanModel(plan.fit(plan.aligner)[0])


@dataclass(frozen=True)
class Plan:
    """A fit's checked arguments. Nothing is read yet."""

    #: Each variable's name, and what new data calls it.
    sources: dict[str, str]
    aligner: Aligner
    observable: Any
    seasonal: bool | str
    shift: int
    options: Options

    @classmethod
    def of(cls, data: Data, variables: Any, observable: Any, seasonal: Any, shift: int, options: Options) -> "Plan":
        seasonal = bool(seasonal) if isinstance(seasonal, np.bool_) else seasonal
        one_of("seasonal", seasonal, ("auto", True, False))
        shift = whole_number("time_shift", shift, maximum=10**7)
        Lift.named(observable)
        data = None if data is None else as_labelled(data)
        dataset = data if isinstance(data, xr.Dataset) else None
        if isinstance(data, xr.DataArray):
            if variables is not None:
                raise TypeError("On a DataArray, that array is the variable. Leave out variables=, or use a Dataset.")
            variables = data.rename("unnamed") if data.name is None else data
        named = named_variables(data, [variables] if names_a_region(variables, dataset) else variables, options)
        if not named or (variables is None and dataset is None):
            raise ValueError("There is no variable to fit. Name at least one that has a time dimension.")
        groups = [select(data, entry, None, "variables", options) for entry in named.values()]
        sources = {}
        for (name, entry), group in zip(named.items(), groups, strict=True):
            if len(group) > 1:
                raise ValueError(f"{name!r} is a list of variables, and a model forecasts each. List them singly.")
            inner = without_lag(entry)[0]
            inner = without_lag(inner[0])[0] if names_a_region(inner, dataset) else inner
            is_renamed = isinstance(variables, Mapping) and not isinstance(inner, str)
            sources[name] = name if is_renamed else str(group[0].variable.name)
        require_options_match(data, groups, options)
        return cls(sources, Aligner(groups, options.member_dim), observable, seasonal, shift, options)

    def fit(self, aligner: Aligner) -> tuple[Fitted, SharedTimes]:
        """On the times of `aligner`. Also gives those of them that hold data."""
        options, times = self.options, aligner.times()
        is_dated = times.axis.dates is not None and options.anomalies is not False
        removal = replace(plan_removal(options, times), is_kept=True, takes_mean=is_dated)
        with tasks.progress_bar(options.progress, "Reading") as advance:
            groups, times = aligner.read(removal, options.max_missing, advance, marks_holes=False)
        fields = [group.fields[0] for group in groups]
        is_shared = not (is_dated or removal.detrend) or _share_baselines(fields, times, removal)
        n_sharing = aligner.n_members if is_shared else 1

        n_fields = sum(len(field.cells) > constants.USUAL_EOFS for field in fields)
        affordable = len(times.steps) * aligner.n_members // (constants.TIMES_PER_EOF * max(1, n_fields))
        variables, series = [], []
        for (name, source), field in zip(self.sources.items(), fields, strict=True):
            usual = constants.USUAL_EOFS
            count = usual if len(field.cells) <= usual else int(np.clip(affordable, constants.N_LEADING, usual))
            count = count if options.n_modes == "auto" else int(options.n_modes)
            variable, own = _reduce(field, name, source, count, len(times.steps), removal, options)
            variables.append(variable)
            series.append(own)

        states = torch.as_tensor(np.concatenate(series, axis=1)).view(len(times.steps), aligner.n_members, -1)
        device = solving_device(resolve_device(options.device))
        record = Record(states.to(device), times.steps, time_of_year(times.axis)[times.indices])
        embedded = record.embedded(Lift.named(self.observable).n_delays, self.shift)
        self._require_pairs(embedded)
        year = self._year(embedded, Clock.of(times.axis), times)
        operator, residuals = fit_operator(embedded, self.observable, self.shift, year, int(options.seed))
        residuals *= _new_over_fitted(fields[0].cycle.share_removed / n_sharing)
        reading = {
            # A fitted mean errs by 1 / n, and the end of a fitted line by 4 / n.
            "level_error": (1 + 3 * removal.detrend) / len(times.steps) / n_sharing,
            "time_dim": options.time_dim and str(options.time_dim),
            "member_dim": options.member_dim and str(options.member_dim),
            "feature_dims": list(map(str, options.feature_dims)),
            "members": member_names(aligner),
            "last": float(positions(times.axis)[times.indices[-1]]),
            "seed": int(options.seed),
        }
        attrs = {
            "model_variables": ", ".join(self.sources),
            "observable": describe(self.observable),
            "seasonal": int(year > 0),
            "time_shift": self.shift,
            "penalty": operator.penalties[0],
            "fitted_period": f"{times.text(0)} to {times.text(-1)}",
            "time_step": times.axis.step_text,
            "n_times": len(times.steps),
            "n_fitted_members": aligner.n_members,
            "n_gaps": len(times.gaps),
            "removed": str(removal),
            **({} if options.base_period is None else {"base_period": str(options.base_period)}),
            "xkausal_version": __version__,
        }
        fitted = Fitted(variables, operator, record, residuals, reading, [], attrs)
        fitted.warn_if_unstable("Remove any trend, or use fewer variables or n_modes, or a longer record.")
        return fitted, times

    def _require_pairs(self, record: Record) -> None:
        n_times, (_, n_members, n_series) = len(record.starts(self.shift)), record.states.shape
        needed = max(_FEWEST_PAIRS, 2 * (n_series + 1))
        # Each held-out block also takes the pairs that overlap it.
        if n_times * n_members < needed or n_times < max(5, 5 * (self.shift - 1)):
            raise ValueError(
                f"The record of {', '.join(self.sources)} has {n_times * n_members} pairs of states {self.shift} time "
                f"steps apart, at {n_times} times. A model of {n_series} series needs {needed}, at five times the "
                "shift. Use a longer record, a shorter time_shift, or fewer variables or n_modes."
            )

    def _year(self, record: Record, clock: Clock, times: SharedTimes) -> float:
        """The steps in a year, or 0 for no seasons. A season that the record lacks could only be guessed."""
        phases, n_parts = record.phases[record.starts(self.shift)], min(12, int(clock.year))
        parts = (phases / (2 * math.pi) * n_parts + 1e-6).astype(int)
        fewest = np.bincount(parts, minlength=max(1, n_parts)).min() * record.states.shape[1]
        has_seasons = n_parts > 1 and fewest >= 0.6 * _FEWEST_YEARS * clock.year / n_parts
        if self.seasonal is True and not has_seasons:
            raise ValueError(
                f"seasonal=True needs about {_FEWEST_YEARS} years of dates in every season, and {times.axis.owner} "
                f"covers {times.axis.span()} with a step of {times.axis.step_text}. Pass seasonal=False."
            )
        return clock.year if has_seasons and self.seasonal else 0.0


def _share_baselines(fields: Sequence[CleanedField], times: SharedTimes, removal: CycleRemoval) -> bool:
    """Give short members one baseline, unless they differ. Their own are mostly noise, and shorten decay times."""
    n_times, n_members = len(times.steps), fields[0].n_members
    if n_members == 1 or n_times >= LONG_MEMBER:
        return False
    means = []
    for field in fields:
        taken = field.area_baseline()
        means.append(field.area_mean.reshape(n_times, -1) + taken - taken.mean(1, keepdims=True))
    if differ_in_level(np.stack(means, -1), Sampling(times.steps, n_members), or_trend=removal.detrend):
        return False
    for field in fields:
        field.share_baseline()
    return True


def _new_over_fitted(share: float) -> float:
    """A fit that takes this share of the degrees of freedom leaves 1 − share of the variance, and 1 + share later."""
    return math.sqrt((1 + share) / (1 - min(share, 0.5)))


def _maps(values: np.ndarray, view: blocks.View, series: np.ndarray, dtype: np.dtype) -> np.ndarray:
    cells = np.require(blocks.usable(values, view), requirements="W")
    return tasks.run(regression_maps, cells, torch.tensor(series)).numpy().astype(dtype)


def _reduce(
    field: CleanedField, name: str, source: str, n_eofs: int, n_times: int, removal: CycleRemoval, options: Options
) -> tuple[ModelVariable, np.ndarray]:
    """The variable, and its (row, series) values with a total variance of 1."""
    selection, shape = field.selection, (n_times * field.n_members, len(field.cells))
    weighted = WeightedBlocks(FieldGroup([field]), slice(None))
    eofs = reduce_to_eofs(weighted, shape, n_eofs, Pinned(options.device), with_patterns=False)
    scores, grid, dtype = eofs.scores.cpu().numpy(), selection.grid, field.baselines[0].slope.dtype
    series = scores / np.sqrt(scores.var(0).sum())

    def on_grid(parts: Any, places: Sequence[np.ndarray], leading: Sequence[int]) -> np.ndarray:
        """Filled block by block, so that a large field is never held twice."""
        values = np.full((*leading, grid.size), np.nan, dtype)
        for part, place in zip(parts, places, strict=True):
            values[..., place] = part
        return values.reshape((*leading, *grid.shape))

    usable = np.split(field.cells, np.cumsum(field.counts)[:-1])
    maps = on_grid(field.store.each(_maps, field.views, series, dtype), usable, [series.shape[1] + 2])
    patterns, mean, left_out = maps[:-2], maps[-2, ...], maps[-1, ...]
    # Each EOF is positive where it is strongest, so an index's series is that index.
    signs = np.array([np.sign(pattern.flat[np.nanargmax(np.abs(pattern))]) for pattern in patterns])
    patterns *= signs.reshape(-1, *[1] * grid.ndim)
    variances = left_out**2 + sum(pattern**2 * size for pattern, size in zip(patterns, series.var(0), strict=True))
    left_out *= _new_over_fitted(field.cycle.share_removed + len(patterns) / len(series))
    every = [selection.cells[block] for block in field.store.blocks]
    baseline = Baseline(*(on_grid(parts, every, parts[0].shape[:-1]) for parts in zip(*field.baselines, strict=True)))
    field.baselines.clear()

    weights = np.zeros(grid.size)
    weights[field.cells] = field.weights
    years = field.cycle.elapsed
    about = Description(
        name,
        source,
        selection.lag,
        str(selection.variable.attrs.get("units", "")).strip(),
        selection.cut.description,
        selection.grid_mapping,
        [selection.variable.sizes[dim] for dim in grid.dims],
        [selection.cut.indices.get(dim, np.arange(0)).tolist() for dim in grid.dims],
        [float(value) for value in (*selection.storage.fills, *field.settled.fills)],
        [float(end) for end in field.settled.valid],
        removal.seasonal == "diurnal",
        [0.0] * 3 if years is None else [float(years[0]), float(years[0] - field.years[0]), float(years[-1])],
        math.sqrt(np.nansum(variances.ravel() * weights)),
        math.sqrt(np.nanmax(variances)),
        eofs.explained_variance,
    )
    grid = grid.copy(data=weights.reshape(grid.shape))
    if (geography := selection.geography) is not None:
        # A result may have to rename them, where two variables lie on different grids.
        for kind, coord in (("latitude", geography.lat_name), ("longitude", geography.lon_name)):
            grid.coords[coord] = grid[coord].assign_attrs({"standard_name": kind, **grid[coord].attrs}).variable
    return ModelVariable(about, Clock.of(selection.time), grid, baseline, patterns, mean, left_out), series * signs
