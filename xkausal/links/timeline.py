"""The causal measure by date."""

from collections.abc import Sequence
from functools import partial
from typing import Any, Unpack

import numpy as np
import xarray as xr

from xkausal._checks import warn, whole_number
from xkausal.analysis.labels import error_units, shift_coordinate, shift_coordinates
from xkausal.analysis.study import Study, longest_shift
from xkausal.koopman.link import LinkFit, Scores
from xkausal.links.fit import fit_pair, has_enough, over_ensemble, pair_provenance, read_pair, score
from xkausal.options import Data, MeasureOptions, Options, with_options
from xkausal.prepare.time.axis import TimeAxis
from xkausal.prepare.time.dates import date_number


@with_options
def causal_timeline(
    data: Data,
    cause: Any,
    effect: Any = None,
    *,
    window: int | None = None,
    origin: Any = None,
    **keywords: Unpack[MeasureOptions],
) -> xr.DataArray:
    """When the cause helped: the marginal minus the joint squared error, for each date predicted.

    Its mean over time is `causal_measure`. One date's value is a single sample, so it is noisy, and it
    is large whenever the effect is. Compare it with a timeline for a cause of pure noise.

    Parameters
    ----------
    {subjects}
    window : int, optional
        Take a centred running mean over this many time steps.
    origin : date, optional
        The paper's variant: every prediction starts from this one date, and the shift grows. The default
        shifts are then all that the record allows.
    {options}

    Returns
    -------
    DataArray
        ``causal_measure(time, time_shift)``, NaN where a date is not scored. With `origin`, it is along
        time only, and ``time_shift`` is a coordinate.
    """
    options = Options(**keywords)
    window = None if window is None else whole_number("window", window)
    open_ended = origin is not None and options.time_shifts is None
    study = read_pair(data, cause, effect, options, [1] if open_ended else options.shifts)
    times = study.times
    if origin is not None and 0 in options.shifts:
        raise ValueError("Predictions from an origin lie after it. Use time_shifts from 1, or leave origin out.")
    start = None if origin is None else _find_time(times, origin)
    shifts = options.shifts
    if start is not None:
        study = _within_reach(study, start)
        shifts = _shifts_from(study, start, open_ended)

    def timeline(study: Study, fit: LinkFit) -> xr.DataArray:
        scores = score(study, fit, shifts)
        if start is None:
            places, gains = np.arange(len(times)), _by_date(study, scores)
        else:
            places, gains = start + np.array(shifts), _from_origin(study, scores, start, shifts)
        if window is not None and window > len(places):
            raise ValueError(f"window={window} is longer than the {len(places)} dates. Use a shorter one.")
        return gains if window is None else gains.copy(data=_running_mean(gains.values, times.steps[places], window))

    result = over_ensemble(study, fit_pair(study, shifts), timeline).rename("causal_measure")
    result.attrs = {
        "long_name": "causal measure",
        **error_units(study),
        **pair_provenance(study, "causal_timeline"),
        **({} if window is None else {"window": window}),
        **({} if start is None else {"origin": times.text(start)}),
    }
    return result


def _by_member(scores: Scores) -> np.ndarray:
    """Each date's gain, as a mean over the members whose mask includes that date."""
    return scores.gain * scores.n_samples.mean() / scores.n_samples


def _by_date(study: Study, scores: Sequence[Scores]) -> xr.DataArray:
    times, values = study.times, np.full((len(study.times), len(scores)), np.nan)
    for column, item in enumerate(scores):
        values[item.target_times, column] = _by_member(item)
    coords = {times.dim: times.coordinate(), **shift_coordinates(study, study.options.shifts)}
    return xr.DataArray(values, coords, (times.dim, "time_shift"))


