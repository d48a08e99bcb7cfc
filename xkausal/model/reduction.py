"""One field as a few series: its own EOFs, those of another model, or the means of regions."""

import math
from typing import NamedTuple

import numpy as np

from xkausal.analysis.cells import region_means
from xkausal.koopman.eof import EOFs
from xkausal.model.matching import selected_levels
from xkausal.model.pretraining import Matched
from xkausal.model.remainder import Bands, RegressionMaps, Remainder, regression_maps
from xkausal.model.variable import Clock, Description, ModelVariable
from xkausal.prepare.cleaning import Baseline
from xkausal.prepare.field import Field
from xkausal.prepare.grid.geography import with_marked_axes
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
    #: Those of the `Bands`.
    edges: np.ndarray


def _regressed(field: Field, series: np.ndarray, bands: Bands) -> tuple[RegressionMaps, np.ndarray]:
    """The maps and variances of a `Reduction`, for uncorrelated series."""
    dtype, size = field.baseline.slope.dtype, field.selection.grid.size
    slopes, waves = np.zeros((series.shape[1], size), dtype), np.zeros((len(bands.waves), size), np.int8)
    mean, left_out, persistence = (np.full(size, value, dtype) for value in (np.nan, 0, 0))
    maps = RegressionMaps(slopes, mean, left_out, persistence, waves)
    for parts, span in zip(field.blocks.map(regression_maps, series, bands, dtype), field.spans, strict=True):
        for whole, part in zip(maps, parts, strict=True):
            whole[..., field.cells[span]] = part
    return maps, maps.left_out**2 + np.einsum("k,k...,k...", series.var(0).astype(dtype), maps.slopes, maps.slopes)


def own_eofs(field: Field, eofs: EOFs, bands: Bands) -> Reduction:
    scores = eofs.scores.cpu().numpy()
    series = scores / np.sqrt(scores.var(0).sum())
    maps, variances = _regressed(field, series, bands)
    # Each EOF is positive where it is strongest, so an index's series is that index.
    signs = np.array([np.sign(pattern[np.abs(pattern).argmax()]) for pattern in maps.slopes])
    maps.slopes[:] *= signs[:, None]
    return Reduction(series * signs, maps, field.weights, variances, eofs.explained_variance, bands.edges)


def _with_patterns(
    field: Field, scores: np.ndarray, patterns: np.ndarray, weights: np.ndarray, bands: Bands
) -> Reduction:
    """For (series, usable cell) patterns that were not fitted to the field. A cell of no weight is not used."""
    size, (basis, triangle), cells = np.sqrt(scores.var(0).sum()), np.linalg.qr(scores), field.cells
    maps, variances = _regressed(field, basis, bands)
    # They leave more than the field's own regression on their series would.
    misfit = np.square(maps.slopes[:, cells] - triangle @ patterns).sum(0) / len(scores)
    maps.left_out[cells], maps.slopes[:, cells] = np.sqrt(maps.left_out[cells] ** 2 + misfit), size * patterns
    unused = cells[weights == 0]
    maps.mean[unused], maps.left_out[unused], variances[unused] = np.nan, 0, 0
    residual, whole = (values[cells] @ weights for values in (maps.left_out**2, variances))
    return Reduction(scores / size, maps, weights, variances, float(1 - residual / whole), bands.edges)


def borrowed_eofs(matched: Matched, bands: Bands) -> Reduction:
    """Those of another model. Cells that it lacks are not used."""
    return _with_patterns(matched.field, matched.scores(), matched.patterns, matched.weights, bands)


def of_regions(field: Field, labels: np.ndarray, bands: Bands) -> Reduction:
    """The regions that `labels` numbers on the flat grid. Their means count alike."""
    labels = np.unique(np.append(labels[field.cells].clip(0), 0), return_inverse=True)[1][:-1]
    means, weights = region_means(field, labels), field.weights * (labels > 0)
    patterns = means.std(0)[:, None] * (labels == np.arange(1, 1 + labels.max())[:, None])
    return _with_patterns(field, means / means.std(0), patterns, weights / weights.sum(), bands)


def as_variable(
    field: Field, name: str, source: str, reduction: Reduction, preprocessor: Preprocessor, *, borrows_eofs: bool
) -> ModelVariable:
    selection, grid = field.selection, field.selection.grid

    def on_grid(values: np.ndarray) -> np.ndarray:
        return values.reshape((*values.shape[:-1], *grid.shape))

    (patterns, mean, left_out, persistence, waves), variances = map(on_grid, reduction.maps), reduction.variances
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
        selected_levels(selection.variable),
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
    grid = with_marked_axes(grid.copy(data=weights.reshape(grid.shape)), selection.geography)
    long_name = str(selection.variable.attrs.get("long_name") or source)
    remainder = Remainder(persistence, waves, reduction.edges) if reduction.explained < 1 else None
    clock = Clock.of(selection.time)
    return ModelVariable(about, clock, grid, baseline, patterns, mean, left_out, None, long_name, remainder)
