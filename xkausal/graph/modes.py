"""A field's regional modes, as the nodes of a graph."""

from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any, NamedTuple, Unpack

import numpy as np
import xarray as xr
from scipy import sparse

from xkausal._checks import warn
from xkausal._runtime.devices import stream
from xkausal.analysis.labels import over_grid, over_time, provenance
from xkausal.analysis.roles import require_one_field, require_options_match, select, select_given
from xkausal.analysis.study import Study
from xkausal.graph.factors import PatchRecord, Variances, localised, unmixing
from xkausal.graph.patches import as_patches, offsets
from xkausal.options import Data, ModeOptions, Options, count_or_auto, with_options
from xkausal.prepare.field import Field
from xkausal.prepare.grid.neighbours import neighbours, smooth
from xkausal.prepare.grid.outlines import node_coordinates
from xkausal.prepare.grid.regions import RegionLike
from xkausal.prepare.inputs import as_xarray
from xkausal.prepare.metadata import portable
from xkausal.prepare.selection import Aligner

#: The search rotates this many EOFs, and twice as many while over half prove stable. Each needs patches and samples.
_USUAL_FACTORS, _FEW_FACTORS, _PATCHES_PER_FACTOR, _SAMPLES_PER_FACTOR = 30, 8, 2, 4
#: "auto" keeps the modes of this stability that hold this share of the largest one's variance.
_STABLE, _LEAST_SHARE = 0.7, 0.02
#: With shorter blocks, a persistent field would carry its chance patterns from one half to the other.
_N_BLOCKS, _FEWEST_TIMES = 8, 24
#: What a graph must know of how the field was processed.
_PASSED_ON = ("time_smoothing", "cell_methods")


