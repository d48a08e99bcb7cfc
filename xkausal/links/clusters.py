"""Connected regions of a map of z-scores, each tested as a whole against the largest region of each surrogate's map."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from xkausal.koopman.statistics import p_values
from xkausal.prepare.grid.neighbours import smoothed

#: A region's cells lie beyond this z-score.
_THRESHOLD = 2.0
#: A cell's mass is its area times this power of its z-score, so that a small, strong source can outweigh broad noise.
_POWER = 4


class Clusters(NamedTuple):
    #: For each cell: its region from 1, most significant first, or 0; and its z-score.
    labels: np.ndarray
    scores: np.ndarray
    sign: np.ndarray
    p: np.ndarray


def _connected(is_inside: np.ndarray, links: sparse.csr_array) -> tuple[np.ndarray, np.ndarray]:
    """Those cells, and the number of each one's region."""
    cells = np.flatnonzero(is_inside)
    return cells, connected_components(links[cells][:, cells], directed=False)[1]


def _largest_mass(z: np.ndarray, links: sparse.csr_array, areas: np.ndarray) -> float:
    regions = (_connected(sign * z > _THRESHOLD, links) for sign in (1, -1))
    return max(np.bincount(numbers, areas[cells] * z[cells] ** _POWER, 1).max() for cells, numbers in regions)


def _regions(z: np.ndarray, heights: np.ndarray, links: sparse.csr_array) -> Iterator[np.ndarray]:
    """The cells of each. A region ends at half its typical height, or smoothing would spread a strong source far."""
    for sign in (1, -1):
        cells, numbers = _connected(sign * z > _THRESHOLD, links)
        typical = np.bincount(numbers, heights[cells] ** 2) / np.bincount(numbers, np.abs(heights[cells]))
        is_inside = np.zeros(len(z), bool)
        is_inside[cells] = np.abs(heights[cells]) >= typical[numbers] / 2
        cells, numbers = _connected(is_inside, links)
        if len(cells):
            yield from np.split(cells[numbers.argsort(kind="stable")], np.bincount(numbers).cumsum()[:-1])


def find_clusters(
    maps: np.ndarray, links: sparse.csr_array, areas: np.ndarray, alpha: float, *, are_rolls: bool
) -> Clusters:
    """From (cell, 1 + surrogate) z-scores. With no link, the chance of any region is `alpha`."""
    maps = smoothed(maps, links)[0]
    # Slow cells vary more by chance. The observed map counts as one more of the null's, so that p stays exact.
    scales = np.sqrt(np.einsum("cm,cm->c", maps, maps) / maps.shape[1]).astype(float).clip(1e-30)
    null = np.array([_largest_mass(column / scales, links, areas) for column in maps.T[1:]])
    z = maps[:, 0] / scales
    regions = list(_regions(z, maps[:, 0], links))
    masses = np.array([areas[cells] @ z[cells] ** _POWER for cells in regions])
    order = np.argsort(-masses, kind="stable")
    # No more can pass than outweigh the median surrogate, or at a lax level the weakest.
    order = order[masses[order] > np.quantile(null, max(0, 1 - 2 * alpha))]
    p = p_values(masses[order], null[:, None].repeat(len(order), 1), are_rolls)
    labels, found = np.zeros(len(z), np.int32), [regions[index] for index in order[p <= alpha]]
    for number, cells in enumerate(found, 1):
        labels[cells] = number
    return Clusters(labels, z, np.array([np.sign(z[cells[0]]) for cells in found], np.int8), p[p <= alpha])
