"""A field as a modest number of patches, with how they lie to each other."""

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import dijkstra

from xkausal.analysis.cells import image_ranks
from xkausal.prepare.field import Field
from xkausal.prepare.grid.neighbours import degrees

#: A larger field has this many patches, or fewer where the record is long.
_MOST_PATCHES, _MOST_VALUES, _FEWEST_PATCHES = 2000, 2**24, 500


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


def offsets(field: Field, means: sparse.csr_array, links: sparse.csr_array) -> np.ndarray:
    """See `PatchRecord.offsets`. They count steps of the usual distance between neighbours, along each axis."""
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
    found = 1 + np.unique(numbers, return_inverse=True)[1].reshape(links.shape)
    np.fill_diagonal(found, 0)
    return found


def as_patches(
    field: Field, links: sparse.csr_array, n_rows: int
) -> tuple[sparse.csr_array, np.ndarray, sparse.csr_array]:
    """The (cell, patch) weights of their means, their shares of the area, and their `neighbours`."""
    members = _membership(field, links, n_rows)
    areas, links = field.weights @ members, members.T @ links @ members
    means = sparse.csr_array(sparse.diags_array(field.weights) @ members @ sparse.diags_array(1 / areas))
    return (
        means,
        areas / areas.sum(),
        sparse.csr_array(links - sparse.diags_array(links.diagonal()) > 0, dtype=np.float32),
    )
