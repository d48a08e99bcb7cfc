"""A field's regional modes, as the nodes of a graph."""

from typing import Any, Unpack

import numpy as np
import xarray as xr
from scipy import sparse
from scipy.sparse.csgraph import dijkstra

from xkausal._checks import warn
from xkausal._runtime.blocks import Blocks
from xkausal._runtime.devices import stream
from xkausal.analysis.cells import image_ranks
from xkausal.analysis.labels import over_time, provenance
from xkausal.analysis.roles import require_one_field, require_options_match, select, select_given
from xkausal.analysis.study import Study
from xkausal.graph.factors import Patches, localised, unmixing
from xkausal.koopman.eof import reduce_to_eofs
from xkausal.options import Data, ModeOptions, Options, count_or_auto, with_options
from xkausal.prepare.field import Field
from xkausal.prepare.grid.neighbours import degrees, neighbours, smoothed, smoother
from xkausal.prepare.grid.outlines import node_coordinates
from xkausal.prepare.grid.regions import RegionLike
from xkausal.prepare.inputs import as_xarray
from xkausal.prepare.metadata import portable
from xkausal.prepare.selection import Aligner

#: The search sees a larger field as this many patches, or fewer where the record is long.
_MOST_PATCHES, _MOST_VALUES, _FEWEST_PATCHES = 2000, 2**24, 500
#: It rotates this many EOFs, and twice as many while over half of them prove stable. Each needs patches and samples.
_USUAL_FACTORS, _PATCHES_PER_FACTOR, _SAMPLES_PER_FACTOR = 30, 2, 4
#: "auto" keeps the modes of this stability that hold this share of the largest one's variance.
_STABLE, _LEAST_SHARE = 0.7, 0.02
_FEWEST_SAMPLES, _FEWEST_YEARS, _N_BLOCKS = 24, 8, 20


