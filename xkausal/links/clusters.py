"""Connected regions of a map of z-scores, each tested as a whole against the largest region of each surrogate's map."""

import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from xkausal.koopman.statistics import p_values, rolls_in_margin
from xkausal.prepare.grid.neighbours import smooth

#: A region's cells lie beyond this z-score.
_THRESHOLD = 1.65
#: A cell's mass is its area times this power of its z-score, so that a small, strong source can outweigh broad noise.
_POWER = 4
_VALUES_AT_ONCE = 2**21


class Clusters(NamedTuple):
    #: For each cell: its region from 1, most significant first, or 0; and its z-score.
    labels: np.ndarray
    scores: np.ndarray
    sign: np.ndarray
    p: np.ndarray


def _connected(signs: np.ndarray, links: sparse.csr_array) -> tuple[np.ndarray, np.ndarray]:
    """The flat places of (map, cell) `signs` that are not 0, and the number of each one's region."""
    places = np.flatnonzero(signs)
    own, others = links[places % signs.shape[1]].nonzero()
    others = others + places[own] // signs.shape[1] * signs.shape[1]
    is_joined = signs.flat[others] == signs.flat[places[own]]
    pairs = own[is_joined], np.searchsorted(places, others[is_joined])
    graph = sparse.csr_array((np.ones(len(pairs[0])), pairs), (len(places), len(places)))
    return places, connected_components(graph, directed=False)[1]


def _signs(z: np.ndarray) -> np.ndarray:
    return (z > _THRESHOLD).astype(np.int8) - (z < -_THRESHOLD)


def _largest_masses(z: np.ndarray, links: sparse.csr_array, areas: np.ndarray) -> np.ndarray:
    """Of each of the (map, cell) z-scores."""
    (places, numbers), largest = _connected(_signs(z), links), np.zeros(len(z))
    maps, cells = np.divmod(places, z.shape[1])
    np.maximum.at(largest, maps, np.bincount(numbers, areas[cells] * z[maps, cells] ** _POWER)[numbers])
    return largest


def _regions(z: np.ndarray, heights: np.ndarray, links: sparse.csr_array) -> list[np.ndarray]:
    """The cells of each. A region ends at half its typical height, or smoothing would spread a strong source far."""
    cells, numbers = _connected((signs := _signs(z))[None], links)
    heights = np.abs(heights[cells])
    signs[cells] *= heights >= (np.bincount(numbers, heights**2) / np.bincount(numbers, heights))[numbers] / 2
    cells, numbers = _connected(signs[None], links)
    return np.split(cells[numbers.argsort(kind="stable")], np.bincount(numbers).cumsum())[:-1]


def _spreads(null: np.ndarray, margin: int) -> Iterator[np.ndarray]:
    """Of each cell over the surrogates, for the observed map and then for each of theirs. Slow cells vary more.

    A map's spread leaves out that map and those within the `margin`, which resemble it and would damp its peaks.
    """
    total = np.einsum("mc,mc->c", null, null, dtype=float)
    yield np.sqrt((total / len(null)).clip(1e-12))
    near = np.square(null[:margin], dtype=float).sum(0)
    for index in range(len(null)):
        near += np.square(null[index + margin : index + margin + 1], dtype=float).sum(0)
        near -= np.square(null[max(0, index - margin - 1) : max(0, index - margin)], dtype=float).sum(0)
        count = len(null) - len(null[max(0, index - margin) : index + margin + 1])
        yield np.sqrt(((total - near) / max(count, 1)).clip(1e-12))


def find_clusters(
    maps: np.ndarray, links: sparse.csr_array, areas: np.ndarray, alpha: float, *, are_rolls: bool
) -> Clusters:
    """From (1 + surrogate, cell) z-scores, which it smooths in place. `alpha` is the chance of a false region."""
    smooth(maps, links)
    standardised = map(np.divide, maps, _spreads(maps[1:], rolls_in_margin(len(maps) - 1) * are_rolls))
    z, size = next(standardised), 1 + _VALUES_AT_ONCE // len(areas)
    batches = (np.array(list(itertools.islice(standardised, size))) for _ in range(1, len(maps), size))
    null = np.concatenate([_largest_masses(batch, links, areas) for batch in batches])
    regions = _regions(z, maps[0], links)
    masses = np.array([areas[cells] @ z[cells] ** _POWER for cells in regions])
    order = np.argsort(-masses, kind="stable")
    # No more can pass than outweigh the median surrogate, or at a lax level the weakest.
    order = order[masses[order] > np.quantile(null, max(0, 1 - 2 * alpha))]
    p = p_values(masses[order], null[:, None].repeat(len(order), 1), are_rolls)
    labels, found = np.zeros(len(z), np.int32), [regions[index] for index in order[p <= alpha]]
    for number, cells in enumerate(found, 1):
        labels[cells] = number
    return Clusters(labels, z, np.array([np.sign(z[cells[0]]) for cells in found], np.int8), p[p <= alpha])
