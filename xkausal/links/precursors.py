"""The regions of a field that tell of an effect's future."""

from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any, NamedTuple, Unpack

import numpy as np
import torch
import xarray as xr

from xkausal._checks import require_finite, significance_level, warn, whole_number
from xkausal._runtime.devices import DeviceChoice, solving_device, to_device
from xkausal._runtime.memory import require_memory
from xkausal.analysis.cautions import warn_about_the_pair
from xkausal.analysis.cells import cells_per_task, over_cells, region_means
from xkausal.analysis.labels import over_grid, over_time, shift_coordinates
from xkausal.analysis.roles import CAUSE, EFFECT, require_one_field, select_roles
from xkausal.analysis.study import Study
from xkausal.koopman.fit import CausalFit
from xkausal.koopman.linear import LinearLink
from xkausal.koopman.surrogates import Surrogates
from xkausal.links.clusters import Clusters, find_clusters
from xkausal.links.fit import fit_pair, pair_provenance, plan_link, read_link
from xkausal.links.null import plan_surrogates
from xkausal.options import Data, Options, PrecursorOptions, with_options
from xkausal.prepare.grid.neighbours import neighbours
from xkausal.prepare.grid.outlines import node_coordinates
from xkausal.prepare.metadata import portable

_VALUES_PER_TASK = 500_000


@dataclass(frozen=True)
class _CellTest:
    link: LinearLink
    surrogates: Surrogates
    device: DeviceChoice


class _CellScores(NamedTuple):
    z: np.ndarray


def _score_cells(test: _CellTest, values: np.ndarray) -> _CellScores:
    """From (row, cell) values."""
    device = solving_device(test.device)
    record = torch.as_tensor(values.T.astype(float, order="C"), device=device)
    return _CellScores(to_device(test.link, device).scores(record, test.surrogates).float().cpu().numpy())


def read_search(study: Study) -> Study:
    """The effect counts by its mean alone, so that a box and its index give one answer."""
    if len(effect := study.aligner.groups[EFFECT]) > 1 or effect[0].has_components:
        raise ValueError(
            "A precursor raises or lowers one mean, and the effect is several series. Select one, such as an index "
            "or a (variable, region) pair."
        )
    require_one_field(study.aligner.groups[CAUSE], "cause")
    warn_about_the_pair(study := read_link(study, study.options.shifts).with_area_mean(EFFECT))
    return study


def search_regions(study: Study, alpha: float) -> tuple[Clusters, Surrogates]:
    """In the cause, at the study's one shift."""
    options, (field,) = study.options, study.cause.fields
    surrogates, (fit,) = plan_surrogates(study, many=True), fit_pair(study, options.shifts)
    assert isinstance(fit, CausalFit)
    require_memory(
        12 * len(field.cells) * surrogates.count,
        f"{surrogates.count} surrogate maps of {len(field.cells):,} cells",
        "Lower n_permutations, or coarsen the grid.",
    )
    target = fit.predictors.cause.new_tensor(study.area_mean(EFFECT))[None]
    link = to_device(LinearLink.of(fit.predictors, options.shifts[0], target), torch.device("cpu"))
    test = _CellTest(link, surrogates.among(study.sampling.steps[link.starts.times]), options.pinned_device)
    size = options.chunks or cells_per_task(len(link.rows), options.device, _VALUES_PER_TASK)
    require_finite(maps := over_cells(field, _score_cells, test, size, options.progress).z.T.copy())
    if alpha * (1 + surrogates.count) < 1:
        warn(f"With {surrogates.count} permutations no region can pass at alpha={alpha:g}. Raise one or the other.")
    links = neighbours(field.selection, field.cells)
    return find_clusters(maps, links, field.weights, alpha, are_rolls=surrogates.are_rolls), surrogates


@with_options
def find_precursors(
    data: Data,
    cause: Any,
    effect: Any = None,
    *,
    time_shift: int,
    alpha: float = 0.05,
    **keywords: Unpack[PrecursorOptions],
) -> xr.Dataset:
    """The connected regions of a field that help to predict the effect, beyond the effect's own past.

    Each region is tested as a whole, so a broad source is found though none of its cells would pass alone. **Regions
    that were chosen on a whole record overstate their skill on it**: give `hindcast` a `Precursors` instead.

    Parameters
    ----------
    cause : str, DataArray or (variable, region)
        The field to search.
    effect : str, DataArray or (variable, region)
        An index, or a field whose mean is predicted. On a DataArray, that array is the effect.
    time_shift : int
        The lead, in time steps.
    alpha : float
        The chance of finding any region where there is no link.
    {options}

    Returns
    -------
    Dataset
        - On the cause's grid: ``region``, which is 0 outside the regions and on land, and each cell's ``z_score``.
        - On ``precursor``, numbered as in ``region`` with the most significant first, and empty if there is none:
          ``series``, the region's mean anomaly over time; ``sign``, 1 if that raises the effect and −1 if it lowers
          it; and ``p_value``, which allows for the search over the whole field.

    Examples
    --------
    >>> import xkausal
    >>> ds = xkausal.datasets.simulated_enso()
    >>> found = ds.kausal.find_precursors("sossheig", ("sosstsst", "nino34"), time_shift=6)
    >>> found.region.sel(lat=0, lon=171).item(), found.sign.sel(precursor=1).item()
    (1, 1)
    """
    shift, alpha = whole_number("time_shift", time_shift, 0), significance_level(alpha)
    options = Options(time_shifts=shift, **keywords)
    study = read_search(plan_link(select_roles(data, cause, effect, options), options))
    (clusters, surrogates), (field,) = search_regions(study, alpha), study.cause.fields
    dim, numbers = "precursor", np.arange(1, 1 + len(clusters.p))
    taken: dict[Hashable, Any] = dict.fromkeys([dim, "region", "z_score", "series", "sign", "p_value"])
    region = over_grid(field, clusters.labels, [], taken, "cause", long_name="number of the precursor, or 0")
    attrs = {"long_name": "mean anomaly of the region", **field.units}
    arrays = {
        "region": region.copy(data=np.nan_to_num(region.values).astype(np.int32)),
        "z_score": over_grid(field, clusters.scores, [], taken, "cause", long_name="z-score of the slope", units="1"),
        "series": over_time(study, region_means(field, clusters.labels).T, [dim], attrs),
        "sign": (dim, clusters.sign, {"long_name": "sign of the effect that follows a positive anomaly"}),
        "p_value": (dim, clusters.p, {"long_name": "p-value over the whole field", "units": "1"}),
    }
    places = node_coordinates(dim, field, 1.0 * (clusters.labels == numbers[:, None]))
    result = xr.Dataset(arrays, {dim: numbers, **places, **shift_coordinates(study, [shift])}).squeeze("time_shift")
    result.attrs = pair_provenance(study, "find_precursors", surrogates) | {"cause_terms": "linear", "alpha": alpha}
    return portable(result)
