"""Several variables as one dependence stage, in which the amplitudes of their patterns correlate.

Each variable's own amplitudes stay independent and standard, so it keeps the law that it has alone.
"""

import math
from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property

import numpy as np
import torch
from scipy import sparse
from scipy.linalg import block_diag
from torch import Tensor

from xvae_xr._util import Array, one_thread
from xvae_xr.dependence.eofs import Eofs
from xvae_xr.dependence.runtime import choose_device, normal, stream, tensor
from xvae_xr.dependence.sample.patches import Streams
from xvae_xr.dependence.sample.sampler import STREAMS
from xvae_xr.dependence.stage import Dependence
from xvae_xr.dependence.state import Copula, Link

_MOST_SITES = 4096  # behind the patterns' shares of the variance
_LEADING = 12  # patterns, as many as a daily model couples


class Joint:
    """See `Dependence`. Its sites are those of its `parts` in turn, numbered by variable."""

    def __init__(self, parts: dict[int, Dependence], link: Link, eofs: Eofs | None) -> None:
        self._parts, self._link = parts, link
        first = next(iter(parts.values()))
        self.recipe = replace(
            first.recipe, points=np.concatenate([x.recipe.points for x in parts.values()])
        )
        self.block, self.eofs = first.block, eofs or self._eofs()

    def __reduce__(self) -> tuple[type, tuple[object, ...]]:
        return Joint, (self._parts, self._link, self.eofs)

    @property
    def inputs(self) -> tuple[int, int, int]:
        _, spread, noise = np.sum([x.inputs for x in self._parts.values()], axis=0).tolist()
        return len(self._link.axes), spread, noise

    def decode(self, normals: Tensor, months: Array | None = None) -> Array:
        sizes = [x.inputs[k] for k in (1, 2) for x in self._parts.values()]
        shared, *own = normals.split([len(self._link.axes), *sizes])
        others = [torch.cat(own[k :: len(self._parts)]) for k in range(len(self._parts))]
        return self._decoded(shared, others, months)

    def fields(self, steps: range, first: int, count: int) -> Iterator[tuple[slice, slice, Array]]:
        like = self._matrices[0]

        def drawn(rows: int, *key: int) -> Tensor:
            generator = stream(like.device, self.recipe.seed, STREAMS["copula"], *key)
            return normal(like, (rows, self.block), generator)

        with one_thread():
            for row, step in enumerate(steps):
                months = self.recipe.months_of([step], self.block)
                for start in range(0, count, self.block):
                    key = int(self.recipe.keys[step]), (first + start) // self.block
                    others = [drawn(sum(x.inputs[1:]), *key, k) for k, x in self._parts.items()]
                    scores = self._decoded(drawn(len(like), *key), others, months)[: count - start]
                    yield slice(row, row + 1), slice(start, start + len(scores)), scores[None]

    def streams(self, *key: int) -> Streams:
        return Streams(self.recipe, sum(self.inputs), *key)

    def at(self, sites: Array, patch: int | None = None) -> "Joint":
        parts, start = {}, 0
        for number, part in self._parts.items():
            end = start + len(part.recipe.points)
            if len(own := sites[(sites >= start) & (sites < end)]):
                parts[number] = part.at(own - start)
            start = end
        return Joint(parts, self._link, replace(self.eofs, layout=self.eofs.basis[sites]))

    def with_eofs(self, eofs: Eofs) -> "Joint":
        return Joint(self._parts, self._link, eofs)

    def _decoded(self, shared: Tensor, others: list[Tensor], months: Array | None) -> Array:
        rotation, axes, roots, turns = self._matrices
        months = (np.arange(shared.shape[1]) if months is None else months) % 12
        linked = rotation @ shared
        along = axes.T @ linked
        for season in np.unique(months % len(roots)).tolist():
            own = tensor(np.flatnonzero(months % len(roots) == season), linked.device, torch.int64)
            along[:, own] = roots[season] @ along[:, own]
        amplitudes = linked.addmm_(axes, along).split(self._link.ranks)
        fields = [
            part.decode(torch.cat([turn @ amplitudes[number], own]), months)
            for (number, part), turn, own in zip(self._parts.items(), turns, others, strict=True)
        ]
        return np.concatenate(fields, axis=1)

    @cached_property
    def _matrices(self) -> tuple[Tensor, Tensor, Tensor, list[Tensor]]:
        """Give the EOFs' rotation, the link's axes and changes, and each part's own rotation."""
        device, link = choose_device(self.recipe.device), self._link
        shared = self.eofs.rotation, link.axes, link.roots - np.eye(link.roots.shape[1])
        rotation, axes, roots = (tensor(x, device) for x in shared)
        return (
            rotation,
            axes,
            roots,
            [tensor(x.eofs.rotation.T, device) for x in self._parts.values()],
        )

    def _eofs(self) -> Eofs:
        """Keep each variable's own patterns, since rain forgets far sooner than heat does.

        The largest of them all come first, where they can be coupled. Each variable's bands follow.
        """
        link, parts = self._link, [x.eofs for x in self._parts.values()]
        factor = block_diag(*(x.copula.factor @ x.rotation.T for x in parts))
        mean = link.roots.mean(axis=0) - np.eye(link.roots.shape[1])
        factor = factor + factor @ link.axes @ mean @ link.axes.T
        shares = np.concatenate(
            [np.mean(x.maps(most_sites=_MOST_SITES) ** 2, axis=0) for x in parts]
        )
        sizes = np.concatenate([np.diff(x.edges) for x in parts])
        band = np.repeat(np.arange(len(sizes)), sizes)
        first = np.argsort(-shares, kind="stable")[:_LEADING]
        band[first] = np.arange(-len(first), 0)
        order = np.argsort(band, kind="stable")
        edges = np.r_[np.unique(band[order], return_index=True)[1], len(order)]
        rotation = block_diag(*(x.rotation for x in parts))[:, order]
        copula = Copula(factor @ rotation, math.inf, np.empty((len(factor), 0)))
        return Eofs(copula, edges, sparse.block_diag([x.basis for x in parts], "csr"), rotation)
