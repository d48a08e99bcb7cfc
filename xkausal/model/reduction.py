"""From a field that was read to a variable of the model."""

import math
from typing import NamedTuple

import numpy as np

from xkausal.koopman.eof import EOFs, RegressionMaps, regression_maps
from xkausal.model.borrowing import Matched
from xkausal.model.clock import Clock
from xkausal.model.matching import levels
from xkausal.model.variable import Description, ModelVariable
from xkausal.prepare.cleaning import Baseline
from xkausal.prepare.field import Field
from xkausal.prepare.preprocessor import Preprocessor


def new_over_fitted(share: float) -> float:
    """A fit that takes this share of the degrees of freedom leaves 1 − share of the variance, and 1 + share later."""
    return math.sqrt((1 + share) / (1 - min(share, 0.5)))


class Reduction(NamedTuple):
    #: (row, series), with a total variance of 1.
    series: np.ndarray
    #: On the flat grid. The slopes are the patterns, and the mean is NaN where a cell is not used.
    maps: RegressionMaps
    #: Each usable cell's share of the area.
    weights: np.ndarray
    #: The variance at each place.
    variances: np.ndarray
    #: The share of it in the series.
    explained: float


def _regressed(field: Field, series: np.ndarray) -> tuple[RegressionMaps, np.ndarray]:
    """The maps and variances of a `Reduction`, for uncorrelated series."""
    dtype, size = field.baseline.slope.dtype, field.selection.grid.size
    maps = RegressionMaps(np.zeros((series.shape[1], size), dtype), np.full(size, np.nan, dtype), np.zeros(size, dtype))
    for parts, span in zip(field.blocks.map(regression_maps, series, dtype), field.spans, strict=True):
        for whole, part in zip(maps, parts, strict=True):
            whole[..., field.cells[span]] = part
    return maps, maps.left_out**2 + np.einsum("k,k...,k...", series.var(0).astype(dtype), maps.slopes, maps.slopes)


def own_eofs(field: Field, eofs: EOFs) -> Reduction:
    scores = eofs.scores.cpu().numpy()
    series = scores / np.sqrt(scores.var(0).sum())
    maps, variances = _regressed(field, series)
    # Each EOF is positive where it is strongest, so an index's series is that index.
    signs = np.array([np.sign(pattern[np.abs(pattern).argmax()]) for pattern in maps.slopes])
    maps.slopes[:] *= signs[:, None]
    return Reduction(series * signs, maps, field.weights, variances, eofs.explained_variance)


def borrowed_eofs(matched: Matched) -> Reduction:
    """Those of another model. Cells that it lacks are not used."""
    field, scores, cells = matched.field, matched.scores(), matched.field.cells
    size, (basis, triangle) = np.sqrt(scores.var(0).sum()), np.linalg.qr(scores)
    (maps, variances), patterns = _regressed(field, basis), matched.patterns
    # They leave more than the field's own regression on their series would.
    misfit = np.square(maps.slopes[:, cells] - triangle @ patterns).sum(0) / len(scores)
    maps.left_out[cells], maps.slopes[:, cells] = np.sqrt(maps.left_out[cells] ** 2 + misfit), size * patterns
    unused = cells[matched.cells < 0]
    maps.mean[unused], maps.left_out[unused], variances[unused] = np.nan, 0, 0
    residual, whole = (values[cells] @ matched.weights for values in (maps.left_out**2, variances))
    return Reduction(scores / size, maps, matched.weights, variances, float(1 - residual / whole))


def as_variable(
    field: Field, name: str, source: str, reduction: Reduction, preprocessor: Preprocessor, *, borrows_eofs: bool
) -> ModelVariable:
    selection, grid = field.selection, field.selection.grid

    def on_grid(values: np.ndarray) -> np.ndarray:
        return values.reshape((*values.shape[:-1], *grid.shape))

    (patterns, mean, left_out), variances = map(on_grid, reduction.maps), reduction.variances
    left_out *= new_over_fitted(field.cycle.share_removed + len(patterns) / len(reduction.series))
    baseline = Baseline(*map(on_grid, field.baseline))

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
        [float(value) for value in (*selection.decoder.fills, *field.settled.fills)],
        [float(end) for end in field.settled.valid],
        preprocessor.seasonal == "diurnal",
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
    long_name = str(selection.variable.attrs.get("long_name") or source)
    return ModelVariable(about, Clock.of(selection.time), grid, baseline, patterns, mean, left_out, None, long_name)
