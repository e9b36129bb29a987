"""Running a trained encoder and decoder over a whole record, zone by zone."""

import operator
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import torch
from scipy.spatial import KDTree
from torch import Tensor

from xvae_xr._util import Array, in_threads
from xvae_xr._util.parallel import Item, Result, in_workers
from xvae_xr.dependence.runtime import array, normal, tensor
from xvae_xr.dependence.spatial.basis import Basis
from xvae_xr.dependence.spatial.knots import within
from xvae_xr.dependence.spatial.zones import Zone, reaching, zones
from xvae_xr.dependence.state import LatentSteps
from xvae_xr.dependence.vae.network import Network, Prior
from xvae_xr.dependence.vae.training import strata

_VALUES_AT_ONCE = 2**19
_FEWEST_ROWS = 32  # of a batch, or the work that its rows share would grow as the sites squared
_KNOTS_A_ZONE = 400


def batches(rows: Array, sites: int) -> list[Array]:
    """Split the indices of fields into batches of about half a million values."""
    size = max(_FEWEST_ROWS, _VALUES_AT_ONCE // sites)
    return np.split(rows, range(size, len(rows), size))


def zones_of(network: Network, points: Array) -> list[Zone]:
    """Split the sites into zones to encode apart. The paper's encoder needs them all in one."""
    most = len(network.move) if network.architecture.dense_slots else _KNOTS_A_ZONE
    return zones(points, *network.placed(), most)


def by_zone(
    network: Network,
    function: Callable[[Item], Result],
    job: Callable[[Any], Item],
    parts: list[Any],
) -> list[Result]:
    """Return `function(job(part))` for each part, in threads, or on a cluster for a wide domain."""
    if len(network.move) > _KNOTS_A_ZONE and network.device.type == "cpu":
        return in_workers(function, parts, job)
    return in_threads(lambda part: function(job(part)), parts)


@dataclass(frozen=True)
class Reconstruction:
    """A zone's (replicate, site) fields that share α and γ, with their log latents' posterior."""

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
        """Cut a zone out of the whole domain's `points` and `steps`. `fields` are the zone's."""
        steps = steps.at(zone.knots)
        prior = (tensor(x[:1], network.device) for x in (steps.margin_alpha, steps.margin_log_tilt))
        knots, radius = (x[zone.knots] for x in network.placed())
        mean, log_sd = (tensor(x.T[None], network.device) for x in (steps.mean, steps.log_sd))
        return cls(network, points[zone.sites], knots, radius, fields, Prior(*prior), mean, log_sd)

    @property
    def device(self) -> torch.device:
        """Return the device that holds the tensors."""
        return self.mean.device

    def draw(self, rows: Array, generator: torch.Generator) -> Tensor:
        """Draw the log latents of these replicates from their posterior: (1, knot, row)."""
        mean = self.mean[..., rows]
        return mean + self.log_sd[..., rows].exp() * normal(mean, mean.shape, generator)


def grouped(network: Network, covariates: Array, training: Array) -> tuple[Array, Array]:
    """Return the (group, covariate) values at which time steps are encoded, and each step's group.

    A step joins the stratum of the `training` covariates whose mean is nearest, so that few
    solutions of the margins serve many steps. On the model's own scale the latents carry the
    information about γ, so each step is encoded at its exact covariates.
    """
    if not covariates.shape[1]:
        return covariates[:1], np.zeros(len(covariates), int)
    if network.architecture.own_scale:
        return covariates, np.arange(len(covariates))
    centres = np.array([training[rows].mean(axis=0) for rows in strata(training)])
    return centres, KDTree(centres).query(covariates)[1]


def _encode_zone(
    network: Network, points: Array, fields: Array, priors: Prior, group: Array, zone: Zone
) -> Array:
    """Return the posterior mean and log standard deviation at a zone's own knots.

    `points` and `fields` are at the zone's sites, and `priors` has a row for each `group` of
    fields. The shape returned is (2, replicate, knot).
    """
    tiles = network.tiles(points, len(zone.knots))
    basis = Basis.on(tiles, *(x[zone.knots] for x in network.placed()))
    kept = np.searchsorted(zone.knots, zone.owned)
    posterior = np.empty((2, len(fields), len(kept)), np.float32)

    @torch.no_grad()
    def encode_group(number: int) -> None:
        read = network.reader(basis, Prior(*(x[number, None] for x in priors)))

        @torch.no_grad()
        def encode_batch(rows: Array) -> None:
            evidence, _ = read(tiles.pack(fields[rows])[None])
            posterior[:, rows] = array(torch.cat(network.encoder(evidence)).mT)[..., kept]

        first, *later = batches(np.flatnonzero(group == number), len(points))
        encode_batch(first)  # solves the margins, which the later batches reuse
        in_threads(encode_batch, later)

    in_threads(encode_group, np.unique(group))
    return posterior


@torch.no_grad()
def encode(
    network: Network, points: Array, fields: Array, covariates: Array, training: Array
) -> LatentSteps:
    """Return α, γ and the posterior of the log latents for each of the (replicate, site) fields.

    `covariates` are those of the fields, and `training` those that the network was trained on.
    """
    centres, group = grouped(network, covariates, training)
    priors = network.decoder.prior(tensor(centres, network.device))
    knots, radius = network.placed()
    posterior = np.empty((2, len(fields), len(knots)), np.float32)
    tree = KDTree(points)

    def job(zone: Zone) -> Callable[[], Array]:
        sites, near, interior = zone
        if len(interior) < len(knots):  # a latent is estimated from every site that it reaches
            sites = np.union1d(sites, within(tree, knots[interior], radius[interior])[1])
            near = np.union1d(near, reaching(points[sites], knots, radius))
        inputs = network, points[sites], fields[:, sites], priors.at(near), group
        return partial(_encode_zone, *inputs, Zone(sites, near, interior))

    parts = zones_of(network, points)
    for zone, of_zone in zip(parts, by_zone(network, operator.call, job, parts), strict=True):
        posterior[..., zone.owned] = of_zone
    by_step = network.decoder.prior(tensor(covariates, network.device))
    by_step = network.decoder.given(by_step, tensor(posterior[0, ..., None], network.device))
    return LatentSteps(*map(array, by_step), *(array(x)[group] for x in priors), *posterior)


@torch.no_grad()
def unobserved(network: Network, covariates: Array) -> LatentSteps:
    """Return α and γ, with no latents, for time steps that have covariates but no field."""
    # Row by row, so that not even rounding depends on which other steps are asked for.
    rows = map(network.decoder.prior, tensor(covariates, network.device).split(1))
    alpha, log_tilt = (array(torch.cat(part)) for part in zip(*rows, strict=True))
    return LatentSteps(alpha, log_tilt, alpha, log_tilt, log_tilt[:, :0], log_tilt[:, :0])
