"""Results that may be significant with no link behind them. A sure fault is refused, and a suspicion warns."""

import itertools
import math
import re
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Literal, NamedTuple, TypeVar

import numpy as np

from xkausal._checks import warn
from xkausal._sampling import Sampling
from xkausal.analysis.processing import (
    HELD,
    HELD_UNEVENLY,
    centred_mean_of,
    interpolation,
    resets,
    same_step_share,
    smoothing,
)
from xkausal.analysis.roles import CAUSE, EFFECT, warn_if_lead_differs
from xkausal.analysis.study import Study
from xkausal.prepare.field import Field
from xkausal.prepare.providers import STEP_TYPES
from xkausal.prepare.time.axis import TimeAxis

#: A "cause" only predicts, as does a model's variable. A "node" is an effect as well.
Role = Literal["cause", "effect", "node", "given"]
# ERA5's hourly amounts are described in these words too, so the values must agree.
_ACCUMULATED = re.compile("accum|cumulative|integral_(of|wrt)", re.IGNORECASE)
_DESCRIPTIONS = (*STEP_TYPES, "standard_name", "long_name", "description", "cell_methods")
_PER_MONTH = {"day": 31, "second": 31 * 86400}
_Sign = TypeVar("_Sign")

_SMOOTHED = (
    "{name} is smoothed in time ({how}). A centred mean holds the future, and a smoothed effect hides its own present. "
    "Either gives false links that no lagged test can remove, or false skill. Pass the series before smoothing, such "
    "as .kausal.index('nino34') in place of .kausal.oni()."
)
_LAG = " Or keep the future out with xkausal.Lagged(variable, {steps})."
_TRAILING = " A mean of the past alone is harmless as a cause: say so with .assign_attrs(time_smoothing='trailing')."
_INTERPOLATED = (
    "{name} seems to be interpolated in time ({how}). It then holds the future or hides its own present, which gives "
    "false links, as do means over bins. Keep only the times at which it was measured, oldest first, in every "
    "variable: {even}. If those are uneven, pass {uneven} with time_dim={dim!r}. Set a few filled gaps back to NaN."
)
# A column taken from a DataFrame is a new object each time, so a mark on df.x is lost.
_FILL_FORWARD = (
    " Or let it repeat its last measurement, as .ffill() does. Then hold it in a variable of its own, set "
    "cause.attrs.update(fill_method='ffill'), and pass that as the cause."
)
_TOTAL = (
    "{name} seems to be a running total ({how}). A series that responds to it can then pass for its cause. Pass the "
    "amount in each step: total - total.shift({dim}=1), and at each reset, if any, the total itself: "
    "amount.where(~is_reset, total)."
)
# A same-step link counts as dominant from this share of the error, and this many times the lagged share.
_LEAST_SHARE, _DOMINANCE = 0.2, 3.0
_MAX_NAMED = 3


@dataclass(frozen=True)
class _Subject:
    fields: Sequence[Field]
    role: Role
    #: (time, member, EOF).
    series: np.ndarray

    @cached_property
    def measured(self) -> np.ndarray:
        """The first member's leading EOF, without what was filled in."""
        return np.where(np.isfinite(self.fields[0].raw[:, 0]).any(1), self.series[:, 0, 0], np.nan)


class _Finding(NamedTuple):
    message: str
    is_sure: bool


def check_processing(
    study: Study, roles: Mapping[int, Role], series: Callable[[int], np.ndarray] | None = None
) -> None:
    """Refuse, or give each variable one warning at most. Variables without a role are held fixed."""
    times, is_paper = study.times, study.options.is_paper

    def area_mean(index: int) -> np.ndarray:
        return study.area_mean(index).reshape(len(times), -1, 1)

    series = series or (area_mean if is_paper else study.series)
    indices = dict.fromkeys([*roles, *range(len(study.variables))])
    subjects = [_Subject(study.variables[i].fields, roles.get(i, "given"), series(i)) for i in indices]
    # Gaps are shortened, so that a huge one does not fill the memory.
    steps = np.append(0, np.cumsum(np.diff(times.steps).clip(max=len(times))))
    record, messages = _Inspection(subjects, times, study.sampling, steps), []
    for subject in subjects:
        # The paper's protocol is for noise-free runs, which look smoothed.
        found = [item for item in record.findings(subject) if item.is_sure or not is_paper]
        if sure := [item for item in found if item.is_sure]:
            raise ValueError(sure[0].message)
        messages += [item.message for item in found[:1]]
    for message in dict.fromkeys(messages):
        warn(message)


