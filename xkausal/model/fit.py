"""From data to a fitted model: each field as a few series, and the operator on those."""

import math
import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple, Unpack

import numpy as np
import torch
import xarray as xr

from xkausal import _constants as constants
from xkausal._checks import one_of, warn, whole_number
from xkausal._runtime.devices import solving_device
from xkausal._sampling import Sampling
from xkausal._version import __version__
from xkausal.analysis.cautions import check_processing
from xkausal.analysis.roles import named_variables, names_a_region, require_options_match, select
from xkausal.analysis.study import Study
from xkausal.koopman.eof import EOFs
from xkausal.koopman.operator import Trajectories, fit_operator, plain_pairs
from xkausal.model.baseline import trend_errors
from xkausal.model.fitted import Fitted, eof_columns, harmonics
from xkausal.model.interface import KoopmanModel, fitted_of
from xkausal.model.matching import selected_levels
from xkausal.model.new_data import member_names
from xkausal.model.pretraining import (
    Matched,
    Reduced,
    borrowed_operator,
    in_order_of,
    network_name,
    require_same_steps,
    trained_operator,
    with_borrowed_cnn,
    with_new_cnn,
)
from xkausal.model.remainder import Bands, RegressionMaps, Remainder, regression_maps
from xkausal.model.state_space import Assumptions, fit_state_space
from xkausal.model.variable import Clock, Description, ModelVariable, stamp
from xkausal.observables.encoders import CNNFeatures, Learned
from xkausal.observables.prescribed import DefaultFeatures
from xkausal.observables.resolve import describe, model_observable
from xkausal.options import Data, ModelOptions, Options, with_options
from xkausal.prepare.cleaning import Baseline
from xkausal.prepare.field import Field
from xkausal.prepare.inputs import as_labelled
from xkausal.prepare.members import differ_in_level
from xkausal.prepare.preprocessor import Preprocessor
from xkausal.prepare.selection import Aligner, Selection, without_lag
from xkausal.prepare.time.axis import TimeAxis

_FEWEST_PAIRS, _FEWEST_YEARS = 20, 3


def new_over_fitted(share: float) -> float:
    """A fit that takes this share of the degrees of freedom leaves 1 − share of the variance, and 1 + share later."""
    return math.sqrt((1 + share) / (1 - min(share, 0.5)))


class Reduction(NamedTuple):
    #: (row, series), with a total variance of 1.
    series: np.ndarray
    #: On the flat grid. The slopes are the patterns, and the mean is NaN where a cell is not used.
    maps: RegressionMaps
    #: Each usable cell's share of the area.
    weights: np.ndarray
    #: The variance at each place.
    variances: np.ndarray
    #: The share of it in the series.
    explained: float
    #: Those of the `Bands`.
    edges: np.ndarray


def _regressed(field: Field, series: np.ndarray, bands: Bands) -> tuple[RegressionMaps, np.ndarray]:
    """The maps and variances of a `Reduction`, for uncorrelated series."""
    dtype, size = field.baseline.slope.dtype, field.selection.grid.size
    slopes, waves = np.zeros((series.shape[1], size), dtype), np.zeros((len(bands.waves), size), np.int8)
    mean, left_out, persistence = (np.full(size, value, dtype) for value in (np.nan, 0, 0))
    maps = RegressionMaps(slopes, mean, left_out, persistence, waves)
    for parts, span in zip(field.blocks.map(regression_maps, series, bands, dtype), field.spans, strict=True):
        for whole, part in zip(maps, parts, strict=True):
            whole[..., field.cells[span]] = part
    return maps, maps.left_out**2 + np.einsum("k,k...,k...", series.var(0).astype(dtype), maps.slopes, maps.slopes)


def own_eofs(field: Field, eofs: EOFs, bands: Bands) -> Reduction:
    scores = eofs.scores.cpu().numpy()
    series = scores / np.sqrt(scores.var(0).sum())
    maps, variances = _regressed(field, series, bands)
    # Each EOF is positive where it is strongest, so an index's series is that index.
    signs = np.array([np.sign(pattern[np.abs(pattern).argmax()]) for pattern in maps.slopes])
    maps.slopes[:] *= signs[:, None]
    return Reduction(series * signs, maps, field.weights, variances, eofs.explained_variance, bands.edges)


