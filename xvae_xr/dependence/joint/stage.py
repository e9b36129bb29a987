"""Several variables as one dependence stage, in which the amplitudes of their patterns correlate.

Within a variable the amplitudes stay independent and standard, so it keeps the law it has alone.
The variables' levels then form a small field, whose departure ties their extremes.
"""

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
from xvae_xr.dependence.runtime import normal, tensor
from xvae_xr.dependence.sample.sampler import Sampler
from xvae_xr.dependence.state import Copula, Link

_LEADING = 12  # patterns, as many as a daily model couples


class Joint(Sampler):
    """The `Sampler` of several variables, whose sites follow one another.

    `parts` maps the number of each variable that is drawn to the stage that it has alone.
    """

    def __init__(self, parts: dict[int, Sampler], link: Link, eofs: Eofs | None) -> None:
        self._parts = parts
        self._link = link
        first = next(iter(parts.values()))
        points = np.concatenate([x.recipe.points for x in parts.values()])
        recipe = replace(first.recipe, points=points, latents="copula", block=first.block)
        super().__init__(recipe, eofs)

    def __reduce__(self) -> tuple[type, tuple[object, ...]]:
        return Joint, (self._parts, self._link, self.eofs)

    @property
    def inputs(self) -> tuple[int, int]:
        """Count the normals behind a field: for all variables' EOFs, and for the parts' noise."""
        return len(self._link.axes), sum(x.inputs[1] for x in self._parts.values())

    def decode(
        self, normals: Tensor, months: Array | None = None, draws: Array | None = None
    ) -> Tensor:
        """Link the amplitudes in (input, field) normals, and decode (field, site) scores."""
        sizes = [x.inputs[1] for x in self._parts.values()]
        shared, *noises = normals.split([len(self._link.axes), *sizes])
        rotation, axes, roots, turns = self._matrices
        months = (np.arange(shared.shape[1]) if months is None else months) % 12
        count = len(self._link.ranks)

        def draws_of(number: int) -> Array | None:
            """Renumber the posterior draws, so that no two variables, nor the link, share any."""
            return None if draws is None else draws * (count + 1) + number

        unlinked = rotation @ shared
        before = axes.T @ unlinked
        after = torch.empty_like(before)
        rows = self._link.levels.tolist()
        seasons = months % len(roots)
        for season in np.unique(seasons):
            chosen = seasons == season
            columns = tensor(np.flatnonzero(chosen), shared.device, int)
            linked = roots[season] @ before[:, columns]
            whitening, ties = self._ties[season]
            linked[rows] = ties.of(whitening @ linked[rows], months[chosen], draws_of(count))
            after[:, columns] = linked
        amplitudes = unlinked.addmm_(axes, after - before).split(self._link.ranks)
        fields = [
            part.decode(torch.cat([turn @ amplitudes[number], noise]), months, draws_of(number))
            for (number, part), turn, noise in zip(self._parts.items(), turns, noises, strict=True)
        ]
        return torch.cat(fields, 1)

    def _draw(self, steps: Array, members: int, key: tuple[int, ...]) -> Tensor:
        """Draw a block's scores at one step, with a stream for each variable's noise."""

        def normals(rows: int, *key: int) -> Tensor:
            return normal(self._matrices[0], (rows, self.block), self._stream(*key))

        noises = [normals(x.inputs[1], *key, number) for number, x in self._parts.items()]
        inputs = torch.cat([normals(len(self._link.axes), *key), *noises])
        return self.decode(inputs, self.recipe.months_of(steps, self.block))[None, :members]

    def at(self, sites: Array, patch: int | None = None) -> "Joint":
        """Restrict the stage to these sites, and drop the variables that have none of them."""
        parts = {}
        start = 0
        for number, part in self._parts.items():
            end = start + len(part.recipe.points)
            if len(kept := sites[(sites >= start) & (sites < end)]):
                parts[number] = part.at(kept - start)
            start = end
        return Joint(parts, self._link, replace(self.eofs, layout=self.eofs.basis[sites]))

    @cached_property
    def _matrices(self) -> tuple[Tensor, Tensor, Tensor, list[Tensor]]:
        """Return the EOFs' rotation, the link's axes and roots, and each part's rotation."""
        shared = self.eofs.rotation, self._link.axes, self._link.roots
        rotation, axes, roots = (tensor(x, self.device) for x in shared)
        turns = [tensor(x.eofs.rotation.T, self.device) for x in self._parts.values()]
        return rotation, axes, roots, turns

    @cached_property
    def _ties(self) -> list[tuple[Tensor, CopulaSampler]]:
        """Return each season's matrix that whitens the variables' levels, and their copula."""
        return [
            (tensor(np.linalg.inv(x.factor), self.device), CopulaSampler(x, self.device))
            for x in copulas_of_levels(self._link)
        ]

    def _default_eofs(self) -> Eofs:
        """Gather the variables' separate EOFs, unmixed, since rain forgets far sooner than heat.

        The largest of them all come first, where they can be coupled. Each variable's bands follow.
        """
        link = self._link
        parts = [x.eofs for x in self._parts.values()]
        factor = block_diag(*(x.copula.factor @ x.rotation.T for x in parts))
        mean = link.roots.mean(axis=0) - np.eye(link.roots.shape[1])
        factor = factor + factor @ link.axes @ mean @ link.axes.T
        shares = np.concatenate([x.shares() for x in parts])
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
