"""Warnings for results that may be significant with no link behind them."""

import itertools
import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import partial
from typing import TypeVar

import numpy as np

from xkausal._checks import warn
from xkausal.analysis.roles import CAUSE, EFFECT
from xkausal.analysis.study import Study
from xkausal.analysis.targets import warn_if_lead_differs
from xkausal.prepare.read.field import CleanedField
from xkausal.significance.pitfalls import same_step_share, smoothing
from xkausal.significance.processing import HELD, HELD_UNEVENLY, interpolation, resets

# A same-step link counts as dominant from this share of the error, and this many times the lagged share.
_LEAST_SHARE, _DOMINANCE = 0.2, 3.0
_MAX_NAMED = 3
# ERA5's hourly amounts are described in these words too, so the values must agree.
_ACCUMULATED = re.compile("accum|cumulative|integral_(of|wrt)", re.IGNORECASE)
_DESCRIPTIONS = ("GRIB_stepType", "stepType", "standard_name", "long_name", "description", "cell_methods")
_Sign = TypeVar("_Sign")

_SMOOTHED = (
    "{name} is smoothed in time ({how}). A centred mean holds the future, and a smoothed effect hides its own present. "
    "Either gives false links that no lagged test can remove. Pass the series before smoothing, such as "
    ".kausal.index('nino34') in place of .kausal.oni(). Only a trailing mean as the cause is harmless."
)
_INTERPOLATED = (
    "{name} seems to be interpolated in time ({how}). It then holds the future or hides its own present, which gives "
    "false links, as do means over bins. Keep only the times at which it was measured, oldest first, in every "
    "variable: {even}. If those are uneven, pass {uneven} with time_dim={dim!r}."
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


def warn_about_the_pair(study: Study) -> None:
    """For one cause and one effect."""
    warn_if_processed(study, (CAUSE, EFFECT), only_cause=CAUSE)
    warn_if_lead_differs(study.cause.fields[0].selection, study.effect.fields[0].selection, study.options.shifts)


def warn_if_processed(study: Study, indices: Iterable[int], *, only_cause: int | None = None) -> None:
    """In a way that makes false links. Each variable gets one warning at most.

    `indices` are the causes and effects. The others are held fixed, and are not checked for smoothing.
    """
    linked = list(indices)
    for index in dict.fromkeys([*linked, *range(len(study.variables))]):
        if message := _processing(study, index, index == only_cause, index in linked):
            warn(message)


def _processing(study: Study, index: int, is_cause: bool, is_linked: bool) -> str | None:
    fields = study.variables[index].fields
    for field in fields if is_linked else ():
        if declared := field.selection.variable.attrs.get("time_smoothing"):
            return _SMOOTHED.format(name=field.name, how=declared)
    if not study.protocol.uses_eofs:
        return None
    # Gaps are shortened, so that a huge one does not fill the memory.
    steps = np.append(0, np.cumsum(np.diff(study.times.steps).clip(max=len(study.times.steps))))
    raws, perhaps = [_on_every_step(field.raw, steps) for field in fields], None
    for field, raw in zip(fields, raws, strict=True):
        how, attrs = _in_enough_cells(interpolation, raw), field.selection.variable.attrs
        # The values cannot tell the last measurement from the nearest one, which holds the future.
        if how in (HELD, HELD_UNEVENLY) and is_cause and attrs.get("fill_method") == "ffill":
            return None
        if how and how != HELD_UNEVENLY:
            return _interpolated(field, how, is_cause)
        is_declared = any(_ACCUMULATED.search(str(attrs.get(key))) for key in _DESCRIPTIONS)
        if (starts := _in_enough_cells(partial(resets, declared=is_declared), raw)) is not None:
            return _TOTAL.format(name=field.name, dim=field.selection.time.dim, how=_when_reset(study, steps, starts))
        # A running mean of rain also repeats values, so that is ruled out first.
        perhaps = perhaps or (how and _interpolated(field, how, is_cause))
    how = smoothing(study.series(index), study.sampling, raws[0]) if is_linked else None
    return _SMOOTHED.format(name=fields[0].name, how=f"by its spectrum, {how}") if how else perhaps


def _interpolated(field: CleanedField, how: str, is_cause: bool) -> str:
    axis = field.selection.time
    even, whole = f"ds.sel({axis.dim}=measured)", "ds"
    if axis.table_rows:
        table = "df" if axis.table_rows == "level=0" else f"df.set_index({axis.table_rows})"
        even, whole = f"{table}.loc[measured]", f"{table}.rename_axis({axis.dim!r}).to_xarray()"
    # The seasons cannot be removed once the dates are uneven or gone.
    uneven = f"{whole}{'.kausal.anomalies()' * axis.has_seasons}.sel({axis.dim}=measured).drop_vars({axis.dim!r})"
    message = _INTERPOLATED.format(name=field.name, how=how, even=even, uneven=uneven, dim=axis.dim)
    return message + _FILL_FORWARD * is_cause


def _on_every_step(values: np.ndarray, steps: np.ndarray) -> np.ndarray:
    """With NaN in the gaps."""
    regular = np.full((steps[-1] + 1, *values.shape[1:]), np.nan)
    regular[steps] = values
    return regular


def _in_enough_cells(detect: Callable[[np.ndarray], _Sign | None], raw: np.ndarray) -> _Sign | None:
    """A third of the cells suffice, since a desert or a station without gaps shows nothing."""
    signs = (sign for cell in np.moveaxis(raw, -1, 0) if (sign := detect(cell)) is not None)
    return next(itertools.islice(signs, (raw.shape[-1] - 1) // 3, None), None)


def _when_reset(study: Study, steps: np.ndarray, starts: np.ndarray) -> str:
    if len(starts) == 0:
        return "it is never reset"
    times = np.searchsorted(steps, starts[:_MAX_NAMED])
    period = np.gcd.reduce(np.diff(starts))
    every = f" every {period} steps" if period > 1 and len(starts) > 2 * _MAX_NAMED else ""
    return f"it is reset{every}, as at {', '.join(map(study.times.text, times))}"


def warn_if_same_step(
    study: Study, links: Sequence[tuple[int, int, float, Iterable[int]]], names: Mapping[int, str] | None = None
) -> None:
    """`links` are the significant (cause, effect, largest relative Δ, variables to hold fixed)."""
    found = []
    for cause, effect, lagged, given in links if study.protocol.uses_eofs else ():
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