def borrowed_eofs(matched: Matched, bands: Bands) -> Reduction:
    """Those of another model. Cells that it lacks are not used."""
    field, scores, cells = matched.field, matched.scores(), matched.field.cells
    size, (basis, triangle) = np.sqrt(scores.var(0).sum()), np.linalg.qr(scores)
    (maps, variances), patterns = _regressed(field, basis, bands), matched.patterns
    # They leave more than the field's own regression on their series would.
    misfit = np.square(maps.slopes[:, cells] - triangle @ patterns).sum(0) / len(scores)
    maps.left_out[cells], maps.slopes[:, cells] = np.sqrt(maps.left_out[cells] ** 2 + misfit), size * patterns
    unused = cells[matched.cells < 0]
    maps.mean[unused], maps.left_out[unused], variances[unused] = np.nan, 0, 0
    residual, whole = (values[cells] @ matched.weights for values in (maps.left_out**2, variances))
    return Reduction(scores / size, maps, matched.weights, variances, float(1 - residual / whole), bands.edges)


def as_variable(
    field: Field, name: str, source: str, reduction: Reduction, preprocessor: Preprocessor, *, borrows_eofs: bool
) -> ModelVariable:
    selection, grid = field.selection, field.selection.grid

    def on_grid(values: np.ndarray) -> np.ndarray:
        return values.reshape((*values.shape[:-1], *grid.shape))

    (patterns, mean, left_out, persistence, waves), variances = map(on_grid, reduction.maps), reduction.variances
    left_out *= new_over_fitted(field.cycle.share_removed + len(patterns) / len(reduction.series))
    baseline = Baseline(*map(on_grid, field.baseline))

    weights = np.zeros(grid.size)
    weights[field.cells] = reduction.weights
    years = field.cycle.elapsed
    about = Description(
        name,
        source,
        selection.lag,
        str(selection.variable.attrs.get("units", "")).strip(),
        selection.cut.description,
        selection.grid_mapping,
        selected_levels(selection.variable),
        [selection.variable.sizes[dim] for dim in grid.dims],
        [selection.cut.indices.get(dim, np.arange(0)).tolist() for dim in grid.dims],
        [float(value) for value in (*selection.decoder.fills, *field.settled.fills)],
        [float(end) for end in field.settled.valid],
        preprocessor.seasonal == "diurnal",
        [0.0] * 3 if years is None else [float(years[0]), float(years[0] - field.years[0]), float(years[-1])],
        math.sqrt(variances[field.cells] @ reduction.weights),
        math.sqrt(variances.max()),
        reduction.explained,
        borrows_eofs,
    )
    grid = grid.copy(data=weights.reshape(grid.shape))
    if (geography := selection.geography) is not None:
        # A result may have to rename them, where two variables lie on different grids.
        for kind, coord in (("latitude", geography.lat_name), ("longitude", geography.lon_name)):
            grid.coords[coord] = grid[coord].assign_attrs({"standard_name": kind, **grid[coord].attrs}).variable
    long_name = str(selection.variable.attrs.get("long_name") or source)
    remainder = Remainder(persistence, waves, reduction.edges) if reduction.explained < 1 else None
    clock = Clock.of(selection.time)
    return ModelVariable(about, clock, grid, baseline, patterns, mean, left_out, None, long_name, remainder)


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
    observable : str, Observable or KoopmanModel
        ``"auto"`` is a state-space model with three bounded quadratic terms. It alone allows for time averaging and
        noise. ``"identity"`` is linear, and with ``seasonal=False`` is the linear inverse model. ``"polynomial"``,
        ``"delay"`` and ``"rff"``, or their classes in `xkausal.observables`, are fixed dictionaries. ``"mlp"`` and
        ``"cnn"`` learn one, and need an ensemble or a long record. A model that has learned one lends it, with its
        EOFs, and only the operator is fitted.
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
    options = Options(**keywords)
    seasonal, shift = checked_steps(observable, seasonal, time_shift, options)
    aligner, sources, arrays = select_variables(data, variables, observable, options)
    dataset = None if data is None else as_labelled(data)
    for source, selection in zip(sources.values(), aligner.selections, strict=True):
        if source in arrays and isinstance(dataset, xr.Dataset) and _is_another(selection, dataset.get(source)):
            warn(
                f"The array {source!r} is not the Dataset's variable of that name, which a forecast from the Dataset "
                "would read in its place. Give it another name, or assign it to the Dataset."
            )
    return KoopmanModel(fit_model(aligner, sources, observable, seasonal, shift, options)[0])