def _from_origin(study: Study, scores: Sequence[Scores], origin: int, shifts: Sequence[int]) -> xr.DataArray:
    places, dim = origin + np.array(shifts), study.times.dim
    values = [_by_member(item)[item.target_times == place].item() for item, place in zip(scores, places, strict=True)]
    return xr.DataArray(
        values, {dim: study.times.coordinate(places), "time_shift": shift_coordinate(study, shifts, dim)}, [dim]
    )


def _unbroken_steps(times: TimeAxis, origin: int) -> tuple[int, int]:
    """How many steps lie before and after `origin` with no gap between."""
    run = np.flatnonzero(times.steps - np.arange(len(times)) == times.steps[origin] - origin)
    return int(origin - run[0]), int(run[-1] - origin)


def _within_reach(study: Study, origin: int) -> Study:
    n_before, _ = _unbroken_steps(study.times, origin)
    if study.options.is_paper or n_before + 1 >= study.options.recent_states():
        return study
    warn(
        f"The origin has {n_before} steps before it, so the models see n_lags={n_before + 1} past states of the effect."
    )
    return study.with_options(n_lags=n_before + 1)


def _shifts_from(study: Study, origin: int, open_ended: bool) -> list[int]:
    sampling, shifts, (_, n_after) = study.sampling, sorted(study.options.shifts), _unbroken_steps(study.times, origin)
    if open_ended:
        works = partial(has_enough, study, n_lags=study.options.recent_states())
        shifts = list(range(1, 1 + longest_shift(works, n_after + 1)))
    if not shifts or shifts[-1] > n_after:
        raise ValueError(
            f"The record ends, or has a gap, {n_after} steps after origin={study.times.text(origin)}. Use an "
            "earlier origin or shorter shifts."
        )
    shifts = [shift for shift in shifts if sampling.is_target is None or sampling.is_target[origin + shift].any()]
    first = study.options.observables.n_delays
    if origin < first or not shifts:
        raise ValueError(
            f"No prediction from origin={study.times.text(origin)} can be scored. Times before "
            f"{study.times.text(first)} "
            "serve to start the observables, and months= must include a date after the origin."
        )
    return shifts


def _find_time(times: TimeAxis, origin: Any) -> int:
    """The first time in the period that `origin` names."""
    origin = origin.values[()] if isinstance(origin, xr.DataArray) else origin
    labels, dates = times.coordinate().values, times.dates
    if (
        labels.dtype.kind in "iuf"
        and isinstance(origin, int | float | np.number)
        and (dates is None or np.isclose(labels, origin, rtol=1e-9).any())
    ):
        matches = np.isclose(labels, origin, rtol=1e-9)
    elif dates is None:
        matches = labels == origin
    else:
        matches = times.between(*(date_number(origin, "origin", end=end) for end in (False, True)))
        exact = labels == (
            np.datetime64(origin) if labels.dtype.kind == "M" and not isinstance(origin, int) else origin
        )
        matches = exact if np.any(exact) and len(str(origin)) > 10 else matches
    if not np.any(matches):
        raise ValueError(f"origin={origin!r} is not among the times in use, {times.text(0)} to {times.text(-1)}.")
    return int(np.argmax(matches))


def _running_mean(values: np.ndarray, steps: np.ndarray, window: int) -> np.ndarray:
    """Along axis 0, over the scored dates within each window. NaN where a window runs off the scored period."""
    low, high = steps - window // 2, steps + (window - 1) // 2
    starts, stops = np.searchsorted(steps, low), np.searchsorted(steps, high, side="right")
    scored = np.isfinite(values)
    sums, counts = (np.insert(part.cumsum(0), 0, 0, axis=0) for part in (np.where(scored, values, 0), scored))
    means = (sums[stops] - sums[starts]) / np.maximum(counts[stops] - counts[starts], 1)
    steps, low, high = (x.reshape(-1, *[1] * (values.ndim - 1)) for x in (steps, low, high))
    first, last = (end(np.where(scored, steps, np.nan), 0) for end in (np.nanmin, np.nanmax))
    return np.where(scored & (low >= first) & (high <= last), means, np.nan)
