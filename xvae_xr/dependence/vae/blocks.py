"""The blocks of sites that train side by side. The objective is the sum of their ELBOs."""

import math

import numpy as np
import torch
from torch import Tensor

from xvae_xr._util import Array
from xvae_xr.dependence.runtime import stream, tensor
from xvae_xr.dependence.spatial.basis import Basis, Cover
from xvae_xr.dependence.spatial.zones import Zone, reaching
from xvae_xr.dependence.state import Problem
from xvae_xr.dependence.vae.layers import Evidence
from xvae_xr.dependence.vae.network import Network

_JUDGED = 48  # fields in an evaluation
_COVER_SLACK = 1.15  # room for knots and radii to move during a round


class Block:
    """The sites and fields of one zone.

    It holds no network, so that a cluster's worker can keep it while the parameters change.
    """

    def __init__(self, network: Network, problem: Problem, zone: Zone, number: int) -> None:
        self._number = number
        self._owned = zone.owned
        self._tiles = network.tiles(problem.points[zone.sites], len(zone.owned))
        self._fields = self._tiles.pack(problem.fields[:, zone.sites])
        self._covariates = tensor(problem.covariates, network.device)
        self.observed = int(self._fields.isfinite().sum())

    def list_knots(self, network: Network) -> None:
        """List the knots that reach the block's sites, which change as training moves them."""
        knots, reach = network.placed()
        if network.move.requires_grad or network.stretch.requires_grad:
            reach *= _COVER_SLACK
        near = np.union1d(self._owned, reaching(self._tiles.tree.data, knots, reach))
        self._knots = tensor(near, network.device, int)
        self._cover = Cover(self._tiles, knots[near], reach[near])

    def step(
        self, network: Network, key: tuple[int, ...], inputs: tuple[Tensor, Tensor]
    ) -> tuple[Tensor, ...]:
        """Call `differentiate` with the block's own random stream of this key."""
        return self.differentiate(network, stream(network.device, *key, self._number), *inputs)

    @torch.enable_grad()
    def differentiate(
        self, network: Network, generator: torch.Generator, rows: Tensor, covariates: Tensor
    ) -> tuple[Tensor, ...]:
        """Return the ELBO per field of `rows`, followed by its gradient for each parameter."""
        evidence = self._evidence(network, rows, covariates)
        elbo = network.elbo(evidence, network.encoder(evidence), generator).mean()
        elbo = elbo - self._penalty(network)
        parameters = [x for x in network.parameters() if x.requires_grad]
        return elbo.detach(), *torch.autograd.grad(elbo, parameters, materialize_grads=True)

    @torch.no_grad()
    def evaluate(self, network: Network, strata: list[Array], key: tuple[int, int]) -> Tensor:
        """Return the ELBO and the misfit per field, of an even sample of these `strata`."""
        figures = []
        for number, stratum in enumerate(strata):
            rows = stratum[:: math.ceil(len(stratum) * len(strata) / _JUDGED)]
            evidence = self._evidence(network, rows, self._covariates[stratum])
            posterior = network.encoder(evidence)
            generator = stream(network.device, *key, self._number, number)
            elbo = network.elbo(evidence, posterior, generator).mean() - self._penalty(network)
            figures.append(torch.stack([elbo, evidence.misfit(posterior.mean) / len(rows)]))
        return torch.stack(figures).mean(0)

    def _evidence(self, network: Network, rows: Array | Tensor, covariates: Tensor) -> Evidence:
        """Read the fields of `rows`, under the prior at the mean of `covariates`."""
        prior = network.decoder.prior(covariates.mean(0, keepdim=True)).at(self._knots)
        basis = Basis(self._cover, network.knots()[self._knots], network.radius()[self._knots])
        return network.reader(basis, prior)(self._fields[None, :, rows])

    def _penalty(self, network: Network) -> Tensor | float:
        """Return one field's share of the decoder's ridge penalty, which the first block bears."""
        if self._number:
            return 0
        return network.decoder.penalty(self._covariates) / len(self._covariates)