def _is_another(selection: Selection, namesake: xr.DataArray | None) -> bool:
    """Judged by the first and last map, so that little is read. Another grid gets an error later."""
    own, dim = selection.variable, selection.time.dim
    if namesake is None or own.sizes != namesake.sizes:
        return False
    return not own.variable.isel({dim: [0, -1]}).broadcast_equals(namesake.variable.isel({dim: [0, -1]}))


def _lender(observable: object) -> Fitted | None:
    """The model whose dictionary a fit takes."""
    return fitted_of(observable) if isinstance(observable, KoopmanModel) else None


def checked_steps(observable: object, seasonal: Any, shift: int, options: Options) -> tuple[bool | str, int]:
    seasonal = bool(seasonal) if isinstance(seasonal, np.bool_) else seasonal
    one_of("seasonal", seasonal, ("auto", True, False))
    shift = whole_number("time_shift", shift, maximum=10**7)
    model_observable(observable)
    if lender := _lender(observable):
        require_same_steps(lender, shift, seasonal, options)
    return seasonal, shift


def select_variables(
    data: Data, variables: Any, observable: object, options: Options
) -> tuple[Aligner, dict[str, str], set[str]]:
    """What to read; what new data calls each variable, by its name; and those of them that were passed as arrays."""
    data = None if data is None else as_labelled(data)
    dataset = data if isinstance(data, xr.Dataset) else None
    if isinstance(data, xr.DataArray):
        if variables is not None:
            raise TypeError("On a DataArray, that array is the variable. Leave out variables=, or use a Dataset.")
        variables = data.rename("unnamed") if data.name is None else data
    named = named_variables(data, [variables] if names_a_region(variables, dataset) else variables, options)
    if not named or (variables is None and dataset is None):
        raise ValueError("There is no variable to fit. Name at least one that has a time dimension.")
    if lender := _lender(observable):
        named = in_order_of(lender, named, variables is not None)
    groups = [select(data, entry, None, "variables", options) for entry in named.values()]
    sources, arrays = {}, set()
    for (name, entry), group in zip(named.items(), groups, strict=True):
        if len(group) > 1:
            raise ValueError(f"{name!r} is a list of variables, and a model forecasts each. List them singly.")
        inner = without_lag(entry)[0]
        inner = without_lag(inner[0])[0] if names_a_region(inner, dataset) else inner
        is_renamed = isinstance(variables, Mapping) and not isinstance(inner, str)
        sources[name] = name if is_renamed else str(group[0].variable.name)
        arrays |= set() if isinstance(inner, str) else {sources[name]}
    require_options_match(data, groups, options)
    if lender:
        lender.variables[0].clock.matched(groups[0][0].time)
    return Aligner(groups, options.member_dim), sources, arrays


