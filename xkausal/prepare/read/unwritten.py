"""Maps and tiles that were never written, and so read as one number in every cell."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

# Two neighbours tie by chance, and then in every member that is a copy.
_FEWEST_CELLS, _FEWEST_VALUES = 4, 24
# Within this share of the range from its end, a value is a physical limit: no rain, or water that freezes.
_AT_LIMIT = 0.02


class Patches(NamedTuple):
    """Counts of cells at each time. Those of any blocks of cells add up."""

    #: The cells that hold each suspect value, and all that hold any.
    holding: dict[float, np.ndarray]
    n_cells: np.ndarray
    #: The pairs of neighbours that hold other values, and those of them that are equal.
    n_pairs: np.ndarray
    n_ties: np.ndarray


def patches(values: np.ndarray, blank: float) -> Patches:
    """Of a (time, cell) block without land. The suspects are `blank`, and the value that neighbours share most."""
    is_tie, is_other = values[:, 1:] == values[:, :-1], np.isfinite(values)
    tied = values[:, 1:][is_tie]
    distinct, counts = np.unique(tied[:: 1 + len(tied) // 1000], return_counts=True)
    n_cells, holding = is_other.sum(1), {}
    for value in {blank, *distinct[np.argsort(counts)[-1:]].tolist()}:
        holding[value] = (is_held := values == value).sum(1)
        is_other &= ~is_held
    is_pair = is_other[:, 1:] & is_other[:, :-1]
    return Patches(holding, n_cells, is_pair.sum(1), (is_pair & is_tie).sum(1))


def unwritten(blocks: Sequence[Patches], blank: float, low: float, high: float) -> dict[float, np.ndarray]:
    """Each value that stands for no data, and the times at which it does. `low` and `high` bound the field.

    A real state, such as a dry day, lies at a limit of the range, or comes with other days that are nearly in it.
    An unwritten chunk has no such neighbours.
    """
    n_cells, n_pairs, n_ties = np.sum([block[1:] for block in blocks], axis=0)
    if ((n_ties == n_pairs) & (n_pairs >= _FEWEST_CELLS - 1)).any():
        return {}  # Other values fill whole maps too.
    found, margin = {}, _AT_LIMIT * (high - low)
    for value in {value for block in blocks for value in block.holding}:
        is_apart = abs(value - blank) <= 2e-7 * abs(blank) and max(low - value, value - high) > high - low > 0
        counts = np.sum([block.holding.get(value, 0 * n_cells) for block in blocks], axis=0)
        sizes = np.unique(np.append(counts, 0))
        leaps = sizes[1:][sizes[1:] >= 2 * sizes[:-1] + _FEWEST_CELLS]
        if not len(leaps) or not (is_apart or low + margin < value < high - margin):
            continue
        # Rounding, regridding and the poles make patches of other values. A tile must be larger than those.
        tile = leaps[leaps >= 2 * n_ties.max() + _FEWEST_CELLS].min(initial=n_cells.max() + 1)
        times = np.flatnonzero((counts >= tile) | ((counts == n_cells) & (counts >= leaps[-1])))
        # Members may start alike, and one step far from the rest is named as a stray.
        if times.any() and is_apart < len(times) < len(counts) / 2 and counts[times].sum() >= _FEWEST_VALUES:
            found[value] = times
    return found
