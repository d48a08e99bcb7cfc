"""From data to a fitted model: each field as a few series, and the operator on those."""

import math
import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any, Unpack

import numpy as np
import torch
import xarray as xr

from xkausal import _constants as constants
from xkausal._checks import one_of, warn, whole_number
from xkausal._runtime.devices import solving_device
from xkausal._sampling import Sampling
from xkausal._version import __version__
from xkausal.analysis.cautions import check_processing
from xkausal.analysis.study import Study
from xkausal.koopman.operator import Trajectories, fit_operator, plain_pairs
from xkausal.model.baseline import trend_errors
from xkausal.model.fitted import Fitted, eof_columns, harmonics
from xkausal.model.interface import KoopmanModel, fitted_of
from xkausal.model.new_data import member_names
from xkausal.model.plan import select_variables
from xkausal.model.precursors import choose_regions
from xkausal.model.pretraining import (
    Matched,
    Reduced,
    borrowed_operator,
    network_name,
    require_same_steps,
    trained_operator,
    with_borrowed_cnn,
    with_new_cnn,
)
from xkausal.model.reduction import as_variable, borrowed_eofs, new_over_fitted, of_regions, own_eofs
from xkausal.model.remainder import Bands
from xkausal.model.state_space import Assumptions, fit_state_space
from xkausal.model.variable import Clock, stamp
from xkausal.observables.encoders import CNNFeatures, Learned
from xkausal.observables.prescribed import DefaultFeatures
from xkausal.observables.resolve import describe, model_observable
from xkausal.options import Data, ModelOptions, Options, with_options
from xkausal.prepare.inputs import as_labelled
from xkausal.prepare.members import differ_in_level
from xkausal.prepare.selection import Aligner, Selection
from xkausal.prepare.time.axis import TimeAxis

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
        Each is a variable name, a DataArray, a ``(variable, region)`` pair or a `Precursors`. A dict gives them names.
        The default is every variable in the Dataset.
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
    aligner, sources, arrays, searches = select_variables(data, variables, lender_of(observable), options)
    dataset = None if data is None else as_labelled(data)
    for source, selection in zip(sources.values(), aligner.selections, strict=True):
        if source in arrays and isinstance(dataset, xr.Dataset) and _is_another(selection, dataset.get(source)):
            warn(
                f"The array {source!r} is not the Dataset's variable of that name, which a forecast from the Dataset "
                "would read in its place. Give it another name, or assign it to the Dataset."
            )
    regions = choose_regions(aligner, list(sources), searches, options)
    for name in (name for name, labels in regions.items() if labels.max() < 1):
        warn(f"No region passes for {name!r}, so the model has no such variable. Try another time_shift or field.")
    return KoopmanModel(fit_model(aligner, sources, regions, observable, seasonal, shift, options)[0])


def _is_another(selection: Selection, namesake: xr.DataArray | None) -> bool:
    """Judged by the first and last map, so that little is read. Another grid gets an error later."""
    own, dim = selection.variable, selection.time.dim
    if namesake is None or own.sizes != namesake.sizes:
        return False
    return not own.variable.isel({dim: [0, -1]}).broadcast_equals(namesake.variable.isel({dim: [0, -1]}))


def lender_of(observable: object) -> Fitted | None:
    """The model whose dictionary a fit takes."""
    return fitted_of(observable) if isinstance(observable, KoopmanModel) else None


def checked_steps(observable: object, seasonal: Any, shift: int, options: Options) -> tuple[bool | str, int]:
    seasonal = bool(seasonal) if isinstance(seasonal, np.bool_) else seasonal
    one_of("seasonal", seasonal, ("auto", True, False))
    shift = whole_number("time_shift", shift, maximum=10**7)
    model_observable(observable)
    if lender := lender_of(observable):
        require_same_steps(lender, shift, seasonal, options)
    return seasonal, shift


def fit_model(
    aligner: Aligner,
    sources: Mapping[str, str],
    regions: Mapping[str, np.ndarray],
    observable: object,
    seasonal: bool | str,
    shift: int,
    options: Options,
) -> tuple[Fitted, TimeAxis]:
    """On the times of `aligner`. Also gives those of them that hold data. `regions` are those of any Precursors."""
    template, lender = model_observable(observable), lender_of(observable)
    if regions and (lender or isinstance(template, CNNFeatures)):
        raise ValueError(
            "A CNN or a pretrained model reads fixed cells, which Precursors lack. Use another observable."
        )
    kept = {name: index for index, name in enumerate(sources) if name not in regions or regions[name].max() > 0}
    aligner, sources = aligner.keeping([*kept.values()]), {name: sources[name] for name in kept}
    study = Study.of(aligner, options)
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

    record, cycle, year = trajectories(reduced := _reduce(study, sources, regions, lender, shift))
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
        "precursors": [name for name in sources if name in regions],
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


def _reduce(
    study: Study, sources: Mapping[str, str], regions: Mapping[str, np.ndarray], lender: Fitted | None, shift: int
) -> list[Reduced]:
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
        elif name in regions:
            reduction = of_regions(field, regions[name], bands)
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
