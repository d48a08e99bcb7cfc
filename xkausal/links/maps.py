"""The test for every cell of a field."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, Unpack

import numpy as np
import torch
import xarray as xr

from xkausal._checks import one_of, warn
from xkausal._runtime.devices import to_device
from xkausal._runtime.tasks import each_field, joined
from xkausal.analysis.cautions import warn_about_the_pair
from xkausal.analysis.cells import cells_per_task, over_cells
from xkausal.analysis.labels import (
    P_VALUE_ATTRS,
    Q_VALUE_ATTRS,
    SMALL_P_ATTRS,
    as_share,
    error_units,
    provenance,
    shift_coordinates,
)
from xkausal.analysis.roles import CAUSE, EFFECT, select_roles
from xkausal.koopman import statistics
from xkausal.koopman.link import Cells, Inputs
from xkausal.links.fit import describe_estimator, plan_link, read_link, require_room_in_design
from xkausal.links.null import LinkTest, Outcome, plan_surrogates
from xkausal.observables.base import Image
from xkausal.options import Data, MapOptions, Options, with_options

_FULL_TESTS_PER_TASK = 4
# How many times the memory of the default's terms another dictionary may take.
_LARGE_DICTIONARY = 10


@dataclass(frozen=True)
class _Mapping:
    """What every block of cells is tested against."""

    test: LinkTest
    #: From (..., row, 1) values.
    inputs: Callable[[torch.Tensor], Inputs]
    over_effect: bool
    other: Inputs
    given: list[Inputs]

    def run(self, cells: torch.Tensor) -> Outcome:
        effect, cause = (self.inputs(cells), self.other) if self.over_effect else (self.other, self.inputs(cells))
        return self.test.run(effect, cause, self.given)


def _as_cell(values: torch.Tensor) -> Inputs:
    return Inputs(None, Cells(values, [Image.of([1])]))


def _test_cells(mapping: _Mapping, values: np.ndarray) -> Outcome:
    """From (row, cell) values."""
    cells = torch.as_tensor(values.T[..., None].astype(float, order="C"))
    return mapping.run(cells) if mapping.test.takes_batches else joined(list(map(mapping.run, cells)), np.stack)


@with_options
def causal_map(
    data: Data,
    cause: Any,
    effect: Any = None,
    *,
    over: str = "effect",
    relative: bool = False,
    **keywords: Unpack[MapOptions],
) -> xr.Dataset:
    """Where a cause acts, or where the influence on an effect comes from: a test for each cell.

    Each cell gets the Δ of its own `permutation_test`. Cells are tested many at a time. A learned observable or
    ``protocol="paper"`` takes them one by one, far more slowly, and the attribute ``batched`` is then 0.

    Parameters
    ----------
    {subjects}
    over : {"effect", "cause"}
        Which variable to take one cell at a time. The other acts as a whole.
    relative : bool
        Divide each Δ by its marginal error.
    {options}

    Returns
    -------
    Dataset
        ``causal_measure``, ``p_value`` and ``q_value`` on ``time_shift`` and that variable's grid, NaN on
        land, with the coordinate ``marginal_error``. q is the Benjamini–Hochberg false discovery rate over
        the valid cells, at each shift. A p-value can lie below 1 / (1 + n_permutations): a cell that beats all of its
        own surrogates is ranked again among those of every cell.
    """
    options = Options(**keywords)
    one_of("over", over, ("effect", "cause"))
    groups, mapped = select_roles(data, cause, effect, options), CAUSE if over == "cause" else EFFECT
    if len(groups[mapped]) > 1 or not groups[mapped][0].grid.ndim:
        other = "cause" if over == "effect" else "effect"
        raise ValueError(
            f"over={over!r} needs the {over} to be one field with cells to map, not a list or a single series. "
            f"Pass a field, or over={other!r}."
        )
    study = read_link(plan_link(groups, options), options.shifts)
    warn_about_the_pair(study)
    if mapped == CAUSE and options.observables.is_pretrained:
        warn("A model has no features of one cell, so with over='cause' it only adds to the marginal model.")
    test = LinkTest.of(study, plan_surrogates(study, many=True))
    inputs = _as_cell if options.is_paper else partial(Inputs.of_series, observables=options.observables)
    given = [study.inputs(index) for index in study.given]
    unmapped = study.inputs(EFFECT if mapped == CAUSE else CAUSE)
    mapping = _Mapping(test, inputs, over == "effect", *to_device([unmapped, given], torch.device("cpu")))
    require_room_in_design(study, [*given, *([mapping.other] if mapped == CAUSE else [])], options.shifts)

    (field,) = study.variables[mapped].fields
    n_rows = study.sampling.n_times * study.n_members
    weight = 1 if options.observables.is_plain else _LARGE_DICTIONARY
    size = cells_per_task(n_rows * weight, options.device) if test.takes_batches else _FULL_TESTS_PER_TASK
    outcome = over_cells(field, _test_cells, mapping, options.chunks or size, options.progress)
    order = [test.shifts.index(shift) for shift in options.shifts]
    outcome = each_field(outcome, lambda values: values[..., order])
    p = outcome.pooled_p(test.surrogates.count, "cells")

    def on_grid(values: np.ndarray, **attrs: str) -> xr.DataArray:
        return field.to_grid(values.T, ["time_shift"]).assign_attrs(attrs)

    units = error_units(study)
    result = xr.Dataset(
        {
            "causal_measure": on_grid(outcome.measure, long_name="causal measure", **units),
            "p_value": on_grid(p, **P_VALUE_ATTRS),
            "q_value": on_grid(statistics.false_discovery_rates(p), **Q_VALUE_ATTRS),
        },
        attrs={
            **provenance(study, "causal_map", describe_estimator(study), surrogates=test.surrogates),
            **SMALL_P_ATTRS,
        },
    ).assign_attrs(over=over, batched=int(test.takes_batches))
    marginal_error = on_grid(outcome.marginal_error, long_name="mean squared error without the cause", **units)
    result = result.assign_coords({**shift_coordinates(study, options.shifts), "marginal_error": marginal_error})
    return as_share(result) if relative else result
