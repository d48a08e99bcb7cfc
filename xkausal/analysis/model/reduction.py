"""From a field that was read to a variable of the model."""

import math
from typing import NamedTuple

import numpy as np
import torch

from xkausal._runtime import tasks
from xkausal._runtime.devices import Pinned
from xkausal.analysis.cells import WeightedBlocks
from xkausal.analysis.model.borrowing import Matched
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


class Reduction(NamedTuple):
    #: (row, series), with a total variance of 1.
    series: np.ndarray
    #: (series + 2, place on the grid): the patterns, the mean, and the standard deviation that they leave.
    maps: np.ndarray
    #: Each usable cell's share of the area.
    weights: np.ndarray
    #: The variance at each place.
    variances: np.ndarray
    #: The share of it in the series.
    explained: float


def _regressed(field: CleanedField, series: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The maps and variances of a `Reduction`, for uncorrelated series."""
    dtype = field.baseline.slope.dtype
    maps = np.zeros((series.shape[1] + 2, field.selection.grid.size), dtype)
    maps[-2] = np.nan
    places = np.split(field.cells, np.cumsum(field.counts)[:-1])
    for part, place in zip(field.store.each(_maps, field.views, series, dtype), places, strict=True):
        maps[:, place] = part
    return maps, maps[-1] ** 2 + np.einsum("k,k...,k...", series.var(0).astype(dtype), maps[:-2], maps[:-2])


def own_eofs(field: CleanedField, n_eofs: int, n_times: int, options: Options) -> Reduction:
    weighted, shape = WeightedBlocks(FieldGroup([field]), slice(None)), (n_times * field.n_members, len(field.cells))
    eofs = reduce_to_eofs(weighted, shape, n_eofs, Pinned(options.device), with_patterns=False)
    scores = eofs.scores.cpu().numpy()
    series = scores / np.sqrt(scores.var(0).sum())
    maps, variances = _regressed(field, series)
    # Each EOF is positive where it is strongest, so an index's series is that index.
    signs = np.array([np.sign(pattern[np.abs(pattern).argmax()]) for pattern in maps[:-2]])
    maps[:-2] *= signs[:, None]
    return Reduction(series * signs, maps, field.weights, variances, eofs.explained_variance)


def borrowed_eofs(matched: Matched) -> Reduction:
    """Those of another model. Cells that it lacks are not used."""
    field, scores = matched.field, matched.scores()
    size, (basis, triangle) = np.sqrt(scores.var(0).sum()), np.linalg.qr(scores)
    (maps, variances), patterns = _regressed(field, basis), matched.patterns
    # They leave more than the field's own regression on their series would.
    misfit = np.square(maps[:-2, field.cells] - triangle @ patterns).sum(0) / len(scores)
    maps[-1, field.cells], maps[:-2, field.cells] = np.sqrt(maps[-1, field.cells] ** 2 + misfit), size * patterns
    unused = field.cells[matched.cells < 0]
    maps[-2, unused], maps[-1, unused], variances[unused] = np.nan, 0, 0
    left, whole = (values[field.cells] @ matched.weights for values in (maps[-1] ** 2, variances))
    return Reduction(scores / size, maps, matched.weights, variances, float(1 - left / whole))


def as_variable(
    field: CleanedField, name: str, source: str, reduction: Reduction, removal: CycleRemoval, *, borrows_eofs: bool
) -> ModelVariable:
    selection, grid = field.selection, field.selection.grid
    maps, variances = reduction.maps.reshape(-1, *grid.shape), reduction.variances
    patterns, mean, left_out = maps[:-2], maps[-2, ...], maps[-1, ...]
    left_out *= new_over_fitted(field.cycle.share_removed + len(patterns) / len(reduction.series))
    baseline = Baseline(*(part.reshape((*part.shape[:-1], *grid.shape)) for part in field.baseline))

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
        levels(selection.variable),
        [selection.variable.sizes[dim] for dim in grid.dims],
        [selection.cut.indices.get(dim, np.arange(0)).tolist() for dim in grid.dims],
        [float(value) for value in (*selection.storage.fills, *field.settled.fills)],
        [float(end) for end in field.settled.valid],
        removal.seasonal == "diurnal",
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
    return ModelVariable(about, Clock.of(selection.time), grid, baseline, patterns, mean, left_out)
