"""Several variables as one dependence stage, in which the amplitudes of their patterns correlate.

Each variable's own amplitudes stay independent and standard, so it keeps the law that it has alone.
The variables' levels then form a small field of their own, whose departure ties their extremes.
"""

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property

import numpy as np
import torch
from scipy import sparse
from scipy.linalg import block_diag
from torch import Tensor

from xvae_xr._util import Array
from xvae_xr.dependence.eofs import Eofs
from xvae_xr.dependence.joint.link import copulas_of_levels
from xvae_xr.dependence.laws.copula import CopulaSampler
from xvae_xr.dependence.runtime import choose_device, normal, stream, tensor
from xvae_xr.dependence.sample.base import FieldSampler
from xvae_xr.dependence.sample.patches import Streams
from xvae_xr.dependence.sample.sampler import by_blocks
from xvae_xr.dependence.state import Copula, Link

_MOST_SITES = 4096  # behind the patterns' shares of the variance
_LEADING = 12  # patterns, as many as a daily model couples


class Joint:
    """See `FieldSampler`. Its sites are those of its `parts` in turn, numbered by variable."""

    def __init__(self, parts: dict[int, FieldSampler], link: Link, eofs: Eofs | None) -> None:
        self._parts = parts
        self._link = link
        first = next(iter(parts.values()))
        self.recipe = replace(
            first.recipe, points=np.concatenate([x.recipe.points for x in parts.values()])
        )
        self.block, self.eofs = first.block, eofs or self._eofs()

    def __reduce__(self) -> tuple[type, tuple[object, ...]]:
        return Joint, (self._parts, self._link, self.eofs)

    @property
    def inputs(self) -> tuple[int, int]:
        return len(self._link.axes), sum(x.inputs[1] for x in self._parts.values())

    def decode(
        self, normals: Tensor, months: Array | None = None, draws: Array | None = None
    ) -> Array:
        sizes = [x.inputs[1] for x in self._parts.values()]
        shared, *noises = normals.split([len(self._link.axes), *sizes])
        return self._decoded(shared, noises, months, draws)

    def fields(self, steps: range, first: int, count: int) -> Iterator[tuple[slice, slice, Array]]:
        like = self._matrices[0]

        def normals(rows: int, *key: int) -> Tensor:
            return normal(like, (rows, self.block), stream(like.device, *key))

        def draw(key: tuple[int, ...], months: Array | None) -> Array:
            noises = [normals(x.inputs[1], *key, k) for k, x in self._parts.items()]
            return self._decoded(normals(len(like), *key), noises, months)

        return by_blocks(self.recipe, self.block, steps, first, count, draw)

    def streams(self, *key: int) -> Streams:
        return Streams(self.recipe, sum(self.inputs), *key)

    def at(self, sites: Array, patch: int | None = None) -> "Joint":
        parts = {}
        start = 0
        for number, part in self._parts.items():
            end = start + len(part.recipe.points)
            if len(own := sites[(sites >= start) & (sites < end)]):
                parts[number] = part.at(own - start)
            start = end
        return Joint(parts, self._link, replace(self.eofs, layout=self.eofs.basis[sites]))

    def alone(self) -> "Joint":
        return self

    def _decoded(
        self, shared: Tensor, noises: list[Tensor], months: Array | None, draws: Array | None = None
    ) -> Array:
        rotation, axes, roots, turns = self._matrices
        months = (np.arange(shared.shape[1]) if months is None else months) % 12
        count = len(self._link.ranks)

        def draws_of(number: int) -> Array | None:
            """Number the posterior draws of each variable and of the ties apart."""
            return None if draws is None else draws * (count + 1) + number

        unlinked = rotation @ shared
        before = axes.T @ unlinked
        after = torch.empty_like(before)
        rows = self._link.levels.tolist()
        for season in np.unique(months % len(roots)).tolist():
            chosen = months % len(roots) == season
            columns = tensor(np.flatnonzero(chosen), shared.device, torch.int64)
            linked = roots[season] @ before[:, columns]
            whitening, ties = self._ties[season]
            linked[rows] = ties.of(whitening @ linked[rows], months[chosen], draws_of(count))
            after[:, columns] = linked
        amplitudes = unlinked.addmm_(axes, after - before).split(self._link.ranks)
        fields = [
            part.decode(torch.cat([turn @ amplitudes[number], noise]), months, draws_of(number))
            for (number, part), turn, noise in zip(self._parts.items(), turns, noises, strict=True)
        ]
        return np.concatenate(fields, axis=1)

    @cached_property
    def _matrices(self) -> tuple[Tensor, Tensor, Tensor, list[Tensor]]:
        """Give the EOFs' rotation, the link's axes and roots, and each part's own rotation."""
        device = choose_device(self.recipe.device)
        shared = self.eofs.rotation, self._link.axes, self._link.roots
        rotation, axes, roots = (tensor(x, device) for x in shared)
        turns = [tensor(x.eofs.rotation.T, device) for x in self._parts.values()]
        return rotation, axes, roots, turns

    @cached_property
    def _ties(self) -> list[tuple[Tensor, CopulaSampler]]:
        """Give each season's copula of the variables' levels, with the way back to its normals."""
        device = choose_device(self.recipe.device)
        return [
            (tensor(np.linalg.inv(x.factor), device), CopulaSampler(x, device))
            for x in copulas_of_levels(self._link)
        ]

    def _eofs(self) -> Eofs:
        """Keep each variable's own patterns, since rain forgets far sooner than heat does.

        The largest of them all come first, where they can be coupled. Each variable's bands follow.
        """
        link = self._link
        parts = [x.eofs for x in self._parts.values()]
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
        copula = Copula(factor @ rotation, np.empty((len(rotation), 0)), link.sample_size)
        basis = sparse.block_diag([x.basis for x in parts], "csr")
        return Eofs(copula, edges, basis, rotation, max(x.ridge for x in parts))