def fit_model(
    aligner: Aligner, sources: Mapping[str, str], observable: object, seasonal: bool | str, shift: int, options: Options
) -> tuple[Fitted, TimeAxis]:
    """On the times of `aligner`. Also gives those of them that hold data."""
    study, template, lender = Study.of(aligner, options), model_observable(observable), _lender(observable)
    is_dated = study.times.dates is not None and options.anomalies is not False
    study = study.with_preprocessing(keeps_baseline=True, takes_mean=is_dated).read()
    times, preprocessor, fields = study.times, study.preprocessor, [group.fields[0] for group in study.variables]

    def trajectories(reduced: Sequence[Reduced]) -> tuple[Trajectories, np.ndarray, float]:
        """The states less any seasonal cycle that was left in the data, that cycle, and the `_year`."""
        series = np.concatenate([own for _, own in reduced], axis=1)
        states = torch.as_tensor(series, device=solving_device(options.pinned_device))
        record = Trajectories(states.view(len(times), -1, series.shape[1]), times.steps, times.time_of_year)
        _require_pairs(embedded := record.embedded(template.n_delays, shift), shift, sources)
        year = lender.operator.year if lender else _year(embedded, shift, seasonal, times)
        waves = harmonics(record.phases) * (year > 0 and preprocessor.leaves_seasons)
        cycle = np.linalg.lstsq(waves, record.states.mean(1).cpu().numpy(), rcond=1e-6)[0]
        return replace(record, states=record.states - states.new_tensor(waves @ cycle)[:, None]), cycle, year

    record, cycle, year = trajectories(reduced := _reduce(study, sources, lender, shift))
    if aligner.is_whole:
        shape = len(times), study.n_members, -1
        check_processing(study, dict.fromkeys(range(len(fields)), "cause"), lambda i: reduced[i][1].reshape(shape))
    if not is_dated:
        _require_one_mean(record.states.cpu().numpy(), times)
    if isinstance(template, CNNFeatures):
        pairs = plain_pairs(record, shift, year)
        reduced = [with_new_cnn(*item, pairs, template, options) for item in zip(reduced, fields, strict=True)]
        record, cycle, year = trajectories(reduced)
    variables, training, verdict = [variable for variable, _ in reduced], None, None
    is_shared = preprocessor.shares_baseline or not (is_dated or preprocessor.detrend)
    n_sharing = study.n_members if is_shared else 1
    if lender:
        operator, residuals, training, verdict = borrowed_operator(record, lender)
    elif isinstance(template, Learned):
        operator, residuals, training, verdict = trained_operator(record, variables, template, shift, year, options)
    elif isinstance(template, DefaultFeatures):
        holds_means = [_holds_means(field.selection) for field in fields]
        assumptions = Assumptions(
            eof_columns(variables), holds_means, (1 + preprocessor.detrend) * study.n_members / n_sharing
        )
        operator, residuals = fit_state_space(record, template, shift, year, int(options.seed), assumptions)
    else:
        embedded = record.embedded(template.n_delays, shift)
        operator, residuals = fit_operator(embedded, template, shift, year, int(options.seed))
    share_removed = fields[0].cycle.share_removed / n_sharing
    residuals *= new_over_fitted(share_removed)
    reading = {
        "share_removed": share_removed,
        # A fitted mean errs by 1 / n, and the end of a fitted line by 4 / n.
        "level_error": (1 + 3 * preprocessor.detrend) / len(times) / n_sharing,
        "time_dim": options.time_dim and str(options.time_dim),
        "member_dim": options.member_dim and str(options.member_dim),
        "feature_dims": list(map(str, options.feature_dims)),
        "members": member_names(aligner),
        "last": float(times.positions[-1]),
        "stamps": {name: stamp(field.selection.time) for name, field in zip(sources, fields, strict=True)},
        "seed": int(options.seed),
    }
    attrs = {
        "model_variables": ", ".join(sources),
        "observable": network_name(template) or describe(observable),
        **({} if verdict is None else {"learned": verdict}),
        "seasonal": int(year > 0),
        "time_shift": shift,
        "penalty": operator.penalties[0],
        "fitted_period": f"{times.text(0)} to {times.text(-1)}",
        "time_step": times.step_text,
        "n_times": len(times),
        "n_fitted_members": aligner.n_members,
        "n_gaps": len(times.gaps),
        "removed": str(preprocessor),
        **({} if options.base_period is None else {"base_period": str(options.base_period)}),
        "xkausal_version": __version__,
    }
    fitted = Fitted(variables, operator, record, residuals, cycle, reading, [], attrs, training)
    reading["trend_errors"] = trend_errors(fitted)
    fitted.warn_if_unstable("Remove any trend, or use fewer variables or n_modes, or a longer record.")
    return fitted, times


