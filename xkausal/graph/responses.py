"""What `causal_response` gives for every ordered pair of a graph's nodes, given the others."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import torch

from xkausal._checks import collected_warnings
from xkausal._runtime import tasks
from xkausal._runtime.devices import to_device
from xkausal._runtime.progress import progress_bar
from xkausal._tensors import batches
from xkausal.analysis.study import Study
from xkausal.graph.conditions import FEW_NODES
from xkausal.graph.slopes import joint_responses
from xkausal.koopman.link import Inputs
from xkausal.response.controls import FEWEST_SAMPLES, TooFewSamplesError
from xkausal.response.drift import Controls
from xkausal.response.regression import (
    ResponseRegression,
    as_series,
    cells_cancel,
    has_components,
    leading_eofs,
    read_for_responses,
    rows_in_use,
)

_VALUES_PER_BATCH = 2**21


def has_mean(study: Study, index: int) -> bool:
    """Components have no mean that stands for them, and nor has a field whose cells cancel."""
    fields = study.variables[index].fields
    return not any(has_components(field, study.options) for field in fields) and not all(map(cells_cancel, fields))


def standard_means(study: Study, indices: Sequence[int]) -> np.ndarray:
    """(variable, row): the area means, in standard deviations of what was measured."""
    means, where = np.stack(list(map(study.area_mean, indices))), study.present[list(indices)].reshape(len(indices), -1)
    centred = means - means.mean(1, keepdims=True, where=where)
    return centred / centred.std(1, keepdims=True, where=where).clip(1e-300)


def pair_responses(study: Study, kept: list[int], is_linked: np.ndarray) -> np.ndarray:
    """(cause, effect, ascending shift), in standard deviations. `kept` are the nodes and the given variables."""
    n_nodes, n_lags, study = len(is_linked), study.options.recent_states(), study.with_options(observable="auto")
    if study.has_short_members:
        # A regression lets short members share a trend. The tests have given their warnings already.
        with collected_warnings():
            study = read_for_responses(Study.of(study.aligner, study.options), [1], n_lags, n_nodes)
    controls = Controls(n_lags, line=study.preprocessor.keeps_shared_trend)
    sampling, shifts, n_states = study.sampling, sorted(study.options.shifts), n_lags + 1
    variables = to_device([Inputs(study.eofs(index), None) for index in kept], torch.device("cpu"))
    # Fields give up their weakest EOFs until the recent states fit.
    sizes, room = (
        np.array([item.n_eofs for item in variables]),
        sampling.most_terms(sampling.pairs(shifts[-1], n_states)),
    )
    count = next((n for n in range(sizes.max(), 1, -1) if n_states * sizes.clip(max=n).sum() <= room), 1)
    variables = [leading_eofs(item, count) for item in variables]

    nodes = [node for node in range(n_nodes) if has_mean(study, node)]
    means, present = standard_means(study, range(n_nodes)), study.present[:n_nodes]
    # A regression for each pair would take most of a large graph's time. A field enters each in its own way.
    is_joint = n_nodes > FEW_NODES and all(study.variables[node].n_cells == 1 for node in range(n_nodes))
    # An effect's regressions take the dates at which it and its parents were measured.
    masks = np.array([present[marks].all(0) & study.is_usable for marks in is_linked.T | np.eye(n_nodes, dtype=bool)])
    responses = np.full((n_nodes, n_nodes, len(shifts)), np.nan)
    for mask in np.unique(masks, axis=0):
        own = replace(sampling, is_present=None if mask.all() else mask)
        effects = [node for node in nodes if (masks[node] == mask).all()]
        arguments = replace(study, sampling=own), controls, variables, means
        slopes = _jointly(*arguments) if is_joint else _pair_by_pair(*arguments, nodes, effects)
        # A cause that was hardly measured at these dates is unknown, not determined.
        is_known = (present & mask).sum((1, 2)) >= FEWEST_SAMPLES
        responses[np.ix_(is_known, effects)] = slopes[np.ix_(is_known, effects)]
    where = present.reshape(n_nodes, -1)
    spreads = ([means[:, rows].std(1, where=where[:, rows]) for rows in side] for side in rows_in_use(study))
    of_cause, of_effect = map(np.column_stack, spreads)
    responses[np.diag_indices(n_nodes)] = np.nan
    return responses * (of_cause[:, None] / of_effect.clip(1e-300))[..., np.argsort(study.options.shifts)]


def _jointly(study: Study, controls: Controls, variables: list[Inputs], means: np.ndarray) -> np.ndarray:
    given = [item.eofs.inputs.T for item in variables[len(means) :] if item.eofs]
    arguments = controls, study.sampling, sorted(study.options.shifts), torch.as_tensor(means), given
    return tasks.compute([tasks.task(joint_responses, *map(tasks.share, arguments))])[0].numpy()


def _pair_by_pair(
    study: Study, controls: Controls, variables: list[Inputs], means: np.ndarray, causes: list[int], effects: list[int]
) -> np.ndarray:
    shared, calls, shifts = tasks.share((variables, means)), [], sorted(study.options.shifts)
    for cause in causes:
        regression = ResponseRegression.of(study, controls, *as_series(study, means[cause]))
        calls.append(tasks.task(_of_cause, tasks.share(regression), shared, cause, [i for i in effects if i != cause]))
    responses = np.full((len(means), len(means), len(shifts)), np.nan)
    with progress_bar(study.options.progress, "Responses") as advance:
        for cause, row in zip(causes, tasks.compute(calls, advance), strict=True):
            responses[cause] = row[: len(means)]
    return responses


def _of_cause(
    regression: ResponseRegression, shared: tuple[list[Inputs], np.ndarray], cause: int, effects: list[int]
) -> np.ndarray:
    """(variable, shift). It is 0 for a cause that the others determine, and NaN where the record cannot hold them."""
    (variables, means), responses = shared, np.full((len(shared[0]), len(regression.shifts)), np.nan)

    def others(effect: int) -> list[Inputs]:
        return [item for index, item in enumerate(variables) if index not in (cause, effect)]

    def sizes(effect: int) -> list[int]:
        return [item.n_eofs for item in others(effect)]

    for batch in batches(effects, sizes, lambda shape: _VALUES_PER_BATCH // means.shape[1] // (100 + 15 * sum(shape))):
        given = [Inputs.batch(items) for items in zip(*map(others, batch), strict=True)]
        try:
            slopes = replace(regression, given=given).run(torch.as_tensor(means[batch]))
        except TooFewSamplesError:
            continue
        responses[batch] = np.nan_to_num(slopes.value[..., 0, 0])
    return responses