@dataclass(frozen=True)
class _Inspection:
    subjects: Sequence[_Subject]
    times: TimeAxis
    sampling: Sampling
    steps: np.ndarray

    def on_every_step(self, values: np.ndarray) -> np.ndarray:
        """With NaN in the gaps."""
        regular = np.full((self.steps[-1] + 1, *values.shape[1:]), np.nan)
        regular[self.steps] = values
        return regular

    def findings(self, subject: _Subject) -> Iterator[_Finding]:
        """The most telling first."""
        role, doubts, is_explained = subject.role, [], False
        for field in subject.fields:
            raw, attrs = self.on_every_step(field.raw), field.selection.variable.attrs
            if how := str(attrs.get("time_smoothing", "")):
                is_explained = True
                yield from self._smoothed(subject, field, how, _declared_reach(field, how))
            if how := _in_enough_cells(interpolation, raw) or "":
                # The values cannot tell the last measurement from the nearest one, which holds the future.
                is_past = how in (HELD, HELD_UNEVENLY) and attrs.get("fill_method") == "ffill"
                is_sure = not is_past and _in_enough_cells(partial(interpolation, sure=True), raw) is not None
                is_explained |= is_past or how != HELD_UNEVENLY
                found = [] if is_past and role == "cause" else [_interpolated(field, how, role, is_sure)]
                # A running mean of rain also repeats values, so that is ruled out first.
                doubts += found
                yield from found if how != HELD_UNEVENLY else ()
            total = partial(resets, declared=any(_ACCUMULATED.search(str(attrs.get(key))) for key in _DESCRIPTIONS))
            if (starts := _in_enough_cells(total, raw)) is not None:
                is_explained = True
                yield self._total(field, starts, _in_enough_cells(partial(total, sure=True), raw) is not None)
        if not is_explained:
            yield from self._undeclared_smoothing(subject)
        yield from doubts

    def _undeclared_smoothing(self, subject: _Subject) -> Iterator[_Finding]:
        """The values of a mean do not show where it is stamped. Its source does, and so do the steps that it lacks."""
        field, others = subject.fields[0], [item for item in self.subjects if item is not subject]
        mean, *sources = (self.on_every_step(item.measured) for item in (subject, *others))
        if self.sampling.slots is not None and 4 * (year := len(np.unique(self.sampling.slots))) < len(mean):
            # A mean and its source lose slightly different cycles, and the change over a year holds neither.
            mean, *sources = (series[year:] - series[:-year] for series in (mean, *sources))
        if match := centred_mean_of(mean, sources):
            source, steps = others[match[0]].fields[0], match[1]
            reach = (steps - 1) // 2 + field.selection.lag - source.selection.lag
            yield from self._smoothed(subject, field, f"a running mean of {steps} steps of {source.name}", reach)
        elif width := smoothing(subject.series, self.sampling, self.on_every_step(field.raw)):
            how = f"by its spectrum, {f'a running mean of {width} steps' if width < np.inf else 'low-pass filtered'}"
            if width < np.inf and _lacks_both_ends(field, int(width)):
                yield from self._smoothed(subject, field, f"{how} that lacks both its ends", int(width - 1) // 2)
            else:
                yield _Finding(_SMOOTHED.format(name=field.name, how=how) + _TRAILING, False)

    def _smoothed(self, subject: _Subject, field: Field, how: str, reach: float) -> Iterator[_Finding]:
        """`reach` is how many later steps each value holds."""
        effects = [item for item in self.subjects if item is not subject and item.role in ("effect", "node")]
        needed = reach and reach + min((other.selection.lag for item in effects for other in item.fields), default=0)
        message = _SMOOTHED.format(name=field.name, how=how)
        if field.selection.lag < needed:
            way_out = _LAG.format(steps=needed) if needed < np.inf else _TRAILING
            yield _Finding(message + way_out * (subject.role != "effect"), True)
        elif subject.role != "cause" and not _is_within_its_step(field, how):
            yield _Finding(message, False)

    def _total(self, field: Field, starts: np.ndarray, is_sure: bool) -> _Finding:
        how = "it is never reset"
        if len(starts):
            period, times = np.gcd.reduce(np.diff(starts)), np.searchsorted(self.steps, starts[:_MAX_NAMED])
            every = f" every {period} steps" if period > 1 and len(starts) > 2 * _MAX_NAMED else ""
            how = f"it is reset{every}, as at {', '.join(map(self.times.text, times))}"
        return _Finding(_TOTAL.format(name=field.name, dim=field.selection.time.dim, how=how), is_sure)


def _months_spanned(how: str) -> float:
    return int(match[1]) if (match := re.search(r"centred (\d+)-month", how)) else np.inf


def _is_within_its_step(field: Field, how: str) -> bool:
    """As each winter's ONI is."""
    return field.selection.time.unit == "month" and _months_spanned(how) <= field.selection.time.step


def _declared_reach(field: Field, how: str) -> float:
    axis, months = field.selection.time, _months_spanned(how)
    if months == np.inf:
        return 0 if "trailing" in how.lower() else np.inf
    steps_per_month = 1 if axis.dates is None else _PER_MONTH.get(axis.unit, 1) / axis.step
    return math.ceil((months + 1) // 2 * steps_per_month) - 1


def _lacks_both_ends(field: Field, width: int) -> bool:
    """Just the steps that a centred window cannot fill."""
    selection, dim = field.selection, field.selection.time.dim
    order = np.argsort(selection.time.keys)
    ends = selection.cut.take(selection.variable.variable).isel({dim: np.append(order[:width], order[-width:])})
    is_empty = ends.isnull().all([other for other in ends.dims if other != dim]).values
    return width > 2 and (is_empty.argmin(), is_empty[::-1].argmin()) == (width // 2, (width - 1) // 2)


def _interpolated(field: Field, how: str, role: Role, is_sure: bool) -> _Finding:
    axis = field.selection.time
    even, whole = f"ds.sel({axis.dim}=measured)", "ds"
    if axis.is_table:
        table = f"df.set_index({axis.time_column!r})" if axis.time_column else "df"
        even, whole = f"{table}.loc[measured]", f"{table}.rename_axis({axis.dim!r}).to_xarray()"
    # The seasons cannot be removed once the dates are uneven or gone.
    uneven = f"{whole}{'.kausal.anomalies()' * axis.has_seasons}.sel({axis.dim}=measured).drop_vars({axis.dim!r})"
    message = _INTERPOLATED.format(name=field.name, how=how, even=even, uneven=uneven, dim=axis.dim)
    return _Finding(message + _FILL_FORWARD * (role == "cause"), is_sure)


def _in_enough_cells(detect: Callable[[np.ndarray], _Sign | None], raw: np.ndarray) -> _Sign | None:
    """A third of the cells suffice, since a desert or a station without gaps shows nothing."""
    signs = (sign for cell in np.moveaxis(raw, -1, 0) if (sign := detect(cell)) is not None)
    return next(itertools.islice(signs, (raw.shape[-1] - 1) // 3, None), None)


def warn_about_the_pair(study: Study) -> None:
    """For one cause and one effect."""
    check_processing(study, {CAUSE: "cause", EFFECT: "effect"})
    warn_if_lead_differs(study.cause.fields[0].selection, study.effect.fields[0].selection, study.options.shifts)


def warn_if_same_step(
    study: Study, links: Sequence[tuple[int, int, float, Iterable[int]]], names: Mapping[int, str] | None = None
) -> None:
    """`links` are the significant (cause, effect, largest relative Δ, variables to hold fixed)."""
    found = []
    for cause, effect, lagged, given in () if study.options.is_paper else links:
        others = [study.series(index) for index in given if index not in (cause, effect)]
        same = same_step_share(study.series(cause), study.series(effect), others, study.sampling)
        if same > max(_LEAST_SHARE, _DOMINANCE * lagged):
            link = " → ".join(
                (names or {}).get(index, study.variables[index].fields[0].name) for index in (cause, effect)
            )
            found.append(f"{link} ({same:.0%} of the error in the same step, {lagged:.1%} at a lag)")
    if found:
        warn(
            f"The link within one time step is far stronger than the lagged one: {'; '.join(found[:_MAX_NAMED])}. "
            "Time means of a link that is faster than the step pass the test in both directions, and no lagged test "
            "can tell which is true. Use data with a shorter step, or test time_shifts=0 and report no direction."
        )


def largest_significant(relative: np.ndarray, significant: np.ndarray, shifts: Sequence[int]) -> float | None:
    """The largest lagged Δ of (..., shift) values, if any lagged one is significant."""
    lagged = np.array(shifts) > 0
    return float(relative[..., lagged].max()) if significant[..., lagged].any() else None


def warn_if_significant_in_the_same_step(study: Study, relative: np.ndarray, significant: np.ndarray) -> None:
    """For one cause and one effect."""
    if (lagged := largest_significant(relative, significant, study.options.shifts)) is not None:
        warn_if_same_step(study, [(CAUSE, EFFECT, lagged, study.given)])
