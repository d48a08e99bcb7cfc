"""A model's variable whose regions are chosen anew by each fit."""

from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from xkausal._checks import significance_level, warn, whole_number
from xkausal._constants import USUAL_EOFS
from xkausal.analysis.study import Study
from xkausal.links.precursors import read_search, search_regions
from xkausal.options import Options
from xkausal.prepare.inputs import as_xarray
from xkausal.prepare.selection import Aligner, Selection


@dataclass(frozen=True)
class Precursors:
    """A variable for `fit_koopman` and `hindcast`: the regions that `find_precursors` finds on the fitted years alone.

    The model's series are the means of the first ten regions, or of `n_modes`. It goes by the name
    ``<field>_precursors``, unless a dict gives another. A fit that finds no region goes on without it.

    Parameters
    ----------
    field : str, DataArray or (variable, region)
        The field to search.
    of : str, DataArray or (variable, region)
        What the regions are to predict: the name of one of the model's variables, or any effect.
    time_shift : int
        The lead at which they are chosen, in time steps.
    alpha : float
        The chance of finding any region where there is no link.

    Examples
    --------
    >>> import xkausal
    >>> ds = xkausal.datasets.simulated_enso()
    >>> variables = {"east": ("sosstsst", "nino34"), "west": xkausal.Precursors("sossheig", of="east", time_shift=6)}
    >>> ds.kausal.fit_koopman(variables).regions["west"].sel(lat=0, lon=171).item()
    1
    """

    field: Any
    _: KW_ONLY
    of: Any
    time_shift: int
    alpha: float = 0.05
    # It is no name, so the other analyses refuse it by its type.
    __hash__ = None  # type: ignore[assignment]

    def __post_init__(self) -> None:
        whole_number("time_shift", self.time_shift)
        significance_level(self.alpha)

    def __str__(self) -> str:
        own = as_xarray(self.field[0] if isinstance(self.field, tuple | list) and self.field else self.field)
        name = own.name if isinstance(own, xr.DataArray) else own
        return "precursors" if name is None else f"{name}_precursors"


class RegionSearch(NamedTuple):
    effect: list[Selection]
    time_shift: int
    alpha: float

    def regions(self, selection: Selection, times: np.ndarray, options: Options) -> np.ndarray:
        """On the flat grid, from these places on the field's own time axis alone: 1, 2, ... or 0, and −1 on land."""
        most = options.n_eofs or USUAL_EOFS
        options = replace(options, time_shifts=self.time_shift, n_modes="auto", progress=False)
        groups = [self.effect, [replace(selection, lag=0)]]
        if all(own.member_dim is None for (own, *_) in groups):
            options = replace(options, member_dim=None)
        aligner = Aligner(groups, options.member_dim)
        study = read_search(Study.of(aligner.only(np.isin(aligner.indices[-1], times)), options))
        labels, (own,) = np.full(selection.grid.size, -1), study.cause.fields
        labels[own.cells] = search_regions(study, self.alpha)[0].labels
        if labels.max() > most:
            warn(f"{own.name} has {labels.max()} regions, and a model takes the first {most}. Raise n_modes for more.")
        return np.where(labels > most, 0, labels)


def choose_regions(
    aligner: Aligner, names: list[str], searches: Mapping[str, RegionSearch], options: Options
) -> dict[str, np.ndarray]:
    """For each of the `searches`, on the times of `aligner`."""
    parts = zip(names, aligner.selections, aligner.indices, strict=True)
    return {name: searches[name].regions(own, times, options) for name, own, times in parts if name in searches}