def _holds_means(selection: Selection) -> bool | None:
    """By the CF attribute cell_methods, as in "area: time: mean". None where it does not say."""
    pattern = rf"\b(?:time|{re.escape(str(selection.time.dim))}):(?:\s*\w+:)*\s*(mean|sum|point)\b"
    methods = re.findall(pattern, str(selection.variable.attrs.get("cell_methods", "")))
    return methods[-1] != "point" if methods else None


def _reduce(study: Study, sources: Mapping[str, str], lender: Fitted | None, shift: int) -> list[Reduced]:
    usual, reduced = constants.USUAL_EOFS, []
    n_fields = sum(group.n_cells > usual for group in study.variables)
    affordable = len(study.times) * study.n_members // (constants.TIMES_PER_EOF * max(1, n_fields))
    for index, (name, source) in enumerate(sources.items()):
        (field,) = study.variables[index].fields
        count = usual if len(field.cells) <= usual else int(np.clip(affordable, constants.N_LEADING, usual))
        matched = Matched.of(lender.variables[index], field) if lender else None
        bands = Bands.of(len(study.times), study.n_members, len(field.cells), shift, int(study.options.seed))
        if matched:
            reduction = borrowed_eofs(matched, bands)
        else:
            reduction = own_eofs(field, study.eofs(index, study.options.n_eofs or count), bands)
        variable = as_variable(field, name, source, reduction, study.preprocessor, borrows_eofs=bool(matched))
        own = variable, reduction.series
        reduced.append(with_borrowed_cnn(own, matched) if matched else own)
    return reduced


def _require_pairs(record: Trajectories, shift: int, sources: Iterable[str]) -> None:
    n_times, (_, n_members, n_series) = len(record.starts(shift)), record.states.shape
    needed = max(_FEWEST_PAIRS, 2 * (n_series + 1))
    # Each held-out block also takes the pairs that overlap it.
    if n_times * n_members < needed or n_times < max(5, 5 * (shift - 1)):
        raise ValueError(
            f"The record of {', '.join(sources)} has {n_times * n_members} pairs of states {shift} time "
            f"steps apart, at {n_times} times. A model of {n_series} series needs {needed}, at five times the "
            "shift. Use a longer record, a shorter time_shift, or fewer variables or n_modes."
        )


def _year(record: Trajectories, shift: int, seasonal: bool | str, times: TimeAxis) -> float:
    """The steps in a year, or 0 for no seasons. A season that the record lacks could only be guessed."""
    clock = Clock.of(times.whole)
    phases, n_parts = record.phases[record.starts(shift)], min(12, int(clock.year))
    parts = (phases / (2 * math.pi) * n_parts + 1e-6).astype(int)
    fewest = np.bincount(parts, minlength=max(1, n_parts)).min() * record.states.shape[1]
    has_seasons = n_parts > 1 and fewest >= 0.6 * _FEWEST_YEARS * clock.year / n_parts
    if seasonal is True and not has_seasons:
        raise ValueError(
            f"seasonal=True needs about {_FEWEST_YEARS} years of dates in every season, and {times.owner} "
            f"covers {times.span()} with a step of {times.step_text}. Pass seasonal=False."
        )
    return clock.year if has_seasons and seasonal else 0.0


def _require_one_mean(states: np.ndarray, times: TimeAxis) -> None:
    """Runs from different starts differ in their means too, but not alike in both halves of the record."""
    if min(states.shape[:2]) < 2:
        return
    early, late = (half.mean(0) for half in np.array_split(states, 2))
    lasts = (early - late).var(0) < 0.1 * (early + late).var(0) / 4
    if lasts.any() and differ_in_level(states[..., lasts], Sampling(times.steps, states.shape[1]), or_trend=False):
        raise ValueError(
            "The members have means of their own, which the model would take for a mode that never decays. Subtract "
            "each member's mean, or give time dates and leave out anomalies=False."
        )
