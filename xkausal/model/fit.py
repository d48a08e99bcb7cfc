"""From data to a fitted model."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Unpack

import numpy as np
import torch
import xarray as xr

from xkausal import _constants as constants
from xkausal._checks import one_of, warn, whole_number
from xkausal._runtime.devices import solving_device
from xkausal._runtime.progress import progress_bar
from xkausal._sampling import Sampling
from xkausal._version import __version__
from xkausal.analysis.cautions import Subject, check_processing
from xkausal.analysis.roles import named_variables, names_a_region, require_options_match, select
from xkausal.analysis.study import plan_removal
from xkausal.koopman.operator import Record, fit_operator, plain_pairs
from xkausal.model import learned
from xkausal.model.borrowing import Matched
from xkausal.model.clock import Clock, stamp
from xkausal.model.fitted import Fitted, harmonics
from xkausal.model.interface import KoopmanModel, fitted_of
from xkausal.model.members import require_one_mean, share_baselines
from xkausal.model.new_data import member_names
from xkausal.model.reduction import as_variable, borrowed_eofs, new_over_fitted, own_eofs
from xkausal.observables.encoders import CNNFeatures, Learned
from xkausal.observables.resolve import describe, model_observable
from xkausal.options import Data, ModelOptions, Options, with_options
from xkausal.prepare.field import CleanedField
from xkausal.prepare.inputs import as_labelled
from xkausal.prepare.lags import without_lag
from xkausal.prepare.preprocessor import Aligner, CycleRemoval
from xkausal.prepare.selection import SelectedField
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
        Each is a variable name, a DataArray or a ``(variable, region)`` pair. A dict gives them names. The default is
        every variable in the Dataset.
    observable : str, Observable or KoopmanModel
        ``"auto"`` adds three bounded quadratic terms to the state. ``"identity"`` adds none, and with
        ``seasonal=False`` is the linear inverse model. The others are ``"polynomial"``, ``"delay"`` and ``"rff"``, or
        their classes in `xkausal.observables`. ``"mlp"`` and ``"cnn"`` learn a dictionary, and need an ensemble or a
        long record. A model that has learned one lends it, with its EOFs, and only the operator is fitted.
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
    dataset = None if data is None else as_labelled(data)
    for source, selection in zip(plan.sources.values(), plan.aligner.selections, strict=True):
        if source in plan.arrays and isinstance(dataset, xr.Dataset) and _is_another(selection, dataset.get(source)):
            warn(
                f"The array {source!r} is not the Dataset's variable of that name, which a forecast from the Dataset "
                "would read in its place. Give it another name, or assign it to the Dataset."
            )
    return KoopmanModel(plan.fit(plan.aligner)[0])


def _is_another(selection: SelectedField, namesake: xr.DataArray | None) -> bool:
    """Judged by the first and last map, so that little is read. Another grid gets an error later."""
    own, dim = selection.variable, selection.time.dim
    if namesake is None or own.sizes != namesake.sizes:
        return False
    return not own.variable.isel({dim: [0, -1]}).broadcast_equals(namesake.variable.isel({dim: [0, -1]}))


@dataclass(frozen=True)
class Plan:
    """A fit's checked arguments. Nothing is read yet."""

    #: Each variable's name, and what new data calls it.
    sources: dict[str, str]
    #: The sources that were passed as arrays.
    arrays: set[str]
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
        model_observable(observable)
        data = None if data is None else as_labelled(data)
        dataset = data if isinstance(data, xr.Dataset) else None
        if isinstance(data, xr.DataArray):
            if variables is not None:
                raise TypeError("On a DataArray, that array is the variable. Leave out variables=, or use a Dataset.")
            variables = data.rename("unnamed") if data.name is None else data
        named = named_variables(data, [variables] if names_a_region(variables, dataset) else variables, options)
        if not named or (variables is None and dataset is None):
            raise ValueError("There is no variable to fit. Name at least one that has a time dimension.")
        if isinstance(observable, KoopmanModel):
            learned.require_same_steps(fitted_of(observable), shift, seasonal, options)
            named = learned.in_order_of(fitted_of(observable), named, variables is not None)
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
        if isinstance(observable, KoopmanModel):
            fitted_of(observable).variables[0].clock.matched(groups[0][0].time)
        return cls(sources, arrays, Aligner(groups, options.member_dim), observable, seasonal, shift, options)

    def fit(self, aligner: Aligner) -> tuple[Fitted, TimeAxis]:
        """On the times of `aligner`. Also gives those of them that hold data."""
        options, times = self.options, aligner.times()
        is_dated = times.dates is not None and options.anomalies is not False
        removal = replace(plan_removal(options, times), is_kept=True, takes_mean=is_dated)
        with progress_bar(options.progress, "Reading") as advance:
            groups, times = aligner.read(removal, options.max_missing, advance, marks_holes=False)
        fields = [group.fields[0] for group in groups]
        is_shared = not (is_dated or removal.detrend) or share_baselines(fields, times, removal)
        n_sharing = aligner.n_members if is_shared else 1

        reduced = self._reduce(fields, len(times), removal)
        record, cycle, year = self._record(reduced, times, removal)
        if aligner is self.aligner:
            shape = (len(times), aligner.n_members, -1)
            subjects = [Subject([f], "cause", own.reshape(shape)) for f, (_, own) in zip(fields, reduced, strict=True)]
            check_processing(
                subjects, times, Sampling(times.steps, aligner.n_members, None, times.slots), suspects=True
            )
        if not is_dated:
            require_one_mean(record.states.cpu().numpy(), times)
        template = model_observable(self.observable)
        if isinstance(template, CNNFeatures):
            pairs = plain_pairs(record, self.shift, year)
            reduced = [
                learned.with_new_cnn(*item, pairs, template, options) for item in zip(reduced, fields, strict=True)
            ]
            record, cycle, year = self._record(reduced, times, removal)
        variables, training, verdict = [variable for variable, _ in reduced], None, None
        if self.lender:
            operator, residuals, training, verdict = learned.borrowed(record, self.lender)
        elif isinstance(template, Learned):
            operator, residuals, training, verdict = learned.trained(
                record, variables, template, self.shift, year, options
            )
        else:
            embedded = record.embedded(template.n_delays, self.shift)
            operator, residuals = fit_operator(embedded, template, self.shift, year, int(options.seed))
        share_removed = fields[0].cycle.share_removed / n_sharing
        residuals *= new_over_fitted(share_removed)
        reading = {
            "share_removed": share_removed,
            # A fitted mean errs by 1 / n, and the end of a fitted line by 4 / n.
            "level_error": (1 + 3 * removal.detrend) / len(times) / n_sharing,
            "time_dim": options.time_dim and str(options.time_dim),
            "member_dim": options.member_dim and str(options.member_dim),
            "feature_dims": list(map(str, options.feature_dims)),
            "members": member_names(aligner),
            "last": float(times.positions[-1]),
            "stamps": {name: stamp(field.selection.time) for name, field in zip(self.sources, fields, strict=True)},
            "seed": int(options.seed),
        }
        attrs = {
            "model_variables": ", ".join(self.sources),
            "observable": learned.name_of(template) or describe(self.observable),
            **({} if verdict is None else {"learned": verdict}),
            "seasonal": int(year > 0),
            "time_shift": self.shift,
            "penalty": operator.penalties[0],
            "fitted_period": f"{times.text(0)} to {times.text(-1)}",
            "time_step": times.step_text,
            "n_times": len(times),
            "n_fitted_members": aligner.n_members,
            "n_gaps": len(times.gaps),
            "removed": str(removal),
            **({} if options.base_period is None else {"base_period": str(options.base_period)}),
            "xkausal_version": __version__,
        }
        fitted = Fitted(variables, operator, record, residuals, cycle, reading, [], attrs, training)
        fitted.warn_if_unstable("Remove any trend, or use fewer variables or n_modes, or a longer record.")
        return fitted, times

    @property
    def lender(self) -> Fitted | None:
        """The model whose dictionary this fit takes."""
        return fitted_of(self.observable) if isinstance(self.observable, KoopmanModel) else None

    def _reduce(self, fields: Sequence[CleanedField], n_times: int, removal: CycleRemoval) -> list[learned.Reduced]:
        options, usual, reduced = self.options, constants.USUAL_EOFS, []
        n_fields = sum(len(field.cells) > usual for field in fields)
        affordable = n_times * fields[0].n_members // (constants.TIMES_PER_EOF * max(1, n_fields))
        for index, ((name, source), field) in enumerate(zip(self.sources.items(), fields, strict=True)):
            count = usual if len(field.cells) <= usual else int(np.clip(affordable, constants.N_LEADING, usual))
            count = count if options.n_modes == "auto" else int(options.n_modes)
            matched = Matched.of(self.lender.variables[index], field) if self.lender else None
            reduction = borrowed_eofs(matched) if matched else own_eofs(field, count, n_times, options)
            own = as_variable(field, name, source, reduction, removal, borrows_eofs=bool(matched)), reduction.series
            reduced.append(learned.with_borrowed_cnn(own, matched) if matched else own)
        return reduced

    def _record(
        self, reduced: Sequence[learned.Reduced], times: TimeAxis, removal: CycleRemoval
    ) -> tuple[Record, np.ndarray, float]:
        """The states less any seasonal cycle that was left in the data, that cycle, and the `_year`."""
        series = np.concatenate([own for _, own in reduced], axis=1)
        states = torch.as_tensor(series, device=solving_device(self.options.device))
        phases = times.time_of_year
        record = Record(states.view(len(phases), -1, series.shape[1]), times.steps, phases)
        embedded = record.embedded(model_observable(self.observable).n_delays, self.shift)
        self._require_pairs(embedded)
        year = self.lender.operator.year if self.lender else self._year(embedded, Clock.of(times.whole), times)
        waves = harmonics(phases) * (year > 0 and removal.leaves_seasons)
        cycle = np.linalg.lstsq(waves, record.states.mean(1).cpu().numpy(), rcond=1e-6)[0]
        return replace(record, states=record.states - states.new_tensor(waves @ cycle)[:, None]), cycle, year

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

    def _year(self, record: Record, clock: Clock, times: TimeAxis) -> float:
        """The steps in a year, or 0 for no seasons. A season that the record lacks could only be guessed."""
        phases, n_parts = record.phases[record.starts(self.shift)], min(12, int(clock.year))
        parts = (phases / (2 * math.pi) * n_parts + 1e-6).astype(int)
        fewest = np.bincount(parts, minlength=max(1, n_parts)).min() * record.states.shape[1]
        has_seasons = n_parts > 1 and fewest >= 0.6 * _FEWEST_YEARS * clock.year / n_parts
        if self.seasonal is True and not has_seasons:
            raise ValueError(
                f"seasonal=True needs about {_FEWEST_YEARS} years of dates in every season, and {times.owner} "
                f"covers {times.span()} with a step of {times.step_text}. Pass seasonal=False."
            )
        return clock.year if has_seasons and self.seasonal else 0.0