def _membership(field: Field, links: sparse.csr_array, n_rows: int) -> sparse.csr_array:
    """(cell, patch), in an order that the file's cannot change. A patch grows from its seed, and stops at land."""
    numbers, count = image_ranks(field), int(np.clip(_MOST_VALUES // n_rows, _FEWEST_PATCHES, _MOST_PATCHES))
    if len(numbers) > count:
        order = numbers.argsort()
        # Evenly by area, and with the golden ratio between the rows so that the seeds form no columns.
        shares = (np.arange(count) + np.arange(count) * 0.618034 % 1) / count
        seeds = np.unique(np.searchsorted(field.weights[order].cumsum(), shares).clip(max=len(order) - 1))
        sources = dijkstra(links[order][:, order], indices=seeds, min_only=True, return_predecessors=True)[2]
        numbers = np.where(sources >= 0, np.searchsorted(seeds, sources), -1)[numbers]
    cells = np.flatnonzero(numbers >= 0)
    return sparse.csr_array((np.ones(len(cells)), (cells, numbers[cells])), (len(numbers), 1 + numbers.max()))


def _offsets(field: Field, means: sparse.csr_array, links: sparse.csr_array) -> np.ndarray:
    """See `Patches.offsets`. They count steps of the usual distance between neighbours, along each axis."""
    selection, lat_lon = field.selection, degrees(field.selection)
    places = zip(selection.grid.dims, np.unravel_index(field.cells, selection.grid.shape), strict=True)
    own = () if lat_lon is None or selection.geography is None else selection.geography.dims
    axes = [index @ means for dim, index in places if dim not in own and links.nnz]
    distances = [np.abs(axis[:, None] - axis) for axis in axes]
    if lat_lon is not None:
        lat, lon = np.nan_to_num(np.deg2rad(lat_lon[:, field.cells]))
        lat, lon = lat @ means, np.angle(np.exp(1j * lon) @ means)
        around = np.abs((lon[:, None] - lon + np.pi) % (2 * np.pi) - np.pi)
        distances += [np.abs(lat[:, None] - lat), around * np.cos((lat[:, None] + lat) / 2)]
    numbers = np.zeros(links.shape, np.int64)
    for distance in distances:
        steps = distance[links.nonzero()]
        if len(steps := steps[steps > 1e-6]):
            counts = (distance / np.median(steps) + 0.499).astype(np.int64)
            numbers = numbers * (1 + counts.max()) + counts
    offsets = 1 + np.unique(numbers, return_inverse=True)[1].reshape(links.shape)
    np.fill_diagonal(offsets, 0)
    return offsets


def _years(study: Study) -> np.ndarray:
    """Each row's year, or its block in a short or undated record. −1 marks a row that is missing or not asked for."""
    times, sampling = study.times, study.sampling
    is_used = study.is_usable & (True if sampling.is_target is None else sampling.is_target)
    if (n_used := int(is_used.any(1).sum())) < _FEWEST_SAMPLES:
        raise ValueError(f"Modes need {_FEWEST_SAMPLES} time steps, and there are {n_used}. Use a longer record.")
    years = (is_used.any(1).cumsum() - 1) * _N_BLOCKS // n_used
    if times.dates is not None and len(np.unique(times.dates.year)) >= _FEWEST_YEARS:
        # A year starts with the season that is asked for, so that no winter is split.
        months = study.options.target_months or [1]
        first = next((month for month in months if (month - 2) % 12 + 1 not in months), 1)
        years = times.dates.year - times.dates.year.min() + (times.dates.month >= first)
    return np.where(is_used, years[:, None], -1).ravel()


def _slopes(cells: np.ndarray, weights: np.ndarray) -> np.ndarray:
    return weights @ cells


def _residual_squares(cells: np.ndarray, rows: np.ndarray, basis: np.ndarray) -> np.ndarray:
    cells = cells[rows].astype(float)
    return np.square(cells - basis @ (basis.T @ cells)).mean(0)


@with_options
def regional_modes(
    data: Data,
    variable: Any = None,
    *,
    n_modes: int | str = "auto",
    region: RegionLike | None = None,
    **keywords: Unpack[ModeOptions],
) -> xr.Dataset:
    """The localised modes of a field, with series that are free to correlate, for `causal_graph`.

    `months` and `when` choose the dates that the patterns are found from, and the series cover all dates. What `given`
    explains in the same step is taken out of the field first.

    Parameters
    ----------
    variable : str, DataArray or (variable, region)
        The field. On a DataArray, it is that array.
    n_modes : int or "auto"
        ``"auto"`` keeps those with a stability of 0.7 that hold 2% of the largest one's variance, and may find none.
        A number keeps that many, stable or not.
    region : str, Region or boolean DataArray, optional
        Such as ``"nino34"``. The default is the whole field.
    {options}

    Returns
    -------
    Dataset
        On ``mode``, numbered from 1 with the largest first:

        - ``series`` over time, with a variance of 1, and ``pattern``, the anomaly that goes with a value of 1.
        - ``explained_variance``, a share of the field's. Modes overlap and correlate, so the shares do not add up.
        - ``stability``: the share of random halves of the years that give the mode again, while the other years show
          that it holds more variance than the same shape would elsewhere in the field.
        - The coordinates ``centre_lat``, ``centre_lon`` and ``outline``, which a graph of the series draws.

    Examples
    --------
    >>> import xkausal
    >>> modes = xkausal.datasets.simulated_enso().kausal.regional_modes("sossheig")
    >>> modes.series.kausal.causal_graph(node_dim="mode", time_shifts=1).cause_lon.values.round(-1).tolist()
    [170.0, 260.0]
    """
    options, wanted, data = Options(**keywords), count_or_auto("n_modes", n_modes, 1), as_xarray(data)
    if isinstance(data, xr.DataArray) == (variable is not None):
        raise TypeError("Name one variable of a Dataset, as in regional_modes('sst'). On a DataArray, name none.")
    groups = [select(data, data if variable is None else variable, region, "variable", options)]
    require_one_field(groups[0], "variable")
    require_options_match(data, groups := groups + select_given(data, options), options)
    study = Study.of(Aligner(groups, options.member_dim), options)
    study = (
        study.with_preprocessing(removes_member_means=options.anomalies is not False).read(1).with_members_counted(1)
    )
    (field,), years = study.variables[0].fields, _years(study)
    rows = np.flatnonzero(years >= 0)
    given = [study.series(index).reshape(len(years), -1) for index in range(1, len(groups))]
    known = np.column_stack([np.ones(len(years)), *given])

    def beyond_given(matrix: Any) -> np.ndarray:
        series = field.combined(matrix)
        return series - known @ np.linalg.lstsq(known[rows], series[rows], rcond=1e-9)[0]

    links = neighbours(field.selection, field.cells)
    patches = _patches(study, links, beyond_given, rows)
    patterns, stability, variances = _search(patches, years, wanted or 0, stream(int(options.seed), "halves"))
    order = np.lexsort((-variances, stability < _STABLE))
    is_kept = (stability >= _STABLE) & (variances >= _LEAST_SHARE * variances.max())
    if wanted and wanted > len(order):
        raise ValueError(f"{field.name} has the cells and samples for {len(order)} modes, not {wanted}. Ask for fewer.")
    kept = order[:wanted] if wanted else np.flatnonzero(is_kept)
    if not len(kept):
        warn(f"No mode of {field.name} is stable: it varies alike everywhere, or the record is too short to tell.")

    # Back on the cells. The factors that are not kept stay in the fit, and take the noise around the modes.
    slopes = np.zeros((len(patterns), len(years)))
    slopes[:, rows] = np.linalg.pinv(
        np.column_stack([(patches.values @ unmixing(patterns, patches.areas)), known])[rows]
    )[: len(patterns)]
    patterns = np.hstack(list(field.blocks.map(_slopes, slopes))).T
    patterns = localised(_smoothed_like(patterns, links, kept).T)
    series = beyond_given(unmixing(patterns, field.weights)[:, kept])
    sizes = series[rows].std(0)
    series, patterns = series / sizes, patterns[kept] * sizes[:, None]
    squares = np.hstack(list(field.blocks.map(_residual_squares, rows, np.linalg.qr(known[rows, :1])[0])))
    explained = np.square(patterns) @ field.weights / (squares @ field.weights)
    order = np.argsort(-explained)
    series, patterns = series.T[order], patterns[order]

    attrs = {key: value for key, value in field.selection.variable.attrs.items() if key in _PASSED_ON}
    arrays = {
        "pattern": field.to_grid(patterns, ["mode"]).assign_attrs(long_name="pattern of the mode", **field.units),
        "series": over_time(study, series, ["mode"], {"long_name": "amplitude of the mode", "units": "1", **attrs}),
        "explained_variance": ("mode", explained[order], {"long_name": "share of the field's variance", "units": "1"}),
        "stability": (
            "mode",
            stability[kept][order],
            {"long_name": "share of half records with the mode", "units": "1"},
        ),
    }
    coords = {"mode": np.arange(1, 1 + len(kept)), **node_coordinates("mode", field, patterns)}
    roles = {"variable": [0], "given": range(1, len(groups))}
    attrs = provenance(study, "regional_modes", {"n_modes": n_modes, "n_factors": len(stability)}, roles)
    return portable(xr.Dataset(arrays, coords, attrs))


_PASSED_ON = ("time_smoothing", "cell_methods")


def _smoothed_like(maps: np.ndarray, links: sparse.csr_array, kept: np.ndarray) -> np.ndarray:
    step = smoother(links)
    for _ in range(smoothed(maps, links)[1]):
        maps = step @ maps
    return maps


def _patches(study: Study, links: sparse.csr_array, read: Any, rows: np.ndarray) -> Patches:
    (field,) = study.variables[0].fields
    members = _membership(field, links, len(study.times) * study.n_members)
    areas, links = field.weights @ members, members.T @ links @ members
    links = sparse.csr_array(links - sparse.diags_array(links.diagonal()) > 0, dtype=np.float32)
    means = sparse.csr_array(sparse.diags_array(field.weights) @ members @ sparse.diags_array(1 / areas))
    values, areas = (read(means) / np.sqrt(field.variance)).astype(np.float32), areas / areas.sum()
    smooth = smoothed(np.ascontiguousarray(values[rows].T), links)[0].T * np.sqrt(areas)
    eofs = reduce_to_eofs(Blocks([smooth]), smooth.shape, 4 * _USUAL_FACTORS, study.options.pinned_device)
    scores = np.zeros((len(values), eofs.scores.shape[1]))
    scores[rows], patterns = eofs.scores.cpu().numpy(), eofs.patterns.cpu().numpy() / np.sqrt(areas)
    sizes = study.n_members, study.sampling.n_independent
    return Patches(values, areas, _offsets(field, means, links), scores, patterns, *sizes)


def _search(
    patches: Patches, years: np.ndarray, wanted: int, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Every factor's pattern, stability and variance."""
    rows = np.flatnonzero(years >= 0)
    n_samples = len(rows) * patches.n_independent // patches.n_members
    most = max(1, min(len(patches.eofs), len(patches.areas) // _PATCHES_PER_FACTOR, n_samples // _SAMPLES_PER_FACTOR))
    count = max(_USUAL_FACTORS, 2 * wanted)
    while True:
        patterns = patches.factors(rows, min(count, most))
        stability = patches.stability(patterns, years, rng)
        variances = (patches.values[rows] @ unmixing(patterns, patches.areas)).var(0) * (patterns**2 @ patches.areas)
        if count >= most or 2 * ((stability >= _STABLE) & (variances >= _LEAST_SHARE * variances.max())).sum() <= count:
            return patterns, stability, variances
        count *= 2
