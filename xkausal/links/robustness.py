"""The checks that a referee asks for, on data that is read once."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple, Unpack

import numpy as np
import xarray as xr

from xkausal._checks import collected_warnings
from xkausal._runtime.progress import progress_bar
from xkausal._runtime.tasks import each_field, joined
from xkausal.analysis.cautions import warn_if_significant_in_the_same_step
from xkausal.analysis.labels import P_VALUE_ATTRS, shift_coordinates
from xkausal.analysis.roles import FIRST_GIVEN
from xkausal.analysis.study import Study
from xkausal.koopman.link import Scores
from xkausal.koopman.statistics import p_values
from xkausal.koopman.surrogates import Surrogates
from xkausal.links.fit import fit_pair, pair_provenance, read_pair, require_samples, score, with_members_compared
from xkausal.links.null import null_distribution, plan_surrogates, require_manageable
from xkausal.options import Data, MapOptions, Options, with_options

_INFLUENTIAL_SHARE = 1 / 8
# Where there are no years, or too few, equal parts of the record stand in.
_FEWEST_YEARS, _N_PARTS = 8, 40
_LONGER_MEMORY = 3


class _Check(NamedTuple):
    """Each is (shift,)."""

    relative: np.ndarray
    p: np.ndarray


def _test(study: Study, shifts: Sequence[int]) -> tuple[_Check, list[Scores], Surrogates]:
    """Also gives the scores and the surrogates behind the check."""
    require_samples(study, shifts)
    surrogates, (fit,) = plan_surrogates(study), fit_pair(study, shifts)
    scores = score(study, fit, shifts)
    measure, error, statistic = np.transpose([(x.gain.mean(), x.marginal.mean(), x.statistic) for x in scores])
    null = null_distribution(study, fit, shifts, surrogates, may_be_lazy=False)
    return _Check(measure / error, p_values(statistic, null, surrogates.are_rolls)), scores, surrogates


def _influential(study: Study, scores: Scores) -> tuple[np.ndarray, str]:
    """Which times lie in the years that supply most of Δ, and the names of those years."""
    times, n_times = study.times, len(study.times)
    years = np.zeros(n_times, dtype=int) if times.dates is None else times.dates.year
    has_years = len(np.unique(years)) >= _FEWEST_YEARS
    parts = years if has_years else np.arange(n_times) * min(_N_PARTS, n_times) // n_times
    distinct, places = np.unique(parts[scores.target_times], return_inverse=True)
    count = max(1, round(_INFLUENTIAL_SHARE * len(distinct)))
    largest = np.sort(distinct[np.argsort(np.bincount(places, scores.gain))[-count:]])
    spans = (" to ".join(map(times.text, np.flatnonzero(parts == part)[[0, -1]])) for part in largest)
    return np.isin(parts, largest), ", ".join(map(str, largest if has_years else spans))


def _with_eofs(study: Study, factor: float) -> Study:
    if study.options.is_paper:
        raise ValueError(f"protocol={study.options.protocol!r} uses no EOFs.")
    counts = [study.eofs(index).inputs.shape[1] for index in range(len(study.variables))]
    wanted = max(1, int(factor * max(counts)))
    if all(min(wanted, group.n_cells) == count for group, count in zip(study.variables, counts, strict=True)):
        raise ValueError("every variable is taken whole.")
    return study.with_options(n_modes=wanted)


def _with_longer_memory(study: Study) -> Study:
    if study.options.is_paper:
        raise ValueError(f"protocol={study.options.protocol!r} sees one state.")
    return study.with_options(n_lags=_LONGER_MEMORY * study.options.recent_states())


def _reversed(study: Study) -> Study:
    return with_members_compared(replace(study, variables=[study.cause, study.effect, *study.variables[FIRST_GIVEN:]]))


@with_options
def robustness(data: Data, cause: Any, effect: Any = None, **keywords: Unpack[MapOptions]) -> xr.Dataset:
    """`permutation_test` as asked, and again under each change that a referee would ask for.

    It gives evidence, not a verdict. Half a record has less power, and leaving out the best years counts against
    even a true link, so compare the sizes of Δ as well as the p-values.

    Parameters
    ----------
    {subjects}
    {options}

    Returns
    -------
    Dataset
        The relative ``causal_measure`` and ``p_value`` on ``(check, time_shift)``. The checks are ``"as asked"``,
        ``"first half"``, ``"second half"``, ``"without influential years"``, ``"linear"``, ``"longer memory"``,
        ``"fewer modes"``, ``"more modes"``, ``"other surrogate"`` and ``"reversed"``. The coordinate ``note`` says what
        each changed, or why it is missing. ``influential_years`` names the eighth of the years that supply most of Δ.
    """
    options = Options(**keywords)
    shifts = options.shifts
    require_manageable(options)
    study = read_pair(data, cause, effect, replace(options, progress=False), shifts)
    asked, scores, surrogates = _test(study, shifts)
    warn_if_significant_in_the_same_step(study, asked.relative, asked.p <= 0.05)
    influential = [_influential(study, item) for item in scores]
    n_times, other_kind = len(study.times), "shift" if surrogates.kind == "phase" else "phase"

    def period(twin: Study) -> str:
        return f"{twin.times.text(0)} to {twin.times.text(-1)}"

    def modes(twin: Study) -> str:
        return f"n_modes={twin.options.n_modes}"

    variants: dict[str, tuple[Callable[[], Study], Callable[[Study], str]]] = {
        "first half": (lambda: study.within(0, n_times // 2), period),
        "second half": (lambda: study.within(n_times // 2, n_times), period),
        "without influential years": (
            lambda: study,
            lambda twin: "at each shift, its influential_years are not predicted",
        ),
        "linear": (
            lambda: study.with_options(observable="identity"),
            lambda twin: "observable='identity'",
        ),
        "longer memory": (
            lambda: _with_longer_memory(study),
            lambda twin: f"the last {twin.options.n_lags} states, and the distributed lags",
        ),
        "fewer modes": (lambda: _with_eofs(study, 0.5), modes),
        "more modes": (lambda: _with_eofs(study, 2), modes),
        "other surrogate": (
            lambda: study.with_options(surrogate=other_kind, block_length=None),
            lambda twin: f"surrogate={other_kind!r}",
        ),
        "reversed": (lambda: _reversed(study), lambda twin: "the effect as the cause"),
    }
    results, notes = [asked], [period(study)]
    with progress_bar(options.progress, "Checks") as advance:
        for name, (change, describe) in variants.items():
            with collected_warnings() as remarks:
                try:
                    twin = change()
                    runs = [(twin, shifts)]
                    if name == "without influential years":
                        runs = [
                            (twin.predicting(~out), [shift])
                            for shift, (out, _) in zip(shifts, influential, strict=True)
                        ]
                    results.append(joined([_test(*run)[0] for run in runs]))
                    note = describe(twin)
                except ValueError as error:
                    results.append(each_field(asked, lambda values: values * np.nan))
                    note = f"not run: {error}"
            notes.append(". ".join([note, *dict.fromkeys(remarks)]))
            advance(1 / len(variants))

    measure, p = joined(results, np.stack)
    dims = ("check", "time_shift")
    return xr.Dataset(
        {
            "causal_measure": (dims, measure, {"long_name": "relative causal measure", "units": "1"}),
            "p_value": (dims, p, P_VALUE_ATTRS),
        },
        {
            "check": np.array(["as asked", *variants], dtype=object),
            "note": ("check", np.array(notes, dtype=object)),
            "influential_years": ("time_shift", np.array([names for _, names in influential], dtype=object)),
            **shift_coordinates(study, shifts),
        },
        pair_provenance(study, "robustness", surrogates),
    )
