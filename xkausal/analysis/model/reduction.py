"""From a field that was read to a variable of the model."""

import math

import numpy as np
import torch

from xkausal._runtime import tasks
from xkausal._runtime.devices import Pinned
from xkausal.analysis.cells import WeightedBlocks
from xkausal.analysis.model.frozen import projected
from xkausal.analysis.model.matching import levels
from xkausal.analysis.model.variable import Description, ModelVariable
from xkausal.analysis.options import Options
from xkausal.koopman.eof import reduce_to_eofs, regression_maps
from xkausal.prepare.read import blocks
from xkausal.prepare.read.baseline import Baseline
from xkausal.prepare.read.field import CleanedField
from xkausal.prepare.read.record import CycleRemoval, FieldGroup
from xkausal.prepare.time.clock import Clock


def new_over_fitted(share: float) -> float:
    """A fit that takes this share of the degrees of freedom leaves 1 − share of the variance, and 1 + share later."""
    return math.sqrt((1 + share) / (1 - min(share, 0.5)))


def _maps(values: np.ndarray, view: blocks.View, series: np.ndarray, dtype: np.dtype) -> np.ndarray:
    cells = np.require(blocks.usable(values, view), requirements="W")
    return tasks.run(regression_maps, cells, torch.tensor(series)).numpy().astype(dtype)


def reduce_field(
    field: CleanedField,
    name: str,
    source: str,
    eofs: int | np.ndarray,
    n_times: int,
    removal: CycleRemoval,
    options: Options,
) -> tuple[ModelVariable, np.ndarray]:
    """The variable, and its (row, series) values with a total variance of 1.

    `eofs` counts them, or holds another model's as (EOF, usable cell).
    """
    selection, shape = field.selection, (n_times * field.n_members, len(field.cells))
    if isinstance(eofs, np.ndarray):
        scores = projected(eofs, field)
        explained = min(1.0, float((scores @ (eofs * field.weights @ eofs.T) * scores).sum(1).mean() / field.variance))
    else:
        weighted = WeightedBlocks(FieldGroup([field]), slice(None))
        found = reduce_to_eofs(weighted, shape, eofs, Pinned(options.device), with_patterns=False)
        scores, explained = found.scores.cpu().numpy(), found.explained_variance
    grid, dtype, size = selection.grid, field.baseline.slope.dtype, np.sqrt(scores.var(0).sum())
    # The regression below takes uncorrelated series.
    series = np.linalg.qr(scores)[0] if isinstance(eofs, np.ndarray) else scores / size

    maps = np.zeros((series.shape[1] + 2, grid.size), dtype)
    maps[-2] = np.nan
    places = np.split(field.cells, np.cumsum(field.counts)[:-1])
    for part, place in zip(field.store.each(_maps, field.views, series, dtype), places, strict=True):
        maps[:, place] = part
    maps = maps.reshape(-1, *grid.shape)
    patterns, mean, left_out = maps[:-2], maps[-2, ...], maps[-1, ...]
    # Each EOF is positive where it is strongest, so an index's series is that index.
    signs = np.array([np.sign(pattern.flat[np.abs(pattern).argmax()]) for pattern in patterns])
    patterns *= signs.reshape(-1, *[1] * grid.ndim)
    variances = left_out**2 + np.einsum("k,k...,k...", series.var(0).astype(dtype), patterns, patterns)
    if isinstance(eofs, np.ndarray):
        series, signs = scores / size, np.ones_like(signs)
        patterns.reshape(len(patterns), -1)[:, field.cells] = eofs * size
    left_out *= new_over_fitted(field.cycle.share_removed + len(patterns) / len(series))
    baseline = Baseline(*(part.reshape((*part.shape[:-1], *grid.shape)) for part in field.baseline))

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
        levels(selection.variable),
        [selection.variable.sizes[dim] for dim in grid.dims],
        [selection.cut.indices.get(dim, np.arange(0)).tolist() for dim in grid.dims],
        [float(value) for value in (*selection.storage.fills, *field.settled.fills)],
        [float(end) for end in field.settled.valid],
        removal.seasonal == "diurnal",
        [0.0] * 3 if years is None else [float(years[0]), float(years[0] - field.years[0]), float(years[-1])],
        math.sqrt(variances.ravel()[field.cells] @ field.weights),
        math.sqrt(variances.max()),
        explained,
        isinstance(eofs, np.ndarray),
    )
    grid = grid.copy(data=weights.reshape(grid.shape))
    if (geography := selection.geography) is not None:
        # A result may have to rename them, where two variables lie on different grids.
        for kind, coord in (("latitude", geography.lat_name), ("longitude", geography.lon_name)):
            grid.coords[coord] = grid[coord].assign_attrs({"standard_name": kind, **grid[coord].attrs}).variable
    return ModelVariable(about, Clock.of(selection.time), grid, baseline, patterns, mean, left_out), series * signs
