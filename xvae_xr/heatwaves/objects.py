"""Connected sets of days and cells. Chunks are labelled alone, and pieces that touch are joined."""

import itertools
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import ndimage, sparse
from scipy.sparse.csgraph import connected_components

from xvae_xr._util import Array
from xvae_xr.domain.space.adjacency import Adjacency

# The sums over an object's cells on one day: of area, area × |intensity|, and area × position.
AREA = 0
SEVERITY = 1
POSITION = slice(2, None)


class Pieces(NamedTuple):
    """The connected sets that one member has within one chunk of days, numbered from 1."""

    size: int  # one more than the highest number
    ends: list[Array]  # for the chunk's first and last day, (2, any) cells and their pieces
    piece: Array  # (row,) with a row for each day of each piece, in order of first appearance
    day: Array  # (row,)
    sums: Array  # (row, sum)

    @classmethod
    def of(cls, intensity: Array, first_day: int, adjacency: Adjacency, weights: Array) -> "Pieces":
        """Find the pieces in (day, y, x) intensities, which are NaN outside events.

        The (cell, sum) `weights` are summed over each piece's cells, day by day.
        """
        labels = label_pieces(intensity, adjacency)
        later, earlier = adjacency.repeated
        labels[:, later] *= labels[:, earlier] == 0  # so that a halo's cells count once
        places = np.flatnonzero(labels)
        day, cell = np.divmod(places, len(weights))
        piece = labels.take(places)
        terms = (
            weight[cell] * (np.abs(intensity.take(places)) if k == SEVERITY else 1)
            for k, weight in enumerate(weights.T)
        )
        ends = [np.array([cell[day == end], piece[day == end]]) for end in (0, len(labels) - 1)]
        return cls(labels.max() + 1, ends, *_daily_sums(piece, first_day + day, terms))


class Objects(NamedTuple):
    """One member's objects, numbered from 1 in the order in which they first appear."""

    piece_numbers: list[Array]  # for each chunk, the object of each piece, or 0 if it is too small
    number: Array  # (row,) with a row for each day of each object, in order of object and day
    day: Array  # (row,)
    sums: Array  # (row, sum)

    @classmethod
    def joined(cls, chunks: Sequence[Pieces], min_area: float) -> "Objects":
        """Join the pieces of successive chunks, and keep the objects that ever cover `min_area`."""
        offsets = np.cumsum([0, *(chunk.size for chunk in chunks)])
        links = [np.empty((2, 0), int)]
        for k, (earlier, later) in enumerate(itertools.pairwise(chunks)):
            last_cells, before = earlier.ends[1]
            first_cells, after = later.ends[0]
            _, left, right = np.intersect1d(last_cells, first_cells, True, return_indices=True)
            links.append(np.array([offsets[k] + before[left], offsets[k + 1] + after[right]]))
        object_of = _components(np.hstack(links), offsets[-1])
        tables = [(offsets[k] + x.piece, x.day, x.sums) for k, x in enumerate(chunks)]
        pieces, days, sums = map(np.concatenate, zip(*tables, strict=True))
        objects, days, sums = _daily_sums(object_of[pieces], days, sums.T)

        kept = np.flatnonzero(np.isin(objects, objects[sums[:, AREA] >= min_area]))
        ranks, ranked = pd.factorize(objects[kept])
        numbers = np.zeros_like(object_of)
        numbers[ranked] = 1 + np.arange(len(ranked))
        rows = kept[ranks.argsort(stable=True)]
        piece_numbers = np.split(numbers[object_of], offsets[1:-1])
        return cls(piece_numbers, numbers[objects[rows]], days[rows], sums[rows])


def label_pieces(intensity: Array, adjacency: Adjacency) -> Array:
    """Number the (day, y, x) values that are not NaN by their connected set, as (day, cell)."""
    inside = adjacency.layout >= 0
    flags = ~np.isnan(intensity).reshape(len(intensity), -1)
    labels, count = ndimage.label(flags[:, adjacency.layout] & inside)
    places = np.flatnonzero(inside)[np.argsort(adjacency.layout[inside])]
    labels = labels.reshape(len(labels), -1).take(places, axis=1)
    pairs = labels[:, adjacency.seam].swapaxes(0, 1).reshape(2, -1)
    if (pairs := pairs[:, pairs.all(axis=0)]).size:  # sets that meet across the grid's seam
        labels = _components(pairs, count + 1)[labels]
    return labels


def _daily_sums(sets: Array, days: Array, terms: Iterable[Array]) -> tuple[Array, Array, Array]:
    """Sum each of the `terms` by set and day.

    Return the set, the day and the (row, sum) sums, with the rows in order of first appearance.
    """
    span = days.max(initial=0) + 1
    row, keys = pd.factorize(sets * span + days)
    return keys // span, keys % span, np.column_stack([np.bincount(row, x) for x in terms])


def _components(links: Array, nodes: int) -> Array:
    """Number each node's connected component in a graph with (2, edge) links. Node 0 is in 0."""
    graph = sparse.coo_array((np.ones(links.shape[1], bool), tuple(links)), (nodes, nodes))
    return connected_components(graph, directed=False)[1]
