"""Connected sets of days and cells. Chunks are labelled alone, and parts that touch are joined."""

from typing import NamedTuple

import numpy as np
from scipy import ndimage, sparse
from scipy.sparse.csgraph import connected_components

from xvae_xr._util import Array
from xvae_xr.domain.space.adjacency import Adjacency

AREA, SEVERITY, POSITION = 0, 1, slice(2, None)  # of an object's sums on a day


class Pieces(NamedTuple):
    """The parts of objects that one member has in one chunk of days, numbered from 0."""

    first: Array  # (piece,) its first value, as day × cells + cell
    ends: list[Array]  # for the first and the last day, (2, any) cells and their pieces
    piece: Array  # (row,) with a row for each day of each piece
    day: Array
    sums: Array  # (row, sum)

    @classmethod
    def of(cls, intensity: Array, start: int, near: Adjacency, weights: Array) -> "Pieces":
        """Take (day, cell) intensities, which are NaN outside events, and (cell, sum) `weights`."""
        labels = labelled(intensity, near)
        where = np.flatnonzero(labels)
        day, cell = np.divmod(where, labels.shape[1])
        piece = labels.ravel()[where] - 1
        keys, row = np.unique(piece * np.int64(len(labels)) + day, return_inverse=True)
        sums = np.empty((len(keys), weights.shape[1]))
        for k, own in enumerate(weights.T):
            factor = np.abs(intensity.ravel()[where]) if k == SEVERITY else 1
            sums[:, k] = np.bincount(row, own[cell] * factor, len(keys))
        first = where[np.unique(piece, return_index=True)[1]] + start * labels.shape[1]
        ends = [np.array([cell[day == x], piece[day == x]]) for x in (0, len(labels) - 1)]
        return cls(first, ends, keys // len(labels), start + keys % len(labels), sums)


class Objects(NamedTuple):
    """One member's objects, numbered from 1 in the order in which they first appear."""

    numbers: list[Array]  # for each chunk, of its pieces; 0 for one that is left out
    number: Array  # (row,) with a row for each day of each object, in that order
    day: Array
    sums: Array

    @classmethod
    def joined(cls, chunks: list[Pieces], min_area: float) -> "Objects":
        """Join the pieces of chunks that follow one another."""
        starts = np.cumsum([0, *(len(x.first) for x in chunks)])
        links = [np.empty((2, 0), int)]
        for k in range(len(chunks) - 1):
            last, before = chunks[k].ends[1]
            first, after = chunks[k + 1].ends[0]
            _, left, right = np.intersect1d(last, first, assume_unique=True, return_indices=True)
            links.append(np.array([starts[k] + before[left], starts[k + 1] + after[right]]))
        count, whole = _components(np.concatenate(links, axis=1), int(starts[-1]))
        own = whole[np.concatenate([k + x.piece for k, x in zip(starts, chunks, strict=False)])]
        days, parts = (
            np.concatenate([getattr(x, name) for x in chunks]) for name in ("day", "sums")
        )
        span = days.max(initial=0) + 1
        keys, row = np.unique(own * span + days, return_inverse=True)
        own, days = np.divmod(keys, span)
        sums = np.zeros((len(keys), parts.shape[1]))
        np.add.at(sums, row, parts)

        first = np.full(count, np.iinfo(np.int64).max)
        widest = np.zeros(count)
        np.minimum.at(first, whole, np.concatenate([x.first for x in chunks]))
        np.maximum.at(widest, own, sums[:, AREA])
        kept = np.flatnonzero(widest >= min_area)
        numbers = np.zeros(count, np.int32)
        numbers[kept[np.argsort(first[kept])]] = 1 + np.arange(len(kept))
        rows = np.argsort(numbers[own], kind="stable")[np.sum(numbers[own] == 0) :]
        by_chunk = np.split(numbers[whole], starts[1:-1])
        return cls(by_chunk, numbers[own[rows]], days[rows], sums[rows])


def labelled(intensity: Array, near: Adjacency) -> Array:
    """Number the (day, cell) values that are not NaN by their connected set, and the others 0."""
    inside = near.layout >= 0
    found, count = ndimage.label(~np.isnan(intensity)[:, near.layout] & inside)
    places = np.flatnonzero(inside)[np.argsort(near.layout[inside])]
    labels = found.reshape(len(found), -1).take(places, axis=1)
    pairs = labels[:, near.seam].swapaxes(0, 1).reshape(2, -1)
    if (pairs := pairs[:, pairs.all(axis=0)]).size:
        labels = np.r_[0, 1 + _components(pairs - 1, count)[1]].astype(np.int32)[labels]
    return np.asarray(labels)


def _components(links: Array, count: int) -> tuple[int, Array]:
    graph = sparse.coo_array((np.ones(links.shape[1], bool), tuple(links)), (count, count))
    found, labels = connected_components(graph, directed=False)
    return found, labels.astype(np.int64)
