"""Running a trained encoder and decoder over a whole record, zone by zone."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeVar

import numpy as np
import torch
from scipy.spatial import KDTree
from torch import Tensor

from xvae_xr._util import Array, in_threads
from xvae_xr._util.threads import Result
from xvae_xr._util.workers import in_workers
from xvae_xr.dependence.runtime import array, normal, tensor
from xvae_xr.dependence.spatial.basis import Basis
from xvae_xr.dependence.spatial.zones import Zone, reached, reaching, zones
from xvae_xr.dependence.state import LatentSteps
from xvae_xr.dependence.vae.decoders import Prior
from xvae_xr.dependence.vae.network import Network
from xvae_xr.dependence.vae.training import strata

Job = TypeVar("Job")
_VALUES_AT_ONCE = 2**19
_KNOTS_A_ZONE = 400


def batches(rows: Array, cost: int, least: int = 32) -> list[Array]:
    """Split rows so that a batch holds about half a million values at `cost` values a row.

    A batch has work for every site that its rows share, such as reading the basis. With
    ever fewer than `least` rows, that work would grow as the square of the sites.
    """
    size = max(least, _VALUES_AT_ONCE // cost)
    return [rows[start : start + size] for start in range(0, len(rows), size)]


def zones_of(network: Network, points: Array) -> list[Zone]:
    """The paper's encoder reads all sites at once."""
    most = len(network.move) if network.architecture.dense_slots else _KNOTS_A_ZONE
    return zones(points, *network.placed(), most)


def by_zone(
    network: Network, function: Callable[[Job], Result], job: Callable[[Any], Job], parts: list[Any]
) -> list[Result]:
    """Work on the `job` of each part. The many of a wide domain go to a cluster, if one is open."""
    if len(network.move) > _KNOTS_A_ZONE and network.move.device.type == "cpu":
        return in_workers(function, parts, job)
    return in_threads(lambda part: function(job(part)), parts)


@dataclass(frozen=True)
class Reconstruction:
    """A zone's (replicate, site) fields that share α and γ, with the posterior of their w."""

    network: Network
    points: Array
    knots: Array
    radius: Array
    fields: Array
    prior: Prior
    mean: Tensor  # (1, knot, replicate)
    log_sd: Tensor

    @classmethod
    def of(
        cls, network: Network, points: Array, fields: Array, steps: LatentSteps, zone: Zone
    ) -> "Reconstruction":
        """From the `points` and `steps` of the whole domain, and the zone's own `fields`."""
        own = steps.at(zone.knots)
        device = network.move.device
        prior = (tensor(x[:1], device) for x in (own.margin_alpha, own.margin_log_tilt))
        knots, radius = (x[zone.knots] for x in network.placed())
        mean, log_sd = (tensor(x.T[None], device) for x in (own.mean, own.log_sd))
        return cls(network, points[zone.sites], knots, radius, fields, Prior(*prior), mean, log_sd)

    @property
    def device(self) -> torch.device:
        """The network's."""
        return self.mean.device

    def draw(self, rows: Array, generator: torch.Generator) -> Tensor:
        """One posterior draw of w for each row: (1, knot, row)."""
        index = tensor(rows, self.device, torch.int64)
        mean = self.mean[..., index]
        log_sd = self.log_sd[..., index]
        return mean + log_sd.exp() * normal(mean, mean.shape, generator)


def grouped(network: Network, covariates: Array, training: Array) -> tuple[Array, Array]:
    """The covariates at which steps are encoded, and the row of those for each step.

    They are the means of the `training` covariates' strata, so that few tables serve many steps.
    On the model's own scale the latents tell of γ, so each step keeps its own.
    """
    if not covariates.shape[1]:
        return covariates[:1], np.zeros(len(covariates), int)
    if network.architecture.own_scale:
        return covariates, np.arange(len(covariates))
    centres = np.array([training[rows].mean(axis=0) for rows in strata(training)])
    return centres, KDTree(centres).query(covariates)[1]


class _ToEncode(NamedTuple):
    """A zone's fields, with the `priors` of each `group` of them, and which knots are its `own`."""

    network: Network
    points: Array
    knots: Array
    radius: Array
    fields: Array
    priors: Prior
    group: Array
    own: Array

    def run(self) -> Array:
        """Give the posterior's mean and log standard deviation, as (2, replicate, own knot)."""
        network = self.network
        tiles = self.network.tiles(self.points, len(self.knots))
        basis = Basis.on(tiles, self.knots, self.radius)
        posterior = np.empty((2, len(self.fields), len(self.own)), np.float32)

        @torch.no_grad()
        def encode_group(number: int) -> None:
            read = network.reader(basis, Prior(*(x[number, None] for x in self.priors)))

            @torch.no_grad()
            def encode_batch(rows: Array) -> None:
                evidence = read(tiles.pack(self.fields[rows])[None])[0]
                found = array(torch.cat(network.encoder(evidence, evidence.log_rate())).mT)
                posterior[:, rows] = found[..., self.own]

            first, *later = batches(np.flatnonzero(self.group == number), len(self.points))
            encode_batch(first)  # which solves the margins for the others
            in_threads(encode_batch, later)

        in_threads(encode_group, np.unique(self.group).tolist())
        return posterior


@torch.no_grad()
def encode(
    network: Network, points: Array, fields: Array, covariates: Array, training: Array
) -> LatentSteps:
    """Parameters and posterior of (replicate, site) fields. See `grouped`."""
    centres, group = grouped(network, covariates, training)
    device = network.move.device
    priors = network.decoder.prior(tensor(centres, device))
    knots, radius = network.placed()
    posterior = np.empty((2, len(fields), len(knots)), np.float32)
    tree = KDTree(points)

    def job(zone: Zone) -> _ToEncode:
        sites = zone.sites
        near = zone.knots
        if len(zone.own) < len(knots):  # a knot is judged by every site that it reaches
            sites = np.union1d(sites, reached(tree, knots[zone.own], radius[zone.own]))
            near = np.union1d(near, reaching(points[sites], knots, radius))
        local = priors.at(tensor(near, device, torch.int64))
        own = np.searchsorted(near, zone.own)
        layout = points[sites], knots[near], radius[near]
        return _ToEncode(network, *layout, fields[:, sites], local, group, own)

    every = zones_of(network, points)
    for zone, found in zip(every, by_zone(network, _ToEncode.run, job, every), strict=True):
        posterior[..., zone.own] = found
    own = network.decoder.prior(tensor(covariates, device))
    own = network.decoder.given(own, tensor(posterior[0, ..., None], device))
    return LatentSteps(*map(array, own), *(array(x)[group] for x in priors), *posterior)


@torch.no_grad()
def unobserved(network: Network, covariates: Array) -> LatentSteps:
    """Parameters of steps for which there are covariates but no field."""
    # Row by row, so that not even rounding depends on which other steps are asked for.
    rows = [network.decoder.prior(row) for row in tensor(covariates, network.move.device).split(1)]
    alpha, log_tilt = (array(torch.cat(part)) for part in zip(*rows, strict=True))
    return LatentSteps(alpha, log_tilt, alpha, log_tilt, log_tilt[:, :0], log_tilt[:, :0])