@dataclass(frozen=True)
class _Record:
    field: Field
    #: Each row's block of time, or −1 where it is missing or not asked for.
    blocks: np.ndarray
    #: (row, term): a constant, and the EOFs of what is given.
    known: np.ndarray

    @classmethod
    def of(cls, study: Study) -> "_Record":
        is_used = study.is_usable & (True if study.sampling.is_target is None else study.sampling.is_target)
        counts, given = is_used.any(1).cumsum(), [study.series(index) for index in range(1, len(study.variables))]
        known = np.dstack([np.ones(is_used.shape), *given]).reshape(is_used.size, -1)
        if counts[-1] < (needed := _FEWEST_TIMES + 2 * (known.shape[1] - 1)):
            raise ValueError(
                f"Modes need {needed} time steps here, and there are {counts[-1]}. Use a longer record, or give less."
            )
        blocks = np.where(is_used, (counts[:, None] - 1) * _N_BLOCKS // counts[-1], -1).ravel()
        return cls(study.variables[0].fields[0], blocks, known)

    @property
    def rows(self) -> np.ndarray:
        return np.flatnonzero(self.blocks >= 0)

    def combined(self, matrix: Any) -> np.ndarray:
        """The field times a (cell, column) matrix, less its fit on what is known."""
        series, rows = self.field.combined(matrix), self.rows
        return series - self.known @ np.linalg.lstsq(self.known[rows], series[rows], rcond=1e-9)[0]

    def slopes(self, series: np.ndarray) -> np.ndarray:
        """(series, cell): of the field on all these (row, series) together, beside what is known."""
        weights = np.linalg.pinv(np.hstack([series, self.known])[self.rows], 1e-9)[: series.shape[1]]
        return np.hstack(list(self.field.blocks.map(_weighted_rows, self.rows, weights)))


def _weighted_rows(cells: np.ndarray, rows: np.ndarray, weights: np.ndarray) -> np.ndarray:
    return weights @ cells[rows]


class _Factors(NamedTuple):
    #: (row, patch) and (factor, patch).
    values: np.ndarray
    patterns: np.ndarray
    areas: np.ndarray
    stability: np.ndarray
    variances: Variances

    @property
    def are_modes(self) -> np.ndarray:
        is_large = self.variances.whole >= _LEAST_SHARE * self.variances.whole.max()
        return (self.stability >= _STABLE) & is_large & ~self.variances.are_flanks

    @property
    def held(self) -> float:
        """The variance in the modes."""
        return float(self.variances.whole[self.are_modes].sum())


def _search(study: Study, record: _Record, links: sparse.csr_array, wanted: int) -> _Factors:
    field, rows, n_members, n_independent = record.field, record.rows, study.n_members, study.sampling.n_independent
    means, areas, links = as_patches(field, links, len(record.blocks))
    values = (record.combined(means) / np.sqrt(field.variance)).astype(np.float32)
    smooth(smoothed := values.copy(), links)
    patches = PatchRecord(values, smoothed, areas, offsets(field, means, links), n_members, n_independent)
    most = max(1, min(len(areas) // _PATCHES_PER_FACTOR, len(rows) * n_independent // n_members // _SAMPLES_PER_FACTOR))

    def rotated(count: int) -> _Factors:
        patterns = patches.factors(rows, min(count, most))
        stability = patches.stability(patterns, record.blocks, stream(int(study.options.seed), "halves"))
        return _Factors(values, patterns, areas, stability, patches.variances(patterns, rows))

    factors = rotated(count := max(_USUAL_FACTORS, 2 * wanted))
    while count < most and 2 * factors.are_modes.sum() > count:
        factors = rotated(count := 2 * count)
    # Many factors can cut a broad mode, such as El Niño's sea level, into pieces that no half of the record repeats.
    if 2 * wanted <= _FEW_FACTORS < most and (few := rotated(_FEW_FACTORS)).held > 2 * factors.held:
        return few
    return factors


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
        - ``stability``: the share of random halves of the record that give the mode again, while the other half shows
          that it holds more variance than the same shape would elsewhere in the field.
        - The coordinates ``centre_lat``, ``centre_lon`` and ``outline``, which a graph of the series draws.

    Examples
    --------
    >>> import xkausal
    >>> modes = xkausal.datasets.simulated_enso().kausal.regional_modes("sossheig")
    >>> modes.series.kausal.causal_graph(node_dim="mode", time_shifts=1).cause_lon.values.round(-1).tolist()
    [170.0, 260.0]
    """
    options, wanted, data = Options(**keywords), count_or_auto("n_modes", n_modes, 1) or 0, as_xarray(data)
    if isinstance(data, xr.DataArray) == (variable is not None):
        raise TypeError("Name one variable of a Dataset, as in regional_modes('sst'). On a DataArray, name none.")
    groups = [select(data, data if variable is None else variable, region, "variable", options)]
    require_one_field(groups[0], "variable")
    require_options_match(data, groups := groups + select_given(data, options), options)
    study = Study.of(Aligner(groups, options.member_dim), options)
    study = study.with_preprocessing(removes_member_means=options.anomalies is not False).read(1)
    record = _Record.of(study := study.with_members_counted(1))
    field, rows, links = record.field, record.rows, neighbours(record.field.selection, record.field.cells)
    factors = _search(study, record, links, wanted)
    if wanted > (count := len(factors.stability)):
        raise ValueError(f"{field.name} has the cells and samples for {count} modes, not {wanted}. Ask for fewer.")
    kept = np.lexsort((-factors.variances.whole, ~factors.are_modes))[: wanted or factors.are_modes.sum()]
    if not len(kept):
        warn(f"No mode of {field.name} is stable: it varies alike everywhere, or the record is too short to tell.")

    # Back on the cells. Other factors stay in the fit if they hold weather, and so keep that out of the modes.
    fitted = np.union1d(kept, np.flatnonzero(factors.variances.exceed_noise)) if len(kept) else np.zeros(1, int)
    smooth(patterns := record.slopes(factors.values @ unmixing(factors.patterns[fitted], factors.areas)), links)
    patterns, own = localised(patterns), np.searchsorted(fitted, kept)
    series = record.combined(unmixing(patterns, field.weights)[:, own])
    sizes = series[rows].std(0)
    series, patterns = (series / sizes).T, patterns[own] * sizes[:, None]
    shares = np.square(patterns) @ field.weights / (np.square(field.spreads(rows)) @ field.weights)
    order = np.argsort(-shares)

    attrs = {key: value for key, value in field.selection.variable.attrs.items() if key in _PASSED_ON}
    taken: dict[Hashable, Any] = dict.fromkeys(["mode", "pattern", "series", "explained_variance", "stability"])
    arrays = {
        "pattern": over_grid(field, patterns[order], ["mode"], taken, "field", long_name="pattern", **field.units),
        "series": over_time(study, series[order], ["mode"], {"long_name": "amplitude", "units": "1", **attrs}),
        "explained_variance": ("mode", shares[order], {"long_name": "share of the field's variance", "units": "1"}),
        "stability": ("mode", factors.stability[kept[order]], {"long_name": "share of the halves", "units": "1"}),
    }
    coords = {"mode": np.arange(1, 1 + len(kept)), **node_coordinates("mode", field, patterns[order])}
    roles = {"variable": [0], "given": range(1, len(groups))}
    attrs = provenance(study, "regional_modes", {"n_modes": wanted or "auto", "n_factors": count}, roles)
    return portable(xr.Dataset(arrays, coords, attrs))
