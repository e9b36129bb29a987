"""Connected sets of days and cells. Chunks are labelled alone, and pieces that touch are joined."""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import ndimage, sparse
from scipy.sparse.csgraph import connected_components

from xvae_xr._util import Array
from xvae_xr.domain.space.adjacency import Adjacency

# The sums over an object's cells on one day: of area, area × |intensity|, and area × position.
AREA = 0
SEVERITY = 1
POSITION = slice(2, None)


class Pieces(NamedTuple):
    """The connected sets that one member has within one chunk of days, numbered from 0."""

    first: Array  # (piece,) the place of its first value, as day × cells + cell
    ends: list[Array]  # for the chunk's first and last day, (2, any) cells and their pieces
    piece: Array  # (row,) with a row for each day of each piece
    day: Array  # (row,)
    sums: Array  # (row, sum)

    @classmethod
    def of(cls, intensity: Array, first_day: int, adjacency: Adjacency, weights: Array) -> "Pieces":
        """Find the pieces in (day, cell) intensities, which are NaN outside events.

        The (cell, sum) `weights` are summed over each piece's cells, day by day.
        """
        labels = label_pieces(intensity, adjacency)
        later, earlier = adjacency.repeated
        labels[:, later] *= labels[:, earlier] == 0  # so that a halo's cells count once
        days, cells = labels.shape
        places = np.flatnonzero(labels)
        day, cell = np.divmod(places, cells)
        piece = labels.ravel()[places] - 1
        keys, row = np.unique(piece * np.int64(days) + day, return_inverse=True)
        sums = np.empty((len(keys), weights.shape[1]))
        for k, weight in enumerate(weights.T):
            factor = np.abs(intensity.ravel()[places]) if k == SEVERITY else 1
            sums[:, k] = np.bincount(row, weight[cell] * factor, len(keys))
        first = places[np.unique(piece, return_index=True)[1]] + first_day * cells
        ends = [np.array([cell[day == end], piece[day == end]]) for end in (0, days - 1)]
        return cls(first, ends, keys // days, first_day + keys % days, sums)


class Objects(NamedTuple):
    """One member's objects, numbered from 1 in the order in which they first appear."""

    piece_numbers: list[Array]  # for each chunk, the object of each piece, or 0 if it is too small
    number: Array  # (row,) with a row for each day of each object, in order of object and day
    day: Array  # (row,)
    sums: Array  # (row, sum)

    @classmethod
    def joined(cls, chunks: Sequence[Pieces], min_area: float) -> "Objects":
        """Join the pieces of successive chunks, and keep the objects that ever cover `min_area`."""
        offsets = np.cumsum([0, *(len(chunk.first) for chunk in chunks)])
        links = [np.empty((2, 0), int)]
        for k, (earlier, later) in enumerate(itertools.pairwise(chunks)):
            last_cells, before = earlier.ends[1]
            first_cells, after = later.ends[0]
            _, left, right = np.intersect1d(last_cells, first_cells, True, return_indices=True)
            links.append(np.array([offsets[k] + before[left], offsets[k + 1] + after[right]]))
        count, object_of = _components(np.concatenate(links, axis=1), int(offsets[-1]))
        pieces = np.concatenate([offsets[k] + chunk.piece for k, chunk in enumerate(chunks)])
        piece_firsts, piece_days, piece_sums = (
            np.concatenate([getattr(chunk, name) for chunk in chunks])
            for name in ("first", "day", "sums")
        )
        span = piece_days.max(initial=0) + 1
        keys, row = np.unique(object_of[pieces] * span + piece_days, return_inverse=True)
        objects, days = np.divmod(keys, span)
        sums = np.zeros((len(keys), piece_sums.shape[1]))
        np.add.at(sums, row, piece_sums)

        first = np.full(count, np.iinfo(np.int64).max)
        np.minimum.at(first, object_of, piece_firsts)
        kept = np.unique(objects[sums[:, AREA] >= min_area])
        numbers = np.zeros(count, np.int32)
        numbers[kept[np.argsort(first[kept])]] = 1 + np.arange(len(kept))
        number = numbers[objects]
        rows = np.argsort(number, kind="stable")[np.sum(number == 0) :]
        return cls(
            np.split(numbers[object_of], offsets[1:-1]), number[rows], days[rows], sums[rows]
        )


def label_pieces(intensity: Array, adjacency: Adjacency) -> Array:
    """Number the (day, cell) values that are not NaN by their connected set, and the others 0."""
    inside = adjacency.layout >= 0
    labels, count = ndimage.label(~np.isnan(intensity)[:, adjacency.layout] & inside)
    places = np.flatnonzero(inside)[np.argsort(adjacency.layout[inside])]
    labels = labels.reshape(len(labels), -1).take(places, axis=1)
    pairs = labels[:, adjacency.seam].swapaxes(0, 1).reshape(2, -1)
    if (pairs := pairs[:, pairs.all(axis=0)]).size:  # sets that meet across the grid's seam
        labels = np.r_[0, 1 + _components(pairs - 1, count)[1]].astype(np.int32)[labels]
    return labels


def _components(links: Array, nodes: int) -> tuple[int, Array]:
    """Count the connected components of a graph with (2, edge) links, and give each node's."""
    graph = sparse.coo_array((np.ones(links.shape[1], bool), tuple(links)), (nodes, nodes))
    count, labels = connected_components(graph, directed=False)
    return count, labels.astype(np.int64)
